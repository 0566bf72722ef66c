"""The automatic model at given points.

Uneven times have no Nyquist frequency unless they lie on a lattice. So a series is searched for
lines far above its mean sampling rate, and its band and knots are set to hold those it finds.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bsjax._arrays import einsum, median, squared_magnitude
from bsjax._data.observations import Observations
from bsjax._fitting.automatic import (
    centres_of,
    closed_knots,
    interval_counts,
    is_signed,
    kernel_on,
)
from bsjax._fitting.line_search import FALSE_ALARM, keeps_flanks
from bsjax._fitting.starting import robust_variance
from bsjax._kernels.kernel import Kernel
from bsjax._splines.special import phasor

_MOST_LINES = 6
# In cycles per record: the half-width of a line, that of a broad peak, and the latter's reach.
_NARROW, _BROAD, _BROAD_REACH = 0.5, 4.0, 12.0
_FLANKS = np.array([-6, -5, -4, -3, -2, 2, 3, 4, 5, 6])
# In cycles per median gap: how far lines are sought, and how far the band reaches without them.
_SEARCH_LIMIT, _LEAST_BAND = 6.0, 1.0
_MOST_FREQUENCIES = 2**21
_MOST_FUNCTIONS = {"series": 96, "field": 160}


class _Lines(NamedTuple):
    frequencies: Float[Array, "L"]
    variances: Float[Array, "L M"]  # zero for a line that is not significant
    widths: Float[Array, "L"]


def _transform(
    turns: Float[Array, "n"], values: Inexact[Array, "n"], count: int
) -> Float[Array, "2*count"]:
    """|Σ values exp(−2πi j turns)|² for −count ≤ j < count, roughly, by gridding and an FFT."""
    size = 4 * count
    place = (turns - jnp.floor(turns)) * size
    below = jnp.floor(place).astype(jnp.int32)
    grid = jnp.zeros(size, values.dtype).at[below % size].add(values * (1 - place + below))
    sums = jnp.fft.fft(grid.at[(below + 1) % size].add(values * (place - below)))
    blur = jnp.sinc(jnp.arange(-count, count, dtype=turns.dtype) / size) ** 4
    return squared_magnitude(jnp.concatenate([sums[-count:], sums[:count]])) / blur


def _find_lines(data: Observations, span: Array, limit: Array) -> tuple[_Lines, Float[Array, ""]]:
    """The strongest lines, taken out one by one, and the lattice's Nyquist frequency or `limit`."""
    times, variance = data.locations()[:, 0], robust_variance(data)
    values, observed, noise = data.rows()
    weights = observed / (1 + noise / variance[None])
    weights = weights / weights.sum(0, keepdims=True)
    count = min(1 << (48 * len(times) - 1).bit_length(), _MOST_FREQUENCIES)
    index, step = jnp.arange(-count, count), limit / count
    cell = jnp.maximum(1 / (span * step), 1)  # grid points for each independent frequency

    # Where the sampling pattern repeats, aliases cannot be told apart.
    repeats = _transform(2 * step * times, weights.mean(1), count)[count:]
    is_alias = (repeats > 0.9) & (jnp.cumsum(repeats < 0.5) > 0)
    first = jnp.argmax(is_alias)
    peak = jnp.argmax(jnp.where(jnp.abs(index[count:] - first) <= cell, repeats, 0))
    limit = jnp.where(is_alias.any(), peak * step, limit)

    reach = jnp.minimum(jnp.abs(index) / 2, 64 * cell).astype(jnp.int32)
    low, high = (jnp.clip(index + count + side * reach, 0, 2 * count - 1) for side in (-1, 1))
    cells = (high - low) / cell
    is_searched = (jnp.abs(index) * step < limit) & (cells >= 8) & ((index > 0) | data.is_complex)
    # The background is itself estimated, from `cells` values, which raises the bar.
    bar = jnp.log(is_searched.sum() / cell / FALSE_ALARM) * (
        1 + 3 / jnp.sqrt(jnp.maximum(cells, 1))
    )

    def power_at(omega: Array, residual: Array) -> Array:
        scaled = weights * residual / jnp.sqrt(variance)[None]
        return squared_magnitude(einsum("fn,nm->fm", phasor(-jnp.outer(omega, times)), scaled)).sum(
            1
        )

    def take_line(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], _Lines]:
        residual, is_open = state
        scaled = weights * residual / jnp.sqrt(variance)[None]
        power = jax.lax.map(lambda column: _transform(step * times, column, count), scaled.T).sum(0)
        logs = jnp.log(power + 1e-6 * power.mean())
        running = jnp.cumsum(logs - logs.mean())
        background = (running[high] - running[low]) / jnp.maximum(high - low, 1) + logs.mean()
        # Exponential values have a mean logarithm that is γ below the logarithm of their mean.
        background = jnp.exp(background + np.euler_gamma)
        is_line = is_open & (power > bar * background)
        top = jnp.argmax(jnp.where(is_line, power, 0))
        near = step * (index[top] + jnp.linspace(-1, 1, 17, dtype=step.dtype))
        frequency = near[jnp.argmax(power_at(near, residual))]
        wave = phasor(frequency * times)
        amplitude = is_line.any() * einsum("n,nm->m", jnp.conj(wave), weights * residual)
        tone, variances = jnp.outer(wave, amplitude), squared_magnitude(amplitude)
        if not data.is_complex:
            tone, variances = 2 * tone.real, 2 * variances
        flanks = power_at(frequency + _FLANKS.astype(span.dtype) / span, residual - tone).mean()
        is_broad = keeps_flanks(power[top], flanks, background[top])
        is_open &= ~is_broad | (jnp.abs(index - index[top]) > _BROAD_REACH * cell)
        width = jnp.where(is_broad, _BROAD, _NARROW).astype(span.dtype) / span
        return (residual - tone, is_open), _Lines(frequency, variances, width)

    return jax.lax.scan(take_line, (values, is_searched), length=_MOST_LINES)[1], limit


