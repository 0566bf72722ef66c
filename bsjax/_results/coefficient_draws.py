"""Posterior draws of a given kernel's coefficients that stay positive semidefinite.

The normal approximation changes the coefficients by Σ z_r changes_r, for standard normal z, which
could make them negative. Each function here follows that change in a way that cannot.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax._limits import smallest_pivot
from bsjax._linalg.arrays import adjoint, diagonal, diagonal_matrix, einsum, matmul
from bsjax._linalg.hermitian import congruence, ldl, multiply, nearest_semidefinite
from bsjax._linalg.lapack import cholesky, cholesky_solve

# The penalty weight of ADMM (the alternating direction method of multipliers), on a coefficient's
# squared distance from the valid ones in standard errors. It sets only the speed of convergence.
_VALIDITY_WEIGHT = 3.0
_VALIDITY_ROUNDS = 200  # ADMM steps; more come closer to the nearest point, and any number is valid
# A Gaussian peak spans as many independent frequencies as a box this many standard deviations wide.
_CELLS_PER_DEVIATION = 2 * np.pi**0.5


def _on_log_scale(
    matrices: Inexact[Array, "m M M"], changes: Inexact[Array, "R m M M"], normal: Float[Array, "R"]
) -> Inexact[Array, "m M M"]:
    """Perturb a kernel's coefficient `matrices` for a posterior draw, keeping them semidefinite.

    `changes[r]` is one posterior standard deviation along direction r, and `normal[r]` is a
    standard normal value. To first order, the matrices change by Σ_r normal[r] changes[r]. Write a
    matrix as U D Uᴴ, with U unit lower triangular and D diagonal, and its change as U Y Uᴴ. The new
    matrix has the square root U (√D exp(diag Y / 2D) + tril(Y, −1) / √D), so D moves on a log
    scale.
    """
    unit, unmixing, pivots = ldl(matrices)
    inner = congruence(unmixing, einsum("r,rmab->mab", normal, changes))
    inner = inner / jnp.where(pivots > 0, pivots, jnp.inf)[:, None]
    factor = jnp.tril(inner, -1) + diagonal_matrix(jnp.exp(diagonal(inner) / 2))
    root = multiply(unit, factor * jnp.sqrt(jnp.maximum(pivots, 0))[:, None])
    return multiply(root, adjoint(root))


def _standard_errors(changes: Inexact[Array, "R m M M"]) -> Float[Array, "m M"]:
    """Return the posterior standard error of each diagonal entry of the coefficient matrices.

    `changes` holds the matrices' change for one standard deviation along each independent
    direction. The errors are never zero, and are scaled on the way so that no square overflows.
    """
    largest = abs(diagonal(changes)).max(0) + smallest_pivot(changes.dtype)
    return largest * jnp.sqrt(1e-6 + ((diagonal(changes) / largest[None]) ** 2).sum(0))


def _pair_scales(variances: Float[Array, "m M"]) -> Float[Array, "m M M"]:
    """Return √(v_r v_s) for each pair of channels r and s, given their variances v."""
    return jnp.sqrt(variances)[:, None] * jnp.sqrt(variances)[..., None]


def _on_shifted_log_scale(
    matrices: Inexact[Array, "m M M"],
    changes: Inexact[Array, "R m M M"],
    normal: Float[Array, "R"],
    cells: Float[Array, "m"],
) -> Inexact[Array, "m M M"]:
    """Perturb the peaks' variance `matrices` for a posterior draw, in log(variance + noise).

    A peak's likelihood is nearly normal on that scale. To first order, the matrices change by Σ_r
    normal[r] changes[r], for standard normal values `normal`. `cells` counts the independent
    Fourier frequencies that each peak spans. The noise power under a peak is solved from standard
    error = (variance + noise) / √cells.
    """
    errors = _standard_errors(changes)
    totals = errors * jnp.sqrt(cells)[:, None]
    noise = diagonal_matrix(jnp.maximum(totals - diagonal(matrices), errors / 1000))
    scales = _pair_scales(errors)
    moved = _on_log_scale(matrices + noise, changes, normal) - noise
    return scales * nearest_semidefinite(moved / scales)


def _on_linear_scale(
    matrices: Inexact[Array, "m M M"], changes: Inexact[Array, "R m M M"], normal: Float[Array, "R"]
) -> Inexact[Array, "m M M"]:
    """Perturb a kernel's coefficient `matrices` linearly for a posterior draw, then project them.

    They change by Σ_r normal[r] changes[r], for standard normal values `normal`. ADMM then finds
    the nearest positive semidefinite matrices, in the Mahalanobis distance of the posterior.
    Clipping each at zero would add power, since neighbouring coefficients are often uncertain while
    their sum is not.
    """
    scales = _pair_scales(_standard_errors(changes))
    centre = matrices / scales
    rows = (changes / scales[None]).reshape(len(changes), -1)
    gram = matmul(rows.conj(), rows.T).real
    factor = cholesky(jnp.eye(len(rows), dtype=gram.dtype) + _VALIDITY_WEIGHT * gram)
    gains = cholesky_solve(factor, jnp.eye(len(rows), dtype=gram.dtype))

    def moved(z: Array) -> Array:
        return centre + matmul(z, rows).reshape(centre.shape)

    def split(matrices: Array) -> tuple[Array, Array]:
        valid = nearest_semidefinite(matrices)
        return valid, matrices - valid

    def nearer(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        valid, excess = state
        pull = matmul(rows.conj(), (valid - excess - centre).ravel()).real
        z = matmul(gains, normal + _VALIDITY_WEIGHT * pull)
        return split(moved(z) + excess)

    valid, _ = jax.lax.fori_loop(0, _VALIDITY_ROUNDS, nearer, split(moved(normal)))
    return scales * valid


def drawn_coefficients(
    kernel: Kernel,
    changes: Inexact[Array, "R m M M"],
    normal: Float[Array, "R"],
    is_penalised: Bool[Array, ""],
    resolution: Float[Array, "D"],
) -> Inexact[Array, "m M M"]:
    """Return semidefinite coefficient matrices for one posterior draw of a user-supplied kernel.

    The B-splines' coefficients are perturbed on the scale on which they were fitted: logarithmic
    under a smoothing penalty, and otherwise linear. The peaks' variances are perturbed on the scale
    of log(variance + noise).

    Args:
        kernel: The fitted kernel.
        changes: The change in the coefficients for one standard deviation along each of R
            independent directions.
        normal: A standard normal value for each direction.
        is_penalised: Whether the fit had a smoothing penalty.
        resolution: The step between the data's independent frequencies on each axis.
    """
    matrices = flat.decoded_coefficients(kernel)
    drawn = jax.lax.cond(is_penalised, _on_log_scale, _on_linear_scale, matrices, changes, normal)
    (peaks,) = np.nonzero(flat.has_no_neighbours(kernel))
    if not len(peaks):
        return drawn
    cells = (
        _CELLS_PER_DEVIATION**kernel.ndim
        * flat.unit_coefficients(kernel, resolution / _CELLS_PER_DEVIATION)
        / resolution.prod()
    )
    shifted = _on_shifted_log_scale(matrices[peaks], changes[:, peaks], normal, cells[peaks])
    return drawn.at[peaks].set(shifted)
