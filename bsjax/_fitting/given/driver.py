"""The compiled stages of a fit with a kernel, and the driver that runs them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.dataset import Observations
from bsjax._fitting.given import steps
from bsjax._fitting.given.parameters import Parameterisation
from bsjax._fitting.given.problem import Problem, set_up
from bsjax._fitting.options import Options
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import nan_unless
from bsjax._linalg.portable import library_for


@eqx.filter_jit
def _begin(
    kernel: Kernel, data: Observations, options: Options, *solvers: Any
) -> tuple[Problem, steps.State]:
    problem, start = set_up(kernel, data, options, *solvers)
    smoothing = 1.0 if options.smoothing is None else options.smoothing
    return problem, steps.begin(problem, options.optimizer, start, smoothing)


_advance = eqx.filter_jit(steps.advance)


@eqx.filter_jit
def _untempered(problem: Problem, vector: Float[Array, "P"]) -> Float[Array, ""]:
    """A Whittle objective's log-likelihood, with the weights at which it is reported."""
    plain = eqx.tree_at(lambda old: old.objective.weights, problem, problem.reported)
    return plain.log_likelihood(vector)


@eqx.filter_jit
def _finish(
    coordinates: Parameterisation, state: steps.State, log_likelihood: Array, means: int
) -> tuple[Kernel, Float[Array, "..."], dict[str, Array]]:
    point, smoothing = state.search.point, state.preconditioner.weights
    # Under a trace, bad data could not raise. They must not look like a result.
    is_valid = jnp.isfinite(point.log_likelihood) & jnp.all(smoothing >= 0)
    freedom = state.preconditioner.degrees_of_freedom
    if coordinates.roughness is None:
        freedom = jnp.full_like(
            freedom, len(coordinates.factors) * sum(map(len, coordinates.groups))
        )
    is_pair = len(smoothing) > 1 and coordinates.roughness is not None
    scalars = {
        "log_likelihood": nan_unless(is_valid, log_likelihood),
        "converged": state.converged & is_valid,
        "steps": state.steps,
        "smoothing": smoothing if is_pair else smoothing[0],
        "degrees_of_freedom": freedom + (coordinates.extra_size + means),
    }
    return *coordinates.result(nan_unless(is_valid, point.vector)), scalars


def run(
    kernel: Kernel,
    data: Observations,
    options: Options,
    solvers: tuple[Any, Any],
    report: Callable[[Any, Any], None],
) -> tuple[Parameterisation, steps.State, Kernel, Float[Array, "..."], dict[str, Array]]:
    """The optimum, its kernel and noise, and the scalar results. `solvers` are `set_up`'s."""
    problem, state = _begin(kernel, data, options, *solvers)
    advance = functools.partial(_advance, problem, options.optimizer, options.max_steps)
    if library_for(state, options.max_steps) is np:
        while not state.is_done:
            state = advance(state)
            report(state.steps, state.search.point.log_likelihood)
    else:
        state = jax.lax.while_loop(lambda state: ~state.is_done, advance, state)
    point, means = state.search.point, options.learn_mean * data.channels * (1 + data.is_complex)
    value = point.log_likelihood if problem.reported is None else _untempered(problem, point.vector)
    return problem.coordinates, state, *_finish(problem.coordinates, state, value, means)
