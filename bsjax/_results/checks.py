"""A fit against its data, by statistics that do not depend on the model. It only reports.

Each statistic is a sum of squares, and so about its expected value times χ²/ν. A mismatch must be
both unlikely under that law and material, since with enough data any model is found to be wrong.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Inexact

from bsjax._data.containers import printable
from bsjax._data.observations import Observations
from bsjax._data.spread import low_noise_mask
from bsjax._data.tapers import cosine_taper
from bsjax._kernels.flat import concrete_breaks
from bsjax._likelihoods.interface import zero_noise
from bsjax._likelihoods.lags import Lags
from bsjax._likelihoods.whittle.likelihood import Whittle
from bsjax._likelihoods.whittle.segments import independent_share
from bsjax._linalg.boxes import PairWidths, box_mean, widths_of
from bsjax._linalg.portable import on_host, setting
from bsjax._process.checking import for_checking
from bsjax._process.outliers import Screened
from bsjax._results.semivariograms import PairedValues, RowPairs, thinned

_FALSE_MISMATCH = 0.01  # the chance that a true model fails a kind of check, at most
MATERIAL_RATIO = 1.3  # of two variances; it changes the width of an interval by a seventh
_MATERIAL_CORRELATION = 0.1
_SHORT_LAGS = (1, 4)  # in places; the second sees a range that is wrong behind a right first step
_WELCH_SEGMENT = 256  # over D², on each axis; it bounds the lags that a periodogram needs
# In cycles per step: octaves, and above them bands of one width. A series' lowest has two bins.
_BAND_EDGES = np.array([1, 2, 4, 8, 16, 32, 48, 64]) / 128
# Neighbours' leave-one-out errors are correlated, by up to −0.8 for a smooth process.
_ERRORS_PER_FREEDOM = 4
# These bound the cost of the lines' least squares.
_MOST_CHECKED_LINES = 16
_MOST_FITTED_VALUES = 2**15
_WIDEST_SINUSOID = 0.1  # in Fourier steps; one sinusoid holds all but 3% of so sharp a peak
_WEAKEST_LINE = 0.1  # of its channel's variance; leakage from the rest can swamp a weaker one


class Comparison(NamedTuple):
    """A statistic of the data beside the model's."""

    words: str  # with both numbers
    ratio: float  # the data's sum of squares over the model's
    freedom: float
    is_material: bool

    @property
    def chance(self) -> float:
        """The probability of a ratio so far out, on either side."""
        square = self.ratio * self.freedom
        tails = scipy.special.chdtr, scipy.special.chdtrc
        return 2 * min(tail(self.freedom, square) for tail in tails)


def worst_mismatch(comparisons: Iterable[Comparison]) -> Comparison | None:
    """The least likely of the material ones, if that is beyond chance for so many."""
    listed = list(comparisons)
    level = _FALSE_MISMATCH / max(len(listed), 1)
    failed = [own for own in listed if own.is_material and own.chance < level]
    return min(failed, key=lambda own: own.chance, default=None)


def _of_variances(name: str, measured: float, expected: float, freedom: float) -> Comparison:
    ratio = measured / expected
    words = f"{name} is {measured:.3g} in the data and {expected:.3g} in the fit"
    return Comparison(words, ratio, freedom, max(ratio, 1 / ratio) > MATERIAL_RATIO)


def noise_weights(
    values: Inexact[np.ndarray, "n"], noise: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "n"]:
    """The reciprocals of centred values' rough variances, which are finite if most are zero."""
    is_uniform = np.all(noise == noise[:1])  # then all are quiet, which takes no medians to find
    quiet = (
        values if is_uniform else values[low_noise_mask(values, np.ones_like(noise, bool), noise)]
    )
    return 1 / (np.median(abs(quiet)) ** 2 + noise + 1e-9 * quiet.var())


def _channel(data: Observations, channel: int) -> str:
    name = (
        data.frame.labels.channels[channel] if channel < len(data.frame.labels.channels) else None
    )
    return f"channel {channel}" if name is None else printable(name)


def of_channel(data: Observations, channel: int) -> str:
    """The words that say which channel is meant, if there are several."""
    return f" of {_channel(data, channel)}" if data.channels > 1 else ""


def _along_axis(data: Observations, axis: int) -> str:
    return f" along axis {axis}" if data.ndim > 1 else ""


def _point_acf(fit: Any, lags: Float[np.ndarray, "L D"]) -> Inexact[np.ndarray, "L M M"]:
    """A spline is transformed on the host, once for each distinct lag on each axis."""
    with setting(np, np.dtype(np.float64)):
        linear = on_host(fit.kernel._host_spectrum(), np.float64).linear
    if linear is None:
        # A round number of lags lets the calls share their compiled code.
        padded = np.resize(lags, (2 ** len(lags).bit_length(), lags.shape[1]))
        values = fit._curve("tau", padded[:, 0] if lags.shape[1] == 1 else padded)
        size = fit.kernel.channels or 1
        return np.asarray(values).reshape(-1, size, size)[: len(lags)]
    nodes, places = zip(*(np.unique(own, return_inverse=True) for own in lags.T), strict=True)
    is_series = len(nodes) == 1
    distinct = Lags(nodes, None if is_series else places)
    with setting(np, np.dtype(np.float64)):
        values = distinct.acf_from_tables(distinct.tables(linear, np.ones(len(nodes))), linear)
    return values[places[0]] if is_series else values


