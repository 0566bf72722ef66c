"""Reading where a prediction is wanted, in the terms of the data that it is made from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from bsjax._arguments import whole_number
from bsjax._data.containers import check_same_order, check_same_times, labels_of
from bsjax._data.covariates import read_covariates, require_finite_covariates
from bsjax._data.dataset import Dataset
from bsjax._data.layout import ONE
from bsjax._data.locations import read_locations
from bsjax._data.points import places_from
from bsjax._linalg.arrays import Either, is_concrete
from bsjax._linalg.portable import setting
from bsjax._linalg.remainders import ExactPoints


def read_targets(data: Dataset, x_new: Any) -> ExactPoints:
    """New points, from the data's origin: in float64 on the host if all is concrete."""
    targets = read_locations("x_new", x_new, data.ndim, data.labels)
    return places_from(data.origin, targets, data.precision)


def read_target_covariates(
    data: Dataset, x_new: Any, count: int, covariates: Any
) -> Inexact[Either, "count k"]:
    """The covariates at so many new points, scaled as the mean's own are."""
    mean = data.mean.exact()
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
