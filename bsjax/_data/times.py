"""Dates, time spans and other coordinates as numbers."""

import datetime
from typing import Any, NamedTuple

import numpy as np

_TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_MONTHS_IN = {"months": 1, "years": 12}
_MONTH = np.timedelta64(1, "M")


class Clock(NamedTuple):
    """How times become numbers."""

    unit: str  # "days", "calendar days", "months" or "years"
    from_month_end: bool = False  # whether a date counts back from the end of its month


DAYS = Clock("days")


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
    if isinstance(data, np.ma.MaskedArray) and kind != "O":
        array = np.where(np.ma.getmaskarray(data), array.dtype.type("NaT"), array)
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


def clock_for(times: np.ndarray) -> Clock:
    """Months or years for dates that step by calendar months, else days."""
    if times.dtype.kind != "M" or times.size < 2:
        return DAYS
    months = times.astype("M8[M]")
    into, left = times - months, (months + _MONTH).astype("M8[D]") - times.astype("M8[D]")
    steps, zero = np.diff(months.astype(np.int64).ravel()), np.timedelta64(0, "D")
    if (np.ptp(into) == zero or np.ptp(left) == zero) and np.all(steps):
        return Clock("months" if np.any(steps % 12) else "years", bool(np.ptp(into) != zero))
    return DAYS


def time_values(times: np.ndarray, clock: Clock) -> np.ndarray:
    """Times as float64 numbers since 1970, or since zero for spans."""
    day = np.timedelta64(1, "D")
    if clock.unit not in _MONTHS_IN:
        return (times if times.dtype.kind == "m" else times - np.datetime64("1970-01-01")) / day
    # Every month counts as 31 days, so that one date in successive months is evenly spaced.
    months = times.astype("M8[M]")
    days = (times - (months + int(clock.from_month_end) * _MONTH).astype("M8[D]")) / day
    count = np.where(np.isnat(times), np.nan, months.astype(np.int64))
    return (count + clock.from_month_end + days / 31) / _MONTHS_IN[clock.unit]


def _is_daily(times: np.ndarray) -> bool:
    return not np.any(np.diff(times) % np.timedelta64(1, "D"))


def coordinate_values(coordinate: Any) -> tuple[np.ndarray | None, Clock | None]:
    """A coordinate as numbers, with their clock if they are times; None if it holds no numbers."""
    local = None if coordinate is None else as_times(coordinate, wall_clock=True)
    if local is not None:
        clock, times = clock_for(local), np.asarray(as_times(coordinate))
        if clock.unit in _MONTHS_IN:
            times = local
        elif _is_daily(local) and not _is_daily(times):  # the clocks changed for the summer
            clock, times = Clock("calendar days"), local
        return time_values(times, clock), clock
    if getattr(getattr(coordinate, "dtype", None), "kind", "O") not in "iuf":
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
    drift = np.abs(numbers - numbers[0] - step * np.arange(len(numbers))).max()
    return float(step) if is_even and drift <= abs(step) / 4 and step != 0 else None
