"""Checking points, grid shapes and per-axis values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bsjax._arguments import numeric, whole_number
from bsjax._linalg.arrays import Either, concrete, is_concrete, with_precision
from bsjax._linalg.compensated import Compensated


def read_shape(shape: Any, ndim: int) -> tuple[int, ...]:
    """A grid's shape, with one size for each axis."""
    sizes = tuple(whole_number("shape", n, 1) for n in (shape if np.ndim(shape) else [shape]))
    if len(sizes) != ndim:
        raise ValueError(
            f"shape must have one size for each of the kernel's {ndim} axes, and none for "
            f"channels, but it is {sizes}."
        )
    return sizes


def per_axis(name: str, value: Any, ndim: int, dtype: np.dtype) -> Float[Array, "ndim"]:
    """A finite scalar or vector, as a vector of this length."""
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
    """Give one-dimensional lags or frequencies the last axis that the others have."""
    return points[..., None] if ndim == 1 else points


def grid_indices(shape: tuple[int, ...], dtype: Any, xp: Any = np) -> Float[Either, "n D"]:
    """A grid's points, counted in its steps."""
    return xp.indices(shape, dtype).reshape(len(shape), -1).T


def flip(array: Any, axes: tuple[int, ...]) -> Any:
    """`array` turned round on these axes, still concrete if it was."""
    host = concrete(array)
    return jnp.flip(array, axes) if host is None else np.flip(host, axes)


def read_points(
    name: str, x: Any, ndim: int | None = None, is_empty: Bool[np.ndarray, "n"] | None = None
) -> Any:
    """Points as an (n, D) array: float64 on the host if they are concrete.

    A row that `is_empty` of values needs no point. If it has none, it takes another row's.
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
    is_placed = np.isfinite(host).all(1)
    if is_empty is not None and is_empty.shape == is_placed.shape:
        host = np.where((is_empty & ~is_placed)[:, None], host[is_placed.argmax()], host)
    if not np.all(np.isfinite(host)):
        raise ValueError(f"{name} must be finite; drop the points that are NaN or infinite.")
    return host.astype(np.float64)


def origin_of(points: Any) -> Any:
    """A point to measure the others from before they are rounded to the working precision.

    Covariances depend on differences alone, and float32 cannot hold epoch seconds.
    """
    if len(points) and is_concrete(points):
        return np.sort(points, axis=0)[len(points) // 2]
    if len(points) and points.dtype.kind in "iu" and points.dtype.itemsize >= 4:
        return points[len(points) // 2] // 256 * 256  # float32 holds this exactly for 32 bits
    return np.zeros(points.shape[1])  # traced floats are rounded already


def _split(values: Any, dtype: np.dtype) -> tuple[Array, Array]:
    """A part that the working precision holds exactly, and the rest."""
    if is_concrete(values):
        rest = values - values.astype(dtype)
    elif values.dtype.kind in "iu" and values.dtype.itemsize >= 4:
        rest = values % 256
    else:
        rest = jnp.zeros_like(values)
    return with_precision(values - rest, dtype), with_precision(rest, dtype)


def differences(points: Any, origin: Any, dtype: np.dtype) -> Float[Either, "n D"]:
    """`points − origin`: in float64 on the host if both are concrete, else at this precision."""
    if is_concrete(points, origin):
        return points - origin
    if is_concrete(origin) and not origin.any():
        return with_precision(points, dtype)
    most, rest = _split(points, dtype)
    origin_most, origin_rest = _split(origin[None], dtype)
    # Without the barrier the compiler adds the origin's two parts together again.
    return jax.lax.optimization_barrier(most - origin_most) + (rest - origin_rest)


def places_from(origin: Compensated, points: Any, dtype: np.dtype) -> Compensated:
    """`points` measured from an origin, on the host if both are concrete."""
    if is_concrete(points):
        return Compensated(points).measured_from(origin, dtype)
    parts = _split(points, dtype) if points.dtype.kind in "iu" else [with_precision(points, dtype)]
    return Compensated(*parts).measured_from(origin, dtype)


def read_point_pair(
    x1: Any, x2: Any, ndim: int, dtype: np.dtype
) -> tuple[Compensated, Compensated | None]:
    """Two sets of points on the device, measured from one origin."""
    first = read_points("x1", x1, ndim)
    origin = Compensated.split(origin_of(first), dtype)
    rows = places_from(origin, first, dtype).on_device(dtype)
    if x2 is None:
        return rows, None
    return rows, places_from(origin, read_points("x2", x2, ndim), dtype).on_device(dtype)
