"""Factorisations that take a batch one matrix at a time on a CPU.

jaxlib spreads a batched LAPACK call over XLA's thread pool, and blocks a thread of that pool
until it ends. Independent batched calls can block every thread, and the program hangs. Calls on
one matrix never wait.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

# jaxlib keeps a batch on one thread when it takes fewer operations than about twice this.
_SMALL_BATCH = 100_000


def each(
    function: Callable[..., Any], matrices: Inexact[Array, "*batch n n"], *others: Array
) -> Any:
    """`function(matrices, *others)`, for a function that broadcasts over leading axes."""
    batch = matrices.shape[:-2]
    if not batch or math.prod(batch) * matrices.shape[-1] ** 3 < _SMALL_BATCH:
        return function(matrices, *others)

    def in_turn(*arrays: Array) -> Any:
        flat = [array.reshape(-1, *array.shape[len(batch) :]) for array in arrays]
        if len(flat[0]) == 1:
            results = jax.tree.map(lambda one: one[None], function(*(own[0] for own in flat)))
        else:
            results = jax.lax.map(lambda one: function(*one), flat)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    if math.prod(batch) == 1:
        return in_turn(matrices, *others)
    return jax.lax.platform_dependent(matrices, *others, cpu=in_turn, default=function)


def also_under_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """`each`, with `vmap`'s axes counted in the batch. The result has no reverse mode.

    The function must take all its arrays as arguments: a loop under `vmap` may batch constants too.
    """

    @jax.custom_batching.custom_vmap
    @functools.wraps(function)
    def wrapped(*arrays: Array) -> Any:
        return each(function, *arrays)

    @wrapped.def_vmap
    def batched(axis_size: int, in_batched: Any, *arrays: Array) -> tuple[Any, Any]:
        stacks = [
            array if is_batched else jnp.broadcast_to(array, (axis_size, *array.shape))
            for array, is_batched in zip(arrays, in_batched, strict=True)
        ]
        results = wrapped(*stacks)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


@also_under_vmap
def inverse_factor(matrices: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """L⁻¹, for matrices = L Lᴴ. NaN unless they are positive definite."""
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return solve_triangular(jnp.linalg.cholesky(matrices), identity, lower=True)


@also_under_vmap
def eigh(matrices: Float[Array, "*batch n n"]) -> tuple[Float[Array, "*batch n"], Array]:
    """The eigenvalues in rising order, and the eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrices)
    return values, vectors
