"""The white noise that keeps the automatic model's covariance clear of singularity."""

from typing import Any

import numpy as np

from bsjax._data.observations import Observations
from bsjax._linalg.arrays import namespace

DITHER = 2.0  # times the floor, added to the values so that the background has some noise to find
_FLOOR_ROUNDINGS = 1.5
_LEAST_ROUNDING = 1e-9  # with a lower floor, rounding in K⁻¹ would swamp the likelihood's slope
_BLOCK = 64  # given points are solved in blocks of about so many, and that rounding is a block's


def white_floor(data: Observations) -> Any:
    """As a share of each channel's variance, for centred data.

    Rounding each lag's covariance moves an eigenvalue by about eps times the ACF's norm.
    """
    xp = namespace(data.values)
    eps = float(np.finfo(data.precision).eps)
    if data.spacing is None:
        count = len(data.values)
        return max(_FLOOR_ROUNDINGS * eps * count**0.5, _LEAST_ROUNDING * min(count, _BLOCK) ** 0.5)
    power = abs(xp.fft.fftn(data.values, axes=tuple(range(data.ndim)))) ** 2
    power = power.reshape(-1, data.channels)
    squares = ((power / power.mean(0)) ** 2).mean(0).max()
    return max(_FLOOR_ROUNDINGS * eps, _LEAST_ROUNDING) * squares**0.5
