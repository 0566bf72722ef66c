"""Kernels whose knots can be refined locally, inside a box of frequencies."""

import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bsjax._arguments import numeric
from bsjax._kernels.coefficients import decode, encode
from bsjax._kernels.tensor_product import FieldKernel, TensorProductKernel
from bsjax._limits import MAX_MESH_CELLS, check_dense, check_size
from bsjax._linalg.arrays import concrete, einsum, in_required_modes
from bsjax._splines.basis import Basis, knots_at
from bsjax._splines.hierarchy import Hierarchy
from bsjax._splines.mesh import Cell, Mesh, frequencies
from bsjax._splines.tmesh import TMesh

# The most times that a cell may be halved. Each level's full grid of knots is listed, and float32
# must still tell those knots apart.
MOST_HALVINGS = 14


class RefinedKernel(FieldKernel):
    """A field's kernel on a mesh of frequencies that can be refined locally.

    Its coefficients are a flat list, with one for each basis function.
    """

    _mesh: Mesh = eqx.field(static=True)

    def _start_from(self, kernel: TensorProductKernel, kind: type[Mesh]) -> None:
        """Initialise with the spectrum of `kernel`, on an unrefined mesh of the class `kind`."""
        if not isinstance(kernel, TensorProductKernel):
            raise TypeError(
                f"{type(self).__name__} starts from a TensorProductKernel, not "
                f"{type(kernel).__name__}."
            )
        basis = kernel._basis
        cells = math.prod(len(knots) - 1 for knots in basis.raw_knots)
        check_size("The mesh has {} cells", cells, MAX_MESH_CELLS, "Start from fewer knots.")
        is_open = tuple((True,) * (len(knots) - 1) for knots in basis.raw_knots)
        self._mesh = kind(basis.degrees, is_open)
        self._basis = Basis(basis.raw_knots, basis.degrees, self._mesh.local_functions())
        self._packed = kernel._packed
        self._delays = None
        self.real = kernel.real
        self.channels = kernel.channels
        self._is_complex = kernel._is_complex

    @property
    @in_required_modes
    def local_knots(self) -> tuple[Float[Array, "size _k"], ...]:
        """Each basis function's knots: for each axis, an array (basis functions, degree + 2)."""
        return tuple(_local_knots(self._basis))

    @property
    @in_required_modes
    def cells(self) -> Float[Array, "cells D 2"]:
        """The cells of the mesh, as the lower and upper frequency of each on every axis."""
        return _cells(self._basis, self._mesh)

    @in_required_modes
    def refine(self, lower: ArrayLike, upper: ArrayLike) -> Self:
        """Return a kernel with the same spectrum, and finer knots in a box of frequencies.

        Every mesh cell that meets the box is halved on each axis, and some cells around it are
        split too. Call it again for further levels. The box and the knots must be concrete, because
        they set the number of coefficients. A real kernel's mirror image is refined with it.

        Args:
            lower: The box's lowest frequency on each axis.
            upper: The box's highest frequency on each axis.

        Example:
            >>> knots = bsjax.uniform_knots(3, 1, lower=-0.5), bsjax.uniform_knots(1, 1)
            >>> coarse = bsjax.HierarchicalKernel(bsjax.TensorProductKernel(knots, degree=1))
            >>> fine = coarse.refine([0.05, 0.05], [0.2, 0.2])
            >>> len(fine.coefficients) > len(coarse.coefficients)
            True
        """
        low = _corner("lower", lower, self.ndim)
        high = _corner("upper", upper, self.ndim)
        if np.any(low >= high):
            raise ValueError(
                f"lower must be below upper on every axis, but they are {low} and {high}."
            )
        mesh, base = self._concrete_mesh()
        boxes = mesh.boxes()
        cells = np.stack([frequencies(knots, boxes[:, d]) for d, knots in enumerate(base)], 1)
        # A box drawn along knots must not catch the next cell through rounding.
        slack = 4 * np.finfo(self._packed.dtype).eps * np.abs(cells).max(-1)
        slack = np.minimum(slack, (high - low) / 4)
        meets = np.all((cells[..., 0] < high - slack) & (cells[..., 1] > low + slack), axis=1)
        if not meets.any():
            raise ValueError(
                f"The box from lower={low} to upper={high} lies outside the knots, which span "
                f"{[(float(knots[0]), float(knots[-1])) for knots in base]}."
            )
        return self._split(leaf for leaf, hit in zip(mesh.leaves(), meets, strict=True) if hit)

    def _concrete_mesh(self) -> tuple[Mesh, list[np.ndarray]]:
        """Return the mesh and each axis's sorted unrefined knots. Raise if they are traced.

        If no cell has been split yet, the returned mesh also marks the knot intervals of zero
        length (repeated knots), so that they are never halved.
        """
        raw = [concrete(knots) for knots in self._basis.raw_knots]
        base = [np.sort(knots).astype(float) for knots in raw if knots is not None]
        if len(base) < len(raw):
            raise ValueError("refine needs concrete knots: refine the kernel outside jit.")
        if self._mesh.split:
            return self._mesh, base
        is_open = tuple(tuple((np.diff(knots) > 0).tolist()) for knots in base)
        return type(self._mesh)(self._mesh.degrees, is_open), base

    def _split(self, leaves: Iterable[tuple[int, Cell]]) -> Self:
        """Return a kernel with the same spectrum, on a mesh in which some cells are halved.

        `leaves` names those cells, as pairs of a refinement level and a cell index.
        """
        mesh, base = self._concrete_mesh()
        finer = mesh.refine(leaves)
        if max(finer.halvings(len(finer.split))) > MOST_HALVINGS:
            raise ValueError(
                f"A cell can be halved at most {MOST_HALVINGS} times. Start from knots that are "
                "finer near this box."
            )
        cells = len(mesh.cells(0)) + finer.added_cells()
        check_size("The mesh would have {} cells", cells, MAX_MESH_CELLS, "Refine a smaller box.")
        check_dense(cells, self._basis.size, "Refine a smaller box.")
        transfer = finer.transfer(mesh.functions(), base).astype(self._packed.dtype)
        return self._replace(
            _mesh=finer,
            _basis=Basis(self._basis.raw_knots, finer.degrees, finer.local_functions()),
            _packed=_transferred(transfer, self._packed, self._is_complex),
        )


