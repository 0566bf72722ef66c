"""Products with a Jacobian, in batches that bound their memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.arrays import matmul

# A Jacobian with more entries takes too much memory to store, so JᵀJ is found column by column.
_LARGEST_JACOBIAN = 2**26
# Numbers that one batch of directions may hold at once, which bounds its memory.
_BATCH_VALUES = 2**21


def by_direction(function: Callable[[Array], Array], directions: Array, cost: int) -> Array:
    """Apply `function` to each row of `directions`, in equal batches that bound the memory.

    `cost` is about how many numbers `function` holds in memory for one row.
    """
    count = len(directions)
    batches = -(-count // max(_BATCH_VALUES // max(cost, 1), 1))
    if batches == 1:
        return jax.vmap(function)(directions)
    # Without padding, a shorter last batch would be compiled separately.
    padded = jnp.pad(directions, [(0, -count % batches), (0, 0)])
    return jax.lax.map(function, padded, batch_size=len(padded) // batches)[:count]


def real_parts(values: Inexact[Array, "..."]) -> Float[Array, "n"]:
    """Flatten `values` into a real vector: the real parts, followed by any imaginary parts."""
    flat = values.ravel()
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


def jacobian_gram(
    features: Callable[[Float[Array, "P"]], Array], parameters: Float[Array, "P"], cost: int
) -> Float[Array, "P P"]:
    """Return JᵀJ, where J is the Jacobian of the function `features` at `parameters`.

    Complex outputs count as their real and imaginary parts. `cost` is about how many numbers
    `features` holds in memory as it runs.
    """
    values, jvp = jax.linearize(lambda vector: real_parts(features(vector)), parameters)
    directions = jnp.eye(len(parameters), dtype=parameters.dtype)
    cost = max(cost, values.size)
    if values.size * len(parameters) <= _LARGEST_JACOBIAN:
        rows = by_direction(jvp, directions, cost)
        return matmul(rows, rows.T)
    vjp = jax.linear_transpose(jvp, parameters)
    matrix = by_direction(lambda direction: vjp(jvp(direction))[0], directions, cost)
    return (matrix + matrix.T) / 2
