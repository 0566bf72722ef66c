"""Checks of a fit against its data, by statistics that do not depend on the model.

Each statistic is a sum of squares, and so is distributed about as its expected value times χ²/ν,
for ν degrees of freedom. A mismatch is reported only if it is both unlikely under that distribution
and large enough to matter ("material"), since enough data reject any model.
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

# The chance that the true model fails one kind of check. A fit follows its own data, so its real
# rate of false alarms is lower.
_FALSE_MISMATCH = 0.01
# With enough data any error is significant, so a mismatch must also be this large. Two variances in
# this ratio give intervals whose widths differ by a seventh.
MATERIAL_RATIO = 1.3
_MATERIAL_CORRELATION = 0.1
# Correlations are checked between values this many positions apart. The second lag catches a wrong
# range when the first lag is right.
_SHORT_LAGS = (1, 4)
# Welch's segments have this many values on each axis, divided by D² in D dimensions. That bounds
# the number of lags at which the model's ACF is needed.
_WELCH_SEGMENT = 256
# The edges of the frequency bands, in cycles per grid step: octaves, and then eighths. The lowest
# band of a series holds two frequencies of a segment.
_BAND_EDGES = np.array([1, 2, 4, 8, 16, 32, 48, 64]) / 128
# This many leave-one-out errors count as one degree of freedom, since those of neighbours are
# correlated, by up to −0.8 for a smooth process.
_ERRORS_PER_FREEDOM = 4
# These two bound the cost of the least-squares fit of sinusoids that checks the lines.
_MOST_CHECKED_LINES = 16
_MOST_FITTED_VALUES = 2**15
# A peak is checked as a line only if it is narrower than this, in cycles per record. One sinusoid
# then holds all but 3% of its variance.
_WIDEST_SINUSOID = 0.1
# A line is checked only if it has this fraction of its channel's variance. Leakage from the rest of
# the spectrum can swamp a weaker one.
_WEAKEST_LINE = 0.1


class Comparison(NamedTuple):
    """One statistic, as measured in the data and as the fitted model expects it.

    It holds a sentence that states both values, their ratio, its degrees of freedom, and whether
    the difference is large enough to matter.
    """

    words: str  # a sentence that states both values
    ratio: float  # the data's sum of squares over the model's
    freedom: float  # the degrees of freedom of that sum
    is_material: bool  # whether the difference is large enough to matter

    @property
    def chance(self) -> float:
        """The two-sided χ² p-value of the measured statistic, if the fitted model is right."""
        square = self.ratio * self.freedom
        tails = scipy.special.chdtr, scipy.special.chdtrc
        return 2 * min(tail(self.freedom, square) for tail in tails)


def worst_mismatch(comparisons: Iterable[Comparison]) -> Comparison | None:
    """Return the comparison of data and model with the smallest p-value, among those that fail.

    One fails if its difference is both large enough to matter and significant, with Bonferroni's
    correction for the number of comparisons. Returns None if none fails.
    """
    listed = list(comparisons)
    level = _FALSE_MISMATCH / max(len(listed), 1)
    failed = [
        comparison for comparison in listed if comparison.is_material and comparison.chance < level
    ]
    return min(failed, key=lambda comparison: comparison.chance, default=None)


def _compare_variances(name: str, measured: float, expected: float, freedom: float) -> Comparison:
    """Return the `Comparison` of a `measured` variance with the one `expected` under the fit.

    `name` describes the variance in a message. `freedom` is the measurement's χ² degrees of
    freedom.
    """
    ratio = measured / expected
    words = f"{name} is {measured:.3g} in the data and {expected:.3g} in the fit"
    return Comparison(words, ratio, freedom, max(ratio, 1 / ratio) > MATERIAL_RATIO)


def noise_weights(
    values: Inexact[np.ndarray, "n"], noise: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "n"]:
    """Return a robust inverse-variance weight for each centred value, given its `noise` variance.

    The weight is 1 / (s² + noise), where s is the median magnitude of the less noisy values. A tiny
    floor keeps it finite even if most values are zero.
    """
    # Then no value is noisier than the rest, so skip the mask.
    is_uniform = np.all(noise == noise[:1])
    quiet = (
        values if is_uniform else values[low_noise_mask(values, np.ones_like(noise, bool), noise)]
    )
    return 1 / (np.median(abs(quiet)) ** 2 + noise + 1e-9 * quiet.var())


def _channel_name(data: Observations, channel: int) -> str:
    """Return a channel's name for a message, or "channel k" if it has none."""
    name = (
        data.frame.labels.channels[channel] if channel < len(data.frame.labels.channels) else None
    )
    return f"channel {channel}" if name is None else printable(name)


