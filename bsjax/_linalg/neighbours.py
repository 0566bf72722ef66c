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

_CHUNK_DISTANCES = 2**22
_CHUNK_PAIRS = 2**22
# In standard deviations: above the rounding of a point, and below any distance that matters.
_TIE_BREAK = {"float32": 4e-6, "float64": 1e-9}
_LARGEST_NUDGE = 0.01  # in typical gaps


def _spread(points: Any, is_used: Any, is_isotropic: bool = False) -> Any:
    """Each axis's standard deviation. Distances in these units do not depend on the user's."""
    spread = points.std(0, where=is_used[:, None], keepdims=True)
    spread = spread.max(keepdims=True) if is_isotropic else spread
    return spread + (spread == 0)


def _untied(scaled: Any) -> Any:
    """The points, nudged so that on a lattice rounding does not settle equal distances."""
    size = _TIE_BREAK[scaled.dtype.name]
    if namespace(scaled) is np and scaled.dtype == np.float64:  # clusters may be far apart
        gaps = abs(np.diff(scaled[np.lexsort(scaled.T)], axis=0)).max(1, initial=0)
        size = min(size, _LARGEST_NUDGE * np.median(gaps[gaps > 0])) if gaps.any() else size
    shifts = np.random.RandomState(0).uniform(-1, 1, scaled.shape) * size
    return scaled + shifts.astype(scaled.dtype)


def _shuffle(count: int) -> np.ndarray:
    # A scattered order gives early points distant neighbours, which carry the long lags.
    return np.random.RandomState(0).permutation(count)


def _order(points: Any, is_used: Any, xp: Any) -> Any:
    """An order that ignores the given one, with the unused points last."""
    order = xp.asarray(namespace(points).lexsort(points.T[::-1]), np.int32)
    order = order[xp.argsort(~is_used[order], stable=True)]
    if points.shape[1] == 1:
        return order
    ranks = xp.where(is_used[order], _shuffle(len(points)), len(points))
    return order[xp.argsort(ranks, stable=True)]


