"""The likelihood's own periodogram.

For the wave e of frequency ω, R(ω) = |eᴴWr|² / eᴴWe is near one wherever the model is right, for
any gaps, points and noise. Its two parts are transforms of the likelihood's slope and of W, by lag.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._likelihoods.interface import Likelihood
from bsjax._linalg.arrays import Either, adjoint, is_concrete, namespace
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import inverse_factor

# Uneven times have no Nyquist frequency. They are searched for this many cycles for each value, up
# to the first number in all; and for one cycle for each value, up to the second.
_CYCLES_PER_VALUE, _QUICK_CYCLES, _MOST_CYCLES = 256, 2**16, 2**20
_ALIASED = 0.5  # the spectral window's height where a wave passes for a constant
FLANK = 8  # a line's surroundings reach so many cycles for each record to either side


def _sidelobe(window: Float[Either, "F *M"], cycles: Float[Either, "F"]) -> Float[Either, ""]:
    """The spectral window's greatest height beyond the flanks, as a share of that at zero."""
    return namespace(window, cycles).where(abs(cycles) > FLANK, (window / window[0]).T, 0).max()


def _grid_sidelobe(likelihood: Likelihood) -> Float[Either, ""]:
    data = likelihood.data
    (length,) = likelihood.data.record_shape
    masks = data.observed.reshape(-1, length, data.channels)
    size = fast_length(2 * length)
    masks = masks[:1] if data.is_alike else masks
    window = (abs(likelihood.xp.fft.rfft(1.0 * masks, size, 1)) ** 2).sum(0)
    return _sidelobe(window, np.fft.rfftfreq(size) * likelihood.reach[0])


class Band(NamedTuple):
    """The frequencies that are searched: those of an FFT, or at given points its lowest half."""

    sizes: tuple[int, ...]
    steps: Float[Either, "D"] | None  # of the FFT's lags; None on a grid
    oversampling: int
    nyquist: Float[Either, "D"]  # of a grid with as many points
    limit: Float[Either, "D"]
    records: Any  # how many times the likelihood's reach the data hold
    is_aliased: Bool[Either, "*#F"] = np.False_  # whether the times cannot tell it from zero
    sidelobe: Any = 1.0  # the share of a line's R that a series' times can show far from it

    @classmethod
    def of(cls, likelihood: Likelihood, limit: Float[Either, "D"] | None) -> "Band":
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
            return band if data.ndim > 1 else band._replace(sidelobe=_grid_sidelobe(likelihood))
        side = data.record_shape[0] ** (1 / data.ndim)
        records = data.records * data.copies
        cycles = np.full(data.ndim, side)
        if data.ndim == 1:
            cycles = np.clip(cycles, min(_CYCLES_PER_VALUE * side, _QUICK_CYCLES), _MOST_CYCLES)
        if limit is not None and is_concrete(limit, reach):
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
        if data.ndim > 1:
            return band
        # Two frequencies of the band can be as far apart as the whole FFT reaches.
        whole = likelihood.lags.fourier_sums(likelihood.pair_counts()[:, None], sizes, steps)[
            :, 0
        ].real
        sidelobe = _sidelobe(whole, np.fft.fftfreq(sizes[0]) * reach / steps)
        window = whole[band._kept()[0]]
        # Near zero the window is only as sharp as the blocks are long, and no alias.
        is_high = window > _ALIASED * window[0]
        is_side = (likelihood.xp.cumsum(~is_high) > 0) & (
            likelihood.xp.cumsum(~is_high[::-1])[::-1] > 0
        )
        return band._replace(is_aliased=is_high & is_side, sidelobe=sidelobe)

    def _kept(self) -> list[np.ndarray]:
        counts = [size if self.steps is None else size // 2 for size in self.sizes]
        return [np.fft.ifftshift(np.arange(count) - count // 2) for count in counts]

    def frequencies(self) -> list[Float[Either, "_F"]]:
        """Along each axis, in the FFT's order."""
        steps = np.ones(len(self.sizes)) if self.steps is None else self.steps
        return [k / (n * step) for k, n, step in zip(self._kept(), self.sizes, steps, strict=True)]

    def nearest(self, frequencies: Float[Either, "... D"]) -> tuple[Either, ...]:
        """The place of each of these among the band's, along each axis."""
        xp = namespace(frequencies)
        axes = enumerate(self.frequencies())
        return tuple(xp.round(frequencies[..., d] / o[1]).astype(int) % len(o) for d, o in axes)

    def transform(self, likelihood: Likelihood, by_lag: Inexact[Either, "L M M"]) -> Either:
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
        cls, likelihood: Likelihood, band: Band, slope: Either, precision: Either
    ) -> "Residuals":
        """From the likelihood's slope and precision by lag."""
        slope, precision = (band.transform(likelihood, part) for part in (slope, precision))
        white = inverse_factor(precision)
        size = slope.shape[-1]
        ratios = slope * white**2 if size == 1 else white @ slope @ adjoint(white)
        return cls(likelihood.xp.nan_to_num(ratios) + np.eye(size), precision)
