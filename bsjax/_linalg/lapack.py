"""Every factorisation and triangular solve that bsjax runs in JAX.

On a CPU, jaxlib spreads a batched LAPACK call over XLA's thread pool, and blocks a thread of that
pool until the call ends. Independent batched calls can then block every thread, and the program
hangs. A call on one matrix never waits, so the functions here loop over a batch on a CPU, whether
it comes from leading axes, from `vmap` or from a derivative. No other module may call
`jax.numpy.linalg` or its relatives to factorise or solve; `tests/linalg/test_lapack.py` checks it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._linalg.arrays import adjoint, in_required_modes, matmul, varying_like

Matrices = Inexact[Array, "*batch n n"]
Columns = Inexact[Array, "*batch n k"]


def per_matrix(function: Callable[..., Any], matrices: Matrices, *others: Array) -> Any:
    """Return `function(matrices, *others)`, looping over the batch on a CPU.

    The function must broadcast over leading axes, since an accelerator passes it the whole batch.
    Wrapping several steps in one such loop keeps each matrix in the cache between them.
    """
    batch = matrices.shape[:-2]
    count = math.prod(batch)

    def sequential(*arrays: Array) -> Any:
        stacks = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        results = jax.lax.map(lambda members: function(*members), stacks)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    if count == 1:
        return function(matrices, *others)
    return jax.lax.platform_dependent(matrices, *others, cpu=sequential, default=function)


def _spread_over_devices(array: Array) -> tuple[Array, list[int]]:
    """Return a batch of matrices, and the number of devices that each batch axis is split over.

    If all the mesh's axes are `AxisType.Auto`, the compiler has not chosen a sharding yet. The
    array is then returned sharded along its first axis, if that divides evenly.
    """
    sharding = jax.typeof(array).sharding
    mesh, spec = sharding.mesh, sharding.spec
    if set(mesh.axis_types) == {AxisType.Auto} and array.shape[0] % mesh.size == 0:
        spec = PartitionSpec(mesh.axis_names, *spec[1:])
        array = jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec))
    mesh_axes = [(entry,) if isinstance(entry, str) else entry or () for entry in spec[:-2]]
    return array, [math.prod(mesh.shape[name] for name in names) for names in mesh_axes]


def _per_matrix_on_each_device(routine: Callable[..., Any], *arrays: Array) -> Any:
    """Apply `routine` to a batch that may be sharded, one matrix per CPU device at a time."""
    sharded, counts = zip(*map(_spread_over_devices, arrays), strict=True)
    devices = np.max(counts, 0).tolist()
    if math.prod(devices) == 1:
        return per_matrix(routine, *arrays)

    def loop_over(axis: int, arrays: Sequence[Array]) -> Any:
        if axis == len(devices):
            return routine(*arrays)

        def split(array: Array) -> Array:
            shape = *array.shape[:axis], devices[axis], -1, *array.shape[axis + 1 :]
            return jnp.moveaxis(array.reshape(shape), axis + 1, 0)

        def join(result: Array) -> Array:
            return jax.lax.collapse(jnp.moveaxis(result, 0, axis + 1), axis, axis + 2)

        later_axes = functools.partial(loop_over, axis + 1)
        return jax.tree.map(join, jax.lax.map(later_axes, list(map(split, arrays))))

    on_cpu = functools.partial(loop_over, 0)
    return jax.lax.platform_dependent(sharded, cpu=on_cpu, default=lambda whole: routine(*whole))


def _never_batched(
    routine: Callable[..., Any], loop: Callable[..., Any] = per_matrix
) -> Callable[..., Any]:
    """Wrap a LAPACK routine so that on a CPU it gets one matrix at a time, even under `vmap`.

    The routine takes matrices, and perhaps right-hand sides. `loop(routine, *arrays)` applies it to
    a batch. The wrapper has no derivative.
    """

    @jax.custom_batching.custom_vmap
    def wrapped(*arrays: Array) -> Any:
        return loop(routine, *arrays)

    @wrapped.def_vmap
    def under_vmap(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if is_mapped == [False, True]:  # one matrix for all members: solve their columns together
            columns = jnp.moveaxis(arrays[1], 0, -2)
            solved = wrapped(arrays[0], jax.lax.collapse(columns, columns.ndim - 2))
            return jnp.moveaxis(solved.reshape(columns.shape), -2, 0), True
        pairs = zip(arrays, is_mapped, strict=True)
        stacks = [array if mapped else jax.lax.broadcast(array, [size]) for array, mapped in pairs]
        results = _never_batched(routine, _per_matrix_on_each_device)(*stacks)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _identity(matrices: Matrices) -> Bool[Array, "*batch n n"]:
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=bool), matrices.shape)


@functools.partial(jax.jit, static_argnames="is_adjoint")
def solve_lower(factors: Matrices, right: Columns, *, is_adjoint: bool = False) -> Columns:
    """Return L⁻¹ · right for lower triangular `factors` L, or L⁻ᴴ · right if `is_adjoint`."""
    dtype = jnp.result_type(factors, right)
    factors, right = varying_like((factors.astype(dtype), right.astype(dtype)))

    def product(columns: Columns) -> Columns:
        lower = jnp.tril(factors)
        return matmul(adjoint(lower) if is_adjoint else lower, columns)

    def solver(is_transposed: bool) -> Callable[[Any, Columns], Columns]:
        routine = functools.partial(
            jax.lax.linalg.triangular_solve,
            left_side=True,
            lower=True,
            transpose_a=is_transposed,
            conjugate_a=is_adjoint,
        )
        return lambda _, columns: _never_batched(routine)(factors, columns)

    return jax.lax.custom_linear_solve(product, right, solver(is_adjoint), solver(not is_adjoint))


def cholesky_solve(factors: Matrices, right: Columns) -> Columns:
    """Solve L Lᴴ x = right for x, given the lower Cholesky `factors` L."""
    return solve_lower(factors, solve_lower(factors, right), is_adjoint=True)


@jax.custom_jvp
def cholesky(matrices: Matrices) -> Matrices:
    """Return each matrix's lower Cholesky factor, or NaN if it is not positive definite.

    Only the lower triangle is read.
    """
    routine = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    return _never_batched(routine)(matrices)


@cholesky.defjvp
@in_required_modes
def _cholesky_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Array, Array]:
    # dL = L Φ(L⁻¹ dK L⁻ᴴ), where Φ keeps the lower triangle and half of the diagonal.
    factors = cholesky(*primals)
    whitened = solve_lower(factors, adjoint(solve_lower(factors, adjoint(*tangents))))
    lower = jnp.where(_identity(factors), whitened / 2, jnp.tril(whitened))
    return factors, matmul(factors, lower)


def inverse_factor(matrices: Matrices) -> Matrices:
    """Return each matrix's inverse Cholesky factor, or NaN if it is not positive definite."""
    factors = cholesky((matrices + adjoint(matrices)) / 2)
    return solve_lower(factors, _identity(matrices).astype(factors.dtype))


@jax.custom_jvp
def eigh(matrices: Matrices) -> tuple[Float[Array, "*batch n"], Matrices]:
    """Return the ascending eigenvalues of Hermitian matrices, and the eigenvectors as columns."""
    return _never_batched(lambda members: tuple(jnp.linalg.eigh(members)))(matrices)


@eigh.defjvp
@in_required_modes
def _eigh_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[tuple, tuple]:
    # First-order perturbation theory, which needs distinct eigenvalues for the eigenvectors.
    values, vectors = eigh(*primals)
    change = (tangents[0] + adjoint(tangents[0])) / 2
    couplings = matmul(adjoint(vectors), matmul(change, vectors))
    gaps = jnp.where(_identity(vectors), jnp.inf, values[..., None, :] - values[..., None])
    value_changes = jnp.diagonal(couplings, 0, -2, -1).real
    return (values, vectors), (value_changes, matmul(vectors, couplings / gaps))
