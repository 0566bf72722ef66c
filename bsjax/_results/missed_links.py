"""Wider intervals on a cross-covariance, where a fit may have missed a link between channels.

The automatic model shifts a channel only for a clear delay, and its smooth spectrum rules out
anything else at long lags. A weak or late link is then fitted as zero, with narrow intervals. So
the standard errors grow wherever the sample cross-covariance differs from the fitted one by more
than chance.
"""

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.estimates import lagged_products
from bsjax._data.observations import Observations
from bsjax._linalg.arrays import Either, diagonal, namespace

# A difference within this many standard errors is put down to chance; a lower value would widen
# sound intervals, and a higher one would miss more links.
_CHANCE = 1.5


def with_missed_links(
    errors: Inexact[Either, "t M M"],
    fitted: Inexact[Either, "t M M"],
    lags: Float[Either, "t D"],
    data: Observations,
) -> Inexact[Either, "t M M"]:
    """Widen the standard `errors` of the `fitted` cross-covariances where the data disagree.

    They grow at the lags where the sample cross-covariance differs by more than chance, as when the
    fit missed a weak or delayed dependence between channels. The first of `lags` must be zero. Only
    a gridded series with several channels is affected.
    """
    if data.channels == 1 or data.ndim > 1 or data.spacing is None:
        return errors
    xp = namespace(errors, lags, data.values)
    (length,) = data.record_shape
    max_lag = length // 2
    scales = xp.sqrt(diagonal(fitted[:1]))  # the first lag is zero; squares could underflow
    values, observed = (rows.reshape(data.records, length, -1) for rows in data.rows()[:2])
    steps = [np.arange(-max_lag, max_lag + 1)]
    pairs = xp.maximum(lagged_products(observed.astype(scales.dtype), steps), 1)
    sums = lagged_products(values / scales[None], steps)
    autocorrelations = xp.diagonal(sums / pairs[max_lag][None], axis1=1, axis2=2)
    # Bartlett's formula, for independent channels.
    variances = abs(autocorrelations.T @ autocorrelations.conj())[None] / pairs
    lag_steps = xp.round(lags[:, 0] / data.spacing[0])
    rows = xp.clip(lag_steps, -max_lag, max_lag).astype(int) + max_lag
    units = scales[:, None] * scales[..., None]
    excess = abs((sums / pairs)[rows] - fitted / units) ** 2 - _CHANCE**2 * variances[rows]
    is_link = (abs(lag_steps) <= max_lag)[:, None, None] & ~np.eye(data.channels, dtype=bool)[None]
    extra_errors = units * xp.sqrt(xp.where(is_link, xp.maximum(excess, 0), 0))
    real = xp.hypot(errors.real, extra_errors)
    return real + 1j * xp.hypot(errors.imag, extra_errors) if errors.dtype.kind == "c" else real
