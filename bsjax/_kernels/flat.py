"""Any kernel's numbers as flat lists, so that a fit need not know how it was put together."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._kernels.coefficients import decode, encode
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.compiling import compiled
from bsjax._splines.basis import Basis

_K = TypeVar("_K", bound=Kernel)


def with_atoms(kernel: _K, atoms: Iterable[Any]) -> _K:
    """With these in the places of its own."""
    new = iter(atoms)
    return kernel._map_atoms(lambda _: next(new))


def _is_basis(node: Any) -> bool:
    return isinstance(node, Basis)


def bases(kernel: Kernel) -> list[Basis]:
    """Those of its splines."""
    return list(filter(_is_basis, jax.tree.leaves(kernel, _is_basis)))


def with_bases(kernel: _K, others: Iterable[Basis]) -> _K:
    """With these in the places of its own."""
    new = iter(others)
    return jax.tree.map(lambda own: next(new) if _is_basis(own) else own, kernel, is_leaf=_is_basis)


def coefficient_count(kernel: Kernel) -> int:
    """m, over all its atoms."""
    return sum(len(atom._packed) for atom in kernel._atoms())


def free_count(kernel: Kernel) -> int:
    """The real numbers in its coefficients."""
    sizes = ((*atom._packed.shape[:2], atom._is_complex) for atom in kernel._atoms())
    return sum(m * (M * M if is_complex else M * (M + 1) // 2) for m, M, is_complex in sizes)


def has_complex_coefficients(kernel: Kernel) -> bool:
    """Whether any may have imaginary parts."""
    return any(atom._is_complex for atom in kernel._atoms())


@compiled
def natural_matrices(kernel: Kernel) -> Inexact[Array, "m M M"]:
    """All coefficients. Beside channels, those of a scalar factor are multiples of the identity."""
    size = kernel.channels or 1
    own = (decode(atom._packed, atom._is_complex) for atom in kernel._atoms())
    identity = np.eye(size, dtype=bool)[None]
    return jnp.concatenate([c if c.shape[-1] == size else c * identity for c in own])


def with_matrices(kernel: _K, matrices: Inexact[Array, "m M M"]) -> _K:
    """Undo `natural_matrices`."""
    pairs = zip(kernel._atoms(), kernel._split_matrices(matrices), strict=True)
    return with_atoms(kernel, (atom._replace(_packed=encode(own)) for atom, own in pairs))


def _placed(kernel: Kernel) -> Iterable[tuple[Any, slice]]:
    """Each atom, and its axes among the kernel's."""
    for atom, placement in zip(kernel._atoms(), kernel._atom_places(), strict=True):
        yield atom, slice(placement.axis, placement.axis + atom.ndim)


def have_units(kernel: Kernel) -> Bool[np.ndarray, "m"]:
    """The coefficients that scale with the variance: in a product, those of one factor."""
    counts = [len(atom._packed) for atom in kernel._atoms()]
    return np.repeat([own.has_units for own in kernel._atom_places()], counts)


def centres(kernel: Kernel) -> Float[Array, "m D"]:
    """Where each function has its power; zero on the axes of other factors."""
    return jnp.concatenate(
        [
            jnp.pad(atom._centres(), [(0, 0), (axes.start, kernel.ndim - axes.stop)])
            for atom, axes in _placed(kernel)
        ]
    )


def unit_coefficients(kernel: Kernel, resolution: Float[Array, "D"]) -> Float[Array, "m"]:
    """Those that make each atom's spectrum about one, as data of this resolution show it."""
    return jnp.concatenate(
        [atom._unit_coefficients(resolution[axes]) for atom, axes in _placed(kernel)]
    )


def level_groups(kernel: Kernel) -> Int[np.ndarray, "m"]:
    """From zero up, a number for each function, which those share that smoothing ties together."""
    groups: list[int] = []
    for atom in kernel._atoms():
        groups += list(max(groups, default=-1) + 1 + atom._level_groups())
    return np.array(groups, int)


def stand_alone(kernel: Kernel) -> Bool[np.ndarray, "m"]:
    """The functions that have no neighbours, as peaks have none."""
    groups = level_groups(kernel)
    return np.bincount(groups)[groups] == 1


def move_count(kernel: Kernel) -> int:
    """How many numbers `moved` takes."""
    return sum(atom._move_count for atom in kernel._atoms())


def moved(kernel: _K, moves: Float[Array, "k"], resolution: Float[Array, "D"]) -> _K:
    """With its delays and its peaks' places changed by these, which have no units."""
    ends = np.cumsum([atom._move_count for atom in kernel._atoms()])
    parts = zip(_placed(kernel), jnp.split(moves, ends[:-1]), strict=True)
    return with_atoms(kernel, (atom._moved(own, resolution[axes]) for (atom, axes), own in parts))


def positions(kernel: Kernel) -> list[list[Float[Array, "..."]]]:
    """Each atom's delays, and its peaks' frequencies and widths."""
    return [atom._positions() for atom in kernel._atoms()]


def at_positions(kernel: _K, others: list[list[Float[Array, "..."]]]) -> _K:
    """Undo `positions`."""
    pairs = zip(kernel._atoms(), others, strict=True)
    return with_atoms(kernel, (atom._at_positions(own) for atom, own in pairs))


def host_breaks(kernel: Kernel) -> list[Float[np.ndarray, "_K"]] | None:
    """Every knot on each axis, in any order and with a zero if none. None if any is traced."""
    by_axis: list[list[np.ndarray]] = [[] for _ in range(kernel.ndim)]
    for atom, axes in _placed(kernel):
        breaks = atom._host_breaks()
        if breaks is None:
            return None
        for found, own in zip(by_axis[axes], breaks, strict=True):
            found.append(own)
    joined = (np.concatenate(found) for found in by_axis)
    return [own if len(own) else np.zeros(1) for own in joined]


def known_breaks(kernel: Kernel) -> list[Float[np.ndarray, "_K"]]:
    """`host_breaks` of a concrete kernel."""
    breaks = host_breaks(kernel)
    assert breaks is not None
    return breaks
