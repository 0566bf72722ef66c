"""Pilot: another background, with the same peaks or without those that it may explain.

The search starts on a stiff Matérn, which cannot stand in for a peak. That is only scaffolding, so
the first other background takes its place whatever the evidence.
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic import backgrounds
from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import Move, Scope, Trial, Verdict, no_rows
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import CLEAR, CONTRAST
from bsjax._automatic.padding import Size, resized
from bsjax._automatic.peaks import PeakShapes, with_priors, without_peaks
from bsjax._automatic.pilots.average import fit_pilot
from bsjax._linalg.arrays import Either, diagonal, is_concrete, is_known_true, namespace
from bsjax._linalg.portable import choose, map_listed, switch


def _is_doubtful(scope: Scope, start: Start) -> Bool[Either, "q"]:
    """The peaks that are weak, or wider than the record resolves. None in a crowded model."""
    peaks = start.model.peaks
    is_wide = PeakShapes.of(start).cycles.max(1) > 1
    if peaks.centres.shape[1] > 1:  # there it is a row of peaks that may be a tilted ridge
        # A far weaker neighbour only mends a peak's skirts.
        is_equal = CONTRAST * peaks.log_evidence > peaks.log_evidence[:, None]
        is_wide &= (start.model.at(start.parameters).touches() & is_equal).any(1)
    is_open = peaks.is_used & ~peaks.is_named & ~scope.is_crowded(start)
    return is_open & (is_wide | (peaks.log_evidence < 2 * CLEAR))


def _on(scope: Scope, start: Start, rival: backgrounds.Rival) -> Start:
    """A model with the peaks of `start` over the rival's background."""
    old = start.parameters
    links = scope.xp.concatenate([rival.links, old.links[len(old.departures) :]])
    parameters = old._replace(departures=rival.departures, pilot=rival.pilot, links=links)
    model = start.model._replace(background=rival.background)
    return Start.of(model, parameters, rival.weight or scope.smoothing)


def _for_gridded_series(scope: Scope, best: Optimum, is_first: Any) -> list[Start]:
    """Two models for each pilot: with the doubtful peaks, and without. The ARMA ones lead."""
    likelihood = scope.fitter.likelihood
    start = best.start.recentred()
    parts = start.model.at(start.parameters)
    residuals = scope.periodogram(best).residuals
    has_others = scope.smoothing is None and not is_known_true(~is_first)

    def without(is_dropped: Bool[Either, "q"]) -> list[Start]:
        power = backgrounds.background_periodogram(likelihood.data, parts, residuals, is_dropped)
        pilot = fit_pilot(likelihood.data, power, int(likelihood.reach[0]))
        rivals = [backgrounds.on_arma(likelihood, pilot, start.model.background.anchor)]
        if has_others:
            stiff = resized(start, Size.of(scope.first))
            rivals += backgrounds.smooth_rivals(
                likelihood, rivals[0], stiff.model, stiff.parameters
            )
        return [_on(scope, without_peaks(start, is_dropped), rival) for rival in rivals]

    is_doubtful = _is_doubtful(scope, start)
    choices = [is_doubtful & False] + ([] if is_known_true(~is_doubtful.any()) else [is_doubtful])
    by_pilot = zip(*map_listed(scope.xp, without, choices), strict=True)
    return [own for starts in by_pilot for own in starts]


def _for_other_data(scope: Scope, best: Optimum) -> list[Start]:
    """The Matérn with a free λ: as it is, and from the start again without the doubtful peaks.

    A field with peaks gets only the second, since its first pilot was fitted to their power too.
    """
    start = best.start.recentred()
    same = Start.of(start.model, start.parameters, scope.smoothing)
    has_peaks = (start.model.peaks.is_used & ~start.model.peaks.is_named).any()
    if is_known_true(~has_peaks):
        return [same]
    first = scope.first.parameters
    links = first.links[: len(first.departures)]
    rival = backgrounds.Rival(scope.first.model.background, first.pilot, first.departures, links)
    fresh = _on(scope, without_peaks(start, _is_doubtful(scope, start)), rival)
    fresh = choose(scope.xp, has_peaks, fresh, same)  # a trace could not return above
    return [fresh] if first.shifts.shape[1] > 1 else [same, fresh]


