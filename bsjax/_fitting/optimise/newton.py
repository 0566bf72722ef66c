"""The automatic model's posterior mode, its weights λ, and its evidence.

Each round takes the information H afresh, moves each λ to where the evidence puts it, and takes
L-BFGS steps that start from the curvature H + Λ, where Λ is the priors' precision. The evidence is
Laplace's: the log posterior at its mode, less ½ log det (H + Λ) Λ⁻¹.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._fitting.model.components import HEIGHT_SPREAD, WIDTH_SPREAD, Model, Parameters
from bsjax._fitting.objective.interface import Evaluation, Objective, Regression
from bsjax._fitting.optimise.smoothing import LOG_WEIGHTS, WEIGHT_POWER
from bsjax._linalg.portable import (
    Either,
    choose,
    cond,
    diagonal,
    eigh,
    inverse_factor,
    namespace,
    softmax,
    while_loop,
)

_STEPS_PER_ROUND = 8
_MOST_BACKTRACKS = 6
_MOST_PILOT_STEPS = 8  # a round that starts after so many is the last of the Matérn alone
_MOST_WEIGHT_UPDATES = 12
_LONGEST_STRIDE = 6.0  # of log λ, upward; its first move downward is at most half of this
_SETTLED_WEIGHT = 0.3  # a change in log λ that no longer matters
# The quadratic model is trusted for a factor of this many e in a power or a width.
_LONGEST_STEP = 3.0
# It says where λ belongs only if less than this much log-likelihood for each parameter is left.
_NEARLY_LEVEL = 0.1
# If rounding allows no step, this much leaves each within a seventh of its standard error.
_STALLED_TOLERANCE = 0.01


class Task(NamedTuple):
    """What stays the same for all the models that one fit tries."""

    objective: Objective
    floor: float  # white noise, as a share of the variance, that is always there
    learn_noise: bool
    max_steps: Any
    report: Callable[[Any, Any], None]  # is told the steps so far and the log-likelihood


class Start(NamedTuple):
    """A model to fit."""

    model: Model
    parameters: Parameters
    weights: Float[Either, "groups"]
    is_free: Bool[Either, ""]  # whether the evidence sets the weights


class Aim(NamedTuple):
    """How far to take one model."""

    tolerance: Any  # the log-likelihood that may be left to gain
    may_move: Any  # whether free weights are set by the evidence
    least: Any  # a model that starts below this log posterior is not fitted
    steps: Any  # taken so far


class Information(NamedTuple):
    """H, as one block for all parameters but the links, and one that each column of links has."""

    main: Float[Either, "P P"]
    links: Float[Either, "_K _K"]

    def whitened(self, precisions: Parameters) -> "Information":
        """The inverse Cholesky factors of H + Λ."""
        xp = namespace(self, precisions)

        def white(block: Either, prior: Either) -> Either:
            rounding = 64 * xp.finfo(block.dtype).eps * abs(diagonal(block)).max(initial=0)
            return inverse_factor(block + xp.diag(prior + rounding))

        return Information(
            white(self.main, precisions.flat()[: len(self.main)]),
            white(self.links, precisions.links[:, :1].ravel()),
        )

    def newton_step(self, gradient: Float[Either, "P"]) -> Float[Either, "P"]:
        """(H + Λ)⁻¹ gradient, for what `whitened` returned."""
        size = len(self.main)
        step = self.main.T @ (self.main @ gradient[:size])
        if not len(self.links):
            return step
        links = self.links.T @ (self.links @ gradient[size:].reshape(len(self.links), -1))
        return namespace(step).concatenate([step, links.ravel()])


class Optimum(NamedTuple):
    """A fitted model."""

    start: Start  # with the parameters and weights that were found
    regression: Regression
    slope: Inexact[Either, "L M M"]
    precision: Inexact[Either, "L M M"]
    residuals: tuple[Float[Either, "*F"], Float[Either, "*F"]]
    information: Information
    height: Float[Either, ""]  # the log posterior
    evidence: Float[Either, ""]
    converged: Bool[Either, ""]
    steps: Int[Either, ""]  # in the whole fit so far


class _Point(NamedTuple):
    vector: Float[Either, "P"]
    evaluation: Evaluation
    gradient: Float[Either, "P"]  # of the likelihood alone

    def height(self, prior: Float[Either, "P"]) -> Float[Either, ""]:
        return self.evaluation.regression.restricted - (prior * self.vector**2).sum() / 2

    def slope(self, prior: Float[Either, "P"]) -> Float[Either, "P"]:
        return self.gradient - prior * self.vector


def _point(task: Task, start: Start, vector: Float[Either, "P"]) -> _Point:
    objective, parts = task.objective, start.model.at(start.parameters.like(vector))
    peaks = parts.peak_tables(objective.lags)
    acf = parts.acf(objective.lags, peaks)
    noise = task.floor + (parts.noise if task.learn_noise else np.zeros(acf.shape[-1]))
    at = objective.evaluate(acf if objective.data.is_complex else acf.real, noise)
    return _Point(vector, at, parts.gradient(objective.lags, peaks, at))


def _information(task: Task, start: Start, point: _Point) -> Information:
    objective, like = task.objective, start.parameters
    parts = start.model.at(like.like(point.vector))
    directions = parts.directions(parts.peak_tables(objective.lags))
    whole = objective.information(point.evaluation, directions)
    size = sum(part.size for part in like[:-2])
    main, none = whole[:size, :size], like.like(np.zeros(len(point.vector)))
    # The information misses two terms of a sharp peak's curvature. Its average has only half of
    # that in the frequency, and the likelihood is linear in the square of the width, not in its log.
    is_doubled = none._replace(shifts=none.shifts + objective.is_averaged).flat()[:size]
    by_width = objective.xp.maximum(-2 * WIDTH_SPREAD * like.like(point.gradient).widths, 0)
    missed = is_doubled * diagonal(main) + none._replace(widths=by_width).flat()[:size]
    main = main + objective.xp.diag(missed)
    links = whole[size:, size:]
    links = parts.links_by_mode(parts.links_by_mode(links).T) if len(links) else links
    return Information(parts.pulled(parts.pulled(main).T), links)


def _likeliest_weight(
    weight: Any,
    roughness: Float[Either, "m"],
    root: Float[Either, "P m"],
    mode: Float[Either, "m c"],
) -> Float[Either, ""]:
    """The posterior mean of log λ, where departures have this mode and the covariance rootᵀroot.

    With s and u the eigenvalues of that covariance and the mode's components, both scaled by the
    roughness, changing λ by δ adds ½ Σ [log (1 + δ/λ) − log (1 + δs) − δu² / (1 + δs)] to the
    log-evidence.
    """
    xp = namespace(root)
    scale, candidates = xp.sqrt(roughness[1:]), np.exp(LOG_WEIGHTS)[:, None]
    variances, vectors = eigh((root[:, 1:] * scale).T @ (root[:, 1:] * scale))
    squares = ((vectors.T @ (scale[:, None] * mode[1:])) ** 2).sum(1)
    variances = xp.clip(variances, 0, 1 / weight)
    totals = xp.maximum(1 - weight * variances, 0) + candidates * variances
    evidence = (
        mode.shape[1] * xp.log(candidates / totals) - (candidates - weight) * squares / totals
    )
    return xp.exp(softmax(evidence.sum(1) / 2 + WEIGHT_POWER * LOG_WEIGHTS) @ LOG_WEIGHTS)


def _likeliest_weights(
    start: Start, white: Information, mode: Parameters
) -> Float[Either, "groups"]:
    (m, size), roughness = mode.departures.shape, start.model.background.roughness
    groups = [(white.main[:, g : m * size : size], mode.departures[:, [g]]) for g in range(size)]
    groups += [(white.links[:, :m], mode.links[:m])] * (size > 1)
    return namespace(white).stack(
        [_likeliest_weight(w, roughness, *g) for w, g in zip(start.weights, groups, strict=True)]
    )


class _Climb(NamedTuple):
    point: _Point
    moves: Float[Either, "memory P"]  # the latest steps, and the falls in the slope over them
    falls: Float[Either, "memory P"]
    direction: Float[Either, "P"]
    fraction: Float[Either, ""]
    steps: Int[Either, ""]
    backtracks: Int[Either, ""]


def _climb(
    task: Task, start: Start, point: _Point, white: Information, most: Any, tolerance: Any
) -> _Climb:
    """At most so many L-BFGS steps, until less than `tolerance` is left to gain."""
    xp, like = task.objective.xp, start.parameters
    prior, parts = start.model.precisions(like, start.weights).flat(), start.model.at(like)
    rounding = 64 * xp.finfo(prior.dtype).eps * task.objective.data.values.size

    def aimed(point: _Point, moves: Either, falls: Either, steps: Any) -> _Climb:
        curvatures, direction, shares = (moves * falls).sum(1), point.slope(prior), []
        gains = xp.where(curvatures > 0, 1 / curvatures, 0)
        for move, fall, gain in zip(moves, falls, gains, strict=True):
            shares.append(gain * (move @ direction))
            direction = direction - shares[-1] * fall
        direction = white.newton_step(direction)
        for move, fall, gain, share in list(zip(moves, falls, gains, shares, strict=True))[::-1]:
            direction = direction + (share - gain * (fall @ direction)) * move
        step = like.like(direction)
        logs = step._replace(
            departures=parts.pushed(step),
            heights=HEIGHT_SPREAD * step.heights,
            widths=WIDTH_SPREAD * step.widths,
            shifts=_LONGEST_STEP * step.shifts,
            links=step.links / len(step.links) ** 0.5,
        )
        fraction = 1 / xp.maximum(abs(logs.flat()).max() / _LONGEST_STEP, 1)
        return _Climb(point, moves, falls, direction, fraction, steps, xp.asarray(0))

    def step(old: _Climb) -> _Climb:
        new = _point(task, start, old.point.vector + old.fraction * old.direction)
        before, after = (p.slope(prior) @ old.direction for p in (old.point, new))
        gain = new.height(prior) - old.point.height(prior)
        meets_armijo = gain > 1e-4 * old.fraction * before
        # Where rounding hides the gain, Wolfe's condition on the slope shows it.
        meets_wolfe = (gain > -rounding) & (abs(after) < 0.9 * before)

        def accepted() -> _Climb:
            latest = new.vector - old.point.vector, old.point.slope(prior) - new.slope(prior)
            moves, falls = (
                xp.concatenate([own[None], earlier[:-1]])
                for own, earlier in zip(latest, (old.moves, old.falls), strict=True)
            )
            return aimed(new, moves, falls, old.steps + 1)

        shorter = old._replace(fraction=old.fraction / 4, backtracks=old.backtracks + 1)
        return cond(
            xp, (meets_armijo | meets_wolfe) & xp.isfinite(after), accepted, lambda: shorter
        )

    def goes_on(state: _Climb) -> Any:
        is_level = (state.point.slope(prior) @ state.direction < 2 * tolerance) & (state.steps > 0)
        return ~is_level & (state.steps < most) & (state.backtracks < _MOST_BACKTRACKS)

    blank = xp.zeros((_STEPS_PER_ROUND, len(prior)))
    return while_loop(xp, goes_on, step, aimed(point, blank, blank, xp.asarray(0)))


class _Weighing(NamedTuple):
    """How far each log λ may move next. That halves when it turns back, as in bisection."""

    strides: Float[Either, "groups"]  # with the sign of the latest move
    updates: Int[Either, ""]  # that are still allowed

    def toward(self, moves: Float[Either, "groups"]) -> tuple[Float[Either, "groups"], "_Weighing"]:
        """The moves that are allowed of these, and the state after them."""
        xp = namespace(self, moves)
        strides = abs(self.strides) * xp.where(moves * self.strides < 0, 0.5, 1)
        moves = xp.clip(moves, -strides, strides) * (self.updates > 0)
        is_back = (moves * self.strides < 0) & (self.updates < _MOST_WEIGHT_UPDATES)
        strides = xp.where(is_back, abs(moves), abs(self.strides))
        return moves, _Weighing(xp.copysign(strides, moves), self.updates - 1)


class _Round(NamedTuple):
    start: Start
    point: _Point
    information: Information
    weighing: _Weighing
    steps: Int[Either, ""]
    converged: Bool[Either, ""]
    is_done: Bool[Either, ""]


def _round(task: Task, tolerance: Any, state: _Round) -> _Round:
    xp, start, point = task.objective.xp, state.start, state.point
    like, information = start.parameters, _information(task, start, point)
    precisions = start.model.precisions(like, start.weights)
    white, slope = information.whitened(precisions), point.slope(precisions.flat())
    step = white.newton_step(slope)
    left, nearly_level = slope @ step / 2, _NEARLY_LEVEL * len(step)
    is_anchored = start.model.background.is_anchored
    weights = cond(
        xp,
        is_anchored & (state.weighing.updates > 0),
        lambda: _likeliest_weights(start, white, like.like(point.vector + step)),
        lambda: start.weights,
    )
    moves, weighing = state.weighing.toward(xp.log(weights / start.weights))
    is_moving = abs(moves).max() > _SETTLED_WEIGHT
    is_updated = is_moving & (left < nearly_level)
    converged = (left < tolerance) & ~is_moving & is_anchored
    state = state._replace(information=information, converged=converged, is_done=xp.asarray(True))

    def climbed() -> _Round:
        new = start._replace(weights=start.weights * xp.exp(is_updated * moves))
        white = information.whitened(new.model.precisions(like, new.weights))
        most = xp.minimum(task.max_steps - state.steps, _STEPS_PER_ROUND)
        # While λ or the pilot will still move, a rough optimum serves. Later the aim is below the
        # tolerance, so that the next round, with slightly different curvature, agrees.
        is_rough = (is_moving & ~is_updated) | ~is_anchored
        end = _climb(task, new, point, white, most, xp.where(is_rough, nearly_level, tolerance) / 4)
        found, is_stalled = (
            like.like(end.point.vector),
            (end.steps == 0) & ~is_updated & is_anchored,
        )
        is_due = (end.steps < most) | (state.steps >= _MOST_PILOT_STEPS)
        return _Round(
            new._replace(model=new.model.anchored(found, is_due), parameters=found),
            end.point,
            information,
            choose(xp, is_updated, weighing, state.weighing),
            state.steps + end.steps,
            is_stalled & (left < _STALLED_TOLERANCE * len(step)),
            is_stalled,
        )

    goes_on = ~converged & xp.isfinite(left) & (state.steps < task.max_steps)
    state = cond(xp, goes_on, climbed, lambda: state)
    task.report(state.steps, state.point.evaluation.regression.log_likelihood)
    return state


def maximise(task: Task, start: Start, aim: Aim) -> Optimum:
    """The mode and its evidence."""
    objective, xp, like = task.objective, task.objective.xp, start.parameters
    point = _point(task, start, xp.asarray(like.flat()))
    sizes = len(point.vector) - like.links.size, len(like.links) * (like.links.size > 0)
    blank = Information(*(xp.zeros((size, size)) for size in sizes))
    updates = xp.where(aim.may_move & start.is_free, _MOST_WEIGHT_UPDATES, 0)
    is_hopeless = ~(point.height(start.model.precisions(like, start.weights).flat()) > aim.least)
    first = _Round(
        start,
        point,
        blank,
        _Weighing(xp.full(len(start.weights), _LONGEST_STRIDE), updates),
        xp.asarray(aim.steps),
        xp.asarray(False),
        is_hopeless,
    )
    last = while_loop(xp, lambda s: ~s.is_done, lambda s: _round(task, aim.tolerance, s), first)

    model, at = last.start.model, last.point.evaluation
    precisions = model.precisions(like, last.start.weights)
    main, links = (xp.log(diagonal(w)).sum() for w in last.information.whitened(precisions))
    occam = main + like.links.shape[1] * links + xp.log(precisions.flat()).sum() / 2
    costs = model.background.cost + xp.where(model.peaks.is_used, model.peaks.costs, 0).sum()
    height = last.point.height(precisions.flat())
    evidence = height + occam - costs
    return Optimum(
        last.start,
        at.regression,
        at.slope,
        objective.precision(at),
        objective.residual_spectrum(at),
        last.information,
        height,
        xp.where(is_hopeless | xp.isnan(evidence), -np.inf, evidence),
        last.converged,
        last.steps,
    )
