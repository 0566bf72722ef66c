"""The automatic model's log posterior, its gradient and its curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bsjax._automatic.model import WIDTH_SPREAD, Model, Parameters
from bsjax._likelihoods.interface import Evaluation, Objective
from bsjax._linalg.arrays import Either, diagonal
from bsjax._linalg.portable import inverse_factor, namespace


class Objective_(NamedTuple):
    """What stays the same for all the models that one fit tries."""

    objective: Objective
    floor: Any  # white noise, as a share of the variance, that is always there
    learn_noise: bool
    max_steps: Any
    report: Callable[[Any, Any], None]  # is told the steps so far and the log-likelihood


class Start(NamedTuple):
    """A model to fit."""

    model: Model
    parameters: Parameters
    weights: Float[Either, "groups"]
    is_free: Bool[Either, ""]  # whether the evidence sets the weights

    def recentred(self) -> "Start":
        """See `Model.recentred`."""
        return Start(*self.model.recentred(self.parameters), self.weights, self.is_free)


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


class Iterate(NamedTuple):
    """Flat parameters, and the likelihood there."""

    vector: Float[Either, "P"]
    evaluation: Evaluation
    gradient: Float[Either, "P"]  # of the likelihood alone

    def height(self, prior: Float[Either, "P"]) -> Float[Either, ""]:
        """The log posterior, for these prior precisions."""
        return self.evaluation.regression.restricted - (prior * self.vector**2).sum() / 2

    def slope(self, prior: Float[Either, "P"]) -> Float[Either, "P"]:
        """Its gradient."""
        return self.gradient - prior * self.vector


def iterate_at(task: Objective_, start: Start, vector: Float[Either, "P"]) -> Iterate:
    """The start's model at these parameters."""
    objective, parts = task.objective, start.model.at(start.parameters.like(vector))
    peaks = parts.peak_tables(objective.lags)
    acf = parts.acf(objective.lags, peaks)
    noise = task.floor + (parts.noise if task.learn_noise else np.zeros(acf.shape[-1]))
    at = objective.evaluate(acf if objective.data.is_complex else acf.real, noise)
    return Iterate(vector, at, parts.gradient(objective.lags, peaks, at))


def information_at(task: Objective_, start: Start, point: Iterate) -> Information:
    """The likelihood's curvature there."""
    objective, like = task.objective, start.parameters
    parts = start.model.at(like.like(point.vector))
    directions = parts.directions(parts.peak_tables(objective.lags))
    whole = objective.information(point.evaluation, directions)
    size = sum(part.size for part in like[:-2])
    xp, main, none = objective.xp, whole[:size, :size], like.like(np.zeros(len(point.vector)))
    # The information misses some of a sharp peak's curvature. The likelihood is linear in the
    # width's square, not in its log. The average has only half of that in the frequency, and none
    # for a wave that is its own mirror image, whose shift δ acts as a width with w² = 3δ².
    pull = xp.maximum(-like.like(point.gradient).widths / WIDTH_SPREAD, 0)
    seen = like.like(xp.pad(diagonal(main), (0, len(point.vector) - size))).shifts
    as_width = 3 * pull * (start.model.peaks.leeway / parts.widths) ** 2
    by_shift = xp.maximum(objective.is_averaged * seen, as_width - seen)
    missed = none._replace(shifts=by_shift, widths=2 * WIDTH_SPREAD**2 * pull)
    main = main + xp.diag(missed.flat()[:size])
    links = whole[size:, size:]
    links = parts.links_by_mode(parts.links_by_mode(links).T) if len(links) else links
    return Information(parts.pulled(parts.pulled(main).T), links)
