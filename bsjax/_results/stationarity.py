"""Finding a stretch of a series whose level or whose error variance is unlike the rest.

Both checks use medians and ranks within bins, so that isolated outliers do not set them off.
"""

import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Float, Int

from bsjax._data.durations import place_in_words
from bsjax._data.observations import Observations

# The errors' sizes are compared between short bins of this many values, which show a burst, and
# between a few long bins, which show a step.
_BIN_VALUES, _COARSE_BINS = 20, 8
_FEWEST_ERRORS = 64  # fewer would leave too few in each bin for the test's χ² approximation
# Levels are compared between this many bins. More bins find a shorter stretch but have noisier
# medians, and too few give no spread to judge by.
_LEVEL_BINS, _FEWEST_LEVEL_BINS = 32, 12
_LEVEL_BIN_VALUES = 8  # the fewest in a bin, so that three spikes in a row do not move its median
# A bin's level is odd if it is this many robust standard deviations from the median level. A random
# walk stays within that 99 times in 100.
_ODD_LEVEL = 10.0
_FALSE_CHANGE = 1e-3  # the chance of a false alarm in each test for a change of variance
_MATERIAL_CHANGE = 2.0  # the variance must at least double, as long records show any small change
# Even the true model's leave-one-out errors are correlated at the first lags, which the test must
# allow for. A change of variance correlates their sizes at the later lags too, and is subtracted.
_TIED_LAGS, _UNTIED_LAGS = range(1, 4), range(8, 16)


def _stretch_in_words(data: Observations, rows: Int[np.ndarray, "n"], run: slice) -> str:
    """Describe where the data's rows `rows[run]` start and end, as in "from 250 to the end"."""

    def place(row: int) -> str:
        record = row // data.record_shape[0]
        start = data.frame.origin.total[0] + data.frame.starts.total[record, 0]
        words = place_in_words(start + data.locations()[row, 0], data.frame.labels.clock)
        return words + f" in record {record}" * data.is_replicated

    first = "the start" if run.start == 0 else place(rows[run][0])
    return f"from {first} to {place(rows[run][-1]) if run.stop < len(rows) else 'the end'}"


def _heaviest_run(scores: Float[np.ndarray, "n"]) -> slice:
    """Return the slice of consecutive `scores` that has the largest sum."""
    sums = np.append(0, np.cumsum(scores))
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    return slice(int(sums[: stop + 1].argmin()), stop)


def _in_order(data: Observations, column: Float[np.ndarray, "n"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the row indices and values of `column`'s non-NaN entries, by record and then time."""
    rows = np.flatnonzero(~np.isnan(column))
    rows = rows[np.lexsort([data.locations()[rows, 0], rows // data.record_shape[0]])]
    return rows, column[rows]


def odd_level(data: Observations, channel: int) -> str | None:
    """Describe a stretch of a series whose median is far from that of the rest, or return None.

    Such a stretch comes from a start-up transient or a step. The text is for a warning. Only the
    real part of `channel` is tested.
    """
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
    """Describe the stretch where the leave-one-out errors are largest, if their variance changes.

    `squares` holds one channel's squared standardised errors. The test compares their mean ranks
    between bins. Returns None if it finds no change that matters.
    """
    rows, squares = _in_order(data, squares)
    if len(squares) < _FEWEST_ERRORS:
        return None
    ranks = scipy.stats.zscore(scipy.stats.rankdata(squares))
    near, far = (
        np.array([ranks[k:] @ ranks[:-k] / len(ranks) for k in lags])
        for lags in (_TIED_LAGS, _UNTIED_LAGS)
    )
    inflation = 1 + 2 * np.maximum(near - max(far.mean(), 0), 0).sum()
    chances = []
    for count in {len(ranks) // _BIN_VALUES, _COARSE_BINS}:  # for bursts, and for a step
        statistic = (
            sum(bin_ranks.sum() ** 2 / len(bin_ranks) for bin_ranks in np.array_split(ranks, count))
            / inflation
        )
        chances.append(scipy.special.chdtrc(count - 1, statistic))
    if not min(chances) < _FALSE_CHANGE:
        return None
    run = _heaviest_run(ranks - ranks[_heaviest_run(ranks)].mean() / 2)
    ratio = squares[run].mean() / np.delete(squares, run).mean()
    if not ratio > _MATERIAL_CHANGE:
        return None
    stretch = _stretch_in_words(data, rows, run)
    return (
        f"the prediction errors' variance changes, and {stretch} it is {ratio:.2g} times that of "
        "the rest"
    )
