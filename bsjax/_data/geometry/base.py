"""`Geometry`: the base class for where observed values lie."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import DTypeLike

from bsjax._linalg.arrays import Either
from bsjax._linalg.compensated import Compensated


class Geometry(eqx.Module):
    """Base class for where the data's values lie: on a grid, at scattered points or at stations.

    Coordinates are measured from the start of each record (independent realisation). A geometry
    does not store the number of values, so its methods take one record's `shape` and the number of
    `records`.
    """

    # A grid's steps or a list of points, with a last axis of length D. They are `Boxes` if the
    # values are means over boxes.
    coordinates: Compensated

    @property
    def ndim(self) -> int:
        """Number of input dimensions, D."""
        return self.coordinates.rounded.shape[-1]

    @abc.abstractmethod
    def places(self, shape: tuple[int, ...], records: int) -> Compensated:
        """Return every point's coordinates, of shape (n, D), in the order of the flat values."""

    @abc.abstractmethod
    def extent(self, shape: tuple[int, ...]) -> Float[Either, "D"]:
        """Return the length of a record of this shape along each axis."""

    @abc.abstractmethod
    def standardised(
        self, is_used: Bool[Either, "*shape"], records: int
    ) -> tuple[Self, Float[Either, "D"]]:
        """Return the geometry divided by the typical gap between its points, and that gap.

        There is a gap for each axis, and on a grid it is the step. Only the points that `is_used`
        marks count towards it.
        """

    def map_rows(self, function: Callable[[Any], Any]) -> Self:
        """Return a copy with `function` applied to the points' coordinates. A grid is unchanged."""
        return self

    def with_coordinates(self, coordinates: Compensated) -> Self:
        """Return the same kind of geometry with other coordinates."""
        return dataclasses.replace(self, coordinates=coordinates)

    def divided_by(self, units: Float[Either, "D"]) -> Self:
        """Return the geometry with each axis's coordinates divided by its entry in `units`."""
        return self.with_coordinates(
            jax.tree.map(lambda lengths: lengths / units, self.coordinates)
        )

    def on_host(self, dtype: DTypeLike = np.float64) -> Self:
        """Return a copy whose concrete coordinates are a NumPy array of at least this precision."""
        return self.with_coordinates(self.coordinates.exact())

    def on_device(self, dtype: np.dtype) -> Self:
        """Return a copy whose coordinates are JAX arrays of the float type `dtype`.

        Their rounding errors are stored too, so that lags between points stay accurate.
        """
        return self.with_coordinates(self.coordinates.on_device(dtype))
