"""Where stations ask for a peak: at a cycle in time, which the whole record resolves.

Their likelihood sees so few sites at long lags that the background can follow all that R
shows. A peak that R placed would only fit the way in which each pair of sites is special.
"""

import numpy as np
import scipy.special
from jaxtyping import Float

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.peaks import NewPeaks, PeakShapes
from bsjax._automatic.places import LEEWAY, PRIOR_COST, Places, expected_gain
from bsjax._automatic.residuals import WIDTHS, Band
from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_record, signal_shares, time_count
from bsjax._data.tapers import cosine_taper
from bsjax._likelihoods.interface import RestrictedLikelihood
from bsjax._linalg.arrays import Either, namespace

_START_WIDTH = 0.1  # in time, in cycles over the lags that the likelihood sees
_START_WIDTH_IN_SPACE = 0.3  # in cycles across the network
_NEAREST = 2.0  # in cycles per record: how far a new cycle must lie from zero and from others


def cycle_at(frequency: Float[Either, "1 D"]) -> Places:
    """A peak that is narrow in time, and whose amplitude may vary over the network."""
    cells = np.where(np.arange(frequency.shape[1]), _START_WIDTH_IN_SPACE, _START_WIDTH)[None]
    return Places(np.zeros(1), np.zeros(1), frequency, cells, np.zeros(1), np.ones(1))


def with_sample_heights(peaks: NewPeaks, data: Observations) -> NewPeaks:
    """New cycles that start at the variance which sinusoids have at a typical site."""
    weights = by_record(data, signal_shares(data, 1.0))
    values = weights * by_record(data, data.values[:, 0])
    xp = namespace(values, peaks)
    waves = xp.exp(-2j * np.pi * peaks.priors.centres[:, :1] * np.arange(time_count(data)))
    squares = (abs(waves @ values) ** 2).sum((0, 2)) / (weights.sum(1) ** 2).sum()
    factors = xp.sqrt((1 if data.is_complex else 2) * squares)[:, None, None]
    return peaks._replace(priors=peaks.priors._replace(factors=factors))


def _contrasts(data: Observations) -> Float[Either, "F"]:
    """The sites' mean periodogram over its level nearby, at twice the Fourier frequencies."""
    values = by_record(data, signal_shares(data, 1.0) * data.values[:, 0]).swapaxes(1, 2)
    xp = namespace(values)
    length = time_count(data)
    power = (abs(xp.fft.fft(values * cosine_taper(length, 1.0), 2 * length)) ** 2).mean((0, 1))
    logs = xp.log(power)
    side = 2 * WIDTHS[0]
    sums = xp.cumsum(xp.pad(logs, (side + 1, side), "wrap"))
    levels = (sums[2 * side + 1 :] - sums[: len(logs)]) / (2 * side + 1)
    # The logarithm of a mean of R periodograms is so much too low.
    return xp.exp(logs - levels + scipy.special.digamma(data.records).item()) / data.records


def strongest_cycle(
    likelihood: RestrictedLikelihood, band: Band, start: Start, refused: Float[Either, "r D"]
) -> Places:
    """The one that stands out most in the data, away from these peaks and those refused."""
    data = likelihood.data
    ratios = _contrasts(data)
    xp = namespace(ratios, start)
    omega = np.fft.fftfreq(len(ratios))
    omega = omega if data.is_complex else abs(omega)
    known = xp.where(start.model.peaks.is_used, PeakShapes.of(start).frequencies[:, 0], np.nan)
    known = xp.concatenate([np.zeros(1), known, refused[:, 0]])
    nearest = xp.maximum(_START_WIDTH / likelihood.reach[0], _NEAREST / time_count(data))
    is_near = abs(omega - known[:, None]) < nearest
    is_open = ~is_near.any(0) & (abs(omega) <= band.limit[0])
    gains = xp.where(is_open, xp.nan_to_num(expected_gain(ratios, data.records)), -np.inf)
    best = gains.argmax()
    place = cycle_at(xp.asarray(omega)[best] * (np.arange(data.ndim) == 0)[None])
    length = len(ratios) // 2
    cost = np.log(likelihood.half * length) + 2 * PRIOR_COST + place.cost
    leeway = LEEWAY * likelihood.reach[:1] / (_START_WIDTH * length)
    return place._replace(promise=gains[best] - cost, cost=cost, leeway=leeway)
