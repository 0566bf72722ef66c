"""The last move of the model search, which refits the best model to a finer tolerance."""

import numpy as np
from jaxtyping import Bool, Int

from bsjax._automatic.moves.move import Move, Scope, Trial, empty_peak_mask
from bsjax._automatic.newton import Optimum
from bsjax._linalg.arrays import Either


class Refine(Move):
    """The model search's last move, which refits the best model to a finer tolerance.

    The result is kept even if its evidence is lower, unless the fit fails.
    """

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        # A background that competed with a fixed smoothing weight λ, as flicker noise does, now
        # lets the evidence choose λ, unless the user fixed it.
        start = best.start.recentred()._replace(is_free=scope.xp.asarray(scope.smoothing is None))
        trial = Trial(start, attempt == 0, margin=-np.inf, may_smooth=True, is_final=True)
        return trial, empty_peak_mask(best)
