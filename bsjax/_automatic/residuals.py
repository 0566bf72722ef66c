"""The likelihood's own periodogram.

For the wave e of frequency ω, R(ω) = |eᴴWr|² / eᴴWe is near one wherever the model is right, for
any gaps, points and noise. Its two parts are transforms of the likelihood's slope and of W, by lag.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._data.station_rows import time_count
from bsjax._likelihoods.interface import RestrictedLikelihood
from bsjax._likelihoods.lags import Lags
from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import Either, adjoint, is_concrete, namespace
from bsjax._linalg.fourier import fast_length

# Uneven times have no Nyquist frequency. They are searched for this many cycles for each value, up
# to the first number in all; and for one cycle for each value, up to the second.
_CYCLES_PER_VALUE, _QUICK_CYCLES, _MOST_CYCLES = 256, 2**16, 2**20
ALIASED = 0.5  # the spectral window's height at which one wave passes for another
SCALLOP = 0.9  # the share of a top of R that the band's nearest frequency is sure to show
_LONGEST_STRETCH = 0.75  # as a quantile of the gaps between times
WIDTHS = 9, 27, 81, 243  # at which wide peaks are sought, in cycles for each record


def _sidelobe(window: Float[Either, "F"], cycles: Float[Either, "F"]) -> Float[Either, ""]:
    """The most by which a spectral window, as a share of its top, exceeds a full grid's."""
    return (window / window[0] - (np.pi * cycles) ** -2.0).max()


def _masses(window: Float[Either, "F"], cycles: Float[Either, "F"]) -> Float[Either, "widths"]:
    """For each of the `WIDTHS`, how many cycles are worth one independent value."""
    is_near = abs(cycles) < np.array(WIDTHS)[:, None] / 2
    return is_near @ (window / window[0]) * cycles[1]


def _grid_window(data: Observations) -> tuple[Float[Either, "F"], Float[np.ndarray, "F"]]:
    """A series' spectral window, and its frequencies in cycles for each record."""
    (length,) = data.record_shape
    masks = data.observed.reshape(-1, length, data.channels)
    size = fast_length(2 * length)
    masks = masks[:1] if data.is_alike else masks
    window = (abs(data.xp.fft.fft(1.0 * masks, size, 1)) ** 2).sum((0, 2))
    return window, np.fft.fftfreq(size) * length


