"""Finding the lines of a gridded series.

A spike in the periodogram is a line if a sinusoid explains it better than an autoregression can,
and leaves no flanks behind, as a narrow random peak would.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from bsjax._arrays import diagonal, einsum, squared_magnitude
from bsjax._data.observations import Observations
from bsjax._fitting.autoregression import Autoregressions, pilot_taper, tapered_acf, tapered_lines
from bsjax._fitting.lines import Lines, Separated
from bsjax._linalg.fourier import fast_length
from bsjax._splines.special import phasor, turns_in

FALSE_ALARM = 0.01
# In Fourier spacings: the reach of a line's own power, the band on each side that it is compared
# with, and the least distance between lines.
_OWN_REACH, _SIDE, _APART = 2, 16, 2.5
_AMPLITUDE_PARAMETERS = 2
_MOST_FAILURES = 4
_FLANKS = np.array([-3, -2, -1, 1, 2, 3])
# Red noise often looks like a slow sinusoid, so below the second count only the overwhelming pass.
_FEWEST_CYCLES, _FEWEST_DOUBTFUL_CYCLES = 1.5, 4
# A spike this far above its flanks is a line, even among so many that an autoregression gains
# little from the loss of one.
_OVERWHELMING = 100
_RIDGE = 1e-3


def keeps_flanks(peak: Array, flanks: Array, background: Array) -> Bool[Array, ""]:
    """Whether a peak is broad, from the power beside it once its best sinusoid is taken out."""
    return flanks > jnp.maximum(3 * background, peak / 30)


def _power_at(tapered: Inexact[Array, "n"], turns: Float[Array, "F"]) -> Float[Array, "F"]:
    waves = phasor(turns_in(-turns[:, None], jnp.arange(len(tapered), dtype=turns.dtype)[None]))
    return squared_magnitude(einsum("fn,n->f", waves, tapered))


def _prominence(tapered: Inexact[Array, "n 1 M"], size: int) -> Float[Array, "F M"]:
    """The log of each channel's periodogram, over its level on the higher of the two sides."""
    power = squared_magnitude(jnp.fft.fft(tapered[:, 0], size, 0))
    logs = jnp.log(power / power.mean(0, keepdims=True) + jnp.finfo(power.dtype).eps ** 2)
    logs = logs - logs.mean(0, keepdims=True)
    near = math.ceil(_OWN_REACH * size / len(tapered))
    side = round(min(_SIDE / len(tapered), 1 / 8) * size)
    running = jnp.cumsum(jnp.pad(logs, [(near + side, near + side), (0, 0)], "wrap"), 0)
    means = (running[side:] - running[:-side]) / side
    # Exponential values have a mean logarithm that is γ below the logarithm of their mean.
    return logs - jnp.maximum(means[:size], means[-size:]) - np.euler_gamma


def _autoregressive_aic(tapered: Inexact[Array, "n 1 M"], channel: Array, count: Array) -> Array:
    """The AIC of the best autoregression for one channel. BIC's is too coarse to rival a line."""
    acf = tapered_acf(tapered[..., channel, None])
    models, reals = Autoregressions.fit(acf / acf[:1], count), 1 + jnp.iscomplexobj(acf)
    at_order_zero = reals * count * jnp.log(acf[0, 0, 0].real)
    return at_order_zero + (models.deviances + 2 * models.parameters).min()


def _summit(tapered: Inexact[Array, "n"], turns: Float[Array, ""]) -> Float[Array, ""]:
    """The top of the periodogram near `turns`, by Newton's method on its logarithm."""
    length = len(tapered)
    index = jnp.arange(length, dtype=turns.dtype) - length // 2
    angles = 2 * np.pi * index / length
    moments = jnp.stack([tapered, tapered * angles, tapered * angles**2])

    def climb(_: Array, turns: Array) -> Array:
        value, first, second = einsum("kn,n->k", moments, phasor(turns_in(-turns, index)))
        slope, bend = (first / value).imag, ((first / value) ** 2 - second / value).real
        return turns + jnp.clip(slope / jnp.maximum(-bend, 1), -0.25, 0.25) / length

    return jax.lax.fori_loop(0, 3, climb, turns)


