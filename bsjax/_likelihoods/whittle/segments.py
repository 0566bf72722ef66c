"""The periodogram and its window, averaged over a grid's records and over segments of each."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from bsjax._data.estimates import summed_power
from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper, cosine_taper, taper_shape, variance_inflation, whole_taper
from bsjax._likelihoods.whittle.expected import lag_weights
from bsjax._linalg.arrays import Either, MaybeNone, namespace, summed
from bsjax._linalg.portable import sum_rows

# How many periodogram entries are computed at once. It bounds the memory of many segments.
_SEGMENT_ENTRIES_AT_ONCE = 2**19


class Averages(NamedTuple):
    """The periodogram, known noise variance and taper autocorrelation, averaged over segments.

    All are for a grid of unit spacing.
    """

    periodogram: Inexact[Either, "*F M M"]
    noise: Float[Either, "M"]  # the known noise, averaged with the squared window as weights
    lag_weights: Float[Either, "*lags M M"] | MaybeNone


def segment_taper(whole: Taper, shape: tuple[int, ...]) -> Taper:
    """Return the taper for segments of this `shape`, given the taper of the `whole` grid.

    It is Hann's on the axes that are cut into segments, and unchanged on the others. A taper that
    is one array over several axes is returned as it is.
    """
    if len(whole) < len(shape):
        return whole
    pairs = zip(whole, shape, strict=True)
    return tuple(part if len(part) == count else cosine_taper(count, 1.0) for part, count in pairs)


def segment_starts(data: Observations, shape: tuple[int, ...]) -> Int[np.ndarray, "S D"]:
    """Return the starting indices of half-overlapping segments of this shape, in all records."""
    along = [
        np.linspace(0, whole - part, -(-2 * whole // part) - 1).astype(int)
        for whole, part in zip(data.record_shape, shape, strict=True)
    ]
    along[0] = np.add.outer(data.record_shape[0] * np.arange(data.records), along[0]).ravel()
    return np.array(list(itertools.product(*along)))


def independent_share(data: Observations, taper: Taper) -> Float[Either, ""]:
    """Return the fraction of the data's information that tapered, overlapping segments keep."""
    shape = taper_shape(taper)
    inflation = variance_inflation(taper, np.ones((*shape, 1), bool))
    covered = len(segment_starts(data, shape)) * math.prod(shape) / math.prod(data.shape)
    return namespace(inflation).minimum(covered / inflation, 1)


def segment_averages(data: Observations, taper: Taper, with_lag_weights: bool) -> Averages:
    """Average the periodogram over segments of the taper's shape, as Welch's method does.

    The known noise is averaged too, and if `with_lag_weights` so is the autocorrelation of the
    taper, zeroed at gaps.
    """
    xp = data.xp
    whole = whole_taper(taper)
    whole = (whole / namespace(whole).sqrt((whole**2).sum()))[None, ..., None]
    shape = whole.shape[1:-1]
    axes = tuple(range(data.ndim + 1))

    def sums(cut: Callable[[Either], Either]) -> tuple[Averages, Either]:
        windows = xp.where(cut(data.observed), whole, 0)
        noise = None if data.noise.is_uniform else (windows**2 * cut(data.noise.known)).sum(axes)
        power = summed_power(windows * cut(data.values), half=not data.is_complex)
        overlaps = lag_weights(windows) if with_lag_weights else None
        return Averages(power, noise, overlaps), summed((windows**2).reshape(-1, data.channels), 0)

    def sums_from(starts: Int[Either, "segments D"]) -> tuple[Averages, Either]:
        lead = (-1,) + (1,) * data.ndim
        offsets = np.indices(shape, sparse=True)
        index = tuple(s.reshape(lead) + o for s, o in zip(starts.T, offsets, strict=True))
        return sums(lambda array: xp.asarray(array)[index])

    if shape == data.shape:
        total, energy = sums(lambda array: array[None])
    else:
        at_once = _SEGMENT_ENTRIES_AT_ONCE // (whole.size * data.channels**2)
        total, energy = sum_rows(xp, sums_from, segment_starts(data, shape), at_once)
    scale = xp.sqrt(energy[:, None] * energy)
    return Averages(
        total.periodogram / scale,
        data.noise.known if total.noise is None else total.noise / energy,
        None if total.lag_weights is None else total.lag_weights / scale,
    )
