"""A fit's process given its data: at new points, and at each observation given the others."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from bsjax._data.gathering import gathered, sharded_record
from bsjax._data.mean import mean_columns
from bsjax._data.observations import Observations
from bsjax._data.station_rows import by_site
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import Either, is_concrete
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._prediction.joint import conditional_root, draw_on_grid, grid_steps, joint_prediction
from bsjax._prediction.leave_one_out import leave_one_out_errors
from bsjax._prediction.predict import MeanTerms, Memo, Prediction, predict_residuals
from bsjax._prediction.quantity import Quantity
from bsjax._results.solving import dense_draw, placed
from bsjax._results.stations import predicted_at_stations

# A shorter record keeps its padding, and so shares compiled code with the others.
_LONGEST_PADDED_RECORD = 2_048


class Conditional(NamedTuple):
    """The process at some targets, given one record's residuals."""

    kernel: Kernel
    quantity: Quantity
    data: Observations  # one record on the device, with no mean
    targets: Compensated  # from the start of the record
    terms: MeanTerms | None  # if the mean's error counts
    level: Inexact[Either, "t M"]  # the mean at the targets
    in_float64: bool  # whether concrete input is solved so, as the automatic model was fitted

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        quantity: Quantity,
        data: Observations,
        record: Any,
        targets: Compensated,
        covariates: Inexact[Either, "t k"],
        *,
        in_float64: bool,
    ) -> "Conditional":
        """For a fit's data, a record's number, targets from the origin and scaled covariates."""
        mean = data.frame.mean
        has_error = mean.covariance is not None and len(mean.covariance) > 0
        own = _record((data.with_terms() if has_error else data).with_exact_places(), record)
        start = data.frame.start_of(record)
        with setting(jnp, data.precision):
            at_targets, level = quantity.mean_at(mean, targets.total, covariates)
            terms = None
            if has_error:
                at_data = mean_columns(own.term_rows(), data.channels)
                at_data = at_data * on_host(own.observed).reshape(-1, data.channels, 1)
                at_targets = mean_columns(at_targets[:, None], data.channels)
                terms = MeanTerms(at_data, at_targets, mean.covariance)
            return cls(
                kernel,
                quantity,
                own.replace(terms=None).on_device(),
                targets.measured_from(start, data.precision),
                terms=terms,
                level=level,
                in_float64=in_float64,
            )

    @property
    def is_on_host(self) -> bool:
        """Whether it is solved in float64 on the host's CPU."""
        return self.in_float64 and is_concrete(
            self.kernel, self.quantity, self.data, self.targets, self.terms
        )

    def _solved(self, function: Callable[..., Any]) -> Any:
        """`function(kernel, quantity, data, targets, terms)`, on the host if it is concrete."""
        data = self.data
        if self.is_on_host:
            places = data.with_exact_places(), self.targets
        else:
            places = data.without_frame(), self.targets.on_device(data.dtype)
        inputs = self.kernel, self.quantity, *places, self.terms
        with placed(inputs, data.dtype, self.is_on_host) as inputs:
            return on_host(function(*inputs))

    def predict(self, neighbours: int | None, memo: Memo | None = None) -> Prediction:
        """With the mean added back, in float64 if it is concrete, and a last axis of channels."""

        def residual(*inputs: Any) -> Prediction:
            return predict_residuals(*inputs, neighbours=neighbours, memo=memo)

        mean, variance = self._solved(residual)
        with setting(jnp, self.data.dtype):
            return Prediction(mean + self.level, variance)

    def covariance(self) -> Inexact[Array, "t*M t*M"]:
        """Between the errors of `predict`."""
        return on_device(self._solved(joint_prediction)[1], self.data.dtype)

    def draw(self, key: PRNGKeyArray) -> Inexact[Either, "t M"]:
        """With the mean added back, in float64 if it is concrete."""
        residual = on_host(self._drawn_residual(key))
        with setting(jnp, self.data.dtype):
            return self.level + residual.reshape(self.level.shape)

    def _drawn_residual(self, key: PRNGKeyArray) -> Inexact[Array, "..."]:
        data = self.data.without_frame()
        steps = grid_steps(data, self.targets) if self.quantity.is_process else None
        if steps is not None:
            return draw_on_grid(key, self.kernel, data, steps, on_device(self.terms, data.dtype))

        def with_root(kernel: Kernel, *inputs: Any) -> tuple[Array, Array]:
            mean, matrix = joint_prediction(kernel, *inputs)
            return mean, conditional_root(matrix, kernel, data.channels) if len(mean) else matrix

        mean, root = self._solved(with_root)
        return dense_draw(key, mean, root, data.dtype)


