"""The search move that tries other backgrounds (the spectrum's smooth part) under the peaks.

A background is a pilot (the parametric spectrum that it is shrunk toward) times smooth departures
from that pilot. The search starts on a heavily smoothed Matérn, which cannot stand in for a peak.
That model only serves to find the peaks, so the first other background replaces it whatever the
evidence.
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic import backgrounds
from bsjax._automatic.log_posterior import Start
from bsjax._automatic.moves.move import Move, Scope, Trial, Verdict, empty_peak_mask
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import CLEAR, CONTRAST
from bsjax._automatic.padding import Size, resized
from bsjax._automatic.peaks import PeakShapes, with_priors, without_peaks
from bsjax._automatic.pilots.average import fit_pilot
from bsjax._linalg.arrays import Either, diagonal, is_concrete, is_known_true, namespace
from bsjax._linalg.portable import choose, map_listed, switch


def _is_doubtful(scope: Scope, start: Start) -> Bool[Either, "q"]:
    """Mask the weak or wide peaks, which a different smooth background spectrum might explain.

    A weak peak has a log evidence under 6. A wide one spans over one cycle per record, and in a
    field must also touch another peak of at least a tenth of its log evidence. Peaks at the user's
    `periods` are never masked, and nor are any in a model with too many to refit one by one.
    """
    peaks = start.model.peaks
    is_wide = PeakShapes.of(start).cycles.max(1) > 1
    if peaks.centres.shape[1] > 1:
        # In a field a wide peak is doubtful only if it touches one of similar evidence, since a row
        # of such peaks may be a tilted ridge. A far weaker neighbour only mends its skirts.
        is_comparable = CONTRAST * peaks.log_evidence > peaks.log_evidence[:, None]
        is_wide &= (start.model.at(start.parameters).touches() & is_comparable).any(1)
    is_eligible = peaks.is_used & ~peaks.is_named & ~scope.is_crowded(start)
    return is_eligible & (is_wide | (peaks.log_evidence < 2 * CLEAR))


def _with_background(scope: Scope, start: Start, rival: backgrounds.Rival) -> Start:
    """Return a model with the peaks of `start` on the alternative smooth spectrum `rival`."""
    old = start.parameters
    links = scope.xp.concatenate([rival.links, old.links[len(old.departures) :]])
    parameters = old._replace(departures=rival.departures, pilot=rival.pilot, links=links)
    model = start.model._replace(background=rival.background)
    return Start.of(model, parameters, rival.weight or scope.smoothing)


def _gridded_series_rivals(scope: Scope, best: Optimum, is_first: Any) -> list[Start]:
    """List the models to try for a gridded series, each with another smooth background spectrum.

    The ARMA background comes first. A Matérn, a power law and flicker noise follow, unless the user
    fixed the smoothing, or they were tried before (`is_first` is false and not traced). Each is
    listed with all the peaks of `best`, the best model so far, and again without any weak or wide
    peaks that it has.
    """
    likelihood = scope.fitter.likelihood
    start = best.start.recentred()
    parts = start.model.at(start.parameters)
    residuals = scope.periodogram(best).residuals
    # A numeric `smoothing` leaves only the ARMA background. Its penalty is on departures from the
    # ARMA estimate, so a large weight gives that estimate, and not a flat spectrum.
    has_others = scope.smoothing is None and not is_known_true(~is_first)

    def rivals_without(is_dropped: Bool[Either, "q"]) -> list[Start]:
        power = backgrounds.background_periodogram(likelihood.data, parts, residuals, is_dropped)
        pilot = fit_pilot(likelihood.data, power, int(likelihood.reach[0]))
        rivals = [backgrounds.on_arma(likelihood, pilot, start.model.background.anchor)]
        if has_others:
            stiff = resized(start, Size.of(scope.first))
            rivals += backgrounds.smooth_rivals(
                likelihood, rivals[0], stiff.model, stiff.parameters
            )
        return [
            _with_background(scope, without_peaks(start, is_dropped), rival) for rival in rivals
        ]

    is_doubtful = _is_doubtful(scope, start)
    choices = [is_doubtful & False] + ([] if is_known_true(~is_doubtful.any()) else [is_doubtful])
    by_pilot = zip(*map_listed(scope.xp, rivals_without, choices), strict=True)
    return [model for models in by_pilot for model in models]


def _matern_rivals(scope: Scope, best: Optimum) -> list[Start]:
    """List the models with a smooth Matérn-based background to try for fields and uneven series.

    The search finds peaks under a fixed, heavy smoothing weight. The first model here is the best
    so far with that weight freed, or set to the user's. The second also drops the weak or wide
    peaks, and resets the background to its initial values. Without peaks beyond the user's
    `periods`, only the first is tried. A field with such peaks gets only the second, because its
    Matérn was fitted to the peaks' power too.
    """
    start = best.start.recentred()
    same = Start.of(start.model, start.parameters, scope.smoothing)
    has_peaks = (start.model.peaks.is_used & ~start.model.peaks.is_named).any()
    if is_known_true(~has_peaks):
        return [same]
    first = scope.first.parameters
    links = first.links[: len(first.departures)]
    rival = backgrounds.Rival(scope.first.model.background, first.pilot, first.departures, links)
    fresh = _with_background(scope, without_peaks(start, _is_doubtful(scope, start)), rival)
    fresh = choose(scope.xp, has_peaks, fresh, same)  # a trace cannot return early
    return [fresh] if first.shifts.shape[1] > 1 else [same, fresh]


def _hidden_power(fitted: Optimum) -> Float[Either, "M"]:
    """Return a cautious variance of each channel's estimated mean, for the ACF's intervals.

    Subtracting the mean hides that much power near frequency zero. Since a short record cannot rule
    out long memory, the variance is multiplied by 1 + s, where s is the standard error of the log
    spectrum at the lowest frequency. It is not multiplied by exp s, because s can be ten or more.
    """
    xp = namespace(fitted)
    model, parameters, weights, _ = fitted.start
    parts = model.at(parameters)
    channels = parameters.departures.shape[1]
    lowest = abs(model.background.omega).sum(1).argmin()
    count = len(parts.spreads()) + len(parts.noise)
    selector = 1.0 * (np.arange(count)[:, None] == channels * lowest + np.arange(channels))
    whitener = fitted.information.whitened(model.precisions(parameters, weights))
    errors = xp.linalg.norm(whitener.main @ parts.pulled(selector), axis=0)
    return xp.pad(diagonal(fitted.estimate.covariance), (0, channels))[:channels] * (1 + errors)


def _is_gridded_series(scope: Scope) -> bool:
    data = scope.fitter.likelihood.data
    return data.spacing is not None and data.ndim == 1


class Pilot(Move):
    """The search move that tries other smooth background spectra, such as ARMA or a power law.

    Each is tried with the current peaks, and again without the weak or wide ones. Data other than a
    gridded series only get their Matérn background refitted. When the move runs again, only a
    gridded series' ARMA background is retried, as it is fitted to the power that the peaks leave.
    """

    rivals: list[Start]  # the models to try, padded to a fixed length
    count: Int[Either, ""]  # how many of the rivals to try in this turn
    is_first: Bool[Either, ""]  # whether the search's first, stiff background is still in use
    # The rivals disagree most about `_hidden_power`, so intervals use an average over them. These
    # are the log of their summed evidence, and that power's mean square, weighted by evidence.
    total_evidence: Float[Either, ""]
    hidden_squares: Float[Either, "M"]

    @classmethod
    def unused(cls, scope: Scope, template: Optimum) -> Self:
        most_rivals = 8 if _is_gridded_series(scope) else 2  # two for each kind of background
        xp = scope.xp
        return cls(
            rivals=[template.start] * most_rivals,
            count=xp.asarray(0),
            is_first=xp.asarray(True),
            total_evidence=xp.full((), -np.inf),
            hidden_squares=xp.zeros(scope.fitter.likelihood.data.channels),
        )

    def may_improve(self, scope: Scope, best: Optimum) -> Any:
        # Coherent channels get extra knots. The previous knots were then too few, and hid some of
        # the coherence from the pilot, so a second pilot can do better.
        usual_size = backgrounds.final_size(scope.fitter.likelihood, scope.first.model.background)[
            0
        ]
        return _is_gridded_series(scope) and len(best.start.model.background.modes) > usual_size

    def begin(self, scope: Scope, best: Optimum) -> Self:
        xp = scope.xp
        if _is_gridded_series(scope):
            rivals = _gridded_series_rivals(scope, best, self.is_first)
            later_count = 1 + _is_doubtful(scope, best.start).any()
        else:
            rivals = _matern_rivals(scope, best)
            later_count = 0
        if not is_concrete(best.evidence):
            rivals = [resized(rival, Size.of(best.start)) for rival in rivals]
        return dataclasses.replace(
            self,
            rivals=jax.tree.map(xp.asarray, rivals + self.rivals[len(rivals) :]),
            count=xp.where(self.is_first, len(rivals), later_count).astype(self.count.dtype),
        )

    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        xp = scope.xp
        margin = xp.where(self.is_first, -np.inf, 0)
        start = switch(
            xp, attempt, [functools.partial(Start._make, rival) for rival in self.rivals]
        )
        trial = Trial(start, attempt < self.count, margin=margin, may_smooth=True)
        return trial, empty_peak_mask(best)

    def noted(self, scope: Scope, verdict: Verdict) -> tuple[Self, Start]:
        xp = scope.xp
        fitted = verdict.fitted
        total_evidence = xp.logaddexp(self.total_evidence, fitted.evidence)
        share = xp.nan_to_num(xp.exp(fitted.evidence - total_evidence))
        squares = self.hidden_squares
        squares = squares + share * (xp.nan_to_num(_hidden_power(fitted), posinf=0) ** 2 - squares)
        is_first = self.is_first & ~verdict.is_kept
        noted = dataclasses.replace(
            self, is_first=is_first, total_evidence=total_evidence, hidden_squares=squares
        )
        if _is_gridded_series(scope):  # an ARMA rival may hold a dropped peak as a resonance
            return noted, verdict.winner
        # If the model without the doubtful peaks lost, its deficit bounds their log evidence.
        peaks = verdict.winner.model.peaks
        has_fewer = fitted.start.model.peaks.is_used.sum() < peaks.is_used.sum()
        is_bounded = has_fewer & _is_doubtful(scope, verdict.winner)
        evidence = xp.minimum(peaks.log_evidence, xp.where(is_bounded, -verdict.gain, np.inf))
        return noted, with_priors(verdict.winner, log_evidence=evidence)
