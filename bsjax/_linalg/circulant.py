"""Random draws from a circulant matrix that holds a Toeplitz one."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Inexact, PRNGKeyArray

from bsjax._linalg.arrays import adjoint, diagonal, diagonal_matrix
from bsjax._linalg.hermitian import ldl, multiply, square_root


def embed(
    centred: Inexact[Array, "*lags M M"],
) -> tuple[Complex[Array, "*lags M M"], Bool[Array, ""]]:
    """The eigenvalue blocks of the circulant with these lags, and whether it is a covariance.

    Lag zero is in the middle of `centred`. Eigenvalues may be negative by rounding alone.
    """
    axes = tuple(range(centred.ndim - 2))
    wrapped = jnp.fft.ifftshift(centred, axes)
    blocks = jnp.fft.fftn(wrapped, axes=axes)
    blocks = (blocks + adjoint(blocks)) / 2
    rounding = 16 * jnp.finfo(centred.dtype).eps * diagonal(wrapped[(0,) * len(axes)])
    _, _, pivots = ldl(blocks + jnp.broadcast_to(diagonal_matrix(rounding), blocks.shape))
    return blocks, jnp.all(pivots >= 0)


def draw(
    key: PRNGKeyArray, blocks: Complex[Array, "*lags M M"], shape: tuple[int, ...]
) -> Complex[Array, "*shape M"]:
    """A proper complex Gaussian field with that circulant's covariance, cut to `shape`."""
    white = jax.random.normal(key, (*blocks.shape[:-1], 1), blocks.dtype)
    field = jnp.fft.ifftn(multiply(square_root(blocks), white)[..., 0], axes=range(len(shape)))
    return field[tuple(map(slice, shape))] * math.sqrt(math.prod(blocks.shape[:-2]))
