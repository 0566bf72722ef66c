"""Reading the user's data arguments into `Observations`."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._arguments import numeric
from bsjax._data.containers import plain_values, unwrap
from bsjax._data.covariates import Covariates, read_covariates
from bsjax._data.frame import Frame
from bsjax._data.geometry.base import Geometry
from bsjax._data.geometry.grid import Grid
from bsjax._data.geometry.points import Points
from bsjax._data.layout import ONE, Layout
from bsjax._data.matching import check_labels, times_or_none
from bsjax._data.mean import Mean
from bsjax._data.noise import Noise
from bsjax._data.noise_groups import NoiseGroups
from bsjax._data.observations import Observations, are_alike, round_missing
from bsjax._data.points import differences, flip
from bsjax._data.reading_noise import noise_for
from bsjax._data.record import Expected, Record, check_values, read_record
from bsjax._data.sharded import ShardedRecords
from bsjax._data.site_covariates import may_be_one_covariate, read_site_covariates
from bsjax._data.widths import centred_on_periods
from bsjax._linalg.arrays import (
    Either,
    concrete,
    count_true,
    is_concrete,
    is_known_true,
    namespace,
    with_precision,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_host, setting


class DataArguments(NamedTuple):
    """The arguments that describe the data y, as the user passed them.

    They give its grid spacing or points, averaging widths, noise and mean (with any trend and
    covariates). `expected` adds what a kernel or an earlier fit requires of the data.
    """

    spacing: Any = None
    x: Any = None
    noise: Any = 0.0
    covariates: Any = None
    mean: Any = None  # the known mean, or None to estimate it
    trend: int | None = None  # the trend's degree, or None for data with no mean at all
    expected: Expected = Expected()
    noise_groups: NoiseGroups | None = None
    width: Any = None


class Joined(NamedTuple):
    """Data partway through reading: one record, or replicates joined end to end as one.

    It also holds their noise argument, their covariates and how the user arranged them.
    """

    record: Record
    noise: Any  # not yet checked; `noise_for` reads it
    covariates: Covariates | None  # with a row for each point
    layout: Layout
    starts: Float[np.ndarray, "R D"]  # of the records, from the origin
    sharded: ShardedRecords | None = None  # all records, if these are a sample
    cells: tuple[Int[np.ndarray, "_n"], ...] | None = None  # as in `Frame`


def read_single(y: Any, arguments: DataArguments) -> Joined:
    """Read and check a single record y, with its covariates."""
    record = read_record(unwrap("y", y), arguments.spacing, arguments.x, arguments.expected)
    record = centred_on_periods(record, arguments.width)
    check_values(record.values)
    covariates = covariate_rows(covariates_for(record, arguments.covariates), record.reversed_axes)
    layout = record.layout(ONE, (record.shape,))
    return Joined(record, arguments.noise, covariates, layout, np.zeros((1, record.ndim)))


def read_observations(y: Any, arguments: DataArguments) -> Observations:
    """Read and check the user's data y, a single record with no replicates, as `Observations`."""
    return as_observations(read_single(y, arguments), arguments)


def covariates_of(record: Record, covariates: Any, lead: tuple[int, ...] = ()) -> Covariates:
    """Read the user's `covariates` as an array with a value for each point of the record.

    `lead` is (number of records,) if they cover a stack of such records, and otherwise ().
    """
    if not record.has_sites:
        return read_covariates(covariates, lead + record.shape)
    shape = lead + record.values.shape
    may_be_one = may_be_one_covariate(covariates, shape, record.labels.channels)
    return read_site_covariates(covariates, shape, may_be_one)


def covariates_for(record: Record, covariates: Any) -> Covariates | None:
    """Read the user's covariates, if any, after checking their labels against the record's."""
    if covariates is None:
        return None
    coordinates = record.coordinates[: len(record.shape) + record.has_sites]
    check_labels(
        "covariates", covariates, (*coordinates, times_or_none(record.x)), record.dimensions
    )
    return covariates_of(record, covariates)


def covariate_rows(
    covariates: Covariates | None, reversed_axes: tuple[int, ...]
) -> Covariates | None:
    """Flip covariates along `reversed_axes`, as the data were, and flatten to a row per point."""
    if covariates is None:
        return None
    values = flip(covariates.values, reversed_axes)
    return covariates._replace(
        values=values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    )


