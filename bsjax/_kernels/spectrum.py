"""`Spectrum`: the form that every kernel takes for computing, as a sum of terms such as splines."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bsjax._data.points import grid_indices
from bsjax._linalg.arrays import Either, adjoint, namespace, take, varying_like
from bsjax._linalg.boxes import Boxes, PairWidths, box_mean, pair_widths
from bsjax._linalg.compensated import Compensated

if TYPE_CHECKING:
    from bsjax._kernels.spline_spectrum import SplineSpectrum

_NO_BOXES = (
    "A RadialKernel has no band or band_variance, since a box cuts across its rings. For a part "
    "of its spectrum, build one on the same knots with the other coefficients zero."
)
TermMap = Callable[["Term"], "Spectrum"]


class Spectrum(eqx.Module):
    """A spectral density S(ω), with methods for the covariances of the process that it defines.

    Lags and frequencies always have a last axis for the D dimensions, and values end in (M, M) for
    the M channels, even when D or M is 1. Every operation that is linear in S is done term by term,
    through `mapped`. A subclass overrides those for which it has a shortcut.
    """

    @abc.abstractmethod
    def mapped(self, function: TermMap) -> "Spectrum":
        """Replace each additive `Term` of the spectrum, such as one spline, by `function(term)`.

        The result is the spectrum that is the sum of the replacements.
        """

    def terms(self) -> tuple["Spectrum", ...]:
        """List the summands of this spectrum if it is a sum of kernels, or else just itself.

        Unlike `mapped`, this does not expand a product of kernels or a set of peaks into splines.
        """
        return (self,)

    def summed(self, function: Callable[["Term"], Array]) -> Array:
        """Add up `function(term)` over the spectrum's additive terms, such as its splines."""
        return self.mapped(lambda term: term).summed(function)

    def stacks(self) -> list["Term"]:
        """List the spectrum's additive `Term`s, such as its splines.

        A set of peaks is one entry, whose arrays have a leading axis that runs over the peaks.
        """
        return self.mapped(lambda term: term).stacks()

    @property
    def spline(self) -> "SplineSpectrum | None":
        """The spectrum itself if it is a single spline, and else None."""
        return None

    @property
    def linear(self) -> "SplineSpectrum | None":
        """The spectrum itself if it is a single spline without delays, and else None.

        The ACF of such a spectrum is the product of its B-splines' ACFs with its coefficient
        tensor.
        """
        return None

    @property
    @abc.abstractmethod
    def ndim(self) -> int:
        """Number of input dimensions, D."""

    @property
    @abc.abstractmethod
    def channels(self) -> int:
        """Number of channels, M, which is 1 for scalar values."""

    @property
    def breaks(self) -> tuple[Float[Array, "_K"], ...]:
        """The sorted knots of all the spectrum's splines and peaks, on each axis.

        A real process's spline is mirrored to −ω, and the mirror image's knots may be left out.
        """
        axes = zip(*(stack.knots for stack in self.stacks()), strict=True)
        return tuple(jnp.sort(jnp.concatenate([knots.ravel() for knots in axis])) for axis in axes)

    @property
    def highest_degrees(self) -> tuple[int, ...]:
        """Highest degree among the spectrum's terms, on each axis."""
        return tuple(map(max, zip(*(stack.degrees for stack in self.stacks()), strict=True)))

    @property
    def reach(self) -> Float[Either, "D"]:
        """The largest absolute frequency at which the spectrum may have power, on each axis."""
        return jnp.stack([jnp.maximum(-knots[0], knots[-1]) for knots in self.breaks])

    def in_units(self, values: Float[Either, "M"], axes: Float[Either, "D"]) -> "Spectrum":
        """Return the spectrum of the process after a change of units.

        Each channel of the process is divided by its entry of `values`, and each input coordinate
        by its entry of `axes`.
        """
        return self.mapped(lambda term: term.in_units(values, axes))

    def acf(
        self, tau: Float[Either, "*shape D"], longest: float | None = None
    ) -> Inexact[Array, "*shape M M"]:
        """Evaluate the autocovariance at the lags `tau`.

        With one input axis, `longest` may promise that all lags lie between 0 and that number. A
        look-up table of the ACF can then be sized even if the lags are traced.
        """
        return self.summed(lambda term: term.acf(tau, longest))

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        """Evaluate the autocovariance on a grid of this shape, at `start + spacing · index`."""
        return self.summed(lambda term: term.acf_grid(shape, spacing, start))

    def _concrete_reach(self) -> Float[Either, "D"]:
        """Return the highest frequency on each axis, concrete under `jit` if the knots are."""
        with jax.ensure_compile_time_eval():
            return self.reach

    def box_acf(
        self,
        tau: Float[Either, "*shape D"],
        widths: PairWidths | None,
        longest: float | None = None,
    ) -> Inexact[Array, "*shape M M"]:
        """Return the covariance of the process's averages over two boxes, `tau` apart.

        A box is an interval on each input axis, such as an exposure or a pixel, and `tau` is the
        lag between the centres. `widths` holds the sides of both boxes. None means points, and
        gives `acf`.
        """
        if widths is None:
            return self.acf(tau, longest)
        rows = namespace(widths).broadcast_to(widths, (*tau.shape, 2)).reshape(-1, self.ndim, 2)
        values = box_mean(self.acf, tau.reshape(-1, self.ndim), rows, self._concrete_reach())
        return values.reshape(tau.shape[:-1] + values.shape[1:])

    def box_acf_grid(
        self,
        shape: tuple[int, ...],
        spacing: Float[Either, "D"],
        start: Float[Either, "D"],
        widths: Float[Either, "D 2"] | None,
    ) -> Inexact[Array, "*shape M M"]:
        """Return the covariance of the process's averages over two boxes, on a grid of lags.

        A box is an interval on each input axis, such as an exposure or a pixel. The centres are
        `start + spacing · index` apart. `widths` holds the sides of both boxes, which are the same
        at all lags. None gives `acf_grid`.
        """
        if widths is None:
            return self.acf_grid(shape, spacing, start)
        if self.ndim > 1:
            return self.summed(lambda term: term.box_acf_field(shape, spacing, start, widths))
        from_each_start = jax.vmap(functools.partial(self.acf_grid, shape, spacing))
        return box_mean(from_each_start, start[None], widths[None], self._concrete_reach())[0]

    def between(self, first: Compensated, second: Compensated) -> Inexact[Array, "*shape M M"]:
        """Return the covariances between two arrays of locations, which broadcast.

        A location is a point, or a box (such as an exposure) over which the process is averaged.
        """
        return self.box_acf(first - second, pair_widths(first, second))

    def variance(self) -> Inexact[Array, "M M"]:
        """Return the covariance matrix of the channels at lag zero."""
        return self.summed(lambda term: term.variance())

    def psd(self, omega: Float[Array, "*shape D"]) -> Inexact[Array, "*shape M M"]:
        """Evaluate the two-sided spectral density at the frequencies `omega`."""
        return self.summed(lambda term: term.psd(omega))

    def spline_grid(self, axes: list[Float[Array, "_n"]]) -> Inexact[Array, "*shape M M"]:
        """Evaluate the spectrum on a grid of frequencies, without symmetrising its splines.

        `axes` holds the frequencies along each axis. A spline S gives S(ω) even for a real process,
        whose `psd` is ½[S(ω) + conj S(−ω)].
        """
        return self.summed(lambda term: term.spline_grid(axes))

    def band_variance(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> Array:
        """Integrate `psd` over a box of frequencies, and for a real process its mirror image."""
        return self.summed(lambda term: term.band_variance(lower, upper))

    def is_slow_between(self, x: Compensated) -> bool:
        """Whether the covariances of `x` are slow enough to be worth computing for half the pairs.

        They are in several dimensions, and for values that average over an exposure or a pixel.
        `between_pairs` then fills in the other half by symmetry.
        """
        return self.ndim > 1 or isinstance(x, Boxes)

    def between_pairs(self, x: Compensated) -> Inexact[Array, "n n M M"]:
        """Return the covariances of all pairs of the points `x`, evaluating only half of them.

        With the points arranged in a circle, each is paired with the half that follow it. The other
        pairs follow by Hermitian symmetry.
        """
        count = len(x)
        index = jnp.arange(count, dtype=jnp.int32)
        width = count // 2 + 1

        def following(part: Array) -> Array:
            """For each point, list the coordinates of itself and of the points that follow it.

            Tiling and reshaping to rows of `count + 1` shifts each row by one, which avoids a
            gather.
            """
            return jnp.tile(part, (count + 1, 1)).reshape(count, count + 1, -1)[:, :width]

        half = self.between(x[:, None], jax.tree.map(following, x))
        ahead = index[None] - index[:, None]
        ahead = jnp.where(ahead < 0, ahead + count, ahead)
        is_evaluated = ahead < width
        starts = index * width
        positions = jnp.where(is_evaluated, starts[:, None] + ahead, starts[None] + count - ahead)
        blocks = take(half.reshape(-1, *half.shape[2:]), positions)
        return jnp.where(is_evaluated[..., None, None], blocks, adjoint(blocks))

    def hermitian_gram(self, x: Compensated) -> Inexact[Array, "nM nM"]:
        """Return the covariance matrix of the points `x`, made exactly Hermitian."""
        matrix = self.gram(x)
        return (matrix + adjoint(matrix)) / 2

    def gram(self, x1: Compensated, x2: Compensated | None = None) -> Inexact[Array, "aM bM"]:
        """Return the covariance matrix between `x1` and `x2`, with row = point · M + channel.

        `x2=None` means `x1`.
        """
        if x2 is None and self.is_slow_between(x1) and len(x1) > 1:
            blocks = self.between_pairs(x1)
        else:
            blocks = self.between(x1[:, None], (x1 if x2 is None else x2)[None])
        return jnp.swapaxes(blocks, 1, 2).reshape(
            len(x1) * self.channels, blocks.shape[1] * self.channels
        )


class Term(Spectrum):
    """One summand of a spectrum that is not split any further, such as a single spline.

    Most terms are a `SplineSpectrum`. Any other kind defines its own ACF, psd and variance. Only a
    tensor-product spline can be cut to a frequency band, differentiated or reduced to a
    cross-spectrum between sites exactly, so by default those methods raise.
    """

    if TYPE_CHECKING:  # a subclass has these for each axis, as fields or as properties

        @property
        def knots(self) -> tuple[Float[Either, "_K"], ...]: ...

        @property
        def degrees(self) -> tuple[int, ...]: ...

    @property
    def delay_range(self) -> Float[Array, "..."] | None:
        """The largest difference between two channels' time delays, or None without delays."""
        return None

    def mapped(self, function: TermMap) -> Spectrum:
        return function(self)

    def summed(self, function: Callable[["Term"], Array]) -> Array:
        return function(self)

    def stacks(self) -> list["Term"]:
        return [self]

    def spline_grid(self, axes: list[Float[Array, "_n"]]) -> Inexact[Array, "*shape M M"]:
        return self.psd(jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1))

    def box_acf_field(
        self,
        shape: tuple[int, ...],
        spacing: Float[Either, "D"],
        start: Float[Either, "D"],
        widths: Float[Either, "D 2"],
    ) -> Inexact[Array, "*shape M M"]:
        """Return the covariance of a field's averages over two boxes, on a grid of lags.

        A box is an interval on each input axis, such as a pixel. The centres are
        `start + spacing · index` apart, and `widths` holds the sides of both boxes.
        """
        lags = start[None] + spacing[None] * grid_indices(shape, spacing.dtype, jnp)
        return self.box_acf(lags.reshape(*shape, self.ndim), widths)

    def band_variance(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> Array:
        raise ValueError(_NO_BOXES)

    def cut(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> "Term":
        """Return this spectrum set to zero outside the frequencies from `lower` to `upper`.

        This default raises, since only a tensor-product spline can be cut exactly.
        """
        raise ValueError(_NO_BOXES)

    def times_power(self, orders: tuple[int, ...], factor: complex) -> "Term":
        """Multiply the spectrum by factor · Π_d (2πω_d)^orders[d], to differentiate its ACF.

        This default raises, since only a tensor-product spline gives that product exactly.
        """
        raise ValueError(
            "A RadialKernel's process has no derivative= yet. Predict at two close points, and "
            "take the error of their difference from the joint covariance."
        )

    def in_time(self, lags: Float[Array, "a b E"]) -> "SplineSpectrum":
        """Reduce a space–time spectrum to the cross-spectrum in time between pairs of sites.

        Time is the first axis. `lags[a, b]` is the spatial lag between sites a and b, which become
        row a and column b of the result's matrices. This default raises, since it needs a spline.
        """
        raise ValueError(
            "With sites, time needs a kernel of its own: outer(in_time, RadialKernel(...)), where "
            "the second has an axis for each column of sites."
        )


def _total(arrays: Any) -> Array:
    return functools.reduce(operator.add, arrays)


class SumSpectrum(Spectrum):
    """Spectrum of a sum of independent processes."""

    parts: tuple[Spectrum, ...]

    @property
    def ndim(self) -> int:
        return self.parts[0].ndim

    @property
    def channels(self) -> int:
        return self.parts[0].channels

    def terms(self) -> tuple[Spectrum, ...]:
        return tuple(term for part in self.parts for term in part.terms())

    def mapped(self, function: TermMap) -> Spectrum:
        return SumSpectrum(tuple(part.mapped(function) for part in self.parts))

    def summed(self, function: Callable[["Term"], Array]) -> Array:
        return _total(part.summed(function) for part in self.parts)

    def stacks(self) -> list["Term"]:
        return [stack for part in self.parts for stack in part.stacks()]

    def in_units(self, values: Float[Either, "M"], axes: Float[Either, "D"]) -> Spectrum:
        return SumSpectrum(tuple(part.in_units(values, axes) for part in self.parts))

    def acf(self, tau: Float[Either, "*shape D"], longest: float | None = None) -> Array:
        return _total(part.acf(tau, longest) for part in self.parts)

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        return _total(part.acf_grid(shape, spacing, start) for part in self.parts)

    def variance(self) -> Inexact[Array, "M M"]:
        return _total(part.variance() for part in self.parts)


class StackedSpectrum(Spectrum):
    """A sum of many spectra of the same pytree structure, such as peaks, held in stacked arrays.

    Each array has a leading axis over the spectra, so the sum compiles as quickly as one of them.
    """

    stack: Spectrum  # each leaf has a leading axis that runs over the spectra

    @property
    def ndim(self) -> int:
        return self.stack.ndim

    @property
    def channels(self) -> int:
        return self.stack.channels

    def mapped(self, function: TermMap) -> Spectrum:
        return StackedSpectrum(jax.vmap(lambda one: one.mapped(function))(self.stack))

    def summed(self, function: Callable[["Term"], Array]) -> Array:
        of_one = jax.jit(lambda one: one.summed(function))  # traced once for both uses
        template = jax.eval_shape(of_one, jax.tree.map(lambda leaf: leaf[0], self.stack))
        zero = varying_like(jnp.zeros(template.shape, template.dtype), self.stack)
        return jax.lax.scan(lambda total, one: (total + of_one(one), None), zero, self.stack)[0]

    def stacks(self) -> list["Term"]:
        return self.stack.stacks()