def of_channel(data: Observations, channel: int) -> str:
    """Return " of <channel's name>" to insert in a message, or "" if there is only one channel."""
    return f" of {_channel_name(data, channel)}" if data.channels > 1 else ""


def _along_axis(data: Observations, axis: int) -> str:
    """Return " along axis k" to insert in a message, or "" for a series."""
    return f" along axis {axis}" if data.ndim > 1 else ""


def _point_acf(fit: Any, lags: Float[np.ndarray, "L D"]) -> Inexact[np.ndarray, "L M M"]:
    """Return the fitted ACF at `lags` as a NumPy array.

    A tensor-product spline is transformed in NumPy, once for each distinct lag on each axis. Other
    kernels are evaluated in JAX.
    """
    with setting(np, np.dtype(np.float64)):
        linear = on_host(fit.kernel._host_spectrum(), np.float64).linear
    if linear is None:
        # Padding the lags to a power of two lets the calls share their compiled code.
        padded = np.resize(lags, (2 ** len(lags).bit_length(), lags.shape[1]))
        values = fit._curve("tau", padded[:, 0] if lags.shape[1] == 1 else padded)
        size = fit.kernel.channels or 1
        return np.asarray(values).reshape(-1, size, size)[: len(lags)]
    nodes, indices = zip(
        *(np.unique(axis_lags, return_inverse=True) for axis_lags in lags.T), strict=True
    )
    is_series = len(nodes) == 1
    distinct = Lags(nodes, None if is_series else indices)
    with setting(np, np.dtype(np.float64)):
        values = distinct.acf_from_tables(distinct.tables(linear, np.ones(len(nodes))), linear)
    return values[indices[0]] if is_series else values


def _acf(
    fit: Any, lags: Float[np.ndarray, "L D"], widths: PairWidths | None
) -> Inexact[np.ndarray, "L M M"]:
    """Return the fitted covariance at `lags`, between point values or between box averages.

    `widths` holds the widths of the two averaging boxes of each pair, or is None for point values.
    """
    if widths is None:
        return _point_acf(fit, lags)
    # Evaluate equal pairs only once. Sorting also groups the widest boxes, which cost the most.
    pairs = np.dstack([np.broadcast_to(np.sort(widths), (*lags.shape, 2)), lags])
    pairs, indices = np.unique(pairs, axis=0, return_inverse=True)
    reach = np.array([abs(knots).max(initial=0) for knots in concrete_breaks(fit.kernel)])
    acf = box_mean(functools.partial(_point_acf, fit), pairs[..., 2], pairs[..., :2], reach, np)
    return acf[indices.ravel()]


def variances(fit: Any, data: Observations) -> Iterator[Comparison]:
    """Compare each channel's variance, noise included, with the fit's.

    It is measured from the differences of random pairs of values, so that the mean drops out.
    """
    paired = PairedValues.of(data, functools.partial(_acf, fit))
    for channel in np.flatnonzero(paired.observed.sum(0) > 1).tolist():
        semivariogram = paired.semivariogram(
            paired.at_random(channel), (channel, channel), is_random=True
        )
        name = f"the variance{of_channel(data, channel)}"
        yield _compare_variances(
            name, semivariogram.value[0], semivariogram.value[1], semivariogram.freedom
        )


