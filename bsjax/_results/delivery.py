"""Returning predictions as plain arrays, or for `labelled=True` in y's own container."""

from typing import Any

import jax
import numpy as np

from bsjax._arguments import flag
from bsjax._data.observations import Observations
from bsjax._linalg.arrays import is_concrete
from bsjax._linalg.compiling import is_staging
from bsjax._linalg.portable import on_host
from bsjax._process.held_out import arranged_as_y, as_given
from bsjax._process.targets import Prediction


def check_labelled(labelled: Any, *inputs: Any) -> None:
    """Check the `labelled` option, which asks for predictions in a container such as pandas'.

    Raises unless it is a bool. Also raises if it is True under `jit`, or with any traced `inputs`.
    """
    if flag("labelled", labelled) and (is_staging() or not is_concrete(inputs)):
        raise ValueError(
            "labelled=True gives results on the host, so it cannot run under jit, vmap or grad. "
            "Call it outside them, or leave it out."
        )


def in_float64(values: Any) -> Any:
    """Copy the concrete arrays of a pytree into new NumPy arrays in double precision."""
    return jax.tree.map(np.array, on_host(values, np.float64))


def deliver_held_out(data: Observations, held_out: Prediction, labelled: bool) -> Prediction:
    """Arrange the leave-one-out or one-step predictions in the shape and row order of y.

    If `labelled`, they come in float64, and in y's own container, such as a pandas Series.
    """
    if not labelled:
        return as_given(data, held_out)
    exact = in_float64(arranged_as_y(data, held_out))
    wrapping = data.frame.wrapping
    return Prediction._make(map(wrapping.wrap_like_y, exact)) if wrapping else exact
