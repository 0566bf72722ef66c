"""Implicit differentiation of a linear solve, whatever method computes it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def hermitian_solve(
    product: Callable[[Array], Array], solve: Callable[[Array], Array], x: Array
) -> Array:
    """Return `solve(x)`, with derivatives taken from the equation `product(solution) = x`.

    `product` multiplies by a Hermitian matrix, and `solve` by its inverse. `solve` itself is never
    differentiated.
    """
    if not jnp.iscomplexobj(x):
        return jax.lax.custom_linear_solve(product, x, lambda _, x: solve(x), symmetric=True)
    return jax.lax.custom_linear_solve(
        product, x, lambda _, x: solve(x), lambda _, x: jnp.conj(solve(jnp.conj(x)))
    )
