"""The inverse of a block Toeplitz covariance, by the Gohberg–Semencul formula.

T⁻¹ = AᴴA − BᴴB for two lower triangular Toeplitz matrices that come from the forward and the
backward predictor. So products with T⁻¹ and the sums of its diagonals are a few FFTs.

Time is the last axis. It has the size n, of which only the first `length` entries are in use.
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
    in_required_modes,
    nan_unless,
    run_if,
    squared_magnitude,
    summed,
    varying_like,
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
    """Return the first `count` entries of the last axis, with zeros from index `length` on."""
    return jnp.where(
        jnp.arange(count, dtype=length.dtype)[None, None] < length, array[..., :count], 0
    )


def _time_reversed(array: Inexact[Array, "*rows n"], length: Int[Array, ""]) -> Array:
    """Reverse the first `length` entries of the last axis, and set the others to zero."""
    return delayed(array[..., ::-1], length - array.shape[-1])


def _spectrum(acf: Inexact[Array, "M M n"]) -> Inexact[Array, "M M F"]:
    """Return the Fourier transform of an ACF over lags τ of both signs, with acf(−τ) = acf(τ)ᴴ."""
    half = _fourier(acf).forward(acf) - acf[..., :1] / 2
    return 2 * half.real if len(acf) == 1 else half + conjugate_transpose(half)


def toeplitz_product(acf: Inexact[Array, "M M n"], x: Inexact[Array, "M C n"]) -> Array:
    """Multiply x by the block Toeplitz matrix T[i, j] = acf(i − j), by FFT."""
    fourier = _fourier(acf)
    return fourier.backward(product(_spectrum(acf), fourier.forward(x)), x.shape[-1])


def toeplitz_form(acf: Inexact[Array, "M M n"], x: Inexact[Array, "M C n"]) -> Array:
    """Return xᴴ T x for the block Toeplitz matrix T[i, j] = acf(i − j), by Parseval's theorem."""
    fourier = _fourier(acf)
    transform = fourier.forward(x)
    applied = product(_spectrum(acf), transform)
    form = einsum("mcf,mdf->cd", jnp.conj(transform), applied) / fourier.size
    return form.real if fourier.is_real else form


