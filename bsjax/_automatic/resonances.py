"""Find the resonances in the smooth part of a series' spectrum, to list them beside its peaks.

A resonance is a maximum from which the spectrum falls to half on both sides, before it rises above
that maximum again. Its variance is the power above the higher of the valleys on its two sides. With
z its log height over a valley in standard errors, for the side on which that is less, its log
evidence is z²/2 less the log of the number of maxima. It stays in the spectrum's smooth part.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bsjax._automatic.knots import spectral_values
from bsjax._automatic.model import ModelState
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._splines.cardinal import DEGREE

# The spectrum is sampled this often between two knots, which measures a width to about a tenth.
_POINTS_PER_KNOT = 8
# A normal density's half width at half height, in standard deviations.
_HALF_WIDTH = math.sqrt(2 * math.log(2))


class Resonances(NamedTuple):
    """Broad maxima of the spectrum's smooth part, one per row, in the standardised data's units.

    Each has a frequency, a width (as a standard deviation), a variance in each channel, and a log
    evidence.
    """

    frequencies: Float[Either, "k"]
    deviations: Float[Either, "k"]  # of a normal density that is as wide at half its height
    variances: Float[Either, "k M"]
    log_evidence: Float[Either, "k"]  # by Wald's test, against a top no higher than a valley


def _run_around(is_stop: Bool[Either, "k F"], tops: Either) -> tuple[Bool[Either, "k F"], Either]:
    """Mask, in each row, the indices around a spectral maximum, up to where `is_stop` is true.

    `tops` holds each row's index of the maximum. The second result says whether `is_stop` ended the
    run on both sides, and not an end of the array.
    """
    xp = namespace(is_stop, tops)
    index = np.arange(is_stop.shape[1])
    left = xp.where(is_stop & (index < tops[:, None]), index, -1).max(1)
    right = xp.where(is_stop & (index > tops[:, None]), index, len(index)).min(1)
    return (index > left[:, None]) & (index < right[:, None]), (left >= 0) & (right < len(index))


def resonances(
    state: ModelState, signed: bool, root: Float[Either, "P J"], count: int
) -> Resonances:
    """Measure the frequency, width, variance and evidence of the smooth spectrum's broad maxima.

    It takes the `count` highest local maxima of a series' spectrum without its peaks. The log
    evidence comes from a Wald test of a maximum's height over the valleys beside it, and is −∞
    unless the spectrum falls to half that height on both sides. `signed` says whether the spectrum
    has negative frequencies. rootᵀroot is a posterior covariance whose leading block is that of the
    B-splines' log coefficients.
    """
    xp = namespace(state)
    (knots,) = state.model.background.knots
    edges = knots[DEGREE if signed else DEGREE - 1 : -DEGREE]
    shares = (np.arange(_POINTS_PER_KNOT) + 0.5) / _POINTS_PER_KNOT
    omega = (edges[:-1, None] + xp.diff(edges)[:, None] * shares).ravel()
    steps = xp.diff(edges).repeat(_POINTS_PER_KNOT) / _POINTS_PER_KNOT
    spline_powers = diagonal(state.coefficients[: len(state.pilot_slopes)])
    basis = spectral_values(omega, knots, signed)
    by_channel = basis @ spline_powers
    power = by_channel.sum(1)

    is_top = (power >= xp.roll(power, 1)) & (power > xp.roll(power, -1))
    tops = xp.argsort(-power * is_top)[:count]
    heights = power[tops, None]
    index = np.arange(len(power))
    # A top's basin reaches to where the spectrum is higher, and its core to half its height.
    basin, _ = _run_around(power > heights, tops)
    sides = basin & (index <= tops[:, None]), basin & (index >= tops[:, None])
    valleys = xp.stack([xp.where(side, power, np.inf).argmin(1) for side in sides])
    floor = power[valleys].max(0)[:, None]
    core, is_closed = _run_around(power <= heights / 2, tops)
    # Its body ends at the first valley beyond the core, so that neighbours keep their own power.
    is_valley = (power <= xp.roll(power, 1)) & (power < xp.roll(power, -1))
    body, _ = _run_around((is_valley & ~core) | (power <= floor), tops)
    excess = body * steps * (1 - floor / power)

    # How far each top stands above each valley, in standard errors.
    shares = basis / power[:, None]
    by_logs = (
        diagonal(state.mixture.changes()[1][: spline_powers.size])
        .sum(1)
        .reshape(spline_powers.shape)
    )
    slopes = ((shares[tops] - shares[valleys])[..., None] * by_logs).reshape(2, len(tops), -1)
    errors = xp.linalg.norm(slopes @ root[:, : spline_powers.size].T, axis=-1)
    scores = (xp.log(power[tops] / power[valleys]) / errors).min(0)
    is_clear = is_top[tops] & is_closed & (floor[:, 0] <= heights[:, 0] / 2)
    return Resonances(
        frequencies=omega[tops],
        deviations=core @ steps / (2 * _HALF_WIDTH),
        variances=(1 if signed else 2) * excess @ by_channel,
        log_evidence=xp.where(is_clear, scores**2 / 2 - xp.log1p(is_top.sum()), -np.inf),
    )
