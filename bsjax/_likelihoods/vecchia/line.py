"""Vecchia's likelihood in one dimension."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, Real

from bsjax._likelihoods.lags import GridLags, Lags, PointLags
from bsjax._likelihoods.vecchia.base import Innovations, Vecchia, gather_rows
from bsjax._linalg.arrays import diagonal_matrix
from bsjax._linalg.lattice import banded_innovations, lagged

_RUN_LENGTH = 512  # a run of this many values stays in the cache


class OnLine(Vecchia):
    """Sorted points, each conditioned on those just before it."""

    def _segments(self) -> tuple[Int[Array, "segments T"], int]:
        """The points in runs, with −1 for none, and how far each run overlaps the last."""
        total = len(self.order)
        runs = -(-total // max(_RUN_LENGTH // self.data.channels, 4 * self.count))
        length = -(-total // runs)
        overlap = self.count if runs > 1 else 0
        places = length * jnp.arange(runs)[:, None] + jnp.arange(-overlap, length)[None]
        is_point = (places >= 0) & (places < total)
        return jnp.where(is_point, self.order[jnp.clip(places, 0, total - 1)], -1), overlap

    def _differences(self, positions: Real[Array, "n"]) -> Real[Array, "segments count+1 T"]:
        """From each point back to those before it, and zero where there is no such pair."""

        def own(members: Array) -> Array:
            is_pair = (members[None] >= 0) & lagged(members >= 0, self.count)
            times = positions[members]
            return jnp.where(is_pair, times[None] - lagged(times, self.count), 0)

        return jax.vmap(own)(self._segments()[0])

    @property
    def lags(self) -> Lags:
        if self.data.spacing is not None:  # a grid has far fewer lags than pairs
            return GridLags.up_to(self.data.shape)
        return PointLags.of(self._differences(self.data.points[:, 0])[..., None])

    def _bands(self, acf: Inexact[Array, "L M M"]) -> Inexact[Array, "segments count+1 T M M"]:
        if self.data.spacing is not None:
            return acf[self._differences(jnp.arange(len(acf), dtype=jnp.int32))]
        segments, length = self._segments()[0].shape
        return acf.reshape(segments, self.count + 1, length, *acf.shape[1:])

    def innovations(
        self, acf: Any, noise: Float[Array, "M"], x: Inexact[Array, "n M C"]
    ) -> Innovations:
        members, overlap = self._segments()
        rows = gather_rows(self.with_noise(noise), x, members)

        @jax.checkpoint
        def predict(run: tuple[Array, Array, Array, Array]) -> Innovations:
            band, values, observed, variances = run
            is_pair = observed[None, :, :, None] & lagged(observed, self.count)[:, :, None]
            # A missing value becomes an independent unit variable.
            added = diagonal_matrix(jnp.where(observed, variances, 1))
            band = jnp.where(is_pair, band, 0).at[0].add(added)
            return banded_innovations(band, values)

        parts = (part.reshape(*members.shape, -1, *part.shape[2:]) for part in rows)
        runs = self._bands(acf), *parts
        return jax.tree.map(
            lambda part: part[:, overlap:].reshape(-1, *part.shape[2:])[: len(self.order)],
            jax.lax.map(predict, runs),
        )
