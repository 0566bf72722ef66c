"""Checks that a given kernel's knots suit the data."""

import warnings
from typing import Any

import numpy as np

from bsjax._data.observations import Observations
from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import SIGNED_AXES, is_explained, require_explained
from bsjax._linalg.arrays import concrete, is_concrete, with_precision
from bsjax._splines.basis import Basis


def check_basis(kernel: Kernel, data: Observations, at_fourier: bool) -> Any:
    """Raise if some frequency of a grid has no noise and lies under none of the kernel's B-splines.

    No coefficients could then fit the data. Under a JAX trace nothing can be raised, so the outcome
    is also returned: True if all is well. `at_fourier` asks for power at the Fourier frequencies
    themselves, as the plain Whittle likelihood needs.
    """
    unit_kernel = kernel._map_atoms(
        lambda atom: atom._replace(_packed=with_precision(np.zeros(atom._packed.shape), data.dtype))
    )
    is_covered = is_explained(unit_kernel, data, at_fourier)
    require_explained(kernel, is_covered)
    return is_covered


def warn_if_aliased(kernel: Kernel, spacing: Any, stacklevel: int) -> None:
    """Warn if most knots lie far past a grid's Nyquist frequency, which suggests wrong units."""
    breaks = flat.host_breaks(kernel)
    if spacing is None or breaks is None or not is_concrete(spacing):
        return
    if any(
        np.median(np.abs(knots)) * step > 1 for knots, step in zip(breaks, spacing, strict=True)
    ):
        warnings.warn(
            f"Most knots lie far past the Nyquist frequency {0.5 / spacing}, where a grid cannot "
            "tell frequencies from their aliases. Make the knots with upper=0.5 / spacing.",
            stacklevel=stacklevel + 1,
        )


def _is_one_sided(basis: Basis, real: bool) -> bool:
    """Return whether a field's B-splines cover only one sign of frequency on too many axes.

    A real process may do so on one axis, by symmetry, and a complex process on none.
    """
    one_sided_axes = 0
    for knots, degree in zip(map(concrete, basis.raw_knots), basis.degrees, strict=True):
        if knots is not None:
            # Mirrored end knots reach a little below zero, which does not make an axis signed.
            ordered = np.sort(knots)
            lower = ordered[min(degree, len(ordered) // 2 - 1)]
            upper = ordered[-1 - degree]
            one_sided_axes += min(-lower, upper) <= 1e-3 * (upper - lower)
    return len(basis.degrees) > 1 and one_sided_axes > real


def warn_if_one_sided(kernel: Kernel, stacklevel: int) -> None:
    """Warn if a field's knots lack the negative frequencies needed to model tilted anisotropy."""
    if any(_is_one_sided(basis, kernel.real) for basis in flat.bases(kernel)):
        message = "The basis covers only one sign of frequency on too many axes."
        warnings.warn(message + SIGNED_AXES, stacklevel=stacklevel + 1)
