"""Telling a narrow resonance from a blend of lines.

The first of several close lines widens to cover the others, and then no single new peak pays,
though all the lines together have more evidence and forecast far better. So a series with such a
peak is searched again, with lines whose widths are held until all are found.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from bsjax._automatic.log_posterior import Fitter, Start
from bsjax._automatic.peaks import HELD_WIDTH
from bsjax._automatic.search import PeakOptions, SearchResult, nothing_found, search, without_peaks
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import choose, while_loop

# A peak whose knots are between these many cycles for each record apart may be a blend. A narrower
# one is a line already, and a wider one covers too many places for lines to pay.
_NARROWEST_BLEND, _WIDEST_BLEND = 0.5, 4.0


class _BlendState(NamedTuple):
    found: SearchResult
    start: Start  # of the next search
    lines_only: Bool[Either, ""]
    was_cut_short: Bool[Either, ""]
    is_done: Bool[Either, ""]


def _for_lines(
    fitter: Fitter, options: PeakOptions, start: Start
) -> tuple[Start, Bool[Either, ""]]:
    """Without the narrow peaks, but for named ones as lines; and whether any may be a blend.

    The wide ones are held too, or they would spread over the lines that are yet to be found.
    """
    xp = fitter.likelihood.xp
    start = start.recentred()
    peaks = start.model.peaks
    parameters = start.parameters
    cycles = start.model.at(parameters).widths[:, 0] * fitter.likelihood.reach[0]
    is_narrow = peaks.is_used & (cycles < _WIDEST_BLEND)
    is_named = np.arange(len(cycles)) < len(options.named)
    peaks = peaks._replace(is_held=peaks.is_used, widths=xp.where(is_narrow, HELD_WIDTH, cycles))
    start = start._replace(
        model=start.model._replace(peaks=peaks),
        parameters=parameters._replace(widths=0 * parameters.widths),
    )
    is_blend = is_narrow & (cycles > _NARROWEST_BLEND)
    return without_peaks(xp, start, is_narrow & ~is_named), is_blend.any()


def peaks_or_lines(
    fitter: Fitter, first: Start, options: PeakOptions
) -> tuple[SearchResult, Bool[Either, ""]]:
    """The better of the two searches, and whether the lines had no room to make their case.

    They are turns of one loop, so that a trace compiles `search` only once.
    """
    xp = fitter.likelihood.xp
    no = fitter.likelihood.xp.asarray(False)
    if fitter.likelihood.data.ndim > 1:
        return search(fitter, [first], options), no

    def turn(state: _BlendState) -> _BlendState:
        own = options._replace(lines_only=state.lines_only)
        # The lines leave half of the remaining steps for choosing the background.
        most = xp.where(
            state.lines_only, (state.found.steps + fitter.max_steps) // 2, fitter.max_steps
        )
        new = search(
            fitter._replace(max_steps=most), [state.start], own, state.found.steps, state.lines_only
        )
        old = choose(xp, state.lines_only, state.found, new)
        is_better = new.best.evidence > old.best.evidence
        start, has_blend = _for_lines(fitter, options, new.best.start)
        return _BlendState(
            found=choose(xp, is_better, new, old)._replace(steps=new.steps),
            start=start,
            lines_only=~no,
            was_cut_short=new.ran_out & xp.where(state.lines_only, ~is_better, has_blend),
            is_done=state.lines_only | new.ran_out | ~has_blend,
        )

    first = jax.tree.map(xp.asarray, first)
    state = _BlendState(
        found=nothing_found(fitter, first), start=first, lines_only=no, was_cut_short=no, is_done=no
    )
    state = while_loop(xp, lambda state: ~state.is_done, turn, state)
    return state.found, state.was_cut_short
