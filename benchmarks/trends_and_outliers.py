"""Trends, replicates, outliers, cautions and draws, each beside the plain alternative."""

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


def _red(rng: np.random.Generator, *shape: int, pole: float = 0.7) -> np.ndarray:
    """Autoregressions of unit variance along the last axis."""
    shocks = rng.normal(size=(*shape[:-1], shape[-1] + 300)) * (1 - pole**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -pole], shocks)[..., 300:]


def carbon_dioxide() -> dict[str, Any]:
    """The last 260 weeks at Mauna Loa in ppm, forecast from the 1,000 before."""
    y = statsmodels.datasets.co2.load().data["co2"].to_numpy()[-1260:]
    weeks, is_past = np.arange(1260.0), (np.arange(1260) < 1000) & ~np.isnan(y)
    waves = np.exp(2j * np.pi * np.outer(weeks * 7 / 365.25, [1, 2]))
    terms = np.hstack([np.vander(weeks / 1000, 3), waves.real, waves.imag])
    missed = terms[1000:] @ np.linalg.lstsq(terms[is_past], y[is_past])[0] - y[1000:]
    plain, line, curve = (_fit(y[:1000], trend=degree) for degree in range(3))
    return {
        "RMSE and coverage": real_data.scores(line, weeks[1000:], y[1000:]),
        "the same with trend=2": real_data.scores(curve, weeks[1000:], y[1000:]),
        "the same without a trend": real_data.scores(plain, weeks[1000:], y[1000:]),
        "RMSE of a quadratic and two harmonics": np.sqrt(np.mean(missed**2)),
        "summary without a trend": repr(plain),
    }


def trials(draws: int = 40) -> dict[str, Any]:
    """The mean error of the ACF from twenty trials of 25 values, over the suite's processes."""
    rng, lags, errors = np.random.default_rng(0), np.arange(25.0), []
    suite = [*processes.DESIGN_SUITE.values(), *processes.HELD_OUT_SUITE.values()]
    for draw in range(draws):
        acf = suite[5 * draw % len(suite)].acf
        y = processes.draw(acf, 25, 20, rng)
        centred = y - y.mean()
        pooled = [np.mean(centred[:, k:] * centred[:, : 25 - k]) for k in range(25)]
        lower, upper = _fit(y, replicates=True).acf_interval(lags, 1e-6)  # compiles nothing
        errors.append([np.abs(own - acf(lags)).mean() for own in ((lower + upper) / 2, pooled)])
    return {
        "ACF errors, ours and pooled": np.mean(errors, 0),
        "share won": np.mean(np.less(*np.transpose(errors))),
    }


def many_trials() -> dict[str, Any]:
    """Seconds for the first and a later exact fit of 1,000 trials of 1,000 values."""
    y, kernel = (
        _red(np.random.default_rng(0), 1000, 1000),
        bsjax.SplineKernel(bsjax.uniform_knots(8, 2), degree=2),
    )
    results: dict[str, Any] = {}
    for name, given in [("automatic", ()), ("given kernel", (kernel,))]:
        results[name] = [once(lambda k=given: _fit(y, *k, replicates=True)) for _ in "12"]
        fit = _fit(y, *given, replicates=True)
        error = np.abs(fit.kernel.acf(np.arange(50.0)) - 0.7 ** np.arange(50)).max()
        results[f"{name}: method, steps, largest ACF error"] = (
            fit.method,
            int(fit.steps),
            float(error),
        )
    results["one trial, given kernel"] = [once(lambda: _fit(y[0], kernel)) for _ in "12"]
    return results


def trial_evaluation() -> dict[str, Any]:
    """Seconds for the likelihood and slope of 1,000 trials, as a fit takes them, and of one."""
    y, acf = _red(np.random.default_rng(0), 1000, 1000), 0.7 ** np.arange(1000.0)[:, None, None]
    data = _fit(y, replicates=True)._single().with_terms().on_host(np.float64)
    with setting(np, data.dtype):
        likelihoods = [
            Toeplitz.of(own, gap_capacity=0, dither=1e-9) for own in (data, data.record(0))
        ]
        calls = [functools.partial(own.evaluate, acf, np.zeros(1)) for own in likelihoods]
        seconds = race(*calls, lambda: np.fft.rfft(y, 2048))
    return dict(zip(["all", "one", "an FFT of all"], seconds, strict=True))


@jax.enable_x64(True)
def leaving_out() -> dict[str, Any]:
    """Seconds in float64 to leave out each value, and for the exact likelihood: one solve."""
    rng, results = np.random.default_rng(0), {}
    cases = {
        "20,000 on a grid": (_red(rng, 20_000), None),
        "2,000 given points": (_red(rng, 2_000), np.sort(rng.uniform(0, 2_000, 2_000))),
    }
    for name, (y, x) in cases.items():
        fit = _fit(y, x=x)
        solve = functools.partial(
            bsjax.gaussian_log_likelihood, fit.kernel, y, x=x, noise=fit.noise
        )
        results[name] = np.array(race(fit.leave_one_out, solve))
    return results


def spikes(draws: int = 10) -> dict[str, Any]:
    """Ten spikes of 30 to 100 noise deviations, in 1,000 values of a red signal in white noise."""
    rng, omega, errors, missed, flagged = (
        np.random.default_rng(0),
        np.linspace(0.005, 0.495, 99),
        [],
        0,
        [],
    )
    for _ in range(draws):
        clean = _red(rng, 1000, pole=0.95) + 0.3 * rng.normal(size=1000)
        y, places = clean.copy(), rng.choice(1000, 10, replace=False)
        y[places] += 0.3 * rng.uniform(30, 100, 10) * rng.choice([-1, 1], 10)
        reference, robust = _fit(clean, robust=True), _fit(y, robust=True)
        spectra = [
            np.asarray(fit.psd_interval(omega, 1e-6)[0]) for fit in (_fit(y), robust, reference)
        ]
        errors.append(np.abs(10 * np.log10(spectra[:2] / spectra[2])).max(1))
        missed += np.sum(~np.asarray(robust.outliers)[places])
        flagged += [
            np.mean(reference.outliers),
            np.delete(np.asarray(robust.outliers), places).mean(),
        ]
    return {
        "worst dB from the clean fit, plain and robust": np.max(errors, 0),
        "spikes missed": missed,
        "share of clean values flagged": np.mean(flagged),
    }


def cautions(lengths: tuple[int, ...] = (60, 200, 1000), draws: int = 10) -> dict[str, Any]:
    """How often the suite's stationary processes get any caution, and then each kind."""
    rng, results = np.random.default_rng(0), {}
    for n in lengths:
        suite = [*processes.DESIGN_SUITE.values(), *processes.HELD_OUT_SUITE.values()]
        summaries = [repr(_fit(y)) for own in suite for y in processes.draw(own.acf, n, draws, rng)]
        words = "caution", "a trend", "have outliers", "not white", "in the fit"
        results[f"share with a caution, n = {n}"] = np.mean(
            [[w in s for w in words] for s in summaries], 0
        )
    return results


def satellite_draws() -> dict[str, Any]:
    """Seconds for draws of the whole image, and their errors under the clouds."""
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
        "largest miss of a seen cell": np.nanmax(np.abs(images - y)),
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
