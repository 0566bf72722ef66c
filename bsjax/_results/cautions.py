"""The cautions in a fit's summary: signs in the data that the model leaves something out."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from bsjax._data.durations import duration_in_words
from bsjax._data.jitter import relative_jitter
from bsjax._data.leakage import has_leaky_gaps
from bsjax._data.observations import Observations
from bsjax._data.units import typical_gap
from bsjax._likelihoods.choose import WHITTLE_METHODS
from bsjax._linalg.portable import on_host
from bsjax._process.outliers import Screened, screen
from bsjax._results import checks, stationarity

NOT_WHITE = 0.01  # residuals are called not white below this p-value, which is the false-alarm rate
_MOST_SCREENED = 2**17  # leave-one-out errors are computed for only this many values, to save time
_MANY_OUTLIERS = 0.05  # a larger fraction of outliers suggests non-Gaussian data, not bad values
# Variances within this multiple of the jitter's count as being at the jitter. With its dither a fit
# holds three times the jitter, and predicting from noisy neighbours multiplies that.
_NEAR_JITTER = 10.0
# Times count as lying on a lattice if they are within this many steps of it. That allows for times
# that were rounded to float32.
_OFF_LATTICE = 1e-3
# Rounding matters if it can move points by this fraction of a typical gap between them, since their
# correlations then change.
_COARSEST_ROUNDING = 0.25
_LIKELY = 0.9  # a period gets a caution if it has over one chance in ten of being wrong
# The test for a trend uses the means of this many bins along an axis. More bins would cost time,
# and add only detail that says little about a trend.
_TREND_BINS = 24
_FEWEST_BINS = 8  # with fewer bins, or fewer leave-one-out errors, a check would say too little
# A trend must explain the data better than these stationary processes: Matérn-1/2 and Matérn-3/2,
# with ranges given as fractions of the record. The longest rough one acts as a random walk.
_ROUGH_RANGES, _SMOOTH_RANGES = (1e-3, 0.02, 0.05, 0.12, 0.3, 1, 10), (0.02, 0.05, 0.12)
# Prior variances of the trend's coefficient, as multiples of the variance of its estimate. The
# evidence is averaged over them, since a trend has no natural size.
_TREND_SIZES = np.array([30, 300, 3000])
_DECISIVE = 20.0  # a trend is reported at odds of twenty to one, as for clear evidence of a peak


def _trend_evidence(
    centres: Float[np.ndarray, "B"], means: Float[np.ndarray, "B"], degree: int
) -> float:
    """Return the log Bayes factor for raising a polynomial trend's `degree` by one.

    The data are the `means` of bins at `centres`. The errors about the trend are modelled by a
    fixed mixture of Matérn processes. The fitted kernel is not used, since it has absorbed any
    missing trend as long memory.
    """
    centres = (centres - centres.min()) / np.ptp(centres)
    lags = abs(centres[:, None] - centres)
    covariances = [np.exp(-lags / length) for length in _ROUGH_RANGES]
    covariances += [(1 + lags / length) * np.exp(-lags / length) for length in _SMOOTH_RANGES]
    columns = np.column_stack([np.vander(2 * centres - 1, degree + 2, increasing=True), means])
    factors = np.linalg.cholesky(np.array(covariances) + 1e-6 * np.eye(len(centres)))
    triangles: Any = np.linalg.qr(np.linalg.solve(factors, columns[None]), "r")
    explained = triangles[:, -2, -1] ** 2
    unexplained = triangles[:, -1, -1] ** 2
    half_freedom = (len(centres) - degree - 1) / 2
    pivots = factors.diagonal(0, 1, 2), triangles.diagonal(0, 1, 2)[:, : degree + 1]
    common = -sum(np.log(abs(diagonal)).sum(1) for diagonal in pivots)
    sizes = _TREND_SIZES[:, None]
    with_term = (
        common - np.log1p(sizes) / 2 - half_freedom * np.log(unexplained + explained / (1 + sizes))
    )
    without_term = common - half_freedom * np.log(unexplained + explained)
    return (
        scipy.special.logsumexp(with_term)
        - math.log(len(sizes))
        - scipy.special.logsumexp(without_term)
    )


def has_trend(data: Observations, degree: int) -> bool:
    """Return whether a fit's residuals `data` call for a polynomial trend above this `degree`.

    Each channel is tested along each axis (for stations, only time), by a Bayes factor for one more
    degree.
    """
    values, observed, noise = data.rows()
    evidence = []
    # Stations' means absorb a drift in space.
    axes = data.locations().T[: 1 if data.stations else None]
    for coordinate, channel in itertools.product(axes, range(data.channels)):
        is_seen = observed[:, channel]
        residuals = values[is_seen, channel]
        coordinate = coordinate[is_seen]
        weights = checks.noise_weights(residuals, noise[is_seen, channel])
        count = max(min(_TREND_BINS, len(residuals) // 2), 1)
        bins = np.searchsorted(np.quantile(coordinate, np.arange(1, count) / count), coordinate)
        totals = np.bincount(bins, weights)

        def averaged(column: Any) -> np.ndarray:
            return np.bincount(bins, weights * column)[totals > 0] / totals[totals > 0]  # noqa: B023

        if np.count_nonzero(totals) >= _FEWEST_BINS + degree:
            parts = (residuals.real, residuals.imag)[: 1 + data.is_complex]
            evidence += [
                _trend_evidence(averaged(coordinate), averaged(part), degree) for part in parts
            ]
    return bool(evidence) and bool(np.max(evidence) > math.log(_DECISIVE * len(evidence)))


def _first_part(data: Observations) -> Observations:
    """Cut the data down to about 2¹⁷ values at most, to bound the cost of leave-one-out checks.

    It keeps the first few replicates, or only the start of the first if that alone is too long.
    """
    rows = max(_MOST_SCREENED * len(data.values) // data.values.size, 2)
    length = data.record_shape[0]
    if rows < length:
        return data.record(0, (rows - rows % (data.stations or 1),))
    records = min(rows // length, data.records)
    return data.without_frame().map_rows(lambda rows: rows[: records * length], records=records)


def _is_at_jitter(screened: Screened, data: Observations) -> bool:
    """Return whether some channel is predicted about as closely as the numerical jitter allows.

    The jitter is the white noise added for stability. The channel's noise variance and its mean
    squared leave-one-out error (from `screened`) must both be under ten times the jitter's
    variance.
    """
    values, observed, noise = data.rows()
    counts = observed.sum(0)
    jitter = relative_jitter(data) * (abs(values) ** 2).sum(0) / counts
    is_exact = np.nanmean(screened.errors, 0) < _NEAR_JITTER * jitter
    is_quiet = (noise * observed).sum(0) / counts < _NEAR_JITTER * jitter
    return bool(np.any(is_exact & is_quiet))


def _jitter_caution(data: Observations, errors: checks.Comparison) -> str:
    """Return the warning text for data so smooth that the fit's numerical jitter limits it.

    The jitter is the white noise that the float dtype needs. `errors` compares the leave-one-out
    errors with their predicted size.
    """
    remedy = "nothing finer can be resolved, so the prediction intervals are too wide"
    if data.precision == np.float32:
        remedy = (
            "to lower the floor, call jax.config.update('jax_enable_x64', True) and pass y and x "
            "in float64"
        )
    return (
        f"the fit has reached the noise floor (jitter) that {data.precision} needs: "
        f"{errors.words}; {remedy}"
    )


def _period_in_words(frequency: Any, data: Observations) -> str:
    """Return the period of `frequency` as text, with a unit if the data came with times."""
    return duration_in_words(1 / abs(frequency), data.frame.labels.clock)


def _alias_caution(fit: Any, data: Observations) -> Iterator[str]:
    """Yield a warning text if a fitted peak lies above the Nyquist frequency of a series.

    It applies only to a single series whose gaps between times are all multiples of the smallest.
    Only the largest such peak is named, with the alias that fits the data equally well.
    """
    if data.ndim > 1 or data.is_replicated or not fit.peaks.count:
        return
    gaps = np.diff(np.unique(data.locations()[data.rows()[1].any(1)]))
    steps = gaps / gaps.min()
    if abs(steps - steps.round()).max() > _OFF_LATTICE:
        return
    rate = steps.round().sum() / gaps.sum()
    frequencies = np.asarray(fit.peaks.frequency, float)[: fit.peaks.count]
    # Within one Fourier step of the Nyquist frequency, a peak and its alias are the same peak.
    for frequency in frequencies[abs(frequencies) > rate / 2 + 1 / gaps.sum()][:1]:
        lowest = frequency - rate * round(frequency / rate)
        yield (
            f"with values {_period_in_words(rate, data)} apart, the data cannot tell the period "
            f"{_period_in_words(frequency, data)} from its alias {_period_in_words(lowest, data)}; "
            "to make the automatic model choose one, pass periods= or max_frequency="
        )


def _rival_caution(fit: Any) -> Iterator[str]:
    """Yield a warning text if the largest peak's period may be an alias of the true period.

    That is when the peak's `probability` is under 0.9, and the fit found an alternative frequency.
    """
    peaks = on_host(fit.peaks)
    if peaks.count and peaks.probability[0] < _LIKELY and np.all(np.isfinite(peaks.rival[0])):
        yield (
            f"the period {_period_in_words(peaks.frequency[0], fit._data)} has a probability of "
            f"only {peaks.probability[0]:.2f}, and the true period may be "
            f"{_period_in_words(peaks.rival[0], fit._data)}; if you know which is right, pass "
            "periods= or max_frequency="
        )


def _irregularities(data: Observations, screened: Screened) -> Iterator[str]:
    """Yield at most one caution: that a series is not stationary, or has outliers or heavy tails.

    Outliers and heavy tails are checked for fields too, but only if no non-stationarity is found.
    `screened` holds the leave-one-out errors.
    """
    for channel in range(data.channels * (data.ndim == 1 and data.copies == 1)):
        change = stationarity.odd_level(data, channel)
        change = change or stationarity.changing_errors(data, screened.unspoilt[:, channel])
        if change:
            where = checks.of_channel(data, channel).replace(" of", " in", 1)
            yield (
                f"the data are not stationary{where}: {change}; fit that stretch separately, or "
                "leave it out"
            )
            return
    is_inflated = screened.inflation > checks.MATERIAL_RATIO
    if data.frame.outliers is None and np.any(is_inflated):
        if np.any(is_inflated & (screened.tails < checks.MATERIAL_RATIO)):
            yield "the data have outliers, which inflate the spectrum; try robust=True"
        else:
            yield (
                "the prediction errors have heavy tails throughout, so the intervals, which assume "
                "Gaussian data, are only approximate"
            )


def _mismatches(fit: Any, data: Observations) -> Iterator[str]:
    """Yield a caution for each kind of statistic on which the fit and its data clearly disagree.

    The kinds are variances, correlations, the variances of spectral lines, band powers and
    leave-one-out errors, and only the worst of each is reported. Cautions on non-stationarity,
    outliers and the numerical jitter come first, since those may be the cause of the others.
    """
    kinds = checks.variances, checks.correlations, checks.line_variances, checks.band_powers
    *worst, band = (checks.worst_mismatch(kind(fit, data)) for kind in kinds)
    errors = None
    part = _first_part(data)
    if part.observed.reshape(-1, data.channels).sum(0).min() >= _FEWEST_BINS:
        screened = screen(fit.kernel, part)
        errors = checks.worst_mismatch(checks.error_sizes(screened, data))
        yield from _irregularities(data, screened)
        if errors and errors.ratio < 1 and fit._is_automatic and _is_at_jitter(screened, data):
            yield _jitter_caution(data, errors)
            # The jitter explains those errors, and any band where the fit has too much power.
            errors = None
            band = band if band and band.ratio > 1 else None
    yield from (f"{mismatch.words}; see fit.plot()" for mismatch in (*worst, band) if mismatch)
    if errors:
        verdict = "narrow" if errors.ratio > 1 else "wide"
        yield f"{errors.words}, so the prediction intervals are too {verdict}"


def _has_rounded_points(data: Observations) -> bool:
    """Return whether the points `x` seem to have been rounded to float32 too coarsely.

    That is when all coordinates on some axis are exact float32 numbers, and float32's resolution at
    the largest of them exceeds a quarter of the typical gap between points.
    """
    if data.spacing is not None:
        return False
    starts = data.frame.starts.total.repeat(data.record_shape[0], 0)
    as_given = data.points + starts + data.frame.origin.total
    for points in (as_given, data.points):  # older files hold `data.points` in float32
        rounded = points.astype(np.float32)
        is_coarse = np.spacing(abs(rounded).max(0)) > _COARSEST_ROUNDING * typical_gap(data)
        if np.any(is_coarse & (rounded == points).all(0)):
            return True
    return False


def cautions(fit: Any, p_value: float) -> Iterator[str]:
    """Yield the warning texts of a fit's summary, one for each sign that the model is inadequate.

    They cover spectral leakage, too many peaks, a missed trend, non-stationarity, outliers,
    statistics on which the fit and the data disagree, a period that may be an alias, and residuals
    that are not white. `p_value` is the fit's `whiteness`. The fit's log-likelihood must be finite.
    """
    data = fit._single().on_host(np.float64)
    degree = data.frame.mean.degree
    if fit.method in WHITTLE_METHODS and not data.is_replicated and has_leaky_gaps(data):
        yield (
            "leakage from the gaps hides the weak parts of the spectrum, so those are too high and "
            "their intervals too narrow; try method='vecchia'"
        )
    if fit.peaks.ran_out:
        yield (
            "the data have more peaks than the search can hold; name known ones with periods=, "
            "or fit outside jit and vmap, which allow fewer"
        )
    with np.errstate(all="ignore"):
        is_drifting = has_trend(data, degree)
        mismatches = list(_mismatches(fit, data))
        if mismatches and data.precision == np.float32 and _has_rounded_points(data):
            mismatches = [
                "x was rounded to float32, which moved its points; fit with x as a NumPy array in "
                "float64, and not as an argument of jit or vmap"
            ]
        mismatches += list(_alias_caution(fit, data)) or _rival_caution(fit)
    if is_drifting:
        more = " beyond the one that was fitted" if degree else ""
        yield f"the data show a trend{more}, which forecasts will miss; try trend={degree + 1}"
    yield from mismatches
    left_out = 0 if data.frame.outliers is None else data.frame.outliers.sum()
    share = left_out / (left_out + data.counts().sum())
    if share > _MANY_OUTLIERS:
        yield (
            f"robust=True left out {share:.0%} of the values; if they are valid data, y is far "
            "from Gaussian, so transform it, for example by a logarithm"
        )
    if p_value < NOT_WHITE:
        remedy = "periods= for a known cycle, or covariates= for a known cause"
        if not fit._is_automatic:
            remedy = "a kernel with more knots, or kernel=None for the automatic model"
        yield f"the residuals are not white, so the fit misses some structure; try {remedy}"
