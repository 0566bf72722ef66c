"""Stations on a grid in time, as points whose rows run through all the sites at each time."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._data.checks import FEWEST_VALUES
from bsjax._data.containers import Labels, check_same_order, check_same_times, unwrap
from bsjax._data.covariates import Covariates, read_covariates
from bsjax._data.dataset import Dataset
from bsjax._data.layout import ONE
from bsjax._data.locations import read_own_points
from bsjax._data.noise import noise_for
from bsjax._data.points import origin_of
from bsjax._data.reading import DataArguments, as_dataset, covariate_rows, read_level, with_mean
from bsjax._data.record import Expected, Record, check_values, read_record
from bsjax._data.site_means import SiteMeans
from bsjax._data.wrapping import Wrapping
from bsjax._limits import MAX_STATIONS
from bsjax._linalg.arrays import Either, concrete, namespace

_AS_POINTS = "Pass one row of x for each value, with its time and its place, and leave out sites."


def in_rows(times: Float[Either, "t"], sites: Float[Either, "s E"]) -> Float[Either, "t*s 1+E"]:
    """The points of all these sites at each of these times."""
    xp = namespace(times, sites)
    return xp.concatenate([times.repeat(len(sites))[:, None], xp.tile(sites, (len(times), 1))], 1)


def read_site_covariates(covariates: Any, shape: tuple[int, ...], may_be_one: bool) -> Covariates:
    """For each time and site, from values for each pair, for each time or for each site.

    A table of this very shape is one covariate if it `may_be_one`, and else one for each column.
    """
    given = unwrap("covariates", covariates, is_placed=False).values.shape
    if len(given) == 3 or (given == shape and may_be_one):
        own = given[:2]
        spread = own
    elif given and shape[0] == shape[1] == given[0] > 1:
        raise ValueError(
            f"covariates have {given[0]} rows, which could be for the times or for the sites. Give "
            f"them the shape ({given[0]}, 1, k) for times, or (1, {given[0]}, k) for sites."
        )
    else:
        own = given[:1]
        spread = (*own, 1) if own == shape[:1] else (1, *own)
    if len(spread) != 2 or any(a not in {1, b} for a, b in zip(spread, shape, strict=True)):
        raise ValueError(
            f"covariates must have a row for each of the {shape[0]} times, or for each of the "
            f"{shape[1]} sites, or the shape {shape} with one more axis for several columns. But "
            f"their shape is {given}."
        )
    found = read_covariates(covariates, own)
    values = found.values.reshape(*spread, len(found.names))
    return found._replace(values=namespace(values).broadcast_to(values, (*shape, len(found.names))))


def _as_series(y: Any, count: int, arguments: DataArguments) -> Record:
    """With a channel for each site."""
    if arguments.x is not None:
        raise ValueError(
            f"With sites, y's rows are evenly spaced times, so x has no place. {_AS_POINTS}"
        )
    found = unwrap("y", y)
    shape = found.values.shape
    if shape[1:] != (count,):
        raise ValueError(
            f"sites has {count} rows, so y must have the shape (times, {count}), but its shape is "
            f"{shape}." + " Transpose y." * (len(shape) == 2 and shape[0] == count)
        )
    if shape[0] < FEWEST_VALUES or not 2 <= count <= MAX_STATIONS:
        raise ValueError(
            f"Stations need at least {FEWEST_VALUES} times, and from 2 to the limit of "
            f"{MAX_STATIONS} sites, but y's shape is {shape}. {_AS_POINTS}"
        )
    expected = Expected(1, count, arguments.expected.dtype)
    series = read_record(found, arguments.spacing, None, expected)
    if series.spacing is None:
        raise ValueError(
            "With sites, y's times must be evenly spaced. Reindex y to a regular grid, with NaN in "
            "the gaps."
        )
    check_values(series.values)
    values = concrete(series.values)
    for site, own in enumerate([] if values is None else values.T):
        seen = own[~np.isnan(own)]
        if not len(seen) or (len(seen) >= FEWEST_VALUES and np.all(seen == seen[0])):
            fault = "constant" if len(seen) else "all missing (NaN)"
            name = series.labels.channels[site] or site
            raise ValueError(f"y's site {name!r} is {fault}. Drop it, and predict there.")
    return series


def _read_sites(sites: Any, expected: Expected) -> tuple[Float[Either, "S E"], Labels]:
    places, labels = read_own_points(sites, None, "sites")
    ndim = places.shape[1]
    if expected.ndim not in {None, 1 + ndim}:
        raise ValueError(
            f"With sites in {ndim} dimensions, the kernel must have {1 + ndim} axes, of which time "
            f"is the first, but it has {expected.ndim}."
        )
    names = list(getattr(sites, "columns", [getattr(sites, "name", None)]))
    if ndim == len(names) == 1 and isinstance(names[0], str):
        labels = dataclasses.replace(labels, axes=(names[0],))
    known = concrete(places)
    for axis in [] if known is None or len(known) < 2 else np.flatnonzero(np.ptp(known, 0) == 0):
        raise ValueError(f"sites' column {axis} is constant, so it has no lags. Drop that column.")
    return places, labels


def _site_noise(series: Record, noise: Any) -> Float[Either, "S"]:
    variances = noise_for(series, noise)
    if variances.ndim > 1:
        raise ValueError(
            f"With sites, noise must be a scalar or one variance for each site. {_AS_POINTS}"
        )
    return variances


def _has_sites(covariates: Any, series: Record) -> bool:
    """Whether a table's columns, if they are as many as the sites, stand for those."""
    found = unwrap("covariates", covariates, is_placed=False)
    names = found.coordinates[-1] if found.coordinates else None
    is_named = isinstance(names, Iterable) and all(isinstance(name, str) for name in names)
    if found.values.shape != series.values.shape or not is_named:
        return True
    if not any(series.labels.channels):
        raise ValueError(
            "covariates have as many named columns as there are sites, so they could be one "
            "covariate or several. Give y's columns the sites' names, or pass an array of shape "
            "(times, sites, 1) or (times, 1, k)."
        )
    return set(np.asarray(names, str).tolist()) == set(series.labels.channels)


