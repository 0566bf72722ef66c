"""Accuracy of `bsjax.fit(y)` on data that mislead a greedy search for spectral peaks.

BSJAX_TEST_DATA names the folder that holds the real data.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy.signal

import bsjax
from benchmarks import processes, real_data
from benchmarks.harness import run_cases


def _fit(y: Any, **options: Any) -> bsjax.Fit:
    return bsjax.fit(y, progress=False, **options)


def autoregression(rng: np.random.Generator, n: int, *taps: float) -> np.ndarray:
    """Draw n values of an autoregression with these coefficients and unit-variance innovations."""
    return scipy.signal.lfilter([1], [1, *np.negative(taps)], rng.normal(size=n + 1000))[1000:]


def rr_lyrae(has_errors: bool) -> dict[str, Any]:
    """Fit twenty RR Lyrae stars, and count the periods that are right to 0.1%.

    The other stars are listed as "in doubt" if the fit names the true frequency as the peak's rival
    or gives the peak a probability of at most 0.9, and otherwise as "wrong".
    """
    table = pd.read_csv(real_data.path("rr_lyrae.csv")).query("band == 'g'")
    right, doubted, wrong = [], [], []
    for number, star in table.groupby("star"):
        noise = star["magerr"].to_numpy() ** 2 if has_errors else None
        peaks = _fit(star["mag"].to_numpy(), x=star["time"].to_numpy(), noise=noise).peaks
        strongest = [
            np.append(frequencies, np.nan)[0] for frequencies in (peaks.frequency, peaks.rival)
        ]
        is_right, is_rival = np.abs(np.array(strongest) * star["period"].iloc[0] - 1) < 1e-3
        is_doubted = is_rival or not np.any(peaks.probability[:1] > 0.9)
        (right if is_right else doubted if is_doubted else wrong).append(number)
    return {"right": len(right), "in doubt": doubted, "wrong": wrong}


def stars() -> dict[str, Any]:
    """Periods of the RR Lyrae stars, fitted without and with their error bars."""
    return {"without errors": rr_lyrae(False), "with errors": rr_lyrae(True)}


def radial_velocities(has_errors: bool) -> np.ndarray:
    """Periods in days in a star's radial velocities, fitted with an offset per instrument."""
    table = pd.read_csv(real_data.path("radial_velocities.csv"))
    offsets = pd.get_dummies(table["tel"], drop_first=True).to_numpy(float)
    noise = table["errvel"].to_numpy() ** 2 if has_errors else None
    y, x = table["mnvel"].to_numpy(), table["time"].to_numpy()
    return real_data.periods(_fit(y, x=x, covariates=offsets, noise=noise))


def planets() -> dict[str, Any]:
    """Periods in the radial velocities, fitted without and with their error bars."""
    return {"without errors": radial_velocities(False), "with errors": radial_velocities(True)}


def every_third(seed: int) -> bsjax.Fit:
    """Fit a sinusoid with a period of 24 steps, observed only at every third step."""
    t = np.arange(900)
    y = np.sin(2 * np.pi * t / 24) + 0.2 * np.random.default_rng(seed).normal(size=len(t))
    return _fit(np.where(t % 3 == 0, y, np.nan))


def aliases() -> dict[str, Any]:
    """The strongest period that `every_third` finds in each of ten draws. The truth is 24."""
    return {"periods": np.array([real_data.periods(every_third(seed))[0] for seed in range(10)])}


def filtered_pair(seed: int) -> dict[str, Any]:
    """Fit a filter's input and output, observed with little noise.

    Returns the fitted variances divided by the sample variances, and the largest relative error in
    the frequency response.
    """
    rng = np.random.default_rng(seed)
    u = autoregression(rng, 1100, 0.8)
    y = np.c_[u, scipy.signal.lfilter([0.5], [1, -0.5], u)][100:]
    y = y + 0.01 * rng.normal(size=y.shape)
    fit, omega = _fit(y), np.linspace(0.01, 0.49, 25)
    spectrum = np.asarray(fit.kernel.psd(omega))
    response = spectrum[:, 1, 0] / spectrum[:, 0, 0] * (2 - np.exp(-2j * np.pi * omega))
    return {
        "converged": bool(fit.converged),
        "variances": np.diag(fit.kernel.variance).real / y.var(0),
        "response": np.abs(response - 1).max(),
    }


