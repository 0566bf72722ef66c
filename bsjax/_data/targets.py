"""Reading the targets of a prediction, in the coordinates and scaling of the observed data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._arguments import numeric, whole_number
from bsjax._data.covariates import read_covariates, require_finite_covariates
from bsjax._data.layout import ONE
from bsjax._data.locations import read_locations, target_columns
from bsjax._data.matching import check_labels, labels_of, row_index, times_or_none
from bsjax._data.observations import Observations
from bsjax._data.points import points_from_origin
from bsjax._data.site_covariates import read_site_covariates
from bsjax._data.station_rows import regular_steps
from bsjax._data.times import as_times, period_ends
from bsjax._data.widths import read_widths
from bsjax._linalg.arrays import Either, is_concrete
from bsjax._linalg.boxes import with_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_host, setting

# A grid time within this many steps of a period's boundary is on it. That allows for rounding.
_GRID_TOLERANCE = 1e-6


def _unrounded(data: Observations, targets: Float[np.ndarray, "t D"]) -> np.ndarray:
    """Snap prediction points to the data's exact grid, if they look like rounded points of it.

    This affects only axes on which the data's own coordinates had been rounded, as in a text file,
    and were recognised as an evenly spaced grid.
    """
    start = data.frame.origin.total + data.frame.start_of(0).total
    targets = targets.copy()
    for axis, rounding in data.frame.labels.roundings:
        targets[:, axis] = rounding.restored(targets[:, axis], start[axis])
    return targets


def _inside_periods(
    data: Observations, x_new: Any, targets: np.ndarray, are_means: bool
) -> np.ndarray:
    """Choose the time at which to predict, for each entry of `x_new` that is a pandas period.

    `targets` is `x_new` as numbers, with each period at its start, and an adjusted copy is
    returned. The time is the first of the data's grid times inside the period. If `are_means`,
    averages are being predicted, and it is the centre of all the grid times inside. Without such
    grid times, it is the period's own start or centre.
    """
    steps = regular_steps(data)
    labels = data.frame.labels.of_axes(slice(targets.shape[1]))
    start = data.frame.origin.total + data.frame.start_of(0).total
    targets = targets.copy()
    for axis, column in enumerate(target_columns(x_new, labels.axes)):
        times, clock = as_times(column), labels.clocks[axis]
        if clock is None or times is None or not times.are_periods:
            continue
        ends = clock.numbers("x_new", period_ends(column))
        first, last = bounds = np.stack([targets[:, axis], ends])
        if steps is not None:
            counts = np.ceil((bounds - start[axis]) / steps[axis] - _GRID_TOLERANCE) - [[0], [1]]
            inside = start[axis] + counts * steps[axis]
            first, last = np.where(counts[0] <= counts[1], inside, bounds)
        targets[:, axis] = (first + last) / 2 if are_means else first
    return targets


def read_targets(data: Observations, x_new: Any, width: Any) -> Compensated:
    """Read the prediction points `x_new` as coordinates measured from the origin of the data.

    If `width` is given, averages over regions of that size are to be predicted, and the result
    holds those widths too. For data from stations (fixed sites), `x_new` holds only times.
    """
    if data.stations and width is not None:
        raise ValueError("A fit with sites predicts no means over a width. Average its draws.")
    check_labels("width", width, labels_of(x_new)[:1], (), "x_new")
    ndim = 1 if data.stations else data.ndim
    targets = read_locations("x_new", x_new, ndim, data.frame.labels.of_axes(slice(ndim)))
    if is_concrete(targets, data.geometry, data.frame.origin, data.frame.starts):
        targets = _unrounded(data, targets)
        if any(data.frame.labels.clocks):
            targets = _inside_periods(data, x_new, targets, are_means=width is not None)
    centres = points_from_origin(on_host(data.frame.origin)[:ndim], targets, data.precision)
    return with_widths(centres, read_widths(width, (len(centres),), data.frame.labels.clocks))


def read_target_sites(data: Observations, sites: Any) -> Float[Either, "s E"] | None:
    """Read the `sites` at which to predict, as coordinates measured from the data's origin.

    None stands for the stations that were fitted, and is returned unchanged.
    """
    if sites is None:
        return None
    if not data.stations:
        raise ValueError("sites is for a fit of stations, made by fit(y, sites=). Leave it out.")
    if data.ndim > 2 and np.shape(sites) == (data.ndim - 1,):  # one site
        is_row = hasattr(sites, "iloc")
        sites = sites.to_frame().T if is_row else numeric("sites", sites)[None]
    points = read_locations(
        "sites", sites, data.ndim - 1, data.frame.labels.of_axes(slice(1, None))
    )
    return points_from_origin(on_host(data.frame.origin)[1:], points, data.precision).total


def check_site_order(data: Observations, sites: Any, covariates: Any) -> None:
    """Raise if the labels of `covariates` contradict the names or order of the sites to predict at.

    Those are `sites`, or the fitted stations if it is None.
    """
    names = data.frame.labels.channels
    fitted = np.array(names) if all(names) else None
    check_labels(
        "covariates",
        covariates,
        (fitted if sites is None else row_index(sites),),
        (),
        "the network",
    )


def read_target_covariates(
    data: Observations, x_new: Any, shape: tuple[int, ...], covariates: Any
) -> Inexact[Either, "*shape k"]:
    """Read the covariates at the prediction points `x_new`, centred and scaled as in the fit.

    `shape` is that of the predictions without channels: (points,), or (times, sites) for stations.
    """
    mean = data.frame.mean
    if covariates is None and mean.names:
        raise ValueError(f"This fit has the covariates {list(mean.names)}. Pass theirs at x_new.")
    if covariates is not None and not mean.names:
        raise ValueError("covariates were given, but the fit has none.")
    if covariates is None:
        return np.zeros((*shape, 0))
    check_labels(
        "covariates", covariates, (*labels_of(x_new)[:1], times_or_none(x_new)), (), "x_new"
    )
    if data.stations:
        rows = read_site_covariates(covariates, shape, len(mean.names) == 1).columns(mean.names)
    else:
        rows = read_covariates(covariates, shape).columns(mean.names)
    require_finite_covariates(rows.reshape(-1, len(mean.names)), mean.names, "at x_new")
    with setting(jnp, data.precision):
        return (rows - mean.offsets) / mean.scales


def read_replicate(data: Observations, replicate: Any) -> Any:
    """Check the `replicate` argument, and return the index of the record that it selects."""
    count = len(data.frame.layout.shapes)
    if data.frame.layout.form == ONE:
        if replicate is not None:
            raise ValueError(
                "replicate is for a fit with replicates=True, but this had one record."
            )
        return 0
    if replicate is None:
        raise ValueError(f"This fit has {count} records. Say which one, by replicate=.")
    if not is_concrete(replicate):
        return replicate % count
    if whole_number("replicate", replicate, -count) >= count:
        raise ValueError(
            f"replicate must be below {count}, the number of records, not {replicate}."
        )
    return int(replicate) % count
