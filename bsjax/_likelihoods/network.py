"""Vecchia's likelihood for stations on a grid in time: each time, given all sites at a few before.

That is the density of every window of T times, over that of its first T − 1. All windows have one
covariance, so the cost is one factorisation, and a product with it for each time.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._data.dataset import Dataset
from bsjax._likelihoods.interface import Directions, Evaluation, KernelModel, ResidualSpectrum
from bsjax._likelihoods.lags import CHUNK_VALUES, Lags
from bsjax._likelihoods.solver import Solver
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace
from bsjax._linalg.jacobians import jacobian_gram
from bsjax._linalg.portable import (
    inverse_factor,
    map_rows,
    on_host,
    real_gram,
    segment_sum,
    setting,
)
from bsjax._linalg.windows import GapPatterns, Windows, gap_patterns

_INFORMATION_FEATURES = 2**12


class _NetworkFactors(NamedTuple):
    white: Inexact[Either, "w w"]  # V, the inverse Cholesky factor of a window's K
    solved: tuple[Inexact[Either, "N w 1+p"], Inexact[Either, "N-1 w-S 1+p"]]  # A, in the windows
    precision: Inexact[Either, "w w"]  # W, summed over them


def _window_rows(data: Dataset, times: int) -> tuple[Int[Either, "N w"], Int[Either, "N-1 w-S"]]:
    """The data's rows in each window, and in the earlier part of all but the first."""
    xp = namespace(data.observed)
    count = data.stations
    starts = count * xp.arange(data.time_count - times + 1)
    rows = starts[:, None] + xp.arange(times * count)[None]
    return rows, rows[1:, :-count]


