"""Solves with a fitted kernel: generalised least squares, and leave-one-out errors.

Concrete data are solved in NumPy on the host, and traced data in JAX.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._data.units import standardised
from bsjax._kernels.kernel import Kernel, compiled_spectrum
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.basis_tables import host_tables
from bsjax._likelihoods.interface import Evaluation, Likelihood, in_units, zero_noise
from bsjax._likelihoods.lags import Lags
from bsjax._likelihoods.set_up import checking_solver
from bsjax._likelihoods.solver import Solver
from bsjax._linalg.arrays import Either, is_concrete, replaced
from bsjax._linalg.compiling import compiled
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import library_for, on_host, setting

# The most entries (lags × B-splines) in a NumPy table of a series' basis ACFs. Such a table needs
# no compilation, but its time and memory grow with its size.
_LARGEST_HOST_TABLE = 2**21
# Lags are padded to a power of two, and at least to this many, so that short series of any length
# share one compiled program.
_FEWEST_COMPILED_LAGS = 2**12


@compiled
def _compiled_acf(lags: Lags, spectrum: Spectrum, unit: Array) -> Inexact[Array, "L M M"]:
    return lags.acf(spectrum, unit)


def for_checking(xp: Any, data: Observations) -> Observations:
    """Standardise the data for a solve with a fitted kernel, as `xp` (NumPy or JAX) arrays.

    Each channel is divided by its root mean square, and the coordinates by their typical gap. The
    result drops the metadata (labels, origin, subtracted mean). If the data are a sample of a
    larger sharded set, the result stands for that sample alone. NumPy values are in float64.
    """
    local = data.in_library(xp).without_frame().replace(copies=1.0)
    return standardised(local, is_weighted=not data.noise.is_uniform)


def kernel_acf(kernel: Kernel, likelihood: Likelihood) -> Inexact[Either, "L M M"]:
    """Return the kernel's ACF at the lags that `likelihood` needs, in the units of its data.

    Those data may have been standardised, and the ACF is rescaled to match. To avoid compiling,
    concrete input is evaluated in NumPy where possible, or else padded to a round number of lags.
    """
    data = likelihood.data
    lags = likelihood.lags
    is_untraced = is_concrete(kernel, data)
    spectrum = kernel._host_spectrum() if is_untraced else compiled_spectrum(kernel, data.dtype)
    spectrum, _ = in_units(data.units, on_host(spectrum, data.dtype), zero_noise(data))
    spectrum = on_host(spectrum, data.dtype)  # the units of concrete points are always float64
    linear = spectrum.linear
    if linear is not None and data.ndim > 1:
        acf = lags.acf_from_tables(lags.tables(linear, likelihood.lag_unit), linear)
    elif (
        linear is not None and is_untraced and lags.size * len(linear.tensor) <= _LARGEST_HOST_TABLE
    ):
        acf = lags.acf_from_tables(host_tables(lags, linear), linear)
    elif is_untraced and data.ndim == 1:  # a round number of lags lets other data share the program
        count = fast_length(max(lags.size, _FEWEST_COMPILED_LAGS), (1,))
        widths = lags.widths
        if widths and len(widths[0]) > 1:
            widths = (np.resize(widths[0], (count, 2)),)
        padded = replaced(lags, nodes=(np.resize(lags.nodes[0], count),), widths=widths)
        acf = _compiled_acf(padded, spectrum, likelihood.lag_unit)
        acf = np.asarray(acf)[: lags.size]
    else:
        acf = _compiled_acf(lags, spectrum, likelihood.lag_unit)
    return likelihood.xp.asarray(acf)


def _evaluated(
    xp: Any, kernel: Kernel, data: Observations, is_surrounded: bool
) -> tuple[Solver, Evaluation]:
    """Set up a solver for the standardised data, and evaluate their likelihood under `kernel`.

    Returns the solver and its `Evaluation`. `xp` is NumPy or JAX. Large data take a block Vecchia
    approximation. `is_surrounded` then conditions each block on neighbours on all sides, as
    leave-one-out needs, and not only on earlier ones.
    """
    solver = checking_solver(for_checking(xp, data), is_surrounded)
    return solver, solver.evaluate(kernel_acf(kernel, solver), zero_noise(solver.data))


def generalised_least_squares(kernel: Kernel, data: Observations) -> tuple[Either, Either]:
    """Regress the data on their mean's design matrix by generalised least squares under `kernel`.

    Returns the coefficients and their covariance, in the user's units. Large data and station
    networks use Vecchia's approximation to the covariance matrix.
    """
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        solver, evaluation = _evaluated(xp, kernel, data, is_surrounded=False)
        return evaluation.estimate.scaled(solver.data.units.values)


def leave_one_out_errors(
    kernel: Kernel, data: Observations
) -> tuple[Inexact[Either, "n M"], Float[Either, "n M"]]:
    """Return the error of predicting each value from all the others, and that error's variance.

    Both are NaN where the value is missing. Large data and station networks use an approximation
    that reads only nearby values.
    """
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        solver, evaluation = _evaluated(xp, kernel, data, is_surrounded=True)
        errors, variances = solver.leave_one_out(evaluation)
        scale = solver.data.units.values
        return errors * scale, variances * scale**2
