"""Checking that several records can be replicates of one process, and aligning their times."""

import dataclasses
from typing import Any

import numpy as np

from bsjax._data.clocks import Clock
from bsjax._data.points import grid_indices
from bsjax._data.record import Record
from bsjax._data.times import as_times

_SAME_SHIFT = 1e-6  # in days: above rounding, and far below the hour of daylight saving


def record_points(record: Record) -> Any:
    """Return a record's points as an (n, D) array, whether they are on a grid or scattered."""
    if record.points is not None:
        return record.points
    return record.origin + grid_indices(record.shape, int) * record.spacing


def _time_shift(record: Record, clock: Clock) -> float | None:
    """Return the offset that makes a record's times, as numbers, count from the zero of `clock`.

    A `Clock` is a rule for converting dates to numbers, and each record starts with its own.
    Returns None if the record has no times, or if its rule and `clock` differ by more than a
    constant.
    """
    record_clock = record.labels.clock
    if record_clock is None:
        return None
    if record_clock.kind == clock.kind:
        return record_clock.epoch - clock.epoch
    if (
        record_clock._replace(unit="calendar days").kind != clock.kind
        or record_clock.unit != "days"
    ):
        return None
    # Elapsed days and local calendar days differ by a constant, unless daylight saving time began
    # or ended during the record.
    times = as_times(record.times)
    if times is None:  # the times are one column of a table
        return None
    shifts = clock.numbers("y's index", times) - record_clock.numbers("y's index", times)
    return shifts[0] if np.ptp(shifts) < _SAME_SHIFT else None


def on_common_clock(records: list[Record]) -> list[Record]:
    """Shift the records' numeric times to one shared unit and zero, so that they can be compared.

    A record whose times cannot be converted is returned unchanged, for `check_alike` to refuse.
    """
    clocks = [record.labels.clock for record in records if record.labels.clock]
    if not clocks:
        return records
    common = next((clock for clock in clocks if clock.unit == "calendar days"), clocks[0])
    common = common._replace(is_dates=all(clock.is_dates for clock in clocks))

    def converted(record: Record) -> Record:
        shift = _time_shift(record, common)
        if shift is None:
            return record
        shifts = shift * (np.arange(record.ndim) == 0)
        clocks = common, *record.labels.clocks[1:]
        return dataclasses.replace(
            record,
            origin=record.origin + shifts,
            points=None if record.points is None else record.points + shifts,
            labels=dataclasses.replace(record.labels, clocks=clocks),
        )

    return list(map(converted, records))


def _traits(record: Record) -> dict[str, Any]:
    """Return the properties that all replicates must share, such as their number of channels.

    Each key is the phrase that names the property in an error message.
    """
    clocks = record.labels.clocks
    return {
        "number of channels": (record.channels, record.has_channels),
        "channels' names or order": record.has_channels and record.labels.channels,
        "number of axes": record.ndim,
        "axes' names or order": record.ndim > 1 and record.labels.axes,
        "time zone": [clock.zone for clock in clocks if clock and clock.zone],
        "kind or unit of time": [clock and clock.kind for clock in clocks],
        "direction of its coordinates": record.reversed_axes,
    }


def check_alike(records: list[Record]) -> None:
    """Raise if a record's channels, axes or kind of time differ from the first record's."""
    first_traits = _traits(records[0])
    for number, record in enumerate(records):
        for what, trait in _traits(record).items():
            if trait != first_traits[what]:
                remedy = "" if record.has_sites else "; pass plain numbers as x= to place them"
                raise ValueError(
                    f"y's record {number} differs from the first in its {what}. Records of one "
                    f"process must agree in that{remedy}."
                )
