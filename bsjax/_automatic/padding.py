"""Giving a series' models one shape, so that a trace fits them all with one copy of the search.

The spare B-splines and the spare directions of the pilot have no effect on the spectrum.
"""

from typing import Any, NamedTuple

import numpy as np

from bsjax._automatic.log_posterior import Information, Start
from bsjax._automatic.newton import Optimum
from bsjax._linalg.arrays import Either, namespace


class Size(NamedTuple):
    """That of a background."""

    splines: int
    freedom: int  # the directions in which its pilot may move

    @classmethod
    def of(cls, start: Start) -> "Size":
        splines, _, freedom = start.model.background.freedom.shape
        return cls(splines, freedom)


def _resized(array: Either, change: int, axis: int = 0, **options: Any) -> Either:
    """Padded or cut at the end of this axis."""
    if change <= 0:
        return array[*[slice(None)] * axis, : array.shape[axis] + change]
    widths = [(0, change * (own == axis)) for own in range(array.ndim)]
    return namespace(array).pad(array, widths, **options)


def resized(start: Start, size: Size) -> Start:
    """With spare parts up to this size, or without them if that was its own."""
    splines, freedom = np.subtract(size, Size.of(start)).tolist()
    if not (splines or freedom):
        return start
    old = start.model.background
    parameters = start.parameters
    count = len(old.modes)
    modes = _resized(_resized(old.modes, splines), splines, 1)
    background = old._replace(
        knots=(_resized(old.knots[0], splines, mode="edge"),),
        tables=(_resized(old.tables[0], splines, 1),),
        factors=_resized(old.factors, splines),
        freedom=_resized(_resized(old.freedom, splines), freedom, 2),
        omega=_resized(old.omega, splines, mode="edge"),
        modes=modes,
        roughness=_resized(old.roughness, splines, constant_values=1),
        spare_splines=old.spare_splines + splines,
        spare_freedom=old.spare_freedom + freedom,
    )
    links = _resized(parameters.links[:count], splines), parameters.links[count:]
    parameters = parameters._replace(
        departures=_resized(parameters.departures, splines),
        pilot=_resized(parameters.pilot, freedom),
        links=namespace(links).concatenate(links),
    )
    return start._replace(model=start.model._replace(background=background), parameters=parameters)


def without_spares(found: Optimum, size: Size) -> Optimum:
    """For a model whose own size is this."""
    if size == Size.of(found.start):
        return found
    like = found.start.parameters
    places = found.start._replace(parameters=like.like(np.arange(like.flat().size)))
    kept = resized(places, size).parameters
    main = kept.flat()[: kept.flat().size - kept.links.size]
    links = np.r_[: size.splines, len(like.departures) : len(like.links)][
        : len(kept.links) * (like.links.size > 0)
    ]
    information = Information(
        found.information.main[np.ix_(main, main)], found.information.links[np.ix_(links, links)]
    )
    return found._replace(start=resized(found.start, size), information=information)
