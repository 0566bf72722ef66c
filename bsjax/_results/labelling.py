"""Results at new points, in the kind of container that y came in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from bsjax._data.containers import plain_values
from bsjax._data.indexes import Bits, Description, label_from_json, restore_index, zone_argument
from bsjax._data.locations import target_columns
from bsjax._data.matching import labels_of
from bsjax._data.times import UTC, Times, as_times
from bsjax._data.wrapping import Wrapping, as_frame, restore_coordinate

_POINT = "point"  # the dimension along which targets of several axes lie


class _Container(NamedTuple):
    """What held one record of y."""

    whole: Description  # of all records
    told: Description
    bits: Bits
    record: int


def labelled_at(
    values: Inexact[np.ndarray, "t columns"],
    targets: Any,
    columns: Sequence[Any] | None,
    wrapping: Wrapping,
    record: int = 0,
) -> Any:
    """The values in y's kind of container, with a row for each target. They stay bare if y was.

    Args:
        values: On the host.
        targets: As the user passed them, and already checked.
        columns: Their names. None means y's own, and no axis for them if y had none.
        wrapping: What held y.
        record: The replicate whose labels the result takes.
    """
    whole = wrapping.told
    told = whole["containers"][0 if whole["is_stack"] else record]
    has_columns = whole["has_channels"] or columns is not None
    if told is None:
        return values if has_columns else values[:, 0]
    container = _Container(whole, told, np.asarray(wrapping.bits), record)
    if told["library"] == "pandas":
        return _in_pandas(values, targets, columns, container)
    if told["library"] == "xarray":
        return _in_xarray(values if has_columns else values[:, 0], targets, columns, container)
    return _in_frame(values, targets, columns, container)


def row_labels(table: Any, count: int) -> Any:
    """The index of a pandas or xarray object with so many rows, or else the `range` of them."""
    for labels in labels_of(table)[:1]:
        if len(labels) == count and list(labels) != list(range(count)):
            return labels
    return range(count)


def _index(column: Any, name: Any, zone: str | None) -> Any:
    """One coordinate of the targets as a pandas index, with times in the data's zone."""
    import pandas

    times = as_times(column)
    if times is None:
        return pandas.Index(np.ravel(plain_values("x_new", column)), name=name)
    given = np.ravel(np.asarray(column, object))[:1] if times.zone is None else ()
    if any(isinstance(item, pandas.Period) for item in given):
        return pandas.PeriodIndex(np.ravel(np.asarray(column, object)), name=name)
    index = pandas.Index(times.values.ravel(), name=name)
    if zone is not None and times.zone is None:
        return index.tz_localize(zone_argument(zone), ambiguous=True, nonexistent="shift_forward")
    if zone is not None:
        index = index.tz_localize(UTC).tz_convert(zone_argument(zone))
    if getattr(column, "freq", None) is not None and index.equals(column):
        return column.rename(name)
    return index


def _indexes(targets: Any, whole: Description) -> list[Any]:
    """An index for each axis, named as the data's axis or else as the targets'."""
    found = target_columns(targets, tuple(whole["axes"]))
    return [
        _index(column, name or getattr(column, "name", None), zone)
        for column, name, zone in zip(found, whole["axes"], whole["zones"], strict=True)
    ]


def _in_pandas(
    values: Inexact[np.ndarray, "t columns"], targets: Any, columns: Any, container: _Container
) -> Any:
    import pandas

    whole, told, bits, record = container
    if whole["has_x"] and hasattr(targets, "iloc"):  # y's index named rows, and so does theirs
        index = targets.index
    else:
        indexes = _indexes(targets, whole)
        index = indexes[0] if len(indexes) == 1 else pandas.MultiIndex.from_arrays(indexes)
    if columns is None and whole["has_channels"]:
        columns = restore_index(told["indexes"][-1], bits)
    if columns is not None:
        return pandas.DataFrame(values, index, columns)
    name = label_from_json(told["name"])
    if whole["is_stack"]:
        name = restore_index(told["indexes"][0], bits)[record]
    return pandas.Series(values[:, 0], index, name=name)


def _in_xarray(
    values: Inexact[np.ndarray, "t ..."], targets: Any, columns: Any, container: _Container
) -> Any:
    import xarray

    whole, told, bits, record = container
    names = told["dimensions"]
    of_records = names[: whole["is_stack"]]
    of_columns = (names[-1:] if whole["has_channels"] else ["column"])[: values.ndim - 1]
    of_places = [name for name in names if name not in of_records + of_columns]
    rows = of_places[0] if len(of_places) == 1 else _POINT

    coordinates = {}
    kept = {*of_records, *(of_columns if columns is None else ())}
    for own in told["coordinates"]:
        if kept.issuperset(own["dimensions"]):
            chosen = dict.fromkeys(of_records, record)
            coordinates[own["name"]] = restore_coordinate(own, bits).isel(chosen, "ignore")
    if not isinstance(columns, range | None):  # row numbers could pass for places
        coordinates[of_columns[0]] = xarray.Variable(of_columns, np.asarray(columns))
    for axis, index in enumerate(_indexes(targets, whole)):
        name = index.name or f"x{axis}"
        if not whole["has_x"]:
            name = told["placed_by"][len(of_records) + axis] or name
        coordinates[name] = xarray.Variable(rows, index)
    array = xarray.DataArray(values, coordinates, [rows, *of_columns])
    array.name = label_from_json(told["name"])
    stacked = {name: own for name, own in told["stacked"].items() if name in kept - {*of_records}}
    return array.set_index(stacked) if stacked else array


def _in_frame(
    values: Inexact[np.ndarray, "t columns"], targets: Any, columns: Any, container: _Container
) -> Any:
    told = container.told
    if container.whole["is_stack"]:  # y's columns were places
        return as_frame(told | {"type": "Series", "columns": [""]}, values, None)
    own = told["times"]
    if columns is not None:
        names = [own["name"]] if own else []
        told = told | {"type": "table", "columns": [*names, *map(str, columns)]}
    times = as_times(targets) if own else None
    if times is None:
        others = [name for name in told["columns"] if not own or name != own["name"]]
        return as_frame(told | {"columns": others, "times": None}, values, None)
    return as_frame(told, values, _like_column(times, own))


def _like_column(times: Times, told: Description) -> Times:
    """In the zone of y's column of times, and in its unit if that holds them."""
    values = times.values.ravel()
    zone = told["zone"]
    if zone is not None and times.zone is None:  # dates, which stand for their local midnight
        readings = values
        for _ in range(2):
            values = values + (readings - Times(values, UTC).as_local_time(zone).values)
    cast = values.astype(told["values"]["dtype"])
    if np.any(cast.astype(values.dtype) != values):
        is_fine = np.datetime_data(values.dtype)[0] == "ns"
        cast = values if is_fine else values.astype(f"{values.dtype.kind}8[us]")
    return Times(cast, zone)
