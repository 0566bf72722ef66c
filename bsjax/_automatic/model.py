"""The automatic model's spectrum, a smooth background plus peaks, as a function of its parameters.

    S(ω) = Σ_i c_i B_i(ω) + Σ_k h_k b((ω − f_k) / w_k) / w_k

The first sum is the background, of cubic B-splines. The second is the peaks: b is the cubic
B-spline on the knots −2 … 2, so peak k has the ACF h sinc⁴(wτ) cos 2πfτ. A *line* is a peak whose
width is held at a tiny value. In a field both sums are of products over the axes. Peaks are not
tilted, so the tails of a thin tilted ridge may become a row of them.

With M channels each coefficient c_i or h_k is the matrix T Tᴴ, where

    T = F · diag exp(logs / 2) · (I + links / √2)

F is a fixed factor, and the *links* are strictly lower triangular and couple the channels. The
background's logs are those of a *pilot* (the parametric spectrum that the background is shrunk
toward), plus smooth *departures* from it, which a smoothing weight λ penalises (see `backgrounds`).
Each channel has its own pilot and λ, and all links share one more λ. Every parameter has an
independent normal prior of mean zero.

In shapes, m counts the B-splines, q the peaks, D the axes, L the lags and P the parameters.
Frequencies are in cycles per typical gap, unless they are said to be in cycles per record.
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

# The prior median of estimated noise, as a fraction of the data's variance. It lies between the
# noise of clean and of noisy surveys.
_MEDIAN_NOISE = 0.1
# A line that is R times as high as its background has a width of this times R^−¼, in cycles per
# record. The width then changes its estimated variance by about the square of this, or 0.1%.
_LINE_WIDTH = 0.03
# A prior precision that holds a parameter at zero, and that float32 can still solve with.
_RIGID = 1e6
# The prior standard deviation of the background's mean log power. This prior is all but flat,
# because the data's variance says little of that mean when peaks or a trend hold most of it.
_LEVEL_SPREAD = 10.0
# The prior standard deviation of a peak's links, which is wide enough to let a line be coherent.
# With 1 here, gaps in an EEG were filled with a sixth more squared error.
_PEAK_LINK_SPREAD = 1.4


def line_widths(ratios: Float[Either, "q"]) -> Float[Either, "q"]:
    """Return the fixed widths of spectral lines `ratios` times as high as the smooth spectrum.

    A line (a sinusoid) is modelled as a peak far narrower than the record can resolve, and a higher
    line is made narrower still. The widths are knot spacings, in cycles per record.
    """
    return _LINE_WIDTH * namespace(ratios).maximum(ratios, 1) ** -0.25


class Background(NamedTuple):
    """The smooth part of the automatic model's spectrum, without its peaks: a cubic spline.

    It holds what stays fixed during a fit: the knots, the pilot (the parametric spectrum, such as a
    Matérn or ARMA one, that the spline is shrunk toward), and the smoothness prior on departures of
    the log coefficients from the pilot.
    """

    knots: tuple[Float[Either, "_K"], ...]
    tables: Tables  # each axis's B-splines, transformed to the likelihood's lags
    factors: Inexact[Either, "m M M"]  # fixed factors F, which hold any pilot fitted earlier
    # The change in the log coefficients per unit of each parameter of that pilot.
    freedom: Float[Either, "m M p"]
    omega: Float[Either, "m D"]  # the frequency at which each B-spline evaluates the Matérn
    # The record's length in typical gaps. The Matérn's prior range is the square root of this.
    extent: Float[Either, ""]
    is_matern: Float[Either, ""]  # 1 if the pilot includes a Matérn, and otherwise 0
    # A Matérn is first fitted alone, and then linearised about the parameters that it reached, its
    # anchor. It would otherwise trade off against the departures along a curved valley.
    anchor: Float[Either, "_p M"]
    is_anchored: Bool[Either, ""]  # whether the Matérn has been linearised
    modes: Float[Either, "m m"]  # orthonormal patterns of departure; the first is constant
    roughness: Float[Either, "m"]  # each mode's prior precision when λ is 1
    cost: Float[Either, ""]  # the log evidence charged for having chosen the pilot from the data
    # How many of the last B-splines, and of the last columns of `freedom`, only pad the arrays.
    spare_splines: Any = 0
    spare_freedom: Any = 0


class PeakPriors(NamedTuple):
    """The priors of a model's spectral peaks and the search's findings on them, a row per peak.

    The priors are on each peak's frequency, width and covariance between channels. The findings are
    its log evidence, and how its alias frequencies compared with it. Under a JAX trace the number
    of rows is fixed, and some are unused.
    """

    is_used: Bool[Either, "q"]
    is_line: Bool[Either, "q"]  # whether its width is held at `least_widths`
    # The width that it has as a line, in cycles per record. A free width has a prior median of one.
    least_widths: Float[Either, "q"]
    is_named: Bool[Either, "q"]  # whether the user asked for it in `periods`
    centres: Float[Either, "q D"]  # the prior mean of its frequency
    leeway: Float[Either, "q D"]  # the prior standard deviation of its frequency
    factors: Inexact[Either, "q M M"]  # a square root of its prior median covariance
    costs: Float[Either, "q"]  # the log evidence charged for having searched for it
    log_evidence: Float[Either, "q"]  # the log Bayes factor against the model without it
    rival: Float[Either, "q D"]  # the likeliest alias of its frequency, or NaN
    rival_odds: Float[Either, "q"]  # the summed odds of all the aliases that were tried
    is_tried: Bool[Either, "q"]  # whether the current move has tried it in this turn


class Parameters(NamedTuple):
    """The automatic model's free parameters, each with a normal prior of mean zero.

    The spectrum's smooth part is a spline that is shrunk toward a parametric spectrum, the pilot.
    `pilot` holds that spectrum's parameters, and `departures` the spline's from it. The peaks have
    log `heights`, frequency `shifts` and log `widths`. `noise` holds the log noise variances, and
    `links` couples the channels.
    """

    # Order matters: the fields before `pilot` line up with `ModelState.changes`.
    departures: Float[Either, "m M"]  # of the background's logs from the pilot's, by mode
    heights: Float[Either, "q M"]  # the peaks' log heights, in prior standard deviations
    shifts: Float[Either, "q D"]  # the peaks' frequency offsets, in the same units
    widths: Float[Either, "q D"]  # the peaks' log widths, in the same units
    noise: Float[Either, "_M"]  # the log noise of each group; empty unless it is estimated
    pilot: Float[Either, "_p M"]  # the Matérn's, then one per column of `Background.freedom`
    links: Float[Either, "m+q M*(M-1)"]  # the background's by mode, and then each peak's

    def flat(self) -> Float[Either, "P"]:
        """Concatenate all the parameters into one vector."""
        return namespace(self).concatenate([part.ravel() for part in self])

    def like(self, vector: Float[Either, "P"]) -> "Parameters":
        """Split a flat vector into `Parameters` with the same shapes as these. It undoes `flat`."""
        ends = np.cumsum([part.size for part in self])
        return Parameters(
            *(vector[e - p.size : e].reshape(p.shape) for p, e in zip(self, ends, strict=True))
        )


class Model(NamedTuple):
    """The structure and priors of one candidate spectrum: a smooth background plus a set of peaks.

    It also holds the record's length, `reach`. The values of the parameters are kept apart, in
    `Parameters`.
    """

    background: Background
    peaks: PeakPriors
    reach: Float[Either, "D"]  # the record's length, as the likelihood sees it

    def origin(self, noise_groups: int) -> Parameters:
        """Return all-zero parameters (the prior means), with `noise_groups` noise variances."""
        m, size, freedom = self.background.freedom.shape
        q, ndim = self.peaks.centres.shape
        pilot = freedom + len(self.background.anchor)
        links = size * (size - 1)
        shapes = (m, size), (q, size), (q, ndim), (q, ndim), (noise_groups,), (pilot, size)
        return Parameters(*map(np.zeros, [*shapes, (m + q, links)]))

    def live_count(self, template: Parameters) -> Any:
        """Count the parameters that affect the spectrum, leaving out padding and unused peaks.

        `template` gives the parameters' shapes.
        """
        size = template.departures.shape[1]
        spare = self.background.spare_splines * size**2 + self.background.spare_freedom * size
        spare += (~self.peaks.is_used).sum() * (size**2 + 2 * template.shifts.shape[1])
        return sum(part.size for part in template) - spare

    def anchored(self, parameters: Parameters, should_anchor: Any) -> "Model":
        """Linearise the smooth spectrum's log Matérn about `parameters`, if `should_anchor`.

        The spectrum's smooth part is a Matérn plus a spline correction. Their parameters trade off
        along a curved valley in the log posterior, which linearising straightens. Until then the
        correction is held to a constant. A Matérn that is already linearised stays as it is.
        """
        xp = namespace(self, parameters, should_anchor)
        old = self.background
        anchor = xp.where(old.is_anchored, old.anchor, parameters.pilot[: len(old.anchor)])
        return self._replace(
            background=old._replace(anchor=anchor, is_anchored=old.is_anchored | should_anchor)
        )

    def recentred(self, parameters: Parameters) -> tuple["Model", Parameters]:
        """Centre the prior of each spectral peak's height on the height that `parameters` give it.

        A height has no natural scale, so the prior's first centre is a guess that must not bias the
        estimate. Returns the new model and parameters. They give the same spectrum, except that the
        tiny fixed width of each spectral line (a sinusoid) is reset to suit its height.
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

    def precisions(self, template: Parameters, weights: Float[Either, "groups"]) -> Parameters:
        """Return the prior precision (1 / variance) of every parameter, shaped like `template`.

        `weights` holds the smoothing weight λ of each channel's log spectrum, and then with several
        channels one for all the parameters that couple them.
        """
        xp = namespace(self, weights)
        m, size = template.departures.shape
        level = (np.arange(m) == 0) / ((m - self.background.spare_splines) * _LEVEL_SPREAD**2)
        # While the Matérn is fitted alone, only the overall level may depart from it.
        roughness = xp.where(
            self.background.is_anchored, self.background.roughness, _RIGID * (level == 0)
        )
        by_mode = roughness[:, None] * weights + level[:, None]
        links = xp.concatenate(
            [by_mode[:, -1], np.full(len(template.heights), _PEAK_LINK_SPREAD**-2)]
        )
        return Parameters(*(np.ones(part.shape) for part in template))._replace(
            departures=by_mode[:, :size],
            widths=xp.where(self.peaks.is_line[:, None], _RIGID, np.ones(template.widths.shape)),
            links=xp.broadcast_to(links[:, None], template.links.shape),
        )

    def pilot_logs(
        self, pilot: Float[Either, "p M"]
    ) -> tuple[Float[Either, "m M"], Float[Either, "m M p"]]:
        """Return the pilot's part of the B-splines' log coefficients, and its Jacobian in `pilot`.

        The pilot is the parametric spectrum (Matérn, ARMA, power law or flicker noise) that the
        smooth spline is shrunk toward, and `pilot` holds its parameters. The results have the
        shapes (B-splines, channels) and (B-splines, channels, parameters).
        """
        xp = namespace(self, pilot)
        background = self.background
        count = len(self.background.anchor)
        anchor = xp.where(background.is_anchored, background.anchor, pilot[:count])
        by_channel = [
            matern.log_spectrum(shape, background.omega, background.extent) for shape in anchor.T
        ]
        logs, slopes = (
            background.is_matern * xp.stack(p, 1) for p in zip(*by_channel, strict=True)
        )
        slopes = xp.concatenate([slopes, background.freedom], -1)
        offsets = xp.concatenate([pilot[:count] - anchor, pilot[count:]])
        return logs + (slopes * offsets.T).sum(-1), slopes

    def at(self, parameters: Parameters) -> "ModelState":
        """Evaluate the model at `parameters`, giving its B-spline coefficients, peaks and noise."""
        xp = namespace(self, parameters)
        background = self.background
        peaks = self.peaks
        m, size = parameters.departures.shape
        logs, slopes = self.pilot_logs(parameters.pilot)
        logs = [logs + background.modes @ parameters.departures, SCALE_SPREAD * parameters.heights]
        links = xp.concatenate([background.modes @ parameters.links[:m], parameters.links[m:]])
        factors = xp.concatenate([background.factors, peaks.is_used[:, None, None] * peaks.factors])
        # The likelihood sees a line's height times its squared width, so the prior is put on that
        # product. Otherwise a line that is purer than expected would have its height biased.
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
            noise=_MEDIAN_NOISE * xp.exp(SCALE_SPREAD * parameters.noise),
        )


