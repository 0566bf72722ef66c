"""`GaussianProcess` and `Conditional`, against dense algebra on independent covariances."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from bsjax import GaussianProcess
from tests.inference.oracles import (
    BAND,
    CHANNELS,
    COMPLEX,
    DELAYS,
    FIELD,
    LINE,
    SMOOTH,
    grid,
    scatter,
    slope,
    white,
    with_gaps,
)
from tests.process.dense import dense_leave_one_out, dense_one_step, posterior_at

NOISE, MEAN = 0.1, 1.5
HOURS = pd.date_range("2030", periods=9, freq="h")
LAYOUTS = {
    "series": (SMOOTH, {"shape": 40, "spacing": 0.7}, grid(40, 0.7)),
    "channels at points": (DELAYS, {"x": scatter(30, width=20)}, scatter(30, width=20)),
    "complex": (COMPLEX, {"shape": 40}, grid(40)),
    "field": (FIELD, {"shape": (6, 5)}, grid((6, 5))),
}
layouts = pytest.mark.parametrize(("model", "geometry", "x"), LAYOUTS.values(), ids=LAYOUTS)


def process_and_data(model, geometry, x):
    process = GaussianProcess(model.kernel(), **geometry, noise=NOISE, mean=MEAN)
    return process, with_gaps(model.draw(x, NOISE)).reshape(process.shape)


@layouts
def test_the_density_and_the_conditional_equal_dense_algebra(model, geometry, x):
    process, y = process_and_data(model, geometry, x)
    assert process.method == "gaussian"
    assert_allclose(process.log_prob(y + MEAN), model.log_likelihood(y, x, NOISE), rtol=1e-10)

    conditional = process.condition(y + MEAN)
    new = scatter(5, model.ndim, seed=4)
    mean, covariance = posterior_at(model, y, x, new, NOISE)
    found = conditional.predict(new)
    assert_allclose(found.mean.ravel(), mean + MEAN, atol=1e-9)
    assert_allclose(found.variance.ravel(), covariance.diagonal().real, atol=1e-9)
    assert_allclose(conditional.covariance(new), covariance, atol=1e-9)

    mean, variance = dense_leave_one_out(model.covariance(x, NOISE), y)
    assert_allclose(conditional.leave_one_out(), (mean + MEAN, variance), atol=1e-6)
    if model.ndim == 1:
        mean, variance = dense_one_step(model.covariance(x, NOISE), y, x)
        assert_allclose(conditional.one_step(), (mean + MEAN, variance), atol=1e-6)
    else:
        with pytest.raises(ValueError, match="one_step needs a series"):
            conditional.one_step()


@pytest.mark.parametrize("layout", ["series", "complex"])
def test_draws_have_the_prior_and_the_conditional_distribution(layout):
    model, geometry, x = LAYOUTS[layout]
    process, y = process_and_data(model, geometry, x)
    keys = jax.random.split(jax.random.key(0), 4000)
    new = np.array([3.3, 3.3001, 50.0])
    conditional = process.condition(y + MEAN)
    for draw, mean, covariance in [
        (process.sample, 0, model.covariance(x, NOISE)),
        (lambda key: conditional.sample(key, new), *posterior_at(model, y, x, new, NOISE)),
    ]:
        errors = np.asarray(jax.vmap(draw)(keys)) - MEAN - mean
        deviations = np.sqrt(covariance.diagonal().real)
        assert_allclose(errors.mean(0) / deviations, 0, atol=4.5 / 4000**0.5)
        excess = errors.T @ errors.conj() / 4000 - covariance
        assert_allclose(excess / np.outer(deviations, deviations), 0, atol=6.5 / 4000**0.5)


def test_draws_of_a_slope_do_not_depend_on_the_unit_of_time():
    y = SMOOTH.draw(grid(40), NOISE)

    def drawn(step):
        process = GaussianProcess(SMOOTH.rescaled(x=step).kernel(), 40, spacing=step, noise=NOISE)
        new = step * np.array([3.3, 3.4, 50.0])
        return step * process.condition(y).sample(jax.random.key(0), new, derivative=1)

    assert_allclose(drawn(1e9), drawn(1.0), rtol=1e-6)


def test_a_conditional_crosses_jit_and_factorises_the_data_once():
    process, y = process_and_data(*LAYOUTS["series"])
    new = scatter(17)

    def use(conditional):
        draws = jax.vmap(lambda key: conditional.sample(key, new))(
            jax.random.split(jax.random.key(0), 3)
        )
        return conditional.predict(new), conditional.covariance(new), draws

    both = jax.jit(lambda process, y: use(process.condition(y)))
    program = str(jax.make_jaxpr(both)(process, y))
    assert len(re.findall(r"\[40,40\] = cholesky", program)) == 1
    prediction, covariance, draws = jax.jit(use)(process.condition(y))
    assert_allclose(prediction.variance, covariance.diagonal(), atol=1e-12)
    assert_allclose(both(process, y)[2], draws, atol=1e-5)


def test_leading_axes_are_independent_records():
    x = grid(150)
    process = GaussianProcess(SMOOTH.kernel(), 150, noise=NOISE)
    complete = np.stack([SMOOTH.draw(x, NOISE, seed) for seed in range(4)])
    for y in (complete, with_gaps(complete)):
        expected = [SMOOTH.log_likelihood(record, x, NOISE) for record in y]
        assert_allclose(process.log_prob(y.reshape(2, 2, 150)), np.reshape(expected, (2, 2)))


@pytest.mark.slow
def test_padding_is_no_gap_and_any_number_of_traced_gaps_has_a_value():
    x = grid(1200)
    y = np.tile(LINE.draw(x, 0.01), (5, 1))
    y[1, 500:] = y[2, :600] = y[2, 700:720] = y[2, 1150:] = y[3, 300:950] = np.nan
    y[4] = with_gaps(y[4], 0.7)

    def scaled(h):
        return LINE.but(coefficients=LINE.coefficients * (1 + h * np.arange(5)))

    def value(h, y):
        return GaussianProcess(scaled(h).kernel(), 1200, noise=0.01).log_prob(y)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(0.0, y)
    # Up to 512 gaps are exact. More go in windows, which miss a little of a sharp line.
    for record, tolerance, *found in zip(y, [1e-5] * 3 + [0.5] * 2, values, slopes, strict=True):
        below, above = (scaled(h).log_likelihood(record, x, 0.01) for h in (-1e-5, 1e-5))
        assert_allclose(found, [(below + above) / 2, (above - below) / 2e-5], atol=tolerance)
    in_windows = bsjax.gaussian_log_likelihood(LINE.kernel(), y[3], noise=0.01, gap_neighbours=256)
    assert_allclose(values[3], in_windows, rtol=1e-9)


@pytest.mark.slow
def test_constant_points_under_vmap_give_the_same_values_and_derivatives():
    x = np.stack([scatter(20, seed=seed) for seed in range(3)])
    y = with_gaps(white((3, 20, 2)))

    def total(scale, x):
        def one(x, y):
            return GaussianProcess(scale * CHANNELS.kernel(), x=x, noise=NOISE).log_prob(y)

        return jax.vmap(one)(x, y).sum()

    value, slopes = jax.value_and_grad(jax.jit(total), (0, 1))(1.0, x)
    assert_allclose(value, sum(map(CHANNELS.log_likelihood, y, x, [NOISE] * 3)))
    in_scale = jax.jit(jax.value_and_grad(lambda scale: total(scale, x)))
    assert "cosine" not in in_scale.lower(1.0).as_text()  # the basis is a constant
    assert_allclose(in_scale(1.0), (value, slopes[0]))
    assert_allclose(jax.jit(lambda scale: jax.grad(total, 1)(scale, x))(1.0), slopes[1])


def test_a_known_mask_leaves_out_the_code_for_gaps_that_are_not_there():
    y = white(2000)
    y[:700] = y[1900:] = np.nan

    def has_gap_code(y):
        def value(mean):
            return GaussianProcess(SMOOTH.kernel(), 2000, mean=mean).log_prob(y)

        return "potrf" in jax.jit(value).lower(0.0).as_text()

    assert not has_gap_code(y)
    assert not has_gap_code(np.stack([y, y[::-1]]))
    y[1000] = np.nan
    assert has_gap_code(y)


@pytest.mark.slow
def test_a_long_series_with_empty_margins_is_predicted_and_left_out_exactly():
    x, new = grid(2100), np.array([5.0, 1000.5, 2090.0])
    y = SMOOTH.draw(x, NOISE)
    y[:40] = y[1000:1003] = y[2050:] = np.nan
    conditional = GaussianProcess(SMOOTH.kernel(), 2100, noise=NOISE).condition(y)
    mean, covariance = posterior_at(SMOOTH, y, x, new, NOISE)
    assert_allclose(conditional.predict(new), (mean, covariance.diagonal()), atol=1e-9)
    assert_allclose(conditional.covariance(new), covariance, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "count"),
    [(LINE, 700), (DELAYS, 260), pytest.param(COMPLEX, 600, marks=pytest.mark.slow)],
)
def test_one_step_of_a_complete_series_is_exact(model, count):
    x = grid(count)
    y = model.draw(x, 0.01)
    found = GaussianProcess(model.kernel(), count, noise=0.01).condition(y).one_step()
    assert_allclose(found, dense_one_step(model.covariance(x, 0.01), y, x), atol=1e-7)


def test_one_step_of_a_long_series_with_gaps_is_nearly_exact():
    x = grid(2200)
    y = with_gaps(SMOOTH.draw(x, NOISE), 0.02)
    found = GaussianProcess(SMOOTH.kernel(), 2200, noise=NOISE).condition(y).one_step()
    assert_allclose(found, dense_one_step(SMOOTH.covariance(x, NOISE), y, x), atol=2e-3)


@pytest.mark.parametrize(
    ("method", "count"),
    [
        ("one_step", 40),
        ("leave_one_out", 40),
        pytest.param("one_step", 450, marks=pytest.mark.slow),
        pytest.param("leave_one_out", 2100, marks=pytest.mark.slow),
    ],
)
def test_held_out_predictions_have_derivatives(method, count):
    y = SMOOTH.draw(grid(count), NOISE)
    y[9] = np.nan if method == "leave_one_out" else y[9]

    def loss(noise):
        conditional = GaussianProcess(SMOOTH.kernel(), count, noise=noise).condition(y)
        mean, variance = getattr(conditional, method)()
        is_seen = ~np.isnan(y)
        return ((y[is_seen] - mean[is_seen]) ** 2 + variance[is_seen]).sum()

    both = jax.jit(jax.value_and_grad(loss))
    assert_allclose(both(NOISE)[1], slope(lambda h: both(NOISE + h)[0]), rtol=1e-6)


def test_auto_is_the_method_of_a_fit_and_names_the_likelihood():
    kernel, y = SMOOTH.kernel(), white(9000)
    bars, x = np.linspace(0.1, 0.3, 700), np.arange(700.0)
    with_bars = GaussianProcess(kernel, 700, noise=bars)
    long = GaussianProcess(kernel, 9000)
    assert (with_bars.method, long.method) == ("vecchia", "debiased_whittle")
    assert GaussianProcess(kernel, 8192).method == "gaussian"
    assert GaussianProcess(kernel, x=x[:600]).method == "gaussian"
    assert_allclose(with_bars.log_prob(y[:700]), SMOOTH.log_likelihood(y[:700], x, bars), atol=0.3)
    assert_array_equal(long.log_prob(y), bsjax.whittle_log_likelihood(kernel, y))


def test_a_mean_for_each_value_works_in_log_prob_but_not_in_condition():
    process, y = process_and_data(*LAYOUTS["series"])
    trend = np.arange(40.0)
    sloping = GaussianProcess(process.kernel, 40, spacing=0.7, noise=NOISE, mean=trend)
    assert_allclose(sloping.log_prob(y + trend), process.log_prob(y + MEAN))
    with pytest.raises(ValueError, match="says nothing of the mean at new points"):
        sloping.condition(y)


def test_a_large_mean_and_times_keep_their_digits_in_float32(float32):
    days = np.sort(scatter(40, width=30))
    times = pd.Timestamp("2030-01-01") + pd.to_timedelta(days, "D")
    y = SMOOTH.draw(days, NOISE)
    process = GaussianProcess(SMOOTH.kernel(), x=times, noise=NOISE, mean=1e8)
    assert_allclose(process.log_prob(y + 1e8), SMOOTH.log_likelihood(y, days, NOISE), rtol=1e-5)
    with pytest.raises(ValueError, match="x's labels in another order"):
        process.log_prob(pd.Series(y, times)[::-1])


def test_an_index_that_suits_the_grid_or_a_given_spacing_leaves_the_density_alone():
    y = white(9)
    for spacing, index in [(None, 1990 + np.arange(9)), (1.0, HOURS), (1 / 24, HOURS)]:
        process = GaussianProcess(SMOOTH.kernel(), 9, spacing=spacing, noise=NOISE)
        expected = SMOOTH.log_likelihood(y, grid(9, spacing or 1), NOISE)
        assert_allclose(process.log_prob(pd.Series(y, index)), expected)


def test_arguments_whose_labels_disagree_are_refused():
    table = pd.DataFrame(white((9, 2)), HOURS, ["a", "b"])
    field = xr.DataArray(white((5, 5)), dims=("u", "v"))
    channels = GaussianProcess(CHANNELS.kernel(), 9, spacing=1, mean=table.mean(), noise=NOISE)
    for process, y in [
        (channels, table[["b", "a"]]),
        (GaussianProcess(SMOOTH.kernel(), 9, spacing=1, noise=table.b[::-1] ** 2), table.a),
        (GaussianProcess(SMOOTH.kernel(), x=HOURS + pd.Timedelta("30min")), table.a[::-1]),
        (GaussianProcess(FIELD.kernel(), (5, 5), mean=field.T), field),
    ]:
        with pytest.raises(ValueError, match="labels in another order"):
            process.log_prob(y)
    assert_allclose(channels.log_prob(table), channels.log_prob(table.to_numpy()))


def test_processes_with_error_bars_on_other_dates_share_a_structure():
    noise = pd.Series(NOISE, HOURS)
    first, second = (
        GaussianProcess(SMOOTH.kernel(), 4, noise=part) for part in (noise[:4], noise[4:8])
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_a_grid_reads_targets_by_the_names_of_an_xarray_field():
    field = xr.DataArray(white((6, 5)), dims=("u", "v"))
    given = GaussianProcess(FIELD.kernel(), (6, 5), noise=NOISE).condition(field)
    assert_allclose(given.predict(pd.DataFrame({"v": [1], "u": [4]})), given.predict([[4, 1]]))


def test_points_may_be_a_polars_column():
    x, y = scatter(9), white(9)
    process = GaussianProcess(SMOOTH.kernel(), x=pl.Series(x.ravel()), noise=NOISE)
    assert_allclose(process.log_prob(pl.Series(y)), SMOOTH.log_likelihood(y, x, NOISE))


def test_averages_are_centred_on_their_pandas_periods():
    months, y = pd.period_range("2020-01", periods=9, freq="M"), white(9)
    dated, counted = (
        GaussianProcess(SMOOTH.kernel(), x=x, width=1.0, noise=NOISE).condition(y)
        for x in (months, np.arange(9.0))
    )
    assert_allclose(dated.predict(months[4:5], width=1.0), counted.predict([4.0], width=1.0))


def test_a_singular_covariance_raises_unless_it_is_traced():
    process = GaussianProcess(BAND.kernel(), 40, spacing=0.7)
    with pytest.raises(ValueError, match="no power, and there is no noise"):
        process.log_prob(white(40))
    assert jnp.isnan(jax.jit(GaussianProcess.log_prob)(process, white(40)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda k: GaussianProcess(k), "Pass shape .* or x"),
        (lambda k: GaussianProcess(k, 9, method="exact"), "method must be 'auto' or one of"),
        (lambda k: GaussianProcess(k, x=[0, 1, 3], method="whittle"), "needs a regular grid"),
        (lambda k: GaussianProcess(k, 9, noise=-1), "noise is a variance"),
        (lambda k: GaussianProcess(k, 9, mean=np.ones(4)), r"mean must be .* shape is \(4,\)"),
        (lambda k: GaussianProcess(k, x=np.ones((9, 2))), "kernel has 1 axis.*TensorProduct"),
        (lambda k: GaussianProcess(k, 9).log_prob(np.ones(8)), "must end in .* pad shorter"),
        (lambda k: GaussianProcess(k, 9).log_prob(np.ones((9, 4))), "records go first"),
        (lambda k: GaussianProcess(k, 9).condition(np.ones((4, 9))), "takes one record"),
        (
            lambda k: GaussianProcess(k, 3).log_prob(pd.Series(np.ones(3), [0, 1, 5])),
            "not evenly spaced",
        ),
        (
            lambda k: GaussianProcess(k, 9).log_prob(pd.Series(np.ones(9), HOURS)),
            "step .0.0416.* days.*default spacing",
        ),
        (
            lambda k: GaussianProcess(k, 2, spacing=1).condition(pd.Series([1, 2], [1990, 1991])),
            "start at 1990",
        ),
        (
            lambda _: GaussianProcess(CHANNELS.kernel(), 9).log_prob(np.ones((5, 2, 9))),
            "channels last",
        ),
        (lambda k: bsjax.gaussian_log_likelihood(k, np.ones((64, 200))), "batch of series"),
        (lambda k: bsjax.gaussian_log_likelihood(k, np.ones((200, 64))), "batch of series"),
        (lambda k: bsjax.fit(white((20, 3, 90)), replicates=True), r"\(trials, times, channels\)"),
        (lambda k: bsjax.fit(white((20, 3, 90))), r"\(trials, times, channels\)"),
        (lambda k: np.ones(9) * k, "varies .* not stationary"),
        (lambda k: k * np.sin, "varies .* not stationary"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(SMOOTH.kernel())


@pytest.mark.parametrize("layout", ["grid", "points", "vecchia"])
def test_a_batch_runs_inside_a_default_shard_map(layout):
    mesh, rows = jax.make_mesh((1,), ("devices",)), jax.sharding.PartitionSpec("devices")
    x = grid(300)[:, 0] if layout == "grid" else scatter(30)
    geometry = {"shape": 300} if layout == "grid" else {"x": x}
    method = "vecchia" if layout == "vecchia" else "gaussian"
    y = with_gaps(white((2, len(x))))

    def one(y, scale):
        process = GaussianProcess(scale * SMOOTH.kernel(), **geometry, noise=NOISE, method=method)
        return process.log_prob(y), process.condition(y).predict(x[:2]).mean

    def shared_kernel(y):
        return jax.vmap(lambda y: one(y, 1.0))(y)

    batch = jax.device_put((y, np.ones(2)), jax.sharding.NamedSharding(mesh, rows))
    for function, arguments in [(jax.vmap(one), batch), (shared_kernel, batch[:1])]:
        mapped = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows)
        values, means = map(np.asarray, jax.jit(mapped)(*arguments))
        assert_allclose(values[1], SMOOTH.log_likelihood(y[1], x, NOISE))
        assert_allclose(means[1], SMOOTH.predict(y[1], x, x[:2], NOISE)[0])


@pytest.mark.slow
def test_leaving_out_has_a_slope_beside_a_gap_and_names_a_singular_covariance():
    kernel = bsjax.SplineKernel(bsjax.uniform_knots(2, 1), [3.0, 2, 1, 1], degree=1)
    y = np.where(np.arange(12) == 5, np.nan, np.sin(np.arange(12)))

    def first(mean):
        process = bsjax.GaussianProcess(kernel, 12, noise=0.1, mean=mean)
        return process.condition(y).leave_one_out().mean[0]

    np.testing.assert_allclose(jax.grad(first)(1.0), first(2.0) - first(1.0))
    with pytest.raises(ValueError, match="singular"):
        bsjax.GaussianProcess(kernel, x=np.arange(12) // 2).condition(np.arange(12.0)).one_step()


def test_a_long_series_that_is_mostly_gaps_is_solved_at_its_points():
    kernel = bsjax.SplineKernel([0.0, 0.01, 0.02], [50.0, 10.0], degree=0)
    rows = np.sort(np.random.default_rng(0).choice(9000, 200, replace=False))
    y = np.full(9000, np.nan)
    y[rows] = np.sin(rows / 30)
    conditional = bsjax.GaussianProcess(kernel, 9000, noise=0.1).condition(y)
    new = rows[:5] + 0.5
    cross = np.asarray(kernel.gram(new, rows))
    weights = np.linalg.solve(np.asarray(kernel.gram(rows)) + 0.1 * np.eye(200), cross.T).T
    assert_allclose(conditional.predict(new).mean, weights @ y[rows], atol=1e-10)
    assert_allclose(conditional.covariance(new), kernel.gram(new) - weights @ cross.T, atol=1e-10)


@pytest.mark.slow
def test_one_step_has_a_gradient_when_a_traced_series_has_a_gap():
    y = np.where(np.arange(40) == 5, np.nan, np.random.default_rng(0).normal(size=40))

    def forecast(coefficients, y):
        kernel = bsjax.SplineKernel(bsjax.uniform_knots(4, 2), coefficients, degree=2)
        return bsjax.GaussianProcess(kernel, 40, noise=0.1).condition(y).one_step().mean[-1]

    gradient = jax.grad(forecast)
    assert_allclose(jax.jit(gradient)(np.ones(7), y), gradient(np.ones(7), y), rtol=1e-7)
