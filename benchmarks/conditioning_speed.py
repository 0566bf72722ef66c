"""Speed of `GaussianProcess`, `Conditional` and `fit.condition` against baselines, in float64."""

import functools
import statistics
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal

import bsjax
from benchmarks import released
from benchmarks.harness import compiled, duration, main, once, race, report

_KNOTS = np.asarray(bsjax.uniform_knots(8, 2), float)
_LOG_COEFFICIENTS = -0.4 * np.arange(11.0)
_NOISE = 0.1


def _kernel(log_coefficients: Any, library: Any = bsjax) -> Any:
    return library.SplineKernel(_KNOTS, jnp.exp(log_coefficients), degree=2)


def _red_noise(*shape: int) -> np.ndarray:
    return scipy.signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=shape))


def _compare(work: str, ours: float, baseline: float, name: str) -> None:
    report(work, duration(ours), f"{ours / baseline:.2f}× {name}")


def condition_once() -> None:
    import tinygp

    rng = np.random.default_rng(0)
    x, x_new = np.sort(rng.uniform(0, 500, 500)), np.linspace(0, 520, 200)
    keys = jax.random.split(jax.random.key(0), 200)

    def in_bsjax(log_coefficients: Any, x: Any, y: Any, x_new: Any) -> Any:
        posterior = bsjax.GaussianProcess(_kernel(log_coefficients), x=x, noise=_NOISE).condition(y)
        draws = jax.vmap(lambda key: posterior.sample(key, x_new))(keys)
        return posterior.predict(x_new), posterior.covariance(x_new), draws

    def in_tinygp(kernel: Any, x: Any, y: Any, x_new: Any) -> Any:
        posterior = tinygp.GaussianProcess(kernel, x, diag=_NOISE).condition(y, x_new).gp
        return (
            posterior.mean,
            posterior.variance,
            posterior.covariance,
            posterior.sample(keys[0], (200,)),
        )

    data = x, _red_noise(500), x_new
    times = race(
        compiled(in_bsjax, _LOG_COEFFICIENTS, *data),
        compiled(in_tinygp, bsjax.interop.to_tinygp(_kernel(_LOG_COEFFICIENTS)), *data),
        compiled(in_tinygp, tinygp.kernels.Matern32(3.0), *data),
    )
    report(
        "Condition on 500 points; at 200 more, predict, take the covariance and 200 draws",
        duration(times[0]),
        f"{times[0] / times[1]:.2f}× tinygp with the same kernel, {times[0] / times[2]:.2f}× with "
        "tinygp's Matérn",
    )


def panel() -> None:
    rng = np.random.default_rng(0)
    xs = [np.sort(rng.uniform(0, count, count)) for count in np.linspace(40, 100, 8).astype(int)]
    ys = [_red_noise(len(x)) for x in xs]
    x = np.stack([np.pad(points, (0, 100 - len(points)), "edge") for points in xs])
    y = np.stack([np.pad(values, (0, 100 - len(values)), constant_values=np.nan) for values in ys])
    basis = np.asarray(bsjax.acf_basis(x[:, :, None] - x[:, None], _KNOTS, 2)).real
    is_observed = ~np.isnan(y)

    def log_prob(log_coefficients: Any, x: Any, y: Any) -> Any:
        return bsjax.GaussianProcess(_kernel(log_coefficients), x=x, noise=_NOISE).log_prob(y)

    def by_hand(log_coefficients: Any) -> Any:
        gram = jnp.einsum("sijm,sm->sij", basis, jnp.exp(log_coefficients)) + _NOISE * np.eye(100)
        lower = jnp.linalg.cholesky(
            jnp.where(is_observed[:, None] & is_observed[..., None], gram, np.eye(100))
        )
        white = jax.scipy.linalg.solve_triangular(lower, np.nan_to_num(y)[..., None], lower=True)
        return -(white**2).sum() / 2 - jnp.log(jnp.diagonal(lower, 0, 1, 2)).sum()

    variants = {
        "padded, under `vmap`": lambda log_coefficients: jax.vmap(log_prob)(
            log_coefficients, x, y
        ).sum(),
        "in a Python loop": lambda log_coefficients: sum(map(log_prob, log_coefficients, xs, ys)),
        "": by_hand,
    }
    calls = [
        compiled(jax.value_and_grad(variant), np.tile(_LOG_COEFFICIENTS, (8, 1)))
        for variant in variants.values()
    ]
    first_times = list(map(once, calls))
    *times, baseline = race(*calls)
    for name, first, later in zip(variants, first_times, times, strict=False):
        report(
            f"Gradient of a panel of 8 uneven series of 40 to 100 values, {name}",
            f"{duration(later)}; first call {duration(first)}",
            f"{later / baseline:.2f}× dense algebra by hand on a cached basis",
        )


