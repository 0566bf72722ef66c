"""The causal predictor of a kernel, against known autoregressions."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import bsjax

WEIGHTS = np.array([[[0.5, 0.0], [0.3, 0.2]], [[-0.2, 0.0], [0.4, 0.1]]])
ERRORS = np.array([[1.0, 0.3], [0.3, 0.5]])


def test_a_vector_autoregression_is_recovered():
    edges = np.linspace(0, 0.5, 2001)
    waves = np.exp(-2j * np.pi * np.outer((edges[1:] + edges[:-1]) / 2, [1, 2]))
    transfer = np.linalg.inv(np.eye(2) - np.tensordot(waves, WEIGHTS, 1))
    density = 2 * transfer @ ERRORS @ transfer.conj().swapaxes(1, 2)
    found = bsjax.MultivariateKernel(edges, density, degree=0).autoregression(3)
    assert_allclose(found.coefficients, [*WEIGHTS, np.zeros((2, 2))], atol=1e-5)
    assert_allclose(found.variance, ERRORS, atol=1e-5)


@pytest.mark.parametrize("real", [True, False])
def test_one_channel_solves_the_toeplitz_system(real):
    kernel = bsjax.SplineKernel([0, 0.1, 0.2, 0.5], [5.0, 1.0, 2.0], degree=0, real=real)
    acf = np.asarray(kernel.acf(0.7 * np.arange(5))) + 0.1 * (np.arange(5) == 0)
    expected = scipy.linalg.solve_toeplitz(acf[:-1], acf[1:])
    found = kernel.autoregression(4, 0.7, noise=0.1)
    assert_allclose(found.coefficients, expected, atol=1e-12)
    assert_allclose(found.variance, (acf[0] - expected @ acf[1:].conj()).real)
    assert_allclose(kernel.autoregression(0).variance, kernel.variance)


def test_autoregression_has_a_gradient_under_jit():
    def error(coefficients):
        kernel = bsjax.SplineKernel([0, 0.2, 0.5], coefficients, degree=0)
        return kernel.autoregression(3).variance

    coefficients = np.array([3.0, 1.0])
    value, slope = jax.jit(jax.value_and_grad(error))(coefficients)
    assert_allclose(slope @ coefficients, value)  # the error is proportional to the kernel


def test_bad_input_is_named():
    narrow = bsjax.SplineKernel([0, 0.01], degree=0)
    with pytest.raises(ValueError, match="singular.*positive noise"):
        narrow.autoregression(30)
    with pytest.raises(ValueError, match="order"):
        narrow.autoregression(-1)
    with pytest.raises(ValueError, match="kernel of a series"):
        bsjax.outer(narrow, narrow).autoregression(2)


def test_the_indicator_causes_the_sales_three_steps_later(data_folder):
    changes = pd.read_csv(data_folder / "sales_lead.csv").diff()[1:]
    lower, upper = bsjax.fit(changes).interval(lambda kernel: kernel.autoregression(5).coefficients)
    assert 4 < lower[2, 1, 0] < upper[2, 1, 0] < 5.5  # least squares gives 4.6
    assert np.all((lower[:2, 1, 0] < 1) & (upper[:2, 1, 0] > -1))
    assert abs(np.array([lower, upper])[:, :, 0, 1]).max() < 0.5
