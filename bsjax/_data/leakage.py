"""How much the ends and gaps of a grid leak power into the weak parts of its periodogram."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bsjax._data.observations import Observations
from bsjax._data.tapers import Taper, cosine_taper, read_taper
from bsjax._linalg.arrays import concrete, squared_magnitude
from bsjax._linalg.compiling import compiled

_FRACTIONS = (0.2, 0.5, 1.0)
# On a longer axis the lightest taper is already gentle enough.
_LONGEST_LEAKY_AXIS = 512
_TOLERATED_BIAS = 0.2  # in the mean logarithm of the periodogram
_TOLERATED_ROUGHENING = 1.5


def axis_taper(data: Observations, axis: int) -> Float[Array, "n"]:
    """The lightest cosine taper along this axis that leaks about as little as any.

    Leakage fills the periodogram's valleys, so it shows as a rise in the mean logarithm.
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
    return tuple(axis_taper(data, axis) for axis in range(data.ndim))


def default_taper(data: Observations) -> Taper:
    """A light taper for a series, and for a field as much as each axis needs."""
    return read_taper("tukey", data.shape, data.dtype) if data.ndim == 1 else _field_taper(data)


def has_leaky_gaps(data: Observations) -> bool:
    """Whether zeros in a grid's gaps make it much rougher than it is. False if that is traced.

    The periodogram at high frequencies then shows the gaps, and hardly the process.
    """
    values = concrete(data.values)
    observed = concrete(data.observed)
    if data.spacing is None or not data.most_missing or values is None or observed is None:
        return False
    axes = tuple(range(data.ndim))
    for axis in (axis for axis in axes if data.shape[axis] > 2):
        bends = np.abs(np.diff(np.moveaxis(values, axis, 0), 2, 0)) ** 2
        seen = np.moveaxis(observed, axis, 0)
        is_whole = seen[:-2] & seen[1:-1] & seen[2:]
        with_gaps = bends.sum(axes, float) / np.maximum(seen[1:-1].sum(axes), 1)
        without = (bends * is_whole).sum(axes, float) / np.maximum(is_whole.sum(axes), 1)
        if np.any(with_gaps > _TOLERATED_ROUGHENING * without):
            return True
    return False
