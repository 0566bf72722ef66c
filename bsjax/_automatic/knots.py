"""The background's knots, in cycles per typical gap."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.observations import Observations
from bsjax._data.tapers import cosine_taper
from bsjax._data.units import shortest_gap
from bsjax._limits import MAX_FITTED_SPLINES, check_size
from bsjax._linalg.algebra import inverse_factor
from bsjax._linalg.arrays import Either, adjoint, is_concrete, namespace
from bsjax._linalg.portable import repeat
from bsjax._splines.bspline import portable_basis_values
from bsjax._splines.cardinal import DEGREE

_FEWEST_INTERVALS = 3
_MOST_FUNCTIONS = {"series": 160, "field": 900, "stations": 1200}
_MOST_POWERS = 900  # B-splines times channels: the size of the matrix that Newton's method takes
_CLOSEST = 0.5  # the least gap between a pilot's knots, in cycles for each record
# Knots are evenly spaced in the total variation of log power, to which these amounts are added:
# one spread evenly in frequency, and one spread evenly in its logarithm.
_EVEN_VARIATION, _LOGARITHMIC_VARIATION = 6.0, 3.0
# Without a pilot, the even part of the spacing counts for this many factors of e in frequency.
_EVEN_OCTAVES = 3.0
_KNOTS_PER_OCTAVE = 1.5  # knots for each such factor
# Long memory has power down to this many cycles for each record, with these knots for each e.
_LOWEST_CYCLES, _KNOTS_PER_LOW_OCTAVE = 0.02, 1.0
_KNOTS_PER_TURN = 1.5  # see `turning`
_LARGE_FIELD = 2**18  # values that pay for a third more knots
_FIELD_INTERVALS = 12  # the fewest on each side of zero
_SITE_BAND = 1.5  # in cycles for each gap between stations; the band's edge then rings too little
_POWER_PULL = 2.0  # how many knots a field's power draws for each one that is evenly spaced
_CLOSEST_IN_FIELD = 0.9  # in cycles for each record


def is_signed(data: Observations, axis: int) -> bool:
    """Whether this axis needs negative frequencies: all but a real process's last."""
    return data.is_complex or axis < data.ndim - 1


def closed_knots(breakpoints: Float[Either, "B"], signed: bool) -> Float[Either, "K"]:
    """Knots that keep all power inside the band, and make a real spectrum smooth through zero."""
    below = breakpoints[:1].repeat(DEGREE) if signed else -breakpoints[2:0:-1]
    return namespace(breakpoints).concatenate([below, breakpoints, breakpoints[-1:].repeat(DEGREE)])


