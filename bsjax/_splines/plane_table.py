"""Evaluating a spline's transform at many lags in a plane, by interpolation in a table.

The transform has no frequency past its knots, so its values on a fine enough grid fix it
everywhere. Each lag is a weighted sum of the w × w grid values around it, with a Kaiser–Bessel
window on each axis, as in a non-uniform FFT. A short filter first divides the window's own
transform out of each axis's B-splines. The table is then one matrix product, and the cost of a lag
does not depend on the number of knots.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.polynomial import chebyshev, polynomial

from bsjax._linalg.arrays import Either, any_in_batch, in_own_modes, map_for_platform, matmul
from bsjax._splines.transform import basis_transform

# With this many grid steps per cycle of the highest frequency, windows of these widths err by at
# most 1e-7 and 1e-14 of the variance. The polynomials that stand for them have so many terms.
_STEPS_PER_CYCLE = 5
_WIDTH_AND_TERMS = {"float32": (8, 8), "float64": (16, 12)}
FEWEST_PLANE_LAGS = 2**16  # fewer gain less from a table than it costs to compile
_MOST_CELLS = 2**22  # below that, a table has a cell for each lag
_LAGS_AT_ONCE = 2**13


class _Window(NamedTuple):
    """The interpolation on one axis."""

    powers: Float[np.ndarray, "terms w"]  # each weight's polynomial in an offset from −1 to 1
    sharpening: Float[np.ndarray, "taps"]  # the filter that undoes the window's blur

    @staticmethod
    @functools.cache
    def of(dtype: np.dtype) -> "_Window":
        width, terms = _WIDTH_AND_TERMS[dtype.name]
        shape = np.pi * width * (1 - 1 / _STEPS_PER_CYCLE)
        nodes = chebyshev.chebpts1(terms)
        offsets = (nodes[:, None] + width - 1) / 2 - np.arange(width)
        weights = np.i0(shape * np.sqrt(1 - (2 * offsets / width) ** 2)) / np.i0(shape)
        radians = np.pi / _STEPS_PER_CYCLE * (1 + chebyshev.chebpts1(32 * width))
        root = np.sqrt(shape**2 - (width * radians / 2) ** 2)
        blur = width * np.sinh(root) / root / np.i0(shape)
        waves = blur[:, None] * np.cos(np.outer(radians, np.arange(2 * width + 1)))
        cosines = np.linalg.lstsq(waves, np.ones(len(blur)), rcond=1e-15)[0]
        taps = np.concatenate([cosines[:0:-1] / 2, cosines[:1], cosines[1:] / 2])
        powers = polynomial.polyfit(nodes, weights, terms - 1)
        return _Window(powers.astype(dtype), taps.astype(dtype))

    @property
    def width(self) -> int:
        """Number of grid values that a lag reads along an axis."""
        return self.powers.shape[1]

    def weights(self, offsets: Float[Array, "n"]) -> Float[Array, "n w"]:
        """The weights of the grid values around lags that have these offsets in their cells."""
        highest, *lower = self.powers[::-1, None]
        return functools.reduce(lambda total, row: total * offsets[:, None] + row, lower, highest)


class _TableAxis(NamedTuple):
    """Where the table's values lie along one axis."""

    step: Float[Array, ""]
    first: Float[Array, ""]  # in steps

    def sharpened_basis(
        self, count: int, knots: Float[Array, "K"], degree: int
    ) -> Complex[Array, "count m"]:
        """The filtered transforms of the B-splines, at so many grid points."""
        sharpening = _Window.of(self.step.dtype).sharpening
        reach = len(sharpening) // 2
        lags = (self.first + jnp.arange(-reach, count + reach, dtype=self.step.dtype)) * self.step
        basis = basis_transform(lags, knots, degree)

        def add_tap(total: Array, tap: tuple[Either, Either]) -> tuple[Array, None]:
            start, weight = tap
            return total + weight * jax.lax.dynamic_slice_in_dim(basis, start, count), None

        taps = np.arange(len(sharpening), dtype=np.int32), sharpening
        return jax.lax.scan(add_tap, jnp.zeros_like(basis[:count]), taps)[0]

    def stencils(
        self, tau: Float[Array, "n"], count: int
    ) -> tuple[Int[Array, "n 1"], Float[Array, "n w"]]:
        """The first of the grid points that each lag reads, and the weights of them all."""
        window = _Window.of(tau.dtype)
        cells = jnp.floor(tau / self.step)
        starts = (cells - self.first).astype(np.int32) - (window.width // 2 - 1)
        weights = window.weights(2 * (tau - cells * self.step) / self.step - 1)
        return jnp.clip(starts, 0, count - window.width)[:, None], weights


_Axes = tuple[_TableAxis, ...]
_Lags = tuple[Float[Array, "n"], ...]  # kept apart, as XLA is slow along a last axis of length 2


def _blocks(table: Array, corners: Int[Array, "n D"], shape: tuple[int, ...]) -> Array:
    """The blocks of the table that have this shape and start at these corners."""
    axes = tuple(range(len(shape)))
    numbers = jax.lax.GatherDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)
    return jax.lax.gather(table, corners, numbers, shape, mode="promise_in_bounds")


