"""The kernel of one series."""

from jaxtyping import Array, ArrayLike, Float

from bsjax._arguments import flag
from bsjax._kernels.atom import BasisKernel, read_coefficients
from bsjax._linalg.arrays import in_required_modes, precision_of
from bsjax._splines.basis import Basis
from bsjax._splines.knots import check_degree, check_knots


class OneAxisKernel(BasisKernel):
    """A spline kernel of one input axis, whose knots are one vector and degree one number."""

    @property
    def knots(self) -> Float[Array, "K"]:
        """The spline's knots, sorted, in cycles per unit."""
        return self._basis.knots[0]

    @property
    def degree(self) -> int:
        """The spline's polynomial degree."""
        return self._basis.degrees[0]


class SplineKernel(OneAxisKernel):
    """The kernel of one series, whose spectrum is a sum of B-splines: S(ω) = Σ c_i B_i(ω).

    Args:
        knots: A non-decreasing vector of frequencies, in cycles per unit.
        coefficients: `len(knots) − degree − 1` non-negative numbers. None means all ones.
        degree: The spline's degree.
        real: True for a real process, with psd(ω) = ½[S(ω) + S(−ω)]. False for a proper
            complex process, with psd = S.

    Example:
        >>> kernel = bsjax.SplineKernel([0.0, 0.1, 0.2, 0.3], [3.0, 1.0], degree=1)
        >>> round(float(kernel.variance), 2)
        0.4
    """

    @in_required_modes
    def __init__(
        self,
        knots: ArrayLike,
        coefficients: ArrayLike | None = None,
        *,
        degree: int,
        real: bool = True,
    ) -> None:
        degree = check_degree(degree)
        checked = check_knots(knots, degree, precision_of(knots, coefficients))
        self._basis = Basis((checked,), (degree,))
        self._packed = read_coefficients(coefficients, self._basis, None, False)
        self._delays = None
        self.real = flag("real", real)
        self.channels = None
        self._is_complex = False
