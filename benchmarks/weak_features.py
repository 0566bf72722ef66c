"""How often `fit(y)` finds weak features, and how often its intervals cover them, in float32.

Each result is a mean over seeded draws. Where a classical method exists, its rate is printed too.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.signal

import bsjax
from benchmarks import real_data


def _fit(*data: Any, **options: Any) -> bsjax.Fit:
    return bsjax.fit(*data, progress=False, **options)


def _with_spectrum(rng: np.random.Generator, n: int, psd: Callable[..., Any]) -> np.ndarray:
    """Draw n values with this two-sided PSD, as the start of a periodic series 16 times as long."""
    omega = np.fft.rfftfreq(16 * n)[1:]
    white = np.fft.rfft(rng.normal(size=16 * n))
    return np.fft.irfft(white * np.append(0, psd(omega)) ** 0.5)[:n]


def velocity(seed: int, n: int = 1500) -> dict[str, Any]:
    """Fit a linear trend in flicker and white noise, and check the slope's standard error.

    The reference is the standard error of generalised least squares with the true covariance.
    """

    def psd(omega: np.ndarray) -> np.ndarray:
        return 1 + 0.1 / omega

    t = np.arange(n)
    y = 0.01 * t + _with_spectrum(np.random.default_rng(seed), n, psd)
    acf = np.fft.irfft(np.append(0, psd(np.fft.rfftfreq(16 * n)[1:])))[:n]
    design = np.c_[np.ones(n), t]
    true_error = np.linalg.inv(design.T @ scipy.linalg.solve_toeplitz(acf, design))[1, 1] ** 0.5
    regression = _fit(y, trend=1).regression
    slope, error = float(regression.coefficients[1]), float(regression.standard_errors[1])
    return {
        "covered": abs(slope - 0.01) < 1.96 * error,
        "error over the right one": error / true_error,
    }


def echo(seed: int, n: int = 1500, is_uneven: bool = False) -> dict[str, Any]:
    """Fit a red series and its delayed, smoothed echo, with a correlation from 0.15 to 0.3.

    "found" says that the fitted cross-covariance peaks within 8 steps of the true lag, and
    "covered" that the interval at the true lag holds the true correlation.
    """
    rng = np.random.default_rng(seed)
    delay, correlation = rng.integers(20, 100), rng.uniform(0.15, 0.3)
    first, independent = scipy.signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, n + 500)))
    response = 0.6 * 0.8 ** np.arange(200)
    smoothed = scipy.signal.lfilter([0.3], [1, -0.7], response)
    by_lag = scipy.signal.correlate(smoothed, response)[199:]
    gain = correlation / by_lag.max()
    delayed = np.roll(gain * scipy.signal.lfilter([0.3], [1, -0.7], first), delay)
    y = np.c_[first, delayed + independent * (1 - gain**2 * smoothed @ smoothed) ** 0.5][500:]
    lag, lags = delay + by_lag.argmax(), np.arange(-(n // 4), n // 4 + 1)
    centred = y - y.mean(0)
    empirical = scipy.signal.correlate(centred[:, 1], centred[:, 0])[n - 1 + lags]
    fit = _fit(y)
    lower, upper = (np.asarray(bound)[:, 1, 0] for bound in fit.acf_interval(1.0 * lags))
    is_found = abs(lags[abs(lower + upper).argmax()] - lag) <= 8
    is_covered = lower[lags == lag].item() <= correlation <= upper[lags == lag].item()
    return {
        "found by the empirical cross-covariance": abs(lags[abs(empirical).argmax()] - lag) <= 8,
        "found": is_found,
        "covered": is_covered,
        "either": is_found or is_covered,
    }


def no_echo(seed: int, n: int = 1500) -> dict[str, Any]:
    """Whether the cross-covariance interval of two independent red series ever excludes zero."""
    y = scipy.signal.lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=(2, n)))
    fit = _fit(y.T)
    lower, upper = (
        np.asarray(bound)[:, 1, 0] for bound in fit.acf_interval(np.arange(-400.0, 400))
    )
    return {
        "false link": np.any((lower > 0) | (upper < 0)),
        "half width": np.median(upper - lower) / 2,
    }


def bump(seed: int, height: float = 5.0) -> dict[str, Any]:
    """Look for a spectral bump at 10 Hz, with a standard deviation of 1 Hz, in 1/f noise.

    The series is 4 s long at 250 Hz, and a fifth of it is missing.
    """
    rng = np.random.default_rng(seed)

    def excess(hertz: np.ndarray) -> np.ndarray:
        return height / 10 * np.exp(-((hertz - 10) ** 2) / 2)

    y = _with_spectrum(rng, 1000, lambda omega: 1 / omega + 250 * excess(250 * omega))
    for start in rng.choice(20, 4, replace=False):
        y[50 * start : 50 * start + 50] = np.nan
    hertz, power = scipy.signal.welch(np.nan_to_num(y - np.nanmean(y)), 250, nperseg=250)
    is_searched = (hertz >= 2) & (hertz <= 45)
    logs = np.log([hertz[is_searched], power[is_searched]])
    above = logs[1] - np.polyval(np.polyfit(*logs, 1), logs[0])
    is_in_welch = abs(hertz[is_searched][above.argmax()] - 10) <= 2 and above.max() > np.log(3)
    peaks = _fit(y, spacing=1 / 250).peaks
    is_near = abs(np.asarray(peaks.frequency) - 10) <= 2
    power = np.asarray(peaks.variance)[is_near].sum() / (2 * 0.5 * (2 * np.pi) ** 0.5)
    return {
        "Welch": is_in_welch,
        "found": is_near.any(),
        "others": (~is_near).any(),
        "power when found": power if is_near.any() else np.nan,
    }


def no_bump(seed: int) -> dict[str, Any]:
    """Whether the fit, or Welch's estimate, finds a peak in the noise of `bump` alone."""
    result = bump(seed, 0.0)
    return {"false peak": result["found"] or result["others"], "Welch": result["Welch"]}


