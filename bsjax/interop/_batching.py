"""A JAX primitive that turns `vmap` over single lags into one call on all the lags.

tinygp evaluates sums and products of kernels one pair of points at a time, under `vmap`. Without
this, the lags could not share a table of the ACF. It has to be a primitive, since `custom_vmap` has
no reverse mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

_lags_at_once = Primitive("bsjax_lags_at_once")


def at_once(function: Callable[[Any, Array], Array], parameters: Any, lags: Array) -> Array:
    """Return `function(parameters, lags)`, such that `vmap` over the lags calls it only once.

    `function` must accept lags with any leading axes.
    """
    leaves, structure = jax.tree.flatten(parameters)
    return _lags_at_once.bind(lags, *leaves, function=function, structure=structure)


def _call(lags: Array, *leaves: Array, function: Any, structure: Any) -> Float[Array, "..."]:
    return function(jax.tree.unflatten(structure, leaves), lags)


def _abstract_call(*shapes: Any, **static: Any) -> Any:
    """Return the shape and dtype of `at_once`'s result, for JAX's abstract evaluation."""
    result = jax.eval_shape(functools.partial(_call, **static), *shapes)
    return shapes[0].update(shape=result.shape, dtype=result.dtype, weak_type=False)


def _batched(arrays: Any, axes: Any, **static: Any) -> tuple[Array, int]:
    """Apply `vmap` over `axes` of `arrays`, as the batching rule of `at_once`'s JAX primitive.

    `arrays` holds the lags and then the kernel's parameters. If only the lags are mapped, the ACF
    is still called once, on lags with a leading axis. Returns the result and its batch axis, which
    is 0.
    """
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(functools.partial(_call, **static), tuple(axes))(*arrays), 0
    return _lags_at_once.bind(jnp.moveaxis(arrays[0], axes[0], 0), *arrays[1:], **static), 0


def _jvp(primals: Any, tangents: Any, **static: Any) -> tuple[Array, Array]:
    """Differentiate the JAX primitive behind `at_once` in forward mode, as its JVP rule.

    Returns the value and its tangent. Inputs whose tangents are symbolic zeros are held fixed.
    """
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Array) -> Array:
        changed = dict(zip(moving, values, strict=True))
        return _call(*(changed.get(index, fixed) for index, fixed in enumerate(primals)), **static)

    return jax.jvp(
        of_moving, [primals[index] for index in moving], [tangents[index] for index in moving]
    )


_lags_at_once.def_impl(_call)
_lags_at_once.def_abstract_eval(_abstract_call)
mlir.register_lowering(_lags_at_once, mlir.lower_fun(_call, multiple_results=False))
batching.primitive_batchers[_lags_at_once] = _batched
ad.primitive_jvps[_lags_at_once] = _jvp
