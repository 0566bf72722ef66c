"""Accuracy and speed of trends, replicates, robust fits, cautions and posterior draws."""

import functools
from typing import Any

import jax
import numpy as np
import scipy.signal
import statsmodels.datasets.co2

import bsjax
from benchmarks import processes, real_data
from benchmarks.harness import once, peak_gigabytes, race, run_cases
from bsjax._likelihoods.toeplitz import Toeplitz
from bsjax._linalg.portable import setting


def _fit(y: Any, *kernel: bsjax.Kernel, **options: Any) -> bsjax.Fit:
    return bsjax.fit(y, *kernel, progress=False, **options)


def _red_noise(rng: np.random.Generator, *shape: int, pole: float = 0.7) -> np.ndarray:
    """Autoregressions of unit variance along the last axis."""
    shocks = rng.normal(size=(*shape[:-1], shape[-1] + 300)) * (1 - pole**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -pole], shocks)[..., 300:]


def carbon_dioxide() -> dict[str, Any]:
    """Forecast the last 260 weeks of CO₂ at Mauna Loa, in ppm, from the 1,000 weeks before."""
    y = statsmodels.datasets.co2.load().data["co2"].to_numpy()[-1260:]
    weeks, is_past = np.arange(1260.0), (np.arange(1260) < 1000) & ~np.isnan(y)
    waves = np.exp(2j * np.pi * np.outer(weeks * 7 / 365.25, [1, 2]))
    terms = np.hstack([np.vander(weeks / 1000, 3), waves.real, waves.imag])
    baseline_errors = terms[1000:] @ np.linalg.lstsq(terms[is_past], y[is_past])[0] - y[1000:]
    no_trend, linear, quadratic = (_fit(y[:1000], trend=degree) for degree in range(3))
    return {
        "RMSE and coverage": real_data.scores(linear, weeks[1000:], y[1000:]),
        "RMSE and coverage with trend=2": real_data.scores(quadratic, weeks[1000:], y[1000:]),
        "RMSE and coverage without a trend": real_data.scores(no_trend, weeks[1000:], y[1000:]),
        "RMSE of a quadratic and two harmonics": np.sqrt(np.mean(baseline_errors**2)),
        "summary without a trend": repr(no_trend),
    }


def trials(draws: int = 40) -> dict[str, Any]:
    """Mean ACF error from twenty trials of 25 values, against the pooled empirical ACF."""
    rng, lags, errors = np.random.default_rng(0), np.arange(25.0), []
    suite = [*processes.DESIGN_SUITE.values(), *processes.HELD_OUT_SUITE.values()]
    for draw in range(draws):
        acf = suite[5 * draw % len(suite)].acf
        y = processes.draw(acf, 25, 20, rng)
        centred = y - y.mean()
        pooled = [np.mean(centred[:, k:] * centred[:, : 25 - k]) for k in range(25)]
        # An interval of nearly zero width gives the estimate, and compiles nothing.
        lower, upper = _fit(y, replicates=True).acf_interval(lags, 1e-6)
        errors.append(
            [np.abs(estimate - acf(lags)).mean() for estimate in ((lower + upper) / 2, pooled)]
        )
    return {
        "ACF errors, ours and pooled": np.mean(errors, 0),
        "share of draws with less error than pooled": np.mean(np.less(*np.transpose(errors))),
    }


def many_trials() -> dict[str, Any]:
    """Seconds for the first and a later exact fit of 1,000 trials of 1,000 values."""
    y, kernel = (
        _red_noise(np.random.default_rng(0), 1000, 1000),
        bsjax.SplineKernel(bsjax.uniform_knots(8, 2), degree=2),
    )
    results: dict[str, Any] = {}
    for name, kernel_arguments in [("automatic", ()), ("given kernel", (kernel,))]:
        results[name] = [
            once(lambda k=kernel_arguments: _fit(y, *k, replicates=True)) for _ in "12"
        ]
        fit = _fit(y, *kernel_arguments, replicates=True)
        error = np.abs(fit.kernel.acf(np.arange(50.0)) - 0.7 ** np.arange(50)).max()
        results[f"{name}: method, steps, largest ACF error"] = (
            fit.method,
            int(fit.steps),
            float(error),
        )
    results["one trial, given kernel"] = [once(lambda: _fit(y[0], kernel)) for _ in "12"]
    return results


