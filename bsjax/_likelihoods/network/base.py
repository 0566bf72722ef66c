"""Vecchia's likelihood for stations: each time is conditioned on all sites at a few earlier times.

A window is a run of consecutive times, and its earlier part is all but its last time. The
conditional density is that of the window over that of its earlier part.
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

# The information matrix is estimated with random probe vectors: enough that probes × stations
# reaches the first number, and no more than the second. More probes are less noisy, but slower.
_INFORMATION_FEATURES, _MOST_PROBE_VECTORS = 2**12, 2**8


class WindowSums(NamedTuple):
    """The solves, log-determinant and inverse covariance of Vecchia's likelihood for stations.

    A window is a run of consecutive times at all sites. The conditional density of its last time is
    the window's density divided by that of its earlier times, so the results cover both sets.
    """

    # The inverse covariance times some columns: in each window, and in each earlier part.
    solved: tuple[Inexact[Either, "N w C"], Inexact[Either, "n w-S C"]]
    # The next two are sums over the windows, minus the sums over their earlier parts.
    log_determinant: Float[Either, ""]
    precision: Inexact[Either, "w w"]  # the inverse covariances of the observed values


class _NetworkFactors(NamedTuple):
    """The matrices and solves that one evaluation of Vecchia's likelihood for stations keeps.

    A window is a run of consecutive times at all sites. It holds one window's covariance matrix and
    inverse Cholesky factor, the solves in every window, the summed inverse covariances, and the
    data's residuals from their estimated mean.
    """

    covariance: Inexact[Either, "w w"]  # of one window, without the data's known noise
    # The inverse Cholesky factor of `covariance` plus each site's typical known noise.
    white: Inexact[Either, "w w"]
    # The columns of `Solver.solved`: in each window, and in each earlier part.
    solved: tuple[Inexact[Either, "N w 1+p"], Inexact[Either, "n w-S 1+p"]]
    precision: Inexact[Either, "w w"]  # as in `WindowSums`
    residuals: Inexact[Either, "rows 1"]  # the values minus their estimated mean


def window_rows(data: Observations, times: int) -> tuple[Int[Either, "N w"], Int[Either, "n w-S"]]:
    """Return the data's row indices in each sliding window of `times` consecutive times.

    The first result has a row for each window, which lists all its sites at all its times. The
    second lists the same without the window's last time, and leaves out each record's first window.
    """
    xp = namespace(data.observed)
    count = data.stations
    length = time_count(data)
    firsts = length * xp.arange(data.records)[:, None] + xp.arange(length - times + 1)[None]
    offsets = xp.arange(times * count)[None]
    return (
        count * firsts.reshape(-1, 1) + offsets,
        count * firsts[:, 1:].reshape(firsts.size - data.records, 1) + offsets[:, :-count],
    )


class Network(Solver):
    """Vecchia's likelihood for stations, in sliding windows of time that hold all sites.

    The `noise` that its methods take has a variance for each site.
    """

    # A known limit of station fits: a pattern that travels with no change at all is a thinner ridge
    # in the spectrum than the knots can follow, so its variance comes out about a fifth too low.

    times: int = eqx.field(static=True)  # in a window

    @abc.abstractmethod
    def _typical_noise(self, variance: Float[Either, ""]) -> Float[Either, "S"]:
        """Return one known noise variance per site, to stand in for noise that may vary in time.

        It is a mean over the site's times, in which values whose noise is large beside the
        process's `variance` get little weight.
        """

    @abc.abstractmethod
    def _sums(
        self, covariance: Either, white: Either, columns: Inexact[Either, "rows C"]
    ) -> WindowSums:
        """Compute the solves, log-determinant and precision over all sliding windows of times.

        The right-hand sides are `columns`, which are zero at missing values. `covariance` is that
        of all sites in one window, without the data's known noise. `white` is its inverse Cholesky
        factor after adding each site's time-averaged known noise.
        """

    @abc.abstractmethod
    def _errors(
        self, evaluation: Evaluation
    ) -> tuple[Inexact[Either, "R w"], Inexact[Either, "n S"]]:
        """Return the standardised one-step prediction errors of the stations' values.

        The first array has a row for each record, which covers all sites at the times of its first
        sliding window. The second has a row for each later time, and a column for each site.
        """

    @property
    def span(self) -> int:
        """Number of consecutive times in a sliding window, which bounds the time lags seen."""
        return self.times

    @property
    def _size(self) -> int:
        """Number of values in one sliding window: its times × the stations."""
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
        """The index into `lags` of each pair of values in one sliding window of times."""
        count = self.data.stations
        time, site = np.divmod(np.arange(self._size), count)
        return ((time[:, None] - time + self.times - 1) * count + site[:, None]) * count + site

    def _with_noise(self, matrix: Inexact[Either, "w w"], noise: Float[Either, "#S"]) -> Either:
        xp = self.xp
        return matrix + xp.diag(xp.tile(xp.broadcast_to(noise, (self.data.stations,)), self.times))

    def _typical_white(self, covariance: Inexact[Either, "w w"]) -> Inexact[Either, "w w"]:
        """Return the inverse Cholesky factor of `covariance` plus each site's known noise.

        `covariance` is that of all sites in one sliding window of times. Noise that varies in time
        is replaced by a weighted mean over the site's times.
        """
        noise = self._typical_noise(covariance[0, 0].real)
        return inverse_factor(self._with_noise(covariance, noise))

    def _difference(self, whole: Either, earlier: Either) -> Inexact[Either, "w w"]:
        """Subtract `earlier`, padded with zeros, from `whole`, as a conditional density requires.

        `whole` is a matrix over all the values in a sliding window of times, and `earlier` one over
        those before the window's last time.
        """
        return whole - self.xp.pad(earlier, [(0, self.data.stations)] * 2)

    def _by_lag(self, matrix: Inexact[Either, "w w"]) -> Inexact[Either, "L 1 1"]:
        """Sum a matrix over the pairs of values at each lag, and halve the sums for real data.

        This turns a gradient in the covariance matrix of one sliding window of times into a
        gradient in the ACF.
        """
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
        whole, earlier = (part @ mixing for part in solved)
        by_position = (
            part.swapaxes(0, 1).reshape(part.shape[1], len(part) * part.shape[2])
            for part in (whole, earlier)
        )
        slope = self._difference(*(part @ adjoint(part) for part in by_position)) - precision
        noise_slope = self.half * by_site(self.data, diagonal(slope)).sum(0)
        residuals = columns @ mixing[:, :1]
        factors = _NetworkFactors(covariance, white, (whole, earlier), precision, residuals)
        return Evaluation(estimate, self._by_lag(slope), noise_slope, factors)

    def _by_point(self, parts: Any) -> Inexact[Either, "n *rest"]:
        """Combine results for the sliding windows of times into one result for each observed value.

        `parts` is a pair of arrays. The first, for the whole windows, is added. The second, for the
        windows without their last time, is subtracted, as in Vecchia's conditional densities.
        """
        whole, earlier = (
            segment_sum(
                part.reshape(rows.size, *part.shape[2:]), rows.ravel(), len(self.data.values)
            )
            for part, rows in zip(parts, window_rows(self.data, self.times), strict=True)
        )
        return whole - earlier

    def solved(self, evaluation: Evaluation) -> Inexact[Either, "n M 1+p"]:
        return self._by_point(evaluation.factors.solved)[:, None]

    def precision_by_lag(self, evaluation: Evaluation) -> Inexact[Either, "L M M"]:
        return self._by_lag(evaluation.factors.precision)

    def precision_by_site(self, evaluation: Evaluation) -> Inexact[Either, "S S"]:
        """Sum the inverse covariance matrix over all pairs of times, for each pair of sites."""
        return evaluation.factors.precision.reshape((self.times, self.data.stations) * 2).sum(
            (0, 2)
        )

    def _pair_counts(self, variance: Float[Either, ""]) -> Float[Either, "times"]:
        """Return the effective number of pairs of times at each lag, for the information matrix.

        Each time is weighted by a mean over its sites: zero for a missing value, and else
        (`variance` + the site's average noise) / (`variance` + the value's noise), where `variance`
        is that of the process.
        """
        data = self.data
        xp = namespace(variance, data.observed, data.noise)
        observed, noise = (
            by_record(data, array[:, 0]) for array in (data.observed, data.noise.variances)
        )
        relative_precision = (variance + self._typical_noise(variance)) / (variance + noise)
        shares = (observed * relative_precision).mean(2)
        powers = abs(xp.fft.rfft(shares, 2 * time_count(data))) ** 2
        return xp.maximum(xp.fft.irfft(powers.sum(0))[: self.times], 0)

    def _probes(self, covariance: Either, white: Inexact[Either, "w w"]) -> Inexact[Either, "w k"]:
        """Return random vectors U from which to estimate the Fisher information of all the data.

        `white` is the inverse Cholesky factor of the noisy `covariance` in one sliding window of
        times. Let V be its rows for the last time. U is scaled so that ‖V dK U‖² estimates the
        information along a change dK to that covariance, or half of it for complex data.
        """
        # This takes every time to have a whole window before it, and each site a typical noise. So
        # in records of only four times, the information is up to a quarter too high.
        data = self.data
        size = self._size
        count = min(size, _MOST_PROBE_VECTORS, -(-_INFORMATION_FEATURES // data.stations))
        mixed = np.linalg.qr(np.random.default_rng(0).normal(size=(size, count)))[0]
        shares = np.where(np.arange(size) < size - data.stations, 1, 0.5) * size / count
        shares = shares * self._pair_counts(covariance[0, 0].real)[::-1].repeat(data.stations)
        return adjoint(white) @ (shares[:, None] ** 0.5 * mixed).astype(data.dtype)

    def information(self, evaluation: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        xp = self.xp
        white = evaluation.factors.white
        probes = self._probes(evaluation.factors.covariance, white)
        sizes = tuple(table.shape[1] for table in directions.tables)
        count = self.data.stations
        site = directions.functions - math.prod(sizes)  # whose noise is perturbed, or negative
        is_noise = site >= 0
        time, *space = np.unravel_index(directions.functions[~is_noise], sizes)
        times, of_time = np.unique(time, return_inverse=True)
        spaces, of_space = np.unique(np.stack(space), axis=1, return_inverse=True)
        in_time, *in_space = (xp.asarray(table).T for table in directions.tables)
        by_pair = xp.stack([table[i] for table, i in zip(in_space, spaces, strict=True)]).prod(0)
        last = white[-count:].reshape(count, self.times, count)
        width = probes.shape[1]
        probes = probes.reshape(self.times, count, width)

        # A perturbation is A ⊗ B, for A between times and B between sites. With V_T and U as in
        # `_probes`, V_T (A ⊗ B) U is the product of V_T (A ⊗ I) and (I ⊗ B) U. Many perturbations
        # share each of those two factors.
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
        """Estimate the Fisher information in the parameter `vector`, from random probes.

        `model` maps that vector to a spectrum and noise variances.
        """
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

    def residual_spectrum(self, evaluation: Evaluation) -> ResidualSpectrum:
        data = self.data
        first, later = self._errors(evaluation)
        xp = namespace(first)
        errors = xp.concatenate([first, later.reshape(len(first), later.size // len(first))], 1)
        errors = by_site(data, errors.ravel())
        fft = xp.fft.fft if data.is_complex else xp.fft.rfft
        ratios = (abs(fft(errors, axis=0)[1:]) ** 2).sum(1)
        # With so few earlier times, even the true model's innovations are not quite white. A test
        # on all sites would detect that, so together they get the weight of a single site.
        share = by_site(data, data.observed).any((1, 2)).mean(dtype=ratios.dtype)
        return ratios / ratios.mean(), xp.full(len(ratios), share)
