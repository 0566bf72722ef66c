"""The process's conditional mean and variance at new points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact, Int

from bsjax._arrays import (
    adjoint,
    diagonal,
    einsum,
    map_chunks,
    squared_magnitude,
    whole_number,
)
from bsjax._data.observations import Observations
from bsjax._data.points import measured_from
from bsjax._data.reading import read_locations
from bsjax._devices import on_any_mesh
from bsjax._inference.door import observe_for_kernel, read_for_kernel, require_finite
from bsjax._inference.gaussian import dense_covariance, is_toeplitz, standardised_acf
from bsjax._inference.neighbours import nearest_neighbours
from bsjax._inference.vecchia.base import gather_rows
from bsjax._inference.vecchia.space import CHUNK_ENTRIES, local_covariances
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import check_dense
from bsjax._linalg.circulant import toeplitz_product
from bsjax._linalg.dense import checked_cholesky, observed_covariance
from bsjax._linalg.gaps import Gaps
from bsjax._linalg.toeplitz import ToeplitzInverse, invert

# Below this many values dense algebra is the quicker and the more stable way.
_SHORTEST_TOEPLITZ = 2_048
LARGEST_DEFAULT_DENSE = 8_192
_LARGEST_BLOCK_TOEPLITZ = 2**17  # n · M²; channels take O(n²M³) time
_DEFAULT_NEIGHBOUR_VALUES = 256

# From a chunk of targets to their means and the variances that the data explain.
_Predictor = Callable[[Any], tuple[Inexact[Array, "t M"], Float[Array, "t M"]]]


class Prediction(NamedTuple):
    """The process at new points, without measurement noise.

    Attributes:
        mean: The conditional mean, of shape (t,), or (t, M) with channels.
        variance: The conditional variance, of the same shape. Never negative.
    """

    mean: Inexact[Array, "..."]
    variance: Float[Array, "..."]


def _dense(spectrum: Spectrum, data: Observations) -> _Predictor:
    factor = checked_cholesky(dense_covariance(spectrum, data))
    white = solve_triangular(factor, data.values.ravel(), lower=True)

    def predict(targets: Array) -> tuple[Array, Array]:
        cross = jnp.where(data.observed.reshape(-1, 1), spectrum.gram(data.locations(), targets), 0)
        gains = solve_triangular(factor, cross, lower=True).reshape(len(white), len(targets), -1)
        return einsum("ntm,n->tm", jnp.conj(gains), white), squared_magnitude(gains).sum(0)

    return predict


def _toeplitz(spectrum: Spectrum, data: Observations) -> _Predictor:
    spacing = data.spacing
    assert spacing is not None
    acf = spectrum.acf_grid(data.shape, spacing, jnp.zeros_like(spacing))
    acf, scale = standardised_acf(acf, data.noise)
    solver = ToeplitzInverse.from_columns(invert(jax.lax.stop_gradient(acf))[0])
    room = data.room_for_missing
    gaps = Gaps.factorise(solver, data.observed, room) if room else None

    def masked(x: Array) -> Array:
        return jnp.where(data.observed[..., None], x, 0)

    def product(x: Array) -> Array:
        return masked(toeplitz_product(acf, masked(x)))

    def inverse(_: Any, x: Array) -> Array:
        return masked(solver.solve(x if gaps is None else gaps.fill(solver, masked(x))))

    def transposed(_: Any, x: Array) -> Array:
        return jnp.conj(inverse(_, jnp.conj(x)))

    def solve(x: Array) -> tuple[Array, Array, Array]:
        x = masked(x / scale[None, :, None])
        # The loop over gaps has no reverse-mode derivative, so differentiate the equation.
        solved = jax.lax.custom_linear_solve(product, x, inverse, transposed)
        # xᴴK⁻¹x, in a form whose error is of second order.
        return x, solved, (jnp.conj(solved) * (2 * x - product(solved))).real.sum((0, 1))

    _, weights, _ = solve(data.values[..., None])

    def predict_one(target: Array) -> tuple[Array, Array]:
        cross, _, explained = solve(spectrum.acf_grid(data.shape, spacing, -target))
        return (jnp.conj(cross) * weights).sum((0, 1)), explained

    return lambda targets: jax.lax.map(jax.checkpoint(predict_one), targets)


def _local(spectrum: Spectrum, data: Observations) -> _Predictor:
    size = data.channels

    def predict(chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        targets, members = chunk
        points = jnp.concatenate([targets[:, None], data.locations()[members]], 1)
        joint = local_covariances(spectrum, points)
        values, observed, noise = gather_rows(data, members)
        factor = checked_cholesky(observed_covariance(joint[:, size:, size:], noise, observed))
        cross = jnp.where(observed[..., None], joint[:, size:, :size], 0)
        solved = solve_triangular(
            factor, jnp.concatenate([cross, values[..., None]], -1), lower=True
        )
        gains = solved[..., :size]
        return einsum("tmn,tn->tm", adjoint(gains), solved[..., size]), squared_magnitude(
            gains
        ).sum(1)

    return predict


@eqx.filter_jit
def _predict(
    kernel: Kernel,
    data: Observations,
    targets: Float[Array, "t D"],
    members: Int[Array, "t k"] | None,
) -> Prediction:
    spectrum = kernel._spectrum(data.dtype)
    if members is not None:
        size = CHUNK_ENTRIES // (members.shape[1] * data.channels) ** 2
        mean, explained = map_chunks(_local(spectrum, data), (targets, members), size)
    elif is_toeplitz(data) and data.values.size > _SHORTEST_TOEPLITZ:
        mean, explained = _toeplitz(spectrum, data)(targets)
    else:
        size = 4 * CHUNK_ENTRIES // (data.values.size * data.channels)
        mean, explained = map_chunks(_dense(spectrum, data), targets, size)
    # At a noiseless observation the difference is zero, and rounding may take it below.
    variance = jnp.maximum(diagonal(spectrum.variance())[None] - explained, 0)
    return Prediction(mean, variance)


def predict_observations(
    kernel: Kernel, data: Observations, targets: Float[Array, "t D"], neighbours: int | None
) -> Prediction:
    """The prediction with a last axis of channels, at targets measured from the data's origin."""
    if len(targets) == 0:
        shape = (0, data.channels)
        return Prediction(jnp.zeros(shape, data.values.dtype), jnp.zeros(shape, data.dtype))
    points = data.values.size // data.channels
    is_long = data.channels > 1 and data.values.size * data.channels > _LARGEST_BLOCK_TOEPLITZ
    is_quick = is_toeplitz(data) and not is_long
    if neighbours is None and not is_quick and data.values.size > LARGEST_DEFAULT_DENSE:
        neighbours = max(_DEFAULT_NEIGHBOUR_VALUES // data.channels, 32)
    members = None
    if neighbours is not None:
        count = min(whole_number("neighbours", neighbours, 1), points)
        check_dense(count * data.channels, count * data.channels, "Use fewer neighbours.")
        if count < points:
            with jax.ensure_compile_time_eval():  # concrete data keep their tree under jit
                is_used, locations = data.observed.any(-1).ravel(), data.locations()
            members = nearest_neighbours(targets, locations, is_used, count)
    prediction = _predict(kernel, data, targets, members)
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
            n·M² ≤ 131,072; and for up to 8,192 values of any kind. Beyond that it uses the nearest
            256 values. The variance is always the exact mean squared error of the returned mean.
    """
    found = read_for_kernel(kernel, y, spacing, x)
    data = observe_for_kernel(kernel, found, noise)
    targets = read_locations("x_new", x_new, kernel.ndim, found.labels.clock)
    result = predict_observations(
        kernel, data, measured_from(found.origin, targets, data.dtype), neighbours
    )
    return result if kernel.channels else jax.tree.map(lambda part: part[:, 0], result)
