"""Encoding a pandas index as a JSON description and an array of bits, and decoding it.

Numbers and times go into the bits, which are not static under `jit`, so that fits at other
coordinates share compiled code. Only labels that came from pandas or xarray are decoded, so those
libraries are installed when they are imported here.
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
    """A buffer that packs the arrays in the data's index, such as its dates, into uint32 words.

    A `Fit` holds them in this form, because JAX may round int64 or float64 arrays to 32 bits but
    never converts uint32.
    """

    def __init__(self) -> None:
        self._contents = bytearray()

    def add(self, array: np.ndarray) -> Description:
        """Append an array to the buffer, and return the description by which `stored` finds it."""
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        start = len(self._contents) // 4
        self._contents += array.tobytes() + bytes(-array.nbytes % 4)
        return {"dtype": array.dtype.str, "start": start, "count": array.size}

    def bits(self) -> Bits:
        """Return all the arrays that were added, as one array of uint32 words."""
        return np.frombuffer(self._contents, "<u4").astype(np.uint32)


def stored(description: Description, bits: Bits) -> np.ndarray:
    """Read one array back, flattened, from the uint32 buffer `bits` that a `Store` packed.

    `description` is what `Store.add` returned for it: its dtype, its start and its size.
    """
    words = bits[description["start"] :].astype("<u4", copy=False)
    return np.frombuffer(words, description["dtype"], description["count"]).copy()


def label_as_json(label: Any) -> Any:
    """Encode a label for JSON. Text, numbers, tuples and timestamps survive; others become text."""
    if isinstance(label, tuple):
        return list(map(label_as_json, label))
    if hasattr(label, "to_datetime64"):
        return {"timestamp": label.isoformat()}
    plain = label.item() if isinstance(label, np.generic) else label
    return plain if plain is None or isinstance(plain, str | int | float) else str(label)


def label_from_json(label: Any) -> Any:
    """Decode a label that `label_as_json` encoded."""
    if isinstance(label, dict):
        import pandas

        return pandas.Timestamp(label["timestamp"])
    return tuple(map(label_from_json, label)) if isinstance(label, list) else label


def zone_argument(zone: str | None) -> str | None:
    """Spell a time zone as pandas and Arrow expect it, such as "+05:30" for "+0530".

    A zone whose name could not be found (`UNNAMED`) becomes UTC.
    """
    if zone and zone[0] in "+-" and ":" not in zone:
        return f"{zone[:3]}:{zone[3:5]}"
    return UTC if zone == UNNAMED else zone


def _describe_objects(values: np.ndarray, store: Store) -> Description:
    """Return a JSON-ready description of a pandas index's `values` that are Python objects.

    Dates and times are appended to the binary buffer `store`. Other labels go in the description.
    """
    if len(values) and all(type(item) is datetime.date for item in values):
        return {"kind": "dates", "values": store.add(values.astype("M8[D]"))}
    times = None
    with contextlib.suppress(TypeError):  # times of mixed kinds are kept as plain labels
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
    """Return a JSON-ready description of any pandas index, from which `restore_index` rebuilds it.

    Its arrays of numbers or times are appended to the binary buffer `store`.
    """
    import pandas

    description = {"name": label_as_json(index.name), "step": getattr(index, "freqstr", None)}
    if not isinstance(index.dtype, np.dtype):
        description["extension"] = str(index.dtype)
    if isinstance(index, pandas.IntervalIndex):
        ends = [describe_index(end, store) for end in (index.left, index.right)]
        return description | {"kind": "intervals", "ends": ends, "closed": index.closed}
    if isinstance(index, pandas.MultiIndex):
        levels = [describe_index(index.get_level_values(i), store) for i in range(index.nlevels)]
        return description | {"kind": "levels", "levels": levels}
    if isinstance(index, pandas.RangeIndex):
        bounds = np.array([index.start, index.stop, index.step], np.int64)
        return description | {"kind": "range", "values": store.add(bounds)}
    if isinstance(index, pandas.PeriodIndex):
        return description | {"kind": "periods", "values": store.add(index.asi8)}
    if getattr(index, "tz", None) is not None:
        times = as_times(index)
        assert times is not None
        instants = store.add(index.tz_convert(None).to_numpy())
        return description | {"kind": "array", "values": instants, "zone": times.zone}
    values = np.asarray(index)
    if values.dtype.kind in "biufcMm":
        return description | {"kind": "array", "values": store.add(values), "zone": None}
    return description | _describe_objects(values, store)


def _unnamed_index(description: Description, bits: Bits) -> Any:
    """Rebuild a single-level pandas index, still without its name or its extension dtype.

    `description` comes from `describe_index`, and the buffer `bits` holds the index's arrays.
    """
    import pandas

    if description["kind"] == "labels":
        return pandas.Index(list(map(label_from_json, description["labels"])), tupleize_cols=False)
    if description["kind"] == "intervals":
        ends = (restore_index(end, bits) for end in description["ends"])
        return pandas.IntervalIndex.from_arrays(*ends, closed=description["closed"])
    values = stored(description["values"], bits)
    if description["kind"] == "range":
        return pandas.RangeIndex(*values.tolist())
    if description["kind"] == "dates":
        return pandas.Index(values.astype(object))
    if description["kind"] == "periods":
        return pandas.Index(
            pandas.arrays.PeriodArray(values, pandas.PeriodDtype(description["step"]))
        )
    if description["kind"] == "calendar":
        import cftime

        rules = {"calendar": description["calendar"], "has_year_zero": description["has_year_zero"]}
        rows = values.reshape(-1, len(_DATE_FIELDS)).tolist()
        return pandas.Index([cftime.datetime(*row, **rules) for row in rows], object)
    index = pandas.Index(values)
    if description["zone"] is not None:
        index = index.tz_localize(UTC).tz_convert(zone_argument(description["zone"]))
    if description["step"] is not None:
        with contextlib.suppress(ValueError):  # a frequency's name omits custom holidays
            index = type(index)(index, freq=description["step"])
    return index


def restore_index(description: Description, bits: Bits) -> Any:
    """Rebuild a pandas index from the `description` that `describe_index` returned for it.

    `bits` is the uint32 buffer into which the index's arrays of numbers or times were packed.
    """
    import pandas

    if description["kind"] == "levels":
        return pandas.MultiIndex.from_arrays(
            [restore_index(level, bits) for level in description["levels"]]
        )
    index = _unnamed_index(description, bits)
    if description.get("extension", str(index.dtype)) != str(index.dtype):
        with contextlib.suppress(TypeError, ValueError, ImportError):  # some dtypes do not parse
            index = index.astype(description["extension"])
    return index.rename(label_from_json(description["name"]))
