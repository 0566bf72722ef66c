"""Ordering points and finding their nearest neighbours.

Concrete points in several dimensions go through a k-d tree. Traced ones cannot leave the
device, so they are searched exhaustively, in O(n²) time, for the same result.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array, tril
from scipy.spatial import KDTree

from bsjax._linalg.arrays import concrete, map_chunks, namespace, with_precision
from bsjax._linalg.portable import on_device
from bsjax._linalg.threads import cores

# The numbers of distances and of pairs that are handled at a time, which bound the memory.
_CHUNK_DISTANCES = 2**22
_CHUNK_PAIRS = 2**22
# The size of the random shifts that break ties, in standard deviations of the points. It is above
# the rounding error of a point, and below any distance that matters.
_TIE_BREAK = {"float32": 4e-6, "float64": 1e-9}
_LARGEST_NUDGE = 0.01  # of the median gap between points, so that dense clusters keep their shape


def _axis_scales(points: Any, is_used: Any, is_isotropic: bool = False) -> Any:
    """Return the standard deviation of the used points along each axis, or 1 where that is zero.

    Dividing by it makes distances independent of the user's units. If `is_isotropic`, all axes
    share the largest.
    """
    spread = points.std(0, where=is_used[:, None], keepdims=True)
    spread = spread.max(keepdims=True) if is_isotropic else spread
    return spread + (spread == 0)


def _break_ties(scaled: Any) -> Any:
    """Add tiny fixed offsets to standardised points, to break ties between equal distances.

    Rounding would otherwise decide which of two equally distant neighbours is chosen.
    """
    size = _TIE_BREAK[scaled.dtype.name]
    if namespace(scaled) is np and scaled.dtype == np.float64:  # clusters may be far apart
        gaps = abs(np.diff(scaled[np.lexsort(scaled.T)], axis=0)).max(1, initial=0)
        size = min(size, _LARGEST_NUDGE * np.median(gaps[gaps > 0])) if gaps.any() else size
    shifts = np.random.RandomState(0).uniform(-1, 1, scaled.shape) * size
    return scaled + shifts.astype(scaled.dtype)


def _shuffle(count: int) -> np.ndarray:
    """Return a pseudo-random permutation of `count` indices, the same on every call."""
    # A scattered order gives early points distant neighbours, which carry the long lags.
    return np.random.RandomState(0).permutation(count)


def _order(points: Any, is_used: Any, xp: Any) -> Any:
    """Return an ordering of the points for Vecchia's approximation, whatever their given order.

    Points on a line are sorted, and others get a fixed pseudo-random order. Points that `is_used`
    does not mark come last.
    """
    order = xp.asarray(namespace(points).lexsort(points.T[::-1]), np.int32)
    order = order[xp.argsort(~is_used[order], stable=True)]
    if points.shape[1] == 1:
        return order
    ranks = xp.where(is_used[order], _shuffle(len(points)), len(points))
    return order[xp.argsort(ranks, stable=True)]


def _nearest_by_brute_force(
    targets: Float[Array, "t D"], points: Float[Array, "n D"], allowed: Int[Array, "t"], count: int
) -> Int[Array, "t count"]:
    """Return the indices of each target's `count` nearest among its first `allowed` points.

    Where too few points are allowed, the missing indices are −1.
    """

    def nearest(chunk: tuple[Array, Array]) -> Array:
        distance = sum(
            (a[:, None] - b[None]) ** 2 for a, b in zip(chunk[0].T, points.T, strict=True)
        )
        is_allowed = jnp.arange(len(points))[None] < chunk[1][:, None]
        closeness, index = jax.lax.top_k(jnp.where(is_allowed, -distance, -jnp.inf), count)
        return jnp.where(closeness > -jnp.inf, index, -1)

    return map_chunks(nearest, (targets, allowed), _CHUNK_DISTANCES // len(points))


def _nearest_by_tree(
    points: np.ndarray, count: int, targets: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    """Return the indices of each target's `count` nearest among its first `allowed` points.

    The search uses k-d trees, and `allowed` must be less than the number of points. Where too few
    points are allowed, the missing indices are −1.
    """
    neighbours = np.full((len(targets), count), -1, np.int32)
    stop = len(points)
    # Each pass serves the targets that may use at least half of the first `stop` points.
    while stop > 1:
        tree = KDTree(points[:stop])
        tried = 3 * count
        rows = np.flatnonzero((allowed >= stop // 2) & (allowed < stop))
        while len(rows):
            tried = min(tried, stop)
            index = tree.query(targets[rows], np.arange(1, tried + 1), workers=cores())[1]
            is_earlier = index < allowed[rows, None]
            first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
            chosen = np.take_along_axis(np.where(is_earlier, index, -1), first, 1)
            neighbours[rows, : chosen.shape[1]] = chosen
            rows = rows[is_earlier.sum(1) < np.minimum(count, allowed[rows])]
            tried = 4 * tried
        stop //= 2
    return neighbours


def earlier_neighbours(
    points: Float[Array | np.ndarray, "n D"],
    is_used: Bool[Array, "n"],
    count: int,
    dtype: np.dtype,
    is_isotropic: bool = False,
) -> tuple[Int[Array, "n"], Int[Array | np.ndarray, "n count"] | None]:
    """Order the points for Vecchia's approximation, and find each one's nearest earlier points.

    Return the order, and `count` neighbours of each point as positions in that order, padded with
    −1. Points that `is_used` does not mark come last. In one dimension the neighbours are the
    previous `count` points, and None is returned for them. Each axis is scaled by its standard
    deviation, unless `is_isotropic`. Traced points are searched in the float type `dtype`.
    """
    host = concrete(points)
    host_used = concrete(is_used)
    if host is not None and host_used is not None:
        order = _order(host, host_used, np)
        if host.shape[1] == 1:
            return on_device(order, host.dtype), None
        scaled = _break_ties((host / _axis_scales(host, host_used, is_isotropic))[order])
        earlier = _nearest_by_tree(scaled, count, scaled, np.arange(len(scaled)))
        return on_device(order, host.dtype), earlier
    is_used = jnp.asarray(is_used)
    order = _order(jax.lax.stop_gradient(points) if host is None else host, is_used, jnp)
    if points.shape[1] == 1:
        return order, None
    points = jax.lax.stop_gradient(with_precision(points, dtype))
    scaled = _break_ties((points / _axis_scales(points, is_used, is_isotropic))[order])
    return order, _nearest_by_brute_force(scaled, scaled, jnp.arange(len(points)), count)


def _tile_order(points: Any, count: int, xp: Any) -> Any:
    """Return an ordering in which each run of `count` points lies close together.

    The points are cut into slabs along the first axis, each slab along the next axis, and so on.
    """
    total, ndim = points.shape
    order = xp.arange(total)
    size = total
    for axis in range(ndim):
        slabs = np.arange(total) // size
        # Every other slab runs backward, so that a run which spans two stays together.
        order = order[xp.lexsort((points[order, axis] * (1 - slabs % 2 * 2), slabs))]
        size = count * math.ceil((size / count) ** (1 - 1 / (ndim - axis)))
    return order


def blocks_with_neighbours(points: Any, count: int, is_isotropic: bool) -> Any:
    """Split the points into ordered blocks of `count`, for a block Vecchia approximation.

    Each row holds the indices of the `count` points of earlier blocks that are nearest to a block's
    centre, and then those of the block, padded with −1. If there are at most 2 · `count` points,
    one row holds them all. The first blocks are spread thinly over the whole domain, to capture
    long-range correlation. Each axis is scaled by its standard deviation, unless `is_isotropic`.
    """
    xp = namespace(points)
    total = len(points)
    order = xp.lexsort(points.T[::-1])
    if total <= 2 * count:
        return order[None]
    order = order[_shuffle(total)]
    positions = np.arange(total + -total % count).reshape(-1, count)
    scaled = _break_ties((points / _axis_scales(points, np.ones(total, bool), is_isotropic))[order])
    levels = math.ceil(math.log(len(positions), 4))
    ends = sorted({count * -(-len(positions) // 4**level) for level in range(levels + 1)})
    spans = zip([0, *ends], ends, strict=False)
    tiled = xp.concatenate([a + _tile_order(scaled[a:b], count, xp) for a, b in spans])
    order = order[tiled]
    scaled = scaled[tiled]
    middles = scaled[np.minimum(positions, total - 1)].mean(1)
    if xp is jnp:
        neighbours: Any = _nearest_by_brute_force(
            middles, scaled, jnp.asarray(positions[:, 0]), count
        )
    else:
        neighbours = _nearest_by_tree(scaled, count, middles, positions[:, 0])
    members = xp.concatenate([neighbours, np.where(positions < total, positions, -1)], 1)
    return xp.where(members < 0, -1, order[members])


def blocks_with_surroundings(points: Any, count: int, is_isotropic: bool) -> Any:
    """Split the points into blocks of `count`, and find the points that surround each block.

    Each row holds the indices of the 2 · `count` other points nearest to the block's centre, and
    then those of the block, padded with −1. If there are at most 3 · `count` points, one row holds
    them all. Each axis is scaled by its standard deviation, unless `is_isotropic`.
    """
    xp = namespace(points)
    total = len(points)
    if total <= 3 * count:
        return xp.arange(total)[None]
    scaled = _break_ties(points / _axis_scales(points, np.ones(total, bool), is_isotropic))
    order = _tile_order(scaled, count, xp)
    positions = np.arange(total + -total % count).reshape(-1, count)
    scaled = scaled[order]
    middles = scaled[np.minimum(positions, total - 1)].mean(1)
    if xp is jnp:
        near: Any = _nearest_by_brute_force(
            middles, scaled, jnp.full(len(positions), total), 3 * count
        )
    else:
        near = KDTree(scaled).query(middles, 3 * count, workers=cores())[1]
    is_in_block = near // count == np.arange(len(positions))[:, None]
    near = xp.take_along_axis(near, xp.argsort(is_in_block, axis=1, stable=True)[:, : 2 * count], 1)
    members = xp.concatenate([near, np.where(positions < total, positions, -1)], 1)
    return xp.where(members < 0, -1, order[members])


class SharedPairs(NamedTuple):
    """The distinct pairs of points in all the neighbour sets of Vecchia's approximation.

    Most pairs occur in several sets, so evaluating the kernel once for each distinct pair saves
    most of the work.
    """

    places: Int[Array, "2 distinct"]  # each pair's later and earlier position in the ordering
    of_set: Int[Array, "n pairs"]  # the pair at each entry of each set's upper triangle


def shared_pairs(neighbours: Int[np.ndarray, "n count"]) -> SharedPairs:
    """Find the distinct pairs of points whose covariances Vecchia's approximation needs.

    They are the pairs within each set of a point and its `neighbours`. Each row of `neighbours`
    holds positions in the points' ordering, and must be descending.
    """
    total = len(neighbours)
    members = np.maximum(np.column_stack([np.arange(total, dtype=np.int32), neighbours]), 0)
    starts = members.shape[1] * np.arange(total + 1)
    sets = csr_array((np.ones(members.size, bool), members.flatten(), starts), (total, total))
    pairs = tril(sets.T @ sets, format="csr")
    pairs.sort_indices()
    numbers = csr_array((np.arange(pairs.nnz, dtype=np.int32), pairs.indices, pairs.indptr))
    rows, columns = np.triu_indices(members.shape[1])
    of_set = np.empty((total, len(rows)), np.int32)
    sets_at_once = max(_CHUNK_PAIRS // len(rows), 1)
    for start in range(0, total, sets_at_once):
        chunk = members[start : start + sets_at_once]
        pair_numbers = numbers[chunk[:, rows].ravel(), chunk[:, columns].ravel()]
        of_set[start : start + sets_at_once] = pair_numbers.reshape(len(chunk), -1)
    # Rounding the number of pairs up lets similar data sets reuse the compiled code.
    spare = -pairs.nnz % (1 << max(pairs.nnz.bit_length() - 4, 0))
    positions = np.pad(np.array(pairs.nonzero(), np.int32), [(0, 0), (0, spare)])
    return SharedPairs(jnp.asarray(positions), jnp.asarray(of_set))


def nearest_neighbours(
    targets: Float[Array, "t D"],
    points: Float[Array, "n D"],
    is_used: Bool[Array, "n"],
    count: int,
    dtype: np.dtype,
) -> Int[Array, "t count"]:
    """Return the indices of the `count` points nearest to each target, padded with −1.

    Only points that `is_used` marks are candidates. Each axis is scaled by its standard deviation.
    Traced points are searched in the float type `dtype`.
    """
    hosts = [concrete(array) for array in (targets, points, is_used)]
    if all(host is not None for host in hosts):
        host_targets, host_points, host_used = map(np.asarray, hosts)
        spread = _axis_scales(host_points, host_used)
        kept = np.flatnonzero(host_used)
        tree = KDTree(_break_ties(host_points[kept] / spread))
        index = tree.query(host_targets / spread, np.arange(1, count + 1), workers=cores())[1]
        return jnp.asarray(np.append(kept, -1)[index], jnp.int32)
    targets, points = jax.lax.stop_gradient(on_device((targets, points), dtype))
    spread = _axis_scales(points, is_used)
    order = jnp.argsort(~is_used)
    allowed = jnp.full(len(targets), is_used.sum())
    index = _nearest_by_brute_force(
        targets / spread, _break_ties(points[order] / spread), allowed, count
    )
    return jnp.where(index < 0, -1, order[index])
