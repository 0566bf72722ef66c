"""The exact Gaussian likelihood."""

from typing import Any

from jaxtyping import Array, Float

from bsjax._arguments import whole_number
from bsjax._data.dataset import Observations
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import observe_for_kernel, read_for_kernel, require_finite
from bsjax._likelihoods.dense import Dense
from bsjax._likelihoods.solver import kernel_log_likelihood
from bsjax._likelihoods.solver_toeplitz import Toeplitz
from bsjax._limits import MAX_MISSING, TRACED_MISSING, check_dense


def is_toeplitz(data: Observations) -> bool:
    """Whether the data's covariance is block Toeplitz but for a tolerable number of gaps."""
    if data.most_missing is None and data.values.size <= TRACED_MISSING // 4:
        return False  # dense algebra is as quick here, and compiles sooner
    return data.is_stationary_series and data.room_for_missing <= MAX_MISSING


def exact_solver(data: Observations) -> Dense | Toeplitz:
    """The solver that suits the data, unless it needs too large a matrix."""
    if is_toeplitz(data):
        return Toeplitz.of(data)
    remedy = "Use the debiased Whittle likelihood on a grid, or Vecchia's at given points."
    if data.is_stationary_series:
        remedy = f"The series has over {MAX_MISSING:,} gaps. Pass gap_neighbours=128. {remedy}"
    check_dense(data.values.size, data.values.size, remedy)
    return Dense(data)


@on_any_mesh
def gaussian_log_likelihood(
    kernel: Kernel,
    y: Any,
    *,
    spacing: Any = None,
    x: Any = None,
    noise: Any = 0.0,
    gap_neighbours: int | None = None,
) -> Float[Array, ""]:
    """The exact log-likelihood of zero-mean Gaussian data, constants included.

    A series on a grid takes O(n log² n) time, and its G gaps O(G³). Fields, given points and noise
    that differs between observations take a dense matrix. A traced series may have up to 512
    missing values; with more the result is NaN.

    Args:
        kernel: Any kernel.
        y: The data, with channels on a last axis. NaN is missing.
        spacing: The grid's step, with one entry for each axis. None means 1.
        x: The points, of shape (n,) or (n, D), for data that are not on a grid.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.
        gap_neighbours: For a gridded series with many gaps. None is exact. A number, such as 128,
            conditions each gap on at least that many earlier ones in the gaps' own share of the
            determinant. All else stays exact, so sharp lines and long periods are still seen. The
            time is then linear in G, and a traced series may have any number of gaps.
    """
    data = observe_for_kernel(kernel, read_for_kernel(kernel, y, spacing, x), noise)
    if gap_neighbours is None:
        solver = exact_solver(data)
    elif data.is_stationary_series:
        solver = Toeplitz.of(data, whole_number("gap_neighbours", gap_neighbours, 1))
    else:
        raise ValueError(
            "gap_neighbours is for a series on a grid, with one noise variance for each channel. "
            "For other data use vecchia_log_likelihood."
        )
    value = kernel_log_likelihood(kernel, solver)
    require_finite(value, kernel, data)
    return value
