"""The parameter vector of a given kernel's fit: flat, free of units, and zero at a reference.

The M × M coefficient of basis function i is F_i G(z_i) F_iᴴ. The fixed factor F_i holds the
reference value, and G maps M² real parameters z_i to a positive semi-definite matrix, with G(0) =
I. After all the z_i come the extra parameters, where they are fitted: the noise, then the delays
and the peaks' frequencies and widths, and last the knots.
"""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._kernels import flat
from bsjax._kernels.coefficients import pack, strict_lower
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._linalg.arrays import adjoint, diagonal, diagonal_matrix, squared_magnitude
from bsjax._linalg.hermitian import congruence, identity_like, inverse, ldl, multiply
from bsjax._splines.basis import Basis

# Intervals let a peak that has all but vanished grow to about this many times its starting
# variance, so that the data, and not the vague prior, set its upper bound.
_PEAK_RANGE = 100.0


class Parameterisation(eqx.Module):
    """The map from the optimiser's flat parameter vector to a kernel and its noise variances."""

    kernel: Kernel  # has the knots, delays and peak frequencies that the zero vector stands for
    factors: Inexact[Array, "m M M"]  # Cholesky factors of the reference coefficients
    noise: Float[Array, "noise_groups"]  # added to the known noise; zero unless it is estimated
    resolution: Float[Array, "D"]  # the frequency of one cycle per record
    roughness: Float[Array, "m m"] | None  # the penalty's matrix; None if there is no penalty
    learn_noise: bool = eqx.field(static=True)
    learn_knots: bool = eqx.field(static=True)

    @property
    def is_logarithmic(self) -> bool:
        """Whether the parameters are the coefficients' logarithms, and not their square roots.

        A roughness penalty needs logarithms. Square roots let unpenalised coefficients reach zero.
        """
        return self.roughness is not None

    @property
    def block_shape(self) -> tuple[int, int]:
        """Shape of the parameters of the kernel's coefficients: (basis functions, channels²).

        Each basis function's coefficient is a matrix over the channels.
        """
        return len(self.factors), self.factors.shape[-1] ** 2

    @property
    def groups(self) -> list[np.ndarray]:
        """Indices that split a coefficient matrix's parameters into diagonal and off-diagonal.

        The first group is the channels' powers, and the second is any cross terms between channels.
        Each group has its own roughness penalty weight and its own block of the preconditioner.
        """
        rows, columns = np.indices(self.factors.shape[1:]).reshape(2, -1)
        is_link = rows != columns if flat.has_complex_coefficients(self.kernel) else rows > columns
        return [np.flatnonzero(chosen) for chosen in (rows == columns, is_link) if chosen.any()]

    def _extra_sizes(self) -> list[int]:
        """Count the parameters for the noise, for delays and peaks, and for each knot vector."""
        return [
            len(self.noise) * self.learn_noise,
            flat.move_count(self.kernel),
            *(count * self.learn_knots for count in movable_gaps(self.kernel)),
        ]

    @property
    def extra_size(self) -> int:
        """The number of parameters that are not coefficients: noise, delays, peaks and knots."""
        return sum(self._extra_sizes())

    @property
    def knot_size(self) -> int:
        """The number of parameters that move knots. They come last in the vector."""
        return sum(self._extra_sizes()[2:])

    def split(self, vector: Float[Array, "P"]) -> tuple[Float[Array, "m MM"], Float[Array, "E"]]:
        """Split the vector into the coefficients' parameters, a row for each, and all others."""
        size = math.prod(self.block_shape)
        return vector[:size].reshape(self.block_shape), vector[size:]

    def _root(self, block: Float[Array, "m MM"]) -> Inexact[Array, "m M M"]:
        """Decode each coefficient's parameters, a row of `block`, into a lower triangular T.

        The coefficient matrix is F T Tᴴ Fᴴ, where F is the Cholesky factor of its fixed reference
        value. T is the identity if the parameters are zero, and they are scaled to have equal
        Fisher information there.
        """
        packed = block.reshape(self.factors.shape)
        links = strict_lower(packed, flat.has_complex_coefficients(self.kernel)) / math.sqrt(2)
        halves = diagonal(packed) / 2
        if self.is_logarithmic:
            return (identity_like(links) + links) * jnp.exp(halves)[:, None]
        return links + diagonal_matrix(1 + halves)

    def locate(self, matrices: Inexact[Array, "m M M"]) -> Float[Array, "P"]:
        """Return the parameter vector at which the kernel's coefficients are these `matrices`.

        The parameters for noise, delays, peaks and knots are zero. It is valid only if the
        coefficients are parameterised by their logarithms (`is_logarithmic`).
        """
        factor_inverse = multiply(
            adjoint(self.factors), inverse(multiply(self.factors, adjoint(self.factors)))
        )
        unit, _, pivots = ldl(congruence(factor_inverse, matrices))
        return jnp.pad(pack(jnp.log(pivots), unit * math.sqrt(2)).ravel(), (0, self.extra_size))

    def gains(self, vector: Float[Array, "P"]) -> Float[Array, "m"]:
        """Return the derivative of each coefficient's logarithm in its parameter, at `vector`.

        It is 1 if the parameters are logarithms. If they are square roots it is (coefficient /
        reference value)^(−½), with that ratio averaged over the channels.
        """
        if self.is_logarithmic:
            return jnp.ones(len(self.factors), vector.dtype)
        return (self._relative_sizes(vector) + jnp.finfo(vector.dtype).eps ** 2) ** -0.5

    def _relative_sizes(self, vector: Float[Array, "P"]) -> Float[Array, "m"]:
        """Return each coefficient at `vector` over its value at the zero vector.

        For matrices C and C₀ that is tr (C₀⁻¹C) divided by the number of channels.
        """
        squares = squared_magnitude(self._root(self.split(vector)[0])).sum((1, 2))
        return squares / self.factors.shape[-1]

    def spans(self, vector: Float[Array, "P"]) -> Float[Array, "P"]:
        """Return a scale for each parameter's vague prior, which keeps confidence intervals finite.

        For a coefficient or the noise, it is about how far the parameter must move from `vector` to
        change that power by a large factor. It is at least one, and one for the other parameters.
        """
        block, extras = self.split(vector)
        channels = self.factors.shape[-1]
        rows = jnp.sqrt(squared_magnitude(self._root(block)).sum(-1))
        rows = jnp.ones_like(rows) if self.is_logarithmic else rows
        # A peak that has all but vanished has far to go before the data would object.
        slopes = (
            self._relative_sizes(vector) * self.gains(vector) + jnp.finfo(vector.dtype).eps ** 2
        )
        rows = jnp.where(
            flat.has_no_neighbours(self.kernel)[:, None],
            jnp.maximum(rows, _PEAK_RANGE / slopes[:, None]),
            rows,
        )
        row_of_parameter = np.maximum(*np.indices((channels, channels))).ravel()
        is_noise = np.arange(len(extras)) < self._extra_sizes()[0]
        return jnp.maximum(
            jnp.append(rows[:, row_of_parameter], is_noise * jnp.abs(1 + extras / 2)), 1
        )

    def parts(self, vector: Float[Array, "P"]) -> tuple[Kernel, Inexact[Array, "m M M"], Array]:
        """Decode the parameter vector into a kernel, its coefficient matrices, and the noise.

        The kernel has `vector`'s knots, delays and peak shapes, but keeps its old coefficients.
        """
        block, extras = self.split(vector)
        noise_root, shifts, *stretches = jnp.split(extras, np.cumsum(self._extra_sizes())[:-1])
        kernel = flat.moved(self.kernel, shifts, self.resolution)
        if self.learn_knots:
            by_axis = iter(stretches)
            kernel = flat.with_bases(
                kernel, (_stretched(basis, by_axis) for basis in flat.bases(kernel))
            )
        root = multiply(self.factors, self._root(block))
        noise = self.noise * (1 + noise_root / 2) ** 2 if self.learn_noise else self.noise
        return kernel, multiply(root, adjoint(root)), noise

    def model(
        self, vector: Float[Array, "P"], scales: Float[Array, "m"] | None = None
    ) -> tuple[Spectrum, Float[Array, "..."]]:
        """Return the spectrum and the noise variances at a parameter vector.

        `scales`, if given, multiplies each coefficient.
        """
        kernel, matrices, noise = self.parts(vector)
        matrices = matrices if scales is None else matrices * scales[:, None, None]
        return kernel._spectrum(vector.dtype, matrices), noise

    def result(self, vector: Float[Array, "P"]) -> tuple[Kernel, Float[Array, "..."]]:
        """Return the kernel and the noise variances at a parameter vector."""
        kernel, matrices, noise = self.parts(vector)
        return flat.with_matrices(kernel, matrices), noise


