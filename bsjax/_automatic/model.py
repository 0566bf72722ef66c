"""The automatic model's spectrum, background + peaks, as a function of its parameters.

Each B-spline of the background and each peak has the coefficient T Tᴴ, where

    T = F · diag exp(logs / 2) · (I + links / √2)

for a fixed factor F and strictly lower triangular links. The background's logs are the pilot's
plus departures from it. Every parameter has an independent normal prior of mean zero.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._automatic.pilots import matern
from bsjax._likelihoods.interface import Directions, Evaluation
from bsjax._likelihoods.lags import Lags, Tables
from bsjax._linalg.algebra import softmax
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace
from bsjax._results.mixture import Mixture, lower_triangles, peak_functions, peak_table

_MEDIAN_NOISE, _NOISE_SPREAD = 0.1, 2.5  # the prior of estimated noise, the latter in its logarithm
# A line of height R over its background is this many cycles for each record wide, times R^−¼. Its
# width then moves its variance by about the square of this.
_LINE_WIDTH = 0.03
_RIGID = 1e6  # a prior precision that allows no departure
_LEVEL_SPREAD = 10.0
_PEAK_LINK_SPREAD = 1.4


def line_widths(ratios: Float[Either, "q"]) -> Float[Either, "q"]:
    """In cycles for each record, for lines with these heights R."""
    return _LINE_WIDTH * namespace(ratios).maximum(ratios, 1) ** -0.25


class Background(NamedTuple):
    """Cubic B-splines, a pilot for their coefficients, and a prior on departures from it."""

    knots: tuple[Float[Either, "_K"], ...]
    tables: Tables
    factors: Inexact[Either, "m M M"]  # they hold a pilot that was fitted beforehand
    freedom: Float[Either, "m M p"]  # directions in which that pilot may be wrong
    omega: Float[Either, "m D"]  # where the Matérn pilot is read
    extent: Float[Either, ""]  # in typical gaps: that pilot's range is expected to be its root
    is_matern: Float[Either, ""]  # 1, or 0 without it
    # A Matérn is first fitted alone. It is then made linear about those parameters, since it would
    # otherwise trade places with the departures along a curved valley.
    anchor: Float[Either, "_p M"]
    is_anchored: Bool[Either, ""]
    modes: Float[Either, "m m"]  # orthonormal patterns of departure; the first is the level
    roughness: Float[Either, "m"]  # of each mode
    cost: Float[Either, ""]  # in log-evidence, of having fitted the pilot beforehand
    # How many of the last B-splines, and of the last directions of freedom, are only `padding`.
    spare_splines: Any = 0
    spare_freedom: Any = 0


class PeakPriors(NamedTuple):
    """Where each peak was proposed, and how it fared. Under a trace some rows are unused."""

    is_used: Bool[Either, "q"]
    is_line: Bool[Either, "q"]  # whether it has the least width
    least_widths: Float[Either, "q"]  # in cycles for each record. Other widths have a median of one
    is_named: Bool[Either, "q"]
    centres: Float[Either, "q D"]
    leeway: Float[Either, "q D"]  # the prior deviation of the frequency
    factors: Inexact[Either, "q M M"]
    costs: Float[Either, "q"]  # in log-evidence, of the search
    log_evidence: Float[Either, "q"]  # against the model without it
    rival: Float[Either, "q D"]  # the likeliest other frequency, or NaN
    rival_odds: Float[Either, "q"]  # of all the others together
    is_tried: Bool[Either, "q"]  # by the move whose turn it is


class Parameters(NamedTuple):
    """What the likelihood decides. Those before the pilot's each change one part of the model."""

    departures: Float[Either, "m M"]  # by mode
    heights: Float[Either, "q M"]
    shifts: Float[Either, "q D"]
    widths: Float[Either, "q D"]
    noise: Float[Either, "_M"]  # of each channel or station; empty unless it is estimated
    pilot: Float[Either, "_p M"]  # the Matérn's, and then one for each direction of freedom
    links: Float[Either, "m+q M*(M-1)"]  # by mode, and then for each peak

    def flat(self) -> Float[Either, "P"]:
        """All in one vector."""
        return namespace(self).concatenate([part.ravel() for part in self])

    def like(self, vector: Float[Either, "P"]) -> "Parameters":
        """Undo `flat`."""
        ends = np.cumsum([part.size for part in self])
        return Parameters(
            *(vector[e - p.size : e].reshape(p.shape) for p, e in zip(self, ends, strict=True))
        )


