"""The likelihood as blocks of points, each given its nearest earlier points. One block is exact.

Let V be the inverse Cholesky factor for a block's neighbours and then its own points, and V_T the
rows of the latter. Then K⁻¹ ≈ Σ V_TᴴV_T, which is Vecchia's approximation.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._data.dataset import Observations
from bsjax._likelihoods.interface import Directions, Evaluation, Solving, columns_of
from bsjax._likelihoods.lags import CHUNK_VALUES, Lags, row_products
from bsjax._linalg.arrays import Either, adjoint, diagonal
from bsjax._linalg.neighbours import blocks_with_neighbours, blocks_with_surroundings
from bsjax._linalg.portable import (
    add_diagonal,
    inverse_factor,
    map_rows,
    namespace,
    real_gram,
    segment_sum,
    sum_rows,
)

# The information takes this many matrix entries, and blocks grow until they have half as many.
_QUICK_ENTRIES = 2**19
_CACHED_ENTRIES = 2**16


def _by_value(blocks: Inexact[Either, "B s s M M"]) -> Inexact[Either, "B N N"]:
    return blocks.swapaxes(2, 3).reshape(len(blocks), blocks.shape[1] * blocks.shape[3], -1)


def _shares_points(data: Observations) -> bool:
    if data.spacing is not None or data.is_alike or data.copies > 1:
        return True
    points = data.locations().reshape(data.records, -1)
    return isinstance(points, np.ndarray) and bool(np.all(points == points[0]))


def _members(data: Observations, neighbours: int | None, is_surrounded: bool) -> Int[Either, "B s"]:
    """Each block's points, or −1 for none: of one record if all have the same, else of all."""
    points, observed = data.locations(), data.rows()[1]
    points = points.reshape(data.records, -1, data.ndim)
    xp, length, is_grid = namespace(points), points.shape[1], data.spacing is not None
    is_free = namespace(observed) is np and not data.is_replicated
    kept = np.flatnonzero(observed.any(1)) if is_free else np.arange(length)
    total = len(kept) * (1 if data.is_alike else round(data.records * data.copies))
    count = max(neighbours or len(kept), _QUICK_ENTRIES // (8 * total * data.channels**2))

    def of_record(points: Either) -> Either:
        members = (blocks_with_surroundings if is_surrounded else blocks_with_neighbours)(
            points[kept], count, is_grid
        )
        return xp.where(members < 0, -1, xp.asarray(kept)[members])

    if _shares_points(data):
        return of_record(points[0])
    own = np.stack([of_record(p) for p in points]) if xp is np else jax.vmap(of_record)(points)
    starts = length * np.arange(data.records)[:, None, None]
    return xp.where(own < 0, -1, own + starts).reshape(-1, own.shape[-1])


class Blocks(Solving):
    """Each block has N values, of which the first `given` are its neighbours'."""

    members: Int[Either, "B s"]  # points, counted from the start of the R records that share them
    pairs: Int[Either, "B s s"]  # places among the lags
    columns: Inexact[Either, "B N R C"]
    observed: Bool[Either, "B N"]
    noise: Float[Either, "B N"]
    given: int = eqx.field(static=True)
    per_record: int = eqx.field(static=True)  # blocks
    shares_points: bool = eqx.field(static=True)  # between records
    # With neighbours on all sides the blocks make no likelihood. But a value that is left out is
    # then predicted from its own block alone, and so with exactly the variance that is stated.
    is_surrounded: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        data: Observations,
        terms: Inexact[Either, "n p"],
        dither: Any,
        neighbours: int | None,
        is_surrounded: bool = False,
    ) -> "Blocks":
        """With at least so many neighbours for each block, or exact for None."""
        members, points = _members(data, neighbours, is_surrounded), data.locations()
        xp, is_even = namespace(members), data.channels == 1 and not data.is_complex
        filled = xp.where(members < 0, members.max(1)[:, None], members)
        lags, pairs = Lags.within(points[filled], data.spacing is not None, is_even)
        reach = xp.stack([abs(nodes).max() + 1 for nodes in lags.nodes])
        blocks = len(members) if _shares_points(data) else len(members) // data.records
        given = (
            (blocks > 1)
            * members.shape[1]
            * data.channels
            * (1 + is_surrounded)
            // (2 + is_surrounded)
        )
        none: Any = None
        empty = cls(
            data,
            lags,
            reach,
            members,
            pairs,
            none,
            none,
            none,
            given,
            blocks,
            _shares_points(data),
            is_surrounded,
        )
        return empty.holding(data, terms, dither)

    def holding(self, data: Observations, terms: Inexact[Either, "n p"], dither: Any) -> "Blocks":
        xp, (_, observed, noise) = namespace(data.values), data.rows()
        columns, members, pairs = columns_of(data, terms, dither), self.members, self.pairs
        is_own = not self.shares_points
        if not is_own:
            members, pairs = members[: self.per_record], pairs[: self.per_record]
        if not (is_own or data.is_alike):
            starts = columns.shape[1] * np.arange(data.records)[:, None, None]
            members = xp.where(members < 0, -1, members + starts).reshape(-1, members.shape[1])
            pairs = xp.tile(pairs, (data.records, 1, 1))
        columns = columns.reshape(data.records if data.is_alike else 1, -1, *columns.shape[2:])
        observed = xp.asarray(observed)[members] & (members >= 0)[..., None]
        columns = xp.moveaxis(columns, 0, 2)[members] * observed[..., None, None]
        rows = len(members), members.shape[1] * data.channels
        return dataclasses.replace(
            self,
            data=data,
            members=members,
            pairs=xp.asarray(pairs),
            columns=columns.reshape(*rows, *columns.shape[-2:]),
            observed=observed.reshape(rows),
            noise=xp.asarray(noise)[members].reshape(rows),
        )

    def _by_lag(self, matrices: Any, rows: Any) -> Inexact[Either, "L M M"]:
        """The sum by lag of the matrices that a function makes from each block's `rows`."""
        size, channels = self.pairs.shape[1], self.data.channels

        def part(chunk: tuple[Either, Any]) -> Either:
            blocks = matrices(*chunk[1]).reshape(-1, size, channels, size, channels).swapaxes(2, 3)
            return segment_sum(
                blocks.reshape(-1, channels, channels), chunk[0].ravel(), self.lags.size
            )

        count = max(CHUNK_VALUES // channels**2, 2 * self.lags.size) // size**2
        return self.half * sum_rows(self.xp, part, (self.pairs, rows), count, in_threads=True)

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        xp, given, (count, size, copies, width) = self.xp, self.given, self.columns.shape
        added = xp.tile(noise, size // len(noise))

        def whiten(chunk: tuple[Either, ...]) -> tuple[Either, Either]:
            pairs, observed, known, columns = chunk
            matrices, is_whole = _by_value(acf[pairs]), xp is np and observed.all()
            if not is_whole:  # a missing value becomes an independent unit variable
                matrices = matrices * (observed[:, :, None] & observed[:, None])
            white = inverse_factor(add_diagonal(matrices, xp.where(observed, known + added, 1)))
            return white if is_whole else white * observed[:, :, None], white @ columns

        rows = self.pairs, self.observed, self.noise, self.columns.reshape(count, size, -1)
        white, errors = map_rows(xp, whiten, rows, 4 * _CACHED_ENTRIES // size**2, in_threads=True)
        pivots = xp.where(self.observed, diagonal(white), 1)[:, given:]
        own = errors[:, given:].reshape(-1, width)
        regression, mixing = self.regress(-2 * copies * xp.log(pivots).sum(), adjoint(own) @ own)
        errors = (errors.reshape(-1, width) @ mixing).reshape(count, size, -1)
        # A for the whole block is the sum of these, and A for its neighbours alone is the first.
        early, late = (adjoint(white[:, s]) @ errors[:, s] for s in np.s_[:given, given:])

        def slopes(white: Either, early: Either, late: Either) -> Either:
            filters = adjoint(white[:, given:])
            left, right = [late, early, filters], [early + late, late, -copies * filters]
            return xp.concatenate(left, -1) @ adjoint(xp.concatenate(right, -1))

        variances = xp.einsum("bij,bij->bj", white[:, given:].conj(), white[:, given:]).real
        variances = (late * (2 * early + late).conj()).real.sum(-1) - copies * variances
        noise_slope = self.half * variances.reshape(-1, len(noise)).sum(0)
        slope = self._by_lag(slopes, (white, early, late))
        errors = errors.reshape(count, size, copies, -1)
        return Evaluation(regression, slope, noise_slope, (white, errors))

    def solved(self, at: Evaluation) -> tuple[Inexact[Either, "n M 1+p"], Float[Either, "n M"]]:
        xp, (white, errors), channels = self.xp, at.factors, self.data.channels
        filters, copies = adjoint(white[:, self.given :]), errors.shape[2]
        points = math.prod(self.data.shape) // copies
        filters = (
            filters * (np.arange(filters.shape[1]) >= self.given * self.is_surrounded)[:, None]
        )

        def by_point(values: Either) -> Either:
            rows = values.reshape(self.members.size, channels, -1)
            return segment_sum(rows, xp.maximum(self.members, 0).ravel(), points)

        own = errors[:, self.given :].reshape(len(errors), filters.shape[-1], -1)
        solved = by_point(filters @ own).reshape(points, channels, copies, -1)
        precisions = xp.tile(by_point((abs(filters) ** 2).sum(-1))[..., 0], (copies, 1))
        return xp.moveaxis(solved, 2, 0).reshape(*precisions.shape, -1), precisions

    def precision(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        total = self._by_lag(lambda own: adjoint(own) @ own, (at.factors[0][:, self.given :],))
        return self.columns.shape[2] * total

    def is_largest_nearby(self, scores: Float[Either, "n M"]) -> Bool[Either, "n M"]:
        """Whether no value that shares a block with each has a higher score."""
        xp, members = self.xp, self.xp.maximum(self.members, 0)
        own = xp.where((self.members >= 0)[..., None], scores[members], -np.inf)
        is_beaten = (own < own.max((1, 2), keepdims=True)) & (self.members >= 0)[..., None]
        return (
            segment_sum(1.0 * is_beaten.reshape(members.size, -1), members.ravel(), len(scores))
            == 0
        )

    def pair_counts(self) -> Float[Either, "L"]:
        """How many pairs of points have each lag."""
        is_used = self.observed.reshape(*self.pairs.shape[:2], -1).any(-1)
        counts = 1.0 * (is_used[:, :, None] & is_used[:, None])
        return segment_sum(counts.ravel(), self.pairs.ravel(), self.lags.size)

    def _sample(self) -> tuple[Int[np.ndarray, "b"], Int[np.ndarray, "b"], Float[np.ndarray, "b"]]:
        """Some blocks, a record of each, and how many each stands for.

        A record's early blocks hold the long lags, and are drawn most often.
        """
        blocks, size, copies, _ = self.columns.shape
        total, count = blocks * copies, max(_QUICK_ENTRIES // size**2, 1)
        chosen, weights = np.arange(total), np.ones(total)
        if total > count:
            steps = np.linspace(0, 1, count + 1) ** (3 if self.given else 1)
            edges = np.round(steps * (total - count)).astype(int) + np.arange(count + 1)
            chosen, weights = (edges[1:] + edges[:-1]) // 2, np.diff(edges).astype(float)
        place, record = np.divmod(chosen, self.data.records)
        return place + self.per_record * (record // copies), record % copies, weights

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        xp, given, (chosen, records, weights) = self.xp, self.given, self._sample()
        white, errors = at.factors[0][chosen], at.factors[1][chosen, :, records]
        size = self.pairs.shape[1]
        # The mean of ‖V_T dK Vᴴz‖² is a block's information, if its own errors z count half.
        shares = np.where(np.arange(white.shape[1]) < given, 1, math.sqrt(0.5))[:, None]
        probes = (adjoint(white) @ (shares * errors[..., :1])).reshape(len(white), size, -1)
        tables = [xp.asarray(table) for table in directions.tables]

        def convolve(chunk: tuple[Either, Either]) -> Either:
            nodes, own = self.lags.along_axes(chunk[0]), probes[chunk[1]]
            first, *rest = (table[index] for table, index in zip(tables, nodes, strict=True))
            return (first.swapaxes(1, 2) @ row_products([*rest, own])).reshape(len(own), -1)

        rows = self.pairs[chosen].reshape(-1, size), np.arange(len(white)).repeat(size)
        width = size * sum(table.shape[1] for table in tables)
        filtered = map_rows(xp, convolve, rows, CHUNK_VALUES // width, in_threads=True)
        filtered = xp.concatenate([filtered, probes.reshape(len(filtered), -1)], 1)
        pushed = directions.applied(filtered.T.reshape(-1, self.data.channels, len(filtered)))
        pushed = (pushed if self.data.is_complex else pushed.real).T
        features = white[:, given:] @ pushed.reshape(len(white), -1, pushed.shape[-1])
        features, terms = (
            (part * np.sqrt(weights)[:, None, None]).reshape(math.prod(part.shape[:2]), -1)
            for part in (features, errors[:, given:])
        )
        terms = terms[:, 1:]
        if weights.max() == 1:  # the mean takes these directions
            features = features - terms @ (adjoint(terms) @ features)
        return 2 * self.half * real_gram(features)

    def residual_spectrum(self, at: Evaluation) -> tuple[Float[Either, "F"], Float[Either, "F"]]:
        xp, channels = self.xp, self.data.channels
        errors = xp.moveaxis(at.factors[1][:, self.given :, :, 0], 2, 0).reshape(-1, channels)
        transform = (xp.fft.fft if self.data.is_complex else xp.fft.rfft)(errors, axis=0)
        count = self.data.observed.sum()
        ratios = (abs(transform[1:]) ** 2).sum(1) / count
        return ratios, xp.full(ratios.shape, count / len(errors))
