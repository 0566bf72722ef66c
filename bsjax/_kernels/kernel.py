"""The interface that every kernel has."""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from bsjax._arguments import numeric
from bsjax._data.points import per_axis, read_point_pair, read_shape, with_axis
from bsjax._devices import on_any_mesh, on_data_device, pointwise
from bsjax._kernels.coefficients import at_few_sizes, check_coefficients, decode, encode
from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import check_dense, check_grid
from bsjax._linalg.arrays import (
    adjoint,
    concrete,
    in_own_modes,
    namespace,
    nan_unless,
    precision_of,
    with_precision,
)
from bsjax._linalg.compiling import compiled
from bsjax._linalg.hermitian import coherence
from bsjax._linalg.portable import on_host
from bsjax._splines.basis import Basis


class Kernel(eqx.Module):
    """A stationary covariance whose spectrum is a basis of B-splines times coefficients.

    This is the type of every kernel; build one of its subclasses. Any real values in a
    kernel's leaves make a valid covariance.

    Attributes:
        real: Whether the process is real. If not, it is a proper complex process.
        channels: The number of channels M, or None for a kernel with scalar values.
    """

    _basis: Basis
    _packed: Float[Array, "size M M"]
    _delays: Float[Array, "M"] | None
    real: bool = eqx.field(static=True)
    channels: int | None = eqx.field(static=True)
    _is_complex: bool = eqx.field(static=True)  # whether coefficients have imaginary parts

    @property
    def ndim(self) -> int:
        """The number of input dimensions D."""
        return len(self._basis.degrees)

    @property
    def knots(self) -> Any:
        """The sorted knots: one vector, or a tuple of them for a kernel built on several axes."""
        return self._basis.knots

    @property
    def degree(self) -> Any:
        """The degree: an int, or a tuple of them for a kernel built on several axes."""
        return self._basis.degrees

    @property
    @in_own_modes
    def coefficients(self) -> Inexact[Array, "..."]:
        """The coefficients, as the constructor takes them; one flat list for a refined kernel."""
        matrices = natural_matrices(self)
        trailing = () if self.channels is None else matrices.shape[-2:]
        return matrices.reshape(matrices.shape[:-3] + self._basis.shape + trailing)

    @property
    @in_own_modes
    def variance(self) -> Inexact[Array, "..."]:
        """`acf(0)`: a scalar, or (M, M) with channels."""
        return _variance(self)

    @in_own_modes
    def acf(self, tau: ArrayLike) -> Inexact[Array, "..."]:
        """The autocovariance E[X_r(t + τ) conj X_s(t)].

        Args:
            tau: Lags: any shape for D = 1, else (..., D).

        Returns:
            One value for each lag, or a trailing (M, M) with channels.
        """
        return _acf(self, self._read("tau", tau))

    @in_own_modes
    def acf_grid(
        self, shape: int | tuple[int, ...], spacing: Any = 1.0, start: Any = 0.0
    ) -> Inexact[Array, "..."]:
        """The autocovariance at the lags `start + spacing · index`: the fast path.

        Args:
            shape: The number of lags on each axis; static under `jit`.
            spacing: The step: a scalar, or one for each axis.
            start: The first lag: a scalar, or one for each axis.
        """
        sizes = read_shape(shape, self.ndim)
        check_grid(
            "The grid", math.prod(sizes) * (self.channels or 1) ** 2, "Take it in tiles, by start=."
        )
        dtype = precision_of(self._packed, spacing, start)
        steps = per_axis("spacing", spacing, self.ndim, dtype)
        return _acf_grid(self, sizes, steps, per_axis("start", start, self.ndim, dtype))

    @in_own_modes
    def psd(self, omega: ArrayLike) -> Inexact[Array, "..."]:
        """The two-sided spectral density, which integrates to `variance`.

        Args:
            omega: Frequencies in cycles per unit: any shape for D = 1, else (..., D).
        """
        return _psd(self, self._read("omega", omega))

    @in_own_modes
    def band_variance(self, lower: ArrayLike, upper: ArrayLike) -> Inexact[Array, "..."]:
        """The variance between two frequencies: the exact integral of `psd`.

        A real process counts the band's mirror image too, once, so that 0 to `inf` is all of a
        series' variance. With channels it is the covariance, with a trailing (M, M).

        Args:
            lower: Frequencies: any shape for D = 1, else (..., D) for the corners of boxes.
            upper: The other ends, in a shape that broadcasts with `lower`. Either may be infinite.
        """
        ends = self._read("lower", lower), self._read("upper", upper)
        try:
            np.broadcast_shapes(*(end.shape for end in ends))
        except ValueError as error:
            raise ValueError(f"lower and upper must have matching shapes: {error}") from error
        first, last = map(concrete, ends)
        if first is not None and last is not None and not np.all(first <= last):
            raise ValueError(
                f"lower must not exceed upper, nor be NaN, but they are {first} and {last}."
            )
        return _band_variance(self, *ends)

    @on_data_device
    def gram(self, x1: ArrayLike, x2: ArrayLike | None = None) -> Inexact[Array, "rows columns"]:
        """The covariance matrix acf(x1[i] − x2[j]). With channels, row = point · M + channel.

        Args:
            x1: Points, of shape (n,) or (n, D).
            x2: Other points. None means `x1`.
        """
        dtype = precision_of(self._packed, x1, x2)
        rows, columns = read_point_pair(x1, x2, self.ndim, dtype)
        size = self.channels or 1
        check_dense(
            len(rows) * size,
            len(rows if columns is None else columns) * size,
            "Use acf_grid on a grid, or take the matrix in blocks.",
        )
        return _gram(self, rows, columns)

    @in_own_modes
    def coherence(self, omega: ArrayLike) -> Float[Array, "... M M"]:
        """The squared coherence |f_rs|² / (f_rr f_ss), in [0, 1]; zero where there is no power."""
        return coherence(self._cross_spectrum(omega))

    @in_own_modes
    def phase(self, omega: ArrayLike) -> Float[Array, "... M M"]:
        """The angle of `psd[r, s]` in radians: −2πωd if channel r repeats s a time d later."""
        return jnp.angle(self._cross_spectrum(omega))

    def _cross_spectrum(self, omega: ArrayLike) -> Inexact[Array, "... M M"]:
        if self.channels is None:
            raise ValueError("Coherence and phase need a kernel with channels; this one has none.")
        return self.psd(omega)

    def _read(self, name: str, points: Any) -> Float[Array, "..."]:
        array = numeric(name, points)
        if self.ndim > 1 and array.shape[-1:] != (self.ndim,):
            raise ValueError(
                f"{name} must have shape (..., {self.ndim}) for a kernel in {self.ndim} "
                f"dimensions, but its shape is {array.shape}."
            )
        return with_precision(array, precision_of(self._packed, points))

    def _shaped(self, values: Inexact[Array, "*shape M M"]) -> Inexact[Array, "..."]:
        return values.reshape(values.shape[:-2]) if self.channels is None else values

    def _check_single(self) -> None:
        """Raise unless this is one whole kernel."""
        if self._packed is None or any(knots is None for knots in self._basis.raw_knots):
            raise ValueError(
                "kernel is one half of a partition. Join the two with equinox.combine."
            )
        if self._packed.ndim != 3:
            raise ValueError(
                "This is a batch of kernels, as vmap returns. Use it under jax.vmap, or take one "
                "with jax.tree.map(lambda leaf: leaf[i], kernel)."
            )

    def _spectrum(
        self, dtype: np.dtype | None = None, matrices: Inexact[Array, "size M M"] | None = None
    ) -> Spectrum:
        """The form for computing, at this precision, and with other coefficients if given."""
        self._check_single()
        matrices = decode(self._packed, self._is_complex) if matrices is None else matrices
        basis, matrices, delays = jax.tree.map(
            lambda leaf: with_precision(leaf, dtype or self._packed.dtype),
            (self._basis, matrices, self._delays),
        )
        return Spectrum(
            knots=basis.knots,
            tensor=basis.to_tensor(matrices),
            delays=delays,
            degrees=basis.degrees,
            real=self.real,
        )

    def _replace(self, **fields: Any) -> Self:
        """A copy with other values in some fields, static ones too."""
        # Not `copy.copy`, whose result Equinox takes for unfinished, and so keeps for ever.
        changed = object.__new__(type(self))
        for name, value in (vars(self) | fields).items():
            object.__setattr__(changed, name, value)
        return changed


