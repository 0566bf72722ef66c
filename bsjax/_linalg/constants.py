"""Reading, at trace time, the values of constant arrays that `vmap` maps over.

Under `vmap` even a constant array looks traced. But a custom batching rule is handed the whole
batch, and can read its values.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bsjax._linalg.arrays import Either, is_concrete, is_traced


def _is_differentiated(array: Array) -> bool:
    """Return whether JAX is differentiating in `array`, by testing if a JVP rule is called."""
    calls: list[None] = []

    def note_call(primals: Any, tangents: Any) -> tuple[Array, Array]:
        calls.append(None)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda same: same)
    identity.defjvp(note_call)
    identity(array)
    return bool(calls)


def on_constant_batch(
    function: Callable[[np.ndarray], np.ndarray | None],
    array: Either,
    member_shape: jax.ShapeDtypeStruct,
) -> Either | None:
    """Apply a NumPy `function` to an array whose values are known at trace time, even under `vmap`.

    The function gets the whole batch, with the axes of `vmap` in front. `member_shape` is the shape
    and type of its result for one member. Return None if the values are not known, if JAX is
    differentiating in the array, or if the function returns None.
    """
    if not is_traced(array):
        return function(np.asarray(array)) if is_concrete(array) else None
    if _is_differentiated(array):
        return None
    results = []

    @jax.custom_batching.custom_vmap
    def mapped(_: Array) -> Array:
        return jnp.zeros(member_shape.shape, member_shape.dtype)

    @mapped.def_vmap
    def on_batch(size: int, _: Any, batch: Array) -> tuple[Any, bool]:
        batch_shape = jax.ShapeDtypeStruct((size, *member_shape.shape), member_shape.dtype)
        results.append(on_constant_batch(function, batch, batch_shape))
        return jnp.zeros_like(batch_shape) if results[-1] is None else results[-1], True

    # A derivative that is taken of the whole program cannot pass a custom batching rule.
    with jax.ensure_compile_time_eval():
        fixed = jax.lax.stop_gradient(array)
    result = mapped(fixed)
    return result if results and results[-1] is not None else None


def whole_batch(array: Either) -> np.ndarray | None:
    """Read an array's values into NumPy at trace time, even if `vmap` maps over it.

    The axes of any enclosing `vmap` come first. Return None if the values are not known at trace
    time, or if JAX is differentiating in the array.
    """
    batches: list[np.ndarray] = []
    on_constant_batch(batches.append, array, jax.ShapeDtypeStruct((), bool))
    return batches[0] if batches else None
