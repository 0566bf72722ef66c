"""Independent references: exact arithmetic, SciPy and quadrature. Nothing here uses JAX."""

import collections
import functools
import itertools
import math
from fractions import Fraction

import mpmath
import numpy as np
from scipy.interpolate import BSpline

# The closed form cancels like (lag · width)^−(degree + 1), and these digits absorb that.
_DIGITS = 400


def knot_families(degree):
    """Four kinds of knot vector of one length, so that they share compiled code."""
    count = degree + 9
    clustered = np.linspace(-0.1, 0.5, count)
    clustered[3:7] = clustered[3] + 1e-7 * np.arange(4)
    repeated = np.linspace(0.0, 0.5, count)
    repeated[: degree + 1], repeated[-3] = 0.0, repeated[-4]
    return {
        "uniform": np.linspace(-0.125, 0.5, count),
        "log": np.geomspace(0.01, 0.51, count) - 0.01,
        "clustered": clustered,
        "repeated": repeated,
    }


def areas(knots, degree):
    """Each B-spline's integral."""
    knots = np.asarray(knots, float)
    return (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)


@functools.cache
def _polynomial(spline_knots, lower):
    """The B-spline with these knots just right of `lower`, in powers of ω − lower."""
    if len(spline_knots) == 2:
        return (Fraction(spline_knots[0] <= lower < spline_knots[1]),)
    total = [Fraction(0)] * (len(spline_knots) - 1)
    for part, root, peak in [
        (spline_knots[:-1], spline_knots[0], spline_knots[-2]),
        (spline_knots[1:], spline_knots[-1], spline_knots[1]),
    ]:
        if peak != root and part[0] <= lower < part[-1]:
            for power, value in enumerate(_polynomial(part, lower)):
                total[power] += value * (lower - root) / (peak - root)
                total[power + 1] += value / (peak - root)
    return tuple(total)


def _real(fraction):
    return mpmath.mpf(fraction.numerator) / fraction.denominator


@functools.cache
def _jumps(spline_knots):
    """(knot, p, the jump of the B-spline's p-th derivative there), where that is not zero."""
    jumps = collections.defaultdict(Fraction)
    for lower, upper in itertools.pairwise(sorted(set(spline_knots))):
        piece = _polynomial(spline_knots, lower)
        for p in range(len(piece)):
            jumps[lower, p] += math.factorial(p) * piece[p]
            jumps[upper, p] -= sum(
                math.perm(n, p) * piece[n] * (upper - lower) ** (n - p)
                for n in range(p, len(piece))
            )
    return [(knot, p, _real(jump)) for (knot, p), jump in jumps.items() if jump]


def _transforms(tau, knots, degree):
    """Each B-spline's transform at one rational lag, by integrating by parts."""
    windows = [tuple(knots[i : i + degree + 2]) for i in range(len(knots) - degree - 1)]
    if tau == 0:
        return np.array([_real((window[-1] - window[0]) / (degree + 1)) for window in windows])
    waves = {knot: mpmath.expjpi(_real(2 * knot * tau % 2)) for knot in set(knots)}
    inverse = 1j / (2 * mpmath.pi * _real(tau))
    power = functools.cache(lambda p: inverse ** (p + 1))
    return np.array(
        [
            sum(jump * waves[knot] * power(p) for knot, p, jump in _jumps(window))
            for window in windows
        ]
    )


def _rationals(values):
    return [Fraction(float(value)) for value in np.ravel(values)]


def exact_acf_basis(tau, knots, degree):
    """∫ B_i(ω) exp(2πiωτ) dω, correctly rounded."""
    with mpmath.workdps(_DIGITS):
        rows = [_transforms(lag, _rationals(knots), degree) for lag in _rationals(tau)]
    return np.array(rows, complex).reshape(*np.shape(tau), -1)


def exact_derivatives(tau, knots, degree):
    """The first and second derivatives of each transform in (τ, knots): (m, n) and (m, n, n)."""
    point, step = np.array(_rationals([tau, *knots])), Fraction(1, 2**100)
    units = np.eye(len(point), dtype=int).astype(object)

    def transforms_at(steps):
        lag, *moved = point + step * steps
        return _transforms(lag, moved, degree)

    with mpmath.workdps(_DIGITS):
        centre, size = transforms_at(0 * units[0]), _real(step)
        ahead = [transforms_at(unit) for unit in units]
        first = np.array([(values - centre) / size for values in ahead], complex)
        second = np.zeros((len(point), *first.shape), complex)
        for i, j in itertools.combinations_with_replacement(range(len(point)), 2):
            difference = transforms_at(units[i] + units[j]) - ahead[i] - ahead[j] + centre
            second[i, j] = second[j, i] = (difference / size**2).astype(complex)
    return first.T, second.transpose(2, 0, 1)


