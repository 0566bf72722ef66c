"""Reading points, grid shapes and per-axis arguments, and measuring points from an origin."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bsjax._arguments import numeric, whole_number
from bsjax._linalg.arrays import Either, concrete, is_concrete, with_precision
from bsjax._linalg.compensated import Compensated


def read_shape(shape: Any, ndim: int) -> tuple[int, ...]:
    """Read the `shape` argument as a tuple of `ndim` positive sizes."""
    sizes = tuple(whole_number("shape", n, 1) for n in (shape if np.ndim(shape) else [shape]))
    if len(sizes) != ndim:
        raise ValueError(
            f"shape must have one size for each of the kernel's {ndim} axes, and none for "
            f"channels, but it is {sizes}."
        )
    return sizes


def per_axis(name: str, value: Any, ndim: int, dtype: np.dtype) -> Float[Array, "ndim"]:
    """Read a finite scalar or vector argument as a vector with an entry for each of `ndim` axes."""
    array = numeric(name, value)
    if array.shape not in {(), (ndim,)}:
        raise ValueError(
            f"{name} must be a scalar or have {ndim} entries, but its shape is {array.shape}."
        )
    host = concrete(array)
    if host is None:
        return jnp.broadcast_to(with_precision(array, dtype), (ndim,))
    if not np.all(np.isfinite(host)):
        raise ValueError(f"{name} must be finite, but it is {host}.")
    return with_precision(np.broadcast_to(host, (ndim,)), dtype)


def with_axis(points: Float[Array, "..."], ndim: int) -> Float[Array, "... ndim"]:
    """Give lags or frequencies a last axis of length `ndim`, which they lack when `ndim` is 1."""
    return points[..., None] if ndim == 1 else points


def grid_indices(shape: tuple[int, ...], dtype: Any, xp: Any = np) -> Float[Either, "n D"]:
    """Return the indices of all points of a grid of this shape, as an (n, D) array in C order."""
    return xp.indices(shape, dtype).reshape(len(shape), -1).T


def flip(array: Any, axes: tuple[int, ...]) -> Any:
    """Reverse an array along these axes, in NumPy if it is concrete so that it stays concrete."""
    host = concrete(array)
    return jnp.flip(array, axes) if host is None else np.flip(host, axes)


def read_points(
    name: str, x: Any, ndim: int | None = None, is_empty: Bool[np.ndarray, "n"] | None = None
) -> Any:
    """Read the numeric points `x` as an (n, D) array, in float64 on the host if they are concrete.

    `is_empty` marks the rows at which the data are all missing. Such a row may have NaN
    coordinates, which are replaced by those of another row.
    """
    array = numeric(name, x)
    if array.ndim == 0 or (array.ndim == 1 and ndim in {None, 1}):
        array = array.reshape(-1, 1)
    if array.ndim != 2 or ndim not in {None, array.shape[1]}:
        wanted = "(n,) or (n, D)" if ndim is None else "(n,)" if ndim == 1 else f"(n, {ndim})"
        message = f"{name} must have shape {wanted}, but its shape is {array.shape}."
        if ndim == 1 and array.ndim == 2 and name == "x":
            message += (
                " The kernel has 1 axis. Points in a plane or in space need a TensorProductKernel, "
                "or a product of kernels by bsjax.outer."
            )
        raise ValueError(message)
    host = concrete(array)
    if host is None:
        return array
    is_finite = np.isfinite(host).all(1)
    if is_empty is not None and is_empty.shape == is_finite.shape:
        host = np.where((is_empty & ~is_finite)[:, None], host[is_finite.argmax()], host)
    if not np.all(np.isfinite(host)):
        raise ValueError(f"{name} must be finite; drop the points that are NaN or infinite.")
    return host.astype(np.float64)


def origin_of(points: Any) -> Any:
    """Choose an origin to subtract from the points before they are rounded to lower precision.

    Covariances depend only on differences, which float32 holds better than large coordinates such
    as seconds since 1970. The origin is the median on each axis of concrete points, near the middle
    point of traced 32- or 64-bit integers, and otherwise zero.
    """
    if len(points) and is_concrete(points):
        return np.sort(points, axis=0)[len(points) // 2]
    if len(points) and points.dtype.kind in "iu" and points.dtype.itemsize >= 4:
        return points[len(points) // 2] // 256 * 256  # exact in float32, for a 32-bit integer
    return np.zeros(points.shape[1])  # traced floats are rounded already


def _split(values: Any, dtype: np.dtype) -> tuple[Array, Array]:
    """Split values into a leading part that `dtype` holds exactly, and the remainder."""
    if is_concrete(values):
        rest = values - values.astype(dtype)
    elif values.dtype.kind in "iu" and values.dtype.itemsize >= 4:
        rest = values % 256
    else:
        rest = jnp.zeros_like(values)
    return with_precision(values - rest, dtype), with_precision(rest, dtype)


def differences(points: Any, origin: Any, dtype: np.dtype) -> Float[Either, "n D"]:
    """Return `points − origin`: in float64 on the host if both are concrete, else in `dtype`."""
    if is_concrete(points, origin):
        return points - origin
    if is_concrete(origin) and not origin.any():
        return with_precision(points, dtype)
    leading, rest = _split(points, dtype)
    origin_leading, origin_rest = _split(origin[None], dtype)
    # Without the barrier, XLA would add the origin's two parts together and lose their digits.
    return jax.lax.optimization_barrier(leading - origin_leading) + (rest - origin_rest)


def points_from_origin(origin: Compensated, points: Any, dtype: np.dtype) -> Compensated:
    """Return `points − origin` as a `Compensated`: rounded values plus their rounding remainders.

    The result is on the host if both are concrete.
    """
    if is_concrete(points):
        return Compensated(points).measured_from(origin, dtype)
    parts = _split(points, dtype) if points.dtype.kind in "iu" else [with_precision(points, dtype)]
    return Compensated(*parts).measured_from(origin, dtype)


def read_point_pair(
    x1: Any, x2: Any, ndim: int, dtype: np.dtype
) -> tuple[Compensated, Compensated | None]:
    """Read `x1` and `x2` as points on the device, both measured from one origin.

    Returns the two arrays of points, without that origin. The second is None if `x2` is None.
    """
    points = read_points("x1", x1, ndim)
    origin = Compensated.split(origin_of(points), dtype)
    first = points_from_origin(origin, points, dtype).on_device(dtype)
    if x2 is None:
        return first, None
    return first, points_from_origin(origin, read_points("x2", x2, ndim), dtype).on_device(dtype)