class Band(NamedTuple):
    """The frequencies that are searched: those of an FFT, or at given points its lowest half."""

    sizes: tuple[int, ...]
    steps: Float[Either, "D"] | None  # of the FFT's lags; None on a grid
    oversampling: int
    nyquist: Float[Either, "D"]  # of a grid with as many points
    limit: Float[Either, "D"]
    records: Any  # how many times the likelihood's reach the data hold
    is_aliased: Bool[Either, "*#F"] = np.False_  # whether the times cannot tell it from zero
    # A field is taken to have these: see `_sidelobe` and `_masses`.
    sidelobe: Any = 1.0
    masses: Any = (1.0,) * len(WIDTHS)

    @classmethod
    def of(cls, likelihood: RestrictedLikelihood, limit: Float[Either, "D"] | None) -> "Band":
        """Up to `limit`, if that is not None."""
        data = likelihood.data
        reach = likelihood.reach
        oversampling = (4 if data.spacing is not None else 3) if data.ndim == 1 else 2
        most = np.full(data.ndim, np.inf) if limit is None else limit
        if data.spacing is not None:
            sizes = tuple(fast_length(int(oversampling * own)) for own in reach)
            records = data.copies * np.prod(data.shape / reach)
            nyquist = np.full(data.ndim, 0.5)
            band = cls(sizes, None, oversampling, nyquist=nyquist, limit=most, records=records)
            if data.ndim > 1:
                return band
            share = data.observed.mean(dtype=data.dtype)
            window = _grid_window(data)
            return band._replace(
                nyquist=share * nyquist, sidelobe=_sidelobe(*window), masses=_masses(*window)
            )
        side = data.record_shape[0] ** (1 / data.ndim)
        records = data.records * data.copies
        cycles = np.full(data.ndim, side)
        if data.ndim == 1:
            cycles = np.clip(cycles, min(_CYCLES_PER_VALUE * side, _QUICK_CYCLES), _MOST_CYCLES)
        if data.stations:  # the likelihood may see a few times at once, and many such windows
            times = likelihood.span  # type: ignore[attr-defined]
            records *= time_count(data) / times
            cycles = np.full(data.ndim, times / 2) ** (np.arange(data.ndim) == 0)
        elif limit is not None and is_concrete(limit, reach):
            cycles = np.maximum(limit * reach, 16)
            if cycles.prod() > _MOST_CYCLES:
                raise ValueError(
                    f"max_frequency asks to search {cycles.prod():,.0f} independent frequencies, "
                    f"past the limit of {_MOST_CYCLES:,}. Lower it, or name the periods."
                )
        sizes = tuple(2 * fast_length(math.ceil(2 * oversampling * own)) for own in cycles)
        steps = oversampling * reach / np.array(sizes)
        band = cls(
            sizes, steps, oversampling, nyquist=side / (2 * reach), limit=most, records=records
        )
        return band if data.ndim > 1 else band._with_window(likelihood)

    def _with_window(self, likelihood: RestrictedLikelihood) -> "Band":
        """For a series at given points. R sees the window of the likelihood's own pairs."""
        xp = likelihood.xp
        # Two frequencies of the band can be as far apart as the whole FFT reaches.
        cycles = np.fft.fftfreq(self.sizes[0]) * likelihood.reach / self.steps
        counts = likelihood.pair_counts()[:, None]
        window = likelihood.lags.fourier_sums(counts, self.sizes, self.steps)[:, 0].real
        record = likelihood.data.record(0)
        # For a wide peak a time counts by the stretch that it stands for, but not by a long pause.
        times = xp.asarray(record.points[:, 0])
        gaps = xp.gradient(xp.sort(times))[xp.argsort(xp.argsort(times))]
        weights = record.observed.any(1) * xp.minimum(gaps, xp.quantile(gaps, _LONGEST_STRETCH))
        of_times = Lags(tuple(record.points.T)).fourier_sums(
            weights[:, None], self.sizes, self.steps
        )
        # Near zero the window is only as sharp as the blocks are long, and no alias.
        is_high = window[self._kept()[0]] > ALIASED * window[0]
        is_side = (xp.cumsum(~is_high) > 0) & (xp.cumsum(~is_high[::-1])[::-1] > 0)
        return self._replace(
            is_aliased=is_high & is_side,
            sidelobe=_sidelobe(window, cycles),
            masses=_masses(abs(of_times[:, 0]) ** 2, cycles),
        )

    def _counts(self) -> list[int]:
        return [size if self.steps is None else size // 2 for size in self.sizes]

    def _kept(self) -> list[np.ndarray]:
        return [np.fft.ifftshift(np.arange(count) - count // 2) for count in self._counts()]

    @property
    def resolution(self) -> Float[Either, "D"]:
        """The step between frequencies on each axis."""
        return 1 / (np.array(self.sizes) * (1 if self.steps is None else self.steps))

    def frequencies(self) -> list[Float[Either, "_F"]]:
        """Along each axis, in the FFT's order."""
        return [kept * step for kept, step in zip(self._kept(), self.resolution, strict=True)]

    @property
    def top(self) -> Float[Either, "D"]:
        """The highest frequency on each axis."""
        return np.array(self._counts()) // 2 * self.resolution

    def nearest(self, frequencies: Float[Either, "... D"]) -> tuple[Either, ...]:
        """The place of each of these among the band's, along each axis."""
        steps = namespace(frequencies, self.steps).round(frequencies / self.resolution).astype(int)
        return tuple(steps[..., axis] % count for axis, count in enumerate(self._counts()))

    def transform(
        self, likelihood: RestrictedLikelihood, by_lag: Inexact[Either, "L M M"]
    ) -> Either:
        """The Hermitian part of the transform."""
        sums = likelihood.lags.fourier_sums(by_lag.reshape(len(by_lag), -1), self.sizes, self.steps)
        sums = sums if self.steps is None else sums[np.ix_(*self._kept())]
        sums = sums.reshape(*sums.shape[:-1], *by_lag.shape[1:])
        return sums.real if by_lag.shape[-1] == 1 else (sums + adjoint(sums)) / 2


class Residuals(NamedTuple):
    """The likelihood's own periodogram, on a band."""

    ratios: Inexact[Either, "*F M M"]  # R, whitened between the channels
    precision: Inexact[Either, "*F M M"]  # a wave's covariance is resolved if it is over 1 / this

    @classmethod
    def of(
        cls, likelihood: RestrictedLikelihood, band: Band, slope: Either, precision: Either
    ) -> "Residuals":
        """From the likelihood's slope and precision by lag."""
        slope, precision = (band.transform(likelihood, part) for part in (slope, precision))
        white = inverse_factor(precision)
        size = slope.shape[-1]
        ratios = slope * white**2 if size == 1 else white @ slope @ adjoint(white)
        return cls(likelihood.xp.nan_to_num(ratios) + np.eye(size), precision)
