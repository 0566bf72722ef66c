"""The one interface of the Toeplitz, dense and Vecchia solvers."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._data.dataset import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum

# A spectrum, or its ACF at a solver's `lags()`.
Covariance = Spectrum | Inexact[Array, "*lags M M"]


class Terms(NamedTuple):
    """What a Gaussian likelihood is made of."""

    log_determinant: Float[Array, ""]
    products: Inexact[Array, "C C"]  # xᴴ K⁻¹ x


class Solver(eqx.Module):
    """Algebra with K, the covariance of the observed values, noise included.

    It is set up for where the data lie. A right-hand side x has a row for each point of `data`,
    and a column for each of the data, a mean's terms or the like; its missing entries are ignored.
    Under `vmap` over x, as for replicates, K is factorised once.

    A solver defines `terms`, which can be differentiated in every argument. The rest follows.
    """

    data: Observations

    @abc.abstractmethod
    def lags(self) -> Float[Array, "*lags D"]:
        """The lags at which it needs the ACF."""

    @abc.abstractmethod
    def terms(
        self, covariance: Covariance, noise: Float[Array, "*#shape M"], x: Inexact[Array, "n M C"]
    ) -> Terms:
        """log det K and xᴴ K⁻¹ x. NaN if K is singular to working precision."""

    def solve(
        self, covariance: Covariance, noise: Float[Array, "*#shape M"], x: Inexact[Array, "n M C"]
    ) -> Inexact[Array, "n M C"]:
        """K⁻¹x, with zeros where the data are missing."""
        slope = jax.grad(lambda x: jnp.trace(self.terms(covariance, noise, x).products).real)(x)
        return jnp.conj(slope) / 2

    def precision_by_lag(
        self, acf: Inexact[Array, "*lags M M"], noise: Float[Array, "*#shape M"]
    ) -> Inexact[Array, "*lags M M"]:
        """The entries of K⁻¹, summed at `lags()`: P with tr K⁻¹dK = Re Σ conj(P) d acf.

        For the wave e of frequency ω, eᴴK⁻¹e is then Re Σ conj(P) exp(2πiω·lag). That is the
        denominator of the likelihood's own periodogram, and `solve` gives its numerator.
        """
        x = self.data.column()
        return jnp.conj(jax.grad(lambda acf: self.terms(acf, noise, x).log_determinant)(acf))

    def log_likelihood(
        self, covariance: Covariance, noise: Float[Array, "*#shape M"]
    ) -> Float[Array, ""]:
        """That of the data, constants included."""
        log_determinant, products = self.terms(covariance, noise, self.data.column())
        deviance = log_determinant + products[0, 0].real
        count = self.data.observed.sum().astype(self.data.dtype)
        if self.data.is_complex:
            return -deviance - count * math.log(math.pi)
        return -(deviance + count * math.log(2 * math.pi)) / 2


@jax.jit
def kernel_log_likelihood(kernel: Kernel, solver: Solver) -> Float[Array, ""]:
    """The log-likelihood of the solver's data, with their own noise."""
    return solver.log_likelihood(kernel._spectrum(solver.data.dtype), solver.data.noise)
