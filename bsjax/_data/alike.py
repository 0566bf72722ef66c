"""Whether several records can be of one process, and their places in common terms."""

import dataclasses
from typing import Any

import numpy as np

from bsjax._data.clocks import Clock
from bsjax._data.points import grid_indices
from bsjax._data.record import Record
from bsjax._data.times import as_times

_SAME_SHIFT = 1e-6  # in days; clocks change by far more


def points_of(record: Record) -> Any:
    """The (n, D) points of a grid, or those that were given."""
    if record.points is not None:
        return record.points
    return record.origin + grid_indices(record.shape, int) * record.spacing


def _shift(record: Record, clock: Clock) -> float | None:
    """What to add to a record's times for them to be this clock's, if any one number does."""
    own = record.labels.clock
    if own is None:
        return None
    if own.kind == clock.kind:
        return own.epoch - clock.epoch
    if own._replace(unit="calendar days").kind != clock.kind or own.unit != "days":
        return None
    # Local days are as even as any others, in a record during which the clocks did not change.
    times = as_times(record.coordinates[0])
    assert times is not None
    shifts = clock.numbers("y's index", times) - own.numbers("y's index", times)
    return shifts[0] if np.ptp(shifts) < _SAME_SHIFT else None


def on_one_clock(records: list[Record]) -> list[Record]:
    """The records, with their times counted alike wherever they can be."""
    clocks = [own.labels.clock for own in records if own.labels.clock]
    if not clocks:
        return records
    clock = next((own for own in clocks if own.unit == "calendar days"), clocks[0])
    clock = clock._replace(is_dates=all(own.is_dates for own in clocks))

    def moved(record: Record) -> Record:
        shift = _shift(record, clock)
        if shift is None:
            return record
        shifts = shift * (np.arange(record.ndim) == 0)
        clocks = clock, *record.labels.clocks[1:]
        return dataclasses.replace(
            record,
            origin=record.origin + shifts,
            points=None if record.points is None else record.points + shifts,
            labels=dataclasses.replace(record.labels, clocks=clocks),
        )

    return list(map(moved, records))


def _traits(record: Record) -> dict[str, Any]:
    clocks = record.labels.clocks
    return {
        "number of channels": (record.channels, record.has_channels),
        "channels' names or order": record.has_channels and record.labels.channels,
        "number of axes": record.ndim,
        "axes' names or order": record.ndim > 1 and record.labels.axes,
        "time zone": [own.zone for own in clocks if own and own.zone],
        "kind or unit of time": [own and own.kind for own in clocks],
        "direction of its coordinates": record.reversed_axes,
    }


def check_alike(records: list[Record]) -> None:
    """Raise for a record that differs from the first in more than its values and places."""
    first = _traits(records[0])
    for number, own in enumerate(records):
        for what, trait in _traits(own).items():
            if trait != first[what]:
                remedy = "; pass plain numbers as x= to place them yourself" * (not own.has_sites)
                raise ValueError(
                    f"y's record {number} differs from the first in its {what}. Records of one "
                    f"process must agree in that{remedy}."
                )
