"""The periodogram and the empirical ACF, against direct sums."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from bsjax import empirical_acf, periodogram
from tests.inference.oracles import grid, white, with_gaps


@pytest.mark.parametrize(
    ("shape", "spacing", "channels", "real"),
    [((1,), 2.0, (), True), ((21,), 0.3, (2,), False), ((5, 4), (0.5, 3.0), (2,), True)],
)
def test_periodogram_is_the_direct_sum(shape, spacing, channels, real):
    y, taper = with_gaps(white(shape + channels, real)), np.exp(white(shape, seed=1))
    omega, power = periodogram(y, spacing=spacing, taper=taper)
    axes = [np.sort(np.fft.fftfreq(*pair)) for pair in zip(shape, np.ravel(spacing), strict=True)]
    frequencies = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    assert_allclose(omega, frequencies if len(shape) > 1 else axes[0], atol=1e-15)
    rows = y.reshape(taper.size, -1)
    weights = taper.reshape(-1, 1) * ~np.isnan(rows)
    waves = np.exp(-2j * np.pi * frequencies @ grid(shape, spacing).T)
    sums = waves @ (weights * np.nan_to_num(rows)) / np.linalg.norm(weights, axis=0)
    expected = sums[..., :, None] * sums[..., None, :].conj() * np.prod(spacing)
    assert power.shape == shape + 2 * channels
    assert_allclose(power, expected.reshape(power.shape), atol=1e-13)


@pytest.mark.parametrize(
    ("taper", "fraction"), [(None, 0), ("hann", 1), ("tukey", 0.2), (0.6, 0.6)]
)
def test_periodogram_matches_scipy(taper, fraction):
    y, window = white(20), signal.windows.tukey(41, fraction)[1::2]
    expected = signal.periodogram(y, 4.0, window, detrend=False, return_onesided=False)
    assert_allclose(periodogram(y, spacing=0.25, taper=taper), np.fft.fftshift(expected, 1))


@given(st.integers(0, 999), st.floats(-6, 6), st.floats(-6, 6))
def test_periodogram_integrates_to_the_mean_square_in_any_units(seed, log_y, log_spacing):
    y = with_gaps(white(20, seed=seed)) * 10**log_y
    omega, power = map(np.asarray, periodogram(y, spacing=10**log_spacing))
    assert_allclose(power.sum() * (omega[1] - omega[0]), np.nanmean(y**2), rtol=1e-12)


def test_a_tone_turning_forwards_has_one_positive_frequency():
    omega, power = periodogram(np.exp(0.3j * np.pi * np.arange(20)))
    assert_allclose(power, 20 * np.isclose(omega, 0.15), atol=1e-12)


def test_a_taper_follows_a_descending_index():
    y, taper = white(20), np.linspace(1, 3, 20)
    found = periodogram(
        pd.Series(y[::-1], pd.Index(np.arange(20)[::-1], name="t")), taper=taper[::-1]
    )
    assert_allclose(found, periodogram(y, taper=taper))


@pytest.mark.parametrize("gaps", [0.0, 0.4])
@pytest.mark.parametrize(
    ("shape", "max_lag", "channels", "real"),
    [((20,), 19, (), True), ((21,), 4, (2,), False), ((5, 4), (2, 3), (), True)],
)
def test_empirical_acf_is_the_mean_over_observed_pairs(shape, max_lag, channels, real, gaps):
    y = with_gaps(white(shape + channels, real), gaps)
    rows, index = y.reshape(np.prod(shape), -1), grid(shape)
    products = np.ma.masked_invalid(rows[:, None, :, None] * rows[None, :, None].conj())
    size = (
        (max_lag + 1,)
        if len(shape) == 1
        else tuple(2 * axis_max_lag + 1 for axis_max_lag in max_lag)
    )
    lags = grid(size) - (0 if len(shape) == 1 else np.array(max_lag))
    means = [products[(index[:, None] - index == lag).all(-1)].mean(0) for lag in lags]
    found = empirical_acf(y, max_lag)
    assert found.shape == size + 2 * channels
    assert_allclose(found, np.ma.stack(means).filled(np.nan).reshape(found.shape), atol=1e-13)


def test_a_channel_delayed_by_three_steps_peaks_at_lag_three():
    source = white(203)
    acf = np.asarray(empirical_acf(np.stack([source[:-3], source[3:]], 1), 6))
    assert np.argmax(acf[:, 0, 1]) == 3
    assert np.abs(acf[:, 1, 0]).max() < acf[3, 0, 1] / 3


def test_traced_float32_data_match_eager_results_or_give_nan():
    def both_estimates(y):
        return periodogram(y)[1], empirical_acf(y, 19)

    ys = np.stack([white(20), with_gaps(white(20)), np.full(20, np.nan), np.full(20, np.inf)])
    for which, found in enumerate(jax.jit(jax.vmap(both_estimates))(ys.astype(np.float32))):
        assert found.dtype == np.float32
        assert_allclose(
            np.asarray(found)[:2], [both_estimates(y)[which] for y in ys[:2]], atol=1e-5
        )
        assert np.isnan(np.asarray(found)[2:]).all()


@pytest.mark.parametrize("function", [periodogram, lambda y: empirical_acf(y, 0)])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "y is empty"),
        ([1.0, np.inf], "y has infinite"),
        ([np.nan, np.nan], "y is all missing"),
        ([[1.0, 2.0], [3.0]], "y is ragged"),
        (np.ones((2, 20)), "transposed"),
        (np.ones((5, 4, 3)), "one spacing for each axis"),
        (pd.Series([1.0, 2.0, 4.0], [0, 1, 5]), "regular grid"),
    ],
)
def test_bad_data_are_refused(function, y, message):
    with pytest.raises(ValueError, match=message):
        function(y)


@pytest.mark.parametrize("taper", ["box", 0.0, 1.5, np.ones(19), np.zeros(20), np.full(20, np.nan)])
def test_a_bad_taper_is_refused(taper):
    with pytest.raises(ValueError, match="taper must"):
        periodogram(white(20), taper=taper)


@pytest.mark.parametrize(
    ("max_lag", "error"), [(20, ValueError), (-1, ValueError), (1.5, TypeError)]
)
def test_a_bad_max_lag_is_refused(max_lag, error):
    with pytest.raises(error, match="max_lag must"):
        empirical_acf(white(20), max_lag)
