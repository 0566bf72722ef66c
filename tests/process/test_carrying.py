"""`Fit.condition` applies a fitted kernel to other data, and `Fit.one_step` backtests it."""

import io
import logging

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from tests.fitting.dense import Dense
from tests.fitting.examples import lagged_pair, red, scattered
from tests.inference.oracles import white
from tests.process.dense import dense_one_step

KERNEL = bsjax.SplineKernel(bsjax.uniform_knots(1, 1), degree=1)
T = np.arange(150.0)
Y = red(150) + 0.05 * T
HOURS = pd.date_range("2030", periods=150, freq="h")


@pytest.fixture(scope="module")
def fit():
    return bsjax.fit(Y[:100], trend=1)


def reloaded(fit):
    file = io.BytesIO()
    bsjax.save(file, fit)
    return bsjax.load(io.BytesIO(file.getvalue()))


@pytest.mark.slow
def test_longer_data_keep_the_kernel_and_estimate_the_mean_again(fit):
    later = fit.condition(Y)
    assert_array_equal(later.kernel.coefficients, fit.kernel.coefficients)
    assert_array_equal(later.psd_interval(0.1), fit.psd_interval(0.1))
    dense, new = Dense(fit.kernel, [(T, Y, np.vander(T, 2, True))]), np.array([150.0, 170.0])
    dense.check(later)
    for version in (later, reloaded(later)):
        dense.check_prediction(version, new, np.vander(new, 2, True))
    assert "150 values" in repr(later)
    assert_allclose(fit.condition(Y[:100]).log_likelihood, fit.log_likelihood, atol=1e-3)


def test_a_forecast_after_each_new_value_compiles_nothing(fit, caplog):
    fit.condition(Y[:101]).predict([101.0])
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for count in (102, 129, 149):
            fit.condition(Y[:count]).predict([count])
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_a_given_kernel_keeps_the_intervals_of_its_own_data():
    fit = bsjax.fit(Y[:60], KERNEL, noise=0.1, method="gaussian")
    later = fit.condition(Y[:140]).condition(Y + 10)
    assert_allclose(later.mean, Y.mean() + 10)
    assert_allclose(later.acf_interval(1.0), fit.acf_interval(1.0), rtol=1e-9)
    expected = bsjax.predict(fit.kernel, Y - Y.mean(), [150.0], noise=0.1).mean + Y.mean() + 10
    assert_allclose(later.predict([150.0]).mean, expected)
    traced = jax.jit(lambda y: fit.condition(y).predict(np.array([150.0])).mean)
    assert_allclose(traced(Y + 10), expected)


@pytest.mark.slow
def test_new_data_get_coordinates_from_their_labels_as_the_fitted_data_did():
    table = pd.DataFrame({"a": Y, "b": Y + white(150, seed=3)}, HOURS)
    by_index, by_spacing = (bsjax.fit(table[:100], spacing=step) for step in (None, 0.5))
    dated = by_index.condition(table[20:]).predict(HOURS[-1:], labelled=True).mean
    assert_allclose(dated, table[-1:], atol=1e-3)
    assert list(dated.columns) == ["a", "b"]
    assert_allclose(by_spacing.condition(table).predict([74.5]).mean, table[-1:], atol=1e-3)
    with pytest.raises(ValueError, match="labels in another order"):
        by_index.condition(table[["b", "a"]])
    with pytest.raises(ValueError, match="count in months"):
        by_index.condition(table.set_axis(pd.date_range("2030", periods=150, freq="MS")))


@pytest.mark.parametrize(("trend", "absent"), [(0, 30), (1, 0)])
def test_plain_values_start_where_the_fitted_index_did(trend, absent):
    years = pd.Series(np.where(absent > T, np.nan, Y), 1800 + T)
    fit = bsjax.fit(years.iloc[:100], trend=trend)
    by_index = fit.condition(years)
    for later in (fit.condition(years.to_numpy()), fit.condition(Y).condition(years.to_numpy())):
        assert_allclose(later.predict([1950.0]), by_index.predict([1950.0]))
        assert_allclose(later.regression.coefficients, by_index.regression.coefficients)


