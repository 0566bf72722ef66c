"""`refine` on hierarchies and T-meshes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests import oracles

_KINDS = [bsjax.HierarchicalKernel, bsjax.TMeshKernel]
_KNOTS = np.array([0.0, 0.0, 0.1, 0.25, 0.25, 0.4, 0.5])


def _widths_at(kernel, point):
    cells = np.asarray(kernel.cells)
    (cell,) = cells[np.all((cells[..., 0] < point) & (point < cells[..., 1]), 1)]
    return np.ptp(cell, axis=1)


@pytest.mark.parametrize(
    ("kind", "degrees", "channels"),
    [(bsjax.HierarchicalKernel, (1, 0, 2), None), (bsjax.TMeshKernel, (2, 1), 2)],
)
def test_several_levels_keep_the_spectrum(kind, degrees, channels):
    rng, ndim = np.random.default_rng(0), len(degrees)
    shape = [len(_KNOTS) - degree - 1 for degree in degrees]
    matrices = oracles.random_semidefinite(rng, shape, channels or 1, rank=1)
    matrices[rng.uniform(size=shape) < 0.3] = 0
    coefficients = matrices if channels else matrices[..., 0, 0].real
    coarse = kind(
        bsjax.TensorProductKernel([_KNOTS] * ndim, coefficients, degree=degrees, real=False)
    )
    point = np.full(ndim, 0.251)
    fine = coarse.refine(point - 0.002, point + 0.002).refine(point - 1e-4, point + 1e-4)
    assert_allclose(_widths_at(fine, point), 0.15 / 4)

    omega = rng.uniform(0, 0.5, (400, ndim))
    expected = np.tensordot(oracles.local_basis(omega, coarse.local_knots), coarse.coefficients, 1)
    listed = np.tensordot(oracles.local_basis(omega, fine.local_knots), fine.coefficients, 1)
    assert_allclose(listed, expected, rtol=0, atol=1e-12)
    assert_allclose(fine.psd(omega), expected, rtol=0, atol=1e-12)

    # The new coefficients are free: each one weighs its own local B-spline.
    trainable, _ = bsjax.partition(fine)
    (leaf,) = jax.tree.leaves(trainable)
    moved = jax.tree.map(lambda a: rng.normal(size=a.shape) if a is leaf else a, fine)
    listed = np.tensordot(oracles.local_basis(omega, fine.local_knots), moved.coefficients, 1)
    assert_allclose(moved.psd(omega), listed, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", _KINDS)
def test_functions_are_added_only_near_the_box(kind):
    coarse = kind(bsjax.TensorProductKernel([np.arange(21.0)] * 2, degree=2))
    fine = coarse.refine([10, 10], [11, 11])
    old, new = ({*map(tuple, np.concatenate(k.local_knots, 1))} for k in (coarse, fine))
    added = np.array(sorted(new - old))
    assert len(old) < len(new) <= len(old) + 40
    assert np.abs(added - 10.5).max() <= 4.5


def test_a_box_along_knots_splits_only_the_cells_inside():
    kernel = bsjax.HierarchicalKernel(bsjax.TensorProductKernel([np.arange(6) * 0.1], degree=0))
    assert_allclose(kernel.refine(0.3, 0.4).knots[0], [0, 0.1, 0.2, 0.3, 0.35, 0.4, 0.5])


def test_refine_takes_traced_coefficients():
    def total(coefficients):
        field = bsjax.TensorProductKernel([_KNOTS], coefficients, degree=1)
        return bsjax.HierarchicalKernel(field).refine(0.1, 0.2).variance

    gradient = jax.jit(jax.grad(total))(np.array([1.0, 0.0, 0.0, 2.0, 0.0]))
    assert_allclose(gradient, oracles.areas(_KNOTS, 1))


def _field(ndim=2, knots=_KNOTS):
    return bsjax.TensorProductKernel([knots] * ndim, degree=1)


def _refine(lower, upper, knots=_KNOTS):
    return bsjax.TMeshKernel(_field(knots=knots)).refine(lower, upper)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bsjax.TMeshKernel(_field(3)), "needs 2 dimensions.*HierarchicalKernel"),
        (lambda: bsjax.HierarchicalKernel(bsjax.SplineKernel(_KNOTS, degree=1)), "starts from"),
        (lambda: _refine([0.2, 0.1], [0.1, 0.2]), "lower must be below upper"),
        (lambda: _refine([1, 1], [2, 2]), "lies outside the knots"),
        (lambda: _refine(0.1, [0.2, 0.2]), "lower must hold one frequency for each"),
        (lambda: _refine([0, 0], [np.nan, 1]), "upper must hold one frequency for each"),
        (lambda: jax.jit(lambda a: _refine(a, [1, 1]))(np.zeros(2)), "lower must be concrete"),
        (lambda: jax.jit(lambda k: _refine([0, 0], [1, 1], k))(_KNOTS), "needs concrete knots"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
