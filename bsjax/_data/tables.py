"""Columns and frames of polars, pyarrow and their like, read through narwhals."""

from typing import Any

import numpy as np

# These have readers of their own, which know their indexes. Others need not import narwhals.
_NATIVE = {"builtins", "numpy", "jax", "jaxlib", "pandas", "xarray", "datetime", "cftime"}


def _decoded_arrow(data: Any) -> Any:
    """A pyarrow column or table as narwhals takes it: in chunks, and with its values spelt out."""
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
    """A Series or DataFrame with the values of its Arrow dictionaries. Categories stay so."""

    def plain(dtype: Any) -> Any:
        arrow: Any = getattr(dtype, "pyarrow_dtype", None)
        return type(dtype)(arrow.value_type) if hasattr(arrow, "index_type") else dtype

    if data.ndim == 1:
        return data if plain(data.dtype) is data.dtype else data.astype(plain(data.dtype))
    changes = {name: plain(own) for name, own in data.dtypes.items() if plain(own) is not own}
    return data.astype(changes) if changes else data


def column_in_words(label: Any) -> str:
    """For an error. A column that stands alone may have no name."""
    return "it" if label is None or str(label) == "" else f"its column {label!r}"


def wrapped(data: Any) -> Any:
    """A narwhals Series or DataFrame, or None if `data` is neither."""
    library = type(data).__module__.partition(".")[0]
    if library in _NATIVE or hasattr(data, "iloc"):
        return None
    import narwhals.stable.v2 as nw

    data = _decoded_arrow(data) if library == "pyarrow" else data
    found: Any = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError("This is a lazy frame, which has no values yet. Collect it first.")
    return found if isinstance(found, nw.Series | nw.DataFrame) else None


def columns(found: Any) -> list[Any]:
    """The columns of a table or a series that `wrapped` returned."""
    return list(found.iter_columns()) if hasattr(found, "iter_columns") else [found]


def time_column(data: Any) -> tuple[np.ndarray, str | None] | None:
    """The values, in UTC if they have a zone, and that zone; or None unless this is times alone."""
    found = wrapped(data)
    own = [] if found is None else columns(found)
    if len(own) != 1 or not own[0].dtype.is_temporal():
        return None
    zone = getattr(own[0].dtype, "time_zone", None)
    values = np.asarray(
        (
            own[0].dt.convert_time_zone("UTC").dt.replace_time_zone(None) if zone else own[0]
        ).to_numpy()
    )
    if values.dtype.kind not in "Mm":
        example = f", such as the column {own[0].name!r}," if own[0].name else ""
        raise TypeError(f"Times of day{example} need their dates.")
    return values, zone


def numbers(name: str, column: Any) -> np.ndarray:
    """A column's values, with NaN for null."""
    import narwhals.stable.v2 as nw

    if not (column.dtype.is_numeric() or column.dtype == nw.Boolean):
        raise TypeError(
            f"{name} must hold numbers, but {column_in_words(column.name)} has dtype "
            f"{column.dtype}. Drop it or convert it. One column of times in y may place its rows."
        )
    return np.asarray((column if column.dtype.is_float() else column.cast(nw.Float64)).to_numpy())
