"""Sums of waves of any frequencies at any points: a non-uniform FFT of the third type.

Each wave is spread by a window onto a lattice of frequencies, an FFT takes those to a lattice of
places, and the same window interpolates between these. Its transform is divided out on both sides.
The window is Barnett, Magland and af Klinteberg's exponential of a semicircle. Both lattices are
twice as fine as they need be, so each further cell of its width gains a digit.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from bsjax._linalg.arrays import Either, map_for_platform, namespace, take
from bsjax._linalg.fourier import fast_length

_SHARPNESS = 2.3  # for each cell of the window
_WINDOW_NODES = 64
_GATHERED_AT_ONCE = 2**18


def _window(offsets: Float[Either, "*shape"], width: int) -> Float[Either, "*shape"]:
    xp = namespace(offsets)
    inside = xp.maximum(1 - (2 * offsets / width) ** 2, 1e-4)  # the root's slope stays finite
    return xp.exp(_SHARPNESS * width * (xp.sqrt(inside) - 1))


def _window_transform(turns: Float[np.ndarray, "n"], width: int) -> Float[np.ndarray, "n"]:
    """At these cycles for each cell."""
    nodes, weights = np.polynomial.legendre.leggauss(_WINDOW_NODES)
    cells = nodes * width / 2

    def exact(squares: np.ndarray) -> np.ndarray:
        waves = np.cos(2 * np.pi * np.outer(np.sqrt(squares), cells))
        return waves @ (weights * _window(cells, width)) * width / 2

    return np.polynomial.Chebyshev.interpolate(exact, 16, [0, 0.09])(turns**2)


def _stencil(
    whole: Float[Either, "n"], rest: Float[Either, "n"], width: int
) -> tuple[Int[Either, "n"], Float[Either, "n width"]]:
    """The first of the cells near `whole + rest`, and the window at each."""
    first = namespace(rest).ceil(rest - width / 2)
    offsets = (first - rest)[:, None] + np.arange(width, dtype=rest.dtype)[None]
    return whole.astype(np.int32) + first.astype(np.int32), _window(offsets, width)


class WaveAxis(eqx.Module):
    """One axis of the transform, for fixed points."""

    first: Int[Array, "n"]  # the first cell of places that each point reads
    weights: Float[Array, "n width"]
    gains: Float[Array, "size"]  # that undo the interpolation, in the FFT's order
    period: float = eqx.field(static=True)  # a power of two, so that products with it are exact
    reach: float = eqx.field(static=True)  # the highest frequency that it takes

    @staticmethod
    def lattice(extent: float, reach: float, width: int) -> tuple[float, int]:
        """The period and the size of the FFT, for points this far apart."""
        period = 2.0 ** math.ceil(math.log2(2 * extent or 1 / (reach or 1)))
        return period, fast_length(math.ceil(4 * (reach * period + width)))

    @classmethod
    def of(cls, points: Float[np.ndarray, "n"], reach: float, width: int) -> "WaveAxis":
        """On the host in float64, for frequencies up to at least `reach`."""
        period, size = cls.lattice(np.ptp(points), reach, width)
        shares = (points - (points.min() + points.max()) / 2) / period
        first, weights = _stencil(np.full(len(points), size // 2), shares * size, width)
        turns = np.fft.fftfreq(size)
        signs = (-1.0) ** np.arange(size)  # they move place zero to the middle
        gains = (
            signs * size * (abs(turns) <= 0.25) / _window_transform(turns.clip(-0.25, 0.25), width)
        )
        weights = weights / _window_transform(shares, width)[:, None]
        return cls(first, weights, gains, period, reach=(size / 4 - width / 2) / period)

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    def cells_near(
        self, bases: Float[Array, "J"], offsets: Float[Array, "J"] | float
    ) -> tuple[Int[Array, "J width"], Float[Array, "J width"]]:
        """The lattice's cells about the frequencies `bases + offsets`, and the window at each."""
        cells = bases * self.period
        whole = jnp.round(cells)
        first, window = _stencil(whole, cells - whole + offsets * self.period, self.width)
        places = first[:, None] + np.arange(self.width, dtype=np.int32)[None]
        return places % len(self.gains), window

    def spread(
        self,
        bases: Float[Array, "J"],
        offsets: Float[Array, "J"],
        amplitudes: Inexact[Array, "J ..."],
    ) -> Inexact[Array, "size ..."]:
        """Waves of the frequencies `bases + offsets`, which are never rounded, on the lattice."""
        places, window = self.cells_near(bases, offsets)
        shares = window[..., None] * amplitudes.reshape(len(bases), 1, -1)
        lattice = (
            jnp.zeros((len(self.gains), shares.shape[-1]), shares.dtype).at[places].add(shares)
        )
        return (self.gains[:, None] * lattice).reshape(-1, *amplitudes.shape[1:])


def spread_in_plane(
    axes: tuple[WaveAxis, ...], omega: Float[Array, "J 2"], amplitudes: Complex[Array, "J"]
) -> Complex[Array, "rows columns"]:
    """Waves of scattered frequencies, on the lattice of two axes."""
    (rows, down), (columns, across) = map(WaveAxis.cells_near, axes, omega.T, (0.0, 0.0))
    gains = jnp.outer(axes[0].gains, axes[1].gains)
    shares = (amplitudes[:, None] * down)[..., None] * across[:, None]
    return gains * jnp.zeros(gains.shape, shares.dtype).at[rows[..., None], columns[:, None]].add(
        shares
    )


def at_points(
    axes: tuple[WaveAxis, ...], lattice: Complex[Array, "*sizes M"], is_real: bool
) -> Inexact[Array, "n M"]:
    """The sum of the waves that were spread along every axis, or its real part."""
    field = jnp.fft.ifftn(lattice, axes=range(len(axes)))
    field = (field.real if is_real else field).reshape(-1, lattice.shape[-1])
    sizes = lattice.shape[:-1]
    corners = np.indices([axis.width for axis in axes]).reshape(len(axes), -1)
    offsets = np.asarray(np.ravel_multi_index(tuple(corners), sizes), np.int32)

    def products(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)

    def interpolated(chunk: tuple[Array, list[Array]]) -> Array:
        first, weights = chunk
        values = take(field, first[:, None] + offsets[None])
        return (functools.reduce(products, weights)[..., None] * values).sum(1)

    first = jnp.ravel_multi_index([axis.first for axis in axes], sizes, mode="clip")
    rows = first, [jnp.asarray(axis.weights) for axis in axes]
    return map_for_platform(
        interpolated, rows, _GATHERED_AT_ONCE // (len(offsets) * field.shape[1])
    )
