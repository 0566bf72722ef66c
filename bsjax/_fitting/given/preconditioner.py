"""Coordinates in which a fit's loss has about the identity for its Hessian."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bsjax._fitting.given.parameters import Parameterisation
from bsjax._linalg.arrays import matmul
from bsjax._linalg.lapack import inverse_factor


class Preconditioner(NamedTuple):
    """The coordinates of one round of the loop, and the penalty that holds during it."""

    origin: Float[Array, "P"]
    roots: tuple[Float[Array, "_n _n"], ...]  # H^(−½) for each group; extras follow the first
    weights: Float[Array, "groups"]  # λ
    unit: Float[Array, ""]  # the typical curvature: the loss is counted in this unit
    degrees_of_freedom: Float[Array, ""]


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular R with RᵀR = matrix⁻¹, which rounding cannot make singular."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return inverse_factor(matrix * (1 + 16 * jnp.finfo(matrix.dtype).eps * identity))


def whitened(
    coordinates: Parameterisation,
    origin: Float[Array, "P"],
    fishers: list[Array],
    weights: Float[Array, "groups"],
) -> Preconditioner:
    """The preconditioner for each group's information and penalty."""
    size = len(coordinates.factors)
    form = coordinates.roughness
    unit = jnp.diagonal(fishers[0])[:size].mean() + 1
    roots = []
    freedom = jnp.zeros_like(unit)
    for g, (fisher, group) in enumerate(zip(fishers, coordinates.groups, strict=True)):
        extras = len(fisher) - size
        # This keeps directions that the data say nothing about from taking huge steps.
        damping = jnp.pad(jnp.full(size, 1e-4, fisher.dtype), (0, extras), constant_values=1)
        prior = 0 if form is None else jnp.pad(weights[g] * form, (0, extras))
        root = inverse_root(fisher + prior + jnp.diag(damping)).T
        freedom += len(group) * (matmul(fisher, root) * root)[:size].sum()
        roots.append(root * jnp.sqrt(unit))
    return Preconditioner(
        origin=origin, roots=tuple(roots), weights=weights, unit=unit, degrees_of_freedom=freedom
    )


def displacement(
    coordinates: Parameterisation, preconditioner: Preconditioner, position: Float[Array, "P"]
) -> Float[Array, "P"]:
    """How far the vector lies from the preconditioner's origin at this position."""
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
