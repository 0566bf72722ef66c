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

from bsjax._arrays import Either, adjoint, diagonal
from bsjax._data.observations import Observations
from bsjax._fitting.objective.interface import Directions, Evaluation, Objective, columns_of
from bsjax._fitting.objective.lags import Lags
from bsjax._inference.toeplitz import Factorisation, Toeplitz
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import inverse_factor, map_rows, namespace
from bsjax._linalg.schur import padded_length

# The solver is the one part of a fit that is compiled, so data are padded to few sizes.
_SMALLEST_SIZE = 3072
_SMALLEST_ROOM, _LARGEST_EXACT_ROOM = 256, 512
_GAP_NEIGHBOURS = 48
_COLUMNS_AT_ONCE = 8
# On a CPU this halves the time to compile the solver, and does not slow it.
_QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}


def _factorise(
    solver: Toeplitz, acf: Inexact[Array, "n M M"], x: Inexact[Array, "n M C"]
) -> tuple[Factorisation, Inexact[Array, "n M M"], Inexact[Array, "n M C"]]:
    """K, its inverse summed by lag, and K⁻¹x."""

    def log_determinant(acf: Array) -> tuple[Array, Factorisation]:
        factors = solver.factorise(acf, jnp.zeros(acf.shape[-1], solver.data.dtype))
        return factors.log_determinant, factors

    slope, factors = jax.grad(log_determinant, has_aux=True)(acf)
    solved = factors.solve(factors.standardised(x)) / factors.scale[:, None, None]
    return factors, jnp.conj(slope), jnp.moveaxis(solved, -1, 0)


@functools.cache
def _compiled(function: Callable[..., Any], is_outermost: bool) -> Callable[..., Any]:
    """Under `jit`, with the options that this XLA knows. An inner `jit` may have none."""
    if is_outermost:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(jnp.negative, compiler_options=_QUICK_COMPILATION).lower(0.0).compile()
            return jax.jit(function, compiler_options=_QUICK_COMPILATION)
    return jax.jit(function)


@dataclasses.dataclass(frozen=True)
class Series(Objective):
    """Exact, but for the share of many gaps in the determinant; see `_linalg.gaps`."""

    solver: Toeplitz
    columns: Inexact[Either, "n M C"]

    @classmethod
    def of(cls, data: Observations, terms: Inexact[Either, "n p"], dither: Any) -> "Series":
        """For a series with one noise variance in each channel."""
        xp, length = namespace(data.values), len(data.values)
        size = padded_length(max(length, _SMALLEST_SIZE * (xp is np) // data.channels**2))
        room = size * data.channels
        if data.most_missing is not None:
            room = data.most_missing and fast_length(max(data.most_missing, _SMALLEST_ROOM), (1,))
        overlap = None if room <= _LARGEST_EXACT_ROOM else _GAP_NEIGHBOURS
        shared = dataclasses.replace(data.padded(size), most_missing=None)
        solver = Toeplitz(jax.device_put(shared), jax.device_put(np.int32(length)), room, overlap)
        lags = Lags((np.arange(float(length)),))
        return cls(data, lags, np.array([float(length)]), solver, columns_of(data, terms, dither))

    def _padded(self, array: Either, axis: int = 0) -> Either:
        shape = list(array.shape)
        shape[axis] = len(self.solver.data.values) - len(self.columns)
        return self.xp.concatenate([array, np.zeros(shape, array.dtype)], axis)

    def _fourier(self, is_real: bool) -> tuple[Any, Any]:
        """Transforms along the last axis, with room for a convolution."""
        fft, length = self.xp.fft, len(self.columns)
        forward, backward = (fft.rfft, fft.irfft) if is_real else (fft.fft, fft.ifft)
        size = fast_length(2 * length)
        return lambda x: forward(x, size), lambda x: backward(x, size)[..., :length]

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        xp, length = self.xp, len(acf)
        acf = xp.concatenate([acf[:1] + xp.diag(noise + self.data.noise), acf[1:]])
        factors, *parts = _compiled(_factorise, xp is np)(
            self.solver, self._padded(acf), self._padded(self.columns)
        )
        precision, solved = (xp.asarray(part)[:length] for part in parts)
        flat = solved.reshape(-1, solved.shape[-1])
        products = adjoint(self.columns.reshape(flat.shape)) @ flat
        regression, mixing = self.regress(xp.asarray(factors.log_determinant), products)
        solved = (flat @ mixing).T.reshape(-1, length, len(noise)).swapaxes(1, 2)
        forward, backward = self._fourier(not self.data.is_complex)
        transform = forward(solved)
        sums = backward((transform[:, :, None] * transform[:, None].conj()).sum(0))
        sums = xp.moveaxis(sums * np.where(np.arange(length), 2, 1), -1, 0)
        slope = self.half * (sums - precision)
        return Evaluation(regression, slope, diagonal(slope[0]), (factors, precision, solved))

    def precision(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self.half * at.factors[1]

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        xp, (factors, _, solved), table = self.xp, at.factors, directions.tables[0].T
        forward, backward = self._fourier(table.dtype.kind == "f")
        gains = 2 * forward(table).real - table[:, :1].real
        filtered = backward(gains[:, None] * forward(solved[:1]))
        pushed = directions.applied(xp.concatenate([filtered, solved[:1]]))
        pushed = pushed if self.data.is_complex else pushed.real

        def refill(rows: Either) -> Either:
            whole = xp.pad(rows, [(0, -len(rows) % _COLUMNS_AT_ONCE), (0, 0), (0, 0)])
            filled = _compiled(Factorisation.refilled, xp is np)(
                factors, self._padded(whole, 2).swapaxes(0, 1)
            )
            return xp.asarray(filled).swapaxes(0, 1)[: len(rows), :, : rows.shape[-1]]

        # T⁻¹ = AᴴA − BᴴB, and the mean takes the directions of the other columns.
        taken = pushed.reshape(len(pushed), -1).conj() @ solved.reshape(len(solved), -1)[1:].T
        pushed = pushed if factors.gaps is None else map_rows(xp, refill, pushed, _COLUMNS_AT_ONCE)
        forward, backward = self._fourier(not self.data.is_complex)
        filters = xp.asarray(factors.inverse.filters)[..., : len(self.columns)]
        responses = forward(filters / xp.asarray(factors.scale)[:, None])
        transforms = forward(pushed)
        filtered = backward(
            sum(responses[:, m] * transforms[:, None, m] for m in range(pushed.shape[1]))
        )
        plus, minus = (part.reshape(len(part), -1) for part in xp.split(filtered, 2, 1))
        total = plus.conj() @ plus.T - minus.conj() @ minus.T - taken @ adjoint(taken)
        return self.half * total.real

    def residual_spectrum(self, at: Evaluation) -> tuple[Float[Either, "F"], Float[Either, "F"]]:
        xp, (_, precision, solved) = self.xp, at.factors
        expected = xp.fft.fft(precision, axis=0)
        errors = inverse_factor((expected + adjoint(expected)) / 2) @ xp.fft.fft(solved).T
        ratios = (abs(errors) ** 2).sum(-1).mean(-1)
        ratios = ratios[1:] if self.data.is_complex else ratios[1 : len(ratios) // 2 + 1]
        return ratios, xp.full(ratios.shape, self.data.observed.sum() / len(precision))
