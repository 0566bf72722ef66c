"""At the Nyquist frequency a spectrum takes its limit from below, despite rounding."""

import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import bsjax

RNG = np.random.default_rng(0)
SPACINGS = 10 ** RNG.uniform(-3, 3, 16)
NOISE = RNG.normal(size=100)


@pytest.mark.parametrize("has_x64", [False, True])
def test_flat_kernels_are_flat_to_their_ends_and_zero_beyond(has_x64):
    with jax.enable_x64(has_x64):
        for spacing in SPACINGS.tolist():
            omega = np.asarray(bsjax.periodogram(NOISE, spacing=spacing)[0])
            knots = np.array([-0.5, 0.5]) / spacing
            series = bsjax.SplineKernel(knots, degree=0)
            field = bsjax.TensorProductKernel((knots, knots), degree=0)
            assert_allclose(series.psd(omega), 1)
            assert_allclose((series + series).psd(-omega), 2)
            assert_allclose(field.psd(np.stack([omega, -omega], 1)), 1)
            assert series.psd(omega[0] * 1.00001) == 0


@pytest.mark.parametrize("has_line", [False, True])
def test_a_fitted_spectrum_at_nyquist_does_not_depend_on_the_spacing(has_line, float32):
    y = scipy.signal.lfilter([1], [1, -0.9], NOISE)

    def at_nyquist(spacing):
        fit = bsjax.fit(y, spacing=spacing, periods=[2 * spacing] * has_line)
        omega = np.append(bsjax.periodogram(y, spacing=spacing)[0][0], 0.5 / spacing)
        background = fit.components.background.psd(omega)
        peaks = fit.components.peaks.psd(omega) if has_line else 0
        assert_allclose(fit.kernel.psd(omega), background + peaks, rtol=1e-3)
        lower, upper = fit.psd_interval(omega)
        assert np.all((lower < fit.kernel.psd(omega)) & (fit.kernel.psd(omega) < upper))
        return background / spacing

    inside = bsjax.fit(y, periods=[2] * has_line).components.background.psd(0.49999)
    assert_allclose([at_nyquist(spacing) for spacing in SPACINGS[:8].tolist()], inside, rtol=1e-2)
