"""Evaluating a band-limited function at many points through a table.

A spline's Fourier transform has no frequency past its knots, so on a short enough cell of lags it
equals a polynomial to rounding. When lags far outnumber such cells, it is cheaper to evaluate at
each cell's Chebyshev nodes and interpolate: the cost per lag no longer depends on the knots.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from bsjax._linalg.arrays import (
    Either,
    any_in_batch,
    concrete,
    einsum,
    in_required_modes,
    is_concrete,
    map_for_platform,
    namespace,
    take,
)
from bsjax._linalg.portable import without_derivative

# The highest frequency turns by this many radians between a cell's centre and its edge.
# Interpolation on p nodes then errs by 2 (1.5 / 2)^p / p!: 1e-15 for 16, and 3e-8 for 10.
_HALF_CELL_RADIANS = 1.5
CELL_CYCLES = _HALF_CELL_RADIANS / math.pi  # a cell's width in cycles of the highest frequency
# Chebyshev nodes in each cell, which bring the error of interpolation down to rounding.
_NODES = {"float32": 10, "float64": 16}
# A table needs this many lags for each of its nodes, so that filling it is a small part of the
# cost.
_LAGS_PER_NODE = 32
# Fewer lags are evaluated directly: they allow only a few dozen cells, and take little time anyway.
_FEWEST_TABULATED_LAGS = 2**14
# A gradient takes the lags in this many chunks, so that their powers stay in the cache.
_CHUNKS = 100
# Up to this many lags, a loop would cost more to compile than it saves at run time.
_FEW_LAGS = 2**16


@functools.cache
def _interpolation(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `count` Chebyshev nodes on [−1, 1], and two matrices for interpolating on them.

    The first maps values at the nodes to Chebyshev coefficients, and the second maps those to the
    coefficients of powers.
    """
    nodes = chebyshev.chebpts1(count)
    to_chebyshev = chebyshev.chebvander(nodes, count - 1).T * 2 / count
    to_chebyshev[0] /= 2
    to_powers = np.zeros((count, count))
    for order, unit in enumerate(np.eye(count)):
        to_powers[: order + 1, order] = chebyshev.cheb2poly(unit)
    return nodes, to_chebyshev, to_powers


def cell_nodes(count: int, centres: Float[Either, "cells"]) -> Float[Either, "count*cells"]:
    """Return `count` Chebyshev nodes in each interval of unit width around these `centres`.

    A function is sampled at these nodes to tabulate it as one polynomial for each interval.
    """
    return (centres[None] + _interpolation(count)[0].astype(centres.dtype)[:, None] / 2).ravel()


def power_table(
    values: Float[Either, "C count*cells"], count: int
) -> Float[Either, "count C cells"]:
    """Tabulate functions as one polynomial per interval, from values at `count` Chebyshev nodes.

    `values` has a row for each function, sampled at the points that `cell_nodes` returns. Entry [p,
    c, j] of the result is function c's coefficient of xᵖ on interval j, across which x runs from −1
    to 1.
    """
    _, to_chebyshev, to_powers = (matrix.astype(values.dtype) for matrix in _interpolation(count))
    values = values.reshape(len(values), count, -1)
    # The two matrices are applied in turn, since their product has large entries that would cancel.
    # A table of constants is built in NumPy, so that it compiles nothing.
    if namespace(values) is np:
        return (to_powers @ (to_chebyshev @ values)).swapaxes(0, 1)
    terms = einsum("tq,cqj->tcj", to_chebyshev, values)
    return einsum("pt,tcj->pcj", to_powers, jax.lax.optimization_barrier(terms))


