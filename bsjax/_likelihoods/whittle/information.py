"""The debiased Whittle likelihood, of a periodogram that is averaged over segments if long."""

import itertools
import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from bsjax._data.dataset import Observations
from bsjax._data.tapers import cosine_taper
from bsjax._likelihoods.interface import Directions, Estimate, Evaluation, Objective
from bsjax._likelihoods.lags import Lags, row_products
from bsjax._linalg.arrays import Either, adjoint, diagonal
from bsjax._linalg.portable import inverse_factor, namespace, real_gram, sum_rows

# A segment has at most this length, and this many entries in its periodogram.
_LONGEST_SEGMENT, _LARGEST_SEGMENT = 2**15, 2**19
# The information is a sum over at most this many bins of frequency on an axis, and in all.
_MOST_BINS_ON_AXIS, _MOST_BINS = 2**11, 2**14


def segment_shape(data: Observations) -> tuple[int, ...]:
    """The grid's shape, with its longest axes halved until an evaluation is quick."""
    shape = list(data.record_shape)
    while max(shape) > _LONGEST_SEGMENT or math.prod(shape) * data.channels**2 > _LARGEST_SEGMENT:
        shape[int(np.argmax(shape))] = (max(shape) + 1) // 2
    return tuple(shape)


def _folded(values: Inexact[Either, "..."], ndim: int) -> Complex[Either, "..."]:
    """The transform at the Fourier frequencies of n values, from the 2n lags of each axis."""
    for axis in range(ndim):
        values = values.reshape(*values.shape[:axis], 2, -1, *values.shape[axis + 1 :]).sum(axis)
    return namespace(values).fft.fftn(values, axes=tuple(range(ndim)))


def _bins(gains: Float[Either, "n m"], most: int) -> tuple[Int[Either, "b"], Int[Either, "b"]]:
    """The middles and sizes of runs of frequencies, in each of which no gain changes much."""
    xp, count = namespace(gains), len(gains)
    if count <= most:
        return np.arange(count), np.ones(count, int)
    roots = xp.sqrt(abs(gains) / abs(gains).max(0))
    changes = abs(roots - xp.roll(roots, 1, 0)).max(1)
    measure = xp.cumsum(changes + changes[::-1] + changes.mean())
    edges = xp.searchsorted(measure, measure[-1] * np.arange(1, most) / most)
    edges = xp.concatenate([np.array([0]), edges, np.array([count])])
    return (edges[:-1] + edges[1:]) // 2, xp.diff(edges)


