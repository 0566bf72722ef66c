"""The stages of an automatic fit: peaks on a stiff background, then the best background."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bsjax._automatic import backgrounds
from bsjax._automatic.blends import peaks_or_lines
from bsjax._automatic.log_posterior import Objective_, Start
from bsjax._automatic.model import Model
from bsjax._automatic.newton import Optimum
from bsjax._automatic.peaks import no_peaks
from bsjax._automatic.pilots.average import fit_pilot
from bsjax._automatic.residuals import Band, Residuals
from bsjax._automatic.search import CLEAR, Growth, Search, search, without_peaks
from bsjax._limits import MAX_PEAKS, TRACED_PEAKS
from bsjax._linalg.arrays import Either

_COARSE_WEIGHT = 10.0  # stiff enough that the background cannot stand in for a peak
_FIRST_WEIGHT, _LEAST_WEIGHT = 30.0, 1e-4
# While the background holds the power of peaks not yet found, each gains more than it promises.
_LEAST_FIRST_PROMISE = -2.0
# A background cannot replace a peak that is narrower than this, in cycles for each record, and
# whose evidence is clear.
_SHARP = 1.0
_SKIRT = 0.1  # a neighbour with less than this share of a peak's evidence only mends its skirts


def _start(task: Objective_, model: Model, weight: Any) -> Start:
    """At the prior means, with λ fixed at `weight` unless that is None."""
    size, xp = task.objective.data.channels, task.objective.xp
    first = _FIRST_WEIGHT if weight is None else xp.maximum(weight, _LEAST_WEIGHT)
    weights = xp.full(size + (size > 1), first)
    return Start(model, model.origin(task.learn_noise), weights, xp.asarray(weight is None))


def _afresh(task: Objective_, start: Start, first: Start) -> Start:
    """These peaks over the first background, before its pilot was fitted to their power too."""
    old, size = start.parameters, len(start.parameters.departures)
    links = task.objective.xp.concatenate([0 * old.links[:size], old.links[size:]])
    return start._replace(
        model=start.model._replace(background=first.model.background),
        parameters=old._replace(
            departures=first.parameters.departures, pilot=first.parameters.pilot, links=links
        ),
    )


def _finer(
    task: Objective_, found: Start, residuals: Residuals, is_dropped: Bool[Either, "q"], weight: Any
) -> list[Start]:
    """A gridded series' model without some peaks, and with finer backgrounds beneath the rest."""
    objective, data = task.objective, task.objective.data
    model, old, *_ = without_peaks(objective.xp, found, is_dropped)
    parts = found.model.at(found.parameters)
    power = backgrounds.background_periodogram(data, parts, residuals, is_dropped)
    pilot, starts = fit_pilot(data, power, int(objective.reach[0])), []
    rivals = backgrounds.rivals_on(objective, pilot, model, old)
    for rival in rivals if weight is None else rivals[:1]:
        links = objective.xp.concatenate([rival.links, old.links[len(old.departures) :]])
        parameters = old._replace(departures=rival.departures, pilot=rival.pilot, links=links)
        start = _start(task, model._replace(background=rival.background), weight)
        starts.append(start._replace(parameters=parameters))
    return starts


def _rivals(
    task: Objective_, growth: Growth, first: Start, found: Optimum, weight: Any
) -> list[Start]:
    """The second search's. What looked like peaks may be the shape of a better background."""
    objective, xp, start = task.objective, task.objective.xp, found.start.recentred()
    peaks, parts = start.model.peaks, start.model.at(start.parameters)
    is_free = peaks.is_used & (np.arange(len(peaks.is_used)) >= len(growth.named))
    is_wide, is_weak = (parts.widths * objective.reach).max(1) > _SHARP, peaks.log_evidence < CLEAR
    if objective.data.ndim > 1:  # there it is a row of peaks that may be a tilted ridge
        is_equal = peaks.log_evidence > _SKIRT * peaks.log_evidence[:, None]
        is_wide &= (parts.touches() & is_equal).any(1)
    is_doubtful = is_free & (is_weak | is_wide)
    if objective.data.spacing is not None and objective.data.ndim == 1:
        residuals = Residuals.of(objective, growth.band, found.slope, found.precision)
        choices = [is_free & False, is_doubtful][: 1 + (xp is not np or is_doubtful.any())]
        return [s for own in choices for s in _finer(task, start, residuals, own, weight)]
    start = _start(task, start.model, weight)._replace(parameters=start.parameters)
    if xp is np and not is_free.any():
        return [start]
    # A field's row would beat a background that has yet to grow peaks beyond its knots' reach.
    fresh = _afresh(task, without_peaks(xp, start, is_doubtful), first)
    return [fresh] if objective.data.ndim > 1 else [start, fresh]


def select(task: Objective_, named: Float[Either, "k D"], limit: Any, weight: Any) -> Search:
    """The model with the most evidence, and with peaks at the `named` frequencies."""
    objective, xp, ndim = task.objective, task.objective.xp, task.objective.data.ndim
    room = len(named) + (MAX_PEAKS if xp is np else TRACED_PEAKS)[ndim > 1]
    growth = Growth(Band.of(objective, limit), named, room, _LEAST_FIRST_PROMISE, xp.asarray(False))
    background = backgrounds.first_background(objective)
    peaks = no_peaks(0 if xp is np else room, ndim, background.factors[0])
    first = _start(task, Model(background, peaks, objective.reach), _COARSE_WEIGHT)
    first = first._replace(parameters=first.parameters._replace(pilot=background.anchor))
    found, was_cut_short = peaks_or_lines(task, first, growth)
    rivals = _rivals(task, growth, first, found.best, weight)
    last = search(task, rivals, growth._replace(least_promise=0.0), found.steps, True)
    # A finer background hides a peak that found no room, so the earlier verdict stands unless it
    # has replaced most of the others too.
    is_full = 2 * last.best.start.model.peaks.is_used.sum() > room
    return last._replace(ran_out=last.ran_out | (found.ran_out & is_full) | was_cut_short)
