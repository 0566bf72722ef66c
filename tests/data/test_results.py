"""Results come back in y's container, and in float64."""

import datetime
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from bsjax._data.clocks import Clock
from bsjax._data.durations import duration_in_words
from bsjax._results.labelling import labelled_at
from tests.inference.oracles import white
from tests.kernels.test_saving import FIXTURES, as_bytes, from_bytes

N = 40
PAIR = lfilter([1], [1, -0.9], white((N, 2)), axis=0)
Y = PAIR[:, 0]
HOURS = pd.date_range("2021-03-13", periods=N, freq="h", tz="America/New_York", name="time")
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, N))
KEY = jax.random.key(0)
KERNEL = bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1)


def reloaded(y, **options):
    """Fit y, then save and load the fit, so that labels must survive a file too."""
    return from_bytes(as_bytes(bsjax.fit(y, **options)))


@pytest.mark.parametrize(
    "index",
    [
        HOURS,
        HOURS[::-1],
        HOURS.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5))),
        pd.date_range("2020", periods=N, freq="ME", unit="s"),
        pd.period_range("2020", periods=N, freq="Q"),
        pd.timedelta_range(0, periods=N, freq="10ms"),
        pd.Index(pd.date_range("2020", periods=N).date),
        pd.DatetimeIndex((1.6e18 + 1e15 * UNEVEN).astype("i8") + 1),
        pd.RangeIndex(5, N + 5),
        pd.Index(UNEVEN, name="depth"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_a_series_keeps_its_index(index):
    y = pd.Series(Y, index, name=("flow", 3))
    fit = reloaded(y)
    for found, plain in zip(fit.leave_one_out(labelled=True), fit.leave_one_out(), strict=True):
        pd.testing.assert_series_equal(found, pd.Series(np.asarray(plain), index, name=y.name))
    targets = index[3:9]
    for found, plain in zip(fit.predict(targets, labelled=True), fit.predict(targets), strict=True):
        assert found.name == y.name and found.index.name == index.name
        assert_allclose(found, plain)
        assert found.index.equals(pd.DatetimeIndex(targets) if index.dtype == object else targets)


@pytest.mark.parametrize(
    "index",
    [
        pd.interval_range(0, N),
        pd.Index(range(N), dtype="Int64"),
        HOURS.astype("timestamp[us, tz=America/New_York][pyarrow]"),
        pd.CategoricalIndex(list("ab") * (N // 2)),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_not_used_as_coordinates_keeps_its_type(index):
    found = reloaded(pd.Series(Y, index), x=UNEVEN).leave_one_out(labelled=True).mean
    pd.testing.assert_index_equal(found.index, index)


def test_a_non_index_time_coordinate_keeps_its_name():
    y = xr.DataArray(Y, {"time": ("row", HOURS)}, "row")
    xr.testing.assert_allclose(reloaded(y).predict(HOURS[:2], labelled=True).mean, y[:2], atol=1e-4)


def test_a_frame_keeps_its_columns_and_its_zone():
    columns = pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["site", "level"])
    fit = reloaded(pd.DataFrame(PAIR, HOURS, columns))
    later = HOURS[-3:] + pd.Timedelta("90min")
    expected = pd.DataFrame(np.asarray(fit.sample(KEY, later)), later, columns)
    for targets in (later, later.tz_convert("UTC"), list(later), later.to_series()):
        found = fit.sample(KEY, targets, labelled=True)
        pd.testing.assert_frame_equal(found, expected, check_freq=False)
    assert fit.predict(later[0], labelled=True).mean.index.equals(later[:1])
    assert fit.predict(later[:0], labelled=True).variance.shape == (0, 2)
    stations = labelled_at(np.zeros((3, 1)), later, ["new"], fit._data.frame.wrapping)
    assert list(stations.columns) == ["new"] and stations.index.equals(later)


def test_rows_located_by_x_keep_their_names():
    table = pd.DataFrame(white((N, 2), seed=1), [f"well {i}" for i in range(N)], ["east", "north"])
    fit = reloaded(pd.Series(Y, table.index), x=table)
    assert fit.leave_one_out(labelled=True).mean.index.equals(table.index)
    assert fit.predict(table[:3], labelled=True).mean.index.equals(table.index[:3])
    index = fit.predict([[0.5, 1.0]], labelled=True).mean.index
    assert index.names == ["east", "north"] and list(index) == [(0.5, 1.0)]


@pytest.mark.parametrize(
    "times", [HOURS, xr.date_range("2000", periods=N, calendar="360_day", use_cftime=True)]
)
def test_a_data_array_keeps_its_coordinates(times):
    others = {"height": ("sensor", [2.0, 10.0], {"units": "m"}), "run": 7}
    y = xr.DataArray(PAIR, {"time": times, "sensor": ["a", "b"]}, ("time", "sensor"), "wind")
    y = y.assign_coords(others)
    fit = reloaded(y)
    expected = y.copy(data=np.asarray(fit.leave_one_out().mean))
    xr.testing.assert_identical(fit.leave_one_out(labelled=True).mean, expected)
    expected = y[3:6].copy(data=np.asarray(fit.predict(times[3:6]).mean))
    for targets in (times[3:6], y.time[3:6]):
        xr.testing.assert_identical(fit.predict(targets, labelled=True).mean, expected)


def test_a_field_is_labelled_by_each_axis():
    y = xr.DataArray(white((9, 8)), {"lat": 9.0 - np.arange(9), "lon": 2.0 * np.arange(8)})
    fit = reloaded(y)
    expected = y.copy(data=np.asarray(fit.leave_one_out().variance))
    xr.testing.assert_identical(fit.leave_one_out(labelled=True).variance, expected)
    found = fit.predict(pd.DataFrame({"lon": [2.0, 4], "lat": [9.0, 1]}), labelled=True).mean
    assert_allclose(found, y.sel(lat=found.lat, lon=found.lon), atol=1e-4)
    assert found.dims == ("point",) and list(found.lat) == [9, 1]


@pytest.mark.parametrize("library", [pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("times", [HOURS, pd.date_range("2020", periods=N).date])
def test_a_table_keeps_its_column_of_times(library, times):
    table = pd.DataFrame({"a": np.where(np.arange(N) == 5, np.nan, Y), "when": times})
    y = library(table.assign(b=PAIR[:, 1]))
    fit = reloaded(y)
    left_out = fit.leave_one_out(labelled=True).mean
    found = fit.predict(y["when"][2:4], labelled=True).mean
    assert type(left_out) is type(found) is type(y)
    left_out, found, y = (pl.DataFrame(result) for result in (left_out, found, y))
    assert left_out.schema == found.schema == y.schema
    assert left_out["when"].equals(y["when"]) and found["when"].equals(y["when"][2:4])
    assert left_out["a"].null_count() == 1
    assert_allclose(left_out["a", "b"].to_numpy(), fit.leave_one_out().mean)
    assert_allclose(found["a", "b"].to_numpy(), PAIR[2:4], atol=1e-4)


@pytest.mark.parametrize("y", [Y, jax.numpy.asarray(Y), pl.Series("a", Y), pa.array(Y)], ids=type)
def test_a_single_column_comes_back_as_a_single_column(y):
    fit = reloaded(y)
    for found in (fit.leave_one_out(labelled=True).mean, fit.sample(KEY, [1, 2], labelled=True)):
        assert type(found) is (np.ndarray if isinstance(y, jax.Array) else type(y))
        assert np.asarray(found).ndim == 1 and getattr(found, "name", "a") == "a"


def test_replicates_keep_their_own_labels():
    records = [pd.Series(Y[:25], HOURS[:25], name="first"), pd.Series(Y[25:], HOURS[25:])]
    fit = reloaded(records, replicates=True)
    for found, record in zip(fit.leave_one_out(labelled=True).mean, records, strict=True):
        assert found.index.equals(record.index) and found.name == record.name
    assert fit.predict(HOURS[:2], replicate=-2, labelled=True).mean.name == "first"

    stack = xr.DataArray(PAIR.T, {"trial": ["p", "q"], "time": HOURS}, ("trial", "time"))
    fit = reloaded(stack, replicates=True)
    assert fit.leave_one_out(labelled=True).mean.coords.identical(stack.coords)
    found = fit.predict(HOURS[:4], replicate=1, labelled=True).mean
    xr.testing.assert_allclose(found, stack[1, :4], atol=1e-4)
    found = reloaded(stack.to_pandas(), replicates=True).predict(
        HOURS[:4], replicate=1, labelled=True
    )
    pd.testing.assert_series_equal(found.mean, stack.to_pandas().iloc[1, :4], atol=1e-4)


def test_fits_at_shifted_points_share_a_pytree_structure_but_not_labels():
    fits = [bsjax.fit(pd.Series(Y, start + UNEVEN)) for start in (0, 64)]
    assert jax.tree.structure(fits[0]._data) == jax.tree.structure(fits[1]._data)
    passed = jax.jit(lambda fit: fit)(fits[1])
    assert list(passed.leave_one_out(labelled=True).mean.index) == list(64 + UNEVEN)


def test_a_file_that_records_no_container_gives_numpy():
    fit = bsjax.load(FIXTURES / "v2_automatic_fit.npz")
    found = fit.leave_one_out(labelled=True).mean
    assert type(found) is np.ndarray
    assert_allclose(found, fit.leave_one_out().mean)


def test_labels_are_refused_under_a_trace():
    fit = bsjax.fit(Y)
    for call in (
        lambda: jax.jit(lambda: fit.predict([1.0], labelled=True))(),
        lambda: jax.jit(lambda fit: fit.leave_one_out(labelled=True))(fit),
        lambda: jax.grad(lambda t: fit.predict(t, labelled=True).mean[0])(1.0),
        lambda: jax.vmap(lambda key: fit.sample(key, [1.0], labelled=True))(KEY[None]),
    ):
        with pytest.raises(ValueError, match="labelled=True .* cannot run under jit"):
            call()
    with pytest.raises(TypeError, match="labelled must be True or False"):
        fit.predict([1.0], labelled="no")


@pytest.mark.parametrize(
    ("kernel", "level", "slope"),
    [(None, 1e7 + 0.3, 0), (KERNEL, 1e7 + 0.3, 0), (None, 0.3, 1e5 / 3)],
)
def test_a_large_mean_is_added_to_results_in_float64(kernel, level, slope, float32):
    options = {"kernel": kernel, "trend": int(slope > 0), "spacing": 0.7}
    times = 0.7 * np.arange(N)
    low = bsjax.fit(0.01 * Y, **options)
    high = reloaded(level + slope * times + 0.01 * Y, **options)
    for call, target_times in [
        (lambda fit, **keywords: fit.predict(times[-2:], **keywords).mean, times[-2:]),
        (lambda fit, **keywords: fit.sample(KEY, [30.0, 31.0], **keywords), np.array([30.0, 31.0])),
        (lambda fit, **keywords: fit.leave_one_out(**keywords).mean, times),
    ]:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = call(high, labelled=True)
            expected = call(low)
        assert found.dtype == np.float64
        assert_allclose(found - level - slope * target_times, expected, atol=1e-5)
        assert_allclose(call(high) - level - slope * target_times, expected, atol=1e-5)


def test_vmapped_draws_warn_that_float32_rounds_a_large_mean(float32):
    fit = bsjax.fit(1e7 + 0.3 + 0.01 * Y)
    with pytest.warns(RuntimeWarning, match="outside them to get float64"):
        jax.vmap(lambda key: fit.sample(key, [1.0]))(KEY[None])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.predict([1.0], derivative=1)
        bsjax.fit(1_000 + Y).predict(np.arange(N))


@pytest.mark.parametrize(
    ("length", "unit", "words"),
    [
        (np.float32(1 / 24), "days", "1 hour"),
        (1.5 / 24, "days", "1.5 hours"),
        (100 / 1_440, "days", "100 minutes"),
        (12.42 / 24, "days", "12.42 hours"),
        (1 / 256 / 86_400, "days", "3.90625 milliseconds"),
        (7, "days", "7 days"),
        (365.25, "days", "365.25 days"),
        (11 * 365.25, "days", "11 years"),
        (1, "calendar days", "1 calendar day"),
        (12, "months", "12 months"),
        (42, "months", "3.5 years"),
        (1, "years", "1 year"),
    ],
)
def test_lengths_of_time_read_as_a_person_would_say_them(length, unit, words):
    assert duration_in_words(length, Clock(unit)) == words


def test_the_summary_gives_spacing_and_periods_in_natural_time_units():
    y = pd.Series(Y + 9 * np.sin(np.arange(N) * np.pi / 3), HOURS)
    text = str(bsjax.fit(y, periods=[pd.Timedelta("6h")]))
    assert "spacing 1 hour\n" in text and "period 6 hours (frequency 4 per day)" in text
    assert "days, for lags" in text
