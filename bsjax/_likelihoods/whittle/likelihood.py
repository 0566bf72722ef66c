"""The Whittle likelihood, plain and debiased."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper, taper_shape, variance_inflation, whole_taper
from bsjax._kernels.folding import Folding
from bsjax._kernels.spectrum import Spectrum, Term
from bsjax._kernels.spline_spectrum import SplineSpectrum
from bsjax._likelihoods.basis_tables import StepsTable
from bsjax._likelihoods.interface import (
    LARGEST_BASIS_TABLE,
    Directions,
    Estimate,
    Evaluation,
    KernelModel,
    ResidualSpectrum,
    RestrictedLikelihood,
)
from bsjax._likelihoods.lags import GridLags, Lags
from bsjax._likelihoods.whittle.deviance import deviance_slopes, deviances, differentiable_deviances
from bsjax._likelihoods.whittle.expected import (
    Axis,
    Design,
    axes_of,
    blurred,
    blurred_basis,
    folded_basis,
    folded_spectrum,
    lag_weights,
    mirror_counts,
)
from bsjax._likelihoods.whittle.information import binned_information
from bsjax._likelihoods.whittle.pooling import Pool, pooled_mean, pooled_sum
from bsjax._likelihoods.whittle.segments import segment_averages
from bsjax._linalg.algebra import small_inverse_factor
from bsjax._linalg.arrays import Either, MaybeNone, count_true, diagonal, diagonal_matrix, summed
from bsjax._linalg.hermitian import congruence, identity_like, multiply, whitener
from bsjax._linalg.jacobians import jacobian_gram
from bsjax._linalg.portable import setting


def _plain_weights(data: Observations, shape: tuple[int, ...]) -> Float[Either, "*F"]:
    """Weight the frequencies so that each observation counts once, as in the exact likelihood."""
    share = count_true(data.observed, data.dtype) / (math.prod(shape) * data.channels)
    counts = mirror_counts(shape, not data.is_complex, data.xp).astype(data.dtype)
    weights = share * counts / (1 if data.is_complex else 2)
    return data.xp.broadcast_to(weights, (*shape[:-1], len(weights)))


class Whittle(RestrictedLikelihood):
    """The Whittle likelihood, a constant − Σ weight · (log det f + tr f⁻¹I), of data on a grid.

    I is the periodogram of the centred data. In the debiased likelihood f is I's exact expectation,
    and in the plain one it is the spectrum folded at the Nyquist frequency. `log_likelihood` serves
    both. `evaluate` starts from the ACF, and so is always debiased.
    """

    periodogram: Inexact[Either, "*F M M"]
    weights: Float[Either, "*F"]
    known_noise: Float[Either, "M"]
    taper: Taper
    # The window's autocorrelation: a vector per axis if it is a product over the axes, or else one
    # joint array. Traced data have both, since they may turn out to have gaps.
    axis_weights: tuple[Float[Either, "_n"], ...] | MaybeNone
    joint_weights: Float[Either, "*lags M M"] | MaybeNone
    pools: tuple[Pool | None, ...]  # see `pooled`
    shape: tuple[int, ...] = eqx.field(static=True)  # of a segment
    aliases: int | None = eqx.field(static=True)  # None for the debiased likelihood
    design: Design | None = None  # see `with_fixed_knots`
    has_constant: bool = eqx.field(static=True, default=False)  # whether a sample mean was taken

    is_averaged: ClassVar[bool] = False

    @classmethod
    def of(
        cls, data: Observations, taper: Taper, *, aliases: int | None = None, dither: Any = None
    ) -> "Whittle":
        """Set up the likelihood from the mean periodogram of segments with the taper's shape.

        It is the plain likelihood, which folds `aliases` aliases on each side into the spectrum, if
        that number is given and the data are point values without gaps. Otherwise it is the
        debiased one. `dither` is a white-noise variance whose power is added to the periodogram.
        """
        data = data.without_frame()
        aliases = aliases if data.widths is None else None
        xp = data.xp
        shape = taper_shape(taper)
        is_debiased = aliases is None
        is_factored = len(taper) == data.ndim
        is_one_series = is_debiased and data.ndim == data.channels == 1
        is_product = not data.most_missing and (is_factored or not is_debiased)
        is_joint = is_one_series or not is_product or data.most_missing is None
        with setting(xp, data.dtype):
            periodogram, noise, joint_weights = segment_averages(data, taper, is_joint)
            periodogram = periodogram * data.spacing.prod()
            weights = _plain_weights(data, shape)
            axis_weights = None
            if is_one_series:  # even a window with gaps is a product over one axis
                axis_weights = (joint_weights[:, 0, 0],)
                joint_weights = None
            elif is_product:
                parts = taper if is_factored else [xp.ones(n, data.dtype) for n in shape]
                units = [(part / xp.linalg.norm(part))[None, :, None] for part in parts]
                axis_weights = tuple(lag_weights(unit)[:, 0, 0] for unit in units)
        if dither is not None:
            periodogram = periodogram + dither * data.spacing.prod() * np.eye(data.channels)
        return cls(
            data=data,
            periodogram=periodogram,
            weights=weights,
            known_noise=noise,
            taper=taper,
            axis_weights=axis_weights,
            joint_weights=joint_weights,
            pools=(None,) * data.ndim,
            shape=shape,
            aliases=aliases,
        )

    def reweighted(self, factor: Any, has_constant: bool) -> "Whittle":
        """Return a copy with every frequency's weight in the likelihood multiplied by `factor`.

        `has_constant` says that the sample mean was subtracted. That empties frequency zero, which
        then gets no weight, unless the periodogram is an average over segments.
        """
        xp = self.xp
        weights = self.weights * factor
        if has_constant and self.shape == self.data.shape:
            weights = xp.where(xp.arange(weights.size).reshape(weights.shape) > 0, weights, 0)
        return dataclasses.replace(self, weights=weights, has_constant=has_constant)

    def tempered(self, has_constant: bool) -> "Whittle":
        """Return a copy whose frequencies' weights are divided by the taper's variance inflation.

        A taper correlates neighbouring frequencies, so full weights would overstate the
        information. `has_constant` says that the sample mean was subtracted, so that frequency zero
        of a single periodogram gets no weight.
        """
        return self.reweighted(1 / variance_inflation(self.taper, self.data.observed), has_constant)

    def untempered(self) -> "Whittle":
        """Return a copy whose frequencies have full weight, so that each observation counts once.

        That undoes any down-weighting for the taper, and restores frequency zero.
        """
        return dataclasses.replace(self, weights=_plain_weights(self.data, self.shape))

    def pooled(self, spectrum: SplineSpectrum, bins_per_interval: int) -> "Whittle":
        """Return a cheaper copy that averages the periodogram and its model in frequency bins.

        There are `bins_per_interval` between each two of the spectrum's knots. The copy supports
        the methods that take a spectrum, but not `evaluate`.
        """
        axes = zip(self._axes(), spectrum.knots, strict=True)
        pools = tuple(Pool.along(axis, knots, bins_per_interval) for axis, knots in axes)
        weights = self.weights
        for axis, pool in enumerate(pools):
            weights = pooled_sum(pool, weights, axis)
        binned = dataclasses.replace(self, pools=pools, weights=weights)
        return binned.with_periodogram(self.periodogram)

    def with_periodogram(self, periodogram: Inexact[Array, "*F M M"]) -> "Whittle":
        """Return this likelihood for the periodogram of other data with the same gaps."""
        return dataclasses.replace(self, periodogram=self._in_bins(periodogram))

    @property
    def lags(self) -> Lags:
        return GridLags.of(self.data, self.shape)

    def _axes(self) -> list[Axis]:
        return axes_of(self.shape, self.data.spacing, not self.data.is_complex)

    def _in_bins(self, values: Inexact[Either, "*F M M"]) -> Inexact[Either, "*B M M"]:
        for axis, pool in enumerate(self.pools):
            values = pooled_mean(pool, values, axis)
        return values

    def _lag_weights(self) -> Float[Either, "*lags #M #M"]:
        """Return the autocorrelation of the taper (zero at gaps) at `lags`, as one array.

        The first axis has only the lags ≥ 0, and its lag 0 is halved.
        """
        if self.joint_weights is not None:
            return self.joint_weights
        first, *others = self.axis_weights
        # Past the first axis, lags have both signs and lag zero counts in full.
        two_sided = [self.xp.concatenate([half[:0:-1], 2 * half[:1], half[1:]]) for half in others]
        return whole_taper((first, *two_sided))[..., None, None]

    def _from_acf(self, acf: Inexact[Either, "L M M"]) -> Inexact[Either, "*F M M"]:
        """Return the expected periodogram for the ACF at `lags`, without noise."""
        weights = self._lag_weights()
        weighted = weights * acf.reshape(*weights.shape[:-2], *acf.shape[1:])
        return self._in_bins(blurred(weighted, not self.data.is_complex) * self.data.spacing.prod())

    def _make_design(
        self, spectrum: SplineSpectrum, host_table: StepsTable | None = None
    ) -> Design:
        parts = zip(self._axes(), self.axis_weights, self.pools, strict=True)
        return Design(
            tuple(
                blurred_basis(
                    spectrum, d, axis, weights, functools.partial(pooled_mean, pool), host_table
                )
                if self.aliases is None
                else pooled_mean(pool, folded_basis(spectrum, d, axis, self.aliases))
                for d, (axis, weights, pool) in enumerate(parts)
            )
        )

    def with_fixed_knots(
        self, spectrum: SplineSpectrum, host_table: StepsTable | None = None
    ) -> "Whittle":
        entries = len(self.periodogram) * len(spectrum.tensor)
        if self.axis_weights is None or entries > LARGEST_BASIS_TABLE:
            return self
        return dataclasses.replace(self, design=self._make_design(spectrum, host_table))

    def _cast(self, values: Inexact[Either, "*F M M"]) -> Inexact[Either, "*F M M"]:
        """Cast values to the periodogram's dtype, which is real for one channel."""
        return (values.real if values.shape[-1] == 1 else values).astype(self.periodogram.dtype)

    def _of_term(self, term: Term) -> Inexact[Array, "*F M M"]:
        """Return the expected periodogram of one summand of a spectrum, without forming its ACF."""
        spline = term.spline
        if spline is None:
            omega = jnp.stack(jnp.meshgrid(*map(Axis.frequencies, self._axes()), indexing="ij"), -1)
            folding = Folding(self.data.spacing, (self.aliases,) * term.ndim)
            values = folding.psd(term, omega.reshape(-1, term.ndim))
            return values.reshape(omega.shape[:-1] + values.shape[1:])
        if self.design is not None or spline.ndim > 1:
            return (self.design or self._make_design(spline)).apply(spline.tensor)
        assert self.aliases is not None
        return self._in_bins(folded_spectrum(spline, self._axes()[0], self.aliases))

    def _by_axis(self, spectrum: Spectrum) -> Inexact[Array, "*F M M"]:
        """Return the expected periodogram without noise, using the taper's factor on each axis.

        It is valid only if the taper, with any gaps, is a product over the axes.
        """
        has_design = self.design is not None or (spectrum.ndim > 1 and spectrum.linear is not None)
        if has_design or self.aliases is not None:
            return spectrum.summed(self._of_term)
        return dataclasses.replace(self, joint_weights=None)._from_acf(self.acf(spectrum))

    def _with_noise(self, values: Inexact[Either, "*F M M"], noise: Float[Either, "M"]) -> Either:
        level = diagonal_matrix((self.known_noise + noise) * self.data.spacing.prod())
        return self._cast(values) + self.xp.broadcast_to(level, values.shape)

    def expected(self, spectrum: Spectrum, noise: Float[Array, "M"]) -> Inexact[Array, "*F M M"]:
        """Return the expected periodogram of a spectrum plus `noise` and the known noise.

        For the plain likelihood it is the folded spectrum. At frequencies that have no weight in
        the likelihood it is the identity, which keeps their terms finite.
        """

        def jointly() -> Array:
            return self._cast(self._from_acf(self.acf(spectrum)))

        def by_axis() -> Array:
            return self._cast(self._by_axis(spectrum))

        if self.joint_weights is None:
            values = by_axis()
        elif self.axis_weights is None:
            values = jointly()
        else:  # traced data, which may have gaps
            values = jax.lax.cond(self.data.observed.all(), by_axis, jointly)
        values = self._with_noise(values, noise)
        return jnp.where(self.weights[..., None, None] > 0, values, identity_like(values))

    def _constant(self) -> Float[Either, ""]:
        """Return the part of the log-likelihood that does not depend on the kernel."""
        count = count_true(self.data.observed, self.data.dtype)
        return self.half * count * self.xp.log(self.data.spacing.prod() * self.half / math.pi)

    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "M"]) -> Float[Array, ""]:
        terms = differentiable_deviances(self.expected(spectrum, noise), self.periodogram)
        return self._constant() - summed(self.weights * terms)

    def fisher(self, model: KernelModel, vector: Float[Array, "P"]) -> Float[Array, "P P"]:
        """Return the Fisher information in `vector`, which `model` maps to a spectrum and noise."""

        def features(vector: Array) -> Array:
            """Return an array whose Jacobian J gives the information as Re JᴴJ."""
            expected = self.expected(*model(vector))
            white = whitener(jax.lax.stop_gradient(expected))[0]
            return jnp.sqrt(self.weights)[..., None, None] * congruence(white, expected)

        is_by_design = self.design is not None and self.joint_weights is None
        cost = 0 if is_by_design else 16 * math.prod(self.shape) * self.data.channels**2
        return jacobian_gram(features, vector, cost)

    def _unmirrored_weights(self) -> Float[Either, "*F"]:
        """Return each frequency's weight in the likelihood, halved where it also stands for −ω.

        A real process stores only one of each pair ±ω, with the weight of both.
        """
        return self.weights / mirror_counts(self.shape, not self.data.is_complex, self.xp)

    def _by_lag(self, slopes: Inexact[Either, "*F M M"]) -> Inexact[Either, "L M M"]:
        """Convert a gradient in the expected periodogram into a gradient in the ACF at `lags`.

        `slopes` has the gradient of each frequency's own term. The result is that of the terms'
        sum, with the likelihood's weights.
        """
        xp = self.xp
        backward = xp.fft.ifftn if self.data.is_complex else xp.fft.irfftn
        scale = 2 * math.prod(self.shape) * self.data.spacing.prod()
        slopes = scale * self._unmirrored_weights()[..., None, None] * slopes
        sums = backward(slopes, self.shape, tuple(range(len(self.shape))))
        for axis, count in list(enumerate(self.shape))[1:]:
            sums = xp.take(sums, np.arange(1 - count, count) % count, axis)
        return (sums * self._lag_weights()).reshape(-1, *sums.shape[-2:])

    def evaluate(self, acf: Inexact[Either, "L M M"], noise: Float[Either, "M"]) -> Evaluation:
        data = self.data
        expected = self._with_noise(self._from_acf(acf), noise)
        total = (self.weights * deviances(expected, self.periodogram)).sum()
        count = data.observed.sum(dtype=data.dtype)
        per_value = total / (data.channels * self.weights.sum())
        # The mean is the sample mean, whose variance is the power at frequency zero.
        at_zero = expected[(0,) * data.ndim] * data.channels / (count * data.spacing.prod())
        kept = data.channels * self.has_constant
        covariance = (at_zero if data.is_complex else at_zero.real)[:kept, :kept]
        estimate = Estimate(
            restricted=self._constant() - total,
            log_likelihood=self._constant() - self.half * count * per_value,
            coefficients=0 * covariance.sum(0),
            covariance=covariance,
        )
        slopes, precision = deviance_slopes(expected, self.periodogram)
        by_noise = (self.weights[..., None] * diagonal(slopes)).reshape(-1, data.channels).sum(0)
        factors = expected, precision
        return Evaluation(estimate, -self._by_lag(slopes), -by_noise * data.spacing.prod(), factors)

    def precision_by_lag(self, evaluation: Evaluation) -> Inexact[Either, "L M M"]:
        return self._by_lag(evaluation.factors[1])

    def information(self, evaluation: Evaluation, directions: Directions) -> Float[Either, "J J"]:
        white = small_inverse_factor(evaluation.factors[0] / self.data.spacing.prod())
        is_real = not self.data.is_complex
        return binned_information(
            directions, white, self._unmirrored_weights(), self._lag_weights(), is_real
        )

    def residual_spectrum(self, evaluation: Evaluation) -> ResidualSpectrum:
        ratios = diagonal(multiply(evaluation.factors[1], self.periodogram)).mean(-1)
        return ratios, self.data.channels * self._unmirrored_weights() / self.half
