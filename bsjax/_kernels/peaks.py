"""Spectral peaks whose frequencies, widths and variances all train.

On each axis, a peak at frequency f with knot step w is the cubic B-spline on the knots f + w · (−2
… 2), scaled to unit area. So its ACF is sinc⁴(wτ) exp(2πifτ), and its standard deviation in
frequency is w / √3.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from bsjax._arguments import flag, numeric
from bsjax._data.points import grid_indices, per_axis
from bsjax._kernels.atom import Atom, Neighbours, coded
from bsjax._kernels.coefficients import check_coefficients, decode_positive, encode_positive
from bsjax._kernels.spectrum import Spectrum, StackedSpectrum, TermMap
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._linalg.arrays import (
    Either,
    concrete,
    diagonal_matrix,
    in_required_modes,
    is_known_true,
    map_chunks,
    namespace,
    nan_unless,
    precision_of,
    with_precision,
)
from bsjax._linalg.compiling import compiled
from bsjax._linalg.portable import without_derivative
from bsjax._splines.cardinal import DEGREE, UNIT_KNOTS
from bsjax._splines.special import cos_sin, phase_in_turns, spherical_bessel

STEPS_PER_DEVIATION = math.sqrt(3)  # a peak's knot step over its standard deviation
# The smallest step between a peak's knots, in units in the last place of the outer knot. A larger
# step keeps more digits in derivatives with respect to the knots, but float32 has none to spare.
_LEAST_ROUNDINGS = {"float32": 1, "float64": 2**14}
# The ACF is evaluated in chunks of about this many numbers (lags × peaks × M²), to bound memory.
_PEAK_CHUNK_VALUES = 2**18
# Two frequencies in cycles per record. The first is about how accurately data place a peak, and so
# is a fit's unit step. The second is the least width that a fit starts from, since the likelihood's
# slope in the width vanishes at zero.
_PLACING, _LEAST_START = 0.3, 0.02


def on_exact_knots(
    frequencies: Float[Either, "q D"], steps: Float[Either, "q D"], dtype: np.dtype
) -> tuple[Float[Either, "q D"], Float[Either, "q D"]]:
    """Round peaks' frequencies and knot spacings, so that `dtype` holds all their knots exactly.

    Returns the rounded `frequencies` and `steps`. Each peak is a cubic B-spline with evenly spaced
    knots. After the rounding, its closed-form ACF and that B-spline describe the same kernel, and
    even the knots of a peak of zero width stay distinct. Derivatives pass through the rounding
    unchanged.
    """
    xp = namespace(frequencies, steps)
    kind = np.finfo(dtype)
    centre, step = without_derivative(frequencies), without_derivative(steps)
    outermost = xp.maximum((abs(centre) + 2 * step) * (1 + 8 * kind.eps), kind.tiny**0.4)
    unit = xp.ldexp(xp.full_like(centre, kind.eps / 2), xp.frexp(outermost)[1])
    least = xp.where(
        centre == 0, xp.round(kind.tiny**0.4 / unit), _LEAST_ROUNDINGS[kind.dtype.name]
    )
    return (
        xp.round(centre / unit) * unit + (frequencies - centre),
        xp.maximum(xp.round(step / unit), xp.maximum(least, 1)) * unit + (steps - step),
    )


class PeakSpectrum(Spectrum):
    """The spectrum of a sum of peaks, whose ACF has a closed form.

    Each peak is a covariance matrix of the channels times, on each axis, a cubic B-spline of unit
    area. That B-spline is centred on the peak's frequency, and its knots are `steps` apart. A real
    process puts half of each peak at the opposite frequency.
    """

    frequencies: Float[Array, "q D"]
    steps: Float[Array, "q D"]  # the distance between a peak's knots
    matrices: Inexact[Array, "q M M"]
    delays: Float[Array, "M"] | None
    real: bool = eqx.field(static=True)

    @property
    def ndim(self) -> int:
        return self.frequencies.shape[1]

    @property
    def channels(self) -> int:
        return self.matrices.shape[-1]

    def splines(self) -> SplineSpectrum:
        """Return the peaks as one `SplineSpectrum`, whose arrays have a leading axis of peaks.

        Without delays, this also runs on NumPy.
        """
        count = len(self.matrices)
        offsets = np.array([UNIT_KNOTS], self.steps.dtype)
        heights = self.matrices
        for step in self.steps.T:
            heights = heights / step[:, None, None]

        def knots(centres: Either) -> tuple[Either, ...]:
            axes = zip(centres.T, self.steps.T, strict=True)
            return tuple(centre[:, None] + step[:, None] * offsets for centre, step in axes)

        return SplineSpectrum(
            knots=knots(self.frequencies),
            rigid_knots=knots(without_derivative(self.frequencies)),
            tensor=heights[:, *(None,) * self.ndim],
            delays=None if self.delays is None else jnp.tile(self.delays, (count, 1)),
            degrees=(DEGREE,) * self.ndim,
            real=self.real,
        )

    def mapped(self, function: TermMap) -> Spectrum:
        return StackedSpectrum(self.splines()).mapped(function)

    def in_units(self, values: Float[Either, "M"], axes: Float[Either, "D"]) -> Spectrum:
        return dataclasses.replace(
            self,
            frequencies=self.frequencies * axes[None],
            steps=self.steps * axes[None],
            matrices=self.matrices / values[None, None] / values[None, :, None],
            delays=None if self.delays is None else self.delays / axes[0],
        )

    def _waves(
        self, index: Float[Either, "n D"], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "n M M"]:
        """Evaluate the peaks' ACF at the lags `start + spacing · index`.

        The phases are computed without rounding those lags, so they stay accurate at long lags.
        """
        shifts = 0 if self.delays is None else self.delays[None] - self.delays[:, None]
        matrices = self.matrices[..., None]

        def in_chunk(index: Array) -> Array:
            envelope: Any = 1
            turns: Any = 0
            for axis in range(self.ndim):  # arrays are (peak, M, M, lag)
                centre, step = (
                    array[:, axis, None, None, None] for array in (self.frequencies, self.steps)
                )
                first = jnp.atleast_2d(start[axis] + shifts)[None, ..., None]
                along = index[None, None, None, :, axis]
                sinc = spherical_bessel(step / 2 * (first + spacing[axis] * along), 0)[0]
                envelope = envelope * sinc**4
                turns = (
                    turns
                    + phase_in_turns(centre, first)
                    + phase_in_turns(centre, along, spacing[axis])
                )
            cos, sin = cos_sin(turns)
            if self.real and not jnp.iscomplexobj(matrices):
                return jnp.moveaxis((matrices * (envelope * cos)).sum(0), -1, 0)
            values = jnp.moveaxis((matrices * envelope * (cos + 1j * sin)).sum(0), -1, 0)
            return values.real if self.real else values

        index = jnp.asarray(index, self.steps.dtype)
        spacing, start = jnp.asarray(spacing, index.dtype), jnp.asarray(start, index.dtype)
        return map_chunks(in_chunk, index, _PEAK_CHUNK_VALUES // self.matrices.size)

    def acf(self, tau: Float[Either, "*shape D"], longest: float | None = None) -> Array:
        values = self._waves(tau.reshape(-1, self.ndim), np.ones(self.ndim), np.zeros(self.ndim))
        return values.reshape(tau.shape[:-1] + values.shape[1:])

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        values = self._waves(grid_indices(shape, self.steps.dtype, jnp), spacing, start)
        return values.reshape(shape + values.shape[1:])

    def variance(self) -> Inexact[Array, "M M"]:
        return self.acf(np.zeros(self.ndim))


_encode_widths = compiled(encode_positive)
_decode_widths = compiled(decode_positive)


class PeakKernel(Atom):
    """A sum of spectral peaks, for periodic or nearly periodic signals.

    In a real series, each peak has the ACF
    variance · sinc⁴(√3 · width · τ) · cos(2π · frequency · τ), where sinc(x) = sin(πx) / (πx). The
    arguments have the units and shapes of a fit's table of `peaks`, with one row for each of q
    peaks.

    Args:
        frequency: Each peak's centre, in cycles per unit: of shape (q,), or (q, D) for a field's
            plane waves.
        width: The standard deviation in frequency, of the same shape or a scalar. Zero gives a pure
            sinusoid.
        variance: Of shape (q,) or a scalar; (q, M) for channels that are independent; or (q, M, M)
            for positive semi-definite covariances, whose angles are the phases between channels.
        real: False for a proper complex process, which has no mirror image of each peak.
        delays: For a series with channels, as in `MultivariateKernel`.

    Example:
        >>> kernel = bsjax.PeakKernel(frequency=[0.1, 0.25], width=0.0, variance=[2.0, 1.0])
        >>> round(float(kernel.acf(20.0)), 2)  # both peaks repeat after 20 steps
        3.0
    """

    _frequencies: Float[Array, "q D"]
    _width_codes: Float[Array, "q D"]  # the widths' logarithms, from `encode_positive`
    _packed: Float[Array, "q M M"]
    _delays: Float[Array, "M"] | None

    @in_required_modes
    def __init__(
        self,
        frequency: ArrayLike,
        width: ArrayLike,
        variance: ArrayLike,
        *,
        real: bool = True,
        delays: ArrayLike | None = None,
    ) -> None:
        dtype = precision_of(frequency, width, variance, delays)
        frequencies, widths = _read_frequencies_and_widths(frequency, width, dtype)
        matrices, self.channels = _read_variances(variance, len(frequencies), dtype)
        if delays is not None and (
            frequencies.shape[1] > 1 or numeric("delays", delays).shape != (self.channels,)
        ):
            raise ValueError("delays are for a series with channels, and need an entry for each.")
        self._frequencies = with_precision(frequencies, dtype)
        self._width_codes = _encode_widths(with_precision(widths, dtype))
        self._packed = coded(matrices, dtype)
        self._delays = (
            None if delays is None else per_axis("delays", delays, len(matrices.T), dtype)
        )
        self._is_complex = self.channels is not None
        self.real = flag("real", real)

    @property
    def ndim(self) -> int:
        """The number of input dimensions D."""
        return self._frequencies.shape[-1]

    @property
    @in_required_modes
    def frequency(self) -> Float[Array, "q ..."]:
        """The centre frequency of each peak."""
        return self._frequencies if self.ndim > 1 else self._frequencies[..., 0]

    @property
    @in_required_modes
    def width(self) -> Float[Array, "q ..."]:
        """Each peak's standard deviation in frequency."""
        widths = _decode_widths(self._width_codes)
        return widths if self.ndim > 1 else widths[..., 0]

    @property
    def delays(self) -> Float[Array, "M"] | None:
        """Each channel's delay, or None for a kernel built without them."""
        return self._delays

    @property
    def _coefficient_shape(self) -> tuple[int, ...]:
        return (self._frequencies.shape[-2],)

    def _own_spectrum(self, matrices: Inexact[Array, "q M M"], dtype: np.dtype) -> Spectrum:
        steps = STEPS_PER_DEVIATION * decode_positive(self._width_codes)
        # A kernel with no peaks gets one of zero variance, so that no other code must handle that
        # case.
        frequencies, steps, matrices = (
            with_precision(array, dtype) if len(array) else jnp.zeros((1, *array.shape[1:]), dtype)
            for array in (self._frequencies, steps, matrices)
        )
        delays = None if self._delays is None else with_precision(self._delays, dtype)
        return PeakSpectrum(*on_exact_knots(frequencies, steps, dtype), matrices, delays, self.real)

    def _host_breaks(self) -> list[Float[np.ndarray, "_K"]] | None:
        frequencies, codes = concrete(self._frequencies), concrete(self._width_codes)
        if frequencies is None or codes is None:
            return None
        steps = STEPS_PER_DEVIATION * np.exp(codes)
        return list((frequencies + np.multiply.outer(UNIT_KNOTS, steps)).reshape(-1, self.ndim).T)

    def _centres(self) -> Float[Array, "q D"]:
        return self._frequencies

    def _reach(self) -> Float[Array, ""]:
        return (abs(self._frequencies) + decode_positive(self._width_codes)).max(initial=0)

    def _unit_coefficients(self, resolution: Float[Array, "D"]) -> Float[Array, "q"]:
        return jnp.maximum(decode_positive(self._width_codes), resolution[None]).prod(1)

    def _neighbours(self) -> Neighbours:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)

    def _level_groups(self) -> np.ndarray:
        return np.arange(len(self._packed))

    def _positions(self) -> list[Float[Array, "..."]]:
        return [*super()._positions(), self._frequencies, decode_positive(self._width_codes)]

    def _at_positions(self, positions: list[Float[Array, "..."]]) -> "PeakKernel":
        *delays, frequencies, widths = positions
        codes = encode_positive(jnp.where(widths < 0, -widths, widths))
        return super()._at_positions(delays)._replace(_frequencies=frequencies, _width_codes=codes)

    @property
    def _move_count(self) -> int:
        return super()._move_count + 2 * self._frequencies.size

    def _moved(self, moves: Float[Array, "k"], resolution: Float[Array, "D"]) -> "PeakKernel":
        count = super()._move_count
        *delays, frequencies, widths = super()._moved(moves[:count], resolution)._positions()
        widths = jnp.maximum(widths, _LEAST_START * resolution[None])
        shifts, stretches = moves[count:].reshape(2, *widths.shape)
        unit = _PLACING * jnp.maximum(widths, resolution[None])
        return self._at_positions([*delays, frequencies + unit * shifts, widths + unit * stretches])

    def _in_words(self) -> str:
        count = len(self._packed)
        return f"PeakKernel, {count} peak{'s' * (count != 1)}"


