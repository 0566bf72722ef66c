"""Tensor-product kernels: travelling waves, and the separable approximation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests.oracles import exact_acf_basis

_KNOTS = (np.array([-0.3, -0.1, 0.0, 0.0, 0.2, 0.4]), np.array([-0.1, 0.1, 0.2, 0.5]))


def _acf(coefficients, tau):
    first, second = (
        exact_acf_basis(tau[:, 0], _KNOTS[0], 1),
        exact_acf_basis(tau[:, 1], _KNOTS[1], 0),
    )
    return np.einsum("ni,ij,nj->n", first, coefficients, second)


def test_a_wave_travelling_toward_positive_x():
    # cos 2π(0.1 x − 0.2 t) has its power at ±(0.2, −0.1) in (time, space).
    kernel = bsjax.TensorProductKernel(([0.199, 0.201], [-0.101, -0.099]), degree=0)
    tau = np.array([[1.0, 2.0], [1.0, -2.0]])
    downstream, upstream = np.asarray(kernel.acf(tau)) / 4e-6
    assert downstream > upstream
    assert_allclose([downstream, upstream], np.cos(2 * np.pi * tau @ [-0.2, 0.1]), atol=1e-4)


@pytest.mark.parametrize("real", [True, False])
def test_the_separable_approximation_is_the_product_of_the_axis_acfs(real):
    rng = np.random.default_rng(0)
    coefficients, tau = rng.exponential(size=(4, 3)), rng.normal(size=(5, 2)) * 2
    kernel = bsjax.TensorProductKernel(_KNOTS, coefficients, degree=(1, 0), real=real)
    whole, first, second, variance = (
        (np.real if real else np.asarray)(_acf(coefficients, tau * mask))
        for mask in [(1, 1), (1, 0), (0, 1), (0, 0)]
    )
    product = first * second / variance
    assert_allclose(kernel.separable().acf(tau), product, atol=1e-14)
    if real:
        assert_allclose(kernel.separable_difference(tau), (whole - product) / variance, atol=1e-13)
    else:
        silent = bsjax.TensorProductKernel(_KNOTS, 0 * coefficients, degree=(1, 0), real=False)
        assert not np.any(silent.separable().acf(tau))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bsjax.TensorProductKernel(_KNOTS[0], degree=1), "one knot vector for each axis"),
        (lambda: bsjax.TensorProductKernel((), degree=1), "one knot vector for each axis"),
        (lambda: bsjax.TensorProductKernel(_KNOTS, degree=(1, 1, 1)), "degree has 3 entries"),
        (lambda: bsjax.TensorProductKernel(_KNOTS, np.ones((2, 4)), degree=1), r"shape \(4, 2\)"),
        (lambda: bsjax.TensorProductKernel(_KNOTS, degree=1, channels=2).separable(), "channels"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
