"""A prior that keeps the model's variance within about ten times the data's.

The restricted likelihood cannot see power far below one cycle per record, and a smooth drift or a
start-up transient is likeliest under ever more of it. The prior is flat in the logarithm of the
variance up to a knee, and falls like a normal density beyond it.
"""

import math

import numpy as np
from jaxtyping import Float

from bsjax._automatic.knots import spline_areas
from bsjax._automatic.model import ModelState
from bsjax._likelihoods.interface import Evaluation
from bsjax._likelihoods.lags import Lags, Tables
from bsjax._linalg.arrays import Either, diagonal, namespace

_KNEE, _SPREAD = 6.0, 0.05  # a multiple of the data's variance, and a deviation in its logarithm


def _variance(parts: ModelState) -> Float[Either, ""]:
    """The mean over the channels, each of which has unit variance in the data."""
    areas = spline_areas(parts.model.background.knots)
    areas = namespace(parts).pad(areas, (0, len(parts.widths)), constant_values=1)
    return areas @ diagonal(parts.coefficients).mean(1)


def excess(parts: ModelState) -> Float[Either, ""]:
    """How many of the prior's deviations the variance lies past the knee, or zero."""
    xp = namespace(parts)
    return xp.maximum(xp.log(_variance(parts)) - math.log(_KNEE), 0) / _SPREAD


def excess_gradient(
    parts: ModelState, lags: Lags, peaks: Tables, like: Evaluation
) -> Float[Either, "P"]:
    """The gradient of a positive `excess` in the flat parameters."""
    xp = namespace(parts, like.slope)
    size = like.slope.shape[-1]
    nodes = zip(lags.nodes, lags.along_axes(xp.arange(lags.size)), strict=True)
    is_zero = xp.stack([xp.asarray(own)[places] == 0 for own, places in nodes]).all(0)
    slope = (
        is_zero[:, None, None] * np.eye(size) / (is_zero.sum() * size * _variance(parts) * _SPREAD)
    )
    at = like._replace(slope=slope.astype(like.slope.dtype), noise_slope=0 * like.noise_slope)
    return parts.gradient(lags, peaks, at)
