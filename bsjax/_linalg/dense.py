"""Cholesky factorisation, kriging and conditioning with dense covariance matrices, in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._linalg.arrays import (
    Either,
    adjoint,
    diagonal,
    diagonal_matrix,
    in_required_modes,
    matmul,
    nan_unless,
    squared_magnitude,
)
from bsjax._linalg.hermitian import identity_like
from bsjax._linalg.lapack import cholesky, cholesky_solve, per_matrix, solve_lower

# The `jax.checkpoint` name of the values that the derivative of `conditional` needs.
SOLUTIONS = "solutions"
# An inverse is split into halves only if they have this many rows. Smaller ones gain too little.
_SMALLEST_HALF = 500


def is_resolved(conditional: Float[Either, "*batch n"], prior: Float[Either, "*batch n"]) -> Either:
    """Return whether all conditional variances exceed the rounding error of the prior variances."""
    return (conditional > 8 * jnp.finfo(prior.dtype).eps * prior).all(-1)


def is_filter_resolved(
    magnitudes: Float[Array, "*batch M"], variances: Float[Array, "*batch M"]
) -> Bool[Array, "*batch"]:
    """Return whether every prediction error's variance exceeds the rounding error in computing it.

    Each error is a weighted sum of values, and its entry of `magnitudes` is Σ |weight| · standard
    deviation over those values. Large weights of both signs magnify the rounding, so a covariance
    matrix can be numerically singular although its pivots are not small.
    """
    return jnp.all(variances > 2 * jnp.finfo(variances.dtype).eps * magnitudes**2, axis=-1)


def observed_covariance(
    covariance: Inexact[Array, "*batch n n"],
    noise: Float[Array, "*batch n"],
    observed: Bool[Array, "*batch n"],
) -> Inexact[Array, "*batch n n"]:
    """Add noise variances to a covariance matrix, and give missing values the identity's rows.

    A missing value is then independent of the others, and adds nothing to the log-determinant.
    """
    kept = jnp.where(observed[..., None] & observed[..., None, :], covariance, 0)
    return kept + diagonal_matrix(jnp.where(observed, noise, 1))


def cholesky_with_verdict(
    matrices: Inexact[Array, "*batch n n"],
) -> tuple[Inexact[Array, "*batch n n"], Bool[Array, "*batch"]]:
    """Return each matrix's Cholesky factor, and whether the matrix is numerically non-singular."""
    factor = cholesky(matrices)
    constant_factor, variances = jax.lax.stop_gradient((factor, diagonal(matrices)))
    # One step of inverse iteration finds a singular direction that the pivots do not show.
    signs = np.random.RandomState(0).choice([-1, 1], matrices.shape[-1]).astype(variances.dtype)
    probe = (jnp.sqrt(variances) * jnp.broadcast_to(signs, variances.shape)).astype(
        constant_factor.dtype
    )
    solved = cholesky_solve(constant_factor, probe[..., None])[..., 0]
    energy = (jnp.conj(probe) * solved).real.sum(-1, keepdims=True)
    squared_norm = squared_magnitude(jnp.sqrt(variances) * solved).sum(-1, keepdims=True)
    return factor, is_resolved(diagonal(constant_factor) ** 2, variances) & is_resolved(
        energy, squared_norm
    )


