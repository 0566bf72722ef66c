"""What the automatic model asks of a likelihood.

With W = K⁻¹, and the mean's columns X, the restricted log-likelihood of real data is

    −½ [log det K + log det XᵀWX + rᵀWr],    r = y − Xβ,    β = (XᵀWX)⁻¹XᵀWy.

Let the columns of A be Wr, and WX made orthonormal. Then its derivative is ½ tr (AAᵀ − W) dK. For
complex data each ½ is 1.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from bsjax._arrays import Either, adjoint, diagonal
from bsjax._data.observations import Observations
from bsjax._fitting.objective.lags import Lags, Tables
from bsjax._linalg.portable import inverse_factor, namespace


class Regression(NamedTuple):
    """The mean's coefficients, and the likelihood at them."""

    restricted: Float[Either, ""]
    log_likelihood: Float[Either, ""]
    coefficients: Inexact[Either, "p"]
    covariance: Inexact[Either, "p p"]


class Evaluation(NamedTuple):
    """The likelihood of one covariance, whose change is Re Σ conj(slope) d acf."""

    regression: Regression
    slope: Inexact[Either, "L M M"]
    noise_slope: Float[Either, "M"]
    factors: Any  # the objective's own


class Directions(NamedTuple):
    """Changes to the covariance: each a function of the lag, or white noise, times a matrix."""

    tables: Tables
    functions: Int[np.ndarray, "J"]  # counting the tables' products; the next one is white noise
    matrices: Inexact[Either, "J M M"]

    def applied(self, filtered: Inexact[Either, "functions M n"]) -> Inexact[Either, "J M n"]:
        """Each change times a vector, from that vector convolved with each function."""
        chosen = filtered[self.functions]
        return self.matrices * chosen if chosen.shape[1] == 1 else self.matrices @ chosen


@dataclasses.dataclass(frozen=True)
class Objective(abc.ABC):
    """A restricted likelihood, of data in units of their deviation and of a typical gap."""

    data: Observations
    lags: Lags
    reach: Float[Either, "D"]  # the length of record that it sees at once, on each axis

    # Whether `information` is the average information, and not Fisher's.
    is_averaged: ClassVar[bool] = True

    @property
    def xp(self) -> Any:
        """The array library of the data."""
        return namespace(self.data.values)

    @property
    def half(self) -> float:
        """The ½ of a real process, which is 1 for a complex one."""
        return 1.0 if self.data.is_complex else 0.5

    @abc.abstractmethod
    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        """For the ACF at `lags`, and white noise on top of the data's own. NaN if singular."""

    @abc.abstractmethod
    def information(self, at: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        """Fisher's, or the average information ½ (dK Wr)ᵀ W (dK Wr) that estimates it."""

    @abc.abstractmethod
    def precision(self, at: Evaluation) -> Inexact[Either, "L M M"]:
        """½ W, summed by lag: what the slope would be, negated, if the data were zero."""

    @abc.abstractmethod
    def residual_spectrum(self, at: Evaluation) -> tuple[Float[Either, "*F"], Float[Either, "*F"]]:
        """Ratios with mean one under the model, and how many exponentials each is worth."""

    def regress(
        self, log_determinant: Any, products: Inexact[Either, "C C"]
    ) -> tuple[Regression, Inexact[Either, "C 1+p"]]:
        """From log det K and the products of `columns_of`; and what turns W times those into A."""
        xp, white = self.xp, inverse_factor(products[2:, 2:])
        count = self.data.observed.sum() * math.log(math.pi / self.half)

        def fitted(weights: np.ndarray) -> tuple[Either, Either]:
            explained = white @ products[2:, :2] @ weights
            squares = (weights @ products[:2, :2] @ weights).real - (abs(explained) ** 2).sum()
            return adjoint(white) @ explained, -self.half * (log_determinant + squares + count)

        (coefficients, plain), (dithered, value) = fitted(np.array([1, 0])), fitted(np.ones(2))
        restricted = value + 2 * self.half * xp.log(diagonal(white)).sum()
        residual = xp.concatenate([xp.ones(2), -dithered])[:, None]
        mixing = xp.concatenate([residual, xp.pad(adjoint(white), [(2, 0), (0, 0)])], 1)
        return Regression(restricted, plain, coefficients, adjoint(white) @ white), mixing


def mean_columns(terms: Inexact[Either, "n p"], channels: int) -> Inexact[Either, "n M p*M"]:
    """X, in which each channel has its own coefficient for each term."""
    design = terms[:, None, :, None] * np.eye(channels)[None, :, None]
    return design.reshape(len(terms), channels, terms.shape[1] * channels)


def columns_of(
    data: Observations, terms: Inexact[Either, "n p"], dither: Any
) -> Inexact[Either, "n M C"]:
    """y, fixed white noise of the variance `dither`, and X. Zero where missing.

    The fit adds that noise to y. Data without any would have a likelihood with no maximum.
    """
    values, observed, _ = data.rows()
    xp, noise = namespace(values, terms), np.random.default_rng(0).normal(size=(*values.shape, 1))
    parts = [values[..., None], dither**0.5 * noise, mean_columns(terms, data.channels)]
    return xp.where(observed[..., None], xp.concatenate(parts, -1), 0)
