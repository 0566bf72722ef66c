"""The automatic model at given points.

Uneven times have no Nyquist frequency unless they lie on a lattice. So a series is searched for
lines far above its mean sampling rate, and its band and knots are set to hold those it finds.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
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
from bsjax._fitting.starting import robust_variance
from bsjax._kernels.kernel import Kernel
from bsjax._splines.special import phasor

_MOST_LINES = 6
_FALSE_ALARM = 0.01
# In cycles per median gap: how far lines are sought, and how far the band reaches without them.
_SEARCH_LIMIT, _LEAST_BAND = 6.0, 1.0
_MOST_FREQUENCIES = 2**21
_MOST_FUNCTIONS = {"series": 96, "field": 160}


class _Lines(NamedTuple):
    frequencies: Float[Array, "L"]
    variances: Float[Array, "L M"]  # zero for a line that is not significant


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
    bar = jnp.log(is_searched.sum() / cell / _FALSE_ALARM) * (
        1 + 3 / jnp.sqrt(jnp.maximum(cells, 1))
    )

    def take_line(residual: Array, _: None) -> tuple[Array, _Lines]:
        scaled = weights * residual / jnp.sqrt(variance)[None]
        power = jax.lax.map(lambda column: _transform(step * times, column, count), scaled.T).sum(0)
        logs = jnp.log(power + 1e-6 * power.mean())
        running = jnp.cumsum(logs - logs.mean())
        background = (running[high] - running[low]) / jnp.maximum(high - low, 1) + logs.mean()
        # 0.577 is the gap between the mean logarithm of exponential values and that of their mean.
        is_line = is_searched & (power > bar * jnp.exp(background + 0.577))
        near = step * (
            index[jnp.argmax(jnp.where(is_line, power, 0))]
            + jnp.linspace(-1, 1, 17, dtype=step.dtype)
        )
        waves = phasor(-jnp.outer(near, times))
        best = jnp.argmax(squared_magnitude(einsum("fn,nm->fm", waves, scaled)).sum(1))
        amplitude = is_line.any() * einsum("n,nm->m", waves[best], weights * residual)
        wave = jnp.outer(jnp.conj(waves[best]), amplitude)
        if data.is_complex:
            return residual - wave, _Lines(near[best], squared_magnitude(amplitude))
        return residual - 2 * wave.real, _Lines(near[best], 2 * squared_magnitude(amplitude))

    return jax.lax.scan(take_line, values, length=_MOST_LINES)[1], limit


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
    width = jnp.maximum(0.5 / span, 64 * jnp.finfo(span.dtype).eps * upper)

    def place(omega: Array) -> Array:
        near_lines = is_found[None] * jnp.arcsinh(
            (omega[:, None] - lines.frequencies[None]) / width
        )
        return 2 * jnp.arcsinh(omega * span / 4) + 16 * omega / upper + 0.7 * near_lines.sum(1)

    (count,) = interval_counts(data, [2.0 * len(times)], _MOST_FUNCTIONS["series"])
    ends = jnp.stack([-upper * signed, upper])
    targets = jnp.linspace(place(ends)[0], place(ends)[1], count + 1)[1:-1]

    def bisect(level: Array, below: Array) -> Array:
        middle = below + (ends[1] - ends[0]) / 2 ** (level + 1).astype(span.dtype)
        return jnp.where(place(middle) < targets, middle, below)

    inner = jax.lax.fori_loop(jnp.int32(0), jnp.int32(40), bisect, jnp.full_like(targets, ends[0]))
    knots = closed_knots(jnp.concatenate([ends[:1], inner, ends[1:]]), signed)
    distance = (centres_of(knots)[None] - lines.frequencies[:, None]) / width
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
