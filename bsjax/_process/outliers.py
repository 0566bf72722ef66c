"""Outliers: values whose errors, when each is left out, are too large for a Gaussian process.

The errors are measured against their median, since outliers inflate the kernel. Outliers can also
bend it, so that it spreads their errors over the whole record and they hide in that median. So
suspects are first sought under a fixed, rough covariance, which keeps each error local.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.block_vecchia import BlockVecchia
from bsjax._likelihoods.choose import surrounded_blocks
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import library_for, setting, while_loop
from bsjax._process.checking import for_checking, kernel_acf

_SCREENING_NEIGHBOURS = 20
_FALSE_ALARM = 0.01  # the chance that Gaussian data have any outlier
_MEDIAN_ERROR = 2.33  # over √n, the standard error of the logarithm of a median of squares
_MOST_OUTLIERS = 0.25  # as a share of the values
_TURNS = 5
# The rough covariance is exponential, with this range in typical gaps and this share of noise.
_ROUGH_RANGE, _ROUGH_NOISE = 4.0, 0.01


@dataclasses.dataclass(frozen=True)
class _Screening:
    """Data and a covariance, both free of units."""

    blocks: BlockVecchia
    acf: Inexact[Either, "L M M"]
    noise: float = 0.0

    @classmethod
    def rough(cls, blocks: BlockVecchia) -> "_Screening":
        xp = blocks.xp
        lags = blocks.lags
        data = blocks.data
        places = zip(lags.nodes, lags.along_axes(xp.arange(lags.size)), strict=True)
        distances = xp.sqrt(sum(xp.asarray(nodes)[own] ** 2 for nodes, own in places))
        acf = xp.exp(-distances / _ROUGH_RANGE)[:, None, None] * np.eye(data.channels)
        return cls(blocks, acf.astype(data.values.dtype), _ROUGH_NOISE)

    def errors(
        self, hidden: Bool[Either, "*shape M"]
    ) -> tuple[Float[Either, "n M"], Float[Either, "n M"]]:
        """Squared errors and their variances without the hidden values, at which both are NaN."""
        data = self.blocks.data
        blocks = self.blocks.with_data(data.replace(observed=data.observed & ~hidden))
        at = blocks.evaluate(self.acf, blocks.xp.full(data.channels, self.noise, data.dtype))
        errors, variances = blocks.leave_one_out(at)
        return abs(errors) ** 2, variances

    def squares(self, hidden: Bool[Either, "*shape M"]) -> Float[Either, "n M"]:
        """Squared leave-one-out errors over their variances, without the hidden values."""
        errors, variances = self.errors(hidden)
        return errors / variances

    def limit(self, squares: Float[Either, "n M"]) -> Float[Either, "M"]:
        """The largest square that Gaussian data with this median would show."""
        xp = self.blocks.xp
        data = self.blocks.data
        chances = [_FALSE_ALARM / data.values.size, 0.5]
        rare, median = scipy.special.chdtri(2 if data.is_complex else 1, chances)
        is_known = ~xp.isnan(squares)
        typical = xp.nanmedian(xp.where(is_known.any(0), squares, 1), 0)
        return float(rare / median) * typical * xp.exp(_MEDIAN_ERROR / xp.sqrt(is_known.sum(0)))

    def outliers(self) -> Bool[Either, "*shape M"]:
        """An outlier spoils the prediction of its neighbours, though by less than its own.

        So each pass takes only the largest in each neighbourhood, and the next goes on without it.
        """
        xp = self.blocks.xp
        observed = self.blocks.data.observed

        def one_pass(state: tuple[Either, Any]) -> tuple[Either, Any]:
            squares = self.squares(state[0])
            is_new = squares > self.limit(squares)
            is_new &= self.blocks.is_largest_nearby(xp.nan_to_num(squares))
            found = state[0] | is_new.reshape(observed.shape)
            return found, is_new.any() & (found.sum() < _MOST_OUTLIERS * observed.sum())

        start = xp.zeros(observed.shape, bool), xp.asarray(True)
        return self._confirmed(while_loop(xp, lambda state: state[1], one_pass, start)[0])

    def _confirmed(self, found: Bool[Either, "*shape M"]) -> Bool[Either, "*shape M"]:
        """Beside a run of outliers a good value can have the largest error, so each is retried.

        They take turns, so that a value is judged without the ones next to it.
        """
        xp = self.blocks.xp
        turns = xp.cumsum(found.ravel()).reshape(found.shape) % _TURNS

        def one_turn(state: tuple[Either, Any]) -> tuple[Either, Any]:
            is_tried = state[0] & (turns == state[1])
            squares = self.squares(state[0] & ~is_tried)
            is_good = (squares <= self.limit(squares)).reshape(found.shape)
            return state[0] & ~(is_tried & is_good), state[1] + 1

        start = found, xp.asarray(0)
        return while_loop(xp, lambda s: s[0].any() & (s[1] < _TURNS), one_turn, start)[0]


def _blocks(xp: Any, data: Observations) -> BlockVecchia:
    unlike = data.replace(is_alike=data.records == 1)  # each record may lose other values
    return surrounded_blocks(for_checking(xp, unlike), _SCREENING_NEIGHBOURS)


def find_suspects(data: Observations) -> Bool[Either, "*shape M"]:
    """The outliers under the rough covariance, which needs no fit."""
    xp = library_for(data.without_frame())
    with setting(xp, data.precision):
        return _Screening.rough(_blocks(xp, data)).outliers()


def find_outliers(kernel: Kernel, data: Observations) -> Bool[Either, "*shape M"]:
    """Under a kernel that was fitted without the worst of them."""
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        blocks = _blocks(xp, data)
        return _Screening(blocks, kernel_acf(kernel, blocks)).outliers()


class Screened(NamedTuple):
    """Concrete data's leave-one-out errors, under a kernel that was fitted to all of them."""

    errors: Float[np.ndarray, "n M"]  # squared; NaN where missing
    squares: Float[np.ndarray, "n M"]  # the same over their stated variances
    unspoilt: Float[np.ndarray, "n M"]  # those squares, but with no suspect among the predictors
    inflation: Float[np.ndarray, "M"]  # the factor by which outliers raise the mean of those
    tails: Float[np.ndarray, "M"]  # the mean over the median of the other squares; 1 if Gaussian


