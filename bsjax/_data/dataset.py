"""Data and noise as arrays that compiled code can take."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._arguments import numeric
from bsjax._data.containers import check_same_order, plain_values
from bsjax._data.points import flip, measured_from
from bsjax._data.record import Data
from bsjax._limits import TRACED_MISSING, rescaling
from bsjax._linalg.arrays import concrete, nan_unless, with_precision
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import namespace, on_device, on_host


class Observations(eqx.Module):
    """Zero-mean data on a grid or at points, always with a last axis of channels."""

    values: Inexact[Array, "*shape M"]  # zero where missing
    observed: Bool[Array, "*shape M"]
    noise: Float[Array, "*#shape M"]  # of shape (M,) unless it differs between observations
    spacing: Float[Array, "D"] | None
    points: Float[Array, "n D"] | None
    # Zero, a round bound on the number missing, or None if that is traced.
    # Rounding it up lets data with other gaps share compiled code.
    most_missing: int | None = eqx.field(static=True)
    # Independent records of one shape lie end to end along the first axis.
    records: int = eqx.field(static=True, default=1)
    is_alike: bool = eqx.field(static=True, default=True)  # in their points, gaps and noise
    # Of data that are split between devices, these are some records. All are this many times more.
    copies: float = eqx.field(static=True, default=1.0)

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
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self.noise.dtype

    @property
    def has_uniform_noise(self) -> bool:
        """Whether each channel has one noise variance."""
        return self.noise.ndim == 1

    @property
    def room_for_missing(self) -> int:
        """How many missing values to keep room for."""
        most = TRACED_MISSING if self.most_missing is None else self.most_missing
        return min(most, self.values.size)

    def locations(self) -> Float[Array, "n D"]:
        """Every point, in the order of the flattened values."""
        if self.spacing is None:
            assert self.points is not None
            return self.points
        index = namespace(self.spacing).indices((self.records, *self.record_shape), self.dtype)
        return index[1:].reshape(self.ndim, -1).T * self.spacing[None]

    def rows(self) -> tuple[Inexact[Array, "n M"], Bool[Array, "n M"], Float[Array, "n M"]]:
        """The values, whether each is observed, and its noise, with one row for each point."""
        noise = namespace(self.noise).broadcast_to(self.noise, self.values.shape)
        shape = math.prod(self.shape), self.channels
        return self.values.reshape(shape), self.observed.reshape(shape), noise.reshape(shape)

    def column(self) -> Inexact[Array, "n M 1"]:
        """The values as a solver's right-hand side."""
        return self.values.reshape(-1, self.channels, 1)

    def average(self, values: Inexact[Array, "*#shape M"]) -> Inexact[Array, "M"]:
        """Each channel's mean of `values` over its observed entries."""
        axes = tuple(range(len(self.shape)))
        kept = jnp.where(self.observed, jnp.broadcast_to(values, self.values.shape), 0)
        return kept.sum(axes) / jnp.maximum(self.observed.sum(axes), 1).astype(self.dtype)

    def as_points(self) -> "Observations":
        """The same data, with each point given."""
        values, observed, noise = self.rows()
        noise = self.noise if self.has_uniform_noise else noise
        return dataclasses.replace(
            self,
            values=values,
            observed=observed,
            noise=noise,
            spacing=None,
            points=self.locations(),
        )

    def _mapped(self, function: Callable[[Any], Any]) -> "Observations":
        """One record, from a function of each array by record. Concrete arrays stay concrete."""

        def mapped(array: Any) -> Any:
            own = function(on_host(array).reshape(self.records, -1, *array.shape[1:]))
            return own if isinstance(array, np.ndarray) else on_device(own, self.dtype)

        observed = mapped(self.observed)
        return Observations(
            mapped(self.values),
            observed,
            self.noise if self.has_uniform_noise else mapped(self.noise),
            self.spacing,
            None if self.points is None else mapped(self.points),
            round_missing(observed),
        )

    def record(self, index: Any, shape: tuple[int, ...] = ()) -> "Observations":
        """One of the records, and of that only so many places on each axis."""
        if self.records == 1 and not shape:
            return dataclasses.replace(self, copies=1.0)

        def chosen(array: Any) -> Any:
            return namespace(array, index).asarray(array)[index][*map(slice, shape)]

        single = self._mapped(chosen)
        return dataclasses.replace(single, most_missing=0) if self.most_missing == 0 else single

    def spread_out(self) -> "Observations":
        """All records as one, with as long a gap after each. That is only roughly the same."""
        if self.records == 1:
            return self

        def joined(array: Any) -> Any:
            if self.spacing is not None:
                array = namespace(array).concatenate([array, array * False], 1)
            return array.reshape(-1, *array.shape[2:])

        single, points = self._mapped(joined), on_host(self.points)
        if points is not None:
            numbers = np.arange(self.records).repeat(self.record_shape[0])
            starts = np.outer(numbers, 2 * (np.arange(self.ndim) == 0))
            points = on_device(points + starts * (points.max() - points.min()), self.dtype)
        return dataclasses.replace(single, points=points, copies=self.copies)

    def padded(self, count: int) -> "Observations":
        """A gridded series with unobserved places added to make `count`. No gaps are counted."""

        def pad(array: Array) -> Array:
            host, widths = concrete(array), [(0, count - len(array)), (0, 0)]
            return jnp.pad(array, widths) if host is None else jax.device_put(np.pad(host, widths))

        return dataclasses.replace(self, values=pad(self.values), observed=pad(self.observed))

    def with_noise(self, noise: Float[Array, "*#shape M"]) -> "Observations":
        """The same data with other noise variances."""
        return eqx.tree_at(lambda data: data.noise, self, noise)


