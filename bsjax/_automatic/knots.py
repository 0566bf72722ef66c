"""Place the knots of the automatic model's background: its spectrum's smooth part, without peaks.

Knots are in cycles per typical gap between points. The first background is a Matérn, whose knots
are evenly spaced in log frequency (`first_knots`). A gridded series then gets knots that follow an
ARMA pilot, the parametric spectrum that its background is shrunk toward (`pilot_knots`). In both
cases the knots are evenly spaced in a *measure*: an increasing function of frequency that is steep
where knots should be dense.
"""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int

from bsjax._data.observations import Observations
from bsjax._data.tapers import cosine_taper
from bsjax._data.units import shortest_gap
from bsjax._limits import MAX_FITTED_SPLINES, check_size
from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import Either, adjoint, is_concrete, namespace
from bsjax._linalg.boxes import MAX_WIDTH_CYCLES
from bsjax._linalg.portable import repeat
from bsjax._splines.bspline import portable_basis_values
from bsjax._splines.cardinal import DEGREE

_FEWEST_INTERVALS = 3  # the size limits below keep this many intervals, so a spectrum has a shape
# The most B-splines, and the most B-splines times channels. Each round of the optimiser factorises
# a matrix of about that size.
_MOST_FUNCTIONS = {"series": 160, "field": 900, "stations": 1200}
_MOST_POWERS = 900
# The least gap between knots in cycles per record, under an ARMA pilot and in a gridded field. The
# record resolves nothing finer.
_CLOSEST = 0.5
_CLOSEST_IN_FIELD = 0.9
# Under a pilot the measure is the total variation of log power. So that a flat stretch still gets
# knots, the first amount is added evenly in frequency, and the second evenly in log frequency.
# Without the second, the standard error of a trend in 1/f noise came out a third smaller.
_EVEN_VARIATION, _LOGARITHMIC_VARIATION = 6.0, 3.0
# Without a pilot the measure is log frequency, so an "octave" here is a factor of e. So that high
# frequencies still get knots, a linear term is added that is worth this many octaves.
_EVEN_OCTAVES = 3.0
# With this many knots per factor of e in frequency, a cubic spline can follow a power law.
_KNOTS_PER_OCTAVE = 1.5
# For long memory the knots go on below one cycle per record: down to the first number of cycles,
# with the second number of knots per factor of e. Without them, intervals on the ACF of 200 values
# with long memory covered it 73% of the time, against 87%.
_LOWEST_CYCLES, _KNOTS_PER_LOW_OCTAVE = 0.02, 1.0
# Knots per unit of `turning`. The spline's interpolation error is then 15% of the power in one
# channel that the other channels do not explain. Without these knots, the variances of a filter's
# input and output were off by a factor of 1.6.
_KNOTS_PER_TURN = 1.5
# A field with more values than this shows finer detail, and gets a third more knots on each axis.
_LARGE_FIELD = 2**18
# The fewest intervals on each side of zero in a field. A tilted ridge needs them on both axes.
_FIELD_INTERVALS = 12
# The highest spatial frequency of stations, in cycles per gap between them. The ripple that the
# band's edge causes in the ACF is then too small to reach another site.
_SITE_BAND = 1.5
# Very wide averages may lower the background's highest frequency to this many cycles per gap. A
# lower one would pass real structure off as noise, so still wider averages are refused.
_LEAST_BAND = 0.25
# A gridded field gets this many knots placed by its power for each one placed by frequency alone,
# so that they can follow a tilted ridge. This favours the ACF over the spectrum's tails: on four
# simulated fields, knots placed without it gave 21% more error in the ACF, and 35% less in the log
# spectrum.
_POWER_PULL = 2.0


def is_signed(data: Observations, axis: int) -> bool:
    """Return whether the spectrum needs negative frequencies on `axis`.

    Every axis does, except the last axis of a real process, whose spectrum is symmetric.
    """
    return data.is_complex or axis < data.ndim - 1


