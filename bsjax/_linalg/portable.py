"""Array placement, loops and branches for code that runs on both NumPy and JAX.

Such code runs on NumPy for concrete data, since compiling would take a hundred times as long as a
small fit, and on JAX under a trace. It names its array library `xp`, changes no array in place, and
branches on values only through this module.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import DTypeLike

from bsjax._linalg.arrays import (
    Either,
    concrete,
    is_traced,
    map_chunks,
    namespace,
    required_modes,
    with_precision,
)
from bsjax._linalg.compiling import is_staging
from bsjax._linalg.threads import map_in_threads

_T = TypeVar("_T")


def on_host(tree: _T, dtype: DTypeLike | None = None) -> _T:
    """Convert a pytree's concrete arrays to NumPy, with floats as wide as `dtype` if it is given.

    Traced arrays are left as they are, and integer and boolean arrays keep their type.
    """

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
    """Convert a pytree's leaves to JAX arrays, with floats as wide as `dtype`.

    Signed integers become int32.
    """

    def moved(leaf: Any) -> Array:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if leaf.dtype.kind in "fc":
            return with_precision(leaf, dtype)
        with jax.ensure_compile_time_eval():
            return jax.device_put(leaf.astype(np.int32) if leaf.dtype.kind == "i" else leaf)

    return jax.tree.map(moved, tree)


def library_for(*trees: Any) -> Any:
    """Return the module `jax.numpy` if these pytrees hold a traced value, and otherwise `numpy`."""
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


def working_precision(xp: Any, dtype: np.dtype) -> np.dtype:
    """Return the type to compute in: `dtype` in JAX, and float64 in NumPy, where it is cheap."""
    return np.dtype(np.float64) if xp is np else dtype


def special_functions(xp: Any) -> Any:
    """Return `scipy.special` if the array library `xp` is NumPy, and else `jax.scipy.special`."""
    return scipy.special if xp is np else jax.scipy.special


def without_derivative(array: Either) -> Either:
    """Apply `lax.stop_gradient` to a traced array, and return any other array as it is."""
    return jax.lax.stop_gradient(array) if is_traced(array) else array


def in_place_of(old: Either, new: Either) -> Either:
    """Return `new`, moved to the device if `old` is a JAX array.

    This lets a caller compute a replacement for `old` in NumPy, without compiling.
    """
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
    """Set JAX's options, in a `with` block, for code whose array library `xp` is NumPy or JAX.

    With JAX, float64 is enabled only if `dtype` is float64. With NumPy it is always enabled, and
    any JAX calls on concrete arrays run at once on the CPU, even inside `jit`. In both cases
    `required_modes` applies, rank promotion is allowed and NumPy's floating-point warnings are
    silenced.
    """
    is_staged = xp is np and is_staging()  # concrete data inside `jit`
    with (
        jax.default_device(_host_device()) if xp is np else contextlib.nullcontext(),
        jax.enable_x64(xp is np or dtype == np.float64),
        jax.ensure_compile_time_eval() if is_staged else contextlib.nullcontext(),
        jax.numpy_rank_promotion("allow"),
        required_modes(),
        np.errstate(all="ignore"),  # a failure is NaN, as in JAX
    ):
        yield


def while_loop(xp: Any, condition: Callable[[_T], Any], body: Callable[[_T], _T], state: _T) -> _T:
    """Apply `body` to `state` while `condition(state)` holds, in Python or by `lax.while_loop`.

    On NumPy the state's shapes may change between steps.
    """
    if xp is jnp:
        # The condition also reads a dummy counter. If it read only one value, XLA would copy the
        # body many times while trying to count the iterations.
        return jax.lax.while_loop(
            lambda pair: (pair[0] >= 0) & condition(pair[1]),
            lambda pair: (pair[0] + 1, body(pair[1])),
            (np.int32(0), state),
        )[1]
    while condition(state):
        state = body(state)
    return state


def repeat(xp: Any, count: int, body: Callable[[_T], _T], state: _T) -> _T:
    """Apply `body` to `state` `count` times, in a Python loop or by `lax.fori_loop`."""
    if xp is jnp:
        return jax.lax.fori_loop(0, count, lambda _, old: body(old), state)
    for _ in range(count):
        state = body(state)
    return state


def cond(xp: Any, condition: Any, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
    """Return `if_true()` if `condition` holds and else `if_false()`, in Python or by `lax.cond`."""
    if xp is jnp:
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def switch(xp: Any, index: Any, branches: Sequence[Callable[[], _T]]) -> _T:
    """Call `branches[index]`, in Python or by `lax.switch`. Too large an index takes the last."""
    if xp is jnp:
        return jax.lax.switch(index, branches)
    return branches[min(int(index), len(branches) - 1)]()


def choose(xp: Any, condition: Any, if_true: _T, if_false: _T) -> _T:
    """Return the pytree `if_true` if `condition` holds, and else `if_false`."""
    return cond(xp, condition, lambda: if_true, lambda: if_false)


def placeholder(xp: Any, compute: Callable[[], _T]) -> _T:
    """Return a stand-in for `compute()` in a loop's initial state, without computing it.

    In JAX the stand-in is zeros of the result's shapes, and in NumPy it is None.
    """
    shapes = jax.eval_shape(compute) if xp is jnp else None
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def used_first(is_used: Bool[Either, "n"]) -> Int[Either, "_n"]:
    """Return the indices at which `is_used` is true, followed in JAX by all the other indices."""
    if namespace(is_used) is np:
        return np.flatnonzero(is_used)
    return jnp.argsort(~is_used, stable=True)


def top_rows(values: Float[Either, "n"], count: int) -> Int[Either, "count"]:
    """Return the indices of the `count` largest positive values, largest first.

    If fewer than `count` values are positive, the remaining indices are padding: they point to
    values that are not positive, or else to the smallest value.
    """
    xp = namespace(values)
    if xp is jnp:
        rows: Any = jax.lax.top_k(values, min(count, len(values)))[1]
    else:  # most values are zero, and such ties would slow `argpartition` down
        rows = np.flatnonzero(values > 0)
        rows = rows[np.argsort(-values[rows])[:count]]
    return xp.pad(rows, (0, count - len(rows)), constant_values=values.argmin())


def append_rows(
    rows: Either, count: Int[Either, ""], new: Either, is_added: Bool[Either, "k"]
) -> Either:
    """Append the `new` rows that `is_added` marks to a table whose first `count` rows are in use.

    The marked rows must come first in `new`. In NumPy, `rows` must have exactly `count` rows, and
    grows. In JAX it keeps its size, and new rows that do not fit are dropped.
    """
    if namespace(rows, count, new, is_added) is np:
        return np.concatenate([rows, new[is_added]])
    indices = jnp.where(is_added, count + np.arange(len(new)), len(rows))
    return jnp.asarray(rows).at[indices].set(new, mode="drop")


def kept_or_nan(values: Float[Either, "n"], is_kept: Bool[Either, "n"]) -> Float[Either, "_n"]:
    """Return `values[is_kept]` in NumPy. In JAX, keep the shape and set the other values to NaN."""
    if namespace(values, is_kept) is np:
        return values[is_kept]
    return jnp.where(is_kept, values, np.nan)


def map_stacked(function: Callable[[Either], Either], stack: Either) -> Either:
    """Apply `function` to each entry along the first axis, by a Python loop or by `jax.vmap`."""
    if namespace(stack) is np:
        return np.stack([function(part) for part in stack])
    return jax.vmap(function)(stack)


def map_listed(xp: Any, function: Callable[[Either], _T], inputs: list[Either]) -> list[_T]:
    """Return the list of `function(array)` for each array in `inputs`.

    JAX compiles the function only once. On NumPy the results may differ in their shapes.
    """
    if xp is np:
        return [function(array) for array in inputs]
    jitted = jax.jit(function)  # so that the placeholder and the loop share one trace
    blank = placeholder(xp, lambda: jitted(inputs[0]))

    def append_result(results: list[_T], array: Array) -> tuple[list[_T], None]:
        # The results move through a queue, since stacking them would compile a kernel per leaf.
        return [*results[1:], jitted(array)], None

    return jax.lax.scan(append_result, [blank] * len(inputs), jnp.stack(inputs))[0]


def _chunks(rows: Any, size: int) -> list[Any]:
    """Split a pytree of arrays along the first axis, into chunks of at most `size` rows."""
    starts = range(0, max(len(jax.tree.leaves(rows)[0]), 1), size)
    return [
        jax.tree.map(lambda leaf, start=start: leaf[start : start + size], rows) for start in starts
    ]


def map_rows(
    xp: Any, function: Callable[[Any], _T], rows: Any, size: int, in_threads: bool = False
) -> _T:
    """Apply a row-wise `function` to about `size` rows at a time, and join the results.

    On NumPy, `in_threads` shares the chunks between threads.
    """
    size = max(size, 1)
    if xp is jnp:
        return map_chunks(function, jax.tree.map(jnp.asarray, rows), size)
    first, *rest = _chunks(rows, size)
    first_result = function(first)
    if not rest:
        return first_result
    count = len(jax.tree.leaves(rows)[0])
    outputs = jax.tree.map(
        lambda part: np.empty((count, *part.shape[1:]), part.dtype), first_result
    )

    def fill(numbered: tuple[int, Any]) -> None:
        number, chunk = numbered
        parts = jax.tree.leaves(function(chunk) if number else first_result)
        for out, part in zip(jax.tree.leaves(outputs), parts, strict=True):
            np.copyto(out[number * size : (number + 1) * size], part, "safe")

    list((map_in_threads if in_threads else map)(fill, list(enumerate([first, *rest]))))
    return outputs


def sum_rows(
    xp: Any, function: Callable[[Any], _T], rows: Any, size: int, in_threads: bool = False
) -> _T:
    """Return the sum of `function(chunk)` over chunks of at most `size` rows.

    On NumPy, `in_threads` shares the chunks between threads.
    """
    size = max(size, 1)
    last_start = (len(jax.tree.leaves(rows)[0]) - 1) // size * size
    total = function(jax.tree.map(lambda leaf: leaf[last_start:], rows))
    if not last_start:
        return total
    rows = jax.tree.map(lambda leaf: leaf[:last_start], rows)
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
