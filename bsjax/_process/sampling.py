"""Exact draws from a kernel's Gaussian process.

Given points and small grids factorise their covariance matrix. Larger grids use a circulant
embedding if that is positive semi-definite, and otherwise a sum of random waves.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact, PRNGKeyArray

from bsjax._data.domain import Domain
from bsjax._data.geometry.grid import Grid
from bsjax._kernels.kernel import Kernel
from bsjax._limits import MAX_GRID_VALUES, check_dense, check_size
from bsjax._linalg import circulant
from bsjax._linalg.arrays import (
    concrete,
    in_required_modes,
    matmul,
    run_if,
)
from bsjax._linalg.boxes import pair_widths, widths_of, with_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import checked_cholesky
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.hermitian import square_root
from bsjax._process.quadrature import draw_by_quadrature

# A grid of up to this many values factorises its covariance matrix, which is cheap at that size and
# works for any spectrum. The cost grows as the cube of the size.
_MOST_DENSE_DRAW = 256


@compiled
def _at_points(key: PRNGKeyArray, kernel: Kernel, points: Compensated) -> Array:
    """Draw the zero-mean process at any points, from a square root of their covariance matrix.

    The root is the Cholesky factor, or the symmetric root if the matrix is singular.
    """
    gram = kernel._spectrum(points.rounded.dtype).gram(points, points)
    is_definite = jnp.isfinite(checked_cholesky(gram)).all()
    factor = jax.lax.cond(is_definite, checked_cholesky, square_root, gram)
    return matmul(factor, jax.random.normal(key, (len(gram),), gram.dtype))


def _from_proper(kernel: Kernel, field: Complex[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Turn a circularly symmetric complex draw into a draw of the kernel's process.

    A real kernel takes √2 times the real part. For a complex kernel the draw is unchanged.
    """
    return math.sqrt(2) * field.real if kernel.real else field


@compiled
def _by_embedding(
    key: PRNGKeyArray, kernel: Kernel, shape: tuple[int, ...], cell: Compensated
) -> tuple[Inexact[Array, "*shape M"], Bool[Array, ""]]:
    """Draw the process on a grid by circulant embedding, and say whether the draw is valid.

    It is valid if the embedding is positive semi-definite. `cell` holds the grid's spacing, and any
    widths over which each value is averaged.
    """
    spacing = cell.rounded
    halves = [fast_length(count) for count in shape]
    start = -jnp.asarray(halves, spacing.dtype) * spacing
    acf = kernel._spectrum(spacing.dtype).box_acf_grid(
        tuple(2 * n for n in halves), spacing, start, pair_widths(cell, cell)
    )
    blocks, is_valid = circulant.embed(acf)
    return _from_proper(kernel, circulant.draw(key, blocks, shape)), is_valid


@jax.custom_jvp
def _zero_with_slope(value: Array, slope: Array) -> Array:
    """Return zero, but with the derivative `slope` with respect to `value`.

    Adding it with a NaN `slope` marks a draw as not differentiable, without changing its value.
    """
    return jnp.zeros_like(value)


@_zero_with_slope.defjvp
@in_required_modes
def _zero_with_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jnp.zeros_like(primals[0]), primals[1] * tangents[0]


@compiled
def _by_quadrature(
    key: PRNGKeyArray, kernel: Kernel, shape: tuple[int, ...], cell: Compensated
) -> Inexact[Array, "*shape M"]:
    spectrum = kernel._spectrum(cell.rounded.dtype)
    field = draw_by_quadrature(key, spectrum, shape, cell.rounded, widths_of(cell))
    return _from_proper(kernel, field)


def on_grid(
    key: PRNGKeyArray, kernel: Kernel, shape: tuple[int, ...], cell: Compensated
) -> Inexact[Array, "*shape M"]:
    """Draw the process on a grid, without noise or mean.

    `cell` holds the grid's spacing, and any widths over which each value is averaged.
    """
    if math.prod(shape) * (kernel.channels or 1) <= _MOST_DENSE_DRAW:
        return _at_points(key, kernel, Grid(cell).places(shape, 1)).reshape(*shape, -1)
    field, is_valid = _by_embedding(key, kernel, shape, cell)
    verdict = concrete(is_valid)
    if verdict:
        return field
    # The quadrature is a loop of unknown length, which has no reverse-mode derivative. So its draws
    # get a derivative of NaN, while draws by a valid embedding keep theirs.
    fixed_kernel, fixed_cell = jax.lax.stop_gradient((kernel, cell))
    by_quadrature = functools.partial(_by_quadrature, key, fixed_kernel, shape, fixed_cell)
    drawn = (
        run_if(~is_valid, by_quadrature, jax.lax.stop_gradient(field))
        if verdict is None
        else by_quadrature()
    )
    total = jnp.asarray(sum(leaf.sum() for leaf in jax.tree.leaves((cell, kernel))))
    nan_slope = _zero_with_slope(total, jnp.where(is_valid, 0, jnp.nan).astype(total.dtype))
    return jnp.where(is_valid, field, drawn) + nan_slope.astype(field.dtype)


@compiled
def add_noise(key: PRNGKeyArray, field: Array, noise: Float[Array, "..."]) -> Array:
    """Add independent Gaussian noise with the variances `noise` to `field`."""
    deviations = jnp.broadcast_to(jnp.sqrt(noise), field.shape)
    return field + deviations * jax.random.normal(key, field.shape, field.dtype)


def draw_process(key: PRNGKeyArray, kernel: Kernel, domain: Domain) -> Inexact[Array, "*shape M"]:
    """Draw the process at all the locations of `domain`, without noise or mean."""
    size = math.prod(domain.values_shape)
    widths = domain.widths
    if not isinstance(domain.geometry, Grid) or (widths is not None and widths.ndim > 1):
        check_dense(size, size, "Draw on a grid, by shape=, with one width for all values.")
        points = with_widths(domain.geometry.places(domain.shape, 1), widths)
        return _at_points(key, kernel, points).reshape(domain.values_shape)
    embedded = 2**kernel.ndim * size * (kernel.channels or 1)
    what = "shape needs a periodic grid of {} values"
    check_size(what, embedded, 2 * MAX_GRID_VALUES, "Draw a smaller grid.")
    return on_grid(key, kernel, domain.shape, with_widths(domain.geometry.coordinates, widths))
