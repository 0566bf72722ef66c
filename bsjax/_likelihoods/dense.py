"""The exact solver for any data, by Cholesky's factorisation."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Inexact

from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.grid import grid_acf, lag_positions
from bsjax._likelihoods.solver import Covariance, Solver, Terms
from bsjax._linalg.arrays import adjoint, matmul
from bsjax._linalg.dense import checked_cholesky, log_determinant, observed_covariance
from bsjax._linalg.implicit import hermitian_solve, inverse_form


def _form(matrix: Inexact[Array, "N N"], x: Inexact[Array, "N C"]) -> Inexact[Array, "C C"]:
    return matmul(adjoint(x), matmul(matrix, x))


class Dense(Solver):
    """O(N³) time and O(N²) memory."""

    def lags(self) -> Float[Array, "n n D"]:
        points = self.data.locations()
        return points[:, None] - points[None]

    def matrix(
        self, covariance: Covariance, noise: Float[Array, "*#shape M"]
    ) -> Inexact[Array, "N N"]:
        """K, with an independent unit variable for each missing value."""
        data = self.data.with_noise(noise)
        if not isinstance(covariance, Spectrum):
            gram = jnp.swapaxes(covariance, 1, 2).reshape(data.values.size, -1)
        elif data.spacing is None:
            gram = covariance.gram(data.locations())
        else:
            table, flat = grid_acf(covariance, data), lag_positions(data.shape)
            blocks = table.reshape(-1, *table.shape[-2:])[flat[:, None] - flat[None] + flat[-1]]
            return self.matrix(blocks, noise)
        _, observed, variances = data.rows()
        return observed_covariance(gram, variances.ravel(), observed.ravel())

    def terms(
        self, covariance: Covariance, noise: Float[Array, "*#shape M"], x: Inexact[Array, "n M C"]
    ) -> Terms:
        matrix = self.matrix(covariance, noise)
        factor = checked_cholesky(jax.lax.stop_gradient(matrix))
        x = jnp.where(self.data.observed.reshape(-1, 1), x.reshape(len(matrix), -1), 0)
        solved = hermitian_solve(
            lambda x: matmul(matrix, x), lambda x: cho_solve((factor, True), x), x
        )
        return Terms(log_determinant(matrix, factor), inverse_form(_form, matrix, x, solved))
