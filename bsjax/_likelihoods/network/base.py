"""Vecchia's likelihood for stations on a grid in time: each time, given all sites at a few before.

That is the density of each window of times, over that of the window without its last time.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_record, by_site, step_and_sites, time_count
from bsjax._likelihoods.interface import Directions, Evaluation, KernelModel, ResidualSpectrum
from bsjax._likelihoods.lags import Lags
from bsjax._likelihoods.solver import Solver
from bsjax._linalg.algebra import inverse_factor, real_gram, segment_sum
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace
from bsjax._linalg.jacobians import jacobian_gram
from bsjax._linalg.portable import setting

_INFORMATION_FEATURES, _MOST_PROBE_VECTORS = 2**12, 2**8


class WindowSums(NamedTuple):
    """With W the inverse covariance of what is observed in a window, or in its earlier part."""

    solved: tuple[Inexact[Either, "N w C"], Inexact[Either, "n w-S C"]]  # W times some columns
    # These are sums over the windows, less those over the earlier parts.
    log_determinant: Float[Either, ""]
    precision: Inexact[Either, "w w"]  # W


class _NetworkFactors(NamedTuple):
    covariance: Inexact[Either, "w w"]  # a window's, without the data's own noise
    white: Inexact[Either, "w w"]  # V, the inverse Cholesky factor of that with a typical noise
    solved: tuple[Inexact[Either, "N w 1+p"], Inexact[Either, "n w-S 1+p"]]  # A, in the windows
    precision: Inexact[Either, "w w"]
    residuals: Inexact[Either, "rows 1"]  # r


def window_rows(data: Observations, times: int) -> tuple[Int[Either, "N w"], Int[Either, "n w-S"]]:
    """Rows in each window that a record holds, and in the earlier part of all but its first."""
    xp = namespace(data.observed)
    count = data.stations
    length = time_count(data)
    firsts = length * xp.arange(data.records)[:, None] + xp.arange(length - times + 1)[None]
    places = xp.arange(times * count)[None]
    return (
        count * firsts.reshape(-1, 1) + places,
        count * firsts[:, 1:].reshape(firsts.size - data.records, 1) + places[:, :-count],
    )


class Network(Solver):
    """For data at `stations`. Its `noise` has a variance for each site."""

    times: int = eqx.field(static=True)  # in a window

    @abc.abstractmethod
    def _typical_noise(self, variance: Float[Either, ""]) -> Float[Either, "S"]:
        """The data's own at each site, among the values that tell of a process of this variance."""

    @abc.abstractmethod
    def _sums(
        self, covariance: Either, white: Either, columns: Inexact[Either, "rows C"]
    ) -> WindowSums:
        """From the first two `_NetworkFactors`, for columns that are zero where missing."""

    @abc.abstractmethod
    def _errors(self, at: Evaluation) -> tuple[Inexact[Either, "R w"], Inexact[Either, "n S"]]:
        """Standardised prediction errors: in the records' first windows, and at later times."""

    @property
    def span(self) -> int:
        """The number of times between which it sees lags."""
        return self.times

    @property
    def _size(self) -> int:
        return self.times * self.data.stations

    @property
    def lags(self) -> Lags:
        step, sites = step_and_sites(self.data)
        in_time = step * np.arange(1 - self.times, self.times, dtype=step.dtype)
        in_space = (sites[:, None] - sites[None]).reshape(-1, sites.shape[1])
        by_time, by_pair = np.divmod(np.arange(len(in_time) * len(in_space)), len(in_space))
        return Lags((in_time, *in_space.T), (by_time, *[by_pair] * sites.shape[1]))

    @property
    def pairs(self) -> Int[np.ndarray, "w w"]:
        """The place among `lags` of each pair of a window's values."""
        count = self.data.stations
        time, site = np.divmod(np.arange(self._size), count)
        return ((time[:, None] - time + self.times - 1) * count + site[:, None]) * count + site

    def _with_noise(self, matrix: Inexact[Either, "w w"], noise: Float[Either, "#S"]) -> Either:
        xp = self.xp
        return matrix + xp.diag(xp.tile(xp.broadcast_to(noise, (self.data.stations,)), self.times))

    def _typical_white(self, covariance: Inexact[Either, "w w"]) -> Inexact[Either, "w w"]:
        noise = self._typical_noise(covariance[0, 0].real)
        return inverse_factor(self._with_noise(covariance, noise))

    def _difference(self, whole: Either, earlier: Either) -> Inexact[Either, "w w"]:
        return whole - self.xp.pad(earlier, [(0, self.data.stations)] * 2)

    def _by_lag(self, matrix: Inexact[Either, "w w"]) -> Inexact[Either, "L 1 1"]:
        sums = segment_sum(matrix.ravel(), self.pairs.ravel(), self.lags.size)
        return self.half * sums[:, None, None]

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "#S"]) -> Evaluation:
        xp = self.xp
        covariance = self._with_noise(acf[self.pairs, 0, 0], noise)
        white = self._typical_white(covariance)
        fixed = self.fixed_columns(self.data.records)
        values = self.data.values
        columns = xp.concatenate([values, fixed.reshape(len(values), fixed.shape[-1])], 1)
        solved, log_determinant, precision = self._sums(covariance, white, columns)
        products = adjoint(columns) @ self._by_point(solved)
        estimate, mixing = self.regress(log_determinant, (products + adjoint(products)) / 2)
        whole, earlier = (own @ mixing for own in solved)
        by_place = (
            own.swapaxes(0, 1).reshape(own.shape[1], len(own) * own.shape[2])
            for own in (whole, earlier)
        )
        slope = self._difference(*(own @ adjoint(own) for own in by_place)) - precision
        noise_slope = self.half * by_site(self.data, diagonal(slope)).sum(0)
        residuals = columns @ mixing[:, :1]
        factors = _NetworkFactors(covariance, white, (whole, earlier), precision, residuals)
        return Evaluation(estimate, self._by_lag(slope), noise_slope, factors)

    def _by_point(self, parts: Any) -> Inexact[Either, "n *rest"]:
        """The sum over the windows, less that over their earlier parts."""
        whole, earlier = (
            segment_sum(own.reshape(rows.size, *own.shape[2:]), rows.ravel(), len(self.data.values))
            for own, rows in zip(parts, window_rows(self.data, self.times), strict=True)
        )
        return whole - earlier

    def solved(self, at: Evaluation) -> Inexact[Either, "n M 1+p"]:
        return self._by_point(at.factors.solved)[:, None]

    def precision_by_lag(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self._by_lag(at.factors.precision)

    def precision_by_site(self, at: Evaluation) -> Inexact[Either, "S S"]:
        """W, summed over the times of each pair of sites."""
        return at.factors.precision.reshape((self.times, self.data.stations) * 2).sum((0, 2))

    def _pair_counts(self, variance: Float[Either, ""]) -> Float[Either, "times"]:
        """The pairs of times at each lag, with each value counted by its relative precision."""
        data = self.data
        xp = namespace(variance, data.observed, data.noise)
        observed, noise = (
            by_record(data, own[:, 0]) for own in (data.observed, data.noise.variances)
        )
        worth = (variance + self._typical_noise(variance)) / (variance + noise)
        shares = (observed * worth).mean(2)
        powers = abs(xp.fft.rfft(shares, 2 * time_count(data))) ** 2
        return xp.maximum(xp.fft.irfft(powers.sum(0))[: self.times], 0)

    def _probes(self, covariance: Either, white: Inexact[Either, "w w"]) -> Inexact[Either, "w k"]:
        """U, for which 2 · half · ‖V_T dK U‖² is the information of all times, on average.

        V_T has the last time's rows of V, and U = VᴴZ, in which that time counts half.
        """
        data = self.data
        size = self._size
        count = min(size, _MOST_PROBE_VECTORS, -(-_INFORMATION_FEATURES // data.stations))
        mixed = np.linalg.qr(np.random.default_rng(0).normal(size=(size, count)))[0]
        shares = np.where(np.arange(size) < size - data.stations, 1, 0.5) * size / count
        shares = shares * self._pair_counts(covariance[0, 0].real)[::-1].repeat(data.stations)
        return adjoint(white) @ (shares[:, None] ** 0.5 * mixed).astype(data.dtype)

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        xp = self.xp
        white = at.factors.white
        probes = self._probes(at.factors.covariance, white)
        sizes = tuple(table.shape[1] for table in directions.tables)
        count = self.data.stations
        site = directions.functions - math.prod(sizes)  # that of a change in the noise
        is_noise = site >= 0
        time, *space = np.unravel_index(directions.functions[~is_noise], sizes)
        times, of_time = np.unique(time, return_inverse=True)
        spaces, of_space = np.unique(np.stack(space), axis=1, return_inverse=True)
        in_time, *in_space = (xp.asarray(table).T for table in directions.tables)
        by_pair = xp.stack([own[at] for own, at in zip(in_space, spaces, strict=True)]).prod(0)
        last = white[-count:].reshape(count, self.times, count)
        width = probes.shape[1]
        probes = probes.reshape(self.times, count, width)

        # A change is A ⊗ B, for A between times and B between sites. So V_T (A ⊗ B) U is the
        # product of V_T (A ⊗ I) and (I ⊗ B) U, each of which many changes share.
        lags = np.subtract.outer(*[np.arange(self.times)] * 2) + self.times - 1
        left = xp.moveaxis(xp.tensordot(in_time[times][:, lags], last, (1, 1)), 1, 2)
        right = by_pair.reshape(-1, 1, count, count) @ probes
        left, right = left.reshape(-1, self._size), right.reshape(len(right), self._size, width)
        if not self.data.is_complex:  # only the product's real part counts
            left = xp.concatenate([left.real, -left.imag], 1)
            right = xp.concatenate([right.real, right.imag], 1)
        products = (left @ right).reshape(len(right) * len(times), count * width)
        of_noise = (last.transpose(2, 0, 1) @ probes.swapaxes(0, 1)).reshape(count, -1)
        rows = len(products) + site
        rows[~is_noise] = of_space.ravel() * len(times) + of_time
        scales = directions.matrices[:, 0, 0].real
        gram = real_gram(xp.concatenate([products, of_noise])[rows].T)
        return 2 * self.half * gram * xp.outer(scales, scales)

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """The information in the parameters of any model."""
        with setting(jnp, self.data.dtype):

            def covariance(vector: Array) -> Array:
                spectrum, noise = model(vector)
                acf = self.acf(spectrum).astype(self.data.values.dtype)
                return self._with_noise(acf[self.pairs, 0, 0], noise)

            present = jax.lax.stop_gradient(covariance(vector))
            white = self._typical_white(present)
            probes = self._probes(present, white)

            def features(vector: Array) -> Array:
                return white[-self.data.stations :] @ covariance(vector) @ probes

            cost = self.lags.size * 64 + self._size**2
            return 2 * self.half * jacobian_gram(features, vector, cost)

    def residual_spectrum(self, at: Evaluation) -> ResidualSpectrum:
        data = self.data
        first, later = self._errors(at)
        xp = namespace(first)
        errors = xp.concatenate([first, later.reshape(len(first), later.size // len(first))], 1)
        errors = by_site(data, errors.ravel())
        fft = xp.fft.fft if data.is_complex else xp.fft.rfft
        ratios = (abs(fft(errors, axis=0)[1:]) ** 2).sum(1)
        # With so few earlier times the errors of a true model are not quite white, which the sites
        # together would show. So they count as one.
        share = by_site(data, data.observed).any((1, 2)).mean(dtype=ratios.dtype)
        return ratios / ratios.mean(), xp.full(len(ratios), share)
