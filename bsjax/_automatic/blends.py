"""Telling a narrow resonance from a blend of lines.

The first of several close lines widens to cover the others, and then no single new peak pays,
though all the lines together have more evidence and forecast far better. So a series with such a
peak is searched again, with lines whose widths are held until all are found.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from bsjax._automatic.log_posterior import Objective_, Start
from bsjax._automatic.peaks import HELD_WIDTH
from bsjax._automatic.search import Growth, Search, nothing_found, search, without_peaks
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import choose, while_loop

# A peak whose knots are between these many cycles for each record apart may be a blend. A narrower
# one is a line already, and a wider one covers too many places for lines to pay.
_NARROWEST_BLEND, _WIDEST_BLEND = 0.5, 4.0


class _State(NamedTuple):
    found: Search
    start: Start  # of the next search
    lines_only: Bool[Either, ""]
    was_cut_short: Bool[Either, ""]
    is_done: Bool[Either, ""]


def _for_lines(task: Objective_, growth: Growth, start: Start) -> tuple[Start, Bool[Either, ""]]:
    """Without the narrow peaks, but for named ones as lines; and whether any may be a blend.

    The wide ones are held too, or they would spread over the lines that are yet to be found.
    """
    xp, start = task.objective.xp, start.recentred()
    peaks, parameters = start.model.peaks, start.parameters
    cycles = start.model.at(parameters).widths[:, 0] * task.objective.reach[0]
    is_narrow = peaks.is_used & (cycles < _WIDEST_BLEND)
    is_named = np.arange(len(cycles)) < len(growth.named)
    peaks = peaks._replace(is_held=peaks.is_used, widths=xp.where(is_narrow, HELD_WIDTH, cycles))
    start = start._replace(
        model=start.model._replace(peaks=peaks),
        parameters=parameters._replace(widths=0 * parameters.widths),
    )
    is_blend = is_narrow & (cycles > _NARROWEST_BLEND)
    return without_peaks(xp, start, is_narrow & ~is_named), is_blend.any()


def peaks_or_lines(
    task: Objective_, first: Start, growth: Growth
) -> tuple[Search, Bool[Either, ""]]:
    """The better of the two searches, and whether the lines had no room to make their case.

    They are turns of one loop, so that a trace compiles `search` only once.
    """
    xp, no = task.objective.xp, task.objective.xp.asarray(False)
    if task.objective.data.ndim > 1:
        return search(task, [first], growth), no

    def turn(state: _State) -> _State:
        own = growth._replace(lines_only=state.lines_only)
        # The lines leave half of the remaining steps for choosing the background.
        most = xp.where(state.lines_only, (state.found.steps + task.max_steps) // 2, task.max_steps)
        new = search(
            task._replace(max_steps=most), [state.start], own, state.found.steps, state.lines_only
        )
        old = choose(xp, state.lines_only, state.found, new)
        is_better = new.best.evidence > old.best.evidence
        start, has_blend = _for_lines(task, growth, new.best.start)
        return _State(
            choose(xp, is_better, new, old)._replace(steps=new.steps),
            start,
            ~no,
            new.ran_out & xp.where(state.lines_only, ~is_better, has_blend),
            state.lines_only | new.ran_out | ~has_blend,
        )

    first = jax.tree.map(xp.asarray, first)
    state = _State(nothing_found(task, first), first, no, no, no)
    state = while_loop(xp, lambda state: ~state.is_done, turn, state)
    return state.found, state.was_cut_short
