"""The stations' likelihood against dense algebra."""

import jax.numpy as jnp
import numpy as np
import pytest

from bsjax._data.reading import DataArguments
from bsjax._data.stations import read_stations
from bsjax._likelihoods.interface import Directions
from bsjax._likelihoods.set_up import network_likelihood
from bsjax._linalg.portable import setting
from tests.stations import network

SITES = np.random.default_rng(0).uniform(0, 100, (4, 2))
NOISE = np.array([0.1, 0.3, 0.05, 0.2])


def values(length, is_complex=False):
    rng = np.random.default_rng(1)
    y = network.draw(rng, length, SITES)
    return network.with_gaps(rng, y + 1j * network.draw(rng, length, SITES) if is_complex else y)


def covariance(lags, is_complex):
    return network.covariance(lags) * (np.exp(0.7j * lags[..., 0]) if is_complex else 1)


def error_bars(y, is_varying):
    """Known noise variances, added to the estimated ones. A few are so large as to be gaps."""
    rng = np.random.default_rng(3)
    noise = rng.lognormal(-2, 1.5, y.shape) * np.where(rng.random(y.shape) < 0.05, 1e9, 1)
    return noise if is_varying else np.array([0.02, 0, 0.3, 0.1])


def set_up(y, earlier, xp=np, noise=0.0):
    arguments = DataArguments(spacing=network.STEP, noise=noise)
    data = read_stations(y, SITES, arguments, replicates=isinstance(y, list))
    likelihood = network_likelihood(data.replace(values=xp.asarray(data.values)), earlier)
    nodes = zip(likelihood.lags.nodes, likelihood.lags.listed, strict=True)
    lags = np.stack([axis_nodes[index] for axis_nodes, index in nodes], 1)
    return likelihood, xp.asarray(covariance(lags, data.is_complex)[:, None, None])


def dense_covariance(y, noise=NOISE):
    points = network.points(network.STEP * np.arange(len(y)), SITES)
    matrix = covariance(points[:, None] - points, np.iscomplexobj(y))
    return matrix + np.diag(np.broadcast_to(noise, y.shape).ravel())


def by_conditionals(y, earlier, noise):
    """Sum of each time's log density given the `earlier` times before it."""
    total = 0
    for time in range(len(y)):
        times = slice(max(time - earlier, 0), time + 1)
        window = y[times].ravel()
        matrix = dense_covariance(y[times], np.broadcast_to(noise, y.shape)[times])
        for sign, size in ((1, len(window)), (-1, len(window) - len(SITES))):
            total += sign * network.log_density(matrix[:size, :size], window[:size])
    return total


@pytest.mark.parametrize("is_varying", [False, True])
@pytest.mark.parametrize(("is_complex", "xp"), [(False, np), (True, np), (False, jnp)])
def test_the_likelihood_is_the_product_of_conditional_densities(is_complex, xp, is_varying):
    y = values(150, is_complex)
    noise = error_bars(y, is_varying)
    with setting(xp, np.dtype(float)):
        likelihood, acf = set_up(y, 3, xp, noise)
        found = likelihood.evaluate(acf, NOISE).estimate.log_likelihood
    assert found == pytest.approx(by_conditionals(y, 3, NOISE + noise), rel=1e-10)


@pytest.mark.parametrize("is_varying", [False, True])
@pytest.mark.parametrize("earlier", [3, 30])
def test_records_are_independent_whatever_their_lengths(earlier, is_varying):
    records = np.split(values(40), [2, 25])
    noises = [error_bars(record, is_varying) for record in records]
    with setting(np, np.dtype(float)):
        likelihood, acf = set_up(records, earlier, noise=noises if is_varying else noises[0])
        found = likelihood.evaluate(acf, NOISE).estimate.log_likelihood
    per_record = (
        by_conditionals(y, earlier, NOISE + noise) for y, noise in zip(records, noises, strict=True)
    )
    assert found == pytest.approx(sum(per_record), rel=1e-10)


@pytest.mark.parametrize("is_varying", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_gradients_equal_finite_differences(is_complex, is_varying):
    y = values(60, is_complex)
    with setting(np, np.dtype(float)):
        likelihood, acf = set_up(np.split(y, 2), 2, noise=error_bars(y[:30], is_varying))
        evaluation = likelihood.evaluate(acf, NOISE)
        change, noise_change = acf * abs(acf), np.array([1.0, -2, 0.5, 3])
        up, down = (
            likelihood.evaluate(acf + h * change, NOISE + h * noise_change) for h in (1e-6, -1e-6)
        )
    slope = (evaluation.slope.conj() * change).real.sum() + evaluation.noise_slope @ noise_change
    assert slope == pytest.approx((up.estimate.restricted - down.estimate.restricted) / 2e-6, 1e-6)


@pytest.mark.parametrize("is_varying", [False, True])
def test_leave_one_out_with_long_windows_equals_dense_algebra(is_varying):
    y = values(40)
    noise = error_bars(y, is_varying)
    with setting(np, np.dtype(float)):
        likelihood, acf = set_up(y, 30, noise=noise)
        errors, variances = likelihood.leave_one_out(likelihood.evaluate(acf, NOISE))
    is_seen = ~np.isnan(y.ravel())
    precision = np.linalg.inv(dense_covariance(y, NOISE + noise)[np.ix_(is_seen, is_seen)])
    expected = precision @ y.ravel()[is_seen] / precision.diagonal()
    np.testing.assert_allclose(errors[is_seen, 0], expected, atol=1e-5)
    np.testing.assert_allclose(variances[is_seen, 0], 1 / precision.diagonal(), rtol=1e-5)


def test_the_information_counts_the_pairs_of_times_in_short_records():
    y = network.draw(np.random.default_rng(2), 120, SITES)
    with setting(np, np.dtype(float)):
        likelihood, acf = set_up(np.split(y, 30), 8)
        in_time, *in_space = likelihood.lags.nodes
        at_lags = 1.0 * (abs(in_time)[:, None] == network.STEP * np.arange(4))
        tables = at_lags, *(1.0 * (nodes == 0)[:, None] for nodes in in_space)
        directions = Directions(tables, np.arange(4), np.ones((4, 1, 1)))
        found = likelihood.information(likelihood.evaluate(acf, NOISE), directions)
    steps = abs(np.arange(4)[:, None] - np.arange(4))
    changes = [
        np.linalg.solve(dense_covariance(y[:4]), np.kron(steps == k, np.eye(4))) for k in range(4)
    ]
    expected = [30 * np.trace(change @ change) / 2 for change in changes]
    # Each pair is taken to have a whole window before it, a slight overestimate. To count
    # every time alike would give five times too much at the last lag.
    np.testing.assert_allclose(found.diagonal(), expected, rtol=0.3)


def test_the_information_in_each_sites_noise_is_fishers():
    y = network.draw(np.random.default_rng(2), 100, SITES)
    with setting(np, np.dtype(float)):
        likelihood, acf = set_up(y, 8)
        tables = tuple(np.ones((len(nodes), 1)) for nodes in likelihood.lags.nodes)
        directions = Directions(tables, 1 + np.arange(4), np.ones((4, 1, 1)))
        found = likelihood.information(likelihood.evaluate(acf, NOISE), directions)
    expected = (np.linalg.inv(dense_covariance(y)) ** 2).reshape(100, 4, 100, 4).sum((0, 2)) / 2
    np.testing.assert_allclose(found, expected, rtol=0.03)
