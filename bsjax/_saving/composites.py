"""Converting any kernel to named NumPy arrays, and back.

Peaks, radial kernels, and trees of sums, products and bands are handled here. Single splines are
passed on to `kernels.py`.
"""

from typing import Any

import numpy as np

from bsjax._kernels.composite import BandKernel, SumKernel
from bsjax._kernels.kernel import Kernel, check_kernel
from bsjax._kernels.outer import OuterKernel
from bsjax._kernels.peaks import PeakKernel
from bsjax._kernels.radial import RadialKernel
from bsjax._limits import MAX_DEGREE, MAX_RADIAL_AXES, MAX_RADIAL_KNOTS
from bsjax._saving import kernels
from bsjax._saving.archive import Arrays, require, take

_COMPOSITE_KINDS: dict[type[Kernel], str] = {
    SumKernel: "sum",
    OuterKernel: "outer",
    BandKernel: "band",
    PeakKernel: "peaks",
    RadialKernel: "radial",
}
_DEEPEST_TREE = 64  # far deeper than a real kernel, but well within Python's recursion limit


def is_one_spline(kernel: Kernel) -> bool:
    """Return whether `kernel` is a single spline, the only kind that file formats 1 and 2 hold.

    Sums, products, bands, peak kernels and radial kernels are not.
    """
    return type(kernel) not in _COMPOSITE_KINDS


def _arrays(kernel: Any) -> dict[str, Any]:
    """Return a kernel's arrays by name. Those of its k-th inner kernel get the prefix "k."."""
    if is_one_spline(kernel):
        return kernels.to_arrays(kernel)
    kind = _COMPOSITE_KINDS[type(kernel)]
    if kind == "peaks":
        return kernels.coefficient_arrays(kernel) | {
            "kind": kind,
            "frequencies": kernels.finite(kernel._frequencies),
            "width_codes": kernels.finite(kernel._width_codes),
        }
    if kind == "radial":
        return kernels.coefficient_arrays(kernel) | {
            "kind": kind,
            "radii": np.array(kernel._knots),
            "degree": np.int64(kernel.degree),
            "stretch": kernels.finite(kernel.stretch),
        }
    arrays: dict[str, Any] = {"kind": kind}
    if kind == "band":
        arrays["ends"] = kernels.finite(kernel._ends)
    inner = kernel._inner()
    for number, part in enumerate(inner):
        arrays |= {f"{number}.{name}": array for name, array in _arrays(part).items()}
    return arrays | {"count": np.int64(len(inner))}


def to_arrays(kernel: Kernel) -> dict[str, Any]:
    """Return the named arrays that store one concrete kernel, after checking that they load."""
    check_kernel(kernel)
    kernel._check_single()
    arrays = _arrays(kernel)
    try:
        from_arrays({name: np.asarray(value) for name, value in arrays.items()})
    except ValueError as error:
        raise ValueError(f"kernel is not valid, so it could not be loaded: {error}.") from error
    return arrays


def _read_peaks(arrays: Arrays) -> Kernel:
    frequencies = take(arrays, "frequencies", "f", None, None)
    fields = kernels.read_coefficients(arrays, len(frequencies))
    ndim = frequencies.shape[1]
    require(ndim == 1 or (ndim > 1 and fields["_delays"] is None), "the peaks' axes are misstated")
    return object.__new__(PeakKernel)._replace(
        _frequencies=frequencies,
        _width_codes=take(arrays, "width_codes", "f", *frequencies.shape),
        **fields,
    )


def _read_radial(arrays: Arrays) -> Kernel:
    radii, degree = take(arrays, "radii", "f", None), int(take(arrays, "degree", "i"))
    stretch = take(arrays, "stretch", "f", None, None)
    is_sound = 0 <= degree <= MAX_DEGREE and degree + 1 < len(radii) <= MAX_RADIAL_KNOTS
    require(is_sound and radii[-1] > 0 and np.all(np.diff(radii) >= 0), "the radii are misstated")
    fields = kernels.read_coefficients(arrays, len(radii) - degree - 1)
    is_sound = 0 < len(stretch) == len(stretch.T) <= MAX_RADIAL_AXES and fields["real"]
    require(is_sound and not fields["channels"], "the axes or channels do not suit a radial kernel")
    return object.__new__(RadialKernel)._replace(
        _knots=tuple(radii.tolist()), _degree=degree, _stretch=stretch, **fields
    )


def has_radial_part(kernel: Kernel) -> bool:
    """Return whether any part of `kernel` is a `RadialKernel`, which needs format version 4."""
    return any(isinstance(atom, RadialKernel) for atom in kernel._atoms())


def from_arrays(arrays: Arrays, depth: int = 0) -> Kernel:
    """Rebuild a kernel, with NumPy leaves, from saved arrays. Bad ones raise a ValueError.

    `depth` counts the sums, products and bands that enclose this kernel, to bound the recursion.
    """
    kind = str(take(arrays, "kind", "U"))
    if kind not in _COMPOSITE_KINDS.values():
        return kernels.from_arrays(arrays)
    if kind == "peaks":
        return _read_peaks(arrays)
    if kind == "radial":
        return _read_radial(arrays)
    count = int(take(arrays, "count", "i"))
    is_counted = {"sum": count > 1, "outer": count == 2, "band": count == 1}[kind]
    require(is_counted and depth < _DEEPEST_TREE, f"a {kind} has a wrong count, or lies too deep")

    def read_inner(prefix: str) -> Kernel:
        inner_arrays = {
            name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)
        }
        return from_arrays(inner_arrays, depth + 1)

    inner = [read_inner(f"{number}.") for number in range(count)]
    if kind != "band":
        return SumKernel(inner) if kind == "sum" else OuterKernel(*inner)
    (whole,) = inner
    return object.__new__(BandKernel)._replace(
        whole=whole,
        _ends=take(arrays, "ends", "f", 2, whole.ndim),
        real=whole.real,
        channels=whole.channels,
    )
