"""Data as people hold it."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bsjax._data.observations import observe
from bsjax._data.reading import read_data

Y = np.array([3.0, 1.0, np.nan, 4.0, 1.0, 5.0])


def read(y, spacing=None, x=None):
    return read_data(y, spacing, x)


@pytest.mark.parametrize(
    "y",
    [
        list(Y),
        (3, 1, None, 4, 1, 5),
        np.ma.masked_equal([3, 1, -9, 4, 1, 5], -9),
        np.ma.masked_invalid([3, 1, np.inf, 4, 1, 5]),
        *(pd.Series(Y).astype(dtype) for dtype in ("float64", "Float64", "Int64", "UInt8")),
        xr.DataArray(Y),
    ],
)
def test_missing_values_become_nan(y):
    data = read(y)
    assert_array_equal(data.values, Y[:, None], strict=True)
    assert_array_equal(data.spacing, [1.0])
    assert not data.has_channels


@pytest.mark.parametrize(
    "y", [np.ma.masked_invalid(np.float32(Y)), pd.Series(Y, dtype="Float32"), np.complex64(Y)]
)
def test_single_precision_is_kept(y):
    assert read(y).dtype == np.float32


def test_a_frame_of_mixed_columns():
    flags = pd.array([True, None, False] * 2, "boolean")
    data = read(pd.DataFrame({"$a$": pd.Series(Y).astype("Int64"), 2: Y, "c": flags}))
    assert_array_equal(data.values, np.stack([Y, Y, [1, np.nan, 0] * 2], 1))
    assert data.labels.channels == ("$a$", "2", "c")


def dates(frequency, start="2021-03-25", **options):
    return pd.date_range(start, periods=6, freq=frequency, **options)


@pytest.mark.parametrize(
    ("index", "step", "unit"),
    [
        (pd.RangeIndex(10, 22, 2), 2, None),
        (pd.Index(np.float32(1000 + 0.125 * np.arange(6))), 0.125, None),
        (pd.Index(1_700_000_000 + np.arange(6)), 1, None),
        (dates("D"), 1, "days"),
        (dates("W", unit="s"), 7, "days"),
        (dates("6min"), 1 / 240, "days"),
        (dates("1ms"), 1e-3 / 86_400, "days"),
        (dates("1us"), 1e-6 / 86_400, "days"),
        (dates("D").date, 1, "days"),
        (dates("MS"), 1, "months"),
        (dates("ME", "2020-01-01"), 1, "months"),
        (dates("MS", "2021-01-01") + pd.Timedelta(days=14), 1, "months"),
        (dates("MS", "2021-01-01") + pd.Timedelta(days=27), 1, "months"),
        (dates("QE"), 3, "months"),
        (dates("YS", "1700"), 1, "years"),
        (pd.period_range("2021-01", periods=6, freq="M"), 1, "months"),
        (pd.timedelta_range(0, periods=6, freq="12h"), 0.5, "days"),
        # The clocks change on 28 March in Berlin, and on 14 March in New York.
        (dates("h", "2021-03-28", tz="Europe/Berlin"), 1 / 24, "days"),
        (dates("24h", tz="Europe/Berlin"), 1, "days"),
        (dates("D", tz="Europe/Berlin"), 1, "calendar days"),
        (dates("MS", "2021-01-01", tz="America/New_York"), 1, "months"),
    ],
)
def test_a_regular_index_gives_the_spacing(index, step, unit):
    series = pd.Series(Y, index).rename_axis("t")
    for y in (series, series[::-1], series.to_frame(), xr.DataArray(series)):
        data = read(y)
        assert_allclose(data.spacing, [step], rtol=1e-9)
        assert_array_equal(data.values[:, 0], Y)
        assert data.labels.units == (unit,)
    assert_array_equal(read(series, spacing=5).spacing, [5])


@pytest.mark.parametrize("days", [[0, 1, 2, 5, 6, 7], [4, 0, 1, 2, 3, 5], [0, 1, 1, 2, 3, 5]])
def test_an_irregular_index_gives_the_points(days):
    times = pd.Timestamp("1970-01-01") + pd.to_timedelta(days, "D")
    beside = xr.DataArray(Y, dims="row", coords={"time": ("row", times)})
    for y in (
        pd.Series(Y, days).rename_axis("t"),
        pd.Series(Y, times),
        xr.DataArray(Y, {"t": times}),
        beside,
    ):
        data = read(y)
        assert data.spacing is None
        assert_array_equal(data.points[:, 0], days)
        with pytest.raises(ValueError, match="not evenly spaced.*Reindex"):
            read(y, spacing=1.0)


def test_times_as_x():
    times = pd.to_datetime([0, 1, 2, 5, 6, 9], unit="D", utc=True).tz_convert("Asia/Tokyo")
    naive = [datetime.datetime(1970, 1, 1 + day) for day in (0, 1, 2, 5, 6, 9)]
    for x in (times, pd.Series(times), list(times), naive, np.array(naive, "M8[D]")):
        data = read(Y, x=x)
        assert_array_equal(data.points[:, 0], [0, 1, 2, 5, 6, 9])
        assert data.labels.units == ("days",)


def test_an_xarray_field_with_a_falling_axis_and_named_channels():
    values = np.arange(36.0).reshape(6, 3, 2)
    coordinates = {"time": dates("6h"), "latitude": [60.0, 57.5, 55.0], "wind": ["u", "v"]}
    data = read(xr.DataArray(values, coordinates))
    assert_allclose(data.spacing, [0.25, 2.5])
    assert_array_equal(data.values, values[:, ::-1])
    assert (data.labels.axes, data.labels.channels) == (("time", "latitude"), ("u", "v"))
    assert data.origin[1] == 55
    assert_array_equal(observe(data, values, data.dtype, False).noise, values[:, ::-1])


@pytest.mark.parametrize(
    ("y", "error", "message"),
    [
        (pd.Series(Y, list("abcdef")), TypeError, "labelled by text.*spacing="),
        (pd.DataFrame({"when": dates("D"), "y": Y}), TypeError, "'when'.*make it the index"),
        (pd.Series(Y, pd.MultiIndex.from_product([[0, 1], [0, 1, 2]])), ValueError, "Unstack"),
        (pd.Series(Y, dates("D")[1:].insert(2, pd.NaT)), ValueError, "index must be finite"),
        (xr.Dataset({"y": ("t", Y)}), TypeError, "Dataset.*one of its variables"),
        (xr.DataArray(np.eye(3), {"a": [0, 1, 2], "b": [0, 1, 5]}), ValueError, "axis 1 is not"),
    ],
)
def test_containers_that_cannot_be_read(y, error, message):
    with pytest.raises(error, match=message):
        read(y)


@pytest.mark.parametrize("span", [pd.Timedelta("1D"), np.timedelta64(1, "h")])
def test_a_time_span_is_not_a_spacing(span):
    with pytest.raises(TypeError, match="spacing must be a number"):
        read(Y, spacing=span)


def test_neither_pandas_nor_xarray_is_imported():
    program = "import sys, bsjax; print(sorted({'pandas', 'xarray'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
