"""A linear map from white noise to the process.

A quadrature of the spectrum with positive weights, K(τ) ≈ Σ W_j exp(2πiω_jτ), makes the process
a sum of waves with the amplitudes √W_j (z_j + i z′_j). The nodes are Gauss's within each knot
interval, so a sharp line gets its own. They follow the knots, and only their number is fixed.

The number of waves grows with the extent. So a few points that lie far apart take the Cholesky
factor of their covariance instead.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from bsjax._arguments import numeric, positive_number
from bsjax._data.locations import read_own_points
from bsjax._data.points import grid_indices, origin_of, read_shape
from bsjax._data.record import read_spacing
from bsjax._devices import on_data_device
from bsjax._kernels.kernel import Kernel, check_kernel, gram_at
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._limits import MAX_DENSE_ROWS, MAX_LATENT_POINTS, check_grid, check_size
from bsjax._linalg import lapack
from bsjax._linalg.arrays import (
    Either,
    concrete,
    diagonal,
    diagonal_matrix,
    in_own_modes,
    is_concrete,
    matmul,
    nan_unless,
    with_precision,
)
from bsjax._linalg.compensated import Compensated
from bsjax._linalg.compiling import compiled
from bsjax._linalg.hermitian import cholesky, identity_like, multiply
from bsjax._linalg.nufft import WaveAxis, at_points
from bsjax._linalg.portable import on_device

_MOST_GAUSS_NODES = 256  # in one rule; a wider interval is cut into panels
_LEAST_TOLERANCE = {"float32": 1e-5, "float64": 1e-11}
# Knots may move: by this share of the highest frequency, and an interval may widen by so many
# cycles for each record.
_SPARE_REACH, _SPARE_CYCLES = 0.1, 0.25
_FEW_FREQUENCIES = 2**19  # a lattice of so many is quick, however few the points
_SIZE_ADVICE = "Use a smaller extent, or a kernel with a narrower band."


@functools.cache
def _capacities(degree: int, tolerance: float) -> Float[np.ndarray, "nodes"]:
    """For 1, 2, … Gauss nodes, the largest z at which they integrate a B-spline times exp(izx).

    They are exact for its Chebyshev terms below the order 2n − degree. The others are 2 J_k(z), and
    err by at most twice their sum, as a share of the B-spline's area.
    """
    orders = np.maximum(2 * np.arange(1, _MOST_GAUSS_NODES + 1) - degree, 0)
    lower, upper = np.zeros(len(orders)), orders.astype(float)
    for _ in range(16):
        z = (lower + upper) / 2
        last, next_one = scipy.special.jv(orders, z), scipy.special.jv(orders + 1, z)
        is_within = 4 * last**2 <= tolerance * (
            last - next_one
        )  # past z the terms fall ever faster
        lower, upper = np.where(is_within, z, lower), np.where(is_within, upper, z)
    return lower


class _Nodes(eqx.Module):
    """Those on one axis of one spline."""

    intervals: Int[Either, "J"]
    fractions: Float[Either, "J"]  # of the way through each interval
    weights: Float[Either, "J"]  # as shares of its width
    room: Float[Array, "K-1"]  # the most cycles that each interval may span over the longest lag

    @classmethod
    def of(
        cls, cycles: Float[np.ndarray, "K-1"], is_open: Any, degree: int, tolerance: float
    ) -> "_Nodes":
        capacities = _capacities(degree, tolerance) / np.pi
        cycles = cycles + _SPARE_CYCLES
        panels = np.ceil(cycles / capacities[-1]).astype(int) * is_open
        counts = 1 + np.searchsorted(capacities, cycles / np.maximum(panels, 1))
        counts = np.minimum(counts, _MOST_GAUSS_NODES)
        fractions, weights = [], []
        for count, number in zip(counts, panels, strict=True):
            nodes, shares = scipy.special.roots_legendre(count)
            fractions.append(
                np.add.outer(np.arange(number), (nodes + 1) / 2).ravel() / max(number, 1)
            )
            weights.append(np.tile(shares / 2, number) / max(number, 1))
        return cls(
            intervals=np.arange(len(cycles)).repeat(counts * panels),
            fractions=np.concatenate(fractions),
            weights=np.concatenate(weights),
            room=capacities[counts - 1] * panels,
        )


def _splines(kernel: Kernel, dtype: np.dtype) -> list[SplineSpectrum]:
    """One for each part, and for each peak."""
    return [
        jax.tree.map(lambda leaf, at=at: leaf[at] if at else leaf, stack)
        for stack in kernel._spectrum(dtype).stacks()
        for at in np.ndindex(stack.knots[0].shape[:-1])
    ]


def _cycles(spline: SplineSpectrum, extents: tuple[float, ...]) -> list[Float[Array, "_K"]]:
    """How many each knot interval spans over the longest lag, on each axis."""
    delay = 0 if spline.delays is None else jnp.ptp(spline.delays)
    return [
        jnp.diff(own) * (extent + delay) for own, extent in zip(spline.knots, extents, strict=True)
    ]


@compiled
def _measured(kernel: Kernel, extents: tuple[float, ...]) -> list[tuple[Any, ...]]:
    """Each spline's knots, `_cycles` and degrees."""
    splines = _splines(kernel, kernel._precision())
    return [(own.knots, _cycles(own, extents), own.degrees) for own in splines]


