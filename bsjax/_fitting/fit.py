"""`fit`: the one entry point."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from bsjax._arrays import concrete, whole_number, with_precision
from bsjax._data.estimates import require_grid
from bsjax._data.observations import observe, read_noise
from bsjax._data.reading import Data, read_data
from bsjax._data.tapers import read_taper
from bsjax._fitting import preparation
from bsjax._fitting.refinement import refine_where_needed
from bsjax._fitting.result import Fit
from bsjax._fitting.running import run
from bsjax._fitting.setup import Plan
from bsjax._inference import door
from bsjax._inference.gaussian import check_size
from bsjax._inference.vecchia import set_up_vecchia
from bsjax._inference.whittle import count_aliases
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.refined import HierarchicalKernel, RefinedKernel
from bsjax._kernels.tensor_product import TensorProductKernel
from bsjax._limits import TRACED_ALIASES, check_dense


def fit(
    y: Any,
    kernel: Kernel | None = None,
    *,
    spacing: Any = None,
    x: Any = None,
    method: str = "auto",
    mean: Any = None,
    noise: Any = None,
    smoothing: Any = None,
    learn_knots: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 5000,
    progress: bool | None = None,
    taper: Any = "auto",
    neighbours: int = 30,
    warm_start: bool = False,
    refine: int = 0,
) -> Fit:
    """Learn a covariance from data. Works under `jit` and `vmap`.

    Args:
        y: The data, with channels on a last axis. NaN is missing.
        kernel: Gives the basis to fit. None chooses knots and smoothing from the data.
        spacing: The grid's step, with one entry for each axis of a field. None means 1, or what
            the index of a pandas or xarray object says.
        x: The points, of shape (n,) or (n, D), for data that are not on a grid.
        method: "gaussian" (exact), "whittle", "debiased_whittle" or "vecchia". "auto" is exact
            for up to 600 values, and for a gridded series with n·M² ≤ 8,192 and at most 512
            gaps. Other series of that length, given points and series with noise for each
            observation take Vecchia's likelihood, and other grids the debiased Whittle one.
        mean: The known mean, a scalar or one for each channel. None estimates a constant.
        noise: The known variance of white measurement error: a scalar, one for each channel or
            one for each observation; or "estimate". None means 0 on a grid, where white noise
            is part of the spectrum, and "estimate" at given points.
        smoothing: The weight λ of the penalty (λ / 2) Σ (log c_i − log c_j)² on neighbouring
            coefficients, or "auto" to choose it by the evidence. None means 0 with a kernel,
            which is plain maximum likelihood, and "auto" without.
        learn_knots: Whether to move the inner knots too. They stay in order.
        optimizer: Any Optax optimiser, in place of L-BFGS. It sees coordinates in which the
            Hessian is near the identity, so learning rates of 0.01 to 1 suit.
        max_steps: The most optimiser steps.
        progress: Whether to show progress on standard error. None shows it after five seconds.
        taper: For the Whittle methods, as in `periodogram`. "auto" is no taper when both the
            kernel and the method are given, and otherwise "tukey".
        neighbours: For Vecchia's likelihood.
        warm_start: Start from the kernel's coefficients and delays, not from the data's.
        refine: For a gridded field, the most rounds of local refinement. Each splits the cells
            that the fit misses, and is kept if it lowers the BIC. Not under `jit`.

    Returns:
        The fit. If it did not converge, `converged` is False and, outside `jit`, it warns.
    """
    if method != "auto" and method not in preparation.METHODS:
        raise ValueError(f"method must be 'auto' or one of {preparation.METHODS}, not {method!r}.")
    if isinstance(noise, str) and noise != "estimate":
        raise ValueError(f"noise must be None, 'estimate' or variances, not {noise!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("optimizer must be an Optax optimiser, such as optax.adam(0.05).")
    if warm_start and kernel is None:
        raise ValueError("warm_start needs a kernel to start from.")
    found = (
        read_data(y, spacing, x) if kernel is None else door.read_for_kernel(kernel, y, spacing, x)
    )
    fit_with = functools.partial(
        _fit,
        found,
        method=method,
        mean=mean,
        noise=noise,
        learn_knots=bool(learn_knots),
        optimizer=optimizer,
        max_steps=max_steps
        if concrete(max_steps) is None
        else whole_number("max_steps", max_steps, 0),
        progress=progress,
        taper=taper,
        neighbours=neighbours,
    )
    if whole_number("refine", refine, 0):
        result = _fit_refining(fit_with, found, kernel, smoothing, warm_start, refine)
    else:
        result = fit_with(kernel, smoothing, warm_start)
    _report(result, max_steps)
    return result


def _fit(
    found: Data,
    kernel: Kernel | None,
    smoothing: Any,
    warm_start: bool,
    *,
    method: str,
    mean: Any,
    noise: Any,
    learn_knots: bool,
    optimizer: Any,
    max_steps: Any,
    progress: bool | None,
    taper: Any,
    neighbours: int,
) -> Fit:
    learn_noise = isinstance(noise, str) or (noise is None and found.spacing is None)
    noise = 0.0 if learn_noise or noise is None else noise
    dtype = found.dtype if kernel is None else door.working_precision(kernel, found, noise)
    missing = np.isnan(found.values) if isinstance(found.values, np.ndarray) else None
    variances = read_noise(noise, found.values.shape, dtype, missing)
    known_noise = concrete(variances)
    preparation.check_informative(found, known_noise is None or bool(known_noise.any()))
    if variances.ndim == 1 and isinstance(taper, str | float | None):
        found = preparation.trim_padding(found)
    found, level = preparation.centre(
        found,
        mean,
        np.flip(variances, found.reversed_axes)
        if found.reversed_axes and variances.ndim > 1
        else variances,
    )
    is_complex = found.is_complex if kernel is None else not kernel.real
    data = observe(found, noise, dtype, is_complex)

    if isinstance(taper, str) and taper == "auto":
        taper = "tukey" if kernel is None or method == "auto" else None
    elif taper is not None and method in {"gaussian", "vecchia"}:
        raise ValueError(f"taper applies to the Whittle methods, but method is {method!r}.")
    method = preparation.choose_method(data) if method == "auto" else method
    if method.endswith("whittle"):
        require_grid(found, "The Whittle likelihood")
    elif method == "gaussian":
        check_size(data)

    is_explained, aliases = None, TRACED_ALIASES
    if kernel is not None:
        check_dense(kernel._basis.size, 4 * kernel._basis.size, "Fit fewer B-splines.")
        kernel = jax.tree.map(lambda leaf: with_precision(leaf, dtype), kernel)
        aliases = count_aliases(kernel, data)
        is_explained = preparation.check_basis(kernel, data, method == "whittle", learn_noise)
    weight, is_penalised, learn_smoothing = preparation.read_smoothing(smoothing, kernel is None)
    has_channels = found.has_channels if kernel is None else kernel.channels is not None
    plan = Plan(
        method=method,
        aliases=aliases if method == "whittle" else None,
        is_automatic=kernel is None,
        has_channels=has_channels,
        is_penalised=is_penalised,
        learn_smoothing=learn_smoothing,
        learn_mean=mean is None,
        learn_noise=learn_noise,
        learn_knots=learn_knots,
        warm_start=bool(warm_start),
    )
    fitted, solution, scalars = run(
        plan,
        kernel,
        data,
        read_taper(taper, data.shape, dtype, found.reversed_axes) if plan.is_whittle else (),
        set_up_vecchia(data, neighbours) if method == "vecchia" else None,
        optimizer,
        with_precision(weight, dtype),
        jnp.asarray(max_steps, jnp.int32),
        progress,
    )
    if is_explained is not None:
        scalars["converged"] &= is_explained
    level, variances = with_precision(level, dtype), solution.data.noise
    if not has_channels:
        level, variances = level[0], variances[..., 0]
    return Fit(
        fitted,
        level,
        variances,
        **scalars,
        _solution=solution,
        _origin=_in_parts(found.origin, dtype),
        _labels=found.labels,
    )


def _in_parts(origin: np.ndarray, dtype: np.dtype) -> jax.Array:
    parts = []
    for _ in range(3):
        parts.append(origin.astype(dtype))
        origin = origin - parts[-1]
    return jnp.asarray(parts)


def _fit_refining(
    fit_with: Callable[..., Fit],
    found: Data,
    kernel: Kernel | None,
    smoothing: Any,
    warm_start: bool,
    rounds: int,
) -> Fit:
    require_grid(found, "Refinement")
    if not isinstance(kernel, TensorProductKernel | RefinedKernel | None) or found.ndim < 2:
        raise ValueError("refine is for fields. For a series, fit(y) places the knots itself.")
    if concrete(found.values) is None:
        raise ValueError("refine changes the kernel's shape, so it cannot run under jit or vmap.")
    if kernel is None:
        best, smoothing = (
            fit_with(None, smoothing, False),
            "auto" if smoothing is None else smoothing,
        )
        kernel, warm_start = best.kernel, True
    else:
        best = None
    kernel = HierarchicalKernel(kernel) if isinstance(kernel, TensorProductKernel) else kernel
    latest = fit_with(kernel, smoothing, warm_start)
    for _ in range(rounds):
        finer = refine_where_needed(latest) if np.isfinite(latest.bic) else None
        trial = None if finer is None else fit_with(finer, smoothing, True)
        if trial is None or not trial.bic < latest.bic:
            break
        latest = trial
    return latest if best is None or latest.bic < best.bic else best


def _report(result: Fit, max_steps: Any) -> None:
    """Outside a trace, raise for a fit that found nothing, and warn of one that stopped short."""
    converged = concrete(result.converged)
    if converged is None or converged:
        return
    if not np.isfinite(result.log_likelihood):
        raise ValueError(
            "The likelihood is not finite at the starting values: the data's covariance is "
            "singular, because points in x (nearly) repeat or some band has no power, and there is "
            "too little noise. Pass a positive noise or noise='estimate', or use float64."
        )
    if result.steps >= max_steps:
        cause = f"it used all max_steps={max_steps} steps. Raise max_steps, or add smoothing"
    else:
        cause = (
            "no step improves the likelihood, which may have no maximum, as for data without "
            "noise in some band. Pass a small noise, add smoothing, or use float64"
        )
    warnings.warn(f"The fit did not converge: {cause}.", RuntimeWarning, stacklevel=3)
