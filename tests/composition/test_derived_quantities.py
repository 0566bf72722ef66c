"""Components, derivatives, draws of the kernel and intervals on its functions."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests.composition.cases import CASES, KNOTS, Case, linear, lines, outer_case, sum_case
from tests.fitting.examples import lagged_pair, red, scattered, spline, wave


def dense_posterior(whole, part, orders, x, y, targets):
    """Posterior mean and covariance of a derivative of `part`, given data from `whole`."""
    sign = (-1) ** np.sum(orders)
    cross = sign * part.gram(x, targets, orders)
    gains = np.linalg.solve(whole.gram(x, x) + 0.1 * np.eye(y.size), cross).conj().T
    prior = sign * part.gram(targets, targets, 2 * np.array(orders))
    return gains @ y.ravel(), prior - gains @ cross


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "orders", "neighbours"),
    [("sum", 2, None), ("channels", 1, None), ("complex band", 1, 19), ("outer", (1, 0), None)],
)
def test_derivatives_equal_dense_algebra(name, orders, neighbours):
    case = CASES[name]()
    x, y, targets = case.points(20), case.data(20), case.points(3, seed=1)
    if neighbours:  # every point is a neighbour, except one that is far away
        x[-1], y[-1] = 400, np.nan
    found = bsjax.predict(
        case.kernel, y, targets, x=x, noise=0.1, derivative=orders, neighbours=neighbours
    )
    mean, covariance = dense_posterior(case, case, orders, x[:neighbours], y[:neighbours], targets)
    assert_allclose(found.mean.ravel(), mean, atol=1e-8)
    assert_allclose(found.variance.ravel(), covariance.diagonal().real, atol=1e-8)


@pytest.mark.slow
def test_a_components_slope_in_a_long_series_equals_dense_algebra():
    whole, part = sum_case(linear(), lines()), sum_case(lines())
    x, y, targets = np.arange(2100.0), whole.data(2100), np.array([7.0, 2101.0])
    found = bsjax.predict(whole.kernel, y, targets, noise=0.1, component=part.kernel, derivative=1)
    gram = np.asarray(whole.kernel.gram(x)) + 0.1 * np.eye(len(x))
    slope = jax.vmap(jax.grad(part.kernel.acf))
    cross = -np.asarray(slope(np.subtract.outer(x, targets).ravel())).reshape(len(x), -1)
    gains = np.linalg.solve(gram, cross)
    assert_allclose(found.mean, y @ gains, atol=1e-8)
    assert_allclose(found.variance, -part.acf(np.zeros(1), 2) - (gains * cross).sum(0), atol=1e-8)


@pytest.mark.slow
def test_parts_and_slopes_of_a_large_field():
    first, second = (
        outer_case(sum_case(make_kernel()), sum_case(linear())).kernel
        for make_kernel in (linear, lines)
    )
    y, step = Case(first, []).data(95, 90), np.array([0, 1e-4])
    cells = np.array([[3.0, 4.0], [50.0, 60.0]])

    def predict(targets, **options):
        return bsjax.predict(first + second, y, targets, noise=0.1, **options)

    parts = [predict(cells, component=part).mean for part in (first, second)]
    assert_allclose(sum(parts), predict(cells).mean, atol=1e-9)
    around = predict(np.r_[cells + step, cells - step]).mean
    slopes = predict(np.r_[cells, cells + step], derivative=(0, 1))
    assert_allclose(slopes.mean[:2], (around[:2] - around[2:]) / 2e-4, atol=1e-6)
    assert_allclose(slopes.variance[:2], slopes.variance[2:], rtol=1e-3)


@pytest.fixture(scope="module")
def trend_fit():
    """An automatic fit of a sinusoid with a quadratic trend and one covariate."""
    heat = red(200, seed=3)
    return bsjax.fit(wave(200) + 0.001 * np.arange(200) ** 2 + heat, trend=2, covariates=heat)


@pytest.mark.slow
def test_the_parts_and_the_regression_add_up_to_the_whole(trend_fit):
    fit, targets, heat = trend_fit, np.array([3.5, 100.0, 210.0]), np.array([1.0, -2.0, 0.5])
    background, peaks = fit.components
    assert_allclose((background + peaks).acf(targets), fit.kernel.acf(targets), rtol=1e-9)
    assert_allclose([peaks.frequency, peaks.width, peaks.coefficients], fit.peaks[:3], rtol=1e-8)
    regression = np.c_[np.vander(targets, 3, increasing=True), heat] @ fit.regression.coefficients
    whole = fit.predict(targets, covariates=heat).mean
    bands = fit.kernel.band(0, 0.1), fit.kernel.band(0.1, np.inf)
    for parts in (fit.components, bands):
        means = [fit.predict(targets, component=part).mean for part in parts]
        assert_allclose(sum(means) + regression, whole, atol=1e-7)


def test_a_slope_is_the_limit_of_differences_with_the_trend_and_its_error(trend_fit):
    step, heat = 1e-2, np.zeros(2)
    around, weights = 205 + step * np.array([-0.5, 0.5]), np.array([-1, 1]) / step
    mean, variance = trend_fit.predict([205.0], derivative=1)
    assert_allclose(mean, weights @ trend_fit.predict(around, covariates=heat).mean, rtol=1e-4)
    expected = weights @ trend_fit.predict_covariance(around, covariates=heat) @ weights
    assert_allclose(variance, expected, rtol=1e-4)


@pytest.mark.slow
def test_draws_of_a_component_have_its_mean_and_covariance(trend_fit):
    options, targets = (
        {"component": trend_fit.components.peaks, "derivative": 1},
        [10.0, 12.0, 230.0],
    )
    mean, variance = trend_fit.predict(targets, **options)
    covariance = trend_fit.predict_covariance(targets, **options)
    assert_allclose(np.diag(covariance), variance, rtol=1e-6)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.vmap(lambda key: trend_fit.sample(key, targets, **options))(keys))
    assert_allclose(draws.mean(0), mean, atol=0.06 * variance.max() ** 0.5)
    assert_allclose(np.cov(draws.T), covariance, atol=0.08 * variance.max())


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["delays", "points", "field", "given"])
def test_components_add_up_in_float32(layout, float32):
    x = scattered(200)
    fit = {
        "delays": lambda: bsjax.fit(lagged_pair(150) + wave(150)[:, None], spacing=0.3),
        "points": lambda: bsjax.fit(30 * np.sin(5 * x) + red(200), x=x),
        "field": lambda: bsjax.fit(
            red(20, 16) + np.sin(np.indices((20, 16)).sum(0)), spacing=(1, 2)
        ),
        "given": lambda: bsjax.fit(red(100), spline()),
    }[layout]()
    targets = np.outer([1.5, 4.0, 9.0], np.ones(fit.kernel.ndim)).squeeze()
    parts = [np.asarray(fit.predict(targets, component=part).mean) for part in fit.components]
    assert_allclose(sum(parts) + np.asarray(fit.mean), fit.predict(targets).mean, atol=2e-3)


@pytest.mark.slow
def test_subtracting_the_peaks_component_removes_the_tide(data_folder, float32):
    y = pd.read_csv(data_folder / "honolulu_tide.csv")["level_mm"].to_numpy()[:2000]
    fit, hours = bsjax.fit(y), np.arange(len(y))
    rest, tide = (np.asarray(fit.predict(hours, component=part).mean) for part in fit.components)
    assert_allclose(rest + tide + float(fit.mean), y, atol=0.5)
    waves = np.exp(2j * np.pi * np.outer(1 / np.array([12.4206, 12, 23.9345, 25.8193]), hours))
    before, after = (
        abs(waves @ (np.hanning(len(y)) * (series - series.mean()))) for series in (y, y - tide)
    )
    assert np.all(after < 0.05 * before)  # the background has power there too


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"component": bsjax.TensorProductKernel((KNOTS, KNOTS), degree=1)}, "number of axes"),
        ({"component": bsjax.PeakKernel(0.4, 0.001, 5.0)}, "not a part of the kernel"),
        ({"component": "peaks"}, "component must be a bsjax kernel"),
        ({"derivative": -1}, "at least 0"),
        ({"derivative": 0.5}, "whole number"),
        ({"derivative": (1, 0)}, "an order for each"),
        ({"derivative": 5}, "past the limit"),
    ],
)
def test_bad_input_is_refused_by_name(trend_fit, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trend_fit.predict([1.0], **options)


def antiphase_pair(count, seed):
    """Two channels whose phase is π everywhere."""
    first, second = red(count, 2, seed=seed).T
    return np.stack([first, second - first], 1)


@pytest.mark.slow
@pytest.mark.parametrize("is_automatic", [True, False])
def test_draws_and_intervals_of_a_fresh_and_a_loaded_fit(is_automatic):
    kernel = bsjax.MultivariateKernel(bsjax.uniform_knots(1, 1), degree=1, channels=2)
    fit, file = bsjax.fit(antiphase_pair(400, 0), None if is_automatic else kernel), io.BytesIO()
    bsjax.save(file, fit)
    loaded = bsjax.load(io.BytesIO(file.getvalue()))
    drawn = fit.sample_kernel(jax.random.key(0))
    assert jax.tree.structure(drawn) == jax.tree.structure(fit.kernel)
    assert_allclose(loaded.sample_kernel(jax.random.key(0)).coefficients, drawn.coefficients)

    def function(kernel):
        part = (2 * kernel.parts[0]).band(0, 0.3)
        return {"psd": kernel.psd(0.2), "degrees": part.phase(0.2)[0, 1] * 180 / np.pi}

    lower, upper = loaded.interval(function)
    by_slopes = np.array(fit.psd_interval(0.2))
    assert_allclose(
        [lower["psd"], upper["psd"]], by_slopes, atol=0.15 * np.ptp(by_slopes.real, axis=0).max()
    )
    assert (
        min(abs(lower["degrees"]), abs(upper["degrees"]))
        < 180
        < max(abs(lower["degrees"]), abs(upper["degrees"]))
    )
    assert 0 < upper["degrees"] - lower["degrees"] < 45


def test_interval_takes_impure_and_untraceable_functions(trend_fit):
    factor = 2

    def scaled(kernel):
        return factor * kernel.variance

    doubled = trend_fit.interval(scaled, 0.9)
    factor = 1
    traced = trend_fit.interval(scaled, 0.9)
    assert_allclose(doubled, 2 * np.array(traced))
    assert_allclose(trend_fit.interval(lambda kernel: float(kernel.variance), 0.9), traced)
    with pytest.raises(ValueError, match="level must be"):
        trend_fit.interval(lambda kernel: kernel.variance, 95)


def test_a_derivative_out_of_range_is_refused(float32):
    with pytest.raises(ValueError, match="out of the range of float32"):
        bsjax.predict(
            bsjax.SplineKernel(KNOTS / 3e6, degree=1), red(9), [0.0], spacing=3e6, derivative=4
        )
