"""A fitted kernel against its data: the mean by least squares, leaving one out, and outliers."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Inexact

from bsjax._arrays import Either
from bsjax._data.observations import Observations
from bsjax._fitting.model.units import in_own_units
from bsjax._fitting.objective.blocks import Blocks
from bsjax._fitting.objective.choice import solving
from bsjax._fitting.objective.interface import Evaluation, Solving
from bsjax._fitting.objective.restricted import acf_at
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.portable import library_for, on_host, setting, while_loop

# Values in a record up to which dense algebra is used: for a series on a grid, and otherwise.
_DENSE_SERIES, _LARGEST_DENSE = 2_048, 4_096
_MOST_GAPS, _LARGEST_TOEPLITZ = 4_096, 2**22  # the latter is n · M²
_NEIGHBOURS, _SCREENING_NEIGHBOURS = 40, 20
_FALSE_ALARM = 0.01  # the chance that Gaussian data have any outlier
_MEDIAN_ERROR = 2.33  # over √n, the standard error of the logarithm of a median of squares
_MOST_OUTLIERS = 0.25  # as a share of the values

_spectrum = eqx.filter_jit(Kernel._spectrum)


class _Fitted(NamedTuple):
    """Data and a kernel's ACF, both free of units."""

    objective: Solving
    acf: Inexact[Either, "L M M"]
    terms: Inexact[Either, "n p"]
    scale: Float[Either, "M"]

    def evaluate(self, objective: Solving | None = None) -> Evaluation:
        return (objective or self.objective).evaluate(self.acf, 0 * self.scale)


def _neighbours(data: Observations) -> int | None:
    """None where exact algebra is affordable."""
    size = data.values.size // data.records
    if data.is_alike and data.is_stationary_series and size * data.channels <= _LARGEST_TOEPLITZ:
        is_exact = (data.most_missing or 0) <= _MOST_GAPS * data.records
    else:
        is_exact = size**2 * (1 if data.is_alike else data.records) <= _LARGEST_DENSE**2
    return None if is_exact else max(_NEIGHBOURS // data.channels, 16)


def _fitted(
    xp: Any,
    kernel: Kernel,
    data: Observations,
    terms: Either,
    neighbours: int | None,
    is_surrounded: bool = True,
) -> _Fitted:
    """Concrete input is taken in float64."""
    spectrum = _spectrum(kernel, np.dtype(np.float64) if xp is np else data.dtype)
    spectrum, data = on_host((spectrum, data), widened=xp is np)
    data = dataclasses.replace(data, values=xp.asarray(data.values), copies=1.0)
    own, (scale, axes) = in_own_units(data, not data.has_uniform_noise)
    objective = solving(own, terms, 0.0, neighbours, True, _DENSE_SERIES, is_surrounded)
    acf = acf_at(spectrum, objective.lags, axes) / scale / scale[:, None]
    return _Fitted(objective, xp.asarray(acf), terms, scale)


def generalised_least_squares(kernel: Kernel, data: Observations, terms: Either) -> tuple:
    """β for these residuals, and its covariance."""
    xp = library_for(kernel, data, terms)
    with setting(xp, data.dtype):
        fitted = _fitted(xp, kernel, data, terms, _neighbours(data), is_surrounded=False)
        return fitted.evaluate().regression.scaled(fitted.scale)


def leave_one_out(
    kernel: Kernel, data: Observations, terms: Inexact[Either, "n p"]
) -> tuple[Inexact[Either, "n M"], Float[Either, "n M"]]:
    """Each value's error when predicted from the others, and its variance. NaN where missing."""
    xp = library_for(kernel, data, terms)
    with setting(xp, data.dtype):
        fitted = _fitted(xp, kernel, data, terms, _neighbours(data))
        errors, variances = fitted.objective.leave_one_out(fitted.evaluate())
        return errors * fitted.scale, variances * fitted.scale**2


def find_outliers(
    kernel: Kernel, data: Observations, terms: Inexact[Either, "n p"], most_passes: float = np.inf
) -> Bool[Either, "*shape M"]:
    """The values whose errors, when each is left out, are too large for a Gaussian process.

    The errors are measured against their median, since outliers inflate the kernel. An outlier
    spoils the prediction of its neighbours, though by less than its own. So each pass takes only
    the largest in each neighbourhood, and the next goes on without those.
    """
    xp, count = library_for(kernel, data, terms), data.values.size
    rare, median = scipy.special.chdtri(2 if data.is_complex else 1, [_FALSE_ALARM / count, 0.5])
    limit = float(rare / median)
    with setting(xp, data.dtype):
        data = dataclasses.replace(data, is_alike=data.records == 1)
        fitted = _fitted(xp, kernel, data, terms, _SCREENING_NEIGHBOURS)
        blocks, own = fitted.objective, fitted.objective.data
        assert isinstance(blocks, Blocks)

        def one_pass(state: tuple[Either, Any, Any]) -> tuple[Either, Any, Any]:
            observed = own.observed & ~state[0]
            rest = blocks.holding(dataclasses.replace(own, observed=observed), terms, 0.0)
            errors, variances = rest.leave_one_out(fitted.evaluate(rest))
            squares = abs(errors) ** 2 / variances
            is_known = ~xp.isnan(squares)
            typical = xp.nanmedian(xp.where(is_known.any(0), squares, 1), 0)
            typical = typical * xp.exp(_MEDIAN_ERROR / xp.sqrt(is_known.sum(0)))
            is_new = (squares > limit * typical) & rest.is_largest_nearby(xp.nan_to_num(squares))
            found = state[0] | is_new.reshape(observed.shape)
            return (
                found,
                is_new.any() & (found.sum() < _MOST_OUTLIERS * own.observed.sum()),
                state[2] + 1,
            )

        start = xp.zeros(data.values.shape, bool), xp.asarray(True), xp.asarray(0)
        return while_loop(xp, lambda s: s[1] & (s[2] < most_passes), one_pass, start)[0]
