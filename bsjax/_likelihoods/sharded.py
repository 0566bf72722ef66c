"""The likelihood of records that are sharded between devices.

Each device solves for the records that it holds, and only sums pass between devices. The
information matrix, which need not be exact, comes from a sample of records that all devices have.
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
    """The likelihood of records that are sharded between devices.

    Its value and gradient use all the records, and its information matrix a small sample of them.
    """

    sample: Solver
    records: ShardedRecords  # the raw values, neither centred nor scaled
    mean: Inexact[Either, "*shape M"]  # to subtract from each record

    @classmethod
    def of(cls, data: Observations, sample: Solver) -> "Sharded":
        """Build the likelihood of all sharded records from `sample`, a solver for a few of them.

        `data` holds those few, and refers to all the records in `data.frame.sharded`.
        """
        return cls(sample.data, sample, data.frame.sharded, record_mean(data))

    @property
    def lags(self) -> Lags:
        return self.sample.lags

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        sums = _on_every_device(self.records, self.sample, self.mean, acf, noise)
        return Evaluation(*on_host(sums), factors=(acf, noise))

    def _in_sample(self, evaluation: Evaluation) -> Evaluation:
        """Evaluate the likelihood of only the few records that every device holds.

        The ACF and noise are those at which `evaluation` was made.
        """
        return self.sample.evaluate(*evaluation.factors)

    def information(self, evaluation: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        return self.data.copies * self.sample.information(self._in_sample(evaluation), directions)

    def precision_by_lag(self, evaluation: Evaluation) -> Inexact[Either, "L M M"]:
        return self.data.copies * self.sample.precision_by_lag(self._in_sample(evaluation))

    def residual_spectrum(self, evaluation: Evaluation) -> ResidualSpectrum:
        return self.sample.residual_spectrum(self._in_sample(evaluation))

    def pair_counts(self) -> Float[Either, "L"]:
        return self.sample.pair_counts()


@eqx.filter_jit
def _on_every_device(
    records: ShardedRecords, sample: Solver, mean: Array, acf: Array, noise: Array
) -> tuple[Estimate, Array, Array]:
    """Evaluate the likelihood on each device's records, and combine the results of all devices.

    Return the `Estimate` (the mean's coefficients and the log-likelihood), the gradient in `acf`,
    and the gradient in `noise`.
    """

    def evaluate(values: Array, sample: Solver, mean: Array, acf: Array, noise: Array) -> Any:
        template = sample.data
        values = (values.reshape(len(values), *mean.shape) - mean) / template.units.values
        # Records that were assumed to have no gaps, but have some, give NaN.
        data = template.with_records(values, ~jnp.isnan(values) | template.is_alike)
        solver = dataclasses.replace(sample.with_data(data), mesh_axes=records.axes)
        evaluation = solver.evaluate(acf, noise)
        return evaluation.estimate, *solver.on_all_devices(
            (evaluation.slope, evaluation.noise_slope)
        )

    return records.reduced(evaluate, sample, mean, acf, noise)
