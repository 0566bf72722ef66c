"""A fit under a trace agrees with an eager one, whichever of its arguments are traced."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests.fitting.examples import lagged_pair, pair, red, scattered, spline, wave, with_gaps

SPIKED = red(150) + 25 * (np.arange(150) == 40)
SURVEY = scattered(120, 2)
HILLS = np.sin(SURVEY[:, 0] / 2) + np.cos(SURVEY[:, 1] / 3) + 0.3 * red(120)
TIMES = np.sort(scattered(700))
# name: y, the other traced arguments, and the static arguments.
LAYOUTS = {
    "short series": (with_gaps(wave(120)), {}, {}),
    "long series": (with_gaps(wave(450)), {"spacing": 0.5}, {}),
    "complex series": (wave(100) + 1j * red(100, seed=1), {}, {}),
    "channels at points": (lagged_pair(60), {"x": TIMES[:60]}, {}),
    "whittle": (wave(300), {}, {"method": "debiased_whittle"}),
    "noise for each value": (red(120), {"noise": np.linspace(0.1, 0.5, 120)}, {}),
    "uneven times": (np.sin(TIMES / 3) + red(700), {}, {"x": TIMES, "max_frequency": 0.5}),
    "repeated points": (np.tile(HILLS, 2) + 0.1 * red(240), {"x": np.tile(SURVEY, (2, 1))}, {}),
    "field": (with_gaps(red(12, 10)), {}, {"spacing": (1, 2)}),
    "whittle field": (red(30, 24), {}, {"spacing": (1, 1)}),
    "trials": (with_gaps(red(40, 5).T), {}, {"replicates": True}),
    "trend and covariates": (red(120), {"covariates": red(120, seed=2)}, {"trend": 1}),
    "outliers": (SPIKED, {}, {"robust": True}),
}


def assert_agree(jitted, eager):
    assert eager.converged and jitted.converged
    assert jitted.method == eager.method and jitted.peaks.count == eager.peaks.count
    assert np.array_equal(jitted.outliers, eager.outliers)
    assert_allclose(jitted.log_likelihood, eager.log_likelihood, atol=0.5)

    lags = np.outer(np.arange(6.0), np.ones(eager.kernel.ndim)).squeeze()
    lower, upper = map(np.asarray, eager.acf_interval(lags))
    tolerance = 0.05 * abs(upper - lower).max()
    assert_allclose(jitted.kernel.acf(lags), eager.kernel.acf(lags), atol=tolerance)
    assert_allclose(jitted.acf_interval(lags), (lower, upper), atol=2 * tolerance)
    found, expected = jitted.regression, eager.regression
    assert np.all(abs(found.coefficients - expected.coefficients) < 0.1 * expected.standard_errors)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_traced_fit_agrees_with_an_eager_one(name):
    y, traced, static = LAYOUTS[name]
    jitted = jax.jit(lambda y, traced: bsjax.fit(y, **traced, **static))(y, traced)
    assert_agree(jitted, bsjax.fit(y, **traced, **static))


@pytest.fixture(scope="module")
def traced_channels():
    return jax.jit(bsjax.fit)(lagged_pair(100))


@pytest.mark.slow
def test_traced_channels_agree_with_eager_ones_that_are_padded_alike(traced_channels, monkeypatch):
    monkeypatch.setattr("bsjax._automatic.delays.is_concrete", lambda _: False)
    assert_agree(traced_channels, bsjax.fit(lagged_pair(100)))
    assert_allclose(traced_channels.kernel.delays, [0, 9])


@pytest.mark.slow
def test_traced_channels_agree_with_eager_ones(traced_channels):
    assert_agree(traced_channels, bsjax.fit(lagged_pair(100)))


@pytest.mark.slow
@pytest.mark.parametrize("mapped", ["mean", "covariates"])
def test_fits_of_one_concrete_series_leave_one_out_as_a_batch(mapped):
    y = with_gaps(red(40))
    values = np.array([0.0, 0.5]) if mapped == "mean" else red(2, 40)
    batch = jax.vmap(lambda value: bsjax.fit(y, spline(), **{mapped: value}))(values)
    expected = bsjax.fit(y, spline(), **{mapped: values[1]}).leave_one_out()
    found = jax.vmap(lambda fit: fit.leave_one_out())(batch)
    assert_allclose([part[1] for part in found], expected, atol=1e-4)


def test_dependent_channels_give_nan_when_only_the_noise_is_traced():
    y = red(40)[:, None] * np.array([[1, 2]])
    fit = jax.jit(lambda noise: bsjax.fit(y, pair(), noise=noise))
    assert np.isnan(fit(0.0).log_likelihood) and np.isfinite(fit(0.1).log_likelihood)
