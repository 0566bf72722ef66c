"""A kernel against its data, on the host if concrete: least squares, and leaving one out."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._data.units import standardised
from bsjax._kernels.kernel import Kernel, compiled_spectrum
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.basis_tables import host_tables
from bsjax._likelihoods.choose import checking_solver
from bsjax._likelihoods.interface import Evaluation, Likelihood, in_units, zero_noise
from bsjax._likelihoods.lags import Lags
from bsjax._likelihoods.solver import Solver
from bsjax._linalg.arrays import Either, is_concrete, replaced
from bsjax._linalg.compiling import compiled
from bsjax._linalg.fourier import fast_length
from bsjax._linalg.portable import library_for, on_host, setting

_LARGEST_HOST_TABLE = 2**21  # a series' basis is not tabulated on the host past this many entries
_FEWEST_COMPILED_LAGS = 2**12


@compiled
def _compiled_acf(lags: Lags, spectrum: Spectrum, unit: Array) -> Inexact[Array, "L M M"]:
    return lags.acf(spectrum, unit)


def for_checking(xp: Any, data: Observations) -> Observations:
    """The records that are at hand, free of units, and in float64 on NumPy."""
    own = data.in_library(xp).without_frame().replace(copies=1.0)
    return standardised(own, is_weighted=not data.noise.is_uniform)


def kernel_acf(kernel: Kernel, likelihood: Likelihood) -> Inexact[Either, "L M M"]:
    """The ACF at a likelihood's lags and in its units. For concrete input it seldom compiles."""
    data = likelihood.data
    lags = likelihood.lags
    is_known = is_concrete(kernel, data)
    spectrum = kernel._host_spectrum() if is_known else compiled_spectrum(kernel, data.dtype)
    spectrum, _ = in_units(data.units, on_host(spectrum, data.dtype), zero_noise(data))
    linear = spectrum.linear
    if linear is not None and data.ndim > 1:
        acf = lags.acf_from_tables(lags.tables(linear, likelihood.lag_unit), linear)
    elif linear is not None and is_known and lags.size * len(linear.tensor) <= _LARGEST_HOST_TABLE:
        acf = lags.acf_from_tables(host_tables(lags, linear), linear)
    elif is_known and data.ndim == 1:  # a round number of lags lets other data share the program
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
    solver = checking_solver(for_checking(xp, data), is_surrounded)
    return solver, solver.evaluate(kernel_acf(kernel, solver), zero_noise(solver.data))


def generalised_least_squares(kernel: Kernel, data: Observations) -> tuple[Either, Either]:
    """β for these residuals and their terms, and its covariance."""
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        solver, at = _evaluated(xp, kernel, data, is_surrounded=False)
        return at.estimate.scaled(solver.data.units.values)


def leave_one_out_errors(
    kernel: Kernel, data: Observations
) -> tuple[Inexact[Either, "n M"], Float[Either, "n M"]]:
    """Each value's error when predicted from the others, and its variance. NaN where missing."""
    xp = library_for(kernel, data.without_frame())
    with setting(xp, data.precision):
        solver, at = _evaluated(xp, kernel, data, is_surrounded=True)
        errors, variances = solver.leave_one_out(at)
        scale = solver.data.units.values
        return errors * scale, variances * scale**2
