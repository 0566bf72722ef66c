"""Linear algebra that runs on NumPy for NumPy arrays, and on JAX for JAX arrays."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Inexact, Int

from bsjax._linalg import lapack
from bsjax._linalg.arrays import (
    Either,
    adjoint,
    namespace,
)
from bsjax._linalg.hermitian import whitener

# A triangle up to this size is inverted row by row, as its halves would be too small to gain.
_SMALLEST_HALVED = 8
# A stack with this few entries is inverted in one NumPy call, as Python's overhead would dominate.
_FEW_ENTRIES = 2**12


def segment_sum(
    values: Inexact[Either, "n *rest"], index: Int[Either, "n"], count: int
) -> Inexact[Either, "count *rest"]:
    """Return `count` rows, of which row i is the sum of the rows of `values` with `index` i."""
    if namespace(values, index) is jnp:
        return jax.ops.segment_sum(values, index, count)
    if np.iscomplexobj(values):
        return segment_sum(values.real, index, count) + 1j * segment_sum(values.imag, index, count)
    width = math.prod(values.shape[1:])
    flat = index if width == 1 else np.add.outer(index * width, np.arange(width))
    return np.bincount(flat.ravel(), values.ravel(), count * width).reshape(-1, *values.shape[1:])


def sparse_times(
    values: Inexact[np.ndarray, "L"],
    coordinates: tuple[Int[np.ndarray, "L"], ...],
    row_count: int,
    dense: Inexact[np.ndarray, "n m"],
) -> Inexact[np.ndarray, "rows m"]:
    """Multiply a sparse matrix by a dense one.

    The sparse matrix has `row_count` rows, and holds `values` at the (row, column) `coordinates`.
    """
    matrix = scipy.sparse.coo_array((values, coordinates), (row_count, len(dense)))
    if values.dtype.kind == "c" or dense.dtype.kind != "c":
        return matrix @ dense
    return (matrix @ np.ascontiguousarray(dense).view(dense.real.dtype)).view(dense.dtype)


def real_gram(columns: Inexact[Either, "n J"]) -> Float[Either, "J J"]:
    """Return the real part of columnsᴴ · columns, in a quarter of the complex product's time."""
    if columns.dtype.kind == "c":
        columns = namespace(columns).concatenate([columns.real, columns.imag])
    return columns.T @ columns


def add_diagonal(
    matrices: Inexact[Either, "B n n"], added: Float[Either, "B n"]
) -> Inexact[Either, "B n n"]:
    """Return the matrices with `added` added to their diagonals.

    NumPy matrices are overwritten, which saves two passes over them.
    """
    if namespace(matrices, added) is jnp:
        return matrices + jnp.where(jnp.eye(added.shape[-1], dtype=bool), added[:, None], 0)
    index = np.arange(added.shape[-1])
    matrices[:, index, index] += added
    return matrices


