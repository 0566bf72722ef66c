"""The exact likelihood and its derivatives, against dense algebra."""

import functools
import re

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bsjax
from bsjax import gaussian_log_likelihood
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
    scatter,
    white,
    with_gaps,
)

LONG = grid(300)


def likelihood_of_arrays(knots, coefficients, delays, y, noise, layout, degree, real):
    kernel = oracles.Model(knots, coefficients, degree, real, delays).kernel()
    return gaussian_log_likelihood(kernel, y, noise=noise, **layout)


differentiate = jax.jit(
    jax.value_and_grad(likelihood_of_arrays, (1, 2, 3, 4)), static_argnums=(6, 7)
)


def check_gradient(model, y, x, noise, layout, tolerance=1e-9):
    arguments = model.knots, model.coefficients, model.delays, y, noise, layout
    value, gradients = differentiate(*arguments, model.degree, model.real)
    in_coefficients, in_delays, in_y, in_noise = jax.tree.map(np.asarray, gradients)
    assert_allclose(value, model.log_likelihood(y, x, noise), rtol=tolerance)

    kept, half = ~np.isnan(y.ravel()), 0.5 if model.real else 1.0
    inverse = np.linalg.inv(model.covariance(x, noise)[np.ix_(kept, kept)])
    solved = inverse @ y.ravel()[kept]
    in_covariance = half * (np.outer(solved, solved.conj()) - inverse)

    def derivative_along(change):
        return (in_covariance.conj() * change[np.ix_(kept, kept)]).sum().real

    tolerance *= 100
    for seed in range(3):
        change = white(model.coefficients.shape, not model.trailing, seed)
        change = change + change.conj().swapaxes(-1, -2) if model.trailing else change
        expected = derivative_along(model.but(coefficients=change).gram(x))
        assert_allclose((in_coefficients * change).sum().real, expected, rtol=tolerance)
        change = white(np.shape(noise), seed=seed)
        expected = derivative_along(np.diag(np.resize(change, y.size)))
        # The derivative is a small difference of two terms, each of the size of tr K⁻¹.
        terms = np.trace(inverse).real * np.abs(change).max()
        assert_allclose((in_noise * change).sum(), expected, rtol=0, atol=tolerance * terms / 10)
    in_y, largest = in_y.ravel(), np.abs(solved).max()
    assert_allclose(in_y[kept], -2 * half * solved.conj(), atol=tolerance * largest)
    assert not in_y[~kept].any()
    if model.delays is not None:
        change = oracles.slope(lambda h: model.but(delays=model.delays + [0, h]).gram(x))
        assert_allclose(in_delays, np.array([-1, 1]) * derivative_along(change), rtol=1e-6)


@pytest.mark.parametrize("gaps", [0.0, 0.15], ids=["whole", "gaps"])
@pytest.mark.parametrize(
    ("model", "count", "noise", "tolerance"),
    [
        pytest.param(SMOOTH, 300, 0.0, 1e-12, id="smooth"),
        pytest.param(LINE, 300, 0.0, 1e-10, id="line"),
        pytest.param(JUMPS, 300, 0.0, 1e-10, id="jumps"),
        # The condition number is 1e7.
        pytest.param(BAND, 300, 1e-6, 1e-8, id="band"),
        pytest.param(COMPLEX, 257, 0.1, 1e-12, id="complex"),
        pytest.param(DELAYS, 70, np.array([0.1, 0.3]), 1e-11, id="delays"),
    ],
)
def test_value_and_gradient_of_a_traced_series_equal_dense_algebra(
    model, count, noise, tolerance, gaps
):
    y = with_gaps(model.draw(grid(count), noise), gaps)
    check_gradient(model, y, grid(count), noise, {}, tolerance)


def test_gradient_at_points_with_gappy_channels_and_error_bars():
    x, noise = scatter(14), np.linspace(0.1, 0.5, 28).reshape(14, 2)
    x[3], x[5] = x[9], x[11] + 1e-9
    check_gradient(CHANNELS, with_gaps(CHANNELS.draw(x, noise), 0.3), x, noise, {"x": x})


