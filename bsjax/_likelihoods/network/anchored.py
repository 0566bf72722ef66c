"""The stations' likelihood, extended to long lags by a few anchor sites.

With many sites a window can hold only a few times. So this is a composite likelihood with three
parts: all sites in short windows; the exact likelihood of the anchors in long segments; and that of
the anchors at every k-th time over the whole record. The anchors count more than once. Subtracting
their short windows would correct that, but a difference of likelihoods has false maxima.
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

# There is one anchor per `SITES_PER_ANCHOR` sites, up to `_MOST_ANCHORS`. More anchors would
# measure the long lags better, but enlarge the dense matrices and count more sites twice.
_MOST_ANCHORS, SITES_PER_ANCHOR = 3, 3
# The most times in a segment. Longer segments see longer lags, at a cubic cost for each.
_SEGMENT_TIMES = 128


def _segments(data: Observations, sites: np.ndarray, stride: int) -> Observations:
    """Return the data of a few `sites` at every `stride`-th time, cut into shorter records.

    The records have equal lengths, short enough for their exact likelihood to be affordable. Times
    that are left over at the end are dropped.
    """
    strided = -(-time_count(data) // stride)
    count = -(-strided // _SEGMENT_TIMES)
    length = strided // count
    times = stride * np.arange(count * length)

    def chosen(rows: Either) -> Either:
        return by_record(data, rows)[:, times][:, :, sites].reshape(-1, *rows.shape[1:])

    variances = data.noise.known
    segments = data.replace(terms=None).map_rows(
        chosen, records=data.records * count, is_alike=False
    )
    groups = np.arange(len(segments.values), dtype=np.int32)[:, None] % len(sites)
    return segments.replace(
        geometry=Stations(segments.geometry.coordinates, len(sites)),
        noise=Noise(
            variances[sites] if data.noise.is_by_group else segments.noise.known, groups=groups
        ),
    )


class Anchored(RestrictedLikelihood):
    """A composite likelihood for stations, which sees long time lags through a few anchor sites.

    It adds Vecchia's likelihood of all sites over a few consecutive times to the exact likelihood
    of the anchors over long segments, and for a long record to that of the anchors at thinned
    times. The first of these `parts` alone gives the estimated mean and the non-REML
    log-likelihood.
    """

    parts: tuple[Network, ...]
    anchors: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, near: Network, network: Callable[[Observations, int], Network]) -> "Anchored":
        """Extend `near`, a likelihood of all sites at short time lags, by a few sites at long lags.

        `network(data, times)` must set up Vecchia's likelihood for stations, in sliding windows of
        that many times.
        """
        data = near.data
        anchors = anchor_sites(data, min(_MOST_ANCHORS, data.stations // SITES_PER_ANCHOR))
        strides = [1] + [-(-time_count(data) // _SEGMENT_TIMES)] * (
            time_count(data) > 2 * _SEGMENT_TIMES
        )
        segments = (_segments(data, anchors, stride) for stride in strides)
        parts = near, *(network(part, time_count(part)) for part in segments)
        return cls(data=data, parts=parts, anchors=tuple(anchors.tolist()))

    @property
    def span(self) -> int:
        """Number of times in a whole record, which bounds the time lags that are seen."""
        return time_count(self.data)

    def _parts_with_sites(self) -> list[tuple[Network, np.ndarray]]:
        """Pair each summand of this composite likelihood with the indices of the sites it uses."""
        near, *others = self.parts
        anchors = np.array(self.anchors)
        return [(near, np.arange(self.data.stations)), *((part, anchors) for part in others)]

    def _node_ends(self) -> Int[np.ndarray, "parts D"]:
        """Return the cumulative number of lag coordinates over the summands, on each axis.

        This composite likelihood's `lags` concatenate those of its summands, and split at these.
        """
        return np.cumsum([list(map(len, part.lags.nodes)) for part in self.parts], 0)

    @property
    def lags(self) -> Lags:
        by_part = [part.lags for part in self.parts]
        firsts = np.pad(self._node_ends(), [(1, 0), (0, 0)])[:-1]
        listed = [
            np.array(lags.listed) + first[:, None]
            for lags, first in zip(by_part, firsts, strict=True)
        ]
        nodes = zip(*(lags.nodes for lags in by_part), strict=True)
        return Lags(tuple(map(namespace(by_part).concatenate, nodes)), tuple(np.hstack(listed)))

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "#S"]) -> Evaluation:
        xp = self.xp
        noise = xp.broadcast_to(noise, (self.data.stations,))
        tables = xp.split(acf, np.cumsum([part.lags.size for part in self.parts])[:-1])
        by_part = []
        noise_slope = 0
        for (part, sites), table in zip(self._parts_with_sites(), tables, strict=True):
            by_part.append(part.evaluate(table, noise[sites]))
            noise_slope += by_part[-1].noise_slope @ np.eye(len(noise), dtype=noise.dtype)[sites]
        estimate = by_part[0].estimate._replace(
            restricted=sum(part.estimate.restricted for part in by_part)
        )
        return Evaluation(
            estimate, xp.concatenate([part.slope for part in by_part]), noise_slope, by_part
        )

    def information(self, evaluation: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        pairs = zip(directions.tables, self._node_ends()[:-1].T, strict=True)
        by_part = zip(*(self.xp.split(table, ends) for table, ends in pairs), strict=True)
        first_noise = np.prod([table.shape[1] for table in directions.tables])
        site = directions.functions - first_noise  # whose noise is perturbed, or negative
        total: Any = 0
        for (part, sites), evaluated, tables in zip(
            self._parts_with_sites(), evaluation.factors, by_part, strict=True
        ):
            is_site = site[:, None] == sites
            functions = np.where(site < 0, directions.functions, first_noise + is_site.argmax(1))
            matrices = directions.matrices * ((site < 0) | is_site.any(1))[:, None, None]
            total += part.information(evaluated, Directions(tables, functions, matrices))
        return total

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """Estimate the Fisher information in `vector`, which `model` maps to a spectrum and noise.

        It is summed over the summands of this composite likelihood.
        """

        def of_part(part: Network, sites: np.ndarray) -> Array:
            def at_sites(vector: Array) -> tuple:
                spectrum, noise = model(vector)
                return spectrum, noise if noise.size == 1 else noise[sites]

            return part.fisher(at_sites, vector)

        return jnp.stack([of_part(*pair) for pair in self._parts_with_sites()]).sum(0)

    def precision_by_lag(self, evaluation: Evaluation) -> Inexact[Either, "L M M"]:
        near = self.parts[0].precision_by_lag(evaluation.factors[0])
        return self.xp.pad(near, [(0, len(evaluation.slope) - len(near)), (0, 0), (0, 0)])

    def residual_spectrum(self, evaluation: Evaluation) -> ResidualSpectrum:
        return self.parts[0].residual_spectrum(evaluation.factors[0])