@jax.custom_jvp
def look_up(
    table: Float[Array, "p C cells"], cell: Int[Array, "n"], position: Float[Array, "n"]
) -> Float[Array, "C n"]:
    """Evaluate a tabulated piecewise polynomial: Σ_p table[p, :, cell] · position^p.

    `cell` is the index of each point's interval, and `position` runs from −1 to 1 across it.
    """
    if len(cell) <= _FEW_LAGS:  # one gather compiles sooner than one for each power
        highest, *lower = take(table.T, cell).T[::-1]
        return functools.reduce(lambda total, row: total * position[None] + row, lower, highest)

    def horner(total: Array, row: Array) -> tuple[Array, None]:
        entry = row.at[:, cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return total * position[None] + entry, None

    start = jnp.repeat(jnp.zeros_like(position)[None], table.shape[1], 0)
    return jax.lax.scan(horner, start, table, reverse=True, unroll=2)[0]


@in_required_modes
def _look_up_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    table, cell, position = primals
    table_change, _, position_change = tangents
    exponents = np.arange(len(table))

    def by_rows(by_cell: Array, chunk: tuple[Array, Array]) -> Array:
        # In reverse mode this scatters a whole row of powers at once. Horner's rule would need a
        # scatter for each power.
        powers = jnp.ones_like(chunk[1])[:, None]
        square = chunk[1][:, None]
        for bit in range((len(table) - 1).bit_length()):
            powers = powers * jnp.where(exponents[None] >> bit & 1, square, 1)
            square = square**2
        rows = by_cell.at[chunk[0]].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return (rows * powers[:, None]).sum(-1)

    values = look_up(*primals)
    change = jnp.zeros_like(values)
    if not isinstance(table_change, SymbolicZero):
        by_cell = jax.lax.optimization_barrier(table_change.T.ravel()).reshape(table.shape[::-1])
        size = len(cell) if len(cell) <= _FEW_LAGS else len(cell) // _CHUNKS
        change += map_for_platform(functools.partial(by_rows, by_cell), (cell, position), size).T
    if not isinstance(position_change, SymbolicZero):
        slopes = (table * exponents[:, None, None].astype(table.dtype))[1:]
        change += look_up(slopes, cell, position) * position_change[None]
    return values, change


look_up.defjvp(_look_up_jvp, symbolic_zeros=True)


def evaluate_band_limited(
    function: Callable[[Float[Either, "n"]], Float[Array, "C n"]],
    tau: Float[Either, "n"],
    highest_frequency: Float[Either, ""],
    longest: float | None = None,
    free_nodes: int = 0,
) -> Float[Array, "C n"]:
    """Evaluate a band-limited `function` at the lags `tau`, by interpolation where that is faster.

    If the lags are many and span few cycles of the function's `highest_frequency`, it is tabulated
    at Chebyshev nodes. `longest` is an optional promise that all lags lie between 0 and it. If the
    lags' range and `highest_frequency` are known while tracing, the choice is made then, where it
    can be; otherwise both ways are compiled. Nodes chosen while tracing are concrete, and
    `free_nodes` says how many of those `function` can evaluate at no run-time cost.
    """
    if tau.size < _FEWEST_TABULATED_LAGS:
        return function(tau)
    dtype = tau.dtype
    count = _NODES[dtype.name]
    most_cells = tau.size // (_LAGS_PER_NODE * count)
    width = _HALF_CELL_RADIANS / (math.pi * without_derivative(highest_frequency))

    def through_table(first: Either, cells: int) -> Array:
        centres = first + np.arange(cells, dtype=first.dtype)
        table = power_table(jnp.asarray(function(cell_nodes(count, centres) * width)), count)
        steps = jnp.asarray(tau) / width
        nearest = jnp.round(steps)
        cell = jnp.clip((nearest - first.astype(dtype)).astype(np.int32), 0, cells - 1)
        return look_up(table, cell, 2 * (steps - nearest))

    def cells_for(lags: Either) -> tuple[Either, Either]:
        """Return the first interpolation interval that `lags` need, and how many they span.

        Both are scalars: an interval's index, and a number of intervals.
        """
        xp = namespace(lags, width)
        first = xp.round(lags.min() / width)
        return first, xp.round(lags.max() / width) - first + 1

    host_lags = concrete(tau) if longest is None else np.array([0, longest], dtype)
    if host_lags is not None and is_concrete(width):
        with np.errstate(all="ignore"):  # lags that are not finite need too many cells
            first, needed = cells_for(host_lags)
        if needed <= max(most_cells, min(free_nodes, tau.size) // count - 2):
            # The device may round a lag at a cell's edge the other way.
            return through_table(np.float64(first) - 1, int(needed) + 2)
        if longest is None:
            return function(tau)
    first, needed = cells_for(without_derivative(tau))
    return jax.lax.cond(
        any_in_batch(~(needed <= most_cells)),
        lambda: function(tau),
        jax.checkpoint(lambda: through_table(first, most_cells)),
    )
