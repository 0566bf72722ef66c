"""Sort channels, stations and axes by their contents, so that the fit ignores the input's order.

The model writes each channel as a regression on the earlier ones, so its priors depend on their
order. The order of stations matters less, through the dither and the random probes of the
information. The order of axes matters because a real spectrum leaves out the negative frequencies
of the last axis, whose knots therefore differ from those of the others.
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

# Moments are compared to this many decimals, so that rounding errors do not break a tie.
_MOMENT_DIGITS = 4


def channel_order(standard: Observations) -> Int[Either, "M"]:
    """Return the order in which to fit the channels: most observed first, then by fourth moment.

    Neither key depends on the units or on the order of the points. Records that are split between
    devices keep the order that they came in.
    """
    is_sharded = standard.frame.sharded is not None  # records on other devices cannot be reordered
    if standard.channels == 1 or is_sharded:
        return np.arange(standard.channels)
    values, observed, _ = standard.rows()
    xp = namespace(values, observed)
    return xp.lexsort(((abs(values) ** 4).sum(0), -xp.asarray(observed).sum(0)))


def with_channels_permuted(standard: Observations, order: Int[Either, "M"]) -> Observations:
    """Permute the channels of the standardised data's values, mask and noise by `order`.

    The stored scales and mean, which convert back to the user's units, are not permuted.
    """
    if len(order) == 1:
        return standard

    def taken(array: Either) -> Either:
        return namespace(array, order).asarray(array)[..., order]

    return standard.replace(
        values=taken(standard.values),
        observed=taken(standard.observed),
        noise=standard.noise.map_rows(taken).with_known(taken(standard.noise.known)),
    )


def with_channels_restored(best: Optimum, order: Int[Either, "M"]) -> Optimum:
    """Restore the user's channel order in `best`, a model fitted to channels permuted by `order`.

    The spectrum, the noise and the mean's coefficients are all permuted back.
    """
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
    """Sort the stations by their coordinates, so that the fit does not depend on their order.

    Returns the data and each station's new index. Data without stations come back unchanged, with
    the indices 0, 1, … for their noise variances.
    """
    if not standard.stations:
        return standard, np.arange(standard.noise_groups)
    sites = step_and_sites(standard)[1]
    order = namespace(sites).lexsort(sites.T)

    def taken(rows: Either) -> Either:
        return by_site(standard, namespace(rows, order).asarray(rows))[:, order].reshape(rows.shape)

    # The likelihood numbers its noise groups in the new order of the sites.
    variances = standard.noise.known
    is_by_site = standard.noise.is_by_group
    variances = (
        namespace(variances, order).asarray(variances)[order] if is_by_site else taken(variances)
    )
    return standard.map_rows(taken).replace(
        noise=standard.noise.with_known(variances)
    ), order.argsort()


def axis_order(standard: Observations) -> Int[np.ndarray, "D"]:
    """Return an order for the axes of scattered points that does not depend on the user's order.

    The axes are sorted by the kurtosis of their coordinates. Ties, as on a square lattice, are
    broken by a moment of the values, unless those are traced. Station data keep time as their first
    axis. Grids and traced points keep the order that they came in.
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
    """Permute the coordinate axes of scattered points, and their scales. A grid is unchanged."""
    if standard.spacing is not None:
        return standard
    geometry = standard.geometry.with_coordinates(standard.geometry.coordinates[:, order])
    return standard.replace(
        geometry=geometry, units=standard.units._replace(axes=standard.units.axes[order])
    )


def _with_axes_permuted(posterior: Any, back: Int[np.ndarray, "D"], is_real: bool) -> Posterior:
    """Permute the coordinate axes of a fit's posterior by `back`.

    That reorders its spectrum, its peaks, and the square roots of its parameters' covariance. If
    `is_real`, each listed peak frequency is given the sign that makes its last entry non-negative.
    """
    old = posterior.parameter_map
    mixture = old.mixture
    count, size, _ = mixture.scaled.shape
    sizes = [len(knots) - DEGREE - 1 for knots in mixture.knots]
    # The B-splines form a tensor product, so transposing it reorders the rows of coefficients.
    splines = np.arange(math.prod(sizes)).reshape(sizes).transpose(back).ravel()
    rows = np.append(splines, np.arange(len(splines), count))
    # The roots have a column for each log power, and then for each peak's frequencies and widths.
    logs = np.arange(count * size).reshape(count, size)[rows]
    peak_columns = np.arange(2 * mixture.widths.size).reshape(-1, len(back))[:, back]
    columns = np.append(logs, logs.size + peak_columns)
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
    if is_real:  # a real wave has peaks at ±f; list the one whose last entry is not negative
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
    """Restore the user's axis order in a posterior that was fitted to axes permuted by `order`."""
    if np.all(np.diff(order) > 0):
        return posterior
    is_real = not data.is_complex and not data.stations  # the cycles of stations are in time
    return on_device(
        _with_axes_permuted(on_host(posterior), np.argsort(order), is_real), data.precision
    )
