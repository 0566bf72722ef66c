"""What a kernel expects of the periodogram: its folded spectrum, or that blurred by a window.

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
from bsjax._limits import MAX_ALIASES, TRACED_ALIASES, check_size
from bsjax._linalg.arrays import Either, adjoint, any_in_batch, concrete, namespace, nan_unless
from bsjax._splines.bspline import basis_values
from bsjax._splines.tensor import contract_axis, contract_grid
from bsjax._splines.transform import Pieces, basis_pieces, complex_transform, real_transform

# Folding takes a band of this many at a time, and skips the aliases in which it has no power.
_BAND_FREQUENCIES = 2**14


class Axis(NamedTuple):
    """One axis of a grid."""

    length: int
    spacing: Float[Array, ""]
    is_half: bool

    @property
    def frequency_count(self) -> int:
        return self.length // 2 + 1 if self.is_half else self.length

    def frequencies(self) -> Float[Array, "F"]:
        index = jnp.arange(self.frequency_count)
        signed = jnp.where(index > self.length // 2, index - self.length, index)
        return signed.astype(self.spacing.dtype) / self.length / self.spacing


def axes_of(shape: tuple[int, ...], spacing: Float[Array, "D"], real: bool) -> list[Axis]:
    """The axes of a grid that holds a real or a complex process."""
    return [Axis(n, spacing[d], real and d == len(shape) - 1) for d, n in enumerate(shape)]


def fold(
    function: Callable[[Float[Array, "f"]], Inexact[Array, "f ..."]],
    axis: Axis,
    knots: Float[Array, "K"],
    degree: int,
    aliases: int,
    is_mirrored: bool,
) -> Inexact[Array, "signs F ..."]:
    """Σ_a function(±ω + a / spacing) at the axis's frequencies, for a spline on these knots.

    Only a mirrored spline gets the second sign. At a jump a Fourier series takes the mean of the
    two sides, and so does this.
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
            is_alive = (weight > 0) & ~(
                (highest + offset < knots[0]) | (lowest + offset > knots[-1])
            )
            add_term = jax.checkpoint(lambda: total + weight * function(omega + offset))
            return jax.lax.cond(any_in_batch(is_alive), add_term, lambda: total), None

        like = jax.eval_shape(function, omega)
        zero = jnp.zeros(like.shape, like.dtype)
        return jax.lax.scan(jax.checkpoint(add), zero, (offsets, weights))[0]

    bands = -(-len(omega) // _BAND_FREQUENCIES)
    padded = jnp.pad(omega, (0, -len(omega) % bands), mode="edge").reshape(bands, -1)
    padded = jnp.concatenate([padded, -padded]) if is_mirrored else padded
    total = jax.lax.map(in_band, padded)
    needed = jnp.floor(jnp.maximum(-knots[0], knots[-1]) * axis.spacing + 0.5 + 4 * nudge)
    total = total.reshape(1 + is_mirrored, -1, *total.shape[2:])
    return nan_unless(needed <= aliases, total[:, : len(omega)])


def folded_spectrum(spectrum: SplineSpectrum, axis: Axis, aliases: int) -> Inexact[Array, "F M M"]:
    """A series' `psd`, folded at the Nyquist frequency."""

    (knots,) = spectrum.knots
    (degree,) = spectrum.degrees

    sides = fold(lambda w: spectrum.spline_grid([w]), axis, knots, degree, aliases, spectrum.real)
    return (sides[0] + jnp.conj(sides[1])) / 2 if spectrum.real else sides[0]


def lag_weights(windows: Float[Either, "S *shape M"]) -> Float[Either, "*lags M M"]:
    """The windows' autocorrelation: at lags ≥ 0 on the first axis, with lag 0 counted half."""
    first, *others = windows.shape[1:-1]
    lags = [np.arange(first), *(np.arange(1 - count, count) for count in others)]
    sums = lagged_products(windows, lags)
    return namespace(sums).concatenate([sums[:1] / 2, sums[1:]])


def folded(values: Inexact[Either, "..."], axis: int) -> Inexact[Either, "..."]:
    """From the lags 1 − n … n − 1 on this axis to 0 … n − 1: τ and τ − n share a Fourier term."""
    xp = namespace(values)
    negative, rest = xp.split(values, [values.shape[axis] // 2], axis)
    return rest + xp.pad(negative, [(int(own == axis), 0) for own in range(values.ndim)])


def blurred(weighted: Inexact[Either, "*lags M M"], is_real: bool) -> Inexact[Either, "*F M M"]:
    """The expected periodogram for unit steps: the transform of the ACF times its `lag_weights`."""
    fft = namespace(weighted).fft
    axes = tuple(range(weighted.ndim - 2))
    for axis in axes[1:]:
        weighted = folded(weighted, axis)
    half = (fft.rfftn if is_real else fft.fftn)(weighted, axes=axes)
    return 2 * half.real if weighted.shape[-1] == 1 else half + adjoint(half)


def mirror_counts(shape: tuple[int, ...], is_real: bool, xp: Any) -> Int[Either, "F_D"]:
    """How many frequencies each one on the last axis stands for: itself, and its mirror image."""
    index = xp.arange(shape[-1] // 2 + 1 if is_real else shape[-1])
    return 1 + (is_real & (index > 0) & (2 * index != shape[-1]))


class Design(NamedTuple):
    """The expected periodogram of each axis's B-splines: a linear map from the coefficients.

    A real kernel's spectrum has two terms, S(ω) and conj S(−ω), so each axis has a matrix for
    each; for one real series the two are already added.
    """

    matrices: tuple[Float[Array, "_F terms _m"], ...]

    def apply(self, tensor: Inexact[Array, "*basis M M"]) -> Inexact[Array, "*frequencies M M"]:
        *leading, last = self.matrices
        terms = [tensor, jnp.conj(tensor)][: last.shape[1]]
        partial = [
            contract_grid([matrix[:, t] for matrix in leading], term / len(terms))
            for t, term in enumerate(terms)
        ]
        axis = len(leading)
        return contract_axis(last.reshape(len(last), -1), jnp.concatenate(partial, axis), axis)


def _has_one_real_term(spectrum: SplineSpectrum) -> bool:
    return spectrum.real and spectrum.ndim == 1 and spectrum.channels == 1


def folded_basis(
    spectrum: SplineSpectrum, d: int, axis: Axis, aliases: int
) -> Float[Array, "F terms m"]:
    """Axis `d`'s matrix of the `Design` for the plain Whittle likelihood."""

    knots = spectrum.knots[d]
    degree = spectrum.degrees[d]
    sides = fold(
        lambda w: basis_values(w, knots, degree), axis, knots, degree, aliases, spectrum.real
    )
    values = jnp.swapaxes(sides, 0, 1)
    return values.mean(1, keepdims=True) if _has_one_real_term(spectrum) else values


def blurred_basis(
    spectrum: SplineSpectrum,
    d: int,
    axis: Axis,
    weights: Float[Array, "n"],
    pool: Callable[[Float[Array, "F terms"]], Float[Array, "bins terms"]],
    known: StepsTable | None,
) -> Float[Array, "bins terms m"]:
    """Axis `d`'s matrix of the `Design` for the debiased Whittle likelihood."""
    is_even = _has_one_real_term(spectrum)

    def column(acf: Inexact[Array, "n"]) -> Array:
        """For a unit step."""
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

    if known is not None:
        return jax.vmap(column, 1, 2)(known[: axis.length])
    pieces = basis_pieces(spectrum.knots[d], spectrum.degrees[d])
    return jnp.moveaxis(jax.lax.map(transformed, pieces), 0, -1)


def count_aliases(kernel: Kernel, data: Observations) -> int:
    """How many sampling periods to fold back: enough for concrete knots, else a fixed number."""
    steps = concrete(data.spacing)
    knots = host_breaks(kernel)
    if data.spacing is None or steps is None or knots is None:
        return TRACED_ALIASES
    reach = np.nan_to_num([np.abs(each).max() for each in knots])
    count = math.ceil((reach * steps).max() + 1)
    advice = "Give the knots in cycles per unit of spacing, or use the debiased likelihood."
    check_size("The knots span {} sampling frequencies", count, MAX_ALIASES, advice)
    return max(TRACED_ALIASES, count)
