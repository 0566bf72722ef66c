"""Derivatives of K⁻¹x from its equation, whatever method found it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def hermitian_solve(
    product: Callable[[Array], Array], solve: Callable[[Array], Array], x: Array
) -> Array:
    """`solve(x)`, differentiated to any order as the solution of `product(solution) = x`."""
    if not jnp.iscomplexobj(x):
        return jax.lax.custom_linear_solve(product, x, lambda _, x: solve(x), symmetric=True)
    return jax.lax.custom_linear_solve(
        product, x, lambda _, x: solve(x), lambda _, x: jnp.conj(solve(jnp.conj(x)))
    )
