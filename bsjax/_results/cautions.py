"""What a summary warns of: signs in the data that the model leaves something out."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from bsjax._data.durations import duration_in_words
from bsjax._data.floor import relative_jitter
from bsjax._data.leakage import has_leaky_gaps
from bsjax._data.observations import Observations
from bsjax._data.units import typical_gap
from bsjax._likelihoods.choose import WHITTLE_METHODS
from bsjax._linalg.portable import on_host
from bsjax._process.outliers import Screened, screen
from bsjax._results import checks, stationarity

NOT_WHITE = 0.01  # the p-value below which residuals are not white
_MOST_SCREENED = 2**17  # values that are left out in turn
_MANY_OUTLIERS = 0.05  # as a share of the values
# In floors. With the dither a fit has three, and predicting from noisy neighbours multiplies them.
_NEAR_FLOOR = 10.0
_OFF_LATTICE = 1e-3  # in steps; it allows for points that were rounded to float32
_COARSEST_ROUNDING = 0.25  # in typical gaps; points that move so far have other correlations
_IN_FLOAT64 = "call jax.config.update('jax_enable_x64', True), and pass y and x in float64"
_LIKELY = 0.9  # the probability below which a period is in doubt
_TREND_BINS = 24
_FEWEST_BINS = 8
# The stationary processes that a trend must beat, by their ranges as shares of the record. The
# longest of the rough ones is as good as a random walk.
_ROUGH_RANGES, _SMOOTH_RANGES = (1e-3, 0.02, 0.05, 0.12, 0.3, 1, 10), (0.02, 0.05, 0.12)
_TREND_SIZES = np.array([30, 300, 3000])  # its prior variance, over that of its estimate
_DECISIVE = 20.0  # the Bayes factor that is reported


def _trend_evidence(
    places: Float[np.ndarray, "B"], means: Float[np.ndarray, "B"], degree: int
) -> float:
    """The log Bayes factor for one more power in the trend, from means over bins of the record.

    The fitted kernel cannot judge that, since it has taken any trend for a long memory.
    """
    places = (places - places.min()) / np.ptp(places)
    lags = abs(places[:, None] - places)
    covariances = [np.exp(-lags / own) for own in _ROUGH_RANGES]
    covariances += [(1 + lags / own) * np.exp(-lags / own) for own in _SMOOTH_RANGES]
    columns = np.column_stack([np.vander(2 * places - 1, degree + 2, increasing=True), means])
    factors = np.linalg.cholesky(np.array(covariances) + 1e-6 * np.eye(len(places)))
    triangles: Any = np.linalg.qr(np.linalg.solve(factors, columns[None]), "r")
    explained = triangles[:, -2, -1] ** 2
    left = triangles[:, -1, -1] ** 2
    half = (len(places) - degree - 1) / 2
    pivots = factors.diagonal(0, 1, 2), triangles.diagonal(0, 1, 2)[:, : degree + 1]
    common = -sum(np.log(abs(own)).sum(1) for own in pivots)
    sizes = _TREND_SIZES[:, None]
    with_it = common - np.log1p(sizes) / 2 - half * np.log(left + explained / (1 + sizes))
    without = common - half * np.log(left + explained)
    return (
        scipy.special.logsumexp(with_it) - math.log(len(sizes)) - scipy.special.logsumexp(without)
    )


def has_trend(data: Observations, degree: int) -> bool:
    """Whether the residuals of a trend of this degree drift along any axis, in any channel."""
    values, observed, noise = data.rows()
    evidence = []
    axes = data.locations().T[: 1 if data.stations else None]  # each site has its own mean
    for place, channel in itertools.product(axes, range(data.channels)):
        is_seen = observed[:, channel]
        own = values[is_seen, channel]
        place = place[is_seen]
        weights = checks.noise_weights(own, noise[is_seen, channel])
        count = max(min(_TREND_BINS, len(own) // 2), 1)
        bins = np.searchsorted(np.quantile(place, np.arange(1, count) / count), place)
        totals = np.bincount(bins, weights)

        def averaged(column: Any) -> np.ndarray:
            return np.bincount(bins, weights * column)[totals > 0] / totals[totals > 0]  # noqa: B023

        if np.count_nonzero(totals) >= _FEWEST_BINS + degree:
            parts = (own.real, own.imag)[: 1 + data.is_complex]
            evidence += [_trend_evidence(averaged(place), averaged(part), degree) for part in parts]
    return bool(evidence) and bool(np.max(evidence) > math.log(_DECISIVE * len(evidence)))


def _first_part(data: Observations) -> Observations:
    """As many records, or as much of the first, as is quick to screen."""
    rows = max(_MOST_SCREENED * len(data.values) // data.values.size, 2)
    length = data.record_shape[0]
    if rows < length:
        return data.record(0, (rows - rows % (data.stations or 1),))
    records = min(rows // length, data.records)
    return data.without_frame().map_rows(lambda rows: rows[: records * length], records=records)


def _is_on_floor(screened: Screened, data: Observations) -> bool:
    """Whether some channel's errors are about as small as the floor, and its noise is too."""
    values, observed, noise = data.rows()
    counts = observed.sum(0)
    floor = relative_jitter(data) * (abs(values) ** 2).sum(0) / counts
    is_exact = np.nanmean(screened.errors, 0) < _NEAR_FLOOR * floor
    is_quiet = (noise * observed).sum(0) / counts < _NEAR_FLOOR * floor
    return bool(np.any(is_exact & is_quiet))


