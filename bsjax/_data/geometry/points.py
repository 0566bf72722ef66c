"""The geometry of values at scattered points."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from bsjax._data.geometry.base import Geometry
from bsjax._linalg.arrays import Either, is_concrete, namespace
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.neighbours import nearest_neighbours

# Gaps below this fraction of the 90th percentile gap are left out of the typical gap. They are near
# repeats, which say nothing about the useful sampling rate.
_SHORTEST_GAP = 1e-3


class Points(Geometry):
    """Scattered points, whose `coordinates` have a row for each point of each record."""

    def places(self, shape: tuple[int, ...], records: int) -> Compensated:
        return self.coordinates

    def extent(self, shape: tuple[int, ...]) -> Float[Either, "D"]:
        points = self.coordinates.rounded
        return namespace(points).ptp(points, axis=0)

    def map_rows(self, function: Callable[[Any], Any]) -> Self:
        return jax.tree.map(function, self)

    def standardised(
        self, is_used: Bool[Either, "n"], records: int
    ) -> tuple[Self, Float[Either, "D"]]:
        units = self.typical_gap(is_used, records)
        units = namespace(units).nan_to_num(units, nan=1.0)  # there may be only one place
        if len(self.coordinates.parts) > 1:  # only a power of two divides without rounding
            units = units / namespace(units).frexp(units)[0]
        return self.divided_by(units), units

    def typical_gap(self, is_used: Bool[Either, "n"], records: int) -> Float[Either, "D"]:
        """Return the median distance between neighbouring points, as a length on each axis.

        Only the points that `is_used` marks count, and near repeats are left out. Distances are
        measured with each axis divided by its standard deviation, and the median is scaled back by
        the same.
        """
        points = self.coordinates.rounded
        xp = namespace(points)
        if self.ndim > 1:  # the fullest record stands for all
            is_used = is_used.reshape(records, -1)
            fullest = is_used.sum(1).argmax() if is_concrete(is_used) else 0
            points, is_used = points.reshape(records, -1, self.ndim)[fullest], is_used[fullest]
        if is_concrete(is_used) != is_concrete(points):
            is_used = xp.ones(len(points), bool)
        spread = xp.std(points, 0, where=is_used[:, None])
        scaled = xp.where(is_used[:, None], points / spread, np.nan)
        if self.ndim == 1:
            gaps = xp.diff(xp.sort(scaled.reshape(records, -1)))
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
