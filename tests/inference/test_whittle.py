"""The Whittle likelihoods, against dense expected periodograms and folded spectra."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import windows

import bsjax
from bsjax import whittle_log_likelihood
from tests.inference import oracles
from tests.inference.oracles import (
    BAND,
    CHANNELS,
    COMPLEX,
    COMPLEX_FIELD,
    DELAYS,
    FIELD,
    FIELD_CHANNELS,
    JUMPS,
    LINE,
    SMOOTH,
    grid,
    white,
    with_gaps,
)


def dense_whittle(model, y, spacing=1.0, noise=0.0, taper=1.0, debiased=True):
    """The sum over every Fourier frequency, with the transform written as a matrix."""
    shape, size = y.shape[: model.ndim], model.channels
    steps, y = np.broadcast_to(spacing, model.ndim), y.reshape(-1, size)
    index, cell = grid(shape), np.prod(steps)
    weights = np.reshape(taper, (-1, 1)) * ~np.isnan(y)
    weights = weights / np.linalg.norm(weights, axis=0)
    waves = np.exp(-2j * np.pi * (index / shape) @ index.T)
    transform = np.einsum("ft,tr,rs->frts", waves, weights, np.eye(size)).reshape(len(y), size, -1)
    if debiased:
        covariance = model.covariance(index * steps, noise)
        expected = transform @ covariance @ transform.conj().swapaxes(1, 2)
    else:
        aliases = itertools.product(range(-4, 4), repeat=model.ndim)
        # Each alias is the mean of the spectrum just below and just above it.
        turns = [index / shape + alias + side for alias in aliases for side in (-1e-13, 1e-13)]
        expected = sum(model.psd(frequency / steps) for frequency in turns) / 2 / cell
        expected = expected + np.diag(np.resize(noise, size))
    values = transform @ np.nan_to_num(y).ravel()
    quadratic = (values.conj() * np.linalg.solve(expected, values[..., None])[..., 0]).real.sum()
    total = np.linalg.slogdet(expected)[1].sum() + quadratic
    total += y.size * np.log(2 * np.pi if model.real else np.pi)
    return -total * np.mean(~np.isnan(y)) / (2 if model.real else 1)


def data(model, shape):
    return white((*shape, *model.trailing), model.real)


def check(model, y, rtol=1e-10, **options):
    value = whittle_log_likelihood(model.kernel(), y, **options)
    assert_allclose(value, dense_whittle(model, y, **options), rtol=rtol)


CASES = [
    pytest.param(SMOOTH, (20,), id="even"),
    pytest.param(JUMPS, (21,), id="odd"),
    pytest.param(COMPLEX, (20,), id="complex"),
    pytest.param(DELAYS, (20,), id="delays"),
    pytest.param(FIELD, (5, 4), id="field"),
    pytest.param(FIELD_CHANNELS, (4, 5), id="field with channels"),
]


@pytest.mark.parametrize("debiased", [True, False], ids=["debiased", "plain"])
@pytest.mark.parametrize(("model", "shape"), CASES)
def test_the_value_equals_the_dense_sum(model, shape, debiased):
    y = data(model, shape)
    check(model, y, debiased=debiased)
    # At the wider spacing most of the spectrum lies past the Nyquist frequency.
    for spacing in (0.7, 2.9):
        steps = spacing * np.array([1.0, 1.2])[: model.ndim]
        noise = np.array([0.1, 0.3])[: model.channels]
        check(model, y, spacing=steps, noise=noise, debiased=debiased)


@pytest.mark.parametrize(
    ("model", "shape"), [CASES[0], CASES[3], CASES[5], (COMPLEX_FIELD, (5, 4))]
)
def test_gaps_with_a_taper_and_error_bars(model, shape):
    y = with_gaps(data(model, shape))
    check(model, y, taper=np.exp(white(shape, seed=6)), noise=np.exp(white(y.shape, seed=7)))


def test_tapers_by_name_and_by_axis():
    y, rows, columns = white(20), windows.hamming(5), windows.triang(4)
    for name, fraction in [("hann", 1.0), ("tukey", 0.2), (0.5, 0.5)]:
        weights = windows.tukey(41, fraction)[1::2]
        for debiased in (True, False):
            value = whittle_log_likelihood(SMOOTH.kernel(), y, taper=name, debiased=debiased)
            assert_allclose(value, dense_whittle(SMOOTH, y, taper=weights, debiased=debiased))
    value = whittle_log_likelihood(FIELD.kernel(), y.reshape(5, 4), taper=(rows, columns))
    assert_allclose(value, dense_whittle(FIELD, y.reshape(5, 4), taper=np.outer(rows, columns)))


def test_a_taper_follows_a_descending_index():
    y, taper = white(20), np.linspace(1, 3, 20)
    series = pd.Series(y[::-1], pd.Index(np.arange(20)[::-1], name="t"))
    value = whittle_log_likelihood(SMOOTH.kernel(), series, taper=taper[::-1])
    assert_allclose(value, dense_whittle(SMOOTH, y, taper=taper))


def test_sharp_and_band_limited_spectra_and_a_pure_tone():
    check(LINE, np.cos(0.4 * np.pi * np.arange(20)))
    check(BAND, white(20), noise=1e-6)
    check(BAND, white(20), spacing=0.9, noise=1e-6, debiased=False)


def test_jumps_on_fourier_frequencies():
    y = white(20)
    check(JUMPS, y, debiased=False)
    # White noise jumps at zero and at Nyquist, and Whittle's likelihood is exact for it.
    flat = JUMPS.but(coefficients=np.full(4, 3.0))
    for spacing in (1.0, 0.1, 1 / 3, 7.0, 1e6, 1e-6):
        kernel = flat.rescaled(x=spacing).kernel()
        value = whittle_log_likelihood(kernel, y, spacing=spacing, debiased=False)
        assert_allclose(value, flat.log_likelihood(y, grid(20)), rtol=1e-12)


def test_plain_is_debiased_exactly_when_traced_data_have_gaps():
    y, kernel = white(20), SMOOTH.kernel()
    ys = np.stack([y, with_gaps(y)])
    values = jax.jit(jax.vmap(lambda y: whittle_log_likelihood(kernel, y, debiased=False)))(ys)
    expected = [dense_whittle(SMOOTH, ys[0], debiased=False), dense_whittle(SMOOTH, ys[1])]
    assert_allclose(values, expected, rtol=1e-11)


def test_gradient_and_banded_hessian_are_those_of_the_paper():
    # Knots past zero or Nyquist would fold back and widen the band.
    knots, coefficients = np.linspace(0.0, 0.5, 10), np.exp(white(7))
    y = white(64)

    def objective(coefficients):
        kernel = bsjax.SplineKernel(knots, coefficients, degree=2)
        # The paper's sum is negated, and counts each frequency of a real series twice.
        return -2 * whittle_log_likelihood(kernel, y, noise=0.1, debiased=False)

    gradient, hessian = jax.jit(lambda c: (jax.grad(objective)(c), jax.hessian(objective)(c)))(
        coefficients
    )
    omega, power = np.fft.fftfreq(64), np.abs(np.fft.fft(y)) ** 2 / 64
    folded = (sign * omega + alias for sign in (1, -1) for alias in (-1, 0, 1))
    basis = sum(oracles.basis(frequency, knots, 2) for frequency in folded) / 2
    f = basis @ coefficients + 0.1
    assert_allclose(gradient, (1 / f - power / f**2) @ basis, rtol=1e-9)
    assert_allclose(hessian, basis.T * (2 * power / f**3 - 1 / f**2) @ basis, atol=1e-9)
    assert not np.triu(hessian, 3).any()
    assert np.diag(hessian, 2).all()


def test_debiased_gradient_with_channels_and_traced_gaps():
    y, noise = with_gaps(data(DELAYS, (20,))), np.array([0.1, 0.3])

    def moved(h):
        model = DELAYS.but(
            knots=(DELAYS.knots[0] + h[0] * white(7) / 10,),
            coefficients=DELAYS.coefficients + h[1] * np.array([[1, 2j], [-2j, 0]])[None],
            delays=DELAYS.delays * (1 + h[2]),
        )
        return model, noise + h[3]

    def log_likelihood(h, y):
        model, noise = moved(h)
        return whittle_log_likelihood(model.kernel(), y + h[4], noise=noise)

    def dense(h):
        model, noise = moved(h)
        return dense_whittle(model, y + h[4], noise=noise)

    expected = [oracles.slope(lambda h, unit=unit: dense(h * unit)) for unit in np.eye(5)]
    assert_allclose(jax.jit(jax.grad(log_likelihood))(np.zeros(5), y), expected, rtol=1e-7)


def test_refining_a_kernel_keeps_its_likelihood():
    kernel = bsjax.HierarchicalKernel(FIELD.kernel()).refine((0.0, 0.0), (0.1, 0.2))
    y = white((5, 4))
    assert_allclose(whittle_log_likelihood(kernel, y), dense_whittle(FIELD, y), rtol=1e-11)


@pytest.mark.parametrize("count", [1, 2])
def test_series_of_one_or_two_values_equal_the_dense_sum(count):
    check(SMOOTH, white(count))


def test_identical_channels_need_noise():
    model = CHANNELS.but(coefficients=SMOOTH.coefficients[:, None, None] * np.ones((2, 2)) + 0j)
    y = np.repeat(white((20, 1)), 2, 1)
    check(model, y, noise=1e-4)
    with pytest.raises(ValueError, match="singular.*positive noise"):
        whittle_log_likelihood(model.kernel(), y)


def test_a_basis_that_leaves_half_the_plane_uncovered_is_refused():
    model = FIELD.but(knots=(np.linspace(-0.1, 0.6, 6), np.linspace(-0.1, 0.6, 5)))
    with pytest.raises(ValueError, match="no power.*half the plane"):
        whittle_log_likelihood(model.kernel(), white((5, 4)))
