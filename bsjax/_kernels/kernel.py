"""`Kernel`: the interface that every kernel has, and the checks of its arguments.

A kernel is an atom, which holds coefficients, or a sum, product or band of other kernels. Its
methods check their input, and then compute with the kernel's `Spectrum`.
"""

import abc
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from bsjax._arguments import BATCH_ADVICE, flag, numeric, whole_number
from bsjax._data.aliases import Sizes, Values
from bsjax._data.points import per_axis, read_point_pair, read_shape, with_axis
from bsjax._data.reading_noise import read_noise
from bsjax._data.record import read_spacing
from bsjax._devices import on_any_mesh, on_data_device, pointwise
from bsjax._kernels.autoregression import Autoregression, yule_walker
from bsjax._kernels.coefficients import decode
from bsjax._kernels.folding import Folding
from bsjax._kernels.spectrum import Spectrum
from bsjax._limits import check_dense, check_grid
from bsjax._linalg.arrays import (
    Either,
    concrete,
    diagonal,
    in_required_modes,
    is_concrete,
    nan_unless,
    precision_of,
    replaced,
    with_precision,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.hermitian import coherence
from bsjax._linalg.portable import on_host
from bsjax._splines.basis import Basis

if TYPE_CHECKING:
    from bsjax._kernels.atom import Atom


class AtomPlace(NamedTuple):
    """How one component (a spline or a set of peaks) sits within a sum or product of kernels.

    It gives the component's first input axis, and whether its coefficients scale with the data's
    variance. In a product, only one of the two kernels' coefficients do.
    """

    axis: int  # the first of the larger kernel's input axes that the atom acts on
    # Whether the atom's coefficients scale with the data's variance. In a product only one factor's
    # do.
    has_units: bool


class Kernel(eqx.Module):
    """A stationary covariance function whose spectral density is made of B-splines.

    This is the type of every kernel; build one of its subclasses. A kernel is a pytree of
    unconstrained parameters, so it stays a valid covariance after any optimiser's update. `a + b`
    and `2.0 * a` are kernels too.

    Attributes:
        real: Whether the process is real. If not, it is a proper complex process.
        channels: The number of channels M, or None for a kernel with scalar values.

    Example:
        >>> white = bsjax.SplineKernel([0.0, 0.5], degree=0)
        >>> kernel = white + 2.0 * bsjax.PeakKernel(0.1, 0.01, 1.0)
        >>> isinstance(kernel, bsjax.Kernel), round(float(kernel.variance), 2)
        (True, 2.5)
    """

    real: bool = eqx.field(static=True)
    channels: int | None = eqx.field(static=True)

    __array_ufunc__ = None  # or NumPy would take `array * kernel` entry by entry

    @property
    @abc.abstractmethod
    def ndim(self) -> int:
        """The number of input dimensions D."""

    @property
    @in_required_modes
    def knots(self) -> Float[Array, "K"] | tuple[Float[Array, "_K"], ...]:
        """The sorted knots of all the kernel's parts: a vector, or a tuple of one per axis."""
        breaks = self._spectrum().breaks
        return breaks if self.ndim > 1 else breaks[0]

    @property
    def degree(self) -> int | tuple[int, ...]:
        """The highest spline degree of the kernel's parts: an int, or a tuple of one per axis."""
        degrees = self._spectrum().highest_degrees
        return degrees if self.ndim > 1 else degrees[0]

    @property
    @in_required_modes
    def coefficients(self) -> Inexact[Array, "..."]:
        """The spline coefficients and peak variances of all the kernel's parts, in one array."""
        from bsjax._kernels.flat import decoded_coefficients

        return self._shaped(decoded_coefficients(self))

    @property
    def parts(self) -> tuple["Kernel", ...]:
        """The kernels that were added to make this one; or this one alone, if it is no sum."""
        return (self,)

    @property
    @in_required_modes
    def variance(self) -> Inexact[Array, "..."]:
        """The process's variance, `acf(0)`: a scalar, or an (M, M) covariance with channels."""
        return _variance(self)

    @in_required_modes
    def acf(self, tau: ArrayLike) -> Inexact[Array, "..."]:
        """Evaluate the autocovariance function E[X_r(t + τ) conj X_s(t)] at the lags `tau`.

        Args:
            tau: Lags: any shape for D = 1, else (..., D).

        Returns:
            One value for each lag, or with M channels a matrix (M, M) of the pairs (r, s).

        Example:
            >>> kernel = bsjax.SplineKernel([0.0, 0.25], degree=0)
            >>> [round(float(value), 2) for value in kernel.acf(np.array([0.0, 1.0]))]
            [0.25, 0.16]
        """
        return _acf(self, self._read("tau", tau))

    @in_required_modes
    def acf_grid(
        self, shape: Sizes, spacing: Values = 1.0, start: Values = 0.0
    ) -> Inexact[Array, "..."]:
        """Evaluate the autocovariance at the lags `start + spacing · index`, faster than `acf`.

        Args:
            shape: The number of lags on each axis; static under `jit`.
            spacing: The step: a scalar, or one for each axis.
            start: The first lag: a scalar, or one for each axis.

        Example:
            >>> kernel = bsjax.SplineKernel([0.0, 0.25], degree=0)
            >>> [round(float(value), 2) for value in kernel.acf_grid(2)]
            [0.25, 0.16]
        """
        sizes = read_shape(shape, self.ndim)
        check_grid(
            "The grid", math.prod(sizes) * (self.channels or 1) ** 2, "Take it in tiles, by start=."
        )
        dtype = self._precision(spacing, start)
        steps = per_axis("spacing", spacing, self.ndim, dtype)
        return _acf_grid(self, sizes, steps, per_axis("start", start, self.ndim, dtype))

    @in_required_modes
    def psd(self, omega: ArrayLike, spacing: ArrayLike | None = None) -> Inexact[Array, "..."]:
        """Evaluate the two-sided power spectral density, which integrates to `variance`.

        Args:
            omega: Frequencies in cycles per unit: any shape for D = 1, else (..., D).
            spacing: The step of a grid: a scalar, or one for each axis. The result is then the
                spectrum of the values on that grid, which is this one folded about the Nyquist
                frequency. Gridded data determine only the folded spectrum.

        Example:
            >>> kernel = bsjax.SplineKernel([0.0, 0.25], degree=0)
            >>> [round(float(value), 2) for value in kernel.psd(np.array([-0.1, 0.1, 0.4]))]
            [0.5, 0.5, 0.0]
        """
        omega = self._read("omega", omega)
        if spacing is None:
            return _psd(self, omega)
        return _folded_psd(self, omega, self._folding(on_host(read_spacing(spacing, self.ndim))))

    @in_required_modes
    def band_variance(self, lower: ArrayLike, upper: ArrayLike) -> Inexact[Array, "..."]:
        """Return the variance between two frequencies: the exact integral of `psd`.

        A real process also counts the band's mirror image at negative frequencies, so that 0 to
        `inf` gives a series' whole variance. Frequencies in both the band and its mirror image
        count once. With M channels the result is a covariance, with a trailing (M, M).

        Args:
            lower: Frequencies: any shape for D = 1, else (..., D) for the corners of boxes.
            upper: The other ends, in a shape that broadcasts with `lower`. Either may be infinite.

        Example:
            >>> kernel = bsjax.SplineKernel([0.0, 0.5], degree=0)
            >>> round(float(kernel.band_variance(0.1, 0.3)), 2)
            0.2
        """
        ends = self._read("lower", lower), self._read("upper", upper)
        try:
            np.broadcast_shapes(*(end.shape for end in ends))
        except ValueError as error:
            raise ValueError(f"lower and upper must have matching shapes: {error}") from error
        check_band(*ends)
        return _band_variance(self, *ends)

    @in_required_modes
    def band(self, lower: ArrayLike, upper: ArrayLike) -> "Kernel":
        """Return a kernel with this one's `psd` between two frequencies, and zero elsewhere.

        A real process also keeps the band's mirror image at negative frequencies. The band's ends
        do not train.

        Args:
            lower: A frequency, or for a field the corner of a box.
            upper: The other end. Either may be infinite.

        Example:
            >>> kernel = bsjax.SplineKernel([0.0, 0.5], degree=0)
            >>> round(float(kernel.band(0.1, 0.3).variance), 2)
            0.2
        """
        from bsjax._kernels.composite import BandKernel

        return BandKernel(self, lower, upper)

    def __add__(self, other: "Kernel") -> "Kernel":
        from bsjax._kernels.composite import SumKernel

        if not isinstance(other, Kernel):
            raise TypeError(
                f"Only a kernel can be added to a kernel, not {type(other).__name__}. For white "
                "measurement error, pass noise= to the likelihood."
            )
        return SumKernel([self, other])

    def __radd__(self, other: Any) -> "Kernel":
        is_start_of_sum = isinstance(other, int) and other == 0
        return self if is_start_of_sum else self + other

    @in_required_modes
    def __mul__(self, factor: ArrayLike) -> Self:
        if isinstance(factor, Kernel):
            raise TypeError(
                "A kernel can be multiplied only by a number. For a product over separate axes, "
                "use bsjax.outer."
            )
        if callable(factor) or np.size(factor) > 1:
            raise (TypeError if callable(factor) else ValueError)(
                "A kernel's factor must be one finite number, since a process whose amplitude "
                "varies from place to place is not stationary. For amplitudes a, model y / a with "
                "the noise divided by a², and subtract Σ log a from the log-likelihood. For a "
                "batch of kernels, use jax.vmap."
            )
        number = numeric("A kernel's factor", factor)
        concrete_factor = concrete(number)
        dtype = self._precision(factor)
        if number.ndim or (
            concrete_factor is not None and not 0 <= concrete_factor <= np.finfo(dtype).max
        ):
            raise ValueError(
                "A kernel's factor must be one finite number that is not negative, since a "
                f"variance cannot be, but it is {factor}."
            )
        return self._scaled(with_precision(number, dtype))

    __rmul__ = __mul__

    @on_data_device
    def gram(self, x1: ArrayLike, x2: ArrayLike | None = None) -> Inexact[Array, "rows columns"]:
        """Return the covariance matrix acf(x1[i] − x2[j]) between two sets of points.

        With M channels, row = point · M + channel, and likewise for columns.

        Args:
            x1: Points, of shape (n,) or (n, D).
            x2: Other points. None means `x1`.

        Example:
            >>> kernel = bsjax.SplineKernel([0.0, 0.25], degree=0)
            >>> kernel.gram(np.array([0.0, 0.7, 2.5])).shape
            (3, 3)
        """
        dtype = self._precision(x1, x2)
        rows, columns = read_point_pair(x1, x2, self.ndim, dtype)
        size = self.channels or 1
        check_dense(
            len(rows) * size,
            len(rows if columns is None else columns) * size,
            "Use acf_grid on a grid, or take the matrix in blocks.",
        )
        return gram_at(self, rows, columns)

    @in_required_modes
    def coherence(
        self, omega: ArrayLike, spacing: ArrayLike | None = None
    ) -> Float[Array, "... M M"]:
        """Return the squared coherence of each pair of channels, at the frequencies `omega`.

        It is |psd[r, s]|² / (psd[r, r] psd[s, s]), which lies in [0, 1], and is zero where a
        channel has no power. The arguments are as for `psd`.

        Example:
            >>> kernel = bsjax.MultivariateKernel([0.0, 0.5], [[[1.0, 0.5], [0.5, 1.0]]], degree=0)
            >>> round(float(kernel.coherence(0.1)[0, 1]), 2)
            0.25
        """
        return coherence(self._cross_spectrum(omega, spacing))

    @in_required_modes
    def phase(self, omega: ArrayLike, spacing: ArrayLike | None = None) -> Float[Array, "... M M"]:
        """Return the angle of each cross-spectrum `psd(omega)[r, s]`, in radians.

        It is −2πωd if channel r repeats channel s a time d later. The arguments are as for `psd`.

        Example:
            >>> matrices = [[[1.0, 0.5], [0.5, 1.0]]]
            >>> kernel = bsjax.MultivariateKernel([0.0, 0.5], matrices, degree=0, delays=[0.0, 1.0])
            >>> round(float(kernel.phase(0.1)[1, 0]), 2)
            -0.63
        """
        return jnp.angle(self._cross_spectrum(omega, spacing))

    @in_required_modes
    def autoregression(
        self, order: int, spacing: ArrayLike = 1.0, *, noise: ArrayLike = 0.0
    ) -> Autoregression:
        """Return the best linear predictor of a series from its last `order` values.

        The result holds the predictor's coefficients and the variance of its error. The errors
        whiten the series, and with channels the coefficients show Granger causality.

        Args:
            order: How many earlier values predict the next; static under `jit`.
            spacing: The step between values.
            noise: The variance of white measurement error in the values: a scalar, or one for each
                channel.

        Example:
            >>> kernel = bsjax.SplineKernel([0.0, 0.25], degree=0)
            >>> round(float(kernel.autoregression(1).coefficients[0]), 2)
            0.64
        """
        if self.ndim > 1:
            raise ValueError(
                f"autoregression needs the kernel of a series, but this one has {self.ndim} axes."
            )
        count, size = whole_number("order", order, 0) + 1, self.channels or 1
        check_dense(count * size, count * size, "Use a lower order.")
        dtype = self._precision(spacing, noise)
        step = with_precision(read_spacing(spacing, 1), dtype)
        variances = with_precision(read_noise(noise, (size,), dtype), dtype)
        predictor = _autoregression(self, count, step, variances)
        if is_concrete(predictor) and not np.all(np.isfinite(predictor.variance)):
            raise ValueError(
                f"The covariance of {count} successive values is singular in {dtype}, since the "
                "kernel has next to no power in some band or channel. Pass a positive noise, a "
                "longer spacing or a lower order."
            )
        return predictor

    def _cross_spectrum(self, omega: ArrayLike, spacing: Any) -> Inexact[Array, "... M M"]:
        if self.channels is None:
            raise ValueError("Coherence and phase need a kernel with channels; this one has none.")
        return self.psd(omega, spacing)

    def _folding(self, steps: Float[Either, "_D"]) -> Folding:
        """Set up the aliasing of the kernel's spectrum by a sampling grid with spacings `steps`.

        The spacings belong to the first axes. The spectrum is not aliased along any further axes.
        """
        from bsjax._kernels.flat import host_breaks

        return Folding.of(steps, self.ndim, host_breaks(self))

    def _read(self, name: str, points: Any) -> Float[Array, "..."]:
        """Check the user's lags or frequencies `points`, and convert them to a JAX array.

        `name` is the argument's name, for error messages.
        """
        array = numeric(name, points)
        if self.ndim > 1 and array.shape[-1:] != (self.ndim,):
            raise ValueError(
                f"{name} must have shape (..., {self.ndim}) for a kernel in {self.ndim} "
                f"dimensions, but its shape is {array.shape}."
            )
        if self.channels:
            values = array.size // self.ndim * self.channels**2
            check_grid("The result", values, f"Take {name} in parts.")
        return with_precision(array, self._precision(points))

    def _shaped(self, values: Inexact[Array, "*shape M M"]) -> Inexact[Array, "..."]:
        """Drop the two trailing channel axes from `values` if the kernel has no channels."""
        return values.reshape(values.shape[:-2]) if self.channels is None else values

    @abc.abstractmethod
    def _atom_places(self) -> list[AtomPlace]:
        """Say how each component (a spline or a set of peaks) sits within this kernel.

        Each entry gives the component's first input axis, and whether its coefficients scale with
        the data's variance. The order is that of `_atoms`.
        """

    @abc.abstractmethod
    def _combined(self, spectra: Iterator[Spectrum], dtype: np.dtype) -> Spectrum:
        """Build the kernel's spectrum from those of its components, by sum, product or band.

        `spectra` yields one spectrum for each component that holds coefficients, in the order of
        `_atoms`.
        """

    @abc.abstractmethod
    def _scaled(self, factor: Float[Array, ""]) -> Self:
        """Return a kernel of the same class, with the covariance multiplied by `factor`."""

    @abc.abstractmethod
    def _in_words(self) -> str:
        """Describe what the kernel is made of, for the printed summary of a fit."""

    def _is_inner(self, node: Any) -> bool:
        return isinstance(node, Kernel) and node is not self

    def _inner(self) -> list["Kernel"]:
        """List the kernels that this one is directly built from, such as the parts of a sum."""
        return list(filter(self._is_inner, jax.tree.leaves(self, self._is_inner)))

    def _atoms(self) -> list["Atom"]:
        """List the kernel's atoms: the kernels within it that hold coefficients."""
        return [atom for kernel in self._inner() for atom in kernel._atoms()]

    def _map_atoms(self, function: Callable[["Atom"], Any]) -> Self:
        """Return a copy with each spline or set of peaks inside replaced by `function` of it."""

        def mapped(node: Any) -> Any:
            return node._map_atoms(function) if self._is_inner(node) else node

        return jax.tree.map(mapped, self, is_leaf=self._is_inner)

    @property
    def _linear_basis(self) -> Basis | None:
        """The kernel's B-spline basis if it is a single spline without delays, and else None."""
        return None

    def _precision(self, *others: Any) -> np.dtype:
        """Return the widest floating-point type among the kernel's coefficients and `others`."""
        return precision_of(*(atom._packed for atom in self._atoms()), *others)

    def _check_single(self) -> None:
        """Raise unless this is one complete kernel that can be evaluated.

        A batch of kernels made by `vmap` is refused, and so is the trainable or the frozen half
        that `partition` returns.
        """
        absent = jax.tree.leaves(self, lambda leaf: leaf is None)
        atoms = self._atoms()
        if sum(leaf is None for leaf in absent) > sum(atom._delays is None for atom in atoms):
            raise ValueError(
                "kernel is one half of a partition. Join the two with equinox.combine."
            )
        if any(atom._packed.ndim != 3 for atom in atoms):
            raise ValueError(BATCH_ADVICE.format("kernels"))

    def _split_matrices(self, matrices: Inexact[Array, "m M M"]) -> list[Inexact[Array, "..."]]:
        """Split one stack of coefficient matrices among the kernel's splines and sets of peaks.

        A component without channels gets the mean of each matrix's diagonal, and one with real
        coefficients gets the real parts.
        """
        atoms = self._atoms()
        ends = np.cumsum([len(atom._packed) for atom in atoms])

        def narrowed(atom: "Atom", rows: Array) -> Array:
            if atom._packed.shape[-1] < rows.shape[-1]:
                return diagonal(rows).mean(-1)[:, None, None]
            return rows if atom._is_complex else rows.real

        return list(map(narrowed, atoms, jnp.split(matrices, ends[:-1])))

    def _spectrum(
        self, dtype: np.dtype | None = None, matrices: Inexact[Array, "m M M"] | None = None
    ) -> Spectrum:
        """Convert the kernel to the `Spectrum` that computes its ACF and psd, in floats `dtype`.

        `matrices`, if given, is a flat list of coefficients to use in place of the kernel's.
        """
        self._check_single()
        atoms = self._atoms()
        dtype = dtype or self._precision()
        if matrices is None:
            by_atom = [decode(atom._packed, atom._is_complex) for atom in atoms]
        else:
            by_atom = self._split_matrices(matrices)
        pairs = zip(atoms, by_atom, strict=True)
        return self._combined((atom._own_spectrum(rows, dtype) for atom, rows in pairs), dtype)

    def _host_spectrum(self) -> Spectrum:
        """Return the `Spectrum` of an untraced kernel, for code that runs in NumPy outside `jit`.

        Tensor-product spline kernels override this with a version that needs less XLA compilation.
        """
        return compiled_spectrum(on_host(self), np.dtype(np.float64))

    def _replace(self, **fields: Any) -> Self:
        """Return a copy of the kernel with new values in some fields, static or not."""
        return replaced(self, **fields)


_K = TypeVar("_K", bound=Kernel)


compiled_spectrum = compiled(Kernel._spectrum)


@compiled
def _variance(kernel: Kernel) -> Array:
    variance = kernel._shaped(kernel._spectrum().variance())
    return variance.real if kernel.channels is None else variance


def _at_points(method: str, kernel: Kernel, points: Array) -> Array:
    """Evaluate the spectrum's `method`, "acf" or "psd", at points that may be sharded."""

    def evaluate(points: Array, kernel: Kernel) -> Array:
        return kernel._shaped(getattr(kernel._spectrum(points.dtype), method)(points))

    points = with_axis(points, kernel.ndim)
    return pointwise(evaluate, points, kernel, axes=points.ndim - 1)


@compiled
def _acf(kernel: Kernel, tau: Array) -> Array:
    return _at_points("acf", kernel, tau)


@compiled
@on_any_mesh
def _acf_grid(kernel: Kernel, shape: tuple[int, ...], spacing: Array, start: Array) -> Array:
    return kernel._shaped(kernel._spectrum(spacing.dtype).acf_grid(shape, spacing, start))


@compiled
@on_any_mesh
def _autoregression(kernel: Kernel, count: int, spacing: Array, noise: Array) -> Autoregression:
    acf = kernel._spectrum(spacing.dtype).acf_grid((count,), spacing, np.zeros(1, spacing.dtype))
    coefficients, variance = map(kernel._shaped, yule_walker(acf, noise))
    return Autoregression(coefficients, variance.real if kernel.channels is None else variance)


@compiled
def _psd(kernel: Kernel, omega: Array) -> Array:
    return _at_points("psd", kernel, omega)


@compiled
def _folded_psd(kernel: Kernel, omega: Array, folding: Folding) -> Array:
    def evaluate(points: Array, kernel: Kernel, folding: Folding) -> Array:
        rows = folding.in_band(points.reshape(-1, kernel.ndim), kernel._precision())
        values = folding.psd(kernel._spectrum(points.dtype), rows)
        return kernel._shaped(values.reshape(points.shape[:-1] + values.shape[1:]))

    omega = with_axis(omega, kernel.ndim)
    return pointwise(evaluate, omega, kernel, folding, axes=omega.ndim - 1)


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
def gram_at(kernel: Kernel, x1: Compensated, x2: Compensated | None) -> Array:
    """Return the covariance matrix between validated points `x1` and `x2`. None means `x1`."""

    def evaluate(
        rounded: Array, remainders: tuple[Array, ...], x2: Compensated | None, kernel: Kernel
    ) -> Array:
        spectrum, points = kernel._spectrum(rounded.dtype), Compensated(rounded, *remainders)
        return spectrum.hermitian_gram(points) if x2 is None else spectrum.gram(points, x2)

    return pointwise(evaluate, x1.rounded, x1.parts[1:], x2, kernel, axes=1)


def check_kernel(kernel: Any, name: str = "kernel") -> None:
    """Raise a TypeError unless `kernel` is a bsjax kernel. `name` is the user's argument."""
    if not isinstance(kernel, Kernel):
        holds_one = isinstance(getattr(kernel, "kernel", None), Kernel)
        raise TypeError(
            f"{name} must be a bsjax kernel, such as SplineKernel, not {type(kernel).__name__}."
            + (" Pass its .kernel." if holds_one else "")
        )


def check_alike(first: Kernel, second: Kernel, opening: str) -> None:
    """Raise unless two kernels agree in their axes, their channels and whether they are real.

    The error's message starts with `opening`.
    """
    for what, values in [
        ("their number of axes", (first.ndim, second.ndim)),
        ("their channels", (first.channels, second.channels)),
        ("whether they are real", (first.real, second.real)),
    ]:
        if values[0] != values[1]:
            raise ValueError(f"{opening} differ in {what}: {values[0]} and {values[1]}.")


def check_band(lower: Any, upper: Any) -> None:
    """Raise if a band's `lower` end exceeds its `upper` end or is NaN. Traced ends pass."""
    first, last = concrete(lower), concrete(upper)
    if first is not None and last is not None and not np.all(first <= last):
        raise ValueError(
            f"lower must not exceed upper, nor be NaN, but they are {first} and {last}."
        )


def partition(kernel: _K, learn_knots: bool = False) -> tuple[_K, _K]:
    """Split a kernel into `(trainable, frozen)`, which `equinox.combine` joins again.

    Args:
        kernel: Any kernel. Its coefficients, channel delays, peaks and anisotropy are trainable.
            The ends of a frequency band are not.
        learn_knots: Whether the knots are trainable too. A `RadialKernel`'s never are.

    Example:
        >>> import equinox as eqx
        >>> trainable, frozen = bsjax.partition(bsjax.SplineKernel([0.0, 0.5], degree=0))
        >>> round(float(eqx.combine(trainable, frozen).variance), 2)
        0.5
    """
    check_kernel(kernel)
    learn_knots = flag("learn_knots", learn_knots)

    def is_trainable(node: Any) -> Any:
        return jax.tree.map(lambda _: learn_knots, node) if isinstance(node, Basis) else True

    def in_atom(atom: Any) -> Any:
        return jax.tree.map(is_trainable, atom, is_leaf=lambda node: isinstance(node, Basis))

    return eqx.partition(kernel, jax.tree.map(lambda _: False, kernel)._map_atoms(in_atom))
