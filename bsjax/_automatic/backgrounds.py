"""The backgrounds that a fit compares.

A departure from a pilot is a random walk over neighbouring B-splines, of the first order or of the
second. With P the matrix of squared differences, its precision is λP or λP².
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._automatic.knots import (
    centres_of,
    deepened,
    first_knots,
    flat_coefficients,
    is_signed,
    pilot_intervals,
    sharpening,
    spectral_values,
    spline_areas,
)
from bsjax._automatic.log_posterior import Fitter
from bsjax._automatic.model import Background, Model, ModelState, Parameters
from bsjax._automatic.odds import CLEAR
from bsjax._automatic.pilots import matern
from bsjax._automatic.pilots.average import MOST_DIRECTIONS, ArmaPilot
from bsjax._automatic.residuals import Residuals
from bsjax._data.observations import Observations
from bsjax._likelihoods.interface import RestrictedLikelihood
from bsjax._likelihoods.lags import CHUNK_VALUES, Tables
from bsjax._linalg.algebra import factor, interpolate, inverse, inverse_factor
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace
from bsjax._linalg.boxes import check_width
from bsjax._linalg.portable import map_rows
from bsjax._splines.cardinal import DEGREE, cardinal

# The pilot's own parameters are free to move by this many of their standard errors.
_PILOT_FREEDOM = 4.0
# A power law is read at no lower frequency than this share of the first knot, where it has about
# its mean over the first B-spline.
_LOWEST_SHARE = 0.3
# Its exponent's prior is a mixture of two normals: about zero for long memory, and about a random
# walk's for a trend. Each side of the steepest long memory takes the one that dominates there.
_EXPONENT_SPREAD, _STEEPEST_MEMORY, _TREND_EXPONENT = 0.35, 1.0, 2.0
# The deviation of flicker noise's exponent, and its λ. A freer one would pass for any red spectrum.
_FLICKER_SPREAD, _FLICKER_WEIGHT = 0.2, 1e6
# The logarithms of flicker noise's white part that are tried, against the middle of the band; and
# its prior deviation about the best. The cost is for that choice, and for the odds of flicker.
_FLICKER_WHITES, _FLICKER_WHITE_SPREAD, _FLICKER_COST = np.arange(-3.0, 6, 0.5), 1.0, 1.0
# Many times measure each pair of stations far better than stationarity holds. A spectrum that was
# as free in space as in time would fit each pair's own quirks, and then miss at a new site.
_SITE_STIFFNESS = 30.0
_BLUR = 0.7  # the knot spacing, in cycles for each record, that looks like a line in a periodogram


def _modes(
    knots: tuple[Either, ...], stiffness: float = 1.0
) -> tuple[Float[np.ndarray, "m m"], Float[np.ndarray, "m"]]:
    """P's eigenvectors, which are products of cosines, and its eigenvalues.

    Differences along all axes but the first count `stiffness` times.
    """
    vectors: list[np.ndarray] = []
    values: list[np.ndarray] = []
    for count in (len(own) - DEGREE - 1 for own in knots):
        cosines = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
        vectors.append(cosines / np.linalg.norm(cosines, axis=0))
        weight = stiffness if values else 1
        values.append(weight * (2 - 2 * np.cos(np.pi * np.arange(count) / count)))
    return functools.reduce(np.kron, vectors), functools.reduce(np.add.outer, values).ravel()


def _tables(likelihood: RestrictedLikelihood, knots: tuple[Either, ...]) -> Tables:
    data = likelihood.data
    is_even = data.ndim == data.channels == 1 and not data.is_complex
    lags = likelihood.lags
    check_width(data.widths, namespace(knots).stack([abs(axis).max() for axis in knots]))
    return tuple(
        lags.spline_table(
            axis, axis_knots, DEGREE, is_even, namespace(lags.nodes, lags.widths, knots)
        )
        for axis, axis_knots in enumerate(knots)
    )


def _places(data: Observations, knots: tuple[Either, ...]) -> Float[Either, "m D"]:
    """Where each B-spline reads the Matérn. On a grid, sines make it an autoregression at α = 1."""
    xp = namespace(knots)
    omega = xp.stack(xp.meshgrid(*map(centres_of, knots), indexing="ij"), -1).reshape(
        -1, len(knots)
    )
    return omega if data.spacing is None else xp.sin(np.pi * omega) / np.pi


def _channel_root(data: Observations, floor: Any) -> Inexact[Either, "M M"]:
    """The Cholesky factor of a covariance between the channels that keeps any exact dependence.

    Half of it comes from their increments, since that of the values may be all a trend's.
    """
    values, observed, _ = data.rows()
    xp = namespace(values)
    weights = observed.all(1, keepdims=True) + floor
    covariance = floor * np.eye(data.channels) + 0j
    increments = xp.diff(values, axis=0), namespace(weights).minimum(weights[1:], weights[:-1])
    if data.spacing is None:  # given points come in any order
        increments = values, weights
    for rows, shares in ((values, weights), increments):
        products = (shares * rows).T @ rows.conj()
        covariance = covariance + products / diagonal(products).mean() / 2
    return factor(covariance)


def first_background(fitter: Fitter) -> Background:
    """A Matérn with the data's variance.

    A gridded field's has a white part, and so has that of stations. So has an uneven series',
    unless estimated noise is one.
    """
    likelihood = fitter.likelihood
    data = likelihood.data
    xp = likelihood.xp
    is_grid = data.spacing is not None
    is_white_field = is_grid or data.stations > 0
    has_white = is_white_field if data.ndim > 1 else not (is_grid or fitter.learn_noise)
    knots = first_knots(data, likelihood.reach, fitter.ranges, has_white)
    omega = _places(data, knots)
    if data.stations:  # the Matérn's stretch starts where the sample correlations put it
        omega = omega * fitter.ranges / fitter.ranges[-1]
    flat = flat_coefficients(data, knots)
    modes, roughness = _modes(knots, _SITE_STIFFNESS if data.stations else 1)
    start = matern.start(data.ndim, has_white)
    extent = likelihood.reach.max()
    if data.ndim > 1:  # n points that span more than n gaps are clusters with voids between them
        extent = xp.minimum(extent, math.prod(data.record_shape))
    shape = flat * xp.exp(matern.log_spectrum(start, omega, extent)[0])
    areas = spline_areas(knots)
    root = _channel_root(data, fitter.floor) if data.channels > 1 else np.ones((1, 1))
    factors = xp.sqrt(flat / (shape @ areas))[:, None, None] * root
    freedom = np.zeros((len(flat), data.channels, 0))
    tables = _tables(likelihood, knots)
    anchor = np.outer(start, np.ones(data.channels))
    return Background(
        knots=knots,
        tables=tables,
        factors=factors,
        freedom=freedom,
        omega=omega,
        extent=extent,
        is_matern=1.0,
        anchor=anchor,
        is_anchored=np.False_,
        modes=modes,
        roughness=roughness**2,
        cost=0.0,
    )


def background_periodogram(
    data: Observations, parts: ModelState, residuals: Residuals, is_joined: Bool[Either, "q"]
) -> Inexact[Either, "F M M"]:
    """The spectrum times R: what a periodogram would be without gaps, leakage or the peaks.

    The peaks that are joined to the background stay in it, as wide as a periodogram shows them.
    """
    xp = namespace(parts)
    (knots,) = parts.model.background.knots
    size = data.channels
    weights = parts.coefficients.reshape(-1, size**2)
    widths = parts.widths[:, 0]
    widths = xp.maximum(widths, _BLUR / parts.model.reach[0])

    def spectrum(omega: Float[Either, "F"]) -> Either:
        offsets = (omega[:, None] - parts.frequencies[:, 0] + 0.5) % 1 - 0.5
        peaks = is_joined * cardinal(offsets / widths) / widths
        return xp.concatenate([spectral_values(omega, knots, True), peaks], 1) @ weights

    omega = np.fft.fftfreq(len(residuals.ratios))
    total = map_rows(xp, spectrum, omega, CHUNK_VALUES // len(weights)).reshape(-1, size, size)
    if not is_signed(data, 0):
        mirrored = total[-np.arange(len(total))].conj()
        total = (total + mirrored) / 2
        total = xp.where((omega == -0.5)[:, None, None], total[len(total) // 2 - 1].real, total)
    if size == 1:
        return total * xp.maximum(residuals.ratios, 0)
    root = inverse_factor(inverse(total))
    return adjoint(root) @ residuals.ratios @ root


class Rival(NamedTuple):
    """A background, and the parameters of its pilot and its departures that a fit starts from."""

    background: Background
    pilot: Float[Either, "p M"]
    departures: Float[Either, "m M"]
    links: Float[Either, "m M*(M-1)"]
    weight: float | None = None  # λ, if the evidence is not to choose it


def final_size(likelihood: RestrictedLikelihood, first: Background) -> tuple[int, int]:
    """The B-splines of the backgrounds that follow the first, and their pilots' directions."""
    data = likelihood.data
    if data.spacing is None or data.ndim > 1:
        return len(first.modes), 0
    count = pilot_intervals(data, int(likelihood.reach[0])) + DEGREE - (not is_signed(data, 0))
    return count, min(count, MOST_DIRECTIONS)


