"""Writing B-splines in terms of finer ones."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from bsjax._linalg.arrays import namespace
from bsjax._splines.knots import windows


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


def frequency_product(
    knots: Float[Array, "K"], degree: int, fine: Float[Array, "L"]
) -> Float[Array, "a b"]:
    """The same for ω times each B-spline, in those of the next degree on the `fine` knots.

    ω B(ω) = Σ_j t_j B_j(ω) / (degree + 1), where B_j has B's knots t, with t_j twice.
    """
    own = windows(knots, degree)
    places = np.arange(degree + 3)
    doubled = own[:, places - (places > np.arange(degree + 2)[:, None])]
    parts = insertion_matrix(doubled.reshape(-1, degree + 3), windows(fine, degree + 1))
    return (own[..., None] * parts.reshape(*own.shape, -1)).sum(1) / (degree + 1)
