"""The result of a fit."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray, PyTree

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
from bsjax._results.carrying import fields_for_new_data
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
from bsjax.plot._empirical import record_to_show
from bsjax.plot._fit import plot_fit
from bsjax.plot._model import FitView

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Bounds = tuple[Inexact[Array, "..."], Inexact[Array, "..."]]


def _read_level(level: Any, dtype: np.dtype) -> Float[Array, ""]:
    """Check a confidence `level`, and return it as an array. A traced one ≤ 0 becomes NaN."""
    concrete_level = concrete(level)
    if concrete_level is not None and (concrete_level.ndim or not 0 < concrete_level < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level}.")
    level = with_precision(level, dtype)
    return nan_unless(level > 0, level) if concrete_level is None else level


class Fit(eqx.Module):
    """The result of `bsjax.fit`: a kernel, a mean and noise, with the data that they describe.

    It is a pytree, and printing it gives a summary. Only `fit`, `condition` and `load` build one.

    Attributes:
        kernel: The fitted kernel.
        noise: The variance of the measurement error (the nugget), given or estimated. With
            `noise_groups`, the variance that each label adds to the given one, in the labels'
            sorted order.
        log_likelihood: The log-likelihood of `method` at the optimum, without the smoothing
            penalty.
        converged: Whether the optimum was reached.
        steps: The number of optimiser steps.
        smoothing: The weight of the smoothing penalty. With channels it is a pair: one weight for
            the channels' own spectra, and one for the cross terms that couple them.
        degrees_of_freedom: The effective number of parameters, mean and noise included.

    Example:
        >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
        >>> fit.method, bool(fit.converged)
        ('gaussian', True)
    """

    __slots__ = ("_last_solve",)  # `predict` caches its solve here, outside the pytree

    kernel: Kernel
    noise: Float[Array, "..."]
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    smoothing: Float[Array, "..."]
    degrees_of_freedom: Float[Array, ""]
    _mean: Compensated
    _posterior: Posterior
    _data: Observations  # the residuals from the mean; their noise includes any that was fitted

    @property
    @on_data_device
    def mean(self) -> Inexact[Array, "..."]:
        """The constant term of the mean, for each channel or station. `regression` has the rest.

        It is a NumPy array in float64 if float32 would round it by over a tenth of its standard
        error.
        """
        data = self._data
        if self.converged.ndim or data.precision == np.float64 or not is_concrete(self):
            return self._mean.rounded
        errors = deviations(data) / math.sqrt(data.values.size // data.channels)
        exact = self._mean.total
        return delivered(exact, data, survives_rounding(exact, errors, data.precision))

    @property
    def method(self) -> str:
        """The name of the likelihood that was maximised, such as "gaussian" or "vecchia"."""
        return self._posterior.method

    @property
    @on_data_device
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion (AIC), from the effective degrees of freedom. Lower is better."""
        freedom, value = on_host((self.degrees_of_freedom, self.log_likelihood))
        return with_precision(2 * (freedom - value), self.log_likelihood.dtype)

    @property
    @on_data_device
    def bic(self) -> Float[Array, ""]:
        """Schwarz's criterion (BIC), from the effective degrees of freedom. Lower is better."""
        data = self._data
        freedom, value = on_host((self.degrees_of_freedom, self.log_likelihood))
        count = data.counts(value.shape).sum(-1).astype(value.dtype)
        log_count = namespace(count).log(count * (2 if data.is_complex else 1))
        return with_precision(freedom * log_count - 2 * value, data.precision)

    @property
    @on_data_device
    def whiteness(self) -> Float[Array, ""]:
        """The p-value of a test that the residual spectrum is flat. A small one means a poor fit.

        It tests each channel's power, not the cross-spectra. Where it uses the innovations (errors
        in predicting each value from earlier ones), as it does off a grid, it has little power in
        more than one dimension. Where it uses the periodogram, gaps in the data make the p-value
        too small.
        """
        data = self._single()
        if self._posterior.whiteness is not None:
            return self._posterior.whiteness
        residuals = kernel_residuals(self.kernel, data, self.method)
        return whiteness(residuals, self.degrees_of_freedom, data)

    @property
    @in_required_modes
    def cautions(self) -> tuple[str, ...]:
        """The warning texts in the printed summary, which say where the fit and its data disagree.

        There are none if the log-likelihood is not finite. Not available under `jit`, `vmap` or
        `grad`.
        """
        self._single()
        is_finite = np.isfinite(np.asarray(self.log_likelihood))
        return tuple(cautions(self, float(self.whiteness))) if is_finite else ()

    @property
    @on_data_device
    def peaks(self) -> Peaks:
        """The spectral peaks that `fit` found, or a supplied `PeakKernel`'s, largest first."""
        if self._posterior.peaks is not None:
            return self._posterior.peaks
        return (
            jax.vmap(lambda fit: fit.peaks)(self) if self.converged.ndim else peaks_in(self.kernel)
        )

    @property
    @on_data_device
    def components(self) -> Components:
        """The fitted kernel as two summands: its smooth `background` and its spectral `peaks`."""
        self._single()
        return self._posterior.parameter_map.components(self.kernel)

    @property
    @on_data_device
    def regression(self) -> Regression:
        """The mean's estimated terms (constant, trend and covariates), with standard errors."""
        data = self._single()
        mean = data.frame.mean
        covariance = mean.covariance
        if covariance is None:
            covariance = diagonal_matrix(
                on_host(sample_mean_variance(self.kernel, data.without_frame()))
            )
        with setting(jnp, data.precision):
            estimates = mean.reported(covariance)
        estimates = estimates if self.kernel.channels else (estimates[0][:, 0], estimates[1][:, 0])
        coefficients = delivered(
            estimates[0], data, survives_rounding(estimates[0], estimates[1], data.precision)
        )
        errors = on_device(estimates[1], data.precision)
        return Regression(mean.term_names(data.frame.labels), coefficients, errors)

    @property
    @on_data_device
    def outliers(self) -> Bool[Array, "..."] | list[Bool[Array, "..."]]:
        """A mask, arranged as y was, of the values that `robust=True` left out."""
        data = self._data
        mask: Any = data.frame.outliers
        if self.converged.ndim:
            return jax.vmap(lambda fit: fit.outliers)(self)
        if mask is None:
            mask = np.zeros((round(len(data.values) * data.copies), *data.values.shape[1:]), bool)
        return on_device(data.frame.arranged_as_y(mask, False), data.precision)

    def acf_interval(self, tau: ArrayLike, level: float = 0.95) -> _Bounds:
        """Return pointwise `(lower, upper)` bounds on `kernel.acf(tau)`, at the confidence `level`.

        Complex bounds hold for the real and the imaginary part separately.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> lower, upper = fit.acf_interval(np.arange(3.0))
            >>> lower.shape, bool(lower[0] < 1 < upper[0])
            ((3,), True)
        """
        return self._interval("tau", tau, level)

    @on_any_mesh
    def psd(self, omega: ArrayLike) -> Inexact[Array, "..."]:
        """Return the power spectrum of the sampled process at frequencies `omega`, without noise.

        On a grid that is `kernel.psd(omega, spacing)`, with the aliases folded in about the Nyquist
        frequency. It is folded too if the times `x` lie on a regular grid with gaps, and along the
        time axis of stations. At any other points it is `kernel.psd(omega)`. If the data are
        averages over a `width`, it is the spectrum of the process before averaging.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> fit.psd(np.linspace(0, 0.5, 6)).shape
            (6,)
        """
        return self._curve("omega", omega)

    def psd_interval(self, omega: ArrayLike, level: float = 0.95) -> _Bounds:
        """Return pointwise `(lower, upper)` bounds on `psd(omega)`, at the confidence `level`.

        Bounds on a power are symmetric on a log scale, and so are positive. Bounds on a
        cross-spectrum hold for the real and the imaginary part separately.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> lower, upper = fit.psd_interval(0.2)
            >>> bool(0 < lower < fit.psd(0.2) < upper)
            True
        """
        return self._interval("omega", omega, level)

    @on_any_mesh
    def sample_kernel(self, key: PRNGKeyArray) -> Kernel:
        """Draw one kernel from the posterior, of the same form as `kernel`.

        For several draws, `vmap` over keys.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> drawn = fit.sample_kernel(jax.random.key(0))
            >>> drawn.coefficients.shape == fit.kernel.coefficients.shape
            True
        """
        return self._kernel_draws()(key)

    @on_any_mesh
    def interval(
        self, function: Callable[[Kernel], PyTree], level: float = 0.95
    ) -> tuple[PyTree, PyTree]:
        """Return `(lower, upper)` bounds on `function(kernel)`, at the confidence `level`.

        They are quantiles over at least 1,000 posterior draws, which are the same on every call. A
        value that is never negative is taken for a square, such as a coherence, and its lower bound
        is corrected for bias so that it can reach zero. The function may return an array or a
        pytree, and the bounds are pointwise. Inside it, `phase` stays on the branch nearest the
        fitted phase, so bounds on a phase may pass ±π.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> lower, upper = fit.interval(lambda kernel: kernel.variance)
            >>> bool(lower < fit.kernel.variance < upper)
            True
        """
        if not callable(function):
            raise TypeError("function must take a kernel, as in lambda kernel: kernel.variance.")
        probability = _read_level(level, self._data.precision)
        bounds = quantile_interval(function, self._kernel_draws(), self.kernel, probability)
        return on_device(bounds, self._data.precision)

    @on_any_mesh
    def predict(
        self,
        x_new: Locations,
        *,
        sites: Values | None = None,
        neighbours: int | None = None,
        covariates: Values | None = None,
        replicate: int | Int[Array, ""] | None = None,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
        labelled: bool = False,
    ) -> Prediction:
        """Predict the process at new points (kriging), with the fitted mean added back.

        Returns a mean and a variance, without measurement noise. The variance allows for the error
        in the estimated mean (universal kriging), unless the fit just subtracted the sample mean,
        as it does for a user-supplied kernel, one replicate and a constant mean. The solve with the
        data is cached for later calls.

        Args:
            x_new: Points in the data's own coordinates, or times if the data came with times.
            sites: For a fit of stations, the locations to predict at, while `x_new` holds only
                times. The default is the stations themselves. The results have the shape (times,
                sites).
            neighbours: The number of nearest observations to condition each target on, as in
                `bsjax.predict`. For stations, the number of nearest times.
            covariates: The covariates' values at `x_new`, if the fit has any.
            replicate: The index of the replicate to predict, if the fit has several.
            component: A part of the kernel to predict alone, without the mean: one of `components`,
                one of the kernel's `parts`, or a `band` of it.
            derivative: The order of the derivative to predict, or for a field one for each axis. It
                includes the trend's derivative, and holds covariates fixed. For times it is per the
                unit that the summary states. A derivative or a component needs no `covariates`.
            width: The size of a box around each target, over which the process is averaged, in any
                form that `fit` takes. None predicts at the points, whatever widths the data have.
            labelled: Whether to return the kind of container that y came in, in float64, indexed by
                the targets and with y's names and time zone. If y was a bare array, the results are
                NumPy arrays. Not available under a trace.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> mean, variance = fit.predict([50, 51, 52])
            >>> mean.shape, variance.shape
            ((3,), (3,))
        """
        check_labelled(labelled, self, x_new, sites, covariates, replicate, component, width)
        conditional, targets = self._read_request(
            x_new, sites, covariates, replicate, component, derivative, width
        )
        result = self._factorised(conditional, replicate, neighbours)._predict(targets)
        if labelled:
            return Prediction(*(self._labelled(part, x_new, sites, replicate) for part in result))
        return conditional._delivered(targets, *result)

    @on_any_mesh
    def predict_covariance(
        self,
        x_new: Locations,
        *,
        sites: Values | None = None,
        covariates: Values | None = None,
        replicate: int | Int[Array, ""] | None = None,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
    ) -> Inexact[Array, "rows rows"]:
        """Return the joint covariance of the process at new points, given the data.

        The arguments are as for `predict`, whose variance is this matrix's diagonal. Rows are
        ordered as in `Kernel.gram`. With over 8,192 observations that are not a gridded series, it
        conditions only on the 4,096 nearest to the targets, which can only overstate the
        uncertainty. For stations, the site varies fastest along the rows, and each target is
        conditioned on the times nearest to any target, so the diagonal may be below `predict`'s
        variance.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> fit.predict_covariance([50, 51, 52]).shape
            (3, 3)
        """
        conditional, targets = self._read_request(
            x_new, sites, covariates, replicate, component, derivative, width
        )
        return conditional._covariance(targets)

    @on_any_mesh
    def sample(
        self,
        key: PRNGKeyArray,
        x_new: Locations,
        *,
        sites: Values | None = None,
        covariates: Values | None = None,
        replicate: int | Int[Array, ""] | None = None,
        component: Kernel | None = None,
        derivative: Orders = 0,
        width: Lengths | None = None,
        labelled: bool = False,
    ) -> Inexact[Array, "..."]:
        """Draw the process once at new points, given the data. For several, `vmap` over keys.

        The arguments are as for `predict`. The draw has `predict`'s mean and shape, and no
        measurement noise. Many targets are cheap if they lie on the data's grid or its
        continuation. Other targets, components and derivatives need the matrix of
        `predict_covariance`.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> fit.sample(jax.random.key(0), [50, 51, 52]).shape
            (3,)
        """
        check_labelled(labelled, self, key, x_new, sites, covariates, replicate, component, width)
        conditional, targets = self._read_request(
            x_new, sites, covariates, replicate, component, derivative, width
        )
        draw = conditional._draw(key, targets, symmetric_root)
        if labelled:
            return self._labelled(draw, x_new, sites, replicate)
        return conditional._delivered(targets, draw).mean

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
        """Return a `Fit` with this kernel and noise, on other or longer data, without refitting.

        The mean keeps its form, and its coefficients are estimated from the new data in the same
        way as before. `log_likelihood`, `method`, `whiteness` and `cautions` describe the new data.
        The peaks and the kernel's posterior stay as they are, but `acf_interval` no longer widens
        where the sample cross-covariance disagrees with the fit. A fit made with `robust=True`
        leaves out y's outliers too.

        Args:
            y: All the data to predict from, laid out like the fit's, or a stack or a list of such
                records. Without an index or `x`, they lie on the fit's grid, in its direction, with
                the same lowest coordinate. Dates are not assumed, so time then counts from 0.
            x: The points of y, if they are not on a grid.
            covariates: The covariates' values at y's points, if the fit has any.
            noise: Known noise variances in place of the fit's. They are required if the fit had one
                for each value.
            noise_groups: The group label of each of y's values, if the fit has several groups. Each
                group adds its fitted variance to `noise`.
            width: The averaging widths of y's values, as for `fit`. None keeps the fit's, if those
                are all equal.

        Example:
            >>> y = np.random.default_rng(0).normal(size=80)
            >>> later = bsjax.fit(y[:50]).condition(y)
            >>> later.leave_one_out().mean.shape
            (80,)
        """
        arguments = DataArguments(x=x, noise=noise, covariates=covariates, width=width)
        return dataclasses.replace(self, **fields_for_new_data(self, y, arguments, noise_groups))

    @on_data_device
    def leave_one_out(self, *, labelled: bool = False) -> Prediction:
        """Predict each observation from all the others, for cross-validation.

        Returns a mean and a variance that includes the noise. Both are arranged as the fitted data
        y were, with NaN where y is missing. The kernel is not refitted. Outliers that `robust=True`
        left out are predicted from the values that were kept, except under a JAX transformation.

        Args:
            labelled: Whether to return them in y's own container, with all its labels, in float64.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> fit.leave_one_out().variance.shape
            (50,)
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
        """Predict each observation of a series or of stations from those at earlier times.

        This is a one-step backtest, with the kernel and the mean as they were fitted. Returns a
        mean and a variance that includes the noise. Both are arranged as y was, with NaN where y is
        missing or was left out as an outlier.

        Args:
            labelled: Whether to return them in y's own container, with all its labels, in float64.

        Example:
            >>> fit = bsjax.fit(np.random.default_rng(0).normal(size=50))
            >>> fit.one_step().mean.shape
            (50,)
        """
        check_labelled(labelled, self)
        data = gathered(self._single())
        result = one_step(self.kernel, data, self.noise)
        return deliver_held_out(data, result, labelled)

    @in_required_modes
    def plot(
        self,
        axes: "Axes | Sequence[Axes | None] | Mapping[str, Axes] | np.ndarray | None" = None,
        log_frequency: bool | None = None,
        unit: str | Sequence[str | None] | None = None,
    ) -> "Figure":
        """Return a matplotlib figure of the fit against the data. Needs the extra `plot`.

        A series gets its spectrum and autocovariance. Channels add coherence, phase and
        cross-covariance: of every pair for up to three channels, and of each with the first for
        more. Fits with at most four channels and 4,096 parameters have pointwise 95% bands. A field
        gets maps of its spectrum, of its autocovariance, and of how that differs from a separable
        one. The maps cover the first four channels, and in over two dimensions are slices through
        the origin. Scattered points add variograms, and stations start with their sample
        covariances beside the fit's.

        Args:
            axes: Matplotlib axes to draw the panels in, in that order. Their figure is returned. A
                panel is left out if its entry is None, or if there are too few entries.
            log_frequency: Whether frequency has a logarithmic axis. None chooses one for a real
                series that has half its variance in the lowest fiftieth of the band.
            unit: For data with times, the unit of lags and frequencies, such as "hours" or "years".
                For plain numbers it is only a label. A field may have one for each axis.

        Example:
            >>> figure = bsjax.fit(np.random.default_rng(0).normal(size=50)).plot()
            >>> [ax.get_title() for ax in figure.axes]
            ['Spectrum', 'Autocovariance']
        """
        data = self._single()
        if not np.isfinite(np.asarray(self.log_likelihood)):
            raise ValueError(
                "fit failed, so there is nothing to draw. Fit outside jit and vmap to see why."
            )
        view = FitView(
            kernel=self.kernel,
            data=record_to_show(data.with_exact_places()),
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
        """Whether the fit chose its own kernel (the automatic model), and was not given one.

        Such a fit computes its predictions in float64, unless some input is traced.
        """
        return self._posterior.is_automatic

    def _kernel_draws(self) -> Partial:
        """Return a pytree function that maps a random key to a posterior draw of the kernel."""
        posterior = self._posterior
        data = self._single()
        roots = posterior.roots_for(self.kernel, data, of_psd=True)
        extent = posterior.data_for_roots(data).on_host().extent()
        resolution = with_precision(1 / extent, data.precision)
        is_penalised = on_host(self.smoothing).max() > 0
        parameter_map = posterior.parameter_map
        return Partial(
            type(parameter_map).draw, parameter_map, self.kernel, roots, is_penalised, resolution
        )

    def _read_request(
        self,
        x_new: Any,
        sites: Any,
        covariates: Any,
        replicate: Any,
        component: Any,
        derivative: Any,
        width: Any,
    ) -> tuple[Conditional, Targets]:
        """Check a prediction's arguments. Return the conditioned process and what to predict.

        The process is a `Conditional` on the record that `replicate` chooses, and its covariance is
        not yet factorised. The `Targets` hold the points and the quantity to predict there.
        """
        data = self._single()
        quantity = Quantity.of(self.kernel, component, derivative)
        is_all_concrete = is_concrete(self, x_new, sites, covariates, replicate, component, width)
        record = read_replicate(data, replicate)
        conditional = conditional_on(
            self.kernel, data, record, self._is_automatic and is_all_concrete
        )
        points = read_targets(conditional._data, x_new, width)
        target_sites = read_target_sites(data, sites)
        shape: tuple[int, ...] = (len(points),)
        if data.stations:
            check_site_order(data, sites, covariates)
            shape += (data.stations if target_sites is None else len(target_sites),)
        if covariates is None and not quantity.is_process:
            covariates = np.zeros((*shape, len(data.frame.mean.names)))
        else:
            covariates = read_target_covariates(data, x_new, shape, covariates)
        return conditional, conditional._targets(quantity, points, covariates, target_sites)

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields for a pickle or a deep copy, without the cached `_last_solve`."""
        return vars(self)

    def _factorised(self, conditional: Conditional, replicate: Any, neighbours: Any) -> Conditional:
        """Return the GP `conditional` with its covariance factorised and solved against the data.

        `neighbours` is as for `predict`. If it is None and nothing is traced, the result is cached,
        and reused by the next call for the same `replicate`.
        """
        record = read_replicate(self._data, replicate)
        is_frozen = all(map(is_jax, jax.tree.leaves(self)))  # a NumPy leaf could be mutated
        if neighbours is not None or is_staging() or not (is_frozen and is_concrete(self, record)):
            return conditional._factorised(neighbours)
        key = record, conditional._in_float64
        last_key, solved = getattr(self, "_last_solve", (None, conditional))
        if last_key != key:
            solved = conditional._factorised(None, self._posterior.is_carried)
            object.__setattr__(self, "_last_solve", (key, solved))
        return solved

    def _labelled(
        self, values: Inexact[Either, "t M"], x_new: Any, sites: Any, replicate: Any
    ) -> Any:
        """Return predicted `values` in float64, in the same kind of container as the fit's data.

        The rows are labelled by the targets `x_new`. `sites` and `replicate` are as for `predict`.
        """
        data = self._data
        if data.frame.wrapping is None:
            return in_float64(values if self.kernel.channels or data.stations else values[:, 0])
        columns = None if sites is None else row_labels(sites, values.shape[1])
        record = read_replicate(data, replicate)
        return labelled_at(in_float64(values), x_new, columns, data.frame.wrapping, record)

    def _single(self) -> Observations:
        """Return the fit's stored data, ready for use. Raise for a batch of fits from `vmap`."""
        if self.converged.ndim:
            raise ValueError(BATCH_ADVICE.format("fits"))
        data = self._data.unpacked()
        observed = concrete(data.observed) if data.most_missing is None else None
        # A fit made under a trace could not see that its data have no gaps, so note that now.
        return data if observed is None or not observed.all() else data.replace(most_missing=0)

    @on_any_mesh
    def _interval(self, name: str, points: Any, level: Any) -> _Bounds:
        """Return `(lower, upper)` bounds on the ACF if `name` is "tau", or on `psd` if "omega".

        The bounds are pointwise, at the lags or frequencies `points`.
        """
        data = self._single()
        level = _read_level(level, data.precision)
        curve, shape = self._read_curve(name, points)
        lower, upper = self._posterior.interval(self.kernel, data, curve, level)
        return self._shaped(lower, shape), self._shaped(upper, shape)

    def _curve(self, name: str, points: Any) -> Inexact[Array, "..."]:
        """Evaluate the fitted ACF at `points` if `name` is "tau", or `psd` if it is "omega".

        Unlike the kernel's own methods, this compiles nothing for the automatic model.
        """
        curve, shape = self._read_curve(name, points)
        return self._shaped(self._posterior.parameter_map.values(self.kernel, curve), shape)

    def _read_curve(self, name: str, points: Any) -> tuple[Curve, tuple[int, ...]]:
        """Check `points`, and return a `Curve`: a request to evaluate the ACF or spectrum there.

        They are lags if `name` is "tau", and frequencies if it is "omega". The spectrum of
        regularly sampled data will include its aliases. Also returns the shape of `points`, without
        any axis of coordinates.
        """
        data = self._single()
        checked = on_host(with_precision(self.kernel._read(name, points), data.precision))
        shape = checked.shape if self.kernel.ndim == 1 else checked.shape[:-1]
        rows = checked.reshape(math.prod(shape), self.kernel.ndim)
        if name == "tau":
            return Curve(rows, is_psd=False), shape
        steps = regular_steps(data)
        steps = on_host(data.frame.lattice_step) if steps is None else steps
        if steps is None:
            return Curve(rows, is_psd=True), shape
        folding = self.kernel._folding(steps)
        return Curve(folding.in_band(rows, data.precision), True, folding), shape

    def _shaped(self, values: Any, shape: tuple[int, ...]) -> Inexact[Array, "..."]:
        """Reshape ACF or spectrum `values`, one channel-by-channel matrix a point, for the user.

        The points' axis takes `shape`, and the matrix axes are dropped for a kernel without
        channels.
        """
        values = self.kernel._shaped(values.reshape(shape + values.shape[1:]))
        return with_precision(values, self._data.precision)
