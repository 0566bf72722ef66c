"""The result of a fit."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from bsjax._arrays import concrete, nan_unless, with_precision
from bsjax._data.containers import Labels
from bsjax._data.points import flip, measured_from
from bsjax._data.reading import Data, read_locations
from bsjax._devices import on_any_mesh
from bsjax._fitting.result.posterior import Peaks, Posterior
from bsjax._fitting.result.solution import Solution
from bsjax._fitting.result.summary import summarise
from bsjax._inference.prediction.predict import Prediction, predict_observations
from bsjax._kernels.kernel import Kernel
from bsjax._linalg.portable import namespace, on_device, on_host
from bsjax.plot._fit import plot_fit
from bsjax.plot._model import FitView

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
    _solution: Solution | Posterior
    _origin: Float[Array, "3 D"]  # as a sum, which keeps its digits in float32
    _labels: Labels = eqx.field(static=True)

    @property
    def method(self) -> str:
        """The likelihood that was maximised."""
        return self._solution.plan.method

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion, with the effective degrees of freedom. Lower is better."""
        freedom, value = on_host((self.degrees_of_freedom, self.log_likelihood))
        return with_precision(2 * (freedom - value), self.log_likelihood.dtype)

    @property
    def bic(self) -> Float[Array, ""]:
        """Schwarz's criterion, with the effective degrees of freedom. Lower is better."""
        data = self._solution.data
        observed, freedom, value = on_host(
            (data.observed, self.degrees_of_freedom, self.log_likelihood)
        )
        count = observed.reshape(*value.shape, -1).sum(-1, dtype=value.dtype)
        log_count = namespace(count).log(count * (2 if data.is_complex else 1))
        return with_precision(freedom * log_count - 2 * value, data.dtype)

    @property
    def whiteness(self) -> Float[Array, ""]:
        """The p-value of a test that the residual spectrum is flat. Small means a poor fit."""
        solution = self._single()
        if isinstance(solution, Posterior):
            return solution.whiteness
        return solution.whiteness(self.degrees_of_freedom / solution.data.channels**2)

    @property
    def peaks(self) -> Peaks:
        """The automatic model's peaks, the largest variance first. A given kernel has none."""
        solution = self._solution
        if isinstance(solution, Posterior):
            return solution.peaks
        batch, axes = self.converged.shape, () if self.kernel.ndim == 1 else (self.kernel.ndim,)
        shapes = axes, axes, self.mean.shape[len(batch) :], ()
        empty = Peaks._make([*(np.zeros((*batch, 0, *s)) for s in shapes), np.zeros(batch, bool)])
        return on_device(empty, self.log_likelihood.dtype)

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

        Without a kernel, the variance allows for the error in the estimated mean.

        Args:
            x_new: Points in the data's own coordinates; times, if the data came with times.
            neighbours: As for `bsjax.predict`.
        """
        solution = self._single()
        data, is_automatic = solution.data, isinstance(solution, Posterior)
        targets = read_locations("x_new", x_new, data.ndim, self._labels.clock)
        origin = concrete(self._origin)
        if origin is None:
            targets = measured_from(self._origin[0], targets, data.dtype)
            targets = targets - self._origin[1:].sum(0, keepdims=True)
        elif is_automatic and isinstance(targets, np.ndarray):
            targets = targets - origin.astype(np.float64).sum(0)
        else:
            targets = measured_from(origin.astype(np.float64).sum(0), targets, data.dtype)
        if isinstance(solution, Posterior):
            result = solution.predict(self.kernel, targets, neighbours)
        else:
            result = predict_observations(self.kernel, data, targets, neighbours)
        mean, variance, level = on_host((*result, self.mean))
        parts = mean + level.reshape(1, -1), variance
        parts = parts if solution.plan.has_channels else (parts[0][:, 0], parts[1][:, 0])
        return Prediction(*on_device(parts, data.dtype))

    def plot(self) -> Any:
        """A matplotlib figure of the fit against the data. Needs the extra `plot`.

        A series gets its spectrum and autocovariance. Channels add coherence, phase and
        cross-covariance: of every pair for up to three, and of each with the first for more. Up
        to four channels have pointwise 95% bands. A field gets maps of its spectrum, its
        autocovariance and the difference from the separable surrogate: for the first four
        channels, and past two dimensions on slices through the origin.
        """
        solution = self._single()
        if not np.isfinite(np.asarray(self.log_likelihood)):
            raise ValueError(
                "fit failed, so there is nothing to draw. Fit outside jit and vmap to see why."
            )
        view = FitView(
            self.kernel,
            solution.data,
            self._labels,
            functools.partial(self._curve, "tau"),
            functools.partial(self._curve, "omega"),
            self.acf_interval,
            self.psd_interval,
            np.asarray(self.peaks.frequency)[: self.peaks.count],
            solution.size,
        )
        return plot_fit(view)

    def __repr__(self) -> str:
        converged = concrete(self.converged)
        if converged is None or converged.ndim or converged.dtype != bool:
            return f"Fit(method={self.method!r}, converged={self.converged})"
        return summarise(self)

    def _single(self) -> Solution | Posterior:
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
        points, shape = self._rows(name, points)
        level = with_precision(level, points.dtype)
        level = nan_unless(level > 0, level) if known is None else level
        lower, upper = solution.interval(points, level, name == "omega")
        return self._shaped(lower, shape), self._shaped(upper, shape)

    def _curve(self, name: str, points: Any) -> Inexact[Array, "..."]:
        """`kernel.acf` or `kernel.psd`. The automatic model's need no compilation."""
        if not isinstance(self._solution, Posterior):
            return self.kernel.psd(points) if name == "omega" else self.kernel.acf(points)
        points, shape = self._rows(name, points)
        return self._shaped(self._solution.curve(points, name == "omega"), shape)

    def _rows(self, name: str, points: Any) -> tuple[Any, tuple[int, ...]]:
        """Lags or frequencies as an (n, D) array, and the shape of one value for each."""
        at = on_host(with_precision(self.kernel._read(name, points), self._solution.data.dtype))
        shape = at.shape if self.kernel.ndim == 1 else at.shape[:-1]
        return at.reshape(math.prod(shape), self.kernel.ndim), shape

    def _shaped(self, values: Any, shape: tuple[int, ...]) -> Inexact[Array, "..."]:
        values = self.kernel._shaped(values.reshape(shape + values.shape[1:]))
        return with_precision(values, self._solution.data.dtype)


def assemble(
    found: Data,
    origin: Any,
    solution: Solution | Posterior,
    kernel: Kernel,
    mean: Inexact[Any, "M"],
    noise: Float[Any, "*#shape M"],
    scalars: dict[str, Array],
) -> Fit:
    """A fit, with its mean and noise in the layout that the data came in."""
    dtype, (mean, noise) = solution.data.dtype, on_host((mean, noise))
    noise = flip(noise, found.reversed_axes) if noise.ndim > 1 else noise
    if not solution.plan.has_channels:
        mean, noise = mean[0], noise[..., 0]
    parts = []
    for _ in range(3):
        parts.append(origin.astype(dtype))
        origin = origin - parts[-1].astype(origin.dtype)
    return Fit(
        kernel,
        with_precision(mean, dtype),
        with_precision(noise, dtype),
        **scalars,
        _solution=solution,
        _origin=with_precision(parts, dtype),
        _labels=found.labels,
    )
