"""Weak peaks, long delays and non-stationarity are found, or the intervals allow for them."""

import numpy as np
import pytest
import scipy.signal

import bsjax
from benchmarks import weak_features

pytestmark = pytest.mark.usefixtures("float32")


def mean_of(case, key, draws):
    return np.mean([case(seed)[key] for seed in range(draws)])


def correlation(fit, lag):
    zero, at_lag = np.asarray(fit._curve("tau", np.array([0.0, lag])))
    return at_lag[1, 0] / np.sqrt(zero[0, 0] * zero[1, 1])


@pytest.mark.slow
def test_a_long_delay_is_found_at_uneven_times_and_in_replicates():
    rng = np.random.default_rng(2)
    source = scipy.signal.lfilter([1], [1, -0.6], rng.normal(size=170))
    times = np.sort(rng.uniform(0, 150, 120))
    pair = np.interp(np.c_[times + 12, times], np.arange(170), source)
    assert correlation(bsjax.fit(pair + 0.2 * rng.normal(size=(120, 2)), x=times), 12) > 0.8
    trials = (np.c_[source[12:162], source[:150]] + 0.2 * rng.normal(size=(150, 2))).reshape(
        2, 75, 2
    )
    assert correlation(bsjax.fit(trials, replicates=True), 12) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(("n", "height", "decay"), [(4000, 300, 20), (1000, 10, 50)])
def test_a_transient_keeps_the_variance_in_bounds_and_is_located(n, height, decay):
    y = np.random.default_rng(0).normal(size=n) + height * np.exp(-np.arange(n) / decay)
    fit = bsjax.fit(y, progress=False)
    assert fit._curve("tau", 0.0) < 10 * y.var()
    assert "not stationary: the level is unlike the rest from the start to" in fit.cautions[0]


def test_a_step_in_variance_is_located_and_a_markov_chain_has_no_outliers():
    rng = np.random.default_rng(0)
    (caution, *_) = bsjax.fit(rng.normal(size=400) * np.repeat([1, 4], [250, 150])).cautions
    assert "variance changes, and from 2" in caution
    assert "to the end" in caution
    chain = [0.0]
    for step, threshold in zip(4 * rng.normal(size=1000), rng.exponential(size=1000), strict=True):
        is_taken = ((chain[-1] + step) ** 2 - chain[-1] ** 2) / 2 < threshold
        chain.append(chain[-1] + step * is_taken)
    assert not any("robust" in caution for caution in bsjax.fit(chain).cautions)


def test_a_short_series_and_one_record_of_several_are_found_not_stationary():
    rng = np.random.default_rng(0)
    step = rng.normal(size=120) * np.repeat([1, 4], 60)
    assert "variance changes" in bsjax.fit(step).cautions[0]
    trials = rng.normal(size=(4, 100))
    trials[2] += 30 * np.exp(-np.arange(100) / 10)
    assert "in record 2 to" in bsjax.fit(trials, replicates=True).cautions[0]


@pytest.mark.slow
def test_a_coherence_interval_reaches_zero_only_if_the_data_allow_it():
    y = np.random.default_rng(0).normal(size=(150, 3))
    y[:, 2] += y[:, 1]
    lower, upper = bsjax.fit(y).interval(lambda kernel: kernel.coherence(0.2)[[0, 1], [1, 2]])
    assert lower[0] == 0
    assert 0.1 < lower[1] < 0.5 < upper[1]


@pytest.mark.slow
def test_a_given_kernels_peaks_are_listed_and_an_absent_one_may_be_zero():
    y = np.random.default_rng(0).normal(size=400) + 2 * np.sin(0.2 * np.pi * np.arange(400))
    white = bsjax.SplineKernel([0.0, 0.5], degree=0)
    fit = bsjax.fit(y, white + bsjax.PeakKernel([0.3, 0.1], [0.02, 0.001], [0.1, 1.0]))
    assert fit.peaks.frequency[0] == pytest.approx(0.1, abs=1e-3)
    assert fit.peaks.variance[0] == pytest.approx(2, rel=0.3)
    assert "period 9.9" in str(fit) or "period 10" in str(fit)
    lower, _ = fit.interval(lambda kernel: kernel.parts[1].coefficients)
    assert lower[0] == 0 < lower[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "key", "draws", "least"),
    [
        (weak_features.velocity, "error over the right one", 12, 0.75),
        (weak_features.bump, "found", 12, 0.55),
        (weak_features.echo, "either", 12, 0.75),
        (weak_features.ice_core, "listed", 3, 0.5),
    ],
)
def test_weak_features_meet_their_benchmark_scores_over_a_few_draws(case, key, draws, least):
    assert mean_of(case, key, draws) >= least


@pytest.mark.slow
@pytest.mark.parametrize("number", [7, 27])
def test_a_star_is_not_taken_for_its_lower_alias(number, data_folder):
    assert weak_features.star(number)["right"]


@pytest.mark.slow
def test_many_stations_keep_a_long_cycle_and_forecast_it():
    rng = np.random.default_rng(0)
    sites = rng.uniform(size=30)
    mixing = np.linalg.cholesky(np.exp(-abs(sites[:, None] - sites) / 0.4))
    field = scipy.signal.lfilter([0.6], [1, -0.8], rng.normal(size=(420, 30)) @ mixing.T, 0)
    cycle = 2 * np.sin(2 * np.pi * np.arange(420) / 90)[:, None]
    y = field + cycle + 0.3 * rng.normal(size=field.shape)
    fit = bsjax.fit(y[:360], sites=sites, progress=False)
    assert 1 / fit.peaks.frequency[0, 0] == pytest.approx(90, rel=0.05)
    assert fit.kernel.acf([45.0, 0.0]) == pytest.approx(-2, abs=0.8)
    times = np.arange(380.0, 420)
    mean, variance = fit.predict(times)
    assert np.std(mean - cycle[380:]) < 0.6
    np.testing.assert_allclose(
        np.diag(fit.predict_covariance(times[:2])), variance[:2].ravel(), 1e-3
    )
