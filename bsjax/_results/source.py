"""What a fit keeps of its input: the residuals, the mean, the coordinates and the layout."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._arguments import whole_number
from bsjax._data.containers import Labels, check_same_order, check_same_times, labels_of
from bsjax._data.covariates import read_covariates, require_finite_covariates
from bsjax._data.dataset import Observations, round_missing
from bsjax._data.layout import ONE, Layout
from bsjax._data.locations import read_locations
from bsjax._data.mean import Mean
from bsjax._data.points import measured_from
from bsjax._data.sharded import Sharded
from bsjax._likelihoods.interface import mean_columns
from bsjax._linalg.arrays import Either, concrete
from bsjax._linalg.portable import namespace, on_device, on_host, setting
from bsjax._prediction.predict import MeanTerms

# A shorter record keeps its padding, and so shares compiled code with the others.
_LARGEST_PADDED = 2_048


class Question(NamedTuple):
    """One record's residuals, some targets, and the mean there."""

    data: Observations
    targets: Float[Either, "t D"]  # from where the record's locations are measured
    terms: MeanTerms | None  # if the mean's error counts
    level: Inexact[Either, "t M"]


class Estimated(NamedTuple):
    """Whether the fit estimated each of these, or was given it."""

    mean: bool
    noise: bool
    smoothing: bool


