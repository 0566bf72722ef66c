"""A fit of stations with a given kernel: its predictions against dense algebra."""

import pathlib

import jax
import numpy as np
import pytest

import bsjax
from tests.stations import network

RNG = np.random.default_rng(0)
SITES = RNG.uniform(0, 100, (4, 2))
HEIGHTS = np.array([0.0, 3, 1, 7])
FORCING = RNG.normal(size=40)
COVARIATES = np.stack(np.broadcast_arrays(FORCING[:, None], HEIGHTS), -1)
Y = network.draw(RNG, 40, SITES) + [0.2, 0.4, 0.3, 0.5] * RNG.normal(size=(40, 4))
Y = network.with_gaps(RNG, Y + [5, 7, 4, 6] + COVARIATES @ [0.5, -0.6])
NEW_SITES = np.array([[50.0, 50], [120, 10], SITES[2]])
NEW_HEIGHTS = np.array([2.0, 9, 1])


def starting_kernel():
    edges = np.linspace(-1, 1, 5)
    return bsjax.TensorProductKernel([edges, edges / 70, edges / 70], degree=1)


@pytest.fixture(scope="module")
def fit():
    arguments = {"spacing": network.STEP, "covariates": COVARIATES, "smoothing": 1.0}
    return bsjax.fit(Y, starting_kernel(), sites=SITES, **arguments)


def new_covariates(times):
    return np.stack(np.broadcast_arrays(np.cos(times)[:, None], NEW_HEIGHTS), -1)


def dense_prediction(fit, times):
    columns = np.r_[COVARIATES.reshape(-1, 2), new_covariates(times).reshape(-1, 2)]
    terms = np.insert(columns, 0, 1, 1)
    return network.conditioned(fit, Y, SITES, network.points(times, NEW_SITES), terms)


@pytest.mark.slow
def test_the_order_of_sites_does_not_change_their_noise():
    # Without noise in the data, only the prior keeps each noise estimate off zero.
    y = network.draw(np.random.default_rng(1), 40, SITES[:3])
    forward, backward = (
        bsjax.fit(
            y[:, order], starting_kernel(), sites=SITES[order], spacing=network.STEP, smoothing=1.0
        )
        for order in ([0, 1, 2], [2, 1, 0])
    )
    np.testing.assert_allclose(forward.noise, backward.noise[::-1], rtol=0.01)
    assert forward.noise.min() > 1e-4


@pytest.mark.slow
def test_each_site_has_a_mean_and_a_noise(fit):
    assert fit.converged
    assert fit.mean.shape == fit.noise.shape == (4,)
    assert fit.regression.coefficients[1] == pytest.approx(0.5, abs=0.15)
    # Only four sites tell of the heights' effect, however many times there are.
    assert fit.regression.standard_errors[2] > 0.1


@pytest.mark.slow
def test_predictions_are_universal_kriging(fit):
    times = np.array([-1.0, 3.2, 10, 19.5, 21, 500])
    targets = {"sites": NEW_SITES, "covariates": new_covariates(times)}
    mean, covariance = dense_prediction(fit, times)
    found = fit.predict(times, **targets)
    np.testing.assert_allclose(found.mean, mean.reshape(6, 3), atol=1e-3)
    np.testing.assert_allclose(found.variance.ravel(), covariance.diagonal(), rtol=1e-3)
    np.testing.assert_allclose(fit.predict_covariance(times, **targets), covariance, atol=1e-3)
    traced = jax.jit(lambda fit, times: fit.predict(times, **targets))(fit, times)
    np.testing.assert_allclose(traced, found, atol=1e-9)


def test_the_default_sites_are_the_stations(fit):
    times = network.STEP * np.arange(40)
    at_stations = fit.predict(times, covariates=COVARIATES)
    np.testing.assert_allclose(
        at_stations, fit.predict(times, sites=SITES, covariates=COVARIATES), 1e-9
    )
    one = fit.predict(times, sites=list(SITES[1]), covariates=COVARIATES[:, 1:2])
    np.testing.assert_allclose(one.mean[:, 0], at_stations.mean[:, 1])
    assert fit.predict(times[:0], covariates=COVARIATES[:0]).mean.shape == (0, 4)


