"""The form that every kernel takes for computing: a sum of terms, most of them splines."""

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
    """S(ω), and the process that it defines.

    Points always have a last axis of length D, and values end in (M, M), even when those are 1.
    All that is linear in S follows from `mapped`. A subclass overrides what it has a shortcut for.
    """

    @abc.abstractmethod
    def mapped(self, function: TermMap) -> "Spectrum":
        """The sum of `function` over its `Term`s."""

    def terms(self) -> tuple["Spectrum", ...]:
        """The spectra that it adds up."""
        return (self,)

    def summed(self, function: Callable[["Term"], Array]) -> Array:
        """Add up the arrays that `function` gives for each of the spectrum's terms."""
        return self.mapped(lambda term: term).summed(function)

    def stacks(self) -> list["Term"]:
        """The spectrum's terms. Those of peaks are stacked along leading axes."""
        return self.mapped(lambda term: term).stacks()

    @property
    def spline(self) -> "SplineSpectrum | None":
        """The spectrum itself if it is a single spline, and else None."""
        return None

    @property
    def linear(self) -> "SplineSpectrum | None":
        """The spectrum itself if its ACF is its B-splines' transforms times its tensor, or None."""
        return None

    @property
    @abc.abstractmethod
    def ndim(self) -> int:
        """D."""

    @property
    @abc.abstractmethod
    def channels(self) -> int:
        """M."""

    @property
    def breaks(self) -> tuple[Float[Array, "_K"], ...]:
        """The rising frequencies on each axis between which S is smooth."""
        axes = zip(*(stack.knots for stack in self.stacks()), strict=True)
        return tuple(jnp.sort(jnp.concatenate([own.ravel() for own in axis])) for axis in axes)

    @property
    def highest_degrees(self) -> tuple[int, ...]:
        """Highest degree among the spectrum's terms, on each axis."""
        return tuple(map(max, zip(*(stack.degrees for stack in self.stacks()), strict=True)))

    @property
    def reach(self) -> Float[Either, "D"]:
        """The largest absolute frequency on each axis."""
        return jnp.stack([jnp.maximum(-own[0], own[-1]) for own in self.breaks])

    def in_units(self, values: Float[Either, "M"], axes: Float[Either, "D"]) -> "Spectrum":
        """Spectrum of the process once its values and coordinates are divided by these units."""
        return self.mapped(lambda term: term.in_units(values, axes))

    def acf(
        self, tau: Float[Either, "*shape D"], longest: float | None = None
    ) -> Inexact[Array, "*shape M M"]:
        """The autocovariance at any lags. A series' may be known to lie between 0 and `longest`."""
        return self.summed(lambda term: term.acf(tau, longest))

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape M M"]:
        """The autocovariance at the lags `start + spacing · index`."""
        return self.summed(lambda term: term.acf_grid(shape, spacing, start))

    def _known_reach(self) -> Float[Either, "D"]:
        """`reach`, which stays concrete under `jit` if the knots are."""
        with jax.ensure_compile_time_eval():
            return self.reach

    def box_acf(
        self,
        tau: Float[Either, "*shape D"],
        widths: PairWidths | None,
        longest: float | None = None,
    ) -> Inexact[Array, "*shape M M"]:
        """The covariance of means over two boxes whose centres are `tau` apart; or else `acf`."""
        if widths is None:
            return self.acf(tau, longest)
        rows = namespace(widths).broadcast_to(widths, (*tau.shape, 2)).reshape(-1, self.ndim, 2)
        values = box_mean(self.acf, tau.reshape(-1, self.ndim), rows, self._known_reach())
        return values.reshape(tau.shape[:-1] + values.shape[1:])

    def box_acf_grid(
        self,
        shape: tuple[int, ...],
        spacing: Float[Either, "D"],
        start: Float[Either, "D"],
        widths: Float[Either, "D 2"] | None,
    ) -> Inexact[Array, "*shape M M"]:
        """`box_acf` at the lags `start + spacing · index`, which all have these two boxes."""
        if widths is None:
            return self.acf_grid(shape, spacing, start)
        if self.ndim > 1:
            return self.summed(lambda term: term.box_acf_field(shape, spacing, start, widths))
        from_each_start = jax.vmap(functools.partial(self.acf_grid, shape, spacing))
        return box_mean(from_each_start, start[None], widths[None], self._known_reach())[0]

    def between(self, first: Compensated, second: Compensated) -> Inexact[Array, "*shape M M"]:
        """The covariance between two arrays of points or boxes, which broadcast."""
        return self.box_acf(first - second, pair_widths(first, second))

    def variance(self) -> Inexact[Array, "M M"]:
        """The autocovariance at lag zero."""
        return self.summed(lambda term: term.variance())

    def psd(self, omega: Float[Array, "*shape D"]) -> Inexact[Array, "*shape M M"]:
        """The two-sided spectral density."""
        return self.summed(lambda term: term.psd(omega))

    def spline_grid(self, axes: list[Float[Array, "_n"]]) -> Inexact[Array, "*shape M M"]:
        """S, not yet symmetrised, on the product of these frequencies."""
        return self.summed(lambda term: term.spline_grid(axes))

    def band_variance(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> Array:
        """The integral of `psd` over a box, which a real process joins to its mirror image."""
        return self.summed(lambda term: term.band_variance(lower, upper))

    def is_slow_between(self, x: Compensated) -> bool:
        """Whether a covariance costs enough that `between_pairs` gains by evaluating only half."""
        return self.ndim > 1 or isinstance(x, Boxes)

    def between_pairs(self, x: Compensated) -> Inexact[Array, "n n M M"]:
        """The ACF of all pairs, from each point's lags to the half that follow it in a circle."""
        count = len(x)
        index = jnp.arange(count, dtype=jnp.int32)
        width = count // 2 + 1

        def following(part: Array) -> Array:
            """Rows that are one longer than the circle each start one place later. No gather."""
            return jnp.tile(part, (count + 1, 1)).reshape(count, count + 1, -1)[:, :width]

        half = self.between(x[:, None], jax.tree.map(following, x))
        ahead = index[None] - index[:, None]
        ahead = jnp.where(ahead < 0, ahead + count, ahead)
        is_own = ahead < width
        starts = index * width
        places = jnp.where(is_own, starts[:, None] + ahead, starts[None] + count - ahead)
        blocks = take(half.reshape(-1, *half.shape[2:]), places)
        return jnp.where(is_own[..., None, None], blocks, adjoint(blocks))

    def hermitian_gram(self, x: Compensated) -> Inexact[Array, "nM nM"]:
        """`gram` of some points with themselves, made exactly Hermitian."""
        matrix = self.gram(x)
        return (matrix + adjoint(matrix)) / 2

    def gram(self, x1: Compensated, x2: Compensated | None = None) -> Inexact[Array, "aM bM"]:
        """The covariance matrix, with row = point · M + channel."""
        if x2 is None and self.is_slow_between(x1) and len(x1) > 1:
            blocks = self.between_pairs(x1)
        else:
            blocks = self.between(x1[:, None], (x1 if x2 is None else x2)[None])
        return jnp.swapaxes(blocks, 1, 2).reshape(
            len(x1) * self.channels, blocks.shape[1] * self.channels
        )


class Term(Spectrum):
    """A spectrum that is not taken apart any further.

    Most are a `SplineSpectrum`. Any other gives its own ACF, psd and variance, and by default
    refuses what only a tensor-product spline can do exactly.
    """

    if TYPE_CHECKING:  # a subclass has these for each axis, as fields or as properties

        @property
        def knots(self) -> tuple[Float[Either, "_K"], ...]: ...

        @property
        def degrees(self) -> tuple[int, ...]: ...

    @property
    def delay_range(self) -> Float[Array, "..."] | None:
        """The longest delay between two channels, or None without delays."""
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
        """`box_acf_grid` in several dimensions."""
        lags = start[None] + spacing[None] * grid_indices(shape, spacing.dtype, jnp)
        return self.box_acf(lags.reshape(*shape, self.ndim), widths)

    def band_variance(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> Array:
        raise ValueError(_NO_BOXES)

    def cut(self, lower: Float[Array, "D"], upper: Float[Array, "D"]) -> "Term":
        """The term inside a box of frequencies, and zero outside."""
        raise ValueError(_NO_BOXES)

    def times_power(self, orders: tuple[int, ...], factor: complex) -> "Term":
        """factor · Π (2πω_d)^order_d · S, whose ACF is a derivative of this one."""
        raise ValueError(
            "A RadialKernel's process has no derivative= yet. Predict at two close points, and "
            "take the error of their difference from the joint covariance."
        )

    def in_time(self, lags: Float[Array, "a b E"]) -> "SplineSpectrum":
        """The cross-spectrum along the first axis, with an entry for each lag along the others."""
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
    """The sum of many that are alike, which compiles as soon as one of them."""

    stack: Spectrum  # each leaf has a leading axis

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
        like = jax.eval_shape(of_one, jax.tree.map(lambda leaf: leaf[0], self.stack))
        zero = varying_like(jnp.zeros(like.shape, like.dtype), self.stack)
        return jax.lax.scan(lambda total, one: (total + of_one(one), None), zero, self.stack)[0]

    def stacks(self) -> list["Term"]:
        return self.stack.stacks()
