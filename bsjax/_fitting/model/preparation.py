"""Preparing a fit's data: trimming their margins and taking out their mean."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from bsjax._arrays import concrete, median, numeric
from bsjax._data.containers import check_same_order, plain_values
from bsjax._data.observations import Observations, noise_for, with_checked_noise
from bsjax._data.reading import Data
from bsjax._fitting.checks import check_informative, check_representable


def prepare(
    data: Data,
    mean: Any,
    noise: Any,
    dtype: np.dtype,
    is_complex: bool,
    may_trim: bool,
    working: np.dtype | None = None,
) -> tuple[Observations, Any, Any]:
    """Checked zero-mean observations, the origin of their coordinates, and their mean.

    The results must fit in `dtype`. The observations have that precision too, or else `working`.
    """
    check_same_order("mean", mean, data.coordinates)
    variances = noise_for(data, noise, working or dtype)
    known = concrete(variances)
    check_informative(data, known is None or bool(known.any()))
    if variances.ndim == 1 and may_trim:
        data = _trim_padding(data)
    data, level = _centre(data, mean, variances)
    check_representable(data, dtype)
    return with_checked_noise(data, variances, is_complex), data.origin, level


def _trim_padding(data: Data) -> Data:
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


def _spread(xp: Any, rows: Any) -> Any:
    """Each channel's typical squared deviation, which a few wild values do not move."""
    squares = sum((p - median(p)[None]) ** 2 for p in (rows.real, rows.imag))
    typical = median(squares)[None]
    return xp.where(typical > 0, typical, xp.nanmean(squares, 0, keepdims=True))


def _centre(data: Data, mean: Any, noise: Any) -> tuple[Data, Any]:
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
        centred, weights = rows - level, ~xp.isnan(rows)
        if noise.ndim > 1:  # observations with large errors count little
            weights = weights / (2 * _spread(xp, centred) + xp.asarray(noise).reshape(rows.shape))
        rest = xp.nansum(weights * centred, 0, keepdims=True) / weights.sum(0, keepdims=True)
        level, centred = level + rest, centred - rest
    return dataclasses.replace(data, values=centred.reshape(data.values.shape)), level[0]
