"""What the likelihoods share that hold a dense covariance matrix for each block of points.

A block lists its neighbours' values and then its own. Let V be the inverse Cholesky factor of its
matrix, and V_T the rows of its own values. Then W = Σ V_TᴴV_T over the blocks.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from bsjax._data.observations import Observations, are_alike
from bsjax._data.points import grid_indices
from bsjax._likelihoods.interface import Directions, Evaluation, ResidualSpectrum
from bsjax._likelihoods.lags import (
    CHUNK_VALUES,
    GridLags,
    Lags,
    PointLags,
    lag_positions,
    row_products,
)
from bsjax._likelihoods.solver import Solver
from bsjax._linalg.algebra import add_diagonal, real_gram, segment_sum
from bsjax._linalg.arrays import Either, adjoint, is_known_true, namespace, take
from bsjax._linalg.portable import map_rows, map_stacked, on_host, sum_rows

# The information takes this many matrix entries.
QUICK_ENTRIES = 2**19
Pairs = tuple[Lags, Int[Either, "B s s"]]  # the lags, and the place of each pair's among them


def shares_points(data: Observations) -> bool:
    """Whether all records are known to lie at the same points."""
    return (
        data.is_alike or data.copies > 1 or are_alike(data.records, *jax.tree.leaves(data.geometry))
    )


def host_positions(data: Observations) -> Float[Either, "R n D"]:
    """Each record's points, on the host unless they are traced. A grid's count its steps."""
    if data.spacing is None:
        return on_host(data.points).reshape(data.records, -1, data.ndim)
    index = grid_indices(data.record_shape, data.dtype)
    return np.broadcast_to(index, (data.records, *index.shape))


def used_points(data: Observations) -> Int[np.ndarray, "used"]:
    """The places in a record that blocks must cover."""
    # Only on the host does a shape that depends on the gaps cost no compilation.
    if namespace(data.observed) is np and not data.is_replicated:
        return np.flatnonzero(data.rows()[1].any(1))
    return np.arange(math.prod(data.record_shape))


def _with_starts(members: Int[Either, "#R b s"], data: Observations) -> Int[Either, "R*b s"]:
    """Each record's blocks, with their points counted from the start of the data."""
    starts = math.prod(data.record_shape) * np.arange(data.records)[:, None, None]
    joined = namespace(members).where(members < 0, -1, members + starts)
    return joined.reshape(-1, members.shape[-1])


def _filled(members: Int[Either, "B s"]) -> Int[Either, "B s"]:
    return namespace(members).where(members < 0, members.max(1)[:, None], members)


def partition_into_blocks(
    data: Observations, blocks_of: Callable[[Either], Either], most_exact_pairs: int
) -> dict[str, Any]:
    """The fields of `Blocks`. `blocks_of` lists the members of each block of a record's points.

    Given points with more than `most_exact_pairs` move to a lattice, on which pairs share lags.
    """
    positions = host_positions(data)
    used = used_points(data)
    is_shared = shares_points(data)

    def of_record(points: Either) -> Either:
        members = blocks_of(points[used])
        xp = namespace(members)
        return xp.where(members < 0, -1, xp.asarray(used)[members])

    if is_shared:
        members = of_record(positions[0])
    else:
        members = _with_starts(map_stacked(of_record, positions), data)
    distinct = None
    # Equal lags are found on the host. On a device that would take longer than it saves.
    if namespace(data.spacing, data.points, data.widths) is np:
        points = (positions[0] if is_shared else data.points)[_filled(members)]
        is_even = data.channels == 1 and not data.is_complex
        is_exact = members.size * members.shape[1] <= most_exact_pairs
        distinct = Lags.within(points, data.spacing is not None, is_even, is_exact)
        if data.widths is not None:
            widths = data.widths / (1 if data.spacing is None else data.spacing)
            widths = np.broadcast_to(widths, (math.prod(data.shape), data.ndim))
            distinct = distinct[0].split_by_widths(distinct[1], widths[_filled(members)])
    return {
        "data": data.without_frame(),
        "listed": members.astype(np.int32),
        "distinct": distinct,
        "is_shared": is_shared,
    }


class BlockData(NamedTuple):
    """The data by block. Each block has N values, in each of the records that are `alike`."""

    pairs: Int[Either, "B s s"]
    observed: Bool[Either, "B N"]
    variances: Float[Either, "B N"]  # all the noise; one where missing
    columns: Inexact[Either, "B N alike*C"]

    def matrices(self, acf: Inexact[Either, "L M M"]) -> Inexact[Either, "B N N"]:
        """Each block's K, in which a missing value is an independent unit variable."""
        count, size = self.observed.shape
        matrices = take(acf, self.pairs).swapaxes(2, 3).reshape(count, size, size)
        if not is_known_true(self.observed.all()):
            matrices = matrices * (self.observed[:, :, None] & self.observed[:, None])
        return add_diagonal(matrices, self.variances)


