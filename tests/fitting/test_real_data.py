"""Known facts about public data, found with no hint of where to look."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import co2

import bsjax

pytestmark = pytest.mark.filterwarnings("error:The fit did not converge")


def without_seasons(values, period, degree=0, harmonics=3):
    """The residuals from a polynomial trend and a few harmonics."""
    time = np.arange(len(values))
    angles = 2 * np.pi * np.outer(time / period, np.arange(1, harmonics + 1))
    design = np.hstack([np.vander(time / len(time), degree + 1), np.cos(angles), np.sin(angles)])
    seen = ~np.isnan(values).reshape(len(time), -1).any(1)
    return values - design @ np.linalg.lstsq(design[seen], values[seen])[0]


def has_peak(result, frequency, within):
    return np.abs(np.asarray(result.peaks.frequency) - frequency).min() < within


@pytest.mark.slow
def test_the_tide_gauge_shows_four_lines_apart(data_folder):
    level = pd.read_csv(data_folder / "honolulu_tide.csv", index_col=0, parse_dates=True)
    result = bsjax.fit(level["level_mm"], max_frequency=2.1)
    assert all(has_peak(result, 24 / hours, 1e-3) for hours in (12.421, 12.0, 23.934, 25.82))


@pytest.mark.slow
def test_the_variable_star_shows_its_period(data_folder):
    star = pd.read_csv(data_folder / "variable_star.csv")
    result = bsjax.fit(star["mag"], x=star["mjd"], noise=star["err"] ** 2)
    assert 1 / result.peaks.frequency[0] == pytest.approx(0.49726, abs=2e-5)


@pytest.mark.slow
def test_co2_shows_its_annual_and_half_annual_lines():
    weekly = co2.load_pandas().data["co2"].to_numpy()
    result = bsjax.fit(without_seasons(weekly, 1, degree=2, harmonics=0), spacing=7 / 365.25)
    assert has_peak(result, 1, 0.005) and has_peak(result, 2, 0.005)


@pytest.mark.slow
def test_pressure_travels_east(data_folder):
    pressure = np.load(data_folder / "pressure_45n.npz")["slp_hpa"].astype(float)
    result = bsjax.fit(without_seasons(pressure, 365.25), spacing=(1, 2.5))
    variance, east, west = np.asarray(result.kernel.acf(np.array([[0, 0], [1, 7.5], [1, -7.5]])))
    assert (east - west) / variance == pytest.approx(0.77 - 0.56, abs=0.07)


@pytest.mark.slow
def test_the_indicator_leads_sales_by_three_steps(data_folder):
    result = bsjax.fit(pd.read_csv(data_folder / "sales_lead.csv").diff().dropna())
    acf = np.asarray(result.kernel.acf(np.arange(-10.0, 11)))
    correlation = acf[:, 1, 0] / np.sqrt(np.diag(acf[10]).prod())
    assert np.argmax(correlation) - 10 == 3
    assert correlation.max() == pytest.approx(0.73, abs=0.1)
    assert "lead, sales" in repr(result)


@pytest.mark.slow
def test_irish_wind_shows_west_leading_east(data_folder):
    wind = pd.read_csv(data_folder / "irish_wind.csv")[["VAL", "SHA", "BIR", "DUB"]]
    result = bsjax.fit(without_seasons(np.sqrt(wind.to_numpy()), 365.25))
    west, east = map(wind.columns.get_loc, ["VAL", "DUB"])
    today, tomorrow = np.asarray(result.kernel.acf(np.array([0.0, 1.0])))
    correlation = tomorrow / np.sqrt(today[west, west] * today[east, east])
    assert correlation[east, west] == pytest.approx(0.47, abs=0.04)
    assert correlation[west, east] == pytest.approx(0.32, abs=0.04)


@pytest.fixture(scope="module")
def tidal_peaks(data_folder):
    current = pd.read_csv(data_folder / "tidal_current.csv")
    return bsjax.fit(current["u"] + 1j * current["v"]).peaks


@pytest.mark.slow
def test_the_tidal_current_shows_its_line_at_both_signs(tidal_peaks):
    np.testing.assert_allclose(1 / tidal_peaks.frequency[:2], [-12.42, 12.42], atol=0.04)


@pytest.mark.slow
def test_the_tidal_current_has_the_amplitudes_of_least_squares(tidal_peaks):
    np.testing.assert_allclose(tidal_peaks.variance[:2] ** 0.5, [0.357, 0.322], rtol=0.1)
