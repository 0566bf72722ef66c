"""Unwrapping lists, masked arrays, data frames and xarray objects."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from bsjax._arguments import numeric
from bsjax._data import tables
from bsjax._data.clocks import Clock
from bsjax._data.rounded import Rounding
from bsjax._data.times import as_times


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names that came with the data. An entry is None where there was none."""

    channels: tuple[str | None, ...]
    axes: tuple[str | None, ...]
    clocks: tuple[Clock | None, ...]  # for the axes that hold times
    roundings: tuple[tuple[int, Rounding], ...] = ()  # of the axes whose labels were rounded

    def of_axes(self, axes: slice) -> "Labels":
        """The names and the clocks of some axes alone."""
        return Labels(self.channels, self.axes[axes], self.clocks[axes])

    @property
    def clock(self) -> Clock | None:
        """The first axis's."""
        return self.clocks[0]

    @property
    def units(self) -> tuple[str | None, ...]:
        """Each axis's, if it holds times."""
        return tuple(clock and clock.unit for clock in self.clocks)

    def roundings_in_words(self) -> str:
        """For a summary. Empty if no axis was read so."""
        digits = [
            f"{own.digit:g}"
            + " s" * (self.clocks[axis] is not None)
            + f" on axis {axis}" * (len(self.axes) > 1)
            for axis, own in self.roundings
        ]
        return f"read as even, from an index rounded to {' and '.join(digits)}" if digits else ""


@dataclasses.dataclass(frozen=True)
class Unindexed:
    """The numeric coordinates along an xarray dimension that has no index."""

    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Unwrapped:
    """An array, and what its container said about each of its dimensions."""

    values: Any
    name: str | None = None
    dimensions: tuple[str | None, ...] | None = None
    coordinates: tuple[Any, ...] | None = None  # None for a dimension that has none


def _text(label: Any) -> str | None:
    return None if label is None else str(label)


def plain_values(name: str, data: Any) -> Any:
    """The numbers in `data`, with NaN for each entry that it marks as missing."""
    if (frame := tables.wrapped(data)) is not None:
        own = [tables.numbers(name, column) for column in tables.columns(frame)]
        return np.stack(own, 1) if len(frame.shape) > 1 else own[0]
    if hasattr(data, "ncattrs"):  # a netCDF variable has its mask only when it is sliced
        data = data[...]
    if isinstance(data, np.ma.MaskedArray):
        numeric(name, data.data, allow_complex=True)
        return np.ma.filled(data if data.dtype.kind in "fc" else data.astype(float), np.nan)
    if hasattr(data, "iloc"):
        data = tables.decoded_pandas(data)
        columns = list(data.dtypes.items()) if data.ndim == 2 else [(data.name, data.dtype)]
        for column, dtype in columns:
            if dtype.kind not in "biufc":
                raise TypeError(
                    f"{name} must hold numbers, but {tables.column_in_words(column)} has dtype "
                    f"{dtype}. Drop it, convert it, or make it the index."
                )
        plain = [
            getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for _, dtype in columns
        ]
        floats = [dtype if dtype.kind in "fc" else float for dtype in plain]
        return data.to_numpy(dtype=np.result_type(np.float32, *floats), na_value=np.nan)
    if hasattr(data, "data_vars"):
        raise TypeError(f"{name} is an xarray Dataset; pass one of its variables.")
    if hasattr(data, "dims"):
        data = data.values
    if isinstance(data, list | tuple) and _marks_gaps(data):
        data = _with_nan(name, data)
    return numeric(name, data, allow_complex=True)


def _marks_gaps(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_marks_gaps, item))
    return item is None or isinstance(item, np.ma.MaskedArray) or type(item).__name__ == "NAType"


def _with_nan(name: str, item: Any) -> Any:
    if isinstance(item, list | tuple):
        return numeric(name, [_with_nan(name, each) for each in item], allow_complex=True)
    if isinstance(item, np.ma.MaskedArray):
        return plain_values(name, item)
    return np.nan if _marks_gaps(item) else item


def placing_coordinate(data: Any, dimension: Any) -> Any:
    """What places an xarray dimension: its index, or times along it if that only counts rows."""
    index = data.indexes.get(dimension)
    if index is not None and not np.array_equal(index, np.arange(len(index))):
        return index
    others = ((name, each) for name, each in data.coords.items() if name != dimension)
    along = {str(name): each for name, each in others if each.dims == (dimension,)}
    for name, values in along.items():
        if as_times(values) is not None or (name.lower() == "time" and values.dtype.kind in "iuf"):
            return values.to_index()
    numbers = tuple(name for name, values in along.items() if values.dtype.kind in "iuf")
    return Unindexed(numbers) if index is None and numbers else index


def _indexes(data: Any) -> list[Any]:
    if hasattr(data, "iloc"):
        return list(data.axes)
    return list(data.indexes.values()) if hasattr(data, "indexes") else []


