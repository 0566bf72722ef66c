"""The optimisation loop for a given kernel.

It runs in rounds. Each round whitens the coordinates with the current curvature, updates the
smoothing, and lets an Optax optimiser take steps. The fit has converged when a fresh round
finds nothing to gain: the Newton decrement gᵀH⁻¹g, twice the log-likelihood still within
reach, is negligible. The likelihood is called in one place only, to keep compilation short.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from bsjax._fitting.given.optimisers import Pace, proposed
from bsjax._fitting.given.preconditioner import Preconditioner, displacement, whitened
from bsjax._fitting.given.prior import penalty
from bsjax._fitting.given.problem import Problem
from bsjax._kernels import flat
from bsjax._likelihoods.smoothing import from_likelihood

# The default optimiser. Its steps are shortened in this file, because Optax's line searches call
# the
# likelihood in more places. Their zoom search made a first fit half as long again and a later one
# twice as long, and their backtracking did not converge in float32.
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
_ROUGH_TOLERANCE = 1e-3  # while the smoothing still moves
# A whole round has nothing left to find if it gains less log-likelihood for each parameter than
# the first of these times their number, and than the second.
_CRAWL, _FASTEST_CRAWL = 1e-8, 1e-5
# Relative changes in the loss that may be rounding, so that only its slope can be trusted.
_ROUNDING = {"float32": 1e-5, "float64": 1e-10}


class Point(NamedTuple):
    """The likelihood at a vector, and the loss at its position in the round's coordinates."""

    vector: Float[Array, "P"]
    log_likelihood: Float[Array, ""]
    slope: Float[Array, "P"]
    position: Float[Array, "P"]
    loss: Float[Array, ""]
    gradient: Float[Array, "P"]


class LineSearch(NamedTuple):
    """The last accepted point of a round, and the step being tried from it."""

    point: Point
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
    search: LineSearch
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    is_settled: Bool[Array, ""]  # whether the smoothing has stopped changing
    needs_curvature: Bool[Array, ""]
    is_done: Bool[Array, ""]
    converged: Bool[Array, ""]

    def decrement(self, point: Point) -> Float[Array, ""]:
        """Newton's, for each parameter."""
        return (point.gradient**2).sum() * self.preconditioner.unit / len(point.vector)


def _begin_search(optimizer: Any, vector: Array, log_likelihood: Array, slope: Array) -> LineSearch:
    zero = jnp.zeros_like(vector)
    scalar = jnp.zeros((), vector.dtype)

    def typed(leaf: Any) -> Array:
        """Optax starts some leaves in the default precision, and insists on float32 for others."""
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
    """The state before the first round."""
    coordinates = problem.coordinates
    zero = jnp.zeros((), vector.dtype)
    size = len(coordinates.factors)
    count = len(coordinates.groups)
    roots = tuple(jnp.zeros((n, n), vector.dtype) for n in [size + coordinates.extra_size, size])
    weights = jnp.full(count, smoothing, vector.dtype)
    preconditioner = Preconditioner(
        origin=vector, roots=roots[:count], weights=weights, unit=zero, degrees_of_freedom=zero
    )
    search = _begin_search(optimizer, vector, zero, jnp.zeros_like(vector))
    no = jnp.bool_(False)
    none = jnp.int32(0)
    is_settled = jnp.bool_(not problem.learn_smoothing)
    return State(
        preconditioner=preconditioner,
        search=search,
        steps=none,
        rounds=none,
        is_settled=is_settled,
        needs_curvature=~no,
        is_done=no,
        converged=no,
    )


def _begin_round(problem: Problem, optimizer: Any, state: State) -> State:
    coordinates = problem.coordinates
    point = state.search.point
    old = state.preconditioner.weights
    fishers = problem.curvatures(point.vector)
    weights = old
    is_settled = state.is_settled
    if coordinates.roughness is not None and problem.learn_smoothing:
        block = coordinates.split(point.vector)[0]
        slope = coordinates.split(point.slope)[0]
        size = len(block)
        form = coordinates.roughness
        levels = int(flat.level_groups(coordinates.kernel).max()) + 1
        pairs = zip(fishers, coordinates.groups, strict=True)
        new = jnp.stack(
            [
                from_likelihood(form, levels, f[:size, :size], block[:, g], slope[:, g])
                for f, g in pairs
            ]
        )
        can_update = (state.rounds > 0) & ~is_settled
        weights = jnp.where(can_update & jnp.isfinite(new), new, old)
        is_close = can_update & jnp.all(abs(jnp.log(weights / old)) < _SETTLED_WEIGHT)
        is_settled |= is_close | (state.rounds >= _MOST_SMOOTHING_UPDATES)
    return state._replace(
        preconditioner=whitened(coordinates, point.vector, fishers, weights),
        search=_begin_search(optimizer, point.vector, point.log_likelihood, point.slope),
        rounds=state.rounds + 1,
        is_settled=is_settled,
        needs_curvature=jnp.bool_(False),
    )


def _point_at(problem: Problem, whitening: Preconditioner, position: Float[Array, "P"]) -> Point:
    coordinates = problem.coordinates

    def total(vector: Array, log_likelihood: Array) -> Array:
        return (penalty(coordinates, vector, whitening.weights) - log_likelihood) / whitening.unit

    shift, pull = jax.vjp(lambda at: displacement(coordinates, whitening, at), position)
    vector = whitening.origin + shift
    log_likelihood, slope = jax.value_and_grad(problem.log_likelihood)(vector)
    loss, prior_slope = jax.value_and_grad(total)(vector, log_likelihood)
    (gradient,) = pull(prior_slope - slope / whitening.unit)
    return Point(
        vector=vector,
        log_likelihood=log_likelihood,
        slope=slope,
        position=position,
        loss=loss,
        gradient=gradient,
    )


