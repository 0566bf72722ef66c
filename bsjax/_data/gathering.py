"""Fetching records that are split between devices, less the mean that was fitted to them."""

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


def record_mean(data: Observations) -> Inexact[Either, "*shape M"]:
    """What has been taken from each sharded record. They all have the terms of the first."""
    mean = data.frame.mean
    with setting(jnp, data.precision):
        return mean.level + data.terms[: data.record_shape[0], ..., 0, :] @ mean.coefficients


def _residuals(data: Observations, values: Inexact[Either, "R *shape"]) -> Observations:
    data = data.with_terms()
    mean = record_mean(data)
    with setting(jnp, data.precision):
        values = values.reshape(len(values), *mean.shape) - mean
        observed = ~namespace(values).isnan(values)
        others = data.with_records(values, observed)
    return others.replace(most_missing=round_missing(observed), copies=1.0)


def sharded_record(data: Observations, number: Any) -> Observations:
    """As `Observations.record`, with the mean's terms."""
    return _residuals(data, on_host(data.frame.sharded.run(np.int32(0) + number, 1)))


def gathered(data: Observations) -> Observations:
    """With all records on this process."""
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
