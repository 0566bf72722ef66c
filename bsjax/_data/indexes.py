"""The labels along one dimension of a container, as JSON and bits, and the way back.

Numbers and times go into the bits, so that fits at other places share their compiled code. Only
labels that came from pandas or xarray are read back, so those are installed.
"""

import contextlib
import datetime
from typing import Any

import numpy as np
from jaxtyping import UInt32

from bsjax._data.times import UNNAMED, UTC, as_times

_DATE_FIELDS = "year", "month", "day", "hour", "minute", "second", "microsecond"
Description = dict[str, Any]
Bits = UInt32[np.ndarray, "W"]


class Store:
    """Arrays end to end as 32-bit words, which JAX keeps as they are in any mode."""

    def __init__(self) -> None:
        self._parts = [np.zeros(0, np.uint32)]
        self._size = 0

    def add(self, array: np.ndarray) -> Description:
        """What `stored` needs to find it again."""
        own = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        contents = own.tobytes()
        self._parts.append(np.frombuffer(contents + bytes(-len(contents) % 4), "<u4"))
        start = self._size
        self._size += len(self._parts[-1])
        return {"dtype": own.dtype.str, "start": start, "count": own.size}

    def bits(self) -> Bits:
        """All that were added."""
        return np.concatenate(self._parts)


def stored(told: Description, bits: Bits) -> np.ndarray:
    """The flattened array for which `Store.add` gave this description."""
    words = bits[told["start"] :].astype("<u4", copy=False)
    return np.frombuffer(words, told["dtype"], told["count"]).copy()


def label_as_json(label: Any) -> Any:
    """Text, numbers, tuples and timestamps stay what they are. Anything else becomes text."""
    if isinstance(label, tuple):
        return list(map(label_as_json, label))
    if hasattr(label, "to_datetime64"):
        return {"timestamp": label.isoformat()}
    own = label.item() if isinstance(label, np.generic) else label
    return own if own is None or isinstance(own, str | int | float) else str(label)


def label_from_json(label: Any) -> Any:
    """Undo `label_as_json`."""
    if isinstance(label, dict):
        import pandas

        return pandas.Timestamp(label["timestamp"])
    return tuple(map(label_from_json, label)) if isinstance(label, list) else label


def zone_argument(zone: str | None) -> str | None:
    """A zone of `Times`, as pandas and Arrow spell it."""
    if zone and zone[0] in "+-" and ":" not in zone:
        return f"{zone[:3]}:{zone[3:5]}"
    return UTC if zone == UNNAMED else zone


def _describe_objects(values: np.ndarray, store: Store) -> Description:
    if len(values) and all(type(item) is datetime.date for item in values):
        return {"kind": "dates", "values": store.add(values.astype("M8[D]"))}
    times = None
    with contextlib.suppress(TypeError):  # times of mixed kinds are mere labels
        times = as_times(values) if values.dtype.kind == "O" else None
    if times is None:
        return {"kind": "labels", "labels": list(map(label_as_json, values))}
    if times.calendar is None:
        return {"kind": "array", "values": store.add(times.values), "zone": times.zone}
    fields = np.array([[getattr(time, name) for name in _DATE_FIELDS] for time in values], "i4")
    return {
        "kind": "calendar",
        "values": store.add(fields),
        "calendar": times.calendar,
        "has_year_zero": values[0].has_year_zero,
    }


def describe_index(index: Any, store: Store) -> Description:
    """For any pandas index."""
    import pandas

    told = {"name": label_as_json(index.name), "step": getattr(index, "freqstr", None)}
    if not isinstance(index.dtype, np.dtype):
        told["extension"] = str(index.dtype)
    if isinstance(index, pandas.IntervalIndex):
        ends = [describe_index(own, store) for own in (index.left, index.right)]
        return told | {"kind": "intervals", "ends": ends, "closed": index.closed}
    if isinstance(index, pandas.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        return told | {"kind": "levels", "levels": [describe_index(own, store) for own in levels]}
    if isinstance(index, pandas.RangeIndex):
        counts = np.array([index.start, index.stop, index.step], np.int64)
        return told | {"kind": "range", "values": store.add(counts)}
    if isinstance(index, pandas.PeriodIndex):
        return told | {"kind": "periods", "values": store.add(index.asi8)}
    if getattr(index, "tz", None) is not None:
        times = as_times(index)
        assert times is not None
        instants = store.add(index.tz_convert(None).to_numpy())
        return told | {"kind": "array", "values": instants, "zone": times.zone}
    values = np.asarray(index)
    if values.dtype.kind in "biufcMm":
        return told | {"kind": "array", "values": store.add(values), "zone": None}
    return told | _describe_objects(values, store)


def _unnamed_index(told: Description, bits: Bits) -> Any:
    import pandas

    if told["kind"] == "labels":
        return pandas.Index(list(map(label_from_json, told["labels"])), tupleize_cols=False)
    if told["kind"] == "intervals":
        ends = (restore_index(own, bits) for own in told["ends"])
        return pandas.IntervalIndex.from_arrays(*ends, closed=told["closed"])
    values = stored(told["values"], bits)
    if told["kind"] == "range":
        return pandas.RangeIndex(*values.tolist())
    if told["kind"] == "dates":
        return pandas.Index(values.astype(object))
    if told["kind"] == "periods":
        return pandas.Index(pandas.arrays.PeriodArray(values, pandas.PeriodDtype(told["step"])))
    if told["kind"] == "calendar":
        import cftime

        rules = {"calendar": told["calendar"], "has_year_zero": told["has_year_zero"]}
        rows = values.reshape(-1, len(_DATE_FIELDS)).tolist()
        return pandas.Index([cftime.datetime(*row, **rules) for row in rows], object)
    index = pandas.Index(values)
    if told["zone"] is not None:
        index = index.tz_localize(UTC).tz_convert(zone_argument(told["zone"]))
    if told["step"] is not None:
        with contextlib.suppress(ValueError):  # a user's own holidays have no name
            index = type(index)(index, freq=told["step"])
    return index


def restore_index(told: Description, bits: Bits) -> Any:
    """Undo `describe_index`."""
    import pandas

    if told["kind"] == "levels":
        return pandas.MultiIndex.from_arrays([restore_index(own, bits) for own in told["levels"]])
    index = _unnamed_index(told, bits)
    if told.get("extension", str(index.dtype)) != str(index.dtype):
        with contextlib.suppress(TypeError, ValueError, ImportError):  # not all have a name
            index = index.astype(told["extension"])
    return index.rename(label_from_json(told["name"]))