def _invert_lower(factors: np.ndarray, out: np.ndarray) -> None:
    """Write the inverses of lower triangular `factors` into `out`, which must start as zeros.

    Large matrices are inverted recursively, in 2 × 2 blocks. NumPy has no triangular solve, and
    SciPy's BLAS threads would compete with NumPy's.
    """
    size = factors.shape[-1]
    if factors.size <= _FEW_ENTRIES:
        # The adjoint is upper triangular, and so is inverted without pivoting.
        out[...] = adjoint(np.linalg.inv(adjoint(factors)))
    elif size <= _SMALLEST_HALVED:
        for row in range(size):
            out[..., row, row] = 1 / factors[..., row, row]
            earlier = np.einsum("...k,...kj->...j", factors[..., row, :row], out[..., :row, :row])
            out[..., row, :row] = -earlier * out[..., row, row, None]
    else:
        top = slice(size // 2)
        bottom = slice(size // 2, None)
        _invert_lower(factors[..., top, top], out[..., top, top])
        _invert_lower(factors[..., bottom, bottom], out[..., bottom, bottom])
        out[..., bottom, top] = -out[..., bottom, bottom] @ (
            factors[..., bottom, top] @ out[..., top, top]
        )


def inverse_factor(matrices: Inexact[Either, "*batch n n"]) -> Inexact[Either, "*batch n n"]:
    """Return the inverse L⁻¹ of each matrix's lower Cholesky factor L.

    The result is NaN for each matrix that is not positive definite.
    """
    xp = namespace(matrices)
    if matrices.shape[-1] <= 1:
        return 1 / xp.sqrt(matrices.real)
    if xp is jnp:
        return lapack.inverse_factor(matrices)
    inverses = np.zeros_like(matrices)
    try:
        _invert_lower(np.linalg.cholesky(matrices), inverses)
    except np.linalg.LinAlgError:
        # NumPy does not say which of them failed, so each half is tried alone.
        stack = matrices.reshape(-1, *matrices.shape[-2:])
        if len(stack) == 1:
            return inverses * np.nan
        halves = [inverse_factor(half) for half in np.array_split(stack, 2)]
        return np.concatenate(halves).reshape(matrices.shape)
    return inverses


def factor_and_whiten(
    matrices: Inexact[Either, "B n n"], right: Inexact[Either, "B n k"]
) -> tuple[Inexact[Either, "B n n"], Inexact[Either, "B n k"]]:
    """Return each matrix's lower Cholesky factor L, and the whitened columns L⁻¹ · right.

    The results hold NaN if any matrix is not positive definite.
    """
    if namespace(matrices, right) is jnp:
        device_lower = lapack.cholesky(matrices)
        return device_lower, lapack.solve_lower(device_lower, right)
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan, right * np.nan
    solve = functools.partial(scipy.linalg.solve_triangular, lower=True, check_finite=False)
    return lower, np.stack(list(map(solve, lower, right)))


def small_inverse_factor(matrices: Inexact[Either, "*batch M M"]) -> Inexact[Either, "*batch M M"]:
    """Return the inverse Cholesky factors of a large stack of small matrices.

    In JAX this avoids one LAPACK call per matrix, and is differentiable to any order.
    """
    if namespace(matrices) is np or matrices.shape[-1] <= 1:
        return inverse_factor(matrices)
    return whitener(matrices)[0]


def solve_lower_adjoint(
    factor: Inexact[Either, "n n"], right: Inexact[Either, "n k"]
) -> Inexact[Either, "n k"]:
    """Solve Lᴴ x = right for x, where L is the lower triangular `factor`."""
    if namespace(factor, right) is np:
        return np.linalg.solve(adjoint(factor), right)
    return lapack.solve_lower(factor, right, is_adjoint=True)


def factor(matrices: Inexact[Either, "*batch n n"]) -> Inexact[Either, "*batch n n"]:
    """Return the lower Cholesky factor of each positive definite matrix."""
    return matrices @ adjoint(inverse_factor(matrices))


def inverse(matrices: Inexact[Either, "*batch n n"]) -> Inexact[Either, "*batch n n"]:
    """Return the inverse of each positive definite matrix."""
    whiteners = inverse_factor(matrices)
    return adjoint(whiteners) @ whiteners


def eigh(matrices: Float[Either, "*batch n n"]) -> tuple[Float[Either, "*batch n"], Either]:
    """Return the ascending eigenvalues of symmetric matrices, and the eigenvectors as columns.

    Entries that are NaN or +∞ are taken as zero.
    """
    xp = namespace(matrices)
    finite = xp.nan_to_num(matrices, posinf=0)
    return lapack.eigh(finite) if xp is jnp else np.linalg.eigh(finite)


def softmax(logs: Float[Either, "... n"]) -> Float[Either, "... n"]:
    """Return exp(logs), normalised to sum to one along the last axis. A NaN gets zero weight."""
    xp = namespace(logs)
    logs = xp.where(xp.isnan(logs), -np.inf, logs)
    weights = xp.exp(logs - logs.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def interpolate(targets: Float[Either, "n"], nodes: Float[Either, "B"], rows: Either) -> Either:
    """Interpolate linearly at `targets` between `rows`, one for each of the ascending `nodes`.

    A target outside the nodes gets the first or the last row.
    """
    xp = namespace(targets, nodes, rows)
    position = xp.interp(targets, nodes, np.arange(float(len(nodes))))
    rows = xp.asarray(rows)
    below = xp.clip(position.astype(int), 0, len(nodes) - 2)
    return (rows[below].T * (1 - position + below) + rows[below + 1].T * (position - below)).T
