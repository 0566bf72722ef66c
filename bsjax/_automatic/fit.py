"""The automatic fit, from data that have been read to a mean, a background and peaks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from bsjax._automatic.log_posterior import Objective_
from bsjax._automatic.reporting import report
from bsjax._automatic.selection import select
from bsjax._data.centring import Prepared, prepare
from bsjax._data.checks import is_informative
from bsjax._data.replicates import Records
from bsjax._data.units import standardise, white_floor
from bsjax._fitting.options import Options
from bsjax._linalg.arrays import nan_unless
from bsjax._linalg.portable import library_for, on_host, setting
from bsjax._results.assembly import assemble
from bsjax._results.fit import Fit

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


def _fit(records: Records, options: Options, show: Callable[[Any, Any], None], xp: Any) -> Fit:
    prepared, dtype, layout = _prepared(records, options, xp), records.data.dtype, records.layout
    # A taper of the data's own shape would not fit channels that were shifted.
    own = None if options.may_trim else options.settled(prepared.data, layout, True)
    raw, covariates = prepared.data, prepared.mean.covariates
    may_align = own is None or not own.is_whittle
    standard = standardise(raw, prepared.terms, covariates, options.learn_noise, may_align)
    data, (scale, axes) = standard.data, standard.units
    options, floor = on_host(own or options.settled(data, layout, True)), white_floor(data, dtype)
    objective = prepared.objective(data, standard.terms, scale, options, _DITHER * floor)
    task = Objective_(objective, floor, options.learn_noise, options.max_steps, show)
    limit = None if options.limit is None else options.limit * axes
    best = select(task, options.frequencies * axes, limit, options.smoothing)
    if xp is np and not np.isfinite(best.best.evidence):
        raise ValueError(
            "The likelihood is not finite at the starting values: the data's covariance is "
            "singular, and there is too little noise. Pass a positive noise or noise='estimate'."
        )
    outcome = report(best, standard, options, layout.has_channels, floor, prepared.counts, dtype)
    return assemble(records, prepared, options, outcome)


def fit_automatic(records: Records, options: Options, show: Callable[[Any, Any], None]) -> Fit:
    """Concrete data are fitted by NumPy in float64, and traced ones by JAX, from one source."""
    xp = library_for(records.arrays(), options)
    with setting(xp, records.data.dtype):
        return _fit(records, options, show if xp is np else lambda *_: None, xp)
