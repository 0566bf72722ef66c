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

# Under `vmap`, exact gap matrices may have this many entries over the whole batch. To bound the
# memory, a larger batch handles its gaps in windows, as if they were traced.
_MOST_BATCH_ENTRIES = 2**26
# Right-hand sides have their gaps filled in batches of this fixed size, so that one compiled
# program serves any number of them.
_REFILLED_AT_ONCE = 8
# How many values of right-hand sides are solved at once, and how many values are filtered at once
# for the information matrix. Both keep a batch in the processor's cache.
_CACHED_VALUES = 2**16
_FILTERED_VALUES = 2**15
# The information matrix comes from as many records as hold this many values. More would make it
# less noisy, but slower.
_INFORMATION_VALUES = 2**13


class _Factors(NamedTuple):
    """The factorisation and solves that one evaluation of the Toeplitz likelihood keeps for reuse.

    They are the factorised covariance matrix, its inverse summed by lag, and that inverse times the
    residuals and the mean's regressors.
    """

    series: SeriesFactors
    lag_sums: Inexact[Either, "n M M"]  # the precision matrix, summed by lag
    solved: Inexact[Either, "1+p R M n"]  # as in `Solver.solved`


@quickly_compiled
@eqx.filter_jit  # a search traces it several times
def _factorise_and_solve(
    acf: Inexact[Array, "n M M"],
    observed: Bool[Array, "n M"],
    stretch: Stretch,
    x: Inexact[Array, "C M n"],
    gaps: GapLayout,
) -> tuple[SeriesFactors, Inexact[Array, "n M M"], Inexact[Array, "C M n"]]:
    """Factorise a series' covariance K. Return the factors, K⁻¹ summed by lag, and K⁻¹x.

    The sums are over all pairs of times at a lag of either sign. `stretch` marks the time steps
    that are not padding, and `gaps` says where values are missing among them.
    """
    factors = SeriesFactors.of(acf, observed, stretch, gaps)

    def solve(rows: Array) -> Array:
        standard = factors.standardised(jnp.moveaxis(rows, (0, 2), (2, 0)))
        return factors.restored(factors.solve(standard)).swapaxes(0, 1)

    return factors, factors.lag_sums(), map_rows(jnp, solve, x, _CACHED_VALUES // x[0].size)


_precisions = quickly_compiled(SeriesFactors.precisions)
_one_step_errors = quickly_compiled(one_step_errors)
_refilled = quickly_compiled(SeriesFactors.refilled)


class Toeplitz(Solver):
    """The exact likelihood of a gridded series, by factorising its block Toeplitz covariance.

    All records must have the same gaps, and one noise variance in each channel. The factorisation
    runs in JAX even for NumPy data, and is padded to one of a few sizes so that it seldom compiles.
    With many gaps, their part of the log-determinant may be approximated; see `_linalg.gaps`.
    """

    stretch: Stretch  # the time steps of a record that are not padding
    size: int = eqx.field(static=True)  # of the factorisation
    gaps: GapLayout
    # Whether all records have the same design matrix for the mean.
    shares_terms: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        data: Observations,
        *,
        gap_capacity: int | None,
        gap_neighbours: int | None = None,
        least_size: int = 0,
        dither: Any = None,
    ) -> "Toeplitz":
        """Set up the likelihood for up to `gap_capacity` gaps per record, or any number if None.

        `gap_neighbours` approximates the gaps' part of the log-determinant, by conditioning each on
        that many earlier gaps. The factorisation is padded to at least `least_size` steps. `dither`
        is the variance of a fixed draw of white noise that is added to the values.
        """
        (length,) = data.record_shape
        size = padded_length(max(length, least_size))
        terms = None if data.terms is None else on_host(data.terms)
        is_shared = data.records == 1 or data.copies > 1 or are_alike(data.records, terms)
        return cls(
            data=data.without_frame(),
            stretch=Stretch(None, np.asarray(length, np.int32)),
            size=size,
            gaps=GapLayout.of(on_host(data.observed)[:length], size, gap_capacity, gap_neighbours),
            shares_terms=is_shared,
            dither=dither,
        )

    @classmethod
    def of_one_record(cls, data: Observations, gap_neighbours: int | None) -> "Toeplitz":
        """Set up the likelihood of one record, for its value, derivatives and linear solves only.

        It cannot give an information matrix. Missing values at the ends do not count as gaps, and
        the data are padded so that callers compile for few sizes. `gap_neighbours` approximates the
        gaps' part of the log-determinant, by conditioning each on that many earlier gaps.
        """
        observed = on_host(data.observed)
        size = padded_length(len(observed))
        capacity = data.most_missing
        stretch = Stretch(None, np.int32(len(observed))) if capacity == 0 else Stretch.of(observed)
        if capacity != 0 and (masks := whole_batch(observed)) is not None:
            needed = round_count(most_inner_gaps(masks))
            batch_size = masks.size // observed.size
            is_affordable = batch_size == 1 or batch_size * needed**2 <= _MOST_BATCH_ENTRIES
            capacity = needed if is_affordable else None
        gaps = GapLayout.of(observed, size, capacity, gap_neighbours)
        padded = data.without_frame().padded(size).replace(most_missing=None)
        return cls(data=padded, stretch=stretch, size=size, gaps=gaps, shares_terms=True)

    @property
    def lags(self) -> Lags:
        return GridLags.of(self.data)

    @property
    def _length(self) -> int:
        return self.data.record_shape[0]

    def _padded(self, array: Either, axis: int = 0) -> Either:
        """Pad an array's time axis with zeros to the size of the factorisation."""
        widths = [(0, 0)] * array.ndim
        widths[axis] = 0, self.size - self._length
        return namespace(array).pad(array, widths)

    def _fourier(self, is_real: bool) -> tuple[Any, Any]:
        """Return two functions, an FFT along the last axis and its inverse, padded for convolution.

        The padding makes the convolution linear, so that it does not wrap round.
        """
        return convolution_transforms(self.xp, self._length, is_real)

    def _with_noise(self, acf: Either, noise: Float[Either, "M"]) -> Inexact[Either, "n M M"]:
        """Add `noise` and the data's known noise to the ACF at lag zero."""
        white = diagonal_matrix(noise + self.data.noise.known)
        return acf + self.xp.where(self.xp.arange(len(acf))[:, None, None] == 0, white[None], 0)

    def factorise(self, acf: Inexact[Array, "n M M"]) -> SeriesFactors:
        """Factorise the covariance for this ACF plus the known noise.

        The likelihood must have been set up by `of_one_record`.
        """
        acf = self._with_noise(acf, zero_noise(self.data)).astype(self.data.values.dtype)
        return SeriesFactors.of(acf, self.data.observed, self.stretch, self.gaps)

    def one_step_errors(
        self, acf: Inexact[Either, "n M M"]
    ) -> tuple[Inexact[Either, "R*n M"], Float[Either, "R*n M"]]:
        """Return the errors and variances of one-step predictions, for data without gaps."""
        data = self.data
        acf = self._padded(self._with_noise(acf, zero_noise(data)).astype(data.values.dtype))
        by_record = self.xp.moveaxis(data.values.reshape(data.records, self._length, -1), 0, 2)
        padded = _one_step_errors(acf, self.stretch.length, self._padded(by_record))
        errors, variances = (self.xp.asarray(part)[: self._length] for part in padded)
        errors = self.xp.moveaxis(errors, 2, 0).reshape(data.values.shape)
        return errors, self.xp.tile(variances, (data.records, 1))

    def _right_sides(self) -> tuple[Inexact[Either, "_rows M n"], int]:
        """Stack the right-hand sides of the Toeplitz solve: y, any dither and the design matrix.

        The dither is a fixed draw of white noise that is added to y. Each record's columns come
        first, and then those that all records share, once. Also return how many columns each record
        has to itself.
        """
        data = self.data
        differing = data.values.reshape(data.records, self._length, data.channels, 1)
        fixed = self.fixed_columns(1 if self.shares_terms else data.records)
        if not self.shares_terms:
            differing = self.xp.concatenate([differing, fixed], -1)
            fixed = fixed[..., :0]
        rows = differing.swapaxes(1, 3).reshape(-1, data.channels, self._length)
        return self.xp.concatenate([rows, fixed[0].T]), differing.shape[-1]

    def _by_column(
        self, rows: Inexact[Either, "_rows M n"], per_record: int
    ) -> Inexact[Either, "C R*M*n"]:
        """Regroup right-hand sides or their solutions, so that each vector spans all the records.

        `rows` has `per_record` vectors for each record in turn, and then vectors that all records
        share. The shared ones are repeated for every record.
        """
        xp = self.xp
        records = self.data.records
        differing, shared = xp.split(rows.reshape(len(rows), 1, -1), [records * per_record])
        differing = differing.reshape(records, per_record, -1).swapaxes(0, 1)
        shared = xp.broadcast_to(shared, (len(shared), *differing.shape[1:]))
        return xp.concatenate([differing, shared]).reshape(per_record + len(shared), -1)

    def _lagged_products(self, solved: Inexact[Either, "1+p R M n"]) -> Inexact[Either, "n M M"]:
        """Sum a aᴴ over the pairs of times at each lag, for the likelihood's gradient in the ACF.

        The vectors a in `solved` are the inverse covariance times the residuals and the mean's
        design matrix. A nonzero lag counts twice, once for each sign.
        """
        xp = self.xp
        rows = solved.reshape(-1, *solved.shape[2:])
        if self.shares_terms:  # the mean's solved columns are the same in every record
            rows = xp.concatenate([solved[0], self.data.records**0.5 * solved[1:, 0]])
        forward, backward = self._fourier(not self.data.is_complex)

        def power(rows: Either) -> Either:
            transform = forward(rows)
            return (transform[:, :, None] * transform[:, None].conj()).sum(0)

        sums = backward(sum_rows(xp, power, rows, _CACHED_VALUES // rows[0].size))
        return xp.moveaxis(xp.where(xp.arange(self._length) > 0, 2 * sums, sums), -1, 0)

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        xp = self.xp
        records = self.data.records
        acf = self._with_noise(acf, noise)
        rows, per_record = self._right_sides()
        series, lag_sums, solved = _factorise_and_solve(
            self._padded(acf),
            self._padded(self.data.observed[: self._length]),
            self.stretch,
            self._padded(rows, 2),
            self.gaps,
        )
        lag_sums = xp.asarray(lag_sums)[: self._length]
        solved = self._by_column(xp.asarray(solved)[..., : self._length], per_record)
        products = inner_products(self._by_column(rows, per_record), solved)
        estimate, mixing = self.regress(records * xp.asarray(series.log_determinant), products)
        solved = (mixing.T @ solved).reshape(-1, records, self.data.channels, self._length)

        scale = xp.asarray(series.scale)  # unscaled, the squares could overflow
        sums = self._lagged_products(solved * scale[:, None]) / scale / scale[:, None]
        slope = self.half * (sums - records * lag_sums)
        slope = xp.where(xp.arange(self._length)[:, None, None] < self.stretch.length, slope, 0)
        return Evaluation(estimate, slope, diagonal(slope[0]), _Factors(series, lag_sums, solved))

    def solved(self, evaluation: Evaluation) -> Inexact[Either, "n M 1+p"]:
        solved = evaluation.factors.solved
        return solved.transpose(1, 3, 2, 0).reshape(-1, self.data.channels, len(solved))

    def precision_diagonal(self, evaluation: Evaluation) -> Float[Either, "n M"]:
        precisions = _precisions(evaluation.factors.series)
        return self.xp.tile(self.xp.asarray(precisions).T[: self._length], (self.data.records, 1))

    def precision_by_lag(self, evaluation: Evaluation) -> Inexact[Either, "L M M"]:
        return self.half * self.data.records * evaluation.factors.lag_sums

    def _perturbed(
        self, directions: Directions, weights: Inexact[Either, "R M n"]
    ) -> Inexact[Either, "J R M n"]:
        """Return dK x for each covariance change dK in `directions`, and each record's vector x.

        `weights` holds the vectors x.
        """
        xp = self.xp
        records, size, count = weights.shape
        table = directions.tables[0].T
        forward, backward = self._fourier(table.dtype.kind == "f")
        transform = forward(weights[None])

        def convolve(rows: Either) -> Either:
            return backward((2 * forward(rows).real - rows[:, :1].real)[:, None, None] * transform)

        filtered = map_rows(xp, convolve, table, _FILTERED_VALUES // weights.size, in_threads=True)
        filtered = xp.concatenate([filtered, weights[None]]).swapaxes(1, 2)
        perturbed = directions.applied(filtered.reshape(len(filtered), size, -1))
        perturbed = perturbed.reshape(-1, size, records, count).swapaxes(1, 2)
        return perturbed if self.data.is_complex else perturbed.real

    def _precision_products(
        self, series: SeriesFactors, x: Inexact[Either, "J R M n"]
    ) -> Inexact[Either, "J J"]:
        """Return the matrix of xᵢᴴK⁻¹xⱼ between the vectors in x, summed over the records.

        `series` is the factorised covariance K. Once x is filled in at the gaps, the
        Gohberg–Semencul formula gives this as the difference between the Gram matrices of two
        filtered copies of x.
        """
        xp = self.xp
        channels = self.data.channels
        forward, backward = self._fourier(not self.data.is_complex)
        filters = xp.asarray(series.inverse.filters)[..., : self._length]
        responses = forward(filters / xp.asarray(series.scale)[:, None])

        def refill(rows: Either) -> Either:
            whole = xp.pad(rows, [(0, -len(rows) % _REFILLED_AT_ONCE), (0, 0), (0, 0)])
            whole = self._padded(whole, 2).swapaxes(0, 1)
            filled = _refilled(series, whole)
            return xp.asarray(filled).swapaxes(0, 1)[: len(rows), :, : self._length]

        def whiten(rows: Either) -> list[Either]:
            transforms = forward(rows)
            filtered = sum(responses[:, m] * transforms[:, None, m] for m in range(channels))
            return xp.split(backward(filtered), 2, 1)

        rows = x.reshape(-1, channels, self._length)
        rows = rows if series.gaps is None else map_rows(xp, refill, rows, _REFILLED_AT_ONCE)
        parts = map_rows(xp, whiten, rows, _FILTERED_VALUES // rows[0].size, in_threads=True)
        plus, minus = (part.reshape(len(x), -1) for part in parts)
        return plus.conj() @ plus.T - minus.conj() @ minus.T

    def information(self, evaluation: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        records = self.data.records
        sampled = min(max(_INFORMATION_VALUES // (self.data.channels * self._length), 1), records)
        solved = evaluation.factors.solved[:, :sampled]
        perturbed = self._perturbed(directions, solved[0])
        total = records / sampled * self._precision_products(evaluation.factors.series, perturbed)
        if sampled == records:  # subtract the part that the estimated mean absorbs
            on_mean = (
                perturbed.reshape(len(perturbed), -1).conj() @ solved.reshape(len(solved), -1)[1:].T
            )
            total = total - on_mean @ adjoint(on_mean)
        return self.half * total.real

    def residual_spectrum(self, evaluation: Evaluation) -> ResidualSpectrum:
        xp = self.xp
        _, lag_sums, solved = evaluation.factors
        expected = xp.fft.fft(lag_sums, axis=0)
        transforms = xp.fft.fft(solved).reshape(-1, *solved.shape[2:]).T
        errors = inverse_factor((expected + adjoint(expected)) / 2) @ transforms
        ratios = (abs(errors) ** 2).sum(-1).mean(-1) / self.data.records
        ratios = ratios[1:] if self.data.is_complex else ratios[1 : len(ratios) // 2 + 1]
        return ratios, xp.full(ratios.shape, self.data.observed.sum() / len(lag_sums))
