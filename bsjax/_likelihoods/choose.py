"""Which likelihood serves which data. Every size at which that changes is here.

A size n counts values, and a cost n · M² counts the entries of their ACF. `_limits` has the sizes
that are refused.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from bsjax._arguments import is_auto
from bsjax._data.checks import require_grid
from bsjax._data.geometry.base import Geometry
from bsjax._data.layout import ONE
from bsjax._data.leakage import default_taper, has_leaky_gaps
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._data.station_rows import time_count
from bsjax._data.tapers import Taper, read_taper
from bsjax._likelihoods.block_vecchia import BlockVecchia, check_block_size
from bsjax._likelihoods.dense import Dense
from bsjax._likelihoods.interface import Likelihood
from bsjax._likelihoods.network.anchored import SITES_PER_ANCHOR, Anchored
from bsjax._likelihoods.network.base import Network
from bsjax._likelihoods.network.steady import SteadyNetwork
from bsjax._likelihoods.network.varying import VaryingNetwork
from bsjax._likelihoods.sharded import Sharded
from bsjax._likelihoods.solver import Solver
from bsjax._likelihoods.toeplitz import Toeplitz
from bsjax._likelihoods.vecchia.likelihood import check_vecchia_size, set_up_vecchia
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._likelihoods.whittle.segments import independent_share, segment_taper
from bsjax._limits import (
    MAX_EXACT_STATION_VALUES,
    MAX_MISSING,
    MAX_NEIGHBOUR_ENTRIES,
    TRACED_MISSING,
    check_dense,
    check_neighbours,
    check_size,
)
from bsjax._linalg.arrays import MaybeNone, concrete, is_concrete, nan_unless
from bsjax._linalg.compiling import compiled_on_device
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import on_host
from bsjax._linalg.schur import padded_length
from bsjax._linalg.series import most_inner_gaps

WHITTLE_METHODS = ("whittle", "debiased_whittle")

# What `method="auto"` fits exactly.
_MOST_DENSE_FIT = 600  # values of any kind
_TOEPLITZ_FIT_COST = 8_192
_LONG_TOEPLITZ_FIT_COST = 32_768  # for replicates, and for the automatic model, whose peaks need it
_SHARED_FIT_COST = 2**21  # over all records, if they are alike
_SHORT_RECORD = 128  # values, whose dense algebra is as quick as blocks would be
# Up to this cost, a grid whose gaps leak takes Vecchia's likelihood.
_LEAKY_COST = 2**18
_LEAKY_FIELD_COST = 2**15  # with a given kernel
DEFAULT_NEIGHBOURS = 30
_NEIGHBOUR_VALUES = 120  # in all channels, past which the automatic model takes fewer by default

# The exact likelihood.
_MOST_DENSE_TRACED = 128  # values of a traced series, for which dense algebra compiles sooner
_MOST_DENSE_SERIES = 400  # values of a restricted fit; past them Toeplitz repays its compilation
_MOST_UNLIKE_ENTRIES = 2**24  # in the matrices of traced records that may differ in their gaps
_MOST_EXACT_PAIRS = 2**19  # of given points on the host; more move to a lattice
# On the host the Toeplitz solver is all that compiles, so short series share one size and room.
_SMALLEST_TOEPLITZ_COST = 3_072
_SMALLEST_ROOM = 256
# Past this room, the automatic model and traced fits take gaps in windows with these overlaps.
_MOST_EXACT_GAPS = 512
_SEARCH_GAP_NEIGHBOURS, _GAP_NEIGHBOURS = 24, 48

_STATION_FIT_VALUES = 160  # a time of stations is given as many earlier times as hold these values
FEWEST_EARLIER_TIMES = 3
# A window of fewer times needs anchor sites. A given kernel has no search, and needs them later.
_AUTOMATIC_WINDOW, _GIVEN_WINDOW = 40, 9

# A restricted Whittle likelihood averages segments with at most this length and cost.
_LONGEST_SEGMENT = 2**15
_SEGMENT_COST = 2**19
MOST_UNPOOLED = 2**16  # values; a larger grid's curvature comes from a pooled periodogram

# Leaving one out, least squares under a fitted kernel, and prediction.
_MOST_DENSE_CHECK = 4_096  # values
_TOEPLITZ_CHECK_COST = 2**22
_CHECK_NEIGHBOUR_VALUES = 40
MOST_DENSE_SOLVED_SERIES = 2_048  # values; below this, dense algebra is quicker and more stable
MOST_SOLVED_GAPS = 4_096


class MethodArguments(NamedTuple):
    """What `fit` was told about the likelihood."""

    name: str  # may be "auto"
    taper: Any  # as it was passed
    neighbours: int | None

    @property
    def has_shaped_taper(self) -> bool:
        """Whether the taper is tied to the data's shape, which must then stay as it is."""
        return isinstance(self.taper, tuple) or np.ndim(self.taper) > 0


