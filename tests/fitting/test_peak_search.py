"""Which lines the search takes together, and what it says when it has no room."""

import numpy as np
from numpy.testing import assert_allclose

import bsjax
from bsjax._fitting.model import peaks
from tests.inference.oracles import white

N = 400
UNRELATED = np.array([0.0613, 0.1407, 0.2269, 0.3331, 0.3912, 0.4723])


def lines(frequencies, t):
    turns = np.outer(t, frequencies) + 0.37 * np.arange(len(frequencies))
    return 2 * np.cos(2 * np.pi * turns).sum(1) + white(len(t))


def one_at_a_time(monkeypatch, y, **options):
    with monkeypatch.context() as patch:
        patch.setattr(peaks, "_CONTRAST", np.inf)
        return bsjax.fit(y, **options)


def test_lone_lines_take_fewer_steps_to_the_same_model(monkeypatch):
    y = lines(UNRELATED, np.arange(N))
    together, apart = bsjax.fit(y), one_at_a_time(monkeypatch, y)
    assert_allclose(np.sort(together.peaks.frequency), UNRELATED, atol=0.1 / N)
    assert_allclose(together.log_likelihood, apart.log_likelihood, atol=1)
    assert_allclose(together.peaks.log_evidence.sum(), apart.peaks.log_evidence.sum(), rtol=0.02)
    assert together.steps < 0.8 * apart.steps


def test_harmonics_keep_their_discount(monkeypatch):
    y = lines(0.0871 * np.array([1, 2, 3, 5]), np.arange(N))
    together, apart = bsjax.fit(y).peaks, one_at_a_time(monkeypatch, y).peaks
    assert_allclose(together.log_evidence.sum(), apart.log_evidence.sum(), atol=1)


def test_the_aliases_of_regular_gaps_are_not_taken_for_lines():
    t = np.flatnonzero(np.arange(700) % 7 < 4)
    y = 3 * np.cos(2 * np.pi * 0.2269 * t) + white(700)[t]
    found = bsjax.fit(y, x=t + np.random.default_rng(0).uniform(-0.1, 0.1, len(t))).peaks
    assert_allclose(found.frequency[found.log_evidence > 3], [0.2269], atol=2e-4)


def test_says_when_the_lines_of_a_blend_had_no_room(monkeypatch):
    y = lines(0.2 + np.array([0, 1.2, 2.5, 3.7]) / N, np.arange(N))
    assert not bsjax.fit(y).peaks.ran_out
    monkeypatch.setattr("bsjax._fitting.optimise.selection.MAX_PEAKS", (2, 8))
    crowded = bsjax.fit(y)
    assert crowded.peaks.count == 1 and crowded.peaks.ran_out and "room" in repr(crowded)
