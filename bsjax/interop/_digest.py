"""A leaf whose shape stands for an adapter's fixed knots.

Checkpoints hold only leaves, and loaders compare only shapes. So this makes them refuse a template
with other knots. Its values could not do so, since an optimiser may change them.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from bsjax._linalg.arrays import with_precision

# Each factor goes on one of the axes, which gives 30 entries any of 4,096 shapes.
_DIGEST_FACTORS, _DIGEST_AXES = (2, 3, 5), 16
_DIGEST_BYTES = 5


@jax.tree_util.register_pytree_with_keys_class
class Digest:
    """A pytree with one leaf of zeros, which is not empty, as Orbax requires."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    @classmethod
    def of(cls, text: str, dtype: np.dtype) -> Self:
        """That of a description of the knots."""
        hashed = hashlib.sha256(text.encode()).digest()[:_DIGEST_BYTES]
        return cls._of_numbers([1 + byte % 64 for byte in hashed], dtype)

    @classmethod
    def _of_numbers(cls, numbers: Sequence[int], dtype: np.dtype) -> Self:
        shape = [1] * _DIGEST_AXES
        for factor, number in zip(_DIGEST_FACTORS, numbers, strict=False):
            shape[number % _DIGEST_AXES] *= factor
        return cls(with_precision(np.zeros(shape), dtype))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        """For `jax.tree`."""
        return [(jax.tree_util.GetAttrKey("leaf"), self.leaf)], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        """For `jax.tree`. Older checkpoints hold an empty array, of the shape (0, *numbers)."""
        (leaf,) = leaves
        shape = getattr(leaf, "shape", ())
        if isinstance(shape, tuple) and len(shape) == 1 + _DIGEST_BYTES and shape[0] == 0:
            return cls._of_numbers(shape[1:], leaf.dtype)
        return cls(leaf)

    def __repr__(self) -> str:
        return "Digest(...)"