def movable_gaps(kernel: Kernel) -> list[int]:
    """Count the knot intervals that `learn_knots` can stretch, for each axis of each spline.

    An axis with a single interval counts zero, because the outer knots stay fixed.
    """
    axes = [
        axis
        for basis in flat.bases(kernel)
        for axis in zip(basis.raw_knots, basis.degrees, strict=True)
    ]
    gaps = [knots.shape[-1] - 2 * degree - 1 for knots, degree in axes]
    return [count if count > 1 else 0 for count in gaps]


def _move_knots(knots: Float[Array, "K"], degree: int, stretches: Float[Array, "gaps"]) -> Array:
    """Scale the gaps between knots by exp(stretches), renormalised so the outer knots stay."""
    if not len(stretches):
        return knots
    inner = knots[degree : len(knots) - degree]
    ends = jnp.cumsum(jnp.diff(inner) * jnp.exp(stretches))
    moved = inner[0] + (inner[-1] - inner[0]) * ends[:-1] / ends[-1]
    return knots.at[degree + 1 : len(knots) - degree - 1].set(jnp.minimum(moved, inner[-1]))


def _stretched(basis: Basis, stretches: Iterator[Float[Array, "_gaps"]]) -> Basis:
    """Return the B-spline basis with the gaps between its knots rescaled, and its ends fixed.

    `stretches` yields for each axis the logarithms of the gaps' relative scale factors.
    """
    axes = zip(basis.base_knots, basis.degrees, strict=True)
    knots = tuple(_move_knots(axis_knots, degree, next(stretches)) for axis_knots, degree in axes)
    return Basis(knots, basis.degrees, basis.local)
