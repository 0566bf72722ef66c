"""The optimum for a given kernel: its intervals, by the delta method, and its residuals."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._arrays import diagonal, matmul, squared_magnitude
from bsjax._data.estimates import power
from bsjax._data.observations import Observations
from bsjax._fitting.objective.differentiable import (
    ByLags,
    guide_at_points,
    make_guide,
    reweighted,
    variance_inflation,
)
from bsjax._fitting.objective.information import information
from bsjax._fitting.objective.leakage import default_taper
from bsjax._fitting.optimise.parameters import Parameterisation
from bsjax._fitting.optimise.problem import KNOT_PRECISION, working_size
from bsjax._fitting.optimise.setup import Arrangement, whittle_objective
from bsjax._fitting.optimise.smoothing import Penalty
from bsjax._fitting.options import Plan
from bsjax._fitting.result.diagnostics import flatness
from bsjax._fitting.result.intervals import ACF_SLACK
from bsjax._fitting.result.kernel_errors import KernelErrors, kernel_interval, natural_vector
from bsjax._inference.sampling import add_noise, on_grid
from bsjax._inference.vecchia.likelihood import set_up_vecchia
from bsjax._inference.whittle import Whittle, set_up_whittle
from bsjax._kernels.kernel import Kernel
from bsjax._limits import check_dense
from bsjax._linalg.hermitian import congruence, multiply, whitener
from bsjax._linalg.lapack import inverse_factor

# What the data cannot identify, such as power past the Nyquist frequency, gets a wide but finite
# interval: each coordinate has a prior standard deviation of about three.
_VAGUE_PRECISION = 0.1
_Residuals = tuple[Float[Array, "*F"], Float[Array, "*F"]]
_SIMULATED_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2**24, 32, 400


class Solution(eqx.Module):
    """A fit's optimum, and all that is needed to find the curvature there."""

    plan: Plan
    data: Observations
    arrangement: Arrangement
    coordinates: Parameterisation
    vector: Float[Array, "P"]
    penalties: tuple[Penalty, ...]
    residuals: _Residuals | None  # if the objective gave them

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.vector.shape[-1]

    def errors(self, of_psd: bool) -> KernelErrors:
        """For intervals on the spectrum, or on the ACF."""
        check_dense(
            self.size, self.size, "Intervals need a kernel with fewer coefficients or channels."
        )
        return _kernel_errors(self, self.covariance_root(1.0 if of_psd else ACF_SLACK), of_psd)

    def interval(
        self, kernel: Kernel, points: Float[Array, "n D"], level: Array, of_psd: bool
    ) -> tuple[Array, Array]:
        """Pointwise bounds on the spectrum or the ACF, each of shape (n, M, M)."""
        return kernel_interval(kernel, self.errors(of_psd), points, level, of_psd)

    def whiteness(self, fitted: Float[Array, ""]) -> Float[Array, ""]:
        """The p-value of a test that the residuals are white, given the degrees of freedom."""
        data = self.data
        if self.residuals is not None:
            return jax.jit(flatness)(*self.residuals, fitted)
        # Gaps correlate a periodogram's frequencies, and leave prediction errors independent.
        has_gaps = data.ndim == 1 and data.most_missing != 0 and self.plan.method == "vecchia"
        residuals = _innovation_spectrum if data.spacing is None or has_gaps else residual_spectrum
        return jax.jit(flatness)(*residuals(self), fitted)

    def _prior_precision(self, slack: Array | float) -> Float[Array, "P P"]:
        coordinates, dtype = self.coordinates, self.vector.dtype
        is_knot = np.arange(len(self.vector)) >= len(self.vector) - coordinates.knot_size
        vague = _VAGUE_PRECISION / coordinates.spans(self.vector) ** 2
        total = jnp.diag(vague + KNOT_PRECISION * is_knot.astype(dtype))
        for penalty, group in zip(self.penalties, coordinates.groups, strict=False):
            chosen = np.diag(np.isin(np.arange(coordinates.block_shape[1]), group)).astype(dtype)
            total = total + jnp.pad(
                jnp.kron(penalty.precision / slack, chosen), (0, coordinates.extra_size)
            )
        return total

    def _simulated_scores(self, whittle: Whittle) -> Float[Array, "draws P"]:
        """Whittle's gradient for data drawn from the fit with the same gaps, over √draws."""
        data, (kernel, noise) = self.data, self.coordinates.result(self.vector)
        assert data.spacing is not None
        spacing = data.spacing

        def score(key: Array) -> Array:
            signal_key, noise_key = jax.random.split(key)
            values = add_noise(noise_key, on_grid(signal_key, kernel, data.shape, spacing), noise)
            drawn = power(
                eqx.tree_at(lambda d: d.values, data, values), self.arrangement.taper, kernel.real
            )
            likelihood = eqx.tree_at(lambda w: w.periodogram, whittle, whittle.pooled(drawn))
            return jax.grad(lambda v: likelihood.log_likelihood(*self.coordinates.model(v)))(
                self.vector
            )

        draws = int(np.clip(_SIMULATED_VALUES // data.values.size, _FEWEST_DRAWS, _MOST_DRAWS))
        return jax.lax.map(score, jax.random.split(jax.random.key(0), draws)) / draws**0.5

    @jax.jit
    def hidden_by_mean(self) -> Float[Array, "M"]:
        """The variance of the sample mean, psd(0) over the data's extent.

        The data cannot tell this much power from their mean, so it is uncertain at every lag.
        """
        data, spectrum = self.data, self.coordinates.model(self.vector)[0]
        powers = diagonal(spectrum.psd(jnp.zeros(data.ndim, data.dtype)))
        extent = jnp.ptp(data.locations(), axis=0) + (0 if data.spacing is None else data.spacing)
        return jnp.minimum(powers / extent.prod(), diagonal(spectrum.variance())) / (
            data.records * data.copies
        )

    @jax.jit
    def covariance_root(self, slack: Array | float) -> Float[Array, "R P"]:
        """R with RᵀR the vector's covariance, under a penalty divided by `slack`."""
        plan, data = self.plan, self.data.spread_out()
        spectrum = self.coordinates.model(self.vector)[0]
        guide: Whittle | ByLags
        if plan.is_own_whittle:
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
            lambda v: guide.features(*self.coordinates.model(v)), self.vector, working_size(guide)
        )
        identity, prior = jnp.eye(len(fisher), dtype=fisher.dtype), self._prior_precision(slack)
        rounding = 1 + 16 * jnp.finfo(fisher.dtype).eps * identity
        root = inverse_factor((fisher + prior) * rounding)
        if not (plan.is_own_whittle and isinstance(guide, Whittle)) or data.most_missing == 0:
            return root
        # Gaps correlate distant frequencies, so the score varies more than the curvature says.
        # The sandwich H⁻¹ (cov score + prior) H⁻¹ takes that covariance from simulation.
        prior_root = matmul(inverse_factor(prior * rounding), prior)
        middle = jnp.concatenate([self._simulated_scores(guide), prior_root])
        return matmul(matmul(middle, root.T), root)


@eqx.filter_jit
def _kernel_errors(solution: Solution, root: Float[Array, "R P"], of_psd: bool) -> KernelErrors:
    """From the root of the vector's covariance."""

    def natural(vector: Array) -> Array:
        return natural_vector(*solution.coordinates.parts(vector)[:2], solution.plan.learn_knots)

    changes = jax.vmap(jax.linearize(natural, solution.vector)[1])(root)
    return KernelErrors(
        changes, solution.hidden_by_mean() * (solution.plan.learn_mean and not of_psd)
    )


@jax.jit
def _innovation_spectrum(solution: Solution) -> _Residuals:
    """As `residual_spectrum`, from the periodogram of the standardised prediction errors."""
    data, (spectrum, noise) = solution.data, solution.coordinates.model(solution.vector)
    errors, variances = set_up_vecchia(data, 30).innovations(spectrum, noise, data.column())
    white = multiply(whitener(variances)[0], errors)[..., 0]
    transform = jnp.fft.fft(white, axis=0) if data.is_complex else jnp.fft.rfft(white, axis=0)
    ratios = squared_magnitude(transform).sum(1) / data.observed.sum(dtype=data.dtype)
    return ratios, jnp.full_like(ratios, data.channels * data.observed.mean(dtype=data.dtype))


@jax.jit
def residual_spectrum(solution: Solution) -> _Residuals:
    """Ratios with mean one under the fit, and how many independent exponentials each is worth."""
    data, (spectrum, noise) = solution.data, solution.coordinates.model(solution.vector)
    taper = default_taper(data)
    factor = data.channels / variance_inflation(data, taper)
    whittle = reweighted(
        set_up_whittle(spectrum, data, taper, None), factor, solution.plan.learn_mean
    )
    white = whitener(whittle.expected(spectrum, noise))[0]
    return diagonal(congruence(white, whittle.periodogram)).mean(-1), whittle.weights
