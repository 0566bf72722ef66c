"""The automatic model's log posterior, with its gradient and its information matrix.

The log posterior is the restricted (REML) log-likelihood plus the log priors. Below, H is the
likelihood's information: the average information, or Fisher's for Whittle's likelihood. Λ is the
diagonal matrix of prior precisions, which depends on the smoothing weights λ.
"""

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

# The fixed λ of the search's first model, and the value at which a free λ starts. The background
# can then follow a steep spectrum, but not a peak.
_FIRST_WEIGHT = 10.0
# The least λ that a user can fix. At zero, a B-spline that the data do not see has no optimum.
_LEAST_WEIGHT = 1e-4


def first_weights(channels: int) -> Float[np.ndarray, "groups"]:
    """Return the initial weights of the roughness penalty, one for each channel's log spectrum.

    With several channels, a last weight covers all the parameters that couple them. It is larger by
    the squared number of channels, since those are many and would fit the noise under a weak
    penalty.
    """
    return _FIRST_WEIGHT * np.append(np.ones(channels), [channels**2] * (channels > 1))


class Fitter(NamedTuple):
    """The likelihood and the settings that are shared by the fits of all models in one search.

    The settings are the jitter, rough correlation ranges, whether noise is estimated, the limit on
    optimiser steps, and a callback that reports progress.
    """

    likelihood: RestrictedLikelihood
    jitter: Any  # white noise that is always added, as a fraction of the variance
    ranges: Float[Either, "D"]  # rough correlation ranges, from `in_range_units`
    learn_noise: bool  # whether noise variances are estimated
    max_steps: Any  # the limit on optimiser steps, summed over all models
    report: Callable[[Any, Any], None]  # called with the steps so far and the log-likelihood


class Start(NamedTuple):
    """A model with values for its parameters and smoothing weights, from which a fit can start."""

    model: Model
    parameters: Parameters
    weights: Float[Either, "groups"]  # the smoothing weights λ, ordered as in `first_weights`
    is_free: Bool[Either, ""]  # whether the evidence sets the weights

    @classmethod
    def of(cls, model: Model, parameters: Parameters, weight: Any) -> "Start":
        """Bundle a model and its parameters with smoothing weights, as the starting point of a fit.

        The weights are all fixed at `weight`, or at 1e-4 if that is larger. If `weight` is None,
        they get default starting values, and the fit chooses them by the evidence.
        """
        xp = namespace(model, parameters, weight)
        size = parameters.departures.shape[1]
        if weight is None:
            return cls(model, parameters, first_weights(size), xp.asarray(True))
        weights = xp.full(size + (size > 1), xp.maximum(weight, _LEAST_WEIGHT))
        return cls(model, parameters, weights, xp.asarray(False))

    def recentred(self) -> "Start":
        """Return a copy with each spectral peak's height prior centred on its current height."""
        return Start(*self.model.recentred(self.parameters), self.weights, self.is_free)


class Information(NamedTuple):
    """The likelihood's information matrix in the model's parameters, in block-diagonal form.

    `main` covers all parameters except those that couple the channels. Each coupling (the real or
    imaginary part for one pair of channels) has a parameter per B-spline and peak. All couplings
    share the one block `links`, which is empty for a single channel.
    """

    main: Float[Either, "P P"]
    links: Float[Either, "_K _K"]

    def whitened(self, precisions: Parameters) -> "Information":
        """Return the inverse Cholesky factor of each block of information + prior precision."""
        xp = namespace(self, precisions)

        def inverse_root(block: Either, prior: Either) -> Either:
            rounding = 64 * xp.finfo(block.dtype).eps * abs(diagonal(block)).max(initial=0)
            return inverse_factor(block + xp.diag(prior + rounding))

        return Information(
            inverse_root(self.main, precisions.flat()[: len(self.main)]),
            inverse_root(self.links, precisions.links[:, :1].ravel()),
        )

    def newton_step(self, gradient: Float[Either, "P"]) -> Float[Either, "P"]:
        """Multiply `gradient` by the inverse of the posterior precision, to give Newton's step.

        Call this on the inverse Cholesky factors that `whitened` returns.
        """
        size = len(self.main)
        step = self.main.T @ (self.main @ gradient[:size])
        if not len(self.links):
            return step
        links = self.links.T @ (self.links @ gradient[size:].reshape(len(self.links), -1))
        return namespace(step).concatenate([step, links.ravel()])


