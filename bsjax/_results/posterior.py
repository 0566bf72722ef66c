"""The automatic model's optimum: its peaks, and its intervals by the delta method."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._automatic.knots import DEGREE
from bsjax._data.units import Units
from bsjax._kernels.kernel import Kernel
from bsjax._likelihoods.lags import CHUNK_VALUES, row_products
from bsjax._limits import check_dense
from bsjax._linalg.arrays import Either, diagonal
from bsjax._linalg.portable import map_rows, namespace, on_device, on_host, setting, sum_rows
from bsjax._results.intervals import bounds_from
from bsjax._results.mixture import Mixture, peak_tables
from bsjax._splines.bspline import portable_basis_values
from bsjax._splines.cardinal import cardinal, cardinal_slope
from bsjax._splines.transform import portable_basis_transform


class Peaks(NamedTuple):
    """The peaks of a spectrum, the largest variance first.

    A fit under `jit` or `vmap` has a fixed number of rows. Those that it did not need come last,
    and hold zeros.

    Attributes:
        frequency: In cycles per unit: of shape (q,), or (q, D) for a field's plane waves.
        width: Each peak's standard deviation in frequency, of the same shape.
        variance: What each adds to the variance: of shape (q,), or (q, M) with channels.
        log_evidence: The log Bayes factor against the model without each, after paying for the
            search. For a peak that is not in doubt, it is as found when that peak was added.
            Peaks that were added together share their gain.
        ran_out: Whether there was no room for a further peak that the data asked for.
    """

    frequency: Float[Array, "q ..."]
    width: Float[Array, "q ..."]
    variance: Float[Array, "q ..."]
    log_evidence: Float[Array, "q"]
    ran_out: Bool[Array, ""]

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of rows in use. Not under a trace."""
        variance = np.asarray(self.variance)
        return int((variance > 0).any(tuple(range(1, variance.ndim))).sum())


class Errors(NamedTuple):
    """Roots R of covariances RᵀR: along a mixture's changes, and in any one of its links."""

    main: Float[Array, "P J"]
    links: Float[Array, "_K _K"]


def _functions(parts: Mixture, points: Float[Either, "n D"], of_psd: bool) -> Either:
    """The products of the background's and the peaks' tables at these points."""
    xp, knots = namespace(parts, points), parts.knots
    if of_psd:
        x = (points.T[..., None] - parts.frequencies.T[:, None]) / parts.widths.T[:, None]
        values, slopes, widths = cardinal(x), cardinal_slope(x), parts.widths.T[:, None]
        peaks = xp.concatenate(
            [values / widths, -slopes / widths**2, -(values + x * slopes) / widths], -1
        )
    else:
        peaks = peak_tables(tuple(points.T), parts.frequencies, parts.widths, is_even=False)
    basis = portable_basis_values if of_psd else portable_basis_transform
    axes = zip(points.T, knots, peaks, strict=True)
    tables = [xp.concatenate([basis(at, own, DEGREE), more], 1) for at, own, more in axes]
    return row_products(tables)


