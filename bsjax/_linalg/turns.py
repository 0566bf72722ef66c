"""Making `vmap` loop over its batch on a CPU, but vectorise as usual on an accelerator.

A vectorised batch of model searches takes every branch and waits for its slowest member. That gains
little on a CPU, and takes several times as long to trace and compile. `lax.platform_dependent`
would trace both forms, so a custom primitive puts off the choice until the program is lowered for
its platform.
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


def _looped(*arrays: Array, member: ClosedJaxpr, axes: tuple, size: int) -> Sequence[Array]:
    """Map the jaxpr `member` over a batch of `size` by a loop. `axes` are as `vmap`'s `in_axes`."""

    def of_member(index: Array) -> Sequence[Array]:
        pairs = zip(arrays, axes, strict=True)
        return jaxpr_as_fun(member)(
            *(array if axis is None else array[index] for array, axis in pairs)
        )

    return jax.lax.map(of_member, jnp.arange(size, dtype=np.int32))


def _vectorised(*arrays: Array, member: ClosedJaxpr, axes: tuple, size: int) -> Sequence[Array]:
    return jax.vmap(jaxpr_as_fun(member), axes)(*arrays)


def _eagerly(*arrays: Array, **params: Any) -> Sequence[Array]:
    """Map a jaxpr over a batch outside `jit`: by a loop on a CPU, and by `vmap` elsewhere."""
    form = _looped if jax.default_backend() == "cpu" else _vectorised
    return form(*map(jnp.asarray, arrays), **params)


_batch = Primitive("batch_of_searches")
_batch.multiple_results = True
_batch.def_impl(_eagerly)
_batch.def_abstract_eval(
    lambda *_, member, axes, size: [
        jax.core.ShapedArray((size, *result.shape), result.dtype) for result in member.out_avals
    ]
)
mlir.register_lowering(_batch, mlir.lower_fun(_looped, multiple_results=True), platform="cpu")
mlir.register_lowering(_batch, mlir.lower_fun(_vectorised, multiple_results=True))


def _batched_by_platform(function: _FlatFunction) -> _FlatFunction:
    """Wrap a function of arrays so that `vmap` of it loops on a CPU, and vectorises elsewhere."""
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
    """Call `function(*arguments)` so that, on a CPU, an enclosing `vmap` loops over its batch.

    The function is traced with JAX's options set for the float type `dtype`, and must not close
    over traced values. If `xp` is NumPy or there are several devices, it is called directly.
    """
    if xp is np or jax.device_count() > 1:  # a loop would gather a sharded batch on one device
        return function(*arguments)
    traced, static = eqx.partition(arguments, is_traced)
    leaves, tree = jax.tree.flatten(traced)

    @jax.jit  # so that `eval_shape` and the batch share one trace
    def run_member(*leaves: Array) -> _T:
        with setting(xp, dtype):
            return function(*eqx.combine(jax.tree.unflatten(tree, leaves), static))

    results = _batched_by_platform(lambda *leaves: jax.tree.leaves(run_member(*leaves)))(*leaves)
    return jax.tree.unflatten(jax.tree.structure(run_member.eval_shape(*leaves)), results)