def filters() -> dict[str, Any]:
    """Results of `filtered_pair` for four draws."""
    return {f"seed {seed}": filtered_pair(seed) for seed in range(4)}


def shared_series(seed: int = 0, reach: float = np.inf) -> np.ndarray:
    """Fitted and observed mean correlation between ten stations, passed as space-time points.

    `reach` is the range in metres of the exponential correlation between stations.
    """
    rng = np.random.default_rng(seed)
    sites = rng.uniform(0, 1e5, (10, 2))
    variances, vectors = np.linalg.eigh(np.exp(-np.hypot(*(sites - sites[:, None]).T) / reach))
    sources = np.stack([autoregression(rng, 200, 0.5) for _ in sites], 1)
    y = sources * np.sqrt(abs(variances)) @ vectors.T + 0.35 * rng.normal(size=sources.shape)
    fit = _fit(y.ravel(), x=np.c_[np.arange(200).repeat(10), np.tile(sites, (200, 1))])
    pairs = np.triu_indices(10, 1)
    lags = np.pad(sites[pairs[0]] - sites[pairs[1]], [(0, 0), (1, 0)])
    fitted = fit.kernel.acf(lags).mean() / (fit.kernel.variance + fit.noise)
    return np.array([fitted, np.corrcoef(y.T)[pairs].mean()])


def stations() -> dict[str, Any]:
    """Results of `shared_series` for one series at all stations, and for a range of 200 km."""
    return {"shared": shared_series(), "range 200 km": shared_series(1, 2e5)}


def resonances(seed: int = 0) -> dict[str, Any]:
    """Fit the sum of three AR(2) resonances with a pole radius of 0.98.

    Returns the peaks' frequencies, and their widths and variances as ratios to the true ones.
    """
    rng, frequencies = np.random.default_rng(seed), [0.05, 0.14, 0.27]
    parts = [
        autoregression(rng, 5000, 1.96 * np.cos(2 * np.pi * f), -(0.98**2)) for f in frequencies
    ]
    peaks = _fit(sum(parts)).peaks
    order = np.argsort(peaks.frequency)
    return {
        "frequencies": np.asarray(peaks.frequency[order]),
        "widths": np.asarray(peaks.width[order]) / (-np.log(0.98) / (2 * np.pi)),
        "variances": np.asarray(peaks.variance[order]) / np.var(parts, 1)[: len(order)],
    }


def lines(draws: int = 60) -> dict[str, Any]:
    """Range over draws of the fitted variance of a line, 2 sin ωt, in red noise.

    The variance is divided by its true value of 2, and by the least-squares estimate at the true ω.
    """
    rows = []
    for rng in map(np.random.default_rng, range(draws)):
        angles = 2 * np.pi * rng.uniform(0.02, 0.48) * np.arange(2000)
        y = 2 * np.sin(angles) + autoregression(rng, 2000, 0.5)
        amplitudes = np.linalg.lstsq(np.c_[np.sin(angles), np.cos(angles)], y)[0]
        rows.append(float(_fit(y).peaks.variance[0]) / np.array([2, amplitudes @ amplitudes / 2]))
    extremes = np.quantile(rows, [0, 1], axis=0)
    return {"over the truth": extremes[:, 0], "over least squares": extremes[:, 1]}


def three_channels(seed: int = 0) -> np.ndarray:
    """Draw 400 values of three channels, each a mixture of three autoregressions."""
    rng = np.random.default_rng(seed)
    sources = [autoregression(rng, 400, *taps) for taps in ([0.8], [-0.3], [1.0, -0.6])]
    return np.transpose(sources) @ (np.eye(3) + 0.5 * rng.normal(size=(3, 3)))