@pytest.mark.slow
@pytest.mark.parametrize("is_on_grid", [False, True])
def test_draws_have_the_predictions_mean_and_covariance(fit, is_on_grid, monkeypatch):
    if is_on_grid:
        monkeypatch.setattr("bsjax._process.stations.MOST_JOINT_TARGETS", 0)
    times = np.array([-1.0, 10, 10.5, 21])
    targets = {"sites": NEW_SITES, "covariates": new_covariates(times)}
    keys = jax.random.split(jax.random.key(0), 2000)
    draws = np.asarray(jax.vmap(lambda key: fit.sample(key, times, **targets))(keys))
    mean, covariance = dense_prediction(fit, times)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.reshape(2000, -1) - mean).T)
    assert abs(white.mean(1)).max() < 0.1
    np.testing.assert_allclose(np.cov(white), np.eye(12), atol=0.13)


@pytest.mark.slow
def test_derivatives_match_differences_and_components_leave_out_the_mean(fit):
    def mean_at(time, **options):
        covariates = new_covariates(np.zeros(1))
        return fit.predict([time], sites=NEW_SITES, covariates=covariates, **options).mean

    slope = (mean_at(7.1001) - mean_at(7.0999)) / 2e-4
    np.testing.assert_allclose(mean_at(7.1, derivative=(1, 0, 0)), slope, rtol=1e-5)
    rest = mean_at(7.1) - mean_at(7.1, component=fit.kernel)
    np.testing.assert_allclose(rest[0, 2], fit.mean[2] + fit.regression.coefficients[1:].sum())


def test_a_saved_fit_predicts_alike(fit, tmp_path):
    bsjax.save(tmp_path / "fit.npz", fit)
    loaded = bsjax.load(tmp_path / "fit.npz")
    targets = {"sites": NEW_SITES, "covariates": new_covariates(np.ones(1))}
    np.testing.assert_array_equal(loaded.predict([1.0], **targets), fit.predict([1.0], **targets))
    np.testing.assert_array_equal(loaded.leave_one_out(), fit.leave_one_out())
    assert repr(loaded) == repr(fit)
    assert np.load(tmp_path / "fit.npz")["version"] == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y": Y.T}, "Transpose y"),
        ({"sites": SITES[:3]}, r"shape \(times, 3\)"),
        ({"sites": SITES * [1, 0]}, "column 1 is constant"),
        ({"sites": SITES * [1, np.nan]}, "sites must be finite"),
        ({"y": Y * [1, 1, np.nan, 1]}, "site 2 is all missing"),
        ({"y": Y * [1, 1, 1, 0]}, "site 3 is constant"),
        ({"x": np.arange(40)}, "x has no place"),
        ({"noise": np.ones(3)}, "one variance for each of the 4"),
        ({"noise": np.ones(40)}, r"broadcasts to the shape \(40, 4\)"),
        ({"covariates": np.ones(7)}, "a row for each of the 40 times"),
        ({"method": "whittle"}, "needs a grid in space"),
        ({"y": np.tile(Y, (20, 1)), "method": "gaussian"}, "limit of 2,048"),
        ({"replicates": True}, "each of its records, must have the shape"),
        ({"y": Y.reshape(2, 20, 4)}, "pass replicates=True"),
        ({"y": Y[:, None], "replicates": True}, "2 in a record"),
        ({"y": [Y, Y[:, :3]], "replicates": True}, "In record 1: sites has 4 rows"),
        ({"periods": [1.5]}, "at least two steps"),
        ({"kernel": bsjax.SplineKernel(bsjax.uniform_knots(4, 3), degree=3)}, "must have 3 axes"),
        ({"y": np.ones((5, 401)), "sites": np.arange(401)}, "limit of 400"),
        ({"y": np.tile(Y, (100, 1)), "neighbours": 3000}, "Use fewer neighbours: at most"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        bsjax.fit(**{"y": Y, "sites": SITES} | arguments)


def test_a_file_of_stations_still_opens():
    loaded = bsjax.load(pathlib.Path(__file__).parents[1] / "fixtures" / "v3_stations.npz")
    mean, variance = network.conditioned(loaded, Y, SITES, np.array([[20.0, 50, 50]]))
    found = loaded.predict([20.0], sites=[[50.0, 50]])
    np.testing.assert_allclose(np.ravel(found), [mean[0], variance[0, 0]], rtol=1e-3)


def test_sites_are_refused_by_other_fits():
    with pytest.raises(ValueError, match="for a fit of stations"):
        bsjax.fit(FORCING).predict([1.0], sites=SITES)
