"""The optimisation loop for a given kernel.

It runs in rounds. Each round whitens the coordinates with the current curvature H, updates the
smoothing weights, and lets an Optax optimiser take steps. The fit has converged when a fresh round
finds nothing to gain: the Newton decrement gᵀH⁻¹g for the gradient g, which is twice the
log-likelihood still within reach, is negligible. It has also converged when a whole round gains
next to nothing. The likelihood is called in one place only, to keep compilation short.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from bsjax._fitting.given.optimisers import Pace, propose_step
from bsjax._fitting.given.preconditioner import Preconditioner, displacement, make_preconditioner
from bsjax._fitting.given.prior import penalty
from bsjax._fitting.given.problem import Problem
from bsjax._kernels import flat
from bsjax._likelihoods.smoothing import from_likelihood

# The default optimiser. This file does its line search, because Optax's searches call the
# likelihood in more places. Their zoom search made a first fit half as long again and a later one
# twice as long, and their backtracking did not converge in float32.
_LBFGS = optax.lbfgs(memory_size=12, linesearch=None)

# L-BFGS gets a fresh curvature after this many steps. A curvature is costly, and holds only nearby.
# With it, L-BFGS usually needs just a handful of steps.
_STEPS_PER_ROUND = 20
# A user's optimiser returns to Python after this many evaluations, so that the fit can show its
# progress and be interrupted.
_EVALUATIONS_PER_CHUNK = 50
# Each backtrack quarters the step, so this many shrink it to about float32's rounding error.
_MOST_BACKTRACKS = 12
# The smoothing weight λ is settled once log λ changes too little to matter, or after this many
# rounds in case it oscillates.
_MOST_SMOOTHING_UPDATES = 8
_SETTLED_WEIGHT = 0.15
# Tolerances on the Newton decrement per parameter. Its square root is the typical distance from the
# optimum in standard errors. A tighter tolerance costs steps, and must stay above rounding.
_TOLERANCE = {"float32": 1e-5, "float64": 1e-9}
_PENALISED_TOLERANCE = 1e-6
_STALLED_TOLERANCE = 1e-2  # a tenth of a standard error; accepted only if rounding allows no step
_ROUGH_TOLERANCE = 1e-3  # while λ still changes, and so moves the optimum
# With P parameters, a whole round that gains less log-likelihood than both 10⁻⁸ P² and 10⁻⁵ P has
# nothing left to find. See `_is_crawling`.
_CRAWL, _FASTEST_CRAWL = 1e-8, 1e-5
# A relative change in the loss below this may be rounding error, so only the slope is trusted.
_ROUNDING = {"float32": 1e-5, "float64": 1e-10}


class Point(NamedTuple):
    """The penalised negative log-likelihood (the loss) and its gradient at one parameter vector.

    The point is held both as that vector and in the optimiser's preconditioned coordinates.
    """

    vector: Float[Array, "P"]  # the parameters
    log_likelihood: Float[Array, ""]
    slope: Float[Array, "P"]  # of the log-likelihood in `vector`
    position: Float[Array, "P"]  # the same point in the round's whitened coordinates
    loss: Float[Array, ""]  # the penalty minus the log-likelihood, in the preconditioner's unit
    gradient: Float[Array, "P"]  # of the loss in `position`


class LineSearch(NamedTuple):
    """The state of a line search: the last accepted point, and the step being tried from it."""

    point: Point
    direction: Float[Array, "P"]
    fraction: Float[Array, ""]  # the step being tried is this multiple of `direction`
    optimizer_state: Any
    steps: Int[Array, ""]  # −1 until the round's first point is evaluated
    backtracks: Int[Array, ""]
    first_loss: Float[Array, ""]  # at the start of the round
    pace: Pace  # shrinks the steps of a user's optimiser


class State(NamedTuple):
    """The state of the loop that fits a user's kernel, passed from one `advance` to the next.

    It holds the preconditioner, the line search with the current point, and the counts of steps and
    rounds. Flags say whether the smoothing weights have settled, whether the preconditioner must be
    recomputed, and whether the loop is done and has converged.
    """

    preconditioner: Preconditioner
    search: LineSearch
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    is_settled: Bool[Array, ""]  # whether the smoothing has stopped changing
    needs_curvature: Bool[Array, ""]
    is_done: Bool[Array, ""]
    converged: Bool[Array, ""]

    def decrement(self, point: Point) -> Float[Array, ""]:
        """Return the Newton decrement per parameter at `point`, which is the test of convergence.

        The decrement is twice the gain in penalised log-likelihood that Newton's step predicts.
        """
        return (point.gradient**2).sum() * self.preconditioner.unit / len(point.vector)


def _begin_search(optimizer: Any, vector: Array, log_likelihood: Array, slope: Array) -> LineSearch:
    """Return a line search at `vector` with a fresh Optax state, as a new preconditioner needs.

    `slope` is the log-likelihood's gradient at `vector`.
    """
    zero = jnp.zeros_like(vector)
    scalar = jnp.zeros((), vector.dtype)

    def typed(leaf: Any) -> Array:
        """Make a leaf of Optax's state an array, with float64 cast to the fit's dtype."""
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, vector.dtype if dtype == jnp.float64 else dtype)

    with jax.ensure_compile_time_eval():
        state = jax.tree.map(typed, (optimizer or _LBFGS).init(jnp.zeros(zero.shape, zero.dtype)))
    point = Point(
        vector=vector,
        log_likelihood=log_likelihood,
        slope=slope,
        position=zero,
        loss=scalar,
        gradient=zero,
    )
    pace = Pace(scalar + 1, zero, scalar)
    return LineSearch(
        point=point,
        direction=zero,
        fraction=scalar,
        optimizer_state=state,
        steps=jnp.int32(-1),
        backtracks=jnp.int32(0),
        first_loss=scalar,
        pace=pace,
    )


def begin(problem: Problem, optimizer: Any, vector: Float[Array, "P"], smoothing: Any) -> State:
    """Return the optimisation loop's first state, at these parameters and smoothing weight."""
    coordinates = problem.coordinates
    zero = jnp.zeros((), vector.dtype)
    size = len(coordinates.factors)
    group_count = len(coordinates.groups)
    roots = tuple(jnp.zeros((n, n), vector.dtype) for n in [size + coordinates.extra_size, size])
    weights = jnp.full(group_count, smoothing, vector.dtype)
    preconditioner = Preconditioner(
        origin=vector,
        roots=roots[:group_count],
        weights=weights,
        unit=zero,
        degrees_of_freedom=zero,
    )
    search = _begin_search(optimizer, vector, zero, jnp.zeros_like(vector))
    no = jnp.bool_(False)
    zero_count = jnp.int32(0)
    is_settled = jnp.bool_(not problem.learn_smoothing)
    return State(
        preconditioner=preconditioner,
        search=search,
        steps=zero_count,
        rounds=zero_count,
        is_settled=is_settled,
        needs_curvature=~no,
        is_done=no,
        converged=no,
    )


