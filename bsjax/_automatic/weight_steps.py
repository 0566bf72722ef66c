"""Limits on the updates of the automatic model's smoothing weights λ.

Each update comes from a quadratic model of the evidence, which without these limits can send a
weight back and forth without end. With a fixed limit in place of one that shrinks, fits of several
channels took from a fifth more steps to twice as many.
"""

from typing import Any, NamedTuple

from jaxtyping import Float, Int

from bsjax._linalg.arrays import Either, namespace

# The weights are frozen after this many updates in the fit of one model, so that the fit ends.
_MOST_WEIGHT_UPDATES = 12
# The largest change in log λ in one update. The limit starts out pointing upward, so a first update
# that lowers λ counts as a reversal, and may go only half as far.
_LONGEST_STRIDE = 6.0


class WeightSteps(NamedTuple):
    """Limits on the next change in the log of each smoothing weight.

    A limit halves when its weight reverses direction, as the bracket does in bisection.
    """

    strides: Float[Either, "groups"]  # the limits, each signed as its weight's latest change
    updates: Int[Either, ""]  # how many more updates are allowed

    @classmethod
    def first(cls, count: int, may_move: Any) -> "WeightSteps":
        """Return the initial limits on the updates of `count` smoothing weights.

        If `may_move` is false, no update is allowed, so the weights stay fixed.
        """
        xp = namespace(may_move)
        return cls(xp.full(count, _LONGEST_STRIDE), xp.where(may_move, _MOST_WEIGHT_UPDATES, 0))

    def toward(
        self, moves: Float[Either, "groups"]
    ) -> tuple[Float[Either, "groups"], "WeightSteps"]:
        """Clip `moves`, the proposed changes in the log smoothing weights, to their limits.

        Returns the clipped changes and the next limits. The changes are zero once the allowed
        number of updates is used up.
        """
        xp = namespace(self, moves)
        strides = abs(self.strides) * xp.where(moves * self.strides < 0, 0.5, 1)
        moves = xp.clip(moves, -strides, strides) * (self.updates > 0)
        return moves, WeightSteps(xp.copysign(strides, moves), self.updates - 1)
