"""The Fourier transform of a spline, one knot interval at a time.

On an interval with centre c and half-width h, write the spline as Σ a_l P_l((ω − c) / h) in
Legendre polynomials P_l. Its transform is exp(2πicτ) Σ w_l j_l(2πhτ), with the spherical Bessel
functions j_l and the weights w_l = 2h i^l a_l. No term is much larger than the interval's own area,
so nothing cancels at any lag.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact
from numpy.polynomial import legendre

from bsjax._arguments import numeric
from bsjax._limits import check_dense
from bsjax._linalg.arrays import (
    Either,
    any_in_batch,
    in_required_modes,
    namespace,
    precision_of,
    varying_like,
    with_precision,
)
from bsjax._linalg.portable import map_rows, on_host
from bsjax._splines.bspline import pad_coefficients, values_on_interval
from bsjax._splines.knots import check_degree, check_knots
from bsjax._splines.special import bessel_from_cos_sin, cos_sin, phase_in_turns, spherical_bessel

# Up to these numbers of lags and of terms, all intervals are transformed at once. Beyond them, a
# loop over the intervals is faster, since it keeps its arrays in the cache.
_MOST_LAGS_AT_ONCE, _MOST_TERMS_AT_ONCE = 512, 2**15


class Pieces(NamedTuple):
    """The polynomial pieces of several splines on shared intervals, ready to Fourier transform.

    Interval j runs from `lower[j]` to `upper[j]`, with the centre m and the half-width h. At lag τ
    it adds exp(2πimτ) Σ_l weights[j, l, c] j_l(2πhτ) to the transform of spline c, where j_l is the
    spherical Bessel function of order l.
    """

    lower: Float[Array, "J"]
    upper: Float[Array, "J"]
    weights: Complex[Array, "J degree+1 C"]


def _ends(knots: Float[Array, "K"], band: Any) -> tuple[Float[Array, "J"], Float[Array, "J"]]:
    """Return the lower and upper ends of each knot interval, or of its part inside `band`.

    `band` is a pair of frequencies (lower, upper), or None for the whole intervals.
    """
    if band is None:
        return knots[:-1], knots[1:]
    return jnp.clip(band[0], knots[:-1], knots[1:]), jnp.clip(band[1], knots[:-1], knots[1:])


def _basis_weights(
    knots: Float[Array, "K"], degree: int, band: Any = None
) -> Complex[Array, "J degree+1 degree+1"]:
    """Return the weights that write B-splines' Fourier transforms in spherical Bessel functions.

    A transform has one such sum for each knot interval. Entry [j, r, l] is the weight of the Bessel
    function of order l on interval j, for B-spline j − degree + r. With a `band` of frequencies
    (lower, upper), only the part of each interval inside it counts.
    """
    nodes, quadrature = legendre.leggauss(degree + 1)
    orders = np.arange(degree + 1)
    to_legendre = legendre.legvander(nodes, degree) * np.outer(quadrature, orders + 0.5)
    lower, upper = _ends(knots, band)
    widths = upper - lower
    offsets = widths[:, None] * ((nodes + 1) / 2).astype(knots.dtype)[None]
    offsets = offsets if band is None else offsets + (lower - knots[:-1])[:, None]
    values = values_on_interval(knots, degree, np.arange(len(widths))[:, None], offsets)
    amplitudes = (values[..., None] * to_legendre.astype(knots.dtype)[None, :, None]).sum(1)
    rotation = np.array([1, 1j, -1, -1j], np.complex64)[orders % 4]
    return widths[:, None, None] * amplitudes * rotation[None, None]


def spline_pieces(
    knots: Float[Array, "K"], degree: int, coefficients: Inexact[Array, "m C"]
) -> Pieces:
    """Return the polynomial pieces of the spline Σ c_i B_i, for each column c of `coefficients`."""
    rows = np.arange(len(knots) - 1)[:, None] + np.arange(degree + 1)
    by_interval = pad_coefficients(coefficients, degree)[rows]
    weights = (_basis_weights(knots, degree)[..., None] * by_interval[:, :, None]).sum(1)
    return Pieces(knots[:-1], knots[1:], weights)


def basis_pieces(knots: Float[Array, "K"], degree: int, band: Any = None) -> Pieces:
    """Return each B-spline's polynomial pieces, stacked along a leading axis.

    With a `band` (lower, upper), each B-spline is cut to its part between those frequencies.
    """
    intervals = np.arange(len(knots) - degree - 1)[:, None] + np.arange(degree + 1)
    weights = _basis_weights(knots, degree, band)[intervals, np.arange(degree, -1, -1)[None]]
    lower, upper = _ends(knots, band)
    return Pieces(lower[intervals], upper[intervals], weights[..., None])


def with_imaginary_parts(pieces: Pieces) -> Pieces:
    """Append −i times each spline, so that `real_transform` also gives the imaginary parts.

    The real part of the Fourier transform of −iS is the imaginary part of that of S.
    """
    return pieces._replace(weights=jnp.concatenate([pieces.weights, -1j * pieces.weights], -1))


def join_parts(parts: Float[Array, "2*C n"]) -> Complex[Array, "C n"]:
    """Build a complex array from rows that hold first its real and then its imaginary parts."""
    return jax.lax.complex(*jnp.split(parts, 2))


def _transform_at_once(
    pieces: Pieces, tau: Float[Array, "n"], grid: tuple[Array, Array] | None
) -> Float[Array, "C n"]:
    """Return the real part of splines' Fourier transforms, with no loop over their knot intervals.

    The lags are `tau`, or start + step · tau if `grid` is a pair (start, step).
    """
    lower, upper, weights = pieces
    centres = (lower + upper)[:, None] / 2
    tau = tau[None]
    turns = phase_in_turns(centres, tau)
    lags = tau
    if grid is not None:
        start, step = grid
        turns = phase_in_turns(centres, start) + phase_in_turns(centres, tau, step)
        lags = start + step * tau
    cos, sin = cos_sin(turns)
    bessel = spherical_bessel((upper - lower)[:, None] / 2 * lags, weights.shape[1] - 1)
    in_phase, quadrature = (
        sum(part[:, order, :, None] * j[:, None] for order, j in enumerate(bessel))
        for part in (weights.real, weights.imag)
    )
    return (cos[:, None] * in_phase - sin[:, None] * quadrature).sum(0)


def real_transform(
    pieces: Pieces,
    tau: Float[Array, "n"],
    grid: tuple[Array, Array] | None = None,
    onto: Float[Array, "C n"] | None = None,
) -> Float[Array, "C n"]:
    """Return the real part of the Fourier transform of the splines in `pieces`, at the lags `tau`.

    Memory grows with the number of lags plus that of intervals, not with their product. If `grid`
    is a pair (start, step), the lags are start + step · tau, and their phases are computed without
    rounding that sum. If `onto` is given, the result is added to it.
    """
    intervals, _, columns = pieces.weights.shape
    onto = jnp.repeat(jnp.zeros_like(tau)[None], columns, 0) if onto is None else onto
    if len(tau) <= min(_MOST_LAGS_AT_ONCE, _MOST_TERMS_AT_ONCE // (intervals * columns)):
        return onto + _transform_at_once(pieces, tau, grid)
    term = jax.checkpoint(lambda piece: _transform_at_once(piece, tau, grid))
    singly = jax.tree.map(lambda part: part[:, None], pieces)
    return jax.lax.scan(
        lambda total, piece: (total + term(piece), None), varying_like(onto, pieces, grid), singly
    )[0]


def add_transform(
    total: Float[Array, "C n"],
    pieces: Pieces,
    is_chosen: Bool[Array, "J"],
    grid: tuple[Array, Array],
) -> Float[Array, "C n"]:
    """Add to `total` the real part of the Fourier transform of the splines' chosen knot intervals.

    `is_chosen` marks those intervals of `pieces`. Column k of `total` is for the lag start + step ·
    k, where `grid` is (start, step). The time grows only with the number of chosen intervals.
    """
    group_size = pieces.weights.shape[1]  # as many intervals as one B-spline has
    (chosen,) = jnp.nonzero(
        is_chosen, size=len(is_chosen) + -len(is_chosen) % group_size, fill_value=-1
    )

    @jax.checkpoint
    def add(total: Array, chosen: Array) -> tuple[Array, None]:
        @jax.checkpoint
        def added() -> Array:
            lower, upper, weights = (part[chosen] for part in pieces)
            weights = jnp.where(chosen[:, None, None] < 0, 0, weights)
            index = jnp.arange(total.shape[1], dtype=total.dtype)
            return real_transform(Pieces(lower, upper, weights), index, grid, total)

        return jax.lax.cond(any_in_batch(chosen[0] >= 0), added, lambda: total), None

    return jax.lax.scan(add, varying_like(total, pieces), chosen.reshape(-1, group_size))[0]


def complex_transform(
    pieces: Pieces, tau: Float[Array, "n"], grid: tuple[Array, Array] | None = None
) -> Complex[Array, "C n"]:
    """Return the complex Fourier transform of the splines in `pieces`, at the lags `tau`.

    With `grid = (start, step)` the lags are start + step · tau.
    """
    return join_parts(real_transform(with_imaginary_parts(pieces), tau, grid))


@functools.partial(jax.jit, static_argnums=(2, 3))
def basis_transform(
    tau: Float[Array, "*shape"], knots: Float[Array, "K"], degree: int, is_even: bool = False
) -> Inexact[Array, "*shape m"]:
    """Return each B-spline's Fourier transform at every lag, or its real part if `is_even`."""
    transform = real_transform if is_even else complex_transform
    rows = jax.lax.map(
        lambda pieces: transform(pieces, tau.ravel())[0], basis_pieces(knots, degree)
    )
    return rows.T.reshape(*tau.shape, len(rows))