def padding() -> None:
    complete = _red_noise(16, 1000)
    padded = np.where(np.arange(1000) < np.linspace(400, 1000, 16)[:, None], complete, np.nan)

    def log_likelihood(log_coefficients: Any, y: Any, library: Any) -> Any:
        return library.gaussian_log_likelihood(_kernel(log_coefficients, library), y, noise=_NOISE)

    for sharing, axis in [("a kernel per series", 0), ("one kernel", None)]:
        log_coefficients = (
            _LOG_COEFFICIENTS if axis is None else np.tile(_LOG_COEFFICIENTS, (16, 1))
        )

        def total_and_gradient(library: Any, axis: int | None = axis) -> Any:
            per_series = jax.vmap(functools.partial(log_likelihood, library=library), (axis, 0))
            return jax.jit(jax.value_and_grad(lambda *arguments: per_series(*arguments).sum()))

        current, release = total_and_gradient(bsjax), total_and_gradient(released.load())
        pairs = (current, padded), (current, complete), (release, complete)
        times = race(
            *(
                lambda f=f, y=y, log_coefficients=log_coefficients: f(log_coefficients, y)
                for f, y in pairs
            )
        )
        report(
            f"Gradient of 16 series of 400 to 1,000 steps, padded with NaN, with {sharing}",
            duration(times[0]),
            f"{times[0] / times[1]:.2f}× complete series of 1,000, which take "
            f"{times[1] / times[2]:.2f}× the release's time",
        )


def traced_gaps() -> None:
    def value(log_coefficients: Any, y: Any) -> Any:
        return bsjax.GaussianProcess(_kernel(log_coefficients), 4000, noise=_NOISE).log_prob(y)

    y = np.asarray(bsjax.sample(jax.random.key(0), _kernel(_LOG_COEFFICIENTS), 4000, noise=_NOISE))
    value_and_gradient = jax.jit(jax.value_and_grad(value))
    for name, is_missing in [
        ("40% missing at random", np.random.default_rng(0).random(4000) < 0.4),
        ("one gap of 1,000", abs(np.arange(4000) - 1999.5) < 500),
    ]:
        gappy = np.where(is_missing, np.nan, y)
        error = value_and_gradient(_LOG_COEFFICIENTS, gappy)[0] - value(_LOG_COEFFICIENTS, gappy)
        (time,) = race(lambda gappy=gappy: value_and_gradient(_LOG_COEFFICIENTS, gappy), rounds=3)
        work = f"Value and gradient, n = 4,000, traced y with {name}"
        report(work, duration(time), f"The value is off by {abs(error):.1g}")


def light_curve() -> None:
    noise_variances = np.random.default_rng(0).uniform(0.05, 0.3, 4000)
    smooth = _kernel(_LOG_COEFFICIENTS)
    for name, kernel in [
        ("smooth", smooth),
        ("with a sharp line", smooth + bsjax.PeakKernel(0.07, 1e-4, 0.2)),
    ]:
        y = np.asarray(bsjax.sample(jax.random.key(0), kernel, 4000, noise=noise_variances))

        def value(scale: Any, method: str = "auto", kernel: Any = kernel, y: Any = y) -> Any:
            return bsjax.GaussianProcess(
                scale * kernel, 4000, noise=noise_variances, method=method
            ).log_prob(y)

        (time,) = race(compiled(jax.value_and_grad(value), 1.0))
        report(
            f"Value and gradient, 4,000 values on a grid with error bars, {name}",
            duration(time),
            f"Vecchia's value is off by {abs(value(1.0) - value(1.0, 'gaussian')):.2g}",
        )