def _begin_round(problem: Problem, optimizer: Any, state: State) -> State:
    """Restart the optimiser at its present point, with a preconditioner from a fresh Hessian.

    The Hessian is estimated by the Fisher information. If the evidence is to choose the roughness
    penalty's weights, they are updated too, until they settle.
    """
    coordinates = problem.coordinates
    point = state.search.point
    old_weights = state.preconditioner.weights
    fishers = problem.curvatures(point.vector)
    weights = old_weights
    is_settled = state.is_settled
    if coordinates.roughness is not None and problem.learn_smoothing:
        block = coordinates.split(point.vector)[0]
        slope = coordinates.split(point.slope)[0]
        size = len(block)
        roughness = coordinates.roughness
        levels = int(flat.level_groups(coordinates.kernel).max()) + 1
        pairs = zip(fishers, coordinates.groups, strict=True)
        new_weights = jnp.stack(
            [
                from_likelihood(
                    roughness, levels, fisher[:size, :size], block[:, group], slope[:, group]
                )
                for fisher, group in pairs
            ]
        )
        can_update = (state.rounds > 0) & ~is_settled
        weights = jnp.where(can_update & jnp.isfinite(new_weights), new_weights, old_weights)
        is_close = can_update & jnp.all(abs(jnp.log(weights / old_weights)) < _SETTLED_WEIGHT)
        is_settled |= is_close | (state.rounds >= _MOST_SMOOTHING_UPDATES)
    return state._replace(
        preconditioner=make_preconditioner(coordinates, point.vector, fishers, weights),
        search=_begin_search(optimizer, point.vector, point.log_likelihood, point.slope),
        rounds=state.rounds + 1,
        is_settled=is_settled,
        needs_curvature=jnp.bool_(False),
    )