def on_arma(
    likelihood: RestrictedLikelihood, pilot: ArmaPilot, anchor: Float[Either, "_p M"]
) -> Rival:
    """The ARMA pilot on its own knots. The spectrum departs from it by a first-order walk."""
    data = likelihood.data
    xp = likelihood.xp
    knots = (pilot.knots,)
    modes, roughness = _modes(knots)
    powers = sharpening(data, pilot.knots, pilot.power)
    # The pilot has seen the data, so each of its parameters is charged BIC's ½ log n, less what
    # its freedom already costs in the evidence.
    charge = max(math.log(math.sqrt(len(data.values) * data.copies) / _PILOT_FREEDOM), 0)
    background = Background(
        knots=knots,
        tables=_tables(likelihood, knots),
        factors=xp.sqrt(powers)[..., None] * factor(pilot.coherence),
        freedom=_PILOT_FREEDOM * pilot.errors,
        omega=_places(data, knots),
        extent=likelihood.reach.max(),
        is_matern=0.0,
        anchor=anchor,
        is_anchored=np.True_,
        modes=modes,
        roughness=roughness,
        cost=charge * pilot.parameters,
    )
    size = data.channels
    return Rival(
        background,
        pilot=np.zeros((len(anchor) + pilot.errors.shape[-1], size)),
        departures=np.zeros((len(modes), size)),
        links=np.zeros((len(modes), size * (size - 1))),
    )


