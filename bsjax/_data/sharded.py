"""Replicates that are sharded between devices, and are used there without being gathered."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Inexact, Int

from bsjax._linalg.arrays import MaybeNone, is_traced

# A sample of about this many values is enough to choose the units and the knots, and to estimate
# the likelihood's curvature.
_SAMPLED_VALUES = 2**15


class ShardedRecords(eqx.Module):
    """A stack of replicate records that is sharded between devices along its first axis.

    NaN marks a missing value.
    """

    values: Inexact[Array, "R *shape"]
    mesh: Any = eqx.field(static=True)
    axes: tuple[Any, ...] = eqx.field(static=True)
    counts: Int[Array, "*shape"] | MaybeNone = None  # how many records have a value at each point

    @classmethod
    def of(cls, y: Any) -> "ShardedRecords | None":
        """Wrap the stack of records y if it is sharded along its first axis, or else return None.

        A traced y is wrapped if its device mesh has automatic axes that divide the records evenly.
        """
        if not isinstance(y, jax.Array) or y.ndim < 2:  # only JAX arrays have a sharding
            return None
        if is_traced(y):
            mesh = jax.typeof(y).sharding.mesh
            is_free = mesh.size > 1 and all(kind == AxisType.Auto for kind in mesh.axis_types)
            return cls(y, mesh, mesh.axis_names) if is_free and len(y) % mesh.size == 0 else None
        is_split = y.sharding.shard_shape(y.shape)[0] < len(y)
        if not (is_split and isinstance(y.sharding, NamedSharding)):
            return None
        given_mesh = y.sharding.mesh
        record_axes = y.sharding.spec[0]
        mesh = Mesh(
            given_mesh.devices, given_mesh.axis_names, (AxisType.Auto,) * len(given_mesh.axis_names)
        )
        values = jax.device_put(y, NamedSharding(mesh, PartitionSpec(record_axes)))
        return cls(values, mesh, record_axes if isinstance(record_axes, tuple) else (record_axes,))

    def reduced(self, function: Callable[..., Any], *shared: Any) -> Any:
        """Call `function(records, *shared)` on each device's records, and return its result.

        The function must reduce over the devices, as with `psum`, so that all return the same.
        """
        specs = PartitionSpec(self.axes), *[PartitionSpec()] * len(shared)
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
        )
        return mapped(self.values, *shared)

    @functools.partial(jax.jit, static_argnums=2)
    def run(
        self, first: Int[Array, ""], count: int | None = None
    ) -> Inexact[Array, "count *shape"]:
        """Fetch `count` consecutive records, starting at number `first`, onto every device.

        They must all be stored on one device. Without a `count`, it fetches a sample of about
        `_SAMPLED_VALUES` values, but at least one record and at most one device's share.
        """

        def on_each_device(records: Array, first: Array) -> Array:
            size = count or min(max(_SAMPLED_VALUES // records[0].size, 1), len(records))
            taken = jax.lax.dynamic_slice_in_dim(records, first % len(records), size)
            is_here = jax.lax.axis_index(self.axes) == first // len(records)
            return jax.lax.psum(jnp.where(is_here, taken, 0), self.axes)

        return self.reduced(on_each_device, first)

    @jax.jit
    def count_values(self) -> tuple[Int[Array, "*shape"], Int[Array, ""]]:
        """Return how many records are observed at each point, and the total count of infinities."""

        def on_each_device(records: Array) -> tuple[Array, Array]:
            sums = (~jnp.isnan(records)).sum(0), jnp.isinf(records).sum()
            return jax.lax.psum(sums, self.axes)

        return self.reduced(on_each_device)
