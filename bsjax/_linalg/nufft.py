"""Sums of complex waves of any frequencies at any points, by a non-uniform FFT of type 3.

A window spreads each wave onto a lattice of frequencies, an FFT takes those to a lattice of
positions, and the same window interpolates between the positions. The window's Fourier transform is
divided out on both sides. The window is Barnett, Magland and af Klinteberg's exponential of a
semicircle. Both lattices are oversampled by two, so each further cell of its width gains a digit.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from bsjax._linalg.arrays import Either, map_for_platform, namespace, take
from bsjax._linalg.fourier import fast_length

_SHARPNESS = 2.3  # the window's shape parameter per cell of width, which suits oversampling by two
_WINDOW_NODES = 64  # Gauss–Legendre nodes, ample for the transform of so smooth a window
_GATHERED_AT_ONCE = 2**18  # lattice values in one chunk of points, to stay in a CPU's cache


def _window(offsets: Float[Either, "*shape"], width: int) -> Float[Either, "*shape"]:
    """Evaluate the non-uniform FFT's spreading kernel, the exponential of a semicircle.

    Its `width` and the `offsets` from its centre are both in steps of the FFT's grid.
    """
    xp = namespace(offsets)
    inside = xp.maximum(1 - (2 * offsets / width) ** 2, 1e-4)  # the root's slope stays finite
    return xp.exp(_SHARPNESS * width * (xp.sqrt(inside) - 1))


def _window_transform(frequencies: Float[np.ndarray, "n"], width: int) -> Float[np.ndarray, "n"]:
    """Return the Fourier transform of the non-uniform FFT's spreading kernel.

    `frequencies` are in cycles per grid step, and must be at most 0.3 in magnitude, since the
    transform is interpolated by a Chebyshev polynomial. The kernel covers `width` grid steps.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_WINDOW_NODES)
    cells = nodes * width / 2

    def exact(squares: np.ndarray) -> np.ndarray:
        waves = np.cos(2 * np.pi * np.outer(np.sqrt(squares), cells))
        return waves @ (weights * _window(cells, width)) * width / 2

    return np.polynomial.Chebyshev.interpolate(exact, 16, [0, 0.09])(frequencies**2)


def _stencil(
    whole: Float[Either, "n"], offset: Float[Either, "n"], width: int
) -> tuple[Int[Either, "n"], Float[Either, "n width"]]:
    """Return the first of the `width` grid points round each position, and all their weights.

    The weights are the non-uniform FFT's spreading kernel. A position, in grid steps, is the
    integer `whole` plus `offset`, which are kept apart to avoid rounding.
    """
    first = namespace(offset).ceil(offset - width / 2)
    offsets = (first - offset)[:, None] + np.arange(width, dtype=offset.dtype)[None]
    return whole.astype(np.int32) + first.astype(np.int32), _window(offsets, width)


