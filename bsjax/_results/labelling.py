"""Putting predictions at new points into the kind of container that y came in."""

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

_POINT = "point"  # the xarray dimension that lists the targets of a field


class _Container(NamedTuple):
    """The stored description of the pandas, xarray or other container that held one record of y."""

    dataset: Description  # of y as a whole, with all its records
    description: Description  # of this record's own container
    bits: Bits  # the numbers and times among the labels
    record: int


def labelled_at(
    values: Inexact[np.ndarray, "t columns"],
    targets: Any,
    columns: Sequence[Any] | None,
    wrapping: Wrapping,
    record: int = 0,
) -> Any:
    """Put predicted `values` in the kind of container that the fitted data y came in.

    That may be a pandas, xarray, polars or Arrow object, with a row for each prediction target. If
    y was a bare array, so is the result.

    Args:
        values: A NumPy array with a column for each channel or site.
        targets: The points as the user passed them, already checked.
        columns: The columns' names. None takes y's own, or drops that axis if y had none.
        wrapping: The description of y's container.
        record: The replicate whose labels the result takes.
    """
    dataset = wrapping.told
    description = dataset["containers"][0 if dataset["is_stack"] else record]
    has_columns = dataset["has_channels"] or columns is not None
    if description is None:
        return values if has_columns else values[:, 0]
    container = _Container(dataset, description, np.asarray(wrapping.bits), record)
    if description["library"] == "pandas":
        return _in_pandas(values, targets, columns, container)
    if description["library"] == "xarray":
        return _in_xarray(values if has_columns else values[:, 0], targets, columns, container)
    return _in_frame(values, targets, columns, container)


def row_labels(table: Any, count: int) -> Any:
    """Return the index of a pandas or xarray `table` of `count` rows, or else `range(count)`."""
    for labels in labels_of(table)[:1]:
        if len(labels) == count and list(labels) != list(range(count)):
            return labels
    return range(count)


def _index(column: Any, name: Any, zone: str | None) -> Any:
    """Return one coordinate of the prediction points as a pandas index, with times in `zone`."""
    import pandas

    times = as_times(column)
    if times is None:
        return pandas.Index(np.ravel(plain_values("x_new", column)), name=name)
    first_items = np.ravel(np.asarray(column, object))[:1] if times.zone is None else ()
    if any(isinstance(item, pandas.Period) for item in first_items):
        return pandas.PeriodIndex(np.ravel(np.asarray(column, object)), name=name)
    index = pandas.Index(times.values.ravel(), name=name)
    if zone is not None and times.zone is None:
        return index.tz_localize(zone_argument(zone), ambiguous=True, nonexistent="shift_forward")
    if zone is not None:
        index = index.tz_localize(UTC).tz_convert(zone_argument(zone))
    if getattr(column, "freq", None) is not None and index.equals(column):
        return column.rename(name)
    return index


def _indexes(targets: Any, dataset: Description) -> list[Any]:
    """Return a pandas index for each coordinate of the prediction points `targets`.

    `dataset` describes the fitted data, and gives each index its name and time zone.
    """
    columns = target_columns(targets, tuple(dataset["axes"]))
    return [
        _index(column, name or getattr(column, "name", None), zone)
        for column, name, zone in zip(columns, dataset["axes"], dataset["zones"], strict=True)
    ]


def _in_pandas(
    values: Inexact[np.ndarray, "t columns"], targets: Any, columns: Any, container: _Container
) -> Any:
    """Return predicted `values` as a Series or a DataFrame, indexed by the points `targets`.

    `container` describes the fitted data's pandas object, whose column names are used unless
    `columns` gives others.
    """
    import pandas

    dataset, description, bits, record = container
    # When x gave the points, y's index only named its rows, so keep the targets' row names too.
    if dataset["has_x"] and hasattr(targets, "iloc"):
        index = targets.index
    else:
        indexes = _indexes(targets, dataset)
        index = indexes[0] if len(indexes) == 1 else pandas.MultiIndex.from_arrays(indexes)
    if columns is None and dataset["has_channels"]:
        columns = restore_index(description["indexes"][-1], bits)
    if columns is not None:
        return pandas.DataFrame(values, index, columns)
    name = label_from_json(description["name"])
    if dataset["is_stack"]:
        name = restore_index(description["indexes"][0], bits)[record]
    return pandas.Series(values[:, 0], index, name=name)


