"""The lags at which a likelihood reads the ACF, and sums over them, one axis at a time."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import map_rows, namespace, segment_sum, sum_rows
from bsjax._splines.cardinal import cardinal

CHUNK_VALUES = 2**18
# For each axis, some functions of the lag along it, at its nodes. Their products are the functions.
Tables = tuple[Inexact[Either, "_nodes _m"], ...]
# Many pairs share their lags if the points move to a lattice with this many steps in a typical
# gap. The covariance is then exactly that of the moved points, and so still valid.
_FINEST_LATTICE, _COARSEST_LATTICE = 2**12, 2**6
_MOST_NODES = 2**18
_MOST_EXACT_PAIRS = 2**19


def row_products(factors: list[Inexact[Either, "*rows _m"]]) -> Inexact[Either, "*rows m"]:
    """Every product of one column from each factor, with the last factor's varying fastest."""
    return functools.reduce(
        lambda a, b: (a[..., None] * b[..., None, :]).reshape(*a.shape[:-1], -1), factors
    )


def _distinct(keys: Int[np.ndarray, "n"]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct integers, and each key's place among them."""
    if np.ptp(keys) > 4 * keys.size:
        return np.unique(keys, return_inverse=True)
    shifted = keys - keys.min()
    is_taken = np.bincount(shifted) > 0
    return np.flatnonzero(is_taken) + keys.min(), (np.cumsum(is_taken) - 1)[shifted]


class Lags(NamedTuple):
    """Every combination of the axes' nodes, or those that are `listed`."""

    nodes: tuple[Float[Either, "_nodes"], ...]
    listed: tuple[Int[Either, "L"], ...] | None = None

    @classmethod
    def within(
        cls, points: Float[Either, "sets size D"], is_grid: bool, is_even: bool
    ) -> tuple["Lags", Int[Either, "sets size size"]]:
        """The lags between the points of each set, and the place of each pair's among them.

        The points are in units of a typical gap. An even ACF needs only one sign of lag.
        """
        sets, size, ndim = points.shape
        if not isinstance(points, np.ndarray):
            lags = (points[:, :, None] - points[:, None]).reshape(-1, ndim)
            index = np.arange(len(lags))
            listed = None if ndim == 1 else (index,) * ndim
            return cls(tuple(lags.T), listed), index.reshape(sets, size, size)
        reach = np.ptp(points, axis=1).max(0)
        if is_grid:
            steps = 1.0
        elif sets * size**2 <= _MOST_EXACT_PAIRS:
            steps = 2.0 ** (60 // ndim - 2) / max(reach.max(), 1)
        else:
            steps = np.clip(_MOST_NODES / reach.max(), _COARSEST_LATTICE, _FINEST_LATTICE)
        steps = min(steps, 2.0 ** (60 // ndim - 2) / max(reach.max(), 1))
        places = np.round(points * steps).astype(np.int64)
        places -= places.min(1, keepdims=True)
        most = places.max((0, 1))
        strides = np.append(np.cumprod(2 * most[:0:-1] + 1)[::-1], 1)
        numbers = places @ strides
        keys = numbers[:, :, None] - numbers[:, None]
        if is_grid and not (is_even and ndim == 1):
            nodes = tuple(np.arange(-count, count + 1.0) for count in most)
            return cls(nodes), keys + most @ strides
        keys, pairs = _distinct((np.abs(keys) if is_even else keys).ravel())
        axes = np.unravel_index(keys + most @ strides, tuple(2 * most + 1))
        used, index = zip(*map(_distinct, axes), strict=True)
        nodes = tuple((own - count) / steps for own, count in zip(used, most, strict=True))
        return cls(nodes, None if ndim == 1 else index), pairs.reshape(sets, size, size)

    @property
    def size(self) -> int:
        """L, the number of lags."""
        return math.prod(map(len, self.nodes)) if self.listed is None else len(self.listed[0])

    def along_axes(self, places: Int[Either, "*shape"]) -> tuple[Int[Either, "*shape"], ...]:
        """The node on each axis of the lags at these places."""
        xp = namespace(places)
        if self.listed is not None:
            return tuple(xp.asarray(own)[places] for own in self.listed)
        return xp.unravel_index(places, tuple(map(len, self.nodes)))

    def combine(self, tables: Tables, weights: Inexact[Either, "m X"]) -> Inexact[Either, "L X"]:
        """Σ_i weights_i · function_i at each lag."""
        xp, width = namespace(tables, weights), weights.shape[-1]
        if self.listed is None:
            total = weights[None]
            for table in tables:
                total = table @ total.reshape(
                    -1, table.shape[1], total.shape[-2] * width // table.shape[1]
                )
                total = total.reshape(-1, total.shape[-1] // width, width)
            return total[:, 0]
        first = xp.asarray(tables[0] @ weights.reshape(tables[0].shape[1], -1))

        def at(index: tuple[Either, ...]) -> Either:
            rest = row_products([xp.asarray(t)[i] for t, i in zip(tables, index, strict=True)][1:])
            return xp.einsum("lk,lkx->lx", rest, first[index[0]].reshape(len(rest), -1, width))

        return map_rows(xp, at, self.listed, CHUNK_VALUES // first.shape[1])

    def contract(self, tables: Tables, values: Inexact[Either, "L X"]) -> Inexact[Either, "m X"]:
        """Σ over the lags of values · function_i: the transpose of `combine`."""
        xp, width = namespace(tables, values), values.shape[-1]
        if self.listed is None:
            total = values[None]
            for table in tables:
                total = table.T @ total.reshape(
                    -1, len(table), total.shape[-2] * width // len(table)
                )
                total = total.reshape(-1, total.shape[-1] // width, width)
            return total[:, 0]

        def part(chunk: tuple[Either, tuple[Either, ...]]) -> Either:
            first, *rest = (xp.asarray(t)[i] for t, i in zip(tables, chunk[1], strict=True))
            return first.T @ row_products([*rest, chunk[0]])

        columns = tables[0].shape[1] + math.prod(t.shape[1] for t in tables[1:]) * width
        return sum_rows(xp, part, (values, self.listed), CHUNK_VALUES // columns).reshape(-1, width)

    def fourier_sums(
        self, values: Inexact[Either, "L X"], sizes: tuple[int, ...], steps: Any = None
    ) -> Complex[Either, "*sizes X"]:
        """Σ values · exp(−2πiω·lag), at the frequencies of an FFT with these sizes and steps.

        No `steps` stands for whole lags. Others are spread on the FFT's grid by a cubic B-spline,
        whose transform is divided out again; the error at a share s of the FFT's band is s⁴.
        """
        xp, axes = namespace(self, values), range(len(sizes))
        nodes = self.along_axes(xp.arange(self.size))
        lags = [
            xp.asarray(self.nodes[d])[nodes[d]] / (1 if steps is None else steps[d]) for d in axes
        ]
        below = [xp.floor(own).astype(int) for own in lags]
        total = 0
        for offsets in itertools.product(
            [0] if steps is None else [-1, 0, 1, 2], repeat=len(sizes)
        ):
            places = [below[d] + offsets[d] for d in axes]
            shares = 1 if steps is None else math.prod(cardinal(lags[d] - places[d]) for d in axes)
            flat = xp.ravel_multi_index(tuple(places), sizes, mode="wrap")
            total = total + segment_sum((values.T * shares).T, flat, math.prod(sizes))
        sums = xp.fft.fftn(xp.reshape(total, (*sizes, -1)), axes=tuple(axes))
        if steps is None:
            return sums
        blur = row_products([np.sinc(np.fft.fftfreq(size)) ** 4 for size in sizes])
        return sums / blur.reshape(*sizes, 1)
