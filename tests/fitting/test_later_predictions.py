"""A fit solves with its data once, for all its predictions, and is no heavier for it."""

import gc
import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from bsjax._prediction.solved import DenseSolved
from bsjax._results import memo
from tests.fitting.second_release import red, scattered

TIMES = np.sort(scattered(150))


@pytest.fixture
def solves(monkeypatch):
    calls, solve = [], DenseSolved.of

    def counted(*arguments):
        calls.append(None)
        return solve(*arguments)

    monkeypatch.setattr(DenseSolved, "of", counted)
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
    means = [fit.predict([7.0], replicate=number).mean[0] for number in (0, 1, 0)]
    assert_allclose(means, y[[0, 1, 0], 7], atol=1e-3)
    assert len(solves) == 2
    other = jax.tree.map(lambda leaf: leaf, fit)
    other.predict([7.0], replicate=0)
    assert len(solves) == 3


def test_solves_go_with_their_fit_or_when_room_runs_out(solves, monkeypatch):
    monkeypatch.setattr(memo, "_MOST_KEPT_BYTES", 1)
    fits = [bsjax.fit(red(150, seed=seed), x=TIMES) for seed in (0, 1)]
    for fit in [*fits, fits[0]]:
        fit.predict([1.0])
    assert len(solves) == 3 and len(memo._kept) == 1
    del fit, fits
    gc.collect()
    assert not memo._kept
