"""The optimisation loop for a given kernel.

It runs in rounds. Each round whitens the coordinates with the current curvature, updates the
smoothing, and lets an Optax optimiser take steps. The fit has converged when a fresh round
finds nothing to gain: the Newton decrement gᵀH⁻¹g, twice the log-likelihood still within
reach, is negligible. The objective is called in one place only, to keep compilation short.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from bsjax._fitting.optimise.optimisers import Pace, proposed
from bsjax._fitting.optimise.preconditioner import Preconditioner, displacement, whitened
from bsjax._fitting.optimise.problem import Problem
from bsjax._fitting.optimise.smoothing import Penalty, likeliest_weight

# The default. Its steps are shortened here, since Optax's line search would call the objective
# in a second place.
_LBFGS = optax.lbfgs(memory_size=12, linesearch=None)

_STEPS_PER_ROUND = 20
_EVALUATIONS_PER_CHUNK = 50
_MOST_BACKTRACKS = 12
_MOST_SMOOTHING_UPDATES = 8
_SETTLED_WEIGHT = 0.15  # a change in log λ that no longer matters
# Decrements for each parameter. The looser one leaves a parameter about a tenth of its standard
# error from the optimum, and is accepted only when rounding allows no further progress.
_TOLERANCE = {"float32": 1e-5, "float64": 1e-9}
_PENALISED_TOLERANCE = 1e-6
_STALLED_TOLERANCE = 1e-2
# A whole round has nothing left to find if it gains less log-likelihood for each parameter than
# the first of these times their number, and than the second.
_CRAWL, _FASTEST_CRAWL = 1e-8, 1e-5
# Relative changes in the loss that may be rounding, so that only its slope can be trusted.
_ROUNDING = {"float32": 1e-5, "float64": 1e-10}


class Search(NamedTuple):
    """The last accepted point of a round, and the step being tried from it."""

    position: Float[Array, "P"]
    loss: Float[Array, ""]
    gradient: Float[Array, "P"]
    direction: Float[Array, "P"]
    fraction: Float[Array, ""]
    optimizer_state: Any
    steps: Int[Array, ""]  # −1 until the round's first point is evaluated
    backtracks: Int[Array, ""]
    first_loss: Float[Array, ""]
    pace: Pace  # of a user's optimiser


class State(NamedTuple):
    """Everything that passes from one chunk of the loop to the next."""

    preconditioner: Preconditioner
    search: Search
    vector: Float[Array, "P"]
    log_likelihood: Float[Array, ""]
    slope: Float[Array, "P"]  # of the log-likelihood
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    is_settled: Bool[Array, ""]  # whether the smoothing has stopped changing
    needs_curvature: Bool[Array, ""]
    is_done: Bool[Array, ""]
    converged: Bool[Array, ""]


def _choose(condition: Bool[Array, ""], chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _begin_search(optimizer: Any, like: Float[Array, "P"]) -> Search:
    zero, scalar = jnp.zeros_like(like), jnp.zeros((), like.dtype)

    def typed(leaf: Any) -> Array:
        """Optax starts some leaves in the default precision, and insists on float32 for others."""
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, like.dtype if dtype == jnp.float64 else dtype)

    with jax.ensure_compile_time_eval():
        state = jax.tree.map(typed, (optimizer or _LBFGS).init(jnp.zeros(like.shape, like.dtype)))
    return Search(
        zero,
        scalar,
        zero,
        zero,
        scalar,
        state,
        jnp.int32(-1),
        jnp.int32(0),
        scalar,
        Pace(scalar + 1, zero, scalar),
    )


def begin(problem: Problem, optimizer: Any, vector: Float[Array, "P"], smoothing: Array) -> State:
    """The state before the first round."""
    coordinates, zero = problem.coordinates, jnp.zeros((), vector.dtype)
    sizes = [len(coordinates.factors) + coordinates.extra_size, len(coordinates.factors)][
        : len(coordinates.groups)
    ]
    roots = tuple(jnp.zeros((size, size), vector.dtype) for size in sizes)
    penalties = problem.penalties([smoothing] * len(sizes))
    preconditioner = Preconditioner(vector, roots, penalties, zero, zero)
    no, yes, count = jnp.bool_(False), jnp.bool_(True), jnp.int32(0)
    search = _begin_search(optimizer, vector)
    is_settled = jnp.bool_(not problem.learn_smoothing)
    return State(
        preconditioner, search, vector, zero, search.gradient, count, count, is_settled, yes, no, no
    )


def _update_penalties(
    problem: Problem, state: State, fishers: list[Array]
) -> tuple[tuple[Penalty, ...], Bool[Array, ""]]:
    """Each group's penalty for the next round, and whether they have stopped changing."""
    if problem.roughness is None or not problem.learn_smoothing:
        return state.preconditioner.penalties, state.is_settled
    block, slope = (problem.coordinates.split(vector)[0] for vector in (state.vector, state.slope))
    can_update = (state.rounds > 0) & ~state.is_settled
    is_close, weights = can_update, []
    for old, fisher, group in zip(
        state.preconditioner.penalties, fishers, problem.coordinates.groups, strict=True
    ):
        own = fisher[: len(block), : len(block)]
        new = likeliest_weight(problem.roughness, own, block[:, group], slope[:, group])
        weights.append(jnp.where(can_update & jnp.isfinite(new), new, old.weight))
        is_close &= abs(jnp.log(weights[-1] / old.weight)) < _SETTLED_WEIGHT
    is_settled = state.is_settled | is_close | (state.rounds >= _MOST_SMOOTHING_UPDATES)
    return problem.penalties(weights), is_settled


