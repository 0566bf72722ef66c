"""Solving with a Toeplitz covariance from which some rows and columns are missing.

With E the missing columns of the identity and Z = Eᴴ T⁻¹ E, the observed part has the inverse
T⁻¹ − T⁻¹ E Z⁻¹ Eᴴ T⁻¹ and the determinant det T · det Z. G gaps cost O(G³).

Many gaps can be taken in overlapping windows instead, at a cost linear in G. That is Vecchia's
approximation of Z. It gives det Z, and preconditions conjugate gradients, so solves stay exact.
A sharp line is a narrow notch in T⁻¹, and its height hardly moves Z: det T carries it, exactly.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._linalg.arrays import (
    Either,
    adjoint,
    concrete,
    count_true,
    diagonal,
    in_own_modes,
    matmul,
    nan_unless,
    run_if,
    squared_magnitude,
    summed,
)
from bsjax._linalg.dense import cholesky_inverse
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.hermitian import identity_like
from bsjax._linalg.inverse_entries import Entries
from bsjax._linalg.lapack import cholesky, cholesky_solve, solve_lower
from bsjax._linalg.toeplitz import ToeplitzInverse

_MOST_GAP_STEPS = 1000
# Of conjugate gradients' relative residual. The likelihood's error is of second order in it.
_GAP_TOLERANCE = 1e-9
_COLUMNS_AT_ONCE = 16


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GapLayout:
    """The sizes for which the code for gaps is compiled."""

    room: int  # the most gaps
    overlap: int | None  # the gaps that a window shares with the next; None for a single window
    span: int  # exceeds the steps between any two gaps of a window

    @classmethod
    def of(
        cls, observed: Bool[Either, "_n M"], size: int, room: int | None, overlap: int | None
    ) -> "GapLayout":
        """For a series that is padded to `size` steps. A `room` of None holds any gaps."""
        channels = observed.shape[1]
        room = size * channels if room is None else min(room, size * channels)
        mask = concrete(observed)
        if overlap is None or room <= 2 * overlap:
            return cls(room, None, size)
        if mask is None:
            return cls(room, overlap, size)
        times = np.flatnonzero(~mask) // channels
        lasts = np.minimum(np.arange(len(times)) + 2 * overlap, len(times)) - 1
        longest = int((times[lasts] - times).max(initial=0))
        return cls(room, overlap, min(fast_length(longest + 1), size))

    def places(self) -> Int[np.ndarray, "W w"]:
        """Which of the gaps, in order of time, each window holds."""
        if self.overlap is None:
            return np.arange(self.room)[None]
        firsts = np.arange(0, self.room - self.overlap, self.overlap)
        return np.add.outer(firsts, np.arange(2 * self.overlap))

    def is_new(self) -> Bool[np.ndarray, "W w"]:
        """The gaps that a window does not share with the one before."""
        count, width = self.places().shape
        return (np.arange(count)[:, None] == 0) | (2 * np.arange(width) >= width)


@jax.custom_jvp
def _matrices(inverse: ToeplitzInverse, gaps: "Gaps") -> Inexact[Array, "W w w"]:
    """Z in each window, as a function of T⁻¹. Only a derivative has to find its entries again."""
    return matmul(gaps.factors, adjoint(gaps.factors))


@_matrices.defjvp
@in_own_modes
def _matrices_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse, gaps = primals

    def matrices(filters: Array) -> Array:
        entries = Entries.of(inverse._replace(filters=filters), gaps.rows, gaps.layout.span)
        lower = entries.lower_triangles()
        return jnp.tril(lower) + adjoint(jnp.tril(lower, -1))

    return jax.jvp(matrices, (inverse.filters,), (tangents[0].filters,))


class Gaps(NamedTuple):
    """The missing rows, in windows that overlap by half, and Z's Cholesky factor in each."""

    rows: Int[Array, "W w"]  # time · M + channel; past the end where unused
    factors: Inexact[Array, "W w w"]  # NaN if there was too little room
    # With several windows, the rows of each L⁻¹ that are new. One product then serves them all.
    whiteners: Inexact[Array, "W w w"] | None
    missing: Bool[Array, "M n"]
    is_any: Bool[Array, ""]  # which traced data cannot know beforehand
    layout: GapLayout

    @classmethod
    def factorise(
        cls, inverse: ToeplitzInverse, missing: Bool[Array, "M n"], layout: GapLayout
    ) -> "Gaps":
        """Find the gaps, and factorise Z in each window."""
        places = layout.places()
        count = count_true(missing, np.float32)

        def find() -> tuple[Array, Array, Array | None]:
            flat = jnp.where(
                missing.T.ravel(), jnp.arange(missing.size, dtype=np.int32), missing.size
            )
            spare = max(places.max() + 1 - missing.size, 0)
            rows = jnp.pad(jnp.sort(flat), (0, spare), constant_values=missing.size)[places]
            matrices = Entries.of(inverse, rows, layout.span).lower_triangles()
            factors = nan_unless(count <= layout.room, cholesky(matrices))
            if layout.overlap is None:
                return rows, factors, None
            inverses = solve_lower(factors, identity_like(factors))
            return rows, factors, layout.is_new()[..., None] * inverses

        blank = jnp.zeros((*places.shape, places.shape[1]), inverse.filters.dtype)
        no_whiteners = None if layout.overlap is None else blank
        unused = jnp.zeros(places.shape, jnp.int32), blank, no_whiteners
        return cls(
            *run_if(count > 0, find, unused), missing=missing, is_any=count > 0, layout=layout
        )

    @property
    def log_determinant(self) -> Float[Array, ""]:
        """log det Z."""
        return 2 * summed(
            jnp.log(jnp.where(self.layout.is_new() & self.is_any, diagonal(self.factors), 1))
        )

    def lag_sums(self, inverse: ToeplitzInverse) -> Inexact[Array, "M M n"]:
        """Sums by lag of D, where d log det Z = tr(D dT), for a `differentiable` inverse."""
        half = self.rows.shape[1] // 2
        shared = np.s_[1:, :half, :half]

        def sums() -> Array:
            matrices = _matrices(inverse, self)
            weights = cholesky_inverse(matrices, self.factors)
            if len(self.rows) > 1:
                twice = cholesky_inverse(matrices[shared], self.factors[shared])
                weights = weights.at[shared].add(-twice)
            entries = Entries.of(inverse, self.rows, self.layout.span)
            return inverse.pulled_back(entries.slope(weights))

        return run_if(self.is_any, sums, jnp.zeros_like(inverse.acf))

    def _gather(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "W w C"]:
        flat = jnp.moveaxis(x, -1, 0).reshape(-1, x.shape[1])
        return flat.at[self.rows].get(mode="fill", fill_value=0)

    def _divide(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """E Z⁻¹ Eᴴ x, with the windows' approximation to Z."""
        if self.whiteners is None:
            parts = cholesky_solve(self.factors, self._gather(x))
        else:
            parts = matmul(adjoint(self.whiteners), matmul(self.whiteners, self._gather(x)))
        flat = jnp.zeros((x.shape[-1] * len(x), x.shape[1]), x.dtype)
        flat = flat.at[self.rows].add(parts, mode="drop")
        return jnp.moveaxis(flat.reshape(-1, *x.shape[:2]), 0, -1)

    def explained(self, inverse: ToeplitzInverse) -> Float[Array, "M n"]:
        """The diagonal of T⁻¹ E Z⁻¹ Eᴴ T⁻¹, from one solve for each gap."""
        size, count = self.missing.shape
        width = self.rows.shape[1]
        step = math.gcd(width, _COLUMNS_AT_ONCE)
        windows, firsts = np.divmod(np.arange(0, self.rows.size, step), width)

        def add(total: Array, place: tuple) -> tuple[Array, None]:
            window, first = place
            factor = self.factors[place[0]]
            chosen = first + jnp.arange(step, dtype=first.dtype)
            is_used = jnp.asarray(self.layout.is_new())[window, chosen] & (
                self.rows[window, chosen] < size * count
            )

            def added() -> Array:
                units = is_used[None] & (jnp.arange(width)[:, None] == chosen[None])
                columns = solve_lower(factor, units.astype(factor.dtype), is_adjoint=True)
                flat = jnp.zeros((count * size, step), factor.dtype)
                flat = flat.at[self.rows[window]].add(columns, mode="drop")
                solved = inverse.solve(jnp.moveaxis(flat.reshape(count, size, step), 0, -1))
                return total + squared_magnitude(solved).sum(1)

            return run_if(self.is_any & is_used.any(), added, total), None

        blank = jnp.zeros((size, count), self.factors.real.dtype)
        return jax.lax.scan(add, blank, (windows.astype(np.int32), firsts.astype(np.int32)))[0]

    def refill(self, inverse: ToeplitzInverse, x: Inexact[Array, "M C n"]) -> Array:
        """One step from any values in the gaps toward `fill`. With one window it is exact."""
        return run_if(self.is_any, lambda: x - self._divide(inverse.solve(x)), x)

    def fill(self, inverse: ToeplitzInverse, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """`x`, which is zero where missing, with its conditional mean there.

        T⁻¹ times the result is the observed part's solution, with zeros in the gaps.
        """

        def at_gaps(x: Array) -> Array:
            return jnp.where(self.missing[:, None], inverse.solve(x), 0)

        def by_conjugate_gradients(column: Array) -> Array:
            target = at_gaps(column[:, None])
            eps = float(jnp.finfo(x.dtype).eps)
            found, _ = cg(
                at_gaps,
                target,
                tol=max(eps**0.75, _GAP_TOLERANCE),
                maxiter=_MOST_GAP_STEPS,
                M=self._divide,
            )
            is_solved = jnp.abs(at_gaps(found) - target).max() <= eps**0.25 * jnp.abs(target).max()
            return nan_unless(is_solved, found[:, 0])

        if len(self.rows) == 1:
            return self.refill(inverse, x)
        return run_if(self.is_any, lambda: x - jax.vmap(by_conjugate_gradients, 1, 1)(x), x)
