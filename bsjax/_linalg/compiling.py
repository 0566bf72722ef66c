"""Wrappers round `jit` that decide when bsjax compiles a function, and with which options."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bsjax._linalg.arrays import is_concrete, is_traced

_T = TypeVar("_T")

# On a CPU this XLA option halves the time to compile. The program runs as fast, unless its arrays
# are large, so the option is used only if no argument has more entries than the limit below.
_QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}
_LARGEST_QUICK_ARGUMENT = 2**21


def is_staging() -> bool:
    """Return whether JAX records even operations on concrete arrays now, as it does under `jit`."""
    return is_traced(jax.device_put(0))


def is_lone_cpu() -> bool:
    """Return whether JAX has only one device, and that device is a CPU."""
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    """Return the compiler options for quick compilation, or None if this XLA lacks them."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(jnp.negative, compiler_options=_QUICK_COMPILATION).lower(0.0).compile()
        return _QUICK_COMPILATION
    return None


def compiled(function: Callable[..., _T], *, is_quick: bool = False) -> Callable[..., _T]:
    """Wrap `function` in `equinox.filter_jit`, but call it directly when already inside a `jit`.

    A nested `jit` would trace all its arguments, so the function could no longer specialise on
    concrete ones, such as fixed knots or lags. `is_quick` asks XLA for faster compilation when the
    arguments are concrete and small.
    """

    @functools.cache
    def jitted(has_options: bool) -> Callable[..., _T]:
        options: dict[str, Any] = {"compiler_options": _quick_options() if has_options else None}
        return eqx.filter_jit(function, **options)

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> _T:
        if is_staging():
            return function(*args, **kwargs)
        # JAX accepts compiler options only for an outermost program.
        has_options = is_quick and is_concrete(args, kwargs) and _is_small(args, kwargs)
        return jitted(has_options)(*args, **kwargs)

    return wrapped


def _is_small(*trees: Any) -> bool:
    sizes = (leaf.size for leaf in jax.tree.leaves(trees) if eqx.is_array(leaf))
    return max(sizes, default=0) <= _LARGEST_QUICK_ARGUMENT


def quickly_compiled(function: Callable[..., _T]) -> Callable[..., _T]:
    """Jit `function` (unless inside a `jit`), with XLA options that halve compile time on a CPU.

    The options apply only when the arguments are concrete and small. They suit a long program that
    makes no array much larger than its arguments.
    """
    return compiled(function, is_quick=True)


def compiled_on_device(function: Callable[..., _T]) -> Callable[..., _T]:
    """Wrap a function so that it is jitted, but called directly if it is given any NumPy array."""
    on_device = compiled(function)

    @functools.wraps(function)
    def wrapped(*args: Any) -> _T:
        has_numpy = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(args))
        return function(*args) if has_numpy else on_device(*args)

    return wrapped
