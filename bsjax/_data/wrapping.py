"""Remembering the container that y came in, so that results can be returned in the same kind."""

import json
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Inexact, UInt32

from bsjax._data import tables
from bsjax._data.containers import Labels, placing_coordinate, unwrap
from bsjax._data.indexes import (
    Bits,
    Description,
    Store,
    describe_index,
    label_as_json,
    label_from_json,
    restore_index,
    stored,
    zone_argument,
)
from bsjax._data.layout import LIST, STACK, Layout
from bsjax._data.times import UTC, Times
from bsjax._linalg.arrays import Either


class Wrapping(eqx.Module):
    """A description of the pandas, xarray, polars or Arrow container that the user's data came in.

    It holds the container's labels but not its values, and serves to return results in the same
    kind of container. It holds none of those libraries' objects, so it can be saved with a fit.
    """

    description: str = eqx.field(static=True)  # JSON
    bits: UInt32[Either, "W"]  # the numbers and times among the labels, packed by a `Store`

    @classmethod
    def of(cls, y: Any, labels: Labels, layout: Layout, spacing: Any, x: Any) -> "Wrapping | None":
        """Describe the container of the data y, or return None if y is a bare array.

        It also notes the axes' names and time zones from `labels`, y's arrangement from `layout`,
        and whether the user passed `spacing` or `x`.
        """
        store = Store()
        is_listed = isinstance(y, list | tuple) and layout.form == LIST
        is_stack = layout.form == STACK
        containers = [_describe(record, store, is_stack) for record in (y if is_listed else [y])]
        if not any(containers):
            return None
        description = {
            "containers": containers,
            "is_stack": is_stack,
            "has_channels": layout.has_channels,
            "has_spacing": spacing is not None,
            "has_x": x is not None,
            "axes": labels.axes,
            "zones": [clock and clock.zone for clock in labels.clocks],
        }
        return cls(json.dumps(description), store.bits())

    @property
    def told(self) -> Description:
        """The stored JSON description of the data's container and labels, as a dictionary."""
        return json.loads(self.description)

    def wrap_like_y(self, values: Any) -> Any:
        """Put values that have y's shape into the same kind of container, with y's labels."""
        containers = self.told["containers"]
        bits = np.asarray(self.bits)
        if isinstance(values, list):
            pairs = zip(containers, values, strict=True)
            return [_wrap(description, bits, record) for description, record in pairs]
        return _wrap(containers[0], bits, values)


def _describe(data: Any, store: Store, is_stack: bool) -> Description | None:
    """Return a JSON-ready description of a container and its labels, or None for a bare array.

    Labels that are numbers or times are appended to the binary buffer `store`. `is_stack` says that
    the container's rows are replicates.
    """
    if (frame := tables.wrapped(data)) is not None:
        return _describe_frame(data, frame, store, is_stack)
    if hasattr(data, "iloc"):
        return {
            "library": "pandas",
            "name": label_as_json(data.name) if data.ndim == 1 else None,
            "indexes": [describe_index(index, store) for index in data.axes],
        }
    return _describe_xarray(data, store) if hasattr(data, "coords") else None


def _placed_by(data: Any, dimension: Any) -> str | None:
    """Return the name of the coordinate that gives an xarray dimension's positions, or None."""
    placing = placing_coordinate(data, dimension)
    along = (name for name, coordinate in data.coords.items() if coordinate.dims == (dimension,))
    return next((str(name) for name in along if data[name].to_index().equals(placing)), None)


def _describe_xarray(data: Any, store: Store) -> Description:
    """Return a JSON-ready description of a DataArray's name, dimensions and coordinates.

    Coordinates that are numbers or times are appended to the binary buffer `store`.
    """
    import pandas

    coordinates = []
    stacked = {}
    for name, coordinate in data.coords.items():
        index = (
            coordinate.variable.to_index()
            if coordinate.ndim == 1
            else pandas.Index(coordinate.values.ravel())
        )
        if index.nlevels > 1:  # its levels are coordinates too
            stacked[str(name)] = list(index.names)
            continue
        coordinates.append(
            {
                "name": str(name),
                "dimensions": list(map(str, coordinate.dims)),
                "shape": coordinate.shape,
                "values": describe_index(index, store),
                "attributes": {
                    str(key): label_as_json(item)
                    for key, item in coordinate.attrs.items()
                    if np.isscalar(item)
                },
            }
        )
    return {
        "library": "xarray",
        "placed_by": [_placed_by(data, dimension) for dimension in data.dims],
        "name": label_as_json(data.name),
        "dimensions": list(map(str, data.dims)),
        "coordinates": coordinates,
        "stacked": stacked,
    }


