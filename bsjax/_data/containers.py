"""Unwrapping lists, masked arrays, pandas and xarray objects, without importing either."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from bsjax._arrays import numeric

_TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_MONTHS_IN = {"months": 1, "years": 12}
_MONTH = np.timedelta64(1, "M")


@dataclasses.dataclass(frozen=True)
class Labels:
    """The names that came with the data. An entry is None where there was none."""

    channels: tuple[str | None, ...]
    axes: tuple[str | None, ...]
    units: tuple[str | None, ...]  # for times: "days", "calendar days", "months" or "years"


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
    if isinstance(data, np.ma.MaskedArray):
        numeric(name, data.data, allow_complex=True)
        return np.ma.filled(data if data.dtype.kind in "fc" else data.astype(float), np.nan)
    if hasattr(data, "iloc"):
        columns = list(data.dtypes.items()) if data.ndim == 2 else [(data.name, data.dtype)]
        for column, dtype in columns:
            if dtype.kind not in "biufc":
                raise TypeError(
                    f"{name} must hold numbers, but its column {column!r} has dtype {dtype}. "
                    "Drop it, convert it, or make it the index."
                )
        plain = [getattr(dtype, "numpy_dtype", dtype) for _, dtype in columns]
        floats = [dtype if dtype.kind in "fc" else float for dtype in plain]
        return data.to_numpy(dtype=np.result_type(np.float32, *floats), na_value=np.nan)
    if hasattr(data, "data_vars"):
        raise TypeError(f"{name} is an xarray Dataset; pass one of its variables.")
    if hasattr(data, "dims"):
        data = data.values
    if isinstance(data, list | tuple) and _holds_none(data):
        data = np.array(data, dtype=complex)
        data = data if np.any(np.nan_to_num(data.imag)) else data.real
    return numeric(name, data, allow_complex=True)


def _holds_none(items: list[Any] | tuple[Any, ...]) -> bool:
    return any(i is None or (isinstance(i, list | tuple) and _holds_none(i)) for i in items)


def _coordinate(data: Any, dimension: Any) -> Any:
    """An xarray dimension's index, or else any times that lie along it."""
    if dimension in data.indexes:
        return data.indexes[dimension]
    along = (each for each in data.coords.values() if each.dims == (dimension,))
    return next((each.values for each in along if each.dtype.kind in "Mm"), None)


def _holds_shuffled_row_numbers(index: Any) -> bool:
    if index.name is not None or index.dtype.kind not in "iu" or index.is_monotonic_increasing:
        return False
    return bool(index.is_unique and index.min() == 0 and index.max() == len(index) - 1)


def unwrap(name: str, data: Any) -> Unwrapped:
    """Split `data` into its numbers, names and coordinates."""
    values = plain_values(name, data)
    if hasattr(data, "iloc"):
        if data.index.nlevels > 1:
            raise ValueError(
                f"{name} has a MultiIndex. Unstack it, or pass {name}.to_numpy() with x=."
            )
        if _holds_shuffled_row_numbers(data.index):
            raise ValueError(
                f"{name} has the row numbers for its index, out of order, as after sorting its "
                "rows. Use reset_index(drop=True) to take the rows as they stand, or name the "
                "index if it holds their positions."
            )
        if data.ndim == 1:
            return Unwrapped(values, _text(data.name), (_text(data.index.name),), (data.index,))
        return Unwrapped(values, None, (_text(data.index.name), None), (data.index, data.columns))
    if hasattr(data, "dims"):
        coordinates = tuple(_coordinate(data, dimension) for dimension in data.dims)
        return Unwrapped(values, _text(data.name), tuple(map(str, data.dims)), coordinates)
    return Unwrapped(values)


