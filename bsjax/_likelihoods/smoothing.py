"""The weight λ of a roughness penalty, as the evidence sets it.

Under some weight λ₀, let the penalised directions have independent posteriors with the variances s
and the modes u, both scaled by the roughness. Changing the weight by δ adds to the log-evidence

    ½ Σ [log (1 + δ/λ₀) − log (1 + δs) − δu² / (1 + δs)].
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bsjax._linalg.arrays import Either, matmul
from bsjax._linalg.portable import eigh, inverse_factor, namespace, softmax

# Candidate weights, from steps of about seven in the logarithm to no visible step at all.
_LOG_WEIGHTS = np.log(np.geomspace(0.02, 1e7, 80))
# The prior on log λ is proportional to λ to this power. Without it, data that show no departure
# from the reference would be read as proof that there is none.
_WEIGHT_POWER = -0.5
_MOST_WEIGHT_UPDATES = 12
_LONGEST_STRIDE = 6.0  # of log λ, upward; its first move downward is at most half of this


def _likeliest(
    weight: Any, variances: Float[Either, "k"], modes: Float[Either, "k c"], most: Any = np.inf
) -> Float[Either, ""]:
    """The posterior mean of λ on a log scale, below `most`, for c columns that share it."""
    xp, logs = namespace(variances), _LOG_WEIGHTS.astype(variances.dtype)
    candidates, variances = np.exp(logs)[:, None], variances[None]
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
    fisher: Float[Either, "m m"],
    block: Float[Either, "m c"],
    slope: Float[Either, "m c"],
) -> Float[Either, ""]:
    """For the penalty's matrix P, and columns with this information F and this slope."""
    xp, eps = namespace(fisher), np.finfo(fisher.dtype).eps
    shift = matmul(fisher, block - block.mean(0, keepdims=True)) + slope  # the level is free
    # One change of basis makes both forms diagonal: λ₀P = diag(shares), F + λ₀P = I.
    weight = xp.trace(fisher) / xp.trace(form)
    whitener = inverse_factor(fisher + weight * form)
    shares, vectors = eigh(weight * matmul(matmul(whitener, form), whitener.T))
    variances = xp.clip(shares[1:], eps, 1) / weight
    modes = xp.sqrt(variances)[:, None] * matmul(vectors.T, matmul(whitener, shift))[1:]
    # Past this weight the penalty's rounding error would drown the data's curvature.
    return _likeliest(weight, variances, modes, 1e-4 * weight / eps)


class Weighing(NamedTuple):
    """How far each log λ may move next. That halves when it turns back, as in bisection."""

    strides: Float[Either, "groups"]  # with the sign of the latest move
    updates: Int[Either, ""]  # that are still allowed

    @classmethod
    def first(cls, count: int, may_move: Any) -> "Weighing":
        """For so many weights."""
        xp = namespace(may_move)
        return cls(xp.full(count, _LONGEST_STRIDE), xp.where(may_move, _MOST_WEIGHT_UPDATES, 0))

    def toward(self, moves: Float[Either, "groups"]) -> tuple[Float[Either, "groups"], "Weighing"]:
        """The moves that are allowed of these, and the state after them."""
        xp = namespace(self, moves)
        strides = abs(self.strides) * xp.where(moves * self.strides < 0, 0.5, 1)
        moves = xp.clip(moves, -strides, strides) * (self.updates > 0)
        is_back = (moves * self.strides < 0) & (self.updates < _MOST_WEIGHT_UPDATES)
        strides = xp.where(is_back, abs(moves), abs(self.strides))
        return moves, Weighing(xp.copysign(strides, moves), self.updates - 1)
