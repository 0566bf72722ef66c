"""Valid coefficients from a normal change Σ z_r changes_r, which could leave them negative."""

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

# The weight of a coefficient's squared distance from the valid ones, in its standard errors.
_VALIDITY_WEIGHT = 3.0
_VALIDITY_ROUNDS = 200
_CELLS_PER_DEVIATION = 2 * np.pi**0.5  # a normal peak is worth a box that is so many times as wide


def _on_log_scale(
    matrices: Inexact[Array, "m M M"], changes: Inexact[Array, "R m M M"], normal: Float[Array, "R"]
) -> Inexact[Array, "m M M"]:
    """With log-pivots and links moved, so as to make that change to first order.

    For C = U D Uᴴ and the change U Y Uᴴ, the root is U (√D exp(diag Y / 2D) + tril(Y) / √D).
    """
    unit, unmixing, pivots = ldl(matrices)
    inner = congruence(unmixing, einsum("r,rmab->mab", normal, changes))
    inner = inner / jnp.where(pivots > 0, pivots, jnp.inf)[:, None]
    factor = jnp.tril(inner, -1) + diagonal_matrix(jnp.exp(diagonal(inner) / 2))
    root = multiply(unit, factor * jnp.sqrt(jnp.maximum(pivots, 0))[:, None])
    return multiply(root, adjoint(root))


def _standard_errors(changes: Inexact[Array, "R m M M"]) -> Float[Array, "m M"]:
    """Standard errors of each channel's power. None is zero, and no square overflows."""
    largest = abs(diagonal(changes)).max(0) + smallest_pivot(changes.dtype)
    return largest * jnp.sqrt(1e-6 + ((diagonal(changes) / largest[None]) ** 2).sum(0))


def _pair_scales(variances: Float[Array, "m M"]) -> Float[Array, "m M M"]:
    return jnp.sqrt(variances)[:, None] * jnp.sqrt(variances)[..., None]


def _on_shifted_log_scale(
    matrices: Inexact[Array, "m M M"],
    changes: Inexact[Array, "R m M M"],
    normal: Float[Array, "R"],
    cells: Float[Array, "m"],
) -> Inexact[Array, "m M M"]:
    """For peaks, whose likelihood is about normal in the log of their variance plus the noise's.

    Over so many independent frequencies, the standard error is that sum over √cells. So what the
    sum has beyond the variance is the noise.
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
    """The valid ones that are nearest in the posterior's own metric. Some may be zero.

    Neighbours are often uncertain while their sum is not. Cutting one off at zero would add power,
    so z is moved instead, by the alternating direction method of multipliers.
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
    """B-splines move on the scale on which they were fitted, and peaks on their own."""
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
