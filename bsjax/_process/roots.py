"""Roots R of a conditional covariance R Rᴴ, which turn white noise into a draw."""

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
Root = Callable[[Matrix, Kernel, Quantity], Matrix]  # for a quantity of a process with this kernel

# A conditional covariance is a difference, so it is wrong by some roundings of the prior variance.
_JITTER_ROUNDINGS = 64


def _variances_by_row(spectrum: Spectrum, rows: int) -> Float[Array, "rows"]:
    return jnp.tile(diagonal(spectrum.variance()), rows // spectrum.channels)


@compiled
def symmetric_root(matrix: Matrix, kernel: Kernel, quantity: Quantity) -> Matrix:
    """The root of any covariance, singular or not, with each channel rounded in its own units."""
    scale = jnp.sqrt(_variances_by_row(kernel._spectrum(matrix.real.dtype), len(matrix)))
    scale = jnp.where(scale > 0, scale, 1)
    variances, directions = eigh(matrix / scale[:, None] / scale[None])
    roots = directions * jnp.sqrt(jnp.maximum(variances, 0))[None]
    # The symmetric root does not depend on the signs that eigenvectors happen to get.
    return scale[:, None] * matmul(roots, adjoint(directions))


@compiled
def triangular_root(matrix: Matrix, kernel: Kernel, quantity: Quantity) -> Matrix:
    """Cholesky's factor, which is far quicker and has a derivative; else the symmetric root.

    Jitter at the level of rounding lets it take targets that are close together.
    """
    prior = jax.lax.stop_gradient(_variances_by_row(quantity.own(matrix.real.dtype), len(matrix)))
    lower = cholesky(matrix + jnp.diag(_JITTER_ROUNDINGS * jnp.finfo(matrix.dtype).eps * prior))
    return run_if(jnp.isnan(lower).any(), lambda: symmetric_root(matrix, kernel, quantity), lower)
