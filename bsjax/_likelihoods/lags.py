"""The lags at which a likelihood reads the ACF, and sums over them, one axis at a time."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from bsjax._data.observations import Observations
from bsjax._kernels.spectrum import Spectrum
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._linalg.algebra import segment_sum, sparse_times
from bsjax._linalg.arrays import Either, namespace
from bsjax._linalg.boxes import PairWidths, interval_mean, pair_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import map_rows, on_host, sum_rows
from bsjax._splines.cardinal import cardinal
from bsjax._splines.tensor import contract_points
from bsjax._splines.transform import portable_basis_transform

# How many numbers a sum over lags handles at once. Smaller chunks save memory, and larger ones save
# passes of the loop.
CHUNK_VALUES = 2**18
# For each axis, a matrix of functions of the lag along that axis, with a row per node. A basis
# function of the whole lag is a product of one column from each matrix.
Tables = tuple[Inexact[Either, "_nodes _m"], ...]
# Many pairs share their lags if the points are rounded to a lattice. The covariance is then exactly
# that of the rounded points, and so still valid. The lattice has between these numbers of steps in
# a typical gap: a finer one moves the points less, and a coarser one has fewer lags.
_FINEST_LATTICE, _COARSEST_LATTICE = 2**12, 2**6
# Within those bounds, the lattice has this many steps across the widest set of points.
_MOST_NODES = 2**18


def row_products(factors: list[Inexact[Either, "*rows _m"]]) -> Inexact[Either, "*rows m"]:
    """Return the row-wise Kronecker product of the matrices `factors`.

    It has a column for each choice of one column from every factor, the last varying fastest.
    """
    return functools.reduce(
        lambda a, b: (a[..., None] * b[..., None, :]).reshape(*a.shape[:-1], -1), factors
    )


def has_even_acf(spectrum: SplineSpectrum) -> bool:
    """Return whether a spectrum is of one real series, whose ACF is real and even in the lag."""
    return spectrum.real and spectrum.ndim == spectrum.channels == 1


def _kronecker_times(matrices: Tables, columns: Inexact[Either, "m X"]) -> Inexact[Either, "n X"]:
    """Multiply `columns` by the Kronecker product of the matrices, one matrix at a time."""
    width = columns.shape[-1]
    total = columns[None]
    for matrix in matrices:
        size = matrix.shape[1]
        total = matrix @ total.reshape(-1, size, total.shape[-2] * width // size)
        total = total.reshape(-1, total.shape[-1] // width, width)
    return total[:, 0]


def _distinct(keys: Int[np.ndarray, "n"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct keys and each key's index among them, faster than `np.unique`."""
    if np.ptp(keys) > 4 * keys.size:
        return np.unique(keys, return_inverse=True)
    shifted = keys - keys.min()
    is_taken = np.bincount(shifted) > 0
    return np.flatnonzero(is_taken) + keys.min(), (np.cumsum(is_taken) - 1)[shifted]