def _in_xarray(
    values: Inexact[np.ndarray, "t ..."], targets: Any, columns: Any, container: _Container
) -> Any:
    """Return predicted `values` as a DataArray, with the points `targets` as coordinates.

    `container` describes the fitted data's DataArray, whose replicate and channel labels are kept.
    `columns`, unless None, replaces the channel labels.
    """
    import xarray

    dataset, description, bits, record = container
    names = description["dimensions"]
    record_dims = names[: dataset["is_stack"]]
    column_dims = (names[-1:] if dataset["has_channels"] else ["column"])[: values.ndim - 1]
    space_dims = [name for name in names if name not in record_dims + column_dims]
    row_dim = space_dims[0] if len(space_dims) == 1 else _POINT

    coordinates = {}
    kept_dims = {*record_dims, *(column_dims if columns is None else ())}
    for coordinate in description["coordinates"]:
        if kept_dims.issuperset(coordinate["dimensions"]):
            chosen = dict.fromkeys(record_dims, record)
            coordinates[coordinate["name"]] = restore_coordinate(coordinate, bits).isel(
                chosen, "ignore"
            )
    if not isinstance(columns, range | None):  # row numbers could be taken for locations
        coordinates[column_dims[0]] = xarray.Variable(column_dims, np.asarray(columns))
    for axis, index in enumerate(_indexes(targets, dataset)):
        name = index.name or f"x{axis}"
        if not dataset["has_x"]:
            name = description["placed_by"][len(record_dims) + axis] or name
        coordinates[name] = xarray.Variable(row_dim, index)
    array = xarray.DataArray(values, coordinates, [row_dim, *column_dims])
    array.name = label_from_json(description["name"])
    stacked = {
        name: levels
        for name, levels in description["stacked"].items()
        if name in kept_dims - {*record_dims}
    }
    return array.set_index(stacked) if stacked else array


def _in_frame(
    values: Inexact[np.ndarray, "t columns"], targets: Any, columns: Any, container: _Container
) -> Any:
    """Return predicted `values` as a polars or Arrow table or column, like the fitted data's.

    `container` describes those data. If they had a time column, it is filled from `targets`.
    `columns`, unless None, replaces their column names.
    """
    description = container.description
    if container.dataset["is_stack"]:  # y's columns were points, so the result is one column
        return as_frame(description | {"type": "Series", "columns": [""]}, values, None)
    time_column = description["times"]
    if columns is not None:
        names = [time_column["name"]] if time_column else []
        description = description | {"type": "table", "columns": [*names, *map(str, columns)]}
    times = as_times(targets) if time_column else None
    if times is None:
        others = [
            name
            for name in description["columns"]
            if not time_column or name != time_column["name"]
        ]
        return as_frame(description | {"columns": others, "times": None}, values, None)
    return as_frame(description, values, _as_in_time_column(times, time_column))


def _as_in_time_column(times: Times, description: Description) -> Times:
    """Convert `times` to the zone of a table's time column, and to its unit if that loses nothing.

    `description` is the stored description of that column in the fitted data.
    """
    values = times.values.ravel()
    zone = description["zone"]
    if zone is not None and times.zone is None:  # dates, which stand for their local midnight
        readings = values
        for _ in range(2):
            values = values + (readings - Times(values, UTC).as_local_time(zone).values)
    cast = values.astype(description["values"]["dtype"])
    if np.any(cast.astype(values.dtype) != values):
        is_fine = np.datetime_data(values.dtype)[0] == "ns"
        cast = values if is_fine else values.astype(f"{values.dtype.kind}8[us]")
    return Times(cast, zone)
