"""What a summary warns of: signs in the data that the model leaves something out."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from bsjax._data.dataset import Dataset
from bsjax._data.leakage import has_leaky_gaps
from bsjax._likelihoods.choose import WHITTLE_METHODS
from bsjax._prediction.outliers import has_outliers

NOT_WHITE = 0.01  # the p-value below which residuals are not white
_MOST_SCREENED = 2**17  # values that are searched for outliers
_MANY_OUTLIERS = 0.05  # as a share of the values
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


def has_trend(data: Dataset, degree: int) -> bool:
    """Whether the residuals of a trend of this degree drift along any axis, in any channel."""
    values, observed, noise = data.rows()
    evidence = []
    for place, channel in itertools.product(data.locations().T, range(data.channels)):
        is_seen = observed[:, channel]
        own = values[is_seen, channel]
        place = place[is_seen]
        weights = 1 / (np.median(abs(own)) ** 2 + noise[is_seen, channel] + 1e-9 * own.var())
        count = max(min(_TREND_BINS, len(own) // 2), 1)
        bins = np.searchsorted(np.quantile(place, np.arange(1, count) / count), place)
        totals = np.bincount(bins, weights)

        def averaged(column: Any) -> np.ndarray:
            return np.bincount(bins, weights * column)[totals > 0] / totals[totals > 0]  # noqa: B023

        if np.count_nonzero(totals) >= _FEWEST_BINS + degree:
            parts = (own.real, own.imag)[: 1 + data.is_complex]
            evidence += [_trend_evidence(averaged(place), averaged(part), degree) for part in parts]
    return bool(evidence) and bool(np.max(evidence) > math.log(_DECISIVE * len(evidence)))


def _first_part(data: Dataset) -> Dataset:
    """As many records, or as much of the first, as is quick to screen."""
    rows = max(_MOST_SCREENED * len(data.values) // data.values.size, 2)
    length = data.record_shape[0]
    if rows < length:
        return data.record(0, (rows,))
    records = min(rows // length, data.records)
    return data.bare().map_rows(lambda rows: rows[: records * length], records=records)


def _has_outliers(fit: Any, data: Dataset) -> bool:
    part = _first_part(data)
    if part.observed.reshape(-1, data.channels).sum(0).min() < _FEWEST_BINS:
        return False
    return has_outliers(fit.kernel, part)


def cautions(fit: Any, p_value: float) -> Iterator[str]:
    """For a fit with a finite likelihood, and this p-value of its whiteness."""
    data = fit._data.on_host(np.float64)
    degree = data.mean.degree
    if fit.method in WHITTLE_METHODS and not data.is_replicated and has_leaky_gaps(data):
        yield (
            "the gaps hide the spectrum's weak parts, and their intervals are too narrow; "
            "method='vecchia' sees them"
        )
    if fit.peaks.ran_out:
        yield "the data have more peaks than there was room for, which is least under jit or vmap"
    with np.errstate(all="ignore"):
        is_drifting = has_trend(data, degree)
    if is_drifting:
        more = " beyond the one that was fitted" if degree else ""
        yield f"the data show a trend{more}, which forecasts will miss; try trend={degree + 1}"
    if data.outliers is None and _has_outliers(fit, data):
        yield "the data have outliers, which inflate the spectrum; try robust=True"
    left_out = 0 if data.outliers is None else data.outliers.sum()
    share = left_out / (left_out + data.counts().sum())
    if share > _MANY_OUTLIERS:
        yield f"{share:.0%} were left out; if they are real, y is far from Gaussian: transform it"
    if p_value < NOT_WHITE:
        remedy = "periods= or covariates= for a known cycle or cause"
        if not fit._is_automatic:
            remedy = "more knots, or kernel=None for the automatic model"
        yield f"the residuals are not white; try {remedy}"