class Iterate(NamedTuple):
    """One point of the optimisation: flat parameters, with the likelihood and gradient there.

    It also holds the excess of the model's log variance over a soft upper limit, which a prior
    penalises, and that excess's gradient.
    """

    vector: Float[Either, "P"]
    evaluation: Evaluation
    gradient: Float[Either, "P"]  # of the log-likelihood plus the variance's log prior
    excess: Float[Either, ""]  # the variance's excess over its soft limit, from `variance_excess`
    excess_gradient: Float[Either, "P"]

    def log_posterior(self, prior: Float[Either, "P"]) -> Float[Either, ""]:
        """Return the REML log-likelihood plus the log priors at this point, up to a constant.

        `prior` holds the precision of each parameter's zero-mean normal prior. A further prior
        penalises a total variance far above the data's.
        """
        return (
            self.evaluation.estimate.restricted
            - ((prior * self.vector**2).sum() + self.excess**2) / 2
        )

    def slope(self, prior: Float[Either, "P"]) -> Float[Either, "P"]:
        """Return the log posterior's gradient. `prior` holds each parameter's prior precision."""
        return self.gradient - prior * self.vector


def iterate_at(fitter: Fitter, start: Start, vector: Float[Either, "P"]) -> Iterate:
    """Evaluate the REML log-likelihood of `start.model` and its gradient, at parameters `vector`.

    The gradient includes the penalty on a total variance far above the data's, but not the
    parameters' normal priors.
    """
    likelihood = fitter.likelihood
    state = start.model.at(start.parameters.like(vector))
    peaks = state.peak_tables(likelihood.lags)
    acf = state.acf(likelihood.lags, peaks)
    noise = fitter.jitter + (state.noise if fitter.learn_noise else np.zeros(acf.shape[-1]))
    evaluation = likelihood.evaluate(acf if likelihood.data.is_complex else acf.real, noise)
    gradient = state.gradient(likelihood.lags, peaks, evaluation)
    excess, excess_slope = variance_excess(acf, likelihood.lags)

    def gradient_of_excess() -> Either:
        slopes = evaluation._replace(
            slope=excess_slope.astype(evaluation.slope.dtype),
            noise_slope=0 * evaluation.noise_slope,
        )
        return state.gradient(likelihood.lags, peaks, slopes)

    excess_gradient = cond(likelihood.xp, excess > 0, gradient_of_excess, lambda: 0 * gradient)
    return Iterate(vector, evaluation, gradient - excess * excess_gradient, excess, excess_gradient)


def information_at(fitter: Fitter, start: Start, iterate: Iterate) -> Information:
    """Return the information matrix of the model's parameters at the optimiser's point `iterate`.

    It approximates minus the Hessian of the log-likelihood. It is the Fisher information (or the
    "average information" of REML), with two additions: the curvature that this misses in the
    frequency and width of sharp peaks, and that of the penalty on a very large total variance.
    """
    likelihood = fitter.likelihood
    template = start.parameters
    state = start.model.at(template.like(iterate.vector))
    directions = state.directions(state.peak_tables(likelihood.lags))
    whole = likelihood.information(iterate.evaluation, directions)
    size = sum(part.size for part in template[:-2])  # all but the pilot and the links
    xp = likelihood.xp
    main = whole[:size, :size]
    zeros = template.like(np.zeros(len(iterate.vector)))
    # Add the curvature that the information misses at a sharp peak. The likelihood is linear in the
    # squared width, so its slope toward a narrower peak implies a curvature in the log width. The
    # average information has only half of the curvature in the frequency. It has none for a wave
    # that is its own mirror image, whose shift δ acts as a width with w² = 3δ².
    narrowing = xp.maximum(-template.like(iterate.gradient).widths / SCALE_SPREAD, 0)
    shift_information = template.like(
        xp.pad(diagonal(main), (0, len(iterate.vector) - size))
    ).shifts
    as_width = 3 * narrowing * (start.model.peaks.leeway / state.widths) ** 2
    by_shift = xp.maximum(likelihood.is_averaged * shift_information, as_width - shift_information)
    missed = zeros._replace(shifts=by_shift, widths=2 * SCALE_SPREAD**2 * narrowing)
    main = main + xp.diag(missed.flat()[:size])
    # Change variables on both sides of each block, to the model's parameters.
    links = whole[size:, size:]
    links = state.links_by_mode(state.links_by_mode(links).T) if len(links) else links
    main = state.pulled(state.pulled(main).T)
    excess_gradient = iterate.excess_gradient[: len(main)]
    return Information(main + xp.outer(excess_gradient, excess_gradient), links)