def _tone(data: Observations, turns: Float[Array, ""]) -> tuple[Inexact[Array, "n M"], Array]:
    """The sinusoid in the data at this frequency, and its covariance."""
    weights = data.observed * pilot_taper(len(data.values), data.dtype)[:, None]
    weights = weights / weights.sum(0, keepdims=True)
    wave = phasor(turns_in(turns, jnp.arange(len(weights), dtype=data.dtype)))[:, None]
    amplitudes = (jnp.conj(wave) * weights * data.values).sum(0)
    if data.is_complex:
        return wave * amplitudes[None], jnp.outer(amplitudes, jnp.conj(amplitudes))
    # Least squares: near the Nyquist frequency a line overlaps its own mirror image.
    overlap = (1 - _RIDGE) * (jnp.conj(wave) ** 2 * weights).sum(0)
    fitted = (amplitudes - overlap * jnp.conj(amplitudes)) / (1 - squared_magnitude(overlap))
    products = jnp.outer(fitted, jnp.conj(amplitudes))
    roots = jnp.sqrt(jnp.abs(diagonal(products))) * jnp.exp(1j * jnp.angle(amplitudes))
    return 2 * (wave * fitted[None]).real, 2 * jnp.outer(roots, jnp.conj(roots))


class _Search(NamedTuple):
    rest: Inexact[Array, "n M"]
    lines: Lines
    is_open: Bool[Array, "F"]  # the frequencies that are still to be tried
    failures: Int[Array, ""]


@functools.partial(jax.jit, static_argnums=1)
def take_lines(data: Observations, most: int) -> Separated:
    """The values without their significant lines, and up to `most` of those."""
    (length,), dtype = data.shape, data.dtype
    size, count = fast_length(2 * length), length * data.observed.mean(dtype=dtype)
    grid = jnp.arange(size, dtype=dtype) / size
    grid = jnp.where(grid > 0.5, grid - 1, grid)
    # There are about two independent tests at each Fourier frequency.
    bar = math.log(data.values.size * (2 if data.is_complex else 1) / FALSE_ALARM)

    def try_next(search: _Search) -> _Search:
        rest = dataclasses.replace(data, values=search.rest)
        tapered = tapered_lines(rest, 0)
        heights = jnp.where(search.is_open[:, None], _prominence(tapered, size), -jnp.inf)
        place, channel = jnp.unravel_index(jnp.argmax(heights), heights.shape)
        turns = _summit(tapered[:, 0, channel], grid[place])
        tone, covariance = _tone(rest, turns)
        left = jnp.where(data.observed, search.rest - tone, 0)
        without = tapered_lines(dataclasses.replace(data, values=left), 0)
        before, after = jax.lax.map(
            lambda series: _autoregressive_aic(series, channel, count),
            jnp.stack([tapered, without]),
        )
        is_spike = heights[place, channel] > math.log(bar)
        peak = _power_at(tapered[:, 0, channel], turns[None])[0]
        flanks = _power_at(without[:, 0, channel], turns + (_FLANKS / length).astype(dtype)).mean()
        is_narrow = ~keeps_flanks(peak, flanks, peak * jnp.exp(-heights[place, channel]))
        is_better = before - after > 2 * (bar + _AMPLITUDE_PARAMETERS)
        cycles = jnp.abs(turns) * length
        is_better &= cycles > _FEWEST_DOUBTFUL_CYCLES
        is_convincing = is_better | (peak > _OVERWHELMING * flanks)
        is_line = is_spike & is_narrow & is_convincing & (cycles > _FEWEST_CYCLES)
        lines = jax.tree.map(
            lambda old, new: old.at[search.lines.is_found.sum()].set(new * is_line),
            search.lines,
            Lines(turns, covariance, is_line),
        )
        is_near = jnp.abs((grid - turns + 0.5) % 1 - 0.5) * length < _APART
        return _Search(
            jnp.where(is_line, left, search.rest),
            lines,
            search.is_open & ~is_near,
            jnp.where(is_spike, search.failures + ~is_line, _MOST_FAILURES),
        )

    blank = jnp.zeros((most, data.channels, data.channels), dtype) + 0j
    nothing = Lines(jnp.zeros(most, dtype), blank, jnp.zeros(most, bool))
    is_open = (jnp.abs(grid) if data.is_complex else grid) * length > _FEWEST_CYCLES
    search = jax.lax.while_loop(
        lambda search: ~search.lines.is_found[-1] & (search.failures < _MOST_FAILURES),
        try_next,
        _Search(data.values, nothing, is_open, jnp.int32(0)),
    )
    return Separated(search.rest, search.lines)
