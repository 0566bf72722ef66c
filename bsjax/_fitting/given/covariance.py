"""The posterior covariance of a given kernel, which is worked out when an interval needs it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.estimates import power
from bsjax._data.observations import Observations
from bsjax._fitting.given.parameters import Parameterisation
from bsjax._fitting.given.preconditioner import inverse_root
from bsjax._fitting.given.prior import prior_precision
from bsjax._fitting.given.proxy import (
    Proxy,
    make_proxy,
    pooled_whittle,
    proxy_at_points,
    with_knots_if_fixed,
)
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.basis_tables import StepsTable, steps_table
from bsjax._likelihoods.choose import Method
from bsjax._likelihoods.network.anchored import Anchored
from bsjax._likelihoods.network.base import Network
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._linalg.arrays import matmul, with_precision
from bsjax._linalg.compiling import quickly_compiled
from bsjax._process.sampling import add_noise, on_grid
from bsjax._results.diagnostics import sample_mean_variance
from bsjax._results.kernel_map import natural_vector
from bsjax._results.posterior import ACF_SLACK, Roots

_SIMULATED_VALUES = 2**24
_FEWEST_DRAWS = 32
_MOST_DRAWS = 400


class KernelOptimum(NamedTuple):
    """All that is needed, beside the data, to find the curvature at the optimum."""

    coordinates: Parameterisation
    vector: Float[Array, "P"]
    weights: Float[Array, "groups"]  # λ
    method: Method
    part: Vecchia | Network | Anchored | None  # the proxy, at given points


def _simulated_scores(optimum: KernelOptimum, whittle: Whittle) -> Float[Array, "draws P"]:
    """Whittle's gradient for data drawn from the fit with the same gaps, over √draws."""
    data = whittle.data
    model = optimum.coordinates.model
    kernel, noise = optimum.coordinates.result(optimum.vector)
    noise = data.noise.plus(noise).variances

    def score(key: Array) -> Array:
        signal_key, noise_key = jax.random.split(key)
        signal = on_grid(signal_key, kernel, data.shape, data.geometry.coordinates)
        drawn = data.replace(values=add_noise(noise_key, signal, noise))
        likelihood = whittle.with_periodogram(power(drawn, whittle.taper, kernel.real))
        return jax.grad(lambda vector: likelihood.log_likelihood(*model(vector)))(optimum.vector)

    draws = int(np.clip(_SIMULATED_VALUES // data.values.size, _FEWEST_DRAWS, _MOST_DRAWS))
    return jax.lax.map(score, jax.random.split(jax.random.key(0), draws)) / draws**0.5


def _vector_root(
    optimum: KernelOptimum, data: Observations, slack: Float[Array, ""], known: StepsTable | None
) -> Float[Array, "R P"]:
    """R with RᵀR the vector's covariance, under a penalty divided by `slack`."""
    coordinates, vector, weights, method, part = optimum
    spectrum, learnt = coordinates.model(vector)
    if coordinates.learn_noise:  # the model adds it again
        data = data.replace(noise=data.noise.plus(-learnt))
    is_whittle = method.is_whittle and not method.is_restricted
    if is_whittle:
        whittle = pooled_whittle(data, method.taper, method.aliases, spectrum)
        whittle = whittle.tempered(method.has_constant)
        whittle = with_knots_if_fixed(whittle, spectrum, coordinates.learn_knots, known)
        proxy = Proxy(whittle)
    else:
        # A grid's proxy spreads gaps evenly over the channels, which they seldom are.
        if part is None and data.ndim == 1 and data.channels > 1 and data.most_missing != 0:
            part = proxy_at_points(data.as_points())
        proxy = make_proxy(
            spectrum, data, method, part=part, learn_knots=coordinates.learn_knots, known=known
        )
    prior = prior_precision(coordinates, vector, weights / slack)
    root = inverse_root(proxy.fisher(coordinates.model, vector) + prior)
    if not is_whittle or data.most_missing == 0:
        return root
    # Gaps correlate distant frequencies, so the score varies more than the curvature says.
    # The sandwich H⁻¹ (cov score + prior) H⁻¹ takes that covariance from simulation.
    parts = [_simulated_scores(optimum, whittle), matmul(inverse_root(prior), prior)]
    return matmul(matmul(jnp.concatenate(parts), root.T), root)


@quickly_compiled
def _natural_root(
    optimum: KernelOptimum, data: Observations, slack: Float[Array, ""], known: StepsTable | None
) -> Float[Array, "R N"]:
    coordinates = optimum.coordinates

    def natural(vector: Array) -> Array:
        return natural_vector(*coordinates.parts(vector)[:2], coordinates.learn_knots)

    root = _vector_root(optimum, data, slack, known)
    return jax.vmap(jax.linearize(natural, optimum.vector)[1])(root)


def covariance_roots(
    optimum: KernelOptimum, kernel: Kernel, data: Observations, of_psd: bool
) -> Roots:
    """Roots of the covariance of `KernelMap`'s parameters, for the spectrum or for the ACF."""
    one_record = data.spread_out()
    known = None if optimum.coordinates.learn_knots else steps_table(kernel, one_record)
    slack = with_precision(1.0 if of_psd else ACF_SLACK, data.dtype)
    hidden = sample_mean_variance(kernel, data) * optimum.method.has_constant
    main = _natural_root(optimum, one_record, slack, known)
    return Roots(main, None, with_precision(hidden, data.dtype))