_K = TypeVar("_K", bound=Kernel)


@compiled
def natural_matrices(kernel: Kernel) -> Inexact[Array, "size M M"]:
    return decode(kernel._packed, kernel._is_complex)


_decode = compiled(decode)
compiled_spectrum = compiled(Kernel._spectrum)


def host_spectrum(kernel: Kernel) -> Spectrum:
    """That of a concrete kernel. Without refinement it seldom compiles."""
    basis = kernel._basis
    if basis.local is not None:
        return compiled_spectrum(on_host(kernel), np.dtype(np.float64))
    kernel._check_single()
    knots: Any = tuple(np.sort(basis.host_knots(axis)) for axis in range(kernel.ndim))
    packed = np.asarray(kernel._packed)
    matrices: Any = at_few_sizes(lambda padded: _decode(padded, kernel._is_complex), packed)
    return Spectrum(
        knots=knots,
        tensor=basis.to_tensor(matrices),
        delays=kernel._delays,
        degrees=basis.degrees,
        real=kernel.real,
    )


@compiled
def _variance(kernel: Kernel) -> Array:
    variance = kernel._shaped(kernel._spectrum().variance())
    return variance.real if kernel.channels is None else variance


def _at_points(method: Callable[[Spectrum, Array], Array], kernel: Kernel, points: Array) -> Array:
    def evaluate(points: Array, kernel: Kernel) -> Array:
        return kernel._shaped(method(kernel._spectrum(points.dtype), points))

    points = with_axis(points, kernel.ndim)
    return pointwise(evaluate, points, kernel, axes=points.ndim - 1)