def round_missing(observed: Bool[Array, "*shape M"]) -> int | None:
    """`most_missing` for this mask."""
    host = concrete(observed)
    count = None if host is None else int(host.size - host.sum())
    return fast_length(max(count, 64)) if count else count


def _is_alike(records: int, *arrays: Any) -> bool:
    """Whether every record is known to have the same part of each array."""
    hosts = (concrete(array) for array in arrays if array is not None and array.ndim > 1)
    rows = (None if host is None else host.reshape(records, -1) for host in hosts)
    return records == 1 or all(own is not None and np.all(own == own[0]) for own in rows)


def read_noise(
    noise: Any, shape: tuple[int, ...], dtype: np.dtype, missing: Any = None
) -> Float[Array, "..."]:
    """Noise variances for values of this shape, channels included: (M,), or the whole shape."""
    array = numeric("noise", plain_values("noise", noise))
    if array.shape == shape[:-1] and array.shape != shape[-1:]:
        array = array[..., None]
    elif array.shape not in {(), shape[-1:], shape}:
        raise ValueError(
            f"noise must be a scalar, one variance for each of the {shape[-1]} channels, or one "
            f"for each observation, but its shape is {array.shape}."
        )
    target = shape if array.ndim > 1 else shape[-1:]
    host, missing = concrete(array), missing if target == shape else None
    is_traced_mask = missing is not None and concrete(missing) is None
    if host is None or (is_traced_mask and np.isnan(host).any()):
        variances = jnp.broadcast_to(with_precision(array, dtype), target)
        variances = variances if missing is None else jnp.where(missing, 0, variances)
        return nan_unless(~jnp.any((variances < 0) | jnp.isinf(variances)), variances)
    host = np.broadcast_to(host, target)
    if missing is not None and not is_traced_mask:
        host = np.where(missing, 0, host)  # a missing value needs no error bar
    if not np.all((host >= 0) & np.isfinite(host)):
        raise ValueError("noise is a variance, so it must be finite and non-negative.")
    return with_precision(host, dtype)


def noise_for(data: Data, noise: Any, dtype: np.dtype) -> Float[Array, "..."]:
    """A user's noise variances, checked against the data and turned round where those were."""
    check_same_order("noise", noise, data.coordinates, data.dimensions)
    xp: Any = np if isinstance(data.values, np.ndarray) else jnp
    missing = flip(xp.isnan(data.values), data.reversed_axes)  # in the order of `noise`
    variances = read_noise(noise, data.values.shape, dtype, missing)
    is_turned = variances.ndim > 1 and data.reversed_axes
    return with_precision(flip(variances, data.reversed_axes), dtype) if is_turned else variances


def observe(data: Data, noise: Any, dtype: np.dtype, as_complex: bool) -> Observations:
    """Move checked data to the working precision."""
    return with_checked_noise(data, noise_for(data, noise, dtype), as_complex)


def with_checked_noise(
    data: Data, variances: Float[Array, "..."], as_complex: bool
) -> Observations:
    """As `observe`, for what `noise_for` returned."""
    dtype = variances.dtype
    host = concrete(data.values)
    values: Any
    if host is None:
        # Data that are all missing or infinite cannot raise here, so they stay or turn NaN.
        is_nan = jnp.isnan(data.values)
        observed = ~is_nan | is_nan.all()
        values = jnp.where(observed, jnp.where(jnp.isinf(data.values), jnp.nan, data.values), 0)
    else:
        is_missing = np.isnan(host)
        values = np.where(is_missing, 0, host)
        if np.abs(values).max() > math.sqrt(np.finfo(dtype).max):
            raise ValueError(f"y is too large to square in {dtype}. {rescaling(dtype)}")
        with jax.ensure_compile_time_eval():  # a concrete mask allows a fast neighbour search
            observed = jax.device_put(~is_missing)
    return Observations(
        with_precision(values + 0j if as_complex else values, dtype),
        observed,
        variances,
        None if data.spacing is None else with_precision(data.spacing, dtype),
        None if data.points is None else measured_from(data.origin, data.points, dtype),
        round_missing(observed),
        data.records,
        _is_alike(data.records, observed, variances, data.points),
    )
