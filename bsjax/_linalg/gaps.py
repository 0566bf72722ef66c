"""Solving with a Toeplitz covariance from which some rows and columns are missing.

With E the missing columns of the identity and Z = Eᴴ T⁻¹ E, the observed part has the inverse
T⁻¹ − T⁻¹ E Z⁻¹ Eᴴ T⁻¹ and the determinant det T · det Z. G gaps cost O(G³).

Many gaps can be taken in overlapping windows instead, at a cost linear in G. That is Vecchia's
approximation of Z. It gives det Z, and preconditions conjugate gradients, so solves stay exact.
A sharp line is a narrow notch in T⁻¹, and its height hardly moves Z: det T carries it, exactly.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._linalg.arrays import (
    Either,
    adjoint,
    any_in_batch,
    concrete,
    count_true,
    diagonal,
    in_own_modes,
    matmul,
    nan_unless,
    run_if,
    squared_magnitude,
    summed,
    take,
    varying_like,
)
from bsjax._linalg.dense import cholesky_inverse
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.hermitian import identity_like
from bsjax._linalg.inverse_entries import Entries
from bsjax._linalg.lapack import cholesky, solve_lower
from bsjax._linalg.toeplitz import ToeplitzInverse

_T = TypeVar("_T")

_MOST_GAP_STEPS = 1000
# Of conjugate gradients' relative residual. The likelihood's error is of second order in it.
_GAP_TOLERANCE = 1e-9
_COLUMNS_AT_ONCE = 16
_HIDDEN_GAPS_OVERLAP = 256  # of the windows for gaps that a trace hides, of which one is exact


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GapLayout:
    """The sizes for which the code for gaps is compiled."""

    room: int  # the most gaps
    overlap: int | None  # the gaps that a window shares with the next; None for a single window
    span: int  # exceeds the steps between any two gaps of a window
    # Whether the windows take turns. Then one that is empty costs nothing, and only the first is
    # kept in memory. Otherwise they all make one turn.
    is_in_turn: bool = False

    @classmethod
    def of(
        cls, observed: Bool[Either, "_n M"], size: int, room: int | None, overlap: int | None
    ) -> "GapLayout":
        """For a series that is padded to `size` steps. A `room` of None holds any gaps."""
        channels = observed.shape[1]
        is_in_turn = room is None and overlap is None
        overlap = _HIDDEN_GAPS_OVERLAP if is_in_turn else overlap
        room = size * channels if room is None else min(room, size * channels)
        mask = concrete(observed)
        if overlap is None or room <= 2 * overlap:
            return cls(room, None, size)
        if mask is None:
            return cls(room, overlap, size, is_in_turn)
        times = np.flatnonzero(~mask) // channels
        lasts = np.minimum(np.arange(len(times)) + 2 * overlap, len(times)) - 1
        longest = int((times[lasts] - times).max(initial=0))
        return cls(room, overlap, min(fast_length(longest + 1), size), is_in_turn)

    @property
    def width(self) -> int:
        """Number of gaps in a window."""
        return self.room if self.overlap is None else 2 * self.overlap

    def firsts(self) -> Int[np.ndarray, "turns W"]:
        """The number of each window's first gap, where the gaps are in order of time."""
        step = self.overlap or self.room
        firsts = np.arange(0, self.room - (self.overlap or 0), step, dtype=np.int32)
        return firsts[:, None] if self.is_in_turn else firsts[None]


