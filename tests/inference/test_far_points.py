"""In float32, runs of points that lie far apart keep the lags within them."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from bsjax._likelihoods.lags import Lags
from tests.inference.oracles import white
from tests.kernels.test_saving import as_bytes, from_bytes

pytestmark = pytest.mark.usefixtures("float32")
RUN = np.arange(40) + np.random.default_rng(0).uniform(0, 0.5, 40)
Y = lfilter([1], [1, -0.9], white(80))
KEY = jax.random.key(0)


def two_runs(apart, run=RUN):
    return np.concatenate([run, apart + run])


def series_kernel():
    return bsjax.SplineKernel([-0.5, -0.2, 0, 0.2, 0.5], [9.0], degree=3)


def plane_kernel():
    knots = np.array([-0.5, -0.2, 0, 0.2, 0.5])
    return bsjax.TensorProductKernel((knots, knots), [[9.0]], degree=3)


@pytest.mark.parametrize(("ndim", "apart"), [(1, 1e8), (1, 1e11), (2, 1e8)])
def test_the_public_functions_see_two_independent_runs(ndim, apart):
    kernel = series_kernel() if ndim == 1 else plane_kernel()
    run = RUN if ndim == 1 else np.random.default_rng(1).uniform(0, 9, (40, 2))
    x = two_runs(apart, run)
    run_gram = np.asarray(kernel.acf(run[:, None] - run[None]), float)
    gram = np.kron(np.eye(2), run_gram)
    assert_allclose(kernel.gram(x), gram, atol=2e-3)
    noisy = gram + 0.5 * np.eye(80)
    expected = scipy.stats.multivariate_normal(cov=noisy).logpdf(Y)
    options = {"x": x, "noise": 0.5}
    exact = jax.jit(
        lambda traced_kernel: bsjax.gaussian_log_likelihood(traced_kernel, Y, **options)
    )(kernel)
    assert_allclose(exact, expected, atol=0.05)
    assert_allclose(
        bsjax.vecchia_log_likelihood(kernel, Y, neighbours=79, **options), expected, atol=0.05
    )
    means = (gram @ np.linalg.solve(noisy, Y))[[7, 47]]
    for neighbours in (None, 40):
        found = bsjax.predict(kernel, Y, x[[7, 47]], neighbours=neighbours, **options)
        assert_allclose(found.mean, means, atol=5e-3)


def test_draws_at_far_points_are_those_at_near_ones():
    near, far = (bsjax.sample(KEY, series_kernel(), x=2 * two_runs(apart)) for apart in (1e4, 1e8))
    assert_allclose(far, near, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"method": "vecchia"}, {"trend": 0, "covariates": white(80, seed=1)}]
)
def test_a_kernel_is_fitted_as_when_the_runs_are_near(options):
    kernel = bsjax.SplineKernel(bsjax.offset_log_knots(1, 2), degree=2)
    near, far = (bsjax.fit(Y, kernel, x=two_runs(apart), **options) for apart in (1e4, 1e8))
    assert_allclose(far.log_likelihood, near.log_likelihood, atol=0.01)
    assert_allclose(far.leave_one_out(), near.leave_one_out(), atol=0.01)


@pytest.mark.slow
def test_an_automatic_fit_answers_as_in_float64():
    x = two_runs(1e8)
    targets = np.array([7.25, 1e8 + 7.25])
    fit = from_bytes(as_bytes(bsjax.fit(Y, x=x, noise=0.1)))
    with jax.enable_x64(True):
        exact = bsjax.fit(Y, x=x, noise=0.1)
        left_out = np.asarray(exact.leave_one_out())
        predicted = np.asarray(exact.predict(targets))
        covariance = np.asarray(exact.predict_covariance(targets))
    assert not fit.cautions
    assert_allclose(fit.leave_one_out(), left_out, atol=0.01)
    assert_allclose(fit.predict(targets), predicted, atol=0.01)
    assert_allclose(fit.predict_covariance(targets), covariance, atol=0.01)
    # As arguments of jit the points keep their float32 remainders; a float32 target has none.
    assert_allclose(
        jax.jit(lambda traced_fit: traced_fit.leave_one_out())(fit), left_out, atol=0.01
    )
    for traced in (jax.jit(lambda t: fit.predict(t)), lambda t: jax.jit(type(fit).predict)(fit, t)):
        assert_allclose(traced(np.float32([7.25])), predicted[:, :1], atol=0.01)


@pytest.mark.parametrize("is_even", [False, True])
@pytest.mark.parametrize("ndim", [2, 3])
def test_lags_listed_in_numpy_stay_accurate_for_far_points_in_space(ndim, is_even):
    points = two_runs(1e8, white((10, ndim)))
    lags, pairs = Lags.within(points[None], False, is_even, True)
    found = np.stack(
        [nodes[index] for nodes, index in zip(lags.nodes, lags.along_axes(pairs[0]), strict=True)],
        -1,
    )
    expected = points[:, None] - points[None]
    signs = np.sign((found * expected).sum(-1, keepdims=True)) if is_even else 1
    assert_allclose(signs * found, expected, rtol=0, atol=1e-3)


def test_neighbours_are_the_nearest_however_far_the_runs_lie():
    x = two_runs(1e11)
    options = {"noise": 0.5, "neighbours": 3}
    near = bsjax.predict(series_kernel(), Y[:40], RUN, x=RUN, **options)
    assert_allclose(bsjax.predict(series_kernel(), Y, RUN, x=x, **options), near, atol=0.02)


def test_points_that_came_rounded_get_a_caution():
    y = lfilter([1], [1, -0.9], white(400))
    x = two_runs(1e8, np.arange(200.0))
    assert not bsjax.fit(y, x=x).cautions
    assert "x was rounded to float32" in str(bsjax.fit(y, x=x.astype(np.float32)))