class Model(NamedTuple):
    """A background and peaks."""

    background: Background
    peaks: PeakPriors
    reach: Float[Either, "D"]  # the record's length, as the likelihood sees it

    def origin(self, noise_groups: int) -> Parameters:
        """The parameters at their prior means, with so many variances of noise."""
        m, size, freedom = self.background.freedom.shape
        q, ndim = self.peaks.centres.shape
        pilot = freedom + len(self.background.anchor)
        links = size * (size - 1)
        shapes = (m, size), (q, size), (q, ndim), (q, ndim), (noise_groups,), (pilot, size)
        return Parameters(*map(np.zeros, [*shapes, (m + q, links)]))

    def live_count(self, like: Parameters) -> Any:
        """How many of the parameters have an effect. Under a trace some only hold room."""
        size = like.departures.shape[1]
        spare = self.background.spare_splines * size**2 + self.background.spare_freedom * size
        spare += (~self.peaks.is_used).sum() * (size**2 + 2 * like.shifts.shape[1])
        return sum(part.size for part in like) - spare

    def anchored(self, parameters: Parameters, is_due: Any) -> "Model":
        """With the Matérn made linear about these parameters, if that is due and not yet done."""
        xp = namespace(self, parameters, is_due)
        old = self.background
        anchor = xp.where(old.is_anchored, old.anchor, parameters.pilot[: len(old.anchor)])
        return self._replace(
            background=old._replace(anchor=anchor, is_anchored=old.is_anchored | is_due)
        )

    def recentred(self, parameters: Parameters) -> tuple["Model", Parameters]:
        """Centre the prior of each peak's height on that height. The spectrum does not change.

        A height has no natural scale. The first centre is a guess, which must not bias it.
        """
        xp = namespace(self, parameters)
        gains = xp.exp(SCALE_SPREAD * parameters.heights)
        widths = parameters.widths - xp.log(gains.mean(1, keepdims=True)) / (2 * SCALE_SPREAD)
        powers = diagonal(self.at(parameters).coefficients).sum(1)
        levels, heights = xp.split(powers, [len(parameters.departures)])
        ratios = heights * self.reach.prod() / xp.where(levels > 0, levels, np.inf).min()
        peaks = self.peaks._replace(
            factors=self.peaks.factors * xp.sqrt(gains)[:, None], least_widths=line_widths(ratios)
        )
        widths = xp.where(peaks.is_line[:, None], 0, widths)
        return self._replace(peaks=peaks), parameters._replace(heights=0 * gains, widths=widths)

    def precisions(self, like: Parameters, weights: Float[Either, "groups"]) -> Parameters:
        """The priors', given λ for each channel's power and then one for all links."""
        xp = namespace(self, weights)
        m, size = like.departures.shape
        level = (np.arange(m) == 0) / ((m - self.background.spare_splines) * _LEVEL_SPREAD**2)
        roughness = xp.where(
            self.background.is_anchored, self.background.roughness, _RIGID * (level == 0)
        )
        by_mode = roughness[:, None] * weights + level[:, None]
        links = xp.concatenate([by_mode[:, -1], np.full(len(like.heights), _PEAK_LINK_SPREAD**-2)])
        return Parameters(*(np.ones(part.shape) for part in like))._replace(
            departures=by_mode[:, :size],
            widths=xp.where(self.peaks.is_line[:, None], _RIGID, np.ones(like.widths.shape)),
            links=xp.broadcast_to(links[:, None], like.links.shape),
        )

    def pilot_logs(
        self, pilot: Float[Either, "p M"]
    ) -> tuple[Float[Either, "m M"], Float[Either, "m M p"]]:
        """What the pilot's parameters add to the background's logs, and the derivatives of that."""
        xp = namespace(self, pilot)
        background = self.background
        count = len(self.background.anchor)
        anchor = xp.where(background.is_anchored, background.anchor, pilot[:count])
        parts = [matern.log_spectrum(own, background.omega, background.extent) for own in anchor.T]
        logs, slopes = (background.is_matern * xp.stack(p, 1) for p in zip(*parts, strict=True))
        slopes = xp.concatenate([slopes, background.freedom], -1)
        offsets = xp.concatenate([pilot[:count] - anchor, pilot[count:]])
        return logs + (slopes * offsets.T).sum(-1), slopes

    def at(self, parameters: Parameters) -> "ModelState":
        """The spectrum's parts."""
        xp = namespace(self, parameters)
        background = self.background
        peaks = self.peaks
        m, size = parameters.departures.shape
        logs, slopes = self.pilot_logs(parameters.pilot)
        logs = [logs + background.modes @ parameters.departures, SCALE_SPREAD * parameters.heights]
        links = xp.concatenate([background.modes @ parameters.links[:m], parameters.links[m:]])
        factors = xp.concatenate([background.factors, peaks.is_used[:, None, None] * peaks.factors])
        # The likelihood sees a line's height times its squared width. That product has the prior,
        # or the height would pay for a line that is purer than expected.
        log_widths = (
            SCALE_SPREAD * parameters.widths - xp.log(xp.exp(logs[1]).mean(1, keepdims=True)) / 2
        )
        medians = xp.where(peaks.is_line, peaks.least_widths, 1.0)
        return ModelState(
            model=self,
            scaled=factors * xp.exp(xp.concatenate(logs) / 2)[:, None],
            mixing=np.eye(size) + lower_triangles(links, size),
            pilot_slopes=slopes,
            frequencies=peaks.centres + peaks.leeway * parameters.shifts,
            widths=medians[:, None] * xp.exp(log_widths) / self.reach,
            shares=softmax(logs[1]),
            noise=_MEDIAN_NOISE * xp.exp(_NOISE_SPREAD * parameters.noise),
        )


