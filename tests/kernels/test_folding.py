"""The spectrum that a grid sees, against the Fourier series of the ACF at its lags."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax

OMEGA = np.array([0.0, 0.13, 0.45, 0.5, 0.87, -2.2])
WIDE = bsjax.SplineKernel(np.linspace(-0.3, 1.5, 9), [1.0, 2, 0.5, 3, 1], degree=3)


def fourier_series(kernel, omega, step):
    lags = step * np.arange(-2000, 2001)
    return step * np.tensordot(np.exp(-2j * np.pi * np.outer(omega, lags)), kernel.acf(lags), 1)


@pytest.mark.parametrize(
    "kernel", [WIDE, bsjax.PeakKernel([0.49], [0.02], np.ones((1, 2, 2)), delays=[0.0, 0.4])]
)
def test_the_folded_spectrum_is_the_transform_of_the_acf_at_the_grids_lags(kernel):
    assert_allclose(kernel.psd(OMEGA, 1.0), fourier_series(kernel, OMEGA, 1.0), atol=1e-7)


def test_a_traced_kernel_is_folded_or_gives_nan():
    folded = jax.jit(lambda kernel, step: kernel.psd(OMEGA, step))
    assert_allclose(folded(WIDE, 3.0), fourier_series(WIDE, OMEGA, 3.0), atol=1e-7)
    assert np.isnan(folded(WIDE, 30.0)).all()


def test_a_field_is_folded_on_each_axis():
    field = bsjax.outer(WIDE, WIDE).psd(np.c_[OMEGA, OMEGA[::-1]], [1.0, 2.0])
    expected = fourier_series(WIDE, OMEGA, 1.0) * fourier_series(WIDE, OMEGA[::-1], 2.0)
    assert_allclose(field, expected, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_spline_that_ends_at_the_nyquist_frequency_is_counted_once(dtype):
    flat = bsjax.SplineKernel(np.array([0, 0.5 / 0.3], dtype), np.array([0.6], dtype), degree=0)
    assert_allclose(flat.psd(OMEGA / 0.3, 0.3), 0.3, rtol=1e-6)


@pytest.mark.parametrize("kernel", [None, bsjax.SplineKernel(bsjax.uniform_knots(3, 2), degree=2)])
def test_a_fit_of_white_noise_is_flat_up_to_the_nyquist_frequency(kernel):
    fit = bsjax.fit(np.random.default_rng(0).normal(size=300), kernel)
    lower, upper = fit.psd_interval(OMEGA[1:])
    assert np.all((lower > 0.5) & (lower < 1) & (upper > 1) & (upper < 2))
    assert_allclose(fit.psd(OMEGA), fit.kernel.psd(OMEGA, 1.0), rtol=1e-6)