class Blocks(Solver):
    """A subclass factorises the blocks, and gives `evaluate`, `solved` and the methods on W."""

    listed: Int[Either, "b s"]  # each block's points, or −1 for none: of one record if `is_shared`
    distinct: Pairs | None  # None gives each pair its own lag, formed when it is needed
    is_shared: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def neighbour_rows(self) -> int:
        """How many of a block's values are its neighbours'."""

    @abc.abstractmethod
    def errors(self, at: Evaluation) -> Inexact[Either, "B N alike 1+p"]:
        """V times the residuals, and times X made orthonormal."""

    @abc.abstractmethod
    def _probes(self, at: Evaluation, blocks: np.ndarray, records: np.ndarray) -> Either:
        """Vᴴz for these blocks, where z are the errors, in which a block's own count half."""

    @abc.abstractmethod
    def _whitened(self, at: Evaluation, blocks: np.ndarray, x: Inexact[Either, "b N J"]) -> Either:
        """V_T x for these blocks."""

    def _listed_pairs(self) -> Pairs:
        if self.distinct is not None:
            return self.distinct
        members = jnp.asarray(_filled(self.listed))
        shape = self.data.record_shape
        if self.data.spacing is not None:
            places = lag_positions(shape)
            pairs = places[members][:, :, None] - places[members][:, None] + places[-1]
            return GridLags.of(self.data, is_two_sided=True), pairs
        points = self.data.places()[members]
        lags = PointLags.between(points[:, :, None], points[:, None])
        return lags, jnp.arange(lags.size).reshape(*members.shape, -1)

    @property
    def lags(self) -> Lags:
        return self._listed_pairs()[0]

    @property
    def alike(self) -> int:
        """How many records each factorised block serves."""
        return self.data.records if self.data.is_alike else 1

    @property
    def _is_repeated(self) -> bool:
        """Whether each record has the listed blocks, but factorises its own."""
        return self.is_shared and self.data.records > self.alike

    @property
    def members(self) -> Int[Either, "B s"]:
        """The points of the blocks that are factorised."""
        return _with_starts(self.listed[None], self.data) if self._is_repeated else self.listed

    @property
    def pairs(self) -> Int[Either, "B s s"]:
        """The place among `lags` of each pair of their points."""
        pairs = self.xp.asarray(self._listed_pairs()[1])
        return self.xp.tile(pairs, (self.data.records, 1, 1)) if self._is_repeated else pairs

    def _observed(self) -> Bool[Either, "B s M"]:
        members = self.members
        return self.xp.asarray(self.data.rows()[1])[members] & (members >= 0)[..., None]

    def by_block(self, noise: Float[Either, "M"]) -> BlockData:
        """With this noise on top of the data's own."""
        xp = self.xp
        data = self.data
        members = self.members
        observed = self._observed()
        values = data.values.reshape(data.records, -1, data.channels, 1)
        columns = xp.concatenate([values, self.fixed_columns(data.records)], -1)
        columns = xp.moveaxis(columns.reshape(self.alike, -1, *columns.shape[2:]), 0, 2)
        columns = columns[members] * observed[..., None, None]
        variances = data.replace(noise=data.noise.plus(noise)).rows()[2]
        variances = xp.where(observed, xp.asarray(variances)[members], 1)
        shape = len(members), members.shape[1] * data.channels
        return BlockData(
            self.pairs,
            observed.reshape(shape),
            variances.reshape(shape),
            columns.reshape(*shape, -1),
        )

    def _by_label(
        self, values: Inexact[Either, "b N"], members: Int[Either, "b s"]
    ) -> Inexact[Either, "b*s G"]:
        """The values of some blocks with a column for each noise group, and zero in the others."""
        noise = self.data.noise
        values = values.reshape(members.size, 1, -1)
        if noise.label_count:
            groups = self.xp.asarray(noise.groups).reshape(-1, 1, self.data.channels)
            values = values * (groups[members.ravel()] == np.arange(noise.label_count)[:, None])
        return values.reshape(members.size, -1)

    def noise_slope(self, by_value: Float[Either, "B N"]) -> Float[Either, "G"]:
        """The slope in each group's noise, from the diagonal of AAᴴ − W in each block."""
        return self.half * self._by_label(by_value, self.members).sum(0)

    def by_lag(self, matrices: Callable[..., Either], *rows: Either) -> Inexact[Either, "L M M"]:
        """`half` times the sum by lag of the matrices that a function makes of the `rows`."""
        size = self.listed.shape[1]
        channels = self.data.channels
        lags = self.lags.size

        def part(chunk: tuple[Either, ...]) -> Either:
            pairs, *own = chunk
            blocks = matrices(*own).reshape(-1, size, channels, size, channels).swapaxes(2, 3)
            return segment_sum(blocks.reshape(-1, channels, channels), pairs.ravel(), lags)

        count = max(CHUNK_VALUES // channels**2, 2 * lags) // size**2
        return self.half * sum_rows(self.xp, part, (self.pairs, *rows), count, in_threads=True)

    def by_point(self, values: Inexact[Either, "B N #alike X"]) -> Inexact[Either, "n M X"]:
        """The sum over the blocks that hold each value."""
        xp = self.xp
        members = self.members
        channels = self.data.channels
        rows = values.reshape(members.size, channels, *values.shape[2:])
        points = math.prod(self.data.shape) // self.alike
        sums = xp.moveaxis(segment_sum(rows, xp.maximum(members, 0).ravel(), points), 2, 0)
        sums = xp.broadcast_to(sums, (self.alike, *sums.shape[1:]))
        return sums.reshape(-1, channels, values.shape[-1])

    def pair_counts(self) -> Float[Either, "L"]:
        is_used = self._observed().any(-1)
        counts = 1.0 * (is_used[:, :, None] & is_used[:, None])
        return segment_sum(counts.ravel(), self.pairs.ravel(), self.lags.size)

    def _sample(self) -> tuple[Int[np.ndarray, "b"], Int[np.ndarray, "b"], Float[np.ndarray, "b"]]:
        """Some blocks, one of the records that each serves, and how many each stands for.

        A record's early blocks hold the long lags, and are drawn most often.
        """
        records = self.data.records
        per_record = len(self.listed) // (1 if self.is_shared else records)
        total = per_record * records
        count = max(QUICK_ENTRIES // (self.listed.shape[1] * self.data.channels) ** 2, 1)
        chosen = np.arange(total)
        weights = np.ones(total)
        if total > count:
            steps = np.linspace(0, 1, count + 1) ** (3 if self.neighbour_rows else 1)
            edges = np.round(steps * (total - count)).astype(int) + np.arange(count + 1)
            chosen = (edges[1:] + edges[:-1]) // 2
            weights = np.diff(edges).astype(float)
        place, record = np.divmod(chosen, records)
        return place + per_record * (record // self.alike), record % self.alike, weights

    def _pushed(
        self, directions: Directions, blocks: np.ndarray, probes: Inexact[Either, "b N"]
    ) -> Inexact[Either, "b N J"]:
        """dK times each block's probe, for every direction."""
        xp = self.xp
        lags = self.lags
        size = self.listed.shape[1]
        probes = probes.reshape(len(blocks), size, -1)
        tables = [xp.asarray(table) for table in directions.tables]

        def convolve(chunk: tuple[Either, Either]) -> Either:
            nodes = lags.along_axes(chunk[0])
            own = probes[chunk[1]]
            first, *rest = (table[index] for table, index in zip(tables, nodes, strict=True))
            return (first.swapaxes(1, 2) @ row_products([*rest, own])).reshape(len(own), -1)

        rows = self.pairs[blocks].reshape(-1, size), np.arange(len(blocks)).repeat(size)
        width = size * sum(table.shape[1] for table in tables)
        filtered = map_rows(xp, convolve, rows, CHUNK_VALUES // width, in_threads=True)
        filtered = xp.concatenate([filtered, self._by_label(probes, self.members[blocks])], 1)
        pushed = directions.applied(filtered.T.reshape(-1, self.data.channels, len(filtered)))
        pushed = (pushed if self.data.is_complex else pushed.real).T
        return pushed.reshape(len(blocks), -1, pushed.shape[-1])

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        # The mean of ‖V_T dK Vᴴz‖² is a block's information, if its own errors z count half.
        blocks, records, weights = self._sample()
        pushed = self._pushed(directions, blocks, self._probes(at, blocks, records))
        roots = np.sqrt(weights)[:, None, None]
        features = (roots * self._whitened(at, blocks, pushed)).reshape(-1, pushed.shape[-1])
        if weights.max() == 1:  # the mean takes these directions
            terms = self.errors(at)[blocks, self.neighbour_rows :, records].reshape(
                len(features), -1
            )[:, 1:]
            features = features - terms @ (adjoint(terms) @ features)
        return 2 * self.half * real_gram(features)

    def residual_spectrum(self, at: Evaluation) -> ResidualSpectrum:
        xp = self.xp
        errors = xp.moveaxis(self.errors(at)[:, self.neighbour_rows :, :, 0], 2, 0)
        errors = errors.reshape(-1, self.data.channels)
        transform = (xp.fft.fft if self.data.is_complex else xp.fft.rfft)(errors, axis=0)
        count = self.data.observed.sum()
        ratios = (abs(transform[1:]) ** 2).sum(1) / count
        return ratios, xp.full(ratios.shape, count / len(errors))