class ModelState(NamedTuple):
    """The model at some parameters. The coefficients are the background's and then the peaks'."""

    model: Model
    scaled: Inexact[Either, "m+q M M"]  # F · diag exp(logs / 2)
    mixing: Inexact[Either, "m+q M M"]  # I + links / √2
    pilot_slopes: Float[Either, "m M p"]  # of the logs
    frequencies: Float[Either, "q D"]
    widths: Float[Either, "q D"]  # a peak's knots are this far apart
    shares: Float[Either, "q M"]  # of each height in narrowing a peak
    noise: Float[Either, "_M"]

    @property
    def mixture(self) -> Mixture:
        """The spectrum alone."""
        knots = self.model.background.knots
        return Mixture(
            knots=knots,
            scaled=self.scaled,
            mixing=self.mixing,
            frequencies=self.frequencies,
            widths=self.widths,
        )

    @property
    def coefficients(self) -> Inexact[Either, "m+q M M"]:
        """The mixture's."""
        return self.mixture.coefficients

    def touches(self) -> Bool[Either, "q q"]:
        """Whether each peak lies within one cycle for each record of each other one."""
        apart = abs(self.frequencies[:, None] - self.frequencies)
        apart = (apart - 2 * (self.widths[:, None] + self.widths)) * self.model.reach
        return (apart < 1).all(-1) & self.model.peaks.is_used & ~np.eye(len(apart), dtype=bool)

    def peak_tables(self, lags: Lags) -> Tables:
        """The peaks' functions, in the form of the background's."""
        is_even = self.model.background.tables[0].dtype.kind == "f"
        reach = (abs(self.frequencies) + 2 * self.widths).max(0, initial=0)
        xp = namespace(self.frequencies, lags)
        return tuple(
            lags.table(
                axis, functools.partial(peak_table, centres, widths, is_even), reach[axis], xp
            )
            for axis, (centres, widths) in enumerate(
                zip(self.frequencies.T, self.widths.T, strict=True)
            )
        )

    def acf(self, lags: Lags, peaks: Tables) -> Inexact[Either, "L M M"]:
        """The ACF, of which a real process takes the real part."""
        q, ndim = self.widths.shape
        size = self.scaled.shape[-1]
        m = len(self.pilot_slopes)
        weights = self.coefficients.reshape(-1, size**2)
        total = lags.combine(self.model.background.tables, weights[:m])
        if q:
            spread = np.arange(q**ndim)[:, None] == np.ravel_multi_index(
                [range(q)] * ndim, (q,) * ndim
            )
            total = total + lags.combine(tuple(t[:, :q] for t in peaks), spread @ weights[m:])
        return total.reshape(-1, size, size)

    def spreads(self) -> Float[Either, "J"]:
        """How far one unit of a parameter moves along each of the mixture's changes."""
        m, size, _ = self.pilot_slopes.shape
        q, ndim = self.widths.shape
        logs = np.repeat([1, SCALE_SPREAD], [m * size, q * size])
        widths = [SCALE_SPREAD] * (q * ndim)
        return namespace(self).concatenate(
            [logs, self.model.peaks.leeway.ravel(), np.array(widths)]
        )

    def changes(self) -> tuple[np.ndarray, Inexact[Either, "J M M"]]:
        """The mixture's, in units of the parameters; and then those of any estimated noise."""
        mixture = self.mixture
        size = self.scaled.shape[-1]
        sites, channels = np.divmod(np.arange(len(self.noise)), size)
        units = np.eye(size)[channels]
        functions, matrices = mixture.changes()
        white = math.prod(mixture.sizes())
        by_noise = _NOISE_SPREAD * self.noise[:, None, None] * units[:, None] * units[..., None]
        return (
            np.append(functions, white + sites),
            namespace(self).concatenate([self.spreads()[:, None, None] * matrices, by_noise]),
        )

    def directions(self, peaks: Tables) -> Directions:
        """`changes`, and with channels one more for each coefficient, in which all links move."""
        xp = namespace(self)
        size = self.scaled.shape[-1]
        functions, matrices = self.changes()
        pairs = zip(self.model.background.tables, peaks, strict=True)
        tables = tuple(xp.concatenate(pair, 1) if pair[1].size else pair[0] for pair in pairs)
        if size > 1:
            signs = np.random.default_rng(0).choice([-1, 1], size * (size - 1))
            functions = np.append(functions, self.mixture.places())
            matrices = xp.concatenate(
                [matrices, self.mixture.link_changes(signs / len(signs) ** 0.5)]
            )
        return Directions(tables, functions, matrices)

    def pulled(self, slopes: Float[Either, "J *rest"]) -> Float[Either, "P *rest"]:
        """From slopes along `changes` to those in all parameters but the links."""
        xp = namespace(self, slopes)
        m, size, _ = self.pilot_slopes.shape
        q, ndim = self.widths.shape
        rest = slopes.shape[1:]
        ends = np.cumsum([m * size, q * size, q * ndim, q * ndim])
        logs, heights, shifts, widths, noise = xp.split(slopes.reshape(len(slopes), -1), ends)
        count = logs.shape[-1]
        logs = logs.reshape(m, size, -1)
        by_mode = self.model.background.modes.T @ logs.reshape(m, -1)
        by_pilot = (xp.moveaxis(self.pilot_slopes, 0, -1) @ logs.swapaxes(0, 1)).swapaxes(0, 1)
        narrowing = widths.reshape(q, ndim, count).sum(1) / 2
        parts = (
            by_mode,
            heights - narrowing.repeat(size, 0) * self.shares.reshape(-1, 1),
            shifts,
            widths,
            noise,
            by_pilot,
        )
        return xp.concatenate([part.reshape(-1, count) for part in parts]).reshape(-1, *rest)

    def pushed(self, step: Parameters) -> Float[Either, "m M"]:
        """The change in the background's logs, to first order."""
        by_pilot = (self.pilot_slopes * step.pilot.T).sum(-1)
        return self.model.background.modes @ step.departures + by_pilot

    def links_by_mode(self, slopes: Float[Either, "m+q *rest"]) -> Float[Either, "m+q *rest"]:
        """From slopes in each coefficient's links to those in the parameters."""
        xp = namespace(self, slopes)
        modes = self.model.background.modes
        return xp.concatenate([modes.T @ slopes[: len(modes)], slopes[len(modes) :]])

    def gradient(self, lags: Lags, peaks: Tables, at: Evaluation) -> Float[Either, "P"]:
        """The likelihood's, in the flat parameters."""
        xp = namespace(self, at.slope)
        size = self.scaled.shape[-1]
        q, ndim = self.widths.shape
        slope = at.slope.reshape(-1, size**2).conj()
        m = len(self.pilot_slopes)
        sums = [lags.contract(self.model.background.tables, slope)]
        if q:
            places = peak_functions(q, [3 * q] * ndim, [0] * ndim)
            own = lags.contract(peaks, slope)
            sums += [own[part.T.ravel()] for part in np.split(places, [1, 1 + ndim])]
        noise = xp.outer(at.noise_slope[: len(self.noise)], np.eye(size))
        sums = xp.concatenate([*sums, noise]).reshape(-1, size, size)
        repeated = xp.concatenate([sums[: m + q].repeat(size, 0), sums[m + q :]])
        slopes = self.pulled((repeated * self.changes()[1]).real.sum((1, 2)))
        if size == 1:
            return slopes
        by_coefficient = sums[: m + q].conj() + sums[: m + q].swapaxes(1, 2)
        by_link: Any = adjoint(self.scaled) @ by_coefficient @ self.scaled @ self.mixing
        by_link = by_link[:, *np.tril_indices(size, -1)] / math.sqrt(2)
        by_link = self.links_by_mode(xp.concatenate([by_link.real, by_link.imag], 1))
        return xp.concatenate([slopes, by_link.ravel()])