def ice_core(seed: int, n: int = 2000) -> dict[str, Any]:
    """Look for broad cycles of periods 100, 41 and 23 in red noise, sampled unevenly.

    The sampling step grows from 0.05 to 5. "listed" is the share of the cycles among the fit's
    peaks, and "binned" is that share after averaging the data in even bins.
    """
    rng = np.random.default_rng(seed)
    times, periods, step = np.cumsum(np.geomspace(0.05, 5, n)), np.array([100, 41, 23]), 0.025

    def psd(omega: np.ndarray) -> np.ndarray:
        frequency, deviations = omega[:, None] / step, 0.08 / periods
        cycles = np.exp(-(((frequency - 1 / periods) / deviations) ** 2) / 2) / deviations
        red = 2 * 4 / (1 + (2 * np.pi * 4 * frequency[:, 0]) ** 2)
        return (cycles @ [2.0, 1.2, 0.6] / 5 + red) / step

    fine = _with_spectrum(rng, 2**17, psd)
    y = np.interp(times, step * np.arange(len(fine)), fine) + 0.1 * rng.normal(size=n)
    binned = pd.Series(y).groupby(times // 5).mean().to_numpy()

    def listed(fit: bsjax.Fit) -> np.ndarray:
        return (abs(np.outer(fit.peaks.frequency, periods) - 1) < 0.15).any(0)

    uneven, even = listed(_fit(y, x=times)), listed(_fit(binned, spacing=5.0))
    return {"listed": uneven.mean(), "binned": even.mean(), "none": not uneven.any()}


def star(number: int) -> dict[str, Any]:
    """Whether the fit finds the period of one of 120 RR Lyrae stars, given its error bars.

    The peak search was designed on the first 60 stars.
    """
    table = pd.read_csv(real_data.path("rr_lyrae_more.csv"))
    light_curve = table[table["star"] == table["star"].unique()[number]]
    peaks = _fit(
        light_curve["mag"].to_numpy(),
        x=light_curve["time"].to_numpy(),
        noise=light_curve["magerr"] ** 2,
    ).peaks
    errors = abs(np.asarray(peaks.frequency) * light_curve["period"].iloc[0] - 1)
    return {"right": bool(np.any(errors[:1] < 1e-3))}


CASES = {case.__name__: case for case in (velocity, echo, no_echo, bump, no_bump, ice_core, star)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--first", type=int, default=60, help="the first seed, or star")
    options = parser.parse_args()
    for name in options.cases:
        seeds = range(options.first, options.first + options.draws)
        means = pd.DataFrame(map(CASES[name], seeds)).astype(float).mean()
        print(name, ", ".join(f"{key} {value:.2f}" for key, value in means.items()), flush=True)


if __name__ == "__main__":
    main()
