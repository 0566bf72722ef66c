"""Measuring the spread of the values when some are outliers or have large error bars."""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._linalg.arrays import Either, median, namespace

# The median square of this many values is seldom off by more than a factor of three.
_FEWEST_QUIET = 16


def typical_square(
    rows: Inexact[Either, "n M"], observed: Bool[Either, "n M"]
) -> Float[Either, "M"]:
    """Return each channel's median squared deviation from its median, which outliers barely move.

    Where that is zero, the mean squared deviation is returned.
    """
    xp = namespace(rows, observed)
    parts = (xp.where(observed, part, np.nan) for part in (rows.real, rows.imag))
    squares = sum((part - median(part)[None]) ** 2 for part in parts)
    typical = median(squares)
    return xp.where(typical > 0, typical, xp.nanmean(squares, 0))


def low_noise_mask(
    rows: Inexact[Either, "n M"], observed: Bool[Either, "n M"], noise: Float[Either, "n M"]
) -> Bool[Either, "n M"]:
    """Return a mask of the observed values whose `noise` variance is at most the data's spread.

    Only those values show the size of the process. The spread is the median squared deviation of
    each channel of `rows`, measured once over all observed values and again over those that passed.
    The 16 least noisy values of a channel always pass.
    """
    xp = namespace(rows, observed, noise)
    least_threshold = xp.sort(xp.where(observed, noise, np.inf), 0)[:_FEWEST_QUIET][-1]

    def less_noisy_than_spread(kept: Bool[Either, "n M"]) -> Bool[Either, "n M"]:
        return observed & (noise <= xp.maximum(typical_square(rows, kept), least_threshold)[None])

    return less_noisy_than_spread(less_noisy_than_spread(observed))
