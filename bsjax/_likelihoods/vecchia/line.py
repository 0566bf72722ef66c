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

_RUN_LENGTH = 512  # a run of this many values stays in the cache
_LONGEST_SINGLE_RUN = 4 * _RUN_LENGTH  # up to here, that gains less than its loop costs to compile


class OnLine(Vecchia):
    """Sorted points, each conditioned on those just before it."""

    def _places(self) -> tuple[Int[Array, "runs T"], int]:
        """Those of the order in runs, which may pass its ends, and how far the runs overlap."""
        total = len(self.order)
        runs = -(-total // max(_RUN_LENGTH // self.data.channels, 4 * self.count))
        runs = 1 if total * self.data.channels <= _LONGEST_SINGLE_RUN else runs
        length = -(-total // runs)
        overlap = self.count if runs > 1 else 0
        starts = length * jnp.arange(runs, dtype=np.int32)[:, None]
        return starts + jnp.arange(-overlap, length, dtype=np.int32)[None], overlap

    def _bands_of(self, positions: Any) -> Any:
        """Each place's position and those before it, of shape (runs, count + 1, T).

        Past an end of the series, a place counts as that end.
        """
        places = (
            self._places()[0][:, None] - jnp.arange(self.count + 1, dtype=np.int32)[None, :, None]
        )
        places = jnp.clip(places, 0, len(self.order) - 1)
        return jax.tree.map(lambda part: take(take(part, self.order), places), positions)

    @property
    def lags(self) -> Lags:
        if self.data.spacing is not None:  # a grid has far fewer lags than pairs
            return GridLags.of(self.data)
        times = self._bands_of(self.data.places()[:, 0])[..., None]
        return PointLags.between(times[:, :1], times, self._longest_lag())

    def _longest_lag(self) -> float | None:
        """A bound, for concrete points. Traced gaps could leave any two of them neighbours."""
        times, order = concrete(self.data.places().total), concrete(self.order)
        if times is None:
            return None
        if order is None or self.data.most_missing != 0:
            return float(np.ptp(times))
        return float((times[order][self.count :] - times[order][: -self.count]).max(initial=0))

    def _bands(self, acf: Inexact[Array, "L M M"]) -> Inexact[Array, "runs count+1 T M M"]:
        if self.data.spacing is not None:
            steps = self._bands_of(jnp.arange(len(acf), dtype=np.int32))
            return acf[steps[:, :1] - steps]
        runs, length = self._places()[0].shape
        return acf.reshape(runs, self.count + 1, length, *acf.shape[1:])

    def _in_one_run(self, runs: tuple[Array, Array, Array, Array]) -> Innovations:
        """Laid end to end they are one sequence, as no pair spans two of them."""
        bands, values, observed, variances = runs
        is_seen = jnp.moveaxis(observed, 0, 1)
        is_pair = is_seen[None, ..., None] & lagged(is_seen, self.count)[..., None, :]
        # A missing value becomes an independent unit variable.
        added = diagonal_matrix(jnp.where(observed, variances, 1))[:, None]
        is_own = jnp.arange(self.count + 1)[None, :, None, None, None] == 0
        bands = jnp.where(jnp.moveaxis(is_pair, 2, 0), bands, 0) + jnp.where(is_own, added, 0)
        band = bands.swapaxes(0, 1).reshape(self.count + 1, -1, *bands.shape[3:])
        found = banded_innovations(band, values.reshape(-1, *values.shape[2:]))
        return jax.tree.map(lambda part: part.reshape(len(bands), -1, *part.shape[1:]), found)

    def innovations(
        self, acf: Any, noise: Float[Array, "M"], x: Inexact[Array, "n M C"]
    ) -> Innovations:
        places, overlap = self._places()
        members = self.order.at[places].get(mode="fill", fill_value=-1, wrap_negative_indices=False)
        rows = gather_rows(self.with_noise(noise), x, members)
        parts = (part.reshape(*members.shape, -1, *part.shape[2:]) for part in rows)
        return jax.tree.map(
            lambda part: part[:, overlap:].reshape(-1, *part.shape[2:])[: len(self.order)],
            map_for_platform(self._in_one_run, (self._bands(acf), *parts), 1),
        )
