"""Test processes with known covariances, and the classical estimators to compare with."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.signal

Acf = Callable[[np.ndarray], np.ndarray]
_FINE_GRID = 2**18


class Process(NamedTuple):
    """A unit-variance ACF at non-negative lags, and the last lag that is scored."""

    acf: Acf
    last_lag: int


def matern32(length: float) -> Acf:
    """The Matérn-3/2 ACF with this length scale."""
    return lambda tau: (1 + 3**0.5 * tau / length) * np.exp(-(3**0.5) * tau / length)


def arma(autoregressive: list[float], moving_average: list[float]) -> Acf:
    """The ACF, at whole lags, of X_t = Σ a_k X_{t−k} + e_t + Σ b_k e_{t−k}."""
    zeros = np.fft.rfft([1, *moving_average], _FINE_GRID)
    poles = np.fft.rfft([1, *np.negative(autoregressive)], _FINE_GRID)
    table = np.fft.irfft(np.abs(zeros / poles) ** 2)[: _FINE_GRID // 2]
    return lambda tau: table[np.minimum(tau.astype(int), len(table) - 1)] / table[0]


def _noisy(signal: Acf) -> Acf:
    """Add the white noise that brings the variance up to one."""
    return lambda tau: np.where(tau == 0, 1.0, signal(tau))


def _wave(tau: np.ndarray, frequency: float) -> np.ndarray:
    return np.cos(2 * np.pi * frequency * tau)


def _fractional_noise(tau: np.ndarray) -> np.ndarray:
    return ((tau + 1) ** 1.5 - 2 * tau**1.5 + np.abs(tau - 1) ** 1.5) / 2


# Processes that were used to design the automatic model.
DESIGN_SUITE = {
    **{f"Matérn-3/2, ℓ = {n}": Process(matern32(n), 10 * n) for n in (2, 5, 10, 20)},
    "AR(4), two sharp peaks": Process(arma([2.7607, -3.8106, 2.6535, -0.9238], []), 150),
    "MA(4)": Process(arma([], [-0.3, -0.6, -0.3, 0.6]), 20),
    "Gaussian + noise": Process(_noisy(lambda t: 0.9 * np.exp(-(t**2) / 128)), 80),
    "Flat band + noise": Process(_noisy(lambda t: 0.9 * np.sinc(0.06 * t) * _wave(t, 0.15)), 100),
    "Matérn + peak + noise": Process(
        _noisy(lambda t: 0.5 * matern32(10)(t) + 0.45 * np.exp(-(t**2) / 1800) * _wave(t, 1 / 12)),
        120,
    ),
    "AR(1), 0.9": Process(arma([0.9], []), 50),
    "ARMA(2, 2)": Process(arma([1.2, -0.8], [0.5, 0.4]), 50),
    "Fractional noise, H = 0.75": Process(_fractional_noise, 100),
    "Cauchy + noise": Process(_noisy(lambda t: 0.95 / (1 + (t / 6) ** 2)), 80),
    "Damped wave + noise": Process(_noisy(lambda t: 0.6 * np.exp(-t / 40) * _wave(t, 0.31)), 150),
    "Two exponentials": Process(lambda t: (np.exp(-t / 2) + np.exp(-t / 30)) / 2, 120),
    "Seasonal AR(13)": Process(arma([0.5, *[0] * 10, 0.6, -0.3], []), 60),
}
# Processes added after that design. docs/accuracy.md says what they have influenced since.
HELD_OUT_SUITE = {
    "Spherical, range 25": Process(
        lambda t: np.where(t < 25, 1 - 1.5 * t / 25 + 0.5 * (t / 25) ** 3, 0), 60
    ),
    "Stretched exponential": Process(lambda t: np.exp(-np.sqrt(t / 4)), 100),
    "Echo at lag 17": Process(arma([0.4], [*[0] * 16, 0.6]), 50),
    "Three peaks + noise": Process(
        _noisy(
            lambda t: 0.25 * np.exp(-((t / 50) ** 2)) * sum(_wave(t, f) for f in (0.07, 0.2, 0.41))
        ),
        120,
    ),
    "High-pass + noise": Process(_noisy(lambda t: 0.8 * np.sinc(0.2 * t) * _wave(t, 0.5)), 40),
}


def _draw_sequentially(acf: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Draw each value given the values before it, by the Durbin–Levinson recursion."""
    y, taps, variance = white.T * acf[0] ** 0.5, np.zeros(0), acf[0]
    y = np.ascontiguousarray(y)
    for t in range(1, len(acf)):  # taps[j] weighs y[j]
        reflection = (acf[t] - taps @ acf[1:t]) / variance
        taps = np.append(reflection, taps - reflection * taps[::-1])
        variance *= 1 - reflection**2
        y[t] = taps @ y[:t] + variance**0.5 * white[:, t]
    return y.T