class ToeplitzInverse(NamedTuple):
    """The inverse AᴴA − BᴴB of a block Toeplitz matrix T, in Gohberg–Semencul form.

    A and B are triangular Toeplitz matrices, made from the forward and the backward predictor. The
    inverse has a derivative in the ACF only after a call of `differentiable`.
    """

    acf: Inexact[Array, "M M n"]
    rows: Inexact[Array, "2*M M n"]  # the two scaled predictors, as `invert` returns them
    filters: Inexact[Array, "2*M M n"]  # the first block columns of A and B
    responses: Complex[Array, "2*M M F"]  # the filters' Fourier transforms
    length: Int[Array, ""]

    @classmethod
    def of(
        cls, acf: Inexact[Array, "M M n"], rows: Inexact[Array, "2*M M n"], length: Int[Array, ""]
    ) -> "ToeplitzInverse":
        """Build the inverse of this ACF's Toeplitz matrix, from its prediction-error filters.

        `rows` stacks the forward and backward filters, scaled to unit error variance, as `invert`
        returns them. The matrix covers `length` time steps, and the rest of each array is padding.
        """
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
        """Return the same inverse, with the rule for its derivatives in `acf` attached."""
        return self.of(self.acf, _differentiable_rows(self), self.length)

    @property
    def signs(self) -> Float[np.ndarray, "2*M"]:
        """The sign of each row of `filters` in the Gohberg–Semencul formula T⁻¹ = AᴴA − BᴴB.

        It is +1 for the rows of A (the forward predictor), and −1 for those of B (the backward
        one).
        """
        return np.repeat([1, -1], len(self.acf)).astype(jnp.finfo(self.acf.dtype).dtype)

    def _adjoint_times(self, values: Inexact[Array, "2*M C n"]) -> Inexact[Array, "M C n"]:
        """Return Aᴴu − Bᴴv, where `values` stacks u on v and the Toeplitz inverse is AᴴA − BᴴB."""
        fourier = _fourier(self.filters)
        signed = conjugate_transpose(self.responses * self.signs[:, None, None])
        total = fourier.backward(product(signed, fourier.forward(values)), values.shape[-1])
        return _cut(total, self.filters.shape[-1], self.length)

    @jax.jit  # traced once for all its callers
    def solve(self, x: Inexact[Array, "M C n"]) -> Inexact[Array, "M C n"]:
        """Multiply x by the inverse Toeplitz matrix. x must be zero past the series' `length`."""
        fourier = _fourier(self.filters)
        filtered = fourier.backward(product(self.responses, fourier.forward(x)), x.shape[-1])
        return self._adjoint_times(_cut(filtered, x.shape[-1], self.length))

    def diagonal(self) -> Float[Array, "M n"]:
        """Return the diagonal of the inverse, a reversed running sum of the squared filter taps."""
        taps = (self.signs[:, None, None] * squared_magnitude(self.filters)).sum(0)
        return _time_reversed(jnp.cumsum(taps, -1), self.length)

    def diagonal_sums(self) -> Inexact[Array, "M M n"]:
        """Return the sum along each block diagonal of the inverse: Σ_j T⁻¹[j + τ, j] for τ ≥ 0."""
        ramp = self.length - jnp.arange(self.filters.shape[-1], dtype=self.length.dtype)
        return self._adjoint_times(ramp.astype(self.signs.dtype)[None, None] * self.filters)

    def _reversed_adjoint(self, array: Inexact[Array, "r c n"]) -> Inexact[Array, "c r n"]:
        """Reverse a matrix filter in time, and take the conjugate transpose of each tap.

        This turns a prediction-error filter into a scaled block column of T⁻¹, and back.
        """
        return conjugate_transpose(_time_reversed(array, self.length))

    def _times(self, acf: Inexact[Array, "M M n"], x: Inexact[Array, "M C n"]) -> Array:
        """Multiply x by the Toeplitz matrix of `acf`, and zero the padding past `self.length`."""
        return _cut(toeplitz_product(acf, x), x.shape[-1], self.length)

    def _sensitivity(self, x: Inexact[Array, "M 2*M n"]) -> Inexact[Array, "M 2*M n"]:
        """Return the change in the forward and backward predictors for a change dT in the matrix T.

        Let c be either predictor, written as a scaled block column of T⁻¹. `x` holds dT c for the
        two side by side, and the result holds their changes (½ ccᴴ − T⁻¹) dT c. That leaves out a
        unitary mixing of c's columns, on which T⁻¹ does not depend.
        """
        columns = self._reversed_adjoint(self.rows)
        inner = summed(product(conjugate_transpose(columns), x), 2)
        inner = jnp.where(np.equal.outer(self.signs, self.signs), inner / 2, 0)
        solved = hermitian_solve(functools.partial(self._times, self.acf), self.solve, x)
        return product(columns, inner[..., None]) - solved

    def pulled_back(self, slope: Inexact[Array, "2*M M n"]) -> Inexact[Array, "M M n"]:
        """Apply the chain rule from the Gohberg–Semencul `filters` back to the ACF.

        Let a scalar change by `2 Re Σ conj(slope) · d(filters)`, which equals tr(D dT) for a change
        dT in the Toeplitz matrix. The result is the sum along the diagonal of D at each lag ≥ 0.
        Doubling it at the positive lags gives the scalar's gradient in the ACF.
        """
        fourier = _fourier(slope)
        forward, backward = jnp.split(_cut(slope, slope.shape[-1], self.length), 2)
        weights = self._sensitivity(
            self._reversed_adjoint(jnp.concatenate([forward, shifted(backward, -1)]))
        )
        columns = fourier.forward(self._reversed_adjoint(self.rows))
        cross = product(fourier.forward(weights), conjugate_transpose(columns))
        return fourier.backward(cross + conjugate_transpose(cross), slope.shape[-1])


@jax.custom_jvp
def _differentiable_rows(inverse: ToeplitzInverse) -> Inexact[Array, "2*M M n"]:
    """Return a Toeplitz inverse's prediction-error filters, made differentiable in its ACF."""
    return inverse.rows


@_differentiable_rows.defjvp
@in_required_modes
def _differentiable_rows_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = primals[0].differentiable()
    applied = inverse._times(tangents[0].acf, inverse._reversed_adjoint(inverse.rows))
    return inverse.rows, inverse._reversed_adjoint(inverse._sensitivity(applied))


