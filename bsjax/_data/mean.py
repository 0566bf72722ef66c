"""The mean Xβ: a constant, a polynomial in the coordinates, and covariates.

Inside, X is centred and scaled, which keeps its digits. β is reported for the user's own columns.
"""

import dataclasses
import itertools
import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._data.containers import Labels
from bsjax._data.covariates import Covariates, require_finite_covariates
from bsjax._linalg.arrays import Either, adjoint, diagonal
from bsjax._linalg.portable import inverse, namespace, on_host

# A column is collinear if the others leave less than this share of its norm, or a few roundings.
_COLLINEAR, _ROUNDINGS = 1e-6, 16


class Regression(eqx.Module):
    """The mean's estimated terms: the constant, the trend's powers, and then the covariates.

    Attributes:
        names: One for each term.
        coefficients: Of shape (p,), or (p, M) with channels. The trend is in powers of the data's
            own coordinates; dates count from the first, in the unit that the summary gives.
        standard_errors: Of the same shape. They allow for the fitted correlation.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    coefficients: Inexact[Array, "p ..."]
    standard_errors: Float[Array, "p ..."]

    def __repr__(self) -> str:
        coefficients, errors = on_host((self.coefficients, self.standard_errors))
        return f"Regression(names={self.names}, {coefficients=}, standard_errors={errors!r})"


class Mean(eqx.Module):
    """level + Xβ. A point's terms are powers of (point − centre) / reach, and then covariates."""

    powers: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # on each axis, for each term
    names: tuple[str, ...] = eqx.field(static=True)  # of the covariates
    centre: Float[Either, "D"]  # from the data's origin
    reach: Float[Either, "D"]
    offsets: Inexact[Either, "k"]  # what was taken from each covariate, and then divided it
    scales: Float[Either, "k"]
    covariates: Inexact[Either, "n k"]  # at the data, so scaled
    starts: Float[Either, "R D"]  # of each record, from the data's origin
    level: Inexact[Either, "M"]
    coefficients: Inexact[Either, "p M"]
    # None for a given kernel's sample mean, whose error its predictions leave out.
    covariance: Inexact[Either, "p*M p*M"] | None

    @property
    def degree(self) -> int:
        """The trend's."""
        return max(map(sum, self.powers), default=0)

    @property
    def varies(self) -> bool:
        """Whether it is more than a constant."""
        return bool(self.degree or self.names)

    def terms(self, points: Float[Either, "t D"], scaled: Inexact[Either, "t k"]) -> Either:
        """X, at points that are measured from the data's origin, for scaled covariates."""
        xp, relative = namespace(self.centre, points, scaled), (points - self.centre) / self.reach
        columns = [
            math.prod(u**k for u, k in zip(relative.T, own, strict=True)) for own in self.powers
        ]
        return xp.concatenate([*(xp.reshape(own, (-1, 1)) for own in columns), scaled], 1)

    def at_data(self, locations: Float[Either, "n D"]) -> Inexact[Either, "n p"]:
        """X, for the data's own locations, which are measured from each record's start."""
        starts = self.starts.repeat(len(locations) // len(self.starts), 0)
        return self.terms(locations + starts, self.covariates)

    def moved(self, change: Inexact[Either, "p*M"], covariance: Any) -> "Mean":
        """With this added to β, which then has this covariance."""
        coefficients = self.coefficients + change.reshape(self.coefficients.shape)
        return dataclasses.replace(self, coefficients=coefficients, covariance=covariance)

    def term_names(self, labels: Labels) -> tuple[str, ...]:
        """Such as "constant", "t", "t^2" and "x0*x1", with the axes' own names if they have any."""
        count = len(labels.axes)
        axes = [name or ("t" if count == 1 else f"x{d}") for d, name in enumerate(labels.axes)]

        def name(powers: tuple[int, ...]) -> str:
            pairs = zip(axes, powers, strict=True)
            return "*".join(a + f"^{k}" * (k > 1) for a, k in pairs if k) or "constant"

        return (*map(name, self.powers), *self.names)

    def reported(self, zero: Float[Either, "D"], covariance: Either) -> tuple[Either, Either]:
        """β and its standard errors for the plain covariates, and powers of points − `zero`."""
        xp, count = namespace(self, zero, covariance), len(self.powers)
        size, channels = self.coefficients.shape
        if not size:
            return self.coefficients, self.coefficients.real

        # By the binomial theorem, ((x − c) / h)^a holds (a choose b) (−c)^(a − b) / h^a of x^b.
        powers = np.array(self.powers, int).reshape(count, len(self.centre))
        lower = np.maximum(powers - powers[:, None], 0)
        choices = np.vectorize(math.comb, [float])(powers, powers[:, None])
        shares = (choices * (zero - self.centre) ** lower / self.reach**powers).prod(-1)
        first = np.arange(count)[:, None] == 0  # offsets are zero unless that is the constant
        change = xp.block(
            [
                [shares, -(first * self.offsets / self.scales)],
                [np.zeros((size - count, count)), xp.diag(1 / self.scales)],
            ]
        )
        is_constant = np.array([not any(own) for own in self.powers] + [False] * (size - count))
        both = xp.kron(change, np.eye(channels))
        errors = xp.sqrt(diagonal(both @ covariance @ adjoint(both))).reshape(size, channels)
        return change @ self.coefficients + is_constant[:, None] * self.level, errors


def _rounded(values: Either) -> Either:
    """To float32 where that can hold them, so that no precision of a fit changes them."""
    xp = namespace(values)
    rounded = values.astype("F" if values.dtype.kind == "c" else "f").astype(values.dtype)
    return xp.where(xp.isfinite(rounded) & (rounded != 0), rounded, values)


def design(
    locations: Float[Either, "n D"],
    is_used: Bool[Either, "n"],
    starts: Float[Either, "R D"],
    degree: int,
    covariates: Covariates | None,
    level: Inexact[Either, "M"],
    zero: Float[Either, "D"] | None,
) -> Mean:
    """The mean at β = 0. It has a constant, unless `zero` says where its trend must vanish."""
    (count, ndim), has_constant = locations.shape, zero is None
    if math.comb(degree + ndim, ndim) > count:
        raise ValueError(f"trend={degree} has more terms than y has values. Lower it.")
    powers = [
        tuple(axes.count(axis) for axis in range(ndim))
        for total in range(not has_constant, degree + 1)
        for axes in itertools.combinations_with_replacement(range(ndim), total)
    ]
    ends = locations.min(0) + starts.min(0), locations.max(0) + starts.max(0)
    centre = _rounded((ends[0] + ends[1]) / 2) if zero is None else zero
    reach = namespace(ends, centre).maximum(ends[1] - centre, centre - ends[0])

    columns, names = (np.zeros((count, 0)), ()) if covariates is None else covariates[:2]
    xp, weights = namespace(columns, is_used), (is_used / is_used.sum())[:, None]
    columns = xp.where(is_used[:, None] | xp.isfinite(columns), columns, 0)
    require_finite_covariates(columns, names, "where y is observed")
    offsets = _rounded((weights * columns).sum(0) * has_constant)
    scales = (is_used[:, None] * abs(columns - offsets)).max(0)
    scales = _rounded(xp.where(scales > 0, scales, 1))
    return Mean(
        tuple(powers),
        names,
        centre,
        _rounded(reach + (reach == 0)),
        offsets,
        scales,
        (columns - offsets) / scales,
        starts,
        level,
        np.zeros((len(powers) + len(names), len(level)), level.dtype),
        None,
    )


def _check_independent(
    terms: np.ndarray, observed: np.ndarray, names: tuple[str, ...], dtype: np.dtype
) -> None:
    least = max(_COLLINEAR, _ROUNDINGS * float(np.finfo(dtype).eps))
    for channel, is_seen in enumerate(observed.T):
        own, where = terms[is_seen], f" in channel {channel}" * (observed.shape[1] > 1)
        if len(own) < len(names) + 3:
            raise ValueError(
                f"The mean has {len(names)} terms, too many for the {len(own)} observed values"
                f"{where}. Lower trend, or drop covariates."
            )
        norms = np.linalg.norm(own, axis=0)
        triangle: Any = np.linalg.qr(own / np.where(norms > 0, norms, 1), "r")
        for column in np.flatnonzero(abs(triangle.diagonal()) < least)[:1]:
            weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
            others = [repr(names[i]) for i in np.flatnonzero(abs(weights) > least**0.5)]
            fault = f"collinear with {', '.join(others)}" if others else "constant"
            raise ValueError(
                f"The mean's column {names[column]!r} is {fault} where y is observed{where}, so "
                "its coefficient cannot be estimated. Drop it from covariates, or lower trend."
            )


def least_squares(
    terms: Inexact[Either, "n p"],
    values: Inexact[Either, "n M"],
    names: tuple[str, ...],
    dtype: np.dtype,
) -> Inexact[Either, "p M"]:
    """The ordinary estimate of β, from values with NaN where missing. Raises if it has none."""
    xp = namespace(terms, values)
    observed = ~xp.isnan(values)
    if xp is np:
        _check_independent(terms, observed, names, dtype)
    own = observed.T[:, :, None] * terms
    products = adjoint(own) @ xp.where(observed, values, 0).T[..., None]
    return (inverse(adjoint(own) @ own) @ products)[..., 0].T
