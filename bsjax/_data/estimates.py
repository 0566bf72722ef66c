"""The periodogram and the empirical autocovariance."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._arguments import whole_number
from bsjax._data.dataset import Observations, observe
from bsjax._data.record import Data, read_data
from bsjax._data.tapers import Taper, read_taper, window
from bsjax._linalg.arrays import in_own_modes, squared_magnitude
from bsjax._linalg.fourier import fast_length


def _outer(transform: Inexact[Array, "*shape M"]) -> Inexact[Array, "*shape M M"]:
    if transform.shape[-1] == 1:
        return squared_magnitude(transform)[..., None]
    return transform[..., :, None] * jnp.conj(transform[..., None, :])


def power(data: Observations, taper: Taper, half: bool) -> Inexact[Array, "*frequencies M M"]:
    """The periodogram in FFT order; with `half`, only the last axis's non-negative half."""
    assert data.spacing is not None
    tapered = window(taper, data.observed) * data.values
    transform = (jnp.fft.rfftn if half else jnp.fft.fftn)(tapered, axes=range(data.ndim))
    return _outer(transform) * data.spacing.prod()


def lagged_products(
    values: Inexact[Array, "*shape M"], lags: list[np.ndarray]
) -> Inexact[Array, "*lags M M"]:
    """Σ_t values[t + τ, r] conj values[t, s], on the product of each axis's integer lags."""
    axes = tuple(range(len(lags)))
    pairs = zip(values.shape, lags, strict=False)
    sizes = [fast_length(count + int(np.abs(each).max())) for count, each in pairs]
    if jnp.iscomplexobj(values):
        sums = jnp.fft.ifftn(_outer(jnp.fft.fftn(values, sizes, axes)), sizes, axes)
    else:
        sums = jnp.fft.irfftn(_outer(jnp.fft.rfftn(values, sizes, axes)), sizes, axes)
    for axis, each in enumerate(lags):
        sums = jnp.roll(sums, -int(each[0]), axis)[(slice(None),) * axis + (slice(len(each)),)]
    return sums


def require_grid(data: Data, what: str) -> None:
    """Raise for data that are not on a grid."""
    if data.spacing is None:
        raise ValueError(
            f"{what} needs a regular grid, but the data lie at uneven points. Reindex y to a grid "
            "with NaN in the gaps, or use the Gaussian or Vecchia likelihood."
        )


def require_every_channel(data: Data) -> None:
    """Raise for concrete data in which some channel is never observed."""
    if isinstance(data.values, np.ndarray):
        is_empty = np.isnan(data.values).reshape(-1, data.channels).all(0)
        if is_empty.any():
            raise ValueError(f"y's channel {np.argmax(is_empty)} is all missing (NaN). Drop it.")


@eqx.filter_jit
def _periodogram(data: Observations, taper: Taper, has_channels: bool) -> tuple[Array, Array]:
    assert data.spacing is not None
    axes = [
        (jnp.arange(count, dtype=data.dtype) - count // 2) / (count * step)
        for count, step in zip(data.shape, data.spacing, strict=True)
    ]
    omega = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1) if data.ndim > 1 else axes[0]
    values = jnp.fft.fftshift(power(data, taper, half=False), tuple(range(data.ndim)))
    return omega, values if has_channels else values[..., 0, 0]


@in_own_modes
def periodogram(
    y: Any, *, spacing: Any = None, taper: Any = None
) -> tuple[Float[Array, "..."], Inexact[Array, "..."]]:
    """The two-sided periodogram of zero-mean data on a grid, scaled as `kernel.psd` is.

    Args:
        y: The data. NaN is missing. No mean is removed.
        spacing: The grid's step, with one entry for each axis of a field. None means 1.
        taper: None, "hann", "tukey", the fraction of each axis to taper with a cosine, an
            array of the grid's shape, or a tuple with a vector for each axis.

    Returns:
        `(omega, power)` at the Fourier frequencies of both signs, in increasing order. `omega`
        has shape (n,), or (n_1, …, n_D, D) for a field; `power` is shaped as `psd(omega)`.
    """
    data = read_data(y, spacing, None)
    require_grid(data, "The periodogram")
    require_every_channel(data)
    observations = observe(data, 0.0, data.dtype, data.is_complex)
    weights = read_taper(taper, data.shape, data.dtype, data.reversed_axes)
    return _periodogram(observations, weights, data.has_channels)


@eqx.filter_jit
def _empirical_acf(data: Observations, reach: tuple[int, ...], has_channels: bool) -> Array:
    lags = [np.arange(-most if len(reach) > 1 else 0, most + 1) for most in reach]
    sums = lagged_products(data.values, lags)
    if data.most_missing == 0:
        counts = np.ix_(*(n - np.abs(each) for n, each in zip(data.shape, lags, strict=True)))
        pairs = jnp.asarray(math.prod(counts), data.dtype)[..., None, None]
    else:
        pairs = jnp.round(lagged_products(data.observed.astype(data.dtype), lags))
    values = sums / jnp.where(pairs > 0, pairs, jnp.nan)
    return values if has_channels else values[..., 0, 0]


@in_own_modes
def empirical_acf(y: Any, max_lag: int | tuple[int, ...]) -> Inexact[Array, "..."]:
    """The mean of y_r(t + τ) conj y_s(t) over the observed pairs, for zero-mean data on a grid.

    It is unbiased, and need not be a valid covariance. A lag with no pairs gives NaN.

    Args:
        y: The data. NaN is missing. No mean is removed.
        max_lag: The last lag, in steps. For a field, a tuple with one for each axis.

    Returns:
        The lags 0 … max_lag of a series, or −max_lag … max_lag on each axis of a field; with a
        trailing (M, M) for channels.
    """
    given: Any = max_lag if np.ndim(max_lag) else [max_lag]
    reach = tuple(whole_number("max_lag", each, 0) for each in given)
    data = read_data(y, None, None, len(reach))
    require_grid(data, "The empirical ACF")
    if any(most >= count for most, count in zip(reach, data.shape, strict=True)):
        raise ValueError(f"max_lag must be below the data's length {data.shape}, but is {max_lag}.")
    return _empirical_acf(observe(data, 0.0, data.dtype, data.is_complex), reach, data.has_channels)
