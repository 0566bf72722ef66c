"""Many windows of data that share one covariance K, each with its own missing values.

With Q = K⁻¹ and G a window's missing places, the rest have the inverse Q − Q_·G Q_GG⁻¹ Q_G· and the
determinant det K · det Q_GG. So K is factorised once, and each window pays only for its gaps.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._linalg.algebra import inverse_factor, segment_sum
from bsjax._linalg.arrays import Either, adjoint, concrete, diagonal, namespace, squared_magnitude
from bsjax._linalg.portable import cond, map_rows, sum_rows

_CHUNK_NUMBERS = 2**20
_SHARING = 32  # windows with the same gaps share a factorisation in groups of so many


class GapPatterns(NamedTuple):
    """Patterns of at most g gaps, each with up to k windows that have it."""

    places: Int[Either, "U g"]  # the missing ones, and then any others
    is_gap: Bool[Either, "U g"]
    windows: Int[Either, "U k"]
    is_member: Bool[Either, "U k"]

    @classmethod
    def of(cls, observed: Bool[Either, "U w"], windows: Either, room: int) -> "GapPatterns":
        """For windows that are listed by number, or as −1 in the room that is left."""
        xp = namespace(observed)
        places = xp.argsort(observed, axis=1, stable=True)[:, :room]
        return cls(places, ~xp.take_along_axis(observed, places, 1), abs(windows), windows >= 0)


def gap_patterns(observed: Bool[Either, "N w"]) -> tuple[GapPatterns, ...]:
    """Grouped by size, so that a few large gaps do not slow the others. A trace hides the sizes."""
    known = concrete(observed)
    count, size = observed.shape
    if not count:
        return ()
    if known is None:
        return (GapPatterns.of(observed, np.arange(count)[:, None], size),)
    patterns, numbers, repeats = np.unique(known, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(numbers.ravel(), stable=True)
    ranks = np.arange(count) - (np.cumsum(repeats) - repeats).repeat(repeats)
    gaps = (~patterns).sum(1)
    shares = np.where(repeats > _SHARING**0.5, _SHARING, 1)
    kinds = np.column_stack([np.frexp(gaps)[1], shares])
    groups = []
    for kind in np.unique(kinds[gaps > 0], axis=0):
        is_chosen = (kinds == kind).all(1)
        is_listed = is_chosen.repeat(repeats)
        slots = ranks[is_listed] % kind[1]
        windows = np.full(((slots == 0).sum(), kind[1]), -1)
        windows[np.cumsum(slots == 0) - 1, slots] = order[is_listed]
        groups.append(GapPatterns.of(known[windows[:, 0]], windows, gaps[is_chosen].max()))
    return tuple(groups)


class Windows(NamedTuple):
    """N windows of w values."""

    precision: Inexact[Either, "w w"]  # Q
    observed: Bool[Either, "N w"]
    gaps: tuple[GapPatterns, ...]

    def _gap_factors(self, gaps: GapPatterns) -> tuple[Inexact[Either, "U g g"], Either]:
        """The inverse Cholesky factor of each Q_GG, with zeros in the room left, and log det."""
        xp = namespace(self)
        blocks = self.precision[gaps.places[:, :, None], gaps.places[:, None]]
        is_pair = gaps.is_gap[:, None] & gaps.is_gap[..., None]
        white = inverse_factor(xp.where(is_pair, blocks, np.eye(is_pair.shape[-1], dtype=bool)))
        return white * is_pair, -2 * xp.log(diagonal(white)).sum(1)

    def _filled(self, solved: Inexact[Either, "N w C"]) -> tuple[Either, Either, Either]:
        """Q_GG⁻¹ times each window's gaps, and the sums of log det Q_GG and of those inverses."""
        xp = namespace(self, solved)
        count, size, width = solved.shape
        rows = solved.reshape(-1, width)

        def of_patterns(gaps: GapPatterns) -> tuple[Either, Either, Either]:
            white, logs = self._gap_factors(gaps)
            inverses = adjoint(white) @ white
            places = gaps.windows[:, None] * size + gaps.places[..., None]
            own = rows[places] * gaps.is_member[:, None, :, None]
            fills = (inverses @ own.reshape(*own.shape[:2], -1)).reshape(-1, width)
            members = gaps.is_member.sum(1).astype(logs.dtype)
            pairs = (gaps.places[:, :, None] * size + gaps.places[:, None]).ravel()
            return (
                segment_sum(fills, places.ravel(), count * size).reshape(solved.shape),
                members @ logs,
                segment_sum((members[:, None, None] * inverses).ravel(), pairs, size**2),
            )

        # Each chunk gives sums as large as the data, and so should not be much smaller.
        numbers = max(_CHUNK_NUMBERS, solved.size)
        sums = [
            sum_rows(xp, of_patterns, gaps, numbers // gaps.places.shape[1] ** 2, in_threads=True)
            for gaps in self.gaps
        ]
        fills, logs, inverses = (functools.reduce(xp.add, own) for own in zip(*sums, strict=True))
        return fills, logs, inverses.reshape(size, size)

    def solved(
        self, columns: Inexact[Either, "N w C"]
    ) -> tuple[Inexact[Either, "N w C"], Float[Either, ""], Inexact[Either, "w w"]]:
        """For columns that are zero where missing, these three.

        Each window's inverse times them; the sum of log det Q_GG; and the sum of those inverses.
        """
        xp = namespace(self, columns)
        count, size, width = columns.shape
        precision = self.precision

        def times_precision(x: Either) -> Either:
            rows = x.swapaxes(1, 2).reshape(-1, size) @ precision.T
            return rows.reshape(count, width, size).swapaxes(1, 2)

        solved = times_precision(columns)
        whole = solved, xp.zeros((), solved.real.dtype), count * precision

        def with_gaps() -> tuple[Either, Either, Either]:
            fills, logs, inverses = self._filled(solved)
            rest = (solved - times_precision(fills)) * self.observed[..., None]
            return rest, logs, count * precision - precision @ inverses @ precision

        return cond(xp, self.observed.all(), lambda: whole, with_gaps) if self.gaps else whole

    def diagonals(self) -> Float[Either, "N w"]:
        """Those of each window's inverse."""
        xp = namespace(self)
        count, size = self.observed.shape

        def lost(gaps: GapPatterns) -> Either:
            rows = self._gap_factors(gaps)[0] @ self.precision[gaps.places]
            return squared_magnitude(rows).sum(1)[:, None] * gaps.is_member[..., None]

        left = diagonal(self.precision)
        for gaps in self.gaps:
            own = map_rows(xp, lost, gaps, _CHUNK_NUMBERS // size // gaps.places.shape[1])
            left = left - segment_sum(own.reshape(-1, size), gaps.windows.ravel(), count)
        return left * self.observed
