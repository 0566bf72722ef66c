"""The way back from a fit's own arrays to the arrangement that the data came in."""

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
    """How y was given: as one record, as a stack of them, or as a list."""

    form: str
    shapes: tuple[tuple[int, ...], ...]  # of each record, without channels
    has_channels: bool
    reversed_axes: tuple[int, ...]
    trimmed: tuple[int, ...] = ()  # how many missing places were cut from the start of each axis
    rounding: float = 0.0  # in y's own precision, which a kernel's may exceed; it is not saved

    def in_form(self, records: list[Either]) -> Any:
        """An array for each record, held as y's records were: alone, in a stack or in a list."""
        if self.form == LIST:
            return records
        return records[0] if self.form == ONE else namespace(records).stack(records)

    def restored(self, array: Shaped[Either, "*shape M"], fill: Any) -> Any:
        """Values for each observation, arranged as y was, with `fill` where margins were cut."""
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
            return [xp.flip(own[*map(slice, shape)], self.reversed_axes) for own, shape in pairs]
        stack = array.reshape(count, *self.shapes[0], *array.shape[-1:] * self.has_channels)
        stack = xp.flip(stack, tuple(axis + 1 for axis in self.reversed_axes))
        return stack if self.form == STACK else stack[0]
