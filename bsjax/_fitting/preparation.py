"""Checking a fit's data and options, taking out the mean, and choosing the method."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from bsjax._arrays import concrete, numeric, with_precision
from bsjax._data.containers import plain_values
from bsjax._data.observations import Observations
from bsjax._data.reading import Data
from bsjax._inference import door
from bsjax._kernels.kernel import Kernel
from bsjax._limits import TRACED_MISSING

METHODS = ("gaussian", "whittle", "debiased_whittle", "vecchia")
_LARGEST_DENSE = 600
_LARGEST_TOEPLITZ = 8_192  # n · M²
_FEWEST_VALUES = 4


def choose_method(data: Observations) -> str:
    """The most exact likelihood that is quick at this size."""
    if data.values.size <= _LARGEST_DENSE:
        return "gaussian"
    if data.spacing is None or (data.ndim == 1 and not data.has_uniform_noise):
        return "vecchia"
    if data.ndim == 1 and data.values.size * data.channels <= _LARGEST_TOEPLITZ:
        return "gaussian" if data.room_for_missing <= TRACED_MISSING else "vecchia"
    return "debiased_whittle"


def check_informative(data: Data, has_noise: bool) -> None:
    """Raise for concrete data from which no covariance can be learnt."""
    if not isinstance(data.values, np.ndarray):
        return
    rows = data.values.reshape(-1, data.channels)
    for channel, column in enumerate(rows.T):
        name = f"y's channel {channel}" if data.has_channels else "y"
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
        if values[0] < 64 * np.finfo(data.dtype).eps:
            raise ValueError(
                f"y's channels {np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3).tolist()} are "
                "identical or linearly dependent, so the likelihood has no maximum. Drop one, or "
                "pass a positive noise."
            )


def check_basis(kernel: Kernel, data: Observations, at_fourier: bool, learn_noise: bool) -> Any:
    """Raise or warn if the basis cannot hold the data. Under a trace, say whether it can."""
    ones = kernel._replace(_packed=with_precision(np.zeros(kernel._packed.shape), data.dtype))
    knots = [concrete(axis) for axis in kernel._basis.raw_knots]
    verdict = None
    if not learn_noise:
        verdict = door.is_explained(ones, data, at_fourier)
        door.require_explained(kernel, verdict)
    if all(axis is not None for axis in knots) and kernel.ndim > 1:
        # Mirrored end knots reach a little below zero, which does not make an axis signed.
        pairs = zip(map(np.sort, knots), kernel._basis.degrees, strict=True)  # type: ignore[arg-type]
        one_sided = sum(own[min(k, len(own) // 2 - 1)] * own[-1 - k] >= 0 for own, k in pairs)
        if one_sided > kernel.real:
            message = "The basis covers only one sign of frequency on too many axes."
            warnings.warn(message + door.SIGNED_AXES, stacklevel=4)
    return verdict


def trim_padding(data: Data) -> Data:
    """Drop a grid's wholly missing margins when they are a real part of it.

    A taper belongs at the ends of the observations. Slight margins stay, so that data of one
    shape share compiled code.
    """
    if not (isinstance(data.values, np.ndarray) and isinstance(data.spacing, np.ndarray)):
        return data
    observed, cuts = ~np.isnan(data.values), []
    for axis in range(data.ndim):
        seen = np.flatnonzero(observed.any(tuple(a for a in range(observed.ndim) if a != axis)))
        is_padded = seen[-1] + 1 - seen[0] < 0.9 * data.shape[axis]
        cuts.append(slice(seen[0], seen[-1] + 1) if is_padded else slice(0, None))
    origin = data.origin + data.spacing * [cut.start for cut in cuts]
    return dataclasses.replace(data, values=data.values[tuple(cuts)], origin=origin)


def centre(data: Data, mean: Any, noise: Any) -> tuple[Data, Any]:
    """The data less their mean, and that mean for each channel.

    Concrete data are centred in float64, so a large offset costs float32 no digits.
    """
    variances = concrete(noise)
    is_host = isinstance(data.values, np.ndarray) and variances is not None
    if mean is not None:
        mean = numeric("mean", plain_values("mean", mean), allow_complex=data.is_complex)
        if mean.shape not in {(), (data.channels,)}:
            raise ValueError(
                f"mean must be None, a scalar or one value for each of the {data.channels} "
                f"channels, but its shape is {mean.shape}. Subtract a trend from y yourself."
            )
        known = concrete(mean)
        if known is not None and not np.all(np.isfinite(known)):
            raise ValueError(f"mean must be finite, but it is {known}.")
        is_host = is_host and known is not None
    xp: Any = np if is_host else jnp
    rows = xp.asarray(data.values).reshape(-1, data.channels)
    rows = rows.astype(np.promote_types(rows.dtype, np.float64 if is_host else data.dtype))
    if mean is not None:
        level = xp.broadcast_to(xp.asarray(mean), (1, data.channels))
        centred = rows - level
    else:
        level = xp.nanmean(rows, 0, keepdims=True)
        centred = rows - level
        weights = ~xp.isnan(rows)
        if noise.ndim > 1:  # observations with large errors count little
            spread = xp.nanmedian(xp.abs(centred) ** 2, 0, keepdims=True)
            spread = xp.where(
                spread > 0, spread, xp.nanmean(xp.abs(centred) ** 2, 0, keepdims=True)
            )
            weights = weights / (2 * spread + xp.asarray(noise).reshape(rows.shape))
        rest = xp.nansum(weights * centred, 0, keepdims=True) / weights.sum(0, keepdims=True)
        level, centred = level + rest, centred - rest
    return dataclasses.replace(data, values=centred.reshape(data.values.shape)), level[0]


def read_smoothing(smoothing: Any, is_automatic: bool) -> tuple[Any, bool, bool]:
    """The first weight, whether there is a penalty, and whether the data choose its weight."""
    if smoothing is None:
        smoothing = "auto" if is_automatic else 0.0
    if isinstance(smoothing, str) and smoothing == "auto":
        return (30.0 if is_automatic else 1.0), True, True
    weight = None if isinstance(smoothing, str) else numeric("smoothing", smoothing)
    known = None if weight is None else concrete(weight)
    if weight is None or weight.ndim or (known is not None and not 0 <= known < np.inf):
        raise ValueError(f"smoothing must be 'auto' or a non-negative number, not {smoothing!r}.")
    return weight, known is None or bool(known > 0), False
