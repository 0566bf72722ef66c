"""Fits of a given kernel at irregular points."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from bsjax._fitting.given.starting import delays_from_data
from tests.fitting import oracles
from tests.inference.likelihoods import plain_observations
from tests.inference.oracles import CHANNELS, SMOOTH, scatter

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")

N = 60
X = np.round(scatter(N, width=40.0) * 64) / 64
X[-8:] = X[:8]
Y = SMOOTH.draw(X, 0.2)
GRAMS = oracles.unit_grams(SMOOTH, X)


def test_noise_is_estimated_at_unsorted_and_repeated_points():
    expected, best = oracles.dense_optimum(np.concatenate([GRAMS, np.eye(N)[None]]), Y - Y.mean())
    for order, scale in [(slice(None), 1.0), (np.argsort(X), 1e6), (slice(None), 1e-6)]:
        result = bsjax.fit(Y[order], SMOOTH.rescaled(x=scale).kernel(), x=X[order] * scale)
        assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)
        assert_allclose(result.noise, expected[-1], rtol=1e-3)
        assert result.degrees_of_freedom == 7


def test_vecchia_ignores_a_wild_value_with_a_huge_error_bar():
    y, noise = Y.copy(), np.linspace(0.1, 0.3, N)
    y[5], noise[5] = 1e4, 1e8
    result = bsjax.fit(y, SMOOTH.kernel(), x=X, noise=noise, method="vecchia", neighbours=N)
    assert abs(result.mean - np.delete(y, 5).mean()) < 0.05
    _, best = oracles.dense_optimum(GRAMS, y - float(result.mean), noise)
    assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)


def test_delays_start_near_the_truth():
    coefficients = np.multiply.outer([4, 3, 2, 1, 1], [[1, 0.9], [0.9, 1]])
    model, x = CHANNELS.but(coefficients=coefficients), scatter(150, width=100.0)
    y = model.but(delays=np.array([0, -3.4])).draw(x, 0.05)
    data = plain_observations(y, np.isfinite(y), np.zeros(2), None, x[:, None], 0)
    started = jax.jit(delays_from_data)(model.but(delays=np.zeros(2)).kernel(), data)
    assert_allclose(started.delays, [0, -3.4], atol=0.6)


@pytest.mark.slow
def test_epoch_seconds_lose_nothing_in_float32(float32):
    kernel, start = SMOOTH.rescaled(x=64.0).in_float32().kernel(), 1_700_000_001
    result = bsjax.fit(Y, kernel, x=start + 64 * X, mean=0.0, noise=0.2)
    _, best = oracles.dense_optimum(GRAMS, Y, 0.2)
    assert_allclose(result.log_likelihood, best, rtol=0, atol=2e-3)
    model = SMOOTH.but(coefficients=np.asarray(result.kernel.coefficients, float) / 64)
    ahead = np.array([3.25, 20.5, 41.0])
    expected = model.predict(Y, X, ahead, 0.2)
    assert_allclose(result.predict(start + 64 * ahead), expected, atol=1e-3)
    traced = jax.jit(lambda fit: fit.predict(start + 64 * ahead))(result)
    assert_allclose(traced, expected, atol=1e-3)
    with pytest.raises(ValueError, match="singular"):
        bsjax.fit(Y, kernel, x=start + 64 * X, mean=0.0, noise=0.0)
