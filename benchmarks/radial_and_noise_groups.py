"""Speed and accuracy of radial kernels, and accuracy of noise groups for mixed instruments.

BSJAX_TEST_DATA names the folder that holds the real data.
"""

import time
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.signal

import bsjax
from benchmarks import real_data
from benchmarks.baselines import spectral_mixture_gram
from benchmarks.harness import compiled, race, run_cases


def radial_fit(y: np.ndarray, x: np.ndarray, neighbours: int | None = None) -> bsjax.Fit:
    """Fit a radial kernel with the knots that docs/guide.md uses.

    The knots resolve frequencies from about one cycle across the data to one cycle between
    neighbouring points.
    """
    extent = np.ptp(x, axis=0).max()
    knots = bsjax.offset_log_knots(8, 2, upper=len(x) ** 0.5 / extent, offset=0.5 / extent)
    kernel = bsjax.RadialKernel(knots, degree=2, ndim=2)
    return bsjax.fit(y, kernel, x=x, smoothing="auto", neighbours=neighbours, progress=False)


@jax.enable_x64()
def gram() -> dict[str, Any]:
    """Time the Gram matrix of 2,000 points in a plane, against a 32-component spectral mixture."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 45, (2000, 2))
    kernel = bsjax.RadialKernel(bsjax.offset_log_knots(8, 2, upper=1.0), degree=2, ndim=2)
    components = rng.uniform(size=32), *rng.uniform(0, 0.5, (2, 32, 2))
    radial_time, mixture_time = race(
        compiled(bsjax.Kernel.gram, kernel, x), compiled(spectral_mixture_gram, *components, x)
    )
    return {"seconds": radial_time, "times as fast": mixture_time / radial_time}


def cold_fit() -> dict[str, Any]:
    """Time a radial fit of 300 points. Run this case first to include all compilation."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, (300, 2))
    distances = np.linalg.norm((x[:, None] - x) * [0.5, 1], axis=-1)
    y = np.linalg.cholesky(np.exp(-distances)) @ rng.normal(size=300)
    start = time.perf_counter()
    jax.block_until_ready(radial_fit(y, x))
    return {"seconds": time.perf_counter() - start}


def small_surveys() -> dict[str, Any]:
    """RMSE and coverage of radial fits at the held-out stations of three surveys."""
    return real_data.surveys(fit=radial_fit)


def large_survey() -> dict[str, Any]:
    """RMSE and coverage at 10,000 points of a field, given 90,000 others, with 10 neighbours."""
    with np.load(real_data.path("kaust_noisy.npz")) as file:
        fit = radial_fit(file["y_train"], file["x_train"], neighbours=10)
        return {"scores": real_data.scores(fit, file["x_test"], file["y_test"])}


def well(seed: int, has_groups: bool) -> float:
    """Coverage of 95% intervals in the early years of a simulated groundwater level, in metres.

    The level is read by hand twice a month for eight years, and then daily by a logger for one.
    """
    rng = np.random.default_rng(seed)
    days = np.arange(9 * 365)
    rain = scipy.signal.lfilter([1], np.poly([0.98, 0.8]), rng.normal(size=len(days) + 500))[500:]
    level = 0.2 * np.sin(2 * np.pi * days / 365.25) + 0.15 * rain / rain.std()
    is_early = days < 8 * 365
    reading_days = days[~is_early | (days % 15 == 0)]
    instrument = np.where(is_early[reading_days], "hand", "logger")
    y = level[reading_days] + np.where(is_early[reading_days], 0.03, 0.002) * rng.normal(
        size=len(reading_days)
    )
    fit = bsjax.fit(
        y, x=reading_days, noise_groups=instrument if has_groups else None, progress=False
    )
    mean, variance = map(np.asarray, fit.predict(days[is_early]))
    return np.mean(abs(mean - level[is_early]) < 1.96 * np.sqrt(variance))


def groundwater() -> dict[str, Any]:
    """Mean coverage of `well` over ten draws, with and without noise groups."""
    cases = {"with groups": True, "without": False}
    return {
        name: np.mean([well(seed, has_groups) for seed in range(10)])
        for name, has_groups in cases.items()
    }


def radial_velocities() -> dict[str, Any]:
    """Fit radial velocities with and without a noise group per instrument.

    Returns each instrument's mean squared standardised leave-one-out error, the periods, and the
    standard deviation in m/s of each instrument's noise beyond its error bars.
    """
    table = pd.read_csv(real_data.path("radial_velocities.csv"))
    offsets = pd.get_dummies(table["tel"], drop_first=True)
    options = {"x": table["time"], "noise": table["errvel"] ** 2, "covariates": offsets}
    results = {}
    for name, groups in {"with groups": table["tel"], "without": None}.items():
        fit = bsjax.fit(table["mnvel"], noise_groups=groups, progress=False, **options)
        mean, variance = map(np.asarray, fit.leave_one_out())
        errors = ((table["mnvel"] - mean) ** 2 / variance).groupby(table["tel"]).mean()
        results |= {f"errors {name}": errors.to_numpy(), f"periods {name}": real_data.periods(fit)}
        if groups is not None:
            results["extra noise in m/s"] = np.sqrt(fit.noise)
    return results


if __name__ == "__main__":
    run_cases(
        [cold_fit, gram, small_surveys, large_survey, groundwater, radial_velocities], __doc__
    )
