"""The transforms of a concrete kernel's B-splines at the steps of a series, made on the host.

A program that is handed them needs no code for the transform, which is about half of a small fit.
They are its argument, and not a constant, so that other knots share the compiled code.
"""

import functools

import numpy as np
from jaxtyping import Array, Inexact

from bsjax._data.observations import Observations
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.arrays import is_concrete, with_precision
from bsjax._linalg.schur import padded_length
from bsjax._splines.transform import portable_basis_transform

# At the lags 0, 1, 2, … of a grid with a unit step. Only the real parts, for one real series.
StepsTable = Inexact[Array, "steps m"]

_LARGEST_STEPS_TABLE = 2**19  # entries; more take longer on the host than their code to compile


@functools.lru_cache(maxsize=4)
def _transforms(knots: tuple[float, ...], degree: int, count: int, is_even: bool) -> np.ndarray:
    with np.errstate(all="ignore"):  # a failure is NaN, as in JAX
        return portable_basis_transform(np.arange(float(count)), np.array(knots), degree, is_even)


def steps_table(kernel: Kernel, data: Observations) -> StepsTable | None:
    """For one record and its padding. None unless it is a short series and knots are concrete."""
    basis = kernel._linear_basis
    if data.spacing is None or data.ndim > 1 or basis is None or basis.local:
        return None
    count = padded_length(len(data.values))
    if not is_concrete(basis, data.spacing) or count * basis.size > _LARGEST_STEPS_TABLE:
        return None
    knots = np.sort(basis.host_knots(0)).astype(float) * float(np.asarray(data.spacing)[0])
    is_even = kernel.real and data.channels == 1
    return with_precision(_transforms(tuple(knots), *basis.degrees, count, is_even), data.dtype)
