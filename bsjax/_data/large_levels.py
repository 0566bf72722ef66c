"""Keeping results in float64 when float32 would round them by more than their errors allow.

That happens when the mean is far larger than the variation, as in a clock reading of 1e7 + 0.3.
Concrete results of that kind are returned as NumPy arrays.
"""

import warnings
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.observations import Observations
from bsjax._linalg.arrays import Either, is_concrete
from bsjax._linalg.portable import on_device, on_host

_T = TypeVar("_T")

# Rounding may move a result by this fraction of its standard error, which adds 1% to its variance.
_TOLERATED_SHARE = 0.1
# A prediction's standard error counts as at least this fraction of the data's standard deviation,
# because it is zero at a noise-free observation, where no rounding at all would be tolerated.
_LEAST_ERROR = 0.01


def deviations(data: Observations) -> Float[np.ndarray, "M"]:
    """Return the root mean square of each channel's observed values, for concrete, centred data."""
    values, observed, _ = data.on_host(np.float64).rows()
    return np.sqrt((abs(values) ** 2).sum(0) / np.maximum(observed.sum(0), 1))


def survives_rounding(values: Inexact[Either, "..."], errors: Any, dtype: np.dtype) -> bool:
    """Return whether rounding to `dtype` moves each of `values` by at most a tenth of its error.

    `errors` holds their standard errors. Traced values cannot be checked, and give True.
    """
    if dtype == np.float64 or not is_concrete(values, errors):
        return True
    exact = np.asarray(values)
    return not np.any(abs(exact - on_host(exact, dtype)) > _TOLERATED_SHARE * np.asarray(errors))


def _warn_if_level_is_lost(data: Observations) -> None:
    """Warn if the data's mean is so far above their variation that rounding spoils predictions.

    It is for predictions under `jit` or `vmap`, which cannot fall back on NumPy's float64.
    """
    rounding = np.spacing(abs(data.frame.unpacked().mean.level).astype(data.precision)) / 2
    tolerated = _TOLERATED_SHARE * _LEAST_ERROR * deviations(data)
    if np.any((rounding > tolerated) & (tolerated > 0)):
        warnings.warn(
            f"{data.precision} cannot hold these results under jit or vmap: their level is so far "
            f"above their variation that rounding moves them by up to {rounding.max():.2g}. Call "
            "this outside them to get float64, or subtract the level from y before the fit.",
            RuntimeWarning,
            stacklevel=2,
        )


def predictions_survive_rounding(
    data: Observations, means: Inexact[Either, "... M"], variances: Float[Either, "... M"]
) -> bool:
    """Return whether predicted `means` can be rounded to the results' float dtype without harm.

    Each may move by a tenth of its standard error, which is the root of `variances` but at least 1%
    of the data's standard deviation. Traced predictions give True, with a warning if the data's
    mean is so large that rounding may exceed this.
    """
    if data.precision == np.float64 or not is_concrete(data.values, data.frame.mean):
        return True
    if not is_concrete(means, variances):
        _warn_if_level_is_lost(data)
        return True
    errors = np.sqrt(np.maximum(variances, (_LEAST_ERROR * deviations(data)) ** 2))
    return survives_rounding(means, errors, data.precision)


def delivered(values: _T, data: Observations, is_held: bool) -> _T:
    """Convert the result arrays `values` to the form in which the user receives them.

    `is_held` says that the data's float dtype holds them accurately enough. They then become JAX
    arrays of that dtype, and otherwise NumPy arrays that keep all their digits.
    """
    return on_device(values, data.precision) if is_held else jax.tree.map(np.array, values)
