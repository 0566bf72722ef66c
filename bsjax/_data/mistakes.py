"""Refusing common mistakes in labels and columns, which would otherwise be silently misread."""

import re
from typing import Any

import numpy as np

from bsjax._linalg.arrays import concrete

# The least and the greatest value of each pair of digits that may follow a year.
_DIGIT_PAIRS = {"%m": (1, 12), "%d": (1, 31), "%H": (0, 24), "%M": (0, 59), "%S": (0, 60)}
_YEARS = 1700, 2200  # plausible years; a wider range would mistake more true positions for dates
_FEWEST_ROWS = 4  # with fewer, numbers pass for dates or for a counter by chance
_COUNTER_NAME = re.compile(r"|index|level_0|Unnamed: \d+")  # as pandas and R write row numbers


def check_index(index: Any) -> None:
    """Raise if the data's pandas index cannot serve as coordinates.

    That is so for a MultiIndex, and for unnamed row numbers that are out of order.
    """
    if getattr(index, "nlevels", 1) > 1:
        raise ValueError("y has a MultiIndex. Unstack it, or pass its points as x=.")
    is_numbered = getattr(index, "inferred_type", None) == "integer" and index.name is None
    is_shuffled = is_numbered and not index.is_monotonic_increasing
    if is_shuffled and np.array_equal(np.sort(index), np.arange(len(index))):
        raise ValueError(
            "y has the row numbers for its index, out of order, as after sorting its rows. Use "
            "reset_index(drop=True) to take the rows as they stand, or name the index if it holds "
            "their positions."
        )


def _date_format(numbers: np.ndarray) -> str | None:
    """Return the `strptime` format of numbers that look like dates, such as 20240131, or None.

    Numbers that differ only in their last field give None, since they are evenly spaced anyway.
    """
    years, days = np.divmod(numbers, 1000)
    has_years = _YEARS[0] <= years.min() < years.max() <= _YEARS[1]
    if has_years and days.min() >= 1 and days.max() <= 366:
        return "%Y%j"
    count = (len(str(int(numbers[0]))) - 4) // 2
    if not 0 < count <= len(_DIGIT_PAIRS):
        return None
    formats = list(_DIGIT_PAIRS)[:count]
    rest = numbers
    for name in reversed(formats):
        rest, field = np.divmod(rest, 100)
        if field.min() < _DIGIT_PAIRS[name][0] or field.max() > _DIGIT_PAIRS[name][1]:
            return None
    has_years = _YEARS[0] <= rest.min() and rest.max() <= _YEARS[1]
    return "%Y" + "".join(formats) if has_years and np.ptp(numbers // 100) > 0 else None


def check_not_date_digits(name: str, points: Any) -> None:
    """Raise for coordinates that are dates written as numbers, such as 20240131.

    As numbers they would be unevenly spaced, with a jump at the end of each month.
    """
    host = concrete(points)
    for column in [] if host is None else host.T:
        numbers = column[np.isfinite(column)]
        is_whole = len(numbers) >= _FEWEST_ROWS and not np.any(numbers % 1)
        if is_whole and (date_format := _date_format(numbers)):
            raise ValueError(
                f"{name} holds numbers such as {int(numbers[0])}, which look like the digits of "
                f"dates. Convert them, by pandas.to_datetime(..., format='{date_format}'). If "
                "they are true positions, subtract the first from all."
            )


def check_no_counter(record: Any) -> None:
    """Raise if a channel of a `Record` holds row numbers or evenly spaced times, and not data."""
    values = concrete(record.values)
    if values is None or record.ndim > 1 or record.channels == 1:
        return
    first_record = values[: len(values) // record.records]
    for number, (name, column) in enumerate(
        zip(record.labels.channels, first_record.T, strict=True)
    ):
        seen = 1.0 * column.real[~np.isnan(column)]
        steps = np.diff(seen)
        is_line = len(seen) >= _FEWEST_ROWS and np.ptp(steps) < 1e-6 * abs(steps[0])
        has_counter_name = (
            name is not None and _COUNTER_NAME.fullmatch(name) and not np.any(seen % 1)
        )
        if is_line or (has_counter_name and len(np.unique(seen)) == len(seen)):
            raise ValueError(
                f"y's column {number if name is None else name!r} holds row numbers or evenly "
                "spaced times, and no measurements. Drop it, or make it the index (index_col= in "
                "read_csv)."
            )
