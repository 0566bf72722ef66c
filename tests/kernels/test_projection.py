"""`project`, against SciPy's non-negative least squares and known answers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import bsjax
from tests import oracles

_KNOTS = np.array([-0.1, -0.04, 0.0, 0.05, 0.12, 0.2, 0.27, 0.35, 0.5])


def _peaked(omega):
    return np.exp(-(((np.asarray(omega) - 0.16) / 0.04) ** 2)) + 0.05 * np.cos(
        9 * np.asarray(omega)
    )


@pytest.mark.parametrize(("real", "box"), [(True, {}), (False, {"lower": 0.03, "upper": 0.31})])
def test_project_is_the_non_negative_least_squares_fit(real, box):
    breaks = np.clip(np.r_[_KNOTS, -_KNOTS], box.get("lower", -1), box.get("upper", 1))
    omega, weights = oracles.gauss_rule([breaks], 30)
    design = oracles.scipy_basis(omega[:, 0], _KNOTS, 2)
    if real:
        design = (design + oracles.scipy_basis(-omega[:, 0], _KNOTS, 2)) / 2
    root = np.sqrt(weights)
    expected, _ = nnls(root[:, None] * design, root * _peaked(omega[:, 0]))
    assert expected.min() == 0  # the constraint is at work
    kernel = bsjax.SplineKernel(_KNOTS, degree=2, real=real)
    for scale in [1.0, 1e-12, 1e12, 0.0]:
        found = bsjax.project(lambda omega, s=scale: s * _peaked(omega), kernel, **box)
        assert_allclose(found.coefficients, scale * expected, rtol=0, atol=1e-9 * scale)


def test_project_recovers_low_rank_matrices_with_delays():
    matrices = oracles.random_semidefinite(np.random.default_rng(0), (6,), 2, rank=1)
    truth = bsjax.MultivariateKernel(_KNOTS, matrices, degree=2, delays=[2.0, -1.0])
    blank = bsjax.MultivariateKernel(_KNOTS, degree=2, delays=[2.0, -1.0])
    assert_allclose(bsjax.project(truth.psd, blank).coefficients, matrices, rtol=0, atol=1e-8)


def test_an_indefinite_spectrum_loses_its_negative_eigenvalue():
    matrix = np.array([[1, 2j], [-2j, 1]])  # eigenvalues 3 and −1
    kernel = bsjax.TensorProductKernel(([0, 1, 2], [0, 1]), degree=0, channels=2, real=False)
    found = bsjax.project(lambda omega: np.broadcast_to(matrix, (len(omega), 2, 2)), kernel)
    assert_allclose(found.coefficients, [[1.5 * np.array([[1, 1j], [-1j, 1]])]] * 2, atol=1e-12)


def test_project_works_under_jit_in_float32(float32):
    kernel = bsjax.SplineKernel([0, 0, 0.2, 0.5, 0.5], degree=1)
    line = jax.jit(lambda slope: bsjax.project(lambda omega: slope * abs(omega), kernel))
    assert_allclose(line(3.0).coefficients, [0, 1.2, 3], atol=1e-4)
    assert np.isnan(line(np.nan).coefficients).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bsjax.HierarchicalKernel, bsjax.TMeshKernel])
def test_a_quarter_of_the_coefficients_match_a_uniform_basis_on_a_peak(kind):
    centre, width = np.array([0.21, 0.3]), 0.015

    def peak(omega):
        return np.exp(-np.sum((np.asarray(omega) - centre) ** 2, -1) / (2 * width**2))

    # The best uniform tensor product with cells as fine as the finest local ones, left free of
    # the sign constraint, which only helps it. The peak is a product, so its fit is one too.
    knots = np.asarray(bsjax.uniform_knots(63, 1))
    line, weights = oracles.gauss_rule([knots], 4)
    design = np.sqrt(weights)[:, None] * oracles.scipy_basis(line[:, 0], knots, 1)
    targets = np.sqrt(weights)[:, None] * np.exp(-((line - centre) ** 2) / (2 * width**2))
    fits = design @ np.linalg.lstsq(design, targets, rcond=None)[0]
    uniform_error = np.linalg.norm(np.outer(*fits.T) - np.outer(*targets.T))

    kernel = kind(bsjax.TensorProductKernel([bsjax.uniform_knots(7, 1)] * 2, degree=1, real=False))
    for reach in [5, 4, 3.5]:
        kernel = kernel.refine(centre - reach * width, centre + reach * width)
    first, second = (oracles.local_basis(line, [axis_knots]) for axis_knots in kernel.local_knots)
    fitted = (first * np.asarray(bsjax.project(peak, kernel).coefficients)) @ second.T
    residual = fitted - peak(oracles.product_grid([line[:, 0]] * 2))
    assert kernel.coefficients.size <= 65**2 / 4
    assert np.sqrt(weights @ residual**2 @ weights) <= 1.01 * uniform_error


@pytest.mark.parametrize(
    ("function", "box", "message"),
    [
        (1.0, {}, "psd_function must be a function"),
        (lambda omega: 1.0, {}, "psd_function must return shape"),
        (lambda omega: np.full(omega.shape, np.inf), {}, "psd_function returned NaN or infinite"),
        (_peaked, {"lower": 0.6, "upper": 0.7}, "holds none of the kernel's frequencies"),
        (_peaked, {"lower": 0.3, "upper": 0.1}, "holds none of the kernel's frequencies"),
    ],
)
def test_bad_arguments_are_named(function, box, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bsjax.project(function, bsjax.SplineKernel(_KNOTS, degree=2, real=False), **box)
