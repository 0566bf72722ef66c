"""Any covariance matrix, by Cholesky's factorisation K = L Lᴴ in O(N³) time."""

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

_FEW_TARGETS = 16  # any number of concrete targets up to this shares one program
# An eager call pads its data, so that a record which grows seldom compiles. The sizes are powers of
# two while the factorisation takes milliseconds, and then three to an octave until it takes as long
# as compiling would.
_FEWEST_PADDED_VALUES, _MOST_DOUBLED_VALUES, _MOST_PADDED_VALUES = 256, 1_024, 2_048


def _padded(data: Observations) -> Observations:
    size = data.values.size
    if is_staging() or len(data.shape) > 1 or size > _MOST_PADDED_VALUES:
        return data
    odd_factors = (1,) if size <= _MOST_DOUBLED_VALUES else (1, 3, 5)
    size = fast_length(max(size, _FEWEST_PADDED_VALUES), odd_factors)
    return data.padded(size // data.channels)


def _covariance(
    spectrum: Spectrum, data: Observations, known: StepsTable | None
) -> Inexact[Array, "N N"]:
    """K, with an independent unit variable for each missing value."""
    if data.spacing is None:
        gram = spectrum.gram(data.places())
    else:
        if known is None or spectrum.linear is None:
            table = grid_acf(spectrum, data, data.grid_widths)
        else:
            tables = (known[: len(data.values)] / data.spacing[0],)
            later = GridLags.of(data).acf_from_tables(tables, spectrum.linear)
            table = jnp.concatenate([adjoint(later[:0:-1]), later])
        places = lag_positions(data.shape)
        table = table.reshape(-1, *table.shape[-2:])
        blocks = take(table, places[:, None] - places[None] + len(table) // 2)
        gram = jnp.swapaxes(blocks, 1, 2).reshape(data.values.size, -1)
    _, observed, variances = data.rows()
    return observed_covariance(gram, variances.ravel(), observed.ravel())


class DenseFactor(ExactFactor):
    """Cholesky's factor of the whole matrix."""

    by_column: Inexact[Array, "N*N"]  # L, in the order in which LAPACK reads it without a copy
    is_valid: Bool[Array, ""]  # whether K is regular to working precision
    white: Inexact[Array, "N 1+p"]  # L⁻¹ times the data's columns

    @classmethod
    def of(cls, kernel: Kernel, data: Observations) -> "DenseFactor":
        """Factorise the covariance of one record."""
        data = _padded(data).replace(most_missing=None)
        return cls(kernel, data, *_factorise(kernel, data, steps_table(kernel, data)))

    @property
    def _lower(self) -> Inexact[Array, "N N"]:
        return self.by_column.reshape(len(self.white), -1).T

    def _gains(self, cross: Inexact[Array, "N k"]) -> Inexact[Array, "N k"]:
        """L⁻¹ times the data's covariance with some targets."""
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
        data = self.data
        spectrum = quantity.cross(data.dtype)
        places = data.places()
        size = data.values.size

        def with_one(row: tuple[Compensated, Array]) -> Array:
            """The data's covariance with one target. A target that only pads takes no time."""
            point, is_wanted = row
            zero = varying_like(
                jnp.zeros((size, data.channels), data.values.dtype), spectrum, places, point
            )
            return run_if(
                is_wanted, lambda: spectrum.gram(places, point[None]).astype(zero.dtype), zero
            )

        def explain(rows: tuple[Compensated, Array]) -> Explained:
            points = rows[0]
            if len(points) <= _FEW_TARGETS:
                cross = jnp.moveaxis(jax.lax.map(with_one, rows), 0, 1).reshape(size, -1)
            else:
                cross = spectrum.gram(places, points)
            gains = self._gains(cross).reshape(size, len(points), -1)
            means = einsum("ntm,nc->tmc", jnp.conj(gains), self.white)
            return means, nan_unless(self.is_valid, summed(squared_magnitude(gains), 0))

        at_once = 4 * CHUNK_ENTRIES // (size * data.channels)
        return map_for_platform(explain, (points, is_wanted), at_once)

    @compiled
    def joint(self, targets: Targets) -> Joint:
        quantity, dtype = targets.quantity, self.data.dtype
        gains = self._gains(quantity.cross(dtype).gram(self.data.places(), targets.points))
        left = quantity.own(dtype).gram(targets.points) - matmul(adjoint(gains), gains)
        return targets.joint(matmul(adjoint(gains), self.white), nan_unless(self.is_valid, left))


@compiled
def _factorise(
    kernel: Kernel, data: Observations, known: StepsTable | None
) -> tuple[Array, Array, Array]:
    """The arrays of a `DenseFactor`."""
    lower, is_valid = cholesky_with_verdict(_covariance(kernel._spectrum(data.dtype), data, known))
    white = solve_lower(lower, columns_of(data).reshape(len(lower), -1))
    return lower.T.ravel(), is_valid, nan_unless(is_valid, white)