@pytest.mark.parametrize("index", [HOURS[:100], T[:100] / 10, 1900 + np.arange(100)])
def test_row_numbers_are_not_taken_for_the_fitted_coordinates(index):
    fit = bsjax.fit(pd.Series(Y[:100], index))
    with pytest.raises(ValueError, match="labelled by .*numbers.*to_numpy"):
        fit.condition(pd.Series(Y))
    assert_allclose(fit.condition(Y[:100]).one_step(), fit.one_step(), atol=1e-4)


def test_row_numbers_place_new_data_if_they_placed_the_fitted_ones():
    series = pd.Series(Y)
    later = bsjax.fit(series[50:]).condition(series)
    assert_allclose(later.predict([7.0]).mean, Y[7], atol=1e-3)
    halves = pd.Series(Y, T / 2)
    thinned = bsjax.fit(halves).condition(halves.iloc[::2])
    assert_allclose(thinned.predict([7.0]).mean, Y[14], atol=1e-3)


def test_an_index_that_starts_elsewhere_is_refused_by_a_fit_of_plain_values(fit):
    with pytest.raises(ValueError, match="start at 40, but the fit's values had none"):
        fit.condition(pd.Series(Y)[40:])


def test_plain_values_run_in_the_direction_of_the_fitted_coordinates():
    values = red(12, 12)
    field = xr.DataArray(values, {"lat": 60 - T[:12], "lon": 10 + T[:12]}, ("lat", "lon"))
    fit = bsjax.fit(field)
    targets = pd.DataFrame({"lon": [12.0, 20.0], "lat": [60.0, 49.0]})
    for plain in (values, xr.DataArray(values, dims=("lat", "lon"))):
        assert_allclose(fit.condition(plain).predict(targets).mean, values[[0, 11], [2, 10]], 1e-3)


def test_labelled_values_keep_their_own_direction_under_a_given_spacing():
    series = pd.Series(Y, HOURS)
    fit = bsjax.fit(series[::-1], spacing=1.0)
    assert_allclose(fit.condition(series).predict([149.0]).mean, Y[-1:], atol=1e-3)


def test_plain_values_take_no_dates_from_the_fitted_data():
    later = bsjax.fit(pd.Series(Y, HOURS)[:100]).condition(Y[20:])
    assert_allclose(later.predict([1 / 24]).mean, Y[21], atol=1e-3)
    with pytest.raises(TypeError, match="placed by plain numbers"):
        later.predict(HOURS[-1:])


def test_plain_values_pass_on_the_coordinates_and_names_of_the_fitted_data():
    years = pd.RangeIndex(1900, 2050)
    covariates = pd.DataFrame(white((150, 2), seed=5), years, ["p", "q"])
    table = pd.DataFrame({"a": Y + 3 * covariates.p, "b": white(150, seed=3)}, years)
    fit = bsjax.fit(table[:100], covariates=covariates[:100])
    later = fit.condition(table.to_numpy(), covariates=covariates.to_numpy())
    for version in (later, later.condition(table[40:], covariates=covariates[40:])):
        predicted = version.predict(years[-1:], covariates=covariates[["q", "p"]][-1:])
        assert_allclose(predicted.mean, table[-1:], atol=1e-3)
    with pytest.raises(ValueError, match="labels in another order"):
        later.condition(table[["b", "a"]], covariates=covariates)


def test_a_known_mean_with_a_trend_stays_at_the_first_fitted_date():
    series = pd.Series(10 + Y, HOURS)
    later = bsjax.fit(series[:100], mean=10.0, trend=1).condition(series[50:])
    days = T[50:] / 24
    inverse = np.linalg.inv(later.kernel.gram(days))
    slope = days @ inverse @ Y[50:] / (days @ inverse @ days)
    assert_allclose(later.regression.coefficients, [slope], rtol=1e-5)


@pytest.mark.parametrize("make_table", [pl.DataFrame, pa.table])
def test_a_table_with_a_column_of_times_is_one_series(make_table):
    table = make_table({"time": HOURS.to_numpy(), "value": Y})
    later = bsjax.fit(table[:100]).condition(table)
    assert_allclose(later.predict(HOURS[-1:]).mean, Y[-1:], atol=1e-3)


