"""Intervals from the curvature of the penalised likelihood, by the delta method."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Inexact

from bsjax._arrays import diagonal, diagonal_matrix, map_chunks, matmul
from bsjax._data.estimates import power
from bsjax._data.observations import Observations
from bsjax._fitting.chart import Chart
from bsjax._fitting.information import by_direction, information
from bsjax._fitting.objectives import ByLags, guide_at_points, make_guide
from bsjax._fitting.problem import KNOT_PRECISION, working_size
from bsjax._fitting.setup import Arrangement, Plan, whittle_objective
from bsjax._fitting.smoothing import Penalty
from bsjax._inference.sampling import add_noise, on_grid
from bsjax._inference.whittle import Whittle
from bsjax._linalg.lapack import inverse_factor

# What the data cannot identify, such as power past the Nyquist frequency, gets a wide but finite
# interval: each coordinate has a prior standard deviation of about three.
_VAGUE_PRECISION = 0.1
# The ACF at long lags is made of fine detail in the spectrum, which smoothing removes whether or
# not it is there. So its intervals come from a penalty that is this many times weaker.
ACF_SLACK = 10.0
_SIMULATED_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2**24, 32, 400


class Solution(eqx.Module):
    """A fit's optimum, and all that is needed to find the curvature there."""

    plan: Plan
    data: Observations
    arrangement: Arrangement
    chart: Chart
    vector: Float[Array, "P"]
    penalties: tuple[Penalty, ...]

    def _prior_precision(self, slack: Array | float) -> Float[Array, "P P"]:
        chart, dtype = self.chart, self.vector.dtype
        is_knot = np.arange(len(self.vector)) >= len(self.vector) - chart.knot_size
        vague = _VAGUE_PRECISION / chart.spans(self.vector) ** 2
        total = jnp.diag(vague + KNOT_PRECISION * is_knot.astype(dtype))
        for penalty, group in zip(self.penalties, chart.groups, strict=False):
            chosen = np.diag(np.isin(np.arange(chart.block_shape[1]), group)).astype(dtype)
            total = total + jnp.pad(
                jnp.kron(penalty.precision / slack, chosen), (0, chart.extra_size)
            )
        return total

    def _simulated_scores(self, whittle: Whittle) -> Float[Array, "draws P"]:
        """Whittle's gradient for data drawn from the fit with the same gaps, over √draws."""
        data, (kernel, noise) = self.data, self.chart.result(self.vector)
        assert data.spacing is not None
        spacing = data.spacing

        def score(key: Array) -> Array:
            signal_key, noise_key = jax.random.split(key)
            values = add_noise(noise_key, on_grid(signal_key, kernel, data.shape, spacing), noise)
            drawn = power(
                eqx.tree_at(lambda d: d.values, data, values), self.arrangement.taper, kernel.real
            )
            likelihood = eqx.tree_at(lambda w: w.periodogram, whittle, whittle.pooled(drawn))
            return jax.grad(lambda v: likelihood.log_likelihood(*self.chart.model(v)))(self.vector)

        draws = int(np.clip(_SIMULATED_VALUES // data.values.size, _FEWEST_DRAWS, _MOST_DRAWS))
        return jax.lax.map(score, jax.random.split(jax.random.key(0), draws)) / draws**0.5

    def hidden_by_mean(self) -> Float[Array, "M M"]:
        """The variance of the sample mean, psd(0) over the data's extent.

        The data cannot tell this much power from their mean, so it is uncertain at every lag.
        """
        data, spectrum = self.data, self.chart.model(self.vector)[0]
        powers = diagonal(spectrum.psd(jnp.zeros(data.ndim, data.dtype)))
        extent = jnp.ptp(data.locations(), axis=0) + (0 if data.spacing is None else data.spacing)
        deviations = jnp.sqrt(jnp.minimum(powers / extent.prod(), diagonal(spectrum.variance())))
        return jnp.outer(deviations, deviations)

    @jax.jit
    def covariance_root(self, slack: Array | float) -> Float[Array, "R P"]:
        """R with RᵀR the vector's covariance, under a penalty divided by `slack`."""
        plan, data, spectrum = self.plan, self.data, self.chart.model(self.vector)[0]
        guide: Whittle | ByLags
        if plan.is_whittle:
            guide = whittle_objective(plan, spectrum, data, self.arrangement.taper, is_pooled=True)[
                0
            ]
        else:
            # A grid's guide spreads gaps evenly over the channels, which they seldom are.
            part = self.arrangement.guide
            if part is None and data.ndim == 1 and data.channels > 1 and data.most_missing != 0:
                part = guide_at_points(data.as_points())
            guide = make_guide(spectrum, data, part, plan.is_fixed(spectrum), plan.learn_mean)
        fisher = information(
            lambda v: guide.features(*self.chart.model(v)), self.vector, working_size(guide)
        )
        identity, prior = jnp.eye(len(fisher), dtype=fisher.dtype), self._prior_precision(slack)
        rounding = 1 + 16 * jnp.finfo(fisher.dtype).eps * identity
        root = inverse_factor((fisher + prior) * rounding)
        if not (plan.is_whittle and isinstance(guide, Whittle)) or data.most_missing == 0:
            return root
        # Gaps correlate distant frequencies, so the score varies more than the curvature says.
        # The sandwich H⁻¹ (cov score + prior) H⁻¹ takes that covariance from simulation.
        prior_root = matmul(inverse_factor(prior * rounding), prior)
        middle = jnp.concatenate([self._simulated_scores(guide), prior_root])
        return matmul(matmul(middle, root.T), root)


def _standard_errors(
    function: Callable[[Array], Inexact[Array, "n M M"]], vector: Array, root: Float[Array, "R P"]
) -> tuple[Inexact[Array, "n M M"], Inexact[Array, "n M M"]]:
    """The values, and the standard errors of their real and imaginary parts as one number."""
    values, push = jax.linearize(function, vector)
    scale = jnp.abs(values).max() + jnp.finfo(vector.dtype).tiny  # squares could overflow
    changes = by_direction(push, root, 16 * values.size) / scale
    errors = jnp.linalg.norm(changes.real, axis=0)
    if jnp.iscomplexobj(values):
        errors = jax.lax.complex(errors, jnp.linalg.norm(changes.imag, axis=0))
    return values, scale * errors


@eqx.filter_jit
def interval(
    solution: Solution,
    root: Float[Array, "R P"],
    points: Float[Array, "n D"],
    level: Array,
    of_psd: bool,
) -> tuple[Inexact[Array, "n M M"], Inexact[Array, "n M M"]]:
    """Pointwise bounds on the ACF, or on the spectrum with its powers on a log scale."""

    def bounds(chunk: Array) -> tuple[Array, Array]:
        def function(vector: Array) -> Array:
            spectrum = solution.chart.model(vector)[0]
            return spectrum.psd(chunk) if of_psd else spectrum.acf(chunk)

        values, errors = _standard_errors(function, solution.vector, root)
        if solution.plan.learn_mean and not of_psd:
            errors = jnp.hypot(errors.real, solution.hidden_by_mean()[None]) + (
                errors - errors.real
            )
        margin = ndtri((1 + level) / 2) * errors
        if not of_psd:
            return values - margin, values + margin
        powers = diagonal(values)
        # Past a factor of e³⁰ the bounds say "anything" already, and would soon overflow.
        factor = jnp.exp(jnp.minimum(diagonal(margin) / jnp.where(powers > 0, powers, 1), 30))
        is_power = np.eye(values.shape[-1], dtype=bool)[None]
        return (
            jnp.where(is_power, diagonal_matrix(powers / factor), values - margin),
            jnp.where(is_power, diagonal_matrix(powers * factor), values + margin),
        )

    size = 2**23 // (len(root) * solution.data.channels**2)
    return map_chunks(bounds, points, min(size, 8192))
