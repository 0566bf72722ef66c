"""`Fit.condition`: applying a fit's kernel and noise to new data, without refitting them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from bsjax._data.centring import centred
from bsjax._data.checks import check_informative
from bsjax._data.jitter import relative_jitter
from bsjax._data.later import read_like
from bsjax._data.noise import Noise
from bsjax._data.noise_groups import read_noise_groups
from bsjax._data.observations import Observations
from bsjax._data.reading import DataArguments
from bsjax._likelihoods.checks import expected_by, require_finite, suited_to
from bsjax._likelihoods.interface import zero_noise
from bsjax._likelihoods.set_up import likelihood_for_growing
from bsjax._linalg.arrays import diagonal, is_concrete, namespace, nan_unless
from bsjax._linalg.portable import library_for, on_device, on_host, setting
from bsjax._process.checking import for_checking, kernel_acf
from bsjax._process.outliers import find_outliers
from bsjax._process.site_means import carried_site_means
from bsjax._results.assembly import assemble
from bsjax._results.diagnostics import flatness

_NOISE_BY_VALUE = "The fit had a noise variance for each value, so pass y's as noise=."


def _jitter(fit: Any, data: Observations) -> Any:
    """Return the variance of the jitter (stabilising white noise) for each channel of `data`.

    It is zero unless `fit` chose its own kernel, and its own data were not on a regular grid.
    """
    if not fit._is_automatic or fit._data.spacing is not None:
        return np.zeros(data.channels, data.precision)
    return relative_jitter(data) * diagonal(on_host(fit.kernel.variance).reshape(data.channels, -1))


def _noise_beneath_groups(fit: Any) -> Any:
    """Recover each channel's known noise variance, as passed with `noise_groups` to `bsjax.fit`.

    Such a fit adds an estimated variance for each group of values to the known one, and stores only
    the total. So those variances and any numerical jitter are subtracted. Raises if the known
    variance differed between a channel's values.
    """
    data = fit._single().on_host()
    with setting(jnp, data.precision):
        added = data.noise.spread(on_host(fit.noise).ravel())
        _, observed, total = data.rows()
        known = total - added.reshape(-1, data.channels) - _jitter(fit, data)[None]
        xp = namespace(known, observed)
        rounding = 8 * np.finfo(data.precision).eps * total
        lowest = xp.where(observed, known - rounding, -np.inf).max(0)
        is_uniform = (lowest <= xp.where(observed, known + rounding, np.inf).min(0)).all()
        if is_concrete(is_uniform) and not is_uniform:
            raise ValueError(_NOISE_BY_VALUE)
        return nan_unless(is_uniform, xp.maximum(lowest, 0)).reshape(jnp.shape(fit.mean))


def _with_noise(fit: Any, y: Any, arguments: DataArguments, groups: Any) -> DataArguments:
    """Return `Fit.condition`'s `arguments` with the noise of the new data `y` filled in.

    The fit's noise is used if none was passed. `groups` labels each value of `y` with one of the
    fit's noise groups (sets of values that share a noise variance), or is None.
    """
    noise = arguments.noise
    if names := fit._data.frame.noise_labels:
        if groups is None and len(names) > 1:
            raise ValueError(f"The fit has the noise groups {names}, so pass y's as noise_groups=.")
        groups = read_noise_groups(names[0] if groups is None else groups, y, names)
        noise = _noise_beneath_groups(fit) if noise is None else noise
    elif groups is not None:
        raise ValueError("noise_groups were given, but the fit has none.")
    if noise is None and jnp.shape(fit.mean) != getattr(fit.noise, "shape", None):
        raise ValueError(_NOISE_BY_VALUE)
    noise = fit.noise if noise is None else noise
    return arguments._replace(
        noise=noise, noise_groups=groups, expected=expected_by(fit.kernel, noise)
    )


def _read(fit: Any, y: Any, arguments: DataArguments) -> Observations:
    """Parse and check new data `y` for `Fit.condition`, in the same way as the fit's own data.

    `arguments` holds the user's points, noise, covariates and averaging widths for `y`.
    """
    data = read_like(fit._single(), y, arguments)
    try:
        check_informative(data)
    except ValueError as error:
        remedy = "condition a bsjax.GaussianProcess with the fit's kernel, noise and mean"
        raise ValueError(
            f"{error} The mean is estimated from y; for such data, {remedy}."
        ) from None
    return suited_to(fit.kernel, data)


def fields_for_new_data(fit: Any, y: Any, arguments: DataArguments, groups: Any) -> dict[str, Any]:
    """Return the fields of `fit` that change when `Fit.condition` gives it the new data `y`.

    The mean, the log-likelihood and the whiteness test are computed anew, under the same kernel.
    `arguments` holds y's points, noise, covariates and widths, and `groups` its `noise_groups`.
    """
    old_data = fit._single()
    kernel = fit.kernel
    data = _read(fit, y, _with_noise(fit, y, arguments, groups))
    reported_noise = data.noise
    if data.noise.label_count:
        reported_noise = Noise(on_host(fit.noise).ravel())
        data = data.replace(noise=data.noise.plus(reported_noise.known))
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        data = data.replace(noise=data.noise.plus(_jitter(fit, data)))
        carried = None
        if data.stations and data.frame.mean.has_constant:
            carried = carried_site_means(old_data, data)
            data = data.with_frame(site_means=carried)
    if old_data.frame.outliers is not None:
        data = data.without(find_outliers(kernel, centred(data)))
    data = centred(data)

    is_sample_mean = old_data.frame.mean.covariance is None
    with setting(xp, data.precision):
        standardised = for_checking(xp, data).replace(frame=data.frame)
        standardised = standardised.replace(terms=None) if is_sample_mean else standardised
        likelihood, method = likelihood_for_growing(standardised)
        evaluation = likelihood.evaluate(kernel_acf(kernel, likelihood), zero_noise(standardised))
        log_likelihood = evaluation.estimate.log_likelihood - standardised.log_jacobian(
            data.counts()
        )
        require_finite(log_likelihood, kernel, data)
        ratios, weights = likelihood.residual_spectrum(evaluation)
        whiteness = flatness(ratios, weights, fitted=0)
        mean_change = (
            None if is_sample_mean else evaluation.estimate.scaled(standardised.units.values)
        )

    posterior = fit._posterior
    posterior = dataclasses.replace(
        posterior,
        method=method,
        is_carried=True,
        whiteness=on_device(whiteness, data.precision),
        fitted_data=posterior.data_for_roots(old_data) if callable(posterior.roots) else None,
    )
    return assemble(
        data,
        posterior,
        mean_change,
        kernel=kernel,
        noise=reported_noise,
        carried=carried,
        log_likelihood=log_likelihood,
    )