def closed_knots(breakpoints: Float[Either, "B"], signed: bool) -> Float[Either, "K"]:
    """Extend `breakpoints` to a cubic knot vector whose B-splines have no power outside the band.

    The end knots are repeated. If not `signed`, the lower knots are mirrored about zero instead,
    which makes a symmetric spectrum smooth there.
    """
    below = breakpoints[:1].repeat(DEGREE) if signed else -breakpoints[2:0:-1]
    return namespace(breakpoints).concatenate([below, breakpoints, breakpoints[-1:].repeat(DEGREE)])


def centres_of(knots: Float[Either, "K"]) -> Float[Either, "m"]:
    """Return each cubic B-spline's Greville point: the mean of its three inner knots.

    A spline's value there is close to that B-spline's coefficient.
    """
    return (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3


def spline_areas(knots: tuple[Either, ...]) -> Float[Either, "m"]:
    """Return the integral of each tensor-product cubic B-spline, given each axis's knots."""
    return functools.reduce(
        namespace(knots).kron, [(axis_knots[4:] - axis_knots[:-4]) / 4 for axis_knots in knots]
    )


def flat_coefficients(data: Observations, knots: tuple[Either, ...]) -> Float[np.ndarray, "m"]:
    """Return the B-spline coefficients of a flat spectrum of height one.

    A real spectrum is the mean of the spline and its mirror image. So the coefficients are 2, or 1
    for a B-spline that is its own mirror image. For complex data they are all 1.
    """
    parts: list[Any] = [
        np.where(is_signed(data, axis) or np.arange(len(axis_knots) - 4) == 0, 1.0, 2.0)
        * np.ones(len(axis_knots) - 4)
        for axis, axis_knots in enumerate(knots)
    ]
    return functools.reduce(np.kron, parts)


def spectral_values(omega: Float[Either, "n"], knots: Float[Either, "K"], signed: bool) -> Either:
    """Evaluate each B-spline's contribution to a series' spectrum at the frequencies `omega`.

    If not `signed`, each B-spline is averaged with its mirror image.
    """
    values = portable_basis_values(omega, knots, DEGREE)
    return values if signed else (values + portable_basis_values(-omega, knots, DEGREE)) / 2


def interpolating_coefficients(
    data: Observations, knots: Float[Either, "K"], power: Float[Either, "m M"]
) -> Either:
    """Return B-spline coefficients whose spectrum passes close to the values `power`.

    `power` has one value per B-spline, at its Greville point (knot average). Each coefficient
    starts as that of a flat spectrum of that height, and is then corrected by at most a factor of
    three. Without that limit, a feature that the knots cannot resolve would drive its neighbours to
    zero. Skipping the correction raised the error of the log spectrum by 1% on simulated series of
    1,000 values, and by 5% on four series of 40,000.
    """
    xp = namespace(knots, power)
    flat = flat_coefficients(data, (knots,))[:, None]
    values = spectral_values(centres_of(knots), knots, is_signed(data, 0))

    def corrected(factors: Either) -> Either:
        return xp.clip(factors * power / (values @ (flat * factors * power)), 1 / 3, 3)

    return flat * power * repeat(xp, 8, corrected, xp.ones_like(power))


def _most_functions(data: Observations) -> int:
    """Return the most B-splines that the spectrum's smooth part may have for data of this kind."""
    if data.stations:
        return _MOST_FUNCTIONS["stations"]
    most = _MOST_FUNCTIONS["series" if data.ndim == 1 else "field"]
    return min(most, max(_MOST_POWERS // data.channels, 16))


def _capped_measure(
    steps: Float[Either, "n"], most_shares: Float[Either, "n"]
) -> Float[Either, "n+1"]:
    """Return a cumulative knot density from 0 to 1, capped so that knots do not crowd together.

    `steps` holds the density's mass in each interval of a frequency grid. Each is first capped at
    roughly the fraction `most_shares` of the total, and they are then summed and normalised.
    """
    xp = namespace(steps, most_shares)
    for _ in range(3):
        steps = xp.minimum(steps, steps.sum() * most_shares)
    return xp.pad(xp.cumsum(steps), (1, 0)) / steps.sum()


def _power_measure(data: Observations, axis: int, omega: Float[Either, "n"]) -> Float[Either, "n"]:
    """Return a cumulative knot density over `omega`, to draw a field's knots toward its power.

    The curve runs from 0 to 1. Its slope is proportional to √log(P / 2m) where P > 2m, and about
    zero elsewhere. Here m is the median of the gridded field's periodogram along `axis`. P is that
    periodogram's running minimum from frequency zero upward, which ignores peaks, since they are
    modelled separately. The log keeps knots wherever the power is well above the median, even where
    it is a tiny part of the total.
    """
    xp = namespace(data.values)
    length = data.record_shape[axis]
    rows = data.values.reshape(data.records, *data.record_shape, -1)
    rows = xp.moveaxis(rows, axis + 1, -1).reshape(-1, length) * cosine_taper(length, 1.0)
    power = (abs(xp.fft.fft(rows)) ** 2).sum(0)
    index = np.arange(length // 2 + 1)
    power = power[index] + power[-index]
    falling = -xp.maximum.accumulate(-power)
    density = xp.sqrt(xp.maximum(xp.log(falling / (2 * xp.median(power))), 1e-9))
    mass = xp.pad(xp.cumsum(density[1:] + density[:-1]), (1, 0))
    # An axis of length one gives 0 / 0.
    return xp.nan_to_num(xp.interp(omega, index / length, mass / mass[-1]))


def _highest_frequency(data: Observations, has_white: bool) -> Any:
    """Return the frequency at which the spectrum's smooth part ends, for data at scattered points.

    That is one cycle per typical gap between points, except in two kinds of series.

    If the smooth spectrum has a flat part (`has_white`), it ends at one cycle per shortest gap.
    That part is then nearly uncorrelated even between the closest points, so it can supply the
    noise that is missing when the user's error bars are too small.

    If the values are averages over intervals, which hide high frequencies, it ends at 1 / 2w for
    the narrowest interval w. Without a flat part, that is multiplied by the median interval in
    typical gaps, if under one. The result is clipped to between one cycle per typical gap and one
    per shortest gap. Very wide intervals then lower it, to no less than ¼ cycle per typical gap.
    """
    if data.ndim > 1 or (data.widths is None and not has_white):
        return 1.0
    finest = 1 / shortest_gap(data)
    if data.widths is None:
        return finest
    xp = namespace(data.widths, finest)
    narrowest = data.widths.min()
    resolved = (1 if has_white else xp.minimum(xp.median(data.widths), 1)) / (2 * narrowest)
    # Half of the limit, since the outer knots reach further.
    allowed = xp.maximum(MAX_WIDTH_CYCLES / (2 * data.widths.max()), _LEAST_BAND)
    return xp.minimum(xp.clip(xp.nan_to_num(resolved), 1, finest), allowed)


def _interval_counts(data: Observations, reach: Float[Either, "D"]) -> Int[np.ndarray, "D"]:
    """Return each axis's number of knot intervals above frequency zero, for the first spline.

    That spline is the smooth Matérn spectrum that the model search starts from. The number grows
    with the log of the record's length, within the limit on B-splines.
    """
    is_grid = data.spacing is not None
    count = math.prod(data.shape) * data.copies
    sides = np.array(reach if is_grid else [data.record_shape[0] ** (1 / data.ndim)] * data.ndim)
    signed = [is_signed(data, axis) for axis in range(data.ndim)]
    wanted = _KNOTS_PER_OCTAVE * (np.arcsinh(sides / 2) + _EVEN_OCTAVES)
    if data.ndim > 1:
        wanted = np.maximum(wanted * (1 + (count > _LARGE_FIELD) / 3), _FIELD_INTERVALS)
    wanted = np.minimum(wanted, sides / 2 + 2) if is_grid or data.ndim == 1 else wanted

    def size(halves: np.ndarray) -> float:
        return np.prod(np.where(signed, 2 * halves, halves) + DEGREE)

    while size(wanted) > _most_functions(data) and wanted.max() > _FEWEST_INTERVALS:
        wanted = wanted / 1.05
    halves = np.maximum(np.round(wanted).astype(int), 2)
    powers = int(size(halves)) * data.channels
    check_size(
        "The automatic model needs {} B-splines in all channels",
        powers,
        MAX_FITTED_SPLINES,
        "Fit fewer channels at a time.",
    )
    return halves


def first_knots(
    data: Observations, reach: Float[Either, "D"], ranges: Float[Either, "D"], has_white: bool
) -> tuple[Float[Either, "_K"], ...]:
    """Return each axis's knots for the smooth Matérn spectrum that the model search starts from.

    They are about evenly spaced in log frequency above one cycle per record (of length `reach`),
    with some linearly spaced knots mixed in. An axis whose correlation range in `ranges` is long
    for the record gets only the log spacing, down to that range's frequency. The spatial axes of
    station data also get only the log spacing. A gridded field's knots are denser where its
    periodogram is high.

    The knots end at the Nyquist frequency on a grid or in the stations' time, at 1.5 cycles per gap
    between stations in space, and otherwise at `_highest_frequency`. That depends on `has_white`,
    which says whether the spectrum has an added flat part.
    """
    xp = namespace(reach, ranges, data.values if data.ndim > 1 else None)
    counts = _interval_counts(data, reach)
    upper = 0.5 if data.spacing is not None else _highest_frequency(data, has_white)
    uppers = [0.5] + [_SITE_BAND] * (data.ndim - 1) if data.stations else [upper] * data.ndim
    knots = []
    for axis, (count, upper) in enumerate(zip(counts, uppers, strict=True)):
        longest_period = xp.maximum(reach[axis], 2 * np.pi * ranges[axis])
        # Tabulate the measure on a fine grid, and then invert it at even steps.
        omega = (
            xp.sinh(np.linspace(0, 1, 257) * xp.arcsinh(upper * longest_period)) / longest_period
        )
        even = xp.where(longest_period > reach[axis], 0, _EVEN_OCTAVES) * (
            axis == 0 or not data.stations
        )
        measure = xp.arcsinh(omega * longest_period) + even * omega / upper
        if data.spacing is not None and data.ndim > 1:
            steps = xp.diff(measure / measure[-1] + _POWER_PULL * _power_measure(data, axis, omega))
            measure = _capped_measure(
                steps, xp.diff(omega) * reach[axis] / (_CLOSEST_IN_FIELD * count)
            )
        inner = xp.interp(measure[-1] * np.arange(count) / count, measure, omega)
        edges = xp.append(inner, upper)
        edges = xp.concatenate([-edges[:0:-1], edges]) if is_signed(data, axis) else edges
        knots.append(closed_knots(edges, is_signed(data, axis)))
    return tuple(knots)


def spacing_measure(omega: Float[Either, "B"], logs: Float[Either, "B M"], length: Any) -> Either:
    """Return a cumulative density over `omega`, from 0 to 1, for placing knots or frequency bins.

    Points at equal steps of this curve are dense where any channel's log spectrum in `logs` changes
    fast. `length` is the number of time steps in the record.
    """
    xp = namespace(logs)
    variation = xp.cumsum(abs(xp.diff(logs, axis=0, prepend=logs[:1])).max(1))
    logarithmic = xp.arcsinh(omega * length / 4) / math.asinh(length / 8)
    total = variation + 2 * _EVEN_VARIATION * omega + _LOGARITHMIC_VARIATION * logarithmic
    return (total - total[0]) / (total[-1] - total[0])


def pilot_intervals(data: Observations, length: int) -> int:
    """Return the usual number of knot intervals for a gridded series with records of this length.

    More data show finer detail, so n values get about 2.6 n^0.45 B-splines, and 1.6 times as many
    if the spectrum has negative frequencies. The record's resolution and the size limits cap that.
    """
    signed = is_signed(data, 0)
    wanted = 2.6 * (len(data.values) * data.copies) ** 0.45 * (1.6 if signed else 1)
    wanted = min(wanted, (1 + signed) * length / (2 * _CLOSEST) + DEGREE)
    return max(int(min(wanted, _most_functions(data))) - DEGREE, _FEWEST_INTERVALS)


def turning(spectra: Inexact[Either, "B M M"]) -> Float[Either, "B-1"]:
    """Measure how fast the cross-spectra change between adjacent frequencies, to place knots.

    The measure is the largest magnitude off the diagonal in the difference of two successive
    spectral matrices, after whitening by their mean. Interpolating between unlike matrices lowers
    the coherence: if this measure sums to t between two knots, about t² / 3 of one channel's power
    wrongly appears to be independent of the other channels.
    """
    white = inverse_factor((spectra[1:] + spectra[:-1]) / 2)
    changes = white @ (spectra[1:] - spectra[:-1]) @ adjoint(white)
    return namespace(spectra).nan_to_num(abs(changes * np.tri(spectra.shape[-1], k=-1)).max((1, 2)))


def pilot_knots(
    data: Observations,
    omega: Float[Either, "B"],
    logs: Float[Either, "B M"],
    turned: Float[Either, "B-1"],
    length: int,
) -> Either:
    """Return knots for a gridded series, densest where an ARMA spectral estimate changes fastest.

    `logs` holds each channel's estimated log spectrum at the frequencies `omega`. `turned` holds
    the change in the cross-spectra from each frequency to the next, from `turning`, and `length` is
    the record's number of steps. Nearly coherent channels get extra knots. Under a JAX trace the
    number of knots is fixed, so such channels' fitted variances can come out too low.
    """
    xp = namespace(logs)
    signed = is_signed(data, 0)
    usual = pilot_intervals(data, length)
    count = usual
    if is_concrete(turned):
        most = min(_MOST_POWERS // data.channels, int((1 + signed) * length / (2 * _CLOSEST)))
        count = max(usual, min(int(_KNOTS_PER_TURN * turned.sum()), most))
    steps = usual * xp.diff(spacing_measure(omega, logs, length))
    steps = xp.maximum(steps, _KNOTS_PER_TURN * turned)
    # Knots much closer than 1 / length could not be told apart.
    measure = _capped_measure(steps, xp.diff(omega) * length / (_CLOSEST * count))
    inner = xp.interp(np.arange(1, count) / count, measure, omega)
    return closed_knots(xp.concatenate([np.array([-0.5 * signed]), inner, np.array([0.5])]), signed)


def extended_toward_zero(
    knots: Float[Either, "K"], signed: bool, length: Any
) -> Float[Either, "K"]:
    """Move a series' knots toward frequency zero, to resolve periods far longer than its `length`.

    A long-memory spectrum needs that. The number of knots and the ends of the band stay the same.
    `signed` says whether the knots cover negative frequencies too.
    """
    xp = namespace(knots)
    edges = knots[DEGREE if signed else DEGREE - 1 : -DEGREE]
    fine = np.linspace(-1 * signed, 1, 513)
    fine = xp.sinh(fine * xp.arcsinh(length / 2 / _LOWEST_CYCLES)) * _LOWEST_CYCLES / length
    # The measure counts the old knots, and adds a term that is logarithmic in frequency between
    # `_LOWEST_CYCLES` and four cycles per record.
    counts = xp.interp(fine, edges, np.arange(float(len(edges))))
    more = _KNOTS_PER_LOW_OCTAVE * xp.arcsinh(fine * length / _LOWEST_CYCLES)
    measure = counts + more - _KNOTS_PER_LOW_OCTAVE * xp.arcsinh(fine * length / 4)
    even = measure[0] + (measure[-1] - measure[0]) * np.linspace(0, 1, len(edges))[1:-1]
    return closed_knots(
        xp.concatenate([edges[:1], xp.interp(even, measure, fine), edges[-1:]]), signed
    )