class Method(eqx.Module):
    """A choice of likelihood."""

    name: str = eqx.field(static=True)
    taper: Taper  # empty unless it is Whittle's
    neighbours: int | MaybeNone = eqx.field(static=True)  # None unless it takes them
    has_constant: bool = eqx.field(static=True)  # whether the mean's constant is estimated
    # A restricted likelihood takes standardised data, with their records and their mean's terms.
    # Any other is the public likelihood of one centred record, in the user's units.
    is_restricted: bool = eqx.field(static=True)
    is_automatic: bool = eqx.field(static=True)
    aliases: int | None = eqx.field(static=True, default=None)  # in the plain Whittle likelihood

    @property
    def is_whittle(self) -> bool:
        """Whether it is either Whittle likelihood."""
        return self.name in WHITTLE_METHODS


def _cost(data: Observations) -> int:
    """Cost n·M² of one record, for n points and M channels."""
    return data.values.size // data.records * data.channels


def _name_for_one_record(data: Observations, is_automatic: bool) -> str:
    is_weighted_series = data.ndim == 1 and not data.noise.is_uniform
    if data.spacing is None or is_weighted_series or data.noise.label_count:
        return "vecchia"
    most = _LONG_TOEPLITZ_FIT_COST if is_automatic else _TOEPLITZ_FIT_COST
    if data.ndim == 1 and _cost(data) <= most:
        return "gaussian" if is_automatic or data.room_for_missing <= TRACED_MISSING else "vecchia"
    most = _LEAKY_COST if data.ndim == 1 or is_automatic else _LEAKY_FIELD_COST
    return "vecchia" if _cost(data) <= most and has_leaky_gaps(data) else "debiased_whittle"


def _name_for_replicates(data: Observations) -> str:
    """Records that are alike share one factorisation. Others have one each."""
    size = data.values.size // data.records
    total = data.values.size * data.copies
    is_quick_series = data.is_stationary_series and _cost(data) <= _LONG_TOEPLITZ_FIT_COST
    is_shared = data.is_alike and (size <= _MOST_DENSE_FIT or is_quick_series)
    is_quick = total * data.channels <= (_SHARED_FIT_COST if is_shared else _LEAKY_COST)
    if not (is_quick or data.copies > 1 or data.spacing is None or not data.noise.is_uniform):
        return "debiased_whittle"
    is_small = size <= _SHORT_RECORD or total * size <= _MOST_DENSE_FIT**2
    return "gaussian" if is_shared or is_small else "vecchia"


def _name_for(data: Observations, is_automatic: bool) -> str:
    """The most exact method that is quick at this size."""
    if data.stations:
        return "vecchia" if time_count(data) > earlier_times(data) + 1 else "gaussian"
    if data.values.size * data.copies <= _MOST_DENSE_FIT:
        return "gaussian"
    if data.is_replicated:
        return _name_for_replicates(data)
    return _name_for_one_record(data, is_automatic)


def check_method(name: Any) -> None:
    """Raise unless a `method` argument names a likelihood, or is "auto"."""
    if name not in {"auto", *LIKELIHOODS}:
        raise ValueError(f"method must be 'auto' or one of {tuple(LIKELIHOODS)}, not {name!r}.")


