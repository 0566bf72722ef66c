"""Labels that contradict the order of rows are followed or refused; times keep precision."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bsjax
from tests.inference.oracles import white

DAYS = pd.date_range("2021-03-01", periods=90)
TRIALS = xr.DataArray(white((4, 30)), {"trial": list("abcd"), "time": DAYS[:30]}, ("trial", "time"))
SQUARE = xr.DataArray(white((9, 9)), {"lat": np.arange(9.0), "lon": 20.0 + np.arange(9)})


@pytest.mark.parametrize("name", ["covariates", "noise"])
@pytest.mark.parametrize(
    ("y", "other", "replicates"),
    [
        (TRIALS, TRIALS[:, ::-1], True),
        (TRIALS, TRIALS[::-1], True),
        (TRIALS, TRIALS[0, ::-1], True),
        (SQUARE, SQUARE.T, False),
    ],
)
def test_noise_or_covariates_ordered_unlike_y_are_refused(name, y, other, replicates):
    with pytest.raises(ValueError, match=f"{name} has y's .* in another order"):
        bsjax.fit(y, replicates=replicates, **{name: other**2})


def test_the_channels_of_replicates_keep_their_order():
    frames = [pd.DataFrame(white((20, 2), seed=seed), columns=["a", "b"]) for seed in (0, 1)]
    with pytest.raises(ValueError, match="mean has y's labels in another order"):
        bsjax.fit(frames, replicates=True, mean=pd.Series({"b": 1.0, "a": 0.0}))


def test_covariates_follow_their_dates_and_numbered_columns():
    table = pd.DataFrame(white((90, 2), seed=1), DAYS)
    y = (white(90) + table @ [3, -1])[:80]
    with pytest.raises(ValueError, match="indexed by other times than y's"):
        bsjax.fit(y, covariates=table[5:85])
    fit, later = bsjax.fit(y, covariates=table[:80]), table[80:]
    expected = fit.predict(later.index, covariates=later.to_numpy())
    assert_allclose(fit.predict(later.index, covariates=later[[1, 0]]), expected)
    for targets in (later.index, list(later.index), later.index.to_numpy()):
        with pytest.raises(ValueError, match="another order"):
            fit.predict(targets, covariates=later[::-1])


@pytest.mark.slow
def test_named_coordinates_are_read_by_name_and_may_hold_times():
    hours = np.random.default_rng(0).uniform(0, 240, 40)
    x = pd.DataFrame({"when": DAYS[0] + pd.to_timedelta(hours, "h"), "east": white(40)})
    y = np.sin(hours / 30) + x["east"].to_numpy() + 0.1 * white(40, seed=1)
    fit = bsjax.fit(y, x=x)
    numbers = np.column_stack([hours / 24, x["east"]])
    expected = bsjax.predict(fit.kernel, y - fit.mean, numbers[:3], x=numbers, noise=fit.noise)
    for targets in (x[:3], x[["east", "when"]][:3], pl.from_pandas(x[["east", "when"]][:3])):
        assert_allclose(fit.predict(targets).mean - fit.mean, expected.mean, atol=1e-6)


@pytest.mark.parametrize("order", [("time", "lon"), ("lon", "time")])
def test_a_dated_field_is_predicted_at_its_dates(order, tmp_path):
    months = pd.date_range("2020", periods=12, freq="MS")
    values = white((12, 9)) + 2.0 * np.arange(12)[:, None]
    y = xr.DataArray(values, {"time": months, "lon": np.arange(9.0)}).transpose(*order)
    bsjax.save(tmp_path / "fit.npz", bsjax.fit(y, trend=1))
    fit, cells = bsjax.load(tmp_path / "fit.npz"), y.to_series()[10:13]
    assert abs(fit.regression.coefficients[0]) < 1  # at the first date
    for targets in (cells.index, list(cells.index), cells.index.to_frame()[["lon", "time"]]):
        assert_allclose(fit.predict(targets).mean, cells, atol=1e-4)
    if order[1] == "time":
        assert_allclose(fit.predict([[4, 50 * 12 + 2]]).mean, values[2, 4], atol=1e-4)


@pytest.mark.parametrize("step", ["100ns", "us", "61us"])
def test_the_finest_steps_of_dates_keep_their_digits(step):
    y = pd.Series(white(60).cumsum(), pd.date_range("2021-11-05 23:00", periods=60, freq=step))
    assert_allclose(bsjax.fit(y).predict(y.index).mean, y, atol=1e-3)


def test_daily_records_need_not_all_span_a_change_of_the_clocks():
    y = pd.Series(white(90).cumsum(), DAYS.tz_localize("America/New_York"))
    fit = bsjax.fit([y[30:60], y[:30], y[60:]], replicates=True)
    assert "calendar days" in str(fit)
    for replicate, record in enumerate([y[30:60], y[:30], y[60:]]):
        assert_allclose(fit.predict(record.index, replicate=replicate).mean, record, atol=1e-5)
    with pytest.raises(ValueError, match="record 1 differs from the first in its time zone"):
        bsjax.fit([y[30:60], y[60:].tz_convert("UTC")], replicates=True)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_records_far_apart_keep_their_fine_steps(jitter, float32):
    rng = np.random.default_rng(0)
    seconds = [start + np.arange(40) + jitter * rng.random(40) for start in (0, 3e7 + 0.7)]
    records = [pd.Series(np.cumsum(rng.normal(size=40)), times) for times in seconds]
    fit, targets = bsjax.fit(records, replicates=True), seconds[1][:5] + 0.25
    centred = records[1] - float(fit.mean)
    expected = bsjax.predict(fit.kernel, centred, targets, noise=fit.noise).mean + fit.mean
    assert_allclose(fit.predict(targets, replicate=1).mean, expected, atol=0.02)
