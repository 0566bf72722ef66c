"""From the automatic model's optimum to its posterior, and results in the user's units."""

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

# The pilot and λ were chosen to suit these data, and smoothing removes fine detail whether or not
# it is there. So intervals come from a penalty that is this many times weaker.
_SLACK = 15.0


def _model_peaks(parts: ModelState) -> dict[str, Either]:
    xp = namespace(parts)
    priors = parts.model.peaks
    odds = priors.rival_odds + xp.exp(-priors.log_evidence)
    return {
        "is_used": priors.is_used,
        "frequency": parts.frequencies,
        "width": parts.widths / math.sqrt(3),
        "variance": diagonal(parts.coefficients[len(parts.pilot_slopes) :]),
        "log_evidence": priors.log_evidence,
        "probability": xp.where(priors.is_named, 1, 1 / (1 + odds)),
        "rival": priors.rival,
    }


def _background_peaks(
    parts: ModelState, data: Observations, roots: Roots, room: int, limit: Any
) -> dict[str, Either]:
    xp = namespace(parts)
    found = resonances(parts, is_signed(data, 0), roots.main, room)
    return {
        "is_used": (found.log_evidence > CLEAR) & (abs(found.frequencies) <= limit),
        "frequency": found.frequencies[:, None],
        "width": found.deviations[:, None],
        "variance": found.variances,
        "log_evidence": found.log_evidence,
        "probability": 1 / (1 + xp.exp(-found.log_evidence)),
        "rival": np.nan * found.frequencies[:, None],
    }


def _peaks(parts: ModelState, data: Observations, roots: Roots, found: SearchResult) -> Peaks:
    """The model's, and a series' clear resonances as far as a trace has rows for them."""
    xp = namespace(parts)
    columns = _model_peaks(parts)
    room = MAX_PEAKS[0] if is_concrete(parts) else len(parts.widths)
    if data.ndim == 1:
        more = _background_peaks(parts, data, roots, room, found.limit)
        columns = {name: xp.concatenate([own, more[name]]) for name, own in columns.items()}
    is_used = columns.pop("is_used")
    order = xp.argsort(-xp.where(is_used, columns["variance"].sum(1), -1), stable=True)
    order = order[: is_used.sum() if is_concrete(parts) else room]
    values, axes = data.units
    for name in ("frequency", "width", "rival"):
        own = columns[name] / axes
        columns[name] = own if data.ndim > 1 else own[:, 0] if data.is_complex else abs(own[:, 0])
    variance = columns["variance"] * values**2
    columns["variance"] = variance if data.frame.layout.has_channels else variance[:, 0]
    columns = {name: xp.where(is_used, own.T, 0).T[order] for name, own in columns.items()}
    return Peaks(**columns, ran_out=found.ran_out)


def _freedom(best: Optimum, white: Information) -> tuple[Float[Either, ""], Float[Either, ""]]:
    """tr (H + Λ)⁻¹H: over all parameters, and over those of one channel's background."""
    like = best.start.parameters
    main, links = ((w @ h * w).sum(0) for w, h in zip(white, best.information, strict=True))
    own = like.like(namespace(main).pad(main, (0, like.links.size)))
    background = (own.departures.sum() + own.pilot.sum()) / like.departures.shape[1]
    return main.sum() + links.sum() * like.links.shape[1], background


def _roots(parts: ModelState, white: Information, hidden: Float[Either, "M"]) -> Roots:
    """From the parameters' inverse Cholesky factors."""
    xp = namespace(parts)
    spreads = parts.spreads()
    moves = xp.pad(xp.diag(spreads), [(0, len(parts.noise)), (0, 0)])
    links = (
        white.links @ parts.links_by_mode(np.eye(len(parts.scaled)))
        if len(white.links)
        else white.links
    )
    return Roots(white.main @ parts.pulled(moves), links, hidden)


def scalar_results(found: SearchResult, data: Observations, freedom: Any) -> dict[str, Any]:
    """The scalar fields of a `Fit`, from a search on standardised data."""
    best = found.best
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
    best: Optimum, data: Observations, floor: Any
) -> Inexact[Either, "m+q M M"]:
    """The mixture's, with a grid's white floor. NaN if the fit failed."""
    xp = namespace(best)
    model = best.start.model
    parts = model.at(best.start.parameters)
    flat = (data.spacing is not None) * floor * flat_coefficients(data, model.background.knots)
    white = xp.pad(flat, (0, len(parts.widths)))[:, None, None] * np.eye(data.channels)
    return xp.where(xp.isfinite(best.evidence), parts.coefficients + white, np.nan)


def posterior_of(
    found: SearchResult,
    data: Observations,
    parameters: MixtureMap,
    method: str,
    estimated: Estimated,
) -> tuple[Posterior, Float[Either, ""]]:
    """Laplace's approximation about the optimum, and its effective degrees of freedom."""
    best = found.best
    model, optimum, weights, _ = best.start
    parts = model.at(optimum)
    white, doubting = (
        best.information.whitened(model.precisions(optimum, weights / slack))
        for slack in (1, _SLACK)
    )
    freedom, of_background = _freedom(best, white)
    hidden = np.zeros(data.channels)
    if data.frame.mean.has_constant:
        own = diagonal(best.estimate.covariance)[: data.channels]
        hidden = namespace(own).maximum(own, found.hidden)
    roots = _roots(parts, doubting, hidden)
    posterior = Posterior(
        parameter_map=parameters,
        roots=(roots, roots),
        peaks=_peaks(parts, data, _roots(parts, white, hidden), found),
        whiteness=flatness(*best.residuals, of_background),
        size=sum(part.size for part in optimum),
        method=method,
        estimated=estimated,
        is_automatic=True,
    )
    return on_device(posterior, data.precision), freedom
