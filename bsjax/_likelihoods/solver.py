"""`Solver`: a likelihood that solves linear systems with the covariance matrix itself."""

import abc
import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.mean import mean_columns
from bsjax._data.observations import Observations
from bsjax._likelihoods.interface import Estimate, Evaluation, RestrictedLikelihood
from bsjax._linalg.algebra import small_inverse_factor
from bsjax._linalg.arrays import Either, adjoint, count_true, diagonal, namespace, squared_magnitude


class Solver(RestrictedLikelihood):
    """A REML likelihood that can also apply the inverse covariance matrix to the data.

    All records share the mean's coefficients, and records with the same points, gaps and noise
    share one factorisation. The set-up does not depend on the observed values, so `with_data` can
    swap them without repeating it.
    """

    # The variance of a fixed draw of white noise that is added to y. For data without any noise,
    # the likelihood of a flexible model would otherwise have no maximum.
    dither: Float[Either, ""] | None = eqx.field(default=None, kw_only=True)
    # Inside `shard_map`, the axes of the mesh that hold the other records.
    mesh_axes: tuple[Any, ...] = eqx.field(static=True, default=(), kw_only=True)

    @abc.abstractmethod
    def solved(self, evaluation: Evaluation) -> Inexact[Either, "n M 1+p"]:
        """Return K⁻¹r and K⁻¹X as columns, for the covariance K, residuals r and design matrix X.

        X is first transformed so that XᴴK⁻¹X is the identity. Missing values get zero.
        """

    @abc.abstractmethod
    def precision_diagonal(self, evaluation: Evaluation) -> Float[Either, "n M"]:
        """Return the diagonal of the inverse covariance matrix, with an entry for each value."""

    def with_data(self, data: Observations) -> Self:
        """Return this likelihood for other records at the same points."""
        return dataclasses.replace(self, data=data)

    def fixed_columns(self, records: int) -> Inexact[Either, "records n M C-1"]:
        """Return the columns to be solved for beside the values y, in the first `records` records.

        The first is the dither, a fixed draw of white noise that is added to y, if there is one.
        The rest are the mean's design matrix. All are zero where values are missing.
        """
        data = self.data
        shape = records, math.prod(data.record_shape), data.channels
        rows = records * shape[1]
        columns = mean_columns(data.term_rows()[:rows], data.channels)
        columns = columns.reshape(*shape, columns.shape[-1])
        xp = namespace(columns, data.observed, self.dither)
        if self.dither is not None:
            noise = self.dither**0.5 * np.random.default_rng(0).normal(size=(*shape[1:], 1))
            columns = xp.concatenate([xp.broadcast_to(noise, (*shape, 1)), columns], -1)
        return xp.where(data.rows()[1][:rows].reshape(*shape, 1), columns, 0)

    def on_all_devices(self, sums: Any) -> Any:
        """Add up `sums` across devices if the records are sharded, or else return them as is."""
        return jax.lax.psum(sums, self.mesh_axes) if self.mesh_axes else sums

    def regress(
        self, log_determinant: Any, products: Inexact[Either, "C C"]
    ) -> tuple[Estimate, Inexact[Either, "C 1+p"]]:
        """Estimate the mean by generalised least squares, and evaluate the likelihood there.

        `log_determinant` is that of the covariance K. `products` is CᴴK⁻¹C, whose columns C are the
        values y, any dither (fixed white noise that is added to y), and the design matrix X. Return
        the estimate, and the matrix that combines C into the residuals and a copy of X that is
        orthonormal under K⁻¹.
        """
        sums = log_determinant, products, count_true(self.data.observed, self.data.dtype)
        log_determinant, products, count = self.on_all_devices(sums)
        xp = namespace(products)
        responses = 1 if self.dither is None else 2  # the columns before X
        white = small_inverse_factor(products[responses:, responses:])
        constant = log_determinant + count * math.log(math.pi / self.half)

        def fitted(first: int) -> tuple[Either, Either]:
            """Regress the sum of the `first` columns on the mean's design matrix.

            That sum is y (1), or y plus a fixed draw of white noise (2). Return the coefficients
            and the log-likelihood.
            """
            explained = white @ products[responses:, :first].sum(1)
            squares = products[:first, :first].sum().real - squared_magnitude(explained).sum()
            return adjoint(white) @ explained, -self.half * (constant + squares)

        coefficients, plain = fitted(1)
        dithered, value = (coefficients, plain) if responses == 1 else fitted(responses)
        restricted = value + 2 * self.half * xp.log(diagonal(white)).sum()
        residual = xp.concatenate([xp.ones(responses, products.dtype), -dithered])[:, None]
        mixing = xp.concatenate([residual, xp.pad(adjoint(white), [(responses, 0), (0, 0)])], 1)
        return Estimate(restricted, plain, coefficients, adjoint(white) @ white), mixing

    def data_change(self, evaluation: Evaluation, tangent: Observations) -> Any:
        total = 0
        if tangent.values is not None:
            slope = -2 * self.half * self.solved(evaluation)[..., 0]
            total += (slope.conj() * tangent.values.reshape(slope.shape)).real.sum()
        noise = tangent.noise.known
        if noise is not None and self.data.noise.is_by_group:
            total += (evaluation.noise_slope * noise).sum()
        elif noise is not None:
            slope = squared_magnitude(self.solved(evaluation)).sum(-1) - self.precision_diagonal(
                evaluation
            )
            total += self.half * (slope * noise.reshape(slope.shape)).sum()
        return total

    def leave_one_out(
        self, evaluation: Evaluation
    ) -> tuple[Inexact[Either, "n M"], Float[Either, "n M"]]:
        """Return each value's leave-one-out error and its variance.

        The mean is estimated without the value too. With P the precision matrix after projecting
        out the mean, the error is (Py)ᵢ / Pᵢᵢ and its variance 1 / Pᵢᵢ. Both are NaN where the
        value is missing, or where it alone determines a coefficient of the mean.
        """
        solved = self.solved(evaluation)
        precisions = self.precision_diagonal(evaluation)
        projected = precisions - (abs(solved[..., 1:]) ** 2).sum(-1)
        # A covariate that marks one value alone leaves nothing to predict it from.
        is_valid = projected > self.xp.finfo(projected.dtype).eps ** 0.5 * precisions
        is_valid &= self.data.rows()[1]
        # NaN is put in last, or it would spoil the gradients.
        variances = 1 / self.xp.where(is_valid, projected, 1)
        errors = self.xp.where(is_valid, solved[..., 0] * variances, np.nan)
        return errors, self.xp.where(is_valid, variances, np.nan)