def long_memory(draws: int = 60) -> dict[str, Any]:
    """Coverage of the ACF intervals for 200 values of fractional noise with H = 0.8."""

    def acf(tau: np.ndarray) -> np.ndarray:
        return ((tau + 1) ** 1.6 - 2 * tau**1.6 + np.abs(tau - 1) ** 1.6) / 2

    lags = np.arange(30.0)
    series = processes.draw(acf, 200, draws, np.random.default_rng(0))
    lower, upper = np.moveaxis([_fit(y).acf_interval(lags) for y in series], 1, 0)
    return {"coverage": np.mean((lower < acf(lags)) & (acf(lags) < upper))}


def average_reference(noise: float = 1e-6) -> dict[str, Any]:
    """Fit four channels that sum to zero, and divide the fitted variances by the sample ones."""
    rng = np.random.default_rng(0)
    y = np.stack([autoregression(rng, 500, tap) for tap in (0.9, 0.7, 0.5, 0.2)], 1)
    y = y - y.mean(1, keepdims=True)
    fit = _fit(y, noise=noise)
    variances = np.diag(fit.kernel.variance).real / y.var(0)
    return {"converged": bool(fit.converged), "variances": variances}


def seismometers() -> dict[str, Any]:
    """Compare the fitted response between two seismometers with Welch's, from 0.5 to 60 Hz.

    Differences in gain are relative, and differences in phase are in radians.
    """
    with np.load(real_data.path("seismometers.npz")) as file:
        y = file["counts"].astype(float)
    fit = _fit(y, spacing=1 / 200)
    omega, cross = scipy.signal.csd(y[:, 0], y[:, 1], 200, nperseg=512)
    is_scored = (omega > 0.5) & (omega < 60)
    welch = (cross / scipy.signal.welch(y[:, 0], 200, nperseg=512)[1])[is_scored]
    spectrum = np.asarray(fit.kernel.psd(omega[is_scored]))
    errors = np.log(spectrum[:, 1, 0] / spectrum[:, 0, 0] / welch)
    return {
        "converged": bool(fit.converged),
        "gain, median and worst": np.quantile(np.abs(errors.real), [0.5, 1]),
        "phase, median and worst": np.quantile(np.abs(errors.imag), [0.5, 1]),
    }


def _imputed(name: str) -> tuple[bsjax.Fit, list[tuple[np.ndarray, np.ndarray, float]]]:
    """Fit a data set with its test values hidden, and predict them.

    Returns the fit, and (hidden values, predictions, training mean) for each channel that has
    hidden values.
    """
    with np.load(real_data.path(f"{name}.npz")) as file:
        y, is_hidden = file["y"], file["test"]
    train = np.where(is_hidden, np.nan, y)
    fit = _fit(train)
    predicted = np.asarray(fit.predict(np.arange(len(y))).mean)
    columns = zip(y.T, predicted.T, is_hidden.T & ~np.isnan(y.T), np.nanmean(train, 0), strict=True)
    return fit, [
        (truth[rows], prediction[rows], mean)
        for truth, prediction, rows, mean in columns
        if rows.any()
    ]


def eeg() -> dict[str, Any]:
    """Mean squared error at the hidden EEG values, divided by their variance."""
    fit, channels = _imputed("eeg")
    scores = [np.mean((truth - prediction) ** 2) / truth.var() for truth, prediction, _ in channels]
    return {"converged": bool(fit.converged), "score": np.mean(scores)}


def currencies() -> dict[str, Any]:
    """Mean squared error at the hidden exchange rates, divided by that of the training mean."""
    fit, channels = _imputed("currencies")
    scores = [
        np.mean((truth - prediction) ** 2) / np.mean((truth - train_mean) ** 2)
        for truth, prediction, train_mean in channels
    ]
    return {"converged": bool(fit.converged), "score": np.mean(scores)}


def main() -> None:
    series = [stars, planets, aliases, resonances, lines, long_memory]
    channels = [filters, average_reference, seismometers, eeg, currencies]
    run_cases([*series, *channels, stations], __doc__)


if __name__ == "__main__":
    main()