class Periodogram(Objective):
    """−Σ weight · (log det f + tr f⁻¹I), where f is the expectation of the periodogram I."""

    power: Inexact[Either, "*F M M"]
    weights: Float[Either, "*F"]
    overlaps: Float[Either, "*lags M M"]  # Σ_t window(t + τ) window(t)
    noise: Float[Either, "M"]
    learn_mean: bool = eqx.field(static=True)
    is_averaged: ClassVar[bool] = False

    @classmethod
    def of(
        cls, data: Observations, taper: Float[Either, "*F"], dither: Any, learn_mean: bool
    ) -> "Periodogram":
        """For centred data, in segments that have the shape of the taper and overlap by half."""
        xp, shape, axes = namespace(data.values), taper.shape, tuple(range(1, data.ndim + 1))
        along = [
            np.linspace(0, whole - part, -(-2 * whole // part) - 1).astype(int)
            for whole, part in zip(data.record_shape, shape, strict=True)
        ]
        along[0] = np.add.outer(data.record_shape[0] * np.arange(data.records), along[0]).ravel()
        starts = np.array(list(itertools.product(*along)))
        offsets, doubled = np.indices(shape, sparse=True), tuple(2 * count for count in shape)
        arrays = [xp.broadcast_to(a, data.values.shape) for a in (data.values, data.noise)]

        def sums(starts: Int[Either, "segments D"]) -> tuple[Either, ...]:
            lead = (-1,) + (1,) * data.ndim
            index = tuple(s.reshape(lead) + o for s, o in zip(starts.T, offsets, strict=True))
            windows = xp.asarray(data.observed)[index] * taper[..., None]
            transforms = [
                xp.fft.fftn(windows * arrays[0][index], axes=axes),
                xp.fft.rfftn(windows, doubled, axes),
            ]
            products = ((t[..., None] * t[..., None, :].conj()).sum(0) for t in transforms)
            return *products, (windows**2 * arrays[1][index]).sum((0, *axes))

        at_once = _LARGEST_SEGMENT // (taper.size * data.channels**2)
        power, overlaps, noise = sum_rows(xp, sums, starts, at_once)
        overlaps = xp.fft.irfftn(overlaps, doubled, tuple(range(data.ndim)))
        energy = diagonal(overlaps[(0,) * data.ndim])
        scale = xp.sqrt(energy[:, None] * energy)
        # A taper correlates neighbouring frequencies. Tempering makes the curvature honest again.
        inflation = taper.size * (taper**4).sum() / (taper**2).sum() ** 2
        records = xp.minimum(len(starts) / inflation, math.prod(data.shape) / taper.size)
        is_hidden = np.arange(taper.size).reshape(shape) < (learn_mean and len(starts) == 1)
        weights = records * data.observed.mean() * ~is_hidden
        lags = Lags(tuple(np.fft.fftfreq(count, 1 / count).round() for count in doubled))
        power = power.real if data.channels == 1 else power
        parts = (
            power / scale + dither * np.eye(data.channels),
            weights,
            overlaps / scale,
            noise / energy,
        )
        return cls(data, lags, np.array(shape, float), *parts, learn_mean)

    def _by_lag(self, slopes: Inexact[Either, "*F M M"]) -> Inexact[Either, "L M M"]:
        xp, ndim = self.xp, self.data.ndim
        slopes = self.half * self.weights.size * self.weights[..., None, None] * slopes
        slopes = xp.fft.ifftn(slopes, axes=tuple(range(ndim)))
        slopes = xp.tile(slopes if self.data.is_complex else slopes.real, (2,) * ndim + (1, 1))
        return (slopes * self.overlaps).reshape(-1, *slopes.shape[-2:])

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        xp, data, size = self.xp, self.data, self.data.channels
        times = xp.multiply if size == 1 else xp.matmul
        expected = _folded(acf.reshape(self.overlaps.shape) * self.overlaps, data.ndim)
        expected = (expected.real if size == 1 else expected) + xp.diag(noise + self.noise)
        white = inverse_factor(expected)
        precision = times(adjoint(white), white)
        ratios = times(precision, self.power)
        deviances = (diagonal(ratios) - 2 * xp.log(diagonal(white))).sum(-1)
        total, count = -self.half * (self.weights * deviances).sum(), data.observed.sum()
        plain = total / (size * self.weights.sum()) - self.half * math.log(math.pi / self.half)
        at_zero, kept = expected[(0,) * data.ndim] * size / count, size * self.learn_mean
        covariance = (at_zero if data.is_complex else at_zero.real)[:kept, :kept]
        regression = Estimate(total, count * plain, 0 * covariance.sum(0), covariance)
        slope = self._by_lag(times(ratios, precision) - precision)
        return Evaluation(regression, slope, diagonal(slope[0]), (white, diagonal(ratios).mean(-1)))

    def precision(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self._by_lag(adjoint(at.factors[0]) @ at.factors[0])

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        xp, ndim, size = self.xp, self.data.ndim, self.data.channels
        counts, left = list(self.weights.shape), _MOST_BINS / size**1.5
        for done, axis in enumerate(np.argsort(counts)):  # each takes an equal share of the rest
            counts[axis] = min(counts[axis], _MOST_BINS_ON_AXIS, round(left ** (1 / (ndim - done))))
            left /= counts[axis]
        gains = []
        for axis, table in enumerate(directions.tables):
            # As if the window were a product over the axes.
            own = diagonal(xp.moveaxis(self.overlaps, axis, ndim - 1)[(0,) * (ndim - 1)]).mean(-1)
            gains.append(_folded(table * own[:, None], 1).real)
        middles, sizes = zip(*map(_bins, gains, counts), strict=True)
        place = xp.ix_(*map(xp.asarray, middles))
        weights = self.weights[place].ravel() * row_products(list(sizes))
        white = at.factors[0][place].reshape(-1, size, size)

        columns = tuple(own.shape[1] for own in gains)
        is_white = directions.functions == math.prod(columns)
        index = np.unravel_index(np.where(is_white, 0, directions.functions), columns)

        def functions(sign: int) -> Float[Either, "J bins"]:
            """Only those that the directions name: a few peaks have many products on three axes."""
            axes = zip(gains, middles, index, strict=True)
            parts = [xp.asarray(own)[sign * at].T[chosen] for own, at, chosen in axes]
            return row_products([xp.where(is_white[:, None], 1, part) for part in parts])

        if size == 1:  # df / f, in real arithmetic
            own = functions(1) if self.data.is_complex else functions(1) + functions(-1)
            ratios = own * (self.half * xp.sqrt(weights) * abs(white[:, 0, 0]) ** 2)
            scales = directions.matrices[:, 0].real
            return self.half * scales * real_gram(ratios.T) * scales.T
        # For random phases ξ, the mean of ‖white · df · whiteᴴ ξ‖² is tr (f⁻¹df)².
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((len(white), size, 1)))
        probes = (adjoint(white) @ phases)[..., 0].T

        def pushed(sign: int, probes: Either) -> Either:
            return functions(sign)[:, None] * (directions.matrices @ probes)

        changes = pushed(1, probes)
        if not self.data.is_complex:
            changes = (changes + pushed(-1, probes.conj()).conj()) / 2
        features = (xp.sqrt(weights)[:, None, None] * white) @ changes.T
        features = features.reshape(-1, len(changes))
        return self.half * real_gram(features)

    def residual_spectrum(self, at: Evaluation) -> tuple[Float[Either, "*F"], Float[Either, "*F"]]:
        kept = np.s_[..., : None if self.data.is_complex else self.weights.shape[-1] // 2 + 1]
        return at.factors[1][kept], self.data.channels * self.weights[kept]


def segment_taper(data: Observations, whole: tuple[Float[Either, "..."], ...]) -> Either:
    """The grid's own taper along the axes that are not cut, and Hann's along the others."""
    if len(whole) < data.ndim:
        return whole[0]
    parts = [
        own if len(own) == count else cosine_taper(count, 1.0)
        for own, count in zip(whole, segment_shape(data), strict=True)
    ]
    return row_products(parts).reshape(tuple(map(len, parts)))
