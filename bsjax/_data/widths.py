"""Reading `width`: the size of the box over which each value is a mean."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bsjax._arguments import numeric
from bsjax._data.clocks import Clock
from bsjax._data.containers import Labels, plain_values
from bsjax._data.record import Record
from bsjax._data.times import as_times, period_ends
from bsjax._linalg.arrays import Either, concrete, is_concrete, is_known_true, namespace, nan_unless
from bsjax._linalg.portable import on_host

# Either one width per axis that all values share, or a row of widths for each value.
Widths = Float[Either, "D"] | Float[Either, "n D"]
WIDTH_SHAPES = (
    "width must be one number, one for each axis, or one for each row of values, with a last axis "
    "if a value's widths differ between the axes."
)


def in_coordinate_units(name: str, lengths: Any, clock: Clock | None) -> Any:
    """Convert `lengths` from time spans to the data's unit of time. Plain numbers are unchanged.

    `clock` is the rule that converted the data's times to numbers. Time spans are refused unless it
    counts in days.
    """
    spans = as_times(lengths)
    if spans is None:
        return lengths
    if not spans.is_span or clock is None or clock.unit not in {"days", "calendar days"}:
        unit = f"in {clock.unit}" if clock else "in the unit of the coordinates"
        raise TypeError(f"{name} must be numbers {unit}, not times.")
    return spans.days()


def is_shared(width: Any, ndim: int) -> bool:
    """Return whether all values share the averaging `width`: it is one number, or one per axis."""
    is_nested = isinstance(width, list | tuple) and any(map(np.ndim, width))
    return not is_nested and np.shape(width) in {(), (ndim,)}


def checked_rows(
    rows: Float[Either, "n k"], ndim: int, is_used: Bool[Either, "n"] | None = None
) -> Widths:
    """Check the widths of the regions that the values average, given as a row for each value.

    Returns them with a column for each of `ndim` axes, or as one vector if all rows are known to be
    equal. A row that `is_used` marks false may be NaN. Other negative or non-finite widths raise,
    or become NaN if traced.
    """
    if rows.shape[1] not in {1, ndim} or rows.dtype.kind == "c":
        raise ValueError(f"{WIDTH_SHAPES} It has {rows.shape[1]} columns for {ndim} axes.")
    rows = 1.0 * on_host(rows, np.float64)
    if is_used is not None and not is_known_true(namespace(rows).isfinite(rows).all()):
        xp = namespace(rows, is_used)
        rows = xp.where(is_used[:, None], rows, xp.asarray(rows)[is_used.argmax()][None])
    xp = namespace(rows)
    rows = xp.broadcast_to(rows, (len(rows), ndim))
    is_valid = (rows >= 0) & (rows < np.inf)
    if not is_concrete(rows):
        return nan_unless(is_valid, rows)
    if not is_valid.all():
        raise ValueError(
            "width is the length over which a value is averaged, so it must be finite and not "
            f"negative, but it holds {rows[~is_valid][0]}."
        )
    used = rows if concrete(is_used) is None or is_used is None else rows[is_used]
    return used[0] if len(used) and (used == used[0]).all() else rows


def read_widths(width: Any, shape: tuple[int, ...], clocks: tuple[Clock | None, ...]) -> Any:
    """Read `width`, the size of the region that each value averages, for values of this shape.

    None means point values, and stays None. `clocks` has an entry for each axis, and converts a
    width that is given as a time span.
    """
    if width is None:
        return None
    ndim = len(clocks)
    numbers = in_coordinate_units("width", width, clocks[0] if ndim == 1 else None)
    array = on_host(numeric("width", plain_values("width", numbers)))
    if is_shared(array, ndim):
        return checked_rows(array.reshape(1, -1), ndim).reshape(ndim)
    if array.shape not in {shape, (*shape, ndim)}:
        raise ValueError(f"{WIDTH_SHAPES} Its shape is {array.shape}, and the values' is {shape}.")
    return checked_rows(array.reshape(math.prod(shape), ndim if array.shape != shape else 1), ndim)


def half_periods(times: Any, labels: Labels, width: Any) -> Float[np.ndarray, "n 1"] | None:
    """Return how far each average of a series lies past the start of its pandas period: half of it.

    Without a `width`, or for other `times` than periods, the result is None.
    """
    clock = labels.clock
    if width is None or clock is None or len(labels.axes) > 1:
        return None
    starts = as_times(times)
    if starts is None or not starts.are_periods:
        return None
    ends = period_ends(times)
    return (clock.numbers("x", ends) - clock.numbers("x", starts).ravel())[:, None] / 2


def centred_on_periods(record: Record, width: Any) -> Record:
    """Move a series of averages from the starts of its pandas periods, if any, to their middles."""
    halves = half_periods(record.times, record.labels, width)
    if halves is None:
        return record
    points = None if record.points is None else record.points + halves
    return dataclasses.replace(record, origin=record.origin + np.nanmean(halves), points=points)
