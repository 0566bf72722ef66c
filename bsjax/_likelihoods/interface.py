"""The interface that all likelihoods share.

Let K be the covariance matrix, W = K⁻¹ the precision matrix, and X the mean's design matrix. The
restricted (REML) log-likelihood of real data is

    −½ [log det K + log det XᵀWX + rᵀWr],    r = y − Xβ,    β = (XᵀWX)⁻¹XᵀWy.

Let A hold the solved columns: first Wr, then WX rescaled so that XᵀWX is the identity. The
derivative is then ½ tr (AAᵀ − W) dK. For complex data each ½ is 1. Data with no mean have no X, and
so get the plain log-likelihood. A "slope" is the gradient of the log-likelihood.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bsjax._data.observations import Observations, Units
from bsjax._kernels.spectrum import Spectrum
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._likelihoods.basis_tables import StepsTable
from bsjax._likelihoods.lags import GridLags, Lags, Tables, has_even_acf
from bsjax._linalg.arrays import Either, namespace, summed
from bsjax._linalg.portable import setting

# The B-splines' transforms are stored only up to this many real numbers (512 MiB in float64).
# Beyond that, memory matters more than the time to compute them at each evaluation.
LARGEST_BASIS_TABLE = 2**26


class Estimate(NamedTuple):
    """The mean's estimated coefficients and their covariance, with the log-likelihoods there.

    `restricted` is the REML log-likelihood, and `log_likelihood` the ordinary one.
    """

    restricted: Float[Either, ""]
    log_likelihood: Float[Either, ""]
    coefficients: Inexact[Either, "p"]
    covariance: Inexact[Either, "p p"]

    def scaled(self, scale: Float[Either, "M"]) -> tuple[Either, Either]:
        """Return the mean's coefficients and their covariance, for data multiplied by `scale`."""
        scales = namespace(scale).tile(scale, len(self.coefficients) // len(scale))
        return self.coefficients * scales, self.covariance * scales * scales[:, None]


class Evaluation(NamedTuple):
    """The log-likelihood for one ACF and noise, with its gradients in both.

    `slope` is the gradient in the ACF: a change d acf changes the value by Re Σ conj(slope) d acf.
    The sum is over the likelihood's `lags` alone, so where they leave out −τ, the gradient at τ
    counts for both signs.
    """

    estimate: Estimate
    slope: Inexact[Either, "L M M"]
    noise_slope: Float[Either, "G"]  # the gradient in each noise group's variance
    factors: Any  # whatever the likelihood keeps for its other methods


class Directions(NamedTuple):
    """A list of changes dK to the covariance matrix, for which an information matrix is wanted.

    Each is a scalar function of the lag, or white noise, times a matrix over the channels.
    """

    tables: Tables
    # Each perturbation's function, as an index into the products of one column from each table.
    # Indices past those products stand for white noise: in each noise group or station in turn.
    functions: Int[np.ndarray, "J"]
    matrices: Inexact[Either, "J M M"]

    def applied(self, filtered: Inexact[Either, "functions M n"]) -> Inexact[Either, "J M n"]:
        """Return dK x for each of these changes dK to the covariance matrix, and one vector x.

        Each dK is a scalar function of the lag times a matrix over the channels. The caller passes
        x convolved with every such function as `filtered`, so only the matrices are applied here.
        """
        chosen = filtered[self.functions]
        return self.matrices * chosen if chosen.shape[1] == 1 else self.matrices @ chosen


# A map from a vector of parameters to a spectrum and noise variances.
KernelModel = Callable[[Float[Array, "P"]], tuple[Spectrum, Float[Array, "M"]]]
# Ratios of observed to expected power, and how many independent exponentials each one averages.
ResidualSpectrum = tuple[Float[Either, "*F"], Float[Either, "*F"]]


class Likelihood(eqx.Module):
    """The log-likelihood of some `Observations`, as a function of the ACF at some lags.

    Spectra, ACFs and noise are in the units of `data`, which may have been standardised. A `noise`
    argument is always the variance of white noise that is added to the data's known noise.
    """

    data: Observations  # without a frame
    tables: Tables | None = eqx.field(default=None, kw_only=True)  # see `with_fixed_knots`

    @property
    @abc.abstractmethod
    def lags(self) -> Lags:
        """Lags at which this likelihood needs the ACF."""

    @property
    def xp(self) -> Any:
        """The array library that holds the data: `numpy` or `jax.numpy`."""
        return self.data.xp

    @property
    def half(self) -> float:
        """The factor c in the log-likelihood −c (log det K + yᴴK⁻¹y): ½ if real, 1 if complex."""
        return 1.0 if self.data.is_complex else 0.5

    @property
    def lag_unit(self) -> Float[Either, "D"]:
        """The unit of `lags` on each axis: a grid's spacing, or 1 for data at scattered points."""
        data = self.data
        return np.ones(data.ndim, data.dtype) if data.spacing is None else data.spacing

    def with_fixed_knots(
        self, spectrum: SplineSpectrum, host_table: StepsTable | None = None
    ) -> Self:
        """Return a copy that precomputes the ACF of each of this spectrum's B-splines at `lags`.

        The copy's ACF is one matrix product, and is valid only for spectra with the same knots and
        no delays between channels. `host_table` holds the B-splines' ACFs if NumPy has already
        computed them. If they would take too much memory, the likelihood is returned unchanged.
        """
        lags = self.lags
        if host_table is not None and isinstance(lags, GridLags):
            # A negative lag has the conjugate transform.
            table = jnp.concatenate([host_table[-lags.first[0] : 0 : -1].conj(), host_table])[
                : lags.size
            ]
            return dataclasses.replace(self, tables=(table / self.lag_unit[0],))
        entries = sum(len(n) * m for n, m in zip(lags.nodes, spectrum.tensor.shape, strict=False))
        if entries * (1 if has_even_acf(spectrum) else 2) > LARGEST_BASIS_TABLE:
            return self
        return dataclasses.replace(self, tables=lags.tables(spectrum, self.lag_unit))

    def acf(self, spectrum: Spectrum) -> Inexact[Either, "L M M"]:
        """Evaluate the ACF of a spectrum at this likelihood's `lags`."""
        if self.tables is None or spectrum.linear is None:
            return self.lags.acf(spectrum, self.lag_unit)
        with setting(self.xp, self.data.dtype):
            return self.lags.acf_from_tables(self.tables, spectrum.linear)

    @abc.abstractmethod
    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "M"]) -> Float[Array, ""]:
        """Return the log-likelihood of a spectrum and noise, differentiable by JAX."""


