"""Arrays that `vmap` maps over, but that are constants of the program that is being traced.

They look traced. A batching rule is handed the whole batch, and can read it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bsjax._linalg.arrays import Either, is_concrete, is_traced


def _is_differentiated(array: Array) -> bool:
    calls: list[None] = []

    def note_call(primals: Any, tangents: Any) -> tuple[Array, Array]:
        calls.append(None)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda same: same)
    identity.defjvp(note_call)
    identity(array)
    return bool(calls)


def on_constant_batch(
    function: Callable[[np.ndarray], np.ndarray | None], array: Either, like: jax.ShapeDtypeStruct
) -> Either | None:
    """`function(array)` on the host, or None if the array is not constant or the function declines.

    The function is given the batch's axes in front. For one member its result is `like` this.
    """
    if not is_traced(array):
        return function(np.asarray(array)) if is_concrete(array) else None
    if _is_differentiated(array):
        return None
    results = []

    @jax.custom_batching.custom_vmap
    def mapped(_: Array) -> Array:
        return jnp.zeros(like.shape, like.dtype)

    @mapped.def_vmap
    def on_batch(size: int, _: Any, batch: Array) -> tuple[Any, bool]:
        whole = jax.ShapeDtypeStruct((size, *like.shape), like.dtype)
        results.append(on_constant_batch(function, batch, whole))
        return jnp.zeros_like(whole) if results[-1] is None else results[-1], True

    # A derivative that is taken of the whole program cannot pass a custom batching rule.
    with jax.ensure_compile_time_eval():
        fixed = jax.lax.stop_gradient(array)
    result = mapped(fixed)
    return result if results and results[-1] is not None else None


def whole_batch(array: Either) -> np.ndarray | None:
    """The array on the host, with the axes of any `vmap` in front; or None if it is no constant."""
    batches: list[np.ndarray] = []
    on_constant_batch(batches.append, array, jax.ShapeDtypeStruct((), bool))
    return batches[0] if batches else None
