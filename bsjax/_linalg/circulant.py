"""Random draws on a grid, by circulant embedding of the Toeplitz covariance matrix."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Inexact, PRNGKeyArray

from bsjax._linalg.arrays import adjoint, diagonal, diagonal_matrix
from bsjax._linalg.hermitian import ldl, multiply, square_root


def embed(
    centred_acf: Inexact[Array, "*lags M M"],
) -> tuple[Complex[Array, "*lags M M"], Bool[Array, ""]]:
    """Return the eigenvalues of an ACF's circulant embedding, and whether none is negative.

    Lag zero is in the middle of `centred_acf`. For M channels, each eigenvalue is an M × M block.
    Negative values that rounding can explain are accepted.
    """
    axes = tuple(range(centred_acf.ndim - 2))
    wrapped = jnp.fft.ifftshift(centred_acf, axes)
    blocks = jnp.fft.fftn(wrapped, axes=axes)
    blocks = (blocks + adjoint(blocks)) / 2
    rounding = 16 * jnp.finfo(centred_acf.dtype).eps * diagonal(wrapped[(0,) * len(axes)])
    _, _, pivots = ldl(blocks + jnp.broadcast_to(diagonal_matrix(rounding), blocks.shape))
    return blocks, jnp.all(pivots >= 0)


def draw(
    key: PRNGKeyArray, blocks: Complex[Array, "*lags M M"], shape: tuple[int, ...]
) -> Complex[Array, "*shape M"]:
    """Draw a circular complex Gaussian field from a circulant covariance, and crop it to `shape`.

    `blocks` holds the circulant's eigenvalues, as `embed` returns them.
    """
    white = jax.random.normal(key, (*blocks.shape[:-1], 1), blocks.dtype)
    field = jnp.fft.ifftn(multiply(square_root(blocks), white)[..., 0], axes=range(len(shape)))
    return field[tuple(map(slice, shape))] * math.sqrt(math.prod(blocks.shape[:-2]))
