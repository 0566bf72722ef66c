"""The residual periodogram, in which the search looks for peaks that a fitted model lacks.

With W the inverse covariance matrix, r the data less their mean, and e the wave of frequency ω at
the data's points,

    R(ω) = |eᴴWr|² / eᴴWe

is near one wherever the model is right, whatever the gaps, points and noise. Its numerator and
denominator come from Fourier transforms of the likelihood's gradient and of W, summed by lag.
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

# Uneven times have no Nyquist frequency, and nightly data can show periods of hours. So without a
# `max_frequency`, n values are searched up to 256 n cycles per record. To bound time and memory
# that is cut to 2¹⁶ or n, whichever is more, and never exceeds 2²⁰.
_CYCLES_PER_VALUE, _QUICK_CYCLES, _MOST_CYCLES = 256, 2**16, 2**20
# Where the spectral window exceeds this fraction of its top, one wave can pass for another.
ALIASED = 0.5
# The scalloping loss: the nearest searched frequency shows at least this fraction of a peak of R.
SCALLOP = 0.9
# A time is weighted by the gap around it, up to this quantile of the gaps. That keeps the two ends
# of a long pause from outweighing all other times.
_LONGEST_STRETCH = 0.75
# The widths at which wide peaks are sought, in cycles per record. The Merge move makes narrower
# peaks out of lines, and the background follows wider ones.
WIDTHS = 9, 27, 81, 243


def _sidelobe(window: Float[Either, "F"], cycles: Float[Either, "F"]) -> Float[Either, ""]:
    """Measure aliasing: the sampling pattern's worst spectral sidelobe, relative to its main lobe.

    `window` is the spectral window (the power spectrum of the sampling times) at the frequencies
    `cycles`, in cycles per record. Only its excess over the envelope for a complete grid counts.
    """
    return (window / window[0] - (np.pi * cycles) ** -2.0).max()


def _masses(window: Float[Either, "F"], cycles: Float[Either, "F"]) -> Float[Either, "widths"]:
    """Return the bandwidth per independent periodogram value, for each peak width in `WIDTHS`.

    Gaps make neighbouring periodogram values dependent. The bandwidth is the area of the sampling
    times' spectral window `window`, scaled to a height of one, over a band of that width around
    zero. It is about 1 for a complete grid. `cycles` holds the window's frequencies. These, the
    widths and the results are in cycles per record.
    """
    is_near = abs(cycles) < np.array(WIDTHS)[:, None] / 2
    return is_near @ (window / window[0]) * cycles[1]


def _grid_window(data: Observations) -> tuple[Float[Either, "F"], Float[np.ndarray, "F"]]:
    """Return a gridded series' spectral window, and its frequencies in cycles per record.

    The window is the squared magnitude of the FFT of the mask of observed values, summed over the
    channels and records. Both results are vectors in FFT order.
    """
    (length,) = data.record_shape
    masks = data.observed.reshape(-1, length, data.channels)
    size = fast_length(2 * length)
    masks = masks[:1] if data.is_alike else masks
    window = (abs(data.xp.fft.fft(1.0 * masks, size, 1)) ** 2).sum((0, 2))
    return window, np.fft.fftfreq(size) * length


class Band(NamedTuple):
    """The grid of frequencies at which peaks are sought, with measures of the sampling's aliasing.

    For gridded data the frequencies are all those of an FFT. For scattered points they are the half
    of an FFT's frequencies that lie nearest to zero.

    It holds that FFT's sizes and steps, and the Nyquist and maximum frequencies. The measures come
    from the spectral window (the power spectrum of the sampling times): the aliases of frequency
    zero, the worst sidelobe, and the bandwidth per independent periodogram value (`masses`).
    """

    sizes: tuple[int, ...]  # the FFT's length on each axis
    steps: Float[Either, "D"] | None  # the spacing of the FFT's lags, or None for gridded data
    oversampling: int  # the number of frequencies per cycle per record
    nyquist: Float[Either, "D"]  # the Nyquist frequency of a grid with as many points as the data
    limit: Float[Either, "D"]  # the user's `max_frequency`, or infinity
    records: Any  # how many stretches as long as the likelihood's reach the data hold
    is_aliased: Bool[Either, "*#F"] = np.False_  # the frequencies that the times confuse with zero
    # For a series these come from `_sidelobe` and `_masses`. A field keeps the defaults.
    sidelobe: Any = 1.0
    masses: Any = (1.0,) * len(WIDTHS)

    @classmethod
    def of(cls, likelihood: RestrictedLikelihood, limit: Float[Either, "D"] | None) -> "Band":
        """Choose the frequencies at which to search for peaks, up to `limit` if it is given."""
        data = likelihood.data
        reach = likelihood.reach
        # Finer sampling loses less of a line between two frequencies, but needs a larger FFT.
        oversampling = (4 if data.spacing is not None else 3) if data.ndim == 1 else 2
        highest = np.full(data.ndim, np.inf) if limit is None else limit
        if data.spacing is not None:
            sizes = tuple(fast_length(int(oversampling * length)) for length in reach)
            records = data.copies * np.prod(data.shape / reach)
            nyquist = np.full(data.ndim, 0.5)
            band = cls(sizes, None, oversampling, nyquist=nyquist, limit=highest, records=records)
            if data.ndim > 1:
                return band
            share = data.observed.mean(dtype=data.dtype)
            window = _grid_window(data)
            return band._replace(
                nyquist=share * nyquist, sidelobe=_sidelobe(*window), masses=_masses(*window)
            )
        # At scattered points, first choose the highest frequency to search, in cycles per record.
        side = data.record_shape[0] ** (1 / data.ndim)
        records = data.records * data.copies
        cycles = np.full(data.ndim, side)
        if data.ndim == 1:
            cycles = np.clip(cycles, min(_CYCLES_PER_VALUE * side, _QUICK_CYCLES), _MOST_CYCLES)
        if data.widths is not None and is_concrete(data.widths, reach) and data.widths.all():
            # Averaging leaves at most 5% of the power of a wave that is shorter than the width.
            cycles = np.clip(reach / data.widths.min(0), 16, np.maximum(cycles, 16))
        if data.stations:  # their likelihood may see only short windows of time, but many of them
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
        sizes = tuple(2 * fast_length(math.ceil(2 * oversampling * count)) for count in cycles)
        steps = oversampling * reach / np.array(sizes)
        band = cls(
            sizes, steps, oversampling, nyquist=side / (2 * reach), limit=highest, records=records
        )
        return band if data.ndim > 1 else band._with_window(likelihood)

    def _with_window(self, likelihood: RestrictedLikelihood) -> "Band":
        """Return this frequency grid with measures of the aliasing due to a series' uneven times.

        They come from the spectral window, which is the power spectrum of the sampling times. They
        are the frequencies that are aliases of zero, the worst sidelobe, and the bandwidth per
        independent periodogram value. The first two count only the pairs of times that the
        likelihood uses.
        """
        xp = likelihood.xp
        # The window is needed on the whole FFT, since two searched frequencies can be that far
        # apart.
        cycles = np.fft.fftfreq(self.sizes[0]) * likelihood.reach / self.steps
        counts = likelihood.pair_counts()[:, None]
        window = likelihood.lags.fourier_sums(counts, self.sizes, self.steps)[:, 0].real
        record = likelihood.data.record(0)
        # For the resolution of wide peaks, weight each time by the length of record that it covers.
        times = xp.asarray(record.points[:, 0])
        gaps = xp.gradient(xp.sort(times))[xp.argsort(xp.argsort(times))]
        weights = record.observed.any(1) * xp.minimum(gaps, xp.quantile(gaps, _LONGEST_STRETCH))
        of_times = Lags(tuple(record.points.T)).fourier_sums(
            weights[:, None], self.sizes, self.steps
        )
        # The main lobe around zero is no alias, though it is wide if the likelihood's blocks are
        # short. So only what lies beyond its first fall below `ALIASED` counts.
        is_high = window[self._kept()[0]] > ALIASED * window[0]
        is_side = (xp.cumsum(~is_high) > 0) & (xp.cumsum(~is_high[::-1])[::-1] > 0)
        return self._replace(
            is_aliased=is_high & is_side,
            sidelobe=_sidelobe(window, cycles),
            masses=_masses(abs(of_times[:, 0]) ** 2, cycles),
        )

    def _counts(self) -> list[int]:
        """Return how many frequencies the grid for the peak search has on each axis."""
        return [size if self.steps is None else size // 2 for size in self.sizes]

    def _kept(self) -> list[np.ndarray]:
        """Return the signed FFT indices of the searched frequencies on each axis, in FFT order."""
        return [np.fft.ifftshift(np.arange(count) - count // 2) for count in self._counts()]

    @property
    def resolution(self) -> Float[Either, "D"]:
        """The spacing of the searched frequencies on each axis."""
        return 1 / (np.array(self.sizes) * (1 if self.steps is None else self.steps))

    def frequencies(self) -> list[Float[Either, "_F"]]:
        """Return the searched frequencies along each axis, in FFT order."""
        return [kept * step for kept, step in zip(self._kept(), self.resolution, strict=True)]

    @property
    def top(self) -> Float[Either, "D"]:
        """The highest frequency of the grid for the peak search, on each axis.

        It can exceed the user's `max_frequency`.
        """
        return np.array(self._counts()) // 2 * self.resolution

    def nearest(self, frequencies: Float[Either, "... D"]) -> tuple[Either, ...]:
        """Return the index of the nearest searched frequency to each given one, per axis."""
        steps = namespace(frequencies, self.steps).round(frequencies / self.resolution).astype(int)
        return tuple(steps[..., axis] % count for axis, count in enumerate(self._counts()))

    def transform(
        self, likelihood: RestrictedLikelihood, by_lag: Inexact[Either, "L M M"]
    ) -> Either:
        """Fourier transform `by_lag`, a matrix over the channels at each of the likelihood's lags.

        Returns the Hermitian part of the transform, at each frequency that is searched for peaks.
        """
        sums = likelihood.lags.fourier_sums(by_lag.reshape(len(by_lag), -1), self.sizes, self.steps)
        sums = sums if self.steps is None else sums[np.ix_(*self._kept())]
        sums = sums.reshape(*sums.shape[:-1], *by_lag.shape[1:])
        return sums.real if by_lag.shape[-1] == 1 else (sums + adjoint(sums)) / 2


class Residuals(NamedTuple):
    """The periodogram of a fitted model's whitened residuals, which is near one where it fits.

    `ratios` is that periodogram, a matrix over the channels at each frequency. `precision` is the
    Fourier transform of the inverse covariance by lag, on the same frequencies.
    """

    ratios: Inexact[Either, "*F M M"]  # the periodogram R, whitened between the channels
    # The transform of the precision by lag. A wave stands out once its variance exceeds 1 / this.
    precision: Inexact[Either, "*F M M"]

    @classmethod
    def of(
        cls, likelihood: RestrictedLikelihood, band: Band, slope: Either, precision: Either
    ) -> "Residuals":
        """Compute the periodogram of a model's whitened residuals, at the frequencies of `band`.

        `slope` is the log-likelihood's gradient with respect to the ACF at each lag. `precision` is
        half the inverse covariance matrix, summed over the pairs of points at each lag. The
        periodogram is one plus the ratio of their Fourier transforms.
        """
        slope, precision = (band.transform(likelihood, part) for part in (slope, precision))
        white = inverse_factor(precision)
        size = slope.shape[-1]
        ratios = slope * white**2 if size == 1 else white @ slope @ adjoint(white)
        return cls(likelihood.xp.nan_to_num(ratios) + np.eye(size), precision)
