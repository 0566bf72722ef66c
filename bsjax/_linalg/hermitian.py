"""Stacks of small Hermitian matrices, by loops over their columns.

LAPACK costs a call for each matrix; these cost one vector operation for each column.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import (
    Either,
    adjoint,
    diagonal,
    matmul,
    namespace,
    squared_magnitude,
    varying_like,
)
from bsjax._linalg.lapack import eigh

_UNROLLED = 3


def multiply(
    left: Inexact[Either, "*#batch r k"], right: Inexact[Either, "*#batch k s"]
) -> Inexact[Either, "*batch r s"]:
    """`left @ right`, as fused arithmetic when the inner size is tiny."""
    inner = left.shape[-1]
    rank = max(left.ndim, right.ndim)
    left, right = (a.reshape((1,) * (rank - a.ndim) + a.shape) for a in (left, right))
    if inner > _UNROLLED:
        return left @ right if namespace(left, right) is np else matmul(left, right)
    total = left[..., :, :1] * right[..., :1, :]
    for k in range(1, inner):
        total = total + left[..., :, k : k + 1] * right[..., k : k + 1, :]
    return total


def congruence(
    factor: Inexact[Either, "*#batch r M"], matrices: Inexact[Either, "*#batch M M"]
) -> Inexact[Either, "*batch r r"]:
    """factor · matrices · factorᴴ."""
    return multiply(multiply(factor, matrices), adjoint(factor))


def identity_like(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """Identity matrices of the same shape and type."""
    return jnp.broadcast_to(np.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def ldl(
    matrices: Inexact[Array, "*batch M M"],
) -> tuple[Inexact[Array, "*batch M M"], Inexact[Array, "*batch M M"], Float[Array, "*batch M"]]:
    """Unit lower triangular U, its inverse, and pivots d, with matrices = U diag(d) Uᴴ."""
    size = matrices.shape[-1]
    rows = jnp.arange(size).reshape((1,) * (matrices.ndim - 2) + (size, 1))

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, unit, inverse = state
        row = jax.lax.dynamic_slice_in_dim(rest, k, 1, -2)
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, -1).real
        column = jnp.where(rows > k, adjoint(row) / pivot, 0)
        return (
            rest - column * row,
            unit + column * (jnp.swapaxes(rows, -1, -2) == k),
            inverse - column * jax.lax.dynamic_slice_in_dim(inverse, k, 1, -2),
        )

    state = varying_like((matrices, identity_like(matrices), identity_like(matrices)))
    if size > 1:
        state = jax.lax.fori_loop(0, size - 1, eliminate, state, unroll=size <= _UNROLLED)
    return state[1], state[2], diagonal(state[0])


def cholesky(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """The lower triangular L with matrices = L Lᴴ. NaN unless positive definite."""
    unit, _, pivots = ldl(matrices)
    return unit * jnp.sqrt(pivots)[..., None, :]


def whitener(
    matrices: Inexact[Array, "*batch M M"],
) -> tuple[Inexact[Array, "*batch M M"], Float[Array, "*batch"]]:
    """L⁻¹ and log det, for matrices = L Lᴴ. NaN unless positive definite."""
    _, inverse, pivots = ldl(matrices)
    return inverse / jnp.sqrt(pivots)[..., None], jnp.log(pivots).sum(-1)


def inverse(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """The inverse of each positive definite matrix."""
    _, unit_inverse, pivots = ldl(matrices)
    return multiply(adjoint(unit_inverse), unit_inverse / pivots[..., None])


def square_root(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """Some R with R Rᴴ = matrices, for positive semi-definite matrices of any rank."""
    scale = jnp.sqrt(jnp.abs(diagonal(matrices)))
    if matrices.shape[-1] == 1:
        return scale[..., None].astype(matrices.dtype)
    # Channels may be in very different units, so each is brought to unit variance first.
    safe = jnp.where(scale == 0, 1, scale)
    values, vectors = eigh(matrices / safe[..., None] / safe[..., None, :])
    return scale[..., None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]


def nearest_semidefinite(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """The nearest positive semi-definite matrices in the Frobenius norm."""
    if matrices.shape[-1] == 1:
        return jnp.maximum(matrices.real, 0).astype(matrices.dtype)
    values, vectors = eigh(matrices)
    return multiply(vectors * jnp.maximum(values, 0)[..., None, :], adjoint(vectors))


def coherence(matrices: Inexact[Array, "*batch M M"]) -> Float[Array, "*batch M M"]:
    """|A_rs|² / (A_rr A_ss), and zero where a diagonal entry is zero."""
    power = diagonal(matrices)
    scale = jnp.sqrt(jnp.where(power == 0, 1, power))
    return squared_magnitude(matrices / scale[..., None] / scale[..., None, :])
