"""The one interface of all likelihoods.

With W = K⁻¹, and the mean's columns X, the restricted log-likelihood of real data is

    −½ [log det K + log det XᵀWX + rᵀWr],    r = y − Xβ,    β = (XᵀWX)⁻¹XᵀWy.

Let the columns of A be Wr, and WX made orthonormal. Then its derivative is ½ tr (AAᵀ − W) dK. For
complex data each ½ is 1. Data with no mean have no X, and so get the plain log-likelihood.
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
from bsjax._likelihoods.lags import GridLags, Lags, Tables
from bsjax._linalg.arrays import Either, namespace, summed
from bsjax._linalg.portable import setting

# A transformed basis is kept only up to this many real numbers.
LARGEST_BASIS_TABLE = 2**26


class Estimate(NamedTuple):
    """The mean's coefficients, and the likelihood at them."""

    restricted: Float[Either, ""]
    log_likelihood: Float[Either, ""]
    coefficients: Inexact[Either, "p"]
    covariance: Inexact[Either, "p p"]

    def scaled(self, scale: Float[Either, "M"]) -> tuple[Either, Either]:
        """The coefficients and their covariance, for data that are this many times as large."""
        each = namespace(scale).tile(scale, len(self.coefficients) // len(scale))
        return self.coefficients * each, self.covariance * each * each[:, None]


class Evaluation(NamedTuple):
    """The likelihood of one covariance, whose change is Re Σ conj(slope) d acf.

    The sum is over `lags` alone. So where they leave out −τ, the slope at τ counts for both.
    """

    estimate: Estimate
    slope: Inexact[Either, "L M M"]
    noise_slope: Float[Either, "G"]  # for each noise group
    factors: Any  # whatever the likelihood keeps for its other methods


class Directions(NamedTuple):
    """Changes to the covariance: each a function of the lag, or white noise, times a matrix."""

    tables: Tables
    # They count the tables' products. Next comes white noise: with stations, that of each in turn.
    functions: Int[np.ndarray, "J"]
    matrices: Inexact[Either, "J M M"]

    def applied(self, filtered: Inexact[Either, "functions M n"]) -> Inexact[Either, "J M n"]:
        """Each change times a vector, from that vector convolved with each function."""
        chosen = filtered[self.functions]
        return self.matrices * chosen if chosen.shape[1] == 1 else self.matrices @ chosen


# From a vector of parameters to a spectrum and noise.
KernelModel = Callable[[Float[Array, "P"]], tuple[Spectrum, Float[Array, "M"]]]
ResidualSpectrum = tuple[Float[Either, "*F"], Float[Either, "*F"]]


class Likelihood(eqx.Module):
    """A likelihood of some `Observations`, as a function of the ACF at some lags.

    Spectra, ACFs and noise are in the data's present units, and `noise` is always white noise on
    top of the data's own.
    """

    data: Observations  # without a frame
    tables: Tables | None = eqx.field(default=None, kw_only=True)  # see `with_fixed_knots`

    @property
    @abc.abstractmethod
    def lags(self) -> Lags:
        """Lags at which this likelihood needs the ACF."""

    @property
    def xp(self) -> Any:
        """The array library of the data."""
        return self.data.xp

    @property
    def half(self) -> float:
        """The ½ of a real process, which is 1 for a complex one."""
        return 1.0 if self.data.is_complex else 0.5

    @property
    def lag_unit(self) -> Float[Either, "D"]:
        """The unit in which `lags` count: a grid's step, or one at given points."""
        data = self.data
        return np.ones(data.ndim, data.dtype) if data.spacing is None else data.spacing

    def with_fixed_knots(self, spectrum: SplineSpectrum, known: StepsTable | None = None) -> Self:
        """A copy for spectra on these knots and with no delays, whose ACF is then one product."""
        lags = self.lags
        if known is not None and isinstance(lags, GridLags):
            # A negative lag has the conjugate transform.
            table = jnp.concatenate([known[-lags.first[0] : 0 : -1].conj(), known])[: lags.size]
            return dataclasses.replace(self, tables=(table / self.lag_unit[0],))
        entries = sum(len(n) * m for n, m in zip(lags.nodes, spectrum.tensor.shape, strict=False))
        is_even = spectrum.real and spectrum.ndim == spectrum.channels == 1
        if entries * (1 if is_even else 2) > LARGEST_BASIS_TABLE:
            return self
        return dataclasses.replace(self, tables=lags.tables(spectrum, self.lag_unit))

    def acf(self, spectrum: Spectrum) -> Inexact[Either, "L M M"]:
        """A spectrum's, at `lags`."""
        if self.tables is None or spectrum.linear is None:
            return self.lags.acf(spectrum, self.lag_unit)
        with setting(self.xp, self.data.dtype):
            return self.lags.acf_from_tables(self.tables, spectrum.linear)

    @abc.abstractmethod
    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "M"]) -> Float[Array, ""]:
        """The value in JAX, which has derivatives."""


