"""The public likelihoods of zero-mean data."""

import dataclasses
from typing import Any

from jaxtyping import Array, Float

from bsjax._arguments import flag, whole_number
from bsjax._data.aliases import Locations, Values
from bsjax._data.checks import require_every_channel, require_grid
from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper, read_taper
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.basis_tables import StepsTable, pairs_table, steps_table
from bsjax._likelihoods.checks import is_explained, read_for_kernel, require_finite
from bsjax._likelihoods.choose import DEFAULT_NEIGHBOURS, WHITTLE_METHODS, Method
from bsjax._likelihoods.dense import Dense
from bsjax._likelihoods.interface import Likelihood, zero_noise
from bsjax._likelihoods.set_up import LIKELIHOODS
from bsjax._likelihoods.toeplitz import Toeplitz
from bsjax._likelihoods.whittle.expected import count_aliases
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._limits import MAX_NEIGHBOUR_ENTRIES, check_neighbours
from bsjax._linalg.arrays import is_known_true, nan_unless
from bsjax._linalg.compiling import compiled

# The `gap_neighbours` that the docs recommend, which is never refused for its memory. With a fifth
# of 20,000 values missing it is five times as fast as exact, and off by 0.0002.
_USUAL_GAP_NEIGHBOURS = 128


@compiled
def _log_likelihood(
    kernel: Kernel, likelihood: Likelihood, host_table: StepsTable | None = None
) -> Float[Array, ""]:
    data = likelihood.data
    spectrum = kernel._spectrum(data.dtype)
    if host_table is not None and spectrum.linear is not None:
        likelihood = likelihood.with_fixed_knots(spectrum.linear, host_table)
    return likelihood.log_likelihood(spectrum, zero_noise(data))


@compiled
def _whittle_log_likelihood(
    kernel: Kernel, data: Observations, taper: Taper, aliases: int | None
) -> Float[Array, ""]:
    return _log_likelihood(kernel, Whittle.of(data, taper, aliases=aliases))


def _whittle(kernel: Kernel, data: Observations, debiased: bool, taper: Taper) -> Float[Array, ""]:
    """Return the Whittle log-likelihood, or NaN if some frequency has no power and no noise."""
    has_power = is_explained(kernel, data, at_fourier=not debiased)
    aliases = None if debiased else count_aliases(kernel, data)
    value = _whittle_log_likelihood(kernel, data.without_frame(), taper, aliases)
    return value if is_known_true(has_power) else nan_unless(has_power, value)


def log_density(
    kernel: Kernel, data: Observations, method: str, neighbours: int | None = None
) -> Float[Array, ""]:
    """Return the log-likelihood of one zero-mean record by the named method.

    It is NaN if the covariance is singular.
    """
    if method in WHITTLE_METHODS:
        no_taper = read_taper(None, data.shape, data.dtype)
        return _whittle(kernel, data, method == "debiased_whittle", no_taper)
    plain = Method(
        name=method,
        taper=(),
        neighbours=neighbours or DEFAULT_NEIGHBOURS,
        has_constant=False,
        is_restricted=False,
        is_automatic=False,
    )
    likelihood = LIKELIHOODS[method].set_up(data.without_frame(), plain, None)
    if isinstance(likelihood, Dense) and (table := pairs_table(kernel, data)) is not None:
        likelihood = dataclasses.replace(likelihood, tables=(table,))
    return _log_likelihood(kernel, likelihood, steps_table(kernel, data))


def _read_gap_neighbours(gap_neighbours: Any, data: Observations) -> int:
    """Check `gap_neighbours` and return it as an int. Raise if it would take too much memory.

    The missing values' part of a Toeplitz log-determinant is approximated by conditioning each on
    that many earlier ones.
    """
    count = whole_number("gap_neighbours", gap_neighbours, 1)
    gaps = data.values.size if data.most_missing is None else data.most_missing
    # With k neighbours a window holds 2k gaps, and shares half of them with the next.
    check_neighbours(
        min(count, gaps),
        lambda k: gaps * min(4 * k, gaps),
        MAX_NEIGHBOUR_ENTRIES,
        _USUAL_GAP_NEIGHBOURS,
        "gap_neighbours",
    )
    return count


