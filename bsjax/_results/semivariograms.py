"""Mean squared differences over lists of pairs of values, beside what a model expects of them.

Random pairs measure a variance, from which the mean drops out. Near pairs measure a correlation.
Each statistic is Σ|dᵢ|² for Gaussian differences with covariance C, and so about a multiple of χ²
with Satterthwaite's (tr C)² / Σ|Cᵢⱼ|² degrees of freedom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int, Shaped
from scipy.spatial import KDTree

from bsjax._data.observations import Observations
from bsjax._linalg.boxes import PairWidths, pair_widths
from bsjax._linalg.compensated import Compensated

_MOST_DIFFERENCES = 2000  # they measure a variance to 3%, far below what is material
_SAMPLED_COVARIANCES = 256  # of C's entries off the diagonal

Acf = Callable[[Float[np.ndarray, "L D"], PairWidths | None], Inexact[np.ndarray, "L M M"]]
RowPairs = Int[np.ndarray, "P 2"]


class Semivariogram(NamedTuple):
    """The first two fields hold the data's number and then the model's."""

    value: Float[np.ndarray, "2"]  # half the mean squared difference
    correlation: Inexact[np.ndarray, "2"]
    freedom: float


def thinned(rows: Shaped[np.ndarray, "n ..."], most: int = _MOST_DIFFERENCES) -> np.ndarray:
    """A fixed random choice of them, in their order. A regular one could alias a cycle."""
    if len(rows) <= most:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def _offset_sample(count: int) -> tuple[RowPairs, Float[np.ndarray, "Q"]]:
    """Some entries above a matrix's diagonal, and how many each stands for.

    Near differences are the most correlated, so an offset's chance is its reciprocal.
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
    """Centred data by row, with the model's ACF."""

    places: Compensated
    records: Int[np.ndarray, "n"]
    values: Inexact[np.ndarray, "n M"]
    observed: Bool[np.ndarray, "n M"]
    noise: Float[np.ndarray, "n M"]
    acf: Acf

    @classmethod
    def of(cls, data: Observations, acf: Acf) -> "PairedValues":
        """For data on the host."""
        places = data.places()
        records = np.arange(len(places)) * data.records // len(places)
        return cls(places, records, *data.rows(), acf)

    @property
    def points(self) -> Float[np.ndarray, "n D"]:
        """The point of each row."""
        return self.places.rounded

    def at_random(self, channel: int) -> RowPairs:
        """Each of a channel's values about equally often, with any other."""
        rng = np.random.default_rng(0)
        rows = np.flatnonzero(self.observed[:, channel])
        count = len(rows)
        first = thinned(np.sort(np.arange(max(count, _MOST_DIFFERENCES)) % count))
        second = (first + rng.integers(1, max(count, 2), len(first))) % count
        return rows[np.column_stack([first, second])]

    def along(self, channel: int, axis: int, steps: int, is_grid: bool) -> RowPairs:
        """Values so many places apart: in a grid's lines, or in the order of one coordinate.

        That order puts together the points that share the coordinate, such as stations at one time.
        """
        rows = np.flatnonzero(self.observed[:, channel])
        places = self.points[:, axis]
        others = np.delete(self.points[rows], axis, 1)
        keys = (places[rows], *others.T) if is_grid else (*others.T, places[rows])
        rows = rows[np.lexsort((*keys, self.records[rows]))]
        later = rows[steps:]
        earlier = rows[:-steps]
        is_in_line = places[later] >= places[earlier]
        is_in_line &= self.records[later] == self.records[earlier]
        return thinned(np.column_stack([later, earlier])[is_in_line])

    def nearest(self, channel: int) -> RowPairs:
        """Values with their nearest neighbours, each axis being measured by its own spread."""
        rows = np.flatnonzero(self.observed[:, channel])
        spread = self.points.std(0)
        scaled = self.points[rows] / np.where(spread > 0, spread, 1)
        # A further axis keeps the records apart.
        apart = 2 * np.ptp(scaled, axis=0).sum() * self.records[rows]
        scaled = np.column_stack([scaled, apart])
        found: Any = KDTree(scaled).query(thinned(scaled), 2)[1]
        return np.unique(np.sort(rows[found]), axis=0)

    def together(self, channels: tuple[int, int]) -> RowPairs:
        """The points that have both channels, each paired with itself."""
        rows = np.flatnonzero(self.observed[:, channels].all(1))
        return thinned(np.column_stack([rows, rows]))

    def _covariances(
        self, left: RowPairs, right: RowPairs, channels: tuple[int, int]
    ) -> Inexact[np.ndarray, "P 2 2"]:
        """Between the two values of each left pair and the two of the right one."""
        own = np.array(channels)
        left = left[:, :, None]
        right = right[:, None]
        lags = self.points[left] - self.points[right]
        widths = pair_widths(self.places[left], self.places[right])
        rows = lags.reshape(-1, lags.shape[-1])
        matrices = self.acf(rows, None if widths is None else widths.reshape(*rows.shape, 2))
        places = np.arange(len(matrices)).reshape(-1, 2, 2)
        signal = matrices[places, own[:, None], own] * (self.records[left] == self.records[right])
        is_same = (left == right) & (own[:, None] == own)
        return signal + is_same * self.noise[right, own]

    def semivariogram(
        self, pairs: RowPairs, channels: tuple[int, int], is_random: bool = False
    ) -> Semivariogram:
        """For two or more pairs, whose first and second values are of these channels.

        Two channels are brought to one size and phase first. Noisy values count little.
        """
        values = self.values[pairs, channels]
        entries, multiples = _offset_sample(len(pairs))
        left, right = (np.concatenate([pairs, pairs[own]]) for own in entries.T)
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
            # Only the first values are in order, so the sample misses the others' near neighbours.
            # About their mean, all four covariances between two pairs have the same mean square.
            squares = 4 * abs(between[:, 0, 0] - moments[1, 0, 1]) ** 2
        off_diagonal = weights[entries].prod(1) * squares
        freedom = diagonal.sum() ** 2 / (diagonal @ diagonal + 2 * multiples @ off_diagonal)
        return Semivariogram(
            value=of_differences(moments).real / 2,
            correlation=moments[:, 0, 1] / sizes.prod(1),
            freedom=freedom * (1 + np.iscomplexobj(values)),
        )
