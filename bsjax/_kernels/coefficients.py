"""Positive semi-definite coefficients, stored as unconstrained real numbers.

A coefficient is C = U diag(d) Uᴴ, with a unit lower triangular U and the pivots d, so U √d is its
Cholesky factor. One real M × M array holds it: log d on the diagonal, Re U below and Im Uᵀ above. A
scalar is the case M = 1. A channel whose variance is zero is called silent.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._limits import LOG_RANGE, smallest_pivot
from bsjax._linalg.arrays import Either, adjoint, concrete, diagonal, diagonal_matrix, nan_unless
from bsjax._linalg.hermitian import identity_like, multiply
from bsjax._linalg.lapack import eigh

# Rounding may push a singular matrix's lowest eigenvalue below zero. Scaled to a unit diagonal, an
# M × M matrix still counts as semi-definite down to −_ROUNDING_SLACK · M · eps.
_ROUNDING_SLACK = 64
# `call_padded` pads to at least this many numbers, so that all small bases share one program.
_FEWEST_ENTRIES = 2**10


def _clip(values: Float[Array, "*shape"], low: float, high: float) -> Float[Array, "*shape"]:
    """Clip `values` to [low, high], with a derivative of exactly one at both ends.

    The derivative of `jnp.clip` is halved at the ends, and is a product that can overflow.
    """
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def encode_positive(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Encode non-negative numbers as unconstrained ones, by their logarithm.

    Outside `LOG_RANGE` the logarithm continues as its tangent line, so zero has a finite code.
    """
    floor, ceiling = map(math.exp, LOG_RANGE[values.dtype.name])
    nearest = _clip(values, floor, ceiling)
    excess = jnp.where(nearest == values, 0, values - nearest)
    return jnp.log(nearest) + excess / jax.lax.stop_gradient(nearest)


