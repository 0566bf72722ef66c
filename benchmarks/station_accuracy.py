"""Accuracy of `bsjax.fit(y, sites=)` on Irish wind and a simulated network, in float32.

BSJAX_TEST_DATA names the real data's folder.
"""

import time
from typing import Any

import numpy as np
import scipy.optimize
import scipy.signal

import bsjax
from benchmarks import real_data
from benchmarks.harness import peak_gigabytes, run_cases


def wind() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Load the training values, the test values, and the stations' coordinates in km."""
    with np.load(real_data.path("wind_stations.npz")) as file:
        return file["train"], file["test"], file["km"]


def _fit(y: np.ndarray, sites: np.ndarray) -> bsjax.Fit:
    return bsjax.fit(y, sites=sites, progress=False)


def _root_mean_square(errors: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def forecast_error(covariance: np.ndarray, y: np.ndarray) -> float:
    """RMSE of predicting each time from the three before, given the covariance of four times."""
    count = y.shape[1]
    windows = np.lib.stride_tricks.sliding_window_view(y, (4, count)).reshape(-1, 4 * count)
    weights = np.linalg.solve(covariance[:-count, :-count], covariance[:-count, -count:])
    return _root_mean_square(windows[:, :-count] @ weights - windows[:, -count:])


def fitted_covariance(fit: bsjax.Fit, sites: np.ndarray) -> np.ndarray:
    """Fitted covariance matrix of the stations at four successive times, with their noise."""
    points = np.c_[np.arange(4).repeat(len(sites)), np.tile(sites, (4, 1))]
    return np.asarray(fit.kernel.gram(points), float) + np.diag(np.tile(fit.noise, 4))


def day_ahead() -> dict[str, Any]:
    """RMSE of day-ahead forecasts in the test years, by the fit and by the sample covariance.

    The correlations to the east and west show whether the fit has learnt which way weather moves.
    """
    train, test, sites = wind()
    start, fit = time.perf_counter(), _fit(train, sites)
    seconds = time.perf_counter() - start
    sample = np.cov(np.hstack([train[day : len(train) - 3 + day] for day in range(4)]).T)
    east, west = fit.kernel.acf([[1, 200, 0], [1, -200, 0]]) / fit.kernel.variance
    return {
        "seconds to fit": seconds,
        "RMSE": forecast_error(fitted_covariance(fit, sites), test - np.asarray(fit.mean)),
        "RMSE by the sample covariance": forecast_error(sample, test),
        "correlation a day later, 200 km east and west": np.array([east, west]),
        "cautions": fit.cautions,
    }


def _same_time_kriging(y: np.ndarray, sites: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Krige the targets from values at the same time only.

    The model is an exponential correlation with a nugget, fitted to the sample correlations by
    least squares.
    """

    def correlation(distances: np.ndarray, share: float, length_scale: float) -> np.ndarray:
        return share * np.exp(-distances / length_scale)

    site_distances, target_distances = (
        np.linalg.norm(sites[:, None] - other, axis=-1) for other in (sites, targets)
    )
    pairs = np.triu_indices(len(sites), 1)
    sample = np.corrcoef(y.T)[pairs]
    parameters = scipy.optimize.curve_fit(
        correlation, site_distances[pairs], sample, [0.9, site_distances.max()]
    )[0]
    matrix = np.where(site_distances > 0, correlation(site_distances, *parameters), 1)
    return y @ np.linalg.solve(matrix, correlation(target_distances, *parameters))


def held_out(station: int) -> np.ndarray:
    """Predict one station from the others.

    Returns the mean squared errors of the fit and of same-day kriging, then the fit's coverage with
    and without the mean noise variance.
    """
    y, _, sites = wind()
    others, target = (np.delete(y, station, 1), np.delete(sites, station, 0)), sites[[station]]
    fit = _fit(*others)
    mean, variance = map(np.asarray, fit.predict(np.arange(len(y)), sites=target))
    squares = (y[:, [station]] - [mean, _same_time_kriging(*others, target)]) ** 2
    covered = [squares[0] < 1.96**2 * (variance + noise) for noise in (np.mean(fit.noise), 0)]
    return np.append(squares.mean((1, 2)), np.mean(covered, (1, 2)))


def new_sites() -> dict[str, Any]:
    """Predict each of the eleven stations from a fit to the other ten."""
    rows = np.array([held_out(station) for station in range(11)])
    return {
        "mean RMSE, and that of same-day kriging": np.sqrt(rows[:, :2]).mean(0),
        "coverage, with the mean noise and without": rows[:, 2:].mean(0),
        "pooled RMSE, and that of same-day kriging": rows[:, :2].mean(0) ** 0.5,
        "RMSE by station": rows[:, :2].T ** 0.5,
    }


def winters() -> dict[str, Any]:
    """Fit the first 90 days of each year as replicates, and as one series joined end to end."""
    train, test, sites = wind()
    records, test_records = (
        y[: len(y) // 365 * 365].reshape(-1, 365, 11)[:, :90] for y in (train, test)
    )
    start, fit = time.perf_counter(), bsjax.fit(records, sites=sites, replicates=True)
    seconds = time.perf_counter() - start

    def error(fit: bsjax.Fit) -> float:
        covariance = fitted_covariance(fit, sites)
        return _root_mean_square([forecast_error(covariance, y - fit.mean) for y in test_records])

    return {
        "seconds to fit": seconds,
        "RMSE a day ahead in later winters": error(fit),
        "RMSE if the winters are joined": error(_fit(records.reshape(-1, 11), sites)),
        "cautions": fit.cautions,
    }


def error_bars() -> dict[str, Any]:
    """Fit wind plus noise of a known variance per value, with and without passing the variances."""
    y, _, sites = wind()
    rng = np.random.default_rng(0)
    variances = rng.lognormal(-2, 1.5, y.shape)
    noisy = y + variances**0.5 * rng.normal(size=y.shape)
    start, fit = time.perf_counter(), bsjax.fit(noisy, sites=sites, noise=variances, progress=False)
    seconds = time.perf_counter() - start
    mean, variance = map(np.asarray, fit.predict(np.arange(len(y))))
    mean_without_bars = _fit(noisy, sites).predict(np.arange(len(y))).mean
    return {
        "seconds to fit": seconds,
        "RMSE against the noise-free wind, actual and predicted": np.sqrt(
            [np.mean((mean - y) ** 2), variance.mean()]
        ),
        "coverage of 95% intervals": np.mean((mean - y) ** 2 < 1.96**2 * variance),
        "RMSE without the error bars": _root_mean_square(mean_without_bars - y),
        "cautions": fit.cautions,
        "peak GB": peak_gigabytes(),
    }


def large(missing: float = 0.0) -> dict[str, Any]:
    """Fit 100 sites × 2,000 times of an autoregression with a Matérn covariance in space."""
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 10, (120, 2))
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1) / 1.5
    matrix = (1 + distances) * np.exp(-distances)
    sources = scipy.signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2100, 120)), axis=0)[100:]
    field = sources @ np.linalg.cholesky(matrix).T
    y = field[:, :100] + 0.3 * rng.normal(size=(2000, 100))
    y[rng.random(y.shape) < missing] = np.nan
    start, fit = time.perf_counter(), _fit(y, sites[:100])
    middle = time.perf_counter()
    mean, variance = map(np.asarray, fit.predict(np.arange(2000), sites=sites[100:]))
    return {
        "converged": bool(fit.converged),
        "seconds to fit and to predict": np.diff([start, middle, time.perf_counter()]),
        "RMSE at 20 new sites, actual and predicted": np.sqrt(
            [np.mean((mean - field[:, 100:]) ** 2), variance.mean()]
        ),
        "least, median and largest noise variance (truly 0.09)": np.quantile(
            fit.noise, [0, 0.5, 1]
        ),
        "cautions": fit.cautions,
        "peak GB": peak_gigabytes(),
    }


def large_with_gaps() -> dict[str, Any]:
    """Results of `large` with a tenth of the values missing at random."""
    return large(0.1)


def main() -> None:
    run_cases([day_ahead, new_sites, winters, error_bars, large, large_with_gaps], __doc__)


if __name__ == "__main__":
    main()
