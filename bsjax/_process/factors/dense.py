"""Prediction from the dense Cholesky factor L of any covariance matrix K, in O(N³) time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.basis_tables import StepsTable, steps_table
from bsjax._likelihoods.lags import GridLags, grid_acf, lag_positions
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES
from bsjax._linalg.arrays import (
    adjoint,
    einsum,
    is_concrete,
    map_for_platform,
    matmul,
    nan_unless,
    run_if,
    squared_magnitude,
    summed,
    take,
    varying_like,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled, is_staging
from bsjax._linalg.dense import cholesky_with_verdict, observed_covariance
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.lapack import cholesky_solve, solve_lower
from bsjax._linalg.portable import in_place_of, on_host
from bsjax._process.factors.base import ExactFactor, columns_of
from bsjax._process.quantity import Quantity
from bsjax._process.targets import Explained, Joint, Prediction, Targets

# Fewer concrete targets are padded to this many, so that they all share one compiled program.
_FEW_TARGETS = 16
# A call outside `jit` pads its data, so that a record which grows seldom compiles anew. The sizes
# are powers of two from the first number to the second, where the factorisation takes milliseconds.
# Then there are three sizes per octave up to the third, where it takes as long as compiling would.
_FEWEST_PADDED_VALUES, _MOST_DOUBLED_VALUES, _MOST_PADDED_VALUES = 256, 1_024, 2_048


def _padded(data: Observations) -> Observations:
    """Append missing values up to a round length, so that nearby lengths share compiled code.

    Large data, grids of several dimensions and calls under `jit` are left unpadded.
    """
    size = data.values.size
    if is_staging() or len(data.shape) > 1 or size > _MOST_PADDED_VALUES:
        return data
    odd_factors = (1,) if size <= _MOST_DOUBLED_VALUES else (1, 3, 5)
    size = fast_length(max(size, _FEWEST_PADDED_VALUES), odd_factors)
    return data.padded(size // data.channels)


def _covariance(
    spectrum: Spectrum, data: Observations, basis_table: StepsTable | None
) -> Inexact[Array, "N N"]:
    """Build the data's covariance matrix, noise included.

    A missing value gets the row and column of the identity matrix. To save work, `basis_table` may
    hold the precomputed ACFs of the kernel's B-splines at the lags of a gridded series.
    """
    if data.spacing is None:
        gram = spectrum.gram(data.places())
    else:
        if basis_table is None or spectrum.linear is None:
            table = grid_acf(spectrum, data, data.grid_widths)
        else:
            tables = (basis_table[: len(data.values)] / data.spacing[0],)
            nonnegative_lags = GridLags.of(data).acf_from_tables(tables, spectrum.linear)
            table = jnp.concatenate([adjoint(nonnegative_lags[:0:-1]), nonnegative_lags])
        positions = lag_positions(data.shape)
        table = table.reshape(-1, *table.shape[-2:])
        blocks = take(table, positions[:, None] - positions[None] + len(table) // 2)
        gram = jnp.swapaxes(blocks, 1, 2).reshape(data.values.size, -1)
    _, observed, variances = data.rows()
    return observed_covariance(gram, variances.ravel(), observed.ravel())


class DenseFactor(ExactFactor):
    """Exact prediction from the Cholesky factor L of the data's whole covariance matrix."""

    by_column: Inexact[Array, "N*N"]  # L, column by column, as LAPACK reads it without a copy
    is_valid: Bool[Array, ""]  # whether the matrix is positive definite to working precision
    white: Inexact[Array, "N 1+p"]  # L⁻¹ times the data and the mean's design matrix

    @classmethod
    def of(cls, kernel: Kernel, data: Observations) -> "DenseFactor":
        """Prepare to predict from `data`, by the Cholesky factor of their covariance matrix."""
        data = _padded(data).replace(most_missing=None)
        return cls(kernel, data, *_factorise(kernel, data, steps_table(kernel, data)))

    @property
    def _lower(self) -> Inexact[Array, "N N"]:
        return self.by_column.reshape(len(self.white), -1).T

    def _gains(self, cross: Inexact[Array, "N k"]) -> Inexact[Array, "N k"]:
        """Return L⁻¹ `cross`, where L is the Cholesky factor of the data's covariance matrix.

        `cross` is the covariance of the data with some targets. Its rows for missing data are
        zeroed first.
        """
        return solve_lower(self._lower, jnp.where(self.data.observed.reshape(-1, 1), cross, 0))

    def solve(self, values: Inexact[Array, "*shape M"]) -> Inexact[Array, "*shape M"]:
        solved = cholesky_solve(self._lower, values.reshape(-1, 1))
        return nan_unless(self.is_valid, solved.reshape(values.shape))

    def predict(self, targets: Targets) -> Prediction:
        points = targets.points
        count = len(points)
        if count >= _FEW_TARGETS or is_staging() or not is_concrete(self, points):
            return targets.prediction(self._explain(targets.quantity, points, np.ones(count, bool)))

        def padded(part: Array) -> Array:
            return in_place_of(part, np.pad(part, [(0, _FEW_TARGETS - count), (0, 0)]))

        is_wanted = np.arange(_FEW_TARGETS) < count
        means, explained = on_host(
            self._explain(targets.quantity, jax.tree.map(padded, points), is_wanted)
        )
        return targets.prediction((means[:count], explained[:count]))

    @compiled
    def _explain(
        self, quantity: Quantity, points: Compensated, is_wanted: Bool[np.ndarray, "t"]
    ) -> Explained:
        """Krige `quantity` at `points`, and return the means and the reductions in its variance.

        There is a mean for the data and for each column of the prior mean's design matrix.
        `is_wanted` is False for points that are only padding.
        """
        data = self.data
        spectrum = quantity.cross_spectrum(data.dtype)
        data_points = data.places()
        size = data.values.size

        def with_one(row: tuple[Compensated, Array]) -> Array:
            """Return the data's covariance with one target, or zeros if it is only padding."""
            point, is_wanted = row
            zero = varying_like(
                jnp.zeros((size, data.channels), data.values.dtype), spectrum, data_points, point
            )
            return run_if(
                is_wanted, lambda: spectrum.gram(data_points, point[None]).astype(zero.dtype), zero
            )

        def explain(rows: tuple[Compensated, Array]) -> Explained:
            points = rows[0]
            if len(points) <= _FEW_TARGETS:
                cross = jnp.moveaxis(jax.lax.map(with_one, rows), 0, 1).reshape(size, -1)
            else:
                cross = spectrum.gram(data_points, points)
            gains = self._gains(cross).reshape(size, len(points), -1)
            means = einsum("ntm,nc->tmc", jnp.conj(gains), self.white)
            return means, nan_unless(self.is_valid, summed(squared_magnitude(gains), 0))

        at_once = 4 * CHUNK_ENTRIES // (size * data.channels)
        return map_for_platform(explain, (points, is_wanted), at_once)

    @compiled
    def joint(self, targets: Targets) -> Joint:
        quantity, dtype = targets.quantity, self.data.dtype
        gains = self._gains(quantity.cross_spectrum(dtype).gram(self.data.places(), targets.points))
        covariance = quantity.spectrum(dtype).gram(targets.points) - matmul(adjoint(gains), gains)
        return targets.joint(
            matmul(adjoint(gains), self.white), nan_unless(self.is_valid, covariance)
        )


@compiled
def _factorise(
    kernel: Kernel, data: Observations, basis_table: StepsTable | None
) -> tuple[Array, Array, Array]:
    """Factorise the data's covariance matrix as L Lᴴ, for exact prediction.

    Returns L flattened column by column, whether the matrix is positive definite, and L⁻¹ times the
    data and the mean's design matrix. `basis_table` may hold the precomputed ACFs of the kernel's
    B-splines at the lags of a gridded series.
    """
    lower, is_valid = cholesky_with_verdict(
        _covariance(kernel._spectrum(data.dtype), data, basis_table)
    )
    white = solve_lower(lower, columns_of(data).reshape(len(lower), -1))
    return lower.T.ravel(), is_valid, nan_unless(is_valid, white)
