"""The test that a fit's residuals are white, and the variance of the sample mean."""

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

_WHITENESS_NEIGHBOURS = 30  # as in a default Vecchia fit; more would be closer to exact, but slower


def excess_deviance(weighted_ratios: Any, weights: Any) -> Any:
    """Return twice the log-likelihood that each frequency band would gain if its level were free.

    For each band, `weights` sums its frequencies' weights in Whittle's likelihood, and
    `weighted_ratios` sums those weights times the ratio of the periodogram to the model.
    """
    xp = namespace(weighted_ratios, weights)
    ratio = xp.where(weights > 0, weighted_ratios / xp.where(weights > 0, weights, 1), 1)
    return 2 * weights * (ratio - 1 - xp.log(ratio))


def flatness(ratios: Float[Either, "*F"], weights: Float[Either, "*F"], fitted: Any) -> Any:
    """Return the p-value of a χ² test that a residual spectrum is flat.

    The n `ratios` of the periodogram to the model are pooled into about 2√n bands, each of which
    should have mean one. `weights` are the frequencies' weights in Whittle's likelihood. `fitted`
    is the number of parameters that were fitted to the ratios.
    """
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
    # Parameters that share a band can use up only its one degree of freedom, so the loss saturates.
    freedom = deviances.size * xp.exp(-fitted / deviances.size)
    return special_functions(xp).gammaincc(freedom / 2, deviances.sum() / 2)


def periodogram_ratios(kernel: Kernel, data: Observations, has_constant: bool) -> ResidualSpectrum:
    """Return the data's tapered periodogram divided by its expected value under `kernel`.

    Also returns each frequency's weight in Whittle's likelihood, summed over the channels. Both
    serve the test of whiteness. `has_constant` says that a constant mean was estimated and removed.
    """
    xp = library_for(kernel, data)
    taper = default_taper(data)
    with setting(xp, data.precision):
        data = for_checking(xp, data)
        whittle = Whittle.of(data, on_host(taper, data.dtype)).tempered(has_constant)
        evaluation = whittle.evaluate(kernel_acf(kernel, whittle), zero_noise(data))
        return whittle.residual_spectrum(evaluation)[0], data.channels * whittle.weights


@quickly_compiled
def _innovation_ratios(kernel: Kernel, data: Observations) -> ResidualSpectrum:
    """Return the periodogram of Vecchia's standardised innovations, with its weights."""
    return set_up_vecchia(data, _WHITENESS_NEIGHBOURS).error_spectrum(kernel._spectrum(data.dtype))


def whiteness(residuals: ResidualSpectrum, freedom: Any, data: Observations) -> Float[Array, ""]:
    """Return the p-value of a test that a fit of a user-supplied kernel left white residuals.

    `residuals` holds the ratios of the periodogram to the model, and their weights. `freedom` is
    the fit's effective number of parameters.
    """
    residuals, freedom = on_host((residuals, freedom))
    with setting(jnp, data.dtype):
        return with_precision(flatness(*residuals, freedom / data.channels**2), data.dtype)


def kernel_residuals(kernel: Kernel, data: Observations, method: str) -> ResidualSpectrum:
    """Return the residual spectrum of `data` under `kernel`, and its weights, to test whiteness.

    On a grid it is the periodogram divided by its expected value. Off a grid, or for a series with
    gaps whose fitting `method` was "vecchia", it is the periodogram of the standardised
    innovations. The data's noise must include any that was fitted.
    """
    # Gaps correlate a periodogram's frequencies, but the innovations stay independent.
    has_gaps = data.ndim == 1 and data.most_missing != 0 and method == "vecchia"
    if data.spacing is None or has_gaps:
        return _innovation_ratios(kernel, data.without_frame())
    return periodogram_ratios(kernel, data.without_frame(), data.frame.mean.has_constant)


def sample_mean_variance(kernel: Kernel, data: Observations) -> Float[Either, "M"]:
    """Return the approximate variance of each channel's sample mean under `kernel`, without noise.

    It is psd(0) divided by the length (or volume) of one replicate, capped at the process's
    variance, and then divided by the number of replicates.
    """
    zero = np.zeros((1, data.ndim), data.dtype)
    power, variance = (
        diagonal(KernelMap().values(kernel, Curve(zero, of_psd))[0]) for of_psd in (True, False)
    )
    extent = data.on_host().extent()
    variance = namespace(power, extent).minimum(power / extent.prod(), variance)
    return variance / (data.records * data.copies)
