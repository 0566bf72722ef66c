"""Observations that are averages over boxes (`width=`), against quadrature of the spectrum."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bsjax

RNG = np.random.default_rng(0)
KNOTS = np.linspace(-0.25, 0.7, 10)
SERIES = bsjax.SplineKernel(KNOTS, RNG.uniform(0.5, 2, len(KNOTS) - 4), degree=3)
SIGNED = np.linspace(-0.6, 0.6, 7)
PLANE = bsjax.TensorProductKernel([SIGNED, SIGNED], RNG.uniform(0.5, 2, (4, 4)), degree=2)
RADIAL = bsjax.RadialKernel(np.linspace(-0.3, 0.6, 7), [3.0, 2, 1], degree=3, ndim=2)


def waves(kernel, x, widths, cells):
    """A matrix F with covariance Re F Fᴴ, by Gauss's rule between the knots."""
    knots = np.concatenate(jax.tree.leaves(kernel.knots))
    top = abs(knots).max()
    edges = np.unique(np.concatenate([knots, -knots, np.linspace(-top, top, cells)]).round(12))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    axis, shares = (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
    omega = np.stack(np.meshgrid(*[axis] * kernel.ndim, indexing="ij"), -1).reshape(-1, kernel.ndim)
    shares = shares if kernel.ndim == 1 else np.outer(shares, shares).ravel()
    power = np.asarray(kernel.psd(omega[:, 0] if kernel.ndim == 1 else omega)) * shares
    x = np.reshape(x, (-1, kernel.ndim))
    widths = np.broadcast_to(np.reshape(widths, (-1, kernel.ndim)), x.shape)
    gains = np.sinc(widths[:, None] * omega[None]).prod(-1)
    return gains * np.exp(2j * np.pi * x @ omega.T) * np.sqrt(power)[None]


def covariance(kernel, x, widths, other=None, other_widths=None, cells=200):
    left = waves(kernel, x, widths, cells)
    right = left if other is None else waves(kernel, other, other_widths, cells)
    return (left @ right.conj().T).real


def log_density(matrix, y, noise):
    return stats.multivariate_normal(cov=matrix + noise * np.eye(len(matrix))).logpdf(y.ravel())


X = np.sort(RNG.uniform(0, 60, 40))
Y = RNG.normal(size=40)
WIDTHS = {
    "one short": 0.7,
    "one long": 9.0,
    "short": RNG.uniform(0, 0.7, 40),
    "mixed": RNG.choice([0, 1, 30.0], 40),
}


@pytest.mark.parametrize("method", ["gaussian", "vecchia"])
@pytest.mark.parametrize("name", WIDTHS)
def test_averages_at_points_have_the_likelihood_of_quadrature(name, method):
    width = WIDTHS[name]
    gp = bsjax.GaussianProcess(SERIES, x=X, width=width, noise=0.3, method=method, neighbours=39)
    assert_allclose(gp.log_prob(Y), log_density(covariance(SERIES, X, width), Y, 0.3), rtol=1e-6)


@pytest.mark.parametrize("name", WIDTHS)
def test_prediction_of_boxes_and_points(name):
    width = WIDTHS[name]
    targets, target_widths = np.array([3.0, 20.5, 61.0]), np.array([0, 0.4, 12.0])
    cross = covariance(SERIES, targets, target_widths, X, width)
    gains = np.linalg.solve(covariance(SERIES, X, width) + 0.3 * np.eye(40), cross.T).T
    left = covariance(SERIES, targets, target_widths) - gains @ cross.T
    conditional = bsjax.GaussianProcess(SERIES, x=X, width=width, noise=0.3).condition(Y)
    predicted = conditional.predict(targets, width=target_widths)
    assert_allclose(predicted.mean, gains @ Y, atol=1e-6)
    assert_allclose(predicted.variance, np.diag(left), atol=1e-6)
    assert_allclose(conditional.covariance(targets, width=target_widths), left, atol=1e-6)
    assert_allclose(conditional.predict(targets[:1]).mean, gains[:1] @ Y, atol=1e-6)


@pytest.mark.slow
def test_gradients_in_the_kernel_and_the_widths_under_jit():
    def value(kernel, width):
        return bsjax.GaussianProcess(kernel, x=X, width=width, noise=0.3).log_prob(Y)

    for width in WIDTHS["short"], WIDTHS["mixed"] + 0.5:
        slopes = jax.jit(jax.grad(lambda s, w: value(s * SERIES, w), (0, 1)))(1.0, width)

        def exact(scale, stretch, width=width):
            return log_density(scale * covariance(SERIES, X, stretch * width), Y, 0.3)

        h = 1e-5
        assert_allclose(slopes[0], (exact(1 + h, 1) - exact(1 - h, 1)) / (2 * h), rtol=1e-5)
        assert_allclose(slopes[1] @ width, (exact(1, 1 + h) - exact(1, 1 - h)) / (2 * h), rtol=1e-4)
    traced_knots = eqx.filter_jit(eqx.filter_grad(value))(SERIES, width)
    fixed_knots = jax.grad(value)(SERIES, width)
    assert_allclose(*(jax.tree.leaves(one)[0] for one in (traced_knots, fixed_knots)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.5, 4.0])
def test_equal_widths_keep_the_toeplitz_solver(width, monkeypatch):
    monkeypatch.setattr("bsjax._likelihoods.set_up.Dense", None)
    monkeypatch.setattr("bsjax._process.factors.choose.DenseFactor.of", None)
    x = 0.5 * np.arange(2100)
    acf = covariance(SERIES, x, width, x[:1], width, cells=1500)[:, 0]
    matrix = acf[abs(np.arange(2100)[:, None] - np.arange(2100))] + 0.3 * np.eye(2100)
    y = np.random.default_rng(1).normal(size=2100)
    gp = bsjax.GaussianProcess(SERIES, 2100, spacing=0.5, width=np.full(2100, width), noise=0.3)
    weights = np.linalg.solve(matrix, y)
    exact = -(y @ weights + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2
    assert_allclose(gp.log_prob(y), exact, rtol=1e-7)
    targets, target_widths = np.array([10.2, 1051.0]), np.array([0.0, 7.0])
    cross = covariance(SERIES, targets, target_widths, x, width, cells=1500)
    assert_allclose(
        gp.condition(y).predict(targets, width=target_widths).mean, cross @ weights, atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [PLANE, RADIAL], ids=["tensor product", "radial"])
def test_averages_over_a_field_have_the_likelihood_of_quadrature(kernel):
    x = np.indices((4, 3)).reshape(2, -1).T * np.array([[1.0, 0.5]])
    y = Y[:12].reshape(4, 3)
    width_per_value = np.random.default_rng(1).uniform(0, 2, (4, 3, 2))
    for width in (1.0, 2.5), width_per_value:
        gp = bsjax.GaussianProcess(kernel, (4, 3), spacing=(1, 0.5), width=width, noise=0.1)
        exact = log_density(covariance(kernel, x, width, cells=40), y, 0.1)
        assert_allclose(gp.log_prob(y), exact, rtol=1e-6)


@pytest.mark.slow
def test_a_large_field_predicts_boxes_as_dense_algebra_does(monkeypatch):
    y = np.random.default_rng(1).normal(size=(12, 10))
    gp = bsjax.GaussianProcess(PLANE, (12, 10), width=(1, 2), noise=0.1)
    targets = np.array([[3, 4], [5.5, 2.2]])
    forms = None, (2, 0.5), np.array([[1, 1], [2, 3.0]])
    dense = [gp.condition(y).predict(targets, width=width) for width in forms]
    monkeypatch.setattr("bsjax._process.factors.choose.MOST_DENSE_PREDICTION", 10)
    conditional = gp.condition(y)
    assert type(conditional._factor).__name__ == "FieldFactor"
    for width, expected in zip(forms, dense, strict=True):
        assert_allclose(conditional.predict(targets, width=width), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("length", [50, 300])
def test_draws_have_the_covariance_of_means(length):
    line = bsjax.PeakKernel([0.2], [1e-4], [1.0])  # its circulant embedding is indefinite
    gp = bsjax.GaussianProcess(SERIES + line, length, width=3.0)
    draws = jax.vmap(gp.sample)(jax.random.split(jax.random.key(0), 2000))
    exact = covariance(SERIES, [0, 1, 2], 3.0)[0] + np.sinc(0.6) ** 2 * np.cos(
        0.4 * np.pi * np.arange(3)
    )
    measured = [jnp.mean(draws[:, lag:] * draws[:, : length - lag]) for lag in range(3)]
    assert_allclose(measured, exact, atol=0.025)


@pytest.mark.slow
def test_a_fitted_trend_is_that_of_the_process_before_averaging(tmp_path):
    width = WIDTHS["mixed"]
    y = 0.1 * (X**2 + width**2 / 12) + 0.01 * Y
    fit = bsjax.fit(y, SERIES, x=X, width=width, trend=2)
    assert_allclose(fit.regression.coefficients, [0, 0, 0.1], atol=0.02)
    assert_allclose(fit.predict([10.0, 10.0], width=[0, 12]).mean, [10, 11.2], atol=0.05)
    bsjax.save(tmp_path / "fit.npz", fit)
    loaded = bsjax.load(tmp_path / "fit.npz")
    assert_allclose(loaded.leave_one_out(), fit.leave_one_out(), rtol=1e-9)
    assert "means over 0 to 30" in repr(loaded)
    with pytest.raises(ValueError, match="a width for each value"):
        fit.condition(y, X)
    assert_allclose(fit.condition(y, X, width=width).log_likelihood, fit.log_likelihood, atol=1e-2)


@pytest.mark.slow
def test_the_automatic_model_reports_the_likelihood_of_its_kernel():
    width = np.random.default_rng(1).choice([1.0, 3.0], 120)
    x = np.sort(np.random.default_rng(2).uniform(0, 200, 120))
    y = 3 * np.sinc(0.2 * width) * np.sin(0.4 * np.pi * x) + 0.3 * np.random.default_rng(3).normal(
        size=120
    )
    fit = bsjax.fit(y, x=x, width=width, noise=0.09, mean=0.0)
    assert_allclose(fit.peaks.frequency[0], 0.2, atol=1e-3)
    assert fit.peaks.variance[0] == pytest.approx(4.5, rel=0.15)
    gp = bsjax.GaussianProcess(fit.kernel, x=x, width=width, noise=0.09)
    assert_allclose(gp.log_prob(y), fit.log_likelihood, atol=0.01)
    assert fit.cautions == ()


def test_widths_follow_their_values_through_times_and_records():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(X, "D")
    width = WIDTHS["short"]
    plain = bsjax.fit(Y, x=X, width=width)
    dated = bsjax.fit(
        pd.Series(Y, days)[::-1], width=pd.Series(pd.to_timedelta(width, "D"), days)[::-1]
    )
    assert_allclose(dated.log_likelihood, plain.log_likelihood, atol=1e-3)
    records = bsjax.fit(
        [Y[:25], Y[25:]], x=[X[:25], X[25:]], width=[width[:25], width[25:]], replicates=True
    )
    assert_allclose(records._data.widths[:, 0][records._data.observed[:, 0]], width)


@pytest.mark.parametrize(
    ("width", "cause"),
    [
        (-1.0, "width.*not negative"),
        (np.where(X > 30, np.nan, 1), "width.*finite"),
        (np.ones(39), "width must be one number"),
        (np.ones((40, 2)), "width must be one number"),
        (1e4, "width spans .* cycles"),
    ],
)
def test_bad_widths_are_refused(width, cause):
    with pytest.raises(ValueError, match=cause):
        bsjax.GaussianProcess(SERIES, x=X, width=width)
    with pytest.raises(ValueError, match=cause):
        bsjax.fit(Y, x=X, width=width)


def test_a_negative_traced_width_gives_nan():
    log_prob = jax.jit(lambda w: bsjax.GaussianProcess(SERIES, x=X, width=w, noise=1).log_prob(Y))
    assert np.isnan(log_prob(-1.0))
    assert np.isnan(log_prob(1e4))


def test_running_means_get_noise_by_default():
    rng = np.random.default_rng(0)
    daily = np.convolve(rng.normal(size=445), 0.8 ** np.arange(40), "valid")
    weekly = np.convolve(daily, np.ones(7) / 7, "valid") + 0.2 * rng.normal(size=400)
    fit = bsjax.fit(weekly, width=7)
    assert fit.noise == pytest.approx(0.04, rel=0.3)
    assert fit.kernel.variance == pytest.approx(daily.var(), rel=0.4)
    assert bsjax.fit(weekly, width=1).noise < 1e-6


def test_a_mean_over_a_period_is_centred_on_it():
    days = pd.date_range("2021-01-01", periods=120)
    rising = pd.Series(np.arange(120) + 0.01 * np.random.default_rng(0).normal(size=120), days)
    april = pd.PeriodIndex(["2021-04"], freq="M")
    fit = bsjax.fit(rising, trend=1)
    assert_allclose(fit.predict(april, width=30).mean, [rising["2021-04"].mean()], atol=0.02)
    assert_allclose(fit.predict(april).mean, [rising["2021-04-01"]], atol=0.02)


def test_widths_that_would_be_misplaced_are_refused():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(X, "D")
    spans = pd.Series(pd.to_timedelta(WIDTHS["short"], "D"), days)
    with pytest.raises(ValueError, match="width has y's labels in another order"):
        bsjax.fit(pd.Series(Y, days), width=spans[::-1])


def test_averages_over_periods_of_any_lengths_lie_at_their_middles():
    months = pd.Series(Y[:20], pd.period_range("2018-01", periods=20, freq="M"))
    days = pd.Series(Y[20:], pd.period_range("2019-09-01", periods=20, freq="D"))
    width = np.append(months.index.days_in_month, np.ones(20))
    dated = bsjax.fit(pd.concat([months, days]), width=width, noise=0.01)
    plain = bsjax.fit(Y, x=width.cumsum() - width / 2, width=width, noise=0.01)
    assert_allclose(dated.log_likelihood, plain.log_likelihood, atol=1e-3)
    assert_allclose(
        dated.predict(days.index, width=1).mean,
        plain.predict((width.cumsum() - 0.5)[20:], width=1).mean,
        atol=1e-3,
    )


def test_daily_predictions_average_to_their_weeks_value():
    weeks = pd.period_range("2021-01-04", periods=40, freq="W")
    y = np.sin(np.arange(40) / 1.5) + 0.05 * Y
    fit = bsjax.fit(pd.Series(y, weeks), width=pd.Timedelta("7D"))
    days = fit.predict(pd.period_range("2021-01-04", periods=280, freq="D"), width=1)
    assert_allclose(days.mean.reshape(40, 7).mean(1), y, atol=1e-3)
    assert_allclose(fit.predict(weeks, width=7).mean, y, atol=1e-3)


@pytest.mark.slow
def test_the_automatic_model_takes_yearly_and_daily_means_together():
    daily = np.convolve(np.random.default_rng(0).normal(size=3900), 0.9 ** np.arange(101), "valid")
    means = np.append(daily[:3650].reshape(10, 365).mean(1), daily[3650:])
    width = np.repeat([365.0, 1.0], [10, 150])
    fit = bsjax.fit(means, x=width.cumsum() - width / 2, width=width)
    assert fit.kernel.variance == pytest.approx(daily.var(), rel=0.4)
