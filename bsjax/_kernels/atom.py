"""Atoms: the kernels that hold coefficients. Sums, products and bands are built from them."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._arguments import numeric
from bsjax._kernels.coefficients import (
    call_padded,
    check_coefficients,
    decode,
    encode,
    scaled_codes,
)
from bsjax._kernels.kernel import AtomPlace, Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._limits import check_grid
from bsjax._linalg.arrays import Either, in_required_modes, is_concrete, namespace, with_precision
from bsjax._linalg.compiling import compiled
from bsjax._splines.basis import Basis

_decode = compiled(decode)
_scaled_codes = compiled(scaled_codes)
# The two indices of each pair of neighbouring coefficients, and the pair's weight in the roughness.
Neighbours = tuple[Int[np.ndarray, "pairs"], Int[np.ndarray, "pairs"], Float[np.ndarray, "pairs"]]


class Atom(Kernel):
    """A kernel that holds coefficients itself, as opposed to a sum, product or band of kernels.

    Its spectrum is a sum of m basis functions of frequency, each times an M × M coefficient that is
    positive semi-definite. Its *positions* are the other parameters that a fit always trains: the
    channels' delays, the frequencies and widths of peaks, and a radial kernel's stretch.
    """

    _packed: eqx.AbstractVar[Float[Array, "m M M"]]  # the coefficients, as `encode` stores them
    _delays: eqx.AbstractVar[Float[Array, "M"] | None]
    _is_complex: bool = eqx.field(static=True)  # whether coefficients have imaginary parts

    @property
    @in_required_modes
    def coefficients(self) -> Inexact[Array, "..."]:
        """The kernel's coefficients, in the shape that its constructor takes.

        A hierarchical or T-mesh kernel has them along one axis, and a `PeakKernel` has the
        variances of its peaks.
        """
        matrices = _decode(self._packed, self._is_complex)
        trailing = () if self.channels is None else matrices.shape[-2:]
        return matrices.reshape(matrices.shape[:-3] + self._coefficient_shape + trailing)

    @property
    @abc.abstractmethod
    def _coefficient_shape(self) -> tuple[int, ...]:
        """Shape of `coefficients`, without the trailing (M, M) of a kernel with channels."""

    @abc.abstractmethod
    def _own_spectrum(self, matrices: Inexact[Array, "m M M"], dtype: np.dtype) -> Spectrum:
        """Build this kernel's `Spectrum` in the float type `dtype`, from coefficient `matrices`."""

    @abc.abstractmethod
    def _host_breaks(self) -> list[Float[np.ndarray, "_K"]] | None:
        """Return each axis's knots as an unsorted NumPy array, or None if they are traced."""

    @abc.abstractmethod
    def _centres(self) -> Float[Array, "m D"]:
        """Return the frequency around which each basis function has its power."""

    @abc.abstractmethod
    def _reach(self) -> Float[Array, ""]:
        """Return roughly the highest frequency at which a kernel of one axis has power."""

    @abc.abstractmethod
    def _unit_coefficients(self, resolution: Float[Array, "D"]) -> Float[Array, "m"]:
        """Return a coefficient for each basis function that makes its spectral density about one.

        A B-spline gets one. A peak gets a variance equal to its width, or to the data's frequency
        `resolution` if that is larger (multiplied over the axes).
        """

    @abc.abstractmethod
    def _neighbours(self) -> Neighbours:
        """List the pairs of neighbouring basis functions, for the spectrum's roughness penalty.

        Returns the first indices, the second indices and a weight for each pair. The penalty is the
        weighted sum of the squared differences between the pairs' log-coefficients.
        """

    @abc.abstractmethod
    def _level_groups(self) -> Int[np.ndarray, "m"]:
        """Label the basis functions by group, for the roughness penalty.

        The penalty compares coefficients only within a group. All the B-splines of a spline form
        one group, while each peak is a group of its own.
        """

    def _positions(self) -> list[Float[Array, "..."]]:
        """List the trained parameters other than coefficients and knots.

        By default those are the channels' time delays, if there are any.
        """
        return [] if self._delays is None else [self._delays]

    def _at_positions(self, positions: list[Float[Array, "..."]]) -> Self:
        """Return a copy with new values of the trained parameters besides coefficients and knots.

        Those are the channels' time delays, the frequencies and widths of peaks, or a radial
        kernel's anisotropy matrix. `positions` lists them in the order of `_positions`.
        """
        return self._replace(_delays=positions[0]) if positions else self

    @property
    def _move_count(self) -> int:
        """Number of free parameters in channel delays, peak frequencies and widths, or anisotropy.

        This is the length of the optimiser's vector that `_moved` takes. By default it counts every
        channel's delay but the first, since only differences of delays matter.
        """
        return 0 if self._delays is None else len(self._delays) - 1

    def _moved(self, moves: Float[Array, "k"], resolution: Float[Array, "D"]) -> Self:
        """Return a copy with the channels' time delays shifted by an optimiser's vector `moves`.

        The first channel's delay stays fixed. Each other moves by its entry of `moves` over π times
        the kernel's highest frequency, or the data's frequency `resolution` if that is larger. A
        subclass also shifts its peaks' frequencies and widths, or its anisotropy.
        """
        if self._delays is None:
            return self
        # Only differences of delays matter, so the first channel's stays fixed.
        reach = jnp.maximum(self._reach(), resolution[0])
        return self._replace(_delays=self._delays + jnp.pad(moves, (1, 0)) / (math.pi * reach))

    def _atoms(self) -> list["Atom"]:
        return [self]

    def _map_atoms(self, function: Callable[["Atom"], Any]) -> Self:
        return function(self)

    def _atom_places(self) -> list[AtomPlace]:
        return [AtomPlace(axis=0, has_units=True)]

    def _combined(self, spectra: Iterator[Spectrum], dtype: np.dtype) -> Spectrum:
        return next(spectra)

    def _scaled(self, factor: Float[Array, ""]) -> Self:
        return self._replace(_packed=_scaled_codes(self._packed, factor))


