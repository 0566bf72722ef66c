"""Evaluating a fit for a figure, and choosing the frequencies and lags at which to draw it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bsjax._data.containers import Labels
from bsjax._data.observations import Observations
from bsjax._kernels import flat
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import diagonal
from bsjax.plot._empirical import Sample

# Larger fits are drawn without confidence bands. Those factorise a matrix with a row for each
# parameter, and with M channels each B-spline has M² parameters.
_MOST_CHANNELS_WITH_BANDS, _MOST_PARAMETERS_WITH_BANDS = 4, 4096
# Frequency gets a log axis if half of the variance lies in this lowest fraction of the band, which
# a linear axis would squeeze into a sliver.
_LOW_BAND = 0.02
_LOW_FREQUENCIES = 200  # added on a log axis, so that the curve looks smooth at its low end too


class FitView(NamedTuple):
    """The parts of a fit that a figure needs, in the units in which it is drawn.

    They are the kernel, the data and their labels, each axis's unit, the peaks' frequencies, the
    number of parameters, and functions for the ACF, the spectrum and their intervals.
    `log_frequency` says whether the frequency axis is logarithmic.
    """

    kernel: Kernel
    data: Observations
    labels: Labels
    units: tuple[str | None, ...]  # the name of the unit in which each axis is drawn
    scales: Float[np.ndarray, "D"]  # the length of each drawn unit, in the kernel's unit
    acf: Callable[[Any], Any]
    psd: Callable[[Any], Any]
    acf_interval: Callable[[Any], Any]
    psd_interval: Callable[[Any], Any]
    peaks: Float[np.ndarray, "q ..."]  # the peaks' frequencies
    parameters: int  # the number of fitted parameters
    log_frequency: bool | None = False  # None chooses from the spectrum's shape

    def knots(self, axis: int) -> Float[np.ndarray, "K"]:
        """Return all of the kernel's knots on `axis`, unsorted and in the drawn units."""
        return flat.concrete_breaks(self.kernel)[axis].astype(float) * self.scales[axis]


def evaluate(fit: FitView, function: Callable[[Any], Any], points: np.ndarray) -> np.ndarray:
    """Evaluate `function`, a fit's ACF or spectrum or their bounds, as a float64 NumPy array.

    `points` are lags or frequencies. The result ends in (M, M), even for one channel. An interval's
    two bounds are its first axis.
    """
    values = np.asarray(function(points.astype(fit.data.dtype)))
    values = values.astype(np.promote_types(values.dtype, float))
    return values if fit.kernel.channels else values[..., None, None]


def variances(fit: FitView) -> Float[np.ndarray, "M"]:
    """Return the fitted variance of each channel."""
    return diagonal(evaluate(fit, fit.acf, np.zeros(() if fit.data.ndim == 1 else fit.data.ndim)))


def has_bands(fit: FitView) -> bool:
    """Return whether the fit is small enough for its confidence bands to be quick to compute."""
    return (
        fit.data.channels <= _MOST_CHANNELS_WITH_BANDS
        and fit.parameters <= _MOST_PARAMETERS_WITH_BANDS
    )


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return `top / bottom`, or zero where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def highest_knot(fit: FitView, axis: int) -> float:
    """Return the frequency on `axis` beyond which the fitted spectrum is zero."""
    return float(np.abs(fit.knots(axis)).max())


def frequencies(
    fit: FitView, sample: Sample, axis: int, is_signed: bool, count: int
) -> Float[np.ndarray, "F"]:
    """Return about `count` rising frequencies at which to draw the spectrum along `axis`.

    Every knot interval gets several, however narrow it is. `is_signed` includes negative ones.
    """
    knots = fit.knots(axis)
    upper = highest_knot(fit, axis) if sample.spacing is None else 0.5 / sample.spacing[axis]
    lower = -upper * is_signed
    knots = np.concatenate([knots, -knots]) if fit.kernel.real else knots
    edges = np.unique(np.clip([lower, *knots, upper], lower, upper))
    per_interval = 2 * max(count // (4 * len(edges)), 2)
    between = np.linspace(edges[:-1], edges[1:], per_interval, endpoint=False).ravel()
    omega = np.concatenate([between, np.linspace(lower, upper, count // 2)])
    # Stay just inside the band, since a spectrum may jump at either end.
    inside = np.clip(omega, lower + 1e-3 * (edges[1] - lower) / per_interval, upper * (1 - 1e-6))
    return np.unique(inside)


def is_logarithmic(
    fit: FitView, omega: Float[np.ndarray, "F"], power: Float[np.ndarray, "F M"]
) -> bool:
    """Return whether to draw a series' spectrum, `power` at `omega`, on a log frequency axis.

    Unless the user chose, it is true for a real series with over half of its variance in the lowest
    fiftieth of the frequency range. With several channels, their shares are averaged.
    """
    if fit.log_frequency is not None:
        return fit.log_frequency
    mass = power * np.gradient(omega)[:, None]
    shares = ratio(mass[omega < _LOW_BAND * omega[-1]].sum(0), mass.sum(0))
    return bool(fit.kernel.real and shares.mean() > 0.5)


def with_low_frequencies(
    omega: Float[np.ndarray, "F"], lowest: float, count: int = _LOW_FREQUENCIES
) -> Float[np.ndarray, "G"]:
    """Add `count` log-spaced frequencies from `lowest` upward to `omega`, for a log axis.

    If `omega` has both signs, so do the new ones. Otherwise any below `lowest` are dropped.
    """
    added = np.geomspace(lowest, omega[-1], count)
    if omega[0] < 0:
        return np.unique(np.concatenate([omega, added, -added]))
    return np.unique(np.append(omega[omega >= lowest], added))


def lowest_frequency(sample: Sample, axis: int, omega: Float[np.ndarray, "F"]) -> float:
    """Return where a log frequency axis starts: 0.8 cycles over the data's extent on `axis`.

    It is lowered if need be to a tenth of the highest frequency in `omega`.
    """
    return min(0.8 / sample.span[axis], omega[-1] / 10)


def lag_reach(
    sample: Sample, axis: int, omega: Float[np.ndarray, "F"], power: Float[np.ndarray, "F"]
) -> float:
    """Return the longest lag to draw along `axis`, given the spectrum `power` at `omega`.

    It is six correlation times, to show the ACF dying out, but at most eight cycles of the
    spectrum's median frequency. That is raised to at least five cycles of the highest frequency,
    and capped at half the data's extent.
    """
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
