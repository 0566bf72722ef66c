"""Checking arguments that may be concrete or traced."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bsjax._linalg.arrays import concrete, is_traced

BATCH_ADVICE = (
    "This is a batch of {}, as vmap returns. Use it under jax.vmap, or take one with "
    "jax.tree.map(lambda leaf: leaf[i], batch)."
)


def numeric(name: str, value: Any, *, allow_complex: bool = False) -> Any:
    """Return `value` as a NumPy or JAX array of numbers, or raise an error that cites `name`."""
    if isinstance(value, jax.Array):  # it stays on its device
        array: Any = value
    elif any(map(is_traced, jax.tree.leaves(value))):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged; pass a rectangular array of numbers.") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool) or (
        array.dtype.kind == "m"
    ):
        raise TypeError(f"{name} must hold numbers, but its dtype is {array.dtype}.")
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} must be real, but it is complex.")
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4:
        return array.astype(np.float32)  # float16 overflows at 65,504, and LAPACK lacks it
    if array.dtype.char in "gG":  # JAX has no long double
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array


def whole_number(name: str, value: Any, minimum: int) -> int:
    """Return the argument `name` as a Python int. It must be a whole number, `minimum` or more."""
    try:
        number = operator.index(value)
    except TypeError as error:
        raise TypeError(
            f"{name} must be a whole number, static under jit, but it is {value!r}."
        ) from error
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {number}.")
    return number


def flag(name: str, value: Any) -> bool:
    """Return the argument `name` as a Python bool. The integers 0 and 1 count as False and True."""
    is_scalar = isinstance(value, int) or getattr(value, "shape", None) == ()
    scalar = concrete(value) if is_scalar else None
    if scalar is None or scalar.dtype.kind not in "biu" or int(scalar) not in {0, 1}:
        raise TypeError(f"{name} must be True or False, static under jit, but it is {value!r}.")
    return bool(scalar)


def positive_number(name: str, value: Any) -> float:
    """Return the argument `name` as a Python float, or raise unless it is finite and positive."""
    array = numeric(name, value)
    if is_traced(array) or array.ndim or not 0 < array < np.inf:
        raise ValueError(f"{name} must be one positive number, static under jit, not {value!r}.")
    return float(array)


def is_auto(value: Any) -> bool:
    """Return whether `value` is the string "auto". It is safe to pass an array."""
    return isinstance(value, str) and value == "auto"