def _acf(
    fit: Any, lags: Float[np.ndarray, "L D"], widths: PairWidths | None
) -> Inexact[np.ndarray, "L M M"]:
    """The fitted covariance on the host, between points or between boxes of these widths."""
    if widths is None:
        return _point_acf(fit, lags)
    # Equal pairs are taken once. Sorting also puts together the wide ones, which cost the most.
    pairs = np.dstack([np.broadcast_to(np.sort(widths), (*lags.shape, 2)), lags])
    pairs, places = np.unique(pairs, axis=0, return_inverse=True)
    reach = np.array([abs(knots).max(initial=0) for knots in concrete_breaks(fit.kernel)])
    acf = box_mean(functools.partial(_point_acf, fit), pairs[..., 2], pairs[..., :2], reach, np)
    return acf[places.ravel()]


def variances(fit: Any, data: Observations) -> Iterator[Comparison]:
    """Compare each channel's variance, about its own mean and with its noise, with the fit's."""
    paired = PairedValues.of(data, functools.partial(_acf, fit))
    for channel in np.flatnonzero(paired.observed.sum(0) > 1).tolist():
        found = paired.semivariogram(paired.at_random(channel), (channel, channel), is_random=True)
        name = f"the variance{of_channel(data, channel)}"
        yield _of_variances(name, found.value[0], found.value[1], found.freedom)


def _near_pairs(
    paired: PairedValues, data: Observations
) -> Iterator[tuple[str, RowPairs, tuple[int, int]]]:
    """Words for each list of pairs, its rows, and its two channels."""
    is_grid = data.spacing is not None
    for channel in np.flatnonzero(paired.observed.sum(0) > 1).tolist():
        own = of_channel(data, channel)
        for axis, steps in itertools.product(range(data.ndim), _SHORT_LAGS):
            which = "successive values" if steps == 1 else f"values {steps} places apart"
            order = _along_axis(data, axis)
            order = order if is_grid else order.replace("along", "sorted by")
            pairs = paired.along(channel, axis, steps, is_grid)
            yield f"between {which}{own}{order}", pairs, (channel, channel)
        if not is_grid and data.ndim > 1:
            yield f"between nearest values{own}", paired.nearest(channel), (channel, channel)
    for first, second in itertools.combinations(range(data.channels), 2):
        words = f"between {_channel(data, first)} and {_channel(data, second)}"
        yield words, paired.together((first, second)), (first, second)


def correlations(fit: Any, data: Observations) -> Iterator[Comparison]:
    """At short lags along each axis, and between channels at one point."""
    paired = PairedValues.of(data, functools.partial(_acf, fit))
    for which, pairs, channels in _near_pairs(paired, data):
        if len(pairs) > 1:
            found = paired.semivariogram(pairs, channels)
            measured, expected = found.correlation
            yield Comparison(
                f"the correlation {which} is {measured:.2f} in the data "
                f"and {expected:.2f} in the fit",
                found.value[0] / found.value[1],
                found.freedom,
                abs(measured - expected) > _MATERIAL_CORRELATION,
            )


