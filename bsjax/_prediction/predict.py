"""The process's conditional mean and variance at new points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact, Int

from bsjax._arguments import whole_number
from bsjax._data.dataset import Dataset
from bsjax._data.targets import read_targets
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.checks import read_for_kernel, require_finite
from bsjax._likelihoods.choose import (
    is_large_field,
    is_long_series,
    prediction_neighbours,
    toeplitz_likelihood,
)
from bsjax._likelihoods.lags import grid_acf, lag_positions
from bsjax._likelihoods.vecchia.base import gather_rows
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES, local_covariances
from bsjax._limits import check_dense
from bsjax._linalg.arrays import (
    diagonal,
    einsum,
    map_chunks,
    matmul,
    squared_magnitude,
    with_precision,
)
from bsjax._linalg.dense import checked_cholesky, krige, observed_covariance
from bsjax._linalg.neighbours import nearest_neighbours
from bsjax._linalg.series import SeriesFactors
from bsjax._prediction.field import predict_field

# From a chunk of targets to their means given each column, and the variances that the data explain.
_Columns = Inexact[Array, "n M C"]
_Predictor = Callable[[Any], tuple[Inexact[Array, "t M C"], Float[Array, "t M"]]]


class Prediction(NamedTuple):
    """The process at new points, without measurement noise.

    Attributes:
        mean: The conditional mean, of shape (t,), or (t, M) with channels.
        variance: The conditional variance, of the same shape. Never negative.
    """

    mean: Inexact[Array, "..."]
    variance: Float[Array, "..."]


class MeanTerms(NamedTuple):
    """The columns X of a mean that was taken out of the data, and the covariance of its β."""

    at_data: Inexact[Array, "n M p"]  # zero where missing
    at_targets: Inexact[Array, "t M p"]
    covariance: Inexact[Array, "p p"]


def dense_factor(spectrum: Spectrum, data: Dataset) -> Inexact[Array, "N N"]:
    """K's Cholesky factor, with an independent unit variable for each missing value."""
    if data.spacing is None:
        gram = spectrum.gram(data.points)
    else:
        table = grid_acf(spectrum, data)
        places = lag_positions(data.shape)
        blocks = table.reshape(-1, *table.shape[-2:])[places[:, None] - places[None] + places[-1]]
        gram = jnp.swapaxes(blocks, 1, 2).reshape(data.values.size, -1)
    _, observed, variances = data.rows()
    return checked_cholesky(observed_covariance(gram, variances.ravel(), observed.ravel()))


def series_factors(spectrum: Spectrum, data: Dataset) -> SeriesFactors:
    """K for a long series, which it pads."""
    likelihood = toeplitz_likelihood(data)
    return likelihood.factorise(likelihood.acf(spectrum))


def _dense(spectrum: Spectrum, data: Dataset, columns: _Columns) -> _Predictor:
    factor = dense_factor(spectrum, data)
    white = solve_triangular(factor, columns.reshape(len(factor), -1), lower=True)

    def predict(targets: Array) -> tuple[Array, Array]:
        cross = jnp.where(data.observed.reshape(-1, 1), spectrum.gram(data.locations(), targets), 0)
        gains = solve_triangular(factor, cross, lower=True).reshape(len(white), len(targets), -1)
        return einsum("ntm,nc->tmc", jnp.conj(gains), white), squared_magnitude(gains).sum(0)

    return predict


def _toeplitz(spectrum: Spectrum, data: Dataset, columns: _Columns) -> _Predictor:
    factors = series_factors(spectrum, data)
    size = factors.acf.shape[-1]
    columns = jnp.pad(columns, [(0, size - len(columns)), (0, 0), (0, 0)])
    weights = factors.solve(factors.standardised(columns))

    def predict(targets: Array) -> tuple[Array, Array]:
        cross = jax.lax.map(lambda at: spectrum.acf_grid((size,), data.spacing, -at), targets)
        cross = jax.vmap(factors.standardised)(cross)
        return einsum("trmn,rcn->tmc", jnp.conj(cross), weights), jax.vmap(factors.squares)(cross)

    return predict


