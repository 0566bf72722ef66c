"""Whether `fit(y)` finds weak features, and whether its intervals allow for them, in float32.

Every rate is over seeded draws, and stands beside that of the plain method where there is one.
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
    """The start of a periodic draw that is sixteen times as long, for a two-sided density."""
    omega = np.fft.rfftfreq(16 * n)[1:]
    white = np.fft.rfft(rng.normal(size=16 * n))
    return np.fft.irfft(white * np.append(0, psd(omega)) ** 0.5)[:n]


def velocity(seed: int, n: int = 1500) -> dict[str, Any]:
    """A trend under flicker and white noise, beside least squares under the true covariance."""

    def psd(omega: np.ndarray) -> np.ndarray:
        return 1 + 0.1 / omega

    t = np.arange(n)
    y = 0.01 * t + _with_spectrum(np.random.default_rng(seed), n, psd)
    acf = np.fft.irfft(np.append(0, psd(np.fft.rfftfreq(16 * n)[1:])))[:n]
    design = np.c_[np.ones(n), t]
    right = np.linalg.inv(design.T @ scipy.linalg.solve_toeplitz(acf, design))[1, 1] ** 0.5
    found = _fit(y, trend=1).regression
    slope, error = float(found.coefficients[1]), float(found.standard_errors[1])
    return {"covered": abs(slope - 0.01) < 1.96 * error, "error over the right one": error / right}


def echo(seed: int, n: int = 1500, is_uneven: bool = False) -> dict[str, Any]:
    """A red series and its late, smoothed echo, with a correlation from 0.15 to 0.3."""
    rng = np.random.default_rng(seed)
    delay, correlation = rng.integers(20, 100), rng.uniform(0.15, 0.3)
    first, own = scipy.signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, n + 500)))
    response = 0.6 * 0.8 ** np.arange(200)
    smoothed = scipy.signal.lfilter([0.3], [1, -0.7], response)
    by_lag = scipy.signal.correlate(smoothed, response)[199:]
    gain = correlation / by_lag.max()
    late = np.roll(gain * scipy.signal.lfilter([0.3], [1, -0.7], first), delay)
    y = np.c_[first, late + own * (1 - gain**2 * smoothed @ smoothed) ** 0.5][500:]
    lag, lags = delay + by_lag.argmax(), np.arange(-(n // 4), n // 4 + 1)
    centred = y - y.mean(0)
    plain = scipy.signal.correlate(centred[:, 1], centred[:, 0])[n - 1 + lags]
    fit = _fit(y)
    lower, upper = (np.asarray(own)[:, 1, 0] for own in fit.acf_interval(1.0 * lags))
    is_found = abs(lags[abs(lower + upper).argmax()] - lag) <= 8
    is_covered = lower[lags == lag].item() <= correlation <= upper[lags == lag].item()
    return {
        "plain maximum": abs(lags[abs(plain).argmax()] - lag) <= 8,
        "found": is_found,
        "covered": is_covered,
        "either": is_found or is_covered,
    }


def no_echo(seed: int, n: int = 1500) -> dict[str, Any]:
    """Two independent red series: whether the band on their cross-covariance ever leaves zero."""
    y = scipy.signal.lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=(2, n)))
    fit = _fit(y.T)
    lower, upper = (np.asarray(own)[:, 1, 0] for own in fit.acf_interval(np.arange(-400.0, 400)))
    return {
        "false link": np.any((lower > 0) | (upper < 0)),
        "half width": np.median(upper - lower) / 2,
    }


def bump(seed: int, height: float = 5.0) -> dict[str, Any]:
    """4 s of 1/f noise at 250 Hz with a fifth masked, and a bump at 10 Hz of 1 Hz deviation."""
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
    """The same without the bump."""
    found = bump(seed, 0.0)
    return {"false peak": found["found"] or found["others"], "Welch": found["Welch"]}


def ice_core(seed: int, n: int = 2000) -> dict[str, Any]:
    """Broad cycles of 100, 41 and 23 over red noise, at steps that grow from 0.05 to 5."""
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
    """One of 120 RR Lyrae stars, with its error bars. The search was designed on the first 60."""
    table = pd.read_csv(real_data.path("rr_lyrae_more.csv"))
    own = table[table["star"] == table["star"].unique()[number]]
    peaks = _fit(own["mag"].to_numpy(), x=own["time"].to_numpy(), noise=own["magerr"] ** 2).peaks
    errors = abs(np.asarray(peaks.frequency) * own["period"].iloc[0] - 1)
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
