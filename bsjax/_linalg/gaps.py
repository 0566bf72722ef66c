"""Solving with a Toeplitz covariance from which some rows and columns are missing.

With E the missing columns of the identity and Z = Eᴴ T⁻¹ E, the observed part has the inverse
T⁻¹ − T⁻¹ E Z⁻¹ Eᴴ T⁻¹ and the determinant det T · det Z. Each missing value costs one solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from bsjax._arrays import adjoint, diagonal, matmul, nan_unless
from bsjax._linalg.fourier import Fourier
from bsjax._linalg.hermitian import multiply
from bsjax._linalg.toeplitz import ToeplitzInverse


class Gaps(NamedTuple):
    """The missing rows, in arrays with room for G of them."""

    rows: Int[Array, "G"]  # past the end where unused
    total: Int[Array, ""]
    whitener: Inexact[Array, "G G"]  # W, with Z⁻¹ = Wᴴ W
    log_determinant: Float[Array, ""]  # of Z; NaN if there was too little room

    @classmethod
    def factorise(cls, solver: ToeplitzInverse, observed: Bool[Array, "n M"], room: int) -> "Gaps":
        (rows,) = jnp.nonzero(~observed.ravel(), size=room, fill_value=observed.size)
        total = jnp.sum(~observed)
        identity = jnp.eye(room, dtype=solver.filters.dtype)

        def fill_row(g: Array, matrix: Array) -> Array:
            unit = (jnp.arange(observed.size) == rows[g]).astype(identity.dtype)
            column = solver.solve(unit.reshape(*observed.shape, 1)).ravel()
            return matrix.at[g].set(jnp.conj(column.at[rows].get(mode="fill", fill_value=0)))

        total_kept = jnp.where(total <= room, total, 0)
        factor = jnp.linalg.cholesky(jax.lax.fori_loop(0, total_kept, fill_row, identity))
        factor = nan_unless(total <= room, factor)
        whitener = solve_triangular(factor, identity, lower=True)
        return cls(rows, total_kept, whitener, 2 * jnp.log(diagonal(factor)).sum())

    def _scatter(self, values: Inexact[Array, "G C"], shape: tuple[int, ...]) -> Array:
        flat = jnp.zeros((shape[0] * shape[1], values.shape[1]), values.dtype)
        return flat.at[self.rows].add(values, mode="drop").reshape(*shape[:2], -1)

    def fill(self, solver: ToeplitzInverse, x: Inexact[Array, "n M C"]) -> Inexact[Array, "n M C"]:
        """`x` with each missing entry replaced by its conditional mean.

        T⁻¹ times the result is the observed part's solution, with zeros in the gaps.
        """
        solved = solver.solve(x).reshape(-1, x.shape[-1])
        excess = solved.at[self.rows].get(mode="fill", fill_value=0)
        return x - self._scatter(
            matmul(adjoint(self.whitener), matmul(self.whitener, excess)), x.shape
        )

    def diagonal_sums(self, solver: ToeplitzInverse) -> Complex[Array, "F M M"]:
        """What the gaps take away from `solver.diagonal_sums()`."""
        fourier = Fourier.for_convolving(solver.filters)
        shape = len(solver.filters), solver.filters.shape[-1]

        def add_row(g: Array, sums: Array) -> Array:
            spread = self._scatter(jnp.conj(self.whitener[g])[:, None], shape)
            transform = fourier.forward(solver.solve(spread))
            return sums + multiply(transform, adjoint(transform))

        return jax.lax.fori_loop(0, self.total, add_row, jnp.zeros_like(solver.responses[:, 0]))
