"""The likelihood of a long series on a grid, by the Toeplitz solver."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.dataset import Observations
from bsjax._likelihoods.interface import Directions, Evaluation, Solving, columns_of
from bsjax._likelihoods.lags import Lags
from bsjax._likelihoods.solver_toeplitz import Factorisation, Toeplitz
from bsjax._linalg.arrays import Either, adjoint, diagonal
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import inverse_factor, map_rows, namespace, sum_rows
from bsjax._linalg.schur import padded_length

# The solver is the one part of a fit that is compiled, so data are padded to few sizes.
_SMALLEST_SIZE = 3072
_SMALLEST_ROOM, _LARGEST_EXACT_ROOM = 256, 512
_GAP_NEIGHBOURS = 48
_COLUMNS_AT_ONCE = 8
_CACHED_VALUES = 2**16  # of right-hand sides that are solved at once
_FILTERED_VALUES = 2**15  # of directions that are filtered at once, to stay in the cache
_SAMPLED_VALUES = 2**13  # of the records that give the information
# On a CPU this halves the time to compile the solver, and does not slow it.
_QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}


def _factorise(
    solver: Toeplitz, acf: Inexact[Array, "n M M"], x: Inexact[Array, "C M n"]
) -> tuple[Factorisation, Inexact[Array, "n M M"], Inexact[Array, "C M n"]]:
    """K, its inverse summed by lag, and K⁻¹x, from one factorisation."""

    def log_determinant(acf: Array) -> tuple[Array, Factorisation]:
        factors = solver.factorise(acf, jnp.zeros(acf.shape[-1], solver.data.dtype))
        return factors.log_determinant, factors

    slope, factors = jax.grad(log_determinant, has_aux=True)(acf)

    def solve(rows: Array) -> Array:
        standard = factors.standardised(jnp.moveaxis(rows, (0, 2), (2, 0)))
        return (factors.solve(standard) / factors.scale[:, None, None]).swapaxes(0, 1)

    return factors, jnp.conj(slope), map_rows(jnp, solve, x, _CACHED_VALUES // x[0].size)


@functools.cache
def _compiled(function: Callable[..., Any], is_outermost: bool) -> Callable[..., Any]:
    """Under `jit`, with the options that this XLA knows. An inner `jit` may have none."""
    if is_outermost:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(jnp.negative, compiler_options=_QUICK_COMPILATION).lower(0.0).compile()
            return jax.jit(function, compiler_options=_QUICK_COMPILATION)
    return jax.jit(function)


class Series(Solving):
    """Exact, but for the share of many gaps in the determinant; see `_linalg.gaps`.

    Its records must be alike.
    """

    solver: Toeplitz
    own: Inexact[Either, "R _C M n"]  # the first columns, for each record
    shared: Inexact[Either, "_C M n"]  # the rest, which are the same in all

    @classmethod
    def of(
        cls, data: Observations, terms: Inexact[Either, "_n p"], dither: Any, is_exact: bool = False
    ) -> "Series":
        """For a series with one noise variance in each channel. `is_exact` holds for any gaps."""
        xp, one, (length,) = namespace(data.values), data.record(0), data.record_shape
        is_padded = xp is np and not data.is_replicated
        size = padded_length(max(length, _SMALLEST_SIZE * is_padded // data.channels**2))
        room = size * data.channels
        if one.most_missing is not None:
            room = one.most_missing and fast_length(max(one.most_missing, _SMALLEST_ROOM), (1,))
        is_exact = room <= _LARGEST_EXACT_ROOM or is_exact and one.most_missing is not None
        shared = dataclasses.replace(one.padded(size), most_missing=None, is_alike=True)
        solver = Toeplitz(
            jax.device_put(shared),
            jax.device_put(np.int32(length)),
            room,
            None if is_exact else _GAP_NEIGHBOURS,
        )
        lags, none = Lags((np.arange(length, dtype=data.dtype),)), np.zeros(0)
        empty = cls(data, lags, np.array([float(length)]), solver, none, none)
        return empty.holding(data, terms, dither)

    def holding(self, data: Observations, terms: Inexact[Either, "_n p"], dither: Any) -> "Series":
        columns = columns_of(data, terms, dither).swapaxes(1, 3)
        count = 1 if len(terms) == columns.shape[-1] else columns.shape[1]
        return dataclasses.replace(
            self, data=data, own=columns[:, :count], shared=columns[0, count:]
        )

    @property
    def _length(self) -> int:
        return self.own.shape[-1]

    def _padded(self, array: Either, axis: int = 0) -> Either:
        shape = list(array.shape)
        shape[axis] = len(self.solver.data.values) - self._length
        return self.xp.concatenate([array, np.zeros(shape, array.dtype)], axis)

    def _fourier(self, is_real: bool) -> tuple[Any, Any]:
        """Transforms along the last axis, with room for a convolution."""
        fft, length = self.xp.fft, self._length
        forward, backward = (fft.rfft, fft.irfft) if is_real else (fft.fft, fft.ifft)
        size = fast_length(2 * length)
        return lambda x: forward(x, size), lambda x: backward(x, size)[..., :length]

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        xp, (records, count, size, length) = self.xp, self.own.shape
        acf = xp.concatenate([acf[:1] + xp.diag(noise + self.data.noise), acf[1:]])
        columns = xp.concatenate([self.own.reshape(-1, size, length), self.shared])
        factors, precision, solved = _compiled(_factorise, xp is np)(
            self.solver, self._padded(acf), self._padded(columns, 2)
        )
        precision, solved = xp.asarray(precision)[:length], xp.asarray(solved)[..., :length]

        def by_column(rows: Either) -> Inexact[Either, "C R*M*n"]:
            own, shared = xp.split(rows.reshape(len(rows), 1, -1), [records * count])
            own = own.reshape(records, count, -1).swapaxes(0, 1)
            shared = xp.broadcast_to(shared, (len(shared), *own.shape[1:]))
            return xp.concatenate([own, shared]).reshape(count + len(shared), -1)

        solved = by_column(solved)
        log_determinant = records * xp.asarray(factors.log_determinant)
        regression, mixing = self.regress(log_determinant, by_column(columns).conj() @ solved.T)
        solved = (mixing.T @ solved).reshape(-1, records, size, length)
        rows = solved.reshape(-1, size, length)
        if count == 1:  # every record has the same WX
            rows = xp.concatenate([solved[0], records**0.5 * solved[1:, 0]])
        forward, backward = self._fourier(not self.data.is_complex)

        def power(rows: Either) -> Either:
            transform = forward(rows)
            return (transform[:, :, None] * transform[:, None].conj()).sum(0)

        sums = backward(sum_rows(xp, power, rows, _CACHED_VALUES // (size * length)))
        sums = xp.moveaxis(xp.where(np.arange(length) > 0, 2 * sums, sums), -1, 0)
        slope = self.half * (sums - records * precision)
        return Evaluation(regression, slope, diagonal(slope[0]), (factors, precision, solved))

    def solved(self, at: Evaluation) -> tuple[Inexact[Either, "n M 1+p"], Float[Either, "n M"]]:
        xp, (factors, _, solved) = self.xp, at.factors
        own = xp.asarray(_compiled(Factorisation.precisions, xp is np)(factors))[:, : self._length]
        precisions = xp.tile(own.T, (self.data.records, 1))
        return solved.transpose(1, 3, 2, 0).reshape(*precisions.shape, -1), precisions

    def precision(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self.half * self.data.records * at.factors[1]

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        xp, (factors, _, solved), table = self.xp, at.factors, directions.tables[0].T
        forward, backward = self._fourier(table.dtype.kind == "f")
        records, size = self.data.records, self.data.channels
        count = min(max(_SAMPLED_VALUES // (size * self._length), 1), records)
        solved = solved[:, :count]
        transform, at_once = forward(solved[:1]), _FILTERED_VALUES // (size * self._length)

        def convolve(rows: Either) -> Either:
            return backward((2 * forward(rows).real - rows[:, :1].real)[:, None, None] * transform)

        filtered = map_rows(xp, convolve, table, at_once // count)
        filtered = xp.concatenate([filtered, solved[:1]]).swapaxes(1, 2)
        pushed = directions.applied(filtered.reshape(len(filtered), size, -1))
        pushed = pushed.reshape(-1, size, count, self._length).swapaxes(1, 2)
        pushed, changes = pushed if self.data.is_complex else pushed.real, len(pushed)

        def refill(rows: Either) -> Either:
            whole = xp.pad(rows, [(0, -len(rows) % _COLUMNS_AT_ONCE), (0, 0), (0, 0)])
            filled = _compiled(Factorisation.refilled, xp is np)(
                factors, self._padded(whole, 2).swapaxes(0, 1)
            )
            return xp.asarray(filled).swapaxes(0, 1)[: len(rows), :, : rows.shape[-1]]

        # T⁻¹ = AᴴA − BᴴB, and the mean takes the directions of the other columns.
        taken = pushed.reshape(len(pushed), -1).conj() @ solved.reshape(len(solved), -1)[1:].T
        pushed = pushed.reshape(-1, size, self._length)
        pushed = pushed if factors.gaps is None else map_rows(xp, refill, pushed, _COLUMNS_AT_ONCE)
        forward, backward = self._fourier(not self.data.is_complex)
        filters = xp.asarray(factors.inverse.filters)[..., : self._length]
        responses = forward(filters / xp.asarray(factors.scale)[:, None])

        def whiten(rows: Either) -> list[Either]:
            transforms = forward(rows)
            own = sum(responses[:, m] * transforms[:, None, m] for m in range(size))
            return xp.split(backward(own), 2, 1)

        plus, minus = (part.reshape(changes, -1) for part in map_rows(xp, whiten, pushed, at_once))
        total = plus.conj() @ plus.T - minus.conj() @ minus.T
        return (
            self.half * (records / count * total - (count == records) * taken @ adjoint(taken)).real
        )

    def residual_spectrum(self, at: Evaluation) -> tuple[Float[Either, "F"], Float[Either, "F"]]:
        xp, (_, precision, solved) = self.xp, at.factors
        expected = xp.fft.fft(precision, axis=0)
        errors = inverse_factor((expected + adjoint(expected)) / 2) @ (
            xp.fft.fft(solved).reshape(-1, *solved.shape[2:]).T
        )
        ratios = (abs(errors) ** 2).sum(-1).mean(-1) / self.data.records
        ratios = ratios[1:] if self.data.is_complex else ratios[1 : len(ratios) // 2 + 1]
        return ratios, xp.full(ratios.shape, self.data.observed.sum() / len(precision))
