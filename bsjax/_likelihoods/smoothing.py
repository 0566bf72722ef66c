"""Choosing the weight λ of a roughness penalty by the log evidence.

Under a weight λ₀, let the penalised directions have independent posteriors with variances s and
modes u, both scaled by the roughness. Changing the weight by δ adds to the log evidence

    ½ Σ [log (1 + δ/λ₀) − log (1 + δs) − δu² / (1 + δs)].
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._linalg.algebra import eigh, inverse_factor, softmax
from bsjax._linalg.arrays import Either, matmul, namespace

# The candidate values of log λ. The smallest lets neighbouring log-coefficients differ by about
# seven, and the largest allows no visible difference.
_LOG_WEIGHTS = np.log(np.geomspace(0.02, 1e7, 80))
# The prior density of log λ is proportional to λ to this power. Without it, data that show no
# departure from the reference spectrum would be read as proof that there is none.
_WEIGHT_POWER = -0.5


def _posterior_weight(
    weight: Any, variances: Float[Either, "k"], modes: Float[Either, "k c"], most: Any = np.inf
) -> Float[Either, ""]:
    """Estimate a roughness penalty's weight λ as exp E[log λ], over a grid of values below `most`.

    The mean is over λ's posterior: its evidence times a prior that favours small λ. The evidence
    follows from the coefficients' Gaussian posterior under the present `weight`, given as its
    `variances` and `modes` in a basis where it is diagonal and the penalty's matrix is the
    identity. Each column of `modes` is a set of coefficients, and all share λ.
    """
    xp = namespace(variances)
    logs = _LOG_WEIGHTS.astype(variances.dtype)
    candidates = np.exp(logs)[:, None]
    variances = variances[None]
    totals = xp.maximum(1 - weight * variances, 0) + candidates * variances
    losses = (candidates - weight) * (modes**2).sum(1)[None] / totals
    evidence = (modes.shape[1] * xp.log(candidates / totals) - losses).sum(1) / 2
    is_allowed = (candidates[:, 0] < most) | (logs == logs[0])
    posterior = softmax(xp.where(is_allowed, evidence + _WEIGHT_POWER * logs, -np.inf))
    return xp.exp((posterior * logs).sum())


def from_posterior(
    weight: Any,
    roughness: Float[Either, "m"],
    root: Float[Either, "P m"],
    mode: Float[Either, "m c"],
) -> Float[Either, ""]:
    """Re-estimate the weight of a diagonal roughness penalty from a Gaussian posterior.

    Under the present `weight`, each column of coefficients has its mode in `mode` and the
    covariance rootᵀroot. `roughness` is the penalty's diagonal. The first coefficient is the
    overall level, and is left out as unpenalised.
    """
    xp = namespace(root)
    scale = xp.sqrt(roughness[1:])  # the first direction is the unpenalised level
    variances, vectors = eigh((root[:, 1:] * scale).T @ (root[:, 1:] * scale))
    modes = vectors.T @ (scale[:, None] * mode[1:])
    return _posterior_weight(weight, xp.clip(variances, 0, 1 / weight), modes)


def from_likelihood(
    form: Float[Either, "m m"],
    levels: int,
    fisher: Float[Either, "m m"],
    block: Float[Either, "m c"],
    slope: Float[Either, "m c"],
) -> Float[Either, ""]:
    """Estimate the weight of a roughness penalty by the evidence, in Laplace's approximation.

    `form` is the penalty's matrix, whose null space has the dimension `levels`. Each column of
    `block` is a set of coefficients, at which the log-likelihood has the information matrix
    `fisher` and the gradient in that column of `slope`. All columns share the weight.
    """
    xp = namespace(fisher)
    eps = np.finfo(fisher.dtype).eps
    shift = matmul(fisher, block - block.mean(0, keepdims=True)) + slope  # the level is free
    # One change of basis makes both forms diagonal: λ₀P = diag(shares), F + λ₀P = I.
    weight = xp.trace(fisher) / xp.trace(form)
    whitener = inverse_factor(fisher + weight * form)
    shares, vectors = eigh(weight * matmul(matmul(whitener, form), whitener.T))
    variances = xp.clip(shares[levels:], eps, 1) / weight
    modes = xp.sqrt(variances)[:, None] * matmul(vectors.T, matmul(whitener, shift))[levels:]
    # Past this weight the penalty's rounding error would drown the data's curvature.
    return _posterior_weight(weight, variances, modes, 1e-4 * weight / eps)
