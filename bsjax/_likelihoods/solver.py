"""Likelihoods that solve with the covariance itself, and not only with its spectrum."""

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


def regress(
    log_determinant: Any, products: Inexact[Either, "C C"], count: Any, half: float, known: int = 1
) -> tuple[Estimate, Inexact[Either, "C 1+p"]]:
    """Generalised least squares, and the matrix that turns W times the columns into A.

    `products` are xᴴWx for the columns: y, its dither if there are two `known` ones, and X.
    """
    xp = namespace(products)
    white = small_inverse_factor(products[known:, known:])
    constant = log_determinant + count * math.log(math.pi / half)

    def fitted(first: int) -> tuple[Either, Either]:
        """β and the log-likelihood, for the sum of so many columns."""
        explained = white @ products[known:, :first].sum(1)
        squares = products[:first, :first].sum().real - squared_magnitude(explained).sum()
        return adjoint(white) @ explained, -half * (constant + squares)

    coefficients, plain = fitted(1)
    dithered, value = (coefficients, plain) if known == 1 else fitted(known)
    restricted = value + 2 * half * xp.log(diagonal(white)).sum()
    residual = xp.concatenate([xp.ones(known, products.dtype), -dithered])[:, None]
    mixing = xp.concatenate([residual, xp.pad(adjoint(white), [(known, 0), (0, 0)])], 1)
    return Estimate(restricted, plain, coefficients, adjoint(white) @ white), mixing


class Solver(RestrictedLikelihood):
    """Records share β. Those that are alike share one factorisation too.

    It keeps nothing that depends on the values, so `with_data` costs nothing.
    """

    # The variance of fixed white noise that is added to y. Without any noise the likelihood of a
    # flexible model would have no maximum.
    dither: Float[Either, ""] | None = eqx.field(default=None, kw_only=True)
    # Inside `shard_map`, the axes of the mesh that hold the other records.
    mesh_axes: tuple[Any, ...] = eqx.field(static=True, default=(), kw_only=True)

    @abc.abstractmethod
    def solved(self, at: Evaluation) -> Inexact[Either, "n M 1+p"]:
        """A, which is zero where the data are missing."""

    @abc.abstractmethod
    def precision_diagonal(self, at: Evaluation) -> Float[Either, "n M"]:
        """The diagonal of W."""

    def with_data(self, data: Observations) -> Self:
        """This likelihood for other records at the same points."""
        return dataclasses.replace(self, data=data)

    def fixed_columns(self, records: int) -> Inexact[Either, "records n M C-1"]:
        """The dither and X, for so many of the first records. Zero where missing."""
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
        """Sums over these records, as sums over all."""
        return jax.lax.psum(sums, self.mesh_axes) if self.mesh_axes else sums

    def regress(
        self, log_determinant: Any, products: Inexact[Either, "C C"]
    ) -> tuple[Estimate, Inexact[Either, "C 1+p"]]:
        """`regress`, for the columns y and then `fixed_columns`."""
        sums = log_determinant, products, count_true(self.data.observed, self.data.dtype)
        log_determinant, products, count = self.on_all_devices(sums)
        return regress(log_determinant, products, count, self.half, 1 if self.dither is None else 2)

    def data_change(self, at: Evaluation, tangent: Observations) -> Any:
        total = 0
        if tangent.values is not None:
            slope = -2 * self.half * self.solved(at)[..., 0]
            total += (slope.conj() * tangent.values.reshape(slope.shape)).real.sum()
        noise = tangent.noise.known
        if noise is not None and self.data.noise.is_by_group:
            total += (at.noise_slope * noise).sum()
        elif noise is not None:
            slope = squared_magnitude(self.solved(at)).sum(-1) - self.precision_diagonal(at)
            total += self.half * (slope * noise.reshape(slope.shape)).sum()
        return total

    def leave_one_out(self, at: Evaluation) -> tuple[Inexact[Either, "n M"], Float[Either, "n M"]]:
        """Each value's error when it is predicted from all others, β too, and its variance.

        With P = W less the mean's share, they are (Py)ᵢ / Pᵢᵢ and 1 / Pᵢᵢ. NaN where missing.
        """
        solved = self.solved(at)
        precisions = self.precision_diagonal(at)
        left = precisions - (abs(solved[..., 1:]) ** 2).sum(-1)
        # A covariate that marks one value alone leaves nothing to predict it from.
        is_known = left > self.xp.finfo(left.dtype).eps ** 0.5 * precisions
        is_known &= self.data.rows()[1]
        variances = 1 / self.xp.where(is_known, left, 1)  # NaN comes last, or it would spoil slopes
        errors = self.xp.where(is_known, solved[..., 0] * variances, np.nan)
        return errors, self.xp.where(is_known, variances, np.nan)
