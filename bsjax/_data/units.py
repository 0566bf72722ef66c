"""Dividing data by their typical scales, so that no result depends on the user's units."""

import numpy as np
from jaxtyping import Float

from bsjax._data.geometry.points import Points
from bsjax._data.observations import Observations, Units
from bsjax._data.spread import low_noise_mask
from bsjax._linalg.arrays import Either, namespace
from bsjax._linalg.portable import without_derivative

# Points closer than this fraction of a typical gap count as one site, so that rounding errors in
# the coordinates do not split a site in two.
SAME_SITE = 1e-6


def typical_gap(data: Observations) -> Float[Either, "D"]:
    """Return the typical distance between neighbouring scattered points, on each axis."""
    assert isinstance(data.geometry, Points)
    return data.geometry.typical_gap(data.observed.any(-1), data.records)


def shortest_gap(data: Observations) -> Float[Either, ""]:
    """Return the shortest gap between distinct times of an irregular series, but at most 1.

    The times must be in units of their typical gap, as `standardised` leaves them.
    """
    xp = namespace(data.points)
    gaps = xp.diff(xp.sort(data.points.reshape(data.records, -1)))
    return xp.where(gaps > SAME_SITE, gaps, 1).min(initial=1)


def standardised(data: Observations, is_weighted: bool) -> Observations:
    """Divide the coordinates by a typical gap, and each channel by its root mean square.

    If `is_weighted`, noisy values get little weight in that root mean square.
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
