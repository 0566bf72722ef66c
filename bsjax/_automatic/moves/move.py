"""What every move of the search has in common."""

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

# A round of moves that each try one peak takes a time in proportion to values · peaks². A model
# past this work is crowded, unless it has no more peaks than a field may have.
_MOST_CAREFUL_WORK = 2**20


class Scope(NamedTuple):
    """What stays the same throughout a search."""

    fitter: Fitter
    band: Band
    named: Float[Either, "k D"]  # frequencies that get a peak whatever the evidence
    room: int  # for peaks
    smoothing: Float[Either, ""] | None  # None if the evidence chooses it
    first: Start  # the model that the search starts from

    @property
    def xp(self) -> Any:
        """The array library."""
        return self.fitter.likelihood.xp

    def is_crowded(self, start: Start) -> Bool[Either, ""]:
        """Whether this model has too many peaks, for the size of the data, to try them one by one.

        The moves then change many peaks in one trial, and skip those that could gain little.
        """
        likelihood = self.fitter.likelihood
        size = min(likelihood.data.values.size, likelihood.lags.size)
        most = max(math.isqrt(_MOST_CAREFUL_WORK // size), MAX_PEAKS[1])
        return start.model.peaks.is_used.sum() > most

    def tie(self, start: Start) -> Float[Either, ""]:
        """The log-evidence that the search does not resolve: one for each peak, in a crowd."""
        return TIE * self.xp.where(self.is_crowded(start), start.model.peaks.is_used.sum(), 1)

    def periodogram(self, fitted: Optimum) -> OwnPeriodogram:
        """Periodogram of a fitted model's residuals."""
        return OwnPeriodogram.of(self.fitter.likelihood, self.band, fitted)


class Addable(NamedTuple):
    """The kinds of peak that may be added to a model before it is judged."""

    related: Any = False
    lines: Any = False
    widest: Any = 1  # in cells of the search. None is added once a wider place promises most.
    least_wide_ratio: Any = 0.0  # of the periodogram to the model, that a wide place must show


class Trial(NamedTuple):
    """A model that a move proposes."""

    start: Start
    is_offered: Any  # if not, the move's turn is over
    addable: Addable = Addable()
    margin: Any = 0.0  # the gain in log-evidence that it needs
    least: Any = -np.inf  # if it starts below this log posterior, it is only evaluated
    noise: Any = 0.0  # white noise that is added to it
    is_new: Any = True  # if not, it is the best model, and fitted already
    may_smooth: Any = False  # otherwise λ stays as it is, so that a gain is the peaks' alone
    is_final: Any = False  # whether it is fitted to the finer tolerance

    def as_arrays(self, xp: Any) -> "Trial":
        """So that all moves give a trace the same types."""
        _, *rest = self._replace(margin=1.0 * self.margin)
        return Trial(self.start, *jax.tree.map(xp.asarray, rest))


class Move(eqx.Module):
    """A way to change the best model. Its fields are what it remembers."""

    @classmethod
    def suits(cls, scope: Scope) -> bool:
        """Whether the move is of any use for data of this kind."""
        return True

    @classmethod
    def unused(cls, scope: Scope, like: Optimum) -> Self:
        """Before its first turn, in a search whose fits are like this one."""
        return cls()

    def may_improve(self, scope: Scope, best: Optimum) -> Any:
        """Whether a turn that gained is worth another."""
        return False

    def begin(self, scope: Scope, best: Optimum) -> Self:
        """At the start of its turn, when no peak `is_tried`."""
        return self

    @abc.abstractmethod
    def propose(
        self, scope: Scope, best: Optimum, attempt: Int[Either, ""]
    ) -> tuple[Trial, Bool[Either, "q"]]:
        """The next trial, and the best model's peaks that count as tried if it is refused."""

    def noted(self, scope: Scope, verdict: "Verdict") -> tuple[Self, Start]:
        """What it remembers of a trial, and the winner with any notes on its peaks."""
        return self, verdict.winner


class Verdict(NamedTuple):
    """A trial that has been judged."""

    fitted: Optimum
    gain: Float[Either, ""]  # in log-evidence
    is_kept: Bool[Either, ""]
    winner: Start
    rows: Bool[Either, "q"]  # those that the trial was about if it was refused, and else all


def marked(start: Start, rows: Bool[Either, "q"]) -> Start:
    """With these peaks counted as tried."""
    return with_priors(start, is_tried=start.model.peaks.is_tried | rows)


def no_rows(best: Optimum) -> Bool[Either, "q"]:
    """For a trial that is about none of the peaks."""
    return best.start.model.peaks.is_used & False


def width_costs(start: Start) -> Float[Either, "q"]:
    """Minus the prior log-odds that each peak has a width.

    A line with harmonics is a pattern that repeats, and most of those drift. One alone is a tone.
    """
    relatives = families(start, PeakShapes.of(start).frequencies).sum(1)
    return namespace(start).where(relatives > 1, -TIE, TIE)