class Lags(eqx.Module):
    """A set of lags, stored as their coordinates along each axis, which are called nodes.

    The set is every combination of one node from each axis, unless `listed` gives each lag's node
    index on each axis. On a grid the nodes are in units of the grid's step.
    """

    nodes: tuple[Float[Either, "_nodes"], ...]
    listed: tuple[Int[Either, "L"], ...] | None = None
    # If values are means over boxes: on each axis, the widths of the two boxes at each node.
    widths: tuple[Float[Either, "_nodes 2"], ...] | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def within(
        cls, points: Float[np.ndarray, "sets size D"], is_grid: bool, is_even: bool, is_exact: bool
    ) -> tuple["Lags", Int[np.ndarray, "sets size size"]]:
        """Find the distinct lags within each set of points, and the index of each pair's lag.

        The points are NumPy arrays in units of their typical spacing, and whole numbers if
        `is_grid`. If the ACF `is_even`, a lag and its negative may be merged. Unless `is_exact`,
        scattered points are rounded to a fine lattice, so that more pairs share a lag.
        """
        sets, size, ndim = points.shape
        reach = np.ptp(points, axis=1).max(0)
        if is_grid:
            steps = 1.0
        elif is_exact:
            steps = np.inf
        else:
            steps = np.clip(_MOST_NODES / reach.max(), _COARSEST_LATTICE, _FINEST_LATTICE)
        # On any finer lattice, a lag could not be coded as one 64-bit integer.
        finest = 2.0 ** (60 // ndim - 2) / max(reach.max(), 1)
        if finest < _COARSEST_LATTICE and not is_grid:
            steps = min(steps, _FINEST_LATTICE, 2.0**60 / reach.max())
            return cls._within_far_points(points, steps, is_even)
        steps = min(steps, finest)
        cells = np.round(points * steps).astype(np.int64)
        cells -= cells.min(1, keepdims=True)
        most = cells.max((0, 1))
        strides = np.append(np.cumprod(2 * most[:0:-1] + 1)[::-1], 1)
        numbers = cells @ strides
        keys = numbers[:, :, None] - numbers[:, None]
        if is_grid and not (is_even and ndim == 1):
            nodes = tuple(np.arange(-count, count + 1.0) for count in most)
            return cls(nodes), keys + most @ strides
        keys, pairs = _distinct((np.abs(keys) if is_even else keys).ravel())
        axes = np.unravel_index(keys + most @ strides, tuple(2 * most + 1))
        used, index = zip(*map(_distinct, axes), strict=True)
        nodes = tuple((offsets - count) / steps for offsets, count in zip(used, most, strict=True))
        return cls(nodes, None if ndim == 1 else index), pairs.reshape(sets, size, size)

    @classmethod
    def _within_far_points(
        cls, points: Float[np.ndarray, "sets size D"], steps: float, is_even: bool
    ) -> tuple["Lags", Int[np.ndarray, "sets size size"]]:
        """Find the distinct lags within each set of widely spread points, and each pair's index.

        The points are rounded to a lattice with `steps` cells per unit. It has too many cells to
        code a lag as one 64-bit integer, so the axes are taken in turn. If the ACF `is_even`, a lag
        and its negative are merged.
        """
        sets, size, ndim = points.shape
        near = points - points.min(1, keepdims=True)
        cells = np.round(np.moveaxis(near, -1, 0) * steps).astype(np.int64)
        signs = np.zeros(sets * size**2, np.int8) + (not is_even)
        pairs = np.zeros(len(signs), np.int64)
        nodes = []
        listed: list[np.ndarray] = []
        for axis_cells in cells:
            lags = (axis_cells[:, :, None] - axis_cells[:, None]).ravel()
            signs = np.where(signs, signs, np.sign(lags))  # the sign of the first nonzero axis
            used, index = _distinct(signs * lags)
            keys, pairs = _distinct(pairs * len(used) + index)
            nodes.append(used / steps)
            listed = [*(earlier[keys // len(used)] for earlier in listed), keys % len(used)]
        distinct = cls(tuple(nodes), None if ndim == 1 else tuple(listed))
        return distinct, pairs.reshape(sets, size, size)

    def split_by_widths(
        self, pairs: Int[np.ndarray, "sets size size"], widths: Float[np.ndarray, "sets size D"]
    ) -> tuple["Lags", Int[np.ndarray, "sets size size"]]:
        """Split these lags so that pairs which share a lag also share their averaging widths.

        Each value is a mean over a box of `widths`, so a pair's covariance depends on both boxes as
        well as on the lag. `pairs` has each pair's index into these lags. Return the new lags, and
        each pair's index among those.
        """
        lag_index = np.zeros(pairs.size, np.int64)
        nodes, by_node = [], []
        listed: list[np.ndarray] = []
        axes = zip(self.nodes, self.along_axes(pairs.ravel()), widths.T, strict=True)
        for old_nodes, old_index, axis_widths in axes:
            distinct, kinds = np.unique(axis_widths.T, return_inverse=True)
            first, second = kinds[:, :, None], kinds[:, None]
            kind_pairs = np.maximum(first, second) * len(distinct) + np.minimum(first, second)
            used, index = _distinct(kind_pairs.ravel() * len(old_nodes) + old_index)
            nodes.append(old_nodes[used % len(old_nodes)])
            by_node.append(distinct[np.stack(np.divmod(used // len(old_nodes), len(distinct)), 1)])
            keys, lag_index = _distinct(lag_index * len(used) + index)
            listed = [*(earlier[keys // len(used)] for earlier in listed), keys % len(used)]
        lags = Lags(tuple(nodes), tuple(listed) if len(nodes) > 1 else None, widths=tuple(by_node))
        return lags, lag_index.reshape(pairs.shape)

    @property
    def size(self) -> int:
        """Number of lags, L."""
        return math.prod(map(len, self.nodes)) if self.listed is None else len(self.listed[0])

    @property
    def reach(self) -> Float[Either, "D"]:
        """The largest absolute lag on each axis plus one, which on a grid is a record's length."""
        return namespace(self.nodes).stack([abs(nodes).max() + 1 for nodes in self.nodes])

    def table(
        self, axis: int, functions: Callable[[Either], Either], reach: Float[Either, ""], xp: Any
    ) -> Inexact[Either, "nodes m"]:
        """Evaluate `functions` of the lag at these lags' coordinates on one axis, a row for each.

        If the data are means over intervals, the functions are averaged over each pair of
        intervals. `reach` must bound the frequencies in the functions for that average, and `xp` is
        the array library that they use.
        """
        widths = None if self.widths is None else self.widths[axis]
        return interval_mean(functions, self.nodes[axis], widths, reach, xp)

    def spline_table(
        self, axis: int, knots: Float[Either, "K"], degree: int, is_even: bool, xp: Any
    ) -> Inexact[Either, "nodes m"]:
        """Tabulate each B-spline's Fourier transform at these lags' coordinates on one axis.

        With `is_even` only the real part is computed. `xp` is the array library to use.
        """

        def transforms(nodes: Either) -> Either:
            return portable_basis_transform(xp.asarray(nodes, knots.dtype), knots, degree, is_even)

        return self.table(axis, transforms, abs(on_host(knots)).max(), xp)

    def tables(self, spectrum: SplineSpectrum, unit: Float[Either, "D"]) -> Tables:
        """Tabulate the Fourier transforms of a spectrum's B-splines at these lags times `unit`.

        There is one table for each axis, with a row per lag coordinate and a column per B-spline.
        """
        xp = namespace(spectrum, unit)
        axes = enumerate(zip(spectrum.knots, spectrum.degrees, unit, strict=True))
        return tuple(
            self.spline_table(axis, knots * step, degree, has_even_acf(spectrum), xp) / step
            for axis, (knots, degree, step) in axes
        )

    def acf_from_tables(self, tables: Tables, spectrum: SplineSpectrum) -> Inexact[Either, "L M M"]:
        """Return a spline spectrum's ACF at these lags, from its B-splines' tabulated transforms.

        The spectrum must have no delays between channels.
        """
        size = spectrum.channels
        acf = self.combine(tables, spectrum.tensor.reshape(-1, size**2)).reshape(-1, size, size)
        return acf.real if spectrum.real else acf

    def acf(self, spectrum: Spectrum, unit: Float[Array, "D"]) -> Inexact[Array, "L M M"]:
        """Evaluate the ACF of any spectrum in JAX, at these lags times `unit`."""
        unit = jnp.asarray(unit)

        def at_each_lag(term: Spectrum) -> Array:
            index = self.along_axes(jnp.arange(self.size)) if term.ndim > 1 else [slice(None)]

            def by_lag(by_axis: tuple[Either, ...]) -> Array:
                axes = zip(by_axis, index, unit, strict=True)
                return jnp.stack([jnp.asarray(a, step.dtype)[i] * step for a, i, step in axes], 1)

            return term.box_acf(by_lag(self.nodes), self.widths and by_lag(self.widths))

        def of_term(term: Spectrum) -> Array:
            if term.linear is None:
                return at_each_lag(term)
            return self.acf_from_tables(self.tables(term.linear, unit), term.linear)

        if spectrum.ndim == 1:
            return at_each_lag(spectrum)
        return functools.reduce(jnp.add, map(of_term, spectrum.terms()))

    def along_axes(self, index: Int[Either, "*shape"]) -> tuple[Int[Either, "*shape"], ...]:
        """Convert indices of lags into indices into `nodes`, the lags' coordinates on each axis."""
        xp = namespace(index)
        if self.listed is not None:
            return tuple(xp.asarray(listed)[index] for listed in self.listed)
        return xp.unravel_index(index, tuple(map(len, self.nodes)))

    def combine(self, tables: Tables, weights: Inexact[Either, "m X"]) -> Inexact[Either, "L X"]:
        """Evaluate a weighted sum of tensor-product basis functions at each of these lags.

        `tables` has a matrix per axis, and a basis function is a product of one column from each.
        """
        xp = namespace(tables, weights)
        width = weights.shape[-1]
        if self.listed is None:
            return _kronecker_times(tables, weights)
        first = xp.asarray(tables[0] @ weights.reshape(tables[0].shape[1], -1))

        def in_chunk(index: tuple[Either, ...]) -> Either:
            rest = row_products([xp.asarray(t)[i] for t, i in zip(tables, index, strict=True)][1:])
            return xp.einsum("lk,lkx->lx", rest, first[index[0]].reshape(len(rest), -1, width))

        return map_rows(xp, in_chunk, self.listed, CHUNK_VALUES // first.shape[1], in_threads=True)

    def contract(self, tables: Tables, values: Inexact[Either, "L X"]) -> Inexact[Either, "m X"]:
        """Sum `values` times each tensor-product basis function over these lags.

        `tables` has a matrix per axis, and a basis function is a product of one column from each.
        This is the transpose of `combine`.
        """
        xp = namespace(tables, values)
        width = values.shape[-1]
        if self.listed is None:
            return _kronecker_times(tuple(table.T for table in tables), values)

        if xp is np and len(tables) == 2:  # only SciPy has a sparse product, which is far quicker
            sums = [
                sparse_times(column, self.listed, len(tables[0]), tables[1]) for column in values.T
            ]
            return (tables[0].T @ np.stack(sums, -1).reshape(len(tables[0]), -1)).reshape(-1, width)

        def part(chunk: tuple[Either, tuple[Either, ...]]) -> Either:
            first, *rest = (xp.asarray(t)[i] for t, i in zip(tables, chunk[1], strict=True))
            return first.T @ row_products([*rest, chunk[0]])

        columns = tables[0].shape[1] + math.prod(t.shape[1] for t in tables[1:]) * width
        total = sum_rows(xp, part, (values, self.listed), CHUNK_VALUES // columns, in_threads=True)
        return total.reshape(-1, width)

    def fourier_sums(
        self, values: Inexact[Either, "L X"], sizes: tuple[int, ...], steps: Any = None
    ) -> Complex[Either, "*sizes X"]:
        """Return Σ values · exp(−2πiω·lag) at the frequencies ω of an FFT with these `sizes`.

        `steps` is the spacing of the FFT's grid. Without it the lags must be whole numbers. With it
        this is a non-uniform FFT, which spreads each value on the grid by a cubic B-spline and
        divides out that B-spline's transform. The relative error is then about (ω · step)⁴.
        """
        xp = namespace(self, values)
        axes = range(len(sizes))
        strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1)

        def spread(axis: int) -> list[tuple[Either, Any]]:
            """Return the FFT grid points over which each lag's value is spread on this axis.

            Each item is a pair: the points' offsets in the flattened grid, and their weights.
            """
            nodes = xp.asarray(self.nodes[axis]) / (1 if steps is None else steps[axis])
            cells = [
                xp.floor(nodes).astype(int) + offset
                for offset in ([0] if steps is None else [-1, 0, 1, 2])
            ]
            shares = [
                xp.ones_like(nodes) if steps is None else cardinal(nodes - cell) for cell in cells
            ]
            return [
                (cell % sizes[axis] * int(strides[axis]), share)
                for cell, share in zip(cells, shares, strict=True)
            ]

        pairs = zip(map(spread, axes), self.along_axes(xp.arange(self.size)), strict=True)
        by_lag = [[(cell[node], share[node]) for cell, share in taps] for taps, node in pairs]
        total = 0
        for corner in itertools.product(*by_lag):
            cells, shares = zip(*corner, strict=True)
            weighted = (values.T * math.prod(shares)).T
            total = total + segment_sum(weighted, sum(cells), math.prod(sizes))
        sums = xp.fft.fftn(xp.reshape(total, (*sizes, -1)), axes=tuple(axes))
        if steps is None:
            return sums
        blur = row_products([np.sinc(np.fft.fftfreq(size)) ** 4 for size in sizes])
        return sums / blur.reshape(*sizes, 1)


class GridLags(Lags):
    """The lags of gridded data: all whole numbers of steps in a range on each axis.

    `first` is the lowest lag on each axis.
    """

    first: tuple[int, ...] = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(
        cls, data: Observations, shape: tuple[int, ...] | None = None, is_two_sided: bool = False
    ) -> "GridLags":
        """Return the lags within one gridded record, or within a part of it with this shape.

        Unless `is_two_sided`, the first axis has no negative lags.
        """
        shape = shape or data.record_shape
        first = tuple((1 - n) * (axis > 0 or is_two_sided) for axis, n in enumerate(shape))
        nodes = tuple(np.arange(float(a), n) for a, n in zip(first, shape, strict=True))
        widths = data.grid_widths
        in_steps = None if widths is None else (widths / on_host(data.spacing)[:, None])[:, None]
        return cls(nodes, first=first, widths=None if in_steps is None else tuple(in_steps))

    def acf(self, spectrum: Spectrum, unit: Float[Array, "D"]) -> Inexact[Array, "L M M"]:
        start = np.array(self.first, unit.dtype) * on_host(unit)
        shape = tuple(map(len, self.nodes))
        widths = (
            self.widths and namespace(self.widths).concatenate(self.widths) * on_host(unit)[:, None]
        )
        acf = spectrum.box_acf_grid(shape, unit, start, widths)
        return acf.reshape(-1, *acf.shape[-2:])


class PointLags(Lags):
    """A plain list of the lags between pairs of points, in which equal lags are not merged."""

    # An upper bound on the size of the lags, if one is known.
    longest: float | None = eqx.field(static=True, default=None)

    @classmethod
    def between(
        cls, first: Compensated, second: Compensated, longest: float | None = None
    ) -> "PointLags":
        """Return the lags `first` − `second` between two arrays of points, flattened.

        The arrays must broadcast. If the data are means over boxes, the points also hold the boxes'
        widths, which the lags keep. `longest` is a known upper bound on the lags.
        """
        lags = first - second
        rows = lags.reshape(-1, lags.shape[-1])
        listed = (namespace(lags).arange(len(rows)),) * rows.shape[1]
        widths = pair_widths(first, second)
        if widths is not None:
            widths = namespace(widths).broadcast_to(widths, (*lags.shape, 2))
            widths = tuple(widths.reshape(*rows.shape, 2).swapaxes(0, 1))
        return cls(
            tuple(rows.T), listed if len(listed) > 1 else None, longest=longest, widths=widths
        )

    def acf(self, spectrum: Spectrum, unit: Float[Array, "D"]) -> Inexact[Array, "L M M"]:
        nodes, widths, unit = on_host((self.nodes, self.widths, unit))
        longest = None if self.longest is None else self.longest * float(unit[0])
        widths = widths and namespace(widths).stack(widths, 1) * unit[None, :, None]
        return spectrum.box_acf(namespace(nodes).stack(nodes, 1) * unit[None], widths, longest)

    def combine(self, tables: Tables, weights: Inexact[Either, "m X"]) -> Inexact[Either, "L X"]:
        sizes = (table.shape[1] for table in tables)
        return contract_points(tables, weights.reshape(*sizes, -1))


def lag_positions(shape: tuple[int, ...]) -> Int[Array, "n"]:
    """Number a grid's points so that the difference of two numbers identifies their lag.

    The difference is an offset from lag zero, in the flattened array of all the grid's lags of both
    signs.
    """
    lags = tuple(2 * count - 1 for count in shape)
    return jnp.ravel_multi_index(tuple(jnp.indices(shape)), lags, mode="clip").ravel()


def grid_acf(
    spectrum: Spectrum, data: Observations, widths: PairWidths | None
) -> Inexact[Array, "*lags M M"]:
    """Evaluate the ACF at every lag between two points of a grid, with lag zero in the middle.

    With `widths`, it is the covariance between the process's averages over cells of those widths.
    """
    start = (1 - np.array(data.shape, data.dtype)) * on_host(data.spacing)
    return spectrum.box_acf_grid(tuple(2 * n - 1 for n in data.shape), data.spacing, start, widths)