def _root(matrices: Inexact[Array, "*batch M M"], jitter: float) -> Inexact[Array, "*batch M M"]:
    """L with L Lᴴ = matrices + jitter · their diagonal. Its slope is finite at zero."""
    powers = diagonal(matrices)
    is_zero = powers <= 0
    deviations = jnp.sqrt(jnp.where(is_zero, 1, powers))
    scale = jnp.where(is_zero, 0, deviations)[..., None]
    if matrices.shape[-1] == 1:
        return scale
    correlations = matrices / deviations[..., None] / deviations[..., None, :]
    return scale * cholesky(correlations + jitter * identity_like(correlations))


class Latent(eqx.Module):
    """A linear map from `size` white values to the process: `f = process(kernel, z)`.

    If z is standard normal, f has the covariance `kernel.gram` at the points. Use it beneath data
    that are not Gaussian. Set it up once, outside the model. It is a pytree.

    Args:
        kernel: Gives the knots and the widths of any peaks. Later kernels must be built alike, and
            may have any coefficients. Their knots and peaks may move and narrow, but hardly widen.
        shape: The grid's size on each axis.
        spacing: The grid's step, with one entry for each axis. None means 1.
        x: Concrete points of shape (n,) or (n, D), in place of a grid.
        tolerance: The largest error in any covariance, as a share of the variance.

    Attributes:
        size: The length of z.
    """

    _axes: tuple[WaveAxis, ...]
    _nodes: tuple[tuple[_Nodes, ...], ...]  # of each spline, on each axis
    _points: Compensated | None  # only if their covariance is factorised, in place of the waves
    size: int = eqx.field(static=True)
    _shape: tuple[int, ...] = eqx.field(static=True)  # of the result, without channels
    _extents: tuple[float, ...] = eqx.field(static=True)
    _tolerance: float = eqx.field(static=True)
    _form: Any = eqx.field(static=True)

    @in_own_modes
    def __init__(
        self,
        kernel: Kernel,
        shape: int | tuple[int, ...] | None = None,
        *,
        spacing: Any = None,
        x: Any = None,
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
        points, self._shape = _read_places(kernel.ndim, shape, spacing, x)
        self._extents = tuple(np.ptp(points, axis=0).tolist())
        self._tolerance = tolerance
        self._form = _form_of(kernel)
        with jax.ensure_compile_time_eval():
            measured = _measured(kernel._map_atoms(_with_known_coefficients), self._extents)
        if not is_concrete(measured):
            raise ValueError(
                "Latent needs concrete knots, peaks and delays, since they set its size. Set it up "
                "outside jit, from a kernel like those that it will be given."
            )
        # Half of the tolerance is for the quadrature, and the rest for the sum of the waves.
        share = tolerance / (2 * kernel.ndim)
        width = math.ceil(2 - math.log10(share))
        reaches = (1 + _SPARE_REACH) * np.max(
            [[abs(np.asarray(k)).max() for k in own[0]] for own in measured], 0
        )
        if not np.all(np.isfinite(reaches)):
            raise ValueError("The kernel holds NaN or infinite values, perhaps from a failed fit.")
        sizes = [
            WaveAxis.lattice(*own, width)[1] for own in zip(self._extents, reaches, strict=True)
        ]
        rows = len(points) * (kernel.channels or 1)
        if math.prod(sizes) > max(_FEW_FREQUENCIES, rows**2) and rows <= MAX_DENSE_ROWS:
            self._axes, self._nodes = (), ()
            self._points = Compensated(points - origin_of(points)).on_device(dtype)
            self.size = rows if kernel.real else 2 * rows
            return
        check_grid("The spread of the waves", max(sizes) * width, _SIZE_ADVICE)
        check_grid(
            "The lattice of frequencies", math.prod(sizes) * (kernel.channels or 1), _SIZE_ADVICE
        )
        nodes = tuple(
            tuple(
                _Nodes.of(np.asarray(cycles, float), np.diff(np.asarray(knots)) > 0, degree, share)
                for knots, cycles, degree in zip(*own, strict=True)
            )
            for own in measured
        )
        axes = tuple(
            WaveAxis.of(*own, width) for own in zip(points.T, reaches.tolist(), strict=True)
        )
        self._axes, self._nodes = on_device((axes, nodes), dtype)
        self._points = None
        self.size = 2 * sum(self._counts()) * (kernel.channels or 1)
        check_grid("z", self.size, _SIZE_ADVICE)

    def _counts(self) -> list[int]:
        """Each spline's number of waves."""
        return [math.prod(len(axis.intervals) for axis in own) for own in self._nodes]

    @on_data_device
    def __call__(self, kernel: Kernel, z: ArrayLike) -> Inexact[Array, "..."]:
        """The process, of shape `shape` or (n,), with a last axis if the kernel has channels.

        It is differentiable in both arguments. A traced kernel that has outgrown the set-up gives
        NaN.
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
        values, has_room = _process(self, kernel, white)
        verdict = concrete(has_room)
        if verdict is not None and not verdict:
            raise ValueError(
                "kernel has a higher frequency, a wider knot interval or peak, or longer delays "
                "than this Latent was set up for, or its band cuts it elsewhere. Set it up with "
                "the largest that you will use, and add peaks that move after taking the band."
            )
        return values

    def _has_room(self, spline: SplineSpectrum, nodes: tuple[_Nodes, ...]) -> Bool[Array, ""]:
        axes = zip(spline.knots, _cycles(spline, self._extents), nodes, self._axes, strict=True)
        return jnp.stack(
            [
                (cycles <= own.room).all() & (jnp.maximum(-knots[0], knots[-1]) <= axis.reach)
                for knots, cycles, own, axis in axes
            ]
        ).all()

    def _lattice(
        self, spline: SplineSpectrum, nodes: tuple[_Nodes, ...], white: Complex[Array, "waves M"]
    ) -> Complex[Array, "*sizes M"]:
        """One spline's waves, spread on the lattice of frequencies."""
        bases = [knots[own.intervals] for knots, own in zip(spline.knots, nodes, strict=True)]
        pairs = zip(spline.shape_knots, nodes, strict=True)
        widths = [jnp.diff(knots)[own.intervals] for knots, own in pairs]
        offsets = [width * own.fractions for width, own in zip(widths, nodes, strict=True)]
        shares = [width * own.weights for width, own in zip(widths, nodes, strict=True)]
        densities = spline.on_intervals([own.intervals for own in nodes], offsets)
        weights = functools.reduce(jnp.multiply, jnp.ix_(*shares))[..., None, None] * densities
        waves = multiply(_root(weights, self._tolerance / 4), white.reshape(*weights.shape[:-1], 1))
        waves = waves[..., 0]
        for number, axis in enumerate(self._axes):
            along = axis.spread(bases[number], offsets[number], jnp.moveaxis(waves, number, 0))
            waves = jnp.moveaxis(along, 0, number)
        return waves


@compiled
def _process(
    latent: Latent, kernel: Kernel, z: Float[Array, "size"]
) -> tuple[Inexact[Array, "..."], Bool[Array, ""]]:
    splines = _splines(kernel, z.dtype)
    white = jax.lax.complex(*z.reshape(2, -1, kernel.channels or 1))
    whites = jnp.split(
        white if kernel.real else white / math.sqrt(2), np.cumsum(latent._counts())[:-1]
    )
    parts = zip(splines, latent._nodes, whites, strict=True)
    zero = jnp.zeros((*(len(axis.gains) for axis in latent._axes), white.shape[1]), white.dtype)
    lattice = sum((latent._lattice(*part) for part in parts if len(part[2])), zero)
    has_room = jnp.stack(list(map(latent._has_room, splines, latent._nodes))).all()
    values = at_points(latent._axes, nan_unless(has_room, lattice), kernel.real)
    return values.reshape(latent._shape + values.shape[1:] * bool(kernel.channels)), has_room


@compiled
def _by_factor(latent: Latent, kernel: Kernel, z: Float[Array, "size"]) -> Inexact[Array, "..."]:
    covariance = gram_at(kernel, latent._points, None)
    jitter = latent._tolerance / 2 * diagonal(covariance) + jnp.finfo(z.dtype).tiny
    white = z if kernel.real else jax.lax.complex(*z.reshape(2, -1)) / math.sqrt(2)
    values = matmul(lapack.cholesky(covariance + diagonal_matrix(jitter)), white)
    return values.reshape(latent._shape + (-1,) * bool(kernel.channels))


def _with_known_coefficients(atom: Any) -> Any:
    return atom._replace(_packed=np.zeros(atom._packed.shape, atom._packed.dtype))


def _form_of(kernel: Kernel) -> Any:
    leaves, structure = jax.tree.flatten(kernel)
    return structure, tuple(leaf.shape for leaf in leaves)


def _read_places(
    ndim: int, shape: Any, spacing: Any, x: Any
) -> tuple[Float[np.ndarray, "n D"], tuple[int, ...]]:
    """The points, and the shape that they are arranged in."""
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
    points = read_own_points(x, ndim)[0]
    if not len(points):
        raise ValueError("x is empty; there is nowhere to place the process.")
    check_size("x has {} points", len(points), MAX_LATENT_POINTS, "Use fewer.")
    return points, points.shape[:1]
