"""Units of time, and formatting durations and dates for people to read."""

import math

import numpy as np

from bsjax._data.clocks import Clock

# The length of each unit in days, from the longest to the shortest.
_LENGTHS = {
    "years": 365.25,
    "months": 365.25 / 12,
    "weeks": 7.0,
    "days": 1.0,
    "hours": 1 / 24,
    "minutes": 1 / 1_440,
    "seconds": 1 / 86_400,
    "milliseconds": 1e-3 / 86_400,
    "microseconds": 1e-6 / 86_400,
    "nanoseconds": 1e-9 / 86_400,
}
TIME_UNITS = tuple(_LENGTHS)
_ABBREVIATIONS = {
    "y": "years",
    "yr": "years",
    "d": "days",
    "D": "days",
    "h": "hours",
    "min": "minutes",
    "s": "seconds",
    "Hz": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "µs": "microseconds",
    "ns": "nanoseconds",
}
_FEWEST_YEARS = 2  # a shorter time reads better in months or days
_SAME_COUNT = 1e-6  # relative tolerance on a count of units; float32 rounds by less


def time_unit(name: str) -> str | None:
    """Return the entry of `TIME_UNITS` that `name` stands for, such as "hours" for "h", or None."""
    plural = _ABBREVIATIONS.get(name, name.removesuffix("s") + "s")
    return plural if plural in _LENGTHS else None


def length_in(unit: str, clock: Clock) -> float:
    """Return the length of one `unit`, such as "hours", in the data's unit of time, `clock.unit`.

    If the data count business days, weeks, months and years include only the working weekdays.
    """
    open_share = sum(clock.workdays.weekmask) / 7 if clock.workdays and _LENGTHS[unit] > 1 else 1
    return open_share * _LENGTHS[unit] / _LENGTHS[clock.unit.split()[-1]]


def singular(unit: str) -> str:
    """Return the singular of a unit of time, such as "day" for "days". Other names are kept."""
    return unit[:-1] if unit.rpartition(" ")[2] in _LENGTHS else unit


def _is_whole(count: float) -> bool:
    return math.isclose(count, round(count), rel_tol=_SAME_COUNT)


def _natural_unit(length: float, clock: Clock) -> str:
    """Choose the unit of time in which to print a duration, given as a `length` in `clock.unit`.

    It is usually the longest unit that fits in the duration, or the next shorter one if only that
    gives a round count: 100 minutes, and not 1.66667 hours. Weeks are never chosen, and months only
    for data that count in months or years.
    """
    if clock.unit in {"months", "years"}:
        units = ["years", "months"]
    else:  # the years of other calendars have other lengths
        units = ["years"] * (clock.calendar is None) + list(TIME_UNITS[TIME_UNITS.index("days") :])
    counts = [abs(length) / length_in(unit, clock) for unit in units]
    for position, (unit, count) in enumerate(zip(units[:-1], counts, strict=False)):
        fewest = _FEWEST_YEARS if unit == "years" and unit != clock.unit else 1
        if count >= fewest * (1 - _SAME_COUNT):
            is_finer_whole = _is_whole(counts[position + 1]) and not _is_whole(2 * count)
            return units[position + (is_finer_whole and counts[position + 1] < 1_000)]
    return units[-1]


def duration_in_words(length: float, clock: Clock | None) -> str:
    """Format a `length` of time in `clock.unit` for a message, such as "1 hour" for 1/24 day.

    If `clock` is None the data have no times, and the length is formatted as a plain number.
    """
    length = float(length)
    if clock is None or length == 0 or not math.isfinite(length):
        return f"{length:.6g}"
    unit = _natural_unit(length, clock)
    count = f"{length / length_in(unit, clock):.6g}"
    unit = clock.unit if clock.unit.endswith(f" {unit}") else unit
    return f"{count} {singular(unit) if count == '1' else unit}"


def place_in_words(coordinate: float, clock: Clock | None) -> str:
    """Format a numeric coordinate for a message, as the date or the duration that it stands for.

    `clock` is the rule that converted the data's times to numbers, and None gives a plain number. A
    date in a cftime calendar is shown as a duration.
    """
    if clock is None or clock.is_span or clock.calendar:
        return duration_in_words(coordinate, clock)
    if clock.workdays is not None:
        weekmask, holidays = clock.workdays
        return str(
            np.busday_offset(
                "1970-01-01", int(coordinate), "forward", weekmask, np.array(holidays, "M8[D]")
            )
        )
    if clock.unit in {"months", "years"}:
        months = coordinate / length_in("months", clock) - clock.anchor.endswith("end") / 2
        return str(np.datetime64(math.floor(months + _SAME_COUNT), "M"))
    moment = np.datetime64(round(86_400 * (coordinate + clock.epoch)), "s")
    return str(np.datetime_as_string(moment, "auto"))
