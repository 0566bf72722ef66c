"""The posterior of a network of stations, with a row for each time and a column for each site."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from bsjax._data.gathering import one_record
from bsjax._data.geometry.stations import in_rows
from bsjax._data.observations import Observations
from bsjax._data.station_rows import step_and_sites, time_count
from bsjax._kernels.kernel import Kernel
from bsjax._limits import check_dense, check_size
from bsjax._linalg.arrays import Either, concrete, is_concrete, namespace
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_host, setting
from bsjax._process.conditional import Conditional
from bsjax._process.factors.choose import (
    JOINT_NEIGHBOUR_VALUES,
    LARGEST_GROWTH,
    MOST_DENSE_PREDICTION,
    MOST_JOINT_TARGETS,
)
from bsjax._process.factors.stations import (
    StationFactor,
    StationTargets,
    kriged_offsets,
    prediction_times,
    window_times,
)
from bsjax._process.quantity import Quantity
from bsjax._process.site_means import KrigedOffsets
from bsjax._process.targets import Joint

# A target within this share of a step of a grid time is on the grid. It allows for rounding.
_ON_A_TIME = 1e-4
# A draw of the whole grid holds the cross-spectra of all sites: times × sites² entries. This bounds
# its memory.
_MOST_DRAW_ENTRIES = 2**26


def _times_around(data: Observations, targets: StationTargets) -> Int[Either, "k"]:
    """Return the indices of the data's times that lie in the conditioning window of any target.

    Each target is predicted from all stations in a window of times around it. If the targets are
    traced, the count of these times is unknown, so other times pad the list to its greatest
    possible length.
    """
    length = time_count(data)
    nearest, observed = on_host((targets.nearest, data.observed))
    width = prediction_times(data, None)
    times = window_times(data.replace(observed=observed), nearest, width).ravel()
    if is_concrete(times):
        return np.unique(times)
    is_read = jnp.zeros(length, bool).at[times].set(True)
    return jnp.argsort(~is_read)[: min(len(times), length)]


class StationConditional(Conditional):
    """The posterior of a space–time process, given time series from stations at fixed sites.

    It predicts at any times, and at the stations or at new sites.
    """

    def _targets(
        self,
        quantity: Quantity,
        points: Compensated,
        covariates: Inexact[Either, "t s k"],
        sites: Float[Either, "s E"] | None = None,
    ) -> StationTargets:
        """Describe what to predict at every pair of a time in `points` and a site in `sites`.

        `quantity` is the process, a component or a derivative, and `covariates` are the mean's
        regressors at each pair. If `sites` is None, the stations' own sites are used.
        """
        data = self._data
        frame = data.frame.unpacked()
        shape = covariates.shape[:2]
        check_dense(shape[1] * data.stations, 32, "Predict fewer sites at a time.")
        check_dense(shape[0] * shape[1], 16, "Predict fewer times or sites at a time.")
        step, stations = step_and_sites(data.with_exact_places())
        offsets = KrigedOffsets.with_weights(np.eye(shape[1], data.stations) * quantity.is_process)
        if sites is not None and len(sites) and quantity.is_process:
            with self._placed(frame.site_means.variances, stations, sites) as (kernel, _, *inputs):
                offsets = on_host(kriged_offsets(kernel, *inputs))
        sites = stations if sites is None else sites
        with setting(jnp, data.precision):
            coordinates = in_rows(points.total[:, 0], sites)
            rows = covariates.reshape(len(coordinates), len(frame.mean.names))
            terms, level = quantity.mean_at(frame.mean, coordinates, rows)
            times = points.measured_from(frame.start_of(0)[:1], data.precision)
            steps = times.total[:, 0] / step
            xp = namespace(steps)
            nearest = xp.clip(xp.round(steps), 0, time_count(data) - 1)
            return StationTargets(
                quantity=quantity,
                points=times,
                terms=terms.reshape(*shape, terms.shape[-1]),
                uncertainty=frame.site_means.covariance,
                level=level.reshape(shape) + offsets.weights @ frame.site_means.offsets,
                nearest=nearest.astype(np.int32),
                beyond=steps - nearest,
                sites=sites,
                offsets=offsets,
            )

    def _joint(self, kernel: Kernel, data: Observations, targets: StationTargets) -> Joint:
        rows = len(targets.points) * len(targets.sites)
        times = _times_around(data, targets)
        remedy = "Take fewer times at once, or draw the process itself at times on the data's grid."
        check_dense(rows, rows, remedy)
        count = len(times) * data.stations
        check_size("These times lie among {} values", count, MOST_DENSE_PREDICTION, remedy)
        return StationFactor.of(kernel, data).joint(targets, jnp.asarray(times, jnp.int32))

    def _grid_draw(self, targets: StationTargets) -> Callable[..., Array] | None:
        data = self._data
        steps = concrete(targets.nearest + targets.beyond)
        if steps is None:
            return None
        is_dense = targets.level.size <= MOST_JOINT_TARGETS
        is_dense &= len(_times_around(data, targets)) * data.stations <= JOINT_NEIGHBOUR_VALUES
        whole = np.round(steps)
        start = int(-min(whole.min(), 0))
        length = start + int(max(whole.max() + 1, time_count(data)))
        is_small = length <= LARGEST_GROWTH * (time_count(data) + len(steps))
        is_small &= length * (data.stations + len(targets.sites)) ** 2 <= _MOST_DRAW_ENTRIES
        is_on_grid = abs(steps - whole).max() < _ON_A_TIME

        def draw(key: PRNGKeyArray, kernel: Kernel, data: Observations, on_solver: Any) -> Array:
            return StationFactor.of(kernel, data).draw_on_grid(key, on_solver, start, length)

        return draw if is_on_grid and is_small and not is_dense else None


def conditional_on(
    kernel: Kernel, data: Observations, record: Any, in_float64: bool
) -> Conditional:
    """Return the posterior given one of the independent realisations in `data`, number `record`.

    Its covariance matrix is not yet factorised. With `in_float64` it will solve in float64 on the
    host's CPU.
    """
    kind = StationConditional if data.stations else Conditional
    has_uncertain_mean = data.frame.mean.covariance is not None
    data = one_record(data.with_terms() if has_uncertain_mean else data, record)
    return kind(kernel, data.with_exact_places() if in_float64 else data, None, in_float64)
