"""The fitted kernel on the host, and the frequencies and lags at which to draw it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.containers import Labels
from bsjax._data.observations import Observations
from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax.plot._empirical import Sample

# Intervals factorise a matrix with a row for each parameter, and there are M² for a B-spline.
_MOST_CHANNELS_WITH_BANDS, _MOST_PARAMETERS_WITH_BANDS = 4, 4096
_LOW_BAND = 0.02  # as a share of all frequencies
_LOW_FREQUENCIES = 200


class FitView(NamedTuple):
    """What a figure needs of a fit."""

    kernel: Kernel
    data: Observations
    labels: Labels
    units: tuple[str | None, ...]  # of each axis, as it is drawn
    scales: Float[np.ndarray, "D"]  # the length of each of those in the kernel's own unit
    acf: Callable[[Any], Any]
    psd: Callable[[Any], Any]
    acf_interval: Callable[[Any], Any]
    psd_interval: Callable[[Any], Any]
    peaks: Float[np.ndarray, "q ..."]  # their frequencies
    parameters: int
    log_frequency: bool | None = False  # None leaves it to the spectrum

    def knots(self, axis: int) -> Float[np.ndarray, "K"]:
        """Every knot on this axis, in any order."""
        return flat.concrete_breaks(self.kernel)[axis].astype(float) * self.scales[axis]


def evaluate(fit: FitView, function: Callable[[Any], Any], points: np.ndarray) -> np.ndarray:
    """One of a fit's functions, with a trailing (M, M) always. Intervals lead with (2,)."""
    values = np.asarray(function(points.astype(fit.data.dtype)))
    values = values.astype(np.promote_types(values.dtype, float))
    return values if fit.kernel.channels else values[..., None, None]


def powers(matrices: Inexact[np.ndarray, "*shape M M"]) -> Float[np.ndarray, "*shape M"]:
    """The real diagonals."""
    return np.diagonal(matrices, axis1=-2, axis2=-1).real


def variances(fit: FitView) -> Float[np.ndarray, "M"]:
    """Each channel's variance."""
    return powers(evaluate(fit, fit.acf, np.zeros(() if fit.data.ndim == 1 else fit.data.ndim)))


def has_bands(fit: FitView) -> bool:
    """Whether intervals are quick enough to draw."""
    return (
        fit.data.channels <= _MOST_CHANNELS_WITH_BANDS
        and fit.parameters <= _MOST_PARAMETERS_WITH_BANDS
    )


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, or zero where `bottom` is."""
    return top / np.where(bottom > 0, bottom, np.inf)


def highest_knot(fit: FitView, axis: int) -> float:
    """The frequency past which the spectrum is zero."""
    return float(np.abs(fit.knots(axis)).max())


def frequencies(
    fit: FitView, sample: Sample, axis: int, is_signed: bool, count: int
) -> Float[np.ndarray, "F"]:
    """About `count` rising frequencies, with several in every knot interval, however narrow."""
    knots = fit.knots(axis)
    upper = highest_knot(fit, axis) if sample.spacing is None else 0.5 / sample.spacing[axis]
    lower = -upper * is_signed
    knots = np.concatenate([knots, -knots]) if fit.kernel.real else knots
    edges = np.unique(np.clip([lower, *knots, upper], lower, upper))
    each = 2 * max(count // (4 * len(edges)), 2)
    between = np.linspace(edges[:-1], edges[1:], each, endpoint=False).ravel()
    omega = np.concatenate([between, np.linspace(lower, upper, count // 2)])
    # A spectrum may jump at either end.
    inside = np.clip(omega, lower + 1e-3 * (edges[1] - lower) / each, upper * (1 - 1e-6))
    return np.unique(inside)


def is_logarithmic(
    fit: FitView, omega: Float[np.ndarray, "F"], power: Float[np.ndarray, "F M"]
) -> bool:
    """Whether a series' frequencies are drawn so: as asked, or if its power would be a sliver."""
    if fit.log_frequency is not None:
        return fit.log_frequency
    mass = power * np.gradient(omega)[:, None]
    shares = ratio(mass[omega < _LOW_BAND * omega[-1]].sum(0), mass.sum(0))
    return bool(fit.kernel.real and shares.mean() > 0.5)


def with_low_frequencies(
    omega: Float[np.ndarray, "F"], lowest: float, count: int = _LOW_FREQUENCIES
) -> Float[np.ndarray, "G"]:
    """Enough of them for a logarithmic axis that begins at `lowest`, and may have two signs."""
    added = np.geomspace(lowest, omega[-1], count)
    if omega[0] < 0:
        return np.unique(np.concatenate([omega, added, -added]))
    return np.unique(np.append(omega[omega >= lowest], added))


def lowest_frequency(sample: Sample, axis: int, omega: Float[np.ndarray, "F"]) -> float:
    """Where a logarithmic axis begins: a little below one cycle in the record."""
    return min(0.8 / sample.span[axis], omega[-1] / 10)


def lag_reach(
    sample: Sample, axis: int, omega: Float[np.ndarray, "F"], power: Float[np.ndarray, "F"]
) -> float:
    """A lag that shows this spectrum's ACF dying out, or else a readable number of its cycles."""
    mass = power * np.gradient(omega)
    step = 0.5 / np.abs(omega).max()
    if not mass.sum() > 0:
        return min(10 * step, sample.span[axis] / 2)
    shares = mass / mass.sum()
    # Parseval: ∫ |acf / variance|² dτ, of which a one-sided spectrum would give twice as much.
    duration = (shares * power).sum() / mass.sum() / (2 if omega[0] >= 0 else 1)
    order = np.argsort(np.abs(omega))
    median = np.abs(omega[order][np.searchsorted(np.cumsum(shares[order]), 0.5)])
    wanted = 6 * duration if 6 * duration * median < 8 else 8 / median
    return min(max(wanted, 10 * step), sample.span[axis] / 2)
