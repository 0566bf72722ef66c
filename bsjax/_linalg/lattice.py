"""A lattice filter that predicts each value of a sequence from the `count` values before it.

The covariance need not be stationary. Schur's recursion raises the order of all forward and
backward predictors together. Successive windows share all their work but one row, so a point costs
O(count²), not the O(count³) of a factorisation. Arrays are laid out as (lag, time, M, M) for M
channels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from bsjax._linalg.arrays import (
    adjoint,
    diagonal,
    in_required_modes,
    nan_unless,
    take,
    varying_like,
)
from bsjax._linalg.dense import is_filter_resolved, is_resolved
from bsjax._linalg.hermitian import identity_like, inverse, ldl, multiply


def _delayed(values: Array, lag: Array) -> Array:
    """Shift the first axis to higher indices by `lag`, which may be traced, and fill with zeros."""
    padded = jnp.concatenate([jnp.zeros_like(values), values])
    return jax.lax.dynamic_slice_in_dim(padded, len(values) - lag, len(values))


def lagged(values: Array, count: int) -> Array:
    """Stack delayed copies of `values`: entry [j, t] is `values[t − j]`, for j from 0 to `count`.

    Entries before the start of the sequence are zero.
    """
    padded = jnp.pad(values, [(count, 0)] + [(0, 0)] * (values.ndim - 1))
    later = jnp.arange(count, -1, -1, dtype=np.int32)[:, None]
    return take(padded, later + jnp.arange(len(values), dtype=np.int32)[None])


def _shifted_by_one(values: Array, axes: int) -> Array:
    """Shift each of the first `axes` axes up by one index, and fill with zeros."""
    padding = [(1, -1, 0)] * axes + [(0, 0, 0)] * (values.ndim - axes)
    return jax.lax.pad(values, np.zeros((), values.dtype), padding)


class _LatticeState(NamedTuple):
    """The forward and backward linear predictors of order k, at every time t of a sequence y.

    The first axis of `forward` and `backward` is the lag j. For j ≤ k, `forward` holds the
    prediction-error filter, and beyond that the covariances of its error with y[t − j]. `backward`
    holds the same for the backward predictor, except that its covariances start at j = k, in place
    of a filter coefficient that is always the identity.
    """

    forward: Inexact[Array, "lags T M M"]
    backward: Inexact[Array, "lags T M M"]
    variance: Inexact[Array, "T M M"]
    forward_error: Inexact[Array, "T M C"]
    backward_error: Inexact[Array, "T M C"]
    solved: Inexact[Array, "lags T M C"]  # K⁻¹y for the k earlier values and their covariance K


def _raise_order(order: Array, old: _LatticeState) -> _LatticeState:
    """Take one step of Schur's recursion, which raises the predictors' order to `order`."""
    rows = jnp.arange(len(old.forward), dtype=order.dtype)[:, None, None, None]
    backward = _shifted_by_one(old.backward, 2)
    backward_error = _shifted_by_one(old.backward_error, 1)
    cross_covariance, pivot = (
        jax.lax.dynamic_index_in_dim(predictor, order, keepdims=False, allow_negative_indices=False)
        for predictor in (old.forward, backward)
    )
    # The first `order` times have no value that far back.
    is_early = jnp.arange(len(pivot), dtype=order.dtype)[:, None, None] < order
    precision = inverse(jnp.where(is_early, identity_like(pivot), pivot))
    gain = multiply(cross_covariance, precision)
    backward_gain = multiply(adjoint(cross_covariance), inverse(old.variance))
    taps = jnp.where(rows == order, identity_like(backward), backward)
    solved = multiply(adjoint(taps), multiply(precision, backward_error))
    return _LatticeState(
        forward=jnp.where(rows == order, 0, old.forward) - multiply(gain, taps),
        backward=backward - multiply(backward_gain, old.forward),
        variance=old.variance - multiply(gain, adjoint(cross_covariance)),
        forward_error=old.forward_error - multiply(gain, backward_error),
        backward_error=backward_error - multiply(backward_gain, old.forward_error),
        solved=old.solved + jnp.where(rows <= order, solved, 0),
    )


def _predictors(band: Inexact[Array, "lags T M M"], y: Inexact[Array, "T M C"]) -> _LatticeState:
    """Return the linear predictors of each y[t] from the values before it, by Schur's recursion.

    `band[j, t]` is the covariance of y[t] with y[t − j], so the order is `len(band) − 1`.
    """
    count = len(band) - 1
    prior = band[0]
    forward = jnp.where(jnp.arange(count + 1)[:, None, None, None] == 0, identity_like(band), band)
    first = _LatticeState(
        forward=forward,
        backward=band,
        variance=prior,
        forward_error=y,
        backward_error=y,
        solved=jnp.zeros((count + 1, *y.shape), band.dtype),
    )
    last = jax.lax.fori_loop(1, count + 1, _raise_order, varying_like(first))
    deviations = lagged(jnp.sqrt(diagonal(prior)), count)
    magnitudes = (jnp.abs(last.forward[1:]) * deviations[1:, :, None]).sum((0, 3))
    is_valid = is_resolved(ldl(last.variance)[2], diagonal(prior))
    is_valid &= is_filter_resolved(magnitudes, diagonal(last.variance))
    return last._replace(variance=nan_unless(is_valid[:, None, None], last.variance))


def _window_forms(
    band: Inexact[Array, "lags T M M"],
    filters: Inexact[Array, "lags T M M"],
    solved: Inexact[Array, "lags T M C"],
) -> tuple[Inexact[Array, "T M C"], Inexact[Array, "T M M"]]:
    """Return the products A K s and A K Aᴴ at each time t, for the prediction errors' derivatives.

    K is the covariance matrix of y[t] and the few values before it, where `band[j, t]` is the
    covariance of y[t] with y[t − j]. A is the prediction-error filter, `filters`. The vector s,
    `solved`, holds those earlier values times the inverse of their covariance matrix.
    """
    size = len(band)
    halved = band * np.where(np.arange(size) == 0, 0.5, 1).astype(band.dtype)[:, None, None, None]
    padding = [(0, size - 1)] * 2 + [(0, 0)] * 2
    factors = [jnp.pad(factor, padding) for factor in (adjoint(filters), solved)]

    @jax.checkpoint
    def add_row(totals: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], None]:
        taps, weights = (
            jax.lax.dynamic_slice(
                factor, (lag, lag, 0 * lag, 0 * lag), band.shape[:3] + factor.shape[3:]
            )
            for factor in factors
        )
        with_taps, with_weights = (multiply(halved, part).sum(0) for part in (taps, weights))
        mixed = multiply(adjoint(taps[0]), with_weights) + multiply(adjoint(with_taps), weights[0])
        terms = mixed, multiply(adjoint(taps[0]), with_taps)
        return jax.tree.map(lambda total, term: total + _delayed(term, lag), totals, terms), None

    zeros = jnp.zeros_like(solved[0]), jnp.zeros_like(filters[0])
    mixed, upper = jax.lax.scan(add_row, varying_like(zeros, band), jnp.arange(size))[0]
    return mixed, upper + adjoint(upper)


@jax.custom_jvp
def banded_innovations(
    band: Inexact[Array, "lags T M M"], y: Inexact[Array, "T M C"]
) -> tuple[Inexact[Array, "T M C"], Inexact[Array, "T M M"]]:
    """Return each value's error when predicted from the few before it, and the error's variance.

    With several channels, each variance is a covariance matrix over them. `band[j, t]` is the
    covariance of y[t] with y[t − j], and must be zero for j > t. Each prediction uses
    `len(band) − 1` earlier values. A variance that is lost in rounding is NaN.
    """
    predictors = _predictors(band, y)
    return predictors.forward_error, predictors.variance


@banded_innovations.defjvp
@in_required_modes
def _banded_innovations_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # For the filter A, the variance changes by A dK Aᴴ and the error by A dy − A dK K⁻¹y.
    predictors = _predictors(*primals)

    def changes(band: Array, y: Array) -> tuple[Array, Array]:
        mixed, variance = _window_forms(band, predictors.forward, predictors.solved)
        return multiply(predictors.forward, lagged(y, len(band) - 1)).sum(0) - mixed, variance

    # `changes` is linear, so it equals its JVP. Older JAX can transpose its loops only as a JVP.
    return (predictors.forward_error, predictors.variance), jax.jvp(changes, primals, tangents)[1]
