"""`fit(y)` with nothing to tune. The tests share one compiled program."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from tests.inference.oracles import white

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")

N, LAGS = 400, np.arange(12.0)


def autoregression(seed):
    return lfilter([0.6], [1, -0.8], white(N + 100, seed=seed))[100:]


def test_beats_the_empirical_acf_with_honest_intervals():
    truth, errors, covered = 0.8**LAGS, [], []
    for y in map(autoregression, range(30)):
        result, centred = bsjax.fit(y), y - y.mean()
        empirical = np.correlate(centred, centred, "full")[N - 1 :][: len(LAGS)] / N
        errors.append(np.abs([result.kernel.acf(LAGS) - truth, empirical - truth]))
        lower, upper = result.acf_interval(LAGS)
        covered.append((lower < truth) & (truth < upper))
    ours, empirical = np.mean(errors, (0, 2))
    assert ours < empirical and np.mean(covered) > 0.85


def test_reports_the_public_likelihood_and_its_choices():
    y = autoregression(0) + 7
    result = bsjax.fit(y)
    assert_allclose(result.mean, y.mean())
    public = bsjax.gaussian_log_likelihood(result.kernel, y - y.mean())
    assert_allclose(result.log_likelihood, public)
    assert np.abs(result.kernel.knots).max() <= 0.5
    for words in ["chosen automatically", "gaussian", "by the evidence", "AIC, BIC", "whiteness"]:
        assert words in repr(result)


@pytest.mark.parametrize(("y", "x"), [(1e6, 1e-6), (1e-6, 1e6), (1e6, 1e6)])
def test_rescaling_rescales_the_answer(y, x):
    plain, scaled = bsjax.fit(autoregression(0)), bsjax.fit(y * autoregression(0), spacing=x)
    assert_allclose(scaled.kernel.acf(x * LAGS) / y**2, plain.kernel.acf(LAGS), atol=1e-5)


@pytest.mark.parametrize("frequency", [0.1, 0.1234])
def test_a_pure_tone_shows_its_line(frequency):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = bsjax.fit(np.sin(2 * np.pi * frequency * np.arange(N)))
    assert result.converged or "no maximum" in str(caught[-1].message)
    omega = np.linspace(0, 0.5, 4001)
    assert abs(omega[np.argmax(result.kernel.psd(omega))] - frequency) < 1 / N
    assert_allclose(result.kernel.variance, 0.5, rtol=0.05)


def test_weak_harmonics_become_lines_over_the_right_background():
    tones = {1 / 12: 2.0, 2 / 12: 0.6, 3 / 12: 0.4}
    y = autoregression(0) + sum(
        a * np.cos(2 * np.pi * f * np.arange(N) + a) for f, a in tones.items()
    )
    kernel = bsjax.fit(y).kernel
    for frequency, amplitude in tones.items():
        near = frequency + np.linspace(-1.5, 1.5, 301) / N
        assert_allclose(2 * np.trapezoid(kernel.psd(near), near), amplitude**2 / 2, rtol=0.6)
        beside = frequency + np.array([-3, 3]) / N
        background = 0.36 / np.abs(1 - 0.8 * np.exp(2j * np.pi * beside)) ** 2
        assert_allclose(kernel.psd(beside), background, rtol=0.5)


@pytest.mark.parametrize("period", [2, 4, 30])
def test_a_seasonal_pattern_is_forecast_to_its_noise(period):
    pattern = white(period, seed=1)[np.arange(N + 30) % period]
    result = bsjax.fit(pattern[:N] + 0.1 * white(N))
    errors = result.predict(np.arange(N, N + 30)).mean - pattern[N:]
    assert np.sqrt(np.mean(errors**2)) < 0.15
    assert_allclose(result.kernel.acf(60.0), pattern.var(), rtol=0.1)


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2])
def test_float32_fits_a_tone_that_it_cannot_tell_from_noiseless(noise, float32):
    tone = np.cos(0.7753 * np.arange(N + 20))
    with warnings.catch_warnings(action="ignore"):  # rounding may stop it short of the optimum
        result = bsjax.fit(tone[:N] + noise * white(N))
    assert_allclose(result.predict(np.arange(N, N + 20)).mean, tone[N:], atol=0.02)
