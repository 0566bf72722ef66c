"""Dense Gaussian algebra with missing rows."""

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
    in_own_modes,
    matmul,
    nan_unless,
    squared_magnitude,
)
from bsjax._linalg.hermitian import identity_like
from bsjax._linalg.lapack import cholesky, cholesky_solve, per_matrix, solve_lower

SOLUTIONS = "solutions"  # the checkpoint name of all that `conditional`'s derivative needs
_SMALLEST_HALF = 500


def is_resolved(conditional: Float[Either, "*batch n"], prior: Float[Either, "*batch n"]) -> Either:
    """Whether conditional variances stand clear of the rounding error in the prior ones."""
    return (conditional > 8 * jnp.finfo(prior.dtype).eps * prior).all(-1)


def is_filter_resolved(
    reach: Float[Array, "*batch M"], variances: Float[Array, "*batch M"]
) -> Bool[Array, "*batch"]:
    """Whether the `variances` of some combinations of values stand clear of their rounding error.

    Their `reach` is Σ |weight| · deviation. Large weights of both signs magnify the error, so a
    matrix can be singular while its pivots are not small.
    """
    return jnp.all(variances > 2 * jnp.finfo(variances.dtype).eps * reach**2, axis=-1)


def observed_covariance(
    covariance: Inexact[Array, "*batch n n"],
    noise: Float[Array, "*batch n"],
    observed: Bool[Array, "*batch n"],
) -> Inexact[Array, "*batch n n"]:
    """Add the noise, and make each missing row an independent unit variable."""
    kept = jnp.where(observed[..., None] & observed[..., None, :], covariance, 0)
    return kept + diagonal_matrix(jnp.where(observed, noise, 1))


def cholesky_with_verdict(
    matrices: Inexact[Array, "*batch n n"],
) -> tuple[Inexact[Array, "*batch n n"], Bool[Array, "*batch"]]:
    """The Cholesky factor, and whether the matrix is regular to working precision."""
    factor = cholesky(matrices)
    fixed, variances = jax.lax.stop_gradient((factor, diagonal(matrices)))
    # One step of inverse iteration finds a singular direction that the pivots do not show.
    signs = np.random.RandomState(0).choice([-1, 1], matrices.shape[-1]).astype(variances.dtype)
    probe = (jnp.sqrt(variances) * jnp.broadcast_to(signs, variances.shape)).astype(fixed.dtype)
    solved = cholesky_solve(fixed, probe[..., None])[..., 0]
    energy = (jnp.conj(probe) * solved).real.sum(-1, keepdims=True)
    length = squared_magnitude(jnp.sqrt(variances) * solved).sum(-1, keepdims=True)
    return factor, is_resolved(diagonal(fixed) ** 2, variances) & is_resolved(energy, length)


def checked_cholesky(matrices: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """The Cholesky factor, or NaN for a matrix that is singular to working precision."""
    factor, is_valid = per_matrix(cholesky_with_verdict, matrices)
    return nan_unless(is_valid[..., None, None], factor)


def krige(
    covariance: Inexact[Array, "*batch n n"],
    cross: Inexact[Array, "*batch n t"],
    y: Inexact[Array, "*batch n C"],
) -> tuple[Inexact[Array, "*batch t C"], Float[Array, "*batch t"]]:
    """The targets' conditional means given each column of y, and the variances that it explains."""
    right = jnp.concatenate([cross, y], -1)
    solved = solve_lower(checked_cholesky(covariance), right)
    gains, white = jnp.split(solved, [cross.shape[-1]], -1)
    return matmul(adjoint(gains), white), squared_magnitude(gains).sum(-2)


def _inverse_by_halves(factor: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """(L Lᴴ)⁻¹. Taking it by halves skips L's zeros, which are over half of the work."""
    half = factor.shape[-1] // 2
    if half < _SMALLEST_HALF:
        identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
        return cholesky_solve(factor, identity)
    top = factor[..., :half, :half]
    side = factor[..., half:, :half]
    weights = adjoint(solve_lower(top, adjoint(side), is_adjoint=True))
    last = _inverse_by_halves(factor[..., half:, half:])
    cross = -matmul(last, weights)
    first = _inverse_by_halves(top) - matmul(adjoint(weights), cross)
    return jnp.block([[first, adjoint(cross)], [cross, last]])


@jax.custom_jvp
def cholesky_inverse(matrices: Inexact[Array, "*batch n n"], factors: Array) -> Array:
    """The inverses of matrices whose Cholesky factors are known, as a function of the matrices."""
    return per_matrix(_inverse_by_halves, factors)


@cholesky_inverse.defjvp
@in_own_modes
def _inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    inverse = cholesky_inverse(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def _solve(matrices: Array, right: Array) -> tuple[Array, Array]:
    """The solutions for Hermitian matrices, and the pivots of their factorisation."""
    factor = cholesky(adjoint(matrices))  # the same matrices, in the order that LAPACK reads
    return cholesky_solve(factor, right), diagonal(factor) ** 2


def _conditional(covariance: Array, y: Array, size: int) -> tuple[Array, Array, Array, Array]:
    given = covariance[..., size:, size:]
    cross = covariance[..., size:, :size]
    targets = jnp.concatenate([cross, y[..., size:, :]], -1)
    solved, pivots = per_matrix(_solve, given, targets)
    solved = nan_unless(is_resolved(pivots, diagonal(given))[..., None, None], solved)
    explained = matmul(adjoint(cross), solved)
    variance = covariance[..., :size, :size] - explained[..., :size]
    is_valid = is_resolved(diagonal(variance), diagonal(covariance)[..., :size])
    reach = (jnp.abs(solved[..., :size]) * jnp.sqrt(diagonal(given))[..., None]).sum(-2)
    is_valid &= is_filter_resolved(reach, diagonal(variance))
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
    """The combinations that are `conditional`'s error, and their variance."""
    _, variance, weights, _ = _conditional(covariance, covariance[..., :0], size)
    return jnp.concatenate([identity_like(variance), -adjoint(weights)], -1), variance


def conditional(
    covariance: Inexact[Array, "batch n n"], y: Inexact[Array, "batch n C"], size: int
) -> tuple[Inexact[Array, "batch size C"], Inexact[Array, "batch size size"]]:
    """The error and its variance in predicting the first `size` entries from the others."""

    @jax.custom_jvp
    def predict(covariance: Array, y: Array) -> tuple[Array, Array]:
        filters, variance = prediction_filter(covariance, size)
        return matmul(filters, y), variance

    @predict.defjvp
    @in_own_modes
    def predict_jvp(
        primals: tuple[Array, Array], tangents: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        # With the error written as wᴴy, derivatives need no further factorisation.
        error, variance, weights, solved = checkpoint_name(_conditional(*primals, size), SOLUTIONS)
        identity = jnp.broadcast_to(jnp.eye(size, dtype=weights.dtype), variance.shape)
        w = jnp.concatenate([identity, -weights], -2)
        row = matmul(adjoint(w), tangents[0])
        error_change = matmul(adjoint(w), tangents[1]) - matmul(row[..., size:], solved)
        return (error, variance), (error_change, matmul(row, w))

    return predict(covariance, y)
