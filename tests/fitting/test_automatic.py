"""`fit(y)` with nothing to tune, on one simulated series."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import bsjax
from benchmarks import processes, real_data
from tests.inference.oracles import white

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")

N, LAGS = 400, np.arange(12.0)


def autoregression(seed):
    return lfilter([0.6], [1, -0.8], white(N + 100, seed=seed))[100:]


@pytest.mark.slow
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
    weights = np.linalg.solve(toeplitz(result.kernel.acf(np.arange(N * 1.0))), np.ones(N))
    assert_allclose(result.mean, weights @ y / weights.sum())
    public = bsjax.gaussian_log_likelihood(result.kernel, y - result.mean)
    assert_allclose(result.log_likelihood, public)
    assert np.abs(result.kernel.knots).max() <= 0.5
    for words in ["chosen automatically", "gaussian", "by the evidence", "AIC, BIC", "whiteness"]:
        assert words in repr(result)


@pytest.mark.parametrize(("y", "x"), [(1e6, 1e-6), (1e-6, 1e6), (1e6, 1e6)])
def test_rescaling_rescales_the_answer(y, x):
    plain, scaled = bsjax.fit(autoregression(0)), bsjax.fit(y * autoregression(0), spacing=x)
    assert_allclose(scaled.kernel.acf(x * LAGS) / y**2, plain.kernel.acf(LAGS), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [0.1, 0.1234])
def test_a_pure_tone_shows_its_line(frequency):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = bsjax.fit(np.sin(2 * np.pi * frequency * np.arange(N)))
    assert result.converged or "no maximum" in str(caught[-1].message)
    assert abs(result.peaks.frequency[0] - frequency) < 0.01 / N
    assert_allclose(result.kernel.variance, 0.5, rtol=0.05)


def test_weak_harmonics_become_lines_over_the_right_background():
    tones = {1 / 12: 2.0, 2 / 12: 0.6, 3 / 12: 0.4}
    y = autoregression(0) + sum(
        a * np.cos(2 * np.pi * f * np.arange(N) + a) for f, a in tones.items()
    )
    kernel = bsjax.fit(y).kernel
    for frequency, amplitude in tones.items():
        near = frequency + np.linspace(-1.5, 1.5, 3001) / N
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


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2])
def test_float32_fits_a_tone_that_it_cannot_tell_from_noiseless(noise, float32):
    tone = np.cos(0.7753 * np.arange(N + 20))
    with warnings.catch_warnings(action="ignore"):  # rounding may stop it short of the optimum
        result = bsjax.fit(tone[:N] + noise * white(N))
    assert_allclose(result.predict(np.arange(N, N + 20)).mean, tone[N:], atol=0.02)


def with_tones(seed=0):
    return autoregression(seed) + np.cos(2 * np.pi * np.outer(np.arange(N), [0.21, 0.33])) @ [1, 2]


def test_peaks_are_listed_printed_and_part_of_the_kernel():
    result = bsjax.fit(with_tones(), spacing=0.5)
    peaks = result.peaks
    assert_allclose(peaks.frequency, [0.66, 0.42], atol=0.2 / N)
    assert_allclose(peaks.variance, [2, 0.5], rtol=0.15)
    assert np.all(peaks.width * N < 1) and np.all(peaks.log_evidence > 10) and not peaks.ran_out
    assert "period 1.515" in repr(result) and "period 2.38" in repr(result)
    # Far out, the background has died and the peaks' own formula is left.
    tau, (frequency, width, variance) = np.arange(60, 70, 0.3), np.array(peaks[:3])[..., None]
    waves = variance * np.sinc(3**0.5 * width * tau) ** 4 * np.cos(2 * np.pi * frequency * tau)
    assert_allclose(result.kernel.acf(tau), waves.sum(0), atol=0.01)


def test_intervals_are_centred_on_the_kernel():
    result, omega = bsjax.fit(with_tones(), spacing=0.5), np.linspace(-0.9, 0.9, 601)
    lower, upper = result.acf_interval(LAGS)
    assert_allclose((lower + upper)[1:] / 2, result.kernel.acf(LAGS[1:]), atol=1e-9)
    assert lower[0] >= 0 and result.acf_interval([])[0].shape == (0,)
    assert_allclose(np.prod(result.psd_interval(omega), 0) ** 0.5, result.kernel.psd(omega), 1e-6)


@pytest.mark.slow
def test_predictions_are_universal_kriging():
    y = with_tones() + 5
    y[50:60] = np.nan
    result, targets, seen = bsjax.fit(y), np.array([55, 70.5, 900]), np.flatnonzero(~np.isnan(y))
    gram, cross = (np.asarray(result.kernel.gram(1.0 * seen, x)) for x in (None, targets))
    system = np.block([[gram, np.ones((len(seen), 1))], [np.ones(len(seen)), 0]])
    right = np.vstack([cross, np.ones(3)])
    weights = np.linalg.solve(system, right)
    expected = y[seen] @ weights[:-1], result.kernel.variance - (weights * right).sum(0)
    assert_allclose(result.predict(targets), expected, rtol=1e-6)


def test_a_named_period_gets_a_peak_too_weak_to_be_found():
    y = autoregression(0) + 0.15 * np.cos(2 * np.pi * np.arange(N) / 7)
    days = pd.Series(y, pd.date_range("2020-01-01", periods=N))
    assert bsjax.fit(days).peaks.count == 0
    for periods in (7, [7.0], [pd.Timedelta(weeks=1)]):
        assert_allclose(bsjax.fit(days, periods=periods).peaks.frequency, [1 / 7])


def test_max_frequency_bounds_the_search():
    assert_allclose(bsjax.fit(with_tones(), max_frequency=0.25).peaks.frequency, [0.21], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": [0]}, "not zero"),
        ({"periods": [np.nan]}, "finite"),
        ({"periods": [1.5]}, "at least two steps"),
        ({"periods": [[3, 4]]}, "shape"),
        ({"periods": ["week"]}, "numbers"),
        ({"periods": [pd.Timedelta(days=7)]}, "numbers"),
        ({"x": np.arange(N) // 2, "noise": 0.0}, "repeat with other values"),
        ({"max_frequency": -1}, "max_frequency"),
        ({"max_frequency": 1e9, "x": np.arange(N) ** 1.1}, "Lower it"),
        ({"periods": [7], "kernel": bsjax.SplineKernel([0, 0.5], degree=0)}, "automatic model"),
    ],
)
def test_refuses_what_the_model_cannot_take(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bsjax.fit(autoregression(0), **options)


@pytest.mark.parametrize("poles", [[1], [1, -0.95], [1, -1.6, 0.9]], ids=["white", "red", "peak"])
@pytest.mark.slow
def test_processes_without_lines_seldom_show_one(poles):
    draws = (lfilter([1], poles, white(500, seed=seed))[250:] for seed in range(20))
    assert sum(np.any(bsjax.fit(y).peaks.width * 250 < 0.3) for y in draws) <= 2


@pytest.mark.slow
def test_intervals_allow_for_long_memory():
    acf, lags = processes.DESIGN_SUITE["Fractional noise, H = 0.75"].acf, np.arange(100.0)
    draws = processes.draw(acf, 2000, 10, np.random.default_rng(0))
    lower, upper = np.moveaxis([bsjax.fit(y).acf_interval(lags) for y in draws], 1, 0)
    assert np.mean((lower < acf(lags)) & (acf(lags) < upper)) > 0.8


@pytest.mark.slow
def test_a_short_records_interval_on_its_variance_stays_near_the_variance():
    acf = {**processes.DESIGN_SUITE, **processes.HELD_OUT_SUITE}["Spherical, range 25"].acf
    fits = [bsjax.fit(y) for y in processes.draw(acf, 200, 40, np.random.default_rng(0))]
    assert max(fit.acf_interval(0.0)[1] / fit.kernel.acf(0.0) for fit in fits) < 20


@pytest.mark.slow
def test_a_weekly_pattern_shows_through_gaps():
    backgrounds = []
    for missing in (0, 0.02, 0.2):
        result = bsjax.fit(real_data.weekly_pattern(3024, missing), max_frequency=0.09)
        for period in (336, 168):
            assert np.abs(real_data.periods(result) / period - 1).min() < 0.02
        backgrounds.append(result.kernel.psd(np.array([3.5, 33.5, 134.5]) / 336))
    assert_allclose(backgrounds[1:], [backgrounds[0]] * 2, rtol=0.3)


def close_lines(seed, n):
    """1.5 n samples of three lines 1.2 / n to 2.5 / n apart, without and with noise."""
    rng, t = np.random.default_rng(seed), np.arange(3 * n // 2)
    frequencies = rng.uniform(0.1, 0.4) + np.cumsum(rng.uniform(1.2, 2.5, 3)) / n
    lines = np.cos(2 * np.pi * (t[:, None] * frequencies + rng.random(3))) @ rng.uniform(1, 3, 3)
    return lines, lines + 0.3 * rng.normal(size=len(t))


@pytest.mark.slow
def test_close_lines_do_not_blend_into_one_peak():
    errors = []
    for lines, y in (close_lines(seed, 200) for seed in range(6)):
        forecast = bsjax.fit(y[:200]).predict(np.arange(200, 300)).mean
        errors.append(np.std(forecast - lines[200:]))
    assert np.mean(errors) < 0.3


@pytest.mark.parametrize("kind", ["named", "channels", "complex", "points"])
def test_close_lines_are_told_apart_in_any_layout(kind):
    frequencies, phases = 0.2 + np.array([0, 1.5, 3.3]) / 200, np.array([0.0, 0.3, 0.8])
    t = np.arange(200) + (kind == "points") * np.random.default_rng(0).uniform(-0.4, 0.4, 200)
    waves = np.exp(2j * np.pi * (t[:, None] * frequencies + phases)) @ [3, 2, 1.5]
    noisy = waves + 0.3 * white(200, real=False)
    y = {"complex": noisy, "channels": np.c_[noisy.real, noisy.imag]}.get(kind, noisy.real)
    options = {"named": {"periods": [5]}, "points": {"x": t}}.get(kind, {})
    peaks = bsjax.fit(y, **options).peaks
    is_clear = peaks.log_evidence > 3  # the noise may show a doubtful one
    assert_allclose(np.sort(peaks.frequency[is_clear]), frequencies, atol=0.1 / 200)


@pytest.mark.slow
def test_traced_fits_match_eager_ones_and_flag_bad_data_and_too_many_peaks(monkeypatch):
    monkeypatch.setattr("bsjax._automatic.search.TRACED_PEAKS", (3, 2))
    t, two = np.arange(150), with_tones()[:150]
    close = close_lines(0, 150)[1][:150]
    ys = np.stack([two, two + 1.5 * (np.cos(2.7 * t) + np.cos(0.8 * t)), 0 * t, close])
    batch, eager = jax.jit(jax.vmap(bsjax.fit))(ys), bsjax.fit(ys[0])
    assert batch.converged.tolist() == [True, True, False, True]
    assert batch.peaks.ran_out.tolist() == [False, True, False, False]
    assert np.isnan(batch.log_likelihood[2]) and np.isnan(batch.kernel.coefficients[2]).all()
    first, crowded = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(2))
    assert first.peaks.count == eager.peaks.count == 2 and "can hold" in repr(crowded)
    assert_allclose(batch.peaks.frequency[3], bsjax.fit(close).peaks.frequency, atol=1e-4)
    assert_allclose(first.kernel.acf(LAGS), eager.kernel.acf(LAGS), atol=0.01)
    assert_allclose(first.acf_interval(LAGS), eager.acf_interval(LAGS), atol=0.05)


def test_concrete_data_may_be_fitted_inside_a_trace():
    y = autoregression(0)
    scaled = jax.jit(lambda scale: scale * bsjax.fit(y).kernel.variance)(2.0)
    assert_allclose(scaled, 2 * bsjax.fit(y).kernel.variance)


def test_a_spectrum_that_overflows_is_refused(float32):
    with pytest.raises(ValueError, match="overflows float32"):
        bsjax.fit(1e15 * autoregression(0)[:100], spacing=1e9)
