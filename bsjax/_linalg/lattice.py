"""Predicting every value of a sequence from the `count` before it, for any covariance.

Schur's recursion raises the order of all forward and backward predictors together. Successive
windows share all their work but one row, so a point costs O(count²), not the O(count³) of a
factorisation. Arrays are laid out as (lag, place, M, M).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from bsjax._linalg.arrays import (
    adjoint,
    diagonal,
    in_own_modes,
    nan_unless,
    take,
    varying_like,
)
from bsjax._linalg.dense import is_filter_resolved, is_resolved
from bsjax._linalg.hermitian import identity_like, inverse, ldl, multiply


def _delayed(values: Array, lag: Array) -> Array:
    padded = jnp.concatenate([jnp.zeros_like(values), values])
    return jax.lax.dynamic_slice_in_dim(padded, len(values) - lag, len(values))


def lagged(values: Array, count: int) -> Array:
    """Entry [j, t] is `values[t − j]` for j ≤ count, and zero before the start."""
    padded = jnp.pad(values, [(count, 0)] + [(0, 0)] * (values.ndim - 1))
    later = jnp.arange(count, -1, -1, dtype=np.int32)[:, None]
    return take(padded, later + jnp.arange(len(values), dtype=np.int32)[None])


def _earlier(values: Array, axes: int) -> Array:
    """Moved one place up each of the first axes, with zeros coming in."""
    padding = [(1, -1, 0)] * axes + [(0, 0, 0)] * (values.ndim - axes)
    return jax.lax.pad(values, np.zeros((), values.dtype), padding)


class _Order(NamedTuple):
    """The predictors of order k.

    Rows up to k of `forward` are its filter, and the later ones its error's covariance with
    y[t − j]. In `backward` the covariances start at row k, where the filter is the identity.
    """

    forward: Inexact[Array, "lags T M M"]
    backward: Inexact[Array, "lags T M M"]
    variance: Inexact[Array, "T M M"]
    forward_error: Inexact[Array, "T M C"]
    backward_error: Inexact[Array, "T M C"]
    solved: Inexact[Array, "lags T M C"]  # K⁻¹y over the k earlier values


def _raise_order(order: Array, old: _Order) -> _Order:
    rows = jnp.arange(len(old.forward), dtype=order.dtype)[:, None, None, None]
    backward = _earlier(old.backward, 2)
    backward_error = _earlier(old.backward_error, 1)
    shared, pivot = (
        jax.lax.dynamic_index_in_dim(own, order, keepdims=False, allow_negative_indices=False)
        for own in (old.forward, backward)
    )
    is_early = jnp.arange(len(pivot), dtype=order.dtype)[:, None, None] < order  # nothing is shared
    precision = inverse(jnp.where(is_early, identity_like(pivot), pivot))
    gain = multiply(shared, precision)
    backward_gain = multiply(adjoint(shared), inverse(old.variance))
    taps = jnp.where(rows == order, identity_like(backward), backward)
    solved = multiply(adjoint(taps), multiply(precision, backward_error))
    return _Order(
        forward=jnp.where(rows == order, 0, old.forward) - multiply(gain, taps),
        backward=backward - multiply(backward_gain, old.forward),
        variance=old.variance - multiply(gain, adjoint(shared)),
        forward_error=old.forward_error - multiply(gain, backward_error),
        backward_error=backward_error - multiply(backward_gain, old.forward_error),
        solved=old.solved + jnp.where(rows <= order, solved, 0),
    )


def _predictors(band: Inexact[Array, "lags T M M"], y: Inexact[Array, "T M C"]) -> _Order:
    count = len(band) - 1
    prior = band[0]
    forward = jnp.where(jnp.arange(count + 1)[:, None, None, None] == 0, identity_like(band), band)
    first = _Order(
        forward=forward,
        backward=band,
        variance=prior,
        forward_error=y,
        backward_error=y,
        solved=jnp.zeros((count + 1, *y.shape), band.dtype),
    )
    last = jax.lax.fori_loop(1, count + 1, _raise_order, varying_like(first))
    deviations = lagged(jnp.sqrt(diagonal(prior)), count)
    reach = (jnp.abs(last.forward[1:]) * deviations[1:, :, None]).sum((0, 3))
    is_valid = is_resolved(ldl(last.variance)[2], diagonal(prior))
    is_valid &= is_filter_resolved(reach, diagonal(last.variance))
    return last._replace(variance=nan_unless(is_valid[:, None, None], last.variance))


def _window_forms(
    band: Inexact[Array, "lags T M M"],
    filters: Inexact[Array, "lags T M M"],
    solved: Inexact[Array, "lags T M C"],
) -> tuple[Inexact[Array, "T M C"], Inexact[Array, "T M M"]]:
    """A K s and A K Aᴴ at each place, for its filter A and the covariance K of its window.

    The factors are shifted to meet the band, so that the transpose needs no scatter.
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
    """Each value's prediction error and its variance, which is NaN where rounding hides it.

    `band[j, t]` is the covariance of y[t] with y[t − j], and must be zero for j > t.
    """
    found = _predictors(band, y)
    return found.forward_error, found.variance


@banded_innovations.defjvp
@in_own_modes
def _banded_innovations_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # For the filter A, the variance changes by A dK Aᴴ and the error by A dy − A dK K⁻¹y.
    found = _predictors(*primals)

    def changes(band: Array, y: Array) -> tuple[Array, Array]:
        mixed, variance = _window_forms(band, found.forward, found.solved)
        return multiply(found.forward, lagged(y, len(band) - 1)).sum(0) - mixed, variance

    # It is linear, and so its own derivative. Older JAX can transpose its loops only in that form.
    return (found.forward_error, found.variance), jax.jvp(changes, primals, tangents)[1]
