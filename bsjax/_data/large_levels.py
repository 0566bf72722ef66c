"""Results whose level is so far above their errors that float32 cannot hold them.

A clock reading of 1e7 + 0.3 is one. Concrete results of that kind stay in float64, as NumPy arrays.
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

_TOLERATED_SHARE = 0.1  # of its standard error, by which rounding may move a result
_LEAST_ERROR = 0.01  # of the data's deviation; it serves where a prediction has no error at all


def deviations(data: Observations) -> Float[np.ndarray, "M"]:
    """Root mean square of each channel's concrete residuals."""
    values, observed, _ = data.on_host(np.float64).rows()
    return np.sqrt((abs(values) ** 2).sum(0) / np.maximum(observed.sum(0), 1))


def survives_rounding(values: Inexact[Either, "..."], errors: Any, dtype: np.dtype) -> bool:
    """Whether values with these standard errors lose nothing at this precision, or are traced."""
    if dtype == np.float64 or not is_concrete(values, errors):
        return True
    exact = np.asarray(values)
    return not np.any(abs(exact - on_host(exact, dtype)) > _TOLERATED_SHARE * np.asarray(errors))


def _warn_if_level_is_lost(data: Observations) -> None:
    """Warn of traced results, which have no way to keep more digits."""
    rounding = np.spacing(abs(data.frame.unpacked().mean.level).astype(data.precision)) / 2
    tolerated = _TOLERATED_SHARE * _LEAST_ERROR * deviations(data)
    if np.any((rounding > tolerated) & (tolerated > 0)):
        warnings.warn(
            f"{data.precision} cannot hold these results under jit or vmap: their level is so far "
            f"above their variation that rounding moves them by up to {rounding.max():.2g}. Call "
            "this outside them to get float64, or take the level from y before the fit.",
            RuntimeWarning,
            stacklevel=2,
        )


def can_hold(
    data: Observations, means: Inexact[Either, "... M"], variances: Float[Either, "... M"]
) -> bool:
    """Whether predictions of these data, with these variances, survive rounding."""
    if data.precision == np.float64 or not is_concrete(data.values, data.frame.mean):
        return True
    if not is_concrete(means, variances):
        _warn_if_level_is_lost(data)
        return True
    errors = np.sqrt(np.maximum(variances, (_LEAST_ERROR * deviations(data)) ** 2))
    return survives_rounding(means, errors, data.precision)


def delivered(values: _T, data: Observations, is_held: bool) -> _T:
    """Results on the device at the data's precision if they are held there, and else NumPy's."""
    return on_device(values, data.precision) if is_held else jax.tree.map(np.array, values)
