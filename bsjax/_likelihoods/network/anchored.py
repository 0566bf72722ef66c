"""Stations' likelihood, with the long lags that its windows miss taken from a few anchor sites.

Many sites leave room for only a few times in a window. So this is a composite likelihood: that of
all sites in short windows, plus the exact one of the anchors in long segments of the record, plus
that of every k-th time of the anchors over the whole of it. The anchors count more than once.
Subtracting their short windows would mend that, but a difference of likelihoods has false maxima.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._data.geometry.stations import Stations
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._data.station_rows import anchor_sites, by_record, time_count
from bsjax._likelihoods.interface import (
    Directions,
    Evaluation,
    KernelModel,
    ResidualSpectrum,
    RestrictedLikelihood,
)
from bsjax._likelihoods.lags import Lags
from bsjax._likelihoods.network.base import Network
from bsjax._linalg.arrays import Either, namespace

_MOST_ANCHORS, SITES_PER_ANCHOR = 3, 3
_SEGMENT_TIMES = 128


def _segments(data: Observations, sites: np.ndarray, stride: int) -> Observations:
    """Every `stride`-th time of some sites, cut into records of at most the longest segment."""
    strided = -(-time_count(data) // stride)
    count = -(-strided // _SEGMENT_TIMES)
    length = strided // count
    times = stride * np.arange(count * length)

    def chosen(rows: Either) -> Either:
        return by_record(data, rows)[:, times][:, :, sites].reshape(-1, *rows.shape[1:])

    known = data.noise.known
    own = data.replace(terms=None).map_rows(chosen, records=data.records * count, is_alike=False)
    groups = np.arange(len(own.values), dtype=np.int32)[:, None] % len(sites)
    return own.replace(
        geometry=Stations(own.geometry.coordinates, len(sites)),
        noise=Noise(known[sites] if data.noise.is_by_group else own.noise.known, groups=groups),
    )


class Anchored(RestrictedLikelihood):
    """A sum of `Network`s. The first has all sites, and alone gives the mean and the value."""

    parts: tuple[Network, ...]
    anchors: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, near: Network, network: Callable[[Observations, int], Network]) -> "Anchored":
        """Add long lags to `near`. `network` sets up data with windows of so many times."""
        data = near.data
        anchors = anchor_sites(data, min(_MOST_ANCHORS, data.stations // SITES_PER_ANCHOR))
        strides = [1] + [-(-time_count(data) // _SEGMENT_TIMES)] * (
            time_count(data) > 2 * _SEGMENT_TIMES
        )
        segments = (_segments(data, anchors, stride) for stride in strides)
        parts = near, *(network(own, time_count(own)) for own in segments)
        return cls(data=data, parts=parts, anchors=tuple(anchors.tolist()))

    @property
    def span(self) -> int:
        """The number of times between which it sees lags."""
        return time_count(self.data)

    def _each(self) -> list[tuple[Network, np.ndarray]]:
        """Each part, and the numbers of its sites among all."""
        near, *others = self.parts
        anchors = np.array(self.anchors)
        return [(near, np.arange(self.data.stations)), *((part, anchors) for part in others)]

    def _node_ends(self) -> Int[np.ndarray, "parts D"]:
        return np.cumsum([list(map(len, part.lags.nodes)) for part in self.parts], 0)

    @property
    def lags(self) -> Lags:
        each = [part.lags for part in self.parts]
        firsts = np.pad(self._node_ends(), [(1, 0), (0, 0)])[:-1]
        listed = [
            np.array(own.listed) + first[:, None] for own, first in zip(each, firsts, strict=True)
        ]
        nodes = zip(*(own.nodes for own in each), strict=True)
        return Lags(tuple(map(namespace(each).concatenate, nodes)), tuple(np.hstack(listed)))

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "#S"]) -> Evaluation:
        xp = self.xp
        noise = xp.broadcast_to(noise, (self.data.stations,))
        tables = xp.split(acf, np.cumsum([part.lags.size for part in self.parts])[:-1])
        found = []
        noise_slope = 0
        for (part, sites), table in zip(self._each(), tables, strict=True):
            found.append(part.evaluate(table, noise[sites]))
            noise_slope += found[-1].noise_slope @ np.eye(len(noise), dtype=noise.dtype)[sites]
        estimate = found[0].estimate._replace(
            restricted=sum(at.estimate.restricted for at in found)
        )
        return Evaluation(estimate, xp.concatenate([at.slope for at in found]), noise_slope, found)

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        pairs = zip(directions.tables, self._node_ends()[:-1].T, strict=True)
        by_part = zip(*(self.xp.split(table, ends) for table, ends in pairs), strict=True)
        first_noise = np.prod([table.shape[1] for table in directions.tables])
        site = directions.functions - first_noise  # that of a change in the noise, or negative
        total: Any = 0
        for (part, sites), own, tables in zip(self._each(), at.factors, by_part, strict=True):
            is_at = site[:, None] == sites
            functions = np.where(site < 0, directions.functions, first_noise + is_at.argmax(1))
            matrices = directions.matrices * ((site < 0) | is_at.any(1))[:, None, None]
            total += part.information(own, Directions(tables, functions, matrices))
        return total

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """The information in the parameters of any model."""

        def of_part(part: Network, sites: np.ndarray) -> Array:
            def at_sites(vector: Array) -> tuple:
                spectrum, noise = model(vector)
                return spectrum, noise if noise.size == 1 else noise[sites]

            return part.fisher(at_sites, vector)

        return jnp.stack([of_part(*own) for own in self._each()]).sum(0)

    def precision_by_lag(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        near = self.parts[0].precision_by_lag(at.factors[0])
        return self.xp.pad(near, [(0, len(at.slope) - len(near)), (0, 0), (0, 0)])

    def residual_spectrum(self, at: Evaluation) -> ResidualSpectrum:
        return self.parts[0].residual_spectrum(at.factors[0])