def _describe_frame(data: Any, frame: Any, store: Store, is_stack: bool) -> Description:
    """Return a JSON-ready description of the polars or Arrow column or table `data`.

    `frame` is its narwhals wrapper. A column of times that dates the rows is appended to the binary
    buffer `store`. If `is_stack`, the rows are replicates, and no column dates them.
    """
    names = [column.name for column in tables.columns(frame)]
    unwrapped = unwrap("y", data, is_placed=not is_stack)
    time_name = unwrapped.dimensions[0] if unwrapped.dimensions else None
    times = None
    if time_name is not None:
        values, zone = tables.time_column(frame[time_name].to_native()) or (None, None)
        assert values is not None
        is_dates = str(frame[time_name].dtype) == "Date"
        values = values.astype("M8[D]") if is_dates else values
        times = {"name": time_name, "values": store.add(values), "zone": zone}
    return {
        "library": frame.implementation.name.lower(),
        "type": "table" if len(frame.shape) > 1 else type(data).__name__,
        "columns": names,
        "times": times,
    }


def _wrap(description: Description | None, bits: Bits, values: Inexact[np.ndarray, "..."]) -> Any:
    """Put `values` in the pandas, xarray, polars or Arrow container that `description` describes.

    `bits` is the uint32 buffer that holds its numeric and time labels. A `description` of None
    leaves the values as they are.
    """
    if description is None:
        return values
    if description["library"] == "pandas":
        import pandas

        indexes = [restore_index(index, bits) for index in description["indexes"]]
        if len(indexes) == 1:
            return pandas.Series(values, indexes[0], name=label_from_json(description["name"]))
        return pandas.DataFrame(values, *indexes)
    if description["library"] == "xarray":
        import xarray

        coordinates = {
            entry["name"]: restore_coordinate(entry, bits) for entry in description["coordinates"]
        }
        array = xarray.DataArray(values, coordinates, description["dimensions"])
        array.name = label_from_json(description["name"])
        return array.set_index(description["stacked"]) if description["stacked"] else array
    time_column = description["times"]
    times = time_column and Times(stored(time_column["values"], bits), time_column["zone"])
    return as_frame(description, values.reshape(len(values), -1), times)


def restore_coordinate(description: Description, bits: Bits) -> Any:
    """Rebuild one coordinate of an xarray object from its description, as an `xarray.Variable`.

    `bits` is the uint32 buffer into which the coordinate's numbers or times were packed.
    """
    import xarray

    index = restore_index(description["values"], bits)
    values = (
        index if len(description["shape"]) == 1 else np.asarray(index).reshape(description["shape"])
    )
    return xarray.Variable(description["dimensions"], values, description["attributes"])


def as_frame(
    description: Description, values: Inexact[np.ndarray, "n M"], times: Times | None
) -> Any:
    """Put `values` in a polars or Arrow column or table like the user's. NaN becomes null.

    `description` gives the library and the columns' names. `times`, if given, fills the table's
    column of times.
    """
    import narwhals.stable.v2 as nw

    if np.iscomplexobj(values):
        raise TypeError(
            f"{description['library']} cannot hold complex results. Leave out labelled=True."
        )
    time_name = description["times"] and description["times"]["name"]
    names = [name for name in description["columns"] if name != time_name]
    columns = dict(zip(names, np.ascontiguousarray(values.T), strict=True))
    frame = nw.from_dict(columns, backend=description["library"])
    frame = frame.with_columns(series.fill_nan(None) for series in frame.iter_columns())
    if times is not None:
        column = nw.from_dict({time_name: times.values}, backend=description["library"])[time_name]
        if times.zone is not None:
            column = column.dt.replace_time_zone(UTC)
            column = column.dt.convert_time_zone(zone_argument(times.zone) or UTC)
        frame = frame.with_columns(column)[:, description["columns"]]
    if description["type"] == "table":
        return frame.to_native()
    column = frame[names[0]].to_native()
    return column if description["type"] in {"Series", "ChunkedArray"} else column.combine_chunks()
