"""The public function `fit`, which reads the data and options and runs the right kind of fit."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import optax
from jax.typing import ArrayLike

from bsjax._arguments import flag, is_auto, whole_number
from bsjax._automatic.fit import fit_automatic
from bsjax._data.aliases import Lengths, Locations, Values
from bsjax._data.centring import centred, trimmed
from bsjax._data.checks import check_informative, require_grid
from bsjax._data.noise_groups import read_noise_groups
from bsjax._data.observations import Observations
from bsjax._data.reading import DataArguments
from bsjax._data.record import Expected
from bsjax._data.sources import read_any
from bsjax._data.stations import check_every_site
from bsjax._devices import on_any_mesh
from bsjax._fitting.given.checks import warn_if_aliased, warn_if_one_sided
from bsjax._fitting.given.fit import fit_given
from bsjax._fitting.given.optimisers import check_optimiser
from bsjax._fitting.options import (
    KernelOptions,
    check_choices,
    check_for_noise_groups,
    check_for_stations,
    read_limit,
    read_periods,
    read_smoothing,
)
from bsjax._fitting.progress import progress_line
from bsjax._fitting.refine import fit_refining
from bsjax._fitting.robust import fit_robust
from bsjax._fitting.unused import unused_arguments
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.checks import check_realness, expected_by
from bsjax._likelihoods.choose import MethodArguments
from bsjax._likelihoods.set_up import LIKELIHOODS
from bsjax._limits import MAX_AUTOMATIC_AXES, check_size
from bsjax._linalg.arrays import concrete, is_concrete, is_known_true
from bsjax._linalg.portable import library_for, on_host
from bsjax._results.fit import Fit

# The `stacklevel` that points a warning at the user's line, past the two frames of `fit`'s
# decorator.
_CALLER = 4
_ONE_STEP = 1.05  # a width of up to this many steps counts as one, such as 31 days for a month


@on_any_mesh
def fit(
    y: Values,
    kernel: Kernel | None = None,
    *,
    spacing: Values | None = None,
    x: Locations | None = None,
    width: Lengths | None = None,
    method: str = "auto",
    mean: Values | None = None,
    noise: Values | str | None = None,
    noise_groups: Values | str | None = None,
    smoothing: ArrayLike | str | None = None,
    learn_knots: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 5000,
    progress: bool | None = None,
    taper: Values | str | None = "auto",
    neighbours: int | None = None,
    warm_start: bool = False,
    refine: int = 0,
    periods: Lengths = (),
    max_frequency: Values | None = None,
    trend: int = 0,
    covariates: Values | None = None,
    replicates: bool = False,
    robust: bool = False,
    sites: Locations | None = None,
) -> Fit:
    """Learn a covariance from data. Works under `jit` and `vmap`.

    Args:
        y: The data, with channels on a last axis. NaN is missing.
        kernel: A kernel whose coefficients are to be fitted, on its knots. None fits the
            automatic model: a smooth background spectrum, and the peaks that the evidence supports.
        spacing: The grid's step, with one entry for each axis of a field. None means 1, or what
            the index of a pandas or xarray object says.
        x: The points, of shape (n,) or (n, D), for data that are not on a grid. Without a kernel,
            times that lie on a lattice are taken as a grid with gaps, as those of an index are.
        width: If each value is a mean over a box centred on its point, such as an exposure or a
            month, the size of that box: one number or time span, one for each axis, or one for
            each row of y. The fitted kernel is that of the process before averaging.
        method: "gaussian" (exact), "whittle", "debiased_whittle" or "vecchia". "auto" is exact
            for up to 600 values, and for a gridded series with n·M² ≤ 32,768; with a kernel, for
            n·M² ≤ 8,192 and at most 512 gaps. Given points, series with noise for each observation
            and moderate grids whose gaps would swamp the periodogram take Vecchia's likelihood,
            and other grids the debiased Whittle one. Here n counts times and M channels.
        mean: The known mean, a scalar or one for each channel. None estimates a constant.
        noise: The known variance of white measurement error (the nugget): a scalar, one for each
            channel or one for each observation; or "estimate". None means "estimate",
            except on a grid whose values do not overlap, where white noise is part of the spectrum.
        noise_groups: A label for each row or value of y, such as its instrument; or one for all.
            Each label gets an estimated variance (jitter) on top of any known `noise`.
        smoothing: The weight λ of the penalty (λ / 2) Σ (log c_i − log c_j)² on neighbouring
            coefficients, or "auto" to choose it by the evidence. None means 0 with a kernel,
            which is plain maximum likelihood, and "auto" without. The automatic model penalises
            departures from a pilot, the parametric spectrum that its smooth spline is shrunk toward
            (ARMA for a gridded series, else Matérn). So a large λ gives the pilot.
        learn_knots: Whether to move a kernel's inner knots too. They stay in order. The automatic
            model places its own knots either way.
        optimizer: An Optax optimiser, in place of L-BFGS; not `lookahead`, `sam` or `sophia`.
            It sees coordinates in which the Hessian is near the identity, so learning rates of 0.01
            to 1 suit. Each new one compiles the fit anew, so make it once. The automatic model
            always takes its own steps, whose curvature it needs for the evidence.
        max_steps: The maximum number of optimiser steps, over all models that are tried. Each
            refit that `robust` or `refine` makes has its own allowance.
        progress: Whether to show progress on standard error. None shows it once a fit has run
            for five seconds.
        taper: For the Whittle methods, as in `periodogram`. "auto" is no taper when both the
            kernel and the method are given, and otherwise as much as the data need.
        neighbours: How many earlier points Vecchia's likelihood conditions on. None means 30, or
            fewer for many channels. For S stations it is 160 // S earlier times, and at least 3.
        warm_start: Whether to start from the kernel's coefficients and delays. By default the
            starting values are estimated from the data.
        refine: For a gridded field, the most rounds of local refinement. Each splits the cells
            that the fit misses, and is kept if it lowers the BIC. Not under `jit`.
        periods: Without a kernel, periods that are known to be there, in the unit of the
            coordinates or as time spans. Each gets a peak at that frequency. A field's have one
            entry for each axis, and `inf` along an axis where the wave is constant.
        max_frequency: Without a kernel, how high to look for peaks; a scalar, or one for each
            axis. None means a grid's Nyquist frequency, or far above the rate of uneven times.
        trend: The degree of a polynomial mean in the coordinates.
        covariates: Further terms of the mean: y's shape without channels, with one more axis for
            several; or a data frame. With these or a trend, the mean is estimated by generalised
            least squares, and the kernel by the restricted likelihood (REML). The Whittle methods
            fit the kernel to the residuals of ordinary least squares instead.
        replicates: Whether y's first axis, or a list, holds independent records of one process.
            `x`, `noise` and `covariates` are then either shared, or given for each record.
        robust: Whether to find outliers, and fit without them.
        sites: The locations of y's columns, of shape (S,) or (S, E), if those are stations. The
            kernel's axes are then time and space, each site has its own mean and noise, `periods`
            are in time, and `neighbours` counts earlier times. Replicates share the sites.

    Returns:
        A `Fit`, with the fitted kernel, mean and noise. If the optimiser did not converge, its
        `converged` is False and, outside `jit`, there is a warning. An argument that had no effect
        gives a warning too.

    Example:
        >>> t = np.arange(200)
        >>> y = np.sin(2 * np.pi * t / 10) + 0.3 * np.random.default_rng(0).normal(size=200)
        >>> fit = bsjax.fit(y)
        >>> round(1 / float(fit.peaks.frequency[0]), 1)
        10.0
    """
    check_choices(method, noise, taper)
    learn_knots = flag("learn_knots", learn_knots)
    warm_start = flag("warm_start", warm_start)
    replicates = flag("replicates", replicates)
    robust = flag("robust", robust)
    progress = None if progress is None else flag("progress", progress)
    if concrete(max_steps) is not None:  # steps are counted in 32 bits
        max_steps = min(whole_number("max_steps", max_steps, 0), np.iinfo(np.int32).max)
    if optimizer is not None:
        check_optimiser(optimizer)
    if kernel is not None:
        if np.size(periods) or max_frequency is not None:  # type: ignore[arg-type]
            raise ValueError(
                "periods and max_frequency are for the automatic model, since a kernel's knots "
                "say where its power may lie. Leave out the kernel, or give it knots there."
            )
    elif warm_start:
        raise ValueError("warm_start needs a kernel to start from.")

    known_noise = 0.0 if noise is None or isinstance(noise, str) else noise
    data_arguments = DataArguments(
        spacing=spacing,
        x=x,
        width=width,
        noise=known_noise,
        covariates=covariates,
        mean=mean,
        trend=whole_number("trend", trend, 0),
        expected=Expected() if kernel is None else expected_by(kernel, known_noise),
        noise_groups=None if noise_groups is None else read_noise_groups(noise_groups, y),
    )
    named_method = LIKELIHOODS.get(method)  # None for "auto", which always suits the data
    if sites is not None:
        check_for_stations(kernel, method, refine)
    if noise_groups is not None:
        check_for_noise_groups(method, sites, refine)
    may_stay_sharded = not robust and (named_method is None or named_method.is_solver)
    data = read_any(
        y,
        data_arguments,
        sites=sites,
        replicates=replicates,
        x_may_be_grid=kernel is None,
        may_stay_sharded=may_stay_sharded,
    )
    if kernel is not None:
        check_realness(kernel, data)
        warn_if_one_sided(kernel, _CALLER)
        warn_if_aliased(kernel, data.spacing, _CALLER)
    else:
        advice = "Pass a kernel with few knots on each axis, or move some axes to covariates."
        most_axes = MAX_AUTOMATIC_AXES[data.spacing is None]
        check_size("The automatic model was given {} dimensions", data.ndim, most_axes, advice)
    if named_method is not None and named_method.needs_grid:
        require_grid(data, named_method.title)

    # A user who names both the kernel and the method gets exactly that likelihood, with no taper.
    is_untapered = kernel is not None and method != "auto" and is_auto(taper)
    neighbours = None if neighbours is None else whole_number("neighbours", neighbours, 1)
    method_arguments = MethodArguments(method, None if is_untapered else taper, neighbours)
    weight, is_penalised = read_smoothing(smoothing, is_automatic=kernel is None)
    is_noise_estimated = isinstance(noise, str) or noise_groups is not None
    options = KernelOptions(
        learn_noise=is_noise_estimated or (noise is None and _needs_noise(data)),
        learn_knots=learn_knots,
        warm_start=warm_start,
        optimizer=optimizer,
        is_penalised=is_penalised,
        smoothing=weight,
        max_steps=max_steps,
    )
    frequencies = read_periods(periods, data)
    limit = read_limit(max_frequency, data)
    refine_rounds = whole_number("refine", refine, 0)
    inputs = data.without_frame(), data.frame.mean, kernel, taper, options, frequencies, limit
    is_eager = is_concrete(inputs)

    check_every_site(data)
    check_informative(data)
    is_plain = not (data.frame.mean.varies or replicates or robust)
    if is_plain and data.noise.is_uniform and not method_arguments.has_shaped_taper:
        data = trimmed(data)

    def fit_centred(data: Observations, kernel: Kernel | None, is_warm: bool = False) -> Fit:
        if kernel is not None:
            kernel_options = dataclasses.replace(options, warm_start=options.warm_start or is_warm)
            return fit_given(data, kernel, method_arguments, kernel_options, report)
        return fit_automatic(
            data,
            method_arguments,
            learn_noise=options.learn_noise,
            smoothing=weight,
            frequencies=frequencies,
            max_frequency=limit,
            max_steps=max_steps,
            report=report,
        )

    def fit_once(data: Observations) -> Fit:
        if refine_rounds:
            return fit_refining(centred(data), kernel, refine_rounds, fit_centred)
        return fit_centred(centred(data), kernel)

    with progress_line(progress if is_eager else False) as report:
        result = fit_robust(data, fit_once, library_for(inputs)) if robust else fit_once(data)
    unused = unused_arguments(
        result, method_arguments, options, has_kernel=kernel is not None or refine_rounds > 0
    )
    if progress and not is_eager:
        unused.append("progress has no effect under jit or vmap. Call fit outside them to see it.")
    for message in unused:
        warnings.warn(message, stacklevel=_CALLER)
    _check_convergence(result, max_steps)
    return result


def _needs_noise(data: Observations) -> bool:
    """Return whether the fit should estimate a white-noise variance (nugget) by default.

    It should at scattered points. On a grid the kernel's spectrum can include white noise, unless
    each value is an average over more than one step, which removes all power at some frequencies.
    """
    if data.spacing is None or data.widths is None:
        return data.spacing is None
    return not is_known_true((on_host(data.widths) <= _ONE_STEP * on_host(data.spacing)).all())


def _check_convergence(result: Fit, max_steps: Any) -> None:
    """Raise if a fit's likelihood is not finite, and warn if the fit did not converge.

    Under `jit` the outcome is not known yet, so nothing is checked.
    """
    converged = concrete(result.converged)
    if converged is None or converged:
        return
    if not np.isfinite(result.log_likelihood):
        repeats = "points in x (nearly) repeat or " if result._data.spacing is None else ""
        raise ValueError(
            "The likelihood is not finite at the starting values: the data's covariance is "
            f"singular, because {repeats}some band has no power, and there is too little noise. "
            "Pass a positive noise or noise='estimate', or use float64."
        )
    if result.steps >= max_steps:
        cause = f"it used all max_steps={max_steps} steps. Raise max_steps, or add smoothing"
    else:
        cause = (
            "no step improves the likelihood, which may have no maximum, as for data without "
            "noise in some band. Pass a small noise, add smoothing, or use float64"
        )
    warnings.warn(f"The fit did not converge: {cause}.", RuntimeWarning, stacklevel=_CALLER + 1)
