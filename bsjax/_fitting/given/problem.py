"""A given kernel's likelihood and curvature, as functions of the parameterisation's vector."""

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
from bsjax._likelihoods.choose import MOST_UNPOOLED, Method
from bsjax._likelihoods.interface import Likelihood, in_units, zero_noise
from bsjax._likelihoods.network.anchored import Anchored
from bsjax._likelihoods.network.base import Network
from bsjax._likelihoods.vecchia.base import Vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._linalg.algebra import segment_sum
from bsjax._linalg.hermitian import cholesky


def _proxy_or_own(proxy: Proxy | None, likelihood: Likelihood) -> Proxy:
    if proxy is not None:
        return proxy
    assert isinstance(likelihood, Whittle)
    return Proxy(likelihood)


class Problem(eqx.Module):
    """What the loop optimises."""

    coordinates: Parameterisation
    likelihood: Likelihood
    proxy: Proxy | None  # None when the likelihood is Whittle's, and serves as its own
    learn_smoothing: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)  # the number of values in the data

    def log_likelihood(self, vector: Float[Array, "P"]) -> Float[Array, ""]:
        """Without the penalty."""
        return self.likelihood.log_likelihood(*self.model(vector))

    def model(self, vector: Float[Array, "P"]) -> tuple[Spectrum, Float[Array, "M"]]:
        """The spectrum and the noise, in the likelihood's units."""
        return in_units(self.likelihood.data.units, *self.coordinates.model(vector))

    def curvatures(self, vector: Float[Array, "P"]) -> list[Float[Array, "_n _n"]]:
        """For each group, the information between basis functions that all its columns share.

        Each coefficient is whitened, so its M² coordinates are nearly independent and
        alike. The first matrix covers the extra coordinates as well.
        """
        coordinates = self.coordinates
        proxy = _proxy_or_own(self.proxy, self.likelihood)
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


def _is_own_proxy(likelihood: Likelihood, method: Method) -> bool:
    """Whether it is a Whittle likelihood whose information is cheap as it stands."""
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
    part: Vecchia | Network | Anchored | None,
    known: StepsTable | None,
) -> tuple[Problem, Float[Array, "P"]]:
    """The problem and its starting vector. `data` and their `part` are those for the proxy."""
    kernel = kernel if options.warm_start else delays_from_data(kernel, data)
    spectrum = kernel._spectrum(None, identities(kernel))
    in_own_units, _ = in_units(likelihood.data.units, spectrum, zero_noise(data))
    likelihood = with_knots_if_fixed(likelihood, in_own_units, options.learn_knots, known)
    proxy = None
    if not _is_own_proxy(likelihood, method):
        proxy = make_proxy(
            spectrum, data, method, part=part, learn_knots=options.learn_knots, known=known
        )
    matrices, noise = starting_values(
        kernel, data, _proxy_or_own(proxy, likelihood).likelihood, options
    )

    reference = matrices
    form = None
    if options.is_penalised:  # toward a flat spectrum
        groups = flat.level_groups(kernel)
        shares = (1 / np.bincount(groups)).astype(data.dtype)[:, None, None]
        reference = (shares * segment_sum(matrices, groups, len(shares)))[groups]
        form = jnp.asarray(roughness_form(kernel), data.dtype)
    coordinates = Parameterisation(
        kernel=kernel,
        factors=cholesky(reference),
        noise=noise,
        resolution=1 / data.extent(),
        roughness=form,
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
