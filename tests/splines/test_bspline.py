"""B-spline values and knot insertion, against SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bsjax
from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.knots import windows
from tests.oracles import knot_families, scipy_basis


@pytest.mark.parametrize("degree", [0, 1, 2, 5])
def test_values_match_scipy_at_and_between_the_knots(degree):
    for knots in knot_families(degree).values():
        omega = np.r_[knots[:-1], knots[:-1] + 0.3 * np.diff(knots), -1.0, 2.0]
        expected = scipy_basis(omega, knots, degree)
        assert_allclose(bsjax.bspline_basis(omega, knots, degree), expected, rtol=0, atol=1e-15)


def test_edges_of_the_domain():
    values = bsjax.bspline_basis([[0.0, 1.0], [np.inf, np.nan]], [0, 0, 0, 1, 1, 1], 2)
    np.testing.assert_array_equal(values, [[[1, 0, 0], [0, 0, 1]], [[0, 0, 0], [np.nan] * 3]])


def test_derivatives_match_finite_differences():
    point, step = np.r_[0.047, knot_families(3)["log"]], 1e-6

    def reference(p):
        return scipy_basis(p[0], p[1:], 3)

    def values(p):
        return bsjax.bspline_basis(p[0], p[1:], 3)

    first, second = jax.jit(lambda p: (jax.jacfwd(values)(p), jax.hessian(values)(p)))(point)
    moves = step * np.eye(len(point))

    def slope(p):
        return np.stack([reference(p + d) - reference(p - d) for d in moves], -1) / (2 * step)

    curvature = np.stack([slope(point + d) - slope(point - d) for d in moves], -1) / (2 * step)
    assert_allclose(first, slope(point), atol=1e-6)
    assert_allclose(second, curvature, atol=1e-2)


@given(st.integers(0, 4), st.lists(st.integers(0, 9), min_size=1, max_size=8))
def test_inserting_knots_keeps_every_b_spline(degree, added):
    coarse = np.array([1.0, 2, 2, 4, 5, 7, 8])
    fine = np.sort(np.r_[coarse, added])
    matrix = insertion_matrix(windows(coarse, degree), windows(fine, degree))
    omega = np.linspace(-0.45, 9.45, 100)
    assert matrix.min() >= 0
    expected = scipy_basis(omega, coarse, degree)
    assert_allclose(scipy_basis(omega, fine, degree) @ matrix.T, expected, atol=1e-14)