def _point_at(
    problem: Problem, preconditioner: Preconditioner, position: Float[Array, "P"]
) -> Point:
    """Evaluate the likelihood, the loss and their gradients at a preconditioned `position`."""
    coordinates = problem.coordinates

    def loss_of(vector: Array, log_likelihood: Array) -> Array:
        return (
            penalty(coordinates, vector, preconditioner.weights) - log_likelihood
        ) / preconditioner.unit

    shift, pull = jax.vjp(
        lambda whitened: displacement(coordinates, preconditioner, whitened), position
    )
    vector = preconditioner.origin + shift
    log_likelihood, slope = jax.value_and_grad(problem.log_likelihood)(vector)
    loss, prior_slope = jax.value_and_grad(loss_of)(vector, log_likelihood)
    (gradient,) = pull(prior_slope - slope / preconditioner.unit)
    return Point(
        vector=vector,
        log_likelihood=log_likelihood,
        slope=slope,
        position=position,
        loss=loss,
        gradient=gradient,
    )


def _is_progress(search: LineSearch, new: Point, size: Float[Array, ""]) -> Bool[Array, ""]:
    """Return whether the line search may accept the point `new`.

    It may if the loss falls by Armijo's rule, if the slope has flattened while the loss is level
    within rounding, or if the loss has fallen and is still falling. `size` is the magnitude of the
    terms that the loss sums, which sets its rounding error.
    """
    old = search.point
    rounding = _ROUNDING[new.loss.dtype.name] * (jnp.abs(new.loss) + size)
    before, after = ((point.gradient * search.direction).sum() for point in (old, new))
    meets_armijo = new.loss < old.loss + 1e-4 * search.fraction * before - rounding
    meets_wolfe = (new.loss <= old.loss + rounding) & (jnp.abs(after) <= -0.9 * before)
    has_not_turned = (new.loss < old.loss) & (after < 0)
    return meets_armijo | meets_wolfe | has_not_turned


def _with_direction(problem: Problem, optimizer: Any, state: State, new: Point) -> LineSearch:
    """Ask the optimiser for its next step from the accepted point `new`, and start a line search.

    The first trial step is shortened if it would change a parameter too much (for L-BFGS), or if a
    user's optimiser has been going round in circles.
    """
    coordinates = problem.coordinates
    preconditioner = state.preconditioner
    old = state.search

    def loss_at(position: Array) -> Array:
        vector = preconditioner.origin + displacement(coordinates, preconditioner, position)
        prior = penalty(coordinates, vector, preconditioner.weights)
        return (prior - problem.log_likelihood(vector)) / preconditioner.unit

    direction, memory = propose_step(
        optimizer or _LBFGS, old.optimizer_state, new.position, new.loss, new.gradient, loss_at
    )
    pace = old.pace.after(new.position, new.position - old.point.position, old.steps + 1)
    # The quadratic model is not trusted beyond a factor of about e³ in any coefficient.
    moves = jnp.abs(displacement(coordinates, preconditioner, direction)) / (
        3 + jnp.abs(new.vector)
    )
    fraction = 1 / jnp.maximum(moves.max(), 1) if optimizer is None else pace.factor
    first_loss = jnp.where(old.steps < 0, new.loss, old.first_loss)
    return LineSearch(
        point=new,
        direction=direction,
        fraction=fraction,
        optimizer_state=memory,
        steps=old.steps + 1,
        backtracks=jnp.int32(0),
        first_loss=first_loss,
        pace=pace,
    )


def _is_crawling(state: State) -> Bool[Array, ""]:
    """Return whether the steps since the preconditioner's last update barely lowered the loss.

    The gain that Newton's step predicts must be tiny too. The fit then stops, because hundreds of
    coefficients near zero can creep for thousands of steps to no purpose.
    """
    point = state.search.point
    count = len(state.search.direction)
    crawl = min(_CRAWL * count, _FASTEST_CRAWL)
    gain = (state.search.first_loss - point.loss) * state.preconditioner.unit / count
    return (gain < crawl) & (state.decrement(point) < 10 * crawl)


