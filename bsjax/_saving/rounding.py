"""A float64 kernel in float32, or the reason why it cannot be."""

from typing import Any

import jax
import numpy as np

from bsjax._kernels.coefficients import encode
from bsjax._kernels.kernel import Kernel, natural_matrices
from bsjax._limits import smallest_pivot

# Rounding to float32 may change the width of a knot interval by this fraction.
_WIDTH_TOLERANCE = 0.01


def to_float32(kernel: Kernel) -> Kernel:
    """A kernel with NumPy leaves, rounded to float32. Its codes cannot simply be cast."""
    with jax.enable_x64(True):
        matrices = np.asarray(natural_matrices(kernel))
    single = np.finfo(np.float32)
    variances = np.einsum("imm->im", matrices).real
    is_kept = variances >= smallest_pivot(single.dtype)

    def refuse_unless(condition: Any, what: str) -> None:
        if not condition:
            raise ValueError(
                f"The saved kernel is in float64, and float32 cannot hold its {what}. Call "
                "jax.config.update('jax_enable_x64', True) before load."
            )

    is_negligible = variances <= float(single.eps) * variances.max(0)
    refuse_unless(np.all((is_kept | is_negligible) & (variances < single.max / 4)), "coefficients")
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = jax.tree.map(lambda leaf: leaf.astype(np.float32), kernel)
        for old, new in zip(kernel._basis.raw_knots, rounded._basis.raw_knots, strict=True):
            widths = np.diff(np.sort(old))
            error = np.abs(np.diff(np.sort(new)) - widths)
            refuse_unless(np.all(error <= _WIDTH_TOLERANCE * widths), "knot intervals")
    refuse_unless(rounded._delays is None or np.all(np.isfinite(rounded._delays)), "delays")
    kept = np.where(is_kept[:, :, None] & is_kept[:, None], matrices, 0)
    return rounded._replace(_packed=encode(kept))
