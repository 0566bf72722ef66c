"""Cholesky factorisations K = L Lᴴ of a stack of covariance matrices, in NumPy or in JAX."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import Either, adjoint, diagonal, matmul, namespace
from bsjax._linalg.dense import checked_cholesky, cholesky_inverse
from bsjax._linalg.implicit import hermitian_solve
from bsjax._linalg.lapack import cholesky_solve, solve_lower


class _HostCholesky(NamedTuple):
    """Cholesky factors in NumPy, stored as their inverses because NumPy has no triangular solve."""

    inverse_factors: Inexact[np.ndarray, "B N N"]

    def log_determinant(self) -> Float[Either, ""]:
        return -2 * np.log(diagonal(self.inverse_factors)).sum()

    def whiten(self, x: Inexact[Either, "B N C"]) -> Inexact[Either, "B N C"]:
        return self.inverse_factors @ x

    def solve(self, x: Inexact[Either, "B N C"]) -> Inexact[Either, "B N C"]:
        return adjoint(self.inverse_factors) @ self.whiten(x)

    def inverse(self) -> Inexact[Either, "B N N"]:
        return adjoint(self.inverse_factors) @ self.inverse_factors


class _DeviceCholesky(NamedTuple):
    """Cholesky factors in JAX. `solve` and `inverse` are differentiable in the matrices."""

    matrices: Inexact[Array, "B N N"]
    factors: Inexact[Array, "B N N"]

    def log_determinant(self) -> Float[Either, ""]:
        return 2 * jnp.log(diagonal(self.factors)).sum()

    def whiten(self, x: Inexact[Either, "B N C"]) -> Inexact[Either, "B N C"]:
        return solve_lower(self.factors, x)

    def solve(self, x: Inexact[Either, "B N C"]) -> Inexact[Either, "B N C"]:
        product = functools.partial(matmul, self.matrices)
        return hermitian_solve(product, functools.partial(cholesky_solve, self.factors), x)

    def inverse(self) -> Inexact[Either, "B N N"]:
        return cholesky_inverse(self.matrices, self.factors)


Cholesky = _HostCholesky | _DeviceCholesky


def factorise_dense(matrices: Inexact[Either, "B N N"]) -> Cholesky:
    """Factorise a stack of covariance matrices K = L Lᴴ, in their own array library.

    The result has the methods `log_determinant` (summed over the stack), `whiten` (L⁻¹x), `solve`
    (K⁻¹x) and `inverse`. They give NaN if a matrix is singular.
    """
    if namespace(matrices) is np:
        return _HostCholesky(inverse_factor(matrices))
    return _DeviceCholesky(matrices, checked_cholesky(jax.lax.stop_gradient(matrices)))
