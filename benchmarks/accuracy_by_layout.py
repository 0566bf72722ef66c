"""Error and interval coverage of `bsjax.fit(y)` with gaps, uneven points, channels and fields.

Each process is white noise passed through a known filter on a periodic lattice much larger than the
data, so its spectrum and ACF are known exactly. Uneven points are drawn from a fine lattice.
"""

import argparse
import sys
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import bsjax

# A frequency response: maps frequencies (..., D) to gains (..., channels, noise sources).
Filter = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    """A process, how it is sampled, and the lags at which its ACF is scored."""

    gains: Filter
    shape: tuple[int, ...]
    max_lag: int  # the longest scored lag, in lattice steps
    missing: float = 0.0
    gap_length: int = 1
    points: int = 0  # number of uneven points, or zero for a grid
    step: float = 1.0
    noise: float = 0.0  # variance of added white noise, which the true ACF and PSD exclude
    is_complex: bool = False


def _matern(omega: np.ndarray, length: float) -> np.ndarray:
    """Square root of a Matérn-3/2 spectrum that is one at zero frequency."""
    return (1 + (2 * np.pi * length) ** 2 / 3 * (omega**2).sum(-1)) ** -(0.75 + omega.shape[-1] / 4)


def _smooth(omega: np.ndarray) -> np.ndarray:
    return _matern(omega, 5)[..., None, None]


def _peak_power(omega: np.ndarray) -> np.ndarray:
    return _matern(omega, 8) ** 2 + np.exp(-(((np.abs(omega[..., 0]) - 0.11) / 0.008) ** 2))


def _peaked(omega: np.ndarray) -> np.ndarray:
    return np.sqrt(_peak_power(omega) + 0.003)[..., None, None]


def _peaked_without_noise(omega: np.ndarray) -> np.ndarray:
    return np.sqrt(_peak_power(omega))[..., None, None]


def _lagged_pair(omega: np.ndarray) -> np.ndarray:
    common, independent = _matern(omega, 4), _matern(omega, 1.5) / 2
    delayed = common * np.exp(-6j * np.pi * omega[..., 0])
    return np.stack(
        [
            np.stack([common, independent, 0 * independent], -1),
            np.stack([delayed, 0 * independent, independent], -1),
        ],
        -2,
    )


def _rotary(omega: np.ndarray) -> np.ndarray:
    return np.hypot(_matern(omega - 0.12, 12), _matern(omega + 0.05, 3) / 3)[..., None, None]


def _advected(omega: np.ndarray) -> np.ndarray:
    sheared = omega @ np.array([[1.5, 0], [0.9, 0.8]])
    return np.hypot(_matern(sheared, 3), 0.01)[..., None, None]


def _very_smooth(omega: np.ndarray) -> np.ndarray:
    drift = omega[..., :1] + 2 * omega[..., 1:]
    return np.hypot(_matern(drift, 2) * _matern(omega[..., 1:], 4) ** 2, 1e-4)[..., None, None]


def _tilted(omega: np.ndarray) -> np.ndarray:
    return _matern(omega @ np.array([[1.2, 0], [0.5, 0.8]]), 2)[..., None, None]


# "Given" times or points are unevenly spaced, and are passed as `x`. Each name seeds its case's
# draws, so renaming a case changes its results.
CASES = {
    "Peak, n = 2,000, 10% missing": Case(_peaked, (2000,), 80, missing=0.1),
    "Peak, n = 2,000, 50% missing": Case(_peaked, (2000,), 80, missing=0.5),
    "Peak, n = 10,000, 30% missing": Case(_peaked, (10_000,), 80, missing=0.3),
    "Peak, n = 10,000, 30% in gaps of 50": Case(_peaked, (10_000,), 80, 0.3, gap_length=50),
    "Matérn, n = 10,000, 30% missing": Case(_smooth, (10_000,), 50, missing=0.3),
    "Matérn, 1,500 given times": Case(_smooth, (24_000,), 800, points=1500, step=1 / 16, noise=0.1),
    "Peak, 1,500 given times": Case(
        _peaked_without_noise, (24_000,), 1280, points=1500, step=1 / 16, noise=0.1
    ),
    "Two channels 3 steps apart, n = 2,000": Case(_lagged_pair, (2000,), 30),
    "Complex, n = 2,000": Case(_rotary, (2000,), 60, is_complex=True),
    "Advected field, 128 × 96": Case(_advected, (128, 96), 12),
    "Advected field, 128 × 96, 20% missing": Case(_advected, (128, 96), 12, missing=0.2),
    "Very smooth field, 1,000 × 32": Case(_very_smooth, (1000, 32), 10),
    "Tilted field, 1,000 given points": Case(
        _tilted, (256, 256), 48, points=1000, step=1 / 8, noise=0.1
    ),
}


class _Truth(NamedTuple):
    gains: np.ndarray
    lags: np.ndarray
    acf: np.ndarray
    omega: np.ndarray
    psd: np.ndarray


