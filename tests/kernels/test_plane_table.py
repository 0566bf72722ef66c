"""The interpolation table for many lags in a plane gives the values of the direct sum."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from bsjax._splines.plane_table import FEWEST_PLANE_LAGS
from tests.oracles import exact_acf_basis

# The first axis is not centred on zero, and the two have different scales and degrees.
KNOTS = np.array([-0.2, -0.15, 0.0, 0.001, 0.3, 0.45, 0.5]), np.array([0.0, 1, 2.5, 3, 7])
DEGREES = (2, 1)
COEFFICIENTS = np.random.default_rng(0).uniform(0.1, 1, (4, 3))
LAGS = np.random.default_rng(1).uniform(-1, 1, (FEWEST_PLANE_LAGS, 2)) * [40, 3]
CHECKED = np.r_[:8, LAGS.argmin(0), LAGS.argmax(0)]  # the last four are at the table's edges


def kernel(coefficients=COEFFICIENTS, knots=KNOTS, real=True):
    return bsjax.TensorProductKernel(knots, coefficients, degree=DEGREES, real=real)


def exact(lags, real=True):
    first, second = map(exact_acf_basis, np.float64(lags).T, KNOTS, DEGREES)
    values = np.einsum("ni,ij,nj->n", first, COEFFICIENTS, second)
    return values.real if real else values


@pytest.mark.parametrize(("real", "shift"), [(True, 0), (False, 0), (False, 1000)])
def test_values_are_exact_to_rounding(real, shift):
    lags = LAGS + shift
    found = kernel(real=real).acf(lags)[CHECKED]
    assert_allclose(found, exact(lags[CHECKED], real), rtol=0, atol=1e-13 * kernel().variance)


def test_float32_keeps_its_digits():
    lags = np.float32(LAGS)
    found = kernel(np.float32(COEFFICIENTS), tuple(map(np.float32, KNOTS))).acf(lags)
    assert found.dtype == np.float32
    assert_allclose(found[CHECKED], exact(lags[CHECKED]), rtol=0, atol=2e-6 * kernel().variance)


def test_the_table_is_used_for_close_lags_and_not_for_wider_ones(monkeypatch):
    def direct_sum_as_nan(lags, *_):
        return np.nan * lags[:, :1, None]

    monkeypatch.setattr("bsjax._kernels.spline_spectrum.scattered_transform", direct_sum_as_nan)
    acf = jax.jit(lambda lags: kernel().acf(lags))
    assert np.isfinite(acf(LAGS)).all() and np.isnan(acf(2 * LAGS)).all()


@pytest.mark.parametrize("odd_one", [1e7, np.nan])
def test_one_far_or_missing_lag_spoils_no_other(odd_one):
    lags = LAGS.copy()
    lags[-1] = odd_one
    found = jax.jit(lambda lags: kernel().acf(lags))(lags)[CHECKED]
    assert_allclose(found, exact(LAGS[CHECKED]), rtol=0, atol=1e-13 * kernel().variance)


@pytest.mark.slow
def test_derivatives_are_those_of_the_direct_sum():
    weights = np.random.default_rng(2).normal(size=len(CHECKED))

    def slopes(lags, rows):
        def total(coefficients, knots, lags):
            return kernel(coefficients, knots).acf(lags)[rows] @ weights

        *in_kernel, in_lags = jax.jit(jax.grad(total, (0, 1, 2)))(COEFFICIENTS, KNOTS, lags)
        return jax.tree.leaves((in_kernel, in_lags[rows]))

    pairs = zip(slopes(LAGS, CHECKED), slopes(LAGS[CHECKED], slice(None)), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("count", [400, 401])
def test_a_gram_matrix_is_hermitian_and_has_each_pairs_lag(count):
    x = LAGS[:count] / 3
    gram = np.asarray(kernel(real=False).gram(x))
    assert_allclose(gram, gram.conj().T, rtol=0, atol=1e-13)
    assert_allclose(gram[::40], kernel(real=False).acf(x[::40, None] - x), rtol=0, atol=1e-13)