def column_names(data: Any) -> list[str]:
    """Those of a table of polars or Arrow, but for its times. Anything else has none."""
    frame = tables.wrapped(data)
    columns = tables.columns(frame) if frame is not None and len(frame.shape) > 1 else []
    return [own.name for own in columns if not own.dtype.is_temporal()]


def _is_reordered(own: Any, other: Any) -> bool:
    """For indexes, or the names of a table's columns."""
    if getattr(other, "ndim", None) != 1 or len(own) != len(other):
        return False
    if hasattr(own, "isin") and hasattr(other, "isin") and hasattr(other, "equals"):
        return not own.equals(other) and own.isin(other).all()
    return list(own) != list(other) and set(own) <= set(other)


def check_same_order(
    name: str, data: Any, coordinates: tuple[Any, ...], dimensions: Any = (), whose: str = "y"
) -> None:
    """Raise if `data` has y's labels in another order: its values are matched by position."""
    shared = [own for own in map(str, getattr(data, "dims", ())) if own in (dimensions or ())]
    if shared != sorted(shared, key=list(dimensions or ()).index):
        raise ValueError(
            f"{name} has {whose}'s dimensions in another order, {tuple(shared)}, and would be "
            f"matched to {whose} by position. Transpose it like {whose}."
        )
    for own, other in itertools.product([*_indexes(data), column_names(data)], coordinates):
        if _is_reordered(own, other):
            raise ValueError(
                f"{name} has {whose}'s labels in another order, and would be matched to "
                f"{whose} by position. Reindex it like {whose}."
            )


def check_same_times(name: str, data: Any, places: tuple[Any, ...], whose: str = "y") -> None:
    """Raise if `data` is indexed by times, and none of the times among `places` are those."""
    for own in filter(None, map(as_times, _indexes(data))):
        others = [t for t in map(as_times, places) if t and t.values.size == own.values.size]
        if others and not any(own.are(other) for other in others):
            raise ValueError(
                f"{name} is indexed by other times than {whose}'s, or by those in another order. "
                f"Reindex it like {whose}, or pass plain values to match them by position."
            )


def labels_of(points: Any) -> tuple[Any, ...]:
    """The labels that a table of values at these points might share."""
    is_index = hasattr(points, "is_unique") and not hasattr(points, "iloc")
    return (points,) if is_index else tuple(_indexes(points))


def _holds_shuffled_row_numbers(index: Any) -> bool:
    if index.name is not None or index.dtype.kind not in "iu" or index.is_monotonic_increasing:
        return False
    return bool(index.is_unique and index.min() == 0 and index.max() == len(index) - 1)


def _unwrap_frame(name: str, frame: Any, is_placed: bool) -> Unwrapped:
    """A frame without an index is placed by its one column of times, if it has one."""
    if len(frame.shape) == 1:
        return Unwrapped(tables.numbers(name, frame), frame.name or None)
    times = [column for column in tables.columns(frame) if column.dtype.is_temporal()]
    index = times[0] if is_placed and len(times) == 1 and frame.shape[1] > 1 else None
    kept = [own for own in tables.columns(frame) if index is None or own.name != index.name]
    values = np.stack([tables.numbers(name, column) for column in kept], 1)
    names = np.array([column.name for column in kept], object)
    if index is None:
        return Unwrapped(values, None, (None, None), (None, names))
    if len(kept) == 1:
        return Unwrapped(values[:, 0], kept[0].name, (index.name,), (index.to_native(),))
    return Unwrapped(values, None, (index.name, None), (index.to_native(), names))


def unwrap(name: str, data: Any, is_placed: bool = True) -> Unwrapped:
    """Split `data` into its numbers, names and coordinates, which may have to place them."""
    if (frame := tables.wrapped(data)) is not None:
        return _unwrap_frame(name, frame, is_placed)
    values = plain_values(name, data)
    if hasattr(data, "iloc"):
        if is_placed and data.index.nlevels > 1:
            raise ValueError(
                f"{name} has a MultiIndex. Unstack it, or pass {name}.to_numpy() with x=."
            )
        if is_placed and _holds_shuffled_row_numbers(data.index):
            raise ValueError(
                f"{name} has the row numbers for its index, out of order, as after sorting its "
                "rows. Use reset_index(drop=True) to take the rows as they stand, or name the "
                "index if it holds their positions."
            )
        if data.ndim == 1:
            return Unwrapped(values, _text(data.name), (_text(data.index.name),), (data.index,))
        return Unwrapped(values, None, (_text(data.index.name), None), (data.index, data.columns))
    if hasattr(data, "coords"):
        coordinates = tuple(placing_coordinate(data, dimension) for dimension in data.dims)
        return Unwrapped(values, _text(data.name), tuple(map(str, data.dims)), coordinates)
    return Unwrapped(values)


def printable(text: str) -> str:
    """A user's name, with line breaks and terminal codes spelt out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