class WaveAxis(eqx.Module):
    """One axis of a non-uniform FFT, with the interpolation weights for a fixed set of points."""

    first: Int[Array, "n"]  # the first lattice cell that each point interpolates from
    weights: Float[Array, "n width"]
    gains: Float[Array, "size"]  # factors that undo the interpolation's taper, in the FFT's order
    period: float = eqx.field(static=True)  # a power of two, so that products with it are exact
    reach: float = eqx.field(static=True)  # the highest frequency that the lattice holds

    @staticmethod
    def lattice(extent: float, reach: float, width: int) -> tuple[float, int]:
        """Return the period and the size of the uniform FFT inside the non-uniform one.

        `extent` is the range of the points, `reach` the highest frequency, and `width` the number
        of grid steps that the spreading kernel covers.
        """
        period = 2.0 ** math.ceil(math.log2(2 * extent or 1 / (reach or 1)))
        return period, fast_length(math.ceil(4 * (reach * period + width)))

    @classmethod
    def of(cls, points: Float[np.ndarray, "n"], reach: float, width: int) -> "WaveAxis":
        """Plan one axis of a non-uniform FFT, for these points and frequencies up to `reach`.

        `width` is the number of grid steps that the spreading kernel covers. This runs in NumPy's
        float64.
        """
        period, size = cls.lattice(np.ptp(points), reach, width)
        positions = (points - (points.min() + points.max()) / 2) / period
        first, weights = _stencil(np.full(len(points), size // 2), positions * size, width)
        frequencies = np.fft.fftfreq(size)
        signs = (-1.0) ** np.arange(size)  # these move position zero to the middle of the lattice
        gains = (
            signs
            * size
            * (abs(frequencies) <= 0.25)
            / _window_transform(frequencies.clip(-0.25, 0.25), width)
        )
        weights = weights / _window_transform(positions, width)[:, None]
        return cls(first, weights, gains, period, reach=(size / 4 - width / 2) / period)

    @property
    def width(self) -> int:
        """Number of grid steps that the non-uniform FFT's spreading kernel covers."""
        return self.weights.shape[1]

    def cells_near(
        self, bases: Float[Array, "J"], offsets: Float[Array, "J"] | float
    ) -> tuple[Int[Array, "J width"], Float[Array, "J width"]]:
        """Return the non-uniform FFT's grid indices round each frequency `bases + offsets`.

        Also return the spreading kernel's weight at each index. The two parts of a frequency are
        kept apart to avoid rounding.
        """
        cells = bases * self.period
        whole = jnp.round(cells)
        first, window = _stencil(whole, cells - whole + offsets * self.period, self.width)
        indices = first[:, None] + np.arange(self.width, dtype=np.int32)[None]
        return indices % len(self.gains), window

    def spread(
        self,
        bases: Float[Array, "J"],
        offsets: Float[Array, "J"],
        amplitudes: Inexact[Array, "J ..."],
    ) -> Inexact[Array, "size ..."]:
        """Spread complex sinusoids onto the FFT's regular frequency grid (the gridding step).

        They have these `amplitudes`, and the frequencies `bases + offsets`, whose two parts are
        kept apart to avoid rounding. The result is also divided by the spreading kernel's Fourier
        transform, ready for `at_points`.
        """
        indices, window = self.cells_near(bases, offsets)
        terms = window[..., None] * amplitudes.reshape(len(bases), 1, -1)
        lattice = jnp.zeros((len(self.gains), terms.shape[-1]), terms.dtype).at[indices].add(terms)
        return (self.gains[:, None] * lattice).reshape(-1, *amplitudes.shape[1:])


def spread_in_plane(
    axes: tuple[WaveAxis, ...], omega: Float[Array, "J 2"], amplitudes: Complex[Array, "J"]
) -> Complex[Array, "rows columns"]:
    """Spread plane waves of scattered 2-D frequencies `omega` onto the FFT's regular grid.

    This is the gridding step of a non-uniform FFT planned by `axes`, which `at_points` completes.
    The result is also divided by the spreading kernel's Fourier transform.
    """
    (rows, row_window), (columns, column_window) = map(
        WaveAxis.cells_near, axes, omega.T, (0.0, 0.0)
    )
    gains = jnp.outer(axes[0].gains, axes[1].gains)
    terms = (amplitudes[:, None] * row_window)[..., None] * column_window[:, None]
    lattice = jnp.zeros(gains.shape, terms.dtype)
    return gains * lattice.at[rows[..., None], columns[:, None]].add(terms)


def at_points(
    axes: tuple[WaveAxis, ...], lattice: Complex[Array, "*sizes M"], is_real: bool
) -> Inexact[Array, "n M"]:
    """Finish a non-uniform FFT: evaluate a sum of complex sinusoids at the points of `axes`.

    `lattice` holds their amplitudes, already spread onto the FFT's regular frequency grid. If
    `is_real`, return only the real part.
    """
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
