"""Reading stations: series at fixed sites that share evenly spaced times.

They are first read as one series with a channel for each site. Then they become points in time and
space, whose rows run through all the sites at each time.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._data.checks import FEWEST_VALUES
from bsjax._data.containers import Labels
from bsjax._data.geometry.stations import Stations, in_rows
from bsjax._data.lattice import on_lattice
from bsjax._data.locations import read_points_and_labels
from bsjax._data.matching import check_axis, row_index, text_coordinates
from bsjax._data.mistakes import check_no_counter
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._data.points import origin_of
from bsjax._data.reading import DataArguments, Joined, as_observations, read_level, read_single
from bsjax._data.reading_noise import noise_for
from bsjax._data.record import Expected, Record
from bsjax._data.replicates import join_replicates
from bsjax._data.site_means import SiteMeans
from bsjax._data.wrapping import Wrapping
from bsjax._limits import MAX_STATIONS
from bsjax._linalg.arrays import Either, concrete, is_concrete, namespace

_AS_POINTS = "Pass one row of x for each value, with its time and its place, and leave out sites."


def _check_series(series: Record) -> None:
    """Raise unless station data, read as a series with a channel for each site, can be fitted.

    The times must be evenly spaced and not too few, and there must be 2 to `MAX_STATIONS` sites.
    """
    if series.spacing is None:
        raise ValueError(
            "With sites, y's times must be evenly spaced but for gaps, with one row for each. "
            "Resample y to a regular grid."
        )
    length, count = series.values.shape
    if length < max(FEWEST_VALUES, 2 * series.records) or not 2 <= count <= MAX_STATIONS:
        raise ValueError(
            f"Stations need at least {FEWEST_VALUES} times, with 2 in a record, and from 2 to the "
            f"limit of {MAX_STATIONS} sites. But y has {length // series.records} times at {count} "
            f"sites. {_AS_POINTS}"
        )


def check_every_site(data: Observations) -> None:
    """Raise if a station's concrete values are all missing or constant."""
    if not data.stations or not is_concrete(data.values):
        return
    values = np.where(data.observed, data.values, np.nan)
    for site, site_values in enumerate(values.reshape(-1, data.stations).T):
        seen = site_values[~np.isnan(site_values)]
        if not len(seen) or (len(seen) >= FEWEST_VALUES and np.all(seen == seen[0])):
            fault = "constant" if len(seen) else "all missing (NaN)"
            name = data.frame.labels.channels[site] or site
            raise ValueError(f"y's site {name!r} is {fault}. Drop it, and predict there.")


def _read_sites(sites: Any, expected: Expected) -> tuple[Float[Either, "S E"], Labels]:
    """Read the `sites` argument as a (sites, space axes) array, with the labels of those axes.

    Raises unless any kernel, described by `expected`, has these axes and one more for time.
    """
    coordinates, labels = read_points_and_labels(sites, None, "sites")
    ndim = coordinates.shape[1]
    if expected.ndim not in {None, 1 + ndim}:
        raise ValueError(
            f"With sites in {ndim} dimensions, the kernel must have {1 + ndim} axes, of which time "
            f"is the first, but it has {expected.ndim}."
        )
    names = list(getattr(sites, "columns", [getattr(sites, "name", None)]))
    if ndim == len(names) == 1 and isinstance(names[0], str):
        labels = dataclasses.replace(labels, axes=(names[0],))
    host = concrete(coordinates)
    if host is not None and len(host) > 1 and not np.ptp(host, 0).all():
        axis = np.ptp(host, 0).argmin()
        raise ValueError(f"sites' column {axis} is constant, so it has no lags. Drop that column.")
    return coordinates, labels


def _with_dimensions_of(value: Any, y: Any) -> Any:
    """Broadcast and transpose the xarray `value` to y's dimensions, matching them by name.

    Lists of replicates are matched entry by entry. A `value` that shares no dimension with y is
    returned unchanged.
    """
    if isinstance(y, list | tuple):
        is_paired = isinstance(value, list | tuple) and len(value) == len(y)
        return list(map(_with_dimensions_of, value, y)) if is_paired else value
    present, dimensions = (getattr(array, "dims", ()) for array in (value, y))
    if hasattr(value, "data_vars") or not set(present) & set(dimensions):
        return value
    lacking = {name: y.sizes[name] for name in dimensions if name not in present}
    return (
        value.drop_vars(lacking, errors="ignore").expand_dims(lacking).transpose(*dimensions, ...)
    )