def _read_frequencies_and_widths(
    frequency: Any, width: Any, dtype: np.dtype
) -> tuple[Either, Either]:
    """Check a `PeakKernel`'s `frequency` and `width`, and return both shaped (peaks, axes)."""
    frequencies, widths = numeric("frequency", frequency), numeric("width", width)
    shape = frequencies.shape or (1,)
    if len(shape) > 2 or 0 in shape[1:]:
        raise ValueError(f"frequency must have shape (q,) or (q, D), but its shape is {shape}.")
    if widths.shape not in {(), shape}:
        raise ValueError(
            f"width must be a scalar or have frequency's shape {shape}, not {widths.shape}."
        )
    largest = np.finfo(dtype).max
    if is_known_true(~(abs(frequencies) <= largest).all()):
        raise ValueError(f"frequency must be finite in {dtype}, but it is {frequencies}.")
    is_valid = (widths >= 0) & (widths <= largest)
    if is_known_true(~is_valid.all()):
        raise ValueError(f"width must be finite and not negative, but it is {widths}.")
    widths = namespace(widths).broadcast_to(nan_unless(is_valid, 1.0 * widths), shape)
    rows = (*shape, 1)[:2]
    return frequencies.reshape(rows), widths.reshape(rows)


def _read_variances(variance: Any, count: int, dtype: np.dtype) -> tuple[Either, int | None]:
    """Check a `PeakKernel`'s `variance`, and return a matrix for each of its `count` peaks.

    Also returns the number of channels, or None for scalar variances.
    """
    array = numeric("variance", variance, allow_complex=True)
    array = array if array.ndim else namespace(array).broadcast_to(array, (count,))
    size = array.shape[-1]
    if array.shape not in {(count,), (count, size), (count, size, size)} or 0 in array.shape[1:]:
        raise ValueError(
            f"variance must have shape ({count},), ({count}, M) or ({count}, M, M) for {count} "
            f"peaks, but its shape is {array.shape}."
        )
    if array.ndim < 3 and array.dtype.kind == "c":
        raise TypeError("variance must be real, unless it holds matrices of shape (q, M, M).")
    by_channel = array[:, None] if array.ndim == 1 else array
    matrices = diagonal_matrix(by_channel) if array.ndim < 3 else array
    if count:
        check_coefficients(matrices, dtype, "variance")
    return matrices, None if array.ndim == 1 else size
