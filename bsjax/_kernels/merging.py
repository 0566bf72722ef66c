"""Writing a spectrum's smooth cubic spline and its peaks as one spline, by knot insertion."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from bsjax._kernels.kernel import Kernel
from bsjax._kernels.multivariate import MultivariateKernel
from bsjax._kernels.peaks import STEPS_PER_DEVIATION, PeakKernel, PeakSpectrum
from bsjax._kernels.spline import SplineKernel
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._kernels.tensor_product import TensorProductKernel
from bsjax._limits import rescaling
from bsjax._linalg.arrays import Either, is_known_true, namespace
from bsjax._splines.bspline import widened_ends
from bsjax._splines.cardinal import DEGREE
from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.knots import windows


def _widened_if_passed(
    knots: Float[Either, "K"], peak_knots: Float[Either, "q 5"], dtype: np.dtype
) -> Float[Either, "K"]:
    """Move each end knot of a broadband spline slightly outward if a peak's knots go past it.

    This prepares to merge the spline and the peaks into one spline. The broadband spline may jump
    to zero at its end knot, which then becomes an interior knot, where `psd` does not forgive the
    rounding of a frequency. Moving it by a few rounding errors of `dtype` keeps the old end
    frequency on the non-zero side of the jump.
    """
    xp = namespace(knots, peak_knots)
    lowest, highest = (end.astype(dtype).astype(knots.dtype) for end in widened_ends(knots, dtype))
    knots = xp.where((knots == knots[0]) & (peak_knots < knots[0]).any(), lowest, knots)
    return xp.where((knots == knots[-1]) & (peak_knots > knots[-1]).any(), highest, knots)


def merged(background: SplineSpectrum, peaks: PeakSpectrum, dtype: np.dtype) -> SplineSpectrum:
    """Return the sum of the smooth cubic spline `background` and the `peaks`, as one spline.

    The result has the knots of both, and the background's channel delays. `dtype` is the float type
    in which a kernel will store it. This runs on NumPy arrays too.
    """
    xp = namespace(background, peaks)
    peak_splines = dataclasses.replace(peaks, delays=None).splines()
    tensor = background.tensor
    all_knots, by_peak = [], []
    for axis, peak_knots in enumerate(peak_splines.knots):
        coarse = _widened_if_passed(background.knots[axis], peak_knots, dtype)
        all_knots.append(xp.sort(xp.append(coarse, peak_knots)))
        fine = windows(all_knots[-1], DEGREE)
        matrix = insertion_matrix(windows(coarse, DEGREE), fine)
        tensor = xp.moveaxis(xp.tensordot(matrix, tensor, (0, axis)), 0, axis)
        by_peak.append(insertion_matrix(peak_knots, fine))
    spread = functools.reduce(lambda a, b: xp.einsum("q...,qk->q...k", a, b), by_peak)
    tensor = tensor + xp.tensordot(
        spread, peak_splines.tensor.reshape(peaks.matrices.shape), (0, 0)
    )
    return dataclasses.replace(background, knots=tuple(all_knots), tensor=tensor)


def _coefficients(matrices: Any, has_channels: bool, dtype: np.dtype) -> Any:
    """Cast coefficient matrices to `dtype`, as scalars unless `has_channels`. Raise on overflow."""
    values = matrices if has_channels else matrices[..., 0, 0].real
    values = values.astype(np.promote_types(dtype, "F" if values.dtype.kind == "c" else "f"))
    if is_known_true(~namespace(values).isfinite(values).all()):
        raise ValueError(
            f"y or its spacing is so large that the spectrum overflows {dtype}. " + rescaling(dtype)
        )
    return values


def spline_kernel(spline: SplineSpectrum, has_channels: bool, dtype: np.dtype) -> Kernel:
    """Build the public kernel whose spectrum is `spline`, in the float type `dtype`."""
    coefficients = _coefficients(spline.tensor, has_channels, dtype)
    knots = [axis_knots.astype(dtype) for axis_knots in spline.knots]
    if spline.ndim > 1:
        return TensorProductKernel(knots, coefficients, degree=spline.degrees, real=spline.real)
    options: dict[str, Any] = {"degree": spline.degrees[0], "real": spline.real}
    if not has_channels:
        return SplineKernel(knots[0], coefficients, **options)
    delays = None if spline.delays is None else spline.delays.astype(dtype)
    return MultivariateKernel(knots[0], coefficients, delays=delays, **options)


def peak_kernel(peaks: PeakSpectrum, has_channels: bool, dtype: np.dtype) -> PeakKernel:
    """Build the `PeakKernel` whose spectrum is `peaks`, in the float type `dtype`."""
    return PeakKernel(
        peaks.frequencies.astype(dtype),
        (peaks.steps / STEPS_PER_DEVIATION).astype(dtype),
        _coefficients(peaks.matrices, has_channels, dtype),
        real=peaks.real,
        delays=None if peaks.delays is None else peaks.delays.astype(dtype),
    )