def test_value_and_gradient_of_a_complex_field_equal_dense_algebra():
    x, spacing = grid((5, 4), (0.8, 1.1)), np.array([0.8, 1.1])
    y = with_gaps(COMPLEX_FIELD.draw(x, 0.1)).reshape(5, 4)
    check_gradient(COMPLEX_FIELD, y, x, 0.1, {"spacing": spacing})


def test_a_field_with_channels_equals_dense_algebra():
    x = grid((4, 5), (0.8, 1.1))
    y = with_gaps(FIELD_CHANNELS.draw(x, [0.1, 0.2])).reshape(4, 5, 2)
    kernel = FIELD_CHANNELS.kernel()
    value = gaussian_log_likelihood(kernel, y, spacing=(0.8, 1.1), noise=[0.1, 0.2])
    assert_allclose(value, FIELD_CHANNELS.log_likelihood(y, x, [0.1, 0.2]), rtol=1e-12)


@pytest.mark.parametrize("kind", [bsjax.HierarchicalKernel, bsjax.TMeshKernel])
def test_refining_a_kernel_keeps_its_likelihood(kind):
    kernel = kind(FIELD.kernel()).refine((0.0, 0.0), (0.1, 0.2))
    y = white((5, 4))
    expected = FIELD.log_likelihood(y, grid((5, 4)))
    assert_allclose(gaussian_log_likelihood(kernel, y), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("outer", "gaps", "layout"),
    [
        pytest.param(jax.jacfwd, 0.15, {}, id="forward"),
        pytest.param(jax.jacrev, 0.15, {}, id="reverse"),
        pytest.param(jax.jacrev, 0.0, {}, id="reverse, whole"),
        pytest.param(jax.jacrev, 0.15, {"x": LONG}, id="reverse, dense"),
    ],
)
def test_the_hessian_equals_dense_algebra(outer, gaps, layout):
    y = with_gaps(SMOOTH.draw(LONG, 0.1), gaps)
    kept = ~np.isnan(y)

    def log_likelihood(values, y):
        return likelihood_of_arrays(SMOOTH.knots, values[:5], None, y, values[5], layout, 1, True)

    hessian = jax.jit(outer(jax.grad(log_likelihood)))(np.append(SMOOTH.coefficients, 0.1), y)
    changes = [SMOOTH.but(coefficients=unit).gram(LONG) for unit in np.eye(5)] + [np.eye(300)]
    changes = np.array(changes)[:, kept][:, :, kept]
    inverse = np.linalg.inv(SMOOTH.covariance(LONG, 0.1)[np.ix_(kept, kept)])
    ratios, pushed = inverse @ changes, changes @ (inverse @ y[kept])
    expected = np.einsum("aij,bji->ab", ratios, ratios) / 2 - pushed @ inverse @ pushed.T
    assert_allclose(hessian, expected, rtol=1e-9, atol=1e-9)


def test_gradient_in_knots_and_spacing():
    y, change = SMOOTH.draw(LONG), white(7) / 10

    def moved(h):
        return SMOOTH.but(knots=(SMOOTH.knots[0] + h * change,))

    def log_likelihood(h):
        return gaussian_log_likelihood(moved(h).kernel(), y, spacing=0.9 + h)

    expected = oracles.slope(lambda h: moved(h).log_likelihood(y, LONG * (0.9 + h)), 2.0**-17)
    assert_allclose(jax.jit(jax.grad(log_likelihood))(0.0), expected, rtol=1e-6)


def test_vmap_mixes_routes_gaps_and_failures():
    models, noises = [SMOOTH, LINE, BAND, BAND], np.array([0.0, 0.0, 1e-3, 0.0])
    ys = np.stack([model.draw(LONG, 1e-3) for model in models])
    ys[1], ys[2, 100:180] = with_gaps(ys[1]), np.nan
    kernels = jax.tree.map(lambda *leaves: np.stack(leaves), *(m.kernel() for m in models))
    batched = jax.vmap(lambda k, y, noise: gaussian_log_likelihood(k, y, noise=noise))
    values = np.asarray(jax.jit(batched)(kernels, ys, noises))
    expected = [models[i].log_likelihood(ys[i], LONG, noises[i]) for i in range(3)]
    assert_allclose(values[:3], expected, rtol=1e-10)
    assert np.isnan(values[3])


