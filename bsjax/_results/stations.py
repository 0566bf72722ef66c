"""A fit of stations given its data: as `Conditional`, with a column for each site."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_record, step_and_sites, time_count
from bsjax._data.stations import in_rows
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import require_finite
from bsjax._likelihoods.choose import (
    JOINT_NEIGHBOUR_VALUES,
    LARGEST_GROWTH,
    MOST_DENSE_PREDICTION,
    MOST_JOINT_TARGETS,
    MOST_STATION_DRAW_ENTRIES,
    prediction_times,
)
from bsjax._limits import check_dense, check_size
from bsjax._linalg.arrays import Either, concrete, is_concrete, namespace
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._prediction.joint import conditional_root
from bsjax._prediction.predict import Prediction
from bsjax._prediction.quantity import Quantity
from bsjax._prediction.site_means import KrigedOffsets
from bsjax._prediction.stations import GivenStations, StationTargets, kriged_offsets, window_times
from bsjax._results.solving import dense_draw, placed

_ON_A_TIME = 1e-4  # of a step


class StationConditional(NamedTuple):
    """The process at some times and sites."""

    given: GivenStations
    level: Inexact[Either, "t s"]  # the mean at the targets
    in_float64: bool

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        quantity: Quantity,
        data: Observations,
        record: Any,
        times: Compensated,
        covariates: Inexact[Either, "t s k"],
        *,
        sites: Float[Either, "s E"] | None,
        in_float64: bool,
    ) -> "StationConditional":
        """For a fit's data, a record's number, places from the origin and scaled covariates."""
        shape = covariates.shape[:2]
        check_dense(shape[1] * data.stations, 32, "Predict fewer sites at a time.")
        check_dense(shape[0] * shape[1], 16, "Predict fewer times or sites at a time.")
        mean = data.frame.mean
        site_means = data.frame.site_means
        own = data.with_terms().with_exact_places().record(record).on_host()
        start = data.frame.start_of(record)[:1]
        step, stations = step_and_sites(own)
        offsets = KrigedOffsets.with_weights(np.eye(shape[1], data.stations) * quantity.is_process)
        if sites is not None and len(sites) and quantity.is_process:
            inputs = kernel, site_means.variances, stations, sites
            with placed(inputs, data.precision, in_float64) as inputs:
                offsets = on_host(kriged_offsets(*inputs))
        sites = stations if sites is None else sites
        with setting(jnp, data.precision):
            points = in_rows(times.total[:, 0], sites)
            rows = covariates.reshape(len(points), len(mean.names))
            terms, level = quantity.mean_at(mean, points, rows)
            level = level.reshape(shape) + offsets.weights @ site_means.offsets
            steps = times.measured_from(start, data.precision).total[:, 0] / step
            xp = namespace(steps)
            nearest = xp.clip(xp.round(steps), 0, time_count(own) - 1)
            targets = StationTargets(
                nearest=nearest.astype(np.int32),
                beyond=steps - nearest,
                sites=sites,
                terms=terms.reshape(*shape, terms.shape[-1]),
                offsets=offsets,
            )
        given = GivenStations(kernel, quantity, own, site_means.covariance, targets)
        return cls(given, level, in_float64)

    @property
    def quantity(self) -> Quantity:
        """What is predicted."""
        return self.given.quantity

    @property
    def data(self) -> Observations:
        """The residuals."""
        return self.given.data

    def _solved(self, function: Callable[[GivenStations], Any]) -> Any:
        """Its first result is checked."""
        with placed(self.given, self.data.precision, self.in_float64) as given:
            found = on_host(function(given))
            require_finite(found[0], given.kernel, given.data)
        return found

    def predict(self, neighbours: int | None, memo: Any = None) -> Prediction:
        """With the mean added back, in float64 if it is concrete. No solve is worth keeping."""
        if not self.level.size:
            return Prediction(self.level, self.level.real)
        width = prediction_times(self.data, neighbours)
        mean, variance = self._solved(lambda given: given.predict(width))
        with setting(jnp, self.data.precision):
            return Prediction(mean + self.level, variance)

    def _times_around(self) -> Int[Either, "k"]:
        """The data's times that `predict` reads. Under a trace, as many as it might."""
        length = time_count(self.data)
        width = prediction_times(self.data, None)
        times = window_times(self.data, self.given.targets.nearest, width).ravel()
        if is_concrete(times):
            return np.unique(times)
        is_read = jnp.zeros(length, bool).at[times].set(True)
        return jnp.argsort(~is_read)[: min(len(times), length)]

    def _joint(self, then: Callable[[GivenStations, Array], Array]) -> tuple[Either, Either]:
        """The mean, and a function of the covariance."""
        rows = self.level.size
        if not rows:
            return self.level.ravel(), self.level.reshape(0, 0)
        times = self._times_around()
        remedy = "Take fewer times at once, or draw the process itself at times on the data's grid."
        check_dense(rows, rows, remedy)
        count = len(times) * self.data.stations
        check_size("These times lie among {} values", count, MOST_DENSE_PREDICTION, remedy)

        def solve(given: GivenStations) -> tuple[Array, Array]:
            mean, covariance = given.joint(jnp.asarray(times, jnp.int32))
            return mean, then(given, covariance)

        return self._solved(solve)

    def covariance(self) -> Inexact[Array, "t*s t*s"]:
        """Between the errors of `predict`."""
        return on_device(self._joint(lambda _, matrix: matrix)[1], self.data.precision)

    def _grid(self) -> tuple[int, int] | None:
        """The data's start on a grid that holds the targets, and its length, if that is quicker."""
        targets = self.given.targets
        steps = concrete(targets.nearest + targets.beyond)
        if steps is None or not self.quantity.is_process or not self.level.size:
            return None
        is_dense = self.level.size <= MOST_JOINT_TARGETS
        is_dense &= len(self._times_around()) * self.data.stations <= JOINT_NEIGHBOUR_VALUES
        whole = np.round(steps)
        own = time_count(self.data)
        start = int(-min(whole.min(), 0))
        length = start + int(max(whole.max() + 1, own))
        is_small = length <= LARGEST_GROWTH * (own + len(steps))
        sites = self.data.stations + len(targets.sites)
        is_small &= length * sites**2 <= MOST_STATION_DRAW_ENTRIES
        is_on_grid = abs(steps - whole).max() < _ON_A_TIME
        return (start, length) if is_on_grid and is_small and not is_dense else None

    def draw(self, key: PRNGKeyArray) -> Inexact[Either, "t s"]:
        """With the mean added back, in float64 if it is concrete."""
        precision = self.data.precision
        grid = self._grid()
        if grid is None:
            joint = self._joint(lambda given, matrix: conditional_root(matrix, given.kernel, 1))
            residual = dense_draw(key, *joint, precision)
        else:
            given = on_device(self.given, precision)
            residual = given.draw_on_grid(key, prediction_times(self.data, None), *grid)
            require_finite(residual, given.kernel, given.data)
        with setting(jnp, precision):
            return self.level + on_host(residual).reshape(self.level.shape)


def predicted_at_stations(
    kernel: Kernel, data: Observations, is_wanted: Bool[np.ndarray, "n 1"], in_float64: bool
) -> tuple[Inexact[np.ndarray, "n 1"], Float[np.ndarray, "n 1"]]:
    """The process's mean and variance at the times of these rows, for concrete data."""
    host = data.on_host(np.float64)
    is_read = by_record(data, is_wanted).any((2, 3))
    times = by_record(data, host.points)[:, :, 0, :1] + data.frame.starts.total[:, None, :1]
    covariates = by_record(data, host.frame.mean.covariates)
    means = np.zeros((*is_read.shape, data.stations), host.values.dtype)
    variances = np.zeros(means.shape)
    for record in np.flatnonzero(is_read.any(1)).tolist():
        own = record, is_read[record]
        targets = record, Compensated(times[own]), covariates[own]
        given = StationConditional.of(
            kernel, Quantity.of(kernel), data, *targets, sites=None, in_float64=in_float64
        )
        means[own], variances[own] = given.predict(None)
    return means.reshape(-1, 1), variances.reshape(-1, 1)
