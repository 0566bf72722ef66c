"""The inverse of a block Toeplitz covariance, by the Gohberg–Semencul formula.

T⁻¹ = AᴴA − BᴴB for two lower triangular Toeplitz matrices that come from the forward and the
backward predictor. So products with T⁻¹ and the sums of its diagonals are a few FFTs.

Time is the last axis. It has the size n, of which only the first `length` places count.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from bsjax._linalg.arrays import (
    diagonal,
    einsum,
    in_own_modes,
    nan_unless,
    run_if,
    squared_magnitude,
)
from bsjax._linalg.dense import is_filter_resolved, is_resolved
from bsjax._linalg.fourier import Fourier, conjugate_transpose, product, shifted
from bsjax._linalg.hermitian import inverse, whitener
from bsjax._linalg.schur import Predictors, is_one_leaf, schur


def _fourier(array: Inexact[Array, "... n"]) -> Fourier:
    return Fourier(2 * array.shape[-1], not jnp.iscomplexobj(array))


def _cut(array: Inexact[Array, "r c _n"], count: int, length: Int[Array, ""]) -> Array:
    """The first `count` places, with zeros from `length` on."""
    return jnp.where(
        jnp.arange(count, dtype=length.dtype)[None, None] < length, array[..., :count], 0
    )


def _spectrum(acf: Inexact[Array, "M M n"]) -> Inexact[Array, "M M F"]:
    """Σ_τ acf(τ) exp(−2πiωτ) over both signs of τ, with acf(−τ) = acf(τ)ᴴ."""
    half = _fourier(acf).forward(acf) - acf[..., :1] / 2
    return 2 * half.real if len(acf) == 1 else half + conjugate_transpose(half)


def toeplitz_product(acf: Inexact[Array, "M M n"], x: Inexact[Array, "M C n"]) -> Array:
    """T x, for the block Toeplitz matrix T[i, j] = acf(i − j) of the whole size."""
    fourier = _fourier(acf)
    return fourier.backward(product(_spectrum(acf), fourier.forward(x)))[..., : x.shape[-1]]


def toeplitz_form(acf: Inexact[Array, "M M n"], x: Inexact[Array, "M C n"]) -> Array:
    """xᴴ T x, by Parseval's theorem."""
    fourier = _fourier(acf)
    transform = fourier.forward(x)
    pushed = product(_spectrum(acf), transform)
    if not fourier.is_real:
        return einsum("mcf,mdf->cd", jnp.conj(transform), pushed) / fourier.length
    has_mirror = jnp.arange(transform.shape[-1]) % x.shape[-1] > 0
    pushed = jnp.where(has_mirror[None, None], 2 * pushed, pushed)
    return einsum("mcf,mdf->cd", jnp.conj(transform), pushed).real / fourier.length


