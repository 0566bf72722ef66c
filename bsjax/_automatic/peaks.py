"""Proposing peaks from the likelihood's own periodogram R.

Where its mean over w independent frequencies is R, a new peak gains about w (R − 1 − log R). It
must pay minus the logarithm of the prior probability of its place.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._automatic.model import WIDTH_SPREAD, ModelState, PeakPriors
from bsjax._automatic.residuals import FLANK, Band, Residuals
from bsjax._likelihoods.interface import Likelihood
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace
from bsjax._linalg.portable import choose, factor, inverse_factor, kept_or_nan

# Candidates are 1, 3, 9, … independent frequencies wide, up to this share of the band.
_WIDEST_SHARE, _MOST_WIDTHS = 1 / 12, 6
# A slower wave cannot be told from the background's rise toward frequency zero.
_FEWEST_CYCLES = 2.0
# Prior deviations of a frequency, in cells of the search: such that the normal density is the
# cell's own, for a multiple or combination of known frequencies, and for a named period.
_LEEWAY, _RELATED_LEEWAY, _NAMED_LEEWAY = 0.4, 0.15, 1e-6
# Minus the prior log-odds of one more unrelated peak, in a series and in a field.
_PRIOR_COST = (2.0, 3.0)
_HIGHEST_MULTIPLE = 6
_MOST_AT_ONCE = 12  # peaks that are sure are tried together
# A line stands alone if its R is this many times any in its flanks, or that an alias could have.
_CONTRAST = 10.0
_MAIN_LOBE = 2  # the flanks begin so many cycles for each record away
# The prior median of a width. A peak that was foreseen is more likely a line than a resonance.
_MEDIAN_WIDTH, _FORESEEN_WIDTH = 1.0, 0.3
_SHARP_START = 0.25  # the knot spacing that a sharp peak starts from, in cycles for each record
_SURE = 3.0  # a promise that the cost of a peak's parameters is unlikely to break
HELD_WIDTH = 0.1  # that of a line whose width is held: it stays coherent through the record
# Modulation puts lines within so many cycles for each record of others; minus the log-odds of that.
_CLUSTER, _CLUSTER_COST = 3.0, 1.0
_WIDEST_LINE = 3.0  # in cycles for each record; a wider peak has no sharp harmonics


class Candidates(NamedTuple):
    """Peaks to try together. The first is always used, and the promise is its."""

    priors: PeakPriors
    widths: Float[Either, "k D"]  # as parameters
    promise: Float[Either, ""]  # the gain that it should bring, less its cost


class _Place(NamedTuple):
    promise: Any
    cost: Any
    frequency: Float[Either, "D"]
    cells: Float[Either, "D"]
    leeway: Any
    ratio: Any


def _multiples() -> Float[np.ndarray, "k"]:
    """Not a constant: JAX would remember the array at the precision of its first trace."""
    return np.concatenate([np.arange(2.0, _HIGHEST_MULTIPLE + 1) ** sign for sign in (1, -1)])


def _gain(ratios: Any, count: Any) -> Any:
    ratios = namespace(ratios).maximum(ratios, 1)
    return count * (ratios - 1 - namespace(ratios).log(ratios))


def _is_open(
    likelihood: Likelihood,
    band: Band,
    axes: list[Either],
    cells: Any,
    refused: Float[Either, "r D"],
) -> Bool[Either, "..."]:
    """Whether a peak this wide may be proposed at these frequencies, which broadcast."""
    cycles = [own * reach for own, reach in zip(axes, likelihood.reach, strict=True)]
    is_far = sum(abs(own) >= _FEWEST_CYCLES * wide for own, wide in zip(cycles, cells, strict=True))
    is_open: Any = (is_far > 0) & math.prod(
        abs(o) <= most for o, most in zip(axes, band.limit, strict=True)
    )
    for place in refused * likelihood.reach:
        near = (abs(c - at) <= wide + 1 for c, at, wide in zip(cycles, place, cells, strict=True))
        is_open = is_open & (math.prod(near) == 0)
    return is_open.astype(bool)


def _alone(place: _Place) -> _Place:
    """One place as the first of `_MOST_AT_ONCE`."""
    xp = namespace(place)
    rows = _Place(*(xp.stack([xp.asarray(part)] * _MOST_AT_ONCE) for part in place))
    return rows._replace(promise=xp.where(np.arange(_MOST_AT_ONCE) == 0, rows.promise, -np.inf))


def _lone_lines(
    band: Band, ratios: Float[Either, "F"], promise: Float[Either, "_F"]
) -> tuple[Int[Either, "k"], Float[Either, "k"]]:
    """The most promising place, then lines that no other peak can explain; and their promises.

    None goes before a more promising line that must wait, or it might take that one's room.
    """
    xp = namespace(ratios, promise)
    first = promise.argmax()
    lobe = _MAIN_LOBE * band.oversampling
    flank = FLANK * band.oversampling
    count = min(2 * lobe * _MOST_AT_ONCE, len(promise))
    tops = xp.argpartition(-promise, count - 1)[:count]
    ratios = xp.nan_to_num(ratios)
    offsets = np.arange(-flank, flank + 1)
    around = ratios[(tops[:, None] + offsets) % len(ratios)]
    level = xp.maximum(around[:, abs(offsets) > lobe].max(1), band.sidelobe * ratios.max())
    is_other = (around[:, abs(offsets) <= lobe].argmax(1) == lobe) & (tops != first)
    is_lone = (ratios[tops] > _CONTRAST * level) & (abs(tops - first) > flank)
    waiting = xp.where(is_other & ~is_lone, promise[tops], -np.inf).max()
    others = xp.where(is_other & (promise[tops] > waiting), promise[tops], -np.inf)
    order = xp.argsort(-others)[: _MOST_AT_ONCE - 1]
    unused = _MOST_AT_ONCE - 1 - len(order)
    return (
        xp.pad(xp.append(first, tops[order]), (0, unused)),
        xp.pad(xp.append(promise[first], others[order]), (0, unused), constant_values=-np.inf),
    )


def _searched(
    likelihood: Likelihood,
    band: Band,
    ratios: Float[Either, "*F"],
    refused: Float[Either, "r D"],
    lines: Float[Either, "q"],
    lines_only: Bool[Either, ""],
) -> _Place:
    """The narrowest place in the band that should pay for itself, or else the most promising.

    A wide one always promises more, if it holds several sharp peaks or the skirts of one. A place
    beside one of the `lines` costs less. A series' sharp place comes with its lone lines.
    """
    xp = likelihood.xp
    data = likelihood.data
    omega = band.frequencies()
    # A real process needs one sign of frequency on its last axis.
    kept = np.s_[..., : None if data.is_complex else len(omega[-1]) // 2 + 1]
    omega[-1] = omega[-1] if data.is_complex else abs(omega[-1][kept])
    axes = [own.reshape(-1, *(1,) * (data.ndim - 1 - d)) for d, own in enumerate(omega)]
    # The prior is flat up to the Nyquist frequency, and flat in the logarithm beyond it.
    costs: Any = (
        sum(
            xp.log(2 * reach * xp.maximum(abs(own), nyquist))
            + xp.log1p(xp.log(xp.maximum(xp.minimum(abs(own).max(), limit) / nyquist, 1)))
            for own, reach, nyquist, limit in zip(
                axes, likelihood.reach, band.nyquist, band.limit, strict=True
            )
        )
        + math.log(likelihood.half)
        + _PRIOR_COST[data.ndim > 1]
    )
    if data.ndim == 1:
        beside = (abs(omega[0] - line) * likelihood.reach < _CLUSTER for line in lines)
        is_near = sum(beside, np.zeros(len(omega[0]), int)) > 0
        near = xp.log1p(is_near.sum() / band.oversampling) + _CLUSTER_COST
        costs = xp.where(is_near, xp.minimum(costs, near), costs)
    smoothed: dict[Any, Either] = {(): ratios}
    best = None
    for axis, size in enumerate(ratios.shape):
        count = math.log(max(_WIDEST_SHARE * size / band.oversampling, 1), 3)
        wider = {}
        for key, own in smoothed.items():
            for wide in (3**power for power in range(min(int(count) + 1, _MOST_WIDTHS))):
                wider[*key, wide] = own
                shift = wide * band.oversampling
                own = (xp.roll(own, shift, axis) + own + xp.roll(own, -shift, axis)) / 3
        smoothed = wider
    for cells, own in sorted(smoothed.items(), key=lambda item: math.prod(item[0])):
        count = math.prod(cells)
        promise = _gain(own[kept], count * band.records * data.channels) - costs
        is_open = _is_open(likelihood, band, axes, cells, refused) & ~xp.isnan(promise)
        promise = xp.where(is_open, promise, -np.inf)
        top = xp.unravel_index(xp.argmax(promise), promise.shape)
        frequency = xp.stack([xp.asarray(o)[i] for o, i in zip(omega, top, strict=True)])
        gain = promise[top] + math.log(count)
        cost = costs[top] - math.log(count)
        place = _alone(
            _Place(
                promise=gain,
                cost=cost,
                frequency=frequency,
                cells=np.array(cells, float),
                leeway=_LEEWAY,
                ratio=own[top],
            )
        )
        if cells == (1,):
            tops, gains = _lone_lines(band, own, promise)
            place = place._replace(
                promise=gains,
                cost=costs[tops],
                frequency=xp.asarray(omega[0])[tops, None],
                ratio=own[tops],
            )
        best = best or place
        is_better = (place.promise[0] > best.promise[0]) & (best.promise[0] < _SURE)
        best = choose(xp, is_better & ~lines_only, place, best)
    assert best is not None
    return best


def _sharp_frequencies(parts: ModelState) -> Float[Either, "q"]:
    """A series' peaks, with NaN for those that have no sharp harmonics."""
    is_sharp = parts.model.peaks.is_used & (parts.widths[:, 0] * parts.model.reach < _WIDEST_LINE)
    return namespace(parts).where(is_sharp, parts.frequencies[:, 0], np.nan)


