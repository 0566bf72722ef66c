"""The automatic fit, from centred data to a `Fit` with a mean, a smooth spectrum and peaks.

The values are divided by their standard deviation and the coordinates by a typical gap, and the
channels, stations and axes are sorted. So no result depends on units or on order. The search runs
on these standardised data, and its result is then mapped back.

Concrete data are fitted by NumPy in float64, which compiles nothing but the Toeplitz solver, and
the results come back in the data's precision. Traced data run the same source in JAX, in their own
precision.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bsjax._automatic.delays import aligned
from bsjax._automatic.log_posterior import Fitter
from bsjax._automatic.ordering import (
    axis_order,
    channel_order,
    with_axes,
    with_axes_restored,
    with_channels_permuted,
    with_channels_restored,
    with_sites_sorted,
)
from bsjax._automatic.ranges import in_range_units
from bsjax._automatic.repeats import without_repeats
from bsjax._automatic.reporting import floored_coefficients, posterior_of, scalar_results
from bsjax._automatic.search import search
from bsjax._data.checks import nan_unless_informative
from bsjax._data.jitter import DITHER, relative_jitter
from bsjax._data.observations import Observations
from bsjax._data.units import standardised
from bsjax._likelihoods.choose import Method, MethodArguments, choose_method
from bsjax._likelihoods.set_up import likelihood_for
from bsjax._linalg.arrays import Either, is_concrete, is_known_true
from bsjax._linalg.portable import library_for, on_device, on_host, setting
from bsjax._linalg.turns import one_by_one
from bsjax._results.assembly import assemble
from bsjax._results.fit import Fit
from bsjax._results.mixture_map import MixtureMap
from bsjax._results.posterior import Estimated


def _align_and_choose_method(
    data: Observations, arguments: MethodArguments
) -> tuple[Observations, Int[Either, "M"] | None, Method]:
    """Shift the channels to remove time delays between them, and choose the likelihood method.

    Returns the shifted data, each channel's delay (None if nothing was shifted), and the method.
    Nothing is shifted for Whittle's likelihood with a taper given as an array, which must match the
    record's length.
    """
    if arguments.has_shaped_taper:  # shifting changes the length, which such a taper must match
        method = choose_method(data, arguments, is_automatic=True)
        return (data, None, method) if method.is_whittle else (*aligned(data), method)
    data, delays = aligned(data)
    return data, delays, choose_method(data, arguments, is_automatic=True)


def fit_automatic(
    data: Observations,
    arguments: MethodArguments,
    *,
    learn_noise: bool,
    smoothing: Float[Either, ""] | None,
    frequencies: Float[Either, "k D"],
    max_frequency: Float[Either, "D"] | None,
    max_steps: Int[Either, ""],
    report: Callable[[Any, Any], None],
) -> Fit:
    """Fit the automatic model, a smooth background spectrum plus peaks, to centred data.

    `learn_noise` estimates a white-noise variance (nugget). `smoothing` fixes the smoothing weight,
    or is None to let the evidence choose it. `frequencies` get a peak whatever the evidence, and
    other peaks are sought up to `max_frequency`. `max_steps` limits the optimiser steps of the
    whole search, and `report` is called with the steps so far and the log-likelihood.
    """
    settings = smoothing, frequencies, max_frequency, max_steps
    inputs = data.without_frame(), arguments.taper, settings
    xp = library_for(inputs)
    with setting(xp, data.precision):
        smoothing, frequencies, max_frequency, max_steps = on_host(settings)
        data = nan_unless_informative(data.in_library(xp))
        if not is_concrete(inputs):  # if any input is traced, treat the gaps as unknown too
            data = data.replace(most_missing=None)

        # Remove the units, and the order of the axes, stations and channels.
        is_weighted = not data.noise.is_uniform
        data, known_noise = without_repeats(data, learn_noise)
        standard = standardised(data, is_weighted)
        sorted_axes = axis_order(standard)
        standard, ranges = in_range_units(with_axes(standard, sorted_axes))
        standard, site_ranks = with_sites_sorted(standard)
        sorted_channels = channel_order(standard)
        ordered, delays, method = _align_and_choose_method(
            with_channels_permuted(standard, sorted_channels), arguments
        )

        # Search for the best model.
        jitter = relative_jitter(ordered)
        likelihood = likelihood_for(ordered, method, DITHER * jitter)
        fitter = Fitter(
            likelihood=likelihood,
            jitter=jitter,
            ranges=ranges,
            learn_noise=learn_noise,
            max_steps=max_steps,
            report=report,
        )
        axis_units = standard.units.axes
        limit = None if max_frequency is None else max_frequency[sorted_axes] * axis_units
        named = frequencies[:, sorted_axes] * axis_units
        result = one_by_one(xp, data.precision, search, fitter, named, limit, smoothing)
        if is_known_true(~xp.isfinite(result.best.evidence)):
            raise ValueError(
                "The likelihood is not finite at the starting values: the data's covariance is "
                "singular, and there is too little noise. Pass a positive noise or "
                "noise='estimate'."
            )

        # Map the result back to the user's order and units.
        best = with_channels_restored(result.best, sorted_channels)
        result = result._replace(best=best, hidden=result.hidden[xp.argsort(sorted_channels)])
        state = best.start.model.at(best.start.parameters)
        coefficients = floored_coefficients(best, standard, jitter)
        shifts = None if delays is None else 1.0 * delays[xp.argsort(sorted_channels)]
        parameters = MixtureMap(standard.units, state.mixture, coefficients, shifts)
        # Round to the data's precision first, so that the kernel matches the parameters exactly.
        parameters = on_device(parameters, data.precision)
        estimated = Estimated(noise=learn_noise, smoothing=smoothing is None)
        posterior, freedom = posterior_of(result, standard, parameters, method.name, estimated)
        posterior = with_axes_restored(posterior, sorted_axes, data)
        variances = xp.tile(standard.units.values**2, data.noise_groups // data.channels)
        learnt = state.noise[site_ranks] * variances if learn_noise else np.zeros(data.noise_groups)
        # On a grid the jitter is a flat part of the kernel's spectrum. At given points it is added
        # to the noise that predictions use, but not to the noise that is reported.
        jitter_as_noise = jitter * variances if data.spacing is None else 0
        fields = assemble(
            data.replace(noise=data.noise.plus(learnt + jitter_as_noise)),
            posterior,
            best.estimate.scaled(standard.units.values),
            kernel=posterior.parameter_map.kernel(  # type: ignore[attr-defined]
                not data.is_complex, data.frame.layout.has_channels
            ),
            noise=known_noise.plus(learnt),
            **scalar_results(result, standard, freedom),
        )
        return Fit(**fields)
