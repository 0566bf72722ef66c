"""Reading the variances of measurement errors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bsjax._arguments import numeric
from bsjax._data.containers import plain_values
from bsjax._data.matching import check_labels
from bsjax._data.points import flip
from bsjax._data.record import Record
from bsjax._linalg.arrays import Either, concrete, namespace, nan_unless, with_precision
from bsjax._linalg.portable import on_host


def read_noise(
    noise: Any, shape: tuple[int, ...], dtype: np.dtype, missing: Any = None
) -> Float[Either, "..."]:
    """Check the user's noise variances for values of this `shape`, whose last axis is the channels.

    Returns a variance per channel, or else one per value with zeros where the mask `missing` is
    true. Concrete variances are on the host in float64, and traced ones have precision `dtype`.
    """
    array = numeric("noise", plain_values("noise", noise))
    if array.shape == shape[:-1] and array.shape != shape[-1:]:
        array = array[..., None]
    elif array.shape not in {(), shape[-1:], shape}:
        raise ValueError(
            f"noise must be a scalar, one variance for each of the {shape[-1]} channels, or one "
            f"for each observation, but its shape is {array.shape}."
        )
    target = shape if array.ndim > 1 else shape[-1:]
    host = concrete(array)
    missing = missing if target == shape else None
    is_traced_mask = missing is not None and concrete(missing) is None
    if host is None or (is_traced_mask and np.isnan(host).any()):
        variances = jnp.broadcast_to(with_precision(array, dtype), target)
        variances = variances if missing is None else jnp.where(missing, 0, variances)
        return nan_unless(~jnp.any((variances < 0) | jnp.isinf(variances)), variances)
    host = np.broadcast_to(host, target)
    if missing is not None and not is_traced_mask:
        host = np.where(missing, 0, host)  # a missing value needs no error bar
    if not np.all((host >= 0) & np.isfinite(host)):
        raise ValueError("noise is a variance, so it must be finite and non-negative.")
    return host.astype(np.float64)


def spread_over_sites(noise: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast the noise variances of station data to the values' `shape`, which ends in sites.

    A scalar, or one variance per site, instead becomes a vector with one entry per site.
    """
    array = on_host(plain_values("noise", noise))
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(length not in {1, size} for length, size in pairs):
        raise ValueError(
            f"With sites, noise must be a scalar, one variance for each of the {shape[-1]} sites, "
            f"or an array that broadcasts to the shape {shape}. But its shape is {array.shape}."
        )
    target = shape if array.ndim > 1 else shape[-1:]
    return namespace(array).broadcast_to(array, target)


def noise_for(record: Record, noise: Any) -> Float[Either, "..."]:
    """Read the user's `noise` as a variance per channel, or per value, for this record.

    If the record's values were reversed along an axis to make its coordinates rise, variances per
    value are reversed too.
    """
    check_labels("noise", noise, record.coordinates, record.dimensions)
    if record.has_sites:
        noise = spread_over_sites(noise, record.values.shape)
    missing = flip(namespace(record.values).isnan(record.values), record.reversed_axes)
    variances = read_noise(noise, record.values.shape, record.dtype, missing)
    return flip(variances, record.reversed_axes) if variances.ndim > 1 else variances
