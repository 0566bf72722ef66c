"""Reading stations' covariates, which may vary with the time, the site or both."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bsjax._data.containers import unwrap
from bsjax._data.covariates import Covariates, read_covariates
from bsjax._linalg.arrays import namespace


def read_site_covariates(covariates: Any, shape: tuple[int, ...], may_be_one: bool) -> Covariates:
    """For each time and site, from values for each pair, for each time or for each site.

    The shape may lead with an axis of records. A table of this very shape is one covariate if it
    `may_be_one`, and else one for each column.
    """
    given = unwrap("covariates", covariates, is_placed=False).values.shape
    times, sites = shape[-2:]
    if len(given) > len(shape) or (given == shape and may_be_one):
        own = given[: len(shape)]
        spread = own
    elif len(shape) == 2 and given and times == sites == given[0] > 1:
        raise ValueError(
            f"covariates have {given[0]} rows, which could be for the times or for the sites. Give "
            f"them the shape ({given[0]}, 1, k) for times, or (1, {given[0]}, k) for sites."
        )
    else:
        own = given[: len(shape) - 1]
        spread = (*own, 1) if own == shape[:-1] else (1, *own)
    is_sound = len(spread) == len(shape) >= len(given) - 1
    if not is_sound or any(a not in {1, b} for a, b in zip(spread, shape, strict=True)):
        raise ValueError(
            f"covariates must have a row for each of the {times} times, or for each of the "
            f"{sites} sites, or the shape {shape} with one more axis for several columns. But "
            f"their shape is {given}. A stack's own have the shape (records, times, sites, k), "
            "with 1 on any axis along which they are constant."
        )
    found = read_covariates(covariates, own)
    values = found.values.reshape(*spread, len(found.names))
    return found._replace(values=namespace(values).broadcast_to(values, (*shape, len(found.names))))


def may_be_one_covariate(covariates: Any, shape: tuple[int, ...], sites: tuple[Any, ...]) -> bool:
    """Whether a table's columns, if they are as many as these named sites, stand for those."""
    found = unwrap("covariates", covariates, is_placed=False)
    names = found.coordinates[-1] if found.coordinates else None
    is_named = isinstance(names, Iterable) and all(isinstance(name, str) for name in names)
    if found.values.shape != shape or not is_named:
        return True
    if not any(sites):
        raise ValueError(
            "covariates have as many named columns as there are sites, so they could be one "
            "covariate or several. Give y's columns the sites' names, or pass an array of shape "
            "(times, sites, 1) or (times, 1, k)."
        )
    return set(np.asarray(names, str).tolist()) == set(sites)
