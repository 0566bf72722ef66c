"""Split: a narrow peak as a line, with any others that then pay."""

from jaxtyping import Bool, Int

from bsjax._automatic.moves.move import Addable, Move, Scope, Trial, marked, width_costs
from bsjax._automatic.newton import Optimum
from bsjax._automatic.peaks import PeakShapes, largest, with_priors
from bsjax._linalg.arrays import Either


class Split(Move):
    """Try each narrow peak as a line, the narrowest first, unless the model is crowded."""

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        peaks = best.start.model.peaks
        shapes = PeakShapes.of(best.start)
        is_open = shapes.is_narrow & ~peaks.is_line & ~scope.is_crowded(best.start)
        rows = largest(-shapes.cycles.max(1), is_open & ~peaks.is_tried)
        start = with_priors(marked(best.start, rows), is_line=peaks.is_line | rows).recentred()
        margin = -(rows * width_costs(best.start)).sum()
        return Trial(start, rows.any(), Addable(lines=True), margin=margin), rows
