"""The search move that replaces a narrow peak by one or more spectral lines."""

from jaxtyping import Bool, Int

from bsjax._automatic.moves.move import Addable, Move, Scope, Trial, marked, width_costs
from bsjax._automatic.newton import Optimum
from bsjax._automatic.peaks import PeakShapes, largest, with_priors
from bsjax._linalg.arrays import Either


class Split(Move):
    """The search move that tries replacing each narrow peak by one or more spectral lines.

    A narrow peak is under three cycles per record wide, and the narrowest goes first. A model with
    too many peaks to refit one by one is skipped.
    """

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        peaks = best.start.model.peaks
        shapes = PeakShapes.of(best.start)
        is_eligible = shapes.is_narrow & ~peaks.is_line & ~scope.is_crowded(best.start)
        chosen = largest(-shapes.cycles.max(1), is_eligible & ~peaks.is_tried)
        start = with_priors(marked(best.start, chosen), is_line=peaks.is_line | chosen).recentred()
        margin = -(chosen * width_costs(best.start)).sum()
        return Trial(start, chosen.any(), Addable(lines=True), margin=margin), chosen
