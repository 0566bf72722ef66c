"""The optimum for a given kernel: its intervals, by the delta method, and its residuals."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.dataset import Observations
from bsjax._data.estimates import power
from bsjax._data.leakage import default_taper
from bsjax._fitting.given.parameters import Parameterisation
from bsjax._fitting.given.preconditioner import inverse_root
from bsjax._fitting.given.prior import precision
from bsjax._fitting.given.proxy import (
    guide_at_points,
    make_guide,
    reweighted,
    variance_inflation,
    whittle_objective,
    working_size,
)
from bsjax._fitting.options import Options
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.vecchia.likelihood import set_up_vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle, set_up_whittle
from bsjax._limits import check_dense
from bsjax._linalg.arrays import diagonal, matmul, squared_magnitude
from bsjax._linalg.hermitian import congruence, multiply, whitener
from bsjax._linalg.jacobians import information
from bsjax._prediction.sampling import add_noise, on_grid
from bsjax._results.diagnostics import flatness
from bsjax._results.intervals import ACF_SLACK
from bsjax._results.kernel_errors import KernelErrors, natural_vector

_Residuals = tuple[Float[Array, "*F"], Float[Array, "*F"]]
_SIMULATED_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2**24, 32, 400


class Solution(eqx.Module):
    """A fit's optimum, and all that is needed to find the curvature there."""

    options: Options
    part: Vecchia | None  # the guide, at given points
    coordinates: Parameterisation
    vector: Float[Array, "P"]
    weights: Float[Array, "groups"]  # λ
    residuals: _Residuals | None  # if the objective gave them

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.vector.shape[-1]

    def errors(self, data: Observations, of_psd: bool) -> KernelErrors:
        """For intervals on the spectrum, or on the ACF."""
        remedy = "Intervals need a kernel with fewer coefficients or channels."
        check_dense(self.size, self.size, remedy)
        root = self._covariance_root(data, 1.0 if of_psd else ACF_SLACK)
        return _kernel_errors(self, data, root, of_psd)

    def whiteness(self, data: Observations, fitted: Float[Array, ""]) -> Float[Array, ""]:
        """The p-value of a test that the residuals are white, given the degrees of freedom."""
        # Gaps correlate a periodogram's frequencies, and leave prediction errors independent.
        has_gaps = data.ndim == 1 and data.most_missing != 0 and self.options.method == "vecchia"
        own = self._innovations if data.spacing is None or has_gaps else self.residual_spectrum
        return jax.jit(flatness)(*(self.residuals or own(data)), fitted)

    @jax.jit
    def residual_spectrum(self, data: Observations) -> _Residuals:
        """Ratios with mean one under the fit, and how many exponentials each is worth."""
        (spectrum, noise), taper = self.coordinates.model(self.vector), default_taper(data)
        factor = data.channels / variance_inflation(data, taper)
        whittle = set_up_whittle(spectrum, data, taper, None)
        whittle = reweighted(whittle, factor, self.options.learn_mean)
        white = whitener(whittle.expected(spectrum, noise))[0]
        return diagonal(congruence(white, whittle.periodogram)).mean(-1), whittle.weights

    @jax.jit
    def _innovations(self, data: Observations) -> _Residuals:
        """The same, from the periodogram of the standardised prediction errors."""
        spectrum, noise = self.coordinates.model(self.vector)
        errors, variances = set_up_vecchia(data, 30).innovations(spectrum, noise, data.column())
        white = multiply(whitener(variances)[0], errors)[..., 0]
        transform = jnp.fft.fft(white, axis=0) if data.is_complex else jnp.fft.rfft(white, axis=0)
        ratios = squared_magnitude(transform).sum(1) / data.observed.sum(dtype=data.dtype)
        return ratios, jnp.full_like(ratios, data.channels * data.observed.mean(dtype=data.dtype))

    @jax.jit
    def hidden_by_mean(self, data: Observations) -> Float[Array, "M"]:
        """The variance of the sample mean, psd(0) over the data's extent.

        The data cannot tell this much power from their mean, so it is uncertain at every lag.
        """
        spectrum = self.coordinates.model(self.vector)[0]
        powers = diagonal(spectrum.psd(jnp.zeros(data.ndim, data.dtype)))
        extent = jnp.ptp(data.locations(), axis=0) + (0 if data.spacing is None else data.spacing)
        hidden = jnp.minimum(powers / extent.prod(), diagonal(spectrum.variance()))
        return hidden / (data.records * data.copies)

    def _simulated_scores(self, data: Observations, whittle: Whittle) -> Float[Array, "draws P"]:
        """Whittle's gradient for data drawn from the fit with the same gaps, over √draws."""
        (kernel, noise), model = self.coordinates.result(self.vector), self.coordinates.model

        def score(key: Array) -> Array:
            signal_key, noise_key = jax.random.split(key)
            signal = on_grid(signal_key, kernel, data.shape, whittle.spacing)
            drawn = eqx.tree_at(lambda old: old.values, data, add_noise(noise_key, signal, noise))
            periodogram = whittle.pooled(power(drawn, self.options.taper, kernel.real))
            likelihood = eqx.tree_at(lambda old: old.periodogram, whittle, periodogram)
            return jax.grad(lambda vector: likelihood.log_likelihood(*model(vector)))(self.vector)

        draws = int(np.clip(_SIMULATED_VALUES // data.values.size, _FEWEST_DRAWS, _MOST_DRAWS))
        return jax.lax.map(score, jax.random.split(jax.random.key(0), draws)) / draws**0.5

    @jax.jit
    def _covariance_root(self, data: Observations, slack: Array | float) -> Float[Array, "R P"]:
        """R with RᵀR the vector's covariance, under a penalty divided by `slack`."""
        options, data, model = self.options, data.spread_out(), self.coordinates.model
        spectrum, part = model(self.vector)[0], self.part
        guide: Any
        if options.taper:
            guide = whittle_objective(spectrum, data, options, is_pooled=True)[0]
        else:
            # A grid's guide spreads gaps evenly over the channels, which they seldom are.
            if part is None and data.ndim == 1 and data.channels > 1 and data.most_missing != 0:
                part = guide_at_points(data.as_points())
            guide = make_guide(spectrum, data, options, part)
        cost = working_size(guide)
        fisher = information(lambda vector: guide.features(*model(vector)), self.vector, cost)
        prior = precision(self.coordinates, self.vector, self.weights / slack)
        root = inverse_root(fisher + prior)
        if not options.taper or data.most_missing == 0:
            return root
        # Gaps correlate distant frequencies, so the score varies more than the curvature says.
        # The sandwich H⁻¹ (cov score + prior) H⁻¹ takes that covariance from simulation.
        parts = [self._simulated_scores(data, guide), matmul(inverse_root(prior), prior)]
        return matmul(matmul(jnp.concatenate(parts), root.T), root)


@eqx.filter_jit
def _kernel_errors(
    solution: Solution, data: Observations, root: Float[Array, "R P"], of_psd: bool
) -> KernelErrors:
    """From the root of the vector's covariance."""
    options = solution.options

    def natural(vector: Array) -> Array:
        return natural_vector(*solution.coordinates.parts(vector)[:2], options.learn_knots)

    changes = jax.vmap(jax.linearize(natural, solution.vector)[1])(root)
    hidden = solution.hidden_by_mean(data) * (options.learn_mean and not of_psd)
    return KernelErrors(changes, hidden)
