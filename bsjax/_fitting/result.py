"""The result of a fit."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from bsjax._arrays import concrete, nan_unless, with_precision
from bsjax._data.containers import Labels
from bsjax._data.points import measured_from, with_axis
from bsjax._data.reading import read_locations
from bsjax._devices import on_any_mesh
from bsjax._fitting.residuals import whiteness
from bsjax._fitting.summary import summarise
from bsjax._fitting.uncertainty import ACF_SLACK, Solution, interval
from bsjax._inference.prediction.predict import Prediction, predict_observations
from bsjax._kernels.kernel import Kernel
from bsjax._limits import check_dense

_Bounds = tuple[Inexact[Array, "..."], Inexact[Array, "..."]]


class Fit(eqx.Module):
    """What `bsjax.fit` returns: a pytree. Printing it gives a summary. Only `fit` builds one.

    Attributes:
        kernel: The fitted kernel.
        mean: The constant that was taken out of the data; one for each channel if there are any.
        noise: The variance of the measurement error, given or estimated.
        log_likelihood: That of `method` at the optimum, without the penalty.
        converged: Whether the optimum was reached.
        steps: The number of optimiser steps.
        smoothing: The penalty's weight. With channels, a pair: for powers, and for cross terms.
        degrees_of_freedom: The effective number of parameters, mean and noise included.
    """

    kernel: Kernel
    mean: Inexact[Array, "..."]
    noise: Float[Array, "..."]
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    smoothing: Float[Array, "..."]
    degrees_of_freedom: Float[Array, ""]
    _solution: Solution
    _origin: Float[Array, "3 D"]  # as a sum, which keeps its digits in float32
    _labels: Labels = eqx.field(static=True)

    @property
    def method(self) -> str:
        """The likelihood that was maximised."""
        return self._solution.plan.method

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion, with the effective degrees of freedom. Lower is better."""
        return 2 * (self.degrees_of_freedom - self.log_likelihood)

    @property
    def bic(self) -> Float[Array, ""]:
        """Schwarz's criterion, with the effective degrees of freedom. Lower is better."""
        data = self._solution.data
        count = data.observed.reshape(*self.converged.shape, -1).sum(-1, dtype=data.dtype)
        log_count = jnp.log(count * (2 if data.is_complex else 1))
        return self.degrees_of_freedom * log_count - 2 * self.log_likelihood

    @property
    def whiteness(self) -> Float[Array, ""]:
        """The p-value of a test that the residual spectrum is flat. Small means a poor fit."""
        solution = self._single()
        fitted = self.degrees_of_freedom / solution.data.channels**2
        return whiteness(solution, fitted)

    def acf_interval(self, tau: ArrayLike, level: float = 0.95) -> _Bounds:
        """Pointwise `(lower, upper)` bounds on `kernel.acf(tau)`.

        Complex bounds hold for the real and the imaginary part separately.
        """
        return self._interval("tau", tau, level)

    def psd_interval(self, omega: ArrayLike, level: float = 0.95) -> _Bounds:
        """Pointwise `(lower, upper)` bounds on `kernel.psd(omega)`.

        Those on a power are symmetric on a log scale, and so positive. Those on a cross-spectrum
        hold for the real and the imaginary part separately.
        """
        return self._interval("omega", omega, level)

    @on_any_mesh
    def predict(self, x_new: Any, *, neighbours: int | None = None) -> Prediction:
        """`bsjax.predict` from the fitted data, kernel and noise, with the mean added back.

        Args:
            x_new: Points in the data's own coordinates; times, if the data came with times.
            neighbours: As for `bsjax.predict`.
        """
        data = self._single().data
        targets = read_locations("x_new", x_new, data.ndim, self._labels.clock)
        parts = concrete(self._origin)
        if parts is None:
            targets = measured_from(self._origin[0], targets, data.dtype)
            targets = targets - self._origin[1:].sum(0, keepdims=True)
        else:
            targets = measured_from(parts.astype(np.float64).sum(0), targets, data.dtype)
        mean, variance = predict_observations(self.kernel, data, targets, neighbours)
        result = Prediction(mean + self.mean.reshape(1, -1), variance)
        return (
            result if self._solution.plan.has_channels else jax.tree.map(lambda a: a[:, 0], result)
        )

    def plot(self) -> Any:
        """A matplotlib figure of the fit against the data. Needs the extra `plot`.

        A series gets its spectrum and autocovariance. Channels add coherence, phase and
        cross-covariance: of every pair for up to three, and of each with the first for more. Up
        to four channels have pointwise 95% bands. A field gets maps of its spectrum, its
        autocovariance and the difference from the separable surrogate: for the first four
        channels, and past two dimensions on slices through the origin.
        """
        self._single()
        # The one upward import: made on demand, since the plots import this class.
        from bsjax.plot._fit import plot_fit

        return plot_fit(self)

    def __repr__(self) -> str:
        converged = concrete(self.converged)
        if converged is None or converged.ndim or converged.dtype != bool:
            return f"Fit(method={self.method!r}, converged={self.converged})"
        return summarise(self)

    def _single(self) -> Solution:
        if self.converged.ndim:
            raise ValueError(
                "This is a batch of fits, as vmap returns. Use it under jax.vmap, or take one "
                "with jax.tree.map(lambda leaf: leaf[i], fit)."
            )
        data = self._solution.data
        observed = concrete(data.observed) if data.most_missing is None else None
        if observed is None or not observed.all():
            return self._solution
        # A fit made under a trace could not know that its data have no gaps.
        return dataclasses.replace(self._solution, data=dataclasses.replace(data, most_missing=0))

    @on_any_mesh
    def _interval(self, name: str, points: Any, level: Any) -> _Bounds:
        solution, known = self._single(), concrete(level)
        if known is not None and (known.ndim or not 0 < known < 1):
            raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level}.")
        size, dtype = len(solution.vector), solution.vector.dtype
        check_dense(size, size, "Intervals need a kernel with fewer coefficients or channels.")
        at = with_axis(with_precision(self.kernel._read(name, points), dtype), self.kernel.ndim)
        flat, level = (
            at.reshape(math.prod(at.shape[:-1]), at.shape[-1]),
            with_precision(level, dtype),
        )
        of_psd = name == "omega"
        root = solution.covariance_root(1.0 if of_psd else ACF_SLACK)
        bounds = interval(solution, root, flat, level, of_psd)
        lower, upper = (
            self.kernel._shaped(nan_unless(level > 0, b).reshape(at.shape[:-1] + b.shape[1:]))
            for b in bounds
        )
        return lower, upper
