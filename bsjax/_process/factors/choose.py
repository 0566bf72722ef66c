"""Choosing the factor for some data, and the sizes at which prediction changes its method."""

import math

import numpy as np
from jaxtyping import Int

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.set_up import MOST_DENSE_SOLVED_SERIES, MOST_SOLVED_GAPS, is_toeplitz
from bsjax._limits import MAX_DENSE_ROWS, check_dense
from bsjax._linalg.arrays import concrete, is_known_true
from bsjax._linalg.boxes import pair_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.fourier import fast_length
from bsjax._process.factors.base import ExactFactor, Factor, SolvingFactor
from bsjax._process.factors.dense import DenseFactor
from bsjax._process.factors.field import FieldFactor
from bsjax._process.factors.neighbours import NeighbourFactor, nearest_part
from bsjax._process.factors.stations import StationFactor
from bsjax._process.factors.toeplitz import ToeplitzFactor

# The most values for a dense Cholesky factor, which then takes 512 MB in float64 and cubic time.
MOST_DENSE_PREDICTION = 8_192
# The largest n·M² for n times and M > 1 channels that is predicted by the block Toeplitz solver.
# Each target takes a solve with it, so larger data use nearest neighbours.
_BLOCK_TOEPLITZ_PREDICTION_COST = 2**17
# The most values for conjugate gradients, whose preconditioner takes a Cholesky factor per point.
_MOST_FIELD_VALUES = 2**21
# If the data are too large to solve with, a joint covariance is conditioned on this many values
# near the targets. More would be more accurate, at the cubic cost of a dense Cholesky factor.
JOINT_NEIGHBOUR_VALUES = 4_096
# Up to this many target values, drawing from their covariance is quicker than drawing a whole grid.
MOST_JOINT_TARGETS = 1_024
# A grid that is extended to reach the targets may have this many times as many points as the data
# and the targets together. For targets further off, most of its draw would be wasted.
LARGEST_GROWTH = 8
# A target within this share of a step of a grid point, plus a few roundings, is on the grid.
_ON_GRID = 1e-6


def _solving_kind(data: Observations) -> type[DenseFactor | ToeplitzFactor | FieldFactor] | None:
    """Choose a dense, Toeplitz or conjugate-gradient solver for the covariance of all the data.

    Returns the solver's class, or None if the data are too large for all three.
    """
    size = data.values.size
    if size > MOST_DENSE_SOLVED_SERIES and is_toeplitz(data, MOST_SOLVED_GAPS):
        return ToeplitzFactor
    if size <= MOST_DENSE_PREDICTION:
        return DenseFactor
    is_field = data.spacing is not None and data.ndim > 1
    return FieldFactor if is_field and size <= _MOST_FIELD_VALUES else None


def _without_many_gaps(data: Observations) -> Observations:
    """Turn a long gridded series that is mostly gaps into scattered data at its observed points.

    That is done only if those points are few enough for a dense Cholesky factor, which is then
    quicker. Any other data are returned unchanged.
    """
    observed = concrete(data.observed) if data.spacing is not None and data.ndim == 1 else None
    if observed is None or observed.size <= MOST_DENSE_SOLVED_SERIES:
        return data
    rows = np.flatnonzero(observed.any(1))
    if 2 * len(rows) > len(observed) or len(rows) * data.channels > MOST_DENSE_PREDICTION:
        return data
    return data.as_points().map_rows(lambda array: array[rows])


