"""`Latent`: a linear map from white noise to the process (a non-centred parameterisation).

A quadrature of the spectrum with positive weights W_j approximates the ACF as Σ W_j exp(2πiω_jτ).
The process is then a sum of waves with the amplitudes √W_j (z_j + i z′_j), where z and z′ are white
noise. `wave_rules.py` has the quadrature.

The number of waves grows with the extent of the points. So a few points that lie far apart use the
Cholesky factor of their covariance matrix instead.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from bsjax._arguments import numeric, positive_number
from bsjax._data.aliases import Locations, Sizes, Values
from bsjax._data.locations import read_points_and_labels
from bsjax._data.points import grid_indices, origin_of, read_shape
from bsjax._data.record import read_spacing
from bsjax._devices import on_data_device
from bsjax._kernels.kernel import Kernel, check_kernel, gram_at
from bsjax._limits import MAX_DENSE_ROWS, MAX_LATENT_POINTS, check_grid, check_size
from bsjax._linalg import lapack
from bsjax._linalg.arrays import (
    concrete,
    diagonal,
    diagonal_matrix,
    in_required_modes,
    is_concrete,
    matmul,
    nan_unless,
    with_precision,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.nufft import WaveAxis, at_points
from bsjax._linalg.portable import on_device, on_host
from bsjax._process.wave_rules import SPARE_REACH, PolarRule, ProductRule

# A smaller tolerance is refused, since rounding in the sum of the waves could exceed it.
_LEAST_TOLERANCE = {"float32": 1e-5, "float64": 1e-11}
# A lattice of up to this many frequencies is quick, so it is used however few the points are. A
# larger one is replaced by a Cholesky factor, if the covariance matrix has fewer entries.
_FEW_FREQUENCIES = 2**19
_SIZE_ADVICE = "Use a smaller extent, or a kernel with a narrower band."


@compiled
def _terms(kernel: Kernel, dtype: np.dtype) -> list[Any]:
    """List the summands of the kernel's spectrum, with each spectral peak as a separate summand."""
    return [
        jax.tree.map(lambda leaf, index=index: leaf[index] if index else leaf, stack)
        for stack in kernel._spectrum(dtype).stacks()
        for index in np.ndindex(stack.knots[0].shape[:-1])
    ]


