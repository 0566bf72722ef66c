"""Placing a cubic spline's knots, so that it follows a given spectrum to a tolerance.

No ACF errs by more than ∫ |psd − spectrum| dω. The intervals with the most of that error are halved
until the total is small enough. All of it runs on the host, since each round changes the shapes.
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

# The spectrum is sampled in at least so many even cells, for each number of axes. In a field, a
# feature that is much narrower than one, and away from zero, can go unseen.
_PROBE_CELLS = {1: 2**12, 2: 2**7, 3: 2**3}
# A series' spectrum is first scanned for lines, at so many frequencies in runs of this length.
_SCANNED, _SCAN_RUN = 2**20, 2**8
_MOST_SCANNED_LINES = 512
_NODES_IN_CELL = 3
_MOST_PLACED = 2**13  # B-splines
_MOST_SAMPLES = 2**23
_SPLIT_SHARE = 0.125  # of the largest error: intervals with more are halved
_TAIL_OCTAVES = 24
_CALLER_OF_PROJECT = 4


class _AxisRule(NamedTuple):
    """Knots, and a quadrature that is finer than they are."""

    breaks: Float[np.ndarray, "B"]
    nodes: Float[np.ndarray, "q"]
    weights: Float[np.ndarray, "q"]
    design: Any  # the sparse matrix of the B-splines at the nodes

    @classmethod
    def of(cls, breaks: Float[np.ndarray, "B"], probes: Float[np.ndarray, "P"]) -> "_AxisRule":
        edges = np.unique(np.concatenate([breaks, probes, (breaks[1:] + breaks[:-1]) / 2]))
        offsets, shares = np.polynomial.legendre.leggauss(_NODES_IN_CELL)
        halves = np.diff(edges)[:, None] / 2
        nodes = (edges[:-1, None] + halves * (1 + offsets)).ravel()
        design = BSpline.design_matrix(nodes, np.pad(breaks, DEGREE, "edge"), DEGREE)
        return cls(breaks, nodes, (halves * shares).ravel(), design)

    def fitted(self, values: Inexact[np.ndarray, "q X"]) -> Inexact[np.ndarray, "m X"]:
        """The coefficients of least squares."""
        weighted = self.design.T @ scipy.sparse.diags_array(self.weights)
        gram = (weighted @ self.design).tocsc().astype(values.dtype)
        return scipy.sparse.linalg.splu(gram).solve(weighted @ values)

    def halved(self, errors: Float[np.ndarray, "q"], is_even: bool, eps: float) -> np.ndarray:
        """The breaks, with more where these errors at the nodes are largest."""
        intervals = np.searchsorted(self.breaks, self.nodes) - 1
        totals = np.bincount(intervals, errors * self.weights, len(self.breaks) - 1)
        totals = totals + totals[::-1] if is_even else totals
        middles = (self.breaks[1:] + self.breaks[:-1]) / 2
        totals = totals * (
            np.diff(self.breaks) > 16 * eps * abs(middles) + eps**3 * np.ptp(self.breaks)
        )
        return np.union1d(self.breaks, middles[totals > _SPLIT_SHARE * totals.max()])


def _along(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, axis: int
) -> np.ndarray:
    rows = np.moveaxis(array, axis, 0)
    result = function(rows.reshape(len(rows), -1))
    return np.moveaxis(result.reshape(-1, *rows.shape[1:]), 0, axis)


def _nearest_valid(matrices: Inexact[np.ndarray, "... M M"]) -> Inexact[np.ndarray, "... M M"]:
    if matrices.shape[-1] == 1:
        return np.maximum(matrices.real, 0)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ adjoint(vectors)


def _spline_through(
    values: Inexact[np.ndarray, "*nodes M M"], rules: dict[int, _AxisRule]
) -> tuple[np.ndarray, Float[np.ndarray, "*nodes M M"]]:
    """Valid coefficients along these axes, and the size of their errors."""
    tensor = values
    for axis, rule in rules.items():
        tensor = _along(rule.fitted, tensor, axis)
    tensor = fitted = _nearest_valid(tensor)
    for axis, rule in rules.items():
        fitted = _along(rule.design.__matmul__, fitted, axis)
    return tensor, abs(fitted - values)


def _integral(values: np.ndarray, rules: list[_AxisRule]) -> np.ndarray:
    """Over the leading axes."""
    return functools.reduce(lambda rest, rule: np.tensordot(rule.weights, rest, 1), rules, values)


class Target(NamedTuple):
    """A user's spectrum, and the box in which it counts."""

    function: Callable[[Any], Any]
    lower: Float[np.ndarray, "D"]
    upper: Float[np.ndarray, "D"]
    real: bool
    dtype: np.dtype

    def called(self, omega: Float[np.ndarray, "n D"]) -> Inexact[np.ndarray, "n ..."]:
        """With few distinct shapes, as each compiles a JAX function's operations again."""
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
        """At the nodes. A real process takes those outside the box from their mirror image."""
        omega = np.stack(np.meshgrid(*(rule.nodes for rule in rules), indexing="ij"), -1)
        is_inside = ((omega >= self.lower) & (omega <= self.upper)).all(-1)
        inside = self.called(omega[is_inside])
        powers = inside.real if inside.ndim == 1 else diagonal(inside)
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

    def tail(self, values: Float[np.ndarray, "M"]) -> float:
        """The share of a series' variance past the box, for these variances inside it.

        It is zero if the function does not die out there, as a sampled series' repeats.
        """
        offsets, weights = np.polynomial.legendre.leggauss(16)
        starts = np.ptp([self.lower, self.upper, [0]]) * 2.0 ** np.arange(_TAIL_OCTAVES)[:, None]
        beyond = (starts * (3 + offsets) / 2 - starts[0]).ravel()
        omega = np.stack([self.upper + beyond, self.lower - beyond][: 2 - self.real], 1)
        with (
            contextlib.suppress(ValueError),
            np.errstate(all="ignore"),
        ):  # it may be undefined there
            found = self.called(omega.reshape(-1, 1))
            powers = (found.real if found.ndim == 1 else diagonal(found)).reshape(
                *starts.shape[:1], 16, -1, len(values)
            )
            octaves = (
                (1 + self.real)
                * starts
                / 2
                * np.einsum("n,onsm->om", weights, np.nan_to_num(powers))
                / values
            )
            if octaves[-1].max() < 0.5 * octaves.max():
                return float(octaves.sum(0).max())
        return 0.0


