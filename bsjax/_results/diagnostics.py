"""A fitted kernel beside its data: whether the residuals are white, and what their mean hides."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.leakage import default_taper
from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.interface import ResidualSpectrum, zero_noise
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._linalg.algebra import segment_sum
from bsjax._linalg.arrays import Either, diagonal, namespace, with_precision
from bsjax._linalg.compiling import quickly_compiled
from bsjax._linalg.portable import library_for, on_host, setting, special_functions
from bsjax._process.checking import for_checking, kernel_acf
from bsjax._results.kernel_map import KernelMap
from bsjax._results.posterior import Curve

_WHITENESS_NEIGHBOURS = 30


def excess_deviance(weighted_ratios: Any, weights: Any) -> Any:
    """Twice the log-likelihood that a band would gain from a level of its own."""
    xp = namespace(weighted_ratios, weights)
    ratio = xp.where(weights > 0, weighted_ratios / xp.where(weights > 0, weights, 1), 1)
    return 2 * weights * (ratio - 1 - xp.log(ratio))


def flatness(ratios: Float[Either, "*F"], weights: Float[Either, "*F"], fitted: Any) -> Any:
    """The p-value of a χ² test that the ratios have mean one in each of about 2√n bands."""
    xp = namespace(ratios, weights, fitted)
    per_axis = max(int(min(2 * math.sqrt(ratios.size), ratios.size / 4) ** (1 / ratios.ndim)), 1)
    sums = xp.stack([weights * ratios, weights], -1)
    for axis, count in enumerate(ratios.shape):
        bands = np.arange(count) * min(per_axis, count) // count
        pooled = segment_sum(xp.moveaxis(sums, axis, 0), bands, int(bands[-1]) + 1)
        sums = xp.moveaxis(pooled, 0, axis)
    # Bartlett's correction, for bands that hold few frequencies.
    correction = 1 + 1 / (6 * xp.maximum(sums[..., 1], 0.5))
    deviances = excess_deviance(sums[..., 0], sums[..., 1]) / correction
    # Parameters within one band use up no more than that band, hence the saturation.
    freedom = deviances.size * xp.exp(-fitted / deviances.size)
    return special_functions(xp).gammaincc(freedom / 2, deviances.sum() / 2)


def periodogram_ratios(kernel: Kernel, data: Observations, has_constant: bool) -> ResidualSpectrum:
    """The residual spectrum of a tapered periodogram, weighted as in Whittle's likelihood."""
    xp = library_for(kernel, data)
    taper = default_taper(data)
    with setting(xp, data.precision):
        data = for_checking(xp, data)
        whittle = Whittle.of(data, on_host(taper, data.dtype)).tempered(has_constant)
        at = whittle.evaluate(kernel_acf(kernel, whittle), zero_noise(data))
        return whittle.residual_spectrum(at)[0], data.channels * whittle.weights


@quickly_compiled
def _innovation_ratios(kernel: Kernel, data: Observations) -> ResidualSpectrum:
    """The residual spectrum of the standardised prediction errors."""
    return set_up_vecchia(data, _WHITENESS_NEIGHBOURS).error_spectrum(kernel._spectrum(data.dtype))


def whiteness(residuals: ResidualSpectrum, freedom: Any, data: Observations) -> Float[Array, ""]:
    """`flatness`, for a given kernel with these degrees of freedom."""
    residuals, freedom = on_host((residuals, freedom))
    with setting(jnp, data.dtype):
        return with_precision(flatness(*residuals, freedom / data.channels**2), data.dtype)


def kernel_residuals(kernel: Kernel, data: Observations, method: str) -> ResidualSpectrum:
    """For one record with all its noise, when the likelihood that was maximised gave none."""
    # Gaps correlate a periodogram's frequencies, and leave prediction errors independent.
    has_gaps = data.ndim == 1 and data.most_missing != 0 and method == "vecchia"
    if data.spacing is None or has_gaps:
        return _innovation_ratios(kernel, data.without_frame())
    return periodogram_ratios(kernel, data.without_frame(), data.frame.mean.has_constant)


def sample_mean_variance(kernel: Kernel, data: Observations) -> Float[Either, "M"]:
    """psd(0) over the data's extent, or the variance of one value if that is less."""
    zero = np.zeros((1, data.ndim), data.dtype)
    power, variance = (
        diagonal(KernelMap().values(kernel, Curve(zero, of_psd))[0]) for of_psd in (True, False)
    )
    extent = data.on_host().extent()
    variance = namespace(power, extent).minimum(power / extent.prod(), variance)
    return variance / (data.records * data.copies)