def _is_progress(search: LineSearch, new: Point, size: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether a line search may end here, for a loss that sums terms of about this size."""
    old = search.point
    rounding = _ROUNDING[new.loss.dtype.name] * (jnp.abs(new.loss) + size)
    before, after = ((point.gradient * search.direction).sum() for point in (old, new))
    meets_armijo = new.loss < old.loss + 1e-4 * search.fraction * before - rounding
    meets_wolfe = (new.loss <= old.loss + rounding) & (jnp.abs(after) <= -0.9 * before)
    has_not_turned = (new.loss < old.loss) & (after < 0)
    return meets_armijo | meets_wolfe | has_not_turned


def _with_direction(problem: Problem, optimizer: Any, state: State, new: Point) -> LineSearch:
    """The optimiser's next step, from a point that is accepted."""
    coordinates = problem.coordinates
    whitening = state.preconditioner
    old = state.search

    def loss_at(position: Array) -> Array:
        vector = whitening.origin + displacement(coordinates, whitening, position)
        prior = penalty(coordinates, vector, whitening.weights)
        return (prior - problem.log_likelihood(vector)) / whitening.unit

    direction, memory = proposed(
        optimizer or _LBFGS, old.optimizer_state, new.position, new.loss, new.gradient, loss_at
    )
    pace = old.pace.after(new.position, new.position - old.point.position, old.steps + 1)
    # The quadratic model is not trusted beyond a factor of about e³ in any coefficient.
    moves = jnp.abs(displacement(coordinates, whitening, direction)) / (3 + jnp.abs(new.vector))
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
    """Hundreds of coefficients near zero can creep for thousands of steps, to no purpose."""
    point = state.search.point
    count = len(state.search.direction)
    crawl = min(_CRAWL * count, _FASTEST_CRAWL)
    gain = (state.search.first_loss - point.loss) * state.preconditioner.unit / count
    return (gain < crawl) & (state.decrement(point) < 10 * crawl)


def _accepted(problem: Problem, optimizer: Any, most: Array, state: State, new: Point) -> State:
    """Go on from the new point, unless it is level or L-BFGS needs fresh curvature."""
    search = _with_direction(problem, optimizer, state, new)
    is_first = search.steps == 0
    tolerance = _TOLERANCE[new.loss.dtype.name]
    state = state._replace(search=search, steps=state.steps + ~is_first)
    if problem.coordinates.roughness is not None:
        tolerance = max(tolerance, _PENALISED_TOLERANCE)
    # A round aims below the tolerance, so that the next, with slightly different curvature, agrees.
    threshold = jnp.where(is_first, tolerance, tolerance / 4)
    is_level = state.decrement(new) < jnp.where(state.is_settled, threshold, _ROUGH_TOLERANCE)
    is_long = (optimizer is None) & (search.steps >= _STEPS_PER_ROUND)
    is_uphill = (optimizer is None) & ~((search.direction * new.gradient).sum() < 0)
    converged = state.is_settled & ((is_level & is_first) | (is_long & _is_crawling(state)))
    return state._replace(
        needs_curvature=is_level | is_long | (is_uphill & ~is_first),
        is_done=converged | ((state.steps >= most) & ~is_level),
        converged=converged,
    )


def _refused(most: Array, state: State) -> State:
    """Try a shorter step, and then a fresh round. If that cannot move either, the fit ends."""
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
        is_done=is_stalled | (state.steps >= most),
        converged=is_stalled & ~is_first & (state.decrement(point) < _STALLED_TOLERANCE),
    )


def _step(problem: Problem, optimizer: Any, most: Array, state: State) -> State:
    """Evaluate the step being tried; then propose the next one, or a shorter one."""
    whitening = state.preconditioner
    search = state.search
    new = _point_at(problem, whitening, search.point.position + search.fraction * search.direction)
    is_good = jnp.isfinite(new.loss + state.decrement(new))
    if optimizer is None:
        is_good &= (search.steps < 0) | _is_progress(search, new, problem.size / whitening.unit)
    outcomes = _accepted(problem, optimizer, most, state, new), _refused(most, state)
    return jax.tree.map(lambda *both: jnp.where(is_good, *both), *outcomes)


def advance(problem: Problem, optimizer: Any, max_steps: Int[Array, ""], state: State) -> State:
    """One chunk: until the round ends, or for a bounded number of evaluations."""
    if optimizer is None:  # its rounds are short, so a chunk is a whole one
        state = _begin_round(problem, optimizer, state)
        most = jnp.inf
    else:
        state = jax.lax.cond(
            state.needs_curvature, lambda: _begin_round(problem, optimizer, state), lambda: state
        )
        most = _EVALUATIONS_PER_CHUNK
    _, state = jax.lax.while_loop(
        lambda carry: (carry[0] < most) & ~carry[1].needs_curvature & ~carry[1].is_done,
        lambda carry: (carry[0] + 1, _step(problem, optimizer, max_steps, carry[1])),
        (0, state),
    )
    return state
