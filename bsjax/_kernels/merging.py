"""Writing a cubic background and peaks as one spline, by knot insertion."""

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


def _with_room(
    knots: Float[Either, "K"], others: Float[Either, "q 5"], dtype: np.dtype
) -> Float[Either, "K"]:
    """With any end that the `others` pass moved a little outward.

    Its jump then lies among the knots, where `psd` cannot know which side is the inside.
    """
    xp = namespace(knots, others)
    lowest, highest = (end.astype(dtype).astype(knots.dtype) for end in widened_ends(knots, dtype))
    knots = xp.where((knots == knots[0]) & (others < knots[0]).any(), lowest, knots)
    return xp.where((knots == knots[-1]) & (others > knots[-1]).any(), highest, knots)


def merged(background: SplineSpectrum, peaks: PeakSpectrum, dtype: np.dtype) -> SplineSpectrum:
    """Their sum, on the knots of both. It has the background's delays, and runs on NumPy too."""
    xp = namespace(background, peaks)
    each = dataclasses.replace(peaks, delays=None).splines()
    tensor = background.tensor
    all_knots, by_peak = [], []
    for axis, own in enumerate(each.knots):
        coarse = _with_room(background.knots[axis], own, dtype)
        all_knots.append(xp.sort(xp.append(coarse, own)))
        fine = windows(all_knots[-1], DEGREE)
        matrix = insertion_matrix(windows(coarse, DEGREE), fine)
        tensor = xp.moveaxis(xp.tensordot(matrix, tensor, (0, axis)), 0, axis)
        by_peak.append(insertion_matrix(own, fine))
    spread = functools.reduce(lambda a, b: xp.einsum("q...,qk->q...k", a, b), by_peak)
    tensor = tensor + xp.tensordot(spread, each.tensor.reshape(peaks.matrices.shape), (0, 0))
    return dataclasses.replace(background, knots=tuple(all_knots), tensor=tensor)


def _coefficients(matrices: Any, has_channels: bool, dtype: np.dtype) -> Any:
    own = matrices if has_channels else matrices[..., 0, 0].real
    own = own.astype(np.promote_types(dtype, "F" if own.dtype.kind == "c" else "f"))
    if is_known_true(~namespace(own).isfinite(own).all()):
        raise ValueError(
            f"y or its spacing is so large that the spectrum overflows {dtype}. " + rescaling(dtype)
        )
    return own


def spline_kernel(spline: SplineSpectrum, has_channels: bool, dtype: np.dtype) -> Kernel:
    """The kernel that has this spectrum, at this precision."""
    coefficients = _coefficients(spline.tensor, has_channels, dtype)
    knots = [own.astype(dtype) for own in spline.knots]
    if spline.ndim > 1:
        return TensorProductKernel(knots, coefficients, degree=spline.degrees, real=spline.real)
    options: dict[str, Any] = {"degree": spline.degrees[0], "real": spline.real}
    if not has_channels:
        return SplineKernel(knots[0], coefficients, **options)
    delays = None if spline.delays is None else spline.delays.astype(dtype)
    return MultivariateKernel(knots[0], coefficients, delays=delays, **options)


def peak_kernel(peaks: PeakSpectrum, has_channels: bool, dtype: np.dtype) -> PeakKernel:
    """The same for peaks."""
    return PeakKernel(
        peaks.frequencies.astype(dtype),
        (peaks.steps / STEPS_PER_DEVIATION).astype(dtype),
        _coefficients(peaks.matrices, has_channels, dtype),
        real=peaks.real,
        delays=None if peaks.delays is None else peaks.delays.astype(dtype),
    )
