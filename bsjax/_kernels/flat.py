"""Any kernel's parameters as flat lists, so that a fit need not know how it was put together.

The lists run over the kernel's atoms, which are the kernels inside it that hold coefficients. m is
the total number of their basis functions.
"""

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


def _with_atoms(kernel: _K, atoms: Iterable[Any]) -> _K:
    """Return a copy of `kernel` with its atoms (the parts that hold coefficients) replaced."""
    remaining = iter(atoms)
    return kernel._map_atoms(lambda _: next(remaining))


def _is_basis(node: Any) -> bool:
    return isinstance(node, Basis)


def bases(kernel: Kernel) -> list[Basis]:
    """List the B-spline bases of all the splines inside `kernel`."""
    return list(filter(_is_basis, jax.tree.leaves(kernel, _is_basis)))


def with_bases(kernel: _K, new_bases: Iterable[Basis]) -> _K:
    """Return a copy of `kernel` with its B-spline bases replaced, in the order of `bases`."""
    remaining = iter(new_bases)
    return jax.tree.map(
        lambda node: next(remaining) if _is_basis(node) else node, kernel, is_leaf=_is_basis
    )


def coefficient_count(kernel: Kernel) -> int:
    """Count the coefficients of all parts of `kernel`. An M × M matrix counts as one."""
    return sum(len(atom._packed) for atom in kernel._atoms())


