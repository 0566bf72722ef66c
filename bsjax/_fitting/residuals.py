"""The residual spectrum: the periodogram over what the fit expects of it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from bsjax._arrays import diagonal, squared_magnitude
from bsjax._fitting.leakage import default_taper
from bsjax._fitting.objectives import reweighted, variance_inflation
from bsjax._fitting.uncertainty import Solution
from bsjax._inference.vecchia.likelihood import set_up_vecchia
from bsjax._inference.whittle import set_up_whittle
from bsjax._linalg.hermitian import congruence, multiply, whitener

_Residuals = tuple[Float[Array, "*F"], Float[Array, "*F"]]


@jax.jit
def _innovation_spectrum(solution: Solution) -> _Residuals:
    """As `residual_spectrum`, from the periodogram of the standardised prediction errors."""
    data, (spectrum, noise) = solution.data, solution.chart.model(solution.vector)
    errors, variances = set_up_vecchia(data, 30).innovations(spectrum, noise, data.column())
    white = multiply(whitener(variances)[0], errors)[..., 0]
    transform = jnp.fft.fft(white, axis=0) if data.is_complex else jnp.fft.rfft(white, axis=0)
    ratios = squared_magnitude(transform).sum(1) / data.observed.sum(dtype=data.dtype)
    return ratios, jnp.full_like(ratios, data.channels * data.observed.mean(dtype=data.dtype))


@jax.jit
def residual_spectrum(solution: Solution) -> _Residuals:
    """Ratios with mean one under the fit, and how many independent exponentials each is worth."""
    data, (spectrum, noise) = solution.data, solution.chart.model(solution.vector)
    taper = default_taper(data)
    factor = data.channels / variance_inflation(data, taper)
    whittle = reweighted(
        set_up_whittle(spectrum, data, taper, None), factor, solution.plan.learn_mean
    )
    white = whitener(whittle.expected(spectrum, noise))[0]
    return diagonal(congruence(white, whittle.periodogram)).mean(-1), whittle.weights


def excess_deviance(weighted_ratios: Array, weights: Array) -> Array:
    """Twice the log-likelihood that a band would gain from a level of its own."""
    ratio = jnp.where(weights > 0, weighted_ratios / jnp.where(weights > 0, weights, 1), 1)
    return 2 * weights * (ratio - 1 - jnp.log(ratio))


def whiteness(solution: Solution, fitted: Array) -> Float[Array, ""]:
    """The p-value of a test that the residuals are white, given the fit's degrees of freedom."""
    data = solution.data
    # Gaps correlate a periodogram's frequencies, and leave prediction errors independent.
    has_gaps = data.ndim == 1 and data.most_missing != 0 and solution.plan.method == "vecchia"
    residuals = _innovation_spectrum if data.spacing is None or has_gaps else residual_spectrum
    return _flatness(*residuals(solution), fitted)


@jax.jit
def _flatness(
    ratios: Float[Array, "*F"], weights: Float[Array, "*F"], fitted: Array
) -> Float[Array, ""]:
    """The p-value of a χ² test that the ratios have mean one in each of about 2√n bands."""
    per_axis = max(int(min(2 * math.sqrt(ratios.size), ratios.size / 4) ** (1 / ratios.ndim)), 1)
    sums = jnp.stack([weights * ratios, weights], -1)
    for axis, count in enumerate(ratios.shape):
        bands = np.arange(count) * min(per_axis, count) // count
        pooled = jax.ops.segment_sum(jnp.moveaxis(sums, axis, 0), bands, int(bands[-1]) + 1)
        sums = jnp.moveaxis(pooled, 0, axis)
    # Bartlett's correction, for bands that hold few frequencies.
    deviances = excess_deviance(sums[..., 0], sums[..., 1]) / (
        1 + 1 / (6 * jnp.maximum(sums[..., 1], 0.5))
    )
    # Parameters within one band use up no more than that band, hence the saturation.
    freedom = deviances.size * jnp.exp(-fitted / deviances.size)
    return gammaincc(freedom / 2, deviances.sum() / 2)
