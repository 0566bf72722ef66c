"""The stages of an automatic fit: peaks on a stiff background, then the best background."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic import backgrounds
from bsjax._automatic.blends import Blending, after_search, most_steps
from bsjax._automatic.log_posterior import Fitter, Start
from bsjax._automatic.model import Model
from bsjax._automatic.newton import Optimum, no_optimum
from bsjax._automatic.padding import Size, resized, without_spares
from bsjax._automatic.peaks import no_peaks
from bsjax._automatic.pilots.average import fit_pilot
from bsjax._automatic.residuals import Band, Residuals
from bsjax._automatic.search import (
    CLEAR,
    PeakOptions,
    SearchResult,
    nothing_found,
    search,
    without_peaks,
)
from bsjax._limits import MAX_PEAKS, TRACED_PEAKS
from bsjax._linalg.arrays import Either, is_known_true
from bsjax._linalg.portable import choose, cond, map_listed, placeholder, traced_once, while_loop

_COARSE_WEIGHT = 10.0  # stiff enough that the background cannot stand in for a peak
_FIRST_WEIGHT = 30.0
_LEAST_WEIGHT = 1e-4
# While the background holds the power of peaks not yet found, each gains more than it promises.
_LEAST_FIRST_PROMISE = -2.0
# A background cannot replace a peak that is narrower than this, in cycles for each record, and
# whose evidence is clear.
_IRREPLACEABLE_WIDTH = 1.0
_SKIRT = 0.1  # a neighbour with less than this share of a peak's evidence only mends its skirts


def _start(fitter: Fitter, model: Model, weight: Any) -> Start:
    """At the prior means, with λ fixed at `weight` unless that is None."""
    size = fitter.likelihood.data.channels
    xp = fitter.likelihood.xp
    first = _FIRST_WEIGHT if weight is None else xp.maximum(weight, _LEAST_WEIGHT)
    weights = xp.full(size + (size > 1), first)
    return Start(model, model.origin(fitter.learn_noise), weights, xp.asarray(weight is None))


def _afresh(fitter: Fitter, start: Start, first: Start) -> Start:
    """These peaks over the first background, before its pilot was fitted to their power too."""
    old = start.parameters
    size = len(start.parameters.departures)
    links = fitter.likelihood.xp.concatenate([0 * old.links[:size], old.links[size:]])
    return start._replace(
        model=start.model._replace(background=first.model.background),
        parameters=old._replace(
            departures=first.parameters.departures, pilot=first.parameters.pilot, links=links
        ),
    )


def _finer(
    fitter: Fitter, found: Start, residuals: Residuals, is_dropped: Bool[Either, "q"], weight: Any
) -> list[Start]:
    """A gridded series' model without some peaks, and with finer backgrounds beneath the rest."""
    likelihood = fitter.likelihood
    data = fitter.likelihood.data
    model, old, *_ = without_peaks(likelihood.xp, found, is_dropped)
    parts = found.model.at(found.parameters)
    power = backgrounds.background_periodogram(data, parts, residuals, is_dropped)
    pilot = fit_pilot(data, power, int(likelihood.reach[0]))
    starts = []
    rivals = backgrounds.rivals_on(likelihood, pilot, model, old)
    for rival in rivals if weight is None else rivals[:1]:
        links = likelihood.xp.concatenate([rival.links, old.links[len(old.departures) :]])
        parameters = old._replace(departures=rival.departures, pilot=rival.pilot, links=links)
        start = _start(fitter, model._replace(background=rival.background), weight)
        starts.append(start._replace(parameters=parameters))
    return starts


def _rivals(
    fitter: Fitter, options: PeakOptions, first: Start, found: Optimum, weight: Any
) -> list[Start]:
    """The second search's. What looked like peaks may be the shape of a better background."""
    likelihood = fitter.likelihood
    xp = fitter.likelihood.xp
    start = found.start.recentred()
    peaks = start.model.peaks
    parts = start.model.at(start.parameters)
    is_free = peaks.is_used & (np.arange(len(peaks.is_used)) >= len(options.named))
    is_wide = (parts.widths * likelihood.reach).max(1) > _IRREPLACEABLE_WIDTH
    is_weak = peaks.log_evidence < CLEAR
    if likelihood.data.ndim > 1:  # there it is a row of peaks that may be a tilted ridge
        is_equal = peaks.log_evidence > _SKIRT * peaks.log_evidence[:, None]
        is_wide &= (parts.touches() & is_equal).any(1)
    is_doubtful = is_free & (is_weak | is_wide)
    if likelihood.data.spacing is not None and likelihood.data.ndim == 1:
        residuals = Residuals.of(likelihood, options.band, found.slope, found.precision)
        choices = [is_free & False] + ([] if is_known_true(~is_doubtful.any()) else [is_doubtful])
        finer = map_listed(xp, lambda own: _finer(fitter, start, residuals, own, weight), choices)
        return [rival for own in finer for rival in own]
    start = _start(fitter, start.model, weight)._replace(parameters=start.parameters)
    if is_known_true(~is_free.any()):
        return [start]
    # A field's row would beat a background that has yet to grow peaks beyond its knots' reach.
    fresh = _afresh(fitter, without_peaks(xp, start, is_doubtful), first)
    fresh = choose(xp, is_free.any(), fresh, start)  # a trace could not return above
    return [fresh] if likelihood.data.ndim > 1 else [start, fresh]


