"""The two searches of an automatic fit: peaks on a stiff background, then the best background."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bsjax._fitting.model import backgrounds
from bsjax._fitting.model.components import Model
from bsjax._fitting.model.peaks import no_peaks
from bsjax._fitting.model.pilot import fit_pilot
from bsjax._fitting.model.residuals import Band, Residuals
from bsjax._fitting.optimise.newton import Optimum
from bsjax._fitting.optimise.posterior import Start, Task
from bsjax._fitting.optimise.search import CLEAR, Growth, Search, search, without_peaks
from bsjax._limits import MAX_PEAKS, TRACED_PEAKS
from bsjax._linalg.portable import Either

_COARSE_WEIGHT = 10.0  # stiff enough that the background cannot stand in for a peak
_FIRST_WEIGHT, _LEAST_WEIGHT = 30.0, 1e-4
# While the background holds the power of peaks not yet found, each gains more than it promises.
_LEAST_FIRST_PROMISE = -2.0
# A background cannot replace a peak that is narrower than this, in cycles for each record, and
# whose evidence is clear.
_SHARP = 1.0


def _start(task: Task, model: Model, weight: Any) -> Start:
    """At the prior means, with λ fixed at `weight` unless that is None."""
    size, xp = task.objective.data.channels, task.objective.xp
    first = _FIRST_WEIGHT if weight is None else xp.maximum(weight, _LEAST_WEIGHT)
    weights = xp.full(size + (size > 1), first)
    return Start(model, model.origin(task.learn_noise), weights, xp.asarray(weight is None))


def _rivals(
    task: Task, band: Band, found: Optimum, is_dropped: Bool[Either, "q"], weight: Any
) -> list[Start]:
    """The model without some peaks. A gridded series gets finer backgrounds beneath the rest."""
    objective, data = task.objective, task.objective.data
    model, old, *_ = without_peaks(objective.xp, found.start.recentred(), is_dropped)
    if data.spacing is None or data.ndim > 1:
        return [_start(task, model, weight)._replace(parameters=old)]
    parts = found.start.model.at(found.start.parameters)
    residuals = Residuals.of(objective, band, found.slope, found.precision)
    power = backgrounds.background_periodogram(data, parts, residuals, is_dropped)
    pilot, starts = fit_pilot(data, power, int(objective.reach[0])), []
    for rival in backgrounds.rivals_on(objective, pilot, model, old)[
        : None if weight is None else 1
    ]:
        links = objective.xp.concatenate([rival.links, old.links[len(old.departures) :]])
        parameters = old._replace(departures=rival.departures, pilot=rival.pilot, links=links)
        start = _start(task, model._replace(background=rival.background), weight)
        starts.append(start._replace(parameters=parameters))
    return starts


def select(task: Task, named: Float[Either, "k D"], limit: Any, weight: Any) -> Search:
    """The model with the most evidence, and with peaks at the `named` frequencies."""
    objective, xp, ndim = task.objective, task.objective.xp, task.objective.data.ndim
    room = len(named) + (MAX_PEAKS if xp is np else TRACED_PEAKS)[ndim > 1]
    growth = Growth(Band.of(objective, limit), named, room, _LEAST_FIRST_PROMISE)
    background = backgrounds.first_background(objective)
    peaks = no_peaks(0 if xp is np else room, ndim, background.factors[0])
    first = _start(task, Model(background, peaks, objective.reach), _COARSE_WEIGHT)
    first = first._replace(parameters=first.parameters._replace(pilot=background.anchor))
    found = search(task, [first], growth, None)

    # What looked like peaks on a stiff background may be the shape of a better one.
    model, parameters, *_ = found.best.start
    is_wide = (model.at(parameters).widths * model.reach).max(1) > _SHARP
    is_doubtful = model.peaks.is_used & (is_wide | (model.peaks.log_evidence < CLEAR))
    is_doubtful &= np.arange(len(is_wide)) >= len(named)
    rivals = _rivals(task, growth.band, found.best, is_doubtful & False, weight)
    if xp is not np or is_doubtful.any():
        rivals += _rivals(task, growth.band, found.best, is_doubtful, weight)
    last = search(task, rivals, growth._replace(least_promise=0.0), found)
    # A finer background hides a peak that found no room, so the first search's verdict stands.
    is_full = last.best.start.model.peaks.is_used.sum() == room
    return last._replace(ran_out=last.ran_out | (found.ran_out & is_full))
