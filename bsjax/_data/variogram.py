"""The empirical variogram (Matheron's): half the mean squared difference, by distance."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.spatial import KDTree

from bsjax._arguments import numeric, positive_number, whole_number
from bsjax._data.aliases import Locations, Values
from bsjax._data.estimates import lagged_products
from bsjax._data.observations import Observations
from bsjax._data.reading import DataArguments, read_observations
from bsjax._linalg.arrays import is_concrete

# The default bins end at this fraction of the diagonal of the data's bounding box, since few pairs
# lie further apart.
_DEFAULT_REACH = 1 / 3
_MOST_VARIOGRAM_PAIRS = (
    2**23
)  # points are subsampled to give about this many pairs, which bounds the memory


class Variogram(NamedTuple):
    """The empirical variogram that `variogram` returns: NumPy arrays with an entry for each bin.

    Attributes:
        distance: The mean distance of the bin's pairs. NaN if it has none.
        semivariance: Half the mean squared difference between the two values of those pairs.
        pairs: The number of pairs in the bin.

    Example:
        >>> distance, semivariance, pairs = bsjax.variogram(np.arange(10.0), bins=[0.5, 1.5, 2.5])
        >>> [int(count) for count in pairs]
        [9, 8]
    """

    distance: Float[np.ndarray, "bins"]
    semivariance: Float[np.ndarray, "bins"]
    pairs: Int[np.ndarray, "bins"]


class PairsByLag(NamedTuple):
    """Half the squared differences between pairs of values, summed over the pairs at each lag.

    A variogram is binned from these sums and their counts. Each pair in a record counts once.
    """

    lags: Float[np.ndarray, "L D"]
    halved_squares: Float[np.ndarray, "L"]  # summed over the pairs that have each lag
    counts: Float[np.ndarray, "L"]  # how many pairs have each lag

    def chosen(self, rows: Any) -> "PairsByLag":
        """Return the variogram's sums at only the lags that `rows`, a mask or a slice, selects."""
        return PairsByLag._make(field[rows] for field in self)

    def along(self, direction: Float[np.ndarray, "D"], tolerance: float) -> "PairsByLag":
        """Keep only the lags within `tolerance` degrees of a direction or its opposite."""
        lengths = np.linalg.norm(self.lags, axis=1) * np.linalg.norm(direction)
        least_cosine = np.cos(np.radians(tolerance)) - 1e-12
        return self.chosen(abs(self.lags @ direction) >= least_cosine * lengths)

    def binned(self, edges: Float[np.ndarray, "bins+1"]) -> Variogram:
        """Bin the pairs by distance. Each bin includes its upper edge, and the first both edges."""
        distances = np.linalg.norm(self.lags, axis=1)
        bins = np.searchsorted(edges * (1 + 1e-12), distances) + (distances == edges[0])
        totals, squares, counts = (
            np.bincount(bins, weights, len(edges) + 1)[1 : len(edges)]
            for weights in (self.counts * distances, self.halved_squares, self.counts)
        )
        divisors = np.where(counts > 0, counts, np.nan)
        return Variogram(totals / divisors, squares / divisors, counts.round().astype(int))


