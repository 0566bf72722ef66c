"""From data, a kernel and options to a problem and its starting point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper
from bsjax._fitting.model import starting
from bsjax._fitting.objective import differentiable
from bsjax._fitting.objective.differentiable import ByLags
from bsjax._fitting.objective.restricted import Restricted
from bsjax._fitting.optimise.parameters import Parameterisation
from bsjax._fitting.optimise.problem import Problem
from bsjax._fitting.optimise.smoothing import roughness
from bsjax._fitting.options import Plan
from bsjax._inference.vecchia.base import Vecchia
from bsjax._inference.whittle import Whittle, set_up_whittle
from bsjax._kernels.kernel import Kernel, natural_matrices
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.hermitian import cholesky

_LARGEST_UNPOOLED = 2**16  # a larger grid is guided by a pooled periodogram


class Arrangement(NamedTuple):
    """What the likelihoods need beside the data."""

    taper: Taper  # empty unless the method is Whittle's
    vecchia: Vecchia | None  # if the method is Vecchia's
    guide: Vecchia | None  # at given points
    restricted: Restricted | None = None  # the objective itself, if the plan says so


def whittle_objective(
    plan: Plan, spectrum: Spectrum, data: Observations, taper: Taper, is_pooled: bool
) -> tuple[Whittle, Float[Array, "..."]]:
    """The likelihood weighted for fitting, and the weights with which it is reported."""
    bins = differentiable.bins_per_interval(data) if is_pooled else None
    whittle = set_up_whittle(spectrum, data, taper, plan.aliases, bins)
    whittle = whittle.with_fixed_knots(spectrum) if plan.is_fixed(spectrum) else whittle
    # Tapering correlates neighbouring frequencies. Tempering makes the curvature honest again.
    factor = 1 / differentiable.variance_inflation(data, taper)
    return differentiable.reweighted(whittle, factor, plan.learn_mean), whittle.weights


def _guide(
    plan: Plan, spectrum: Spectrum, data: Observations, arrangement: Arrangement, objective: Any
) -> Whittle | ByLags | None:
    """A likelihood with cheap information, or None if the objective serves as its own."""
    is_fixed, taper = plan.is_fixed(spectrum), arrangement.taper
    if not plan.is_own_whittle or len(taper) < data.ndim:
        return differentiable.make_guide(
            spectrum, data, arrangement.guide, is_fixed, plan.learn_mean
        )
    has_joint_weights = objective.joint_weights is not None and data.ndim > 1
    if data.values.size <= _LARGEST_UNPOOLED and not has_joint_weights:
        return None
    # Leakage shapes a Whittle likelihood's curvature, so its guide keeps the same taper.
    return differentiable.grid_guide(spectrum, data, is_fixed, plan.learn_mean, taper, plan.aliases)


def _starting_values(
    plan: Plan, kernel: Kernel, data: Observations, guide: Any
) -> tuple[Array, Array]:
    """The coefficients and the noise."""
    if data.spacing is None:
        matrices, noise = starting.from_candidates(kernel, guide, data, plan.learn_noise)
    else:
        noise = starting.robust_variance(data) / 100 if plan.learn_noise else data.noise
        matrices, noise = starting.from_periodogram(kernel, guide, noise, plan.learn_noise)
    if plan.warm_start:
        matrices = starting.usable(natural_matrices(kernel).astype(matrices.dtype), matrices)
    return matrices, noise


def set_up(
    plan: Plan, kernel: Kernel, data: Observations, arrangement: Arrangement
) -> tuple[Problem, Float[Array, "P"], Float[Array, "..."] | None]:
    """The problem, the starting vector, and a Whittle objective's weights for reporting."""
    kernel = kernel if plan.warm_start else starting.delays_from_data(kernel, data)
    spectrum = kernel._spectrum(None, starting.identities(kernel))
    objective: Any
    if plan.is_restricted:
        objective, reported = arrangement.restricted, None
    elif plan.is_whittle:
        objective, reported = whittle_objective(plan, spectrum, data, arrangement.taper, False)
    else:
        is_fixed, reported = plan.is_fixed(spectrum), None
        objective = differentiable.make_objective(spectrum, data, arrangement.vecchia, is_fixed)
    guide = _guide(plan, spectrum, data, arrangement, objective)
    matrices, noise = _starting_values(plan, kernel, data, guide or objective)

    # A penalty smooths toward a flat spectrum.
    reference = (
        jnp.broadcast_to(matrices.mean(0), matrices.shape) if plan.is_penalised else matrices
    )
    coordinates = Parameterisation(
        kernel, cholesky(reference), noise, plan.is_penalised, plan.learn_noise, plan.learn_knots
    )
    form = jnp.asarray(roughness(kernel._basis), data.dtype) if plan.is_penalised else None
    problem = Problem(coordinates, objective, guide, form, plan.learn_smoothing, data.values.size)
    start = jnp.zeros(matrices.size + coordinates.extra_size, data.dtype)
    return problem, coordinates.locate(matrices) if plan.is_penalised else start, reported
