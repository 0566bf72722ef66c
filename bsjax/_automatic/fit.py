"""The automatic fit, from centred data to a mean, a background and peaks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bsjax._automatic.delays import aligned
from bsjax._automatic.log_posterior import Fitter
from bsjax._automatic.ordering import (
    axis_order,
    channel_order,
    in_order,
    unordered,
    with_axes,
    with_axes_restored,
    with_sites_sorted,
)
from bsjax._automatic.ranges import in_range_units
from bsjax._automatic.repeats import without_repeats
from bsjax._automatic.reporting import floored_coefficients, posterior_of, scalar_results
from bsjax._automatic.search import search
from bsjax._data.checks import nan_unless_informative
from bsjax._data.floor import DITHER, relative_jitter
from bsjax._data.observations import Observations
from bsjax._data.units import standardised
from bsjax._likelihoods.choose import Method, MethodArguments, choose_method, likelihood_for
from bsjax._linalg.arrays import Either, is_concrete, is_known_true
from bsjax._linalg.portable import library_for, on_device, on_host, setting
from bsjax._linalg.turns import one_by_one
from bsjax._results.assembly import assemble
from bsjax._results.fit import Fit
from bsjax._results.mixture_map import MixtureMap
from bsjax._results.posterior import Estimated


def _with_method(
    data: Observations, arguments: MethodArguments
) -> tuple[Observations, Int[Either, "M"] | None, Method]:
    """The data with their channels aligned, the delays, and the method."""
    if arguments.has_shaped_taper:  # it would not fit channels that were shifted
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
    """Concrete data are fitted by NumPy in float64, and traced ones by JAX, from one source.

    `smoothing` is None if the evidence chooses it. `frequencies` get a peak whatever the evidence.
    """
    settings = smoothing, frequencies, max_frequency, max_steps
    inputs = data.without_frame(), arguments.taper, settings
    xp = library_for(inputs)
    with setting(xp, data.precision):
        smoothing, frequencies, max_frequency, max_steps = on_host(settings)
        data = nan_unless_informative(data.in_library(xp))
        if not is_concrete(inputs):  # the model takes all its data as traced, or none
            data = data.replace(most_missing=None)
        is_weighted = not data.noise.is_uniform
        data, known_noise = without_repeats(data, learn_noise)
        standard = standardised(data, is_weighted)
        by_axis = axis_order(standard)
        standard, ranges = in_range_units(with_axes(standard, by_axis))
        standard, site_ranks = with_sites_sorted(standard)
        order = channel_order(standard)
        ordered, delays, method = _with_method(in_order(standard, order), arguments)
        floor = relative_jitter(ordered)
        likelihood = likelihood_for(ordered, method, DITHER * floor)
        fitter = Fitter(
            likelihood=likelihood,
            floor=floor,
            ranges=ranges,
            learn_noise=learn_noise,
            max_steps=max_steps,
            report=report,
        )
        axes = standard.units.axes
        limit = None if max_frequency is None else max_frequency[by_axis] * axes
        found = one_by_one(
            xp, data.precision, search, fitter, frequencies[:, by_axis] * axes, limit, smoothing
        )
        if is_known_true(~xp.isfinite(found.best.evidence)):
            raise ValueError(
                "The likelihood is not finite at the starting values: the data's covariance is "
                "singular, and there is too little noise. Pass a positive noise or "
                "noise='estimate'."
            )

        best = unordered(found.best, order)
        found = found._replace(best=best, hidden=found.hidden[xp.argsort(order)])
        parts = best.start.model.at(best.start.parameters)
        coefficients = floored_coefficients(best, standard, floor)
        shifts = None if delays is None else 1.0 * delays[xp.argsort(order)]
        parameters = MixtureMap(standard.units, parts.mixture, coefficients, shifts)
        parameters = on_device(parameters, data.precision)  # so that the kernel is what they give
        estimated = Estimated(noise=learn_noise, smoothing=smoothing is None)
        posterior, freedom = posterior_of(found, standard, parameters, method.name, estimated)
        posterior = with_axes_restored(posterior, by_axis, data)
        variances = xp.tile(standard.units.values**2, data.noise_groups // data.channels)
        learnt = parts.noise[site_ranks] * variances if learn_noise else np.zeros(data.noise_groups)
        # On a grid white noise has a flat spectrum, so the floor is part of the kernel there.
        unreported = floor * variances if data.spacing is None else 0
        fields = assemble(
            data.replace(noise=data.noise.plus(learnt + unreported)),
            posterior,
            best.estimate.scaled(standard.units.values),
            kernel=posterior.parameter_map.kernel(  # type: ignore[attr-defined]
                not data.is_complex, data.frame.layout.has_channels
            ),
            noise=known_noise.plus(learnt),
            **scalar_results(found, standard, freedom),
        )
        return Fit(**fields)
