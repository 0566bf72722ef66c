"""Sine, cosine and spherical Bessel functions as polynomials.

XLA vectorises polynomials on a CPU, which it does not do for `jnp.sin` in float64.
Angles are in turns (cycles), so range reduction is one exact subtraction.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import chebyshev, polynomial

from bsjax._linalg.arrays import Either, in_required_modes, namespace

# Taylor series start with at least this many powers, which is ample for float64. `_economise` then
# shortens them.
_TAYLOR_TERMS = 32


def _economise(taylor: Sequence[float], reach: float, eps: float) -> tuple[float, ...]:
    """Shorten the power series with the coefficients `taylor`, by Chebyshev economisation.

    The result differs from the full series by at most about `eps` on [0, reach].
    """
    # u = reach · t² for t in [−1, 1] makes it an even series in t.
    scale = reach ** np.arange(len(taylor))
    in_t = np.kron(np.array(taylor) * scale, [1, 0])[:-1]
    tail = chebyshev.poly2cheb(in_t)
    length = int(np.sum(np.cumsum(np.abs(tail[::-1])) > eps / 2))
    tail[:length] = 0.0
    shortened = polynomial.polysub(in_t, chebyshev.cheb2poly(tail))[:length:2]
    return (taylor[0], *map(float, (shortened / scale[: len(shortened)])[1:]))


@functools.cache
def _half_angle_series(offset: int, eps: float) -> tuple[float, ...]:
    """Return the coefficients, in r², of cos(πr) for `offset` 0 or sin(πr) / r for `offset` 1.

    The polynomial is accurate to about `eps` for |r| ≤ ½.
    """
    powers = range(offset, _TAYLOR_TERMS, 2)
    taylor = [(-1) ** (p // 2) * math.pi**p / math.factorial(p) for p in powers]
    return _economise(taylor, 0.25, eps)


@functools.cache
def _bessel_series(order: int, reach: float, eps: float) -> tuple[float, ...]:
    """Return the coefficients, in x², of the spherical Bessel function j_order(x) / x^order.

    The polynomial has a relative accuracy of about `eps` for |x| ≤ reach.
    """
    taylor = [1 / math.prod(range(1, 2 * order + 2, 2))]
    for p in range(1, _TAYLOR_TERMS // 2 + order):
        taylor.append(-taylor[-1] / (2 * p * (2 * p + 2 * order + 1)))
    return _economise(taylor, reach**2, eps * taylor[0])


def _horner(series: Sequence[float], x: Float[Either, "*shape"]) -> Float[Either, "*shape"]:
    """Evaluate the polynomial with the coefficients `series`, lowest power first, at `x`."""
    if namespace(x) is np:  # `lax`, below, would turn it into a JAX array
        return polynomial.polyval(x, series)
    *lower, highest = np.array(series, x.dtype)
    total = jax.lax.full_like(x, highest)
    for coefficient in reversed(lower):  # lax traces several times faster than operators do
        total = jax.lax.add(jax.lax.mul(total, x), coefficient)
    return total


def _split_product(a: Array, b: Array) -> tuple[Array, Array]:
    """Split a · b into the exact product of their leading digits, and a small remainder."""
    kind = jnp.finfo(jnp.result_type(a, b))
    high_a, high_b = (
        jax.lax.reduce_precision(jax.lax.stop_gradient(x), kind.nexp, (kind.nmant - 1) // 2)
        for x in (a, b)
    )
    return high_a * high_b, high_a * (b - high_b) + (a - high_a) * b


def exact_turns(
    frequency: Float[Array, "*#shape"], time: Float[Array, "*#shape"], unit: Array | None = None
) -> Float[Array, "*shape"]:
    """Return the phase frequency · time in turns (cycles), with most whole turns removed exactly.

    If `unit` is given, `time` counts steps of that length. The plain product would lose the
    fractional part, which is all that matters, to rounding.
    """
    if unit is not None:
        most, rest = _split_product(frequency, unit)
        return exact_turns(most, time) + rest * time
    most, rest = _split_product(frequency, time)
    return (most - jnp.round(most)) + rest


def phase_in_turns(
    frequency: Float[Array, "*#shape"], time: Float[Array, "*#shape"], unit: Array | None = None
) -> Float[Array, "*shape"]:
    """Return the phase frequency · time in turns (cycles), up to a whole number of turns.

    If `unit` is given, `time` counts steps of that length. Float64 takes the plain product. Float32
    removes whole turns exactly, because a narrow spectral peak stays coherent for thousands of
    cycles, and rounding errors in its phase would make its ACF indefinite.
    """
    if jnp.result_type(frequency, time) == np.float32:
        return exact_turns(frequency, time, unit)
    return (frequency if unit is None else frequency * unit) * time


@jax.custom_jvp
@jax.jit
def cos_sin(
    turns: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Return cos(2π turns) and sin(2π turns)."""
    eps = float(jnp.finfo(turns.dtype).eps)
    fraction = turns - jax.lax.round(turns, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    square = fraction * fraction
    half_cos = _horner(_half_angle_series(0, eps), square)
    half_sin = _horner(_half_angle_series(1, eps), square) * fraction
    return 1 - 2 * half_sin * half_sin, 2 * half_sin * half_cos


@cos_sin.defjvp
@in_required_modes
def _cos_sin_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_sin(*primals)
    radians = 2 * math.pi * tangents[0]
    return (cos, sin), (-sin * radians, cos * radians)


def phasor(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """Return the complex exponential exp(2πi turns)."""
    return jax.lax.complex(*cos_sin(turns))


def bessel_series_limit(degree: int) -> float:
    """Return the |x| below which the spherical Bessel functions j_0 … j_degree use power series.

    Above it they use their closed forms in sin x and cos x. Cancellation magnifies rounding errors
    by (2l − 1)!! / x^(l+1) in the closed form of j_l, and by sinh(x) / x in the series. The limit
    balances the two in the Fourier transform of a B-spline of this degree.
    """
    return max(1.0, degree / 2.5)


def bessel_series(order: int, degree: int, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Evaluate the spherical Bessel function j_order(x) by its power series, for small x.

    `degree`, the highest order that the caller needs, sets the range: the result is accurate for
    |x| up to `bessel_series_limit(degree)`.
    """
    series = _bessel_series(order, bessel_series_limit(degree), float(jnp.finfo(x.dtype).eps))
    return x**order * _horner(series, x * x)


def bessel_from_cos_sin(x: Any, cos: Any, sin: Any, degree: int) -> list[Any]:
    """Return the spherical Bessel functions j_0(x) … j_degree(x), given cos x and sin x."""
    xp = namespace(x)
    is_small = xp.abs(x) < bessel_series_limit(degree)
    inverse = 1 / xp.where(is_small, 1, x)
    previous = cos * inverse  # j_{−1}
    current = sin * inverse  # j_0
    values = []
    for order in range(degree + 1):
        values.append(xp.where(is_small, bessel_series(order, degree, x), current))
        previous, current = current, (2 * order + 1) * inverse * current - previous
    return values


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@functools.partial(jax.jit, static_argnums=1)
def spherical_bessel(turns: Float[Array, "*shape"], degree: int) -> list[Float[Array, "*shape"]]:
    """Return the spherical Bessel functions j_0(x) … j_degree(x) at x = 2π turns."""
    cos, sin = cos_sin(turns)
    return bessel_from_cos_sin(2 * math.pi * turns, cos, sin, degree)


@spherical_bessel.defjvp
@in_required_modes
def _spherical_bessel_jvp(
    degree: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[list[Array], list[Array]]:
    # (2l + 1) j_l' = l j_{l−1} − (l + 1) j_{l+1} has no branch, so every order is exact.
    j = spherical_bessel(primals[0], degree + 1)
    radians = 2 * math.pi * tangents[0]
    slopes = [(n * j[n - 1] - (n + 1) * j[n + 1]) / (2 * n + 1) for n in range(degree + 1)]
    return j[:-1], [slope * radians for slope in slopes]
