"""The inverse of a block Toeplitz covariance, by the Gohberg–Semencul formula.

T⁻¹ = AᴴA − BᴴB for two lower triangular Toeplitz matrices that come from the forward and the
backward predictor. So products with T⁻¹ and the sums of its diagonals are a few FFTs.

Time is the last axis. It has the size n, of which only the first `length` places count.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from bsjax._linalg.arrays import (
    adjoint,
    diagonal,
    einsum,
    in_own_modes,
    nan_unless,
    run_if,
    squared_magnitude,
    summed,
    varying_like,
    without_derivatives,
)
from bsjax._linalg.dense import is_filter_resolved, is_resolved
from bsjax._linalg.fourier import Fourier, conjugate_transpose, delayed, product, shifted
from bsjax._linalg.hermitian import whitener
from bsjax._linalg.implicit import hermitian_solve
from bsjax._linalg.schur import is_one_leaf, predictors, schur
from bsjax._linalg.schur_at_once import Steps


def _fourier(array: Inexact[Array, "... n"]) -> Fourier:
    return Fourier.for_products(array.shape[-1], not jnp.iscomplexobj(array))


def _cut(array: Inexact[Array, "r c _n"], count: int, length: Int[Array, ""]) -> Array:
    """The first `count` places, with zeros from `length` on."""
    return jnp.where(
        jnp.arange(count, dtype=length.dtype)[None, None] < length, array[..., :count], 0
    )


def _backwards(array: Inexact[Array, "*rows n"], length: Int[Array, ""]) -> Array:
    """The first `length` places in the opposite order, and then zeros."""
    return delayed(array[..., ::-1], length - array.shape[-1])


def _spectrum(acf: Inexact[Array, "M M n"]) -> Inexact[Array, "M M F"]:
    """Σ_τ acf(τ) exp(−2πiωτ) over both signs of τ, with acf(−τ) = acf(τ)ᴴ."""
    half = _fourier(acf).forward(acf) - acf[..., :1] / 2
    return 2 * half.real if len(acf) == 1 else half + conjugate_transpose(half)


def toeplitz_product(acf: Inexact[Array, "M M n"], x: Inexact[Array, "M C n"]) -> Array:
    """T x, for the block Toeplitz matrix T[i, j] = acf(i − j) of the whole size."""
    fourier = _fourier(acf)
    return fourier.backward(product(_spectrum(acf), fourier.forward(x)), x.shape[-1])


def toeplitz_form(acf: Inexact[Array, "M M n"], x: Inexact[Array, "M C n"]) -> Array:
    """xᴴ T x, by Parseval's theorem."""
    fourier = _fourier(acf)
    transform = fourier.forward(x)
    pushed = product(_spectrum(acf), transform)
    form = einsum("mcf,mdf->cd", jnp.conj(transform), pushed) / fourier.size
    return form.real if fourier.is_real else form


