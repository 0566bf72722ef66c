"""Matrices of polynomials, with their coefficients on the last axis, and products by FFT."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact, Int

from bsjax._linalg.arrays import einsum

# Up to this inner size, fused arithmetic beats a batch of matrix products.
_UNROLLED_PRODUCT = 8


def fast_length(minimum: int, odd_factors: tuple[int, ...] = (1, 3, 5)) -> int:
    """The smallest length of at least `minimum` that is an odd factor times a power of two."""
    return min(odd << (-(-minimum // odd) - 1).bit_length() for odd in odd_factors)


class Fourier(NamedTuple):
    """A zero-padded transform of one length, for real or complex arrays alike."""

    length: int
    is_real: bool

    def _by_rows(self, transform: Callable[[Array, int], Array], array: Array) -> Array:
        """Unless reshaped, a loop's result can reach jaxlib 0.12's FFT in the wrong layout."""
        rows = transform(array.reshape(math.prod(array.shape[:-1]), array.shape[-1]), self.length)
        return rows.reshape(*array.shape[:-1], rows.shape[-1])

    def forward(self, array: Inexact[Array, "*rows n"]) -> Complex[Array, "*rows F"]:
        return self._by_rows(jnp.fft.rfft if self.is_real else jnp.fft.fft, array)

    def backward(self, array: Complex[Array, "*rows F"]) -> Inexact[Array, "*rows length"]:
        return self._by_rows(jnp.fft.irfft if self.is_real else jnp.fft.ifft, array)


class PairedFourier(Fourier):
    """For two real rows that may share their rounding error, as the parts of one complex row.

    That takes half the time, and a little more to compile. The length must be even.
    """

    def forward(self, array: Inexact[Array, "*two n"]) -> Complex[Array, "*two F"]:
        half = self.length // 2
        whole = jnp.fft.fft(jax.lax.complex(*array.reshape(2, -1)), self.length)
        mirror = jnp.conj(jnp.concatenate([whole[:1], whole[: half - 1 : -1]]))
        own = whole[: half + 1]
        return jnp.stack([(own + mirror) / 2, (own - mirror) * -0.5j]).reshape(
            *array.shape[:-1], -1
        )

    def backward(self, array: Complex[Array, "*two F"]) -> Inexact[Array, "*two length"]:
        first, second = array.reshape(2, -1)
        negative = jnp.conj(first - 1j * second)[-2:0:-1]
        whole = jnp.fft.ifft(jnp.concatenate([first + 1j * second, negative]))
        return jnp.stack([whole.real, whole.imag]).reshape(*array.shape[:-1], -1)


def product(
    left: Inexact[Array, "r k #F"], right: Inexact[Array, "k c #F"]
) -> Inexact[Array, "r c F"]:
    """The matrix product at each place on the last axis."""
    if len(right) > _UNROLLED_PRODUCT:
        return einsum("rk...,kc...->rc...", left, right)
    return functools.reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


def conjugate_transpose(matrices: Inexact[Array, "r c F"]) -> Inexact[Array, "c r F"]:
    """The adjoint at each place on the last axis."""
    return jnp.conj(jnp.swapaxes(matrices, 0, 1))


def delayed(array: Inexact[Array, "*rows n"], steps: Int[Array, ""]) -> Inexact[Array, "*rows n"]:
    """`shifted`, by a number of places that may be traced."""
    count = array.shape[-1]
    places = jnp.arange(count, dtype=np.int32) - steps
    is_inside = ((places >= 0) & (places < count)).reshape((1,) * (array.ndim - 1) + (count,))
    return jnp.where(is_inside, jnp.take(array, places, -1, mode="clip"), 0)


def shifted(array: Inexact[Array, "*rows n"], steps: int) -> Inexact[Array, "*rows n"]:
    """The coefficients moved this many places up, with zeros coming in."""
    padding = [(0, 0, 0)] * (array.ndim - 1) + [(steps, -steps, 0)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), padding)
