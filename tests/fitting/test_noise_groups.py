"""`noise_groups` estimates one noise variance per label; checked against dense algebra."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import bsjax
from benchmarks import radial_and_noise_groups

N = 160
RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, N, N))
LABELS = RNG.choice(["precise", "coarse"], N)
KNOWN = RNG.uniform(0.001, 0.004, N)
ERRORS = RNG.normal(size=N) * np.sqrt(KNOWN + np.where(LABELS == "coarse", 0.5, 0.02))
KERNEL = bsjax.SplineKernel([0, 0.04, 0.08], [20.0, 5.0], degree=0)
Y = RNG.multivariate_normal(np.zeros(N), np.asarray(KERNEL.gram(X)), method="eigh") + ERRORS


@pytest.fixture(scope="module")
def automatic():
    return bsjax.fit(Y, x=X, noise=KNOWN, noise_groups=LABELS)


@pytest.mark.slow
def test_a_given_kernel_reaches_the_dense_maximum():
    fit = bsjax.fit(Y, KERNEL, x=X, mean=0.0, noise=KNOWN, noise_groups=LABELS)
    lags = X[:, None] - X
    bands = np.diff([top * np.sinc(2 * top * lags) for top in (0, 0.04, 0.08)], axis=0)
    parts = np.array([*bands, np.diag(LABELS == "coarse"), np.diag(LABELS == "precise")])

    def loss(logs):
        covariance = np.tensordot(np.exp(logs), parts, 1) + np.diag(KNOWN)
        return -scipy.stats.multivariate_normal.logpdf(Y, cov=covariance)

    best = scipy.optimize.minimize(loss, np.log([20, 5, 0.5, 0.02]))
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-4)
    assert_allclose(fit.noise, np.exp(best.x[2:]), rtol=1e-2)
    lower, upper = fit.acf_interval(0.0)
    assert lower < fit.kernel.variance < upper


def test_the_automatic_model_finds_both_variances_and_uses_them_in_leave_one_out(automatic):
    assert_allclose(automatic.noise, [0.5, 0.02], rtol=0.4)
    assert "coarse: 0." in str(automatic)
    file = io.BytesIO()
    bsjax.save(file, automatic)
    loaded = bsjax.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.noise, automatic.noise)
    noise = KNOWN + np.asarray(automatic.noise)[1 * (LABELS == "precise")]
    precision = np.linalg.inv(np.asarray(automatic.kernel.gram(X)) + np.diag(noise))
    precision -= np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
    assert_allclose(loaded.leave_one_out().variance, 1 / np.diag(precision), rtol=1e-3)


def test_later_data_take_the_variance_of_their_labels(automatic):
    again = automatic.condition(Y, X, noise=KNOWN, noise_groups=LABELS)
    assert_allclose(again.predict(X[:5]), automatic.predict(X[:5]), atol=1e-4)
    rows = LABELS == "precise"
    part = automatic.condition(Y[rows], X[rows], noise=KNOWN[rows], noise_groups=LABELS[rows])
    assert_allclose(part.noise, automatic.noise)
    assert np.median(part.predict(X[rows]).variance) < automatic.noise[1]
    with pytest.raises(ValueError, match="pass y's as noise_groups"):
        automatic.condition(Y, X)
    with pytest.raises(ValueError, match="label 'new'"):
        automatic.condition(Y, X, noise_groups=["new"] * N)
    with pytest.raises(ValueError, match="pass y's as noise="):
        automatic.condition(Y, X, noise_groups=LABELS)


def test_channels_records_and_lattices_keep_each_values_label():
    times = np.random.default_rng(1).permutation(N + 20)[:N]
    is_coarse = LABELS == "coarse"
    y = (
        np.sin(times / 9)[:, None]
        + np.c_[ERRORS, 3 * np.where(is_coarse, 0.1, 1) * RNG.normal(size=N)]
    )
    fit = bsjax.fit(pd.DataFrame(y, pd.Index(times, name="t")), noise_groups=LABELS)
    # On a grid, white noise that all groups share could as well be part of the spectrum.
    assert_allclose(fit.noise[0] - fit.noise[1], [0.5 - 0.02, 0.09 - 9], rtol=0.3)
    parts = (np.split(array, [70]) for array in (Y, X, LABELS))
    values, x, labels = parts
    fit = bsjax.fit(values, x=x, noise_groups=labels, replicates=True)
    assert_allclose(fit.noise, [0.5, 0.02], rtol=0.5)


def test_one_label_adds_one_estimated_variance_to_the_known_noise():
    fit = bsjax.fit(Y, x=X, noise=0.1, noise_groups="all")
    assert_allclose(fit.noise + 0.1, [ERRORS.var()], rtol=0.25)
    assert_allclose(fit.condition(Y, X).leave_one_out(), fit.leave_one_out(), rtol=1e-6)


def test_a_loaded_fit_keeps_the_known_noise_beneath_its_groups(tmp_path):
    fit = bsjax.fit(Y, x=X, noise=0.01, noise_groups=LABELS)
    bsjax.save(tmp_path / "fit.npz", fit)
    again = bsjax.load(tmp_path / "fit.npz").condition(Y, X, noise_groups=LABELS)
    assert_allclose(again.leave_one_out(), fit.leave_one_out(), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise_groups": LABELS[1:]}, "noise_groups must be one label.*another length"),
        ({"noise_groups": [None, *LABELS[1:]]}, "lacks a label"),
        ({"noise_groups": [np.nan, *LABELS[1:]]}, "lacks a label"),
        ({"noise_groups": np.arange(N)}, "160 distinct labels"),
        ({"noise_groups": pd.Series(LABELS)[::-1]}, "noise_groups has y's labels in another order"),
        ({"noise_groups": LABELS, "method": "whittle"}, "cannot tell noise_groups apart"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        bsjax.fit(pd.Series(Y), **arguments)
    with pytest.raises(ValueError, match="noise_groups must be concrete"):
        jax.jit(lambda labels: bsjax.fit(Y, noise_groups=labels))(np.arange(N) % 2)


@pytest.mark.slow
def test_bands_cover_the_years_that_were_read_by_hand():
    assert (
        0.9
        <= np.mean([radial_and_noise_groups.well(seed, has_groups=True) for seed in range(3)])
        <= 0.98
    )


def test_later_data_may_hold_only_the_whole_numbers_among_the_labels():
    labels = np.where(LABELS == "coarse", 1.0, 1.5)
    fit = bsjax.fit(Y, x=X, noise_groups=labels)
    rows = labels == 1
    assert_allclose(fit.condition(Y[rows], X[rows], noise_groups=labels[rows]).noise, fit.noise)
