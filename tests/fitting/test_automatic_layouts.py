"""`fit(y)` on simulated channels, points and fields."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from benchmarks import processes, real_data
from benchmarks.paper import ocean
from tests.inference.oracles import white

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")


@pytest.mark.slow
def test_a_long_lag_keeps_its_coherence():
    source = lfilter([1], [1, -0.7], white(440))
    y = np.column_stack([source[40:], source[:-40]]) + 0.5 * white((400, 2), seed=1)
    result, omega = bsjax.fit(y, spacing=2.0), np.array([0.02, 0.1, 0.3])
    lags = np.arange(-120.0, 121, 2)
    assert lags[np.argmax(result.kernel.acf(lags)[:, 1, 0])] == 80
    power = 1 / np.abs(1 - 0.7 * np.exp(2j * np.pi * omega)) ** 2
    assert_allclose(
        result.kernel.coherence(omega / 2)[:, 1, 0], (power / (power + 0.25)) ** 2, atol=0.1
    )
    public = bsjax.gaussian_log_likelihood(result.kernel, y - result.mean[None], spacing=2.0)
    assert_allclose(result.log_likelihood, public)
    assert_allclose(np.mean(result.acf_interval(lags), 0), result.kernel.acf(lags), atol=1e-9)
    middle = np.mean(result.psd_interval(omega), 0)
    assert_allclose(middle[:, 1, 0], result.kernel.psd(omega, 2.0)[:, 1, 0], atol=1e-9)


@pytest.mark.slow
def test_a_rough_channel_does_not_spoil_a_smooth_one():
    rng, acf, lags = np.random.default_rng(1), processes.matern32(5), np.arange(50.0)
    errors = []
    for smooth in processes.draw(acf, 200, 8, rng):
        rough = lfilter([1], [1, 0.3], rng.normal(size=200))
        fits = bsjax.fit(smooth), bsjax.fit(np.column_stack([smooth, rough]))
        estimates = [np.mean(fit.acf_interval(lags), 0).reshape(50, -1)[:, 0] for fit in fits]
        errors.append(np.abs(estimates - acf(lags)[None]).mean(1))
    alone, together = np.mean(errors, 0)
    assert together < 1.1 * alone


def test_a_line_in_two_channels_keeps_their_lag():
    y = np.cos(0.6 * (np.arange(150)[:, None] - [0, 2])) * [1, 1e3] + white((150, 2)) * [0.1, 100]
    result = bsjax.fit(y)
    assert_allclose(result.peaks.variance, [[0.5, 5e5]], rtol=0.15)
    assert_allclose(result.kernel.phase(result.peaks.frequency[0])[1, 0], -1.2, atol=0.05)


def test_complex_lines_keep_their_sign():
    t = np.arange(200)
    peaks = bsjax.fit(
        np.exp(-0.6j * t) + 0.5 * np.exp(0.6j * t) + 0.1 * white(200, real=False)
    ).peaks
    assert_allclose(2 * np.pi * peaks.frequency, [-0.6, 0.6], atol=1e-3)
    assert_allclose(peaks.variance, [1, 0.25], rtol=0.1)


def test_uneven_times_show_a_period_below_their_gaps():
    x = np.random.default_rng(0).uniform(0, 300, 120)
    y = np.sin(2 * np.pi * x / 0.31) + 0.3 * white(120)
    result = bsjax.fit(y, x=x)
    assert_allclose(real_data.periods(result), [0.31], rtol=1e-4)
    public = bsjax.gaussian_log_likelihood(result.kernel, y - result.mean, x=x, noise=result.noise)
    assert_allclose(result.log_likelihood, public, rtol=1e-6)


def test_repeated_measurements_give_their_noise():
    x = np.random.default_rng(0).uniform(0, 30, 40).repeat(10)
    result = bsjax.fit(np.sin(x) + 0.3 * white(400), x=x)
    assert_allclose(result.noise, 0.09, rtol=0.2)


@pytest.mark.slow
def test_the_axes_units_do_not_matter_in_a_plane():
    x = np.random.default_rng(0).uniform(0, 6, (80, 2))
    y, scale = np.cos(x).prod(1) + 0.2 * white(80), np.array([[1e-4, 1e5]])
    plain, scaled = bsjax.fit(y, x=x), bsjax.fit(y, x=scale * x)
    assert_allclose(scaled.predict(scale * (x[:5] + 0.2)), plain.predict(x[:5] + 0.2), atol=1e-3)


@pytest.mark.slow
def test_the_ocean_shows_both_tides_as_plane_waves(float32):
    found = real_data.transect((720, 80))
    for tide in ocean.COMPONENTS[1:]:
        misses = np.abs(found["frequencies"] - [[tide.frequency, tide.wavenumber]])
        assert np.any((misses[:, 0] < 0.02) & (misses[:, 1] < 0.002))


@pytest.mark.slow
def test_the_oceans_tilted_ridge_beats_the_empirical_acf(float32):
    # In this draw a tide has a second peak on its flank, and the pilot fit stalls early.
    ours, empirical = real_data.transect(seed=3)["errors"]
    assert ours < empirical


@pytest.mark.parametrize("kind", ["missing", "stray", "clusters"])
def test_distant_times_do_not_turn_the_signal_into_noise(kind):
    x = np.sort(np.random.default_rng(1).uniform(0, 100, 100))
    y = np.sin(x / 3) + 0.1 * white(100)
    if kind == "clusters":
        x[50:] += 1e6
    else:
        x, y = (
            np.append(x, 1e9 if kind == "missing" else 1e7),
            np.append(y, np.nan if kind == "missing" else 0),
        )
    assert_allclose(bsjax.fit(y, x=x).noise, 0.01, rtol=0.4)


def test_clusters_far_apart_along_an_axis_keep_their_signal():
    x = np.random.default_rng(1).uniform(0, 10, (160, 2))
    y = np.sin(x[:, 0]) * np.cos(x[:, 1] / 2) + 0.1 * white(160)
    x[80:, 0] += 1e5
    assert_allclose(bsjax.fit(y, x=x).noise, 0.01, rtol=0.5)


def test_named_periods_closer_than_the_record_resolves_share_one_variance():
    y = 3 * np.cos(2 * np.pi * np.arange(360) / 24 + 1) + 0.6 * white(360)
    fit = bsjax.fit(y, periods=[23.9, 23.95, 24, 24.05, 24.1])
    assert_allclose(fit.kernel.variance, y.var(), rtol=0.35)


def test_a_field_of_one_row_is_its_series():
    y = lfilter([1], [1, -0.7], white(80))
    field, series = bsjax.fit(y[:, None], spacing=(1, 1)), bsjax.fit(y)
    assert_allclose(field.kernel.acf([1.0, 0.0]), series.kernel.acf(1.0), rtol=0.3)


def test_an_unused_taper_does_not_change_the_delays():
    source = white(110)
    y = np.column_stack([source[10:], source[:-10]]) + 0.3 * white((100, 2), seed=1)
    with pytest.warns(UserWarning, match="taper has no effect"):
        assert_allclose(bsjax.fit(y, taper=np.hanning(100)).kernel.delays, [0, 10])
