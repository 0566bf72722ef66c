"""The Whittle likelihood, plain and debiased."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from bsjax._data.dataset import Observations
from bsjax._data.estimates import power, require_every_channel, require_grid
from bsjax._data.tapers import Taper, read_taper, window
from bsjax._devices import on_any_mesh
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.spectrum import Spectrum
from bsjax._likelihoods.checks import (
    observe_for_kernel,
    read_for_kernel,
    require_explained,
    require_finite,
)
from bsjax._likelihoods.whittle.expected import (
    Axis,
    Design,
    axes_of,
    blurred_basis,
    blurred_spectrum,
    folded_basis,
    folded_spectrum,
    lag_weights,
)
from bsjax._likelihoods.whittle.pooling import Pool
from bsjax._limits import TRACED_ALIASES
from bsjax._linalg.arrays import (
    adjoint,
    concrete,
    diagonal,
    diagonal_matrix,
    in_own_modes,
    nan_unless,
)
from bsjax._linalg.dense import is_resolved
from bsjax._linalg.hermitian import congruence, identity_like, multiply, whitener

# Past this many entries a series' design is not kept, and each evaluation takes an FFT.
_LARGEST_DESIGN = 2**26


@jax.custom_jvp
def _deviances(
    expected: Inexact[Array, "*F M M"], observed: Inexact[Array, "*F M M"]
) -> Float[Array, "*F"]:
    """log det f + tr(f⁻¹ I) at each frequency."""
    if expected.shape[-1] == 1:
        return (jnp.log(expected) + observed / expected)[..., 0, 0]
    white, log_determinant = whitener(expected)
    is_valid = is_resolved(1 / diagonal(white) ** 2, diagonal(expected))
    log_determinant = nan_unless(is_valid, log_determinant)
    return log_determinant + (multiply(white, observed) * jnp.conj(white)).real.sum((-2, -1))


@_deviances.defjvp
@in_own_modes
def _deviances_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    expected, observed = primals
    if expected.shape[-1] == 1:
        inverse = 1 / expected
    else:
        white = whitener(expected)[0]
        inverse = multiply(adjoint(white), white)
    slope = inverse - congruence(inverse, observed)
    change = (jnp.conj(slope) * tangents[0] + jnp.conj(inverse) * tangents[1]).real
    return _deviances(expected, observed), change.sum((-2, -1))


class Whittle(eqx.Module):
    """−Σ weight · (log det f + tr f⁻¹I), set up for one data set."""

    periodogram: Inexact[Array, "*F M M"]
    weights: Float[Array, "*F"]
    constant: Float[Array, ""]
    noise_gain: Float[Array, "*#shape M"]  # the weight of each noise variance in f
    spacing: Float[Array, "D"]
    pools: tuple[Pool, ...]
    axis_weights: tuple[Float[Array, "_n"], ...] | None  # lag weights, if they factor by axis
    joint_weights: Float[Array, "*lags M M"] | None  # lag weights, if they may not
    has_gaps: Bool[Array, ""]
    design: Design | None  # kept only while the knots stay where they were
    shape: tuple[int, ...] = eqx.field(static=True)
    aliases: int | None = eqx.field(static=True)  # None for the debiased likelihood

    def _axes(self, spectrum: Spectrum) -> list[Axis]:
        return axes_of(self.shape, self.spacing, spectrum.real)

    def pooled(self, values: Inexact[Array, "*F M M"]) -> Inexact[Array, "*B M M"]:
        """Values at the Fourier frequencies, averaged over this likelihood's bins."""
        for d, pool in enumerate(self.pools):
            values = pool.average(values, d)
        return values

    def _make_design(self, spectrum: Spectrum) -> Design:
        assert self.axis_weights is not None
        parts = zip(self._axes(spectrum), self.axis_weights, self.pools, strict=True)
        return Design(
            tuple(
                blurred_basis(spectrum, d, axis, weights, pool.average)
                if self.aliases is None
                else pool.average(folded_basis(spectrum, d, axis, self.aliases))
                for d, (axis, weights, pool) in enumerate(parts)
            )
        )

    def with_fixed_knots(self, spectrum: Spectrum) -> "Whittle":
        """The same likelihood with the basis transformed once, where that is possible."""
        entries = len(self.periodogram) * len(spectrum.tensor)
        if self.axis_weights is None or spectrum.delays is not None or entries > _LARGEST_DESIGN:
            return self
        design = self._make_design(spectrum)
        return eqx.tree_at(lambda old: old.design, self, design, is_leaf=lambda x: x is None)

    def _by_axis(self, spectrum: Spectrum) -> Inexact[Array, "*F M M"]:
        assert self.axis_weights is not None
        if self.design is not None or spectrum.ndim > 1:
            values = (self.design or self._make_design(spectrum)).apply(spectrum.tensor)
        elif self.aliases is None:
            weights = self.axis_weights[0][:, None, None]
            values = self.pooled(blurred_spectrum(spectrum, self.spacing, weights))
        else:
            values = self.pooled(folded_spectrum(spectrum, self._axes(spectrum)[0], self.aliases))
        return self._typed(values)

    def _typed(self, values: Inexact[Array, "*F M M"]) -> Inexact[Array, "*F M M"]:
        return (values.real if values.shape[-1] == 1 else values).astype(self.periodogram.dtype)

    def _jointly(self, spectrum: Spectrum) -> Inexact[Array, "*F M M"]:
        assert self.joint_weights is not None
        values = blurred_spectrum(spectrum, self.spacing, self.joint_weights)
        return self._typed(self.pooled(values))

    def expected(self, spectrum: Spectrum, noise: Float[Array, "*#shape M"]) -> Array:
        """f, the model of the periodogram; the identity at frequencies that have no weight."""
        if self.joint_weights is None:
            values = self._by_axis(spectrum)
        elif self.axis_weights is None:
            values = self._jointly(spectrum)
        else:
            values = jax.lax.cond(
                self.has_gaps, lambda: self._jointly(spectrum), lambda: self._by_axis(spectrum)
            )
        gained = jnp.where(self.noise_gain > 0, self.noise_gain * noise, 0)
        floor = diagonal_matrix(gained.reshape(-1, spectrum.channels).sum(0))
        values = values + jnp.broadcast_to(floor, values.shape)
        return jnp.where(self.weights[..., None, None] > 0, values, identity_like(values))

    def log_likelihood(self, spectrum: Spectrum, noise: Float[Array, "*#shape M"]) -> Array:
        """The log-likelihood."""
        terms = _deviances(self.expected(spectrum, noise), self.periodogram)
        return self.constant - (self.weights * terms).sum()

    def features(self, spectrum: Spectrum, noise: Float[Array, "*#shape M"]) -> Array:
        """An array whose Jacobian J gives the Fisher information as Re JᴴJ."""
        expected = self.expected(spectrum, noise)
        white = whitener(jax.lax.stop_gradient(expected))[0]
        return jnp.sqrt(self.weights)[..., None, None] * congruence(white, expected)


