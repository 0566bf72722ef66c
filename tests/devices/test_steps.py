"""An accelerator's programs take few sequential steps, and give the CPU's results."""

import math

import jax
import jax.extend
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bsjax
from bsjax._linalg.gaps import GapLayout
from tests.inference.oracles import white

KNOTS = np.linspace(-0.02, 0.52, 28)
POWERS = np.geomspace(10, 0.3, 26)


def loop_iterations(jaxpr, platform):
    """Total loop iterations on the longest path through this platform's branches."""
    total = 0
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "while", "its trips cannot be counted"
        inner = [
            loop_iterations(nested, platform)
            for nested in jax.extend.core.jaxprs_in_params(equation.params)
        ]
        if equation.primitive.name == "scan":
            length = equation.params["length"]
            total += math.ceil(length / (equation.params["unroll"] or length)) + length * sum(inner)
        elif platforms := equation.params.get("branches_platforms"):
            total += next(
                count
                for count, branch_platforms in zip(inner, platforms, strict=True)
                if branch_platforms is None or platform in branch_platforms
            )
        else:
            total += max(inner, default=0)
    return total


def with_gradient(likelihood, **options):
    def value(coefficients, y):
        return likelihood(bsjax.SplineKernel(KNOTS, coefficients, degree=1), y, **options)

    return jax.value_and_grad(value)


def calls(length, targets):
    times = np.sort(np.random.default_rng(0).uniform(0, length, length))

    def predict(**options):
        return lambda coefficients, y: bsjax.predict(
            bsjax.SplineKernel(KNOTS, coefficients, degree=1),
            y,
            np.linspace(0, length, targets),
            noise=0.1,
            **options,
        )

    return {
        "exact": with_gradient(bsjax.gaussian_log_likelihood),
        "vecchia": with_gradient(bsjax.vecchia_log_likelihood, x=times, noise=0.1),
        "predict on a grid": predict(),
        "predict at points": predict(x=times),
    }


@pytest.mark.parametrize("name", calls(1, 1))
def test_a_long_series_takes_few_steps_on_cuda(name, monkeypatch):
    # Leave out the plain recursion, which runs only for a nearly singular covariance.
    monkeypatch.setattr("bsjax._linalg.toeplitz.is_one_leaf", lambda acf: True)
    # Also leave out the later windows of gaps, which run only if there are over 512 gaps.
    monkeypatch.setattr(GapLayout, "of", lambda _, size, *__: GapLayout(512, None, size))
    jax.clear_caches()
    program = jax.make_jaxpr(calls(100_000, 10_000)[name])(POWERS, np.zeros(100_000))
    jax.clear_caches()
    assert loop_iterations(program.jaxpr, "cuda") < min(
        3_000, loop_iterations(program.jaxpr, "cpu") / 4
    )


def channels(y):
    knots = np.linspace(-0.1, 0.6, 8)
    roots = white((6, 2, 2), seed=1) + 1j * white((6, 2, 2), seed=2)
    kernel = bsjax.MultivariateKernel(knots, roots @ roots.conj().swapaxes(1, 2), degree=1)
    return jax.value_and_grad(bsjax.gaussian_log_likelihood)(kernel, y.reshape(-1, 2), noise=0.1)


def complex_series(y):
    kernel = bsjax.SplineKernel(2 * KNOTS - 0.5, POWERS, degree=1, real=False)
    return jax.value_and_grad(bsjax.gaussian_log_likelihood)(kernel, y[:700] + 1j * y[-700:])


def large_field(y):
    knots = np.linspace(-0.75, 0.75, 7)
    kernel = bsjax.TensorProductKernel((knots, knots), np.arange(1.0, 26).reshape(5, 5), degree=1)
    targets = np.random.default_rng(0).integers(0, 90, (60, 2))
    return bsjax.predict(kernel, y.reshape(100, 90), targets, noise=0.1)


CALLS_OF_Y = {
    name: (lambda y, call=call: call(POWERS, y)) for name, call in calls(9_000, 1_100).items()
}
CALLS_OF_Y |= {"channels": channels, "complex": complex_series, "field": large_field}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS_OF_Y)
def test_the_accelerators_branch_gives_the_cpus_results(name, monkeypatch):
    y = white(9_000)
    y[::150] = np.nan
    expected = CALLS_OF_Y[name](y)
    taken = []

    def as_accelerator(*arguments, cpu, default):
        taken.append(default)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_accelerator)
    jax.clear_caches()
    found = CALLS_OF_Y[name](y)
    jax.clear_caches()
    assert taken
    for leaf, expected_leaf in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(leaf, expected_leaf, rtol=1e-8, atol=1e-8 * np.abs(expected_leaf).max())
