"""The prior on the parameters of a given kernel.

The roughness penalty is (λ / 2) zᵀPz, where z are the log-coefficients and the matrix P sums
squared differences between neighbours. The channels' powers share one weight λ, and the cross terms
between channels share another.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._fitting.given.parameters import Parameterisation
from bsjax._linalg.arrays import matmul

# Free knots would chase noise by closing gaps entirely. A standard normal prior on the
# logarithm of each gap's stretch keeps them apart.
_KNOT_PRECISION = 1.0
# What the data cannot identify, such as power past the Nyquist frequency, gets a wide but finite
# interval: each coordinate has a prior standard deviation of about three.
_VAGUE_PRECISION = 0.1


def penalty(
    coordinates: Parameterisation, vector: Float[Array, "P"], weights: Float[Array, "groups"]
) -> Float[Array, ""]:
    """Return the negative log prior of a kernel's parameter vector, up to a constant.

    It is a normal prior on the moves of learnt knots. A smoothed fit adds the roughness penalty
    times `weights`, and a weak prior that keeps an estimated noise off zero.
    """
    block, extras = coordinates.split(vector)
    total = _KNOT_PRECISION * (extras[len(extras) - coordinates.knot_size :] ** 2).sum() / 2
    if coordinates.roughness is None:
        return total
    if coordinates.learn_noise:
        # A flexible spectrum can stand in for the noise. A prior density proportional to its
        # standard deviation keeps it off zero, and moves it by under one standard error.
        total -= jnp.log(jnp.abs(1 + extras[: len(coordinates.noise)] / 2)).sum()
    # The penalty ignores the level of z. Removing it first avoids cancellation in the product.
    offsets = [
        block[:, group] - block[:, group].mean(0, keepdims=True) for group in coordinates.groups
    ]
    pairs = zip(weights, offsets, strict=True)
    return total + sum((z * matmul(w * coordinates.roughness, z)).sum() / 2 for w, z in pairs)


def prior_precision(
    coordinates: Parameterisation, vector: Float[Array, "P"], weights: Float[Array, "groups"]
) -> Float[Array, "P P"]:
    """Return the prior precision matrix of a kernel's parameters, for confidence intervals.

    It sums the roughness penalty times `weights`, the prior on learnt knots, and a vague prior on
    every parameter. The fit itself does not use that vague prior.
    """
    is_knot = np.arange(len(vector)) >= len(vector) - coordinates.knot_size
    vague = _VAGUE_PRECISION / coordinates.spans(vector) ** 2
    total = jnp.diag(vague + _KNOT_PRECISION * is_knot.astype(vector.dtype))
    if coordinates.roughness is None:
        return total
    by_column = jnp.zeros(coordinates.block_shape[1], vector.dtype)
    for weight, group in zip(weights, coordinates.groups, strict=True):
        by_column = by_column.at[group].set(weight)
    blocks = jnp.kron(coordinates.roughness, jnp.diag(by_column))
    return total + jnp.pad(blocks, (0, coordinates.extra_size))
