"""The resonances in a series' background, so that they can be listed beside the model's peaks.

A resonance is a maximum from which the spectrum falls to half on both sides, before it rises above
that maximum again. Its power is what lies above the higher of the two valleys' floors.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bsjax._automatic.knots import spectral_values
from bsjax._automatic.model import ModelState
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._splines.cardinal import DEGREE

_POINTS_PER_KNOT = 8
_HALF_WIDTH = math.sqrt(2 * math.log(2))  # of a normal density at half its height, in deviations


class Resonances(NamedTuple):
    """In the model's units."""

    frequencies: Float[Either, "k"]
    deviations: Float[Either, "k"]  # of a normal density that is as wide at half its height
    variances: Float[Either, "k M"]
    log_evidence: Float[Either, "k"]  # Wald's, against a top no higher than a valley


def _between(is_stop: Bool[Either, "k F"], tops: Either) -> tuple[Bool[Either, "k F"], Either]:
    """The run around each top that holds no stop, and whether stops end it on both sides."""
    xp = namespace(is_stop, tops)
    index = np.arange(is_stop.shape[1])
    left = xp.where(is_stop & (index < tops[:, None]), index, -1).max(1)
    right = xp.where(is_stop & (index > tops[:, None]), index, len(index)).min(1)
    return (index > left[:, None]) & (index < right[:, None]), (left >= 0) & (right < len(index))


def resonances(
    parts: ModelState, signed: bool, root: Float[Either, "P J"], room: int
) -> Resonances:
    """Those at the highest maxima. A row that is no resonance has a log-evidence of −∞.

    rootᵀroot is the covariance of the logarithms of the coefficients, with the background's first.
    """
    xp = namespace(parts)
    (knots,) = parts.model.background.knots
    edges = knots[DEGREE if signed else DEGREE - 1 : -DEGREE]
    shares = (np.arange(_POINTS_PER_KNOT) + 0.5) / _POINTS_PER_KNOT
    omega = (edges[:-1, None] + xp.diff(edges)[:, None] * shares).ravel()
    steps = xp.diff(edges).repeat(_POINTS_PER_KNOT) / _POINTS_PER_KNOT
    own = diagonal(parts.coefficients[: len(parts.pilot_slopes)])
    basis = spectral_values(omega, knots, signed)
    by_channel = basis @ own
    power = by_channel.sum(1)

    is_top = (power >= xp.roll(power, 1)) & (power > xp.roll(power, -1))
    tops = xp.argsort(-power * is_top)[:room]
    heights = power[tops, None]
    index = np.arange(len(power))
    basin, _ = _between(power > heights, tops)
    sides = basin & (index <= tops[:, None]), basin & (index >= tops[:, None])
    valleys = xp.stack([xp.where(side, power, np.inf).argmin(1) for side in sides])
    floor = power[valleys].max(0)[:, None]
    core, is_closed = _between(power <= heights / 2, tops)
    # Its skirts end at the first valley beyond the core, so that neighbours keep their own.
    is_valley = (power <= xp.roll(power, 1)) & (power < xp.roll(power, -1))
    body, _ = _between((is_valley & ~core) | (power <= floor), tops)
    excess = body * steps * (1 - floor / power)

    # How far each top stands above each valley, in standard errors.
    shares = basis / power[:, None]
    by_logs = diagonal(parts.mixture.changes()[1][: own.size]).sum(1).reshape(own.shape)
    slopes = ((shares[tops] - shares[valleys])[..., None] * by_logs).reshape(2, len(tops), -1)
    errors = xp.linalg.norm(slopes @ root[:, : own.size].T, axis=-1)
    scores = (xp.log(power[tops] / power[valleys]) / errors).min(0)
    is_clear = is_top[tops] & is_closed & (floor[:, 0] <= heights[:, 0] / 2)
    return Resonances(
        frequencies=omega[tops],
        deviations=core @ steps / (2 * _HALF_WIDTH),
        variances=(1 if signed else 2) * excess @ by_channel,
        log_evidence=xp.where(is_clear, scores**2 / 2 - xp.log1p(is_top.sum()), -np.inf),
    )