def _bands(
    data: Observations, shape: tuple[int, ...], axis: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Words for each band along an axis, and which of a segment's bins are in it."""
    length = shape[axis]
    is_halved = axis == data.ndim - 1 and not data.is_complex
    frequencies = np.fft.rfftfreq(length) if is_halved else np.fft.fftfreq(length)
    frequencies = frequencies if data.is_complex else abs(frequencies)
    signs = (1, -1)[: 1 + data.is_complex]
    for sign, (lower, upper) in itertools.product(signs, itertools.pairwise(_BAND_EDGES)):
        # Under Hann's taper the mean reaches the first bin.
        is_inside = (max(lower, 1.5 / length) < sign * frequencies) & (sign * frequencies <= upper)
        ends = np.sort([sign * lower, sign * upper]) / data.spacing[axis]
        if is_inside.any():
            yield f"from frequency {ends[0]:.3g} to {ends[1]:.3g}", is_inside


def band_powers(fit: Any, data: Observations) -> Iterator[Comparison]:
    """On a grid, from Welch's periodogram. The model's is blurred by the same taper and gaps."""
    if data.spacing is None:
        return
    shape = tuple(min(length, _WELCH_SEGMENT // data.ndim**2) for length in data.record_shape)
    taper = tuple(cosine_taper(length, 1.0) for length in shape)
    with setting(np, data.dtype):
        standard = for_checking(np, data)
        whittle = Whittle.of(standard, taper)
        steps = np.stack(np.meshgrid(*whittle.lags.nodes, indexing="ij"), -1)
        scale = standard.units.values
        acf = _acf(fit, steps.reshape(-1, data.ndim) * data.spacing, data.grid_widths)
        acf = acf / scale / scale[:, None]
        model = whittle.evaluate(acf, zero_noise(standard)).factors[0]
        independent = independent_share(standard, taper)
    counts = data.rows()[1].sum(0)
    shares = whittle.weights / whittle.weights.sum()
    for channel, axis in itertools.product(range(data.channels), range(data.ndim)):
        spectra = np.stack([whittle.periodogram, model])[..., channel, channel].real
        spectra = spectra * scale[channel] ** 2
        freedom = independent * counts[channel] * (1 + data.is_complex)
        for which, is_inside in _bands(data, shape, axis):
            own = spectra.compress(is_inside, 1 + axis).reshape(2, -1)
            weights = shares.compress(is_inside, axis).ravel()
            measured, expected = own @ weights
            name = f"the power{of_channel(data, channel)} {which}{_along_axis(data, axis)}"
            evenness = 1 / (weights @ (own[1] / expected) ** 2)
            yield _of_variances(name, measured, expected, freedom * evenness)


def _sinusoid_variances(
    data: Observations, channel: int, frequencies: Float[np.ndarray, "q D"]
) -> tuple[Float[np.ndarray, "q"], float]:
    """Mean squares of sinusoids fitted with a constant, and of the channel. NaN if too few."""
    values, observed, noise = (own[:, channel] for own in data.rows())
    rows = thinned(np.flatnonzero(observed), _MOST_FITTED_VALUES)
    waves = np.exp(2j * np.pi * data.locations()[rows] @ frequencies.T)
    waves = waves[..., None] if data.is_complex else np.stack([waves.real, waves.imag], -1)
    if not 0 < 2 * waves[:1].size < len(rows):
        return np.full(len(frequencies), np.nan), np.nan
    widths = widths_of(data.places())
    seen = (
        waves
        if widths is None
        else waves * np.sinc(widths[rows, None] * frequencies).prod(-1, keepdims=True)
    )
    columns = np.column_stack([seen.reshape(len(rows), -1), np.ones(len(rows))])
    roots = np.sqrt(noise_weights(values[rows], noise[rows]))
    amplitudes = np.linalg.lstsq(columns * roots[:, None], values[rows] * roots)[0]
    sinusoids = (waves * amplitudes[:-1].reshape(len(frequencies), -1)).sum(-1)
    total = np.average(abs(values[rows]) ** 2, weights=roots**2)
    return np.mean(abs(sinusoids) ** 2, 0), total


def line_variances(fit: Any, data: Observations) -> Iterator[Comparison]:
    """Compare strong lines' variances with a joint least-squares fit of sinusoids to one record.

    An amplitude of z standard errors has a log-evidence of at most z²/2, and its square has the
    spread of χ² with z²/2 degrees of freedom.
    """
    count = min(fit.peaks.count, _MOST_CHECKED_LINES)
    if not count or data.is_replicated:
        return
    peaks = on_host(fit.peaks, np.float64)
    frequencies, widths, fitted = (
        own[:count].reshape(count, -1) for own in (peaks.frequency, peaks.width, peaks.variance)
    )
    # The record cannot tell peaks within a Fourier step apart, so the largest stands for them all.
    is_near = (abs(frequencies[:, None] - frequencies) * data.extent() < 1).all(-1)
    is_sharp = (widths * data.extent() < _WIDEST_SINUSOID).all(-1)
    lines = np.flatnonzero(is_sharp & (is_near.argmax(1) == np.arange(count)))
    for channel in range(data.channels):
        measured, total = _sinusoid_variances(data, channel, frequencies[lines])
        expected = is_near[lines] @ fitted[:, channel]
        for index in np.flatnonzero(np.maximum(measured, expected) > _WEAKEST_LINE * total):
            line = lines[index]
            place = ", ".join(f"{frequency:.5g}" for frequency in frequencies[line])
            name = f"the variance{of_channel(data, channel)} in the line at frequency {place}"
            yield _of_variances(name, measured[index], expected[index], peaks.log_evidence[line])


def error_sizes(screened: Screened, data: Observations) -> Iterator[Comparison]:
    """Each channel's squared leave-one-out errors, in units of the variances that are stated."""
    for channel, squares in enumerate(screened.squares.T):
        count = np.isfinite(squares).sum()
        if count:
            typical = np.nanmean(screened.errors[:, channel])
            name = f"the mean squared leave-one-out error{of_channel(data, channel)}"
            freedom = count * (1 + data.is_complex) / _ERRORS_PER_FREEDOM
            yield _of_variances(name, typical, typical / np.nanmean(squares), freedom)
