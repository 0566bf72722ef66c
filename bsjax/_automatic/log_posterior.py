"""The automatic model's log posterior, its gradient and its curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bsjax._automatic.model import Model, Parameters
from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._automatic.variance_prior import variance_excess
from bsjax._likelihoods.interface import Evaluation, RestrictedLikelihood
from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.portable import cond

_FIRST_WEIGHT = 30.0
_LEAST_WEIGHT = 1e-4  # with none, a B-spline that the data do not see would have no optimum


def first_weights(channels: int) -> Float[np.ndarray, "groups"]:
    """Where λ starts. The links are many, and under a weak one they would chase the noise."""
    return _FIRST_WEIGHT * np.append(np.ones(channels), [channels**2] * (channels > 1))


class Fitter(NamedTuple):
    """What every model of one search is fitted with."""

    likelihood: RestrictedLikelihood
    floor: Any  # white noise, as a share of the variance, that is always there
    ranges: Float[Either, "D"]  # see `in_range_units`
    learn_noise: bool
    max_steps: Any
    report: Callable[[Any, Any], None]  # is told the steps so far and the log-likelihood


class Start(NamedTuple):
    """A model to fit."""

    model: Model
    parameters: Parameters
    weights: Float[Either, "groups"]
    is_free: Bool[Either, ""]  # whether the evidence sets the weights

    @classmethod
    def of(cls, model: Model, parameters: Parameters, weight: Any) -> "Start":
        """With λ fixed at `weight`, unless that is None."""
        xp = namespace(model, parameters, weight)
        size = parameters.departures.shape[1]
        if weight is None:
            return cls(model, parameters, first_weights(size), xp.asarray(True))
        weights = xp.full(size + (size > 1), xp.maximum(weight, _LEAST_WEIGHT))
        return cls(model, parameters, weights, xp.asarray(False))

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
    gradient: Float[Either, "P"]  # of the likelihood and the variance's prior
    excess: Float[Either, ""]  # see `variance_prior`
    excess_gradient: Float[Either, "P"]

    def log_posterior(self, prior: Float[Either, "P"]) -> Float[Either, ""]:
        """The log posterior, for these prior precisions."""
        return (
            self.evaluation.estimate.restricted
            - ((prior * self.vector**2).sum() + self.excess**2) / 2
        )

    def slope(self, prior: Float[Either, "P"]) -> Float[Either, "P"]:
        """The gradient of the log posterior."""
        return self.gradient - prior * self.vector


def iterate_at(fitter: Fitter, start: Start, vector: Float[Either, "P"]) -> Iterate:
    """The start's model at these parameters."""
    likelihood = fitter.likelihood
    parts = start.model.at(start.parameters.like(vector))
    peaks = parts.peak_tables(likelihood.lags)
    acf = parts.acf(likelihood.lags, peaks)
    noise = fitter.floor + (parts.noise if fitter.learn_noise else np.zeros(acf.shape[-1]))
    at = likelihood.evaluate(acf if likelihood.data.is_complex else acf.real, noise)
    gradient = parts.gradient(likelihood.lags, peaks, at)
    excess, excess_slope = variance_excess(acf, likelihood.lags)

    def excess_gradient() -> Either:
        slopes = at._replace(
            slope=excess_slope.astype(at.slope.dtype), noise_slope=0 * at.noise_slope
        )
        return parts.gradient(likelihood.lags, peaks, slopes)

    of_excess = cond(likelihood.xp, excess > 0, excess_gradient, lambda: 0 * gradient)
    return Iterate(vector, at, gradient - excess * of_excess, excess, of_excess)


def information_at(fitter: Fitter, start: Start, iterate: Iterate) -> Information:
    """The likelihood's curvature there."""
    likelihood = fitter.likelihood
    like = start.parameters
    parts = start.model.at(like.like(iterate.vector))
    directions = parts.directions(parts.peak_tables(likelihood.lags))
    whole = likelihood.information(iterate.evaluation, directions)
    size = sum(part.size for part in like[:-2])
    xp = likelihood.xp
    main = whole[:size, :size]
    none = like.like(np.zeros(len(iterate.vector)))
    # The information misses some of a sharp peak's curvature. The likelihood is linear in the
    # width's square, not in its log. The average has only half of that in the frequency, and none
    # for a wave that is its own mirror image, whose shift δ acts as a width with w² = 3δ².
    pull = xp.maximum(-like.like(iterate.gradient).widths / SCALE_SPREAD, 0)
    seen = like.like(xp.pad(diagonal(main), (0, len(iterate.vector) - size))).shifts
    as_width = 3 * pull * (start.model.peaks.leeway / parts.widths) ** 2
    by_shift = xp.maximum(likelihood.is_averaged * seen, as_width - seen)
    missed = none._replace(shifts=by_shift, widths=2 * SCALE_SPREAD**2 * pull)
    main = main + xp.diag(missed.flat()[:size])
    links = whole[size:, size:]
    links = parts.links_by_mode(parts.links_by_mode(links).T) if len(links) else links
    main = parts.pulled(parts.pulled(main).T)
    of_excess = iterate.excess_gradient[: len(main)]
    return Information(main + xp.outer(of_excess, of_excess), links)
