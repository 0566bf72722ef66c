"""A tensor-product spline's Fourier transform at scattered lags in several dimensions.

Each lag needs every B-spline of each axis, so all that they share is found once: one sine and
cosine for each knot, and one set of Bessel functions for each interval. XLA recomputes a cheap
value in each of its users, but stores a quotient, so each shared value ends in a division.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import einsum, map_chunks
from bsjax._splines.special import bessel_series, bessel_series_limit, cos_sin, phase_in_turns
from bsjax._splines.transform import basis_pieces

_TRANSFORM_CHUNK_VALUES = 2**17  # numbers in a chunk of lags, so that it stays in a CPU's cache
_FEWEST_LAGS = 128  # in a chunk, so that a large basis still gets long vector operations

# Real and imaginary parts, kept apart because XLA vectorises real arithmetic better.
_Parts = tuple[Float[Array, "..."], Float[Array, "..."]]


def _times(left: _Parts, right: _Parts) -> _Parts:
    """Multiply two complex arrays, each given as its real and imaginary parts."""
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


def _axis_transforms(
    tau: Float[Array, "n"], knots: Float[Array, "K"], weights: Float[Array, "m degree+1 degree+1"]
) -> _Parts:
    """Return the real and imaginary parts of each B-spline's Fourier transform at the lags `tau`.

    Each has a row per B-spline. A transform is a sum of spherical Bessel functions j_l over the
    B-spline's knot intervals, and `weights[i, r, l]` multiplies j_l on interval r of B-spline i.
    The weights of odd orders l are imaginary, and are given without the factor √−1.
    """
    count, orders = weights.shape[:2]
    cos, sin = cos_sin(phase_in_turns(knots[:, None] / 2, tau[None]))
    cos, sin = (part / (cos**2 + sin**2) for part in (cos, sin))
    centre = _times((cos[1:], sin[1:]), (cos[:-1], sin[:-1]))
    half_cos, half_sin = _times((cos[1:], sin[1:]), (cos[:-1], -sin[:-1]))

    x = math.pi * jnp.diff(knots)[:, None] * tau[None]
    is_small = jnp.abs(x) < bessel_series_limit(orders - 1)
    bessel = []
    scaled = half_sin  # x j_l(x), for the spherical Bessel function of the current order l
    before = half_cos  # x j_(l−1)(x)
    for order in range(orders):
        series = bessel_series(order, orders - 1, jnp.where(is_small, x, 0))
        bessel.append(jnp.where(is_small, series, scaled) / jnp.where(is_small, 1, x))
        scaled = (2 * order + 1) * bessel[-1] - before
        before = x * bessel[-1]

    def interval(r: int) -> _Parts:
        """Return the term of each B-spline's Fourier transform from its knot interval `r`."""
        rows = slice(r, r + count)
        terms = [w[:, None] * j[rows] for w, j in zip(weights[:, r].T, bessel, strict=True)]
        zero = jnp.zeros_like(terms[0])
        return _times(
            (centre[0][rows], centre[1][rows]), (sum(terms[::2], zero), sum(terms[1::2], zero))
        )

    real, imaginary = zip(*map(interval, range(orders)), strict=True)
    return sum(real[1:], real[0]), sum(imaginary[1:], imaginary[0])


def scattered_transform(
    tau: Float[Array, "n D"],
    knots: Sequence[Float[Array, "_K"]],
    degrees: Sequence[int],
    tensor: Inexact[Array, "*basis M M"],
    is_real: bool,
) -> Inexact[Array, "n M M"]:
    """Return a tensor-product spline's Fourier transform at the lags `tau`.

    That is Σ_i tensor[i] Π_d ρ_(i_d)(τ_d), where ρ is the transform of one axis's B-spline. With
    `is_real`, only the real part is returned.
    """
    weights = [basis_pieces(*axis).weights[..., 0] for axis in zip(knots, degrees, strict=True)]
    # A Bessel function's weight is real for an even order and imaginary for an odd one, so one
    # real number holds it.
    weights = [axis_weights.real + axis_weights.imag for axis_weights in weights]
    columns = tensor.reshape(len(tensor), -1)

    def evaluate(chunk: Array) -> Array:
        first, *others = map(_axis_transforms, chunk.T, knots, weights)
        real, imaginary = (einsum("mc,mn->cn", columns.real, part) for part in first)
        if jnp.iscomplexobj(columns):
            turned = [einsum("mc,mn->cn", columns.imag, part) for part in first]
            real = real - turned[1]
            imaginary = imaginary + turned[0]
        for cos, sin in others:
            shape = len(cos), len(real) // len(cos), len(chunk)
            ones = jnp.ones(len(cos), cos.dtype)
            parts = _times(
                (real.reshape(shape), imaginary.reshape(shape)), (cos[:, None], sin[:, None])
            )
            # Sum by a product with ones: XLA's sum over a leading axis is slower than all the rest.
            real, imaginary = (einsum("m,mcn->cn", ones, part) for part in parts)
        return (real if is_real else jax.lax.complex(real, imaginary)).T

    size = max(_TRANSFORM_CHUNK_VALUES // sum(columns.shape), _FEWEST_LAGS)
    return map_chunks(evaluate, tau, size).reshape(len(tau), *tensor.shape[-2:])
