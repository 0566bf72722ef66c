"""Rescale the axes of scattered points, so that correlations reach about as far along each.

The spread of the points on each axis is a fair unit on a map. With time on one axis it can be wrong
by a factor of thousands, and then neither the knots nor the choice of neighbours would let the
likelihood see the mistake. So an exponential covariance is first fitted to a few slabs of points,
one across each axis. An axis with a much longer range than another gets a longer unit, and knots
down to that range. Where distant clusters stretch an axis, the same fit decides whether its spread
should leave out the voids between them.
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

# The points in each slab, and the steps of the search for the ranges. With these the fit takes a
# tenth of a second.
_SLAB = 96
_RANGE_STEPS = 24
# Stations' sample correlations are clipped to these limits, beyond which they say little of a
# range.
_CORRELATIONS = 0.1, 0.999
# An axis is rescaled only if its range exceeds the shortest by more than this factor. The Matérn
# pilot's own anisotropy can follow a smaller ratio. Rescaling for any ratio raised the error of a
# rainfall survey by 6%.
_TOLERATED_RATIO = 4.0


class _Slabs(NamedTuple):
    """Small subsets of scattered points, one per axis, from which correlation ranges are estimated.

    Each holds the points nearest in rank to the median of its axis, so it is thin along that axis.
    """

    squares: Float[Either, "D s s D"]  # the squared lag of each pair, along each axis
    values: Inexact[Either, "D s M"]
    is_used: Bool[Either, "D s"]

    @classmethod
    def of(cls, points: Float[Either, "n D"], values: Either, is_used: Either) -> "_Slabs":
        """Take the 96 points nearest in rank to each axis's median, of those marked `is_used`."""
        xp = namespace(points, values, is_used)
        points, values, is_used = map(xp.asarray, (points, values, is_used))
        size = min(_SLAB, len(points))
        middle = xp.maximum(is_used.sum() - size, 0) // 2 + np.arange(size)
        rows = xp.stack(
            [xp.lexsort((*points.T, coordinate, ~is_used))[middle] for coordinate in points.T]
        )
        return cls((points[rows, None] - points[rows][:, None]) ** 2, values[rows], is_used[rows])

    def log_posterior(self, logs: Float[Either, "k D+1"]) -> Float[Either, "k"]:
        """Return the log posterior of an exponential covariance plus nugget, per row of `logs`.

        A row holds the log range of each axis, and then the log odds of the nugget's share of the
        variance. The variance is profiled out, and the prior favours equal ranges.
        """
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
    """Estimate each axis's correlation range from `slabs`, a few thin subsets of the points.

    It fits an exponential covariance by compass search, and returns the vector of ranges and that
    fit's log posterior.
    """
    xp = namespace(slabs)
    ndim = len(slabs.values)
    # Each step stays put, or changes one parameter or all the ranges together, up or down.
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
    """Return how far to shift each coordinate down to close the voids between clusters of points.

    A void is a gap between sorted coordinates that is longer than the whole axis would be if every
    gap had the median length. The shift is the total length of the voids below the coordinate.
    """
    xp = namespace(points)
    order = xp.argsort(points, 0)
    gaps = xp.diff(xp.take_along_axis(points, order, 0), axis=0, prepend=points.min(0)[None])
    longest = (gaps > 0).sum(0) * xp.nanmedian(xp.where(gaps > 0, gaps, np.nan), 0)
    return xp.take_along_axis(xp.cumsum(gaps * (gaps > longest), 0), xp.argsort(order, 0), 0)


def _station_ranges(standard: Observations) -> Float[Either, "D"]:
    """Estimate the correlation range of station data in time, and one range for all spatial axes.

    Each is the range of an exponential decay that matches the magnitudes of sample correlations,
    clipped to [0.1, 0.999]. They are taken at one time step, and between sites at equal times.
    """
    values = standard.values[:, 0]
    weights = signal_shares(standard, 1.0) ** 2  # so that very noisy values count for little
    sites = step_and_sites(standard)[1]
    xp = namespace(values, sites)

    def decays(steps: int) -> Float[Either, "S S"]:
        """Return −log |sample correlation| for each pair of sites, at a time lag of `steps`.

        Noisy values are down-weighted, and the magnitude is clipped to [0.1, 0.999].
        """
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
    """Rescale scattered points so that the correlation range is similar along every axis.

    An axis is shrunk until its range, relative to its spread, is at most four times the shortest.
    If the points form distant clusters, the axes may first be rescaled to the typical gap within
    clusters. Returns the rescaled data, and the range on each shrunk axis, with zero on the others.

    Grids, series and station data are not rescaled. The ranges are zero for the first two, and are
    estimated on every axis for station data.
    """
    if standard.stations:
        return standard, _station_ranges(standard)
    if standard.spacing is not None or standard.ndim == 1:
        return standard, np.zeros(standard.ndim)
    record = standard.record(0)
    values, observed, _ = record.rows()
    points = record.points
    xp = namespace(points, values)

    def fit_ranges(coordinates: Float[Either, "n D"]) -> tuple[Either, Either, Either]:
        """Estimate the correlation ranges, in units of each axis's standard deviation.

        Returns the standard deviations of `coordinates`, the ranges, and the fit's log posterior.
        The ranges are always fitted at the original points, so `coordinates` only set the units.
        """
        spread = coordinates.std(0)
        return spread, *_likeliest_ranges(_Slabs.of(points / spread, values, observed.all(1)))

    whole = xp.ones(standard.ndim, points.dtype), *fit_ranges(points)
    voids = _voids_below(points)

    def with_voids_closed() -> tuple[Either, ...]:
        gaps = Points(Compensated(points - voids)).typical_gap(observed.any(1), records=1)
        closed = gaps, *fit_ranges(points - voids)
        return choose(xp, closed[-1] > whole[-1], closed, whole)

    gaps, spread, ranges, _ = cond(xp, voids.any(), with_voids_closed, lambda: whole)
    # A smooth field looks like an exponential one with endless ranges, so only their ratios count.
    ranges = ranges / xp.maximum(ranges.min(), 1)
    excess = xp.maximum(ranges / ranges.min() / _TOLERATED_RATIO, 1)
    stretch = gaps * excess
    units = standard.units._replace(axes=standard.units.axes * stretch)
    stretched = standard.replace(geometry=standard.geometry.divided_by(stretch), units=units)
    return stretched, xp.where(excess > 1, ranges * spread / stretch, 0)
