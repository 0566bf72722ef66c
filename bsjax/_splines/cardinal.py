"""The cubic B-spline on the knots −2 … 2, which has unit area and the transform sinc⁴."""

from jaxtyping import Float

from bsjax._linalg.arrays import Either, namespace

DEGREE = 3
UNIT_KNOTS = (-2.0, -1.0, 0.0, 1.0, 2.0)


def cardinal(x: Float[Either, "*shape"]) -> Float[Either, "*shape"]:
    """Evaluate the cubic B-spline on the knots −2, −1, 0, 1, 2 at `x`."""
    outer, inner = (namespace(x).maximum(reach - abs(x), 0) for reach in (2, 1))
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


def cardinal_slope(x: Float[Either, "*shape"]) -> Float[Either, "*shape"]:
    """Evaluate the derivative of the cubic B-spline on the knots −2, −1, 0, 1, 2 at `x`."""
    outer, inner = (namespace(x).maximum(reach - abs(x), 0) for reach in (2, 1))
    return namespace(x).sign(x) * (2 * inner**2 - outer**2 / 2)
