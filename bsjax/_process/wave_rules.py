"""Quadrature rules with positive weights, which turn one term of a spectrum into waves.

A spline uses Gauss nodes within each knot interval of each axis. A radial term uses Gauss nodes in
the radius, and even steps in the angle. The nodes move with the term's knots or stretch, and only
their number is fixed when a `Latent` is set up.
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

# The most nodes in one Gauss rule, which bounds the table of capacities. A knot interval that needs
# more is cut into panels, each with its own rule.
_MOST_GAUSS_NODES = 256
# Margins for kernels that change after the set-up, at the cost of a few more waves. The highest
# frequency or the stretch may grow by this share, and a knot interval may widen by this many cycles
# per record.
SPARE_REACH, _SPARE_CYCLES = 0.1, 0.25
Extents = tuple[float, ...]  # the range of the points' coordinates on each axis


@functools.cache
def _capacities(degree: int, tolerance: float) -> Float[np.ndarray, "nodes"]:
    """For 1, 2, … Gauss nodes, find the largest z for which they integrate B(x) exp(izx) well.

    B is a polynomial piece of a B-spline on [−1, 1], and the error may be `tolerance` times the
    B-spline's area. With n nodes, the Chebyshev terms of exp(izx) below the order 2n − degree are
    integrated exactly. The term of order k has size 2 J_k(z), for the Bessel function J, and the
    error is at most twice the sum of the remaining terms. The search is by bisection.
    """
    orders = np.maximum(2 * np.arange(1, _MOST_GAUSS_NODES + 1) - degree, 0)
    lower, upper = np.zeros(len(orders)), orders.astype(float)
    for _ in range(16):
        z = (lower + upper) / 2
        last, next_one = scipy.special.jv(orders, z), scipy.special.jv(orders + 1, z)
        # Past the order z the terms fall ever faster, so a geometric series bounds their sum.
        is_within = 4 * last**2 <= tolerance * (last - next_one)
        lower, upper = np.where(is_within, z, lower), np.where(is_within, upper, z)
    return lower


class _Nodes(eqx.Module):
    """The Gauss nodes along one frequency axis, each placed relative to its knot interval."""

    intervals: Int[Either, "J"]  # the knot interval of each node
    fractions: Float[Either, "J"]  # how far through its interval each node lies
    weights: Float[Either, "J"]  # the quadrature weights, as shares of the interval's width
    capacity: Float[Array, "K-1"]  # the most cycles that each interval may span at the longest lag

    @classmethod
    def of(
        cls,
        cycles: Float[np.ndarray, "K-1"],
        is_open: Bool[np.ndarray, "K-1"],
        degree: int,
        tolerance: float,
    ) -> "_Nodes":
        """Place enough Gauss nodes in each knot interval to integrate a spectrum into its ACF.

        The spectrum is a spline of this `degree`, and the error may be `tolerance` times the
        variance. `cycles` is each interval's width in frequency times the longest lag. `is_open` is
        False for intervals of zero width, which get no nodes.
        """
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
            capacity=capacities[counts - 1] * panels,
        )


def _root(matrices: Inexact[Array, "*batch M M"], jitter: float) -> Inexact[Array, "*batch M M"]:
    """Return the Cholesky factor of each matrix, after adding `jitter` times its diagonal.

    A channel with zero power gets a row of zeros, and the derivative stays finite there.
    """
    powers = diagonal(matrices)
    is_zero = powers <= 0
    deviations = jnp.sqrt(jnp.where(is_zero, 1, powers))
    scale = jnp.where(is_zero, 0, deviations)[..., None]
    if matrices.shape[-1] == 1:
        return scale
    correlations = matrices / deviations[..., None] / deviations[..., None, :]
    return scale * cholesky(correlations + jitter * identity_like(correlations))


def _cycles(spline: SplineSpectrum, extents: Extents) -> list[Float[Either, "_K"]]:
    """Return how many cycles exp(2πiωτ) turns across each knot interval, at the longest lag τ.

    That sets how many quadrature nodes the interval needs. There is an array for each axis. An
    axis's longest lag is its entry of `extents`, the range of the points' coordinates, plus any
    delays between channels.
    """
    delay = 0 if spline.delay_range is None else spline.delay_range
    pairs = zip(spline.knots, extents, strict=True)
    return [(knots[1:] - knots[:-1]) * (extent + delay) for knots, extent in pairs]


class ProductRule(eqx.Module):
    """A quadrature rule over frequency for a tensor-product spline spectrum: Gauss on each axis."""

    nodes: tuple[_Nodes, ...]  # on each axis

    @classmethod
    def of(cls, spline: SplineSpectrum, extents: Extents, tolerance: float) -> "ProductRule":
        """Build a quadrature over frequency that gives the ACF of `spline`, held in NumPy arrays.

        It covers lags up to `extents` on each axis. Each axis may add an error of `tolerance` times
        the variance.
        """
        axes = zip(_cycles(spline, extents), spline.knots, spline.degrees, strict=True)
        return cls(
            tuple(
                _Nodes.of(cycles.astype(float), np.diff(knots) > 0, degree, tolerance)
                for cycles, knots, degree in axes
            )
        )

    @property
    def count(self) -> int:
        """The number of quadrature nodes, each of which is one random sinusoid in a draw."""
        return math.prod(len(axis_nodes.intervals) for axis_nodes in self.nodes)

    def is_accurate_for(self, spline: SplineSpectrum, extents: Extents) -> Bool[Array, ""]:
        """Whether this quadrature still gives `spline`'s ACF accurately, at lags up to `extents`.

        It does unless a knot interval has become too wide for its fixed number of nodes.
        """
        pairs = zip(_cycles(spline, extents), self.nodes, strict=True)
        return jnp.stack(
            [(cycles <= axis_nodes.capacity).all() for cycles, axis_nodes in pairs]
        ).all()

    def lattice(
        self,
        spline: SplineSpectrum,
        axes: tuple[WaveAxis, ...],
        white: Complex[Array, "waves M"],
        jitter: float,
    ) -> Complex[Array, "*sizes M"]:
        """Spread a random sinusoid per quadrature node onto a non-uniform FFT's grid, `axes`.

        A sinusoid's amplitude is its entry of the white noise `white`, times the square root of the
        node's weight times `spline`'s spectral density there. With several channels that root is a
        Cholesky factor, taken after adding `jitter` times the diagonal.
        """
        nodes = self.nodes
        left_knots = [
            knots[rule.intervals] for knots, rule in zip(spline.knots, nodes, strict=True)
        ]
        pairs = zip(spline.shape_knots, nodes, strict=True)
        widths = [jnp.diff(knots)[rule.intervals] for knots, rule in pairs]
        offsets = [width * rule.fractions for width, rule in zip(widths, nodes, strict=True)]
        shares = [width * rule.weights for width, rule in zip(widths, nodes, strict=True)]
        densities = spline.on_intervals([rule.intervals for rule in nodes], offsets)
        weights = functools.reduce(jnp.multiply, jnp.ix_(*shares))[..., None, None] * densities
        waves = multiply(_root(weights, jitter), white.reshape(*weights.shape[:-1], 1))
        waves = waves[..., 0]
        for number, axis in enumerate(axes):
            along = axis.spread(left_knots[number], offsets[number], jnp.moveaxis(waves, number, 0))
            waves = jnp.moveaxis(along, 0, number)
        return waves


def _longest(radial: RadialSpectrum, extents: Extents) -> Float[Either, ""]:
    """Return the longest lag within ±`extents`, in cycles of a radial spectrum's highest frequency.

    If the spectrum is anisotropic, each lag is first mapped by the matrix `radial.stretch` to the
    coordinates in which it is isotropic.
    """
    corners = np.array([[1, 1], [1, -1]]) * np.array([extents])
    return ((radial.stretch[None] * corners[:, None]).sum(2) ** 2).sum(1).max() ** 0.5


class PolarRule(eqx.Module):
    """A quadrature rule over frequency, in polar coordinates, for a 2-D radial spectrum.

    It covers half the plane, which is enough since the process is real.
    """

    radii: Float[Either, "J"]
    directions: Float[Either, "J 2"]
    areas: Float[Either, "J"]
    capacity: Float[Either, ""]  # the longest stretched lag at which the rule is accurate

    @classmethod
    def of(cls, radial: RadialSpectrum, extents: Extents, tolerance: float) -> "PolarRule":
        """Build a quadrature over frequency that gives the ACF of a concrete radial spectrum.

        It covers lags up to `extents` on each axis, with an error of about `tolerance` times the
        variance.
        """
        capacity = (1 + SPARE_REACH) * _longest(radial, extents)
        ends, degree = radial.profile.radii, radial.profile.degree
        widths = np.diff(ends)
        nodes = _Nodes.of(widths * capacity, widths > 0, degree + 1, tolerance)
        radii = ends[nodes.intervals] + widths[nodes.intervals] * nodes.fractions
        # With n steps round a circle the error is 2 J_n(z), which falls steeply once n passes z.
        z = 2 * np.pi * radii * capacity
        steps = z + 1.8 * np.log10(2 / tolerance) ** (2 / 3) * np.cbrt(z) + 2
        counts = np.ceil(steps / 2).astype(int)
        ring = np.arange(len(radii)).repeat(counts)
        angles = np.pi * (np.arange(len(ring)) - (np.cumsum(counts) - counts)[ring]) / counts[ring]
        areas = 2 * np.pi * radii * widths[nodes.intervals] * nodes.weights / counts
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        return cls(radii[ring], directions, areas[ring], np.asarray(capacity))

    @property
    def count(self) -> int:
        """The number of quadrature nodes, each of which is one random sinusoid in a draw."""
        return len(self.radii)

    def is_accurate_for(self, radial: RadialSpectrum, extents: Extents) -> Bool[Either, ""]:
        """Whether this quadrature still gives `radial`'s ACF accurately, at lags up to `extents`.

        It does unless the spectrum has been stretched to higher frequencies than it was built for.
        """
        return _longest(radial, extents) <= self.capacity

    def lattice(
        self,
        radial: RadialSpectrum,
        axes: tuple[WaveAxis, ...],
        white: Complex[Array, "waves 1"],
        jitter: float,
    ) -> Complex[Array, "*sizes 1"]:
        """Spread a random sinusoid per quadrature node onto a non-uniform FFT's grid, `axes`.

        A sinusoid's amplitude is its entry of the white noise `white`, times the square root of the
        node's weight times `radial`'s spectral density there. `jitter` has no effect, since there
        is only one channel.
        """
        weights = self.areas * radial.density(jnp.asarray(self.radii))
        amplitudes = _root(weights[:, None, None], jitter)[:, 0, 0] * white[:, 0]
        omega = matmul(self.radii[:, None] * self.directions, radial.stretch)
        return spread_in_plane(axes, omega, amplitudes)[..., None]