def _after_acceptance(
    problem: Problem, optimizer: Any, max_steps: Array, state: State, new: Point
) -> State:
    """Return the optimisation loop's state after a step to the point `new` is accepted.

    It asks for a new preconditioner if the loss is flat there, or if L-BFGS has used the old one
    for too many steps or no longer points downhill. The fit converges if the loss is still flat
    under a new preconditioner, or has all but stopped falling. It also ends after `max_steps`.
    """
    search = _with_direction(problem, optimizer, state, new)
    is_first = search.steps == 0
    tolerance = _TOLERANCE[new.loss.dtype.name]
    state = state._replace(search=search, steps=state.steps + ~is_first)
    if problem.coordinates.roughness is not None:
        tolerance = max(tolerance, _PENALISED_TOLERANCE)
    # A round aims below the tolerance, so that the next, with slightly different curvature, agrees.
    threshold = jnp.where(is_first, tolerance, tolerance / 4)
    is_flat = state.decrement(new) < jnp.where(state.is_settled, threshold, _ROUGH_TOLERANCE)
    is_long = (optimizer is None) & (search.steps >= _STEPS_PER_ROUND)
    is_uphill = (optimizer is None) & ~((search.direction * new.gradient).sum() < 0)
    converged = state.is_settled & ((is_flat & is_first) | (is_long & _is_crawling(state)))
    return state._replace(
        needs_curvature=is_flat | is_long | (is_uphill & ~is_first),
        is_done=converged | ((state.steps >= max_steps) & ~is_flat),
        converged=converged,
    )


def _after_refusal(max_steps: Array, state: State) -> State:
    """Return the optimisation loop's state after the line search rejects a step.

    A shorter step is tried next. After too many rejections the optimiser restarts with a new
    preconditioner, and if no step is accepted under that either, the fit ends.
    """
    old = state.search
    point = state.search.point
    is_first = old.steps < 0
    is_stuck = is_first | (old.backtracks + 1 >= _MOST_BACKTRACKS)
    is_stalled = is_stuck & (old.steps <= 0)
    is_singular = is_first & (state.steps == 0)
    point = point._replace(log_likelihood=jnp.where(is_singular, jnp.nan, point.log_likelihood))
    return state._replace(
        search=old._replace(point=point, fraction=old.fraction / 4, backtracks=old.backtracks + 1),
        needs_curvature=is_stuck,
        is_done=is_stalled | (state.steps >= max_steps),
        converged=is_stalled & ~is_first & (state.decrement(point) < _STALLED_TOLERANCE),
    )


def _step(problem: Problem, optimizer: Any, max_steps: Array, state: State) -> State:
    """Try the line search's present step, and return the optimisation loop's next state.

    If the step is accepted, the optimiser proposes the next one. If not, it is shortened.
    """
    preconditioner = state.preconditioner
    search = state.search
    new = _point_at(
        problem, preconditioner, search.point.position + search.fraction * search.direction
    )
    is_good = jnp.isfinite(new.loss + state.decrement(new))
    if optimizer is None:
        is_good &= (search.steps < 0) | _is_progress(
            search, new, problem.size / preconditioner.unit
        )
    outcomes = (
        _after_acceptance(problem, optimizer, max_steps, state, new),
        _after_refusal(max_steps, state),
    )
    return jax.tree.map(lambda *both: jnp.where(is_good, *both), *outcomes)


def advance(problem: Problem, optimizer: Any, max_steps: Int[Array, ""], state: State) -> State:
    """Take optimiser steps under one preconditioner, and return the optimisation loop's new state.

    It stops when the fit is done, or the preconditioner needs recomputing, which the next call does
    first. A user's optimiser also stops after a fixed number of evaluations, so that the caller can
    show progress.
    """
    if optimizer is None:  # the rounds of L-BFGS are short, so each call runs a whole one
        state = _begin_round(problem, optimizer, state)
        most_evaluations = jnp.inf
    else:
        state = jax.lax.cond(
            state.needs_curvature, lambda: _begin_round(problem, optimizer, state), lambda: state
        )
        most_evaluations = _EVALUATIONS_PER_CHUNK
    _, state = jax.lax.while_loop(
        lambda carry: (carry[0] < most_evaluations) & ~carry[1].needs_curvature & ~carry[1].is_done,
        lambda carry: (carry[0] + 1, _step(problem, optimizer, max_steps, carry[1])),
        (0, state),
    )
    return state
