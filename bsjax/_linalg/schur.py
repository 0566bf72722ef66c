"""Schur's recursion for a block Toeplitz covariance, nested to take O(n log² n) time.

Let a(z) and b(z) be the filters that give the errors of predicting forward and backward, and R(z)
the power series of the ACF. Step i takes (a; zb), and with it (U; V) = (a; zb) R, to

    diag(1, z) [[1, −K], [−K̃, 1]] (a; zb),    K = U_i V_i⁻¹,    K̃ = U_iᴴ U_0⁻¹.

K and K̃ are the reflection coefficients. So s steps are one transfer matrix Θ of polynomials of
degree s, which depends only on a window of the next s coefficients of the generators U and V. A
leaf takes its steps one by one. Each level above it calls the level below for one window after
another, and applies their Θ by FFT. On an accelerator, where each step would be a kernel launch,
`steps_at_once` replaces the lowest levels.

Step 0 makes (1; z) out of (1; 0), by K̃ = −1. Folding it into the first Θ keeps the polynomials of
the second kind, which are large at a sharp line and would cancel, out of every product. Steps
past the true length have K = 0, so one compiled size serves all shorter data.

The nested recursion is about as accurate as Levinson's, and less so than the plain Schur recursion.
So `toeplitz.py` checks its predictor, and near a singular matrix falls back on the plain recursion.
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
# Above this length the time lost to padding outweighs the time to compile more sizes.
_FINE_SIZES_FROM = 2**15
# Elimination is unrolled for up to this many channels, so that XLA can fuse its steps.
_UNROLLED_CHANNELS = 4
# An accelerator factorises a window of up to this many values directly, at a cubic cost.
_MOST_VALUES_AT_ONCE = 512


class Predictors(NamedTuple):
    """The forward and backward prediction-error filters of a series, and their errors' variances.

    The forward filter predicts the series' last value from all the others, and the backward filter
    its first. Both are padded with zeros. `log_determinant` is that of the series' Toeplitz
    covariance matrix.
    """

    forward: Inexact[Array, "M M n"]  # the filter a
    backward: Inexact[Array, "M M n"]  # the filter b
    variances: Inexact[Array, "2 M M"]
    log_determinant: Float[Array, ""]


def padded_length(length: int) -> int:
    """Return the size to which a series of this length is padded, so that few sizes are compiled.

    There are three sizes for each doubling, and more for long series.
    """
    if length > _FINE_SIZES_FROM:
        return fast_length(length, (1, 3, 5, 9, 15, 25, 27, 45))
    return fast_length(max(length, 16))


def _window_counts(size: int, channels: int) -> tuple[int, ...]:
    """Plan the divide-and-conquer Schur recursion of `size` steps, for this many `channels`.

    Returns the number of runs into which each level splits its steps, outermost level first. The
    result is empty if the steps are too few to need splitting.
    """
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
    """Return whether the ACF is short enough for Schur's recursion to skip divide and conquer."""
    return not _window_counts(acf.shape[-1], len(acf))


def _initial_theta(window: Inexact[Array, "2*M M s"]) -> np.ndarray:
    """Return the identity, which is the transfer matrix Θ before any step of Schur's recursion.

    Θ is the matrix of polynomials that maps the forward and backward prediction filters to those
    some steps later. For one channel only its first column is kept, as that determines the second.
    `window` gives only the type and the size, which is twice the number of channels.
    """
    return np.eye(len(window), 1 if len(window) == 2 else len(window), dtype=window.dtype)


def _transform_theta(
    theta: Inexact[Array, "2*M c s+1"], fourier: Fourier
) -> Complex[Array, "2*M 2*M F"]:
    """Return the FFT of Θ, the polynomial matrix that applies a run of Schur recursion steps.

    For one channel Θ is given by its first column. The second is the first one conjugated and
    reversed in time, with its rows swapped.
    """
    transform = fourier.forward(theta)
    if len(theta) > 2:
        return transform
    delay = fourier.delay(theta.shape[-1] - 1, transform.dtype)
    return jnp.concatenate([transform, delay[None, None] * jnp.conj(transform[::-1])], 1)


def _scalar_leaf(window: Inexact[Array, "2 1 s"], first: Array, length: Array) -> Steps:
    """Take a run of Schur recursion steps one by one, from step number `first`, for one channel.

    `window` holds a coefficient of each of the recursion's two generators for every step. Steps
    from `length` on do nothing. Returns the first column of the polynomial matrix Θ that applies
    all the steps to the prediction filters, None in place of the error variance that `_block_leaf`
    returns, and the reflection coefficients.

    One array holds both the generators and Θ. The generators shift left so that each step's pivot
    is at index zero, and Θ grows from the right into the entries that they free.
    """
    count = window.shape[-1]
    countdown = np.arange(count, -1, -1, dtype=first.dtype)

    def step(rows: Array, done: Either) -> tuple[Array, Array]:
        index = first + done
        # With the division last, XLA computes the gain once and vectorises the update.
        gain = jnp.where(index < length, jnp.where(index == 0, -1, rows[0, 0]), 0)
        gain = gain / jnp.where(index == 0, 1, rows[1, 0])
        upper = rows[0] - gain * rows[1]
        lower = jnp.where(countdown == done + 1, 0, rows[1] - jnp.conj(gain) * rows[0])
        return jnp.stack([shifted(upper, -1), lower]), gain

    rows = jnp.concatenate([window[:, 0], _initial_theta(window)], 1)
    rows, gains = jax.lax.scan(step, rows, np.arange(count, dtype=first.dtype), unroll=2)
    return rows[:, None], None, gains


