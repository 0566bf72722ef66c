"""Setting up Vecchia's likelihood, which conditions each point on its nearest earlier ones."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from bsjax._data.observations import Observations
from bsjax._data.points import grid_indices
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.vecchia.line import OnLine
from bsjax._likelihoods.vecchia.space import AtConcretePoints, AtTracedPoints, OnGrid
from bsjax._limits import (
    MAX_NEIGHBOUR_ENTRIES,
    MAX_NEIGHBOUR_PAIRS,
    check_dense,
    check_neighbours,
)
from bsjax._linalg.arrays import concrete, is_concrete
from bsjax._linalg.neighbours import earlier_neighbours, shared_pairs


def check_vecchia_size(data: Observations, neighbours: int, usual: int) -> None:
    """Raise if `neighbours` exceeds the `usual` number and would take too much memory."""
    points = math.prod(data.shape)
    count = min(neighbours, points - 1)
    channels = data.channels
    if data.ndim == 1:
        check_neighbours(
            count, lambda k: points * (k + 1) * channels**2, MAX_NEIGHBOUR_PAIRS, usual
        )
        return
    check_neighbours(count, lambda k: points * math.comb(k + 2, 2), MAX_NEIGHBOUR_PAIRS, usual)
    check_neighbours(count, lambda k: ((k + 1) * channels) ** 2, MAX_NEIGHBOUR_ENTRIES, usual)


def set_up_vecchia(data: Observations, neighbours: int, may_ignore_gaps: bool = False) -> Vecchia:
    """Order the points, find their neighbours, and return the Vecchia likelihood that suits them.

    A traced mask of missing values needs an exhaustive search for neighbours. `may_ignore_gaps`
    avoids that by treating all points as observed, which leaves fewer useful neighbours beside a
    gap.
    """
    count = max(min(neighbours, math.prod(data.shape) - 1), 1)
    rows = (count + 1) * data.channels
    check_dense(rows, rows, "Use fewer neighbours.")
    data = data.without_frame()
    host = concrete(data.observed)
    host = np.ones(data.observed.shape, bool) if host is None and may_ignore_gaps else host
    is_used: Any = (data.observed if host is None else host).any(-1).ravel()
    if data.spacing is not None and data.ndim > 1:
        index = grid_indices(data.shape, data.dtype)
        order, listed = earlier_neighbours(index, is_used, count, data.dtype, is_isotropic=True)
        return OnGrid(data, order, count, jnp.asarray(listed))
    order, listed = earlier_neighbours(data.searched_locations(), is_used, count, data.dtype)
    if listed is None:
        return OnLine(data, order, count)
    if not is_concrete(listed):
        return AtTracedPoints(data, order, count, jnp.asarray(listed))
    latest_first = -np.sort(-np.asarray(listed), 1)
    return AtConcretePoints(
        data, order, count, jnp.asarray(latest_first), shared_pairs(latest_first)
    )
