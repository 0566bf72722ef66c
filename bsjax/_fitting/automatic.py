"""The automatic model on a grid: cubic splines whose knots follow a pilot spectrum."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._arrays import concrete, diagonal, diagonal_matrix, einsum, is_traced, matmul
from bsjax._data.observations import Observations
from bsjax._fitting.autoregression import least_power
from bsjax._fitting.line_search import take_lines
from bsjax._fitting.lines import KNOTS_PER_LINE, Lines, Separated
from bsjax._fitting.pilot import axis_pilot, breakpoints
from bsjax._fitting.smoothing import Prior, roughness
from bsjax._kernels.kernel import Kernel
from bsjax._kernels.multivariate import MultivariateKernel
from bsjax._kernels.spline import SplineKernel
from bsjax._kernels.tensor_product import TensorProductKernel
from bsjax._linalg.hermitian import ldl
from bsjax._splines.basis import Basis
from bsjax._splines.bspline import basis_values

DEGREE = 3
_FEWEST_INTERVALS = 3
_MOST_FUNCTIONS = {"series": 160, "field": 640}
# Intervals need a matrix with M² rows for each basis function.
_MOST_PARAMETERS = 3_000
# The pilot's own parameters are free to move by this many of their standard errors.
_PILOT_FREEDOM = 4.0
_MOST_LINES = 48
_LINE_FREEDOM = 2.0  # the prior standard deviation of a line's log-height
# The pilot has seen the data, so each of its parameters is charged this times log n in
# log-evidence. BIC would charge ½, which is too much for parameters of limited range.
_PARAMETER_COST = 0.36


class AutomaticModel(NamedTuple):
    """A basis, the pilot's coefficients on it, and the priors on departures from those."""

    kernel: Kernel
    matrices: Inexact[Array, "m M M"]
    priors: tuple[Prior, ...]


def is_signed(data: Observations, axis: int) -> bool:
    """Whether this axis needs negative frequencies: all but a real process's last."""
    return data.is_complex or axis < data.ndim - 1


