"""A prior that keeps the automatic model's variance within about ten times the data's.

The restricted (REML) likelihood cannot see power far below one cycle per record, because the
estimated mean absorbs it. A smooth drift or a start-up transient is likeliest under ever more such
power. So the prior is flat in the log of the variance up to a knee, and falls like a normal density
beyond it.
"""

import math

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._likelihoods.lags import Lags
from bsjax._linalg.arrays import Either, namespace

# The knee, as a multiple of the data's variance, and the standard deviation of the log variance
# beyond it. A random walk stays below the knee, and a transient of 300 standard deviations stays
# below ten times the data's variance.
_KNEE, _SPREAD = 6.0, 0.05


def variance_excess(
    acf: Inexact[Either, "L M M"], lags: Lags
) -> tuple[Float[Either, ""], Float[Either, "L M M"]]:
    """Return by how many prior standard deviations the model's log variance exceeds a soft limit.

    The variance is the ACF at lag zero, averaged over the channels, and the limit is six times the
    data's unit variance. The excess is zero below the limit. The second result is the gradient of a
    positive excess with respect to the ACF at each lag.
    """
    xp = namespace(acf)
    size = acf.shape[-1]
    axes = zip(lags.nodes, lags.along_axes(xp.arange(lags.size)), strict=True)
    is_zero = xp.stack([xp.asarray(nodes)[indices] == 0 for nodes, indices in axes]).all(0)
    weights = is_zero[:, None, None] * np.eye(size) / (is_zero.sum() * size)
    variance = (weights * acf.real).sum()
    deviations = xp.maximum(xp.log(variance) - math.log(_KNEE), 0) / _SPREAD
    return deviations, weights / (variance * _SPREAD)
