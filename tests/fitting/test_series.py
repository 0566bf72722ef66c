"""Fits of one gridded series on a given basis. Most tests share one compiled program."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import bsjax
from tests.fitting import oracles
from tests.inference.oracles import BAND, SMOOTH, grid, white

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")

N = 200
X, KERNEL = grid(N), SMOOTH.kernel()
GRAMS = oracles.unit_grams(SMOOTH, X)
Y = SMOOTH.draw(X)
# The likeliest spectrum of a narrow band in faint noise has coefficients at zero.
NARROW = SMOOTH.but(coefficients=np.array([0, 0, 5.0, 0, 0])).draw(X, 1e-2, seed=1)


def fit(y, kernel=KERNEL, **options):
    return bsjax.fit(y, kernel, **{"mean": 0.0} | options)


@pytest.fixture(scope="module")
def plain():
    """The fit of Y with default options, which other fits are compared with."""
    return fit(Y)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.lists(st.floats(-3, 3), min_size=5, max_size=5))
def test_optimum_equals_scipys(seed, logs):
    y = SMOOTH.but(coefficients=np.exp(logs)).draw(X, seed=seed)
    result, (_, best) = fit(y), oracles.dense_optimum(GRAMS, y)
    assert result.converged and result.method == "gaussian"
    assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)


def test_coefficients_reach_zero():
    expected, best = oracles.dense_optimum(GRAMS, NARROW, 0.05)
    result = fit(NARROW, noise=0.05)
    assert np.sum(expected < 1e-9) >= 2
    assert_allclose(result.kernel.coefficients, expected, rtol=1e-4, atol=1e-6)
    assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)
    assert result.noise == 0.05


def test_reports_the_public_likelihood_and_criteria(plain):
    value = bsjax.gaussian_log_likelihood(plain.kernel, Y)
    assert_allclose(plain.log_likelihood, value, rtol=1e-10)
    assert_allclose([plain.aic, plain.bic], np.array([2, np.log(N)]) * 5 - 2 * value)


def test_same_answer_twice_whatever_the_kernels_coefficients(plain):
    again = fit(Y, SMOOTH.but(coefficients=np.array([0, 1e9, 0, 1, 1])).kernel())
    assert_array_equal(again.kernel.coefficients, plain.kernel.coefficients)
    assert again.steps == plain.steps


def test_new_data_do_not_recompile(plain, caplog):
    kernel = SMOOTH.rescaled(x=2.0).kernel()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        fit(white(N, seed=5), kernel, spacing=2.0, noise=0.1, mean=0.3, max_steps=77)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(("y", "x"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6), (1e-6, 1e-6)])
def test_rescaling_rescales_the_answer(plain, y, x):
    result, lags = fit(y * Y, SMOOTH.rescaled(x=x).kernel(), spacing=x), np.arange(6.0)
    assert_allclose(result.kernel.coefficients / y**2 / x, plain.kernel.coefficients, rtol=1e-7)
    assert_allclose(result.log_likelihood + N * np.log(y), plain.log_likelihood)
    assert_allclose(np.array(result.acf_interval(lags * x)) / y**2, plain.acf_interval(lags), 1e-6)


@pytest.mark.slow
def test_jit_and_vmap_equal_eager_and_flag_bad_data():
    good = np.stack([Y, NARROW, white(N)])
    few = np.where(np.arange(N) < 2, Y, np.nan)
    bad = np.stack([0 * Y, 0 * Y + 0.1, np.nan * Y, np.where(Y > 2, np.inf, Y), few, Y, Y])
    # The last two have a spacing that is negative, and one that the basis does not cover.
    spacings = np.array([1.0] * 8 + [-1.0, 0.3])
    batched = jax.jit(jax.vmap(lambda y, spacing: fit(y, spacing=spacing)))
    batch = batched(np.concatenate([good, bad]), spacings)
    assert_array_equal(batch.converged, [True] * 3 + [False] * 7)
    assert np.isnan(batch.log_likelihood[3:]).all()
    assert np.isnan(batch.kernel.coefficients[3:]).all()
    for i, eager in enumerate(map(fit, good)):
        assert_allclose(batch.kernel.coefficients[i], eager.kernel.coefficients, 1e-4, 1e-7)
        assert_allclose(batch.bic[i], eager.bic)
    assert "converged" in repr(batch)
    with pytest.raises(ValueError, match="batch of fits"):
        batch.acf_interval(0.0)


def test_a_fit_of_abstract_shapes_has_a_repr(plain):
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), plain)
    assert "gaussian" in repr(shapes)


def test_warns_when_the_steps_run_out():
    with pytest.warns(RuntimeWarning, match="max_steps=1 ") as caught:
        result = fit(Y, max_steps=1)
    assert not result.converged and result.steps == 1 and caught[0].filename == __file__
    assert "NO, after 1 steps" in repr(result)


def test_progress_goes_to_standard_error_on_request(capsys):
    fit(Y, progress=False)
    assert capsys.readouterr() == ("", "")
    result = fit(Y, progress=True)
    out, err = capsys.readouterr()
    assert not out and f"step {result.steps}," in err and err.endswith("\n")
    assert "compiling" in err and err.startswith("\r") and err.count("\n") == 1


def test_warm_start_begins_at_the_kernel_and_can_leave_zero(plain):
    assert fit(Y, plain.kernel, warm_start=True).steps <= 1
    kernel = SMOOTH.but(coefficients=np.array([1e3, 0, 1, 0, 1e-14])).kernel()
    assert_allclose(fit(Y, kernel, warm_start=True).log_likelihood, plain.log_likelihood)


def test_smoothing_is_the_documented_penalty():
    results = [fit(Y, smoothing=weight) for weight in (0.5, 20.0, 1e6)]
    for result in results[:2]:
        expected = oracles.penalised_optimum(GRAMS, Y, float(result.smoothing))
        assert_allclose(result.kernel.coefficients, expected, rtol=2e-3)
    freedom = [float(result.degrees_of_freedom) for result in results]
    assert 5 > freedom[0] > freedom[1] > freedom[2] == pytest.approx(1, abs=0.01)


def test_intervals_follow_the_dense_information(plain):
    weights, z = np.asarray(plain.kernel.coefficients), norm.ppf(0.95)
    covariance = oracles.inverse_information(GRAMS, weights)
    lags, omega = np.arange(6.0), np.linspace(0.02, 0.48, 6)

    def errors(rows):
        return np.sqrt(np.einsum("pi,pq,qi->i", rows, covariance, rows))

    rows = GRAMS[:, :6, 0]
    lower, upper = np.array(plain.acf_interval(lags, 0.9))
    assert_allclose((upper + lower) / 2, weights @ rows)
    assert_allclose((upper - lower) / 2, z * errors(rows), rtol=0.05)
    aliases = (omega + np.arange(-1, 2)[:, None]).reshape(-1, 1)
    rows = np.stack(
        [SMOOTH.but(coefficients=u).psd(aliases).reshape(3, 6).sum(0) for u in np.eye(5)]
    )
    lower, upper = np.array(plain.psd_interval(omega, 0.9))
    assert_allclose(np.sqrt(upper * lower), weights @ rows)
    assert_allclose(np.log(upper / lower) / 2, z * errors(rows) / (weights @ rows), rtol=0.05)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, [0.5, 0.9]])
def test_refuses_a_bad_level(plain, level):
    with pytest.raises(ValueError, match="level"):
        plain.psd_interval(0.1, level)


def test_whiteness_is_calibrated_and_sees_a_missed_line():
    p_values = np.array([fit(SMOOTH.draw(X, seed=seed)).whiteness for seed in range(60)])
    assert np.mean(p_values < 0.05) < 0.15 and 0.3 < np.median(p_values) < 0.7
    assert fit(Y + 3 * np.sin(1.8 * X[:, 0])).whiteness < 1e-3


def test_padding_does_not_narrow_intervals(plain):
    padded, lags = fit(np.pad(Y, (150, 400), constant_values=np.nan)), np.arange(6.0)
    assert_allclose(padded.acf_interval(lags), plain.acf_interval(lags))
    assert_allclose(padded.bic, plain.bic)
    assert_allclose(padded.predict(lags + 150.5), plain.predict(lags + 0.5))


@pytest.mark.parametrize("order", [1, -1])
def test_a_time_series_is_named_and_predicted_at_times(plain, order):
    times = pd.date_range("2020-03-01", periods=N, freq="D")
    result = fit(pd.Series(Y + 50, times, name="level\x1b[0m\n")[::order], mean=50.0)
    ahead = np.array([-2, 0.5, 3, 199.5, 201, 900])
    model = SMOOTH.but(coefficients=np.asarray(plain.kernel.coefficients))
    mean, variance = model.predict(Y, X, ahead, 0.0)
    prediction = result.predict(times[0] + pd.to_timedelta(ahead, "D"))
    assert_allclose(prediction, (mean + 50, variance), atol=1e-7)
    assert r"level\x1b[0m\n" in repr(result) and "spacing 1 day\n" in repr(result)
    with pytest.raises(TypeError, match="times"):
        result.predict(ahead)


def test_gaps_and_noise_for_each_observation_follow_a_falling_index():
    y, noise = Y.copy(), np.linspace(0.01, 1, N)
    y[10:40] = noise[10:40] = np.nan
    result = fit(pd.Series(y, X[:, 0])[::-1], noise=noise[::-1])
    _, best = oracles.dense_optimum(GRAMS, y, np.nan_to_num(noise))
    assert_allclose(result.log_likelihood, best, rtol=0, atol=1e-6)


def whittle_problem(y, taper, debiased=True):
    window = np.where(np.isnan(y), 0, taper)
    transform = np.fft.fft(np.diag(window / np.linalg.norm(window)), axis=0)
    if debiased:
        design = ((transform @ GRAMS) * transform.conj()).sum(-1).real
    else:
        omega = np.fft.fftfreq(N)[:, None]
        models = [SMOOTH.but(coefficients=unit) for unit in np.eye(5)]
        design = np.array([sum(m.psd(omega + a)[:, 0, 0] for a in (-1, 0, 1)) for m in models])
    return design, np.abs(transform @ np.nan_to_num(y)) ** 2


@pytest.mark.parametrize("taper", [None, np.hanning(N + 2)[1:-1]], ids=["untapered", "tapered"])
@pytest.mark.parametrize("method", ["whittle", "debiased_whittle"])
def test_whittle_optimum_equals_scipys(method, taper):
    result, debiased = fit(Y, method=method, taper=taper), method != "whittle"
    problem = whittle_problem(Y, 1.0 if taper is None else taper, debiased)
    expected, best = oracles.whittle_optimum(*problem)
    public = bsjax.whittle_log_likelihood(result.kernel, Y, debiased=debiased, taper=taper)
    assert_allclose(result.kernel.coefficients, expected, rtol=1e-3)
    assert_allclose([result.log_likelihood, public], best, rtol=0, atol=1e-6)


def test_whittle_with_gaps_has_the_intervals_of_the_sandwich_estimator():
    y = np.where(np.random.default_rng(0).random(N) < 0.3, np.nan, Y)
    result = fit(y, method="debiased_whittle")
    design, periodogram = whittle_problem(y, 1.0)
    weights = oracles.whittle_optimum(design, periodogram)[0]
    assert_allclose(result.kernel.coefficients, weights, rtol=1e-3, atol=1e-6)
    # The score is a quadratic form in the data, so its covariance is a trace.
    seen, expected = ~np.isnan(y), weights @ design
    transform = np.fft.fft(np.diag(seen / np.sqrt(seen.sum())), axis=0)
    forms = (transform.conj().T @ ((design / expected**2)[..., None] * transform)).real / 2
    products = forms @ np.tensordot(weights, GRAMS, 1)
    rows = np.linalg.solve((design / expected**2) @ design.T / 2, GRAMS[:, :6, 0])
    variances = 2 * np.einsum("pi,pab,qba,qi->i", rows, products, products, rows, optimize=True)
    lower, upper = result.acf_interval(np.arange(6.0))
    assert_allclose((upper - lower) / 2, norm.ppf(0.975) * np.sqrt(variances), rtol=0.15)


OPTIMISERS = {
    "adam": optax.adam(0.05),
    "lbfgs": optax.lbfgs(),
    "rmsprop": optax.rmsprop(0.05),
    "polyak": optax.polyak_sgd(),
    "accumulated": optax.MultiSteps(optax.sgd(0.3), 2),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_optax_optimisers_reach_the_optimum_in_any_units(name):
    _, best = oracles.whittle_optimum(*whittle_problem(Y, 1.0))
    for scale in (1e-3, 1e3):
        result = fit(scale * Y, method="debiased_whittle", optimizer=OPTIMISERS[name])
        assert_allclose(result.log_likelihood + N * np.log(scale), best, rtol=0, atol=1e-6)
        assert result.steps < 1000


def test_equivalent_arguments_give_identical_pytrees():
    plain = fit(Y, smoothing=2.0**32)
    with pytest.warns(UserWarning, match="neighbours has no effect"):
        respelt = fit(Y, smoothing=2**32, method="gaussian", neighbours=10)
    jax.tree.map(assert_array_equal, plain, respelt)


def test_optimisers_that_cannot_work_are_refused_by_name():
    for name, optimizer in [
        ("lookahead", optax.lookahead(optax.sgd(0.1), 5, 0.5)),
        ("sophia", optax.contrib.sophia(0.1)),
    ]:
        with pytest.raises(TypeError, match=name):
            fit(Y, optimizer=optimizer)


def test_the_evidence_smooths_white_noise_more_than_a_steep_spectrum():
    flat, steep = (fit(y, method="debiased_whittle", smoothing="auto") for y in (white(N), NARROW))
    assert flat.smoothing > 10 * steep.smoothing
    assert flat.degrees_of_freedom < 3 < steep.degrees_of_freedom


def test_noise_is_estimated_on_request():
    kernel, y = BAND.kernel(), BAND.draw(X, 0.3)
    result = fit(y, kernel, method="debiased_whittle", noise="estimate")
    transform = np.fft.fft(np.eye(N), norm="ortho")
    design = ((transform @ oracles.unit_grams(BAND, X)) * transform.conj()).sum(-1).real
    expected, _ = oracles.whittle_optimum(np.vstack([design, np.ones(N)]), abs(transform @ y) ** 2)
    assert_allclose([*result.kernel.coefficients, result.noise], expected, rtol=1e-3)


def test_learnt_knots_stay_ordered_and_fit_no_worse():
    fixed = fit(NARROW, method="debiased_whittle")
    free = fit(NARROW, method="debiased_whittle", learn_knots=True)
    knots = np.asarray(free.kernel.knots)
    assert np.all(np.diff(knots) > 0) and not np.allclose(knots, KERNEL.knots)
    assert_array_equal(knots[[0, 1, -2, -1]], SMOOTH.knots[0][[0, 1, -2, -1]])
    assert free.log_likelihood > fixed.log_likelihood
    assert_allclose(free.log_likelihood, bsjax.whittle_log_likelihood(free.kernel, NARROW))


def test_float32_converges_stays_float32_and_survives_a_large_mean(float32):
    result = bsjax.fit(Y + 1e6, SMOOTH.in_float32().kernel())
    expected, best = oracles.dense_optimum(GRAMS, Y - Y.mean())
    assert {leaf.dtype for leaf in jax.tree.leaves(result)} <= set(map(jnp.dtype, "fi?"))
    assert_allclose(result.kernel.coefficients, expected, rtol=5e-3)
    assert_allclose(result.log_likelihood, best, rtol=1e-5)
    assert_allclose(result.mean - 1e6, Y.mean(), atol=1e-6)
    assert result.degrees_of_freedom == 6
