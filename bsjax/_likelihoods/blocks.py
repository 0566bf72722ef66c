"""The base class for likelihoods that hold a dense covariance matrix for each block of points.

A block lists its neighbours' values first, and then its own. Let V be the inverse Cholesky factor
of its covariance matrix, and V_T the rows of V for the block's own values. The precision matrix is
then W = Σ V_TᴴV_T, summed over the blocks.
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

# A number of matrix entries that is quick to process. The information matrix comes from a sample of
# blocks with this many in all, and small data get larger blocks up to about as many.
QUICK_ENTRIES = 2**19
Pairs = tuple[Lags, Int[Either, "B s s"]]  # the lags, and each pair's index among them


def _shares_points(data: Observations) -> bool:
    """Return whether all records are known to lie at the same points."""
    return (
        data.is_alike or data.copies > 1 or are_alike(data.records, *jax.tree.leaves(data.geometry))
    )


def host_positions(data: Observations) -> Float[Either, "R n D"]:
    """Return each record's coordinates, in NumPy unless traced. On a grid they are indices."""
    if data.spacing is None:
        return on_host(data.points).reshape(data.records, -1, data.ndim)
    index = grid_indices(data.record_shape, data.dtype)
    return np.broadcast_to(index, (data.records, *index.shape))


def used_points(data: Observations) -> Int[np.ndarray, "used"]:
    """Return the indices of the points in a record that a likelihood's blocks must cover.

    That is all of them, except that a single record held in NumPy leaves out the points where every
    channel is missing.
    """
    # Only on the host does a shape that depends on the gaps cost no compilation.
    if namespace(data.observed) is np and not data.is_replicated:
        return np.flatnonzero(data.rows()[1].any(1))
    return np.arange(math.prod(data.record_shape))


def _offset_by_record(members: Int[Either, "#R b s"], data: Observations) -> Int[Either, "R*b s"]:
    """Convert blocks' point indices within each record into indices over all the records.

    The padding index −1 stays −1.
    """
    starts = math.prod(data.record_shape) * np.arange(data.records)[:, None, None]
    joined = namespace(members).where(members < 0, -1, members + starts)
    return joined.reshape(-1, members.shape[-1])


def _without_blanks(members: Int[Either, "B s"]) -> Int[Either, "B s"]:
    """Replace the padding index −1 in each block by one of its points, which adds no new lags."""
    return namespace(members).where(members < 0, members.max(1)[:, None], members)


def partition_into_blocks(
    data: Observations, blocks_of: Callable[[Either], Either], most_exact_pairs: int
) -> dict[str, Any]:
    """Divide the data into blocks, and return the keyword arguments that construct a `Blocks`.

    `blocks_of` maps a record's coordinates to the indices of each block's points. If scattered
    points form over `most_exact_pairs` pairs within the blocks, they are rounded to a fine lattice,
    so that pairs share their lags and the ACF is evaluated at fewer.
    """
    positions = host_positions(data)
    used = used_points(data)
    is_shared = _shares_points(data)

    def of_record(points: Either) -> Either:
        members = blocks_of(points[used])
        xp = namespace(members)
        return xp.where(members < 0, -1, xp.asarray(used)[members])

    if is_shared:
        members = of_record(positions[0])
    else:
        members = _offset_by_record(map_stacked(of_record, positions), data)
    distinct = None
    # Equal lags are found on the host. On a device that would take longer than it saves.
    if namespace(data.spacing, data.points, data.widths) is np:
        points = (positions[0] if is_shared else data.points)[_without_blanks(members)]
        is_even = data.channels == 1 and not data.is_complex
        is_exact = members.size * members.shape[1] <= most_exact_pairs
        distinct = Lags.within(points, data.spacing is not None, is_even, is_exact)
        if data.widths is not None:
            widths = data.widths / (1 if data.spacing is None else data.spacing)
            widths = np.broadcast_to(widths, (math.prod(data.shape), data.ndim))
            distinct = distinct[0].split_by_widths(distinct[1], widths[_without_blanks(members)])
    return {
        "data": data.without_frame(),
        "listed": members.astype(np.int32),
        "distinct": distinct,
        "is_shared": is_shared,
    }


class BlockData(NamedTuple):
    """The data arranged into blocks of points, each of which gets a dense covariance matrix.

    For each block it holds the index of each pair's lag, the mask of observed values, the noise
    variances, and the right-hand sides (the values and the mean's design matrix). Records with the
    same points, gaps and noise share that matrix, as several right-hand sides.
    """

    pairs: Int[Either, "B s s"]  # the index of each pair's lag
    observed: Bool[Either, "B N"]
    variances: Float[Either, "B N"]  # known plus added noise; one where missing
    columns: Inexact[Either, "B N alike*C"]  # the values, any dither and the mean's columns

    def matrices(self, acf: Inexact[Either, "L M M"]) -> Inexact[Either, "B N N"]:
        """Return each block's covariance matrix. A missing value is independent, of variance 1."""
        count, size = self.observed.shape
        matrices = take(acf, self.pairs).swapaxes(2, 3).reshape(count, size, size)
        if not is_known_true(self.observed.all()):
            matrices = matrices * (self.observed[:, :, None] & self.observed[:, None])
        return add_diagonal(matrices, self.variances)


