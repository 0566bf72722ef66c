"""The exact Gaussian likelihood."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._arrays import adjoint, diagonal, diagonal_matrix, run_if
from bsjax._data.observations import Observations
from bsjax._devices import on_any_mesh
from bsjax._inference.door import observe_for_kernel, read_for_kernel, require_finite
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import MAX_MISSING, TRACED_MISSING, check_dense
from bsjax._linalg.circulant import toeplitz_product
from bsjax._linalg.dense import dense_deviance, observed_covariance
from bsjax._linalg.fourier import Fourier
from bsjax._linalg.gaps import Gaps
from bsjax._linalg.hermitian import multiply
from bsjax._linalg.toeplitz import ToeplitzInverse, invert, pair_with


def from_deviance(deviance: Float[Array, ""], data: Observations) -> Float[Array, ""]:
    """The log-likelihood, given log det K + yᴴ K⁻¹ y."""
    count = data.observed.sum().astype(data.dtype)
    if data.is_complex:
        return -deviance - count * math.log(math.pi)
    return -(deviance + count * math.log(2 * math.pi)) / 2


def is_toeplitz(data: Observations) -> bool:
    """Whether the data's covariance is block Toeplitz but for a tolerable number of gaps."""
    is_series = data.spacing is not None and data.ndim == 1 and data.has_uniform_noise
    if data.most_missing is None and data.values.size <= TRACED_MISSING // 4:
        return False  # dense algebra is as quick here, and compiles sooner
    return is_series and len(data.values) > 1 and data.room_for_missing <= MAX_MISSING


def check_size(data: Observations) -> None:
    """Refuse data for which the exact likelihood needs too large a matrix."""
    if not is_toeplitz(data):
        check_dense(
            data.values.size,
            data.values.size,
            "Use the debiased Whittle likelihood on a grid, or Vecchia's at given points.",
        )


def standardised_acf(
    acf: Inexact[Array, "n M M"], noise: Float[Array, "M"]
) -> tuple[Inexact[Array, "n M M"], Float[Array, "M"]]:
    """The ACF of the noisy channels over their standard deviations, and those."""
    acf = acf.at[0].set((acf[0] + adjoint(acf[0])) / 2 + diagonal_matrix(noise))
    scale = jnp.sqrt(jax.lax.stop_gradient(diagonal(acf[0])))
    return acf / scale[None, :, None] / scale[None, None], scale


def refined_solve(
    solver: ToeplitzInverse, acf: Array, x: Inexact[Array, "n M C"]
) -> tuple[Array, Array]:
    """T⁻¹x, and xᴴT⁻¹x for each column in a form whose error is of second order."""
    solved = solver.solve(x)
    return solved, (jnp.conj(solved) * (2 * x - toeplitz_product(acf, solved))).real.sum((0, 1))


