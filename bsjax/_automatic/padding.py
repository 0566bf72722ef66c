"""Padding that gives all of a series' backgrounds (its spectrum's smooth part) the same shapes.

A JAX trace can then fit them all with one compiled copy of the search. The spare B-splines and the
spare parameters of the pilot (the parametric spectrum that a background is shrunk toward) have no
effect on the spectrum.
"""

from typing import Any, NamedTuple

import numpy as np

from bsjax._automatic.log_posterior import Information, Start
from bsjax._automatic.newton import Optimum
from bsjax._linalg.arrays import Either, namespace


class Size(NamedTuple):
    """The array sizes of the spectrum's smooth spline: its B-splines and its pilot's parameters.

    The pilot is the parametric spectrum that the spline is shrunk toward. `freedom` counts the
    parameters of an ARMA or power-law pilot, and not those of a Matérn.
    """

    splines: int
    freedom: int  # the pilot's parameters, apart from the Matérn's

    @classmethod
    def of(cls, start: Start) -> "Size":
        splines, _, freedom = start.model.background.freedom.shape
        return cls(splines, freedom)


def _pad_or_cut(array: Either, change: int, axis: int = 0, **options: Any) -> Either:
    """Pad the end of `axis` by `change` entries, or cut that many off if `change` is negative."""
    if change <= 0:
        return array[*[slice(None)] * axis, : array.shape[axis] + change]
    widths = [(0, change * (other == axis)) for other in range(array.ndim)]
    return namespace(array).pad(array, widths, **options)


def resized(start: Start, size: Size) -> Start:
    """Pad the smooth part of the model's spectrum to `size` with inert entries, or cut them off.

    A JAX trace needs all the models that the search compares to have the same array shapes.
    """
    splines, freedom = np.subtract(size, Size.of(start)).tolist()
    if not (splines or freedom):
        return start
    old = start.model.background
    parameters = start.parameters
    count = len(old.modes)
    modes = _pad_or_cut(_pad_or_cut(old.modes, splines), splines, 1)
    background = old._replace(
        knots=(_pad_or_cut(old.knots[0], splines, mode="edge"),),
        tables=(_pad_or_cut(old.tables[0], splines, 1),),
        factors=_pad_or_cut(old.factors, splines),
        freedom=_pad_or_cut(_pad_or_cut(old.freedom, splines), freedom, 2),
        omega=_pad_or_cut(old.omega, splines, mode="edge"),
        modes=modes,
        roughness=_pad_or_cut(old.roughness, splines, constant_values=1),
        spare_splines=old.spare_splines + splines,
        spare_freedom=old.spare_freedom + freedom,
    )
    links = _pad_or_cut(parameters.links[:count], splines), parameters.links[count:]
    parameters = parameters._replace(
        departures=_pad_or_cut(parameters.departures, splines),
        pilot=_pad_or_cut(parameters.pilot, freedom),
        links=namespace(links).concatenate(links),
    )
    return start._replace(model=start.model._replace(background=background), parameters=parameters)


def without_spares(fitted: Optimum, size: Size) -> Optimum:
    """Remove the padding from a fitted model and its information matrix, given its true `size`."""
    if size == Size.of(fitted.start):
        return fitted
    template = fitted.start.parameters
    # Cut a copy whose parameters hold their own flat indices, to learn which ones remain.
    numbered = fitted.start._replace(parameters=template.like(np.arange(template.flat().size)))
    kept = resized(numbered, size).parameters
    main = kept.flat()[: kept.flat().size - kept.links.size]
    links = np.r_[: size.splines, len(template.departures) : len(template.links)][
        : len(kept.links) * (template.links.size > 0)
    ]
    information = Information(
        fitted.information.main[np.ix_(main, main)], fitted.information.links[np.ix_(links, links)]
    )
    return fitted._replace(start=resized(fitted.start, size), information=information)
