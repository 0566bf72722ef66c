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

# netCDF attributes which show that a variable's stored numbers must still be masked or scaled.
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names of the data's channels and axes, and how each axis's dates convert to numbers.

    None stands for a missing name, or for the `Clock` of an axis that holds no times.
    """

    channels: tuple[str | None, ...]
    axes: tuple[str | None, ...]
    clocks: tuple[Clock | None, ...]  # for the axes that hold times
    roundings: tuple[tuple[int, Rounding], ...] = ()  # (axis, rounding), for rounded labels

    def of_axes(self, axes: slice) -> "Labels":
        """Return the `Labels` of only the data's axes in the slice `axes`.

        The channels' names are kept. `roundings`, which notes the axes whose coordinates were
        rounded and then read as an even grid, is emptied.
        """
        return Labels(self.channels, self.axes[axes], self.clocks[axes])

    @property
    def clock(self) -> Clock | None:
        """The rule that converts the first axis's times to numbers, or None if it has no times."""
        return self.clocks[0]

    @property
    def units(self) -> tuple[str | None, ...]:
        """The unit of time of each axis, or None for an axis that holds no times."""
        return tuple(clock and clock.unit for clock in self.clocks)

    def roundings_in_words(self) -> str:
        """Return a note for a fit's summary, if rounded coordinates were read as an even grid.

        An example is "read as even, from an index rounded to 0.01". Without such an axis it is "".
        """
        digits = [
            f"{rounding.digit:g}"
            + " s" * (self.clocks[axis] is not None)
            + f" on axis {axis}" * (len(self.axes) > 1)
            for axis, rounding in self.roundings
        ]
        return f"read as even, from an index rounded to {' and '.join(digits)}" if digits else ""


@dataclasses.dataclass(frozen=True)
class Unindexed:
    """Marks an xarray dimension that has no index, but has other numeric coordinates along it.

    It holds their names, so that an error can ask the user which one gives the positions.
    """

    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Unwrapped:
    """A plain array, with the name, dimension names and coordinates that its container had."""

    values: Any
    name: str | None = None
    dimensions: tuple[str | None, ...] | None = None
    coordinates: tuple[Any, ...] | None = None  # None for a dimension that has none


def _text_or_none(label: Any) -> str | None:
    return None if label is None else str(label)


def plain_values(name: str, data: Any) -> Any:
    """Return the numbers in any container as an array, with NaN for each missing entry."""
    if (frame := tables.wrapped(data)) is not None:
        return _unwrap_frame(name, frame, is_placed=False).values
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
    if isinstance(data, list | tuple) and _has_missing_marker(data):
        data = _with_nan(name, data)
    data = numbers_among_objects(data) if getattr(data, "dtype", None) == np.dtype("O") else data
    return numeric(name, data, allow_complex=True)


def numbers_among_objects(array: np.ndarray) -> np.ndarray:
    """Convert an object array of numbers to a numeric one, with NaN for None and pandas' NA.

    Any other array is returned unchanged.
    """
    kinds = set(map(type, array.flat)) if array.dtype.kind == "O" else set()
    present = {kind for kind in kinds if kind.__name__ not in {"NoneType", "NAType"}}
    if not present or not all(issubclass(kind, numbers.Number | np.bool_) for kind in present):
        return array
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in present)
    is_present = np.frompyfunc(lambda item: type(item) in present, 1, 1)(array)
    return np.where(is_present, array, np.nan).astype(complex if is_complex else float)


def _pandas_numbers(name: str, data: Any) -> np.ndarray:
    """Return a Series or DataFrame as a real or complex array. Raise for a non-numeric column."""
    float_dtypes = []
    for label, column in data.items() if data.ndim == 2 else [(data.name, data)]:
        dtype = column.dtype
        dtype = numbers_among_objects(column.to_numpy()).dtype if dtype == "O" else dtype
        if dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must hold numbers, but {tables.column_in_words(label)} has dtype "
                f"{dtype}. Drop it, convert it, or make it the index."
            )
        dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
        float_dtypes.append(dtype if dtype.kind in "fc" else float)
    has_objects = np.any(data.dtypes == "O")
    dtype = np.result_type(np.float32, *float_dtypes)
    values = data.to_numpy(dtype=object if has_objects else dtype, na_value=np.nan)
    return numeric(name, values.astype(dtype, copy=False), allow_complex=True)


