"""The automatic fit, from data that have been read to a mean, a background and peaks."""

import dataclasses
from typing import Any

import numpy as np

from bsjax._arrays import nan_unless
from bsjax._data.records import Records
from bsjax._fitting.checks import is_informative
from bsjax._fitting.model.preparation import Prepared, prepare
from bsjax._fitting.model.units import standardise, white_floor
from bsjax._fitting.objective.choice import objective_for
from bsjax._fitting.optimise.posterior import Task
from bsjax._fitting.optimise.selection import select
from bsjax._fitting.options import Options, Plan, read_limit, read_periods, read_smoothing
from bsjax._fitting.result.assembly import assemble
from bsjax._fitting.result.fit import Fit
from bsjax._fitting.result.reporting import report
from bsjax._linalg.portable import library_for, on_host, setting

_DITHER = 2.0  # times the white floor, so that the background has some to find; see `columns_of`


def _prepared(records: Records, options: Options, xp: Any) -> Prepared:
    """As `prepare`, with all that is concrete on the host."""
    found = records.data
    working = np.dtype(np.float64) if xp is np else found.dtype
    prepared = prepare(records, options, found.dtype, found.is_complex, working)
    raw = on_host(prepared.data)
    if xp is not np:  # what could not raise must not look like a result
        is_sound: Any = raw.most_missing is not None or is_informative(prepared.data)
        values = nan_unless(is_sound, prepared.data.values)
        raw = dataclasses.replace(raw, values=values, most_missing=None)
    return prepared._replace(data=raw)


def _fit(records: Records, options: Options, xp: Any) -> Fit:
    found, learn_noise = records.data, options.learns_noise(records.data)
    named, limit = read_periods(options.periods, found), read_limit(options.max_frequency, found)
    weight, _, learn_smoothing = read_smoothing(options.smoothing, is_automatic=True)
    prepared = _prepared(records, options, xp)
    # A taper of the data's own shape would not fit channels that were shifted.
    is_tied = not options.may_trim and options.choose_method(prepared.data, True).endswith(
        "whittle"
    )
    standard = standardise(
        prepared.data, prepared.terms, prepared.mean.covariates, learn_noise, not is_tied
    )
    data, (scale, axes) = standard.data, standard.units
    seen = data if options.may_trim else prepared.data
    method = options.choose_method(seen, is_automatic=True)
    plan = Plan(method, found.has_channels, options.mean is None, learn_noise, learn_smoothing)
    taper = on_host(options.choose_taper(seen, method, records.layout.reversed_axes))
    floor = white_floor(data, found.dtype)
    objective = objective_for(
        prepared, data, standard.terms, scale, plan, taper, options.neighbours, _DITHER * floor
    )
    shown = options.report if xp is np else lambda *_: None
    best = select(
        Task(objective, floor, learn_noise, on_host(options.max_steps), shown),
        named * axes,
        None if limit is None else limit * axes,
        None if learn_smoothing else on_host(weight),
    )
    if xp is np and not np.isfinite(best.best.evidence):
        raise ValueError(
            "The likelihood is not finite at the starting values: the data's covariance is "
            "singular, and there is too little noise. Pass a positive noise or noise='estimate'."
        )
    return assemble(
        records, prepared, report(best, standard, plan, floor, prepared.counts, found.dtype)
    )


def fit_automatic(records: Records, options: Options) -> Fit:
    """Concrete data are fitted by NumPy in float64, and traced ones by JAX, from one source."""
    xp = library_for(records.arrays(), list(vars(options).values()))
    with setting(xp, records.data.dtype):
        return _fit(records, options, xp)
