"""Candidate peaks: the frequencies at which the residual periodogram R shows unexplained power.

Where the periodogram averages R over v independent frequencies, a new peak should raise the
log-likelihood by about v (R − 1 − log R). Against that stands the peak's *cost*, which is minus the
log prior probability of its frequency:

- Anywhere past two cycles per record: the log of the number of independent frequencies, plus 1, and
  1 for each axis.
- A wide peak of a series, k − 1 of its widths from zero: log (k² / 3).
- A harmonic of a narrow peak: log (1 + N / 6), where N counts all the related frequencies.
- A fraction, sum or difference of narrow peaks' frequencies: log (1 + N).
- Within three cycles per record of a line: log (1 + the number of such frequencies), plus 1.
- Named by the user: nothing.

A *cell* is one cycle per record, the resolution of the periodogram.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._automatic.model import PeakPriors, line_widths
from bsjax._automatic.peaks import HIGHEST_MULTIPLE, NARROW, NewPeaks, width_parameters
from bsjax._automatic.residuals import SCALLOP, WIDTHS, Band, Residuals
from bsjax._likelihoods.interface import RestrictedLikelihood
from bsjax._linalg.algebra import factor, inverse_factor
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace
from bsjax._linalg.portable import special_functions, top_rows

# The widest candidate, as a fraction of the band. The background can follow anything wider, and
# trying such peaks cost a large field half as many steps again.
_WIDEST_SHARE = 1 / 12
# A candidate must lie this many of its widths from zero, which for a line is in cycles per record.
# A slower wave cannot be told from the background's rise toward frequency zero.
FEWEST_CYCLES = 2.0
# The prior standard deviation of a peak's frequency, in cells. The first makes the normal density
# at its centre that of a uniform prior on one cell. The second is for a harmonic or combination of
# known frequencies, which is located more precisely. With the first for both, the fit missed the
# periods of 2 more stars in 50.
LEEWAY, _RELATED_LEEWAY = 0.4, 0.15
# Minus the log prior odds of one more peak, charged once and then again for each axis. It holds the
# rate of false peaks to a few percent.
PRIOR_COST = 1.0


class Places(NamedTuple):
    """A list of candidate peaks, each with a frequency, a width and a predicted gain in evidence.

    A candidate that is ruled out keeps its row, with a predicted gain (`promise`) of −∞.
    """

    promise: Float[Either, "k"]  # the predicted gain in log-likelihood, less the cost
    cost: Float[Either, "k"]  # minus the log prior probability of the frequency
    frequency: Float[Either, "k D"]
    cells: Float[Either, "k D"]  # the width in cycles per record, which is 1 for a line
    leeway: Float[Either, "k"]  # the frequency's prior standard deviation, in units of `cells`
    ratio: Float[Either, "k"]  # the residual periodogram's level there

    def take(self, rows: Any) -> "Places":
        """Return the candidate spectral peaks at the indices `rows`."""
        xp = namespace(self, rows)
        return jax.tree.map(lambda column: xp.asarray(column)[rows], self)

    def joined(self, other: "Places") -> "Places":
        """Concatenate two lists of candidate spectral peaks: these first, and then `other`."""
        xp = namespace(self, other)
        return jax.tree.map(lambda *columns: xp.concatenate(columns), self, other)

    def best(self, count: int) -> "Places":
        """Return the `count` candidate peaks that should gain most evidence, the best first."""
        return self.take(namespace(self).argsort(-self.promise, stable=True)[:count])

    def only(self, is_open: Bool[Either, "#k"]) -> "Places":
        """Rule out the candidate peaks where `is_open` is false, by predicting a gain of −∞."""
        return self._replace(promise=namespace(self, is_open).where(is_open, self.promise, -np.inf))


def expected_gain(ratios: Any, count: Any) -> Any:
    """Return the log-likelihood that a new peak should gain where the data exceed the model.

    `ratios` is the periodogram over the model's spectrum, averaged over `count` independent
    frequencies. A ratio below one gains nothing.
    """
    xp = namespace(ratios)
    ratios = xp.maximum(ratios, 1)
    return count * (ratios - 1 - xp.log(ratios))


class OwnPeriodogram(NamedTuple):
    """A fitted model's residual periodogram, with methods that propose candidate peaks from it."""

    likelihood: RestrictedLikelihood
    band: Band
    residuals: Residuals
    ratios: Float[Either, "*F"]  # the periodogram, averaged over the channels

    @classmethod
    def of(cls, likelihood: RestrictedLikelihood, band: Band, fitted: Any) -> "OwnPeriodogram":
        """Compute the periodogram of a fitted model's whitened residuals, on the grid `band`."""
        residuals = Residuals.of(likelihood, band, fitted.slope, fitted.precision)
        return cls(likelihood, band, residuals, diagonal(residuals.ratios).mean(-1))

    @property
    def freedom(self) -> Any:
        """How many independent periodograms are averaged in this one: records times channels."""
        return self.band.records * self.likelihood.data.channels

    def at(self, frequencies: Float[Either, "... D"]) -> Float[Either, "..."]:
        """Look up the residual periodogram at the searched frequencies nearest to `frequencies`."""
        return self.ratios[self.band.nearest(frequencies)]

    def _is_allowed(self, frequency: Float[Either, "... D"], cells: Any = 1) -> Bool[Either, "..."]:
        """Mark the frequencies at which a peak that is `cells` cycles per record wide may be put.

        They lie at least two such widths from zero, and within the user's `max_frequency`.
        """
        is_far = (abs(frequency) * self.likelihood.reach >= FEWEST_CYCLES * cells).any(-1)
        return is_far & (abs(frequency) <= self.band.limit).all(-1)

    def _costs(self, frequency: Float[Either, "k D"]) -> Float[Either, "k"]:
        """Return the log-evidence penalty for adding a spectral line at each frequency.

        It is minus the log prior probability of the frequency's resolution cell, plus a constant
        for the prior odds against one more peak. The prior is flat up to the Nyquist frequency of
        the mean sampling rate, and flat in log frequency beyond it.
        """
        xp = self.likelihood.xp
        band = self.band
        count = 2 * self.likelihood.reach * xp.maximum(abs(frequency), band.nyquist)
        beyond = xp.log(xp.maximum(xp.minimum(band.top, band.limit) / band.nyquist, 1))
        by_axis = xp.log(count) + xp.log1p(beyond) + PRIOR_COST
        return by_axis.sum(-1) + math.log(self.likelihood.half) + PRIOR_COST

    def _independent_count(self, cells: tuple[int, ...]) -> Any:
        """Return how many independent periodogram values lie under a peak of width `cells`.

        `cells` holds the width on each axis, in cycles per record.
        """
        masses = dict(zip(WIDTHS, self.band.masses, strict=True))
        return math.prod(width / masses.get(width, 1) for width in cells)

    def _candidates(
        self, frequency: Any, ratio: Any, cost: Any, leeway: float, cells: Any
    ) -> Places:
        """Build candidate peaks, each with its predicted gain in log-likelihood less a penalty.

        `ratio` is the residual periodogram at `frequency`, and the penalty `cost` is minus the log
        prior probability of that frequency. `cells` is the peaks' width in cycles per record, and
        `leeway` is the frequency's prior standard deviation as a multiple of that width. Peaks too
        near zero or past the user's `max_frequency` get a gain of −∞.
        """
        count = self._independent_count(cells)
        cells = np.array(cells, float) * np.ones(frequency.shape)
        ones = np.ones(len(frequency))
        promise = expected_gain(ratio, count * self.freedom) - cost
        candidates = Places(promise, cost * ones, frequency, cells, leeway * ones, ratio)
        return candidates.only(
            self._is_allowed(frequency, cells) & ~namespace(promise).isnan(promise)
        )

    def _at_maxima(self, ratios: Float[Either, "*F"], cells: Any, count: int) -> Places:
        """Return candidate spectral peaks at the `count` highest local maxima of `ratios`.

        `ratios` is the residual periodogram, smoothed to the peaks' width. `cells` holds that width
        on each axis, in cycles per record. Maxima near zero or its aliases, or past the user's
        `max_frequency`, are skipped.
        """
        xp = self.likelihood.xp
        axes = [xp.asarray(omega) for omega in self.band.frequencies()]
        is_top = ~self.band.is_aliased
        for axis in range(ratios.ndim):
            is_top &= (ratios >= xp.roll(ratios, 1, axis)) & (ratios > xp.roll(ratios, -1, axis))
        grid = xp.meshgrid(*axes, indexing="ij", sparse=True)
        spans = zip(grid, self.likelihood.reach, cells, self.band.limit, strict=True)
        is_far = False
        for omega, reach, width, limit in spans:
            is_far = is_far | (abs(omega) * reach >= FEWEST_CYCLES * width)
            is_top = is_top & (abs(omega) <= limit)
        if ratios.ndim == 1 and cells[0] > 1 and self.band.steps is not None:
            # Past the mean Nyquist frequency, the periodogram of uneven times rests on the few
            # closest pairs and is too smooth. So wide peaks are not sought there.
            is_top &= abs(grid[0]) <= self.band.nyquist[0]
        if not self.likelihood.data.is_complex:  # a real spectrum is symmetric, so search half
            is_top &= (grid[-1] >= 0) | (grid[-1] == grid[-1].min())
        heights = xp.where(is_top & is_far, ratios, 0).ravel()
        rows = top_rows(heights, count)
        index = xp.unravel_index(rows, ratios.shape)
        frequency = xp.stack([omega[i] for omega, i in zip(axes, index, strict=True)], 1)
        if not self.likelihood.data.is_complex:
            frequency = xp.concatenate([frequency[:, :-1], abs(frequency[:, -1:])], 1)
        cost = self._costs(frequency) - xp.log(self._independent_count(cells))
        if ratios.ndim == 1 and cells[0] > 1:
            # Most resonances are broad, so the prior of the k-th interval from zero falls as 1 /
            # k².
            number = 1 + abs(frequency[:, 0]) * self.likelihood.reach[0] / cells[0]
            cost = xp.log(number**2 / (1 + FEWEST_CYCLES))
        return self._candidates(frequency, heights[rows], cost, LEEWAY, cells).only(
            heights[rows] > 0
        )

    def nowhere(self, count: int) -> Places:
        """Return `count` dummy candidate peaks, with a gain of −∞, in place of a skipped search."""
        xp = self.likelihood.xp
        zeros = xp.zeros((count, self.ratios.ndim))
        return jax.tree.map(xp.asarray, self._candidates(zeros, zeros[:, 0], 0.0, LEEWAY, (1,)))

    def lines(self, count: int) -> Places:
        """Return candidate spectral lines at the residual periodogram's `count` highest maxima.

        Maxima near zero or its aliases, or past the user's `max_frequency`, are skipped.
        """
        return self._at_maxima(self.ratios, (1,) * self.ratios.ndim, count)

    def wide(self, count: int) -> Places:
        """Return the `count` best candidates for wide spectral peaks, at most one of each width.

        For each width the residual periodogram is smoothed, and its highest maximum is taken. The
        smoothing averages square roots, so that a sharp line and its leakage count for little.
        """
        xp = self.likelihood.xp
        log_gamma = special_functions(xp).gammaln
        # The mean square root of a periodogram whose own mean is one.
        bias = xp.exp(log_gamma(self.freedom + 0.5) - log_gamma(self.freedom)) / self.freedom**0.5
        # Smooth along one axis after another, keyed by the widths so far.
        means: dict[tuple[int, ...], Either] = {(): xp.sqrt(xp.maximum(self.ratios, 0)) / bias}
        for axis, size in enumerate(self.ratios.shape):
            widest = _WIDEST_SHARE * size / self.band.oversampling
            means = {
                (*cells, width): mean
                for cells, smoothed in means.items()
                for width, mean in _running_means(smoothed, axis, self.band.oversampling, widest)
            }
        tops = (
            self._at_maxima(smoothed**2, cells, 1)
            for cells, smoothed in means.items()
            if max(cells) > 1
        )
        return functools.reduce(Places.joined, tops, self.nowhere(count)).best(count)

    def related(self, frequencies: Float[Either, "q"]) -> Places:
        """Return candidate spectral lines at simple combinations of existing peaks' `frequencies`.

        These are harmonics, subharmonics, sums, differences and, for complex data, negatives. The
        data must be a series. NaN entries of `frequencies` are ignored.
        """
        xp = self.likelihood.xp
        reach = self.likelihood.reach[0]
        column = frequencies[:, None]
        multiples = np.arange(2.0, HIGHEST_MULTIPLE + 1)
        harmonics = (column * multiples).ravel()
        others = [
            -frequencies,
            column / multiples,
            column + frequencies,
            column - frequencies,
        ]
        omega = xp.concatenate([harmonics, *(part.ravel() for part in others)])
        omega = omega if self.likelihood.data.is_complex else abs(omega)
        # On a grid, a harmonic at the Nyquist frequency may overshoot it by the fundamental's
        # error.
        is_open = (abs(omega) <= self.band.top[0] + LEEWAY / reach) & self._is_allowed(
            omega[:, None]
        )
        # Count the distinct candidates, taking those within half a cycle per record as one.
        steps = xp.diff(xp.sort(xp.where(is_open, omega, np.inf)), prepend=-np.inf)
        count = (xp.isfinite(steps) & (steps * reach > 0.5)).sum() + is_open.any()
        # A periodic pattern has most of its first harmonics, so these cost less. Of all the other
        # combinations, about one is expected to be real.
        cost = xp.log1p(
            count / np.where(np.arange(len(omega)) < len(harmonics), HIGHEST_MULTIPLE, 1)
        )
        omega = xp.where(is_open, omega, 0)[:, None]
        return self._candidates(omega, self.at(omega), cost, _RELATED_LEEWAY, (1,)).only(is_open)

    def slow(self) -> Places:
        """Return a candidate spectral line at a series' strongest low frequency.

        It lies between two and nine cycles per record. The smooth background can absorb so slow a
        sinusoid, and the residual periodogram then hardly shows it. Adding a line would let the
        background fall. So the predicted gain in log evidence is raised by −k log(1 − s), where s
        is the sinusoid's share of the power in the k resolution cells below nine cycles.
        """
        xp = self.likelihood.xp
        top = WIDTHS[0]
        cycles = np.arange(-top * self.likelihood.data.is_complex, top, 1 / self.band.oversampling)
        omega = cycles[:, None] / self.likelihood.reach
        precision = diagonal(self.residuals.precision[self.band.nearest(omega)]).mean(-1)
        power = xp.where(abs(omega[:, 0]) < self.band.top, self.at(omega) / precision, 0)
        best = xp.where(abs(cycles) >= FEWEST_CYCLES, power, 0).argmax()
        share = power[best] * self.band.oversampling * self.band.masses[0] / power.sum()
        frequency = xp.asarray(omega)[best][None]
        candidate = self._candidates(
            frequency, self.at(frequency), self._costs(frequency), LEEWAY, (1,)
        )
        gain = -len(cycles) / self.band.oversampling * xp.log1p(-xp.minimum(share, SCALLOP))
        return candidate._replace(promise=candidate.promise + xp.nan_to_num(gain))

    def beside(self, frequencies: Float[Either, "q"]) -> Places:
        """Return the best candidate spectral line close to each existing line at `frequencies`.

        It lies within three cycles per record, where modulation of a line puts sidebands. So its
        evidence is penalised less for the search over frequencies than that of a line elsewhere.
        Without these candidates, close lines can end up blended into one peak. The data must be a
        series. NaN entries of `frequencies` are ignored.
        """
        xp = self.likelihood.xp
        steps = np.arange(-NARROW, NARROW, 1 / self.band.oversampling)
        omega = xp.nan_to_num(frequencies)[:, None] + steps / self.likelihood.reach
        omega = xp.take_along_axis(omega, self.at(omega[..., None]).argmax(1)[:, None], 1)
        is_open = abs(omega[:, 0]) <= self.band.top[0]
        cost = xp.log1p(2 * NARROW * xp.isfinite(frequencies).sum()) + PRIOR_COST
        candidates = self._candidates(omega, self.at(omega), cost, LEEWAY, (1,))
        return candidates.only(is_open & xp.isfinite(frequencies))

    def named(self, frequency: Float[Either, "1 D"]) -> Places:
        """Return a candidate spectral line fixed at `frequency`, for one of the user's `periods`.

        The frequency was not searched for, so the line's evidence gets no look-elsewhere penalty.
        """
        return self._candidates(frequency, self.at(frequency), 0.0, 0.0, (1,))

    def family(
        self,
        frequency: Float[Either, ""],
        variances: Float[Either, "h"],
        ratios: Float[Either, "h"],
    ) -> NewPeaks:
        """Build new spectral lines at a fundamental `frequency` and at its first harmonics.

        `variances` holds their starting variances, and `ratios` their heights over the spectrum's
        smooth part. The fundamental gets the usual log-evidence penalty for a search over
        frequencies. Each higher harmonic gets a penalty of only log 2, for even prior odds that it
        is there.
        """
        xp = self.likelihood.xp
        multiples = np.arange(1.0, len(variances) + 1)
        frequencies = frequency * multiples[:, None]
        cost = xp.where(multiples > 1, math.log(2), self._costs(frequencies))
        candidates = self._candidates(frequencies, ratios, cost, _RELATED_LEEWAY, (1,))
        peaks = self.peaks(candidates, np.ones(len(multiples), bool))
        return peaks._replace(priors=peaks.priors._replace(factors=variances[:, None, None] ** 0.5))

    def _covariances(
        self, candidates: Places
    ) -> tuple[Inexact[Either, "k M M"], Float[Either, "k"]]:
        """Return each candidate peak's starting covariance between channels, and a penalty for it.

        A spectral line has one amplitude in each channel, so its covariance, which is read from the
        periodogram, has nearly rank one. The penalty is subtracted from the log evidence, to cancel
        the advantage of having chosen that matrix from the data. A wide peak starts proportional to
        the model's current spectral matrix, and has no penalty.
        """
        xp = self.likelihood.xp
        index = self.band.nearest(candidates.frequency)
        ratios = self.residuals.ratios[index]
        white = inverse_factor(self.residuals.precision[index])
        size = ratios.shape[-1]
        excess = xp.maximum(xp.nan_to_num(candidates.ratio) - 1, 0.5)
        shape = ratios @ adjoint(ratios) + np.eye(size) * (1 + excess[:, None, None])
        shape = shape / diagonal(shape).mean(1)[:, None, None]
        is_line = candidates.cells.prod(1) == 1
        shape = xp.where(is_line[:, None, None], shape, np.eye(size))
        # A line starts with the whole periodogram value and not just its excess over the model,
        # since the background may have absorbed much of the line.
        heights = self.band.records * candidates.cells.prod(1) * (excess + is_line)
        if self.band.steps is None and not self.likelihood.data.is_complex:
            # The periodogram counts a real wave twice at 0 or ½, where it is its own mirror image.
            offsets = abs((2 * candidates.frequency + 0.5) % 1 - 0.5) * self.likelihood.reach
            heights = heights / (1 + (offsets < 0.5).all(1))
        cost = (size - 1) * (1 + xp.log1p(excess)) - math.log(size)
        return heights[:, None, None] * (adjoint(white) @ shape @ white), is_line * cost

    def peaks(self, candidates: Places, is_used: Bool[Either, "k"]) -> NewPeaks:
        """Turn candidates into peaks with priors and starting widths, ready to add to a model.

        `is_used` marks those that are to be added, which must come first.
        """
        xp = self.likelihood.xp
        covariances, cost = self._covariances(candidates)
        is_line = candidates.cells.prod(1) == 1
        priors = PeakPriors(
            is_used=is_used,
            is_line=is_line,
            least_widths=line_widths(xp.nan_to_num(candidates.ratio) * self.band.records),
            is_named=candidates.leeway == 0,
            centres=candidates.frequency,
            leeway=candidates.leeway[:, None] * candidates.cells / self.likelihood.reach,
            factors=factor(covariances),
            costs=candidates.cost + cost,
            log_evidence=xp.nan_to_num(candidates.promise, neginf=0),
            rival=np.nan * candidates.frequency,
            rival_odds=np.zeros(len(is_line)),
            is_tried=np.ones(len(is_line), bool),
        )
        # A cubic B-spline has the standard deviation of a box twice as wide as its knot spacing.
        return NewPeaks(priors, ~is_line[:, None] * width_parameters(candidates.cells / 2))


def _running_means(
    values: Float[Either, "*F"], axis: int, oversampling: int, widest: float
) -> list[tuple[int, Either]]:
    """Return (width, running mean) pairs of the periodogram `values` along `axis`, wrapping around.

    The widths are in cycles per record, each of which spans `oversampling` entries. They are 1,
    which stands for no smoothing, and those of 9, 27, 81 and 243 that do not exceed `widest`.
    """
    xp = namespace(values)
    means = [(1, values)]
    width = 1
    while 3 * width <= min(widest, WIDTHS[-1]):
        shift = width * oversampling
        values = (xp.roll(values, shift, axis) + values + xp.roll(values, -shift, axis)) / 3
        width *= 3
        means += [(width, values)] * (width in WIDTHS)
    return means
