"""Tapers, which weight a grid's values down towards its edges to reduce spectral leakage."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bsjax._arguments import numeric
from bsjax._data.points import flip
from bsjax._linalg.arrays import Either, concrete, namespace, with_precision

# The fraction of each axis over which the named taper rises or falls.
_NAMED = {"hann": 1.0, "tukey": 0.2}

# A taper is a tuple: of one vector for each axis, or of one array with the whole grid's shape.
Taper = tuple[Float[Either, "..."], ...]


def cosine_taper(count: int, fraction: float) -> np.ndarray:
    """Return a Tukey taper of `count` points, whose cosine ends cover this fraction of them.

    It is sampled at cell centres, so that no observation gets zero weight.
    """
    position = (np.arange(count) + 0.5) / count
    rise = np.minimum(np.minimum(position, 1 - position) / (fraction / 2), 1)
    return np.sin(np.pi / 2 * rise) ** 2


def read_taper(
    taper: Any, shape: tuple[int, ...], dtype: np.dtype, reversed_axes: tuple[int, ...] = ()
) -> Taper:
    """Convert the user's `taper` (None, a name, a fraction or weights) to weights for this grid.

    Returns a tuple: a vector for each axis, or one array of the grid's `shape`. Weights that the
    user gave are flipped along `reversed_axes`, as the data were.
    """
    if taper is None:
        return tuple(with_precision(np.ones(count), dtype) for count in shape)
    if isinstance(taper, str | int | float | np.number):
        fraction = _NAMED.get(taper, 0.0) if isinstance(taper, str) else float(taper)
        if not 0 < fraction <= 1:
            raise ValueError(
                f"taper must be None, 'hann', 'tukey', a fraction in (0, 1] or an array of "
                f"weights, but it is {taper!r}."
            )
        return tuple(with_precision(cosine_taper(count, fraction), dtype) for count in shape)
    is_per_axis = isinstance(taper, tuple) and all(np.ndim(part) == 1 for part in taper)
    parts = [numeric("taper", part) for part in (taper if is_per_axis else [taper])]
    if taper_shape(tuple(parts)) != shape:
        raise ValueError(
            f"taper must have the grid's shape {shape}, or be a tuple of one vector for each "
            f"axis, but it has {[part.shape for part in parts]}."
        )
    for host in map(concrete, parts):
        if host is not None and not (np.all(np.isfinite(host)) and np.any(host)):
            raise ValueError("taper must be finite and not all zero.")
    if is_per_axis:
        parts = [flip(part, (0,)) if d in reversed_axes else part for d, part in enumerate(parts)]
    elif reversed_axes:
        parts = [flip(parts[0], reversed_axes)]
    return tuple(with_precision(part, dtype) for part in parts)


def taper_shape(taper: Taper) -> tuple[int, ...]:
    """Return the shape of the grid that a taper covers."""
    return tuple(size for part in taper for size in part.shape)


def whole_taper(taper: Taper) -> Float[Either, "*shape"]:
    """Return a taper as one array of the grid's shape: the outer product of its axes' tapers."""
    return functools.reduce(lambda a, b: a[..., None] * b.reshape((1,) * a.ndim + (-1,)), taper)


def window(taper: Taper, observed: Bool[Either, "*shape M"]) -> Float[Either, "*shape M"]:
    """Return the taper with zeros at missing values, scaled to a unit norm in each channel."""
    xp = namespace(taper, observed)
    weights = xp.where(observed, whole_taper(taper)[..., None], 0)
    energy = (weights**2).sum(tuple(range(observed.ndim - 1)), keepdims=True)
    return weights / xp.sqrt(energy)


def variance_inflation(taper: Taper, observed: Bool[Either, "*shape M"]) -> Float[Either, ""]:
    """Return the factor by which a taper raises the variance of a smoothed periodogram."""
    axes = tuple(range(observed.ndim - 1))
    weights = window(taper, observed)
    return ((weights**4).sum(axes) * observed.sum(axes, dtype=weights.dtype)).mean()
