"""Contracting a tensor of coefficients with one matrix for each axis."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import einsum


def contract_axis(
    matrix: Inexact[Array, "n m"], tensor: Inexact[Array, "..."], axis: int
) -> Inexact[Array, "..."]:
    """Multiply `tensor` by an (n, m) `matrix` along `axis`, whose length goes from m to n."""
    before = tensor.shape[:axis]
    after = tensor.shape[axis + 1 :]
    if jnp.iscomplexobj(tensor) and not jnp.iscomplexobj(matrix):
        parts = contract_axis(matrix, jnp.stack([tensor.real, tensor.imag], -1), axis)
        return parts[..., 0] + 1j * parts[..., 1]
    if all(size == 1 for size in after):  # the product already has the layout of the result
        result = einsum("am,nm->an", tensor.reshape(-1, matrix.shape[1]), matrix)
    else:
        result = einsum("nm,...mb->...nb", matrix, tensor.reshape(*before, matrix.shape[1], -1))
    return result.reshape(*before, len(matrix), *after)


def contract_grid(
    matrices: Sequence[Inexact[Array, "_n _m"]], tensor: Inexact[Array, "..."]
) -> Inexact[Array, "..."]:
    """Multiply each leading axis d of `tensor` by `matrices[d]`.

    Entry (n_1, …, n_D) of the result is Σ_i tensor[i] Π_d matrices[d][n_d, i_d]. With B-spline
    values as the matrices, this evaluates a tensor-product spline on a grid.
    """
    for axis, matrix in enumerate(matrices):
        tensor = contract_axis(matrix, tensor, axis)
    return tensor


def contract_grid_real(
    matrices: Sequence[Inexact[Array, "_n _m"]], tensor: Inexact[Array, "..."]
) -> Float[Array, "..."]:
    """Multiply each leading axis d of `tensor` by `matrices[d]`, and return the real part.

    No complex array of the result's size is formed.
    """
    *leading, last = matrices
    partial = contract_grid(leading, tensor)
    axis = len(leading)
    return contract_axis(
        jnp.concatenate([last.real, -last.imag], 1),
        jnp.concatenate([partial.real, partial.imag], axis),
        axis,
    )


def contract_points(
    matrices: Sequence[Inexact[Array, "n _m"]], tensor: Inexact[Array, "..."]
) -> Inexact[Array, "n ..."]:
    """Return Σ_i tensor[i] Π_d matrices[d][p, i_d] for each of n points p.

    With B-spline values as the matrices, this evaluates a tensor-product spline at scattered
    points.
    """
    result = contract_axis(matrices[0], tensor, 0)
    for matrix in matrices[1:]:
        result = (result * matrix.reshape(matrix.shape + (1,) * (result.ndim - 2))).sum(1)
    return result
