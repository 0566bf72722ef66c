"""Dividing data by their own scales, so that no result depends on the user's units."""

import numpy as np
from jaxtyping import Float

from bsjax._data.geometry.points import Points
from bsjax._data.observations import Observations, Units
from bsjax._data.spread import low_noise_mask
from bsjax._linalg.arrays import Either, namespace
from bsjax._linalg.portable import without_derivative

SAME_SITE = 1e-6  # points that are closer than this share of a typical gap are at one site


def typical_gap(data: Observations) -> Float[Either, "D"]:
    """Typical distance between neighbours on each axis, for data at given points."""
    assert isinstance(data.geometry, Points)
    return data.geometry.typical_gap(data.observed.any(-1), data.records)


def shortest_gap(data: Observations) -> Float[Either, ""]:
    """Shortest gap between two distinct times of a standardised series, and at most one."""
    xp = namespace(data.points)
    gaps = xp.diff(xp.sort(data.points.reshape(data.records, -1)))
    return xp.where(gaps > SAME_SITE, gaps, 1).min(initial=1)


def standardised(data: Observations, is_weighted: bool) -> Observations:
    """The data in units of a typical gap, and of each channel's standard deviation.

    If `is_weighted`, noisy values count little in that deviation.
    """
    xp = namespace(data.values)
    values, observed, noise = data.rows()
    largest = abs(values).max(0)  # squares could overflow
    squares = abs(values / largest) ** 2
    noise = noise / largest / largest
    weights = observed
    if is_weighted:
        quiet = low_noise_mask(values / largest, observed & (squares > 0), noise)
        typical = xp.nanmedian(xp.where(quiet, squares, np.nan), 0)
        weights = observed / (2 * typical + noise) ** 2
    scale = largest * xp.sqrt((weights * squares).sum(0) / weights.sum(0))
    # No result depends on the scale, so it needs no derivative; and any will do for zeros.
    scale = without_derivative(xp.where(largest == 0, 1, scale))
    geometry, axes = data.geometry.standardised(observed.any(-1), data.records)
    return data.replace(
        values=data.values / scale,
        noise=data.noise.with_known(data.noise.known / scale / scale),
        geometry=geometry,
        units=Units(scale, axes),
    )