def factor_for(
    kernel: Kernel, data: Observations, neighbours: int | None, is_growing: bool
) -> Factor:
    """Choose a kriging solver that suits the size and layout of the data, and set it up.

    If `neighbours` is given, each target uses only that many nearest points, or nearest times for a
    network of stations. `is_growing` says that later calls may bring a longer series. A short
    gridded series is then padded with gaps to a round length, to avoid recompiling, and
    `neighbours` is ignored.
    """
    if data.stations:
        return StationFactor.of(kernel, data, neighbours)
    if is_growing and data.is_stationary_series and data.values.size <= MOST_DENSE_PREDICTION:
        values = fast_length(max(data.values.size, 2 * MOST_DENSE_SOLVED_SERIES), (1,))
        return ToeplitzFactor.of(kernel, data.padded(values // data.channels))
    data = _without_many_gaps(data) if neighbours is None else data
    kind = _solving_kind(data)
    if neighbours is not None:
        if neighbours < math.prod(data.shape):
            return NeighbourFactor(kernel, data, neighbours)
        check_dense(data.values.size, data.values.size, "Use fewer neighbours.")
        return (ToeplitzFactor if kind is ToeplitzFactor else DenseFactor).of(kernel, data)
    is_costly = data.values.size > MOST_DENSE_PREDICTION and data.channels > 1
    is_costly &= data.values.size * data.channels > _BLOCK_TOEPLITZ_PREDICTION_COST
    if kind is None or (kind is ToeplitzFactor and is_costly):
        return NeighbourFactor(kernel, data, None)
    return kind.of(kernel, data)


def solving_factor(kernel: Kernel, data: Observations, existing: Factor | None) -> SolvingFactor:
    """Return a solver for the covariance matrix of all the data, reusing `existing` if it can."""
    kind = _solving_kind(data)
    assert kind is not None
    if isinstance(existing, SolvingFactor) and (existing.data.spacing is None) == (
        data.spacing is None
    ):
        return existing
    return kind.of(kernel, data)


def joint_factor(
    kernel: Kernel, data: Observations, existing: Factor | None, points: Compensated
) -> ExactFactor:
    """Return a factorised data covariance that gives the joint posterior at the target `points`.

    It covers all the data if that is affordable, reusing the `existing` factorisation if it can.
    Otherwise it covers only the values nearest to the targets.
    """
    data = _without_many_gaps(data)
    entries = len(points) * data.channels * data.values.size
    is_affordable = _solving_kind(data) is ToeplitzFactor and entries <= MAX_DENSE_ROWS**2 // 4
    if is_affordable or data.values.size <= MOST_DENSE_PREDICTION:
        factor = solving_factor(kernel, data, existing)
        assert isinstance(factor, ExactFactor)
        return factor
    return DenseFactor.of(kernel, nearest_part(data, points, JOINT_NEIGHBOUR_VALUES))


def grid_steps(data: Observations, points: Compensated) -> Int[np.ndarray, "t D"] | None:
    """Return the grid indices of the targets `points`, if they are best drawn with the whole grid.

    Such a posterior draw simulates the data's grid, extended to the targets, and needs no
    covariance matrix. Returns None if the targets are traced, off the grid, far from the data, or
    averages over boxes of another size than the data's. It also does if the targets are few enough
    to draw from their covariance matrix, or the data too many to solve with.
    """
    host = concrete(points.total)
    spacing = None if data.spacing is None else concrete(data.spacing)
    kind = _solving_kind(data)
    if host is None or spacing is None or kind is None:
        return None
    widths = pair_widths(data.geometry.coordinates, points)
    if widths is not None and not is_known_true((widths[..., 0] == widths[..., 1]).all()):
        return None  # a draw of the grid has the data's own widths
    if kind is not FieldFactor and len(host) * data.channels <= MOST_JOINT_TARGETS:
        return None
    steps = host / spacing
    whole = np.round(steps)
    tolerance = _ON_GRID + 4 * np.finfo(data.precision).eps * np.abs(whole)
    extent = np.maximum(whole.max(0) + 1, data.shape) - np.minimum(whole.min(0), 0)
    is_near = extent.prod() <= LARGEST_GROWTH * (math.prod(data.shape) + len(host))
    return whole.astype(np.int32) if is_near and np.all(abs(steps - whole) <= tolerance) else None