def _local(spectrum: Spectrum, data: Dataset, columns: _Columns) -> _Predictor:
    size = data.channels

    def predict(chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        targets, members = chunk
        points = jnp.concatenate([targets[:, None], data.locations()[members]], 1)
        joint = local_covariances(spectrum, points)
        values, observed, noise = gather_rows(data, columns, members)
        cross = jnp.where(observed[..., None], joint[:, size:, :size], 0)
        return krige(observed_covariance(joint[:, size:, size:], noise, observed), cross, values)

    return predict


@eqx.filter_jit
def _predict(
    kernel: Kernel,
    data: Dataset,
    columns: _Columns,
    targets: Float[Array, "t D"],
    members: Int[Array, "t k"] | None,
) -> tuple[Inexact[Array, "t M C"], Float[Array, "t M"]]:
    spectrum = kernel._spectrum(data.dtype)
    if members is not None:
        size = CHUNK_ENTRIES // (members.shape[1] * data.channels) ** 2
        return map_chunks(_local(spectrum, data, columns), (targets, members), size)
    if is_long_series(data):
        size = CHUNK_ENTRIES // (data.values.size * data.channels)
        return map_chunks(_toeplitz(spectrum, data, columns), targets, size)
    size = 4 * CHUNK_ENTRIES // (data.values.size * data.channels)
    return map_chunks(_dense(spectrum, data, columns), targets, size)


@jax.jit
def _prediction(
    kernel: Kernel, means: Array, explained: Array, terms: MeanTerms | None
) -> Prediction:
    prior = diagonal(kernel._spectrum(explained.dtype).variance())
    # At a noiseless observation the difference is zero, and rounding may take it below.
    variance = jnp.maximum(prior[None] - explained, 0)
    if terms is not None:  # an error in β shows in as much of its term as the data do not predict
        missed = terms.at_targets - means[..., 1:]
        variance += (matmul(missed, terms.covariance) * jnp.conj(missed)).real.sum(-1)
    return Prediction(means[..., 0], variance)


def _nearest(
    data: Dataset, targets: Float[Array, "t D"], neighbours: int | None
) -> Int[Array, "t k"] | None:
    """The points that each target is conditioned on, or None for all."""
    neighbours = prediction_neighbours(data) if neighbours is None else neighbours
    if neighbours is None:
        return None
    points = math.prod(data.shape)
    count = min(whole_number("neighbours", neighbours, 1), points)
    check_dense(count * data.channels, count * data.channels, "Use fewer neighbours.")
    if count == points:
        return None
    with jax.ensure_compile_time_eval():  # concrete data keep their tree under jit
        is_used = data.observed.any(-1).ravel()
        locations = data.locations()
    return nearest_neighbours(targets, locations, is_used, count)


def predict_residuals(
    kernel: Kernel,
    data: Dataset,
    targets: Float[Array, "t D"],
    neighbours: int | None,
    terms: MeanTerms | None = None,
) -> Prediction:
    """The prediction with a last axis of channels, at targets measured from the data's origin."""
    if len(targets) == 0:
        shape = (0, data.channels)
        return Prediction(jnp.zeros(shape, data.values.dtype), jnp.zeros(shape, data.dtype))
    columns = (
        data.column() if terms is None else jnp.concatenate([data.column(), terms.at_data], -1)
    )
    if neighbours is None and is_large_field(data):
        parts = predict_field(kernel, data, columns, targets)
    else:
        parts = _predict(kernel, data, columns, targets, _nearest(data, targets, neighbours))
    prediction = _prediction(kernel, *parts, terms)
    require_finite(prediction.mean + prediction.variance, kernel, data)
    return prediction


@on_any_mesh
def predict(
    kernel: Kernel,
    y: Any,
    x_new: Any,
    *,
    spacing: Any = None,
    x: Any = None,
    noise: Any = 0.0,
    neighbours: int | None = None,
) -> Prediction:
    """The mean and variance of the process at new points, given zero-mean data.

    Args:
        kernel: Any kernel.
        y: The data, with channels on a last axis. NaN is missing.
        x_new: The targets, of shape (t,) or (t, D). A grid's points are `index · spacing`,
            unless `y` has coordinates of its own. Data placed by times need times here too.
        spacing: The grid's step, with one entry for each axis. None means 1.
        x: The data's points, if they are not on a grid.
        noise: The variance of white measurement error in `y`: a scalar, one for each channel,
            or one for each observation.
        neighbours: Condition each target on only this many nearest points. None uses all the
            data for a gridded series with uniform noise, up to 4,096 gaps and, if it has channels,
            n·M² ≤ 131,072; and for up to 8,192 values of any kind. A larger gridded field, of up
            to 2²¹ values, gets means from all the data, and variances from 720 values at all
            scales, which can only be too large. Other data use the nearest 256 values. With
            neighbours, the variance is the exact mean squared error of the returned mean.
    """
    data = read_for_kernel(kernel, y, spacing, x, noise)
    targets = with_precision(read_targets(data, x_new), data.dtype)
    result = predict_residuals(kernel, data.bare(), targets, neighbours)
    return result if kernel.channels else jax.tree.map(lambda part: part[:, 0], result)
