"""A `vmap` whose members take turns on a CPU, and run side by side on an accelerator.

A batch of searches takes every branch and waits for its slowest member. That gains little on a
CPU, and takes several times as long to trace and compile. `lax.platform_dependent` would trace
both forms, so a primitive leaves the choice until the program is lowered for its platform.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array

from bsjax._linalg.arrays import is_traced
from bsjax._linalg.portable import setting

_T = TypeVar("_T")
_FlatFunction = Callable[..., Sequence[Array]]


def _in_turn(*arrays: Array, member: ClosedJaxpr, axes: tuple, size: int) -> Sequence[Array]:
    def of_member(index: Array) -> Sequence[Array]:
        pairs = zip(arrays, axes, strict=True)
        return jaxpr_as_fun(member)(*(own if axis is None else own[index] for own, axis in pairs))

    return jax.lax.map(of_member, jnp.arange(size, dtype=np.int32))


def _side_by_side(*arrays: Array, member: ClosedJaxpr, axes: tuple, size: int) -> Sequence[Array]:
    return jax.vmap(jaxpr_as_fun(member), axes)(*arrays)


def _eagerly(*arrays: Array, **how: Any) -> Sequence[Array]:
    form = _in_turn if jax.default_backend() == "cpu" else _side_by_side
    return form(*map(jnp.asarray, arrays), **how)


_batch = Primitive("batch_of_searches")
_batch.multiple_results = True
_batch.def_impl(_eagerly)
_batch.def_abstract_eval(
    lambda *_, member, axes, size: [
        jax.core.ShapedArray((size, *result.shape), result.dtype) for result in member.out_avals
    ]
)
mlir.register_lowering(_batch, mlir.lower_fun(_in_turn, multiple_results=True), platform="cpu")
mlir.register_lowering(_batch, mlir.lower_fun(_side_by_side, multiple_results=True))


def _batched_by_platform(function: _FlatFunction) -> _FlatFunction:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def under_vmap(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Any, list[bool]]:
        members = (
            jax.ShapeDtypeStruct(array.shape[mapped:], array.dtype, weak_type=array.weak_type)
            for array, mapped in zip(map(jax.typeof, arrays), is_mapped, strict=True)
        )
        member = jax.make_jaxpr(function)(*members)
        axes = tuple(0 if mapped else None for mapped in is_mapped)
        batch = functools.partial(_batch.bind, member=member, axes=axes, size=size)
        return _batched_by_platform(batch)(*arrays), [True] * len(member.out_avals)

    return wrapped


def one_by_one(xp: Any, dtype: np.dtype, function: Callable[..., _T], *arguments: Any) -> _T:
    """`function(*arguments)`, for a function that closes over nothing that is traced."""
    if xp is np or jax.device_count() > 1:  # a loop would gather a sharded batch on one device
        return function(*arguments)
    traced, rest = eqx.partition(arguments, is_traced)
    leaves, tree = jax.tree.flatten(traced)

    @jax.jit  # traced once, for its shapes and for the batch
    def of_one(*leaves: Array) -> _T:
        with setting(xp, dtype):
            return function(*eqx.combine(jax.tree.unflatten(tree, leaves), rest))

    results = _batched_by_platform(lambda *leaves: jax.tree.leaves(of_one(*leaves)))(*leaves)
    return jax.tree.unflatten(jax.tree.structure(of_one.eval_shape(*leaves)), results)
