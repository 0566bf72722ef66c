"""Composite kernels, each paired with a reference spectrum and ACF from SciPy and quadrature."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

import bsjax
from tests.inference.oracles import basis, white

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)
KNOTS = np.array([-0.2, 0.0, 0.1, 0.3, 0.5, 0.7])
CUBIC = np.linspace(-0.3, 0.75, 8)


class Density(NamedTuple):
    """A series' two-sided spectrum, from (n,) to (n, M, M), which is smooth between its breaks."""

    psd: Callable
    breaks: np.ndarray

    def __add__(self, other):
        return Density(lambda w: self.psd(w) + other.psd(w), np.r_[self.breaks, other.breaks])

    def times(self, function, breaks=()):
        """This spectrum multiplied by `function`, which may jump at `breaks`."""

        def psd(omega):
            return function(omega)[:, None, None] * self.psd(omega)

        return Density(psd, np.r_[self.breaks, breaks])

    def band(self, lower, upper, real=True):
        def is_inside(omega):
            frequency = abs(omega) if real else omega
            return (frequency > lower) & (frequency < upper)

        return self.times(is_inside, np.clip([lower, upper], -1, 1))

    def acf(self, tau, order=0):
        """The ACF's derivative of this order, by quadrature, with a trailing (M, M)."""
        distinct, index = np.unique(np.round(tau, 12), return_inverse=True)
        even = np.linspace(-1, 1, int(abs(distinct).max()) + 2)
        edges = np.unique(np.r_[self.breaks, -self.breaks, even])
        half = np.diff(edges)[:, None] / 2
        omega, weights = (edges[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()
        waves = np.exp(2j * np.pi * np.outer(distinct, omega)) * (2j * np.pi * omega) ** order
        return np.tensordot(waves * weights, self.psd(omega), 1)[index.reshape(np.shape(tau))]


def density(functions, coefficients, breaks, real, delays=None):
    """The `Density` of a weighted sum of basis functions, mirrored if the process is real."""
    matrices = np.asarray(coefficients)
    matrices = matrices if matrices.ndim == 3 else matrices[:, None, None]

    def one_sided(omega):
        values = np.tensordot(functions(omega), matrices, 1)
        if delays is None:
            return values
        return values * np.exp(
            2j * np.pi * omega[:, None, None] * np.subtract.outer(delays, delays).T
        )

    def mirrored(omega):
        return (one_sided(omega) + one_sided(-omega).conj()) / 2

    return Density(mirrored if real else one_sided, np.ravel(breaks))


def spline(knots, coefficients, degree, real=True):
    """A spline kernel and its reference `Density`."""
    kind = bsjax.MultivariateKernel if np.ndim(coefficients) == 3 else bsjax.SplineKernel
    functions = functools.partial(basis, knots=knots, degree=degree)
    return kind(knots, coefficients, degree=degree, real=real), density(
        functions, coefficients, knots, real
    )


def peaks(frequency, width, variance, real=True, delays=None):
    """A `PeakKernel` and its reference `Density`."""
    steps = 3**0.5 * np.array(width)
    knots = np.array(frequency)[:, None] + np.outer(steps, np.arange(-2, 3))

    def functions(omega):
        values = [
            BSpline.basis_element(peak_knots, extrapolate=False)(omega) for peak_knots in knots
        ]
        return np.nan_to_num(np.stack(values, 1)) / steps

    kernel = bsjax.PeakKernel(frequency, width, variance, real=real, delays=delays)
    return kernel, density(functions, variance, knots, real, delays)


def matrices(count, seed=0):
    """`count` random Hermitian positive definite 2 × 2 matrices."""
    roots = white((count, 2, 3), seed=seed) + 1j * white((count, 2, 3), seed=seed + 1)
    return roots @ roots.conj().swapaxes(1, 2) / 3


def linear(real=True):
    return spline(KNOTS, [3.0, 2.0, 1.0, 0.5], 1, real)


def lines(real=True):
    return peaks([0.08, 0.31], [1e-4, 0.01], [2.0, 0.5], real)


class Case(NamedTuple):
    """A kernel, and the densities on each axis whose product is its spectrum."""

    kernel: bsjax.Kernel
    densities: list

    def _product(self, values):
        total = functools.reduce(np.multiply, values)
        return total if self.kernel.channels else total[..., 0, 0]

    def _by_axis(self, points):
        columns = np.moveaxis(points, -1, 0) if self.kernel.ndim > 1 else [points]
        return zip(self.densities, columns, strict=True)

    def psd(self, omega):
        return self._product(
            [factor.psd(frequencies) for factor, frequencies in self._by_axis(omega)]
        )

    def acf(self, tau, orders=0):
        orders = np.broadcast_to(orders, len(self.densities))
        pairs = zip(self._by_axis(tau), orders, strict=True)
        values = self._product([factor.acf(lags, order) for (factor, lags), order in pairs])
        return values.real if self.kernel.real else values

    def gram(self, x1, x2, orders=0):
        values = self.acf(x1[:, None] - x2[None], orders)
        return values.swapaxes(1, 2).reshape(2 * len(x1), -1) if self.kernel.channels else values

    def points(self, count, seed=0):
        shape = (count, self.kernel.ndim) if self.kernel.ndim > 1 else (count,)
        return np.random.default_rng(seed).integers(0, 160, shape) / 8

    def data(self, *shape):
        shape += (2,) * bool(self.kernel.channels)
        return white(shape) if self.kernel.real else white(shape) + 1j * white(shape, seed=1)


def sum_case(*pairs):
    """The `Case` for a sum of (kernel, density) pairs."""
    kernels, densities = zip(*pairs, strict=True)
    return Case(sum(kernels), [sum(densities[1:], densities[0])])


def scaled_sum():
    case = sum_case(linear(), spline(CUBIC, [1.0, 0.0, 2.0, 1.0], 3), lines())
    return Case(2.5 * case.kernel, [case.densities[0].times(lambda w: np.full_like(w, 2.5))])


def banded(real):
    kernel, (whole,) = sum_case(linear(real), lines(real))
    return Case(kernel.band(0.05, 0.3), [whole.band(0.05, 0.3, real)])


def outer_case(first, second):
    return Case(bsjax.outer(first.kernel, second.kernel), first.densities + second.densities)


def with_channels(delays=None):
    return sum_case(
        spline(KNOTS, matrices(4), 1), peaks([0.2], [0.002], matrices(1, 2), delays=delays)
    )


CASES = {
    "peaks": lambda: sum_case(lines()),
    "sum": scaled_sum,
    "channels": lambda: with_channels(np.array([0.0, 1.5])),
    "complex": lambda: sum_case(linear(False), lines(False)),
    "band": lambda: banded(True),
    "complex band": lambda: banded(False),
    "outer": lambda: outer_case(sum_case(linear(), lines()), sum_case(linear())),
    "outer with channels": lambda: outer_case(
        sum_case(linear()), sum_case(spline(KNOTS, matrices(4), 1))
    ),
}
