"""Cost of `width=`, which treats values as averages, and the bias that it removes.

Each cost is a time with `width=` divided by the time of the same work without it.
"""

import functools
import time
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.signal

import bsjax
from benchmarks.harness import compiled, race, run_cases

KERNEL = bsjax.SplineKernel(np.linspace(-0.15, 0.5, 14), degree=3)


def _time_ratio(y: np.ndarray, width: Any, kernel: bsjax.Kernel = KERNEL, **sampling: Any) -> float:
    """Time of the log-likelihood and its gradient with `width`, divided by the time without."""
    trainable, frozen = bsjax.partition(kernel)

    def gradient(width: Any) -> Any:
        def value(trainable: bsjax.Kernel) -> jax.Array:
            combined = eqx.combine(trainable, frozen)
            return bsjax.GaussianProcess(combined, width=width, noise=0.1, **sampling).log_prob(y)

        return compiled(jax.value_and_grad(value), trainable)

    with_width, without = race(gradient(width), gradient(None), rounds=3)
    return round(with_width / without, 2)


@jax.enable_x64()
def likelihoods() -> dict[str, Any]:
    """Cost of widths in a compiled likelihood and gradient, in float64.

    The kernel's spectrum extends to half a cycle per typical spacing of the points.
    """
    rng = np.random.default_rng(0)
    y, x, widths = (
        rng.normal(size=8000),
        np.sort(rng.uniform(0, 8000, 8000)),
        rng.uniform(size=8000),
    )
    plane = bsjax.TensorProductKernel([np.linspace(-0.5, 0.5, 12)] * 2, degree=3)
    return {
        "2,000 on a grid": _time_ratio(y[:2000], 1.0, shape=2000),
        "8,000 on a grid": _time_ratio(y, 1.0, shape=8000),
        "a field of 80 × 100": _time_ratio(y.reshape(80, 100), 1.0, plane, shape=(80, 100)),
        "500 uneven, a width per value": _time_ratio(y[:500], widths[:500], x=x[:500]),
        "8,000 uneven, a width per value": _time_ratio(y, widths, x=x),
        "500 uneven, widths of 10 spacings": _time_ratio(y[:500], 10.0, x=x[:500]),
    }


def _daily_means(days: int, per_day: int = 8) -> np.ndarray:
    """Draw daily means of a unit-variance process with an exponential ACF of range 10 days."""
    step = np.exp(-1 / (10 * per_day))
    white = np.random.default_rng(0).normal(size=(days + 50) * per_day)
    fine = scipy.signal.lfilter([np.sqrt(1 - step**2)], [1, -step], white)
    return fine.reshape(-1, per_day).mean(1)[50:]


def fits() -> dict[str, Any]:
    """Time of the automatic fit with widths, divided by its time without."""
    rng = np.random.default_rng(0)
    y = _daily_means(4000)
    x = np.sort(rng.choice(4000, 400, replace=False))
    uneven = {"y": y[x] + 0.1 * rng.normal(size=400), "x": x + rng.uniform(-0.1, 0.1, 400)}
    cases = {"4,000 on a grid": ({"y": y}, 1.0), "400 uneven": (uneven, rng.uniform(0.5, 1, 400))}
    results = {}
    for name, (data, width) in cases.items():
        calls = (
            functools.partial(bsjax.fit, **data, width=w, progress=False) for w in (width, None)
        )
        with_width, without = race(*calls, rounds=1)
        results[name] = round(with_width / without, 2)
    return results


def months_and_days() -> dict[str, Any]:
    """Fitted ACF at 0, 5 and 30 days, from 300 monthly means followed by 720 daily means."""
    days = _daily_means(9720)
    y = np.append(days[:9000].reshape(-1, 30).mean(1), days[9000:])
    width = np.repeat([30.0, 1.0], [300, 720])
    lags = np.array([0, 5, 30.0])
    results: dict[str, Any] = {"true": np.exp(-lags / 10)}
    for name, fit_width in {"with widths": width, "without": None}.items():
        start = time.perf_counter()
        fit = bsjax.fit(y, x=width.cumsum() - width / 2, width=fit_width, progress=False)
        results |= {
            name: np.asarray(fit.kernel.acf(lags)),
            f"seconds {name}": time.perf_counter() - start,
        }
    return results


if __name__ == "__main__":
    run_cases([likelihoods, fits, months_and_days], __doc__)
