"""Whether a kernel's basis can hold the data."""

import warnings
from typing import Any

import numpy as np

from bsjax._data.dataset import Dataset
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import SIGNED_AXES, is_explained, require_explained
from bsjax._linalg.arrays import concrete, is_concrete, with_precision


def check_basis(kernel: Kernel, data: Dataset, at_fourier: bool) -> Any:
    """Raise if the basis cannot hold the data. Under a trace, say whether it can."""
    ones = kernel._replace(_packed=with_precision(np.zeros(kernel._packed.shape), data.dtype))
    verdict = is_explained(ones, data, at_fourier)
    require_explained(kernel, verdict)
    return verdict


def warn_if_aliased(kernel: Kernel, spacing: Any, stacklevel: int) -> None:
    """Warn of knots so far past a grid's Nyquist frequency that they were meant for other units."""
    if spacing is None or not is_concrete(spacing):
        return
    axes = zip(map(concrete, kernel._basis.raw_knots), spacing, strict=True)
    if any(knots is not None and np.median(np.abs(knots)) * step > 1 for knots, step in axes):
        warnings.warn(
            f"Most knots lie far past the Nyquist frequency {0.5 / spacing}, where a grid cannot "
            "tell frequencies from their aliases. Make the knots with upper=0.5 / spacing.",
            stacklevel=stacklevel + 1,
        )


def warn_if_one_sided(kernel: Kernel, stacklevel: int) -> None:
    """Warn of a field's basis that cannot tell a direction from its mirror image."""
    one_sided = 0
    for knots, k in zip(map(concrete, kernel._basis.raw_knots), kernel._basis.degrees, strict=True):
        if knots is not None:
            # Mirrored end knots reach a little below zero, which does not make an axis signed.
            own = np.sort(knots)
            lower = own[min(k, len(own) // 2 - 1)]
            upper = own[-1 - k]
            one_sided += min(-lower, upper) <= 1e-3 * (upper - lower)
    if kernel.ndim > 1 and one_sided > kernel.real:
        message = "The basis covers only one sign of frequency on too many axes."
        warnings.warn(message + SIGNED_AXES, stacklevel=stacklevel + 1)