class ModelState(NamedTuple):
    """A model evaluated at given parameters, from which its ACF and gradient are computed.

    It holds the model, two matrix factors (`scaled` and `mixing`) of each coefficient, the log
    coefficients' Jacobian, the peaks' frequencies and widths, and the noise variances. Arrays of
    coefficients have a row for each of the m B-splines, and then for each of the q peaks.
    """

    model: Model
    scaled: Inexact[Either, "m+q M M"]  # F · diag exp(logs / 2)
    mixing: Inexact[Either, "m+q M M"]  # I + links / √2
    pilot_slopes: Float[Either, "m M p"]  # the logs' Jacobian in the pilot's parameters
    frequencies: Float[Either, "q D"]
    widths: Float[Either, "q D"]  # each peak's knot spacing
    shares: Float[Either, "q M"]  # each channel's part in narrowing a peak as its height grows
    noise: Float[Either, "_M"]  # the estimated noise variances

    @property
    def mixture(self) -> Mixture:
        """The spectrum's B-splines and peaks as a `Mixture`, without the priors or the noise."""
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
        """The between-channel matrix that weights each B-spline, then each peak's covariance."""
        return self.mixture.coefficients

    def touches(self) -> Bool[Either, "q q"]:
        """Mark the pairs of distinct spectral peaks that overlap, or nearly so.

        The gap between their supports is under one cycle per record on every axis.
        """
        apart = abs(self.frequencies[:, None] - self.frequencies)
        apart = (apart - 2 * (self.widths[:, None] + self.widths)) * self.model.reach
        return (apart < 1).all(-1) & self.model.peaks.is_used & ~np.eye(len(apart), dtype=bool)

    def peak_tables(self, lags: Lags) -> Tables:
        """Tabulate each peak's ACF at `lags`, with its derivatives in frequency and log width.

        A peak's ACF is a product of one function of the lag per axis, so there is one table per
        axis. Its columns hold that function for every peak, then the derivatives in frequency, and
        then those in log width.
        """
        is_even = self.model.background.tables[0].dtype.kind == "f"
        highest = (abs(self.frequencies) + 2 * self.widths).max(0, initial=0)
        xp = namespace(self.frequencies, lags)
        return tuple(
            lags.table(
                axis, functools.partial(peak_table, centres, widths, is_even), highest[axis], xp
            )
            for axis, (centres, widths) in enumerate(
                zip(self.frequencies.T, self.widths.T, strict=True)
            )
        )

    def acf(self, lags: Lags, peaks: Tables) -> Inexact[Either, "L M M"]:
        """Return the model's ACF at `lags`, given the tables `peaks` from `peak_tables`.

        For a real process the caller takes the real part.
        """
        q, ndim = self.widths.shape
        size = self.scaled.shape[-1]
        m = len(self.pilot_slopes)
        weights = self.coefficients.reshape(-1, size**2)
        total = lags.combine(self.model.background.tables, weights[:m])
        if q:
            # `combine` weighs every product of the axes' columns, and peak k is the product of
            # column k on each axis.
            to_diagonal = np.arange(q**ndim)[:, None] == np.ravel_multi_index(
                [range(q)] * ndim, (q,) * ndim
            )
            total = total + lags.combine(tuple(t[:, :q] for t in peaks), to_diagonal @ weights[m:])
        return total.reshape(-1, size, size)

    def spreads(self) -> Float[Either, "J"]:
        """Return the scales from the optimiser's units to log power, frequency and log width.

        The optimiser measures a peak's parameters in prior standard deviations, so those are the
        scales. A B-spline's log power has the scale 1. The order is the B-splines' log powers, and
        then the peaks' log powers, frequencies and log widths.
        """
        m, size, _ = self.pilot_slopes.shape
        q, ndim = self.widths.shape
        logs = np.repeat([1, SCALE_SPREAD], [m * size, q * size])
        widths = [SCALE_SPREAD] * (q * ndim)
        return namespace(self).concatenate(
            [logs, self.model.peaks.leeway.ravel(), np.array(widths)]
        )

    def changes(self) -> tuple[np.ndarray, Inexact[Either, "J M M"]]:
        """Return the ACF's derivatives in each log power, peak frequency, log width and log noise.

        Each derivative is a scalar function of the lag times a matrix over the channels. The
        results are the functions' indices in the tables of B-spline and peak ACFs, and the
        matrices. Those for peaks and noise are per prior standard deviation of the parameter.
        """
        mixture = self.mixture
        size = self.scaled.shape[-1]
        sites, channels = np.divmod(np.arange(len(self.noise)), size)
        units = np.eye(size)[channels]
        functions, matrices = mixture.changes()
        white = math.prod(mixture.sizes())
        by_noise = SCALE_SPREAD * self.noise[:, None, None] * units[:, None] * units[..., None]
        return (
            np.append(functions, white + sites),
            namespace(self).concatenate([self.spreads()[:, None, None] * matrices, by_noise]),
        )

    def directions(self, peaks: Tables) -> Directions:
        """Return the ACF's derivatives from which the likelihood computes its information matrix.

        There is one for each log power, peak frequency, log width and log noise. With several
        channels, each B-spline and peak gets one more, along a random ± combination of its
        cross-channel parameters, to estimate their mean curvature. `peaks` holds the peaks'
        tabulated ACFs, from `peak_tables`.
        """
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
        """Convert derivatives in the spectrum's own quantities to the optimiser's parameters.

        This is the chain rule. `slopes` has a row for each log power, peak frequency, log width and
        log noise, ordered and scaled as in `changes`. The result has a row for every parameter
        except those that couple the channels.
        """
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
        """Return the first-order change in the log B-spline coefficients for a parameter `step`."""
        by_pilot = (self.pilot_slopes * step.pilot.T).sum(-1)
        return self.model.background.modes @ step.departures + by_pilot

    def links_by_mode(self, slopes: Float[Either, "m+q *rest"]) -> Float[Either, "m+q *rest"]:
        """Convert derivatives in a cross-channel entry of the spectrum to the optimiser's basis.

        `slopes` has a row for each B-spline and then each peak. The optimiser expands the
        B-splines' cross-channel entries in a cosine basis, so their rows are projected on that
        basis. The peaks' rows are unchanged.
        """
        xp = namespace(self, slopes)
        modes = self.model.background.modes
        return xp.concatenate([modes.T @ slopes[: len(modes)], slopes[len(modes) :]])

    def gradient(self, lags: Lags, peaks: Tables, evaluation: Evaluation) -> Float[Either, "P"]:
        """Return the log-likelihood's gradient in the flat parameters, by the chain rule.

        `evaluation` holds its gradient with respect to the ACF at `lags`. `peaks` holds the peaks'
        ACFs and their derivatives, from `peak_tables`.
        """
        xp = namespace(self, evaluation.slope)
        size = self.scaled.shape[-1]
        q, ndim = self.widths.shape
        slope = evaluation.slope.reshape(-1, size**2).conj()
        m = len(self.pilot_slopes)
        # Sum the slope over the lags against each B-spline, each peak, and the peaks' derivatives.
        sums = [lags.contract(self.model.background.tables, slope)]
        if q:
            functions = peak_functions(q, [3 * q] * ndim, [0] * ndim)
            by_function = lags.contract(peaks, slope)
            sums += [by_function[part.T.ravel()] for part in np.split(functions, [1, 1 + ndim])]
        noise = xp.outer(evaluation.noise_slope[: len(self.noise)], np.eye(size))
        sums = xp.concatenate([*sums, noise]).reshape(-1, size, size)
        repeated = xp.concatenate([sums[: m + q].repeat(size, 0), sums[m + q :]])
        slopes = self.pulled((repeated * self.changes()[1]).real.sum((1, 2)))
        if size == 1:
            return slopes
        # The links enter through T = scaled · mixing, in the coefficient T Tᴴ.
        by_coefficient = sums[: m + q].conj() + sums[: m + q].swapaxes(1, 2)
        by_link: Any = adjoint(self.scaled) @ by_coefficient @ self.scaled @ self.mixing
        by_link = by_link[:, *np.tril_indices(size, -1)] / math.sqrt(2)
        by_link = self.links_by_mode(xp.concatenate([by_link.real, by_link.imag], 1))
        return xp.concatenate([slopes, by_link.ravel()])