def _floor_caution(data: Observations, errors: checks.Comparison) -> str:
    remedy = "nothing finer can be resolved, so its intervals are too wide"
    if data.precision == np.float32:
        remedy = f"for a lower one, {_IN_FLOAT64}"
    return f"the fit sits on the white floor of {data.precision}, where {errors.words}; {remedy}"


def _period(frequency: Any, data: Observations) -> str:
    return duration_in_words(1 / abs(frequency), data.frame.labels.clock)


def _aliases(fit: Any, data: Observations) -> Iterator[str]:
    """For the largest peak, if any, beyond half the rate at which a series has values."""
    if data.ndim > 1 or data.is_replicated or not fit.peaks.count:
        return
    gaps = np.diff(np.unique(data.locations()[data.rows()[1].any(1)]))
    steps = gaps / gaps.min()
    if abs(steps - steps.round()).max() > _OFF_LATTICE:
        return
    rate = steps.round().sum() / gaps.sum()
    frequencies = np.asarray(fit.peaks.frequency, float)[: fit.peaks.count]
    # Within a Fourier step of the limit, a peak and its alias are one.
    for frequency in frequencies[abs(frequencies) > rate / 2 + 1 / gaps.sum()][:1]:
        lowest = frequency - rate * round(frequency / rate)
        yield (
            f"with values {_period(rate, data)} apart, the data cannot tell the period "
            f"{_period(frequency, data)} from its alias {_period(lowest, data)}"
        )


def _rivals(fit: Any) -> Iterator[str]:
    """For the largest peak, if another frequency may be the right one."""
    peaks = on_host(fit.peaks)
    if peaks.count and peaks.probability[0] < _LIKELY and np.all(np.isfinite(peaks.rival[0])):
        yield (
            f"the period {_period(peaks.frequency[0], fit._data)} has a probability of only "
            f"{peaks.probability[0]:.2f}, and may be {_period(peaks.rival[0], fit._data)}; if you "
            "know which, pass periods= or max_frequency="
        )


