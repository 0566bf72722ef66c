"""Placing a cubic spline's knots, so that it follows a given spectrum to a tolerance.

The error of the ACF at any lag is at most ∫ |spline − spectrum| dω. The knot intervals with the
most of that error are halved until the total is small enough. All of it runs on the host, since
each round changes the shapes.

*Breaks* are the distinct knots. *Probes* are further frequencies that cut the knot intervals into
the cells of a quadrature, so that it sees features which the knots do not yet resolve.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float, Inexact
from scipy.interpolate import BSpline

from bsjax._arguments import numeric
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.merging import spline_kernel
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._linalg.arrays import adjoint, concrete, diagonal, with_precision
from bsjax._splines.cardinal import DEGREE

# The fewest evenly spaced quadrature cells per axis, by the number of axes. In a field, a feature
# that is much narrower than a cell, and away from zero, can go unseen.
_PROBE_CELLS = {1: 2**12, 2: 2**7, 3: 2**3}
# A series' spectrum is first scanned for narrow lines at `_SCANNED` frequencies. Each run of
# `_SCAN_RUN` of them is about one quadrature cell wide, and yields at most one line.
_SCANNED, _SCAN_RUN = 2**20, 2**8
_MOST_SCANNED_LINES = 512  # each line adds about a hundred cells to the quadrature
_NODES_IN_CELL = 3  # Gauss nodes. A knot interval has two cells or more, enough to fix a cubic
_MOST_PLACED = 2**13  # B-splines in the result: as many as a fit accepts
_MOST_SAMPLES = 2**23  # values of the spectrum held at once, which bounds the memory
# An interval is halved if its error is above this share of the largest, so a round halves many.
_SPLIT_SHARE = 0.125
_TAIL_OCTAVES = 24  # octaves searched for power past `upper`, enough for a slowly decaying tail
_CALLER_OF_PROJECT = 4  # the `stacklevel` at which a warning points to the user's call


class _AxisRule(NamedTuple):
    """The distinct knots of one frequency axis, with a quadrature rule for fitting a spline.

    The rule has several nodes in each knot interval, so it also measures the spline's error there.
    """

    breaks: Float[np.ndarray, "B"]
    nodes: Float[np.ndarray, "q"]
    weights: Float[np.ndarray, "q"]
    design: Any  # the sparse matrix of the B-splines at the nodes

    @classmethod
    def of(cls, breaks: Float[np.ndarray, "B"], probes: Float[np.ndarray, "P"]) -> "_AxisRule":
        """Build a Gauss quadrature rule for the distinct knots `breaks` of one frequency axis.

        Its panels end at the knots, at their midpoints and at the further frequencies `probes`.
        """
        edges = np.unique(np.concatenate([breaks, probes, (breaks[1:] + breaks[:-1]) / 2]))
        offsets, shares = np.polynomial.legendre.leggauss(_NODES_IN_CELL)
        halves = np.diff(edges)[:, None] / 2
        nodes = (edges[:-1, None] + halves * (1 + offsets)).ravel()
        design = BSpline.design_matrix(nodes, np.pad(breaks, DEGREE, "edge"), DEGREE)
        return cls(breaks, nodes, (halves * shares).ravel(), design)

    def fitted(self, values: Inexact[np.ndarray, "q X"]) -> Inexact[np.ndarray, "m X"]:
        """Return the least-squares B-spline coefficients for `values` at the quadrature nodes."""
        weighted = self.design.T @ scipy.sparse.diags_array(self.weights)
        gram = (weighted @ self.design).tocsc().astype(values.dtype)
        return scipy.sparse.linalg.splu(gram).solve(weighted @ values)

    def halved(self, errors: Float[np.ndarray, "q"], is_symmetric: bool, eps: float) -> np.ndarray:
        """Return the knots with midpoints added to the intervals where the spline fits worst.

        `errors` are the spline's absolute errors at the quadrature nodes. With `is_symmetric`,
        mirror-image intervals are halved together. Intervals too narrow for the rounding error
        `eps` are left whole.
        """
        intervals = np.searchsorted(self.breaks, self.nodes) - 1
        totals = np.bincount(intervals, errors * self.weights, len(self.breaks) - 1)
        totals = totals + totals[::-1] if is_symmetric else totals
        middles = (self.breaks[1:] + self.breaks[:-1]) / 2
        totals = totals * (
            np.diff(self.breaks) > 16 * eps * abs(middles) + eps**3 * np.ptp(self.breaks)
        )
        return np.union1d(self.breaks, middles[totals > _SPLIT_SHARE * totals.max()])


def _along(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, axis: int
) -> np.ndarray:
    """Apply `function`, which maps the rows of a matrix to new rows, along one axis of `array`."""
    rows = np.moveaxis(array, axis, 0)
    result = function(rows.reshape(len(rows), -1))
    return np.moveaxis(result.reshape(-1, *rows.shape[1:]), 0, axis)


def _nearest_valid(matrices: Inexact[np.ndarray, "... M M"]) -> Inexact[np.ndarray, "... M M"]:
    """Return the nearest positive semi-definite matrices, by zeroing negative eigenvalues."""
    if matrices.shape[-1] == 1:
        return np.maximum(matrices.real, 0)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ adjoint(vectors)


def _spline_through(
    values: Inexact[np.ndarray, "*nodes M M"], rules: dict[int, _AxisRule]
) -> tuple[np.ndarray, Float[np.ndarray, "*nodes M M"]]:
    """Fit a spline by least squares to a spectrum's `values` at quadrature nodes.

    `rules` maps each axis to fit along to its knots and quadrature rule. Returns the spline's
    coefficients, made positive semi-definite, and its absolute errors at the nodes.
    """
    tensor = values
    for axis, rule in rules.items():
        tensor = _along(rule.fitted, tensor, axis)
    tensor = fitted = _nearest_valid(tensor)
    for axis, rule in rules.items():
        fitted = _along(rule.design.__matmul__, fitted, axis)
    return tensor, abs(fitted - values)


def _integral(values: np.ndarray, rules: list[_AxisRule]) -> np.ndarray:
    """Integrate `values` over their leading axes, with one quadrature rule for each."""
    return functools.reduce(lambda rest, rule: np.tensordot(rule.weights, rest, 1), rules, values)


def _channel_powers(values: Inexact[np.ndarray, "n ..."]) -> Float[np.ndarray, "n M"]:
    """Return each channel's power, from a spectrum's values of shape (n,) or (n, M, M)."""
    return values.real[:, None] if values.ndim == 1 else diagonal(values)


class TargetSpectrum(NamedTuple):
    """A user's spectral density function, and the frequency range in which to approximate it."""

    function: Callable[[Any], Any]
    lower: Float[np.ndarray, "D"]
    upper: Float[np.ndarray, "D"]
    real: bool
    dtype: np.dtype

    def evaluate(self, omega: Float[np.ndarray, "n D"]) -> Inexact[np.ndarray, "n ..."]:
        """Evaluate the user's spectrum at the frequencies `omega`, and check the result's shape.

        The number of frequencies is padded to a power of four, because a function written in JAX
        compiles its operations again for each new shape.
        """
        padded = np.pad(
            omega, [(0, 4 ** math.ceil(math.log(len(omega), 4)) - len(omega)), (0, 0)], "edge"
        )
        result = self.function(
            with_precision(padded if omega.shape[1] > 1 else padded[:, 0], self.dtype)
        )
        values = concrete(numeric("psd_function's result", result, allow_complex=True))
        if values is None:
            raise ValueError(
                "Knots cannot be placed for a traced spectrum. Place them once outside jit and "
                "grad, and then call project(psd_function, kernel)."
            )
        if values.shape not in {(len(padded),), (len(padded), *values.shape[-1:] * 2)}:
            raise ValueError(
                f"psd_function must return shape (n,) or (n, M, M) for n frequencies, but it "
                f"returned {values.shape} for {len(padded)}."
            )
        return values[: len(omega)].astype(np.promote_types(values.dtype, float))

    def sampled(self, rules: list[_AxisRule]) -> Inexact[np.ndarray, "..."]:
        """Evaluate the user's spectrum on a grid of quadrature nodes, with `rules` for each axis.

        Nodes outside the frequency range from `lower` to `upper` get zero, or for a real process
        the conjugate of the value at their mirror image −ω. Raises if the spectrum is negative, not
        finite, or zero throughout.
        """
        omega = np.stack(np.meshgrid(*(rule.nodes for rule in rules), indexing="ij"), -1)
        is_inside = ((omega >= self.lower) & (omega <= self.upper)).all(-1)
        inside = self.evaluate(omega[is_inside])
        powers = _channel_powers(inside)
        if not (np.isfinite(inside).all() and (powers >= 0).all() and powers.any()):
            raise ValueError(
                "psd_function must be finite and not negative between lower and upper, and not "
                "zero throughout."
            )
        values = np.zeros(is_inside.shape + inside.shape[1:], inside.dtype)
        values[is_inside] = inside
        if self.real:
            values[~is_inside] = np.flip(values, tuple(range(len(rules)))).conj()[~is_inside]
        return values

    def tail(self, variances: Float[np.ndarray, "M"]) -> float:
        """Return the variance of a one-axis spectrum above `upper`, relative to `variances`.

        `variances` holds each channel's variance between `lower` and `upper`, and the largest of
        the channels' ratios is returned. A real process also counts the mirror image below
        −`upper`, and a complex one the frequencies below `lower`. The result is zero if the
        spectrum does not die out, as happens with the periodic spectrum of a sampled series.
        """
        offsets, weights = np.polynomial.legendre.leggauss(16)
        starts = np.ptp([self.lower, self.upper, [0]]) * 2.0 ** np.arange(_TAIL_OCTAVES)[:, None]
        beyond = (starts * (3 + offsets) / 2 - starts[0]).ravel()
        omega = np.stack([self.upper + beyond, self.lower - beyond][: 2 - self.real], 1)
        # The user's function may be undefined outside the box.
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            powers = _channel_powers(self.evaluate(omega.reshape(-1, 1)))
            powers = np.nan_to_num(powers).reshape(_TAIL_OCTAVES, len(weights), -1, len(variances))
            sums = np.einsum("n,onsm->om", weights, powers)
            octaves = (1 + self.real) * starts / 2 * sums / variances
            if octaves[-1].max() < 0.5 * octaves.max():
                return float(octaves.sum(0).max())
        return 0.0