def _has_lost_digits(
    acf: Inexact[Array, "M M n"], steps: Steps, length: Int[Array, ""]
) -> Bool[Array, ""]:
    """Return whether rounding has spoilt the forward predictor in `steps`, from Schur's recursion.

    An exact predictor's error is uncorrelated with the past, so this measures that covariance. The
    predictor is spoilt if the covariance exceeds both what the stable recursion leaves, about
    `eps · √n / 4 · ‖acf‖ · ‖predictor‖` for n lags, and eps^(1/3) times the error's variance.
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
    """Run Schur's recursion on the first `length` lags of an ACF, and return what `schur` does.

    The fast divide-and-conquer form runs first. If rounding has spoilt its predictor, the stable
    quadratic form is run instead. With `data`, the result also holds their prediction errors.
    """
    steps = schur(acf, length, data, is_nested=True)
    if is_one_leaf(acf):
        return steps
    is_lost = _has_lost_digits(acf, steps, length)
    return run_if(is_lost, lambda: schur(acf, length, data, is_nested=False), steps)


def prediction_errors(
    acf: Inexact[Array, "M M n"], length: Int[Array, ""], data: Inexact[Array, "M C n"]
) -> tuple[Inexact[Array, "n M C"], Float[Array, "n M"]]:
    """Return each value's error when predicted from all earlier times, and the error's variance.

    `data` holds series of `length` values, padded like `acf` to a size from `schur.padded_length`.
    Each channel's variance must be near one. The variances are NaN if the covariance matrix is
    singular.
    """
    covariances, errors = jnp.split(_accurate_steps(acf, length, data)[2], [len(acf)], 2)
    variances = diagonal(covariances)
    return errors, nan_unless(is_resolved(variances, diagonal(acf[..., 0])[None]).all(), variances)


def _inverted(acf: Inexact[Array, "M M n"], length: Int[Array, ""]) -> tuple[Array, Array]:
    """Return the prediction-error filters and the log-determinant of one block Toeplitz matrix.

    The matrix is that of the first `length` lags of `acf`. The forward and backward filters are
    stacked, and scaled to unit error variance. Both results are NaN if the matrix is singular.
    """
    size = len(acf)
    acf = varying_like(acf, length)
    steps = _accurate_steps(acf, length)
    filters = predictors(acf, steps, length)
    whiteners = whitener(filters.variances)[0]
    forward = product(whiteners[0, ..., None], filters.forward)
    backward = product(whiteners[1, ..., None], filters.backward)
    # Row r of T⁻¹ weights the values into a sum whose variance is T⁻¹[r, r]. If rounding hides that
    # variance, T is numerically singular.
    weights = product(adjoint(whiteners[1])[..., None], backward).reshape(size, -1)
    variances = squared_magnitude(whiteners[1]).sum(0)
    is_valid = is_resolved(1 / variances, diagonal(acf[..., 0]))
    is_valid &= is_filter_resolved(summed(jnp.abs(weights), 1), variances)
    is_valid &= jnp.isfinite(filters.log_determinant)
    rows = jnp.concatenate([forward, backward])
    return nan_unless(is_valid, rows), nan_unless(is_valid, filters.log_determinant)


def invert(
    acf: Inexact[Array, "M M n"], length: Int[Array, ""]
) -> tuple[Inexact[Array, "2*M M n"], Float[Array, ""]]:
    """Return the predictors that define a block Toeplitz matrix's inverse, and its log-determinant.

    The matrix is that of the first `length` lags of `acf`, which must be padded to a size from
    `schur.padded_length` and have variances near one. The forward and backward prediction-error
    filters are stacked, and scaled so that their errors have unit variance. Both results are NaN if
    the matrix is singular, and count as constants in derivatives.
    """
    return _invert_as_constant(*jax.lax.stop_gradient((acf, length)))


_invert_each_length = jax.custom_batching.custom_vmap(jax.jit(_inverted))
# `stop_gradient` alone would not keep JAX from taking the recursion's loops apart under `grad`.
_invert_as_constant = jax.custom_jvp(lambda acf, length: _invert_each_length(acf, length))


@_invert_as_constant.defjvp
def _zero_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    results = _invert_as_constant(*primals)
    return results, jax.tree.map(jnp.zeros_like, results)


@_invert_each_length.def_vmap
def _invert_batch(size: int, is_mapped: list[bool], acf: Array, lengths: Array) -> tuple[Any, Any]:
    """Invert a batch of Toeplitz matrices, as the `vmap` rule of `invert`.

    If the series share one ACF and differ only in their `lengths`, they are taken one after
    another, and a series as long as the one before reuses its result. Returns the batched results
    of `invert`, and a flag for each that says it is batched.
    """
    invert_one = _invert_each_length.fun
    if is_mapped[0]:
        return jax.vmap(invert_one, (0, 0 if is_mapped[1] else None))(acf, lengths), (True, True)

    def invert_next(previous: tuple[Array, Any], length: Array) -> tuple[Any, Any]:
        inverted = jax.lax.cond(
            length == previous[0], lambda: previous[1], lambda: invert_one(acf, length)
        )
        return (length, inverted), inverted

    no_inverse = jnp.concatenate([acf, acf]), acf[0, 0, 0].real
    first = varying_like((jnp.zeros_like(lengths[0]), no_inverse))
    return jax.lax.scan(invert_next, first, lengths)[1], (True, True)
