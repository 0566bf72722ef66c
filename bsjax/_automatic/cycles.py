"""Candidate peaks for station data: cycles in time that stand out in the sites' mean periodogram.

Other data get their candidates from the residual periodogram. But the stations' likelihood sees so
few sites at long lags that the background (the spectrum's smooth part) can follow all that this
shows, and a peak placed there would only fit the quirks of each pair of sites. The plain
periodogram resolves the whole record.
"""

import numpy as np
import scipy.special
from jaxtyping import Float

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.peaks import NewPeaks, PeakShapes
from bsjax._automatic.places import FEWEST_CYCLES, LEEWAY, PRIOR_COST, Places, expected_gain
from bsjax._automatic.residuals import WIDTHS, Band
from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_record, signal_shares, time_count
from bsjax._data.tapers import cosine_taper
from bsjax._likelihoods.interface import RestrictedLikelihood
from bsjax._linalg.arrays import Either, namespace

# A new cycle starts this wide, which is narrower than the background can follow. The unit is cycles
# over the lags that the likelihood sees in time, and cycles across the network in space.
_START_WIDTH = 0.1


def cycle_at(frequency: Float[Either, "1 D"]) -> Places:
    """Return a candidate spectral peak at exactly `frequency`, for time series at fixed stations.

    The peak is narrow in temporal frequency, and its amplitude and phase may vary smoothly between
    the sites. Its evidence gets no look-elsewhere penalty for a search over frequencies.
    """
    cells = np.full(frequency.shape, _START_WIDTH)
    return Places(np.zeros(1), np.zeros(1), frequency, cells, np.zeros(1), np.ones(1))


def with_sample_heights(peaks: NewPeaks, data: Observations) -> NewPeaks:
    """Set each new peak's starting variance from the data, which are time series at fixed stations.

    It is the variance of the sinusoid at the peak's temporal frequency, averaged over the stations.
    """
    weights = by_record(data, signal_shares(data, 1.0))
    values = weights * by_record(data, data.values[:, 0])
    xp = namespace(values, peaks)
    waves = xp.exp(-2j * np.pi * peaks.priors.centres[:, :1] * np.arange(time_count(data)))
    squares = (abs(waves @ values) ** 2).sum((0, 2)) / (weights.sum(1) ** 2).sum()
    factors = xp.sqrt((1 if data.is_complex else 2) * squares)[:, None, None]
    return peaks._replace(priors=peaks.priors._replace(factors=factors))


def _contrasts(data: Observations) -> Float[Either, "F"]:
    """Return how far the stations' mean periodogram stands above its local level, to reveal cycles.

    The result is the ratio to a running geometric mean, at the frequencies of an FFT twice as long
    as the record.
    """
    values = by_record(data, signal_shares(data, 1.0) * data.values[:, 0]).swapaxes(1, 2)
    xp = namespace(values)
    length = time_count(data)
    power = (abs(xp.fft.fft(values * cosine_taper(length, 1.0), 2 * length)) ** 2).mean((0, 1))
    logs = xp.log(power)
    side = 2 * WIDTHS[0]
    sums = xp.cumsum(xp.pad(logs, (side + 1, side), "wrap"))
    levels = (sums[2 * side + 1 :] - sums[: len(logs)]) / (2 * side + 1)
    # The log of a mean of k periodograms is too low by log k − digamma(k), on average.
    return xp.exp(logs - levels + scipy.special.digamma(data.records).item()) / data.records


def strongest_cycle(
    likelihood: RestrictedLikelihood, band: Band, start: Start, refused: Float[Either, "r D"]
) -> Places:
    """Return a candidate peak at the temporal frequency that stands out most in station data.

    It is found in the stations' mean periodogram, relative to that periodogram's local level.
    Frequencies near zero, near the peaks of the model `start`, near the rejected frequencies
    `refused`, or past `band.limit` are left out.
    """
    data = likelihood.data
    ratios = _contrasts(data)
    xp = namespace(ratios, start)
    omega = np.fft.fftfreq(len(ratios))
    omega = omega if data.is_complex else abs(omega)
    taken = xp.where(start.model.peaks.is_used, PeakShapes.of(start).frequencies[:, 0], np.nan)
    taken = xp.concatenate([np.zeros(1), taken, refused[:, 0]])
    nearest = xp.maximum(_START_WIDTH / likelihood.reach[0], FEWEST_CYCLES / time_count(data))
    is_near = abs(omega - taken[:, None]) < nearest
    is_open = ~is_near.any(0) & (abs(omega) <= band.limit[0])
    gains = xp.where(is_open, xp.nan_to_num(expected_gain(ratios, data.records)), -np.inf)
    best = gains.argmax()
    candidate = cycle_at(xp.asarray(omega)[best] * (np.arange(data.ndim) == 0)[None])
    length = len(ratios) // 2
    cost = np.log(likelihood.half * length) + 2 * PRIOR_COST + candidate.cost
    leeway = LEEWAY * likelihood.reach[:1] / (_START_WIDTH * length)
    return candidate._replace(promise=gains[best] - cost, cost=cost, leeway=leeway)
