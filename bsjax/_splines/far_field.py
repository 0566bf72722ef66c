"""A spline's Fourier transform on a regular grid of lags, as a matrix product.

Once 2πh|τ| is large for every interval, the transform is Σ_p τ^−p Σ_j W_pj exp(2πiκ_jτ): the
jumps of the spline's derivatives at its knots. With the grid folded into rows and columns,
each exponential is a row factor times a column factor, and the sum over knots is a product.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from bsjax._arrays import einsum
from bsjax._splines.special import cos_sin, taylor_reach
from bsjax._splines.transform import Pieces, real_transform

# The lags near zero, where the far field would cancel, are patched by the direct transform.
_SMALLEST_PATCH = 256
_LAGS_PER_PATCH_LAG = 512


@functools.cache
def _hankel_terms(degree: int) -> np.ndarray:
    """H such that j_l(x) = Σ_p (H[l, p] exp(ix) + conjugate) / x^(p + 1)."""
    terms = np.zeros((degree + 1, degree + 1), complex)
    for order, p in zip(*np.tril_indices(degree + 1), strict=True):
        size = math.comb(order + p, p) * math.perm(order, p) / 2 ** (p + 1)
        terms[order, p] = size * [1, 1j, -1, -1j][(p - order - 1) % 4]
    return terms


def _knot_weights(pieces: Pieces, threshold: Float[Array, ""]) -> Complex[Array, "degree+2 C K"]:
    """W, for the powers 0 … degree + 1 of threshold / τ."""
    lower, upper, weights = pieces
    degree = weights.shape[1] - 1
    is_empty = upper == lower
    inverse = jnp.where(is_empty, 0, 1 / (math.pi * jnp.where(is_empty, 1, upper - lower)))
    powers = jnp.stack([(inverse / threshold) ** (p + 1) for p in range(degree + 1)])[:, None]
    hankel = _hankel_terms(degree).astype(weights.dtype)
    at_upper = einsum("jlc,lp->pcj", weights, hankel) * powers
    at_lower = einsum("jlc,lp->pcj", weights, hankel.conj()) * powers
    # An empty interval has no mass, but it gains some as its knots part.
    opening = jnp.where(is_empty[None], weights[:, 0].T, 0)[None]
    return jnp.pad(at_upper, [(1, 0), (0, 0), (1, 0)]) + jnp.pad(
        jnp.concatenate([opening, at_lower]), [(0, 0), (0, 0), (0, 1)]
    )


def grid_transform(
    pieces: Pieces, count: int, spacing: Float[Array, ""], start: Float[Array, ""]
) -> Float[Array, "C count"]:
    """`real_transform` at the lags `start + spacing · index`."""

    def lags(index: Array) -> Array:
        return start + spacing * index.astype(spacing.dtype)

    def direct(index: Array | None = None) -> Array:
        index = jnp.arange(count) if index is None else index
        return real_transform(pieces, index.astype(spacing.dtype), (start, spacing))

    patch = max(_SMALLEST_PATCH, count // _LAGS_PER_PATCH_LAG)
    if count < 4 * patch:
        return direct()

    degree = pieces.weights.shape[1] - 1
    widths = jax.lax.stop_gradient(pieces.upper - pieces.lower)
    threshold = taylor_reach(degree) / (math.pi * jnp.min(jnp.where(widths > 0, widths, jnp.inf)))
    ends = jax.lax.stop_gradient((jnp.stack([-threshold, threshold]) - start) / spacing)
    first, last = jnp.clip(jnp.floor(ends.min()), 0, count), jnp.clip(ends.max() + 2, 0, count)
    patch_start = jnp.minimum(first.astype(jnp.int32), count - patch)
    columns = next(
        (c for c in range(math.isqrt(count), 2 * math.isqrt(count)) if count % (8 * c) == 0),
        math.isqrt(count),
    )
    rows = -(-count // (8 * columns)) * 8  # so that devices can share the rows evenly

    def far(lowest_power: int) -> Array:
        knots = jnp.append(pieces.lower, pieces.upper[-1])
        row_lags = lags(jnp.arange(rows) * columns)
        column_lags = spacing * jnp.arange(columns, dtype=spacing.dtype)
        weights = _knot_weights(pieces, threshold)[lowest_power:]
        # Re(W e^(ia) e^(ib)) = Re(W e^(ia)) cos b + Re(iW e^(ia)) sin b. Listing the knots twice
        # keeps both factors in vectorised real arithmetic.
        twice = jnp.tile(knots, 2)
        weights = jnp.concatenate([weights, 1j * weights], -1)[:, :, None]
        cos, sin = (part[None, None] for part in cos_sin(jnp.outer(row_lags, twice)))
        left = weights.real * cos - weights.imag * sin
        is_cosine = (np.arange(len(twice)) < len(knots))[:, None]
        right = jnp.where(is_cosine, *cos_sin(jnp.outer(twice, column_lags)))
        tau = row_lags[:, None] + column_lags[None]
        ratio = (threshold / jnp.where(jnp.abs(tau) < threshold / 2, threshold, tau))[None]
        *lower_terms, total = einsum("pcak,kb->pcab", left, right)
        for term in reversed(lower_terms):
            total = total * ratio + term
        return (total * ratio**lowest_power).reshape(len(total), -1)[:, :count]

    def patched() -> Array:
        # With distinct knots only the highest derivative jumps, and one product is enough.
        values = jax.lax.cond(
            jnp.all(widths > 0),
            jax.checkpoint(lambda: far(degree + 1)),
            jax.checkpoint(lambda: far(0)),
        )
        index = patch_start + jnp.arange(patch, dtype=jnp.int32)
        # A scatter: to update a slice, the compiler would gather a sharded grid on each device.
        return values.at[:, index].set(
            direct(index),
            indices_are_sorted=True,
            unique_indices=True,
            mode="promise_in_bounds",
        )

    return jax.lax.cond(last - first <= patch, patched, direct)
