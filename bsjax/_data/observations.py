"""The one form in which every likelihood, fit and prediction takes its data."""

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
from bsjax._limits import TRACED_MISSING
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

# In standard deviations. Float32 is too coarse for a search among points with a gap below this.
_FINEST_ROUNDED_GAP = 1e-4


class Units(NamedTuple):
    """One of each channel's values and of each axis's coordinates, in the user's own units."""

    values: Float[Either, "M"]
    axes: Float[Either, "D"]


class Observations(eqx.Module):
    """Values, where they lie and how noisy they are. They always have a last axis of channels.

    When they have just been read, concrete arrays are on the host in float64, and traced ones have
    the `precision` of the results. Each later step returns new `Observations`.
    """

    values: Inexact[Either, "*shape M"]  # zero where missing
    observed: Bool[Either, "*shape M"]
    noise: Noise
    geometry: Geometry
    # Zero, a round bound on the number missing, or None if a trace hid that. Rounding lets data
    # with other gaps share compiled code. It does not say whether `observed` is concrete now.
    most_missing: int | None = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    terms: Inexact[Either, "*shape #M p"] | MaybeNone = None  # the mean's columns; None for no mean
    units: Units | MaybeNone = None  # by which values and places have been divided
    precision: np.dtype = eqx.field(static=True, default=np.dtype(np.float64))  # of the results
    # Independent records of one shape lie end to end along the first axis.
    records: int = eqx.field(static=True, default=1)
    is_alike: bool = eqx.field(static=True, default=True)  # in their points, gaps and noise
    # Of data that are split between devices, these are some records. All are this many times more.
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
        """Step of the grid on each axis, or None at given points."""
        return self.geometry.coordinates.rounded if isinstance(self.geometry, Grid) else None

    @property
    def points(self) -> Float[Either, "n D"] | MaybeNone:
        """The given points, or None on a grid."""
        return self.geometry.coordinates.rounded if isinstance(self.geometry, Points) else None

    @property
    def widths(self) -> Float[Either, "*n D"] | MaybeNone:
        """Widths of the boxes that the values average: one row on a grid. None for no averaging."""
        return widths_of(self.geometry.coordinates)

    @property
    def grid_widths(self) -> PairWidths | None:
        """Widths of the two boxes at any lag of a grid, or None for no averaging."""
        return pair_widths(self.geometry.coordinates, self.geometry.coordinates)

    @property
    def stations(self) -> int:
        """Number of stations, which is zero for any other geometry."""
        return self.geometry.count if isinstance(self.geometry, Stations) else 0

    @property
    def noise_groups(self) -> int:
        """Number of noise variances that a fit estimates."""
        return self.stations or self.channels * max(self.noise.label_count, 1)

    @property
    def is_replicated(self) -> bool:
        """Whether there is more than one record, here or on other devices."""
        return self.records * self.copies > 1

    @property
    def is_stationary_series(self) -> bool:
        """Whether a record's covariance is block Toeplitz, but for its gaps."""
        return self.spacing is not None and self.ndim == 1 and self.noise.is_uniform

    @property
    def is_complex(self) -> bool:
        """Whether the process is complex."""
        return self.values.dtype.kind == "c"

    @property
    def xp(self) -> Any:
        """The array library of the values."""
        return namespace(self.values)

    @property
    def dtype(self) -> np.dtype:
        """The precision that the values have now."""
        return np.finfo(self.values.dtype).dtype

    @property
    def room_for_missing(self) -> int:
        """How many missing values to keep room for."""
        most = TRACED_MISSING if self.most_missing is None else self.most_missing
        return min(most, self.values.size)

    @property
    def mean_parameters(self) -> int:
        """Number of real parameters in the mean."""
        mean = self.frame.mean
        offsets = max(self.stations - 1, 0) * mean.has_constant
        return (mean.coefficients.size + offsets) * (1 + self.is_complex)

    def counts(self, batch: tuple[int, ...] = ()) -> Int[Either, "*batch M"]:
        """How many values each channel has, on all devices. The leaves may lead with a batch."""
        sharded = self.frame.sharded
        by_place = self.observed if sharded is None else sharded.counts
        return on_host(by_place).reshape(*batch, -1, self.channels).sum(-2)

    def log_jacobian(self, counts: Int[Either, "M"]) -> Float[Either, ""]:
        """What dividing so many values by their `units` has added to their log-likelihood."""
        scale = self.units.values
        return (1 + self.is_complex) * (counts * namespace(scale).log(scale)).sum()

    def places(self) -> Compensated:
        """Every point with all its digits, from the start of its record. Lags come from these."""
        return self.geometry.places(self.record_shape, self.records)

    def locations(self) -> Float[Either, "n D"]:
        """Every point, rounded, in the order of the flattened values."""
        return self.places().rounded

    def searched_locations(self) -> Float[Either, "n D"]:
        """The points to sort and to search among: in float64 if only that tells them apart."""
        places = self.places()
        if len(places.parts) == 1 or not is_concrete(places):
            return places.rounded
        exact = places.total
        gaps = np.diff(np.sort(exact, 0), axis=0)
        is_fine = (gaps > 0) & (gaps < _FINEST_ROUNDED_GAP * exact.std(0))
        return exact if is_fine.any() else places.rounded

    def extent(self) -> Float[Either, "D"]:
        """Length of a record along each axis."""
        return self.geometry.extent(self.record_shape)

    def rows(self) -> tuple[Inexact[Either, "n M"], Bool[Either, "n M"], Float[Either, "n M"]]:
        """The values, whether each is observed, and its noise, with one row for each point."""
        variances = self.noise.variances
        noise = namespace(variances).broadcast_to(variances, self.values.shape)
        shape = math.prod(self.shape), self.channels
        return self.values.reshape(shape), self.observed.reshape(shape), noise.reshape(shape)

    def term_rows(self) -> Inexact[Either, "n #M p"]:
        """The mean's terms, with one row for each point."""
        count = math.prod(self.shape)
        if self.terms is None:
            return namespace(self.values).zeros((count, 1, 0), self.dtype)
        return self.terms.reshape(count, *self.terms.shape[-2:])

    def column(self) -> Inexact[Either, "n M 1"]:
        """The values as a solver's right-hand side."""
        return self.values.reshape(-1, self.channels, 1)

    def average(self, values: Inexact[Array, "*#shape M"]) -> Inexact[Array, "M"]:
        """Each channel's mean of `values` over its observed entries."""
        axes = tuple(range(len(self.shape)))
        kept = jnp.where(self.observed, jnp.broadcast_to(values, self.values.shape), 0)
        return kept.sum(axes) / jnp.maximum(self.observed.sum(axes), 1).astype(self.dtype)

    def replace(self, **fields: Any) -> "Observations":
        """A copy with other values in some fields."""
        return replaced(self, **fields)

    def with_frame(self, **fields: Any) -> "Observations":
        """A copy with other values in some fields of the frame."""
        return self.replace(frame=self.frame.replace(**fields))

    def without_frame(self) -> "Observations":
        """Only what computing needs, so that data with other labels share compiled code."""
        return self.replace(frame=None)

    def with_exact_places(self) -> "Observations":
        """A copy whose points or spacing are on the host in float64, if they are concrete."""
        return self.replace(geometry=self.geometry.on_host())

    def _with_points(self, points: Float[Either, "n D"]) -> "Observations":
        """A copy at other points, which go to the device if the values are there."""
        geometry = Points(with_widths(Compensated(points), self.widths))
        is_moved = is_concrete(points) and is_jax(self.values)
        return self.replace(geometry=geometry.on_device(self.dtype) if is_moved else geometry)

    def with_widths(self, widths: Float[Either, "*n D"] | None) -> "Observations":
        """Take the values as means over boxes. A row of widths for each value makes them points."""
        if widths is None:
            return self
        data = self if widths.ndim == 1 else self.as_points()
        boxes = with_widths(data.geometry.coordinates, widths)
        return data.replace(
            geometry=data.geometry.with_coordinates(boxes),
            is_alike=self.is_alike and are_alike(self.records, widths),
        )

    def on_device(self) -> "Observations":
        """A copy in JAX arrays at the precision of the results. The frame stays where it is."""
        geometry = self.geometry.on_device(self.precision)
        moved = on_device(self.replace(geometry=geometry, frame=None), self.precision)
        return moved.replace(frame=self.frame)

    def on_host(self, dtype: DTypeLike | None = None) -> "Observations":
        """A copy whose concrete arrays are NumPy's, at this precision if one is given.

        Given points are then in float64, whatever that precision is. The frame stays where it is.
        """
        moved = on_host(self.replace(geometry=None, frame=None), dtype)
        geometry = on_host(self.geometry) if dtype is None else self.geometry.on_host(dtype)
        return moved.replace(geometry=geometry, frame=self.frame)

    def packed(self) -> "Observations":
        """The observations as a result holds them: wholly on the device, and with no `terms`."""
        return self.replace(terms=None, frame=self.frame.packed(self.precision)).on_device()

    def unpacked(self) -> "Observations":
        """`packed` observations, with a frame that is ready for use."""
        return self.replace(frame=self.frame.unpacked())

    def in_library(self, xp: Any) -> "Observations":
        """A copy for source that runs on `xp`. Concrete gaps and places stay on the host."""
        moved = self.on_host(working_precision(xp, self.precision))
        return moved.replace(values=xp.asarray(moved.values))

    def with_terms(self) -> "Observations":
        """A copy with the mean's columns, which are in float64 if their sources are concrete."""
        mean = self.frame.mean
        places = None
        with setting(jnp, self.precision):
            if mean.degree:
                starts = self.frame.starts.total.repeat(math.prod(self.record_shape), 0)
                places = self.with_exact_places().locations() + starts
            terms = mean.terms(places, mean.covariates, on_host(self.widths))
        return self.replace(terms=terms.reshape(*self.shape, 1, terms.shape[-1]))

    def subtract_mean_change(
        self, change: Inexact[Either, "p*M"], covariance: Any
    ) -> "Observations":
        """The residuals once the mean's coefficients have this change and this covariance."""
        mean = self.frame.mean
        change = change.reshape(mean.coefficients.shape)
        values = self.values - self.observed * (self.terms[..., 0, :] @ change)
        return self.replace(values=values).with_frame(mean=mean.moved(change, covariance))

    def without(self, outliers: Bool[Either, "*shape M"]) -> "Observations":
        """A copy in which these values are missing."""
        observed = self.observed & ~outliers
        return self.with_frame(outliers=outliers).replace(
            values=namespace(self.values, observed).where(observed, self.values, 0),
            observed=observed,
            most_missing=round_missing(observed),
            is_alike=self.is_alike and are_alike(self.records, observed),
        )

    def map_rows(self, function: Callable[[Any], Any], **fields: Any) -> "Observations":
        """Apply `function` to each array that has a row for each point.

        It works on the host where it can, so that nothing compiles and concrete arrays stay so.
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
        """One record, with missing values appended until its first axis has this length."""

        def pad(rows: Either) -> Either:
            widths = [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1)
            return namespace(rows).pad(rows, widths)

        padded = self.map_rows(pad)
        return padded.replace(most_missing=round_missing(padded.observed))

    def as_points(self) -> "Observations":
        """The same data, with each point given."""
        if self.spacing is None:
            return self
        axes = len(self.shape)
        flat = self.map_rows(lambda rows: rows.reshape(math.prod(self.shape), *rows.shape[axes:]))
        return flat._with_points(self.with_exact_places().locations())

    def _by_record(self, array: Either) -> Either:
        return array.reshape(self.records, len(array) // self.records, *array.shape[1:])

    def record(self, index: Any, shape: tuple[int, ...] = ()) -> "Observations":
        """The record of this number, without a frame, and cut to `shape` if one is given."""
        if self.records == 1 and not shape:
            return self.without_frame().replace(copies=1.0)

        def chosen(array: Any) -> Any:
            records = namespace(array, index).asarray(self._by_record(array))
            return records[index][*map(slice, shape)]

        single = self.without_frame().map_rows(chosen, records=1, is_alike=True, copies=1.0)
        is_complete = self.most_missing == 0
        return single.replace(most_missing=0 if is_complete else round_missing(single.observed))

    def spread_out(self) -> "Observations":
        """All records as one, without a frame. A long gap after each keeps them nearly independent.

        Stations stay as they are, since all code that takes stations takes records too.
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
        """Other records, without a frame, that have the first one's points, noise and terms."""
        count = len(values)
        length = self.record_shape[0]

        def repeated(array: Any) -> Any:
            return namespace(array).tile(array[:length], (count,) + (1,) * (array.ndim - 1))

        shape = count * length, *self.values.shape[1:]
        values = namespace(values).where(observed, values, 0).astype(self.values.dtype)
        others = self.without_frame().map_rows(repeated, records=count)
        return others.replace(values=values.reshape(shape), observed=observed.reshape(shape))


def round_count(count: int) -> int:
    """A round bound on a number of missing values, which is zero only for none."""
    return fast_length(max(count, 64)) if count else 0


def round_missing(observed: Bool[Either, "*shape M"]) -> int | None:
    """`most_missing` for this mask."""
    host = concrete(observed)
    return None if host is None else round_count(int(host.size - host.sum()))


def are_alike(records: int, *arrays: Any) -> bool:
    """Whether every record is known to have the same part of each array."""
    hosts = (concrete(array) for array in arrays if array is not None and array.ndim > 1)
    rows = (None if host is None else host.reshape(records, -1) for host in hosts)
    return records == 1 or all(own is not None and np.all(own == own[0]) for own in rows)
