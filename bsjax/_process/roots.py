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
    """Return the prior variance for each row of a covariance matrix with this many `rows`.

    The rows run over points, and within each point over the spectrum's channels.
    """
    return jnp.tile(diagonal(spectrum.variance()), rows // spectrum.channels)


@compiled
def symmetric_root(matrix: Matrix, kernel: Kernel, quantity: Quantity) -> Matrix:
    """Return a square root of a posterior covariance `matrix`, which may be singular, by `eigh`.

    Rows and columns are first divided by their channel's standard deviation under `kernel`, so that
    a channel in small units is not lost in the rounding of the others. `quantity` is unused, and
    only makes the signature match that of `triangular_root`.
    """
    scale = jnp.sqrt(_variances_by_row(kernel._spectrum(matrix.real.dtype), len(matrix)))
    scale = jnp.where(scale > 0, scale, 1)
    variances, directions = eigh(matrix / scale[:, None] / scale[None])
    roots = directions * jnp.sqrt(jnp.maximum(variances, 0))[None]
    # The symmetric root does not depend on the signs that eigenvectors happen to get.
    return scale[:, None] * matmul(roots, adjoint(directions))


@compiled
def triangular_root(matrix: Matrix, kernel: Kernel, quantity: Quantity) -> Matrix:
    """Return a square root of a posterior covariance `matrix`: its Cholesky factor, if that exists.

    The diagonal gets a jitter of a few rounding errors in the prior variance of `quantity`, the
    thing being drawn, so that points may lie close together. If the factorisation still fails, the
    root comes from a far slower eigendecomposition, scaled by `kernel`'s variances.
    """
    prior = jax.lax.stop_gradient(
        _variances_by_row(quantity.spectrum(matrix.real.dtype), len(matrix))
    )
    lower = cholesky(matrix + jnp.diag(_JITTER_ROUNDINGS * jnp.finfo(matrix.dtype).eps * prior))
    return run_if(jnp.isnan(lower).any(), lambda: symmetric_root(matrix, kernel, quantity), lower)
