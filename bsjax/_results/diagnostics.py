"""Testing a residual spectrum: ratios that have mean one if the fit is right."""

import math
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import namespace, segment_sum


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
    special: Any = scipy.special if xp is np else jax.scipy.special
    return special.gammaincc(freedom / 2, deviances.sum() / 2)
