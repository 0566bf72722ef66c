"""Checking that an argument's labels are those of the data, since values are paired by position."""

import contextlib
import itertools
import re
from typing import Any

import numpy as np

from bsjax._data import tables
from bsjax._data.times import Times, as_times

_OTHER_ORDER = "has {}'s labels in another order"
_OTHER_TIMES = "is indexed by other times than {}'s"


def labels_of(data: Any) -> tuple[Any, ...]:
    """The indexes of a pandas or xarray object, or the object itself if it is an index."""
    if hasattr(data, "iloc"):
        return tuple(data.axes)
    if hasattr(data, "indexes"):
        return tuple(data.indexes.values())
    return (data,) if hasattr(data, "is_unique") else ()


def row_index(table: Any) -> Any:
    """The labels of a table's rows, which are none for a bare array or an index of places."""
    if hasattr(table, "dims"):
        return table.indexes.get(table.dims[0], ()) if table.dims else ()
    return table.index if hasattr(table, "iloc") else ()


def other_names(data: Any, axis: int) -> tuple[Any, ...]:
    """The coordinates of text along one dimension of an xarray object, its index or not."""
    along = tuple(getattr(data, "dims", ()))[axis:][:1]
    coordinates = data.coords.values() if along else ()
    return tuple(
        own.values for own in coordinates if own.dims == along and own.dtype.kind in "OSUT"
    )


def only_times(points: Any) -> Any:
    """Given points if they are times, which may then label rows too; and else None."""
    return points if as_times(points) else None


def names_in(labels: Any) -> np.ndarray:
    """Labels as text. A pivoted table's columns lose the levels that are the same for all."""
    if getattr(labels, "nlevels", 1) > 1:
        levels = [names_in(labels.get_level_values(number)) for number in range(labels.nlevels)]
        varying = [level for level in levels if len(set(level)) > 1] or levels[-1:]
        return np.array([", ".join(parts) for parts in zip(*varying, strict=True)])
    return np.array([own.decode() if isinstance(own, bytes) else str(own) for own in labels])


def _keys(labels: Any) -> np.ndarray:
    """Labels in a form that ignores their type, their case and the spaces around them."""
    if np.asarray(labels).dtype.kind in "iuf":
        return np.asarray(labels, float)
    text = np.char.lower(np.char.strip(names_in(labels)))
    with contextlib.suppress(ValueError):
        return text.astype(float)
    return text


def _numbers_within(labels: Any) -> np.ndarray:
    """The first whole number in each label, such as 105 in "station_105"; or NaN."""
    found = (re.search(r"\d+", name) for name in names_in(labels))
    return np.array([float(own[0]) if own else np.nan for own in found])


def _is_reordered(first: np.ndarray, second: np.ndarray) -> bool:
    return not _are_same(first, second) and _are_same(np.sort(first), np.sort(second))


def _as_dates(labels: Any) -> list[Times]:
    """The times that labels hold; or those that they spell out, with the month or the day first."""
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


def _mismatch_in_times(own: Any, other: Any) -> str | None:
    pairs = list(itertools.product(_as_dates(own), _as_dates(other)))
    if not pairs or any(itertools.starmap(Times.are, pairs)):
        return "" if pairs else None
    in_order = (times._replace(values=np.sort(times.values)) for times in pairs[0])
    return _OTHER_ORDER if Times.are(*in_order) else _OTHER_TIMES


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays of `_keys` are equal. Coordinates may differ by their rounding."""
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return first.tolist() == second.tolist()
    gaps = np.diff(np.unique(first[np.isfinite(first)]))
    tolerance = gaps.min() / 4 if len(gaps) else 0
    return bool(np.allclose(first, second, 0, tolerance, equal_nan=True))


def _may_be_row_numbers(labels: Any) -> bool:
    return getattr(labels, "name", None) is None and np.asarray(labels).dtype.kind in "iu"


def _mismatch(own: Any, other: Any, are_columns: bool) -> str | None:
    """How `own` labels disagree, in words; "" if they agree, and None if nothing can be said.

    Row numbers say nothing of other labels. Nor do the columns of a table that has none of the
    other's names, as error bars called "a_err" and "b_err" have not.
    """
    if as_times(own) or as_times(other):
        return _mismatch_in_times(own, other)
    if hasattr(own, "equals") and own.equals(other):
        return ""
    first, second = _keys(own), _keys(other)
    if _are_same(first, second):
        return ""
    counts_rows = any(_are_same(keys, np.arange(float(len(keys)))) for keys in (first, second))
    if _is_reordered(first, second) or _is_reordered(*map(_numbers_within, (own, other))):
        return _OTHER_ORDER
    may_differ = are_columns or _may_be_row_numbers(own) or _may_be_row_numbers(other)
    if counts_rows or (may_differ and set(first.tolist()).isdisjoint(second.tolist())):
        return None
    pairs = zip(names_in(own), names_in(other), first.tolist(), second.tolist(), strict=True)
    example = next(f"'{a}' in place of '{b}'" for a, b, key, wanted in pairs if key != wanted)
    return "has other labels than {}'s, such as " + example


def check_axis(
    name: str, labels: Any, candidates: tuple[Any, ...], whose: str, are_columns: bool = False
) -> None:
    """Raise if the labels of one axis disagree with all the `candidates` of their length."""
    rivals = [own for own in candidates if np.ndim(own) == 1 and len(own) == len(labels)]
    verdicts = [_mismatch(labels, other, are_columns) for other in rivals]
    if "" not in verdicts and any(verdicts):
        raise ValueError(
            f"{name} {next(filter(None, verdicts)).replace('{}', whose, 1)}. Reindex it like "
            f"{whose}, or pass plain values (to_numpy) to match them by position."
        )


def check_labels(
    name: str, data: Any, coordinates: tuple[Any, ...], dimensions: Any = (), whose: str = "y"
) -> None:
    """Raise unless the labels of the argument `data` agree with these of the data, or say nothing.

    Args:
        name: The argument's name.
        data: The argument, in any container.
        coordinates: The labels along each axis that it may be paired with.
        dimensions: The names of those axes.
        whose: The argument that has those axes.
    """
    shared = [own for own in map(str, getattr(data, "dims", ())) if own in (dimensions or ())]
    if shared != sorted(shared, key=list(dimensions or ()).index):
        raise ValueError(
            f"{name} has {whose}'s dimensions in another order, {tuple(shared)}, and would be "
            f"matched to {whose} by position. Transpose it like {whose}."
        )
    axes = () if hasattr(data, "is_unique") and not hasattr(data, "iloc") else labels_of(data)
    for number, labels in enumerate(axes):
        check_axis(name, labels, coordinates, whose, are_columns=0 < number == len(axes) - 1)
    if (frame := tables.wrapped(data)) is not None and len(frame.shape) > 1:
        names = [own.name for own in tables.columns(frame) if not own.dtype.is_temporal()]
        check_axis(name, np.array(names), coordinates, whose, are_columns=True)
