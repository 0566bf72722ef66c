"""From the automatic model's optimum to a kernel and results in the data's own units."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._automatic.knots import flat_coefficients
from bsjax._automatic.log_posterior import Information
from bsjax._automatic.merging import merged_kernel
from bsjax._automatic.model import Components
from bsjax._automatic.newton import Optimum
from bsjax._automatic.search import Search
from bsjax._data.units import Standard
from bsjax._fitting.options import Options
from bsjax._linalg.arrays import Either, diagonal
from bsjax._linalg.portable import namespace, on_device
from bsjax._results.assembly import Outcome
from bsjax._results.diagnostics import flatness
from bsjax._results.intervals import ACF_SLACK
from bsjax._results.posterior import Errors, Peaks, Posterior


def _peaks(parts: Components, standard: Standard, has_channels: bool, ran_out: Any) -> Peaks:
    xp, priors, (values, axes) = namespace(parts), parts.model.peaks, standard.units
    shares = diagonal(parts.coefficients[len(parts.pilot_slopes) :])
    places = [parts.frequencies / axes, parts.widths / axes / math.sqrt(3)]
    if len(axes) == 1:
        places = [own[:, 0] if standard.data.is_complex else abs(own[:, 0]) for own in places]
    variance, order = shares * values**2, xp.argsort(-shares.sum(1))
    columns = *places, variance if has_channels else variance[:, 0], priors.log_evidence
    return Peaks._make([*(xp.where(priors.is_used, c.T, 0).T[order] for c in columns), ran_out])


def _freedom(best: Optimum, white: Information) -> tuple[Float[Either, ""], Float[Either, ""]]:
    """tr (H + Λ)⁻¹H: over all parameters, and over those of one channel's background."""
    like = best.start.parameters
    main, links = ((w @ h * w).sum(0) for w, h in zip(white, best.information, strict=True))
    own = like.like(namespace(main).pad(main, (0, like.links.size)))
    background = (own.departures.sum() + own.pilot.sum()) / like.departures.shape[1]
    return main.sum() + links.sum() * like.links.shape[1], background


def _errors(parts: Components, white: Information) -> Errors:
    """From the parameters' inverse Cholesky factors."""
    xp, spreads = namespace(parts), parts.spreads()
    moves = xp.pad(xp.diag(spreads), [(0, len(parts.noise)), (0, 0)])
    links = (
        white.links @ parts.links_by_mode(np.eye(len(parts.scaled)))
        if len(white.links)
        else white.links
    )
    return Errors(white.main @ parts.pulled(moves), links)


def _scalars(found: Search, standard: Standard, counts: Any, freedom: Any) -> dict[str, Any]:
    best = found.best
    xp, weights, data = namespace(best), best.start.weights, standard.data
    reals = 2 if data.is_complex else 1
    counts = counts if data.copies > 1 else data.rows()[1].sum(0)
    jacobian = reals * (counts * xp.log(standard.units.values)).sum()
    smoothing = weights[0]
    if data.channels > 1:
        smoothing = xp.stack([xp.exp(xp.log(weights[:-1]).mean()), weights[-1]])
    is_valid = xp.isfinite(best.evidence)
    return {
        "log_likelihood": xp.where(is_valid, best.regression.log_likelihood - jacobian, np.nan),
        "converged": best.converged & is_valid,
        "steps": found.steps,
        "smoothing": smoothing,
        "degrees_of_freedom": freedom + reals * len(best.regression.coefficients),
    }


def report(
    found: Search,
    standard: Standard,
    options: Options,
    has_channels: bool,
    floor: Any,
    counts: Any,
    dtype: np.dtype,
) -> Outcome:
    """For data of which all devices hold `counts` values in each channel."""
    best, (data, raw, units, _, sites, delays, known_noise) = found.best, standard
    xp, (model, parameters, weights, _) = namespace(best), best.start
    parts, knots = model.at(parameters), model.background.knots
    # On a grid white noise has a flat spectrum, so the floor is part of the kernel there.
    is_grid = data.spacing is not None
    flat = xp.pad(is_grid * floor * flat_coefficients(data, knots), (0, len(parts.widths)))
    coefficients = parts.coefficients + flat[:, None, None] * np.eye(data.channels)
    coefficients = xp.where(xp.isfinite(best.evidence), coefficients, np.nan)
    noise = parts.noise * units.values**2 if options.learn_noise else 0
    centred = dataclasses.replace(
        raw, noise=raw.noise + noise + (not is_grid) * floor * units.values**2
    )
    centred = on_device(centred, dtype)
    kernel = merged_kernel(parts, coefficients, standard, centred, has_channels)

    white = tuple(
        best.information.whitened(model.precisions(parameters, weights / slack))
        for slack in (ACF_SLACK, 1)
    )
    freedom, of_background = _freedom(best, white[1])
    hidden = diagonal(best.regression.covariance)[: data.channels]
    arrays: Any = (
        units,
        parts.mixture,
        coefficients,
        None if delays is None else 1.0 * delays,
        tuple(_errors(parts, own) for own in white),
        hidden if options.learn_mean else np.zeros(data.channels),
        _peaks(parts, standard, has_channels, found.ran_out),
        flatness(*best.residuals, of_background),
    )
    return Outcome(
        Posterior(*on_device(arrays, dtype)),
        centred,
        kernel,
        known_noise + noise,
        on_device(_scalars(found, standard, counts, freedom), dtype),
        best.regression.scaled(units.values),
        sites,
    )