def forecasts() -> None:
    y = _red_noise(3000) + 2 * np.sin(np.arange(3000) / 4)
    for start in (300, 900, 1800, 2800):
        fit = bsjax.fit(y[:start], progress=False)
        times = [
            once(lambda count=count, fit=fit: fit.condition(y[:count]).predict([count]))
            for count in range(start + 1, start + 101)
        ]
        report(
            f"`fit.condition(y[:n]).predict([n])`, for 100 lengths after n = {start:,}",
            f"{duration(statistics.median(times))}; at most {duration(max(times[1:]))}",
            f"first call {duration(times[0])}",
        )


def backtest() -> None:
    for count in (200, 1000, 20_000):
        y = _red_noise(count)
        fit = bsjax.fit(y, progress=False)

        def by_hand(fit: bsjax.Fit = fit, y: np.ndarray = y) -> Any:
            gram = scipy.linalg.toeplitz(np.asarray(fit.kernel.acf_grid(len(y))))
            return scipy.linalg.solve_triangular(np.linalg.cholesky(gram), y, lower=True)

        def likelihood(fit: bsjax.Fit = fit, y: np.ndarray = y) -> Any:
            return bsjax.gaussian_log_likelihood(fit.kernel, y)

        one_step_time, likelihood_time, *dense = race(
            fit.one_step, likelihood, *[by_hand] * (count <= 1000)
        )
        dense_comparison = "".join(
            f", {one_step_time / dense_time:.2f}× Cholesky's by hand" for dense_time in dense
        )
        report(
            f"`fit.one_step()`, n = {count:,}",
            duration(one_step_time),
            f"{one_step_time / likelihood_time:.1f}× a likelihood{dense_comparison}",
        )


_FIRST_CALL_SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np, bsjax, tinygp
jax.config.update("jax_enable_x64", True)
y, knots = np.random.default_rng(0).normal(size=2000), np.asarray(bsjax.uniform_knots(8, 2))
jnp.zeros(()).block_until_ready()
def ours(logs, y):
    kernel = bsjax.SplineKernel(knots, jnp.exp(logs), degree=2)
    return bsjax.GaussianProcess(kernel, 2000, noise=0.1).log_prob(y)
def theirs(logs, y):
    kernel = jnp.exp(logs[0]) * tinygp.kernels.quasisep.Matern32(jnp.exp(logs[1]))
    return tinygp.GaussianProcess(kernel, np.arange(2000.0), diag=0.1).log_probability(y)
start = time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)
"""


def first_call() -> None:
    def seconds(call: str) -> float:
        return float(
            subprocess.check_output([sys.executable, "-c", _FIRST_CALL_SCRIPT.format(call)])
        )

    for name, call in [
        ("a constant", "jax.jit(jax.value_and_grad(lambda logs: {}(logs, y)))(np.zeros(11))"),
        ("an argument", "jax.jit(jax.value_and_grad({}))(np.zeros(11), y)"),
    ]:
        ours, theirs = (seconds(call.format(function)) for function in ("ours", "theirs"))
        _compare(f"The first `log_prob` and gradient, n = 2,000, y {name}", ours, theirs, "tinygp")


def sum_in_tinygp() -> None:
    import tinygp

    def megabytes(build: Any) -> float:
        def value(kernel: Any, x: Any) -> Any:
            return tinygp.GaussianProcess(build(kernel), x, diag=_NOISE).log_probability(jnp.sin(x))

        arguments = bsjax.interop.to_tinygp(_kernel(_LOG_COEFFICIENTS)), np.linspace(0, 500, 1000)
        program = jax.jit(jax.value_and_grad(value)).lower(*arguments).compile()
        return program.memory_analysis().temp_size_in_bytes / 1e6

    in_sum = megabytes(lambda kernel: tinygp.kernels.Exp(30.0) + kernel)
    alone = megabytes(lambda kernel: kernel)
    work = "Memory of a gradient in tinygp at 1,000 points, in a sum with a tinygp kernel"
    report(work, f"{in_sum:.0f} MB", f"{alone:.0f} MB alone")


if __name__ == "__main__":
    cases = [condition_once, panel, padding, traced_gaps, light_curve, forecasts, backtest]
    main("benchmarks.conditioning_speed", [*cases, first_call, sum_in_tinygp])
