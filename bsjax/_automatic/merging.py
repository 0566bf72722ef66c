"""Writing the background and the peaks as one spline, by knot insertion."""

import functools

import numpy as np
from jaxtyping import Inexact

from bsjax._automatic.knots import DEGREE
from bsjax._automatic.model import Components
from bsjax._data.dataset import Observations
from bsjax._data.units import Standard
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.multivariate import MultivariateKernel
from bsjax._kernels.spline import SplineKernel
from bsjax._kernels.tensor_product import TensorProductKernel
from bsjax._limits import rescaling
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import namespace
from bsjax._splines.cardinal import KNOTS
from bsjax._splines.insertion import insertion_matrix
from bsjax._splines.knots import windows

_LEAST_ROUNDINGS = 4  # between a peak's knots


def merged_kernel(
    parts: Components,
    coefficients: Inexact[Either, "m+q M M"],
    standard: Standard,
    like: Observations,
    has_channels: bool,
) -> Kernel:
    """The parts' functions with these coefficients, in the data's units and at their precision."""
    knots, frequencies, widths = parts.model.background.knots, parts.frequencies, parts.widths
    xp = namespace(parts, coefficients)
    count = len(widths)
    units = standard.units
    delays = standard.delays
    widths = xp.maximum(widths, _LEAST_ROUNDINGS * np.finfo(like.dtype).eps * abs(frequencies))
    all_knots, splines, peaks = [], [], []
    for axis, unit in enumerate(units.axes):
        # Rounded first, so that the coefficients suit the knots that the kernel will have.
        own = (frequencies[:, axis, None] + widths[:, axis, None] * np.array(KNOTS)) / unit
        coarse, own = (k.astype(like.dtype).astype(own.dtype) for k in (knots[axis] / unit, own))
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
    total = total.astype(np.promote_types(like.dtype, "F" if total.dtype.kind == "c" else "f"))
    if xp is np and not np.isfinite(total).all():
        raise ValueError(
            f"y or its spacing is so large that the spectrum overflows {like.dtype}. "
            + rescaling(like.dtype)
        )
    all_knots, real = [own.astype(like.dtype) for own in all_knots], not like.is_complex
    if like.ndim > 1:
        return TensorProductKernel(all_knots, total, degree=DEGREE, real=real)
    if not has_channels:
        return SplineKernel(all_knots[0], total, degree=DEGREE, real=real)
    delays = None if delays is None else (delays * units.axes[0]).astype(like.dtype)
    return MultivariateKernel(all_knots[0], total, degree=DEGREE, real=real, delays=delays)
