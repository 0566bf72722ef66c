"""Averaging the periodogram and its expectation over bins much narrower than the knots' gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from bsjax._likelihoods.whittle.expected import Axis, mirror_counts


class Pool(NamedTuple):
    """The assignment of one axis's frequencies to bins. Frequency zero is alone in the first."""

    bins: Int[Array, "F"]  # the bin of each frequency
    shares: Float[Array, "F"]  # each frequency's weight in its bin's mean
    sizes: Float[Array, "B"]  # the number of frequencies in each bin, with their mirror images

    @classmethod
    def along(cls, axis: Axis, knots: Float[Array, "K"], per_interval: int) -> "Pool | None":
        """Group an axis's frequencies into `per_interval` bins between each two knots.

        Return None if that would not halve the number of frequencies.
        """
        one_side = len(knots) * per_interval
        total = 1 + one_side * (1 if axis.is_half else 2)
        if 2 * total > axis.frequency_count:
            return None
        counts = mirror_counts((axis.length,), axis.is_half, jnp).astype(knots.dtype)
        omega = axis.frequencies()
        edges = jnp.sort(jnp.abs(knots))
        knot_position = jnp.interp(jnp.abs(omega), edges, jnp.arange(len(knots), dtype=knots.dtype))
        bins = 1 + (knot_position * per_interval).astype(jnp.int32) + one_side * (omega < 0)
        bins = bins.at[0].set(0)
        sizes = jax.ops.segment_sum(counts, bins, total)
        return cls(bins, counts / sizes[bins], sizes)


def pooled_sum(pool: Pool | None, values: Inexact[Array, "..."], axis: int = 0) -> Array:
    """Sum `values` over each frequency bin along `axis`, or return them as is if `pool` is None."""
    if pool is None:
        return values
    sums = jax.ops.segment_sum(jnp.moveaxis(values, axis, 0), pool.bins, len(pool.sizes))
    return jnp.moveaxis(sums, 0, axis)


def pooled_mean(pool: Pool | None, values: Inexact[Array, "..."], axis: int = 0) -> Array:
    """Average `values` over each bin of frequencies along `axis`. An empty bin gets zero."""
    if pool is None:
        return values
    shares = pool.shares.reshape([-1 if d == axis else 1 for d in range(values.ndim)])
    return pooled_sum(pool, shares * values, axis)
