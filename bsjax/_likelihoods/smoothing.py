"""The weight λ of a roughness penalty, as the evidence sets it.

Under some weight λ₀, let the penalised directions have independent posteriors with the variances s
and the modes u, both scaled by the roughness. Changing the weight by δ adds to the log-evidence

    ½ Σ [log (1 + δ/λ₀) − log (1 + δs) − δu² / (1 + δs)].
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._linalg.algebra import eigh, inverse_factor, softmax
from bsjax._linalg.arrays import Either, matmul, namespace

# Candidate weights, from steps of about seven in the logarithm to no visible step at all.
_LOG_WEIGHTS = np.log(np.geomspace(0.02, 1e7, 80))
# The prior on log λ is proportional to λ to this power. Without it, data that show no departure
# from the reference would be read as proof that there is none.
_WEIGHT_POWER = -0.5


def _likeliest(
    weight: Any, variances: Float[Either, "k"], modes: Float[Either, "k c"], most: Any = np.inf
) -> Float[Either, ""]:
    """The posterior mean of λ on a log scale, below `most`, for c columns that share it."""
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
    """For a diagonal penalty, under whose weight the mode has the covariance rootᵀroot."""
    xp = namespace(root)
    scale = xp.sqrt(roughness[1:])  # the first direction is the level
    variances, vectors = eigh((root[:, 1:] * scale).T @ (root[:, 1:] * scale))
    modes = vectors.T @ (scale[:, None] * mode[1:])
    return _likeliest(weight, xp.clip(variances, 0, 1 / weight), modes)


def from_likelihood(
    form: Float[Either, "m m"],
    levels: int,
    fisher: Float[Either, "m m"],
    block: Float[Either, "m c"],
    slope: Float[Either, "m c"],
) -> Float[Either, ""]:
    """For a penalty P with so many free levels, and columns with this information F and slope."""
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
    return _likeliest(weight, variances, modes, 1e-4 * weight / eps)
