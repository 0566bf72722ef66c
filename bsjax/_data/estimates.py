"""The periodogram and the empirical autocovariance."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._arguments import whole_number
from bsjax._data.aliases import Values
from bsjax._data.checks import check_squares, require_every_channel, require_grid
from bsjax._data.observations import Observations
from bsjax._data.reading import DataArguments, read_observations
from bsjax._data.record import Expected
from bsjax._data.tapers import Taper, read_taper, window
from bsjax._devices import on_data_device
from bsjax._limits import check_grid
from bsjax._linalg.arrays import Either, namespace, squared_magnitude
from bsjax._linalg.compiling import compiled
from bsjax._linalg.fourier import fast_length


def _summed_outer(transforms: Inexact[Either, "S *shape M"]) -> Inexact[Either, "*shape M M"]:
    """Return the cross-periodogram matrix J Jᴴ at each frequency, summed over the data's segments.

    J is the vector of the channels' Fourier transforms. The segments are on the first axis.
    """
    if transforms.shape[-1] == 1:
        return squared_magnitude(transforms).sum(0)[..., None]
    return (transforms[..., :, None] * transforms[..., None, :].conj()).sum(0)


def summed_power(segments: Inexact[Either, "S *shape M"], half: bool) -> Inexact[Either, "*F M M"]:
    """Return the unscaled periodogram matrix at each frequency, summed over the data's segments.

    It is Σ J Jᴴ, where J holds the channels' FFTs of one segment. If `half`, the segments are real
    and only the last axis's non-negative frequencies are kept.
    """
    fft = namespace(segments).fft
    axes = tuple(range(1, segments.ndim - 1))
    return _summed_outer((fft.rfftn if half else fft.fftn)(segments, axes=axes))


def power(data: Observations, taper: Taper, half: bool) -> Inexact[Array, "*F M M"]:
    """Return the tapered periodogram of gridded data in FFT order, as a channel × channel matrix.

    It is scaled as a spectral density. If `half`, it is given only at `rfftn`'s frequencies.
    """
    tapered = window(taper, data.observed) * data.values
    return summed_power(tapered[None], half) * data.spacing.prod()


def lagged_products(
    segments: Inexact[Either, "S *shape M"], lags: list[np.ndarray]
) -> Inexact[Either, "*lags M M"]:
    """Sum y_r(t + τ) conj y_s(t) over points t and segments, for all channels r, s and lags τ.

    `lags` holds a range of consecutive whole lags for each axis, and the result covers their grid.
    """
    xp = namespace(segments)
    pairs = zip(segments.shape[1:-1], lags, strict=True)
    sizes = [fast_length(count + int(np.abs(axis_lags).max())) for count, axis_lags in pairs]
    is_real = segments.dtype.kind != "c"
    forward, backward = (xp.fft.rfftn, xp.fft.irfftn) if is_real else (xp.fft.fftn, xp.fft.ifftn)
    transforms = forward(segments, sizes, tuple(range(1, len(lags) + 1)))
    sums = backward(_summed_outer(transforms), sizes, tuple(range(len(lags))))
    for axis, axis_lags in enumerate(lags):
        sums = xp.roll(sums, -int(axis_lags[0]), axis)[
            (slice(None),) * axis + (slice(len(axis_lags)),)
        ]
    return sums


def _check_cross_products(data: Observations) -> None:
    """Raise if a channel × channel matrix at every grid point would be too large an array."""
    size = data.values.size * data.channels
    check_grid("The table of y's cross-spectra", size, "Take fewer channels at a time.")


@compiled
def _periodogram(data: Observations, taper: Taper, has_channels: bool) -> tuple[Array, Array]:
    assert data.spacing is not None
    axes = [
        (jnp.arange(count, dtype=data.dtype) - count // 2) / (count * step)
        for count, step in zip(data.shape, data.spacing, strict=True)
    ]
    omega = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1) if data.ndim > 1 else axes[0]
    values = jnp.fft.fftshift(power(data, taper, half=False), tuple(range(data.ndim)))
    return omega, values if has_channels else values[..., 0, 0]


@on_data_device
def periodogram(
    y: Values, *, spacing: Values | None = None, taper: str | Values | None = None
) -> tuple[Float[Array, "..."], Inexact[Array, "..."]]:
    """The two-sided periodogram of zero-mean data on a grid, scaled as `kernel.psd` is.

    Args:
        y: The data. NaN is missing. No mean is removed.
        spacing: The grid's step, with one entry for each axis of a field. None takes it from y's
            index, or else means 1.
        taper: None, "hann", "tukey", the fraction of each axis to taper with a cosine, an
            array of the grid's shape, or a tuple with a vector for each axis.

    Returns:
        `(omega, power)` at the Fourier frequencies of both signs, in increasing order. `omega`
        has shape (n,), or (n_1, …, n_D, D) for a field; `power` is shaped as `psd(omega)`.

    Example:
        >>> omega, power = bsjax.periodogram(np.cos(2 * np.pi * 0.25 * np.arange(16)))
        >>> round(abs(float(omega[np.argmax(power)])), 2)
        0.25
    """
    data = read_observations(y, DataArguments(spacing=spacing))
    check_squares(data)
    require_grid(data, "The periodogram")
    require_every_channel(data)
    _check_cross_products(data)
    weights = read_taper(taper, data.shape, data.precision, data.frame.layout.reversed_axes)
    return _periodogram(data.on_device().without_frame(), weights, data.frame.layout.has_channels)


@compiled
def _empirical_acf(data: Observations, max_lags: tuple[int, ...], has_channels: bool) -> Array:
    lags = [np.arange(-max_lag if len(max_lags) > 1 else 0, max_lag + 1) for max_lag in max_lags]
    sums = lagged_products(data.values[None], lags)
    if data.most_missing == 0:
        counts = np.ix_(
            *(n - np.abs(axis_lags) for n, axis_lags in zip(data.shape, lags, strict=True))
        )
        pairs = jnp.asarray(math.prod(counts), data.dtype)[..., None, None]
    else:
        pairs = jnp.round(lagged_products(data.observed.astype(data.dtype)[None], lags))
    values = sums / jnp.where(pairs > 0, pairs, jnp.nan)
    return values if has_channels else values[..., 0, 0]


@on_data_device
def empirical_acf(y: Values, max_lag: int | tuple[int, ...]) -> Inexact[Array, "..."]:
    """The empirical autocovariance of zero-mean data on a grid.

    At the lag τ and for channels r and s, it is the mean of y_r(t + τ) conj y_s(t) over the
    observed pairs. It is unbiased, and need not be a valid covariance. A lag with no pairs is NaN.

    Args:
        y: The data. NaN is missing. No mean is removed.
        max_lag: The last lag, in steps. For a field, a tuple with one for each axis.

    Returns:
        The autocovariance at the lags 0 … max_lag of a series, or −max_lag … max_lag on each axis
        of a field. For M channels it has two more axes, of shape (M, M).

    Example:
        >>> acf = bsjax.empirical_acf(np.array([1.0, -1.0, 1.0, -1.0]), 2)
        >>> [round(float(value), 2) for value in acf]
        [1.0, -1.0, 1.0]
    """
    given: Any = max_lag if np.ndim(max_lag) else [max_lag]
    max_lags = tuple(whole_number("max_lag", lag, 0) for lag in given)
    data = read_observations(y, DataArguments(expected=Expected(ndim=len(max_lags))))
    check_squares(data)
    require_grid(data, "The empirical ACF")
    _check_cross_products(data)
    if any(lag >= count for lag, count in zip(max_lags, data.shape, strict=True)):
        raise ValueError(f"max_lag must be below the data's length {data.shape}, but is {max_lag}.")
    return _empirical_acf(
        data.on_device().without_frame(), max_lags, data.frame.layout.has_channels
    )
