"""The base class for Vecchia's likelihood, computed from each point's innovation."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._data.observations import Observations
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.interface import (
    KernelModel,
    Likelihood,
    ResidualSpectrum,
    zero_noise,
)
from bsjax._linalg.arrays import (
    count_true,
    squared_magnitude,
    summed,
)
from bsjax._linalg.hermitian import congruence, multiply, whitener
from bsjax._linalg.jacobians import jacobian_gram, real_parts

# The ACF at a likelihood's `lags`, or the spectrum itself if the lags are too many to store.
Covariance = Inexact[Array, "L M M"] | Spectrum
# The errors of predicting each point from its earlier neighbours, and their covariances.
Innovations = tuple[Inexact[Array, "n M C"], Inexact[Array, "n M M"]]


def gather_rows(
    data: Observations, x: Inexact[Array, "n M C"], members: Int[Array, "c size"]
) -> tuple[Inexact[Array, "c size*M C"], Bool[Array, "c size*M"], Float[Array, "c size*M"]]:
    """Gather x, the observed mask and the noise variances for each set of points in `members`.

    An index of −1 stands for no point, and counts as missing.
    """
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
    """Vecchia's approximation, which conditions each point on its nearest earlier points.

    It takes one record with no mean. It is written in JAX alone, and differentiated by autodiff.
    """

    order: Int[Array, "n"]  # the points' indices, in the order of conditioning
    count: int = eqx.field(static=True)  # of neighbours for each point

    @abc.abstractmethod
    def innovations(
        self, covariance: Covariance, noise: Float[Array, "M"], x: Inexact[Array, "n M C"]
    ) -> Innovations:
        """Return the error of predicting x at each point from its neighbours, and its variance.

        `covariance` is the ACF at `lags` or a spectrum, and `noise` is added to the known noise.
        The results are in the order of conditioning, not that of the data.
        """

    def covariance(self, spectrum: Spectrum) -> Covariance:
        """Return the covariance as `innovations` takes it: here the spectrum's ACF at `lags`.

        A subclass with too many lags to store returns the spectrum itself.
        """
        return self.acf(spectrum)

    def with_noise(self, noise: Float[Array, "M"]) -> Observations:
        """Return the data with `noise` added to their known noise."""
        return self.data.replace(noise=self.data.noise.plus(noise))

    def _whitened(
        self, covariance: Covariance, noise: Float[Array, "M"]
    ) -> tuple[Inexact[Array, "n M 1"], Float[Array, ""]]:
        """Return the data's standardised innovations, and the covariance's log-determinant."""
        errors, variances = self.innovations(covariance, noise, self.data.column())
        white, log_determinants = whitener(variances)
        return multiply(white, errors), summed(log_determinants)

    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "M"]) -> Float[Array, ""]:
        errors, log_determinant = self._whitened(self.covariance(spectrum), noise)
        constant = count_true(self.data.observed, self.data.dtype) * math.log(math.pi / self.half)
        return -self.half * (constant + log_determinant + summed(squared_magnitude(errors)))

    def error_spectrum(self, spectrum: Spectrum) -> ResidualSpectrum:
        """Return the periodogram of the standardised innovations, and each frequency's weight.

        Its expectation is one if the model is true. A weight is the number of independent
        exponential variables that the frequency's value averages.
        """
        data = self.data
        errors = self._whitened(self.covariance(spectrum), zero_noise(data))[0][..., 0]
        transform = (jnp.fft.fft if data.is_complex else jnp.fft.rfft)(errors, axis=0)
        ratios = squared_magnitude(transform).sum(1) / data.observed.sum(dtype=data.dtype)
        return ratios, jnp.full_like(ratios, data.channels * data.observed.mean(dtype=data.dtype))

    def _features(
        self, errors: Inexact[Array, "n M 1"], variances: Inexact[Array, "n M M"]
    ) -> Float[Array, "F"]:
        """Return a vector whose Jacobian J gives these innovations' Fisher information as JᵀJ."""
        white = whitener(jax.lax.stop_gradient(variances))[0]
        parts = [multiply(white, errors), congruence(white, variances) / math.sqrt(2)]
        return real_parts(jnp.concatenate(parts, -1)) * math.sqrt(2 * self.half)

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """Estimate the Fisher information in `vector`, which `model` maps to a spectrum and noise.

        It is summed over the points' conditional densities, given their neighbours' observed
        values.
        """

        def features(vector: Array) -> Array:
            spectrum, noise = model(vector)
            innovations = self.innovations(self.covariance(spectrum), noise, self.data.column())
            return self._features(*innovations)

        cost = len(self.order) * ((self.count + 1) * self.data.channels) ** 2 // 8
        return jacobian_gram(features, vector, cost)
