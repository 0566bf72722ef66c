"""Checking that an argument's labels are those of the data, since values are paired by position."""

import contextlib
import itertools
import re
from typing import Any

import numpy as np

from bsjax._data import tables
from bsjax._data.times import Times, as_times

# Parts of an error message, in which {} stands for the argument that has the reference labels.
_OTHER_ORDER = "has {}'s labels in another order"
_OTHER_TIMES = "is indexed by other times than {}'s"


def labels_of(data: Any) -> tuple[Any, ...]:
    """Return the indexes of a pandas or xarray object, as a tuple.

    A pandas index gives a tuple of just itself, and an object without labels gives ().
    """
    if hasattr(data, "iloc"):
        return tuple(data.axes)
    if hasattr(data, "indexes"):
        return tuple(data.indexes.values())
    return (data,) if hasattr(data, "nlevels") else ()


def row_index(table: Any) -> Any:
    """Return the index of the rows of a pandas or xarray object, or () if there is none."""
    if hasattr(table, "dims"):
        return table.indexes.get(table.dims[0], ()) if table.dims else ()
    return table.index if hasattr(table, "iloc") else ()


def text_coordinates(data: Any, axis: int) -> tuple[Any, ...]:
    """Return the values of every text coordinate along one axis of an xarray object."""
    along = tuple(getattr(data, "dims", ()))[axis:][:1]
    coordinates = data.coords.values() if along else ()
    return tuple(
        array.values for array in coordinates if array.dims == along and array.dtype.kind in "OSUT"
    )


def times_or_none(points: Any) -> Any:
    """Return `points` if they are dates or durations, and otherwise None.

    It picks out the points that can be checked against the row labels of an argument such as
    `covariates`. Plain numbers are not checked, since numeric labels may be just row numbers.
    """
    return points if as_times(points) else None


