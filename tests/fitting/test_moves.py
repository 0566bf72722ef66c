"""Peak searches that must undo a wrong choice, and hard multichannel fits, in float32."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from benchmarks import peak_search, real_data
from bsjax._sunspots import SUNSPOTS
from tests.inference.oracles import white

pytestmark = [
    pytest.mark.filterwarnings("error:The fit did not converge"),
    pytest.mark.usefixtures("float32"),
]


def nightly(seed, jitter, n=50):
    """A sawtooth of 1.7 cycles a day, seen at about the same hour of some nights."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.choice(600, n, replace=False)) + jitter * rng.uniform(-1, 1, n)
    orders = np.arange(1, 4)[None]
    y = (np.sin(2 * np.pi * 1.7 * t[:, None] * orders) / orders).sum(1)
    return t, y + 0.1 * rng.normal(size=n)


@pytest.mark.parametrize("noise", [None, 1e-4], ids=["estimated", "understated"])
def test_a_period_is_told_from_its_nightly_aliases(noise):
    t, y = nightly(0, 0.05)
    peaks = bsjax.fit(y, x=t, noise=noise, max_frequency=6).peaks
    assert_allclose(peaks.frequency[:2], [1.7, 3.4], rtol=1e-3)
    assert peaks.probability[0] > 0.9 and peaks.width[0] < 1e-4


@pytest.mark.slow
def test_of_exact_aliases_the_lowest_wins_and_another_is_its_rival():
    for result in map(peak_search.every_third, range(3)):
        peaks = result.peaks
        assert_allclose(1 / peaks.frequency[0], 24, rtol=2e-3)
        assert 0.2 < peaks.probability[0] < 0.9
        assert np.abs(np.array([7, 9]) / 24 - float(peaks.rival[0])).min() < 1e-3
    assert "or else period" in repr(result) and "may be" in result.cautions[0]


def test_the_lowest_of_exact_aliases_wins_at_given_points():
    t = 3.0 * np.sort(np.random.default_rng(0).choice(300, 80, replace=False))
    peaks = bsjax.fit(np.sin(2 * np.pi * t / 24) + 0.2 * white(80), x=t, max_frequency=1).peaks
    assert_allclose(1 / peaks.frequency[0], 24, rtol=2e-3)


def test_a_line_on_a_full_grid_is_certain_and_has_no_rival(tmp_path):
    result = bsjax.fit(np.sin(0.7 * np.arange(200)) + white(200), periods=[50])
    bsjax.save(tmp_path / "fit.npz", result)
    copies = bsjax.load(tmp_path / "fit.npz").peaks, pickle.loads(pickle.dumps(result.peaks))
    for peaks in (result.peaks, jax.tree.map(np.asarray, result.peaks), *copies):
        assert_allclose(peaks.probability, 1, atol=1e-3)
        assert np.isnan(peaks.rival).all()


def test_a_slow_wave_becomes_a_peak_and_not_background():
    t = np.sort(np.random.default_rng(0).uniform(0, 1000, 150))
    y = 3 * np.sin(2 * np.pi * t / 190) + white(150)
    assert_allclose(real_data.periods(bsjax.fit(y, x=t, max_frequency=0.1))[0], 190, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("has_errors", [False, True])
def test_variable_stars_show_their_periods(data_folder, has_errors):
    found = peak_search.rr_lyrae(has_errors)
    assert found["right"] >= 19 and not found["wrong"]


@pytest.mark.slow
@pytest.mark.parametrize("has_errors", [False, True])
def test_radial_velocities_show_their_planets_and_no_other(data_folder, has_errors):
    misses = np.abs(
        peak_search.radial_velocities(has_errors)[:, None] / [[1200, 75.8, 41.8, 12.46]] - 1
    )
    assert np.all(misses.min(0)[:2] < 0.01) and np.all(misses.min(1) < 0.01)


def test_the_sunspots_list_their_cycle_and_need_no_caution():
    result = bsjax.fit(SUNSPOTS)
    assert 10 < real_data.periods(result)[0] < 11.5 and not result.cautions
    assert 0.4 < result.peaks.variance[0] / np.var(SUNSPOTS) < 0.9


@pytest.mark.slow
def test_resonances_are_listed_with_their_widths_and_variances():
    found = peak_search.resonances()
    assert_allclose(found["frequencies"], [0.05, 0.14, 0.27], atol=1e-3)
    assert_allclose([found["widths"], found["variances"]], 1, atol=0.25)


def test_a_complex_resonance_keeps_its_sign():
    y = lfilter([1], [1, -0.9 * np.exp(-0.4j * np.pi)], white(300, real=False))
    peaks = bsjax.fit(y).peaks
    assert_allclose(peaks.frequency, [-0.2], atol=0.01)
    assert_allclose(peaks.variance, np.var(y), rtol=0.3)


@pytest.mark.slow
def test_a_line_keeps_the_variance_that_the_data_show():
    assert_allclose(peak_search.lines(40)["over least squares"], 1, atol=0.15)


@pytest.mark.slow
def test_intervals_allow_for_long_memory_in_a_short_record():
    assert peak_search.long_memory()["coverage"] >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 3))])
def test_a_filters_input_and_output_keep_their_variances(seed):
    found = peak_search.filtered_pair(seed)
    assert_allclose(found["variances"], 1, atol=0.1)
    assert found["response"] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["grid", "points"])
def test_the_order_of_channels_changes_nothing(layout):
    y = peak_search.three_channels()[:100] * np.array([[1, 30, 0.1]]) + np.array([[5, 0, -2]])
    y[1:, 1] += 3 * y[:-1, 0]
    options = {"x": np.arange(100.0) ** 1.1, "trend": 1} if layout == "points" else {}
    order, omega = np.array([2, 0, 1]), np.linspace(0, 0.4, 9)
    plain, permuted = bsjax.fit(y, **options), bsjax.fit(y[:, order], **options)
    for of_fit in (lambda fit: fit.kernel.psd(omega), lambda fit: fit.psd_interval(omega)[1]):
        assert_allclose(
            of_fit(permuted), of_fit(plain)[:, order][:, :, order], rtol=1e-3, atol=1e-4
        )
    assert_allclose(permuted.noise, plain.noise[order], rtol=1e-3)
    expected = plain.regression.coefficients[:, order]
    assert_allclose(permuted.regression.coefficients, expected, rtol=1e-3)
    assert np.all(np.abs(plain.mean - y.mean(0)) < y.std(0))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-6, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_channels_that_sum_to_zero_fit_with_the_noise_that_is_advised(noise):
    with pytest.raises(ValueError, match="pass a positive noise"):
        peak_search.average_reference(0.0)
    assert_allclose(peak_search.average_reference(noise)["variances"], 1, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("reach", [np.inf, 2e5])
def test_stations_passed_as_points_keep_their_correlation(reach):
    fitted, observed = peak_search.shared_series(reach=reach)
    assert abs(fitted - observed) < 0.05


@pytest.mark.slow
def test_seismometers_have_welchs_gain_and_phase(data_folder):
    found = peak_search.seismometers()
    assert found["gain, median and worst"][0] < 0.02 and found["phase, median and worst"][0] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "max_score"), [(peak_search.eeg, 0.19), (peak_search.currencies, 0.038)]
)
def test_hidden_channels_are_filled_from_the_others(data_folder, case, max_score):
    assert case()["score"] <= max_score