def _folded(tensor: np.ndarray, knots: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The same real process, without the B-splines on the last axis that mirror others."""
    last = len(knots) - 1
    middle = tensor.shape[last] // 2
    kept = np.moveaxis(tensor, last, 0)[middle:].copy()
    kept[1:] *= 2
    return np.moveaxis(kept, 0, last), [*knots[:-1], knots[-1][middle:]]


def _first_breaks(target: Target) -> list[np.ndarray]:
    ends = np.stack([target.lower, target.upper], 1)
    if not target.real:
        return [np.linspace(lower, upper, 5) for lower, upper in ends]
    return [np.unique([0, *own, *-own, *own / 2, *-own / 2]) for own in ends]


def _probes(breaks: np.ndarray, count: int) -> np.ndarray:
    """Even ones, and ever closer ones toward zero."""
    near = abs(breaks).max() * np.geomspace(1e-9, 1, count // 8)
    half = np.ptp(breaks) / 2
    probes = np.concatenate(
        [breaks[0] + half + half * np.arange(-count, count + 1, 2) / count, near, -near]
    )
    return probes[(probes > breaks[0]) & (probes < breaks[-1])]


def _probes_at_lines(target: Target) -> Float[np.ndarray, "P"]:
    """Probes that close in on each line of a series that the even probes could step over."""
    edges = np.linspace(target.lower[0], target.upper[0], _SCANNED + 1)
    omega = (edges[1:] + edges[:-1]) / 2

    def powers(part: np.ndarray) -> np.ndarray:
        values = target.called(part[:, None])
        return values.real[:, None] if values.ndim == 1 else diagonal(values)

    power = np.concatenate(list(map(powers, omega.reshape(16, -1))))
    with np.errstate(invalid="ignore"):  # `Target.sampled` refuses what is not finite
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


def placed(target: Target, tolerance: float) -> Kernel:
    """The kernel. It warns if that misses the tolerance."""
    ndim = len(target.upper)
    if ndim not in _PROBE_CELLS:
        raise ValueError(f"Knots are placed on at most {max(_PROBE_CELLS)} axes. Pass a kernel.")
    eps = float(np.finfo(target.dtype).eps)
    breaks = _first_breaks(target)
    probes = [_probes(own, _PROBE_CELLS[ndim]) for own in breaks]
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
    tensor, knots = _folded(tensor, knots) if target.real else (tensor, knots)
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
    """With more knots on the axes that make the most error."""
    marginals = []
    for axis, rule in enumerate(rules):
        errors = _spline_through(values, {axis: rule})[1].max((-2, -1))
        marginals.append(_integral(np.moveaxis(errors, axis, -1), rules[:axis] + rules[axis + 1 :]))
    totals = [rule.weights @ own for rule, own in zip(rules, marginals, strict=True)]
    return [
        _AxisRule.of(rule.halved(errors, is_real, eps), own) if 2 * total >= max(totals) else rule
        for rule, errors, own, total in zip(rules, marginals, probes, totals, strict=True)
    ]