def free_parameter_count(kernel: Kernel) -> int:
    """Count the free real parameters in all the coefficients of `kernel`."""
    sizes = ((*atom._packed.shape[:2], atom._is_complex) for atom in kernel._atoms())
    return sum(m * (M * M if is_complex else M * (M + 1) // 2) for m, M, is_complex in sizes)


def has_complex_coefficients(kernel: Kernel) -> bool:
    """Return whether any coefficient of `kernel` may have an imaginary part."""
    return any(atom._is_complex for atom in kernel._atoms())


@compiled
def decoded_coefficients(kernel: Kernel) -> Inexact[Array, "m M M"]:
    """Return the spline coefficients and peak variances of `kernel`, as one stack of matrices.

    Each matrix is positive semi-definite, with a row for each channel. In a product of a kernel
    with channels and one without, the latter's coefficients become multiples of the identity.
    """
    size = kernel.channels or 1
    by_atom = (decode(atom._packed, atom._is_complex) for atom in kernel._atoms())
    identity = np.eye(size, dtype=bool)[None]
    return jnp.concatenate([c if c.shape[-1] == size else c * identity for c in by_atom])


def with_matrices(kernel: _K, matrices: Inexact[Array, "m M M"]) -> _K:
    """Return a copy of `kernel` whose coefficients are `matrices`, one stack for all its parts."""
    pairs = zip(kernel._atoms(), kernel._split_matrices(matrices), strict=True)
    return _with_atoms(kernel, (atom._replace(_packed=encode(rows)) for atom, rows in pairs))


def _atoms_with_axes(kernel: Kernel) -> Iterable[tuple[Any, slice]]:
    """Yield each part of `kernel` that holds coefficients, with the slice of its input axes."""
    for atom, placement in zip(kernel._atoms(), kernel._atom_places(), strict=True):
        yield atom, slice(placement.axis, placement.axis + atom.ndim)


def carries_variance_units(kernel: Kernel) -> Bool[np.ndarray, "m"]:
    """Mark the coefficients that scale with the variance of the data.

    All do, except in a product of two kernels. There only the first kernel's do, or the second's if
    it alone has channels.
    """
    counts = [len(atom._packed) for atom in kernel._atoms()]
    return np.repeat([placement.has_units for placement in kernel._atom_places()], counts)


def centres(kernel: Kernel) -> Float[Array, "m D"]:
    """Return the frequency around which each basis function of `kernel` has its power.

    In a product of kernels over separate axes, the frequency is zero on the other kernel's axes.
    """
    return jnp.concatenate(
        [
            jnp.pad(atom._centres(), [(0, 0), (axes.start, kernel.ndim - axes.stop)])
            for atom, axes in _atoms_with_axes(kernel)
        ]
    )


def unit_coefficients(kernel: Kernel, resolution: Float[Array, "D"]) -> Float[Array, "m"]:
    """Return a coefficient for each basis function that makes its spectral density about one.

    A B-spline gets one. A peak gets a variance equal to its width, or to the data's frequency
    `resolution` if that is larger (multiplied over the axes).
    """
    return jnp.concatenate(
        [atom._unit_coefficients(resolution[axes]) for atom, axes in _atoms_with_axes(kernel)]
    )


def level_groups(kernel: Kernel) -> Int[np.ndarray, "m"]:
    """Label the kernel's basis functions 0, 1, … by group, for the roughness penalty.

    The penalty compares coefficients only within a group, and so leaves each group's overall power
    free. A spline is one group, and so is each peak.
    """
    groups: list[int] = []
    for atom in kernel._atoms():
        groups += list(max(groups, default=-1) + 1 + atom._level_groups())
    return np.array(groups, int)


def has_no_neighbours(kernel: Kernel) -> Bool[np.ndarray, "m"]:
    """Mark the basis functions that have no neighbour to be smoothed toward, such as peaks.

    The roughness penalty compares neighbouring coefficients, and so ignores theirs.
    """
    groups = level_groups(kernel)
    return np.bincount(groups)[groups] == 1


def move_count(kernel: Kernel) -> int:
    """Count the free parameters in the kernel's channel delays and peak frequencies and widths.

    A radial kernel's anisotropy matrix counts too. This is the length of the vector that `moved`
    takes.
    """
    return sum(atom._move_count for atom in kernel._atoms())


def moved(kernel: _K, moves: Float[Array, "k"], resolution: Float[Array, "D"]) -> _K:
    """Return `kernel` with its channel delays, peak frequencies and widths, and anisotropy shifted.

    `moves` is an optimiser's vector, with a unitless shift for each of those parameters that is
    free. `resolution`, the data's frequency resolution on each axis, helps to scale the shifts. A
    peak far narrower than `resolution` is first widened a little, even if `moves` is zero.
    """
    ends = np.cumsum([atom._move_count for atom in kernel._atoms()])
    parts = zip(_atoms_with_axes(kernel), jnp.split(moves, ends[:-1]), strict=True)
    return _with_atoms(
        kernel, (atom._moved(steps, resolution[axes]) for (atom, axes), steps in parts)
    )


def positions(kernel: Kernel) -> list[list[Float[Array, "..."]]]:
    """List the trained parameters other than coefficients and knots, for each part of `kernel`.

    They are the channels' time delays, the frequencies and widths of peaks, and a radial kernel's
    anisotropy matrix (its `stretch`).
    """
    return [atom._positions() for atom in kernel._atoms()]


def at_positions(kernel: _K, new_positions: list[list[Float[Array, "..."]]]) -> _K:
    """Return `kernel` with new channel delays, peak frequencies and widths, and anisotropy.

    `new_positions` holds a list of those arrays for each part of the kernel, as `positions` returns
    them.
    """
    pairs = zip(kernel._atoms(), new_positions, strict=True)
    return _with_atoms(kernel, (atom._at_positions(arrays) for atom, arrays in pairs))


def host_breaks(kernel: Kernel) -> list[Float[np.ndarray, "_K"]] | None:
    """Return the knots of all parts of `kernel`, as an unsorted NumPy array for each axis.

    An axis with no knots gets a single zero. The result is None if any knot is traced.
    """
    by_axis: list[list[np.ndarray]] = [[] for _ in range(kernel.ndim)]
    for atom, axes in _atoms_with_axes(kernel):
        breaks = atom._host_breaks()
        if breaks is None:
            return None
        for collected, knots in zip(by_axis[axes], breaks, strict=True):
            collected.append(knots)
    joined = (np.concatenate(collected) for collected in by_axis)
    return [knots if len(knots) else np.zeros(1) for knots in joined]


def concrete_breaks(kernel: Kernel) -> list[Float[np.ndarray, "_K"]]:
    """Return the knots of a concrete (untraced) kernel, as an unsorted array for each axis."""
    breaks = host_breaks(kernel)
    assert breaks is not None
    return breaks
