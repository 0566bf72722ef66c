"""Prediction for a long gridded series, whose covariance is block Toeplitz but for its gaps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.toeplitz import Toeplitz
from bsjax._likelihoods.vecchia.space import CHUNK_ENTRIES
from bsjax._linalg.arrays import (
    einsum,
    map_batched_off_cpu,
    map_chunks,
    map_for_platform,
    matmul,
)
from bsjax._linalg.boxes import pair_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled, quickly_compiled
from bsjax._linalg.series import SeriesFactors
from bsjax._process.factors.base import ExactFactor, columns_of
from bsjax._process.quantity import Quantity
from bsjax._process.targets import Explained, Joint, Prediction, Targets


class ToeplitzFactor(ExactFactor):
    """Exact prediction for a gridded series, by a fast solver for its Toeplitz covariance matrix.

    The series may have gaps and several channels. Each target takes a few FFTs.
    """

    series: SeriesFactors
    # The inverse covariance matrix times the data and the mean's design matrix, in the layout and
    # units of `series.standardised`.
    weights: Inexact[Array, "M 1+p n"]

    @classmethod
    def of(cls, kernel: Kernel, data: Observations) -> "ToeplitzFactor":
        """Prepare to predict from a gridded series, by factorising its Toeplitz covariance."""
        likelihood = Toeplitz.of_one_record(data, None)
        return cls(kernel, likelihood.data, *_factorise(kernel, likelihood))

    def _solve_columns(self, columns: Inexact[Array, "n M C"]) -> Inexact[Array, "n M C"]:
        series = self.series
        return series.restored(series.solve(series.standardised(columns))).transpose(2, 0, 1)

    def solve(self, values: Inexact[Array, "n M"]) -> Inexact[Array, "n M"]:
        return self._solve_columns(values[..., None])[..., 0]

    def predict(self, targets: Targets) -> Prediction:
        return targets.prediction(self._explain(targets.quantity, targets.points))

    @compiled
    def _explain(self, quantity: Quantity, points: Compensated) -> Explained:
        """Krige `quantity` at `points`, and return the means and the reductions in its variance.

        There is a mean for the data and for each column of the prior mean's design matrix.
        """
        data = self.data
        spectrum = quantity.cross_spectrum(data.dtype)

        def with_one(point: Compensated) -> Array:
            widths = pair_widths(data.geometry.coordinates, point)
            return spectrum.box_acf_grid(data.shape, data.spacing, -point.total, widths)

        def explain(points: Compensated) -> Explained:
            cross = map_batched_off_cpu(with_one, points, len(points))
            cross = jax.vmap(self.series.standardised)(cross)
            means = einsum("trmn,rcn->tmc", jnp.conj(cross), self.weights)
            return means, jax.vmap(self.series.squares)(cross)

        at_once = CHUNK_ENTRIES // (data.values.size * data.channels)
        return map_for_platform(explain, jax.tree.map(jnp.asarray, points), at_once)

    @compiled
    def joint(self, targets: Targets) -> Joint:
        data, quantity = self.data, targets.quantity
        cross = quantity.cross_spectrum(data.dtype).gram(data.places(), targets.points)

        def solve(rows: Inexact[Array, "k N"]) -> Inexact[Array, "k N"]:
            columns = rows.T.reshape(*data.values.shape, len(rows))
            return self._solve_columns(columns).reshape(-1, len(rows)).T

        weights = jnp.conj(map_chunks(solve, cross.T, CHUNK_ENTRIES // data.values.size))
        covariance = quantity.spectrum(data.dtype).gram(targets.points) - matmul(weights, cross)
        return targets.joint(matmul(weights, columns_of(data).reshape(len(cross), -1)), covariance)


@quickly_compiled
def _factorise(kernel: Kernel, likelihood: Toeplitz) -> tuple[SeriesFactors, Array]:
    """Factorise the Toeplitz covariance matrix K of the gridded series that `likelihood` holds.

    Returns the factorisation, and K⁻¹ times the data and the mean's design matrix. That product is
    left as the solver works with it: each channel rescaled, and time on the last axis.
    """
    data = likelihood.data
    series = likelihood.factorise(likelihood.acf(kernel._spectrum(data.dtype)))
    return series, series.solve(series.standardised(columns_of(data)))
