"""The geometry of values on a regular grid."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import DTypeLike

from bsjax._data.geometry.base import Geometry
from bsjax._data.points import grid_indices
from bsjax._linalg.arrays import Either, namespace
from bsjax._linalg.boxes import widths_of, with_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_host


class Grid(Geometry):
    """A regular grid, whose `coordinates` are the step along each axis."""

    def places(self, shape: tuple[int, ...], records: int) -> Compensated:
        spacing = self.coordinates.rounded
        xp = namespace(spacing)
        points = grid_indices(shape, spacing.dtype, xp) * spacing[None]
        centres = Compensated(points if records == 1 else xp.tile(points, (records, 1)))
        return with_widths(centres, widths_of(self.coordinates))

    def extent(self, shape: tuple[int, ...]) -> Float[Either, "D"]:
        spacing = self.coordinates.rounded
        return np.array(shape, spacing.dtype) * spacing

    def standardised(
        self, is_used: Bool[Either, "*shape"], records: int
    ) -> tuple["Grid", Float[Either, "D"]]:
        spacing = self.coordinates.rounded
        widths = widths_of(self.divided_by(spacing).coordinates)
        return Grid(with_widths(Compensated(np.ones(self.ndim)), widths)), spacing

    def on_host(self, dtype: DTypeLike = np.float64) -> "Grid":
        return on_host(super().on_host(), dtype)
