"""A given kernel's likelihood and curvature, as functions of the parameterisation's vector."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.dataset import Observations
from bsjax._fitting.given.parameters import Parameterisation
from bsjax._fitting.given.prior import roughness
from bsjax._fitting.given.proxy import ByLags, make_guide, whittle_objective, working_size
from bsjax._fitting.given.starting import delays_from_data, identities, starting_values
from bsjax._fitting.options import Options
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.functions import exact_solver
from bsjax._likelihoods.restricted import Restricted
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._linalg.hermitian import cholesky
from bsjax._linalg.jacobians import information

_LARGEST_UNPOOLED = 2**16  # a larger grid is guided by a pooled periodogram


class Problem(eqx.Module):
    """What the loop optimises."""

    coordinates: Parameterisation
    objective: Any  # Whittle, ByLags or Restricted
    guide: Any  # None when the objective serves as its own
    reported: Float[Array, "..."] | None  # a Whittle objective's weights, without tempering
    learn_smoothing: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)  # the number of values in the data

    def log_likelihood(self, vector: Float[Array, "P"]) -> Float[Array, ""]:
        """The objective, without the penalty."""
        return self.objective.log_likelihood(*self.coordinates.model(vector))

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


def set_up(
    kernel: Kernel,
    data: Observations,
    options: Options,
    solver: Vecchia | Restricted | None,
    part: Vecchia | None,
) -> tuple[Problem, Float[Array, "P"]]:
    """The problem and its starting vector. `part` guides a fit at given points."""
    kernel = kernel if options.warm_start else delays_from_data(kernel, data)
    spectrum = kernel._spectrum(None, identities(kernel))
    objective: Any = solver
    reported, needs_guide = None, True
    if options.taper:
        objective, reported = whittle_objective(spectrum, data, options, is_pooled=False)
        has_joint_weights = objective.joint_weights is not None and data.ndim > 1
        is_large = data.values.size > _LARGEST_UNPOOLED
        needs_guide = is_large or has_joint_weights or len(options.taper) < data.ndim
    elif not isinstance(solver, Restricted):
        objective = ByLags.of(solver or exact_solver(data), spectrum, options)
    guide = make_guide(spectrum, data, options, part) if needs_guide else None
    matrices, noise = starting_values(kernel, data, guide or objective, options)

    reference, form = matrices, None
    if options.is_penalised:  # toward a flat spectrum
        reference = jnp.broadcast_to(matrices.mean(0), matrices.shape)
        form = jnp.asarray(roughness(kernel._basis), data.dtype)
    coordinates = Parameterisation(
        kernel, cholesky(reference), noise, form, options.learn_noise, options.learn_knots
    )
    learn_smoothing = options.smoothing is None
    problem = Problem(coordinates, objective, guide, reported, learn_smoothing, data.values.size)
    start = jnp.zeros(matrices.size + coordinates.extra_size, data.dtype)
    return problem, coordinates.locate(matrices) if options.is_penalised else start
