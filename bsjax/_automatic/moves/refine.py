"""Refine: the best model again, to a finer tolerance. It is the search's last move."""

import numpy as np
from jaxtyping import Bool, Int

from bsjax._automatic.moves.move import Move, Scope, Trial, no_rows
from bsjax._automatic.newton import Optimum
from bsjax._linalg.arrays import Either


class Refine(Move):
    """Refit the best model to a finer tolerance, and keep the result whatever its evidence."""

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        # A rival that competed with a fixed λ may now depart from its pilot too.
        start = best.start.recentred()._replace(is_free=scope.xp.asarray(scope.smoothing is None))
        trial = Trial(start, attempt == 0, margin=-np.inf, may_smooth=True, is_final=True)
        return trial, no_rows(best)
