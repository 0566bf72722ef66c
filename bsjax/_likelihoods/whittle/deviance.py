"""Whittle's deviance log det f + tr f⁻¹I and its derivatives, for a periodogram I with mean f."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._linalg.algebra import small_inverse_factor
from bsjax._linalg.arrays import Either, adjoint, diagonal, in_required_modes, namespace, nan_unless
from bsjax._linalg.dense import is_resolved
from bsjax._linalg.hermitian import congruence, multiply


def deviance_slopes(
    expected: Inexact[Either, "*F M M"], periodogram: Inexact[Either, "*F M M"]
) -> tuple[Inexact[Either, "*F M M"], Inexact[Either, "*F M M"]]:
    """Return the gradients of Whittle's deviance in its two arguments.

    For the expected periodogram f and the observed one I, they are f⁻¹ − f⁻¹ I f⁻¹ and f⁻¹.
    """
    if expected.shape[-1] == 1:
        precision = 1 / expected
    else:
        white = small_inverse_factor(expected)
        precision = multiply(adjoint(white), white)
    return precision - congruence(precision, periodogram), precision


def deviances(
    expected: Inexact[Either, "*F M M"], periodogram: Inexact[Either, "*F M M"]
) -> Float[Either, "*F"]:
    """Return log det f + tr f⁻¹I at each frequency, for the periodogram I and its expectation f.

    It is NaN where f is singular to working precision.
    """
    xp = namespace(expected, periodogram)
    if expected.shape[-1] == 1:
        return (xp.log(expected) + periodogram / expected)[..., 0, 0]
    white = small_inverse_factor(expected)
    pivots = diagonal(white)
    is_valid = is_resolved(1 / pivots**2, diagonal(expected))
    log_determinant = nan_unless(is_valid, -2 * xp.log(pivots).sum(-1))
    return log_determinant + (multiply(white, periodogram) * white.conj()).real.sum((-2, -1))


differentiable_deviances = jax.custom_jvp(deviances)


@differentiable_deviances.defjvp
@in_required_modes
def _deviances_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    pairs = zip(deviance_slopes(*primals), tangents, strict=True)
    change = sum((jnp.conj(slope) * tangent).real for slope, tangent in pairs)
    return differentiable_deviances(*primals), jnp.sum(change, (-2, -1))
