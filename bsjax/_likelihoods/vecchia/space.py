"""Vecchia's likelihood in several dimensions."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.interface import KernelModel, zero_noise
from bsjax._likelihoods.lags import GridLags, Lags, PointLags, lag_positions
from bsjax._likelihoods.vecchia.base import Covariance, Innovations, Vecchia, gather_rows
from bsjax._linalg.arrays import adjoint, map_chunks, matmul
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.dense import SOLUTIONS, conditional, observed_covariance, prediction_filter
from bsjax._linalg.hermitian import multiply, whitener
from bsjax._linalg.neighbours import SharedPairs

# How many matrix entries are built at once. Smaller chunks save memory, and larger ones save passes
# of the loop.
CHUNK_ENTRIES = 2**20
# How many matrix entries the Fisher information handles at once. It is far fewer, since each entry
# is differentiated in all of the kernel's parameters.
_PULLED_BACK_PAIRS = 2**14
_T = TypeVar("_T")


def _mirrored(upper: Inexact[Array, "c pairs M M"], size: int) -> Inexact[Array, "c N N"]:
    """Build Hermitian covariance matrices of `size` points from their upper triangles.

    `upper` has a block over the channels for each pair of points i ≤ j.
    """
    rows, columns = np.triu_indices(size)
    pair = np.zeros((size, size), int)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    blocks = upper[:, pair]
    if upper.shape[-1] > 1 or jnp.iscomplexobj(upper):
        is_lower = np.tri(size, k=-1, dtype=bool)[None, :, :, None, None]
        blocks = jnp.where(is_lower, adjoint(blocks), blocks)
    return jnp.swapaxes(blocks, 2, 3).reshape(len(upper), size * upper.shape[-1], -1)


def _pair_ends(points: _T, size: int) -> tuple[_T, _T]:
    """Return the points i and the points j of all pairs i ≤ j, in each row of `size` points.

    Each of the two results keeps the rows of `points`, and has a column for each pair.
    """
    rows, columns = np.triu_indices(size)
    return points[:, rows], points[:, columns]  # type: ignore[index]


def local_covariances(spectrum: Spectrum, points: Compensated) -> Array:
    """Return the covariance matrix of each small set of points."""
    size = points.rounded.shape[1]
    return _mirrored(spectrum.between(*_pair_ends(points, size)), size)


class _InSpace(Vecchia):
    """Vecchia's likelihood in several dimensions, with a small dense matrix for each point.

    A point's rank is its position in `order`, and its set is itself and its neighbours.
    """

    neighbours: Int[Array, "n count"]  # indices into `order`, or −1

    # The `jax.checkpoint` name of any values that the gradient should store, and not recompute.
    kept_for_gradient: ClassVar[str] = ""

    @abc.abstractmethod
    def _pair_acf(self, covariance: Covariance) -> Callable[[Array], Array]:
        """Return a function that gives the ACF at each pair among a point and its neighbours.

        The function takes the points' ranks, which are their positions in `order`.
        """

    def _members(self, ranks: Int[Array, "c"]) -> Int[Array, "c count+1"]:
        """Return the data index of each point, followed by its neighbours' indices (−1 for none).

        `ranks` are the points' positions in the order of conditioning.
        """
        members = jnp.concatenate([ranks[:, None], self.neighbours[ranks]], 1)
        return jnp.where(members < 0, -1, self.order[members])

    def _for_each_set(
        self,
        function: Callable[[Array, Array, Array], _T],
        covariance: Covariance,
        noise: Float[Array, "M"],
        x: Inexact[Array, "n M C"],
    ) -> _T:
        """Apply `function` to each point together with its neighbours, and stack the results.

        It is called on a batch of such sets, with their covariance matrices including the noise,
        their rows of x, and their masks of observed values.
        """
        data = self.with_noise(noise)
        pair_acf = self._pair_acf(covariance)

        def in_chunk(ranks: Array) -> _T:
            values, observed, variances = gather_rows(data, x, self._members(ranks))
            matrices = _mirrored(pair_acf(ranks), self.count + 1)
            return function(observed_covariance(matrices, variances, observed), values, observed)

        size = CHUNK_ENTRIES // ((self.count + 1) * data.channels) ** 2
        return map_chunks(in_chunk, jnp.arange(len(self.order)), size, self.kept_for_gradient)

    def innovations(
        self, covariance: Covariance, noise: Float[Array, "M"], x: Inexact[Array, "n M C"]
    ) -> Innovations:
        return self._for_each_set(
            lambda matrices, values, _: conditional(matrices, values, self.data.channels),
            covariance,
            noise,
            x,
        )

    def whitener(
        self, acf: Inexact[Array, "L M M"]
    ) -> tuple[Inexact[Array, "n M size*M"], Int[Array, "n size"]]:
        """Return the sparse matrix V for which VᴴV approximates the inverse covariance.

        It comes as two arrays. The first has the nonzero entries of each point's rows of V. The
        second has the indices of the points that those entries multiply: that point and its
        neighbours.
        """

        def rows(matrices: Array, _: Array, observed: Array) -> Array:
            filters, variances = prediction_filter(matrices, self.data.channels)
            return jnp.where(observed[:, None], multiply(whitener(variances)[0], filters), 0)

        members = self._members(jnp.arange(len(self.order)))
        return self._for_each_set(rows, acf, zero_noise(self.data), self.data.column()), members


class OnGrid(_InSpace):
    """Vecchia's likelihood on a grid, which looks up each pair's covariance in a table of lags."""

    @property
    def lags(self) -> Lags:
        return GridLags.of(self.data, is_two_sided=True)

    def _pair_acf(self, acf: Any) -> Callable[[Array], Array]:
        positions = lag_positions(self.data.shape)

        def pair_acf(ranks: Array) -> Array:
            first, second = _pair_ends(positions[self._members(ranks)], self.count + 1)
            return acf[first - second + len(acf) // 2]

        return pair_acf


class _AtPoints(_InSpace):
    """Vecchia's likelihood at scattered points, where nearly every pair has a different lag."""

    def _ends_at(self, ranks: Int[Array, "c"]) -> tuple[Compensated, Compensated]:
        """Return the coordinates of both ends of every pair among a point and its neighbours.

        `ranks` selects the points, by their positions in the order of conditioning.
        """
        members = self._members(ranks)
        points = self.data.places()[jnp.where(members < 0, self.order[0], members)]
        return _pair_ends(points, self.count + 1)

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """Estimate the Fisher information in `vector`, which `model` maps to a spectrum and noise.

        It uses reverse-mode derivatives, since one point's conditional mean and variance are fewer
        numbers than the parameters.
        """
        data = self.data
        size = self.count + 1
        count = len(self.order)

        def features(vector: Array, ends: Any, members: Int[Array, "s"]) -> Array:
            spectrum, noise = model(vector)
            values, observed, variances = gather_rows(data, data.column(), members[None])
            added = data.noise.map_rows(lambda rows: jnp.asarray(rows)[members]).spread(noise)
            variances += jnp.broadcast_to(added, (size, data.channels)).reshape(1, -1)
            matrix = observed_covariance(
                _mirrored(spectrum.between(*ends)[None], size), variances, observed
            )
            return self._features(*conditional(matrix, values, data.channels))

        def in_chunk(ranks: Array) -> Array:
            members = jnp.where(ranks[:, None] < count, self._members(ranks), -1)
            by_set = jax.vmap(jax.jacrev(features), (None, 0, 0))
            jacobian = by_set(vector, self._ends_at(ranks), members).reshape(-1, len(vector))
            return matmul(jacobian.T, jacobian)

        most = max(_PULLED_BACK_PAIRS // (size * data.channels) ** 2, 1)
        at_once = -(-count // -(-count // most))
        ranks = jnp.arange(count + -count % at_once).reshape(-1, at_once)
        zero = jnp.zeros((len(vector),) * 2, vector.dtype)
        return jax.lax.scan(lambda total, chunk: (total + in_chunk(chunk), None), zero, ranks)[0]


class AtTracedPoints(_AtPoints):
    """Vecchia's likelihood at traced scattered points.

    The ACF is evaluated anew for each point's neighbours, even at pairs that other points share.
    """

    @property
    def lags(self) -> Lags:
        return PointLags.between(*self._ends_at(jnp.arange(len(self.order))))

    def covariance(self, spectrum: Spectrum) -> Covariance:
        return spectrum if self.tables is None else self.acf(spectrum)

    def _pair_acf(self, covariance: Covariance) -> Callable[[Array], Array]:
        if isinstance(covariance, Spectrum):
            return lambda ranks: covariance.between(*self._ends_at(ranks))
        by_set = covariance.reshape(len(self.order), -1, *covariance.shape[1:])
        return lambda ranks: by_set[ranks]


class AtConcretePoints(_AtPoints):
    """Vecchia's likelihood at concrete scattered points, with one ACF value per distinct pair."""

    shared: SharedPairs

    # Storing the solutions spares a second factorisation of each set, and takes far less memory
    # than `shared` does.
    kept_for_gradient: ClassVar[str] = SOLUTIONS

    @property
    def lags(self) -> Lags:
        pairs = self.data.places()[self.order[self.shared.places]]
        return PointLags.between(pairs[0], pairs[1])

    def _pair_acf(self, acf: Any) -> Callable[[Array], Array]:
        return lambda ranks: acf[self.shared.of_set[ranks]]
