"""The exact likelihood of a series on a grid, in O(n log² n) time."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._data.observations import Observations, are_alike, round_count
from bsjax._likelihoods.interface import Directions, Evaluation, ResidualSpectrum, zero_noise
from bsjax._likelihoods.lags import GridLags, Lags
from bsjax._likelihoods.solver import Solver
from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import (
    Either,
    adjoint,
    diagonal,
    diagonal_matrix,
    inner_products,
    namespace,
)
from bsjax._linalg.compiling import quickly_compiled
from bsjax._linalg.constants import whole_batch
from bsjax._linalg.fourier import convolution_transforms
from bsjax._linalg.gaps import GapLayout
from bsjax._linalg.portable import map_rows, on_host, sum_rows
from bsjax._linalg.schur import padded_length
from bsjax._linalg.series import SeriesFactors, Stretch, most_inner_gaps, one_step_errors

_MOST_BATCH_ENTRIES = 2**26  # in the matrices of known gaps; a larger batch takes them as if traced
_REFILLED_AT_ONCE = 8
_CACHED_VALUES = 2**16  # of right-hand sides that are solved at once
_FILTERED_VALUES = 2**15  # of directions that are filtered at once, to stay in the cache
_INFORMATION_VALUES = 2**13  # of the records that give the information


class _Factors(NamedTuple):
    series: SeriesFactors
    lag_sums: Inexact[Either, "n M M"]  # of W
    solved: Inexact[Either, "1+p R M n"]  # A


@quickly_compiled
@eqx.filter_jit  # a search traces it several times
def _factorise_and_solve(
    acf: Inexact[Array, "n M M"],
    observed: Bool[Array, "n M"],
    stretch: Stretch,
    x: Inexact[Array, "C M n"],
    gaps: GapLayout,
) -> tuple[SeriesFactors, Inexact[Array, "n M M"], Inexact[Array, "C M n"]]:
    """K, its inverse summed by lag, and K⁻¹x."""
    factors = SeriesFactors.of(acf, observed, stretch, gaps)

    def solve(rows: Array) -> Array:
        standard = factors.standardised(jnp.moveaxis(rows, (0, 2), (2, 0)))
        return factors.restored(factors.solve(standard)).swapaxes(0, 1)

    return factors, factors.lag_sums(), map_rows(jnp, solve, x, _CACHED_VALUES // x[0].size)


_precisions = quickly_compiled(SeriesFactors.precisions)
_one_step_errors = quickly_compiled(one_step_errors)
_refilled = quickly_compiled(SeriesFactors.refilled)


class Toeplitz(Solver):
    """For records that are alike, with one noise variance in each channel.

    Its factorisation is in JAX even for NumPy data, and is padded to one of a few sizes so that it
    seldom compiles. It is exact without `gap_neighbours`; see `_linalg.gaps`.
    """

    stretch: Stretch  # of a record, without any padding
    size: int = eqx.field(static=True)  # of the factorisation
    gaps: GapLayout
    shares_terms: bool = eqx.field(static=True)  # between records

    @classmethod
    def of(
        cls,
        data: Observations,
        *,
        room: int | None,
        gap_neighbours: int | None = None,
        least_size: int = 0,
        dither: Any = None,
    ) -> "Toeplitz":
        """With `room` for so many gaps in a record, or for any number if that is None."""
        (length,) = data.record_shape
        size = padded_length(max(length, least_size))
        terms = None if data.terms is None else on_host(data.terms)
        is_shared = data.records == 1 or data.copies > 1 or are_alike(data.records, terms)
        return cls(
            data=data.without_frame(),
            stretch=Stretch(None, np.asarray(length, np.int32)),
            size=size,
            gaps=GapLayout.of(on_host(data.observed)[:length], size, room, gap_neighbours),
            shares_terms=is_shared,
            dither=dither,
        )

    @classmethod
    def of_one_record(cls, data: Observations, gap_neighbours: int | None) -> "Toeplitz":
        """For a value, its derivatives and solves, but not for `information`.

        Empty margins are no gaps. The record is padded, so that callers compile for few sizes.
        """
        observed = on_host(data.observed)
        size = padded_length(len(observed))
        room = data.most_missing
        stretch = Stretch(None, np.int32(len(observed))) if room == 0 else Stretch.of(observed)
        if room != 0 and (masks := whole_batch(observed)) is not None:
            needed = round_count(most_inner_gaps(masks))
            members = masks.size // observed.size
            room = needed if members == 1 or members * needed**2 <= _MOST_BATCH_ENTRIES else None
        gaps = GapLayout.of(observed, size, room, gap_neighbours)
        padded = data.without_frame().padded(size).replace(most_missing=None)
        return cls(data=padded, stretch=stretch, size=size, gaps=gaps, shares_terms=True)

    @property
    def lags(self) -> Lags:
        return GridLags.of(self.data)

    @property
    def _count(self) -> int:
        return self.data.record_shape[0]

    def _to_size(self, array: Either, axis: int = 0) -> Either:
        widths = [(0, 0)] * array.ndim
        widths[axis] = 0, self.size - self._count
        return namespace(array).pad(array, widths)

    def _fourier(self, is_real: bool) -> tuple[Any, Any]:
        """Transforms along the last axis, with room for a convolution."""
        return convolution_transforms(self.xp, self._count, is_real)

    def _with_noise(self, acf: Either, noise: Float[Either, "M"]) -> Inexact[Either, "n M M"]:
        white = diagonal_matrix(noise + self.data.noise.known)
        return acf + self.xp.where(self.xp.arange(len(acf))[:, None, None] == 0, white[None], 0)

    def factorise(self, acf: Inexact[Array, "n M M"]) -> SeriesFactors:
        """K with the data's own noise, for a likelihood `of_one_record`."""
        acf = self._with_noise(acf, zero_noise(self.data)).astype(self.data.values.dtype)
        return SeriesFactors.of(acf, self.data.observed, self.stretch, self.gaps)

    def one_step_errors(
        self, acf: Inexact[Either, "n M M"]
    ) -> tuple[Inexact[Either, "R*n M"], Float[Either, "R*n M"]]:
        """Each value's error given the earlier times, and its variance. There must be no gaps."""
        data = self.data
        acf = self._to_size(self._with_noise(acf, zero_noise(data)).astype(data.values.dtype))
        by_record = self.xp.moveaxis(data.values.reshape(data.records, self._count, -1), 0, 2)
        found = _one_step_errors(acf, self.stretch.length, self._to_size(by_record))
        errors, variances = (self.xp.asarray(part)[: self._count] for part in found)
        errors = self.xp.moveaxis(errors, 2, 0).reshape(data.values.shape)
        return errors, self.xp.tile(variances, (data.records, 1))

    def _right_sides(self) -> tuple[Inexact[Either, "_rows M n"], int]:
        """The columns that differ between records, for each; then the rest. And how many differ."""
        data = self.data
        own = data.values.reshape(data.records, self._count, data.channels, 1)
        fixed = self.fixed_columns(1 if self.shares_terms else data.records)
        if not self.shares_terms:
            own = self.xp.concatenate([own, fixed], -1)
            fixed = fixed[..., :0]
        rows = own.swapaxes(1, 3).reshape(-1, data.channels, self._count)
        return self.xp.concatenate([rows, fixed[0].T]), own.shape[-1]

    def _by_column(
        self, rows: Inexact[Either, "_rows M n"], own: int
    ) -> Inexact[Either, "C R*M*n"]:
        xp = self.xp
        records = self.data.records
        differing, shared = xp.split(rows.reshape(len(rows), 1, -1), [records * own])
        differing = differing.reshape(records, own, -1).swapaxes(0, 1)
        shared = xp.broadcast_to(shared, (len(shared), *differing.shape[1:]))
        return xp.concatenate([differing, shared]).reshape(own + len(shared), -1)

    def _lagged_products(self, solved: Inexact[Either, "1+p R M n"]) -> Inexact[Either, "n M M"]:
        """AAᴴ, summed by lag."""
        xp = self.xp
        rows = solved.reshape(-1, *solved.shape[2:])
        if self.shares_terms:  # every record has the same WX
            rows = xp.concatenate([solved[0], self.data.records**0.5 * solved[1:, 0]])
        forward, backward = self._fourier(not self.data.is_complex)

        def power(rows: Either) -> Either:
            transform = forward(rows)
            return (transform[:, :, None] * transform[:, None].conj()).sum(0)

        sums = backward(sum_rows(xp, power, rows, _CACHED_VALUES // rows[0].size))
        return xp.moveaxis(xp.where(xp.arange(self._count) > 0, 2 * sums, sums), -1, 0)

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        xp = self.xp
        records = self.data.records
        acf = self._with_noise(acf, noise)
        rows, own = self._right_sides()
        series, lag_sums, solved = _factorise_and_solve(
            self._to_size(acf),
            self._to_size(self.data.observed[: self._count]),
            self.stretch,
            self._to_size(rows, 2),
            self.gaps,
        )
        lag_sums = xp.asarray(lag_sums)[: self._count]
        solved = self._by_column(xp.asarray(solved)[..., : self._count], own)
        products = inner_products(self._by_column(rows, own), solved)
        estimate, mixing = self.regress(records * xp.asarray(series.log_determinant), products)
        solved = (mixing.T @ solved).reshape(-1, records, self.data.channels, self._count)

        scale = xp.asarray(series.scale)  # squares of A alone could overflow
        sums = self._lagged_products(solved * scale[:, None]) / scale / scale[:, None]
        slope = self.half * (sums - records * lag_sums)
        slope = xp.where(xp.arange(self._count)[:, None, None] < self.stretch.length, slope, 0)
        return Evaluation(estimate, slope, diagonal(slope[0]), _Factors(series, lag_sums, solved))

    def solved(self, at: Evaluation) -> Inexact[Either, "n M 1+p"]:
        solved = at.factors.solved
        return solved.transpose(1, 3, 2, 0).reshape(-1, self.data.channels, len(solved))

    def precision_diagonal(self, at: Evaluation) -> Float[Either, "n M"]:
        own = _precisions(at.factors.series)
        return self.xp.tile(self.xp.asarray(own).T[: self._count], (self.data.records, 1))

    def precision_by_lag(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self.half * self.data.records * at.factors.lag_sums

    def _pushed(
        self, directions: Directions, weights: Inexact[Either, "R M n"]
    ) -> Inexact[Either, "J R M n"]:
        """dK times each record's weights, for every direction."""
        xp = self.xp
        records, size, count = weights.shape
        table = directions.tables[0].T
        forward, backward = self._fourier(table.dtype.kind == "f")
        transform = forward(weights[None])

        def convolve(rows: Either) -> Either:
            return backward((2 * forward(rows).real - rows[:, :1].real)[:, None, None] * transform)

        filtered = map_rows(xp, convolve, table, _FILTERED_VALUES // weights.size, in_threads=True)
        filtered = xp.concatenate([filtered, weights[None]]).swapaxes(1, 2)
        pushed = directions.applied(filtered.reshape(len(filtered), size, -1))
        pushed = pushed.reshape(-1, size, records, count).swapaxes(1, 2)
        return pushed if self.data.is_complex else pushed.real

    def _products(
        self, series: SeriesFactors, x: Inexact[Either, "J R M n"]
    ) -> Inexact[Either, "J J"]:
        """xᴴWx over the records, as T⁻¹ = AᴴA − BᴴB once the gaps are filled."""
        xp = self.xp
        size = self.data.channels
        forward, backward = self._fourier(not self.data.is_complex)
        filters = xp.asarray(series.inverse.filters)[..., : self._count]
        responses = forward(filters / xp.asarray(series.scale)[:, None])

        def refill(rows: Either) -> Either:
            whole = xp.pad(rows, [(0, -len(rows) % _REFILLED_AT_ONCE), (0, 0), (0, 0)])
            whole = self._to_size(whole, 2).swapaxes(0, 1)
            filled = _refilled(series, whole)
            return xp.asarray(filled).swapaxes(0, 1)[: len(rows), :, : self._count]

        def whiten(rows: Either) -> list[Either]:
            transforms = forward(rows)
            own = sum(responses[:, m] * transforms[:, None, m] for m in range(size))
            return xp.split(backward(own), 2, 1)

        rows = x.reshape(-1, size, self._count)
        rows = rows if series.gaps is None else map_rows(xp, refill, rows, _REFILLED_AT_ONCE)
        parts = map_rows(xp, whiten, rows, _FILTERED_VALUES // rows[0].size, in_threads=True)
        plus, minus = (part.reshape(len(x), -1) for part in parts)
        return plus.conj() @ plus.T - minus.conj() @ minus.T

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        records = self.data.records
        sampled = min(max(_INFORMATION_VALUES // (self.data.channels * self._count), 1), records)
        solved = at.factors.solved[:, :sampled]
        pushed = self._pushed(directions, solved[0])
        total = records / sampled * self._products(at.factors.series, pushed)
        if sampled == records:  # the mean takes these directions
            taken = pushed.reshape(len(pushed), -1).conj() @ solved.reshape(len(solved), -1)[1:].T
            total = total - taken @ adjoint(taken)
        return self.half * total.real

    def residual_spectrum(self, at: Evaluation) -> ResidualSpectrum:
        xp = self.xp
        _, lag_sums, solved = at.factors
        expected = xp.fft.fft(lag_sums, axis=0)
        transforms = xp.fft.fft(solved).reshape(-1, *solved.shape[2:]).T
        errors = inverse_factor((expected + adjoint(expected)) / 2) @ transforms
        ratios = (abs(errors) ** 2).sum(-1).mean(-1) / self.data.records
        ratios = ratios[1:] if self.data.is_complex else ratios[1 : len(ratios) // 2 + 1]
        return ratios, xp.full(ratios.shape, self.data.observed.sum() / len(lag_sums))
