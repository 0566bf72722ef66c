"""The sizes past which bsjax raises at once, rather than run out of precision or memory."""

import bisect
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

MAX_DEGREE = 20  # of a spline; the work and the rounding error of its recursions grow with it
MAX_TREND = 32  # in float64, higher powers cannot be told from sums of lower ones
MAX_KNOTS = 2**24  # float32 has no more evenly spaced values between two ends
MAX_NOISE_GROUPS = 100  # each group adds a fitted variance for every channel
# The time to tabulate a radial kernel grows with the cube of its number of knots, and its stretch
# matrix has an entry for each pair of axes.
MAX_RADIAL_KNOTS, MAX_RADIAL_AXES = 64, 16
# One square float64 matrix of this size takes 2 GiB, and a likelihood's gradient holds several.
MAX_DENSE_ROWS = 16_384
# Indices are 32-bit, and a grid's padded FFTs have up to eight times as many values as the grid.
MAX_GRID_VALUES = 2**28
# The exact likelihood on a grid factorises a matrix with one row for each missing value.
MAX_MISSING = 8_192
# The missing values of a traced `y` cannot be counted, so that matrix then has this fixed size.
# More gaps than this are handled approximately.
TRACED_MISSING = 512
# A fit holds several M × M matrices for every frequency, where M is the number of channels.
MAX_FITTED_CHANNELS = 64
# The likelihood of stations factorises a matrix with a row for every station at several times.
MAX_STATIONS = 400
# Values in one record of stations. Their exact likelihood holds a square matrix of this size for
# each B-spline.
MAX_EXACT_STATION_VALUES = 2_048
# A fit holds square matrices with a row for each B-spline, or in the automatic model for each
# B-spline and channel.
MAX_FITTED_SPLINES = 8_192
# Dimensions of the automatic model, on a grid and at given points. In four it needs 3,645
# B-splines, which at given points take minutes however few the points are.
MAX_AUTOMATIC_AXES = 4, 3
MAX_PERIODS = 2_048  # each named period becomes a peak, with a table over all lags
MAX_MESH_CELLS = 2**21  # a refined mesh lists its cells one by one, at a few kB each
MAX_LATENT_POINTS = 2**24  # a `Latent` holds a row of weights for each point and axis
MAX_ALIASES = 2**20  # a spectrum is folded onto a grid's band one alias at a time
# Memory that `neighbours` may ask for. An entry of a dense block takes about 80 bytes, and a pair
# of points in a banded matrix or a list takes about 20.
MAX_NEIGHBOUR_ENTRIES = 2**27
MAX_NEIGHBOUR_PAIRS = 2**28
# The most peaks that the automatic model may find, in a series and in a field. The search's time
# grows with their square. Under a trace even unused peaks are computed, so fewer are allowed.
MAX_PEAKS, TRACED_PEAKS = (64, 8), (12, 2)
# Traced knots hide how far a spectrum reaches, so this many aliases are always folded in on each
# side. A spectrum that reaches further gives NaN.
TRACED_ALIASES = 16

# A coefficient is stored through the pivots of its LDL factorisation, and a pivot as its logarithm
# while that lies in this range. Outside it the encoding is linear, so that zero has a finite code
# and a derivative, and no pivot overflows.
LOG_RANGE = {"float32": (-64.0, 64.0), "float64": (-500.0, 500.0)}


def smallest_pivot(dtype: np.dtype) -> float:
    """Return the smallest spline coefficient that a kernel stores to full accuracy in `dtype`.

    Coefficients are stored as logarithms only down to this size. With several channels a
    coefficient is a matrix, and the limit applies to each pivot of its LDL factorisation.
    """
    return float(np.exp(LOG_RANGE[jnp.finfo(dtype).dtype.name][0]))


def check_dense(rows: int, columns: int, alternative: str) -> None:
    """Raise if a dense matrix of this shape is too large, and advise `alternative` in the error."""
    if rows * columns > MAX_DENSE_ROWS**2:
        raise ValueError(
            f"This needs a dense {rows:,} × {columns:,} matrix, past the limit of "
            f"{MAX_DENSE_ROWS:,} × {MAX_DENSE_ROWS:,} entries. {alternative}"
        )


def check_grid(name: str, values: int, alternative: str) -> None:
    """Raise if an array of `values` entries is over the size limit for a grid, `MAX_GRID_VALUES`.

    The error calls the array `name`, and ends with the advice `alternative`.
    """
    if values > MAX_GRID_VALUES:
        raise ValueError(
            f"{name} has {values:,} values, past the grid limit of {MAX_GRID_VALUES:,}. "
            f"{alternative}"
        )


def check_size(what: str, size: int, limit: int, alternative: str) -> None:
    """Raise if `size` exceeds `limit`, and advise `alternative` in the error.

    `what` opens the message, with {} where the size goes, as in "The mesh has {} cells".
    """
    if size > limit:
        raise ValueError(f"{what.format(f'{size:,}')}, past the limit of {limit:,}. {alternative}")


def check_neighbours(
    count: int, entries: Callable[[int], int], limit: int, usual: int, name: str = "neighbours"
) -> None:
    """Raise if conditioning each point on its `count` nearest neighbours takes too much memory.

    `entries` maps a number of neighbours to the array entries needed, which must rise with it and
    may not exceed `limit`. A `count` up to `usual` always passes, however large the data. The error
    calls the neighbours `name`, and says how many would fit.
    """
    if count > usual and entries(count) > limit:
        most = max(bisect.bisect_right(range(count), limit, key=entries) - 1, usual)
        raise ValueError(
            f"{count:,} {name} need {entries(count):,} entries for these data, past the limit of "
            f"{limit:,}. Use fewer {name}: at most {most:,}."
        )


def rescaling(dtype: np.dtype) -> str:
    """Return the advice that ends an error about values too large or too small for `dtype`."""
    wider = ", or use float64: turn on jax_enable_x64, and pass float64 data" * (
        dtype == np.float32
    )
    return f"Rescale it{wider}."
