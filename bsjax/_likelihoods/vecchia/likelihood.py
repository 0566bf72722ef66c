"""Vecchia's likelihood: each point is conditioned on its nearest earlier neighbours."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._arguments import whole_number
from bsjax._data.dataset import Observations
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import observe_for_kernel, read_for_kernel, require_finite
from bsjax._likelihoods.solver import kernel_log_likelihood
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.vecchia.line import OnLine
from bsjax._likelihoods.vecchia.space import OnGrid, Scattered, Sharing
from bsjax._limits import check_dense
from bsjax._linalg.arrays import concrete
from bsjax._linalg.neighbours import earlier_neighbours, shared_pairs


def set_up_vecchia(data: Observations, neighbours: Any, may_ignore_gaps: bool = False) -> Vecchia:
    """Order the points and find their neighbours.

    Traced gaps need an exhaustive search. Ignoring them leaves fewer neighbours beside a gap.
    """
    count = max(min(whole_number("neighbours", neighbours, 1), math.prod(data.shape) - 1), 1)
    rows = (count + 1) * data.channels
    check_dense(rows, rows, "Use fewer neighbours.")
    host = concrete(data.observed)
    host = np.ones(data.observed.shape, bool) if host is None and may_ignore_gaps else host
    is_used: Any = (data.observed if host is None else host).any(-1).ravel()
    if data.spacing is not None and data.ndim > 1:
        index = np.indices(data.shape, data.dtype).reshape(data.ndim, -1).T
        order, listed = earlier_neighbours(index, is_used, count, is_isotropic=True)
        return OnGrid(data, order, count, jnp.asarray(listed))
    order, listed = earlier_neighbours(data.locations(), is_used, count)
    if listed is None:
        return OnLine(data, order, count)
    if not isinstance(listed, np.ndarray):
        return Scattered(data, order, count, listed)
    latest_first = -np.sort(-listed, 1)
    return Sharing(data, order, count, jnp.asarray(latest_first), shared_pairs(latest_first))


@on_any_mesh
def vecchia_log_likelihood(
    kernel: Kernel, y: Any, *, x: Any, noise: Any = 0.0, neighbours: int = 30
) -> Float[Array, ""]:
    """Vecchia's approximation to the Gaussian log-likelihood, in time and memory linear in n.

    With `neighbours ≥ n − 1` it is exact.

    Args:
        kernel: Any kernel.
        y: Zero-mean data, with channels on a last axis. NaN is missing.
        x: The points, of shape (n,) or (n, D), in any order. For D > 1 keep them concrete, and
            `y` too: the neighbours of traced data take O(n²) time to find.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.
        neighbours: How many earlier points each point is conditioned on, with all their channels.
    """
    data = observe_for_kernel(kernel, read_for_kernel(kernel, y, None, x), noise)
    value = kernel_log_likelihood(kernel, set_up_vecchia(data, neighbours))
    require_finite(value, kernel, data)
    return value