def test_points_error_bars_and_covariates_must_come_with_the_new_data():
    x, z, bars = (
        np.unique(np.round(4 * scattered(400)))[:150] / 4,
        white(150, seed=5),
        np.linspace(0.1, 0.2, 150),
    )
    y = Y + 2 * z
    fit = bsjax.fit(y[:80], x=x[:80], covariates=z[:80], noise=bars[:80])
    arguments = {"x": x, "covariates": z, "noise": bars}
    for name in arguments:
        with pytest.raises(ValueError, match=f" as {name}="):
            fit.condition(y, **arguments | {name: None})
    later = fit.condition(y, **arguments)
    Dense(fit.kernel, [(x, y, np.stack([1 + 0 * z, z], 1))], bars).check(later)


def test_a_robust_fit_leaves_out_the_outliers_of_new_data():
    spiked = Y + 40 * (T == 120)
    later = bsjax.fit(Y[:100], trend=1, robust=True).condition(spiked)
    assert_array_equal(np.flatnonzero(later.outliers), [120])


def test_a_fit_of_trials_takes_one_new_trial_or_several():
    trials = red(6, 40)
    fit = bsjax.fit(trials[:3], replicates=True)
    assert_allclose(fit.condition(trials[4]).predict([7.0]).mean, trials[4, 7], atol=1e-3)
    several = fit.condition([trials[4], trials[5, :30]])
    assert_allclose(several.predict([7.0], replicate=1).mean, trials[5, 7], atol=1e-3)
    assert [len(means) for means in several.one_step().mean] == [40, 30]


def test_one_step_predicts_from_earlier_values_under_the_fitted_mean(fit):
    level = np.vander(T[:100], 2, increasing=True) @ np.asarray(fit.regression.coefficients)
    mean, variance = dense_one_step(np.asarray(fit.kernel.gram(T[:100])), Y[:100] - level, T[:100])
    assert_allclose(fit.one_step(), (mean + level, variance), atol=1e-6)


def test_stations_take_new_data_and_are_predicted_one_step_ahead():
    sites = np.array([0.0, 1.0, 2.5])
    y = red(60)[:, None] + 0.5 * white((60, 3), seed=2) + [0, 5, 9]
    y[7, 1] = np.nan
    later = bsjax.fit(y[:40], sites=sites).condition(y)
    points = np.stack([np.arange(60.0).repeat(3), np.tile(sites, 60)], 1)
    covariance = np.asarray(later.kernel.gram(points)) + np.diag(np.tile(later.noise, 60))
    mean, variance = dense_one_step(covariance, y - np.asarray(later.mean), np.arange(60))
    assert_allclose(later.one_step(), (mean + np.asarray(later.mean), variance), atol=1e-4)
    assert_allclose(later.mean, np.nanmean(y, 0), atol=0.5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_station_that_is_down_keeps_its_level_against_the_others():
    truth = red(60)[:, None] + [0, 1, 200, 3]
    y = truth + 0.3 * white((60, 4), seed=2)
    fit = bsjax.fit(y[:40], sites=[0.0, 1.0, 3.0, 4.0])
    y[:, 2] = np.nan
    mean, variance = fit.condition(y + 5).predict(T[:60])
    assert_allclose(mean[:, 2], truth[:, 2] + 5, atol=1)
    assert variance[:, 2].max() < 0.5
    # If the others' levels have drifted apart, the level of this one is less certain too.
    assert fit.condition(y + np.array([2, -2, 0, 4])).predict([50.0]).variance[0, 2] > 2


def test_mismatched_covariates_coordinates_or_axes_are_refused():
    rng = np.random.default_rng(0)
    y, covariates = rng.normal(size=40), pd.DataFrame(rng.normal(size=(40, 2)), columns=["u", "v"])
    fit = bsjax.fit(y, covariates=covariates)
    for columns, message in [(["v"], "the fit's columns"), (["v", "u"], "another order")]:
        with pytest.raises(ValueError, match=message):
            fit.condition(y, covariates=covariates[columns])
    with pytest.raises(ValueError, match="placed by times"):
        fit.condition(y, pd.date_range("2024", periods=40, freq="h"), covariates)
    with pytest.raises(ValueError, match="one more axis"):
        fit.condition(np.c_[y, y], covariates=covariates)


@pytest.mark.slow
def test_a_conditioned_fit_keeps_its_intervals_when_it_is_saved(tmp_path):
    later = bsjax.fit(red(100, 2)).condition(lagged_pair(100))
    bsjax.save(tmp_path / "fit.npz", later)
    lags = np.arange(-12.0, 13)
    assert_allclose(bsjax.load(tmp_path / "fit.npz").acf_interval(lags), later.acf_interval(lags))
