"""Converting dates and durations to numeric coordinates."""

from typing import Any, NamedTuple

import numpy as np

from bsjax._data.times import UNNAMED, UTC, Times, Workdays, as_times

_MONTHS_IN = {"months": 1, "years": 12}
# An anchor is the point of a month at which monthly data are dated. Each entry gives its distance
# in days from the month's start, given the month's length and first weekday (Monday is 0). Climate
# models date a month by its middle.
_ANCHORS = {
    "start": lambda length, weekday: 0,
    "end": lambda length, weekday: length,
    "business start": lambda length, weekday: np.where(weekday > 4, 7 - weekday, 0),
    "business end": lambda length, weekday: length - np.maximum((weekday + length - 1) % 7 - 4, 0),
    "middle": lambda length, weekday: length / 2,
    "middle day": lambda length, weekday: length // 2,
}
_SAME_TIME = 1e-11  # in days: just under a microsecond, so that it allows only for rounding


class Clock(NamedTuple):
    """The rule that converts times to numbers on one axis: their unit, time zone and calendar.

    The data set the rule. Later times, such as the targets of a prediction, follow the same one.
    """

    unit: str  # "days", "calendar days", "business days", "months" or "years"
    anchor: str = "start"  # a key of `_ANCHORS`, if the unit is "months" or "years"
    is_span: bool = False  # whether the times are durations and not dates
    zone: str | None = None
    calendar: str | None = None
    is_dates: bool = False  # whether the data's times all fell at midnight in their time zone
    # The day, counted from 1970, that is zero if the unit is "days". It is near the data, because
    # float64 rounds days since 1970 to a third of a microsecond.
    epoch: int = 0
    workdays: Workdays | None = None  # if the unit is "business days"

    @property
    def seconds(self) -> float | None:
        """Seconds in the unit of time: 86,400 for days, or None for uneven units like months."""
        return 86_400.0 if self.unit == "days" else None

    @property
    def kind(self) -> tuple[Any, ...]:
        """The settings for converting times to numbers (unit, zone, calendar), without the zero.

        Two clocks of the same kind give numbers that differ only by a constant.
        """
        return self.unit, self.anchor, self.is_span, self.zone, self.calendar, self.workdays

    def _check(self, name: str, times: Times) -> None:
        """Raise if the times in the argument `name` cannot be compared with the data's times."""

        def kind(source: Times | Clock) -> str:
            calendar = f" in the calendar {source.calendar!r}" if source.calendar else ""
            return "time spans" if source.is_span else f"dates{calendar}"

        if kind(times) != kind(self):
            raise TypeError(
                f"{name} holds {kind(times)}, but the data were placed by {kind(self)}. Pass "
                "times of the same kind as the data's."
            )
        if self.zone is None and times.zone is not None:
            raise TypeError(
                f"{name} has a time zone, but the data's times have none, so the two cannot be "
                f"compared. Give the data their zone, or drop that of {name} (tz_localize)."
            )
        is_dates = self.is_dates and _are_midnights(times)
        if times.zone is None and self.zone not in {None, UTC} and not is_dates:
            raise TypeError(
                f"{name} has no time zone, but the data are in {self.zone}, so it could mean local "
                "time or UTC. Give it a zone (tz_localize). Pass an index, not its values."
            )

    def numbers(self, name: str, times: Times) -> np.ndarray:
        """Convert times to float64 numbers in the clock's unit. `name` is for error messages."""
        self._check(name, times)
        if self.unit == "days":
            if times.zone is not None or self.zone in {None, UTC}:
                return times.days(self.epoch)
            # Dates without a zone stand for local midnight, which two corrections find in UTC.
            days = times.days()
            for _ in range(2):
                guess = np.round(np.nan_to_num(days) * 86_400).astype(np.int64).astype("M8[s]")
                days = days + times.days() - Times(guess, UTC).as_local_time(self.zone).days()
            return (np.round(days * 86_400) - 86_400 * self.epoch) / 86_400
        local = times.as_local_time(self.zone)
        if self.workdays is not None:
            return self.workdays.business_days(local.days())
        if self.unit not in _MONTHS_IN:
            return local.days()
        # Every month counts as 31 days, so that one date in successive months is evenly spaced.
        month, days = _from_anchor(local, self.anchor)
        return (month + self.anchor.endswith("end") + days / 31) / _MONTHS_IN[self.unit]


