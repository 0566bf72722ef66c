"""Autoregressive moving-average (ARMA) spectra of several orders, fitted to a periodogram.

A sum of a few simple processes and white noise has an ARMA spectrum of low order. A pure
autoregression needs many more parameters for it, and so has more variance. Below, A is the
autoregressive polynomial and C the moving-average one, so the spectrum is |C|² / |A|².
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace
from bsjax._linalg.portable import repeat

# The (autoregressive, moving-average) orders that are fitted. Sums of a few simple processes need
# the two to be about equal, and no higher than these.
_ORDERS = np.array(
    [(0, 1), (0, 2), (0, 4), (0, 8), (1, 1), (2, 1), (2, 2), (3, 2), (3, 3), (4, 3), (4, 4)]
    + [(5, 5), (6, 6), (8, 8)]
)
_STEPS = 11  # Levenberg–Marquardt steps; few, as they start from a long autoregression


class BinnedPeriodogram(NamedTuple):
    """A periodogram averaged over bins. Frequencies are in cycles per sample.

    For each bin it holds the frequency, the width, the mean power, and as a weight the number of
    independent periodogram values that the bin is worth.
    """

    omega: Float[Either, "B"]
    widths: Float[Either, "B"]
    power: Float[Either, "B"]
    weights: Float[Either, "B"]  # how many independent exponential values each bin is worth

    def at_best_level(self, shapes: Float[Either, "*k B"]) -> tuple[Either, Float[Either, "*k"]]:
        """Scale each spectrum in `shapes` to maximise Whittle's likelihood of this periodogram.

        Returns the logs of the scaled spectra, and their −2 log-likelihoods up to a constant.
        """
        levels = (self.power / shapes) @ self.weights / self.weights.sum()
        logs = namespace(shapes).log(shapes * levels[..., None])
        return logs, 2 * logs @ self.weights


class _ArmaFits(NamedTuple):
    """The state of a batch of ARMA spectrum fits, one per pair of AR and MA orders.

    Each fit has its log spectrum in every frequency bin, its deviance, its AR and MA coefficients,
    and the log spectrum's derivatives in those coefficients.
    """

    logs: Float[Either, "orders B"]  # the log spectrum
    deviances: Float[Either, "orders"]
    parameters: Float[Either, "orders p"]  # the coefficients of A, and then those of C
    slopes: Float[Either, "orders p B"]  # of the log spectrum in each coefficient


def _whitener(gram: Float[Either, "orders p p"], damping: Any) -> Float[Either, "orders p p"]:
    """Return the inverse Cholesky factor of gram + damping · I, for a batch of Gram matrices."""
    rounding = 256 * np.finfo(gram.dtype).eps * diagonal(gram)
    return inverse_factor(gram + np.eye(gram.shape[-1]) * (rounding + damping)[:, None])


def _solve(gram: Float[Either, "orders p p"], damping: Any, target: Either) -> Either:
    """Solve the damped normal equations (gram + damping · I) x = target, for a batch."""
    whitener = _whitener(gram, damping)
    return (adjoint(whitener) @ (whitener @ target[..., None]))[..., 0]


def fit_arma(
    binned: BinnedPeriodogram, long_filter: Complex[Either, "B"], is_complex: bool
) -> tuple[Float[Either, "orders B"], Float[Either, "orders"], np.ndarray, Either]:
    """Fit ARMA spectra of several orders to a binned periodogram, by Whittle's likelihood.

    The Levenberg–Marquardt steps start from `long_filter`, the frequency response of a long
    autoregression. Returns four arrays, whose first axis runs over the pairs of AR and MA orders:
    the log spectrum, its deviance, the number of parameters, and a square root of the log
    spectrum's sampling covariance, of shape (pairs, bins, parameters).
    """
    xp = namespace(binned)
    weights = binned.weights
    lags = np.tile(np.arange(1, _ORDERS.max() + 1), 2 if is_complex else 1)
    units = np.where(np.arange(len(lags)) < _ORDERS.max(), 1, 1j)
    waves = xp.exp(-2j * np.pi * lags[:, None] * binned.omega) * units[:, None]
    # |A|² + |ε A′|² in place of |A|² keeps a peak from hiding its mass between two bins.
    blurs = waves * lags[:, None] * np.pi * binned.widths / 2
    terms = xp.stack([waves.real, waves.imag, blurs.real, blurs.imag])
    is_used = (lags <= _ORDERS[:, :, None]).reshape(len(_ORDERS), -1).astype(float)
    signs = np.array([-2, 2])[:, None]

    def evaluate(parameters: Either) -> _ArmaFits:
        parts = parameters.reshape(-1, len(lags)) @ terms + np.array([1, 0, 0, 0])[:, None, None]
        powers = (parts**2).sum(0).reshape(len(_ORDERS), 2, -1)
        shares = parts * (signs / powers).reshape(parts.shape[1:])
        slopes = xp.einsum("kob,klb->olb", shares, terms).reshape(*is_used.shape, -1)
        slopes = (slopes - (slopes @ weights / weights.sum())[..., None]) * is_used[..., None]
        return _ArmaFits(*binned.at_best_level(powers[:, 1] / powers[:, 0]), parameters, slopes)

    def step(state: tuple[_ArmaFits, Either]) -> tuple[_ArmaFits, Either]:
        best, damping = state
        scaled = best.slopes * weights
        target = (scaled @ (binned.power * xp.exp(-best.logs) - 1)[..., None])[..., 0]
        move = _solve(scaled @ adjoint(best.slopes), damping[:, None] * weights.sum(), target)
        trial = evaluate(best.parameters + move)
        is_better = trial.deviances < best.deviances
        best = jax.tree.map(lambda new, old: xp.where(is_better, new.T, old.T).T, trial, best)
        return best, xp.where(is_better, damping / 4, 10 * damping + 1e-3)

    # The start minimises the weighted error in A = C · long filter, which is linear in A and C.
    design = xp.concatenate([waves, -waves * long_filter])
    weighted = design.conj() * weights * binned.power
    gram = (weighted @ design.T).real * is_used[:, None] * is_used[..., None]
    start = _solve(gram, 1 - is_used, (weighted @ (long_filter - 1)).real * is_used)
    best, _ = repeat(xp, _STEPS, step, (evaluate(start), xp.full(len(_ORDERS), 1e-3)))
    errors = _whitener((best.slopes * weights) @ adjoint(best.slopes), 1.0) @ best.slopes
    # A model with more parameters than a quarter of the data could fit anything.
    is_fitted = (2 * is_used.sum(1) <= weights.sum()) & xp.isfinite(best.deviances)
    deviances = xp.where(is_fitted, best.deviances, np.inf)
    return xp.nan_to_num(best.logs), deviances, is_used.sum(1), xp.nan_to_num(adjoint(errors))
