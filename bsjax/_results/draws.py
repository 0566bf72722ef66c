"""Intervals on any function of a kernel, from the quantiles of its posterior draws."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bsjax._kernels.composite import SumKernel
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import concrete, in_required_modes, namespace
from bsjax._linalg.portable import on_host, special_functions

_FEWEST_KERNELS, _MOST_KERNELS = 1_000, 100_000
_KERNELS_IN_TAIL = 25  # on each side
# What JAX raises for a function that needs concrete values.
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class _Draw(SumKernel):
    """A drawn kernel whose phase is on the branch nearest the fitted one, so that none wraps.

    So are those of its parts, bands and multiples.
    """

    _fitted: tuple[Any, ...]  # its leaves

    def __init__(self, drawn: Kernel, fitted: Kernel) -> None:
        self._parts = (drawn,)
        self._fitted = tuple(jax.tree.leaves(fitted))
        self.real = drawn.real
        self.channels = drawn.channels

    def _both(self) -> tuple[Kernel, Kernel]:
        (drawn,) = self._parts
        return drawn, jax.tree.unflatten(jax.tree.structure(drawn), self._fitted)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._parts[0], name)

    coefficients = property(lambda self: self._parts[0].coefficients)
    knots = property(lambda self: self._parts[0].knots)
    degree = property(lambda self: self._parts[0].degree)

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return tuple(map(_Draw, *(own.parts for own in self._both())))

    def band(self, lower: ArrayLike, upper: ArrayLike) -> Kernel:
        return _Draw(*(own.band(lower, upper) for own in self._both()))

    @in_required_modes
    def phase(self, omega: ArrayLike, spacing: ArrayLike | None = None) -> Float[Array, "... M M"]:
        drawn, fitted = (own.phase(omega, spacing) for own in self._both())
        return fitted + (drawn - fitted + np.pi) % (2 * np.pi) - np.pi


def _draw_count(level: Any) -> int:
    known = concrete(level)
    count = 0 if known is None else math.ceil(2 * _KERNELS_IN_TAIL / (1 - float(known)) - 0.5)
    if count > _MOST_KERNELS:
        highest = 1 - 2 * _KERNELS_IN_TAIL / _MOST_KERNELS
        raise ValueError(f"level must be at most {highest}, which {_MOST_KERNELS:,} draws resolve.")
    return max(count, _FEWEST_KERNELS)


@eqx.filter_jit
def _drawn_kernels(draw: Any, count: int) -> Kernel:
    """As a batch, in which what the draws share is found once."""
    return jax.vmap(draw)(jax.random.split(jax.random.key(0), count))


def _in_one_program(function: Callable[[Kernel], Any], kernels: Kernel, fitted: Kernel) -> Any:
    """Apply the function to all draws. It is traced afresh, as what it reads may have changed."""

    def of_all(kernels: Kernel, fitted: Kernel) -> Any:
        return jax.lax.map(lambda drawn: function(_Draw(drawn, fitted)), kernels)

    return jax.jit(of_all)(kernels, fitted)


def _one_by_one(function: Callable[[Kernel], Any], kernels: Kernel, fitted: Kernel) -> Any:
    leaves, structure = jax.tree.flatten(on_host(kernels))
    each = (jax.tree.unflatten(structure, jax.device_put(own)) for own in zip(*leaves, strict=True))
    results = [function(_Draw(drawn, fitted)) for drawn in each]
    return jax.tree.map(lambda *values: np.stack(values), *results)


def _toward_zero(lower: Any, values: Any, level: Any) -> Any:
    """The lower bound on a quantity, less the bias that it has if it cannot be negative.

    A coherence or a variance is a square. Its draws exceed it by the variance of its root, and so
    would never reach zero. The lower tail shows that variance, which is small far from zero.
    """
    xp = namespace(values, level)
    roots = xp.sqrt(abs(xp.median(1.0 * values, 0))), xp.sqrt(abs(lower))
    deviation = (roots[0] - roots[1]) / special_functions(xp).ndtri((1 + level) / 2)
    return xp.where((values >= 0).all(0), xp.maximum(lower - deviation**2, 0), lower)


def quantile_interval(
    function: Callable[[Kernel], Any], draw: Any, fitted: Kernel, level: Any
) -> tuple[Any, Any]:
    """Equal-tailed bounds on `function`'s results. `draw` is a pytree that takes a key."""
    kernels = _drawn_kernels(draw, _draw_count(level))
    try:
        results = _in_one_program(function, kernels, fitted)
    except _UNTRACEABLE:
        results = _one_by_one(function, kernels, fitted)
    results, level = on_host((results, level))

    def quantile(values: Any, share: Any) -> Any:
        if values.dtype.kind == "c":
            return quantile(values.real, share) + 1j * quantile(values.imag, share)
        return namespace(values, share).quantile(1.0 * values, share, 0)

    def lower(values: Any) -> Any:
        bound = quantile(values, (1 - level) / 2)
        return bound if values.dtype.kind == "c" else _toward_zero(bound, values, level)

    def upper(values: Any) -> Any:
        return quantile(values, (1 + level) / 2)

    return jax.tree.map(lower, results), jax.tree.map(upper, results)
