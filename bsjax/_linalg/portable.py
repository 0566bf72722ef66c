"""Placement and loops for source that runs on NumPy for concrete data, and on JAX under a trace.

NumPy needs no compilation, which would take a hundred times as long as a small fit. Such source
names its array library `xp`, changes no array in place, and branches only through this module.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import DTypeLike

from bsjax._linalg.arrays import (
    Either,
    concrete,
    is_traced,
    map_chunks,
    namespace,
    own_modes,
    with_precision,
)
from bsjax._linalg.compiling import is_staging
from bsjax._linalg.threads import map_in_threads

_T = TypeVar("_T")


def on_host(tree: _T, dtype: DTypeLike | None = None) -> _T:
    """The pytree with NumPy arrays for its concrete arrays, at this precision if one is given."""

    def moved(leaf: Any) -> Any:
        host = concrete(leaf) if isinstance(leaf, jax.Array | np.ndarray) else None
        if host is None:
            return leaf
        if dtype is None or host.dtype.kind not in "fc":
            return host
        is_complex = host.dtype.kind == "c"
        return host.astype(np.promote_types(dtype, np.complex64) if is_complex else dtype)

    return jax.tree.map(moved, tree)


def on_device(tree: _T, dtype: np.dtype) -> _T:
    """The pytree with JAX arrays, whose real and complex numbers have this precision."""

    def moved(leaf: Any) -> Array:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if leaf.dtype.kind in "fc":
            return with_precision(leaf, dtype)
        with jax.ensure_compile_time_eval():
            return jax.device_put(leaf.astype(np.int32) if leaf.dtype.kind == "i" else leaf)

    return jax.tree.map(moved, tree)


def library_for(*trees: Any) -> Any:
    """`numpy` unless these hold a traced value."""
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


def working_precision(xp: Any, dtype: np.dtype) -> np.dtype:
    """Precision in which to compute results of `dtype`: NumPy's float64 costs nothing."""
    return np.dtype(np.float64) if xp is np else dtype


def special_functions(xp: Any) -> Any:
    """`scipy.special`, or JAX's."""
    return scipy.special if xp is np else jax.scipy.special


def without_derivative(array: Either) -> Either:
    """As `lax.stop_gradient`."""
    return jax.lax.stop_gradient(array) if is_traced(array) else array


def in_place_of(old: Either, new: Either) -> Either:
    """`new`, on the device if `old` was. So work can be done on the host, without compiling."""
    if isinstance(old, np.ndarray) or not isinstance(new, np.ndarray):
        return new
    with jax.ensure_compile_time_eval():
        return jax.device_put(new)


def _host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX was told to use no CPU
        return jax.local_devices()[0]


@contextlib.contextmanager
def setting(xp: Any, dtype: np.dtype) -> Iterator[None]:
    """Make the two libraries agree, in this thread alone: NumPy in float64, JAX in `dtype`.

    What NumPy's source compiles runs on the host's CPU too, as float64 is slow elsewhere.
    """
    is_staged = xp is np and is_staging()  # concrete data inside `jit`
    with (
        jax.default_device(_host_device()) if xp is np else contextlib.nullcontext(),
        jax.enable_x64(xp is np or dtype == np.float64),
        jax.ensure_compile_time_eval() if is_staged else contextlib.nullcontext(),
        jax.numpy_rank_promotion("allow"),
        own_modes(),
        np.errstate(all="ignore"),  # a failure is NaN, as in JAX
    ):
        yield


def while_loop(xp: Any, goes_on: Callable[[_T], Any], body: Callable[[_T], _T], state: _T) -> _T:
    """As `lax.while_loop`. On NumPy the state's shapes may change."""
    if xp is jnp:
        # If a condition reads only one value, XLA copies the body many times to count its trips.
        return jax.lax.while_loop(
            lambda pair: (pair[0] >= 0) & goes_on(pair[1]),
            lambda pair: (pair[0] + 1, body(pair[1])),
            (np.int32(0), state),
        )[1]
    while goes_on(state):
        state = body(state)
    return state


def repeat(xp: Any, count: int, body: Callable[[_T], _T], state: _T) -> _T:
    """`body`, applied so many times."""
    if xp is jnp:
        return jax.lax.fori_loop(0, count, lambda _, old: body(old), state)
    for _ in range(count):
        state = body(state)
    return state


def cond(xp: Any, condition: Any, chosen: Callable[[], _T], other: Callable[[], _T]) -> _T:
    """As `lax.cond`."""
    if xp is jnp:
        return jax.lax.cond(condition, chosen, other)
    return chosen() if condition else other()


def switch(xp: Any, number: Any, branches: Sequence[Callable[[], _T]]) -> _T:
    """As `lax.switch`, which takes the last branch for a number past it."""
    if xp is jnp:
        return jax.lax.switch(number, branches)
    return branches[min(int(number), len(branches) - 1)]()


def choose(xp: Any, condition: Any, chosen: _T, other: _T) -> _T:
    """One of two pytrees."""
    return cond(xp, condition, lambda: chosen, lambda: other)


