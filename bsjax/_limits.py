"""Sizes past which bsjax refuses at once, rather than run out of digits or memory."""

import bisect
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

MAX_DEGREE = 20
MAX_TREND = 32  # float64 cannot tell higher powers from sums of lower ones
MAX_KNOTS = 2**24  # float32 holds no more between two ends
MAX_NOISE_GROUPS = 100
# The time to tabulate a radial kernel grows with the cube of its knots.
MAX_RADIAL_KNOTS, MAX_RADIAL_AXES = 64, 16
# One float64 matrix of this size takes 2 GiB, and a likelihood gradient holds several.
MAX_DENSE_ROWS = 16_384
# Indices are 32-bit, and the transforms of a grid are up to eight times its size.
MAX_GRID_VALUES = 2**28
# The exact likelihood on a grid factorises a matrix with one row for each missing value.
MAX_MISSING = 8_192
# It is exact for so many when `y` is traced, and they cannot be counted.
TRACED_MISSING = 512
# A fit holds an M × M matrix for every frequency, several times over.
MAX_FITTED_CHANNELS = 64
# Stations are solved all at once, at several times.
MAX_STATIONS = 400
MAX_EXACT_STATION_VALUES = 2_048  # in a record; each B-spline takes a matrix of that size
# A fit holds square matrices with a row for each B-spline, and the automatic model one for each
# channel too. On four axes that model needs 3,645, and at points minutes, however few they are.
MAX_FITTED_SPLINES = 8_192
MAX_AUTOMATIC_AXES = 4, 3  # of a grid, and of given points
MAX_PERIODS = 2_048  # each is a peak, with a table over all lags
MAX_MESH_CELLS = 2**21  # they are listed one by one, at a few kB each
MAX_LATENT_POINTS = 2**24  # each has a row of weights for each axis
MAX_ALIASES = 2**20  # sampling periods that the plain Whittle likelihood folds back one by one
# What neighbours may add up to: the entries of dense blocks, which take about 80 bytes each; and
# pairs in a band or a list, which take about 20.
MAX_NEIGHBOUR_ENTRIES = 2**27
MAX_NEIGHBOUR_PAIRS = 2**28
# The peaks that the automatic model may find in a series and in a field, and under a trace.
MAX_PEAKS, TRACED_PEAKS = (64, 8), (12, 2)
# Sampling periods that a traced spectrum may reach past zero and still be folded back.
TRACED_ALIASES = 16

# Between these logarithms a coefficient's pivot is stored as its logarithm. Outside, the map
# goes on as a straight line, so that zero has a finite code and a derivative, and none overflows.
LOG_RANGE = {"float32": (-64.0, 64.0), "float64": (-500.0, 500.0)}


def smallest_pivot(dtype: np.dtype) -> float:
    """The smallest pivot that is stored as its logarithm, with full relative accuracy."""
    return float(np.exp(LOG_RANGE[jnp.finfo(dtype).dtype.name][0]))


def check_dense(rows: int, columns: int, alternative: str) -> None:
    """Refuse a dense matrix with more entries than the limit allows."""
    if rows * columns > MAX_DENSE_ROWS**2:
        raise ValueError(
            f"This needs a dense {rows:,} × {columns:,} matrix, past the limit of "
            f"{MAX_DENSE_ROWS:,} × {MAX_DENSE_ROWS:,} entries. {alternative}"
        )


def check_grid(name: str, values: int, alternative: str) -> None:
    """Refuse a grid with more values than the limit allows."""
    if values > MAX_GRID_VALUES:
        raise ValueError(
            f"{name} has {values:,} values, past the grid limit of {MAX_GRID_VALUES:,}. "
            f"{alternative}"
        )


def check_size(what: str, size: int, limit: int, alternative: str) -> None:
    """Refuse more than `limit` of something. `what` has a place, {}, for the size."""
    if size > limit:
        raise ValueError(f"{what.format(f'{size:,}')}, past the limit of {limit:,}. {alternative}")


def check_neighbours(
    count: int, entries: Callable[[int], int], limit: int, usual: int, name: str = "neighbours"
) -> None:
    """Refuse so many if their `entries`, which rise with them, pass the limit.

    The `usual` number always passes, so that memory in proportion to the data is never refused.
    """
    if count > usual and entries(count) > limit:
        most = max(bisect.bisect_right(range(count), limit, key=entries) - 1, usual)
        raise ValueError(
            f"{count:,} {name} need {entries(count):,} entries for these data, past the limit of "
            f"{limit:,}. Use fewer {name}: at most {most:,}."
        )


def rescaling(dtype: np.dtype) -> str:
    """The remedy for values that this precision cannot hold."""
    wider = ", or use float64: turn on jax_enable_x64, and pass float64 data" * (
        dtype == np.float32
    )
    return f"Rescale it{wider}."