def checked_cholesky(matrices: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """Return each matrix's Cholesky factor, or NaN if the matrix is numerically singular."""
    factor, is_valid = per_matrix(cholesky_with_verdict, matrices)
    return nan_unless(is_valid[..., None, None], factor)


def krige(
    covariance: Inexact[Array, "*batch n n"],
    cross: Inexact[Array, "*batch n t"],
    y: Inexact[Array, "*batch n C"],
) -> tuple[Inexact[Array, "*batch t C"], Float[Array, "*batch t"]]:
    """Return the kriging means at the targets given each column of `y`, and the variance explained.

    `covariance` is the data's covariance matrix, and `cross` the covariance of data and targets.
    The means have a row per target and a column per column of `y`. The second result is the amount
    by which the data reduce each target's variance.
    """
    right = jnp.concatenate([cross, y], -1)
    solved = solve_lower(checked_cholesky(covariance), right)
    white_cross, white_y = jnp.split(solved, [cross.shape[-1]], -1)
    return matmul(adjoint(white_cross), white_y), squared_magnitude(white_cross).sum(-2)


def _inverse_by_halves(factor: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """Return the inverse of L Lᴴ from its Cholesky factor L, recursively in 2 × 2 blocks.

    The blocks skip the zeros of L, which would be over half of the work.
    """
    half = factor.shape[-1] // 2
    if half < _SMALLEST_HALF:
        identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
        return cholesky_solve(factor, identity)
    top = factor[..., :half, :half]
    corner = factor[..., half:, :half]
    weights = adjoint(solve_lower(top, adjoint(corner), is_adjoint=True))
    bottom_inverse = _inverse_by_halves(factor[..., half:, half:])
    cross = -matmul(bottom_inverse, weights)
    top_inverse = _inverse_by_halves(top) - matmul(adjoint(weights), cross)
    return jnp.block([[top_inverse, adjoint(cross)], [cross, bottom_inverse]])


@jax.custom_jvp
def cholesky_inverse(matrices: Inexact[Array, "*batch n n"], factors: Array) -> Array:
    """Return the inverses of `matrices`, computed from their Cholesky `factors`.

    The derivative is taken in `matrices` alone.
    """
    return per_matrix(_inverse_by_halves, factors)


@cholesky_inverse.defjvp
@in_required_modes
def _inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    inverse = cholesky_inverse(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def _solve(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Solve positive definite systems. Return the solutions and the squared Cholesky diagonals."""
    factor = cholesky(adjoint(matrices))  # the same matrices, in LAPACK's column-major order
    return cholesky_solve(factor, right), diagonal(factor) ** 2


def _conditional(covariance: Array, y: Array, size: int) -> tuple[Array, Array, Array, Array]:
    """Predict the first `size` entries of `y` from the others, given the `covariance` of them all.

    Return the prediction error, its covariance (NaN if lost in rounding), the kriging weights, and
    K⁻¹ times the other entries, where K is the covariance matrix of those others.
    """
    given = covariance[..., size:, size:]
    cross = covariance[..., size:, :size]
    right = jnp.concatenate([cross, y[..., size:, :]], -1)
    solved, pivots = per_matrix(_solve, given, right)
    solved = nan_unless(is_resolved(pivots, diagonal(given))[..., None, None], solved)
    explained = matmul(adjoint(cross), solved)
    variance = covariance[..., :size, :size] - explained[..., :size]
    is_valid = is_resolved(diagonal(variance), diagonal(covariance)[..., :size])
    magnitudes = (jnp.abs(solved[..., :size]) * jnp.sqrt(diagonal(given))[..., None]).sum(-2)
    is_valid &= is_filter_resolved(magnitudes, diagonal(variance))
    variance = nan_unless(is_valid[..., None, None], variance)
    return (
        y[..., :size, :] - explained[..., size:],
        variance,
        solved[..., :size],
        solved[..., size:],
    )


def prediction_filter(
    covariance: Inexact[Array, "batch n n"], size: int
) -> tuple[Inexact[Array, "batch size n"], Inexact[Array, "batch size size"]]:
    """Return the filter that gives the error in predicting the first `size` values from the rest.

    The error is the filter times all the values. The error's covariance is returned too.
    """
    _, variance, weights, _ = _conditional(covariance, covariance[..., :0], size)
    return jnp.concatenate([identity_like(variance), -adjoint(weights)], -1), variance


def conditional(
    covariance: Inexact[Array, "batch n n"], y: Inexact[Array, "batch n C"], size: int
) -> tuple[Inexact[Array, "batch size C"], Inexact[Array, "batch size size"]]:
    """Predict the first `size` entries of `y` from the others, by kriging.

    Return the prediction error and its covariance matrix.
    """

    @jax.custom_jvp
    def predict(covariance: Array, y: Array) -> tuple[Array, Array]:
        filters, variance = prediction_filter(covariance, size)
        return matmul(filters, y), variance

    @predict.defjvp
    @in_required_modes
    def predict_jvp(
        primals: tuple[Array, Array], tangents: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        # With the error written as wᴴy, derivatives need no further factorisation.
        error, variance, weights, solved = checkpoint_name(_conditional(*primals, size), SOLUTIONS)
        w = jnp.concatenate([identity_like(variance), -weights], -2)
        row = matmul(adjoint(w), tangents[0])
        error_change = matmul(adjoint(w), tangents[1]) - matmul(row[..., size:], solved)
        return (error, variance), (error_change, matmul(row, w))

    return predict(covariance, y)
