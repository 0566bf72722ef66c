"""A fit caches one solve for all its predictions, outside its pytree, files and pickles."""

import gc
import io
import pickle
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from bsjax._process.factors.dense import DenseFactor
from tests.fitting.examples import red, scattered

TIMES = np.sort(scattered(150))


@pytest.fixture
def solves(monkeypatch):
    """A list that grows by one entry for each dense factorisation."""
    calls, solve = [], DenseFactor.of

    def counted(*arguments):
        calls.append(None)
        return solve(*arguments)

    monkeypatch.setattr(DenseFactor, "of", counted)
    return calls


def saved(fit):
    file = io.BytesIO()
    bsjax.save(file, fit)
    return file.getvalue()


def test_a_later_prediction_solves_nothing_and_changes_nothing(solves):
    fit = bsjax.fit(red(150), x=TIMES)
    structure, size = jax.tree.structure(fit), len(saved(fit))
    fit.predict([1.0, 2.0])
    later = fit.predict([3.0, 4.5, 7.0])
    assert len(solves) == 1
    assert jax.tree.structure(fit) == structure and len(saved(fit)) == size
    assert_array_equal(later, bsjax.load(io.BytesIO(saved(fit))).predict([3.0, 4.5, 7.0]))
    assert len(solves) == 2


def test_each_record_and_each_changed_fit_has_its_own_solve(solves):
    y = red(2, 60)
    fit = bsjax.fit(y, replicates=True)
    means = [fit.predict([7.0], replicate=number).mean[0] for number in (0, 1, 1)]
    assert_allclose(means, y[[0, 1, 1], 7], atol=1e-3)
    assert len(solves) == 2
    other = jax.tree.map(lambda leaf: leaf, fit)
    other.predict([7.0], replicate=1)
    assert len(solves) == 3


def test_the_cached_solve_is_freed_with_its_fit_and_is_not_pickled():
    fit = bsjax.fit(red(150), x=TIMES)
    size = len(pickle.dumps(fit))
    fit.predict([1.0])
    assert len(pickle.dumps(fit)) == size
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict([1.0]), fit.predict([1.0]))
    solve = weakref.ref(fit._last_solve[1])
    del fit
    gc.collect()
    assert solve() is None