def _right_divide(left: Inexact[Array, "2 M M"], right: Inexact[Array, "2 M M"]) -> Array:
    """Return left · right⁻¹ for a positive definite `right`, by Gauss–Jordan elimination."""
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
    """Take a run of block Schur recursion steps one by one, from step number `first`.

    `window` holds a coefficient of each of the recursion's two generators for every step, and
    `variance` is the covariance of the forward prediction error. Steps from `length` on do nothing.
    Returns the polynomial matrix Θ that applies all the steps to the prediction filters, the new
    `variance`, and the covariance of the backward prediction error after each step.

    Any columns of `window` beyond one per channel hold data. The third result is then, for each
    step, the forward error's covariance followed by the data's prediction errors at that time.
    """
    _, columns, count = window.shape
    size = len(variance)
    start = jnp.pad(_initial_theta(window)[..., None], [(0, 0), (0, 0), (count, 0)])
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

    # One array holds the generators and Θ, with the polynomials of each matrix row end to end.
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
    """Take a run of Schur recursion steps from step number `first`, by divide and conquer.

    The steps are split into `counts[0]` shorter runs, each of those into `counts[1]`, and so on.
    `window` holds a coefficient of each of the recursion's two generators for every step. Steps
    from `length` on do nothing. Unless `is_stepwise`, an accelerator takes a short run by one
    Cholesky factorisation.

    Returns the first `columns` columns of the polynomial matrix Θ that applies all the steps to the
    prediction filters, the forward prediction error's new `variance`, and each step's reflection
    coefficient (one channel) or error covariance (several).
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
    part_length = count // counts[0]

    def advance(state: tuple, offset: Either) -> tuple[tuple, Array]:
        coefficients, generators, total_theta, variance = state
        theta, variance, records = _level(
            counts[1:],
            coefficients,
            variance,
            first + offset,
            length,
            is_stepwise=is_stepwise,
        )
        theta = _transform_theta(theta, fourier)
        generators, total_theta = product(theta, generators), product(theta, total_theta)
        # The terms that wrap round in the product land on coefficients that are no longer needed.
        return (
            fourier.backward(generators, part_length, offset + part_length),
            generators,
            total_theta,
            variance,
        ), records

    generators = fourier.forward(window)
    start = _initial_theta(window)[:, :columns]
    total_theta = jnp.broadcast_to(start[..., None], (*start.shape, generators.shape[-1]))
    (_, _, total_theta, variance), records = jax.lax.scan(
        advance,
        varying_like(
            (window[..., :part_length], generators, total_theta.astype(generators.dtype), variance)
        ),
        np.arange(0, count, part_length, dtype=first.dtype),
    )
    # The upper rows of Θ have no last coefficient. The lower rows have no first coefficient, and
    # their last one has wrapped round to index zero.
    theta = fourier.backward(total_theta, count)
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
    """Run Schur's recursion on the first `length` lags of an ACF, to find its linear predictors.

    Returns a polynomial matrix that stacks the forward prediction-error filter on the backward one,
    the forward error's variance, and the backward error's covariance after each step. For one
    channel without `data`, the last two are None and the reflection coefficients. With `data`, each
    step gives the forward error's covariance and then the data's one-step prediction errors.

    The plain recursion takes quadratic time, and is backward stable. The divide-and-conquer one
    (`is_nested`) is faster, and needs `acf` padded to a size from `padded_length`.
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
    """Extract the prediction-error filters and the log-determinant from Schur's recursion.

    `steps` is what `schur` returned for the first `length` lags of `acf`. The log-determinant is
    that of their Toeplitz matrix, and is not finite unless that is positive definite.
    """
    count = acf.shape[-1]
    theta, variance, records = steps
    forward, backward = jnp.split(theta, 2)
    # Each step past `length` has delayed the backward filter once more, so undo that.
    backward = delayed(backward, length - count - 1)
    remaining = jnp.maximum(length - jnp.arange(count, dtype=length.dtype), 0)
    if variance is None:
        # log det T = n log R_0 + Σ (n − i) log(1 − |K_i|²)
        logs = jnp.log1p(-squared_magnitude(records))
        logs = jnp.where(remaining == length, jnp.log(acf[0, 0, 0].real), logs)
        weights = jnp.stack([jnp.ones_like(remaining), remaining]).astype(logs.dtype)
        log_variance, log_determinant = summed(weights * logs[None], 1)
        variances = jnp.full((2, 1, 1), jnp.exp(log_variance), acf.dtype)
    else:
        variances = jnp.stack([variance, records[length - 1]])
        log_determinant = summed(jnp.where(remaining > 0, whitener(records)[1], 0))
    forward, backward = (
        jnp.where(remaining[None, None] > 0, f[..., :count], 0) for f in (forward, backward)
    )
    return Predictors(forward, backward, variances, log_determinant)
