"""An even index that was written with few digits is a grid. Truly uneven times are not."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bsjax
from bsjax._data.containers import unwrap
from bsjax._data.record import Expected, read_record

RNG = np.random.default_rng(0)
Y = scipy.signal.lfilter([1], [1, -0.9], RNG.normal(size=3000))
TIMES = np.arange(3000) / 256
WRITTEN = TIMES.round(3)


def read(index):
    y = pd.Series(Y[: len(index)], index)
    return read_record(unwrap("y", y), None, None, Expected())


@pytest.mark.parametrize(
    ("index", "step"),
    [
        (WRITTEN, 1 / 256),
        (WRITTEN[::-1], 1 / 256),
        (WRITTEN - 5, 1 / 256),
        (WRITTEN.astype(np.float32), 1 / 256),
        ((TIMES + 1.7e9).round(3), 1 / 256),
        (np.floor(TIMES * 1000) / 1000, 1 / 256),
        ((TIMES * 1000).round().astype(int), 1000 / 256),
        ([float(f"{t:.6g}") for t in TIMES], 1 / 256),
        ([float(f"{t:.6g}") for t in TIMES[:2561]], 1 / 256),
        ((np.arange(3000) / 360).round(3), 1 / 360),
        ((np.arange(3000) / 400).round(3), 1 / 400),
        ((np.arange(3000) / 512).round(3), 1 / 512),
        ((1958 + np.arange(600) / 12).round(2), 1 / 12),
        (pd.to_timedelta(WRITTEN, "s"), 1 / 256 / 86_400),
        (pd.to_datetime(1.7e9 + WRITTEN, unit="s", utc=True), 1 / 256 / 86_400),
        (pd.to_datetime(TIMES, unit="s").round("us"), 1 / 256 / 86_400),
    ],
)
def test_rounded_labels_give_the_step_that_they_came_from(index, step):
    assert_allclose(read(index).spacing, step, rtol=1e-12)


@given(st.floats(1, 250), st.floats(-1e3, 1e3), st.integers(300, 3000))
def test_any_rate_and_start_are_found_to_within_the_rounding(rate, start, count):
    times = start + np.arange(count) / rate
    record = read(times.round(4))
    assert_allclose(record.origin + record.spacing * np.arange(count), times, atol=1.1e-4, rtol=0)


@pytest.mark.parametrize(
    "index",
    [
        TIMES + RNG.uniform(-5e-4, 5e-4, 3000),
        (TIMES + RNG.normal(0, 1e-4, 3000)).round(3),
        (TIMES + RNG.uniform(-4e-4, 4e-4, 3000)).round(4),
        np.cumsum(RNG.choice([0.003, 0.004], 3000, p=[0.1, 0.9])).round(3),
        np.delete(WRITTEN, 1500),
        np.delete(np.arange(3000) / 10, 1500).round(1),
        np.flatnonzero(np.arange(3000) % 3) / 10,
        np.flatnonzero(np.isin(np.arange(3000) % 7, [0, 3])),
        np.append(np.arange(0, 400, 4), np.arange(401, 800, 4)),
        np.cumsum(np.tile([0.9, 1.1], 100)).round(1),
        pd.DatetimeIndex(pd.bdate_range("2020-01-01", periods=300), freq=None),
        pd.Timestamp("2020-01-06") + pd.to_timedelta(np.cumsum(np.tile([3, 4], 50)), "D"),
    ],
)
def test_uneven_times_gaps_and_breaks_are_read_as_points(index):
    assert read(index).spacing is None


def test_a_field_may_have_rounded_coordinates():
    coordinates = {"lat": 0.5 * np.arange(10), "lon": (np.arange(300) / 12).round(2)}
    y = xr.DataArray(Y.reshape(10, 300), coordinates)
    assert_allclose(read_record(unwrap("y", y), None, None, Expected()).spacing, [0.5, 1 / 12])


def test_the_spectrum_is_that_of_the_process(float32):
    omega = np.linspace(1, 127, 50)
    truth = abs(1 - 0.9 * np.exp(-2j * np.pi * omega / 256)) ** -2 / 256
    found = bsjax.fit(pd.Series(Y, WRITTEN)).kernel.psd(omega)
    assert abs(10 * np.log10(found / truth)).mean() < 0.2


def test_a_fresh_or_loaded_fit_reports_rounding_and_predicts_at_rounded_labels(float32, tmp_path):
    exact, fresh = (bsjax.fit(pd.Series(Y[:100], index[:100])) for index in (TIMES, WRITTEN))
    bsjax.save(tmp_path / "fit", fresh)
    between = np.arange(100, 200) / 1000
    assert "rounded" not in repr(exact)
    for fit in (fresh, bsjax.load(tmp_path / "fit")):
        assert repr(fit).count("index rounded to 0.001\n") == 1
        for labels in (WRITTEN, TIMES):
            assert_allclose(fit.predict(labels[:100]).mean, Y[:100], atol=1e-4)
        assert_allclose(fit.predict(between).mean, exact.predict(between).mean, atol=1e-5)


def test_each_record_is_predicted_at_its_rounded_labels():
    records = [pd.Series(Y[:100], (start + TIMES[:100]).round(3)) for start in (0, 7.002)]
    fit = bsjax.fit(records, replicates=True)
    assert_allclose(fit.predict(records[1].index, replicate=1).mean, Y[:100], atol=1e-4)
