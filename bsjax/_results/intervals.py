"""What the intervals of all fits share."""

import numpy as np
from jaxtyping import Inexact

from bsjax._linalg.arrays import Either, diagonal
from bsjax._linalg.portable import namespace

# The ACF at long lags is made of fine detail in the spectrum, which smoothing removes whether or
# not it is there. So its intervals come from a penalty that is this many times weaker.
ACF_SLACK = 10.0
_WIDEST_LOG_FACTOR = 30  # past this the bounds say "anything" already, and would soon overflow


def bounds_from(
    values: Inexact[Either, "n M M"], margins: Inexact[Either, "n M M"], of_psd: bool
) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
    """values ∓ margins, but for a spectrum's powers, which take theirs on a log scale."""
    lower, upper = values - margins, values + margins
    if not of_psd:
        return lower, upper
    xp, powers = namespace(values, margins), diagonal(values)[..., None]
    logs = diagonal(margins)[..., None] / xp.where(powers > 0, powers, 1)
    factor = xp.exp(xp.minimum(logs, _WIDEST_LOG_FACTOR))
    is_power = np.eye(values.shape[-1], dtype=bool)[None]
    return xp.where(is_power, powers / factor, lower), xp.where(is_power, powers * factor, upper)