def _one_sided(tensor: np.ndarray, knots: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Rewrite a real process's mirror-symmetric spline on the positive half of its last axis.

    Returns the coefficients and knots of the same process, with about half as many B-splines. Each
    B-spline that loses its mirror image has its coefficient doubled.
    """
    last = len(knots) - 1
    middle = tensor.shape[last] // 2
    kept = np.moveaxis(tensor, last, 0)[middle:].copy()
    kept[1:] *= 2
    return np.moveaxis(kept, 0, last), [*knots[:-1], knots[-1][middle:]]


def _first_breaks(target: TargetSpectrum) -> list[np.ndarray]:
    """Return the few distinct knots on each axis from which adaptive knot placement starts.

    They span the frequency range of `target`, and are symmetric about zero for a real process.
    """
    ends = np.stack([target.lower, target.upper], 1)
    if not target.real:
        return [np.linspace(lower, upper, 5) for lower, upper in ends]
    return [np.unique([0, *pair, *-pair, *pair / 2, *-pair / 2]) for pair in ends]


def _probes(breaks: np.ndarray, count: int) -> np.ndarray:
    """Return the edges of quadrature panels, between the first and last of the knots `breaks`.

    They make `count` equal panels, and further ones that shrink geometrically toward frequency
    zero. So the quadrature sees features of a spectrum that the knots do not yet resolve.
    """
    near = abs(breaks).max() * np.geomspace(1e-9, 1, count // 8)
    half = np.ptp(breaks) / 2
    probes = np.concatenate(
        [breaks[0] + half + half * np.arange(-count, count + 1, 2) / count, near, -near]
    )
    return probes[(probes > breaks[0]) & (probes < breaks[-1])]


def _probes_at_lines(target: TargetSpectrum) -> Float[np.ndarray, "P"]:
    """Scan a one-axis spectrum for narrow lines, and return quadrature panel edges around each.

    The quadrature that measures how well a spline fits the spectrum could otherwise miss a line.
    """
    edges = np.linspace(target.lower[0], target.upper[0], _SCANNED + 1)
    omega = (edges[1:] + edges[:-1]) / 2
    parts = omega.reshape(16, -1, 1)
    power = np.concatenate([_channel_powers(target.evaluate(part)) for part in parts])
    with np.errstate(invalid="ignore"):  # `TargetSpectrum.sampled` refuses what is not finite
        runs = np.nan_to_num(power / power.sum(0)).sum(1).reshape(-1, _SCAN_RUN)
    bends = abs(np.diff(runs.ravel(), 2, prepend=runs[0, 0], append=runs[-1, -1])).reshape(
        runs.shape
    )
    # A smooth spectrum bends by far less than its level, from one scanned frequency to the next.
    sharp = np.flatnonzero(
        bends.max(1) > np.median(runs, axis=1) / _SCAN_RUN + np.finfo(np.float32).tiny
    )
    sharp = sharp[np.argsort(-bends.max(1)[sharp])[:_MOST_SCANNED_LINES]]
    centres = omega.reshape(runs.shape)[sharp, bends[sharp].argmax(1)]
    near = (edges[1] - edges[0]) * np.append(
        np.arange(0, 2, 1 / 16), np.geomspace(2, _SCAN_RUN, 15)
    )
    return np.add.outer(centres, np.append(near, -near)).ravel()


def place_knots(target: TargetSpectrum, tolerance: float) -> Kernel:
    """Return a cubic spline kernel that approximates `target`, with knots placed adaptively.

    `target` is a user's spectral density with a frequency range. `tolerance` bounds the ACF's error
    as a share of the variance. This warns if the tolerance is not met, or if a spectrum of one axis
    has more than that share of its variance in its tails beyond the range.
    """
    ndim = len(target.upper)
    if ndim not in _PROBE_CELLS:
        raise ValueError(
            f"Knots are placed on at most {max(_PROBE_CELLS)} axes, but upper has {ndim} entries. "
            "Pass a kernel with your own knots."
        )
    eps = float(np.finfo(target.dtype).eps)
    breaks = _first_breaks(target)
    probes = [_probes(axis_breaks, _PROBE_CELLS[ndim]) for axis_breaks in breaks]
    if ndim == 1:
        lines = _probes_at_lines(target)
        lines = np.append(lines, -lines) if target.real else lines
        probes[0] = np.append(probes[0], lines[(lines > breaks[0][0]) & (lines < breaks[0][-1])])
    rules = list(map(_AxisRule.of, breaks, probes))
    while True:
        values = target.sampled(rules)
        has_channels = values.ndim > ndim
        values = values if has_channels else values.real[..., None, None]
        variances = diagonal(_integral(values, rules))
        scale = np.sqrt(np.where(variances > 0, variances, 1))
        values = (values + adjoint(values)) / 2 / scale / scale[:, None]
        tensor, errors = _spline_through(values, dict(enumerate(rules)))
        error = _integral(errors, rules).max() + 16 * eps
        if error <= tolerance:
            break
        finer = _refined(rules, probes, values, target.real, eps)
        sizes = [len(rule.breaks) + DEGREE - 1 for rule in finer]
        is_stuck = sizes == list(tensor.shape[:ndim]) or error < 32 * eps
        samples = math.prod(len(rule.nodes) for rule in finer) * len(scale) ** 2
        if (
            is_stuck
            or math.prod(sizes) > (1 + target.real) * _MOST_PLACED
            or samples > _MOST_SAMPLES
        ):
            remedy = (
                "use float64" if is_stuck and eps > 1e-10 else "pass a kernel with your own knots"
            )
            warnings.warn(
                f"project cannot meet tolerance={tolerance:g}: the ACF may be off by {error:.2g} "
                f"of the variance. Raise tolerance, or {remedy}.",
                RuntimeWarning,
                stacklevel=_CALLER_OF_PROJECT,
            )
            break
        rules = finer
    if ndim == 1 and (tail := target.tail(scale**2)) > tolerance:
        warnings.warn(
            f"The spectrum goes on past upper, and the kernel leaves out {tail / (1 + tail):.2g} "
            f"of its variance, which is more than tolerance={tolerance:g}. Raise upper.",
            RuntimeWarning,
            stacklevel=_CALLER_OF_PROJECT,
        )
    knots = [np.pad(rule.breaks, DEGREE, "edge") for rule in rules]
    tensor, knots = _one_sided(tensor, knots) if target.real else (tensor, knots)
    spline = SplineSpectrum(
        knots=tuple(knots),
        tensor=tensor * scale * scale[:, None],
        delays=None,
        degrees=(DEGREE,) * ndim,
        real=target.real,
    )
    return spline_kernel(spline, has_channels, target.dtype)


def _refined(
    rules: list[_AxisRule], probes: list[np.ndarray], values: np.ndarray, is_real: bool, eps: float
) -> list[_AxisRule]:
    """Add knots where a spline fits a spectrum's `values` worst, on the axes with the most error.

    `rules` holds each axis's current knots and quadrature rule, at whose nodes `values` lie, and
    the result is the next such list. `probes` holds each axis's extra quadrature panel edges. Knot
    intervals too narrow for the rounding error `eps` are not split.
    """
    marginals = []
    for axis, rule in enumerate(rules):
        errors = _spline_through(values, {axis: rule})[1].max((-2, -1))
        marginals.append(_integral(np.moveaxis(errors, axis, -1), rules[:axis] + rules[axis + 1 :]))
    totals = [rule.weights @ errors for rule, errors in zip(rules, marginals, strict=True)]
    return [
        _AxisRule.of(rule.halved(errors, is_real, eps), edges) if 2 * total >= max(totals) else rule
        for rule, errors, edges, total in zip(rules, marginals, probes, totals, strict=True)
    ]
