"""The automatic model's spectrum of cubic B-splines and peaks, with its derivatives.

Each B-spline and each peak is a product of one factor for each axis. So each axis has a table, with
a column for every B-spline, every peak, and every peak's derivatives in frequency and in log width.
A function's "flat index" counts it among all products of one column from each table.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._linalg.arrays import Either, adjoint, namespace
from bsjax._linalg.portable import map_rows

_CACHED_WAVES = 2**15  # lags × peaks computed at once: few enough to stay in the CPU's cache


def lower_triangles(
    links: Float[Either, "*batch M*(M-1)"], size: int
) -> Inexact[Either, "*batch M M"]:
    """Unpack real parameters `links` into strictly lower triangular `size` × `size` matrices.

    These matrices set the coherence and phase between channels. The last axis of `links` holds the
    entries' real parts, and then their imaginary parts. Every entry is divided by √2.
    """
    xp = namespace(links)
    count = links.shape[-1] // 2
    if not count:
        return xp.zeros((*links.shape[:-1], 1, 1))
    indices = np.full((size, size), count)
    indices[np.tril_indices(size, -1)] = np.arange(count)
    entries = (links[..., :count] + 1j * links[..., count:]) / math.sqrt(2)
    return xp.concatenate([entries, 0 * entries[..., :1]], -1)[..., indices]


def peak_table(
    frequencies: Float[Either, "q"],
    widths: Float[Either, "q"],
    is_even: bool,
    lags: Float[Either, "n"],
) -> Inexact[Either, "n 3*q"]:
    """Tabulate the ACF sinc⁴(wτ) exp(2πifτ) of each spectral peak at the `lags` τ of one axis.

    Here f is one of `frequencies`, and w is one of `widths`. There are three blocks of columns: the
    ACFs, their derivatives in f, and their derivatives in log w. `is_even` keeps only the real
    part.
    """
    xp = namespace(lags, frequencies)

    def table(tau: Either) -> Either:
        x = np.pi * tau[:, None] * widths
        radians = 2 * np.pi * tau[:, None]
        sinc = xp.where(x == 0, 1, xp.sin(x) / x)
        cos = xp.cos(radians * frequencies)
        sin = xp.sin(radians * frequencies)
        cube = sinc * sinc * sinc
        waves, wave_slopes = (cos, -sin) if is_even else (cos + 1j * sin, 1j * cos - sin)
        envelope = cube * sinc
        # For a narrow peak cos x − sinc x is lost to rounding, so use its Taylor series.
        is_tiny = abs(x) < xp.finfo(x.dtype).eps ** 0.25
        by_width = 4 * cube * xp.where(is_tiny, -x * x / 3, xp.cos(x) - sinc)
        return xp.concatenate(
            [envelope * waves, envelope * radians * wave_slopes, by_width * waves], 1
        )

    return map_rows(xp, table, lags, _CACHED_WAVES // max(len(frequencies), 1), in_threads=True)


def peak_functions(count: int, sizes: list[int], firsts: list[int]) -> np.ndarray:
    """Return the flat indices of `count` peaks and their derivatives in a tensor-product basis.

    Each axis has `sizes[axis]` functions, of which the peaks' start at `firsts[axis]`. A flat index
    counts the products of one function per axis in C order. The result has a column for each peak.
    Its rows are the peak itself, its derivative in frequency on each axis, and its derivative in
    log width on each axis.
    """
    ndim = len(sizes)
    kinds = np.concatenate(
        [np.zeros((1, ndim), int), np.eye(ndim, dtype=int), 2 * np.eye(ndim, dtype=int)]
    )
    columns = np.array(firsts)[:, None, None] + count * kinds.T[..., None] + np.arange(count)
    return np.ravel_multi_index(tuple(columns), sizes) if count else columns[0]


class Mixture(NamedTuple):
    """The spectrum of an automatically chosen kernel: a weighted sum of cubic B-splines and peaks.

    Each weight is a positive semidefinite channel-by-channel matrix T Tᴴ, with T = `scaled @
    mixing`. `scaled` sets the channels' powers, and the unit lower triangular `mixing` couples the
    channels. The m B-splines come before the q peaks.
    """

    knots: tuple[Float[Either, "_K"], ...]
    scaled: Inexact[Either, "m+q M M"]  # a fixed factor times diag exp(log powers / 2)
    mixing: Inexact[Either, "m+q M M"]  # unit lower triangular; it couples the channels
    frequencies: Float[Either, "q D"]
    widths: Float[Either, "q D"]  # a peak's knots are this far apart

    @property
    def coefficients(self) -> Inexact[Either, "m+q M M"]:
        """The coefficient matrix of each B-spline and peak. A peak's is its covariance at lag 0."""
        roots = self.scaled @ self.mixing
        return roots @ adjoint(roots)

    def sizes(self) -> list[int]:
        """Return the number of basis functions on each axis: the B-splines, and three per peak.

        A peak's three are its shape and that shape's derivatives in frequency and in log width.
        """
        return [len(knots) - 4 + 3 * len(self.widths) for knots in self.knots]

    def places(self) -> np.ndarray:
        """Return the flat index of each B-spline and each peak in the tensor-product basis.

        That basis holds every product of one function per axis, the peaks' derivatives included.
        The indices are in the order of `coefficients`.
        """
        size = self.scaled.shape[-1]
        return self.changes()[0][: len(self.scaled) * size : size]

    def changes(self) -> tuple[np.ndarray, Inexact[Either, "J M M"]]:
        """Return the spectrum's derivatives in all parameters but those that couple channels.

        The parameters are each B-spline's and peak's log power in each channel, then the peaks'
        frequencies, then their log widths. Each derivative is one basis function times one
        channel-by-channel matrix. Returns those functions' flat indices in the tensor-product
        basis, and the matrices.
        """
        xp = namespace(self)
        size = self.scaled.shape[-1]
        q, ndim = self.widths.shape
        spline_counts = [len(knots) - 4 for knots in self.knots]
        sizes = self.sizes()
        splines = np.ravel_multi_index(tuple(np.indices(spline_counts).reshape(ndim, -1)), sizes)
        peaks, by_frequency, by_width = np.split(
            peak_functions(q, sizes, spline_counts), [1, 1 + ndim]
        )
        functions = [np.append(splines, peaks).repeat(size), by_frequency.T, by_width.T]

        rows = self.mixing @ adjoint(self.scaled @ self.mixing)
        halves = self.scaled.swapaxes(1, 2)[..., None] * rows[:, :, None]
        heights = self.coefficients[math.prod(spline_counts) :].repeat(ndim, 0)
        by_logs = (halves + adjoint(halves)).reshape(-1, size, size) / 2
        return (
            np.concatenate([part.ravel() for part in functions]),
            xp.concatenate([by_logs, heights, heights]),
        )

    def moved(self, step: Float[Either, "J"], links: Float[Either, "m+q M*(M-1)"]) -> "Mixture":
        """Return this spectrum with its parameters perturbed, for a posterior draw.

        `step` is added to the log powers, peak frequencies and peak log widths, in that order.
        `links` holds the real and imaginary parts, times √2, of what is added below the diagonal of
        `mixing`, the triangular factor that couples the channels.
        """
        xp = namespace(self, step)
        count, size, _ = self.scaled.shape
        shifts, stretches = step[count * size :].reshape(2, *self.widths.shape)
        return self._replace(
            scaled=self.scaled * xp.exp(step[: count * size].reshape(count, 1, size) / 2),
            mixing=self.mixing + lower_triangles(links, size),
            frequencies=self.frequencies + shifts,
            widths=self.widths * xp.exp(stretches),
        )

    def link_changes(self, links: Float[np.ndarray, "M*(M-1)"]) -> Inexact[Either, "m+q M M"]:
        """Return each coefficient matrix's directional derivative in the coupling between channels.

        The coupling is set by the entries below the diagonal of the triangular factor `mixing`.
        `links` is the direction in which they move: real parts and then imaginary parts, times √2.
        """
        moved = self.scaled @ lower_triangles(links, self.scaled.shape[-1])
        halves = moved @ adjoint(self.scaled @ self.mixing)
        return halves + adjoint(halves)
