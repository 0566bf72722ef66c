"""Vecchia's likelihood and the neighbour search, against dense conditionals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bsjax import vecchia_log_likelihood
from bsjax._likelihoods.checks import read_for_kernel
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from bsjax._linalg.neighbours import earlier_neighbours
from tests.inference import oracles
from tests.inference.oracles import (
    COMPLEX,
    DELAYS,
    FIELD,
    FIELD_CHANNELS,
    SMOOTH,
    grid,
    log_density,
    scatter,
    white,
    with_gaps,
)


def by_conditionals(model, y, x, noise, sets):
    """Σ log p(first | rest) over sets of points."""
    return sum(
        log_density(covariance, y[members]) - log_density(covariance[1:, 1:], y[members[1:]])
        for members in sets
        for covariance in [model.covariance(x[members], noise)]
    )


@pytest.mark.parametrize("model", [COMPLEX, DELAYS, FIELD_CHANNELS])
def test_full_neighbourhoods_are_exact(model):
    x = scatter(14, model.ndim)
    x[3], x[5] = x[9], x[11] + 1e-9
    noise = np.exp(white((14, *model.trailing))) / 5
    y = with_gaps(model.draw(x, noise), 0.3)
    for neighbours in (13, 1000):
        value = vecchia_log_likelihood(model.kernel(), y, x=x, noise=noise, neighbours=neighbours)
        assert_allclose(value, model.log_likelihood(y, x, noise), rtol=1e-11)


@given(st.integers(0, 999))
def test_on_a_line_each_point_is_conditioned_on_the_observed_ones_before_it(seed):
    x, y = scatter(30, seed=seed), white(30, seed=seed)
    y[::7] = np.nan
    order = [i for i in np.argsort(x) if not np.isnan(y[i])]
    sets = [order[max(i - 4, 0) : i + 1][::-1] for i in range(len(order))]
    value = vecchia_log_likelihood(SMOOTH.kernel(), y, x=x, noise=0.1, neighbours=4)
    assert_allclose(value, by_conditionals(SMOOTH, y, x, 0.1, sets), rtol=1e-11)


@given(st.integers(2, 300), st.integers(1, 12), st.integers(2, 3))
def test_the_tree_finds_the_nearest_earlier_points(size, count, ndim):
    x = scatter(size, ndim, seed=size) ** 3
    order, listed = map(np.asarray, earlier_neighbours(x, np.ones(size, bool), count, x.dtype))
    assert_array_equal(np.sort(order), np.arange(size))
    scaled = (x / x.std(0))[order]
    for position, found in enumerate(listed):
        distances = np.linalg.norm(scaled[:position] - scaled[position], axis=1)
        assert_allclose(distances[found[found >= 0]], np.sort(distances)[:count], atol=1e-8)


def test_in_the_plane_the_order_given_units_and_tracing_change_nothing():
    kernel, shuffle = FIELD.kernel(), np.random.default_rng(0).permutation(36)

    def value(kernel, y, x):
        return vecchia_log_likelihood(kernel, y, x=x, noise=0.1, neighbours=5)

    traced, y = jax.jit(value), with_gaps(white(36))
    # On the lattice many neighbours are equally near.
    for x in (scatter(36, 2, 4.0), grid((6, 6), 0.7)):
        order, listed = map(np.asarray, earlier_neighbours(x, ~np.isnan(y), 5, x.dtype))
        sets = [order[[i, *row[row >= 0]]] for i, row in enumerate(listed)]
        expected = by_conditionals(FIELD, y, x, 0.1, sets)
        assert_allclose(value(kernel, y, x), expected, rtol=1e-11)
        assert_allclose(value(kernel, y[shuffle], x[shuffle]), expected, rtol=1e-11)
        assert_allclose(traced(kernel, y, x), expected, rtol=1e-11)
        for scale in (1e-6, 1e6):
            other = FIELD.rescaled(x=scale).kernel()
            assert_allclose(value(other, y, x * scale), expected, rtol=1e-11)


def test_concrete_data_need_no_exhaustive_search_under_jit():
    x, y = scatter(36, 2), white(36)
    program = jax.make_jaxpr(lambda kernel: vecchia_log_likelihood(kernel, y, x=x, neighbours=5))
    assert "top_k" not in str(program(FIELD.kernel()))


def test_gradient_with_traced_points():
    x, y = scatter(14), with_gaps(white(14, real=False))

    def moved(h):
        model = COMPLEX.but(coefficients=COMPLEX.coefficients + h[0] * white(4))
        return model, y + h[1] * (1 + 2j), x * (1 + h[2]), 0.1 + h[3]

    def value(h):
        model, y, x, noise = moved(h)
        return vecchia_log_likelihood(model.kernel(), y, x=x, noise=noise)

    expected = [
        oracles.slope(lambda h, unit=unit: oracles.Model.log_likelihood(*moved(h * unit)))
        for unit in np.eye(4)
    ]
    assert_allclose(jax.jit(jax.grad(value))(np.zeros(4)), expected, rtol=1e-7)


def test_a_series_of_several_chunks_equals_its_conditionals():
    x, y = scatter(1101, width=1100.0), white(1101)
    order, kernel = np.argsort(x), SMOOTH.kernel()
    lags = x[order][:, None] - x[order][np.maximum(np.arange(1101)[:, None] - np.arange(31), 0)]
    band, expected = SMOOTH.acf(lags.ravel()).reshape(lags.shape), 0.0
    for position in range(1101):
        steps = np.arange(min(position, 30) + 1)
        near, far = np.minimum.outer(steps, steps), np.maximum.outer(steps, steps)
        covariance = band[position - near, far - near] + 0.1 * np.eye(len(steps))
        values = y[order[position - steps]]
        expected += log_density(covariance, values) - log_density(covariance[1:, 1:], values[1:])
    assert_allclose(vecchia_log_likelihood(kernel, y, x=x, noise=0.1), expected, rtol=1e-10)


@pytest.mark.parametrize("model", [COMPLEX, DELAYS])
def test_gradient_on_a_line_with_short_windows(model):
    x = np.sort(scatter(12))
    y = model.draw(x, 0.2)
    tilt = white(len(model.coefficients)).reshape((-1,) + (1,) * (model.coefficients.ndim - 1))

    def moved(h):
        return (
            model.but(coefficients=model.coefficients * (1 + h[0] * tilt)),
            y * (1 + h[1]),
            0.2 + h[2],
        )

    def by_windows(model, y, noise):
        def window(start, stop):
            return model.log_likelihood(y[start:stop], x[start:stop], noise)

        return window(0, 4) + sum(window(t - 3, t + 1) - window(t - 3, t) for t in range(4, 12))

    def value(h):
        model, y, noise = moved(h)
        return vecchia_log_likelihood(model.kernel(), y, x=x, noise=noise, neighbours=3)

    expected = [oracles.slope(lambda h, u=unit: by_windows(*moved(h * u))) for unit in np.eye(3)]
    assert_allclose(jax.jit(jax.grad(value))(np.zeros(3)), expected, rtol=1e-6)


@pytest.mark.parametrize(("model", "shape"), [(DELAYS, (9,)), (FIELD_CHANNELS, (4, 3))])
def test_a_grid_with_gaps_and_full_neighbourhoods_is_exact(model, shape):
    x, kernel = grid(shape, 0.7), model.kernel()
    y = with_gaps(model.draw(x, 0.2), 0.3)
    data = read_for_kernel(kernel, y.reshape(*shape, -1), 0.7, None, 0.2)
    value = jax.jit(Vecchia.log_likelihood)(
        set_up_vecchia(data, 99), kernel._spectrum(), 0 * data.noise.known
    )
    assert_allclose(value, model.log_likelihood(y, x, 0.2), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "count"), [(FIELD, 151), (FIELD_CHANNELS, 40)])
def test_fisher_information_is_the_same_in_reverse_and_forward_mode(model, count):
    x = scatter(count, model.ndim)
    y = with_gaps(model.draw(x, 0.2), 0.2)
    spectrum = model.kernel()._spectrum()
    likelihood = set_up_vecchia(read_for_kernel(model.kernel(), y, None, x, 0.1), 12)

    def stretched(logs):
        rescaled = spectrum.in_units(
            jnp.exp(logs[0]) * np.ones(spectrum.channels), jnp.exp(logs[1:3])
        )
        return rescaled, jnp.exp(logs[3]) * np.linspace(0.1, 0.2, spectrum.channels)

    pulled, pushed = (
        jax.jit(lambda logs, kind=kind: kind.fisher(likelihood, stretched, logs))(np.zeros(4))
        for kind in (type(likelihood), Vecchia)
    )
    assert_allclose(pulled, pushed, rtol=1e-9)


def test_one_point_has_its_exact_likelihood():
    value = vecchia_log_likelihood(SMOOTH.kernel(), [0.7], x=[3.0])
    assert_allclose(value, SMOOTH.log_likelihood(np.array([0.7]), [3.0]), rtol=1e-13)
