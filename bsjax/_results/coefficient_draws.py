"""Valid coefficients from a normal change Σ z_r changes_r, which could leave them negative."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Inexact

from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax._limits import smallest_pivot
from bsjax._linalg.arrays import adjoint, diagonal, diagonal_matrix, einsum, matmul
from bsjax._linalg.hermitian import congruence, ldl, multiply, nearest_semidefinite

# The weight of a coefficient's squared distance from the valid ones, in its standard errors.
_VALIDITY_WEIGHT = 1000.0
_VALIDITY_ROUNDS = 100


def on_log_scale(
    kernel: Kernel, changes: Inexact[Array, "R m M M"], normal: Float[Array, "R"]
) -> Inexact[Array, "m M M"]:
    """With log-pivots and links moved, so as to make that change to first order.

    For C = U D Uᴴ and the change U Y Uᴴ, the root is U (√D exp(diag Y / 2D) + tril(Y) / √D).
    """
    unit, unmixing, pivots = ldl(flat.natural_matrices(kernel))
    inner = congruence(unmixing, einsum("r,rmab->mab", normal, changes))
    inner = inner / jnp.where(pivots > 0, pivots, jnp.inf)[:, None]
    factor = jnp.tril(inner, -1) + diagonal_matrix(jnp.exp(diagonal(inner) / 2))
    root = multiply(unit, factor * jnp.sqrt(jnp.maximum(pivots, 0))[:, None])
    return multiply(root, adjoint(root))


def on_linear_scale(
    kernel: Kernel, changes: Inexact[Array, "R m M M"], normal: Float[Array, "R"]
) -> Inexact[Array, "m M M"]:
    """The valid ones that are nearest in the posterior's own metric. Some may be zero.

    Neighbours are often uncertain while their sum is not. Cutting one off at zero would add power,
    so z is first moved until little is left to cut.
    """
    largest = abs(diagonal(changes)).max(0) + smallest_pivot(normal.dtype)
    errors = largest * jnp.sqrt(1e-6 + ((diagonal(changes) / largest[None]) ** 2).sum(0))
    scales = jnp.sqrt(errors)[:, None] * jnp.sqrt(errors)[..., None]
    centre = flat.natural_matrices(kernel) / scales
    rows = (changes / scales[None]).reshape(len(changes), -1)
    gram = matmul(rows.conj(), rows.T).real
    factor = jnp.linalg.cholesky(jnp.eye(len(rows), dtype=gram.dtype) + _VALIDITY_WEIGHT * gram)
    gains = cho_solve((factor, True), jnp.eye(len(rows), dtype=gram.dtype))

    def valid(z: Array) -> Array:
        return nearest_semidefinite(centre + matmul(z, rows).reshape(centre.shape))

    def nearer(_: Array, z: Array) -> Array:
        pull = matmul(rows.conj(), (valid(z) - centre).ravel()).real
        return matmul(gains, normal + _VALIDITY_WEIGHT * pull)

    return scales * valid(jax.lax.fori_loop(0, _VALIDITY_ROUNDS, nearer, normal))
