"""The exact likelihood of any data, by a dense Cholesky factorisation of each record."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.blocks import Blocks, partition_into_blocks
from bsjax._likelihoods.interface import Evaluation
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace, squared_magnitude
from bsjax._linalg.cholesky import Cholesky, factorise_dense


class _DenseFactors(NamedTuple):
    """The factorisation and solves that one evaluation of the dense likelihood keeps for reuse.

    They are the covariance matrices' Cholesky factors and inverses, and the residuals and the
    mean's regressors, both with and without multiplication by those inverses.
    """

    cholesky: Cholesky
    precisions: Inexact[Either, "B N N"]  # the inverse covariance matrices
    solved: Inexact[Either, "B N alike 1+p"]  # as in `Solver.solved`
    residuals: Inexact[Either, "B N alike 1+p"]  # the covariance matrices times `solved`


class Dense(Blocks):
    """The exact likelihood by dense Cholesky, in O(N³) time and O(N²) memory for N values."""

    @classmethod
    def of(cls, data: Observations, most_exact_pairs: int, dither: Any = None) -> "Dense":
        """Set up the dense likelihood, with each record as one block of points in sorted order.

        Scattered points that form over `most_exact_pairs` pairs are rounded to a fine lattice, so
        that pairs share lags. `dither` is the variance of a fixed draw of white noise that is added
        to the values.
        """

        def one_block(points: Either) -> Either:
            return namespace(points).lexsort(points.T[::-1])[None]

        return cls(**partition_into_blocks(data, one_block, most_exact_pairs), dither=dither)

    @property
    def neighbour_rows(self) -> int:
        return 0

    def acf(self, spectrum: Spectrum) -> Inexact[Either, "L M M"]:
        is_by_pair = self.tables is None and self.distinct is None and self.data.spacing is None
        if not (
            is_by_pair and len(self.listed) == 1 and spectrum.is_slow_between(self.data.places())
        ):
            return super().acf(spectrum)
        acf = spectrum.between_pairs(self.data.places()[self.listed[0]])  # evaluates only half
        return acf.reshape(-1, *acf.shape[2:])

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        blocks = self.by_block(noise)
        shape = *blocks.observed.shape, self.alike, -1
        cholesky = factorise_dense(blocks.matrices(acf))
        columns = blocks.columns.reshape(shape)
        solved = cholesky.solve(blocks.columns).reshape(shape)
        width = columns.shape[-1]
        products = adjoint(columns.reshape(-1, width)) @ solved.reshape(-1, width)
        products = (products + adjoint(products)) / 2  # rounding leaves them not quite Hermitian
        estimate, mixing = self.regress(self.alike * cholesky.log_determinant(), products)
        solved = solved @ mixing
        precisions = cholesky.inverse() * blocks.observed[:, :, None]

        def slopes(solved: Either, precisions: Either) -> Either:
            return solved @ adjoint(solved) - self.alike * precisions

        slope = self.by_lag(slopes, solved.reshape(*shape[:2], -1), precisions)
        by_value = squared_magnitude(solved).sum((2, 3)) - self.alike * diagonal(precisions)
        noise_slope = self.noise_slope(by_value)
        factors = _DenseFactors(cholesky, precisions, solved, columns @ mixing)
        return Evaluation(estimate, slope, noise_slope, factors)

    def solved(self, evaluation: Evaluation) -> Inexact[Either, "n M 1+p"]:
        return self.by_point(evaluation.factors.solved)

    def precision_diagonal(self, evaluation: Evaluation) -> Float[Either, "n M"]:
        return self.by_point(diagonal(evaluation.factors.precisions)[..., None, None])[..., 0]

    def precision_by_lag(self, evaluation: Evaluation) -> Inexact[Either, "L M M"]:
        return self.alike * self.by_lag(
            lambda precisions: precisions, evaluation.factors.precisions
        )

    def errors(self, evaluation: Evaluation) -> Inexact[Either, "B N alike 1+p"]:
        residuals = evaluation.factors.residuals
        errors = evaluation.factors.cholesky.whiten(residuals.reshape(*residuals.shape[:2], -1))
        return errors.reshape(residuals.shape)

    def _probes(self, evaluation: Evaluation, blocks: np.ndarray, records: np.ndarray) -> Either:
        return math.sqrt(0.5) * evaluation.factors.solved[blocks, :, records, 0]

    def _whitened(
        self, evaluation: Evaluation, blocks: np.ndarray, x: Inexact[Either, "b N J"]
    ) -> Either:
        cholesky = jax.tree.map(lambda part: part[blocks], evaluation.factors.cholesky)
        return cholesky.whiten(x * self._observed()[blocks].reshape(len(x), -1, 1))
