"""Speed of the main calls on JAX's default device, such as a GPU.

Each call is compared with the same call on the CPU, or with a lower bound on its time, such as the
time to write an array the size of its result. Work is in float32 unless its row says otherwise.
BSJAX_TEST_DATA names the folder that holds the satellite image.
"""

import argparse
import functools
import math
import os
import pathlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import bsjax
from benchmarks.harness import compiled, duration, once, race

_NOISE = 0.1


class Row(NamedTuple):
    """One line of the table."""

    work: str
    first: float  # seconds, with compilation
    later: float  # seconds, once compiled
    comparison: str
    target: str
    is_met: bool


def _kernel(ndim: int, log_scales: Any = 0.0) -> bsjax.Kernel:
    """Linear B-splines with a falling spectrum: 32 in one dimension, otherwise 16 per axis."""
    count = 32 if ndim == 1 else 16
    lowers = [-0.5] * (ndim - 1) + [0.0]
    knots = [np.linspace(lower - 0.02, 0.52, count + 2, dtype=np.float32) for lower in lowers]
    squares = sum(
        frequencies**2 for frequencies in np.meshgrid(*(k[1:-1] for k in knots), indexing="ij")
    )
    coefficients = jnp.exp(np.float32(0) + log_scales) / (0.1 + 10 * squares)
    if ndim == 1:
        return bsjax.SplineKernel(knots[0], coefficients, degree=1)
    return bsjax.TensorProductKernel(knots, coefficients, degree=1)


def _red_noise(*shape: int) -> np.ndarray:
    white = np.random.default_rng(0).standard_normal(shape, np.float32)
    return scipy.signal.lfilter([1], [1, -0.7], white).astype(np.float32)


def _points(count: int, ndim: int) -> np.ndarray:
    """Uniformly random points, about one per unit cell."""
    points = np.random.default_rng(1).uniform(0, count ** (1 / ndim), (count, ndim))
    return (np.sort(points[:, 0]) if ndim == 1 else points).astype(np.float32)


def _array_fill(shape: tuple[int, ...]) -> Callable[[], Any]:
    """Return a compiled call that only fills an array of this shape."""
    return compiled(lambda value: jnp.full(shape, value), np.float32(1))


def _compare_with_baseline(
    work: str, call: Any, baseline_name: str, baseline: Any, max_ratio: float
) -> Row:
    """Time `call` against `baseline`. The target is at most `max_ratio` times its time."""
    first = once(call)
    later, baseline_time = race(call, baseline, rounds=3)
    comparison = f"{later / baseline_time:.1f}× {baseline_name} ({duration(baseline_time)})"
    return Row(
        work, first, later, comparison, f"≤ {max_ratio}×", later <= max_ratio * baseline_time
    )


def _time_on_device(
    device: Any, function: Callable[..., Any], *arguments: Any
) -> tuple[float, float, Any]:
    """Return the seconds of the first call and of a later call, and the first output array."""
    with jax.default_device(device):
        call = functools.partial(jax.jit(function), *jax.device_put(arguments, device))
        first = once(call)
        value = np.asarray(jax.tree.leaves(call())[0])
        return first, min(once(call) for _ in range(3 if first < 20 else 1)), value


def _compare_with_cpu(
    work: str, min_speedup: float, function: Callable[..., Any], *arguments: Any
) -> Row:
    """Time `function` on the default device and on the CPU, and compare the two results."""
    first, later, result = _time_on_device(jax.devices()[0], function, *arguments)
    _, on_cpu, expected = _time_on_device(jax.devices("cpu")[0], function, *arguments)
    difference = abs(result - expected).max() / abs(expected).max()
    comparison = f"{on_cpu / later:.1f}× the CPU's speed; results differ by {difference:.0e}"
    is_met = on_cpu >= min_speedup * later and difference < 1e-3
    return Row(work, first, later, comparison, f"≥ {min_speedup}×", is_met)


def _likelihood_and_gradient(likelihood: Callable[..., Any], ndim: int = 1, **options: Any) -> Any:
    """Return the log-likelihood and its gradient as a function of log-coefficients and data."""

    def value(log_scales: jax.Array, y: jax.Array) -> jax.Array:
        return likelihood(_kernel(ndim, log_scales), y, noise=_NOISE, **options)

    return jax.value_and_grad(value)


def _zero_log_scales(ndim: int, dtype: Any = np.float32) -> np.ndarray:
    return np.zeros(_kernel(ndim).coefficients.shape, dtype)


def grids(scale: float) -> Iterator[Row]:
    for ndim in (1, 2, 3):
        shape = (round((1e8 * scale) ** (1 / ndim)),) * ndim
        call = compiled(lambda kernel, shape=shape: kernel.acf_grid(shape), _kernel(ndim))
        work = f"`acf_grid`, {' × '.join(f'{side:,}' for side in shape)}"
        yield _compare_with_baseline(work, call, "writing the result", _array_fill(shape), 3)


