"""Writing B-splines in terms of finer ones."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from bsjax._linalg.arrays import namespace


def insertion_matrix(
    coarse: Float[Array | np.ndarray, "a degree+2"], fine: Float[Array | np.ndarray, "b degree+2"]
) -> Any:
    """Entry [a, b] is the coefficient of fine B-spline b in coarse B-spline a.

    Each row of the arguments holds one B-spline's knots. This is the Oslo algorithm: the
    Cox–de Boor recursion, with the fine B-spline's next knot as the argument of each level.
    """
    xp = namespace(coarse, fine)
    own = coarse[:, None, :]
    other = fine[None, :, :]
    is_inside = (own[..., :-1] <= other[..., :1]) & (other[..., :1] < own[..., 1:])
    values = is_inside.astype(coarse.dtype)
    for level in range(1, coarse.shape[1] - 1):
        start = own[..., :-level]
        end = own[..., level:]
        point = other[..., level, None]
        shares = values / xp.where(end == start, 1, end - start)
        # Both weights are differences of knots, so an entry that should be zero is exactly zero.
        values = ((point - start) * shares)[..., :-1] + ((end - point) * shares)[..., 1:]
    return values[..., 0]
