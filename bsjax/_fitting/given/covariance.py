"""The posterior covariance of a given kernel's parameters, computed on demand for intervals.

It is the inverse of the prior's precision plus the Fisher information, which is Whittle's on a grid
and Vecchia's at given points. Whittle fits of data with gaps use a sandwich estimate.
"""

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

# The sandwich estimate simulates about this many values in all, within these limits on the number
# of data sets. More draws would lower its Monte Carlo error, and take longer.
_SIMULATED_VALUES = 2**24
_FEWEST_DRAWS = 32
_MOST_DRAWS = 400


class KernelOptimum(NamedTuple):
    """What the fit of a user's kernel keeps, to compute its parameters' covariance on demand.

    It holds the optimal parameter vector, the map from that vector to a kernel (`coordinates`), the
    smoothing weights, the likelihood's method, and for off-grid data a cheap likelihood that
    supplies the Fisher information.
    """

    coordinates: Parameterisation
    vector: Float[Array, "P"]
    weights: Float[Array, "groups"]  # the smoothing weights λ
    method: Method
    point_proxy: Vecchia | Network | Anchored | None  # from `proxy_at_points`; None on a grid


def _simulated_scores(optimum: KernelOptimum, whittle: Whittle) -> Float[Array, "draws P"]:
    """Return Whittle scores (gradients) of data simulated from the fit, with the same gaps.

    The result G has a row per simulation, scaled so that GᵀG estimates the score's covariance.
    """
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
    optimum: KernelOptimum,
    data: Observations,
    penalty_divisor: Float[Array, ""],
    basis_table: StepsTable | None,
) -> Float[Array, "R P"]:
    """Return R such that RᵀR is the posterior covariance of the optimiser's parameter vector.

    That is the inverse of the Fisher information plus the prior precision, or a sandwich estimate
    for a Whittle fit with gaps. The roughness penalty is first divided by `penalty_divisor`, which
    widens the intervals. `basis_table` has the B-splines' ACFs, if precomputed.
    """
    coordinates, vector, weights, method, point_proxy = optimum
    spectrum, learnt = coordinates.model(vector)
    if coordinates.learn_noise:  # the model adds it again
        data = data.replace(noise=data.noise.plus(-learnt))
    is_whittle = method.is_whittle and not method.is_restricted
    if is_whittle:
        whittle = pooled_whittle(data, method.taper, method.aliases, spectrum)
        whittle = whittle.tempered(method.has_constant)
        whittle = with_knots_if_fixed(whittle, spectrum, coordinates.learn_knots, basis_table)
        proxy = Proxy(whittle)
    else:
        # A grid's proxy spreads gaps evenly over the channels, which they seldom are.
        if point_proxy is None and data.ndim == 1 and data.channels > 1 and data.most_missing != 0:
            point_proxy = proxy_at_points(data.as_points())
        proxy = make_proxy(
            spectrum,
            data,
            method,
            point_proxy=point_proxy,
            learn_knots=coordinates.learn_knots,
            basis_table=basis_table,
        )
    prior = prior_precision(coordinates, vector, weights / penalty_divisor)
    root = inverse_root(proxy.fisher(coordinates.model, vector) + prior)
    if not is_whittle or data.most_missing == 0:
        return root
    # Gaps correlate distant frequencies, so the score varies more than the curvature says.
    # The sandwich H⁻¹ (cov score + prior) H⁻¹ takes that covariance from simulation.
    parts = [_simulated_scores(optimum, whittle), matmul(inverse_root(prior), prior)]
    return matmul(matmul(jnp.concatenate(parts), root.T), root)


@quickly_compiled
def _kernel_parameter_root(
    optimum: KernelOptimum,
    data: Observations,
    penalty_divisor: Float[Array, ""],
    basis_table: StepsTable | None,
) -> Float[Array, "R N"]:
    """Return R such that RᵀR is the posterior covariance of the kernel's own parameters.

    Those are its coefficients, delays, peak shapes and any learnt knots. The delta method maps the
    covariance to them from the optimiser's parameter vector. The roughness penalty is first divided
    by `penalty_divisor`. `basis_table` has the B-splines' ACFs, if precomputed.
    """
    coordinates = optimum.coordinates

    def kernel_parameters(vector: Array) -> Array:
        return natural_vector(*coordinates.parts(vector)[:2], coordinates.learn_knots)

    root = _vector_root(optimum, data, penalty_divisor, basis_table)
    return jax.vmap(jax.linearize(kernel_parameters, optimum.vector)[1])(root)


def covariance_roots(
    optimum: KernelOptimum, kernel: Kernel, data: Observations, of_psd: bool
) -> Roots:
    """Return square roots of the posterior covariance of a fitted kernel's parameters.

    They are for intervals on the spectrum if `of_psd`, and else on the ACF, whose intervals use a
    weaker smoothing penalty. The result also holds the variance of an estimated mean, by which the
    ACF is uncertain at every lag.
    """
    one_record = data.spread_out()
    basis_table = None if optimum.coordinates.learn_knots else steps_table(kernel, one_record)
    penalty_divisor = with_precision(1.0 if of_psd else ACF_SLACK, data.dtype)
    hidden = sample_mean_variance(kernel, data) * optimum.method.has_constant
    main = _kernel_parameter_root(optimum, one_record, penalty_divisor, basis_table)
    return Roots(main, None, with_precision(hidden, data.dtype))
