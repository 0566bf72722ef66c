"""The process's conditional mean and variance at new points."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._arguments import whole_number
from bsjax._data.observations import Observations
from bsjax._data.targets import read_targets
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import read_for_kernel, require_finite
from bsjax._likelihoods.choose import (
    DEFAULT_NEIGHBOURS,
    is_large_field,
    is_long_series,
    prediction_neighbours,
)
from bsjax._likelihoods.vecchia.base import gather_rows
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES, local_covariances
from bsjax._limits import MAX_NEIGHBOUR_ENTRIES, MAX_NEIGHBOUR_PAIRS, check_dense, check_neighbours
from bsjax._linalg.arrays import (
    MaybeNone,
    diagonal,
    map_for_platform,
    namespace,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.dense import krige, observed_covariance
from bsjax._linalg.neighbours import nearest_neighbours
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._prediction.field import FieldSolved
from bsjax._prediction.quantity import Quantity
from bsjax._prediction.solved import Columns, DenseSolved, Explained, SeriesSolved, Solved

# It is given a key and a function, and may return what that function gave before.
Memo = Callable[[Hashable, Callable[[], Solved]], Solved]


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

    at_data: Inexact[Array, "n M p"] | MaybeNone  # zero where missing
    at_targets: Inexact[Array, "t M p"]
    covariance: Inexact[Array, "p p"]


@compiled
def _columns(values: Inexact[Array, "*shape M"], terms: Inexact[Array, "n M p"] | None) -> Columns:
    column = values.reshape(-1, values.shape[-1], 1)
    return column if terms is None else jnp.concatenate([column, terms], -1)


@compiled
def _from_neighbours(
    kernel: Kernel,
    quantity: Quantity,
    data: Observations,
    columns: Columns,
    targets: Compensated,
    members: Int[Array, "t k"],
) -> Explained:
    spectrum = kernel._spectrum(data.dtype)
    size = data.channels

    def predict(chunk: tuple[Compensated, Array]) -> Explained:
        targets, members = chunk
        points = data.places()[members]
        values, observed, noise = gather_rows(data, columns, members)
        cross = quantity.cross(data.dtype).acf(points - targets[:, None])
        cross = jnp.where(observed[..., None], cross.reshape(len(targets), -1, size), 0)
        covariance = observed_covariance(local_covariances(spectrum, points), noise, observed)
        return krige(covariance, cross, values)

    count = CHUNK_ENTRIES // (members.shape[1] * size) ** 2
    return map_for_platform(predict, (targets, members), count)


def _prediction(quantity: Quantity, found: Explained, terms: MeanTerms | None) -> Prediction:
    """On the host if it is concrete, so that no number of targets compiles it again."""
    dtype = found[1].dtype
    prior = _prior_variances(quantity, dtype)
    prior, (means, explained), terms = on_host(
        (prior, found, terms and terms._replace(at_data=None))
    )
    xp = namespace(prior, means, terms)
    with setting(jnp, dtype):
        # At a noiseless observation the difference is zero, and rounding may take it below.
        variance = xp.maximum(prior - explained, 0)
        if terms is not None:  # an error in β shows in as much of its term as is not predicted
            missed = terms.at_targets - means[..., 1:]
            variance = variance + (missed @ terms.covariance * missed.conj()).real.sum(-1)
    return Prediction(means[..., 0], variance)


@compiled
def _prior_variances(quantity: Quantity, dtype: np.dtype) -> Float[Array, "M"]:
    return diagonal(quantity.own(dtype).variance())


def _nearest(
    data: Observations, targets: Compensated, neighbours: int | None
) -> Int[Array, "t k"] | None:
    """The points that each target is conditioned on, or None for all."""
    usual = prediction_neighbours(data, len(targets))
    neighbours = usual if neighbours is None else neighbours
    if neighbours is None:
        return None
    points = math.prod(data.shape)
    count = min(whole_number("neighbours", neighbours, 1), points)
    if count == points:
        check_dense(data.values.size, data.values.size, "Use fewer neighbours.")
        return None
    usual = usual or DEFAULT_NEIGHBOURS
    check_neighbours(count, lambda k: (k * data.channels) ** 2, MAX_NEIGHBOUR_ENTRIES, usual)
    check_neighbours(count, lambda k: k * len(targets), MAX_NEIGHBOUR_PAIRS, usual)
    with jax.ensure_compile_time_eval():  # concrete data keep their tree under jit
        is_used = data.observed.any(-1).ravel()
        locations = data.searched_locations()
    return nearest_neighbours(targets.total, locations, is_used, count, data.dtype)


def predict_residuals(
    kernel: Kernel,
    quantity: Quantity,
    data: Observations,
    targets: Compensated,
    terms: MeanTerms | None = None,
    *,
    neighbours: int | None,
    memo: Memo | None = None,
) -> Prediction:
    """At targets measured from the data's origin, with a last axis of channels, on the host."""
    if len(targets) == 0:
        shape = (0, data.channels)
        return Prediction._make(np.zeros(shape, own) for own in (data.values.dtype, data.dtype))
    columns = _columns(data.values, None if terms is None else terms.at_data)
    is_field = neighbours is None and is_large_field(data)
    members = None if is_field else _nearest(data, targets, neighbours)
    if members is None:
        kind = FieldSolved if is_field else SeriesSolved if is_long_series(data) else DenseSolved
        solve = functools.partial(kind.of, kernel, data, columns)
        parts = (solve() if memo is None else memo(kind, solve)).at(quantity, data, targets)
    else:
        parts = _from_neighbours(kernel, quantity, data, columns, targets, members)
    prediction = _prediction(quantity, parts, terms)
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
    component: Kernel | None = None,
    derivative: int | tuple[int, ...] = 0,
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
            scales, which can only be too large. Other data use the nearest 256 values; in space,
            more than 512 targets get fewer, down to 24 points for each axis. With neighbours,
            the variance is the exact mean squared error of the returned mean.
        component: A part of the kernel, such as one of its `parts` or a `band`, to predict alone.
        derivative: The order of the derivative to predict; for a field, one for each axis.
    """
    data = read_for_kernel(kernel, y, spacing, x, noise)
    targets = read_targets(data, x_new).on_device(data.dtype)
    quantity = Quantity.of(kernel, component, derivative)
    result = predict_residuals(
        kernel, quantity, data.without_frame(), targets, neighbours=neighbours
    )
    result = result if kernel.channels else jax.tree.map(lambda part: part[:, 0], result)
    return on_device(result, data.dtype)
