"""Reading values, gaps and coordinates from lists, NumPy, pandas and xarray."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from bsjax._data.containers import unwrap
from bsjax._data.locations import read_locations
from bsjax._data.reading_noise import noise_for
from bsjax._data.record import Expected, check_values, read_record

Y = np.array([3.0, 1.0, np.nan, 4.0, 1.0, 5.0])


def read(y, spacing=None, x=None):
    record = read_record(unwrap("y", y), spacing, x, Expected())
    check_values(record.values)
    return record


@pytest.mark.parametrize(
    "y",
    [
        list(Y),
        (3, 1, None, 4, 1, 5),
        np.ma.masked_equal([3, 1, -9, 4, 1, 5], -9),
        np.ma.masked_invalid([3, 1, np.inf, 4, 1, 5]),
        *(pd.Series(Y).astype(dtype) for dtype in ("float64", "Float64", "Int64", "UInt8")),
        xr.DataArray(Y),
        [3, 1, pd.NA, 4, 1, 5],
        list(np.ma.masked_equal([3, 1, -9, 4, 1, 5], -9)),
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


def test_a_frame_of_mixed_dtypes_is_read_as_channels():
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
    with_time_coordinate = xr.DataArray(Y, dims="row", coords={"time": ("row", times)})
    for y in (
        pd.Series(Y, days).rename_axis("t"),
        pd.Series(Y, times),
        xr.DataArray(Y, {"t": times}),
        with_time_coordinate,
        with_time_coordinate.assign_coords(row=np.arange(6)),
        with_time_coordinate.assign_coords(time=("row", np.array(days, float))),
    ):
        data = read(y)
        assert data.spacing is None
        assert_array_equal(
            data.points[:, 0] + (data.labels.clock.epoch if data.labels.clock else 0), days
        )
        with pytest.raises(ValueError, match="not evenly spaced.*Reindex"):
            read(y, spacing=1.0)


def test_steps_that_drift_are_not_a_grid():
    times = np.float32(2.4e6 + np.cumsum([4.0] * 20 + [4.5] * 20))
    assert_array_equal(read(pd.Series(np.ones(40), times)).points[:, 0], times)


def test_rows_and_times_keep_their_masks():
    rows = list(np.ma.masked_equal([[1, 2], [-999, 4], [5, 6]], -999))
    assert_array_equal(read(rows).values, [[1, 2], [np.nan, 4], [5, 6]])
    with pytest.raises(ValueError, match="x must be finite"):
        read(Y, x=np.ma.array(dates("D").to_numpy(), mask=~np.isnan(Y)))


@pytest.mark.parametrize("day", [1, 28, None], ids=["first", "28th", "last"])
@pytest.mark.parametrize("year", [2020, 2021])
def test_a_monthly_date_has_one_coordinate_as_index_and_as_target(day, year):
    index = dates("MS" if day else "ME", f"{year}-01-01") + pd.Timedelta(days=(day or 1) - 1)
    data = read(pd.Series(Y, index))
    targets = read_locations("x_new", index, 1, data.labels)
    assert_allclose(targets[:, 0] - data.origin, np.arange(6), atol=1e-12)
    assert_allclose(np.diff(read(Y, x=index).points[:, 0]), 1)


def test_labels_in_another_order_are_refused():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), dates("D"), list("abc"))
    by_channel, by_time = pd.Series([3.0, 1, 2], list("cab")), frame["a"][::-1] ** 2
    for name, value in [
        ("noise", by_channel),
        ("noise", by_time),
        ("mean", by_channel),
        ("x", by_time),
    ]:
        with pytest.raises(ValueError, match=f"{name} has y's labels in another order"):
            bsjax.fit(frame, **{name: value})
    data = read(frame)
    assert_array_equal(noise_for(data, by_channel.sort_index()), [1, 2, 3])


def test_dates_passed_as_x_are_read_in_days():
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
    assert_array_equal(noise_for(data, values), values[:, ::-1])


@pytest.mark.parametrize(
    ("y", "error", "message"),
    [
        (pd.Series(Y, list("abcdef")), TypeError, "labelled by text.*spacing="),
        (pd.DataFrame({"when": dates("D"), "y": Y}), TypeError, "'when'.*make it the index"),
        (pd.Series(Y, pd.MultiIndex.from_product([[0, 1], [0, 1, 2]])), ValueError, "Unstack"),
        (pd.Series(Y, dates("D")[1:].insert(0, pd.NaT)), ValueError, "index must be finite"),
        (xr.Dataset({"y": ("t", Y)}), TypeError, "Dataset.*one of its variables"),
        (xr.DataArray(np.eye(3), {"a": [0, 1, 2], "b": [0.0, 1, 5]}), ValueError, "axis 1 is not"),
        (xr.DataArray(np.eye(3), {"t": [0, 1, 2], "site": [1, 2, 3]}), ValueError, "field or hold"),
        (
            xr.DataArray(np.ones((2, 6)), {"t": dates("D")}, ("site", "t")),
            ValueError,
            "field or hold",
        ),
        (xr.DataArray(Y, {"age": ("row", Y)}, "row"), ValueError, "'age'.*no index"),
    ],
)
def test_unreadable_containers_are_refused(y, error, message):
    with pytest.raises(error, match=message):
        read(y)


@pytest.mark.parametrize("span", [pd.Timedelta("1D"), np.timedelta64(1, "h")])
def test_a_time_span_is_not_a_spacing(span):
    with pytest.raises(TypeError, match="spacing must be a number"):
        read(Y, spacing=span)


@pytest.mark.slow
def test_neither_pandas_nor_xarray_is_imported():
    program = "import sys, bsjax; print(sorted({'pandas', 'xarray'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