def _interpolated(table: Inexact[Array, "a a"], axes: _Axes, tau: _Lags) -> Inexact[Array, "n"]:
    """Written row by row, so that XLA reads the table in place and copies no block of it."""
    side = len(table)
    flat = table.ravel()

    def in_chunk(chunk: _Lags) -> Array:
        (top, down), (left, across) = map(_TableAxis.stencils, axes, chunk, table.shape)
        width = down.shape[1]
        rows = (
            down[:, row, None] * _blocks(flat[row * side :], top * side + left, (width,))
            for row in range(width)
        )
        return matmul(functools.reduce(jnp.add, rows) * across, np.ones(width, table.dtype))

    return map_for_platform(in_chunk, tau, _LAGS_AT_ONCE)


_interpolate = jax.custom_jvp(_interpolated)


@functools.partial(_interpolate.defjvp, symbolic_zeros=True)
@in_own_modes
def _interpolate_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    table, axes, tau = primals
    table_change, _, lag_changes = tangents

    def by_blocks(chunk: _Lags) -> Array:
        # Its transpose adds a whole block at a time, where the rows' would fill a table each.
        (top, down), (left, across) = map(_TableAxis.stencils, axes, chunk, table.shape)
        blocks = _blocks(table_change, jnp.concatenate([top, left], 1), (down.shape[1],) * 2)
        return (blocks * (down[:, :, None] * across[:, None])).sum((1, 2))

    values = _interpolate(*primals)
    change = jnp.zeros_like(values)
    if not isinstance(table_change, SymbolicZero):
        change += map_for_platform(by_blocks, tau, _LAGS_AT_ONCE // 4)
    if not isinstance(lag_changes[0], SymbolicZero):  # both come from one array
        change += jax.jvp(functools.partial(_interpolated, table, axes), (tau,), (lag_changes,))[1]
    return values, change


def _covering_axis(tau: Float[Array, "n"], knots: Float[Array, "K"]) -> tuple[_TableAxis, Array]:
    """A grid that is fine enough for these knots, and how many of its points the lags need."""
    tau, knots = jax.lax.stop_gradient((tau, knots))
    half_width = _Window.of(tau.dtype).width // 2
    # A step with few digits has exact multiples, so an offset keeps all the digits of its lag.
    step = 1 / (_STEPS_PER_CYCLE * (1 + 2**-5) * jnp.maximum(-knots[0], knots[-1]))
    step = jax.lax.reduce_precision(step.astype(tau.dtype), jnp.finfo(tau.dtype).nexp, 4)
    # A spare cell at each end allows for another rounding of the same quotient.
    first = jnp.floor(tau.min() / step) - half_width
    return _TableAxis(step, first), jnp.floor(tau.max() / step) - first + half_width + 2


def evaluate_in_plane(
    directly: Callable[[Float[Array, "n 2"]], Inexact[Array, "n"]],
    contracted: Callable[[list[Array]], Inexact[Array, "a b"]],
    tau: Float[Array, "n 2"],
    knots: Sequence[Float[Either, "_K"]],
    degrees: Sequence[int],
    is_even: bool,
) -> Inexact[Array, "n"]:
    """`directly(tau)`, through a table if one with about as many cells as lags spans them all.

    `contracted` gives the same function on a grid, from the transforms of each axis's B-splines.
    An even function needs half the table.
    """
    side = math.isqrt(min(len(tau), _MOST_CELLS)) | 1  # odd, so that its rows share the cache
    lags = tau[:, 0], tau[:, 1]
    if is_even:
        lags = jnp.where(lags[1] < 0, -lags[0], lags[0]), jnp.where(lags[1] < 0, -lags[1], lags[1])
    axes, needed = zip(*map(_covering_axis, lags, knots), strict=True)

    @jax.checkpoint
    def through_table() -> Array:
        bases = map(_TableAxis.sharpened_basis, axes, (side, side), knots, degrees)
        return _interpolate(contracted(list(bases)), axes, lags)

    is_covered = jnp.maximum(*needed) <= side
    return jax.lax.cond(
        any_in_batch(~is_covered), lambda: directly(jnp.stack(lags, 1)), through_table
    )
