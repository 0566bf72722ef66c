"""Where a prediction is solved: on the data's device, or in float64 on the host's CPU."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np

from bsjax._linalg.arrays import is_jax
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.portable import on_device, on_host, setting

_T = TypeVar("_T")


def _on_device(tree: _T, dtype: np.dtype) -> _T:
    """Move a pytree to the device in the float type `dtype`, without losing digits of coordinates.

    Coordinates (`Compensated` leaves) that are still on the host are split into a value rounded to
    `dtype` and the remainder of that rounding.
    """

    def is_points(node: object) -> bool:
        return isinstance(node, Compensated)

    def with_remainder(node: Compensated) -> Compensated:
        return node.on_device(dtype) if is_points(node) and not is_jax(node.rounded) else node

    return on_device(jax.tree.map(with_remainder, tree, is_leaf=is_points), dtype)


@contextlib.contextmanager
def placed(tree: _T, precision: np.dtype, in_float64: bool) -> Iterator[_T]:
    """Move a pytree to where a prediction's solves will run, and yield it to a `with` block.

    With `in_float64` it goes to the host's CPU in float64, and the block runs there too. Otherwise
    it goes to the JAX device, in the float type `precision`.
    """
    if in_float64:
        with setting(np, precision):
            yield _on_device(on_host(tree), np.dtype(np.float64))
    else:
        yield _on_device(tree, precision)
