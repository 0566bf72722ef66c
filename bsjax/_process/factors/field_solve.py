"""Solving with a large gridded field's covariance matrix, by preconditioned conjugate gradients.

The field may have any gaps. Products with the matrix are FFTs of a circulant embedding. The
preconditioner is Vecchia's approximate inverse: unlike a circulant one, it knows where the gaps
are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Inexact

from bsjax._likelihoods.vecchia.space import OnGrid
from bsjax._linalg.arrays import adjoint
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.hermitian import multiply

# Residuals of the solve, relative to the data. It stops at the first, and has failed above the
# second, where its means are no longer worth having.
_AIM, _TOLERATED = 1e-6, 1e-3
# Bounds the time spent on a nearly singular matrix. If the solve fails, means come from tiles.
_MOST_FIELD_STEPS = 300


def _convolution(table: Inexact[Array, "*lags M M"], is_complex: bool) -> Callable[[Array], Array]:
    """Return a function that convolves an array with `table`, a matrix per lag, by FFT.

    The table's own FFT is done only once.
    """
    sizes = [fast_length(count) for count in table.shape[:-2]]
    axes = range(len(sizes))
    forward, backward = (
        (jnp.fft.fftn, jnp.fft.ifftn) if is_complex else (jnp.fft.rfftn, jnp.fft.irfftn)
    )
    spectrum = forward(table, sizes, axes)

    def times_table(x: Array) -> Array:
        whole = backward(multiply(spectrum, forward(x[..., None], sizes, axes)), sizes, axes)
        return whole[(*map(slice, np.subtract(x.shape[:-1], 1), table.shape), ..., 0)]

    return times_table


def convolved(table: Inexact[Array, "*lags M M"], x: Inexact[Array, "*shape M"]) -> Array:
    """Convolve `x` with a table of matrices by FFT: the result at i is Σ_j table(i − j) x_j.

    On each axis the table's first entry is for the lag from x's last point to the result's first
    point.
    """
    return _convolution(table, jnp.iscomplexobj(x))(x)


def field_weights(
    table: Inexact[Array, "*lags M M"], vecchia: OnGrid
) -> tuple[Inexact[Array, "*shape M"], Inexact[Array, "*shape M"], Bool[Array, ""]]:
    """Solve K w = y for a gridded field y, by preconditioned conjugate gradients.

    K is the covariance matrix: the ACF in `table`, at every lag of the grid, plus the noise.
    `vecchia` holds y and the Vecchia preconditioner. Returns the weights w, the posterior mean at
    every point of the grid, and whether the solve converged.
    """
    data = vecchia.data
    times_table = _convolution(table, data.is_complex)
    fixed, acf = jax.lax.stop_gradient((vecchia, table))
    rows, members = fixed.whitener(acf.reshape(-1, *acf.shape[-2:]))
    noise = jnp.broadcast_to(data.noise.variances, data.values.shape)

    def product(x: Array) -> Array:
        x = jnp.where(data.observed, x, 0)
        return jnp.where(data.observed, times_table(x) + noise * x, 0)

    def precondition(x: Array) -> Array:
        flat = x.reshape(-1, data.channels)
        white = (rows * flat[members].reshape(len(rows), 1, -1)).sum(-1, keepdims=True)
        spread = multiply(adjoint(rows), white).reshape(*members.shape, -1)
        return jnp.zeros_like(flat).at[members].add(spread).reshape(x.shape)

    weights, _ = cg(product, data.values, tol=_AIM, maxiter=_MOST_FIELD_STEPS, M=precondition)
    means = times_table(weights)
    # Each channel is judged in its own units.
    missed = data.average(jnp.abs(means + noise * weights - data.values))
    return weights, means, jnp.all(missed <= _TOLERATED * data.average(jnp.abs(data.values)))
