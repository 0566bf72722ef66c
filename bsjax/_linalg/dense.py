"""Dense Gaussian algebra with missing rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._arrays import adjoint, diagonal, diagonal_matrix, matmul, nan_unless, squared_magnitude
from bsjax._linalg.lapack import each


def is_resolved(conditional: Float[Array, "*batch n"], prior: Float[Array, "*batch n"]) -> Array:
    """Whether conditional variances stand clear of the rounding error in the prior ones."""
    return jnp.all(conditional > 8 * jnp.finfo(prior.dtype).eps * prior, axis=-1)


def is_filter_resolved(
    filters: Inexact[Array, "*batch n M"], deviations: Float[Array, "*batch n"], variances: Array
) -> Bool[Array, "*batch"]:
    """Whether the `variances` of these combinations of values stand clear of their rounding error.

    Large weights of both signs magnify it, so a matrix can be singular while its pivots are not
    small.
    """
    reach = (jnp.abs(filters) * deviations[..., None]).sum(-2)
    return jnp.all(variances > 2 * jnp.finfo(variances.dtype).eps * reach**2, axis=-1)


def observed_covariance(
    covariance: Inexact[Array, "*batch n n"],
    noise: Float[Array, "*batch n"],
    observed: Bool[Array, "*batch n"],
) -> Inexact[Array, "*batch n n"]:
    """Add the noise, and make each missing row an independent unit variable."""
    kept = jnp.where(observed[..., None] & observed[..., None, :], covariance, 0)
    return kept + diagonal_matrix(jnp.where(observed, noise, 1))


def checked_cholesky(matrices: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """The Cholesky factor, or NaN for a matrix that is singular to working precision."""
    factor = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    fixed, variances = jax.lax.stop_gradient((factor, diagonal(matrices)))
    # One step of inverse iteration finds a singular direction that the pivots do not show.
    signs = np.random.RandomState(0).choice([-1, 1], variances.shape[-1]).astype(variances.dtype)
    probe = (jnp.sqrt(variances) * jnp.broadcast_to(signs, variances.shape)).astype(fixed.dtype)
    solved = cho_solve((fixed, True), probe[..., None])[..., 0]
    energy = (jnp.conj(probe) * solved).real.sum(-1, keepdims=True)
    length = squared_magnitude(jnp.sqrt(variances) * solved).sum(-1, keepdims=True)
    is_valid = is_resolved(diagonal(fixed) ** 2, variances) & is_resolved(energy, length)
    return nan_unless(is_valid[..., None, None], factor)


@jax.custom_jvp
def dense_deviance(covariance: Inexact[Array, "n n"], y: Inexact[Array, "n"]) -> Float[Array, ""]:
    """log det K + yᴴ K⁻¹ y."""
    factor = checked_cholesky(covariance)
    white = solve_triangular(factor, y, lower=True)
    return 2 * jnp.log(diagonal(factor)).sum() + squared_magnitude(white).sum()


@dense_deviance.defjvp
def _dense_deviance_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # One inverse costs a third of differentiating through the factorisation.
    (covariance, y), (covariance_change, y_change) = primals, tangents
    factor = checked_cholesky((covariance + adjoint(covariance)) / 2)
    right = jnp.concatenate([y[:, None], jnp.eye(len(y), dtype=factor.dtype)], 1)
    white, whitener = jnp.split(solve_triangular(factor, right, lower=True), [1], 1)
    solved = matmul(adjoint(whitener), white)[:, 0]
    slope = matmul(adjoint(whitener), whitener) - jnp.outer(solved, jnp.conj(solved))
    value = 2 * jnp.log(diagonal(factor)).sum() + squared_magnitude(white).sum()
    change = (jnp.conj(slope) * covariance_change).real.sum()
    return value, change + 2 * (jnp.conj(solved) * y_change).real.sum()


def _solve(matrices: Array, right: Array) -> tuple[Array, Array]:
    factor = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    return cho_solve((factor, True), right), factor


def _conditional(covariance: Array, y: Array, size: int) -> tuple[Array, Array, Array, Array]:
    given, cross = covariance[..., size:, size:], covariance[..., size:, :size]
    targets = jnp.concatenate([cross, y[..., size:, :]], -1)
    given = (given + adjoint(given)) / 2
    solved, roots = each(_solve, given, targets)
    solved = nan_unless(is_resolved(diagonal(roots) ** 2, diagonal(given))[..., None, None], solved)
    explained = matmul(adjoint(cross), solved)
    variance = covariance[..., :size, :size] - explained[..., :size]
    is_valid = is_resolved(diagonal(variance), diagonal(covariance)[..., :size])
    is_valid &= is_filter_resolved(
        solved[..., :size], jnp.sqrt(diagonal(given)), diagonal(variance)
    )
    variance = nan_unless(is_valid[..., None, None], variance)
    return (
        y[..., :size, :] - explained[..., size:],
        variance,
        solved[..., :size],
        solved[..., size:],
    )


def conditional(
    covariance: Inexact[Array, "batch n n"], y: Inexact[Array, "batch n 1"], size: int
) -> tuple[Inexact[Array, "batch size 1"], Inexact[Array, "batch size size"]]:
    """The error and its variance in predicting the first `size` entries from the others."""

    @jax.custom_jvp
    def predict(covariance: Array, y: Array) -> tuple[Array, Array]:
        return _conditional(covariance, y, size)[:2]

    @predict.defjvp
    def predict_jvp(
        primals: tuple[Array, Array], tangents: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        # With the error written as wᴴy, derivatives need no further factorisation.
        error, variance, weights, solved = _conditional(*primals, size)
        identity = jnp.broadcast_to(jnp.eye(size, dtype=weights.dtype), variance.shape)
        w = jnp.concatenate([identity, -weights], -2)
        row = matmul(adjoint(w), tangents[0])
        error_change = matmul(adjoint(w), tangents[1]) - matmul(row[..., size:], solved)
        return (error, variance), (error_change, matmul(row, w))

    return predict(covariance, y)