def _series(data: Observations, has_channels: bool) -> tuple[Kernel, Float[Array, "L m M"]]:
    is_used = data.observed.any(-1)
    times = jnp.sort(jnp.where(is_used, data.locations()[:, 0], jnp.nan))
    span, gaps = jnp.nanmax(times) - times[0], jnp.diff(times)
    # Bursts of nearly repeated times say nothing about the useful sampling rate.
    gap = median(jnp.where(gaps > 1e-3 * span / is_used.sum(), gaps, jnp.nan))
    lines, limit = _find_lines(data, span, _SEARCH_LIMIT / gap)
    is_found = lines.variances.sum(1) > 0
    upper = jnp.maximum(_LEAST_BAND / gap, 1.2 * jnp.abs(is_found * lines.frequencies).max())
    upper, signed = jnp.minimum(upper, limit), is_signed(data, 0)
    width = jnp.maximum(lines.widths, 64 * jnp.finfo(span.dtype).eps * upper)

    pull = jnp.where(lines.widths * span > 2 * _NARROW, 2.0, 0.7).astype(span.dtype)

    def place(omega: Array) -> Array:
        near_lines = is_found[None] * jnp.arcsinh(
            (omega[:, None] - lines.frequencies[None]) / width[None]
        )
        return (
            2 * jnp.arcsinh(omega * span / 4)
            + 16 * omega / upper
            + (pull[None] * near_lines).sum(1)
        )

    (count,) = interval_counts(data, [2.0 * len(times)], _MOST_FUNCTIONS["series"])
    ends = jnp.stack([-upper * signed, upper])
    targets = jnp.linspace(place(ends)[0], place(ends)[1], count + 1)[1:-1]

    def bisect(level: Array, below: Array) -> Array:
        middle = below + (ends[1] - ends[0]) / 2 ** (level + 1).astype(span.dtype)
        return jnp.where(place(middle) < targets, middle, below)

    inner = jax.lax.fori_loop(jnp.int32(0), jnp.int32(40), bisect, jnp.full_like(targets, ends[0]))
    knots = closed_knots(jnp.concatenate([ends[:1], inner, ends[1:]]), signed)
    distance = (centres_of(knots)[None] - lines.frequencies[:, None]) / width[:, None]
    nearest = jnp.abs(distance).min(1, keepdims=True)
    profiles = (1 + (distance / (1 + nearest)) ** 2) ** -2.0
    profiles = profiles / (profiles * (knots[4:] - knots[:-4])[None] / 4).sum(1, keepdims=True)
    return kernel_on([knots], data, has_channels), profiles[:, :, None] * lines.variances[:, None]


def scattered_basis(
    data: Observations, has_channels: bool
) -> tuple[Kernel, Float[Array, "L m M"] | None]:
    """The kernel, and for a series the coefficients of each line that was found."""
    if data.ndim == 1:
        return _series(data, has_channels)
    points = data.locations()
    side = len(points) ** (1 / data.ndim)
    most = min(_MOST_FUNCTIONS["field"], max(len(points) // 3, 36))
    extents = math.sqrt(12) * points.std(0)
    knots = []
    for axis, count in enumerate(interval_counts(data, [side] * data.ndim, most)):
        signed = is_signed(data, axis)
        even = jnp.linspace(-1.0 * signed, 1.0, count + 1, dtype=data.dtype)
        stretch = math.asinh(side / 3)  # from three cycles in the extent up to `side` of them
        knots.append(closed_knots(3 * jnp.sinh(even * stretch) * 0.75 / extents[axis], signed))
    return kernel_on(knots, data, has_channels), None