class RestrictedLikelihood(Likelihood):
    """A likelihood that also estimates the mean (REML), and gives its gradient and information.

    `fit` uses one if it is given no kernel, and for replicates, stations and most means with a
    trend or covariates. Its methods run in NumPy or JAX, whichever holds the data's values. Call
    them inside `portable.setting`, which sets JAX's precision and device to suit.
    """

    # Whether `information` is the average information, and not Fisher's.
    is_averaged: ClassVar[bool] = True

    @abc.abstractmethod
    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        """Return the REML log-likelihood and its gradients, for the ACF at `lags` and `noise`.

        The value is NaN if the covariance matrix is singular.
        """

    @abc.abstractmethod
    def information(self, evaluation: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        """Return the information matrix for the changes dK to the covariance in `directions`.

        It is Fisher's, or the average information that estimates it. For real data that is ½ (dK
        Wr)ᵀ W (dK Wr), with the inverse covariance matrix W and the residuals r.
        """

    @abc.abstractmethod
    def precision_by_lag(self, evaluation: Evaluation) -> Inexact[Either, "L M M"]:
        """Return the gradient of ½ log det K in the ACF at `lags`, for the covariance matrix K.

        That is ½ K⁻¹, summed over the pairs of points at each lag. For complex data the ½ is 1.
        """

    @abc.abstractmethod
    def residual_spectrum(self, evaluation: Evaluation) -> ResidualSpectrum:
        """Return the residuals' periodogram over its expected value, and a weight per frequency.

        Under the model each ratio has mean one. Its weight is the number of independent exponential
        variables that it averages.
        """

    @property
    def reach(self) -> Float[Either, "D"]:
        """Length of record that the lags span on each axis, which sets the frequency resolution."""
        return self.lags.reach

    def pair_counts(self) -> Float[Either, "L"]:
        """Count the pairs of observed points at each of `lags`, to find the sampling's aliases.

        The counts' Fourier transform is the spectral window. This base version does not count, and
        returns 1 at every lag.
        """
        return self.xp.ones(self.lags.size, self.data.dtype)

    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "M"]) -> Float[Array, ""]:
        """Return the REML log-likelihood of a spectrum and noise, differentiable by JAX.

        The derivative rule uses the analytic gradient from `evaluate`.
        """
        with setting(jnp, self.data.dtype):
            return _restricted(self, self.acf(spectrum).astype(self.data.values.dtype), noise)

    def data_change(self, evaluation: Evaluation, tangent: Observations) -> Any:
        """Return the log-likelihood's derivative along a `tangent` of the values and known noise.

        This base version returns zero, since a fit never differentiates in the data. `Solver`
        overrides it with the true derivative.
        """
        return 0


