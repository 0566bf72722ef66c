"""Choosing the likelihood that suits some data, as `method="auto"` asks.

The sizes at which the method changes are here; `_limits` has the sizes that are refused. A size
counts values. The cost of n points with M channels is n · M², the number of entries in their ACF.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from bsjax._arguments import is_auto
from bsjax._data.layout import ONE
from bsjax._data.leakage import default_taper, has_leaky_gaps
from bsjax._data.observations import Observations
from bsjax._data.station_rows import time_count
from bsjax._data.tapers import Taper, read_taper
from bsjax._limits import (
    TRACED_MISSING,
)

WHITTLE_METHODS = ("whittle", "debiased_whittle")

# The next five limits say what `method="auto"` fits exactly. Each trades the accuracy of the exact
# likelihood against the time of a fit.
# Any data of up to this many values, whose dense algebra takes cubic time.
_MOST_DENSE_FIT = 600
# A gridded series of up to this cost, with a given kernel.
_TOEPLITZ_FIT_COST = 8_192
# A gridded series of up to this cost, in the automatic model, whose sharp peaks need the exact
# likelihood. It also limits each of several replicates that share one factorisation.
_LONG_TOEPLITZ_FIT_COST = 32_768
# Replicates that share one factorisation, up to this cost over all records.
_SHARED_FIT_COST = 2**21
# Records of up to this many values, whose dense algebra is as fast as Vecchia's blocks would be.
_SHORT_RECORD = 128

# Gaps can leak power into the weak parts of a periodogram, so that a Whittle fit's spectrum has too
# high a tail. Up to this cost such a grid takes Vecchia's likelihood, which is slower. So do
# replicates that cannot share a factorisation.
_LEAKY_COST = 2**18
# A field with leaking gaps and a given kernel has a lower limit, since Vecchia's likelihood then
# takes a Cholesky factorisation for each point.
_LEAKY_FIELD_COST = 2**15

# More neighbours bring Vecchia's likelihood closer to the exact one, at a quadratic cost or more.
DEFAULT_NEIGHBOURS = 30
# With over four channels, the automatic model's default is the neighbours that hold this many
# values, so that the matrices stop growing with the channels.
_NEIGHBOUR_VALUES = 120
# By default, a time of stations is conditioned on as many earlier times as hold this many values,
# which bounds the size of a window's matrix.
_STATION_FIT_VALUES = 160
# However many stations there are, this many earlier times are kept, to show dependence in time.
FEWEST_EARLIER_TIMES = 3


class MethodArguments(NamedTuple):
    """The `method`, `taper` and `neighbours` arguments of `fit`, which select the likelihood."""

    name: str  # may be "auto"
    taper: Any  # as it was passed
    neighbours: int | None

    @property
    def has_shaped_taper(self) -> bool:
        """Whether the taper was given as arrays of weights, so the data must not be trimmed."""
        return isinstance(self.taper, tuple) or np.ndim(self.taper) > 0


class Method(eqx.Module):
    """The likelihood that was chosen for a fit, with its settings.

    It holds the likelihood's name, Whittle's taper and aliases, and Vecchia's number of neighbours.
    Flags say whether a constant mean is estimated, whether the likelihood is the restricted (REML)
    one, and whether it serves the automatic model.
    """

    name: str = eqx.field(static=True)
    taper: Taper  # empty unless it is Whittle's
    neighbours: int = eqx.field(static=True)  # zero unless it is Vecchia's
    has_constant: bool = eqx.field(static=True)  # whether the mean's constant is estimated
    # A restricted (REML) likelihood takes standardised data, with all records and the mean's design
    # matrix. A plain one takes a single centred record in the user's units.
    is_restricted: bool = eqx.field(static=True)
    is_automatic: bool = eqx.field(static=True)  # whether it serves the automatic model
    # How many aliases the plain Whittle likelihood folds back. None makes it the debiased one.
    aliases: int | None = eqx.field(static=True, default=None)

    @property
    def is_whittle(self) -> bool:
        """Whether the method is the plain or the debiased Whittle likelihood."""
        return self.name in WHITTLE_METHODS


def record_cost(data: Observations) -> int:
    """Return n·M², the number of entries in the ACF of a record of n points and M channels.

    `method="auto"` compares this measure of computing time with limits, to choose a likelihood.
    """
    return data.values.size // data.records * data.channels


def default_earlier_times(data: Observations) -> int:
    """Return how many earlier times Vecchia's likelihood for stations conditions on by default."""
    return max(_STATION_FIT_VALUES // data.stations, FEWEST_EARLIER_TIMES)


def _auto_for_one_record(data: Observations, is_automatic: bool) -> str:
    """Name the likelihood that "auto" picks for one record too large for dense algebra.

    `is_automatic` means that `fit` was given no kernel, which keeps the exact likelihood longer.
    """
    is_weighted_series = data.ndim == 1 and not data.noise.is_uniform
    if data.spacing is None or is_weighted_series or data.noise.label_count:
        return "vecchia"
    most = _LONG_TOEPLITZ_FIT_COST if is_automatic else _TOEPLITZ_FIT_COST
    if data.ndim == 1 and record_cost(data) <= most:
        has_few_gaps = (data.most_missing or 0) <= TRACED_MISSING
        return "gaussian" if is_automatic or has_few_gaps else "vecchia"
    most = _LEAKY_COST if data.ndim == 1 or is_automatic else _LEAKY_FIELD_COST
    return "vecchia" if record_cost(data) <= most and has_leaky_gaps(data) else "debiased_whittle"


def _auto_for_replicates(data: Observations) -> str:
    """Name the likelihood that "auto" picks for several records.

    Records with the same points, gaps and noise share one factorisation, so more are affordable.
    """
    size = data.values.size // data.records
    total = data.values.size * data.copies
    is_quick_series = data.is_stationary_series and record_cost(data) <= _LONG_TOEPLITZ_FIT_COST
    is_shared = data.is_alike and (size <= _MOST_DENSE_FIT or is_quick_series)
    is_quick = total * data.channels <= (_SHARED_FIT_COST if is_shared else _LEAKY_COST)
    if not (is_quick or data.copies > 1 or data.spacing is None or not data.noise.is_uniform):
        return "debiased_whittle"
    is_small = size <= _SHORT_RECORD or total * size <= _MOST_DENSE_FIT**2
    return "gaussian" if is_shared or is_small else "vecchia"


def auto_method_name(data: Observations, is_automatic: bool) -> str:
    """Name the most exact likelihood that is fast for these data, as `method="auto"` asks.

    `is_automatic` means that `fit` was given no kernel, and searches for a model itself.
    """
    if data.stations:
        return "vecchia" if time_count(data) > default_earlier_times(data) + 1 else "gaussian"
    if data.values.size * data.copies <= _MOST_DENSE_FIT:
        return "gaussian"
    if data.is_replicated:
        return _auto_for_replicates(data)
    return _auto_for_one_record(data, is_automatic)


def _default_neighbours(data: Observations, arguments: MethodArguments, is_automatic: bool) -> int:
    if data.stations:
        return default_earlier_times(data)
    if is_automatic and arguments.name == "auto":
        return min(DEFAULT_NEIGHBOURS, -(-_NEIGHBOUR_VALUES // data.channels))
    return DEFAULT_NEIGHBOURS


def choose_method(data: Observations, arguments: MethodArguments, is_automatic: bool) -> Method:
    """Settle a fit's likelihood, taper and neighbours, filling in what the user left to "auto".

    `is_automatic` means that `fit` was given no kernel, and searches for a model itself.
    """
    name = auto_method_name(data, is_automatic) if arguments.name == "auto" else arguments.name
    is_whittle = name in WHITTLE_METHODS
    if is_auto(arguments.taper):
        taper = default_taper(data.record(0).replace(terms=None)) if is_whittle else ()
    else:  # read even if it is unused, so that a mistake in it raises
        taper = read_taper(
            arguments.taper, data.record_shape, data.dtype, data.frame.layout.reversed_axes
        )
    # A periodogram cannot estimate the mean's terms, so Whittle's methods subtract them first.
    has_terms = data.frame.mean.varies and not is_whittle
    is_plain = not (is_automatic or has_terms or data.stations) and data.frame.layout.form == ONE
    neighbours = arguments.neighbours or _default_neighbours(data, arguments, is_automatic)
    return Method(
        name=name,
        taper=taper if is_whittle else (),
        neighbours=neighbours if name == "vecchia" else 0,
        has_constant=data.frame.mean.has_constant,
        is_restricted=not is_plain,
        is_automatic=is_automatic,
    )
