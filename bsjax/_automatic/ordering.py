"""An order of the channels, stations and axes that ignores the one they came in.

The model writes each channel as a regression on the earlier ones, so its priors depend on their
order. Sorting them by what they hold makes the fit the same for any. Stations' order matters
less, through the dither and the probes of the information. The last axis is the one whose negative
frequencies a real spectrum leaves out, so its knots differ from those of the others.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Int

from bsjax._automatic.newton import Optimum
from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_site, step_and_sites
from bsjax._linalg.arrays import Either, concrete, namespace
from bsjax._linalg.portable import on_device, on_host
from bsjax._results.mixture import Mixture
from bsjax._results.mixture_map import MixtureMap
from bsjax._results.posterior import Posterior
from bsjax._splines.cardinal import DEGREE

_MOMENT_DIGITS = 4  # so that rounding does not break a tie


def channel_order(standard: Observations) -> Int[Either, "M"]:
    """The most observed first, and then by a moment, which no unit or order of points changes."""
    is_sharded = standard.frame.sharded is not None  # other devices hold their records as they are
    if standard.channels == 1 or is_sharded:
        return np.arange(standard.channels)
    values, observed, _ = standard.rows()
    xp = namespace(values, observed)
    return xp.lexsort(((abs(values) ** 4).sum(0), -xp.asarray(observed).sum(0)))


def in_order(standard: Observations, order: Int[Either, "M"]) -> Observations:
    """The data with their channels so, but not their units or their mean."""
    if len(order) == 1:
        return standard

    def taken(array: Either) -> Either:
        return namespace(array, order).asarray(array)[..., order]

    return standard.replace(
        values=taken(standard.values),
        observed=taken(standard.observed),
        noise=standard.noise.map_rows(taken).with_known(taken(standard.noise.known)),
    )


def unordered(best: Optimum, order: Int[Either, "M"]) -> Optimum:
    """The model and the mean of data that were `in_order`, for the channels as they came."""
    xp = namespace(best, order)
    back = xp.argsort(order)
    model, parameters, *_ = best.start
    model = model._replace(
        background=model.background._replace(factors=model.background.factors[:, back]),
        peaks=model.peaks._replace(factors=model.peaks.factors[:, back]),
    )
    noise = parameters.noise.reshape(-1, len(order))[:, back].ravel()
    estimate = best.estimate
    terms = xp.arange(len(estimate.coefficients)).reshape(-1, len(order))[:, back].ravel()
    return best._replace(
        start=best.start._replace(model=model, parameters=parameters._replace(noise=noise)),
        estimate=estimate._replace(
            coefficients=estimate.coefficients[terms],
            covariance=estimate.covariance[terms][:, terms],
        ),
    )


def with_sites_sorted(standard: Observations) -> tuple[Observations, Int[Either, "noise_groups"]]:
    """With any stations in the order of their places; and where each one's noise has gone."""
    if not standard.stations:
        return standard, np.arange(standard.noise_groups)
    sites = step_and_sites(standard)[1]
    order = namespace(sites).lexsort(sites.T)

    def taken(rows: Either) -> Either:
        return by_site(standard, namespace(rows, order).asarray(rows))[:, order].reshape(rows.shape)

    # The likelihood numbers its noise groups in the new order of the sites.
    known = standard.noise.known
    is_by_site = standard.noise.is_by_group
    known = namespace(known, order).asarray(known)[order] if is_by_site else taken(known)
    return standard.map_rows(taken).replace(noise=standard.noise.with_known(known)), order.argsort()


def axis_order(standard: Observations) -> Int[np.ndarray, "D"]:
    """The axes of given points, by a moment that no unit changes. Stations keep time first.

    Sites on a square lattice have equal moments. The values then decide, unless they are traced.
    """
    points = concrete(standard.points) if standard.points is not None else None
    if points is None or standard.ndim == 1:
        return np.arange(standard.ndim)
    squares = (points - points.mean(0)) ** 2 / points.var(0)
    values = concrete(standard.values)
    by_values = np.zeros(standard.ndim) if values is None else (abs(values) ** 2).sum(1) @ squares
    is_space = np.arange(standard.ndim) >= bool(standard.stations)
    return np.lexsort((by_values, (squares**2).mean(0).round(_MOMENT_DIGITS), is_space))


def with_axes(standard: Observations, order: Int[np.ndarray, "D"]) -> Observations:
    """Standardised points with their axes, and the units of those, in this order."""
    if standard.spacing is not None:
        return standard
    geometry = standard.geometry.with_coordinates(standard.geometry.coordinates[:, order])
    return standard.replace(
        geometry=geometry, units=standard.units._replace(axes=standard.units.axes[order])
    )


def _transposed(posterior: Any, back: Int[np.ndarray, "D"], is_real: bool) -> Posterior:
    old = posterior.parameter_map
    mixture = old.mixture
    count, size, _ = mixture.scaled.shape
    sizes = [len(knots) - DEGREE - 1 for knots in mixture.knots]
    splines = np.arange(math.prod(sizes)).reshape(sizes).transpose(back).ravel()
    rows = np.append(splines, np.arange(len(splines), count))
    logs = np.arange(count * size).reshape(count, size)[rows]
    places = np.arange(2 * mixture.widths.size).reshape(-1, len(back))[:, back]
    columns = np.append(logs, logs.size + places)
    mixture = Mixture(
        knots=tuple(mixture.knots[axis] for axis in back),
        scaled=mixture.scaled[rows],
        mixing=mixture.mixing[rows],
        frequencies=mixture.frequencies[:, back],
        widths=mixture.widths[:, back],
    )
    units = old.units._replace(axes=old.units.axes[back])
    roots = posterior.roots[0]
    roots = roots._replace(
        main=roots.main[:, columns], links=roots.links[:, rows] if size > 1 else roots.links
    )
    peaks = posterior.peaks
    frequency = peaks.frequency[:, back]
    if is_real:  # of a wave and its mirror image, the one that is listed has no negative last entry
        frequency = namespace(frequency).where(frequency[:, -1:] < 0, -frequency, frequency)
    return dataclasses.replace(
        posterior,
        parameter_map=MixtureMap(units, mixture, old.coefficients[rows], None),
        roots=(roots, roots),
        peaks=peaks._replace(frequency=frequency, width=peaks.width[:, back]),
    )


def with_axes_restored(
    posterior: Posterior, order: Int[np.ndarray, "D"], data: Observations
) -> Posterior:
    """The posterior of data that were fitted `with_axes`, for the axes as they came."""
    if np.all(np.diff(order) > 0):
        return posterior
    is_real = not data.is_complex and not data.stations  # the cycles of stations are in time
    return on_device(_transposed(on_host(posterior), np.argsort(order), is_real), data.precision)
