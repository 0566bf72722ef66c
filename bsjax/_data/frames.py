"""Columns and frames of polars, pyarrow and their like, read through narwhals."""

from typing import Any

import numpy as np

# These have readers of their own, which know their indexes. Others need not import narwhals.
_NATIVE = {"builtins", "numpy", "jax", "jaxlib", "pandas", "xarray", "datetime", "cftime"}


def wrapped(data: Any) -> Any:
    """A narwhals Series or DataFrame, or None if `data` is neither."""
    library = type(data).__module__.partition(".")[0]
    if library in _NATIVE or hasattr(data, "iloc"):
        return None
    import narwhals.stable.v2 as nw

    if library == "pyarrow" and hasattr(data, "buffers"):  # narwhals takes only chunked arrays
        import pyarrow

        data = pyarrow.chunked_array([data])
    found: Any = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError("This is a lazy frame, which has no values yet. Collect it first.")
    return found if isinstance(found, nw.Series | nw.DataFrame) else None


def columns(found: Any) -> list[Any]:
    """Those of what `wrapped` returned."""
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
        raise TypeError(f"Times of day, such as the column {own[0].name!r}, need their dates.")
    return values, zone


def numbers(name: str, column: Any) -> np.ndarray:
    """A column's values, with NaN for null."""
    import narwhals.stable.v2 as nw

    if not (column.dtype.is_numeric() or column.dtype == nw.Boolean):
        raise TypeError(
            f"{name} must hold numbers, but its column {column.name!r} has dtype {column.dtype}. "
            "Drop it or convert it. One column of times in y may place its rows."
        )
    return np.asarray((column if column.dtype.is_float() else column.cast(nw.Float64)).to_numpy())
