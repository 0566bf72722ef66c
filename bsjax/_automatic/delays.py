"""Long lags between the channels of a series, whose phase a spline could not follow.

The channels are whitened, and their cross-covariance is smoothed over several widths, since an echo
may be blurred. A channel is shifted if the evidence for a link at some lag, averaged over all lags
and widths, outweighs that for none and that for a link at lag zero.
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

_LONGEST_DELAY = 1 / 4  # of the record
_BLURS = np.array([0.0, 1, 2.5, 6, 15])  # standard deviations, in steps
_LINK_SIZE = 4.0  # the prior deviation of a link that is in doubt, in standard errors
_CLIP = 4.0  # times the median size; whitening makes spikes of a record's ends and gaps
_MOST_BINS_PER_TIME = 4  # for uneven times


def _whitened(
    values: Inexact[Either, "R n"], observed: Bool[Either, "R n"], size: int
) -> Inexact[Either, "R size"]:
    """The transform of one channel's records after an autoregression has whitened them."""
    xp = namespace(values)
    length, is_complex = values.shape[1], values.dtype.kind == "c"
    transform = xp.fft.fft(values, size)
    power = (abs(transform) ** 2).mean(0)[:, None, None]
    models = Autoregressions.fit(power, length, observed.sum(), is_complex)
    white = xp.fft.ifft(transform * xp.exp(-models.log_spectrum(size) / 2))[:, :length]
    white = white if is_complex else white.real
    most = _CLIP * xp.nanmedian(xp.where(observed, abs(white), np.nan))
    return xp.fft.fft(observed * xp.sign(white) * xp.minimum(abs(white), most), size)


def _channel_delays(
    values: Inexact[Either, "R n M"], observed: Bool[Either, "R n M"]
) -> Int[Either, "M"]:
    """The steps by which each channel of some gridded records follows the earliest."""
    xp = namespace(values)
    records, length, channels = values.shape
    size = fast_length(2 * length)
    most = int(_LONGEST_DELAY * length)
    lags = np.fft.ifftshift(np.arange(-most, most + 1))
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
        logs = half * (squares / (1 + _LINK_SIZE**-2) - math.log1p(_LINK_SIZE**2))
        factors = xp.exp(logs - logs.max())
        rivals = factors[..., 0].mean() + xp.exp(TIE - logs.max())
        other, _, lag = xp.unravel_index(logs.argmax(), logs.shape)
        delay = xp.asarray(delays)[other] + xp.asarray(lags)[lag]
        delays.append(xp.where(factors.mean() > rivals, delay, 0))
    found = xp.asarray(delays)
    return xp.minimum(found - found.min(), most)


def _aligned_grid(data: Observations) -> tuple[Observations, Int[Either, "M"] | None]:
    xp = data.xp
    (length,) = data.record_shape
    values, observed = (own.reshape(data.records, length, -1) for own in data.rows()[:2])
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
    """The search is on means in bins. Each row then becomes one for each distinct delay."""
    times = data.points.reshape(data.records, -1)
    times = times - times.min(1, keepdims=True)
    step = max(1.0, times.max() / (_MOST_BINS_PER_TIME * times.shape[1]))
    length = round(times.max() / step) + 1
    bins = np.round(times / step).astype(int) + length * np.arange(data.records)[:, None]
    totals, counts = (
        segment_sum(1.0 * own, bins.ravel(), data.records * length).reshape(
            data.records, length, -1
        )
        for own in (data.values, data.observed)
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
    """Standardised data with their channels in step, and the delays if any were taken out."""
    if data.ndim > 1 or data.channels == 1 or data.copies > 1:
        return data, None
    if data.spacing is not None:
        return _aligned_grid(data)
    # The number of rows depends on the delays, which a trace would hide.
    return _aligned_points(data) if is_concrete(data.values, data.geometry) else (data, None)
