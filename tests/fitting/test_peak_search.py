"""Which lines the peak search adds together, and what it reports at its maximum of peaks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from bsjax._automatic import residuals
from bsjax._automatic.moves import add
from tests.inference.oracles import white

N = 400
UNRELATED = np.array([0.0613, 0.1407, 0.2269, 0.3331, 0.3912, 0.4723])


def lines(frequencies, t, amplitudes=2):
    turns = np.outer(t, frequencies) + 0.37 * np.arange(len(frequencies))
    return (amplitudes * np.cos(2 * np.pi * turns)).sum(1) + white(len(t))


def one_at_a_time(monkeypatch, y, **options):
    """Fit y with a search that adds only one line per move."""
    with monkeypatch.context() as patch:
        patch.setattr(add, "CONTRAST", np.inf)
        return bsjax.fit(y, **options)


@pytest.mark.slow
def test_lone_lines_take_fewer_steps_to_the_same_model(monkeypatch):
    y = lines(UNRELATED, np.arange(N))
    together, apart = bsjax.fit(y), one_at_a_time(monkeypatch, y)
    assert_allclose(np.sort(together.peaks.frequency), UNRELATED, atol=0.1 / N)
    assert_allclose(together.log_likelihood, apart.log_likelihood, atol=1)
    assert_allclose(together.peaks.log_evidence.sum(), apart.peaks.log_evidence.sum(), rtol=0.02)
    assert together.steps < 0.8 * apart.steps


def test_harmonics_pay_a_smaller_penalty_than_unrelated_frequencies():
    amplitudes, t = np.array([[4, 0.7, 0.7]]), np.arange(N)
    related, unrelated = (
        bsjax.fit(lines(0.0871 * multiples, t, amplitudes)).peaks.log_evidence[1:]
        for multiples in (np.array([1, 2, 3]), np.array([1, 2.31, 3.77]))
    )
    # An unrelated frequency costs log(N / 2) + 2 in log evidence, and a harmonic about 1.
    assert len(related) == len(unrelated) == 2 and related.mean() > unrelated.mean() + 3


@pytest.mark.slow
@pytest.mark.parametrize("is_foreseen", [True, False])
def test_an_alias_does_not_stay_as_a_second_line(is_foreseen, monkeypatch):
    """The spectral window predicts the alias. Failing that, a refit without it drops it."""
    if not is_foreseen:
        monkeypatch.setattr(residuals, "_sidelobe", lambda *_: 0.0)
    t = np.arange(300) + 0.08 * np.random.default_rng(0).normal(size=300)
    found = bsjax.fit(lines([0.4], t), x=t, max_frequency=0.65).peaks
    assert_allclose(found.frequency[found.log_evidence > 3], [0.4], atol=0.1 / 300)


def test_weak_lines_do_not_displace_strong_harmonics_at_capacity(monkeypatch):
    monkeypatch.setattr("bsjax._automatic.search.MAX_PEAKS", (5, 8))
    strong, weak = 0.0931 * np.arange(1, 4), [0.0713, 0.3331, 0.3112, 0.4723]
    y = lines(np.r_[strong, weak], np.arange(N), np.repeat([3, 1.2], [3, 4]))
    found = bsjax.fit(y).peaks
    assert_allclose(np.sort(found.frequency[:3]), strong, atol=0.1 / N)
    assert found.ran_out


@pytest.mark.slow
def test_a_fit_reports_when_close_lines_exceed_the_maximum_number_of_peaks(monkeypatch):
    y = lines(0.2 + np.array([0, 1.2, 2.5, 3.7]) / N, np.arange(N))
    assert not bsjax.fit(y).peaks.ran_out
    monkeypatch.setattr("bsjax._automatic.search.MAX_PEAKS", (2, 8))
    crowded = bsjax.fit(y)
    assert crowded.peaks.count == 1 and crowded.peaks.ran_out and "can hold" in repr(crowded)
