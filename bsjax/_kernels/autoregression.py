"""The best linear predictor of a series from its last few values (the Yule–Walker equations)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import adjoint, diagonal_matrix, matmul
from bsjax._linalg.dense import checked_cholesky
from bsjax._linalg.lapack import solve_lower


class Autoregression(NamedTuple):
    """The best linear predictor of a series from its past, as `kernel.autoregression` returns it.

    The model is y[t] = Σ_k coefficients[k − 1] y[t − k] + error[t].

    Attributes:
        coefficients: Of shape (order,), or (order, M, M) with channels. Entry [k − 1, r, s] is the
            weight of channel s, k steps earlier, in the prediction of channel r.
        variance: The variance of the prediction error (the innovation): a scalar, or an (M, M)
            covariance with channels.

    Example:
        >>> coefficients, variance = bsjax.SplineKernel([0.0, 0.25], degree=0).autoregression(1)
        >>> coefficients.shape, round(float(variance), 2)
        ((1,), 0.15)
    """

    coefficients: Inexact[Array, "order ..."]
    variance: Inexact[Array, "..."]


def yule_walker(acf: Inexact[Array, "order+1 M M"], noise: Float[Array, "M"]) -> Autoregression:
    """Solve the Yule–Walker equations for a series with this `acf`, plus white `noise`.

    `acf` holds the lags 0 … order, and `noise` each channel's variance. The result is NaN if the
    covariance matrix is singular.
    """
    count, size, _ = acf.shape
    acf = acf.at[0].add(diagonal_matrix(noise))
    both_signs = jnp.concatenate([adjoint(acf[:0:-1]), acf])
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    covariance = both_signs[lags + count - 1].swapaxes(1, 2).reshape(count * size, -1)
    # The present comes last, so the last rows of the Cholesky factor regress it on the past.
    factor = checked_cholesky(covariance)
    past, cross, present = factor[:-size, :-size], factor[-size:, :-size], factor[-size:, -size:]
    weights = solve_lower(past, adjoint(cross), is_adjoint=True).reshape(-1, size, size)
    return Autoregression(adjoint(weights)[::-1], matmul(present, adjoint(present)))
