"""A Gaussian process given one record of data."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from bsjax._arguments import BATCH_ADVICE, whole_number
from bsjax._data.aliases import Lengths, Locations, Orders
from bsjax._data.gathering import one_record
from bsjax._data.large_levels import delivered, predictions_survive_rounding
from bsjax._data.mean import mean_columns
from bsjax._data.observations import Observations
from bsjax._data.targets import read_targets
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import check_widths_for, require_finite
from bsjax._limits import check_dense
from bsjax._linalg.arrays import Either, matmul, with_precision
from bsjax._linalg.boxes import widths_of, with_widths
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._process.factors.base import Factor
from bsjax._process.factors.choose import factor_for, grid_steps, joint_factor, solving_factor
from bsjax._process.held_out import as_given, leave_one_out, one_step
from bsjax._process.placing import placed
from bsjax._process.quantity import Quantity
from bsjax._process.roots import Root, triangular_root
from bsjax._process.targets import Joint, Prediction, Targets

_T = TypeVar("_T")


class Conditional(eqx.Module):
    """A Gaussian process given data, as `GaussianProcess.condition` returns it.

    It is a pytree that holds the solve with the data, so its methods do not factorise again.

    Attributes:
        kernel: The kernel of the process.
    """

    kernel: Kernel
    _data: Observations  # one record's residuals, with their frame, and any terms of their mean
    _factor: Factor | None  # None until `_factorised`
    _in_float64: bool = eqx.field(static=True)  # whether it solves so, on the host's CPU

    @on_any_mesh
    def predict(
        self,
        x_new: Locations,
        *,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
    ) -> Prediction:
        """The mean and variance of the process at new points, without measurement noise.

        Args:
            x_new: The targets, of shape (t,) or (t, D). A grid's points are `index · spacing`.
                Data that were placed by times need times here too.
            component: A part of the kernel, such as one of its `parts` or a `band`, to predict
                alone and without the mean.
            derivative: The order of the derivative to predict; for a field, one for each axis.
            width: The size of a box about each target, whose mean is then predicted: one number or
                time span, one for each axis, or one for each target. None predicts at the points
                themselves, whatever widths the data have.
        """
        targets = self._read_targets(x_new, component, derivative, width)
        return self._delivered(targets, *self._predict(targets))

    @on_any_mesh
    def covariance(
        self,
        x_new: Locations,
        *,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
    ) -> Inexact[Array, "rows rows"]:
        """The joint covariance of the errors of `predict`, with row = point · M + channel.

        Past 8,192 values, unless they are a series on a grid, it is given only the 4,096 values
        nearest to the targets, and can only be too large. The arguments are as for `predict`.
        """
        return self._covariance(self._read_targets(x_new, component, derivative, width))

    @on_any_mesh
    def sample(
        self,
        key: PRNGKeyArray,
        x_new: Locations,
        *,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
    ) -> Inexact[Array, "..."]:
        """One draw of the process at new points, without noise. For several, `vmap` over keys.

        Concrete targets on the data's own grid, or on its continuation, may be many. Others are
        drawn from `covariance`. The arguments are as for `predict`.
        """
        targets = self._read_targets(x_new, component, derivative, width)
        return self._delivered(targets, self._draw(key, targets, triangular_root)).mean

    @on_any_mesh
    def leave_one_out(self) -> Prediction:
        """Each value's mean and variance given all the other values, noise included.

        Both are arranged as y was, with NaN where y is missing.
        """
        data = self._single()
        return as_given(data, leave_one_out(self.kernel, data))

    @on_any_mesh
    def one_step(self) -> Prediction:
        """Each value's mean and variance given the values at earlier times, noise included.

        Both are arranged as y was, with NaN where y is missing. The data must be a series.
        """
        data = self._single()
        return as_given(data, one_step(self.kernel, data))

    @classmethod
    def _of(cls, kernel: Kernel, data: Observations, record: Any, in_float64: bool) -> Self:
        """The process given one record of a fit's data. Nothing is factorised yet."""
        has_uncertain_mean = data.frame.mean.covariance is not None
        data = one_record(data.with_terms() if has_uncertain_mean else data, record)
        return cls(kernel, data.with_exact_places() if in_float64 else data, None, in_float64)

    def _single(self) -> Observations:
        """The data, unless this is a batch."""
        if self._data.frame.origin.rounded.ndim > 1:
            raise ValueError(BATCH_ADVICE.format("conditioned processes"))
        return self._data.unpacked()

    def _placed(self, *trees: Any) -> contextlib.AbstractContextManager[Any]:
        """The kernel, the data and these pytrees, on the device that solves."""
        inputs = self.kernel, self._data.without_frame(), *trees
        return placed(inputs, self._data.precision, self._in_float64)

    def _factorised(self, neighbours: int | None, is_growing: bool = False) -> Self:
        """A copy that holds its solve with the data. See `factor_for` for the arguments."""
        neighbours = None if neighbours is None else whole_number("neighbours", neighbours, 1)
        with self._placed() as (kernel, data):
            return dataclasses.replace(
                self, _factor=factor_for(kernel, data, neighbours, is_growing)
            )

    def _read_targets(
        self, x_new: Locations, component: Any, derivative: Any, width: Any = None
    ) -> Targets:
        points = read_targets(self._single(), x_new, width)
        quantity = Quantity.of(self.kernel, component, derivative)
        return self._targets(quantity, points, np.zeros((len(points), 0)))

    def _targets(
        self,
        quantity: Quantity,
        points: Compensated,
        covariates: Inexact[Either, "t k"],
        sites: None = None,
    ) -> Targets:
        """A quantity at points from the data's origin, where these are the scaled covariates."""
        data = self._data
        frame = data.frame.unpacked()
        is_known = frame.mean.covariance is None
        widths = widths_of(points)
        check_widths_for(quantity.kernel, widths)
        with setting(jnp, data.precision):
            terms, level = quantity.mean_at(frame.mean, points.total, covariates, widths)
            return Targets(
                quantity=quantity,
                points=with_widths(points.measured_from(frame.start_of(0), data.precision), widths),
                terms=mean_columns(terms[:, None, : 0 if is_known else None], data.channels),
                uncertainty=np.zeros((0, 0)) if is_known else frame.mean.covariance,
                level=level,
            )

    def _solved(self, function: Callable[[Kernel, Observations, Any], _T], targets: Targets) -> _T:
        """`function(kernel, data, targets)` on the device that solves, with finite results."""
        with self._placed(dataclasses.replace(targets, level=None)) as (kernel, data, placed):
            results = on_host(function(kernel, data, placed))
            for result in jax.tree.leaves(results):
                require_finite(result, kernel, data)
        return results

    def _with_level(self, residuals: Either, targets: Targets) -> Inexact[Either, "t M"]:
        """Residuals with the mean added back, in float64 if they are concrete."""
        with setting(jnp, self._data.precision):
            return targets.level + on_host(residuals).reshape(targets.level.shape)

    def _delivered(
        self, targets: Targets, means: Inexact[Either, "t M"], variances: Any = None
    ) -> Prediction:
        """Results as the user gets them, without a last axis unless they have columns."""
        data = self._data
        variances = np.zeros(means.shape) if variances is None else variances
        # The data say nothing of the size of a derivative, nor does that hold their level.
        is_held = not targets.quantity.is_process or predictions_survive_rounding(
            data, means, variances
        )
        own = np.s_[:] if self.kernel.channels or data.stations else np.s_[:, 0]
        return Prediction(
            delivered(means[own], data, is_held), with_precision(variances[own], data.precision)
        )

    def _predict(self, targets: Targets) -> Prediction:
        factor = self._factor
        assert factor is not None
        if not targets.level.size:
            return Prediction(
                targets.level + np.zeros((), factor.data.values.dtype), targets.level.real
            )
        mean, variance = self._solved(lambda _, __, placed: factor.predict(placed), targets)
        return Prediction(self._with_level(mean, targets), variance)

    def _joint(self, kernel: Kernel, data: Observations, targets: Any) -> Joint:
        rows = len(targets.points) * data.channels
        check_dense(rows, rows, "Take fewer targets, or draw at points of the data's own grid.")
        return joint_factor(kernel, data, self._factor, targets.points).joint(targets)

    def _covariance(self, targets: Targets) -> Inexact[Array, "rows rows"]:
        empty: Any = np.zeros((0, 0), self._data.values.dtype)
        matrix = self._solved(self._joint, targets)[1] if targets.level.size else empty
        return on_device(matrix, self._data.precision)

    def _grid_draw(self, targets: Any) -> Callable[..., Array] | None:
        """A function that draws a whole grid, if that is the better way to the targets."""
        steps = grid_steps(self._data, targets.points)
        if steps is None:
            return None

        def draw(key: PRNGKeyArray, kernel: Kernel, data: Observations, placed: Targets) -> Array:
            factor = solving_factor(kernel, data, self._factor)
            return factor.draw_on_grid(key, placed, steps, data.shape)

        return draw

    def _draw(self, key: PRNGKeyArray, targets: Targets, root_of: Root) -> Inexact[Either, "t M"]:
        """One draw. Its random numbers have the data's precision wherever it is solved."""
        if not targets.level.size:
            return targets.level + np.zeros((), self._data.values.dtype)
        on_grid = self._grid_draw(targets) if targets.quantity.is_process else None
        if on_grid is not None:
            on_own_device = dataclasses.replace(self, _in_float64=False)
            drawn = on_own_device._solved(functools.partial(on_grid, key), targets)
            return self._with_level(drawn, targets)

        def mean_and_root(kernel: Kernel, data: Observations, placed: Targets) -> Joint:
            mean, covariance = self._joint(kernel, data, placed)
            return mean, root_of(covariance, kernel, placed.quantity)

        mean, root = on_device(self._solved(mean_and_root, targets), self._data.precision)
        white = jax.random.normal(key, mean.shape, mean.dtype)
        return self._with_level(mean + matmul(root, white), targets)