class _Turn(NamedTuple):
    """The missing rows of one turn, in windows that overlap by half, and Z's factor in each."""

    rows: Int[Array, "W w"]  # time · M + channel; past the end where unused
    is_new: Bool[Array, "W w"]  # the gaps that a window does not share with the one before
    factors: Inexact[Array, "W w w"]
    # With several windows, the rows of each L⁻¹ that are new. One product then serves them all.
    whiteners: Inexact[Array, "W w w"] | None
    layout: GapLayout

    @classmethod
    def factorise(
        cls, inverse: ToeplitzInverse, listed: Int[Array, "_G"], firsts: Array, layout: GapLayout
    ) -> "_Turn":
        """The windows that begin at these of the `listed` gaps."""
        places = np.arange(layout.width, dtype=np.int32)[None]
        rows = take(listed, firsts[:, None] + places)
        is_new = (firsts[:, None] == 0) | (2 * places >= layout.width)
        factors = cholesky(Entries.of(inverse, rows, layout.span).lower_triangles())
        whiteners = None
        if len(rows) > 1:
            whiteners = is_new[..., None] * solve_lower(factors, identity_like(factors))
        return cls(rows, is_new, factors, whiteners, layout)

    def log_determinant(self) -> Float[Array, ""]:
        """This turn's share of log det Z."""
        return 2 * summed(jnp.log(jnp.where(self.is_new, diagonal(self.factors), 1)))

    def slope(self, inverse: ToeplitzInverse) -> Inexact[Array, "2*M M n"]:
        """The slope of that share in the filters of a `differentiable` inverse."""
        matrices = _matrices(inverse, self)
        weights = cholesky_inverse(matrices, self.factors)
        if self.layout.overlap is not None:
            shared = np.s_[:, : self.layout.overlap, : self.layout.overlap]
            is_first = self.is_new[:, :1, None]

            def less_shared() -> Array:
                twice = cholesky_inverse(matrices[shared], self.factors[shared])
                return weights.at[shared].add(jnp.where(is_first, 0, -twice))

            weights = run_if(~is_first.all(), less_shared, weights)
        return Entries.of(inverse, self.rows, self.layout.span).slope(weights)

    def divide(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """This turn's share of E Z⁻¹ Eᴴ x, with the windows' approximation to Z."""
        flat = jnp.moveaxis(x, -1, 0).reshape(-1, x.shape[1])
        parts = flat.at[self.rows].get(mode="fill", fill_value=0)
        if self.whiteners is None:
            white = self.is_new[..., None] * solve_lower(self.factors, parts)
            parts = solve_lower(self.factors, white, is_adjoint=True)
        else:
            parts = matmul(adjoint(self.whiteners), matmul(self.whiteners, parts))
        flat = jnp.zeros_like(flat).at[self.rows].add(parts, mode="drop")
        return jnp.moveaxis(flat.reshape(-1, *x.shape[:2]), 0, -1)


@jax.custom_jvp
def _matrices(inverse: ToeplitzInverse, windows: _Turn) -> Inexact[Array, "W w w"]:
    """Z in each window, as a function of T⁻¹. Only a derivative has to find its entries again."""
    return matmul(windows.factors, adjoint(windows.factors))


@_matrices.defjvp
@in_own_modes
def _matrices_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse, windows = primals

    def matrices(filters: Array) -> Array:
        entries = Entries.of(inverse._replace(filters=filters), windows.rows, windows.layout.span)
        lower = entries.lower_triangles()
        return jnp.tril(lower) + adjoint(jnp.tril(lower, -1))

    return jax.jvp(matrices, (inverse.filters,), (tangents[0].filters,))


@jax.custom_jvp
def _factors(inverse: ToeplitzInverse, windows: _Turn) -> Inexact[Array, "W w w"]:
    """The windows' Cholesky factors, as a function of T⁻¹."""
    return windows.factors


@_factors.defjvp
def _factors_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrices, change = _matrices_jvp(primals, tangents)
    return jax.jvp(cholesky, (matrices,), (change,))


class Gaps(NamedTuple):
    """The missing rows of a series, and Z's factors for the first turn of their windows."""

    missing: Bool[Array, "M n"]
    number: Float[Array, ""]  # of the gaps, which traced data cannot know beforehand
    listed: Int[Array, "_G"]  # the missing rows in order, and then rows past the end
    first_turn: _Turn
    log_determinant: Float[Array, ""]  # of Z

    @classmethod
    def factorise(
        cls, inverse: ToeplitzInverse, missing: Bool[Array, "M n"], layout: GapLayout
    ) -> "Gaps":
        """Find the gaps, and factorise Z in each window."""
        firsts = layout.firsts()
        count = count_true(missing, np.float32)
        length = firsts.max() + layout.width
        factorise = jax.jit(functools.partial(_Turn.factorise, layout=layout))

        def find() -> tuple[Array, _Turn, Array]:
            rows = jnp.arange(missing.size, dtype=np.int32)
            rows = jnp.sort(jnp.where(missing.T.ravel(), rows, missing.size))[:length]
            listed = jnp.pad(rows, (0, length - len(rows)), constant_values=missing.size)

            def add(state: tuple[_Turn, Array], starts: Array) -> tuple[_Turn, Array]:
                turn = factorise(inverse, listed, starts)
                return turn, state[1] + turn.log_determinant()

            found = listed, *_over_turns(add, blank()[1:], count, layout)
            return varying_like(found, inverse, count)

        def blank() -> tuple[Array, _Turn, Array]:
            listed = jnp.zeros(length, np.int32)
            like = jax.eval_shape(factorise, inverse, varying_like(listed, count), firsts[0])
            turn = jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), like)
            return varying_like((listed, turn, jnp.zeros((), inverse.signs.dtype)), inverse, count)

        return cls(missing, count, *jax.lax.cond(any_in_batch(count > 0), find, blank))

    def _adding(
        self, inverse: ToeplitzInverse, share: Callable[[_Turn], Array]
    ) -> Callable[[Array, Array], Array]:
        """A function that adds a turn's share to a total. Later turns are factorised again."""
        layout = self.first_turn.layout

        def again(starts: Array) -> _Turn:
            turn = _Turn.factorise(jax.lax.stop_gradient(inverse), self.listed, starts, layout)
            return varying_like(turn, self.first_turn)

        def add(total: Array, starts: Array) -> Array:
            if not layout.is_in_turn:
                return total + share(self.first_turn)
            return total + share(
                jax.lax.cond(starts[0] == 0, lambda _: self.first_turn, again, starts)
            )

        return add

    def lag_sums(self, inverse: ToeplitzInverse) -> Inexact[Array, "M M n"]:
        """Sums by lag of D, where d log det Z = tr(D dT), for a `differentiable` inverse."""

        layout = self.first_turn.layout
        add = self._adding(inverse, lambda turn: turn.slope(inverse))

        # This is a scan, and not `_over_turns`, so that a second derivative can run backward.
        @jax.checkpoint
        def take_turn(total: Array, starts: Array) -> tuple[Array, None]:
            is_needed = _has_new_gap(starts, self.number, layout)
            return run_if(is_needed, lambda: add(total, starts), total), None

        def sums() -> Array:
            zero, turns = varying_like(jnp.zeros_like(inverse.filters), self), layout.firsts()
            slope = (
                add(zero, turns[0]) if len(turns) == 1 else jax.lax.scan(take_turn, zero, turns)[0]
            )
            return inverse.pulled_back(slope)

        return run_if(self.number > 0, sums, varying_like(jnp.zeros_like(inverse.acf), self))

    def _divide(self, inverse: ToeplitzInverse, x: Inexact[Array, "M C n"]) -> Array:
        """E Z⁻¹ Eᴴ x, with the windows' approximation to Z."""
        add = self._adding(inverse, lambda turn: turn.divide(x))
        return _over_turns(add, jnp.zeros_like(x), self.number, self.first_turn.layout)

    def explained(self, inverse: ToeplitzInverse) -> Float[Array, "M n"]:
        """The diagonal of T⁻¹ E Z⁻¹ Eᴴ T⁻¹, from one solve for each gap. Windows make one turn."""
        size, count = self.missing.shape
        rows, is_new, *_ = self.first_turn
        factors = _factors(inverse, self.first_turn)
        width = rows.shape[1]
        step = math.gcd(width, _COLUMNS_AT_ONCE)
        windows, firsts = np.divmod(np.arange(0, rows.size, step), width)

        def add(total: Array, place: tuple) -> tuple[Array, None]:
            window, first = place
            chosen = first + jnp.arange(step, dtype=first.dtype)
            is_used = is_new[window, chosen] & (rows[window, chosen] < size * count)

            def added() -> Array:
                units = is_used[None] & (jnp.arange(width)[:, None] == chosen[None])
                columns = solve_lower(factors[window], units.astype(factors.dtype), is_adjoint=True)
                flat = jnp.zeros((count * size, step), factors.dtype)
                flat = flat.at[rows[window]].add(columns, mode="drop")
                solved = inverse.solve(jnp.moveaxis(flat.reshape(count, size, step), 0, -1))
                return total + squared_magnitude(solved).sum(1)

            return run_if(is_used.any(), added, total), None

        blank = jnp.zeros((size, count), factors.real.dtype)
        places = windows.astype(np.int32), firsts.astype(np.int32)
        return jax.lax.scan(jax.checkpoint(add), blank, places)[0]

    def refill(self, inverse: ToeplitzInverse, x: Inexact[Array, "M C n"]) -> Array:
        """x with about its conditional mean in the gaps, whatever they held; exact for a window."""
        return run_if(self.number > 0, lambda: x - self._divide(inverse, inverse.solve(x)), x)

    def solve(self, inverse: ToeplitzInverse, x: Inexact[Array, "M C n"]) -> Array:
        """K⁻¹x at the observed rows, for an x that is zero in the gaps.

        It is T⁻¹ times x with those values in the gaps that make the result vanish there.
        Conjugate gradients find them, for all columns at once.
        """
        layout = self.first_turn.layout
        if layout.overlap is None:
            return inverse.solve(self.refill(inverse, x))
        tolerance = max(float(jnp.finfo(x.dtype).eps) ** 0.75, _GAP_TOLERANCE)

        def inner(left: Array, right: Array) -> Float[Array, "1 C 1"]:
            products = jnp.where(self.missing[:, None], (jnp.conj(left) * right).real, 0)
            return products.sum((0, 2), keepdims=True)

        def is_open(state: tuple[Array, ...]) -> Bool[Array, "1 C 1"]:
            solved, _, _, steps = state
            is_exact = (steps > 0) & (self.number <= layout.width)
            return ~is_exact & (inner(solved, solved) > least)

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            solved, direction, last_energy, steps = state
            is_moving = is_open(state)
            divided = self._divide(inverse, solved)
            energy = inner(solved, divided)
            direction = divided + jnp.where(is_moving, energy / last_energy, 0) * direction
            pushed = inverse.solve(direction)
            length = energy / jnp.where(is_moving, inner(direction, pushed), jnp.inf)
            return solved - length * pushed, direction, jnp.where(is_moving, energy, 1), steps + 1

        solved = inverse.solve(x)
        least = tolerance**2 * inner(solved, solved)
        no_steps = jnp.zeros_like(self.number)
        first: tuple[Array, ...] = solved, jnp.zeros_like(solved), jnp.ones_like(least), no_steps

        def iterated() -> Array:
            last = jax.lax.while_loop(
                lambda state: is_open(state).any() & (state[3] < _MOST_GAP_STEPS), step, first
            )
            return nan_unless(~is_open(last), last[0])

        return run_if(self.number > 0, iterated, solved)  # even an idle loop copies the factors


def _has_new_gap(starts: Array, count: Float[Array, ""], layout: GapLayout) -> Bool[Array, ""]:
    """Whether the turn whose windows have these starts holds any of so many gaps first."""
    return (starts[0] == 0) | (count > starts[0] + layout.width // 2)


def _over_turns(
    add: Callable[[_T, Array], _T], state: _T, count: Float[Array, ""], layout: GapLayout
) -> _T:
    """`add(state, starts)` for each turn that has a new gap, from the last turn to the first.

    A batch takes the turns of its fullest member. A window without gaps adds nothing.
    """
    turns = layout.firsts()
    if len(turns) == 1:
        return add(state, turns[0])

    def is_needed(turn: Array) -> Bool[Array, ""]:  # no count reaches past the last turn
        return any_in_batch(_has_new_gap(turn[None] * turns[1, 0], count, layout))

    second = varying_like(jnp.ones((), np.int32), count)
    needed = jax.lax.while_loop(is_needed, lambda turn: turn + 1, second)
    return jax.lax.fori_loop(
        np.int32(0), needed, lambda done, state: add(state, take(turns, needed - 1 - done)), state
    )