def screen(kernel: Kernel, data: Observations) -> Screened:
    """A refit without the outliers would divide the variance of its errors by about `inflation`.

    One pass is enough for that: it hides good neighbours too, but the rest allow for their loss.
    """
    with setting(np, data.dtype):
        blocks = _blocks(np, data)
        screening = _Screening(blocks, kernel_acf(kernel, blocks))
        rough = _Screening.rough(blocks)
        nothing = np.zeros(data.values.shape, bool)
        errors, variances = screening.errors(nothing)
        squares = errors / variances
        rough_squares = rough.squares(nothing)
        suspects = rough_squares > rough.limit(rough_squares)
        suspects |= squares > screening.limit(squares)
        rest = screening.squares(suspects.reshape(nothing.shape)) if suspects.any() else squares
        has_outliers = (squares > screening.limit(rest)).any(0)
        inflation = np.where(has_outliers, _known_mean(squares) / _known_mean(rest), 1)
        degrees = 2 if data.is_complex else 1
        medians = np.array([np.median(own[np.isfinite(own)]) for own in rest.T])
        tails = _known_mean(rest) / medians * scipy.special.chdtri(degrees, 0.5) / degrees
        tails = tails / np.exp(2 * _MEDIAN_ERROR / np.sqrt(np.isfinite(rest).sum(0)))  # chance
    unspoilt = np.where(suspects, squares, rest)
    return Screened(errors * blocks.data.units.values**2, squares, unspoilt, inflation, tails)


def _known_mean(squares: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "M"]:
    return np.nansum(squares, 0) / np.isfinite(squares).sum(0)
