"""Many steps of Schur's recursion from one Cholesky factorisation, for accelerators.

The generators U and V and the transfer matrix Θ are defined in `schur.py`. Let 𝐔 and 𝐕 be the upper
triangular block Toeplitz matrices of a window of U and V, and P and Q the variances of the forward
and the backward error. The covariance of the window's new values, given those between the two
errors, is

    R = 𝐕ᴴQ⁻¹𝐕 − 𝐔ᴴP⁻¹𝐔 = Gᴴ (𝐔; 𝐕),    G = (−P⁻¹𝐔; Q⁻¹𝐕).

With u the first block row of 𝐔, the upper rows of Θ are a multiple of (1, 0) − uR⁻¹Gᴴ, and the
lower ones of the last block row of R⁻¹Gᴴ. The pivots of R are those of the steps. A window that
opens the recursion has R = T, which is G = (1; 0).

For s steps this takes O(s³) operations in a few kernel launches, where the plain recursion takes
O(s²) operations in s launches.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from bsjax._linalg.arrays import adjoint, matmul, squared_magnitude
from bsjax._linalg.fourier import delayed, product
from bsjax._linalg.hermitian import inverse
from bsjax._linalg.lapack import cholesky, solve_lower

# The result of s Schur steps: the transfer matrix Θ, the forward error's variance (None for one
# channel), and a record of each step. That is its reflection coefficient for one channel, and its
# new pivot for several.
Steps = tuple[Inexact[Array, "2*M c s+1"], Inexact[Array, "M M"] | None, Inexact[Array, "s ..."]]


def _stacked_toeplitz(window: Inexact[Array, "2*M M s"]) -> Inexact[Array, "2*s*M s*M"]:
    """Build the upper triangular block Toeplitz matrices of the Schur recursion's two generators.

    The upper and lower halves of `window` hold the two generators' coefficients, which become the
    first block row of each matrix. The two matrices are stacked in that order.
    """
    _, size, count = window.shape
    lags = jnp.arange(count)[None] - jnp.arange(count)[:, None]
    padded = jnp.pad(window, [(0, 0), (0, 0), (count, 0)])
    blocks = padded[..., count + lags].reshape(2, size, size, count, count)
    return blocks.transpose(0, 3, 1, 4, 2).reshape(-1, count * size)


def steps_at_once(
    window: Inexact[Array, "2*M M s"],
    variance: Inexact[Array, "M M"] | None,
    first: Int[Array, ""],
    length: Int[Array, ""],
) -> Steps:
    """Take a run of Schur recursion steps, from step number `first`, by one Cholesky factorisation.

    `window` holds a coefficient of each of the recursion's two generators for every step. Steps
    from `length` on do nothing. Returns the polynomial matrix Θ that applies all the steps to the
    prediction filters, the forward prediction error's new `variance`, and the backward error's
    covariance after each step. For one channel `variance` is None, and the results are Θ's first
    column, None, and the magnitudes of the reflection coefficients.
    """
    _, size, count = window.shape
    is_opening = first == 0
    upper, lower = jnp.split(window, 2)
    pivot = jnp.where(is_opening, upper[..., 0], lower[..., 0])
    precisions = inverse(jnp.stack([pivot if variance is None else variance, pivot]))[..., None]
    start = np.zeros((2 * size, 2 * size, count), window.dtype)  # Θ before any step
    start[..., 0] = np.eye(2 * size)
    generators = jnp.concatenate([-product(precisions[0], upper), product(precisions[1], lower)])
    generators = _stacked_toeplitz(jnp.where(is_opening, start[:, :size], generators))
    stacked = _stacked_toeplitz(window)

    steps = np.arange(count, dtype=np.int32).repeat(size)
    last = jnp.clip(length - first, 1, count) - 1
    is_active = first + steps < length
    identity = jnp.eye(count * size, dtype=window.dtype)
    matrix = jnp.where(
        is_active[:, None] & is_active[None], matmul(adjoint(stacked), generators), identity
    )
    factor = cholesky(matrix)
    blocks = factor.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]
    pivots = matmul(blocks, adjoint(blocks))

    mismatches = jnp.where((is_active & (first + steps > 0))[:, None], adjoint(stacked[:size]), 0)
    at_last = jax.lax.dynamic_slice_in_dim(identity, last * size, size, 1)
    white = solve_lower(factor, jnp.concatenate([mismatches, at_last], 1))
    rows = adjoint(matmul(generators, solve_lower(factor, white, is_adjoint=True)))
    rows = rows.reshape(2 * size, 2, count, size).swapaxes(2, 3).reshape(start.shape)

    forward = start[:size] - rows[:size]
    new_variance = inverse(matmul(precisions[0, ..., 0], forward[:, :size, 0]))
    forward = product(product(new_variance[..., None], precisions[0]), forward)
    backward = jnp.where(
        first < length, product(pivots[last][..., None], rows[size:]), start[size:]
    )
    forward, backward = (jnp.pad(half, [(0, 0), (0, 0), (0, 1)]) for half in (forward, backward))
    theta = jnp.concatenate([forward, delayed(backward, count - last)])
    if variance is not None:
        return theta, new_variance, pivots
    explained = squared_magnitude(white[:, 0]) * precisions[0, 0, 0].real
    gains = jnp.sqrt(explained / (1 + jnp.cumsum(explained)))
    return theta[:, :1], None, gains.astype(window.dtype)
