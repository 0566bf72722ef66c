"""A given kernel's likelihood and curvature, as functions of one flat parameter vector."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.observations import Observations
from bsjax._fitting.given.parameters import Parameterisation
from bsjax._fitting.given.proxy import Proxy, make_proxy, with_knots_if_fixed
from bsjax._fitting.given.starting import delays_from_data, identities, starting_values
from bsjax._fitting.options import KernelOptions
from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.roughness import roughness_form
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.basis_tables import StepsTable
from bsjax._likelihoods.choose import Method
from bsjax._likelihoods.interface import Likelihood, in_units, zero_noise
from bsjax._likelihoods.network.anchored import Anchored
from bsjax._likelihoods.network.base import Network
from bsjax._likelihoods.set_up import MOST_UNPOOLED
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._linalg.algebra import segment_sum
from bsjax._linalg.hermitian import cholesky


def _proxy_or_likelihood(proxy: Proxy | None, likelihood: Likelihood) -> Proxy:
    """Return the cheap likelihood that gives a fit's Fisher information and starting values.

    That is `proxy`, or if it is None the fit's own Whittle likelihood, which is cheap enough.
    """
    if proxy is not None:
        return proxy
    assert isinstance(likelihood, Whittle)
    return Proxy(likelihood)


class Problem(eqx.Module):
    """The optimisation problem for a given kernel: its parameterisation and its likelihood."""

    coordinates: Parameterisation
    likelihood: Likelihood
    proxy: Proxy | None  # gives the curvature; None if a Whittle likelihood is cheap enough
    learn_smoothing: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)  # the number of values in the data

    def log_likelihood(self, vector: Float[Array, "P"]) -> Float[Array, ""]:
        """Return the log-likelihood at a parameter vector, without the roughness penalty."""
        return self.likelihood.log_likelihood(*self.model(vector))

    def model(self, vector: Float[Array, "P"]) -> tuple[Spectrum, Float[Array, "M"]]:
        """Return the spectrum and noise at `vector`, in the units of the likelihood's data."""
        return in_units(self.likelihood.data.units, *self.coordinates.model(vector))

    def curvatures(self, vector: Float[Array, "P"]) -> list[Float[Array, "_n _n"]]:
        """Approximate the negative log-likelihood's Hessian by Fisher information, to precondition.

        Return one or two matrices with a row per basis function. The first serves every diagonal
        entry of the coefficient matrices, and has further rows for the noise, delays, peaks and
        knots. The second serves every off-diagonal entry, if there are several channels. If the
        parameters are square roots, a diagonal term keeps the Hessian positive at zero
        coefficients.
        """
        coordinates = self.coordinates
        proxy = _proxy_or_likelihood(self.proxy, self.likelihood)
        size, columns = coordinates.block_shape
        channels = coordinates.factors.shape[-1]

        def with_powers(change: Array) -> tuple[Spectrum, Array]:
            moved = vector + jnp.pad(change[size:], (size * columns, 0))
            return coordinates.model(moved, 1 + change[:size] / math.sqrt(channels))

        def with_links(change: Array) -> tuple[Spectrum, Array]:
            is_link = np.tri(channels, k=-1, dtype=vector.dtype).ravel()
            block = jnp.outer(change, is_link / np.linalg.norm(is_link))
            return coordinates.model(vector + jnp.pad(block.ravel(), (0, coordinates.extra_size)))

        zero = jnp.zeros(size + coordinates.extra_size, vector.dtype)
        fisher = proxy.fisher(with_powers, zero)
        if coordinates.is_logarithmic:
            return [fisher] + ([proxy.fisher(with_links, zero[:size])] if channels > 1 else [])
        # As a coefficient falls to zero its information vanishes, but the Hessian in its square
        # root does not. The row sums, which are the EM algorithm's metric, stand in for it.
        row_sums = jnp.pad(jnp.abs(fisher[:size, :size]).sum(1), (0, coordinates.extra_size))
        gains = jnp.pad(coordinates.gains(vector), (0, coordinates.extra_size), constant_values=1)
        fisher = (fisher + 0.03 * jnp.diag(row_sums)) * jnp.outer(gains, gains)
        return [fisher, fisher[:size, :size]][: len(coordinates.groups)]


def _needs_no_proxy(likelihood: Likelihood, method: Method) -> bool:
    """Return whether this is a Whittle likelihood whose Fisher information is already cheap."""
    if not method.is_whittle or method.is_restricted:
        return False
    data = likelihood.data
    is_product = len(method.taper) == data.ndim and (data.ndim == 1 or data.most_missing == 0)
    return is_product and data.values.size <= MOST_UNPOOLED


def set_up(
    kernel: Kernel,
    likelihood: Likelihood,
    options: KernelOptions,
    method: Method,
    data: Observations,
    point_proxy: Vecchia | Network | Anchored | None,
    basis_table: StepsTable | None,
) -> tuple[Problem, Float[Array, "P"]]:
    """Build the problem of fitting a user's kernel. Return it and its starting parameter vector.

    `data` (with any replicates joined into one record) and `point_proxy` (a cheap likelihood for
    off-grid data) serve only to estimate the starting values and the Hessian. `basis_table` has the
    B-splines' ACFs at a grid's lags, if they are precomputed.
    """
    kernel = kernel if options.warm_start else delays_from_data(kernel, data)
    spectrum = kernel._spectrum(None, identities(kernel))
    scaled_spectrum, _ = in_units(likelihood.data.units, spectrum, zero_noise(data))
    likelihood = with_knots_if_fixed(likelihood, scaled_spectrum, options.learn_knots, basis_table)
    proxy = None
    if not _needs_no_proxy(likelihood, method):
        proxy = make_proxy(
            spectrum,
            data,
            method,
            point_proxy=point_proxy,
            learn_knots=options.learn_knots,
            basis_table=basis_table,
        )
    matrices, noise = starting_values(
        kernel, data, _proxy_or_likelihood(proxy, likelihood).likelihood, options
    )

    reference = matrices
    roughness = None
    if options.is_penalised:  # the reference is flat, so the penalty pulls toward a flat spectrum
        groups = flat.level_groups(kernel)
        shares = (1 / np.bincount(groups)).astype(data.dtype)[:, None, None]
        reference = (shares * segment_sum(matrices, groups, len(shares)))[groups]
        roughness = jnp.asarray(roughness_form(kernel), data.dtype)
    coordinates = Parameterisation(
        kernel=kernel,
        factors=cholesky(reference),
        noise=noise,
        resolution=1 / data.extent(),
        roughness=roughness,
        learn_noise=options.learn_noise,
        learn_knots=options.learn_knots,
    )
    learn_smoothing = options.smoothing is None
    problem = Problem(
        coordinates=coordinates,
        likelihood=likelihood,
        proxy=proxy,
        learn_smoothing=learn_smoothing,
        size=data.values.size,
    )
    start = jnp.zeros(matrices.size + coordinates.extra_size, data.dtype)
    return problem, coordinates.locate(matrices) if options.is_penalised else start