def smooth_rivals(
    likelihood: RestrictedLikelihood, arma: Rival, first: Model, old: Parameters
) -> list[Rival]:
    """Rivals on the ARMA pilot's knots: the first fit's Matérn, a power law, and flicker noise.

    All start at the first fit's spectrum.
    """
    data = likelihood.data
    xp = likelihood.xp
    own = arma.background
    knots = own.knots
    modes = own.modes
    before = first.background
    flat = np.sqrt(flat_coefficients(data, knots))[:, None, None] * before.factors[:1]
    smooth = own._replace(
        factors=flat, freedom=0 * own.freedom, is_matern=1.0, roughness=own.roughness**2, cost=0.0
    )
    known = centres_of(before.knots[0])
    wanted = centres_of(knots[0])
    departures, links = (
        modes.T @ interpolate(wanted, known, before.modes @ part)
        for part in (old.departures, old.links[: len(known)])
    )
    shape = xp.pad(old.pilot, [(0, own.freedom.shape[-1]), (0, 0)])
    logs = Model(smooth, first.peaks, first.reach).pilot_logs(shape)[0] + modes @ departures

    laws = (_power_law(likelihood, smooth, logs, links, is_flicker) for is_flicker in (False, True))
    return [Rival(smooth, shape, departures, links), *laws]


def _power_law(
    likelihood: RestrictedLikelihood,
    smooth: Background,
    logs: Float[Either, "m M"],
    links: Either,
    is_flicker: bool,
) -> Rival:
    """A power law in place of the Matérn, which starts from least squares on these logs.

    It is long memory or a trend, or if `is_flicker` about 1/f with a white part, as instruments
    have. Long memory goes on below one cycle per record, where the mean hides it. The power of the
    others would grow without bound there, so it stops at the first of the pilot's knots.
    """
    data = likelihood.data
    xp = likelihood.xp
    signed = is_signed(likelihood.data, 0)
    (knots,) = smooth.knots
    modes = smooth.modes

    def law_on(knots: Float[Either, "K"]) -> Float[Either, "m 1"]:
        """log 1/f, about its mean over the band."""
        lowest = _LOWEST_SHARE * xp.sort(abs(knots))[3 if signed else 1]
        law = -xp.log(_places(data, (knots,)) ** 2 + lowest**2) / 2
        areas = spline_areas((knots,))
        return law - areas @ law / areas.sum()

    law = law_on(knots)
    areas = spline_areas((knots,))
    shares = areas / areas.sum()
    if is_flicker:
        exponents = centres = xp.ones(logs.shape[1])
        tried = xp.asarray(_FLICKER_WHITES, law.dtype)
        misfits = logs - xp.logaddexp(law, tried[:, None, None])
        misfits = misfits - (shares @ misfits)[:, None]
        whites = tried[(shares @ misfits**2).argmin(0)]
        cost = _FLICKER_COST * logs.shape[1]
    else:
        exponents = shares @ (law * logs) / (shares @ law**2)
        centres = xp.where(exponents > _STEEPEST_MEMORY, _TREND_EXPONENT, 0)
        whites = xp.full(logs.shape[1], -np.inf)
        # A trend's variance is mostly a guess, and the channels without one get a share of it.
        cost = CLEAR * (centres > 0).any() * (1 + (centres == 0).sum())
    own = xp.where((centres > 0).any(), knots, deepened(knots, signed, likelihood.reach[0]))
    departures, links = (
        modes.T @ interpolate(centres_of(own), centres_of(knots), part)
        for part in (logs - xp.logaddexp(law * exponents, whites), modes @ links)
    )
    law = law_on(own)
    shape = xp.logaddexp(law * centres, whites)
    white_shares = xp.exp(whites - shape)
    spread = _FLICKER_SPREAD if is_flicker else _EXPONENT_SPREAD
    slopes = spread * law * (1 - white_shares), _FLICKER_WHITE_SPREAD * white_shares
    directions = np.eye(2, smooth.freedom.shape[-1])
    background = smooth._replace(
        knots=(own,),
        tables=_tables(likelihood, (own,)),
        freedom=xp.stack(slopes, -1) @ directions,
        is_matern=0.0,
        factors=smooth.factors * xp.exp(shape / 2)[:, None],
        cost=cost,
    )
    pilot = directions[0, :, None] * (exponents - centres) / _EXPONENT_SPREAD
    pilot = xp.pad(pilot, [(len(smooth.anchor), 0), (0, 0)])
    return Rival(background, pilot, departures, links, _FLICKER_WEIGHT if is_flicker else None)
