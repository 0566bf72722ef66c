"""The search for lines in a gridded series."""

import numpy as np
import pytest
from bsjax._fitting.line_search import take_lines
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from bsjax._data.observations import Observations
from tests.inference.oracles import white

N = 600
TIMES = np.arange(N)


def lines_of(y):
    y = y.reshape(N, -1)
    data = Observations(np.nan_to_num(y), ~np.isnan(y), np.zeros(y.shape[1]), np.ones(1), None, 64)
    lines = take_lines(data, 4)[1]
    return np.asarray(lines.turns[lines.is_found]), np.asarray(lines.covariances[lines.is_found])


@pytest.mark.parametrize("poles", [[1], [1, -0.95], [1, -1.6, 0.97]], ids=["white", "red", "peak"])
def test_processes_without_lines_seldom_show_one(poles):
    draws = (lfilter([1], poles, white(2 * N, seed=seed))[N:] for seed in range(100))
    assert sum(len(lines_of(y)[0]) > 0 for y in draws) <= 3


@pytest.mark.parametrize("frequency", [0.0313, 0.25, 0.4321, 0.5])
def test_a_line_is_measured_through_gaps(frequency):
    tone = 3 * np.cos(2 * np.pi * frequency * TIMES + 0.5)
    y = tone + 0.3 * white(N)
    y[100:130] = np.nan
    turns, covariances = lines_of(y)
    assert_allclose(turns, [frequency], atol=0.1 / N)
    assert_allclose(covariances.ravel(), [np.mean(tone**2)], rtol=0.03)


def test_a_slow_line_is_found_if_it_is_strong():
    y = 3 * np.cos(2 * np.pi * 2.4 * TIMES / N + 0.5) + 0.3 * white(N)
    assert_allclose(lines_of(y - y.mean())[0] * N, [2.4], atol=0.1)


def test_complex_lines_keep_their_sign():
    y = np.exp(-0.6j * TIMES) + 0.5 * np.exp(0.6j * TIMES) + 0.1 * white(N, real=False)
    turns, covariances = lines_of(y)
    order = np.argsort(turns)
    assert_allclose(2 * np.pi * turns[order], [-0.6, 0.6], atol=1e-3)
    assert_allclose(covariances.ravel()[order], [1, 0.25], rtol=0.05)


def test_a_line_in_two_channels_keeps_their_lag():
    y = np.cos(0.6 * (TIMES[:, None] - [0, 2])) * [1, 1e3] + white((N, 2)) * [0.1, 100]
    (covariance,) = lines_of(y)[1]
    gains = np.array([1, 1e3 * np.exp(-1.2j)])
    assert_allclose(covariance, np.outer(gains, gains.conj()) / 2, rtol=0.05)
