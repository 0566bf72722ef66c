"""Lead and lag, coherence, and kernels built from pairs of channels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from tests.oracles import scipy_basis

_KNOTS = np.array([0.0, 0.0, 0.1, 0.3, 0.5, 0.5])
_OMEGA = np.linspace(-0.149, 0.151, 12)
_LAGS = np.arange(-6.0, 7.0)


def test_a_channel_that_repeats_another_later_peaks_at_a_positive_lag():
    kernel = bsjax.MultivariateKernel(_KNOTS, np.ones((4, 2, 2)), degree=1, delays=[3.0, 0.0])
    values = np.asarray(kernel.acf(_LAGS))
    assert_allclose(values[:, 0, 1], np.sinc(_LAGS - 3) / 2, atol=1e-14)
    assert_allclose(values[:, 1, 0], np.sinc(_LAGS + 3) / 2, atol=1e-14)
    assert_allclose(np.asarray(kernel.phase(_OMEGA))[:, 0, 1], -2 * np.pi * _OMEGA * 3)
    assert_allclose(kernel.coherence(_OMEGA), 1)
    assert_allclose(kernel.delays, [3, 0])


def test_delays_shift_the_far_field_and_the_table_of_a_complex_process():
    kernel = bsjax.MultivariateKernel(
        [0, 0.5], np.ones((1, 2, 2)), degree=0, delays=[700.5, 0.0], real=False
    )
    shifts, tau = np.array([[0, 700.5], [-700.5, 0]]), np.linspace(690, 710, 2**14)
    for values, lags in [(kernel.acf_grid(1024), np.arange(1024)), (kernel.acf(tau), tau)]:
        half = (lags[:, None, None] - shifts) / 2
        assert_allclose(values, np.sinc(half) * np.exp(1j * np.pi * half) / 2, atol=1e-12)


def test_complex_coefficients_make_real_series_lead_and_lag():
    knots = np.linspace(0, 0.5, 41)
    response = np.stack([np.exp(-2j * np.pi * 3 * knots[1:-1]), np.ones(39)], -1)
    kernel = bsjax.MultivariateKernel(
        knots, response[..., None] * response[:, None].conj(), degree=1
    )
    values = np.asarray(kernel.acf(_LAGS))
    assert values.dtype == np.float64 and _LAGS[values[:, 0, 1].argmax()] == 3


def test_without_lead_and_lag_any_leaves_give_a_real_spectrum():
    kernel = bsjax.MultivariateKernel(_KNOTS, degree=1, channels=2, lead_lag=False)
    rng = np.random.default_rng(0)
    kernel = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), kernel)
    values = np.asarray(kernel.acf(_LAGS))
    assert kernel.coefficients.dtype == np.float64 and np.abs(values[:, 0, 1]).max() > 0.01
    assert_allclose(values, values[::-1], atol=1e-14)


def test_coherence_is_squared_and_is_zero_where_there_is_no_power():
    matrices = np.broadcast_to([[4, 1j], [-1j, 1]], (4, 2, 2))
    kernel = bsjax.MultivariateKernel(_KNOTS, matrices, degree=1)
    assert_allclose(kernel.coherence(_OMEGA), np.broadcast_to([[1, 0.25], [0.25, 1]], (12, 2, 2)))
    assert_allclose(np.asarray(kernel.phase(_OMEGA))[:, 0, 1], np.sign(_OMEGA) * np.pi / 2)
    assert not np.any(kernel.coherence(_OMEGA + 1))


_PAIRS = {
    (0, 0): ([-0.3, -0.3, 0.0, 0.3, 0.3], [2.0, 1.0, 3.0]),
    (1, 1): ([-0.2, -0.1, 0.05, 0.05, 0.4], [1.0, 2.0, 1.5]),
    (2, 2): ([-0.1, 0.0, 0.1], [1.0]),
    (1, 0): ([-0.1, 0.02, 0.12, 0.2], [0.5 + 0.5j, -0.3j]),
}


def test_from_pairs_keeps_each_pairs_spline():
    kernel = bsjax.MultivariateKernel.from_pairs(_PAIRS, degree=1, real=False)
    omega = np.linspace(-0.41, 0.42, 50)
    expected = np.zeros((50, 3, 3), complex)
    for (r, s), (knots, coefficients) in _PAIRS.items():
        expected[:, r, s] = scipy_basis(omega, knots, 1) @ coefficients
        expected[:, s, r] = expected[:, r, s].conj()
    assert_allclose(kernel.psd(omega), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (_PAIRS | {(1, 0): (_PAIRS[1, 0][0], [5.0, 0j])}, "not positive semi-definite.*Shrink"),
        (_PAIRS | {(0, 1): _PAIRS[1, 0]}, "pairs has both"),
        (_PAIRS | {(0, 3): _PAIRS[1, 0]}, r"pairs lacks \(3, 3\)"),
        (_PAIRS | {(2, 2): ([0, 1, 2], [1, 1])}, r"Pair \(2, 2\) needs"),
        (_PAIRS | {(2, 2): ([0, 2, 1], [1])}, r"knots of pair \(2, 2\) must be sorted"),
        (_PAIRS | {(2, 2): ([0, 1, 2], [1j])}, r"pair \(2, 2\) must be real"),
        ({}, r"pairs lacks \(0, 0\)"),
        ({0: _PAIRS[0, 0]}, "pairs must map"),
        ({(0, 0): [0, 1, 2]}, "pairs must map"),
        ([_PAIRS[0, 0]], "pairs must map"),
    ],
)
def test_bad_pairs_are_refused(pairs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bsjax.MultivariateKernel.from_pairs(pairs, degree=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "number of channels is unknown"),
        ({"channels": 0}, "channels must be at least 1"),
        ({"channels": 3, "coefficients": np.ones((4, 2, 2))}, r"shape \(4, 3, 3\)"),
        ({"channels": 2, "delays": [1.0]}, "delays must have one entry for each"),
        ({"delays": [1.0, np.nan]}, "delays must be finite"),
        ({"coefficients": np.ones((4, 2, 2), complex), "lead_lag": False}, "lead_lag=False"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        bsjax.MultivariateKernel(_KNOTS, degree=1, **arguments)
