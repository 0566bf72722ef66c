"""Vecchia's likelihood: each point is conditioned on its nearest earlier neighbours."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._arrays import (
    adjoint,
    concrete,
    diagonal_matrix,
    map_chunks,
    squared_magnitude,
    whole_number,
)
from bsjax._data.observations import Observations
from bsjax._devices import on_any_mesh
from bsjax._inference.door import observe_for_kernel, read_for_kernel, require_finite
from bsjax._inference.gaussian import from_deviance
from bsjax._inference.neighbours import SharedPairs, earlier_neighbours, shared_pairs
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import check_dense
from bsjax._linalg.dense import conditional, observed_covariance
from bsjax._linalg.hermitian import congruence, multiply, whitener
from bsjax._linalg.lattice import banded_innovations, lagged

CHUNK_ENTRIES = 2**20
_RUN_LENGTH = 512  # a run of this many values stays in the cache

_Innovations = tuple[Inexact[Array, "n M 1"], Inexact[Array, "n M M"]]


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
    count: int = eqx.field(static=True)

    @abc.abstractmethod
    def lags(self) -> Float[Array, "*shape D"]:
        """The lags at which it needs the ACF."""

    @abc.abstractmethod
    def innovations(
        self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]
    ) -> _Innovations:
        """The prediction error and its variance, at every place in the order."""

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


class _OnLine(Vecchia):
    """Sorted points, each conditioned on those just before it."""

    def _segments(self) -> tuple[Int[Array, "segments T"], int]:
        """The points in runs, with −1 for none, and how far each run overlaps the last."""
        total = len(self.order)
        runs = -(-total // max(_RUN_LENGTH // self.data.channels, 4 * self.count))
        length, overlap = -(-total // runs), self.count if runs > 1 else 0
        places = length * jnp.arange(runs)[:, None] + jnp.arange(-overlap, length)[None]
        is_point = (places >= 0) & (places < total)
        return jnp.where(is_point, self.order[jnp.clip(places, 0, total - 1)], -1), overlap

    def lags(self) -> Float[Array, "segments count+1 T 1"]:
        def own(members: Array) -> Array:
            times, is_point = self.data.locations()[members], members[:, None] >= 0
            is_pair = is_point[None] & lagged(is_point, self.count)
            return jnp.where(is_pair, times[None] - lagged(times, self.count), 0)

        return jax.vmap(own)(self._segments()[0])

    def innovations(
        self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]
    ) -> _Innovations:
        acf = spectrum.acf(self.lags()) if isinstance(spectrum, Spectrum) else spectrum
        members, overlap = self._segments()
        rows = gather_rows(self.data.with_noise(noise), members)

        @jax.checkpoint
        def predict(run: tuple[Array, Array, Array, Array]) -> _Innovations:
            band, values, observed, variances = run
            is_pair = observed[None, :, :, None] & lagged(observed, self.count)[:, :, None]
            # A missing value becomes an independent unit variable.
            added = diagonal_matrix(jnp.where(observed, variances, 1))
            band = jnp.where(is_pair, band, 0).at[0].add(added)
            return banded_innovations(band, values[..., None])

        runs = acf, *(part.reshape(*members.shape, -1) for part in rows)
        return jax.tree.map(
            lambda part: part[:, overlap:].reshape(-1, *part.shape[2:])[: len(self.order)],
            jax.lax.map(predict, runs),
        )


class _InSpace(Vecchia):
    """Points in several dimensions, each conditioned on its nearest earlier ones."""

    neighbours: Int[Array, "n count"]  # places in the order, latest first, or −1
    shared: SharedPairs | None  # None when the neighbours are traced

    def _members(self, places: Int[Array, "c"]) -> Int[Array, "c count+1"]:
        """Each place's point, followed by its neighbours; −1 where there are too few."""
        members = jnp.concatenate([places[:, None], self.neighbours[places]], 1)
        return jnp.where(members < 0, -1, self.order[members])

    def _lags_at(self, places: Int[Array, "c"]) -> Float[Array, "c pairs D"]:
        members = self._members(places)
        return _pair_lags(self.data.locations()[jnp.where(members < 0, self.order[0], members)])

    def lags(self) -> Float[Array, "*shape D"]:
        if self.shared is None:
            return self._lags_at(jnp.arange(len(self.order)))
        later, earlier = self.data.locations()[self.order[self.shared.places]]
        return later - earlier

    def innovations(
        self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]
    ) -> _Innovations:
        data = self.data.with_noise(noise)
        if isinstance(spectrum, Spectrum) and self.shared is not None:
            spectrum = spectrum.acf(self.lags())

        def predict(places: Array) -> _Innovations:
            if isinstance(spectrum, Spectrum):
                acf = spectrum.acf(self._lags_at(places))
            else:
                acf = spectrum[places if self.shared is None else self.shared.of_set[places]]
            values, observed, variances = gather_rows(data, self._members(places))
            covariances = observed_covariance(_mirrored(acf, self.count + 1), variances, observed)
            return conditional(covariances, values[..., None], data.channels)

        size = CHUNK_ENTRIES // ((self.count + 1) * data.channels) ** 2
        return map_chunks(predict, jnp.arange(len(self.order)), size)


def set_up_vecchia(data: Observations, neighbours: Any) -> Vecchia:
    """Order the points and find their neighbours."""
    count = max(min(whole_number("neighbours", neighbours, 1), math.prod(data.shape) - 1), 1)
    rows = (count + 1) * data.channels
    check_dense(rows, rows, "Use fewer neighbours.")
    host = concrete(data.observed)
    is_used: Any = (data.observed if host is None else host).any(-1).ravel()
    order, listed = earlier_neighbours(data.locations(), is_used, count)
    if listed is None:
        return _OnLine(data, order, count)
    known = concrete(listed)
    if known is None:
        return _InSpace(data, order, count, listed, None)
    known = -np.sort(-known, 1)
    return _InSpace(data, order, count, jnp.asarray(known), shared_pairs(known))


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
