"""Vecchia's likelihood: each point is conditioned on its nearest earlier neighbours."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._arrays import adjoint, concrete, map_chunks, squared_magnitude, whole_number
from bsjax._data.observations import Observations
from bsjax._devices import on_any_mesh
from bsjax._inference.door import observe_for_kernel, read_for_kernel, require_finite
from bsjax._inference.gaussian import from_deviance
from bsjax._inference.neighbours import earlier_neighbours
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import check_dense
from bsjax._linalg.dense import conditional, observed_covariance
from bsjax._linalg.hermitian import congruence, multiply, whitener

CHUNK_ENTRIES = 2**20


def _mirrored(upper: Inexact[Array, "c pairs M M"], size: int) -> Inexact[Array, "c N N"]:
    """Hermitian matrices of size × size blocks, from the blocks on and above the diagonal."""
    rows, columns = np.triu_indices(size)
    pair = np.zeros((size, size), int)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    blocks = upper[:, pair]
    if upper.shape[-1] > 1 or jnp.iscomplexobj(upper):
        is_lower = np.tri(size, k=-1, dtype=bool)[None, :, :, None, None]
        blocks = jnp.where(is_lower, adjoint(blocks), blocks)
    return jnp.swapaxes(blocks, 2, 3).reshape(len(upper), size * upper.shape[-1], -1)


def _pair_lags(points: Float[Array, "c size D"]) -> Float[Array, "c pairs D"]:
    rows, columns = np.triu_indices(points.shape[1])
    return points[:, rows] - points[:, columns]


def local_covariances(spectrum: Spectrum, points: Float[Array, "c size D"]) -> Array:
    """The covariance matrix of each small set of points."""
    return _mirrored(spectrum.acf(_pair_lags(points)), points.shape[1])


def gather_rows(data: Observations, members: Int[Array, "c size"]) -> tuple[Array, Array, Array]:
    """Values, whether observed, and noise for each set of points; −1 stands for no point."""
    values, observed, noise = (array[members] for array in data.rows())
    observed = observed & (members >= 0)[..., None]
    parts = jnp.where(observed, values, 0), observed, noise
    values, observed, noise = (part.reshape(len(members), -1) for part in parts)
    return values, observed, noise


class Vecchia(eqx.Module):
    """The likelihood, set up for one data set. It takes a spectrum, or its ACF at `lags()`."""

    data: Observations
    order: Int[Array, "n"]
    neighbours: Int[Array, "n count"] | None  # places in the order; None for the previous ones
    count: int = eqx.field(static=True)

    def _members(self, places: Int[Array, "c"]) -> Int[Array, "c count+1"]:
        """Each place, followed by its neighbours; negative where there are too few."""
        if self.neighbours is None:
            return places[:, None] - np.arange(self.count + 1)[None]
        return jnp.concatenate([places[:, None], self.neighbours[places]], 1)

    def lags(self, places: Int[Array, "c"] | None = None) -> Float[Array, "c pairs D"]:
        """The lags at which these places, or all, need the ACF."""
        members = self._members(jnp.arange(len(self.order)) if places is None else places)
        points = self.data.locations()[self.order[jnp.maximum(members, 0)]]
        # On a line, consecutive sets share all their lags but those of the newest point.
        return points[:, :1] - points if self.neighbours is None else _pair_lags(points)

    def _covariances(self, spectrum: Spectrum | Array) -> Callable[[Array], Array]:
        """A function from places in the order to their sets' covariance matrices."""
        size = self.count + 1
        if isinstance(spectrum, Spectrum) and self.neighbours is not None:
            return lambda places: _mirrored(spectrum.acf(self.lags(places)), size)
        acf = spectrum.acf(self.lags()) if isinstance(spectrum, Spectrum) else spectrum
        if self.neighbours is not None:
            return lambda places: _mirrored(acf[places], size)
        rows, columns = np.triu_indices(size)
        return lambda places: _mirrored(
            acf[jnp.maximum(places[:, None] - rows[None], 0), (columns - rows)[None]], size
        )

    def innovations(
        self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]
    ) -> tuple[Inexact[Array, "c M 1"], Inexact[Array, "c M M"]]:
        """The prediction error and its variance, at every place in the order."""
        data, covariances_at = self.data.with_noise(noise), self._covariances(spectrum)

        def predict(places: Array) -> tuple[Array, Array]:
            members, covariances = self._members(places), covariances_at(places)
            members = jnp.where(members < 0, -1, self.order[members])
            values, observed, variances = gather_rows(data, members)
            covariances = observed_covariance(covariances, variances, observed)
            return conditional(covariances, values[..., None], data.channels)

        size = CHUNK_ENTRIES // ((self.count + 1) * data.channels) ** 2
        errors, variances = map_chunks(predict, jnp.arange(len(self.order)), size)
        return errors, variances

    def log_likelihood(self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]) -> Array:
        """The log-likelihood."""
        errors, variances = self.innovations(spectrum, noise)
        white, log_determinants = whitener(variances)
        deviance = log_determinants.sum() + squared_magnitude(multiply(white, errors)).sum()
        return from_deviance(deviance, self.data)

    def features(self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]) -> Array:
        """An array whose Jacobian J gives the Fisher information as Re JᴴJ."""
        errors, variances = self.innovations(spectrum, noise)
        white = whitener(jax.lax.stop_gradient(variances))[0]
        parts = [multiply(white, errors), congruence(white, variances) / math.sqrt(2)]
        return jnp.concatenate(parts, -1) * math.sqrt(2 if self.data.is_complex else 1)


def set_up_vecchia(data: Observations, neighbours: Any) -> Vecchia:
    """Order the points and find their neighbours."""
    count = max(min(whole_number("neighbours", neighbours, 1), math.prod(data.shape) - 1), 1)
    rows = (count + 1) * data.channels
    check_dense(rows, rows, "Use fewer neighbours.")
    host = concrete(data.observed)
    is_used: Any = (data.observed if host is None else host).any(-1).ravel()
    return Vecchia(data, *earlier_neighbours(data.locations(), is_used, count), count)


@jax.jit
def _log_likelihood(kernel: Kernel, vecchia: Vecchia) -> Float[Array, ""]:
    return vecchia.log_likelihood(kernel._spectrum(vecchia.data.dtype), vecchia.data.noise)


@on_any_mesh
def vecchia_log_likelihood(
    kernel: Kernel, y: Any, *, x: Any, noise: Any = 0.0, neighbours: int = 30
) -> Float[Array, ""]:
    """Vecchia's approximation to the Gaussian log-likelihood, in time and memory linear in n.

    With `neighbours ≥ n − 1` it is exact.

    Args:
        kernel: Any kernel.
        y: Zero-mean data, with channels on a last axis. NaN is missing.
        x: The points, of shape (n,) or (n, D), in any order. For D > 1 keep them concrete, and
            `y` too: the neighbours of traced data take O(n²) time to find.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.
        neighbours: How many earlier points each point is conditioned on, with all their channels.
    """
    data = observe_for_kernel(kernel, read_for_kernel(kernel, y, None, x), noise)
    value = _log_likelihood(kernel, set_up_vecchia(data, neighbours))
    require_finite(value, kernel, data)
    return value