def portable_basis_transform(
    tau: Float[Either, "n"], knots: Float[Either, "K"], degree: int, is_even: bool = False
) -> Inexact[Either, "n m"]:
    """Return each B-spline's Fourier transform at every lag, or its real part if `is_even`.

    NumPy arguments are computed in NumPy, which compiles nothing, and JAX arguments in JAX.
    """
    if namespace(tau, knots) is jnp:  # XLA fuses one B-spline at a time; NumPy needs whole arrays
        return basis_transform(tau, knots, degree, is_even)
    weights = _basis_weights(knots, degree)
    count = len(knots) - degree - 1

    def transform(tau: np.ndarray) -> np.ndarray:
        x = np.pi * np.outer(np.diff(knots), tau)
        bessel = np.stack(bessel_from_cos_sin(x, np.cos(x), np.sin(x), degree), 1)
        waves = np.exp(1j * np.pi * np.outer(knots[:-1] + knots[1:], tau))
        terms = (weights @ bessel) * waves[:, None]
        total = np.sum([terms[j : j + count, degree - j] for j in range(degree + 1)], 0).T
        return total.real.copy() if is_even else total

    return map_rows(np, transform, tau, _MOST_TERMS_AT_ONCE // len(knots), in_threads=True)


def constant_transform(
    tau: Float[Either, "n"], knots: Float[Array, "K"], degree: int, is_even: bool
) -> Inexact[Array, "n m"]:
    """Compute the B-splines' Fourier transforms on the host, for concrete lags and knots.

    A compiled program then holds the result as a constant, and needs no code for it. With
    `is_even`, only the real parts are returned.
    """
    with np.errstate(all="ignore"):  # a failure is NaN, as in JAX
        table = portable_basis_transform(*on_host((tau, knots), np.float64), degree, is_even)
    return with_precision(table, knots.dtype)


@in_required_modes
def acf_basis(tau: ArrayLike, knots: ArrayLike, degree: int) -> Complex[Array, "*shape m"]:
    """Return the ACF of each B-spline B_i, which is ρ_i(τ) = ∫ B_i(ω) exp(2πiωτ) dω.

    The last axis of the result runs over the `m = len(knots) − degree − 1` B-splines.

    Args:
        tau: Lags, of any shape.
        knots: A non-decreasing vector. Knots may repeat.
        degree: The polynomial degree; static under `jit`.

    Example:
        >>> bsjax.acf_basis(np.arange(5.0), [0.0, 0.1, 0.2, 0.3], 1).shape
        (5, 2)
    """
    degree = check_degree(degree)
    dtype = precision_of(tau, knots)
    lags = with_precision(numeric("tau", tau), dtype)
    knots = check_knots(knots, degree, dtype)
    check_dense(lags.size, len(knots) - degree - 1, "Take the lags in parts.")
    return basis_transform(lags, knots, degree)
