"""Reading dates and durations from NumPy, pandas, xarray, polars, Arrow, cftime or `datetime`."""

import datetime
import re
import zoneinfo
from typing import Any, NamedTuple

import numpy as np

from bsjax._data import tables

_TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_DAY = np.timedelta64(1, "D")
# Differences of nanoseconds overflow from 292 years on.
_LONGEST_IN_NANOSECONDS = 100_000 * _DAY
_MOST_MICROSECONDS = 2**63 // 1000  # more would overflow int64 when converted to nanoseconds
_MIDNIGHT = {"hour": 0, "minute": 0, "second": 0, "microsecond": 0}
UTC = "UTC"
UNNAMED = "unnamed"  # stands for a time zone whose name cannot be found


class Workdays(NamedTuple):
    """A business calendar: the weekdays on which a business is open, and its holidays."""

    weekmask: tuple[bool, ...]  # whether it is open on each weekday, from Monday
    holidays: tuple[int, ...]  # in days since 1970

    def business_days(self, days: np.ndarray) -> np.ndarray:
        """Convert days since 1970 to a count of business days since 1970.

        A weekend or holiday gets a fractional count, between those of the business days around it.
        """
        calendar = np.busdaycalendar(self.weekmask, np.array(self.holidays, "M8[D]"))
        dates = np.floor(np.nan_to_num(days)).astype(np.int64).astype("M8[D]")
        opened = np.busday_offset(dates, 0, "backward", busdaycal=calendar)
        share = (dates - opened) / (np.busday_offset(opened, 1, busdaycal=calendar) - opened)
        count = np.busday_count(np.datetime64(0, "D"), opened, busdaycal=calendar)
        return count + share + days % 1 * (dates == opened)


