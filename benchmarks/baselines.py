"""Other kernels and solvers that the speed benchmarks compare bsjax with."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from jax import Array


def spectral_mixture(weights: Array, centres: Array, widths: Array, tau: Array) -> Array:
    """ACF of Wilson and Adams's spectral mixture kernel, whose spectrum is a sum of Gaussians."""
    lag = tau[:, None]
    decay = jnp.exp(-2 * (jnp.pi * lag * widths) ** 2)
    return (weights * decay * jnp.cos(2 * jnp.pi * lag * centres)).sum(1)


def spectral_mixture_gram(weights: Array, centres: Array, widths: Array, x: Array) -> Array:
    """Gram matrix of a spectral mixture in D dimensions. Centres and widths are (components, D)."""
    lags = x[:, None] - x[None]
    decay = jnp.exp(-2 * jnp.pi**2 * lags**2 @ (widths**2).T)
    return (decay * jnp.cos(2 * jnp.pi * lags @ centres.T)) @ weights


def theorem_one(coefficients: Array, knots: Array, tau: Array, degree: int) -> Array:
    """Spline ACF by the paper's Theorem 1 as printed, which loses all digits at small lags."""
    local_knots = knots[np.arange(len(coefficients))[:, None] + np.arange(degree + 2)]
    gaps = local_knots[:, :, None] - local_knots[:, None] + np.eye(degree + 2)
    alpha = ((-1) ** (degree + 1) * (local_knots[:, -1:] - local_knots[:, :1]) / gaps.prod(2))[
        :, :-1
    ]
    starts, widths = local_knots[:, :-1], local_knots[:, -1:] - local_knots[:, :-1]

    def acf_at_lag(lag: Array) -> Array:
        rate = 2j * jnp.pi * lag
        series = sum((-rate * widths) ** p / math.factorial(p) for p in range(degree + 1))
        terms = alpha * jnp.exp(rate * starts) * (jnp.exp(rate * widths) * series - 1)
        rho = (-1) ** degree * math.factorial(degree) / rate ** (degree + 1) * terms.sum(1)
        return coefficients @ rho.real

    return jax.vmap(acf_at_lag)(tau)


def tinygp_log_likelihood(parameters: Array, x: Array, y: Array) -> Array:
    """Log-likelihood by tinygp's dense solver. The kernel is cheap, so the solver dominates."""
    kernel = parameters[0] * tinygp.kernels.Matern32(parameters[1])
    return tinygp.GaussianProcess(kernel, x, diag=0.01).log_probability(y)


def dense_log_likelihood(covariance: Array, y: Array) -> Array:
    """Log-likelihood up to a constant, by dense Cholesky of a given covariance matrix."""
    factor = jnp.linalg.cholesky(covariance)
    white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return -jnp.log(jnp.diag(factor)).sum() - white @ white / 2
