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

# A quantile is noisy unless several draws lie beyond it, so a higher level takes more draws. The
# fewest give a 95% interval this many in each tail, and the most bound the time and the memory.
_KERNELS_IN_TAIL = 25
_FEWEST_KERNELS, _MOST_KERNELS = 1_000, 100_000
# What JAX raises for a function that needs concrete values.
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class _Draw(SumKernel):
    """A posterior draw of a kernel, whose cross-spectral `phase` stays within π of the fit's.

    Quantiles of the phase would be wrong if some draws wrapped around at ±π. Kernels derived from
    the draw (its `parts`, a `band`, or a scalar multiple) unwrap their phases in the same way.
    """

    _fitted: tuple[Any, ...]  # the fitted kernel's leaves

    def __init__(self, drawn: Kernel, fitted: Kernel) -> None:
        self._parts = (drawn,)
        self._fitted = tuple(jax.tree.leaves(fitted))
        self.real = drawn.real
        self.channels = drawn.channels

    def _drawn_and_fitted(self) -> tuple[Kernel, Kernel]:
        """Return the wrapped posterior draw, and the fitted kernel that anchors its phase."""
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
        return tuple(map(_Draw, *(kernel.parts for kernel in self._drawn_and_fitted())))

    def band(self, lower: ArrayLike, upper: ArrayLike) -> Kernel:
        return _Draw(*(kernel.band(lower, upper) for kernel in self._drawn_and_fitted()))

    @in_required_modes
    def phase(self, omega: ArrayLike, spacing: ArrayLike | None = None) -> Float[Array, "... M M"]:
        drawn, fitted = (kernel.phase(omega, spacing) for kernel in self._drawn_and_fitted())
        return fitted + (drawn - fitted + np.pi) % (2 * np.pi) - np.pi


def _draw_count(level: Any) -> int:
    """Return the number of posterior draws that an interval at this level needs."""
    concrete_level = concrete(level)
    count = (
        0
        if concrete_level is None
        else math.ceil(2 * _KERNELS_IN_TAIL / (1 - float(concrete_level)) - 0.5)
    )
    if count > _MOST_KERNELS:
        highest = 1 - 2 * _KERNELS_IN_TAIL / _MOST_KERNELS
        raise ValueError(
            f"level must be at most {highest}: more would need over {_MOST_KERNELS:,} draws."
        )
    return max(count, _FEWEST_KERNELS)


@eqx.filter_jit
def _drawn_kernels(draw: Any, count: int) -> Kernel:
    """Return a batch of `count` kernels from `draw(key)`, always with the same keys."""
    return jax.vmap(draw)(jax.random.split(jax.random.key(0), count))


def _in_one_program(function: Callable[[Kernel], Any], kernels: Kernel, fitted: Kernel) -> Any:
    """Apply `function` to each posterior draw in the batch `kernels`, in one compiled loop.

    Each draw's phase is unwrapped around the `fitted` kernel's. The loop is traced anew on every
    call, since values that `function` closes over may have changed.
    """

    def of_all(kernels: Kernel, fitted: Kernel) -> Any:
        return jax.lax.map(lambda drawn: function(_Draw(drawn, fitted)), kernels)

    return jax.jit(of_all)(kernels, fitted)


def _one_by_one(function: Callable[[Kernel], Any], kernels: Kernel, fitted: Kernel) -> Any:
    """Apply an untraceable `function` to each posterior draw in `kernels`, and stack the results.

    Each draw's phase is unwrapped around the `fitted` kernel's.
    """
    leaves, structure = jax.tree.flatten(on_host(kernels))
    draws = (
        jax.tree.unflatten(structure, jax.device_put(draw_leaves))
        for draw_leaves in zip(*leaves, strict=True)
    )
    results = [function(_Draw(drawn, fitted)) for drawn in draws]
    return jax.tree.map(lambda *values: np.stack(values), *results)


def _toward_zero(lower: Any, values: Any, level: Any) -> Any:
    """Lower the `lower` end of a posterior interval on a squared quantity, so it can reach zero.

    Draws of a square, such as a variance or a coherence, are biased upward by the posterior
    variance of its square root. That variance is estimated from the median of the drawn `values`,
    `lower` and the confidence `level`, and is subtracted. Any quantity whose draws are all
    non-negative is taken for a square. That does not suit a magnitude, so a user should ask for
    bounds on its square.
    """
    xp = namespace(values, level)
    roots = xp.sqrt(abs(xp.median(1.0 * values, 0))), xp.sqrt(abs(lower))
    deviation = (roots[0] - roots[1]) / special_functions(xp).ndtri((1 + level) / 2)
    return xp.where((values >= 0).all(0), xp.maximum(lower - deviation**2, 0), lower)


def quantile_interval(
    function: Callable[[Kernel], Any], draw: Any, fitted: Kernel, level: Any
) -> tuple[Any, Any]:
    """Return equal-tailed `(lower, upper)` bounds on `function(kernel)`, from posterior draws.

    Where no draw's value is negative, the lower quantile is moved toward zero, to remove the upward
    bias of a square. `draw` maps a random key to a kernel, and must be a pytree. `fitted` is the
    fitted kernel, around whose phase the draws' phases are unwrapped.
    """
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
