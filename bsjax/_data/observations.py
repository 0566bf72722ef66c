"""`Observations`: the one form in which every likelihood, fit and prediction takes its data."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int
from numpy.typing import DTypeLike

from bsjax._data.frame import Frame
from bsjax._data.geometry.base import Geometry
from bsjax._data.geometry.grid import Grid
from bsjax._data.geometry.points import Points
from bsjax._data.geometry.stations import Stations
from bsjax._data.noise import Noise
from bsjax._linalg.arrays import (
    Either,
    MaybeNone,
    concrete,
    is_concrete,
    is_jax,
    namespace,
    replaced,
)
from bsjax._linalg.boxes import PairWidths, pair_widths, widths_of, with_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import in_place_of, on_device, on_host, setting, working_precision

# If two coordinates are closer than this many standard deviations, float32 is too coarse to sort
# the points or to find their neighbours.
_FINEST_ROUNDED_GAP = 1e-4


class Units(NamedTuple):
    """The scales by which each channel's values and each axis's coordinates were divided."""

    values: Float[Either, "M"]
    axes: Float[Either, "D"]


class Observations(eqx.Module):
    """Observed values with their locations and noise. The last axis is always the channels.

    Replicates (independent records of the process) lie end to end along the first axis. When first
    read from the user's input, concrete arrays are NumPy's, in float64, and traced ones are in the
    results' float dtype, `precision`.
    """

    values: Inexact[Either, "*shape M"]  # zero where missing
    observed: Bool[Either, "*shape M"]
    noise: Noise
    geometry: Geometry
    # An upper bound on the number of missing values: zero if there are none, and None if the mask
    # was traced. It is rounded up, so that data with other gaps share compiled code. It does not
    # say whether `observed` is concrete now.
    most_missing: int | None = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    # The design matrix X of the mean, or None for data without a mean.
    terms: Inexact[Either, "*shape #M p"] | MaybeNone = None
    units: Units | MaybeNone = None  # what the values and coordinates were divided by
    precision: np.dtype = eqx.field(static=True, default=np.dtype(np.float64))  # of the results
    # The number of independent records. They have one shape, and lie end to end on the first axis.
    records: int = eqx.field(static=True, default=1)
    # Whether all records are known to have the same points, gaps and noise.
    is_alike: bool = eqx.field(static=True, default=True)
    # If the records are sharded between devices, these observations are only a sample of them.
    # `copies` is then the number of all records over the number in the sample.
    copies: float = eqx.field(static=True, default=1.0)
    frame: Frame | MaybeNone = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of the values, without the channel axis."""
        return self.values.shape[:-1]

    @property
    def record_shape(self) -> tuple[int, ...]:
        """Shape of one record, without the channel axis."""
        return (len(self.values) // self.records, *self.shape[1:])

    @property
    def channels(self) -> int:
        """Number of channels, M."""
        return self.values.shape[-1]

    @property
    def ndim(self) -> int:
        """Number of input dimensions, D."""
        return self.geometry.ndim

    @property
    def spacing(self) -> Float[Either, "D"] | MaybeNone:
        """Step of the grid on each axis, or None if the data are scattered points or stations."""
        return self.geometry.coordinates.rounded if isinstance(self.geometry, Grid) else None

    @property
    def points(self) -> Float[Either, "n D"] | MaybeNone:
        """Coordinates of scattered points or of stations' values, or None on a grid."""
        return self.geometry.coordinates.rounded if isinstance(self.geometry, Points) else None

    @property
    def widths(self) -> Float[Either, "*n D"] | MaybeNone:
        """Width on each axis of the region that each value averages, or None for point values.

        A grid has one row of widths, which all its values share.
        """
        return widths_of(self.geometry.coordinates)

    @property
    def grid_widths(self) -> PairWidths | None:
        """Widths of the two regions that a pair of grid values average, if values are averages.

        The covariance of two averages needs both widths, and on a grid they are the same for every
        pair. It is None if the values are point values.
        """
        return pair_widths(self.geometry.coordinates, self.geometry.coordinates)

    @property
    def stations(self) -> int:
        """Number of stations (fixed sites with shared, even times), or zero for other data."""
        return self.geometry.count if isinstance(self.geometry, Stations) else 0

    @property
    def noise_groups(self) -> int:
        """Number of noise variances to fit: one per station, or per channel and group label."""
        return self.stations or self.channels * max(self.noise.label_count, 1)

    @property
    def is_replicated(self) -> bool:
        """Whether there is more than one record, here or on other devices."""
        return self.records * self.copies > 1

    @property
    def is_stationary_series(self) -> bool:
        """Whether the data are a gridded series with uniform noise, as a Toeplitz solver needs."""
        return self.spacing is not None and self.ndim == 1 and self.noise.is_uniform

    @property
    def is_complex(self) -> bool:
        """Whether the process is complex."""
        return self.values.dtype.kind == "c"

    @property
    def xp(self) -> Any:
        """The array library of the values: `numpy` or `jax.numpy`."""
        return namespace(self.values)

    @property
    def dtype(self) -> np.dtype:
        """The real dtype of the values now, which may differ from the results' (`precision`)."""
        return np.finfo(self.values.dtype).dtype

    @property
    def mean_parameters(self) -> int:
        """Number of real parameters that are estimated in the mean function.

        They are the regression coefficients, and any stations' offsets from their shared mean.
        """
        mean = self.frame.mean
        offsets = max(self.stations - 1, 0) * mean.has_constant
        return (mean.coefficients.size + offsets) * (1 + self.is_complex)

    def counts(self, batch: tuple[int, ...] = ()) -> Int[Either, "*batch M"]:
        """Count the observed values of each channel, on all devices.

        `batch` is the shape of any leading axes that the arrays have from `vmap`.
        """
        sharded = self.frame.sharded
        by_point = self.observed if sharded is None else sharded.counts
        return on_host(by_point).reshape(*batch, -1, self.channels).sum(-2)

    def log_jacobian(self, counts: Int[Either, "M"]) -> Float[Either, ""]:
        """Return how much the log-likelihood rose when the values were standardised.

        Each channel was divided by its scale in `units.values`, and has `counts` observed values.
        """
        scale = self.units.values
        return (1 + self.is_complex) * (counts * namespace(scale).log(scale)).sum()

    def places(self) -> Compensated:
        """Return each point's coordinates, measured from the start of its record.

        The result, a `Compensated`, holds rounded coordinates and any rounding errors. Lags taken
        from it keep digits that differences of rounded coordinates would lose.
        """
        return self.geometry.places(self.record_shape, self.records)

    def locations(self) -> Float[Either, "n D"]:
        """Return each point's coordinates from the start of its record, as a plain (n, D) array.

        The rows are in the order of the flattened values. Unlike `places`, it omits the corrections
        for floating-point rounding.
        """
        return self.places().rounded

    def searched_locations(self) -> Float[Either, "n D"]:
        """Return the coordinates to use for sorting the points and finding their neighbours.

        They are in float64 if some concrete points are too close for float32 to tell apart.
        """
        coordinates = self.places()
        if len(coordinates.parts) == 1 or not is_concrete(coordinates):
            return coordinates.rounded
        exact = coordinates.total
        gaps = np.diff(np.sort(exact, 0), axis=0)
        is_fine = (gaps > 0) & (gaps < _FINEST_ROUNDED_GAP * exact.std(0))
        return exact if is_fine.any() else coordinates.rounded

    def extent(self) -> Float[Either, "D"]:
        """Return the length of one record along each axis."""
        return self.geometry.extent(self.record_shape)

    def rows(self) -> tuple[Inexact[Either, "n M"], Bool[Either, "n M"], Float[Either, "n M"]]:
        """Return the values, the observed mask and the noise variances, with a row per point."""
        variances = self.noise.variances
        noise = namespace(variances).broadcast_to(variances, self.values.shape)
        shape = math.prod(self.shape), self.channels
        return self.values.reshape(shape), self.observed.reshape(shape), noise.reshape(shape)

    def term_rows(self) -> Inexact[Either, "n #M p"]:
        """Return the mean's design matrix with a row per point. Without a mean it is empty."""
        count = math.prod(self.shape)
        if self.terms is None:
            return namespace(self.values).zeros((count, 1, 0), self.dtype)
        return self.terms.reshape(count, *self.terms.shape[-2:])

    def column(self) -> Inexact[Either, "n M 1"]:
        """Return the values as one right-hand side for a linear solve: (points, channels, 1)."""
        return self.values.reshape(-1, self.channels, 1)

    def average(self, values: Inexact[Array, "*#shape M"]) -> Inexact[Array, "M"]:
        """Return the mean of `values` over each channel's observed entries."""
        axes = tuple(range(len(self.shape)))
        kept = jnp.where(self.observed, jnp.broadcast_to(values, self.values.shape), 0)
        return kept.sum(axes) / jnp.maximum(self.observed.sum(axes), 1).astype(self.dtype)

    def replace(self, **fields: Any) -> "Observations":
        """Return a copy with the given fields replaced."""
        return replaced(self, **fields)

    def with_frame(self, **fields: Any) -> "Observations":
        """Return a copy with fields of its `Frame` (origin, labels, subtracted mean) replaced."""
        return self.replace(frame=self.frame.replace(**fields))

    def without_frame(self) -> "Observations":
        """Return a copy without its `Frame`, the metadata such as origin, labels and mean.

        Data that differ only in that metadata can then share compiled code.
        """
        return self.replace(frame=None)

    def with_exact_places(self) -> "Observations":
        """Return a copy whose points or spacing, if concrete, are on the host in float64."""
        return self.replace(geometry=self.geometry.on_host())

    def _with_points(self, points: Float[Either, "n D"]) -> "Observations":
        """Return a copy at other points, which move to the device if the values are there."""
        geometry = Points(with_widths(Compensated(points), self.widths))
        is_moved = is_concrete(points) and is_jax(self.values)
        return self.replace(geometry=geometry.on_device(self.dtype) if is_moved else geometry)

    def with_widths(self, widths: Float[Either, "*n D"] | None) -> "Observations":
        """Return a copy in which each value is the process's average over a region of `widths`.

        The region is a rectangle centred on the value's point. If each value has its own row of
        widths, a grid becomes a list of points.
        """
        if widths is None:
            return self
        data = self if widths.ndim == 1 else self.as_points()
        boxes = with_widths(data.geometry.coordinates, widths)
        return data.replace(
            geometry=data.geometry.with_coordinates(boxes),
            is_alike=self.is_alike and are_alike(self.records, widths),
        )

    def on_device(self) -> "Observations":
        """Return a copy in JAX arrays of the results' float dtype.

        The metadata in `frame` (origin, labels and mean) stay as they are.
        """
        geometry = self.geometry.on_device(self.precision)
        moved = on_device(self.replace(geometry=geometry, frame=None), self.precision)
        return moved.replace(frame=self.frame)

    def on_host(self, dtype: DTypeLike | None = None) -> "Observations":
        """Return a copy whose concrete arrays are NumPy's, cast to `dtype` if one is given.

        With any `dtype`, the coordinates of scattered points are in float64. The metadata in
        `frame` (origin, labels and mean) stay as they are.
        """
        moved = on_host(self.replace(geometry=None, frame=None), dtype)
        geometry = on_host(self.geometry) if dtype is None else self.geometry.on_host(dtype)
        return moved.replace(geometry=geometry, frame=self.frame)

    def packed(self) -> "Observations":
        """Return a copy for a `Fit` to store: all in JAX arrays, without the mean's design matrix.

        Each subtracted mean becomes a rounded value and its rounding error. Call `unpacked` before
        using the means.
        """
        return self.replace(terms=None, frame=self.frame.packed(self.precision)).on_device()

    def unpacked(self) -> "Observations":
        """Return the observations stored in a `Fit`, with their subtracted means at full precision.

        `packed` stored each mean as a rounded value and its rounding error, and this adds the two.
        """
        return self.replace(frame=self.frame.unpacked())

    def in_library(self, xp: Any) -> "Observations":
        """Return a copy whose values are arrays of the library `xp`, which is NumPy or `jax.numpy`.

        NumPy's are in float64, and JAX's in the results' dtype. The mask and the coordinates stay
        on the host if they are concrete.
        """
        moved = self.on_host(working_precision(xp, self.precision))
        return moved.replace(values=xp.asarray(moved.values))

    def with_terms(self) -> "Observations":
        """Return a copy whose `terms` field holds the mean's design matrix at the data's points.

        The matrix is in float64 if the points and covariates are concrete.
        """
        mean = self.frame.mean
        points = None
        with setting(jnp, self.precision):
            if mean.degree:
                starts = self.frame.starts.total.repeat(math.prod(self.record_shape), 0)
                points = self.with_exact_places().locations() + starts
            terms = mean.terms(points, mean.covariates, on_host(self.widths))
        return self.replace(terms=terms.reshape(*self.shape, 1, terms.shape[-1]))

    def subtract_mean_change(
        self, change: Inexact[Either, "p*M"], covariance: Any
    ) -> "Observations":
        """Add `change` to the mean's coefficients, and return the data with the new residuals.

        `covariance` is stored as the covariance of the new coefficients.
        """
        mean = self.frame.mean
        change = change.reshape(mean.coefficients.shape)
        values = self.values - self.observed * (self.terms[..., 0, :] @ change)
        return self.replace(values=values).with_frame(mean=mean.moved(change, covariance))

    def without(self, outliers: Bool[Either, "*shape M"]) -> "Observations":
        """Return a copy in which the values marked by `outliers` are missing."""
        observed = self.observed & ~outliers
        return self.with_frame(outliers=outliers).replace(
            values=namespace(self.values, observed).where(observed, self.values, 0),
            observed=observed,
            most_missing=round_missing(observed),
            is_alike=self.is_alike and are_alike(self.records, observed),
        )

    def map_rows(self, function: Callable[[Any], Any], **fields: Any) -> "Observations":
        """Return a copy with `function` applied to each array that has an entry per point.

        Those are the values, mask, noise, scattered coordinates and design matrix. The keywords
        `fields` replace other fields. Concrete arrays are mapped on the host, so that nothing
        compiles and they stay concrete.
        """

        def mapped(array: Any) -> Any:
            return None if array is None else in_place_of(array, function(on_host(array)))

        return self.replace(
            values=mapped(self.values),
            observed=mapped(self.observed),
            noise=self.noise.map_rows(mapped),
            geometry=self.geometry.map_rows(mapped),
            terms=mapped(self.terms),
            **fields,
        )

    def padded(self, length: int) -> "Observations":
        """Append missing values to a single record until its first axis has this length."""

        def pad(rows: Either) -> Either:
            widths = [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1)
            return namespace(rows).pad(rows, widths)

        padded = self.map_rows(pad)
        return padded.replace(most_missing=round_missing(padded.observed))

    def as_points(self) -> "Observations":
        """Return the same data with a grid turned into a list of points."""
        if self.spacing is None:
            return self
        axes = len(self.shape)
        flat = self.map_rows(lambda rows: rows.reshape(math.prod(self.shape), *rows.shape[axes:]))
        return flat._with_points(self.with_exact_places().locations())

    def _by_record(self, array: Either) -> Either:
        return array.reshape(self.records, len(array) // self.records, *array.shape[1:])

    def record(self, index: Any, shape: tuple[int, ...] = ()) -> "Observations":
        """Return replicate number `index` alone, cut to `shape` if one is given.

        The result has no `frame`, the metadata such as origin, labels and mean.
        """
        if self.records == 1 and not shape:
            return self.without_frame().replace(copies=1.0)

        def chosen(array: Any) -> Any:
            records = namespace(array, index).asarray(self._by_record(array))
            return records[index][*map(slice, shape)]

        single = self.without_frame().map_rows(chosen, records=1, is_alike=True, copies=1.0)
        is_complete = self.most_missing == 0
        return single.replace(most_missing=0 if is_complete else round_missing(single.observed))

    def spread_out(self) -> "Observations":
        """Join all replicates into one long record, with gaps at least as long as a replicate.

        They are then roughly independent. Data from stations (fixed sites with shared times) are
        not joined, since their solvers handle replicates. The result has no `frame`, the metadata
        such as origin, labels and mean.
        """
        if self.records == 1 or self.stations:
            return self.without_frame()

        def end_to_end(array: Any) -> Any:
            array = self._by_record(array)
            if self.spacing is not None:
                array = namespace(array).concatenate([array, array * False], 1)
            return array.reshape(math.prod(array.shape[:2]), *array.shape[2:])

        single = self.without_frame().map_rows(end_to_end, records=1, is_alike=True)
        single = single.replace(most_missing=round_missing(single.observed))
        if self.points is None:
            return single
        points = self.places().total
        numbers = np.arange(self.records).repeat(self.record_shape[0])
        starts = np.outer(numbers, 2 * (np.arange(self.ndim) == 0)).astype(points.dtype)
        points = points + starts * (points.max() - points.min())
        return single._with_points(points)

    def with_records(self, values: Inexact[Either, "R *shape"], observed: Any) -> "Observations":
        """Build `Observations` from a new stack of replicates' `values` and mask `observed`.

        Each replicate gets the points, the noise and the mean's design matrix of the first one
        here. The result has no `frame`, the metadata such as origin, labels and mean.
        """
        count = len(values)
        length = self.record_shape[0]

        def repeated(array: Any) -> Any:
            return namespace(array).tile(array[:length], (count,) + (1,) * (array.ndim - 1))

        shape = count * length, *self.values.shape[1:]
        values = namespace(values).where(observed, values, 0).astype(self.values.dtype)
        others = self.without_frame().map_rows(repeated, records=count)
        return others.replace(values=values.reshape(shape), observed=observed.reshape(shape))


def round_count(count: int) -> int:
    """Round a number of missing values up to one of a few sizes, so that data share compiled code.

    Zero stays zero.
    """
    return fast_length(max(count, 64)) if count else 0


def round_missing(observed: Bool[Either, "*shape M"]) -> int | None:
    """Count the values that the mask `observed` marks as missing, or return None if it is traced.

    The count is rounded up to one of a few sizes, so that data with different gaps share compiled
    code.
    """
    host = concrete(observed)
    return None if host is None else round_count(int(host.size - host.sum()))


def are_alike(records: int, *arrays: Any) -> bool:
    """Return whether, in each of `arrays`, all the replicates have identical entries.

    An array holds `records` replicates end to end along its first axis. None and one-dimensional
    arrays count as identical. A traced array cannot be compared, and counts as differing.
    """
    hosts = (concrete(array) for array in arrays if array is not None and array.ndim > 1)
    rows = (None if host is None else host.reshape(records, -1) for host in hosts)
    return records == 1 or all(
        by_record is not None and np.all(by_record == by_record[0]) for by_record in rows
    )