def _sites_as_points(
    joined: Joined, coordinates: Float[Either, "S E"], site_labels: Labels
) -> Joined:
    """Turn a series with a channel per site into one channel at points in time and space.

    `coordinates` has a row for each site, and `site_labels` describes its columns. The noise is
    reset to zero, for the caller to set.
    """
    series = joined.record
    labels = series.labels
    steps = np.tile(np.arange(len(series.values) // series.records), series.records)
    record = dataclasses.replace(
        series,
        values=series.values.reshape(-1, 1),
        spacing=None,
        points=in_rows(series.origin + series.spacing * steps, coordinates),
        origin=namespace(series.origin, coordinates).concatenate(
            [series.origin, origin_of(coordinates)]
        ),
        has_channels=False,
        labels=dataclasses.replace(
            labels, axes=labels.axes + site_labels.axes, clocks=labels.clocks + site_labels.clocks
        ),
    )
    shapes = tuple((*shape, len(coordinates)) for shape in joined.layout.shapes)
    return joined._replace(
        record=record,
        noise=0.0,
        layout=dataclasses.replace(joined.layout, shapes=shapes, has_channels=False),
        starts=np.pad(joined.starts, [(0, 0), (0, coordinates.shape[1])]),
    )


def read_stations(y: Any, sites: Any, arguments: DataArguments, replicates: bool) -> Observations:
    """Read y of shape (times, sites), or replicates of that shape, as `Observations` of stations.

    The sites' names are kept as the labels of the channels.
    """
    if arguments.x is not None:
        raise ValueError(
            f"With sites, x has no place, because y's rows are evenly spaced times. {_AS_POINTS}"
        )
    coordinates, site_labels = _read_sites(sites, arguments.expected)
    expected = arguments.expected._replace(ndim=1, channels=len(coordinates), has_sites=True)
    is_by_site = getattr(arguments.noise, "dims", None) == tuple(getattr(y, "dims", ()))[-1:]
    as_series = arguments._replace(
        noise=arguments.noise if is_by_site else _with_dimensions_of(arguments.noise, y),
        covariates=_with_dimensions_of(arguments.covariates, y),
        expected=expected,
    )
    joined = join_replicates(y, as_series, False) if replicates else read_single(y, as_series)
    check_no_counter(joined.record)
    joined = on_lattice(joined)
    series = joined.record
    _check_series(series)
    for labels in [row_index(sites)] if len(row_index(sites)) else text_coordinates(sites, 0)[:1]:
        check_axis("sites", labels, series.coordinates[-1:] + text_coordinates(y, -1), "y")
    means = read_level(arguments.mean, series)
    noise = noise_for(series, joined.noise)
    with_shared_mean = arguments._replace(mean=None if arguments.mean is None else means.mean())
    at_points = _sites_as_points(joined, coordinates, site_labels)
    data = as_observations(at_points, with_shared_mean).with_frame(
        site_means=SiteMeans(means - means.mean()),
        wrapping=Wrapping.of(y, series.labels, joined.layout, arguments.spacing, None),
    )
    noise = noise if noise.ndim == 1 else noise.reshape(-1, 1)
    return as_stations(data, len(coordinates), noise).replace(is_alike=data.records == 1)


def as_stations(data: Observations, count: int, noise: Float[Either, "..."]) -> Observations:
    """Mark scattered observations as stations: `count` fixed sites that share evenly spaced times.

    The rows must run through all the sites at each time. `noise` holds the known variances, per
    site or per value. Each site can also have an estimated noise variance of its own.
    """
    sites = np.arange(len(data.values), dtype=np.int32)[:, None] % count
    geometry = Stations(data.geometry.coordinates, count)
    return data.replace(geometry=geometry, noise=Noise(noise, groups=sites))
