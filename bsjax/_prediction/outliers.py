"""Outliers: values whose errors, when each is left out, are too large for a Gaussian process.

The errors are measured against their median, since outliers inflate the kernel. Outliers can also
bend it, so that it spreads their errors over the whole record and they hide in that median. So
suspects are first sought under a fixed, rough covariance, which keeps each error local.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Inexact

from bsjax._data.dataset import Observations
from bsjax._data.units import in_own_units
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.blocks import Blocks
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import library_for, on_host, setting, while_loop
from bsjax._prediction.leave_one_out import fitted_to

_NEIGHBOURS = 20
_FALSE_ALARM = 0.01  # the chance that Gaussian data have any outlier
_MEDIAN_ERROR = 2.33  # over √n, the standard error of the logarithm of a median of squares
_MOST_OUTLIERS = 0.25  # as a share of the values
_TURNS = 5
# The rough covariance is exponential, with this range in typical gaps and this share of noise.
_ROUGH_RANGE, _ROUGH_NOISE = 4.0, 0.01


@dataclasses.dataclass(frozen=True)
class _Search:
    """Data and a covariance, both free of units."""

    blocks: Blocks
    terms: Inexact[Either, "n p"]
    acf: Inexact[Either, "L M M"]
    noise: float = 0.0

    @classmethod
    def rough(cls, blocks: Blocks, terms: Inexact[Either, "n p"]) -> "_Search":
        xp, lags, data = blocks.xp, blocks.lags, blocks.data
        places = zip(lags.nodes, lags.along_axes(xp.arange(lags.size)), strict=True)
        distances = xp.sqrt(sum(xp.asarray(nodes)[own] ** 2 for nodes, own in places))
        acf = xp.exp(-distances / _ROUGH_RANGE)[:, None, None] * np.eye(data.channels)
        return cls(blocks, terms, acf.astype(data.values.dtype), _ROUGH_NOISE)

    def squares(self, hidden: Bool[Either, "*shape M"]) -> Float[Either, "n M"]:
        """The standardised squared errors without the hidden values, at which they are NaN."""
        data = self.blocks.data
        rest = dataclasses.replace(data, observed=data.observed & ~hidden)
        blocks = self.blocks.holding(rest, self.terms, 0.0)
        at = blocks.evaluate(self.acf, blocks.xp.full(data.channels, self.noise, data.dtype))
        errors, variances = blocks.leave_one_out(at)
        return abs(errors) ** 2 / variances

    def limit(self, squares: Float[Either, "n M"]) -> Float[Either, "M"]:
        """The largest square that Gaussian data with this median would show."""
        xp, data = self.blocks.xp, self.blocks.data
        chances = [_FALSE_ALARM / data.values.size, 0.5]
        rare, median = scipy.special.chdtri(2 if data.is_complex else 1, chances)
        is_known = ~xp.isnan(squares)
        typical = xp.nanmedian(xp.where(is_known.any(0), squares, 1), 0)
        return float(rare / median) * typical * xp.exp(_MEDIAN_ERROR / xp.sqrt(is_known.sum(0)))

    def outliers(self) -> Bool[Either, "*shape M"]:
        """An outlier spoils the prediction of its neighbours, though by less than its own.

        So each pass takes only the largest in each neighbourhood, and the next goes on without it.
        """
        xp, observed = self.blocks.xp, self.blocks.data.observed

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


def _unlike(data: Observations) -> Observations:
    """Each record may lose other values."""
    return dataclasses.replace(data, is_alike=data.records == 1)


def _under(xp: Any, kernel: Kernel, data: Observations, terms: Either) -> _Search:
    fitted = fitted_to(xp, kernel, _unlike(data), terms, _NEIGHBOURS)
    assert isinstance(fitted.objective, Blocks)
    return _Search(fitted.objective, terms, fitted.acf)


def find_suspects(data: Observations, terms: Inexact[Either, "n p"]) -> Bool[Either, "*shape M"]:
    """The outliers under the rough covariance, which needs no fit."""
    xp = library_for(data, terms)
    with setting(xp, data.dtype):
        data = on_host(_unlike(data), widened=xp is np)
        data = dataclasses.replace(data, values=xp.asarray(data.values), copies=1.0)
        own = in_own_units(data, not data.has_uniform_noise)[0]
        return _Search.rough(Blocks.of(own, terms, 0.0, _NEIGHBOURS, True), terms).outliers()


def find_outliers(
    kernel: Kernel, data: Observations, terms: Inexact[Either, "n p"]
) -> Bool[Either, "*shape M"]:
    """Under a kernel that was fitted without the worst of them."""
    xp = library_for(kernel, data, terms)
    with setting(xp, data.dtype):
        return _under(xp, kernel, data, terms).outliers()


def has_outliers(kernel: Kernel, data: Observations) -> bool:
    """For concrete data, under a kernel that was fitted to all of them."""
    with setting(np, data.dtype):
        search = _under(np, kernel, data, np.zeros((math.prod(data.shape), 0)))
        suspects = _Search.rough(search.blocks, search.terms).outliers()
        squares = search.squares(np.zeros_like(suspects))
        limit = search.limit(search.squares(suspects) if suspects.any() else squares)
        return bool(np.any(squares > limit))
