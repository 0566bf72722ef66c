"""Conditional draws, leaving one out, outliers and the summary's cautions."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from benchmarks import trends_and_outliers
from bsjax._linalg.compensated import Compensated
from bsjax._process.factors.dense import DenseFactor
from bsjax._process.factors.field import FieldFactor
from bsjax._process.quantity import Quantity
from bsjax._process.targets import Targets
from tests.fitting.dense import Dense, gram
from tests.inference.likelihoods import plain_observations
from tests.inference.oracles import white


def red(shape, seed=0):
    return lfilter([1], [1, -0.7], white(shape, seed=seed), axis=0)


def assert_drawn_from(draws, mean, covariance):
    errors = np.linalg.solve(
        np.linalg.cholesky(covariance), (np.asarray(draws).reshape(len(draws), -1) - mean).T
    )
    assert_allclose(errors.mean(1), 0, atol=4.5 / len(draws) ** 0.5)
    assert_allclose(
        errors @ errors.conj().T / len(draws), np.eye(len(mean)), atol=6 / len(draws) ** 0.5
    )


def test_draws_have_the_predicted_distribution_and_pass_through_the_data():
    t, y, x = np.arange(40.0), red(40) + 0.2 * np.arange(40), np.array([5.0, 41, 42, 70])
    fit, keys = bsjax.fit(y, trend=1), jax.random.split(jax.random.key(0), 4000)
    draws = jax.vmap(lambda key: fit.sample(key, x))(keys)
    assert_allclose(draws[:, 0], y[5], atol=1e-5)
    dense = Dense(fit.kernel, [(t, y, np.vander(t, 2))])
    assert_drawn_from(draws[:, 1:], *dense.predict(x[1:], np.vander(x[1:], 2)))
    assert_allclose(fit.sample(keys[3], x), draws[3], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["complex channels", "large field"])
def test_draws_on_a_whole_grid_have_the_conditional_distribution(layout):
    if layout == "large field":
        knots = bsjax.uniform_knots(1, 1, lower=-0.5)
        kernel = bsjax.TensorProductKernel(
            (knots, knots), np.arange(1.0, 10).reshape(3, 3) ** 2, degree=1
        )
        shape, steps = (7, 6, 1), np.array([[-1, 2], [3, 3], [3, 4], [7, 7]])
    else:
        matrices = np.array([[[2, 1j], [-1j, 1]]]) * np.array([1, 9, 2.0])[:, None, None]
        kernel = bsjax.MultivariateKernel(
            bsjax.uniform_knots(1, 1, lower=-0.5), matrices, degree=1, real=False
        )
        shape, steps = (12, 2), np.array([[-2], [3], [12]])
    y, size = white(shape, real=kernel.real), shape[-1]
    y[3] = np.nan
    points = np.indices(shape[:-1]).reshape(kernel.ndim, -1).T * 1.0
    dense = Dense(
        kernel,
        [(points, y, np.ones((len(points), 1)))],
        0.5,
        lambda k, a, b: np.asarray(k.gram(a, b)),
    )
    is_seen = ~np.isnan(y)
    arrays = (
        np.where(is_seen, y - dense.beta.reshape(-1), 0),
        is_seen,
        np.full(size, 0.5),
        np.ones(kernel.ndim),
    )
    data = plain_observations(*arrays, None, 64, terms=np.ones((*shape[:-1], 1, 1))).on_device()
    factor = (FieldFactor if layout == "large field" else DenseFactor).of(kernel, data)
    terms = np.tile(np.eye(size), (len(steps), 1, 1))
    targets = Targets(Quantity.of(kernel), Compensated(1.0 * steps), terms, dense.covariance, None)
    draws = jax.vmap(lambda key: factor.draw_on_grid(key, targets, steps, data.shape))(
        jax.random.split(jax.random.key(0), 3000)
    )
    assert_drawn_from(
        np.asarray(draws) + dense.beta, *dense.predict(1.0 * steps, np.ones((len(steps), 1)))
    )


@pytest.mark.slow
def test_a_long_series_is_left_out_and_predicted_jointly_as_by_dense_algebra():
    t, y, x = np.arange(2100.0), red(2100), np.array([100.0, 101, 2100])
    y[np.r_[100:110, 300:2000:70]] = np.nan
    fit = bsjax.fit(y)
    dense = Dense(fit.kernel, [(t, y, np.ones((2100, 1)))])
    dense.check(fit)
    mean, covariance = dense.predict(x, np.ones((3, 1)))
    assert_allclose(fit.predict_covariance(x), covariance, atol=1e-6)
    draws = fit.sample(jax.random.key(0), np.arange(2200.0))
    assert_allclose(np.where(np.isnan(y), np.nan, draws[:2100]), y, atol=1e-6)


@pytest.mark.slow
def test_many_points_are_left_out_and_predicted_nearly_as_by_dense_algebra(monkeypatch):
    monkeypatch.setattr("bsjax._likelihoods.set_up._MOST_DENSE_CHECK", 100)
    monkeypatch.setattr("bsjax._process.factors.choose.MOST_DENSE_PREDICTION", 100)
    monkeypatch.setattr("bsjax._process.factors.choose.JOINT_NEIGHBOUR_VALUES", 200)
    t, x = (
        np.flatnonzero(np.random.default_rng(0).random(1400) < 0.5) * 1.0,
        np.array([9.5, 10.5, 900.5]),
    )
    y = red(1400)[t.astype(int)] + 0.3 * white(len(t), seed=1)
    fit = bsjax.fit(y, x=t, mean=0.0, max_frequency=0.1)
    dense, (mean, variance) = (
        Dense(fit.kernel, [(t, y, np.ones((len(t), 0)))], fit.noise),
        fit.leave_one_out(),
    )
    precisions = np.diag(dense.W)
    assert_allclose(variance * precisions, 1, atol=0.02)
    assert_allclose((y - mean - dense.W @ y / precisions) * precisions**0.5, 0, atol=0.1)
    assert_allclose(fit.predict_covariance(x), dense.predict(x, np.ones((3, 0)))[1], atol=0.01)


def test_leaving_one_out_follows_the_layout_of_y():
    y = np.r_[np.full(20, np.nan), red(60)]
    plain, reversed_fit = bsjax.fit(y), bsjax.fit(pd.Series(y[::-1], np.arange(80.0)[::-1]))
    assert np.array_equal(np.isnan(plain.leave_one_out().mean), np.isnan(y))
    assert_allclose(reversed_fit.leave_one_out().mean[::-1], plain.leave_one_out().mean)
    assert plain.outliers.shape == y.shape and not plain.outliers.any()


def test_a_repeated_site_is_left_out_whole():
    x = np.r_[np.arange(50.0), np.arange(10.0)]
    y = red(50)[x.astype(int)] + 0.2 * white(60, seed=1)
    fit = bsjax.fit(y, x=x)
    mean, variance = fit.leave_one_out()
    assert_allclose(mean[:10], mean[50:])
    assert np.all(variance > fit.noise) and 0.6 < np.mean((y - mean) ** 2 / variance) < 1.5


@pytest.mark.slow
def test_ten_spikes_are_found_and_leave_the_spectrum_as_it_was():
    found = trends_and_outliers.spikes(draws=1)
    assert found["worst dB from the clean fit, plain and robust"][0] > 10
    assert found["worst dB from the clean fit, plain and robust"][1] < 1
    assert found["spikes missed"] == 0 and found["share of clean values flagged"] < 0.005


def test_outliers_are_named_left_out_and_predicted():
    t, y = np.arange(150.0), red((150, 2)) * np.array([[1, 1e3]])
    y[[20, 21, 90], [0, 0, 1]] += [15, -12, 2e4]
    assert "try robust=True" in repr(bsjax.fit(y))
    fit = bsjax.fit(y, robust=True)
    assert np.argwhere(np.asarray(fit.outliers)).tolist() == [[20, 0], [21, 0], [90, 1]]
    assert "3 left out" in repr(fit) and "caution" not in repr(fit)
    dense = Dense(
        fit.kernel, [(t, np.where(fit.outliers, np.nan, y), np.ones((150, 1)))], gram=gram
    )
    mean, covariance = dense.predict(t[[90]], np.ones((1, 1)))
    assert_allclose(
        [part[90, 1] for part in fit.leave_one_out()], [mean[1], covariance[1, 1]], rtol=1e-4
    )


def test_a_trend_is_named_until_it_is_fitted():
    t = np.linspace(-1, 1, 300)
    y = red(300) + 8 * t
    assert "try trend=1" in repr(bsjax.fit(y)) and "look white" not in repr(bsjax.fit(y))
    assert "caution" not in repr(bsjax.fit(y, trend=1))
    assert "try trend=2" in repr(bsjax.fit(y + 12 * t**2, trend=1))


@pytest.mark.slow
def test_clean_data_seldom_get_a_caution():
    assert (
        trends_and_outliers.cautions(lengths=(200,), draws=2)["share with a caution, n = 200"][0]
        <= 0.05
    )


@pytest.mark.parametrize(("run", "size"), [(2, -999), (3, 1000), (2, 25)])
def test_adjacent_spikes_are_found_though_they_distort_the_kernel(run, size):
    y = red(100)
    y[30 : 30 + run] += size
    assert "robust=True" in str(bsjax.fit(y))
    assert np.flatnonzero(bsjax.fit(y, robust=True).outliers).tolist() == [30, 31, 32][:run]


@pytest.mark.slow
def test_mostly_zeros_are_not_quietly_taken_for_outliers():
    rng = np.random.default_rng(0)
    sizes, chances = rng.exponential(size=200), rng.random(200)
    assert "far from Gaussian" in str(bsjax.fit(sizes * (chances < 0.35), robust=True))
    with pytest.raises(ValueError, match="without its outliers is constant"):
        bsjax.fit(1.0 * (chances < 0.05), robust=True)
