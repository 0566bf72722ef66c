"""Checks that the data allow the fit or the estimate that was asked for."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from bsjax._data.observations import Observations
from bsjax._limits import MAX_FITTED_CHANNELS, rescaling, smallest_pivot
from bsjax._linalg.arrays import (
    Either,
    adjoint,
    concrete,
    diagonal,
    is_concrete,
    is_known_true,
    matmul,
    nan_unless,
)
from bsjax._linalg.compiling import compiled
from bsjax._linalg.lapack import eigh

FEWEST_VALUES = 4  # per channel: with fewer, a mean and a variance leave almost nothing to fit
# A spectrum may fall to this fraction of its mean level, and must not underflow there.
_DYNAMIC_RANGE = 1e-6
# Channels count as linearly dependent if their correlation matrix has an eigenvalue below this many
# machine epsilons, since rounding alone can lift a zero eigenvalue to several of them.
_DEPENDENT_EPSILONS = 64


def require_grid(data: Observations, what: str) -> None:
    """Raise if the data are not on a regular grid. `what` names the method that needs one."""
    if data.spacing is None:
        cause = "lie at uneven points" + " or differ in width" * (data.widths is not None)
        raise ValueError(
            f"{what} needs a regular grid, but the data {cause}. Reindex y to a grid "
            "with NaN in the gaps, or use the Gaussian or Vecchia likelihood."
        )


def require_every_channel(data: Observations) -> None:
    """Raise for concrete data in which some channel is never observed."""
    if is_concrete(data.observed) and not data.counts().all():
        raise ValueError(f"y's channel {data.counts().argmin()} is all missing (NaN). Drop it.")


def check_squares(data: Observations) -> None:
    """Raise if squaring the concrete values would overflow the float dtype of the results."""
    dtype = data.precision
    if is_concrete(data.values) and abs(data.values).max() > math.sqrt(np.finfo(dtype).max):
        raise ValueError(f"y is too large to square in {dtype}. {rescaling(dtype)}")


def _most_observed_points(
    data: Observations, observed: Bool[Either, "*shape M"]
) -> Int[Either, ""]:
    """Return the largest number of points with an observed value in any one record."""
    return observed.any(-1).reshape(data.records, -1).sum(1).max()


def _check_lags_in_records(data: Observations) -> None:
    """Raise if the data are replicates and no record has two points to form a lag."""
    if not data.is_replicated:
        return
    observed = concrete(data.observed)
    longest = (
        math.prod(data.record_shape) if observed is None else _most_observed_points(data, observed)
    )
    if longest < 2:
        raise ValueError(
            "y's records have one value each, and records of one value hold no lag to learn from. "
            "With replicates=True the first axis counts the records: transpose y, or leave "
            "replicates out if it is one series."
        )


def check_informative(data: Observations) -> None:
    """Raise if no covariance can be learnt from the data, as when they are too short or constant.

    It also refuses too many channels, linearly dependent channels without noise, and points that do
    not vary along an axis. Of traced data, only the shape is checked.
    """
    if data.channels > MAX_FITTED_CHANNELS:
        raise ValueError(
            f"y has {data.channels} channels, past the limit of {MAX_FITTED_CHANNELS} for a fit. "
            "If its rows are trials, pass replicates=True; if it is a field, one spacing for each "
            "axis."
        )
    _check_lags_in_records(data)
    if not is_concrete(data.values):
        if math.prod(data.shape) < FEWEST_VALUES:
            raise ValueError(f"y is too short: a fit needs at least {FEWEST_VALUES} values.")
        return
    values, observed, _ = data.rows()
    has_channels = data.frame.layout.has_channels
    for channel in range(data.channels):
        name = f"y's channel {channel}" if has_channels else "y"
        name += "" if data.frame.outliers is None else " without its outliers"
        seen = values[observed[:, channel], channel]
        if len(seen) < FEWEST_VALUES:
            raise ValueError(
                f"{name} is too short or mostly missing: it has {len(seen)} observed values, and "
                f"a fit needs at least {FEWEST_VALUES}."
            )
        if np.all(seen == seen[0]):
            remedy = "Drop that channel." if has_channels else "Check the data."
            raise ValueError(f"{name} is constant, so it has no covariance to fit. {remedy}")
    points = None if data.points is None else concrete(data.points)
    if points is not None and np.any(np.ptp(points, axis=0) == 0):
        raise ValueError("x is constant along an axis, so there are no lags to learn from.")
    complete = values[observed.all(1)]
    has_noise = (
        data.frame.outliers is not None or not is_concrete(data.noise) or data.noise.known.any()
    )
    if data.channels > 1 and not has_noise and len(complete) > 2 * data.channels:
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.nan_to_num(np.corrcoef(complete.T))
        variances, vectors = np.linalg.eigh(correlation - np.diag(np.diag(correlation) - 1))
        if variances[0] < _DEPENDENT_EPSILONS * data.frame.layout.rounding:
            raise ValueError(
                f"y's channels {np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3).tolist()} are "
                "identical or linearly dependent, so the likelihood has no maximum. Drop one, or "
                "pass a positive noise."
            )


def check_representable(centred: Observations) -> None:
    """Raise if centred data are too large or too small to fit in the results' float dtype.

    They are too large if their squares overflow, and too small if a rough estimate of their
    spectrum at high frequencies is near underflow. Traced data are not checked.
    """
    check_squares(centred)
    dtype = centred.precision
    coordinates = centred.points if centred.spacing is None else centred.spacing
    if not is_concrete(centred.values, coordinates):
        return
    values, observed, _ = centred.rows()
    cell_volume = (
        np.ptp(coordinates, axis=0).prod() / len(coordinates)
        if coordinates.ndim > 1
        else coordinates.prod()
    )
    variances = (abs(values) ** 2).sum(0) / observed.sum(0)
    # Second differences estimate the spectrum at high frequencies, where it is usually weakest.
    is_triple_observed = observed[2:] & observed[1:-1] & observed[:-2]
    weak_level = (is_triple_observed * abs(np.diff(values, 2, 0)) ** 2).sum(0) / np.maximum(
        6 * is_triple_observed.sum(0), 1
    )
    if np.clip(
        weak_level, _DYNAMIC_RANGE * variances, variances
    ).min() * cell_volume < smallest_pivot(dtype):
        raise ValueError(
            f"y or its spacing is so small that the spectrum underflows {dtype}. {rescaling(dtype)}"
        )


@compiled
def is_informative(data: Observations) -> Bool[Array, ""]:
    """Return a JAX boolean that says whether a covariance can be learnt from the data.

    It is false for data that are too short or constant, or whose noise-free channels are linearly
    dependent. It serves traced data, for which `check_informative` cannot raise.
    """
    values, observed, noise = data.rows()
    first_values = jnp.take_along_axis(values, observed.argmax(0, keepdims=True), 0)
    is_usable = jnp.all(
        (observed.sum(0) >= FEWEST_VALUES) & (observed & (values != first_values)).any(0)
    )
    if data.is_replicated:
        is_usable &= _most_observed_points(data, data.observed) > 1
    if data.points is not None:
        is_usable &= jnp.all(jnp.ptp(data.points, axis=0) > 0)
    if data.channels == 1:
        return is_usable
    is_complete = observed.all(1, keepdims=True)
    rows = values - values.mean(0, keepdims=True, where=is_complete)
    rows = jnp.where(is_complete, rows / jnp.abs(values).max(0, keepdims=True), 0)
    products = matmul(adjoint(rows), rows)
    scale = jnp.sqrt(diagonal(products))
    least_eigenvalue = eigh(products / jnp.outer(scale, scale))[0][0]
    is_dependent = least_eigenvalue < _DEPENDENT_EPSILONS * jnp.finfo(data.dtype).eps
    return is_usable & ~(is_dependent & (is_complete.sum() > 2 * data.channels) & ~noise.any())


def nan_unless_informative(data: Observations, is_sound: Any = True) -> Observations:
    """Replace the values by NaN if traced data cannot be fitted, as when too short or constant.

    Traced data cannot raise an error, and NaN keeps them from giving a plausible result. The values
    also become NaN if `is_sound`, a boolean from the caller's own checks, is false.
    """
    if not is_concrete(data.without_frame()):
        is_sound &= is_informative(data.without_frame().replace(terms=None))
    if is_known_true(is_sound):
        return data
    return data.replace(values=nan_unless(is_sound, data.values))
