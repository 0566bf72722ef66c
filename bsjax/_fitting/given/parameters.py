"""The coordinates in which a fit moves: one flat vector, free of units, zero at a reference.

Coefficient i is F_i G(z_i) F_iᴴ for a fixed factor F_i. After the z_i come the noise, the
delays and the peaks' places, and the knots, where those are fitted.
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

_PEAK_RANGE = 100.0  # times its starting variance


class Parameterisation(eqx.Module):
    """A map from a vector to a kernel and its noise."""

    kernel: Kernel  # gives the knots, the delays and the peaks' places at zero
    factors: Inexact[Array, "m M M"]
    noise: Float[Array, "noise_groups"]  # on top of the data's own; zero unless it is learnt
    resolution: Float[Array, "D"]  # one cycle for each record
    roughness: Float[Array, "m m"] | None  # the penalty's P; None for plain maximum likelihood
    learn_noise: bool = eqx.field(static=True)
    learn_knots: bool = eqx.field(static=True)

    @property
    def is_logarithmic(self) -> bool:
        """A penalty acts on logarithms. Without one a coefficient may be zero, as a square can."""
        return self.roughness is not None

    @property
    def block_shape(self) -> tuple[int, int]:
        """The z_i as rows: the number of basis functions, and M²."""
        return len(self.factors), self.factors.shape[-1] ** 2

    @property
    def groups(self) -> list[np.ndarray]:
        """The columns of z that set each channel's power, and those that link channels."""
        rows, columns = np.indices(self.factors.shape[1:]).reshape(2, -1)
        is_link = rows != columns if flat.has_complex_coefficients(self.kernel) else rows > columns
        return [np.flatnonzero(chosen) for chosen in (rows == columns, is_link) if chosen.any()]

    def _extra_sizes(self) -> list[int]:
        return [
            len(self.noise) * self.learn_noise,
            flat.move_count(self.kernel),
            *(count * self.learn_knots for count in movable_gaps(self.kernel)),
        ]

    @property
    def extra_size(self) -> int:
        """The number of coordinates after the z_i."""
        return sum(self._extra_sizes())

    @property
    def knot_size(self) -> int:
        """The number of coordinates, at the very end, that move knots."""
        return sum(self._extra_sizes()[2:])

    def split(self, vector: Float[Array, "P"]) -> tuple[Float[Array, "m MM"], Float[Array, "E"]]:
        """The z_i, and the rest."""
        size = math.prod(self.block_shape)
        return vector[:size].reshape(self.block_shape), vector[size:]

    def _root(self, block: Float[Array, "m MM"]) -> Inexact[Array, "m M M"]:
        """T with G = T Tᴴ, scaled so that every coordinate has the same information at zero."""
        packed = block.reshape(self.factors.shape)
        links = strict_lower(packed, flat.has_complex_coefficients(self.kernel)) / math.sqrt(2)
        halves = diagonal(packed) / 2
        if self.is_logarithmic:
            return (identity_like(links) + links) * jnp.exp(halves)[:, None]
        return links + diagonal_matrix(1 + halves)

    def locate(self, matrices: Inexact[Array, "m M M"]) -> Float[Array, "P"]:
        """The vector at which a logarithmic parameterisation has these coefficients."""
        factor_inverse = multiply(
            adjoint(self.factors), inverse(multiply(self.factors, adjoint(self.factors)))
        )
        unit, _, pivots = ldl(congruence(factor_inverse, matrices))
        return jnp.pad(pack(jnp.log(pivots), unit * math.sqrt(2)).ravel(), (0, self.extra_size))

    def gains(self, vector: Float[Array, "P"]) -> Float[Array, "m"]:
        """How fast each coefficient's logarithm moves with its coordinates."""
        if self.is_logarithmic:
            return jnp.ones(len(self.factors), vector.dtype)
        return (self._relative_sizes(vector) + jnp.finfo(vector.dtype).eps ** 2) ** -0.5

    def _relative_sizes(self, vector: Float[Array, "P"]) -> Float[Array, "m"]:
        """Each coefficient over its reference."""
        squares = squared_magnitude(self._root(self.split(vector)[0])).sum((1, 2))
        return squares / self.factors.shape[-1]

    def spans(self, vector: Float[Array, "P"]) -> Float[Array, "P"]:
        """How far each coordinate must move to change its power by a large factor; at least one."""
        block, extras = self.split(vector)
        size = self.factors.shape[-1]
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
        own_row = np.maximum(*np.indices((size, size))).ravel()
        is_noise = np.arange(len(extras)) < self._extra_sizes()[0]
        return jnp.maximum(jnp.append(rows[:, own_row], is_noise * jnp.abs(1 + extras / 2)), 1)

    def parts(self, vector: Float[Array, "P"]) -> tuple[Kernel, Inexact[Array, "m M M"], Array]:
        """A kernel with the knots and positions, the coefficients, and the noise."""
        block, extras = self.split(vector)
        noise_root, shifts, *stretches = jnp.split(extras, np.cumsum(self._extra_sizes())[:-1])
        kernel = flat.moved(self.kernel, shifts, self.resolution)
        if self.learn_knots:
            by_axis = iter(stretches)
            kernel = flat.with_bases(
                kernel, (_stretched(own, by_axis) for own in flat.bases(kernel))
            )
        root = multiply(self.factors, self._root(block))
        noise = self.noise * (1 + noise_root / 2) ** 2 if self.learn_noise else self.noise
        return kernel, multiply(root, adjoint(root)), noise

    def model(
        self, vector: Float[Array, "P"], scales: Float[Array, "m"] | None = None
    ) -> tuple[Spectrum, Float[Array, "..."]]:
        """The spectrum, with its coefficients times `scales` if given, and the noise."""
        kernel, matrices, noise = self.parts(vector)
        matrices = matrices if scales is None else matrices * scales[:, None, None]
        return kernel._spectrum(vector.dtype, matrices), noise

    def result(self, vector: Float[Array, "P"]) -> tuple[Kernel, Float[Array, "..."]]:
        """The kernel and the noise."""
        kernel, matrices, noise = self.parts(vector)
        return flat.with_matrices(kernel, matrices), noise


def movable_gaps(kernel: Kernel) -> list[int]:
    """On each axis of each spline, how many gaps between inner knots can stretch. One cannot."""
    axes = [
        axis for own in flat.bases(kernel) for axis in zip(own.raw_knots, own.degrees, strict=True)
    ]
    gaps = [knots.shape[-1] - 2 * degree - 1 for knots, degree in axes]
    return [count if count > 1 else 0 for count in gaps]


def _move_knots(knots: Float[Array, "K"], degree: int, stretches: Float[Array, "gaps"]) -> Array:
    """Stretch the inner gaps. The outer knots stay, so the basis covers the same band."""
    if not len(stretches):
        return knots
    inner = knots[degree : len(knots) - degree]
    ends = jnp.cumsum(jnp.diff(inner) * jnp.exp(stretches))
    moved = inner[0] + (inner[-1] - inner[0]) * ends[:-1] / ends[-1]
    return knots.at[degree + 1 : len(knots) - degree - 1].set(jnp.minimum(moved, inner[-1]))


def _stretched(basis: Basis, stretches: Iterator[Float[Array, "_gaps"]]) -> Basis:
    """With the next of these on each axis."""
    axes = zip(basis.base_knots, basis.degrees, strict=True)
    knots = tuple(_move_knots(own, degree, next(stretches)) for own, degree in axes)
    return Basis(knots, basis.degrees, basis.local)
