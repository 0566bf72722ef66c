"""Rearranging a fit's internal arrays into the shape in which the user gave y."""

import dataclasses
from typing import Any

from jaxtyping import Shaped

from bsjax._linalg.arrays import Either, namespace
from bsjax._linalg.portable import on_host

ONE = "one"
STACK = "stack"
LIST = "list"


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the user arranged the data y: as one record, a stack of records or a list of them.

    A record is one independent series or field. The layout also holds the records' shapes.
    """

    form: str  # ONE, STACK or LIST
    shapes: tuple[tuple[int, ...], ...]  # of each record, without channels
    has_channels: bool
    reversed_axes: tuple[int, ...]  # the axes that were flipped because their coordinate fell
    trimmed: tuple[int, ...] = ()  # how many missing points were cut from the start of each axis
    rounding: float = 0.0  # machine epsilon of y as given, before any promotion; it is not saved

    def in_form(self, records: list[Either]) -> Any:
        """Collect one array per record as y's records were given: alone, stacked or in a list."""
        if self.form == LIST:
            return records
        return records[0] if self.form == ONE else namespace(records).stack(records)

    def restored(self, array: Shaped[Either, "*shape M"], fill: Any) -> Any:
        """Rearrange an internal per-observation array into the shape in which the user gave y.

        Any wholly missing margins that were trimmed from y's grid are put back, and hold `fill`.
        """
        array = on_host(array)
        xp = namespace(array)
        count = len(self.shapes)
        if self.trimmed:
            sizes = zip(self.trimmed, self.shapes[0], array.shape, strict=False)
            widths = [(start, whole - start - kept) for start, whole, kept in sizes]
            array = xp.pad(array, [*widths, (0, 0)], constant_values=fill)
        array = array if self.has_channels else array[..., 0]
        if self.form == LIST:
            padded = map(max, zip(*self.shapes, strict=True))
            records = array.reshape(count, *padded, *array.shape[-1:] * self.has_channels)
            pairs = zip(records, self.shapes, strict=True)
            return [
                xp.flip(record[*map(slice, shape)], self.reversed_axes) for record, shape in pairs
            ]
        stack = array.reshape(count, *self.shapes[0], *array.shape[-1:] * self.has_channels)
        stack = xp.flip(stack, tuple(axis + 1 for axis in self.reversed_axes))
        return stack if self.form == STACK else stack[0]
