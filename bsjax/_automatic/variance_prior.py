"""A prior that keeps the model's variance within about ten times the data's.

The restricted likelihood cannot see power far below one cycle per record, and a smooth drift or a
start-up transient is likeliest under ever more of it. The prior is flat in the logarithm of the
variance up to a knee, and falls like a normal density beyond it.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._likelihoods.lags import Lags
from bsjax._linalg.arrays import Either, namespace

_KNEE, _SPREAD = 6.0, 0.05  # a multiple of the data's variance, and a deviation in its logarithm


class VarianceExcess(NamedTuple):
    """How far the model's variance, as the values see it, lies past the knee."""

    deviations: Float[Either, ""]  # in the prior's standard deviations; zero below the knee
    slope: Float[Either, "L M M"]  # of a positive excess, in the ACF at each lag


def variance_excess(acf: Inexact[Either, "L M M"], lags: Lags) -> VarianceExcess:
    """Read the variance off the ACF at lag zero. Each channel has unit variance in the data."""
    xp = namespace(acf)
    size = acf.shape[-1]
    axes = zip(lags.nodes, lags.along_axes(xp.arange(lags.size)), strict=True)
    is_zero = xp.stack([xp.asarray(nodes)[places] == 0 for nodes, places in axes]).all(0)
    weights = is_zero[:, None, None] * np.eye(size) / (is_zero.sum() * size)
    variance = (weights * acf.real).sum()
    deviations = xp.maximum(xp.log(variance) - math.log(_KNEE), 0) / _SPREAD
    return VarianceExcess(deviations, weights / (variance * _SPREAD))