def interval_counts(data: Observations, lengths: list[float], most: int) -> list[int]:
    """How many knot intervals each axis gets, for about `most` basis functions at most."""
    most = min(most, max(_MOST_PARAMETERS // data.channels**2, 16))
    signed = np.array([is_signed(data, axis) for axis in range(data.ndim)])
    sizes = np.array(lengths)
    wanted = 2.6 * sizes**0.45 * np.where(signed, 1.6, 1)
    if data.channels > 1:
        # Neighbouring coefficients whose phases differ lose coherence when they are added, so a
        # lag between channels needs close knots even where the powers are smooth.
        wanted = np.maximum(wanted, np.minimum(sizes / 2, 96))
    if data.ndim > 1:  # shortest axis first, each takes at most an equal share of what is left
        wanted, left = np.minimum(np.maximum(wanted, 20), sizes / 2 + DEGREE), float(most)
        for done, axis in enumerate(np.argsort(wanted)):
            wanted[axis] = min(wanted[axis], left ** (1 / (data.ndim - done)))
            left /= max(int(wanted[axis]), _FEWEST_INTERVALS + DEGREE)
    return [max(int(min(count, most)) - DEGREE, _FEWEST_INTERVALS) for count in wanted]


def closed_knots(breakpoints: Float[Array, "B"], signed: bool) -> Float[Array, "K"]:
    """Knots that keep all power inside the band, and make a real spectrum smooth through zero."""
    below = jnp.repeat(breakpoints[:1], DEGREE) if signed else -breakpoints[2:0:-1]
    return jnp.concatenate([below, breakpoints, jnp.repeat(breakpoints[-1:], DEGREE)])


def kernel_on(knots: list[Float[Array, "_K"]], data: Observations, has_channels: bool) -> Kernel:
    """The kind of kernel that these data need."""
    channels, real = data.channels if has_channels else None, not data.is_complex
    if len(knots) > 1:
        return TensorProductKernel(knots, degree=DEGREE, channels=channels, real=real)
    if has_channels:
        return MultivariateKernel(knots[0], degree=DEGREE, channels=channels, real=real)
    return SplineKernel(knots[0], degree=DEGREE, real=real)


def centres_of(knots: Float[Array, "K"]) -> Float[Array, "m"]:
    """The Greville points of one axis."""
    return Basis((knots,), (DEGREE,)).centres()[:, 0]


def _flat_coefficients(count: int, signed: bool, dtype: np.dtype) -> np.ndarray:
    """Those that make psd one. It halves S, but for the B-spline that is its own mirror image."""
    return np.where(signed or np.arange(count) == 0, 1, 2).astype(dtype) * np.ones(count, dtype)


def _sharpening(knots: Float[Array, "K"], power: Float[Array, "m"], signed: bool) -> Array:
    """The factors that make the spline pass through a spectrum's values at the Greville points.

    They are bounded, since a feature that the knots cannot resolve would drive its neighbours
    to zero.
    """
    centres = centres_of(knots)
    values = basis_values(jnp.stack([centres] if signed else [centres, -centres]), knots, DEGREE)
    values = values.mean(0) * _flat_coefficients(len(power), signed, power.dtype)[None]

    def correct(_: Array, factors: Array) -> Array:
        return jnp.clip(factors * power / matmul(values, factors * power), 1 / 3, 3)

    return jax.lax.fori_loop(0, 8, correct, jnp.ones_like(power))


def _interpolate(at: Float[Array, "m"], turns: Float[Array, "B"], values: Array) -> Array:
    place = jnp.interp(at, turns, jnp.arange(len(turns), dtype=turns.dtype))
    weights = jnp.maximum(1 - jnp.abs(place[:, None] - jnp.arange(len(turns))[None]), 0)
    return jnp.tensordot(weights, values, 1, precision="highest")


def _series_intervals(data: Observations) -> tuple[int, int]:
    """A gridded series' knot intervals, and how many lines half of them can hold."""
    (count,) = interval_counts(data, list(data.shape), _MOST_FUNCTIONS["series"])
    return count, count // (2 * KNOTS_PER_LINE)


def separate_lines(data: Observations) -> Separated | None:
    """A gridded series as lines and the rest. Only concrete data can ask for more room."""
    room = _series_intervals(data)[1]
    if not room:
        return None
    affordable = _MOST_PARAMETERS // (2 * KNOTS_PER_LINE * data.channels**2)
    most = max(min(_MOST_LINES, len(data.values) // 10, affordable), room)
    rest, lines = take_lines(data, room if is_traced(data.values) else most)
    is_found = concrete(lines.is_found)
    if is_found is None:  # inside `jit`, even concrete data give a traced count
        return take_lines(data, room)
    # Rounding the count up lets other data share compiled code.
    count = int(is_found.sum())
    kept = room if count <= room else max(1 << (count - 1).bit_length(), 8)
    return Separated(rest, jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[:kept]), lines))


def grid_model(data: Observations, has_channels: bool, parts: Separated | None) -> AutomaticModel:
    """The model for a grid. A field's pilot is the product of those along its axes."""
    spacing, lines = data.spacing, None
    assert spacing is not None
    if data.ndim > 1:
        counts = interval_counts(data, list(data.shape), _MOST_FUNCTIONS["field"])
    else:
        count, room = _series_intervals(data)
        if parts is not None:
            data, lines = dataclasses.replace(data, values=parts.rest), parts.lines
            count += KNOTS_PER_LINE * (len(lines.turns) - room)
        counts = [count]
    all_knots, flats, shapes, parameters = [], [], [], []
    for axis, (length, step) in enumerate(zip(data.shape, spacing, strict=True)):
        signed = is_signed(data, axis)
        pilot = axis_pilot(data, axis, signed)
        knots = closed_knots(breakpoints(pilot, length, counts[axis], signed, lines), signed)
        spectrum = _interpolate(centres_of(knots), pilot.turns, pilot.spectrum)
        power = (diagonal(spectrum) / diagonal(pilot.covariance)[None]).mean(1)
        flats.append(_flat_coefficients(len(power), signed, data.dtype))
        scales = _sharpening(knots, power, signed) * flats[-1] * step
        all_knots.append(knots / step)
        shapes.append(scales * power)
        parameters.append(pilot.parameters)
    if data.ndim == 1:
        matrices = scales[:, None, None] * spectrum
        freedom = _PILOT_FREEDOM * _interpolate(centres_of(knots), pilot.turns, pilot.errors)
    else:
        matrices = functools.reduce(jnp.outer, shapes).reshape(-1, 1, 1) * pilot.covariance[None]
        freedom = None
    matrices = matrices.real if data.channels == 1 else matrices + 0j

    kernel = kernel_on(all_knots, data, has_channels)
    differences = roughness(kernel._basis).astype(data.dtype)
    to_flat = -jnp.log(ldl(matrices)[2] / functools.reduce(np.outer, flats).ravel()[:, None])
    cost = _PARAMETER_COST * math.log(math.prod(data.shape)) * sum(parameters) / data.channels
    # Either the pilot is about right, or it is a detour and the log-spectrum is simply smooth.
    priors = Prior(differences, freedom, cost=cost), Prior(differences @ differences, mean=to_flat)
    model = AutomaticModel(kernel, matrices, priors)
    return model if lines is None else _with_lines(model, lines, knots, data)


def _with_lines(
    model: AutomaticModel, lines: Lines, knots: Float[Array, "K"], data: Observations
) -> AutomaticModel:
    """Add the lines, each with a height that costs no roughness. Knots are in cycles per sample."""
    assert data.spacing is not None
    shares = lines.shares(knots, len(data.values))
    added = einsum("il,lrs->irs", shares + 0j, lines.covariances) * data.spacing[0]
    # Tones without noise leave a background of nothing, and a covariance that is singular.
    floor = diagonal(lines.covariances).sum(0) * least_power(len(data.values), data.dtype)
    added = added + diagonal_matrix(floor * data.spacing[0])[None]
    heights = _LINE_FREEDOM * (shares > 0).astype(data.dtype)
    priors = tuple(
        prior._replace(
            freedom=heights if prior.freedom is None else jnp.hstack([prior.freedom, heights])
        )
        for prior in model.priors
    )
    matrices = model.matrices + (added.real if data.channels == 1 else added)
    return AutomaticModel(model.kernel, matrices, priors)
