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
    """The posterior of a Gaussian process, as `GaussianProcess.condition(y)` returns it.

    It is a pytree that holds the solve with the data's covariance matrix, so its predictions need
    not factorise that matrix again.

    Attributes:
        kernel: The kernel of the process.

    Example:
        >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
        >>> isinstance(gp.condition(np.ones(20)), bsjax.Conditional)
        True
    """

    kernel: Kernel
    # One record's residuals about its mean. They keep their frame, and also the mean's regression
    # terms if its coefficients are uncertain.
    _data: Observations
    _factor: Factor | None  # the factorised covariance; None until `_factorised` is called
    _in_float64: bool = eqx.field(static=True)  # whether to solve in float64 on the host's CPU

    @on_any_mesh
    def predict(
        self,
        x_new: Locations,
        *,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
    ) -> Prediction:
        """Return the posterior mean and variance of the process at new points, without noise.

        Args:
            x_new: The target points, of shape (t,) or (t, D) in D dimensions. A grid's points are
                `index · spacing`. If the data's coordinates are times, these must be times too.
            component: A summand of the kernel, such as one of `kernel.parts` or a frequency
                `kernel.band`. Only that part of the process is predicted, without the mean.
            derivative: The order of the derivative to predict; for a field, one for each axis.
            width: The size of a box about each target, whose mean is then predicted: one number or
                time span, one for each axis, or one for each target. None predicts at the points
                themselves, whatever widths the data have.

        Example:
            >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
            >>> mean, variance = gp.condition(np.ones(20)).predict([4.5, 20.0, 21.0])
            >>> mean.shape, variance.shape
            ((3,), (3,))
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
        """Return the posterior covariance matrix of the process at new points, without noise.

        With M channels, row = point · M + channel. Data of over 8,192 values are reduced to the
        4,096 values nearest to the targets, which can only overstate the covariance. But a gridded
        series with uniform noise and up to 4,096 gaps is used whole, if its number of values times
        the matrix's rows is at most 2²⁶. The arguments are as for `predict`.

        Example:
            >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
            >>> gp.condition(np.ones(20)).covariance([4.5, 20.0, 21.0]).shape
            (3, 3)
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
        """Draw the process once from its posterior at new points, without noise.

        For several draws, `vmap` over keys. Concrete targets on the data's grid, or on its
        continuation, need no covariance matrix, so there may be very many. Other targets, and any
        component or derivative, are drawn by factorising their posterior covariance matrix. The
        arguments are as for `predict`.

        Example:
            >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
            >>> gp.condition(np.ones(20)).sample(jax.random.key(0), [4.5, 20.0, 21.0]).shape
            (3,)
        """
        targets = self._read_targets(x_new, component, derivative, width)
        return self._delivered(targets, self._draw(key, targets, triangular_root)).mean

    @on_any_mesh
    def leave_one_out(self) -> Prediction:
        """Predict each observed value from all the others, as leave-one-out cross-validation does.

        The means and variances have the shape and order of the data, with NaN where those are
        missing. The variances include the noise. If the data are too large for an exact solve, each
        value is predicted from its neighbours only.

        Example:
            >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
            >>> gp.condition(np.ones(20)).leave_one_out().mean.shape
            (20,)
        """
        data = self._single()
        return as_given(data, leave_one_out(self.kernel, data))

    @on_any_mesh
    def one_step(self) -> Prediction:
        """Predict each observed value of a series from the values at earlier times.

        The means and variances have the shape and order of the data, with NaN where those are
        missing. The variances include the noise. A series of over 2,048 values uses only a window
        of recent values, unless it is on a grid, with uniform noise and no gaps.

        Example:
            >>> gp = bsjax.GaussianProcess(bsjax.PeakKernel(0.1, 0.01, 1.0), 20, noise=0.1)
            >>> variance = gp.condition(np.ones(20)).one_step().variance
            >>> round(float(variance[0]), 2)  # the first value has nothing before it
            1.1
        """
        data = self._single()
        return as_given(data, one_step(self.kernel, data))

    def _single(self) -> Observations:
        """Return the conditioning data, with their subtracted mean restored to full precision.

        Raises if this object is a batch of posteriors, as `vmap` returns, and not a single one.
        """
        if self._data.frame.origin.rounded.ndim > 1:
            raise ValueError(BATCH_ADVICE.format("conditioned processes"))
        return self._data.unpacked()

    def _placed(self, *trees: Any) -> contextlib.AbstractContextManager[Any]:
        """Return a context that yields the kernel, the data and `trees`, moved to where solves run.

        That is the data's device, or the host's CPU if this posterior solves in float64.
        """
        inputs = self.kernel, self._data.without_frame(), *trees
        return placed(inputs, self._data.precision, self._in_float64)

    def _factorised(self, neighbours: int | None, is_growing: bool = False) -> Self:
        """Return a copy in which the data's covariance matrix is prepared for prediction.

        If `neighbours` is given, each target will be predicted from only that many nearest points.
        `is_growing` says that later calls may bring a longer series, so it is padded to avoid
        recompiling.
        """
        neighbours = None if neighbours is None else whole_number("neighbours", neighbours, 1)
        with self._placed() as (kernel, data):
            return dataclasses.replace(
                self, _factor=factor_for(kernel, data, neighbours, is_growing)
            )

    def _read_targets(
        self, x_new: Locations, component: Any, derivative: Any, width: Any = None
    ) -> Targets:
        """Check a user's arguments to `predict`, and return what to predict and at which points."""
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
        """Describe what to predict at `points`, with the prior mean and its design matrix there.

        `quantity` is the process, a component or a derivative. `points` are measured from the
        data's origin. `covariates` are the mean's regressors at `points`, already scaled like those
        of the data. `sites` is unused here; the subclass for station networks takes it.
        """
        data = self._data
        frame = data.frame.unpacked()
        is_mean_known = frame.mean.covariance is None
        widths = widths_of(points)
        check_widths_for(quantity.kernel, widths)
        with setting(jnp, data.precision):
            terms, level = quantity.mean_at(frame.mean, points.total, covariates, widths)
            return Targets(
                quantity=quantity,
                points=with_widths(points.measured_from(frame.start_of(0), data.precision), widths),
                terms=mean_columns(terms[:, None, : 0 if is_mean_known else None], data.channels),
                uncertainty=np.zeros((0, 0)) if is_mean_known else frame.mean.covariance,
                level=level,
            )

    def _solved(self, function: Callable[[Kernel, Observations, Any], _T], targets: Targets) -> _T:
        """Return `function(kernel, data, targets)`, computed where this posterior's solves run.

        That is the data's device, or the CPU if it solves in float64. Concrete results are moved to
        the host, and raise an error if they are not finite.
        """
        with self._placed(dataclasses.replace(targets, level=None)) as (kernel, data, on_solver):
            results = on_host(function(kernel, data, on_solver))
            for result in jax.tree.leaves(results):
                require_finite(result, kernel, data)
        return results

    def _with_level(self, residuals: Either, targets: Targets) -> Inexact[Either, "t M"]:
        """Add the prior mean at the targets to predicted residuals, in float64 if concrete."""
        with setting(jnp, self._data.precision):
            return targets.level + on_host(residuals).reshape(targets.level.shape)

    def _delivered(
        self, targets: Targets, means: Inexact[Either, "t M"], variances: Any = None
    ) -> Prediction:
        """Convert predicted means and variances to the shape and float type that the user gets.

        The last axis is dropped unless it runs over channels or spatial sites. Means that rounding
        to the data's float type would spoil stay in float64, as NumPy arrays.
        """
        data = self._data
        variances = np.zeros(means.shape) if variances is None else variances
        # Rounding matters only for the process itself, whose mean may be large. A derivative or a
        # component does not include that level.
        survives_rounding = not targets.quantity.is_process or predictions_survive_rounding(
            data, means, variances
        )
        columns = np.s_[:] if self.kernel.channels or data.stations else np.s_[:, 0]
        return Prediction(
            delivered(means[columns], data, survives_rounding),
            with_precision(variances[columns], data.precision),
        )

    def _predict(self, targets: Targets) -> Prediction:
        """Return the posterior mean and variance at each target, with the prior mean included.

        The data's covariance matrix must already have been prepared, by `_factorised`.
        """
        factor = self._factor
        assert factor is not None
        if not targets.level.size:
            return Prediction(
                targets.level + np.zeros((), factor.data.values.dtype), targets.level.real
            )
        mean, variance = self._solved(lambda _, __, on_solver: factor.predict(on_solver), targets)
        return Prediction(self._with_level(mean, targets), variance)

    def _joint(self, kernel: Kernel, data: Observations, targets: Any) -> Joint:
        """Return the targets' joint posterior mean, less the prior mean, and their covariance."""
        rows = len(targets.points) * data.channels
        check_dense(rows, rows, "Take fewer targets, or draw at points of the data's own grid.")
        return joint_factor(kernel, data, self._factor, targets.points).joint(targets)

    def _covariance(self, targets: Targets) -> Inexact[Array, "rows rows"]:
        empty: Any = np.zeros((0, 0), self._data.values.dtype)
        matrix = self._solved(self._joint, targets)[1] if targets.level.size else empty
        return on_device(matrix, self._data.precision)

    def _grid_draw(self, targets: Any) -> Callable[..., Array] | None:
        """Return a function that draws the targets' posterior by simulating their whole grid.

        It uses Matheron's rule, and so needs no covariance matrix of the targets. Returns None if
        the targets are off the data's grid, or are otherwise better drawn from that matrix.
        """
        steps = grid_steps(self._data, targets.points)
        if steps is None:
            return None

        def draw(
            key: PRNGKeyArray, kernel: Kernel, data: Observations, on_solver: Targets
        ) -> Array:
            factor = solving_factor(kernel, data, self._factor)
            return factor.draw_on_grid(key, on_solver, steps, data.shape)

        return draw

    def _draw(self, key: PRNGKeyArray, targets: Targets, root_of: Root) -> Inexact[Either, "t M"]:
        """Draw once from the posterior at the targets.

        `root_of` is the function that computes a square root of the targets' covariance matrix. It
        is not used if they are drawn by simulating their whole grid. The random numbers have the
        data's float type, even when the solve is in float64.
        """
        if not targets.level.size:
            return targets.level + np.zeros((), self._data.values.dtype)
        grid_draw = self._grid_draw(targets) if targets.quantity.is_process else None
        if grid_draw is not None:
            on_data_device = dataclasses.replace(self, _in_float64=False)
            drawn = on_data_device._solved(functools.partial(grid_draw, key), targets)
            return self._with_level(drawn, targets)

        def mean_and_root(kernel: Kernel, data: Observations, on_solver: Targets) -> Joint:
            mean, covariance = self._joint(kernel, data, on_solver)
            return mean, root_of(covariance, kernel, on_solver.quantity)

        mean, root = on_device(self._solved(mean_and_root, targets), self._data.precision)
        white = jax.random.normal(key, mean.shape, mean.dtype)
        return self._with_level(mean + matmul(root, white), targets)
