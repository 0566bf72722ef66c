"""The result of a fit."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray

from bsjax._arguments import BATCH_ADVICE
from bsjax._data.aliases import Lengths, Locations, Orders, Values
from bsjax._data.gathering import gathered
from bsjax._data.large_levels import delivered, deviations, survives_rounding
from bsjax._data.observations import Observations
from bsjax._data.reading import DataArguments
from bsjax._data.station_rows import regular_steps
from bsjax._data.targets import (
    check_site_order,
    read_replicate,
    read_target_covariates,
    read_target_sites,
    read_targets,
)
from bsjax._devices import on_any_mesh, on_data_device
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import (
    Either,
    concrete,
    diagonal_matrix,
    in_required_modes,
    is_concrete,
    is_jax,
    namespace,
    nan_unless,
    with_precision,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import is_staging
from bsjax._linalg.portable import on_device, on_host, setting
from bsjax._process.conditional import Conditional
from bsjax._process.held_out import leave_one_out, one_step
from bsjax._process.quantity import Quantity
from bsjax._process.roots import symmetric_root
from bsjax._process.stations import conditional_on
from bsjax._process.targets import Prediction, Targets
from bsjax._results.carrying import carried
from bsjax._results.cautions import cautions
from bsjax._results.components import Components
from bsjax._results.delivery import check_labelled, deliver_held_out, in_float64
from bsjax._results.diagnostics import kernel_residuals, sample_mean_variance, whiteness
from bsjax._results.draws import quantile_interval
from bsjax._results.labelling import labelled_at, row_labels
from bsjax._results.left_out import with_outliers_predicted
from bsjax._results.peaks import Peaks, peaks_in
from bsjax._results.posterior import Curve, Posterior
from bsjax._results.regression import Regression
from bsjax._results.summary import summarise
from bsjax.plot._empirical import shown
from bsjax.plot._fit import plot_fit
from bsjax.plot._model import FitView

_Bounds = tuple[Inexact[Array, "..."], Inexact[Array, "..."]]


def _read_level(level: Any, dtype: np.dtype) -> Float[Array, ""]:
    known = concrete(level)
    if known is not None and (known.ndim or not 0 < known < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level}.")
    level = with_precision(level, dtype)
    return nan_unless(level > 0, level) if known is None else level


class Fit(eqx.Module):
    """What `bsjax.fit` returns: a pytree. Printing it gives a summary. Only `fit` builds one.

    Attributes:
        kernel: The fitted kernel.
        noise: The variance of the measurement error, given or estimated. With `noise_groups`, the
            variance that each label adds to the given one, in the labels' sorted order.
        log_likelihood: That of `method` at the optimum, without the penalty.
        converged: Whether the optimum was reached.
        steps: The number of optimiser steps.
        smoothing: The penalty's weight. With channels, a pair: for powers, and for cross terms.
        degrees_of_freedom: The effective number of parameters, mean and noise included.
    """

    __slots__ = ("_last_solve",)  # kept by `predict`; a slot is no part of the pytree

    kernel: Kernel
    noise: Float[Array, "..."]
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    smoothing: Float[Array, "..."]
    degrees_of_freedom: Float[Array, ""]
    _mean: Compensated
    _posterior: Posterior
    _data: Observations  # less their mean, and with all their noise

    @property
    @on_data_device
    def mean(self) -> Inexact[Array, "..."]:
        """The mean's constant: one for each channel or station. See `regression` too.

        It is a NumPy array in float64 if float32 could not hold it to a tenth of its error.
        """
        data = self._data
        if self.converged.ndim or data.precision == np.float64 or not is_concrete(self):
            return self._mean.rounded
        errors = deviations(data) / math.sqrt(data.values.size // data.channels)
        exact = self._mean.total
        return delivered(exact, data, survives_rounding(exact, errors, data.precision))

    @property
    def method(self) -> str:
        """The likelihood that was maximised."""
        return self._posterior.method

    @property
    @on_data_device
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion, with the effective degrees of freedom. Lower is better."""
        freedom, value = on_host((self.degrees_of_freedom, self.log_likelihood))
        return with_precision(2 * (freedom - value), self.log_likelihood.dtype)

    @property
    @on_data_device
    def bic(self) -> Float[Array, ""]:
        """Schwarz's criterion, with the effective degrees of freedom. Lower is better."""
        data = self._data
        freedom, value = on_host((self.degrees_of_freedom, self.log_likelihood))
        count = data.counts(value.shape).sum(-1).astype(value.dtype)
        log_count = namespace(count).log(count * (2 if data.is_complex else 1))
        return with_precision(freedom * log_count - 2 * value, data.precision)

    @property
    @on_data_device
    def whiteness(self) -> Float[Array, ""]:
        """The p-value of a test that the residual spectrum is flat. Small means a poor fit."""
        data = self._single()
        if self._posterior.whiteness is not None:
            return self._posterior.whiteness
        residuals = kernel_residuals(self.kernel, data, self.method)
        return whiteness(residuals, self.degrees_of_freedom, data)

    @property
    @in_required_modes
    def cautions(self) -> tuple[str, ...]:
        """The summary's cautions: where the fit and its data disagree. Not under a trace."""
        self._single()
        is_finite = np.isfinite(np.asarray(self.log_likelihood))
        return tuple(cautions(self, float(self.whiteness))) if is_finite else ()

    @property
    @on_data_device
    def peaks(self) -> Peaks:
        """The automatic model's peaks or a given `PeakKernel`'s, the largest variance first."""
        if self._posterior.peaks is not None:
            return self._posterior.peaks
        return (
            jax.vmap(lambda fit: fit.peaks)(self) if self.converged.ndim else peaks_in(self.kernel)
        )

    @property
    @on_data_device
    def components(self) -> Components:
        """The `background` and the `peaks`: kernels whose sum is `kernel`."""
        self._single()
        return self._posterior.parameter_map.components(self.kernel)

    @property
    @on_data_device
    def regression(self) -> Regression:
        """The mean's estimated terms, with standard errors."""
        data = self._single()
        mean = data.frame.mean
        covariance = mean.covariance
        if covariance is None:
            covariance = diagonal_matrix(
                on_host(sample_mean_variance(self.kernel, data.without_frame()))
            )
        with setting(jnp, data.precision):
            parts = mean.reported(covariance)
        parts = parts if self.kernel.channels else (parts[0][:, 0], parts[1][:, 0])
        coefficients = delivered(
            parts[0], data, survives_rounding(parts[0], parts[1], data.precision)
        )
        errors = on_device(parts[1], data.precision)
        return Regression(mean.term_names(data.frame.labels), coefficients, errors)

    @property
    @on_data_device
    def outliers(self) -> Any:
        """A mask, arranged as y was, of the values that `robust=True` left out."""
        data = self._data
        found: Any = data.frame.outliers
        if self.converged.ndim:
            return jax.vmap(lambda fit: fit.outliers)(self)
        if found is None:
            found = np.zeros((round(len(data.values) * data.copies), *data.values.shape[1:]), bool)
        return on_device(data.frame.arranged_as_y(found, False), data.precision)

    def acf_interval(self, tau: ArrayLike, level: float = 0.95) -> _Bounds:
        """Pointwise `(lower, upper)` bounds on `kernel.acf(tau)`.

        Complex bounds hold for the real and the imaginary part separately.
        """
        return self._interval("tau", tau, level)

    @on_any_mesh
    def psd(self, omega: ArrayLike) -> Inexact[Array, "..."]:
        """The spectrum that the data see, without their measurement noise.

        On a grid that is `kernel.psd(omega, spacing)`, which is folded about the Nyquist frequency.
        So it is for given times on a lattice, and for stations in time alone. At any other points
        it is `kernel.psd(omega)`. With a `width`, it is the spectrum before averaging.
        """
        return self._curve("omega", omega)

    def psd_interval(self, omega: ArrayLike, level: float = 0.95) -> _Bounds:
        """Pointwise `(lower, upper)` bounds on `psd(omega)`.

        Those on a power are symmetric on a log scale, and so positive. Those on a cross-spectrum
        hold for the real and the imaginary part separately.
        """
        return self._interval("omega", omega, level)

    @on_any_mesh
    def sample_kernel(self, key: PRNGKeyArray) -> Kernel:
        """A draw from the kernel's posterior, built like `kernel`. For more, `vmap` over keys."""
        return self._kernel_draws()(key)

    @on_any_mesh
    def interval(self, function: Callable[[Kernel], Any], level: float = 0.95) -> tuple[Any, Any]:
        """`(lower, upper)` bounds on any function of the kernel, from fixed draws of its posterior.

        The function may return an array or a pytree, and gets pointwise bounds. Inside it, `phase`
        stays on the branch nearest the fitted phase, so bounds on one near ±π may pass that.
        """
        if not callable(function):
            raise TypeError("function must take a kernel, as in lambda kernel: kernel.variance.")
        share = _read_level(level, self._data.precision)
        bounds = quantile_interval(function, self._kernel_draws(), self.kernel, share)
        return on_device(bounds, self._data.precision)

    @on_any_mesh
    def predict(
        self,
        x_new: Any,
        *,
        sites: Any = None,
        neighbours: int | None = None,
        covariates: Any = None,
        replicate: Any = None,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
        labelled: bool = False,
    ) -> Prediction:
        """`bsjax.predict` from the fitted data, kernel and noise, with the mean added back.

        The variance allows for the error in the mean, unless that is a given kernel's sample mean.
        The solve with the data is kept for the next call, as long as the fit lives.

        Args:
            x_new: Points in the data's own coordinates; times, if the data came with times.
            sites: For a fit of stations, `x_new` holds only times, and these are the places: by
                default the stations' own. The results then have the shape (times, sites).
            neighbours: As for `bsjax.predict`. For stations, the times that each target is given.
            covariates: Their values at `x_new`, if the fit has any.
            replicate: The number of the record to predict, if the fit has replicates.
            component: A part of the kernel to predict alone, without the mean: one of `components`,
                or of the kernel's `parts`, or a `band` of it.
            derivative: The order of the derivative to predict; for a field, one for each axis. It
                includes the trend's, and holds covariates fixed. For times it is per the unit that
                the summary states. Neither this nor a component needs `covariates`.
            width: The size of a box about each target, whose mean is then predicted, in any form
                that `fit` takes. None predicts at the points, whatever widths the data have.
            labelled: Whether to return the kind of container that y came in, in float64, with the
                targets as its index and with y's names and zone. A bare array gives NumPy's. Not
                under a trace.
        """
        check_labelled(labelled, self, x_new, sites, covariates, replicate, component, width)
        given, targets = self._request(
            x_new, sites, covariates, replicate, component, derivative, width
        )
        result = self._factorised(given, replicate, neighbours)._predict(targets)
        if labelled:
            return Prediction(*(self._labelled(part, x_new, sites, replicate) for part in result))
        return given._delivered(targets, *result)

    @on_any_mesh
    def predict_covariance(
        self,
        x_new: Any,
        *,
        sites: Any = None,
        covariates: Any = None,
        replicate: Any = None,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
    ) -> Inexact[Array, "rows rows"]:
        """The covariance of the process at new points, given the data. Rows are as in `gram`.

        Its diagonal is `predict`'s variance. Past 8,192 values, unless they are a gridded series,
        it is given only the 4,096 nearest to the targets, and can only be too large. For stations,
        row = time · sites + site, and all targets share their nearest times, so it may be smaller.
        """
        given, targets = self._request(
            x_new, sites, covariates, replicate, component, derivative, width
        )
        return given._covariance(targets)

    @on_any_mesh
    def sample(
        self,
        key: PRNGKeyArray,
        x_new: Any,
        *,
        sites: Any = None,
        covariates: Any = None,
        replicate: Any = None,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
        labelled: bool = False,
    ) -> Inexact[Array, "..."]:
        """One draw of the process at new points, given the data. For several, `vmap` over keys.

        It has `predict`'s mean and shape, and no measurement noise. Targets on the data's own grid,
        or its continuation, may be many. Others, components and derivatives are drawn
        from `predict_covariance`. The arguments are as for `predict`.
        """
        check_labelled(labelled, self, key, x_new, sites, covariates, replicate, component, width)
        given, targets = self._request(
            x_new, sites, covariates, replicate, component, derivative, width
        )
        draw = given._draw(key, targets, symmetric_root)
        if labelled:
            return self._labelled(draw, x_new, sites, replicate)
        return given._delivered(targets, draw).mean

    @on_any_mesh
    def condition(
        self,
        y: Values,
        x: Locations | None = None,
        covariates: Values | None = None,
        *,
        noise: Values | None = None,
        noise_groups: Values | None = None,
        width: Lengths | None = None,
    ) -> "Fit":
        """A fit with this kernel and this noise, on other or longer data. Nothing is optimised.

        The mean keeps its form, and its coefficients are estimated from the new data as they were
        from the old. `log_likelihood`, `method` and the checks are those of the new data. Peaks
        and intervals on the kernel stay as they are. A robust fit leaves out y's outliers too.

        Args:
            y: All the data to predict from, laid out like the fit's; or a stack or a list of such
                records. Without an index or `x`, they lie on a grid of the fit's spacing.
            x: The points of y, if they are not on a grid.
            covariates: Their values at y, if the fit has any.
            noise: Known variances in place of the fit's. They are needed if it had one for each
                value.
            noise_groups: The labels of y's values, if the fit has several groups. Each adds its
                fitted variance to `noise`.
            width: The widths of y's values, as for `fit`. None keeps the fit's, if they are equal.
        """
        given = DataArguments(x=x, noise=noise, covariates=covariates, width=width)
        return dataclasses.replace(self, **carried(self, y, given, noise_groups))

    @on_data_device
    def leave_one_out(self, *, labelled: bool = False) -> Prediction:
        """Each observation's mean and variance given all the others, noise included.

        Both are arranged as y was, with NaN where it is missing. The kernel stays as fitted.

        Args:
            labelled: Whether to return them in y's own container, with all its labels, in float64.
        """
        check_labelled(labelled, self)
        data = gathered(self._single())
        result = leave_one_out(self.kernel, data, self.noise)
        if data.frame.outliers is not None and is_concrete(result, data.frame.outliers):
            noise = data.noise.variances if data.frame.merged_into is None else self.noise
            noise = np.asarray(noise)
            result = with_outliers_predicted(self.kernel, data, result, noise, self._is_automatic)
        return deliver_held_out(data, result, labelled)

    @on_data_device
    def one_step(self, *, labelled: bool = False) -> Prediction:
        """Each observation's mean and variance given those at earlier times, noise included.

        This is a one-step backtest of a series or of stations, with the kernel and the mean as they
        were fitted. Both are arranged as y was, with NaN where it is missing or was left out.

        Args:
            labelled: Whether to return them in y's own container, with all its labels, in float64.
        """
        check_labelled(labelled, self)
        data = gathered(self._single())
        result = one_step(self.kernel, data, self.noise)
        return deliver_held_out(data, result, labelled)

    @in_required_modes
    def plot(self, axes: Any = None, log_frequency: bool | None = None, unit: Any = None) -> Any:
        """A matplotlib figure of the fit against the data. Needs the extra `plot`.

        A series gets its spectrum and autocovariance. Channels add coherence, phase and
        cross-covariance: of every pair for up to three, and of each with the first for more. Up
        to four channels have pointwise 95% bands. A field gets maps of its spectrum, its
        autocovariance and the difference from the separable surrogate: for the first four
        channels, and past two dimensions on slices through the origin. Stations first get their
        sample covariances beside the fit's.

        Args:
            axes: Matplotlib axes to draw in, for the panels in that order; the figure is then
                theirs. With fewer, later panels are left out. So is one whose entry is None.
            log_frequency: Whether frequency has a logarithmic axis. None gives one to a real series
                that has half its variance in the lowest fiftieth of the band.
            unit: For times, that of lags and of frequencies, such as "hours" or "years". For plain
                numbers it only names their unit. A field may have one for each axis.
        """
        data = self._single()
        if not np.isfinite(np.asarray(self.log_likelihood)):
            raise ValueError(
                "fit failed, so there is nothing to draw. Fit outside jit and vmap to see why."
            )
        view = FitView(
            kernel=self.kernel,
            data=shown(data.with_exact_places()),
            labels=data.frame.labels,
            units=data.frame.labels.units,
            scales=np.ones(data.ndim),
            acf=functools.partial(self._curve, "tau"),
            psd=self.psd,
            acf_interval=self.acf_interval,
            psd_interval=self.psd_interval,
            peaks=np.asarray(self.peaks.frequency)[: self.peaks.count],
            parameters=self._posterior.size,
        )
        return plot_fit(view, axes, log_frequency, unit)

    @in_required_modes
    def __repr__(self) -> str:
        converged = concrete(self.converged)
        if converged is None or converged.ndim or converged.dtype != bool:
            return f"Fit(method={self.method!r}, converged={self.converged})"
        return summarise(self)

    @property
    def _is_automatic(self) -> bool:
        """Then concrete data are solved in float64, as they were fitted."""
        return self._posterior.is_automatic

    def _kernel_draws(self) -> Partial:
        """A function from a key to a kernel."""
        posterior = self._posterior
        data = self._single()
        roots = posterior.roots_for(self.kernel, data, of_psd=True)
        extent = posterior.data_for_roots(data).on_host().extent()
        resolution = with_precision(1 / extent, data.precision)
        is_penalised = on_host(self.smoothing).max() > 0
        parameters = posterior.parameter_map
        return Partial(
            type(parameters).draw, parameters, self.kernel, roots, is_penalised, resolution
        )

    def _request(
        self,
        x_new: Any,
        sites: Any,
        covariates: Any,
        replicate: Any,
        component: Any,
        derivative: Any,
        width: Any,
    ) -> tuple[Conditional, Targets]:
        """The process given the chosen record, and what the user's arguments ask of it."""
        data = self._single()
        quantity = Quantity.of(self.kernel, component, derivative)
        is_known = is_concrete(self, x_new, sites, covariates, replicate, component, width)
        record = read_replicate(data, replicate)
        given = conditional_on(self.kernel, data, record, self._is_automatic and is_known)
        points = read_targets(given._data, x_new, width)
        places = read_target_sites(data, sites)
        shape: tuple[int, ...] = (len(points),)
        if data.stations:
            check_site_order(data, sites, covariates)
            shape += (data.stations if places is None else len(places),)
        if covariates is None and not quantity.is_process:
            covariates = np.zeros((*shape, len(data.frame.mean.names)))
        else:
            covariates = read_target_covariates(data, x_new, shape, covariates)
        return given, given._targets(quantity, points, covariates, places)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a deep copy has the fields, and leaves `_last_solve` behind."""
        return vars(self)

    def _factorised(self, given: Conditional, replicate: Any, neighbours: Any) -> Conditional:
        """`given` with its solve, which is that of the last prediction if that had the same."""
        record = read_replicate(self._data, replicate)
        is_frozen = all(map(is_jax, jax.tree.leaves(self)))  # NumPy's arrays can change
        if neighbours is not None or is_staging() or not (is_frozen and is_concrete(self, record)):
            return given._factorised(neighbours)
        key = record, given._in_float64
        last_key, solved = getattr(self, "_last_solve", (None, given))
        if last_key != key:
            solved = given._factorised(None, self._posterior.is_carried)
            object.__setattr__(self, "_last_solve", (key, solved))
        return solved

    def _labelled(
        self, values: Inexact[Either, "t M"], x_new: Any, sites: Any, replicate: Any
    ) -> Any:
        data = self._data
        if data.frame.wrapping is None:
            return in_float64(values if self.kernel.channels or data.stations else values[:, 0])
        columns = None if sites is None else row_labels(sites, values.shape[1])
        record = read_replicate(data, replicate)
        return labelled_at(in_float64(values), x_new, columns, data.frame.wrapping, record)

    def _single(self) -> Observations:
        """The data, unless this is a batch of fits."""
        if self.converged.ndim:
            raise ValueError(BATCH_ADVICE.format("fits"))
        data = self._data.unpacked()
        observed = concrete(data.observed) if data.most_missing is None else None
        # A fit made under a trace could not know that its data have no gaps.
        return data if observed is None or not observed.all() else data.replace(most_missing=0)

    @on_any_mesh
    def _interval(self, name: str, points: Any, level: Any) -> _Bounds:
        data = self._single()
        level = _read_level(level, data.precision)
        curve, shape = self._read_curve(name, points)
        lower, upper = self._posterior.interval(self.kernel, data, curve, level)
        return self._shaped(lower, shape), self._shaped(upper, shape)

    def _curve(self, name: str, points: Any) -> Inexact[Array, "..."]:
        """The ACF at lags "tau", or `psd` at "omega". The automatic model's need no compilation."""
        curve, shape = self._read_curve(name, points)
        return self._shaped(self._posterior.parameter_map.values(self.kernel, curve), shape)

    def _read_curve(self, name: str, points: Any) -> tuple[Curve, tuple[int, ...]]:
        """The ACF at lags "tau" or the spectrum at "omega", and the shape of one value for each."""
        data = self._single()
        at = on_host(with_precision(self.kernel._read(name, points), data.precision))
        shape = at.shape if self.kernel.ndim == 1 else at.shape[:-1]
        rows = at.reshape(math.prod(shape), self.kernel.ndim)
        if name == "tau":
            return Curve(rows, is_psd=False), shape
        steps = regular_steps(data)
        steps = on_host(data.frame.lattice_step) if steps is None else steps
        if steps is None:
            return Curve(rows, is_psd=True), shape
        folding = self.kernel._folding(steps)
        return Curve(folding.in_band(rows, data.precision), True, folding), shape

    def _shaped(self, values: Any, shape: tuple[int, ...]) -> Inexact[Array, "..."]:
        values = self.kernel._shaped(values.reshape(shape + values.shape[1:]))
        return with_precision(values, self._data.precision)
