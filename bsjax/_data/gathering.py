"""Fetching one record of a fit's data, or all of them, even if they are sharded between devices."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from bsjax._data.observations import Observations, round_missing
from bsjax._linalg.arrays import Either, concrete, namespace
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_host, setting

# A record of up to this many values keeps the padding that made it as long as the others, and so
# shares their compiled code. A longer one is cut to its true length.
_LONGEST_PADDED_RECORD = 2_048


def record_mean(data: Observations) -> Inexact[Either, "*shape M"]:
    """Evaluate the mean function (constant, trend and covariates) at the first record's points.

    Records that are sharded between devices share their points and covariates, so this is the mean
    of each of them.
    """
    mean = data.frame.mean
    with setting(jnp, data.precision):
        return mean.level + data.terms[: data.record_shape[0], ..., 0, :] @ mean.coefficients


def _residuals(data: Observations, values: Inexact[Either, "R *shape"]) -> Observations:
    """Subtract the mean function of `data` from `values`, a stack of raw records with NaN in gaps.

    Returns the residuals as `Observations`, with the points and the noise of the first record of
    `data`.
    """
    data = data.with_terms()
    mean = record_mean(data)
    with setting(jnp, data.precision):
        values = values.reshape(len(values), *mean.shape) - mean
        observed = ~namespace(values).isnan(values)
        others = data.with_records(values, observed)
    return others.replace(most_missing=round_missing(observed), copies=1.0)


def one_record(data: Observations, number: Any) -> Observations:
    """Extract replicate `number` from a fit's mean-subtracted data, as separate `Observations`.

    The result keeps the fit's labels and mean, and that replicate's starting point. A replicate
    that is sharded to another device is fetched.
    """
    frame = data.frame
    if frame.sharded is not None:
        record = _residuals(data, on_host(frame.sharded.run(np.int32(0) + number, 1)))
        record = record if data.terms is not None else record.replace(terms=None)
    else:
        is_long = data.values.size // data.records > _LONGEST_PADDED_RECORD
        shape = frame.layout.shapes[number] if isinstance(number, int) else data.record_shape
        is_cut = data.records > 1 and is_long and len(shape) == len(data.shape)
        record = data.record(number, shape if is_cut else ())
    return record.replace(frame=frame.replace(starts=frame.start_of(number)[None], sharded=None))


def gathered(data: Observations) -> Observations:
    """Return the data with all records in one array. Data that are not sharded are unchanged."""
    if data.frame.sharded is None:
        return data
    values = concrete(data.frame.sharded.values)
    if values is None:
        raise ValueError(
            "This needs all records at once, but they are split between processes or traced. "
            "Save fit.kernel, or use predict with replicate= for one record."
        )
    covariates = np.asarray(data.frame.mean.covariates)[: math.prod(data.record_shape)]
    frame = data.frame.replace(
        mean=dataclasses.replace(data.frame.mean, covariates=np.tile(covariates, (len(values), 1))),
        starts=Compensated.split(np.zeros((len(values), data.ndim)), data.precision),
        sharded=None,
    )
    return _residuals(data, values).replace(terms=None, frame=frame).on_device()
