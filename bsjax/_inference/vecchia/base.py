"""Vecchia's likelihood from each point's prediction error, however that is found."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from bsjax._arrays import (
    squared_magnitude,
)
from bsjax._data.observations import Observations
from bsjax._inference.gaussian import from_deviance
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.hermitian import congruence, multiply, whitener

Innovations = tuple[Inexact[Array, "n M 1"], Inexact[Array, "n M M"]]


def gather_rows(data: Observations, members: Int[Array, "c size"]) -> tuple[Array, Array, Array]:
    """Values, whether observed, and noise for each set of points; −1 stands for no point."""
    values, observed, noise = (array[members] for array in data.rows())
    observed = observed & (members >= 0)[..., None]
    parts = jnp.where(observed, values, 0), observed, noise
    values, observed, noise = (part.reshape(len(members), -1) for part in parts)
    return values, observed, noise


class Vecchia(eqx.Module):
    """The likelihood, set up for one data set. It takes a spectrum, or its ACF at `lags()`."""

    data: Observations
    order: Int[Array, "n"]
    count: int = eqx.field(static=True)

    @abc.abstractmethod
    def lags(self) -> Float[Array, "*shape D"]:
        """The lags at which it needs the ACF."""

    @abc.abstractmethod
    def innovations(
        self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]
    ) -> Innovations:
        """The prediction error and its variance, at every place in the order."""

    def log_likelihood(self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]) -> Array:
        """The log-likelihood."""
        errors, variances = self.innovations(spectrum, noise)
        white, log_determinants = whitener(variances)
        deviance = log_determinants.sum() + squared_magnitude(multiply(white, errors)).sum()
        return from_deviance(deviance, self.data)

    def features(self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]) -> Array:
        """An array whose Jacobian J gives the Fisher information as Re JᴴJ."""
        errors, variances = self.innovations(spectrum, noise)
        white = whitener(jax.lax.stop_gradient(variances))[0]
        parts = [multiply(white, errors), congruence(white, variances) / math.sqrt(2)]
        return jnp.concatenate(parts, -1) * math.sqrt(2 if self.data.is_complex else 1)