def names_in(labels: Any) -> np.ndarray:
    """Convert labels to an array of text. A MultiIndex loses the levels that never vary."""
    if getattr(labels, "nlevels", 1) > 1:
        levels = [names_in(labels.get_level_values(number)) for number in range(labels.nlevels)]
        varying = [level for level in levels if len(set(level)) > 1] or levels[-1:]
        return np.array([", ".join(parts) for parts in zip(*varying, strict=True)])
    return np.array(
        [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
    )


def _keys(labels: Any) -> np.ndarray:
    """Convert labels to keys for comparing, which ignore type, case and surrounding spaces."""
    if np.asarray(labels).dtype.kind in "iuf":
        return np.asarray(labels, float)
    text = np.char.lower(np.char.strip(names_in(labels)))
    with contextlib.suppress(ValueError):
        return text.astype(float)
    return text


def _numbers_within(labels: Any) -> np.ndarray:
    """Return the first whole number in each label, such as 105 in "station_105", or NaN if none."""
    matches = (re.search(r"\d+", name) for name in names_in(labels))
    return np.array([float(match[0]) if match else np.nan for match in matches])


def _is_reordered(first: np.ndarray, second: np.ndarray) -> bool:
    return not _are_same(first, second) and _are_same(np.sort(first), np.sort(second))


def _as_dates(labels: Any) -> list[Times]:
    """Return every reading of the labels as times, which is an empty list if they are not times.

    Text such as "01/02/2024" is read both with the month first and with the day first.
    """
    if times := as_times(labels):
        return [times]
    readings = []
    if getattr(labels, "inferred_type", "") in {"string", "categorical", "integer"}:
        import pandas

        text = names_in(labels)
        is_date = np.char.str_len(text).min(initial=8) >= 6  # shorter ones are row numbers or codes
        for is_day_first in (False, True)[: 2 * is_date]:
            with contextlib.suppress(ValueError):
                readings.append(
                    as_times(pandas.to_datetime(text, format="mixed", dayfirst=is_day_first))
                )
    return list(filter(None, readings))


def _mismatch_in_times(labels: Any, reference: Any) -> str | None:
    """Return a phrase for an error, saying how the times `labels` differ from `reference`.

    It is "" if they agree, and None if either cannot be read as times.
    """
    pairs = list(itertools.product(_as_dates(labels), _as_dates(reference)))
    if not pairs or any(itertools.starmap(Times.same_as, pairs)):
        return "" if pairs else None
    sorted_pair = (times._replace(values=np.sort(times.values)) for times in pairs[0])
    return _OTHER_ORDER if Times.same_as(*sorted_pair) else _OTHER_TIMES


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two arrays of normalised labels are equal, entry by entry.

    Numeric labels may differ by a quarter of the smallest gap between those of `first`.
    """
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return first.tolist() == second.tolist()
    gaps = np.diff(np.unique(first[np.isfinite(first)]))
    tolerance = gaps.min() / 4 if len(gaps) else 0
    return bool(np.allclose(first, second, 0, tolerance, equal_nan=True))


def _may_be_row_numbers(labels: Any) -> bool:
    return getattr(labels, "name", None) is None and np.asarray(labels).dtype.kind in "iu"


def _mismatch(labels: Any, reference: Any, are_columns: bool) -> str | None:
    """Return a phrase for an error message that says how `labels` differ from `reference`.

    It is "" if they agree, and None if they are too unrelated to compare, as row numbers are to
    other labels. If `are_columns`, the labels are a table's column names, and are unrelated if they
    share no name with `reference`: error bars "a_err" and "b_err" for channels "a" and "b".
    """
    if as_times(labels) or as_times(reference):
        return _mismatch_in_times(labels, reference)
    if hasattr(labels, "equals") and labels.equals(reference):
        return ""
    first, second = _keys(labels), _keys(reference)
    if _are_same(first, second):
        return ""
    is_row_numbers = any(_are_same(keys, np.arange(float(len(keys)))) for keys in (first, second))
    if _is_reordered(first, second) or _is_reordered(*map(_numbers_within, (labels, reference))):
        return _OTHER_ORDER
    may_differ = are_columns or _may_be_row_numbers(labels) or _may_be_row_numbers(reference)
    if is_row_numbers or (may_differ and set(first.tolist()).isdisjoint(second.tolist())):
        return None
    pairs = zip(names_in(labels), names_in(reference), first.tolist(), second.tolist(), strict=True)
    example = next(f"'{a}' in place of '{b}'" for a, b, key, wanted in pairs if key != wanted)
    return "has other labels than {}'s, such as " + example


def check_axis(
    name: str, labels: Any, candidates: tuple[Any, ...], whose: str, are_columns: bool = False
) -> None:
    """Raise if an argument's labels on one axis show that it is misaligned with another argument.

    `labels` belong to the argument `name`, and `candidates` holds the labels of each axis of the
    argument `whose`. It raises if they contradict a candidate of the same length and agree with
    none. If `are_columns`, the labels are column names, and entirely different names are accepted.
    """
    references = [
        other for other in candidates if np.ndim(other) == 1 and len(other) == len(labels)
    ]
    mismatches = [_mismatch(labels, other, are_columns) for other in references]
    if "" not in mismatches and any(mismatches):
        raise ValueError(
            f"{name} {next(filter(None, mismatches)).replace('{}', whose, 1)}. Reindex it like "
            f"{whose}, or pass plain values (to_numpy) to match them by position."
        )


def check_labels(
    name: str, data: Any, coordinates: tuple[Any, ...], dimensions: Any = (), whose: str = "y"
) -> None:
    """Raise if an argument's labels contradict those of the data that it is paired with.

    Args:
        name: The argument's name.
        data: The argument, in any container.
        coordinates: The labels along each axis of the data that the argument is paired with.
        dimensions: The names of those axes.
        whose: What the error calls those data, such as "y".
    """
    shared = [dim for dim in map(str, getattr(data, "dims", ())) if dim in (dimensions or ())]
    if shared != sorted(shared, key=list(dimensions or ()).index):
        raise ValueError(
            f"{name} has {whose}'s dimensions in another order, {tuple(shared)}, and would be "
            f"matched to {whose} by position. Transpose it like {whose}."
        )
    axes = () if hasattr(data, "nlevels") else labels_of(data)  # an index holds values here
    for number, labels in enumerate(axes):
        check_axis(name, labels, coordinates, whose, are_columns=0 < number == len(axes) - 1)
    if (frame := tables.wrapped(data)) is not None and len(frame.shape) > 1:
        names = [column.name for column in tables.columns(frame) if not column.dtype.is_temporal()]
        check_axis(name, np.array(names), coordinates, whose, are_columns=True)
