"""Helpers for arrays that may be NumPy's or JAX's, and concrete or traced."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

_P = ParamSpec("_P")
_T = TypeVar("_T")
# `Either` is a NumPy or a JAX array. A type checker cannot tell which from `xp`, so it sees `Any`.
if TYPE_CHECKING:
    Either: TypeAlias = Any
    MaybeNone: TypeAlias = Any  # as in typeshed: may be None, but callers need not check
else:
    Either = np.ndarray | Array
    MaybeNone = None

# On a CPU, XLA compiles one kernel for a sum of up to the first length, and calls a library for an
# array of at least the second size. Sums in between take several kernels, and compile slowly.
_LONGEST_PLAIN_SUM, _SHORTEST_LIBRARY_SUM = 32, 4096
# A loop over this few chunks is not worth tracing a second time for accelerators.
_FEW_CHUNKS = 8
# An accelerator takes this many of a CPU's chunks at once, to save kernel launches.
_ACCELERATOR_CHUNKS = 32

# Accelerators round float32 products to fewer bits unless told otherwise.
einsum = functools.partial(jnp.einsum, precision="highest")
matmul = functools.partial(jnp.matmul, precision="highest")


@contextlib.contextmanager
def required_modes() -> Iterator[None]:
    """Set the JAX options that bsjax needs, in this thread and for this `with` block.

    Standard type promotion lets formulas mix real, complex and integer arrays. Transfers are
    allowed, for checking input and placing small constants. Matrix products get full precision,
    since code that is shared with NumPy writes them with `@`.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def in_required_modes(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Decorate a function so that it runs with the JAX options that `required_modes` sets.

    Public functions need this. So do derivative rules, which JAX may run after the public function
    has returned.
    """

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with required_modes():
            return function(*args, **kwargs)

    return wrapped


def replaced(module: _T, **fields: Any) -> _T:
    """Return a copy of an Equinox module with some fields replaced, without calling `__init__`."""
    # `copy.copy` would leak: Equinox takes its result for half-initialised, and holds on to it.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def namespace(*trees: Any) -> Any:
    """Return the module `jax.numpy` if these pytrees hold any JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_jax(leaf: Any) -> bool:
    """Return whether `leaf` is a JAX array, traced or not."""
    return isinstance(leaf, jax.Array)


def is_traced(leaf: Any) -> bool:
    """Return whether `leaf` is a JAX tracer, as it is under `jit`, `grad` or `vmap`."""
    return isinstance(leaf, jax.core.Tracer)


def is_concrete(*trees: Any) -> bool:
    """Return whether all values in these pytrees can be read now.

    A value cannot be read if it is traced, or sharded across several processes.
    """

    def is_readable(leaf: Any) -> bool:
        if is_traced(leaf):
            return False
        return not is_jax(leaf) or leaf.is_fully_addressable or leaf.is_fully_replicated

    return all(map(is_readable, jax.tree.leaves(trees)))


def concrete(value: Any) -> np.ndarray | None:
    """Return `value` as a NumPy array, or None if it cannot be read, as when it is traced."""
    return np.asarray(value) if is_concrete(value) else None


def is_known_true(condition: Any) -> bool:
    """Return True if `condition` is concrete and true, and False if it is false or traced."""
    return is_concrete(condition) and bool(condition)


def precision_of(*values: Any) -> np.dtype:
    """Return the widest real float type among the arrays in `values`, and at least float32.

    Python numbers and integer arrays are ignored. If nothing is left, return JAX's default float
    type. The result is float64 only if JAX has that enabled.
    """
    dtypes = [
        np.dtype(float) if value.dtype.char in "gG" else jnp.finfo(value.dtype).dtype
        for value in values
        if isinstance(value, jax.Array | np.ndarray | np.generic)
        and jnp.issubdtype(value.dtype, jnp.inexact)
        and not getattr(value, "weak_type", False)
    ]
    widest = functools.reduce(jnp.promote_types, dtypes, np.dtype("float32")) if dtypes else float
    return jax.dtypes.canonicalize_dtype(widest)


def with_precision(value: Any, dtype: np.dtype) -> Inexact[Array, "..."]:
    """Return `value` as a JAX array whose floats are as wide as the real type `dtype`.

    Complex values stay complex. A Python or NumPy value stays concrete, even inside `jit`.
    """
    host = None if isinstance(value, jax.Array) else concrete(value)
    array = jnp.asarray(value) if host is None and not isinstance(value, jax.Array) else value
    is_complex = np.iscomplexobj(array if host is None else host)
    target = np.promote_types(dtype, np.complex64) if is_complex else dtype
    if host is None:
        is_ready = array.dtype == target and not array.weak_type
        return array if is_ready else array.astype(target)
    with jax.ensure_compile_time_eval():
        return jax.device_put(host.astype(target))  # `jnp.asarray` would compile for each shape


def adjoint(matrices: Inexact[Either, "*batch r s"]) -> Inexact[Either, "*batch s r"]:
    """Return the conjugate transpose of each matrix."""
    return matrices.swapaxes(-1, -2).conj()


def diagonal(matrices: Inexact[Either, "*batch M M"]) -> Float[Either, "*batch M"]:
    """Return the real part of each matrix's diagonal."""
    if namespace(matrices) is np:
        return matrices.diagonal(0, -2, -1).real
    # A strided slice traces faster than `jnp.diagonal`, which has a version for each platform.
    size = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return jax.lax.slice_in_dim(flat, 0, None, size + 1, -1).real


def diagonal_matrix(entries: Inexact[Either, "*batch M"]) -> Inexact[Either, "*batch M M"]:
    """Return diagonal matrices, with the last axis of `entries` on their diagonals."""
    xp = namespace(entries)
    identity = xp.eye(entries.shape[-1], dtype=bool)[(None,) * (entries.ndim - 1)]
    return xp.where(identity, entries[..., None], 0)


def squared_magnitude(values: Inexact[Either, "*shape"]) -> Float[Either, "*shape"]:
    """Return |values|², in a form that is differentiable at zero."""
    return (values * namespace(values).conj(values)).real


def take(array: Either, indices: Int[Either, "..."]) -> Either:
    """Return `array[indices]`, for indices that are known to be non-negative and in bounds.

    JAX then compiles no code to wrap or check them.
    """
    if namespace(array, indices) is np:
        return array.take(indices, 0)  # twice as fast as indexing
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def summed(values: Inexact[Either, "..."], axis: int | None = None) -> Either:
    """Return `values.sum(axis)`, in the form that XLA compiles fastest.

    On a CPU, jaxlib hands a long sum of real numbers to a library, but compiles up to four kernels
    for a sum of medium length. Such a sum is therefore padded with zeros until it counts as long.
    """
    length = values.size if axis is None else values.shape[axis]
    is_short = length > _LONGEST_PLAIN_SUM and 0 < values.size < _SHORTEST_LIBRARY_SUM
    if not (is_short and namespace(values) is jnp and values.dtype.kind == "f"):
        return values.sum(axis)
    rows = values.ravel() if axis is None else jnp.moveaxis(values, axis, -1)
    padded_length = -(-_SHORTEST_LIBRARY_SUM * length // values.size)
    return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, padded_length - length)]).sum(-1)


