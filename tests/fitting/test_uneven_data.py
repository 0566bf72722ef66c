"""Data whose parts differ: in noise, in gaps, in order or in units."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import bsjax

KNOTS = bsjax.uniform_knots(0, 0)
FLAT = bsjax.SplineKernel(KNOTS, degree=0)  # white noise on a unit grid
WHITE = np.random.default_rng(0).normal(size=(200, 2))


def relative_width(fit):
    lower, upper = fit.acf_interval(0.0)
    return np.diag(np.atleast_2d((upper - lower) / fit.kernel.variance)) / (2 * 1.96)


@pytest.mark.slow
def test_a_sparse_channel_gets_the_interval_of_its_own_count():
    y = WHITE.copy()
    y[25:, 1] = np.nan
    fit = bsjax.fit(y, bsjax.MultivariateKernel(KNOTS, degree=0, channels=2), mean=0.0)
    # A variance from n values has a relative standard error of √(2 / n).
    assert_allclose(relative_width(fit), np.sqrt(2 / np.array([200, 25])), rtol=0.1)


def test_one_huge_error_bar_costs_one_observation():
    noise = np.r_[1e6, np.full(199, 1e-6)]
    y = pd.Series(np.r_[1e3, WHITE[1:, 0]], pd.Index(np.arange(200)[::-1], name="t"))
    fit = bsjax.fit(y, FLAT, noise=noise, mean=0.0)
    assert_allclose(fit.kernel.variance, np.mean(WHITE[1:, 0] ** 2), rtol=1e-3)
    assert_allclose(relative_width(fit), np.sqrt(2 / 199), rtol=0.1)
    chex.assert_trees_all_equal(np.asarray(fit.noise), noise)


def test_a_gap_needs_no_error_bar_under_jit():
    y, noise = np.r_[np.nan, WHITE[1:9, 0]], np.r_[np.nan, np.full(8, 0.5)]
    value = jax.jit(lambda y, noise: bsjax.gaussian_log_likelihood(FLAT, y, noise=noise))(y, noise)
    assert_allclose(value, -(8 * np.log(2 * np.pi) + np.sum(y[1:] ** 2)) / 2)


def test_a_tone_keeps_its_variance():
    tone = np.sqrt(2) * np.cos(0.8 * np.arange(200) + 1)
    y = tone + 0.1 * WHITE[:, 0]
    assert_allclose(bsjax.fit(y).kernel.variance, y.var(), rtol=0.05)


def test_monthly_dates_have_one_unit_as_an_index_and_as_points():
    dates, y = pd.date_range("2001-01-01", periods=9, freq="MS"), WHITE[:9, 0]
    kernel = bsjax.SplineKernel([0, 0.1], degree=0)
    assert_allclose(
        bsjax.gaussian_log_likelihood(kernel, y, x=dates, noise=0.1),
        bsjax.gaussian_log_likelihood(kernel, y, x=np.arange(9), noise=0.1),
    )


def test_row_labels_left_by_sorting_are_not_times():
    with pytest.raises(ValueError, match="reset_index"):
        bsjax.fit(pd.Series(WHITE[:, 0])[::-1], spacing=1.0)


def test_a_field_without_its_spacing_is_refused():
    with pytest.raises(ValueError, match="one spacing for each axis"):
        bsjax.fit(np.random.default_rng(0).normal(size=(100, 80)))


def test_a_spectrum_that_underflows_is_refused(float32):
    with pytest.raises(ValueError, match="underflows float32"):
        bsjax.fit(1e-16 * WHITE[:, 0])
    with pytest.raises(ValueError, match="too small"):
        bsjax.SplineKernel([0, 0.5], [1e-32], degree=0)


def test_knots_in_other_units_are_reported():
    kernel = bsjax.SplineKernel(bsjax.uniform_knots(4, 1), degree=1)
    with pytest.warns(UserWarning, match="upper=0.5 / spacing"), pytest.raises(ValueError):
        bsjax.fit(np.ones(20), kernel, spacing=7.0)


def test_an_unused_taper_is_still_checked():
    with pytest.raises(ValueError, match="taper must be"):
        bsjax.fit(WHITE[:, 0], FLAT, taper="nonsense")


def test_a_leaky_field_converges_without_a_taper():
    # Steep along a short axis: leakage then decides what the debiased likelihood can see.
    rng = np.random.default_rng(1)
    y = scipy.signal.lfilter([1], [1, -1.8, 0.85], rng.normal(size=(2200, 90)))[:, -32:]
    knots = bsjax.uniform_knots(3, 1), bsjax.uniform_knots(14, 1, lower=-0.5)
    kernel = bsjax.TensorProductKernel(knots, degree=1)
    fit = bsjax.fit(y, kernel, spacing=(1, 1), method="debiased_whittle", max_steps=200)
    assert fit.converged


@pytest.mark.parametrize("kernel", [None, FLAT])
def test_a_minority_of_good_values_is_not_swamped_by_useless_ones(kernel, float32):
    is_useless = np.arange(200) < 150
    y = 5 + WHITE[:, 0] + 1e6 * is_useless * WHITE[:, 1]
    fit = bsjax.fit(y, kernel, noise=np.where(is_useless, 1e12, 0.01))
    good = y[~is_useless]
    assert fit.cautions == ()
    assert_allclose([fit.mean, fit.kernel.variance], [good.mean(), good.var()], atol=0.15)


def test_noise_beside_a_narrow_basis_is_found_at_once():
    rng = np.random.default_rng(0)
    kernel = bsjax.SplineKernel(bsjax.uniform_knots(8, 1, upper=0.02), degree=1)
    signal = scipy.signal.lfilter(scipy.signal.firwin(801, 0.02), 1, rng.normal(size=20_800))[800:]
    y = 30 * signal + 0.5 * rng.normal(size=len(signal))
    fit = bsjax.fit(y, kernel, noise="estimate", method="whittle", taper="hann", max_steps=40)
    assert fit.converged
    assert_allclose(fit.noise, 0.25, rtol=0.05)
