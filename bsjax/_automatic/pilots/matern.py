"""The Matérn pilot: a parametric spectrum that the model's smooth spline is shrunk toward.

    log S(ω) = −α log(κ² + ‖Aω‖²) + constant

The exponent α sets the smoothness, κ is the corner frequency, and the matrix A stretches and tilts
a field. The spectrum may have a white part too. Frequencies are in cycles per typical gap between
points. Each parameter is scaled to have a standard normal prior.
"""

import math

import numpy as np
from jaxtyping import Float

from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._linalg.arrays import Either, namespace

# The spectrum is scaled to one at this frequency, because the data fix the level there whatever the
# shape.
_PIVOT = 0.15
# In a series, the prior median of α and the standard deviation of log α. The median is a
# first-order autoregression, and the spread allows long memory, at α < ½.
_SERIES_EXPONENT, _SERIES_SPREAD = 1.0, 0.7
# In space, the prior median of the smoothness α − D/2 and the standard deviation of log α. A survey
# has too few points to tell the smoothness, so the prior keeps it near ½ to 3/2.
_SMOOTHNESS = 0.8
_SPATIAL_SPREAD = 0.3
# The prior standard deviation of log A's diagonal. It keeps ranges within a factor of about three.
_STRETCH_SPREAD = 0.42
# A = exp X is computed as (I + X / 2ᵏ) squared k times. More squarings are closer, but cost more.
_SQUARINGS = 6
# The prior median and standard deviation of the white part's logarithm, relative to the level at
# the pivot. The prior is wide because the white part may be absent, or be all there is. With a
# standard deviation of 2, the ACF's error doubled for one of four simulated oceans.
_MEDIAN_WHITE, _WHITE_SPREAD = -5.0, 4.0


def _shape_count(ndim: int) -> int:
    """Count the Matérn's parameters: its corner, its exponent and, in space, its anisotropy."""
    return 2 + (ndim > 1) * ndim * (ndim + 1) // 2


def start(ndim: int, has_white: bool) -> Float[np.ndarray, "p"]:
    """Return the parameters that the fit of a Matérn spectrum starts from.

    They are the prior medians, except that a series gets a higher corner frequency. That makes its
    spectrum flatter, which helps because Newton's method is slow to raise power that is too low.
    """
    return 1.0 * (np.arange(_shape_count(ndim) + has_white) == 0) * (ndim == 1)


def _stretch(
    parameters: Float[Either, "k"], ndim: int
) -> tuple[Float[Either, "D D"], Float[Either, "k D D"]]:
    """Return the Matérn's anisotropy matrix A, and its derivative in each parameter.

    A is the exponential of a symmetric matrix, whose prior favours no axis or direction.
    """
    rows, columns = np.concatenate([np.diag_indices(ndim), np.tril_indices(ndim, -1)], 1)
    units = np.eye(ndim)[rows, :, None] * np.eye(ndim)[columns, None]
    units = units + units.swapaxes(1, 2)
    slopes = _STRETCH_SPREAD * units / np.linalg.norm(units, axis=(1, 2), keepdims=True)
    slopes = slopes / 2**_SQUARINGS
    stretch = np.eye(ndim) + (parameters[:, None, None] * slopes).sum(0)
    for _ in range(_SQUARINGS):
        stretch, slopes = stretch @ stretch, slopes @ stretch + stretch @ slopes
    return stretch, slopes


def log_spectrum(
    parameters: Float[Either, "p"], omega: Float[Either, "m D"], extent: Float[Either, ""]
) -> tuple[Float[Either, "m"], Float[Either, "m p"]]:
    """Return the Matérn log spectrum at `omega`, up to a constant, and its parameter derivatives.

    `parameters` set the corner frequency, the exponent and any anisotropy, in prior standard
    deviations. If there is one more, it sets the level of an added white spectrum. `extent` is the
    record's length in typical gaps between points. Its square root is the prior median of the
    correlation range.
    """
    xp = namespace(parameters, omega)
    ndim = omega.shape[1]
    # A priori the range 1 / 2πκ lies midway, on a log scale, between the gap and the extent.
    corner_squared = xp.exp(2 * SCALE_SPREAD * parameters[0]) / (4 * math.pi**2 * extent)
    median, spread = (
        (_SERIES_EXPONENT, _SERIES_SPREAD)
        if ndim == 1
        else (_SMOOTHNESS + ndim / 2, _SPATIAL_SPREAD)
    )
    exponent = median * xp.exp(spread * parameters[1])
    squared_radii, radius_slopes = (omega**2).sum(1, keepdims=True), omega[:, :0]
    if ndim > 1:
        stretch, stretch_slopes = _stretch(parameters[2 : _shape_count(ndim)], ndim)
        stretched = omega @ stretch
        squared_radii = (stretched**2).sum(1, keepdims=True)
        radius_slopes = 2 * (omega @ stretch_slopes * stretched).sum(2).T
    # With a white part, the data fix the Matérn's level at a lower frequency: about midway, on a
    # log scale, between the usual pivot and the record's lowest frequency.
    has_white = len(parameters) > _shape_count(ndim)
    pivot = xp.sqrt(2 * _PIVOT / extent) if has_white else _PIVOT
    total = corner_squared + squared_radii
    at_pivot = corner_squared + pivot**2
    logs = -exponent * xp.log(total / at_pivot)
    by_corner = -2 * SCALE_SPREAD * exponent * corner_squared * (1 / total - 1 / at_pivot)
    slopes = xp.concatenate([by_corner, spread * logs, -exponent * radius_slopes / total], 1)
    if not has_white:
        return logs[:, 0], slopes
    bandwidth = xp.maximum(2 * abs(omega).max(), 1)
    with_white = xp.logaddexp(
        logs, _MEDIAN_WHITE + _WHITE_SPREAD * parameters[-1] - xp.log(bandwidth)
    )
    matern_share = xp.exp(logs - with_white)
    return with_white[:, 0], xp.concatenate(
        [matern_share * slopes, (1 - matern_share) * _WHITE_SPREAD], 1
    )
