"""Solving with a Toeplitz covariance matrix T from which some rows and columns are missing.

A gap is one missing value. Let E hold the columns of the identity at the gaps. We call
Z = Eᴴ T⁻¹ E the gap matrix. The observed part of T has the inverse T⁻¹ − T⁻¹ E Z⁻¹ Eᴴ T⁻¹ and the
determinant det T · det Z. G gaps cost O(G³).

Many gaps can be taken in overlapping windows instead, at a cost linear in G. That is Vecchia's
approximation of Z. It gives det Z, and preconditions conjugate gradients, so solves stay exact. A
sharp spectral line is a narrow notch in T⁻¹, and its height hardly changes Z, so the exact det T
accounts for it.

The windows are factorised in groups: all in one group, or one after another in groups of one.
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
    in_required_modes,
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

# Conjugate gradients give up after this many steps and return NaN, so that a solve always ends.
_MOST_GAP_STEPS = 1000
# The relative residual at which they stop. The likelihood's error is of second order in it.
_GAP_TOLERANCE = 1e-9
_COLUMNS_AT_ONCE = 16  # right-hand sides in each solve of `Gaps.explained`, to bound its memory
# The windows' overlap when a trace hides the number of gaps. Up to twice as many gaps fit into one
# window, and so are treated exactly.
_HIDDEN_GAPS_OVERLAP = 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GapLayout:
    """The static array sizes with which a Toeplitz solver corrects for a series' missing values.

    They give the most gaps (missing values) allowed, and how the gaps are split into overlapping
    windows that are factorised separately.
    """

    capacity: int  # the maximum number of gaps
    overlap: int | None  # gaps that a window shares with the next; None for a single window
    span: int  # exceeds the time lag between any two gaps of a window
    # Whether the windows are processed one after another. An empty window then costs nothing, and
    # only the first is kept in memory. Otherwise all the windows form one group.
    is_sequential: bool = False

    @classmethod
    def of(
        cls, observed: Bool[Either, "_n M"], size: int, capacity: int | None, overlap: int | None
    ) -> "GapLayout":
        """Choose the static sizes for solving a series with missing values, padded to `size` steps.

        `observed` is false at the gaps (missing values). `capacity` is the most gaps to allow, or
        None for any number. The gaps are factorised in half-overlapping windows of 2 · `overlap`
        consecutive gaps. An `overlap` of None puts them all in one window, which is exact. If both
        are None, windows of a default size are factorised one after another.
        """
        channels = observed.shape[1]
        is_sequential = capacity is None and overlap is None
        overlap = _HIDDEN_GAPS_OVERLAP if is_sequential else overlap
        capacity = size * channels if capacity is None else min(capacity, size * channels)
        mask = concrete(observed)
        if overlap is None or capacity <= 2 * overlap:
            return cls(capacity, None, size)
        if mask is None:
            return cls(capacity, overlap, size, is_sequential)
        times = np.flatnonzero(~mask) // channels
        lasts = np.minimum(np.arange(len(times)) + 2 * overlap, len(times)) - 1
        longest = int((times[lasts] - times).max(initial=0))
        return cls(capacity, overlap, min(fast_length(longest + 1), size), is_sequential)

    @property
    def width(self) -> int:
        """Number of consecutive gaps (missing values) that are factorised together: a window."""
        return self.capacity if self.overlap is None else 2 * self.overlap

    def window_starts(self) -> Int[np.ndarray, "groups W"]:
        """Return where each window of consecutive gaps starts in the list of missing values.

        Each row holds a group of windows that are factorised as one batch.
        """
        step = self.overlap or self.capacity
        starts = np.arange(0, self.capacity - (self.overlap or 0), step, dtype=np.int32)
        return starts[:, None] if self.is_sequential else starts[None]


class _WindowGroup(NamedTuple):
    """A batch of windows of consecutive gaps (missing values), with a Cholesky factor for each.

    The factor is that of the inverse Toeplitz matrix's block at the window's gaps. Successive
    windows overlap by half.
    """

    rows: Int[Array, "W w"]  # time · M + channel; past the end where unused
    is_new: Bool[Array, "W w"]  # the gaps that a window does not share with the one before
    factors: Inexact[Array, "W w w"]
    # The rows of each inverse factor for the new gaps, so that one matrix product solves all the
    # windows. None if the group has only one window.
    whiteners: Inexact[Array, "W w w"] | None
    layout: GapLayout

    @classmethod
    def factorise(
        cls, inverse: ToeplitzInverse, gap_rows: Int[Array, "_G"], starts: Array, layout: GapLayout
    ) -> "_WindowGroup":
        """Cholesky-factorise the inverse Toeplitz matrix's block at each window of gaps.

        `gap_rows` lists the matrix rows of the gaps (missing values). A window is `layout.width`
        consecutive entries of that list, from one of the indices `starts`.
        """
        offsets = np.arange(layout.width, dtype=np.int32)[None]
        rows = take(gap_rows, starts[:, None] + offsets)
        is_new = (starts[:, None] == 0) | (2 * offsets >= layout.width)
        factors = cholesky(Entries.of(inverse, rows, layout.span).lower_triangles())
        whiteners = None
        if len(rows) > 1:
            whiteners = is_new[..., None] * solve_lower(factors, identity_like(factors))
        return cls(rows, is_new, factors, whiteners, layout)

    def log_determinant(self) -> Float[Array, ""]:
        """Return this group's share of what missing values add to the covariance's log-determinant.

        They add log det Z, where Z is the block of the inverse Toeplitz matrix at the missing
        values. Z is factorised in overlapping windows, and a value that two windows share is
        counted only in the earlier one.
        """
        return 2 * summed(jnp.log(jnp.where(self.is_new, diagonal(self.factors), 1)))

    def slope(self, inverse: ToeplitzInverse) -> Inexact[Array, "2*M M n"]:
        """Return the gradient of `log_determinant` in the Gohberg–Semencul filters of `inverse`.

        `log_determinant` is this group's share of log det Z, where Z is the block of the inverse
        Toeplitz matrix at the missing values. It changes by `2 Re Σ conj(result) · d(filters)`.
        `inverse` must come from `ToeplitzInverse.differentiable`.
        """
        matrices = _gap_matrices(inverse, self)
        weights = cholesky_inverse(matrices, self.factors)
        if self.layout.overlap is not None:
            shared = np.s_[:, : self.layout.overlap, : self.layout.overlap]
            is_first = self.is_new[:, :1, None]

            def subtract_overlap() -> Array:
                counted_twice = cholesky_inverse(matrices[shared], self.factors[shared])
                return weights.at[shared].add(jnp.where(is_first, 0, -counted_twice))

            weights = run_if(~is_first.all(), subtract_overlap, weights)
        return Entries.of(inverse, self.rows, self.layout.span).slope(weights)

    def divide(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """Return this group's share of Z⁻¹x, for Z the inverse Toeplitz matrix at missing values.

        Z is factorised in overlapping windows of missing values, and the shares of all groups of
        windows add up to Vecchia's approximation of Z⁻¹x. Only the entries of x in this group's
        windows are read, and the result is zero elsewhere.
        """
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
def _gap_matrices(inverse: ToeplitzInverse, windows: _WindowGroup) -> Inexact[Array, "W w w"]:
    """Return the inverse Toeplitz matrix's block at each window of gaps (missing values).

    The result is differentiable in `inverse`. Its value comes from the windows' stored Cholesky
    factors, and only a derivative recomputes the entries.
    """
    return matmul(windows.factors, adjoint(windows.factors))


@_gap_matrices.defjvp
@in_required_modes
def _gap_matrices_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse, windows = primals

    def matrices(filters: Array) -> Array:
        entries = Entries.of(inverse._replace(filters=filters), windows.rows, windows.layout.span)
        lower = entries.lower_triangles()
        return jnp.tril(lower) + adjoint(jnp.tril(lower, -1))

    return jax.jvp(matrices, (inverse.filters,), (tangents[0].filters,))


@jax.custom_jvp
def _gap_factors(inverse: ToeplitzInverse, windows: _WindowGroup) -> Inexact[Array, "W w w"]:
    """Return the Cholesky factor of the inverse Toeplitz matrix's block at each window of gaps.

    A window is a run of consecutive gaps (missing values). The factors are those that `windows`
    stores, made differentiable in `inverse`.
    """
    return windows.factors


@_gap_factors.defjvp
def _gap_factors_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrices, change = _gap_matrices_jvp(primals, tangents)
    return jax.jvp(cholesky, (matrices,), (change,))


class Gaps(NamedTuple):
    """A series' missing values (gaps), with the Cholesky factors that correct a solve for them.

    The factors are those of the inverse Toeplitz covariance matrix's block at the gaps.
    """

    missing: Bool[Array, "M n"]
    gap_count: Float[Array, ""]  # the number of gaps, which may be traced
    gap_rows: Int[Array, "_G"]  # the missing rows in order, padded with a row past the end
    first_group: _WindowGroup
    log_determinant: Float[Array, ""]  # of the gap matrix Z

    @classmethod
    def factorise(
        cls, inverse: ToeplitzInverse, missing: Bool[Array, "M n"], layout: GapLayout
    ) -> "Gaps":
        """List the `missing` values, and Cholesky-factorise the Toeplitz `inverse`'s block at them.

        The block is factorised whole, or approximately in overlapping windows of consecutive
        missing values, as `layout` says.
        """
        window_starts = layout.window_starts()
        count = count_true(missing, np.float32)
        length = window_starts.max() + layout.width
        factorise = jax.jit(functools.partial(_WindowGroup.factorise, layout=layout))

        def find() -> tuple[Array, _WindowGroup, Array]:
            rows = jnp.arange(missing.size, dtype=np.int32)
            rows = jnp.sort(jnp.where(missing.T.ravel(), rows, missing.size))[:length]
            gap_rows = jnp.pad(rows, (0, length - len(rows)), constant_values=missing.size)

            def add(state: tuple[_WindowGroup, Array], starts: Array) -> tuple[_WindowGroup, Array]:
                group = factorise(inverse, gap_rows, starts)
                return group, state[1] + group.log_determinant()

            factorised = gap_rows, *_fold_groups(add, blank()[1:], count, layout)
            return varying_like(factorised, inverse, count)

        def blank() -> tuple[Array, _WindowGroup, Array]:
            gap_rows = jnp.zeros(length, np.int32)
            shapes = jax.eval_shape(
                factorise, inverse, varying_like(gap_rows, count), window_starts[0]
            )
            group = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
            return varying_like(
                (gap_rows, group, jnp.zeros((), inverse.signs.dtype)), inverse, count
            )

        return cls(missing, count, *jax.lax.cond(any_in_batch(count > 0), find, blank))

    def _accumulator(
        self, inverse: ToeplitzInverse, term: Callable[[_WindowGroup], Array]
    ) -> Callable[[Array, Array], Array]:
        """Return a loop body `add(total, starts)` that adds `term(group)` to `total`.

        A group is a batch of windows of consecutive missing values, with the Cholesky factor of
        `inverse` at each window. `starts` says where its windows begin in the list of missing
        values. Only the first group is stored, so later groups are factorised again.
        """
        layout = self.first_group.layout

        def refactorise(starts: Array) -> _WindowGroup:
            group = _WindowGroup.factorise(
                jax.lax.stop_gradient(inverse), self.gap_rows, starts, layout
            )
            return varying_like(group, self.first_group)

        def add(total: Array, starts: Array) -> Array:
            if not layout.is_sequential:
                return total + term(self.first_group)
            return total + term(
                jax.lax.cond(starts[0] == 0, lambda _: self.first_group, refactorise, starts)
            )

        return add

    def lag_sums(self, inverse: ToeplitzInverse) -> Inexact[Array, "M M n"]:
        """Return the derivative, by lag, of what missing values add to the log-determinant.

        They add log det Z, where Z is the block of T⁻¹ at the missing values and T is the Toeplitz
        covariance. With d log det Z = tr(D dT), the result is the sum along the diagonal of D at
        each lag ≥ 0. Doubling it at the positive lags gives the gradient in the ACF. `inverse` must
        come from `ToeplitzInverse.differentiable`.
        """
        layout = self.first_group.layout
        add = self._accumulator(inverse, lambda group: group.slope(inverse))

        # This is a scan, and not `_fold_groups`, so that a second derivative can run backward.
        # So it also visits the empty windows. With a traced mask that is one idle trip for every
        # `_HIDDEN_GAPS_OVERLAP` values, and each trip costs an accelerator a kernel launch.
        @jax.checkpoint
        def add_group(total: Array, starts: Array) -> tuple[Array, None]:
            is_needed = _has_new_gap(starts, self.gap_count, layout)
            return run_if(is_needed, lambda: add(total, starts), total), None

        def sums() -> Array:
            zero = varying_like(jnp.zeros_like(inverse.filters), self)
            groups = layout.window_starts()
            slope = (
                add(zero, groups[0])
                if len(groups) == 1
                else jax.lax.scan(add_group, zero, groups)[0]
            )
            return inverse.pulled_back(slope)

        return run_if(self.gap_count > 0, sums, varying_like(jnp.zeros_like(inverse.acf), self))

    def _divide(self, inverse: ToeplitzInverse, x: Inexact[Array, "M C n"]) -> Array:
        """Return Z⁻¹ times the entries of x in the gaps, and zero at the observed values.

        Z is the block of the inverse Toeplitz matrix at the gaps (missing values). With several
        windows of gaps, this is Vecchia's approximation of that solve.
        """
        add = self._accumulator(inverse, lambda group: group.divide(x))
        return _fold_groups(add, jnp.zeros_like(x), self.gap_count, self.first_group.layout)

    def explained(self, inverse: ToeplitzInverse) -> Float[Array, "M n"]:
        """Return how much the missing values lower the diagonal of the inverse covariance matrix.

        That is the diagonal of T⁻¹ E Z⁻¹ Eᴴ T⁻¹, where T is the Toeplitz covariance, E selects the
        missing values and Z = Eᴴ T⁻¹ E. It takes one solve for each missing value, and is
        approximate if Z was factorised in overlapping windows. All those windows' factors must be
        stored, which they are unless `GapLayout.is_sequential`.
        """
        size, count = self.missing.shape
        rows, is_new, *_ = self.first_group
        factors = _gap_factors(inverse, self.first_group)
        width = rows.shape[1]
        step = math.gcd(width, _COLUMNS_AT_ONCE)
        windows, offsets = np.divmod(np.arange(0, rows.size, step), width)

        def add(total: Array, position: tuple) -> tuple[Array, None]:
            window, offset = position
            chosen = offset + jnp.arange(step, dtype=offset.dtype)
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
        positions = windows.astype(np.int32), offsets.astype(np.int32)
        return jax.lax.scan(jax.checkpoint(add), blank, positions)[0]

    def refill(self, inverse: ToeplitzInverse, x: Inexact[Array, "M C n"]) -> Array:
        """Fill the missing entries of x with their conditional mean given the observed ones.

        `inverse` is the inverse covariance of the complete series. The mean is exact if all the
        missing values were factorised together, and approximate if in overlapping windows.
        """
        return run_if(self.gap_count > 0, lambda: x - self._divide(inverse, inverse.solve(x)), x)

    def solve(self, inverse: ToeplitzInverse, x: Inexact[Array, "M C n"]) -> Array:
        """Return K⁻¹x for the covariance K of the observed values. x must be zero where missing.

        The missing entries of x are filled in so that `inverse`, the complete series' inverse
        covariance, times x vanishes there, and that product is the solution. If the missing values
        were factorised in overlapping windows, conjugate gradients find the fill, and give NaN if
        they do not converge.
        """
        layout = self.first_group.layout
        if layout.overlap is None:
            return inverse.solve(self.refill(inverse, x))
        tolerance = max(float(jnp.finfo(x.dtype).eps) ** 0.75, _GAP_TOLERANCE)

        def inner(left: Array, right: Array) -> Float[Array, "1 C 1"]:
            products = jnp.where(self.missing[:, None], (jnp.conj(left) * right).real, 0)
            return products.sum((0, 2), keepdims=True)

        def is_unconverged(state: tuple[Array, ...]) -> Bool[Array, "1 C 1"]:
            solved, _, _, steps = state
            is_exact = (steps > 0) & (self.gap_count <= layout.width)
            return ~is_exact & (inner(solved, solved) > threshold)

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            solved, direction, last_energy, steps = state
            is_moving = is_unconverged(state)
            divided = self._divide(inverse, solved)
            energy = inner(solved, divided)
            direction = divided + jnp.where(is_moving, energy / last_energy, 0) * direction
            applied = inverse.solve(direction)
            alpha = energy / jnp.where(is_moving, inner(direction, applied), jnp.inf)
            return solved - alpha * applied, direction, jnp.where(is_moving, energy, 1), steps + 1

        solved = inverse.solve(x)
        threshold = tolerance**2 * inner(solved, solved)
        no_steps = jnp.zeros_like(self.gap_count)
        initial: tuple[Array, ...] = (
            solved,
            jnp.zeros_like(solved),
            jnp.ones_like(threshold),
            no_steps,
        )

        def iterated() -> Array:
            final = jax.lax.while_loop(
                lambda state: is_unconverged(state).any() & (state[3] < _MOST_GAP_STEPS),
                step,
                initial,
            )
            return nan_unless(~is_unconverged(final), final[0])

        return run_if(self.gap_count > 0, iterated, solved)  # even an idle loop copies the factors


def _has_new_gap(starts: Array, count: Float[Array, ""], layout: GapLayout) -> Bool[Array, ""]:
    """Return whether a group of windows covers any missing value that earlier groups do not.

    A window is a run of consecutive missing values, and `starts` says where this group's windows
    begin in the list of them. The series has `count` missing values. The first group always gives
    true.
    """
    return (starts[0] == 0) | (count > starts[0] + layout.width // 2)


def _fold_groups(
    add: Callable[[_T, Array], _T], state: _T, count: Float[Array, ""], layout: GapLayout
) -> _T:
    """Loop `state = add(state, starts)` over the windows that cover `count` missing values.

    A window is a run of consecutive missing values. Each call gets the indices at which one batch
    of windows begins in the list of missing values, last batch first. Under `vmap`, all series run
    as many batches as the one with the most missing values, so an empty window must add nothing.
    """
    groups = layout.window_starts()
    if len(groups) == 1:
        return add(state, groups[0])

    def is_needed(group: Array) -> Bool[Array, ""]:  # always false past the last group
        return any_in_batch(_has_new_gap(group[None] * groups[1, 0], count, layout))

    second = varying_like(jnp.ones((), np.int32), count)
    needed = jax.lax.while_loop(is_needed, lambda group: group + 1, second)
    return jax.lax.fori_loop(
        np.int32(0), needed, lambda done, state: add(state, take(groups, needed - 1 - done)), state
    )
