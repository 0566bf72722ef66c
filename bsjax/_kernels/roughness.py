"""The roughness penalty of a fit's `smoothing`: squared differences of log-coefficients."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from bsjax._kernels.atom import Atom
from bsjax._kernels.coefficients import decode, pack, strict_lower
from bsjax._kernels.kernel import Kernel, check_kernel
from bsjax._limits import smallest_pivot
from bsjax._linalg.arrays import diagonal, diagonal_matrix, in_required_modes
from bsjax._linalg.compiling import compiled
from bsjax._linalg.hermitian import identity_like, ldl, multiply


def _laplacian(atom: Atom) -> Float[np.ndarray, "m m"]:
    """Return the roughness penalty's matrix for one spline or set of peaks.

    It is the weighted Laplacian of the graph that joins neighbouring coefficients.
    """
    first, second, weights = atom._neighbours()
    links = np.zeros((len(atom._packed),) * 2)
    links[first, second] = links[second, first] = weights
    return np.diag(links.sum(1)) - links


def roughness_form(kernel: Kernel) -> Float[np.ndarray, "m m"]:
    """Return the matrix P of the roughness penalty zᵀPz on the log-coefficients z.

    The penalty is the weighted sum of the squared differences between neighbouring coefficients.
    """
    return scipy.linalg.block_diag(*map(_laplacian, kernel._atoms()))


def _logarithms(atom: Atom) -> Float[Array, "m M M"]:
    """Return a spline's log-coefficients, whose differences the roughness penalty squares.

    A scalar coefficient gives its logarithm. A matrix U diag(d) Uᴴ, with U unit lower triangular,
    gives log d on the diagonal. Off the diagonal it gives √2 times the real and imaginary parts of
    U, after whitening by the spline's mean coefficient so that the channels' units drop out.
    """
    packed = atom._packed
    if packed.shape[-1] == 1:
        return packed
    mean = decode(packed, atom._is_complex).mean(0, keepdims=True)
    rounding = 4 * packed.shape[-1] * np.finfo(packed.dtype).eps * diagonal(mean)
    _, unmixing, pivots = ldl(mean + diagonal_matrix(rounding + smallest_pivot(packed.dtype)))
    strict = strict_lower(packed, atom._is_complex)
    deviations = jnp.sqrt(pivots)
    links = multiply(unmixing, identity_like(strict) + strict)
    links = links * deviations[:, None] / deviations[..., None]
    return pack(diagonal(packed), math.sqrt(2) * links)


@compiled
def _roughness(kernel: Kernel) -> Float[Array, ""]:
    total = jnp.zeros((), kernel._precision())
    for atom in kernel._atoms():
        first, second, weights = atom._neighbours()
        if len(weights):
            logs = _logarithms(atom)
            squares = ((logs[first] - logs[second]) ** 2).sum((1, 2))
            total += (weights.astype(total.dtype) * squares).sum()
    return total


@in_required_modes
def roughness(kernel: Kernel) -> Float[Array, ""]:
    """Return the roughness Σ (log c_i − log c_j)² of the coefficients c of neighbouring B-splines.

    Given a kernel, `fit(y, kernel, smoothing=λ)` subtracts λ/2 times this from the log-likelihood.
    Without one, `fit` instead penalises departures from a pilot (the parametric spectrum that its
    smooth spline is shrunk toward).

    With channels, c is a pivot of a coefficient matrix's LDL factorisation, and differences in the
    triangular factor count too. On a hierarchical mesh or a T-mesh the pairs are weighted. The
    roughness of a sum or a product of kernels is the total of its parts', and peaks add nothing. A
    zero coefficient counts as a tiny positive one.

    Args:
        kernel: Any kernel.

    Example:
        >>> kernel = bsjax.SplineKernel([0.0, 0.25, 0.5], [1.0, np.exp(2.0)], degree=0)
        >>> round(float(bsjax.roughness(kernel)), 2)
        4.0
    """
    check_kernel(kernel)
    kernel._check_single()
    return _roughness(kernel)
