"""Turn the automatic model's optimum into a posterior, and into results in the user's units."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._automatic.knots import flat_coefficients, is_signed
from bsjax._automatic.log_posterior import Information
from bsjax._automatic.model import ModelState
from bsjax._automatic.newton import Optimum
from bsjax._automatic.odds import CLEAR
from bsjax._automatic.resonances import resonances
from bsjax._automatic.search import SearchResult
from bsjax._data.observations import Observations
from bsjax._limits import MAX_PEAKS
from bsjax._linalg.arrays import Either, diagonal, is_concrete, namespace
from bsjax._linalg.portable import on_device
from bsjax._results.diagnostics import flatness
from bsjax._results.mixture_map import MixtureMap
from bsjax._results.peaks import Peaks
from bsjax._results.posterior import Estimated, Posterior, Roots

# Intervals use smoothing weights that are this many times weaker than the fitted ones, because the
# pilot and the weights were chosen to suit these data, and smoothing removes fine detail whether or
# not it is there. Intervals on the spectrum of 200 values then cover it over 92% of the time.
_SLACK = 15.0


def _model_peaks(state: ModelState) -> dict[str, Either]:
    """Return the columns of `fit.peaks` for the model's explicit peaks, in standardised units.

    A peak's probability is 1 / (1 + odds). The odds, relative to that peak, are summed over no peak
    at all and each alias frequency that the search tried. A peak at one of the user's `periods` has
    probability 1.
    """
    xp = namespace(state)
    priors = state.model.peaks
    odds = priors.rival_odds + xp.exp(-priors.log_evidence)
    return {
        "is_used": priors.is_used,
        "frequency": state.frequencies,
        "width": state.widths / math.sqrt(3),  # from a knot spacing to a standard deviation
        "variance": diagonal(state.coefficients[len(state.pilot_slopes) :]),
        "log_evidence": priors.log_evidence,
        "probability": xp.where(priors.is_named, 1, 1 / (1 + odds)),
        "rival": priors.rival,
    }


def _background_peaks(
    state: ModelState, data: Observations, roots: Roots, count: int, limit: Any
) -> dict[str, Either]:
    """Return the columns of `fit.peaks` for broad maxima of the smooth background spectrum.

    They are in standardised units. Of the `count` highest maxima, those with a log evidence over 3
    and a frequency of at most `limit` are marked `is_used`. That evidence comes from a Wald test,
    with standard errors from `roots`, the square roots of the posterior covariance.
    """
    xp = namespace(state)
    maxima = resonances(state, is_signed(data, 0), roots.main, count)
    return {
        "is_used": (maxima.log_evidence > CLEAR) & (abs(maxima.frequencies) <= limit),
        "frequency": maxima.frequencies[:, None],
        "width": maxima.deviations[:, None],
        "variance": maxima.variances,
        "log_evidence": maxima.log_evidence,
        "probability": 1 / (1 + xp.exp(-maxima.log_evidence)),
        "rival": np.nan * maxima.frequencies[:, None],
    }


def _peaks(state: ModelState, data: Observations, roots: Roots, result: SearchResult) -> Peaks:
    """Build `fit.peaks` in the user's units, with the largest variance first.

    It lists the model's peaks, and for a series also the clear resonances of the spectrum's smooth
    part. Under a JAX trace the table has a fixed number of rows, and the unused ones are zero.
    """
    xp = namespace(state)
    columns = _model_peaks(state)
    capacity = MAX_PEAKS[0] if is_concrete(state) else len(state.widths)
    if data.ndim == 1:
        more = _background_peaks(state, data, roots, capacity, result.limit)
        columns = {name: xp.concatenate([column, more[name]]) for name, column in columns.items()}
    is_used = columns.pop("is_used")
    order = xp.argsort(-xp.where(is_used, columns["variance"].sum(1), -1), stable=True)
    order = order[: is_used.sum() if is_concrete(state) else capacity]
    values, axes = data.units
    for name in ("frequency", "width", "rival"):
        omega = columns[name] / axes
        columns[name] = (
            omega if data.ndim > 1 else omega[:, 0] if data.is_complex else abs(omega[:, 0])
        )
    variance = columns["variance"] * values**2
    columns["variance"] = variance if data.frame.layout.has_channels else variance[:, 0]
    columns = {name: xp.where(is_used, column.T, 0).T[order] for name, column in columns.items()}
    return Peaks(**columns, ran_out=result.ran_out)


def _degrees_of_freedom(
    best: Optimum, white: Information
) -> tuple[Float[Either, ""], Float[Either, ""]]:
    """Return the effective degrees of freedom of the fit `best`: in all, and in its smooth part.

    The second is for the smooth spectrum beneath the peaks, and is averaged over the channels. The
    total is tr (H + Λ)⁻¹H, for the information H and the prior precision Λ. `white` holds the
    inverse Cholesky factors of H + Λ.
    """
    template = best.start.parameters
    main, links = ((w @ h * w).sum(0) for w, h in zip(white, best.information, strict=True))
    by_parameter = template.like(namespace(main).pad(main, (0, template.links.size)))
    background = (
        by_parameter.departures.sum() + by_parameter.pilot.sum()
    ) / template.departures.shape[1]
    return main.sum() + links.sum() * template.links.shape[1], background


def _roots(state: ModelState, white: Information, hidden: Float[Either, "M"]) -> Roots:
    """Return square roots of the posterior covariance of log powers, frequencies and log widths.

    There is also one for the parameters that couple the channels. `white` holds the inverse
    Cholesky factors of the optimiser's posterior precision matrix. `hidden` is the variance of each
    channel's estimated mean, which is stored unchanged, to widen the ACF's intervals.
    """
    xp = namespace(state)
    spreads = state.spreads()
    moves = xp.pad(xp.diag(spreads), [(0, len(state.noise)), (0, 0)])
    links = (
        white.links @ state.links_by_mode(np.eye(len(state.scaled)))
        if len(white.links)
        else white.links
    )
    return Roots(white.main @ state.pulled(moves), links, hidden)


def scalar_results(result: SearchResult, data: Observations, freedom: Any) -> dict[str, Any]:
    """Return a `Fit`'s log-likelihood, convergence flag, steps, smoothing and degrees of freedom.

    The log-likelihood is in the user's units. The degrees of freedom are `freedom`, those of the
    covariance, plus the mean's parameters. With several channels, `smoothing` holds the geometric
    mean of their smoothing weights, and then the weight for the parameters that couple them.
    """
    best = result.best
    xp = namespace(best)
    weights = best.start.weights
    jacobian = data.log_jacobian(data.counts())
    smoothing = weights[0]
    if data.channels > 1:
        smoothing = xp.stack([xp.exp(xp.log(weights[:-1]).mean()), weights[-1]])
    is_valid = xp.isfinite(best.evidence)
    return {
        "log_likelihood": xp.where(is_valid, best.estimate.log_likelihood - jacobian, np.nan),
        "converged": best.converged & is_valid,
        "steps": best.steps,
        "smoothing": smoothing,
        "degrees_of_freedom": freedom + data.mean_parameters,
    }


def floored_coefficients(
    best: Optimum, data: Observations, jitter: Any
) -> Inexact[Either, "m+q M M"]:
    """Return the B-spline and peak coefficients of the fitted model `best`, or NaN if it failed.

    For gridded data, a flat spectrum of variance `jitter` is added to the B-splines' coefficients.
    """
    xp = namespace(best)
    model = best.start.model
    state = model.at(best.start.parameters)
    flat = (data.spacing is not None) * jitter * flat_coefficients(data, model.background.knots)
    white = xp.pad(flat, (0, len(state.widths)))[:, None, None] * np.eye(data.channels)
    return xp.where(xp.isfinite(best.evidence), state.coefficients + white, np.nan)


def posterior_of(
    result: SearchResult,
    data: Observations,
    parameters: MixtureMap,
    method: str,
    estimated: Estimated,
) -> tuple[Posterior, Float[Either, ""]]:
    """Return the Laplace posterior about the search's best model, and its degrees of freedom.

    The covariance for intervals is widened: it takes the smoothing weights to be 15 times weaker
    than fitted, since they were tuned on the same data. The degrees of freedom and the table of
    peaks use the fitted weights. `parameters`, `method` and `estimated` are stored as they are.
    """
    best = result.best
    model, optimum, weights, _ = best.start
    state = model.at(optimum)
    white, white_for_intervals = (
        best.information.whitened(model.precisions(optimum, weights / slack))
        for slack in (1, _SLACK)
    )
    freedom, of_background = _degrees_of_freedom(best, white)
    # An estimated mean hides the power below one cycle per record, so intervals add that much
    # variance as uncertainty. A short record cannot rule out long memory, so rival backgrounds
    # count too.
    hidden = np.zeros(data.channels)
    if data.frame.mean.has_constant:
        mean_variance = diagonal(best.estimate.covariance)[: data.channels]
        hidden = namespace(mean_variance).maximum(mean_variance, result.hidden)
    roots = _roots(state, white_for_intervals, hidden)
    posterior = Posterior(
        parameter_map=parameters,
        roots=(roots, roots),
        peaks=_peaks(state, data, _roots(state, white, hidden), result),
        whiteness=flatness(*best.residuals, of_background),
        size=sum(part.size for part in optimum),
        method=method,
        estimated=estimated,
        is_automatic=True,
    )
    return on_device(posterior, data.precision), freedom
