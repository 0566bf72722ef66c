"""Fits of complex data, channels and fields on a given basis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bsjax
from tests.fitting import oracles
from tests.inference.oracles import CHANNELS, COMPLEX, FIELD, FIELD_CHANNELS, grid, white

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")


def test_a_complex_series_with_a_complex_mean_reaches_the_optimum():
    x = grid(80)
    y = COMPLEX.draw(x) + 3 - 2j
    result = bsjax.fit(y, COMPLEX.kernel())
    expected, best = oracles.dense_optimum(oracles.unit_grams(COMPLEX, x), y - y.mean())
    assert_allclose(result.mean, y.mean())
    assert_allclose(result.kernel.coefficients, expected, rtol=1e-3, atol=1e-6)
    assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_channels_reach_the_optimum_in_any_units_and_predict_each_other():
    x, scales = grid(60), np.array([1e-6, 1e6])
    y = CHANNELS.draw(x) + np.array([10, -5])
    y[20:26, 1] = np.nan
    centred = y - np.nanmean(y, 0)
    result = bsjax.fit(pd.DataFrame(y, columns=["rain", "flow"]), CHANNELS.kernel())
    assert_allclose(result.log_likelihood, oracles.matrix_optimum(CHANNELS, x, centred), 0, 1e-5)
    model = CHANNELS.but(coefficients=np.asarray(result.kernel.coefficients))
    mean, variance = model.predict(centred, x, np.array([22.0, 61.5]), 0.0)
    assert_allclose(result.predict([22.0, 61.5]), (mean + np.nanmean(y, 0), variance), atol=1e-8)
    rescaled = bsjax.fit(y * scales, CHANNELS.kernel()).kernel.coefficients
    assert_allclose(np.asarray(rescaled) / np.outer(scales, scales), model.coefficients, atol=1e-3)


@pytest.mark.slow
def test_a_delay_between_samples_is_found_with_real_coefficients():
    coefficients = np.multiply.outer([4, 3, 2, 1, 1], [[1, 0.9], [0.9, 1]])
    model = CHANNELS.but(coefficients=coefficients, delays=np.array([0, 7.4]))
    y = model.draw(grid(300))
    kernel = bsjax.MultivariateKernel(*model.knots, degree=1, delays=[0.0, 0.0], lead_lag=False)
    result = bsjax.fit(y, kernel, mean=0.0, method="debiased_whittle")
    assert_allclose(result.kernel.delays, [0, 7.4], atol=0.1)
    assert not np.iscomplexobj(result.kernel.coefficients)
    assert result.degrees_of_freedom == 5 * 3 + 1
    assert_allclose(result.log_likelihood, bsjax.whittle_log_likelihood(result.kernel, y))
    assert result.log_likelihood > bsjax.whittle_log_likelihood(model.kernel(), y)


def test_a_named_field_reaches_the_optimum():
    x = grid((12, 10))
    y = FIELD.draw(x).reshape(12, 10)
    field = xr.DataArray(y, {"time": np.arange(12), "east": np.arange(10)}, name="height")
    result = bsjax.fit(field, FIELD.kernel(), mean=0.0)
    _, best = oracles.dense_optimum(oracles.unit_grams(FIELD, x), y)
    assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)
    assert "height" in repr(result) and "time, east" in repr(result)


@pytest.mark.slow
def test_a_field_with_channels_beats_the_truth():
    y, truth = FIELD_CHANNELS.draw(grid((20, 16))).reshape(20, 16, 2), FIELD_CHANNELS.kernel()
    result = bsjax.fit(y, truth, mean=0.0)
    fitted, true = (
        bsjax.whittle_log_likelihood(kernel, y, taper="tukey") for kernel in (result.kernel, truth)
    )
    assert result.method == "debiased_whittle" and fitted > true
    assert_allclose(result.log_likelihood, fitted)


@pytest.mark.slow
def test_refinement_splits_the_cells_at_a_peak():
    omega = np.stack(np.meshgrid(*[np.fft.fftfreq(48)] * 2, indexing="ij"), -1)
    peak = np.array([0.125, 0.375])
    gain = 1 + 8 * sum(np.exp(-((omega - centre) ** 2).sum(-1) / 0.004) for centre in (peak, -peak))
    y = np.fft.ifft2(np.fft.fft2(white((48, 48))) * gain).real
    knots = bsjax.uniform_knots(3, 1, lower=-0.5), bsjax.uniform_knots(1, 1)
    coarse = bsjax.TensorProductKernel(knots, degree=1)
    options = {"method": "debiased_whittle"}
    plain = bsjax.fit(y, bsjax.HierarchicalKernel(coarse), **options)
    chosen = bsjax.fit(y, coarse, refine=1, **options)
    by_hand = bsjax.fit(y, bsjax.TMeshKernel(coarse).refine(peak - 0.1, peak + 0.1), **options)
    assert type(chosen.kernel) is bsjax.HierarchicalKernel and chosen.bic < plain.bic
    assert type(by_hand.kernel) is bsjax.TMeshKernel and by_hand.bic < plain.bic
    cells = np.asarray(chosen.kernel.cells)
    at_peak = ((cells[..., 0] <= peak) & (peak <= cells[..., 1])).all(1)
    assert_allclose(np.diff(cells[at_peak]), 0.125)
    assert np.diff(cells).max() == pytest.approx(0.25)
