"""Reading where a prediction is wanted, in the terms of the data that it is made from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._arguments import whole_number
from bsjax._data.containers import check_same_order, check_same_times, labels_of
from bsjax._data.covariates import read_covariates, require_finite_covariates
from bsjax._data.dataset import Dataset
from bsjax._data.layout import ONE
from bsjax._data.locations import read_locations
from bsjax._data.points import differences, sum_of_parts
from bsjax._linalg.arrays import Either, is_concrete
from bsjax._linalg.portable import on_host, setting


def _unrounded(data: Dataset, targets: Float[np.ndarray, "t D"], record: int) -> np.ndarray:
    """If the data's labels were rounded, targets that are such labels stand for the same points."""
    starts = sum_of_parts(data.starts)
    start = sum_of_parts(data.origin) + starts[record if data.sharded is None else 0]
    targets = targets.copy()
    for axis, rounding in data.labels.roundings:
        targets[:, axis] = rounding.restored(targets[:, axis], start[axis])
    return targets


def read_targets(data: Dataset, x_new: Any, record: Any = 0) -> Float[Either, "t D"]:
    """New points, from the data's origin: in float64 on the host if all is concrete."""
    targets = read_locations("x_new", x_new, data.ndim, data.labels)
    if data.labels.roundings and is_concrete(targets, data.origin, data.starts, record):
        targets = _unrounded(data, targets, int(record))
    if is_concrete(data.origin):
        return differences(targets, sum_of_parts(data.origin), data.precision)
    targets = differences(targets, data.origin[0], data.precision)
    return targets - data.origin[1:].sum(0, keepdims=True)


def read_target_covariates(
    data: Dataset, x_new: Any, count: int, covariates: Any
) -> Inexact[Either, "count k"]:
    """The covariates at so many new points, scaled as the mean's own are."""
    mean = on_host(data.mean, np.float64)
    if covariates is None and mean.names:
        raise ValueError(f"This fit has the covariates {list(mean.names)}. Pass theirs at x_new.")
    if covariates is not None and not mean.names:
        raise ValueError("covariates were given, but the fit has none.")
    if covariates is None:
        return np.zeros((count, 0))
    check_same_order("covariates", covariates, labels_of(x_new), whose="x_new")
    check_same_times("covariates", covariates, (x_new,), "x_new")
    rows = read_covariates(covariates, (count,)).columns(mean.names)
    require_finite_covariates(rows, mean.names, "at x_new")
    with setting(jnp, data.precision):
        return (rows - mean.offsets) / mean.scales


def read_replicate(data: Dataset, replicate: Any) -> Any:
    """The number of the record that `replicate` names."""
    count = len(data.layout.shapes)
    if data.layout.form == ONE:
        if replicate is not None:
            raise ValueError(
                "replicate is for a fit with replicates=True, but this had one record."
            )
        return 0
    if replicate is None:
        raise ValueError(f"This fit has {count} records. Say which one, by replicate=.")
    if not is_concrete(replicate):
        return replicate % count
    if whole_number("replicate", replicate, -count) >= count:
        raise ValueError(
            f"replicate must be below {count}, the number of records, not {replicate}."
        )
    return int(replicate) % count
