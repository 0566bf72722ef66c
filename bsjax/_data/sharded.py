"""Replicates that are split between devices, and stay so."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Inexact, Int

from bsjax._linalg.arrays import MaybeNone, is_traced

# So many values choose the units and the knots, and estimate the curvature.
_SAMPLED_VALUES = 2**15


class ShardedRecords(eqx.Module):
    """A stack of records whose first axis is split over some axes of a mesh. NaN is missing."""

    values: Inexact[Array, "R *shape"]
    mesh: Any = eqx.field(static=True)
    axes: tuple[Any, ...] = eqx.field(static=True)
    counts: Int[Array, "*shape"] | MaybeNone = (
        None  # of the records that have a value at each place
    )

    @classmethod
    def of(cls, y: Any) -> "ShardedRecords | None":
        """None unless y's first axis is split, or under `jit` can be."""
        if not isinstance(y, jax.Array) or y.ndim < 2:  # only JAX arrays have a sharding
            return None
        if is_traced(y):
            mesh = jax.typeof(y).sharding.mesh
            is_free = mesh.size > 1 and all(kind == AxisType.Auto for kind in mesh.axis_types)
            return cls(y, mesh, mesh.axis_names) if is_free and len(y) % mesh.size == 0 else None
        is_split = y.sharding.shard_shape(y.shape)[0] < len(y)
        if not (is_split and isinstance(y.sharding, NamedSharding)):
            return None
        given = y.sharding.mesh
        first = y.sharding.spec[0]
        mesh = Mesh(given.devices, given.axis_names, (AxisType.Auto,) * len(given.axis_names))
        values = jax.device_put(y, NamedSharding(mesh, PartitionSpec(first)))
        return cls(values, mesh, first if isinstance(first, tuple) else (first,))

    def reduced(self, function: Callable[..., Any], *shared: Any) -> Any:
        """`function(records, *shared)` on each device, which must give all the same result."""
        specs = PartitionSpec(self.axes), *[PartitionSpec()] * len(shared)
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
        )
        return mapped(self.values, *shared)

    @functools.partial(jax.jit, static_argnums=2)
    def run(
        self, first: Int[Array, ""], count: int | None = None
    ) -> Inexact[Array, "count *shape"]:
        """So many records from `first` on, all from one device. None is enough for a sample."""

        def own(records: Array, first: Array) -> Array:
            size = count or min(max(_SAMPLED_VALUES // records[0].size, 1), len(records))
            run = jax.lax.dynamic_slice_in_dim(records, first % len(records), size)
            is_here = jax.lax.axis_index(self.axes) == first // len(records)
            return jax.lax.psum(jnp.where(is_here, run, 0), self.axes)

        return self.reduced(own, first)

    @jax.jit
    def count_values(self) -> tuple[Int[Array, "*shape"], Int[Array, ""]]:
        """How many records have a value at each place, and how many values are infinite."""

        def own(records: Array) -> tuple[Array, Array]:
            sums = (~jnp.isnan(records)).sum(0), jnp.isinf(records).sum()
            return jax.lax.psum(sums, self.axes)

        return self.reduced(own)