def inner_products(left: Inexact[Either, "a n"], right: Inexact[Either, "b n"]) -> Either:
    """Return conj(left) · rightᵀ, the inner product of each row of `left` with each of `right`."""
    if len(left) == len(right) == 1:  # XLA would turn this into a sum that compiles slowly
        return summed(left.conj() * right, 1)[None]
    return left.conj() @ right.T if namespace(left, right) is np else matmul(left.conj(), right.T)


def count_true(mask: Bool[Either, "..."], dtype: Any, axis: int | None = None) -> Either:
    """Count the true entries of `mask` along `axis`, and return the count in the type `dtype`."""
    if namespace(mask) is np:
        return mask.sum(axis).astype(dtype)
    return summed(mask.astype(dtype), axis)


def median(values: Any) -> Any:
    """Return the median along the first axis, ignoring NaN, in the precision of `values`."""
    if isinstance(values, np.ndarray):
        return np.nanmedian(values, 0)
    return jnp.nanquantile(values, jnp.float32(0.5), 0)  # `nanmedian` would promote to float64


def nan_unless(condition: Bool[Either, "..."], values: Inexact[Either, "..."]) -> Either:
    """Return `values` where `condition` holds, and NaN elsewhere.

    The NaN comes from a multiplication, so that the derivatives there are NaN too.
    """
    xp = namespace(condition, values)
    real = xp.finfo(xp.result_type(values, 1.0)).dtype.type
    return values * xp.where(condition, real(1), real(np.nan))


