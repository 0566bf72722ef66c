"""Autoregressive moving-average spectra of several orders, fitted to a pooled periodogram.

A sum of a few simple processes and white noise has such a spectrum, of low order. An
autoregression needs many more parameters for it, and pays for them in variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from bsjax._arrays import matmul, squared_magnitude
from bsjax._linalg.lapack import inverse_factor
from bsjax._splines.special import phasor

# (autoregressive, moving-average) orders. Sums of processes need the two to be about equal.
_ORDERS = np.array(
    [(0, 1), (0, 2), (0, 4), (0, 8), (1, 1), (2, 1), (2, 2), (3, 2), (3, 3), (4, 3), (4, 4)]
    + [(5, 5), (6, 6), (8, 8)]
)
_STEPS = 12


class Pooled(NamedTuple):
    """A periodogram averaged over bins. Frequencies are in cycles per sample."""

    turns: Float[Array, "B"]
    widths: Float[Array, "B"]
    power: Float[Array, "B"]
    weights: Float[Array, "B"]  # how many independent exponential values each bin is worth

    def at_best_level(self, shape: Float[Array, "B"]) -> tuple[Float[Array, "B"], Float[Array, ""]]:
        """The log of the likeliest multiple of this spectrum, and its Whittle deviance."""
        logs = jnp.log(shape * (self.weights * self.power / shape).sum() / self.weights.sum())
        return logs, 2 * (self.weights * logs).sum()


class Candidates(NamedTuple):
    """One fitted spectrum for each pair of orders."""

    logs: Float[Array, "orders B"]
    deviances: Float[Array, "orders"]
    parameters: Float[Array, "orders"]
    errors: Float[Array, "orders B p"]  # directions of sampling error, one standard error long


def _whitener(gram: Float[Array, "p p"], damping: Array | float) -> Float[Array, "p p"]:
    rounding = 64 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    return inverse_factor(gram + jnp.diag(rounding + damping))


def fit_arma(pooled: Pooled, long_filter: Complex[Array, "B"], is_complex: bool) -> Candidates:
    """Whittle fits by Levenberg–Marquardt, started from a long autoregression's filter."""
    dtype, weights = pooled.turns.dtype, pooled.weights
    lags = np.tile(np.arange(1, _ORDERS.max() + 1), 2 if is_complex else 1)
    units = np.where(np.arange(len(lags)) < _ORDERS.max(), 1, 1j).astype(long_filter.dtype)
    waves = phasor(-jnp.outer(lags.astype(dtype), pooled.turns)) * units[:, None]
    # |A|² + |ε A′|² in place of |A|² keeps a peak from hiding its mass between two bins.
    blurs = waves * jnp.outer(lags.astype(dtype), np.pi * pooled.widths / 2)
    terms = jnp.stack([waves.real, waves.imag, blurs.real, blurs.imag])
    constant = np.array([1, 0, 0, 0], dtype)[None, :, None]
    signs = np.array([-1, 1], dtype)[:, None, None]

    # The start minimises the weighted error in A = C · long filter, which is linear in A and C.
    design = jnp.concatenate([waves, -waves * long_filter[None]])
    weighted = jnp.conj(design) * (weights * pooled.power)[None]
    gram, target = matmul(weighted, design.T).real, matmul(weighted, long_filter - 1).real

    def fit(is_used: Array) -> tuple[Array, Array, Array]:
        def evaluate(theta: Array) -> tuple[Array, Array, Array]:
            parts = constant + (theta.reshape(2, 1, -1, 1) * terms[None]).sum(2)
            powers = squared_magnitude(parts).sum(1, keepdims=True)
            slopes = 2 * signs * (parts[:, :, None] * terms[None]).sum(1) / powers
            slopes = slopes.reshape(len(theta), -1) * is_used[:, None]
            slopes = slopes - matmul(slopes, weights)[:, None] / weights.sum()
            return *pooled.at_best_level(powers[1, 0] / powers[0, 0]), slopes

        def step(_: Array, state: tuple) -> tuple:
            trial, damping, best = state
            found = (trial, *evaluate(trial))
            is_better = found[2] < best[2]
            best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), found, best)
            damping = jnp.where(is_better, damping / 4, 10 * damping + 1e-3)
            theta, logs, _, slopes = best
            scaled = slopes * weights[None]
            white = _whitener(matmul(scaled, slopes.T), damping * weights.sum())
            move = matmul(white.T, matmul(white, matmul(scaled, pooled.power * jnp.exp(-logs) - 1)))
            return theta + move, damping, best

        white = _whitener(gram * jnp.outer(is_used, is_used), 1 - is_used)
        start = matmul(white.T, matmul(white, target * is_used))
        nothing = (
            0 * is_used,
            0 * weights,
            jnp.array(jnp.inf, dtype),
            jnp.zeros(design.shape, dtype),
        )
        state = jax.lax.fori_loop(0, _STEPS, step, (start, jnp.array(4e-3, dtype), nothing))
        _, logs, deviance, slopes = state[2]
        white = _whitener(matmul(slopes * weights[None], slopes.T), 1.0)
        return logs, deviance, jnp.nan_to_num(matmul(white, slopes).T)

    masks = (lags <= _ORDERS[:, :, None]).reshape(len(_ORDERS), -1).astype(dtype)
    logs, deviances, errors = jax.vmap(fit)(jnp.asarray(masks))
    # A model with more parameters than a quarter of the data could fit anything.
    deviances = jnp.where(2 * masks.sum(1) <= weights.sum(), deviances, jnp.inf)
    return Candidates(logs, deviances, jnp.asarray(masks.sum(1)), errors)
