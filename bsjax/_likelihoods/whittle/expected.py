"""The expected periodogram of a kernel: its folded spectrum, or that blurred by a window.

Frequencies are in FFT order. For a real process the last axis keeps its non-negative half.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._data.estimates import lagged_products
from bsjax._data.observations import Observations
from bsjax._kernels.flat import host_breaks
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._likelihoods.basis_tables import StepsTable
from bsjax._likelihoods.lags import has_even_acf
from bsjax._limits import MAX_ALIASES, TRACED_ALIASES, check_size
from bsjax._linalg.arrays import Either, adjoint, any_in_batch, concrete, namespace, nan_unless
from bsjax._splines.bspline import basis_values
from bsjax._splines.tensor import contract_axis, contract_grid
from bsjax._splines.transform import Pieces, basis_pieces, complex_transform, real_transform

# Folding takes a band of this many frequencies at a time, and skips the aliases of the band that
# lie outside the knots. Narrower bands skip more, but take more passes of the loop.
_BAND_FREQUENCIES = 2**14


class Axis(NamedTuple):
    """One axis of a grid: its number of points and their spacing.

    With `is_half`, only its non-negative frequencies are kept.
    """

    length: int
    spacing: Float[Array, ""]
    is_half: bool

    @property
    def frequency_count(self) -> int:
        return self.length // 2 + 1 if self.is_half else self.length

    def frequencies(self) -> Float[Array, "F"]:
        """Return the Fourier frequencies of this axis, in FFT order."""
        index = jnp.arange(self.frequency_count)
        signed = jnp.where(index > self.length // 2, index - self.length, index)
        return signed.astype(self.spacing.dtype) / self.length / self.spacing


def axes_of(shape: tuple[int, ...], spacing: Float[Array, "D"], real: bool) -> list[Axis]:
    """Describe each axis of a grid. For a real process the last keeps half its frequencies."""
    return [Axis(n, spacing[d], real and d == len(shape) - 1) for d, n in enumerate(shape)]


def fold(
    function: Callable[[Float[Array, "f"]], Inexact[Array, "f ..."]],
    axis: Axis,
    knots: Float[Array, "K"],
    degree: int,
    aliases: int,
    is_mirrored: bool,
) -> Inexact[Array, "signs F ..."]:
    """Sum a spline `function` over the aliases of each Fourier frequency ω of the axis.

    That is Σ function(ω + a / spacing) for |a| ≤ `aliases`. The result's first axis holds these
    sums, and with `is_mirrored` those at −ω too. At a jump the two sides are averaged, as in a
    Fourier series. The result is NaN if the spline's `knots` reach beyond those aliases.
    """
    omega = axis.frequencies()
    nudge = 2 * jnp.finfo(omega.dtype).eps
    alias, side = np.stack(np.meshgrid(np.arange(-aliases, aliases + 1), [-1, 1])).reshape(2, -1)
    has_jump = jnp.any(knots[degree:] == knots[: len(knots) - degree])
    nudges = jnp.where(has_jump, (side * nudge * (1 + np.abs(alias))).astype(omega.dtype), 0)
    offsets = (alias.astype(omega.dtype) + nudges) / axis.spacing
    weights = jnp.where(has_jump, omega.dtype.type(0.5), (side > 0).astype(omega.dtype))

    @jax.checkpoint
    def in_band(omega: Array) -> Array:
        lowest = omega.min()
        highest = omega.max()

        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            offset, weight = term
            has_power = (weight > 0) & ~(
                (highest + offset < knots[0]) | (lowest + offset > knots[-1])
            )
            add_term = jax.checkpoint(lambda: total + weight * function(omega + offset))
            return jax.lax.cond(any_in_batch(has_power), add_term, lambda: total), None

        template = jax.eval_shape(function, omega)
        zero = jnp.zeros(template.shape, template.dtype)
        return jax.lax.scan(jax.checkpoint(add), zero, (offsets, weights))[0]

    bands = -(-len(omega) // _BAND_FREQUENCIES)
    padded = jnp.pad(omega, (0, -len(omega) % bands), mode="edge").reshape(bands, -1)
    padded = jnp.concatenate([padded, -padded]) if is_mirrored else padded
    total = jax.lax.map(in_band, padded)
    needed = jnp.floor(jnp.maximum(-knots[0], knots[-1]) * axis.spacing + 0.5 + 4 * nudge)
    total = total.reshape(1 + is_mirrored, -1, *total.shape[2:])
    return nan_unless(needed <= aliases, total[:, : len(omega)])


def folded_spectrum(spectrum: SplineSpectrum, axis: Axis, aliases: int) -> Inexact[Array, "F M M"]:
    """Return a series' spectrum at its Fourier frequencies, summed over `aliases` on each side."""
    (knots,) = spectrum.knots
    (degree,) = spectrum.degrees

    sides = fold(lambda w: spectrum.spline_grid([w]), axis, knots, degree, aliases, spectrum.real)
    return (sides[0] + jnp.conj(sides[1])) / 2 if spectrum.real else sides[0]


def lag_weights(windows: Float[Either, "S *shape M"]) -> Float[Either, "*lags M M"]:
    """Return the weight of the ACF at each lag in the expected periodogram.

    It is the autocorrelation of the `windows` (tapers that are zero at missing values), summed over
    them. The first axis has only the lags ≥ 0, and its lag 0 is halved.
    """
    first, *others = windows.shape[1:-1]
    lags = [np.arange(first), *(np.arange(1 - count, count) for count in others)]
    sums = lagged_products(windows, lags)
    return namespace(sums).concatenate([sums[:1] / 2, sums[1:]])


