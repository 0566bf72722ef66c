"""Where a public call runs, and where its results land.

On one device, that is the device of the data. On a mesh whose axes are explicit the compiler
chooses shardings inside bsjax, as every gather, scatter and loop would else have to name its own.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec, SingleDeviceSharding, auto_axes

from bsjax._linalg.arrays import is_jax, is_traced, required_modes
from bsjax._linalg.compiling import is_lone_cpu, is_staging

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _is_on_one_device(leaf: Any) -> bool:
    return is_jax(leaf) and not is_traced(leaf) and isinstance(leaf.sharding, SingleDeviceSharding)


def _data_device(arguments: dict[str, Any]) -> Any:
    """That to which `y` is committed, or else any argument. None if some are traced or sharded."""
    leaves = jax.tree.leaves([arguments.get("y"), arguments.get("x"), *arguments.values()])
    arrays = [leaf for leaf in leaves if is_jax(leaf)]
    if not all(map(_is_on_one_device, arrays)):
        return None
    return next((array.device for array in arrays if array.committed), None)


def _moved(tree: _T, move: Callable[[jax.Array], jax.Array]) -> _T:
    """Containers that hold no array on a device stay the objects that they are."""
    if isinstance(tree, dict):  # a data frame's columns keep their order
        return type(tree)((key, _moved(value, move)) for key, value in tree.items())
    if not any(map(_is_on_one_device, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: move(leaf) if _is_on_one_device(leaf) else leaf, tree)


def _on_default_device(results: _T) -> _T:
    """Those that were made on the host's CPU, too."""
    default = jax.device_put(0).device
    if all(leaf.device == default for leaf in jax.tree.leaves(results) if _is_on_one_device(leaf)):
        return results
    return _moved(
        results, lambda leaf: leaf if leaf.device == default else jax.device_put(np.asarray(leaf))
    )


def on_data_device(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run `function` in `required_modes` on the device that holds the data, and leave its results
    there.

    Reading data passes them through the host, after which JAX no longer knows where they were.
    """
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> _T:
        with required_modes():
            if is_lone_cpu() or is_staging():
                return function(*args, **kwargs)
            device = _data_device(dict(zip(names, args, strict=False)) | kwargs)
            if device is None:
                return _on_default_device(function(*args, **kwargs))
            move = functools.partial(jax.device_put, device=device)
            with jax.default_device(device):
                return _moved(
                    function(*(_moved(own, move) for own in args), **_moved(kwargs, move)), move
                )

    return wrapped


def _explicit_axes(mesh: Any) -> tuple[Any, ...]:
    pairs = zip(mesh.axis_names, mesh.axis_types, strict=False)
    return tuple(name for name, kind in pairs if kind == AxisType.Explicit)


def _is_explicit(leaf: Any) -> bool:
    return is_jax(leaf) and bool(_explicit_axes(jax.typeof(leaf).sharding.mesh))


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
    """`on_data_device`, for a `function` that may also take traced arrays with explicit shardings.

    Its results are replicated, but for an axis that `vmap` maps over.
    """

    @on_data_device
    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if _needs_auto_axes((args, kwargs)):
            return _with_auto_axes(function, args, kwargs, ())
        return function(*args, **kwargs)

    return wrapped
