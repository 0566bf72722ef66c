"""Whether a kernel's basis can hold the data."""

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
    """Raise if the basis cannot hold the data. Under a trace, say whether it can."""
    ones = kernel._map_atoms(
        lambda atom: atom._replace(_packed=with_precision(np.zeros(atom._packed.shape), data.dtype))
    )
    verdict = is_explained(ones, data, at_fourier)
    require_explained(kernel, verdict)
    return verdict


def warn_if_aliased(kernel: Kernel, spacing: Any, stacklevel: int) -> None:
    """Warn of knots so far past a grid's Nyquist frequency that they were meant for other units."""
    breaks = flat.host_breaks(kernel)
    if spacing is None or breaks is None or not is_concrete(spacing):
        return
    if any(np.median(np.abs(own)) * step > 1 for own, step in zip(breaks, spacing, strict=True)):
        warnings.warn(
            f"Most knots lie far past the Nyquist frequency {0.5 / spacing}, where a grid cannot "
            "tell frequencies from their aliases. Make the knots with upper=0.5 / spacing.",
            stacklevel=stacklevel + 1,
        )


def _is_one_sided(basis: Basis, real: bool) -> bool:
    one_sided = 0
    for knots, k in zip(map(concrete, basis.raw_knots), basis.degrees, strict=True):
        if knots is not None:
            # Mirrored end knots reach a little below zero, which does not make an axis signed.
            own = np.sort(knots)
            lower = own[min(k, len(own) // 2 - 1)]
            upper = own[-1 - k]
            one_sided += min(-lower, upper) <= 1e-3 * (upper - lower)
    return len(basis.degrees) > 1 and one_sided > real


def warn_if_one_sided(kernel: Kernel, stacklevel: int) -> None:
    """Warn of a field's basis that cannot tell a direction from its mirror image."""
    if any(_is_one_sided(basis, kernel.real) for basis in flat.bases(kernel)):
        message = "The basis covers only one sign of frequency on too many axes."
        warnings.warn(message + SIGNED_AXES, stacklevel=stacklevel + 1)
