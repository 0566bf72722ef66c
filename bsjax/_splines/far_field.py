"""A spline's Fourier transform on a regular grid of lags, as a matrix product.

Take a knot interval of half-width h. At lags τ where 2πh|τ| is large (the far field), its transform
is Σ_p τ^−p Σ_j W_pj exp(2πiκ_jτ). Here κ_j are the knots, and the weights W_pj come from the jumps
of the spline's derivatives at them. With the grid of lags folded into rows and columns, each
exponential is a row factor times a column factor, so the sum over knots is a matrix product.

That sum loses its digits to cancellation at lags near zero, and for intervals as narrow as a sharp
line's. Those lags and intervals take the direct transform of `transform.py`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from bsjax._linalg.arrays import any_in_batch, einsum, matmul
from bsjax._splines.special import bessel_series_limit, cos_sin, exact_turns, phasor
from bsjax._splines.transform import Pieces, add_transform, real_transform

# The patch is the run of lags around zero that takes the direct transform. A longer patch lets
# narrower intervals use the matrix product, so it grows with the grid while its cost stays small.
_SMALLEST_PATCH = 256
_LAGS_PER_PATCH_LAG = 1024


@functools.cache
def _hankel_terms(degree: int) -> np.ndarray:
    """Return the coefficients H of the closed forms of the spherical Bessel functions j_l.

    For each order l up to `degree`, j_l(x) = Σ_p (H[l, p] exp(ix) + its conjugate) / x^(p + 1).
    """
    terms = np.zeros((degree + 1, degree + 1), complex)
    for order, p in zip(*np.tril_indices(degree + 1), strict=True):
        size = math.comb(order + p, p) * math.perm(order, p) / 2 ** (p + 1)
        terms[order, p] = size * [1, 1j, -1, -1j][(p - order - 1) % 4]
    return terms


def _knot_weights(
    pieces: Pieces, is_wide: Bool[Array, "J"], threshold: Float[Array, ""]
) -> Complex[Array, "degree+2 C K"]:
    """Return weights W that write splines' Fourier transforms at long lags as sums over the knots.

    At lag τ, spline c has the transform Σ_p (threshold / τ)^p Σ_j W[p, c, j] exp(2πiκ_jτ), where
    κ_j are the knots. `threshold` is the shortest lag at which this series is used. It covers only
    the knot intervals marked `is_wide`, for which it is numerically stable, and those of zero
    width, which matter only for derivatives.
    """
    lower, upper, weights = pieces
    degree = weights.shape[1] - 1
    is_empty = upper == lower
    inverse = jnp.where(is_wide, 1 / (math.pi * jnp.where(is_wide, upper - lower, 1)), 0)
    powers = jnp.stack([(inverse / threshold) ** (p + 1) for p in range(degree + 1)])[:, None]
    hankel = _hankel_terms(degree).astype(weights.dtype)
    at_upper = einsum("jlc,lp->pcj", weights, hankel) * powers
    at_lower = einsum("jlc,lp->pcj", weights, hankel.conj()) * powers
    # An empty interval has no area, but its area has a derivative with respect to its knots.
    opening = jnp.where(is_empty[None], weights[:, 0].T, 0)[None]
    return jnp.pad(at_upper, [(1, 0), (0, 0), (1, 0)]) + jnp.pad(
        jnp.concatenate([opening, at_lower]), [(0, 0), (0, 0), (0, 1)]
    )


class _FoldedGrid(NamedTuple):
    """A regular grid of lags τ, reshaped so that Σ_j W_j exp(2πiκ_jτ) is a matrix product.

    The κ_j are a spline's knots, and the W_j are any weights. The lags are laid out in blocks of
    rows and columns, and each is written u ± v, where u lies on the middle row of its block and v
    is the distance from that row. With a = 2πκu and b = 2πκv, Re(W e^(ia) e^(±ib)) = cos b Re(W
    e^(ia)) ∓ sin b Im(W e^(ia)). So the two halves of a block share their matrix products.
    """

    blocks: Complex[Array, "blocks K"]  # e^(ia) in the first column of each block
    away: Float[Array, "2 half K"]  # cos b and sin b
    across: Float[Array, "2 K columns"]  # cosine and sine of the phase that each column adds
    start: Float[Array, ""]
    spacing: Float[Array, ""]

    @classmethod
    def of(
        cls, knots: Float[Array, "K"], count: int, start: Array, spacing: Array
    ) -> "_FoldedGrid":
        """Lay out the `count` lags τ = `start + spacing · index` in blocks of rows and columns.

        For each of the `knots` κ, exp(2πiκτ) is then a product of a block's, a row's and a column's
        factor, and these are tabulated.
        """
        block_count = min(jax.device_count(), count // _SMALLEST_PATCH)  # one per device
        square_side = math.isqrt(count // block_count)
        half_blocks = 2 * block_count
        columns = next(
            (c for c in range(square_side, 2 * square_side) if count % (half_blocks * c) == 0),
            square_side,
        )
        half = -(-count // (half_blocks * columns))
        middles = (2 * half * np.arange(block_count) + half - 0.5) * columns
        index = np.r_[(np.arange(half) + 0.5) * columns, :columns]

        def turns(index: Any) -> Array:
            """Return the phase κτ in cycles, for each knot κ and each lag τ = spacing · index.

            Whole cycles are removed exactly, because the phase at a short lag is later formed as a
            difference of phases at long ones.
            """
            return exact_turns(knots[None], index.astype(spacing.dtype)[:, None], spacing)

        away, across = jnp.split(jnp.stack(cos_sin(turns(index))), [half], 1)
        blocks = phasor(turns(middles) + exact_turns(knots, start)[None])
        return cls(blocks, away, jnp.swapaxes(across, 1, 2), start, spacing)

    def waves(self, weights: Complex[Array, "C K"]) -> Float[Array, "C blocks rows columns"]:
        """Return Re Σ_j weights[:, j] exp(2πiκ_jτ) at every lag τ, summed over the knots κ_j."""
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
        """Return threshold / τ at each lag τ, for the long-lag series of a spline's transform.

        `threshold` is the shortest lag at which that series is used. Lags under half of it get 1,
        only to keep the result finite.
        """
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
    """Return the real part of splines' Fourier transforms at `count` lags, start + spacing · index.

    A short grid is summed one knot interval at a time. A long one gets the same result faster, by
    writing the transform at lags far from zero as a series in 1 / lag, summed by matrix products.
    """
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
    is_wide = math.pi * widths * threshold >= bessel_series_limit(degree)
    threshold = jnp.where(threshold > 0, threshold, 1)

    folded = _FoldedGrid.of(jnp.append(pieces.lower, pieces.upper[-1]), count, start, spacing)
    weights = _knot_weights(pieces, is_wide, threshold)
    values = folded.waves(weights[-1]) * folded.ratios(threshold) ** (degree + 1)

    @jax.checkpoint
    def remaining_terms() -> Array:
        """Return a spline's Fourier transform at long lags τ, less its term in τ^−(degree + 1).

        That is the direct transform of the knot intervals that are too narrow for a series in 1 /
        τ, plus the series' lower powers. These come from jumps in the spline's lower derivatives,
        which occur only at repeated knots and at the edges of the omitted narrow intervals.
        """

        @jax.checkpoint
        def horner(total: Array, weights: Array) -> tuple[Array, None]:
            return total * folded.ratios(threshold) + folded.waves(weights), None

        total = jax.lax.scan(horner, jnp.zeros_like(values), weights[:-1], reverse=True)[0]
        flat = total.reshape(len(total), -1)
        is_narrow = ~is_wide & (widths != 0)
        return add_transform(flat, pieces, is_narrow, grid).reshape(total.shape)

    values = jax.lax.cond(
        any_in_batch(~is_wide.all()), lambda: values + remaining_terms(), lambda: values
    )
    index = before.astype(jnp.int32) + jnp.arange(patch, dtype=jnp.int32)
    # Write the patch by a scatter. Updating a slice would gather a sharded grid on each device.
    values = values.at[:, *jnp.unravel_index(index, values.shape[1:])].set(
        real_transform(pieces, index.astype(spacing.dtype), grid),
        indices_are_sorted=True,
        unique_indices=True,
        mode="promise_in_bounds",
    )
    return values.reshape(len(values), -1)[:, :count]
