"""The size of the values, where some are wild or have large error bars."""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._linalg.arrays import Either, median, namespace

_FEWEST_QUIET = 16  # their median square is then seldom off by more than a factor of three


def typical_square(
    rows: Inexact[Either, "n M"], observed: Bool[Either, "n M"]
) -> Float[Either, "M"]:
    """Each channel's typical squared deviation, which a few wild values do not move."""
    xp = namespace(rows, observed)
    parts = (xp.where(observed, part, np.nan) for part in (rows.real, rows.imag))
    squares = sum((part - median(part)[None]) ** 2 for part in parts)
    typical = median(squares)
    return xp.where(typical > 0, typical, xp.nanmean(squares, 0))


def quiet_values(
    rows: Inexact[Either, "n M"], observed: Bool[Either, "n M"], noise: Float[Either, "n M"]
) -> Bool[Either, "n M"]:
    """Those whose noise is below the typical square among them, or else the few least noisy.

    Only they show the size of the process, even if they are a minority.
    """
    xp = namespace(rows, observed, noise)
    least = xp.sort(xp.where(observed, noise, np.inf), 0)[:_FEWEST_QUIET][-1]

    def below(kept: Bool[Either, "n M"]) -> Bool[Either, "n M"]:
        return observed & (noise <= xp.maximum(typical_square(rows, kept), least)[None])

    return below(below(observed))
