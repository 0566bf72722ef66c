"""Averaging the periodogram and its expectation over bins much narrower than the knots' gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from bsjax._likelihoods.whittle.expected import Axis, mirror_counts


class Pool(NamedTuple):
    """The bins of one axis. Frequency zero always has the first to itself."""

    bins: Int[Array, "F"]
    shares: Float[Array, "F"]  # of each frequency in its bin, with any mirror image
    sizes: Float[Array, "B"]

    @classmethod
    def along(cls, axis: Axis, knots: Float[Array, "K"], per_interval: int) -> "Pool | None":
        """`per_interval` bins between neighbouring knots, or None if that would not save much."""
        one_side = len(knots) * per_interval
        total = 1 + one_side * (1 if axis.is_half else 2)
        if 2 * total > axis.frequency_count:
            return None
        counts = mirror_counts((axis.length,), axis.is_half, jnp).astype(knots.dtype)
        omega = axis.frequencies()
        edges = jnp.sort(jnp.abs(knots))
        place = jnp.interp(jnp.abs(omega), edges, jnp.arange(len(knots), dtype=knots.dtype))
        bins = 1 + (place * per_interval).astype(jnp.int32) + one_side * (omega < 0)
        bins = bins.at[0].set(0)
        sizes = jax.ops.segment_sum(counts, bins, total)
        return cls(bins, counts / sizes[bins], sizes)


def pooled_sum(pool: Pool | None, values: Inexact[Array, "..."], axis: int = 0) -> Array:
    """The sum over each bin along this axis of `values`. None leaves every frequency alone."""
    if pool is None:
        return values
    sums = jax.ops.segment_sum(jnp.moveaxis(values, axis, 0), pool.bins, len(pool.sizes))
    return jnp.moveaxis(sums, 0, axis)


def pooled_mean(pool: Pool | None, values: Inexact[Array, "..."], axis: int = 0) -> Array:
    """The same for the mean, which is zero in an empty bin."""
    if pool is None:
        return values
    shares = pool.shares.reshape([-1 if own == axis else 1 for own in range(values.ndim)])
    return pooled_sum(pool, shares * values, axis)
