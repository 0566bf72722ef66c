"""Yule–Walker autoregressions of all orders up to a limit, from one Cholesky factor."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from bsjax._linalg.algebra import inverse, inverse_factor, softmax
from bsjax._linalg.arrays import Either, adjoint, diagonal, namespace

# The limit on the order times the number of channels. It bounds the time of the factorisation.
_MOST_ROWS = 384


class Autoregressions(NamedTuple):
    """Vector autoregressions of orders 0, 1, 2, …, fitted to one series.

    `filters[p]` turns p + 1 successive values into a white innovation of unit variance. Each order
    also has its deviance and its number of parameters.
    """

    filters: Inexact[Either, "orders M orders M"]
    deviances: Float[Either, "orders"]  # −2 log-likelihood, up to a constant
    parameters: Float[np.ndarray, "orders"]  # the number of real coefficients

    @classmethod
    def fit(
        cls, power: Inexact[Either, "F M M"], length: int, count: Any, is_complex: bool
    ) -> "Autoregressions":
        """Fit Yule–Walker autoregressions of every order up to a limit, to the periodogram `power`.

        `power` is in FFT order. The record is `length` steps long, which sets the limit along with
        the number of channels, and `count` of its values were observed.
        """
        xp = namespace(power)
        channels = power.shape[-1]
        order = min(length // (4 * channels), int(3 * length**0.5), _MOST_ROWS // channels)
        orders = max(order, 1) + 1
        acf = xp.fft.ifft(power, axis=0)
        blocks = (acf if is_complex else acf.real)[np.subtract.outer(*[np.arange(orders)] * 2)]
        matrix = blocks.swapaxes(1, 2).reshape(orders * channels, -1)
        rounding = 8 * math.sqrt(len(matrix)) * np.finfo(matrix.dtype).eps
        filters = inverse_factor(matrix * (1 + rounding * np.eye(len(matrix))))
        log_determinants = -2 * xp.log(diagonal(filters)).reshape(orders, channels).sum(1)
        reals = 2 if is_complex else 1
        return cls(
            filters.reshape(orders, channels, orders, channels),
            reals * count * log_determinants,
            reals * channels**2 * np.arange(float(orders)),
        )

    def _aic_order(self) -> Any:
        return (self.deviances + 2 * self.parameters).argmin()

    def least_bic(self, count: Any) -> Float[Either, ""]:
        """Return the lowest BIC of any autoregressive order, for `count` observations."""
        return (self.deviances + namespace(self).log(count) * self.parameters).min()

    def _waves(self, omega: Float[Either, "B"]) -> Complex[Either, "B orders"]:
        """Return exp(2πi ω k) for each frequency ω and each tap k of the filters."""
        return namespace(omega).exp(2j * np.pi * omega[:, None] * np.arange(len(self.filters)))

    def log_spectrum(self, length: int) -> Float[Either, "length"]:
        """Return the autoregressive log spectrum of one channel, at the order that AIC picks.

        It is given at `length` frequencies in FFT order, up to an additive constant.
        """
        xp = namespace(self)
        power = abs(xp.fft.ifft(self.filters[self._aic_order(), 0, :, 0], length)) ** 2
        return -xp.log(power / power.mean() + xp.finfo(power.dtype).eps ** 2)

    def long_filter(self, omega: Float[Either, "B"]) -> Complex[Either, "B"]:
        """Return the frequency response of a long autoregressive filter for one channel.

        The filter's leading coefficient is one. Its order is well past the one that AIC picks, so
        that it can also stand in for a moving average.
        """
        xp = namespace(self)
        order = xp.minimum(2 * self._aic_order() + 16, len(self.filters) - 1)
        taps = self.filters[order, 0, :, 0]
        waves = xp.asarray(self._waves(omega))
        return waves @ taps / (taps[order] * waves[:, order])

    def average(
        self, omega: Float[Either, "B"], count: Any
    ) -> tuple[Complex[Either, "B M M"], Complex[Either, "B orders"], Float[Either, ""]]:
        """Average the autoregressions over their orders, weighted by BIC for `count` observations.

        Returns the spectrum at `omega` cycles per sample, a square root of the sampling covariance
        of the first channel's log spectrum, and the mean number of parameters.
        """
        xp = namespace(self)
        orders, channels = self.filters.shape[:2]
        weights = softmax(-(self.deviances + xp.log(count) * self.parameters) / 2)
        responses = self._waves(omega) @ xp.moveaxis(self.filters, 2, 0).reshape(orders, -1)
        responses = responses.reshape(len(omega), -1, channels)
        spectrum = inverse(adjoint(responses * weights.repeat(channels)[:, None]) @ responses)
        # The error in filter p is Σ ε_k filter k over k < p, with independent ε_k of variance
        # 1 / count. Direction k is the mean over p of response k times response p inverted.
        first_channel = responses[:, ::channels, 0]
        later = (weights * first_channel.conj()) @ np.tri(orders, k=-1)
        directions = 2 * first_channel * later * spectrum[:, 0, :1] / xp.sqrt(count)
        return spectrum, directions, weights @ self.parameters
