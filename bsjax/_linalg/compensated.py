"""Numbers with more digits than the device's precision, held as a sum of parts."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from bsjax._linalg.arrays import Either, is_concrete, namespace, with_precision
from bsjax._linalg.portable import on_device, on_host

_T = TypeVar("_T")


def _two_sum(a: Either, b: Either) -> tuple[Either, Either]:
    """Knuth's a + b, and the error of its rounding. The barriers keep XLA from simplifying that."""
    total = jax.lax.optimization_barrier(a + b)
    from_b = jax.lax.optimization_barrier(total - a)
    from_a = jax.lax.optimization_barrier(total - from_b)
    left_of_a, left_of_b = jax.lax.optimization_barrier((a - from_a, b - from_b))
    return total, left_of_a + left_of_b


class Compensated(eqx.Module):
    """An array as its rounded value, followed by the remainders that the rounding left.

    It is indexed like an array. For points, one less another is an array of lags that are exact to
    rounding, however far from the origin the points lie.
    """

    parts: tuple[Inexact[Either, "*shape"], ...]

    def __init__(self, *parts: Inexact[Either, "*shape"]) -> None:
        self.parts = parts

    @classmethod
    def split(cls, value: Either, dtype: np.dtype, count: int = 3) -> "Compensated":
        """`value` in `count` parts of this precision. Three in float32 hold all of float64."""
        part_type = np.promote_types(dtype, np.complex64) if value.dtype.kind == "c" else dtype
        parts = []
        is_held = dtype == np.float64 and value.dtype.kind in "fc"
        for _ in range(1 if is_held else count):
            parts.append(value.astype(part_type))
            value = value - parts[-1].astype(value.dtype)
        return cls(*parts)

    @property
    def rounded(self) -> Inexact[Either, "*shape"]:
        """The value without its remainders."""
        return self.parts[0]

    @property
    def total(self) -> Inexact[Either, "*shape"]:
        """The sum of the parts: in float64 on the host if they are concrete, and else rounded."""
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
        first, second = (sum(own.parts[2:], *own.parts[1:2]) for own in (self, other))
        return lags + (first - second)

    def exact(self) -> "Compensated":
        """The same value as one part in float64 on the host, unless it is traced."""
        return Compensated(self.total) if is_concrete(self) else self

    def on_device(self, dtype: np.dtype) -> "Compensated":
        """The value as JAX arrays of this precision. A concrete one keeps one remainder."""
        parts = self.split(self.total, dtype, 2) if is_concrete(self) else self
        return on_device(parts, dtype)

    def measured_from(self, origin: "Compensated", dtype: np.dtype) -> "Compensated":
        """These points less an origin whose parts this precision holds."""
        if is_concrete(self, origin):
            return Compensated(self.total - origin.total)
        rounded, *remainders = self.on_device(dtype).parts
        for part in on_host(origin.parts):
            if not is_concrete(part) or part.any():
                rounded, error = _two_sum(rounded, with_precision(-part[None], dtype))
                remainders = [sum(remainders, error)]
        return Compensated(rounded, *remainders)


def with_remainders(tree: _T, dtype: np.dtype) -> _T:
    """The pytree with each array as a `Compensated`, which this precision holds without loss."""

    def split(leaf: Either) -> Compensated:
        return Compensated.split(on_host(leaf), dtype) if is_concrete(leaf) else Compensated(leaf)

    return jax.tree.map(split, tree)


def without_remainders(tree: _T) -> _T:
    """Undo `with_remainders`. Concrete arrays are then in float64 on the host."""

    def joined(node: Any) -> Any:
        return node.total if isinstance(node, Compensated) else node

    return jax.tree.map(joined, tree, is_leaf=lambda node: isinstance(node, Compensated))
