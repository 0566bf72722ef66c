"""Vecchia's likelihood from each point's prediction error, however that is found."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._data.mean import mean_columns
from bsjax._data.observations import Observations
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.interface import (
    Directions,
    Estimate,
    Evaluation,
    KernelModel,
    Likelihood,
    ResidualSpectrum,
)
from bsjax._likelihoods.solver import regress
from bsjax._linalg.arrays import (
    count_true,
    diagonal,
    einsum,
    inner_products,
    squared_magnitude,
    summed,
)
from bsjax._linalg.hermitian import congruence, multiply, whitener
from bsjax._linalg.jacobians import jacobian_gram, real_parts
from bsjax._linalg.portable import setting

# The ACF at the `lags`, or the spectrum where those are too many to hold.
Covariance = Inexact[Array, "L M M"] | Spectrum
Innovations = tuple[Inexact[Array, "n M C"], Inexact[Array, "n M M"]]


def gather_rows(
    data: Observations, x: Inexact[Array, "n M C"], members: Int[Array, "c size"]
) -> tuple[Inexact[Array, "c size*M C"], Bool[Array, "c size*M"], Float[Array, "c size*M"]]:
    """x, whether it is observed, and its noise for each set of points; −1 stands for no point."""
    observed, noise = (array[members] for array in data.rows()[1:])
    observed = observed & (members >= 0)[..., None]
    values = jnp.where(observed[..., None], x[members], 0)
    sets = len(members)
    return (
        values.reshape(sets, -1, x.shape[-1]),
        observed.reshape(sets, -1),
        noise.reshape(sets, -1),
    )


class Vecchia(Likelihood):
    """W = Σ wᴴw / v, over each point's prediction filter w and its error's variance v.

    It takes one record, and is written in JAX, whose own derivatives give its slope.
    """

    order: Int[Array, "n"]
    count: int = eqx.field(static=True)

    is_averaged: ClassVar[bool] = False

    @abc.abstractmethod
    def innovations(
        self, covariance: Covariance, noise: Float[Array, "M"], x: Inexact[Array, "n M C"]
    ) -> Innovations:
        """The error in predicting x and its variance, at every place in the order."""

    def covariance(self, spectrum: Spectrum) -> Covariance:
        """What `innovations` takes for this spectrum."""
        return self.acf(spectrum)

    def with_noise(self, noise: Float[Array, "M"]) -> Observations:
        """The data, with this noise on top of their own."""
        return self.data.replace(noise=self.data.noise.plus(noise))

    def _whitened(
        self, covariance: Covariance, noise: Float[Array, "M"]
    ) -> tuple[Inexact[Array, "n M C"], Float[Array, ""]]:
        """The standardised errors of y and of X, and log det K."""
        data = self.data
        columns = data.column()
        if data.terms is not None:
            columns = jnp.concatenate([columns, mean_columns(data.term_rows(), data.channels)], -1)
        errors, variances = self.innovations(covariance, noise, columns)
        white, log_determinants = whitener(variances)
        return multiply(white, errors), summed(log_determinants)

    def _estimate(self, covariance: Covariance, noise: Float[Array, "M"]) -> tuple[Estimate, Array]:
        """And the standardised errors of the residuals."""
        errors, log_determinant = self._whitened(covariance, noise)
        columns = errors.reshape(-1, errors.shape[-1]).T
        products = inner_products(columns, columns)
        count = count_true(self.data.observed, self.data.dtype)
        with setting(jnp, self.data.dtype):
            estimate, mixing = regress(log_determinant, products, count, self.half)
        return estimate, einsum("nmc,c->nm", errors, mixing[:, 0])

    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "M"]) -> Float[Array, ""]:
        return self._estimate(self.covariance(spectrum), noise)[0].restricted

    def evaluate(self, acf: Inexact[Array, "L M M"], noise: Float[Array, "M"]) -> Evaluation:
        def restricted(acf: Array, noise: Array) -> tuple[Array, tuple[Estimate, Array]]:
            estimate, errors = self._estimate(acf, noise)
            return estimate.restricted, (estimate, errors)

        slopes, (estimate, errors) = jax.grad(restricted, (0, 1), has_aux=True)(acf, noise)
        return Evaluation(estimate, jnp.conj(slopes[0]), slopes[1], (acf, noise, errors))

    def precision_by_lag(self, at: Evaluation) -> Inexact[Array, "L M M"]:
        acf, noise, _ = at.factors
        return self.half * jnp.conj(jax.grad(lambda acf: self._whitened(acf, noise)[1])(acf))

    def residual_spectrum(self, at: Evaluation) -> ResidualSpectrum:
        data = self.data
        transform = (jnp.fft.fft if data.is_complex else jnp.fft.rfft)(at.factors[2], axis=0)
        ratios = squared_magnitude(transform).sum(1) / data.observed.sum(dtype=data.dtype)
        return ratios, jnp.full_like(ratios, data.channels * data.observed.mean(dtype=data.dtype))

    def _features(
        self, errors: Inexact[Array, "n M 1"], variances: Inexact[Array, "n M M"]
    ) -> Float[Array, "F"]:
        """Numbers whose Jacobian J gives the information of these innovations as JᵀJ."""
        white = whitener(jax.lax.stop_gradient(variances))[0]
        parts = [multiply(white, errors), congruence(white, variances) / math.sqrt(2)]
        return real_parts(jnp.concatenate(parts, -1)) * math.sqrt(2 * self.half)

    def _fisher(
        self, model: Callable[[Array], tuple[Covariance, Array]], vector: Float[Array, "P"]
    ) -> Float[Array, "P P"]:
        def features(vector: Array) -> Array:
            return self._features(*self.innovations(*model(vector), self.data.column()))

        cost = len(self.order) * ((self.count + 1) * self.data.channels) ** 2 // 8
        return jacobian_gram(features, vector, cost)

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """The information in the parameters of any model."""

        def covariance(vector: Array) -> tuple[Covariance, Array]:
            spectrum, noise = model(vector)
            return self.covariance(spectrum), noise

        return self._fisher(covariance, vector)

    def information(self, at: Evaluation, directions: Directions) -> Float[Array, "J J"]:
        acf, noise, _ = at.factors
        tables, functions, matrices = directions
        count = math.prod(table.shape[1] for table in tables)

        def moved(steps: Array) -> tuple[Covariance, Array]:
            sums = jax.ops.segment_sum(steps[:, None, None] * matrices, functions, count + 1)
            change = self.lags.combine(tables, sums[:-1].reshape(count, -1)).reshape(acf.shape)
            change = change if self.data.is_complex else change.real
            return acf + change, noise + diagonal(sums[-1])

        return self._fisher(moved, jnp.zeros(len(functions), self.data.dtype))