class Latent(eqx.Module):
    """A linear map from `size` white-noise values z to the process: `f = latent(kernel, z)`.

    If z is standard normal, f has the covariance `kernel.gram` at the points. Use it as the latent
    process of a model for data that are not Gaussian. Set it up once, outside the model. It is a
    pytree.

    Args:
        kernel: Gives the knots and the widths of any peaks. Kernels that are passed later must have
            the same structure, and may have any coefficients. Their highest frequency may be up to
            10% higher. Their knot intervals and peaks may move and narrow, but widen only slightly.
        shape: The grid's size on each axis.
        spacing: The grid's step, with one entry for each axis. None means 1.
        x: Concrete points of shape (n,) or (n, D), in place of a grid.
        tolerance: The largest error in any covariance, as a share of the variance.

    Attributes:
        size: The length of z.

    Example:
        >>> kernel = bsjax.SplineKernel(bsjax.uniform_knots(2, 1), degree=1)
        >>> latent = bsjax.Latent(kernel, 20)
        >>> latent(kernel, np.ones(latent.size)).shape
        (20,)
    """

    _axes: tuple[WaveAxis, ...]
    _rules: tuple[ProductRule | PolarRule, ...]  # a quadrature rule for each term of the spectrum
    _points: Compensated | None  # set only if a Cholesky factor is used in place of the waves
    size: int = eqx.field(static=True)
    _shape: tuple[int, ...] = eqx.field(static=True)  # of the result, without channels
    _extents: tuple[float, ...] = eqx.field(static=True)
    _tolerance: float = eqx.field(static=True)
    _form: Any = eqx.field(static=True)  # the kernel's structure, from `_form_of`

    @in_required_modes
    def __init__(
        self,
        kernel: Kernel,
        shape: Sizes | None = None,
        *,
        spacing: Values | None = None,
        x: Locations | None = None,
        tolerance: float = 1e-4,
    ) -> None:
        check_kernel(kernel)
        kernel._check_single()
        dtype = kernel._precision()
        tolerance = positive_number("tolerance", tolerance)
        if not _LEAST_TOLERANCE[dtype.name] <= tolerance < 1:
            raise ValueError(
                f"tolerance must lie between {_LEAST_TOLERANCE[dtype.name]} and 1 in {dtype}, but "
                f"it is {tolerance}." + " A smaller one needs float64." * (dtype == np.float32)
            )
        points, self._shape = _read_latent_points(kernel.ndim, shape, spacing, x)
        self._extents = tuple(np.ptp(points, axis=0).tolist())
        self._tolerance = tolerance
        self._form = _form_of(kernel)
        with jax.ensure_compile_time_eval():
            terms = _terms(kernel._map_atoms(_with_concrete_coefficients), dtype)
            highest = [term.reach for term in terms]
        if not is_concrete(highest):
            raise ValueError(
                "Latent needs concrete knots, peaks and delays, since they set its size. Set it up "
                "outside jit, from a kernel like those that it will be given."
            )
        # Half of the tolerance is for the quadrature, and the rest for the sum of the waves.
        axis_tolerance = tolerance / (2 * kernel.ndim)
        window_width = math.ceil(2 - math.log10(axis_tolerance))
        reaches = (1 + SPARE_REACH) * np.max(highest, 0)
        if not np.all(np.isfinite(reaches)):
            raise ValueError("The kernel holds NaN or infinite values, perhaps from a failed fit.")
        sizes = [
            WaveAxis.lattice(extent, reach, window_width)[1]
            for extent, reach in zip(self._extents, reaches, strict=True)
        ]
        rows = len(points) * (kernel.channels or 1)
        if math.prod(sizes) > max(_FEW_FREQUENCIES, rows**2) and rows <= MAX_DENSE_ROWS:
            self._axes, self._rules = (), ()
            self._points = Compensated(points - origin_of(points)).on_device(dtype)
            self.size = rows if kernel.real else 2 * rows
            return
        check_grid("The spread of the waves", max(sizes) * window_width, _SIZE_ADVICE)
        check_grid(
            "The lattice of frequencies", math.prod(sizes) * (kernel.channels or 1), _SIZE_ADVICE
        )
        rules = tuple(
            (PolarRule if term.spline is None else ProductRule).of(
                term, self._extents, axis_tolerance
            )
            for term in on_host(terms)
        )
        axes = tuple(
            WaveAxis.of(coordinates, reach, window_width)
            for coordinates, reach in zip(points.T, reaches.tolist(), strict=True)
        )
        self._axes, self._rules = on_device((axes, rules), dtype)
        self._points = None
        self.size = 2 * sum(rule.count for rule in rules) * (kernel.channels or 1)
        check_grid("z", self.size, _SIZE_ADVICE)

    @on_data_device
    def __call__(self, kernel: Kernel, z: ArrayLike) -> Inexact[Array, "..."]:
        """Map the white noise `z` to values of the process whose covariance is `kernel`.

        The result has the grid's shape, or (n,) for n given points, with a last axis if the kernel
        has channels. It is differentiable in both arguments. If `kernel` reaches much higher
        frequencies, or has wider knot intervals or peaks, than the kernel that this `Latent` was
        built with, the call may raise an error, or give NaN if it is traced.

        Example:
            >>> kernel = bsjax.SplineKernel(bsjax.uniform_knots(2, 1), degree=1)
            >>> latent = bsjax.Latent(kernel, x=[0.0, 0.7, 2.5])
            >>> latent(2.0 * kernel, np.ones(latent.size)).shape
            (3,)
        """
        check_kernel(kernel)
        kernel._check_single()
        if _form_of(kernel) != self._form:
            raise ValueError(
                "kernel is not built like the one that this Latent was set up for: it has other "
                "parts, degrees, channels or numbers of knots. Set up a Latent for it."
            )
        white = numeric("z", z)
        if white.shape != (self.size,):
            raise ValueError(
                f"z must have shape ({self.size},), which is this Latent's size, but its shape is "
                f"{white.shape}. For several, use jax.vmap."
            )
        white = with_precision(white, kernel._precision(z))
        if self._points is not None:
            return _by_factor(self, kernel, white)
        values, is_accurate = _by_waves(self, kernel, white)
        verdict = concrete(is_accurate)
        if verdict is not None and not verdict:
            raise ValueError(
                "kernel has a higher frequency, a wider knot interval or peak, a larger stretch or "
                "longer delays than this Latent was set up for, or its band cuts it elsewhere. Set "
                "it up with the largest that you will use, and add peaks that move after taking "
                "the band. In a sampler, call it through equinox.filter_jit, which gives NaN here."
            )
        return values


