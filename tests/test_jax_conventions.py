"""bsjax follows JAX's conventions: strict modes, no tracer leaks, and gradients."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests.devices.test_lowering import CASES, KERNELS, PATHS, arguments

KNOTS = bsjax.uniform_knots(3, 1)


def spline(scale=1.0):
    return bsjax.SplineKernel(KNOTS, scale * jnp.arange(5.0, 0, -1), degree=1)


@pytest.mark.parametrize(("name", "path"), CASES)
def test_the_core_runs_under_strict_promotion_and_a_transfer_guard(name, path):
    kernel, *shapes = arguments(name)
    rng = np.random.default_rng(0)
    data = jax.device_put([rng.normal(size=spec.shape).astype(spec.dtype) for spec in shapes])
    function = jax.jit(PATHS[path])
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        found = function(kernel, *data)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def test_eager_calls_give_the_same_under_strict_promotion():
    y = np.random.default_rng(0).normal(size=40)

    def results():
        kernel, fit = spline(), bsjax.fit(y)
        return [
            kernel.acf(np.arange(3)),
            kernel.band_variance(0, 0.2),
            bsjax.gaussian_log_likelihood(kernel, y),
            jax.grad(bsjax.whittle_log_likelihood)(kernel, y)._packed,
            fit.predict([40]).mean,
            fit.bic,
        ]

    with jax.numpy_dtype_promotion("strict"):
        strict = results()
    for found, expected in zip(strict, results(), strict=True):
        assert_allclose(found, expected, rtol=1e-12)


@pytest.fixture
def small_heap():
    """Freeze existing objects, so that the leak checker's garbage collections skip them."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.parametrize("name", KERNELS)
def test_a_changed_kernel_is_freed_and_leaks_no_tracer(name, small_heap):
    kernel = KERNELS[name]()
    reference = weakref.ref(bsjax.partition(kernel)[0]._replace(_basis=kernel._basis))
    gc.collect()
    assert reference() is None
    with jax.checking_leaks():
        jax.eval_shape(
            lambda traced_kernel: (
                traced_kernel._replace(_packed=2 * traced_kernel._packed).variance
            ),
            kernel,
        )


def test_a_traced_fit_leaks_no_tracer(small_heap):
    with jax.checking_leaks():
        fit = jax.eval_shape(lambda y: bsjax.fit(y, spline(), method="whittle"), jnp.zeros(64))
    assert fit.log_likelihood.shape == ()


def test_draws_are_differentiable_under_vmap():
    """A draw scales with the root of its kernel."""

    def energy(scale):
        return (bsjax.sample(jax.random.key(0), spline(scale), (300,)) ** 2).sum()

    scales = jnp.array([1.0, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(energy)))(scales)
    assert_allclose(slopes, values / scales, rtol=1e-8)


def test_a_projection_is_differentiable():
    @jax.jit
    def lagged(width):
        return bsjax.project(lambda omega: jnp.exp(-((omega / width) ** 2)), spline()).acf(1.0)

    expected = (lagged(0.1 + 1e-5) - lagged(0.1 - 1e-5)) / 2e-5
    assert_allclose(jax.grad(lagged)(0.1), expected, rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_traced_values_at_concrete_points_ask_for_no_float64(float32):
    x = np.sort(np.random.default_rng(0).uniform(0, 300, 300))
    kernel = bsjax.SplineKernel(np.linspace(0, 0.5, 10), np.ones(6), degree=3)
    prediction = jax.eval_shape(lambda y: bsjax.fit(y, kernel, x=x).one_step(), jnp.zeros(300))
    assert prediction.mean.dtype == np.float32
