"""Converting a single spline kernel to named NumPy arrays, and back.

Every later release must be able to read these arrays: see docs/saving.md.
"""

from typing import Any

import numpy as np

from bsjax._kernels.atom import Atom, BasisKernel
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.multivariate import MultivariateKernel
from bsjax._kernels.refined import MOST_HALVINGS, HierarchicalKernel, RefinedKernel, TMeshKernel
from bsjax._kernels.spline import SplineKernel
from bsjax._kernels.tensor_product import TensorProductKernel
from bsjax._limits import MAX_DEGREE
from bsjax._saving.archive import Arrays, require, take, to_numpy
from bsjax._splines.basis import Basis
from bsjax._splines.hierarchy import Hierarchy
from bsjax._splines.mesh import Mesh
from bsjax._splines.tmesh import TMesh

_CLASSES: dict[str, type[Kernel]] = {
    "spline": SplineKernel,
    "multivariate": MultivariateKernel,
    "tensor_product": TensorProductKernel,
    "hierarchical": HierarchicalKernel,
    "t_mesh": TMeshKernel,
}
_KINDS = {cls: kind for kind, cls in _CLASSES.items()}
_MESHES: dict[str, type[Mesh]] = {"hierarchical": Hierarchy, "t_mesh": TMesh}


def coefficient_arrays(atom: Atom) -> dict[str, Any]:
    """Return the named arrays that store a kernel's coefficients, channels and delays."""
    codes = finite(atom._packed)
    return {
        "real": atom.real,
        "channels": np.int64(atom.channels or 0),
        "complex_coefficients": atom._is_complex,
        "codes": codes,
        "delays": np.zeros(0, codes.dtype) if atom._delays is None else finite(atom._delays),
    }


def to_arrays(kernel: BasisKernel) -> dict[str, Any]:
    """Return the named arrays that store one concrete spline kernel."""
    if type(kernel) not in _KINDS:
        raise TypeError(
            f"kernel is a {type(kernel).__name__}, which load could not rebuild. For a subclass "
            "of your own, use equinox.tree_serialise_leaves."
        )
    basis = kernel._basis
    arrays = {"kind": _KINDS[type(kernel)], "degrees": np.array(basis.degrees, np.int64)}
    arrays |= coefficient_arrays(kernel)
    arrays |= {f"knots_{d}": finite(knots) for d, knots in enumerate(basis.raw_knots)}
    if isinstance(kernel, RefinedKernel):
        mesh = kernel._mesh
        rows = [(level, *cell) for level, cells in enumerate(mesh.split) for cell in sorted(cells)]
        arrays["split"] = np.array(rows, np.int64).reshape(-1, 1 + kernel.ndim)
        for d, positions in enumerate(_positions(basis)):
            arrays |= {f"open_{d}": np.array(mesh.is_open[d]), f"positions_{d}": positions}
    return arrays


def finite(leaf: Any) -> np.ndarray:
    """Return a kernel's leaf as a NumPy array, or raise if it is traced, NaN or infinite."""
    values = to_numpy("kernel", leaf)
    if not np.all(np.isfinite(values)):
        raise ValueError("kernel holds NaN or infinite values, perhaps from a failed fit.")
    return values


def _positions(basis: Basis) -> list[np.ndarray]:
    """Return the knots of each basis function of a locally refined spline, one array per axis.

    Each knot is given as a fractional index into the unrefined knots, and not as a frequency.
    """
    assert basis.local is not None
    pairs = zip(basis.local.positions, basis.knot_indices(), strict=True)
    return [np.array(positions, np.float64)[indices] for positions, indices in pairs]


def read_coefficients(arrays: Arrays, count: int) -> dict[str, Any]:
    """Read a kernel's saved coefficients, channels and delays, as a dictionary of its fields.

    `count` is the kernel's number of basis functions.
    """
    channels = int(take(arrays, "channels", "i"))
    is_complex = bool(take(arrays, "complex_coefficients", "b"))
    delays = take(arrays, "delays", "f", None)
    is_valid = channels >= is_complex and len(delays) in {0, channels}
    require(is_valid, "the channels or delays do not suit the kernel")
    # Keep the stored codes. A constructor would encode them anew, and change their last bits.
    return {
        "_packed": take(arrays, "codes", "f", count, channels or 1, channels or 1),
        "_delays": delays if len(delays) else None,
        "real": bool(take(arrays, "real", "b")),
        "channels": channels or None,
        "_is_complex": is_complex,
    }


def from_arrays(arrays: Arrays) -> Kernel:
    """Rebuild a spline, with NumPy leaves, from saved arrays. Bad ones raise a ValueError."""
    kind = str(take(arrays, "kind", "U"))
    require(kind in _CLASSES, f"the kind {kind!r} is unknown")
    degrees = tuple(take(arrays, "degrees", "i", None).tolist())
    require(degrees and all(0 <= k <= MAX_DEGREE for k in degrees), "degrees are out of range")
    knots = tuple(take(arrays, f"knots_{d}", "f", None) for d in range(len(degrees)))
    require(all(len(t) > k + 1 for t, k in zip(knots, degrees, strict=True)), "too few knots")
    channels = int(take(arrays, "channels", "i"))
    is_complex = bool(take(arrays, "complex_coefficients", "b"))
    delays = take(arrays, "delays", "f", None)
    is_field = channels >= 0 and is_complex == (channels > 0) and not len(delays)
    suits = {
        "spline": is_field and len(degrees) == 1 and channels == 0,
        "multivariate": len(degrees) == 1 and channels > 0 and len(delays) in {0, channels},
        "t_mesh": is_field and len(degrees) == 2,
    }
    require(suits.get(kind, is_field), f"the axes, channels or delays do not suit a {kind} kernel")
    fields: dict[str, Any] = {"_basis": Basis(knots, degrees)}
    if kind in _MESHES:
        fields["_mesh"], fields["_basis"] = _read_mesh(arrays, _MESHES[kind], fields["_basis"])
    fields |= read_coefficients(arrays, fields["_basis"].size)
    return object.__new__(_CLASSES[kind])._replace(**fields)


def _read_mesh(arrays: Arrays, kind: type[Mesh], base: Basis) -> tuple[Mesh, Basis]:
    """Rebuild a locally refined kernel's mesh, of class `kind`, and its basis from saved arrays.

    It starts from the unrefined basis `base`, and splits the saved cells level by level.
    """
    axes = list(enumerate(base.raw_knots))
    is_open = tuple(tuple(take(arrays, f"open_{d}", "b", len(t) - 1).tolist()) for d, t in axes)
    rows = take(arrays, "split", "i", None, 1 + len(axes))
    mesh = kind(base.degrees, is_open)
    for level, stored_level in enumerate(np.unique(rows[:, 0])):
        cells = set(map(tuple, rows[rows[:, 0] == stored_level, 1:].tolist()))
        require(max(mesh.halvings(level + 1)) <= MOST_HALVINGS, "split has too many levels")
        require(
            stored_level == level and cells <= mesh.cells(level), "split has cells outside the mesh"
        )
        mesh = mesh.with_split({level: cells})
    basis = Basis(base.raw_knots, base.degrees, mesh.local_functions())
    for d, _ in axes:
        stored = take(arrays, f"positions_{d}", "f", None, None)
        require(np.array_equal(stored, _positions(basis)[d]), f"positions_{d} do not match split")
    return mesh, basis
