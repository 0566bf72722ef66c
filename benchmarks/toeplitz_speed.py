"""Speed of the exact likelihood of a series, against tinygp with a Matérn kernel, in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import tinygp

import bsjax
from benchmarks import released
from benchmarks.harness import compiled, duration, main, once, peak_gigabytes, race, report

# Coefficients, knots and the noise variance.
Model = tuple[np.ndarray, np.ndarray, float]


def spectrum(kind: str, n: int) -> Model:
    """Build a model of 32 quadratic B-splines for a series of n values.

    `kind` is "smooth" for a spectrum like a Matérn-3/2, "line" for that spectrum plus a sharp line,
    or "band" for a band-limited spectrum.
    """
    knots = np.array(bsjax.offset_log_knots(29, 2, offset=0.01))
    if kind == "line":  # as sharp as n values resolve, with as much variance as the background
        knots[20:24] = knots[21] + np.linspace(-1, 1, 4) / n
    if kind == "band":
        knots = np.linspace(0.05, 0.2, 35)
    coefficients = 20 / (1 + ((knots[1:-2] + knots[2:-1]) / 2 / 0.055) ** 2) ** 2
    if kind == "line":
        coefficients[20] = 1.5 * n
    return coefficients, knots, 1e-4 * (kind == "band")


def _kernel(coefficients: Any, knots: Any) -> bsjax.Kernel:
    kernel_class = bsjax.SplineKernel if coefficients.ndim == 1 else bsjax.MultivariateKernel
    return kernel_class(knots, coefficients, degree=2)


def _draw(model: Model, n: int) -> np.ndarray:
    kernel = _kernel(*model[:2])
    return np.asarray(bsjax.sample(jax.random.key(0), kernel, n, noise=model[2]))


def _likelihood_and_gradient(**options: Any) -> Callable[..., Any]:
    """Return a function for the exact log-likelihood and its gradient in the coefficients."""

    def value(coefficients: jax.Array, knots: jax.Array, noise: jax.Array, y: Any) -> jax.Array:
        kernel = _kernel(coefficients, knots)
        return bsjax.gaussian_log_likelihood(kernel, y, noise=noise, **options)

    return jax.value_and_grad(value)


def _quasiseparable(logs: jax.Array, y: jax.Array) -> jax.Array:
    kernel = jax.numpy.exp(logs[0]) * tinygp.kernels.quasisep.Matern32(jax.numpy.exp(logs[1]))
    return tinygp.GaussianProcess(kernel, np.arange(len(y) * 1.0), diag=0.1).log_probability(y)


def _report_spectra(n: int) -> None:
    models = [spectrum(kind, n) for kind in ("smooth", "line", "band")]
    in_bsjax, in_tinygp = (
        jax.jit(_likelihood_and_gradient()),
        jax.jit(jax.value_and_grad(_quasiseparable)),
    )
    inputs = [jax.device_put((*model, _draw(model, n))) for model in models]
    calls = [functools.partial(in_bsjax, *arguments) for arguments in inputs]
    calls.append(functools.partial(in_tinygp, jax.device_put(np.ones(2)), inputs[0][-1]))
    first, first_tinygp = once(calls[0]), once(calls[-1])
    *times, baseline = race(*calls)
    report(
        f"n = {n:,}: smooth, line, band-limited",
        f"{', '.join(map(duration, times))}; first call {duration(first)}",
        f"{', '.join(f'{baseline / seconds:.2f}×' for seconds in times)} as fast as tinygp's "
        f"Matérn ({duration(baseline)}; first call {duration(first_tinygp)})",
    )


def short() -> None:
    _report_spectra(2_000)


def medium() -> None:
    _report_spectra(20_000)


def long() -> None:
    _report_spectra(200_000)


def release() -> None:
    """Time a smooth spectrum on constant knots, against the latest release."""

    def call(package: Any, n: int) -> Callable[[], Any]:
        coefficients, knots, _ = spectrum("smooth", n)

        def value(coefficients: jax.Array, y: jax.Array) -> jax.Array:
            kernel = package.SplineKernel(knots, coefficients, degree=2)
            return package.gaussian_log_likelihood(kernel, y)

        return compiled(jax.value_and_grad(value), coefficients, _draw((coefficients, knots, 0), n))

    for n in (2_000, 20_000, 200_000):
        current_time, release_time = race(call(bsjax, n), call(released.load(), n), rounds=15)
        report(
            f"n = {n:,}",
            duration(current_time),
            f"{current_time / release_time:.2f}× the time of {released.COMMIT}",
        )


def _with_channels(size: int, n: int) -> Callable[[], Any]:
    powers, knots, noise = spectrum("line", n)
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(len(powers), size, 2 * size, 2)) @ [0.5, 0.5j] / size**0.5
    matrices = powers[:, None, None] * roots @ roots.conj().swapaxes(1, 2)
    y = rng.normal(size=(n, size))
    model = (matrices, knots, noise, y) if size > 1 else (powers, knots, noise, y[:, 0])
    return compiled(_likelihood_and_gradient(), *model)


def channels() -> None:
    calls = [_with_channels(size, n) for n in (20_000, 200_000) for size in (1, 2, 4)]
    firsts = [once(call) for call in calls]
    times = race(*calls[:3], rounds=3) + race(*calls[3:], rounds=3)
    for index, size in [(1, 2), (2, 4)]:
        report(
            f"{size} channels with a line, n = 20,000",
            f"{duration(times[index])}; first call {duration(firsts[index])}",
            f"{times[index] / times[0]:.1f}× the time of one channel; "
            f"{times[index + 3] / times[index]:.1f}× as long at n = 200,000",
        )


def batch() -> None:
    for n in (2_000, 20_000):
        coefficients, knots, noise = spectrum("line", n)
        y = _draw((coefficients, knots, noise), n)
        batch_coefficients = coefficients * np.random.default_rng(0).uniform(0.5, 2, (16, 32))
        single_call = compiled(_likelihood_and_gradient(), coefficients, knots, noise, y)
        batched_call = compiled(
            jax.vmap(_likelihood_and_gradient(), (0, None, None, None)),
            batch_coefficients,
            knots,
            noise,
            y,
        )
        first = once(batched_call)
        batched_time, loop_time = race(
            batched_call,
            lambda single_call=single_call: [single_call() for _ in range(16)],
            rounds=5,
        )
        report(
            f"`vmap` over 16 kernels, n = {n:,}",
            f"{duration(batched_time)}; first call {duration(first)}",
            f"{batched_time / loop_time:.2f}× the time of 16 calls",
        )


def _report_gaps(name: str, is_missing: np.ndarray) -> None:
    model = spectrum("line", len(is_missing))
    y = np.where(is_missing, np.nan, _draw(model, len(is_missing)))
    calls = [
        compiled(functools.partial(_likelihood_and_gradient(gap_neighbours=count), y=y), *model)
        for count in (128, None)
    ]
    first = once(calls[0])
    approximate_time, exact_time = race(*calls, rounds=2)
    (value, gradient), (true_value, true_gradient) = (call() for call in calls)
    report(
        f"n = 20,000 with a line, {name}, `gap_neighbours=128`",
        f"{duration(approximate_time)}; first call {duration(first)}",
        f"exact: {duration(exact_time)}, peak {peak_gigabytes():.1f} GB. The value is off by "
        f"{abs(value - true_value):.2g}, and its gradient in a log-coefficient by at most "
        f"{np.abs(model[0] * (gradient - true_gradient)).max():.2g}",
    )


def scattered_gaps() -> None:
    _report_gaps("20% missing at random", np.random.default_rng(0).permutation(20_000) < 4_000)


def long_gaps() -> None:
    _report_gaps("four gaps of 1,000", np.arange(20_000) % 5_000 // 1_000 == 2)


if __name__ == "__main__":
    lengths = [short, medium, long, release]
    main("benchmarks.toeplitz_speed", [*lengths, channels, batch, scattered_gaps, long_gaps])
