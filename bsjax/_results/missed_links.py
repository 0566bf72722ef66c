"""The doubt that a link between two channels, too weak or too late to be fitted, leaves in the ACF.

The automatic model shifts a channel only for a clear delay, and its smooth spectrum is sure that
nothing else happens at long lags. The sample cross-covariance knows better, so the errors of the
fitted one grow wherever the two differ by more than chance.
"""

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.estimates import lagged_products
from bsjax._data.observations import Observations
from bsjax._linalg.arrays import Either, diagonal, namespace

_CHANCE = 1.5  # standard errors, within which a difference adds no doubt


def with_missed_links(
    errors: Inexact[Either, "t M M"],
    fitted: Inexact[Either, "t M M"],
    lags: Float[Either, "t D"],
    data: Observations,
) -> Inexact[Either, "t M M"]:
    """The standard errors of a `fitted` ACF, with that doubt if these are channels on a grid."""
    if data.channels == 1 or data.ndim > 1 or data.spacing is None:
        return errors
    xp = namespace(errors, lags, data.values)
    (length,) = data.record_shape
    most = length // 2
    scales = xp.sqrt(diagonal(fitted[:1]))  # the first lag is zero; squares could underflow
    values, observed = (own.reshape(data.records, length, -1) for own in data.rows()[:2])
    steps = [np.arange(-most, most + 1)]
    pairs = xp.maximum(lagged_products(observed.astype(scales.dtype), steps), 1)
    sums = lagged_products(values / scales[None], steps)
    own = xp.diagonal(sums / pairs[most][None], axis1=1, axis2=2)
    variances = abs(own.T @ own.conj())[None] / pairs  # Bartlett's, for independent channels
    places = xp.round(lags[:, 0] / data.spacing[0])
    rows = xp.clip(places, -most, most).astype(int) + most
    units = scales[:, None] * scales[..., None]
    excess = abs((sums / pairs)[rows] - fitted / units) ** 2 - _CHANCE**2 * variances[rows]
    is_link = (abs(places) <= most)[:, None, None] & ~np.eye(data.channels, dtype=bool)[None]
    doubt = units * xp.sqrt(xp.where(is_link, xp.maximum(excess, 0), 0))
    real = xp.hypot(errors.real, doubt)
    return real + 1j * xp.hypot(errors.imag, doubt) if errors.dtype.kind == "c" else real
