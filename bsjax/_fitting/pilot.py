"""The pilot spectrum along one axis of a grid: parametric models, averaged by their BIC."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._arrays import diagonal, matmul, squared_magnitude
from bsjax._data.observations import Observations
from bsjax._fitting.arma import Pooled, fit_arma
from bsjax._fitting.autoregression import (
    Autoregressions,
    tapered_acf,
    tapered_lines,
)
from bsjax._fitting.lines import KNOTS_PER_LINE, Lines
from bsjax._linalg.fourier import fast_length

_BINS = 768
_CLOSEST = 0.5  # the least gap between knots, in Fourier spacings
# Bins and knots are evenly spaced in the total variation of log power, to which these amounts
# are added: one spread evenly in frequency, and one spread evenly in its logarithm.
_EVEN_VARIATION, _LOGARITHMIC_VARIATION = 6.0, 3.0


class AxisPilot(NamedTuple):
    """A spectrum for unit spacing, tabulated in cycles per sample."""

    turns: Float[Array, "B"]
    spectrum: Inexact[Array, "B M M"]
    errors: Float[Array, "B p"]  # directions of sampling error in its logarithm
    parameters: Float[Array, ""]
    covariance: Inexact[Array, "M M"]


def spacing_measure(turns: Float[Array, "B"], logs: Float[Array, "B M"], length: int) -> Array:
    """A rising function of frequency, from 0 to 1, that is steep where any spectrum is."""
    variation = jnp.cumsum(jnp.abs(jnp.diff(logs, axis=0, prepend=logs[:1])).max(1))
    logarithmic = jnp.arcsinh(turns * length / 4) / math.asinh(length / 8)
    total = variation + 2 * _EVEN_VARIATION * turns + _LOGARITHMIC_VARIATION * logarithmic
    return (total - total[0]) / (total[-1] - total[0])


def _band(values: Array, signed: bool) -> Array:
    """From FFT order to rising frequency, from zero or −½ up to ½."""
    half = len(values) // 2
    return jnp.concatenate([values[half:], values[: half + 1]]) if signed else values[: half + 1]


def _with_arma(
    pilot: AxisPilot, pooled: Pooled, models: Autoregressions, count: Array
) -> AxisPilot:
    """Average the autoregressions of one series with moving-average models."""
    others = fit_arma(pooled, models.long_filter(pooled.turns), jnp.iscomplexobj(models.filters))
    own_logs, own_deviance = pooled.at_best_level(pilot.spectrum[:, 0, 0].real)
    logs = jnp.concatenate([own_logs[None], others.logs])
    parameters = jnp.append(pilot.parameters, others.parameters)
    bic = jnp.append(own_deviance, others.deviances) + jnp.log(count) * parameters
    weights = jax.nn.softmax(-bic / 2)
    mean = matmul(weights, logs)
    errors = [
        jnp.sqrt(weights[0]) * pilot.errors,
        jnp.sqrt(weights[1:].sum()) * others.errors[jnp.argmax(weights[1:])],
    ]
    return pilot._replace(
        spectrum=jnp.exp(mean)[:, None, None],
        errors=jnp.concatenate(errors, 1),
        parameters=matmul(weights, parameters),
    )


def axis_pilot(data: Observations, axis: int, signed: bool) -> AxisPilot:
    """The pilot for the data's spectrum along this axis, averaged over the other axes."""
    length, lines = data.shape[axis], tapered_lines(data, axis)
    # Parallel lines of a field are far from independent, so they count as their square root.
    count = length * math.sqrt(lines.shape[1]) * data.observed.mean(dtype=data.dtype)
    count = jnp.maximum(count, 3)
    # The models are fitted at unit variance, where float32 has room for any spectrum.
    scale = jnp.sqrt(squared_magnitude(lines).sum(0).mean(0))
    lines = lines / scale[None, None]
    acf = tapered_acf(lines)
    models = Autoregressions.fit(acf, count)

    size = fast_length(max(2 * length, 2 * _BINS))
    turns = jnp.arange(-(size // 2) * signed, size // 2 + 1, dtype=data.dtype) / size
    if data.channels == 1:
        logs = models.log_spectrum(size)[:, None]
    else:
        own = jnp.diagonal(acf, axis1=1, axis2=2).T[:, :, None, None]
        logs = jax.lax.map(lambda a: Autoregressions.fit(a, count).log_spectrum(size), own).T
    measure = spacing_measure(turns, _band(logs, signed), length)
    centres = jnp.interp(((np.arange(_BINS) + 0.5) / _BINS).astype(data.dtype), measure, turns)

    pooled = None
    if data.ndim == data.channels == 1:
        power = _band(squared_magnitude(jnp.fft.fft(lines[:, 0, 0], size)), signed)
        # Taking out the mean has emptied the frequencies next to zero.
        kept = (jnp.abs(turns) * length > 0.75) * (
            1 - (jnp.abs(turns) == 0.5).astype(turns.dtype) / 2
        )
        bins = jnp.minimum((measure * _BINS).astype(jnp.int32), _BINS - 1)
        columns = kept[:, None] * jnp.stack([jnp.ones_like(turns), turns, power], 1)
        sizes, places, powers = jax.ops.segment_sum(columns.astype(data.dtype), bins, _BINS).T
        safe = jnp.maximum(sizes, 0.5)
        centres = jnp.sort(jnp.where(sizes > 0, places / safe, centres))
        pooled = Pooled(centres, safe / size, powers / safe, sizes * count / size)

    spectrum, errors, parameters = models.average(centres, count)
    parts = [errors.real, errors.imag] if data.is_complex else [errors.real]
    errors = jnp.concatenate(parts, 1) / math.sqrt(len(parts))
    pilot = AxisPilot(centres, spectrum, errors, parameters, acf[0] * jnp.outer(scale, scale))
    pilot = pilot if pooled is None else _with_arma(pilot, pooled, models, count)
    return pilot._replace(spectrum=pilot.spectrum * jnp.outer(scale, scale)[None])


def breakpoints(
    pilot: AxisPilot, length: int, intervals: int, signed: bool, lines: Lines | None
) -> Float[Array, "B"]:
    """Breakpoints in cycles per sample: at the lines, and closest where the pilot is steepest."""
    ends = np.array([-0.5 * signed, 0.5], pilot.turns.dtype)
    turns = jnp.concatenate([ends[:1], pilot.turns, ends[1:]])
    logs = jnp.pad(jnp.log(diagonal(pilot.spectrum)), [(1, 1), (0, 0)], mode="edge")
    index = jnp.arange(1, intervals, dtype=ends.dtype)
    left: Any = intervals
    if lines is not None:
        left -= KNOTS_PER_LINE * lines.is_found.sum(dtype=ends.dtype)
    steps = jnp.diff(spacing_measure(turns, logs, length))
    for _ in range(3):  # knots much closer than 1 / length could not be told apart
        steps = jnp.minimum(steps, steps.sum() * jnp.diff(turns) * length / (_CLOSEST * left))
    inner = jnp.interp(index / left, jnp.pad(jnp.cumsum(steps), (1, 0)) / steps.sum(), turns)
    if lines is not None:  # the lines that were found come first, and take the last knots
        own = lines.knots(length).ravel()
        inner = jnp.sort(
            jnp.where(index < left, inner, jnp.pad(own, (0, len(index) - len(own)))[::-1])
        )
    return jnp.concatenate([ends[:1], inner, ends[1:]])
