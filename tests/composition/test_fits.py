"""Fits of composite kernels: sums, peaks, products and bands."""

import io

import equinox as eqx
import jax
import jax.flatten_util
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests.composition.cases import KNOTS, linear, matrices
from tests.fitting.examples import red, scattered


def with_peak(frequency=0.2, width=0.004, unit=1.0):
    background = bsjax.SplineKernel(KNOTS / unit, unit * np.array([3.0, 2.0, 1.0, 0.5]), degree=1)
    return background + bsjax.PeakKernel(frequency / unit, width / unit, 2.0)


def pair_with_peak():
    background = bsjax.MultivariateKernel(KNOTS, matrices(4), degree=1)
    return background + bsjax.PeakKernel([0.2], 0.004, matrices(1, 2))


def product():
    return bsjax.outer(with_peak(width=0.02), linear()[0])


def at_points():
    return {"x": scattered(200), "noise": 0.1}


TRUTHS = {
    "peak": (with_peak, (400,), {}),
    "peak at points": (with_peak, None, at_points()),
    "channels": (pair_with_peak, (200,), {}),
    "band": (lambda: linear()[0].band(0.05, 0.35), (200,), {"noise": 0.1}),
    "outer": (product, (20, 12), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUTHS)
def test_a_fit_reaches_a_maximum_and_saves_plots_and_gives_intervals(name):
    make, shape, options = TRUTHS[name]
    truth = make()
    y = bsjax.sample(jax.random.key(0), truth, shape, **options)
    fit = bsjax.fit(y, truth, mean=0.0, method="gaussian", **options)
    trainable, frozen = bsjax.partition(fit.kernel)

    @jax.jit
    @jax.value_and_grad
    def value(trainable):
        return bsjax.gaussian_log_likelihood(eqx.combine(trainable, frozen), y, **options)

    found, slope = value(trainable)
    assert fit.converged and found > value(bsjax.partition(truth)[0])[0]
    assert_allclose(found, fit.log_likelihood, rtol=1e-8)
    assert abs(jax.flatten_util.ravel_pytree(slope)[0]).max() < 0.3

    file = io.BytesIO()
    bsjax.save(file, fit)
    loaded = bsjax.load(io.BytesIO(file.getvalue()))
    assert repr(loaded) == repr(fit) and fit.plot().axes
    lower, upper = loaded.interval(lambda kernel: kernel.variance.ravel()[0].real)
    assert lower < truth.variance.ravel()[0].real < upper


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "scale"), [(1.0, 1.0), (3600.0, 1e-3)])
def test_a_peak_moves_to_a_line_in_any_units(unit, scale, float32):
    t = np.arange(500)
    y = 2 * np.sin(2 * np.pi * 0.2007 * t) + np.random.default_rng(0).normal(size=len(t))
    fit = bsjax.fit(scale * y, with_peak(0.2, 0.002, unit), spacing=unit, smoothing="auto")
    background, peaks = fit.components
    assert fit.converged and "+ PeakKernel, 1 peak" in repr(fit)
    assert_allclose(peaks.frequency * unit, 0.2007, atol=1e-4)
    assert_allclose([peaks.variance, background.variance], [2 * scale**2, scale**2], rtol=0.25)


@pytest.mark.slow
def test_fits_of_a_sum_run_under_vmap_with_a_trend_and_moving_knots():
    truth = with_peak()
    ys = jax.vmap(lambda key: bsjax.sample(key, truth, 150))(jax.random.split(jax.random.key(0), 2))

    def frequency(y):
        fit = bsjax.fit(y, truth, trend=1, learn_knots=True)
        return fit.components.peaks.frequency * fit.converged

    assert_allclose(jax.jit(jax.vmap(frequency))(ys), 0.2, atol=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [0.0, 1.0])
def test_a_lines_variance_interval_excludes_zero_only_if_the_line_exists(smoothing, float32):
    noise, line = red(200), 2 * np.sin(2 * np.pi * 0.2 * np.arange(200))
    present, absent = (
        bsjax.fit(y, with_peak(0.2, 0.0), smoothing=smoothing).interval(
            lambda k: k.parts[1].variance
        )
        for y in (noise + line, noise)
    )
    assert 0.1 < present[0] < 2 < present[1] < 40
    assert absent[0] < 1e-3 and 0.03 < absent[1] < 1
