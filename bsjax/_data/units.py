"""Dividing data by their own scales, so that no result depends on the user's units."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._data.dataset import Dataset, Units
from bsjax._data.spread import quiet_values
from bsjax._data.station_rows import step_and_sites
from bsjax._linalg.arrays import Either, is_concrete, namespace
from bsjax._linalg.neighbours import nearest_neighbours

# A gap below this share of the long ones says nothing about the useful sampling rate.
_SHORTEST_GAP = 1e-3
SAME_SITE = 1e-6  # points that are closer than this share of a typical gap are at one site


def typical_gap(data: Dataset) -> Float[Either, "D"]:
    """The median distance to the next point, with each axis measured by its own spread.

    Stations have their step in time, and the median distance to the next site.
    """
    if data.stations:
        step, sites = step_and_sites(data)
        xp = namespace(sites)
        spread = sites.std(0)
        distances = xp.linalg.norm((sites[:, None] - sites[None]) / spread, axis=-1)
        gap = xp.median(xp.where(distances > 0, distances, np.inf).min(1))
        return xp.append(step, spread * gap)
    if data.ndim > 1:
        counts = data.observed.reshape(data.records, -1).sum(1)
        data = data.record(counts.argmax() if is_concrete(counts) else 0)
    points = data.locations()
    is_used = data.observed.any(-1)
    xp = namespace(points)
    is_used = is_used if is_concrete(is_used) == is_concrete(points) else xp.ones(len(points), bool)
    spread = xp.std(points, 0, where=is_used[:, None])
    scaled = xp.where(is_used[:, None], points / spread, np.nan)
    if data.ndim == 1:
        gaps = xp.diff(xp.sort(scaled.reshape(data.records, -1)))
    else:
        # A site that is listed again and again counts once.
        order = xp.lexsort((*points.T, is_used))
        is_new = xp.append(True, (xp.diff(points[order], axis=0) != 0).any(1))
        is_first = is_used & (is_new | ~xp.roll(is_used[order], 1))[xp.argsort(order)]
        nearest = xp.asarray(nearest_neighbours(points, points, is_first, 2, points.dtype))
        gaps = xp.linalg.norm(scaled[nearest] - scaled[:, None], axis=-1).max(1)
        gaps = xp.where(is_first, gaps, np.nan)
    gaps = xp.where(gaps > 0, gaps, np.nan)
    is_long = gaps > _SHORTEST_GAP * xp.nanquantile(gaps, 0.9)
    return spread * xp.nanmedian(xp.where(is_long, gaps, np.nan))


def shortest_gap(data: Dataset) -> Float[Either, ""]:
    """Shortest gap between two distinct times of a standardised series, and at most one."""
    xp = namespace(data.points)
    gaps = xp.diff(xp.sort(data.points.reshape(data.records, -1)))
    return xp.where(gaps > SAME_SITE, gaps, 1).min(initial=1)


def standardised(data: Dataset, is_weighted: bool) -> Dataset:
    """In units of a typical gap, and of each channel's deviation.

    If that `is_weighted`, noisy values count little in it.
    """
    xp = namespace(data.values)
    values, observed, noise = data.rows()
    largest = abs(values).max(0)  # squares could overflow
    squares = abs(values / largest) ** 2
    noise = noise / largest / largest
    weights = observed
    if is_weighted:
        quiet = quiet_values(values / largest, observed & (squares > 0), noise)
        typical = xp.nanmedian(xp.where(quiet, squares, np.nan), 0)
        weights = observed / (2 * typical + noise) ** 2
    scale = largest * xp.sqrt((weights * squares).sum(0) / weights.sum(0))
    axes: Any = typical_gap(data) if data.spacing is None else data.spacing
    if data.remainders is not None:  # only a power of two divides the points without rounding
        axes = axes / namespace(axes).frexp(axes)[0]
    spacing: Any = None if data.spacing is None else np.ones(data.ndim)
    points = None if data.points is None else data.points / axes
    noise = data.noise / scale / scale
    return data.replace(
        values=data.values / scale,
        noise=noise,
        spacing=spacing,
        spacing_remainder=None,
        points=points,
        remainders=None if data.remainders is None else data.remainders / axes,
        units=Units(scale, axes),
    )
