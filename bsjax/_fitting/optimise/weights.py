"""Moving the automatic model's weights λ to where the evidence puts them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bsjax._arrays import Either
from bsjax._fitting.model.components import Parameters
from bsjax._fitting.optimise.posterior import Information, Start
from bsjax._fitting.optimise.smoothing import LOG_WEIGHTS, WEIGHT_POWER
from bsjax._linalg.portable import eigh, namespace, softmax

_MOST_WEIGHT_UPDATES = 12
_LONGEST_STRIDE = 6.0  # of log λ, upward; its first move downward is at most half of this


def _likeliest_weight(
    weight: Any,
    roughness: Float[Either, "m"],
    root: Float[Either, "P m"],
    mode: Float[Either, "m c"],
) -> Float[Either, ""]:
    """The posterior mean of log λ, where departures have this mode and the covariance rootᵀroot.

    With s and u the eigenvalues of that covariance and the mode's components, both scaled by the
    roughness, changing λ by δ adds ½ Σ [log (1 + δ/λ) − log (1 + δs) − δu² / (1 + δs)] to the
    log-evidence.
    """
    xp = namespace(root)
    scale, candidates = xp.sqrt(roughness[1:]), np.exp(LOG_WEIGHTS)[:, None]
    variances, vectors = eigh((root[:, 1:] * scale).T @ (root[:, 1:] * scale))
    squares = ((vectors.T @ (scale[:, None] * mode[1:])) ** 2).sum(1)
    variances = xp.clip(variances, 0, 1 / weight)
    totals = xp.maximum(1 - weight * variances, 0) + candidates * variances
    evidence = (
        mode.shape[1] * xp.log(candidates / totals) - (candidates - weight) * squares / totals
    )
    return xp.exp(softmax(evidence.sum(1) / 2 + WEIGHT_POWER * LOG_WEIGHTS) @ LOG_WEIGHTS)


def likeliest_weights(
    start: Start, white: Information, mode: Parameters
) -> Float[Either, "groups"]:
    """For each channel's departures, and then for all links."""
    (m, size), roughness = mode.departures.shape, start.model.background.roughness
    groups = [(white.main[:, g : m * size : size], mode.departures[:, [g]]) for g in range(size)]
    groups += [(white.links[:, :m], mode.links[:m])] * (size > 1)
    return namespace(white).stack(
        [_likeliest_weight(w, roughness, *g) for w, g in zip(start.weights, groups, strict=True)]
    )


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
