"""The Hankel transform: the Fourier transform in D dimensions of a spline S in the radius.

By the projection-slice theorem it is the one-dimensional transform of the projection

    g(ω) = σ ∫ S(√(ω² + ν²)) ν^(D − 2) dν,

where σ is the area of the unit sphere in D − 1 dimensions. Each B-spline's projection is replaced
by polynomial pieces, which are halved until the area of their error is negligible. That area bounds
the transform's error at every distance, however long.

Everything that depends only on the knots is computed once, on the host. That includes a table of
the transforms at short distances, which is all that most lags need.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from bsjax._linalg.arrays import einsum, run_if, take
from bsjax._splines.special import bessel_from_cos_sin
from bsjax._splines.tabulate import CELL_CYCLES, cell_nodes, look_up, power_table
from bsjax._splines.transform import Pieces, real_transform

# The degree of the polynomial pieces. A higher one needs fewer pieces, but more Bessel functions
# for each.
_PIECE_DEGREE = 6
# The area of one piece's error may be this share of the B-spline's area. Less needs more pieces.
_PIECE_ERROR = 2e-9
# Gauss nodes per knot interval in the integral for a projection. They cost time only at set-up.
_PROJECTION_NODES = 32
# Chebyshev nodes in each cell of the table, which interpolate to 3e-8 (see `tabulate.py`).
_CELL_NODES = 10
# Cells in the table that is made on the host, which reaches about 240 cycles. More would lengthen
# the set-up and every program's constants. Longer distances add blocks of this size on the device.
_BLOCK_CELLS = 512
NEAR_CYCLES = CELL_CYCLES * (_BLOCK_CELLS - 1)  # the distance that the table on the host reaches
# A table may have one block for every this many lags, which repay the cost of filling it.
_LAGS_PER_BLOCK = 2**16


class Profile(NamedTuple):
    """A B-spline basis for isotropic spectra, as functions of the radius |ω| in `ndim` dimensions.

    The radius is scaled so that the last knot is one. The parts of the B-splines below radius zero
    are ignored.
    """

    knots: tuple[float, ...]
    degree: int
    ndim: int

    @property
    def radii(self) -> Float[np.ndarray, "J+1"]:
        """The sorted, distinct knots above zero, with zero put in front."""
        return np.unique(np.maximum((0, *self.knots), 0))

    def basis(self, radii: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape m"]:
        """Evaluate every B-spline at these radii."""
        padded = np.pad(self.knots, self.degree, "edge")
        count = len(self.knots) - self.degree - 1
        identity = np.eye(count + 2 * self.degree, count, -self.degree)
        return np.nan_to_num(BSpline(padded, identity, self.degree, extrapolate=False)(radii))


def _projections(profile: Profile, omega: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n m"]:
    """Return each radial B-spline's marginal on one frequency axis, at the frequencies `omega`.

    The marginal is the integral over all the other axes, by a Gauss rule between each pair of
    knots.
    """
    nodes, weights = legendre.leggauss(_PROJECTION_NODES)
    ends = np.sqrt(np.maximum(profile.radii**2 - omega[:, None] ** 2, 0))
    halves = np.diff(ends)[..., None] / 2
    across = ends[:, :-1, None] + halves * (nodes + 1)
    sphere = 2 * math.pi ** ((profile.ndim - 1) / 2) / math.gamma((profile.ndim - 1) / 2)
    shares = sphere * halves * weights * across ** (profile.ndim - 2)
    return np.einsum("njq,njqm->nm", shares, profile.basis(np.hypot(across, omega[:, None, None])))


@functools.lru_cache(maxsize=16)
def projected_pieces(profile: Profile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Approximate each radial B-spline's marginal on one frequency axis by polynomial pieces.

    Returns, in NumPy, the pieces' lower ends, their upper ends, and the weights of the spherical
    Bessel functions in each piece's Fourier transform. By the projection-slice theorem, the real
    part of the summed transforms is the B-spline's Hankel transform.
    """
    nodes, weights = legendre.leggauss(2 * _PIECE_DEGREE + 4)
    orders = np.arange(_PIECE_DEGREE + 1)
    polynomials = legendre.legvander(nodes, _PIECE_DEGREE)
    to_legendre = (polynomials * np.outer(weights, orders + 0.5)).T

    @functools.cache
    def fitted(lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
        """Fit a polynomial to each radial B-spline's marginal on one axis, from `lower` to `upper`.

        Returns the weights of the spherical Bessel functions in the polynomial's Fourier transform,
        and the integral of the fit's absolute error. Both are doubled, to count the mirror image at
        negative frequencies.
        """
        values = _projections(profile, lower + (upper - lower) * (nodes + 1) / 2)
        terms = to_legendre @ values
        missed = (upper - lower) * weights @ abs(values - polynomials @ terms)
        return 2 * (upper - lower) * 1j ** orders[:, None] * terms, missed

    ends = profile.radii
    while True:
        by_piece, missed = map(np.array, zip(*map(fitted, ends[:-1], ends[1:]), strict=True))
        is_coarse = (missed > _PIECE_ERROR * by_piece[:, 0].real.sum(0)).any(1)
        finer = np.union1d(ends, (ends[:-1] + ends[1:])[is_coarse] / 2)
        if len(finer) == len(ends):
            return ends[:-1], ends[1:], by_piece
        ends = finer


def host_transforms(profile: Profile, cycles: Float[np.ndarray, "n"]) -> Float[np.ndarray, "m n"]:
    """Evaluate each radial B-spline's Hankel transform (its ACF) in NumPy, at some distances.

    `cycles` holds each distance times the frequency of the last knot.
    """
    total = np.zeros(())
    for lower, upper, weights in zip(*projected_pieces(profile), strict=True):
        x = np.pi * (upper - lower) * cycles
        bessel = np.stack(bessel_from_cos_sin(x, np.cos(x), np.sin(x), _PIECE_DEGREE))
        total = total + (weights.T @ (bessel * np.exp(1j * np.pi * (lower + upper) * cycles))).real
    return total


def volumes(profile: Profile) -> Float[np.ndarray, "m"]:
    """Return the integral of each radial B-spline over the whole space of frequencies."""
    return projected_pieces(profile)[2][:, 0].real.sum(0)


@functools.lru_cache(maxsize=16)
def _first_block(profile: Profile) -> Float[np.ndarray, "p m cells"]:
    """Tabulate each radial B-spline's Hankel transform at short distances, in NumPy.

    The table has a polynomial for each interval of distance, and reaches about 240 cycles of the
    highest frequency (`NEAR_CYCLES`).
    """
    cycles = CELL_CYCLES * cell_nodes(_CELL_NODES, np.arange(float(_BLOCK_CELLS)))
    return power_table(host_transforms(profile, cycles), _CELL_NODES)


def _from_table(
    table: Float[Array, "p 1 cells"], squares: Float[Array, "*shape"], read: Callable[..., Array]
) -> Float[Array, "*shape"]:
    """Interpolate a Hankel transform from its `table`, at the squared distances `squares`.

    Distances are in cycles of the highest frequency, and the table has a polynomial for each
    interval of distance. `read(table, cell, position)` must evaluate the polynomial of interval
    number `cell`, at a `position` from −1 to 1 across it.
    """
    # A square root has no derivative at zero. The first cell's polynomial is even, so it needs
    # none.
    positions = squares * (2 / CELL_CYCLES) ** 2
    is_first_cell = positions < 1
    even_terms = table[::2, 0, 0]
    near_zero = jnp.polyval(even_terms[::-1], jnp.where(is_first_cell, positions, 0))
    steps = jnp.sqrt(jnp.where(is_first_cell, 1, positions)) / 2
    cell = jnp.clip(jnp.round(steps), 0, table.shape[2] - 1)
    values = read(table, cell.astype(np.int32).clip(0), 2 * jnp.clip(steps - cell, -1, 1))[0]
    return jnp.where(is_first_cell, near_zero, values)


def _first_table(profile: Profile, coefficients: Float[Array, "m"]) -> Float[Array, "p 1 cells"]:
    """Tabulate the Hankel transform of the radial spline with these coefficients, at short range.

    The table has a polynomial for each interval of distance, and reaches about 240 cycles of the
    highest frequency (`NEAR_CYCLES`).
    """
    by_spline = _first_block(profile).astype(coefficients.dtype)
    return einsum("pmj,m->pj", by_spline, coefficients)[:, None]


def near_hankel_transform(
    profile: Profile, coefficients: Float[Array, "m"], squares: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Evaluate the Hankel transform of a radial spline, at short distances only.

    `squares` are the squares of distance times the last knot's frequency. That product must be
    below `NEAR_CYCLES`, about 240. With no branch for longer distances, XLA fuses this into one
    loop that stores no intermediate arrays.
    """

    def by_horner(table: Array, cell: Array, position: Array) -> Array:
        terms = (take(row[0], cell) for row in table[::-1])
        return functools.reduce(lambda total, term: total * position + term, terms)[None]

    return _from_table(_first_table(profile, coefficients), squares, by_horner)


def hankel_transform(
    profile: Profile, coefficients: Float[Array, "m"], squares: Float[Array, "n"]
) -> Float[Array, "n"]:
    """Evaluate the Hankel transform of the radial spline with these coefficients.

    `squares` are the squares of distance times the last knot's frequency. Short distances are
    interpolated in a table. Longer ones take the Fourier transform of the spline's marginal on one
    axis.
    """
    dtype = squares.dtype
    lower, upper, by_spline = projected_pieces(profile)
    weights = einsum(
        "jpm,m->jp", by_spline.astype(np.promote_types(dtype, np.complex64)), coefficients
    )
    pieces = Pieces(jnp.asarray(lower, dtype), jnp.asarray(upper, dtype), weights[..., None])
    farthest = jnp.sqrt(jnp.nanmax(jax.lax.stop_gradient(squares), initial=0)) / CELL_CYCLES
    table = _first_table(profile, coefficients)

    @jax.checkpoint
    def block_from(start: Array) -> Array:
        def computed() -> Array:
            cells = start + np.arange(_BLOCK_CELLS, dtype=dtype)
            cycles = CELL_CYCLES * cell_nodes(_CELL_NODES, cells)
            return power_table(real_transform(pieces, cycles), _CELL_NODES)

        return run_if(farthest >= start - 1, computed, jnp.zeros_like(table))

    blocks = len(squares) // _LAGS_PER_BLOCK
    if blocks > 1:
        later = jax.lax.map(block_from, _BLOCK_CELLS * np.arange(1, blocks, dtype=dtype))
        table = jnp.concatenate([table, jnp.moveaxis(later, 0, 2).reshape(len(table), 1, -1)], 2)
    values = _from_table(table, squares, look_up)
    last_cell = table.shape[2] - 1

    @jax.checkpoint
    def with_far_ones() -> Array:
        is_near = squares <= (CELL_CYCLES * last_cell) ** 2
        far = real_transform(pieces, jnp.sqrt(jnp.where(is_near, 1, squares)))[0]
        return jnp.where(is_near, values, far)

    return run_if(farthest > last_cell, with_far_ones, values)
