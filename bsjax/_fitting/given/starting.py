"""Starting values for a given kernel: the coefficients, the noise and the delays, from the data."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.estimates import lagged_products
from bsjax._data.observations import Observations
from bsjax._data.spread import low_noise_mask
from bsjax._fitting.options import KernelOptions
from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.interface import Likelihood, zero_noise
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._linalg.arrays import adjoint, diagonal, diagonal_matrix, median, squared_magnitude
from bsjax._linalg.hermitian import congruence, inverse

# The number of EM updates of the starting values. More would start nearer the Whittle optimum, and
# take longer.
_MULTIPLICATIVE_STEPS = 16
# No coefficient starts with less than this share of the power around it, or it could not grow.
_LEAST_SHARE = 0.01


def identities(kernel: Kernel) -> Inexact[Array, "m M M"]:
    """Return an identity matrix for each of the kernel's coefficient matrices.

    They are complex if the kernel's coefficients can be.
    """
    size = kernel.channels or 1
    dtype = kernel._precision()
    if size > 1 and flat.has_complex_coefficients(kernel):
        dtype = np.promote_types(dtype, np.complex64)
    return jnp.tile(jnp.eye(size, dtype=dtype), (flat.coefficient_count(kernel), 1, 1))


def _from_periodogram(
    kernel: Kernel, units: Float[Array, "m 1 1"], proxy: Whittle, noise: Array, learn_noise: bool
) -> tuple[Inexact[Array, "m M M"], Float[Array, "..."]]:
    """Estimate starting coefficients and noise for gridded data, from `proxy`'s periodogram.

    Each coefficient starts as a local average of the periodogram, and multiplicative (EM) updates
    then sharpen the averages. They update `noise` too if `learn_noise`. `units` are the
    coefficients at which the kernel's spectral density is about one.
    """
    ones = identities(kernel)
    weights = proxy.weights[..., None, None]
    has_units = flat.carries_variance_units(kernel)[:, None, None]
    # All factors of a product move at once, so each goes only a share of the way.
    stride = 1 if has_units.all() else 1 / kernel.ndim

    def linearised(
        coefficients: Array, noise: Array
    ) -> tuple[Array, Callable[..., Array], Callable[..., Array]]:
        """Return the expected periodogram, and its Jacobian in the coefficients as two functions.

        The first applies the Jacobian. The second multiplies a batch of arrays by the frequencies'
        weights in the Whittle likelihood, and applies the Jacobian's adjoint.
        """
        values, push = jax.linearize(
            lambda c: proxy.expected(kernel._spectrum(None, units * c), noise), coefficients
        )
        pull = jax.linear_transpose(push, coefficients)
        return values, push, jax.vmap(lambda array: jnp.conj(pull(jnp.conj(weights * array))[0]))

    def traces(left: Array, right: Array) -> Array:
        return (jnp.conj(left) * right).real.sum((1, 2), keepdims=True)

    _, push, pull = linearised(ones, 0 * noise)
    sums, counts = pull(jnp.stack([proxy.periodogram, push(has_units * ones)]))
    counts = diagonal(counts).mean(-1)[:, None, None]
    # A basis function that sees no data starts at the overall level. A trace of that level is mixed
    # into all the others.
    trace = 16 * jnp.finfo(counts.dtype).eps * counts.mean()
    averages = (sums + trace * sums.sum(0, keepdims=True) / counts.sum()) / (counts + trace)
    averages = (averages + adjoint(averages)) / 2
    if averages.shape[-1] > 1:  # few frequencies would make a singular average
        averages = 0.98 * averages + 0.02 * diagonal_matrix(diagonal(averages))

    def update(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices, noise = state
        values, _, pull = linearised(matrices, noise)
        precision = inverse(values)
        both = jnp.stack([congruence(precision, proxy.periodogram), precision])
        if learn_noise:
            totals = diagonal(weights[None] * both).reshape(2, -1, len(noise)).sum(1)
            noise = noise * totals[0] / totals[1]
        observed, expected = pull(both)
        observed = traces(observed, matrices)
        expected = traces(expected, matrices)
        least = _LEAST_SHARE * jnp.minimum(counts / counts.mean(), 1) * weights.sum() / len(ones)
        ratio = (jnp.maximum(observed, jnp.minimum(least, _LEAST_SHARE)) / expected) ** stride
        return matrices * jnp.where(jnp.isfinite(ratio) & (counts > 1e3 * trace), ratio, 1), noise

    start = jnp.where(has_units, averages, ones), noise
    matrices, noise = jax.lax.fori_loop(0, _MULTIPLICATIVE_STEPS, update, start)
    return units * matrices, noise


def _robust_variance(data: Observations) -> Float[Array, "M"]:
    """Estimate each channel's variance less the known noise, giving noisy values little weight.

    It is at least a twentieth of the variance with the noise, so that it stays positive.
    """
    squares = squared_magnitude(data.values)
    noise = jnp.broadcast_to(data.noise.variances, squares.shape)
    is_quiet = data.rows()[1] if data.noise.is_uniform else low_noise_mask(*data.rows())
    typical = median(jnp.where(is_quiet, squares.reshape(is_quiet.shape), jnp.nan))
    typical = jnp.where(typical > 0, typical, data.average(squares))
    weights = (1 + noise / jnp.broadcast_to(2 * typical, noise.shape)) ** -2
    total = data.average(weights * squares) / data.average(weights)
    return jnp.maximum(
        data.average(weights * (squares - noise)) / data.average(weights), total / 20
    )


def _from_candidates(
    kernel: Kernel,
    units: Float[Array, "m 1 1"],
    proxy: Likelihood,
    data: Observations,
    learn_noise: bool,
) -> tuple[Inexact[Array, "m M M"], Float[Array, "..."]]:
    """Choose starting coefficients and noise for off-grid data, by a small grid search.

    The candidates are Matérn-like spectra with the data's variance. They differ in their corner
    frequency, smoothness and share of noise, and the cheap likelihood `proxy` picks one. `units`
    are the coefficients at which the kernel's spectral density is about one.
    """
    reach = kernel._spectrum().reach
    radius = jnp.sqrt(((flat.centres(kernel) / reach[None]) ** 2).sum(1))
    ones = identities(kernel)
    variance = _robust_variance(data)

    def variance_of(matrices: Array) -> Array:
        return diagonal(kernel._spectrum(None, matrices).variance())

    def candidate(choice: Array) -> tuple[Array, Array]:
        corner, smoothness, noise_share = choice
        shape = (1 + (radius / corner) ** 2) ** -(smoothness + kernel.ndim / 2) + 1e-7
        shape = shape * units[:, 0, 0]
        level = (1 - noise_share) * variance / variance_of(shape[:, None, None] * ones)
        level = jnp.where(flat.carries_variance_units(kernel)[:, None], level[None], 1)
        noise = jnp.resize(noise_share * variance, (data.noise_groups,))
        return diagonal_matrix(shape[:, None] * level), noise

    def score(choice: Array) -> Array:
        matrices, noise = candidate(choice)
        return proxy.log_likelihood(kernel._spectrum(None, matrices), noise)

    shares = [0.01, 0.1, 0.5] if learn_noise else [0.0]
    choices = np.array(
        list(itertools.product(3.0 ** np.arange(-5, 2), [0.5, 1.5], shares)), data.dtype
    )
    scores = jax.lax.map(score, choices)
    return candidate(jnp.asarray(choices)[jnp.argmax(jnp.nan_to_num(scores, nan=-jnp.inf))])


def _away_from_singular(
    given: Inexact[Array, "m M M"], fallback: Inexact[Array, "m M M"]
) -> Inexact[Array, "m M M"]:
    """Return warm-start coefficients `given`, adding a little of `fallback` to near-singular ones.

    The likelihood's gradient in a coefficient's square root vanishes at zero, which the optimiser
    would take for an optimum.
    """
    eps = jnp.finfo(given.dtype).eps
    precision = diagonal(inverse(given))
    is_inside = (precision > 0) & (precision * diagonal(given) < eps**-0.5)
    is_inside = (is_inside & (precision * _LEAST_SHARE**2 < diagonal(inverse(fallback)))).all(-1)
    return jnp.where(is_inside[:, None, None], given, given + _LEAST_SHARE * fallback)


def starting_values(
    kernel: Kernel, data: Observations, proxy: Likelihood, options: KernelOptions
) -> tuple[Inexact[Array, "m M M"], Float[Array, "..."]]:
    """Return starting coefficients for a user's kernel, and the noise to add to the known noise.

    They are estimated with the cheap likelihood `proxy`. A warm start takes the kernel's own
    coefficients instead, moved away from singular ones.
    """
    units = flat.unit_coefficients(kernel, 1 / data.extent())[:, None, None]
    if not isinstance(proxy, Whittle):
        matrices, noise = _from_candidates(kernel, units, proxy, data, options.learn_noise)
    else:
        noise = (
            _robust_variance(data) / 100 if options.learn_noise else jnp.asarray(zero_noise(data))
        )
        matrices, noise = _from_periodogram(kernel, units, proxy, noise, options.learn_noise)
    if options.warm_start:
        matrices = _away_from_singular(
            flat.decoded_coefficients(kernel).astype(matrices.dtype), matrices
        )
    return matrices, noise


def _binned_series(
    kernel: Kernel, data: Observations
) -> tuple[Inexact[Array, "n M"], Float[Array, ""]]:
    """Return a series' values on a regular grid, and its step, for cross-correlating channels.

    Values at uneven times are summed in bins, as fine as the kernel's highest frequency needs, but
    at most four bins for each value.
    """
    if data.spacing is not None:
        return data.values, data.spacing[0]
    times = data.locations()[:, 0]
    count = 4 * len(data.values)
    step = jnp.maximum(jnp.ptp(times) / (count - 1), 0.25 / kernel._spectrum().reach[0])
    bins = jnp.round((times - times.min()) / step).astype(jnp.int32)
    return jax.ops.segment_sum(data.values, bins, count), step


def delays_from_data(kernel: Kernel, data: Observations) -> Kernel:
    """Return the kernel with starting values for its channels' delays, if it has delays.

    Each is the lag, within a quarter of the record, at which that channel's cross-correlation with
    the first channel has the largest magnitude.
    """
    if all(atom._delays is None for atom in kernel._atoms()):
        return kernel
    values, step = _binned_series(kernel, data)
    lags = np.arange(-(len(values) // 4), len(values) // 4 + 1)
    strength = jnp.abs(lagged_products(values[None], [lags])[:, :, 0])
    best_lags = jnp.asarray(lags, data.dtype)[jnp.argmax(strength, 0)] * step

    def with_delays(atom: Any) -> Any:
        if atom._delays is None:
            return atom
        return atom._replace(_delays=atom._delays[0] + best_lags.at[0].set(0))

    return kernel._map_atoms(with_delays)
