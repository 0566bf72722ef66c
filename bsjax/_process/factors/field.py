"""Prediction on a large gridded field: every mean from one solve, and variances tile by tile.

The targets in a tile share one conditioning set of data, and so one Cholesky factor. The set holds
all the data in and near the tile, and ever fewer of those further off. Nearest neighbours alone
would all lie on one side of a wide gap.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._data.observations import Observations, are_alike
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.lags import grid_acf, lag_positions
from bsjax._likelihoods.vecchia.base import gather_rows
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from bsjax._likelihoods.vecchia.space import OnGrid
from bsjax._linalg.arrays import (
    adjoint,
    concrete,
    diagonal,
    einsum,
    map_batched_off_cpu,
    nan_unless,
    with_precision,
)
from bsjax._linalg.boxes import PairWidths, pair_widths, widths_of
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import krige, observed_covariance
from bsjax._linalg.portable import on_host
from bsjax._process.factors.base import SolvingFactor, columns_of
from bsjax._process.factors.field_solve import convolved, field_weights
from bsjax._process.factors.neighbours import NeighbourFactor
from bsjax._process.quantity import Quantity
from bsjax._process.targets import Explained, Prediction, Targets

# The values in a tile's conditioning set. More give tighter variances, but the Cholesky factor of
# each tile costs the cube of this.
_SET_VALUES = 720
# With many channels a set still has this many points, so that it can surround its tile.
_FEWEST_POINTS = 32
# A tile has this share of a set's points, which leaves the rest for its surroundings.
_TILE_SHARE = 1 / 3
# The most targets in a batch that lie between grid points. Each needs the ACF at its own lags, and
# so does the padding of a batch, so these batches are kept short.
_MOST_OFF_GRID = 32
# The neighbouring values in Vecchia's preconditioner. More save conjugate-gradient steps, but each
# point takes a Cholesky factor of this size.
_PRECONDITIONER_VALUES = 24
# Added to the metric's diagonal, so that no set is over ten times as long as it is wide.
_ROUNDNESS = 0.01


class _Batches(NamedTuple):
    """Prediction targets in batches of equal length, each inside one square tile of the grid.

    The targets of a batch are kriged from the same data, with one Cholesky factor.
    """

    targets: Float[Array, "rows T D"]  # coordinates in steps of the grid, one batch per row
    slots: Int[Array, "t"]  # each target's index in the flattened batches


def _set_size(data: Observations) -> int:
    """Return how many data points are used to krige the targets in one square tile of a grid."""
    return min(max(_SET_VALUES // data.channels, _FEWEST_POINTS), math.prod(data.shape))


def _tile_side(data: Observations) -> int:
    """Return the side, in grid steps, of the square tiles whose targets are kriged together."""
    return max(int((_TILE_SHARE * _set_size(data)) ** (1 / data.ndim)), 1)


def _batches(steps: Float[np.ndarray, "t D"], side: int, most: int) -> _Batches:
    """Group the targets at grid coordinates `steps` into batches that can be kriged together.

    A batch has at most `most` targets, all in one square tile of the grid with this `side`.
    """
    _, tile, counts = np.unique(steps // side, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(tile.ravel(), kind="stable")
    width = min(int(counts.max()), most)
    rows = -(-counts // width)
    slots = np.empty(len(steps), np.int32)
    slots[order] = np.arange(len(steps)) + np.repeat(
        width * (np.cumsum(rows) - rows) - (np.cumsum(counts) - counts), counts
    )
    chosen = np.zeros(width * rows.sum(), int)  # an unused slot repeats any target
    chosen[slots] = np.arange(len(steps))
    return _Batches(jnp.asarray(steps[chosen.reshape(-1, width)]), jnp.asarray(slots))


def _scales(is_used: Bool[Array, "*shape"]) -> Float[Array, "n"]:
    """Give each used point of a grid a size, so that keeping only large ones thins the data evenly.

    The grid is divided into cells of side 1, 2, 4, …, and in each cell one point that `is_used` is
    picked by a fixed random order. A point's size is the side of the largest cell in which it is
    picked. Unused points get zero.
    """
    shape = is_used.shape
    count = is_used.size
    shuffled = np.random.RandomState(0).permutation(count).astype(np.int32)
    rank = jnp.where(is_used.ravel(), shuffled, count)
    index = jnp.indices(shape, jnp.int32)

    def coarsen(level: Array, scales: Array) -> Array:
        cell = jnp.ravel_multi_index(tuple(index >> level), shape, mode="clip").ravel()
        is_first = rank == jax.ops.segment_min(rank, cell, count)[cell]
        return jnp.where(is_first, 2 * scales, scales)

    levels = jnp.int32(max(shape).bit_length())
    return jax.lax.fori_loop(jnp.int32(1), levels, coarsen, is_used.ravel().astype(jnp.float32))


def _metric(spectrum: Spectrum, spacing: Float[Array, "D"]) -> Float[Array, "D D"]:
    """Return a matrix A such that hᵀ A h is a squared distance for a lag of h grid steps.

    A is estimated from the kernel's correlations at lags of a step or two, so it follows the
    kernel's anisotropy. It is used to choose the data that are most correlated with a target.
    """
    steps = jnp.diag(spacing)
    lags = jnp.stack([steps[:, None] - steps[None], steps[:, None] + steps[None]])
    variances = diagonal(spectrum.variance())[None, None, None]
    apart, together = (diagonal(spectrum.acf(lags)) / variances).mean(-1)
    form = jnp.nan_to_num(apart - together)
    return form / jnp.trace(form) + _ROUNDNESS * jnp.eye(len(form), dtype=form.dtype)


def _by_tiles(
    cross_acf: Callable[[Array], Array],
    tables: tuple[Array, Array],
    metric: Float[Array, "D D"],
    data: Observations,
    columns: Inexact[Array, "n M C"],
    batches: _Batches,
    is_on_grid: bool,
) -> tuple[Inexact[Array, "t M C"], Float[Array, "t M"]]:
    """Krige the targets in each square tile of the grid from one subset of data in and around it.

    `batches` groups the targets by tile, and `metric` is the quadratic form for distance by which
    subsets are chosen. Returns the kriging mean of each of `columns` (the data and their
    regressors), and the reduction in each target's variance. `cross_acf` gives the covariance of
    data and targets at any lags. `tables` holds the data's ACF and `cross_acf` at every lag of the
    grid; the second is read if the targets are grid points (`is_on_grid`).
    """
    spacing = data.spacing
    side = _tile_side(data)
    size = data.channels
    assert spacing is not None
    index = jnp.indices(data.shape, data.dtype).reshape(data.ndim, -1)
    scales = _scales(data.observed.any(-1))
    positions = lag_positions(data.shape)
    data_table, cross_table = (table.reshape(-1, size, size) for table in tables)

    def between(table: Array, first: Int[Array, "a"], second: Int[Array, "b"]) -> Array:
        return table[positions[first][:, None] - positions[second][None] + len(table) // 2]

    def matrix(blocks: Inexact[Array, "a b M M"]) -> Array:
        return jnp.swapaxes(blocks, 1, 2).reshape(len(blocks) * size, -1)

    @jax.checkpoint
    def predict(targets: Array) -> tuple[Array, Array]:
        centre = (jax.lax.stop_gradient(targets[0]) // side + 0.5) * side - 0.5
        offsets = index - centre[:, None]
        outside = offsets - jnp.clip(offsets, -side / 2, side / 2)
        pairs = itertools.product(range(data.ndim), repeat=2)
        squares = sum(metric[a, b] * outside[a] * outside[b] for a, b in pairs)
        squares = jnp.maximum(squares, _ROUNDNESS / 4)
        # The set takes the points whose size is largest for their distance from the tile. Unused
        # points come last, and `gather_rows` masks them.
        members = jax.lax.top_k(scales**2 / jnp.float32(squares), _set_size(data))[1]
        if is_on_grid:
            target_indices = jnp.ravel_multi_index(
                tuple(targets.T.astype(jnp.int32)), data.shape, mode="clip"
            )
            cross = between(cross_table, members, target_indices)
        else:
            cross = cross_acf((index.T[members, None] - targets[None]) * spacing[None, None])
        rows = gather_rows(data, columns, members[None])
        values, observed, noise = (part[0] for part in rows)
        covariance = observed_covariance(
            matrix(between(data_table, members, members)), noise, observed
        )
        return krige(covariance, jnp.where(observed[:, None], matrix(cross), 0), values)

    mean, explained = map_batched_off_cpu(predict, batches.targets)
    mean = mean.reshape(-1, size, columns.shape[-1])
    return mean[batches.slots], explained.reshape(-1, size)[batches.slots]


@compiled
def _explain(
    factor: "FieldFactor",
    quantity: Quantity,
    widths: PairWidths | None,
    on_grid: _Batches | None,
    off_grid: _Batches | None,
) -> Explained:
    """Krige `quantity` on a large gridded field, and return its means and reductions in variance.

    The targets at grid points, `on_grid`, come first in the results, followed by the others,
    `off_grid`. The data's kriging means use all the data if `factor`'s solve converged. The
    variances, and the kriging means of the regressors, use a subset of the data for each tile of
    the grid. `widths` are the sizes of any boxes over which data and targets are averaged.
    """
    data = factor.data
    spacing = data.spacing
    spectrum = quantity.cross_spectrum(data.dtype)
    table, means = factor.table, factor.means
    if on_grid is not None and not (quantity.is_process and widths is None):
        table = grid_acf(spectrum, data, widths)
        means = convolved(adjoint(jnp.flip(table, range(data.ndim))), factor.weights)

    @jax.checkpoint
    def mean_at(target: Array) -> Array:
        cross = spectrum.box_acf_grid(data.shape, spacing, -target * spacing, widths)
        flat = cross.reshape(-1, data.channels)
        return einsum("nm,n->m", jnp.conj(flat), factor.weights.ravel())

    results = []
    for batches, is_on_grid in [(on_grid, True), (off_grid, False)]:
        if batches is not None:
            local, explained = _by_tiles(
                lambda lags: spectrum.box_acf(lags, widths),
                (factor.table, table),
                factor.metric,
                data,
                columns_of(data),
                batches,
                is_on_grid,
            )
            target_steps = batches.targets.reshape(-1, data.ndim)[batches.slots]
            if is_on_grid:
                mean = means[tuple(target_steps.T.astype(jnp.int32))]
            else:
                mean = map_batched_off_cpu(mean_at, target_steps)
            mean = jnp.where(factor.is_solved, mean, local[..., 0])
            results.append((local.at[..., 0].set(mean), explained))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)


class FieldFactor(SolvingFactor):
    """Prediction on a large gridded field, whose means come from a conjugate-gradient solve.

    For variances the grid is cut into square tiles, and each tile's targets are kriged from a
    subset of the data, so the variances can only be too large. The columns of the mean's design
    matrix are kriged from the same subsets. If the solve does not converge, the posterior means
    fall back on those subsets too.
    """

    preconditioner: OnGrid
    table: Inexact[Array, "*lags M M"]  # the ACF at every lag of the grid
    metric: Float[Array, "D D"]
    weights: Inexact[Array, "*shape M"]  # the inverse covariance matrix times the data
    means: Inexact[Array, "*shape M"]  # the conditional mean at every point of the grid
    is_solved: Bool[Array, ""]

    @classmethod
    def of(cls, kernel: Kernel, data: Observations) -> "FieldFactor":
        """Prepare to predict from a gridded field y, by solving K w = y by conjugate gradients.

        K is the data's covariance matrix. Vecchia's approximation to it is the preconditioner.
        """
        count = max(_PRECONDITIONER_VALUES // data.channels, 2 * data.ndim)
        vecchia = set_up_vecchia(data.replace(terms=None), count, may_ignore_gaps=True)
        assert isinstance(vecchia, OnGrid)
        return cls(kernel, data, vecchia, *_solve_field(kernel, vecchia))

    def solve(self, values: Inexact[Array, "*shape M"]) -> Inexact[Array, "*shape M"]:
        vecchia = dataclasses.replace(self.preconditioner, data=self.data.replace(values=values))
        weights, _, is_solved = field_weights(self.table, vecchia)
        return nan_unless(is_solved, weights)

    def predict(self, targets: Targets) -> Prediction:
        data = self.data
        target_widths = on_host(widths_of(targets.points))
        if target_widths is not None and not are_alike(len(target_widths), target_widths):
            # Boxes of different widths cannot share one table of the ACF.
            return NeighbourFactor(self.kernel, data, None).predict(targets)
        widths = pair_widths(data.geometry.coordinates, on_host(targets.points)[0])
        points = with_precision(targets.points.total, data.dtype)
        host = concrete(points)
        spacing = concrete(data.spacing)
        if host is None or spacing is None:
            one_per_batch = _Batches(
                (points / data.spacing[None])[:, None], jnp.arange(len(points))
            )
            return targets.prediction(_explain(self, targets.quantity, widths, None, one_per_batch))
        steps = host / spacing
        side = _tile_side(data)
        whole = np.round(steps)
        is_whole = np.abs(steps - whole) <= 4 * np.finfo(data.dtype).eps * np.abs(whole)
        is_on_grid = (is_whole & (whole >= 0) & (whole < data.shape)).all(1)
        on_grid = _batches(whole[is_on_grid], side, side**data.ndim) if is_on_grid.any() else None
        off_grid = None if is_on_grid.all() else _batches(steps[~is_on_grid], side, _MOST_OFF_GRID)
        means, explained = _explain(self, targets.quantity, widths, on_grid, off_grid)
        order = np.argsort(np.argsort(~is_on_grid, kind="stable"))
        return targets.prediction((means[order], explained[order]))


@compiled
def _solve_field(kernel: Kernel, vecchia: OnGrid) -> tuple[Array, ...]:
    """Solve K w = y by conjugate gradients, for a gridded field y with the covariance matrix K.

    `vecchia` holds y and the Vecchia preconditioner. Returns the ACF at every lag of the grid, a
    quadratic form for distance that follows the kernel's anisotropy, w, the posterior mean on the
    grid, and whether the solve converged.
    """
    spectrum = kernel._spectrum(vecchia.data.dtype)
    table = grid_acf(spectrum, vecchia.data, vecchia.data.grid_widths)
    metric = _metric(*jax.lax.stop_gradient((spectrum, vecchia.data.spacing)))
    return table, metric, *field_weights(table, vecchia)
