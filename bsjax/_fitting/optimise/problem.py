"""A fit's objective, penalty and curvature, as functions of the parameterisation's vector."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._fitting.objective.differentiable import ByLags
from bsjax._fitting.objective.information import information
from bsjax._fitting.optimise.parameters import Parameterisation
from bsjax._fitting.optimise.smoothing import Penalty
from bsjax._inference.whittle import Whittle

# Free knots would chase noise by closing gaps entirely. A standard normal prior on the
# logarithm of each gap's stretch keeps them apart.
KNOT_PRECISION = 1.0


def working_size(guide: Whittle | ByLags) -> int:
    """Roughly how many numbers one derivative of the guide's features holds at a time."""
    if isinstance(guide, Whittle):
        is_by_design = guide.design is not None and guide.joint_weights is None
        return 0 if is_by_design else 16 * math.prod(guide.shape) * guide.periodogram.shape[-1] ** 2
    vecchia = guide.likelihood
    return len(vecchia.order) * ((vecchia.count + 1) * vecchia.data.channels) ** 2 // 8


class Problem(eqx.Module):
    """What the loop optimises."""

    coordinates: Parameterisation
    objective: Any  # Whittle or ByLags
    guide: Any  # None when the objective serves as its own
    roughness: Float[Array, "m m"] | None  # None for plain maximum likelihood
    learn_smoothing: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)  # the number of values in the data

    def log_likelihood(self, vector: Float[Array, "P"]) -> Float[Array, ""]:
        """The objective, without the penalty."""
        return self.objective.log_likelihood(*self.coordinates.model(vector))

    def penalties(self, weights: list[Float[Array, ""]]) -> tuple[Penalty, ...]:
        """Each group's, at its weight; none for plain maximum likelihood."""
        form = self.roughness
        return () if form is None else tuple(Penalty(own, own * form) for own in weights)

    def penalty_at(self, vector: Float[Array, "P"], penalties: tuple[Penalty, ...]) -> Array:
        """The negative log prior, given each group's penalty."""
        coordinates, (block, extras) = self.coordinates, self.coordinates.split(vector)
        total = KNOT_PRECISION * (extras[len(extras) - coordinates.knot_size :] ** 2).sum() / 2
        if penalties and coordinates.learn_noise:
            # A flexible spectrum can stand in for the noise. A prior density proportional to its
            # standard deviation keeps it off zero, and moves it by under one standard error.
            total -= jnp.log(jnp.abs(1 + extras[: coordinates.factors.shape[-1]] / 2)).sum()
        pairs = zip(penalties, coordinates.groups, strict=False)
        return total + sum(penalty.at(block[:, group]) for penalty, group in pairs)

    def curvatures(self, vector: Float[Array, "P"]) -> list[Float[Array, "_n _n"]]:
        """For each group, the information between basis functions that all its columns share.

        Each coefficient is whitened, so its M² coordinates are nearly independent and
        alike. The first matrix covers the extra coordinates as well.
        """
        coordinates, guide = self.coordinates, self.guide or self.objective
        (size, columns), channels = coordinates.block_shape, coordinates.factors.shape[-1]

        def with_powers(change: Array) -> Array:
            moved = vector + jnp.pad(change[size:], (size * columns, 0))
            return guide.features(
                *coordinates.model(moved, 1 + change[:size] / math.sqrt(channels))
            )

        def with_links(change: Array) -> Array:
            is_link = np.tri(channels, k=-1, dtype=vector.dtype).ravel()
            block = jnp.outer(change, is_link / np.linalg.norm(is_link))
            return guide.features(
                *coordinates.model(vector + jnp.pad(block.ravel(), (0, coordinates.extra_size)))
            )

        zero, cost = jnp.zeros(size + coordinates.extra_size, vector.dtype), working_size(guide)
        fisher = information(with_powers, zero, cost)
        if coordinates.is_logarithmic:
            return [fisher] + ([information(with_links, zero[:size], cost)] if channels > 1 else [])
        # As a coefficient falls to zero its information vanishes, but the Hessian in its square
        # root does not. The row sums, which are the EM algorithm's metric, stand in for it.
        row_sums = jnp.pad(jnp.abs(fisher[:size, :size]).sum(1), (0, coordinates.extra_size))
        gains = jnp.pad(coordinates.gains(vector), (0, coordinates.extra_size), constant_values=1)
        fisher = (fisher + 0.03 * jnp.diag(row_sums)) * jnp.outer(gains, gains)
        return [fisher, fisher[:size, :size]][: len(coordinates.groups)]
