"""Reading given points, whose coordinates may be numbers or times, and may have names."""

from typing import Any

import numpy as np

from bsjax._data import tables
from bsjax._data.clocks import Clock, clock_of
from bsjax._data.containers import Labels, plain_values
from bsjax._data.points import read_points
from bsjax._data.times import as_times


def _columns(x: Any) -> list[tuple[Any, Any]]:
    """A table's columns with their labels, or nothing for one column or a plain array."""
    found: list[tuple[Any, Any]] = []
    x = x.to_frame(index=False) if hasattr(type(x), "levels") else x
    if (frame := tables.wrapped(x)) is not None:
        found = [(column.name, column.to_native()) for column in tables.columns(frame)]
    elif hasattr(x, "iloc") and x.ndim == 2:
        found = list(x.items())
    # Only NumPy's arrays can hold times or objects.
    elif isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype.kind in "OMm":
        found = [(None, own.tolist() if x.dtype.kind == "O" else own) for own in x.T]
    elif isinstance(x, list | tuple) and x and all(isinstance(row, list | tuple) for row in x):
        is_table = len(set(map(len, x))) == 1 and any(map(as_times, x[0]))
        found = [(None, list(own)) for own in zip(*x, strict=True)] if is_table else []
    return found if len(found) > 1 else []


def on_axis(clock: Clock | None, axis: int) -> Clock | None:
    """Past the first axis, times count from 1970, since plain numbers may stand for them there."""
    return clock and (clock._replace(epoch=0) if axis else clock)


def _coordinates(name: str, x: Any, clock: Clock | None, needs_times: bool = True) -> Any:
    times = as_times(x)
    if times is None:
        if clock is not None and needs_times:
            raise TypeError(
                f"{name} holds plain numbers or text, but the data were placed by times. Pass "
                "times (for a field, a table with a column for each axis), or place the data by "
                "numbers too, with spacing= or x=."
            )
        return plain_values(name, x)
    if clock is None:
        raise TypeError(
            f"{name} holds times, but the data were placed by plain numbers. Pass numbers in "
            "the same unit."
        )
    return clock.numbers(name, times)


def _in_order(
    columns: list[tuple[Any, Any]], axes: tuple[str | None, ...]
) -> list[tuple[Any, Any]]:
    """A table's columns in the order of the data's axes, if they have the names of those."""
    names, wanted = (
        [str(own).strip().lower() for own in each] for each in ([*dict(columns)], axes)
    )
    if len(set(names)) == len(columns) and set(names) == set(wanted):
        return [columns[names.index(axis)] for axis in wanted]
    for place, name in enumerate(names):
        if name in wanted and name != wanted[place] and axes[wanted.index(name)]:
            raise ValueError(
                f"The data's axes are {list(axes)}, but the columns of these points are "
                f"{[*dict(columns)]}. Give them the same names, or pass plain values in that order."
            )
    return columns


def target_columns(x: Any, axes: tuple[str | None, ...]) -> list[Any]:
    """The coordinates on each axis, as they were given, of points that `read_locations` took."""
    if columns := _columns(x):
        return [column for _, column in _in_order(columns, axes)]
    return [x] if len(axes) == 1 else list(np.asarray(plain_values("x_new", x)).T)


def read_locations(
    name: str, x: Any, ndim: int | None, labels: Labels, is_empty: np.ndarray | None = None
) -> Any:
    """Points as an (n, D) array, by the clocks and the names of the data's own axes."""
    columns = _columns(x)
    if not columns:
        return read_points(name, _coordinates(name, x, labels.clock), ndim, is_empty)
    if len(columns) != len(labels.axes):
        raise ValueError(
            f"{name} must have shape (n, {len(labels.axes)}), but it has {len(columns)} columns."
        )
    columns = _in_order(columns, labels.axes)
    pairs = enumerate(zip(columns, labels.clocks, strict=True))
    own = [_coordinates(name, column, clock, axis == 0) for axis, ((_, column), clock) in pairs]
    return read_points(name, np.stack(own, 1), ndim, is_empty)


def read_own_points(
    x: Any, ndim: int | None, name: str = "x", is_empty: np.ndarray | None = None
) -> tuple[Any, Labels]:
    """Points that set the clocks and the names of their axes. See `read_points` for `is_empty`."""
    columns = _columns(x) or [(None, x)]
    axes = tuple(label if isinstance(label, str) else None for label, _ in columns)
    clocks = tuple(on_axis(clock_of(own), axis) for axis, (_, own) in enumerate(columns))
    points = read_locations(name, x, ndim, Labels((), axes, clocks), is_empty)
    copies = points.shape[1] // len(columns)
    return points, Labels((), axes * copies, clocks * copies)
