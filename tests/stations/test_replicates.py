"""Independent records at the same stations, and a noise for each value."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsjax
from tests.stations import network

RNG = np.random.default_rng(0)
SITES = RNG.uniform(0, 100, (5, 1))
COORDINATES = np.pad(SITES, [(0, 0), (0, 1)])
NAMES = list("ABCDE")
MEANS = np.array([5.0, 7, 4, 6, 5])
NEW_SITES = np.array([[50.0], SITES[2]])

# Three records of a few days, which follow each other without a pause.
LENGTHS = [24, 9, 15]
ENDS = np.cumsum(LENGTHS)[:-1]
RECORD_NUMBERS = np.repeat(range(3), LENGTHS)
DATES = pd.date_range("2020-06-01", periods=48, freq="12h", name="time")
FORCING = RNG.normal(size=48)
ERROR_BARS = RNG.lognormal(-2, 1, (48, 5))
Y = np.concatenate([network.draw(RNG, length, COORDINATES) for length in LENGTHS])
Y += MEANS + ERROR_BARS**0.5 * RNG.normal(size=Y.shape) + 0.5 * FORCING[:, None]
Y = network.with_gaps(RNG, Y + 0.1 * np.arange(48)[:, None])
FRAMES = [pd.DataFrame(Y, DATES, NAMES)[number == RECORD_NUMBERS] for number in range(3)]


@pytest.fixture(scope="module")
def fit():
    return bsjax.fit(
        FRAMES,
        sites=SITES,
        replicates=True,
        noise=np.split(ERROR_BARS, ENDS),
        covariates=np.split(FORCING, ENDS),
        trend=1,
    )


def dense_prediction(fit, record, steps):
    """Predict the new sites at `steps` after the first date, with a forcing of one."""
    targets = network.points(network.STEP * steps, NEW_SITES)
    both = np.r_[network.points(network.STEP * np.arange(48), SITES), targets]
    terms = np.c_[np.ones(len(both)), both, np.r_[FORCING.repeat(5), np.ones(len(targets))]]
    return network.conditioned(fit, Y, SITES, targets, terms, RECORD_NUMBERS - record)


@pytest.mark.parametrize("record", [0, 1, 2])
def test_each_record_is_predicted_from_its_own_values_and_the_mean_of_all(fit, record):
    steps = np.array([3, 23.5, 25, 33, 49])
    times = DATES[0] + pd.to_timedelta(12 * steps, "h")
    targets = {"sites": NEW_SITES, "covariates": np.ones(5), "replicate": record}
    mean, covariance = dense_prediction(fit, record, steps)
    found = fit.predict(times, **targets, labelled=True)
    assert found.mean.index.equals(times)
    np.testing.assert_allclose(found.mean, mean.reshape(5, 2), atol=1e-3)
    np.testing.assert_allclose(np.ravel(found.variance), covariance.diagonal(), rtol=1e-3)
    np.testing.assert_allclose(fit.predict_covariance(times, **targets), covariance, atol=1e-3)


@pytest.mark.slow
def test_a_traced_number_picks_the_record(fit):
    def predicted(record):
        return fit.predict(DATES[22:26], covariates=np.ones(4), replicate=record).mean

    expected = [predicted(record) for record in range(3)]
    np.testing.assert_allclose(jax.vmap(predicted)(np.arange(3)), expected, atol=1e-8)


def test_results_are_arranged_as_the_records_were(fit):
    assert fit.method == "gaussian"
    assert "3 records of 9 to 24 times of step 12 hours, at 5 sites in 1-D" in repr(fit)
    assert f", {np.isnan(Y).sum()} missing" in repr(fit)
    np.testing.assert_array_equal(np.concatenate(fit.noise), np.where(np.isnan(Y), 0, ERROR_BARS))
    means, variances = fit.leave_one_out(labelled=True)
    assert all(mean.index.equals(y.index) for mean, y in zip(means, FRAMES, strict=True))
    squares = (pd.concat(means) - Y) ** 2 / pd.concat(variances)
    assert np.nanmean(squares) == pytest.approx(1, abs=0.25)
    assert fit.plot().axes[0].get_title() == "At one site"


def test_a_saved_fit_keeps_its_records_and_their_noise(fit, tmp_path):
    bsjax.save(tmp_path / "fit.npz", fit)
    loaded = bsjax.load(tmp_path / "fit.npz")
    assert repr(loaded) == repr(fit)
    results = [
        (
            version.noise,
            version.leave_one_out(),
            version.predict(DATES, covariates=FORCING, replicate=1),
        )
        for version in (loaded, fit)
    ]
    jax.tree.map(np.testing.assert_allclose, *results)


@pytest.mark.slow
def test_a_long_record_does_not_move_a_short_ones_forecast_from_its_data():
    rng = np.random.default_rng(1)
    cycle = 3 * np.sin(2 * np.pi * np.arange(400) / 12)[:, None]
    y = cycle + network.draw(rng, 400, COORDINATES) + 0.3 * rng.normal(size=(400, 5))
    fit = bsjax.fit([y[:300], y[300:340]], sites=SITES, replicates=True)
    assert 1 / abs(fit.peaks.frequency[0, 0]) == pytest.approx(12, rel=0.02)
    assert fit.plot().axes[0].get_xlabel() == "time lag (units)"
    ahead = fit.predict(np.arange(72, 96), replicate=1).mean
    assert np.mean((ahead - cycle[372:396]) ** 2) < 0.3 * np.mean(cycle**2)


@pytest.mark.usefixtures("float32")
def test_an_ensemble_of_short_runs_gives_the_kernel_and_each_sites_covariate():
    rng = np.random.default_rng(2)
    runs = network.draw(rng, 6000, COORDINATES).reshape(200, 30, 5)[:, :6]
    forcing = rng.normal(size=(200, 1, 5, 1))
    y = runs + MEANS + 2 * forcing[..., 0] + 0.3 * rng.normal(size=runs.shape)
    coordinates = {"member": np.arange(200), "lead": network.STEP * np.arange(6), "site": NAMES}
    fit = bsjax.fit(xr.DataArray(y, coordinates), sites=SITES, replicates=True, covariates=forcing)
    assert fit.converged
    assert fit.cautions == ()
    lags = np.array([[0, 0, 0], [0, 40, 0], [1, 30, 0], [1, -30, 0], [2, 0, 0]])
    np.testing.assert_allclose(fit.kernel.acf(lags[:, :2]), network.covariance(lags), atol=0.15)
    assert fit.regression.coefficients[1] == pytest.approx(2, abs=0.03)
    found = fit.sample(jax.random.key(0), [1.0], covariates=forcing[7], replicate=7, labelled=True)
    assert found.dims == ("lead", "site")
    assert found.member == 7
    np.testing.assert_allclose(found[0], y[7, 2], atol=1.2)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("are_most", [False, True])
def test_values_with_huge_error_bars_count_as_missing(are_most):
    rng = np.random.default_rng(3)
    y = network.draw(rng, 200, COORDINATES) + MEANS + 0.3 * rng.normal(size=(200, 5))
    is_bad = rng.random(y.shape) < 0.1
    is_bad[:120] |= are_most
    arguments = {"sites": SITES, "spacing": network.STEP, "neighbours": 8}
    gappy = bsjax.fit(np.where(is_bad, np.nan, y), noise=0.09, **arguments)
    wild = y + 1e6 * is_bad * rng.normal(size=y.shape)
    noisy = bsjax.fit(wild, noise=np.where(is_bad, 1e12, 0.09), **arguments)
    assert noisy.cautions == ()
    intervals = [result.acf_interval([0.5, 10]) for result in (noisy, gappy)]
    np.testing.assert_allclose(*intervals, atol=0.01)
    np.testing.assert_allclose(noisy.mean, gappy.mean, atol=1e-3)
    np.testing.assert_allclose(noisy.predict([70.0, 100]), gappy.predict([70.0, 100]), atol=1e-3)


@pytest.mark.slow
def test_a_given_kernel_is_fitted_to_records_under_a_trace():
    edges = np.linspace(-1, 1, 5)
    kernel = bsjax.TensorProductKernel([edges, edges / 70], degree=1)
    arguments = {"replicates": True, "smoothing": 1.0, "method": "vecchia", "neighbours": 4}

    def fitted(y, noise):
        return bsjax.fit(y, kernel, sites=SITES, spacing=network.STEP, noise=noise, **arguments)

    stacks = Y.reshape(3, 16, 5), ERROR_BARS.reshape(3, 16, 5)
    traced, eager = jax.jit(fitted)(*stacks), fitted(*stacks)
    assert traced.converged
    assert traced.noise.shape == (3, 16, 5)
    np.testing.assert_allclose(traced.log_likelihood, eager.log_likelihood, rtol=1e-6)


@pytest.mark.slow
def test_robust_finds_a_spike_in_each_of_two_records():
    spikes = np.zeros(Y.shape, bool)
    spikes[[5, 40], [0, 3]] = True
    records = np.split(np.where(spikes, 99, Y), ENDS)
    fit = bsjax.fit(records, sites=SITES, replicates=True, robust=True)
    np.testing.assert_array_equal(np.concatenate(fit.outliers), spikes)
    left_out = np.concatenate(fit.leave_one_out().mean)
    np.testing.assert_allclose(left_out[spikes], Y[spikes], atol=1.5)
