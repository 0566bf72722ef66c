"""Prediction, against dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bsjax
from bsjax import predict
from tests.inference.oracles import (
    COMPLEX,
    COMPLEX_FIELD,
    DELAYS,
    FIELD,
    FIELD_CHANNELS,
    SMOOTH,
    Model,
    grid,
    scatter,
    white,
    with_gaps,
)


def check(result, expected, atol=1e-10):
    for found, wanted in zip(result, expected, strict=True):
        assert found.shape == wanted.shape
        assert_allclose(found, wanted, atol=atol, rtol=0)
    assert np.all(np.asarray(result.variance) >= 0)


@pytest.mark.parametrize("model", [COMPLEX, DELAYS])
def test_prediction_at_given_points_equals_dense_algebra(model):
    x, targets = scatter(14), scatter(5, width=12.0, seed=8)
    x[3] = x[9]
    noise = np.exp(white((14, *model.trailing))) / 5
    y = with_gaps(model.draw(x, noise), 0.3)
    result = predict(model.kernel(), y, targets, x=x, noise=noise)
    check(result, model.predict(y, x, targets, noise))


def test_a_field_with_gaps_equals_dense_algebra():
    y, targets = with_gaps(white((5, 4))), scatter(5, 2, 4.0)
    result = predict(FIELD.kernel(), y, targets, spacing=(0.8, 1.1))
    check(result, FIELD.predict(y, grid((5, 4), (0.8, 1.1)), targets, 0.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "count", "noise", "gaps"),
    [(COMPLEX, 2050, 0.1, 0.0), (DELAYS, 1030, [0.1, 0.0], 0.05)],
)
def test_a_long_series_equals_dense_algebra(model, count, noise, gaps):
    y = with_gaps(white((count, *model.trailing), model.real), gaps)
    targets = np.array([-2, 0, 77.5, np.argwhere(np.isnan(y)).sum() % count, count, count + 3.0])
    result = predict(model.kernel(), y, targets, noise=noise)
    check(result, model.predict(y, grid(count), targets, noise))


@pytest.mark.slow
def test_gradient_for_a_long_traced_series_with_gaps():
    y, targets = with_gaps(white(2050), 0.01), np.array([77.0, 2050.0])

    def moved(h):
        return SMOOTH.but(coefficients=SMOOTH.coefficients + h * white(5))

    def total(h, y):
        return sum(predict(moved(h).kernel(), y + h, targets, noise=0.1)).sum()

    def dense(h):
        return sum(moved(h).predict(y + h, grid(2050), targets, 0.1)).sum()

    expected = (dense(1e-5) - dense(-1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.grad(total))(0.0, y), expected, rtol=1e-6)


@pytest.mark.parametrize(("model", "is_traced"), [(COMPLEX, True), (FIELD_CHANNELS, False)])
def test_neighbours_condition_each_target_on_its_nearest_points(model, is_traced):
    x, targets = scatter(30, model.ndim).reshape(30, -1), scatter(4, model.ndim, seed=8)
    y = with_gaps(model.draw(x, 0.1), 0.3)

    def run(y, targets):
        return predict(model.kernel(), y, targets, x=x, noise=0.1, neighbours=6)

    used = np.flatnonzero(~np.isnan(y.reshape(30, -1)).all(1))
    expected = []
    for target in targets:
        near = used[np.argsort(np.linalg.norm((x[used] - target) / x[used].std(0), axis=1))[:6]]
        expected.append(model.predict(y[near], x[near], target, 0.1))
    result = (jax.jit(run) if is_traced else run)(y, targets)
    check(result, map(np.concatenate, zip(*expected, strict=True)))


def test_concrete_data_need_no_exhaustive_search_under_jit():
    def run(kernel):
        return predict(kernel, white((5, 4)), scatter(5, 2), neighbours=6)

    assert "top_k" not in str(jax.make_jaxpr(run)(FIELD.kernel()))


def test_many_points_fall_back_to_neighbours():
    x, y = scatter(20_000, width=20_000.0), white(20_000)
    near = np.argsort(np.abs(x - 5000))[:256]
    result = predict(SMOOTH.kernel(), y, [5000], x=x, noise=0.1)
    check(result, SMOOTH.predict(y[near], x[near], [5000], 0.1))


def _large_field(model, shape):
    """Data with a wide hole, scattered gaps and so few values that dense algebra is quick."""
    y = with_gaps(white((*shape, *model.trailing), model.real), 0.75)
    y[10:50, 20:60] = np.nan
    used = ~np.isnan(y).reshape(*shape, -1).all(-1)
    return y, y[used], np.argwhere(used) * [0.8, 1.1]


def _dense_prediction(kernel, y, x, targets, noise):
    kept = ~np.isnan(y.ravel())
    covariance = np.asarray(kernel.gram(x))[np.ix_(kept, kept)] + noise * np.eye(kept.sum())
    cross = np.asarray(kernel.gram(x, targets))[kept]
    weights = np.linalg.solve(covariance, cross).conj()
    variance = np.diag(kernel.gram(targets)).real - (weights * cross).sum(0).real
    return y.ravel()[kept] @ weights, variance


_GRADED = np.sinh(np.linspace(-5, 5, 15)) / 150
_SLOPES = 1 + (40 * _GRADED[1:-1, None]) ** 2 + (90 * _GRADED[1:-1] + 20 * _GRADED[1:-1, None]) ** 2
LONG_RANGE = Model((_GRADED, _GRADED), 3000 * _SLOPES**-1.5, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape", "is_traced"),
    [
        pytest.param(LONG_RANGE, (90, 95), False, marks=pytest.mark.slow),
        (FIELD_CHANNELS, (64, 66), False),
        (COMPLEX_FIELD, (90, 95), True),
    ],
)
def test_a_large_field_on_between_and_beyond_its_cells(model, shape, is_traced):
    (y, values, x), kernel = _large_field(model, shape), model.kernel()
    cells = np.argwhere(np.ones(shape))[:: 997 if is_traced else 13]
    targets = np.insert(cells * 1.0, 3, [[30.5, 40.2], [-3, 7], [5, shape[1]]], 0) * [0.8, 1.1]

    def run(y, targets):
        return predict(kernel, y, targets, spacing=(0.8, 1.1), noise=0.05)

    found = (jax.jit(run) if is_traced else run)(y, targets)
    mean, variance = _dense_prediction(kernel, values, x, targets, 0.05)
    assert np.abs((found.mean.ravel() - mean) / np.sqrt(variance)).max() < 1e-3
    excess = found.variance.ravel() / variance - 1
    assert excess.min() > -1e-9 and excess.max() < 0.1


@pytest.mark.slow
def test_a_large_field_in_float32_with_its_gradient(float32):
    (y, values, x), targets = _large_field(LONG_RANGE, (90, 95)), np.array([[24, 44], [3.1, 2]])
    kernel = LONG_RANGE.in_float32().kernel()

    def run(noise):
        return predict(kernel, y, targets, spacing=(0.8, 1.1), noise=noise)

    found, change = jax.jvp(run, (0.5,), (1.0,))
    with jax.enable_x64(True):
        below, above = (
            np.array(_dense_prediction(LONG_RANGE.kernel(), values, x, targets, noise))
            for noise in (0.499, 0.501)
        )
    assert found.mean.dtype == np.float32
    assert_allclose(found, (below + above) / 2, rtol=0.05)
    assert_allclose(change.mean, (above - below)[0] / 0.002, rtol=0.01)


def test_noiseless_observations_are_reproduced_over_several_chunks_of_targets():
    y, index = white(1000), np.arange(4201) % 1000
    check(predict(SMOOTH.kernel(), y, index), (y[index], np.zeros(4201)), atol=1e-9)


def test_one_observation_and_no_targets():
    result = predict(SMOOTH.kernel(), [0.7], 1.5)
    check(result, SMOOTH.predict(np.array([0.7]), [0.0], [1.5], 0.0))
    assert predict(SMOOTH.kernel(), [0.7], []).mean.shape == (0,)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("frequency", ["D", "MS", "ME", "YS"])
def test_date_targets_match_numeric_ones_and_mixtures_are_refused(frequency, zone):
    index = pd.date_range("2021-03-20", periods=23, freq=frequency, tz=zone)
    y, chosen = white(20), [2, 15, 22]
    series = pd.Series(y, index[:20])
    expected = SMOOTH.predict(y, grid(20), chosen, 0.1)
    check(predict(SMOOTH.kernel(), series, index[chosen], noise=0.1), expected)
    check(predict(SMOOTH.kernel(), series[::-1], list(index[chosen]), noise=0.1), expected)
    with pytest.raises(TypeError, match="x_new holds plain numbers.*Pass times"):
        predict(SMOOTH.kernel(), series, chosen)
    with pytest.raises(TypeError, match="x_new holds times.*Pass numbers"):
        predict(SMOOTH.kernel(), y, index[chosen])


def test_targets_follow_a_numeric_index():
    y, targets = white(20), np.array([2.0, 15.5, 22.0])
    result = predict(
        SMOOTH.kernel(), pd.Series(y, 100 + 0.5 * np.arange(20)), 100 + targets, noise=0.1
    )
    check(result, SMOOTH.predict(y, grid(20, 0.5), targets, 0.1))


@pytest.mark.slow
def test_many_targets_in_space_take_fewer_neighbours_and_few_keep_all(monkeypatch):
    monkeypatch.setattr("bsjax._process.factors.neighbours._PREDICTION_PAIRS", 2**15)
    rng = np.random.default_rng(0)
    x, y, targets = (
        rng.uniform(0, 90, (8200, 2)),
        rng.normal(size=8200),
        rng.uniform(0, 90, (20, 2)),
    )
    kernel = bsjax.TensorProductKernel([np.linspace(-0.6, 0.6, 4)] * 2, degree=1)
    for count, neighbours in [(1, 256), (20, 57)]:
        found = bsjax.predict(kernel, y, targets[:count], x=x, noise=0.1)
        expected = bsjax.predict(kernel, y, targets[:count], x=x, noise=0.1, neighbours=neighbours)
        assert_allclose(found, expected, rtol=1e-12)


def test_predicting_a_few_targets_passes_debug_nans():
    x, y = scatter(20), white(20)
    expected = bsjax.predict(SMOOTH.kernel(), y, np.linspace(0, 1, 101), x=x, noise=0.1)
    with jax.debug_nans():
        found = bsjax.predict(SMOOTH.kernel(), y, [0.0, 0.5], x=x, noise=0.1)
    assert_allclose(found.mean, expected.mean[:51:50], rtol=1e-10)
