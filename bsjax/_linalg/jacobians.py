"""Products with a Jacobian, in batches that bound their memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import matmul

_LARGEST_JACOBIAN = 2**26
_BATCH_VALUES = 2**21


def by_direction(function: Callable[[Array], Array], directions: Array, cost: int) -> Array:
    """`function` of each row, in equal batches that hold about `cost` numbers for each."""
    count = len(directions)
    batches = -(-count // max(_BATCH_VALUES // max(cost, 1), 1))
    if batches == 1:
        return jax.vmap(function)(directions)
    padded = jnp.pad(directions, [(0, -count % batches), (0, 0)])  # a remainder would compile too
    return jax.lax.map(function, padded, batch_size=len(padded) // batches)[:count]


def real_parts(values: Inexact[Array, "..."]) -> Float[Array, "n"]:
    """The real numbers in `values`, as one vector."""
    flat = values.ravel()
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


def jacobian_gram(
    features: Callable[[Float[Array, "P"]], Array], at: Float[Array, "P"], cost: int
) -> Float[Array, "P P"]:
    """JᵀJ, for the Jacobian J of `features`, which holds about `cost` numbers as it runs."""
    values, push = jax.linearize(lambda vector: real_parts(features(vector)), at)
    directions = jnp.eye(len(at), dtype=at.dtype)
    cost = max(cost, values.size)
    if values.size * len(at) <= _LARGEST_JACOBIAN:
        rows = by_direction(push, directions, cost)
        return matmul(rows, rows.T)
    pull = jax.linear_transpose(push, at)
    matrix = by_direction(lambda direction: pull(push(direction))[0], directions, cost)
    return (matrix + matrix.T) / 2
