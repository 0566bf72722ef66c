"""Radial kernels on spatial data, and noise groups on records from several instruments."""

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
    """With the guide's knots: from a cycle across the data to one between neighbours."""
    extent = np.ptp(x, axis=0).max()
    knots = bsjax.offset_log_knots(8, 2, upper=len(x) ** 0.5 / extent, offset=0.5 / extent)
    kernel = bsjax.RadialKernel(knots, degree=2, ndim=2)
    return bsjax.fit(y, kernel, x=x, smoothing="auto", neighbours=neighbours, progress=False)


@jax.enable_x64()
def gram() -> dict[str, Any]:
    """2,000 points in a plane in float64, beside a spectral mixture of 32 components."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 45, (2000, 2))
    kernel = bsjax.RadialKernel(bsjax.offset_log_knots(8, 2, upper=1.0), degree=2, ndim=2)
    parts = rng.uniform(size=32), *rng.uniform(0, 0.5, (2, 32, 2))
    ours, mixture = race(
        compiled(bsjax.Kernel.gram, kernel, x), compiled(spectral_mixture_gram, *parts, x)
    )
    return {"seconds": ours, "times as fast": mixture / ours}


def cold_fit() -> dict[str, Any]:
    """The first fit of 300 points, if it is the only case that is run."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, (300, 2))
    distances = np.linalg.norm((x[:, None] - x) * [0.5, 1], axis=-1)
    y = np.linalg.cholesky(np.exp(-distances)) @ rng.normal(size=300)
    start = time.perf_counter()
    jax.block_until_ready(radial_fit(y, x))
    return {"seconds": time.perf_counter() - start}


def small_surveys() -> dict[str, Any]:
    """The RMSE and the coverage at held-out stations."""
    return real_data.surveys(fit=radial_fit)


def large_survey() -> dict[str, Any]:
    """The same at 10,000 points of a simulated field, given 90,000 others and 10 neighbours."""
    with np.load(real_data.path("kaust_noisy.npz")) as file:
        fit = radial_fit(file["y_train"], file["x_train"], neighbours=10)
        return {"scores": real_data.scores(fit, file["x_test"], file["y_test"])}


def well(seed: int, has_groups: bool) -> float:
    """Groundwater in metres: by hand twice a month for eight years, then daily for one."""
    rng = np.random.default_rng(seed)
    days = np.arange(9 * 365)
    rain = scipy.signal.lfilter([1], np.poly([0.98, 0.8]), rng.normal(size=len(days) + 500))[500:]
    level = 0.2 * np.sin(2 * np.pi * days / 365.25) + 0.15 * rain / rain.std()
    is_early = days < 8 * 365
    read = days[~is_early | (days % 15 == 0)]
    instrument = np.where(is_early[read], "hand", "logger")
    y = level[read] + np.where(is_early[read], 0.03, 0.002) * rng.normal(size=len(read))
    fit = bsjax.fit(y, x=read, noise_groups=instrument if has_groups else None, progress=False)
    mean, variance = map(np.asarray, fit.predict(days[is_early]))
    return np.mean(abs(mean - level[is_early]) < 1.96 * np.sqrt(variance))


def groundwater() -> dict[str, Any]:
    """The share of the true daily levels in the early years that 95% bands cover, in 10 draws."""
    cases = {"with groups": True, "without": False}
    return {name: np.mean([well(seed, own) for seed in range(10)]) for name, own in cases.items()}


def radial_velocities() -> dict[str, Any]:
    """Each instrument's jitter in m/s; and by instrument, the mean squared standardised error."""
    table = pd.read_csv(real_data.path("radial_velocities.csv"))
    offsets = pd.get_dummies(table["tel"], drop_first=True)
    about = {"x": table["time"], "noise": table["errvel"] ** 2, "covariates": offsets}
    results = {}
    for name, groups in {"with groups": table["tel"], "without": None}.items():
        fit = bsjax.fit(table["mnvel"], noise_groups=groups, progress=False, **about)
        mean, variance = map(np.asarray, fit.leave_one_out())
        errors = ((table["mnvel"] - mean) ** 2 / variance).groupby(table["tel"]).mean()
        results |= {f"errors {name}": errors.to_numpy(), f"periods {name}": real_data.periods(fit)}
        if groups is not None:
            results["jitter"] = np.sqrt(fit.noise)
    return results


if __name__ == "__main__":
    run_cases(
        [cold_fit, gram, small_surveys, large_survey, groundwater, radial_velocities], __doc__
    )
