"""Speed of the likelihood of a sum of kernels, and of `bsjax.Latent`, in float64."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.contrib.hsgp.laplacian import eigenfunctions
from numpyro.contrib.hsgp.spectral_densities import diag_spectral_density_matern

import bsjax
from benchmarks.harness import compiled, duration, main, once, peak_gigabytes, race, report


def sums() -> None:
    knots, knots_for_35 = (bsjax.offset_log_knots(count, 2, offset=0.01) for count in (29, 32))
    frequencies_and_widths = np.array([[0.04, 0.08, 0.31], [1e-5, 1e-4, 1e-2]])

    def spline(coefficients: jax.Array, y: jax.Array) -> jax.Array:
        return bsjax.gaussian_log_likelihood(
            bsjax.SplineKernel(knots_for_35, coefficients, degree=2), y
        )

    def with_peaks(parameters: tuple[jax.Array, jax.Array], y: jax.Array) -> jax.Array:
        coefficients, frequencies_and_widths = parameters
        background = bsjax.SplineKernel(knots, coefficients[:32], degree=2)
        peaks = bsjax.PeakKernel(*frequencies_and_widths, coefficients[32:])
        return bsjax.gaussian_log_likelihood(background + peaks, y)

    coefficients = np.geomspace(10, 0.3, 35)
    for n in (2_000, 20_000, 200_000):
        y = np.random.default_rng(0).normal(size=n)
        calls = [
            compiled(jax.value_and_grad(with_peaks), (coefficients, frequencies_and_widths), y),
            compiled(jax.value_and_grad(spline), coefficients, y),
        ]
        first = once(calls[0])
        sum_time, spline_time = race(*calls)
        report(
            f"The exact likelihood and gradient of 32 B-splines and three peaks, n = {n:,}",
            f"{duration(sum_time)}; first call {duration(first)}",
            f"{sum_time / spline_time:.2f}× the time of 35 B-splines",
        )


def _latent_gradient_call(x: np.ndarray) -> tuple[int, object]:
    """Return the number of latent values, and a compiled value and gradient through `Latent`."""
    knots = bsjax.uniform_knots(16, 1)
    process = bsjax.Latent(bsjax.SplineKernel(knots, degree=1), x=x)

    def value(parameters: tuple[jax.Array, jax.Array], process: bsjax.Latent) -> jax.Array:
        kernel = bsjax.SplineKernel(knots, jnp.exp(parameters[0]), degree=1)
        return (process(kernel, parameters[1]) ** 2).sum()

    z = np.random.default_rng(1).normal(size=process.size)
    return process.size, compiled(jax.value_and_grad(value), (np.zeros(18), z), process)


def latent() -> None:
    x = np.random.default_rng(0).uniform(-480, 480, 20_000)
    size, in_bsjax = _latent_gradient_call(x)

    def value(parameters: tuple[jax.Array, jax.Array], basis: jax.Array) -> jax.Array:
        density = diag_spectral_density_matern(1.5, *jnp.exp(parameters[0]), 1000.0, size, 1)
        return ((basis @ (jnp.sqrt(density) * parameters[1])) ** 2).sum()

    basis = eigenfunctions(x, 1000.0, size)  # built outside the timing, as `Latent` is
    in_numpyro = compiled(jax.value_and_grad(value), (np.zeros(2), np.ones(size)), basis)
    first = once(in_bsjax)
    seconds, baseline = race(in_bsjax, in_numpyro)
    report(
        f"`Latent`, value and gradient: {size:,} latent values at 20,000 points",
        f"{duration(seconds)}; first call {duration(first)}",
        f"{baseline / seconds:.0f}× as fast as NumPyro's `contrib.hsgp` "
        "with as many basis functions",
    )


def long_latent() -> None:
    size, call = _latent_gradient_call(np.random.default_rng(0).uniform(0, 1e5, 10**6))
    first = once(call)
    report(
        f"`Latent`, value and gradient: {size:,} latent values at a million points",
        f"{duration(*race(call))}; first call {duration(first)}",
        f"peak {peak_gigabytes():.2f} GB",
    )


if __name__ == "__main__":
    main("benchmarks.sum_and_latent_speed", [sums, latent, long_latent])
