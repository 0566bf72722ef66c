"""Arrays that may be concrete or traced: their precision, and small tools."""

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
if TYPE_CHECKING:  # a checker cannot follow `xp`, so it could not tell which of the two it has
    Either: TypeAlias = Any
    MaybeNone: TypeAlias = Any  # as in typeshed: None, where the caller knows when it is not
else:
    Either = np.ndarray | Array
    MaybeNone = None

_LONGEST_PLAIN_SUM, _SHORTEST_LIBRARY_SUM = 32, 4096  # see `summed`
_FEW_CHUNKS, _ACCELERATOR_CHUNKS = 8, 32  # see `map_for_platform`

# Accelerators round float32 products to fewer bits unless told otherwise.
einsum = functools.partial(jnp.einsum, precision="highest")
matmul = functools.partial(jnp.matmul, precision="highest")


@contextlib.contextmanager
def own_modes() -> Iterator[None]:
    """Set the modes of JAX that bsjax's code needs, in this thread and for this block.

    The formulas mix real, complex and integer arrays at one precision, which strict promotion
    forbids. Checking input, and placing small constants, are transfers that are meant. Source that
    NumPy shares writes its products with `@`, which must keep all of float32's digits too.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def in_own_modes(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For what users call, and for derivative rules, which JAX runs after that has returned."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with own_modes():
            return function(*args, **kwargs)

    return wrapped


def replaced(module: _T, **fields: Any) -> _T:
    """A copy of an Equinox module with other values in some fields, and without its `__init__`."""
    # Not `copy.copy`, whose result Equinox takes for unfinished, and so keeps for ever.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if these hold any JAX array, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_jax(leaf: Any) -> bool:
    """Whether this one value is a JAX array, traced or not."""
    return isinstance(leaf, jax.Array)


def is_traced(leaf: Any) -> bool:
    """Whether this one value stands for another under a JAX transformation."""
    return isinstance(leaf, jax.core.Tracer)


def is_concrete(*trees: Any) -> bool:
    """Whether the values can be read now: none is traced, or split between several processes."""

    def is_readable(leaf: Any) -> bool:
        if is_traced(leaf):
            return False
        return not is_jax(leaf) or leaf.is_fully_addressable or leaf.is_fully_replicated

    return all(map(is_readable, jax.tree.leaves(trees)))


def concrete(value: Any) -> np.ndarray | None:
    """`value` on the host, or None if it is not concrete."""
    return np.asarray(value) if is_concrete(value) else None


def is_known_true(condition: Any) -> bool:
    """Whether `condition` holds. A traced one might not, and so does not count."""
    return is_concrete(condition) and bool(condition)


def precision_of(*values: Any) -> np.dtype:
    """The widest real float type among `values`. Python numbers and integers have no say."""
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
    """`value` as a real or complex array of that precision, still concrete if it was."""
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
    """The conjugate transpose of each matrix."""
    return matrices.swapaxes(-1, -2).conj()


def diagonal(matrices: Inexact[Either, "*batch M M"]) -> Float[Either, "*batch M"]:
    """The real part of each matrix's diagonal."""
    if namespace(matrices) is np:
        return matrices.diagonal(0, -2, -1).real
    size = matrices.shape[-1]  # `jnp.diagonal` traces a version for each platform
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return jax.lax.slice_in_dim(flat, 0, None, size + 1, -1).real


def diagonal_matrix(entries: Inexact[Either, "*batch M"]) -> Inexact[Either, "*batch M M"]:
    """The matrices that have these diagonals."""
    xp = namespace(entries)
    identity = xp.eye(entries.shape[-1], dtype=bool)[(None,) * (entries.ndim - 1)]
    return xp.where(identity, entries[..., None], 0)


def squared_magnitude(values: Inexact[Either, "*shape"]) -> Float[Either, "*shape"]:
    """|values|², with a derivative at zero."""
    return (values * namespace(values).conj(values)).real


def take(array: Either, places: Int[Either, "..."]) -> Either:
    """`array[places]`, with no code for places that are negative or out of bounds."""
    if namespace(array, places) is np:
        return array.take(places, 0)  # twice as fast as indexing
    return jnp.asarray(array).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def summed(values: Inexact[Either, "..."], axis: int | None = None) -> Either:
    """`values.sum(axis)`, in the form that compiles soonest.

    On a CPU, jaxlib hands a long sum of real numbers to a library, and compiles up to four kernels
    for a shorter one. So that is padded.
    """
    length = values.size if axis is None else values.shape[axis]
    is_short = length > _LONGEST_PLAIN_SUM and 0 < values.size < _SHORTEST_LIBRARY_SUM
    if not (is_short and namespace(values) is jnp and values.dtype.kind == "f"):
        return values.sum(axis)
    rows = values.ravel() if axis is None else jnp.moveaxis(values, axis, -1)
    padded = -(-_SHORTEST_LIBRARY_SUM * length // values.size)
    return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, padded - length)]).sum(-1)


