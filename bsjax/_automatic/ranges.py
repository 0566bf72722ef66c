"""Units for a field at given points, in which its correlations reach about as far on every axis.

The points' own spreads are a fair guess on a map. With time on one axis they can be wrong by
thousands, and then neither knots nor neighbours could show the likelihood its mistake. So an
exponential covariance is first fitted to a few slabs of points, one across each axis. Where far
clusters stretch an axis, that fit also chooses between the spreads with and without the voids.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._automatic.odds import SCALE_SPREAD
from bsjax._data.geometry.points import Points
from bsjax._data.observations import Observations
from bsjax._data.station_rows import lagged_products, signal_shares, step_and_sites
from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import Either, diagonal, namespace
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import choose, cond, repeat

_SLAB = 96  # points
_RANGE_STEPS = 24
_CORRELATIONS = 0.1, 0.999  # beyond these, a sample correlation says little of a range
_TOLERATED_RATIO = 4.0  # between two axes' ranges, which the Matérn's own stretch can follow


class _Slabs(NamedTuple):
    squares: Float[Either, "D s s D"]  # of the lags, in each axis's spread
    values: Inexact[Either, "D s M"]
    is_used: Bool[Either, "D s"]

    @classmethod
    def of(cls, points: Float[Either, "n D"], values: Either, is_used: Either) -> "_Slabs":
        xp = namespace(points, values, is_used)
        points, values, is_used = map(xp.asarray, (points, values, is_used))
        size = min(_SLAB, len(points))
        middle = xp.maximum(is_used.sum() - size, 0) // 2 + np.arange(size)
        rows = xp.stack([xp.lexsort((*points.T, own, ~is_used))[middle] for own in points.T])
        return cls((points[rows, None] - points[rows][:, None]) ** 2, values[rows], is_used[rows])

    def log_posterior(self, logs: Float[Either, "k D+1"]) -> Float[Either, "k"]:
        """For the logarithms of the ranges, and the log-odds of the share that is noise."""
        xp = namespace(self, logs)
        distances = xp.sqrt(xp.moveaxis(self.squares @ xp.exp(-2 * logs[:, :-1].T), -1, 0))
        is_pair = self.is_used[:, None] & self.is_used[..., None]
        identity = np.eye(is_pair.shape[-1], dtype=bool)
        shared = xp.exp(-distances) / (1.001 + xp.exp(logs[:, -1]))[:, None, None, None]
        white = inverse_factor(xp.where(identity, 1, shared * is_pair))
        squares = (abs(white @ (self.values * self.is_used[..., None])) ** 2).sum((1, 2))
        value = self.values.shape[-1] * xp.log(diagonal(white)).sum((1, 2))
        value = value - self.is_used.sum() * xp.log(squares).sum(1) / 2
        return value - logs[:, :-1].var(1) * (logs.shape[1] - 1) / (2 * SCALE_SPREAD**2)


def _likeliest_ranges(slabs: _Slabs) -> tuple[Float[Either, "D"], Float[Either, ""]]:
    """The ranges in units of each axis's spread, and their log posterior, by a compass search."""
    xp = namespace(slabs)
    ndim = len(slabs.values)
    directions = np.concatenate([np.eye(ndim + 1), [np.arange(ndim + 1) < ndim]])
    directions = np.concatenate([0 * directions[:1], directions, -directions])

    def moved(state: tuple[Either, Either]) -> tuple[Either, Either]:
        logs, step = state
        best = xp.nan_to_num(slabs.log_posterior(logs + step * directions), nan=-np.inf).argmax()
        return logs + step * xp.asarray(directions)[best], xp.where(best == 0, step / 2, step)

    start = xp.full(ndim + 1, -1.0, slabs.squares.dtype), xp.full((), 2.0, slabs.squares.dtype)
    logs = repeat(xp, _RANGE_STEPS, moved, start)[0]
    return xp.exp(logs[:-1]), slabs.log_posterior(logs[None])[0]


def _voids_below(points: Float[Either, "n D"]) -> Float[Either, "n D"]:
    """The length of all voids below each coordinate.

    A void is a gap along an axis that is longer than all that axis's gaps would be together if each
    had the median length.
    """
    xp = namespace(points)
    order = xp.argsort(points, 0)
    gaps = xp.diff(xp.take_along_axis(points, order, 0), axis=0, prepend=points.min(0)[None])
    longest = (gaps > 0).sum(0) * xp.nanmedian(xp.where(gaps > 0, gaps, np.nan), 0)
    return xp.take_along_axis(xp.cumsum(gaps * (gaps > longest), 0), xp.argsort(order, 0), 0)


def _station_ranges(standard: Observations) -> Float[Either, "D"]:
    """Ranges of exponentials through the sample correlations at one step, and between sites."""
    values = standard.values[:, 0]
    weights = signal_shares(standard, 1.0) ** 2  # so that a very noisy square counts for nothing
    sites = step_and_sites(standard)[1]
    xp = namespace(values, sites)

    def decays(steps: int) -> Float[Either, "S S"]:
        products = functools.partial(lagged_products, standard, steps=steps)
        powers = weights * abs(values) ** 2
        scales = xp.sqrt(products(powers, weights) * products(weights, powers))
        correlations = abs(products(weights * values, weights * values)) / scales
        return -xp.log(xp.clip(correlations, *_CORRELATIONS))

    in_time = xp.nanmean(diagonal(decays(1)))
    distances = xp.linalg.norm(sites[:, None] - sites[None], axis=-1)
    in_space = xp.nanmean(decays(0) / xp.where(distances > 0, distances, np.nan))
    return 1 / xp.nan_to_num(xp.where(np.arange(standard.ndim), in_space, in_time), nan=1.0)


def in_range_units(standard: Observations) -> tuple[Observations, Float[Either, "D"]]:
    """The data, and the range on each axis whose unit has been lengthened; on the others zero.

    Stations keep their units, and get all their ranges.
    """
    if standard.stations:
        return standard, _station_ranges(standard)
    if standard.spacing is not None or standard.ndim == 1:
        return standard, np.zeros(standard.ndim)
    record = standard.record(0)
    values, observed, _ = record.rows()
    points = record.points
    xp = namespace(points, values)

    def measured_by(places: Float[Either, "n D"]) -> tuple[Either, Either, Either]:
        spread = places.std(0)
        return spread, *_likeliest_ranges(_Slabs.of(points / spread, values, observed.all(1)))

    whole = xp.ones(standard.ndim, points.dtype), *measured_by(points)
    voids = _voids_below(points)

    def with_voids_closed() -> tuple[Either, ...]:
        gaps = Points(Compensated(points - voids)).typical_gap(observed.any(1), records=1)
        closed = gaps, *measured_by(points - voids)
        return choose(xp, closed[-1] > whole[-1], closed, whole)

    gaps, spread, ranges, _ = cond(xp, voids.any(), with_voids_closed, lambda: whole)
    # A smooth field passes for one with endless ranges, of which only the ratios mean anything.
    ranges = ranges / xp.maximum(ranges.min(), 1)
    excess = xp.maximum(ranges / ranges.min() / _TOLERATED_RATIO, 1)
    stretch = gaps * excess
    units = standard.units._replace(axes=standard.units.axes * stretch)
    stretched = standard.replace(geometry=standard.geometry.divided_by(stretch), units=units)
    return stretched, xp.where(excess > 1, ranges * spread / stretch, 0)
