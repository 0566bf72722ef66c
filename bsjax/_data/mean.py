"""The mean Xβ: a constant, a polynomial in the coordinates, and covariates.

The design matrix X is centred and scaled internally, which keeps its digits. The coefficients β are
reported for the user's original columns.
"""

import dataclasses
import itertools
import math
import operator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Inexact

from bsjax._data.containers import Labels
from bsjax._data.covariates import Covariates, require_finite_covariates
from bsjax._limits import MAX_TREND, check_dense, check_size
from bsjax._linalg.arrays import Either, MaybeNone, adjoint, diagonal, namespace


def _rounded(values: Either) -> Either:
    """Round `values` to numbers that float32 holds exactly, while keeping their dtype.

    It is applied to the offsets and scales that standardise the mean's design matrix, so that a
    float32 and a float64 fit use the same ones. A value that would overflow or underflow is kept.
    """
    xp = namespace(values)
    rounded = values.astype("F" if values.dtype.kind == "c" else "f").astype(values.dtype)
    return xp.where(xp.isfinite(rounded) & (rounded != 0), rounded, values)


class Mean(eqx.Module):
    """The mean function, a constant `level` plus Xβ, with design matrix X and coefficients β.

    A point's row of X holds the monomials of a polynomial trend, and then its covariates. The
    coordinates and the covariates are first centred and scaled to about ±1.
    """

    # The exponent on each axis, for each monomial.
    powers: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)  # of the covariates
    centre: Float[Either, "D"]  # from the data's origin
    reach: Float[Either, "D"]  # the data's greatest distance from `centre` on each axis
    # The origin of the coordinates in which β is reported, measured from the data's origin.
    zero: Float[Either, "D"]
    offsets: Inexact[Either, "k"]  # subtracted from each covariate
    scales: Float[Either, "k"]  # each covariate was then divided by these
    covariates: Inexact[Either, "n k"]  # at the data's points, centred and scaled
    level: Inexact[Either, "M"]
    coefficients: Inexact[Either, "p M"]
    # The covariance of β. It is None for the sample mean in a fit of a given kernel, whose
    # predictions leave out the mean's error.
    covariance: Inexact[Either, "p*M p*M"] | MaybeNone

    @classmethod
    def spanning(
        cls,
        *,
        ends: tuple[Float[Either, "D"], Float[Either, "D"]],
        zero: Float[Either, "D"],
        is_used: Bool[Either, "n"],
        degree: int,
        covariates: Covariates | None,
        level: Inexact[Either, "M"],
        has_constant: bool,
    ) -> "Mean":
        """Set up a mean with zero coefficients, whose design matrix is scaled to the data's range.

        `ends` holds the data's lowest and highest coordinate on each axis, and `degree` is the
        total degree of the polynomial trend. The covariates are scaled over the points that
        `is_used` marks. If `has_constant`, the intercept is to be estimated. Otherwise it is the
        known `level`, and the trend vanishes at the point `zero`.
        """
        count = len(is_used)
        ndim = len(zero)
        if math.comb(degree + ndim, ndim) > count:
            raise ValueError(f"trend={degree} has more terms than y has values. Lower it.")
        check_size("trend is {}", degree, MAX_TREND, "Lower it, and leave the rest to the kernel.")
        if degree > 1:  # a plane takes memory in proportion to the data
            check_dense(
                count * len(level), math.comb(degree + ndim, ndim) * len(level), "Lower trend."
            )
        powers = [
            tuple(axes.count(axis) for axis in range(ndim))
            for total in range(not has_constant, degree + 1)
            for axes in itertools.combinations_with_replacement(range(ndim), total)
        ]
        centre = _rounded((ends[0] + ends[1]) / 2) if has_constant else zero
        reach = namespace(ends, centre).maximum(ends[1] - centre, centre - ends[0])

        columns, names = (np.zeros((count, 0)), ()) if covariates is None else covariates[:2]
        xp = namespace(columns, is_used)
        columns = xp.where(is_used[:, None] | xp.isfinite(columns), columns, 0)
        require_finite_covariates(columns, names, "where y is observed")
        weights = (is_used / is_used.sum())[:, None]
        offsets = _rounded((weights * columns).sum(0) * has_constant)
        scales = (is_used[:, None] * abs(columns - offsets)).max(0)
        scales = _rounded(xp.where(scales > 0, scales, 1))
        return cls(
            powers=tuple(powers),
            names=names,
            centre=centre,
            reach=_rounded(reach + (reach == 0)),
            zero=zero,
            offsets=offsets,
            scales=scales,
            covariates=(columns - offsets) / scales,
            level=level,
            coefficients=np.zeros((len(powers) + len(names), len(level)), level.dtype),
            covariance=None,
        )

    @classmethod
    def known(cls, level: Inexact[Either, "M"], points: int, ndim: int) -> "Mean":
        """Return a constant mean with nothing to estimate, for data with `points` points."""
        no_covariates = np.zeros(0)
        return cls(
            powers=(),
            names=(),
            centre=np.zeros(ndim),
            reach=np.ones(ndim),
            zero=np.zeros(ndim),
            offsets=no_covariates,
            scales=no_covariates,
            covariates=np.zeros((points, 0)),
            level=level,
            coefficients=np.zeros((0, len(level))),
            covariance=None,
        )

    @property
    def has_constant(self) -> bool:
        """Whether the mean's intercept is estimated from the data, and not given by the user."""
        return any(not any(exponents) for exponents in self.powers)

    @property
    def degree(self) -> int:
        """Total degree of the polynomial trend."""
        return max(map(sum, self.powers), default=0)

    @property
    def varies(self) -> bool:
        """Whether the mean has a trend or covariates, and is not just a constant."""
        return bool(self.degree or self.names)

    def _monomials(
        self, points: Float[Either, "t D"], widths: Any, exponents: Any
    ) -> list[Float[Either, "t"]]:
        """Evaluate the trend's monomials with these exponents at the centred and scaled points.

        If `widths` is given, each is averaged over an interval of that width about the point.
        """
        relative = (points - self.centre) / self.reach
        halves = (0 if widths is None else widths) / (2 * self.reach)

        def mean_power(axis: int, k: int) -> Either:
            u, half = relative[:, axis], halves[..., axis]
            return sum(
                math.comb(k, j) * u ** (k - j) * half**j / (j + 1) for j in range(0, k + 1, 2)
            )

        return [math.prod(map(mean_power, range(len(row)), row)) for row in exponents]

    def terms(
        self,
        points: Float[Either, "t D"] | MaybeNone,
        scaled: Inexact[Either, "t k"],
        widths: Float[Either, "*t D"] | MaybeNone = None,
    ) -> Inexact[Either, "t p"]:
        """Return the mean's design matrix at `points`, which are measured from the data's origin.

        `scaled` holds the centred and scaled covariates at those points. `points` may be None if
        there is no trend. If `widths` is given, the trend is averaged over a region of that size
        about each point.
        """
        if not self.degree:
            constant = np.ones((len(scaled), len(self.powers)))
            return namespace(scaled).concatenate([constant, scaled], 1)
        columns = self._monomials(points, widths, self.powers)
        return namespace(columns, scaled).column_stack([*columns, scaled])

    def term_derivatives(
        self, points: Float[Either, "t D"], orders: tuple[int, ...], widths: Any = None
    ) -> Float[Either, "t p"]:
        """Return the derivative of the mean's design matrix in the coordinates, at `points`.

        `orders` gives the order of the derivative on each axis, and the covariates are held fixed.
        If `widths` is given, the derivative is averaged over a region of that size about each
        point.
        """
        powers = np.array(self.powers, int).reshape(-1, len(orders))
        factors = np.vectorize(math.perm, [float])(powers, orders) / self.reach ** np.array(orders)
        monomials = self._monomials(points, widths, np.maximum(powers - orders, 0).tolist())
        columns = map(operator.mul, factors.prod(1), monomials)
        of_covariates = np.zeros((len(points), len(self.names)))
        return namespace(factors, monomials).column_stack([*columns, of_covariates])

    def moved(self, change: Inexact[Either, "p M"], covariance: Any) -> "Mean":
        """Return a copy with `change` added to the coefficients, and their `covariance` set."""
        coefficients = self.coefficients + change
        return dataclasses.replace(self, coefficients=coefficients, covariance=covariance)

    def vanishing_at(self, zero: Float[Either, "D"]) -> "Mean":
        """Move the point at which the trend vanishes, in an unfitted mean with a known level."""
        reach = _rounded(self.reach + abs(zero - self.zero))
        return dataclasses.replace(self, centre=zero, reach=reach, zero=zero)

    def term_names(self, labels: Labels) -> tuple[str, ...]:
        """Name the design matrix's columns, as in "constant", "t", "t^2" and "x0*x1".

        Axes that have names keep them. The covariates' names come last.
        """
        count = len(labels.axes)
        axes = [name or ("t" if count == 1 else f"x{d}") for d, name in enumerate(labels.axes)]

        def name(powers: tuple[int, ...]) -> str:
            pairs = zip(axes, powers, strict=True)
            return "*".join(a + f"^{k}" * (k > 1) for a, k in pairs if k) or "constant"

        return (*map(name, self.powers), *self.names)

    def reported(self, covariance: Either) -> tuple[Either, Either]:
        """Return the mean's regression coefficients and their standard errors, in the user's units.

        The stored coefficients, whose covariance is `covariance`, multiply centred and scaled
        regressors. The returned ones multiply the original covariates, and powers of the
        coordinates measured from the point `self.zero`. An estimated intercept includes
        `self.level`. Both results have the shape (terms, channels).
        """
        xp = namespace(self, covariance)
        count = len(self.powers)
        size, channels = self.coefficients.shape
        if not size:
            return self.coefficients, self.coefficients.real

        # By the binomial theorem, ((x − c) / h)^a holds (a choose b) (−c)^(a − b) / h^a of x^b.
        powers = np.array(self.powers, int).reshape(count, len(self.centre))
        lower = np.maximum(powers - powers[:, None], 0)
        choices = np.vectorize(math.comb, [float])(powers, powers[:, None])
        shares = (choices * (self.zero - self.centre) ** lower / self.reach**powers).prod(-1)
        first = np.arange(count)[:, None] == 0  # offsets are zero unless that is the constant
        to_plain = xp.block(
            [
                [shares, -(first * self.offsets / self.scales)],
                [np.zeros((size - count, count)), xp.diag(1 / self.scales)],
            ]
        )
        is_constant = np.array([not any(row) for row in self.powers] + [False] * (size - count))
        jacobian = xp.kron(to_plain, np.eye(channels))
        errors = xp.sqrt(diagonal(jacobian @ covariance @ adjoint(jacobian))).reshape(
            size, channels
        )
        return to_plain @ self.coefficients + is_constant[:, None] * self.level, errors


def mean_columns(terms: Inexact[Either, "n *#M p"], channels: int) -> Inexact[Either, "n M p*M"]:
    """Expand the mean's design matrix `terms` so that each channel has coefficients of its own.

    The result has a column for each regressor and channel, which is zero in the other channels.
    """
    design = terms[..., None] * np.eye(channels, dtype=bool)[None, :, None]
    return design.reshape(len(terms), channels, terms.shape[-1] * channels)
