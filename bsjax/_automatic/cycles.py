"""Where stations ask for a peak: at a cycle in time, which the whole record resolves.

Their likelihood sees so few times and sites at once that the background can follow all that R
shows. A peak that R placed would only fit the way in which each pair of sites is special.
"""

import numpy as np
from jaxtyping import Float

from bsjax._automatic.newton import Optimum
from bsjax._automatic.peaks import PeakShapes
from bsjax._automatic.places import LEEWAY, PRIOR_COST, Places, expected_gain
from bsjax._automatic.residuals import Band
from bsjax._likelihoods.interface import Likelihood
from bsjax._linalg.arrays import Either, namespace

_START_WIDTH = 0.1  # in time, in cycles for each of the likelihood's windows


def cycle_at(frequency: Float[Either, "1 D"]) -> Places:
    """A peak that is narrow in time, and whose amplitude may vary over the network."""
    cells = np.where(np.arange(frequency.shape[1]), 1, _START_WIDTH)[None]
    return Places(np.zeros(1), np.zeros(1), frequency, cells, np.zeros(1), np.ones(1))


def strongest_cycle(likelihood: Likelihood, band: Band, fitted: Optimum) -> Places:
    """In the periodogram of the errors in predicting each time, away from the present peaks."""
    data = likelihood.data
    ratios = fitted.residuals[0]
    xp = namespace(ratios)
    length = len(data.values) // data.stations
    worth = data.observed.sum() / length  # each site's errors are independent of the others'
    omega = (np.fft.fftfreq if data.is_complex else np.fft.rfftfreq)(length)[1:]
    known = PeakShapes.of(fitted.start).frequencies[:, :1]
    is_near = abs(omega - known) * likelihood.reach[0] < _START_WIDTH
    is_open = ~(is_near & fitted.start.model.peaks.is_used[:, None]).any(0)
    is_open &= (abs(omega) <= band.limit[0]) & (abs(omega) * likelihood.reach[0] > _START_WIDTH)
    gains = xp.where(is_open, xp.nan_to_num(expected_gain(ratios, worth)), -np.inf)
    best = gains.argmax()
    frequency = xp.asarray(omega)[best] * (np.arange(len(band.limit)) == 0)
    place = cycle_at(frequency[None])
    cost = np.log(len(omega)) + 2 * PRIOR_COST + place.cost
    leeway = LEEWAY * likelihood.reach[:1] / (_START_WIDTH * length)
    return place._replace(promise=gains[best] - cost, cost=cost, leeway=leeway)
