"""Where a series is not stationary: a stretch whose level or whose errors are unlike the rest.

Both checks use medians and ranks in bins, so that isolated outliers do not trip them.
"""

import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Float

from bsjax._data.durations import place_in_words
from bsjax._data.observations import Observations

_BIN_VALUES, _COARSE_BINS = 20, 8
_LEVEL_BINS, _FEWEST_LEVEL_BINS = 32, 12
# In robust deviations of the bins' levels. A random walk's stay below this 99 times in 100.
_ODD_LEVEL = 10.0
_FALSE_CHANGE = 1e-3  # the chance that errors of one size are said to change
_MATERIAL_CHANGE = 2.0  # of a variance
_TIED_LAGS = 3  # over which the leave-one-out errors of a true model are correlated


def _stretch_in_words(data: Observations, times: Float[np.ndarray, "n"], run: slice) -> str:
    origin = data.frame.origin.total[0]
    first, last = (
        place_in_words(origin + times[run][end], data.frame.labels.clock) for end in (0, -1)
    )
    start = "the start" if run.start == 0 else first
    return f"from {start} to {last if run.stop < len(times) else 'the end'}"


def _heaviest_run(scores: Float[np.ndarray, "n"]) -> slice:
    """The run of successive scores that has the largest sum."""
    sums = np.append(0, np.cumsum(scores))
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    return slice(int(sums[: stop + 1].argmin()), stop)


def _in_order(data: Observations, column: Float[np.ndarray, "n"]) -> tuple[np.ndarray, np.ndarray]:
    """The times and the entries of a column that are not NaN, from the earliest."""
    times = data.locations()[: len(column), 0]
    rows = np.flatnonzero(~np.isnan(column))
    rows = rows[np.argsort(times[rows], stable=True)]
    return times[rows], column[rows]


def odd_level(data: Observations, channel: int) -> str | None:
    """Words for a stretch whose level is far from all the rest, as after a start-up or a step."""
    values, observed, _ = data.rows()
    times, values = _in_order(data, np.where(observed, values.real, np.nan)[:, channel])
    count = min(_LEVEL_BINS, 2 * len(values) // _BIN_VALUES)
    if count < _FEWEST_LEVEL_BINS:
        return None
    bins = np.array_split(values, count)
    levels = np.array(list(map(np.median, bins)))
    levels = abs(levels - np.median(levels))
    # Counts and rounded values can have one median in most bins, but their means still vary.
    spread = max(np.median(levels), np.median(abs(np.diff(list(map(np.mean, bins))))) / 2**0.5)
    spread = spread / scipy.special.ndtri(0.75)
    if not levels.max() > _ODD_LEVEL * spread > 0:
        return None
    run = _heaviest_run((levels / spread - _ODD_LEVEL / 3).repeat(list(map(len, bins))))
    return f"the level is unlike the rest {_stretch_in_words(data, times, run)}"


def changing_errors(data: Observations, squares: Float[np.ndarray, "n"]) -> str | None:
    """Words for the stretch with the largest of these squared errors, if their size changes."""
    times, squares = _in_order(data, squares)
    if len(squares) < _COARSE_BINS * _BIN_VALUES:
        return None
    ranks = scipy.stats.zscore(scipy.stats.rankdata(squares))
    tied = 1 + 2 * sum(
        max(ranks[k:] @ ranks[:-k] / len(ranks), 0) for k in range(1, _TIED_LAGS + 1)
    )
    chances = []
    for count in {len(ranks) // _BIN_VALUES, _COARSE_BINS}:  # for bursts, and for a step
        bins = ranks[: len(ranks) // count * count].reshape(count, -1)
        statistic = (bins.sum(1) ** 2).sum() / (bins.shape[1] * tied)
        chances.append(scipy.special.chdtrc(count - 1, statistic))
    if not min(chances) < _FALSE_CHANGE:
        return None
    run = _heaviest_run(ranks - ranks[_heaviest_run(ranks)].mean() / 2)
    ratio = squares[run].mean() / np.delete(squares, run).mean()
    if not ratio > _MATERIAL_CHANGE:
        return None
    stretch = _stretch_in_words(data, times, run)
    return f"the errors' variance changes, and {stretch} is {ratio:.2g} times that of the rest"
