"""K⁻¹y for a large gridded field with any gaps, by preconditioned conjugate gradients.

Products with K are FFTs of a circulant that holds it. Vecchia's K⁻¹ is the preconditioner: unlike
a circulant one, it knows where the gaps are.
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

# Residuals, relative to the data: the aim, and the most that leaves the means worth having.
_AIM, _TOLERATED = 1e-6, 1e-3
_MOST_FIELD_STEPS = 300


def _convolution(table: Inexact[Array, "*lags M M"], is_complex: bool) -> Callable[[Array], Array]:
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
    """Σ_j table(i − j) x_j, for a table that starts at the lag from x's end to place zero."""
    return _convolution(table, jnp.iscomplexobj(x))(x)


def field_weights(
    table: Inexact[Array, "*lags M M"], vecchia: OnGrid
) -> tuple[Inexact[Array, "*shape M"], Inexact[Array, "*shape M"], Bool[Array, ""]]:
    """K⁻¹y, the conditional mean at every point of the grid, and whether the solve converged."""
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
