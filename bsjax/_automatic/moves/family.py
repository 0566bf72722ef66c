"""The search move that proposes a periodic signal at sparse times, with all its harmonics.

Sparse times give a line many aliases. Fitting one line at a time cannot tell them apart, because
the harmonics that are left out are as strong as the differences between the aliases. So this move
compares the highest peaks of a weighted periodogram as whole harmonic families, by the evidence of
a Bayesian linear model in white noise.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import Addable, Move, Scope, Trial, Verdict, empty_peak_mask
from bsjax._automatic.newton import Optimum
from bsjax._automatic.peaks import PeakShapes, with_peaks, without_peaks
from bsjax._automatic.residuals import ALIASED
from bsjax._data.observations import Observations
from bsjax._likelihoods.lags import Lags
from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import cond

_HARMONICS = np.arange(1.0, 5)  # the first four hold nearly all the power of a sawtooth
# The harmonics' prior variances, as shares of the data's variance. They fall fourfold from each to
# the next, roughly as those of a sawtooth or a pulse do.
_SHARES = 0.75 * 4.0 ** (1 - _HARMONICS)
# The white noise variances that are tried for the rest of the data, as shares of their variance.
_WHITE_SHARES = np.geomspace(1, 1e-3, 7)
_CANDIDATES = 64  # periodogram peaks that are compared; more would reach weaker ones, but cost time
# Each candidate is tried at these offsets, in cycles per record, because a harmonic multiplies any
# error in the fundamental frequency.
_OFFSETS = np.linspace(-0.2, 0.2, 5)
_MOST_VALUES = 256  # in a longer series, single lines can be told from their aliases


class _Pattern(NamedTuple):
    """A periodic signal: its fundamental frequency, and the strength of each harmonic."""

    frequency: Float[Either, ""]
    variances: Float[Either, "harmonics"]
    ratios: Float[Either, "harmonics"]  # of each harmonic's periodogram to the white noise's


def _likeliest_pattern(data: Observations, candidates: Float[Either, "k"]) -> _Pattern:
    """Return the periodic signal with the most evidence, among the fundamentals `candidates`.

    Each frequency is scored by a Bayesian linear regression of the data on a constant and the first
    four harmonics, at several levels of white noise.
    """
    values, observed, noise = (array[:, 0] for array in data.rows())
    xp = namespace(values, candidates)
    angles = 2 * np.pi * candidates[:, None, None] * data.points * _HARMONICS
    waves = xp.concatenate([xp.cos(angles), xp.sin(angles)], -1) * np.tile(_SHARES, 2) ** 0.5
    columns = xp.concatenate([waves, xp.ones_like(waves[..., :1])], -1)
    weights = observed / (noise + _WHITE_SHARES[:, None])
    weighted = (weights[:, None, :, None] * columns).swapaxes(-1, -2)
    whitener = inverse_factor(weighted @ columns + np.eye(columns.shape[-1]))
    explained = whitener @ (weighted @ values[:, None])
    noise_evidence = xp.log(xp.where(observed, weights, 1)).sum(1) - weights @ values**2
    evidence = noise_evidence[:, None] + (
        explained[..., 0] ** 2 + 2 * xp.log(diagonal(whitener))
    ).sum(-1)
    best = xp.unravel_index(xp.nan_to_num(evidence, nan=-np.inf).argmax(), evidence.shape)
    amplitudes = (whitener[best].T @ explained[best])[:-1, 0].reshape(2, -1)
    variances = _SHARES * (amplitudes**2).sum(0) / 2
    return _Pattern(candidates[best[1]], variances, variances * weights[best[0]].sum() / 2)


def _scan_periodogram(scope: Scope) -> _Pattern:
    """Return the likeliest periodic signal among the highest peaks of the data's periodogram."""
    likelihood, band, xp = scope.fitter.likelihood, scope.band, scope.xp
    data = likelihood.data
    values, observed, noise = data.rows()
    weighted = observed * values / (1 + noise)
    power = abs(Lags(tuple(data.points.T)).fourier_sums(weighted, band.sizes, band.steps)[:, 0])
    power = power[: band.sizes[0] // 4]  # the frequencies above zero that the band keeps
    omega = np.arange(len(power)) * band.resolution[0]
    is_top = (power >= xp.roll(power, 1)) & (power > xp.roll(power, -1)) & (omega <= band.limit[0])
    tops = xp.asarray(omega)[xp.argsort(-power * is_top)[:_CANDIDATES]]
    return _likeliest_pattern(data, (tops[:, None] + _OFFSETS / likelihood.reach[0]).ravel())


class Family(Move):
    """The search move that tries replacing all narrow peaks by one periodic signal with harmonics.

    Scoring the harmonics together tells the true period from its aliases. Peaks at the user's
    `periods` stay. The move runs once, and only for a single real series of at most 256 values
    whose uneven times cause aliasing.
    """

    is_done: Bool[Either, ""]

    @classmethod
    def suits(cls, scope: Scope) -> bool:
        data = scope.fitter.likelihood.data
        is_one_real_series = data.ndim == data.channels == 1 and not data.is_complex
        is_sparse = data.spacing is None and len(data.values) <= _MOST_VALUES
        return is_one_real_series and is_sparse and not data.is_replicated

    @classmethod
    def unused(cls, scope: Scope, template: Optimum) -> Self:
        return cls(scope.xp.asarray(scope.band.sidelobe <= ALIASED))

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        def with_pattern() -> Trial:
            pattern = _scan_periodogram(scope)
            start = best.start.recentred()
            is_replaced = PeakShapes.of(start).is_narrow & ~start.model.peaks.is_named
            family = scope.periodogram(best).family(*pattern)
            start = with_peaks(without_peaks(start, is_replaced), family, scope.capacity)
            is_promising = family.priors.log_evidence[0] > 0
            return Trial(start, is_promising, Addable(related=True, lines=True)).as_arrays(scope.xp)

        no_trial = Trial(best.start, False).as_arrays(scope.xp)
        return cond(scope.xp, self.is_done, lambda: no_trial, with_pattern), empty_peak_mask(best)

    def noted(self, scope: Scope, verdict: Verdict) -> tuple[Self, Start]:
        return dataclasses.replace(self, is_done=self.is_done | True), verdict.winner
