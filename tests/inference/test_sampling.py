"""The covariance of draws, within bounds that come from their standard errors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bsjax import sample
from bsjax._process import sampling
from tests.inference.oracles import (
    BAND,
    CHANNELS,
    COMPLEX,
    DELAYS,
    FIELD,
    FIELD_CHANNELS,
    LINE,
    SMOOTH,
    grid,
    scatter,
)

KEY = jax.random.key(0)
# Each check fails by chance this often.
RISK = 1e-6


def draws(model, count, *shape, **options):
    kernel = model.kernel()
    draw = jax.vmap(lambda key: sample(key, kernel, *shape, **options))
    return np.asarray(draw(jax.random.split(KEY, count)))


def check_zero_mean(replicates):
    """Assert that every column has mean zero, by Bonferroni's bound on t statistics."""
    parts = [replicates.real, replicates.imag] if np.iscomplexobj(replicates) else [replicates]
    columns = np.concatenate([part.reshape(len(part), -1) for part in parts], 1)
    bound = stats.t.isf(RISK / 2 / columns.shape[1], len(columns) - 1)
    assert np.all(np.abs(columns.mean(0)) <= bound * stats.sem(columns) + 1e-12)


def check_draws(values, covariance):
    """Assert that the draws are Gaussian with this covariance."""
    values = values.reshape(len(values), -1)
    assert np.iscomplexobj(values) == np.iscomplexobj(covariance)
    eigenvalues, vectors = np.linalg.eigh(covariance)
    scores, has_power = values @ vectors.conj(), eigenvalues > 1e-10 * eigenvalues[-1]
    # A singular covariance allows no power at all in the other directions.
    assert np.all(np.abs(scores[:, ~has_power]) ** 2 < 40e-10 * eigenvalues[-1])
    scores = scores[:, has_power] / np.sqrt(eigenvalues[has_power])
    if np.iscomplexobj(scores):  # proper: the two parts are independent and equally strong
        scores = np.sqrt(2) * np.concatenate([scores.real, scores.imag], 1)
    count, size = scores.shape
    moments = scores.T @ scores
    powers = np.diag(moments)
    assert stats.chi2.ppf(RISK / size, count) < powers.min()
    assert powers.max() < stats.chi2.isf(RISK / size, count)
    low, high = stats.chi2.ppf([RISK, 1 - RISK], count * size)
    assert low < powers.sum() < high
    correlations = (moments / np.sqrt(np.outer(powers, powers)))[np.triu_indices(size, 1)]
    assert np.max(correlations**2) < stats.beta.isf(RISK / size**2, 1 / 2, (count - 1) / 2)
    assert stats.kstest(scores.ravel(), "norm").pvalue > RISK


@pytest.fixture
def quadrature_calls(monkeypatch):
    calls, original = [], sampling._by_quadrature
    monkeypatch.setattr(sampling, "_by_quadrature", lambda *a: calls.append(a) or original(*a))
    return calls


def test_given_points_with_delays_and_error_bars():
    x, noise = scatter(14), np.linspace(0, 1, 28).reshape(14, 2)
    values = draws(DELAYS, 5_000, x=x, noise=noise)
    assert values.shape == (5_000, 14, 2)
    check_draws(values, DELAYS.covariance(x, noise))


def test_repeated_points_repeat_their_value():
    x = scatter(14)
    x[3] = x[9]
    check_draws(draws(COMPLEX, 5_000, x=x), COMPLEX.gram(x))


def test_draws_of_a_small_field_have_the_covariance():
    values = draws(FIELD, 5_000, (5, 4), spacing=(0.8, 1.1))
    assert values.shape == (5_000, 5, 4)
    check_draws(values, FIELD.gram(grid((5, 4), (0.8, 1.1))))


@pytest.mark.parametrize(
    ("model", "shape", "spacing", "is_indefinite"),
    [
        pytest.param(SMOOTH, (300,), 1.0, False, id="smooth"),
        pytest.param(BAND, (300,), 1.0, True, id="band"),
        pytest.param(BAND, (300,), 3.3, True, id="band past Nyquist"),
        pytest.param(LINE, (300,), 1.0, True, id="line"),
        pytest.param(COMPLEX, (257,), 1.0, False, id="complex"),
        pytest.param(COMPLEX, (257,), 0.3, True, id="complex band"),
        pytest.param(DELAYS, (130,), 1.0, False, id="delays"),
        pytest.param(CHANNELS, (130,), 0.4, True, id="channels band"),
        pytest.param(FIELD_CHANNELS, (13, 10), (1.0, 1.0), False, id="field"),
        pytest.param(FIELD, (17, 16), (0.3, 0.4), True, id="field band"),
    ],
)
def test_long_grids_have_the_covariance_by_embedding_or_quadrature(
    model, shape, spacing, is_indefinite, quadrature_calls
):
    # Quadrature takes a dozen transforms on each axis.
    values = draws(model, 300 // (3**model.ndim if is_indefinite else 1), shape, spacing=spacing)
    assert bool(quadrature_calls) == is_indefinite
    assert values.shape[1:] == (*shape, *model.trailing)
    check_draws(values, model.gram(grid(shape, spacing)))


@pytest.mark.slow
def test_band_limited_channels_with_delays(quadrature_calls):
    values = np.asarray(sample(KEY, DELAYS.kernel(), 16_384, spacing=0.4))
    assert quadrature_calls
    # Blocks of 256 steps are far longer than the correlation, so nearly independent.
    blocks, lags = values.reshape(64, 256, 2), np.arange(12)
    products = [blocks[:, lag:].swapaxes(1, 2) @ blocks[:, : 256 - lag] for lag in lags]
    estimates = np.stack(products, 1) / (256 - lags)[:, None, None]
    check_zero_mean(estimates - DELAYS.acf(0.4 * lags))


def test_jit_and_units_give_the_same_draw_by_either_route():
    traced = jax.jit(lambda kernel: sample(KEY, kernel, 300))
    for model in (SMOOTH, BAND):
        expected = np.asarray(sample(KEY, model.kernel(), 300))
        assert_array_equal(sample(KEY, model.kernel(), 300), expected)
        assert_allclose(traced(model.kernel()), expected, atol=1e-10)
        # Powers of two near 1e±6 leave each knot on the same side of a cell's edge.
        for scale in (2.0**-20, 2.0**20):
            scaled = sample(KEY, model.rescaled(scale, scale).kernel(), 300, spacing=scale)
            assert_allclose(np.asarray(scaled) / scale, expected, atol=1e-10)


def test_identical_channels_stay_identical():
    model = CHANNELS.but(coefficients=SMOOTH.coefficients[:, None, None] * np.ones((2, 2)) + 0j)
    values = draws(model, 100, (130,), spacing=0.4)
    check_draws(values, model.gram(grid(130, 0.4)))
    assert_allclose(values[..., 0], values[..., 1], atol=1e-6)


def test_float32_draws_by_quadrature_have_the_covariance(float32):
    values = draws(BAND, 100, 300, noise=1e-6)
    assert values.dtype == np.float32
    check_draws(values.astype(float), BAND.covariance(grid(300), 1e-6))
