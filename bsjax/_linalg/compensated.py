"""Numbers with more digits than the device's precision, each held as a sum of several floats."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._linalg.arrays import Either, is_concrete, namespace, with_precision
from bsjax._linalg.portable import on_device, on_host

_T = TypeVar("_T")


def _two_sum(a: Either, b: Either) -> tuple[Either, Either]:
    """Return the rounded sum a + b and its exact rounding error (Knuth's TwoSum).

    The barriers keep XLA from simplifying the error to zero.
    """
    total = jax.lax.optimization_barrier(a + b)
    from_b = jax.lax.optimization_barrier(total - a)
    from_a = jax.lax.optimization_barrier(total - from_b)
    left_of_a, left_of_b = jax.lax.optimization_barrier((a - from_a, b - from_b))
    return total, left_of_a + left_of_b


class Compensated(eqx.Module):
    """An array held as its rounded value plus the remainders that the rounding left.

    It is indexed like an array. Subtracting two arrays of points gives a plain array of lags, which
    are exact to rounding however far from the origin the points lie.
    """

    parts: tuple[Inexact[Either, "*shape"], ...]

    def __init__(self, *parts: Inexact[Either, "*shape"]) -> None:
        self.parts = parts

    @classmethod
    def split(cls, value: Either, dtype: np.dtype, count: int = 3) -> "Compensated":
        """Split `value` into a sum of `count` parts of the float type `dtype`.

        Three float32 parts hold a float64. If `dtype` is float64, a floating-point value needs only
        one part.
        """
        part_type = np.promote_types(dtype, np.complex64) if value.dtype.kind == "c" else dtype
        parts = []
        needs_one_part = dtype == np.float64 and value.dtype.kind in "fc"
        for _ in range(1 if needs_one_part else count):
            parts.append(value.astype(part_type))
            value = value - parts[-1].astype(value.dtype)
        return cls(*parts)

    @property
    def rounded(self) -> Inexact[Either, "*shape"]:
        """The value rounded to a single float: the leading part, without the small corrections."""
        return self.parts[0]

    @property
    def total(self) -> Inexact[Either, "*shape"]:
        """The sum of the parts: in NumPy's float64 if concrete, and in their own type if traced."""
        first, *remainders = (
            on_host(self.parts, np.float64) if is_concrete(self.parts) else self.parts
        )
        return sum(remainders, first)

    def __len__(self) -> int:
        return len(self.rounded)

    def __getitem__(self, index: Any) -> "Compensated":
        return jax.tree.map(lambda part: namespace(part, index).asarray(part)[index], self)

    def __sub__(self, other: "Compensated") -> Float[Either, "*shape"]:
        lags = self.rounded - other.rounded  # exact between near points
        if len(self.parts) == len(other.parts) == 1:
            return lags
        if not is_concrete(lags):  # or XLA would add each constant's two parts together again
            lags = jax.lax.optimization_barrier(lags)
        first, second = (sum(points.parts[2:], *points.parts[1:2]) for points in (self, other))
        return lags + (first - second)

    def exact(self) -> "Compensated":
        """Return a `Compensated` whose one part is the whole value, as a float64 NumPy array.

        A traced value is returned unchanged.
        """
        return Compensated(self.total) if is_concrete(self) else self

    def on_device(self, dtype: np.dtype) -> "Compensated":
        """Return the value as a sum of JAX arrays of the float type `dtype`.

        A concrete value gets two parts, its rounded value and the rounding error, unless `dtype` is
        float64.
        """
        parts = self.split(self.total, dtype, 2) if is_concrete(self) else self
        return on_device(parts, dtype)

    def measured_from(self, origin: "Compensated", dtype: np.dtype) -> "Compensated":
        """Subtract `origin` from these points without losing digits.

        Traced points are subtracted by compensated sums in the float type `dtype`, which must be
        able to hold each of the origin's parts exactly. Concrete ones use float64.
        """
        if is_concrete(self, origin):
            return Compensated(self.total - origin.total)
        rounded, *remainders = self.on_device(dtype).parts
        for part in on_host(origin.parts):
            if not is_concrete(part) or part.any():
                rounded, error = _two_sum(rounded, with_precision(-part[None], dtype))
                remainders = [sum(remainders, error)]
        return Compensated(rounded, *remainders)


def with_remainders(tree: _T, dtype: np.dtype) -> _T:
    """Split each array of a pytree into a sum of `dtype` floats, so that it loses no digits.

    Each array becomes a `Compensated`. A traced array keeps a single part.
    """

    def split(leaf: Either) -> Compensated:
        return Compensated.split(on_host(leaf), dtype) if is_concrete(leaf) else Compensated(leaf)

    return jax.tree.map(split, tree)


def without_remainders(tree: _T) -> _T:
    """Add up the parts of each `Compensated` in a pytree, which undoes `with_remainders`.

    Concrete arrays are then in float64 on the host.
    """

    def joined(node: Any) -> Any:
        return node.total if isinstance(node, Compensated) else node

    return jax.tree.map(joined, tree, is_leaf=lambda node: isinstance(node, Compensated))
