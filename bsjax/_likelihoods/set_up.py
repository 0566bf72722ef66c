"""Setting up a chosen likelihood: which solver serves it, and with what settings.

A size counts values. The cost of n points with M channels is n · M², the entries in their ACF.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bsjax._data.checks import require_grid
from bsjax._data.geometry.base import Geometry
from bsjax._data.noise import Noise
from bsjax._data.observations import Observations
from bsjax._data.station_rows import time_count
from bsjax._likelihoods.block_vecchia import BlockVecchia, check_block_size
from bsjax._likelihoods.choose import (
    DEFAULT_NEIGHBOURS,
    Method,
    MethodArguments,
    auto_method_name,
    choose_method,
    default_earlier_times,
    record_cost,
)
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
    check_dense,
    check_neighbours,
    check_size,
)
from bsjax._linalg.arrays import concrete, is_concrete, nan_unless
from bsjax._linalg.compiling import compiled_on_device
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import on_host
from bsjax._linalg.schur import padded_length
from bsjax._linalg.series import most_inner_gaps

# For a traced series of up to this many values, dense algebra compiles sooner than Toeplitz.
_MOST_DENSE_TRACED = 128
# In a REML fit of a series with more values than this, the Toeplitz solver repays its compilation.
_MOST_DENSE_SERIES = 400
# Traced records may differ in their gaps, so each gets a dense matrix, up to this many entries in
# all. To bound the memory, larger ones are assumed to share their gaps.
_MOST_UNLIKE_ENTRIES = 2**24
# If blocks of concrete scattered points hold more pairs than this, the points are rounded to a fine
# lattice. Pairs then share their lags, and the ACF is evaluated at far fewer.
_MOST_EXACT_PAIRS = 2**19
# For concrete data the Toeplitz solver is all that compiles. So short series are padded to this
# cost and this capacity for gaps, and share its compiled code.
_SMALLEST_TOEPLITZ_COST = 3_072
_SMALLEST_GAP_CAPACITY = 256
# The exact determinant takes cubic time in the gaps. With a larger capacity than this, the
# automatic model and traced fits approximate it in overlapping windows of gaps.
_MOST_EXACT_GAPS = 512
# The overlap of those windows, in the automatic model and with a given kernel. A larger one is more
# accurate and slower, and the automatic search evaluates the likelihood far more often.
_SEARCH_GAP_NEIGHBOURS, _GAP_NEIGHBOURS = 24, 48

# Stations whose windows hold fewer times than this get anchor sites for the long lags. The
# automatic model's search for cycles needs longer lags than the fit of a given kernel does.
_AUTOMATIC_WINDOW, _GIVEN_WINDOW = 40, 9

# Whittle's likelihood for REML averages segments of at most this length on an axis, and this cost.
# That bounds the time of an evaluation, but lines are resolved only to one cycle per segment.
_LONGEST_SEGMENT = 2**15
_SEGMENT_COST = 2**19
# For a grid with more values, the information matrix comes from a periodogram that is pooled in
# bins, which is cheaper but approximate.
MOST_UNPOOLED = 2**16

# Leave-one-out and least squares under a fitted kernel need one solve, and so can afford larger
# exact problems than a fit: this many values by dense algebra, or a series of this cost.
_MOST_DENSE_CHECK = 4_096
_TOEPLITZ_CHECK_COST = 2**22
# Larger data go by blocks of this many values. Larger blocks would predict better, but more slowly.
_CHECK_NEIGHBOUR_VALUES = 40
# For one solve with a series of up to this many values, dense algebra is faster and more stable.
MOST_DENSE_SOLVED_SERIES = 2_048
# One exact solve with a series allows this many gaps, since its time is cubic in them.
MOST_SOLVED_GAPS = 4_096


def _network(data: Observations, times: int, dither: Any) -> Network:
    """Set up Vecchia's likelihood for stations, in sliding windows of `times` consecutive times.

    `dither` is the variance of a fixed draw of white noise that is added to the values, or None.
    """
    if data.noise.is_by_group:
        return SteadyNetwork.of(data.without_frame(), times, dither)
    remedy = "Pass one noise for each site, or fewer times, sites or neighbours."
    check_dense(len(data.values), times * data.stations, remedy)
    return VaryingNetwork(data=data.without_frame(), times=times, dither=dither)


def network_likelihood(
    data: Observations, earlier: int | None = None, dither: Any = None
) -> Network:
    """Set up Vecchia's likelihood for stations, conditioning each time on `earlier` earlier times.

    None takes the default number, and too many for the memory raise an error. `dither` is the
    variance of a fixed draw of white noise that is added to the values.
    """
    usual = default_earlier_times(data)
    earlier = earlier or usual
    length = time_count(data)

    def entries(earlier: int) -> int:
        """Estimate the memory, in array entries, of conditioning on `earlier` earlier times."""
        size = min(earlier + 1, length) * data.stations
        return size * (data.records * length + 8 * size)

    check_neighbours(earlier, entries, MAX_NEIGHBOUR_ENTRIES, usual)
    return _network(data, min(earlier + 1, length), dither)


def with_long_lags(near: Network, is_automatic: bool) -> Network | Anchored:
    """Extend `near`, Vecchia's likelihood for stations, to time lags beyond its sliding windows.

    It adds the exact likelihood of a few sites over long segments. `near` is returned as it is if
    its windows are long enough, or the sites too few. A fit without a kernel (`is_automatic`)
    searches for cycles, and so needs longer windows.
    """
    enough = _AUTOMATIC_WINDOW if is_automatic else _GIVEN_WINDOW
    if near.times >= min(enough, time_count(near.data)) or near.data.stations < SITES_PER_ANCHOR:
        return near
    return Anchored.of(near, lambda data, times: _network(data, times, None))


def is_toeplitz(data: Observations, most_gaps: int = MAX_MISSING) -> bool:
    """Return whether one record should take the Toeplitz solver, and not dense algebra.

    It must be a gridded series with uniform noise, and at most `most_gaps` missing values between
    its first and last observed ones. A short traced series takes dense algebra, which compiles
    sooner.
    """
    if data.most_missing is None and data.values.size <= _MOST_DENSE_TRACED:
        return False
    masks = concrete(data.observed) if data.is_stationary_series else None
    gaps = (data.most_missing or 0) if masks is None else most_inner_gaps(masks)
    return data.is_stationary_series and gaps <= most_gaps


def _plain_exact(data: Observations) -> Solver:
    """Set up the exact likelihood of one zero-mean record. Raise if it needs too large a matrix."""
    if is_toeplitz(data):
        return Toeplitz.of_one_record(data, None)
    remedy = "Use the debiased Whittle likelihood on a grid, or Vecchia's at given points."
    if data.is_stationary_series:
        remedy = f"The series has over {MAX_MISSING:,} gaps. Pass gap_neighbours=128. {remedy}"
    check_dense(data.values.size, data.values.size, remedy)
    return Dense.of(data, _MOST_EXACT_PAIRS)


def _assumed_alike(data: Observations) -> Observations:
    """Assume that traced records have the same gaps, so that they can share one factorisation.

    The values become NaN if the gaps turn out to differ, or if sharded records have any.
    """
    masks = data.observed.reshape(data.records, -1)
    is_alike = masks.all() if data.copies > 1 else (masks == masks[:1]).all()
    return data.replace(values=nan_unless(is_alike, data.values), is_alike=True)


def _restricted_toeplitz(data: Observations, dither: Any, is_automatic: bool) -> Toeplitz:
    """Set up the Toeplitz solver for the REML likelihood of a gridded series.

    Many missing values make the exact log-determinant slow. So if the gaps are traced, or `fit` was
    given no kernel (`is_automatic`), Vecchia's method approximates their part of it. `dither` is
    the variance of a fixed draw of white noise that is added to the values.
    """
    missing = data.record(0).most_missing
    capacity = missing and fast_length(max(missing, _SMALLEST_GAP_CAPACITY), (1,))
    size = padded_length(data.record_shape[0]) * data.channels
    has_few_gaps = (size if capacity is None else capacity) <= _MOST_EXACT_GAPS
    is_exact = has_few_gaps or not (is_automatic or capacity is None)
    is_padded = is_concrete(data.values) and not data.is_replicated
    overlap = _SEARCH_GAP_NEIGHBOURS if is_automatic else _GAP_NEIGHBOURS
    return Toeplitz.of(
        data,
        gap_capacity=capacity,
        gap_neighbours=None if is_exact else overlap,
        least_size=_SMALLEST_TOEPLITZ_COST * is_padded // data.channels**2,
        dither=dither,
    )


def _restricted_exact(
    data: Observations, most_dense_series: int, dither: Any = None, is_automatic: bool = False
) -> Solver:
    """Set up the exact REML likelihood, by the Toeplitz solver or by dense algebra.

    Toeplitz serves gridded series with uniform noise and the same gaps, of over `most_dense_series`
    values each. It approximates the log-determinant for many gaps if they are traced, or if `fit`
    was given no kernel (`is_automatic`). `dither` is the variance of a fixed draw of white noise
    that is added to the values.
    """
    count = data.values.size // data.records
    if data.most_missing is None:
        entries = data.records * data.copies * count**2
        if data.is_replicated and data.is_stationary_series and entries > _MOST_UNLIKE_ENTRIES:
            data = _assumed_alike(data)
    elif not data.is_replicated and is_concrete(data.observed):
        count = int(data.observed.sum())
    if data.is_stationary_series and data.is_alike and count > most_dense_series:
        return _restricted_toeplitz(data, dither, is_automatic)
    check_dense(count * (1 if data.is_alike else data.records), count, "Use method='vecchia'.")
    return Dense.of(data, _MOST_EXACT_PAIRS, dither)


def _segment_shape(data: Observations) -> tuple[int, ...]:
    """Return the shape of the segments whose periodograms the Whittle likelihood averages.

    It is the grid's shape, with the longest axis halved until an evaluation is fast.
    """
    shape = list(data.record_shape)
    while max(shape) > _LONGEST_SEGMENT or math.prod(shape) * data.channels**2 > _SEGMENT_COST:
        shape[int(np.argmax(shape))] = (max(shape) + 1) // 2
    return tuple(shape)


def _gaussian(data: Observations, method: Method, dither: Any) -> Likelihood:
    """Set up the exact likelihood for any data. Raise if it would need too large a matrix.

    `dither` is the variance of a fixed draw of white noise that a REML fit adds to the values.
    """
    if data.stations:
        most = max(MAX_EXACT_STATION_VALUES, (default_earlier_times(data) + 1) * data.stations)
        what = "The exact likelihood of stations was given {} values in a record"
        check_size(what, data.record_shape[0], most, "Use method='vecchia'.")
        return _network(data, time_count(data), dither)
    if method.is_restricted:
        return _restricted_exact(data, _MOST_DENSE_SERIES, dither, method.is_automatic)
    return _plain_exact(data)


def _vecchia(data: Observations, method: Method, dither: Any) -> Likelihood:
    """Set up the variant of Vecchia's likelihood that suits the data and the method.

    For stations, each time is conditioned on earlier times. For other data, a REML fit conditions
    blocks of points on earlier points, and a plain fit conditions single points. `dither` is the
    variance of a fixed draw of white noise that a REML fit adds to the values.
    """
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
    """Set up a Whittle likelihood, weighted down for the information that its taper loses.

    If `method.is_restricted` it is always debiased, and averages the periodograms of all records
    and of segments of long ones. `dither` is then a white-noise variance to add to that average.
    """
    if not method.is_restricted:
        return Whittle.of(data, method.taper, aliases=method.aliases).tempered(method.has_constant)
    taper = segment_taper(on_host(method.taper), _segment_shape(data))
    whittle = Whittle.of(data, taper, dither=dither)
    return whittle.reweighted(independent_share(data, taper), method.has_constant)


class MethodEntry(NamedTuple):
    """How to set up one of the likelihoods that `fit` offers, and what it supports.

    It holds the function that builds the likelihood, and its name for error messages. Flags say
    whether it needs gridded data, and whether its REML form is a `Solver`.
    """

    set_up: Callable[[Observations, Method, Any], Likelihood]  # from data, method and dither
    title: str  # its name in error messages
    needs_grid: bool = False
    is_solver: bool = False  # whether its REML form is a `Solver`, as sharded records need


LIKELIHOODS = {
    "gaussian": MethodEntry(_gaussian, "The exact likelihood", is_solver=True),
    "whittle": MethodEntry(_whittle, "The Whittle likelihood", needs_grid=True),
    "debiased_whittle": MethodEntry(_whittle, "The Whittle likelihood", needs_grid=True),
    "vecchia": MethodEntry(_vecchia, "Vecchia's likelihood", is_solver=True),
}


def check_method(name: Any) -> None:
    """Raise unless the `method` argument names a likelihood or is "auto"."""
    if name not in {"auto", *LIKELIHOODS}:
        raise ValueError(f"method must be 'auto' or one of {tuple(LIKELIHOODS)}, not {name!r}.")


def method_for_complete(
    name: str, shape: tuple[int, ...], geometry: Geometry, noise: Noise, widths: Any
) -> str:
    """Return the name of the likelihood for one gap-free record of this shape, with a known kernel.

    That is `name`, unless it is "auto". Raise if it is unknown, or needs a grid that `geometry` is
    not. `widths` are the sizes of the boxes over which the values are averaged, or None.
    """
    check_method(name)
    unused = np.broadcast_to(False, shape)
    blank = Observations(unused, unused, noise, geometry, most_missing=0).with_widths(widths)
    name = auto_method_name(blank, is_automatic=False) if name == "auto" else name
    if LIKELIHOODS[name].needs_grid:
        require_grid(blank, LIKELIHOODS[name].title)
    return name


def likelihood_for(data: Observations, method: Method, dither: Any = None) -> Any:
    """Set up the likelihood that `method` names, for data whose mean has been subtracted.

    If `method.is_restricted` (REML), the data must also have been rescaled by `standardised`, and
    the result is a `RestrictedLikelihood`. `dither` is the variance of a fixed draw of white noise
    that is added to the values.
    """
    used = data if method.is_restricted else data.replace(terms=None)
    likelihood = LIKELIHOODS[method.name].set_up(used.without_frame(), method, dither)
    if data.frame.sharded is None:
        return likelihood
    assert isinstance(likelihood, Solver), "its entry in LIKELIHOODS says that it is a solver"
    return Sharded.of(data, likelihood)


def likelihood_for_growing(data: Observations) -> tuple[Any, str]:
    """Set up a REML likelihood that seldom recompiles as new observations are appended.

    It is the one that `fit` would choose without a kernel, except that even a short gridded series
    takes the Toeplitz solver, whose padding lets one compiled program serve many lengths. Return it
    and its method's name.
    """
    method = choose_method(data, MethodArguments("auto", "auto", None), is_automatic=True)
    if method.name == "gaussian" and data.is_stationary_series:
        return _restricted_exact(data.without_frame(), 0, is_automatic=True), method.name
    return likelihood_for(data, method), method.name


def surrounded_blocks(data: Observations, neighbours: int) -> BlockVecchia:
    """Set up a solver that predicts each value from at least `neighbours` points around it."""
    return BlockVecchia.of(data, neighbours, _MOST_EXACT_PAIRS, is_surrounded=True)


def checking_solver(data: Observations, is_surrounded: bool) -> Solver:
    """Set up a solver for a fitted kernel's diagnostics: exact if affordable, and else Vecchia's.

    Stations always get Vecchia's. For other large data, `is_surrounded` conditions each block of
    points on neighbours on all sides, as leave-one-out predictions need.
    """
    if data.stations:
        return network_likelihood(data)
    size = data.values.size // data.records
    if data.is_alike and data.is_stationary_series and record_cost(data) <= _TOEPLITZ_CHECK_COST:
        is_exact = (data.most_missing or 0) <= MOST_SOLVED_GAPS * data.records
    else:
        is_exact = size**2 * (1 if data.is_alike else data.records) <= _MOST_DENSE_CHECK**2
    if is_exact:
        return _restricted_exact(data, MOST_DENSE_SOLVED_SERIES)
    neighbours = max(_CHECK_NEIGHBOUR_VALUES // data.channels, 16)
    return BlockVecchia.of(data, neighbours, _MOST_EXACT_PAIRS, is_surrounded=is_surrounded)
