"""Evaluating a spline's transform at many lags in a plane, by interpolation in a table.

The transform has no frequency past the spline's knots, so its values on a fine enough grid fix it
everywhere. Its value at a lag is a weighted sum of the w × w grid values around that lag, with a
Kaiser–Bessel window of width w on each axis, as in a non-uniform FFT. A short filter first divides
the window's own transform out of each axis's B-splines. The table is then one matrix product, and
the cost of a lag does not depend on the number of knots.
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

from bsjax._linalg.arrays import Either, any_in_batch, in_required_modes, map_for_platform, matmul
from bsjax._splines.transform import basis_transform

# Grid steps per cycle of the highest frequency. With this many, the windows below err by at most
# 1e-7 of the variance in float32, and 1e-14 in float64.
_STEPS_PER_CYCLE = 5
# The window's width in grid steps, and the number of terms in the polynomials that approximate it.
_WIDTH_AND_TERMS = {"float32": (8, 8), "float64": (16, 12)}
FEWEST_PLANE_LAGS = 2**16  # with fewer lags, a table saves less time than it takes to compile
_MOST_CELLS = 2**22  # bounds the table's memory; up to this, it has about one cell per lag
_LAGS_AT_ONCE = 2**13  # lags in a chunk, so that its arrays stay in a CPU's cache


class _Window(NamedTuple):
    """A Kaiser–Bessel kernel that interpolates a tabulated ACF along one axis of lags.

    It comes with a sharpening filter, which is applied to the table to undo the kernel's blur.
    """

    powers: Float[np.ndarray, "terms w"]  # each weight, as a polynomial in an offset in [−1, 1]
    sharpening: Float[np.ndarray, "taps"]  # the filter's taps

    @staticmethod
    @functools.cache
    def of(dtype: np.dtype) -> "_Window":
        """Design the Kaiser–Bessel interpolation kernel and its sharpening filter for `dtype`.

        The kernel is wider in float64 than in float32, for more digits.
        """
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
        """Number of grid values along an axis that the interpolation reads for one lag."""
        return self.powers.shape[1]

    def weights(self, offsets: Float[Array, "n"]) -> Float[Array, "n w"]:
        """Return the interpolation weights of the `self.width` grid values around each lag.

        `offsets` gives each lag's position between its two nearest grid points, from −1 to 1.
        """
        highest, *lower = self.powers[::-1, None]
        return functools.reduce(lambda total, row: total * offsets[:, None] + row, lower, highest)


class _TableAxis(NamedTuple):
    """One axis of the grid on which a 2-D ACF is tabulated: the lags (first + index) · step."""

    step: Float[Array, ""]
    first: Float[Array, ""]  # the first lag, in steps

    def sharpened_basis(
        self, count: int, knots: Float[Array, "K"], degree: int
    ) -> Complex[Array, "count m"]:
        """Return the B-splines' prefiltered Fourier transforms at this grid's first `count` lags.

        The filter is a deconvolution: it cancels the smoothing of the Kaiser–Bessel kernel that
        will interpolate between these lags.
        """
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
        """Return the first grid index and the weights by which to interpolate at each lag in `tau`.

        The weights apply to successive grid points from that index. `count` is the number of grid
        points on this axis.
        """
        window = _Window.of(tau.dtype)
        cells = jnp.floor(tau / self.step)
        starts = (cells - self.first).astype(np.int32) - (window.width // 2 - 1)
        weights = window.weights(2 * (tau - cells * self.step) / self.step - 1)
        return jnp.clip(starts, 0, count - window.width)[:, None], weights


_Axes = tuple[_TableAxis, ...]
_Lags = tuple[Float[Array, "n"], ...]  # kept apart, as XLA is slow along a last axis of length 2


def _blocks(table: Array, corners: Int[Array, "n D"], shape: tuple[int, ...]) -> Array:
    """Gather the blocks of `table` that have the given `shape` and start at `corners`."""
    axes = tuple(range(len(shape)))
    numbers = jax.lax.GatherDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)
    return jax.lax.gather(table, corners, numbers, shape, mode="promise_in_bounds")


def _interpolated(table: Inexact[Array, "a a"], axes: _Axes, tau: _Lags) -> Inexact[Array, "n"]:
    """Interpolate a two-dimensional ACF at the lags `tau`, from its `table` on the grid `axes`.

    The sum runs row by row, so that XLA reads the table in place and copies no block of it.
    """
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
@in_required_modes
def _interpolate_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the interpolation of a tabulated 2-D ACF, in the table and in the lags."""
    table, axes, tau = primals
    table_change, _, lag_changes = tangents

    def by_blocks(chunk: _Lags) -> Array:
        # In reverse mode a gather of whole blocks becomes one scatter. Gathering row by row, as
        # `_interpolated` does, would fill a separate table for each row.
        (top, down), (left, across) = map(_TableAxis.stencils, axes, chunk, table.shape)
        blocks = _blocks(table_change, jnp.concatenate([top, left], 1), (down.shape[1],) * 2)
        return (blocks * (down[:, :, None] * across[:, None])).sum((1, 2))

    values = _interpolate(*primals)
    change = jnp.zeros_like(values)
    if not isinstance(table_change, SymbolicZero):
        change += map_for_platform(by_blocks, tau, _LAGS_AT_ONCE // 4)
    if not isinstance(lag_changes[0], SymbolicZero):  # both axes' lags come from one array
        change += jax.jvp(functools.partial(_interpolated, table, axes), (tau,), (lag_changes,))[1]
    return values, change


def _covering_axis(tau: Float[Array, "n"], knots: Float[Array, "K"]) -> tuple[_TableAxis, Array]:
    """Choose one axis of the grid of lags on which to tabulate a spline's ACF.

    Returns a grid that resolves the highest frequency among `knots`, and how many of its points are
    needed to span the lags `tau`.
    """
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
    """Evaluate a 2-D spline's Fourier transform at many lags `tau`, by interpolation if possible.

    The transform is tabulated on a grid fine enough for its highest frequency, with about as many
    points as there are lags. If that grid does not span the lags, the result is `directly(tau)`.
    `contracted` takes the transforms of each axis's B-splines, and combines them with the spline's
    coefficients into its transform on the grid. With `is_even`, τ and −τ have the same value, so
    the table covers only half the plane.
    """
    # An odd side keeps the table's rows from competing for the same cache lines.
    side = math.isqrt(min(len(tau), _MOST_CELLS)) | 1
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