@jax.custom_batching.custom_vmap
def any_in_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return `condition`, or under `vmap` whether it holds for any member of the batch.

    `lax.cond` runs both branches if its condition is batched. This result is never batched, so
    `lax.cond` runs only one.
    """
    return condition


@any_in_batch.def_vmap
def _any_in_batch_vmap(axis_size: int, in_batched: Any, conditions: Array) -> tuple[Array, bool]:
    return any_in_batch(conditions.any(0)), False


def varying_like(state: _T, *others: Any) -> _T:
    """Inside `shard_map`, mark all of `state` as varying between devices if any argument varies.

    The arguments that count are `state` itself and `others`. The values do not change. JAX requires
    this of a loop's initial state if the final state will vary. Outside `shard_map`, `state` is
    returned as it is.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    leaves = filter(is_traced, jax.tree.leaves((state, others)))
    always_false = sum(jnp.zeros_like(leaf, np.int32, ()) for leaf in leaves) > 0
    return jax.tree.map(lambda leaf: jnp.where(always_false, leaf, leaf), state)


def run_if(condition: Bool[Array, ""], compute: Callable[[], _T], otherwise: _T) -> _T:
    """Return `compute()` if `condition` holds, and else `otherwise`.

    Under `vmap`, `compute` is skipped if no member of the batch needs it.
    """

    def chosen() -> _T:
        return jax.tree.map(functools.partial(jnp.where, condition), compute(), otherwise)

    return jax.lax.cond(any_in_batch(condition), chosen, lambda: otherwise)


def map_chunks(function: Callable[[Any], Any], rows: Any, size: int, saved_name: str = "") -> Any:
    """Apply a row-wise `function` to about `size` rows at a time, to bound its memory.

    The gradient recomputes each chunk, except for values with the checkpoint name `saved_name`.
    Each chunk takes some rows from every device, so that sharded rows need not move.
    """
    count = jax.tree.leaves(rows)[0].shape[0]
    devices = jax.device_count()
    chunks = -(-count // max(size, devices))
    if chunks <= 1:
        return function(rows)
    chunks = next((c for c in range(chunks, 2 * chunks) if count % (devices * c) == 0), chunks)

    def split(array: Array) -> Array:
        padding = [(0, -count % (devices * chunks))] + [(0, 0)] * (array.ndim - 1)
        runs = jnp.pad(array, padding, mode="edge").reshape(devices, chunks, -1, *array.shape[1:])
        return jnp.swapaxes(runs, 0, 1).reshape(chunks, -1, *array.shape[1:])

    def join(array: Array) -> Array:
        runs = array.reshape(chunks, devices, -1, *array.shape[2:])
        return jnp.swapaxes(runs, 0, 1).reshape(-1, *array.shape[2:])[:count]

    policy = jax.checkpoint_policies.save_only_these_names(saved_name) if saved_name else None
    # `jax.checkpoint` needs a hashable function, which an Equinox module's method is not.
    checkpointed = jax.checkpoint(lambda chunk: function(chunk), policy=policy)
    return jax.tree.map(join, jax.lax.map(checkpointed, jax.tree.map(split, rows)))


def map_for_platform(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Apply a row-wise `function` in chunks: of `size` rows on a CPU, and larger on accelerators.

    Small chunks stay in a CPU's cache, while an accelerator launches kernels for every chunk. The
    accelerator gets a separate program only if there are many chunks, as that doubles the time to
    trace.
    """
    size = max(size, 1)
    on_cpu = functools.partial(map_chunks, function, size=size)
    if len(jax.tree.leaves(rows)[0]) <= _FEW_CHUNKS * size:
        return on_cpu(rows)
    elsewhere = functools.partial(map_chunks, function, size=_ACCELERATOR_CHUNKS * size)
    return jax.lax.platform_dependent(rows, cpu=on_cpu, default=elsewhere)


def map_batched_off_cpu(
    function: Callable[[Any], Any], rows: Any, size: int = _ACCELERATOR_CHUNKS
) -> Any:
    """Apply `function` to each row: one by one on a CPU, and `size` at a time on an accelerator.

    If there are only a few rows, an accelerator also takes them one by one.
    """
    jitted = jax.jit(lambda row: function(row))  # traced once for both programs
    sequential = functools.partial(jax.lax.map, jitted)
    if len(jax.tree.leaves(rows)[0]) <= _FEW_CHUNKS:
        return sequential(rows)
    elsewhere = functools.partial(map_chunks, jax.vmap(jitted), size=size)
    return jax.lax.platform_dependent(rows, cpu=sequential, default=elsewhere)
