"""The automatic fit, from data that have been read to a mean, a background and peaks."""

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
from bsjax._fitting.model.preparation import prepare
from bsjax._fitting.model.units import standardise, white_floor
from bsjax._fitting.objective.blocks import Blocks
from bsjax._fitting.objective.interface import Objective
from bsjax._fitting.objective.toeplitz import Series
from bsjax._fitting.objective.whittle import Periodogram, segment_taper
from bsjax._fitting.optimise.posterior import Task
from bsjax._fitting.optimise.progress import Progress
from bsjax._fitting.optimise.selection import select
from bsjax._fitting.options import Options, Plan, read_limit, read_periods, read_smoothing
from bsjax._fitting.result.fit import Fit, assemble
from bsjax._fitting.result.reporting import report
from bsjax._limits import check_dense
from bsjax._linalg.portable import on_host, setting

_DITHER = 2.0  # times the white floor, so that the background has some to find; see `columns_of`
_LARGEST_DENSE_SERIES = 400  # past this many values the Toeplitz solver repays its compilation


def _objective(
    data: Observations, plan: Plan, taper: Taper, neighbours: int, dither: Any
) -> Objective:
    if plan.is_whittle:
        return Periodogram.of(data, segment_taper(data, taper), dither, plan.learn_mean)
    terms = np.ones((math.prod(data.shape), int(plan.learn_mean)))
    if plan.method == "vecchia":
        return Blocks.of(data, terms, dither, neighbours)
    count = data.values.size if data.most_missing is None else int(data.observed.sum())
    is_toeplitz = data.spacing is not None and data.ndim == 1 and data.has_uniform_noise
    if is_toeplitz and count > _LARGEST_DENSE_SERIES:
        return Series.of(data, terms, dither)
    check_dense(count, count, "Use method='vecchia'.")
    return Blocks.of(data, terms, dither, None)


def _observations(found: Data, options: Options, xp: Any) -> tuple[Observations, Any, Any]:
    """As `prepare`, with all that is concrete on the host."""
    noise, working = options.noise_for(found)[0], np.dtype(np.float64) if xp is np else found.dtype
    raw, origin, level = prepare(
        found, options.mean, noise, found.dtype, found.is_complex, options.may_trim, working
    )
    if xp is np:
        return on_host(raw), origin, level
    # What could not raise must not look like a result.
    is_sound: Any = raw.most_missing is not None or is_informative(raw)
    values = nan_unless(is_sound, raw.values)
    return dataclasses.replace(on_host(raw), values=values, most_missing=None), origin, level


def _fit(found: Data, options: Options, xp: Any, progress: Progress) -> Fit:
    named, limit = read_periods(options.periods, found), read_limit(options.max_frequency, found)
    weight, _, learn_smoothing = read_smoothing(options.smoothing, is_automatic=True)
    (raw, origin, level), learn_noise = (
        _observations(found, options, xp),
        options.noise_for(found)[1],
    )
    # A taper of the data's own shape would not fit channels that were shifted.
    is_tied = not options.may_trim and options.choose_method(raw, True).endswith("whittle")
    standard = standardise(raw, learn_noise, may_align=not is_tied)
    data, axes = standard.data, standard.units.axes
    method = options.choose_method(data if options.may_trim else raw, is_automatic=True)
    plan = Plan(method, found.has_channels, options.mean is None, learn_noise, learn_smoothing)
    taper = on_host(
        options.choose_taper(data if options.may_trim else raw, method, found.reversed_axes)
    )
    floor = white_floor(data, found.dtype)
    task = Task(
        _objective(data, plan, taper, options.neighbours, _DITHER * floor),
        floor,
        learn_noise,
        on_host(options.max_steps),
        progress.update if xp is np else lambda *_: None,
    )
    limit, weight = (
        None if limit is None else limit * axes,
        None if learn_smoothing else on_host(weight),
    )
    best = select(task, named * axes, limit, weight)
    if xp is np and not np.isfinite(best.best.evidence):
        raise ValueError(
            "The likelihood is not finite at the starting values: the data's covariance is "
            "singular, and there is too little noise. Pass a positive noise or noise='estimate'."
        )
    posterior, kernel, shift, noise, scalars = report(best, standard, plan, task.floor, found.dtype)
    return assemble(found, origin, posterior, kernel, level + shift, noise, scalars)


def fit_automatic(found: Data, options: Options) -> Fit:
    """Concrete data are fitted by NumPy in float64, and traced ones by JAX, from one source."""
    inputs = found.values, found.spacing, found.points, list(vars(options).values())
    is_concrete = all(
        concrete(leaf) is not None
        for leaf in jax.tree.leaves(inputs)
        if isinstance(leaf, jax.Array)
    )
    xp = np if is_concrete else jnp
    with setting(xp, found.dtype), Progress(options.progress) as progress:
        return _fit(found, options, xp, progress)