def zero_noise(data: Observations) -> Float[Either, "M"]:
    """Return a `noise` argument that adds nothing to the data's known noise."""
    return np.zeros(data.channels, data.dtype)


def in_units(
    units: Units | None, spectrum: Spectrum, noise: Float[Either, "M"]
) -> tuple[Spectrum, Float[Either, "M"]]:
    """Rescale a spectrum and noise from the user's units to those of the standardised data.

    `units` holds the scales that the values and coordinates were divided by, or is None.
    """
    if units is None:
        return spectrum, noise
    scales = namespace(units.values).tile(units.values, len(noise) // len(units.values))
    return spectrum.in_units(*units), noise / scales / scales


def _directional_derivative(
    likelihood: RestrictedLikelihood, evaluation: Evaluation, tangents: tuple
) -> Float[Array, ""]:
    """Return the REML log-likelihood's directional derivative, from the gradients in `evaluation`.

    `tangents` are those of the `likelihood` (through its data), the ACF and the noise, in that
    order. A tangent that is None is zero.
    """
    tangent, acf, noise = tangents[:3]
    total = jnp.zeros_like(evaluation.estimate.restricted) + likelihood.data_change(
        evaluation, tangent.data
    )
    if acf is not None:
        total += summed((jnp.conj(evaluation.slope) * acf).real)
    if noise is not None:
        total += (evaluation.noise_slope * noise).sum()
    return total


@eqx.filter_custom_jvp
def _restricted(likelihood: RestrictedLikelihood, acf: Array, noise: Array) -> Float[Array, ""]:
    """Return the REML log-likelihood, with a JVP rule that uses the gradient from `evaluate`."""
    return likelihood.evaluate(acf, noise).estimate.restricted


@_restricted.def_jvp
def _restricted_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    likelihood, acf, noise = primals
    with setting(jnp, likelihood.data.dtype):
        evaluation = likelihood.evaluate(acf, noise)
        return _evaluated(*primals, evaluation), _directional_derivative(
            likelihood, evaluation, tangents
        )


@eqx.filter_custom_jvp
def _evaluated(
    likelihood: RestrictedLikelihood, acf: Array, noise: Array, evaluation: Evaluation
) -> Array:
    """Return the REML log-likelihood stored in `evaluation`, with a JVP from its stored gradient.

    The other arguments are there to carry tangents. Higher derivatives of the likelihood then do
    not factorise the covariance again.
    """
    return evaluation.estimate.restricted


@_evaluated.def_jvp
def _evaluated_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    likelihood, *_, evaluation = primals
    with setting(jnp, likelihood.data.dtype):
        return _evaluated(*primals), _directional_derivative(likelihood, evaluation, tangents)
