"""The normal approximation to a fit's posterior, and pointwise intervals by the delta method."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from bsjax._data.observations import Observations
from bsjax._kernels.folding import Folding
from bsjax._kernels.kernel import Kernel
from bsjax._limits import check_dense
from bsjax._linalg.arrays import Either, MaybeNone, diagonal, namespace
from bsjax._linalg.portable import (
    library_for,
    on_host,
    setting,
    special_functions,
    working_precision,
)
from bsjax._results.components import Components
from bsjax._results.missed_links import with_missed_links
from bsjax._results.peaks import Peaks

# The ACF at long lags is made of fine detail in the spectrum, which smoothing removes whether or
# not it is there. So its intervals come from a penalty that is this many times weaker.
ACF_SLACK = 10.0
_WIDEST_LOG_FACTOR = 30  # past this the bounds say "anything" already, and would soon overflow


class Roots(NamedTuple):
    """Matrices R for which RᵀR is the covariance of a map's parameters, and of the mean's share."""

    main: Float[Array, "R P"]
    links: Float[Array, "_K _K"] | MaybeNone  # that of any one of a mixture's cross terms
    # The variance of an estimated constant. The data cannot tell this much power from their mean,
    # so it is uncertain at every lag.
    hidden: Float[Array, "M"]


class Curve(eqx.Module):
    """The ACF at some lags, or the spectrum at some frequencies."""

    points: Float[Either, "n D"]
    is_psd: bool = eqx.field(static=True)
    folding: Folding | None = None  # of the spectrum on a grid; the points are then in its band

    def at(self, points: Float[Either, "k D"]) -> "Curve":
        """The same curve at other points."""
        return dataclasses.replace(self, points=points)


class ParameterMap(eqx.Module):
    """The spectrum as a function of parameters, at their optimum.

    Its methods take the fitted kernel and a `Curve`. Values end in (M, M).
    """

    @abc.abstractmethod
    def values(self, kernel: Kernel, curve: Curve) -> Either:
        """The spectrum or the ACF."""

    @abc.abstractmethod
    def standard_errors(
        self, kernel: Kernel, roots: Roots, curve: Curve
    ) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
        """The curve, and the errors of its real and imaginary parts as one number."""

    @abc.abstractmethod
    def components(self, kernel: Kernel) -> Components:
        """The background and the peaks."""

    @abc.abstractmethod
    def draw(
        self,
        kernel: Kernel,
        roots: Roots,
        is_penalised: Bool[Array, ""],
        resolution: Float[Array, "D"],
        key: PRNGKeyArray,
    ) -> Kernel:
        """A valid kernel, at parameters from the normal distribution that has these roots.

        `resolution` is the step between the data's independent frequencies on each axis.
        """


class Estimated(NamedTuple):
    """Whether the fit estimated each of these, or was given it."""

    noise: bool
    smoothing: bool


class Posterior(eqx.Module):
    """What is behind every `Fit`: automatic or of a given kernel, fresh or loaded."""

    parameter_map: ParameterMap
    # For the ACF and for the spectrum. Those of a given kernel can cost more than its fit, so a
    # function with the arguments of `roots_for` may stand for them. None if a file had no room.
    roots: tuple[Roots, Roots] | Partial | MaybeNone
    peaks: Peaks | MaybeNone
    whiteness: Float[Array, ""] | None  # None unless the likelihood or a file gave it
    size: int = eqx.field(static=True)  # the number of parameters
    method: str = eqx.field(static=True)
    estimated: Estimated = eqx.field(static=True)
    is_automatic: bool = eqx.field(static=True)
    # The data that the kernel was fitted to, if the roots still need them and the fit has others.
    fitted_data: Observations | None = None
    is_carried: bool = eqx.field(static=True, default=False)  # to other data, by `Fit.condition`

    def data_for_roots(self, data: Observations) -> Observations:
        """The data that the kernel was fitted to, for a fit that now holds `data`."""
        return data.without_frame() if self.fitted_data is None else self.fitted_data

    def roots_for(self, kernel: Kernel, data: Observations, of_psd: bool) -> Roots:
        """Roots of the parameters' covariance, for intervals on the spectrum or on the ACF."""
        check_dense(self.size, self.size, "Intervals need fewer coefficients or channels.")
        if callable(self.roots):
            return self.roots(kernel, self.data_for_roots(data), of_psd)
        return self.roots[of_psd]

    def interval(
        self,
        kernel: Kernel,
        data: Observations,
        curve: Curve,
        level: Any,
    ) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
        """Pointwise bounds on the spectrum or the ACF."""
        # The automatic model's errors in the ACF are taken at the variance's upper bound, since
        # they grow with the variance. That needs lag zero.
        points, of_psd = curve.points, curve.is_psd
        is_widened = self.is_automatic and not of_psd
        if is_widened:
            points = namespace(points).pad(points, [(1, 0), (0, 0)])
        roots = self.roots_for(kernel, data, of_psd)
        found = self.parameter_map.standard_errors(kernel, roots, curve.at(points))
        xp = library_for(found, level)
        dtype = working_precision(xp, data.precision)
        (values, errors), level = on_host((found, level), dtype)
        with setting(xp, data.precision):
            reach = special_functions(xp).ndtri((1 + level) / 2)
            if not is_widened:
                return _bounds(values, reach * errors, of_psd)
            fitted_data = data.without_frame().on_host(dtype)
            errors = (
                errors
                if self.is_carried
                else with_missed_links(errors, values, points, fitted_data)
            )
            growth = xp.sqrt(1 + reach * diagonal(errors[0]) / diagonal(values[0]))
            lower, upper = _bounds(values, reach * growth * growth[:, None] * errors, of_psd)
            is_variance = (points == 0).all(1)[:, None, None] & np.eye(len(growth), dtype=bool)
            return xp.where(is_variance & (lower.real < 0), 0, lower)[1:], upper[1:]


def with_hidden(errors: Inexact[Either, "n M M"], roots: Roots, of_psd: bool) -> Either:
    """Standard errors of the ACF that allow for the power which the mean hides."""
    if of_psd:
        return errors
    xp = namespace(errors, roots)
    deviations = xp.sqrt(roots.hidden)
    real = xp.hypot(errors.real, xp.outer(deviations, deviations)[None])
    return real + 1j * errors.imag if errors.dtype.kind == "c" else real


def _bounds(
    values: Inexact[Either, "n M M"], margins: Inexact[Either, "n M M"], of_psd: bool
) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
    """values ∓ margins, but for a spectrum's powers, which take theirs on a log scale."""
    lower = values - margins
    upper = values + margins
    if not of_psd:
        return lower, upper
    xp = namespace(values, margins)
    powers = diagonal(values)[..., None]
    logs = diagonal(margins)[..., None] / xp.where(powers > 0, powers, 1)
    factor = xp.exp(xp.minimum(logs, _WIDEST_LOG_FACTOR))
    is_power = np.eye(values.shape[-1], dtype=bool)[None]
    return xp.where(is_power, powers / factor, lower), xp.where(is_power, powers * factor, upper)