def set_up_whittle(
    spectrum: Spectrum,
    data: Observations,
    taper: Taper,
    aliases: int | None,
    bins_per_interval: int | None = None,
) -> Whittle:
    """The likelihood of these data: debiased if `aliases` is None or if there are gaps."""
    assert data.spacing is not None
    axes = axes_of(data.shape, data.spacing, spectrum.real)
    pools = tuple(
        Pool.along(axis, knots, bins_per_interval)
        for axis, knots in zip(axes, spectrum.knots, strict=True)
    )
    periodogram = power(data, taper, half=spectrum.real)
    for d, pool in enumerate(pools):
        periodogram = pool.average(periodogram, d)
    # Each observation counts once, so that the value is comparable with the exact likelihood.
    share = data.observed.mean(dtype=data.dtype) / (2 if spectrum.real else 1)
    weights = share * functools.reduce(jnp.multiply, jnp.ix_(*(pool.counts for pool in pools)))
    cell = data.spacing.prod()
    constant = share * data.values.size * jnp.log(cell / (math.pi * (2 if spectrum.real else 1)))

    whole = window(taper, data.observed)
    is_factored = len(taper) == data.ndim
    axis_weights: tuple[Array, ...] | None = None
    joint_weights = None
    if aliases is None and data.ndim == data.channels == 1:
        axis_weights = (lag_weights(whole)[:, 0, 0],)
    else:
        if not data.most_missing and (is_factored or aliases is not None):
            parts = taper if is_factored else [jnp.ones(n, data.dtype) for n in data.shape]
            units = [part[:, None] / jnp.linalg.norm(part) for part in parts]
            axis_weights = tuple(lag_weights(unit)[:, 0, 0] for unit in units)
        if data.most_missing != 0 or axis_weights is None:
            joint_weights = lag_weights(whole)
    gain = jnp.ones_like(data.noise) if data.has_uniform_noise else whole**2
    return Whittle(
        periodogram,
        weights,
        constant,
        cell * gain,
        data.spacing,
        pools,
        axis_weights,
        joint_weights,
        ~data.observed.all(),
        None,
        data.shape,
        aliases,
    )


def count_aliases(kernel: Kernel, data: Observations) -> int:
    """How many sampling periods to fold back: enough for concrete knots, else a fixed number."""
    steps, knots = concrete(data.spacing), [concrete(k) for k in kernel._basis.raw_knots]
    if data.spacing is None or steps is None or any(each is None for each in knots):
        return TRACED_ALIASES
    reach = np.nan_to_num([np.abs(np.asarray(each)).max() for each in knots])
    return max(TRACED_ALIASES, math.ceil((reach * steps).max() + 1))


@eqx.filter_jit
def _log_likelihood(kernel: Kernel, data: Observations, taper: Taper, aliases: int | None) -> Array:
    spectrum = kernel._spectrum(data.dtype)
    return set_up_whittle(spectrum, data, taper, aliases).log_likelihood(spectrum, data.noise)


@on_any_mesh
def whittle_log_likelihood(
    kernel: Kernel,
    y: Any,
    *,
    spacing: Any = None,
    noise: Any = 0.0,
    debiased: bool = True,
    taper: Any = None,
) -> Float[Array, ""]:
    """Whittle's approximation to the Gaussian log-likelihood of zero-mean data on a grid.

    Args:
        kernel: Any kernel.
        y: The data, with channels on a last axis. NaN is missing.
        spacing: The grid's step, with one entry for each axis. None means 1.
        noise: The variance of white measurement error: a scalar, one for each channel, or one
            for each observation.
        debiased: True compares the periodogram with its exact expectation. False compares it
            with the spectrum, folded at the Nyquist frequency. Data with gaps are always
            debiased, since the spectrum alone says nothing of their leakage.
        taper: As for `periodogram`.
    """
    found = read_for_kernel(kernel, y, spacing, None)
    require_grid(found, "The Whittle likelihood")
    require_every_channel(found)
    data = observe_for_kernel(kernel, found, noise)
    is_explained = is_explained(kernel, data, at_fourier=not debiased)
    require_explained(kernel, is_explained)
    aliases = None if debiased else count_aliases(kernel, data)
    weights = read_taper(taper, data.shape, data.dtype, found.reversed_axes)
    value = _log_likelihood(kernel, data, weights, aliases)
    require_finite(value, kernel, data)
    return nan_unless(is_explained, value)
