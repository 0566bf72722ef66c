"""A likelihood over records that are split between devices.

Each device solves for its own records, and only sums pass between them. The curvature, which need
not be exact, comes from a sample of the records that all devices have.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._data.gathering import record_mean
from bsjax._data.observations import Observations
from bsjax._data.sharded import ShardedRecords
from bsjax._likelihoods.interface import (
    Directions,
    Estimate,
    Evaluation,
    ResidualSpectrum,
    RestrictedLikelihood,
)
from bsjax._likelihoods.lags import Lags
from bsjax._likelihoods.solver import Solver
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import on_host


class Sharded(RestrictedLikelihood):
    """`sample`'s likelihood, for all records."""

    sample: Solver
    records: ShardedRecords  # as they were given
    mean: Inexact[Either, "*shape M"]  # what was taken from each record

    @classmethod
    def of(cls, data: Observations, sample: Solver) -> "Sharded":
        """For data that are a sample of sharded records, and the solver for that sample."""
        return cls(sample.data, sample, data.frame.sharded, record_mean(data))

    @property
    def lags(self) -> Lags:
        return self.sample.lags

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        sums = _on_every_device(self.records, self.sample, self.mean, acf, noise)
        return Evaluation(*on_host(sums), factors=(acf, noise))

    def _in_sample(self, at: Evaluation) -> Evaluation:
        return self.sample.evaluate(*at.factors)

    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        return self.data.copies * self.sample.information(self._in_sample(at), directions)

    def precision_by_lag(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        return self.data.copies * self.sample.precision_by_lag(self._in_sample(at))

    def residual_spectrum(self, at: Evaluation) -> ResidualSpectrum:
        return self.sample.residual_spectrum(self._in_sample(at))

    def pair_counts(self) -> Float[Either, "L"]:
        return self.sample.pair_counts()


@eqx.filter_jit
def _on_every_device(
    records: ShardedRecords, sample: Solver, mean: Array, acf: Array, noise: Array
) -> tuple[Estimate, Array, Array]:
    def evaluate(values: Array, sample: Solver, mean: Array, acf: Array, noise: Array) -> Any:
        like = sample.data
        values = (values.reshape(len(values), *mean.shape) - mean) / like.units.values
        # Records that were taken to be alike, and are not, give NaN.
        data = like.with_records(values, ~jnp.isnan(values) | like.is_alike)
        own = dataclasses.replace(sample.with_data(data), mesh_axes=records.axes)
        at = own.evaluate(acf, noise)
        return at.estimate, *own.on_all_devices((at.slope, at.noise_slope))

    return records.reduced(evaluate, sample, mean, acf, noise)
