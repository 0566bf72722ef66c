"""Exact draws from a kernel's Gaussian process."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, PRNGKeyArray

from bsjax._data.locations import read_own_points
from bsjax._data.points import grid_indices, read_point_pair, read_shape
from bsjax._data.reading_noise import read_noise
from bsjax._data.record import read_spacing
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel, check_kernel
from bsjax._likelihoods.choose import MOST_DENSE_DRAW
from bsjax._limits import MAX_GRID_VALUES, check_dense, check_grid, check_size
from bsjax._linalg import circulant
from bsjax._linalg.arrays import (
    concrete,
    in_own_modes,
    matmul,
    run_if,
    with_precision,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import checked_cholesky
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.hermitian import square_root
from bsjax._prediction.quadrature import draw_by_quadrature


@compiled
def _at_points(key: PRNGKeyArray, kernel: Kernel, points: Compensated) -> Array:
    gram = kernel._spectrum(points.rounded.dtype).gram(points, points)
    is_definite = jnp.isfinite(checked_cholesky(gram)).all()
    factor = jax.lax.cond(is_definite, checked_cholesky, square_root, gram)
    return matmul(factor, jax.random.normal(key, (len(gram),), gram.dtype))


def _from_proper(kernel: Kernel, field: Complex[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return math.sqrt(2) * field.real if kernel.real else field


@compiled
def _by_embedding(
    key: PRNGKeyArray, kernel: Kernel, shape: tuple[int, ...], spacing: Float[Array, "D"]
) -> tuple[Inexact[Array, "*shape M"], Bool[Array, ""]]:
    halves = [fast_length(count) for count in shape]
    start = -jnp.asarray(halves, spacing.dtype) * spacing
    acf = kernel._spectrum(spacing.dtype).acf_grid(tuple(2 * n for n in halves), spacing, start)
    blocks, is_valid = circulant.embed(acf)
    return _from_proper(kernel, circulant.draw(key, blocks, shape)), is_valid


@jax.custom_jvp
def _zero_with_slope(value: Array, slope: Array) -> Array:
    return jnp.zeros_like(value)


@_zero_with_slope.defjvp
@in_own_modes
def _zero_with_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jnp.zeros_like(primals[0]), primals[1] * tangents[0]


@compiled
def _by_quadrature(
    key: PRNGKeyArray, kernel: Kernel, shape: tuple[int, ...], spacing: Float[Array, "D"]
) -> Inexact[Array, "*shape M"]:
    return _from_proper(
        kernel, draw_by_quadrature(key, kernel._spectrum(spacing.dtype), shape, spacing)
    )


def on_grid(
    key: PRNGKeyArray, kernel: Kernel, shape: tuple[int, ...], spacing: Float[Array, "D"]
) -> Inexact[Array, "*shape M"]:
    """A draw without noise."""
    if math.prod(shape) * (kernel.channels or 1) <= MOST_DENSE_DRAW:
        index = grid_indices(shape, spacing.dtype)
        return _at_points(key, kernel, Compensated(index * spacing[None])).reshape(*shape, -1)
    field, is_valid = _by_embedding(key, kernel, shape, spacing)
    verdict = concrete(is_valid)
    if verdict:
        return field
    # A loop of unknown length has no reverse mode. NaN says so, and only where it is run.
    fixed_kernel, fixed_spacing = jax.lax.stop_gradient((kernel, spacing))
    other = functools.partial(_by_quadrature, key, fixed_kernel, shape, fixed_spacing)
    drawn = run_if(~is_valid, other, jax.lax.stop_gradient(field)) if verdict is None else other()
    total = sum((leaf.sum() for leaf in jax.tree.leaves(kernel)), spacing.sum())
    unknown = _zero_with_slope(total, jnp.where(is_valid, 0, jnp.nan).astype(total.dtype))
    return jnp.where(is_valid, field, drawn) + unknown.astype(field.dtype)


@compiled
def add_noise(key: PRNGKeyArray, field: Array, noise: Float[Array, "..."]) -> Array:
    """`field` plus white noise of these variances."""
    deviations = jnp.broadcast_to(jnp.sqrt(noise), field.shape)
    return field + deviations * jax.random.normal(key, field.shape, field.dtype)


@on_any_mesh
def sample(
    key: PRNGKeyArray,
    kernel: Kernel,
    shape: int | tuple[int, ...] | None = None,
    *,
    spacing: Any = None,
    x: Any = None,
    noise: Any = 0.0,
) -> Inexact[Array, "..."]:
    """One exact draw of the zero-mean Gaussian process. For several, `vmap` over keys.

    On a grid of over 256 values whose circulant embedding is indefinite, the draw's derivative
    in the kernel is NaN.

    Args:
        key: A JAX random key.
        kernel: Any kernel.
        shape: The grid's size on each axis, without channels.
        spacing: The grid's step, with one entry for each axis. None means 1.
        x: Points of shape (n,) or (n, D), in place of a grid.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.

    Returns:
        An array of shape `shape` or (n,), with a last axis for channels if the kernel has them.
    """
    check_kernel(kernel)
    if (shape is None) == (x is None) or (x is not None and spacing is not None):
        raise ValueError("Pass shape (and spacing) for a grid, or x for given points; not both.")
    dtype = kernel._precision(spacing, x, noise)
    channels = kernel.channels or 1
    signal_key, noise_key = jax.random.split(key)
    if x is None:
        sizes = read_shape(shape, kernel.ndim)
        check_grid("shape", math.prod(sizes) * channels**2, "Draw a smaller grid.")
        embedded = math.prod(2 * size for size in sizes) * channels**2
        check_size(
            "shape needs a periodic grid of {} values",
            embedded,
            2 * MAX_GRID_VALUES,
            "Draw a smaller grid.",
        )
        variances = read_noise(noise, (*sizes, channels), dtype)
        steps = with_precision(read_spacing(spacing, kernel.ndim), dtype)
        field = on_grid(signal_key, kernel, sizes, steps)
    else:
        points = read_own_points(x, kernel.ndim)[0]
        if len(points) == 0:
            raise ValueError("x is empty; there is nothing to draw.")
        check_dense(len(points) * channels, len(points) * channels, "Draw on a grid, by shape=.")
        variances = read_noise(noise, (len(points), channels), dtype)
        field = _at_points(signal_key, kernel, read_point_pair(points, None, kernel.ndim, dtype)[0])
        field = field.reshape(-1, channels)
    field = add_noise(noise_key, field, with_precision(variances, dtype))
    host = concrete(field)
    if host is not None and not np.all(np.isfinite(host)):
        raise ValueError(
            "The draw is not finite: the kernel holds NaN or infinite values, or its delays are "
            "far longer than the grid."
        )
    return field[..., 0] if kernel.channels is None else field
