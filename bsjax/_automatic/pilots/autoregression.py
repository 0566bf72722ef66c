"""Yule–Walker autoregressions of every order, from one Cholesky factor."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from bsjax._linalg.algebra import inverse, inverse_factor, softmax
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace

_MOST_ROWS = 384


class Autoregressions(NamedTuple):
    """Row p of `filters` turns p + 1 successive values into a white innovation."""

    filters: Inexact[Either, "orders M orders M"]
    deviances: Float[Either, "orders"]  # −2 log-likelihood, up to a constant
    parameters: Float[np.ndarray, "orders"]

    @classmethod
    def fit(
        cls, power: Inexact[Either, "F M M"], length: int, count: Any, is_complex: bool
    ) -> "Autoregressions":
        """From the periodogram, on an FFT's grid, of `count` observations in a record this long."""
        xp = namespace(power)
        size = power.shape[-1]
        order = min(length // (4 * size), int(3 * length**0.5), _MOST_ROWS // size)
        orders = max(order, 1) + 1
        acf = xp.fft.ifft(power, axis=0)
        blocks = (acf if is_complex else acf.real)[np.subtract.outer(*[np.arange(orders)] * 2)]
        matrix = blocks.swapaxes(1, 2).reshape(orders * size, -1)
        rounding = 8 * math.sqrt(len(matrix)) * np.finfo(matrix.dtype).eps
        filters = inverse_factor(matrix * (1 + rounding * np.eye(len(matrix))))
        log_determinants = -2 * xp.log(diagonal(filters)).reshape(orders, size).sum(1)
        reals = 2 if is_complex else 1
        return cls(
            filters.reshape(orders, size, orders, size),
            reals * count * log_determinants,
            reals * size**2 * np.arange(float(orders)),
        )

    def _aic_order(self) -> Any:
        return (self.deviances + 2 * self.parameters).argmin()

    def least_bic(self, count: Any) -> Float[Either, ""]:
        """Among the orders."""
        return (self.deviances + namespace(self).log(count) * self.parameters).min()

    def _waves(self, turns: Float[Either, "B"]) -> Complex[Either, "B orders"]:
        return namespace(turns).exp(2j * np.pi * turns[:, None] * np.arange(len(self.filters)))

    def log_spectrum(self, length: int) -> Float[Either, "length"]:
        """One series' log-spectrum on an FFT's grid, at the order that AIC picks."""
        xp = namespace(self)
        power = abs(xp.fft.ifft(self.filters[self._aic_order(), 0, :, 0], length)) ** 2
        return -xp.log(power / power.mean() + xp.finfo(power.dtype).eps ** 2)

    def long_filter(self, turns: Float[Either, "B"]) -> Complex[Either, "B"]:
        """The response of one series' monic filter, of an order well past what AIC picks."""
        xp = namespace(self)
        order = xp.minimum(2 * self._aic_order() + 16, len(self.filters) - 1)
        taps = self.filters[order, 0, :, 0]
        waves = xp.asarray(self._waves(turns))
        return waves @ taps / (taps[order] * waves[:, order])

    def average(
        self, turns: Float[Either, "B"], count: Any
    ) -> tuple[Complex[Either, "B M M"], Complex[Either, "B orders"], Float[Either, ""]]:
        """Averages over the orders by their BIC: the spectrum at these cycles per sample, the
        directions of sampling error in the first channel's logarithm, and the parameters."""
        xp = namespace(self)
        orders, size = self.filters.shape[:2]
        weights = softmax(-(self.deviances + xp.log(count) * self.parameters) / 2)
        responses = self._waves(turns) @ xp.moveaxis(self.filters, 2, 0).reshape(orders, -1)
        responses = responses.reshape(len(turns), -1, size)
        spectrum = inverse(adjoint(responses * weights.repeat(size)[:, None]) @ responses)
        # The error in filter p is Σ ε_k filter k over k < p, with independent ε_k of variance
        # 1 / count. Direction k is the mean over p of response k times response p inverted.
        own = responses[:, ::size, 0]
        later = (weights * own.conj()) @ np.tri(orders, k=-1)
        directions = 2 * own * later * spectrum[:, 0, :1] / xp.sqrt(count)
        return spectrum, directions, weights @ self.parameters