class BasisKernel(Atom):
    """A kernel whose spectrum is a sum of B-splines, each times its coefficient."""

    _basis: Basis
    _packed: Float[Array, "m M M"]
    _delays: Float[Array, "M"] | None

    @property
    def ndim(self) -> int:
        """The number of input dimensions D."""
        return len(self._basis.degrees)

    @property
    def _coefficient_shape(self) -> tuple[int, ...]:
        return self._basis.shape

    @property
    def _linear_basis(self) -> Basis | None:
        return self._basis if self._delays is None else None

    def _own_spectrum(self, matrices: Inexact[Array, "m M M"], dtype: np.dtype) -> SplineSpectrum:
        basis, matrices, delays = jax.tree.map(
            lambda leaf: with_precision(leaf, dtype), (self._basis, matrices, self._delays)
        )
        return SplineSpectrum(
            knots=basis.knots,
            tensor=basis.to_tensor(matrices),
            delays=delays,
            degrees=basis.degrees,
            real=self.real,
        )

    def _host_spectrum(self) -> Spectrum:
        basis = self._basis
        if basis.local is not None:
            return super()._host_spectrum()
        self._check_single()
        knots: Any = tuple(np.sort(basis.host_knots(axis)) for axis in range(self.ndim))
        packed = np.asarray(self._packed)
        matrices: Any = call_padded(lambda padded: _decode(padded, self._is_complex), packed)
        return SplineSpectrum(
            knots=knots,
            tensor=basis.to_tensor(matrices),
            delays=self._delays,
            degrees=basis.degrees,
            real=self.real,
        )

    def _host_breaks(self) -> list[Float[np.ndarray, "_K"]] | None:
        if not is_concrete(self._basis):
            return None
        with jax.ensure_compile_time_eval():
            return [self._basis.host_knots(axis) for axis in range(self.ndim)]

    def _centres(self) -> Float[Array, "m D"]:
        return self._basis.centres()

    def _reach(self) -> Float[Array, ""]:
        return jnp.abs(self._basis.raw_knots[0]).max()

    def _unit_coefficients(self, resolution: Float[Array, "D"]) -> Float[Any, "m"]:
        return np.ones(self._basis.size, resolution.dtype)

    def _neighbours(self) -> Neighbours:
        indices = self._basis.knot_indices()
        if self._basis.local is None:
            numbers = np.arange(self._basis.size).reshape(self._basis.shape)
            first, second = (
                np.concatenate([np.delete(numbers, end, axis).ravel() for axis in range(self.ndim)])
                for end in (-1, 0)
            )
            return first, second, np.ones(len(first))
        # On a refined mesh, functions are neighbours if their supports meet. Each function's
        # weights add up to about 2 · ndim, its number of neighbours in a tensor product.
        meets = np.all(
            [(knots[:, :1] <= knots[:, -1]) & (knots[:, -1:] >= knots[:, 0]) for knots in indices],
            0,
        )
        counts = meets.sum(1)
        first, second = np.nonzero(np.triu(meets, 1))
        return first, second, 2 * self.ndim / np.sqrt(counts[first] * counts[second])

    def _level_groups(self) -> Int[np.ndarray, "m"]:
        return np.zeros(self._basis.size, int)

    def _in_words(self) -> str:
        count = " × ".join(map(str, self._basis.shape))
        return f"{type(self).__name__}, {count} B-splines of degree {self.degree}"


def coded(matrices: Inexact[Either, "m M M"], dtype: np.dtype) -> Float[Array, "m M M"]:
    """Convert positive semi-definite matrices to the unconstrained reals that a kernel stores."""
    if not len(matrices):
        return with_precision(np.zeros(matrices.shape), dtype)
    if namespace(matrices) is jnp:  # padding would move them from their devices to the host
        return encode(with_precision(matrices, dtype))
    codes = call_padded(lambda padded: encode(with_precision(padded, dtype)), matrices)
    return with_precision(codes, dtype)


def read_coefficients(
    coefficients: Any, basis: Basis, channels: int | None, is_complex: bool
) -> Float[Array, "size M M"]:
    """Check a constructor's `coefficients` against `basis`, and convert them to the stored form.

    A kernel stores each positive semi-definite coefficient as unconstrained real numbers. None
    gives ones, or identity matrices for a kernel with channels.
    """
    dtype = basis.raw_knots[0].dtype
    size = channels or 1
    check_grid(
        "The table of coefficients", basis.size * size**2, "Use fewer knots, axes or channels."
    )
    if coefficients is None:
        return with_precision(np.zeros((basis.size, size, size)), dtype)  # the identity
    array = numeric("coefficients", coefficients, allow_complex=channels is not None)
    expected = basis.shape + (() if channels is None else (size, size))
    if array.shape != expected:
        raise ValueError(
            f"coefficients must have shape {expected}, but their shape is {array.shape}. An axis "
            "has len(knots) − degree − 1 B-splines, and each needs one coefficient."
        )
    if array.dtype.kind == "c" and not is_complex:
        raise ValueError(
            "coefficients are complex, but lead_lag=False asks for real ones. Pass their real "
            "parts, or use lead_lag=True."
        )
    matrices = array.reshape(basis.size, size, size)
    check_coefficients(matrices, dtype)
    return coded(matrices, dtype)