def _near_pairs(
    paired: PairedValues, data: Observations
) -> Iterator[tuple[str, RowPairs, tuple[int, int]]]:
    """Yield the sets of pairs of values on which the data's correlation is compared with the fit's.

    The sets are near neighbours within a channel, and two channels at the same point. Each comes as
    a description for a warning, the row indices of its pairs, and its two channels.
    """
    is_grid = data.spacing is not None
    for channel in np.flatnonzero(paired.observed.sum(0) > 1).tolist():
        channel_words = of_channel(data, channel)
        for axis, steps in itertools.product(range(data.ndim), _SHORT_LAGS):
            which = "successive values" if steps == 1 else f"values {steps} positions apart"
            order = _along_axis(data, axis)
            order = order if is_grid else order.replace("along", "sorted by")
            pairs = paired.along(channel, axis, steps, is_grid)
            yield f"between {which}{channel_words}{order}", pairs, (channel, channel)
        if not is_grid and data.ndim > 1:
            yield (
                f"between nearest values{channel_words}",
                paired.nearest(channel),
                (channel, channel),
            )
    for first, second in itertools.combinations(range(data.channels), 2):
        words = f"between {_channel_name(data, first)} and {_channel_name(data, second)}"
        yield words, paired.together((first, second)), (first, second)


def correlations(fit: Any, data: Observations) -> Iterator[Comparison]:
    """Compare the data's correlations with the fit's, at short lags and between channels."""
    paired = PairedValues.of(data, functools.partial(_acf, fit))
    for which, pairs, channels in _near_pairs(paired, data):
        if len(pairs) > 1:
            semivariogram = paired.semivariogram(pairs, channels)
            measured, expected = semivariogram.correlation
            yield Comparison(
                f"the correlation {which} is {measured:.2f} in the data "
                f"and {expected:.2f} in the fit",
                semivariogram.value[0] / semivariogram.value[1],
                semivariogram.freedom,
                abs(measured - expected) > _MATERIAL_CORRELATION,
            )


