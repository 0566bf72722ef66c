"""Vecchia's likelihood by blocks: each block of points is conditioned on nearby earlier points."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._likelihoods.blocks import (
    QUICK_ENTRIES,
    BlockData,
    Blocks,
    partition_into_blocks,
    used_points,
)
from bsjax._likelihoods.interface import Evaluation
from bsjax._limits import MAX_NEIGHBOUR_ENTRIES, check_neighbours
from bsjax._linalg.algebra import inverse_factor, segment_sum
from bsjax._linalg.arrays import Either, adjoint, diagonal, is_known_true
from bsjax._linalg.neighbours import blocks_with_neighbours, blocks_with_surroundings
from bsjax._linalg.portable import map_rows

# How many matrix entries are factorised at once, so that a batch stays in the processor's cache.
_CACHED_ENTRIES = 2**18


class _BlockFactors(NamedTuple):
    """Each block's inverse Cholesky factor and whitened errors, from a block Vecchia likelihood.

    One evaluation of the likelihood keeps them for its other methods.
    """

    # Each block's inverse Cholesky factor, with zeros in the rows of missing values.
    white: Inexact[Either, "B N N"]
    errors: Inexact[Either, "B N alike 1+p"]  # as in `Blocks.errors`


def check_block_size(data: Observations, neighbours: int, usual: int) -> None:
    """Raise if `neighbours` exceeds the `usual` number and would take too much memory."""
    points = len(used_points(data))
    rows = points * (1 if data.is_alike else data.records) * data.channels**2
    check_neighbours(
        min(neighbours, points),
        lambda k: rows * min(4 * k, points),
        MAX_NEIGHBOUR_ENTRIES,
        usual,
    )


class BlockVecchia(Blocks):
    """Vecchia's approximation for blocks of points, in time linear in the number of points.

    It supports replicates and an estimated mean, and is fast on NumPy.
    """

    # Whether each block has neighbours on all sides, and not only earlier ones. The blocks then
    # form no likelihood. But a value that is left out is predicted from its own block alone, so its
    # error has exactly the stated variance.
    is_surrounded: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        data: Observations,
        neighbours: int,
        most_exact_pairs: int,
        *,
        dither: Any = None,
        is_surrounded: bool = False,
        is_isotropic: bool = False,
    ) -> "BlockVecchia":
        """Set up blocks with at least `neighbours` neighbours each, and more if the data are few.

        If scattered points form over `most_exact_pairs` pairs within the blocks, they are rounded
        to a fine lattice, so that pairs share lags. Neighbours are found with each axis scaled by
        its standard deviation, unless `is_isotropic` or on a grid. They are earlier points, or with
        `is_surrounded` points on all sides. `dither` is the variance of a fixed draw of white noise
        that is added to the values.
        """
        records = 1 if data.is_alike else round(data.records * data.copies)
        entries = len(used_points(data)) * records * data.channels**2
        count = max(neighbours, QUICK_ENTRIES // (8 * entries))
        search = blocks_with_surroundings if is_surrounded else blocks_with_neighbours

        def blocks_of(points: Either) -> Either:
            return search(points, count, is_isotropic=is_isotropic or data.spacing is not None)

        fields = partition_into_blocks(data, blocks_of, most_exact_pairs)
        return cls(**fields, is_surrounded=is_surrounded, dither=dither)

    @property
    def neighbour_rows(self) -> int:
        count, size = self.listed.shape
        if count == (1 if self.is_shared else self.data.records):
            return 0
        return size * self.data.channels * (1 + self.is_surrounded) // (2 + self.is_surrounded)

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        xp = self.xp
        split = self.neighbour_rows
        alike = self.alike
        blocks = self.by_block(noise)
        count, size = blocks.observed.shape
        width = blocks.columns.shape[-1] // alike

        def whiten(chunk: BlockData) -> tuple[Either, Either]:
            white = inverse_factor(chunk.matrices(acf))
            if not is_known_true(chunk.observed.all()):
                white = white * chunk.observed[:, :, None]
            return white, white @ chunk.columns

        white, errors = map_rows(xp, whiten, blocks, _CACHED_ENTRIES // size**2, in_threads=True)
        pivots = xp.where(blocks.observed, diagonal(white), 1)[:, split:]
        innovations = errors[:, split:].reshape(-1, width)
        estimate, mixing = self.regress(
            -2 * alike * xp.log(pivots).sum(), adjoint(innovations) @ innovations
        )
        errors = (errors.reshape(-1, width) @ mixing).reshape(count, size, -1)
        # The solved columns are `early` for the neighbours alone, and `early + late` for the block.
        early = adjoint(white[:, :split]) @ errors[:, :split]
        late = adjoint(white[:, split:]) @ errors[:, split:]

        def slopes(white: Either, early: Either, late: Either) -> Either:
            filters = adjoint(white[:, split:])
            left = xp.concatenate([late, early, filters], -1)
            right = xp.concatenate([early + late, late, -alike * filters], -1)
            return left @ adjoint(right)

        precisions = xp.einsum("bij,bij->bj", white[:, split:].conj(), white[:, split:]).real
        by_value = (late * (2 * early + late).conj()).real.sum(-1) - alike * precisions
        noise_slope = self.noise_slope(by_value)
        factors = _BlockFactors(white, errors.reshape(count, size, alike, -1))
        return Evaluation(estimate, self.by_lag(slopes, white, early, late), noise_slope, factors)

    def _filters(self, evaluation: Evaluation) -> Inexact[Either, "B N T"]:
        """Return each block's matrix F, for which the inverse covariance is Σ F Fᴴ over the blocks.

        Fᴴ is the rows of the block's inverse Cholesky factor for the values that the block predicts
        from its neighbours. For blocks with neighbours on all sides (`is_surrounded`), the
        neighbours' entries are zeroed, so that each value's result comes from its own block alone.
        """
        filters = adjoint(evaluation.factors.white[:, self.neighbour_rows :])
        return (
            filters
            * (np.arange(filters.shape[1]) >= self.neighbour_rows * self.is_surrounded)[:, None]
        )

    def solved(self, evaluation: Evaluation) -> Inexact[Either, "n M 1+p"]:
        errors = evaluation.factors.errors
        innovations = errors[:, self.neighbour_rows :]
        solved = self._filters(evaluation) @ innovations.reshape(*innovations.shape[:2], -1)
        return self.by_point(solved.reshape(errors.shape))

    def precision_diagonal(self, evaluation: Evaluation) -> Float[Either, "n M"]:
        return self.by_point((abs(self._filters(evaluation)) ** 2).sum(-1)[..., None, None])[..., 0]

    def precision_by_lag(self, evaluation: Evaluation) -> Inexact[Either, "L M M"]:
        filters = evaluation.factors.white[:, self.neighbour_rows :]
        return self.alike * self.by_lag(lambda rows: adjoint(rows) @ rows, filters)

    def errors(self, evaluation: Evaluation) -> Inexact[Either, "B N alike 1+p"]:
        return evaluation.factors.errors

    def _probes(self, evaluation: Evaluation, blocks: np.ndarray, records: np.ndarray) -> Either:
        white, errors = evaluation.factors
        shares = np.where(np.arange(white.shape[1]) < self.neighbour_rows, 1, math.sqrt(0.5))
        return (adjoint(white[blocks]) @ (shares * errors[blocks, :, records, 0])[..., None])[
            ..., 0
        ]

    def _whitened(
        self, evaluation: Evaluation, blocks: np.ndarray, x: Inexact[Either, "b N J"]
    ) -> Either:
        return evaluation.factors.white[blocks, self.neighbour_rows :] @ x

    def is_largest_nearby(self, scores: Float[Either, "n M"]) -> Bool[Either, "n M"]:
        """Mark each value whose score is the highest in every block that holds it."""
        xp = self.xp
        is_member = (self.members >= 0)[..., None]
        members = xp.maximum(self.members, 0)
        by_block = xp.where(is_member, scores[members], -np.inf)
        is_beaten = (by_block < by_block.max((1, 2), keepdims=True)) & is_member
        defeats = segment_sum(
            1.0 * is_beaten.reshape(members.size, -1), members.ravel(), len(scores)
        )
        return defeats == 0
