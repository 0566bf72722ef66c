"""What held y, kept so that values arranged as y can be put back into its like."""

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
    """y's container without its values. It holds no object of another library, so it is saved."""

    description: str = eqx.field(static=True)  # JSON
    bits: UInt32[Either, "W"]  # the numbers and times among its labels

    @classmethod
    def of(cls, y: Any, labels: Labels, layout: Layout, spacing: Any, x: Any) -> "Wrapping | None":
        """For data that were read from y with these arguments. None for bare arrays."""
        store = Store()
        is_listed = isinstance(y, list | tuple) and layout.form == LIST
        is_stack = layout.form == STACK
        each = [_describe(own, store, is_stack) for own in (y if is_listed else [y])]
        if not any(each):
            return None
        told = {
            "containers": each,
            "is_stack": is_stack,
            "has_channels": layout.has_channels,
            "has_spacing": spacing is not None,
            "has_x": x is not None,
            "axes": labels.axes,
            "zones": [clock and clock.zone for clock in labels.clocks],
        }
        return cls(json.dumps(told), store.bits())

    @property
    def told(self) -> Description:
        """The description, read."""
        return json.loads(self.description)

    def like_y(self, values: Any) -> Any:
        """Values that are arranged as y was, in its containers and with all its labels."""
        each = self.told["containers"]
        bits = np.asarray(self.bits)
        if isinstance(values, list):
            return [wrap(told, bits, own) for told, own in zip(each, values, strict=True)]
        return wrap(each[0], bits, values)


def _describe(data: Any, store: Store, is_stack: bool) -> Description | None:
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
    """The name of the coordinate that places an xarray dimension, if any does."""
    placing = placing_coordinate(data, dimension)
    along = (name for name, own in data.coords.items() if own.dims == (dimension,))
    return next((str(name) for name in along if data[name].to_index().equals(placing)), None)


def _describe_xarray(data: Any, store: Store) -> Description:
    import pandas

    coordinates = []
    stacked = {}
    for name, own in data.coords.items():
        index = own.variable.to_index() if own.ndim == 1 else pandas.Index(own.values.ravel())
        if index.nlevels > 1:  # its levels are coordinates too
            stacked[str(name)] = list(index.names)
            continue
        coordinates.append(
            {
                "name": str(name),
                "dimensions": list(map(str, own.dims)),
                "shape": own.shape,
                "values": describe_index(index, store),
                "attributes": {
                    str(key): label_as_json(item)
                    for key, item in own.attrs.items()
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
    names = [column.name for column in tables.columns(frame)]
    found = unwrap("y", data, is_placed=not is_stack)
    place = found.dimensions[0] if found.dimensions else None
    times = None
    if place is not None:
        values, zone = tables.time_column(frame[place].to_native()) or (None, None)
        assert values is not None
        is_dates = str(frame[place].dtype) == "Date"
        values = values.astype("M8[D]") if is_dates else values
        times = {"name": place, "values": store.add(values), "zone": zone}
    return {
        "library": frame.implementation.name.lower(),
        "type": "table" if len(frame.shape) > 1 else type(data).__name__,
        "columns": names,
        "times": times,
    }


def wrap(told: Description | None, bits: Bits, values: Inexact[np.ndarray, "..."]) -> Any:
    """Values of a container's shape, in the one that has this description."""
    if told is None:
        return values
    if told["library"] == "pandas":
        import pandas

        indexes = [restore_index(own, bits) for own in told["indexes"]]
        if len(indexes) == 1:
            return pandas.Series(values, indexes[0], name=label_from_json(told["name"]))
        return pandas.DataFrame(values, *indexes)
    if told["library"] == "xarray":
        import xarray

        coordinates = {own["name"]: restore_coordinate(own, bits) for own in told["coordinates"]}
        array = xarray.DataArray(values, coordinates, told["dimensions"])
        array.name = label_from_json(told["name"])
        return array.set_index(told["stacked"]) if told["stacked"] else array
    own = told["times"]
    times = own and Times(stored(own["values"], bits), own["zone"])
    return as_frame(told, values.reshape(len(values), -1), times)


def restore_coordinate(told: Description, bits: Bits) -> Any:
    """One of an xarray object's, as a variable."""
    import xarray

    index = restore_index(told["values"], bits)
    values = index if len(told["shape"]) == 1 else np.asarray(index).reshape(told["shape"])
    return xarray.Variable(told["dimensions"], values, told["attributes"])


def as_frame(told: Description, values: Inexact[np.ndarray, "n M"], times: Times | None) -> Any:
    """A column or a table of polars or Arrow, in which NaN becomes null."""
    import narwhals.stable.v2 as nw

    if np.iscomplexobj(values):
        raise TypeError(f"{told['library']} cannot hold complex results. Leave out labelled=True.")
    place = told["times"] and told["times"]["name"]
    names = [name for name in told["columns"] if name != place]
    columns = dict(zip(names, np.ascontiguousarray(values.T), strict=True))
    frame = nw.from_dict(columns, backend=told["library"])
    frame = frame.with_columns(own.fill_nan(None) for own in frame.iter_columns())
    if times is not None:
        column = nw.from_dict({place: times.values}, backend=told["library"])[place]
        if times.zone is not None:
            column = column.dt.replace_time_zone(UTC)
            column = column.dt.convert_time_zone(zone_argument(times.zone) or UTC)
        frame = frame.with_columns(column)[:, told["columns"]]
    if told["type"] == "table":
        return frame.to_native()
    column = frame[names[0]].to_native()
    return column if told["type"] in {"Series", "ChunkedArray"} else column.combine_chunks()
