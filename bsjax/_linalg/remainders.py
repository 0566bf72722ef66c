"""Numbers with more digits than the device's precision: a rounded value, and what that left."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._linalg.arrays import Either, MaybeNone, is_concrete, namespace, with_precision
from bsjax._linalg.portable import on_device, on_host


def joined(value: Any, remainder: Any) -> tuple[Any, Any]:
    """Their sum in float64 on the host, which has no remainder; or both, if either is traced."""
    if not is_concrete(value, remainder):
        return value, remainder
    value, remainder = on_host((value, remainder), np.float64)
    return value if remainder is None else value + remainder, None


def split(value: Any, remainder: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Their sum rounded to this precision, and what that leaves. Float64 leaves None."""
    value, remainder = joined(value, remainder)
    if value is None or dtype == np.float64 or not is_concrete(value, remainder):
        return value, remainder
    rounded = on_host(value, dtype)
    return rounded, value - rounded


def _two_sum(a: Either, b: Either) -> tuple[Either, Either]:
    """Knuth's a + b, and the error of its rounding. The barriers keep XLA from simplifying that."""
    total = jax.lax.optimization_barrier(a + b)
    from_b = jax.lax.optimization_barrier(total - a)
    from_a = jax.lax.optimization_barrier(total - from_b)
    left_of_a, left_of_b = jax.lax.optimization_barrier((a - from_a, b - from_b))
    return total, left_of_a + left_of_b


class ExactPoints(eqx.Module):
    """Points whose lags are exact to rounding, however far from the origin they lie.

    They are indexed like an array, and one less another is an array of lags.
    """

    rounded: Float[Either, "*shape D"]
    remainders: Float[Either, "*shape D"] | MaybeNone = None

    def __len__(self) -> int:
        return len(self.rounded)

    def __getitem__(self, index: Any) -> "ExactPoints":
        return jax.tree.map(lambda part: namespace(part, index).asarray(part)[index], self)

    def __sub__(self, other: "ExactPoints") -> Float[Either, "*shape D"]:
        lags = self.rounded - other.rounded  # exact between near points
        if self.remainders is None and other.remainders is None:
            return lags
        if not is_concrete(lags):  # or XLA would add each constant's two parts together again
            lags = jax.lax.optimization_barrier(lags)
        first, second = (0 if own.remainders is None else own.remainders for own in (self, other))
        return lags + (first - second)

    @property
    def total(self) -> Float[Either, "*shape D"]:
        """As one array: in float64 on the host if they are concrete, and else rounded."""
        value, remainders = joined(self.rounded, self.remainders)
        return value if remainders is None else value + remainders

    def on_device(self, dtype: np.dtype) -> "ExactPoints":
        """With both parts at this precision."""
        return on_device(ExactPoints(*split(self.rounded, self.remainders, dtype)), dtype)

    def measured_from(self, parts: Inexact[Either, "P D"], dtype: np.dtype) -> "ExactPoints":
        """From an origin that is the sum of these parts, which this precision holds."""
        if is_concrete(self, parts):
            return ExactPoints(self.total - on_host(parts, np.float64).sum(0))
        own = self.on_device(dtype)
        rounded = own.rounded
        remainders = own.remainders
        for part in on_host(parts):
            if not is_concrete(part) or part.any():
                rounded, error = _two_sum(rounded, with_precision(-part[None], dtype))
                remainders = error if remainders is None else remainders + error
        return ExactPoints(rounded, remainders)