def _without_harmonics(band: Band, place: _Place, parts: ModelState) -> _Place:
    """Lone lines that are multiples or fractions of others wait for `_related`, and cost less."""
    xp = namespace(place, parts)
    own = place.frequency[:, 0]
    others = xp.append(xp.where(place.promise > _SURE, own, np.nan), _sharp_frequencies(parts))
    errors = (1 + _multiples()) * abs(band.frequencies()[0][1]) / 2
    waits = (abs(own[:, None, None] - _multiples() * others[:, None]) < errors).any((1, 2))
    waits = xp.cumsum(waits & (np.arange(_MOST_AT_ONCE) > 0)) > 0  # and so do all weaker ones
    return place._replace(promise=xp.where(waits, -np.inf, place.promise))


def _related(
    likelihood: Likelihood,
    band: Band,
    ratios: Float[Either, "F"],
    parts: ModelState,
    refused: Either,
) -> _Place:
    """The most promising multiples, fractions, sums and differences of a series' sharp peaks."""
    xp = likelihood.xp
    data = likelihood.data
    known = _sharp_frequencies(parts)
    omega = [-known, _multiples()[:, None] * known, known[:, None] + known, known[:, None] - known]
    omega = xp.concatenate([part.ravel() for part in omega])
    # On a grid the Nyquist frequency may be overshot by the error in the others.
    top = (
        0.5 + _LEEWAY / likelihood.reach[0]
        if band.steps is None
        else abs(band.frequencies()[0]).max()
    )
    is_open = abs(omega) <= top
    omega = xp.where(is_open, omega if data.is_complex else abs(omega), 0)
    is_open &= _is_open(likelihood, band, [omega], [1], refused)
    omega = xp.sort(xp.where(is_open, omega, np.inf))
    is_open = xp.isfinite(omega) & (xp.diff(omega, prepend=-np.inf) * likelihood.reach[0] > 0.5)
    # A pattern that repeats has most of its first harmonics; among more places each is less likely.
    cost = xp.log1p(is_open.sum() / _HIGHEST_MULTIPLE)
    omega = xp.where(is_open, omega, 0)
    own = ratios[band.nearest(omega[:, None])]
    promise = xp.where(
        is_open & ~xp.isnan(own), _gain(own, band.records * data.channels) - cost, -np.inf
    )
    best = xp.argsort(-promise)[:_MOST_AT_ONCE]
    same = np.ones(_MOST_AT_ONCE)
    return _Place(
        promise=promise[best],
        cost=cost * same,
        frequency=omega[best, None],
        cells=same[:, None],
        leeway=_RELATED_LEEWAY * same,
        ratio=own[best],
    )


