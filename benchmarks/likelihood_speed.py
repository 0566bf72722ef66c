"""The speed and memory of likelihoods and fits, in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.signal

import bsjax
from benchmarks import baselines, processes
from benchmarks.harness import compiled, duration, main, once, peak_gigabytes, race, report


def _matern_series(n: int) -> np.ndarray:
    return processes.draw(processes.matern32(5), n, 1, np.random.default_rng(0))[0]


def _smooth_spectrum(count: int) -> tuple[jax.Array, jax.Array]:
    """The coefficients and knots of a spline that falls like a Matérn-3/2 spectrum."""
    knots = bsjax.offset_log_knots(count - 3, 2, offset=0.01 if count > 8 else None)
    return 20 / (1 + ((knots[1:-2] + knots[2:-1]) / 2 / 0.055) ** 2) ** 2, knots


def _gradient_call(
    likelihood: Callable[..., Any], count: int, y: np.ndarray, **data: Any
) -> Callable[[], Any]:
    """Return a compiled call of the likelihood and its gradient in `count` coefficients."""

    def value(coefficients: jax.Array, knots: jax.Array, y: jax.Array, data: dict) -> jax.Array:
        return likelihood(bsjax.SplineKernel(knots, coefficients, degree=2), y, **data)

    return compiled(jax.value_and_grad(value), *_smooth_spectrum(count), y, data)


def exact() -> None:
    y = _matern_series(2000)
    kernel = bsjax.SplineKernel(bsjax.offset_log_knots(3, 2), degree=2)
    time_for_6, time_for_32, fit_time, dense_time = race(
        _gradient_call(bsjax.gaussian_log_likelihood, 6, y),
        _gradient_call(bsjax.gaussian_log_likelihood, 32, y),
        compiled(functools.partial(bsjax.fit, method="gaussian"), y, kernel),
        compiled(
            jax.value_and_grad(baselines.tinygp_log_likelihood),
            np.array([1.0, 5.0]),
            np.arange(2000.0),
            y,
        ),
    )
    report(
        "Exact likelihood and gradient, n = 2,000; 6 and 32 B-splines",
        f"{duration(time_for_6)} and {duration(time_for_32)}",
        f"{dense_time / time_for_6:.0f}× and {dense_time / time_for_32:.0f}× "
        f"tinygp's dense solver ({duration(dense_time)})",
    )
    report(
        "A whole exact fit, 6 B-splines",
        duration(fit_time),
        f"1/{dense_time / fit_time:.0f} of the time of tinygp's dense solver",
    )


def bivariate() -> None:
    powers, knots = _smooth_spectrum(32)
    matrices = powers[:, None, None] * np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 1]])
    kernel = bsjax.MultivariateKernel(knots, matrices, degree=2)
    y = bsjax.sample(jax.random.key(0), kernel, 2000)

    def value(matrices: jax.Array, knots: jax.Array, y: jax.Array) -> jax.Array:
        return bsjax.gaussian_log_likelihood(bsjax.MultivariateKernel(knots, matrices, degree=2), y)

    bsjax_time, dense_time = race(
        compiled(jax.value_and_grad(value), matrices, knots, y),
        compiled(
            jax.value_and_grad(baselines.dense_log_likelihood),
            kernel.gram(np.arange(2000.0)),
            y.ravel(),
        ),
        rounds=3,
    )
    report(
        "Exact bivariate likelihood and gradient, n = 2,000",
        duration(bsjax_time),
        f"{dense_time / bsjax_time:.0f}× dense Cholesky ({duration(dense_time)})",
    )


def _report_fit(work: str, call: Callable[[], bsjax.Fit], repeats: int = 1) -> None:
    fits = []
    first = once(lambda: fits.append(call()) or fits[0])
    times = f"first call {duration(first)}"
    if repeats:
        times = f"{duration(float(np.median([once(call) for _ in range(repeats)])))}; {times}"
    verdict = "converged" if fits[0].converged else "NOT converged"
    report(
        work,
        times,
        f"{verdict} in {fits[0].steps} steps; peak {peak_gigabytes():.2f} GB",
    )


def first_fit() -> None:
    y, kernel = _matern_series(2000), bsjax.SplineKernel(bsjax.offset_log_knots(3, 2), degree=2)
    _report_fit("`fit(y, kernel)`, n = 2,000, without `jit`", lambda: bsjax.fit(y, kernel), 9)


def _long_series(n: int) -> np.ndarray:
    white = np.random.default_rng(0).normal(size=(2, n))
    return scipy.signal.lfilter([1], [1, -1.6, 0.9], white[0]) + white[1]


def whittle_field() -> None:
    white = np.random.default_rng(0).normal(size=(8760, 350))
    y = scipy.signal.lfilter([1], [1, -0.9], scipy.signal.lfilter([1], [1, -0.7], white, 1), 0)
    y += np.roll(y, (2, 3), (0, 1)) / 2  # a travelling echo, so that it is not separable
    knots = bsjax.uniform_knots(33, 1), bsjax.uniform_knots(18, 1, lower=-0.5)
    kernel = bsjax.TensorProductKernel(knots, degree=1)
    _report_fit(
        "Whittle fit, 35 × 20 B-splines, 8,760 × 350 field",
        lambda: bsjax.fit(y, kernel, spacing=(1, 1), method="whittle", progress=False),
    )


def _uneven(n: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.sort(np.random.default_rng(1).choice(4 * n, n, replace=False))
    return x / 4, _long_series(4 * n)[x]


def vecchia_fit() -> None:
    x, y = _uneven(10**5)
    kernel = bsjax.SplineKernel(bsjax.uniform_knots(13, 2, upper=1.0), degree=2)
    _report_fit(
        "Vecchia fit, 16 B-splines, 1e5 uneven points",
        lambda: bsjax.fit(y, kernel, x=x, progress=False),
        repeats=0,
    )


def _report_large(work: str, call: Callable[[], Any]) -> None:
    (seconds,) = race(call, rounds=1)
    report(f"{work}: value and gradient", duration(seconds), f"peak {peak_gigabytes():.2f} GB")


def large_whittle() -> None:
    _report_large(
        "Debiased Whittle, n = 1e7",
        _gradient_call(bsjax.whittle_log_likelihood, 32, _long_series(10**7)),
    )


def large_plain_whittle() -> None:
    plain = functools.partial(bsjax.whittle_log_likelihood, debiased=False)
    _report_large("Plain Whittle, n = 1e7", _gradient_call(plain, 32, _long_series(10**7)))


def large_toeplitz() -> None:
    _report_large(
        "Exact, on a grid, n = 1e6",
        _gradient_call(bsjax.gaussian_log_likelihood, 32, _long_series(10**6)),
    )


def large_dense() -> None:
    x, y = _uneven(6000)
    _report_large(
        "Exact, 6,000 uneven points",
        _gradient_call(bsjax.gaussian_log_likelihood, 32, y, x=x, noise=0.1),
    )


def large_vecchia() -> None:
    x, y = _uneven(10**5)
    _report_large(
        "Vecchia, n = 1e5", _gradient_call(bsjax.vecchia_log_likelihood, 32, y, x=x, noise=0.1)
    )


if __name__ == "__main__":
    fits = [first_fit, whittle_field]
    fits += [vecchia_fit]
    large = [large_whittle, large_plain_whittle, large_toeplitz, large_dense, large_vecchia]
    main("benchmarks.likelihood_speed", [exact, bivariate, *fits, *large])
