"""The `ParameterMap` of the automatic model, whose derivatives are written out by hand."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from bsjax._data.observations import Units
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.merging import merged, peak_kernel, spline_kernel
from bsjax._kernels.peaks import PeakSpectrum, on_exact_knots
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._likelihoods.lags import CHUNK_VALUES, row_products
from bsjax._linalg.arrays import Either, diagonal, diagonal_matrix, namespace
from bsjax._linalg.compiling import compiled
from bsjax._linalg.portable import (
    library_for,
    map_rows,
    on_host,
    setting,
    sum_rows,
    working_precision,
)
from bsjax._results.components import Components
from bsjax._results.mixture import Mixture, peak_table
from bsjax._results.posterior import Curve, ParameterMap, Roots, with_mean_uncertainty
from bsjax._splines.bspline import portable_basis_values, snap_to_end_knots
from bsjax._splines.cardinal import DEGREE, cardinal, cardinal_slope
from bsjax._splines.transform import portable_basis_transform


def _functions(
    mixture: Mixture, curve: Curve, points: Float[Either, "n D"], units: Units, dtype: np.dtype
) -> Either:
    """Tabulate the B-splines, peaks and peak derivatives of `mixture`, with a row for each point.

    If `curve` asks for the ACF, `points` are lags and the functions are Fourier transformed.
    Otherwise they are frequencies, and any aliases that `curve` asks for are added. The points have
    already been standardised by `units`. The columns are all products of one function from each
    axis.
    """
    xp = namespace(mixture, points)
    if not curve.is_psd:
        axes = zip(mixture.frequencies.T, mixture.widths.T, points.T, strict=True)
        peaks = [peak_table(centres, widths, False, lags) for centres, widths, lags in axes]
        splines = map(portable_basis_transform, points.T, mixture.knots, [DEGREE] * len(peaks))
        return row_products([xp.concatenate(pair, 1) for pair in zip(splines, peaks, strict=True)])

    def table(axis: int) -> Either:
        omega, knots, widths = points[:, axis], mixture.knots[axis], mixture.widths[:, axis]
        omega = omega[None]
        if curve.folding is not None and (count := curve.folding.counts[axis]):
            rate = units.axes[axis] / on_host(curve.folding.steps)[axis]
            omega = omega + rate * np.arange(-count, count + 1.0)[:, None]
        x = (omega[..., None] - mixture.frequencies[:, axis]) / widths
        values, slopes = cardinal(x), cardinal_slope(x)
        peaks = values / widths, -slopes / widths**2, -(values + x * slopes) / widths
        splines = portable_basis_values(snap_to_end_knots(omega, knots, dtype), knots, DEGREE)
        return xp.concatenate([columns.sum(0) for columns in (splines, *peaks)], 1)

    return row_products(list(map(table, range(points.shape[1]))))


class MixtureMap(ParameterMap):
    """An automatically chosen spectrum as a function of its parameters, for intervals and draws.

    It holds the B-splines and peaks (a `Mixture`) in standardised units, and the scales back to the
    data's units. The fitted kernel cannot serve for this, since it merges the peaks into one
    spline, and so has no peak frequencies or widths to vary. Untraced input is evaluated in NumPy,
    so nothing is compiled.
    """

    units: Units
    mixture: Mixture
    coefficients: Inexact[Array, "m+q M M"]  # the mixture's, plus the jitter
    delays: Float[Array, "M"] | None

    def _spectra(self, real: bool, dtype: np.dtype) -> tuple[SplineSpectrum, PeakSpectrum]:
        """Return the smooth background's spectrum and the peaks' spectrum, in the data's units.

        Their knots are rounded to values that `dtype` holds exactly. `real` says whether the
        process is real-valued.
        """
        value_units, axis_units = self.units
        mixture = self.mixture
        matrices = self.coefficients * value_units * value_units[:, None]
        count = len(matrices) - len(mixture.widths)
        pairs = zip(mixture.knots, axis_units, strict=True)
        knots = tuple(
            (axis_knots / unit).astype(dtype).astype(axis_knots.dtype) for axis_knots, unit in pairs
        )
        shape = tuple(len(axis_knots) - DEGREE - 1 for axis_knots in knots)
        delays = None if self.delays is None else self.delays * axis_units[0]
        background = SplineSpectrum(
            knots=knots,
            tensor=axis_units.prod() * matrices[:count].reshape(shape + matrices.shape[1:]),
            delays=delays,
            degrees=(DEGREE,) * len(knots),
            real=real,
        )
        centres_and_steps = on_exact_knots(
            mixture.frequencies / axis_units, mixture.widths / axis_units, dtype
        )
        return background, PeakSpectrum(*centres_and_steps, matrices[count:], delays, real)

    def _with_spectra(self, function: Callable[..., Any], real: bool) -> Any:
        """Return `function(background, peaks, dtype)`, for the spectrum's smooth part and peaks.

        Both parts are in the data's units, and `dtype` is the fit's precision. `real` says whether
        the process is real-valued. The call runs in NumPy unless the parameters are traced.
        """
        dtype = self.coefficients.real.dtype
        xp = library_for(self)
        with setting(xp, dtype):
            model = jax.tree.map(xp.asarray, on_host(self, working_precision(xp, dtype)))
            return function(*model._spectra(real, dtype), dtype)

    def kernel(self, real: bool, has_channels: bool) -> Kernel:
        """Return the smooth background and the peaks as one spline kernel, by merging their knots.

        `real` says whether the process is real-valued, and `has_channels` whether its data have a
        channel axis.
        """

        def merge(background: SplineSpectrum, peaks: PeakSpectrum, dtype: np.dtype) -> Kernel:
            return spline_kernel(merged(background, peaks, dtype), has_channels, dtype)

        return self._with_spectra(merge, real)

    def components(self, kernel: Kernel) -> Components:
        has_channels = kernel.channels is not None

        def split(background: SplineSpectrum, peaks: PeakSpectrum, dtype: np.dtype) -> Components:
            xp = namespace(peaks)
            shares = diagonal(peaks.matrices) / xp.asarray(self.units.values) ** 2
            order = xp.argsort(-shares.sum(1))  # as in `fit.peaks`
            peaks = dataclasses.replace(
                peaks,
                frequencies=peaks.frequencies[order],
                steps=peaks.steps[order],
                matrices=peaks.matrices[order],
            )
            return Components(
                spline_kernel(background, has_channels, dtype),
                peak_kernel(peaks, has_channels, dtype),
            )

        return self._with_spectra(split, kernel.real)

    @compiled
    def draw(
        self,
        kernel: Kernel,
        roots: Roots,
        is_penalised: Bool[Array, ""],
        resolution: Float[Array, "D"],
        key: PRNGKeyArray,
    ) -> Kernel:
        size = self.coefficients.shape[-1]
        dtype = roots.main.dtype
        main_key, link_key = jax.random.split(key)
        with setting(jnp, dtype):
            step = jax.random.normal(main_key, roots.main.shape[:1], dtype) @ roots.main
            normals = jax.random.normal(link_key, (len(roots.links), size * (size - 1)), dtype)
            links = roots.links.T @ normals if size > 1 else np.zeros((len(self.coefficients), 0))
            mixture = self.mixture.moved(step, links)
            jitter = jnp.maximum(diagonal(self.coefficients - self.mixture.coefficients), 0)
            coefficients = mixture.coefficients + diagonal_matrix(jitter)
        drawn = dataclasses.replace(self, mixture=mixture, coefficients=coefficients)
        return drawn.kernel(kernel.real, kernel.channels is not None)

    def _scale(self, of_psd: bool) -> Float[Either, "M M"]:
        """Return the factor from standardised units to the data's units, for each pair of channels.

        It is for the spectrum if `of_psd`, and otherwise for the ACF.
        """
        values, axes = self.units
        return values * values[:, None] * (axes.prod() if of_psd else 1)

    def _terms(self, curve: Curve, kernel: Kernel) -> Any:
        """Return a function that evaluates basis functions' contributions to the spectrum or ACF.

        It takes the flat indices of some basis functions and their coefficient matrices. It returns
        values in standardised units at `curve.points`, with axes (function, point, channel,
        channel). The channels' delays are applied, and for a real `kernel` each function is
        averaged with its mirror image at negative frequencies.
        """
        points, of_psd = curve.points, curve.is_psd
        xp = namespace(points)
        mixture = self.mixture
        dtype = kernel._precision()
        delay_phases = 1
        shifts = np.zeros((1, 1)) if self.delays is None else self.delays - self.delays[:, None]
        if of_psd:
            points = points * self.units.axes
            if self.delays is not None:
                delay_phases = xp.exp(2j * np.pi * points[..., None] * shifts)
            sides = [
                _functions(mixture, curve, sign * points, self.units, dtype).T[..., None, None]
                for sign in (1, -1)
            ]
        else:
            points = (points / self.units.axes)[:, None, None] + shifts[..., None]
            table = _functions(
                mixture, curve, points.reshape(-1, points.shape[-1]), self.units, dtype
            )
            sides = [table.T.reshape(len(table.T), *points.shape[:-1])]
            sides.append(sides[0].conj())
        is_complex = kernel.channels is not None if of_psd else not kernel.real

        def terms(indices: np.ndarray, matrices: Either) -> Inexact[Either, "J n M M"]:
            values = sides[0][indices] * matrices[:, None]
            if kernel.real:
                values = (values + sides[1][indices] * matrices[:, None].conj()) / 2
            return delay_phases * values + 0j if is_complex else values.real

        return terms

    def _in_chunks(self, function: Callable[..., Any], points: Either, *others: Any) -> Any:
        """Return `function(self, points, *others)`, computed in chunks of points to bound memory.

        It runs in NumPy if all the input is concrete, and otherwise in JAX.
        """
        dtype = self.coefficients.real.dtype
        inputs = self, points, others
        xp = library_for(inputs)
        model, points, others = on_host(inputs, working_precision(xp, dtype))
        width = math.prod(self.mixture.sizes()) * self.coefficients.shape[-1] ** 3
        with setting(xp, dtype):
            model, points, others = jax.tree.map(xp.asarray, (model, points, others))
            padded = points if len(points) else xp.zeros((1, points.shape[1]))
            size = 4 * CHUNK_VALUES // width
            results = map_rows(xp, lambda chunk: function(model, chunk, *others), padded, size)
            return jax.tree.map(lambda values: values[: len(points)], results)

    def values(self, kernel: Kernel, curve: Curve) -> Either:
        def values(model: MixtureMap, chunk: Either) -> Either:
            terms = model._terms(curve.with_points(chunk), kernel)
            return model._scale(curve.is_psd) * terms(
                model.mixture.places(), model.coefficients
            ).sum(0)

        return self._in_chunks(values, curve.points)

    def _standard_errors(
        self, points: Float[Either, "n D"], roots: Roots, kernel: Kernel, curve: Curve
    ) -> tuple[Either, Either]:
        """Return the fitted spectrum or ACF at one chunk of points, and its standard errors.

        They come from the delta method, with `roots` the square roots of the parameters' posterior
        covariance. `curve` says which of the two functions is wanted.
        """
        xp = namespace(points)
        mixture = self.mixture
        terms = self._terms(curve.with_points(points), kernel)
        indices = mixture.places()

        def squares(root: Either, slopes: Either) -> Either:
            errors = xp.tensordot(root, slopes, 1)
            return xp.stack([(errors.real**2).sum(0), (errors.imag**2).sum(0)])

        def by_links(links: Either) -> Either:
            return squares(roots.links, terms(indices, mixture.link_changes(links[0])))

        total = squares(roots.main, terms(*mixture.changes()))
        size = len(roots.hidden)
        if size > 1:
            total = total + sum_rows(xp, by_links, xp.eye(size * (size - 1)), 1)
        values = terms(indices, self.coefficients).sum(0)
        real, imaginary = xp.sqrt(total)
        errors = real + 1j * imaginary if values.dtype.kind == "c" else real
        scale = self._scale(curve.is_psd)
        return scale * values, scale * with_mean_uncertainty(errors, roots, curve.is_psd)

    def standard_errors(
        self, kernel: Kernel, roots: Roots, curve: Curve
    ) -> tuple[Inexact[Either, "n M M"], Inexact[Either, "n M M"]]:
        function = functools.partial(MixtureMap._standard_errors, kernel=kernel, curve=curve)
        return self._in_chunks(function, curve.points, roots)