class ToeplitzInverse(NamedTuple):
    """T⁻¹, from the two predictors. Only `differentiable` gives it a derivative in the ACF."""

    acf: Inexact[Array, "M M n"]
    rows: Inexact[Array, "2*M M n"]  # as `invert` returns them
    filters: Inexact[Array, "2*M M n"]  # the first block columns of A and B
    responses: Complex[Array, "2*M M F"]  # their transforms
    length: Int[Array, ""]

    @classmethod
    def of(
        cls, acf: Inexact[Array, "M M n"], rows: Inexact[Array, "2*M M n"], length: Int[Array, ""]
    ) -> "ToeplitzInverse":
        """From what `invert` returns for this ACF."""
        forward, backward = jnp.split(rows, 2)
        filters = _cut(jnp.concatenate([forward, shifted(backward, 1)]), rows.shape[-1], length)
        return cls(
            acf=acf,
            rows=rows,
            filters=filters,
            responses=_fourier(rows).forward(filters),
            length=length,
        )

    def differentiable(self) -> "ToeplitzInverse":
        """The inverse with its derivatives in `acf` attached."""
        return self.of(self.acf, _differentiable_rows(self), self.length)

    @property
    def signs(self) -> Float[np.ndarray, "2*M"]:
        """+1 for the rows of A, and −1 for those of B."""
        return np.repeat([1, -1], len(self.acf)).astype(jnp.finfo(self.acf.dtype).dtype)

    def _adjoint_times(self, values: Inexact[Array, "2*M C n"]) -> Inexact[Array, "M C n"]:
        fourier = _fourier(self.filters)
        signed = conjugate_transpose(self.responses * self.signs[:, None, None])
        total = fourier.backward(product(signed, fourier.forward(values)), values.shape[-1])
        return _cut(total, self.filters.shape[-1], self.length)

    @jax.jit  # traced once for all its callers
    def solve(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """T⁻¹ x, for an x that is zero past the length."""
        fourier = _fourier(self.filters)
        filtered = fourier.backward(product(self.responses, fourier.forward(x)), x.shape[-1])
        return self._adjoint_times(_cut(filtered, x.shape[-1], self.length))

    def diagonal(self) -> Float[Array, "M n"]:
        """Diagonal of T⁻¹. Counting back from the end, each place adds one tap of the filters."""
        taps = (self.signs[:, None, None] * squared_magnitude(self.filters)).sum(0)
        return _backwards(jnp.cumsum(taps, -1), self.length)

    def diagonal_sums(self) -> Inexact[Array, "M M n"]:
        """Σ_j T⁻¹[j + τ, j] for each τ ≥ 0."""
        ramp = self.length - jnp.arange(self.filters.shape[-1], dtype=self.length.dtype)
        return self._adjoint_times(ramp.astype(self.signs.dtype)[None, None] * self.filters)

    def _turned(self, array: Inexact[Array, "r c n"]) -> Inexact[Array, "c r n"]:
        """Predictors as columns, and back."""
        return conjugate_transpose(_backwards(array, self.length))

    def _times(self, acf: Inexact[Array, "M M n"], x: Inexact[Array, "M C n"]) -> Array:
        return _cut(toeplitz_product(acf, x), x.shape[-1], self.length)

    def _sensitivity(self, x: Inexact[Array, "M 2*M n"]) -> Inexact[Array, "M 2*M n"]:
        """(½ ccᴴ − T⁻¹) x, for each predictor's block column c and its own half of x.

        For x = dT c that is the change in c, but for a rotation on which T⁻¹ does not depend.
        """
        columns = self._turned(self.rows)
        inner = summed(product(conjugate_transpose(columns), x), 2)
        inner = jnp.where(np.equal.outer(self.signs, self.signs), inner / 2, 0)
        solved = hermitian_solve(functools.partial(self._times, self.acf), self.solve, x)
        return product(columns, inner[..., None]) - solved

    def pulled_back(self, slope: Inexact[Array, "2*M M n"]) -> Inexact[Array, "M M n"]:
        """The sums by lag of the matrix D with tr(D dT) = 2 Re Σ conj(slope) d filters."""
        fourier = _fourier(slope)
        forward, backward = jnp.split(_cut(slope, slope.shape[-1], self.length), 2)
        weights = self._sensitivity(self._turned(jnp.concatenate([forward, shifted(backward, -1)])))
        columns = fourier.forward(self._turned(self.rows))
        cross = product(fourier.forward(weights), conjugate_transpose(columns))
        return fourier.backward(cross + conjugate_transpose(cross), slope.shape[-1])


@jax.custom_jvp
def _differentiable_rows(inverse: ToeplitzInverse) -> Inexact[Array, "2*M M n"]:
    return inverse.rows


@_differentiable_rows.defjvp
@in_own_modes
def _differentiable_rows_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = primals[0].differentiable()
    pushed = inverse._times(tangents[0].acf, inverse._turned(inverse.rows))
    return inverse.rows, inverse._turned(inverse._sensitivity(pushed))


def _has_lost_digits(
    acf: Inexact[Array, "M M n"], steps: Steps, length: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the forward error is still correlated with the past, by more than it has to be.

    The plain recursion leaves a residual of about √n / 4 roundings of ‖acf‖ ‖a‖. More than that
    is tolerated while it costs the predictor under two thirds of its digits.
    """
    size, _, count = acf.shape
    fourier = _fourier(acf)
    eps = float(jnp.finfo(acf.dtype).eps)
    forward = _cut(steps[0][:size], count, length)
    covariances = fourier.backward(product(fourier.forward(forward), _spectrum(acf)), count)
    residual = _cut(shifted(covariances, -1), count, length - 1)
    squares = squared_magnitude(jnp.stack([residual, forward, acf]))
    error, taps, power = summed(squares.reshape(3, size, -1), 2)
    rounding = eps**2 * count / 16 * power.sum() * taps
    is_small = error < jnp.maximum(rounding, eps ** (2 / 3) * diagonal(covariances[..., 0]) ** 2)
    return ~is_small.all() & jnp.isfinite(power.sum())


def _accurate_steps(
    acf: Inexact[Array, "M M n"], length: Int[Array, ""], data: Array | None = None
) -> Steps:
    """The steps of the nested recursion, or of the plain one if those have lost digits."""
    steps = schur(acf, length, data, is_nested=True)
    if is_one_leaf(acf):
        return steps
    is_lost = _has_lost_digits(acf, steps, length)
    return run_if(is_lost, lambda: schur(acf, length, data, is_nested=False), steps)


def prediction_errors(
    acf: Inexact[Array, "M M n"], length: Int[Array, ""], data: Inexact[Array, "M C n"]
) -> tuple[Inexact[Array, "n M C"], Float[Array, "n M"]]:
    """Each value's error when it is predicted from all earlier times, and the error's variance.

    The ACF is as for `invert`. The variances are NaN if T is singular.
    """
    covariances, errors = jnp.split(_accurate_steps(acf, length, data)[2], [len(acf)], 2)
    variances = diagonal(covariances)
    return errors, nan_unless(is_resolved(variances, diagonal(acf[..., 0])[None]).all(), variances)


def _inverted(acf: Inexact[Array, "M M n"], length: Int[Array, ""]) -> tuple[Array, Array]:
    size = len(acf)
    acf = varying_like(acf, length)
    steps = _accurate_steps(acf, length)
    found = predictors(acf, steps, length)
    white = whitener(found.variances)[0]
    forward = product(white[0, ..., None], found.forward)
    backward = product(white[1, ..., None], found.backward)
    # Row r of T⁻¹ is a combination of the values whose variance is its own entry r.
    weights = product(adjoint(white[1])[..., None], backward).reshape(size, -1)
    variances = squared_magnitude(white[1]).sum(0)
    is_valid = is_resolved(1 / variances, diagonal(acf[..., 0]))
    is_valid &= is_filter_resolved(summed(jnp.abs(weights), 1), variances)
    is_valid &= jnp.isfinite(found.log_determinant)
    rows = jnp.concatenate([forward, backward])
    return nan_unless(is_valid, rows), nan_unless(is_valid, found.log_determinant)


@without_derivatives
def invert(
    acf: Inexact[Array, "M M n"], length: Int[Array, ""]
) -> tuple[Inexact[Array, "2*M M n"], Float[Array, ""]]:
    """The two predictors, scaled to errors of unit variance, and log det T. NaN if T is singular.

    Each channel's variance must be near one, and n must come from `schur.padded_length`.
    """
    return _invert_each_length(acf, length)


_invert_each_length = jax.custom_batching.custom_vmap(jax.jit(_inverted))


@_invert_each_length.def_vmap
def _invert_batch(size: int, is_mapped: list[bool], acf: Array, lengths: Array) -> tuple[Any, Any]:
    """Series that share their ACF take turns, and one as long as the last needs no recursion."""
    one = _invert_each_length.fun
    if is_mapped[0]:
        return jax.vmap(one, (0, 0 if is_mapped[1] else None))(acf, lengths), (True, True)

    def take_turn(last: tuple[Array, Any], length: Array) -> tuple[Any, Any]:
        found = jax.lax.cond(length == last[0], lambda: last[1], lambda: one(acf, length))
        return (length, found), found

    no_inverse = jnp.concatenate([acf, acf]), acf[0, 0, 0].real
    first = varying_like((jnp.zeros_like(lengths[0]), no_inverse))
    return jax.lax.scan(take_turn, first, lengths)[1], (True, True)
