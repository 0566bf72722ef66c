"""The same data give the same fit in any container or order, and ambiguous input is refused."""

import datetime
import decimal
import io
import pathlib

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bsjax
from bsjax._data.reading import DataArguments
from bsjax._data.sources import read_any

N = 60
RNG = np.random.default_rng(0)
Y = scipy.signal.lfilter([1], [1, -0.6], RNG.normal(size=N))
HOURS = pd.date_range("2024-03-01", periods=N, freq="h")
WHOLE = pd.Series(np.where(np.isin(np.arange(N), [7, 20, 21]), np.nan, Y), HOURS)
ABSENT = WHOLE.dropna()
SHUFFLED = ABSENT.sample(frac=1, random_state=0)
SITES = pd.DataFrame({"east": [0.0, 1, 3, 4]}, [101, 103, 104, 105])
TABLE = pd.DataFrame(RNG.normal(size=(N, 4)), HOURS, ["101", "103", "104", "105"])


def read(y, sites=None, replicates=False, **arguments):
    data_arguments = DataArguments(trend=0, **arguments)
    return read_any(y, data_arguments, sites=sites, replicates=replicates, x_may_be_grid=True)


def on_grid(data):
    return np.where(data.observed, data.values, np.nan).ravel()


def reloaded(fit):
    file = io.BytesIO()
    bsjax.save(file, fit)
    return bsjax.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("y", "x"),
    [
        (ABSENT, None),
        (SHUFFLED, None),
        (pd.concat([ABSENT, SHUFFLED]), None),
        (pd.concat([ABSENT, pd.Series([np.nan] * 2, pd.DatetimeIndex([pd.NaT] * 2))]), None),
        (SHUFFLED.to_numpy(), SHUFFLED.index),
        (np.append(ABSENT, np.nan), ABSENT.index.insert(len(ABSENT), pd.NaT)),
        (pl.DataFrame({"t": SHUFFLED.index.to_numpy(), "y": SHUFFLED.to_numpy()}), None),
        (ABSENT.to_xarray().drop_indexes("index"), None),
        (
            xr.DataArray(
                ABSENT.values, {"row": 1 + np.arange(57), "t": ("row", ABSENT.index)}, "row"
            ),
            None,
        ),
        (WHOLE.fillna(-999).to_xarray().assign_attrs(_FillValue=-999.0), None),
        (
            (WHOLE * 2).fillna(-1).to_xarray().assign_attrs(missing_value=-1.0, scale_factor=0.5),
            None,
        ),
        (WHOLE.astype(object).where(WHOLE.notna(), pd.NA), None),
        (WHOLE.map(decimal.Decimal), None),
    ],
)
def test_times_on_a_lattice_are_the_grid_with_gaps(y, x):
    data = read(y, x=x)
    assert_allclose(data.spacing, 1 / 24)
    assert_allclose(on_grid(data), WHOLE)


@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.integers(0, 1000))
def test_any_lattice_is_found_in_any_order(step, start, seed):
    kept = np.random.default_rng(seed).permutation(np.r_[0, 1, N - 1, 2 + seed % 3 : N - 1 : 3])
    data = read(Y[kept], x=start + step * kept)
    assert_allclose(data.spacing, step, rtol=1e-7)
    assert_allclose(on_grid(data), np.where(np.isin(np.arange(N), kept), Y, np.nan))
    assert_allclose(data.frame.arranged_as_y(data.values, np.nan), Y[kept])


def test_rounded_labels_with_an_absent_row_are_a_grid():
    times = np.delete(np.arange(N) / 256, 30).round(3)
    data = read(pd.Series(np.delete(Y, 30), times))
    assert_allclose(data.spacing, 1 / 256, rtol=2e-3)
    assert_allclose(on_grid(data), np.where(np.arange(N) == 30, np.nan, Y))