@compiled
def _acf(kernel: Kernel, tau: Array) -> Array:
    return _at_points(Spectrum.acf, kernel, tau)


@compiled
@on_any_mesh
def _acf_grid(kernel: Kernel, shape: tuple[int, ...], spacing: Array, start: Array) -> Array:
    return kernel._shaped(kernel._spectrum(spacing.dtype).acf_grid(shape, spacing, start))


@compiled
def _psd(kernel: Kernel, omega: Array) -> Array:
    return _at_points(Spectrum.psd, kernel, omega)


@compiled
def _band_variance(kernel: Kernel, lower: Array, upper: Array) -> Array:
    dtype = precision_of(lower, upper)
    shape = np.broadcast_shapes(lower.shape, upper.shape)
    ends = [
        jnp.broadcast_to(end.astype(dtype), shape).reshape(-1, kernel.ndim)
        for end in (lower, upper)
    ]
    values = jax.vmap(kernel._spectrum(dtype).band_variance)(*ends)
    values = nan_unless((ends[0] <= ends[1]).all(1)[:, None, None], values)
    values = kernel._shaped(
        values.reshape(shape[: len(shape) - (kernel.ndim > 1)] + values.shape[1:])
    )
    return values.real if kernel.channels is None else values


@compiled
def _gram(kernel: Kernel, x1: Array, x2: Array | None) -> Array:
    def evaluate(x1: Array, x2: Array | None, kernel: Kernel) -> Array:
        matrix = kernel._spectrum(x1.dtype).gram(x1, x2)
        return (matrix + adjoint(matrix)) / 2 if x2 is None else matrix

    return pointwise(evaluate, x1, x2, kernel, axes=1)


def read_coefficients(
    coefficients: Any, basis: Basis, channels: int | None, is_complex: bool
) -> Float[Array, "size M M"]:
    """Check a constructor's coefficients against its basis, and give their stored form."""
    dtype = basis.raw_knots[0].dtype
    size = channels or 1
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
        raise ValueError("coefficients are complex, but lead_lag=False asks for real ones.")
    matrices = array.reshape(basis.size, size, size)
    check_coefficients(matrices, dtype)
    if namespace(matrices) is jnp:  # padding would move them from their devices to the host
        return encode(with_precision(matrices, dtype))
    coded = at_few_sizes(lambda padded: encode(with_precision(padded, dtype)), matrices)
    return with_precision(coded, dtype)


def check_kernel(kernel: Any) -> None:
    """Raise unless `kernel` is one."""
    if not isinstance(kernel, Kernel):
        holds_one = isinstance(getattr(kernel, "kernel", None), Kernel)
        raise TypeError(
            f"kernel must be a bsjax kernel, such as SplineKernel, not {type(kernel).__name__}."
            + (" Pass its .kernel." if holds_one else "")
        )


def partition(kernel: _K, learn_knots: bool = False) -> tuple[_K, _K]:
    """Split a kernel into `(trainable, frozen)`, which `equinox.combine` joins again.

    Args:
        kernel: Any kernel. Its coefficients and delays are trainable.
        learn_knots: Whether the knots are trainable too.
    """
    check_kernel(kernel)
    is_trainable = jax.tree.map(lambda _: True, kernel)
    knots = jax.tree.map(lambda _: bool(learn_knots), kernel._basis)
    return eqx.partition(kernel, is_trainable._replace(_basis=knots))
