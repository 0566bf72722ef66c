"""Long lags between the channels of a gridded series."""

import math
from typing import Any

import numpy as np
from jaxtyping import Int

from bsjax._automatic.pilots.autoregression import Autoregressions
from bsjax._data.observations import Observations
from bsjax._linalg.arrays import Either, is_concrete, is_known_true, namespace
from bsjax._linalg.fourier import fast_length

_LONGEST_DELAY = 1 / 4  # of the record
_FALSE_DELAYS = 1e-3  # the chance that independent channels get one


def _channel_delays(data: Observations) -> Int[Either, "M"]:
    """The steps by which each channel of a gridded series follows the earliest.

    Each is tied to the earlier channel and the lag at which their whitened values agree best, if
    that is more than chance. A spline could not follow the phase of a long lag.
    """
    xp = namespace(data.values)
    length = len(data.values)
    counts = data.observed.sum(0)
    size = fast_length(2 * length)
    most = int(_LONGEST_DELAY * length)
    lags = np.fft.ifftshift(np.arange(-most, most + 1))
    white = []
    for transform, count in zip(xp.fft.fft(data.values, size, 0).T, counts, strict=True):
        models = Autoregressions.fit(
            abs(transform[:, None, None]) ** 2, length, count, data.is_complex
        )
        own = xp.fft.ifft(transform * xp.exp(-models.log_spectrum(size) / 2))[:length]
        # Signs are deaf to the spikes that whitening makes of a record's ends and gaps.
        white.append(xp.sign(own if data.is_complex else own.real))
    transforms = xp.fft.fft(xp.stack(white, 1) * data.observed, size, 0)
    delays: list[Any] = [0]
    for channel in range(1, data.channels):
        cross = xp.fft.ifft(transforms[:, channel, None] * transforms[:, :channel].conj(), axis=0)
        scores = abs(cross[lags]) ** 2 / xp.minimum(counts[channel], counts[:channel])
        lag, other = xp.unravel_index(scores.argmax(), scores.shape)
        is_found = scores.max() > 2 * math.log(scores.size / _FALSE_DELAYS)
        delays.append(xp.where(is_found, xp.asarray(delays)[other] + xp.asarray(lags)[lag], 0))
    found = xp.asarray(delays)
    return xp.minimum(found - found.min(), most)


def _shifted(data: Observations, delays: Int[Either, "M"]) -> Observations:
    """The series and its mean's terms, with each channel moved back by its delay."""
    xp = data.xp
    length = len(data.values)
    extra = int(delays.max()) if is_concrete(delays) else int(_LONGEST_DELAY * length)
    rows = np.arange(length + extra)[:, None] + delays - delays.max()
    is_inside = (rows >= 0) & (rows < length)
    rows = xp.clip(rows, 0, length - 1)

    def moved(array: Either) -> Either:
        return xp.take_along_axis(xp.asarray(array), rows, 0)

    observed = moved(data.observed) & is_inside
    return data.replace(
        values=moved(data.values) * observed,
        observed=observed,
        noise=data.noise.map_rows(moved),
        terms=xp.asarray(data.terms)[rows, 0],
        most_missing=int((~observed).sum()) if is_concrete(observed) else None,
    )


def aligned(data: Observations) -> tuple[Observations, Int[Either, "M"] | None]:
    """The data with their channels in step, and the delays if any were taken out."""
    is_series = data.ndim == 1 and data.spacing is not None and not data.is_replicated
    if not is_series or data.channels == 1:
        return data, None
    delays = _channel_delays(data)
    return (data, None) if is_known_true(~delays.any()) else (_shifted(data, delays), delays)
