"""Writing the background and the peaks as one spline, by knot insertion."""

import functools

import numpy as np
from jaxtyping import Inexact, Int

from bsjax._automatic.model import Components
from bsjax._data.dataset import Dataset
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.multivariate import MultivariateKernel
from bsjax._kernels.spline import SplineKernel
from bsjax._kernels.tensor_product import TensorProductKernel
from bsjax._limits import rescaling
from bsjax._linalg.arrays import Either, is_known_true, namespace
from bsjax._results.mixture import DEGREE
from bsjax._splines.cardinal import KNOTS
from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.knots import windows

_LEAST_ROUNDINGS = 4  # between a peak's knots


def merged_kernel(
    parts: Components,
    coefficients: Inexact[Either, "m+q M M"],
    data: Dataset,
    delays: Int[Either, "M"] | None,
) -> Kernel:
    """The parts' functions with these coefficients, in the user's units and precision."""
    knots = parts.model.background.knots
    frequencies = parts.frequencies
    widths = parts.widths
    xp = namespace(parts, coefficients)
    count = len(widths)
    units = data.units
    dtype = data.precision
    has_channels = data.layout.has_channels
    widths = xp.maximum(widths, _LEAST_ROUNDINGS * np.finfo(dtype).eps * abs(frequencies))
    all_knots = []
    splines = []
    peaks = []
    for axis, unit in enumerate(units.axes):
        # Rounded first, so that the coefficients suit the knots that the kernel will have.
        own = (frequencies[:, axis, None] + widths[:, axis, None] * np.array(KNOTS)) / unit
        coarse, own = (k.astype(dtype).astype(own.dtype) for k in (knots[axis] / unit, own))
        all_knots.append(xp.sort(xp.append(coarse, own)))
        fine = windows(all_knots[-1], DEGREE)
        splines.append(insertion_matrix(windows(coarse, DEGREE), fine) * unit)
        peaks.append(insertion_matrix(own, fine) * (DEGREE + 1) / (own[:, -1:] - own[:, :1]))
    weights = coefficients * units.values * units.values[:, None]
    total = weights[: len(weights) - count].reshape(*(len(s) for s in splines), *weights.shape[1:])
    for axis, matrix in enumerate(splines):
        total = xp.moveaxis(xp.tensordot(matrix, total, (0, axis)), 0, axis)
    spread = functools.reduce(lambda a, b: xp.einsum("q...,qk->q...k", a, b), peaks)
    total = total + xp.tensordot(spread, weights[len(weights) - count :], (0, 0))

    total = total if has_channels else total[..., 0, 0].real
    total = total.astype(np.promote_types(dtype, "F" if total.dtype.kind == "c" else "f"))
    if is_known_true(~xp.isfinite(total).all()):
        raise ValueError(
            f"y or its spacing is so large that the spectrum overflows {dtype}. " + rescaling(dtype)
        )
    all_knots = [own.astype(dtype) for own in all_knots]
    real = not data.is_complex
    if data.ndim > 1:
        return TensorProductKernel(all_knots, total, degree=DEGREE, real=real)
    if not has_channels:
        return SplineKernel(all_knots[0], total, degree=DEGREE, real=real)
    delays = None if delays is None else (delays * units.axes[0]).astype(dtype)
    return MultivariateKernel(all_knots[0], total, degree=DEGREE, real=real, delays=delays)