# The next three functions are jitted because every mesh has new shapes, and one program compiles
# much faster than its operations do one by one.
_local_knots = jax.jit(Basis.local_knots)


@functools.partial(jax.jit, static_argnums=1)
def _cells(basis: Basis, mesh: Mesh) -> Float[Array, "cells D 2"]:
    """Return the lower and upper frequency, on each axis, of every unsplit cell of `mesh`."""
    boxes = mesh.boxes()
    return jnp.stack([knots_at(base, boxes[:, d]) for d, base in enumerate(basis.base_knots)], 1)


@functools.partial(jax.jit, static_argnums=2)
def _transferred(
    transfer: Float[Array, "new old"], packed: Float[Array, "old M M"], is_complex: bool
) -> Float[Array, "new M M"]:
    """Convert a spline's coefficients to a finer mesh, by the knot-insertion matrix `transfer`.

    `packed` and the result hold positive semi-definite matrices as the unconstrained real numbers
    that a kernel stores.
    """
    return encode(einsum("ba,ars->brs", transfer, decode(packed, is_complex)))


def _corner(name: str, value: Any, ndim: int) -> np.ndarray:
    """Check one corner of the box of frequencies to refine, and return a frequency per axis.

    `name` is the user's argument, "lower" or "upper".
    """
    corner = concrete(numeric(name, value))
    if corner is None:
        raise ValueError(
            f"{name} must be concrete, since the box sets the number of coefficients: refine "
            "outside jit."
        )
    if corner.size != ndim or corner.ndim > 1 or np.any(np.isnan(corner)):
        raise ValueError(
            f"{name} must hold one frequency for each of the {ndim} axes, but it is {corner}."
        )
    return corner.astype(float).reshape(ndim)


class HierarchicalKernel(RefinedKernel):
    """A field's kernel on hierarchical B-splines, which `refine` makes finer locally.

    It works in any number of dimensions.

    Args:
        tensor_kernel: The coarsest level. The new kernel has the same spectrum.

    Example:
        >>> knots = bsjax.uniform_knots(3, 1, lower=-0.5), bsjax.uniform_knots(1, 1)
        >>> kernel = bsjax.HierarchicalKernel(bsjax.TensorProductKernel(knots, degree=1))
        >>> kernel.coefficients.shape
        (15,)
    """

    @in_required_modes
    def __init__(self, tensor_kernel: TensorProductKernel) -> None:
        self._start_from(tensor_kernel, Hierarchy)


class TMeshKernel(RefinedKernel):
    """A two-dimensional field's kernel on T-splines, which `refine` makes finer locally.

    The mesh stays analysis-suitable, so its basis functions are linearly independent.

    Args:
        tensor_kernel: The unrefined mesh. The new kernel has the same spectrum.

    Example:
        >>> knots = bsjax.uniform_knots(3, 1, lower=-0.5), bsjax.uniform_knots(1, 1)
        >>> kernel = bsjax.TMeshKernel(bsjax.TensorProductKernel(knots, degree=1))
        >>> kernel.coefficients.shape
        (15,)
    """

    @in_required_modes
    def __init__(self, tensor_kernel: TensorProductKernel) -> None:
        if isinstance(tensor_kernel, TensorProductKernel) and tensor_kernel.ndim != 2:
            raise ValueError(
                f"TMeshKernel needs 2 dimensions, but the kernel has {tensor_kernel.ndim}. "
                "HierarchicalKernel works in any number."
            )
        self._start_from(tensor_kernel, TMesh)