def scattered(scale: float) -> Iterator[Row]:
    lags = 1000 * jax.random.uniform(jax.random.key(0), (round(1e8 * scale),), np.float32)
    value = compiled(
        lambda log_scales, lags: _kernel(1, log_scales).acf(lags), _zero_log_scales(1), lags
    )
    gradient = jax.grad(lambda log_scales, lags: (_kernel(1, log_scales).acf(lags) * lags).sum())
    copy = compiled(jnp.negative, lags)
    yield _compare_with_baseline(f"`acf`, {len(lags):,} lags", value, "a copy of the lags", copy, 4)
    yield _compare_with_baseline(
        "Gradient of `acf`", compiled(gradient, _zero_log_scales(1), lags), "the value", value, 3
    )


def grams(scale: float) -> Iterator[Row]:
    count = round(1e4 * math.sqrt(scale))
    for ndim, where in ((1, "on a line"), (2, "in a plane")):
        call = compiled(lambda kernel, x: kernel.gram(x), _kernel(ndim), _points(count, ndim))
        work = f"`gram`, {count:,} points {where}"
        yield _compare_with_baseline(
            work, call, "writing the result", _array_fill((count, count)), 10
        )


def exact(scale: float) -> Iterator[Row]:
    for length in (round(1e5 * scale), round(1e6 * scale)):
        for dtype in (np.float32, np.float64):
            with jax.enable_x64(dtype == np.float64):
                row = _compare_with_cpu(
                    f"Exact value and gradient, n = {length:,}, {dtype.__name__}",
                    10,
                    _likelihood_and_gradient(bsjax.gaussian_log_likelihood),
                    _zero_log_scales(1, dtype),
                    _red_noise(length).astype(dtype),
                )
            yield row


def batches(scale: float) -> Iterator[Row]:
    y = _red_noise(max(round(1024 * scale), 2), 2000)
    log_scales = np.random.default_rng(2).uniform(-0.5, 0.5, (len(y), 32)).astype(np.float32)
    gradients = jax.vmap(_likelihood_and_gradient(bsjax.gaussian_log_likelihood))
    yield _compare_with_cpu(
        f"Exact value and gradient, {len(y):,} series of 2,000", 30, gradients, log_scales, y
    )
    fits = jax.vmap(lambda log_scales, y: bsjax.fit(y, _kernel(1, log_scales)).log_likelihood)
    yield _compare_with_cpu("`vmap(fit)` of those series", 30, fits, log_scales, y)


def approximate(scale: float) -> Iterator[Row]:
    count, side = round(1e6 * scale), round(4096 * math.sqrt(scale))
    for ndim, where in ((1, "on a line"), (2, "in a plane")):
        value_and_gradient = _likelihood_and_gradient(
            bsjax.vecchia_log_likelihood, ndim, x=_points(count, ndim)
        )
        work = f"Vecchia's value and gradient, {count:,} points {where}"
        # A traced y might have gaps, so its neighbours would be searched for in every call.
        y = _red_noise(count)
        yield _compare_with_cpu(
            work,
            30,
            lambda log_scales, f=value_and_gradient, y=y: f(log_scales, y),
            _zero_log_scales(ndim),
        )
    value_and_gradient = _likelihood_and_gradient(bsjax.whittle_log_likelihood, 2)
    yield _compare_with_cpu(
        f"Whittle value and gradient, {side:,}² grid",
        30,
        value_and_gradient,
        _zero_log_scales(2),
        _red_noise(side, side),
    )


def satellite(scale: float) -> Iterator[Row]:
    with np.load(pathlib.Path(os.environ["BSJAX_TEST_DATA"]) / "satellite_temperature.npz") as file:
        rows, columns = (round(side * min(scale, 1) ** 0.25) for side in file["train"].shape)
        y, truth = (file[name][:rows, :columns].astype(np.float32) for name in ("train", "truth"))
    is_clouded = np.isnan(y) & ~np.isnan(truth)
    means = {}

    def fill_clouds(device: Any) -> Any:
        with jax.default_device(device):
            fit = bsjax.fit(y, _kernel(2), spacing=(1, 1), noise="estimate", progress=False)
            means[device] = np.asarray(fit.predict(np.argwhere(is_clouded)).mean)

    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    first, later, on_cpu = (once(functools.partial(fill_clouds, d)) for d in (device, device, cpu))
    difference = np.std(means[device] - means[cpu]) / np.nanstd(y)
    error = np.sqrt(np.mean((means[device] - truth[is_clouded]) ** 2))
    yield Row(
        f"`fit(y, kernel)` of a {rows} × {columns} satellite image, and its clouded cells",
        first,
        later,
        f"RMSE {error:.3f}; {difference:.0e} deviations from the CPU's ({duration(on_cpu)})",
        "Agrees",
        difference < 1e-2,
    )


CASES = {
    case.__name__: case
    for case in (grids, scattered, grams, exact, batches, approximate, satellite)
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accelerator_speed", description=__doc__
    )
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the size of the work")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    names = options.cases or list(CASES)
    if "satellite" in names and "BSJAX_TEST_DATA" not in os.environ:
        parser.error("the satellite case needs BSJAX_TEST_DATA to name the data's folder")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, with {os.cpu_count()} cores.")
    if jax.default_backend() == "cpu":
        print("There is no accelerator, so the CPU is compared with itself.")
    print("\n| Work | Time | First call | Comparison | Target | Met |\n|---|---:|---:|---|---|---|")
    for name in names:
        for row in CASES[name](options.scale):
            times = duration(row.later), duration(row.first)
            cells = row.work, *times, row.comparison, row.target, "yes" if row.is_met else "no"
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
