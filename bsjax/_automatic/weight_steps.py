"""Limits on the moves of the automatic model's weights λ, which keep them from oscillating."""

from typing import Any, NamedTuple

from jaxtyping import Float, Int

from bsjax._linalg.arrays import Either, namespace

_MOST_WEIGHT_UPDATES = 12
_LONGEST_STRIDE = 6.0  # of log λ, upward; its first move downward is at most half of this


class WeightSteps(NamedTuple):
    """How far each log λ may move next. That halves when it turns back, as in bisection."""

    strides: Float[Either, "groups"]  # with the sign of the latest move
    updates: Int[Either, ""]  # that are still allowed

    @classmethod
    def first(cls, count: int, may_move: Any) -> "WeightSteps":
        """For so many weights."""
        xp = namespace(may_move)
        return cls(xp.full(count, _LONGEST_STRIDE), xp.where(may_move, _MOST_WEIGHT_UPDATES, 0))

    def toward(
        self, moves: Float[Either, "groups"]
    ) -> tuple[Float[Either, "groups"], "WeightSteps"]:
        """The moves that are allowed of these, and the state after them."""
        xp = namespace(self, moves)
        strides = abs(self.strides) * xp.where(moves * self.strides < 0, 0.5, 1)
        moves = xp.clip(moves, -strides, strides) * (self.updates > 0)
        is_back = (moves * self.strides < 0) & (self.updates < _MOST_WEIGHT_UPDATES)
        strides = xp.where(is_back, abs(moves), abs(self.strides))
        return moves, WeightSteps(xp.copysign(strides, moves), self.updates - 1)
