"""Spectral leakage from a grid's edges and gaps: choosing a taper, and detecting harmful gaps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper, cosine_taper, read_taper
from bsjax._linalg.arrays import concrete, squared_magnitude
from bsjax._linalg.compiling import compiled

_FRACTIONS = (0.2, 0.5, 1.0)  # of an axis, that each candidate taper covers: from "tukey" to "hann"
# On a longer axis the lightest taper is already gentle enough.
_LONGEST_LEAKY_AXIS = 512
# A lighter taper wastes less data, so it may raise the periodogram's mean logarithm by this much.
_TOLERATED_BIAS = 0.2
# Gaps may raise the mean squared second difference by this factor. Beyond it, over a third of the
# power at high frequencies comes from the gaps.
_TOLERATED_ROUGHENING = 1.5


def _axis_taper(data: Observations, axis: int) -> Float[Array, "n"]:
    """Choose a Tukey taper for one axis of a grid: the mildest whose leakage is near the lowest.

    The candidates taper 20%, 50% or all of the axis. Spectral leakage fills the periodogram's
    valleys, so it is measured by the mean log periodogram. An axis of over 512 points always gets
    20%.
    """
    length = data.shape[axis]
    tapers = jnp.asarray(np.stack([cosine_taper(length, f) for f in _FRACTIONS]), data.dtype)
    if length > _LONGEST_LEAKY_AXIS:
        return tapers[0]
    lines = jnp.moveaxis(data.values, axis, 0).reshape(length, -1, data.channels)
    lines = lines / jnp.abs(lines).max((0, 1), keepdims=True)

    def flatness(taper: Array) -> Array:
        power = squared_magnitude(jnp.fft.fft(lines * taper[:, None, None], axis=0)).mean(1)
        return jnp.log(power / power.mean(0, keepdims=True) + jnp.finfo(data.dtype).eps ** 2).mean()

    scores = jax.lax.map(flatness, tapers)
    return tapers[jnp.argmax(scores < scores.min() + _TOLERATED_BIAS)]


@compiled
def _field_taper(data: Observations) -> Taper:
    return tuple(_axis_taper(data, axis) for axis in range(data.ndim))


def default_taper(data: Observations) -> Taper:
    """Choose the taper for gridded data when the user gives none.

    A series gets a Tukey taper over 20% of its length. Each axis of a field gets one over 20%, 50%
    or all of its length, according to how much spectral leakage the data show.
    """
    return read_taper("tukey", data.shape, data.dtype) if data.ndim == 1 else _field_taper(data)


def has_leaky_gaps(data: Observations) -> bool:
    """Return whether filling a grid's gaps with zeros makes the data much rougher.

    The periodogram at high frequencies then shows the gaps more than the process. Traced data give
    False.
    """
    values = concrete(data.values)
    observed = concrete(data.observed)
    if data.spacing is None or not data.most_missing or values is None or observed is None:
        return False
    axes = tuple(range(data.ndim))
    for axis in (axis for axis in axes if data.shape[axis] > 2):
        squared_bends = np.abs(np.diff(np.moveaxis(values, axis, 0), 2, 0)) ** 2
        seen = np.moveaxis(observed, axis, 0)
        is_triple_observed = seen[:-2] & seen[1:-1] & seen[2:]
        with_gaps = squared_bends.sum(axes, float) / np.maximum(seen[1:-1].sum(axes), 1)
        without_gaps = (squared_bends * is_triple_observed).sum(axes, float) / np.maximum(
            is_triple_observed.sum(axes), 1
        )
        if np.any(with_gaps > _TOLERATED_ROUGHENING * without_gaps):
            return True
    return False
