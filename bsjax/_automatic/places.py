"""Where the likelihood's own periodogram R asks for a peak.

Where its level over v independent frequencies is R, a new peak gains about v (R − 1 − log R). It
must pay minus the logarithm of the prior probability of its place.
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

_WIDEST_SHARE = 1 / 12  # of the band; the background can follow anything wider
# A slower wave cannot be told from the background's rise toward frequency zero.
_FEWEST_CYCLES = 2.0
# Prior deviations of a frequency, in cells of the search: such that the normal density is the
# cell's own, and for a multiple or combination of known frequencies.
LEEWAY, _RELATED_LEEWAY = 0.4, 0.15
PRIOR_COST = 1.0  # minus the prior log-odds of one more peak, and as much again for each axis


class Places(NamedTuple):
    """Where peaks could go. One that is closed has a promise of −∞."""

    promise: Float[Either, "k"]  # the gain that it should bring, less its cost
    cost: Float[Either, "k"]
    frequency: Float[Either, "k D"]
    cells: Float[Either, "k D"]  # the independent frequencies that it covers; one for a line
    leeway: Float[Either, "k"]
    ratio: Float[Either, "k"]

    def take(self, rows: Any) -> "Places":
        """Some of them."""
        xp = namespace(self, rows)
        return jax.tree.map(lambda column: xp.asarray(column)[rows], self)

    def joined(self, other: "Places") -> "Places":
        """One list of candidate peaks: these first, and then the others."""
        xp = namespace(self, other)
        return jax.tree.map(lambda *columns: xp.concatenate(columns), self, other)

    def best(self, count: int) -> "Places":
        """At most so many, the most promising first."""
        return self.take(namespace(self).argsort(-self.promise, stable=True)[:count])

    def only(self, is_open: Bool[Either, "#k"]) -> "Places":
        """With the others closed."""
        return self._replace(promise=namespace(self, is_open).where(is_open, self.promise, -np.inf))


def expected_gain(ratios: Any, count: Any) -> Any:
    """In log-likelihood, if R has this level at so many independent frequencies."""
    xp = namespace(ratios)
    ratios = xp.maximum(ratios, 1)
    return count * (ratios - 1 - xp.log(ratios))


class OwnPeriodogram(NamedTuple):
    """R for one model, and the places that it offers."""

    likelihood: RestrictedLikelihood
    band: Band
    residuals: Residuals
    ratios: Float[Either, "*F"]  # R's mean over the channels

    @classmethod
    def of(cls, likelihood: RestrictedLikelihood, band: Band, fitted: Any) -> "OwnPeriodogram":
        """For an `Optimum`."""
        residuals = Residuals.of(likelihood, band, fitted.slope, fitted.precision)
        return cls(likelihood, band, residuals, diagonal(residuals.ratios).mean(-1))

    @property
    def freedom(self) -> Any:
        """How many exponential variables R is the mean of."""
        return self.band.records * self.likelihood.data.channels

    def at(self, frequencies: Float[Either, "... D"]) -> Float[Either, "..."]:
        """R at the nearest frequencies of the band."""
        return self.ratios[self.band.nearest(frequencies)]

    def _is_open(self, frequency: Float[Either, "... D"], cells: Any = 1) -> Bool[Either, "..."]:
        is_far = (abs(frequency) * self.likelihood.reach >= _FEWEST_CYCLES * cells).any(-1)
        return is_far & (abs(frequency) <= self.band.limit).all(-1)

    def _costs(self, frequency: Float[Either, "k D"]) -> Float[Either, "k"]:
        """The prior is flat up to the Nyquist frequency, and flat in the logarithm beyond it."""
        xp = self.likelihood.xp
        band = self.band
        count = 2 * self.likelihood.reach * xp.maximum(abs(frequency), band.nyquist)
        beyond = xp.log(xp.maximum(xp.minimum(band.top, band.limit) / band.nyquist, 1))
        by_axis = xp.log(count) + xp.log1p(beyond) + PRIOR_COST
        return by_axis.sum(-1) + math.log(self.likelihood.half) + PRIOR_COST

    def _independent(self, cells: tuple[int, ...]) -> Any:
        """How many independent frequencies a place this wide is worth."""
        masses = dict(zip(WIDTHS, self.band.masses, strict=True))
        return math.prod(wide / masses.get(wide, 1) for wide in cells)

    def _places(self, frequency: Any, ratio: Any, cost: Any, leeway: float, cells: Any) -> Places:
        count = self._independent(cells)
        cells = np.array(cells, float) * np.ones(frequency.shape)
        ones = np.ones(len(frequency))
        gain = expected_gain(ratio, count * self.freedom)
        # A peak that takes a share s of all the power lets the rest fall, and gains −log(1 − s).
        whole = (
            self.likelihood.half * self.likelihood.data.observed.sum() * self.likelihood.data.copies
        )
        promise = gain / (1 - namespace(gain).minimum(gain / whole, 1) / 2) - cost
        places = Places(promise, cost * ones, frequency, cells, leeway * ones, ratio)
        return places.only(self._is_open(frequency, cells) & ~namespace(promise).isnan(promise))

    def _tops(self, ratios: Float[Either, "*F"], cells: Any, count: int) -> Places:
        """The highest local maxima of these levels of R, for peaks so many cells wide."""
        xp = self.likelihood.xp
        axes = [xp.asarray(own) for own in self.band.frequencies()]
        is_top = ~self.band.is_aliased
        for axis in range(ratios.ndim):
            is_top &= (ratios >= xp.roll(ratios, 1, axis)) & (ratios > xp.roll(ratios, -1, axis))
        grid = xp.meshgrid(*axes, indexing="ij", sparse=True)
        spans = zip(grid, self.likelihood.reach, cells, self.band.limit, strict=True)
        is_far = False
        for omega, reach, wide, limit in spans:
            is_far = is_far | (abs(omega) * reach >= _FEWEST_CYCLES * wide)
            is_top = is_top & (abs(omega) <= limit)
        if ratios.ndim == 1 and cells[0] > 1 and self.band.steps is not None:
            # Past the mean Nyquist frequency, R rests on the few closest times and is too smooth.
            is_top &= abs(grid[0]) <= self.band.nyquist[0]
        if not self.likelihood.data.is_complex:  # one sign will do on the last axis
            is_top &= (grid[-1] >= 0) | (grid[-1] == grid[-1].min())
        heights = xp.where(is_top & is_far, ratios, 0).ravel()
        rows = top_rows(heights, count)
        index = xp.unravel_index(rows, ratios.shape)
        frequency = xp.stack([own[at] for own, at in zip(axes, index, strict=True)], 1)
        if not self.likelihood.data.is_complex:
            frequency = xp.concatenate([frequency[:, :-1], abs(frequency[:, -1:])], 1)
        cost = self._costs(frequency) - xp.log(self._independent(cells))
        if ratios.ndim == 1 and cells[0] > 1:
            # Most resonances are broad. The prior of the k-th place from zero falls as 1 / k².
            number = 1 + abs(frequency[:, 0]) * self.likelihood.reach[0] / cells[0]
            cost = xp.log(number**2 / (1 + _FEWEST_CYCLES))
        return self._places(frequency, heights[rows], cost, LEEWAY, cells).only(heights[rows] > 0)

    def nowhere(self, count: int) -> Places:
        """So many places, all closed."""
        xp = self.likelihood.xp
        zeros = xp.zeros((count, self.ratios.ndim))
        return jax.tree.map(xp.asarray, self._places(zeros, zeros[:, 0], 0.0, LEEWAY, (1,)))

    def lines(self, count: int) -> Places:
        """For so many lines, anywhere."""
        return self._tops(self.ratios, (1,) * self.ratios.ndim, count)

    def wide(self, count: int) -> Places:
        """For so many wide peaks, of which no two are equally wide.

        A level comes from the mean of √R, which a line and its skirts raise only a little.
        """
        xp = self.likelihood.xp
        log_gamma = special_functions(xp).gammaln
        bias = xp.exp(log_gamma(self.freedom + 0.5) - log_gamma(self.freedom)) / self.freedom**0.5
        means: dict[tuple[int, ...], Either] = {(): xp.sqrt(xp.maximum(self.ratios, 0)) / bias}
        for axis, size in enumerate(self.ratios.shape):
            widest = _WIDEST_SHARE * size / self.band.oversampling
            means = {
                (*cells, wide): mean
                for cells, own in means.items()
                for wide, mean in _running_means(own, axis, self.band.oversampling, widest)
            }
        tops = (self._tops(own**2, cells, 1) for cells, own in means.items() if max(cells) > 1)
        return functools.reduce(Places.joined, tops, self.nowhere(count)).best(count)

    def related(self, known: Float[Either, "q"]) -> Places:
        """A series' multiples, fractions, sums and differences of frequencies, which may be NaN."""
        xp = self.likelihood.xp
        reach = self.likelihood.reach[0]
        column = known[:, None]
        multiples = np.arange(2.0, HIGHEST_MULTIPLE + 1)
        harmonics = (column * multiples).ravel()
        others = [
            -known,
            column / multiples,
            column + known,
            column - known,
        ]
        omega = xp.concatenate([harmonics, *(part.ravel() for part in others)])
        omega = omega if self.likelihood.data.is_complex else abs(omega)
        # On a grid the Nyquist frequency may be overshot by the error in the others.
        is_open = (abs(omega) <= self.band.top[0] + LEEWAY / reach) & self._is_open(omega[:, None])
        steps = xp.diff(xp.sort(xp.where(is_open, omega, np.inf)), prepend=-np.inf)
        count = (xp.isfinite(steps) & (steps * reach > 0.5)).sum() + is_open.any()
        # A pattern that repeats has most of its first harmonics. Of the rest, one may be expected.
        cost = xp.log1p(
            count / np.where(np.arange(len(omega)) < len(harmonics), HIGHEST_MULTIPLE, 1)
        )
        omega = xp.where(is_open, omega, 0)[:, None]
        return self._places(omega, self.at(omega), cost, _RELATED_LEEWAY, (1,)).only(is_open)

    def slow(self) -> Places:
        """For a series' strongest wave of a few cycles, which the background can take for its own.

        R is then small. But if the wave has a share s of the power up to k cycles, the background
        there can fall, and gain −k log(1 − s).
        """
        xp = self.likelihood.xp
        top = WIDTHS[0]
        cycles = np.arange(-top * self.likelihood.data.is_complex, top, 1 / self.band.oversampling)
        omega = cycles[:, None] / self.likelihood.reach
        precision = diagonal(self.residuals.precision[self.band.nearest(omega)]).mean(-1)
        power = xp.where(abs(omega[:, 0]) < self.band.top, self.at(omega) / precision, 0)
        best = xp.where(abs(cycles) >= _FEWEST_CYCLES, power, 0).argmax()
        share = power[best] * self.band.oversampling * self.band.masses[0] / power.sum()
        frequency = xp.asarray(omega)[best][None]
        place = self._places(frequency, self.at(frequency), self._costs(frequency), LEEWAY, (1,))
        gain = -len(cycles) / self.band.oversampling * xp.log1p(-xp.minimum(share, SCALLOP))
        return place._replace(promise=place.promise + xp.nan_to_num(gain))

    def beside(self, known: Float[Either, "q"]) -> Places:
        """The best place near each of a series' lines, where modulation would put another."""
        xp = self.likelihood.xp
        steps = np.arange(-NARROW, NARROW, 1 / self.band.oversampling)
        omega = xp.nan_to_num(known)[:, None] + steps / self.likelihood.reach
        omega = xp.take_along_axis(omega, self.at(omega[..., None]).argmax(1)[:, None], 1)
        is_open = abs(omega[:, 0]) <= self.band.top[0]
        cost = xp.log1p(2 * NARROW * xp.isfinite(known).sum()) + PRIOR_COST
        places = self._places(omega, self.at(omega), cost, LEEWAY, (1,))
        return places.only(is_open & xp.isfinite(known))

    def named(self, frequency: Float[Either, "1 D"]) -> Places:
        """A place that costs nothing, and that the line cannot leave."""
        return self._places(frequency, self.at(frequency), 0.0, 0.0, (1,))

    def family(
        self,
        frequency: Float[Either, ""],
        variances: Float[Either, "h"],
        ratios: Float[Either, "h"],
    ) -> NewPeaks:
        """A line and its first harmonics, with these variances and these heights of R."""
        xp = self.likelihood.xp
        multiples = np.arange(1.0, len(variances) + 1)
        frequencies = frequency * multiples[:, None]
        cost = xp.where(multiples > 1, math.log(2), self._costs(frequencies))
        places = self._places(frequencies, ratios, cost, _RELATED_LEEWAY, (1,))
        peaks = self.peaks(places, np.ones(len(multiples), bool))
        return peaks._replace(priors=peaks.priors._replace(factors=variances[:, None, None] ** 0.5))

    def _covariances(self, places: Places) -> tuple[Inexact[Either, "k M M"], Float[Either, "k"]]:
        """The covariances that peaks start from, and what it costs to have read them from the data.

        A line has one amplitude in each channel, so its covariance has nearly rank one. It is
        charged what that gains over a covariance that is alike in all directions.
        """
        xp = self.likelihood.xp
        index = self.band.nearest(places.frequency)
        ratios = self.residuals.ratios[index]
        white = inverse_factor(self.residuals.precision[index])
        size = ratios.shape[-1]
        excess = xp.maximum(xp.nan_to_num(places.ratio) - 1, 0.5)
        shape = ratios @ adjoint(ratios) + np.eye(size) * (1 + excess[:, None, None])
        shape = shape / diagonal(shape).mean(1)[:, None, None]
        is_line = places.cells.prod(1) == 1
        shape = xp.where(is_line[:, None, None], shape, np.eye(size))
        # A line starts with all its amplitude, of which the background may have taken much.
        heights = self.band.records * places.cells.prod(1) * (excess + is_line)
        if self.band.steps is None and not self.likelihood.data.is_complex:
            # R counts a wave twice if it is its own mirror image.
            offsets = abs((2 * places.frequency + 0.5) % 1 - 0.5) * self.likelihood.reach
            heights = heights / (1 + (offsets < 0.5).all(1))
        cost = (size - 1) * (1 + xp.log1p(excess)) - math.log(size)
        return heights[:, None, None] * (adjoint(white) @ shape @ white), is_line * cost

    def peaks(self, places: Places, is_used: Bool[Either, "k"]) -> NewPeaks:
        """Peaks at those of the places that are used, which must come first."""
        xp = self.likelihood.xp
        covariances, cost = self._covariances(places)
        is_line = places.cells.prod(1) == 1
        priors = PeakPriors(
            is_used=is_used,
            is_line=is_line,
            least_widths=line_widths(xp.nan_to_num(places.ratio) * self.band.records),
            is_named=places.leeway == 0,
            centres=places.frequency,
            leeway=places.leeway[:, None] * places.cells / self.likelihood.reach,
            factors=factor(covariances),
            costs=places.cost + cost,
            log_evidence=xp.nan_to_num(places.promise, neginf=0),
            rival=np.nan * places.frequency,
            rival_odds=np.zeros(len(is_line)),
            is_tried=np.ones(len(is_line), bool),
        )
        # A B-spline has the spread of a box that is twice as wide as its knots are apart.
        return NewPeaks(priors, ~is_line[:, None] * width_parameters(places.cells / 2))


def _running_means(
    values: Float[Either, "*F"], axis: int, oversampling: int, widest: float
) -> list[tuple[int, Either]]:
    """Over one independent frequency, and over each of the `WIDTHS` up to the widest."""
    xp = namespace(values)
    means = [(1, values)]
    wide = 1
    while 3 * wide <= min(widest, WIDTHS[-1]):
        shift = wide * oversampling
        values = (xp.roll(values, shift, axis) + values + xp.roll(values, -shift, axis)) / 3
        wide *= 3
        means += [(wide, values)] * (wide in WIDTHS)
    return means
