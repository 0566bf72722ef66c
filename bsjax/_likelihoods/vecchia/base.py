"""Vecchia's likelihood from each point's prediction error, however that is found."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._data.dataset import Observations
from bsjax._likelihoods.solver import Covariance, Solver, Terms
from bsjax._linalg.arrays import einsum
from bsjax._linalg.hermitian import congruence, multiply, whitener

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


class Vecchia(Solver):
    """K⁻¹ ≈ Σ wᴴw / v, over each point's prediction filter w and its error's variance v."""

    order: Int[Array, "n"]
    count: int = eqx.field(static=True)

    @abc.abstractmethod
    def innovations(
        self, covariance: Covariance, noise: Float[Array, "*#shape M"], x: Inexact[Array, "n M C"]
    ) -> Innovations:
        """The error in predicting x and its variance, at every place in the order."""

    def terms(
        self, covariance: Covariance, noise: Float[Array, "*#shape M"], x: Inexact[Array, "n M C"]
    ) -> Terms:
        errors, variances = self.innovations(covariance, noise, x)
        white, log_determinants = whitener(variances)
        errors = multiply(white, errors)
        return Terms(log_determinants.sum(), einsum("nmc,nmd->cd", jnp.conj(errors), errors))

    def features(self, covariance: Covariance, noise: Float[Array, "*#shape M"]) -> Array:
        """An array whose Jacobian J gives the Fisher information as Re JᴴJ."""
        errors, variances = self.innovations(covariance, noise, self.data.column())
        white = whitener(jax.lax.stop_gradient(variances))[0]
        parts = [multiply(white, errors), congruence(white, variances) / math.sqrt(2)]
        return jnp.concatenate(parts, -1) * math.sqrt(2 if self.data.is_complex else 1)
