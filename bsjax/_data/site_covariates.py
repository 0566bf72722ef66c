"""Reading stations' covariates, which may vary with the time, the site or both."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bsjax._data.containers import unwrap
from bsjax._data.covariates import Covariates, read_covariates
from bsjax._linalg.arrays import namespace


def read_site_covariates(covariates: Any, shape: tuple[int, ...], may_be_one: bool) -> Covariates:
    """Read covariates given per time, per site or per both, and broadcast them to `shape`.

    `shape` is (times, sites), perhaps after an axis of records. A table of exactly that shape is a
    single covariate if `may_be_one`, and otherwise has one covariate in each column.
    """
    given = unwrap("covariates", covariates, is_placed=False).values.shape
    times, sites = shape[-2:]
    if len(given) > len(shape) or (given == shape and may_be_one):
        row_shape = given[: len(shape)]
        padded_shape = row_shape
    elif len(shape) == 2 and given and times == sites == given[0] > 1:
        raise ValueError(
            f"covariates have {given[0]} rows, which could be for the times or for the sites. Give "
            f"them the shape ({given[0]}, 1, k) for times, or (1, {given[0]}, k) for sites."
        )
    else:
        row_shape = given[: len(shape) - 1]
        padded_shape = (*row_shape, 1) if row_shape == shape[:-1] else (1, *row_shape)
    has_right_axes = len(padded_shape) == len(shape) >= len(given) - 1
    if not has_right_axes or any(a not in {1, b} for a, b in zip(padded_shape, shape, strict=True)):
        raise ValueError(
            f"covariates must have a row for each of the {times} times, or for each of the "
            f"{sites} sites, or the shape {shape} with one more axis for several columns. But "
            f"their shape is {given}. Covariates that differ between stacked records have the "
            "shape (records, times, sites, k), with 1 on any axis along which they are constant."
        )
    table = read_covariates(covariates, row_shape)
    values = table.values.reshape(*padded_shape, len(table.names))
    return table._replace(values=namespace(values).broadcast_to(values, (*shape, len(table.names))))


def may_be_one_covariate(covariates: Any, shape: tuple[int, ...], sites: tuple[Any, ...]) -> bool:
    """Return whether the table `covariates` may be a single covariate with a column for each site.

    It may not if it has the data's (times, sites) `shape` but its column names differ from the
    sites' names, `sites`. Raises if such a table has named columns and the sites have no names.
    """
    table = unwrap("covariates", covariates, is_placed=False)
    names = table.coordinates[-1] if table.coordinates else None
    is_named = isinstance(names, Iterable) and all(isinstance(name, str) for name in names)
    if table.values.shape != shape or not is_named:
        return True
    if not any(sites):
        raise ValueError(
            "covariates have as many named columns as there are sites, so they could be one "
            "covariate or several. Give y's columns the sites' names, or pass an array of shape "
            "(times, sites, 1) or (times, 1, k)."
        )
    return set(np.asarray(names, str).tolist()) == set(sites)
