"""Unwrapping lists, masked arrays, data frames and xarray objects."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from bsjax._arguments import numeric
from bsjax._data import tables
from bsjax._data.clocks import Clock
from bsjax._data.rounded import Rounding
from bsjax._data.times import as_times

# The attributes by which netCDF says that stored numbers are not yet the values.
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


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
        """The unit of time of each axis, or None for an axis that holds no times."""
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
        return _pandas_numbers(name, tables.decoded_pandas(data))
    if hasattr(data, "data_vars"):
        raise TypeError(f"{name} is an xarray Dataset; pass one of its variables.")
    if hasattr(data, "dims"):
        data = _decoded_xarray(data).values
    if isinstance(data, list | tuple) and _marks_gaps(data):
        data = _with_nan(name, data)
    data = numbers_among_objects(data) if getattr(data, "dtype", None) == np.dtype("O") else data
    return numeric(name, data, allow_complex=True)


def numbers_among_objects(array: np.ndarray) -> np.ndarray:
    """An array of objects as floats, if all are numbers or missing. Text stays as it is."""
    kinds = set(map(type, array.flat)) if array.dtype.kind == "O" else set()
    present = {kind for kind in kinds if kind.__name__ not in {"NoneType", "NAType"}}
    if not present or not all(issubclass(kind, numbers.Number | np.bool_) for kind in present):
        return array
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in present)
    is_present = np.frompyfunc(lambda item: type(item) in present, 1, 1)(array)
    return np.where(is_present, array, np.nan).astype(complex if is_complex else float)


def _pandas_numbers(name: str, data: Any) -> np.ndarray:
    floats = []
    for label, column in data.items() if data.ndim == 2 else [(data.name, data)]:
        dtype = column.dtype
        dtype = numbers_among_objects(column.to_numpy()).dtype if dtype == "O" else dtype
        if dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must hold numbers, but {tables.column_in_words(label)} has dtype "
                f"{dtype}. Drop it, convert it, or make it the index."
            )
        dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
        floats.append(dtype if dtype.kind in "fc" else float)
    has_objects = np.any(data.dtypes == "O")
    dtype = np.result_type(np.float32, *floats)
    values = data.to_numpy(dtype=object if has_objects else dtype, na_value=np.nan)
    return numeric(name, values.astype(dtype, copy=False), allow_complex=True)


def _decoded_xarray(data: Any) -> Any:
    """A variable with its fill value and scale applied, if it was opened without that."""
    if _PACKING.isdisjoint(data.attrs):
        return data
    import xarray

    alone = xarray.Dataset({"values": (data.dims, data.data, dict(data.attrs))})
    return xarray.decode_cf(alone, decode_times=False, decode_timedelta=False)["values"]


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
    """What places an xarray dimension: its own coordinate, or else times that run along it.

    Whole numbers and text only name the rows, so times take precedence over them.
    """
    along = {str(name): own for name, own in data.coords.items() if own.dims == (dimension,)}
    index: Any = along.pop(str(dimension)).to_index() if str(dimension) in along else None
    counts_rows = index is None or np.array_equal(index, np.arange(len(index)))
    if not counts_rows and (index.dtype.kind == "f" or as_times(index) is not None):
        return index
    for name, values in along.items():
        is_called_time = counts_rows and name.lower() == "time" and values.dtype.kind in "iuf"
        if is_called_time or as_times(values) is not None:
            return values.to_index()
    numbered = tuple(name for name, values in along.items() if values.dtype.kind in "iuf")
    return Unindexed(numbered) if index is None and numbered else index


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
