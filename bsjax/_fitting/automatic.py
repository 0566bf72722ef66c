"""The automatic fit, from data that have been read to the result: a mean, a background and peaks."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bsjax._arrays import concrete, nan_unless
from bsjax._data.observations import Observations
from bsjax._data.reading import Data
from bsjax._data.tapers import Taper
from bsjax._fitting.checks import is_informative
from bsjax._fitting.model.autoregression import least_power
from bsjax._fitting.model.knots import flat_coefficients
from bsjax._fitting.model.merging import merged_kernel
from bsjax._fitting.model.preparation import prepare
from bsjax._fitting.model.units import Units, aligned, channel_delays, standardised, without_repeats
from bsjax._fitting.objective.blocks import Blocks
from bsjax._fitting.objective.interface import Objective
from bsjax._fitting.objective.toeplitz import Series
from bsjax._fitting.objective.whittle import Periodogram, segment_taper
from bsjax._fitting.optimise.newton import Task
from bsjax._fitting.optimise.progress import Progress
from bsjax._fitting.optimise.search import Search
from bsjax._fitting.optimise.selection import select
from bsjax._fitting.options import Options, Plan, read_limit, read_periods, read_smoothing
from bsjax._fitting.result.diagnostics import flatness
from bsjax._fitting.result.fit import Fit, assemble
from bsjax._fitting.result.intervals import ACF_SLACK
from bsjax._fitting.result.posterior import Peaks, Posterior
from bsjax._limits import check_dense
from bsjax._linalg.portable import diagonal, namespace, on_device, on_host, setting

_LARGEST_DENSE_SERIES = 400  # past this many values the Toeplitz solver repays its compilation


def _objective(data: Observations, plan: Plan, taper: Taper, neighbours: int) -> Objective:
    if plan.is_whittle:
        return Periodogram.of(data, segment_taper(data, taper), plan.learn_mean)
    terms = np.ones((math.prod(data.shape), int(plan.learn_mean)))
    if plan.method == "vecchia":
        return Blocks.of(data, terms, neighbours)
    count = data.values.size if data.most_missing is None else int(data.observed.sum())
    is_toeplitz = data.spacing is not None and data.ndim == 1 and data.has_uniform_noise
    if is_toeplitz and count > _LARGEST_DENSE_SERIES:
        return Series.of(data, terms)
    check_dense(2 * count, 2 * count, "Use method='vecchia'.")
    return Blocks.of(data, terms, None)


def _peaks(found: Search, units: Units, data: Observations, has_channels: bool) -> Peaks:
    model, parameters, *_ = found.best.start
    xp, parts, is_used = namespace(parameters), model.at(parameters), model.peaks.is_used
    shares = diagonal(parts.coefficients[len(parts.pilot_slopes) :])
    order = xp.argsort(-shares.sum(1))
    places = [parts.frequencies / units.axes, parts.widths / units.axes / math.sqrt(3)]
    if data.ndim == 1:
        places = [own[:, 0] if data.is_complex else abs(own[:, 0]) for own in places]
    variance = shares * units.values**2
    columns = (
        *places,
        variance if has_channels else variance[:, 0],
        model.peaks.log_evidence,
    )
    return Peaks(*(xp.where(is_used, own.T, 0).T[order] for own in columns), found.ran_out)


def _fit(found: Data, options: Options, xp: Any, progress: Progress) -> Fit:
    noise, learn_noise = options.noise_for(found)
    dtype, working = found.dtype, np.dtype(np.float64) if xp is np else found.dtype
    raw, origin, level = prepare(
        found, options.mean, noise, dtype, found.is_complex, options.may_trim, working
    )
    if raw.most_missing is None:  # what could not raise must not look like a result
        raw = dataclasses.replace(raw, values=nan_unless(is_informative(raw), raw.values))
    raw = on_host(raw)
    if xp is jnp:
        raw = dataclasses.replace(raw, values=jnp.asarray(raw.values), most_missing=None)
    reported, within = raw.noise, 0
    if learn_noise and raw.spacing is None:
        raw, within = without_repeats(raw)
        reported = within
    data, units = standardised(raw)
    delays = (
        channel_delays(data)
        if data.channels > 1 and data.ndim == 1 and data.spacing is not None and options.may_trim
        else None
    )
    delays = None if delays is None or (xp is np and not delays.any()) else delays
    method = options.choose_method(data, is_automatic=True)
    data = data if delays is None else aligned(data, delays)
    taper = on_host(options.choose_taper(data, method, found.reversed_axes))
    weight, _, learn_smoothing = read_smoothing(options.smoothing, is_automatic=True)
    plan = Plan(method, found.has_channels, options.mean is None, learn_noise, learn_smoothing)

    objective = _objective(data, plan, taper, options.neighbours)
    floor = least_power(data.values.size, dtype)
    report = progress.update if xp is np else lambda *_: None
    task = Task(objective, floor, learn_noise, on_host(options.max_steps), report)
    named = read_periods(options.periods, found) * units.axes
    limit = read_limit(options.max_frequency, found)
    limit = None if limit is None else limit * units.axes
    search = select(task, named, limit, None if learn_smoothing else on_host(weight))

    best, is_valid = search.best, xp.isfinite(search.best.evidence)
    if xp is np and not is_valid:
        raise ValueError(
            "The likelihood is not finite at the starting values: the data's covariance is "
            "singular, and there is too little noise. Pass a positive noise or noise='estimate'."
        )
    model, parameters, weights, _ = best.start
    parts, knots = model.at(parameters), model.background.knots
    is_grid, spoiled = data.spacing is not None, xp.where(is_valid, 1, np.nan)
    flat = xp.pad(is_grid * floor * flat_coefficients(data, knots), (0, len(parts.widths)))
    coefficients = spoiled * (parts.coefficients + flat[:, None, None] * np.eye(data.channels))
    estimated = parts.noise * units.values**2 if learn_noise else 0
    shift = best.regression.coefficients * units.values if plan.learn_mean else 0
    centred = dataclasses.replace(
        raw,
        values=raw.values - shift * raw.observed,
        noise=raw.noise + estimated + (not is_grid) * floor * units.values**2,
    )
    centred = on_device(centred, dtype)
    kernel = merged_kernel(
        knots,
        parts.frequencies,
        parts.widths,
        coefficients,
        delays,
        units,
        centred,
        found.has_channels,
    )

    white = [
        best.information.whitened(model.precisions(parameters, weights / s)) for s in (ACF_SLACK, 1)
    ]
    main, links = ((w @ h * w).sum(0) for w, h in zip(white[1], best.information, strict=True))
    shares = parameters.like(xp.pad(main, (0, parameters.links.size)))
    by_background = (shares.departures.sum() + shares.pilot.sum()) / data.channels
    main, links = main.sum(), links.sum()
    reals = 2 if data.is_complex else 1
    freedom = main + links * parameters.links.shape[1] + plan.learn_mean * reals * data.channels
    jacobian = reals * (raw.observed.reshape(-1, data.channels).sum(0) * xp.log(units.values)).sum()
    bare = model._replace(background=model.background._replace(tables=()))
    arrays = (
        units,
        bare,
        parameters,
        coefficients,
        None if delays is None else 1.0 * delays,
        tuple(white),
        best.regression.covariance,
        _peaks(search, units, data, found.has_channels),
        flatness(*best.residuals, by_background),
    )
    scalars = {
        "log_likelihood": spoiled * (best.regression.log_likelihood - jacobian),
        "converged": best.converged & is_valid,
        "steps": best.steps,
        "smoothing": weights[0]
        if data.channels == 1
        else xp.stack([xp.exp(xp.log(weights[:-1]).mean()), weights[-1]]),
        "degrees_of_freedom": freedom,
    }
    posterior = Posterior(plan, centred, *on_device(arrays, dtype))
    return assemble(
        found,
        origin,
        posterior,
        kernel,
        level + shift,
        reported + estimated,
        on_device(scalars, dtype),
    )


def fit_automatic(found: Data, options: Options) -> Fit:
    """Concrete data are fitted by NumPy in float64, and traced ones by JAX, from the same source."""
    inputs = found.values, found.spacing, found.points, list(vars(options).values())
    is_concrete = all(
        concrete(leaf) is not None
        for leaf in jax.tree.leaves(inputs)
        if isinstance(leaf, jax.Array)
    )
    xp = np if is_concrete else jnp
    with setting(xp, found.dtype), Progress(options.progress) as progress:
        return _fit(found, options, xp, progress)
