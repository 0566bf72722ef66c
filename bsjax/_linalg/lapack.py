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

from bsjax._linalg.arrays import adjoint, in_own_modes, matmul, varying_like

Matrices = Inexact[Array, "*batch n n"]
Columns = Inexact[Array, "*batch n k"]


def per_matrix(function: Callable[..., Any], matrices: Matrices, *others: Array) -> Any:
    """`function(matrices, *others)`, which on a CPU is given one member of the batch at a time.

    The function must broadcast over leading axes. Wrapping several steps in one such loop keeps
    each matrix in the cache between them.
    """
    batch = matrices.shape[:-2]
    count = math.prod(batch)

    def in_turn(*arrays: Array) -> Any:
        stacks = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        results = jax.lax.map(lambda members: function(*members), stacks)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    if count == 1:
        return function(matrices, *others)
    return jax.lax.platform_dependent(matrices, *others, cpu=in_turn, default=function)


def _spread_over_devices(array: Array) -> tuple[Array, list[int]]:
    """The array, and how many devices share each axis of its batch.

    The compiler has yet to choose on a mesh of automatic axes, so that gets the first axis.
    """
    sharding = jax.typeof(array).sharding
    mesh, spec = sharding.mesh, sharding.spec
    if set(mesh.axis_types) == {AxisType.Auto} and array.shape[0] % mesh.size == 0:
        spec = PartitionSpec(mesh.axis_names, *spec[1:])
        array = jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec))
    names = [(own,) if isinstance(own, str) else own or () for own in spec[:-2]]
    return array, [math.prod(mesh.shape[name] for name in own) for own in names]


def _per_matrix_on_each_device(routine: Callable[..., Any], *arrays: Array) -> Any:
    """`per_matrix` for a batch that may be sharded: a call takes one matrix from every device."""
    spread, counts = zip(*map(_spread_over_devices, arrays), strict=True)
    shares = np.max(counts, 0).tolist()
    if math.prod(shares) == 1:
        return per_matrix(routine, *arrays)

    def in_turn(axis: int, arrays: Sequence[Array]) -> Any:
        if axis == len(shares):
            return routine(*arrays)

        def split(array: Array) -> Array:
            shape = *array.shape[:axis], shares[axis], -1, *array.shape[axis + 1 :]
            return jnp.moveaxis(array.reshape(shape), axis + 1, 0)

        def join(result: Array) -> Array:
            return jax.lax.collapse(jnp.moveaxis(result, 0, axis + 1), axis, axis + 2)

        later_axes = functools.partial(in_turn, axis + 1)
        return jax.tree.map(join, jax.lax.map(later_axes, list(map(split, arrays))))

    on_cpu = functools.partial(in_turn, 0)
    return jax.lax.platform_dependent(spread, cpu=on_cpu, default=lambda own: routine(*own))


def _never_batched(
    routine: Callable[..., Any], loop: Callable[..., Any] = per_matrix
) -> Callable[..., Any]:
    """`per_matrix` for a LAPACK routine, with `vmap`'s axes counted in the batch.

    The routine takes matrices, and perhaps right-hand sides. The result has no derivative.
    """

    @jax.custom_batching.custom_vmap
    def wrapped(*arrays: Array) -> Any:
        return loop(routine, *arrays)

    @wrapped.def_vmap
    def under_vmap(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if is_mapped == [False, True]:  # one matrix serves all, so their columns go side by side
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
    """L⁻¹ · right for lower triangular factors L, or L⁻ᴴ · right if `is_adjoint`."""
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
    """(L Lᴴ)⁻¹ · right, for lower triangular factors L."""
    return solve_lower(factors, solve_lower(factors, right), is_adjoint=True)


@jax.custom_jvp
def cholesky(matrices: Matrices) -> Matrices:
    """The lower triangular L with matrices = L Lᴴ. NaN unless they are positive definite.

    Only the lower triangle is read.
    """
    routine = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    return _never_batched(routine)(matrices)


@cholesky.defjvp
@in_own_modes
def _cholesky_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Array, Array]:
    # dL = L Φ(L⁻¹ dK L⁻ᴴ), where Φ keeps the lower triangle and half of the diagonal.
    factors = cholesky(*primals)
    whitened = solve_lower(factors, adjoint(solve_lower(factors, adjoint(*tangents))))
    lower = jnp.where(_identity(factors), whitened / 2, jnp.tril(whitened))
    return factors, matmul(factors, lower)


def inverse_factor(matrices: Matrices) -> Matrices:
    """L⁻¹, for matrices = L Lᴴ. NaN unless they are positive definite."""
    factors = cholesky((matrices + adjoint(matrices)) / 2)
    return solve_lower(factors, _identity(matrices).astype(factors.dtype))


@jax.custom_jvp
def eigh(matrices: Matrices) -> tuple[Float[Array, "*batch n"], Matrices]:
    """The eigenvalues of Hermitian matrices in rising order, and the eigenvectors as columns."""
    return _never_batched(lambda members: tuple(jnp.linalg.eigh(members)))(matrices)


@eigh.defjvp
@in_own_modes
def _eigh_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[tuple, tuple]:
    # First-order perturbation theory, which needs distinct eigenvalues for the eigenvectors.
    values, vectors = eigh(*primals)
    change = (tangents[0] + adjoint(tangents[0])) / 2
    couplings = matmul(adjoint(vectors), matmul(change, vectors))
    gaps = jnp.where(_identity(vectors), jnp.inf, values[..., None, :] - values[..., None])
    value_changes = jnp.diagonal(couplings, 0, -2, -1).real
    return (values, vectors), (value_changes, matmul(vectors, couplings / gaps))
