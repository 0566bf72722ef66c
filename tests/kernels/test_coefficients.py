"""Coefficients survive their unconstrained storage, and bad ones are refused."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bsjax
from tests.oracles import random_semidefinite


def _round_trip(coefficients):
    """The coefficients as read back from a kernel that was built with them."""
    knots = np.arange(len(coefficients) + 1)
    kind = bsjax.SplineKernel if coefficients.ndim == 1 else bsjax.MultivariateKernel
    return kind(knots, coefficients, degree=0).coefficients


def example_matrices(seed=0):
    """3 × 3 matrices of every rank from 0 to 3, and with each channel at zero."""
    rng = np.random.default_rng(seed)
    ranks = [random_semidefinite(rng, (), 3, rank) for rank in (1, 2, 3)]
    silent = [ranks[2] * np.outer(keep, keep) for keep in 1 - np.eye(3)]
    return np.stack([np.zeros((3, 3)), np.ones((3, 3)), *ranks, *silent])


def test_the_default_is_one_or_the_identity():
    np.testing.assert_array_equal(bsjax.SplineKernel([0, 1, 2], degree=0).coefficients, [1, 1])
    kernel = bsjax.TensorProductKernel(([0, 1, 2], [0, 1, 2]), degree=(0, 1), channels=2)
    np.testing.assert_array_equal(kernel.coefficients, [[np.eye(2)], [np.eye(2)]])


@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_scalars_of_any_size_come_back(dtype, bound):
    values = np.array([0, 1e-30, 1e-27, 1e-12, 1, 1e12, 1e30, np.finfo(dtype).max / 4], dtype)
    found = np.asarray(_round_trip(values))
    # Below about 1e-28, float32 stores a coefficient to an absolute precision.
    assert_allclose(found, values, rtol=bound, atol=1e-33 if dtype == np.float32 else 0)
    assert found[0] == 0


@pytest.mark.parametrize(("dtype", "bound"), [(np.complex128, 1e-13), (np.complex64, 2e-5)])
@given(st.integers(0, 1000), st.lists(st.sampled_from([1e-6, 1, 1e6]), min_size=3, max_size=3))
def test_matrices_of_any_rank_and_units_come_back(dtype, bound, seed, units):
    matrices = (example_matrices(seed) * np.outer(units, units)).astype(dtype)
    scale = np.sqrt(np.einsum("imm->im", matrices).real)
    error = np.abs(np.asarray(_round_trip(matrices)) - matrices)
    assert np.all(error <= bound * scale[:, :, None] * scale[:, None])


def test_derivatives_pass_through_matrices_of_any_rank():
    dtype, bound = np.complex64, 1e-4  # the precision in which they could overflow first
    move, weights = random_semidefinite(np.random.default_rng(1), (2, 8), 3).astype(dtype)

    @jax.jit
    def derivatives(matrices):
        reverse = jax.grad(lambda c: (weights * _round_trip(c)).real.sum())(matrices)
        return jax.jvp(_round_trip, (matrices,), (move,))[1], reverse

    forward, reverse = derivatives(example_matrices().astype(dtype))
    assert_allclose(forward, move, rtol=0, atol=bound * np.abs(move).max())
    assert_allclose(reverse, weights, rtol=0, atol=bound * np.abs(weights).max())


def test_storage_adds_no_curvature():
    """Full-rank matrices and zero channels move in any direction; others keep their rank."""
    matrices = example_matrices()
    move, weights = random_semidefinite(np.random.default_rng(1), (2, 8), 3)
    half = move[1:4] @ matrices[1:4] / 10
    move[1:4] = half + half.conj().swapaxes(1, 2)

    def loss(t):
        return (weights * _round_trip(matrices + t * move)).real.sum()

    assert abs(jax.jit(jax.hessian(loss))(0.0)) <= 1e-11 * np.abs(weights * move).sum()


_BAD_MATRICES = [
    ([[1, 2], [2, 1]], "negative eigenvalue"),
    ([[1e-20, 1.1e-10], [1.1e-10, 1]], "negative eigenvalue"),
    ([[1, 1e-12], [1e-12, 0]], "negative eigenvalue"),
    ([[1, 0], [0, -1e-30]], "negative value"),
    ([[1, 0.5], [0, 1]], "Hermitian"),
    ([[1, 0], [0, np.nan]], "finite"),
    ([[1, 0], [0, np.inf]], "finite"),
]
_traced = jax.jit(_round_trip)


@pytest.mark.parametrize(("matrix", "message"), _BAD_MATRICES)
def test_bad_matrices_raise_or_turn_nan(matrix, message):
    matrices = np.array([matrix], float)
    with pytest.raises(ValueError, match=f"coefficients must be.*{message}"):
        _round_trip(matrices)
    assert np.isnan(_traced(matrices)).any()


@pytest.mark.parametrize("value", [-1e-30, np.nan, np.inf])
def test_bad_scalars_raise_or_are_not_finite(value):
    with pytest.raises(ValueError, match="coefficients must be (non-negative|finite)"):
        _round_trip(np.array([1, value]))
    assert not np.isfinite(_traced(np.array([1, value]))).all()


def test_the_count_and_type_are_checked():
    with pytest.raises(ValueError, match=r"coefficients must have shape \(2,\).*degree − 1"):
        bsjax.SplineKernel([0, 1, 2], [1, 1, 1], degree=0)
    with pytest.raises(TypeError, match="coefficients must be real"):
        bsjax.SplineKernel([0, 1, 2], [1, 1j], degree=0)
