"""The automatic fit of stations, on a simulated network and on Irish wind."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsjax
from benchmarks import station_accuracy
from tests.stations import network

pytestmark = pytest.mark.usefixtures("float32")

RNG = np.random.default_rng(0)
COORDINATES = np.c_[RNG.uniform(0, 100, (9, 1)), np.zeros(9)]  # a transect keeps the kernel small
FIELD = network.draw(RNG, 600, COORDINATES)
MEANS = 1e6 + 0.2 * COORDINATES[:, 0]
NOISE = np.array([0.05, 0.05, 0.6, 0.05, 0.2, 0.05, 0.05, 0.05])
Y = network.with_gaps(RNG, (FIELD + MEANS)[:, :8] + NOISE**0.5 * RNG.normal(size=(600, 8)))
TIMES = pd.date_range("2021-03-01", periods=600, freq="12h", tz="Asia/Tokyo", name="time")
SITES = pd.DataFrame({"east": COORDINATES[:, 0]}, list("ABCDEFGHI"))
FRAME = pd.DataFrame(Y, TIMES, SITES.index[:8])


@pytest.fixture(scope="module")
def fit():
    with jax.enable_x64(False):
        return bsjax.fit(FRAME, sites=SITES[:8])


@pytest.mark.slow
def test_the_fit_finds_the_drift_and_each_sites_noise_and_mean(fit):
    assert fit.converged
    assert fit.cautions == ()
    lags = np.array([[0, 0, 0], [0, 40, 0], [1, 30, 0], [1, -30, 0], [2, 0, 0]])
    np.testing.assert_allclose(fit.kernel.acf(lags[:, :2]), network.covariance(lags), atol=0.12)
    # A site's noise is part of its leave-one-out variance, and is as uncertain as that variance.
    errors = np.nanmean(fit.leave_one_out(labelled=True).variance, 0)
    assert np.all(abs(fit.noise - NOISE) < 4 * errors * np.sqrt(2 / FRAME.count().to_numpy()))
    np.testing.assert_allclose(fit.mean, MEANS[:8], atol=0.25, rtol=0)


@pytest.mark.slow
def test_a_new_site_is_predicted_with_its_mean_and_its_label(fit):
    mean, variance = fit.predict(TIMES, sites=SITES[8:], labelled=True)
    assert list(mean.columns) == ["I"]
    assert mean.index.equals(TIMES)
    errors = mean["I"] - FIELD[:, 8] - MEANS[8]
    assert errors.std() < 0.2
    assert np.mean(errors**2 < 1.96**2 * variance["I"]) > 0.9


@pytest.mark.slow
def test_gaps_are_filled_and_values_left_out_with_honest_variances(fit):
    mean, variance = fit.predict(TIMES, labelled=True)
    assert mean.columns.equals(FRAME.columns)
    squares = ((mean - (FIELD + MEANS)[:, :8]) ** 2 / variance).to_numpy()
    assert squares[np.isnan(Y)].mean() == pytest.approx(1, abs=0.3)
    mean, variance = fit.leave_one_out(labelled=True)
    np.testing.assert_allclose(((mean - FRAME) ** 2 / variance).mean(), 1, atol=0.15)
    draw = fit.sample(jax.random.key(0), TIMES, labelled=True)
    assert (draw - FRAME).std().max() < 1


def test_the_summary_the_plot_and_the_intervals(fit):
    assert "600 times of step 12 hours, at 8 sites in 1-D" in repr(fit)
    assert fit.plot(unit="hours").axes[0].get_xlabel() == "time lag (hours)"
    lower, upper = fit.acf_interval([1.0, 30])
    assert lower < network.covariance(np.array([1.0, 30, 0])) < upper


@pytest.mark.slow
def test_no_result_depends_on_units_order_or_container(fit):
    coordinates = {"when": -np.arange(600.0), "station": list("HGFEDCBA")}
    other = bsjax.fit(
        xr.DataArray(3 * Y[::-1, ::-1], coordinates), sites=1e3 * COORDINATES[7::-1, 0]
    )
    np.testing.assert_allclose(other.noise[::-1], 9 * fit.noise, rtol=1e-4)
    found = other.predict([1.0, 2], labelled=True).mean
    assert found.dims == ("when", "station")
    assert "station" not in other.predict([1.0], sites=[5e4], labelled=True).mean.coords
    later = TIMES[-1] + pd.to_timedelta([12, 24], "h")
    expected = 3 * fit.predict(later, labelled=True).mean
    np.testing.assert_allclose(found.sel(station=list(FRAME)), expected, atol=0.05, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("periods", "length"), [((), 300), ((), 590), ([24], 300)])
def test_a_cycle_in_time_becomes_a_peak(periods, length):
    cycle = (
        2
        * np.sin(2 * np.pi * np.arange(length + 24) / 24)[:, None]
        * (1 + COORDINATES[:8, 0] / 200)
    )
    fit = bsjax.fit(Y[:length] - 1e6 + cycle[:length], sites=COORDINATES[:8, 0], periods=periods)
    assert 1 / abs(fit.peaks.frequency[0, 0]) == pytest.approx(24, rel=0.02)
    ahead = np.asarray(fit.predict(length + np.arange(24)).mean) - (MEANS[:8] - 1e6)
    assert np.mean((ahead - cycle[length:]) ** 2) < 0.4 * np.mean(cycle**2)


def test_covariates_are_told_apart_and_matched_by_their_labels():
    frame = FRAME.iloc[:60, [0, 2]]
    by_time = pd.DataFrame(RNG.normal(size=(60, 2)), frame.index, ["sun", "rain"])
    arguments = {"sites": SITES.loc[frame.columns], "max_steps": 3, "progress": False}
    with pytest.warns(RuntimeWarning, match="max_steps"):
        by_name = bsjax.fit(frame, covariates=by_time, **arguments)
        one = bsjax.fit(frame, covariates=by_time.set_axis(frame.columns, axis=1), **arguments)
    assert by_name.regression.names == ("constant", "sun", "rain")
    assert len(one.regression.names) == 2
    with pytest.raises(ValueError, match="one covariate or several"):
        bsjax.fit(frame.to_numpy(), covariates=by_time, **arguments)
    with pytest.raises(ValueError, match="labels in another order"):
        one.predict(frame.index, covariates=frame.fillna(0).iloc[:, ::-1])


@pytest.mark.slow
def test_robust_leaves_out_spikes(fit):
    spikes = np.zeros(Y.shape, bool)
    spikes[[30, 250, 251, 500], [0, 4, 4, 7]] = True
    found = bsjax.fit(np.where(spikes, 1e6 - 9999, Y), sites=COORDINATES[:8, 0], robust=True)
    np.testing.assert_array_equal(found.outliers, spikes)
    np.testing.assert_allclose(found.noise, fit.noise, rtol=0.1)
    left_out = found.leave_one_out(labelled=True).mean
    np.testing.assert_allclose(left_out[spikes], (FIELD + MEANS)[:, :8][spikes], atol=1, rtol=0)


@pytest.mark.slow
def test_a_trace_fits_the_same_model():
    y, sites = (Y - 1e6)[150:300, :4], COORDINATES[:4, 0]
    traced, eager = jax.jit(lambda y: bsjax.fit(y, sites=sites))(y), bsjax.fit(y, sites=sites)
    assert traced.converged
    np.testing.assert_allclose(traced.predict([150.0]), eager.predict([150.0]), atol=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
def test_wind_is_forecast_as_well_as_by_gneitings_general_model():
    found = station_accuracy.day_ahead()
    assert found["RMSE"] <= 0.485
    east, west = found["correlation a day later, 200 km east and west"]
    assert east > west + 0.02
