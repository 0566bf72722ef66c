"""What the automatic model asks of a likelihood.

With W = K⁻¹, and the mean's columns X, the restricted log-likelihood of real data is

    −½ [log det K + log det XᵀWX + rᵀWr],    r = y − Xβ,    β = (XᵀWX)⁻¹XᵀWy.

Let the columns of A be Wr, and WX made orthonormal. Then its derivative is ½ tr (AAᵀ − W) dK. For
complex data each ½ is 1.
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact, Int

from bsjax._data.dataset import Observations
from bsjax._likelihoods.lags import Lags, Tables
from bsjax._linalg.arrays import Either, adjoint, diagonal
from bsjax._linalg.portable import inverse_factor, namespace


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
    """The likelihood of one covariance, whose change is Re Σ conj(slope) d acf."""

    regression: Estimate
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


class Objective(eqx.Module):
    """A restricted likelihood, of data in units of their deviation and of a typical gap.

    Records share β. Those that are alike share one factorisation too.
    """

    data: Observations
    lags: Lags
    reach: Float[Either, "D"]  # the length of record that it sees at once, on each axis
    # Inside `shard_map`, the axes of the mesh that hold the other records.
    mesh_axes: tuple[Any, ...] = eqx.field(static=True, default=(), kw_only=True)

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
    ) -> tuple[Estimate, Inexact[Either, "C 1+p"]]:
        """From log det K and the products of `columns_of`; and what turns W times those into A."""
        count = self.data.observed.sum() * math.log(math.pi / self.half)
        if self.mesh_axes:
            sums = log_determinant, products, count
            log_determinant, products, count = jax.lax.psum(sums, self.mesh_axes)
        xp, white = self.xp, inverse_factor(products[2:, 2:])

        def fitted(weights: np.ndarray) -> tuple[Either, Either]:
            explained = white @ products[2:, :2] @ weights
            squares = (weights @ products[:2, :2] @ weights).real - (abs(explained) ** 2).sum()
            return adjoint(white) @ explained, -self.half * (log_determinant + squares + count)

        (coefficients, plain), (dithered, value) = fitted(np.array([1, 0])), fitted(np.ones(2))
        restricted = value + 2 * self.half * xp.log(diagonal(white)).sum()
        residual = xp.concatenate([xp.ones(2), -dithered])[:, None]
        mixing = xp.concatenate([residual, xp.pad(adjoint(white), [(2, 0), (0, 0)])], 1)
        return Estimate(restricted, plain, coefficients, adjoint(white) @ white), mixing


class Solving(Objective):
    """One that solves with the covariance itself, and not only with its spectrum."""

    @abc.abstractmethod
    def holding(self, data: Observations, terms: Inexact[Either, "n *#M p"], dither: Any) -> Self:
        """The same for other records at the same points."""

    @abc.abstractmethod
    def solved(self, at: Evaluation) -> tuple[Inexact[Either, "n M 1+p"], Float[Either, "n M"]]:
        """A, and the diagonal of W."""

    def leave_one_out(self, at: Evaluation) -> tuple[Inexact[Either, "n M"], Float[Either, "n M"]]:
        """Each value's error when it is predicted from all others, β too, and its variance.

        With P = W less the mean's share, they are (Py)ᵢ / Pᵢᵢ and 1 / Pᵢᵢ. NaN where missing.
        """
        solved, precisions = self.solved(at)
        left = precisions - (abs(solved[..., 1:]) ** 2).sum(-1)
        # A covariate that marks one value alone leaves nothing to predict it from.
        is_known = left > self.xp.finfo(left.dtype).eps ** 0.5 * precisions
        variances = self.xp.where(self.data.rows()[1] & is_known, 1 / left, np.nan)
        return solved[..., 0] * variances, variances


def mean_columns(terms: Inexact[Either, "n *#M p"], channels: int) -> Inexact[Either, "n M p*M"]:
    """X, in which each channel has its own coefficient for each term."""
    terms = terms[:, None] if terms.ndim == 2 else terms
    design = terms[..., None] * np.eye(channels, dtype=bool)[None, :, None]
    return design.reshape(len(terms), channels, terms.shape[-1] * channels)


def columns_of(
    data: Observations, terms: Inexact[Either, "_n *#M p"], dither: Any
) -> Inexact[Either, "R n M C"]:
    """For each record y, fixed white noise of the variance `dither`, and X. Zero where missing.

    The fit adds that noise to y. Data without any would have a likelihood with no maximum. Records
    with the same terms may have them only once.
    """
    values, observed = (
        part.reshape(data.records, -1, data.channels, 1) for part in data.rows()[:2]
    )
    xp, design = namespace(values, terms), mean_columns(terms, data.channels)
    noise = dither**0.5 * np.random.default_rng(0).normal(size=values.shape[1:]).astype(data.dtype)
    design = design.reshape(len(design) // values.shape[1], *values.shape[1:3], design.shape[-1])
    parts = [xp.broadcast_to(p, (*values.shape[:3], p.shape[-1])) for p in (values, noise, design)]
    return xp.where(observed, xp.concatenate(parts, -1), 0)
