"""The Fourier transform of B-splines, against arbitrary precision and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bsjax
from bsjax._splines.special import bessel_series_limit
from bsjax._splines.tabulate import evaluate_band_limited
from tests import oracles

_LAGS = 48  # one length, so that the tests of a degree share compiled code


def _hard_lags(knots, degree):
    """Lags of both signs from 0 to 1e5, and on each side of every interval's switch of branch."""
    widths = np.diff(knots)
    switches = bessel_series_limit(degree) / (np.pi * np.resize(widths[widths > 0], 8))
    spread = np.geomspace(1e-2, 1e5, _LAGS - 20)
    lags = np.r_[0, 1e-12, 1e-7, 1e-4, switches * (1 - 1e-6), switches * (1 + 1e-6), spread]
    return lags * (-1) ** np.arange(_LAGS)


def _worst_error(knots, degree, dtype):
    knots = knots.astype(dtype)
    tau = _hard_lags(knots, degree).astype(dtype)
    values = np.asarray(bsjax.acf_basis(tau, knots, degree))
    assert values.real.dtype == dtype
    scale = np.outer(1 + np.abs(tau) * np.abs(knots).max(), oracles.areas(knots, degree))
    errors = np.abs(values - oracles.exact_acf_basis(tau, knots, degree))
    return np.max(errors / np.maximum(scale, 1e-300))  # an empty B-spline must be exactly zero


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 4, 5, 10])
def test_the_transform_is_accurate_in_float64(degree, record_property):
    errors = [_worst_error(k, degree, np.float64) for k in oracles.knot_families(degree).values()]
    record_property("error", float(np.max(errors)))
    assert np.max(errors) <= 1e-13


@pytest.mark.parametrize("degree", [0, 5])
def test_the_transform_is_accurate_in_float32(float32, degree, record_property):
    errors = [_worst_error(k, degree, np.float32) for k in oracles.knot_families(degree).values()]
    record_property("error", float(np.max(errors)))
    assert np.max(errors) <= 2e-5


@settings(max_examples=8)
@given(st.lists(st.sampled_from([1e-7, 1e-4, 0.01, 0.3]), min_size=10, max_size=10))
def test_accuracy_for_any_mixture_of_gaps(gaps):
    assert _worst_error(np.cumsum([-0.2, *gaps]), 2, np.float64) <= 1e-13


@pytest.mark.parametrize("degree", range(6))
def test_the_papers_closed_form_agrees_where_it_is_well_conditioned(degree):
    knots, tau = oracles.knot_families(degree)["log"], np.linspace(100, 500, _LAGS)
    expected = oracles.theorem_one(tau, knots, degree)
    assert_allclose(bsjax.acf_basis(tau, knots, degree), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("degree", range(6))
def test_uniform_knots_give_powers_of_sinc(degree):
    knots, tau = oracles.knot_families(degree)["uniform"], np.arange(_LAGS) - 20.0
    step = knots[1] - knots[0]
    wave = np.exp(2j * np.pi * np.outer(tau, knots[:8] + (degree + 1) * step / 2))
    expected = step * np.sinc(step * tau[:, None]) ** (degree + 1) * wave
    assert_allclose(bsjax.acf_basis(tau, knots, degree), expected, rtol=0, atol=1e-14)


def test_a_b_spline_on_one_point_is_zero():
    knots = np.array([0.0, 0.1, 0.1, 0.1, 0.2, 0.3, 0.3, 0.4, 0.5, 0.5])
    tau = np.linspace(0, 79, _LAGS)
    values = np.asarray(bsjax.acf_basis(tau, knots, 1))
    assert not values[:, 1].any()
    assert_allclose(values, oracles.exact_acf_basis(tau, knots, 1), rtol=0, atol=1e-14)


@pytest.mark.slow
def test_derivatives_in_the_lag_and_the_knots():
    knots, degree = np.array([-0.05, 0.02, 0.5]), 1

    def parts(point):
        value = bsjax.acf_basis(point[0], point[1:], degree)[0]
        return jnp.stack([value.real, value.imag])

    switches = bessel_series_limit(degree) / (np.pi * np.diff(knots))
    lags = np.r_[0, 1e-300, -1e-9, 37.3, switches[0] * (1 + np.array([-1e-15, 0, 1e-15]))]
    points = np.array([[lag, *knots] for lag in lags])
    derivatives = jax.jit(jax.vmap(lambda p: (jax.jacrev(parts)(p), jax.hessian(parts)(p))))
    for lag, *found in zip(lags, *map(np.asarray, derivatives(points)), strict=True):
        exact = oracles.exact_derivatives(round(lag, 20), knots, degree)
        for (real, imaginary), expected in zip(found, exact, strict=True):
            assert_allclose(real + 1j * imaginary, expected[0], atol=1e-12 * (1 + lag**2), rtol=0)


def test_the_table_is_used_for_many_close_lags_only():
    def points_evaluated(tau):
        return evaluate_band_limited(lambda t: jnp.full((1, t.size), float(t.size)), tau, 0.5)

    compiled = jax.jit(points_evaluated)
    assert np.max(np.asarray(compiled(np.linspace(1e5, 1e5 + 20, 2**14)))) < 2**10
    assert np.min(np.asarray(compiled(np.linspace(0, 1e5, 2**14)))) == 2**14