def method_for_complete(
    name: str, shape: tuple[int, ...], geometry: Geometry, noise: Noise, widths: Any
) -> str:
    """The likelihood for one record of this shape without gaps, when the kernel is given."""
    check_method(name)
    unused = np.broadcast_to(False, shape)
    blank = Observations(unused, unused, noise, geometry, most_missing=0).with_widths(widths)
    name = _name_for(blank, is_automatic=False) if name == "auto" else name
    if LIKELIHOODS[name].needs_grid:
        require_grid(blank, LIKELIHOODS[name].title)
    return name


def earlier_times(data: Observations) -> int:
    """How many a time of some stations is given by default."""
    return max(_STATION_FIT_VALUES // data.stations, FEWEST_EARLIER_TIMES)


def _network(data: Observations, times: int, dither: Any) -> Network:
    if data.noise.is_by_group:
        return SteadyNetwork.of(data.without_frame(), times, dither)
    remedy = "Pass one noise for each site, or fewer times, sites or neighbours."
    check_dense(len(data.values), times * data.stations, remedy)
    return VaryingNetwork(data=data.without_frame(), times=times, dither=dither)


def network_likelihood(
    data: Observations, earlier: int | None = None, dither: Any = None
) -> Network:
    """For stations, with each time given so many earlier ones, if memory allows."""
    usual = earlier_times(data)
    earlier = earlier or usual
    length = time_count(data)

    def entries(earlier: int) -> int:
        """Number of entries in all the windows, and in a few matrices of one window's size."""
        size = min(earlier + 1, length) * data.stations
        return size * (data.records * length + 8 * size)

    check_neighbours(earlier, entries, MAX_NEIGHBOUR_ENTRIES, usual)
    return _network(data, min(earlier + 1, length), dither)


def with_long_lags(near: Network, is_automatic: bool) -> Network | Anchored:
    """The likelihood of stations, with anchor sites if its own windows are short."""
    enough = _AUTOMATIC_WINDOW if is_automatic else _GIVEN_WINDOW
    if near.times >= min(enough, time_count(near.data)) or near.data.stations < SITES_PER_ANCHOR:
        return near
    return Anchored.of(near, lambda data, times: _network(data, times, None))


def _usual_neighbours(data: Observations, arguments: MethodArguments, is_automatic: bool) -> int:
    if data.stations:
        return earlier_times(data)
    if is_automatic and arguments.name == "auto":
        return min(DEFAULT_NEIGHBOURS, -(-_NEIGHBOUR_VALUES // data.channels))
    return DEFAULT_NEIGHBOURS


def choose_method(data: Observations, arguments: MethodArguments, is_automatic: bool) -> Method:
    """The method and the taper that were asked for, or else those that the data need."""
    name = _name_for(data, is_automatic) if arguments.name == "auto" else arguments.name
    is_whittle = name in WHITTLE_METHODS
    if is_auto(arguments.taper):
        taper = default_taper(data.record(0).replace(terms=None)) if is_whittle else ()
    else:  # read even if it is unused, which shows a mistake in it
        taper = read_taper(
            arguments.taper, data.record_shape, data.dtype, data.frame.layout.reversed_axes
        )
    # A periodogram cannot weigh the mean's terms, so one record's mean is taken out beforehand.
    has_terms = data.frame.mean.varies and not is_whittle
    neighbours = arguments.neighbours or _usual_neighbours(data, arguments, is_automatic)
    return Method(
        name=name,
        taper=taper if is_whittle else (),
        neighbours=neighbours if LIKELIHOODS[name].takes_neighbours else None,
        has_constant=data.frame.mean.has_constant,
        is_restricted=is_automatic
        or has_terms
        or data.stations > 0
        or data.frame.layout.form != ONE,
        is_automatic=is_automatic,
    )


def is_toeplitz(data: Observations, most_gaps: int = MAX_MISSING) -> bool:
    """Whether one record's covariance is block Toeplitz but for a tolerable number of gaps."""
    if data.most_missing is None and data.values.size <= _MOST_DENSE_TRACED:
        return False
    masks = concrete(data.observed) if data.is_stationary_series else None
    gaps = data.room_for_missing if masks is None else most_inner_gaps(masks)
    return data.is_stationary_series and gaps <= most_gaps


def exact_likelihood(data: Observations) -> Solver:
    """For one record with no mean, unless it needs too large a matrix."""
    if is_toeplitz(data):
        return Toeplitz.of_one_record(data, None)
    remedy = "Use the debiased Whittle likelihood on a grid, or Vecchia's at given points."
    if data.is_stationary_series:
        remedy = f"The series has over {MAX_MISSING:,} gaps. Pass gap_neighbours=128. {remedy}"
    check_dense(data.values.size, data.values.size, remedy)
    return Dense.of(data, _MOST_EXACT_PAIRS)


def _taken_as_alike(data: Observations) -> Observations:
    """Traced records that must share a factorisation. They turn NaN if their gaps differ."""
    masks = data.observed.reshape(data.records, -1)
    is_alike = masks.all() if data.copies > 1 else (masks == masks[:1]).all()
    return data.replace(values=nan_unless(is_alike, data.values), is_alike=True)


def _restricted_toeplitz(data: Observations, dither: Any, is_automatic: bool) -> Toeplitz:
    missing = data.record(0).most_missing
    room = missing and fast_length(max(missing, _SMALLEST_ROOM), (1,))
    size = padded_length(data.record_shape[0]) * data.channels
    has_few_gaps = (size if room is None else room) <= _MOST_EXACT_GAPS
    is_exact = has_few_gaps or not (is_automatic or room is None)
    is_padded = is_concrete(data.values) and not data.is_replicated
    overlap = _SEARCH_GAP_NEIGHBOURS if is_automatic else _GAP_NEIGHBOURS
    return Toeplitz.of(
        data,
        room=room,
        gap_neighbours=None if is_exact else overlap,
        least_size=_SMALLEST_TOEPLITZ_COST * is_padded // data.channels**2,
        dither=dither,
    )


def _restricted_exact(
    data: Observations, most_dense_series: int, dither: Any = None, is_automatic: bool = False
) -> Solver:
    count = data.values.size // data.records
    if data.most_missing is None:
        entries = data.records * data.copies * count**2
        if data.is_replicated and data.is_stationary_series and entries > _MOST_UNLIKE_ENTRIES:
            data = _taken_as_alike(data)
    elif not data.is_replicated and is_concrete(data.observed):
        count = int(data.observed.sum())
    if data.is_stationary_series and data.is_alike and count > most_dense_series:
        return _restricted_toeplitz(data, dither, is_automatic)
    check_dense(count * (1 if data.is_alike else data.records), count, "Use method='vecchia'.")
    return Dense.of(data, _MOST_EXACT_PAIRS, dither)


def segment_shape(data: Observations) -> tuple[int, ...]:
    """The grid's shape, with its longest axes halved until an evaluation is quick."""
    shape = list(data.record_shape)
    while max(shape) > _LONGEST_SEGMENT or math.prod(shape) * data.channels**2 > _SEGMENT_COST:
        shape[int(np.argmax(shape))] = (max(shape) + 1) // 2
    return tuple(shape)


def _gaussian(data: Observations, method: Method, dither: Any) -> Likelihood:
    if data.stations:
        most = max(MAX_EXACT_STATION_VALUES, (earlier_times(data) + 1) * data.stations)
        what = "The exact likelihood of stations was given {} values in a record"
        check_size(what, data.record_shape[0], most, "Use method='vecchia'.")
        return _network(data, time_count(data), dither)
    if method.is_restricted:
        return _restricted_exact(data, _MOST_DENSE_SERIES, dither, method.is_automatic)
    return exact_likelihood(data)


def _vecchia(data: Observations, method: Method, dither: Any) -> Likelihood:
    if data.stations:
        near = network_likelihood(data, method.neighbours, dither)
        return with_long_lags(near, method.is_automatic)
    if method.is_restricted:
        check_block_size(data, method.neighbours, DEFAULT_NEIGHBOURS)
        return BlockVecchia.of(
            data,
            method.neighbours,
            _MOST_EXACT_PAIRS,
            dither=dither,
            is_isotropic=method.is_automatic,
        )
    check_vecchia_size(data, method.neighbours, DEFAULT_NEIGHBOURS)
    return set_up_vecchia(data, method.neighbours)


@compiled_on_device
def _whittle(data: Observations, method: Method, dither: Any) -> Likelihood:
    if not method.is_restricted:
        return Whittle.of(data, method.taper, aliases=method.aliases).tempered(method.has_constant)
    taper = segment_taper(on_host(method.taper), segment_shape(data))
    whittle = Whittle.of(data, taper, dither=dither)
    return whittle.reweighted(independent_share(data, taper), method.has_constant)


class MethodEntry(NamedTuple):
    """A likelihood that `fit` offers."""

    set_up: Callable[[Observations, Method, Any], Likelihood]  # as `likelihood_for`
    title: str
    needs_grid: bool = False
    takes_neighbours: bool = False
    is_solver: bool = False  # when it is restricted; only then can records stay sharded


LIKELIHOODS = {
    "gaussian": MethodEntry(_gaussian, "The exact likelihood", is_solver=True),
    "whittle": MethodEntry(_whittle, "The Whittle likelihood", needs_grid=True),
    "debiased_whittle": MethodEntry(_whittle, "The Whittle likelihood", needs_grid=True),
    "vecchia": MethodEntry(_vecchia, "Vecchia's likelihood", takes_neighbours=True, is_solver=True),
}


def likelihood_for(data: Observations, method: Method, dither: Any = None) -> Any:
    """The likelihood of a fit's centred data, which is a `RestrictedLikelihood` if the method is.

    A restricted one takes the data `standardised`.

    `dither` is the variance of fixed white noise that the likelihood adds to the values.
    """
    own = data.without_frame() if method.is_restricted else data.without_frame().replace(terms=None)
    likelihood = LIKELIHOODS[method.name].set_up(own, method, dither)
    if data.frame.sharded is None:
        return likelihood
    assert isinstance(likelihood, Solver), "its entry in LIKELIHOODS says that it is a solver"
    return Sharded.of(data, likelihood)


def likelihood_for_growing(data: Observations) -> tuple[Any, str]:
    """A restricted likelihood that is evaluated once, for data whose length keeps changing.

    It is the automatic model's, which seldom compiles, and comes with its name. Even a short series
    takes the Toeplitz solver, as one program serves all of those.
    """
    method = choose_method(data, MethodArguments("auto", "auto", None), is_automatic=True)
    if method.name == "gaussian" and data.is_stationary_series:
        return _restricted_exact(data.without_frame(), 0, is_automatic=True), method.name
    return likelihood_for(data, method), method.name


def surrounded_blocks(data: Observations, neighbours: int) -> BlockVecchia:
    """The solver that predicts each value from at least so many around it."""
    return BlockVecchia.of(data, neighbours, _MOST_EXACT_PAIRS, is_surrounded=True)


def checking_solver(data: Observations, is_surrounded: bool) -> Solver:
    """For a fitted kernel: exact where that is affordable, and else by blocks."""
    if data.stations:
        return network_likelihood(data)
    size = data.values.size // data.records
    if data.is_alike and data.is_stationary_series and _cost(data) <= _TOEPLITZ_CHECK_COST:
        is_exact = (data.most_missing or 0) <= MOST_SOLVED_GAPS * data.records
    else:
        is_exact = size**2 * (1 if data.is_alike else data.records) <= _MOST_DENSE_CHECK**2
    if is_exact:
        return _restricted_exact(data, MOST_DENSE_SOLVED_SERIES)
    neighbours = max(_CHECK_NEIGHBOUR_VALUES // data.channels, 16)
    return BlockVecchia.of(data, neighbours, _MOST_EXACT_PAIRS, is_surrounded=is_surrounded)