class Posterior(eqx.Module):
    """A normal approximation to the posterior of a model that is free of units."""

    units: Units
    mixture: Mixture
    coefficients: Inexact[Array, "m+q M M"]  # the mixture's, with the white floor
    delays: Float[Array, "M"] | None
    errors: tuple[Errors, Errors]  # for the ACF, and for the spectrum
    hidden: Float[Array, "M"]  # the variance of an estimated constant
    peaks: Peaks
    whiteness: Float[Array, ""]

    @property
    def size(self) -> int:
        """The number of parameters."""
        (main, links), channels = self.errors[0], self.hidden.shape[-1]
        return main.shape[-2] + links.shape[-2] * channels * (channels - 1)

    def _ready(self, *others: Any) -> tuple[Any, ...]:
        """The array library, and this and the others in it."""
        both = on_host((self, *others), widened=True)
        xp = namespace(both)
        return xp, *(both if xp is np else on_device(both, self.hidden.dtype))

    def _scale(self, of_psd: bool) -> Float[Either, "M M"]:
        """From the model's units to the data's."""
        values, axes = self.units
        return values * values[:, None] * (axes.prod() if of_psd else 1)

    def _terms(self, points: Float[Either, "n D"], of_psd: bool, kernel: Kernel) -> Any:
        """A function from J places among the functions, and J matrices, to each term's values."""
        xp, parts, turns = namespace(points), self.mixture, 1
        shifts = np.zeros((1, 1)) if self.delays is None else self.delays - self.delays[:, None]
        if of_psd:
            points = points * self.units.axes
            if self.delays is not None:
                turns = xp.exp(2j * np.pi * points[..., None] * shifts)
            sides = [_functions(parts, sign * points, True).T[..., None, None] for sign in (1, -1)]
        else:
            points = (points / self.units.axes)[:, None, None] + shifts[..., None]
            table = _functions(parts, points.reshape(-1, points.shape[-1]), False)
            sides = [table.T.reshape(len(table.T), *points.shape[:-1])]
            sides.append(sides[0].conj())
        is_complex = kernel.channels is not None if of_psd else not kernel.real

        def terms(places: np.ndarray, matrices: Either) -> Inexact[Either, "J n M M"]:
            values = sides[0][places] * matrices[:, None]
            if kernel.real:
                values = (values + sides[1][places] * matrices[:, None].conj()) / 2
            return turns * values + 0j if is_complex else values.real

        return terms

    def _in_chunks(self, function: Any, points: Float[Either, "n D"]) -> Any:
        width = math.prod(self.mixture.sizes()) * len(self.units.values) ** 3
        xp, count = namespace(points), len(points)
        padded = points if count else xp.zeros((1, points.shape[1]))
        results = map_rows(xp, function, padded, 4 * CHUNK_VALUES // width)
        return jax.tree.map(lambda values: values[:count], results)

    def curve(self, kernel: Kernel, points: Float[Either, "n D"], of_psd: bool) -> Either:
        """The kernel's spectrum or ACF, of shape (n, M, M)."""
        xp, own, points = self._ready(points)

        def values(chunk: Either) -> Either:
            terms = own._terms(chunk, of_psd, kernel)
            return terms(own.mixture.places(), own.coefficients).sum(0)

        with setting(xp, self.hidden.dtype):
            return own._scale(of_psd) * own._in_chunks(values, points)

    def _errors(
        self, points: Float[Either, "n D"], of_psd: bool, kernel: Kernel
    ) -> tuple[Either, Either]:
        """The values, and the standard errors of their real and imaginary parts as one number."""
        xp, parts, white = namespace(points), self.mixture, self.errors[of_psd]
        terms, places = self._terms(points, of_psd, kernel), parts.places()

        def squares(root: Either, slopes: Either) -> Either:
            errors = xp.tensordot(root, slopes, 1)
            return xp.stack([(errors.real**2).sum(0), (errors.imag**2).sum(0)])

        def by_links(links: Either) -> Either:
            return squares(white.links, terms(places, parts.link_changes(links[0])))

        total, size = squares(white.main, terms(*parts.changes())), len(self.hidden)
        if len(white.links):
            total = total + sum_rows(xp, by_links, xp.eye(size * (size - 1)), 1)
        # The data cannot tell this much power from their mean, so it is uncertain at every lag.
        hidden = self.hidden * (not of_psd)
        values = terms(places, self.coefficients).sum(0)
        real = xp.sqrt(total[0] + hidden[:, None] * hidden)
        return values, real + 1j * xp.sqrt(total[1]) if values.dtype.kind == "c" else real

    def interval(
        self, kernel: Kernel, points: Float[Either, "n D"], level: Any, of_psd: bool
    ) -> tuple[Either, Either]:
        """Pointwise bounds on the spectrum or the ACF, each of shape (n, M, M).

        The mixture stands for the kernel, whose merged knots would hide how the peaks move.
        """
        check_dense(self.size, self.size, "Intervals need fewer channels.")
        xp, own, points, level = self._ready(points, level)
        special: Any = scipy.special if xp is np else jax.scipy.special
        with setting(xp, self.hidden.dtype):
            reach = special.ndtri((1 + level) / 2)
            if not of_psd:
                # Standard errors grow with the variance, so they are taken at its upper bound.
                variance, error = map(
                    diagonal, own._errors(xp.zeros((1, points.shape[1])), False, kernel)
                )
                growth = xp.sqrt(1 + reach * error[0] / variance[0])
                reach = reach * growth * growth[:, None]

            def bounds(chunk: Either) -> tuple[Either, Either]:
                (values, errors), scale = own._errors(chunk, of_psd, kernel), own._scale(of_psd)
                lower, upper = bounds_from(scale * values, scale * reach * errors, of_psd)
                is_variance = (chunk == 0).all(1)[:, None, None] & np.eye(len(scale), dtype=bool)
                return xp.where(is_variance & (lower.real < 0), 0, lower), upper

            return own._in_chunks(bounds, points)
