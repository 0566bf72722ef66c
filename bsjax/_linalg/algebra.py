"""Algebra that runs on NumPy for concrete arrays, and on JAX for traced ones. See `portable`."""

import functools
import math

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
from jaxtyping import Float, Inexact, Int

from bsjax._linalg import lapack
from bsjax._linalg.arrays import (
    Either,
    adjoint,
    namespace,
)
from bsjax._linalg.hermitian import whitener

_SMALLEST_HALVED = 8
_FEW_ENTRIES = 2**12


def segment_sum(
    values: Inexact[Either, "n *rest"], index: Int[Either, "n"], count: int
) -> Inexact[Either, "count *rest"]:
    """The sum of the rows that have each index."""
    if namespace(values, index) is jnp:
        return jax.ops.segment_sum(values, index, count)
    if np.iscomplexobj(values):
        return segment_sum(values.real, index, count) + 1j * segment_sum(values.imag, index, count)
    width = math.prod(values.shape[1:])
    flat = index if width == 1 else np.add.outer(index * width, np.arange(width))
    return np.bincount(flat.ravel(), values.ravel(), count * width).reshape(-1, *values.shape[1:])


def sparse_times(
    values: Inexact[np.ndarray, "L"],
    places: tuple[Int[np.ndarray, "L"], ...],
    rows: int,
    dense: Inexact[np.ndarray, "n m"],
) -> Inexact[np.ndarray, "rows m"]:
    """The matrix that has these values at these rows and columns, times a dense one."""
    matrix = scipy.sparse.coo_array((values, places), (rows, len(dense)))
    if values.dtype.kind == "c" or dense.dtype.kind != "c":
        return matrix @ dense
    return (matrix @ np.ascontiguousarray(dense).view(dense.real.dtype)).view(dense.dtype)


def real_gram(columns: Inexact[Either, "n J"]) -> Float[Either, "J J"]:
    """Re columnsᴴ columns, in a quarter of the complex product's time."""
    if columns.dtype.kind == "c":
        columns = namespace(columns).concatenate([columns.real, columns.imag])
    return columns.T @ columns


def add_diagonal(
    matrices: Inexact[Either, "B n n"], added: Float[Either, "B n"]
) -> Inexact[Either, "B n n"]:
    """On NumPy the matrices are overwritten, which saves two passes over them."""
    if namespace(matrices, added) is jnp:
        return matrices + jnp.where(jnp.eye(added.shape[-1], dtype=bool), added[:, None], 0)
    index = np.arange(added.shape[-1])
    matrices[:, index, index] += added
    return matrices


def _invert_lower(factors: np.ndarray, out: np.ndarray) -> None:
    """By halves. NumPy has no triangular solve, and SciPy's threads would contend with NumPy's."""
    size = factors.shape[-1]
    if factors.size <= _FEW_ENTRIES:
        out[...] = adjoint(np.linalg.inv(adjoint(factors)))  # an upper triangle needs no pivoting
    elif size <= _SMALLEST_HALVED:
        for row in range(size):
            out[..., row, row] = 1 / factors[..., row, row]
            earlier = np.einsum("...k,...kj->...j", factors[..., row, :row], out[..., :row, :row])
            out[..., row, :row] = -earlier * out[..., row, row, None]
    else:
        top = slice(size // 2)
        end = slice(size // 2, None)
        _invert_lower(factors[..., top, top], out[..., top, top])
        _invert_lower(factors[..., end, end], out[..., end, end])
        out[..., end, top] = -out[..., end, end] @ (factors[..., end, top] @ out[..., top, top])


def inverse_factor(matrices: Inexact[Either, "*batch n n"]) -> Inexact[Either, "*batch n n"]:
    """L⁻¹, for matrices = L Lᴴ. NaN for each matrix that is not positive definite."""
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
    """L and L⁻¹ · right, for matrices = L Lᴴ. NaN unless they are all positive definite."""
    if namespace(matrices, right) is jnp:
        on_device = lapack.cholesky(matrices)
        return on_device, lapack.solve_lower(on_device, right)
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan, right * np.nan
    solve = functools.partial(scipy.linalg.solve_triangular, lower=True, check_finite=False)
    return lower, np.stack(list(map(solve, lower, right)))


def small_inverse_factor(matrices: Inexact[Either, "*batch M M"]) -> Inexact[Either, "*batch M M"]:
    """`inverse_factor` for small matrices, however many. In JAX it has every derivative."""
    if namespace(matrices) is np or matrices.shape[-1] <= 1:
        return inverse_factor(matrices)
    return whitener(matrices)[0]


def solve_lower_adjoint(
    factor: Inexact[Either, "n n"], right: Inexact[Either, "n k"]
) -> Inexact[Either, "n k"]:
    """L⁻ᴴ · right, for a lower triangular factor L."""
    if namespace(factor, right) is np:
        return np.linalg.solve(adjoint(factor), right)
    return lapack.solve_lower(factor, right, is_adjoint=True)


def factor(matrices: Inexact[Either, "*batch n n"]) -> Inexact[Either, "*batch n n"]:
    """L, for matrices = L Lᴴ."""
    return matrices @ adjoint(inverse_factor(matrices))


def inverse(matrices: Inexact[Either, "*batch n n"]) -> Inexact[Either, "*batch n n"]:
    """The inverses of positive definite matrices."""
    white = inverse_factor(matrices)
    return adjoint(white) @ white


def eigh(matrices: Float[Either, "*batch n n"]) -> tuple[Float[Either, "*batch n"], Either]:
    """The eigenvalues in rising order, and the eigenvectors as columns. NaN counts as zero."""
    xp = namespace(matrices)
    finite = xp.nan_to_num(matrices, posinf=0)
    return lapack.eigh(finite) if xp is jnp else np.linalg.eigh(finite)


def softmax(logs: Float[Either, "... n"]) -> Float[Either, "... n"]:
    """exp(logs), scaled to add up to one. NaN counts as minus infinity."""
    xp = namespace(logs)
    logs = xp.where(xp.isnan(logs), -np.inf, logs)
    weights = xp.exp(logs - logs.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def interpolate(at: Float[Either, "n"], known: Float[Either, "B"], rows: Either) -> Either:
    """Linearly between the rows, which belong to the rising places `known`."""
    xp = namespace(at, known, rows)
    place = xp.interp(at, known, np.arange(float(len(known))))
    rows = xp.asarray(rows)
    below = xp.clip(place.astype(int), 0, len(known) - 2)
    return (rows[below].T * (1 - place + below) + rows[below + 1].T * (place - below)).T
