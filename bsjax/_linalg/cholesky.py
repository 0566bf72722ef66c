"""A stack of covariance matrices K = L Lᴴ, factorised in the way that suits their array library."""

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
    """NumPy has no triangular solve, so it keeps L⁻¹."""

    white: Inexact[np.ndarray, "B N N"]

    def log_determinant(self) -> Float[Either, ""]:
        return -2 * np.log(diagonal(self.white)).sum()

    def whiten(self, x: Inexact[Either, "B N C"]) -> Inexact[Either, "B N C"]:
        return self.white @ x

    def solve(self, x: Inexact[Either, "B N C"]) -> Inexact[Either, "B N C"]:
        return adjoint(self.white) @ self.whiten(x)

    def inverse(self) -> Inexact[Either, "B N N"]:
        return adjoint(self.white) @ self.white


class _DeviceCholesky(NamedTuple):
    """Cholesky factors in JAX, whose `solve` and `inverse` are differentiable in the matrices."""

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
    """Σ log det K, L⁻¹x, K⁻¹x and K⁻¹ follow from the result. They are NaN if a K is singular."""
    if namespace(matrices) is np:
        return _HostCholesky(inverse_factor(matrices))
    return _DeviceCholesky(matrices, checked_cholesky(jax.lax.stop_gradient(matrices)))