def masked(
    values: Inexact[Either, "*shape"], dtype: np.dtype
) -> tuple[Inexact[Either, "*shape"], Bool[Either, "*shape"]]:
    """Return the values with zeros in place of NaN, and the mask of those that are observed.

    Traced values are cast to the precision `dtype`. They cannot raise an error, so NaN is left in
    them if all are missing, and in place of any infinity.
    """
    if is_concrete(values):
        values = np.array(values, complex if values.dtype.kind == "c" else float, order="C")
        is_missing = np.isnan(values)
        values[is_missing] = 0
        return values, ~is_missing
    # A trace cannot raise. So if all values are missing, or any is infinite, NaN gets through.
    values = with_precision(values, dtype)
    observed = ~jnp.isnan(values) | (count_true(~jnp.isnan(values), np.float32) == 0)
    return jnp.where(observed, jnp.where(jnp.isinf(values), jnp.nan, values), 0), observed


def geometry_of(spacing: Any, points: Any, dtype: np.dtype) -> Geometry:
    """Return the geometry of these points, or of a grid with this spacing if `points` is None."""
    if points is not None:
        return Points(Compensated(points))
    return Grid(Compensated(spacing if is_concrete(spacing) else with_precision(spacing, dtype)))


def as_observations(joined: Joined, arguments: DataArguments, widths: Any = None) -> Observations:
    """Turn the records that were read, joined end to end, into `Observations`.

    `widths` are those of the regions that the values average, if any. The mean's design matrix is
    set up as `arguments` ask, but nothing is subtracted from the values.
    """
    record = joined.record
    dtype = record.dtype
    values, observed = masked(record.values, dtype)
    variances = noise_for(record, joined.noise)
    points = None if record.points is None else differences(record.points, record.origin, dtype)
    frame = Frame(
        origin=Compensated.split(record.origin, dtype),
        starts=Compensated.split(joined.starts, dtype),
        labels=record.labels,
        layout=joined.layout,
        sharded=joined.sharded,
        cells=joined.cells,
    )
    data = Observations(
        values=values,
        observed=observed,
        noise=Noise(variances),
        geometry=geometry_of(record.spacing, points, dtype),
        most_missing=round_missing(observed),
        records=record.records,
        is_alike=are_alike(record.records, observed, variances, points),
        precision=dtype,
        frame=frame,
    )
    if (sharded := joined.sharded) is not None:
        is_complete = is_known_true(on_host(sharded.counts).sum() == sharded.values.size)
        data = data.replace(is_alike=is_complete, copies=len(sharded.values) / record.records)
    return _with_mean(data.with_widths(widths), record, joined.covariates, arguments)


def read_level(mean: Any, record: Record) -> Inexact[Either, "M"]:
    """Read the `mean` argument as a known constant for each channel. None gives zeros."""
    if mean is None:
        return np.zeros(record.channels, complex if record.is_complex else float)
    check_labels("mean", mean, record.coordinates[-1:])
    mean = numeric("mean", plain_values("mean", mean), allow_complex=record.is_complex)
    if mean.shape not in {(), (record.channels,)}:
        raise ValueError(
            f"mean must be None, a scalar or one value for each of the {record.channels} "
            f"channels, but its shape is {mean.shape}. For a mean that varies, pass trend= or "
            "covariates=."
        )
    host = concrete(mean)
    if host is None:
        return jnp.broadcast_to(with_precision(mean, record.dtype), (record.channels,))
    if not np.all(np.isfinite(host)):
        raise ValueError(f"mean must be finite, but it is {host}.")
    return host * np.ones(record.channels)


def _with_mean(
    data: Observations, record: Record, covariates: Covariates | None, arguments: DataArguments
) -> Observations:
    """Attach the mean model (constant, trend and covariates) and its design matrix to the data.

    Its coefficients start at zero, and nothing is subtracted from the values.
    """
    if arguments.trend is None:
        return data
    if covariates is not None and covariates.values.dtype.kind == "c" and not data.is_complex:
        raise TypeError("covariates are complex, but y is real.")
    level = read_level(arguments.mean, record)
    is_dated = np.array(
        [clock is not None and not clock.is_span for clock in data.frame.labels.clocks]
    )
    is_used = np.ones(math.prod(data.shape), bool)
    if covariates is not None and data.frame.sharded is None:
        is_used = data.rows()[1].any(1)
    with setting(jnp, data.precision):
        points = data.points
        if points is None:  # a grid's corners are enough
            points = np.outer([0, 1], np.array(data.record_shape) - 1) * data.spacing
        starts = data.frame.starts.total
        lowest = points.min(0) + starts.min(0)
        mean = Mean.spanning(
            ends=(lowest, points.max(0) + starts.max(0)),
            zero=namespace(lowest, record.origin).where(is_dated, lowest, -1.0 * record.origin),
            is_used=is_used,
            degree=arguments.trend,
            covariates=covariates,
            level=level,
            has_constant=arguments.mean is None,
        )
    return data.with_frame(mean=mean).with_terms()
