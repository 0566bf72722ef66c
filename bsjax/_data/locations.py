"""Reading given points, whose coordinates may be numbers or times, and may have names."""

from typing import Any

import numpy as np

from bsjax._data import tables
from bsjax._data.clocks import Clock, clock_of
from bsjax._data.containers import Labels, plain_values
from bsjax._data.points import read_points
from bsjax._data.times import as_times


def _labelled_columns(x: Any) -> list[tuple[Any, Any]]:
    """Split a table of points into (label, column) pairs, since columns may differ in type.

    Returns an empty list for a single column or a plain numeric array, which are read whole.
    """
    columns: list[tuple[Any, Any]] = []
    x = x.to_frame(index=False) if hasattr(type(x), "levels") else x
    if (frame := tables.wrapped(x)) is not None:
        columns = [(column.name, column.to_native()) for column in tables.columns(frame)]
    elif hasattr(x, "iloc") and x.ndim == 2:
        columns = list(x.items())
    # Only NumPy's arrays can hold times or objects.
    elif isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype.kind in "OMm":
        columns = [(None, column.tolist() if x.dtype.kind == "O" else column) for column in x.T]
    elif isinstance(x, list | tuple) and x and all(isinstance(row, list | tuple) for row in x):
        is_table = len(set(map(len, x))) == 1 and any(map(as_times, x[0]))
        columns = [(None, list(column)) for column in zip(*x, strict=True)] if is_table else []
    return columns if len(columns) > 1 else []


def clock_for_axis(clock: Clock | None, axis: int) -> Clock | None:
    """Adapt `clock`, a rule for converting times to numbers, to the data's axis number `axis`.

    The first axis keeps the rule, whose zero lies near the data. On the other axes the zero is
    reset to 1970, because the user may give their times as plain numbers.
    """
    return clock and (clock._replace(epoch=0) if axis else clock)


def _numeric_coordinates(name: str, x: Any, clock: Clock | None, needs_times: bool = True) -> Any:
    """Convert the coordinates `x` to numbers. `name` is the argument's name, for error messages.

    `clock` is the rule that converted the data's times to numbers, or None if the data had no
    times. Raises if `x` holds times and the data did not. If `needs_times`, it also raises in the
    opposite case.
    """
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


def _in_axis_order(
    columns: list[tuple[Any, Any]], axes: tuple[str | None, ...]
) -> list[tuple[Any, Any]]:
    """Sort a table's (label, column) pairs into the order of the data's axes, matching by name.

    Columns with other names keep their order, but one that names a different axis is an error.
    """
    names, wanted = (
        [str(label).strip().lower() for label in labels] for labels in (dict(columns), axes)
    )
    if len(set(names)) == len(columns) and set(names) == set(wanted):
        return [columns[names.index(axis)] for axis in wanted]
    for position, name in enumerate(names):
        if name in wanted and name != wanted[position] and axes[wanted.index(name)]:
            raise ValueError(
                f"The data's axes are {list(axes)}, but the columns of these points are "
                f"{[*dict(columns)]}. Give them the same names, or pass plain values in that order."
            )
    return columns


def target_columns(x: Any, axes: tuple[str | None, ...]) -> list[Any]:
    """Split the prediction points `x`, already checked, into one column for each axis.

    `axes` holds the names of the data's axes, and sets the columns' order. Times are not converted
    to numbers.
    """
    if columns := _labelled_columns(x):
        return [column for _, column in _in_axis_order(columns, axes)]
    return [x] if len(axes) == 1 else list(np.asarray(plain_values("x_new", x)).T)


def read_locations(
    name: str, x: Any, ndim: int | None, labels: Labels, is_empty: np.ndarray | None = None
) -> Any:
    """Read new points as an (n, D) array of numbers, in the same coordinates as the data.

    The data's `labels` give the axes' names and the rules for converting times to numbers.
    `is_empty` marks the rows that have no values, whose points may be missing.
    """
    columns = _labelled_columns(x)
    if not columns:
        return read_points(name, _numeric_coordinates(name, x, labels.clock), ndim, is_empty)
    if len(columns) != len(labels.axes):
        raise ValueError(
            f"{name} must have shape (n, {len(labels.axes)}), but it has {len(columns)} columns."
        )
    columns = _in_axis_order(columns, labels.axes)
    pairs = enumerate(zip(columns, labels.clocks, strict=True))
    coordinates = [
        _numeric_coordinates(name, column, clock, axis == 0) for axis, ((_, column), clock) in pairs
    ]
    return read_points(name, np.stack(coordinates, 1), ndim, is_empty)


def read_points_and_labels(
    x: Any, ndim: int | None, name: str = "x", is_empty: np.ndarray | None = None
) -> tuple[Any, Labels]:
    """Read the data's points as an (n, D) array of numbers, and return it with their `Labels`.

    These hold the axes' names, and the rules by which any times were converted to numbers.
    `is_empty` marks the rows that have no values, whose points may be missing.
    """
    columns = _labelled_columns(x) or [(None, x)]
    axes = tuple(label if isinstance(label, str) else None for label, _ in columns)
    clocks = tuple(
        clock_for_axis(clock_of(column), axis) for axis, (_, column) in enumerate(columns)
    )
    points = read_locations(name, x, ndim, Labels((), axes, clocks), is_empty)
    axes_per_column = points.shape[1] // len(columns)
    return points, Labels((), axes * axes_per_column, clocks * axes_per_column)