def _from_anchor(times: Times, anchor: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each time's month, counted from 1970, and its days past a reference day of the month.

    `anchor` names that day, such as the month's "start" or "end". Monthly data all lie the same
    number of days past it.
    """
    month, passed, length = times.in_months()
    weekday = (np.round(times.days() - passed) + 3) % 7  # 1970 began on a Thursday
    return month, passed - _ANCHORS[anchor](length, weekday)


def _are_midnights(times: Times) -> bool:
    return not np.any(np.nan_to_num(times.days()) % 1)


def _are_whole_days_apart(times: Times) -> bool:
    return not np.any(np.diff(times.values.ravel()) % np.timedelta64(1, "D"))


def clock_for(times: Times) -> Clock:
    """Choose the unit and the zero for converting these times to numbers, as a `Clock`.

    The unit is years or months if the times all fall at the same point of different months. It is
    business days if their pandas index has that frequency, and local calendar days if they are
    whole days apart across a change of daylight saving time. Otherwise it is days of 24 hours.
    """
    flat = times.values.ravel()
    times = times._replace(values=np.unique(flat[flat == flat]))  # this drops NaT
    local = times.as_local_time(times.zone)
    clock = Clock(
        unit="days",
        is_span=times.is_span,
        zone=times.zone,
        calendar=times.calendar,
        is_dates=times.zone not in {None, UNNAMED} and _are_midnights(local),
    )
    if times.is_span or times.values.size < 2:
        return clock
    excluded = "business" if times.calendar else "middle"
    for anchor in (name for name in _ANCHORS if excluded not in name):
        month, days = _from_anchor(local, anchor)
        days = np.floor(days) if anchor == "end" else days  # month ends may differ in their hour
        is_anchored = np.ptp(days) < _SAME_TIME and ("business" not in anchor or abs(days[0]) <= 1)
        if is_anchored and np.all(np.diff(month)):
            is_monthly = np.any(np.diff(month) % 12)
            return clock._replace(unit="months" if is_monthly else "years", anchor=anchor)
    if times.workdays is not None:
        return clock._replace(unit="business days", workdays=times.workdays)
    if times.zone is not None and _are_whole_days_apart(local) and not _are_whole_days_apart(times):
        return clock._replace(unit="calendar days")  # daylight saving time began or ended
    return clock._replace(epoch=int(times.days()[0] // 1))


def clock_of(x: Any) -> Clock | None:
    """Choose a `Clock`, the rule for converting the times in `x` to numbers, if it has any."""
    times = as_times(x)
    return times and clock_for(times)


def coordinate_step(coordinate: Any, values: np.ndarray, clock: Clock | None) -> float | None:
    """Return the step of an evenly spaced coordinate, negative if it falls, or None if uneven.

    `values` is the coordinate as numbers. If it holds times, `clock` is the rule that converted
    them. A coordinate with a single value gets a step of 1.
    """
    times = as_times(coordinate) if clock and clock.unit == "days" and not clock.calendar else None
    if times is not None:  # differences of datetime64 values are exact, unlike those of floats
        values = Times(times.values - times.values[0]).days()
    if len(values) < 2:
        return 1.0
    numbers = values.astype(np.float64)
    step = (numbers[-1] - numbers[0]) / (len(numbers) - 1)
    eps = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
    rounding = min(4 * eps * np.abs(numbers).max(), abs(step) / 8)
    is_even = np.all(np.abs(np.diff(numbers) - step) <= 1e-6 * abs(step) + rounding)
    drift = np.abs(numbers - numbers[0] - step * np.arange(len(numbers))).max()
    return float(step) if is_even and drift <= abs(step) / 4 and step != 0 else None