def as_times(data: Any, wall_clock: bool = False) -> np.ndarray | None:
    """`data` as datetime64 or timedelta64 values, or None if it holds no times.

    Times with a zone are given in UTC, or with `wall_clock` as their own clocks show them.
    """
    accessor = getattr(data, "dt", data) if hasattr(data, "iloc") else data
    if hasattr(accessor, "start_time"):  # pandas periods
        data = accessor.start_time
    elif getattr(accessor, "tz", None) is not None:
        data = accessor.tz_localize(None) if wall_clock else accessor.tz_convert(None)
    first = data[0] if isinstance(data, list | tuple) and data else data
    kind = getattr(getattr(data, "dtype", None), "kind", None)
    if kind not in {"M", "m", "O"} and not isinstance(first, _TIME_TYPES):
        return None
    array = np.asarray(data)
    if array.dtype.kind == "O":
        if not array.size or not isinstance(array.flat[0], _TIME_TYPES):
            if array.size and hasattr(array.flat[0], "calendar"):
                raise TypeError("Times in a non-standard calendar need x= as plain numbers.")
            return None
        is_span = isinstance(array.flat[0], datetime.timedelta | np.timedelta64)
        naive = [
            (t if wall_clock else t.astimezone(datetime.UTC)).replace(tzinfo=None)
            if getattr(t, "tzinfo", None)
            else t
            for t in array.flat
        ]
        array = np.array(naive, "m8[us]" if is_span else "M8[us]").reshape(array.shape)
    return array


def time_unit(times: np.ndarray) -> str:
    """Months or years for dates that step by calendar months, else days."""
    if times.dtype.kind != "M" or times.size < 2:
        return "days"
    months = times.astype("M8[M]")
    into, left = times - months, (months + _MONTH).astype("M8[D]") - times.astype("M8[D]")
    steps = np.diff(months.astype(np.int64).ravel())
    if (
        np.ptp(into) == np.timedelta64(0, "D") or np.ptp(left) == np.timedelta64(0, "D")
    ) and np.all(steps):
        return "months" if np.any(steps % 12) else "years"
    return "days"


def time_values(times: np.ndarray, unit: str) -> np.ndarray:
    """Times as float64 numbers of this unit since 1970, or since zero for spans."""
    if unit not in _MONTHS_IN:
        spans = times if times.dtype.kind == "m" else times - np.datetime64("1970-01-01")
        return spans / np.timedelta64(1, "D")
    # Within a month only the date counts, so that month ends too are evenly spaced.
    months = times.astype("M8[M]")
    first = months.astype("M8[D]")
    days = ((months + _MONTH).astype("M8[D]") - first) / np.timedelta64(1, "D")
    into = (times - first) / np.timedelta64(1, "D")
    fraction = np.where(into >= days - 1, 30 + into - (days - 1), into) / 31
    count = np.where(np.isnat(times), np.nan, months.astype(np.int64))
    return (count + fraction) / _MONTHS_IN[unit]


def _is_daily(times: np.ndarray) -> bool:
    return not np.any(np.diff(times) % np.timedelta64(1, "D"))


def coordinate_values(coordinate: Any) -> tuple[np.ndarray | None, str | None]:
    """A coordinate as numbers with their unit of time, or None if it holds only names."""
    local = None if coordinate is None else as_times(coordinate, wall_clock=True)
    if local is not None:
        unit, times = time_unit(local), np.asarray(as_times(coordinate))
        if unit in _MONTHS_IN:
            # The 28th ends only February, and must not move there.
            values, months = time_values(local, "months"), local.astype("M8[M]").astype(np.int64)
            return (months + (values - months).min()) / _MONTHS_IN[unit], unit
        if _is_daily(local) and not _is_daily(times):  # the clocks changed for the summer
            unit, times = "calendar days", local
        return time_values(times, unit), unit
    if coordinate is None or getattr(coordinate.dtype, "kind", "O") not in "iuf":
        return None, None
    return np.asarray(coordinate), None


def regular_step(values: np.ndarray) -> float | None:
    """The step between evenly spaced values, negative if they fall, or None if uneven."""
    if len(values) < 2:
        return 1.0
    numbers = values.astype(np.float64)
    step = (numbers[-1] - numbers[0]) / (len(numbers) - 1)
    eps = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
    rounding = min(4 * eps * np.abs(numbers).max(), abs(step) / 8)
    is_even = np.all(np.abs(np.diff(numbers) - step) <= 1e-6 * abs(step) + rounding)
    return float(step) if is_even and step != 0 else None
