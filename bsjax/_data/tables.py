"""Reading the columns and tables of polars, pyarrow and similar libraries, through narwhals."""

from typing import Any

import numpy as np

# Objects of these libraries are read directly, which keeps their indexes and saves importing
# narwhals.
_NATIVE = {"builtins", "numpy", "jax", "jaxlib", "pandas", "xarray", "datetime", "cftime"}


def _decoded_arrow(data: Any) -> Any:
    """Prepare a pyarrow column or table for narwhals: chunked, and with its encodings expanded."""
    import pyarrow as pa
    import pyarrow.compute

    if isinstance(data, pa.Table | pa.RecordBatch):
        return pa.table(list(map(_decoded_arrow, data.columns)), names=data.schema.names)
    if not isinstance(data, pa.Array | pa.ChunkedArray):
        return data
    column = pa.chunked_array([data]) if isinstance(data, pa.Array) else data
    if pa.types.is_run_end_encoded(column.type):
        column = pyarrow.compute.run_end_decode(column)
    column = column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
    return column.cast(pa.date32()) if pa.types.is_date64(column.type) else column


def decoded_pandas(data: Any) -> Any:
    """Expand any Arrow dictionary columns of a Series or DataFrame. Categoricals are unchanged."""

    def plain(dtype: Any) -> Any:
        arrow: Any = getattr(dtype, "pyarrow_dtype", None)
        return type(dtype)(arrow.value_type) if hasattr(arrow, "index_type") else dtype

    if data.ndim == 1:
        return data if plain(data.dtype) is data.dtype else data.astype(plain(data.dtype))
    changes = {name: plain(old) for name, old in data.dtypes.items() if plain(old) is not old}
    return data.astype(changes) if changes else data


def column_in_words(label: Any) -> str:
    """Refer to a column in an error message: "its column 'a'", or "it" if it has no name."""
    return "it" if label is None or str(label) == "" else f"its column {label!r}"


def wrapped(data: Any) -> Any:
    """Wrap a polars, Arrow or similar column or table in narwhals. Anything else gives None."""
    library = type(data).__module__.partition(".")[0]
    if library in _NATIVE or hasattr(data, "iloc"):
        return None
    import narwhals.stable.v2 as nw

    data = _decoded_arrow(data) if library == "pyarrow" else data
    frame: Any = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("This is a lazy frame, which has no values yet. Collect it first.")
    return frame if isinstance(frame, nw.Series | nw.DataFrame) else None


def columns(frame: Any) -> list[Any]:
    """List the columns of a narwhals table. A series gives a list of just itself."""
    return list(frame.iter_columns()) if hasattr(frame, "iter_columns") else [frame]


def time_column(data: Any) -> tuple[np.ndarray, str | None] | None:
    """Return the values and time zone of a lone polars or Arrow column of times, or else None.

    Times that have a zone are returned in UTC.
    """
    frame = wrapped(data)
    all_columns = [] if frame is None else columns(frame)
    if len(all_columns) != 1 or not all_columns[0].dtype.is_temporal():
        return None
    (column,) = all_columns
    zone = getattr(column.dtype, "time_zone", None)
    naive = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None) if zone else column
    values = np.asarray(naive.to_numpy())
    if values.dtype.kind not in "Mm":
        example = f", such as the column {column.name!r}," if column.name else ""
        raise TypeError(f"Times of day{example} need their dates.")
    return values, zone


def numbers(name: str, column: Any) -> np.ndarray:
    """Return a narwhals column as a NumPy array of floats, with NaN for null."""
    import narwhals.stable.v2 as nw

    if not (column.dtype.is_numeric() or column.dtype == nw.Boolean):
        raise TypeError(
            f"{name} must hold numbers, but {column_in_words(column.name)} has dtype "
            f"{column.dtype}. Drop it or convert it. One column of times in y may place its rows."
        )
    return np.asarray((column if column.dtype.is_float() else column.cast(nw.Float64)).to_numpy())
