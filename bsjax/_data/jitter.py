"""The jitter: white noise that keeps the automatic model's covariance positive definite."""

from typing import Any

import numpy as np

from bsjax._data.observations import Observations
from bsjax._linalg.arrays import namespace

# Fixed noise with this many times the jitter's variance is added to the values, so that the
# likelihood of noise-free data still has a maximum.
DITHER = 2.0
_JITTER_EPSILONS = 1.5  # in machine epsilons: just more than rounding can take from an eigenvalue
# With less jitter, rounding in the inverse covariance would swamp the likelihood's gradient.
_LEAST_JITTER = 1e-9
_BLOCK = 64  # given points are solved in blocks of about this size, which bounds that rounding


def relative_jitter(data: Observations) -> Any:
    """Return how much white noise (jitter) keeps the covariance positive definite despite rounding.

    The result is a fraction of each channel's variance, and `data` must be centred. Rounding the
    covariance at every lag moves an eigenvalue by about machine epsilon times the 2-norm of the
    autocorrelation. On a grid the periodogram estimates that norm, and at n scattered points it is
    at most √n. In float64 a fixed floor, which keeps gradients accurate, takes the place of
    epsilon.
    """
    xp = namespace(data.values)
    eps = float(np.finfo(data.precision).eps)
    if data.spacing is None:
        count = len(data.values)
        return max(_JITTER_EPSILONS * eps * count**0.5, _LEAST_JITTER * min(count, _BLOCK) ** 0.5)
    power = abs(xp.fft.fftn(data.values, axes=tuple(range(data.ndim)))) ** 2
    power = power.reshape(-1, data.channels)
    squared_norm = ((power / power.mean(0)) ** 2).mean(0).max()
    return max(_JITTER_EPSILONS * eps, _LEAST_JITTER) * squared_norm**0.5
