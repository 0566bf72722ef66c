"""The automatic model's optimum: its peaks, its intervals by the delta method, its predictions."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._fitting.model.components import Components, Model, Parameters, peak_tables
from bsjax._fitting.model.knots import DEGREE
from bsjax._fitting.model.units import Units
from bsjax._fitting.objective.interface import with_mean_columns
from bsjax._fitting.objective.lags import CHUNK_VALUES, row_products
from bsjax._fitting.optimise.newton import Information
from bsjax._fitting.options import Plan
from bsjax._fitting.result.intervals import bounds_from
from bsjax._inference.prediction.predict import MeanTerms, Prediction, predict_observations
from bsjax._kernels.kernel import Kernel
from bsjax._limits import check_dense
from bsjax._linalg.portable import (
    Either,
    diagonal,
    map_rows,
    namespace,
    on_device,
    on_host,
    setting,
    sum_rows,
)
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
        log_evidence: The log Bayes factor for each when it was added, after paying for the search.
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


def _functions(parts: Components, points: Float[Either, "n D"], of_psd: bool) -> Either:
    """The products of the background's and the peaks' tables at these points, and a last zero."""
    xp, knots = namespace(parts, points), parts.model.background.knots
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
    return xp.pad(row_products(tables), [(0, 0), (0, 1)])


class Posterior(eqx.Module):
    """A normal approximation to the posterior of a model that is free of units."""

    plan: Plan
    data: Observations  # less their mean, and with all their noise
    units: Units
    model: Model
    parameters: Parameters
    coefficients: Inexact[Array, "m+q M M"]  # with the white floor
    delays: Float[Array, "M"] | None
    white: tuple[Information, Information]  # inverse roots of the precision: for the ACF, the psd
    mean_covariance: Inexact[Array, "p p"]
    peaks: Peaks
    whiteness: Float[Array, ""]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(part.size for part in self.parameters)

    def _ready(self, *others: Any) -> tuple[Any, ...]:
        """The array library, and this and the others in it."""
        both = on_host((dataclasses.replace(self, data=None), *others), widened=True)
        xp = namespace(both)
        return xp, *(both if xp is np else on_device(both, self.data.dtype))

    def _summed(self, points: Float[Either, "n D"], of_psd: bool, is_real: bool) -> Any:
        """A function from J places among the functions, and J matrices, to each term's values."""
        xp, parts, size = namespace(points), self.model.at(self.parameters), len(self.units.values)
        shifts = np.zeros((1, 1)) if self.delays is None else self.delays - self.delays[:, None]
        scale = self.units.values * self.units.values[:, None]
        if of_psd:
            points, scale = points * self.units.axes, scale * self.units.axes.prod()
            if self.delays is not None:
                scale = scale * xp.exp(2j * np.pi * points[..., None] * shifts)
            sides = [_functions(parts, sign * points, True).T[..., None, None] for sign in (1, -1)]
        else:
            points = (points / self.units.axes)[:, None, None] + shifts[..., None]
            table = _functions(parts, points.reshape(-1, points.shape[-1]), False)
            sides = [table.T.reshape(-1, *points.shape[:-1])]
            sides.append(sides[0].conj())

        def terms(places: np.ndarray, matrices: Either) -> Inexact[Either, "J n M M"]:
            values = sides[0][places] * matrices[:, None]
            if is_real:
                values = (values + sides[1][places] * matrices[:, None].conj()) / 2
            is_complex = (size > 1 or self.plan.has_channels) if of_psd else not is_real
            return scale * values + 0j if is_complex else (scale * values).real

        return terms

    def _in_chunks(self, function: Any, points: Float[Either, "n D"]) -> Any:
        sizes = (len(k) + 3 * len(self.parameters.widths) for k in self.model.background.knots)
        width = math.prod(sizes) * len(self.units.values) ** 3
        return map_rows(namespace(points), function, points, 4 * CHUNK_VALUES // width)

    def curve(self, points: Float[Either, "n D"], of_psd: bool) -> Inexact[Either, "n M M"]:
        """The spectrum or the ACF."""
        xp, own, points = self._ready(points)
        with setting(xp, self.data.dtype):
            places = own.model.at(own.parameters).places()
            return own._in_chunks(
                lambda at: own._summed(at, of_psd, not self.data.is_complex)(
                    places, own.coefficients
                ).sum(0),
                points,
            )

    def interval(
        self, points: Float[Either, "n D"], level: Any, of_psd: bool
    ) -> tuple[Either, Either]:
        """Pointwise bounds on the spectrum or the ACF, each of shape (n, M, M)."""
        check_dense(self.size, self.size, "Intervals need fewer channels.")
        xp, own, points, level = self._ready(points, level)
        with setting(xp, self.data.dtype):
            parts, white = own.model.at(own.parameters), own.white[of_psd]
            changes, places = parts.changes(), parts.places()
            hidden = 0 if of_psd else diagonal(own.mean_covariance)
            hidden = hidden[:, None] * hidden if np.size(hidden) and not of_psd else 0

            def squares(root: Either, slopes: Either) -> Either:
                errors = xp.tensordot(root, slopes / scale, 1)
                return xp.stack([(errors.real**2).sum(0), (errors.imag**2).sum(0)])

            scale = (
                own.units.values
                * own.units.values[:, None]
                * (own.units.axes.prod() if of_psd else 1)
            )

            def bounds(chunk: Either) -> tuple[Either, Either]:
                terms = own._summed(chunk, of_psd, not self.data.is_complex)

                def by_links(links: Either) -> Either:
                    slopes = terms(places, parts.link_changes(links[0]))
                    modes = parts.links_by_mode(slopes.reshape(len(slopes), -1))
                    return squares(white.links, modes.reshape(slopes.shape))

                total = squares(white.main, parts.pulled(terms(*changes)))
                if len(white.links):
                    total = total + sum_rows(xp, by_links, xp.eye(own.parameters.links.shape[1]), 1)
                values = terms(places, own.coefficients).sum(0)
                errors = scale * xp.sqrt(total[0] + hidden)
                errors = (
                    errors + 1j * scale * xp.sqrt(total[1]) if values.dtype.kind == "c" else errors
                )
                special: Any = scipy.special if xp is np else jax.scipy.special
                return bounds_from(values, special.ndtri((1 + level) / 2) * errors, of_psd)

            return own._in_chunks(bounds, points)

    def predict(
        self, kernel: Kernel, targets: Float[Either, "t D"], neighbours: int | None
    ) -> Prediction:
        """Without the mean, but with its error. Concrete data are solved in float64, as when fitted."""
        inputs = kernel, self.data, targets, self.mean_covariance, self.units.values
        kernel, data, targets, covariance, scale = inputs = on_host(inputs, widened=True)
        xp = namespace(inputs)
        dtype = np.dtype(np.float64) if xp is np else self.data.dtype
        with setting(xp, dtype):
            terms = None
            if len(covariance):
                columns = with_mean_columns(data, np.ones((math.prod(data.shape), 1)))[..., 1:]
                each = np.broadcast_to(np.eye(data.channels), (len(targets), *covariance.shape))
                terms = MeanTerms(columns, each, covariance * scale * scale[:, None])
            kernel, data, targets, terms = on_device((kernel, data, targets, terms), dtype)
            return on_host(predict_observations(kernel, data, targets, neighbours, terms))
