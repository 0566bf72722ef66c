"""The objective that suits some data and a method."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Inexact

from bsjax._data.dataset import Observations
from bsjax._fitting.options import Options
from bsjax._likelihoods.blocks import Blocks
from bsjax._likelihoods.interface import Objective, Solving
from bsjax._likelihoods.toeplitz import Series
from bsjax._likelihoods.whittle.information import Periodogram, segment_taper
from bsjax._limits import check_dense
from bsjax._linalg.arrays import Either, nan_unless
from bsjax._linalg.portable import namespace, on_host

_LARGEST_DENSE_SERIES = 400  # past this many values the Toeplitz solver repays its compilation
# Traced records may differ in their gaps only if a matrix for each takes at most these entries.
_MOST_TRACED_ENTRIES = 2**24


def _taken_as_alike(data: Observations) -> Observations:
    """Traced records that must share a factorisation. They turn NaN if their gaps differ."""
    masks = data.observed.reshape(data.records, -1)
    is_alike = masks.all() if data.copies > 1 else (masks == masks[:1]).all()
    return dataclasses.replace(data, values=nan_unless(is_alike, data.values), is_alike=True)


def solving(
    data: Observations,
    terms: Inexact[Either, "n *#M p"],
    dither: Any,
    neighbours: int | None,
    is_exact: bool = False,
    largest_dense: int = _LARGEST_DENSE_SERIES,
    is_surrounded: bool = False,
) -> Solving:
    """Vecchia's likelihood with so many neighbours, or for None the Gaussian one."""
    size = math.prod(data.record_shape)
    if len(terms) > size and namespace(terms) is np:
        each = terms.reshape(data.records, size, *terms.shape[1:])
        terms = each[0] if np.all(each == each[0]) else terms
    if neighbours is not None:
        return Blocks.of(data, terms, dither, neighbours, is_surrounded)
    count = size * data.channels
    entries = data.records * data.copies * count**2
    if data.most_missing is None:
        is_large = (
            data.is_replicated and data.is_stationary_series and entries > _MOST_TRACED_ENTRIES
        )
        data = _taken_as_alike(data) if is_large else data
    elif not data.is_replicated:
        count = int(data.observed.sum())
    if data.is_stationary_series and data.is_alike and count > largest_dense:
        return Series.of(data, terms, dither, is_exact)
    check_dense(count * (1 if data.is_alike else data.records), count, "Use method='vecchia'.")
    return Blocks.of(data, terms, dither, None)


def objective_for(
    data: Observations,
    terms: Inexact[Either, "n *#M p"],
    options: Options,
    dither: Any,
    is_exact: bool,
) -> Objective:
    """For settled options."""
    if options.is_whittle:
        taper = segment_taper(data, on_host(options.taper))
        return Periodogram.of(data, taper, dither, options.learn_mean)
    neighbours = options.neighbours if options.method == "vecchia" else None
    return solving(data, terms, dither, neighbours, is_exact)
