"""A fitted kernel against its data: the mean by least squares, and leaving one out."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bsjax._data.dataset import Observations
from bsjax._data.units import in_own_units
from bsjax._kernels.kernel import Kernel, compiled_spectrum, host_spectrum
from bsjax._likelihoods.choose import solving
from bsjax._likelihoods.interface import Evaluation, Solving
from bsjax._likelihoods.restricted import acf_at
from bsjax._linalg.arrays import Either
from bsjax._linalg.portable import library_for, on_host, setting

# Values in a record up to which dense algebra is used: for a series on a grid, and otherwise.
_DENSE_SERIES, _LARGEST_DENSE = 2_048, 4_096
_MOST_GAPS, _LARGEST_TOEPLITZ = 4_096, 2**22  # the latter is n · M²
_NEIGHBOURS = 40


class Fitted(NamedTuple):
    """Data and a kernel's ACF, both free of units."""

    objective: Solving
    acf: Inexact[Either, "L M M"]
    terms: Inexact[Either, "n p"]
    scale: Float[Either, "M"]

    def evaluate(self, objective: Solving | None = None) -> Evaluation:
        return (objective or self.objective).evaluate(self.acf, 0 * self.scale)


def _neighbours(data: Observations) -> int | None:
    """None where exact algebra is affordable."""
    size = data.values.size // data.records
    if data.is_alike and data.is_stationary_series and size * data.channels <= _LARGEST_TOEPLITZ:
        is_exact = (data.most_missing or 0) <= _MOST_GAPS * data.records
    else:
        is_exact = size**2 * (1 if data.is_alike else data.records) <= _LARGEST_DENSE**2
    return None if is_exact else max(_NEIGHBOURS // data.channels, 16)


def fitted_to(
    xp: Any,
    kernel: Kernel,
    data: Observations,
    terms: Either,
    neighbours: int | None,
    is_surrounded: bool = True,
) -> Fitted:
    """Concrete input is taken in float64."""
    spectrum = host_spectrum(kernel) if xp is np else compiled_spectrum(kernel, data.dtype)
    spectrum, data = on_host((spectrum, data), widened=xp is np)
    data = dataclasses.replace(data, values=xp.asarray(data.values), copies=1.0)
    own, (scale, axes) = in_own_units(data, not data.has_uniform_noise)
    objective = solving(own, terms, 0.0, neighbours, True, _DENSE_SERIES, is_surrounded)
    acf = acf_at(spectrum, objective.lags, axes) / scale / scale[:, None]
    return Fitted(objective, xp.asarray(acf), terms, scale)


def generalised_least_squares(kernel: Kernel, data: Observations, terms: Either) -> tuple:
    """β for these residuals, and its covariance."""
    xp = library_for(kernel, data, terms)
    with setting(xp, data.dtype):
        fitted = fitted_to(xp, kernel, data, terms, _neighbours(data), is_surrounded=False)
        return fitted.evaluate().regression.scaled(fitted.scale)


def leave_one_out(
    kernel: Kernel, data: Observations, terms: Inexact[Either, "n p"]
) -> tuple[Inexact[Either, "n M"], Float[Either, "n M"]]:
    """Each value's error when predicted from the others, and its variance. NaN where missing."""
    xp = library_for(kernel, data, terms)
    with setting(xp, data.dtype):
        fitted = fitted_to(xp, kernel, data, terms, _neighbours(data))
        errors, variances = fitted.objective.leave_one_out(fitted.evaluate())
        return errors * fitted.scale, variances * fitted.scale**2
