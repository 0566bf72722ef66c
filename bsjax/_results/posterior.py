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
# not it is there. So a given kernel's intervals on the ACF use a penalty this many times weaker.
ACF_SLACK = 10.0
# A bound on a power is at most e to this power times the estimate. A wider one would say no more,
# and could overflow.
_WIDEST_LOG_FACTOR = 30


class Roots(NamedTuple):
    """Two matrix square roots, `main` and `links`, of the posterior covariance of a fit.

    Each root R stands for the covariance RᵀR of some parameters. For a user's kernel `main` covers
    them all, and `links` is None. For the automatic model `main` leaves out the parameters that
    couple the channels, and every such coupling shares the root `links`. `hidden` is the variance
    of each channel's estimated mean, which adds to the ACF's uncertainty.
    """

    main: Float[Array, "R P"]
    # For the automatic model, the root for one parameter that couples two channels, across all
    # B-splines and peaks. All such parameters share it.
    links: Float[Array, "_K _K"] | MaybeNone
    # The variance of the estimated mean. The data cannot tell this much power at frequency zero
    # from their mean, so the ACF is uncertain by this much at every lag.
    hidden: Float[Array, "M"]


class Curve(eqx.Module):
    """A request for the ACF at the lags `points`, or for the spectrum at those frequencies."""

    points: Float[Either, "n D"]
    is_psd: bool = eqx.field(static=True)
    # Adds a grid's aliases to the spectrum; the points then lie in its band.
    folding: Folding | None = None

    def with_points(self, points: Float[Either, "k D"]) -> "Curve":
        """Return the same request, for the ACF or the spectrum, at other lags or frequencies."""
        return dataclasses.replace(self, points=points)


class ParameterMap(eqx.Module):
    """The fitted spectrum as a function of the fit's parameters, for intervals and draws.

    `KernelMap` implements it for a user-supplied kernel, and `MixtureMap` for one that `fit` chose
    itself. Every method takes the fitted kernel. Values always end in two channel axes.
    """

    @abc.abstractmethod
    def values(self, kernel: Kernel, curve: Curve) -> Either:
        """Return the fitted spectrum or ACF, whichever `curve` asks for, at `curve.points`."""

    @abc.abstractmethod
    def standard_errors(
        self, kernel: Kernel, roots: Roots, curve: Curve
    ) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
        """Return the fitted spectrum or ACF at `curve.points`, and its standard errors.

        `roots` are the matrix square roots of the parameters' posterior covariance. A complex error
        holds the errors of the real and of the imaginary part.
        """

    @abc.abstractmethod
    def components(self, kernel: Kernel) -> Components:
        """Split the fitted kernel into its smooth background and its spectral peaks."""

    @abc.abstractmethod
    def draw(
        self,
        kernel: Kernel,
        roots: Roots,
        is_penalised: Bool[Array, ""],
        resolution: Float[Array, "D"],
        key: PRNGKeyArray,
    ) -> Kernel:
        """Draw a valid kernel from the normal approximation to the posterior of its parameters.

        `roots` are the matrix square roots of that posterior's covariance. `is_penalised` says
        whether the fit had a smoothing penalty. `resolution` is the step between the data's
        independent frequencies on each axis.
        """


class Estimated(NamedTuple):
    """Whether a fit estimated its noise and its smoothing weight, or was given them."""

    noise: bool
    smoothing: bool


