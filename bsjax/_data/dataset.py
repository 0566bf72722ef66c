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

from bsjax._data.containers import Labels
from bsjax._data.layout import Layout
from bsjax._data.mean import Mean
from bsjax._data.points import grid_indices, sum_of_parts
from bsjax._data.sharded import ShardedRecords
from bsjax._data.site_means import SiteMeans
from bsjax._data.wrapping import Wrapping
from bsjax._limits import TRACED_MISSING
from bsjax._linalg.arrays import Either, MaybeNone, concrete, is_concrete, is_jax, namespace
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import in_place_of, on_device, on_host, setting, working_precision
from bsjax._linalg.remainders import ExactPoints, joined, split

# In standard deviations. Float32 is too coarse for a search among points with a gap below this.
_FINEST_ROUNDED_GAP = 1e-4


class Units(NamedTuple):
    """One of each channel's values and of each axis's coordinates, in the user's own units."""

    values: Float[Either, "M"]
    axes: Float[Either, "D"]


class Dataset(eqx.Module):
    """Values on a grid or at points, always with a last axis of channels.

    As it is read, what is concrete is on the host in float64, and what is traced has the
    `precision` of the results. Each later step returns another `Dataset`.
    """

    values: Inexact[Either, "*shape M"]  # zero where missing
    observed: Bool[Either, "*shape M"]
    noise: Float[Either, "*#shape M"]  # of shape (M,) unless it differs between observations
    spacing: Float[Either, "D"] | MaybeNone
    points: Float[Either, "n D"] | MaybeNone  # from the start of their record
    # Zero, a round bound on the number missing, or None if a trace hid that. Rounding lets data
    # with other gaps share compiled code. It does not say whether `observed` is concrete now.
    most_missing: int | None = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    terms: Inexact[Either, "*shape #M p"] | MaybeNone = None  # the mean's columns; None for no mean
    remainders: Float[Either, "n D"] | MaybeNone = None  # what float32 left of the points
    units: Units | MaybeNone = None  # by which values and places have been divided
    precision: np.dtype = eqx.field(static=True, default=np.dtype(np.float64))  # of the results
    # Independent records of one shape lie end to end along the first axis.
    records: int = eqx.field(static=True, default=1)
    is_alike: bool = eqx.field(static=True, default=True)  # in their points, gaps and noise
    # Of data that are split between devices, these are some records. All are this many times more.
    copies: float = eqx.field(static=True, default=1.0)
    # If not zero, the points run through so many sites at each time of a grid, which is axis 0.
    stations: int = eqx.field(static=True, default=0)
    is_noise_by_site: bool = eqx.field(static=True, default=False)  # and the same at all times

    # The rest lead back to what the user passed. `bare` drops them.
    mean: Mean | MaybeNone = None  # what has been taken from the values
    site_means: SiteMeans | MaybeNone = None  # and from each station's
    spacing_remainder: Float[Either, "D"] | MaybeNone = None  # what float32 left of the spacing
    origin: Float[Either, "3 D"] | MaybeNone = None  # as a sum, which keeps its digits in float32
    starts: Float[Either, "3 R D"] | MaybeNone = None  # of the records, from the origin; also a sum
    sites: Int[Either, "n"] | MaybeNone = (
        None  # the row that holds each value, if repeats were merged
    )
    outliers: Bool[Either, "*shape M"] | None = None  # the values that were left out
    sharded: ShardedRecords | MaybeNone = None  # all records, as they were given
    wrapping: Wrapping | None = None  # what held y, unless that was a bare array
    labels: Labels | MaybeNone = eqx.field(static=True, default=None)
    layout: Layout | MaybeNone = eqx.field(static=True, default=None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape without channels."""
        return self.values.shape[:-1]

    @property
    def record_shape(self) -> tuple[int, ...]:
        """That of one record."""
        return (len(self.values) // self.records, *self.shape[1:])

    @property
    def is_replicated(self) -> bool:
        """Whether there is more than one record, here or elsewhere."""
        return self.records * self.copies > 1

    @property
    def is_stationary_series(self) -> bool:
        """Whether a record's covariance is block Toeplitz, but for its gaps."""
        return self.spacing is not None and self.ndim == 1 and self.has_uniform_noise

    @property
    def channels(self) -> int:
        """M."""
        return self.values.shape[-1]

    @property
    def ndim(self) -> int:
        """D."""
        return len(self.shape) if self.points is None else self.points.shape[1]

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
    def has_uniform_noise(self) -> bool:
        """Whether each channel has one noise variance."""
        return self.noise.ndim == 1

    @property
    def room_for_missing(self) -> int:
        """How many missing values to keep room for."""
        most = TRACED_MISSING if self.most_missing is None else self.most_missing
        return min(most, self.values.size)

    @property
    def mean_parameters(self) -> int:
        """The real numbers in the mean's coefficients."""
        offsets = max(self.stations - 1, 0) * self.mean.has_constant
        return (self.mean.coefficients.size + offsets) * (1 + self.is_complex)

    @property
    def noise_count(self) -> int:
        """How many variances a fit estimates: one for each channel, or for each station."""
        return self.stations or self.channels

    def as_own_noise(self, variances: Float[Either, "noise_count"]) -> Float[Either, "*#shape M"]:
        """Such variances, in a shape that `noise` may have."""
        if not self.stations:
            return variances
        return namespace(variances).tile(variances, len(self.values) // self.stations)[:, None]

    def counts(self, batch: tuple[int, ...] = ()) -> Int[Either, "*batch M"]:
        """How many values each channel has, on all devices. The leaves may lead with a batch."""
        by_place = self.observed if self.sharded is None else self.sharded.counts
        return on_host(by_place).reshape(*batch, -1, self.channels).sum(-2)

    def log_jacobian(self, counts: Int[Either, "M"]) -> Float[Either, ""]:
        """What dividing so many values by their `units` has added to their log-likelihood."""
        scale = self.units.values
        return (1 + self.is_complex) * (counts * namespace(scale).log(scale)).sum()

    def locations(self) -> Float[Either, "n D"]:
        """Every point, from the start of its record, in the order of the flattened values."""
        if self.spacing is None:
            return self.points
        xp = namespace(self.spacing)
        one = grid_indices(self.record_shape, self.spacing.dtype, xp) * self.spacing[None]
        return one if self.records == 1 else xp.tile(one, (self.records, 1))

    def places(self) -> ExactPoints:
        """The `locations` with all their digits. Lags are taken from these."""
        return ExactPoints(self.locations(), self.remainders)

    def searched_locations(self) -> Float[Either, "n D"]:
        """Those to sort and to find neighbours among: in float64 if only that tells them apart."""
        if self.remainders is None or not is_concrete(self.places()):
            return self.locations()
        exact = self.places().total
        gaps = np.diff(np.sort(exact, 0), axis=0)
        is_fine = (gaps > 0) & (gaps < _FINEST_ROUNDED_GAP * exact.std(0))
        return exact if is_fine.any() else self.points

    def extent(self) -> Float[Either, "D"]:
        """A record's length along each axis."""
        if self.spacing is None:
            return namespace(self.points).ptp(self.points, axis=0)
        return np.array(self.record_shape, self.spacing.dtype) * self.spacing

    def rows(self) -> tuple[Inexact[Either, "n M"], Bool[Either, "n M"], Float[Either, "n M"]]:
        """The values, whether each is observed, and its noise, with one row for each point."""
        noise = namespace(self.noise).broadcast_to(self.noise, self.values.shape)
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

    def replace(self, **fields: Any) -> "Dataset":
        """A copy with other values in some fields."""
        return dataclasses.replace(self, **fields)

    def bare(self) -> "Dataset":
        """Only what computing needs, so that data with other labels share compiled code."""
        names = "mean", "origin", "starts", "sites", "outliers", "sharded", "labels", "layout"
        others = "site_means", "spacing_remainder", "wrapping"
        return self.replace(**dict.fromkeys(names + others))

    def with_exact_places(self) -> "Dataset":
        """With its points or its spacing on the host in float64, if they are concrete."""
        points, remainders = joined(self.points, self.remainders)
        spacing, remainder = joined(self.spacing, self.spacing_remainder)
        return self.replace(
            points=points, remainders=remainders, spacing=spacing, spacing_remainder=remainder
        )

    def _with_points(self, points: Float[Either, "n D"]) -> "Dataset":
        """At other points, which go to the device if the values are there."""
        own = self.replace(spacing=None, spacing_remainder=None, points=points, remainders=None)
        if not (is_concrete(points) and is_jax(self.values)):
            return own
        places = ExactPoints(points).on_device(self.dtype)
        return own.replace(points=places.rounded, remainders=places.remainders)

    def _moved(self, move: Callable[[Any, Any], Any], dtype: Any) -> "Dataset":
        """Sharded records stay where they are."""
        return move(self.replace(sharded=None), dtype).replace(sharded=self.sharded)

    def on_device(self) -> "Dataset":
        """As JAX arrays, at the precision of the results. Places and the mean keep their digits."""
        dtype = self.precision
        points, remainders = split(self.points, self.remainders, dtype)
        spacing, remainder = split(self.spacing, self.spacing_remainder, dtype)
        parts = self.replace(
            points=points,
            remainders=remainders,
            spacing=spacing,
            spacing_remainder=remainder,
            mean=self.mean and self.mean.in_parts(dtype),
            site_means=self.site_means and self.site_means.in_parts(dtype),
        )
        return parts._moved(on_device, dtype)

    def on_host(self, dtype: DTypeLike | None = None) -> "Dataset":
        """With what is concrete as NumPy arrays, at this precision if one is given.

        Concrete points and the mean are then in float64, whatever that precision is.
        """
        if dtype is None:
            return self._moved(on_host, None)
        exact = self.with_exact_places()
        own = exact.replace(points=None, mean=None)._moved(on_host, dtype)
        return own.replace(points=exact.points, mean=self.mean and self.mean.exact())

    def in_library(self, xp: Any) -> "Dataset":
        """For source that runs on `xp`. Concrete gaps and places stay on the host either way."""
        own = self.on_host(working_precision(xp, self.precision))
        return own.replace(values=xp.asarray(own.values))

    def as_complex(self) -> "Dataset":
        """The same values, as those of a complex process."""
        return self.replace(values=self.values + 0j)

    def with_terms(self) -> "Dataset":
        """With the columns of its mean, which are in float64 if all that makes them is concrete."""
        mean = self.mean.exact()
        places = None
        with setting(jnp, self.precision):
            if mean.degree:
                starts = sum_of_parts(self.starts).repeat(math.prod(self.record_shape), 0)
                places = self.with_exact_places().locations() + starts
            terms = mean.terms(places, mean.covariates)
        return self.replace(terms=terms.reshape(*self.shape, 1, terms.shape[-1]))

    def less_terms(self, change: Inexact[Either, "p*M"], covariance: Any) -> "Dataset":
        """With this change in the mean's coefficients, which then have this covariance."""
        change = change.reshape(self.mean.coefficients.shape)
        values = self.values - self.observed * (self.terms[..., 0, :] @ change)
        return self.replace(values=values, mean=self.mean.moved(change, covariance))

    def without(self, outliers: Bool[Either, "*shape M"]) -> "Dataset":
        """With these values taken as missing."""
        observed = self.observed & ~outliers
        return self.replace(
            values=namespace(self.values, observed).where(observed, self.values, 0),
            observed=observed,
            outliers=outliers,
            most_missing=round_missing(observed),
            is_alike=self.is_alike and are_alike(self.records, observed),
        )

    def map_rows(self, function: Callable[[Any], Any], **fields: Any) -> "Dataset":
        """Apply `function` to each array that has a row for each observation.

        It works on the host where it can, so that nothing compiles and concrete arrays stay so.
        """

        def mapped(array: Any) -> Any:
            return None if array is None else in_place_of(array, function(on_host(array)))

        return self.replace(
            values=mapped(self.values),
            observed=mapped(self.observed),
            noise=self.noise if self.has_uniform_noise else mapped(self.noise),
            points=mapped(self.points),
            remainders=mapped(self.remainders),
            terms=mapped(self.terms),
            **fields,
        )

    def as_points(self) -> "Dataset":
        """The same data, with each point given."""
        if self.spacing is None:
            return self
        axes = len(self.shape)
        flat = self.map_rows(lambda rows: rows.reshape(math.prod(self.shape), *rows.shape[axes:]))
        return flat._with_points(self.with_exact_places().locations())

    def _by_record(self, array: Either) -> Either:
        return array.reshape(self.records, len(array) // self.records, *array.shape[1:])

    def record(self, index: Any, shape: tuple[int, ...] = ()) -> "Dataset":
        """One of the records, and of that only so many places on each axis. It is `bare`."""
        if self.records == 1 and not shape:
            return self.bare().replace(copies=1.0)

        def chosen(array: Any) -> Any:
            records = namespace(array, index).asarray(self._by_record(array))
            return records[index][*map(slice, shape)]

        single = self.bare().map_rows(chosen, records=1, is_alike=True, copies=1.0)
        is_complete = self.most_missing == 0
        return single.replace(most_missing=0 if is_complete else round_missing(single.observed))

    def spread_out(self) -> "Dataset":
        """All records as one, with as long a gap after each: roughly the same. It is `bare`.

        Stations' stay as they are, since all that takes those takes records too.
        """
        if self.records == 1 or self.stations:
            return self.bare()

        def end_to_end(array: Any) -> Any:
            array = self._by_record(array)
            if self.spacing is not None:
                array = namespace(array).concatenate([array, array * False], 1)
            return array.reshape(math.prod(array.shape[:2]), *array.shape[2:])

        single = self.bare().map_rows(end_to_end, records=1, is_alike=True)
        single = single.replace(most_missing=round_missing(single.observed))
        if self.points is None:
            return single
        points = self.places().total
        numbers = np.arange(self.records).repeat(self.record_shape[0])
        starts = np.outer(numbers, 2 * (np.arange(self.ndim) == 0)).astype(points.dtype)
        points = points + starts * (points.max() - points.min())
        return single._with_points(points)

    def with_records(self, values: Inexact[Either, "R *shape"], observed: Any) -> "Dataset":
        """Other records, with the points, noise and terms of the first of these. It is `bare`."""
        count = len(values)
        length = self.record_shape[0]

        def repeated(array: Any) -> Any:
            return namespace(array).tile(array[:length], (count,) + (1,) * (array.ndim - 1))

        shape = count * length, *self.values.shape[1:]
        values = namespace(values).where(observed, values, 0).astype(self.values.dtype)
        others = self.bare().map_rows(repeated, records=count)
        return others.replace(values=values.reshape(shape), observed=observed.reshape(shape))


def round_missing(observed: Bool[Either, "*shape M"]) -> int | None:
    """`most_missing` for this mask."""
    host = concrete(observed)
    count = None if host is None else int(host.size - host.sum())
    return fast_length(max(count, 64)) if count else count


def are_alike(records: int, *arrays: Any) -> bool:
    """Whether every record is known to have the same part of each array."""
    hosts = (concrete(array) for array in arrays if array is not None and array.ndim > 1)
    rows = (None if host is None else host.reshape(records, -1) for host in hosts)
    return records == 1 or all(own is not None and np.all(own == own[0]) for own in rows)
