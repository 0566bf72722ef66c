"""Where a series is not stationary: a stretch whose level or whose errors are unlike the rest.

Both checks use medians and ranks in bins, so that isolated outliers do not trip them.
"""

import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Float, Int

from bsjax._data.durations import place_in_words
from bsjax._data.observations import Observations

_BIN_VALUES, _COARSE_BINS, _FEWEST_ERRORS = 20, 8, 64
_LEVEL_BINS, _FEWEST_LEVEL_BINS = 32, 12
_LEVEL_BIN_VALUES = 8  # so that three spikes in a row leave a median alone
# In robust deviations of the bins' levels. A random walk's stay below this 99 times in 100.
_ODD_LEVEL = 10.0
_FALSE_CHANGE = 1e-3  # the chance that errors of one size are said to change
_MATERIAL_CHANGE = 2.0  # of a variance
# The leave-one-out errors of a true model are correlated at the first lags. A change of variance
# correlates their sizes at the others too.
_TIED_LAGS, _UNTIED_LAGS = range(1, 4), range(8, 16)


def _stretch_in_words(data: Observations, rows: Int[np.ndarray, "n"], run: slice) -> str:
    """Where a run among these rows of the data starts and ends."""

    def place(row: int) -> str:
        record = row // data.record_shape[0]
        start = data.frame.origin.total[0] + data.frame.starts.total[record, 0]
        words = place_in_words(start + data.locations()[row, 0], data.frame.labels.clock)
        return words + f" in record {record}" * data.is_replicated

    first = "the start" if run.start == 0 else place(rows[run][0])
    return f"from {first} to {place(rows[run][-1]) if run.stop < len(rows) else 'the end'}"


def _heaviest_run(scores: Float[np.ndarray, "n"]) -> slice:
    """The run of successive scores that has the largest sum."""
    sums = np.append(0, np.cumsum(scores))
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    return slice(int(sums[: stop + 1].argmin()), stop)


def _in_order(data: Observations, column: Float[np.ndarray, "n"]) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the entries of a column that are not NaN, by record and then by time."""
    rows = np.flatnonzero(~np.isnan(column))
    rows = rows[np.lexsort([data.locations()[rows, 0], rows // data.record_shape[0]])]
    return rows, column[rows]


def odd_level(data: Observations, channel: int) -> str | None:
    """Words for a stretch whose level is far from all the rest, as after a start-up or a step."""
    values, observed, _ = data.rows()
    rows, values = _in_order(data, np.where(observed, values.real, np.nan)[:, channel])
    count = min(_LEVEL_BINS, len(values) // _LEVEL_BIN_VALUES)
    if count < _FEWEST_LEVEL_BINS:
        return None
    count -= count % data.records * (data.records <= count)  # so that no bin spans two records
    bins = np.split(values, np.arange(1, count) * len(values) // count)
    levels = np.array(list(map(np.median, bins)))
    levels = abs(levels - np.median(levels))
    # Counts and rounded values can have one median in most bins, but their means still vary.
    spread = max(np.median(levels), np.median(abs(np.diff(list(map(np.mean, bins))))) / 2**0.5)
    spread = spread / scipy.special.ndtri(0.75)
    # Where only the variance is larger, a bin's median strays by its own standard error.
    oddest = bins[levels.argmax()]
    error = scipy.stats.median_abs_deviation(np.diff(oddest), scale="normal") / len(oddest) ** 0.5
    if not (levels.max() > _ODD_LEVEL * spread > 0 and levels.max() > 3 * error):
        return None
    run = _heaviest_run((levels / spread - _ODD_LEVEL / 3).repeat(list(map(len, bins))))
    return f"the level is unlike the rest {_stretch_in_words(data, rows, run)}"


def changing_errors(data: Observations, squares: Float[np.ndarray, "n"]) -> str | None:
    """Words for the stretch with the largest of these squared errors, if their size changes."""
    rows, squares = _in_order(data, squares)
    if len(squares) < _FEWEST_ERRORS:
        return None
    ranks = scipy.stats.zscore(scipy.stats.rankdata(squares))
    near, far = (
        np.array([ranks[k:] @ ranks[:-k] / len(ranks) for k in lags])
        for lags in (_TIED_LAGS, _UNTIED_LAGS)
    )
    tied = 1 + 2 * np.maximum(near - max(far.mean(), 0), 0).sum()
    chances = []
    for count in {len(ranks) // _BIN_VALUES, _COARSE_BINS}:  # for bursts, and for a step
        statistic = sum(own.sum() ** 2 / len(own) for own in np.array_split(ranks, count)) / tied
        chances.append(scipy.special.chdtrc(count - 1, statistic))
    if not min(chances) < _FALSE_CHANGE:
        return None
    run = _heaviest_run(ranks - ranks[_heaviest_run(ranks)].mean() / 2)
    ratio = squares[run].mean() / np.delete(squares, run).mean()
    if not ratio > _MATERIAL_CHANGE:
        return None
    stretch = _stretch_in_words(data, rows, run)
    return f"the errors' variance changes, and {stretch} is {ratio:.2g} times that of the rest"
