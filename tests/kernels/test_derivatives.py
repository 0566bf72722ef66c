"""Derivatives through a constructor, in lags, knots and coefficients at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from bsjax._splines.special import bessel_series_limit
from tests import oracles

_KNOTS = np.array([-0.05, 0.03, 0.1, 0.3, 0.5])


def _exact(tau, knots, coefficients, degree):
    """The gradient and Hessian of the complex ACF in (τ, knots, coefficients)."""
    first, second = oracles.exact_derivatives(tau, knots, degree)
    gradient = np.r_[coefficients @ first, oracles.exact_acf_basis(tau, knots, degree)]
    zeros = np.zeros((len(first), len(first)))
    return gradient, np.block([[np.tensordot(coefficients, second, 1), first.T], [first, zeros]])


@pytest.mark.parametrize(
    ("degree", "dtype", "bound"), [(2, np.float64, 1e-12), (0, np.float32, 2e-5)]
)
def test_gradient_and_hessian_of_acf(degree, dtype, bound):
    def acf(point):
        return bsjax.SplineKernel(point[1:6], point[6:], degree=degree).acf(point[0])

    switch = bessel_series_limit(degree) / (np.pi * 0.2)
    lags = [0.0, 1e-20, -1e-8, switch * (1 - 1e-7), switch, -switch * (1 + 1e-7), 11.0]
    with jax.enable_x64(dtype == np.float64):
        derivatives = jax.jit(jax.jacfwd(lambda p: (jax.value_and_grad(acf)(p),) * 2, has_aux=True))
        for coefficients in [(0.0, 1.5), (0.0, 0.0)]:
            for lag in lags:
                point = np.array([lag, *_KNOTS, *np.resize(coefficients, 4 - degree)], dtype)
                (forward, hessian), (_, reverse) = derivatives(point)
                first, second = _exact(point[0], point[1:6], point[6:], degree)
                assert_allclose(forward, first.real, rtol=0, atol=bound * (1 + abs(lag)))
                assert_allclose(reverse, first.real, rtol=0, atol=bound * (1 + abs(lag)))
                assert_allclose(hessian, second.real, rtol=0, atol=bound * (1 + abs(lag)) ** 2 * 4)


@pytest.mark.parametrize("path", ["table", "far field"])
def test_gradient_through_the_fast_paths(path):
    """Repeated knots have one-sided derivatives, which parting them a little approaches."""
    count, spacing = (2**14, 1e-3) if path == "table" else (1024, 1.0)

    def acf(point, index):
        kernel = bsjax.SplineKernel(point[1:6], point[6:], degree=1)
        if path == "table":
            return kernel.acf(point[0] + spacing * jnp.arange(count))[index]
        return kernel.acf_grid(count, spacing, point[0])[index]

    gradient = jax.jit(jax.grad(acf))
    coefficients = np.array([1.0, 0.0, 2.0])
    for knots in [_KNOTS, _KNOTS[[0, 1, 1, 3, 4]], _KNOTS[[0, 0, 2, 4, 4]]]:
        for index in [0, 3, 900]:
            lag = spacing * index
            expected = _exact(lag, knots + 1e-16 * np.arange(5), coefficients, 1)[0].real
            found = gradient(np.r_[0.0, knots, coefficients], index)
            assert_allclose(found, expected, rtol=0, atol=1e-11 * (1 + lag))


def test_gradient_in_the_knots_of_a_refined_kernel():
    field = bsjax.TensorProductKernel((_KNOTS,), [1.0, 0.5, 2.0], degree=1)
    kernel = bsjax.HierarchicalKernel(field).refine(0.05, 0.06)
    gradient = jax.jit(jax.grad(lambda kernel: kernel.acf(3.0)))(kernel)
    expected = _exact(3.0, _KNOTS, np.array([1.0, 0.5, 2.0]), 1)[0].real[1:6]
    # Moving a knot moves the finer ones with it, and a linear spline stays the same spline.
    assert_allclose(jax.tree.leaves(bsjax.partition(gradient)[1])[0], expected, atol=1e-12)
