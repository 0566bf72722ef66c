"""Forecasts, periods and maps of real data, in JAX's default precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import forecast_accuracy, real_data

pytestmark = [
    pytest.mark.filterwarnings("error:The fit did not converge"),
    pytest.mark.usefixtures("float32"),
]


@pytest.mark.slow
def test_forecasts_beat_burgs_autoregression():
    ratios, gains, _ = np.transpose(
        [forecast_accuracy.compare(series) for series in forecast_accuracy.DESIGN]
    )
    assert np.exp(np.log(ratios).mean()) <= 0.82 and ratios.max() <= 1.3 and gains.mean() >= 0.13


def test_a_short_seasonal_series_keeps_its_weak_harmonics():
    series = next(one for one in forecast_accuracy.HELD_OUT if one.name == "USAccDeaths")
    assert forecast_accuracy.compare(series)[0] < 1.3


@pytest.mark.slow
def test_electricity_demand_shows_its_days_and_weeks_through_gaps():
    found = real_data.demand()
    assert found["converged"]
    assert_allclose(np.sort(found["periods"][:4]), [24, 48, 168, 336], rtol=0.01)


@pytest.mark.slow
def test_a_year_of_demand_with_a_crowd_of_lines_keeps_the_main_ones(data_folder):
    found = real_data.year_of_demand()
    assert all(abs(found["periods"] / period - 1).min() < 0.01 for period in (24, 48, 336))
    assert found["variance"] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_tide_is_forecast_for_weeks(data_folder):
    assert real_data.tide()["RMSE"] <= 90


@pytest.mark.slow
def test_tides_of_other_months_are_forecast_nearly_as_by_known_periods(data_folder):
    found = real_data.tides()
    assert found["geometric mean"] <= 1.06 and found["ratios"].max() <= 1.8


def test_nightly_bursts_give_the_period_and_no_alias(data_folder):
    assert real_data.star()["periods"][0] == pytest.approx(2.58014, abs=1e-5)


@pytest.mark.slow
def test_the_ice_ages_show_their_cycles_and_no_alias(data_folder):
    found = real_data.benthic()
    assert all(np.abs(found["periods"] - period).min() < 1 for period in (41, 23))
    assert found["periods"].min() > 10 and 0.5 < found["variance"] < 2


@pytest.mark.slow
def test_surveys_with_repeats_are_mapped_as_well_as_by_kriging(data_folder):
    errors, covered = np.transpose(list(real_data.surveys(0.2).values()))
    assert np.mean(errors / [56.5, 12.43, 0.40]) <= 1.02 and covered.min() >= 0.9


@pytest.mark.slow
def test_the_satellite_image_is_filled(data_folder):
    error, covered = real_data.satellite()["scores"]
    assert error <= 1.43 and 0.93 <= covered <= 0.97