class Network(Solver):
    """For data at `stations`. Its `noise` has a variance for each site."""

    times: int = eqx.field(static=True)  # T
    gaps: tuple[tuple[GapPatterns, ...], ...]  # of the windows, and of their earlier parts

    @classmethod
    def of(cls, data: Dataset, earlier: int, dither: Any = None) -> "Network":
        """With each time given so many earlier ones."""
        times = min(earlier + 1, data.time_count - 1)
        known = data.replace(observed=on_host(data.observed))
        gaps = tuple(gap_patterns(known.observed[rows, 0]) for rows in _window_rows(known, times))
        return cls(data=data.bare(), times=times, gaps=gaps, dither=dither)

    @property
    def _size(self) -> int:
        return self.times * self.data.stations

    @property
    def lags(self) -> Lags:
        step, sites = self.data.step_and_sites()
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

    def _windows(self, white: Inexact[Either, "w w"]) -> Iterator[tuple[Either, Windows]]:
        observed = self.xp.asarray(self.data.observed)[:, 0]
        for rows, gaps in zip(_window_rows(self.data, self.times), self.gaps, strict=True):
            own = white[: rows.shape[1], : rows.shape[1]]
            yield rows, Windows(adjoint(own) @ own, observed[rows], gaps)

    def _covariance(self, acf: Inexact[Either, "L 1 1"], noise: Float[Either, "#S"]) -> Either:
        xp = self.xp
        by_site = self.data.rows()[2][: self.data.stations, 0] + noise
        return acf[self.pairs, 0, 0] + xp.diag(xp.tile(by_site, self.times))

    def _difference(self, whole: Either, earlier: Either) -> Inexact[Either, "w w"]:
        return whole - self.xp.pad(earlier, [(0, self.data.stations)] * 2)

    def _by_lag(self, matrix: Inexact[Either, "w w"]) -> Inexact[Either, "L 1 1"]:
        sums = segment_sum(matrix.ravel(), self.pairs.ravel(), self.lags.size)
        return self.half * sums[:, None, None]

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "#S"]) -> Evaluation:
        xp = self.xp
        white = inverse_factor(self._covariance(acf, noise))
        columns = xp.concatenate([self.data.values, self.fixed_columns(1)[0, :, 0]], 1)
        log_determinant = products = 0
        solved, precisions = [], []
        for sign, (rows, windows) in zip((1, -1), self._windows(white), strict=True):
            own, of_gaps, precision = windows.solved(columns[rows])
            pivots = diagonal(white)[: rows.shape[1]]
            log_determinant += sign * (of_gaps - 2 * len(rows) * xp.log(pivots).sum())
            products += sign * adjoint(columns[rows.ravel()]) @ own.reshape(rows.size, -1)
            solved.append(own)
            precisions.append(precision)
        estimate, mixing = self.regress(log_determinant, (products + adjoint(products)) / 2)
        whole, earlier = (own @ mixing for own in solved)
        by_place = (
            own.swapaxes(0, 1).reshape(own.shape[1], len(own) * own.shape[2])
            for own in (whole, earlier)
        )
        precision = self._difference(*precisions)
        slope = self._difference(*(own @ adjoint(own) for own in by_place)) - precision
        noise_slope = self.half * self.data.by_site(diagonal(slope)).sum(0)
        factors = _NetworkFactors(white, (whole, earlier), precision)
        return Evaluation(estimate, self._by_lag(slope), noise_slope, factors)

    def _by_point(self, parts: Any) -> Inexact[Either, "n *rest"]:
        """The sum over the windows, less that over their earlier parts."""
        whole, earlier = (
            segment_sum(own.reshape(-1, *own.shape[2:]), rows.ravel(), len(self.data.values))
            for own, rows in zip(parts, _window_rows(self.data, self.times), strict=True)
        )
        return whole - earlier

    def solved(self, at: Evaluation) -> Inexact[Either, "n M 1+p"]:
        return self._by_point(at.factors.solved)[:, None]

    def precision_diagonal(self, at: Evaluation) -> Float[Either, "n M"]:
        diagonals = [windows.diagonals() for _, windows in self._windows(at.factors.white)]
        return self._by_point(diagonals)[:, None]

    def precision_by_lag(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self._by_lag(at.factors.precision)

    def precision_by_site(self, at: Evaluation) -> Inexact[Either, "S S"]:
        """W, summed over the times of each pair of sites."""
        return at.factors.precision.reshape((self.times, self.data.stations) * 2).sum((0, 2))

    def _probes(self, white: Inexact[Either, "w w"]) -> Inexact[Either, "w k"]:
        """U, for which 2 · half · ‖V_T dK U‖² is the information of all times, on average.

        V_T has the last time's rows of V, and U = VᴴZ, in which that time counts half.
        """
        data = self.data
        size = self._size
        count = min(size, -(-_INFORMATION_FEATURES // data.stations))
        mixed = np.linalg.qr(np.random.default_rng(0).normal(size=(size, count)))[0]
        shares = np.where(np.arange(size) < size - data.stations, 1, 0.5) * size / count
        # An observation tells of the covariance through those around it that are observed too.
        worth = data.time_count * data.observed.mean(dtype=data.dtype) ** 2
        return adjoint(white) @ (np.sqrt(shares)[:, None] * mixed).astype(data.dtype) * worth**0.5

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        xp = self.xp
        white = at.factors.white
        probes = self._probes(white)
        sizes = tuple(table.shape[1] for table in directions.tables)
        count = self.data.stations
        site = directions.functions - math.prod(sizes)  # that of a change in the noise
        columns = np.unravel_index(np.where(site < 0, directions.functions, 0), sizes)
        in_time, *in_space = (xp.asarray(table).T for table in directions.tables)
        is_lag_zero = np.arange(2 * self.times - 1) == self.times - 1

        def features(chunk: tuple[Any, ...]) -> Either:
            (time, *space), site, scales = chunk
            by_pair = xp.stack([own[at] for own, at in zip(in_space, space, strict=True)]).prod(0)
            is_own = np.arange(count**2) == site * (count + 1)
            by_time = scales * xp.where(site < 0, in_time[time], is_lag_zero)
            by_lag = by_time[:, :, None] * xp.where(site < 0, by_pair, is_own)[:, None]
            by_lag = by_lag if self.data.is_complex else by_lag.real
            changes = by_lag.reshape(len(time), -1)[:, self.pairs]
            return (white[-count:] @ changes @ probes).reshape(len(time), -1)

        rows = columns, site[:, None], directions.matrices[:, 0]
        found = map_rows(xp, features, rows, 4 * CHUNK_VALUES // self._size**2, in_threads=True)
        return 2 * self.half * real_gram(found.T)

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """The information in the parameters of any model."""
        with setting(jnp, self.data.dtype):

            def covariance(vector: Array) -> Array:
                spectrum, noise = model(vector)
                return self._covariance(self.acf(spectrum).astype(self.data.values.dtype), noise)

            white = inverse_factor(jax.lax.stop_gradient(covariance(vector)))
            probes = self._probes(white)

            def features(vector: Array) -> Array:
                return white[-self.data.stations :] @ covariance(vector) @ probes

            cost = self.lags.size * 64 + self._size**2
            return 2 * self.half * jacobian_gram(features, vector, cost)

    def residual_spectrum(self, at: Evaluation) -> ResidualSpectrum:
        xp = namespace(at.factors.white)
        count = self.data.stations
        # The last time's rows of Wr are Vᴴ times its standardised errors.
        own = adjoint(at.factors.white[-count:, -count:])
        errors = xp.linalg.solve(own, at.factors.solved[0][:, -count:, 0].T).T
        fft = xp.fft.fft if self.data.is_complex else xp.fft.rfft
        transform = fft(errors, self.data.time_count, axis=0)[1:]
        ratios = (abs(transform) ** 2).sum(1)
        # With so few earlier times the errors of a true model are not quite white, which the sites
        # together would show. So they count as one.
        return ratios / ratios.mean(), xp.ones(len(ratios), ratios.dtype)
