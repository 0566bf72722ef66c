"""Fits of steep spectra, where leakage from a grid's ends and gaps could swamp the tail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from bsjax._data.leakage import default_taper, has_leaky_gaps
from tests.inference.likelihoods import plain_observations
from tests.inference.oracles import white

STEEP = np.poly([0.8] * 3)


def on_grid(y):
    y = y[..., None]
    missing, spacing = int(np.isnan(y).sum()), np.ones(y.ndim - 1)
    return plain_observations(np.nan_to_num(y), ~np.isnan(y), np.zeros(1), spacing, None, missing)


def steep_across(rows):
    return lfilter([1], STEEP, white((rows, 100)))[:, -24:]


def gain(omega, poles):
    return 1 / np.abs(np.polyval(poles, np.exp(2j * np.pi * omega))) ** 2


def test_only_the_steep_axis_is_tapered_heavily():
    along, across = default_taper(on_grid(steep_across(200)))
    assert_allclose([along.mean(), across.mean()], [0.9, 0.5])


@pytest.mark.parametrize(("poles", "expected"), [([1], False), ([1, -0.5], False), (STEEP, True)])
def test_gaps_leak_when_the_spectrum_is_steep(poles, expected):
    y = lfilter([1], poles, white(2000))
    assert not has_leaky_gaps(on_grid(y))
    y[::37] = np.nan
    assert has_leaky_gaps(on_grid(y)) == expected


def test_a_field_keeps_its_variance_and_its_tail():
    y = steep_across(200)
    kernel = bsjax.fit(y, spacing=(1, 1)).kernel
    assert_allclose(kernel.variance, y.var(), rtol=0.07)  # the sampling error of 200 rows
    omega = np.stack([np.full(8, 0.2), np.linspace(0.1, 0.45, 8)], 1)
    assert_allclose(kernel.psd(omega), gain(omega[:, 1], STEEP), rtol=0.5)


@pytest.mark.slow
def test_a_plane_wave_is_a_peak_that_lasts():
    y = 10 * np.cos(np.add.outer(0.7 * np.arange(200), 0.9 * np.arange(24))) + white((200, 24))
    result = bsjax.fit(y, spacing=(1, 1))
    cycles = np.array([[0.7 * 200, 0.9 * 24]]) / (2 * np.pi)
    assert_allclose(result.peaks.frequency * np.array([[200, 24]]), cycles, atol=0.05)
    assert_allclose(result.kernel.acf([180.0, 20.0]), 50 * np.cos(144), rtol=0.1)


@pytest.mark.slow
def test_a_long_series_keeps_its_tail_between_gaps():
    poles = np.poly([0.8] * 2)
    y = lfilter([1], poles, white(8300))
    y[np.random.default_rng(0).random(len(y)) < 0.1] = np.nan
    kernel = bsjax.SplineKernel(bsjax.offset_log_knots(8, 2, offset=0.05), degree=2)
    result, omega = bsjax.fit(y, kernel), np.linspace(0.1, 0.45, 8)
    assert result.method == "vecchia" and "caution" not in repr(result)
    folded = result.kernel.psd(omega) + result.kernel.psd(1 - omega)
    assert_allclose(folded, gain(omega, poles), rtol=0.2)
    assert "caution" in repr(bsjax.fit(y, kernel, method="debiased_whittle", progress=False))
