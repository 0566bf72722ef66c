"""The Matérn models of the paper's simulations: covariances, draws and maximum likelihood."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

from benchmarks.processes import matern32

SMOOTHNESS = np.array([[2.0, 1.5], [1.5, 1.0]])
# The coherence is the same at all frequencies, and reaches one at this correlation.
MAX_CORRELATION = np.pi * np.sqrt(3 / 32)
_MEMORY = 64  # number of earlier values that the likelihood conditions each value on


def matern(argument: np.ndarray, smoothness: float | np.ndarray) -> np.ndarray:
    """The correlation 2^(1 − ν) x^ν K_ν(x) / Γ(ν) at x ≥ 0."""
    x = np.where(argument > 0, argument, 1.0)
    values = 2 * (x / 2) ** smoothness * scipy.special.kv(smoothness, x)
    return np.where(argument > 0, values / scipy.special.gamma(smoothness), 1.0)


def bivariate_acf(tau: np.ndarray, correlation: float, length: float = 2.0) -> np.ndarray:
    """The 2 × 2 covariances with unit variances. The Matérn's argument is |τ| / length."""
    weights = np.array([[1, correlation], [correlation, 1]])
    return weights * matern(np.abs(tau)[:, None, None] / length, SMOOTHNESS)


def draw_bivariate(
    correlation: float, n: int, replicates: int, rng: np.random.Generator, length: float = 2.0
) -> np.ndarray:
    """Exact draws of shape (replicates, n, 2), by a circulant embedding."""
    size = 2 * max(n, 128)
    index = np.arange(size)
    spectrum = np.fft.fft(
        bivariate_acf(np.minimum(index, size - index), correlation, length), axis=0
    )
    factors = np.linalg.cholesky(spectrum.real / size)
    whites = (rng.normal(size=(size, 2, 2)) @ [1, 1j] for _ in range(replicates))
    coloured = (np.einsum("frs,fs->fr", factors, white) for white in whites)
    return np.stack([np.fft.fft(amplitudes, axis=0).real[:n] for amplitudes in coloured])


def log_likelihood(acf: np.ndarray, y: np.ndarray) -> float:
    """The Gaussian log-likelihood of y, (n, M), from symmetric covariances, (p + 1, M, M).

    Each value is conditioned on the p before it. These models' partial correlations decay
    geometrically, so with p = 64 it is the exact likelihood to rounding.
    """
    span, channels = acf.shape[:2]
    blocks = acf[scipy.linalg.toeplitz(np.arange(span))]
    factor = np.linalg.cholesky(blocks.transpose(0, 2, 1, 3).reshape(span * channels, -1))
    first = scipy.linalg.solve_triangular(factor, y[:span].ravel(), lower=True)
    last_rows = np.eye(len(factor))[:, -channels:]
    taps = scipy.linalg.solve_triangular(factor, last_rows, lower=True, trans="T")
    rest = [np.correlate(y[1:].ravel(), channel_taps)[::channels] for channel_taps in taps.T]
    logs = np.log(np.diag(factor))
    half_log_det = logs.sum() + (len(y) - span) * logs[-channels:].sum()
    return -half_log_det - (first @ first + np.square(rest).sum() + y.size * np.log(2 * np.pi)) / 2


def _maximise(
    model: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: list[float],
    y: np.ndarray,
    tau: np.ndarray,
) -> tuple[np.ndarray, bool]:
    lags = np.arange(_MEMORY + 1.0)
    result = scipy.optimize.minimize(
        lambda point: -log_likelihood(model(point, lags), y) / y.size,
        start,
        method="L-BFGS-B",
        jac="3-point",
        bounds=[(value - 2.5, value + 2.5) for value in start],
        # Steps this large keep the likelihood's rounding out of the differences.
        options={"finite_diff_rel_step": 1e-4, "ftol": 1e-10, "gtol": 1e-5},
    )
    is_inside = np.abs(result.x - start).max() < 2.5
    return model(result.x, tau), bool(is_inside and np.abs(result.jac).max() < 1e-3)


def fit_univariate(y: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, bool]:
    """Fit a Matérn-3/2 by maximum likelihood. Returns its ACF and whether it converged."""

    def model(point: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return np.exp(point[0]) * matern32(np.exp(point[1]))(lags)[:, None, None]

    # The derivative's variance is 3σ² / ℓ².
    length = np.sqrt(3 * np.mean(y**2) / np.mean(np.diff(y) ** 2))
    acf, converged = _maximise(model, [np.log(np.mean(y**2)), np.log(length)], y[:, None], tau)
    return acf[:, 0, 0], converged


def fit_bivariate(y: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, bool]:
    """Fit the bivariate Matérn by maximum likelihood. Returns its ACF and whether it converged.

    The smoothness is known. Two variances, the correlation and one length scale are estimated.
    """

    def model(point: np.ndarray, lags: np.ndarray) -> np.ndarray:
        scales, correlation = np.exp(point[:2]), MAX_CORRELATION * np.tanh(point[2])
        return np.outer(scales, scales) * bivariate_acf(lags, correlation, np.exp(point[3]))

    # The first channel's derivative has the variance σ² / 2ℓ².
    length = np.sqrt(np.mean(y[:, 0] ** 2) / np.mean(np.diff(y[:, 0]) ** 2) / 2)
    start = [*np.log(y.std(0)), np.arctanh(np.corrcoef(y.T)[0, 1]), np.log(length)]
    return _maximise(model, start, y, tau)
