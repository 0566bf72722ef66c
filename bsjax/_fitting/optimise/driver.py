"""The compiled stages of a fit with a kernel, and the driver that runs them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bsjax._arrays import concrete, nan_unless
from bsjax._data.observations import Observations
from bsjax._fitting.optimise import steps
from bsjax._fitting.optimise.parameters import Parameterisation
from bsjax._fitting.optimise.problem import Problem
from bsjax._fitting.optimise.setup import Arrangement, set_up
from bsjax._fitting.options import Plan
from bsjax._kernels.kernel import Kernel


@eqx.filter_jit
def _begin(
    plan: Plan,
    kernel: Kernel,
    data: Observations,
    arrangement: Arrangement,
    optimizer: Any,
    smoothing: Float[Array, ""],
) -> tuple[Problem, steps.State, Array | None]:
    problem, start, reported_weights = set_up(plan, kernel, data, arrangement)
    return problem, steps.begin(problem, optimizer, start, smoothing), reported_weights


_advance = eqx.filter_jit(steps.advance)


@eqx.filter_jit
def _untempered(problem: Problem, vector: Array, weights: Array) -> Float[Array, ""]:
    """A Whittle objective's log-likelihood, with the weights at which it is reported."""
    return eqx.tree_at(lambda old: old.objective.weights, problem, weights).log_likelihood(vector)


@eqx.filter_jit
def _finish(
    plan: Plan,
    coordinates: Parameterisation,
    state: steps.State,
    data: Observations,
    log_likelihood: Array,
) -> tuple[Kernel, Float[Array, "..."], dict[str, Array]]:
    smoothing = jnp.array([p.weight for p in state.preconditioner.penalties] or [0], data.dtype)
    # Under a trace, bad data could not raise. They must not look like a result.
    is_valid = jnp.isfinite(state.log_likelihood) & jnp.all(smoothing >= 0)
    nominal = len(coordinates.factors) * sum(map(len, coordinates.groups))
    freedom = state.preconditioner.degrees_of_freedom if plan.is_penalised else nominal
    others = coordinates.extra_size + plan.learn_mean * data.channels * (
        2 if data.is_complex else 1
    )
    scalars = {
        "log_likelihood": nan_unless(is_valid, log_likelihood),
        "converged": state.converged & is_valid,
        "steps": state.steps,
        "smoothing": smoothing[0] if len(smoothing) == 1 else smoothing,
        "degrees_of_freedom": jnp.asarray(freedom + others, data.dtype),
    }
    return *coordinates.result(nan_unless(is_valid, state.vector)), scalars


def run(
    plan: Plan,
    kernel: Kernel,
    data: Observations,
    arrangement: Arrangement,
    optimizer: Any,
    smoothing: Float[Array, ""],
    max_steps: Int[Array, ""],
    report: Callable[[Any, Any], None],
) -> tuple[Parameterisation, steps.State, Kernel, Float[Array, "..."], dict[str, Array]]:
    """The optimum, its kernel and noise, and the scalar results."""
    problem, state, weights = _begin(plan, kernel, data, arrangement, optimizer, smoothing)
    if (
        concrete(state.is_done) is None
        or concrete(state.vector) is None
        or concrete(max_steps) is None
    ):
        state = jax.lax.while_loop(
            lambda state: ~state.is_done,
            lambda state: _advance(problem, optimizer, max_steps, state),
            state,
        )
    else:
        while not state.is_done:
            state = _advance(problem, optimizer, max_steps, state)
            report(state.steps, state.log_likelihood)
    value = state.log_likelihood if weights is None else _untempered(problem, state.vector, weights)
    return problem.coordinates, state, *_finish(plan, problem.coordinates, state, data, value)
