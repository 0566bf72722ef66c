"""Vecchia's likelihood in several dimensions."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Real

from bsjax._arrays import (
    adjoint,
    map_chunks,
)
from bsjax._inference.gaussian import grid_acf, lag_positions
from bsjax._inference.neighbours import SharedPairs
from bsjax._inference.vecchia.base import Innovations, Vecchia, gather_rows
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.dense import conditional, observed_covariance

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


def _pair_lags(points: Real[Array, "c size *D"]) -> Real[Array, "c pairs *D"]:
    rows, columns = np.triu_indices(points.shape[1])
    return points[:, rows] - points[:, columns]


def local_covariances(spectrum: Spectrum, points: Float[Array, "c size D"]) -> Array:
    """The covariance matrix of each small set of points."""
    return _mirrored(spectrum.acf(_pair_lags(points)), points.shape[1])


class _InSpace(Vecchia):
    """Points in several dimensions, each conditioned on its nearest earlier ones."""

    neighbours: Int[Array, "n count"]  # places in the order, or −1

    @abc.abstractmethod
    def _pair_acf(self, spectrum: Spectrum | Array) -> Callable[[Array], Array]:
        """A function from places to the ACF for the upper triangles of their sets."""

    def _members(self, places: Int[Array, "c"]) -> Int[Array, "c count+1"]:
        """Each place's point, followed by its neighbours; −1 where there are too few."""
        members = jnp.concatenate([places[:, None], self.neighbours[places]], 1)
        return jnp.where(members < 0, -1, self.order[members])

    def innovations(
        self, spectrum: Spectrum | Array, noise: Float[Array, "*#shape M"]
    ) -> Innovations:
        data, pair_acf = self.data.with_noise(noise), self._pair_acf(spectrum)

        def predict(places: Array) -> Innovations:
            values, observed, variances = gather_rows(data, self._members(places))
            covariances = _mirrored(pair_acf(places), self.count + 1)
            covariances = observed_covariance(covariances, variances, observed)
            return conditional(covariances, values[..., None], data.channels)

        size = CHUNK_ENTRIES // ((self.count + 1) * data.channels) ** 2
        return map_chunks(predict, jnp.arange(len(self.order)), size)


class OnGrid(_InSpace):
    """A grid, which has far fewer lags than pairs."""

    def lags(self) -> Float[Array, "*lags D"]:
        assert self.data.spacing is not None
        steps = zip(self.data.shape, self.data.spacing, strict=True)
        axes = [step * jnp.arange(1 - n, n, dtype=step.dtype) for n, step in steps]
        return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1)

    def _pair_acf(self, spectrum: Spectrum | Array) -> Callable[[Array], Array]:
        acf = grid_acf(spectrum, self.data) if isinstance(spectrum, Spectrum) else spectrum
        table, positions = acf.reshape(-1, *acf.shape[-2:]), lag_positions(self.data.shape)
        return lambda places: table[_pair_lags(positions[self._members(places)]) + len(table) // 2]


class Scattered(_InSpace):
    """Traced points, whose every pair is evaluated afresh."""

    def _lags_at(self, places: Int[Array, "c"]) -> Float[Array, "c pairs D"]:
        members = self._members(places)
        return _pair_lags(self.data.locations()[jnp.where(members < 0, self.order[0], members)])

    def lags(self) -> Float[Array, "n pairs D"]:
        return self._lags_at(jnp.arange(len(self.order)))

    def _pair_acf(self, spectrum: Spectrum | Array) -> Callable[[Array], Array]:
        if isinstance(spectrum, Spectrum):
            return lambda places: spectrum.acf(self._lags_at(places))
        return lambda places: spectrum[places]


class Sharing(_InSpace):
    """Concrete points, whose distinct pairs are each evaluated once."""

    shared: SharedPairs

    def lags(self) -> Float[Array, "distinct D"]:
        later, earlier = self.data.locations()[self.order[self.shared.places]]
        return later - earlier

    def _pair_acf(self, spectrum: Spectrum | Array) -> Callable[[Array], Array]:
        acf = spectrum.acf(self.lags()) if isinstance(spectrum, Spectrum) else spectrum
        return lambda places: acf[self.shared.of_set[places]]
