"""A spectrum of cubic B-splines and peaks, and its derivatives. It knows nothing of priors."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._linalg.arrays import Either, adjoint, namespace
from bsjax._linalg.portable import map_rows

_CACHED_WAVES = 2**15  # values of the peaks' tables that are found at once


def lower_triangles(
    links: Float[Either, "*batch M*(M-1)"], size: int
) -> Inexact[Either, "*batch M M"]:
    """Strictly lower triangular matrices from their real and their imaginary parts, over √2."""
    xp = namespace(links)
    count = links.shape[-1] // 2
    if not count:
        return xp.zeros((*links.shape[:-1], 1, 1))
    places = np.full((size, size), count)
    places[np.tril_indices(size, -1)] = np.arange(count)
    entries = (links[..., :count] + 1j * links[..., count:]) / math.sqrt(2)
    return xp.concatenate([entries, 0 * entries[..., :1]], -1)[..., places]


def peak_table(
    frequencies: Float[Either, "q"],
    widths: Float[Either, "q"],
    is_even: bool,
    lags: Float[Either, "n"],
) -> Inexact[Either, "n 3*q"]:
    """Each peak's ACF sinc⁴(wτ) exp(2πifτ) along one axis, and its derivatives in f and log w."""
    xp = namespace(lags, frequencies)

    def table(tau: Either) -> Either:
        x = np.pi * tau[:, None] * widths
        radians = 2 * np.pi * tau[:, None]
        sinc = xp.where(x == 0, 1, xp.sin(x) / x)
        cos = xp.cos(radians * frequencies)
        sin = xp.sin(radians * frequencies)
        cube = sinc * sinc * sinc
        waves, turned = (cos, -sin) if is_even else (cos + 1j * sin, 1j * cos - sin)
        envelope = cube * sinc
        # For a line the difference would be all rounding, and its series takes over.
        is_tiny = abs(x) < xp.finfo(x.dtype).eps ** 0.25
        by_width = 4 * cube * xp.where(is_tiny, -x * x / 3, xp.cos(x) - sinc)
        return xp.concatenate([envelope * waves, envelope * radians * turned, by_width * waves], 1)

    return map_rows(xp, table, lags, _CACHED_WAVES // max(len(frequencies), 1), in_threads=True)


def peak_functions(count: int, sizes: list[int], firsts: list[int]) -> np.ndarray:
    """The peaks, their derivatives in each frequency, and in each width: 1 + 2D rows of places.

    The places count the products of tables with these sizes, whose peaks start at `firsts`.
    """
    ndim = len(sizes)
    kinds = np.concatenate(
        [np.zeros((1, ndim), int), np.eye(ndim, dtype=int), 2 * np.eye(ndim, dtype=int)]
    )
    columns = np.array(firsts)[:, None, None] + count * kinds.T[..., None] + np.arange(count)
    return np.ravel_multi_index(tuple(columns), sizes) if count else columns[0]


class Mixture(NamedTuple):
    """m B-splines and then q peaks, each with the coefficient T Tᴴ for T = scaled · mixing."""

    knots: tuple[Float[Either, "_K"], ...]
    scaled: Inexact[Either, "m+q M M"]  # F · diag exp(logs / 2)
    mixing: Inexact[Either, "m+q M M"]  # I + links / √2
    frequencies: Float[Either, "q D"]
    widths: Float[Either, "q D"]  # a peak's knots are this far apart

    @property
    def coefficients(self) -> Inexact[Either, "m+q M M"]:
        """T Tᴴ. A peak's is its covariance."""
        roots = self.scaled @ self.mixing
        return roots @ adjoint(roots)

    def sizes(self) -> list[int]:
        """The columns of each axis's table: its B-splines, the peaks, and their two derivatives."""
        return [len(knots) - 4 + 3 * len(self.widths) for knots in self.knots]

    def places(self) -> np.ndarray:
        """Each coefficient's function, as `changes` counts them."""
        size = self.scaled.shape[-1]
        return self.changes()[0][: len(self.scaled) * size : size]

    def changes(self) -> tuple[np.ndarray, Inexact[Either, "J M M"]]:
        """For the logs, the frequencies and the log-widths: a function, and what multiplies it.

        The functions are counted among the products of the axes' tables.
        """
        xp = namespace(self)
        size = self.scaled.shape[-1]
        q, ndim = self.widths.shape
        own = [len(knots) - 4 for knots in self.knots]
        sizes = self.sizes()
        splines = np.ravel_multi_index(tuple(np.indices(own).reshape(ndim, -1)), sizes)
        peaks, by_frequency, by_width = np.split(peak_functions(q, sizes, own), [1, 1 + ndim])
        functions = [np.append(splines, peaks).repeat(size), by_frequency.T, by_width.T]

        rows = self.mixing @ adjoint(self.scaled @ self.mixing)
        halves = self.scaled.swapaxes(1, 2)[..., None] * rows[:, :, None]
        heights = self.coefficients[math.prod(own) :].repeat(ndim, 0)
        by_logs = (halves + adjoint(halves)).reshape(-1, size, size) / 2
        return (
            np.concatenate([part.ravel() for part in functions]),
            xp.concatenate([by_logs, heights, heights]),
        )

    def moved(self, step: Float[Either, "J"], links: Float[Either, "m+q M*(M-1)"]) -> "Mixture":
        """By this step along the `changes`, and by these in the links."""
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
        """The change in each coefficient when its links change by these."""
        moved = self.scaled @ lower_triangles(links, self.scaled.shape[-1])
        halves = moved @ adjoint(self.scaled @ self.mixing)
        return halves + adjoint(halves)