def placeholder(xp: Any, compute: Callable[[], _T]) -> _T:
    """What a loop's state holds until `compute` has run: zeros of its shapes, or on NumPy None."""
    shapes = jax.eval_shape(compute) if xp is jnp else None
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def traced_once(xp: Any, function: Callable[..., _T]) -> Callable[..., _T]:
    """For a function that both a `placeholder` and a loop will call."""
    return jax.jit(function) if xp is jnp else function


def used_first(is_used: Bool[Either, "n"]) -> Int[Either, "_n"]:
    """The places of the used rows. JAX cannot drop the others, and so lists them last."""
    if namespace(is_used) is np:
        return np.flatnonzero(is_used)
    return jnp.argsort(~is_used, stable=True)


def top_rows(values: Float[Either, "n"], count: int) -> Int[Either, "count"]:
    """The places of so many of the largest that are positive. Any others are of no such value."""
    xp = namespace(values)
    if xp is jnp:
        rows: Any = jax.lax.top_k(values, min(count, len(values)))[1]
    else:  # most are zero, and ties slow a partition down
        rows = np.flatnonzero(values > 0)
        rows = rows[np.argsort(-values[rows])[:count]]
    return xp.pad(rows, (0, count - len(rows)), constant_values=values.argmin())


def append_rows(
    rows: Either, count: Int[Either, ""], new: Either, is_added: Bool[Either, "k"]
) -> Either:
    """Put some `new` rows after the `count` in use. NumPy's array grows; JAX's must have room."""
    if namespace(rows, count, new, is_added) is np:
        return np.concatenate([rows, new[is_added]])
    places = jnp.where(is_added, count + np.arange(len(new)), len(rows))
    return jnp.asarray(rows).at[places].set(new, mode="drop")


def kept_or_nan(values: Float[Either, "n"], is_kept: Bool[Either, "n"]) -> Float[Either, "_n"]:
    """The values that are kept. JAX cannot drop the others, and so makes them NaN."""
    if namespace(values, is_kept) is np:
        return values[is_kept]
    return jnp.where(is_kept, values, np.nan)


def map_stacked(function: Callable[[Either], Either], stack: Either) -> Either:
    """As `jax.vmap`."""
    if namespace(stack) is np:
        return np.stack([function(part) for part in stack])
    return jax.vmap(function)(stack)


def map_listed(xp: Any, function: Callable[[Either], _T], inputs: list[Either]) -> list[_T]:
    """`function` of each. JAX compiles it once; on NumPy the results may differ in their shapes."""
    if xp is np:
        return [function(own) for own in inputs]
    once = traced_once(xp, function)
    blank = placeholder(xp, lambda: once(inputs[0]))

    def shifted_in(results: list[_T], own: Array) -> tuple[list[_T], None]:
        return [*results[1:], once(own)], None  # a stack would take a kernel for each leaf

    return jax.lax.scan(shifted_in, [blank] * len(inputs), jnp.stack(inputs))[0]


def _chunks(rows: Any, size: int) -> list[Any]:
    starts = range(0, max(len(jax.tree.leaves(rows)[0]), 1), size)
    return [jax.tree.map(lambda leaf, at=at: leaf[at : at + size], rows) for at in starts]


def map_rows(
    xp: Any, function: Callable[[Any], _T], rows: Any, size: int, in_threads: bool = False
) -> _T:
    """A row-wise `function`, of at most `size` rows at a time. On NumPy, threads can share them."""
    size = max(size, 1)
    if xp is jnp:
        return map_chunks(function, jax.tree.map(jnp.asarray, rows), size)
    first, *rest = _chunks(rows, size)
    result = function(first)
    if not rest:
        return result
    count = len(jax.tree.leaves(rows)[0])
    whole = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), result)

    def fill(numbered: tuple[int, Any]) -> None:
        number, chunk = numbered
        parts = jax.tree.leaves(function(chunk) if number else result)
        for out, part in zip(jax.tree.leaves(whole), parts, strict=True):
            np.copyto(out[number * size : (number + 1) * size], part, "safe")

    list((map_in_threads if in_threads else map)(fill, list(enumerate([first, *rest]))))
    return whole


def sum_rows(
    xp: Any, function: Callable[[Any], _T], rows: Any, size: int, in_threads: bool = False
) -> _T:
    """The sum of `function` over chunks of at most `size` rows."""
    size = max(size, 1)
    whole = (len(jax.tree.leaves(rows)[0]) - 1) // size * size
    total = function(jax.tree.map(lambda leaf: leaf[whole:], rows))
    if not whole:
        return total
    rows = jax.tree.map(lambda leaf: leaf[:whole], rows)
    if xp is jnp:
        stacked = jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)
        return jax.lax.scan(
            lambda total, chunk: (jax.tree.map(jnp.add, total, function(chunk)), None),
            total,
            stacked,
        )[0]
    for part in (map_in_threads if in_threads else map)(function, _chunks(rows, size)):
        total = jax.tree.map(np.add, total, part)
    return total