class Times(NamedTuple):
    """An array of dates or durations in one representation, whichever library they came from.

    The values are datetime64, in UTC if there is a zone; timedelta64; or cftime dates.
    """

    values: np.ndarray
    zone: str | None = None  # a name such as "Europe/Paris", an offset such as "+0530", or UNNAMED
    calendar: str | None = None  # cftime's name for the calendar, if the values are cftime dates
    are_periods: bool = False  # whether each is the start of a pandas period
    workdays: Workdays | None = None  # if they came from an index that steps by business days

    @property
    def is_span(self) -> bool:
        """Whether the values are durations and not dates."""
        return self.values.dtype.kind == "m"

    def same_as(self, other: "Times") -> bool:
        """Return whether both hold the same times, comparing local times if one has no zone."""
        if (self.calendar, self.is_span) != (other.calendar, other.is_span):
            return False
        is_local = None in {self.zone, other.zone}
        first, second = (t.as_local_time(t.zone) if is_local else t for t in (self, other))
        return bool(np.all(first.values.ravel() == second.values.ravel()))

    def as_local_time(self, zone: str | None) -> "Times":
        """Convert to wall-clock times in `zone`, and drop the zone. Naive times are unchanged."""
        if self.zone is None or zone in {None, UTC, UNNAMED}:
            return self._replace(zone=None)
        assert zone is not None
        is_offset = zone[0] in "+-"
        rules = (
            datetime.datetime.strptime(zone, "%z").tzinfo if is_offset else zoneinfo.ZoneInfo(zone)
        )

        def offsets(instants: np.ndarray) -> np.ndarray:
            moments = (
                t and t.replace(tzinfo=datetime.UTC) for t in instants.astype("M8[s]").tolist()
            )
            return np.array([t and t.astimezone(rules).utcoffset() for t in moments], "m8[s]")

        # Offsets are looked up once per day, and per value only on days when the offset changes.
        flat = self.values.ravel()
        days, day = np.unique(flat.astype("M8[D]"), return_inverse=True)
        shifts = offsets(days)[day]
        is_changing = shifts != offsets(days + _DAY)[day]
        shifts[is_changing] = offsets(flat[is_changing])
        return Times((flat + shifts).reshape(self.values.shape))

    def days(self, epoch: int = 0) -> np.ndarray:
        """Return the times as float days since `epoch`, which is a number of days after 1970.

        Durations are counted from zero in place of 1970. NaT becomes NaN.
        """
        if self.calendar is None:
            # Whole days are split off first: a distant epoch need not fit the values' own unit.
            ticks_in_day = _DAY // np.array(1, f"m8[{np.datetime_data(self.values.dtype)[0]}]")
            whole, ticks = np.divmod(self.values.astype(np.int64), ticks_in_day)
            is_before = whole < epoch  # counted backward, so that a short span keeps its digits
            days = whole - epoch + is_before + (ticks - is_before * ticks_in_day) / ticks_in_day
            return np.where(np.isnat(self.values), np.nan, days)
        start = self.values.flat[0].replace(year=1970, month=1, day=1, **_MIDNIGHT)
        return ((self.values - start) / datetime.timedelta(1)).astype(float) - epoch

    def in_months(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each time's month since 1970, its days into that month, and the month's length.

        The results are three arrays, each shaped like `values`. The length is in days.
        """
        if self.calendar is not None:

            def parts(t: Any) -> tuple[float, float, float]:
                passed = (t - t.replace(day=1, **_MIDNIGHT)) / datetime.timedelta(1)
                return 12 * (t.year - 1970) + t.month - 1, passed, t.daysinmonth

            return np.vectorize(parts, [float] * 3)(self.values)
        months = self.values.astype("M8[M]")
        first = months.astype("M8[D]")
        following = (months + np.timedelta64(1, "M")).astype("M8[D]")
        count = np.where(np.isnat(self.values), np.nan, months.astype(np.int64))
        return count, (self.values - first) / _DAY, (following - first) / _DAY


def _zone_name(zone: Any) -> str:
    """Return a time zone's IANA name, or its fixed offset such as "+0530", or else `UNNAMED`."""
    name = (
        zone if isinstance(zone, str) else getattr(zone, "key", None) or getattr(zone, "zone", None)
    )
    if name is None and (offset := zone.utcoffset(None)) is not None:
        name = datetime.datetime.now(datetime.timezone(offset)).strftime("%z")
    if name is None:  # dateutil's zones show only the file that they came from
        match = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([\w/+-]+)'\)", repr(zone))
        name = match[1] if match and match[1] in zoneinfo.available_timezones() else UNNAMED
    return UTC if name in {"utc", "Etc/UTC", "+0000", "+00:00"} else name


def _in_safe_unit(values: np.ndarray) -> np.ndarray:
    """Cast times to a unit of fixed length, in which their differences cannot overflow."""
    unit = np.datetime_data(values.dtype)[0]
    kind = values.dtype.kind
    if unit in {"Y", "M"} and kind == "m":
        raise TypeError("Time spans in months or years have no fixed length. Pass plain numbers.")
    unit = "D" if unit in {"Y", "M", "W", "generic"} else unit
    unit = "ns" if unit in {"ps", "fs", "as"} else unit
    values = values.astype(f"{kind}8[{unit}]", copy=False)  # also converts a unit such as 10ms
    coarse = values[~np.isnat(values)].astype(f"{kind}8[us]") if unit == "ns" else values[None][:0]
    is_long = coarse.size and np.ptp(coarse) > _LONGEST_IN_NANOSECONDS
    return values.astype(coarse.dtype) if is_long else values


def _from_objects(array: np.ndarray) -> Times | None:
    """Read an array of Python, pandas or cftime objects as `Times`; None if they are not times."""
    items = [getattr(item, "start_time", item) for item in array.flat]  # pandas periods
    present = [item for item in items if item is not None and item == item]
    if present and hasattr(present[0], "calendar"):
        if len({getattr(item, "calendar", None) for item in items}) > 1:
            raise TypeError("These times are missing in places, or mix calendars. Use only one.")
        return Times(array, calendar=present[0].calendar)
    if not present or not all(isinstance(item, _TIME_TYPES) for item in present):
        return None
    spans = {isinstance(item, datetime.timedelta | np.timedelta64) for item in present}
    zones = [getattr(item, "tzinfo", None) for item in present]
    if len(spans) > 1 or len({zone is None for zone in zones}) > 1:
        raise TypeError(
            "These times mix dates with spans, or times that have a zone with times that have "
            "none. Make them all of one kind."
        )

    def plain(item: Any) -> Any:
        if item is None or item != item:
            return None
        if hasattr(item, "asm8"):  # a pandas scalar: `asm8` is in UTC, and keeps nanoseconds
            return item.asm8
        has_zone = getattr(item, "tzinfo", None) is not None
        return item.astimezone(datetime.UTC).replace(tzinfo=None) if has_zone else item

    kind = "m" if spans.pop() else "M"
    instants = list(map(plain, items))
    values = np.array(instants, f"{kind}8[us]")
    has_fine_digits = any(getattr(instant, "dtype", None) == f"{kind}8[ns]" for instant in instants)
    if (
        has_fine_digits
        and abs(values[~np.isnat(values)].astype(np.int64)).max() < _MOST_MICROSECONDS
    ):
        values = _in_safe_unit(np.array(instants, f"{kind}8[ns]"))
    zone = None if zones[0] is None else _zone_name(zones[0])
    return Times(
        values.reshape(array.shape), zone, are_periods=hasattr(array.flat[0], "start_time")
    )


def _class_has(item: Any, name: str) -> bool:
    """Return whether the class of `item` has this attribute.

    `hasattr` would not do, since xarray and netCDF expose a user's metadata as attributes too.
    """
    return hasattr(type(item), name)


def _as_array(data: Any) -> np.ndarray:
    """Convert data to an array, keeping a list of times in mixed units as objects.

    NumPy would cast them to the finest unit, in which a distant date overflows.
    """
    if isinstance(data, list | tuple):
        units = {item.dtype for item in data if isinstance(item, np.datetime64 | np.timedelta64)}
        if len(units) > 1:
            return np.array(data, object)
    return np.asarray(data)


def _workdays(index: Any) -> Workdays | None:
    """Return the business calendar of a pandas index whose `freq` is business days, or None."""
    step: Any = index.freq if _class_has(index, "freq") else None
    if getattr(step, "rule_code", None) not in {"B", "C"}:
        return None
    calendar = step.calendar or np.busdaycalendar()
    return Workdays(
        tuple(calendar.weekmask.tolist()), tuple(calendar.holidays.astype(int).tolist())
    )


def as_times(data: Any) -> Times | None:
    """Read dates or durations from any container as `Times`. Return None if it holds neither."""
    if (column := tables.time_column(data)) is not None:
        return Times(_in_safe_unit(column[0]), column[1] and _zone_name(column[1]))
    if hasattr(data, "dims") and hasattr(data, "to_index") and data.dtype.kind in "MmO":
        # xarray's `values` would drop the zone.
        data = (
            data.to_index()
            if data.ndim == 1
            else data.data
            if data.ndim
            else data.expand_dims("_").data
        )
    if hasattr(data, "iloc") and data.ndim == 2 and data.shape[1] == 1:
        data = data.iloc[:, 0]
    accessor = getattr(data, "dt", data) if hasattr(data, "iloc") else data
    zone = None
    workdays = _workdays(data)
    are_periods = _class_has(accessor, "start_time")
    if are_periods:
        data = accessor.start_time
    elif _class_has(accessor, "tz") and accessor.tz is not None:
        data = accessor.tz_convert(None)
        zone = _zone_name(accessor.tz)
    first = data
    while isinstance(first, list | tuple) and first:
        first = next((item for item in first if item is not None), None)
    is_one = (
        isinstance(first, _TIME_TYPES)
        or _class_has(first, "start_time")
        or _class_has(first, "calendar")
    )
    kind = getattr(getattr(data, "dtype", None), "kind", None)
    if kind not in {"M", "m", "O"} and not (is_one and not hasattr(first, "iloc")):
        return None
    array = _as_array(data)
    if isinstance(data, np.ma.MaskedArray) and kind != "O":
        array = np.where(np.ma.getmaskarray(data), np.array("NaT", array.dtype), array)
    times = _from_objects(array) if array.dtype.kind == "O" else Times(_in_safe_unit(array))
    return times and times._replace(
        zone=zone or times.zone, are_periods=are_periods or times.are_periods, workdays=workdays
    )


def period_ends(periods: Any) -> Times:
    """Return the time at which each pandas period ends, which is the start of the next one."""
    ends = as_times(np.asarray(periods, object).ravel() + 1)
    assert ends is not None
    return ends