def _toeplitz_terms(
    room: int, with_gradient: bool, acf: Array, y: Array, observed: Array
) -> tuple[Array, Array, Array]:
    """The deviance, the diagonal sums of its derivative in T, and T⁻¹y."""
    columns, log_determinant = invert(acf)
    solver, fourier = ToeplitzInverse.from_columns(columns), Fourier.for_convolving(acf)
    sums = solver.diagonal_sums()
    filled = y[..., None]
    if room:

        def with_gaps() -> tuple[Array, Array, Array]:
            gaps = Gaps.factorise(solver, observed, room)
            less = sums - gaps.diagonal_sums(solver) if with_gradient else sums
            return gaps.fill(solver, filled), log_determinant + gaps.log_determinant, less

        filled, log_determinant, sums = run_if(
            ~observed.all(), with_gaps, (filled, log_determinant, sums)
        )
    solved, quadratic = refined_solve(solver, acf, filled)
    transform = fourier.forward(solved)
    slope = fourier.backward(sums - multiply(transform, adjoint(transform)), len(acf))
    return log_determinant + quadratic[0], slope, solved[..., 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _toeplitz_deviance(
    room: int, acf: Inexact[Array, "n M M"], y: Inexact[Array, "n M"], observed: Bool[Array, "n M"]
) -> Float[Array, ""]:
    return _toeplitz_terms(room, False, acf, y, observed)[0]


@_toeplitz_deviance.defjvp
def _toeplitz_deviance_jvp(
    room: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    deviance, slope, solved = _toeplitz_terms(room, True, *primals)
    return deviance, pair_with(slope, tangents[0]) + 2 * (jnp.conj(solved) * tangents[1]).real.sum()


def toeplitz_log_likelihood(acf: Inexact[Array, "n M M"], data: Observations) -> Float[Array, ""]:
    """The log-likelihood of a series, given its ACF without the noise."""
    acf, scale = standardised_acf(acf, data.noise)
    y = data.values / scale[None]
    deviance = _toeplitz_deviance(data.room_for_missing, acf.astype(y.dtype), y, data.observed)
    counts = data.observed.sum(0).astype(data.dtype)
    return from_deviance(deviance + 2 * (counts * jnp.log(scale)).sum(), data)


def grid_acf(spectrum: Spectrum, data: Observations) -> Inexact[Array, "*lags M M"]:
    """The ACF at every lag between two points of a grid, with lag zero in the middle."""
    assert data.spacing is not None
    last = jnp.asarray(data.shape, data.dtype) - 1
    return spectrum.acf_grid(
        tuple(2 * n - 1 for n in data.shape), data.spacing, -last * data.spacing
    )


def lag_positions(shape: tuple[int, ...]) -> Int[Array, "n"]:
    """Numbers for a grid's points, whose differences count from the middle of a flat `grid_acf`."""
    lags = tuple(2 * count - 1 for count in shape)
    return jnp.ravel_multi_index(tuple(jnp.indices(shape)), lags, mode="clip").ravel()


def dense_covariance(spectrum: Spectrum | Array, data: Observations) -> Inexact[Array, "N N"]:
    """The data's covariance, with an independent unit variable for each missing value.

    It takes a spectrum, or the ACF between all pairs of points.
    """
    if not isinstance(spectrum, Spectrum):
        blocks = spectrum
    elif data.spacing is None:
        blocks = spectrum.acf(data.locations()[:, None] - data.locations()[None])
    else:  # a grid has far fewer lags than pairs
        table, flat = grid_acf(spectrum, data), lag_positions(data.shape)
        blocks = table.reshape(-1, *table.shape[-2:])[flat[:, None] - flat[None] + flat[-1]]
    gram = jnp.swapaxes(blocks, 1, 2).reshape(data.values.size, -1)
    _, observed, noise = data.rows()
    return observed_covariance(gram, noise.ravel(), observed.ravel())


def exact_log_likelihood(spectrum: Spectrum | Array, data: Observations) -> Float[Array, ""]:
    """The log-likelihood, by whichever method suits the data.

    In place of a spectrum it takes the ACF: from the first point if Toeplitz, else of all pairs.
    """
    if is_toeplitz(data):
        assert data.spacing is not None
        if isinstance(spectrum, Spectrum):
            spectrum = spectrum.acf_grid(data.shape, data.spacing, jnp.zeros_like(data.spacing))
        return toeplitz_log_likelihood(spectrum, data)
    return from_deviance(
        dense_deviance(dense_covariance(spectrum, data), data.values.ravel()), data
    )


@jax.jit
def _log_likelihood(kernel: Kernel, data: Observations) -> Float[Array, ""]:
    return exact_log_likelihood(kernel._spectrum(data.dtype), data)


@on_any_mesh
def gaussian_log_likelihood(
    kernel: Kernel, y: Any, *, spacing: Any = None, x: Any = None, noise: Any = 0.0
) -> Float[Array, ""]:
    """The exact log-likelihood of zero-mean Gaussian data, constants included.

    A series on a grid takes O(n) memory, by Toeplitz methods. Fields, given points and noise
    that differs between observations take a dense matrix. A traced series may have up to 512
    missing values; with more the result is NaN.

    Args:
        kernel: Any kernel.
        y: The data, with channels on a last axis. NaN is missing.
        spacing: The grid's step, with one entry for each axis. None means 1.
        x: The points, of shape (n,) or (n, D), for data that are not on a grid.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.
    """
    data = observe_for_kernel(kernel, read_for_kernel(kernel, y, spacing, x), noise)
    check_size(data)
    value = _log_likelihood(kernel, data)
    require_finite(value, kernel, data)
    return value
