"""Vecchia's likelihood in one dimension."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._likelihoods.lags import GridLags, Lags, PointLags
from bsjax._likelihoods.vecchia.base import Innovations, Vecchia, gather_rows
from bsjax._linalg.arrays import concrete, diagonal_matrix, map_for_platform, take
from bsjax._linalg.lattice import banded_innovations, lagged

# A series is processed in overlapping runs of about this many values, which stay in the cache.
_RUN_LENGTH = 512
# Up to this many values it is one run, as a loop would cost more to compile than it saves.
_LONGEST_SINGLE_RUN = 4 * _RUN_LENGTH


class OnLine(Vecchia):
    """Vecchia's likelihood for a series: each point is conditioned on those just before it."""

    def _runs(self) -> tuple[Int[Array, "runs T"], int]:
        """Split the sorted points' indices into overlapping runs that fit in the processor's cache.

        Return the indices, with a row for each run, and the overlap's length. Indices may lie past
        either end of the series.
        """
        total = len(self.order)
        runs = -(-total // max(_RUN_LENGTH // self.data.channels, 4 * self.count))
        runs = 1 if total * self.data.channels <= _LONGEST_SINGLE_RUN else runs
        length = -(-total // runs)
        overlap = self.count if runs > 1 else 0
        starts = length * jnp.arange(runs, dtype=np.int32)[:, None]
        return starts + jnp.arange(-overlap, length, dtype=np.int32)[None], overlap

    def _with_predecessors(self, positions: Any) -> Any:
        """Gather `positions` at each point in time order, and at its `count` preceding neighbours.

        The series is cut into overlapping runs, and the shape is (runs, count + 1, run length). An
        index past an end of the series counts as that end.
        """
        index = self._runs()[0][:, None] - jnp.arange(self.count + 1, dtype=np.int32)[None, :, None]
        index = jnp.clip(index, 0, len(self.order) - 1)
        return jax.tree.map(lambda part: take(take(part, self.order), index), positions)

    @property
    def lags(self) -> Lags:
        if self.data.spacing is not None:  # a grid has far fewer lags than pairs
            return GridLags.of(self.data)
        times = self._with_predecessors(self.data.places()[:, 0])[..., None]
        return PointLags.between(times[:, :1], times, self._longest_lag())

    def _longest_lag(self) -> float | None:
        """Return an upper bound on the lag to any neighbour, or None if the times are traced.

        Gaps could make any two points neighbours, so with gaps the bound is the whole span.
        """
        times, order = concrete(self.data.places().total), concrete(self.order)
        if times is None:
            return None
        if order is None or self.data.most_missing != 0:
            return float(np.ptp(times))
        return float((times[order][self.count :] - times[order][: -self.count]).max(initial=0))

    def _bands(self, acf: Inexact[Array, "L M M"]) -> Inexact[Array, "runs count+1 T M M"]:
        """Arrange the ACF as the covariance of each point with itself and its predecessors."""
        if self.data.spacing is not None:
            steps = self._with_predecessors(jnp.arange(len(acf), dtype=np.int32))
            return acf[steps[:, :1] - steps]
        runs, length = self._runs()[0].shape
        return acf.reshape(runs, self.count + 1, length, *acf.shape[1:])

    def _in_one_run(self, runs: tuple[Array, Array, Array, Array]) -> Innovations:
        """Compute the one-step errors and variances of stretches of a series, in one banded solve.

        `runs` holds the stretches' covariance bands, values, observed masks and noise variances.
        They are laid end to end with no covariance between them, so they stay independent.
        """
        bands, values, observed, variances = runs
        is_seen = jnp.moveaxis(observed, 0, 1)
        is_pair = is_seen[None, ..., None] & lagged(is_seen, self.count)[..., None, :]
        # A missing value becomes an independent unit variable.
        added = diagonal_matrix(jnp.where(observed, variances, 1))[:, None]
        is_lag_zero = jnp.arange(self.count + 1)[None, :, None, None, None] == 0
        bands = jnp.where(jnp.moveaxis(is_pair, 2, 0), bands, 0) + jnp.where(is_lag_zero, added, 0)
        band = bands.swapaxes(0, 1).reshape(self.count + 1, -1, *bands.shape[3:])
        innovations = banded_innovations(band, values.reshape(-1, *values.shape[2:]))
        return jax.tree.map(lambda part: part.reshape(len(bands), -1, *part.shape[1:]), innovations)

    def innovations(
        self, acf: Any, noise: Float[Array, "M"], x: Inexact[Array, "n M C"]
    ) -> Innovations:
        index, overlap = self._runs()
        members = self.order.at[index].get(mode="fill", fill_value=-1, wrap_negative_indices=False)
        rows = gather_rows(self.with_noise(noise), x, members)
        parts = (part.reshape(*members.shape, -1, *part.shape[2:]) for part in rows)
        return jax.tree.map(
            lambda part: part[:, overlap:].reshape(-1, *part.shape[2:])[: len(self.order)],
            map_for_platform(self._in_one_run, (self._bands(acf), *parts), 1),
        )
