"""The interface between the model search and its moves.

A move proposes a `Trial`: a changed copy of the best model so far. The search fits the trial, keeps
it if its log evidence rises by more than the trial's margin, and tells the move the `Verdict`. A
move's turn lasts until it has no more trials to offer.
"""

import abc
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bsjax._automatic.log_posterior import Fitter, Start
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import TIE
from bsjax._automatic.peaks import PeakShapes, families, with_priors
from bsjax._automatic.places import OwnPeriodogram
from bsjax._automatic.residuals import Band
from bsjax._limits import MAX_PEAKS
from bsjax._linalg.arrays import Either, namespace

# Trying q peaks of n values one by one takes a time in proportion to n·q². Past this limit a round
# of trials takes more than a few seconds, and the model counts as crowded. That is from 9 peaks in
# a year of half-hours, and from 33 peaks in 1,000 values.
_MOST_CAREFUL_WORK = 2**20


class Scope(NamedTuple):
    """The data and settings that stay fixed throughout one model search.

    They are the likelihood with its fitting settings, the frequency band to search for peaks, the
    frequencies that the user asked for, the maximum number of peaks, any fixed smoothing weight,
    and the model that the search starts from.
    """

    fitter: Fitter
    band: Band  # the frequencies that are searched for peaks
    named: Float[Either, "k D"]  # frequencies that get a peak whatever the evidence
    capacity: int  # the maximum number of peaks
    smoothing: Float[Either, ""] | None  # the smoothing weight λ; None if the evidence chooses it
    first: Start  # the model that the search starts from

    @property
    def xp(self) -> Any:
        """The array library that the search runs on: NumPy or `jax.numpy`."""
        return self.fitter.likelihood.xp

    def is_crowded(self, start: Start) -> Bool[Either, ""]:
        """Return whether a model has too many peaks, for the data's size, to try them one by one.

        The search then changes many peaks per refit, and skips proposals that could gain little.
        Eight peaks or fewer are never too many.
        """
        likelihood = self.fitter.likelihood
        size = min(likelihood.data.values.size, likelihood.lags.size)
        most_peaks = max(math.isqrt(_MOST_CAREFUL_WORK // size), MAX_PEAKS[1])
        return start.model.peaks.is_used.sum() > most_peaks

    def tie(self, start: Start) -> Float[Either, ""]:
        """Return the gain in log evidence below which the search treats two models as tied.

        It is 1, or the number of peaks in the model `start` if it has too many to refit one by one.
        """
        return TIE * self.xp.where(self.is_crowded(start), start.model.peaks.is_used.sum(), 1)

    def periodogram(self, fitted: Optimum) -> OwnPeriodogram:
        """Return the periodogram of a fitted model's residuals, relative to that model."""
        return OwnPeriodogram.of(self.fitter.likelihood, self.band, fitted)


class Addable(NamedTuple):
    """The kinds of spectral peak that the search may add to a proposed model before judging it."""

    related: Any = False  # lines at multiples, fractions, sums and differences of narrow peaks
    lines: Any = False  # lines at any frequency
    # The greatest width of a new peak, in cycles per record. Adding stops as soon as the most
    # promising candidate is wider.
    widest: Any = 1
    least_wide_ratio: Any = 0.0  # a wide peak needs the periodogram to be this many times the model


class Trial(NamedTuple):
    """A model that a step of the model search proposes, with the rules to fit and judge it.

    The rules say which peaks may be added to it, how much log evidence it must gain to be kept,
    whether its smoothing weight may change, and whether and how finely it is fitted.
    """

    start: Start  # the model, and the parameters that its fit starts from
    is_offered: Any  # False if the move has nothing to propose, which ends its turn
    addable: Addable = Addable()
    margin: Any = 0.0  # the trial is kept if it gains more log evidence than this
    least: Any = -np.inf  # a trial that starts below this log posterior is evaluated, not fitted
    noise: Any = 0.0  # the variance of extra white noise in the trial's model
    is_new: Any = True  # False if `start` is the best model, which needs no refit
    # Whether the smoothing weight λ may change. If it stays, a gain is due to the peaks alone.
    may_smooth: Any = False
    is_final: Any = False  # whether to fit to the fine tolerance of the final model

    def as_arrays(self, xp: Any) -> "Trial":
        """Convert this proposal's fields to arrays, so that all JAX branches return one type."""
        _, *rest = self._replace(margin=1.0 * self.margin)
        return Trial(self.start, *jax.tree.map(xp.asarray, rest))


class Move(eqx.Module):
    """Base class for one kind of change that the model search tries, such as adding a peak.

    The moves take turns, in which each proposes changed copies of the best model so far. A
    subclass's fields hold what it remembers between proposals.
    """

    @classmethod
    def suits(cls, scope: Scope) -> bool:
        """Return whether the model search should try this kind of change on `scope`'s data."""
        return True

    @classmethod
    def unused(cls, scope: Scope, template: Optimum) -> Self:
        """Create this search move (a kind of change to the model) before it has proposed anything.

        `template` is a stand-in for a fitted model, and gives the shapes of any arrays to be
        stored.
        """
        return cls()

    def may_improve(self, scope: Scope, best: Optimum) -> Any:
        """Return whether this kind of change is worth repeating after it has improved the model."""
        return False

    def begin(self, scope: Scope, best: Optimum) -> Self:
        """Return this search move, prepared to propose changes to `best`, the best model so far.

        The search lets its moves (kinds of change, such as adding a peak) take turns, and calls
        this at the start of each turn.
        """
        return self

    @abc.abstractmethod
    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        """Return the next model for the search to try, and a mask of the peaks that it changes.

        `best` is the best fit so far, and the mask is over its peaks. If the proposal is rejected,
        those are marked as tried, so that it is not repeated. `attempt` counts this move's
        proposals since the search last switched to it.
        """

    def noted(self, scope: Scope, verdict: "Verdict") -> tuple[Self, Start]:
        """Record how this move's proposed model fared against the best model so far.

        Returns the updated move, and the winner of the two models. A move may store what the
        comparison measured, such as a peak's log evidence, in that winner.
        """
        return self, verdict.winner


class Verdict(NamedTuple):
    """The outcome of comparing a proposed model, once fitted, with the best model so far.

    It holds the fitted proposal, its gain in log evidence, whether it is kept, the winner of the
    two models, and a mask (`rows`) of the peaks concerned.
    """

    fitted: Optimum  # the trial's model after fitting
    gain: Float[Either, ""]  # the trial's log evidence minus that of the previous best model
    is_kept: Bool[Either, ""]
    winner: Start  # the trial's model if it is kept, and else the previous best
    rows: Bool[Either, "q"]  # the peaks that a refused trial tested; all peaks after a kept one


def marked(start: Start, peak_mask: Bool[Either, "q"]) -> Start:
    """Return the model with the masked peaks flagged as tried, so the current move skips them.

    The search clears the flags when it passes on to its next move (kind of change to the model).
    """
    return with_priors(start, is_tried=start.model.peaks.is_tried | peak_mask)


def empty_peak_mask(best: Optimum) -> Bool[Either, "q"]:
    """Return a mask that selects none of the model's peaks."""
    return best.start.model.peaks.is_used & False


def width_costs(start: Start) -> Float[Either, "q"]:
    """Return, per peak, the gain in log evidence needed to prefer a fitted width to a pure line.

    It is −1 if another narrow peak is harmonically related to it, because most seasonal patterns
    drift. It is +1 otherwise, because a lone line is more likely a pure tone.
    """
    family_sizes = families(start, PeakShapes.of(start).frequencies).sum(1)
    return namespace(start).where(family_sizes > 1, -TIE, TIE)