def _unlike_parts(data: Observations, screened: Screened) -> Iterator[str]:
    """For a stretch of a series that is unlike the rest; or else for outliers or heavy tails."""
    for channel in range(data.channels * (data.ndim == 1 and data.copies == 1)):
        found = stationarity.odd_level(data, channel)
        found = found or stationarity.changing_errors(data, screened.unspoilt[:, channel])
        if found:
            where = checks.of_channel(data, channel).replace(" of", " in", 1)
            yield f"the data are not stationary{where}: {found}; fit such parts apart, or drop them"
            return
    is_inflated = screened.inflation > checks.MATERIAL_RATIO
    if data.frame.outliers is None and np.any(is_inflated):
        if np.any(is_inflated & (screened.tails < checks.MATERIAL_RATIO)):
            yield "the data have outliers, which inflate the spectrum; try robust=True"
        else:
            yield "the errors have heavy tails throughout, so Gaussian intervals are rough"


def _mismatches(fit: Any, data: Observations) -> Iterator[str]:
    """The worst of each kind of check, and outliers or the floor where they are the cause."""
    kinds = checks.variances, checks.correlations, checks.line_variances, checks.band_powers
    *found, band = (checks.worst_mismatch(kind(fit, data)) for kind in kinds)
    errors = None
    part = _first_part(data)
    if part.observed.reshape(-1, data.channels).sum(0).min() >= _FEWEST_BINS:
        screened = screen(fit.kernel, part)
        errors = checks.worst_mismatch(checks.error_sizes(screened, data))
        yield from _unlike_parts(data, screened)
        if errors and errors.ratio < 1 and fit._is_automatic and _is_on_floor(screened, data):
            yield _floor_caution(data, errors)
            # The floor explains those errors, and a band that the fit overfills.
            errors = None
            band = band if band and band.ratio > 1 else None
    yield from (own.words for own in (*found, band, errors) if own)


def _has_rounded_points(data: Observations) -> bool:
    """Whether the points came in float32, and that is too coarse to keep the farthest in place."""
    if data.spacing is not None:
        return False
    starts = data.frame.starts.total.repeat(data.record_shape[0], 0)
    as_given = data.points + starts + data.frame.origin.total
    for points in (as_given, data.points):  # earlier releases saved the second in float32
        rounded = points.astype(np.float32)
        is_coarse = np.spacing(abs(rounded).max(0)) > _COARSEST_ROUNDING * typical_gap(data)
        if np.any(is_coarse & (rounded == points).all(0)):
            return True
    return False


def cautions(fit: Any, p_value: float) -> Iterator[str]:
    """For a fit with a finite likelihood, and this p-value of its whiteness."""
    data = fit._single().on_host(np.float64)
    degree = data.frame.mean.degree
    if fit.method in WHITTLE_METHODS and not data.is_replicated and has_leaky_gaps(data):
        yield (
            "the gaps hide the spectrum's weak parts, and their intervals are too narrow; "
            "method='vecchia' sees them"
        )
    if fit.peaks.ran_out:
        yield "the data have more peaks than there was room for, which is least under jit or vmap"
    with np.errstate(all="ignore"):
        is_drifting = has_trend(data, degree)
        mismatches = list(_mismatches(fit, data))
        if mismatches and data.precision == np.float32 and _has_rounded_points(data):
            mismatches = [
                "x was rounded to float32, which moved its points; fit with x as a NumPy array in "
                "float64, and not as an argument of jit or vmap"
            ]
        mismatches += list(_aliases(fit, data)) or _rivals(fit)
    if is_drifting:
        more = " beyond the one that was fitted" if degree else ""
        yield f"the data show a trend{more}, which forecasts will miss; try trend={degree + 1}"
    yield from mismatches
    left_out = 0 if data.frame.outliers is None else data.frame.outliers.sum()
    share = left_out / (left_out + data.counts().sum())
    if share > _MANY_OUTLIERS:
        yield f"{share:.0%} were left out; if they are real, y is far from Gaussian: transform it"
    if p_value < NOT_WHITE:
        remedy = "periods= or covariates= for a known cycle or cause"
        if not fit._is_automatic:
            remedy = "more knots, or kernel=None for the automatic model"
        yield f"the residuals are not white; try {remedy}"