def centres_of(knots: Float[Either, "K"]) -> Float[Either, "m"]:
    """The Greville points, where a spline is closest to its coefficients."""
    return (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3


def spline_areas(knots: tuple[Either, ...]) -> Float[Either, "m"]:
    """The integral of each product of cubic B-splines on these knots."""
    return functools.reduce(namespace(knots).kron, [(own[4:] - own[:-4]) / 4 for own in knots])


def flat_coefficients(data: Observations, knots: tuple[Either, ...]) -> Float[np.ndarray, "m"]:
    """Those that make psd one. It halves S, but for the B-spline that is its own mirror image."""
    parts: list[Any] = [
        np.where(is_signed(data, axis) or np.arange(len(own) - 4) == 0, 1.0, 2.0)
        * np.ones(len(own) - 4)
        for axis, own in enumerate(knots)
    ]
    return functools.reduce(np.kron, parts)


def spectral_values(omega: Float[Either, "n"], knots: Float[Either, "K"], signed: bool) -> Either:
    """What each B-spline adds to a series' psd."""
    values = portable_basis_values(omega, knots, DEGREE)
    return values if signed else (values + portable_basis_values(-omega, knots, DEGREE)) / 2


def sharpening(
    data: Observations, knots: Float[Either, "K"], power: Float[Either, "m M"]
) -> Either:
    """The coefficients that make the spline pass through a spectrum at the Greville points.

    They stay within a factor of three of it, since a feature that the knots cannot resolve would
    drive its neighbours to zero.
    """
    xp = namespace(knots, power)
    flat = flat_coefficients(data, (knots,))[:, None]
    values = spectral_values(centres_of(knots), knots, is_signed(data, 0))

    def corrected(factors: Either) -> Either:
        return xp.clip(factors * power / (values @ (flat * factors * power)), 1 / 3, 3)

    return flat * power * repeat(xp, 8, corrected, xp.ones_like(power))


def _most_functions(data: Observations) -> int:
    if data.stations:
        return _MOST_FUNCTIONS["stations"]
    most = _MOST_FUNCTIONS["series" if data.ndim == 1 else "field"]
    return min(most, max(_MOST_POWERS // data.channels, 16))


def _capped(steps: Float[Either, "n"], most_shares: Float[Either, "n"]) -> Float[Either, "n+1"]:
    """The running share of these steps, from 0 to 1, with each held to about its most."""
    xp = namespace(steps, most_shares)
    for _ in range(3):
        steps = xp.minimum(steps, steps.sum() * most_shares)
    return xp.pad(xp.cumsum(steps), (1, 0)) / steps.sum()


def _mass_below(data: Observations, axis: int, omega: Float[Either, "n"]) -> Float[Either, "n"]:
    """From 0 to 1: how much of a gridded field's raised power on this axis is below each frequency.

    Only what falls away from zero counts, since a peak gets knots of its own. A ridge must be
    followed as far as it stands above the typical level, however little power it has left there.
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
    return xp.nan_to_num(xp.interp(omega, index / length, mass / mass[-1]))  # one row has none


def _highest_frequency(data: Observations, has_white: bool) -> Any:
    """Where the background ends at given points: at least one cycle per typical gap.

    To hold a white part, an uneven series' goes on to one cycle per shortest gap. Means over widths
    hide what lies past the Nyquist frequency of the narrowest, so it goes no further than that. It
    goes toward it even without a white part, by as much as those are narrower than most.
    """
    if data.ndim > 1 or (data.widths is None and not has_white):
        return 1.0
    finest = 1 / shortest_gap(data)
    if data.widths is None:
        return finest
    xp = namespace(data.widths, finest)
    narrowest = data.widths.min()
    resolved = (1 if has_white else xp.minimum(xp.median(data.widths), 1)) / (2 * narrowest)
    return xp.clip(xp.nan_to_num(resolved), 1, finest)


def first_knots(
    data: Observations, reach: Float[Either, "D"], ranges: Float[Either, "D"], has_white: bool
) -> tuple[Float[Either, "_K"], ...]:
    """Knots that suit any Matérn: evenly spaced in log ω, down to one cycle for each record.

    They end at a grid's Nyquist frequency, or else at `_highest_frequency`. A gridded field's
    are drawn toward its power, where a tilted ridge needs them on both axes. On an axis
    whose range passes the record's length they are spaced in log ω alone, down to that range.
    So are stations' in space, while their times are a grid.
    """
    is_grid = data.spacing is not None
    count = math.prod(data.shape) * data.copies
    xp = namespace(reach, ranges, data.values if data.ndim > 1 else None)
    upper = 0.5 if is_grid else _highest_frequency(data, has_white)
    sides = np.array(reach if is_grid else [data.record_shape[0] ** (1 / data.ndim)] * data.ndim)
    if has_white and data.ndim == 1:
        sides = sides**1.5
    signed = [is_signed(data, axis) for axis in range(data.ndim)]
    wanted = _KNOTS_PER_OCTAVE * (np.arcsinh(sides / 2) + _EVEN_OCTAVES)
    if data.ndim > 1:  # however few the data, a tilted pilot needs many on both axes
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
    uppers = [0.5] + [_SITE_BAND] * (data.ndim - 1) if data.stations else [upper] * data.ndim
    knots = []
    for axis, (half, upper) in enumerate(zip(halves, uppers, strict=True)):
        depth = xp.maximum(reach[axis], 2 * np.pi * ranges[axis])
        omega = xp.sinh(np.linspace(0, 1, 257) * xp.arcsinh(upper * depth)) / depth
        even = xp.where(depth > reach[axis], 0, _EVEN_OCTAVES) * (axis == 0 or not data.stations)
        measure = xp.arcsinh(omega * depth) + even * omega / upper
        if data.spacing is not None and data.ndim > 1:
            steps = xp.diff(measure / measure[-1] + _POWER_PULL * _mass_below(data, axis, omega))
            measure = _capped(steps, xp.diff(omega) * reach[axis] / (_CLOSEST_IN_FIELD * half))
        inner = xp.interp(measure[-1] * np.arange(half) / half, measure, omega)
        edges = xp.append(inner, upper)
        edges = xp.concatenate([-edges[:0:-1], edges]) if signed[axis] else edges
        knots.append(closed_knots(edges, signed[axis]))
    return tuple(knots)


def spacing_measure(turns: Float[Either, "B"], logs: Float[Either, "B M"], length: Any) -> Either:
    """A rising function of frequency, from 0 to 1, that is steep where any spectrum is."""
    xp = namespace(logs)
    variation = xp.cumsum(abs(xp.diff(logs, axis=0, prepend=logs[:1])).max(1))
    logarithmic = xp.arcsinh(turns * length / 4) / math.asinh(length / 8)
    total = variation + 2 * _EVEN_VARIATION * turns + _LOGARITHMIC_VARIATION * logarithmic
    return (total - total[0]) / (total[-1] - total[0])


def pilot_intervals(data: Observations, length: int) -> int:
    """How many a gridded series' knots divide the band into."""
    signed = is_signed(data, 0)
    wanted = 2.6 * (len(data.values) * data.copies) ** 0.45 * (1.6 if signed else 1)
    wanted = min(wanted, (1 + signed) * length / (2 * _CLOSEST) + DEGREE)
    return max(int(min(wanted, _most_functions(data))) - DEGREE, _FEWEST_INTERVALS)


def turning(spectra: Inexact[Either, "B M M"]) -> Float[Either, "B-1"]:
    """How far the spectrum's axes turn between frequencies, in units of what it can resolve.

    A spline mixes coefficients that point in different directions. So between knots that are t
    apart by this measure, it makes up t² / 3 of the power that the other channels leave in one.
    """
    white = inverse_factor((spectra[1:] + spectra[:-1]) / 2)
    changes = white @ (spectra[1:] - spectra[:-1]) @ adjoint(white)
    return namespace(spectra).nan_to_num(abs(changes * np.tri(spectra.shape[-1], k=-1)).max((1, 2)))


def pilot_knots(
    data: Observations,
    turns: Float[Either, "B"],
    logs: Float[Either, "B M"],
    turned: Float[Either, "B-1"],
    length: int,
) -> Either:
    """A gridded series' knots: closest where these log-spectra are steepest, or turn the most.

    Nearly coherent channels get more than others, unless a trace has fixed the number.
    """
    xp = namespace(logs)
    signed = is_signed(data, 0)
    usual = pilot_intervals(data, length)
    count = usual
    if is_concrete(turned):
        most = min(_MOST_POWERS // data.channels, int((1 + signed) * length / (2 * _CLOSEST)))
        count = max(usual, min(int(_KNOTS_PER_TURN * turned.sum()), most))
    steps = usual * xp.diff(spacing_measure(turns, logs, length))
    steps = xp.maximum(steps, _KNOTS_PER_TURN * turned)
    # Knots much closer than 1 / length could not be told apart.
    measure = _capped(steps, xp.diff(turns) * length / (_CLOSEST * count))
    inner = xp.interp(np.arange(1, count) / count, measure, turns)
    return closed_knots(xp.concatenate([np.array([-0.5 * signed]), inner, np.array([0.5])]), signed)


def deepened(knots: Float[Either, "K"], signed: bool, length: Any) -> Float[Either, "K"]:
    """As many knots, drawn toward zero so that they reach periods far longer than the record."""
    xp = namespace(knots)
    edges = knots[DEGREE if signed else DEGREE - 1 : -DEGREE]
    fine = np.linspace(-1 * signed, 1, 513)
    fine = xp.sinh(fine * xp.arcsinh(length / 2 / _LOWEST_CYCLES)) * _LOWEST_CYCLES / length
    counts = xp.interp(fine, edges, np.arange(float(len(edges))))
    more = _KNOTS_PER_LOW_OCTAVE * xp.arcsinh(fine * length / _LOWEST_CYCLES)
    measure = counts + more - _KNOTS_PER_LOW_OCTAVE * xp.arcsinh(fine * length / 4)
    even = measure[0] + (measure[-1] - measure[0]) * np.linspace(0, 1, len(edges))[1:-1]
    return closed_knots(
        xp.concatenate([edges[:1], xp.interp(even, measure, fine), edges[-1:]]), signed
    )
