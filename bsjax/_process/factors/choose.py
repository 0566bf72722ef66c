"""Which factor serves which data. Every size at which prediction changes its method is here."""

import math

import numpy as np
from jaxtyping import Int

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.choose import MOST_DENSE_SOLVED_SERIES, MOST_SOLVED_GAPS, is_toeplitz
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

MOST_DENSE_PREDICTION = 8_192  # values
_BLOCK_TOEPLITZ_PREDICTION_COST = 2**17  # n·M² with channels, as each target takes a solve
_MOST_FIELD_VALUES = 2**21  # its preconditioner takes a Cholesky factor for each point
JOINT_NEIGHBOUR_VALUES = 4_096  # that stand for data which are too large to solve with
MOST_JOINT_TARGETS = 1_024  # values, whose covariance is quicker than a draw of the whole grid
LARGEST_GROWTH = 8  # of a grid, to hold its targets
_ON_GRID = 1e-6  # of a step; float32 gets a few roundings instead


def _solving_kind(data: Observations) -> type[DenseFactor | ToeplitzFactor | FieldFactor] | None:
    """The factor that can solve with all these data in reasonable time, if there is one."""
    size = data.values.size
    if size > MOST_DENSE_SOLVED_SERIES and is_toeplitz(data, MOST_SOLVED_GAPS):
        return ToeplitzFactor
    if size <= MOST_DENSE_PREDICTION:
        return DenseFactor
    is_field = data.spacing is not None and data.ndim > 1
    return FieldFactor if is_field and size <= _MOST_FIELD_VALUES else None


def _without_many_gaps(data: Observations) -> Observations:
    """A long series that is mostly gaps as its observed points, which are quicker to solve with."""
    observed = concrete(data.observed) if data.spacing is not None and data.ndim == 1 else None
    if observed is None or observed.size <= MOST_DENSE_SOLVED_SERIES:
        return data
    rows = np.flatnonzero(observed.any(1))
    if 2 * len(rows) > len(observed) or len(rows) * data.channels > MOST_DENSE_PREDICTION:
        return data
    return data.as_points().map_rows(lambda own: own[rows])


def factor_for(
    kernel: Kernel, data: Observations, neighbours: int | None, is_growing: bool
) -> Factor:
    """The factor for means and variances. `neighbours` is the user's argument.

    A series that `is_growing` from call to call is padded far ahead, so that it seldom compiles.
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


def solving_factor(kernel: Kernel, data: Observations, held: Factor | None) -> SolvingFactor:
    """The factor that solves with all the data: the `held` one, if that can."""
    kind = _solving_kind(data)
    assert kind is not None
    if isinstance(held, SolvingFactor) and (held.data.spacing is None) == (data.spacing is None):
        return held
    return kind.of(kernel, data)


def joint_factor(
    kernel: Kernel, data: Observations, held: Factor | None, points: Compensated
) -> ExactFactor:
    """The factor for a joint covariance: of all the data if possible, and else of the nearest."""
    data = _without_many_gaps(data)
    entries = len(points) * data.channels * data.values.size
    is_affordable = _solving_kind(data) is ToeplitzFactor and entries <= MAX_DENSE_ROWS**2 // 4
    if is_affordable or data.values.size <= MOST_DENSE_PREDICTION:
        factor = solving_factor(kernel, data, held)
        assert isinstance(factor, ExactFactor)
        return factor
    return DenseFactor.of(kernel, nearest_part(data, points, JOINT_NEIGHBOUR_VALUES))


def grid_steps(data: Observations, points: Compensated) -> Int[np.ndarray, "t D"] | None:
    """The targets' places on the data's grid, if a draw of that grid is the better way to them."""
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
