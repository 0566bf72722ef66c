"""Fit one automatic model: its posterior mode, its smoothing weights λ, and its evidence.

The fit goes in rounds. Each computes the information H afresh, updates each λ, and takes L-BFGS
steps that start from the curvature H + Λ, where Λ is the priors' precision. The update aims at the
posterior mean of log λ, under a prior proportional to λ^−½. The pilot is the parametric spectrum
that the smooth spline is shrunk toward. A Matérn pilot is fitted alone in the first rounds, and
then linearised ("anchored").

Models are compared by Laplace's approximation at the mode:

    log evidence = restricted log-likelihood + log prior − ½ log det (H + Λ)Λ⁻¹ − costs

The costs are charges for what was chosen by looking at the data: the pilot, and the peaks'
frequencies.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._automatic.lbfgs import STEPS_PER_CURVATURE, Ascent, climb
from bsjax._automatic.log_posterior import (
    Fitter,
    Information,
    Iterate,
    Start,
    information_at,
    iterate_at,
)
from bsjax._automatic.model import Parameters
from bsjax._automatic.odds import CLEAR
from bsjax._automatic.weight_steps import WeightSteps
from bsjax._likelihoods.interface import Estimate
from bsjax._likelihoods.smoothing import from_posterior
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import choose, cond, placeholder, while_loop

# The Matérn alone has a long curved valley. A round that starts after this many steps is its last.
_MOST_PILOT_STEPS = 40
_NEGLIGIBLE_WEIGHT_CHANGE = 0.3  # a smaller change in log λ hardly alters the fit, and is not made
# λ is updated only once less than this much log posterior per parameter is left to gain. The
# quadratic model that gives the update holds only that close to the mode.
_NEARLY_LEVEL = 0.1
# If rounding allows no step, the fit still counts as converged with this much left to gain per
# parameter. Each is then within a seventh of its standard error of the mode.
_STALLED_TOLERANCE = 0.01
# The tolerance is allowed once for every this many cross-channel links. Many channels may then
# leave more to gain in all, and still little in each parameter. Without this, a fit of seven EEG
# channels took 60% more steps to the same result.
_LINKS_PER_TOLERANCE = 100
# A new peak's likelihood is far from quadratic, and may gain more than the curvature predicts. So a
# model is abandoned only if this many times the predicted gain, plus `CLEAR`, would not let it win.
# With 1 here, the ACF of a large simulated ocean had twice the error.
_OPTIMISM = 2.0


class StoppingRule(NamedTuple):
    """When to stop fitting one model: on convergence, at a step limit, or once it cannot win."""

    tolerance: Any  # the fit has converged when less log posterior than this is left to gain
    keeps_information: Any  # whether later rounds reuse the first round's information matrix
    rival_evidence: Any  # the fit is abandoned if it cannot reach this log evidence
    may_move: Any  # whether free smoothing weights are updated
    least: Any  # a model that starts below this log posterior is only evaluated
    steps: Any  # the optimiser steps that the search has taken before this fit
    most_steps: Any  # the most steps that this fit may add


class Optimum(NamedTuple):
    """A fitted model, with its log evidence, information matrix and residual statistics.

    The model search compares models by the log evidence. To propose changes it uses the information
    matrix, and the likelihood's gradient and the inverse covariance by lag. It also holds the
    estimated mean, the residuals' periodogram, whether the fit converged, and the optimiser steps
    so far.
    """

    start: Start  # the model, with its fitted parameters and smoothing weights
    estimate: Estimate  # the mean's coefficients, and the likelihood
    slope: Inexact[Either, "L M M"]  # the log-likelihood's gradient in the ACF at each lag
    precision: Inexact[Either, "L M M"]  # half the inverse covariance matrix, summed by lag
    residuals: tuple[Float[Either, "*F"], Float[Either, "*F"]]  # the input of the test of whiteness
    information: Information
    log_posterior: Float[Either, ""]
    evidence: Float[Either, ""]  # the log evidence, or −∞ if the fit failed or was abandoned
    converged: Bool[Either, ""]
    steps: Int[Either, ""]  # the optimiser steps of the whole search so far


class _Round(NamedTuple):
    """The optimiser's state between rounds, each of which is one run of L-BFGS steps.

    It holds the model with its smoothing weights, the current point, the information matrix, the
    limits on the weights' next update, the step count, and flags for starting and stopping.
    """

    start: Start
    iterate: Iterate
    information: Information
    weight_steps: WeightSteps
    steps: Int[Either, ""]
    converged: Bool[Either, ""]
    is_opening: Bool[Either, ""]  # whether the likelihood has yet to be evaluated at `iterate`
    is_hopeless: Bool[Either, ""]  # whether the `StoppingRule` has abandoned the model
    is_done: Bool[Either, ""]


class _Plan(NamedTuple):
    """The settings for the next run of L-BFGS steps, and the convergence tests behind them.

    It holds the run's settings (`ascent`), the information matrix, the limits on the smoothing
    weights' updates, and the predicted gain in log posterior. Flags say whether the weights should
    and do change, and whether the fit has converged or cannot beat the best model.
    """

    ascent: Ascent
    information: Information
    weight_steps: WeightSteps
    left: Float[Either, ""]  # the gain in log posterior that Newton's step predicts
    is_moving: Bool[Either, ""]  # whether the evidence favours clearly different smoothing weights
    is_updated: Bool[Either, ""]  # whether this round changes them
    converged: Bool[Either, ""]
    is_hopeless: Bool[Either, ""]


def _likeliest_weights(
    start: Start, white: Information, mode: Parameters
) -> Float[Either, "groups"]:
    """Return updated smoothing weights, from the Laplace posterior about the parameters `mode`.

    The update aims at the posterior mean of each log weight. There is one weight for each channel's
    log spectrum, and then one for any parameters that couple the channels. `white` holds the
    inverse Cholesky factors of the posterior precision matrix.
    """
    m, size = mode.departures.shape
    roughness = start.model.background.roughness
    groups = [(white.main[:, g : m * size : size], mode.departures[:, [g]]) for g in range(size)]
    groups += [(white.links[:, :m], mode.links[:m])] * (size > 1)
    return namespace(white).stack(
        [from_posterior(w, roughness, *g) for w, g in zip(start.weights, groups, strict=True)]
    )


def _plan_first_evaluation(xp: Any, state: _Round) -> _Plan:
    """Return L-BFGS settings that only evaluate the likelihood at the start, and take no step."""
    no = xp.asarray(False)
    ascent = Ascent(
        start=state.start,
        white=state.information,
        most=xp.asarray(1),
        tolerance=xp.zeros(()),
        is_opening=~no,
    )
    return _Plan(
        ascent=ascent,
        information=state.information,
        weight_steps=state.weight_steps,
        left=xp.zeros(()),
        is_moving=no,
        is_updated=no,
        converged=no,
        is_hopeless=no,
    )


def _evidence(start: Start, iterate: Iterate, white: Information) -> Float[Either, ""]:
    """Return the score by which models are compared: Laplace's log evidence, less penalties.

    The penalties are for what was chosen by looking at the data: the pilot (the parametric spectrum
    that the smooth spline is shrunk toward), and the peaks' frequencies. The priors of the peaks'
    heights count as centred on their fitted values. `iterate` is taken as the posterior mode, and
    `white` holds the inverse Cholesky factors of the posterior precision there.
    """
    xp = namespace(iterate.vector, white)
    model = start.model
    parameters = start.parameters.like(iterate.vector)
    precisions = model.precisions(parameters, start.weights).flat()
    main, links = (xp.log(diagonal(block)).sum() for block in white)
    occam = main + parameters.links.shape[1] * links + xp.log(precisions).sum() / 2
    costs = model.background.cost + xp.where(model.peaks.is_used, model.peaks.costs, 0).sum()
    # The last term cancels the penalty on the peaks' heights, as if their priors were centred on
    # the fitted values. So the first guesses of the heights do not matter.
    return iterate.log_posterior(precisions) + occam - costs + (parameters.heights**2).sum() / 2


def _plan_round(fitter: Fitter, rule: StoppingRule, tolerance: Any, state: _Round) -> _Plan:
    """Compute the information matrix, test for convergence, and set up the next L-BFGS steps.

    The result includes any update of the smoothing weights. It allows no steps if less than
    `tolerance` of log posterior is left to gain with the weights settled, if the steps are used up,
    or if the model cannot reach `rule.rival_evidence`.
    """
    xp = fitter.likelihood.xp
    start = state.start
    iterate = state.iterate
    template = start.parameters
    information = cond(
        xp,
        rule.keeps_information & (state.steps > rule.steps),
        lambda: state.information,
        lambda: information_at(fitter, start, iterate),
    )
    precisions = start.model.precisions(template, start.weights)
    white = information.whitened(precisions)
    slope = iterate.slope(precisions.flat())
    step = white.newton_step(slope)
    left = slope @ step / 2
    nearly_level = _NEARLY_LEVEL * start.model.live_count(template)
    is_anchored = start.model.background.is_anchored
    weights = cond(
        xp,
        is_anchored & (state.weight_steps.updates > 0),
        lambda: _likeliest_weights(start, white, template.like(iterate.vector + step)),
        lambda: start.weights,
    )
    moves, weight_steps = state.weight_steps.toward(xp.log(weights / start.weights))
    is_moving = abs(moves).max() > _NEGLIGIBLE_WEIGHT_CHANGE
    is_updated = is_moving & (left < nearly_level)
    converged = (left < tolerance) & ~is_moving & is_anchored
    is_hopeless = _evidence(start, iterate, white) + _OPTIMISM * left + CLEAR < rule.rival_evidence
    goes_on = ~converged & ~is_hopeless & xp.isfinite(left) & (state.steps < fitter.max_steps)

    new = start._replace(weights=start.weights * xp.exp(is_updated * moves))
    # While λ or the Matérn's anchor will still change, a rough optimum is enough. The steps aim at
    # a quarter of the tolerance, so that the next round, whose curvature differs a little, agrees
    # that the fit has converged.
    is_rough = (is_moving & ~is_updated) | ~is_anchored
    ascent = Ascent(
        start=new,
        white=cond(
            xp,
            is_updated,
            lambda: information.whitened(new.model.precisions(template, new.weights)),
            lambda: white,
        ),
        most=xp.where(goes_on, xp.minimum(fitter.max_steps - state.steps, STEPS_PER_CURVATURE), 0),
        tolerance=xp.where(is_rough, nearly_level, tolerance) / 4,
        is_opening=xp.asarray(False),
    )
    return _Plan(
        ascent=ascent,
        information=information,
        weight_steps=choose(xp, is_updated, weight_steps, state.weight_steps),
        left=left,
        is_moving=is_moving,
        is_updated=is_updated,
        converged=converged,
        is_hopeless=is_hopeless,
    )


def _run_round(fitter: Fitter, rule: StoppingRule, state: _Round) -> _Round:
    """Run one outer iteration of a fit: update the curvature and smoothing weights, then L-BFGS.

    The first iteration only evaluates the likelihood. The returned state says whether to stop.
    """
    xp = fitter.likelihood.xp
    start = state.start
    template = start.parameters
    tolerance = rule.tolerance * max(template.links.size / _LINKS_PER_TOLERANCE, 1)
    plan = cond(
        xp,
        state.is_opening,
        lambda: _plan_first_evaluation(xp, state),
        lambda: _plan_round(fitter, rule, tolerance, state),
    )
    most_steps = plan.ascent.most
    end = climb(fitter, plan.ascent, state.iterate)
    prior = start.model.precisions(template, start.weights).flat()
    reached = end.iterate.log_posterior(prior)
    base = state._replace(information=plan.information, is_opening=xp.asarray(False))

    def after_first_evaluation() -> _Round:
        is_hopeless = ~(reached > rule.least)
        return base._replace(iterate=end.iterate, is_hopeless=is_hopeless, is_done=is_hopeless)

    def after_stopping() -> _Round:
        return base._replace(
            converged=plan.converged, is_hopeless=plan.is_hopeless, is_done=xp.asarray(True)
        )

    def after_steps() -> _Round:
        new = plan.ascent.start
        parameters = template.like(end.iterate.vector)
        count = start.model.live_count(template)
        is_anchored = start.model.background.is_anchored
        is_stalled = (end.steps == 0) & ~plan.is_updated & is_anchored
        # Anchor the Matérn once its steps stop early. In its curved valley they can do so far from
        # the top, so the fresh curvature must also predict a gain of under one per parameter.
        should_anchor = (end.steps == 0) | ((end.steps < most_steps) & (plan.left < count))
        should_anchor |= state.steps - rule.steps >= _MOST_PILOT_STEPS
        # An information that is too low predicts a gain that the steps do not find. So the fit has
        # also converged if L-BFGS stopped by its own test, and gained next to nothing.
        is_level = reached - state.iterate.log_posterior(prior) < tolerance / 4
        is_level &= ~plan.is_moving & is_anchored
        is_level &= (end.steps > 0) & (end.steps < most_steps) & (end.backtracks == 0)
        return base._replace(
            start=new._replace(
                model=new.model.anchored(parameters, should_anchor), parameters=parameters
            ),
            iterate=end.iterate,
            weight_steps=plan.weight_steps,
            steps=state.steps + end.steps,
            converged=is_level | (is_stalled & (plan.left < _STALLED_TOLERANCE * count)),
            is_done=is_level | is_stalled,
        )

    state = cond(
        xp,
        state.is_opening,
        after_first_evaluation,
        lambda: cond(xp, most_steps > 0, after_steps, after_stopping),
    )
    fitter.report(state.steps, state.iterate.evaluation.estimate.log_likelihood)
    return state


def _initial_state(fitter: Fitter, start: Start, may_move: Any, steps: Any) -> _Round:
    """Return the optimiser's state at the start of a fit, with no likelihood evaluated yet.

    `may_move` says whether free smoothing weights may be updated. `steps` counts the optimiser
    steps that earlier fits in the model search have taken.
    """
    xp = fitter.likelihood.xp
    template = start.parameters
    vector = xp.asarray(template.flat())
    unknown = placeholder(xp, lambda: iterate_at(fitter, start, vector).evaluation)
    sizes = len(vector) - template.links.size, len(template.links) * (template.links.size > 0)
    no = xp.asarray(False)
    return _Round(
        start=start,
        iterate=Iterate(vector, unknown, 0 * vector, xp.zeros((), vector.dtype), 0 * vector),
        information=Information(*(xp.zeros((size, size)) for size in sizes)),
        weight_steps=WeightSteps.first(len(start.weights), may_move & start.is_free),
        steps=xp.asarray(steps),
        converged=no,
        is_opening=~no,
        is_hopeless=no,
        is_done=no,
    )


def _optimum(fitter: Fitter, last: _Round) -> Optimum:
    """Build the fitted model, with its log evidence, from the optimiser's final state."""
    likelihood = fitter.likelihood
    xp = likelihood.xp
    template = last.start.parameters
    model = last.start.model
    evaluation = last.iterate.evaluation
    precisions = model.precisions(template, last.start.weights)
    log_posterior = last.iterate.log_posterior(precisions.flat())
    evidence = _evidence(last.start, last.iterate, last.information.whitened(precisions))
    return Optimum(
        start=last.start,
        estimate=evaluation.estimate,
        slope=evaluation.slope,
        precision=likelihood.precision_by_lag(evaluation),
        residuals=likelihood.residual_spectrum(evaluation),
        information=last.information,
        log_posterior=log_posterior,
        evidence=xp.where(last.is_hopeless | xp.isnan(evidence), -np.inf, evidence),
        converged=last.converged,
        steps=last.steps,
    )


def maximise(fitter: Fitter, start: Start, rule: StoppingRule) -> Optimum:
    """Fit a model from `start`, and return its posterior mode, smoothing weights and evidence."""
    xp = fitter.likelihood.xp
    first = _initial_state(fitter, start, rule.may_move, rule.steps)
    fitter = fitter._replace(max_steps=xp.minimum(fitter.max_steps, rule.steps + rule.most_steps))
    last = while_loop(xp, lambda s: ~s.is_done, lambda s: _run_round(fitter, rule, s), first)
    return _optimum(fitter, last)


def unfitted(fitter: Fitter, start: Start) -> Optimum:
    """Return a stand-in for a fit of `start`, with a log evidence of −∞, to begin the search with.

    The fields that only a fit can fill are zeros of the right shapes in JAX, and None in NumPy.
    """
    xp = fitter.likelihood.xp
    blank = placeholder(
        xp, lambda: _optimum(fitter, _initial_state(fitter, start, xp.asarray(False), 0))
    )
    blank = blank or Optimum._make([None] * len(Optimum._fields))
    return blank._replace(start=start, evidence=xp.full((), -np.inf), steps=xp.asarray(0))
