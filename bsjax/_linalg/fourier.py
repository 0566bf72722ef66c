"""Products of matrix polynomials by FFT. The coefficients lie along the last axis."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from bsjax._linalg.arrays import Either, einsum

# Up to this inner size, fused arithmetic beats a batch of matrix products.
_UNROLLED_PRODUCT = 8
_MOST_BLOCKS = 8  # the sums over blocks are unrolled, so each further block adds arithmetic
_LONGEST_SINGLE_BLOCK = 2**15  # an FFT that stays in the cache gains nothing from more blocks


def fast_length(minimum: int, odd_factors: tuple[int, ...] = (1, 3, 5)) -> int:
    """Return the least FFT length ≥ `minimum` that is one of `odd_factors` times a power of 2."""
    return min(odd << (-(-minimum // odd) - 1).bit_length() for odd in odd_factors)


@functools.lru_cache(maxsize=32)
def _twiddles(fourier: "Fourier", dtype: np.dtype) -> Complex[np.ndarray, "1 J block"]:
    """Return the twiddle factors of `fourier`, an FFT that is split into several short FFTs.

    Each short FFT belongs to a root of unity c. Entry k of its input is first multiplied by
    c^(k / block), where `block` is its length.
    """
    radians = np.outer(fourier.angles, np.arange(fourier.block) / fourier.block)
    return np.exp(1j * radians).astype(np.promote_types(dtype, np.complex64))[None]


def _sum_of_products(left: Either, right: Array, left_axis: int, right_axis: int) -> Array:
    """Return Σ_k left[k] · right[k], where k runs along `left_axis` and `right_axis`.

    Each slice keeps that axis with length one, and the two slices broadcast. The sum is unrolled so
    that XLA fuses it with the arithmetic around it.
    """
    dtype = jnp.result_type(left, right)
    lefts, rights = (
        jax.lax.split(jnp.asarray(array, dtype), [1] * array.shape[axis], axis)
        for array, axis in [(left, left_axis), (right, right_axis)]
    )
    return functools.reduce(jax.lax.add, map(jax.lax.mul, lefts, rights))


class Fourier(NamedTuple):
    """A blocked FFT for convolutions: it evaluates a polynomial at the roots of z^length = −1.

    The product of two transforms is the transform of a negacyclic convolution, in which the terms
    past `length` wrap round with their sign changed.

    The coefficients are cut into an even number of blocks, and reduced modulo z^block − c_j for
    each root c_j of c^blocks = −1. One FFT of each remainder follows. XLA runs such a batch of
    short FFTs several times as fast as one long one. Blocks of zeros and blocks that are not wanted
    cost nothing, and a real polynomial needs only one c_j of each conjugate pair. The values come
    in a permuted order, which does not matter to a pointwise product.

    If `is_cyclic`, the roots are those of z^length = +1, and the convolution is cyclic. A real
    polynomial then takes one more short FFT. But most powers of the c_j are then exact, whereas
    rounding the negacyclic ones scales whole blocks alike, and so blurs a sharp spectral line.
    """

    length: int
    is_real: bool
    blocks: int
    is_cyclic: bool = False

    @classmethod
    def for_products(cls, count: int, is_real: bool) -> "Fourier":
        """Return a transform long enough to multiply two polynomials of `count` coefficients."""
        blocks = 2 * math.gcd(count, _MOST_BLOCKS // 2) if count > _LONGEST_SINGLE_BLOCK else 2
        return cls(2 * count, is_real, blocks)

    @property
    def block(self) -> int:
        """Length of each of the short FFTs into which the transform is split."""
        return self.length // self.blocks

    @property
    def angles(self) -> Float[np.ndarray, "J"]:
        """The angle of each root of unity c_j at which the transform is split into short FFTs.

        Short FFT number j takes the input polynomial's remainder modulo z^block − c_j.
        """
        count = self.blocks // 2 + self.is_cyclic if self.is_real else self.blocks
        return -np.pi * (2 * np.arange(count) + (not self.is_cyclic)) / self.blocks

    @property
    def _root_weights(self) -> Float[np.ndarray, "J"]:
        """The weight of each of the transform's short FFTs, when the inverse adds them up.

        It is 1 / `blocks`, doubled where a real input lets the transform leave out the short FFT at
        the conjugate root of unity.
        """
        is_paired = self.is_real & (abs(np.sin(self.angles)) > 1e-9)
        return (1 + is_paired) / self.blocks

    @property
    def size(self) -> int:
        """Number of complex values that `forward` returns along the last axis."""
        return len(self.angles) * self.block

    def _powers(self, dtype: np.dtype) -> Complex[np.ndarray, "J blocks"]:
        """Return the small DFT matrix that combines the input's blocks before the short FFTs.

        The input is cut into equal blocks, and short FFT j gets their sum with the weights in row
        j. Entry [j, b] is c_j^b, where c_j is that FFT's root of unity and b the block's number.
        """
        powers = np.exp(1j * np.outer(self.angles, np.arange(self.blocks)))
        return powers.astype(np.promote_types(dtype, np.complex64))

    def forward(self, array: Inexact[Array, "*rows n"]) -> Complex[Array, "*rows F"]:
        """Return the FFT of the last axis, zero-padded to `length`, for use in a convolution.

        The frequencies come in a permuted order. Unless `is_cyclic`, they are offset by half a bin.
        """
        *rows, count = array.shape
        used = -(-count // self.block)
        blocks = array.reshape(math.prod(rows), count)
        if count % self.block:
            blocks = jnp.pad(blocks, [(0, 0), (0, -count % self.block)])
        blocks = blocks.reshape(len(blocks), used, self.block)
        if used > 1:
            blocks = _sum_of_products(self._powers(blocks.dtype).T[:used, :, None], blocks, 0, 1)
        return jnp.fft.fft(blocks * _twiddles(self, blocks.dtype)).reshape(*rows, self.size)

    def backward(
        self, array: Complex[Array, "*rows F"], count: int, start: Int[Array, ""] | None = None
    ) -> Inexact[Array, "*rows count"]:
        """Invert the transform, and return `count` coefficients from index `start`, or from 0.

        `start` must be a multiple of `block`, the length of the short FFTs that make up this one.
        """
        rows = array.shape[:-1]
        wanted = -(-count // self.block)
        blocks = jnp.fft.ifft(array.reshape(math.prod(rows), len(self.angles), self.block))
        blocks = blocks * _twiddles(self, blocks.dtype).conj()
        weights = self._root_weights.astype(jnp.finfo(blocks.dtype).dtype)
        inverse: Any = self._powers(blocks.dtype).conj().T * weights
        if start is not None:
            inverse = jax.lax.dynamic_slice_in_dim(inverse, start // self.block, wanted)
        blocks = _sum_of_products(inverse[:wanted].T[..., None], blocks, 0, 1)
        blocks = blocks.reshape(*rows, wanted * self.block)[..., :count]
        blocks = blocks.real if self.is_real else blocks
        # XLA would otherwise repeat the sum over the roots in every block of a later transform.
        return jax.lax.optimization_barrier(blocks) if wanted > 2 else blocks

    def delay(self, steps: int, dtype: np.dtype) -> Complex[Array, "F"]:
        """Return the transform of an impulse at index `steps`. Multiplying by it delays a sequence.

        `steps` must be a multiple of `block`, the length of the short FFTs that make up this one.
        """
        return jnp.repeat(
            np.exp(1j * (steps // self.block) * self.angles).astype(dtype), self.block
        )


def convolution_transforms(xp: Any, count: int, is_real: bool) -> tuple[Callable, Callable]:
    """Return an FFT and its inverse, padded so that convolving `count` values does not wrap round.

    The inverse keeps the first `count` values. JAX uses the blocked `Fourier` transform, and NumPy
    its plain FFT, which is fast as it is.
    """
    length = 2 * fast_length(count, (1, 3, 5, 9, 15, 25, 27, 45))
    if xp is jnp:
        fourier = Fourier.for_products(length // 2, is_real)
        return fourier.forward, functools.partial(fourier.backward, count=count)
    forward, backward = (np.fft.rfft, np.fft.irfft) if is_real else (np.fft.fft, np.fft.ifft)
    return lambda x: forward(x, length), lambda x: backward(x, length)[..., :count]


def product(
    left: Inexact[Array, "r k #F"], right: Inexact[Array, "k c #F"]
) -> Inexact[Array, "r c F"]:
    """Multiply matrices whose rows and columns are the first two axes, pointwise on the last."""
    if len(right) > _UNROLLED_PRODUCT:
        return einsum("rk...,kc...->rc...", left, right)
    return _sum_of_products(left, right, 1, 0)


def conjugate_transpose(matrices: Inexact[Array, "r c F"]) -> Inexact[Array, "c r F"]:
    """Return the adjoints of matrices whose rows and columns are the first two axes."""
    return jnp.conj(jnp.swapaxes(matrices, 0, 1))


def delayed(array: Inexact[Array, "*rows n"], steps: Int[Array, ""]) -> Inexact[Array, "*rows n"]:
    """Shift the last axis to higher indices by `steps`, which may be traced, padding with zeros."""
    count = array.shape[-1]
    sources = jnp.arange(count, dtype=np.int32) - steps
    is_inside = ((sources >= 0) & (sources < count)).reshape((1,) * (array.ndim - 1) + (count,))
    return jnp.where(is_inside, jnp.take(array, sources, -1, mode="clip"), 0)


def shifted(array: Inexact[Array, "*rows n"], steps: int) -> Inexact[Array, "*rows n"]:
    """Shift the last axis to higher indices by a static number of `steps`, and fill with zeros."""
    padding = [(0, 0, 0)] * (array.ndim - 1) + [(steps, -steps, 0)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), padding)
