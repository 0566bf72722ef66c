"""Easily misread input (far dates, encoded columns, float16) reads like its plainest form."""

import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from bsjax._data.containers import unwrap
from bsjax._data.locations import read_locations, read_points_and_labels

Y = np.random.default_rng(0).normal(size=60)
DAYS = np.linspace(0, 116_900, 60).astype(int)
DATES = np.datetime64("1700-01-01") + DAYS


@pytest.mark.parametrize("data_unit", ["D", "s", "ns"])
@pytest.mark.parametrize("unit", ["D", "h", "s", "us", "ns"])
@pytest.mark.parametrize("container", [np.asarray, list, xr.DataArray])
def test_dates_centuries_apart_are_the_same_in_any_unit(data_unit, unit, container):
    points, labels = read_points_and_labels(DATES.astype(f"M8[{data_unit}]"), 1)
    assert_array_equal(points[:, 0], DAYS)
    for row in (0, -1):
        target = container(DATES[[row]].astype(f"M8[{unit}]"))
        assert read_locations("x_new", target, 1, labels) == DAYS[row]


@pytest.mark.parametrize("unit", ["10ms", "6h"])
def test_datetime_units_with_a_multiplier_are_read_correctly(unit):
    assert_array_equal(read_points_and_labels(DATES.astype(f"M8[{unit}]"), 1)[0][:, 0], DAYS)


def test_dates_outside_the_nanosecond_range_mix_with_nanosecond_dates():
    early = np.datetime64("1500-01-01")
    labels = read_points_and_labels(early + DAYS, 1)[1]
    found = read_locations("x_new", [early, DATES[-1].astype("M8[ns]")], 1, labels)
    assert_array_equal(found[:, 0], [0, (DATES[-1] - early).astype(int)])


def test_a_trend_is_predicted_at_a_distant_nanosecond(float32):
    fit = bsjax.fit(Y + np.linspace(-35, 35, 60), x=DATES, trend=1)
    assert_allclose(fit.predict(DATES[-1:].astype("M8[ns]")).mean, 35, atol=3)


@pytest.mark.parametrize("name", ["calendar", "start_time", "tz", "levels"])
def test_time_like_attributes_do_not_turn_numbers_into_dates(name, tmp_path):
    time = xr.DataArray(Y, {"time": ("time", DAYS, {name: "noleap"})}).time
    with netCDF4.Dataset(tmp_path / "record.nc", "w") as file:
        file.createDimension("time", len(DAYS))
        variable = file.createVariable("time", "f8", "time")
        variable[:] = DAYS
        variable.setncattr(name, "noleap")
        for x in (time, time.variable, variable, list(time)):
            points, labels = read_points_and_labels(x, 1)
            assert_array_equal(points[:, 0], DAYS)
            assert read_locations("x_new", time[3], 1, labels) == DAYS[3]


def test_encoded_arrow_columns_are_their_values():
    values = np.where(np.arange(60) == 5, np.nan, Y)
    column = pa.array(values, from_pandas=True).dictionary_encode()
    table = pa.table({"day": pa.array(DATES).dictionary_encode(), "y": column})
    series = pd.Series(pd.arrays.ArrowExtensionArray(column))
    runs = pa.RunEndEncodedArray.from_arrays(np.arange(1, 61), values)
    chunks = pa.chunked_array([column[:9], column[9:]])
    for y in (column, chunks, table, table.to_batches()[0], series, series.to_frame(), runs):
        assert_array_equal(unwrap("y", y).values.ravel(), values)


@pytest.mark.parametrize(
    "column", [pa.array, pl.Series, pd.Series, lambda values: pa.array(values).dictionary_encode()]
)
def test_an_error_gives_no_name_to_a_column_without_one(column):
    with pytest.raises(TypeError, match="y must hold numbers, but it has dtype"):
        bsjax.fit(column(["a", "b"] * 5))


@pytest.mark.filterwarnings("error")
def test_half_floats_are_their_values_in_float32(float32):
    y = (1e4 * Y).astype(np.float16)
    assert bsjax.fit(y).log_likelihood == bsjax.fit(y.astype(np.float32)).log_likelihood
    kernel = bsjax.SplineKernel(np.float16([0, 0.25, 0.5]), np.float16([6e4, 6e4]), degree=0)
    assert_allclose(kernel.variance, 3e4, rtol=1e-5)
    same = (bsjax.gaussian_log_likelihood(kernel, values) for values in (y, y.astype(np.float32)))
    assert_array_equal(*same)
