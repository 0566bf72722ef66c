"""Quadrature rules with positive weights, which turn one term of a spectrum into waves.

A spline takes Gauss's nodes within each knot interval of each axis. A radial term takes them in
the radius, and even steps in the angle. The nodes follow the term, and only their number is fixed.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from bsjax._kernels.radial import RadialSpectrum
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._linalg.arrays import Either, diagonal, matmul
from bsjax._linalg.hermitian import cholesky, identity_like, multiply
from bsjax._linalg.nufft import WaveAxis, spread_in_plane

_MOST_GAUSS_NODES = 256  # in one rule; a wider interval is cut into panels
# Knots may move: by this share of the highest frequency, and an interval may widen by so many
# cycles per record.
SPARE_REACH, _SPARE_CYCLES = 0.1, 0.25
Extents = tuple[float, ...]  # of the points, on each axis


@functools.cache
def _capacities(degree: int, tolerance: float) -> Float[np.ndarray, "nodes"]:
    """For 1, 2, … Gauss nodes, the largest z at which they integrate a B-spline times exp(izx).

    They are exact for its Chebyshev terms below the order 2n − degree. The others are 2 J_k(z), and
    err by at most twice their sum, as a share of the B-spline's area.
    """
    orders = np.maximum(2 * np.arange(1, _MOST_GAUSS_NODES + 1) - degree, 0)
    lower, upper = np.zeros(len(orders)), orders.astype(float)
    for _ in range(16):
        z = (lower + upper) / 2
        last, next_one = scipy.special.jv(orders, z), scipy.special.jv(orders + 1, z)
        is_within = 4 * last**2 <= tolerance * (
            last - next_one
        )  # past z the terms fall ever faster
        lower, upper = np.where(is_within, z, lower), np.where(is_within, upper, z)
    return lower


class _Nodes(eqx.Module):
    """The Gauss nodes on one axis."""

    intervals: Int[Either, "J"]
    fractions: Float[Either, "J"]  # of the way through each interval
    weights: Float[Either, "J"]  # as shares of its width
    room: Float[Array, "K-1"]  # the most cycles that each interval may span over the longest lag

    @classmethod
    def of(
        cls,
        cycles: Float[np.ndarray, "K-1"],
        is_open: Bool[np.ndarray, "K-1"],
        degree: int,
        tolerance: float,
    ) -> "_Nodes":
        capacities = _capacities(degree, tolerance) / np.pi
        cycles = cycles + _SPARE_CYCLES
        panels = np.ceil(cycles / capacities[-1]).astype(int) * is_open
        counts = 1 + np.searchsorted(capacities, cycles / np.maximum(panels, 1))
        counts = np.minimum(counts, _MOST_GAUSS_NODES)
        fractions, weights = [], []
        for count, number in zip(counts, panels, strict=True):
            nodes, shares = scipy.special.roots_legendre(count)
            fractions.append(
                np.add.outer(np.arange(number), (nodes + 1) / 2).ravel() / max(number, 1)
            )
            weights.append(np.tile(shares / 2, number) / max(number, 1))
        return cls(
            intervals=np.arange(len(cycles)).repeat(counts * panels),
            fractions=np.concatenate(fractions),
            weights=np.concatenate(weights),
            room=capacities[counts - 1] * panels,
        )


def _root(matrices: Inexact[Array, "*batch M M"], jitter: float) -> Inexact[Array, "*batch M M"]:
    """L with L Lᴴ = matrices + jitter · their diagonal. Its slope is finite at zero."""
    powers = diagonal(matrices)
    is_zero = powers <= 0
    deviations = jnp.sqrt(jnp.where(is_zero, 1, powers))
    scale = jnp.where(is_zero, 0, deviations)[..., None]
    if matrices.shape[-1] == 1:
        return scale
    correlations = matrices / deviations[..., None] / deviations[..., None, :]
    return scale * cholesky(correlations + jitter * identity_like(correlations))


def _cycles(spline: SplineSpectrum, extents: Extents) -> list[Float[Either, "_K"]]:
    """How many cycles each knot interval spans over the longest lag, on each axis."""
    delay = 0 if spline.delay_range is None else spline.delay_range
    pairs = zip(spline.knots, extents, strict=True)
    return [(knots[1:] - knots[:-1]) * (extent + delay) for knots, extent in pairs]


class ProductRule(eqx.Module):
    """For a tensor-product spline."""

    nodes: tuple[_Nodes, ...]  # on each axis

    @classmethod
    def of(cls, spline: SplineSpectrum, extents: Extents, tolerance: float) -> "ProductRule":
        """For a spline on the host."""
        axes = zip(_cycles(spline, extents), spline.knots, spline.degrees, strict=True)
        return cls(
            tuple(
                _Nodes.of(cycles.astype(float), np.diff(knots) > 0, degree, tolerance)
                for cycles, knots, degree in axes
            )
        )

    @property
    def count(self) -> int:
        """The number of waves."""
        return math.prod(len(own.intervals) for own in self.nodes)

    def has_room(self, spline: SplineSpectrum, extents: Extents) -> Bool[Array, ""]:
        """Whether the rule still integrates this spline."""
        pairs = zip(_cycles(spline, extents), self.nodes, strict=True)
        return jnp.stack([(cycles <= own.room).all() for cycles, own in pairs]).all()

    def lattice(
        self,
        spline: SplineSpectrum,
        axes: tuple[WaveAxis, ...],
        white: Complex[Array, "waves M"],
        jitter: float,
    ) -> Complex[Array, "*sizes M"]:
        """The waves with these white amplitudes, spread on the lattice of frequencies."""
        nodes = self.nodes
        bases = [knots[own.intervals] for knots, own in zip(spline.knots, nodes, strict=True)]
        pairs = zip(spline.shape_knots, nodes, strict=True)
        widths = [jnp.diff(knots)[own.intervals] for knots, own in pairs]
        offsets = [width * own.fractions for width, own in zip(widths, nodes, strict=True)]
        shares = [width * own.weights for width, own in zip(widths, nodes, strict=True)]
        densities = spline.on_intervals([own.intervals for own in nodes], offsets)
        weights = functools.reduce(jnp.multiply, jnp.ix_(*shares))[..., None, None] * densities
        waves = multiply(_root(weights, jitter), white.reshape(*weights.shape[:-1], 1))
        waves = waves[..., 0]
        for number, axis in enumerate(axes):
            along = axis.spread(bases[number], offsets[number], jnp.moveaxis(waves, number, 0))
            waves = jnp.moveaxis(along, 0, number)
        return waves


def _longest(radial: RadialSpectrum, extents: Extents) -> Float[Either, ""]:
    """The longest stretched lag, in cycles of the last knot."""
    corners = np.array([[1, 1], [1, -1]]) * np.array([extents])
    return ((radial.stretch[None] * corners[:, None]).sum(2) ** 2).sum(1).max() ** 0.5


class PolarRule(eqx.Module):
    """For a radial term in a plane. Half the plane is enough, since the process is real."""

    radii: Float[Either, "J"]
    directions: Float[Either, "J 2"]
    areas: Float[Either, "J"]
    room: Float[Either, ""]  # the most that `_longest` may be

    @classmethod
    def of(cls, radial: RadialSpectrum, extents: Extents, tolerance: float) -> "PolarRule":
        """For a term on the host."""
        room = (1 + SPARE_REACH) * _longest(radial, extents)
        ends, degree = radial.profile.radii, radial.profile.degree
        widths = np.diff(ends)
        nodes = _Nodes.of(widths * room, widths > 0, degree + 1, tolerance)
        radii = ends[nodes.intervals] + widths[nodes.intervals] * nodes.fractions
        # With n steps round a circle the error is 2 J_n(z), which falls steeply once n passes z.
        z = 2 * np.pi * radii * room
        steps = z + 1.8 * np.log10(2 / tolerance) ** (2 / 3) * np.cbrt(z) + 2
        counts = np.ceil(steps / 2).astype(int)
        ring = np.arange(len(radii)).repeat(counts)
        angles = np.pi * (np.arange(len(ring)) - (np.cumsum(counts) - counts)[ring]) / counts[ring]
        areas = 2 * np.pi * radii * widths[nodes.intervals] * nodes.weights / counts
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        return cls(radii[ring], directions, areas[ring], np.asarray(room))

    @property
    def count(self) -> int:
        """The number of waves."""
        return len(self.radii)

    def has_room(self, radial: RadialSpectrum, extents: Extents) -> Bool[Either, ""]:
        """Whether the rule still integrates this term."""
        return _longest(radial, extents) <= self.room

    def lattice(
        self,
        radial: RadialSpectrum,
        axes: tuple[WaveAxis, ...],
        white: Complex[Array, "waves 1"],
        jitter: float,
    ) -> Complex[Array, "*sizes 1"]:
        """The waves with these white amplitudes, spread on the lattice of frequencies."""
        weights = self.areas * radial.density(jnp.asarray(self.radii))
        amplitudes = _root(weights[:, None, None], jitter)[:, 0, 0] * white[:, 0]
        omega = matmul(self.radii[:, None] * self.directions, radial.stretch)
        return spread_in_plane(axes, omega, amplitudes)[..., None]
