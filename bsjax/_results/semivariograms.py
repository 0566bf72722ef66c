"""Mean squared differences over chosen pairs of values, in the data and under a model.

Random pairs measure the variance, with the mean dropping out. Near pairs measure a correlation.
Each statistic is Σ|dᵢ|² for Gaussian differences dᵢ with covariance matrix C. So it is about a
multiple of χ², with Satterthwaite's (tr C)² / Σ|Cᵢⱼ|² degrees of freedom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int, Shaped
from scipy.spatial import KDTree

from bsjax._data.observations import Observations
from bsjax._linalg.boxes import PairWidths, pair_widths
from bsjax._linalg.compensated import Compensated

_MOST_DIFFERENCES = 2000  # this many pairs measure a variance to 3%, well within what matters
# This many of the off-diagonal covariances between differences are sampled. They give the degrees
# of freedom to within 30%.
_SAMPLED_COVARIANCES = 256

Acf = Callable[[Float[np.ndarray, "L D"], PairWidths | None], Inexact[np.ndarray, "L M M"]]
RowPairs = Int[np.ndarray, "P 2"]


class Semivariogram(NamedTuple):
    """The semivariance and the correlation over a set of pairs of values, for checking a fit.

    `value` and `correlation` each hold two numbers: the one measured in the data, then the model's.
    """

    value: Float[np.ndarray, "2"]  # half the mean squared difference
    correlation: Inexact[np.ndarray, "2"]
    freedom: float  # the degrees of freedom of `value`


def thinned(rows: Shaped[np.ndarray, "n ..."], most: int = _MOST_DIFFERENCES) -> np.ndarray:
    """Return at most `most` of `rows`, in order, chosen at random with a fixed seed.

    Taking every k-th row instead could alias a cycle in the data.
    """
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def _offset_sample(count: int) -> tuple[RowPairs, Float[np.ndarray, "Q"]]:
    """Sample entries above the diagonal of a `count` × `count` covariance matrix.

    Returns their (row, column) indices, and their weights in an estimate of the sum over all such
    entries. Entries near the diagonal are the largest, so offset k is sampled in proportion to 1/k.
    """
    offsets = np.arange(1, count)
    chances = 1 / offsets / (1 / offsets).sum()
    quantiles = (np.arange(_SAMPLED_COVARIANCES) + 0.5) / _SAMPLED_COVARIANCES
    drawn = np.searchsorted(np.cumsum(chances), quantiles)
    lengths = count - offsets[drawn]
    starts = np.random.default_rng(0).integers(lengths)
    entries = np.column_stack([starts, starts + offsets[drawn]])
    return entries, lengths / (chances[drawn] * _SAMPLED_COVARIANCES)


class PairedValues(NamedTuple):
    """Centred data with a row for each point, and a model's ACF, for comparing pairs of values.

    Each row has a location, a record number, and for each channel a value, whether it is observed,
    and its noise variance.
    """

    places: Compensated
    records: Int[np.ndarray, "n"]
    values: Inexact[np.ndarray, "n M"]
    observed: Bool[np.ndarray, "n M"]
    noise: Float[np.ndarray, "n M"]
    acf: Acf

    @classmethod
    def of(cls, data: Observations, acf: Acf) -> "PairedValues":
        """Lay `data` (NumPy arrays) out with a row per point, and keep the model's `acf`."""
        places = data.places()
        records = np.arange(len(places)) * data.records // len(places)
        return cls(places, records, *data.rows(), acf)

    @property
    def points(self) -> Float[np.ndarray, "n D"]:
        """The coordinates of each row."""
        return self.places.rounded

    def at_random(self, channel: int) -> RowPairs:
        """Return random pairs of a channel's observed rows, using each row about equally often."""
        rng = np.random.default_rng(0)
        rows = np.flatnonzero(self.observed[:, channel])
        count = len(rows)
        first = thinned(np.sort(np.arange(max(count, _MOST_DIFFERENCES)) % count))
        second = (first + rng.integers(1, max(count, 2), len(first))) % count
        return rows[np.column_stack([first, second])]

    def along(self, channel: int, axis: int, steps: int, is_grid: bool) -> RowPairs:
        """Return pairs of a channel's observed rows that are `steps` positions apart on `axis`.

        Missing values are skipped in counting positions. If `is_grid`, the pairs lie along the
        lines of the grid. Otherwise all points are sorted by their coordinate on `axis`, so that
        points which share it, such as stations at one time, are paired. At most 2,000 pairs are
        kept.
        """
        rows = np.flatnonzero(self.observed[:, channel])
        coordinate = self.points[:, axis]
        others = np.delete(self.points[rows], axis, 1)
        keys = (coordinate[rows], *others.T) if is_grid else (*others.T, coordinate[rows])
        rows = rows[np.lexsort((*keys, self.records[rows]))]
        later = rows[steps:]
        earlier = rows[:-steps]
        is_in_line = coordinate[later] >= coordinate[earlier]
        is_in_line &= self.records[later] == self.records[earlier]
        return thinned(np.column_stack([later, earlier])[is_in_line])

    def nearest(self, channel: int) -> RowPairs:
        """Return pairs of a channel's observed rows that are nearest neighbours.

        Each axis is first divided by its standard deviation.
        """
        rows = np.flatnonzero(self.observed[:, channel])
        spread = self.points.std(0)
        scaled = self.points[rows] / np.where(spread > 0, spread, 1)
        # An extra coordinate keeps different records from being neighbours.
        apart = 2 * np.ptp(scaled, axis=0).sum() * self.records[rows]
        scaled = np.column_stack([scaled, apart])
        neighbours: Any = KDTree(scaled).query(thinned(scaled), 2)[1]
        return np.unique(np.sort(rows[neighbours]), axis=0)

    def together(self, channels: tuple[int, int]) -> RowPairs:
        """Return row pairs (i, i) for comparing two channels at the points where both are seen."""
        rows = np.flatnonzero(self.observed[:, channels].all(1))
        return thinned(np.column_stack([rows, rows]))

    def _covariances(
        self, left: RowPairs, right: RowPairs, channels: tuple[int, int]
    ) -> Inexact[np.ndarray, "P 2 2"]:
        """Return the model's covariances, noise included, between pairs of data values.

        `left[p]` and `right[p]` each hold two row indices, and pick two values from the two
        `channels`. Entry [p, i, j] is the covariance of value i of `left[p]` with value j of
        `right[p]`.
        """
        channel_pair = np.array(channels)
        left = left[:, :, None]
        right = right[:, None]
        lags = self.points[left] - self.points[right]
        widths = pair_widths(self.places[left], self.places[right])
        rows = lags.reshape(-1, lags.shape[-1])
        matrices = self.acf(rows, None if widths is None else widths.reshape(*rows.shape, 2))
        indices = np.arange(len(matrices)).reshape(-1, 2, 2)
        signal = matrices[indices, channel_pair[:, None], channel_pair] * (
            self.records[left] == self.records[right]
        )
        is_same = (left == right) & (channel_pair[:, None] == channel_pair)
        return signal + is_same * self.noise[right, channel_pair]

    def semivariogram(
        self, pairs: RowPairs, channels: tuple[int, int], is_random: bool = False
    ) -> Semivariogram:
        """Return the sample and the model's semivariance and correlation over `pairs` of rows.

        There must be two or more pairs. `channels` gives the channel of each pair's first and
        second value. Two different channels are standardised, and one is multiplied by the sign or
        phase of their sample correlation, before they are subtracted. Noisy values get less weight.
        `is_random` says that the pairs came from `at_random`, which affects only the degrees of
        freedom.
        """
        values = self.values[pairs, channels]
        entries, multiples = _offset_sample(len(pairs))
        left, right = (np.concatenate([pairs, pairs[indices]]) for indices in entries.T)
        covariances = self._covariances(left, right, channels)
        within, between = np.split(covariances, [len(pairs)])
        variances = np.einsum("pii->pi", within).real
        weights = 1 / (variances / variances.mean(0)).sum(1)
        weights = weights / weights.sum()
        measured = np.einsum("p,pi,pj->ij", weights, values, values.conj())
        moments = np.stack([measured, np.einsum("p,pij->ij", weights, within)])
        sizes = np.sqrt(np.einsum("kii->ki", moments).real)
        contrast = np.array([1, -1])
        if channels[0] != channels[1]:
            contrast = np.array([1, -measured[0, 1] / abs(measured[0, 1])]) / sizes[0]

        def of_differences(matrices: np.ndarray) -> np.ndarray:
            return contrast @ matrices @ contrast.conj()

        diagonal = weights * of_differences(within).real
        squares = abs(of_differences(between)) ** 2
        if is_random:
            # Random pairs are sorted only by their first values, so only those have their near
            # neighbours in the sample. All four covariances between two pairs vary equally about
            # their mean, so the first one stands for all.
            squares = 4 * abs(between[:, 0, 0] - moments[1, 0, 1]) ** 2
        off_diagonal = weights[entries].prod(1) * squares
        freedom = diagonal.sum() ** 2 / (diagonal @ diagonal + 2 * multiples @ off_diagonal)
        return Semivariogram(
            value=of_differences(moments).real / 2,
            correlation=moments[:, 0, 1] / sizes.prod(1),
            freedom=freedom * (1 + np.iscomplexobj(values)),
        )
