"""Making and checking knot vectors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bsjax._arguments import numeric, whole_number
from bsjax._limits import MAX_DEGREE, MAX_KNOTS, check_size
from bsjax._linalg.arrays import (
    concrete,
    in_required_modes,
    namespace,
    nan_unless,
    precision_of,
    with_precision,
)


def check_degree(degree: Any) -> int:
    """Return `degree` as an int, or raise unless it is a whole number from 0 to `MAX_DEGREE`."""
    number = whole_number("degree", degree, 0)
    if number > MAX_DEGREE:
        raise ValueError(
            f"degree is {number}, past the limit of {MAX_DEGREE}. Add knots for more detail."
        )
    return number


def check_knots(knots: Any, degree: int, dtype: np.dtype, name: str = "knots") -> Float[Array, "K"]:
    """Return `knots` as an array of `dtype`, after checking that they suit this degree.

    They must be a vector of at least degree + 2 numbers. Concrete knots that are unsorted, not
    finite or all equal raise an error, which calls them `name`. Traced knots that are unsorted
    become NaN.
    """
    knots = numeric(name, knots)
    if knots.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but its shape is {knots.shape}.")
    if len(knots) < degree + 2:
        raise ValueError(
            f"Too few {name}: degree {degree} needs at least {degree + 2}, and there are "
            f"{len(knots)}. Add knots or lower the degree."
        )
    values = concrete(knots)
    if values is None:
        array = with_precision(knots, dtype)
        return nan_unless(jnp.all(jnp.diff(array) >= 0), array)
    if not np.all(np.abs(values) <= np.finfo(dtype).max):
        raise ValueError(f"{name} must be finite in {dtype}; remove its NaN or infinite entries.")
    if np.any(values[1:] < values[:-1]):
        index = int(np.argmax(values[1:] < values[:-1]))
        raise ValueError(
            f"{name} must be sorted in increasing order, but {values[index + 1]} follows "
            f"{values[index]} at index {index + 1}. Sort them."
        )
    if values[0].astype(dtype) == values[-1].astype(dtype):
        raise ValueError(
            f"{name} are all equal in {dtype}, so they span no frequencies. Spread them out."
        )
    return with_precision(knots, dtype)


def _mirrored(breakpoints: Any, count: int) -> Any:
    """Add `count` knots past each end of `breakpoints`, by reflecting them as often as needed."""
    intervals = len(breakpoints) - 1
    laps, index = np.divmod(np.arange(-count, intervals + 1 + count) + intervals, 2 * intervals)
    index -= intervals  # in [−intervals, intervals): a negative index is a reflection
    lower = breakpoints[0]
    upper = breakpoints[-1]
    xp = namespace(breakpoints)
    picked = breakpoints[np.abs(index)]
    knots = xp.where(index < 0, 2 * lower - picked, picked) + 2 * laps.astype(picked.dtype) * (
        upper - lower
    )
    # The breakpoints themselves are kept to the last bit.
    return xp.concatenate([knots[:count], breakpoints, knots[len(knots) - count :]])


def _scalar(name: str, value: Any) -> Any:
    """Check that the argument `name` is one finite number. Return it as a float unless traced."""
    array = numeric(name, value)
    if array.ndim != 0:
        raise ValueError(f"{name} must be a scalar, but its shape is {array.shape}.")
    host = concrete(array)
    if host is not None and not np.isfinite(host):
        raise ValueError(f"{name} must be finite, but it is {host}.")
    return array if host is None else float(host)


def _require_above(name: str, value: Any, bound_name: str, bound: Any) -> Any:
    """Return `value` if it exceeds `bound`. Otherwise raise, or give NaN if either is traced.

    The error message calls the two `name` and `bound_name`.
    """
    if not (isinstance(value, float) and isinstance(bound, float)):
        return nan_unless(value > bound, value)
    if value <= bound:
        raise ValueError(f"{name} must be greater than {bound_name}, but it is {value}.")
    return value


def _fractions(n_interior: int) -> np.ndarray:
    """Return evenly spaced numbers from 0 to 1, with `n_interior` of them between the ends."""
    count = whole_number("n_interior", n_interior, 0)
    check_size("n_interior is {}", count, MAX_KNOTS, "Use fewer knots.")
    return np.linspace(0.0, 1.0, count + 2)


@in_required_modes
def uniform_knots(
    n_interior: int, degree: int, *, lower: ArrayLike = 0.0, upper: ArrayLike = 0.5
) -> Float[Array, "K"]:
    """Return evenly spaced knots for `n_interior + degree + 1` B-splines on `[lower, upper]`.

    Args:
        n_interior: The number of knots strictly between the ends.
        degree: The spline's degree. This many knots are mirrored past each end, so that
            the B-splines sum to one over the whole range.
        lower: The lowest frequency, in cycles per unit.
        upper: The highest frequency.

    Example:
        >>> [round(float(knot), 2) for knot in bsjax.uniform_knots(1, 1)]
        [-0.25, 0.0, 0.25, 0.5, 0.75]
    """
    degree = check_degree(degree)
    dtype = precision_of(lower, upper)
    low = _scalar("lower", lower)
    high = _require_above("upper", _scalar("upper", upper), "lower", low)
    fractions = _fractions(n_interior)
    return with_precision(_mirrored(low * (1 - fractions) + high * fractions, degree), dtype)


@in_required_modes
def offset_log_knots(
    n_interior: int, degree: int, *, upper: ArrayLike = 0.5, offset: ArrayLike | None = None
) -> Float[Array, "K"]:
    """Return knots evenly spaced in `log(ω + offset)` on `[0, upper]`, so finest near zero.

    Args:
        n_interior: The number of knots strictly between the ends.
        degree: The spline's degree. This many knots are mirrored past each end.
        upper: The highest frequency, in cycles per unit.
        offset: Smaller values crowd the knots toward zero. None means `upper / 5`.

    Example:
        >>> [round(float(knot), 2) for knot in bsjax.offset_log_knots(2, 0)]
        [0.0, 0.08, 0.23, 0.5]
    """
    degree = check_degree(degree)
    dtype = precision_of(upper, offset)
    high = _require_above("upper", _scalar("upper", upper), "zero", 0.0)
    shift = high / 5 if offset is None else _scalar("offset", offset)
    shift = _require_above("offset", shift, "zero", 0.0)
    xp: Any = np if isinstance(high / shift, float) else jnp
    fractions = _fractions(n_interior)
    breakpoints = shift * xp.expm1(fractions * xp.log1p(high / shift))
    breakpoints = xp.where(fractions == 1, high, breakpoints)
    return with_precision(_mirrored(breakpoints, degree), dtype)


def windows(knots: Float[Array | np.ndarray, "K"], degree: int) -> Any:
    """Return a NumPy or JAX array with a row for each B-spline, holding its degree + 2 knots."""
    return knots[np.arange(len(knots) - degree - 1)[:, None] + np.arange(degree + 2)]