def _covariances(
    band: Band, residuals: Residuals, places: _Place
) -> tuple[Inexact[Either, "k M M"], Float[Either, "k"]]:
    """The covariances that peaks start from, and what it costs to have read them from the data.

    One sharp wave has one amplitude in each channel, so its covariance has nearly rank one. It is
    charged what that gains over a covariance that is alike in all directions.
    """
    xp = namespace(residuals)
    index = band.nearest(places.frequency)
    ratios = residuals.ratios[index]
    white = inverse_factor(residuals.precision[index])
    size = ratios.shape[-1]
    excess = xp.maximum(xp.nan_to_num(places.ratio) - 1, 0.5)
    shape = ratios @ adjoint(ratios) + np.eye(size) * (1 + excess[:, None, None])
    is_sharp = places.cells.prod(1) == 1
    shape = xp.where(
        is_sharp[:, None, None], shape / diagonal(shape).mean(1)[:, None, None], np.eye(size)
    )
    # A sharp wave starts with all its amplitude, of which the background may have taken much.
    heights = band.records * places.cells.prod(1) * (excess + is_sharp)
    cost = (size - 1) * (1 + xp.log1p(excess)) - math.log(size)
    return heights[:, None, None] * (adjoint(white) @ shape @ white), is_sharp * cost