class Posterior(eqx.Module):
    """The normal (Laplace) approximation to the posterior of a fit's parameters.

    It holds the map from the parameters to the spectrum, and square roots of their covariance. It
    also keeps the table of peaks, the p-value of the residuals' whiteness test, the number of
    parameters, the likelihood's name, and whether the noise, the smoothing and the kernel were
    chosen by the fit.
    """

    parameter_map: ParameterMap
    # The roots for intervals on the ACF and on the spectrum. A given kernel's can cost more than
    # its fit, so this may be a function that computes them from the arguments of `roots_for`. It is
    # None if they were too large to save.
    roots: tuple[Roots, Roots] | Partial | MaybeNone
    peaks: Peaks | MaybeNone
    whiteness: Float[Array, ""] | None  # the p-value; None if `Fit` must compute it on demand
    size: int = eqx.field(static=True)  # the number of parameters
    method: str = eqx.field(static=True)
    estimated: Estimated = eqx.field(static=True)
    is_automatic: bool = eqx.field(static=True)
    # After `Fit.condition`, the data that the kernel was fitted to, if the roots still need them.
    fitted_data: Observations | None = None
    is_carried: bool = eqx.field(static=True, default=False)  # made by `Fit.condition`

    def data_for_roots(self, data: Observations) -> Observations:
        """Return the data from which to compute the parameters' posterior covariance.

        They are the fit's current `data`, unless `Fit.condition` replaced those while the
        covariance was still to be computed. Then they are the data that the kernel was fitted to.
        """
        return data.without_frame() if self.fitted_data is None else self.fitted_data

    def roots_for(self, kernel: Kernel, data: Observations, of_psd: bool) -> Roots:
        """Return matrix square roots of the parameters' posterior covariance, for intervals.

        They are for intervals on the spectrum if `of_psd`, and otherwise on the ACF. The ACF's may
        use a weaker smoothing penalty, since smoothing hides the uncertainty at long lags.
        """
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
        """Return pointwise `(lower, upper)` bounds on the spectrum or ACF, by the delta method.

        `curve` says which of the two, and where. A channel's spectrum is bounded on a log scale. If
        `fit` chose the kernel itself, bounds on the ACF are widened: for the uncertainty in the
        variance, and where the sample cross-covariance of `data` disagrees with the fit. Its lower
        bound on a variance is clipped at zero.
        """
        # The ACF's errors grow with the variance, so the automatic model takes them at the
        # variance's upper bound. That needs lag zero, which is put first and dropped at the end.
        points, of_psd = curve.points, curve.is_psd
        is_widened = self.is_automatic and not of_psd
        if is_widened:
            points = namespace(points).pad(points, [(1, 0), (0, 0)])
        roots = self.roots_for(kernel, data, of_psd)
        estimates = self.parameter_map.standard_errors(kernel, roots, curve.with_points(points))
        xp = library_for(estimates, level)
        dtype = working_precision(xp, data.precision)
        (values, errors), level = on_host((estimates, level), dtype)
        with setting(xp, data.precision):
            quantile = special_functions(xp).ndtri((1 + level) / 2)
            if not is_widened:
                return _bounds(values, quantile * errors, of_psd)
            fitted_data = data.without_frame().on_host(dtype)
            errors = (
                errors
                if self.is_carried
                else with_missed_links(errors, values, points, fitted_data)
            )
            growth = xp.sqrt(1 + quantile * diagonal(errors[0]) / diagonal(values[0]))
            lower, upper = _bounds(values, quantile * growth * growth[:, None] * errors, of_psd)
            is_variance = (points == 0).all(1)[:, None, None] & np.eye(len(growth), dtype=bool)
            return xp.where(is_variance & (lower.real < 0), 0, lower)[1:], upper[1:]


def with_mean_uncertainty(errors: Inexact[Either, "n M M"], roots: Roots, of_psd: bool) -> Either:
    """Widen the ACF's standard `errors` at every lag, to allow for an estimated mean.

    The variance of that mean, from `roots`, is added in quadrature to the errors' real part. If
    `of_psd`, the errors are the spectrum's, and are returned unchanged.
    """
    if of_psd:
        return errors
    xp = namespace(errors, roots)
    deviations = xp.sqrt(roots.hidden)
    real = xp.hypot(errors.real, xp.outer(deviations, deviations)[None])
    return real + 1j * errors.imag if errors.dtype.kind == "c" else real


def _bounds(
    values: Inexact[Either, "n M M"], margins: Inexact[Either, "n M M"], of_psd: bool
) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
    """Return the `(lower, upper)` ends of an interval, `values ∓ margins`.

    If `of_psd`, each channel's power gets its margin on a log scale, to stay positive.
    """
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
