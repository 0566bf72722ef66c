"""Kernels that are isotropic, or become so after a linear map (geometric anisotropy)."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from bsjax._arguments import numeric, whole_number
from bsjax._data.points import grid_indices
from bsjax._kernels.atom import Atom, Neighbours, read_coefficients
from bsjax._kernels.spectrum import Spectrum, Term
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._limits import MAX_RADIAL_AXES, MAX_RADIAL_KNOTS, check_size
from bsjax._linalg.arrays import (
    Either,
    concrete,
    in_required_modes,
    matmul,
    precision_of,
    run_if,
    with_precision,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.hermitian import whitener
from bsjax._splines.basis import Basis
from bsjax._splines.bspline import spline_values
from bsjax._splines.hankel import (
    NEAR_CYCLES,
    Profile,
    hankel_transform,
    host_transforms,
    near_hankel_transform,
    volumes,
)
from bsjax._splines.knots import check_degree, check_knots, windows

# The summary reports the practical range of geostatistics, at which the correlation falls to this.
_RANGE_CORRELATION = 0.05
# From this many points, `hermitian_gram` also compiles a version that is one fused loop. A smaller
# matrix takes too little time to repay compiling both.
_FEWEST_FUSED_POINTS = 512


def _squared_norms(matrix: Float[Array, "D D"], columns: Sequence[Array]) -> Float[Array, "*shape"]:
    """Return ‖matrix · v‖² for vectors v whose coordinates are the arrays in `columns`.

    It uses only elementwise arithmetic, so that XLA can fuse it with what follows.
    """
    images = (sum(row[axis] * column for axis, column in enumerate(columns)) for row in matrix)
    return jnp.asarray(sum(image**2 for image in images))


class RadialSpectrum(Term):
    """A spectrum that is a spline in the radius of the frequency, with geometric anisotropy.

    With B-splines B_i, coefficients c_i and the anisotropy matrix A (`stretch`), the density is
    `psd(ω) = Σ c_i B_i(‖A⁻ᵀω‖) / |det A|`. A is scaled so that the last knot is at radius one.
    """

    profile: Profile = eqx.field(static=True)
    coefficients: Float[Array, "m"]
    stretch: Float[Array, "D D"]  # A

    @property
    def ndim(self) -> int:
        return self.profile.ndim

    @property
    def channels(self) -> int:
        return 1

    @property
    def degrees(self) -> tuple[int, ...]:
        return (self.profile.degree,) * self.ndim

    @property
    def knots(self) -> tuple[Float[Array, "... K"], ...]:
        """The radial knots as frequencies on each axis, with both signs.

        Each radial knot is an ellipse of frequencies, and gives its extent along the axis.
        """
        radii = self.profile.radii.astype(self.stretch.dtype)
        lengths = jnp.moveaxis(jnp.linalg.norm(self.stretch, axis=-2), -1, 0)
        return tuple(
            jnp.multiply.outer(length, np.append(-radii[:0:-1], radii)) for length in lengths
        )

    def in_units(self, values: Float[Either, "M"], axes: Float[Either, "D"]) -> Spectrum:
        return dataclasses.replace(
            self,
            coefficients=self.coefficients / values[0] / values[0],
            stretch=self.stretch * axes[None],
        )

    def acf(self, tau: Float[Either, "*shape D"], longest: float | None = None) -> Array:
        stretch = jnp.asarray(self.stretch)
        lags = jnp.asarray(tau, stretch.dtype).reshape(-1, self.ndim)
        squares = _squared_norms(stretch, list(lags.T))
        values = hankel_transform(self.profile, self.coefficients, squares)
        return values.reshape(*tau.shape[:-1], 1, 1)

    def acf_grid(
        self, shape: tuple[int, ...], spacing: Float[Either, "D"], start: Float[Either, "D"]
    ) -> Inexact[Array, "*shape 1 1"]:
        lags = start[None] + spacing[None] * grid_indices(shape, self.stretch.dtype, jnp)
        return self.acf(lags.reshape(*shape, self.ndim))

    def hermitian_gram(self, x: Compensated) -> Float[Array, "n n"]:
        """Return the covariance matrix of the points `x`.

        For many points it is computed in one fused loop, provided that all the lags lie within the
        ACF's precomputed table. Otherwise the general method is used.
        """
        general = functools.partial(Spectrum.hermitian_gram, self, x)
        if len(x) < _FEWEST_FUSED_POINTS:
            return general()
        stretch = jnp.asarray(self.stretch)
        lags = [x[:, None, axis] - x[None, :, axis] for axis in range(self.ndim)]
        near = near_hankel_transform(self.profile, self.coefficients, _squared_norms(stretch, lags))
        longest = (jnp.linalg.norm(stretch, axis=0) * jnp.ptp(x.rounded, axis=0)).sum()
        return run_if(~(longest < NEAR_CYCLES), jax.checkpoint(general), near)

    def variance(self) -> Float[Array, "1 1"]:
        by_spline = volumes(self.profile).astype(self.coefficients.dtype)
        return (by_spline * self.coefficients).sum().reshape(1, 1)

    def density(self, radii: Float[Array, "n"]) -> Float[Array, "n"]:
        """Evaluate the spline Σ c_i B_i(ρ) at the frequency radii ρ, ignoring any anisotropy."""
        knots = jnp.asarray(self.profile.knots, radii.dtype)
        return spline_values(radii, knots, self.profile.degree, self.coefficients[:, None])[:, 0]

    def psd(self, omega: Float[Array, "*shape D"]) -> Float[Array, "*shape 1 1"]:
        white, log_determinant = whitener(matmul(self.stretch.T, self.stretch))
        squares = _squared_norms(white, list(jnp.asarray(omega).reshape(-1, self.ndim).T))
        radii = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
        values = self.density(radii) * jnp.exp(-log_determinant / 2)
        return values.reshape(*omega.shape[:-1], 1, 1)


class RadialKernel(Atom):
    """The kernel of a real field whose spectrum is a spline in the radius of the frequency.

    It is isotropic after a linear map A of the coordinates, the `stretch`. For the spline S of the
    radius, `psd(ω) = S(‖A⁻ᵀω‖) / |det A|`. So acf(τ) = K(‖Aτ‖), where K is the Hankel transform of
    S. A fit trains the spline's coefficients and the stretch.

    Args:
        knots: A non-decreasing vector of radii, in cycles per unit of ‖Aτ‖. They must be concrete,
            and stay fixed. The part of the spline below zero is ignored, so `offset_log_knots` can
            make them.
        coefficients: `len(knots) − degree − 1` non-negative numbers. None means all ones.
        degree: The spline's degree.
        ndim: The number of input dimensions D.
        stretch: The matrix A, of shape (D, D). None is the identity. `fit` starts from it, and
            keeps its determinant, since the knots already set the scale.

    Example:
        >>> kernel = bsjax.RadialKernel([0.0, 0.5], degree=0, ndim=2)
        >>> round(float(kernel.variance), 2)  # the area of a disc of radius 0.5
        0.79
    """

    _packed: Float[Array, "m 1 1"]
    _stretch: Float[Array, "D D"]
    _delays: None
    _knots: tuple[float, ...] = eqx.field(static=True)
    _degree: int = eqx.field(static=True)

    @in_required_modes
    def __init__(
        self,
        knots: ArrayLike,
        coefficients: ArrayLike | None = None,
        *,
        degree: int,
        ndim: int,
        stretch: ArrayLike | None = None,
    ) -> None:
        self._degree = check_degree(degree)
        ndim = whole_number("ndim", ndim, 1)
        check_size("ndim is {}", ndim, MAX_RADIAL_AXES, "Use outer for groups of axes.")
        dtype = precision_of(knots, coefficients, stretch)
        checked = check_knots(knots, self._degree, dtype)
        self._knots = _read_radii(checked)
        self._packed = read_coefficients(
            coefficients, Basis((checked,), (self._degree,)), None, False
        )
        self._stretch = with_precision(_read_stretch(stretch, ndim, dtype), dtype)
        self._delays = None
        self.real = True
        self.channels = None
        self._is_complex = False

    @property
    def ndim(self) -> int:
        """The number of input dimensions D."""
        return self._stretch.shape[-1]

    @property
    def knots(self) -> Float[Array, "K"]:
        """The spline's knots, which are radii of the frequency."""
        return with_precision(np.array(self._knots), self._packed.dtype)

    @property
    def degree(self) -> int:
        """The spline's degree."""
        return self._degree

    @property
    def stretch(self) -> Float[Array, "D D"]:
        """The anisotropy matrix A: the ACF depends on the lag τ only through ‖Aτ‖."""
        return self._stretch

    @property
    def _profile(self) -> Profile:
        return Profile(
            tuple(knot / self._knots[-1] for knot in self._knots), self._degree, self.ndim
        )

    @property
    def _coefficient_shape(self) -> tuple[int, ...]:
        return (len(self._knots) - self._degree - 1,)

    def _own_spectrum(self, matrices: Inexact[Array, "m 1 1"], dtype: np.dtype) -> Spectrum:
        matrices, stretch = (
            with_precision(array.real, dtype) for array in (matrices, self._stretch)
        )
        last_knot = self._knots[-1]
        if self.ndim > 1:
            return RadialSpectrum(
                self._profile, matrices[:, 0, 0] * last_knot**self.ndim, last_knot * stretch
            )
        # On a line it is an ordinary spline, whose two signs of frequency are mirror images.
        scale = abs(stretch[0, 0])
        knots = scale * np.array(self._knots, stretch.dtype)
        whole = SplineSpectrum((knots,), 2 * matrices / scale, None, (self._degree,), real=False)
        half = whole.cut(0 * knots[-1:], knots[-1:])
        return dataclasses.replace(half, real=True)

    def _host_breaks(self) -> list[Float[np.ndarray, "_K"]] | None:
        stretch = concrete(self._stretch)
        if stretch is None:
            return None
        radii = np.maximum(self._knots, 0)
        return list(np.outer(np.linalg.norm(stretch, axis=0), np.append(-radii, radii)))

    def _centres(self) -> Float[Array, "m D"]:
        radii = windows(np.maximum(self._knots, 0), self._degree).mean(1) / math.sqrt(self.ndim)
        return jnp.outer(radii.astype(self._stretch.dtype), jnp.linalg.norm(self._stretch, axis=0))

    def _reach(self) -> Float[Array, ""]:
        return self._knots[-1] * jnp.linalg.norm(self._stretch)

    def _unit_coefficients(self, resolution: Float[Array, "D"]) -> Float[Any, "m"]:
        return np.ones(self._coefficient_shape, resolution.dtype)

    def _neighbours(self) -> Neighbours:
        numbers = np.arange(*self._coefficient_shape)
        return numbers[:-1], numbers[1:], np.ones(len(numbers) - 1)

    def _level_groups(self) -> Int[np.ndarray, "m"]:
        return np.zeros(self._coefficient_shape, int)

    def _positions(self) -> list[Float[Array, "..."]]:
        return [self._stretch]

    def _at_positions(self, positions: list[Float[Array, "..."]]) -> "RadialKernel":
        return self._replace(_stretch=positions[0])

    @property
    def _move_count(self) -> int:
        return math.comb(self.ndim + 1, 2) - 1

    def _moved(self, moves: Float[Array, "k"], resolution: Float[Array, "D"]) -> "RadialKernel":
        """Return a copy with its anisotropy changed by an optimiser's unitless vector `moves`.

        The matrix `stretch` is multiplied on the left by a lower triangular matrix of determinant
        one. Half of `moves` gives that matrix: first the logarithms of its diagonal entries but the
        last, and then the entries below the diagonal. `resolution` is not used.
        """
        logs, shears = jnp.split(moves / 2, [self.ndim - 1])
        scales = jnp.exp(jnp.append(logs, -logs.sum()))
        change = jnp.diag(scales).at[np.tril_indices(self.ndim, -1)].set(shears)
        return self._replace(_stretch=matmul(change, self._stretch))

    def _in_words(self) -> str:
        words = f"RadialKernel, {len(self._packed)} B-splines of degree {self._degree}"
        coefficients, stretch = np.asarray(self.coefficients), np.asarray(self._stretch)
        if self.ndim == 1 or not (np.isfinite(stretch).all() and 0 < coefficients.sum() < np.inf):
            return words
        cycles = np.append(0, np.geomspace(0.01, 100 / self._profile.radii[1], 2000))
        acf = coefficients @ host_transforms(self._profile, cycles)
        decline = 1 - np.minimum.accumulate(acf / acf[0])
        distance = np.interp(1 - _RANGE_CORRELATION, decline, cycles) / self._knots[-1]
        _, scales, axes = np.linalg.svd(stretch)
        ranges = ", ".join(f"{distance / scale:.4g}" for scale in scales[::-1])
        words += f", with ranges {ranges} (to a correlation of {_RANGE_CORRELATION})"
        if self.ndim > 2:
            return f"{words} and the longest along ({', '.join(f'{x:.2f}' for x in axes[-1])})"
        angle = round(math.degrees(math.atan2(axes[-1, 1], axes[-1, 0]))) % 180
        return f"{words} and the longest at an angle of {angle}° from axis 0 toward axis 1"


