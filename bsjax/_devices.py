"""Letting the compiler choose shardings inside bsjax, on a mesh whose axes are explicit.

On such a mesh every gather, scatter and loop would have to name the sharding of its result.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec, auto_axes

from bsjax._linalg.arrays import is_traced, own_modes

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _explicit_axes(mesh: Any) -> tuple[Any, ...]:
    pairs = zip(mesh.axis_names, mesh.axis_types, strict=False)
    return tuple(name for name, kind in pairs if kind == AxisType.Explicit)


def _is_explicit(leaf: Any) -> bool:
    # Only JAX arrays lie on a mesh.
    return isinstance(leaf, jax.Array) and bool(_explicit_axes(jax.typeof(leaf).sharding.mesh))


def _needs_auto_axes(arguments: Any) -> bool:
    leaves = jax.tree.leaves(arguments)
    return any(is_traced(leaf) and _is_explicit(leaf) for leaf in leaves)


def _with_auto_axes(function: Callable[..., _T], args: Any, kwargs: Any, spec: Any) -> _T:
    """Call `function`, and shard the leading axes of its results by `spec`."""
    on_mesh, rest = eqx.partition((args, kwargs), _is_explicit)
    mesh = jax.typeof(jax.tree.leaves(on_mesh)[0]).sharding.mesh

    def call(arrays: Any) -> _T:
        args, kwargs = eqx.combine(arrays, rest)
        return function(*args, **kwargs)

    sharding = NamedSharding(mesh, PartitionSpec(*spec))
    return auto_axes(call, axes=_explicit_axes(mesh), out_sharding=sharding)(on_mesh)


def pointwise(function: Callable[..., _T], points: jax.Array, *others: Any, axes: int) -> _T:
    """`function(points, *others)` under `jit`, sharded like the first `axes` axes of `points`."""
    if not _needs_auto_axes((points, others)):
        return function(points, *others)
    spec = tuple(jax.typeof(points).sharding.spec)[:axes]
    return _with_auto_axes(function, (points, *others), {}, spec)


def on_any_mesh(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Let `function` take traced arrays with explicit shardings, and run in `own_modes`.

    Its results are replicated, but for an axis that `vmap` maps over.
    """

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with own_modes():
            if _needs_auto_axes((args, kwargs)):
                return _with_auto_axes(function, args, kwargs, ())
            return function(*args, **kwargs)

    return wrapped
