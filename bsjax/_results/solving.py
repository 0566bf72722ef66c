"""Where a fit's predictions are solved, for stations as for any other data."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from bsjax._linalg.arrays import Either, is_concrete, matmul
from bsjax._linalg.portable import on_device, on_host, setting


@contextlib.contextmanager
def placed(tree: Any, precision: np.dtype, in_float64: bool) -> Iterator[Any]:
    """The tree on the device; or in float64 on the host's CPU, if so asked and it is concrete."""
    if in_float64 and is_concrete(tree):
        with setting(np, precision):
            yield on_device(on_host(tree), np.dtype(np.float64))
    else:
        yield on_device(tree, precision)


def dense_draw(
    key: PRNGKeyArray, mean: Inexact[Either, "k"], root: Inexact[Either, "k k"], precision: np.dtype
) -> Inexact[Array, "k"]:
    """On the device, so that a key gives the same draw wherever these were solved."""
    mean, root = on_device((mean, root), precision)
    return mean + matmul(root, jax.random.normal(key, mean.shape, mean.dtype))
