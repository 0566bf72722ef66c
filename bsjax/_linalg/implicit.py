"""Derivatives of K⁻¹x and xᴴK⁻¹x from their equations, whatever method found them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from bsjax._linalg.arrays import adjoint, in_own_modes


def hermitian_solve(
    product: Callable[[Array], Array], solve: Callable[[Array], Array], x: Array
) -> Array:
    """`solve(x)`, differentiated to any order as the solution of `product(solution) = x`."""
    if not jnp.iscomplexobj(x):
        return jax.lax.custom_linear_solve(product, x, lambda _, x: solve(x), symmetric=True)
    return jax.lax.custom_linear_solve(
        product, x, lambda _, x: solve(x), lambda _, x: jnp.conj(solve(jnp.conj(x)))
    )


def _bound(form: Callable[[Array, Array], Array], matrix: Array, x: Array, solved: Array) -> Array:
    axes = [0, *range(2, x.ndim)]
    cross = jnp.tensordot(jnp.conj(solved), x, (axes, axes), precision="highest")
    return cross + adjoint(cross) - form(matrix, solved)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def inverse_form(
    form: Callable[[Array, Array], Array],
    matrix: Array,
    x: Inexact[Array, "a C *rest"],
    solved: Inexact[Array, "a C *rest"],
) -> Inexact[Array, "C C"]:
    """xᴴK⁻¹x, as sᴴx + xᴴs − sᴴKs with s = K⁻¹x. `form(matrix, s)` is sᴴKs.

    That is stationary in s. So its error is of second order, and its gradient takes no solve.
    """
    return _bound(form, matrix, x, solved)


@inverse_form.defjvp
@in_own_modes
def _inverse_form_jvp(
    form: Callable[[Array, Array], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    return inverse_form(form, *primals), _bound(form, tangents[0], tangents[1], primals[2])
