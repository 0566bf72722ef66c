"""A spline's Fourier transform on a regular grid of lags, as a matrix product.

Once 2πh|τ| is large for an interval, its transform is Σ_p τ^−p Σ_j W_pj exp(2πiκ_jτ): the jumps
of the spline's derivatives at its knots. With the grid folded into rows and columns, each
exponential is a row factor times a column factor, and the sum over knots is a product. The lags
near zero, and intervals as narrow as a sharp line's, would cancel, and take the direct transform.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from bsjax._linalg.arrays import any_in_batch, einsum, matmul
from bsjax._splines.special import cos_sin, exact_turns, phasor, taylor_reach
from bsjax._splines.transform import Pieces, add_transform, real_transform

_SMALLEST_PATCH = 256
_LAGS_PER_PATCH_LAG = 1024


@functools.cache
def _hankel_terms(degree: int) -> np.ndarray:
    """H such that j_l(x) = Σ_p (H[l, p] exp(ix) + conjugate) / x^(p + 1)."""
    terms = np.zeros((degree + 1, degree + 1), complex)
    for order, p in zip(*np.tril_indices(degree + 1), strict=True):
        size = math.comb(order + p, p) * math.perm(order, p) / 2 ** (p + 1)
        terms[order, p] = size * [1, 1j, -1, -1j][(p - order - 1) % 4]
    return terms


def _knot_weights(
    pieces: Pieces, is_wide: Bool[Array, "J"], threshold: Float[Array, ""]
) -> Complex[Array, "degree+2 C K"]:
    """W of the wide and the empty intervals, for the powers 0 … degree + 1 of threshold / τ."""
    lower, upper, weights = pieces
    degree = weights.shape[1] - 1
    is_empty = upper == lower
    inverse = jnp.where(is_wide, 1 / (math.pi * jnp.where(is_wide, upper - lower, 1)), 0)
    powers = jnp.stack([(inverse / threshold) ** (p + 1) for p in range(degree + 1)])[:, None]
    hankel = _hankel_terms(degree).astype(weights.dtype)
    at_upper = einsum("jlc,lp->pcj", weights, hankel) * powers
    at_lower = einsum("jlc,lp->pcj", weights, hankel.conj()) * powers
    # An empty interval has no mass, but it gains some as its knots part.
    opening = jnp.where(is_empty[None], weights[:, 0].T, 0)[None]
    return jnp.pad(at_upper, [(1, 0), (0, 0), (1, 0)]) + jnp.pad(
        jnp.concatenate([opening, at_lower]), [(0, 0), (0, 0), (0, 1)]
    )


class _Folded(NamedTuple):
    """A grid of lags as blocks of rows and columns, with the knots' exponentials along each.

    A lag is middle ± away, where `middle` runs along its block's middle row. With a = 2πκ·middle
    and b = 2πκ·away, Re(W e^(ia) e^(±ib)) = cos b Re(W e^(ia)) ∓ sin b Im(W e^(ia)), so the two
    halves of a block share their products.
    """

    blocks: Complex[Array, "blocks K"]
    away: Float[Array, "2 half K"]  # cos b and sin b
    across: Float[Array, "2 K columns"]
    start: Float[Array, ""]
    spacing: Float[Array, ""]

    @classmethod
    def of(cls, knots: Float[Array, "K"], count: int, start: Array, spacing: Array) -> "_Folded":
        shares = min(jax.device_count(), count // _SMALLEST_PATCH)  # a block for each device
        least = math.isqrt(count // shares)
        pairs = 2 * shares
        columns = next((c for c in range(least, 2 * least) if count % (pairs * c) == 0), least)
        half = -(-count // (pairs * columns))
        middles = (2 * half * np.arange(shares) + half - 0.5) * columns
        index = np.r_[(np.arange(half) + 0.5) * columns, :columns]

        def turns(index: Any) -> Array:
            """Short lags are differences of long ones here, so the phases must be exact."""
            return exact_turns(knots[None], index.astype(spacing.dtype)[:, None], spacing)

        away, across = jnp.split(jnp.stack(cos_sin(turns(index))), [half], 1)
        blocks = phasor(turns(middles) + exact_turns(knots, start)[None])
        return cls(blocks, away, jnp.swapaxes(across, 1, 2), start, spacing)

    def waves(self, weights: Complex[Array, "C K"]) -> Float[Array, "C blocks rows columns"]:
        """Re Σ_j W_j exp(2πiκ_jτ)."""
        turned = self.blocks[:, :, None] * weights.T[None]
        turned = jnp.stack([turned, -1j * turned])[..., None]
        cos, sin = self.across[:, None, None, :, None]
        rights = turned.real * cos - turned.imag * sin
        # The blocks stay an axis of their own, along which devices can share the work.
        lefts = jnp.broadcast_to(self.away[:, None], (2, len(self.blocks), *self.away.shape[1:]))
        products = matmul(lefts, rights.reshape(*rights.shape[:3], -1))
        even, odd = jnp.moveaxis(products.reshape(*lefts.shape[:3], *rights.shape[3:]), 3, 1)
        half = self.away.shape[1]
        rows = np.r_[half - 1 : -1 : -1, :half]
        signs = np.repeat([1, -1], half).astype(cos.dtype)
        return even[:, :, rows] + signs[None, None, :, None] * odd[:, :, rows]

    def ratios(self, threshold: Float[Array, ""]) -> Float[Array, "1 blocks rows columns"]:
        """threshold / τ, or anything finite near zero."""
        rows = 2 * self.away.shape[1]
        columns = self.across.shape[2]
        dtype = self.spacing.dtype
        firsts = columns * jnp.arange(len(self.blocks) * rows, dtype=dtype).reshape(1, -1, rows, 1)
        steps = jnp.arange(columns, dtype=dtype)[None, None, None]
        tau = (self.start + self.spacing * firsts) + self.spacing * steps
        return threshold / jnp.where(jnp.abs(tau) < threshold / 2, threshold, tau)


def grid_transform(
    pieces: Pieces, count: int, spacing: Float[Array, ""], start: Float[Array, ""]
) -> Float[Array, "C count"]:
    """`real_transform` at the lags `start + spacing · index`."""
    grid = (start, spacing)
    patch = max(_SMALLEST_PATCH, count // _LAGS_PER_PATCH_LAG)
    if count < 4 * patch:
        return real_transform(pieces, jnp.arange(count, dtype=spacing.dtype), grid)

    # The patch lies round lag zero, and the threshold is the shortest lag outside it.
    first, step, widths = jax.lax.stop_gradient((start, spacing, pieces.upper - pieces.lower))
    before = jnp.clip(jnp.round(jnp.nan_to_num(-first / step) - patch / 2), 0, count - patch)
    outside = jnp.stack([before - 1, before + patch])
    is_lag = (outside >= 0) & (outside < count)
    threshold = jnp.abs(first + step * outside).min(where=is_lag, initial=jnp.inf)
    degree = pieces.weights.shape[1] - 1
    is_wide = math.pi * widths * threshold >= taylor_reach(degree)
    threshold = jnp.where(threshold > 0, threshold, 1)

    folded = _Folded.of(jnp.append(pieces.lower, pieces.upper[-1]), count, start, spacing)
    weights = _knot_weights(pieces, is_wide, threshold)
    values = folded.waves(weights[-1]) * folded.ratios(threshold) ** (degree + 1)

    @jax.checkpoint
    def rest() -> Array:
        """Lower derivatives jump only at repeated knots, and next to a narrow interval."""

        @jax.checkpoint
        def horner(total: Array, weights: Array) -> tuple[Array, None]:
            return total * folded.ratios(threshold) + folded.waves(weights), None

        total = jax.lax.scan(horner, jnp.zeros_like(values), weights[:-1], reverse=True)[0]
        flat = total.reshape(len(total), -1)
        is_narrow = ~is_wide & (widths != 0)
        return add_transform(flat, pieces, is_narrow, grid).reshape(total.shape)

    values = jax.lax.cond(any_in_batch(~is_wide.all()), lambda: values + rest(), lambda: values)
    index = before.astype(jnp.int32) + jnp.arange(patch, dtype=jnp.int32)
    # A scatter: to update a slice, the compiler would gather a sharded grid on each device.
    values = values.at[:, *jnp.unravel_index(index, values.shape[1:])].set(
        real_transform(pieces, index.astype(spacing.dtype), grid),
        indices_are_sorted=True,
        unique_indices=True,
        mode="promise_in_bounds",
    )
    return values.reshape(len(values), -1)[:, :count]