def _begin_round(problem: Problem, optimizer: Any, state: State) -> State:
    fishers = problem.curvatures(state.vector)
    penalties, is_settled = _update_penalties(problem, state, fishers)
    return state._replace(
        preconditioner=whitened(problem.coordinates, state.vector, fishers, penalties),
        search=_begin_search(optimizer, state.vector),
        rounds=state.rounds + 1,
        is_settled=is_settled,
        needs_curvature=jnp.bool_(False),
    )


def _step(problem: Problem, optimizer: Any, max_steps: Array, state: State) -> State:
    """Evaluate the step being tried; then propose the next one, or a shorter one."""
    preconditioner, search, name = state.preconditioner, state.search, state.vector.dtype.name

    def total(vector: Array, log_likelihood: Array) -> Array:
        return (
            problem.penalty_at(vector, preconditioner.penalties) - log_likelihood
        ) / preconditioner.unit

    def loss_at(position: Array) -> Array:
        vector = preconditioner.origin + displacement(problem.coordinates, preconditioner, position)
        return total(vector, problem.log_likelihood(vector))

    position = search.position + search.fraction * search.direction
    shift, pull = jax.vjp(
        lambda at: displacement(problem.coordinates, preconditioner, at), position
    )
    vector = preconditioner.origin + shift
    log_likelihood, slope = jax.value_and_grad(problem.log_likelihood)(vector)
    loss, prior_slope = jax.value_and_grad(total)(vector, log_likelihood)
    (gradient,) = pull(prior_slope - slope / preconditioner.unit)
    decrement = (gradient**2).sum() * preconditioner.unit / len(vector)

    is_first, is_accepted = search.steps < 0, jnp.isfinite(loss + decrement)
    if optimizer is None:
        before, after = ((g * search.direction).sum() for g in (search.gradient, gradient))
        rounding = _ROUNDING[name] * (jnp.abs(loss) + problem.size / preconditioner.unit)
        meets_armijo = loss < search.loss + 1e-4 * search.fraction * before - rounding
        meets_wolfe = (loss <= search.loss + rounding) & (jnp.abs(after) <= -0.9 * before)
        has_not_turned = (loss < search.loss) & (after < 0)
        is_accepted &= is_first | meets_armijo | meets_wolfe | has_not_turned

    direction, optimizer_state = proposed(
        optimizer or _LBFGS, search.optimizer_state, position, loss, gradient, loss_at
    )
    pace = search.pace.after(position, position - search.position, search.steps + 1)
    fraction, is_stale = pace.factor, jnp.bool_(False)
    if optimizer is None:
        # The quadratic model is not trusted beyond a factor of about e³ in any coefficient.
        moves = jnp.abs(displacement(problem.coordinates, preconditioner, direction)) / (
            3 + jnp.abs(vector)
        )
        fraction = 1 / jnp.maximum(moves.max(), 1)
        is_uphill = ~((direction * gradient).sum() < 0)
        is_stale = is_uphill | (search.steps + 1 >= _STEPS_PER_ROUND)
    moved = Search(
        position,
        loss,
        gradient,
        direction,
        fraction,
        optimizer_state,
        search.steps + 1,
        jnp.int32(0),
        jnp.where(is_first, loss, search.first_loss),
        pace,
    )
    accepted = state._replace(
        search=moved,
        vector=vector,
        log_likelihood=log_likelihood,
        slope=slope,
        steps=state.steps + ~is_first,
    )
    shorter = search._replace(fraction=search.fraction / 4, backtracks=search.backtracks + 1)
    state = _choose(is_accepted, accepted, state._replace(search=shorter))

    tolerance = _TOLERANCE[name]
    tolerance = max(tolerance, _PENALISED_TOLERANCE) if preconditioner.penalties else tolerance
    # While the smoothing still moves, a rough optimum serves. A settled round aims below the
    # tolerance, so that the next one, with slightly different curvature, agrees.
    aim = jnp.where(state.is_settled, jnp.where(is_first, tolerance, tolerance / 4), 1e-3)
    is_level = is_accepted & (decrement < aim)
    is_stuck = ~is_accepted & (is_first | (shorter.backtracks >= _MOST_BACKTRACKS))
    is_stalled = is_stuck & (search.steps <= 0)
    is_near = ~is_first & (
        (search.gradient**2).sum() * preconditioner.unit < _STALLED_TOLERANCE * len(vector)
    )
    converged = (is_level & is_first & state.is_settled) | (is_stalled & is_near)
    # Hundreds of coefficients near zero can creep for thousands of steps, to no purpose.
    crawl = min(_CRAWL * len(vector), _FASTEST_CRAWL)
    gain = (search.first_loss - loss) * preconditioner.unit / len(vector)
    is_crawling = (search.steps + 1 >= _STEPS_PER_ROUND) & (gain < crawl) & (decrement < 10 * crawl)
    converged |= is_accepted & is_stale & state.is_settled & is_crawling
    needs_curvature = is_level | is_stuck | (is_accepted & is_stale & ~is_first)
    is_spent = (state.steps >= max_steps) & ~is_level
    is_singular = is_stuck & (state.steps == 0) & is_first
    return state._replace(
        log_likelihood=jnp.where(is_singular, jnp.nan, state.log_likelihood),
        needs_curvature=needs_curvature,
        is_done=converged | is_stalled | is_spent,
        converged=converged,
    )


def advance(problem: Problem, optimizer: Any, max_steps: Int[Array, ""], state: State) -> State:
    """One chunk: until the round ends, or for a bounded number of evaluations."""
    if optimizer is None:  # its rounds are short, so a chunk is a whole one
        state, most = _begin_round(problem, optimizer, state), jnp.inf
    else:
        begin_round = eqx.Partial(_begin_round, problem, optimizer)
        state = jax.lax.cond(
            state.needs_curvature, lambda old: begin_round(old), lambda old: old, state
        )
        most = _EVALUATIONS_PER_CHUNK
    _, state = jax.lax.while_loop(
        lambda carry: (carry[0] < most) & ~carry[1].needs_curvature & ~carry[1].is_done,
        lambda carry: (carry[0] + 1, _step(problem, optimizer, max_steps, carry[1])),
        (0, state),
    )
    return state
