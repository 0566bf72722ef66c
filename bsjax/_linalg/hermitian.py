"""Algebra for stacks of small Hermitian matrices, by loops over their columns.

LAPACK costs one call per matrix, while these loops cost one vector operation per column.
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

# Loops over up to this many columns are unrolled, so that XLA can fuse their arithmetic.
_UNROLLED = 3


def multiply(
    left: Inexact[Either, "*#batch r k"], right: Inexact[Either, "*#batch k s"]
) -> Inexact[Either, "*batch r s"]:
    """Return `left @ right`, by elementwise arithmetic if the inner dimension is tiny."""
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
    """Return the product factor · matrices · factorᴴ."""
    return multiply(multiply(factor, matrices), adjoint(factor))


def identity_like(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """Return identity matrices with the shape and type of `matrices`."""
    return jnp.broadcast_to(np.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def ldl(
    matrices: Inexact[Array, "*batch M M"],
) -> tuple[Inexact[Array, "*batch M M"], Inexact[Array, "*batch M M"], Float[Array, "*batch M"]]:
    """Factorise each Hermitian matrix as U diag(d) Uᴴ, where U is unit lower triangular.

    Return U, its inverse, and the pivots d.
    """
    size = matrices.shape[-1]
    rows = jnp.arange(size).reshape((1,) * (matrices.ndim - 2) + (size, 1))

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        remaining, unit, inverse = state
        row = jax.lax.dynamic_slice_in_dim(remaining, k, 1, -2)
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, -1).real
        column = jnp.where(rows > k, adjoint(row) / pivot, 0)
        return (
            remaining - column * row,
            unit + column * (jnp.swapaxes(rows, -1, -2) == k),
            inverse - column * jax.lax.dynamic_slice_in_dim(inverse, k, 1, -2),
        )

    state = varying_like((matrices, identity_like(matrices), identity_like(matrices)))
    if size > 1:
        state = jax.lax.fori_loop(0, size - 1, eliminate, state, unroll=size <= _UNROLLED)
    return state[1], state[2], diagonal(state[0])


def cholesky(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """Return each matrix's lower Cholesky factor. It holds NaN if the matrix is indefinite."""
    unit, _, pivots = ldl(matrices)
    return unit * jnp.sqrt(pivots)[..., None, :]


def whitener(
    matrices: Inexact[Array, "*batch M M"],
) -> tuple[Inexact[Array, "*batch M M"], Float[Array, "*batch"]]:
    """Return the inverse of each matrix's Cholesky factor, and the matrix's log-determinant.

    Neither is finite unless the matrix is positive definite.
    """
    _, inverse, pivots = ldl(matrices)
    return inverse / jnp.sqrt(pivots)[..., None], jnp.log(pivots).sum(-1)


def inverse(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """Return the inverse of each positive definite matrix."""
    _, unit_inverse, pivots = ldl(matrices)
    return multiply(adjoint(unit_inverse), unit_inverse / pivots[..., None])


def square_root(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """Return a matrix square root R, with R Rᴴ = matrix, of each positive semi-definite matrix.

    The matrices may have any rank.
    """
    scale = jnp.sqrt(jnp.abs(diagonal(matrices)))
    if matrices.shape[-1] == 1:
        return scale[..., None].astype(matrices.dtype)
    # Channels may be in very different units, so each is brought to unit variance first.
    safe = jnp.where(scale == 0, 1, scale)
    values, vectors = eigh(matrices / safe[..., None] / safe[..., None, :])
    return scale[..., None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]


def nearest_semidefinite(matrices: Inexact[Array, "*batch M M"]) -> Inexact[Array, "*batch M M"]:
    """Return the nearest positive semi-definite matrices in the Frobenius norm."""
    if matrices.shape[-1] == 1:
        return jnp.maximum(matrices.real, 0).astype(matrices.dtype)
    values, vectors = eigh(matrices)
    return multiply(vectors * jnp.maximum(values, 0)[..., None, :], adjoint(vectors))


def coherence(matrices: Inexact[Array, "*batch M M"]) -> Float[Array, "*batch M M"]:
    """Return the squared coherence |S_rs|² / (S_rr S_ss) of each spectral matrix S.

    The coherence is zero for a channel without power.
    """
    power = diagonal(matrices)
    scale = jnp.sqrt(jnp.where(power == 0, 1, power))
    return squared_magnitude(matrices / scale[..., None] / scale[..., None, :])