class _Stage(NamedTuple):
    """The next search, and what the earlier ones found."""

    rivals: list[Start]
    count: Int[Either, ""]  # of the rivals; a trace repeats a single one to fill the list
    is_last: Bool[Either, ""]
    blending: Blending
    is_done: Bool[Either, ""]


def _in_stages(fitter: Fitter, options: PeakOptions, first: Start, weight: Any) -> SearchResult:
    """Search for peaks, then perhaps for lines, and then over the rival backgrounds.

    These are turns of one loop, so that a trace compiles `search` only once. For that it pads all
    models to one size.
    """
    xp = fitter.likelihood.xp
    no = xp.asarray(False)
    rivals_of = traced_once(xp, lambda found: _rivals(fitter, options, first, found, weight))
    later = placeholder(xp, lambda: rivals_of(no_optimum(fitter, first)))
    is_padded = later is not None
    later = later or [first]
    size = Size(*map(max, Size.of(first), Size.of(later[0])))

    def padded(start: Start) -> Start:
        return jax.tree.map(xp.asarray, resized(start, size) if is_padded else start)

    def with_one(start: Start, blending: Blending) -> _Stage:
        return _Stage(
            rivals=[start] * len(later),
            count=xp.asarray(1),
            is_last=no,
            blending=blending,
            is_done=no,
        )

    def with_rivals(blending: Blending) -> _Stage:
        rivals = rivals_of(without_spares(blending.found.best, Size.of(first)))
        return _Stage(
            rivals=[padded(own) for own in rivals],
            count=xp.asarray(len(rivals)),
            is_last=~no,
            blending=blending,
            is_done=no,
        )

    def ended(stage: _Stage, last: SearchResult) -> _Stage:
        # A finer background hides a peak that found no room, so the earlier verdict stands unless
        # it has replaced most of the others too.
        earlier = stage.blending
        is_full = 2 * last.best.start.model.peaks.is_used.sum() > options.room
        ran_out = last.ran_out | (earlier.found.ran_out & is_full) | earlier.was_cut_short
        return stage._replace(
            blending=earlier._replace(found=last._replace(ran_out=ran_out)), is_done=~no
        )

    def continued(stage: _Stage, new: SearchResult) -> _Stage:
        blending, start = after_search(fitter, options, stage.blending, new)
        return cond(
            xp,
            blending.lines_only,
            lambda: with_one(start, blending),
            lambda: with_rivals(blending),
        )

    def turn(stage: _Stage) -> _Stage:
        blending = stage.blending
        least = xp.where(stage.is_last, 0.0, _LEAST_FIRST_PROMISE)
        new = search(
            fitter._replace(max_steps=most_steps(fitter, blending)),
            stage.rivals,
            options._replace(least_promise=least, lines_only=blending.lines_only),
            count=stage.count,
            steps=blending.found.steps,
            is_refined=blending.lines_only | stage.is_last,
        )
        return cond(xp, stage.is_last, lambda: ended(stage, new), lambda: continued(stage, new))

    start = padded(first)
    stage = with_one(start, Blending(nothing_found(fitter, start), no, no))
    found = while_loop(xp, lambda stage: ~stage.is_done, turn, stage).blending.found
    return (
        found._replace(best=without_spares(found.best, Size.of(later[0]))) if is_padded else found
    )


def select(fitter: Fitter, named: Float[Either, "k D"], limit: Any, weight: Any) -> SearchResult:
    """The model with the most evidence, and with peaks at the `named` frequencies."""
    likelihood = fitter.likelihood
    xp = fitter.likelihood.xp
    ndim = fitter.likelihood.data.ndim
    can_grow = xp is np  # JAX needs a row for every peak from the start, and pays for each
    room = len(named) + (MAX_PEAKS if can_grow else TRACED_PEAKS)[ndim > 1]
    options = PeakOptions(
        band=Band.of(likelihood, limit),
        named=named,
        room=room,
        least_promise=_LEAST_FIRST_PROMISE,
        lines_only=xp.asarray(False),
    )
    background = backgrounds.first_background(likelihood)
    peaks = no_peaks(0 if can_grow else room, ndim, background.factors[0])
    first = _start(fitter, Model(background, peaks, likelihood.reach), _COARSE_WEIGHT)
    first = first._replace(parameters=first.parameters._replace(pilot=background.anchor))
    return _in_stages(fitter, options, jax.tree.map(xp.asarray, first), weight)
