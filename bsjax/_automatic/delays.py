"""Remove long delays between the channels of a series, since a spline cannot follow their phase.

The channels are whitened, and their cross-covariance is smoothed over several widths, since an echo
may be blurred. A channel is shifted if the evidence for a correlation at some lag, averaged over
all lags and widths, outweighs the evidence for none plus that for one at lag zero. Replicates pool
their evidence. The shifts become the kernel's `delays`.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._automatic.odds import TIE
from bsjax._automatic.pilots.autoregression import Autoregressions
from bsjax._data.geometry.points import Points
from bsjax._data.observations import Observations
from bsjax._linalg.algebra import segment_sum
from bsjax._linalg.arrays import Either, is_concrete, is_known_true, namespace
from bsjax._linalg.boxes import with_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.fourier import fast_length

# The longest delay that is sought, as a fraction of the record. A shift costs that much overlap.
_LONGEST_DELAY = 1 / 4
# Standard deviations, in steps, of the Gaussian filters that smooth the cross-covariance. The first
# suits a sharp echo, and the others ever more blurred ones.
_BLURS = np.array([0.0, 1, 2.5, 6, 15])
# The prior standard deviation of a cross-covariance, in standard errors. It suits the doubtful
# ones, since larger ones are found under any prior.
_LINK_SIZE = 4.0
# Whitened values are clipped at this many times their median size, since whitening makes spikes at
# the ends of a record and of its gaps. Without the clip, 23 of 40 simulated pairs of smooth,
# independent series with shared gaps got a false delay. With it none did.
_CLIP = 4.0
# Uneven times are averaged in bins one typical gap wide. Where long pauses would need more than
# this many bins per time, the bins are widened, which bounds the size of the FFT.
_MOST_BINS_PER_TIME = 4


def _whitened(
    values: Inexact[Either, "R n"], observed: Bool[Either, "R n"], size: int
) -> Inexact[Either, "R size"]:
    """Whiten one channel's records by an autoregression, and return their FFTs of length `size`.

    Before the FFT, the whitened values are clipped at four times their median magnitude, and set to
    zero where they were not `observed`.
    """
    xp = namespace(values)
    length, is_complex = values.shape[1], values.dtype.kind == "c"
    transform = xp.fft.fft(values, size)
    power = (abs(transform) ** 2).mean(0)[:, None, None]
    models = Autoregressions.fit(power, length, observed.sum(), is_complex)
    white = xp.fft.ifft(transform * xp.exp(-models.log_spectrum(size) / 2))[:, :length]
    white = white if is_complex else white.real
    limit = _CLIP * xp.nanmedian(xp.where(observed, abs(white), np.nan))
    return xp.fft.fft(observed * xp.sign(white) * xp.minimum(abs(white), limit), size)


def _channel_delays(
    values: Inexact[Either, "R n M"], observed: Bool[Either, "R n M"]
) -> Int[Either, "M"]:
    """Estimate by how many time steps each channel of a gridded series lags the earliest channel.

    Each channel is whitened and cross-correlated with those before it, and is aligned at the
    strongest correlation. It is left level with the first channel unless a Bayes factor favours a
    delay. No delay exceeds a quarter of the record.
    """
    xp = namespace(values)
    records, length, channels = values.shape
    size = fast_length(2 * length)
    longest = int(_LONGEST_DELAY * length)
    lags = np.fft.ifftshift(np.arange(-longest, longest + 1))
    filters = np.exp(-2 * (np.pi * _BLURS[:, None] * np.fft.fftfreq(size)) ** 2)
    white = xp.stack([_whitened(values[..., m], observed[..., m], size) for m in range(channels)])
    powers = (abs(white) ** 2).mean(1)
    half = 1.0 if values.dtype.kind == "c" else 0.5
    delays: list[Any] = [0]
    for channel in range(1, channels):
        cross = (white[channel] * white[:channel].conj()).sum(1)[:, None] * filters
        # Bartlett's variance of the smoothed cross-covariance of independent channels.
        variances = (powers[channel] * powers[:channel]) @ filters.T**2 * records / (size * length)
        squares = abs(xp.fft.ifft(cross)[..., lags]) ** 2 / variances[..., None]
        # The log Bayes factor for a correlation with each earlier channel, at each blur and lag.
        log_factors = half * (squares / (1 + _LINK_SIZE**-2) - math.log1p(_LINK_SIZE**2))
        factors = xp.exp(log_factors - log_factors.max())
        no_delay = factors[..., 0].mean() + xp.exp(TIE - log_factors.max())
        other, _, lag = xp.unravel_index(log_factors.argmax(), log_factors.shape)
        delay = xp.asarray(delays)[other] + xp.asarray(lags)[lag]
        delays.append(xp.where(factors.mean() > no_delay, delay, 0))
    relative = xp.asarray(delays)
    return xp.minimum(relative - relative.min(), longest)


def _aligned_grid(data: Observations) -> tuple[Observations, Int[Either, "M"] | None]:
    """Shift a gridded series' channels to undo the delays between them. Return data and delays.

    The record grows by the longest delay, with missing values at the ends. A traced delay cannot
    set an array's shape, so under `jit` it grows by the longest possible one. The knots depend on
    that length, so the fitted spectrum then differs a little from an eager fit's.
    """
    xp = data.xp
    (length,) = data.record_shape
    values, observed = (array.reshape(data.records, length, -1) for array in data.rows()[:2])
    delays = _channel_delays(values, observed)
    if is_known_true(~delays.any()):
        return data, None
    extra = int(delays.max()) if is_concrete(delays) else int(_LONGEST_DELAY * length)
    steps = np.arange(length + extra)[:, None] + delays - delays.max()
    is_inside = xp.tile((steps >= 0) & (steps < length), (data.records, 1))
    rows = length * np.arange(data.records)[:, None, None] + xp.clip(steps, 0, length - 1)
    rows = rows.reshape(is_inside.shape)

    def moved(array: Either) -> Either:
        return xp.take_along_axis(xp.asarray(array), rows, 0)

    observed = moved(data.observed) & is_inside
    shifted = data.replace(
        values=moved(data.values) * observed,
        observed=observed,
        noise=data.noise.map_rows(moved),
        terms=xp.asarray(data.terms)[rows, 0],
        most_missing=int((~observed).sum()) if is_concrete(observed) else None,
    )
    return shifted, delays


def _aligned_points(data: Observations) -> tuple[Observations, Float[np.ndarray, "M"] | None]:
    """Shift an uneven series' channels to undo the delays between them. Return data and delays.

    The delays are estimated from means in regular bins. Each row is then copied once per distinct
    delay, and each copy holds the channels with that delay, at the shifted time.
    """
    times = data.points.reshape(data.records, -1)
    times = times - times.min(1, keepdims=True)
    step = max(1.0, times.max() / (_MOST_BINS_PER_TIME * times.shape[1]))
    length = round(times.max() / step) + 1
    bins = np.round(times / step).astype(int) + length * np.arange(data.records)[:, None]
    totals, counts = (
        segment_sum(1.0 * array, bins.ravel(), data.records * length).reshape(
            data.records, length, -1
        )
        for array in (data.values, data.observed)
    )
    delays = step * _channel_delays(totals / np.maximum(counts, 1), counts > 0)
    if not delays.any():
        return data, None
    distinct = np.unique(delays)
    copies = data.map_rows(lambda rows: rows.repeat(len(distinct), 0))
    shifts = np.tile(distinct, len(data.values))[:, None]
    observed = copies.observed & (shifts == delays)
    shifted = copies.replace(
        values=copies.values * observed,
        observed=observed,
        geometry=Points(with_widths(Compensated(copies.points - shifts), copies.widths)),
        most_missing=int((~observed).sum()),
    )
    return shifted, delays


def aligned(data: Observations) -> tuple[Observations, Float[Either, "M"] | None]:
    """Remove time delays between the channels of a series, and return the data and the delays.

    The delays are estimated by cross-correlation, and are None if nothing was shifted. Fields,
    records that are split between devices, and uneven times under a JAX trace are never shifted.
    """
    if data.ndim > 1 or data.channels == 1 or data.copies > 1:
        return data, None
    if data.spacing is not None:
        return _aligned_grid(data)
    # The number of rows depends on the delays, which a trace would hide.
    return _aligned_points(data) if is_concrete(data.values, data.geometry) else (data, None)
