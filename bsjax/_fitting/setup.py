"""From data and options to a problem and its starting point, and from the optimum back."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bsjax._arrays import diagonal
from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper
from bsjax._fitting import objectives, starting
from bsjax._fitting.automatic import grid_model
from bsjax._fitting.chart import Chart
from bsjax._fitting.lines import Separated
from bsjax._fitting.problem import Problem
from bsjax._fitting.scattered import scattered_basis
from bsjax._fitting.smoothing import Prior, roughness
from bsjax._inference.vecchia.base import Vecchia
from bsjax._inference.whittle import Whittle, set_up_whittle
from bsjax._kernels.kernel import Kernel, natural_matrices
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.hermitian import cholesky

# The automatic model pools the periodogram of a grid with more values than this.
_LARGEST_UNPOOLED = 2**16


class Plan(eqx.Module):
    """The choices that shape a fit's compiled program."""

    method: str = eqx.field(static=True)
    aliases: int | None = eqx.field(static=True)  # for the plain Whittle likelihood
    is_automatic: bool = eqx.field(static=True)
    has_channels: bool = eqx.field(static=True)
    is_penalised: bool = eqx.field(static=True)
    learn_smoothing: bool = eqx.field(static=True)
    learn_mean: bool = eqx.field(static=True)
    learn_noise: bool = eqx.field(static=True)
    learn_knots: bool = eqx.field(static=True)
    warm_start: bool = eqx.field(static=True)

    @property
    def is_whittle(self) -> bool:
        """Whether the objective is either Whittle likelihood."""
        return self.method.endswith("whittle")

    def is_pooled(self, data: Observations) -> bool:
        """Whether a Whittle objective works on a pooled periodogram."""
        return self.is_automatic and not self.learn_knots and data.values.size > _LARGEST_UNPOOLED

    def is_fixed(self, spectrum: Spectrum) -> bool:
        """Whether the ACF is linear in all that the fit moves, so the basis is transformed once."""
        return not self.learn_knots and spectrum.delays is None


class Arrangement(NamedTuple):
    """What the likelihoods need beside the data. It is worked out before anything is compiled."""

    taper: Taper  # empty unless the method is Whittle's
    vecchia: Vecchia | None  # if the method is Vecchia's
    guide: Vecchia | None  # at given points
    separated: Separated | None  # for the automatic model of a gridded series


def whittle_objective(
    plan: Plan, spectrum: Spectrum, data: Observations, taper: Taper, is_pooled: bool
) -> tuple[Whittle, Float[Array, "..."]]:
    """The likelihood weighted for fitting, and the weights with which it is reported."""
    bins = objectives.bins_per_interval(data) if is_pooled else None
    whittle = set_up_whittle(spectrum, data, taper, plan.aliases, bins)
    whittle = whittle.with_fixed_knots(spectrum) if plan.is_fixed(spectrum) else whittle
    # Tapering correlates neighbouring frequencies. Tempering makes the curvature honest again.
    factor = 1 / objectives.variance_inflation(data, taper)
    return objectives.reweighted(whittle, factor, plan.learn_mean), whittle.weights


def set_up(
    plan: Plan, kernel: Kernel | None, data: Observations, arrangement: Arrangement
) -> tuple[Problem, Float[Array, "P"], Float[Array, "..."] | None]:
    """The problem, the starting vector, and a Whittle objective's weights for reporting."""
    taper, vecchia, part, separated = arrangement
    model = lines = None
    if kernel is not None:
        kernel = kernel if plan.warm_start else starting.delays_from_data(kernel, data)
    elif data.spacing is not None:
        model = grid_model(data, plan.has_channels, separated)
        kernel = model.kernel
    else:
        kernel, lines = scattered_basis(data, plan.has_channels)

    spectrum = kernel._spectrum(None, starting.identities(kernel))
    objective: Any
    if plan.is_whittle:
        objective, reported = whittle_objective(plan, spectrum, data, taper, plan.is_pooled(data))
    else:
        objective = objectives.make_objective(spectrum, data, vecchia, plan.is_fixed(spectrum))
        reported = None
    guide: Any = None
    is_fixed = plan.is_fixed(spectrum)
    is_cheap = plan.is_pooled(data) or data.values.size <= _LARGEST_UNPOOLED
    if not plan.is_whittle or len(taper) < data.ndim:
        guide = objectives.make_guide(spectrum, data, part, is_fixed, plan.learn_mean)
    elif not is_cheap or (objective.joint_weights is not None and data.ndim > 1):
        # Leakage shapes a Whittle likelihood's curvature, so its guide keeps the same taper.
        guide = objectives.grid_guide(
            spectrum, data, is_fixed, plan.learn_mean, taper, plan.aliases
        )

    noise, freedom = data.noise, None
    if data.spacing is None:
        total = None if lines is None else lines.sum(0)
        matrices, noise = starting.from_candidates(kernel, guide, data, plan.learn_noise, total)
        if lines is not None:  # each line may grow or vanish at no cost in roughness
            rest = diagonal(matrices)[None] - lines
            freedom = jnp.log1p(lines / jnp.maximum(rest, 1e-6 * lines)).mean(2).T
    else:
        if plan.learn_noise:
            noise = starting.robust_variance(data) / 100
        if model is None:
            matrices, noise = starting.from_periodogram(
                kernel, guide or objective, noise, plan.learn_noise
            )
        else:
            matrices = model.matrices
    if plan.warm_start:
        matrices = starting.usable(natural_matrices(kernel).astype(matrices.dtype), matrices)

    # A user's kernel is smoothed toward a flat spectrum, the automatic one toward its pilot.
    is_toward_flat = plan.is_penalised and not plan.is_automatic
    reference = jnp.broadcast_to(matrices.mean(0), matrices.shape) if is_toward_flat else matrices
    chart = Chart(
        kernel, cholesky(reference), noise, plan.is_penalised, plan.learn_noise, plan.learn_knots
    )
    start = jnp.zeros(matrices.size + chart.extra_size, data.dtype)
    priors: tuple[Prior, ...] = ()
    if plan.is_penalised and model is not None:
        priors = model.priors
    elif plan.is_penalised:
        differences = roughness(kernel._basis).astype(data.dtype)
        forms = [differences, differences @ differences] if plan.is_automatic else [differences]
        priors = tuple(Prior(form, freedom) for form in forms)
    priors = priors if plan.learn_smoothing else priors[:1]
    problem = Problem(
        chart, objective, guide, priors, plan.learn_smoothing, plan.is_automatic, data.values.size
    )
    return problem, chart.locate(matrices) if is_toward_flat else start, reported