def _read_radii(knots: Float[Array, "K"]) -> tuple[float, ...]:
    """Check that a radial kernel's knots are concrete and usable, and return them as a tuple."""
    radii = concrete(knots)
    if radii is None:
        raise ValueError(
            "A RadialKernel's knots must be concrete, since its transform is tabulated for them. "
            "Make them outside jit, and scale the kernel through its stretch."
        )
    if radii[-1] <= 0:
        raise ValueError("knots are radii of the frequency, so some must lie above zero.")
    check_size("A RadialKernel was given {} knots", len(radii), MAX_RADIAL_KNOTS, "Use fewer.")
    return tuple(radii.tolist())


def _read_stretch(stretch: ArrayLike | None, ndim: int, dtype: np.dtype) -> Float[Either, "D D"]:
    """Check that the anisotropy matrix `stretch` is finite and invertible. None gives identity."""
    matrix = np.eye(ndim) if stretch is None else numeric("stretch", stretch)
    if matrix.shape != (ndim, ndim):
        raise ValueError(
            f"stretch must be a matrix of shape {(ndim, ndim)}, but its shape is {matrix.shape}. "
            "To scale each axis, pass numpy.diag(1 / lengths)."
        )
    host = concrete(matrix)
    if host is None:
        return matrix
    if not np.all(abs(host) <= np.finfo(dtype).max):
        raise ValueError(f"stretch must be finite in {dtype}, but it is {host.tolist()}.")
    # Each axis may have its own unit, so the columns are compared only by their directions.
    lengths = np.linalg.norm(host, axis=0)
    if not lengths.all() or np.linalg.cond(host / lengths) ** 2 * np.finfo(dtype).eps > 0.01:
        raise ValueError(
            f"stretch is singular in {dtype}: it is {host.tolist()}. The field would be constant "
            "along some direction; leave that axis out."
        )
    return matrix
