"""B-spline values, by the Cox–de Boor recursion."""

import functools

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from bsjax._arguments import numeric
from bsjax._devices import pointwise
from bsjax._limits import check_dense
from bsjax._linalg.arrays import Either, in_required_modes, namespace, precision_of, with_precision
from bsjax._splines.knots import check_degree, check_knots

# A frequency within this many rounding errors of an end knot counts as lying on it. That covers the
# few operations by which a caller computes a Nyquist frequency.
_END_ROUNDINGS = 4


def values_on_interval(
    knots: Float[Array, "K"],
    degree: int,
    interval: Int[Array, "*#shape"] | np.ndarray,
    offset: Float[Array, "*shape"],
) -> Float[Array, "*shape degree+1"]:
    """Evaluate the B-splines that are non-zero on a knot interval, at `knots[interval] + offset`.

    Those are the B-splines numbered `interval − degree … interval`. Only differences of nearby
    knots enter, so tightly clustered knots lose no precision.
    """
    xp = namespace(knots, interval, offset)
    steps = np.arange(-degree, degree + 1).reshape((1,) * interval.ndim + (-1,))
    nearby = xp.clip(interval[..., None] + steps, 0, len(knots) - 1)
    local = knots[nearby] - knots[interval][..., None]
    values = xp.ones_like(offset)[..., None]
    for level in range(1, degree + 1):
        start = local[..., degree - level + 1 : degree + 1]
        end = local[..., degree + 1 :]
        span = end[..., :level] - start
        # Where knots coincide the ratio is 0/0. These constants replace it, so that a B-spline's
        # integral has the right derivative with respect to its knots on an empty interval too.
        limit = (np.arange(1, level + 1) / (level + 1)).astype(knots.dtype)
        ratio = (offset[..., None] - start) / xp.where(span == 0, 1, span)
        ratio = xp.where(span == 0, limit, ratio)
        zero = xp.zeros_like(values[..., :1])
        rising = ratio * values
        falling = (1 - ratio) * values
        values = xp.concatenate([falling, zero], -1) + xp.concatenate([zero, rising], -1)
    return values


def pad_coefficients(
    coefficients: Inexact[Array, "m *rest"], degree: int
) -> Inexact[Array, "m+2*degree *rest"]:
    """Pad B-spline coefficients with `degree` rows of zeros at each end.

    Rows `j … j + degree` of the result belong to the B-splines that are non-zero on knot interval
    `j`.
    """
    return namespace(coefficients).pad(
        coefficients, [(degree, degree)] + [(0, 0)] * (coefficients.ndim - 1)
    )


def _nonzero_values(
    omega: Float[Array, "*shape"], knots: Float[Array, "K"], degree: int
) -> tuple[Int[Array, "*shape"], Float[Array, "*shape degree+1"]]:
    """Return each frequency's knot interval, and the values of the B-splines non-zero on it.

    The interval is given by its index. The values have an added last axis of length `degree` + 1.
    """
    # Intervals are closed on the left, and the last one on the right too, as in SciPy.
    xp = namespace(omega, knots)
    last = xp.sum(knots < knots[-1]) - 1
    interval = xp.clip(xp.searchsorted(knots, omega, side="right") - 1, 0, last)
    is_outside = (omega < knots[0]) | (omega > knots[-1])
    offset = xp.where(is_outside, 0, omega - knots[interval])
    values = values_on_interval(knots, degree, interval, offset)
    values = xp.where(is_outside[..., None], 0, values)
    is_nan = xp.isnan(omega + knots.sum())[..., None]
    return interval, values * xp.where(is_nan, knots.dtype.type(np.nan), knots.dtype.type(1))


def widened_ends(
    knots: Float[Either, "K"], dtype: np.dtype
) -> tuple[Float[Either, ""], Float[Either, ""]]:
    """Return the first and last knots, each moved outward by a few rounding errors of `dtype`."""
    slack = _END_ROUNDINGS * float(np.finfo(dtype).eps)
    return knots[0] - slack * abs(knots[0]), knots[-1] + slack * abs(knots[-1])


def snap_to_end_knots(
    omega: Float[Either, "n"], knots: Float[Either, "K"], dtype: np.dtype
) -> Float[Either, "n"]:
    """Snap frequencies that lie a few rounding errors outside the knots to the first or last knot.

    A spline may jump to zero at its ends, and two ways of computing the Nyquist frequency seldom
    round to the same number.
    """
    xp = namespace(omega, knots)
    lowest, highest = widened_ends(knots, dtype)
    omega = xp.where((lowest <= omega) & (omega < knots[0]), knots[0], omega)
    return xp.where((knots[-1] < omega) & (omega <= highest), knots[-1], omega)


def portable_basis_values(
    omega: Float[Array, "*shape"], knots: Float[Array, "K"], degree: int
) -> Float[Array, "*shape m"]:
    """Evaluate every B-spline at every frequency, in NumPy or in JAX as the arguments are."""
    xp = namespace(omega, knots)
    interval, values = _nonzero_values(omega, knots, degree)
    position = xp.arange(degree, len(knots) - 1).reshape((1,) * omega.ndim + (-1,))
    position = position - interval[..., None]
    # Multiplying by zero carries a NaN to the B-splines that vanish at this frequency too.
    result = xp.broadcast_to(0 * values[..., :1], position.shape)
    for r in range(degree + 1):
        result = xp.where(position == r, values[..., r, None], result)
    return result


basis_values = jax.jit(portable_basis_values, static_argnums=2)


def spline_values(
    omega: Float[Array, "n"],
    knots: Float[Array, "K"],
    degree: int,
    coefficients: Inexact[Array, "m C"],
) -> Inexact[Array, "n C"]:
    """Evaluate the spline Σ c_i B_i(ω) for each column c of `coefficients`.

    The matrix of all B-splines at all frequencies is never formed.
    """
    interval, values = _nonzero_values(omega, knots, degree)
    padded = pad_coefficients(coefficients, degree)
    padded = namespace(padded, interval).asarray(padded)
    first, *others = (values[:, r, None] * padded[interval + r] for r in range(degree + 1))
    return sum(others, first)


@functools.partial(jax.jit, static_argnums=2)
def _sharded_values(omega: Array, knots: Array, degree: int) -> Array:
    """Evaluate every B-spline at every frequency, keeping the sharding of `omega` over devices."""
    return pointwise(basis_values, omega, knots, degree, axes=omega.ndim)


@in_required_modes
def bspline_basis(omega: ArrayLike, knots: ArrayLike, degree: int) -> Float[Array, "*shape m"]:
    """Evaluate all `m = len(knots) − degree − 1` B-splines at the frequencies `omega`.

    Args:
        omega: Frequencies, of any shape.
        knots: A non-decreasing vector. Knots may repeat.
        degree: The polynomial degree; static under `jit`.

    Example:
        >>> values = bsjax.bspline_basis(0.125, [0.0, 0.1, 0.2, 0.3], 1)
        >>> [round(float(value), 2) for value in values]
        [0.75, 0.25]
    """
    degree = check_degree(degree)
    dtype = precision_of(omega, knots)
    frequencies = with_precision(numeric("omega", omega), dtype)
    knots = check_knots(knots, degree, dtype)
    check_dense(frequencies.size, len(knots) - degree - 1, "Take the frequencies in parts.")
    return _sharded_values(frequencies, knots, degree)