def propose(
    likelihood: Likelihood,
    band: Band,
    residuals: Residuals,
    parts: ModelState,
    refused: Float[Either, "r D"],
    named: Float[Either, "D"],
    lines_only: Bool[Either, ""],
) -> Candidates:
    """A peak at `named` unless that is NaN, or else the most promising one and any that are sure.

    None is near a frequency that was refused. With `lines_only` they are sharp, and held so.
    """
    xp = likelihood.xp
    ratios = diagonal(residuals.ratios).mean(-1)
    searched = xp.where(band.is_aliased, np.nan, ratios)
    is_first = np.arange(_MOST_AT_ONCE) == 0

    known = parts.frequencies[:, 0]
    peaks = parts.model.peaks
    is_line = peaks.is_used & peaks.is_held & (peaks.widths < _SHARP_START)
    lines = kept_or_nan(known, is_line)
    place = _searched(likelihood, band, searched, refused, lines, lines_only)
    place = _without_harmonics(band, place, parts) if likelihood.data.ndim == 1 else place
    if likelihood.data.ndim == 1 and len(parts.widths):
        related = _related(likelihood, band, searched, parts, refused)
        place = choose(xp, related.promise[0] > place.promise[0], related, place)
    ratio = ratios[band.nearest(xp.nan_to_num(named))]
    asked = _alone(
        _Place(
            promise=np.inf,
            cost=0.0,
            frequency=named,
            cells=np.ones(len(named)),
            leeway=_NAMED_LEEWAY,
            ratio=ratio,
        )
    )
    place = choose(xp, xp.isnan(named[0]), place, asked)

    heights, more = _covariances(band, residuals, place)
    if band.steps is None and not likelihood.data.is_complex:
        # R counts a wave twice if it is its own mirror image.
        offsets = abs((2 * place.frequency + 0.5) % 1 - 0.5) * likelihood.reach
        heights = heights / (1 + (offsets < 0.5).all(1))[:, None, None]
    medians = xp.where(place.leeway < _LEEWAY, _FORESEEN_WIDTH, _MEDIAN_WIDTH)
    medians = xp.where(lines_only, HELD_WIDTH, medians)
    priors = PeakPriors(
        is_used=is_first | (place.promise > _SURE),
        centres=place.frequency,
        leeway=place.leeway[:, None] * place.cells / likelihood.reach,
        widths=medians,
        factors=factor(heights),
        costs=place.cost + more,
        log_evidence=xp.nan_to_num(place.promise, posinf=0, neginf=0),
        is_held=xp.full(_MOST_AT_ONCE, lines_only),
        is_unproven=xp.full(_MOST_AT_ONCE, place.promise[1] > _SURE),
    )
    # A B-spline has the spread of a box that is twice as wide as its knots are apart.
    widths = xp.where(place.cells > 1, place.cells / 2, _SHARP_START) / medians[:, None]
    widths = xp.where(lines_only, 0, xp.log(widths) / WIDTH_SPREAD)
    return Candidates(priors, widths, place.promise[0])


def no_peaks(room: int, ndim: int, like: Inexact[Either, "M M"]) -> PeakPriors:
    """Rows for so many peaks, none of them used."""
    places = np.full((room, ndim), 0.25)
    zero = np.zeros(room)
    no = np.zeros(room, bool)
    factors = np.zeros((room, *like.shape), like.dtype)
    return PeakPriors(
        is_used=no,
        centres=places,
        leeway=0 * places,
        widths=zero + 1,
        factors=factors,
        costs=zero,
        log_evidence=zero,
        is_held=no,
        is_unproven=no,
    )