class RestrictedLikelihood(Likelihood):
    """A likelihood that estimates the mean too (REML), and gives its own slope and information.

    The automatic model needs one. Its methods run on the array library of the data's values,
    inside `portable.setting`.
    """

    # Whether `information` is the average information, and not Fisher's.
    is_averaged: ClassVar[bool] = True

    @abc.abstractmethod
    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        """The restricted value and its slope, for the ACF at `lags`. NaN if K is singular."""

    @abc.abstractmethod
    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        """Fisher's, or the average information ½ (dK Wr)ᵀ W (dK Wr) that estimates it."""

    @abc.abstractmethod
    def precision_by_lag(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        """½ W, summed by lag: what the slope would be, negated, if the data were zero."""

    @abc.abstractmethod
    def residual_spectrum(self, at: Evaluation) -> ResidualSpectrum:
        """Ratios with mean one under the model, and how many exponentials each is worth."""

    @property
    def reach(self) -> Float[Either, "D"]:
        """The length of record that it sees at once, on each axis. Peaks are resolved by it."""
        return self.lags.reach

    def pair_counts(self) -> Float[Either, "L"]:
        """How many pairs of given points have each lag. It shows the aliases of their times."""
        return self.xp.ones(self.lags.size, self.data.dtype)

    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "M"]) -> Float[Array, ""]:
        """The restricted value in JAX, whose derivatives come from `evaluate`'s slope."""
        with setting(jnp, self.data.dtype):
            return _restricted(self, self.acf(spectrum).astype(self.data.values.dtype), noise)

    def data_change(self, at: Evaluation, tangent: Observations) -> Any:
        """How the value changes with the data. A fit never asks, so only a `Solver` says."""
        return 0


def zero_noise(data: Observations) -> Float[Either, "M"]:
    """No noise beyond the data's own."""
    return np.zeros(data.channels, data.dtype)


def in_units(
    units: Units | None, spectrum: Spectrum, noise: Float[Either, "M"]
) -> tuple[Spectrum, Float[Either, "M"]]:
    """A spectrum and noise in the user's units, for data that were divided by these."""
    if units is None:
        return spectrum, noise
    scales = namespace(units.values).tile(units.values, len(noise) // len(units.values))
    return spectrum.in_units(*units), noise / scales / scales


def _change(likelihood: RestrictedLikelihood, at: Evaluation, tangents: tuple) -> Float[Array, ""]:
    """The value's, from the slope. A tangent that is None is zero."""
    own, acf, noise = tangents[:3]
    total = jnp.zeros_like(at.estimate.restricted) + likelihood.data_change(at, own.data)
    if acf is not None:
        total += summed((jnp.conj(at.slope) * acf).real)
    if noise is not None:
        total += (at.noise_slope * noise).sum()
    return total


@eqx.filter_custom_jvp
def _restricted(likelihood: RestrictedLikelihood, acf: Array, noise: Array) -> Float[Array, ""]:
    return likelihood.evaluate(acf, noise).estimate.restricted


@_restricted.def_jvp
def _restricted_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    likelihood, acf, noise = primals
    with setting(jnp, likelihood.data.dtype):
        at = likelihood.evaluate(acf, noise)
        return _evaluated(*primals, at), _change(likelihood, at, tangents)


@eqx.filter_custom_jvp
def _evaluated(likelihood: RestrictedLikelihood, acf: Array, noise: Array, at: Evaluation) -> Array:
    """`_restricted` when it is known. So a higher derivative does not factorise K again."""
    return at.estimate.restricted


@_evaluated.def_jvp
def _evaluated_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    likelihood, *_, at = primals
    with setting(jnp, likelihood.data.dtype):
        return _evaluated(*primals), _change(likelihood, at, tangents)