def _pairs_on_grid(data: Observations, reach: float) -> PairsByLag:
    """Sum half the squared differences over all pairs of a grid's values, at each lag.

    The lags go up to the distance `reach` on every axis. The sums are taken by FFT, from |a − b|² =
    |a|² + |b|² − 2 Re(a conj b).
    """
    observed = data.observed
    values = observed * (data.values - data.values[observed].mean())
    max_steps = np.minimum(reach / data.spacing + 1e-9, np.array(data.shape) - 1).astype(int)
    steps = [np.arange(-max_step, max_step + 1) for max_step in max_steps]
    columns = np.concatenate([values, abs(values) ** 2, observed], -1)
    sums = lagged_products(columns[None], steps).real.reshape(-1, 3, 3)
    lags = np.stack(np.meshgrid(*steps, indexing="ij"), -1).reshape(len(sums), -1) * data.spacing
    squares = np.maximum((sums[:, 1, 2] + sums[:, 2, 1]) / 2 - sums[:, 0, 0], 0)
    return PairsByLag(lags, squares, sums[:, 2, 2].round()).chosen(np.s_[len(sums) // 2 + 1 :])


def pairs_at_points(
    data: Observations, reach: float, most: int = _MOST_VARIOGRAM_PAIRS
) -> PairsByLag:
    """Return the lag and half the squared difference of each pair of points within `reach`.

    They are of the first channel, for its variogram. If there would be more than about `most`
    pairs, a fixed random subset of the points is used.
    """
    values, observed, _ = (array[:, 0] for array in data.rows())
    points = data.with_exact_places().locations()
    rows = np.random.default_rng(0).permutation(np.flatnonzero(observed))
    # An extra coordinate puts different records out of each other's reach.
    separated = np.column_stack([points[rows], 2 * reach * (rows // data.record_shape[0])])
    probes = separated[:256]
    expected_pairs = (
        KDTree(separated).query_ball_point(probes, reach, return_length=True).mean() * len(rows) / 2
    )
    kept_points = int(len(rows) * min(most / expected_pairs, 1) ** 0.5)
    first, second = rows[
        KDTree(separated[:kept_points]).query_pairs(reach, output_type="ndarray")
    ].T
    squares = abs(values[first] - values[second]) ** 2 / 2
    return PairsByLag(points[first] - points[second], squares, np.ones(len(first)))


def even_edges(data: Observations, count: int) -> Float[np.ndarray, "bins+1"]:
    """Return the edges of `count` equal distance bins for a variogram.

    They run from zero to a third of the diagonal of the data's bounding box.
    """
    diagonal = np.linalg.norm(np.ptp(data.with_exact_places().locations(), axis=0))
    return np.linspace(0, _DEFAULT_REACH * diagonal, count + 1)


def _read_edges(bins: Any, data: Observations) -> Float[np.ndarray, "bins+1"]:
    if np.ndim(bins) == 0:
        return even_edges(data, whole_number("bins", bins, 1))
    edges = np.asarray(numeric("bins", bins), float)
    is_rising = edges.ndim == 1 and len(edges) > 1 and np.all(np.diff(edges) > 0)
    if not (is_rising and edges[0] >= 0 and np.isfinite(edges[-1])):
        raise ValueError(f"bins must be a count, or rising distances from zero on, not {bins!r}.")
    return edges


def _read_direction(direction: ArrayLike, ndim: int) -> Float[np.ndarray, "D"]:
    vector = np.asarray(numeric("direction", direction), float)
    if vector.shape != (ndim,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise ValueError(
            f"direction must be a vector of {ndim} numbers that are not all zero, such as "
            f"(cos a, sin a) in a plane, but it is {direction!r}."
        )
    return vector


def variogram(
    y: Values,
    *,
    spacing: ArrayLike | None = None,
    x: Locations | None = None,
    bins: int | ArrayLike = 15,
    direction: ArrayLike | None = None,
    tolerance: float = 22.5,
) -> Variogram:
    """The empirical variogram: half the mean squared difference of two values, by their distance.

    It estimates `acf(0) − acf(τ)` plus the noise (the nugget). A grid uses all its pairs, and so
    do scattered points up to about eight million pairs; past that, a fixed random subset of the
    points is used. It runs on the host, and not under `jit`.

    Args:
        y: The data, of one channel. NaN is missing.
        spacing: The grid's step, with one entry for each axis of a field.
        x: The points, of shape (n,) or (n, D), for data that are not on a grid.
        bins: The edges of the distance bins, or a number of equal bins that together reach a
            third of the diagonal of the data's bounding box.
        direction: A vector. Only the pairs that lie along it count. None takes all.
        tolerance: By how many degrees a pair may miss that direction.

    Example:
        >>> result = bsjax.variogram(np.arange(10.0), bins=[0.5, 1.5, 2.5])
        >>> [round(float(value), 2) for value in result.semivariance]
        [0.5, 2.0]
    """
    if not is_concrete(y, spacing, x):
        raise ValueError("variogram needs concrete data, so call it outside jit and vmap.")
    data = read_observations(y, DataArguments(spacing=spacing, x=x))
    if data.channels > 1:
        raise ValueError(
            f"variogram takes one channel, but y has {data.channels}. Pass one column at a time; "
            "or for a field, one spacing for each axis."
        )
    edges = _read_edges(bins, data)
    pairs = (pairs_at_points if data.spacing is None else _pairs_on_grid)(data, edges[-1])
    if direction is not None:
        degrees = min(positive_number("tolerance", tolerance), 90)
        pairs = pairs.along(_read_direction(direction, data.ndim), degrees)
    return pairs.binned(edges)