def test_a_rare_repeated_time_is_averaged_but_many_are_read_as_points():
    times = np.r_[np.arange(N - 1), 5]
    assert on_grid(read(Y, x=times))[5] == pytest.approx((Y[5] + Y[-1]) / 2)
    assert read(Y, x=np.arange(N) // 2).spacing is None
    assert read(Y, x=np.cumsum(RNG.integers(1, 100, N))).spacing is None


def test_second_readings_with_error_bars_keep_their_weights():
    times, noise = np.r_[np.arange(N - 1), 5], np.r_[np.full(N - 1, 0.01), 100]
    fit = bsjax.fit(np.r_[Y[:-1], Y[5] + 10], x=times, noise=noise)
    assert fit.predict([5.0]).mean == pytest.approx(Y[5], abs=0.2)


@pytest.mark.slow
def test_points_on_a_lattice_have_the_folded_spectrum():
    kernel = bsjax.SplineKernel(bsjax.uniform_knots(3, 2), degree=2)
    kept = np.delete(np.arange(N), 7)
    fit = reloaded(bsjax.fit(Y[kept], kernel, x=kept, noise=0.01, smoothing=1.0))
    assert_allclose(fit.psd([0.1, 0.5]), fit.kernel.psd([0.1, 0.5], spacing=1.0), rtol=1e-9)
    assert fit.psd(0.5) > 1.5 * fit.kernel.psd(0.5)


def test_records_and_stations_with_absent_rows_are_grids():
    data = read([ABSENT[:30], SHUFFLED], replicates=True)
    assert data.frame.layout.shapes == ((33,), (N,))
    first, second = data.frame.arranged_as_y(data.values, np.nan)
    assert_allclose(np.r_[first, second], np.r_[ABSENT[:30], SHUFFLED])
    fewer = TABLE.drop(HOURS[9]).sample(frac=1, random_state=1)
    data = read(fewer, SITES)
    assert_allclose(on_grid(data), fewer.reindex(HOURS).to_numpy().ravel())
    assert_allclose(data.frame.arranged_as_y(data.values, np.nan), fewer)


def test_a_fit_of_shuffled_rows_is_that_of_the_grid_and_answers_by_row():
    noise = pd.Series(RNG.uniform(0.01, 0.1, N), HOURS)
    covariate = pd.DataFrame({"cause": RNG.normal(size=N)}, HOURS)
    grid = bsjax.fit(WHOLE, noise=noise, covariates=covariate)
    rows = SHUFFLED.index
    fit = reloaded(bsjax.fit(SHUFFLED, noise=noise[rows], covariates=covariate.loc[rows]))
    assert_allclose(fit.log_likelihood, grid.log_likelihood, rtol=1e-7)
    assert_allclose(fit.noise, noise[rows])
    expected = grid.leave_one_out(labelled=True).mean[rows]
    pd.testing.assert_series_equal(fit.leave_one_out(labelled=True).mean, expected, atol=1e-6)


def test_a_file_of_version_4_opens():
    fit = bsjax.load(pathlib.Path(__file__).parents[1] / "fixtures" / "v4_lattice.npz")
    assert_allclose(fit.predict(SHUFFLED.index).mean, SHUFFLED, atol=1e-6)
    assert fit.leave_one_out(labelled=True).mean.index.equals(SHUFFLED.index)


@pytest.mark.parametrize(
    ("step", "unit"),
    [
        ("B", "business days"),
        (
            pd.offsets.CustomBusinessDay(holidays=["2024-01-15"], weekmask="Sun Mon Tue Wed"),
            "business days",
        ),
        ("BME", "months"),
        ("BMS", "months"),
        ("ME", "months"),
    ],
)
def test_business_days_and_month_ends_are_steps(step, unit):
    index = pd.date_range("2024", periods=N + 2, freq=step)
    fit, plain = reloaded(bsjax.fit(pd.Series(Y, index[:N]))), bsjax.fit(Y)
    assert fit._data.frame.labels.units == (unit,)
    assert_allclose(fit.predict(list(index[N:])), plain.predict([N, N + 1]), atol=1e-6)
    unstepped = fit.condition(pd.Series(Y, list(index[:N])))
    assert_allclose(unstepped.log_likelihood, fit.log_likelihood, rtol=1e-6)


@pytest.mark.parametrize(("step", "period"), [("ME", "M"), ("QE", "Q"), ("YE", "Y"), ("W", "W")])
def test_a_pandas_period_as_target_means_the_observed_time_inside_it(step, period):
    index = pd.date_range("2000", periods=N, freq=step)
    fit = bsjax.fit(pd.Series(Y, index))
    assert_allclose(fit.predict(index.to_period(period)).mean, Y, atol=1e-6)


def test_fine_and_unusual_times_keep_their_steps():
    fine = pd.date_range("2024", periods=N, freq="250ns", tz="Europe/Oslo")
    arrow = fine.astype(pd.ArrowDtype(pa.timestamp("ns", "Europe/Oslo")))
    for data in (read(pd.Series(Y, arrow)), read(Y, x=list(fine))):
        assert_allclose(data.spacing * 86_400, 250e-9, rtol=1e-6)
    dates = [datetime.date(2024, 1, 1) + datetime.timedelta(day) for day in range(N)]
    assert read(pa.table({"t": pa.array(dates, pa.date64()), "y": Y})).spacing == 1
    assert read(Y, x=np.arange(N, dtype=np.longdouble) / 2).spacing == 0.5
    assert read(pd.Series(Y, pd.Index(2 * np.arange(N), object))).spacing == 2


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d%H", "%Y%j"])
def test_dates_written_as_numbers_are_refused(form):
    digits = pd.date_range("2023-12", periods=N).strftime(form).astype(int)
    for y, x in [(pd.Series(Y, digits), None), (Y, digits.to_numpy(float))]:
        with pytest.raises(ValueError, match=f"digits of dates.*{form}'"):
            read(y, x=x)


def test_a_column_of_row_numbers_is_refused():
    saved = pd.read_csv(io.StringIO(pd.Series(Y).sample(50, random_state=0).to_csv()))
    for y in (saved, np.c_[np.arange(N) / 10, Y]):
        with pytest.raises(ValueError, match="column.*row numbers"):
            read(y)
    with pytest.raises(TypeError, match="must hold numbers"):
        read(pd.Series(Y).astype(str).astype(object))


def test_labels_match_whatever_their_type_and_are_refused_otherwise():
    pivoted = pd.concat({"level": TABLE}, axis=1)
    named = TABLE.set_axis(["Cork", "Birr", "Dublin", "Malin"], axis=1)
    named_sites = SITES.set_axis(["cork ", "BIRR", "Dublin", "Malin"])
    unindexed = xr.DataArray(named.values, {"name": ("site", named.columns)}, ("time", "site"))
    prefixed = TABLE.add_prefix("station_")
    pairs = (
        (TABLE, SITES),
        (pivoted, SITES),
        (prefixed, SITES),
        (named, named_sites),
        (unindexed, named_sites),
    )
    for y, sites in pairs:
        assert_array_equal(read(y, sites).points[:4, 1], SITES["east"] - 3)
        with pytest.raises(ValueError, match="sites has y's labels in another order"):
            read(y, sites[::-1])
    with pytest.raises(ValueError, match="'Dubln' in place of 'Dublin'"):
        read(named, named_sites.rename({"Dublin": "Dubln"}))
    assert read(named, SITES.reset_index(drop=True)).stations == 4
    assert read(named, noise=abs(named).add_suffix("_err")).channels == 4


@pytest.mark.parametrize(
    "index",
    [
        HOURS.astype(str),
        pd.CategoricalIndex(HOURS.astype(str)),
        HOURS.strftime("%Y%m%d%H%M").astype(int),
    ],
)
def test_covariates_indexed_by_the_text_of_dates_are_checked(index):
    covariate = pd.DataFrame({"cause": np.cos(np.arange(N))}, index)
    assert read(WHOLE, covariates=covariate).frame.mean.names == ("cause",)
    with pytest.raises(ValueError, match="covariates has y's labels in another order"):
        read(WHOLE, covariates=covariate[::-1])


@pytest.mark.slow
def test_the_order_of_the_axes_of_points_does_not_matter():
    x, new = RNG.uniform(size=(2, 50, 2)) * [1, 30]
    y = np.sin(5 * x[:, 0] + x[:, 1] / 9) + 0.1 * RNG.normal(size=50)
    first, second = bsjax.fit(y, x=x), bsjax.fit(y, x=x[:, ::-1])
    assert_allclose(first.predict(new), second.predict(new[:, ::-1]), atol=1e-6)
    assert_allclose(first.acf_interval(new), second.acf_interval(new[:, ::-1]), atol=1e-6)
    middle = np.mean(first.acf_interval(new), 0)
    assert_allclose(middle, first.kernel.acf(new), atol=1e-6)


@pytest.mark.parametrize(("level", "scale"), [(1e7, 1.0), (0.0, 1e-11)])
def test_float64_data_in_natural_units_lose_nothing_in_float32_mode(level, scale):
    with jax.enable_x64(False):
        fit, plain = reloaded(bsjax.fit(level + scale * Y)), bsjax.fit(Y)
        assert_allclose((fit.mean - level) / scale, plain.mean, atol=1e-3)
        assert_allclose((fit.regression.coefficients - level) / scale, plain.mean, atol=1e-3)
        assert_allclose(fit.kernel.variance / scale**2, plain.kernel.variance, rtol=1e-3)
        assert_allclose((fit.predict([N]).mean - level) / scale, plain.predict([N]).mean, atol=1e-3)
