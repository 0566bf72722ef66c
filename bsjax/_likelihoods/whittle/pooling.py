"""Averaging the periodogram and its expectation over bins much narrower than the knots' gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from bsjax._likelihoods.whittle.expected import Axis


class Pool(NamedTuple):
    """The bins of one axis. Frequency zero always has the first to itself."""

    bins: Int[Array, "F"] | None  # None leaves every frequency alone
    shares: Float[Array, "F"]
    counts: Float[Array, "B"]  # the Fourier frequencies in each bin, mirror images included

    @classmethod
    def along(cls, axis: Axis, knots: Float[Array, "K"], per_interval: int | None) -> "Pool":
        """`per_interval` bins between neighbouring knots, or none if that would not save much."""
        index = jnp.arange(axis.frequency_count)
        has_mirror = axis.is_half & (index > 0) & (2 * index != axis.length)
        counts = 1 + has_mirror.astype(knots.dtype)
        one_side = len(knots) * (per_interval or 0)
        total = 1 + one_side * (1 if axis.is_half else 2)
        if per_interval is None or 2 * total > axis.frequency_count:
            return cls(None, counts, counts)
        omega, edges = axis.frequencies(), jnp.sort(jnp.abs(knots))
        place = jnp.interp(jnp.abs(omega), edges, jnp.arange(len(knots), dtype=knots.dtype))
        bins = 1 + (place * per_interval).astype(jnp.int32) + one_side * (omega < 0)
        bins = jnp.where(index == 0, 0, bins)
        pooled = jax.ops.segment_sum(counts, bins, total)
        return cls(bins, counts / pooled[bins], pooled)

    def average(self, values: Inexact[Array, "..."], axis: int = 0) -> Inexact[Array, "..."]:
        """The mean over each bin along this axis of `values`; zero for an empty bin."""
        if self.bins is None:
            return values
        moved = jnp.moveaxis(values, axis, 0)
        shares = self.shares.reshape((-1,) + (1,) * (values.ndim - 1))
        return jnp.moveaxis(
            jax.ops.segment_sum(shares * moved, self.bins, len(self.counts)), 0, axis
        )
