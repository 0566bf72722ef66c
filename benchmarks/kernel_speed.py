"""The speed and memory of evaluating kernels, in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import bsjax
from benchmarks import baselines
from benchmarks.harness import compiled, duration, main, once, peak_gigabytes, race, report


def _acf(coefficients: jax.Array, knots: jax.Array, tau: jax.Array) -> jax.Array:
    return bsjax.SplineKernel(knots, coefficients, degree=2).acf(tau)


def _series(count: int, lags: int) -> tuple[np.ndarray, jax.Array, np.ndarray]:
    rng = np.random.default_rng(0)
    knots = bsjax.offset_log_knots(count - 3, 2, offset=0.01)
    return rng.uniform(0.1, 1, count), knots, rng.uniform(0, 1000, lags)


def _field(counts: tuple[int, ...]) -> bsjax.TensorProductKernel:
    knots = [bsjax.uniform_knots(m - 2, 1, lower=-0.5 * (d > 0)) for d, m in enumerate(counts)]
    coefficients = np.random.default_rng(0).uniform(0.1, 1, counts)
    return bsjax.TensorProductKernel(knots, coefficients, degree=1)


def series() -> None:
    coefficients, knots, tau = _series(32, 10**6)
    kernel = bsjax.SplineKernel(knots, coefficients, degree=2)
    gradient = jax.grad(lambda c, knots, tau: _acf(c, knots, tau) @ tau)
    (
        acf_time,
        gradient_time,
        grid_time,
        wide_time,
        wide_gradient_time,
        mixture_time,
        theorem_time,
    ) = race(
        compiled(_acf, coefficients, knots, tau),
        compiled(gradient, coefficients, knots, tau),
        compiled(lambda kernel, step: kernel.acf_grid(10**6, step), kernel, 1.0),
        compiled(_acf, coefficients, knots, 100 * tau),
        compiled(gradient, coefficients, knots, 100 * tau),
        compiled(baselines.spectral_mixture, coefficients, knots[2:34], jnp.diff(knots)[:32], tau),
        compiled(functools.partial(baselines.theorem_one, degree=2), coefficients, knots, tau),
        rounds=5,
    )
    report(
        "`acf`, 1e6 lags in [0, 1000], 32 quadratic B-splines",
        duration(acf_time),
        f"{mixture_time / acf_time:.1f}× as fast as a spectral mixture ({duration(mixture_time)}), "
        f"{theorem_time / acf_time:.0f}× as fast as Theorem 1 ({duration(theorem_time)})",
    )
    report(
        "Gradient of `acf` in the coefficients",
        duration(gradient_time),
        f"{gradient_time / acf_time:.1f}× the time of the value",
    )
    report(
        "`acf`, lags in [0, 1e5], too wide a range to tabulate",
        duration(wide_time),
        f"{mixture_time / wide_time:.1f}× as fast as the mixture; "
        f"gradient {wide_gradient_time / wide_time:.1f}× the time of the value",
    )
    report(
        "`acf_grid`, 1e6 lags",
        duration(grid_time),
        f"{mixture_time / grid_time:.0f}× as fast as the mixture",
    )


def series_memory() -> None:
    coefficients, knots, tau = _series(500, 10**7)
    kernel = bsjax.SplineKernel(knots, coefficients, degree=2)
    scattered, grid = race(lambda: kernel.acf(tau), lambda: kernel.acf_grid(10**7), rounds=1)
    report(
        "`acf` and `acf_grid`, 1e7 lags, 500 B-splines",
        f"{duration(scattered)} and {duration(grid)}",
        f"peak {peak_gigabytes():.2f} GB",
    )


def first_call() -> None:
    coefficients, knots, tau = _series(32, 10**6)
    kernel = bsjax.SplineKernel(knots, coefficients, degree=2)
    report("First call of `acf`, 1e6 lags", duration(once(lambda: kernel.acf(tau))))


def field() -> None:
    left = np.random.default_rng(0).normal(size=(2048, 40))
    grid_time, product_time = race(
        compiled(lambda kernel, step: kernel.acf_grid((2048, 2048), step), _field((35, 20)), 1.0),
        compiled(jnp.matmul, left, left.T.copy()),
    )
    report(
        "`acf_grid`, 2048 × 2048, 35 × 20 linear B-splines",
        duration(grid_time),
        f"{grid_time / product_time:.1f}× the time of a (2048 × 40)(40 × 2048) product "
        f"({duration(product_time)})",
    )


def gram() -> None:
    rng = np.random.default_rng(0)
    knots = bsjax.uniform_knots(12, 3, lower=-0.5), bsjax.uniform_knots(12, 3)
    kernel = bsjax.TensorProductKernel(knots, rng.uniform(0.1, 1, (16, 16)), degree=3)
    x, components = rng.uniform(0, 100, (2000, 2)), rng.uniform(0, 0.5, (2, 32, 2))
    call = compiled(lambda kernel, x: kernel.gram(x), kernel, x)
    first = once(call)
    # Taking turns with the mixture slows `gram` down. The mixture frees about 2 GB after each
    # call, so `gram` then waits on page faults while the operating system supplies new memory.
    # That is nearly half of the time reported here; `gram` is faster when called on its own.
    gram_time, mixture_time = race(
        call,
        compiled(
            baselines.spectral_mixture_gram, np.ones(32), components[0], components[1] / 15, x
        ),
    )
    report(
        "`gram`, 2,000 points in a plane, 16 × 16 cubic B-splines",
        f"{duration(gram_time)}; first call {duration(first)}",
        f"{mixture_time / gram_time:.1f}× as fast as a spectral mixture ({duration(mixture_time)})",
    )


def field_memory() -> None:
    kernel = _field((20, 20, 20))
    once(lambda: kernel.acf_grid((4, 4, 4)))
    baseline = peak_gigabytes()
    (seconds,) = race(lambda: kernel.acf_grid((256, 256, 256)), rounds=1)
    extra = (peak_gigabytes() - baseline) / (8 * 256**3 / 1e9)
    report("`acf_grid`, 256³, 20³ B-splines", duration(seconds), f"peak {extra:.1f}× the output")


def refinement() -> None:
    peak = np.array([0.2, 0.23])

    def spectrum(omega: jax.Array) -> jax.Array:
        squares = [((sign * omega - peak) ** 2).sum(-1) for sign in (1, -1)]
        return sum((1 + square / 0.01**2) ** -2 for square in squares)

    def uniform(cells: int) -> bsjax.TensorProductKernel:
        knots = bsjax.uniform_knots(2 * cells - 1, 2, lower=-0.5), bsjax.uniform_knots(cells - 1, 2)
        return bsjax.TensorProductKernel(knots, degree=2)

    omega = np.stack(np.meshgrid(np.linspace(-0.5, 0.5, 801), np.linspace(0, 0.5, 401)), -1)

    def error(kernel: bsjax.Kernel) -> float:
        return float(jnp.linalg.norm(bsjax.project(spectrum, kernel).psd(omega) - spectrum(omega)))

    reference = uniform(64)
    reference_error = error(reference)
    for kernel_class in (bsjax.HierarchicalKernel, bsjax.TMeshKernel):
        kernel = kernel_class(uniform(4))
        for radius in (0.05, 0.04, 0.03, 0.02, 0.005):
            kernel = kernel.refine(peak - radius, peak + radius)
        report(
            f"`project` of one sharp 2-D peak, `{kernel_class.__name__}`",
            f"{kernel.coefficients.size} coefficients",
            f"{error(kernel) / reference_error:.2f}× the error of a uniform tensor product with "
            f"{reference.coefficients.size:,}",
        )


if __name__ == "__main__":
    main(
        "benchmarks.kernel_speed",
        [series, series_memory, first_call, field, gram, field_memory, refinement],
    )