def _mesh(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def _truth(case: Case) -> _Truth:
    """Scale the filter to unit variance, and compute the true ACF and PSD where they are scored."""
    ndim = len(case.shape)
    gains = case.gains(_mesh([np.fft.fftfreq(3 * n, case.step) for n in case.shape]))
    scale = np.sqrt(np.mean(np.abs(gains) ** 2) * gains.shape[-1])
    gains = gains / scale
    acf = np.fft.ifftn(gains @ np.conj(gains).swapaxes(-1, -2), axes=range(ndim))
    steps = np.arange(-case.max_lag, case.max_lag + 1, round(1 / case.step))
    lags = _mesh([steps] * ndim).reshape(-1, ndim)
    # Uneven points say little about frequencies above their mean Nyquist rate, so the PSD is
    # scored up to ½ for grids and uneven points alike.
    count = 250 if ndim == 1 else 24
    omega = _mesh([(np.arange(count) + 0.5) / count - 0.5] * ndim).reshape(-1, ndim)
    psd = (np.abs(case.gains(omega) / scale) ** 2).sum(-1) * case.step**ndim
    return _Truth(gains, lags, acf[tuple(lags.T)], omega, psd)


def _draw(case: Case, gains: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Any]:
    """Draw data with channels last. Also returns the `x` or `spacing` argument of `fit`."""
    axes, shape = range(len(case.shape)), (*gains.shape[:-2], gains.shape[-1], 1)
    white = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    y = np.fft.ifftn((gains @ white)[..., 0], axes=axes, norm="ortho")
    y = (y / np.sqrt(2) if case.is_complex else y.real)[tuple(map(slice, case.shape))]
    y = y + np.sqrt(case.noise) * rng.normal(size=y.shape)
    if case.points:
        chosen = rng.choice(np.prod(case.shape), case.points, replace=False)
        index = np.stack(np.unravel_index(chosen, case.shape), -1)
        return y[tuple(index.T)], {"x": index * case.step}
    blocks = (case.shape[0] // case.gap_length, *case.shape[1:])
    is_missing = rng.permuted(np.arange(np.prod(blocks)) < case.missing * np.prod(blocks))
    y[is_missing.reshape(blocks).repeat(case.gap_length, 0)] = np.nan
    return y, {"spacing": (1.0,) * len(case.shape)}


def _empirical_acf(y: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Empirical ACF: the mean product over the observed pairs at each lag."""
    axes = tuple(range(y.ndim - 1))

    def sums(values: np.ndarray) -> np.ndarray:
        waves = np.fft.fftn(values, [2 * n for n in y.shape[:-1]], axes)
        products = waves[..., :, None] * np.conj(waves[..., None, :])
        return np.fft.ifftn(products, axes=axes)[tuple(lags.T)]

    return sums(np.nan_to_num(y - np.nanmean(y, axes))) / sums(~np.isnan(y)).real


def score(name: str, replicates: int) -> str:
    """Fit replicates of one case, and format the mean scores as a table row."""
    case, rng, rows = CASES[name], np.random.default_rng(zlib.crc32(name.encode())), []
    truth = _truth(case)
    lags, omega = np.squeeze(truth.lags * case.step), np.squeeze(truth.omega)

    def powers(values: Any) -> np.ndarray:
        return np.einsum("wrr->wr", np.reshape(values, (-1, *truth.acf.shape[1:]))).real

    for index in range(replicates):
        print(f"\r{name}: {index + 1}/{replicates}".ljust(60), end="\r", file=sys.stderr)
        y, sampling = _draw(case, truth.gains, rng)
        fit = bsjax.fit(y if y.shape[-1] > 1 else y[..., 0], progress=False, **sampling)
        acf, low, high = (
            np.reshape(values, truth.acf.shape)
            for values in (fit.kernel.acf(lags), *fit.acf_interval(lags))
        )
        psd, psd_low, psd_high = map(powers, (fit.kernel.psd(omega), *fit.psd_interval(omega)))
        empirical_error = (
            np.nan if case.points else np.abs(_empirical_acf(y, truth.lags) - truth.acf).mean()
        )
        rows.append(
            [
                np.abs(acf - truth.acf).mean(),
                empirical_error,
                np.sqrt(np.mean(np.log(psd / truth.psd) ** 2)),
                np.mean((low.real <= truth.acf.real) & (truth.acf.real <= high.real)),
                np.mean((psd_low <= truth.psd) & (truth.psd <= psd_high)),
                fit.converged,
            ]
        )
    error, empirical_error, log_error, *shares = np.mean(rows, 0)
    cells = [
        f"{100 * error:.2f}",
        "" if case.points else f"{error / empirical_error:.2f}",
        f"{log_error:.2f}",
    ]
    return f"| {' | '.join([name, fit.method, *cells, *(f'{share:.0%}' for share in shares)])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases with one of these in the name")
    parser.add_argument("--replicates", type=int, default=10)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(
        "| Data | Method | ACF error × 100 | Ratio to empirical ACF | Log-spectrum error"
        " | ACF coverage | PSD coverage | Converged |\n|---|---|" + "---:|" * 6
    )
    for name in CASES:
        if not options.words or any(word in name for word in options.words):
            print(score(name, options.replicates), flush=True)


if __name__ == "__main__":
    main()
