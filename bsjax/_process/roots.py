"""Square roots R of a posterior covariance matrix R Rᴴ, which turn white noise into a draw."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.arrays import adjoint, diagonal, matmul, run_if
from bsjax._linalg.compiling import compiled
from bsjax._linalg.lapack import cholesky, eigh
from bsjax._process.quantity import Quantity

Matrix = Inexact[Array, "N N"]
# Takes the posterior covariance matrix, the process's kernel and the quantity that is drawn.
Root = Callable[[Matrix, Kernel, Quantity], Matrix]

# Cholesky's jitter, in machine epsilons of the prior variance. A posterior covariance is a
# difference of two terms of that size, so its rounding error is a multiple of this unit.
_JITTER_ROUNDINGS = 64


def _variances_by_row(spectrum: Spectrum, rows: int) -> Float[Array, "rows"]:
    """Return the prior variance for each row of a matrix whose row = point · M + channel."""
    return jnp.tile(diagonal(spectrum.variance()), rows // spectrum.channels)


@compiled
def symmetric_root(matrix: Matrix, kernel: Kernel, quantity: Quantity) -> Matrix:
    """Return a square root of a covariance matrix by eigendecomposition. It may be singular.

    Rows are first divided by their channel's prior standard deviation, so that a channel in small
    units is not lost in the rounding of the others.
    """
    scale = jnp.sqrt(_variances_by_row(kernel._spectrum(matrix.real.dtype), len(matrix)))
    scale = jnp.where(scale > 0, scale, 1)
    variances, directions = eigh(matrix / scale[:, None] / scale[None])
    roots = directions * jnp.sqrt(jnp.maximum(variances, 0))[None]
    # The symmetric root does not depend on the signs that eigenvectors happen to get.
    return scale[:, None] * matmul(roots, adjoint(directions))


@compiled
def triangular_root(matrix: Matrix, kernel: Kernel, quantity: Quantity) -> Matrix:
    """Return the Cholesky factor of a covariance matrix, or `symmetric_root` if that fails.

    The Cholesky factor is far quicker, and has a derivative. A jitter at the level of rounding lets
    it take targets that are close together.
    """
    prior = jax.lax.stop_gradient(
        _variances_by_row(quantity.spectrum(matrix.real.dtype), len(matrix))
    )
    lower = cholesky(matrix + jnp.diag(_JITTER_ROUNDINGS * jnp.finfo(matrix.dtype).eps * prior))
    return run_if(jnp.isnan(lower).any(), lambda: symmetric_root(matrix, kernel, quantity), lower)
