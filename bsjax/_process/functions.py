"""The functions `predict` and `sample`, which do in one call what a `GaussianProcess` does."""

import math

import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from bsjax._data.aliases import Locations, Orders, Sizes, Values
from bsjax._data.mean import Mean
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import read_for_kernel
from bsjax._process.conditional import Conditional
from bsjax._process.gaussian_process import GaussianProcess
from bsjax._process.targets import Prediction


@on_any_mesh
def predict(
    kernel: Kernel,
    y: Values,
    x_new: Locations,
    *,
    spacing: Values | None = None,
    x: Locations | None = None,
    noise: Values = 0.0,
    neighbours: int | None = None,
    component: Kernel | None = None,
    derivative: Orders = 0,
) -> Prediction:
    """Return the posterior mean and variance at new points, given zero-mean data (kriging).

    Args:
        kernel: Any kernel.
        y: The data, with channels on a last axis. NaN is missing.
        x_new: The target points, of shape (t,) or (t, D). A grid's points are `index · spacing`,
            unless `y` has coordinates of its own. If the data's coordinates are times, these must
            be times too.
        spacing: The grid's step, with one entry for each axis. None means 1.
        x: The data's points, if they are not on a grid.
        noise: The variance of white measurement error in `y` (the nugget): a scalar, one for each
            channel, or one for each observation.
        neighbours: Condition each target on only this many nearest points. The variance is then the
            exact mean squared error of the returned mean. None uses all the data if there are up to
            8,192 values. It does so too for any gridded series with uniform noise and up to 4,096
            gaps, if it has one channel or length × channels² ≤ 131,072. A larger gridded field, of
            up to 2²¹ values, gets its means from all the data, and its variances from 720 near and
            far values, which can only overstate them. Other data use the nearest 256 values. In
            several dimensions, over 512 targets get fewer, down to 24 points per dimension.
        component: A summand of the kernel, such as one of `kernel.parts` or a frequency
            `kernel.band`. Only that part of the process is predicted.
        derivative: The order of the derivative to predict; for a field, one for each axis.

    Example:
        >>> kernel = bsjax.PeakKernel(0.1, 0.01, 1.0)
        >>> y = np.cos(2 * np.pi * 0.1 * np.arange(20))
        >>> mean, variance = bsjax.predict(kernel, y, [9.5, 10.0, 20.0], noise=0.1)
        >>> round(float(mean[1]), 1)
        1.0
    """
    data = read_for_kernel(kernel, y, spacing, x, noise)
    data = data.with_frame(
        mean=Mean.known(np.zeros(data.channels), math.prod(data.shape), data.ndim)
    )
    given = Conditional(kernel, data, None, False)
    targets = given._read_targets(x_new, component, derivative)
    return given._delivered(targets, *given._factorised(neighbours)._predict(targets))


@on_any_mesh
def sample(
    key: PRNGKeyArray,
    kernel: Kernel,
    shape: Sizes | None = None,
    *,
    spacing: Values | None = None,
    x: Locations | None = None,
    noise: Values = 0.0,
) -> Inexact[Array, "..."]:
    """Draw once, exactly, from the zero-mean Gaussian process with this kernel.

    For several draws, `vmap` over keys. On a grid of over 256 values whose circulant embedding is
    indefinite, the draw's derivative with respect to the kernel is NaN.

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

    Example:
        >>> kernel = bsjax.PeakKernel(0.1, 0.01, 1.0)
        >>> bsjax.sample(jax.random.key(0), kernel, 20, noise=0.1).shape
        (20,)
    """
    return GaussianProcess(kernel, shape, spacing=spacing, x=x, noise=noise).sample(key)