class ToeplitzInverse(NamedTuple):
    """T⁻¹, as the first block columns of A and B, one above the other, and their transforms."""

    filters: Inexact[Array, "2*M M n"]
    responses: Complex[Array, "2*M M F"]
    length: Int[Array, ""]

    @classmethod
    def of(cls, rows: Inexact[Array, "2*M M n"], length: Int[Array, ""]) -> "ToeplitzInverse":
        """From what `invert` returns."""
        last, first = jnp.split(rows, 2)
        forward = product(whitener(last[..., 0])[0][..., None], last)
        backward = product(whitener(first[..., length - 1])[0][..., None], shifted(first, 1))
        filters = _cut(jnp.concatenate([forward, backward]), rows.shape[-1], length)
        return cls(filters, _fourier(rows).forward_alike(filters), length)

    @property
    def signs(self) -> Float[np.ndarray, "2*M"]:
        """+1 for the rows of A, and −1 for those of B."""
        return np.repeat([1, -1], self.filters.shape[1]).astype(self.filters.real.dtype)

    def _adjoint_times(self, values: Inexact[Array, "2*M C n"]) -> Inexact[Array, "M C n"]:
        fourier = _fourier(self.filters)
        signed = conjugate_transpose(self.responses * self.signs[:, None, None])
        total = fourier.backward(product(signed, fourier.forward_alike(values)))
        return _cut(total, self.filters.shape[-1], self.length)

    def solve(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """T⁻¹ x, for an x that is zero past the length."""
        fourier = _fourier(self.filters)
        filtered = fourier.backward_alike(product(self.responses, fourier.forward(x)))
        return self._adjoint_times(_cut(filtered, x.shape[-1], self.length))

    def diagonal(self) -> Float[Array, "M n"]:
        """That of T⁻¹. Counting back from the end, each place adds one more tap of the filters."""
        sums = jnp.cumsum((self.signs[:, None, None] * squared_magnitude(self.filters)).sum(0), -1)
        return jnp.roll(sums[:, ::-1], self.length, -1)

    def diagonal_sums(self) -> Inexact[Array, "M M n"]:
        """Σ_j T⁻¹[j + τ, j] for each τ ≥ 0."""
        ramp = self.length - jnp.arange(self.filters.shape[-1], dtype=self.length.dtype)
        return self._adjoint_times(ramp.astype(self.signs.dtype)[None, None] * self.filters)


def _has_lost_digits(
    acf: Inexact[Array, "M M n"], found: Predictors, length: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the forward error is still correlated with the past, by more than it has to be.

    The plain recursion leaves a residual of about √n / 4 roundings of ‖acf‖ ‖a‖. More than that
    is tolerated while it costs the predictor under two thirds of its digits.
    """
    fourier = _fourier(acf)
    eps = float(jnp.finfo(acf.dtype).eps)
    covariances = fourier.backward(product(fourier.forward(found.forward), _spectrum(acf)))
    residual = _cut(covariances, acf.shape[-1], length).at[..., 0].add(-found.variances[0])
    error, taps = (jnp.sqrt(squared_magnitude(a).sum((1, 2))) for a in (residual, found.forward))
    rounding = eps * math.sqrt(acf.shape[-1]) / 4 * jnp.sqrt(squared_magnitude(acf).sum()) * taps
    is_small = error < jnp.maximum(rounding, eps ** (1 / 3) * diagonal(found.variances[0]))
    return ~(is_small.all() & jnp.isfinite(found.log_determinant))


def invert(
    acf: Inexact[Array, "M M n"], length: Int[Array, ""]
) -> tuple[Inexact[Array, "2*M M n"], Float[Array, ""]]:
    """The last and first block rows of T⁻¹, each from its end, and log det T. NaN if singular.

    Each channel's variance must be near one, and n must come from `schur.padded_length`. The
    results have no derivative; `differentiable_rows` gives the rows theirs.
    """
    acf, size = jax.lax.stop_gradient(acf), len(acf)
    found = schur(acf, length, is_nested=True)
    if not is_one_leaf(acf):
        found = run_if(
            _has_lost_digits(acf, found, length) & jnp.isfinite(acf.sum()),
            lambda: schur(acf, length, is_nested=False),
            found,
        )
    precisions = inverse(found.variances)
    last = product(precisions[0, ..., None], found.forward)
    first = product(precisions[1, ..., None], found.backward)
    # Row r of T⁻¹ is a combination of the values whose variance is its own entry r.
    weights = first.reshape(size, -1).T
    variances = diagonal(precisions[1])
    is_valid = is_resolved(1 / variances, diagonal(acf[..., 0]))
    is_valid &= is_filter_resolved(weights, jnp.ones(len(weights), variances.dtype), variances)
    is_valid &= jnp.isfinite(found.log_determinant)
    rows = jnp.concatenate([last, first])
    return nan_unless(is_valid, rows), nan_unless(is_valid, found.log_determinant)


@jax.custom_jvp
def differentiable_rows(
    acf: Inexact[Array, "M M n"], rows: Inexact[Array, "2*M M n"], length: Int[Array, ""]
) -> Inexact[Array, "2*M M n"]:
    """The `rows` of T⁻¹, as a function of `acf`: dT⁻¹ = −T⁻¹ dT T⁻¹."""
    return rows


@differentiable_rows.defjvp
@in_own_modes
def _differentiable_rows_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    rows = differentiable_rows(*primals)
    length = primals[2]

    def turned(array: Array) -> Array:  # rows to columns, and back
        return conjugate_transpose(jnp.roll(array[..., ::-1], length, 2))

    pushed = _cut(toeplitz_product(tangents[0], turned(rows)), rows.shape[-1], length)
    return rows, -turned(ToeplitzInverse.of(rows, length).solve(pushed))
