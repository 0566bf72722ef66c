"""Knot insertion: writing B-splines as sums of B-splines on finer knots."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from bsjax._linalg.arrays import namespace
from bsjax._splines.knots import windows


def insertion_matrix(
    coarse: Float[Array | np.ndarray, "a degree+2"], fine: Float[Array | np.ndarray, "b degree+2"]
) -> Any:
    """Return the knot-insertion matrix, which writes coarse B-splines as sums of fine ones.

    Entry [a, b] is the coefficient of fine B-spline b in coarse B-spline a. Each row of the
    arguments holds one B-spline's knots. This is the Oslo algorithm: the Cox–de Boor recursion,
    with the fine B-spline's next knot as the argument of each level.
    """
    xp = namespace(coarse, fine)
    coarse_knots = coarse[:, None, :]
    fine_knots = fine[None, :, :]
    first = fine_knots[..., :1]
    is_inside = (coarse_knots[..., :-1] <= first) & (first < coarse_knots[..., 1:])
    values = is_inside.astype(coarse.dtype)
    for level in range(1, coarse.shape[1] - 1):
        start = coarse_knots[..., :-level]
        end = coarse_knots[..., level:]
        point = fine_knots[..., level, None]
        shares = values / xp.where(end == start, 1, end - start)
        # Both weights are differences of knots, so an entry that should be zero is exactly zero.
        values = ((point - start) * shares)[..., :-1] + ((end - point) * shares)[..., 1:]
    return values[..., 0]


def frequency_product(
    knots: Float[Array, "K"], degree: int, fine: Float[Array, "L"]
) -> Float[Array, "a b"]:
    """Return the matrix that writes ω times each B-spline as a sum of B-splines one degree higher.

    Rows are the B-splines on `knots`, and columns those of `degree + 1` on the `fine` knots. For a
    B-spline B with the knots t, ω B(ω) = Σ_j t_j B_j(ω) / (degree + 1), where B_j has the same
    knots with t_j doubled.
    """
    local_knots = windows(knots, degree)
    index = np.arange(degree + 3)
    doubled = local_knots[:, index - (index > np.arange(degree + 2)[:, None])]
    parts = insertion_matrix(doubled.reshape(-1, degree + 3), windows(fine, degree + 1))
    return (local_knots[..., None] * parts.reshape(*local_knots.shape, -1)).sum(1) / (degree + 1)
