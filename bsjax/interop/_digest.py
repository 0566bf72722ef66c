"""A pytree leaf whose shape is a hash of an adapter's fixed knots.

Checkpoints hold only leaves, and loaders compare only their shapes. With this leaf, a loader
refuses a template that has other knots. The hash cannot be in the leaf's values, since an optimiser
may change those.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from bsjax._linalg.arrays import with_precision

# The hash puts each prime factor on one of the axes. So the leaf has only 30 entries, but 4,096
# possible shapes.
_DIGEST_FACTORS, _DIGEST_AXES = (2, 3, 5), 16
_DIGEST_BYTES = 5  # older checkpoints hold this many bytes of the hash in their leaf's shape


@jax.tree_util.register_pytree_with_keys_class
class Digest:
    """A hash of a kernel's fixed knots, stored as the shape of a pytree leaf of zeros.

    Checkpoint loaders compare the leaves' shapes, so they refuse a kernel with other knots, unless
    it happens on the same one of the 4,096 shapes. The leaf is never empty, since Orbax refuses
    that.
    """

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    @classmethod
    def of(cls, text: str, dtype: np.dtype) -> Self:
        """Hash `text`, which describes a kernel's knots, into the shape of a leaf of zeros."""
        hashed = hashlib.sha256(text.encode()).digest()[:_DIGEST_BYTES]
        return cls._of_numbers([1 + byte % 64 for byte in hashed], dtype)

    @classmethod
    def _of_numbers(cls, numbers: Sequence[int], dtype: np.dtype) -> Self:
        """Return a `Digest` whose leaf of zeros has a shape that encodes the hash values `numbers`.

        The first three, modulo 16, choose which of 16 axes take the factors 2, 3 and 5 in their
        length.
        """
        shape = [1] * _DIGEST_AXES
        for factor, number in zip(_DIGEST_FACTORS, numbers, strict=False):
            shape[number % _DIGEST_AXES] *= factor
        return cls(with_precision(np.zeros(shape), dtype))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        """Return the one leaf with its key, for `jax.tree`."""
        return [(jax.tree_util.GetAttrKey("leaf"), self.leaf)], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        """Rebuild a digest from its leaf, for `jax.tree`.

        Older checkpoints hold an empty array of shape (0, *numbers), which is converted.
        """
        (leaf,) = leaves
        shape = getattr(leaf, "shape", ())
        if isinstance(shape, tuple) and len(shape) == 1 + _DIGEST_BYTES and shape[0] == 0:
            return cls._of_numbers(shape[1:], leaf.dtype)
        return cls(leaf)

    def __repr__(self) -> str:
        return "Digest(...)"