def draw(acf: Acf, n: int, replicates: int, rng: np.random.Generator) -> np.ndarray:
    """Draw exactly, by circulant embedding, or value by value if the embedding is indefinite."""
    size = 8 * max(n, 4096)
    index = np.arange(size, dtype=float)
    eigenvalues = np.fft.fft(acf(np.minimum(index, size - index))).real
    if eigenvalues.min() < -1e-12 * eigenvalues.max():
        return _draw_sequentially(acf(index[:n]), rng.normal(size=(replicates, n)))
    scale = np.sqrt(np.maximum(eigenvalues, 0) / size)
    whites = (rng.normal(size=size) + 1j * rng.normal(size=size) for _ in range(replicates))
    return np.stack([np.fft.fft(scale * white).real[:n] for white in whites])


def true_spectrum(acf: Acf, omega: np.ndarray) -> np.ndarray:
    """The spectrum of the process at whole lags, folded into the Nyquist band."""
    tau = np.arange(_FINE_GRID // 2, dtype=float)
    tapered = acf(tau) * np.minimum(1, 2 - 2 * tau / len(tau))
    spectrum = 2 * np.fft.rfft(tapered, _FINE_GRID).real - tapered[0]
    return np.interp(omega, np.fft.rfftfreq(_FINE_GRID), spectrum)


def burg(y: np.ndarray, max_order: int) -> tuple[np.ndarray, float]:
    """Burg's prediction-error filter and innovation variance, at the order that AIC picks."""
    forward, backward, taps, variance = y[1:], y[:-1], np.ones(1), y @ y / len(y)
    models = [(len(y) * np.log(variance), taps, variance)]
    for order in range(1, max_order + 1):
        reflection = -2 * (forward @ backward) / (forward @ forward + backward @ backward)
        taps = np.append(taps, 0) + reflection * np.append(0, taps[::-1])
        variance *= 1 - reflection**2
        forward, backward = (
            (forward + reflection * backward)[1:],
            (backward + reflection * forward)[:-1],
        )
        models.append((len(y) * np.log(variance) + 2 * order, taps, variance))
    return min(models, key=lambda model: model[0])[1:]


def _burg_on_fine_grid(y: np.ndarray) -> np.ndarray:
    """The spectrum of Burg's autoregression, of an order up to 40."""
    taps, variance = burg(y - y.mean(), 40)
    return variance / np.abs(np.fft.rfft(taps, 2**16)) ** 2


def burg_acf(y: np.ndarray, max_lag: int) -> np.ndarray:
    """ACF of Burg's autoregression of y, at lags 0 … max_lag."""
    return np.fft.irfft(_burg_on_fine_grid(y))[: max_lag + 1]


def burg_spectrum(y: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Spectrum of Burg's autoregression of y, at the frequencies `omega`."""
    return np.interp(omega, np.fft.rfftfreq(2**16), _burg_on_fine_grid(y))


def welch_spectra(y: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Welch's estimates, one row for each segment length from 8 up, in steps of √2."""
    lengths = np.unique(np.round(2 ** np.arange(3, np.log2(min(len(y), 4096)), 0.5)).astype(int))
    rows = []
    for length in lengths:
        _, power = scipy.signal.welch(
            y - y.mean(), nperseg=length, nfft=8 * length, detrend=False, return_onesided=False
        )
        rows.append(np.interp(omega, np.arange(len(power)) / len(power), power))
    return np.array(rows)


def multitaper_spectra(y: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Sine multitaper estimates, one row for each number of tapers from 2 up, in steps of √2."""
    size = 2 * (len(y) + 1)
    transform = np.fft.fft(y - y.mean(), size) * np.exp(-2j * np.pi * np.arange(size) / size)
    centres, orders = np.round(omega * size).astype(int), np.arange(1, len(y) // 4 + 1)[:, None]
    # Sine taper k is the difference of two shifts of the transform.
    powers = np.abs(transform[(centres + orders) % size] - transform[centres - orders]) ** 2 / size
    counts = np.unique(np.round(2 ** np.arange(1, np.log2(len(orders)), 0.5)).astype(int))
    return (np.cumsum(powers, 0) / orders)[counts - 1]
