"""The backgrounds that a fit compares.

A departure from a pilot is a random walk over neighbouring B-splines, of the first order or of the
second. With P the matrix of squared differences, its precision is λP or λP².
"""

import functools
import math

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.observations import Observations
from bsjax._fitting.model import matern
from bsjax._fitting.model.components import Background, Components, Parameters
from bsjax._fitting.model.knots import (
    DEGREE,
    centres_of,
    even_knots,
    flat_coefficients,
    is_signed,
    sharpening,
    spectral_values,
)
from bsjax._fitting.model.peaks import Residuals
from bsjax._fitting.model.pilot import Pilot
from bsjax._fitting.objective.interface import Objective
from bsjax._fitting.objective.lags import Tables
from bsjax._linalg.portable import (
    Either,
    adjoint,
    diagonal,
    factor,
    interpolate,
    inverse,
    inverse_factor,
    namespace,
)
from bsjax._splines.transform import portable_basis_transform

# The pilot's own parameters are free to move by this many of their standard errors.
_PILOT_FREEDOM = 4.0
# The pilot has seen the data, so each of its parameters is charged this times log n in
# log-evidence. BIC would charge ½, which is too much for parameters of limited range.
_PARAMETER_COST = 0.36
_START_COHERENCE = 0.9  # the share of the channels' correlation that a fit starts from


def _modes(knots: tuple[Either, ...]) -> tuple[Float[np.ndarray, "m m"], Float[np.ndarray, "m"]]:
    """P's eigenvectors, which are products of cosines, and its eigenvalues."""
    vectors, values = [], []
    for count in (len(own) - DEGREE - 1 for own in knots):
        cosines = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
        vectors.append(cosines / np.linalg.norm(cosines, axis=0))
        values.append(2 - 2 * np.cos(np.pi * np.arange(count) / count))
    return functools.reduce(np.kron, vectors), functools.reduce(np.add.outer, values).ravel()


def _tables(objective: Objective, knots: tuple[Either, ...]) -> Tables:
    data = objective.data
    is_even = data.ndim == data.channels == 1 and not data.is_complex
    axes = zip(objective.lags.nodes, knots, strict=True)
    tables = (portable_basis_transform(nodes, own, DEGREE) for nodes, own in axes)
    return tuple(table.real.copy() if is_even else table for table in tables)


def _places(data: Observations, knots: tuple[Either, ...]) -> Float[Either, "m D"]:
    """Where each B-spline reads the Matérn. On a grid, sines make it an autoregression at α = 1."""
    xp = namespace(knots)
    omega = xp.stack(xp.meshgrid(*map(centres_of, knots), indexing="ij"), -1).reshape(
        -1, len(knots)
    )
    return omega if data.spacing is None else xp.sin(np.pi * omega) / np.pi


def first_background(objective: Objective) -> Background:
    """A Matérn with the data's variance, on knots that owe nothing to their values."""
    data, xp, knots = objective.data, objective.xp, even_knots(objective.data, objective.reach)
    omega, flat, (modes, roughness) = (
        _places(data, knots),
        flat_coefficients(data, knots),
        _modes(knots),
    )
    start = np.zeros(matern.parameter_count(data.ndim))
    shape = flat * xp.exp(matern.log_spectrum(start, omega, objective.reach.max())[0])
    areas = functools.reduce(xp.kron, [(own[4:] - own[:-4]) / 4 for own in knots])
    values = data.rows()[0]
    products = values.T @ values.conj()
    correlation = products / xp.sqrt(diagonal(products) * diagonal(products)[:, None])
    correlation = _START_COHERENCE * correlation + (1 - _START_COHERENCE) * np.eye(data.channels)
    root = factor(correlation + 0j) if data.channels > 1 else np.ones((1, 1))
    factors = xp.sqrt(flat / (shape @ areas))[:, None, None] * root
    freedom, tables = np.zeros((len(flat), data.channels, 0)), _tables(objective, knots)
    anchor = np.zeros((len(start), data.channels))
    return Background(
        knots, tables, factors, freedom, omega, 1.0, anchor, np.False_, modes, roughness**2, 0.0
    )


def series_spectrum(data: Observations, parts: Components, omega: Float[Either, "n"]) -> Either:
    """The background's psd."""
    (knots,), size = parts.model.background.knots, data.channels
    weights = parts.coefficients[: len(knots) - DEGREE - 1].reshape(-1, size**2)
    total = spectral_values(omega, knots, True) @ weights
    if not is_signed(data, 0):
        total = (total + spectral_values(-omega, knots, True) @ weights.conj()) / 2
    return total.reshape(-1, size, size)


def background_periodogram(
    data: Observations, parts: Components, residuals: Residuals
) -> Inexact[Either, "F M M"]:
    """The background times R: what a periodogram would be without gaps, leakage or the peaks."""
    spectrum = series_spectrum(data, parts, np.fft.fftfreq(len(residuals.ratios)))
    if data.channels == 1:
        return spectrum * namespace(spectrum).maximum(residuals.ratios, 0)
    root = inverse_factor(inverse(spectrum))
    return adjoint(root) @ residuals.ratios @ root


def rivals_on(
    objective: Objective, pilot: Pilot, first: Components
) -> tuple[Background, Background]:
    """On the pilot's knots: the pilot plus a walk, and the first fit's Matérn plus a smooth walk."""
    data, xp, knots = objective.data, objective.xp, (pilot.knots,)
    tables, omega, (modes, roughness) = (
        _tables(objective, knots),
        _places(data, knots),
        _modes(knots),
    )
    factors = xp.sqrt(sharpening(data, pilot.knots, pilot.power))[..., None] * factor(
        pilot.coherence
    )
    cost = _PARAMETER_COST * math.log(len(data.values)) * pilot.parameters
    freedom = _PILOT_FREEDOM * pilot.errors
    anchor = first.model.background.anchor, np.True_
    own = Background(knots, tables, factors, freedom, omega, 0.0, *anchor, modes, roughness, cost)
    level = first.model.background.factors[:1]
    factors = np.sqrt(flat_coefficients(data, knots))[:, None, None] * level
    return own, Background(
        knots, tables, factors, 0 * freedom, omega, 1.0, *anchor, modes, roughness**2, 0.0
    )


def carried_over(
    blank: Parameters, old: Parameters, first: Components, new: Background
) -> Parameters:
    """The first fit's peaks and noise, and for a Matérn its shape too, on a new background."""
    xp, before, size = namespace(old, new), first.model.background, len(old.departures)
    known, wanted = centres_of(before.knots[0]), centres_of(new.knots[0])
    departures, links = (
        new.is_matern * new.modes.T @ interpolate(wanted, known, before.modes @ part)
        for part in (old.departures, old.links[:size])
    )
    pilot = xp.concatenate([new.is_matern * old.pilot, blank.pilot[len(old.pilot) :]])
    return old._replace(
        departures=departures, pilot=pilot, links=xp.concatenate([links, old.links[size:]])
    )