def _decoded_xarray(data: Any) -> Any:
    """Apply a DataArray's netCDF fill value, scale and offset, if they are not yet applied."""
    if _PACKING.isdisjoint(data.attrs):
        return data
    import xarray

    dataset = xarray.Dataset({"values": (data.dims, data.data, dict(data.attrs))})
    return xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)["values"]


def _has_missing_marker(item: Any) -> bool:
    """Return whether `item`, or any entry nested in it, is None, pandas' NA or a masked array."""
    if isinstance(item, list | tuple):
        return any(map(_has_missing_marker, item))
    return item is None or isinstance(item, np.ma.MaskedArray) or type(item).__name__ == "NAType"


def _with_nan(name: str, item: Any) -> Any:
    """Convert nested lists to an array, with NaN for None, pandas' NA and masked entries."""
    if isinstance(item, list | tuple):
        return numeric(name, [_with_nan(name, entry) for entry in item], allow_complex=True)
    if isinstance(item, np.ma.MaskedArray):
        return plain_values(name, item)
    return np.nan if _has_missing_marker(item) else item


def placing_coordinate(data: Any, dimension: Any) -> Any:
    """Return the coordinate that gives the positions along an xarray dimension, as a pandas index.

    That is usually the dimension's index. But an index of whole numbers or text may only name the
    rows, so another coordinate that holds times takes precedence over it. With neither an index nor
    times, the result is an `Unindexed` marker that lists the dimension's numeric coordinates, or
    None if it has none.
    """
    along = {str(name): array for name, array in data.coords.items() if array.dims == (dimension,)}
    index: Any = along.pop(str(dimension)).to_index() if str(dimension) in along else None
    is_row_numbers = index is None or np.array_equal(index, np.arange(len(index)))
    if not is_row_numbers and (index.dtype.kind == "f" or as_times(index) is not None):
        return index
    for name, values in along.items():
        is_called_time = is_row_numbers and name.lower() == "time" and values.dtype.kind in "iuf"
        if is_called_time or as_times(values) is not None:
            return values.to_index()
    numeric_names = tuple(name for name, values in along.items() if values.dtype.kind in "iuf")
    return Unindexed(numeric_names) if index is None and numeric_names else index


def _unwrap_frame(name: str, frame: Any, is_placed: bool) -> Unwrapped:
    """Split a polars or Arrow column or table into its numbers, names and coordinates.

    `frame` is its narwhals wrapper, and `name` is for error messages. Such a table has no index, so
    if `is_placed` and exactly one column holds times, that column becomes the rows' coordinate.
    """
    if len(frame.shape) == 1:
        return Unwrapped(tables.numbers(name, frame), frame.name or None)
    columns = tables.columns(frame)
    times = [column for column in columns if column.dtype.is_temporal()]
    index = times[0] if is_placed and len(times) == 1 and len(columns) > 1 else None
    kept = [column for column in columns if index is None or column.name != index.name]
    values = np.stack([tables.numbers(name, column) for column in kept], 1)
    names = np.array([column.name for column in kept], object)
    if index is None:
        return Unwrapped(values, None, (None, None), (None, names))
    if len(kept) == 1:
        return Unwrapped(values[:, 0], kept[0].name, (index.name,), (index.to_native(),))
    return Unwrapped(values, None, (index.name, None), (index.to_native(), names))


def unwrap(name: str, data: Any, is_placed: bool = True) -> Unwrapped:
    """Split any container into its numbers, names and coordinates.

    `name` is the argument's name, for error messages. If `is_placed`, the one column of times in a
    polars or Arrow table becomes the coordinate of its rows.
    """
    if (frame := tables.wrapped(data)) is not None:
        return _unwrap_frame(name, frame, is_placed)
    values = plain_values(name, data)
    if hasattr(data, "iloc"):
        if data.ndim == 1:
            return Unwrapped(
                values, _text_or_none(data.name), (_text_or_none(data.index.name),), (data.index,)
            )
        return Unwrapped(
            values, None, (_text_or_none(data.index.name), None), (data.index, data.columns)
        )
    if hasattr(data, "coords"):
        coordinates = tuple(placing_coordinate(data, dimension) for dimension in data.dims)
        return Unwrapped(values, _text_or_none(data.name), tuple(map(str, data.dims)), coordinates)
    return Unwrapped(values)


def printable(text: str) -> str:
    """Escape the line breaks and terminal codes in a user's label, so that it is safe to print."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
