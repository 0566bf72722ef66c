"""The automatic model's likelihoods and derivatives, against dense algebra and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import bsjax
from bsjax._automatic.backgrounds import first_background
from bsjax._automatic.log_posterior import Objective_, Start, information_at, iterate_at
from bsjax._automatic.model import Model, PeakPriors
from bsjax._automatic.residuals import Band, Residuals
from bsjax._data.dataset import Observations
from bsjax._likelihoods.blocks import Blocks
from bsjax._likelihoods.toeplitz import Series
from bsjax._likelihoods.whittle.information import Periodogram
from bsjax._linalg.portable import setting
from bsjax._splines.transform import portable_basis_transform
from tests.inference.oracles import white


@pytest.fixture(autouse=True)
def _on_numpy():
    with setting(np, np.dtype(float)):
        yield


def observations(shape, channels=1, real=True, ndim=None, gaps=True):
    values, rng = white((*shape, channels), real=real), np.random.default_rng(1)
    observed = rng.random(values.shape) > 0.1 * gaps
    place = (
        (np.ones(len(shape)), None) if ndim is None else (None, rng.uniform(0, 20, (*shape, ndim)))
    )
    return Observations(
        values * observed, observed, np.zeros(channels), *place, int((~observed).sum())
    )


def constant(data):
    return np.ones((data.values.size // data.channels, 1))


def exact(data):
    return Blocks.of(data, constant(data), 0.0, None)


def vecchia(data):
    return Blocks.of(data, constant(data), 0.0, 20)


def toeplitz(data):
    return Series.of(data, constant(data), 0.0)


def whittle(data):
    return Periodogram.of(data, np.ones(data.shape), 0.0, True)


def problem(objective):
    """A model with two peaks, at random parameters."""
    size, ndim, rng = objective.data.channels, objective.data.ndim, np.random.default_rng(2)
    background = first_background(objective)
    factors = np.stack([0.4 * np.eye(size, dtype=background.factors.dtype)] * 2)
    centres, ones = rng.uniform(0.1, 0.4, (2, ndim)), np.ones(2)
    yes = ones > 0
    peaks = PeakPriors(yes, centres, 0.01 + 0 * centres, ones, factors, ones, ones, yes, yes)
    model = Model(background, peaks, objective.reach)
    like = model.origin(learn_noise=True)
    start = Start(model, like, np.ones(size + (size > 1)), False)
    return (
        Objective_(objective, 1e-9, True, 100, print),
        start,
        0.2 * rng.normal(size=len(like.flat())),
    )


@pytest.mark.parametrize(
    ("make", "data"),
    [
        (exact, observations((40,))),
        (exact, observations((30,), 3, ndim=2)),
        (exact, observations((6, 7), 2, real=False)),
        (vecchia, observations((300,), 2, ndim=1)),
        (vecchia, observations((20, 21))),
        (toeplitz, observations((60,), 2)),
        (whittle, observations((50,), real=False)),
        (whittle, observations((10, 9), 2)),
    ],
)
def test_gradient_equals_differences(make, data):
    task, start, vector = problem(make(data))
    step = 1e-5 * white(len(vector), seed=3)
    up, down = (
        iterate_at(task, start, vector + s).evaluation.regression.restricted for s in (step, -step)
    )
    assert_allclose(iterate_at(task, start, vector).gradient @ step, (up - down) / 2, rtol=1e-5)


@pytest.mark.parametrize("make", [exact, toeplitz])
def test_restricted_likelihood_and_its_periodogram_equal_dense_algebra(make):
    objective = make(observations((60,)))
    seen, y = (
        np.flatnonzero(objective.data.observed),
        objective.data.values[objective.data.observed],
    )
    at = objective.evaluate(0.8 ** objective.lags.nodes[0][:, None, None], np.array([0.1]))
    matrix = 0.8 ** np.abs(seen[:, None] - seen) + 0.1 * np.eye(len(seen))
    # The likelihood of the differences, which the mean does not touch, up to a constant.
    contrasts = np.diff(np.eye(len(seen)), axis=0)
    expected = multivariate_normal(cov=contrasts @ matrix @ contrasts.T).logpdf(contrasts @ y)
    assert_allclose(at.regression.restricted, expected - np.log(2 * np.pi) / 2)

    band, precision = Band.of(objective, None), np.linalg.inv(matrix)
    waves, weights = np.exp(-2j * np.pi * np.outer(band.frequencies()[0], seen)), precision.sum(1)
    residual = precision @ (y - weights @ y / weights.sum())
    power = np.abs(waves @ residual) ** 2 + np.abs(waves @ weights) ** 2 / weights.sum()
    found = Residuals.of(objective, band, at.slope, objective.precision(at)).ratios[:, 0, 0]
    assert_allclose(found, power / ((waves @ precision) * waves.conj()).sum(1).real, rtol=1e-6)


@pytest.mark.parametrize(
    ("days", "expected"),
    [(7, 1 / (8.5 * np.pi) ** 2), (3, (np.sin(3 * np.pi / 7) / (3 * np.sin(np.pi / 7))) ** 2)],
)
def test_the_sidelobe_is_that_of_dirichlets_kernel(days, expected):
    observed = (np.arange(2048) % 7 < days)[:, None]
    missing = int((~observed).sum())
    data = Observations(1.0 * observed, observed, np.zeros(1), np.ones(1), None, missing)
    assert_allclose(Band.of(whittle(data), None).sidelobe, expected, rtol=0.1)


def test_toeplitz_information_equals_the_dense_one():
    data, results = observations((60,), 2), []
    for make in (exact, toeplitz):
        task, start, vector = problem(make(data))
        results.append(information_at(task, start, iterate_at(task, start, vector)))
    for dense, fast in zip(*results, strict=True):
        assert_allclose(fast, dense, atol=1e-7 * np.abs(dense).max())


def test_numpy_transform_equals_jaxs():
    knots, tau = (
        np.array([-0.2, -0.1, 0, 0.1, 0.1001, 0.3, 0.5, 0.5, 0.5]),
        np.r_[0, np.geomspace(1e-3, 1e5, 50)],
    )
    assert_allclose(
        portable_basis_transform(tau, knots, 3), bsjax.acf_basis(tau, knots, 3), atol=1e-14
    )
