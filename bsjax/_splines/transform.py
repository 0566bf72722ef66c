"""The Fourier transform of a spline, one knot interval at a time.

On an interval with centre c and half-width h, write the spline as Σ a_l P_l((ω − c) / h)
in Legendre polynomials. Its transform is exp(2πicτ) Σ w_l j_l(2πhτ), with w_l = 2h i^l a_l.
No term is much larger than the interval's own mass, so nothing cancels at any lag.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact
from numpy.polynomial import legendre

from bsjax._arrays import einsum, numeric, precision_of, with_precision
from bsjax._splines.bspline import pad_coefficients, values_on_interval
from bsjax._splines.knots import check_degree, check_knots
from bsjax._splines.special import cos_sin, spherical_bessel, turns_in


class Pieces(NamedTuple):
    """C splines on J shared intervals, ready to be transformed."""

    lower: Float[Array, "J"]
    upper: Float[Array, "J"]
    weights: Complex[Array, "J degree+1 C"]


def _basis_weights(knots: Float[Array, "K"], degree: int) -> Complex[Array, "J degree+1 degree+1"]:
    """Entry [j, r, l] is w_l on interval j for B-spline j − degree + r."""
    nodes, quadrature = legendre.leggauss(degree + 1)
    orders = np.arange(degree + 1)
    to_legendre = legendre.legvander(nodes, degree) * np.outer(quadrature, orders + 0.5)
    widths = jnp.diff(knots)
    offsets = widths[:, None] * ((nodes + 1) / 2).astype(knots.dtype)[None]
    values = values_on_interval(knots, degree, np.arange(len(widths))[:, None], offsets)
    amplitudes = einsum("jqr,ql->jrl", values, to_legendre.astype(knots.dtype))
    rotation = np.array([1, 1j, -1, -1j], np.complex64)[orders % 4]
    return widths[:, None, None] * amplitudes * rotation[None, None]


def spline_pieces(
    knots: Float[Array, "K"], degree: int, coefficients: Inexact[Array, "m C"]
) -> Pieces:
    """The pieces of Σ c_i B_i, for each column of `coefficients`."""
    rows = np.arange(len(knots) - 1)[:, None] + np.arange(degree + 1)
    alive = pad_coefficients(coefficients, degree)[rows]
    weights = (_basis_weights(knots, degree)[..., None] * alive[:, :, None]).sum(1)
    return Pieces(knots[:-1], knots[1:], weights)


def basis_pieces(knots: Float[Array, "K"], degree: int) -> Pieces:
    """The pieces of each B-spline, stacked along a leading axis."""
    own = np.arange(len(knots) - degree - 1)[:, None] + np.arange(degree + 1)
    weights = _basis_weights(knots, degree)[own, np.arange(degree, -1, -1)[None]]
    return Pieces(knots[own], knots[own + 1], weights[..., None])


def with_imaginary_parts(pieces: Pieces) -> Pieces:
    """Append columns whose transform's real part is the originals' imaginary part."""
    return pieces._replace(weights=jnp.concatenate([pieces.weights, -1j * pieces.weights], -1))


def join_parts(parts: Float[Array, "2*C n"]) -> Complex[Array, "C n"]:
    """Undo `with_imaginary_parts` on a transform."""
    return jax.lax.complex(*jnp.split(parts, 2))


def real_transform(
    pieces: Pieces, tau: Float[Array, "n"], grid: tuple[Array, Array] | None = None
) -> Float[Array, "C n"]:
    """The real part of the transform, in memory that grows with lags plus intervals.

    With `grid = (start, step)` the lags are start + step · tau, and are never rounded.
    """
    degree, columns = pieces.weights.shape[1] - 1, pieces.weights.shape[2]

    @jax.checkpoint
    def term(centre: Array, half_width: Array, real: Array, imaginary: Array) -> Array:
        turns, lags = turns_in(centre, tau), tau
        if grid is not None:
            start, step = grid
            turns, lags = turns_in(centre, start) + turns_in(centre, tau, step), start + step * tau
        cos, sin = cos_sin(turns)
        bessel = spherical_bessel(half_width * lags, degree)
        in_phase = sum(real[order, :, None] * j[None] for order, j in enumerate(bessel))
        quadrature = sum(imaginary[order, :, None] * j[None] for order, j in enumerate(bessel))
        return cos[None] * in_phase - sin[None] * quadrature

    lower, upper, weights = pieces
    total, _ = jax.lax.scan(
        lambda total, piece: (total + term(*piece), None),
        jnp.repeat(jnp.zeros_like(tau)[None], columns, 0),
        ((lower + upper) / 2, (upper - lower) / 2, weights.real, weights.imag),
    )
    return total


def complex_transform(
    pieces: Pieces, tau: Float[Array, "n"], grid: tuple[Array, Array] | None = None
) -> Complex[Array, "C n"]:
    """The whole transform."""
    return join_parts(real_transform(with_imaginary_parts(pieces), tau, grid))


@functools.partial(jax.jit, static_argnums=2)
def basis_transform(
    tau: Float[Array, "*shape"], knots: Float[Array, "K"], degree: int
) -> Complex[Array, "*shape m"]:
    """The transform of every B-spline at every lag."""
    rows = jax.lax.map(
        lambda pieces: complex_transform(pieces, tau.ravel())[0], basis_pieces(knots, degree)
    )
    return rows.T.reshape(*tau.shape, len(rows))


def acf_basis(tau: ArrayLike, knots: ArrayLike, degree: int) -> Complex[Array, "*shape m"]:
    """ρ_i(τ) = ∫ B_i(ω) exp(2πiωτ) dω for the `m = len(knots) − degree − 1` B-splines.

    Args:
        tau: Lags, of any shape.
        knots: A non-decreasing vector. Knots may repeat.
        degree: The polynomial degree; static under `jit`.
    """
    degree, dtype = check_degree(degree), precision_of(tau, knots)
    lags = with_precision(numeric("tau", tau), dtype)
    return basis_transform(lags, check_knots(knots, degree, dtype), degree)
