"""Trends, covariates and replicates, against dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bsjax
from benchmarks import trends_and_outliers
from tests.fitting.dense import Dense, gram
from tests.inference.oracles import white

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")
KNOTS = bsjax.uniform_knots(1, 1)
TARGETS = np.array([3.0, 20.5, 61.0, 64.0])


def red(shape, seed=0, real=True):
    return lfilter([1], [1, -0.7], white(shape, seed=seed, real=real), axis=0)


def powers(x, degree):
    return np.vander(x, degree + 1, increasing=True)


def with_gaps(y, share=0.1):
    return np.where(np.random.default_rng(5).random(y.shape) < share, np.nan, y)


@pytest.mark.parametrize("layout", ["grid", "points", "complex channels", "shifted channels"])
def test_a_varying_mean_equals_generalised_least_squares(layout):
    n, is_complex = 160 if layout == "shifted channels" else 60, "complex" in layout
    t = (
        np.sort(np.random.default_rng(1).uniform(0, n, n)).round(1) + np.arange(n) / 10
        if layout == "points"
        else np.arange(float(n))
    )
    z, z_new = 1e6 + white((n, 1), seed=2), 1e6 + white((4, 1), seed=3)
    y = red((n, 2), real=not is_complex) + (0.1 * t + 2 * z[:, 0] - 2e6)[:, None]
    if layout == "shifted channels":
        y[:, 1] = np.roll(red((n, 2))[:, 0], 9) + 0.3 * white(n, seed=4) - 0.2 * t
    y = with_gaps(y if "channels" in layout else y[:, 0])
    fit = bsjax.fit(y, x=t if layout == "points" else None, trend=2, covariates=z)
    assert (getattr(fit.kernel, "delays", None) is not None) == (layout == "shifted channels")
    assert fit.regression.names == ("constant", "t", "t^2", "covariate 0")

    # The oracle could not take the covariate's offset, which moves only the constant.
    centred = bsjax.fit(y, x=t if layout == "points" else None, trend=2, covariates=z - 1e6)
    assert_allclose(fit.regression.coefficients[1:], centred.regression.coefficients[1:], rtol=1e-4)
    assert_allclose(fit.mean, centred.mean - 1e6 * centred.regression.coefficients[-1], rtol=1e-4)
    dense = Dense(centred.kernel, [(t, y, np.hstack([powers(t, 2), z - 1e6]))], centred.noise)
    dense.check(centred, 1e-4)
    if layout in {"grid", "complex channels"}:
        X = np.hstack([powers(TARGETS, 2), z_new - 1e6])
        dense.check_prediction(fit, TARGETS, X, 1e-3, is_joint=True, covariates=z_new)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["trend", "list"])
def test_a_given_kernel_maximises_the_restricted_likelihood(form):
    lengths = [60] if form == "trend" else [30, 45, 12]
    records = [
        (t := np.arange(float(n)), with_gaps(red(n, n)) + 0.1 * t, powers(t, 1)) for n in lengths
    ]
    y = [y for _, y, _ in records] if form == "list" else records[0][1]
    fit = bsjax.fit(y, bsjax.SplineKernel(KNOTS, degree=1), trend=1, replicates=form == "list")
    dense = Dense(fit.kernel, records)
    dense.check(fit)
    dense.check_prediction(
        fit, TARGETS, powers(TARGETS, 1), **({"replicate": 1} if form == "list" else {})
    )

    def loss(logs):
        return -Dense(bsjax.SplineKernel(KNOTS, np.exp(logs), degree=1), records).log_likelihood(
            True
        )

    start = np.log(np.asarray(fit.kernel.coefficients))
    best = scipy.optimize.minimize(loss, start + 0.2, method="Nelder-Mead", options={"fatol": 1e-5})
    assert_allclose(-dense.log_likelihood(True), best.fun, atol=1e-4)

    # The interval's width, against the inverse of the exact information.
    parts = [Dense(bsjax.SplineKernel(KNOTS, unit, degree=1), records, 1.0) for unit in np.eye(3)]
    slopes = [part.K - np.eye(len(part.K)) for part in parts]
    information = [[np.trace(dense.W @ a @ dense.W @ b) / 2 for a in slopes] for b in slopes]
    gains = np.array([derivative[0, 0] for derivative in slopes])
    lower, upper = fit.acf_interval(0.0)
    error = np.sqrt(gains @ np.linalg.solve(information, gains))
    assert_allclose((upper - lower) / 2, 1.96 * error, rtol=0.25)


def test_whittle_fits_of_a_field_get_their_trend_by_least_squares_too():
    cells = np.indices((26, 25)).reshape(2, -1).T * [[1.0, 2.0]]
    y = red((26, 25)) + (cells @ [0.3, -0.1]).reshape(26, 25)
    fit = bsjax.fit(y, spacing=(1, 2), trend=1)
    assert (fit.method, fit.regression.names) == ("debiased_whittle", ("constant", "x0", "x1"))
    records = [(cells, y, np.column_stack([np.ones(len(cells)), cells]))]
    Dense(fit.kernel, records, gram=lambda kernel, a, b: np.asarray(kernel.gram(a, b))).check(fit)


def test_a_known_mean_fixes_the_intercept_of_the_trend():
    t = 100 + np.arange(60.0)
    y = pd.Series(red(60) + 5 + 0.1 * t, pd.Index(t, name="year"))
    fit = bsjax.fit(y, mean=5.0, trend=1)
    assert (fit.regression.names, float(fit.mean)) == (("year",), 5)
    dense = Dense(fit.kernel, [(t, y.to_numpy() - 5, t[:, None])])
    assert_allclose(fit.regression.coefficients, dense.beta, rtol=1e-6)


def test_covariates_are_matched_by_name():
    table = pd.DataFrame({"heat": white(60, seed=1), "rain": white(60, seed=2)})
    fit = bsjax.fit(red(60) + 3 * table["rain"], covariates=table)
    assert "rain: " in repr(fit) and abs(fit.regression.coefficients[2] - 3) < 0.3
    same = fit.predict(TARGETS, covariates=table[:4].to_numpy())
    assert_allclose(fit.predict(TARGETS, covariates=table[["rain", "heat"]][:4]), same)
    for covariates, message in [
        (None, "has the covariates"),
        (table[["heat"]][:4], "Add 'rain'"),
        (table[:4].assign(heat=np.nan), "'heat' has 4 missing"),
        (table[:3], r"shape \(4,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(TARGETS, covariates=covariates)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (2 * white(60, seed=1) + 1, "'other' is collinear with .*'heat'"),
        (np.arange(60.0), "'other' is collinear with .*'t'"),
        (np.full(60, 0.1), "'other' is (constant|collinear with 'constant')"),
        (np.r_[np.nan, white(59)], "'other' has 1 missing"),
        (red(60), "explain y exactly"),
    ],
)
def test_a_useless_covariate_is_named(column, message):
    with pytest.raises(ValueError, match=message):
        bsjax.fit(
            red(60), trend=1, covariates=pd.DataFrame({"heat": white(60, seed=1), "other": column})
        )


@pytest.mark.slow
def test_carbon_dioxide_is_forecast_with_its_trend(float32):
    found = trends_and_outliers.carbon_dioxide()
    assert found["RMSE and coverage"][0] < 1.55 and found["RMSE and coverage"][1] >= 0.8
    assert "try trend=1" in found["summary without a trend"]


@pytest.mark.parametrize("layout", ["alike", "long", "own gaps", "own points", "own dates"])
def test_replicates_equal_dense_algebra(layout):
    n, count = (410, 2) if layout == "long" else (30, 3)
    t, options = np.arange(float(n)), {}
    ys, xs = red((n, count, 2)).swapaxes(0, 1), [t] * count
    ys = ys if layout in {"alike", "own gaps"} else ys[..., 0]
    zs = white((count, n, 1), seed=1)
    y = ys = (
        with_gaps(ys)
        if layout == "own gaps"
        else np.where((t == 4).reshape(n, *[1] * (ys.ndim - 2)), np.nan, ys)
    )
    if layout == "own points":
        xs = [t[: n - 5 * r] * (1 + r / 4) for r in range(count)]
        y, zs = (
            [record[: len(x)] for record, x in zip(part, xs, strict=True)] for part in (ys, zs)
        )
        ys, options = y, {"x": xs}
    if layout == "own dates":
        xs = [t + 100 * r for r in range(count)]
        y = [pd.Series(record, x) for record, x in zip(ys, xs, strict=True)]
    fit = bsjax.fit(y, replicates=True, trend=1, covariates=zs, **options)
    records = [(x, y, np.hstack([powers(x, 1), z])) for x, y, z in zip(xs, ys, zs, strict=True)]
    dense = Dense(fit.kernel, records, fit.noise)
    dense.check(fit, 1e-4)
    if layout in {"own gaps", "own dates"}:
        x, z = xs[2][0] + TARGETS / 2, white((4, 1), seed=9)
        dense.check_prediction(
            fit, x, np.hstack([powers(x, 1), z]), 1e-4, covariates=z, replicate=2
        )
    assert f"{count} records of" in repr(fit)


@pytest.mark.slow
def test_twenty_short_trials_beat_their_pooled_sample_acf():
    ours, pooled = trends_and_outliers.trials(draws=8)["ACF errors, ours and pooled"]
    assert ours < 0.8 * pooled


def test_unequal_fields_and_whittles_likelihood_pool_their_records():
    fields = [red((rows, 12), rows) for rows in (40, 55, 48)]
    fit = bsjax.fit(fields, spacing=(1, 1), replicates=True, method="debiased_whittle")
    acf = fit.kernel.acf(np.array([[0.0, 0], [1, 0], [0, 1]]))
    products = [
        (field * field, field[1:] * field[:-1], field[:, 1:] * field[:, :-1]) for field in fields
    ]
    assert_allclose(acf, np.mean([list(map(np.mean, by_lag)) for by_lag in products], 0), atol=0.25)
    assert [mask.shape for mask in fit.outliers] == [field.shape for field in fields]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (red((20, 100)), {}, "replicates=True"),
        (red((100, 80)), {}, "replicates=True"),
        (red(30), {"replicates": True}, "first axis holds the records"),
        ([red(30), red((30, 2))], {"replicates": True}, "record 1 differs .* channels"),
        ([red(30), red(20)], {"replicates": True, "x": np.arange(30.0)}, "In record 1: x has 30"),
        ([red(30), red(20)], {"replicates": True, "x": [np.arange(30.0)] * 3}, "has 3 entries"),
        (
            [red(20), red(30)],
            {"replicates": True, "covariates": [red(20), None]},
            "None for record 1",
        ),
    ],
)
def test_mistaken_records_are_explained(y, options, message):
    with pytest.raises(ValueError, match=message):
        bsjax.fit(y, **options)


def test_predicting_replicates_needs_a_valid_record_number():
    fit = bsjax.fit(red((30, 3)).T, replicates=True)
    for replicate, message in [(None, "Say which one"), (3, "below 3")]:
        with pytest.raises(ValueError, match=message):
            fit.predict(TARGETS, replicate=replicate)
    with pytest.raises(ValueError, match="had one record"):
        bsjax.fit(red(30)).predict(TARGETS, replicate=0)


@pytest.mark.slow
def test_replicates_trend_covariates_and_robust_run_together_under_jit():
    ys, z, t = with_gaps(red((30, 3)).T), white((3, 30, 1), seed=1), np.arange(30.0)
    ys[1, 7] = 40

    @jax.jit
    def run(ys, z, replicate):
        kernel = bsjax.SplineKernel(KNOTS, degree=1)
        fit = bsjax.fit(ys, kernel, replicates=True, trend=1, covariates=z, robust=True)
        return fit, fit.predict(TARGETS, covariates=z[0, :4], replicate=replicate).mean

    fit, mean = run(ys, z, 1)
    assert np.argwhere(np.asarray(fit.outliers)).tolist() == [[1, 7]] and fit.converged
    ys[1, 7] = np.nan
    records = [
        (t, y, np.hstack([powers(t, 1), covariate])) for y, covariate in zip(ys, z, strict=True)
    ]
    expected = Dense(fit.kernel, records, gram=gram).predict(
        TARGETS, np.hstack([powers(TARGETS, 1), z[0, :4]]), 1
    )
    assert_allclose(mean, expected[0], atol=1e-7)
