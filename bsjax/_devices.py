"""Choosing the device on which a public call runs, and on which its results are left.

A call runs on the device that holds its data. If its arguments are sharded over a mesh with
explicit axes, it runs with those axes made automatic. Otherwise every gather, scatter and loop in
bsjax would have to name its own sharding.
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
    """Choose the device for a call, given its `arguments` by name.

    It is the device that the argument "y" is committed to, or failing that "x" or any other.
    Returns None if no argument is committed to a device, or if any is traced or sharded.
    """
    leaves = jax.tree.leaves([arguments.get("y"), arguments.get("x"), *arguments.values()])
    arrays = [leaf for leaf in leaves if is_jax(leaf)]
    if not all(map(_is_on_one_device, arrays)):
        return None
    return next((array.device for array in arrays if array.committed), None)


def _moved(tree: _T, move: Callable[[jax.Array], jax.Array]) -> _T:
    """Apply `move` to each concrete JAX array in the pytree `tree` that lies on a single device.

    A dict is rebuilt with its keys in their order. Any other tree with no such array is returned as
    the same object.
    """
    if isinstance(tree, dict):  # a data frame's columns keep their order
        return type(tree)((key, _moved(value, move)) for key, value in tree.items())
    if not any(map(_is_on_one_device, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: move(leaf) if _is_on_one_device(leaf) else leaf, tree)


def _on_default_device(results: _T) -> _T:
    """Move every single-device array in `results` to JAX's default device, if it is elsewhere."""
    default = jax.device_put(0).device
    if all(leaf.device == default for leaf in jax.tree.leaves(results) if _is_on_one_device(leaf)):
        return results
    return _moved(
        results, lambda leaf: leaf if leaf.device == default else jax.device_put(np.asarray(leaf))
    )


def on_data_device(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Wrap `function` so that it runs, and leaves its results, on the device that holds its data.

    The data are its argument `y`, or else `x` or any other array. bsjax copies them to the host to
    read them, after which JAX no longer knows their device. The wrapper also sets the JAX
    configuration options that bsjax needs (`required_modes`).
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
                    function(*(_moved(arg, move) for arg in args), **_moved(kwargs, move)), move
                )

    return wrapped


def _explicit_axes(mesh: Any) -> tuple[Any, ...]:
    pairs = zip(mesh.axis_names, mesh.axis_types, strict=False)
    return tuple(name for name, kind in pairs if kind == AxisType.Explicit)


def _is_explicit(leaf: Any) -> bool:
    """Return whether `leaf` is a JAX array on a device mesh that has explicit sharding axes."""
    return is_jax(leaf) and bool(_explicit_axes(jax.typeof(leaf).sharding.mesh))


def _needs_auto_axes(arguments: Any) -> bool:
    """Return whether any traced array among `arguments` lies on a mesh with explicit axes."""
    leaves = jax.tree.leaves(arguments)
    return any(is_traced(leaf) and _is_explicit(leaf) for leaf in leaves)


def _with_auto_axes(function: Callable[..., _T], args: Any, kwargs: Any, spec: Any) -> _T:
    """Call `function` with the mesh's explicit axes made automatic, so that XLA picks shardings.

    The leading axes of the results are sharded as `spec` says.
    """
    on_mesh, rest = eqx.partition((args, kwargs), _is_explicit)
    mesh = jax.typeof(jax.tree.leaves(on_mesh)[0]).sharding.mesh

    def call(arrays: Any) -> _T:
        args, kwargs = eqx.combine(arrays, rest)
        return function(*args, **kwargs)

    sharding = NamedSharding(mesh, PartitionSpec(*spec))
    return auto_axes(call, axes=_explicit_axes(mesh), out_sharding=sharding)(on_mesh)


def pointwise(function: Callable[..., _T], points: jax.Array, *others: Any, axes: int) -> _T:
    """Evaluate `function(points, *others)`, keeping the result on the same devices as its points.

    The first `axes` axes of the result are sharded like those of `points`. This is enforced only
    for traced arguments on a device mesh with explicit axes; otherwise it is a plain call.
    """
    if not _needs_auto_axes((points, others)):
        return function(points, *others)
    spec = tuple(jax.typeof(points).sharding.spec)[:axes]
    return _with_auto_axes(function, (points, *others), {}, spec)


def on_any_mesh(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Wrap `function` to run on its data's device, and to accept arrays in JAX's explicit sharding.

    If a traced argument lies on a device mesh with explicit axes, XLA chooses the shardings inside
    the call. Every device then holds a full copy of the results, except along an axis that `vmap`
    maps.
    """

    @on_data_device
    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if _needs_auto_axes((args, kwargs)):
            return _with_auto_axes(function, args, kwargs, ())
        return function(*args, **kwargs)

    return wrapped
