"""What bsjax's speed is compared with."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from jax import Array


def spectral_mixture(weights: Array, centres: Array, widths: Array, tau: Array) -> Array:
    """Wilson and Adams's kernel: Gaussians in frequency."""
    lag = tau[:, None]
    decay = jnp.exp(-2 * (jnp.pi * lag * widths) ** 2)
    return (weights * decay * jnp.cos(2 * jnp.pi * lag * centres)).sum(1)


def spectral_mixture_gram(weights: Array, centres: Array, widths: Array, x: Array) -> Array:
    """Its covariance matrix in several dimensions, with a centre and widths for each component."""
    lags = x[:, None] - x[None]
    decay = jnp.exp(-2 * jnp.pi**2 * lags**2 @ (widths**2).T)
    return (decay * jnp.cos(2 * jnp.pi * lags @ centres.T)) @ weights


def theorem_one(coefficients: Array, knots: Array, tau: Array, degree: int) -> Array:
    """The paper's closed form as printed, under `vmap`. It loses all digits at small lags."""
    own = knots[np.arange(len(coefficients))[:, None] + np.arange(degree + 2)]
    gaps = own[:, :, None] - own[:, None] + np.eye(degree + 2)
    alpha = ((-1) ** (degree + 1) * (own[:, -1:] - own[:, :1]) / gaps.prod(2))[:, :-1]
    starts, widths = own[:, :-1], own[:, -1:] - own[:, :-1]

    def at(lag: Array) -> Array:
        rate = 2j * jnp.pi * lag
        series = sum((-rate * widths) ** p / math.factorial(p) for p in range(degree + 1))
        terms = alpha * jnp.exp(rate * starts) * (jnp.exp(rate * widths) * series - 1)
        rho = (-1) ** degree * math.factorial(degree) / rate ** (degree + 1) * terms.sum(1)
        return coefficients @ rho.real

    return jax.vmap(at)(tau)


def tinygp_log_likelihood(parameters: Array, x: Array, y: Array) -> Array:
    """tinygp's dense solver, on a two-parameter kernel so that the solver is all that counts."""
    kernel = parameters[0] * tinygp.kernels.Matern32(parameters[1])
    return tinygp.GaussianProcess(kernel, x, diag=0.01).log_probability(y)


def dense_log_likelihood(covariance: Array, y: Array) -> Array:
    """Dense Cholesky, from a covariance matrix that is already built."""
    factor = jnp.linalg.cholesky(covariance)
    white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return -jnp.log(jnp.diag(factor)).sum() - white @ white / 2