def _covariate_rows(series: Record, covariates: Any) -> Covariates | None:
    if covariates is None:
        return None
    check_same_order("covariates", covariates, series.coordinates, series.dimensions)
    check_same_times("covariates", covariates, series.coordinates)
    found = read_site_covariates(covariates, series.values.shape, _has_sites(covariates, series))
    return covariate_rows(found, series.reversed_axes)


def read_stations(y: Any, sites: Any, arguments: DataArguments) -> Dataset:
    """For y of shape (times, sites). Its labels name the sites as channels."""
    places, named = _read_sites(sites, arguments.expected)
    series = _as_series(y, len(places), arguments)
    check_same_order("sites", sites, series.coordinates[1:])
    length, count = series.values.shape
    labels = series.labels
    record = dataclasses.replace(
        series,
        values=series.values.reshape(-1, 1),
        spacing=None,
        points=in_rows(series.origin + series.spacing * np.arange(length), places),
        origin=namespace(series.origin, places).concatenate([series.origin, origin_of(places)]),
        has_channels=False,
        labels=dataclasses.replace(
            labels, axes=labels.axes + named.axes, clocks=labels.clocks + named.clocks
        ),
    )
    means = read_level(arguments.mean, series)
    data = as_dataset(record, 0.0, record.layout(ONE, ((length, count),)))
    as_series = dataclasses.replace(data.layout, has_channels=True)
    data = data.replace(
        stations=count,
        site_means=SiteMeans(means - means.mean()),
        wrapping=Wrapping.of(y, labels, as_series, has_x=False),
    )
    data = data.replace(noise=data.as_own_noise(_site_noise(series, arguments.noise)))
    shared = arguments._replace(mean=None if arguments.mean is None else means.mean())
    return with_mean(data, record, _covariate_rows(series, arguments.covariates), shared)
