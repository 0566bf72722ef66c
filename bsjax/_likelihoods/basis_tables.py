"""The transforms of a series kernel's B-splines at lags that are known before a program runs.

With them the ACF is one product, and the program needs no code for the transform, which is about
half of a small one.
"""

import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._likelihoods.lags import GridLags, Lags, Tables
from bsjax._linalg.arrays import is_concrete, with_precision
from bsjax._linalg.compiling import is_staging
from bsjax._linalg.constants import on_constant_batch
from bsjax._linalg.schur import padded_length
from bsjax._splines.transform import portable_basis_transform

# At the lags 0, 1, 2, … of a grid with a unit step. Only the real parts, for one real series.
StepsTable = Inexact[Array, "steps m"]

_LARGEST_HOST_BASIS = 2**19  # entries; more take longer on the host than their code to compile
_LARGEST_CONSTANT_BASIS = 2**21  # entries that a program holds for a whole batch


@functools.lru_cache(maxsize=4)
def _transforms(knots: tuple[float, ...], count: int, degree: int, is_even: bool) -> np.ndarray:
    with np.errstate(all="ignore"):  # a failure is NaN, as in JAX
        return portable_basis_transform(np.arange(float(count)), np.array(knots), degree, is_even)


def host_tables(lags: Lags, spline: SplineSpectrum) -> Tables:
    """`lags.tables` for a concrete series with a unit step. A grid's is kept for later calls."""
    if not isinstance(lags, GridLags) or lags.first != (0,) or lags.widths:
        return lags.tables(spline, np.ones(1))
    knots = tuple(spline.knots[0].tolist())
    is_even = spline.real and spline.channels == 1
    return (_transforms(knots, padded_length(lags.size), spline.degrees[0], is_even)[: lags.size],)


def _host_knots(kernel: Kernel, data: Observations) -> np.ndarray | None:
    """The sorted knots, if they are concrete and the kernel is one spline at points on a line."""
    basis = kernel._linear_basis
    is_plain_series = data.ndim == 1 and data.widths is None
    if not is_plain_series or basis is None or basis.local or not is_concrete(basis):
        return None
    return np.sort(basis.host_knots(0)).astype(float)


def _form(kernel: Kernel) -> tuple[int, bool]:
    """The spline's degree, and whether its ACF is even and so needs only real parts."""
    assert kernel._linear_basis is not None
    return kernel._linear_basis.degrees[0], kernel.real and (kernel.channels or 1) == 1


def steps_table(kernel: Kernel, data: Observations) -> StepsTable | None:
    """The table for a short series on a grid and its padding, made on the host; or else None.

    A program takes it as an argument, and not as a constant, so that other knots share its code.
    """
    knots = _host_knots(kernel, data)
    if knots is None or data.spacing is None or not is_concrete(data.spacing):
        return None
    count = padded_length(data.record_shape[0])
    if count * len(knots) > _LARGEST_HOST_BASIS:
        return None
    knots = knots * data.geometry.coordinates.total[0]
    return with_precision(_transforms(tuple(knots), count, *_form(kernel)), data.dtype)


def pairs_table(kernel: Kernel, data: Observations) -> Inexact[Array, "n*n m"] | None:
    """The table for every pair of a few points on a line, in their sorted order; or else None.

    It is made while a program is traced in which the points are constants, under `vmap` too.
    """
    knots = _host_knots(kernel, data)
    if knots is None or data.points is None or not is_staging():
        return None
    degree, is_even = _form(kernel)
    shape = len(data.points) ** 2, len(knots) - degree - 1
    dtype = data.dtype if is_even else np.promote_types(data.dtype, np.complex64)
    places = data.places()

    def table(points: Float[np.ndarray, "*batch n 1"]) -> np.ndarray | None:
        if points.size // len(places) * math.prod(shape) > _LARGEST_CONSTANT_BASIS:
            return None
        exact = places.total if is_concrete(places) else points.astype(float)
        times = np.take_along_axis(exact, points.argsort(-2, kind="stable"), -2)
        lags, index = np.unique(times - times.swapaxes(-1, -2), return_inverse=True)
        with np.errstate(all="ignore"):
            transforms = portable_basis_transform(lags, knots, degree, is_even)
        return transforms.astype(dtype)[index.reshape(*points.shape[:-2], -1)]

    if math.prod(shape) > _LARGEST_HOST_BASIS:
        return None
    return on_constant_batch(table, data.points, jax.ShapeDtypeStruct(shape, dtype))
