"""Dates and containers from every library: equal instants must give equal results."""

import datetime
import warnings
import zoneinfo

import cftime
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from bsjax._data.containers import unwrap
from bsjax._data.locations import read_locations
from bsjax._data.record import Expected, read_record

N = 48
Y = np.sin(np.arange(N) / 3) + np.random.default_rng(0).normal(size=N)
KERNEL = bsjax.SplineKernel(bsjax.uniform_knots(2, 1), degree=1)
# The clocks change on 14 March in New York, and on 4 April in Sydney.
HOURLY = pd.date_range("2021-03-13", periods=N, freq="h", tz="America/New_York")
DAILY = pd.date_range("2021-03-10", periods=N, freq="D", tz="Australia/Sydney")
NAIVE = pd.date_range("2021-03-10", periods=N, freq="D")


def read(y, spacing=None, x=None):
    return read_record(unwrap("y", y), spacing, x, Expected())


def grid_positions(y, targets):
    """Where the targets fall on y's grid."""
    data = read(y)
    return (read_locations("x_new", targets, 1, data.labels) - data.origin)[:, 0] / data.spacing


def equal_instants(index):
    """The same instants, as each library holds them."""
    utc = index.tz_convert("UTC")
    return [
        index,
        utc,
        index.tz_convert("Asia/Kolkata"),
        index.tz_convert(datetime.timezone(datetime.timedelta(hours=-3))),
        pd.Series(index),
        list(index),
        [t.to_pydatetime().astimezone(zoneinfo.ZoneInfo("Europe/Paris")) for t in index],
        xr.DataArray(pd.Series(0, index.rename("time"))).time,
        pl.Series(index),
        pa.array(utc),
        pa.chunked_array([pa.array(index)]),
    ]


@pytest.mark.parametrize("index", [HOURLY, DAILY], ids=["hourly", "daily"])
def test_equal_instants_have_equal_coordinates(index):
    series = pd.Series(Y, index.rename("time"))
    for y in (series, xr.DataArray(series), pl.DataFrame({"time": pl.Series(index), "y": Y})):
        for targets in equal_instants(index):
            assert_allclose(grid_positions(y, targets), np.arange(N), atol=1e-8)


@pytest.mark.parametrize("index", [HOURLY, DAILY], ids=["hourly", "daily"])
def test_a_fit_returns_each_value_at_its_instant(index):
    fit = bsjax.fit(pd.Series(Y, index))
    assert_allclose(fit.predict(index.tz_convert("UTC")).mean, Y, atol=1e-5)
    with pytest.raises(TypeError, match="no time zone.*local time or UTC"):
        fit.predict(index.tz_convert(None).to_numpy())


@given(
    st.sampled_from(["Europe/London", "America/St_Johns", "Australia/Lord_Howe", "Asia/Tehran"]),
    st.integers(0, 9000),
)
def test_local_midnights_are_a_grid_in_any_zone(zone, start):
    days = pd.date_range(pd.Timestamp("2000-01-01 12:00") + pd.Timedelta(days=start), periods=400)
    index = days.tz_localize(zone)
    assert_allclose(
        grid_positions(pd.Series(0.0 + np.arange(400), index), index.tz_convert("UTC")),
        np.arange(400),
        atol=1e-8,
    )


def test_plain_dates_name_the_days_of_a_zone():
    assert_allclose(grid_positions(pd.Series(Y, DAILY), NAIVE), np.arange(N), atol=1e-8)


@pytest.mark.parametrize(
    ("index", "target", "message"),
    [
        (HOURLY, pd.Timestamp("2021-03-13 12:00"), "no time zone"),
        (NAIVE, DAILY[3], "has a time zone, but the data's times have none"),
        (NAIVE, pd.Timedelta("1D"), "holds time spans, but .* dates"),
        (NAIVE - NAIVE[0], NAIVE[3], "holds dates, but .* time spans"),
        (NAIVE, cftime.DatetimeNoLeap(2021, 3, 12), "calendar 'noleap'"),
        (pd.RangeIndex(N), NAIVE[3], "times|dates"),
    ],
)
def test_ambiguous_mixtures_are_refused(index, target, message):
    y = pd.Series(Y, index)
    with pytest.raises(TypeError, match=message):
        bsjax.fit(y).predict([target])
    with pytest.raises(TypeError, match=message):
        bsjax.predict(KERNEL, y, [target])


def test_times_of_mixed_kinds_are_refused():
    with pytest.raises(TypeError, match="mix"):
        read(Y[:2], x=[HOURLY[0], NAIVE[1]])


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table])
def test_a_date_column_gives_the_coordinates_of_a_frames_rows(frame):
    days = NAIVE.to_numpy().astype("M8[D]")
    data = read(frame({"day": days, "flow": [None, *Y[1:]]}))
    assert_array_equal(data.values[:, 0], [np.nan, *Y[1:]])
    assert (data.has_channels, data.labels.axes, data.labels.units) == (False, ("day",), ("days",))
    assert read(frame({"a": Y, "day": days, "b": Y})).labels.channels == ("a", "b")
    with pytest.raises(TypeError, match="'day'"):
        read(frame({"day": days, "again": days, "flow": Y}))


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda values: pa.chunked_array([values])])
@pytest.mark.parametrize("unit", ["D", "ms", "ns"])
def test_columns_of_dates_are_points(column, unit):
    days = np.array([0, 1, 5, 9], "M8[D]").astype(f"M8[{unit}]")
    assert_array_equal(read(column(Y[:4]), x=column(days)).points[:, 0], [0, 1, 5, 9])