@compiled
def _by_waves(
    latent: Latent, kernel: Kernel, z: Float[Array, "size"]
) -> tuple[Inexact[Array, "..."], Bool[Array, ""]]:
    """Map the white noise `z` to the process, as a sum of sinusoids done by a non-uniform FFT.

    The sinusoids lie at the nodes of a quadrature of the spectrum, and `z` gives their amplitudes.
    Also returns whether that quadrature is still accurate for `kernel`. If not, the values are NaN.
    """
    axes, rules = latent._axes, latent._rules
    white = jax.lax.complex(*z.reshape(2, -1, kernel.channels or 1))
    ends = np.cumsum([rule.count for rule in rules])[:-1]
    whites = jnp.split(white if kernel.real else white / math.sqrt(2), ends)
    lattice = jnp.zeros((*(len(axis.gains) for axis in axes), white.shape[1]), white.dtype)
    reaches = np.array([axis.reach for axis in axes], z.dtype)
    is_accurate = jnp.asarray(True)
    for term, rule, term_white in zip(_terms(kernel, z.dtype), rules, whites, strict=True):
        is_accurate &= rule.is_accurate_for(term, latent._extents) & (term.reach <= reaches).all()
        if rule.count:
            lattice += rule.lattice(term, axes, term_white, latent._tolerance / 4)
    values = at_points(axes, nan_unless(is_accurate, lattice), kernel.real)
    return values.reshape(latent._shape + values.shape[1:] * bool(kernel.channels)), is_accurate


@compiled
def _by_factor(latent: Latent, kernel: Kernel, z: Float[Array, "size"]) -> Inexact[Array, "..."]:
    """Map the white noise `z` to the process, by the Cholesky factor of its covariance matrix.

    Each variance is first raised by half of `latent`'s relative tolerance, as a jitter.
    """
    covariance = gram_at(kernel, latent._points, None)
    jitter = latent._tolerance / 2 * diagonal(covariance) + jnp.finfo(z.dtype).tiny
    white = z if kernel.real else jax.lax.complex(*z.reshape(2, -1)) / math.sqrt(2)
    values = matmul(lapack.cholesky(covariance + diagonal_matrix(jitter)), white)
    return values.reshape(latent._shape + (-1,) * bool(kernel.channels))


def _with_concrete_coefficients(atom: Any) -> Any:
    """Set the stored coefficients of one summand of a kernel (an `atom`) to concrete zeros.

    Setting up a `Latent` does not need their values, and traced ones would stop it.
    """
    return atom._replace(_packed=np.zeros(atom._packed.shape, atom._packed.dtype))


def _form_of(kernel: Kernel) -> Any:
    """Return the kernel's pytree structure and leaf shapes, to check that later kernels match."""
    leaves, structure = jax.tree.flatten(kernel)
    return structure, tuple(leaf.shape for leaf in leaves)


def _read_latent_points(
    ndim: int, shape: Any, spacing: Any, x: Any
) -> tuple[Float[np.ndarray, "n D"], tuple[int, ...]]:
    """Check `Latent`'s grid or `x`, and return all its points and the shape of one draw."""
    if (shape is None) == (x is None) or (x is not None and spacing is not None):
        raise ValueError("Pass shape (and spacing) for a grid, or x for given points; not both.")
    if ndim > 2:
        raise ValueError(f"Latent works in one or two dimensions, but the kernel has {ndim}.")
    if not is_concrete(x, spacing):
        raise ValueError(
            "x and spacing must be concrete, since they set the size. Set it up outside jit."
        )
    if x is None:
        sizes = read_shape(shape, ndim)
        check_size(
            "shape has {} values", math.prod(sizes), MAX_LATENT_POINTS, "Use a smaller grid."
        )
        return grid_indices(sizes, float) * np.asarray(read_spacing(spacing, ndim), float), sizes
    points = read_points_and_labels(x, ndim)[0]
    if not len(points):
        raise ValueError("x is empty; there is nowhere to place the process.")
    check_size("x has {} points", len(points), MAX_LATENT_POINTS, "Use fewer.")
    return points, points.shape[:1]
