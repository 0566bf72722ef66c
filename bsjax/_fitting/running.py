"""The compiled stages of a fit, and the eager driver that reports progress between them."""

import functools
import sys
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bsjax._arrays import concrete, nan_unless
from bsjax._data.observations import Observations
from bsjax._fitting import loop
from bsjax._fitting.chart import Chart
from bsjax._fitting.field_power import match_field_power
from bsjax._fitting.line_power import match_line_power
from bsjax._fitting.problem import Problem
from bsjax._fitting.setup import Arrangement, Plan, set_up
from bsjax._fitting.uncertainty import Solution
from bsjax._kernels.kernel import Kernel

_QUIET_SECONDS = 5.0


@eqx.filter_jit
def _begin(
    plan: Plan,
    kernel: Kernel | None,
    data: Observations,
    arrangement: Arrangement,
    optimizer: Any,
    smoothing: Float[Array, ""],
) -> tuple[Problem, loop.State, Array | None]:
    problem, start, reported_weights = set_up(plan, kernel, data, arrangement)
    return problem, loop.begin(problem, optimizer, start, smoothing), reported_weights


_advance = eqx.filter_jit(loop.advance)


@eqx.filter_jit
def _rescale(
    plan: Plan, chart: Chart, state: loop.State, data: Observations
) -> tuple[Chart, Bool[Array, ""]]:
    """The automatic model's last corrections on a grid, and whether they change anything."""
    if data.ndim == 1:
        new = match_line_power(chart, state.vector, data)
    else:
        new = match_field_power(chart, state.vector, data, plan.learn_mean)
    new = new.with_gains(new.floor_gains(state.vector, loop.safety_floor(state)))
    return new, jnp.any(new.factors != chart.factors)


@eqx.filter_jit
def _reevaluate(
    problem: Problem, chart: Chart, state: loop.State, reported_weights: Array | None
) -> tuple[Chart, Float[Array, ""]]:
    """The chart to report and its log-likelihood, without the tempering of a Whittle fit."""
    whole = eqx.tree_at(lambda old: old.chart, problem, chart)
    if reported_weights is not None:
        whole = eqx.tree_at(lambda old: old.objective.weights, whole, reported_weights)
    log_likelihood = whole.log_likelihood(state.vector)
    return jax.tree.map(  # a tone without noise may leave no room to rescale its line
        functools.partial(jnp.where, jnp.isfinite(log_likelihood)),
        (chart, log_likelihood),
        (problem.chart, state.log_likelihood),
    )


@eqx.filter_jit
def _finish(
    plan: Plan, chart: Chart, state: loop.State, data: Observations, log_likelihood: Array
) -> tuple[Kernel, Float[Array, "..."], dict[str, Array]]:
    smoothing = jnp.array([p.selection.weight for p in state.frame.penalties] or [0], data.dtype)
    # Under a trace, bad data could not raise. They must not look like a result.
    is_valid = jnp.isfinite(state.log_likelihood) & jnp.all(smoothing >= 0)
    nominal = len(chart.factors) * sum(map(len, chart.groups))
    freedom = state.frame.degrees_of_freedom if plan.is_penalised else nominal
    others = chart.extra_size + plan.learn_mean * data.channels * (2 if data.is_complex else 1)
    scalars = {
        "log_likelihood": nan_unless(is_valid, log_likelihood),
        "converged": state.converged & is_valid,
        "steps": state.steps,
        "smoothing": smoothing[0] if len(smoothing) == 1 else smoothing,
        "degrees_of_freedom": jnp.asarray(freedom + others, data.dtype),
    }
    return *chart.result(nan_unless(is_valid, state.vector)), scalars


def _drive(
    problem: Problem, optimizer: Any, max_steps: Array, state: loop.State, progress: bool | None
) -> loop.State:
    """Run chunks from Python, with a line on standard error once the fit has taken a while."""
    started, last_shown = None, None
    while not state.is_done:
        state = jax.block_until_ready(_advance(problem, optimizer, max_steps, state))
        now = time.monotonic()
        started = started or now  # the first chunk's time is mostly compilation
        is_wanted = progress or (progress is None and now - started > _QUIET_SECONDS)
        if is_wanted and (last_shown is None or now - last_shown > 0.5 or state.is_done):
            last_shown = now
            text = f"bsjax: step {int(state.steps)}, objective {float(state.log_likelihood):.3f}"
            print(f"\r{text:<60}", end="\n" if state.is_done else "", file=sys.stderr, flush=True)
    return state


def run(
    plan: Plan,
    kernel: Kernel | None,
    data: Observations,
    arrangement: Arrangement,
    optimizer: Any,
    smoothing: Float[Array, ""],
    max_steps: Int[Array, ""],
    progress: bool | None,
) -> tuple[Kernel, Solution, dict[str, Float[Array, "..."] | Bool[Array, ""]]]:
    """The fitted kernel, the optimum, and the scalar results."""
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
        state = _drive(problem, optimizer, max_steps, state, progress)
    chart, log_likelihood, is_changed = problem.chart, state.log_likelihood, False
    if plan.is_automatic and data.spacing is not None:
        chart, differs = _rescale(plan, chart, state, data)
        is_changed = concrete(differs) is None or bool(differs)
    if is_changed or weights is not None:  # most fits are spared compiling the likelihood again
        chart, log_likelihood = _reevaluate(problem, chart, state, weights)
    fitted, noise, scalars = _finish(plan, chart, state, data, log_likelihood)
    solution = Solution(
        plan,
        data.with_noise(noise),
        arrangement._replace(vecchia=None, separated=None),
        chart,
        state.vector,
        state.frame.penalties,
    )
    return fitted, solution, scalars