@pytest.mark.parametrize(
    ("x", "unit", "steps"),
    [
        (np.array(["2001-01", "2001-02", "2001-05"], "M8[M]"), "months", [1, 3]),
        (np.array(["1850", "1851", "1854"], "M8[Y]"), "years", [1, 3]),
        ([pd.Period(text) for text in ("2001-01", "2001-02", "2001-05")], "months", [1, 3]),
        ([pd.Period(text) for text in ("2001-01-01", "2001-01-02", "2001-01-05")], "days", [1, 3]),
    ],
)
def test_months_years_and_periods_are_counted_in_their_unit(x, unit, steps):
    data = read(Y[:3], x=x)
    assert data.labels.units == (unit,)
    assert_allclose(np.diff(data.points[:, 0]), steps)
    assert_allclose(read_locations("x_new", x, 1, data.labels), data.points)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
@pytest.mark.parametrize(("frequency", "unit"), [("D", "days"), ("MS", "months")])
def test_cftime_calendars_are_read_as_grids(calendar, frequency, unit):
    index = xr.date_range(
        "0800-02-01", periods=N, freq=frequency, calendar=calendar, use_cftime=True
    )
    y = xr.DataArray(Y, {"time": index})
    assert read(y).labels.units == (unit,)
    for targets in (index, y.time, list(index)):
        assert_allclose(grid_positions(y, targets), np.arange(N), atol=1e-8)
    assert_array_equal(read(y, spacing=2.0).spacing, [2])


def test_three_centuries_of_nanoseconds_are_a_grid():
    index = pd.date_range("1700-01-01", "2008-12-31", unit="ns")
    y = pd.Series(np.arange(len(index)) % 7, index)
    assert_allclose(grid_positions(y, index[[0, -1]]), [0, len(index) - 1])


def test_other_containers_keep_their_gaps(tmp_path):
    y = np.where(np.arange(N) == 5, np.nan, Y)
    with netCDF4.Dataset(tmp_path / "record.nc", "w") as file:
        file.createDimension("t", N)
        variable = file.createVariable("y", "f8", "t", fill_value=-999)
        variable[:] = np.ma.masked_invalid(y)
        for container in (
            variable,
            xr.Variable("t", y),
            pd.Series(y).astype(pd.SparseDtype(float)),
        ):
            assert_array_equal(read(container).values[:, 0], y)


@pytest.mark.slow
def test_a_large_hole_among_points_is_fitted():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (700, 2))
    y = np.where(np.hypot(*x.T) < 0.78, np.nan, np.sin(3 * x[:, 0]) + 0.3 * rng.normal(size=700))
    knots = bsjax.uniform_knots(2, 1, lower=-1, upper=1)
    fit = bsjax.fit(y, bsjax.TensorProductKernel((knots, knots), degree=1), x=x, progress=False)
    assert_allclose(fit.noise, 0.09, rtol=0.3)


@pytest.mark.parametrize(("shape", "rows"), [((16, 14), slice(0, None, 2)), ((30, 26), [0, 5, 6])])
def test_wholly_missing_rows_warn_of_nothing(shape, rows):
    y = np.random.default_rng(0).normal(size=shape)
    y[rows], y[:, 3] = np.nan, np.nan
    with warnings.catch_warnings(action="error"):
        fit = bsjax.fit(y, spacing=(1, 1))
        assert "missing" in repr(fit) and fit.plot() is not None
        assert np.isfinite(bsjax.periodogram(y, spacing=(1, 1))[-1]).all()


@pytest.mark.parametrize("scales", [1e-19, np.array([[1e3, 1e-19]])], ids=["tiny", "mixed"])
def test_values_too_small_for_float32_are_refused_with_a_remedy(float32, scales):
    y = np.column_stack([Y, Y[::-1]]) * scales
    with pytest.raises(ValueError, match="[Rr]escale.*float64|float64.*[Rr]escale"):
        bsjax.fit(y)


def test_replicates_at_dates_in_x_may_differ_in_crossing_a_change_of_the_clocks():
    x = [pd.date_range(start, periods=40, tz="Europe/Paris") for start in ("2021-01", "2021-03")]
    y = np.random.default_rng(0).normal(size=(2, 40))
    by_index = bsjax.fit(list(map(pd.Series, y, x)), replicates=True)
    by_x = bsjax.fit(list(y), x=x, replicates=True)
    assert by_x.log_likelihood == pytest.approx(by_index.log_likelihood)
