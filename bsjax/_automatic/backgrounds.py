"""The backgrounds (smooth parts of the spectrum, without peaks) that the automatic fit compares.

Each is a spline made of a pilot and departures from it:

    log coefficients = log pilot + Jθ + z,        θ ~ N(0, I),        −2 log p(z) = λ zᵀPᵈz

The *pilot* is the parametric spectrum that the spline is shrunk toward, and J is its Jacobian in
its own parameters θ, which lets those move. P sums squared differences between neighbouring
B-splines, so the departure z is a random walk of order d, under the smoothing weight λ. Little data
give the pilot, and much data give whatever is there. The pilots are:

- A Matérn, for all data, with d = 2.
- An average of ARMA models, for a gridded series, with d = 1. When the user fixes λ it is the only
  pilot of such a series, so a large λ gives that pilot.
- A power law for long memory or a trend, for a gridded series, with d = 2.
- Flicker (1/f) noise plus white noise, for a gridded series. It competes without departures.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._automatic.knots import (
    centres_of,
    extended_toward_zero,
    first_knots,
    flat_coefficients,
    interpolating_coefficients,
    is_signed,
    pilot_intervals,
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

# The prior standard deviation of the ARMA pilot's parameters, in their standard errors. It lets the
# likelihood undo an error of the pilot's Whittle fit.
_PILOT_FREEDOM = 4.0
# A power law levels off below this fraction of the first knot above zero. At that frequency it has
# about its mean over the first B-spline.
_LOWEST_SHARE = 0.3
# The prior of a power law's exponent is a mixture of two normals with this standard deviation:
# about 0 for long memory, and about a random walk's 2 for a trend. A fit uses only the one that
# dominates at its starting exponent, and they cross at 1.
_EXPONENT_SPREAD, _STEEPEST_MEMORY, _TREND_EXPONENT = 0.35, 1.0, 2.0
# The prior standard deviation of flicker noise's exponent about 1, and a λ that allows no
# departures. With more freedom, flicker noise would pass for any red spectrum.
_FLICKER_SPREAD, _FLICKER_WEIGHT = 0.2, 1e6
# The log levels that are tried for the white part of flicker noise, against the band's mean log of
# 1/f. The best one is the centre of a prior with unit standard deviation.
_FLICKER_WHITES = np.arange(-3.0, 6, 0.5)
# For stations, differences in space weigh this many times as much in P as those in time, and the
# penalty is P². A long record measures each pair of sites far better than stationarity holds. A
# spectrum that was as free in space as in time would fit each pair's quirks, and then predict badly
# at a new site.
_SITE_STIFFNESS = 30.0


def _modes(
    knots: tuple[Either, ...], stiffness: float = 1.0
) -> tuple[Float[np.ndarray, "m m"], Float[np.ndarray, "m"]]:
    """Diagonalise the penalty on squared differences between neighbouring B-spline coefficients.

    Returns its eigenvectors, which are products of cosines, and its eigenvalues. Differences along
    every axis but the first are weighted by `stiffness`.
    """
    vectors: list[np.ndarray] = []
    values: list[np.ndarray] = []
    for count in (len(axis_knots) - DEGREE - 1 for axis_knots in knots):
        cosines = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
        vectors.append(cosines / np.linalg.norm(cosines, axis=0))
        weight = stiffness if values else 1
        values.append(weight * (2 - 2 * np.cos(np.pi * np.arange(count) / count)))
    return functools.reduce(np.kron, vectors), functools.reduce(np.add.outer, values).ravel()


def _tables(likelihood: RestrictedLikelihood, knots: tuple[Either, ...]) -> Tables:
    """Tabulate the Fourier transform of each axis's B-splines at the likelihood's lags."""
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


def _pilot_frequencies(data: Observations, knots: tuple[Either, ...]) -> Float[Either, "m D"]:
    """Return the frequency at which each B-spline evaluates the pilot.

    The pilot is the parametric spectrum that the smooth spline is shrunk toward. The frequencies
    are the Greville points ω (knot averages). On a grid they become sin(πω) / π, so that the Matérn
    spectrum 1 / (κ² + ω²), with corner frequency κ, turns into exactly an AR(1) spectrum.
    """
    xp = namespace(knots)
    omega = xp.stack(xp.meshgrid(*map(centres_of, knots), indexing="ij"), -1).reshape(
        -1, len(knots)
    )
    return omega if data.spacing is None else xp.sin(np.pi * omega) / np.pi


def _channel_root(data: Observations, jitter: Any) -> Inexact[Either, "M M"]:
    """Return the Cholesky factor of a starting covariance between the channels.

    It is the sample covariance of the fully observed rows, scaled to a mean variance of one, plus
    `jitter` on the diagonal. On a grid it is averaged with that of the first differences, since a
    trend can dominate the values. Without the differences, three fits of mixed autoregressions
    ended 1 to 18 lower in log-likelihood.
    """
    values, observed, _ = data.rows()
    xp = namespace(values)
    weights = observed.all(1, keepdims=True) + jitter
    covariance = jitter * np.eye(data.channels) + 0j
    increments = xp.diff(values, axis=0), namespace(weights).minimum(weights[1:], weights[:-1])
    if data.spacing is None:  # scattered points have no order, and so no increments
        increments = values, weights
    for rows, shares in ((values, weights), increments):
        products = (shares * rows).T @ rows.conj()
        covariance = covariance + products / diagonal(products).mean() / 2
    return factor(covariance)


def first_background(fitter: Fitter) -> Background:
    """Build the smooth spectrum that the model search starts from: a Matérn with the data's power.

    The Matérn gets an added white part for gridded fields, for stations, and for unevenly sampled
    series whose noise is not estimated. The Matérn is the pilot: the parametric spectrum that the
    spline is shrunk toward.
    """
    likelihood = fitter.likelihood
    data = likelihood.data
    xp = likelihood.xp
    is_grid = data.spacing is not None
    is_white_field = is_grid or data.stations > 0
    has_white = is_white_field if data.ndim > 1 else not (is_grid or fitter.learn_noise)
    knots = first_knots(data, likelihood.reach, fitter.ranges, has_white)
    omega = _pilot_frequencies(data, knots)
    if data.stations:  # start the Matérn's anisotropy at the ranges of the sample correlations
        omega = omega * fitter.ranges / fitter.ranges[-1]
    flat = flat_coefficients(data, knots)
    modes, roughness = _modes(knots, _SITE_STIFFNESS if data.stations else 1)
    start = matern.start(data.ndim, has_white)
    extent = likelihood.reach.max()
    if data.ndim > 1:
        # n points that span over n typical gaps lie in clusters. The range is expected within one.
        extent = xp.minimum(extent, math.prod(data.record_shape))
    shape = flat * xp.exp(matern.log_spectrum(start, omega, extent)[0])
    areas = spline_areas(knots)
    root = _channel_root(data, fitter.jitter) if data.channels > 1 else np.ones((1, 1))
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
    data: Observations, state: ModelState, residuals: Residuals, is_joined: Bool[Either, "q"]
) -> Inexact[Either, "F M M"]:
    """Estimate a gridded series' periodogram as it would be without gaps, leakage or the peaks.

    It is the model's smooth background spectrum times the periodogram of the whitened residuals,
    and is what a new ARMA pilot (the parametric spectrum that the background is shrunk toward) is
    fitted to. The peaks that `is_joined` marks are added to the background first, each widened to
    at least the periodogram's resolution.
    """
    xp = namespace(state)
    (knots,) = state.model.background.knots
    size = data.channels
    weights = state.coefficients.reshape(-1, size**2)
    widths = xp.maximum(state.widths[:, 0], 1 / state.model.reach[0])

    def spectrum(omega: Float[Either, "F"]) -> Either:
        offsets = (omega[:, None] - state.frequencies[:, 0] + 0.5) % 1 - 0.5
        peaks = is_joined * cardinal(offsets / widths) / widths
        return xp.concatenate([spectral_values(omega, knots, True), peaks], 1) @ weights

    omega = np.fft.fftfreq(len(residuals.ratios))
    total = map_rows(xp, spectrum, omega, CHUNK_VALUES // len(weights)).reshape(-1, size, size)
    if not is_signed(data, 0):
        # Make the spectrum symmetric, and give the Nyquist frequency its neighbour's value.
        mirrored = total[-np.arange(len(total))].conj()
        total = (total + mirrored) / 2
        total = xp.where((omega == -0.5)[:, None, None], total[len(total) // 2 - 1].real, total)
    if size == 1:
        return total * xp.maximum(residuals.ratios, 0)
    root = inverse_factor(inverse(total))
    return adjoint(root) @ residuals.ratios @ root


class Rival(NamedTuple):
    """An alternative background (the spectrum's smooth part) for the model search to try.

    It also holds the starting values of three groups of parameters: those of the `pilot` (the
    parametric spectrum that the background is shrunk toward), the `departures` from the pilot, and
    the `links` that couple the channels. `weight` may fix the smoothing weight.
    """

    background: Background
    pilot: Float[Either, "p M"]
    departures: Float[Either, "m M"]
    links: Float[Either, "m M*(M-1)"]
    weight: float | None = None  # a fixed smoothing weight λ, or None for the usual choice


def final_size(likelihood: RestrictedLikelihood, first: Background) -> tuple[int, int]:
    """Return the array sizes that the model search must reserve for the spectrum's smooth part.

    That part is called the background. The sizes are its numbers of B-splines and of adjustable
    ARMA parameters, which a JAX trace must know in advance. For a gridded series they are those of
    the usual ARMA-based background. Other data keep the B-splines of `first`, the starting Matérn
    background, and have no ARMA parameters.
    """
    data = likelihood.data
    if data.spacing is None or data.ndim > 1:
        return len(first.modes), 0
    count = pilot_intervals(data, int(likelihood.reach[0])) + DEGREE - (not is_signed(data, 0))
    return count, min(count, MOST_DIRECTIONS)


def on_arma(
    likelihood: RestrictedLikelihood, pilot: ArmaPilot, anchor: Float[Either, "_p M"]
) -> Rival:
    """Build a candidate background (the spectrum's smooth part) on the knots of an ARMA `pilot`.

    The pilot is the parametric spectrum that the background is shrunk toward. The log B-spline
    coefficients may depart from it, under a first-order random-walk prior. The candidate's log
    evidence gets a BIC-like penalty for the ARMA parameters. `anchor` holds Matérn parameters,
    which are unused here but give all backgrounds the same array shapes.
    """
    data = likelihood.data
    xp = likelihood.xp
    knots = (pilot.knots,)
    modes, roughness = _modes(knots)
    powers = interpolating_coefficients(data, pilot.knots, pilot.power)
    # The pilot was fitted to these data, so each of its parameters is charged BIC's ½ log n, less
    # what its prior already costs in Laplace's evidence.
    charge = max(math.log(math.sqrt(len(data.values) * data.copies) / _PILOT_FREEDOM), 0)
    background = Background(
        knots=knots,
        tables=_tables(likelihood, knots),
        factors=xp.sqrt(powers)[..., None] * factor(pilot.coherence),
        freedom=_PILOT_FREEDOM * pilot.errors,
        omega=_pilot_frequencies(data, knots),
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
    """Build three alternatives to the ARMA-based background (the spectrum's smooth part) `arma`.

    They are based on a Matérn, a power law and flicker noise, in that order. All have as many
    B-splines as `arma`. They start near the spectrum of `first`, the Matérn-based model that the
    search began with, at its fitted parameters `old`.
    """
    data = likelihood.data
    xp = likelihood.xp
    template = arma.background
    knots = template.knots
    modes = template.modes
    before = first.background
    flat = np.sqrt(flat_coefficients(data, knots))[:, None, None] * before.factors[:1]
    smooth = template._replace(
        factors=flat,
        freedom=0 * template.freedom,
        is_matern=1.0,
        roughness=template.roughness**2,
        cost=0.0,
    )
    old_centres = centres_of(before.knots[0])
    new_centres = centres_of(knots[0])
    departures, links = (
        modes.T @ interpolate(new_centres, old_centres, before.modes @ part)
        for part in (old.departures, old.links[: len(old_centres)])
    )
    shape = xp.pad(old.pilot, [(0, template.freedom.shape[-1]), (0, 0)])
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
    """Build a candidate background (the spectrum's smooth part) that is based on a power law.

    The law starts from a least-squares fit to `logs`, a log spectrum at each B-spline of the
    background `smooth`. The result is a copy of `smooth` with a power law in place of its Matérn.
    The law models long memory or a trend, or, if `is_flicker`, roughly 1/f noise plus white noise.
    `links` holds the starting values of the parameters that couple the channels.

    For long memory (a spectrum no steeper than 1/f), some knots are moved below one cycle per
    record, where the estimated mean absorbs the power. A trend's or flicker noise's variance would
    grow without bound there, so they keep the knots of `smooth`.
    """
    data = likelihood.data
    xp = likelihood.xp
    signed = is_signed(likelihood.data, 0)
    (knots,) = smooth.knots
    modes = smooth.modes

    def law_on(knots: Float[Either, "K"]) -> Float[Either, "m 1"]:
        """Return log 1/f at each B-spline's centre frequency f, less its mean over the band.

        It levels off below the lowest positive knot, so that it is finite at zero.
        """
        lowest = _LOWEST_SHARE * xp.sort(abs(knots))[3 if signed else 1]
        law = -xp.log(_pilot_frequencies(data, (knots,)) ** 2 + lowest**2) / 2
        areas = spline_areas((knots,))
        return law - areas @ law / areas.sum()

    law = law_on(knots)
    areas = spline_areas((knots,))
    shares = areas / areas.sum()
    if is_flicker:
        # Start at the exponent 1, with the white level that fits best up to a constant.
        exponents = centres = xp.ones(logs.shape[1])
        tried = xp.asarray(_FLICKER_WHITES, law.dtype)
        misfits = logs - xp.logaddexp(law, tried[:, None, None])
        misfits = misfits - (shares @ misfits)[:, None]
        whites = tried[(shares @ misfits**2).argmin(0)]
        cost = 0.0
    else:
        exponents = shares @ (law * logs) / (shares @ law**2)
        centres = xp.where(exponents > _STEEPEST_MEMORY, _TREND_EXPONENT, 0)
        whites = xp.full(logs.shape[1], -np.inf)
        # A trend has prior odds of e⁻³. Its variance is mostly a guess, which spills into the
        # channels without a trend, so each of those costs as much again.
        cost = CLEAR * (centres > 0).any() * (1 + (centres == 0).sum())
    new_knots = xp.where(
        (centres > 0).any(), knots, extended_toward_zero(knots, signed, likelihood.reach[0])
    )
    departures, links = (
        modes.T @ interpolate(centres_of(new_knots), centres_of(knots), part)
        for part in (logs - xp.logaddexp(law * exponents, whites), modes @ links)
    )
    # Linearise the law in its exponent and its white level, which become the pilot's parameters.
    law = law_on(new_knots)
    shape = xp.logaddexp(law * centres, whites)
    white_shares = xp.exp(whites - shape)
    spread = _FLICKER_SPREAD if is_flicker else _EXPONENT_SPREAD
    slopes = spread * law * (1 - white_shares), white_shares
    directions = np.eye(2, smooth.freedom.shape[-1])
    background = smooth._replace(
        knots=(new_knots,),
        tables=_tables(likelihood, (new_knots,)),
        freedom=xp.stack(slopes, -1) @ directions,
        is_matern=0.0,
        factors=smooth.factors * xp.exp(shape / 2)[:, None],
        cost=cost,
    )
    pilot = directions[0, :, None] * (exponents - centres) / _EXPONENT_SPREAD
    pilot = xp.pad(pilot, [(len(smooth.anchor), 0), (0, 0)])
    return Rival(background, pilot, departures, links, _FLICKER_WEIGHT if is_flicker else None)