def decode_positive(code: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Map any real numbers to non-negative ones, inverting `encode_positive`.

    This is the exponential within `LOG_RANGE`, and the absolute value of its tangent line outside.
    """
    nearest = _clip(code, *LOG_RANGE[code.dtype.name])
    line = 1 + jnp.where(nearest == code, 0, code - nearest)
    return jnp.exp(nearest) * jnp.where(line < 0, -line, line)


def pack(
    diagonals: Float[Array, "*batch M"], lower: Inexact[Array, "*batch M M"]
) -> Float[Array, "*batch M M"]:
    """Pack a real diagonal and a complex strict lower triangle into one real matrix.

    The triangle's real parts go below the diagonal, and its imaginary parts, transposed, above.
    """
    strict = jnp.tril(lower, -1)
    return diagonal_matrix(diagonals) + strict.real + jnp.swapaxes(strict.imag, -1, -2)


def strict_lower(packed: Float[Array, "*batch M M"], is_complex: bool) -> Inexact[Array, "..."]:
    """Unpack the real or complex strict lower triangle that `pack` stored in a real matrix."""
    real = jnp.tril(packed, -1)
    if not is_complex or packed.shape[-1] == 1:
        return real
    return jax.lax.complex(real, jnp.tril(jnp.swapaxes(packed, -1, -2), -1))


def _factorise(
    matrices: Inexact[Array, "*batch M M"], is_silent: Bool[Array, "*batch M"]
) -> tuple[Inexact[Array, "*batch M M"], Float[Array, "*batch M"]]:
    """Factorise Hermitian matrices as U diag(d) Uᴴ, where U is unit lower triangular (LDL).

    Returns the strict lower triangle of U, and d. `is_silent` marks the channels of zero variance,
    whose columns are zero. Such a column is copied instead of being divided by its zero pivot, so
    that it keeps its derivative.
    """
    size = matrices.shape[-1]
    rows = jnp.arange(size).reshape((1,) * (matrices.ndim - 2) + (size, 1))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, lower = state
        skip = jax.lax.dynamic_slice_in_dim(is_silent, k, 1, -1)[..., None]
        row = jax.lax.dynamic_slice_in_dim(rest, k, 1, -2)
        pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, -1).real
        column = jnp.where(rows > k, adjoint(row) / jnp.where(skip, 1, pivot), 0)
        return (
            rest - jnp.where(skip, 0, column) * row,
            jnp.where(jnp.swapaxes(rows, -1, -2) == k, column, lower),
        )

    start = (matrices, jnp.zeros_like(matrices))
    rest, lower = jax.lax.fori_loop(0, size - 1, eliminate, start, unroll=size <= 3)
    return lower, diagonal(rest)


@jax.jit
def encode(matrices: Inexact[Array, "*batch M M"]) -> Float[Array, "*batch M M"]:
    """Encode positive semi-definite matrices as the unconstrained real ones that a kernel stores.

    For a matrix U diag(d) Uᴴ with U unit lower triangular, the result holds log d (continued
    linearly at extreme values) and the entries of U. A matrix that is not positive semi-definite
    gives NaN. `decode` is the inverse.
    """
    size = matrices.shape[-1]
    variances = diagonal(matrices)
    if size == 1:
        return encode_positive(nan_unless(variances >= 0, variances))[..., None]
    eps = float(jnp.finfo(matrices.dtype).eps)
    is_silent = variances == 0
    scale = jnp.sqrt(
        jax.lax.stop_gradient(jnp.where(is_silent, smallest_pivot(matrices.dtype), variances))
    )
    scaled = matrices / scale[..., None] / scale[..., None, :]
    hermitian = (scaled + adjoint(scaled)) / 2
    lowest = eigh(jax.lax.stop_gradient(hermitian))[0][..., :1]
    slack = _ROUNDING_SLACK * size * eps
    is_valid = (lowest >= -slack) & (jnp.abs(scaled - hermitian).max(-1) <= np.sqrt(eps))
    # Elimination is stable on a singular matrix once its diagonal is rounded up.
    round_up = jnp.maximum(2 * size * eps - lowest, 0)
    padding = diagonal_matrix(jnp.where(is_silent, 0, round_up))
    lower, pivots = _factorise(hermitian + padding, is_silent)
    pivots = pivots - jnp.where(is_silent, jax.lax.stop_gradient(pivots), 0)
    pivots = nan_unless(is_valid & (pivots >= 0), pivots) * scale**2
    return pack(encode_positive(pivots), lower * scale[..., None] / scale[..., None, :])


def decode(packed: Float[Array, "*batch M M"], is_complex: bool) -> Inexact[Array, "*batch M M"]:
    """Map unconstrained real matrices to positive semi-definite ones, inverting `encode`."""
    pivots = decode_positive(diagonal(packed))
    if packed.shape[-1] == 1:
        return pivots[..., None]
    strict = strict_lower(packed, is_complex)
    is_silent = (pivots == 0)[..., None, :]
    fixed = jax.lax.stop_gradient(strict)
    unit = identity_like(strict) + jnp.where(is_silent, fixed, strict)
    # `encode` divided the column of a zero pivot by `smallest_pivot`. The next term has the value
    # zero, and only restores that column's derivative.
    carried = jnp.where(is_silent, smallest_pivot(packed.dtype) * (strict - fixed), 0)
    half = multiply(unit * pivots[..., None, :], adjoint(unit)) / 2 + carried
    return half + adjoint(half)


def scaled_codes(packed: Float[Array, "*batch M M"], factor: Float[Array, ""]) -> Array:
    """Multiply a kernel's coefficients by `factor`, in the form in which they are stored.

    `packed` and the result hold positive semi-definite matrices as unconstrained real numbers. A
    negative `factor` gives NaN.
    """
    packed = packed.astype(jnp.result_type(packed, factor))
    pivots = nan_unless(factor >= 0, factor * decode_positive(diagonal(packed)))
    is_pivot = np.broadcast_to(np.eye(packed.shape[-1], dtype=bool), packed.shape)
    return jnp.where(is_pivot, encode_positive(pivots)[..., None], packed)


def call_padded(
    function: Callable[[Either], Array], matrices: Inexact[np.ndarray, "m M M"]
) -> Inexact[Either, "m M M"]:
    """Apply a jitted `function` to a stack of `matrices`, padded to one of a few stack lengths.

    `function` must treat each matrix separately. Every fit has a different number of coefficient
    matrices, which would otherwise compile it again. The padding is dropped from the result.
    """
    count = len(matrices)
    size = max(_FEWEST_ENTRIES // matrices[0].size, 1 << (count - 1).bit_length())
    result = function(np.pad(matrices, [(0, size - count), (0, 0), (0, 0)], "edge"))
    host = concrete(result)
    return (result if host is None else host)[:count]


def check_coefficients(
    matrices: Inexact[Array, "m M M"] | np.ndarray, dtype: np.dtype, name: str = "coefficients"
) -> None:
    """Raise unless the coefficient matrices are finite, Hermitian and positive semi-definite.

    A channel whose power is non-zero but too small for `dtype` raises too. `name` is the user's
    argument, for the message. Traced matrices are not checked.
    """
    values = concrete(matrices)
    if values is None:
        return
    if not np.all(np.abs(values) <= np.finfo(dtype).max):
        raise ValueError(f"{name} must be finite in {dtype}; some are NaN or infinite.")
    size = values.shape[-1]
    variances = np.einsum("imm->im", values).real
    largest = variances.max(0)
    if np.any((largest > 0) & (largest < smallest_pivot(dtype))):
        raise ValueError(f"{name}: the values are too small to hold in {dtype}. Rescale the data.")
    if np.any(variances < 0):
        kind = "non-negative" if size == 1 else "positive semi-definite"
        raise ValueError(
            f"{name} must be {kind}, but number {np.argmax(variances.min(1) < 0)} has the "
            f"negative value {variances[variances < 0][0]:.3g}. A spectrum cannot be negative; "
            "bsjax.project finds the nearest valid one."
        )
    eps = np.finfo(dtype).eps
    scale = np.sqrt(np.where(variances == 0, 1, variances))
    scaled = values / scale[:, :, None] / scale[:, None, :]
    asymmetry = np.abs(scaled - scaled.conj().swapaxes(1, 2)).max((1, 2)) / 2
    if np.any(asymmetry > np.sqrt(eps)):
        raise ValueError(
            f"{name} must be Hermitian and positive semi-definite, but matrix "
            f"{np.argmax(asymmetry)} differs from its conjugate transpose."
        )
    lowest = np.linalg.eigvalsh((scaled + scaled.conj().swapaxes(1, 2)) / 2)[:, 0]
    lowest = np.where(np.any((variances == 0) & np.any(values != 0, -1), -1), -np.inf, lowest)
    if np.any(lowest < -_ROUNDING_SLACK * size * eps):
        raise ValueError(
            f"{name} must be positive semi-definite, but matrix {np.argmin(lowest)} has a "
            "negative eigenvalue. Shrink its off-diagonal entries, or build it as L @ L.conj().T."
        )
