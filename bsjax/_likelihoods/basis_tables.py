"""Tables of the transforms of a series kernel's B-splines, computed on the host with NumPy.

They need knots and lags that are known before a program runs. The ACF is then one matrix product,
and the program needs no code for the transform, which is about half of a small program.
"""

import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._likelihoods.lags import GridLags, Lags, Tables, has_even_acf
from bsjax._linalg.arrays import is_concrete, with_precision
from bsjax._linalg.compiling import is_staging
from bsjax._linalg.constants import on_constant_batch
from bsjax._linalg.schur import padded_length
from bsjax._splines.transform import portable_basis_transform

# Each B-spline's transform at the lags 0, 1, 2, … of a grid with a unit step. For a real series
# with one channel it holds only the real parts.
StepsTable = Inexact[Array, "steps m"]

# A table with more entries takes longer on the host than the transform's code takes to compile.
_LARGEST_HOST_BASIS = 2**19
# The most entries that a program may hold as a constant for a whole `vmap` batch. It bounds the
# size of the program.
_LARGEST_CONSTANT_BASIS = 2**21


@functools.lru_cache(maxsize=4)
def _transforms(knots: tuple[float, ...], count: int, degree: int, is_even: bool) -> np.ndarray:
    """Return each B-spline's Fourier transform at the lags 0 … `count` − 1. It is cached."""
    with np.errstate(all="ignore"):  # a failure is NaN, as in JAX
        return portable_basis_transform(np.arange(float(count)), np.array(knots), degree, is_even)


def host_tables(lags: Lags, spline: SplineSpectrum) -> Tables:
    """Tabulate in NumPy the ACF of each of a 1-D spline's B-splines at `lags`.

    Returns a tuple of one table, with a row per lag and a column per B-spline. The knots must be
    concrete, and in cycles per unit of `lags`. The table for the lags 0, 1, 2, … of a grid is
    cached for later calls.
    """
    if not isinstance(lags, GridLags) or lags.first != (0,) or lags.widths:
        return lags.tables(spline, np.ones(1))
    knots = tuple(spline.knots[0].tolist())
    is_even = has_even_acf(spline)
    return (_transforms(knots, padded_length(lags.size), spline.degrees[0], is_even)[: lags.size],)


def _host_knots(kernel: Kernel, data: Observations) -> np.ndarray | None:
    """Return the kernel's sorted knots if its B-splines' ACFs can be tabulated in NumPy.

    That needs a single spline with concrete knots, and 1-D data whose values are not averages over
    intervals. Otherwise return None.
    """
    basis = kernel._linear_basis
    is_plain_series = data.ndim == 1 and data.widths is None
    if not is_plain_series or basis is None or basis.local or not is_concrete(basis):
        return None
    return np.sort(basis.host_knots(0)).astype(float)


def _degree_and_evenness(kernel: Kernel) -> tuple[int, bool]:
    """Return the degree of the kernel's spline, and whether its ACF is real and even."""
    assert kernel._linear_basis is not None
    return kernel._linear_basis.degrees[0], kernel.real and (kernel.channels or 1) == 1


def steps_table(kernel: Kernel, data: Observations) -> StepsTable | None:
    """Tabulate in NumPy the ACF of each of the kernel's B-splines at a gridded series' lags.

    The table is for a unit step, and covers the series' length after padding. Return None unless
    the kernel is a single spline, its knots and the spacing are concrete, the data are a series of
    point values, and the table is small. Pass the table to a jitted function as an argument, so
    that other knots reuse the compiled code.
    """
    knots = _host_knots(kernel, data)
    if knots is None or data.spacing is None or not is_concrete(data.spacing):
        return None
    count = padded_length(data.record_shape[0])
    if count * len(knots) > _LARGEST_HOST_BASIS:
        return None
    knots = knots * data.geometry.coordinates.total[0]
    return with_precision(
        _transforms(tuple(knots), count, *_degree_and_evenness(kernel)), data.dtype
    )


def pairs_table(kernel: Kernel, data: Observations) -> Inexact[Array, "n*n m"] | None:
    """Tabulate the ACF of each of the kernel's B-splines at every pair of a short series' times.

    This spares a compiled program the code for the B-splines' Fourier transforms. The times are
    sorted first. Return None unless JAX is tracing a program in which the times are constants
    (under `vmap` too), the kernel is a single spline with concrete knots, and the table is small.
    """
    knots = _host_knots(kernel, data)
    if knots is None or data.points is None or not is_staging():
        return None
    degree, is_even = _degree_and_evenness(kernel)
    shape = len(data.points) ** 2, len(knots) - degree - 1
    dtype = data.dtype if is_even else np.promote_types(data.dtype, np.complex64)
    coordinates = data.places()

    def table(points: Float[np.ndarray, "*batch n 1"]) -> np.ndarray | None:
        if points.size // len(coordinates) * math.prod(shape) > _LARGEST_CONSTANT_BASIS:
            return None
        exact = coordinates.total if is_concrete(coordinates) else points.astype(float)
        times = np.take_along_axis(exact, points.argsort(-2, kind="stable"), -2)
        lags, index = np.unique(times - times.swapaxes(-1, -2), return_inverse=True)
        with np.errstate(all="ignore"):
            transforms = portable_basis_transform(lags, knots, degree, is_even)
        return transforms.astype(dtype)[index.reshape(*points.shape[:-2], -1)]

    if math.prod(shape) > _LARGEST_HOST_BASIS:
        return None
    return on_constant_batch(table, data.points, jax.ShapeDtypeStruct(shape, dtype))
