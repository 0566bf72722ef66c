"""The automatic model's derivatives and periodogram, against dense algebra and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import bsjax
from bsjax._automatic.backgrounds import first_background
from bsjax._automatic.log_posterior import Fitter, Start, information_at, iterate_at
from bsjax._automatic.model import Model
from bsjax._automatic.peaks import no_peaks
from bsjax._automatic.residuals import Band, Residuals
from bsjax._linalg.portable import setting
from bsjax._splines.transform import portable_basis_transform
from tests.inference.likelihoods import (
    block_vecchia,
    dataset,
    dense,
    plain_observations,
    toeplitz,
    whittle,
)
from tests.inference.oracles import white


@pytest.fixture(autouse=True)
def _on_numpy():
    with setting(np, np.dtype(float)):
        yield


def observations(*shape_and_channels, **options):
    """A data set with a constant mean and no known noise."""
    data = dataset(*shape_and_channels, **options)
    return data.replace(
        terms=data.terms[..., :1], noise=data.noise.with_known(0 * data.noise.known)
    )


def problem(likelihood):
    """A model with two peaks, at random parameters."""
    size, ndim, rng = likelihood.data.channels, likelihood.data.ndim, np.random.default_rng(2)
    fitter = Fitter(likelihood, 1e-9, np.zeros(ndim), True, 100, print)
    background = first_background(fitter)
    peaks = no_peaks(2, ndim, background.factors[0])
    peaks = peaks._replace(
        is_used=np.ones(2, bool),
        is_line=np.array([True, False]),
        centres=rng.uniform(0.1, 0.4, (2, ndim)),
        leeway=peaks.leeway + 0.01,
        factors=peaks.factors + 0.4 * np.eye(size),
    )
    model = Model(background, peaks, likelihood.reach)
    template = model.origin(likelihood.data.noise_groups)
    start = Start(model, template, np.ones(size + (size > 1)), False)
    return fitter, start, 0.2 * rng.normal(size=len(template.flat()))


@pytest.mark.parametrize(
    ("make", "data"),
    [
        (dense, observations((40,))),
        (dense, observations((30,), 3, ndim=2)),
        (dense, observations((6, 7), 2, real=False)),
        (block_vecchia, observations((300,), 2, ndim=1)),
        (block_vecchia, observations((20, 21))),
        (toeplitz, observations((60,), 2)),
        (whittle, observations((50,), real=False)),
        (whittle, observations((10, 9), 2)),
    ],
)
def test_gradient_equals_differences(make, data):
    fitter, start, vector = problem(make(data))
    step = 1e-5 * white(len(vector), seed=3)
    up, down = (
        iterate_at(fitter, start, vector + s).log_posterior(0 * step) for s in (step, -step)
    )
    assert_allclose(iterate_at(fitter, start, vector).gradient @ step, (up - down) / 2, rtol=1e-5)


@pytest.mark.parametrize("make", [dense, toeplitz])
def test_restricted_likelihood_and_its_periodogram_equal_dense_algebra(make):
    likelihood = make(observations((60,)))
    seen, y = (
        np.flatnonzero(likelihood.data.observed),
        likelihood.data.values[likelihood.data.observed],
    )
    evaluation = likelihood.evaluate(
        0.8 ** likelihood.lags.nodes[0][:, None, None], np.array([0.1])
    )
    matrix = 0.8 ** np.abs(seen[:, None] - seen) + 0.1 * np.eye(len(seen))
    # The likelihood of the differences, which the mean does not touch, up to a constant.
    contrasts = np.diff(np.eye(len(seen)), axis=0)
    expected = multivariate_normal(cov=contrasts @ matrix @ contrasts.T).logpdf(contrasts @ y)
    assert_allclose(evaluation.estimate.restricted, expected - np.log(2 * np.pi) / 2)

    band, precision = Band.of(likelihood, None), np.linalg.inv(matrix)
    waves, weights = np.exp(-2j * np.pi * np.outer(band.frequencies()[0], seen)), precision.sum(1)
    residual = precision @ (y - weights @ y / weights.sum())
    power = np.abs(waves @ residual) ** 2 + np.abs(waves @ weights) ** 2 / weights.sum()
    found = Residuals.of(
        likelihood, band, evaluation.slope, likelihood.precision_by_lag(evaluation)
    ).ratios[:, 0, 0]
    assert_allclose(found, power / ((waves @ precision) * waves.conj()).sum(1).real, rtol=1e-6)


@pytest.mark.parametrize(
    ("days", "expected"),
    [(7, 0), (3, (np.sin(3 * np.pi / 7) / (3 * np.sin(np.pi / 7))) ** 2)],
)
def test_the_sidelobe_is_what_the_gaps_add_to_dirichlets_kernel(days, expected):
    observed = (np.arange(2048) % 7 < days)[:, None]
    missing = int((~observed).sum())
    data = plain_observations(1.0 * observed, observed, np.zeros(1), np.ones(1), None, missing)
    assert_allclose(Band.of(whittle(data), None).sidelobe, expected, rtol=0.1, atol=1e-6)


def test_toeplitz_information_equals_the_dense_one():
    data, results = observations((60,), 2), []
    for make in (dense, toeplitz):
        fitter, start, vector = problem(make(data))
        results.append(information_at(fitter, start, iterate_at(fitter, start, vector)))
    for slow, fast in zip(*results, strict=True):
        assert_allclose(fast, slow, atol=1e-7 * np.abs(slow).max())


def test_numpy_transform_equals_jaxs():
    knots, tau = (
        np.array([-0.2, -0.1, 0, 0.1, 0.1001, 0.3, 0.5, 0.5, 0.5]),
        np.r_[0, np.geomspace(1e-3, 1e5, 50)],
    )
    assert_allclose(
        portable_basis_transform(tau, knots, 3), bsjax.acf_basis(tau, knots, 3), atol=1e-14
    )
