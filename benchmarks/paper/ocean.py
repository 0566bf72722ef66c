"""A simulated ocean transect: westward eddies, two tidal lines and white noise.

Time is in days and distance in km, positive toward the east. The variance is one.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

SHAPE, SPACING = (8760, 350), (1 / 24, 2.0)
NOISE = 0.05
# The field is cut from a periodic one that is larger by 60 days and 750 km. No covariance at
# such a lag is above 1e-5.
_MARGIN = (1440, 375)


class Component(NamedTuple):
    """A wave whose Gaussian envelope drifts at `velocity`. Its spectrum is Gaussian too."""

    variance: float
    lifetime: float
    size: float
    velocity: float = 0.0
    frequency: float = 0.0
    wavenumber: float = 0.0


COMPONENTS = (
    Component(0.65, lifetime=10, size=30, velocity=-15),
    Component(0.1, lifetime=10, size=100, frequency=24 / 23.934, wavenumber=-1 / 300),  # K1
    Component(0.2, lifetime=10, size=100, frequency=24 / 12.421, wavenumber=-1 / 130),  # M2
)


def acf(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The covariance at these lags, which broadcast."""
    return NOISE * ((t == 0) & (x == 0)) + sum(
        c.variance
        * np.exp(-((t / c.lifetime) ** 2 + ((x - c.velocity * t) / c.size) ** 2) / 2)
        * np.cos(2 * np.pi * (c.frequency * t + c.wavenumber * x))
        for c in COMPONENTS
    )


def psd(frequency: np.ndarray, wavenumber: np.ndarray) -> np.ndarray:
    """The two-sided spectrum inside the grid's Nyquist limits."""
    total = NOISE * np.prod(SPACING)
    for c in COMPONENTS:
        for sign in (1, -1):
            f, k = frequency - sign * c.frequency, wavenumber - sign * c.wavenumber
            spread = (c.lifetime * (f + c.velocity * k)) ** 2 + (c.size * k) ** 2
            total += c.variance * np.pi * c.lifetime * c.size * np.exp(-2 * np.pi**2 * spread)
    return total


def draw(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Draw one Gaussian field of shape (hours, positions)."""
    sizes = [scipy.fft.next_fast_len(n + margin) for n, margin in zip(shape, _MARGIN, strict=True)]
    frequency = np.fft.fftfreq(sizes[0], SPACING[0])[:, None]
    gain = np.sqrt(psd(frequency, np.fft.rfftfreq(sizes[1], SPACING[1])) / np.prod(SPACING))
    field = scipy.fft.irfft2(gain * scipy.fft.rfft2(rng.normal(size=sizes)), sizes)
    return field[: shape[0], : shape[1]].copy()
