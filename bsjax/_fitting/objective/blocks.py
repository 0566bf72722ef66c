"""The likelihood as blocks of points, each given its nearest earlier points. One block is exact.

Let V be the inverse Cholesky factor for a block's neighbours and then its own points, and V_T the
rows of the latter. Then K⁻¹ ≈ Σ V_TᴴV_T, which is Vecchia's approximation.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._arrays import Either, adjoint, diagonal
from bsjax._data.observations import Observations
from bsjax._fitting.objective.interface import Directions, Evaluation, Objective, columns_of
from bsjax._fitting.objective.lags import CHUNK_VALUES, Lags, row_products
from bsjax._inference.neighbours import blocks_with_neighbours
from bsjax._linalg.portable import (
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


@dataclasses.dataclass(frozen=True)
class Blocks(Objective):
    """Each block has N values, of which the first `given` are its neighbours'."""

    pairs: Int[Either, "B s s"]  # places among the lags
    columns: Inexact[Either, "B N C"]
    observed: Bool[Either, "B N"]
    noise: Float[Either, "B N"]
    given: int

    @classmethod
    def of(
        cls, data: Observations, terms: Inexact[Either, "n p"], dither: Any, neighbours: int | None
    ) -> "Blocks":
        """With at least so many neighbours for each block, or exact for None."""
        xp, points, (_, observed, noise) = namespace(data.values), data.locations(), data.rows()
        kept = np.flatnonzero(observed.any(1)) if xp is np else np.arange(len(points))
        count = max(neighbours or len(kept), _QUICK_ENTRIES // (8 * len(kept) * data.channels**2))
        members = blocks_with_neighbours(points[kept], count, data.spacing is not None)
        size, is_point = members.shape[1], members >= 0
        on_points = namespace(members)
        members = on_points.asarray(kept)[
            on_points.where(is_point, members, members.max(1)[:, None])
        ]
        is_even = data.channels == 1 and not data.is_complex
        lags, pairs = Lags.within(points[members], data.spacing is not None, is_even)
        reach = on_points.stack([abs(nodes).max() + 1 for nodes in lags.nodes])
        observed = xp.asarray(observed)[members] & is_point[..., None]
        columns = columns_of(data, terms, dither)[members] * observed[..., None]
        rows = len(members), size * data.channels
        return cls(
            data,
            lags,
            reach,
            xp.asarray(pairs),
            columns.reshape(*rows, -1),
            observed.reshape(rows),
            xp.asarray(noise)[members].reshape(rows),
            0 if len(members) == 1 else rows[1] // 2,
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
        return self.half * sum_rows(self.xp, part, (self.pairs, rows), count)

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        xp, given, (_, size, _) = self.xp, self.given, self.columns.shape
        added = xp.tile(noise, size // len(noise))

        def whiten(chunk: tuple[Either, ...]) -> tuple[Either, Either]:
            pairs, observed, known, columns = chunk
            # A missing value becomes an independent unit variable.
            matrices = _by_value(acf[pairs]) * (observed[:, :, None] & observed[:, None])
            variances = xp.where(observed, known + added, 1)
            white = inverse_factor(matrices + np.eye(size) * variances[:, None])
            return white * observed[:, :, None], white @ columns

        rows = self.pairs, self.observed, self.noise, self.columns
        white, errors = map_rows(xp, whiten, rows, 4 * _CACHED_ENTRIES // size**2)
        pivots = xp.where(self.observed, diagonal(white), 1)[:, given:]
        own = errors[:, given:].reshape(-1, errors.shape[-1])
        regression, mixing = self.regress(-2 * xp.log(pivots).sum(), adjoint(own) @ own)
        errors = errors @ mixing
        # A for the whole block is the sum of these, and A for its neighbours alone is the first.
        early, late = (adjoint(white[:, s]) @ errors[:, s] for s in np.s_[:given, given:])

        def slopes(white: Either, early: Either, late: Either) -> Either:
            filters = adjoint(white[:, given:])
            left, right = [late, early, filters], [early + late, late, -filters]
            return xp.concatenate(left, -1) @ adjoint(xp.concatenate(right, -1))

        variances = xp.einsum("bij,bij->bj", white[:, given:].conj(), white[:, given:]).real
        variances = (late * (2 * early + late).conj()).real.sum(-1) - variances
        noise_slope = self.half * variances.reshape(-1, len(noise)).sum(0)
        slope = self._by_lag(slopes, (white, early, late))
        return Evaluation(regression, slope, noise_slope, (white, errors))

    def precision(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self._by_lag(lambda own: adjoint(own) @ own, (at.factors[0][:, self.given :],))

    def pair_counts(self) -> Float[Either, "L"]:
        """How many pairs of points have each lag."""
        is_used = self.observed.reshape(*self.pairs.shape[:2], -1).any(-1)
        counts = 1.0 * (is_used[:, :, None] & is_used[:, None])
        return segment_sum(counts.ravel(), self.pairs.ravel(), self.lags.size)

    def _sample(self) -> tuple[Int[np.ndarray, "b"], Float[np.ndarray, "b"]]:
        """Some blocks, and how many each stands for. The early ones hold the long lags."""
        total, size = self.observed.shape
        count = max(_QUICK_ENTRIES // size**2, 1)
        if total <= count:
            return np.arange(total), np.ones(total)
        steps = np.linspace(0, 1, count + 1) ** 3
        edges = np.round(steps * (total - count)).astype(int) + np.arange(count + 1)
        return (edges[1:] + edges[:-1]) // 2, np.diff(edges).astype(float)

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        xp, given, (chosen, weights) = self.xp, self.given, self._sample()
        (white, errors), size = (part[chosen] for part in at.factors), self.pairs.shape[1]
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
        filtered = map_rows(xp, convolve, rows, CHUNK_VALUES // width)
        filtered = xp.concatenate([filtered, probes.reshape(len(filtered), -1)], 1)
        pushed = directions.applied(filtered.T.reshape(-1, self.data.channels, len(filtered)))
        pushed = (pushed if self.data.is_complex else pushed.real).T
        features = white[:, given:] @ pushed.reshape(len(white), -1, pushed.shape[-1])
        features, terms = (
            (part * np.sqrt(weights)[:, None, None]).reshape(math.prod(part.shape[:2]), -1)
            for part in (features, errors[:, given:])
        )
        terms = terms[:, 1:]
        if len(white) == len(self.pairs):  # the mean takes these directions
            features = features - terms @ (adjoint(terms) @ features)
        return 2 * self.half * real_gram(features)

    def residual_spectrum(self, at: Evaluation) -> tuple[Float[Either, "F"], Float[Either, "F"]]:
        xp, channels = self.xp, self.data.channels
        errors = at.factors[1][:, self.given :, 0].reshape(-1, channels)
        transform = (xp.fft.fft if self.data.is_complex else xp.fft.rfft)(errors, axis=0)
        count = self.data.observed.sum()
        ratios = (abs(transform[1:]) ** 2).sum(1) / count
        return ratios, xp.full(ratios.shape, count / len(errors))