class Blocks(Solver):
    """Base class for solvers that factorise a dense covariance matrix for each block of points.

    A subclass writes `evaluate`, `solved`, `precision_diagonal`, `precision_by_lag`, and the
    abstract methods here.
    """

    # The indices of each block's points, padded with −1. If `is_shared`, only one record's blocks
    # are listed, and all records use them.
    listed: Int[Either, "b s"]
    # The distinct lags within blocks. None gives each pair its own lag, formed when it is needed.
    distinct: Pairs | None
    is_shared: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def neighbour_rows(self) -> int:
        """Number of leading rows of a block that hold the neighbours on which it is conditioned."""

    @abc.abstractmethod
    def errors(self, evaluation: Evaluation) -> Inexact[Either, "B N alike 1+p"]:
        """Return each block's whitened residuals, and the whitened design matrix of the mean.

        Whitening multiplies by the block's inverse Cholesky factor. The design matrix's columns are
        first made orthonormal under the inverse covariance.
        """

    @abc.abstractmethod
    def _probes(self, evaluation: Evaluation, blocks: np.ndarray, records: np.ndarray) -> Either:
        """Return a vector Vᴴz for each of these `blocks`, to estimate the information matrix from.

        V is the block's inverse Cholesky factor, and z its whitened residuals in the matching entry
        of `records`. z is multiplied by √½ at the values that the block predicts, but not at the
        neighbours that it is conditioned on.
        """

    @abc.abstractmethod
    def _whitened(
        self, evaluation: Evaluation, blocks: np.ndarray, x: Inexact[Either, "b N J"]
    ) -> Either:
        """Multiply x by these blocks' inverse Cholesky factors, to whiten it.

        The rows of the neighbours on which a block is conditioned are dropped.
        """

    def _listed_pairs(self) -> Pairs:
        """Return the lags between points of the same block, and each pair's index into those lags.

        The indices have the shape (blocks, points, points). If the records share their points, the
        pairs are those of one record's blocks.
        """
        if self.distinct is not None:
            return self.distinct
        members = jnp.asarray(_without_blanks(self.listed))
        shape = self.data.record_shape
        if self.data.spacing is not None:
            positions = lag_positions(shape)
            pairs = positions[members][:, :, None] - positions[members][:, None] + positions[-1]
            return GridLags.of(self.data, is_two_sided=True), pairs
        points = self.data.places()[members]
        lags = PointLags.between(points[:, :, None], points[:, None])
        return lags, jnp.arange(lags.size).reshape(*members.shape, -1)

    @property
    def lags(self) -> Lags:
        return self._listed_pairs()[0]

    @property
    def alike(self) -> int:
        """Number of records that share each block's Cholesky factor: all of them, or else one.

        They all do if they have the same points, gaps and noise.
        """
        return self.data.records if self.data.is_alike else 1

    @property
    def _is_repeated(self) -> bool:
        """Whether the records have the same points but may differ in gaps or noise.

        One record's blocks then serve all, but each record needs its own Cholesky factors.
        """
        return self.is_shared and self.data.records > self.alike

    @property
    def members(self) -> Int[Either, "B s"]:
        """The indices of the points in each block, padded with −1.

        Records that share their covariance matrices have their blocks listed only once.
        """
        return _offset_by_record(self.listed[None], self.data) if self._is_repeated else self.listed

    @property
    def pairs(self) -> Int[Either, "B s s"]:
        """The index into `lags` of each pair of points in each block."""
        pairs = self.xp.asarray(self._listed_pairs()[1])
        return self.xp.tile(pairs, (self.data.records, 1, 1)) if self._is_repeated else pairs

    def _observed(self) -> Bool[Either, "B s M"]:
        members = self.members
        return self.xp.asarray(self.data.rows()[1])[members] & (members >= 0)[..., None]

    def by_block(self, noise: Float[Either, "M"]) -> BlockData:
        """Arrange the data into blocks, with the variances `noise` added to their known noise."""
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

    def _by_noise_group(
        self, values: Inexact[Either, "b N"], members: Int[Either, "b s"]
    ) -> Inexact[Either, "b*s G"]:
        """Spread blocks' values over one column for each group that shares a noise variance.

        A value appears in its own group's column, and is zero in the others.
        """
        noise = self.data.noise
        values = values.reshape(members.size, 1, -1)
        if noise.label_count:
            groups = self.xp.asarray(noise.groups).reshape(-1, 1, self.data.channels)
            values = values * (groups[members.ravel()] == np.arange(noise.label_count)[:, None])
        return values.reshape(members.size, -1)

    def noise_slope(self, by_value: Float[Either, "B N"]) -> Float[Either, "G"]:
        """Return the log-likelihood's gradient in the noise variance of each group of values.

        `by_value` holds the gradient in the variance of each value of each block, doubled if the
        data are real. It is summed over each group: a channel, or a label in `noise_groups`.
        """
        return self.half * self._by_noise_group(by_value, self.members).sum(0)

    def by_lag(self, matrices: Callable[..., Either], *rows: Either) -> Inexact[Either, "L M M"]:
        """Sum the entries of one matrix per block over all the pairs of points at each lag.

        This turns a gradient in the blocks' covariance matrices into one in the ACF. The sums are
        halved for real data. `rows` are arrays with a row per block, and `matrices(*rows)` builds
        the matrices from them, for a chunk of blocks at a time.
        """
        size = self.listed.shape[1]
        channels = self.data.channels
        lags = self.lags.size

        def part(chunk: tuple[Either, ...]) -> Either:
            pairs, *arguments = chunk
            blocks = matrices(*arguments).reshape(-1, size, channels, size, channels).swapaxes(2, 3)
            return segment_sum(blocks.reshape(-1, channels, channels), pairs.ravel(), lags)

        count = max(CHUNK_VALUES // channels**2, 2 * lags) // size**2
        return self.half * sum_rows(self.xp, part, (self.pairs, *rows), count, in_threads=True)

    def by_point(self, values: Inexact[Either, "B N #alike X"]) -> Inexact[Either, "n M X"]:
        """Add up the entries that each observation has in all the blocks that hold it."""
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

    def _sampled_blocks(
        self,
    ) -> tuple[Int[np.ndarray, "b"], Int[np.ndarray, "b"], Float[np.ndarray, "b"]]:
        """Choose a subset of the blocks from which to estimate the information matrix.

        Return the blocks' indices, their records, and as weights the number of blocks that each
        stands for. Blocks early in Vecchia's ordering are sampled most densely, since their
        neighbours are far apart and so show the long lags.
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
        block, record = np.divmod(chosen, records)
        return block + per_record * (record // self.alike), record % self.alike, weights

    def _perturbed(
        self, directions: Directions, blocks: np.ndarray, probes: Inexact[Either, "b N"]
    ) -> Inexact[Either, "b N J"]:
        """Return dK x within each of these `blocks`, for each covariance change dK in `directions`.

        `probes` holds each block's vector x.
        """
        xp = self.xp
        lags = self.lags
        size = self.listed.shape[1]
        probes = probes.reshape(len(blocks), size, -1)
        tables = [xp.asarray(table) for table in directions.tables]

        def convolve(chunk: tuple[Either, Either]) -> Either:
            nodes = lags.along_axes(chunk[0])
            row_probes = probes[chunk[1]]
            first, *rest = (table[index] for table, index in zip(tables, nodes, strict=True))
            return (first.swapaxes(1, 2) @ row_products([*rest, row_probes])).reshape(
                len(first), -1
            )

        rows = self.pairs[blocks].reshape(-1, size), np.arange(len(blocks)).repeat(size)
        width = size * sum(table.shape[1] for table in tables)
        filtered = map_rows(xp, convolve, rows, CHUNK_VALUES // width, in_threads=True)
        filtered = xp.concatenate([filtered, self._by_noise_group(probes, self.members[blocks])], 1)
        perturbed = directions.applied(filtered.T.reshape(-1, self.data.channels, len(filtered)))
        perturbed = (perturbed if self.data.is_complex else perturbed.real).T
        return perturbed.reshape(len(blocks), -1, perturbed.shape[-1])

    def information(self, evaluation: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        # A block's information along dK is the expectation of ‖V_T dK Vᴴz‖², for Vᴴz of `_probes`.
        blocks, records, weights = self._sampled_blocks()
        perturbed = self._perturbed(directions, blocks, self._probes(evaluation, blocks, records))
        roots = np.sqrt(weights)[:, None, None]
        features = (roots * self._whitened(evaluation, blocks, perturbed)).reshape(
            -1, perturbed.shape[-1]
        )
        if weights.max() == 1:  # subtract the part that the estimated mean absorbs
            errors = self.errors(evaluation)[blocks, self.neighbour_rows :, records]
            terms = errors.reshape(len(features), -1)[:, 1:]
            features = features - terms @ (adjoint(terms) @ features)
        return 2 * self.half * real_gram(features)

    def residual_spectrum(self, evaluation: Evaluation) -> ResidualSpectrum:
        xp = self.xp
        errors = xp.moveaxis(self.errors(evaluation)[:, self.neighbour_rows :, :, 0], 2, 0)
        errors = errors.reshape(-1, self.data.channels)
        transform = (xp.fft.fft if self.data.is_complex else xp.fft.rfft)(errors, axis=0)
        count = self.data.observed.sum()
        ratios = (abs(transform[1:]) ** 2).sum(1) / count
        return ratios, xp.full(ratios.shape, count / len(errors))
