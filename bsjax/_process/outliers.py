"""Finding outliers: values whose leave-one-out errors are too large for a Gaussian process.

The errors are measured against their median, since outliers inflate the kernel's variance. Outliers
can also distort the kernel, so that it spreads their errors over the whole record and raises that
median. So suspects are first sought under a fixed, rough covariance, which keeps each error local.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.block_vecchia import BlockVecchia
from bsjax._likelihoods.set_up import surrounded_blocks
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import library_for, setting, while_loop
from bsjax._process.checking import for_checking, kernel_acf

# Each value is predicted from at least this many points around it. More would sharpen the errors,
# but the search solves every block again in each pass.
_SCREENING_NEIGHBOURS = 20
_FALSE_ALARM = 0.01  # the chance that a Gaussian data set is found to have any outlier
# The logarithm of the median of n squared normal values has a standard error of this over √n.
_MEDIAN_ERROR = 2.33
# The search stops at this share of the values, since it relies on most values being good.
_MOST_OUTLIERS = 0.25
# Outliers are retested in this many interleaved groups, at one solve each. So in a run of up to
# this many outliers, each is retested while the others stay hidden.
_TURNS = 5
# The rough covariance is exponential. These are its range, in typical gaps between points, and its
# noise, as a share of its variance. A short range keeps an outlier's effect on its neighbours
# local.
_ROUGH_RANGE, _ROUGH_NOISE = 4.0, 0.01


@dataclasses.dataclass(frozen=True)
class _Screening:
    """Computes leave-one-out errors of standardised data, and searches them for outliers."""

    blocks: BlockVecchia
    acf: Inexact[Either, "L M M"]
    noise: float = 0.0

    @classmethod
    def rough(cls, blocks: BlockVecchia) -> "_Screening":
        """Set up an outlier search under a fixed exponential covariance, which needs no fit.

        `blocks` holds the data, and predicts each value from the points around it.
        """
        xp = blocks.xp
        lags = blocks.lags
        data = blocks.data
        axes = zip(lags.nodes, lags.along_axes(xp.arange(lags.size)), strict=True)
        distances = xp.sqrt(sum(xp.asarray(nodes)[indices] ** 2 for nodes, indices in axes))
        acf = xp.exp(-distances / _ROUGH_RANGE)[:, None, None] * np.eye(data.channels)
        return cls(blocks, acf.astype(data.values.dtype), _ROUGH_NOISE)

    def errors(
        self, hidden: Bool[Either, "*shape M"]
    ) -> tuple[Float[Either, "n M"], Float[Either, "n M"]]:
        """Return the squared leave-one-out errors and their variances, ignoring `hidden` values.

        Both are NaN at the hidden values, which are not used to predict the others either.
        """
        data = self.blocks.data
        blocks = self.blocks.with_data(data.replace(observed=data.observed & ~hidden))
        evaluation = blocks.evaluate(
            self.acf, blocks.xp.full(data.channels, self.noise, data.dtype)
        )
        errors, variances = blocks.leave_one_out(evaluation)
        return abs(errors) ** 2, variances

    def squares(self, hidden: Bool[Either, "*shape M"]) -> Float[Either, "n M"]:
        """Return the squared standardised leave-one-out errors, ignoring `hidden` values."""
        errors, variances = self.errors(hidden)
        return errors / variances

    def limit(self, squares: Float[Either, "n M"]) -> Float[Either, "M"]:
        """Return each channel's threshold, above which a squared standardised error is an outlier.

        The errors' scale is estimated from the median of `squares`, plus one standard error of that
        median. Gaussian errors of that scale have a 1% chance that any value in the data set
        exceeds the threshold.
        """
        xp = self.blocks.xp
        data = self.blocks.data
        chances = [_FALSE_ALARM / data.values.size, 0.5]
        rare, median = scipy.special.chdtri(2 if data.is_complex else 1, chances)
        is_present = ~xp.isnan(squares)
        typical = xp.nanmedian(xp.where(is_present.any(0), squares, 1), 0)
        return float(rare / median) * typical * xp.exp(_MEDIAN_ERROR / xp.sqrt(is_present.sum(0)))

    def outliers(self) -> Bool[Either, "*shape M"]:
        """Search for outliers by their leave-one-out errors, and return their mask.

        An outlier inflates its neighbours' errors too, though by less than its own. So each pass
        flags only the largest error in each neighbourhood, and the next pass treats the flagged
        values as missing. At the end each flagged value is tested again.
        """
        xp = self.blocks.xp
        observed = self.blocks.data.observed

        def one_pass(state: tuple[Either, Any]) -> tuple[Either, Any]:
            squares = self.squares(state[0])
            is_new = squares > self.limit(squares)
            is_new &= self.blocks.is_largest_nearby(xp.nan_to_num(squares))
            flagged = state[0] | is_new.reshape(observed.shape)
            return flagged, is_new.any() & (flagged.sum() < _MOST_OUTLIERS * observed.sum())

        start = xp.zeros(observed.shape, bool), xp.asarray(True)
        return self._confirmed(while_loop(xp, lambda state: state[1], one_pass, start)[0])

    def _confirmed(self, flagged: Bool[Either, "*shape M"]) -> Bool[Either, "*shape M"]:
        """Retest each value `flagged` as an outlier, and return the mask of those that still are.

        A good value beside a run of outliers can have the largest leave-one-out error, and so be
        flagged. The values are retested in interleaved groups, so that each is predicted without
        its flagged neighbours.
        """
        xp = self.blocks.xp
        turns = xp.cumsum(flagged.ravel()).reshape(flagged.shape) % _TURNS

        def one_turn(state: tuple[Either, Any]) -> tuple[Either, Any]:
            is_tried = state[0] & (turns == state[1])
            squares = self.squares(state[0] & ~is_tried)
            is_good = (squares <= self.limit(squares)).reshape(flagged.shape)
            return state[0] & ~(is_tried & is_good), state[1] + 1

        start = flagged, xp.asarray(0)
        return while_loop(xp, lambda s: s[0].any() & (s[1] < _TURNS), one_turn, start)[0]


def _blocks(xp: Any, data: Observations) -> BlockVecchia:
    """Standardise the data, and set up a solver that predicts each value from its neighbours.

    The solver is a block Vecchia approximation, and runs on `xp` (NumPy or JAX).
    """
    unlike = data.replace(is_alike=data.records == 1)  # each record may lose other values
    return surrounded_blocks(for_checking(xp, unlike), _SCREENING_NEIGHBOURS)


def find_suspects(data: Observations) -> Bool[Either, "*shape M"]:
    """Return a mask of likely outliers before any fit, under a fixed exponential covariance."""
    xp = library_for(data.without_frame())
    with setting(xp, data.precision):
        return _Screening.rough(_blocks(xp, data)).outliers()


def find_outliers(kernel: Kernel, data: Observations) -> Bool[Either, "*shape M"]:
    """Return a mask of the values whose leave-one-out errors under `kernel` mark them as outliers.

    `kernel` should have been fitted without the worst outliers, which would distort it.
    """
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        blocks = _blocks(xp, data)
        return _Screening(blocks, kernel_acf(kernel, blocks)).outliers()


class Screened(NamedTuple):
    """Leave-one-out errors under a kernel fitted to all the data, and how outliers inflate them.

    For each value it holds the squared error, that square over its variance, and the same ratio
    computed without the suspected outliers. For each channel it holds the factor by which outliers
    raise the ratios' mean, and a measure of heavy tails.
    """

    errors: Float[np.ndarray, "n M"]  # the squared errors; NaN where a value is missing
    squares: Float[np.ndarray, "n M"]  # the squared errors divided by their variances
    # `squares` computed again without the suspects: values that look like outliers under the kernel
    # or under a fixed exponential covariance. The suspects keep their first values.
    unspoilt: Float[np.ndarray, "n M"]
    inflation: Float[np.ndarray, "M"]  # the factor by which outliers raise the mean of `squares`
    # The mean over the median of `squares` without the suspects, divided by that ratio for Gaussian
    # errors and by a margin for chance. A value well over 1 means heavy tails.
    tails: Float[np.ndarray, "M"]


def screen(kernel: Kernel, data: Observations) -> Screened:
    """Measure how much outliers inflate the leave-one-out errors of concrete data under `kernel`.

    Likely outliers are flagged in a single pass, and the errors are computed again without them.
    The result's `inflation` is the mean squared standardised error before, divided by that after,
    or 1 for a channel with no outlier. A refit without the outliers would shrink the errors'
    variance by about that factor.
    """
    with setting(np, data.dtype):
        blocks = _blocks(np, data)
        screening = _Screening(blocks, kernel_acf(kernel, blocks))
        rough = _Screening.rough(blocks)
        none_hidden = np.zeros(data.values.shape, bool)
        errors, variances = screening.errors(none_hidden)
        squares = errors / variances
        rough_squares = rough.squares(none_hidden)
        suspects = rough_squares > rough.limit(rough_squares)
        suspects |= squares > screening.limit(squares)
        clean_squares = (
            screening.squares(suspects.reshape(none_hidden.shape)) if suspects.any() else squares
        )
        has_outliers = (squares > screening.limit(clean_squares)).any(0)
        inflation = np.where(has_outliers, np.nanmean(squares, 0) / np.nanmean(clean_squares, 0), 1)
        degrees = 2 if data.is_complex else 1
        medians = np.nanmedian(clean_squares, 0)
        tails = (
            np.nanmean(clean_squares, 0) / medians * scipy.special.chdtri(degrees, 0.5) / degrees
        )
        # Two standard errors of the median are put down to chance.
        tails = tails / np.exp(2 * _MEDIAN_ERROR / np.sqrt(np.isfinite(clean_squares).sum(0)))
    unspoilt = np.where(suspects, squares, clean_squares)
    return Screened(errors * blocks.data.units.values**2, squares, unspoilt, inflation, tails)