def theorem_one(tau, knots, degree):
    """The paper's closed form, for distinct knots and lags that are not small."""
    columns = []
    for window in np.lib.stride_tricks.sliding_window_view(knots, degree + 2):
        gaps = window[:, None] - window + np.eye(degree + 2)
        columns.append(np.exp(2j * np.pi * np.outer(tau, window)) @ (np.ptp(window) / gaps.prod(1)))
    return (
        math.factorial(degree) * np.stack(columns, -1) / (2j * np.pi * tau[:, None]) ** (degree + 1)
    )


def scipy_basis(omega, knots, degree):
    """Every B-spline's value, and zero outside the knots."""
    knots = np.asarray(knots, float)
    if knots[0] == knots[-1]:
        return np.zeros((*np.shape(omega), len(knots) - degree - 1))
    padded = np.pad(knots, degree, mode="edge")
    unit = np.pad(np.eye(len(knots) - degree - 1), [(degree, degree), (0, 0)])
    return np.nan_to_num(BSpline(padded, unit, degree, extrapolate=False)(omega))


def local_basis(omega, local_knots):
    """At points (n, D), the products of B-splines that each have their own knots on each axis."""
    values = 1.0
    for points, rows in zip(np.transpose(omega), local_knots, strict=True):
        distinct, which = np.unique(np.asarray(rows), axis=0, return_inverse=True)
        factors = [scipy_basis(points, window, len(window) - 2)[:, 0] for window in distinct]
        values = values * np.stack(factors, -1)[:, which.ravel()]
    return values


def product_grid(axes):
    """Every combination of these coordinates, of shape (n_1, …, n_D, D)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def gauss_rule(breaks, order):
    """Nodes (n, D) and weights (n,) of a product Gauss rule between each axis's breaks."""
    offsets, unit_weights = np.polynomial.legendre.leggauss(order)
    nodes, weights = [], []
    for axis in map(np.unique, breaks):
        halves = np.diff(axis)[:, None] / 2
        nodes.append((axis[:-1, None] + halves * (1 + offsets)).ravel())
        weights.append((halves * unit_weights).ravel())
    return product_grid(nodes).reshape(-1, len(nodes)), product_grid(weights).prod(-1).ravel()


def random_semidefinite(rng, shape, size, rank=None):
    """Complex positive semi-definite matrices, of shape (*shape, size, size)."""
    factor = rng.normal(size=(*shape, size, rank or size, 2)) @ np.array([1, 1j])
    return factor @ factor.conj().swapaxes(-1, -2)


def t_junction_extensions(boxes, degrees):
    """For each axis, the extensions that run along it, as (start, stop, other coordinate).

    `boxes` is (cells, 2, 2). An extension of degree k covers ⌈k/2⌉ bays where the edge is
    missing and ⌊k/2⌋ on the other side (Beirão da Veiga, Buffa, Sangalli and Vázquez, 2013).
    """
    vertices = {vertex for box in boxes.tolist() for vertex in itertools.product(*box)}
    found = [[], []]
    for vertex, axis in itertools.product(vertices, (0, 1)):
        here, level = vertex[axis], vertex[1 - axis]
        along, across = boxes[:, axis], boxes[:, 1 - axis]
        straddles = (across[:, 0] < level) & (level < across[:, 1])
        lines = np.unique(along[(across[:, 0] <= level) & (level <= across[:, 1])])
        line_index, face, edge = (
            np.searchsorted(lines, here),
            (degrees[axis] + 1) // 2,
            degrees[axis] // 2,
        )
        for side, (back, forth) in enumerate([(edge, face), (face, edge)]):
            if np.any(straddles & (along[:, side] == here)):
                ends = lines[np.clip([line_index - back, line_index + forth], 0, len(lines) - 1)]
                found[axis].append((*ends, level))
    return [np.reshape(segments, (-1, 3)) for segments in found]


def count_crossings(horizontal, vertical):
    """How many of these closed segments meet."""
    (left, right, y), (bottom, top, x) = horizontal.T[:, :, None], vertical.T[:, None]
    return int(np.sum((left <= x) & (x <= right) & (bottom <= y) & (y <= top)))
