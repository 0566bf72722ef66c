"""Telling a narrow resonance from a blend of lines.

The first of several close lines widens to cover the others, and then no single new peak pays,
though all the lines together have more evidence and forecast far better. So a series with such a
peak is searched again, with lines whose widths are held until all are found.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from bsjax._automatic.log_posterior import Fitter, Start
from bsjax._automatic.peaks import HELD_WIDTH
from bsjax._automatic.search import PeakOptions, SearchResult, without_peaks
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import choose

# A peak whose knots are between these many cycles for each record apart may be a blend. A narrower
# one is a line already, and a wider one covers too many places for lines to pay.
_NARROWEST_BLEND, _WIDEST_BLEND = 0.5, 4.0


class Blending(NamedTuple):
    """The better of the searches so far, and whether there is to be one for lines."""

    found: SearchResult
    lines_only: Bool[Either, ""]  # for the next search
    was_cut_short: Bool[Either, ""]  # whether the lines had no room to make their case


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


def most_steps(fitter: Fitter, state: Blending) -> Any:
    """For the next search. The lines leave half of what remains for choosing the background."""
    half_way = (state.found.steps + fitter.max_steps) // 2
    return fitter.likelihood.xp.where(state.lines_only, half_way, fitter.max_steps)


def after_search(
    fitter: Fitter, options: PeakOptions, state: Blending, new: SearchResult
) -> tuple[Blending, Start]:
    """The state once a search has found this, and the start of any search for lines."""
    xp = fitter.likelihood.xp
    if fitter.likelihood.data.ndim > 1:
        return state._replace(found=new), new.best.start
    old = choose(xp, state.lines_only, state.found, new)
    is_better = new.best.evidence > old.best.evidence
    start, has_blend = _for_lines(fitter, options, new.best.start)
    return Blending(
        found=choose(xp, is_better, new, old)._replace(steps=new.steps),
        lines_only=has_blend & ~(state.lines_only | new.ran_out),
        was_cut_short=new.ran_out & xp.where(state.lines_only, ~is_better, has_blend),
    ), start
