"""Locally refined bases, checked with SciPy's B-splines."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bsjax._splines.hierarchy import Hierarchy
from bsjax._splines.mesh import frequencies
from bsjax._splines.tmesh import TMesh
from tests import oracles

_PLANAR = [(0, 0), (1, 1), (2, 2), (3, 3), (0, 1), (3, 2)]
_CASES = [(kind, degrees) for kind in (Hierarchy, TMesh) for degrees in _PLANAR]
_CASES += [(Hierarchy, degrees) for degrees in [(0,), (1,), (2,), (5,), (1, 0, 2)]]


def _base(rng, degree, repeats):
    gaps = rng.uniform(0.5, 1.5, degree + 4)
    if repeats:  # a clamped end, and a double knot inside
        gaps[:degree], gaps[degree + 1] = 0, degree == 0
    return np.cumsum([0, *gaps])


def _local_knots(mesh, base):
    axes = zip(base, zip(*mesh.functions(), strict=True), strict=True)
    return [frequencies(knots, np.array(positions)) for knots, positions in axes]


def _gram(axis_knots):
    nodes, weights = oracles.gauss_rule([axis_knots], axis_knots.shape[1] - 1)
    values = np.sqrt(weights)[:, None] * oracles.local_basis(nodes, [axis_knots])
    values = values / np.linalg.norm(values, axis=0)
    return values.T @ values


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize(("kind", "degrees"), _CASES, ids=str)
def test_refinement_gives_nested_independent_bases(kind, degrees, repeats):
    rng = np.random.default_rng(0)
    base = [_base(rng, degree, repeats) for degree in degrees]
    points = rng.uniform(size=(500, len(base))) * [knots[-1] for knots in base]
    mesh = kind(degrees, tuple(tuple(np.diff(knots) > 0) for knots in base))
    values = oracles.local_basis(points, _local_knots(mesh, base))
    for _ in range(3):
        leaves = mesh.leaves()
        deepest = [leaf for leaf in leaves if leaf[0] == leaves[-1][0]]
        finer = mesh.refine([some[rng.integers(len(some))] for some in (deepest, leaves)])
        transfer = finer.transfer(mesh.functions(), base)
        finer_values = oracles.local_basis(points, _local_knots(finer, base))
        assert transfer.min() >= 0
        assert_allclose(finer_values @ transfer, values, rtol=0, atol=1e-13)
        if kind is TMesh:
            extensions = oracles.t_junction_extensions(finer.boxes(), degrees)
            assert oracles.count_crossings(*extensions) == 0
        mesh, values = finer, finer_values
    gram = functools.reduce(np.multiply, map(_gram, _local_knots(mesh, base)))
    assert np.linalg.eigvalsh(gram)[0] > 1e-8


def test_the_check_of_extensions_catches_an_ungraded_mesh():
    coarse = [[(i, i + 1), (j, j + 1)] for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    fine = [[(i, i + 0.5), (j, j + 0.5)] for i in (1, 1.5) for j in (1, 1.5)]
    extensions = oracles.t_junction_extensions(np.array(coarse + fine), (3, 3))
    assert oracles.count_crossings(*extensions) == 4
