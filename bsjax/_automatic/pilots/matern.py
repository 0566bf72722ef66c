"""The Matérn pilot: log S(ω) = −α log(κ² + ‖Aω‖²), where A stretches and tilts.

It may have a white part too. Frequencies are in
cycles per typical gap. Each parameter is in units of its normal prior.
"""

import math

import numpy as np
from jaxtyping import Float

from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._linalg.arrays import Either, namespace

# The spectrum keeps its level at this frequency, which the data fix whatever its shape.
_PIVOT = 0.15
# The prior medians and logarithmic deviations of α, for a series and in space. A series may have
# long memory, at α < ½. A survey has too few points to tell, so α stays near smoothness ½ to 3/2.
_SERIES_POWER, _SERIES_POWER_SPREAD = 1.0, 0.7
_SMOOTHNESS = 0.8
_POWER_SPREAD = 0.3
_STRETCH_SPREAD = 0.42  # of the diagonal of log A
_SQUARINGS = 6
_MEDIAN_WHITE, _WHITE_SPREAD = -5.0, 4.0  # its logarithm, against the level at the pivot


def _shape_count(ndim: int) -> int:
    """κ, α, and in space the lower triangle of log A."""
    return 2 + (ndim > 1) * ndim * (ndim + 1) // 2


def start(ndim: int, has_white: bool) -> Float[np.ndarray, "p"]:
    """Starting parameters: a flattish spectrum, as Newton's steps are slow to raise a power."""
    return 1.0 * (np.arange(_shape_count(ndim) + has_white) == 0) * (ndim == 1)


def _stretch(
    parameters: Float[Either, "k"], ndim: int
) -> tuple[Float[Either, "D D"], Float[Either, "k D D"]]:
    """A and its derivatives. log A is symmetric, with a prior that favours no axis or direction."""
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
    """The Matérn's log-spectrum and its derivatives, for a record of this extent."""
    xp = namespace(parameters, omega)
    ndim = omega.shape[1]
    # A priori the range 1 / 2πκ lies midway, on a log scale, between the gap and the extent.
    corner = xp.exp(2 * SCALE_SPREAD * parameters[0]) / (4 * math.pi**2 * extent)
    median, spread = (
        (_SERIES_POWER, _SERIES_POWER_SPREAD)
        if ndim == 1
        else (_SMOOTHNESS + ndim / 2, _POWER_SPREAD)
    )
    power = median * xp.exp(spread * parameters[1])
    radii, changes = (omega**2).sum(1, keepdims=True), omega[:, :0]
    if ndim > 1:
        stretch, stretch_slopes = _stretch(parameters[2 : _shape_count(ndim)], ndim)
        images = omega @ stretch
        radii = (images**2).sum(1, keepdims=True)
        changes = 2 * (omega @ stretch_slopes * images).sum(2).T
    # Under a white part the data fix the level further down: midway, on a log scale, to the lowest.
    has_white = len(parameters) > _shape_count(ndim)
    pivot = xp.sqrt(2 * _PIVOT / extent) if has_white else _PIVOT
    total = corner + radii
    at_pivot = corner + pivot**2
    logs = -power * xp.log(total / at_pivot)
    by_corner = -2 * SCALE_SPREAD * power * corner * (1 / total - 1 / at_pivot)
    slopes = xp.concatenate([by_corner, spread * logs, -power * changes / total], 1)
    if not has_white:
        return logs[:, 0], slopes
    bandwidth = xp.maximum(2 * abs(omega).max(), 1)
    both = xp.logaddexp(logs, _MEDIAN_WHITE + _WHITE_SPREAD * parameters[-1] - xp.log(bandwidth))
    share = xp.exp(logs - both)
    return both[:, 0], xp.concatenate([share * slopes, (1 - share) * _WHITE_SPREAD], 1)
