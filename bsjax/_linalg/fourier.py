"""Zero-padded FFTs along the first axis, for real or complex arrays alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact


def fast_length(minimum: int) -> int:
    """The smallest length of at least `minimum` that is 1, 3 or 5 times a power of two."""
    return min(odd << (-(-minimum // odd) - 1).bit_length() for odd in (1, 3, 5))


class Fourier(NamedTuple):
    """A transform of one length."""

    length: int
    is_real: bool

    @classmethod
    def for_convolving(cls, array: Inexact[Array, "n ..."], factor: int = 2) -> "Fourier":
        """A transform at least `factor` times as long as `array`."""
        return cls(fast_length(factor * len(array)), not jnp.iscomplexobj(array))

    def forward(self, array: Inexact[Array, "n ..."]) -> Complex[Array, "F ..."]:
        return (jnp.fft.rfft if self.is_real else jnp.fft.fft)(array, self.length, axis=0)

    def backward(self, array: Complex[Array, "F ..."], keep: int) -> Inexact[Array, "keep ..."]:
        return (jnp.fft.irfft if self.is_real else jnp.fft.ifft)(array, self.length, axis=0)[:keep]
