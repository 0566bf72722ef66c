"""The process at new points, given the data: its joint covariance, and draws."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int, PRNGKeyArray

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.checks import require_finite
from bsjax._likelihoods.choose import (
    JOINT_NEIGHBOUR_VALUES,
    LARGEST_GROWTH,
    MOST_DENSE_PREDICTION,
    MOST_JOINT_TARGETS,
    is_jointly_solved,
    is_large_field,
    is_long_series,
)
from bsjax._likelihoods.lags import grid_acf
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES, OnGrid
from bsjax._limits import check_dense
from bsjax._linalg.arrays import adjoint, concrete, einsum, map_chunks, matmul, nan_unless
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import checked_cholesky
from bsjax._linalg.hermitian import square_root
from bsjax._linalg.lapack import cholesky_solve, eigh
from bsjax._linalg.neighbours import nearest_neighbours
from bsjax._prediction.field import preconditioner
from bsjax._prediction.predict import MeanTerms
from bsjax._prediction.quantity import Quantity
from bsjax._prediction.sampling import add_noise, on_grid
from bsjax._prediction.solved import dense_covariance, series_factors
from bsjax._prediction.weights import convolved, field_weights

_ON_GRID = 1e-6  # of a step; float32 gets a few roundings instead


def _solver(spectrum: Spectrum, data: Observations) -> Callable[[Array], Array]:
    """A function from columns of shape (n, M, C) to K⁻¹ times them."""
    if is_long_series(data):
        factors = series_factors(spectrum, data)

        def solve(rows: Array) -> Array:
            padding = [(0, factors.observed.shape[-1] - len(data.values)), (0, 0), (0, 0)]
            standard = factors.standardised(jnp.pad(jnp.moveaxis(rows, 0, -1), padding))
            solved = factors.solve(standard) / factors.scale[:, None, None]
            return solved.transpose(1, 2, 0)[:, : len(data.values)]

        size = CHUNK_ENTRIES // data.values.size
        return lambda x: jnp.moveaxis(map_chunks(solve, jnp.moveaxis(x, -1, 0), size), 0, -1)
    factor = checked_cholesky(dense_covariance(spectrum, data))
    is_seen = data.observed.reshape(-1, 1)
    return lambda x: cholesky_solve(
        factor, jnp.where(is_seen, x.reshape(len(factor), -1), 0)
    ).reshape(x.shape)


@compiled
def _joint(
    kernel: Kernel,
    quantity: Quantity,
    data: Observations,
    targets: Compensated,
    terms: MeanTerms | None,
) -> tuple[Inexact[Array, "t*M"], Inexact[Array, "t*M t*M"]]:
    spectrum = kernel._spectrum(data.dtype)
    size = data.values.size
    cross = quantity.cross(data.dtype).gram(data.places(), targets)
    gains = _solver(spectrum, data)(cross.reshape(-1, data.channels, cross.shape[1]))
    weights = adjoint(gains.reshape(size, -1))
    covariance = quantity.own(data.dtype).gram(targets) - matmul(weights, cross)
    if terms is not None:  # an error in β shows in as much of its term as the data do not predict
        missed = terms.at_targets.reshape(len(weights), -1) - matmul(
            weights, terms.at_data.reshape(size, -1)
        )
        covariance += matmul(matmul(missed, terms.covariance), adjoint(missed))
    return matmul(weights, data.values.ravel()), (covariance + adjoint(covariance)) / 2


def _nearest_part(
    data: Observations, targets: Compensated, terms: MeanTerms | None
) -> tuple[Observations, MeanTerms | None]:
    """Every target's nearest point, then every target's second nearest, and so on to a limit."""
    with jax.ensure_compile_time_eval():
        points = data.as_points()
        size = JOINT_NEIGHBOUR_VALUES // data.channels
        total = len(points.values)
        count = min(max(16 * size // len(targets), 1), size)
        locations = points.searched_locations()
        listed = nearest_neighbours(
            targets.total, locations, points.observed.any(-1), count, points.dtype
        )
        ranks = jnp.where(listed < 0, count, jnp.arange(count, dtype=listed.dtype)[None])
        chosen = jnp.argsort(jax.ops.segment_min(ranks.ravel(), listed.ravel(), total))[:size]
        part = points.map_rows(lambda rows: jnp.asarray(rows)[chosen], most_missing=None)
        return part, terms and terms._replace(at_data=terms.at_data[chosen])


def joint_prediction(
    kernel: Kernel,
    quantity: Quantity,
    data: Observations,
    targets: Compensated,
    terms: MeanTerms | None,
) -> tuple[Inexact[Array, "t*M"], Inexact[Array, "t*M t*M"]]:
    """The conditional mean and covariance, with row = target · M + channel."""
    rows = len(targets) * data.channels
    if not rows:
        return jnp.zeros(0, data.values.dtype), jnp.zeros((0, 0), data.values.dtype)
    check_dense(rows, rows, "Take fewer targets, or draw at points of the data's own grid.")
    if not is_jointly_solved(data, rows):
        data, terms = _nearest_part(data, targets, terms)
    mean, covariance = _joint(kernel, quantity, data, targets, terms)
    require_finite(mean, kernel, data)
    return mean, covariance


@functools.partial(jax.jit, static_argnums=2)
def conditional_root(
    matrix: Inexact[Array, "N N"], kernel: Kernel, channels: int
) -> Inexact[Array, "N N"]:
    """Of a covariance that may be singular, with each channel rounded in its own units."""
    scale = jnp.sqrt(
        jnp.tile(jnp.diag(jnp.atleast_2d(kernel.variance)).real, len(matrix) // channels)
    )
    scale = jnp.where(scale > 0, scale, 1).astype(matrix.real.dtype)
    variances, directions = eigh(matrix / scale[:, None] / scale[None])
    roots = directions * jnp.sqrt(jnp.maximum(variances, 0))[None]
    # The symmetric root does not depend on the signs that eigenvectors happen to get.
    return scale[:, None] * matmul(roots, adjoint(directions))


def grid_steps(data: Observations, targets: Compensated) -> Int[np.ndarray, "t D"] | None:
    """The targets' places on the data's grid, if a draw of that grid is the better way to them."""
    host = concrete(targets.total)
    spacing = None if data.spacing is None else concrete(data.spacing)
    is_solved = data.values.size <= MOST_DENSE_PREDICTION or is_long_series(data)
    if host is None or spacing is None or not len(host) or not (is_solved or is_large_field(data)):
        return None
    if is_solved and len(host) * data.channels <= MOST_JOINT_TARGETS:
        return None
    steps = host.astype(float) / spacing
    whole = np.round(steps)
    tolerance = _ON_GRID + 4 * np.finfo(data.dtype).eps * np.abs(whole)
    extent = np.maximum(whole.max(0) + 1, data.shape) - np.minimum(whole.min(0), 0)
    is_near = extent.prod() <= LARGEST_GROWTH * (math.prod(data.shape) + len(host))
    return whole.astype(np.int32) if is_near and np.all(abs(steps - whole) <= tolerance) else None


@compiled
def _kriged(
    kernel: Kernel,
    data: Observations,
    vecchia: OnGrid | None,
    start: tuple[int, ...],
    shape: tuple[int, ...],
) -> Inexact[Array, "*shape M"]:
    """The conditional mean on a grid of this shape, in which the data begin at `start`."""
    spectrum = kernel._spectrum(data.dtype)
    if vecchia is None:
        weights = _solver(spectrum, data)(data.column()).reshape(data.values.shape)
    else:
        own = eqx.tree_at(lambda old: old.data, vecchia, data)
        weights, _, is_solved = field_weights(grid_acf(spectrum, data), own)
        weights = nan_unless(is_solved, weights)
    assert data.spacing is not None
    counts = tuple(whole + n - 1 for whole, n in zip(shape, data.shape, strict=True))
    first = jnp.asarray(1 - np.add(start, data.shape), data.dtype) * data.spacing
    return convolved(spectrum.acf_grid(counts, data.spacing, first), weights)


def draw_on_grid(
    key: PRNGKeyArray,
    kernel: Kernel,
    data: Observations,
    steps: Int[np.ndarray, "t D"],
    terms: MeanTerms | None,
) -> Inexact[Array, "t M"]:
    """A conditional draw by Matheron's rule: z + E[process | data − z − noise], for a free draw z.

    z includes a draw of the error in the mean's β. No matrix is formed for a large grid.
    """
    assert data.spacing is not None
    start = -np.minimum(steps.min(0), 0)
    shape = tuple((np.maximum(steps.max(0) + 1, data.shape) + start).tolist())
    field_key, noise_key, mean_key = jax.random.split(key, 3)
    free = on_grid(field_key, kernel, shape, data.spacing)
    places = tuple((steps + start).T)
    at_data = add_noise(
        noise_key, free[*map(slice, start, start + data.shape)], data.noise.variances
    )
    at_targets = free[places]
    if terms is not None:
        normal = jax.random.normal(mean_key, (len(terms.covariance),), free.dtype)
        error = matmul(square_root(terms.covariance).astype(free.dtype), normal)
        at_data += einsum("nmp,p->nm", terms.at_data.astype(free.dtype), error).reshape(
            at_data.shape
        )
        at_targets += einsum("tmp,p->tm", terms.at_targets.astype(free.dtype), error)
    rest = dataclasses.replace(data, values=jnp.where(data.observed, data.values - at_data, 0))
    vecchia = preconditioner(data) if is_large_field(data) else None
    draw = at_targets + _kriged(kernel, rest, vecchia, tuple(start.tolist()), shape)[places]
    require_finite(draw, kernel, data)
    return draw
