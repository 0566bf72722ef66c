"""Type aliases for the kinds of input that public functions accept."""

import datetime
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from jax.typing import ArrayLike


class _Sized(Protocol):
    """Type hint for any container with a length, such as an array, a column or a data frame."""

    def __len__(self) -> int: ...


# Numbers in an array, a list or a labelled container. In data, NaN marks a missing value.
Values: TypeAlias = ArrayLike | _Sized
# Coordinates of points, as numbers or as times. A series also accepts a single bare point.
Locations: TypeAlias = Values | Any
# The size of a grid, or the order of a derivative: one whole number, or one for each axis.
Sizes: TypeAlias = int | Sequence[int]
Orders: TypeAlias = int | Sequence[int]
# Lengths along the coordinates, as numbers or as time spans.
Lengths: TypeAlias = Values | datetime.timedelta | np.timedelta64