def trial_evaluation() -> dict[str, Any]:
    """Seconds for the likelihood and gradient inside a fit, for 1,000 trials and for one."""
    y, acf = (
        _red_noise(np.random.default_rng(0), 1000, 1000),
        0.7 ** np.arange(1000.0)[:, None, None],
    )
    data = _fit(y, replicates=True)._single().with_terms().on_host(np.float64)
    with setting(np, data.dtype):
        likelihoods = [
            Toeplitz.of(records, gap_capacity=0, dither=1e-9) for records in (data, data.record(0))
        ]
        calls = [
            functools.partial(likelihood.evaluate, acf, np.zeros(1)) for likelihood in likelihoods
        ]
        seconds = race(*calls, lambda: np.fft.rfft(y, 2048))
    return dict(zip(["all trials", "one trial", "an FFT of all trials"], seconds, strict=True))


@jax.enable_x64(True)
def leaving_out() -> dict[str, Any]:
    """Seconds in float64 for `leave_one_out`, and for one exact likelihood as a baseline."""
    rng, results = np.random.default_rng(0), {}
    cases = {
        "20,000 on a grid": (_red_noise(rng, 20_000), None),
        "2,000 uneven points": (_red_noise(rng, 2_000), np.sort(rng.uniform(0, 2_000, 2_000))),
    }
    for name, (y, x) in cases.items():
        fit = _fit(y, x=x)
        solve = functools.partial(
            bsjax.gaussian_log_likelihood, fit.kernel, y, x=x, noise=fit.noise
        )
        results[name] = np.array(race(fit.leave_one_out, solve))
    return results


def spikes(draws: int = 10) -> dict[str, Any]:
    """Plain and robust fits of 1,000 values with ten spikes of 30 to 100 noise deviations."""
    rng, omega, errors, missed, flagged = (
        np.random.default_rng(0),
        np.linspace(0.005, 0.495, 99),
        [],
        0,
        [],
    )
    for _ in range(draws):
        clean = _red_noise(rng, 1000, pole=0.95) + 0.3 * rng.normal(size=1000)
        y, spike_indices = clean.copy(), rng.choice(1000, 10, replace=False)
        y[spike_indices] += 0.3 * rng.uniform(30, 100, 10) * rng.choice([-1, 1], 10)
        reference, robust = _fit(clean, robust=True), _fit(y, robust=True)
        spectra = [
            np.asarray(fit.psd_interval(omega, 1e-6)[0]) for fit in (_fit(y), robust, reference)
        ]
        errors.append(np.abs(10 * np.log10(spectra[:2] / spectra[2])).max(1))
        missed += np.sum(~np.asarray(robust.outliers)[spike_indices])
        flagged += [
            np.mean(reference.outliers),
            np.delete(np.asarray(robust.outliers), spike_indices).mean(),
        ]
    return {
        "worst dB from the clean fit, plain and robust": np.max(errors, 0),
        "spikes missed": missed,
        "share of clean values flagged": np.mean(flagged),
    }


def cautions(lengths: tuple[int, ...] = (60, 200, 1000), draws: int = 10) -> dict[str, Any]:
    """Share of fits to stationary processes that get any caution, and then each kind of caution."""
    rng, results = np.random.default_rng(0), {}
    for n in lengths:
        suite = [*processes.DESIGN_SUITE.values(), *processes.HELD_OUT_SUITE.values()]
        summaries = [
            repr(_fit(y)) for process in suite for y in processes.draw(process.acf, n, draws, rng)
        ]
        phrases = "caution", "a trend", "have outliers", "not white", "in the fit"
        results[f"share with a caution, n = {n}"] = np.mean(
            [[phrase in summary for phrase in phrases] for summary in summaries], 0
        )
    return results


def satellite_draws() -> dict[str, Any]:
    """Seconds for posterior draws of a whole satellite image, and their errors under the clouds."""
    with np.load(real_data.path("satellite_temperature.npz")) as file:
        y, truth = file["train"], file["truth"]
    fit, cells, draws = _fit(y, spacing=(1, 1)), np.indices(y.shape).reshape(2, -1).T, []
    times = [
        once(lambda s=seed: draws.append(np.asarray(fit.sample(jax.random.key(s), cells))))
        for seed in range(4)
    ]
    images, is_hidden = np.reshape(draws, (-1, *y.shape)), np.isnan(y) & ~np.isnan(truth)
    return {
        "seconds": np.array(times),
        "peak GB": peak_gigabytes(),
        "largest error at an observed cell": np.nanmax(np.abs(images - y)),
        "RMS between draws, and from the truth": np.sqrt(
            [
                np.mean((images - other)[:, is_hidden] ** 2)
                for other in (np.roll(images, 1, 0), truth)
            ]
        ),
        "seconds to leave one out": once(fit.leave_one_out),
    }


def main() -> None:
    speeds = [many_trials, trial_evaluation, leaving_out, satellite_draws]
    run_cases([carbon_dioxide, trials, spikes, cautions, *speeds], __doc__)


if __name__ == "__main__":
    main()