@on_any_mesh
def gaussian_log_likelihood(
    kernel: Kernel,
    y: Values,
    *,
    spacing: Values | None = None,
    x: Locations | None = None,
    noise: Values = 0.0,
    gap_neighbours: int | None = None,
) -> Float[Array, ""]:
    """Return the exact log-likelihood of zero-mean Gaussian data, constants included.

    A series on a grid takes O(n log² n) time, plus O(G³) for G missing values. Those at the ends
    of the series do not count. Fields, scattered points and noise that differs between observations
    need a dense matrix. A traced series is exact for up to 512 missing values, and approximates
    any more as `gap_neighbours=256` does.

    Args:
        kernel: Any kernel.
        y: The data, with channels on a last axis. NaN is missing.
        spacing: The grid's step, with one entry for each axis. None means 1.
        x: The points, of shape (n,) or (n, D), for data that are not on a grid.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.
        gap_neighbours: For a gridded series with many gaps. None is exact. A number, such as 128,
            approximates the gaps' part of the determinant, by conditioning each gap on at least
            that many earlier gaps. All else stays exact, so sharp lines and long periods are
            still seen. The time is then linear in G.

    Example:
        >>> kernel = bsjax.SplineKernel(bsjax.uniform_knots(3, 1), degree=1)
        >>> y = np.array([0.3, -0.1, np.nan, 0.4])
        >>> round(float(bsjax.gaussian_log_likelihood(kernel, y, noise=0.1)), 2)
        -2.45
    """
    data = read_for_kernel(kernel, y, spacing, x, noise)
    if gap_neighbours is None:
        value = log_density(kernel, data, "gaussian")
    elif data.is_stationary_series:
        overlap = _read_gap_neighbours(gap_neighbours, data)
        value = _log_likelihood(kernel, Toeplitz.of_one_record(data, overlap))
    else:
        raise ValueError(
            "gap_neighbours is for a series on a grid, with one noise variance for each channel. "
            "For other data use vecchia_log_likelihood."
        )
    require_finite(value, kernel, data)
    return value


@on_any_mesh
def whittle_log_likelihood(
    kernel: Kernel,
    y: Values,
    *,
    spacing: Values | None = None,
    noise: Values = 0.0,
    debiased: bool = True,
    taper: str | Values | None = None,
) -> Float[Array, ""]:
    """Return Whittle's approximation to the Gaussian log-likelihood of zero-mean data on a grid.

    Args:
        kernel: Any kernel.
        y: The data, with channels on a last axis. NaN is missing.
        spacing: The grid's step, with one entry for each axis. None means 1.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.
        debiased: True compares the periodogram with its exact expectation. False compares it
            with the spectrum, folded at the Nyquist frequency. Data with gaps are always
            debiased, since the spectrum alone says nothing of their leakage.
        taper: None, "hann", "tukey", the fraction of each axis to taper, an array of the grid's
            shape, or a tuple with a vector for each axis.

    Example:
        >>> kernel = bsjax.SplineKernel(bsjax.uniform_knots(3, 1), degree=1)
        >>> y = np.sin(np.arange(16.0))
        >>> round(float(bsjax.whittle_log_likelihood(kernel, y, taper="hann")), 2)
        -18.33
    """
    debiased = flag("debiased", debiased)
    data = read_for_kernel(kernel, y, spacing, None, noise)
    require_grid(data, "The Whittle likelihood")
    require_every_channel(data)
    weights = read_taper(taper, data.shape, data.dtype, data.frame.layout.reversed_axes)
    value = _whittle(kernel, data, debiased, weights)
    require_finite(value, kernel, data, at_fourier=not debiased)
    return value


@on_any_mesh
def vecchia_log_likelihood(
    kernel: Kernel, y: Values, *, x: Locations, noise: Values = 0.0, neighbours: int = 30
) -> Float[Array, ""]:
    """Return Vecchia's approximation to the Gaussian log-likelihood of zero-mean data.

    It takes time and memory linear in the number of points n, and is exact if `neighbours ≥ n − 1`.

    Args:
        kernel: Any kernel.
        y: Zero-mean data, with channels on a last axis. NaN is missing.
        x: The points, of shape (n,) or (n, D), in any order. For D > 1 keep them concrete, and
            `y` too: the neighbours of traced data take O(n²) time to find.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.
        neighbours: How many earlier points each point is conditioned on, with all their channels.

    Example:
        >>> kernel = bsjax.SplineKernel(bsjax.uniform_knots(3, 1), degree=1)
        >>> x, y = np.array([0.0, 0.7, 2.1, 3.0]), np.array([0.3, -0.1, 0.2, 0.4])
        >>> round(float(bsjax.vecchia_log_likelihood(kernel, y, x=x, noise=0.1, neighbours=2)), 2)
        -3.17
    """
    data = read_for_kernel(kernel, y, None, x, noise)
    value = log_density(kernel, data, "vecchia", whole_number("neighbours", neighbours, 1))
    require_finite(value, kernel, data)
    return value
