"""A fit's process given its data: at new points, and at each observation given the others."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from bsjax._data.dataset import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import Either, adjoint, concrete, matmul
from bsjax._linalg.portable import library_for, namespace, on_device, on_host, setting
from bsjax._prediction import leave_one_out as checking
from bsjax._prediction.joint import draw_on_grid, grid_steps, joint_prediction
from bsjax._prediction.predict import Prediction, predict_observations
from bsjax._results.source import Question, Source


def _answered(
    function: Callable[..., Any], kernel: Kernel, question: Question, is_wide: bool
) -> Any:
    """`function(kernel, data, targets, terms)`, in float64 if `is_wide` and all is concrete."""
    inputs, dtype = (kernel, *question[:3]), question.data.dtype
    is_wide = is_wide and library_for(inputs) is np
    with setting(np, dtype) if is_wide else contextlib.nullcontext():
        inputs = on_device(on_host(inputs, is_wide), np.dtype(np.float64) if is_wide else dtype)
        return on_host(function(*inputs))


def predict(
    kernel: Kernel, question: Question, neighbours: int | None, is_wide: bool
) -> Prediction:
    """With the mean added back, and a last axis of channels."""

    def residual(kernel: Kernel, data: Observations, targets: Array, terms: Any) -> Prediction:
        return predict_observations(kernel, data, targets, neighbours, terms)

    mean, variance = _answered(residual, kernel, question, is_wide)
    with setting(jnp, question.data.dtype):
        return on_device(Prediction(mean + question.level, variance), question.data.dtype)


def covariance(kernel: Kernel, question: Question, is_wide: bool) -> Inexact[Array, "t*M t*M"]:
    """Between the errors of `predict`."""
    return on_device(_answered(joint_prediction, kernel, question, is_wide)[1], question.data.dtype)


def draw(
    key: PRNGKeyArray, kernel: Kernel, question: Question, is_wide: bool
) -> Inexact[Array, "t M"]:
    """With the mean added back."""
    data, _, terms, level = on_device(question, question.data.dtype)
    steps = grid_steps(data, question.targets)
    if steps is not None:
        return level + draw_on_grid(key, kernel, data, steps, terms)

    def with_root(*inputs: Any) -> tuple[Array, Array]:
        mean, matrix = joint_prediction(*inputs)
        return mean, _root(matrix, inputs[0], inputs[1].channels) if len(mean) else matrix

    mean, root = on_device(_answered(with_root, kernel, question, is_wide), data.dtype)
    normal = jax.random.normal(key, mean.shape, mean.dtype)
    return level + (mean + matmul(root, normal)).reshape(level.shape)


@functools.partial(jax.jit, static_argnums=2)
def _root(matrix: Inexact[Array, "N N"], kernel: Kernel, channels: int) -> Inexact[Array, "N N"]:
    """Of a covariance that may be singular, with each channel rounded in its own units."""
    scale = jnp.sqrt(
        jnp.tile(jnp.diag(jnp.atleast_2d(kernel.variance)).real, len(matrix) // channels)
    )
    scale = jnp.where(scale > 0, scale, 1).astype(matrix.real.dtype)
    variances, directions = jnp.linalg.eigh(matrix / scale[:, None] / scale[None])
    roots = directions * jnp.sqrt(jnp.maximum(variances, 0))[None]
    # The symmetric root does not depend on the signs that eigenvectors happen to get.
    return scale[:, None] * matmul(roots, adjoint(directions))


def leave_one_out(
    kernel: Kernel, source: Source, noise: Float[Array, "..."], is_wide: bool
) -> tuple[Inexact[Either, "*shape M"], Float[Either, "*shape M"]]:
    """The mean and variance of each observation given the others, for a fit with this `noise`."""
    source = source.gathered()
    data = source.data
    mean, terms, noise = on_host(source.mean, widened=True), source.terms(), on_host(noise)
    estimated = terms[:, :0] if mean.covariance is None else terms
    errors, variances = checking.leave_one_out(kernel, data, estimated)
    xp, (values, _, known) = namespace(errors), on_host(data).rows()
    with setting(jnp, data.dtype):
        means = mean.level + terms @ mean.coefficients + values - errors
        if source.sites is not None:  # a site's values leave together, and each has all the noise
            sites = on_host(source.sites)
            means = means[sites]
            variances = (variances - known + noise)[sites]
            known = noise + 0 * known
    outliers = None if source.outliers is None else concrete(source.outliers)
    if xp is np and outliers is not None:  # these were left out of the fit already
        outliers = outliers.reshape(data.records, -1, data.channels)
        rows = np.arange(len(means)).reshape(outliers.shape[:2])
        locations = np.asarray(on_host(data, widened=True).locations())
        for number in np.flatnonzero(outliers.any((1, 2))).tolist():
            own = rows[number, outliers[number].any(1)]
            targets = locations[own] + source.start(number)
            is_own = outliers.reshape(means.shape)[own]
            question = source.question(number, targets, mean.covariates[own])
            found = predict(kernel, question, None, is_wide)
            means[own] = np.where(is_own, found.mean, means[own])
            variances[own] = np.where(is_own, found.variance + known[own], variances[own])
    return means.reshape(data.values.shape), variances.reshape(data.values.shape)