def _bands(
    data: Observations, shape: tuple[int, ...], axis: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the frequency bands on `axis` in which the data's power is compared with the fit's.

    Each comes as a description for a warning, and a mask of the FFT bins in it. `shape` is the
    shape of one segment of Welch's periodogram.
    """
    length = shape[axis]
    is_halved = axis == data.ndim - 1 and not data.is_complex
    frequencies = np.fft.rfftfreq(length) if is_halved else np.fft.fftfreq(length)
    frequencies = frequencies if data.is_complex else abs(frequencies)
    signs = (1, -1)[: 1 + data.is_complex]
    for sign, (lower, upper) in itertools.product(signs, itertools.pairwise(_BAND_EDGES)):
        # Skip the first bin, into which Hann's taper leaks the mean.
        is_inside = (max(lower, 1.5 / length) < sign * frequencies) & (sign * frequencies <= upper)
        ends = np.sort([sign * lower, sign * upper]) / data.spacing[axis]
        if is_inside.any():
            yield f"from frequency {ends[0]:.3g} to {ends[1]:.3g}", is_inside


def band_powers(fit: Any, data: Observations) -> Iterator[Comparison]:
    """Compare the power in each frequency band with the fit's, for data on a grid.

    Welch's periodogram is compared with its expected value under the same taper and gaps.
    """
    if data.spacing is None:
        return
    shape = tuple(min(length, _WELCH_SEGMENT // data.ndim**2) for length in data.record_shape)
    taper = tuple(cosine_taper(length, 1.0) for length in shape)
    with setting(np, data.dtype):
        standardised = for_checking(np, data)
        whittle = Whittle.of(standardised, taper)
        steps = np.stack(np.meshgrid(*whittle.lags.nodes, indexing="ij"), -1)
        scale = standardised.units.values
        acf = _acf(fit, steps.reshape(-1, data.ndim) * data.spacing, data.grid_widths)
        acf = acf / scale / scale[:, None]
        model = whittle.evaluate(acf, zero_noise(standardised)).factors[0]
        independent = independent_share(standardised, taper)
    counts = data.rows()[1].sum(0)
    shares = whittle.weights / whittle.weights.sum()
    for channel, axis in itertools.product(range(data.channels), range(data.ndim)):
        spectra = np.stack([whittle.periodogram, model])[..., channel, channel].real
        spectra = spectra * scale[channel] ** 2
        freedom = independent * counts[channel] * (1 + data.is_complex)
        for which, is_inside in _bands(data, shape, axis):
            band_spectra = spectra.compress(is_inside, 1 + axis).reshape(2, -1)
            weights = shares.compress(is_inside, axis).ravel()
            measured, expected = band_spectra @ weights
            name = f"the power{of_channel(data, channel)} {which}{_along_axis(data, axis)}"
            evenness = 1 / (weights @ (band_spectra[1] / expected) ** 2)
            yield _compare_variances(name, measured, expected, freedom * evenness)


def _sinusoid_variances(
    data: Observations, channel: int, frequencies: Float[np.ndarray, "q D"]
) -> tuple[Float[np.ndarray, "q"], float]:
    """Fit sinusoids at `frequencies` and a constant to one channel, by weighted least squares.

    Returns the mean square of each fitted sinusoid, and the weighted mean square of the channel's
    values. Both are NaN if there are no frequencies, or too few values.
    """
    values, observed, noise = (rows[:, channel] for rows in data.rows())
    rows = thinned(np.flatnonzero(observed), _MOST_FITTED_VALUES)
    waves = np.exp(2j * np.pi * data.locations()[rows] @ frequencies.T)
    waves = waves[..., None] if data.is_complex else np.stack([waves.real, waves.imag], -1)
    if not 0 < 2 * waves[:1].size < len(rows):
        return np.full(len(frequencies), np.nan), np.nan
    widths = widths_of(data.places())
    averaged_waves = (
        waves
        if widths is None
        else waves * np.sinc(widths[rows, None] * frequencies).prod(-1, keepdims=True)
    )
    columns = np.column_stack([averaged_waves.reshape(len(rows), -1), np.ones(len(rows))])
    roots = np.sqrt(noise_weights(values[rows], noise[rows]))
    amplitudes = np.linalg.lstsq(columns * roots[:, None], values[rows] * roots)[0]
    sinusoids = (waves * amplitudes[:-1].reshape(len(frequencies), -1)).sum(-1)
    total = np.average(abs(values[rows]) ** 2, weights=roots**2)
    return np.mean(abs(sinusoids) ** 2, 0), total


def line_variances(fit: Any, data: Observations) -> Iterator[Comparison]:
    """Compare the fitted variances of strong, sharp peaks with least-squares fits of sinusoids.

    Each comparison is a χ² test, whose degrees of freedom are taken to be the peak's log Bayes
    factor. An amplitude of z standard errors has a log Bayes factor of at most z²/2, and its square
    has the relative spread of χ² with z²/2 degrees of freedom. Replicated data are not checked.
    """
    count = min(fit.peaks.count, _MOST_CHECKED_LINES)
    if not count or data.is_replicated:
        return
    peaks = on_host(fit.peaks, np.float64)
    frequencies, widths, fitted = (
        column[:count].reshape(count, -1)
        for column in (peaks.frequency, peaks.width, peaks.variance)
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
            frequency_text = ", ".join(f"{frequency:.5g}" for frequency in frequencies[line])
            name = (
                f"the variance{of_channel(data, channel)} in the line at frequency {frequency_text}"
            )
            yield _compare_variances(
                name, measured[index], expected[index], peaks.log_evidence[line]
            )


def error_sizes(screened: Screened, data: Observations) -> Iterator[Comparison]:
    """Compare each channel's squared leave-one-out errors with their predicted variances.

    `screened` holds those errors, both raw and standardised.
    """
    for channel, squares in enumerate(screened.squares.T):
        count = np.isfinite(squares).sum()
        if count:
            typical = np.nanmean(screened.errors[:, channel])
            name = f"the mean squared leave-one-out error{of_channel(data, channel)}"
            freedom = count * (1 + data.is_complex) / _ERRORS_PER_FREEDOM
            yield _compare_variances(name, typical, typical / np.nanmean(squares), freedom)
