"""Whitened coordinates, in which a given kernel's loss has a Hessian near the identity."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bsjax._fitting.given.parameters import Parameterisation
from bsjax._linalg.arrays import matmul
from bsjax._linalg.lapack import inverse_factor


class Preconditioner(NamedTuple):
    """A linear change of variables that makes the loss's Hessian near the identity.

    It is recomputed from time to time during a fit. It also stores the roughness penalty's weights,
    which stay fixed until then.
    """

    origin: Float[Array, "P"]  # the parameter vector where the whitened position is zero
    # A square root of the inverse Hessian for the channels' powers, and one for any cross terms.
    # The first also covers the extra parameters: noise, delays, peaks and knots.
    roots: tuple[Float[Array, "_n _n"], ...]
    weights: Float[Array, "groups"]  # the smoothing weights λ
    unit: Float[Array, ""]  # the typical curvature, by which the loss is divided
    degrees_of_freedom: Float[Array, ""]  # the effective number of coefficients


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the lower triangular R with RᵀR = matrix⁻¹, after adding jitter against rounding."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return inverse_factor(matrix * (1 + 16 * jnp.finfo(matrix.dtype).eps * identity))


def make_preconditioner(
    coordinates: Parameterisation,
    origin: Float[Array, "P"],
    fishers: list[Array],
    weights: Float[Array, "groups"],
) -> Preconditioner:
    """Build coordinates about `origin` in which the loss's Hessian is near the identity.

    The Hessian is taken as the Fisher information `fishers`, plus the roughness penalty times
    `weights`. Both have one entry for the channels' powers, and one for any cross terms.
    """
    size = len(coordinates.factors)
    roughness = coordinates.roughness
    unit = jnp.diagonal(fishers[0])[:size].mean() + 1
    roots = []
    freedom = jnp.zeros_like(unit)
    for index, (fisher, group) in enumerate(zip(fishers, coordinates.groups, strict=True)):
        extra_count = len(fisher) - size
        # Damping keeps the steps small in directions that the data say nothing about.
        damping = jnp.pad(jnp.full(size, 1e-4, fisher.dtype), (0, extra_count), constant_values=1)
        prior = 0 if roughness is None else jnp.pad(weights[index] * roughness, (0, extra_count))
        root = inverse_root(fisher + prior + jnp.diag(damping)).T
        freedom += len(group) * (matmul(fisher, root) * root)[:size].sum()
        roots.append(root * jnp.sqrt(unit))
    return Preconditioner(
        origin=origin, roots=tuple(roots), weights=weights, unit=unit, degrees_of_freedom=freedom
    )


def displacement(
    coordinates: Parameterisation, preconditioner: Preconditioner, position: Float[Array, "P"]
) -> Float[Array, "P"]:
    """Convert the optimiser's preconditioned `position` to a change in the parameter vector."""
    block, extras = coordinates.split(position)
    size = len(block)
    powers = coordinates.groups[0]
    moved = jnp.zeros_like(block)
    for root, group in zip(preconditioner.roots, coordinates.groups, strict=True):
        moved = moved.at[:, group].set(matmul(root[:size, :size], block[:, group]))
    if not len(extras):
        return moved.ravel()
    coupled = matmul(preconditioner.roots[0][:, size:], extras)
    moved = moved.at[:, powers].add(coupled[:size, None] / math.sqrt(len(powers)))
    return jnp.concatenate([moved.ravel(), coupled[size:]])
