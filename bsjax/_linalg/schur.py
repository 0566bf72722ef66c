"""Schur's recursion for a block Toeplitz covariance, nested to take O(n log² n) time.

Let a(z) and b(z) be the filters that give the errors of predicting forward and backward, and R(z)
the power series of the ACF. Step i takes (a; zb), and with it (U; V) = (a; zb) R, to

    diag(1, z) [[1, −K], [−K̃, 1]] (a; zb),    K = U_i V_i⁻¹,    K̃ = U_iᴴ U_0⁻¹.

So s steps are one matrix Θ of polynomials of degree s, which depends only on the next s
coefficients of U and V. A leaf takes its steps one by one. Each level above it calls the level
below for one window of coefficients after another, and applies their Θ by FFT. On an accelerator,
where each step would be a launch, `steps_at_once` takes the place of the lowest levels.

Step 0 makes (1; z) out of (1; 0), by K̃ = −1. Folding it into the first Θ keeps the polynomials of
the second kind, which are large at a sharp line and would cancel, out of every product. Steps
past the true length have K = 0, so one compiled size serves all shorter data.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from bsjax._linalg.arrays import Either, adjoint, squared_magnitude, summed, varying_like
from bsjax._linalg.fourier import Fourier, delayed, fast_length, product, shifted
from bsjax._linalg.hermitian import whitener
from bsjax._linalg.schur_at_once import Steps, steps_at_once

# A step costs a fixed overhead and its window's length, and a level a few FFTs for each window.
# These sizes balance the two on a CPU.
_LEAF_STEPS = {"scalar": 256, "block": 24}
_WINDOWS_PER_LEVEL = 8
_FINE_SIZES_FROM = 2**15
_UNROLLED_CHANNELS = 4
_MOST_VALUES_AT_ONCE = 512  # of a window that an accelerator factorises


class Predictors(NamedTuple):
    """The filters of order length − 1, padded with zeros, and the variances of their errors."""

    forward: Inexact[Array, "M M n"]  # a
    backward: Inexact[Array, "M M n"]  # b
    variances: Inexact[Array, "2 M M"]
    log_determinant: Float[Array, ""]


def padded_length(length: int) -> int:
    """A size that holds this length: three to an octave, or more once time outweighs compiling."""
    if length > _FINE_SIZES_FROM:
        return fast_length(length, (1, 3, 5, 9, 15, 25, 27, 45))
    return fast_length(max(length, 16))


def _window_counts(size: int, channels: int) -> tuple[int, ...]:
    """How many windows each level has, from the top."""
    longest = _LEAF_STEPS["scalar" if channels == 1 else "block"]
    total = next(q for q in range(-(-size // longest), size + 1) if size % q == 0)
    counts = []
    for levels in range(math.ceil(math.log(total, _WINDOWS_PER_LEVEL) - 0.3), 0, -1):
        even = total ** (1 / levels)
        divisors = (q for q in range(1, total + 1) if total % q == 0)
        counts.append(min(divisors, key=lambda q: abs(math.log(q / even))))
        total //= counts[-1]
    return tuple(sorted(q for q in counts if q > 1))


def is_one_leaf(acf: Inexact[Array, "M M n"]) -> bool:
    """Whether the nested recursion is a single leaf, or one factorisation, at this size."""
    return not _window_counts(acf.shape[-1], len(acf))


def _start(window: Inexact[Array, "2*M M s"]) -> np.ndarray:
    """Θ before any step. For scalars its first column is enough: see `_transformed`."""
    return np.eye(len(window), 1 if len(window) == 2 else len(window), dtype=window.dtype)


def _transformed(
    theta: Inexact[Array, "2*M c s+1"], fourier: Fourier
) -> Complex[Array, "2*M 2*M F"]:
    """The transform of Θ. For scalars the second column is the first, reversed and swapped."""
    transform = fourier.forward(theta)
    if len(theta) > 2:
        return transform
    delay = fourier.delay(theta.shape[-1] - 1, transform.dtype)
    return jnp.concatenate([transform, delay[None, None] * jnp.conj(transform[::-1])], 1)


def _scalar_leaf(window: Inexact[Array, "2 1 s"], first: Array, length: Array) -> Steps:
    """The steps from `first` on, in a frame that moves with V so that the pivots stay in place.

    Θ grows from the right into the room that U and V give up.
    """
    count = window.shape[-1]
    places = np.arange(count, -1, -1, dtype=first.dtype)

    def step(rows: Array, done: Either) -> tuple[Array, Array]:
        index = first + done
        # With the division last, XLA finds K once and vectorises the update.
        gain = jnp.where(index < length, jnp.where(index == 0, -1, rows[0, 0]), 0)
        gain = gain / jnp.where(index == 0, 1, rows[1, 0])
        upper = rows[0] - gain * rows[1]
        lower = jnp.where(places == done + 1, 0, rows[1] - jnp.conj(gain) * rows[0])
        return jnp.stack([shifted(upper, -1), lower]), gain

    rows = jnp.concatenate([window[:, 0], _start(window)], 1)
    rows, gains = jax.lax.scan(step, rows, np.arange(count, dtype=first.dtype), unroll=2)
    return rows[:, None], None, gains


def _right_divide(left: Inexact[Array, "2 M M"], right: Inexact[Array, "2 M M"]) -> Array:
    """left · right⁻¹ for a positive definite `right`, by Gauss–Jordan elimination."""
    size = right.shape[-1]

    def eliminate(k: Array, both: Array) -> Array:
        column = jax.lax.dynamic_slice_in_dim(both, k, 1, 2)
        column = column / jax.lax.dynamic_slice_in_dim(column, k, 1, 1)
        rest = both - column * jax.lax.dynamic_slice_in_dim(both, k, 1, 1)
        return jnp.where(jnp.arange(size)[None, None] == k, column, rest)

    both = jnp.concatenate([right, left], 1)
    return jax.lax.fori_loop(0, size, eliminate, both, unroll=size <= _UNROLLED_CHANNELS)[:, size:]


def _block_leaf(
    window: Inexact[Array, "2*M M s"], variance: Array, first: Array, length: Array
) -> Steps:
    """As `_scalar_leaf`, with the polynomials of each row laid end to end.

    The window may have C more columns of data. Then each step's record is the variance of the
    forward error, followed by those errors in the data at the step's time.
    """
    _, columns, count = window.shape
    size = len(variance)
    start = jnp.pad(_start(window)[..., None], [(0, 0), (0, 0), (count, 0)])
    opening = -np.stack([np.zeros((size, size)), np.eye(size)]).astype(window.dtype)

    def times(gain: Array, rows: Array) -> Array:
        return product(gain[..., None], rows[:, None])[:, 0]

    def step(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        rows, variance = state
        mismatch, pivot = rows[..., : size * count : count]
        # Step 0 has no pivot yet, and dividing by it would make a derivative NaN.
        divisors = jnp.stack([jnp.where(index == 0, variance, pivot), variance])
        gains = _right_divide(jnp.stack([mismatch, adjoint(mismatch)]), divisors)
        gains = jnp.where(index == 0, opening, jnp.where(index < length, gains, 0))
        upper = rows[0] - times(gains[0], rows[1])
        lower = rows[1] - times(gains[1], rows[0])
        state = (
            jnp.stack([shifted(upper, -1), lower]),
            variance - times(gains[0], adjoint(mismatch)),
        )
        if columns > size:
            errors = upper[:, size * count : columns * count : count]
            return state, jnp.concatenate([state[1], errors], 1)
        return state, pivot - times(gains[1], mismatch)

    rows = jnp.concatenate([window.reshape(2, size, -1), start.reshape(2, size, -1)], -1)
    indices = first + jnp.arange(count, dtype=first.dtype)
    (rows, variance), pivots = jax.lax.scan(step, (rows, variance), indices)
    return rows[..., columns * count :].reshape(start.shape), variance, pivots


def _level(
    counts: tuple[int, ...],
    window: Inexact[Array, "2*M M s"],
    variance: Array | None,
    first: Either,
    length: Array,
    *,
    columns: int | None = None,
    is_stepwise: bool = False,
) -> Steps:
    """Take a window's Schur steps in `counts[0]` shorter windows. Θ may keep only `columns`.

    Unless `is_stepwise`, the platform chooses how to take a short window.
    """

    def cut(steps: Steps) -> Steps:
        return steps[0][:, :columns], steps[1], steps[2]

    if not is_stepwise and (not counts or window[0].size <= _MOST_VALUES_AT_ONCE):
        return jax.lax.platform_dependent(
            window,
            variance,
            first,
            length,
            cpu=functools.partial(_level, counts, columns=columns, is_stepwise=True),
            default=lambda *arguments: cut(steps_at_once(*arguments)),
        )
    if not counts:
        if variance is None:
            return _scalar_leaf(window, first, length)
        return cut(_block_leaf(window, variance, first, length))
    count = window.shape[-1]
    is_cyclic = jnp.finfo(window.dtype).bits == 32  # slower, but float32 has no digit to spare
    blocks = counts[0] * (1 + counts[0] % 2)
    fourier = Fourier(count, not jnp.iscomplexobj(window), blocks, is_cyclic)
    part = count // counts[0]

    def advance(state: tuple, offset: Either) -> tuple[tuple, Array]:
        coefficients, series, total, variance = state
        theta, variance, records = _level(
            counts[1:],
            coefficients,
            variance,
            first + offset,
            length,
            is_stepwise=is_stepwise,
        )
        theta = _transformed(theta, fourier)
        series, total = product(theta, series), product(theta, total)
        # What wraps round in the product lands on coefficients that are used up.
        return (fourier.backward(series, part, offset + part), series, total, variance), records

    series = fourier.forward(window)
    start = _start(window)[:, :columns]
    total = jnp.broadcast_to(start[..., None], (*start.shape, series.shape[-1]))
    (_, _, total, variance), records = jax.lax.scan(
        advance,
        varying_like((window[..., :part], series, total.astype(series.dtype), variance)),
        np.arange(0, count, part, dtype=first.dtype),
    )
    # The upper rows have no last coefficient. The lower have no first, and their last wraps there.
    theta = fourier.backward(total, count)
    theta = jnp.concatenate([theta, theta[..., :1] if is_cyclic else -theta[..., :1]], 2)
    absent = np.repeat([count, 0], len(theta) // 2)[:, None, None]
    theta = jnp.where(jnp.arange(count + 1)[None, None] == absent, 0, theta)
    return theta, variance, records.reshape(count, *records.shape[2:])


def schur(
    acf: Inexact[Array, "M M n"],
    length: Int[Array, ""],
    data: Inexact[Array, "M C n"] | None = None,
    *,
    is_nested: bool,
) -> Steps:
    """All steps for the first `length` lags. The upper rows of their Θ are the forward predictor.

    The plain recursion takes O(n²) time, and is backward stable. The nested one needs an n from
    `padded_length`. With `data`, the steps record prediction errors, as `_block_leaf` describes.
    """
    size, _, count = acf.shape
    window = acf if data is None else jnp.concatenate([acf, data], 1)
    return _level(
        _window_counts(count, size) if is_nested else (),
        jnp.pad(window, [(0, size), (0, 0), (0, 0)]),
        None if window.shape[1] == 1 else acf[..., 0],
        np.zeros((), length.dtype),
        length,
        columns=size,
        is_stepwise=not is_nested or data is not None,
    )


def predictors(acf: Inexact[Array, "M M n"], steps: Steps, length: Int[Array, ""]) -> Predictors:
    """From what `schur` returns. NaN unless the first `length` lags are positive definite."""
    count = acf.shape[-1]
    theta, variance, records = steps
    forward, backward = jnp.split(theta, 2)
    # Each idle step has delayed b once more.
    backward = delayed(backward, length - count - 1)
    left = jnp.maximum(length - jnp.arange(count, dtype=length.dtype), 0)
    if variance is None:
        # log det T = n log R_0 + Σ (n − i) log(1 − |K_i|²)
        logs = jnp.log1p(-squared_magnitude(records))
        logs = jnp.where(left == length, jnp.log(acf[0, 0, 0].real), logs)
        weights = jnp.stack([jnp.ones_like(left), left]).astype(logs.dtype)
        log_variance, log_determinant = summed(weights * logs[None], 1)
        variances = jnp.full((2, 1, 1), jnp.exp(log_variance), acf.dtype)
    else:
        variances = jnp.stack([variance, records[length - 1]])
        log_determinant = summed(jnp.where(left > 0, whitener(records)[1], 0))
    forward, backward = (
        jnp.where(left[None, None] > 0, f[..., :count], 0) for f in (forward, backward)
    )
    return Predictors(forward, backward, variances, log_determinant)
