"""Autoregressions of every order along one axis of a grid.

They are Yule–Walker estimates from tapered data. These keep the variance of a sharp line, and
make no peak narrower than the record can resolve.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from bsjax._arrays import adjoint, diagonal, einsum, matmul, squared_magnitude
from bsjax._data.estimates import lagged_products
from bsjax._data.observations import Observations
from bsjax._data.tapers import cosine_taper
from bsjax._fitting.leakage import axis_taper
from bsjax._linalg.hermitian import inverse, multiply
from bsjax._linalg.lapack import inverse_factor
from bsjax._splines.special import phasor

_HIGHEST_ORDER = 256
_MOST_ROWS = 768

_TAPERED_FRACTION = 0.1


def _bridge_gaps(
    values: Inexact[Array, "n C"], observed: Bool[Array, "n C"]
) -> Inexact[Array, "n C"]:
    """Fill gaps with their mean under a first-order autoregression, which leaks less than zeros."""
    pairs = observed[1:] & observed[:-1]
    energy = jnp.where(
        pairs, squared_magnitude(values[1:]) + squared_magnitude(values[:-1]), 0
    ).sum()
    memory = (
        0.9999
        * 2
        * (values[1:] * jnp.conj(values[:-1])).real.sum()
        / jnp.where(energy > 0, energy, 1)
    )
    index = jnp.arange(len(values))[:, None]
    before = jax.lax.cummax(jnp.where(observed, index, 0))
    after = jax.lax.cummin(jnp.where(observed, index, len(values) - 1), reverse=True)
    left, right = (
        memory ** jnp.maximum(d, 1).astype(memory.dtype) for d in (index - before, after - index)
    )
    from_left = left * (1 - right**2) * jnp.take_along_axis(values, before, 0)
    from_right = right * (1 - left**2) * jnp.take_along_axis(values, after, 0)
    return jnp.where(observed, values, (from_left + from_right) / (1 - (left * right) ** 2))


def pilot_taper(length: int, dtype: np.dtype) -> Float[np.ndarray, "n"]:
    """The light taper of a series."""
    return cosine_taper(length, _TAPERED_FRACTION).astype(dtype)


def least_power(rows: int, dtype: np.dtype) -> float:
    """The share of white noise that keeps a covariance of this size clear of singularity."""
    eps = float(jnp.finfo(dtype).eps)
    return max(8 * math.sqrt(rows) * eps, eps**0.75)


def tapered_lines(data: Observations, axis: int) -> Inexact[Array, "n lines M"]:
    """The data's lines along this axis, with their gaps bridged, times a taper of unit energy."""
    count = data.shape[axis]
    values, observed = (
        jnp.moveaxis(array, axis, 0).reshape(count, -1, data.channels)
        for array in (data.values, data.observed)
    )
    if data.most_missing != 0 and count > 1:
        values = jax.vmap(_bridge_gaps, 2, 2)(values, observed)
    taper = pilot_taper(count, data.dtype) if data.ndim == 1 else axis_taper(data, axis)
    return values * (taper / jnp.linalg.norm(taper))[:, None, None]


def tapered_acf(lines: Inexact[Array, "n lines M"]) -> Inexact[Array, "lags M M"]:
    """A valid ACF, averaged over the lines, up to the highest order that is tried."""
    count, _, size = lines.shape
    order = min(count // (4 * size), int(3 * math.sqrt(count)), _HIGHEST_ORDER, _MOST_ROWS // size)
    return lagged_products(lines, [np.arange(min(max(order, 1), count - 1) + 1)]).mean(1)


class Autoregressions(NamedTuple):
    """Row p of `filters` turns p + 1 successive values into a white innovation."""

    filters: Inexact[Array, "orders M orders M"]
    deviances: Float[Array, "orders"]  # −2 log-likelihood, up to a constant
    parameters: Float[Array, "orders"]

    @classmethod
    def fit(cls, acf: Inexact[Array, "orders M M"], count: Float[Array, ""]) -> "Autoregressions":
        """From the ACF of `count` observations. One Cholesky factor holds every order."""
        orders, size, _ = acf.shape
        lags = np.subtract.outer(np.arange(orders), np.arange(orders))
        blocks = jnp.concatenate([adjoint(acf[:0:-1]), acf])[lags + orders - 1]
        matrix = jnp.swapaxes(blocks, 1, 2).reshape(orders * size, -1)
        identity = jnp.eye(len(matrix), dtype=count.dtype)
        rounding = least_power(len(matrix), count.dtype)
        filters = inverse_factor(matrix * (1 + rounding * identity))
        log_determinants = -2 * jnp.log(diagonal(filters)).reshape(orders, size).sum(1)
        reals = 2 if jnp.iscomplexobj(acf) else 1
        return cls(
            filters.reshape(orders, size, orders, size),
            reals * count * (log_determinants - log_determinants[0]),
            reals * size**2 * jnp.arange(orders, dtype=count.dtype),
        )

    def _aic_order(self) -> Array:
        return jnp.argmin(self.deviances + 2 * self.parameters)

    def _waves(self, turns: Float[Array, "B"]) -> Complex[Array, "B orders"]:
        return phasor(jnp.outer(turns, jnp.arange(len(self.filters), dtype=turns.dtype)))

    def log_spectrum(self, length: int) -> Float[Array, "length"]:
        """One series' log-spectrum on an FFT grid, at the order that AIC picks."""
        power = squared_magnitude(jnp.fft.ifft(self.filters[self._aic_order(), 0, :, 0], length))
        return -jnp.log(power / power.mean() + jnp.finfo(power.dtype).eps ** 2)

    def long_filter(self, turns: Float[Array, "B"]) -> Complex[Array, "B"]:
        """The response of one series' monic filter, of an order well past what AIC picks."""
        order = jnp.minimum(2 * self._aic_order() + 16, len(self.filters) - 1)
        taps, waves = self.filters[order, 0, :, 0], self._waves(turns)
        return matmul(waves, taps) / (taps[order] * waves[:, order])

    def average(
        self, turns: Float[Array, "B"], count: Float[Array, ""]
    ) -> tuple[Complex[Array, "B M M"], Complex[Array, "B orders"], Float[Array, ""]]:
        """Averages over the orders by their BIC: the spectrum at these cycles per sample, the
        directions of sampling error in its logarithm, and the number of parameters."""
        weights = jax.nn.softmax(-(self.deviances + jnp.log(count) * self.parameters) / 2)
        responses = einsum("prjs,wj->wprs", self.filters, self._waves(turns))
        weighted = weights[None, :, None, None] * adjoint(responses)
        spectrum = inverse(multiply(weighted, responses).sum(1))
        # The error in filter p is Σ ε_k filter k over k < p, with independent ε_k of variance
        # 1 / count. Direction k is the mean over p of response k times response p inverted.
        later = jnp.tri(len(weights), k=-1, dtype=weights.dtype)
        inverses = multiply(spectrum[:, None], einsum("pk,wprs->wkrs", later, weighted))
        directions = (responses * jnp.swapaxes(inverses, -1, -2)).sum((-2, -1)) / spectrum.shape[-1]
        return spectrum, 2 * directions / jnp.sqrt(count), matmul(weights, self.parameters)