class Source(eqx.Module):
    """Arrays with a row for each observation are in the order of the residuals."""

    data: Observations  # less their mean, and with all their noise
    mean: Mean
    origin: Float[Array, "3 D"]  # as a sum, which keeps its digits in float32
    starts: Float[Array, "3 R D"]  # of the records, from the origin, and as a sum too
    zero: Float[Array, "D"]  # of the coordinates in which the trend is reported, from the origin
    counts: Int[Array, "M"]  # of the values that were fitted
    sites: Int[Array, "n"] | None  # the row that holds each one's value, if repeats were merged
    outliers: Bool[Array, "*shape M"] | None
    sharded: Sharded | None  # all records, if the residuals are only of some
    labels: Labels = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    method: str = eqx.field(static=True)
    estimated: Estimated = eqx.field(static=True)

    def terms(self) -> Inexact[Either, "n p"]:
        """The mean's, at the residuals: in float64 if they are concrete."""
        data = self.data
        mean, spacing, points = on_host((self.mean, data.spacing, data.points), widened=True)
        with setting(jnp, data.dtype):
            return mean.at_data(
                dataclasses.replace(data, spacing=spacing, points=points).locations()
            )

    def _residuals(self, values: Inexact[Either, "R *shape"]) -> Observations:
        """Of some of the sharded records, which all have the points and terms of the first."""
        like, count, mean = self.data, len(values), on_host(self.mean, widened=True)
        one, size, xp = like.record(0), math.prod(like.record_shape), namespace(values, mean)

        def repeated(array: Any) -> Any:
            return namespace(array := on_host(array)).concatenate([array] * count)

        with setting(jnp, like.dtype):
            taken = mean.level + self.terms()[:size] @ mean.coefficients
            values = (values.reshape(count, size, -1) - taken).reshape(-1, *one.values.shape[1:])
            observed = ~xp.isnan(values)
            data = Observations(
                xp.where(observed, values, 0).astype(like.values.dtype),
                observed,
                one.noise if one.has_uniform_noise else repeated(one.noise),
                one.spacing,
                None if one.points is None else repeated(one.points),
                round_missing(observed),
                count,
                like.is_alike,
            )
        return on_device(data, like.dtype)

    def gathered(self) -> "Source":
        """With all records on this process."""
        if self.sharded is None:
            return self
        data, values, count = self.data, on_host(self.sharded.values), len(self.sharded.values)
        if not isinstance(values, np.ndarray):
            raise ValueError(
                "This needs all records at once, but they are split between processes or traced. "
                "Save fit.kernel, or use predict with replicate= for one record."
            )
        rows = np.asarray(self.mean.covariates)[: math.prod(data.record_shape)]
        arrays = np.tile(rows, (count, 1)), np.zeros((count, data.ndim))
        covariates, starts = on_device(arrays, data.dtype)
        mean = dataclasses.replace(self.mean, covariates=covariates, starts=starts)
        parts = on_device(np.zeros((3, *starts.shape)), data.dtype)
        whole = self._residuals(values)
        return dataclasses.replace(self, data=whole, mean=mean, starts=parts, sharded=None)

    def start(self, number: Any) -> Float[Either, "D"]:
        """Where a record's locations are measured from: in float64 if it is concrete."""
        starts = on_host(self.starts, widened=True).sum(0)
        return namespace(starts, number).asarray(starts)[number]

    def record_number(self, replicate: Any) -> Any:
        """The checked `replicate` argument."""
        count = len(self.layout.shapes)
        if self.layout.form == ONE:
            if replicate is not None:
                raise ValueError(
                    "replicate is for a fit with replicates=True, but this had one record."
                )
            return 0
        if replicate is None:
            raise ValueError(f"This fit has {count} records. Say which one, by replicate=.")
        if concrete(replicate) is None:
            return replicate % count
        if whole_number("replicate", replicate, -count) >= count:
            raise ValueError(
                f"replicate must be below {count}, the number of records, not {replicate}."
            )
        return int(replicate) % count

    def read_targets(self, x_new: Any, covariates: Any, is_wide: bool) -> tuple:
        """New points from the origin, in float64 if `is_wide`; and their scaled covariates."""
        data, origin = self.data, concrete(self.origin)
        targets = read_locations("x_new", x_new, data.ndim, self.labels)
        if origin is None:
            targets = measured_from(self.origin[0], targets, data.dtype)
            targets = targets - self.origin[1:].sum(0, keepdims=True)
        elif is_wide and isinstance(targets, np.ndarray):
            targets = targets - origin.astype(np.float64).sum(0)
        else:
            targets = measured_from(origin.astype(np.float64).sum(0), targets, data.dtype)
        mean = on_host(self.mean, widened=True)
        if covariates is None and mean.names:
            raise ValueError(
                f"This fit has the covariates {list(mean.names)}. Pass theirs at x_new."
            )
        if covariates is not None and not mean.names:
            raise ValueError("covariates were given, but the fit has none.")
        if covariates is None:
            return on_host(targets), np.zeros((len(targets), 0))
        check_same_order("covariates", covariates, labels_of(x_new), whose="x_new")
        check_same_times("covariates", covariates, (x_new,), "x_new")
        rows = read_covariates(covariates, (len(targets),)).columns(mean.names)
        require_finite_covariates(rows, mean.names, "at x_new")
        with setting(jnp, data.dtype):
            return on_host(targets), (rows - mean.offsets) / mean.scales

    def question(self, number: Any, targets: Either, scaled: Either) -> Question:
        """For a record's number, and what `read_targets` returned."""
        data, mean = self.data, on_host(self.mean, widened=True)
        shape = self.layout.shapes[number] if isinstance(number, int) else data.record_shape
        is_long = math.prod(data.record_shape) * data.channels > _LARGEST_PADDED
        is_cut = data.records > 1 and is_long and len(shape) == len(data.shape)
        if self.sharded is None:
            own = data.record(number, shape if is_cut else ())
        else:
            own = self._residuals(on_host(self.sharded.run(np.int32(0) + number, 1)))
            number = 0
        with setting(jnp, data.dtype):
            at_targets, terms = mean.terms(targets, scaled), None
            level = mean.level + at_targets @ mean.coefficients
            if mean.covariance is not None and len(mean.covariance):
                rows = self.terms()
                rows = rows.reshape(data.records, *data.record_shape, rows.shape[1])
                rows = namespace(rows, number).asarray(rows)[number][*map(slice, own.shape)]
                columns = mean_columns(rows.reshape(-1, rows.shape[-1]), data.channels)
                columns = columns * on_host(own.observed).reshape(-1, data.channels, 1)
                terms = MeanTerms(columns, mean_columns(at_targets, data.channels), mean.covariance)
            return Question(own, targets - self.start(number), terms, level)