def _search(
    targets: Float[Array, "t D"], points: Float[Array, "n D"], allowed: Int[Array, "t"], count: int
) -> Int[Array, "t count"]:
    """The nearest among the first `allowed` points for each target, or −1 where too few."""

    def nearest(chunk: tuple[Array, Array]) -> Array:
        distance = sum(
            (a[:, None] - b[None]) ** 2 for a, b in zip(chunk[0].T, points.T, strict=True)
        )
        is_allowed = jnp.arange(len(points))[None] < chunk[1][:, None]
        closeness, index = jax.lax.top_k(jnp.where(is_allowed, -distance, -jnp.inf), count)
        return jnp.where(closeness > -jnp.inf, index, -1)

    return map_chunks(nearest, (targets, allowed), _CHUNK_DISTANCES // len(points))


def _earlier_by_tree(
    points: np.ndarray, count: int, targets: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    """As `_search`, for a rising `allowed`."""
    found = np.full((len(targets), count), -1, np.int32)
    stop = len(points)
    while stop > 1:  # half of the points at a time, each against a tree of all up to their end
        tree = KDTree(points[:stop])
        tried = 3 * count
        rows = np.flatnonzero((allowed >= stop // 2) & (allowed < stop))
        while len(rows):
            tried = min(tried, stop)
            index = tree.query(targets[rows], np.arange(1, tried + 1), workers=cores())[1]
            is_earlier = index < allowed[rows, None]
            first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :count]
            chosen = np.take_along_axis(np.where(is_earlier, index, -1), first, 1)
            found[rows, : chosen.shape[1]] = chosen
            rows = rows[is_earlier.sum(1) < np.minimum(count, allowed[rows])]
            tried = 4 * tried
        stop //= 2
    return found


def earlier_neighbours(
    points: Float[Array | np.ndarray, "n D"],
    is_used: Bool[Array, "n"],
    count: int,
    dtype: np.dtype,
    is_isotropic: bool = False,
) -> tuple[Int[Array, "n"], Int[Array | np.ndarray, "n count"] | None]:
    """An order for the points, and for each place in it the nearest earlier places, or −1.

    In one dimension the neighbours are the previous `count` places, and are not listed. Each
    axis is measured by its own spread, unless the points are said to be isotropic. A search on
    the device is in `dtype`.
    """
    host = concrete(points)
    host_used = concrete(is_used)
    if host is not None and host_used is not None:
        order = _order(host, host_used, np)
        if host.shape[1] == 1:
            return on_device(order, host.dtype), None
        scaled = _untied((host / _spread(host, host_used, is_isotropic))[order])
        earlier = _earlier_by_tree(scaled, count, scaled, np.arange(len(scaled)))
        return on_device(order, host.dtype), earlier
    is_used = jnp.asarray(is_used)
    order = _order(jax.lax.stop_gradient(points) if host is None else host, is_used, jnp)
    if points.shape[1] == 1:
        return order, None
    points = jax.lax.stop_gradient(with_precision(points, dtype))
    scaled = _untied((points / _spread(points, is_used, is_isotropic))[order])
    return order, _search(scaled, scaled, jnp.arange(len(points)), count)


def _tiled(points: Any, count: int, xp: Any) -> Any:
    """An order in which each run of `count` points is compact: slabs of one axis, then the next."""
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
    """Rows of `count` neighbours and then `count` points of their own, or one row of all points.

    A block's neighbours are the earlier points nearest to its middle; −1 stands for none. The
    first blocks are spread thinly over everything, and so carry the long lags.
    """
    xp = namespace(points)
    total = len(points)
    order = xp.lexsort(points.T[::-1])
    if total <= 2 * count:
        return order[None]
    order = order[_shuffle(total)]
    places = np.arange(total + -total % count).reshape(-1, count)
    scaled = _untied((points / _spread(points, np.ones(total, bool), is_isotropic))[order])
    levels = math.ceil(math.log(len(places), 4))
    ends = sorted({count * -(-len(places) // 4**level) for level in range(levels + 1)})
    spans = zip([0, *ends], ends, strict=False)
    tiled = xp.concatenate([a + _tiled(scaled[a:b], count, xp) for a, b in spans])
    order = order[tiled]
    scaled = scaled[tiled]
    middles = scaled[np.minimum(places, total - 1)].mean(1)
    if xp is jnp:
        neighbours: Any = _search(middles, scaled, jnp.asarray(places[:, 0]), count)
    else:
        neighbours = _earlier_by_tree(scaled, count, middles, places[:, 0])
    members = xp.concatenate([neighbours, np.where(places < total, places, -1)], 1)
    return xp.where(members < 0, -1, order[members])


def blocks_with_surroundings(points: Any, count: int, is_isotropic: bool) -> Any:
    """As `blocks_with_neighbours`, but with twice as many neighbours, earlier or not."""
    xp = namespace(points)
    total = len(points)
    if total <= 3 * count:
        return xp.arange(total)[None]
    scaled = _untied(points / _spread(points, np.ones(total, bool), is_isotropic))
    order = _tiled(scaled, count, xp)
    places = np.arange(total + -total % count).reshape(-1, count)
    scaled = scaled[order]
    middles = scaled[np.minimum(places, total - 1)].mean(1)
    if xp is jnp:
        near: Any = _search(middles, scaled, jnp.full(len(places), total), 3 * count)
    else:
        near = KDTree(scaled).query(middles, 3 * count, workers=cores())[1]
    is_own = near // count == np.arange(len(places))[:, None]
    near = xp.take_along_axis(near, xp.argsort(is_own, axis=1, stable=True)[:, : 2 * count], 1)
    members = xp.concatenate([near, np.where(places < total, places, -1)], 1)
    return xp.where(members < 0, -1, order[members])


class SharedPairs(NamedTuple):
    """The distinct pairs in all sets of neighbours. Nearby sets share six in seven of theirs."""

    places: Int[Array, "2 distinct"]  # the later place of each pair, and the earlier one
    of_set: Int[Array, "n pairs"]  # which they are, for the upper triangle of each set


def shared_pairs(neighbours: Int[np.ndarray, "n count"]) -> SharedPairs:
    """For each place followed by its neighbours, which must be listed latest first."""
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
        own = members[start : start + sets_at_once]
        found = numbers[own[:, rows].ravel(), own[:, columns].ravel()]
        of_set[start : start + sets_at_once] = found.reshape(len(own), -1)
    # Rounding the count up lets other points share compiled code.
    spare = -pairs.nnz % (1 << max(pairs.nnz.bit_length() - 4, 0))
    places = np.pad(np.array(pairs.nonzero(), np.int32), [(0, 0), (0, spare)])
    return SharedPairs(jnp.asarray(places), jnp.asarray(of_set))


def nearest_neighbours(
    targets: Float[Array, "t D"],
    points: Float[Array, "n D"],
    is_used: Bool[Array, "n"],
    count: int,
    dtype: np.dtype,
) -> Int[Array, "t count"]:
    """The used points nearest to each target, or −1 for too few. The device searches in `dtype`."""
    hosts = [concrete(array) for array in (targets, points, is_used)]
    if all(host is not None for host in hosts):
        wanted, among, used = map(np.asarray, hosts)
        spread = _spread(among, used)
        kept = np.flatnonzero(used)
        tree = KDTree(_untied(among[kept] / spread))
        index = tree.query(wanted / spread, np.arange(1, count + 1), workers=cores())[1]
        return jnp.asarray(np.append(kept, -1)[index], jnp.int32)
    targets, points = jax.lax.stop_gradient(on_device((targets, points), dtype))
    spread = _spread(points, is_used)
    order = jnp.argsort(~is_used)
    allowed = jnp.full(len(targets), is_used.sum())
    index = _search(targets / spread, _untied(points[order] / spread), allowed, count)
    return jnp.where(index < 0, -1, order[index])