def _hidden_power(fitted: Optimum) -> Float[Either, "M"]:
    """The variance of the mean's constant, if the lowest power is one standard error too low."""
    xp = namespace(fitted)
    model, parameters, weights, _ = fitted.start
    parts = model.at(parameters)
    size = parameters.departures.shape[1]
    lowest = abs(model.background.omega).sum(1).argmin()
    count = len(parts.spreads()) + len(parts.noise)
    logs = 1.0 * (np.arange(count)[:, None] == size * lowest + np.arange(size))
    white = fitted.information.whitened(model.precisions(parameters, weights))
    errors = xp.linalg.norm(white.main @ parts.pulled(logs), axis=0)
    return xp.pad(diagonal(fitted.estimate.covariance), (0, size))[:size] * xp.exp(errors)


def _is_gridded_series(scope: Scope) -> bool:
    data = scope.fitter.likelihood.data
    return data.spacing is not None and data.ndim == 1


class Pilot(Move):
    """Later turns try only a gridded series' ARMA pilot, which depends on the peaks."""

    rivals: list[Start]
    count: Int[Either, ""]  # of those to try in this turn
    is_first: Bool[Either, ""]  # whether the scaffolding still stands
    # The rivals disagree most on the power that the mean hides. These are the log of
    # their summed evidence, and the mean square of that power under their posterior.
    total: Float[Either, ""]
    hidden_squares: Float[Either, "M"]

    @classmethod
    def unused(cls, scope: Scope, like: Optimum) -> Self:
        most = 8 if _is_gridded_series(scope) else 2
        xp = scope.xp
        return cls(
            rivals=[like.start] * most,
            count=xp.asarray(0),
            is_first=xp.asarray(True),
            total=xp.full((), -np.inf),
            hidden_squares=xp.zeros(scope.fitter.likelihood.data.channels),
        )

    def may_improve(self, scope: Scope, best: Optimum) -> Any:
        # Knots that were too few for the channels' coherence hid some of it from the pilot.
        usual = backgrounds.final_size(scope.fitter.likelihood, scope.first.model.background)[0]
        return _is_gridded_series(scope) and len(best.start.model.background.modes) > usual

    def begin(self, scope: Scope, best: Optimum) -> Self:
        xp = scope.xp
        if _is_gridded_series(scope):
            rivals = _for_gridded_series(scope, best, self.is_first)
            later = 1 + _is_doubtful(scope, best.start).any()
        else:
            rivals = _for_other_data(scope, best)
            later = 0
        if not is_concrete(best.evidence):
            rivals = [resized(own, Size.of(best.start)) for own in rivals]
        return dataclasses.replace(
            self,
            rivals=jax.tree.map(xp.asarray, rivals + self.rivals[len(rivals) :]),
            count=xp.where(self.is_first, len(rivals), later).astype(self.count.dtype),
        )

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        margin = xp.where(self.is_first, -np.inf, 0)
        start = switch(xp, attempt, [functools.partial(Start._make, own) for own in self.rivals])
        trial = Trial(start, attempt < self.count, margin=margin, may_smooth=True)
        return trial, no_rows(best)

    def noted(self, scope: Scope, verdict: Verdict) -> tuple[Self, Start]:
        xp = scope.xp
        fitted = verdict.fitted
        total = xp.logaddexp(self.total, fitted.evidence)
        share = xp.nan_to_num(xp.exp(fitted.evidence - total))
        squares = self.hidden_squares
        squares = squares + share * (xp.nan_to_num(_hidden_power(fitted), posinf=0) ** 2 - squares)
        is_first = self.is_first & ~verdict.is_kept
        noted = dataclasses.replace(self, is_first=is_first, total=total, hidden_squares=squares)
        if _is_gridded_series(scope):  # its rivals may hold a dropped peak as a resonance
            return noted, verdict.winner
        # The doubtful peaks have no more evidence than the model without them lost by.
        peaks = verdict.winner.model.peaks
        has_fewer = fitted.start.model.peaks.is_used.sum() < peaks.is_used.sum()
        is_bounded = has_fewer & _is_doubtful(scope, verdict.winner)
        evidence = xp.minimum(peaks.log_evidence, xp.where(is_bounded, -verdict.gain, np.inf))
        return noted, with_priors(verdict.winner, log_evidence=evidence)
