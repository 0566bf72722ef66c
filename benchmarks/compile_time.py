"""Time of the first call, which compiles, and of later calls, for bsjax and for tinygp.

Each case is timed in a new process, in float64 and with no compilation cache. A case's docstring is
its label in the printed table.
"""

import argparse
import functools
import importlib
import subprocess
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

from benchmarks import released
from benchmarks.harness import duration, once, race

Call = Callable[[], Any]
_LENGTH = 2_000
_COEFFICIENTS = np.geomspace(10, 0.3, 32)


def _red_noise(*shape: int) -> np.ndarray:
    return scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=shape))


def _uneven_times(count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(1).uniform(0, count, count))


def _knots(bsjax: ModuleType) -> jax.Array:
    return bsjax.offset_log_knots(29, 2, offset=0.01)


def _gradient_call(bsjax: ModuleType, likelihood: Callable[..., jax.Array]) -> Call:
    """Return a call of the likelihood and its gradient in the coefficients, with y traced."""
    knots = _knots(bsjax)

    def value(coefficients: jax.Array, y: jax.Array) -> jax.Array:
        return likelihood(bsjax.SplineKernel(knots, coefficients, degree=2), y)

    arguments = jax.device_put((_COEFFICIENTS, _red_noise(_LENGTH)))
    return functools.partial(jax.jit(jax.value_and_grad(value)), *arguments)


def exact(bsjax: ModuleType) -> Call:
    """The exact likelihood"""
    return _gradient_call(bsjax, bsjax.gaussian_log_likelihood)


def exact_with_knots(bsjax: ModuleType) -> Call:
    """The exact likelihood, with a gradient in the kernel's knots as well as its coefficients"""
    kernel = bsjax.SplineKernel(_knots(bsjax), _COEFFICIENTS, degree=2)
    value_and_gradient = jax.jit(jax.value_and_grad(bsjax.gaussian_log_likelihood))
    return functools.partial(value_and_gradient, kernel, jax.device_put(_red_noise(_LENGTH)))


def whittle(bsjax: ModuleType) -> Call:
    """The debiased Whittle likelihood"""
    return _gradient_call(bsjax, bsjax.whittle_log_likelihood)


def vecchia(bsjax: ModuleType) -> Call:
    """Vecchia's likelihood at uneven times"""
    return _gradient_call(
        bsjax, functools.partial(bsjax.vecchia_log_likelihood, x=_uneven_times(_LENGTH), noise=0.1)
    )


def acf_grid(bsjax: ModuleType) -> Call:
    """`acf_grid`"""
    return _gradient_call(bsjax, lambda kernel, y: kernel.acf_grid(_LENGTH) @ y)


def given_fit(bsjax: ModuleType) -> Call:
    """`fit(y, kernel)` without `jit`, then its summary, an interval and a prediction"""
    y = _red_noise(_LENGTH)

    def call() -> Any:
        fit = bsjax.fit(y, bsjax.SplineKernel(_knots(bsjax), degree=2), progress=False)
        repr(fit)
        return fit.acf_interval(np.arange(50.0)), fit.predict([_LENGTH, _LENGTH + 1])

    return call


def automatic_fit(bsjax: ModuleType) -> Call:
    """`jit(fit)` with no kernel, n = 500"""
    return functools.partial(jax.jit(bsjax.fit), jax.device_put(_red_noise(500)))


def automatic_fits(bsjax: ModuleType) -> Call:
    """`jit(vmap(fit))` with no kernel, for four series of n = 500"""
    return functools.partial(jax.jit(jax.vmap(bsjax.fit)), jax.device_put(_red_noise(4, 500)))


def prediction(bsjax: ModuleType) -> Call:
    """`fit.predict` at five points, given values at 3,000 uneven times"""
    times = _uneven_times(3_000)
    fit = bsjax.fit(np.sin(times / 3) + _red_noise(len(times)), x=times, progress=False)
    rng = np.random.default_rng(2)
    return lambda: fit.predict(rng.uniform(0, len(times), 5))


CASES = {
    case.__name__: case
    for case in (
        exact,
        exact_with_knots,
        whittle,
        vecchia,
        acf_grid,
        given_fit,
        automatic_fit,
        automatic_fits,
        prediction,
    )
}


def _tinygp_call(is_dense: bool) -> Call:
    """Return a call of tinygp's log-likelihood and its gradient, for a Matérn-3/2 kernel."""
    tinygp = importlib.import_module("tinygp")
    kernels = tinygp.kernels if is_dense else tinygp.kernels.quasisep

    def value(log_parameters: jax.Array, y: jax.Array) -> jax.Array:
        kernel = jnp.exp(log_parameters[0]) * kernels.Matern32(jnp.exp(log_parameters[1]))
        return tinygp.GaussianProcess(kernel, np.arange(_LENGTH * 1.0), diag=0.1).log_probability(y)

    arguments = jax.device_put((np.ones(2), _red_noise(_LENGTH)))
    return functools.partial(jax.jit(jax.value_and_grad(value)), *arguments)


def _run_here(name: str, library: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if library == "tinygp":
        call = _tinygp_call(is_dense=name == "dense")
    else:
        call = CASES[name](importlib.import_module(library) if library else released.load())
    print(once(call), *race(call, rounds=3))


def _time_in_new_process(name: str, library: str) -> list[float]:
    """Return the seconds of the first and a later call. An empty `library` means the release."""
    command = [sys.executable, "-m", "benchmarks.compile_time", name, "--here", library]
    return list(map(float, subprocess.check_output(command).split()))


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--released", action="store_true", help="time the latest release too")
    parser.add_argument("--here", help="run one case in this process, with this library")
    options = parser.parse_args()
    if options.here is not None:
        _run_here(options.cases[0], options.here)
        return
    titles = ["First call", "Later", *["The release's first call", "Later"] * options.released]
    _print_row("Work", *titles)
    _print_row("---", *["---:"] * len(titles))
    for name in options.cases or CASES:
        times = _time_in_new_process(name, "bsjax") + (
            _time_in_new_process(name, "") if options.released else []
        )
        _print_row(CASES[name].__doc__, *map(duration, times))
    for solver in [] if options.cases else ["dense", "quasiseparable"]:
        _print_row(
            f"tinygp's {solver} solver", *map(duration, _time_in_new_process(solver, "tinygp"))
        )


if __name__ == "__main__":
    main()