def _record(data: Observations, number: Any) -> Observations:
    if data.frame.sharded is not None:
        return sharded_record(data, number)
    is_long = data.values.size // data.records > _LONGEST_PADDED_RECORD
    shape = data.frame.layout.shapes[number] if isinstance(number, int) else data.record_shape
    is_cut = data.records > 1 and is_long and len(shape) == len(data.shape)
    return data.record(number, shape if is_cut else ())


def _predict_outliers(
    kernel: Kernel, data: Observations, in_float64: bool
) -> tuple[Inexact[np.ndarray, "n M"], Float[np.ndarray, "n M"]]:
    """The process's mean and variance in each row that has an outlier, for concrete data."""
    if data.stations:
        return predicted_at_stations(kernel, data, np.asarray(data.frame.outliers), in_float64)
    outliers = np.asarray(data.frame.outliers).reshape(data.records, -1, data.channels)
    rows = np.arange(math.prod(data.shape)).reshape(outliers.shape[:2])
    host = data.on_host(np.float64)
    locations = host.locations()
    means = np.zeros((rows.size, data.channels), host.values.dtype)
    variances = np.zeros(means.shape)
    for number in np.flatnonzero(outliers.any((1, 2))).tolist():
        own = rows[number, outliers[number].any(1)]
        targets = Compensated(locations[own] + data.frame.starts.total[number])
        covariates = host.frame.mean.covariates[own]
        given = Conditional.of(
            kernel, Quantity.of(kernel), data, number, targets, covariates, in_float64=in_float64
        )
        means[own], variances[own] = given.predict(None)
    return means, variances


def leave_one_out(
    kernel: Kernel, data: Observations, noise: Float[Array, "..."], in_float64: bool
) -> tuple[Inexact[Either, "*shape M"], Float[Either, "*shape M"]]:
    """The mean and variance of each observation given the others, for a fit with this `noise`."""
    data = gathered(data)
    mean = data.frame.mean
    with_terms = data.with_terms()
    errors, variances = leave_one_out_errors(
        kernel, data if mean.covariance is None else with_terms
    )
    values, _, known = data.on_host().rows()
    with setting(jnp, data.precision):
        means = mean.level + with_terms.term_rows()[:, 0] @ mean.coefficients + values - errors
        if data.stations:
            means = (by_site(data, means) + data.frame.site_means.offsets[:, None]).reshape(-1, 1)
        if (
            data.frame.merged_into is not None
        ):  # a site's values leave together, and each has all the noise
            sites, noise = on_host((data.frame.merged_into, noise))
            means = means[sites]
            variances = (variances - known + noise)[sites]
            known = noise + 0 * known
    if data.frame.outliers is not None and is_concrete(means, data.frame.outliers):
        # These were left out of the fit already.
        is_outlier = np.asarray(data.frame.outliers).reshape(means.shape)
        predicted, unexplained = _predict_outliers(kernel, data, in_float64)
        means = np.where(is_outlier, predicted, means)
        variances = np.where(is_outlier, unexplained + known, variances)
    return means.reshape(data.values.shape), variances.reshape(data.values.shape)