@given(st.integers(0, 999), st.sampled_from([SMOOTH, LINE, BAND]), st.floats(-4, 0))
def test_the_value_equals_dense_algebra_for_any_coefficients(seed, model, log_noise):
    model = model.but(coefficients=model.coefficients * np.exp(2 * white(5, seed=seed)))
    y = model.draw(LONG, 10**log_noise, seed)
    value = gaussian_log_likelihood(model.kernel(), y, noise=10**log_noise)
    assert_allclose(value, model.log_likelihood(y, LONG, 10**log_noise), rtol=1e-8, atol=1e-6)


def test_a_pure_tone_and_a_constant_equal_dense_algebra():
    for y in (np.cos(0.4 * np.pi * LONG[:, 0]), np.ones(300), np.zeros(300)):
        value = gaussian_log_likelihood(LINE.kernel(), y)
        assert_allclose(value, LINE.log_likelihood(y, LONG), rtol=1e-10)


@pytest.mark.slow
def test_padding_changes_nothing():
    y, kernel = SMOOTH.draw(LONG), SMOOTH.kernel()
    padded = np.pad(y, (200, 312), constant_values=np.nan)
    traced = jax.jit(functools.partial(gaussian_log_likelihood, kernel))
    assert_allclose(traced(padded), SMOOTH.log_likelihood(y, LONG), rtol=1e-11)
    padded[200] = np.nan
    expected = SMOOTH.log_likelihood(y[1:], LONG[1:])
    assert_allclose([gaussian_log_likelihood(kernel, padded), traced(padded)], expected, rtol=1e-11)


@pytest.mark.parametrize("count", [1, 2])
def test_series_of_one_or_two_values_equal_dense_algebra(count):
    y = white(count)
    value = gaussian_log_likelihood(SMOOTH.kernel(), y)
    assert_allclose(value, SMOOTH.log_likelihood(y, grid(count)), rtol=1e-13)


def test_missing_values_on_a_grid_need_no_error_bars():
    y, noise = with_gaps(white(20)), np.linspace(0.1, 1, 20)
    value = gaussian_log_likelihood(SMOOTH.kernel(), y, noise=noise + 0 * y)
    assert_allclose(value, SMOOTH.log_likelihood(y, grid(20), noise), rtol=1e-13)


def test_identical_channels_need_noise():
    model = CHANNELS.but(coefficients=SMOOTH.coefficients[:, None, None] * np.ones((2, 2)) + 0j)
    y = np.repeat(SMOOTH.draw(grid(40))[:, None], 2, 1)
    value = gaussian_log_likelihood(model.kernel(), y, noise=1e-4)
    assert_allclose(value, model.log_likelihood(y, grid(40), 1e-4), rtol=1e-9)
    with pytest.raises(ValueError, match="singular.*positive noise"):
        gaussian_log_likelihood(model.kernel(), y)


def test_a_long_series_needs_no_dense_matrix():
    # On the integers a flat spectrum is white noise.
    y = white(50_000)
    value = gaussian_log_likelihood(bsjax.SplineKernel([0.0, 0.5], [2.0], degree=0), y)
    assert_allclose(value, -(y @ y + len(y) * np.log(2 * np.pi)) / 2, rtol=1e-12)


