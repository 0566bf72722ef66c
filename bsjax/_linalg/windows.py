"""Solving for many windows of data that share one covariance matrix K but differ in their gaps.

Let Q = K⁻¹ be the precision matrix, and G a window's missing indices. The covariance of its
observed values has the inverse Q − Q_·G Q_GG⁻¹ Q_G· and the determinant det K · det Q_GG. So K is
factorised once, and each window needs only a factorisation as large as its number of gaps.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._linalg.algebra import inverse_factor, segment_sum
from bsjax._linalg.arrays import Either, adjoint, concrete, diagonal, namespace, squared_magnitude
from bsjax._linalg.portable import cond, map_rows, sum_rows

_CHUNK_NUMBERS = 2**20  # numbers that one chunk of patterns holds, which bounds the memory
# Windows with a common pattern of gaps share one factorisation, in groups of this fixed size.
_SHARING = 32


class GapPatterns(NamedTuple):
    """The patterns of missing values in equal-length segments (windows) of the data.

    Each pattern lists the indices of its missing values, and some windows that miss exactly those
    and so can share one factorisation. Both lists are padded to fixed lengths.
    """

    indices: Int[Either, "U g"]  # of the missing values, padded with those of observed ones
    is_gap: Bool[Either, "U g"]
    windows: Int[Either, "U k"]  # the numbers of the windows that have each pattern
    is_member: Bool[Either, "U k"]  # false where `windows` holds only padding

    @classmethod
    def of(cls, observed: Bool[Either, "U w"], windows: Either, capacity: int) -> "GapPatterns":
        """Build patterns of missing values from `observed`, which has one row of mask for each.

        A pattern may miss at most `capacity` values. `windows` lists the indices of the data
        segments that have each pattern, padded with −1.
        """
        xp = namespace(observed)
        indices = xp.argsort(observed, axis=1, stable=True)[:, :capacity]
        return cls(indices, ~xp.take_along_axis(observed, indices, 1), abs(windows), windows >= 0)


def gap_patterns(observed: Bool[Either, "N w"]) -> tuple[GapPatterns, ...]:
    """Find the patterns of missing values in data segments (windows), the rows of `observed`.

    Complete windows are left out, and windows with a frequent pattern share an entry. The entries
    are grouped by roughly how many values they miss, so that a few windows that miss many do not
    slow the others. If the mask is traced, every window gets its own entry, with room to miss all
    of its values.
    """
    host_mask = concrete(observed)
    count, size = observed.shape
    if not count:
        return ()
    if host_mask is None:
        return (GapPatterns.of(observed, np.arange(count)[:, None], size),)
    patterns, numbers, repeats = np.unique(
        host_mask, axis=0, return_inverse=True, return_counts=True
    )
    order = np.argsort(numbers.ravel(), stable=True)
    ranks = np.arange(count) - (np.cumsum(repeats) - repeats).repeat(repeats)
    gaps = (~patterns).sum(1)
    group_sizes = np.where(repeats > _SHARING**0.5, _SHARING, 1)
    kinds = np.column_stack([np.frexp(gaps)[1], group_sizes])
    groups = []
    for kind in np.unique(kinds[gaps > 0], axis=0):
        is_chosen = (kinds == kind).all(1)
        is_listed = is_chosen.repeat(repeats)
        slots = ranks[is_listed] % kind[1]
        windows = np.full(((slots == 0).sum(), kind[1]), -1)
        windows[np.cumsum(slots == 0) - 1, slots] = order[is_listed]
        groups.append(GapPatterns.of(host_mask[windows[:, 0]], windows, gaps[is_chosen].max()))
    return tuple(groups)


class Windows(NamedTuple):
    """A solver for equal-length data segments (windows) that miss different values.

    All segments have the same covariance matrix when complete, and `precision` is its inverse.
    """

    precision: Inexact[Either, "w w"]  # Q, the inverse covariance of a window without gaps
    observed: Bool[Either, "N w"]
    gaps: tuple[GapPatterns, ...]

    def _gap_factors(self, gaps: GapPatterns) -> tuple[Inexact[Either, "U g g"], Either]:
        """Factorise the inverse covariance matrix's block at each pattern of missing values.

        Return the inverse Cholesky factors, padded with zeros, and the blocks' log-determinants.
        """
        xp = namespace(self)
        blocks = self.precision[gaps.indices[:, :, None], gaps.indices[:, None]]
        is_pair = gaps.is_gap[:, None] & gaps.is_gap[..., None]
        whiteners = inverse_factor(xp.where(is_pair, blocks, np.eye(is_pair.shape[-1], dtype=bool)))
        return whiteners * is_pair, -2 * xp.log(diagonal(whiteners)).sum(1)

    def _gap_corrections(self, solved: Inexact[Either, "N w C"]) -> tuple[Either, Either, Either]:
        """Return the terms that correct each data segment's solve for its missing values.

        Let Q be the inverse covariance of a complete segment, so that `solved` is Q times the data,
        and Q_GG its block at a segment's missing indices G. The terms are Q_GG⁻¹ times the entries
        of `solved` at G, the sum of log det Q_GG over the segments, and the sum of the inverses
        Q_GG⁻¹, each placed at G in a matrix of Q's size.
        """
        xp = namespace(self, solved)
        count, size, width = solved.shape
        rows = solved.reshape(-1, width)

        def of_patterns(gaps: GapPatterns) -> tuple[Either, Either, Either]:
            whiteners, log_determinants = self._gap_factors(gaps)
            inverses = adjoint(whiteners) @ whiteners
            indices = gaps.windows[:, None] * size + gaps.indices[..., None]
            at_gaps = rows[indices] * gaps.is_member[:, None, :, None]
            fills = (inverses @ at_gaps.reshape(*at_gaps.shape[:2], -1)).reshape(-1, width)
            members = gaps.is_member.sum(1).astype(log_determinants.dtype)
            pairs = (gaps.indices[:, :, None] * size + gaps.indices[:, None]).ravel()
            return (
                segment_sum(fills, indices.ravel(), count * size).reshape(solved.shape),
                members @ log_determinants,
                segment_sum((members[:, None, None] * inverses).ravel(), pairs, size**2),
            )

        # Each chunk gives sums as large as the data, and so should not be much smaller.
        numbers = max(_CHUNK_NUMBERS, solved.size)
        sums = [
            sum_rows(xp, of_patterns, gaps, numbers // gaps.indices.shape[1] ** 2, in_threads=True)
            for gaps in self.gaps
        ]
        fills, log_determinants, inverses = (
            functools.reduce(xp.add, parts) for parts in zip(*sums, strict=True)
        )
        return fills, log_determinants, inverses.reshape(size, size)

    def solved(
        self, columns: Inexact[Either, "N w C"]
    ) -> tuple[Inexact[Either, "N w C"], Float[Either, ""], Inexact[Either, "w w"]]:
        """Return K⁻¹ · columns in each data segment, for the covariance K of its observed values.

        `columns` must be zero where values are missing. Also return the sum over the segments of
        log det K minus its value for a complete segment, and the sum of the segments' K⁻¹, with
        zeros at the missing rows and columns.
        """
        xp = namespace(self, columns)
        count, size, width = columns.shape
        precision = self.precision

        def times_precision(x: Either) -> Either:
            rows = x.swapaxes(1, 2).reshape(-1, size) @ precision.T
            return rows.reshape(count, width, size).swapaxes(1, 2)

        solved = times_precision(columns)
        gapless = solved, xp.zeros((), solved.real.dtype), count * precision

        def with_gaps() -> tuple[Either, Either, Either]:
            fills, log_determinant, inverses = self._gap_corrections(solved)
            corrected = (solved - times_precision(fills)) * self.observed[..., None]
            return corrected, log_determinant, count * precision - precision @ inverses @ precision

        return cond(xp, self.observed.all(), lambda: gapless, with_gaps) if self.gaps else gapless

    def diagonals(self) -> Float[Either, "N w"]:
        """Return the diagonal of each data segment's inverse covariance, zero at missing values."""
        xp = namespace(self)
        count, size = self.observed.shape

        def reduction(gaps: GapPatterns) -> Either:
            rows = self._gap_factors(gaps)[0] @ self.precision[gaps.indices]
            return squared_magnitude(rows).sum(1)[:, None] * gaps.is_member[..., None]

        remaining = diagonal(self.precision)
        for gaps in self.gaps:
            reductions = map_rows(
                xp, reduction, gaps, _CHUNK_NUMBERS // size // gaps.indices.shape[1]
            )
            remaining = remaining - segment_sum(
                reductions.reshape(-1, size), gaps.windows.ravel(), count
            )
        return remaining * self.observed
