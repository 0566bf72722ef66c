"""Rounding a saved float64 kernel to float32, for loading while `jax_enable_x64` is off."""

from typing import Any

import jax
import numpy as np

from bsjax._kernels import flat
from bsjax._kernels.atom import Atom, coded
from bsjax._kernels.kernel import Kernel
from bsjax._limits import smallest_pivot

# Rounding may change the width of a knot interval by at most this fraction. The variance under a
# B-spline changes with its width, so a larger change would give another kernel.
_WIDTH_TOLERANCE = 0.01
_SINGLE = np.finfo(np.float32)


def _refuse_unless(condition: Any, what: str) -> None:
    """Raise an error that float32 cannot hold the kernel's `what`, unless `condition` holds."""
    if not condition:
        raise ValueError(
            f"The saved kernel is in float64, and float32 cannot hold its {what}. Call "
            "jax.config.update('jax_enable_x64', True) before load."
        )


def _cast(tree: Any) -> Any:
    """Cast every leaf to NumPy's float32. Values that overflow become infinite."""
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda leaf: np.asarray(leaf).astype(np.float32), tree)


def _rounded(atom: Atom) -> Atom:
    """Round one spline, radial or peak kernel to float32, or raise if float32 cannot hold it.

    It cannot if a value overflows, a coefficient that matters underflows, or a knot interval's
    width changes by over 1%. Negligible coefficients that underflow become zero.
    """
    with jax.enable_x64(True):
        matrices = np.asarray(flat.decoded_coefficients(atom))
        positions = _cast(atom._positions())
    variances = np.einsum("imm->im", matrices).real
    is_kept = variances >= smallest_pivot(_SINGLE.dtype)
    is_negligible = variances <= float(_SINGLE.eps) * variances.max(0, initial=0)
    is_held = (is_kept | is_negligible) & (variances < _SINGLE.max / 4)
    _refuse_unless(is_held.all(), "coefficients")
    _refuse_unless(all(np.isfinite(position).all() for position in positions), "delays or peaks")
    for knots in jax.tree.leaves(flat.bases(atom)):
        widths = np.diff(np.sort(knots))
        with np.errstate(invalid="ignore"):
            error = np.abs(np.diff(np.sort(_cast(knots))) - widths)
        _refuse_unless(np.all(error <= _WIDTH_TOLERANCE * widths), "knot intervals")
    kept = np.where(is_kept[:, :, None] & is_kept[:, None], matrices, 0)
    return _cast(atom)._at_positions(positions)._replace(_packed=coded(kept, _SINGLE.dtype))


def to_float32(kernel: Kernel) -> Kernel:
    """Return `kernel` rounded to float32, with NumPy leaves, or raise if float32 cannot hold it.

    A kernel stores its semidefinite coefficient matrices as unconstrained reals, by a map that
    depends on the dtype. So those reals are recomputed from the matrices, and not just cast.
    """
    return jax.tree.map(np.nan_to_num, _cast(kernel._map_atoms(_rounded)))
