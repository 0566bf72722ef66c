"""Refusing labels and columns that would be read as something that they are not."""

import re
from typing import Any

import numpy as np

from bsjax._linalg.arrays import concrete

# The least and the greatest value of each pair of digits that may follow a year.
_DIGIT_PAIRS = {"%m": (1, 12), "%d": (1, 31), "%H": (0, 24), "%M": (0, 59), "%S": (0, 60)}
_YEARS = 1700, 2200
_FEWEST_ROWS = 4  # with fewer, numbers pass for dates or for a counter by chance
_COUNTER_NAME = re.compile(r"|index|level_0|Unnamed: \d+")  # as pandas and R write row numbers


def check_places(index: Any) -> None:
    """Raise for a pandas index that cannot say where its rows lie."""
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
    """The format of the dates whose digits these are, if as numbers they would be uneven."""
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
    """Raise for coordinates such as 20240131, which jump by 70 at the end of a month."""
    known = concrete(points)
    for column in [] if known is None else known.T:
        numbers = column[np.isfinite(column)]
        is_whole = len(numbers) >= _FEWEST_ROWS and not np.any(numbers % 1)
        if is_whole and (form := _date_format(numbers)):
            raise ValueError(
                f"{name} holds numbers such as {int(numbers[0])}, which look like the digits of "
                f"dates. Convert them, by pandas.to_datetime(..., format='{form}'). If they are "
                "true positions, subtract the first from all."
            )


def check_no_counter(record: Any) -> None:
    """Raise if a column of the `Record` that is to be fitted holds row numbers or even times."""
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
        is_named_so = name is not None and _COUNTER_NAME.fullmatch(name) and not np.any(seen % 1)
        if is_line or (is_named_so and len(np.unique(seen)) == len(seen)):
            raise ValueError(
                f"y's column {number if name is None else name!r} holds row numbers or even times, "
                "and no measurements. Drop it, or make it the index (index_col= in read_csv)."
            )
