"""Prediction from each target's nearest points, for data that are too large to solve with."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from bsjax._data.observations import Observations
from bsjax._likelihoods.vecchia.base import gather_rows
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES, local_covariances
from bsjax._limits import MAX_NEIGHBOUR_ENTRIES, MAX_NEIGHBOUR_PAIRS, check_neighbours
from bsjax._linalg.arrays import map_for_platform
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import krige, observed_covariance
from bsjax._linalg.neighbours import nearest_neighbours
from bsjax._process.factors.base import Factor, columns_of
from bsjax._process.quantity import Quantity
from bsjax._process.targets import Explained, Prediction, Targets

# The default number of values that each target is conditioned on. More are more accurate, but each
# target takes a Cholesky factor of this size.
_PREDICTION_NEIGHBOUR_VALUES = 256
# In several dimensions each pair of neighbours takes a costly evaluation of the ACF. So all targets
# together get about this many pairs, but each keeps at least this many neighbours per axis.
_PREDICTION_PAIRS, _FEWEST_SPATIAL_NEIGHBOURS = 2**24, 24


def _usual_count(data: Observations, targets: int) -> int:
    """Return the default number of nearest points per target, given the number of `targets`."""
    most = max(_PREDICTION_NEIGHBOUR_VALUES // data.channels, 32)
    affordable = math.isqrt(2 * _PREDICTION_PAIRS // targets)
    affordable = max(affordable, _FEWEST_SPATIAL_NEIGHBOURS * data.ndim)
    return most if data.ndim == 1 else min(most, affordable)


def _nearest(data: Observations, points: Compensated, count: int) -> Int[Array, "t count"]:
    """Return the indices of the `count` observed points nearest to each of the target `points`.

    Each axis is first scaled by its standard deviation. If there are too few observed points, −1
    fills the remaining places.
    """
    with jax.ensure_compile_time_eval():  # concrete data keep their search tree under jit
        is_used = data.observed.any(-1).ravel()
        locations = data.searched_locations()
    return nearest_neighbours(points.total, locations, is_used, count, data.dtype)


def nearest_part(data: Observations, points: Compensated, values: int) -> Observations:
    """Return the subset of the data nearest to the target `points`, with about `values` entries.

    Every target's nearest point is taken first, then every target's second nearest, and so on.
    """
    size = values // data.channels
    count = min(max(16 * size // len(points), 1), size)
    with jax.ensure_compile_time_eval():
        data = data.as_points()
        listed = _nearest(data, points, count)
        ranks = jnp.where(listed < 0, count, jnp.arange(count, dtype=listed.dtype)[None])
        best_ranks = jax.ops.segment_min(ranks.ravel(), listed.ravel(), len(data.values))
        chosen = jnp.argsort(best_ranks)[:size]
        return data.map_rows(lambda rows: jnp.asarray(rows)[chosen], most_missing=None)


class NeighbourFactor(Factor):
    """Predicts each target from its nearest points alone (local kriging).

    Nothing is factorised until the targets are known.
    """

    count: int | None = eqx.field(static=True)  # neighbours per target; None for the default

    def predict(self, targets: Targets) -> Prediction:
        data, points = self.data, targets.points
        usual = _usual_count(data, len(points))
        count = min(self.count or usual, math.prod(data.shape))
        check_neighbours(count, lambda k: (k * data.channels) ** 2, MAX_NEIGHBOUR_ENTRIES, usual)
        check_neighbours(count, lambda k: k * len(points), MAX_NEIGHBOUR_PAIRS, usual)
        members = _nearest(data, points, count)
        return targets.prediction(self._explain(targets.quantity, points, members))

    @compiled
    def _explain(
        self, quantity: Quantity, points: Compensated, members: Int[Array, "t k"]
    ) -> Explained:
        """Krige `quantity` at each of `points`, from the data indexed by its row of `members`.

        Returns the kriging means of the data and of the prior mean's regressors, and the reduction
        in each target's variance.
        """
        data = self.data
        spectrum = self.kernel._spectrum(data.dtype)
        columns = columns_of(data)

        def explain(chunk: tuple[Compensated, Array]) -> Explained:
            points, members = chunk
            neighbours = data.places()[members]
            values, observed, noise = gather_rows(data, columns, members)
            cross = quantity.cross_spectrum(data.dtype).between(neighbours, points[:, None])
            cross = jnp.where(observed[..., None], cross.reshape(*observed.shape, -1), 0)
            covariance = observed_covariance(
                local_covariances(spectrum, neighbours), noise, observed
            )
            return krige(covariance, cross, values)

        at_once = CHUNK_ENTRIES // (members.shape[1] * data.channels) ** 2
        return map_for_platform(explain, (points, members), at_once)