def inner_products(left: Inexact[Either, "a n"], right: Inexact[Either, "b n"]) -> Either:
    """conj(left) rightᵀ. XLA would make a single one a plain sum, so that is `summed`."""
    if len(left) == len(right) == 1:
        return summed(left.conj() * right, 1)[None]
    return left.conj() @ right.T if namespace(left, right) is np else matmul(left.conj(), right.T)


def count_true(mask: Bool[Either, "..."], dtype: Any, axis: int | None = None) -> Either:
    """As a real number of this type."""
    if namespace(mask) is np:
        return mask.sum(axis).astype(dtype)
    return summed(mask.astype(dtype), axis)


def median(values: Any) -> Any:
    """The median along the first axis, ignoring NaN, in the precision of `values`."""
    if isinstance(values, np.ndarray):
        return np.nanmedian(values, 0)
    return jnp.nanquantile(values, jnp.float32(0.5), 0)  # nanmedian prefers float64


def nan_unless(condition: Bool[Either, "..."], values: Inexact[Either, "..."]) -> Either:
    """`values`, or NaN where `condition` fails. A product, so derivatives turn NaN too."""
    xp = namespace(condition, values)
    real = xp.finfo(xp.result_type(values, 1.0)).dtype.type
    return values * xp.where(condition, real(1), real(np.nan))


def without_derivatives(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """A function of arrays whose results count as constants.

    Unlike `stop_gradient`, this also keeps JAX from taking its loops apart under `grad`.
    """
    sealed = jax.custom_jvp(function)

    @sealed.defjvp
    def sealed_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        results = sealed(*primals)
        return results, jax.tree.map(jnp.zeros_like, results)

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        return sealed(*jax.lax.stop_gradient(args), **kwargs)

    return wrapped


@jax.custom_batching.custom_vmap
def any_in_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """`condition`, or under `vmap` whether it holds for any member of the batch.

    `lax.cond` runs both branches if its condition is batched, and only one on this.
    """
    return condition


@any_in_batch.def_vmap
def _any_in_batch_vmap(axis_size: int, in_batched: Any, conditions: Array) -> tuple[Array, bool]:
    return any_in_batch(conditions.any(0)), False


def varying_like(state: _T, *others: Any) -> _T:
    """`state`, which inside `shard_map` varies between devices if any of these pytrees does.

    A loop's state must start out so if it will end so.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    leaves = filter(is_traced, jax.tree.leaves((state, others)))
    never = sum(jnp.zeros_like(leaf, np.int32, ()) for leaf in leaves) > 0
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), state)


def run_if(condition: Bool[Array, ""], compute: Callable[[], _T], otherwise: _T) -> _T:
    """`compute()` if `condition`, else `otherwise`. A batch skips it if no member needs it."""

    def chosen() -> _T:
        return jax.tree.map(functools.partial(jnp.where, condition), compute(), otherwise)

    return jax.lax.cond(any_in_batch(condition), chosen, lambda: otherwise)


def map_chunks(function: Callable[[Any], Any], rows: Any, size: int, kept: str = "") -> Any:
    """Apply a row-wise `function` to at most `size` rows at a time, in its gradient too.

    Each chunk takes a run from every device's share of the rows, so sharded rows stay in place.
    The gradient computes each chunk again, but for values that have the checkpoint name `kept`.
    """
    count = jax.tree.leaves(rows)[0].shape[0]
    shares = jax.device_count()
    chunks = -(-count // max(size, shares))
    if chunks <= 1:
        return function(rows)
    chunks = next((c for c in range(chunks, 2 * chunks) if count % (shares * c) == 0), chunks)

    def split(array: Array) -> Array:
        padding = [(0, -count % (shares * chunks))] + [(0, 0)] * (array.ndim - 1)
        runs = jnp.pad(array, padding, mode="edge").reshape(shares, chunks, -1, *array.shape[1:])
        return jnp.swapaxes(runs, 0, 1).reshape(chunks, -1, *array.shape[1:])

    def join(array: Array) -> Array:
        runs = array.reshape(chunks, shares, -1, *array.shape[2:])
        return jnp.swapaxes(runs, 0, 1).reshape(-1, *array.shape[2:])[:count]

    policy = jax.checkpoint_policies.save_only_these_names(kept) if kept else None
    # The lambda is there because a module's method has no hash.
    forgetful = jax.checkpoint(lambda chunk: function(chunk), policy=policy)
    return jax.tree.map(join, jax.lax.map(forgetful, jax.tree.map(split, rows)))


def map_for_platform(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`map_chunks` with a `size` that suits a CPU's cache, and far larger chunks elsewhere.

    An accelerator pays a launch for each step of each chunk. It gets its own program only if the
    chunks are many, as that doubles the time to trace.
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
    """`lax.map`. Unless the rows are few, an accelerator takes so many at a time."""
    once = jax.jit(lambda row: function(row))  # traced once for both programs
    in_turn = functools.partial(jax.lax.map, once)
    if len(jax.tree.leaves(rows)[0]) <= _FEW_CHUNKS:
        return in_turn(rows)
    elsewhere = functools.partial(map_chunks, jax.vmap(once), size=size)
    return jax.lax.platform_dependent(rows, cpu=in_turn, default=elsewhere)
