"""The inverse of a block Toeplitz covariance, by the Gohberg–Semencul formula.

T⁻¹ = AᴴA − BᴴB for two lower triangular Toeplitz matrices that come from its first and last
block columns. So products with T⁻¹ and the sums of its diagonals are a few FFTs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from bsjax._arrays import adjoint, diagonal, nan_unless, run_if
from bsjax._linalg.cepstral import cepstral_inverse
from bsjax._linalg.circulant import toeplitz_product
from bsjax._linalg.dense import is_filter_resolved, is_resolved
from bsjax._linalg.fourier import Fourier
from bsjax._linalg.hermitian import inverse, multiply, whitener
from bsjax._linalg.levinson import levinson

_SHORTEST_FOR_FFT = 256


class ToeplitzInverse(NamedTuple):
    """T⁻¹, as the first block columns of A and B and their transforms."""

    filters: Inexact[Array, "n 2 M M"]
    responses: Complex[Array, "F 2 M M"]

    @classmethod
    def from_columns(cls, columns: Inexact[Array, "n M 2*M"]) -> "ToeplitzInverse":
        """From the first and last block columns of T⁻¹, side by side."""
        first, last = jnp.split(columns, 2, axis=-1)
        forward = multiply(whitener(last[-1])[0], adjoint(last[::-1]))
        backward = multiply(whitener(first[0])[0], adjoint(first[:0:-1]))
        filters = jnp.stack([forward, jnp.pad(backward, [(1, 0), (0, 0), (0, 0)])], 1)
        return cls(filters, Fourier.for_convolving(filters).forward(filters))

    def solve(self, x: Inexact[Array, "n M C"]) -> Inexact[Array, "n M C"]:
        """T⁻¹ x."""
        fourier = Fourier.for_convolving(self.filters)
        filtered = fourier.backward(multiply(self.responses, fourier.forward(x)[:, None]), len(x))
        terms = multiply(adjoint(self.responses), fourier.forward(filtered))
        return fourier.backward(terms[:, 0] - terms[:, 1], len(x))

    def diagonal_sums(self) -> Complex[Array, "F M M"]:
        """A transform whose inverse at τ ≥ 0 is Σ_j T⁻¹[j + τ, j]."""
        count = len(self.filters)
        ramp = jnp.arange(count, 0, -1, dtype=self.filters.real.dtype)[:, None, None, None]
        ramped = Fourier.for_convolving(self.filters).forward(ramp * self.filters)
        terms = multiply(adjoint(self.responses), ramped)
        return terms[:, 0] - terms[:, 1]


def pair_with(sums: Inexact[Array, "n M M"], acf: Inexact[Array, "n M M"]) -> Float[Array, ""]:
    """tr(G T), for a Hermitian G with these diagonal sums and the Toeplitz T of `acf`."""
    return (jnp.conj(2 * sums.at[0].divide(2)) * acf).real.sum()


def _by_levinson(acf: Inexact[Array, "n M M"]) -> tuple[Array, Array]:
    found = levinson(acf)
    first = multiply(adjoint(found.backward[::-1]), inverse(found.backward_variance))
    last = multiply(adjoint(found.forward[::-1]), inverse(found.forward_variance))
    return jnp.concatenate([first, last], -1), found.log_determinants.sum()


@jax.custom_jvp
def invert(acf: Inexact[Array, "n M M"]) -> tuple[Inexact[Array, "n M 2*M"], Float[Array, ""]]:
    """The first and last block columns of T⁻¹, and log det T. NaN if T is singular.

    Each channel's variance must be near one.
    """
    count, size, _ = acf.shape
    if size > 1 or count < _SHORTEST_FOR_FFT:
        columns, log_determinant = _by_levinson(acf)
    else:
        first, log_determinant, is_right = cepstral_inverse(acf[:, 0, 0])
        columns = jnp.stack([first, jnp.conj(first[::-1])], -1)[:, None]
        columns, log_determinant = run_if(
            ~is_right & jnp.isfinite(acf.sum()),
            lambda: _by_levinson(acf),
            (columns, log_determinant),
        )
    # Column r of T⁻¹ is a combination of the values whose variance is its own entry r.
    first, variances = columns[..., :size].reshape(-1, size), diagonal(columns[0, :, :size])
    is_valid = is_resolved(1 / variances, diagonal(acf[0]))
    is_valid &= is_filter_resolved(first, jnp.ones(len(first), variances.dtype), variances)
    is_valid &= jnp.isfinite(log_determinant)
    return nan_unless(is_valid, columns), nan_unless(is_valid, log_determinant)


@invert.defjvp
def _invert_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (acf,), (change,) = primals, tangents
    columns, log_determinant = invert(acf)
    solver = ToeplitzInverse.from_columns(columns)
    sums = Fourier.for_convolving(acf).backward(solver.diagonal_sums(), len(acf))
    changes = -solver.solve(toeplitz_product(change, columns)), pair_with(sums, change)
    return (columns, log_determinant), changes