def folded(values: Inexact[Either, "..."], axis: int) -> Inexact[Either, "..."]:
    """Wrap the lags 1 − n … n − 1 on `axis` onto 0 … n − 1, as τ and τ − n share a Fourier term."""
    xp = namespace(values)
    negative, rest = xp.split(values, [values.shape[axis] // 2], axis)
    return rest + xp.pad(negative, [(int(d == axis), 0) for d in range(values.ndim)])


def blurred(weighted: Inexact[Either, "*lags M M"], is_real: bool) -> Inexact[Either, "*F M M"]:
    """Return the expected periodogram at unit spacing, by an FFT of the `weighted` ACF.

    The ACF must already be multiplied by the taper's autocorrelation, from `lag_weights`.
    """
    fft = namespace(weighted).fft
    axes = tuple(range(weighted.ndim - 2))
    for axis in axes[1:]:
        weighted = folded(weighted, axis)
    half = (fft.rfftn if is_real else fft.fftn)(weighted, axes=axes)
    return 2 * half.real if weighted.shape[-1] == 1 else half + adjoint(half)


def mirror_counts(shape: tuple[int, ...], is_real: bool, xp: Any) -> Int[Either, "F_D"]:
    """Return how many Fourier frequencies each stored one on the last axis stands for.

    A real FFT drops the negative frequencies, so the count is two except at zero and the Nyquist
    frequency. For a complex process it is always one.
    """
    index = xp.arange(shape[-1] // 2 + 1 if is_real else shape[-1])
    return 1 + (is_real & (index > 0) & (2 * index != shape[-1]))


class Design(NamedTuple):
    """The linear map from a spline's coefficients to its expected periodogram, one matrix per axis.

    A real kernel's spectrum is the mean of the spline S(ω) and conj S(−ω), so each matrix has a
    slice for either term. For a real series with one channel the two are already combined.
    """

    matrices: tuple[Float[Array, "_F terms _m"], ...]

    def apply(self, tensor: Inexact[Array, "*basis M M"]) -> Inexact[Array, "*frequencies M M"]:
        """Return the expected periodogram of the spline with this tensor of coefficients."""
        *leading, last = self.matrices
        terms = [tensor, jnp.conj(tensor)][: last.shape[1]]
        partial = [
            contract_grid([matrix[:, t] for matrix in leading], term / len(terms))
            for t, term in enumerate(terms)
        ]
        axis = len(leading)
        return contract_axis(last.reshape(len(last), -1), jnp.concatenate(partial, axis), axis)


def folded_basis(
    spectrum: SplineSpectrum, d: int, axis: Axis, aliases: int
) -> Float[Array, "F terms m"]:
    """Evaluate axis `d`'s B-splines at its Fourier frequencies, summed over their aliases.

    The plain Whittle likelihood maps coefficients to its model of the periodogram by one such
    matrix per axis.
    """

    knots = spectrum.knots[d]
    degree = spectrum.degrees[d]
    sides = fold(
        lambda w: basis_values(w, knots, degree), axis, knots, degree, aliases, spectrum.real
    )
    values = jnp.swapaxes(sides, 0, 1)
    return values.mean(1, keepdims=True) if has_even_acf(spectrum) else values


def blurred_basis(
    spectrum: SplineSpectrum,
    d: int,
    axis: Axis,
    weights: Float[Array, "n"],
    pool: Callable[[Float[Array, "F terms"]], Float[Array, "bins terms"]],
    host_table: StepsTable | None,
) -> Float[Array, "bins terms m"]:
    """Return the expected periodogram of each B-spline on axis `d`, averaged in frequency bins.

    The debiased Whittle likelihood maps coefficients to its model of the periodogram by one such
    matrix per axis. `weights` is the taper's autocorrelation, `pool` averages over the bins, and
    `host_table` holds the B-splines' ACFs at the grid's lags if they are already computed.
    """
    is_even = has_even_acf(spectrum)

    def column(acf: Inexact[Array, "n"]) -> Array:
        """Return the expected periodogram of one B-spline at unit spacing, averaged in bins."""
        if is_even:
            terms = jnp.fft.rfft(weights * acf).real[:, None]
        else:
            whole = jnp.fft.fft(weights * acf).real
            both = [whole, jnp.roll(whole[::-1], 1)] if spectrum.real else [whole]
            terms = jnp.stack(both, 1)[: axis.frequency_count]
        # The true values are positive; far from the B-spline only rounding is left of them.
        return pool(2 * jnp.abs(terms))

    @jax.checkpoint
    def transformed(pieces: Pieces) -> Array:
        lags = jnp.arange(axis.length, dtype=weights.dtype), (0 * axis.spacing, axis.spacing)
        transform = real_transform if is_even else complex_transform
        return column(axis.spacing * transform(pieces, *lags)[0])

    if host_table is not None:
        return jax.vmap(column, 1, 2)(host_table[: axis.length])
    pieces = basis_pieces(spectrum.knots[d], spectrum.degrees[d])
    return jnp.moveaxis(jax.lax.map(transformed, pieces), 0, -1)


def count_aliases(kernel: Kernel, data: Observations) -> int:
    """Return how many aliases on each side the plain Whittle likelihood must fold back.

    That is enough to cover concrete knots, and a fixed number if the knots or spacing are traced.
    Raise if the knots would need too many.
    """
    steps = concrete(data.spacing)
    knots = host_breaks(kernel)
    if data.spacing is None or steps is None or knots is None:
        return TRACED_ALIASES
    reach = np.nan_to_num([np.abs(axis_knots).max() for axis_knots in knots])
    count = math.ceil((reach * steps).max() + 1)
    advice = "Give the knots in cycles per unit of spacing, or use the debiased likelihood."
    check_size("The knots span {} sampling frequencies", count, MAX_ALIASES, advice)
    return max(TRACED_ALIASES, count)
