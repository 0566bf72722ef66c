"""Solving with a Toeplitz covariance from which some rows and columns are missing.

With E the missing columns of the identity and Z = Eᴴ T⁻¹ E, the observed part has the inverse
T⁻¹ − T⁻¹ E Z⁻¹ Eᴴ T⁻¹ and the determinant det T · det Z. G gaps cost O(G³).

Many gaps can be taken in overlapping windows instead, at a cost linear in G. That is Vecchia's
approximation of Z. It gives det Z, and preconditions conjugate gradients, so solves stay exact.
A sharp line is a narrow notch in T⁻¹, and its height hardly moves Z: det T carries it, exactly.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._linalg.arrays import adjoint, diagonal, einsum, nan_unless, run_if, squared_magnitude
from bsjax._linalg.dense import log_determinant
from bsjax._linalg.fourier import Fourier, conjugate_transpose, product
from bsjax._linalg.lapack import each
from bsjax._linalg.toeplitz import ToeplitzInverse, differentiable_rows

# One value of a tabulated row of T⁻¹ takes about as long as this many terms of a matrix product.
_TABLE_COST = 256
_LARGEST_INVERSE_TABLE = 2**22
_CHUNK_STEPS = 128
_MOST_GAP_STEPS = 1000
_COLUMNS_AT_ONCE = 16


def _entries(inverse: ToeplitzInverse, rows: Int[Array, "W w"]) -> Inexact[Array, "W w w"]:
    """T⁻¹ among each window's rising rows, and the identity where those are past the end.

    Counting u ≤ v back from the end, T⁻¹[u, v] = Σ_{t ≤ u} g_tᴴ J g_{t+v−u} for the filters g and
    their signs J. FFTs tabulate that sum at every stride-th u, and a matrix product adds the rest.
    """
    filters = inverse.filters
    _, size, count = inverse.filters.shape
    is_used = rows < size * count
    back = jnp.where(is_used, inverse.length - 1 - rows // size, 0)
    channel = rows % size
    balanced = math.sqrt(rows.size * rows.shape[1] / _TABLE_COST) / size
    strides = max(int(min(balanced, _LARGEST_INVERSE_TABLE / (count * size**2), count)), 1)
    stride = -(-count // strides)
    signed = filters * inverse.signs[:, None, None]

    fourier = Fourier(count, not jnp.iscomplexobj(filters))
    times = jnp.arange(count)[None, None]

    whole = fourier.forward(filters)

    @jax.checkpoint
    def tabulated(end: Array) -> Array:
        early = fourier.forward_alike(jnp.where(times < end, signed, 0))
        return fourier.backward(product(conjugate_transpose(early), whole))

    table = jax.lax.map(tabulated, stride * jnp.arange(strides))
    lags = jnp.maximum(back[:, None] - back[..., None], 0)
    total = table[back[..., None] // stride, channel[..., None], channel[:, None], lags]

    chunks = -(-stride // _CHUNK_STEPS)
    steps = jnp.arange(chunks * -(-stride // chunks), dtype=rows.dtype).reshape(chunks, 1, 1, -1)

    @jax.checkpoint
    def terms(steps: Array) -> Array:
        time = back[..., None] - steps
        taps = jnp.moveaxis(filters, 0, -1)[channel[..., None], jnp.maximum(time, 0)]
        is_own = (steps <= back[..., None] % stride)[..., None] * inverse.signs[None, None, None]
        return einsum("widk,wjdk->wij", is_own * jnp.conj(taps), taps)

    total = jax.lax.scan(lambda total, steps: (total + terms(steps), None), total, steps)[0]
    index = jnp.arange(rows.shape[1])[None]
    total = jnp.where(index[..., None] >= index[:, None], total, adjoint(total))
    is_pair = is_used[..., None] & is_used[:, None]
    return jnp.where(is_pair, total, index[..., None] == index[:, None])


class Gaps(NamedTuple):
    """The missing rows, in windows that overlap by half, and Z's Cholesky factor in each."""

    rows: Int[Array, "W w"]  # time · M + channel; past the end where unused
    factors: Inexact[Array, "W w w"]  # NaN if there was too little room
    missing: Bool[Array, "M n"]

    @classmethod
    def factorise(
        cls, inverse: ToeplitzInverse, missing: Bool[Array, "M n"], room: int, overlap: int | None
    ) -> "Gaps":
        """With room for this many gaps, in one window if there is no `overlap`."""
        places = np.arange(room)[None]
        if overlap is not None and room > 2 * overlap:
            places = np.add.outer(np.arange(0, room - overlap, overlap), np.arange(2 * overlap))

        def find() -> tuple[Array, Array]:
            size = int(places.max()) + 1
            (flat,) = jnp.nonzero(missing.T.ravel(), size=size, fill_value=missing.size)
            rows = flat.astype(jnp.int32)[places]
            cholesky = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
            factors = each(cholesky, _entries(inverse, rows))
            return rows, nan_unless(missing.sum() <= room, factors)

        blank = jnp.zeros((*places.shape, places.shape[1]), inverse.filters.dtype)
        found = run_if(missing.any(), find, (jnp.zeros(places.shape, jnp.int32), blank))
        return cls(*found, missing)

    @property
    def is_any(self) -> Bool[Array, ""]:
        """Whether there are gaps at all, which traced data cannot know beforehand."""
        return self.missing.any()

    @property
    def is_new(self) -> Bool[np.ndarray, "W w"]:
        """The rows that a window does not share with the one before."""
        windows, places = np.indices(self.rows.shape)
        return (windows == 0) | (2 * places >= self.rows.shape[1])

    @property
    def log_determinant(self) -> Float[Array, ""]:
        """log det Z."""
        return 2 * jnp.log(jnp.where(self.is_new & self.is_any, diagonal(self.factors), 1)).sum()

    def slope(
        self, acf: Inexact[Array, "M M n"], rows: Inexact[Array, "2*M M n"], length: Int[Array, ""]
    ) -> Inexact[Array, "M M n"]:
        """The gradient of log det Z in the ACF, given what `invert` returned for it."""
        shared = np.s_[1:, : self.rows.shape[1] // 2, : self.rows.shape[1] // 2]

        def total(acf: Array) -> Array:
            matrices = _entries(
                ToeplitzInverse.of(differentiable_rows(acf, rows, length), length), self.rows
            )
            twice = log_determinant(matrices[shared], self.factors[shared]).sum()
            return log_determinant(matrices, self.factors).sum() - twice

        return run_if(self.is_any, lambda: jax.grad(total)(acf), jnp.zeros_like(acf))

    def _gather(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "W w C"]:
        flat = jnp.moveaxis(x, -1, 0).reshape(-1, x.shape[1])
        return flat.at[self.rows].get(mode="fill", fill_value=0)

    def _divide(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """E Z⁻¹ Eᴴ x, with the windows' approximation to Z."""

        def in_window(factor: Array, values: Array, is_new: Array) -> Array:
            white = jnp.where(is_new, solve_triangular(factor, values, lower=True), 0)
            return solve_triangular(factor, white, trans="C", lower=True)

        parts = each(in_window, self.factors, self._gather(x), jnp.asarray(self.is_new[..., None]))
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
            is_used = jnp.asarray(self.is_new)[window, chosen] & (
                self.rows[window, chosen] < size * count
            )

            def added() -> Array:
                units = is_used[None] & (jnp.arange(width)[:, None] == chosen[None])
                columns = solve_triangular(
                    factor, units.astype(factor.dtype), trans="C", lower=True
                )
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
            found, _ = cg(at_gaps, target, tol=eps**0.75, maxiter=_MOST_GAP_STEPS, M=self._divide)
            is_solved = jnp.abs(at_gaps(found) - target).max() <= eps**0.25 * jnp.abs(target).max()
            return nan_unless(is_solved, found[:, 0])

        if len(self.rows) == 1:
            return self.refill(inverse, x)
        return run_if(self.is_any, lambda: x - jax.vmap(by_conjugate_gradients, 1, 1)(x), x)
