"""Positive semi-definite coefficients, stored as unconstrained real numbers.

A coefficient is C = U diag(d) Uᴴ with U unit lower triangular, so U √d is its Cholesky factor.
One real M × M array holds it: log d on the diagonal, Re U below and Im Uᵀ above. A scalar is
the case M = 1.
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

# Rounding may leave a singular matrix this many units of rounding per row below zero.
_ROUNDING_SLACK = 64
_FEWEST_ENTRIES = 2**10  # of the padded coefficients in `at_few_sizes`


def _within(values: Float[Array, "*shape"], low: float, high: float) -> Float[Array, "*shape"]:
    """As `clip`, whose derivative is halved at the ends, and is a product that can overflow."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def encode_positive(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm, and past its range the tangent at the nearest end."""
    floor, ceiling = map(math.exp, LOG_RANGE[values.dtype.name])
    nearest = _within(values, floor, ceiling)
    excess = jnp.where(nearest == values, 0, values - nearest)
    return jnp.log(nearest) + excess / jax.lax.stop_gradient(nearest)


def decode_positive(code: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The non-negative numbers that any real ones stand for."""
    nearest = _within(code, *LOG_RANGE[code.dtype.name])
    line = 1 + jnp.where(nearest == code, 0, code - nearest)
    return jnp.exp(nearest) * jnp.where(line < 0, -line, line)


def pack(
    diagonals: Float[Array, "*batch M"], lower: Inexact[Array, "*batch M M"]
) -> Float[Array, "*batch M M"]:
    """One real array from a real diagonal and a complex strict lower triangle."""
    strict = jnp.tril(lower, -1)
    return diagonal_matrix(diagonals) + strict.real + jnp.swapaxes(strict.imag, -1, -2)


def strict_lower(packed: Float[Array, "*batch M M"], is_complex: bool) -> Inexact[Array, "..."]:
    """The strict lower triangle that `pack` stored."""
    real = jnp.tril(packed, -1)
    if not is_complex or packed.shape[-1] == 1:
        return real
    return jax.lax.complex(real, jnp.tril(jnp.swapaxes(packed, -1, -2), -1))


def _factorise(
    matrices: Inexact[Array, "*batch M M"], is_silent: Bool[Array, "*batch M"]
) -> tuple[Inexact[Array, "*batch M M"], Float[Array, "*batch M"]]:
    """U's strict lower triangle, and d.

    A silent channel's column is zero. It is copied, not divided by its zero pivot, so that it
    keeps its derivative.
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
    """The stored form of these coefficients; NaN for one that is not positive semi-definite."""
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
    """The coefficients that any real numbers stand for."""
    pivots = decode_positive(diagonal(packed))
    if packed.shape[-1] == 1:
        return pivots[..., None]
    strict = strict_lower(packed, is_complex)
    is_silent = (pivots == 0)[..., None, :]
    fixed = jax.lax.stop_gradient(strict)
    unit = identity_like(strict) + jnp.where(is_silent, fixed, strict)
    # `encode` divided a zero pivot's column by the floor. This term is zero, and carries
    # that column's derivative back.
    carried = jnp.where(is_silent, smallest_pivot(packed.dtype) * (strict - fixed), 0)
    half = multiply(unit * pivots[..., None, :], adjoint(unit)) / 2 + carried
    return half + adjoint(half)


def scaled_codes(packed: Float[Array, "*batch M M"], factor: Float[Array, ""]) -> Array:
    """The stored form of the coefficients times a factor; NaN if that is negative."""
    packed = packed.astype(jnp.result_type(packed, factor))
    pivots = nan_unless(factor >= 0, factor * decode_positive(diagonal(packed)))
    is_pivot = np.broadcast_to(np.eye(packed.shape[-1], dtype=bool), packed.shape)
    return jnp.where(is_pivot, encode_positive(pivots)[..., None], packed)


def at_few_sizes(
    coding: Callable[[Either], Array], matrices: Inexact[np.ndarray, "m M M"]
) -> Inexact[Either, "m M M"]:
    """A compiled `coding` of padded matrices: each fit has a basis of another size."""
    count = len(matrices)
    size = max(_FEWEST_ENTRIES // matrices[0].size, 1 << (count - 1).bit_length())
    coded = coding(np.pad(matrices, [(0, size - count), (0, 0), (0, 0)], "edge"))
    host = concrete(coded)
    return (coded if host is None else host)[:count]


def check_coefficients(
    matrices: Inexact[Array, "m M M"] | np.ndarray, dtype: np.dtype, name: str = "coefficients"
) -> None:
    """Raise for concrete coefficients that do not make a valid covariance."""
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
