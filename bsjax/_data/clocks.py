"""How times and other coordinates become numbers."""

from typing import Any, NamedTuple

import numpy as np

from bsjax._data.times import UNNAMED, UTC, Times, Workdays, as_times

_MONTHS_IN = {"months": 1, "years": 12}
# The day from which a date is counted, in a month of this length that starts on this day of the
# week. Climate models date a month by its middle.
_ANCHORS = {
    "start": lambda length, weekday: 0,
    "end": lambda length, weekday: length,
    "business start": lambda length, weekday: np.where(weekday > 4, 7 - weekday, 0),
    "business end": lambda length, weekday: length - np.maximum((weekday + length - 1) % 7 - 4, 0),
    "middle": lambda length, weekday: length / 2,
    "middle day": lambda length, weekday: length // 2,
}
_SAME_TIME = 1e-11  # in days: just under a microsecond


class Clock(NamedTuple):
    """The data's own way of telling time, which all later times must be able to follow."""

    unit: str  # "days", "calendar days", "business days", "months" or "years"
    anchor: str = "start"
    is_span: bool = False
    zone: str | None = None
    calendar: str | None = None
    is_dates: bool = False  # whether all were at midnight in their zone
    # The day, counted from 1970, from which "days" are counted. Days since 1970 itself are rounded
    # to a third of a microsecond.
    epoch: int = 0
    workdays: Workdays | None = None  # if the unit is "business days"

    @property
    def seconds(self) -> float | None:
        """In its unit, unless that has no fixed length."""
        return 86_400.0 if self.unit == "days" else None

    @property
    def kind(self) -> tuple[Any, ...]:
        """What two clocks share if their numbers differ only by their epochs."""
        return self.unit, self.anchor, self.is_span, self.zone, self.calendar, self.workdays

    def _check(self, name: str, times: Times) -> None:
        def kind(own: Any) -> str:
            calendar = f" in the calendar {own.calendar!r}" if own.calendar else ""
            return "time spans" if own.is_span else f"dates{calendar}"

        if kind(times) != kind(self):
            raise TypeError(
                f"{name} holds {kind(times)}, but the data were placed by {kind(self)}. Pass those."
            )
        if self.zone is None and times.zone is not None:
            raise TypeError(
                f"{name} has a time zone, but the data's times have none, so the two cannot be "
                f"compared. Give the data their zone, or drop that of {name} (tz_localize)."
            )
        is_dates = self.is_dates and _is_dates(times)
        if times.zone is None and self.zone not in {None, UTC} and not is_dates:
            raise TypeError(
                f"{name} has no time zone, but the data are in {self.zone}, so it could mean local "
                "time or UTC. Give it a zone (tz_localize). Pass an index, not its values."
            )

    def numbers(self, name: str, times: Times) -> np.ndarray:
        """In float64. Equal instants get equal numbers."""
        self._check(name, times)
        if self.unit == "days":
            if times.zone is not None or self.zone in {None, UTC}:
                return times.days(self.epoch)
            days = times.days()  # dates, which stand for their local midnight
            for _ in range(2):
                guess = np.round(np.nan_to_num(days) * 86_400).astype(np.int64).astype("M8[s]")
                days = days + times.days() - Times(guess, UTC).on_wall(self.zone).days()
            return (np.round(days * 86_400) - 86_400 * self.epoch) / 86_400
        local = times.on_wall(self.zone)
        if self.workdays is not None:
            return self.workdays.counted(local.days())
        if self.unit not in _MONTHS_IN:
            return local.days()
        # Every month counts as 31 days, so that one date in successive months is evenly spaced.
        month, days = _from_anchor(local, self.anchor)
        return (month + self.anchor.endswith("end") + days / 31) / _MONTHS_IN[self.unit]


def _from_anchor(times: Times, anchor: str) -> tuple[np.ndarray, np.ndarray]:
    """Each time's month, counted from 1970, and the days by which it follows the month's anchor."""
    month, passed, length = times.in_months()
    weekday = (np.round(times.days() - passed) + 3) % 7  # 1970 began on a Thursday
    return month, passed - _ANCHORS[anchor](length, weekday)


def _is_dates(times: Times) -> bool:
    return not np.any(np.nan_to_num(times.days()) % 1)


def _is_daily(times: Times) -> bool:
    return not np.any(np.diff(times.values.ravel()) % np.timedelta64(1, "D"))


def clock_for(times: Times) -> Clock:
    """The unit in which times step evenly: months, years or business days; and else days."""
    flat = times.values.ravel()
    times = times._replace(values=np.unique(flat[flat == flat]))  # NaT is not itself
    local = times.on_wall(times.zone)
    clock = Clock(
        unit="days",
        is_span=times.is_span,
        zone=times.zone,
        calendar=times.calendar,
        is_dates=times.zone not in {None, UNNAMED} and _is_dates(local),
    )
    if times.is_span or times.values.size < 2:
        return clock
    for anchor in (
        own for own in _ANCHORS if ("business" if times.calendar else "middle") not in own
    ):
        month, days = _from_anchor(local, anchor)
        days = np.floor(days) if anchor == "end" else days  # month ends may differ in their hour
        is_anchored = np.ptp(days) < _SAME_TIME and ("business" not in anchor or abs(days[0]) <= 1)
        if is_anchored and np.all(np.diff(month)):
            is_monthly = np.any(np.diff(month) % 12)
            return clock._replace(unit="months" if is_monthly else "years", anchor=anchor)
    if times.workdays is not None:
        return clock._replace(unit="business days", workdays=times.workdays)
    if times.zone is not None and _is_daily(local) and not _is_daily(times):
        return clock._replace(unit="calendar days")  # the clocks changed for the summer
    return clock._replace(epoch=int(times.days()[0] // 1))


def clock_of(x: Any) -> Clock | None:
    """How given points are read, if they are times."""
    times = as_times(x)
    return times and clock_for(times)


def coordinate_step(coordinate: Any, values: np.ndarray, clock: Clock | None) -> float | None:
    """The step of a coordinate that has these numbers: negative if they fall, None if uneven."""
    times = as_times(coordinate) if clock and clock.unit == "days" and not clock.calendar else None
    # Differences of times are exact.
    return regular_step(values if times is None else Times(times.values - times.values[0]).days())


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