def test_nearby_lengths_share_one_program(caplog):
    kernel, y = LINE.kernel(), LINE.draw(grid(380))
    with jax.log_compiles():
        values = [gaussian_log_likelihood(kernel, y[:count]) for count in (321, 379)]
    assert len(re.findall(r"Compiling \S*log_likelihood", caplog.text)) == 1
    assert_allclose(values, [LINE.log_likelihood(y[:n], grid(n)) for n in (321, 379)], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "count"),
    [
        (LINE, 3000),
        pytest.param(DELAYS, 1400, marks=pytest.mark.slow),
        pytest.param(COMPLEX, 2800, marks=pytest.mark.slow),
    ],
)
def test_gap_neighbours_keep_the_likelihood_of_many_traced_gaps(model, count):
    y = with_gaps(model.draw(grid(count), 0.01), 0.2)
    assert np.isnan(y).sum() > 512

    def scaled(h):
        gains = np.arange(len(model.coefficients)).reshape(-1, *[1, 1] * len(model.trailing))
        return model.but(coefficients=model.coefficients * (1 + h * gains))

    def value(h, y):
        return gaussian_log_likelihood(scaled(h).kernel(), y, noise=0.01, gap_neighbours=64)

    found, slope = jax.jit(jax.value_and_grad(value))(0.0, y)
    below, above = (scaled(h).log_likelihood(y, grid(count), 0.01) for h in (-1e-5, 1e-5))
    assert_allclose(found, (below + above) / 2, rtol=0, atol=0.05)
    assert_allclose(slope, (above - below) / 2e-5, rtol=0, atol=0.05)


def test_gap_neighbours_are_exact_for_few_gaps_and_refused_off_a_grid():
    y, kernel = with_gaps(LINE.draw(LONG)), LINE.kernel()
    value = gaussian_log_likelihood(kernel, y, gap_neighbours=32)
    assert_allclose(value, LINE.log_likelihood(y, LONG), rtol=1e-10)
    with pytest.raises(ValueError, match="gap_neighbours is for a series on a grid"):
        gaussian_log_likelihood(kernel, y, x=LONG, gap_neighbours=32)
    with pytest.raises(ValueError, match="gap_neighbours must be at least 1"):
        gaussian_log_likelihood(kernel, y, gap_neighbours=0)
    with pytest.raises(ValueError, match="gaps. Pass gap_neighbours"):
        gaussian_log_likelihood(kernel, with_gaps(white(40_000), 0.3))


@pytest.mark.parametrize("gaps", [0.0, 0.15], ids=["whole", "gaps"])
@pytest.mark.parametrize(
    ("model", "noise"), [(LINE, 0.0), (JUMPS, 0.0), (BAND, 1e-3), (CHANNELS, 0.0)]
)
def test_ill_conditioned_spectra_in_float32(model, noise, gaps, float32):
    x = grid(1200 // model.channels)
    y = with_gaps(model.draw(x, noise), gaps)
    value = gaussian_log_likelihood(model.in_float32().kernel(), y, noise=noise)
    assert value.dtype == np.float32
    assert_allclose(value, model.log_likelihood(y, x, noise), rtol=0, atol=0.2)


def test_float32_keeps_the_likelihood_of_a_spectrum_that_falls_by_five_decades():
    knots = np.float32([0, 0, 0.05, 0.0999, 0.1, 0.1001, 0.2, 0.3, 0.4, 0.5, 0.5])
    coefficients = np.array([1] * 5 + [1e-4] + [1e-5] * 3)

    def error(seed):
        perturbed = np.float32(coefficients * np.exp(0.01 * white(9, seed=seed)))
        kernel = bsjax.SplineKernel(knots, perturbed, degree=1)
        acf = np.asarray(kernel.acf(np.arange(1500.0)))
        factor = scipy.linalg.cholesky(scipy.linalg.toeplitz(acf), lower=True)
        y = np.float32(factor @ white(1500, seed=seed))
        errors = scipy.linalg.solve_triangular(factor, y, lower=True)
        expected = -(errors @ errors + np.log(2 * np.pi * factor.diagonal() ** 2).sum()) / 2
        return gaussian_log_likelihood(kernel, y) - expected

    # Rounding error is random, with a deviation of about 0.2 in a log-likelihood of 3,500.
    assert np.median(np.abs([error(seed) for seed in range(15)])) < 0.2
