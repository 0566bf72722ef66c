"""Precision, units, limits and bad input, for every function that takes a kernel and data."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bsjax
from tests.inference.oracles import BAND, CHANNELS, FIELD, SMOOTH, grid, scatter, white, with_gaps

KEY = jax.random.key(0)
Y, X, TARGETS = white(20), scatter(20, width=20.0), np.array([2.0, 15.0, 22.0])
gaussian, whittle = bsjax.gaussian_log_likelihood, bsjax.whittle_log_likelihood


def vecchia(kernel, y, x=None, **options):
    return bsjax.vecchia_log_likelihood(kernel, y, x=X if x is None else x, **options)


def predict(kernel, y, **options):
    return bsjax.predict(kernel, y, TARGETS, **options).mean


def for_functions(*functions):
    return pytest.mark.parametrize("function", functions, ids=lambda f: f.__name__)


@for_functions(gaussian, whittle, vecchia, predict)
def test_containers_give_the_result_of_the_clean_array(function):
    kernel, whole = SMOOTH.kernel(), np.round(10 * Y).astype(int)
    clean = np.where(np.arange(20) == 4, np.nan, whole)
    expected = function(kernel, clean, noise=0.1)
    for y in (
        [None if i == 4 else int(value) for i, value in enumerate(whole)],
        np.ma.masked_array(whole, np.isnan(clean)),
        pd.Series(clean).astype("Int64"),
        pd.DataFrame({"a": clean}, pd.date_range("2020", periods=20)).reset_index(drop=True),
        xr.DataArray(clean, dims="t"),
    ):
        assert_allclose(function(kernel, y, noise=0.1), expected, rtol=1e-14)
    assert_allclose(function(kernel, whole, noise=1), function(kernel, 1.0 * whole, noise=1.0))


def test_an_irregular_index_gives_the_points():
    series = pd.Series(Y, pd.Timestamp("2020") + pd.to_timedelta(X, "D"))
    expected = SMOOTH.log_likelihood(Y, X, 0.1)
    assert_allclose(gaussian(SMOOTH.kernel(), series, noise=0.1), expected, rtol=1e-9)
    assert_allclose(vecchia(SMOOTH.kernel(), Y, series.index, noise=0.1), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="regular grid.*Reindex"):
        whittle(SMOOTH.kernel(), series)


def test_error_bars_follow_a_descending_index():
    series, noise = pd.Series(Y, -np.arange(20)), np.linspace(0.1, 1, 20)
    value = jax.jit(lambda noise: gaussian(SMOOTH.kernel(), series, noise=noise))(noise)
    assert_allclose(value, SMOOTH.log_likelihood(Y, -grid(20), noise), rtol=1e-12)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_results_keep_their_precision_and_rescale_with_the_units(precision):
    long = with_gaps(SMOOTH.draw(grid(300), 0.1))

    def results(a, b):
        model = SMOOTH.rescaled(a, b)
        kernel = (model.in_float32() if precision is np.float32 else model).kernel()
        y, x, noise = precision(a * Y), precision(b * X), 0.1 * a**2
        values = [
            gaussian(kernel, precision(a * long), spacing=b, noise=noise),
            gaussian(kernel, y, x=x, noise=noise),
            vecchia(kernel, y, x, noise=noise),
            whittle(kernel, y, spacing=b, noise=noise),
            whittle(kernel, y, spacing=b, noise=noise, debiased=False),
        ]
        mean, variance = bsjax.predict(kernel, y, precision(b * TARGETS), spacing=b, noise=noise)
        assert {value.dtype for value in (*values, mean, variance)} == {np.dtype(precision)}
        counts = np.array([np.isfinite(long).sum(), 20, 20, 20, 20])
        return np.array(values) + counts * np.log(a), np.array([mean / a, variance / a**2])

    values, prediction = results(1.0, 1.0)
    tolerance = 2e-5 if precision is np.float32 else 1e-12
    exact = [SMOOTH.log_likelihood(long, grid(300), 0.1), *[SMOOTH.log_likelihood(Y, X, 0.1)] * 2]
    assert_allclose(values[:3], exact, rtol=tolerance)
    assert_allclose(prediction, SMOOTH.predict(Y, grid(20), TARGETS, 0.1), atol=tolerance)
    for a, b in [(1e6, 1.0), (1e-6, 1.0), (1.0, 1e6), (1.0, 1e-6), (1e-6, 1e-6), (1e6, 1e6)]:
        scaled = results(a, b)
        assert_allclose(scaled[0], values, rtol=tolerance)
        assert_allclose(scaled[1], prediction, atol=tolerance)


def test_epoch_seconds_lose_nothing_in_float32(float32):
    kernel, x, start = SMOOTH.kernel(), np.round(3 * X).astype(int), 1_700_000_037
    expected, targets = SMOOTH.log_likelihood(Y, x, 0.1), TARGETS.astype(int)
    mean = SMOOTH.predict(Y, x, targets, 0.1)[0]

    def predicted(x, targets):
        return bsjax.predict(kernel, Y, targets, x=x, noise=0.1).mean

    for times in (start + x, start + x + 0.25):
        assert_allclose(gaussian(kernel, Y, x=times, noise=0.1), expected, rtol=2e-5)
        assert_allclose(vecchia(kernel, Y, times, noise=0.1), expected, rtol=2e-5)
    assert_allclose(predicted(start + x, start + targets), mean, atol=2e-5)
    assert_allclose(jax.jit(predicted)(start + x, start + targets), mean, atol=2e-5)
    assert_allclose(jax.jit(lambda t: predicted(start + x, t))(start + targets), mean, atol=2e-5)
    draws = [bsjax.sample(KEY, kernel, x=x + offset) for offset in (0, start)]
    assert draws[0].dtype == np.float32
    assert_allclose(*draws)


@for_functions(gaussian, whittle, vecchia, predict)
@pytest.mark.parametrize(
    ("model", "y", "options", "error", "message"),
    [
        (SMOOTH, np.append(Y[1:], np.inf), {}, ValueError, "y has infinite.*NaN"),
        (SMOOTH, [], {}, ValueError, "y is empty"),
        (SMOOTH, np.nan * Y, {}, ValueError, "y is all missing"),
        (SMOOTH, 1e200 * Y, {}, ValueError, "y is too large.*Rescale"),
        (SMOOTH, 1j * Y, {}, TypeError, "y is complex.*real=False"),
        (SMOOTH, ["a"] * 20, {}, TypeError, "y must hold numbers"),
        (SMOOTH, 1.0, {}, ValueError, "y has shape"),
        (SMOOTH, white((20, 2)), {}, ValueError, "2 channels.*kernel has 1"),
        (CHANNELS, white((2, 20)), {}, ValueError, r"transposed.*y\.T"),
        (SMOOTH, Y, {"noise": -0.1}, ValueError, "noise.*non-negative"),
        (SMOOTH, Y, {"noise": np.nan}, ValueError, "noise.*finite"),
        (SMOOTH, Y, {"noise": [0.1, 0.2]}, ValueError, "noise must be a scalar"),
    ],
)
def test_bad_data_are_refused(function, model, y, options, error, message):
    with pytest.raises(error, match=message):
        function(model.kernel(), y, **options)


@for_functions(gaussian, vecchia, predict)
def test_bad_points_are_refused(function):
    for x, message in [
        (X[1:], "x has 19 points, but y has 20"),
        (np.append(X[1:], np.nan), "x must be finite"),
        (scatter(20, 2), r"x must have shape \(n,\)"),
        (np.append(X[1:], X[-1]), "singular.*repeat.*positive noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(SMOOTH.kernel(), Y, x=x)


@for_functions(gaussian, whittle, predict)
def test_bad_grids_are_refused(function):
    for spacing in (0.0, -1.0, np.nan, np.inf, (1.0, 1.0)):
        with pytest.raises(ValueError, match="spacing must"):
            function(SMOOTH.kernel(), Y, spacing=spacing)
    with pytest.raises(ValueError, match="no power.*no noise.*Extend the knots"):
        function(BAND.kernel(), Y)


@for_functions(gaussian, whittle, vecchia, predict)
def test_bad_kernels_are_refused(function):
    with pytest.raises(TypeError, match="kernel must be a bsjax kernel"):
        function(Y, SMOOTH.kernel())
    with pytest.raises(ValueError, match="kernel holds NaN"):
        function(jax.tree.map(lambda leaf: np.nan * leaf, SMOOTH.kernel()), Y, noise=0.1)


@for_functions(gaussian, whittle, vecchia, predict)
def test_bad_input_under_a_trace_gives_nan(function):
    @jax.jit
    def run(kernel, y, noise, step):
        layout = {"x": step * np.arange(20)} if function is vecchia else {"spacing": step}
        return function(kernel, y, noise=noise, **layout)

    kernel = SMOOTH.kernel()
    assert np.isfinite(run(kernel, Y, 0.0, 1.0)).all()
    cases = {
        "infinite y": (kernel, np.append(Y[1:], np.inf), 0.1, 1.0),
        "all missing": (kernel, np.nan * Y, 0.1, 1.0),
        "negative noise": (kernel, Y, -1e-3, 1.0),
        "infinite noise": (kernel, Y, np.inf, 1.0),
        "no power": (BAND.kernel(), Y, 0.0, 1.0),
        "NaN step": (kernel, Y, 0.1, np.nan),
    }
    if function is not vecchia:
        cases |= {"zero step": (kernel, Y, 0.1, 0.0), "negative step": (kernel, Y, 0.1, -1.0)}
    assert [name for name, case in cases.items() if not np.isnan(run(*case)).all()] == []


def test_sample_refuses_bad_input_or_gives_nan_under_a_trace():
    kernel = SMOOTH.kernel()
    for options, error, message in [
        ({}, ValueError, "Pass shape"),
        ({"shape": 20, "x": X}, ValueError, "not both"),
        ({"shape": 0}, ValueError, "shape must be at least 1"),
        ({"shape": 2.5}, TypeError, "shape must be a whole number"),
        ({"shape": (5, 4)}, ValueError, "one size for each"),
        ({"shape": 20, "spacing": -1}, ValueError, "spacing must be positive"),
        ({"shape": 20, "noise": -1}, ValueError, "noise.*non-negative"),
        ({"x": []}, ValueError, "x is empty"),
        ({"x": [0, np.inf]}, ValueError, "x must be finite"),
    ]:
        with pytest.raises(error, match=message):
            bsjax.sample(KEY, kernel, **options)
    traced = jax.jit(lambda step, noise: bsjax.sample(KEY, kernel, 20, spacing=step, noise=noise))
    assert np.isfinite(traced(1.0, 0.1)).all()
    assert np.isnan([traced(-1.0, 0.1), traced(1.0, -0.1)]).all()


def test_bad_neighbours_targets_and_conflicting_arguments_are_refused():
    kernel = SMOOTH.kernel()
    for function in (vecchia, predict):
        with pytest.raises(ValueError, match="neighbours must be at least 1"):
            function(kernel, Y, neighbours=0)
    for function in (gaussian, predict):
        with pytest.raises(ValueError, match="spacing for a grid or x.*not both"):
            function(kernel, Y, spacing=1.0, x=X)
    with pytest.raises(ValueError, match="x_new must be finite"):
        bsjax.predict(kernel, Y, [np.nan])
    with pytest.raises(ValueError, match="channel 1 is all missing"):
        whittle(CHANNELS.kernel(), np.stack([Y, np.nan * Y], 1))


def test_limits_name_the_alternative():
    kernel, y, x = SMOOTH.kernel(), white(16_385), np.arange(16_385.0)
    for call, message in [
        (lambda: gaussian(kernel, y, x=x), "limit of 16,384.*Vecchia"),
        (lambda: gaussian(kernel, with_gaps(y, 0.5)), "limit of 16,384.*debiased Whittle"),
        (lambda: gaussian(FIELD.kernel(), white((129, 128))), "limit of 16,384.*Whittle"),
        (lambda: vecchia(kernel, y, x, neighbours=20_000), "limit.*fewer neighbours"),
        (lambda: predict(kernel, y, x=x, neighbours=20_000), "limit.*fewer neighbours"),
        (lambda: bsjax.sample(KEY, kernel, x=x), "limit.*on a grid"),
        (lambda: bsjax.sample(KEY, kernel, 2**28 + 1), "grid limit.*smaller"),
        (lambda: whittle(kernel, np.broadcast_to(1.0, 2**28 + 1)), "grid limit.*Split"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
