"""Whether the data, and the basis that is to hold them, allow a fit."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bsjax._data.dataset import Observations
from bsjax._data.record import Data
from bsjax._kernels.coefficients import smallest_pivot
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import SIGNED_AXES, is_explained, require_explained
from bsjax._limits import MAX_FITTED_CHANNELS, rescaling
from bsjax._linalg.arrays import adjoint, concrete, diagonal, matmul, with_precision

_FEWEST_VALUES = 4
# A spectrum may fall this far below its mean level and must still be stored.
_DYNAMIC_RANGE = 1e-6
# Channels are dependent if their correlation matrix has an eigenvalue below this many roundings.
_DEPENDENT = 64


def check_informative(data: Data, has_noise: bool, which: str = "") -> None:
    """Raise for concrete data from which no covariance can be learnt."""
    if data.channels > MAX_FITTED_CHANNELS:
        raise ValueError(
            f"y has {data.channels} channels, past the limit of {MAX_FITTED_CHANNELS} for a fit. "
            "If its rows are trials, pass replicates=True; if it is a field, one spacing for each "
            "axis."
        )
    if not isinstance(data.values, np.ndarray):
        if math.prod(data.shape) < _FEWEST_VALUES:
            raise ValueError(f"y is too short: a fit needs at least {_FEWEST_VALUES} values.")
        return
    rows = data.values.reshape(-1, data.channels)
    for channel, column in enumerate(rows.T):
        name = (f"y's channel {channel}" if data.has_channels else "y") + which
        seen = column[~np.isnan(column)]
        if len(seen) < _FEWEST_VALUES:
            raise ValueError(
                f"{name} is too short or mostly missing: it has {len(seen)} observed values, and "
                f"a fit needs at least {_FEWEST_VALUES}."
            )
        if np.all(seen == seen[0]):
            remedy = "Drop that channel." if data.has_channels else "Check the data."
            raise ValueError(f"{name} is constant, so it has no covariance to fit. {remedy}")
    if isinstance(data.points, np.ndarray) and np.any(np.ptp(data.points, axis=0) == 0):
        raise ValueError("x is constant along an axis, so there are no lags to learn from.")
    complete = rows[~np.isnan(rows).any(1)]
    if data.channels > 1 and not has_noise and len(complete) > 2 * data.channels:
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.nan_to_num(np.corrcoef(complete.T))
        values, vectors = np.linalg.eigh(correlation - np.diag(np.diag(correlation) - 1))
        if values[0] < _DEPENDENT * np.finfo(data.dtype).eps:
            raise ValueError(
                f"y's channels {np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3).tolist()} are "
                "identical or linearly dependent, so the likelihood has no maximum. Drop one, or "
                "pass a positive noise."
            )


def check_representable(centred: Data, dtype: np.dtype) -> None:
    """Raise for concrete data whose spectrum would underflow a kernel's coefficients."""
    places = centred.points if centred.spacing is None else centred.spacing
    if not (isinstance(centred.values, np.ndarray) and isinstance(places, np.ndarray)):
        return
    cell = np.ptp(places, axis=0).prod() / len(places) if places.ndim > 1 else places.prod()
    variances = np.nanmean(np.abs(centred.values.reshape(-1, centred.channels)) ** 2, 0)
    if np.nanmax(np.abs(centred.values)) > math.sqrt(np.finfo(dtype).max):
        raise ValueError(f"y is too large to square in {dtype}. {rescaling(dtype)}")
    if variances.min() * cell * _DYNAMIC_RANGE < smallest_pivot(dtype):
        raise ValueError(
            f"y or its spacing is so small that the spectrum underflows {dtype}. {rescaling(dtype)}"
        )


@jax.jit
def is_informative(data: Observations) -> Bool[Array, ""]:
    """What `check_informative` asks, for traced data."""
    values, observed, noise = data.rows()
    first = jnp.take_along_axis(values, observed.argmax(0, keepdims=True), 0)
    verdict = jnp.all((observed.sum(0) >= _FEWEST_VALUES) & (observed & (values != first)).any(0))
    if data.points is not None:
        verdict &= jnp.all(jnp.ptp(data.points, axis=0) > 0)
    if data.channels == 1:
        return verdict
    is_complete = observed.all(1, keepdims=True)
    rows = values - values.mean(0, keepdims=True, where=is_complete)
    rows = jnp.where(is_complete, rows / jnp.abs(values).max(0, keepdims=True), 0)
    products = matmul(adjoint(rows), rows)
    scale = jnp.sqrt(diagonal(products))
    least = jnp.linalg.eigvalsh(products / jnp.outer(scale, scale))[0]
    is_dependent = least < _DEPENDENT * jnp.finfo(data.dtype).eps
    return verdict & ~(is_dependent & (is_complete.sum() > 2 * data.channels) & ~noise.any())


def check_basis(kernel: Kernel, data: Observations, at_fourier: bool) -> Any:
    """Raise if the basis cannot hold the data. Under a trace, say whether it can."""
    ones = kernel._replace(_packed=with_precision(np.zeros(kernel._packed.shape), data.dtype))
    verdict = is_explained(ones, data, at_fourier)
    require_explained(kernel, verdict)
    return verdict


def warn_if_aliased(kernel: Kernel, spacing: Any, stacklevel: int) -> None:
    """Warn of knots so far past a grid's Nyquist frequency that they were meant for other units."""
    if not isinstance(spacing, np.ndarray):
        return
    axes = zip(map(concrete, kernel._basis.raw_knots), spacing, strict=True)
    if any(knots is not None and np.median(np.abs(knots)) * step > 1 for knots, step in axes):
        warnings.warn(
            f"Most knots lie far past the Nyquist frequency {0.5 / spacing}, where a grid cannot "
            "tell frequencies from their aliases. Make the knots with upper=0.5 / spacing.",
            stacklevel=stacklevel + 1,
        )


def warn_if_one_sided(kernel: Kernel, stacklevel: int) -> None:
    """Warn of a field's basis that cannot tell a direction from its mirror image."""
    one_sided = 0
    for knots, k in zip(map(concrete, kernel._basis.raw_knots), kernel._basis.degrees, strict=True):
        if knots is not None:
            # Mirrored end knots reach a little below zero, which does not make an axis signed.
            own = np.sort(knots)
            lower, upper = own[min(k, len(own) // 2 - 1)], own[-1 - k]
            one_sided += min(-lower, upper) <= 1e-3 * (upper - lower)
    if kernel.ndim > 1 and one_sided > kernel.real:
        message = "The basis covers only one sign of frequency on too many axes."
        warnings.warn(message + SIGNED_AXES, stacklevel=stacklevel + 1)
