"""Units of time, and lengths of time in the unit that a person would use."""

import math

import numpy as np

from bsjax._data.clocks import Clock

# In days, from the longest down.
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
_SAME_COUNT = 1e-6  # relative; float32 rounds by less


def time_unit(name: str) -> str | None:
    """The one of `TIME_UNITS` that this spells, if any."""
    plural = _ABBREVIATIONS.get(name, name.removesuffix("s") + "s")
    return plural if plural in _LENGTHS else None


def length_in(unit: str, clock: Clock) -> float:
    """How many of the clock's own units one of `TIME_UNITS` lasts."""
    share = sum(clock.workdays.weekmask) / 7 if clock.workdays and _LENGTHS[unit] > 1 else 1
    return share * _LENGTHS[unit] / _LENGTHS[clock.unit.split()[-1]]


def singular(unit: str) -> str:
    """Such as "day" for "days". A name that is no unit of time stays as it is."""
    return unit[:-1] if unit.rpartition(" ")[2] in _LENGTHS else unit


def _is_whole(count: float) -> bool:
    return math.isclose(count, round(count), rel_tol=_SAME_COUNT)


def _natural_unit(length: float, clock: Clock) -> str:
    """The longest that fits in it, or the next if only that does so a whole number of times."""
    if clock.unit in {"months", "years"}:
        units = ["years", "months"]
    else:  # the years of other calendars have other lengths
        units = ["years"] * (clock.calendar is None) + list(TIME_UNITS[TIME_UNITS.index("days") :])
    counts = [abs(length) / length_in(unit, clock) for unit in units]
    for place, (unit, count) in enumerate(zip(units[:-1], counts, strict=False)):
        least = _FEWEST_YEARS if unit == "years" and unit != clock.unit else 1
        if count >= least * (1 - _SAME_COUNT):
            is_finer_whole = _is_whole(counts[place + 1]) and not _is_whole(2 * count)
            return units[place + (is_finer_whole and counts[place + 1] < 1_000)]
    return units[-1]


def duration_in_words(length: float, clock: Clock | None) -> str:
    """A length in the clock's units, such as "1 hour" for 1/24; without a clock, a plain number."""
    length = float(length)
    if clock is None or length == 0 or not math.isfinite(length):
        return f"{length:.6g}"
    unit = _natural_unit(length, clock)
    count = f"{length / length_in(unit, clock):.6g}"
    unit = clock.unit if clock.unit.endswith(f" {unit}") else unit
    return f"{count} {singular(unit) if count == '1' else unit}"


def place_in_words(place: float, clock: Clock | None) -> str:
    """A coordinate as a date, if the clock tells those of the usual calendar; else as a number."""
    if clock is None or clock.is_span or clock.calendar:
        return duration_in_words(place, clock)
    if clock.workdays is not None:
        weekmask, holidays = clock.workdays
        return str(
            np.busday_offset(
                "1970-01-01", int(place), "forward", weekmask, np.array(holidays, "M8[D]")
            )
        )
    if clock.unit in {"months", "years"}:
        months = place / length_in("months", clock) - clock.anchor.endswith("end") / 2
        return str(np.datetime64(math.floor(months + _SAME_COUNT), "M"))
    moment = np.datetime64(round(86_400 * (place + clock.epoch)), "s")
    return str(np.datetime_as_string(moment, "auto"))
