"""`project` with no kernel places its own knots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import bsjax

pytestmark = pytest.mark.filterwarnings("error")
TAU = np.linspace(0, 60, 241)


def matern(omega, length=10.0):
    rate = 3**0.5 / length
    return 4 * rate**3 / (rate**2 + (2 * np.pi * omega) ** 2) ** 2


def matern_acf(tau, length=10.0):
    return (1 + 3**0.5 * tau / length) * np.exp(-(3**0.5) * tau / length)


@pytest.mark.parametrize(("upper", "tolerance"), [(0.5, 1e-4), (50.0, 1e-8)])
@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_a_matern_is_projected_within_tolerance_on_few_knots(upper, tolerance, unit):
    kernel = bsjax.project(lambda w: matern(w, 10 * unit), upper=upper / unit, tolerance=tolerance)
    assert_allclose(kernel.acf(TAU * unit), matern_acf(TAU), atol=tolerance, rtol=0)
    assert_allclose(kernel.psd(0.0), matern(0.0, 10 * unit), rtol=1e-3)
    assert isinstance(kernel, bsjax.SplineKernel) and len(kernel.knots) < 4 / tolerance**0.25


def test_a_sampled_series_a_pole_and_a_jump_in_float32(float32):
    lags = np.arange(50.0)
    red = bsjax.project(lambda w: 1 / abs(1 - 0.9 * jnp.exp(2j * np.pi * w)) ** 2, upper=0.5)
    assert_allclose(red.acf(lags) * 0.19, 0.9**lags, atol=1e-4)
    memory = bsjax.project(lambda w: abs(2 * jnp.sin(np.pi * w)) ** -0.4, upper=0.5)
    gamma = scipy.special.gamma
    expected = gamma(0.6) * gamma(lags + 0.2) / (gamma(0.2) * gamma(0.8) * gamma(lags + 0.8))
    assert_allclose(memory.acf(lags), expected, atol=1e-4 * expected[0])
    box = bsjax.project(lambda w: 1.0 * (abs(w) < 0.1234), upper=0.5)
    assert_allclose(box.acf(lags) / 0.2468, np.sinc(0.2468 * lags), atol=1e-4)


def gaussian(omega, centre=0.0, width=0.03):
    return np.exp(-(((omega - centre) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)


def gaussian_acf(tau, width=0.03):
    return np.exp(-2 * (np.pi * width * tau) ** 2)


def test_a_narrow_line_of_a_complex_process_is_kept():
    kernel = bsjax.project(lambda w: gaussian(w, -0.2, 2e-4), upper=0.5, real=False)
    expected = gaussian_acf(30 * TAU, 2e-4) * np.exp(-0.4j * np.pi * 30 * TAU)
    assert_allclose(kernel.acf(30 * TAU), expected, atol=1e-4)


def test_channels_of_different_scales_each_meet_the_tolerance():
    def psd(omega):
        gains = np.stack([np.ones(len(omega)), 1e3 * np.exp(-6j * np.pi * omega)], 1)
        return (gaussian(np.asarray(omega)) * (gains[:, :, None] * gains[:, None].conj()).T).T

    acf = np.asarray(bsjax.project(psd, upper=0.5).acf(TAU))
    assert_allclose(acf[:, 1, 0] / 1e3, gaussian_acf(TAU - 3), atol=1e-4)
    assert_allclose(acf[:, 0, 0], gaussian_acf(TAU), atol=1e-4)


def test_a_tilted_field_meets_the_tolerance():
    def psd(omega):
        first, second = np.asarray(omega).T
        return gaussian(first + second / 2, width=0.05) * gaussian(second, width=0.1)

    tau = np.random.default_rng(0).normal(size=(40, 2)) * 3
    expected = gaussian_acf(tau[:, 0], 0.05) * gaussian_acf(tau[:, 1] - tau[:, 0] / 2, 0.1)
    assert_allclose(
        bsjax.project(psd, upper=(0.5, 0.5), tolerance=1e-3).acf(tau), expected, atol=1e-3
    )


def test_project_warns_when_the_tolerance_is_not_met(float32):
    with pytest.warns(RuntimeWarning, match="goes on past upper.*leaves out 0.0") as caught:
        bsjax.project(lambda w: matern(w, 1.0), upper=0.5)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="cannot meet tolerance=1e-09.*float64"):
        bsjax.project(gaussian, upper=0.5, tolerance=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bsjax.project(matern), "needs a concrete upper"),
        (lambda: bsjax.project(matern, upper=0.5, tolerance=0), "tolerance must be"),
        (lambda: bsjax.project(matern, lower=0.6, upper=0.5), "upper must be above"),
        (lambda: bsjax.project(lambda w: w - 0.2, upper=0.5), "not negative"),
        (lambda: bsjax.project(lambda w: w[:2], upper=0.5), "must return shape"),
        (
            lambda: jax.grad(lambda a: bsjax.project(lambda w: a * w, upper=0.5).variance)(1.0),
            "traced",
        ),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_narrow_line_away_from_zero_is_kept():
    def psd(omega):
        return (
            1
            + np.exp(-(((abs(np.asarray(omega)) - 0.2137) / 1e-6) ** 2) / 2)
            / 2e-6
            / (2 * np.pi) ** 0.5
        )

    lags = np.array([0.0, 7, 3e5])
    line = np.cos(2 * np.pi * 0.2137 * lags) * np.exp(-2 * (np.pi * 1e-6 * lags) ** 2)
    np.testing.assert_allclose(
        bsjax.project(psd, upper=0.5).acf(lags), np.sinc(lags) + line, atol=2e-4
    )
