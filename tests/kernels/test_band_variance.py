"""The variance in a band, against quadrature of the spectrum."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bsjax
from tests.kernels.test_saving import BOX, KNOTS, MATRICES, jostled, spline, tensor

KERNELS = {
    "series": lambda: spline((2.0, 0.5)),
    "complex": lambda: bsjax.SplineKernel(KNOTS - 0.2, degree=2, real=False),
    "delays": lambda: bsjax.MultivariateKernel(KNOTS, MATRICES, degree=1, delays=[0, 7.5]),
    "complex delays": lambda: bsjax.MultivariateKernel(
        KNOTS - 0.2, MATRICES, degree=1, delays=[0, 7.5], real=False
    ),
    "field": lambda: bsjax.TensorProductKernel(
        tensor().knots, np.arange(1.0, 7).reshape(3, 2), degree=(1, 0)
    ),
    "hierarchy": lambda: bsjax.HierarchicalKernel(KERNELS["field"]()).refine(*BOX),
    "t-mesh": lambda: bsjax.TMeshKernel(tensor(channels=2)).refine(*BOX),
}


def by_quadrature(kernel, lower, upper):
    """Band variance by Gauss's rule, on cells whose edges include all knots and ends."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    axis = ((np.arange(-80, 80)[:, None] + (1 + nodes) / 2) / 160).ravel()
    omega = np.array(list(itertools.product(axis, repeat=kernel.ndim)))
    weights = np.prod(np.meshgrid(*[np.tile(weights / 320, 160)] * kernel.ndim), 0).ravel()
    inside = np.all((omega > lower) & (omega < upper), 1)
    inside |= kernel.real & np.all((-omega > lower) & (-omega < upper), 1)
    values = np.asarray(kernel.psd(omega[:, 0] if kernel.ndim == 1 else omega))
    return np.tensordot(weights * inside, values, 1)


@pytest.mark.parametrize("name", KERNELS)
def test_bands_equal_quadrature_and_add_up_to_the_variance(name):
    kernel = KERNELS[name]()
    lower = np.array([[0.1, 0.05], [-0.2, -0.1], [-0.4, 0.3], [-np.inf, -np.inf]])[:, : kernel.ndim]
    upper = np.array([[0.35, 0.4], [0.3, 0.45], [-0.15, 0.35], [np.inf, np.inf]])[:, : kernel.ndim]
    found = kernel.band_variance(*(end.squeeze() for end in (lower, upper)))
    expected = [by_quadrature(kernel, *ends) for ends in zip(lower, upper, strict=True)]
    assert_allclose(found, expected, atol=1e-11)
    assert_allclose(found[-1], kernel.variance, atol=1e-13)


@given(st.lists(st.floats(0, 2), min_size=3, max_size=3).map(sorted))
def test_variances_of_adjacent_bands_add(ends):
    kernel = jostled(spline())
    left, right, both = kernel.band_variance(np.take(ends, [0, 1, 0]), np.take(ends, [1, 2, 2]))
    assert left >= 0 and right >= 0
    assert_allclose(left + right, both, atol=1e-14)


def test_the_slope_in_an_end_is_twice_the_spectrum():
    kernel = KERNELS["series"]()
    slope = jax.jit(jax.grad(lambda end: kernel.band_variance(0.0, end)))(0.2)
    assert_allclose(slope, 2 * kernel.psd(0.2))


@pytest.mark.parametrize("ends", [(0.3, 0.1), (np.nan, 0.1), ([0, 0.1], [0.2, 0.3, 0.4])])
def test_bad_ends_are_refused(ends):
    with pytest.raises(ValueError, match="lower"):
        spline().band_variance(*ends)
