"""The product of two kernels over separate axes."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._kernels.kernel import AtomPlace, Kernel, check_kernel
from bsjax._kernels.spectrum import Spectrum, SumSpectrum, Term, TermMap
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._linalg.arrays import Either, replaced


def _outer(first: Inexact[Array, "*a #M #M"], second: Inexact[Array, "*b #M #M"]) -> Array:
    """Multiply every M × M matrix of `first` by every one of `second`, entry by entry.

    The result has the leading axes of `first` and then those of `second`, as an outer product does.
    """
    first_shape = first.shape[:-2] + (1,) * (second.ndim - 2) + first.shape[-2:]
    return first.reshape(first_shape) * second[(None,) * (first.ndim - 2)]


def _product(first: SplineSpectrum, second: SplineSpectrum, weight: float) -> SplineSpectrum:
    """Return `weight` times the product of two splines, as one spline on the axes of both."""
    return SplineSpectrum(
        knots=first.knots + second.knots,
        tensor=weight * _outer(first.tensor, second.tensor),
        delays=None,
        degrees=first.degrees + second.degrees,
        real=first.real,
        rigid_knots=first.shape_knots + second.shape_knots,
    )


class OuterSpectrum(Spectrum):
    """The spectrum of a separable kernel: psd(ω, ν) = first.psd(ω) · second.psd(ν).

    Its ACF is likewise the product of the two factors' ACFs.
    """

    first: Spectrum
    second: Spectrum

    @property
    def ndim(self) -> int:
        return self.first.ndim + self.second.ndim

    @property
    def channels(self) -> int:
        return max(self.first.channels, self.second.channels)

    def _split(self, values: Any) -> tuple[Any, Any]:
        """Split lags or frequencies along their last axis, into those of `first` and `second`."""
        return values[..., : self.first.ndim], values[..., self.first.ndim :]

    def mapped(self, function: TermMap) -> Spectrum:
        def of_pair(one: Term, other: Term) -> Spectrum:
            first, second = one.spline, other.spline
            if first is None or second is None:
                return function(OuterTerm(one, other))
            # A real process's ACF is the real part of its spline's transform. For two transforms
            # a and b, Re a · Re b = Re ½ (a + conj a) b, which takes two splines.
            halves = [first, first.mirrored()] if first.real else [first]
            products = (_product(half, second, 1 / len(halves)) for half in halves)
            return SumSpectrum(tuple(map(function, products)))

        return self.first.mapped(lambda one: self.second.mapped(lambda other: of_pair(one, other)))

    def in_units(self, values: Float[Either, "M"], axes: Float[Either, "D"]) -> Spectrum:
        ones = np.ones(min(self.first.channels, self.second.channels), values.dtype)
        scales = (values, ones) if self.first.channels == self.channels else (ones, values)
        factors = zip((self.first, self.second), scales, self._split(axes), strict=True)
        return OuterSpectrum(*(factor.in_units(*units) for factor, *units in factors))

    def acf(self, tau: Float[Either, "*shape D"], longest: float | None = None) -> Array:
        first, second = self._split(tau)
        return self.first.acf(first) * self.second.acf(second)

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        shapes = shape[: self.first.ndim], shape[self.first.ndim :]
        first, second = zip(shapes, self._split(spacing), self._split(start), strict=True)
        return _outer(self.first.acf_grid(*first), self.second.acf_grid(*second))

    def variance(self) -> Inexact[Array, "M M"]:
        return self.first.variance() * self.second.variance()

    def psd(self, omega: Float[Array, "*shape D"]) -> Inexact[Array, "*shape M M"]:
        first, second = self._split(jnp.asarray(omega))
        return self.first.psd(first) * self.second.psd(second)


class OuterTerm(Term, OuterSpectrum):
    """The product of two spectra over separate axes, when it cannot be written as one spline.

    That happens when a factor is not a tensor-product spline, such as a radial spectrum.
    """

    first: Term
    second: Term

    @property
    def knots(self) -> tuple[Float[Either, "_K"], ...]:
        # The psd of a real spline reaches its knots' mirror images too.
        both = self.first.knots + self.second.knots
        return tuple(jnp.concatenate([-knots[..., ::-1], knots], -1) for knots in both)

    @property
    def degrees(self) -> tuple[int, ...]:
        return self.first.degrees + self.second.degrees

    def in_time(self, lags: Float[Array, "a b E"]) -> SplineSpectrum:
        series = self.first.spline
        if series is None or series.ndim > 1:
            return super().in_time(lags)
        return replaced(series, tensor=series.tensor * self.second.acf(lags)[None, ..., 0, 0])


class OuterKernel(Kernel):
    """The product of two kernels over separate axes, as `bsjax.outer` returns it.

    Attributes:
        factors: The two kernels, in the order of their axes.
    """

    factors: tuple[Kernel, Kernel]

    def __init__(self, first: Kernel, second: Kernel) -> None:
        for name, factor in [("first", first), ("second", second)]:
            check_kernel(factor, name)
            if any(atom._delays is not None for atom in factor._atoms()):
                raise ValueError(
                    f"{name} has delays, which only a series can have. Build it without them: its "
                    "complex coefficients can still hold leads and lags."
                )
        if first.real != second.real:
            raise ValueError("outer needs two real kernels, or two with real=False.")
        if first.channels and second.channels and first.channels != second.channels:
            raise ValueError(
                f"The kernels have {first.channels} and {second.channels} channels. Give both the "
                "same number, or only one of them any."
            )
        self.factors = first, second
        self.real = first.real
        self.channels = first.channels or second.channels

    @property
    def ndim(self) -> int:
        """The number of input dimensions D."""
        return sum(factor.ndim for factor in self.factors)

    def _atom_places(self) -> list[AtomPlace]:
        # One factor carries the units of the variance: the first, unless only the second has
        # channels.
        carrier = int(self.factors[0].channels != self.channels)
        return [
            AtomPlace(
                place.axis + index * self.factors[0].ndim, place.has_units and index == carrier
            )
            for index, factor in enumerate(self.factors)
            for place in factor._atom_places()
        ]

    def _combined(self, spectra: Iterator[Spectrum], dtype: np.dtype) -> Spectrum:
        return OuterSpectrum(*(factor._combined(spectra, dtype) for factor in self.factors))

    def _scaled(self, factor: Float[Array, ""]) -> "OuterKernel":
        return self._replace(factors=(self.factors[0]._scaled(factor), self.factors[1]))

    def _in_words(self) -> str:
        return f"outer({'; '.join(factor._in_words() for factor in self.factors)})"


def outer(first: Kernel, second: Kernel) -> Kernel:
    """Return the separable kernel acf(τ, σ) = first.acf(τ) · second.acf(σ), on the axes of both.

    Its `factors` are the two kernels, and a fit trains both. A sum of such products is not
    separable.

    Args:
        first: The kernel of the first axes, such as time.
        second: The kernel of the remaining axes, such as space. If both kernels have channels,
            their matrices multiply entry by entry.

    Example:
        >>> in_time = bsjax.PeakKernel(0.1, 0.01, 2.0)
        >>> kernel = bsjax.outer(in_time, bsjax.SplineKernel([0.0, 0.5], degree=0))
        >>> kernel.ndim, round(float(kernel.variance), 2)
        (2, 1.0)
    """
    return OuterKernel(first, second)
