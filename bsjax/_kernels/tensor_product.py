"""The kernel of a field."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from bsjax._arguments import flag
from bsjax._kernels.atom import BasisKernel, read_coefficients
from bsjax._kernels.coefficients import encode
from bsjax._kernels.flat import decoded_coefficients
from bsjax._kernels.multivariate import count_channels
from bsjax._linalg.arrays import in_required_modes, precision_of
from bsjax._splines.basis import Basis
from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.knots import check_degree, check_knots, windows


class FieldKernel(BasisKernel):
    """A spline kernel of a field, with a vector of knots and a degree for each axis."""

    @property
    def knots(self) -> tuple[Float[Array, "_K"], ...]:
        """The sorted knots of each axis, in cycles per unit."""
        return self._basis.knots

    @property
    def degree(self) -> tuple[int, ...]:
        """The spline's polynomial degree on each axis."""
        return self._basis.degrees

    @in_required_modes
    def separable(self) -> "TensorProductKernel":
        """Return the separable kernel whose ACF is the product of this one's along the axes.

        That ACF is Π_d acf(τ_d e_d) / variance^(D − 1), for the unit vectors e_d of the D axes. It
        agrees with this kernel at lags along one axis, but cannot show travelling waves or oblique
        anisotropy. A kernel with channels raises an error.

        Example:
            >>> knots = bsjax.uniform_knots(3, 1, lower=-0.5), bsjax.uniform_knots(1, 1)
            >>> kernel = bsjax.TensorProductKernel(knots, degree=1)
            >>> bool(np.isclose(kernel.separable().variance, kernel.variance))
            True
        """
        if self.channels is not None:
            raise ValueError("A separable surrogate needs a kernel without channels.")
        return _separable(self)

    @in_required_modes
    def separable_difference(self, tau: ArrayLike) -> Inexact[Array, "..."]:
        """Measure how far the kernel is from separable, at the lags `tau`.

        The result is (acf − separable().acf) / variance, which is zero for a separable kernel.

        Example:
            >>> wave = bsjax.TensorProductKernel(([0.2, 0.3], [0.2, 0.3]), degree=0)
            >>> round(float(wave.separable_difference(np.array([1.0, 1.0]))), 2)
            -0.97
        """
        return (self.acf(tau) - self.separable().acf(tau)) / self.variance


@jax.jit
def _separable(kernel: FieldKernel) -> "TensorProductKernel":
    """Build the separable kernel whose spectrum is the product of the kernel's marginal spectra."""
    tensor = kernel._basis.to_tensor(decoded_coefficients(kernel))[..., 0, 0]
    axes = list(zip(kernel._basis.knots, kernel._basis.degrees, strict=True))
    areas = [(knots[k + 1 :] - knots[: -k - 1]) / (k + 1) for knots, k in axes]
    mass = tensor * functools.reduce(jnp.multiply, jnp.ix_(*areas))
    total = mass.sum()
    shares = []
    new_knots = []
    for axis, ((knots, degree), area) in enumerate(zip(axes, areas, strict=True)):
        others = tuple(a for a in range(kernel.ndim) if a != axis)
        share = mass.sum(others) / jnp.where(total == 0, 1, total) / jnp.where(area == 0, 1, area)
        if kernel.real and axis < kernel.ndim - 1:  # the last axis is mirrored by `real` itself
            knots, share = _symmetrised(knots, degree, share)
        shares.append(share)
        new_knots.append(knots)
    product = total * functools.reduce(jnp.multiply, jnp.ix_(*shares))
    surrogate = TensorProductKernel(tuple(new_knots), degree=kernel.degree, real=kernel.real)
    return surrogate._replace(_packed=encode(product.reshape(-1, 1, 1)))


def _symmetrised(knots: Array, degree: int, coefficients: Array) -> tuple[Array, Array]:
    """Return the knots and coefficients of ½[S(ω) + S(−ω)], the even part of the given spline S."""
    both = jnp.sort(jnp.concatenate([knots, -knots]))
    fine = windows(both, degree)
    forward = insertion_matrix(windows(knots, degree), fine)
    backward = insertion_matrix(-windows(knots, degree)[:, ::-1], fine)
    return both, (coefficients[:, None] * (forward + backward)).sum(0) / 2


class TensorProductKernel(FieldKernel):
    """The kernel of a field in D dimensions, whose spectrum is a tensor product of B-splines.

    The spectrum is S(ω) = Σ c_i Π_d B_{i_d}(ω_d), for coefficients c and B-splines B. A real
    field's spectrum is made symmetric under ω → −ω, but not under a change of sign on one axis
    alone. So every axis but one needs knots at both signs of frequency, as from
    `uniform_knots(n, degree, lower=-0.5)`.

    Args:
        knots: One non-decreasing vector for each axis.
        coefficients: Non-negative numbers of shape (m_1, …, m_D), or positive semi-definite
            matrices of shape (m_1, …, m_D, M, M). None means ones, or identities.
        degree: One degree for all axes, or one for each.
        channels: The number of channels M, for a field that has several.
        real: True for a real process, with psd(ω) = ½[S(ω) + conj S(−ω)]. False for a proper
            complex process, with psd = S.

    Example:
        >>> knots = bsjax.uniform_knots(3, 1, lower=-0.5), bsjax.uniform_knots(1, 1)
        >>> kernel = bsjax.TensorProductKernel(knots, degree=1)
        >>> kernel.ndim, kernel.coefficients.shape
        (2, (5, 3))
    """

    @in_required_modes
    def __init__(
        self,
        knots: Sequence[ArrayLike],
        coefficients: ArrayLike | None = None,
        *,
        degree: int | Sequence[int],
        channels: int | None = None,
        real: bool = True,
    ) -> None:
        axes: list[Any] = list(knots) if np.iterable(knots) else []
        if not axes or not all(hasattr(a, "__len__") and getattr(a, "ndim", 1) for a in axes):
            raise ValueError(
                "knots must be a tuple with one knot vector for each axis. For one axis, use "
                "SplineKernel or MultivariateKernel."
            )
        per_axis: Any = degree if np.ndim(degree) else [degree] * len(axes)  # type: ignore[arg-type]
        degrees = tuple(check_degree(entry) for entry in per_axis)
        if len(degrees) != len(axes):
            raise ValueError(f"degree has {len(degrees)} entries, but knots has {len(axes)} axes.")
        dtype = precision_of(*axes, coefficients)
        checked = (check_knots(a, degrees[d], dtype, f"knots[{d}]") for d, a in enumerate(axes))
        self._basis = Basis(tuple(checked), degrees)
        self.channels = count_channels(channels, coefficients, len(axes))
        self._is_complex = self.channels is not None
        self._packed = read_coefficients(coefficients, self._basis, self.channels, self._is_complex)
        self._delays = None
        self.real = flag("real", real)
